"""Helpers that serve NumPy on the host and JAX under a trace, so that a formula is written once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from elsurvey.engine import runs
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.errors import ElsurveyError

# Arrays by kind, then by shape. Under a trace they are JAX's.
# An axis over samples has length one when all share the array.
Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.integer]
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]  # of any of those kinds
PerSample: TypeAlias = Annotated[Floats, "samples"]
PerRow: TypeAlias = Annotated[Floats, "samples rows"]
PerUnit: TypeAlias = Annotated[Floats, "samples units"]
PerParameter: TypeAlias = Annotated[Floats, "samples p"]
RowColumns: TypeAlias = Annotated[Floats, "samples columns rows"]
UnitColumns: TypeAlias = Annotated[Floats, "samples columns units"]
Matrices: TypeAlias = Annotated[Floats, "samples m p"]
T = TypeVar("T")

_SHORT = 64
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field of a `pytree` class that is part of the compiled code, not of its data."""
    return dataclasses.field(default=default, metadata={"static": True})


def per_row() -> Any:
    """A field of a `pytree` class whose last axis runs over the rows."""
    return dataclasses.field(metadata={"per_row": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, per_row))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ElsurveyError(
            "elsurvey.engine needs float64. Put `with jax.enable_x64():` around the outermost jit, vmap or grad."
        )


def lookup_index(index: Ints) -> Ints:
    """For a lookup, which XLA does an entry at a time, and with it all the work on a long index that is not stored."""
    return computed_once(index) if np.size(index) > _SHORT else index


def _static_layout(ids: Ints) -> list[runs.Stretch] | None:
    return None if is_traced(ids) or ids.size > ids.shape[-1] else runs.stretches(ids.ravel())


def group_sum(values: Numbers, ids: Ints | None, count: int) -> Floats:
    """Sum the last axis within groups. `ids=None` is one group."""
    if ids is None:
        return values.sum(axis=-1, keepdims=True)
    shape = np.broadcast_shapes(values.shape, ids.shape)
    values, problems = xp.broadcast_to(values, shape), math.prod(shape[:-1])
    if is_traced(values, ids):
        terms = jnp.asarray(values, float)
        if layout := _static_layout(ids):
            return runs.sum_runs(terms, layout, count)
        if ids.size == shape[-1]:
            return jnp.zeros((*shape[:-1], count)).at[..., ids.ravel()].add(terms, **_IN_BOUNDS)
    keys = (ids if problems == 1 else ids + count * np.arange(problems).reshape(*shape[:-1], 1)).ravel()
    if is_traced(values, ids):
        return jnp.zeros(problems * count).at[keys].add(terms.ravel(), **_IN_BOUNDS).reshape(*shape[:-1], count)
    sums: Numbers = np.bincount(keys, values.ravel(), problems * count)
    return sums.reshape(*shape[:-1], count)


def group_take(values: Numbers, ids: Ints | None) -> Numbers:
    """Give each member its group's value: the transpose of `group_sum`."""
    if ids is None:
        return values
    if ids.size > ids.shape[-1]:
        return take_rows(values, ids)
    if not is_traced(values, ids):
        return values.take(ids.ravel(), axis=-1)
    if layout := _static_layout(ids):
        return runs.repeat_runs(values, layout)
    return jnp.asarray(values).at[..., lookup_index(ids.ravel())].get(**_IN_BOUNDS)


def divide(numerator: Numbers | float, denominator: Numbers | np.number) -> Floats:
    """A quotient that is zero where the denominator is."""
    usable = denominator != 0
    if not is_traced(usable) and np.all(usable):
        return numerator * (1 / denominator)
    return numerator * xp.where(usable, 1 / xp.where(usable, denominator, 1), 0)


def pick(array: Numbers, problems: Ints | int) -> Numbers:
    """Select problems from an array whose leading axis may have length one when all share it."""
    return array[problems if len(array) > 1 else np.zeros_like(problems)]


def select(array: Numbers, problems: Ints | Mask | slice) -> Numbers:
    """`pick` that leaves a shared array as it is, to be broadcast."""
    return array if len(array) == 1 else array[problems]


def bucket(size: int, least: int = 64) -> int:
    """The padded size, so that data of similar sizes share compiled code."""
    power = max(least, 1 << (max(size, 1) - 1).bit_length())
    return power * 3 // 4 if power > 4096 and size <= power * 3 // 4 else power


def join_columns(blocks: Sequence[Floats]) -> Floats:
    """Concatenate blocks of shape (..., columns, n). Some may have a lane axis of length one, which all lanes share."""
    if len(blocks) == 1:
        return blocks[0]
    lanes = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    widened = [
        block if block.shape[:-2] == lanes else xp.broadcast_to(block, lanes + block.shape[-2:]) for block in blocks
    ]
    return xp.concatenate(widened, axis=-2)


def take_rows(values: Numbers, index: Ints) -> Numbers:
    """`np.take_along_axis` on the last of two axes, by one flat lookup, which is quicker."""
    if len(values) > 1:
        index = index + values.shape[1] * np.arange(len(values), dtype=index.dtype)[:, None]
    return (
        jnp.ravel(values).at[lookup_index(index)].get(**_IN_BOUNDS) if is_traced(values, index) else values.take(index)
    )


def pad(array: Numbers, size: int, *, repeat: bool = False) -> Numbers:
    """Lengthen the last axis with zeros, or by repeating its last entry."""
    length = array.shape[-1]
    if length == size:
        return array
    if is_traced(array):
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - length)], "edge" if repeat else "constant")
    padded = np.empty((*array.shape[:-1], size), array.dtype)
    padded[..., :length] = array
    padded[..., length:] = array[..., -1:] if repeat else 0
    return padded
