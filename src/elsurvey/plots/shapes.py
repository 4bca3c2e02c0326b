"""What the figures of a region show. This module does not import Matplotlib, so any layer above may import it."""

from typing import NamedTuple

from elsurvey.engine.arrays import Floats


class Curve(NamedTuple):
    """The deviance of one parameter along a grid, with its interval."""

    name: str
    values: Floats  # of the parameter, ascending
    deviance: Floats  # at each of those values
    estimate: float
    level: float
    threshold: float  # the deviance at the interval's ends
    interval: Floats  # its two ends


class Contours(NamedTuple):
    """The joint confidence regions of two parameters. Each line is an array of shape (points, 2)."""

    names: list[str]
    estimate: Floats
    lines: dict[float, list[Floats]]  # for each level, the pieces of its region's boundary
    ellipses: dict[float, Floats]  # for each level, the boundary of Wald's region
    window: Floats  # (2, 2): the lower and the upper limit of each axis
    bounded: bool  # whether the region of the highest level is bounded
