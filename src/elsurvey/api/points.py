"""Deviances at users' points: checked, in bounded memory, with progress and warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, list_for_message, warn
from elsurvey.likelihoods.base import Index, Outcome
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import check_limit
from elsurvey.progress import progress_display

_MOST_POINTS_AT_ONCE = 1 << 16
_FEWEST_POINTS_AT_ONCE = 64
# A point whose deviance needs a direct search takes the memory of this many plain ones, for its trial points.
_COST_OF_A_SEARCH = 32


def as_points(theta: Any, names: Sequence[str]) -> Floats:
    """Read a user's values of the named parameters as an array of shape (..., parameters).

    For one parameter the last axis may be left out. A pandas object that is labelled with the names is put in their
    order.
    """
    if isinstance(theta, pd.Series | pd.DataFrame) and set(theta.keys()) & set(names):
        if set(theta.keys()) != set(names):
            raise ElsurveyError(
                f"The labels {list_for_message(theta.keys())} must be the parameters' names, {list_for_message(names)}."
            )
        theta = theta[list(names)]
    try:
        points = np.asarray(theta, dtype=float)
    except (TypeError, ValueError):
        raise ElsurveyError(f"Parameter values must be numbers, not {theta!r}.") from None

    size = len(names)
    if size == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (size,):
        raise ElsurveyError(f"Expected points of shape (..., {size}), one value a parameter, not {points.shape}.")
    check_limit("grid points", points.size // size)
    if np.isnan(points).any():
        raise ElsurveyError("The parameter values hold NaN.")
    return points


def as_null_points(null_values: Any, names: Sequence[str]) -> Floats:
    """Read a test's null values as `as_points` does, but let a single number serve all the parameters."""
    if np.ndim(null_values) == 0:
        null_values = np.full(len(names), null_values)
    return as_points(null_values, names)


def profile_points(parameters: Parameters, index: Index, theta: Any, *, show_progress: bool = True) -> Outcome:
    """Return a single fit's profile deviance, and its status, at points of the parameters in `index`.

    For points of shape (..., len(index)), both have the shape (...).
    """
    points = as_points(theta, [parameters.names[j] for j in index])
    flat_points = points.reshape(-1, len(index))
    point_count = len(flat_points)
    deviance = np.empty(point_count)
    status = np.empty(point_count, np.int8)

    block_size = _points_at_once(parameters, index)
    with progress_display("deviance", "points", visible=show_progress) as progress:
        progress.total = point_count
        for start in range(0, point_count, block_size):
            block = slice(start, start + block_size)
            block_points = flat_points[block]
            sample_of_point = np.zeros(len(block_points), int)
            deviance[block], status[block] = parameters.profile(sample_of_point, index, block_points)
            progress.done += len(block_points)

    failed = np.isnan(deviance)
    if failed.any():
        worst = Status(status[failed].max())
        warn(f"The deviance is NaN at {failed.sum():,} of {point_count:,} points. {worst.message}")
    return Outcome(deviance.reshape(points.shape[:-1]), status.reshape(points.shape[:-1]))


def _points_at_once(parameters: Parameters, index: Index) -> int:
    """Choose how many points to profile in one call, so that memory stays bounded."""
    likelihood, _ = parameters.likelihood(index)
    cost_of_a_basis = max(1, len(parameters.names) ** 2 // 4)  # a profile holds one for each point
    cost_of_a_point = _COST_OF_A_SEARCH if likelihood.is_searched else cost_of_a_basis
    return max(_FEWEST_POINTS_AT_ONCE, _MOST_POINTS_AT_ONCE // cost_of_a_point)
