"""Interval ends and profiles by Newton's method on (η, θ) together: a few passes, where nested solves need dozens.

Each pass expands r around the present point, as `engine.expansion` describes. It minimises that quadratic over the
nuisance directions, and goes along the direction of interest to where the result meets the threshold.

Where g has corners, as Huber's has, r has *kinks*. It is often least on one, and Newton's steps then go to and fro
across it. So the search builds a *wall*: a term that stiffens the Hessian across the kinks and leaves it free along
them.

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
from elsurvey.engine.numerics import diagonal, eliminate, linear_combination, outer

# On the squared length of the last step, which is still taken: the error in r is its 3/2 power.
_TOLERANCE = 1e-7
_MAX_PASSES = 30
_PASSES_PER_EXTRA_STAGE = 4

# From this pass on, a smooth r follows its expansion over a step whose squared length is below `_SHORT_STEP`.
# So a gradient that does not has crossed a kink.
_SETTLED_PASS = 4
_SHORT_STEP = 1.0
# A step has crossed a kink if the curvature that it did not expect is more than this share of the information's.
_KINK_CURVATURE = 0.25
# The share of a wall that is kept from one pass to the next. It wears away slowly, since two kinks may meet.
_WALL_KEPT = 0.7
# At a kink the error in r is of the first order in the step, and the steps shrink by a constant factor.
_KINK_TOLERANCE = 1e-11
_EXTRA_PASSES_AT_A_KINK = 120


class JointSolution(NamedTuple):
    """Where `joint_newton` ended, for each lane. The numbers mean nothing in a lane that has not converged."""

    theta: Floats  # (p,)
    distance: Floats  # how far θ has moved, in multiples of the direction
    deviance: Floats
    converged: Mask


class _Point(NamedTuple):
    """A point of the search, or a step from one."""

    theta: Floats
    distance: Floats
    multiplier: Multiplier


class _Kinks(NamedTuple):
    """What the search remembers in order to notice kinks."""

    gradient: Floats  # (p,): of r, at the last accepted point
    is_step_short: Mask  # whether the step from there is so short that only a kink can spoil the expansion
    wall: Floats  # (p, p): what is added to the Hessian


class _JointSearch(NamedTuple):
    """The state of the search. The next point to try is point + length × step."""

    kinks: _Kinks | None  # None if kinks cannot trouble this search
    point: _Point
    step: _Point
    length: Floats
    deviance: Floats  # that of the last accepted `_Proposal`
    rank: Ints  # the greatest that the data columns have had
    converged: Mask
    stage: Ints  # the number of accepted points
    passes: Ints
    passes_left: Ints


class _Goal(NamedTuple):
    """The arguments of `joint_newton` that say what is looked for."""

    direction: Floats
    nuisance: Floats | None
    threshold: Floats
    stages: Ints


class _Valley(NamedTuple):
    """The line of points at which the expansion is least over the nuisance directions."""

    step: Floats  # (p,): from the present θ to that line, within the nuisance directions
    direction: Floats  # (p,): along the line, for each unit of distance
    hessian: Floats  # (p, p): the one that was used
    is_convex: Mask | bool  # whether r is convex in the nuisance directions


class _Proposal(NamedTuple):
    """The step in θ that solves the expansion."""

    theta_step: Floats
    distance_step: Floats
    deviance: Floats  # the threshold; or in a profile, the expansion's least value at the present distance
    is_usable: Mask
    may_be_last: Mask  # whether the step solves the expansion truly, with no fallback


def _quadratic_form(matrix: Floats, vector: Floats) -> Floats:
    """vector' matrix vector, for each lane."""
    return xp.vecdot(linear_combination(vector, matrix), vector)


def _updated_wall(kinks: _Kinks, local: Expansion, step: Floats) -> Floats:
    """Wear the old wall down, and add the secant's curvature if the last step in θ has crossed a kink.

    With j the jump in the gradient that the Hessian does not explain, that curvature is j j' / j'step.
    """
    jump = local.gradient - kinks.gradient - linear_combination(step, local.hessian)
    jump_along_step = xp.vecdot(jump, step)
    has_crossed = kinks.is_step_short & (jump_along_step > _KINK_CURVATURE * _quadratic_form(local.information, step))
    secant = outer(jump, jump) / xp.where(has_crossed, jump_along_step, 1)[..., None, None]
    return _WALL_KEPT * kinks.wall + xp.where(has_crossed[..., None, None], secant, 0)


