"""Point estimates of generalised linear models, by Fisher scoring with step halving."""

import functools
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, PerRow, PerSample, RowColumns
from elsurvey.engine.conditioning import solve_positive, weighted_gram
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import diagonal, linear_combination
from elsurvey.engine.status import Status
from elsurvey.estimands.families import Score

_MAX_ATTEMPTS = 200
# The fit has converged when its step is this share of the size of θ plus the scale of its noise.
_TOLERANCE = 1e-10
# By the trapezium rule, the objective rose over a step if its slope along the step reversed by less than all of itself.
# A step is accepted if the slope reversed by at most this share.
MOST_REVERSAL = 0.9


class Scoring(NamedTuple):
    """The state of Fisher scoring in each sample. Once it has converged, the estimate is theta + step."""

    theta: PerParameter  # the last accepted point
    step: PerParameter  # the full scoring step from that point
    first_information: PerParameter  # the diagonal of the information at the start, against which it may vanish
    ascent: PerSample  # the slope of the quasi-likelihood along the step, at theta
    step_share: PerSample  # how much of the step to try next
    status: Ints
    attempts: Ints


@np.errstate(all="ignore")
def fisher_scoring(x: RowColumns, y: PerRow, offset: PerRow, weight: PerRow, score: Score) -> Scoring:
    """Solve Σ w x ψ(y, offset + x'θ) = 0, starting from the best constant predictor.

    The weights must sum to one, and the terms x must be orthonormal under them. Separation shows as information that
    vanishes, and gives the status NOT_IDENTIFIED.
    """
    mean = xp.vecdot(weight, y)[:, None]
    # The terms are orthonormal, so this is the least-squares fit to the predictor that gives the mean in every row.
    start = xp.vecdot(x, (weight * (score.link(mean) - offset))[:, None])
    if not score.may_cross_pole:
        return _score_from(start, x, y, offset, weight, score)

    # A step across the pole can end at a root that fits badly. So one search keeps every row on the mean's side of it.
    # The other starts from the responses themselves, as R's glm does, and finds a pole that lies among the data.
    on_one_side = _score_from(start, x, y, offset, weight, score, side=xp.sign(mean))
    information = weighted_gram(x, weight * y**4)
    working_total = xp.vecdot(x, (weight * (y**3 - y**4 * offset))[:, None])
    response_start, _ = solve_positive(information, working_total, diagonal(information))
    from_responses = _score_from(response_start, x, y, offset, weight, score)

    def residual_squares(state: Scoring) -> PerSample:
        residual = y - score.mean(offset + linear_combination(state.theta, x))
        return xp.where(state.status == Status.CONVERGED, xp.vecdot(weight, residual**2), np.inf)

    return tree_where(residual_squares(from_responses) < residual_squares(on_one_side), from_responses, on_one_side)


def _score_from(
    start: PerParameter,
    x: RowColumns,
    y: PerRow,
    offset: PerRow,
    weight: PerRow,
    score: Score,
    side: Floats | None = None,
) -> Scoring:
    """Run Fisher scoring from `start`. With `side`, of shape (samples, 1), every predictor must keep that sign."""
    mean = xp.vecdot(weight, y)[:, None]
    dispersion = xp.vecdot(weight, (y - mean) ** 2) / score.variance(mean[:, 0])

    sample_count = len(start)
    zeros = np.zeros(start.shape)
    first_state = Scoring(
        theta=start,
        step=zeros,
        first_information=zeros,
        ascent=np.zeros(sample_count),
        step_share=np.ones(sample_count),
        status=np.full(sample_count, Status.NOT_CONVERGED.value),
        attempts=np.zeros(sample_count, int),
    )
    attempt_step = functools.partial(_attempt_step, score)
    return iterate(_is_running, attempt_step, first_state, x, y, offset, weight, dispersion, side)


def _is_running(state: Scoring) -> Mask:
    """Mark the samples that make another attempt."""
    return (state.status == Status.NOT_CONVERGED) & (state.attempts < _MAX_ATTEMPTS)


def _attempt_step(
    score: Score,
    state: Scoring,
    x: RowColumns,
    y: PerRow,
    offset: PerRow,
    weight: PerRow,
    dispersion: PerSample,
    side: Floats | None,
) -> tuple[Mask, Scoring, Scoring]:
    """Try the state's step. Return whether it is accepted, the next state if it is, and the next state if not."""
    theta = state.theta + state.step_share[:, None] * state.step
    predictor = offset + linear_combination(theta, x)
    is_first = state.attempts == 0
    gradient = xp.vecdot(x, (weight * score(y, predictor))[:, None])
    information = weighted_gram(x, weight * score.information(predictor))
    first_information = xp.where(is_first[:, None], diagonal(information), state.first_information)
    step, is_regular = solve_positive(information, gradient, first_information)

    is_finite = xp.isfinite(gradient).all(axis=-1)
    is_accepted: Mask = is_finite & (xp.vecdot(gradient, state.step) >= -MOST_REVERSAL * state.ascent)
    if side is not None:
        is_accepted = is_accepted & (predictor * side > 0).all(axis=-1)
    theta_scale = xp.sqrt(xp.vecdot(theta, theta)) + xp.sqrt(dispersion / first_information.max(axis=-1))
    has_converged = xp.sqrt(xp.vecdot(step, step)) <= _TOLERANCE * theta_scale
    status = xp.where(has_converged, Status.CONVERGED, Status.NOT_CONVERGED)

    ascent = xp.vecdot(gradient, step)
    full_step = np.ones(len(step))
    moved = Scoring(theta, step, first_information, ascent, full_step, status, state.attempts + 1)
    separated = state._replace(status=np.full(len(step), Status.NOT_IDENTIFIED.value))
    # If the start itself is rejected there is no step to halve, so the sample gives up.
    halved = state._replace(step_share=state.step_share / 2, attempts=xp.where(is_first, _MAX_ATTEMPTS, moved.attempts))
    return is_accepted, tree_where(is_regular, moved, separated), halved
