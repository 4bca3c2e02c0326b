"""The dual problem at a fixed θ: damped Newton, and derivatives by the implicit function theorem."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.columns import Dual, Moments, Multiplier, moments, objective, tilt, zero_multiplier
from elsurvey.engine.lanes import any_or_traced, tree_where
from elsurvey.engine.loops import advance, iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import DEPENDENT, Elimination, combine, eliminate
from elsurvey.engine.status import Status

# The value is corrected by the last squared decrement, which leaves an error of its 3/2 power.
TOLERANCE = 1e-8
MAX_PASSES = 200
# Below this squared decrement self-concordance guarantees the full step, and rounding could spoil the test.
QUADRATIC = 1e-3
# A mean tilt this large means masses that vanish in float64: θ is on the hull.
ESCAPED = 1e13
# A solve that has not settled in half its passes, at a mean tilt this large, is lost in the rounding next to the hull.
STALLED = 1e5
_LAST_DIGIT = 1e-15
# A dropped column agrees if its d is within a millionth of the column's length.
_AGREEMENT = 1e-12
# The share of a unit's 1 + η'u that a start may take. Newton's method is slow to return from the boundary.
_START_OF_SLACK = 0.6
# A start that changes a mass by more than this factor could make a column look dependent.
_MILD = 30


class DualSolution(NamedTuple):
    deviance: Floats
    multiplier: Multiplier
    status: Ints
    full_rank: Mask


def disagrees(leftover: Floats, scale: Floats) -> Mask:
    return xp.any(leftover**2 > _AGREEMENT * scale, axis=-1)


def _newton_step(local: Moments, tolerance: Floats | float = DEPENDENT) -> tuple[Multiplier, Floats, Elimination]:
    """The step, the squared decrement, and the elimination that gave them."""
    solved = eliminate(local.curvature, local.gradient[..., None], local.scale, tolerance=tolerance)
    data = solved.solution[..., 0]
    step = Multiplier(local.size_step - combine(data, local.size_response), data)
    return step, local.size_decrement + xp.vecdot(data, local.gradient), solved


def orthonormal_start(dual: Dual) -> Multiplier:
    """Newton's first step, cut short of the boundary. It needs no pass if the data columns are orthonormal."""
    step = zero_multiplier(dual)._replace(data=dual.target)
    reach = -tilt(dual, step).min(axis=-1, keepdims=True)
    return step._replace(data=dual.target / xp.maximum(1, reach / _START_OF_SLACK))


def plain_start(dual: Dual) -> Multiplier | None:
    """The same for a single data column of any length. With more columns there is no step without a pass."""
    if dual.target.shape[-1] > 1:
        return None
    column = dual.blocks[0][..., 0, :]
    variance = xp.vecdot(dual.units.share * column, column)
    return orthonormal_start(dataclasses.replace(dual, target=divide(dual.target, variance[..., None])))


def start_near(dual: Dual, near: Multiplier) -> Multiplier:
    """A neighbouring problem's multiplier as a start, if it is not NaN and leaves every unit's mass moderate."""
    slack = 1 + tilt(dual, near)
    is_mild = (slack.min(axis=-1) > 1 / _MILD) & (slack.max(axis=-1) < _MILD)
    if not any_or_traced(~is_mild):
        return near
    return tree_where(is_mild, near, plain_start(dual) or zero_multiplier(dual))


class _Ascent(NamedTuple):
    multiplier: Multiplier
    step: Multiplier
    decrement: Floats  # negative until a point has been accepted
    length: Floats
    independent: Mask
    outside: Mask
    passes: Ints


