"""The few operations of a draw under a key that have one form for NumPy and another under a trace.

A trace draws one sample. NumPy draws many at once, so whatever depends on the key has a leading axis over lanes there.
The steps therefore count their axes from the end, and the plan's own arrays broadcast against the lanes.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Ints, Mask, Numbers, lookup_index
from elsurvey.engine.namespace import is_traced

State = TypeVar("State")
Inputs = TypeVar("Inputs")
# The place of a value that `maximum_at` is to drop.
NOWHERE = -1


def arange(count: int, like: Numbers) -> Ints:
    """Count from zero. If `like` is traced then so is the result, which spares the kernel a long constant."""
    if is_traced(like):
        return cast(Ints, jnp.arange(count, dtype=np.int32))
    return np.arange(count, dtype=np.int32)


def take(values: Numbers, index: Ints) -> Numbers:
    """Look up places that are known to be inside the last axis. If the values have lanes, each reads its own."""
    if is_traced(values, index):
        entries = jnp.asarray(values).at[lookup_index(index)]
        return cast(Numbers, entries.get(mode="promise_in_bounds", wrap_negative_indices=False))
    if values.ndim > 1:
        index = index + values.shape[1] * np.arange(len(values))[:, None]
    return values.take(index, mode="clip")


def maximum_at(floor: Ints, places: Ints, values: Ints) -> Ints:
    """Return `floor` with each entry raised to the greatest of the values that are sent to its place.

    `places` gives each value's place on the last axis of `floor`, or `NOWHERE`.
    """
    if is_traced(floor, places, values):
        return cast(Ints, jnp.asarray(floor).at[places].max(values, mode="drop", wrap_negative_indices=False))

    # Each lane has a spare entry in front, which takes what is sent nowhere.
    raised = np.zeros((len(places), 1 + floor.shape[-1]), floor.dtype)
    raised[:, 1:] = floor
    flat_places = places + (1 + raised.shape[1] * np.arange(len(places)))[:, None]
    np.maximum.at(raised.ravel(), flat_places.ravel(), np.broadcast_to(values, places.shape).ravel())
    return raised[:, 1:]


def run_sums(values: Numbers, run: Ints, first: Ints) -> Numbers:
    """Sum the last axis within runs that lie end to end, given each entry's run and each run's first entry."""
    if len(first) == 1:
        return values.sum(axis=-1, keepdims=True, dtype=values.dtype)
    if is_traced(values):
        return cast(Numbers, jax.ops.segment_sum(values, run, len(first), indices_are_sorted=True))
    return np.add.reduceat(values, first, axis=-1, dtype=values.dtype)


def marks_in_columns(marked: Mask) -> Ints:
    """Count the true entries in each column of a grid of shape (..., rows, columns), which has fewer than 256 rows."""
    if is_traced(marked):
        return marked.sum(axis=-2, dtype=np.int32)
    # NumPy adds bytes several times faster than it widens them.
    return marked.view(np.uint8).sum(axis=-2, dtype=np.uint8).astype(np.int32)


def for_loop(turns: int | Ints, step: Callable[[int, State], State], state: State, *, compiled: bool) -> State:
    """Apply `step(turn, state)` for each turn. Unless the loop is `compiled`, a trace sees it unrolled."""
    if compiled:
        return lax.fori_loop(np.int32(0), jnp.asarray(turns, np.int32), step, state)
    for turn in range(int(turns)):
        state = step(turn, state)
    return state


def by_platform(on_cpu: Callable[[], Numbers], elsewhere: Callable[[], Numbers], like: Numbers) -> Numbers:
    """Take one of two routes to the same result. If `like` is traced, the device that is compiled for decides."""
    if is_traced(like):
        return lax.platform_dependent(cpu=on_cpu, default=elsewhere)
    return on_cpu()


def while_loop(is_running: Callable[[State], np.bool_], step: Callable[[State], State], state: State) -> State:
    """Apply `step` while `is_running`. No lane stops before the last, so a step must not change a finished one."""
    if is_traced(state):
        return lax.while_loop(is_running, step, state)
    while is_running(state):
        state = step(state)
    return state


def scan(step: Callable[[State, Inputs], tuple[State, Numbers]], state: State, inputs: Inputs) -> Numbers:
    """Go down the rows of `inputs`, a pytree of grids of shape (..., rows, columns), and return a grid of outputs.

    `step(state, row)` gets the same pytree with one row of each grid. It returns the next state and a row of output.
    """
    grids, structure = jax.tree.flatten(inputs)
    if is_traced(grids):
        _, outputs = lax.scan(step, state, inputs)
        return outputs

    output_rows = []
    for leaves in zip(*(np.ascontiguousarray(np.moveaxis(grid, -2, 0)) for grid in grids)):
        state, output_row = step(state, jax.tree.unflatten(structure, leaves))
        output_rows.append(output_row)
    return np.stack(output_rows, axis=-2)
