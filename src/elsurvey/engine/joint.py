"""Interval ends and profiles by Newton's method on (η, θ) together: a few passes, where nested solves need dozens.

The method is not globally convergent. A lane that fails says so, and goes to the bracketed search.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.columns import Multiplier, zero_multiplier
from elsurvey.engine.equations import Affine
from elsurvey.engine.expansion import Expansion, expand
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.loops import advance, iterate
from elsurvey.engine.model import Model
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine, diagonal, eliminate, outer

# On the squared length of the last step, which is still taken: the error in r is its 3/2 power.
_TOLERANCE = 1e-7
_MAX_PASSES = 30
# By this pass a smooth r follows its expansion over a short step, so a gradient that does not has crossed a kink.
_SETTLED_PASS, _NEAR = 4, 1.0
# At a kink the error in r is of the first order in the step, and the steps shrink by a constant factor.
_KINK_TOLERANCE, _KINK_PASSES = 1e-11, 120


class JointSolution(NamedTuple):
    theta: Floats
    distance: Floats  # along the direction
    deviance: Floats
    converged: Mask


class _Point(NamedTuple):
    theta: Floats
    distance: Floats
    multiplier: Multiplier


class _Kink(NamedTuple):
    """Where g has corners, as Huber's has, r is often least on one, and Newton's steps go to and fro across it."""

    gradient: Floats  # at the last point
    is_near: Mask
    wall: Floats  # stiffens the Hessian across the kinks, and leaves it free along them


class _JointSearch(NamedTuple):
    kink: _Kink | None
    point: _Point
    step: _Point
    length: Floats
    deviance: Floats
    rank: Ints
    converged: Mask
    stage: Ints
    passes: Ints
    passes_left: Ints


class _Goal(NamedTuple):
    direction: Floats
    nuisance: Floats | None
    threshold: Floats
    stages: Ints


class _Proposal(NamedTuple):
    change: Floats  # in θ
    distance: Floats  # the change in that
    deviance: Floats  # after the change
    is_usable: Mask
    may_be_last: Mask


def _quadratic_form(matrix: Floats, vector: Floats) -> Floats:
    return xp.vecdot(combine(vector, matrix), vector)


def _wall(kink: _Kink, local: Expansion, step: Floats) -> Floats:
    """Old walls wear away, but slowly, since two kinks may meet. A step across a kink adds its secant's curvature."""
    jump = local.gradient - kink.gradient - combine(step, local.hessian)
    rise = xp.vecdot(jump, step)
    crossed = kink.is_near & (rise > 0.25 * _quadratic_form(local.information, step))
    secant = outer(jump, jump) / xp.where(crossed, rise, 1)[..., None, None]
    return 0.7 * kink.wall + xp.where(crossed[..., None, None], secant, 0)


def _over_nuisance(local: Expansion, direction: Floats, nuisance: Floats) -> tuple[Floats, Floats, Floats, Mask]:
    """Minimise the expansion over the nuisance, by Newton's step where r is convex there, and else by Gauss-Newton's.

    The results are that step, the direction along which the minimum moves, the Hessian used, and whether r is convex.
    """
    hessians = xp.stack([local.hessian, local.information], axis=-3)
    basis = nuisance[..., None, :, :]
    reduced = xp.matmul(xp.matmul(basis.mT, hessians), basis)
    drift = xp.vecdot(hessians, direction[..., None, None, :])
    gradients = xp.stack([xp.broadcast_to(local.gradient[..., None, :], drift.shape), drift], axis=-1)
    solved = eliminate(reduced, xp.matmul(basis.mT, gradients), xp.abs(diagonal(reduced)))
    steps = -xp.matmul(basis, solved.solution)
    is_convex = (solved.independent[..., 0, :] | (nuisance == 0).all(axis=-2)).all(axis=-1)
    step, hessian = tree_where(
        is_convex, (steps[..., 0, :, :], local.hessian), (steps[..., 1, :, :], local.information)
    )
    return step[..., 0], direction + step[..., 1], hessian, is_convex