def _try_point(state: _Ascent, dual: Dual, units_total: Floats, most_mass: Floats) -> tuple[Mask, _Ascent, _Ascent]:
    trial, first = advance(state.multiplier, state.step, state.length), state.decrement < 0
    local = moments(dual, trial, escape=True)
    # Which columns are dependent is settled once. Near the hull a few units hold nearly all the mass, and the
    # others' pivots shrink too, but must be kept for as long as they have a digit.
    smallest = xp.where(first[..., None], DEPENDENT, xp.where(state.independent, _LAST_DIGIT, np.inf))
    step, decrement, solved = _newton_step(local, smallest)
    # The objective is concave, so a step has not overshot much if the slope along it has not reversed by much.
    slope = sum(xp.vecdot(change, gradient) for change, gradient in zip(state.step, local.raw_gradient))
    accepted = xp.isfinite(decrement) & ((slope >= -0.7 * state.decrement) | (state.decrement < QUADRATIC))
    # The objective rises for ever if no unit resists and the linear part does not fall, or if it passes its bound.
    tilted, negative = local.totals
    ray = ((negative == 0) & (tilted > 0) & (local.linear >= tilted)) | (local.linear - tilted > most_mass)
    farthest = xp.where(state.passes < MAX_PASSES // 2, ESCAPED, STALLED) * units_total
    escaped = (tilted > farthest) | (state.independent & ~solved.independent).any(axis=-1)
    unbounded = ray | escaped | (first & disagrees(solved.leftover[..., 0], local.scale))
    moved = _Ascent(
        multiplier=trial,
        step=step,
        decrement=xp.abs(decrement),
        length=xp.minimum(8 * state.length, 1),
        independent=solved.independent,
        outside=unbounded,
        passes=state.passes + 1,
    )
    # A first point fails if g is not defined at this θ, or if `start` is no use, which its giver must check.
    stalled = (state.passes >= MAX_PASSES // 2) & (tilted > farthest) & (state.length < 1e-3)
    length = state.length * xp.minimum(xp.maximum(xp.sqrt(state.length), 0.01), 0.5)
    return accepted, moved, state._replace(length=length, outside=first | stalled, passes=moved.passes)


@np.errstate(all="ignore")
def solve_dual(
    dual: Dual, tolerance: float = TOLERANCE, admissible: Mask | bool = True, start: Multiplier | None = None
) -> DualSolution:
    """Maximise the dual. Each turn of one flat loop tries a point, then accepts it or shortens the step.

    The first step leads from η = 0 to `start`. An inadmissible problem is outside the hull without a solve.
    """
    units, lanes = dual.units, dual.target.shape[:-1]
    # Masses that meet the sample-size constraints sum to at most this, and so bound η'd − Σ a η'u if any exist.
    sizes = xp.vecdot(units.share, units.size) - (0 if dual.size_target is None else dual.size_target.sum(axis=-1))
    smallest_size = xp.where(units.share > 0, units.size, np.inf).min(axis=-1)
    most_mass = xp.where(smallest_size > 0, sizes / smallest_size, np.inf)

    def settled(state: _Ascent) -> Mask:
        return ~state.outside & (state.decrement >= 0) & (state.decrement < tolerance)

    zero = zero_multiplier(dual)
    first = _Ascent(
        multiplier=zero,
        step=zero if start is None else start,
        decrement=-np.ones(lanes),
        length=np.ones(lanes),
        independent=np.zeros(dual.target.shape, bool),
        outside=~xp.broadcast_to(admissible, lanes),
        passes=np.zeros(lanes, int),
    )
    last = iterate(
        lambda state: ~state.outside & ~settled(state) & (state.passes < MAX_PASSES),
        _try_point,
        first,
        dual,
        units.share.sum(axis=-1),
        most_mass,
    )
    converged, failure = settled(last), xp.where(last.outside, np.inf, np.nan)
    deviance = xp.where(converged, xp.maximum(2 * objective(dual, last.multiplier) + last.decrement, 0), failure)
    multiplier = tree_where(converged, advance(last.multiplier, last.step, 1.0), zero)
    status = xp.where(converged, Status.CONVERGED, xp.where(last.outside, Status.OUTSIDE_HULL, Status.NOT_CONVERGED))
    return DualSolution(deviance, multiplier, status, xp.all(last.independent, axis=-1))


@jax.custom_jvp
def _implicit(dual: Dual, multiplier: Multiplier) -> Multiplier:
    return multiplier


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Multiplier, Multiplier]:
    # The gradient is zero along the solution, so there Newton's step has the derivative of the solution itself.
    multiplier = _implicit(*primals)
    _, change = jax.jvp(lambda dual: _newton_step(moments(dual, multiplier))[0], primals[:1], tangents[:1])
    return multiplier, change


def differentiable_solve(dual: Dual, admissible: Mask | bool = True) -> DualSolution:
    """`solve_dual` with exact derivatives, of any order and in either mode, in every float array of the problem."""
    solution = solve_dual(lax.stop_gradient(dual), TOLERANCE**1.5, admissible)
    multiplier = _implicit(dual, solution.multiplier)
    value = 2 * objective(dual, multiplier)
    converged = solution.status == Status.CONVERGED.value
    return solution._replace(deviance=jnp.where(converged, value, solution.deviance), multiplier=multiplier)
