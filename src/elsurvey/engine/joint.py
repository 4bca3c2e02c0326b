"""Interval ends and profiles by Newton's method on (η, θ) together: a few passes, where nested solves need dozens.

The method is not globally convergent. A lane that fails says so, and goes to the bracketed search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from elsurvey.engine.arrays import Array
from elsurvey.engine.columns import Multiplier, zero_multiplier
from elsurvey.engine.dual import advance, choose
from elsurvey.engine.expansion import Expansion, expand
from elsurvey.engine.model import Model
from elsurvey.engine.numerics import combine, diagonal, eliminate, inner

# On the squared length of the last step, which is still taken: the error in r is its 3/2 power.
_TOLERANCE = 1e-7
_MAX_PASSES = 24


class JointSolution(NamedTuple):
    theta: Array
    distance: Array  # along the direction
    deviance: Array
    converged: Array


class _Point(NamedTuple):
    theta: Array
    distance: Array
    multiplier: Multiplier


class _State(NamedTuple):
    point: _Point
    step: _Point
    length: Array
    deviance: Array
    converged: Array
    passes: Array


def _quadratic_form(matrix: Array, vector: Array) -> Array:
    return inner(combine(vector, matrix), vector)


def _solve_expansion(
    local: Expansion, direction: Array, nuisance: Array | None, threshold: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The change in θ and in distance, the deviance there, whether the step is usable, and whether it crosses."""
    change, usable = jnp.zeros_like(direction), jnp.isfinite(local.decrement + local.deviance)
    if nuisance is not None:
        reduced = nuisance.T @ local.hessian @ nuisance
        rhs = nuisance.T @ jnp.stack([local.gradient, local.hessian @ direction], axis=1)
        solved = eliminate(reduced, rhs, jnp.abs(diagonal(reduced)))
        usable &= jnp.all(solved.independent | jnp.all(nuisance == 0, axis=0))
        change, turn = -(nuisance @ solved.solution).T
        direction = direction + turn
    lowest = local.deviance + 0.5 * inner(local.gradient, change)
    slope, gap = inner(local.gradient, direction), threshold - lowest
    discriminant = slope**2 + 2 * gap * _quadratic_form(local.hessian, direction)
    rise = slope + jnp.sqrt(jnp.maximum(discriminant, 0))
    profiling = threshold < 0
    distance = jnp.where(profiling, 0, 2 * gap / rise)
    usable &= profiling | (rise > 0)
    deviance = jnp.where(profiling, lowest, threshold)
    return change + distance * direction, distance, deviance, usable, profiling | (discriminant > 0)


def joint_newton(
    model: Model, start: Array, direction: Array, nuisance: Array | None, threshold: Array
) -> JointSolution:
    """Move from `start` along `direction` to where r, minimised over the columns of `nuisance`, rises to `threshold`.

    With a negative threshold, only minimise. From the estimate, the first step lands on the Wald point.
    """

    def try_point(state: _State) -> _State:
        trial = advance(state.point, state.step, state.length)
        local = expand(model, trial.theta, trial.multiplier)
        change, distance, deviance, usable, crosses = _solve_expansion(local, direction, nuisance, threshold)
        count = len(trial.multiplier.data)
        size = local.decrement + _quadratic_form(local.information + local.local.curvature[count:, count:], change)
        step = _Point(change, distance, local.multiplier_step(change))
        moved = _State(trial, step, 1.0, deviance, crosses & (size < _TOLERANCE), state.passes + 1)
        hopeless = jnp.where(state.passes == 0, _MAX_PASSES, state.passes + 1)
        return choose(usable & jnp.isfinite(size), moved, state._replace(length=state.length / 2, passes=hopeless))

    nought, zero = jnp.zeros(()), zero_multiplier(model.dual(start))
    still = _Point(jnp.zeros_like(start), nought, zero)
    last = lax.while_loop(
        lambda state: ~state.converged & (state.passes < _MAX_PASSES),
        try_point,
        _State(still._replace(theta=start), still, jnp.ones(()), nought, jnp.zeros((), bool), jnp.zeros((), int)),
    )
    end = advance(last.point, last.step, 1.0)
    converged = last.converged & (end.distance >= 0) & model.equations.in_range(end.theta)
    return JointSolution(end.theta, end.distance, jnp.maximum(last.deviance, 0), converged)
