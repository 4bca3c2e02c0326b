"""The one loop driver of the solvers, for NumPy and under a trace.

A solver is a state, usually a NamedTuple of arrays, and a turn. The turn tries one point, and returns three things:
whether each lane accepts that point, the state if it does, and the state if it does not. So a line search needs no loop
of its own, for which the lanes of a kernel would have to wait.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, select_unless_shared
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.namespace import is_traced

State = TypeVar("State")
Tree = TypeVar("Tree")
# (state, *data) -> (whether the trial is accepted, the state if so, the state if not)
Turn = Callable[..., tuple[Any, State, State]]


def advance(point: State, step: State, length: Floats | float) -> State:
    """Return point + length × step, for each array of two like trees. The length is one number, or one a lane."""

    def advance_array(start: Floats, change: Floats) -> Floats:
        """A length for each lane gets new axes, so that it broadcasts along the lanes of `change`."""
        trailing_axes = np.ndim(change) - np.ndim(length)
        if trailing_axes and np.ndim(length):
            return start + cast(Floats, length)[(..., *[None] * trailing_axes)] * change
        return start + length * change

    return jax.tree.map(advance_array, point, step)


def iterate(running: Callable[[State], Mask], turn: Turn[State], state: State, *data: Any) -> State:
    """Repeat `turn(state, *data)` while `running(state)`, and return the last state.

    The turn gives (accepted, the next state if accepted, the next state if not). The state may have a leading axis over
    lanes, which then stop one by one. If there is any `data`, NumPy drops the finished lanes from it and from the
    state. So the arrays of `data` have the same leading axis, or one of length one.
    """
    if is_traced(jax.tree.leaves((state, data))):
        return _iterate_in_kernel(running, lambda current: turn(current, *data), state)
    with np.errstate(all="ignore"):
        return _iterate_on_host(running, turn, state, data)


def _copy_lanes(tree: Tree, mask: Mask) -> Tree:
    """The lanes of the mask from each array of a tree, all of which have an entry for every lane."""
    return jax.tree.map(lambda leaf: leaf[mask], tree)


def _keep_lanes(tree: Tree, mask: Mask) -> Tree:
    """The lanes of the mask from each array of a tree. An array that all lanes share stays as it is."""
    return jax.tree.map(lambda leaf: select_unless_shared(leaf, mask), tree)


def _iterate_on_host(running: Callable[[State], Mask], turn: Turn[State], state: State, data: tuple[Any, ...]) -> State:
    """`iterate` as a Python loop, which sets finished lanes aside and puts them back in order at the end."""
    is_active = running(state)
    lanes: Ints = np.arange(len(is_active))
    finished_lanes = []
    finished_states = []

    while is_active.any():
        # A turn without data closes over arrays that hold every lane, so then no lane can be dropped.
        if data and not is_active.all():
            finished_lanes.append(lanes[~is_active])
            finished_states.append(_copy_lanes(state, ~is_active))
            state, data = _keep_lanes((state, data), is_active)
            lanes = lanes[is_active]
            is_active = is_active[is_active]

        accepted, moved, stayed = turn(state, *data)
        next_state = moved if np.all(accepted) else tree_where(accepted, moved, stayed)
        if not is_active.all():
            next_state = tree_where(is_active, next_state, state)
        state = next_state
        is_active = running(state)

    if not finished_lanes:
        return state
    original_order = np.argsort(np.concatenate([*finished_lanes, lanes]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[original_order], *finished_states, state)


def _iterate_in_kernel(running: Callable[[State], Mask], turn: Turn[State], state: State) -> State:
    """`iterate` as a `lax.while_loop`, which carries the state as one vector of floats for each lane.

    XLA compiles a kernel for each carried array, and vmap traces the body again for each that turns out to be batched.
    So a single array compiles much faster than many.
    """
    leaves, structure = jax.tree.flatten(state)
    lane_shape = np.shape(running(state))
    packed_axis = len(lane_shape)
    shapes = [jnp.shape(leaf) for leaf in leaves]
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    sizes = [math.prod(shape[packed_axis:]) for shape in shapes]

    def pack(unpacked: State) -> jax.Array:
        """Join the state's arrays into one array of floats, of shape (*lanes, all their entries)."""
        arrays = jax.tree.leaves(unpacked)
        parts = [jnp.asarray(array, float).reshape(*lane_shape, size) for array, size in zip(arrays, sizes)]
        return lax.concatenate(parts, packed_axis)

    def unpack(packed: jax.Array) -> State:
        """Undo `pack`, giving each array its shape and type again."""
        parts = lax.split(packed, sizes, packed_axis)
        arrays = [part.reshape(shape).astype(dtype) for part, shape, dtype in zip(parts, shapes, dtypes)]
        return jax.tree.unflatten(structure, arrays)

    def any_running(packed: jax.Array) -> jax.Array:
        return jnp.any(running(unpack(packed)))

    def body(packed: jax.Array) -> jax.Array:
        """One turn. A lane that has stopped keeps its state."""
        current = unpack(packed)
        accepted, moved, stayed = turn(current)
        # Without the barrier, each entry of the vector would compute its own copy of the step.
        next_packed = pack(lax.optimization_barrier(tree_where(accepted, moved, stayed)))
        if not lane_shape:
            return next_packed
        return jnp.where(running(current)[..., None], next_packed, packed)

    return unpack(lax.while_loop(any_running, body, pack(state)))


def fold(step: Callable[[State, Any], State], state: State, items: Numbers) -> State:
    """Apply `state = step(state, entry)` for each entry of `items` in turn. Under a trace the step compiles once."""
    if is_traced(jax.tree.leaves(state)):
        return lax.fori_loop(0, len(items), lambda j, current: step(current, jnp.asarray(items)[j]), state)
    for entry in items:
        state = step(state, entry)
    return state
