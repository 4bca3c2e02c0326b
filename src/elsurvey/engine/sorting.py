"""Sorting along the last axis. On a CPU, XLA sorts one array of integers many times faster than anything else."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.lanes import assign
from elsurvey.engine.namespace import is_traced

_ALL_BUT_THE_SIGN_BIT = np.iinfo(np.int64).max


class _Ordering(NamedTuple):
    """An order that sorts some values, or nearly does."""

    is_wrong: jax.Array
    order: jax.Array


def _packed_order(values: jax.Array) -> jax.Array:
    """The order that sorts floats (problems, n), found by sorting integers that hold both a value and its position."""
    length = values.shape[-1]
    position_bits = max(length - 1, 1).bit_length()
    bits = lax.bitcast_convert_type(values, jnp.int64)
    # These integers are in the same order as the floats. Each entry's position then replaces its last bits.
    ordered_bits = jnp.where(bits < 0, -(bits & _ALL_BUT_THE_SIGN_BIT), bits)
    keys = (ordered_bits >> position_bits << position_bits) | np.arange(length)
    position_mask = (1 << position_bits) - 1
    order = (lax.sort(keys, is_stable=False) & position_mask).astype(jnp.int32)

    # Values that differ in their last bits alone may be out of order, and then need the slow, exact sort.
    ordered = jnp.take_along_axis(values, order, axis=-1, mode="promise_in_bounds")
    packed = _Ordering(is_wrong=jnp.any(ordered[:, 1:] < ordered[:, :-1]), order=order)

    def sort_exactly(state: _Ordering) -> _Ordering:
        """The exact order. It is made to depend on the loop's state, so that XLA cannot lift it out of the loop."""
        return _Ordering(
            is_wrong=jnp.zeros((), bool),
            order=jnp.argsort(jnp.where(state.is_wrong, values, 0), axis=-1).astype(jnp.int32),
        )

    # Under vmap a loop of at most one turn is skipped if no lane needs it, where a `cond` would always run.
    return lax.while_loop(lambda state: state.is_wrong, sort_exactly, packed).order


def argsort(values: Floats) -> Ints:
    """The order that sorts each row of `values` (problems, n), none of which is NaN. Ties come in any order."""
    if is_traced(values):
        return cast(Ints, _packed_order(lax.stop_gradient(cast(jax.Array, values))))
    return np.argsort(values, axis=-1)


def undo_sort(ordered: Floats, order: Ints) -> Floats:
    """Undo a sort: put each entry of `ordered` (problems, n) back in the place that `order` took it from."""
    problem_starts = ordered.shape[1] * np.arange(len(ordered), dtype=order.dtype)[:, None]
    flat_places = order + problem_starts
    restored = assign(np.zeros(ordered.size), flat_places.ravel(), ordered.ravel())
    return restored.reshape(ordered.shape)


def running_maximum(values: Floats) -> Floats:
    """For each place on the last axis, the greatest value up to and at that place."""
    if is_traced(values):
        return cast(Floats, lax.cummax(cast(jax.Array, values), values.ndim - 1))
    return np.maximum.accumulate(values, axis=-1)
