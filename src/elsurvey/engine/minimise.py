"""Unconstrained minimisers over a few parameters: damped Newton, Levenberg-Marquardt, and L-BFGS for where they fail.

`newton` runs in NumPy or under a trace. The other two differentiate their objective, and so run only in JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import diagonal, eliminate
from elsurvey.engine.status import Status

_MAX_TRIALS = 200

# Newton's method gives up on a step that has been cut to this share of its length.
_SHORTEST_STEP = 1e-10
# Armijo's rule: a step must gain this share of what the slope at its start promises.
_SUFFICIENT_GAIN = 1e-4
# A decrement below this share of the objective shows that the minimum is close.
_CLOSE = 1e-6

# A relative change in a sum of squares that is rounding error, and an absolute one that does not matter.
_ROUNDING = 1e-15
_NEGLIGIBLE_GAIN = 1e-20
# Levenberg-Marquardt's damping: what counts as none, the least after a failed step, and where the method gives up.
_NO_DAMPING = 1e-9
_LEAST_RAISED_DAMPING = 1e-4
_MOST_DAMPING = 1e12


class Minimum(NamedTuple):
    """Where a minimiser ended, and the objective's value at the last point that it accepted."""

    point: Floats
    value: Floats
    status: Ints  # OUTSIDE_HULL if the objective is not finite at the start, RANGE_END if that blocked the way down


def descent_step(gradient: Floats, hessian: Floats) -> tuple[Floats, Mask]:
    """Newton's step −hessian⁻¹ gradient, and whether the Hessian is positive definite.

    A coordinate whose diagonal entry is zero cannot move, and does not count against that.
    """
    scale = xp.abs(diagonal(hessian))
    solved = eliminate(hessian, -gradient[..., None], scale)
    step = solved.solution[..., 0]
    is_positive_definite = (solved.independent | (scale == 0)).all(axis=-1)
    return step, is_positive_definite


class _Descent(NamedTuple):
    """The state of `newton`. The next point to try is point + length × step."""

    point: Floats
    step: Floats
    value: Floats
    decrement: Floats  # −gradient'step, which is twice the gain that a Newton step predicts
    length: Floats
    trials: Ints
    is_blocked: Mask  # whether the objective was not finite at the last point tried


def _newton_turn(
    state: _Descent, trial: Floats, value: Floats, gradient: Floats, step: Floats
) -> tuple[Mask, _Descent, _Descent]:
    """Judge a trial point from the objective's value, gradient and descent step there. The result is for `iterate`."""
    decrement = -xp.vecdot(gradient, step)
    # Close to the minimum the gain is lost in rounding, so a smaller decrement counts as progress.
    is_polishing = (state.decrement < _CLOSE * xp.abs(state.value)) & (decrement < 0.5 * state.decrement)
    needs_no_gain = (state.trials == 0) | is_polishing
    is_progress = needs_no_gain | (value <= state.value - _SUFFICIENT_GAIN * state.length * state.decrement)
    moved = _Descent(
        point=trial,
        step=step,
        value=value,
        decrement=decrement,
        length=np.ones(value.shape),
        trials=state.trials + 1,
        is_blocked=~xp.isfinite(value),
    )

    # If the start itself fails there is no step to shorten, and a length of zero ends the search.
    shorter = xp.where(state.trials == 0, 0, state.length / 3)
    stayed = state._replace(length=shorter, trials=moved.trials, is_blocked=moved.is_blocked)
    accepted = xp.isfinite(value + decrement) & is_progress
    return accepted, moved, stayed


def newton(local: Callable[..., tuple[Floats, Floats, Floats]], start: Floats, tolerance: float, *data: Any) -> Minimum:
    """Minimise by descent steps with backtracking, until the decrement is at most `tolerance` × (1 + |value|).

    `local(x, *data)` gives the objective's value at x, its gradient, and a step that goes down. `start` and `data` may
    have a leading axis over lanes.
    """

    def try_point(state: _Descent, *lane_data: Any) -> tuple[Mask, _Descent, _Descent]:
        trial = state.point + state.length[..., None] * state.step
        value, gradient, step = local(trial, *lane_data)
        return _newton_turn(state, trial, value, gradient, step)

    def is_settled(state: _Descent) -> Mask:
        return xp.isfinite(state.value) & (state.decrement <= tolerance * (1 + xp.abs(state.value)))

    def is_running(state: _Descent) -> Mask:
        return ~is_settled(state) & (state.trials < _MAX_TRIALS) & (state.length > _SHORTEST_STEP)

    lane_shape = start.shape[:-1]
    first = _Descent(
        point=start,
        step=np.zeros(start.shape),
        value=np.full(lane_shape, np.inf),
        decrement=np.full(lane_shape, np.inf),
        length=np.ones(lane_shape),
        trials=np.zeros(lane_shape, int),
        is_blocked=np.zeros(lane_shape, bool),
    )
    last = iterate(is_running, try_point, first, *data)

    converged = is_settled(last)
    stalled_status = xp.where(last.is_blocked, Status.RANGE_END.value, Status.NOT_CONVERGED.value)
    failed_status = xp.where(xp.isfinite(last.value), stalled_status, Status.OUTSIDE_HULL.value)
    point = xp.where(converged[..., None], last.point + last.step, last.point)
    return Minimum(point, last.value, status=xp.where(converged, Status.CONVERGED.value, failed_status))


class _Marquardt(NamedTuple):
    """The state of `least_squares`, at a point with residuals e and their Jacobian J."""

    point: jax.Array
    sum_of_squares: jax.Array  # e'e
    gradient: jax.Array  # J'e
    normal: jax.Array  # J'J
    scale: jax.Array  # the greatest diagonal that J'J has had
    damping: jax.Array
    is_done: jax.Array
    trials: jax.Array


