"""The primitives that the passes over the data are built from."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import (
    Floats,
    Mask,
    Matrices,
)
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import SPELT_OUT, is_traced, xp

# A pivot below this share of its column's sum of squares is rounding error: the column is dependent.
DEPENDENT = 1e-11
_UNROLLED = 2

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def _fused_sums(terms: list[jax.Array]) -> list[jax.Array]:
    zeros, operands = [np.float64(0)] * len(terms), list(jnp.broadcast_arrays(*terms))
    last = (operands[0].ndim - 1,)
    return list(lax.reduce(operands, zeros, lambda left, right: [a + b for a, b in zip(left, right)], last))


@_fused_sums.defjvp
def _fused_sums_jvp(primals: tuple, tangents: tuple) -> tuple[list[jax.Array], list[jax.Array]]:
    return _fused_sums(*primals), [term.sum(axis=-1) for term in jnp.broadcast_arrays(*tangents[0])]


def dots(pairs: Sequence[tuple[Floats, Floats]]) -> list[Floats]:
    """The inner product of each pair, along the last axis. XLA does all in one loop, and writes no term to memory."""
    if is_traced(pairs):
        return _fused_sums([left * right for left, right in pairs])
    return [np.vecdot(*pair) for pair in pairs]


def _if_less(first: Floats, second: Floats, chosen: Floats, otherwise: Floats) -> Floats:
    """For a reduction's body. `jnp.where` is a call there, and StableHLO crashes if such a reduction goes unused."""
    return lax.select(lax.lt(first, second), chosen, otherwise)


def extremes(values: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest along the last axis, of values that are not NaN."""
    if not is_traced(values):
        return values.min(axis=-1), values.max(axis=-1)

    def merged(left: tuple, right: tuple) -> tuple:
        return _if_less(left[0], right[0], left[0], right[0]), _if_less(right[1], left[1], left[1], right[1])

    return lax.reduce((values, values), (np.float64(np.inf), np.float64(-np.inf)), merged, (values.ndim - 1,))


def values_at_minimum(values: Floats, *others: Floats) -> list[Floats]:
    """The least value along the last axis, and the others' entries at its place."""
    arrays = xp.broadcast_arrays(values, *others)
    if not is_traced(arrays):
        place = arrays[0].argmin(axis=-1)[..., None]
        return [np.take_along_axis(own, place, axis=-1)[..., 0] for own in arrays]

    def lesser(left: list, right: list) -> list:
        return [_if_less(left[0], right[0], *pair) for pair in zip(left, right)]

    return lax.reduce(list(arrays), [np.float64(np.inf)] * len(arrays), lesser, (values.ndim - 1,))


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """The natural logarithm, NaN unless x > 0. XLA's own is a scalar call on CPU, which stops a loop vectorising."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 atanh(s), and |s| < 0.172, so ten terms of the series reach rounding error.
    # XLA fuses a reciprocal into the sums, but would write a general quotient to memory.
    s = (mantissa - 1) * (1 / (mantissa + 1))
    square, series = s * s, jnp.full_like(s, 2 / 19)
    for power in range(17, 0, -2):
        series = series * square + 2 / power
    return jnp.where(x > 0, s * series + exponent * math.log(2), jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def log1p(z: Floats) -> Floats:
    return log(1 + z) if is_traced(z) else np.log1p(z)


class Elimination(NamedTuple):
    solution: Floats  # zero in the rows of dropped columns
    leftover: Floats  # what the right-hand side asks of dropped columns; zero if it agrees with the others
    independent: Mask


def eliminate(
    matrix: Matrices, rhs: Matrices, scale: Floats, ridge: float = 0.0, tolerance: Floats | float = DEPENDENT
) -> Elimination:
    """Solve symmetric, positive semi-definite systems by Gauss-Jordan steps, whatever the columns' units.

    A dependent column is dropped, or given the pivot `ridge * scale`. LAPACK does neither.
    """
    size = matrix.shape[-1]
    position, smallest = np.arange(size), tolerance * scale
    if is_traced(matrix, rhs, smallest):
        matrix, scale, smallest = map(jnp.asarray, (matrix, scale, smallest))

    def sweep(state: tuple[Matrices, Mask], j: int) -> tuple[Matrices, Mask]:
        tableau, independent = state
        sound, here = tableau[..., j, j] > smallest[..., j], xp.equal(j, position)
        pivot = xp.where(sound, tableau[..., j, j], ridge * scale[..., j])[..., None, None]
        row = tableau[..., j, None, :] * xp.where(pivot > 0, 1 / xp.where(pivot > 0, pivot, 1), 0)
        swept = xp.where(here[:, None] & (pivot > 0), row, tableau - tableau[..., j, None] * row)
        return swept, xp.where(here, sound[..., None], independent)

    state = xp.concatenate([matrix, rhs], axis=-1), np.zeros(matrix.shape[:-1], bool)
    tableau, independent = (
        functools.reduce(sweep, range(size), state) if size <= _UNROLLED else fold(sweep, state, position)
    )
    solved, found = (independent | (ridge * scale > 0))[..., None], tableau[..., size:]
    return Elimination(xp.where(solved, found, 0), xp.where(solved, 0, found), independent)


def combine(coefficients: Floats, rows: Floats) -> Floats:
    """Σ coefficients[j] rows[j], over the last axis of the coefficients. Any axes before it run over problems."""
    axis = coefficients.ndim - 1
    if coefficients.shape[axis] != rows.shape[axis]:  # JAX clamps an index that is out of range, and would not notice
        raise TypeError(f"{coefficients.shape[axis]} coefficients for {rows.shape[axis]} rows")
    count, rest = rows.shape[axis], rows.shape[axis + 1 :]
    if not (is_traced(coefficients, rows) and 0 < count <= SPELT_OUT):
        found = coefficients[..., None, :] @ rows.reshape(*rows.shape[: axis + 1], math.prod(rest))
        return found.reshape(found.shape[:axis] + rest)
    before: tuple = (slice(None),) * axis
    after = (None,) * len(rest)
    first, *others = (coefficients[(..., j, *after)] * rows[(*before, j)] for j in range(count))
    return sum(others, first)


def matvec(matrix: Matrices, vector: Floats) -> Floats:
    """The product of each matrix with its vector. Any leading axes broadcast."""
    if matrix.ndim == 2 and vector.ndim == 1:
        return matrix @ vector
    return (matrix @ vector[..., None])[..., 0]


def outer(left: Floats, right: Floats) -> Matrices:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Matrices) -> Floats:
    """`jnp.diagonal` without its gather, which is slow to compile."""
    size = matrix.shape[-1]
    return matrix.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1]