def _minimise_over_nuisance(local: Expansion, direction: Floats, nuisance: Floats) -> _Valley:
    """Minimise the expansion over the span of N = `nuisance` (p, any), which may have columns of zeros.

    With H the Hessian, the step is −N (N'HN)⁻¹ N' gradient. A move along `direction` adds H direction to the gradient,
    and so shifts the minimum in the same way. Where r is not convex in the nuisance, the information takes the place of
    H, which gives the Gauss-Newton step.
    """
    # Both choices of H are solved at once, on a new axis, and each for two right-hand sides.
    hessians = xp.stack([local.hessian, local.information], axis=-3)
    basis = nuisance[..., None, :, :]
    reduced_hessians = xp.matmul(xp.matmul(basis.mT, hessians), basis)
    gradient_drift = xp.vecdot(hessians, direction[..., None, None, :])
    gradient = xp.broadcast_to(local.gradient[..., None, :], gradient_drift.shape)
    gradient_and_drift = xp.stack([gradient, gradient_drift], axis=-1)
    solved = eliminate(reduced_hessians, xp.matmul(basis.mT, gradient_and_drift), xp.abs(diagonal(reduced_hessians)))
    solutions = -xp.matmul(basis, solved.solution)

    has_positive_pivot = solved.independent[..., 0, :]
    is_unused = (nuisance == 0).all(axis=-2)
    is_convex = (has_positive_pivot | is_unused).all(axis=-1)
    by_newton = (solutions[..., 0, :, :], local.hessian)
    by_gauss_newton = (solutions[..., 1, :, :], local.information)
    step_and_shift, hessian = tree_where(is_convex, by_newton, by_gauss_newton)
    return _Valley(step_and_shift[..., 0], direction + step_and_shift[..., 1], hessian, is_convex)


def _solve_expansion(
    local: Expansion, direction: Floats, nuisance: Floats | None, threshold: Floats, remaining: Floats
) -> _Proposal:
    """Find where the expansion, minimised over the nuisance, rises to the threshold.

    Along the valley it is lowest + slope t + ½ curvature t², so the distance t is a root of a quadratic. A negative
    threshold asks for a profile instead, and t is then the `remaining` distance.
    """
    if nuisance is None:
        valley = _Valley(np.zeros(direction.shape), direction, local.hessian, is_convex=True)
    else:
        valley = _minimise_over_nuisance(local, direction, nuisance)
    lowest = local.deviance + 0.5 * xp.vecdot(local.gradient, valley.step)
    slope = xp.vecdot(local.gradient, valley.direction)

    # This form of the root holds even where the curvature is zero or negative.
    gap = threshold - lowest
    discriminant = slope**2 + 2 * gap * _quadratic_form(valley.hessian, valley.direction)
    denominator = slope + xp.sqrt(xp.maximum(discriminant, 0))
    is_profile = threshold < 0
    distance_step = xp.where(is_profile, remaining, 2 * gap / denominator)

    return _Proposal(
        theta_step=valley.step + distance_step[..., None] * valley.direction,
        distance_step=distance_step,
        deviance=xp.where(is_profile, lowest, threshold),
        is_usable=xp.isfinite(lowest) & (is_profile | (denominator > 0)),
        may_be_last=valley.is_convex & (is_profile | (discriminant > 0)),
    )


