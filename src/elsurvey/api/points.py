"""Deviances at users' points: checked, in bounded memory, with progress and warnings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, listing, warn
from elsurvey.likelihoods.base import Index, Outcome
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import check_limit
from elsurvey.progress import progress_display

_POINTS_AT_ONCE = 1 << 16


def status_notes(labels: Sequence[Any], status: Ints, cause: Callable[[int], str | None] = lambda _: None) -> list[str]:
    """One message for each status that a user must hear of, naming the labels that have it.

    `cause` may know more of the failure at a position than its status says.
    """
    told: dict[str, list] = {}
    for position in sorted(np.flatnonzero(status >= Status.UNBOUNDED).tolist(), key=status.__getitem__):
        told.setdefault(cause(position) or Status(status[position]).message, []).append(labels[position])
    return [f"{listing(own)}: {message}" for message, own in told.items()]


def constant_causes(parameters: Parameters) -> dict[int, str]:
    """The usual message for no variation advises the default statistic, which is no help to one who has it."""
    if not parameters.sample.mode.has_sparse_data_rules:
        return {}
    return {
        Status.DEGENERATE: "The likelihood is degenerate, because the sample shows no variation, so the ends are NaN."
    }


def as_points(theta: Any, names: Sequence[str]) -> Floats:
    """Points of shape (..., parameters). For one parameter the last axis may be left out."""
    size = len(names)
    if isinstance(theta, pd.Series | pd.DataFrame) and set(theta.keys()) & set(names):
        if set(theta.keys()) != set(names):
            raise ElsurveyError(f"The labels {listing(theta.keys())} must be the parameters' names, {listing(names)}.")
        theta = theta[list(names)]
    try:
        points = np.asarray(theta, dtype=float)
    except (TypeError, ValueError):
        raise ElsurveyError(f"Parameter values must be numbers, not {theta!r}.") from None
    if size == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (size,):
        raise ElsurveyError(f"Expected points of shape (..., {size}), one value a parameter, not {points.shape}.")
    check_limit("grid points", points.size // size)
    if np.isnan(points).any():
        raise ElsurveyError("The parameter values hold NaN.")
    return points


def profile_points(parameters: Parameters, index: Index, theta: Any, progress: bool = True) -> Outcome:
    points = as_points(theta, [parameters.names[j] for j in index])
    flat = points.reshape(-1, len(index))
    deviance, status = np.empty(len(flat)), np.empty(len(flat), np.int8)
    # A profile holds a basis for each point, and a direct search many trial points.
    searched = parameters.likelihood(index)[0].is_searched
    step = max(64, _POINTS_AT_ONCE // (32 if searched else max(1, len(parameters.names) ** 2 // 4)))
    with progress_display("deviance", "points", visible=progress) as shown:
        shown.total = len(flat)
        for start in range(0, len(flat), step):
            part = slice(start, start + step)
            deviance[part], status[part] = parameters.profile(np.zeros(len(flat[part]), int), index, flat[part])
            shown.done += len(flat[part])
    if (failed := np.isnan(deviance)).any():
        warn(f"The deviance is NaN at {failed.sum():,} of {len(flat):,} points. {Status(status[failed].max()).message}")
    return Outcome(deviance.reshape(points.shape[:-1]), status.reshape(points.shape[:-1]))
