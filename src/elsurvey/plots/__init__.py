"""Matplotlib figures. The `plot` methods import this on first use, and it changes no global setting."""

from elsurvey.plots.intervals import coverage, forest
from elsurvey.plots.regions import contours, deviance_curve, pairs

__all__ = ["contours", "coverage", "deviance_curve", "forest", "pairs"]