def _marquardt_turn(
    state: _Marquardt, residuals: Callable[[Floats], Floats]
) -> tuple[jax.Array, _Marquardt, _Marquardt]:
    """One turn for `iterate`: try the step −(J'J + damping × diag(scale))⁻¹ J'e.

    The damping falls tenfold if the step is accepted, and else rises tenfold.
    """
    damped_normal = state.normal + state.damping * jnp.diag(state.scale)
    step, _ = descent_step(cast(Floats, state.gradient), cast(Floats, damped_normal))
    trial = state.point + step
    predicted_gain = -state.gradient @ step

    def residuals_twice(point: Floats) -> tuple[Floats, Floats]:
        """One copy is differentiated, and the other comes back as it is."""
        at_point = residuals(point)
        return at_point, at_point

    jacobian, trial_residuals = jax.jacfwd(residuals_twice, has_aux=True)(trial)
    sum_of_squares = trial_residuals @ trial_residuals
    normal = jacobian.T @ jacobian

    # Within rounding of the minimum the value cannot show a gain. So the damping is dropped, and the undamped step is
    # the last one and is taken on trust.
    is_gain_tiny = (state.trials > 0) & (predicted_gain <= _ROUNDING * state.sum_of_squares + _NEGLIGIBLE_GAIN)
    is_done = is_gain_tiny & (state.damping < _NO_DAMPING)
    is_finite = jnp.isfinite(sum_of_squares + normal.sum())
    accepted = is_finite & (is_done | (sum_of_squares <= state.sum_of_squares * (1 + _ROUNDING)))

    scale = jnp.maximum(state.scale, diagonal(normal))
    moved = _Marquardt(
        point=trial,
        sum_of_squares=sum_of_squares,
        gradient=trial_residuals @ jacobian,
        normal=normal,
        scale=scale,
        damping=state.damping / 10 * ~is_gain_tiny,
        is_done=is_done,
        trials=state.trials + 1,
    )
    raised_damping = jnp.maximum(10 * state.damping, _LEAST_RAISED_DAMPING) * ~is_gain_tiny
    stayed = state._replace(damping=raised_damping, is_done=is_done, trials=moved.trials)
    return accepted, moved, stayed


def least_squares(residuals: Callable[[Floats], Floats], start: Floats, damping: float = 0.0) -> Minimum:
    """Minimise the sum of squares of `residuals(x)`, which have no units, by the Levenberg-Marquardt method.

    Some initial `damping` keeps a far start off plateaus.
    """

    def is_running(state: _Marquardt) -> Mask:
        return cast(Mask, ~state.is_done & (state.trials < _MAX_TRIALS) & (state.damping < _MOST_DAMPING))

    # The first turn only evaluates the start, and divides the damping by ten as it does so.
    first_damping = jnp.full((), 10.0 * damping)
    zeros = jnp.zeros_like(start)
    first = _Marquardt(
        point=cast(jax.Array, start),
        sum_of_squares=jnp.full((), jnp.inf),
        gradient=zeros,
        normal=jnp.outer(zeros, zeros),
        scale=zeros,
        damping=first_damping,
        is_done=jnp.zeros((), bool),
        trials=jnp.zeros((), int),
    )
    last = iterate(is_running, lambda state: _marquardt_turn(state, residuals), first)

    failed_status = jnp.where(jnp.isfinite(last.sum_of_squares), Status.NOT_CONVERGED.value, Status.OUTSIDE_HULL.value)
    converged = last.is_done & jnp.isfinite(last.sum_of_squares)
    status = jnp.where(converged, Status.CONVERGED.value, failed_status)
    return Minimum(cast(Floats, last.point), cast(Floats, last.sum_of_squares), cast(Ints, status))


class _QuasiNewton(NamedTuple):
    """The state of `lbfgs`."""

    point: jax.Array
    solver_state: object  # a pytree of Optax's
    steps_taken: jax.Array
    has_improved: jax.Array  # whether the last step lowered the objective


def lbfgs(objective: Callable[[Floats], Floats], start: Floats, steps: int = 200) -> Floats:
    """The point that Optax's L-BFGS reaches, after `steps` steps or at the first that gains nothing.

    It needs only gradients. It reports no status, so the caller must verify the point.
    """
    import optax  # slow to import, and seldom needed

    def finite_or_infinity(point: jax.Array) -> jax.Array:
        """The objective, with +∞ for NaN, so that the line search backs away from it."""
        value = objective(cast(Floats, point))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(max_backtracking_steps=40))

    def take_step(state: _QuasiNewton) -> _QuasiNewton:
        """Take one step of L-BFGS, but keep the old point unless the new one is lower."""
        point = state.point
        value, gradient = jax.value_and_grad(finite_or_infinity)(point)
        update, solver_state = solver.update(
            gradient, state.solver_state, point, value=value, grad=gradient, value_fn=finite_or_infinity
        )
        has_improved = finite_or_infinity(point + update) < value
        next_point = jnp.where(has_improved, point + update, point)
        return _QuasiNewton(next_point, solver_state, state.steps_taken + 1, has_improved)

    first = _QuasiNewton(
        point=cast(jax.Array, start),
        solver_state=solver.init(start),
        steps_taken=jnp.zeros((), int),
        has_improved=jnp.ones((), bool),
    )
    last = lax.while_loop(lambda state: state.has_improved & (state.steps_taken < steps), take_step, first)
    return cast(Floats, last.point)
