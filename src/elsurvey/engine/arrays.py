"""Array types, and helpers that serve NumPy on the host and JAX under a trace, so that a formula is written once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from elsurvey.engine import runs
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.errors import ElsurveyError

# Arrays by the kind of their entries. Under a trace they are JAX's.
Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.integer]
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]  # of any of those kinds

# Arrays of floats by their axes. The axis over samples has length one when all samples share the array.
PerSample: TypeAlias = Annotated[Floats, "samples"]
PerRow: TypeAlias = Annotated[Floats, "samples rows"]
PerUnit: TypeAlias = Annotated[Floats, "samples units"]
PerParameter: TypeAlias = Annotated[Floats, "samples p"]
RowColumns: TypeAlias = Annotated[Floats, "samples columns rows"]
UnitColumns: TypeAlias = Annotated[Floats, "samples columns units"]
Matrices: TypeAlias = Annotated[Floats, "samples m p"]

T = TypeVar("T")

# An index of at most this many entries is cheap to compute again for each use.
_SHORT_INDEX = 64
# These options of `array.at[index]` spare XLA its checks of the index.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# Above this size, padding to a power of two would waste too much, so there is a bucket between each two.
_LARGEST_COARSE_BUCKET = 4096


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a `pytree` class that is part of the compiled code, not of its data."""
    return dataclasses.field(default=default, metadata={"static": True})


