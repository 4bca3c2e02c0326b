"""A study's figures, each with its Monte-Carlo standard error."""

import numpy as np

from elsurvey.engine.arrays import Floats, Mask

Figure = tuple[float, float]
_NONE = np.nan, np.nan


def share(events: Mask) -> Figure:
    value = float(events.mean())
    return value, np.sqrt(value * (1 - value) / len(events))


def _error(influence: Floats) -> float:
    """Of a smooth function of means, from each replicate's first-order part in it."""
    known = len(influence) > 1 and np.isfinite(influence).all()
    return float(influence.std(ddof=1) / np.sqrt(len(influence))) if known else np.nan


def mean(values: Floats) -> Figure:
    return (float(values.mean()), _error(values)) if len(values) else _NONE


def deviation(values: Floats) -> Figure:
    """Its error does not assume that the values are normal."""
    if len(values) < 2 or not np.isfinite(values).all():
        return _NONE
    value = float(values.std(ddof=1))
    return value, _error((values - values.mean()) ** 2) / (2 * value) if value else 0.0


def variance_bias(error: Floats, se: Floats) -> Figure:
    """The mean of se² over the variance of the errors, less one."""
    se, error = se[np.isfinite(error)], error[np.isfinite(error)]
    if (has_se := np.isfinite(se)).sum() < 2 or not (variance := error.var(ddof=1)):
        return _NONE
    claimed = (se[has_se] ** 2).mean()
    ratio, excess = float(claimed / variance), np.where(has_se, se**2 - claimed, 0) / has_se.mean()
    return ratio - 1, _error((excess - ratio * (error - error.mean()) ** 2) / variance)
