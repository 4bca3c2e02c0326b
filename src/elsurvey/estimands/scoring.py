"""Point estimates of generalised linear models, by Fisher scoring."""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, PerRow, PerSample, RowColumns
from elsurvey.engine.conditioning import solve_positive, weighted_gram
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine, diagonal
from elsurvey.engine.status import Status
from elsurvey.estimands.families import Score

_MAX_TRIALS = 200


class Scoring(NamedTuple):
    theta: PerParameter
    step: PerParameter
    scale: PerParameter  # the diagonal of the first information matrix
    ascent: PerSample
    length: PerSample
    status: Ints
    trials: Ints


@np.errstate(all="ignore")
def fisher_scoring(x: RowColumns, y: PerRow, offset: PerRow, weight: PerRow, score: Score) -> Scoring:
    """The fit from the best constant predictor. Separation shows as information that vanishes.

    The weights sum to one, and the terms are orthonormal under them.
    """

    def turn(state: Scoring, x: RowColumns, y: PerRow, offset: PerRow, weight: PerRow, dispersion: Floats) -> tuple:
        theta = state.theta + state.length[:, None] * state.step
        predictor, is_first = offset + combine(theta, x), state.trials == 0
        gradient = xp.vecdot(x, (weight * score(y, predictor))[:, None])
        information = weighted_gram(x, weight * score.information(predictor))
        scale = xp.where(is_first[:, None], diagonal(information), state.scale)
        step, regular = solve_positive(information, gradient, scale)
        # By the trapezium rule, the quasi-likelihood rose if the slope along the step did not reverse by more.
        accepted: Mask = xp.isfinite(gradient).all(axis=-1) & (xp.vecdot(gradient, state.step) >= -0.9 * state.ascent)
        reach = xp.sqrt(xp.vecdot(theta, theta)) + xp.sqrt(dispersion / scale.max(axis=-1))
        status = xp.where(xp.sqrt(xp.vecdot(step, step)) <= 1e-10 * reach, Status.CONVERGED, Status.NOT_CONVERGED)
        moved = Scoring(theta, step, scale, xp.vecdot(gradient, step), np.ones(len(step)), status, state.trials + 1)
        separated = state._replace(status=np.full(len(step), Status.NOT_IDENTIFIED.value))
        stayed = state._replace(length=state.length / 2, trials=xp.where(is_first, _MAX_TRIALS, moved.trials))
        return accepted, tree_where(regular, moved, separated), stayed

    mean = xp.vecdot(weight, y)[:, None]
    start = xp.vecdot(x, (weight * (score.link(mean) - offset))[:, None])
    dispersion = xp.vecdot(weight, (y - mean) ** 2) / score.variance(mean[:, 0])
    zero, count = np.zeros(start.shape), len(start)
    status = np.full(count, Status.NOT_CONVERGED.value)
    first = Scoring(start, zero, zero, np.zeros(count), np.ones(count), status, np.zeros(count, int))
    return iterate(
        lambda state: (state.status == Status.NOT_CONVERGED) & (state.trials < _MAX_TRIALS),
        turn,
        first,
        *(x, y, offset, weight, dispersion),
    )
