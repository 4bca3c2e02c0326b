"""The one loop driver of the solvers, for NumPy and under a trace."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Mask, select
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.namespace import is_traced

State = TypeVar("State")
Turn = Callable[..., tuple[Any, State, State]]


def advance(point: State, step: State, length: Floats | float) -> State:
    def moved(start: Floats, change: Floats) -> Floats:
        spare = np.ndim(change) - np.ndim(length)
        return start + (length[(..., *[None] * spare)] if spare and np.ndim(length) else length) * change  # type: ignore[index]

    return jax.tree.map(moved, point, step)


def iterate(running: Callable[[State], Mask], turn: Turn[State], state: State, *data: Any) -> State:
    """While `running`, take the first state that `turn(state, *data)` gives if it accepts its trial, else the second.

    The state may have a leading axis over lanes, which then stop one by one. NumPy drops the finished lanes from the
    state and from `data`, if there is any; that has the same axis, or one of length one.
    """
    if is_traced(jax.tree.leaves((state, data))):
        return _compiled(running, lambda own: turn(own, *data), state)
    with np.errstate(all="ignore"):
        return _interpreted(running, turn, state, data)


def _interpreted(running: Callable[[State], Mask], turn: Turn[State], state: State, data: tuple) -> State:
    lanes, finished = np.arange(len(active := running(state))), []
    while active.any():
        if data and not active.all():
            finished.append((lanes[~active], jax.tree.map(lambda leaf, kept=~active: leaf[kept], state)))
            state, data = jax.tree.map(lambda leaf, kept=active: select(leaf, kept), (state, data))
            lanes, active = lanes[active], active[active]
        accepted, moved, stayed = turn(state, *data)
        following = moved if np.all(accepted) else tree_where(accepted, moved, stayed)
        state = following if active.all() else tree_where(active, following, state)
        active = running(state)
    if not finished:
        return state
    places, states = zip(*finished, (lanes, state))
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *states)


def _compiled(running: Callable[[State], Mask], turn: Turn[State], state: State) -> State:
    """The state is carried as one float vector for each lane.

    XLA compiles a kernel for each carried array, and vmap traces the body again for each that turns out to be batched.
    """
    leaves, structure = jax.tree.flatten(state)
    lanes = np.shape(running(state))
    kinds = [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    sizes = [math.prod(shape[len(lanes) :]) for shape, _ in kinds]

    def pack(own: State) -> jax.Array:
        parts = [jnp.asarray(leaf, float).reshape(*lanes, size) for leaf, size in zip(jax.tree.leaves(own), sizes)]
        return lax.concatenate(parts, len(lanes))

    def unpack(vector: jax.Array) -> State:
        parts = lax.split(vector, sizes, len(lanes))
        return structure.unflatten([part.reshape(shape).astype(dtype) for part, (shape, dtype) in zip(parts, kinds)])

    def body(vector: jax.Array) -> jax.Array:
        accepted, moved, stayed = turn(own := unpack(vector))
        # Without the barrier, each entry of the vector would compute its own copy of the step.
        following = pack(lax.optimization_barrier(tree_where(accepted, moved, stayed)))
        return jnp.where(running(own)[..., None], following, vector) if lanes else following

    return unpack(lax.while_loop(lambda vector: jnp.any(running(unpack(vector))), body, pack(state)))


def fold(step: Callable[[State, Any], State], state: State, items: np.ndarray) -> State:
    """`functools.reduce`, which under a trace compiles its step once."""
    if is_traced(jax.tree.leaves(state)):
        return lax.fori_loop(0, len(items), lambda j, own: step(own, jnp.asarray(items)[j]), state)
    for item in items:
        state = step(state, item)
    return state
