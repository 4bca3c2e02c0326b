"""What a step uses in place of `if mask.any()` and of assignment, so that its shapes stay fixed under a trace.

A lane is one problem of a batch. NumPy can skip the lanes that need no work. A kernel cannot, so it either does the
work for all of them, or leaves a failing status, and those samples are then done again on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.namespace import is_traced, xp

T = TypeVar("T")


def any_or_traced(mask: Mask) -> bool:
    """False only if no entry is true. It guards work that would otherwise change nothing."""
    return is_traced(mask) or bool(np.any(mask))


def any_on_host(mask: Mask) -> bool:
    """True only on the host. It guards a slow, safe route; under a trace those lanes must be left with a failure."""
    return not is_traced(mask) and bool(np.any(mask))


def assign(array: T, index: Any, value: Any) -> T:
    """`array[index] = value`, in place on the host. Use the result."""
    if is_traced(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array[index] = value  # type: ignore[index]
    return array


def overwrite(array: T, mask: Mask, value: Any) -> T:
    """`where(mask, value, array)`, in place on the host. Use the result."""
    if is_traced(array, mask, value):
        return jnp.where(mask, value, array)
    np.copyto(array, value, where=mask)  # type: ignore[arg-type]
    return array


def lanes_of(mask: Mask) -> Sequence[int]:
    """The lanes to visit one by one: under a trace, all."""
    return range(len(mask)) if is_traced(mask) else np.flatnonzero(mask).tolist()


def by_columns(step: Callable[[Floats], Floats], columns: Floats) -> Floats:
    """`step` for each column on the second axis. The host takes one at a time, since they may be large."""
    if columns.shape[1] == 1:
        return step(columns[:, 0])[:, None]
    first = step(columns[:, 0])  # first alone, so that no cache is filled inside the map
    if is_traced(first):
        return jax.vmap(step, 1, 1)(columns)
    found = np.empty((len(first), columns.shape[1], first.shape[-1]))
    for j in range(columns.shape[1]):
        found[:, j] = step(columns[:, j]) if j else first
    return found


def map_columns(step: Callable[[Floats], Floats], columns: Floats) -> Floats:
    """Apply a step that fills no cache to each column of an array of shape (..., columns, n)."""
    if columns.shape[-2] == 1:
        return step(columns[..., 0, :])[..., None, :]
    if is_traced(columns):
        return jax.vmap(step, -2, -2)(columns)
    return xp.stack([step(columns[..., j, :]) for j in range(columns.shape[-2])], axis=-2)


def tree_where(condition: Mask, chosen: T, otherwise: T) -> T:
    """`where` over two trees, for a condition on their leading axes."""

    if condition is True:
        return chosen

    def pick(left: Any, right: Any) -> Any:
        spare = max(np.ndim(left), np.ndim(right)) - np.ndim(condition)
        return xp.where(condition[(..., *[None] * spare)] if spare > 0 else condition, left, right)

    return jax.tree.map(pick, chosen, otherwise)


def on_lanes(mask: Mask, solve: Callable[..., T], arrays: Sequence[Any], otherwise: T, branch: str = "") -> T:
    """`solve(*arrays)` in the lanes of `mask`, and `otherwise` in the rest. All have the lanes on their first axis.

    Under a trace every lane is solved, and the unwanted ones get NaN for their floats, at which the solvers stop.
    A kernel may leave out a `branch` that has a name.
    """
    if not (needs_branch(branch, mask) if branch else any_or_traced(mask)):
        return otherwise
    if is_traced(mask, arrays, otherwise):
        arrays = [tree_where(mask, own, np.nan) if own.dtype.kind == "f" else own for own in arrays]
        return tree_where(mask, solve(*arrays), otherwise)
    if mask.all():
        return solve(*arrays)
    lanes = np.flatnonzero(mask)
    found = solve(*(own[lanes] for own in arrays))
    return jax.tree.map(lambda whole, own: assign(np.array(whole), lanes, own), otherwise, found)


def on_rare_lanes(mask: Mask, solve: Callable[..., T], arrays: Sequence[Any], otherwise: T) -> T:
    """`on_lanes` for a route that only the host takes. In those lanes `otherwise` must hold a failure."""
    return on_lanes(mask, solve, arrays, otherwise) if any_on_host(mask) else otherwise