def per_row() -> Any:
    """Declare a field of a `pytree` class whose last axis runs over the rows, so that `Equations.take` subsets it."""
    return dataclasses.field(metadata={"per_row": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, per_row))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can pass into a kernel and map over, field by field."""
    as_dataclass = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(as_dataclass)


def require_float64() -> None:
    """Refuse to go on if JAX is in its default mode of float32."""
    if not jax.config.read("jax_enable_x64"):
        raise ElsurveyError(
            "elsurvey.engine needs float64. Put `with jax.enable_x64():` around the outermost jit, vmap or grad."
        )


def lookup_index(index: Ints) -> Ints:
    """Return an index for `array[index]`, marked so that a kernel stores it first if it is long.

    XLA does a lookup one entry at a time. It would else do all the work that makes the index in that slow loop too.
    """
    return computed_once(index) if np.size(index) > _SHORT_INDEX else index


def _known_layout(ids: Ints) -> list[runs.Stretch] | None:
    """The layout of the groups, if it is known while tracing, shared by all lanes and simple; else None."""
    if is_traced(ids) or ids.size > ids.shape[-1]:
        return None
    return runs.stretches(ids.ravel())


def group_sum(values: Numbers, ids: Ints | None, count: int) -> Floats:
    """Sum `values` (..., n) within groups, which gives (..., count).

    `ids` holds each entry's group, from 0 to `count` − 1, and broadcasts against the values. None means one group.
    """
    if ids is None:
        return values.sum(axis=-1, keepdims=True)
    shape = np.broadcast_shapes(values.shape, ids.shape)
    values = xp.broadcast_to(values, shape)
    if is_traced(values, ids):
        return cast(Floats, _traced_group_sum(jnp.asarray(values, float), ids, count))

    lane_shape = shape[:-1]
    keys = _flat_group_keys(ids, lane_shape, count)
    sums: Numbers = np.bincount(keys, values.ravel(), math.prod(lane_shape) * count)
    return sums.reshape(*lane_shape, count)


def _flat_group_keys(ids: Ints, lane_shape: tuple[int, ...], count: int) -> Ints:
    """Number the groups of all lanes in turn, so that one flat sum serves every lane."""
    lane_count = math.prod(lane_shape)
    if lane_count == 1:
        return ids.ravel()
    return (ids + count * np.arange(lane_count).reshape(*lane_shape, 1)).ravel()


def _traced_group_sum(terms: jax.Array, ids: Ints, count: int) -> jax.Array:
    """`group_sum` under a trace, by the quickest way that the ids allow."""
    lane_shape = terms.shape[:-1]
    if layout := _known_layout(ids):
        return runs.sum_runs(terms, layout, count)
    lanes_share_ids = ids.size == terms.shape[-1]
    if lanes_share_ids:
        return jnp.zeros((*lane_shape, count)).at[..., ids.ravel()].add(terms, **_IN_BOUNDS)

    keys = _flat_group_keys(ids, lane_shape, count)
    sums = jnp.zeros(math.prod(lane_shape) * count).at[keys].add(terms.ravel(), **_IN_BOUNDS)
    return sums.reshape(*lane_shape, count)


def group_take(values: Numbers, ids: Ints | None) -> Numbers:
    """Give each member its group's value, from (..., groups) to (..., n). This is the transpose of `group_sum`.

    With `ids=None` there is one group, and its value is left to be broadcast.
    """
    if ids is None:
        return values
    ids_differ_by_lane = ids.size > ids.shape[-1]
    if ids_differ_by_lane:
        return take_rows(values, ids)
    if not is_traced(values, ids):
        return values.take(ids.ravel(), axis=-1)
    if layout := _known_layout(ids):
        return cast(Numbers, runs.repeat_runs(cast(jax.Array, values), layout))
    return cast(Numbers, jnp.asarray(values).at[..., lookup_index(ids.ravel())].get(**_IN_BOUNDS))


def divide(numerator: Numbers | float, denominator: Numbers | np.number) -> Floats:
    """The quotient, or zero where the denominator is zero."""
    is_nonzero = denominator != 0
    if not is_traced(is_nonzero) and np.all(is_nonzero):
        return numerator * (1 / denominator)
    return numerator * xp.where(is_nonzero, 1 / xp.where(is_nonzero, denominator, 1), 0)


def pick_lanes(array: Numbers, problems: Ints | int) -> Numbers:
    """`array[problems]`, where a leading axis of length one means that all problems share its one entry."""
    if len(array) > 1:
        return array[problems]
    return array[np.zeros_like(problems)]


def select_unless_shared(array: Numbers, problems: Ints | Mask | slice) -> Numbers:
    """`array[problems]`, except that a shared array, whose leading axis has length one, is left to be broadcast."""
    return array if len(array) == 1 else array[problems]


def bucket(size: int, least: int = 64) -> int:
    """The size to which data are padded, so that data of similar sizes share compiled code.

    It is the next power of two, and no less than `least`. Large data may take three quarters of that power.
    """
    next_power = 1 << (max(size, 1) - 1).bit_length()
    padded_size = max(least, next_power)
    three_quarters = padded_size * 3 // 4
    if padded_size > _LARGEST_COARSE_BUCKET and size <= three_quarters:
        return three_quarters
    return padded_size


def join_columns(blocks: Sequence[Floats]) -> Floats:
    """Concatenate blocks of shape (..., columns, n). Some may have a lane axis of length one, which all lanes share."""
    if len(blocks) == 1:
        return blocks[0]
    lane_shape = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))

    def for_every_lane(block: Floats) -> Floats:
        if block.shape[:-2] == lane_shape:
            return block
        return xp.broadcast_to(block, lane_shape + block.shape[-2:])

    return xp.concatenate([for_every_lane(block) for block in blocks], axis=-2)


def take_rows(values: Numbers, index: Ints) -> Numbers:
    """Return `values[lane, index[lane, i]]`, for values of shape (lanes or 1, n).

    This is `np.take_along_axis` on the last axis, done by one flat lookup, which is quicker.
    """
    if len(values) > 1:
        lane_starts = values.shape[1] * np.arange(len(values), dtype=index.dtype)[:, None]
        index = index + lane_starts
    if is_traced(values, index):
        return cast(Numbers, jnp.ravel(values).at[lookup_index(index)].get(**_IN_BOUNDS))
    return values.take(index)


def pad(array: Numbers, size: int, *, repeat: bool = False) -> Numbers:
    """Lengthen the last axis to `size` with zeros, or with `repeat` by repeating its last entry."""
    length = array.shape[-1]
    if length == size:
        return array
    if is_traced(array):
        widths = [(0, 0)] * (array.ndim - 1) + [(0, size - length)]
        mode = "edge" if repeat else "constant"
        return cast(Numbers, jnp.pad(array, widths, mode))

    padded = np.empty((*array.shape[:-1], size), array.dtype)
    padded[..., :length] = array
    padded[..., length:] = array[..., -1:] if repeat else 0
    return padded
