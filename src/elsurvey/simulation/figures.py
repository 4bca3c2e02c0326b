"""The figures of a study's summary, each with its Monte-Carlo standard error.

Every argument has one entry for each of R replicates.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask


class Figure(NamedTuple):
    """A figure that summarises the replicates, and its Monte-Carlo standard error."""

    value: float
    se: float


_UNKNOWN = Figure(np.nan, np.nan)


def share(events: Mask) -> Figure:
    """Return the share p of the replicates in which an event happened. Its error is √(p(1 − p) / R)."""
    p = float(events.mean())
    return Figure(p, np.sqrt(p * (1 - p) / len(events)))


def _standard_error(influence: Floats) -> float:
    """Return sd(influence) / √R, or NaN if that is undefined.

    By the delta method, this is the standard error of a smooth function of means, if `influence` holds each
    replicate's first-order part in it.
    """
    if len(influence) < 2 or not np.isfinite(influence).all():
        return np.nan
    return float(influence.std(ddof=1) / np.sqrt(len(influence)))


def mean(values: Floats) -> Figure:
    """Return the mean of the values, or NaN if there are none."""
    if not len(values):
        return _UNKNOWN
    return Figure(float(values.mean()), _standard_error(values))


def standard_deviation(values: Floats) -> Figure:
    """Return the standard deviation s of the values.

    Its error is that of the mean squared deviation, divided by 2s. This does not assume that the values are normal.
    """
    if len(values) < 2 or not np.isfinite(values).all():
        return _UNKNOWN
    s = float(values.std(ddof=1))
    if not s:
        return Figure(s, 0.0)
    return Figure(s, _standard_error((values - values.mean()) ** 2) / (2 * s))


def variance_bias(error: Floats, se: Floats) -> Figure:
    """Return the relative bias of a variance estimator: mean(se²) / var(error) − 1.

    `error` is each replicate's estimate less the truth, and `se` the standard error that its method reported.
    Replicates without an estimate are left out. Those that lack only a standard error still count in var(error).
    """
    has_estimate = np.isfinite(error)
    se = se[has_estimate]
    error = error[has_estimate]
    has_se = np.isfinite(se)
    if has_se.sum() < 2:
        return _UNKNOWN
    true_variance = error.var(ddof=1)
    if not true_variance:
        return _UNKNOWN

    claimed_variance = (se[has_se] ** 2).mean()
    ratio = float(claimed_variance / true_variance)

    # The influence of a replicate on a ratio a / b is (its influence on a − ratio × its influence on b) / b.
    influence_on_claimed = np.where(has_se, se**2 - claimed_variance, 0) / has_se.mean()
    influence = (influence_on_claimed - ratio * (error - error.mean()) ** 2) / true_variance
    return Figure(ratio - 1, _standard_error(influence))
