"""The few operations of a draw under a key that have one form for NumPy and another under a trace.

A trace draws one sample. NumPy draws many at once, so whatever depends on the key has a leading axis over lanes there.
The steps therefore count their axes from the end, and the plan's own arrays broadcast against the lanes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Ints, Mask, Numbers, lookup_index
from elsurvey.engine.namespace import is_traced

State = TypeVar("State")
# The place of a value that `raised_at` is to drop.
NOWHERE = -1


def arange(count: int, like: Any) -> Ints:
    """Count from zero. If `like` is traced then so is the result, which spares the kernel a long constant."""
    numbers: Any = (jnp if is_traced(like) else np).arange(count, dtype=np.int32)
    return numbers


def take(values: Numbers, index: Ints) -> Numbers:
    """Look up places that are known to be inside the last axis. If the values have lanes, each reads its own."""
    if is_traced(values, index):
        found: Any = (
            jnp.asarray(values).at[lookup_index(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return found
    if values.ndim > 1:
        index = index + values.shape[1] * np.arange(len(values))[:, None]
    return values.take(index, mode="clip")


def raised_at(floor: Ints, places: Ints, values: Ints) -> Ints:
    """Raise each entry of `floor` to the greatest of the values that are sent to its place."""
    if is_traced(floor, places, values):
        found: Any = jnp.asarray(floor).at[places].max(values, mode="drop", wrap_negative_indices=False)
        return found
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
        sums: Any = jax.ops.segment_sum(values, run, len(first), indices_are_sorted=True)
        return sums
    return np.add.reduceat(values, first, axis=-1, dtype=values.dtype)


def marks_in_columns(marked: Mask) -> Ints:
    """Count the marks in each column of a grid that has fewer than 256 rows."""
    if is_traced(marked):
        return marked.sum(axis=-2, dtype=np.int32)
    # NumPy adds bytes several times faster than it widens them.
    return marked.view(np.uint8).sum(axis=-2, dtype=np.uint8).astype(np.int32)


def for_loop(turns: Any, step: Callable[[Any, State], State], state: State, *, compiled: bool) -> State:
    """Apply `step(turn, state)` for each turn. Unless the loop is `compiled`, a trace sees it unrolled."""
    if compiled:
        return lax.fori_loop(np.int32(0), jnp.asarray(turns, np.int32), step, state)
    for turn in range(turns):
        state = step(turn, state)
    return state


def by_platform(on_cpu: Callable[[], Numbers], elsewhere: Callable[[], Numbers], like: Any) -> Numbers:
    """Take one of two routes to the same result. If `like` is traced, the device that is compiled for decides."""
    if is_traced(like):
        return lax.platform_dependent(cpu=on_cpu, default=elsewhere)
    return on_cpu()


def while_loop(running: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """Apply `step` while `running`. No lane stops before the last, so a step must not change a finished one."""
    if is_traced(state):
        return lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def scan(step: Callable[[Any, Any], tuple[Any, Numbers]], state: Any, inputs: Any) -> Numbers:
    """Call `step(state, row)` on each row of a tree of grids, and return the grid of its outputs."""
    grids, structure = jax.tree.flatten(inputs)
    if is_traced(grids):
        outputs: Any = lax.scan(step, state, inputs)[1]
        return outputs
    rows = []
    for row in zip(*(np.ascontiguousarray(np.moveaxis(grid, -2, 0)) for grid in grids)):
        state, output = step(state, structure.unflatten(row))
        rows.append(output)
    return np.stack(rows, axis=-2)