def _solve_expansion(
    local: Expansion, direction: Floats, nuisance: Floats | None, threshold: Floats, remaining: Floats
) -> _Proposal:
    """Find where the expansion's profile meets the threshold, or if that is negative, go the `remaining` distance."""
    change: Floats = np.zeros(direction.shape)
    hessian = local.hessian
    is_convex: Mask | bool = True
    if nuisance is not None:
        change, direction, hessian, is_convex = _over_nuisance(local, direction, nuisance)
    lowest = local.deviance + 0.5 * xp.vecdot(local.gradient, change)
    slope = xp.vecdot(local.gradient, direction)
    gap = threshold - lowest
    discriminant = slope**2 + 2 * gap * _quadratic_form(hessian, direction)
    rise = slope + xp.sqrt(xp.maximum(discriminant, 0))
    profiling = threshold < 0
    distance = xp.where(profiling, remaining, 2 * gap / rise)
    return _Proposal(
        change=change + distance[..., None] * direction,
        distance=distance,
        deviance=xp.where(profiling, lowest, threshold),
        is_usable=xp.isfinite(lowest) & (profiling | (rise > 0)),
        may_be_last=is_convex & (profiling | (discriminant > 0)),
    )


def _try_point(state: _JointSearch, model: Model, goal: _Goal) -> tuple[Mask, _JointSearch, _JointSearch]:
    trial = advance(state.point, state.step, state.length)
    local = expand(model, model.locate(trial.theta), trial.multiplier)
    tolerance: Floats | float = _TOLERANCE
    if state.kink is not None:
        wall = _wall(state.kink, local, state.length[..., None] * state.step.theta)
        tolerance = xp.where(wall.any(axis=(-2, -1)), _KINK_TOLERANCE, _TOLERANCE)
        local = local._replace(hessian=local.hessian + wall, information=local.information + wall)
    part = xp.minimum((state.stage + 1) / goal.stages, 1)
    proposal = _solve_expansion(local, goal.direction, goal.nuisance, goal.threshold * part**2, part - trial.distance)
    size = local.decrement + _quadratic_form(local.stiffness, proposal.change)
    kink = None
    if state.kink is not None:
        kink = _Kink(local.gradient, (size < _NEAR) & (state.passes >= _SETTLED_PASS), wall)
    moved = _JointSearch(
        kink=kink,
        point=trial,
        step=_Point(proposal.change, proposal.distance, local.multiplier_step(proposal.change)),
        length=np.ones(size.shape),
        deviance=proposal.deviance,
        rank=xp.maximum(state.rank, local.rank),
        # A column that turns dependent on the way is a sign of the hull, where a small step proves nothing.
        converged=proposal.may_be_last & (part == 1) & (size < tolerance) & (local.rank >= state.rank),
        stage=state.stage + 1,
        passes_left=state.passes_left - 1,
        passes=state.passes + 1,
    )
    # No shorter step can mend the first point.
    passes_left = xp.where(state.passes == 0, 0, moved.passes_left)
    stayed = state._replace(length=state.length / 2, passes=moved.passes, passes_left=passes_left)
    return proposal.is_usable & xp.isfinite(size), moved, stayed


def _is_running(state: _JointSearch) -> Mask:
    extra = 0 if state.kink is None else _KINK_PASSES * state.kink.wall.any(axis=(-2, -1))
    return ~state.converged & (state.passes_left + extra > 0)


def joint_newton(
    model: Model, start: Floats, direction: Floats, nuisance: Floats | None, threshold: Floats, stages: Ints
) -> JointSolution:
    """Move from `start` along `direction` to where r, minimised over the columns of `nuisance`, rises to `threshold`.

    With a negative threshold, move by `direction` itself and minimise there. From the estimate, the first step lands
    on the Wald point. More than one of `stages` approach the goal gradually, which is slower and surer.
    """
    lanes = start.shape[:-1]
    nought = np.zeros(lanes)
    no = np.zeros(lanes, bool)
    still = _Point(np.zeros(start.shape), nought, zero_multiplier(model.dual(model.locate(start))))
    may_kink = nuisance is not None and not isinstance(model.equations, Affine)
    first = _JointSearch(
        kink=_Kink(still.theta, no, outer(still.theta, still.theta)) if may_kink else None,
        point=still._replace(theta=start),
        step=still,
        length=np.ones(lanes),
        deviance=nought,
        rank=np.zeros(lanes, int),
        converged=no,
        stage=np.zeros(lanes, int),
        passes=np.zeros(lanes, int),
        passes_left=_MAX_PASSES + 4 * (stages - 1),
    )
    last = iterate(_is_running, _try_point, first, model, _Goal(direction, nuisance, threshold, stages))
    end = advance(last.point, last.step, 1.0)
    converged = last.converged & (end.distance >= 0) & model.equations.in_range(model.locate(end.theta))
    return JointSolution(end.theta, end.distance, xp.maximum(last.deviance, 0), converged)
