"""Unconstrained minimisers over a few parameters: damped Newton, and L-BFGS for where it fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
_SHORTEST = 1e-10


class Minimum(NamedTuple):
    point: Floats
    value: Floats
    status: Ints  # OUTSIDE_HULL if the objective is not finite at the start, RANGE_END if that blocked the way down


class _Descent(NamedTuple):
    point: Floats
    step: Floats
    value: Floats
    decrement: Floats
    length: Floats
    trials: Ints
    blocked: Mask


def descent_step(gradient: Floats, hessian: Floats) -> tuple[Floats, Mask]:
    """Newton's step, and whether the Hessian is positive definite on the coordinates that can move."""
    scale = xp.abs(diagonal(hessian))
    solved = eliminate(hessian, -gradient[..., None], scale)
    return solved.solution[..., 0], (solved.independent | (scale == 0)).all(axis=-1)


def newton(local: Callable[..., tuple[Floats, Floats, Floats]], start: Floats, tolerance: float, *data: Any) -> Minimum:
    """Backtrack on `local(x, *data) = (value, gradient, descent step)`, until the predicted gain is below `tolerance`.

    `start` and `data` may have a leading axis over lanes.
    """

    def try_point(state: _Descent, *data: Any) -> tuple[Mask, _Descent, _Descent]:
        trial = state.point + state.length[..., None] * state.step
        value, gradient, step = local(trial, *data)
        decrement = -xp.vecdot(gradient, step)
        # Close to the minimum the gain is lost in rounding, so a smaller decrement counts as progress.
        polishing = (state.decrement < 1e-6 * xp.abs(state.value)) & (decrement < 0.5 * state.decrement)
        gained = (state.trials == 0) | polishing | (value <= state.value - 1e-4 * state.length * state.decrement)
        moved = _Descent(
            point=trial,
            step=step,
            value=value,
            decrement=decrement,
            length=np.ones(value.shape),
            trials=state.trials + 1,
            blocked=~xp.isfinite(value),
        )
        length = xp.where(state.trials == 0, 0, state.length / 3)
        stayed = state._replace(length=length, trials=moved.trials, blocked=moved.blocked)
        return xp.isfinite(value + decrement) & gained, moved, stayed

    def is_settled(state: _Descent) -> Mask:
        return xp.isfinite(state.value) & (state.decrement <= tolerance * (1 + xp.abs(state.value)))

    def is_running(state: _Descent) -> Mask:
        return ~is_settled(state) & (state.trials < _MAX_TRIALS) & (state.length > _SHORTEST)

    lanes = start.shape[:-1]
    first = _Descent(
        point=start,
        step=np.zeros(start.shape),
        value=np.full(lanes, np.inf),
        decrement=np.full(lanes, np.inf),
        length=np.ones(lanes),
        trials=np.zeros(lanes, int),
        blocked=np.zeros(lanes, bool),
    )
    last = iterate(is_running, try_point, first, *data)
    settled = is_settled(last)
    stall = xp.where(last.blocked, Status.RANGE_END.value, Status.NOT_CONVERGED.value)
    failure = xp.where(xp.isfinite(last.value), stall, Status.OUTSIDE_HULL.value)
    point = xp.where(settled[..., None], last.point + last.step, last.point)
    return Minimum(point, last.value, xp.where(settled, Status.CONVERGED.value, failure))


class _Marquardt(NamedTuple):
    point: Floats
    value: Floats
    gradient: Floats
    normal: Floats
    scale: Floats
    damping: Floats
    done: Mask
    trials: Ints


def least_squares(residuals: Callable[[Floats], Floats], start: Floats, damping: float = 0.0) -> Minimum:
    """Levenberg-Marquardt on residuals that have no units. Initial `damping` keeps a far start off plateaus."""

    def try_point(state: _Marquardt) -> tuple[Mask, _Marquardt, _Marquardt]:
        step, _ = descent_step(state.gradient, state.normal + state.damping * jnp.diag(state.scale))
        trial, predicted = state.point + step, -state.gradient @ step
        jacobian, values = jax.jacfwd(lambda point: (residuals(point),) * 2, has_aux=True)(trial)
        value, normal = values @ values, jacobian.T @ jacobian
        # Within rounding of the minimum the value cannot show a gain, and the step is taken on trust.
        tiny = (state.trials > 0) & (predicted <= 1e-15 * state.value + 1e-20)
        done = tiny & (state.damping < 1e-9)
        accepted = jnp.isfinite(value + normal.sum()) & (done | (value <= state.value * (1 + 1e-15)))
        scale = jnp.maximum(state.scale, diagonal(normal))
        moved = _Marquardt(
            point=trial,
            value=value,
            gradient=values @ jacobian,
            normal=normal,
            scale=scale,
            damping=state.damping / 10 * ~tiny,
            done=done,
            trials=state.trials + 1,
        )
        stayed = state._replace(damping=jnp.maximum(10 * state.damping, 1e-4) * ~tiny, done=done, trials=moved.trials)
        return (accepted, moved, stayed)

    first, zero, infinity = jnp.full((), 10.0 * damping), jnp.zeros_like(start), jnp.full((), jnp.inf)
    last = iterate(
        lambda state: ~state.done & (state.trials < _MAX_TRIALS) & (state.damping < 1e12),
        try_point,
        _Marquardt(
            point=start,
            value=infinity,
            gradient=zero,
            normal=jnp.outer(zero, zero),
            scale=zero,
            damping=first,
            done=jnp.zeros((), bool),
            trials=jnp.zeros((), int),
        ),
    )
    failure = jnp.where(jnp.isfinite(last.value), Status.NOT_CONVERGED.value, Status.OUTSIDE_HULL.value)
    return Minimum(
        last.point, last.value, jnp.where(last.done & jnp.isfinite(last.value), Status.CONVERGED.value, failure)
    )


def lbfgs(objective: Callable[[Floats], Floats], start: Floats, steps: int = 200) -> Floats:
    """The point that Optax's L-BFGS reaches. It needs only gradients, and the caller verifies the point."""
    import optax  # slow to import, and seldom needed

    def bounded(point: Floats) -> Floats:
        value = objective(point)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(max_backtracking_steps=40))

    def improve(carry: tuple[Floats, Any, Floats, Floats]) -> tuple[Floats, Any, Floats, Floats]:
        point, state, count, _ = carry
        value, gradient = jax.value_and_grad(bounded)(point)
        update, state = solver.update(gradient, state, point, value=value, grad=gradient, value_fn=bounded)
        better = bounded(point + update) < value
        return jnp.where(better, point + update, point), state, count + 1, better

    first = (start, solver.init(start), jnp.zeros((), int), jnp.ones((), bool))
    return lax.while_loop(lambda carry: carry[3] & (carry[2] < steps), improve, first)[0]
