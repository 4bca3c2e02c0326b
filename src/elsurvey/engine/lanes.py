"""What a step uses in place of `if mask.any()` and of assignment, so that its shapes stay fixed under a trace.

A lane is one problem of a batch. NumPy can skip the lanes that need no work. A kernel cannot, so it either does the
work for all of them, or leaves a failing status, and those samples are then done again on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, Numbers
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.namespace import is_traced, xp

T = TypeVar("T")


def any_or_traced(mask: Mask) -> bool:
    """Whether any entry may be true, which under a trace is always so.

    It guards work that changes nothing where the mask is false.
    """
    return is_traced(mask) or bool(np.any(mask))


def any_on_host(mask: Mask) -> bool:
    """Whether any entry is known to be true, which under a trace is never so.

    It guards a slow, safe route. Under a trace the lanes that needed that route must be left with a failure.
    """
    return not is_traced(mask) and bool(np.any(mask))


def assign(array: T, index: Any, value: Any) -> T:
    """Set `array[index] = value`. Use the result, since the change is in place only on the host."""
    if is_traced(array, index, value):
        return cast(T, jnp.asarray(array).at[index].set(value))
    cast(Numbers, array)[index] = value
    return array


def overwrite(array: T, mask: Mask, value: Any) -> T:
    """Put `value` into the array where `mask` is true. Use the result, since that is in place only on the host."""
    entries = cast(Numbers, array)
    if is_traced(entries, mask, value):
        return cast(T, jnp.where(mask, value, entries))
    np.copyto(entries, value, where=mask)
    return array


def lanes_to_visit(mask: Mask) -> Sequence[int]:
    """The lanes to visit one by one: those of the mask on the host, and all of them under a trace."""
    if is_traced(mask):
        return range(len(mask))
    return np.flatnonzero(mask).tolist()


def by_columns(step: Callable[[Floats], Floats], columns: Floats) -> Floats:
    """Apply `step`, which maps (samples, n) to (samples, any), to each column of an array (samples, columns, n).

    The host takes one column at a time, since they may be large. Unlike in `map_columns`, the step may fill a cache.
    """
    column_count = columns.shape[1]
    # The first column goes alone, so that no cache is filled inside the map.
    first_result = step(columns[:, 0])
    if column_count == 1:
        return first_result[:, None]
    if is_traced(first_result):
        return jax.vmap(step, in_axes=1, out_axes=1)(columns)

    results = np.empty((len(first_result), column_count, first_result.shape[-1]))
    for j in range(column_count):
        results[:, j] = step(columns[:, j]) if j else first_result
    return results


def map_columns(step: Callable[[Floats], Floats], columns: Floats) -> Floats:
    """Apply a step that fills no cache to each column of an array of shape (..., columns, n)."""
    column_count = columns.shape[-2]
    if column_count == 1:
        return step(columns[..., 0, :])[..., None, :]
    if is_traced(columns):
        return jax.vmap(step, in_axes=-2, out_axes=-2)(columns)
    return xp.stack([step(columns[..., j, :]) for j in range(column_count)], axis=-2)


def tree_where(condition: Mask | bool, chosen: T, otherwise: T) -> T:
    """Apply `where` to each pair of arrays in two trees of one structure. The condition is on their leading axes."""
    if condition is True:
        return chosen
    mask = cast(Mask, condition)

    def choose(if_true: Numbers, if_false: Numbers) -> Numbers:
        """The mask gets new axes, so that it broadcasts along the arrays' leading ones."""
        trailing_axes = max(np.ndim(if_true), np.ndim(if_false)) - np.ndim(mask)
        if trailing_axes > 0:
            return xp.where(mask[(..., *[None] * trailing_axes)], if_true, if_false)
        return xp.where(mask, if_true, if_false)

    return jax.tree.map(choose, chosen, otherwise)


def _nan_outside(mask: Mask, array: Numbers) -> Numbers:
    """An array of floats with NaN in the lanes outside the mask. Any other array is returned as it is."""
    if array.dtype.kind != "f":
        return array
    return tree_where(mask, array, cast(Numbers, np.nan))


def on_lanes(mask: Mask, solve: Callable[..., T], arrays: Sequence[Any], otherwise: T, branch: str = "") -> T:
    """Return `solve(*arrays)` in the lanes of `mask`, and `otherwise` in the rest.

    The arrays, the result and `otherwise` all have the lanes on their first axis. The host solves only the wanted
    lanes. Under a trace every lane is solved, and the unwanted ones get NaN for their floats, at which the solvers
    stop. If the work is given a name in `branch`, a kernel may leave it out: see `engine.branches`.
    """
    is_needed = needs_branch(branch, mask) if branch else any_or_traced(mask)
    if not is_needed:
        return otherwise
    if is_traced(mask, arrays, otherwise):
        masked_arrays = [_nan_outside(mask, array) for array in arrays]
        return tree_where(mask, solve(*masked_arrays), otherwise)
    if mask.all():
        return solve(*arrays)

    lanes = np.flatnonzero(mask)
    solved = solve(*(array[lanes] for array in arrays))

    def merge(of_all_lanes: Numbers, of_solved_lanes: Numbers) -> Numbers:
        """A copy of an array of `otherwise`, with the solved lanes written into it."""
        return assign(np.array(of_all_lanes), lanes, of_solved_lanes)

    return jax.tree.map(merge, otherwise, solved)


def on_rare_lanes(mask: Mask, solve: Callable[..., T], arrays: Sequence[Any], otherwise: T) -> T:
    """`on_lanes` for a route that only the host takes.

    A kernel returns `otherwise`, which must therefore hold a failure in the lanes of `mask`.
    """
    if any_on_host(mask):
        return on_lanes(mask, solve, arrays, otherwise)
    return otherwise
