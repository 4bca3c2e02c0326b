"""The dual problem at a fixed θ: damped Newton, and derivatives by the implicit function theorem.

`engine.columns` states the problem and defines its terms. The squared Newton decrement, "decrement" for short, is
gradient' curvature⁻¹ gradient. It is about what the deviance has still to gain. θ is *outside the hull* if no positive
masses meet the constraints. The objective then has no maximum, and the deviance is infinite.

A unit's *tilt* is z = η'u, and the *target* is the dual problem's d.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.columns import Dual, Multiplier, objective, tilt, zero_multiplier
from elsurvey.engine.lanes import any_or_traced, tree_where
from elsurvey.engine.loops import advance, iterate
from elsurvey.engine.moments import Moments, moments
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import DEPENDENT, Elimination, eliminate, linear_combination
from elsurvey.engine.settings import standard_promotion
from elsurvey.engine.status import Status

# On the decrement. The deviance is corrected by the last decrement, which leaves an error of its 3/2 power.
_TOLERANCE = 1e-8
_MAX_PASSES = 200
# Below this decrement self-concordance guarantees the full step, and rounding could spoil the test of the slope.
_FULL_STEP_DECREMENT = 1e-3
# A step has overshot if the slope along it has reversed by more than this share of the slope at its start.
_MOST_REVERSAL = 0.7
# A mean tilt this large means masses that vanish in float64: θ is on the hull.
_ESCAPED_TILT = 1e13
# A solve that has not settled in half its passes, at a mean tilt this large, is lost in the rounding next to the hull.
_STALLED_TILT = 1e5
# A rejected step that is shorter than this share of Newton's is making no progress.
_STALLED_LENGTH = 1e-3
# A pivot below this share of its column's sum of squares has no correct digit left.
_LAST_DIGIT = 1e-15
# A dropped column agrees with the others if its d is within a millionth of the column's length. This is the square.
_AGREEMENT = 1e-12
# The share of a unit's 1 + η'u that a start may take. Newton's method is slow to return from the boundary.
_START_SHARE_OF_SLACK = 0.6
# A start that changes a mass by more than this factor could make a column look dependent.
_MILD_FACTOR = 30


class DualSolution(NamedTuple):
    """The solution of a dual problem, for each lane."""

    deviance: Floats  # infinite outside the hull, and NaN if the solve failed
    multiplier: Multiplier  # zero unless the solve converged
    status: Ints
    full_rank: Mask  # whether the data columns are all independent


class _NewtonStep(NamedTuple):
    """Newton's step in η, with its decrement and the solve for the data columns that gave it."""

    step: Multiplier
    decrement: Floats
    elimination: Elimination


class _Ascent(NamedTuple):
    """The state of the solver. The next point to try is multiplier + length × step."""

    multiplier: Multiplier  # the last accepted point
    step: Multiplier
    decrement: Floats  # negative until a point has been accepted
    length: Floats
    independent: Mask  # of each data column
    is_outside: Mask  # whether the solver has given θ up as outside the hull
    passes: Ints


def has_conflicting_target(leftover: Floats, scale: Floats) -> Mask:
    """Whether some dependent column has a d that the other columns' do not imply, so that no masses can meet it.

    `leftover` (..., k) is what the elimination left of each column's gradient, and `scale` the column's sum of squares.
    """
    return xp.any(leftover**2 > _AGREEMENT * scale, axis=-1)


def _newton_step(local: Moments, tolerance: Floats | float = DEPENDENT) -> _NewtonStep:
    """Solve for the data columns' step, and then substitute it back to find that of the sample-size columns."""
    elimination = eliminate(local.curvature, local.gradient[..., None], local.scale, tolerance=tolerance)
    data_step = elimination.solution[..., 0]
    size_step = local.size_step - linear_combination(data_step, local.size_response)
    decrement = local.size_decrement + xp.vecdot(data_step, local.gradient)
    return _NewtonStep(Multiplier(size_step, data_step), decrement, elimination)


def orthonormal_start(dual: Dual) -> Multiplier:
    """A start for orthonormal data columns: Newton's first step, η = d, cut short of the boundary 1 + η'u = 0."""
    full_step = zero_multiplier(dual)._replace(data=dual.target)
    most_slack_taken = -tilt(dual, full_step).min(axis=-1, keepdims=True)
    shortening = xp.maximum(1, most_slack_taken / _START_SHARE_OF_SLACK)
    return full_step._replace(data=dual.target / shortening)