def _try_point(state: _JointSearch, model: Model, goal: _Goal) -> tuple[Mask, _JointSearch, _JointSearch]:
    """One turn for `iterate`: expand r at the next point, and either propose a step from it or halve the last step."""
    trial = advance(state.point, state.step, state.length)
    local = expand(model, model.locate(trial.theta), trial.multiplier)
    tolerance: Floats | float = _TOLERANCE
    if state.kinks is not None:
        wall = _updated_wall(state.kinks, local, state.length[..., None] * state.step.theta)
        tolerance = xp.where(wall.any(axis=(-2, -1)), _KINK_TOLERANCE, _TOLERANCE)
        local = local._replace(hessian=local.hessian + wall, information=local.information + wall)

    # This stage aims at a fraction of the way. r grows about as the square of the distance.
    fraction = xp.minimum((state.stage + 1) / goal.stages, 1)
    proposal = _solve_expansion(
        local, goal.direction, goal.nuisance, goal.threshold * fraction**2, remaining=fraction - trial.distance
    )
    squared_length = local.decrement + _quadratic_form(local.stiffness, proposal.theta_step)
    kinks = None
    if state.kinks is not None:
        is_step_short = (squared_length < _SHORT_STEP) & (state.passes >= _SETTLED_PASS)
        kinks = _Kinks(local.gradient, is_step_short, wall)

    moved = _JointSearch(
        kinks=kinks,
        point=trial,
        step=_Point(proposal.theta_step, proposal.distance_step, local.multiplier_step(proposal.theta_step)),
        length=np.ones(squared_length.shape),
        deviance=proposal.deviance,
        rank=xp.maximum(state.rank, local.rank),
        # A column that turns dependent on the way is a sign of the hull, where a small step proves nothing.
        converged=proposal.may_be_last & (fraction == 1) & (squared_length < tolerance) & (local.rank >= state.rank),
        stage=state.stage + 1,
        passes_left=state.passes_left - 1,
        passes=state.passes + 1,
    )
    # No shorter step can mend the first point.
    passes_left = xp.where(state.passes == 0, 0, moved.passes_left)
    stayed = state._replace(length=state.length / 2, passes=moved.passes, passes_left=passes_left)
    accepted = proposal.is_usable & xp.isfinite(squared_length)
    return accepted, moved, stayed


def _is_running(state: _JointSearch) -> Mask:
    """Whether a lane has yet to converge and has passes left. One that has met a kink gets more."""
    extra_passes: Ints | np.integer | int = 0
    if state.kinks is not None:
        extra_passes = _EXTRA_PASSES_AT_A_KINK * state.kinks.wall.any(axis=(-2, -1))
    return ~state.converged & (state.passes_left + extra_passes > 0)


def joint_newton(
    model: Model, start: Floats, direction: Floats, nuisance: Floats | None, threshold: Floats, stages: Ints
) -> JointSolution:
    """Move from `start` along `direction` to where r, minimised over the columns of `nuisance`, rises to `threshold`.

    `start` and `direction` have shape (p,), and `nuisance` (p, any), after any axis over lanes. With a negative
    threshold, move by `direction` itself and minimise there, which gives the profile. From the estimate, the first step
    lands on the Wald point. More than one of `stages` approach the goal gradually, which is slower and surer.
    """
    lane_shape = start.shape[:-1]
    zeros = np.zeros(lane_shape)
    all_false = np.zeros(lane_shape, bool)
    zero_theta = np.zeros(start.shape)
    no_step = _Point(zero_theta, distance=zeros, multiplier=zero_multiplier(model.dual(model.locate(start))))

    kinks = None
    if nuisance is not None and not isinstance(model.equations, Affine):
        kinks = _Kinks(gradient=zero_theta, is_step_short=all_false, wall=outer(zero_theta, zero_theta))
    first = _JointSearch(
        kinks=kinks,
        point=no_step._replace(theta=start),
        step=no_step,
        length=np.ones(lane_shape),
        deviance=zeros,
        rank=np.zeros(lane_shape, int),
        converged=all_false,
        stage=np.zeros(lane_shape, int),
        passes=np.zeros(lane_shape, int),
        passes_left=_MAX_PASSES + _PASSES_PER_EXTRA_STAGE * (stages - 1),
    )
    last = iterate(_is_running, _try_point, first, model, _Goal(direction, nuisance, threshold, stages))

    end = advance(last.point, last.step, 1.0)
    converged = last.converged & (end.distance >= 0) & model.equations.in_range(model.locate(end.theta))
    return JointSolution(end.theta, end.distance, xp.maximum(last.deviance, 0), converged)