def single_column_start(dual: Dual) -> Multiplier | None:
    """A start for a single data column of any length: η = d / Σ a u², cut short of the boundary.

    With more columns the result is None, since Newton's first step then needs a full pass.
    """
    if dual.target.shape[-1] > 1:
        return None
    column = dual.blocks[0][..., 0, :]
    variance = xp.vecdot(dual.units.share * column, column)
    return orthonormal_start(dataclasses.replace(dual, target=divide(dual.target, variance[..., None])))


def start_near(dual: Dual, near: Multiplier) -> Multiplier:
    """A start from `near`, a neighbouring problem's multiplier.

    Where that is NaN, or would change some unit's mass greatly, a lane gets `single_column_start` or else zero.
    """
    slack = 1 + tilt(dual, near)
    is_mild = (slack.min(axis=-1) > 1 / _MILD_FACTOR) & (slack.max(axis=-1) < _MILD_FACTOR)
    if not any_or_traced(~is_mild):
        return near
    return tree_where(is_mild, near, single_column_start(dual) or zero_multiplier(dual))


def _try_point(state: _Ascent, dual: Dual, total_share: Floats, most_mass: Floats) -> tuple[Mask, _Ascent, _Ascent]:
    """One turn for `iterate`: try the next point, and either take Newton's step from it or shorten the present step.

    `total_share` is Σ a, and `most_mass` is the bound of `_most_mass`.
    """
    trial = advance(state.multiplier, state.step, state.length)
    is_first = state.decrement < 0
    local = moments(dual, trial, escape=True)
    tilt_sum, negative_tilt_sum = local.tilt_sums

    # Which columns are dependent is settled once. Near the hull a few units hold nearly all the mass, and the
    # others' pivots shrink too, but must be kept for as long as they have a digit.
    pivot_tolerance = xp.where(is_first[..., None], DEPENDENT, xp.where(state.independent, _LAST_DIGIT, np.inf))
    step, decrement, elimination = _newton_step(local, pivot_tolerance)

    # The objective is concave, so a step has not overshot much if the slope along it has not reversed by much.
    slope = sum(xp.vecdot(change, gradient) for change, gradient in zip(state.step, local.raw_gradient))
    accepted = xp.isfinite(decrement) & (
        (slope >= -_MOST_REVERSAL * state.decrement) | (state.decrement < _FULL_STEP_DECREMENT)
    )

    # The objective rises for ever along η if no unit's tilt is negative and η'd − Σ a z does not fall.
    # It also has no maximum if η'd − Σ a z passes its bound.
    rises_for_ever = (negative_tilt_sum == 0) & (tilt_sum > 0) & (local.linear >= tilt_sum)
    is_unbounded = rises_for_ever | (local.linear - tilt_sum > most_mass)
    most_tilt = xp.where(state.passes < _MAX_PASSES // 2, _ESCAPED_TILT, _STALLED_TILT) * total_share
    has_escaped = (tilt_sum > most_tilt) | (state.independent & ~elimination.independent).any(axis=-1)
    is_outside = is_unbounded | has_escaped
    is_outside = is_outside | (is_first & has_conflicting_target(elimination.leftover[..., 0], local.scale))
    moved = _Ascent(
        multiplier=trial,
        step=step,
        decrement=xp.abs(decrement),
        length=xp.minimum(8 * state.length, 1),  # a length that was cut recovers over a few steps
        independent=elimination.independent,
        is_outside=is_outside,
        passes=state.passes + 1,
    )

    has_stalled = (state.passes >= _MAX_PASSES // 2) & (tilt_sum > most_tilt) & (state.length < _STALLED_LENGTH)
    # A rejected step is halved at first, and cut by up to a hundredfold once it is short.
    shorter = state.length * xp.minimum(xp.maximum(xp.sqrt(state.length), 0.01), 0.5)
    # A first point fails if g is not defined at this θ, or if the start is no use, which its giver must check.
    stayed = state._replace(length=shorter, is_outside=is_first | has_stalled, passes=moved.passes)
    return accepted, moved, stayed


def _most_mass(dual: Dual) -> Floats:
    """An upper bound on the sum of any masses that meet the sample-size constraints; infinite if some size is zero.

    If masses exist that meet all the constraints, their sum in turn bounds η'd − Σ a η'u, whatever η is.
    """
    units = dual.units
    total_size = xp.vecdot(units.share, units.size)
    size_target = 0 if dual.size_target is None else dual.size_target.sum(axis=-1)
    size_of_masses = total_size - size_target
    smallest_size = xp.where(units.share > 0, units.size, np.inf).min(axis=-1)
    return xp.where(smallest_size > 0, size_of_masses / smallest_size, np.inf)


@np.errstate(all="ignore")
def solve_dual(
    dual: Dual, tolerance: float = _TOLERANCE, admissible: Mask | bool = True, start: Multiplier | None = None
) -> DualSolution:
    """Maximise the dual objective by damped Newton steps, until the decrement is below `tolerance`.

    The first step leads from η = 0 to `start`. A lane that is not `admissible` is outside the hull without a solve.
    """
    lane_shape = dual.target.shape[:-1]
    most_mass = _most_mass(dual)

    def is_settled(state: _Ascent) -> Mask:
        return ~state.is_outside & (state.decrement >= 0) & (state.decrement < tolerance)

    def is_running(state: _Ascent) -> Mask:
        return ~state.is_outside & ~is_settled(state) & (state.passes < _MAX_PASSES)

    zero = zero_multiplier(dual)
    first = _Ascent(
        multiplier=zero,
        step=zero if start is None else start,
        decrement=-np.ones(lane_shape),
        length=np.ones(lane_shape),
        independent=np.zeros(dual.target.shape, bool),
        is_outside=~xp.broadcast_to(admissible, lane_shape),
        passes=np.zeros(lane_shape, int),
    )
    last = iterate(is_running, _try_point, first, dual, dual.units.share.sum(axis=-1), most_mass)

    # The last step is taken without another pass, and adds its decrement to the deviance.
    converged = is_settled(last)
    failed_deviance = xp.where(last.is_outside, np.inf, np.nan)
    solved_deviance = xp.maximum(2 * objective(dual, last.multiplier) + last.decrement, 0)
    deviance = xp.where(converged, solved_deviance, failed_deviance)
    multiplier = tree_where(converged, advance(last.multiplier, last.step, 1.0), zero)
    failed_status = xp.where(last.is_outside, Status.OUTSIDE_HULL, Status.NOT_CONVERGED)
    status = xp.where(converged, Status.CONVERGED, failed_status)
    return DualSolution(deviance, multiplier, status, full_rank=xp.all(last.independent, axis=-1))


# A checkpoint stores a digest of traced code, which spells out the names of this function and of its rule.
@jax.custom_jvp
def _implicit(dual: Dual, multiplier: Multiplier) -> Multiplier:
    """Return the multiplier that solves the dual, with the derivatives that the implicit function theorem gives it."""
    return multiplier


@_implicit.defjvp
@standard_promotion()  # JAX may trace the rule after `solve` has returned
def _implicit_jvp(primals: tuple[Dual, Multiplier], tangents: tuple[Dual, Multiplier]) -> tuple[Multiplier, Multiplier]:
    """The solution, and its derivative along a change in the problem.

    The gradient is zero at the solution, so Newton's step from there has the derivative of the solution itself.
    """
    multiplier = _implicit(*primals)

    def step_from_solution(dual: Dual) -> Multiplier:
        return _newton_step(moments(dual, multiplier)).step

    _, multiplier_tangent = jax.jvp(step_from_solution, primals[:1], tangents[:1])
    return multiplier, multiplier_tangent


def differentiable_solve(dual: Dual, admissible: Mask | bool = True) -> DualSolution:
    """`solve_dual` with exact derivatives, of any order and in either mode, in every float array of the problem."""
    solution = solve_dual(lax.stop_gradient(dual), _TOLERANCE**1.5, admissible)
    multiplier = _implicit(dual, solution.multiplier)
    solved_deviance = 2 * objective(dual, multiplier)
    converged = solution.status == Status.CONVERGED.value
    deviance = cast(Floats, jnp.where(converged, solved_deviance, solution.deviance))
    return solution._replace(deviance=deviance, multiplier=multiplier)
