"""The primitives that the passes over the data are built from: sums, logarithms and small linear systems.

Many have one form for NumPy and another that XLA compiles well. See "JAX facts that shaped the code" in
docs/architecture.md.

A checkpoint stores a digest of the text of traced code. That text spells out the name of each `custom_jvp` function and
of its rule, and the qualified name of each function that is given to `lax.reduce`. Renaming one can therefore stop a
stored study from resuming.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Mask, Matrices
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import MOST_SPELT_OUT, is_traced, xp
from elsurvey.engine.settings import standard_promotion

# A pivot below this share of its column's sum of squares is rounding error: the column is dependent.
DEPENDENT = 1e-11
# Under a trace, `eliminate` writes out this many sweeps or fewer, and makes a loop of more.
_MOST_UNROLLED = 2

# The bits of the float64 √½, and how many of a float64's bits hold its mantissa.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


@jax.custom_jvp
def _fused_sums(terms: list[jax.Array]) -> list[jax.Array]:
    """Sum each array along its last axis, all in one loop with an accumulator for each."""
    operands = list(jnp.broadcast_arrays(*terms))
    zeros = [np.float64(0)] * len(terms)
    last_axis = operands[0].ndim - 1
    sums = lax.reduce(operands, zeros, lambda lefts, rights: [a + b for a, b in zip(lefts, rights)], (last_axis,))
    return list(sums)


@_fused_sums.defjvp
def _fused_sums_jvp(
    primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """The sums and their derivatives, which are the plain sums of the terms' derivatives."""
    sums = _fused_sums(primals[0])
    return sums, [tangent.sum(axis=-1) for tangent in jnp.broadcast_arrays(*tangents[0])]


def inner_products(pairs: Sequence[tuple[Floats, Floats]]) -> list[Floats]:
    """The inner product of each pair, along the last axis. XLA does all in one loop, and writes no term to memory."""
    if is_traced(pairs):
        products = [cast(jax.Array, left * right) for left, right in pairs]
        return cast(list[Floats], _fused_sums(products))
    return [np.vecdot(left, right) for left, right in pairs]


def _if_less(first: jax.Array, second: jax.Array, chosen: jax.Array, otherwise: jax.Array) -> jax.Array:
    """`where(first < second, chosen, otherwise)`, for the body of a `lax.reduce`.

    `jnp.where` becomes a call there, and StableHLO crashes if such a reduction goes unused.
    """
    return lax.select(lax.lt(first, second), chosen, otherwise)


def extremes(values: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value along the last axis. No value may be NaN."""
    if not is_traced(values):
        return values.min(axis=-1), values.max(axis=-1)

    def merged(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Join the (least, greatest) of two parts of the axis."""
        left_least, left_greatest = left
        right_least, right_greatest = right
        least = _if_less(left_least, right_least, left_least, right_least)
        greatest = _if_less(right_greatest, left_greatest, left_greatest, right_greatest)
        return least, greatest

    initial = (np.float64(np.inf), np.float64(-np.inf))
    return lax.reduce((values, values), initial, merged, (values.ndim - 1,))


def values_at_minimum(values: Floats, *others: Floats) -> list[Floats]:
    """The least of `values` along the last axis, followed by the entry of each other array at the same place."""
    arrays = xp.broadcast_arrays(values, *others)
    if not is_traced(arrays):
        place = arrays[0].argmin(axis=-1)[..., None]
        return [np.take_along_axis(array, place, axis=-1)[..., 0] for array in arrays]

    def lesser(lefts: list[jax.Array], rights: list[jax.Array]) -> list[jax.Array]:
        """Of two parts of the axis, keep the entries of the one whose first array has the lesser value."""
        return [_if_less(lefts[0], rights[0], left, right) for left, right in zip(lefts, rights)]

    initial = [np.float64(np.inf)] * len(arrays)
    return lax.reduce(list(arrays), initial, lesser, (values.ndim - 1,))


@jax.custom_jvp
@standard_promotion()  # JAX may trace it again for a derivative, in the user's context
def log(x: jax.Array) -> jax.Array:
    """The natural logarithm, NaN unless x > 0. XLA's own is a scalar call on CPU, which stops a loop vectorising.

    With x = m 2ᵉ and √½ ≤ m < √2, log x = e log 2 + 2 atanh(s), where s = (m − 1) / (m + 1).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    # XLA fuses a reciprocal into the sums, but would write a general quotient to memory.
    s = (mantissa - 1) * (1 / (mantissa + 1))

    # 2 atanh(s) = s (2 + 2 s² / 3 + 2 s⁴ / 5 + ...). Since |s| < 0.172, ten terms reach rounding error.
    s_squared = s * s
    series = jnp.full_like(s, 2 / 19)
    for power in range(17, 0, -2):
        series = series * s_squared + 2 / power
    return jnp.where(x > 0, s * series + exponent * math.log(2), jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def log1p(z: Floats) -> Floats:
    """log(1 + z), by this module's `log` under a trace."""
    if is_traced(z):
        return cast(Floats, log(1 + z))
    return np.log1p(z)


class Elimination(NamedTuple):
    """What `eliminate` finds, for a matrix (..., k, k) and right-hand sides (..., k, any)."""

    solution: Floats  # (..., k, any): zero in the rows of dropped columns
    leftover: Floats  # (..., k, any): what the right-hand sides still ask of dropped columns; zero if consistent
    independent: Mask  # (..., k): the columns that are not combinations of earlier ones


def eliminate(
    matrix: Matrices, rhs: Matrices, scale: Floats, ridge: float = 0.0, tolerance: Floats | float = DEPENDENT
) -> Elimination:
    """Solve symmetric, positive semi-definite systems `matrix @ x = rhs` by Gauss-Jordan steps.

    `scale` (..., k) is the size of each diagonal entry, so that the columns may be in any units. A column is dependent
    if its pivot is at most `tolerance * scale`. It is then dropped, or with a positive `ridge` given the pivot
    `ridge * scale`. LAPACK does neither.
    """
    size = matrix.shape[-1]
    positions = np.arange(size)
    least_pivot = tolerance * scale
    if is_traced(matrix, rhs, least_pivot):
        # A traced j cannot index NumPy's arrays.
        matrix, scale, least_pivot = (cast(Floats, jnp.asarray(array)) for array in (matrix, scale, least_pivot))

    def sweep(state: tuple[Matrices, Mask], j: int) -> tuple[Matrices, Mask]:
        """Scale row j by its pivot, and clear column j in the other rows. With no pivot, nothing changes."""
        tableau, independent = state
        is_independent = tableau[..., j, j] > least_pivot[..., j]
        is_row_j = xp.equal(j, positions)
        pivot = xp.where(is_independent, tableau[..., j, j], ridge * scale[..., j])[..., None, None]
        scaled_row = tableau[..., j, None, :] * xp.where(pivot > 0, 1 / xp.where(pivot > 0, pivot, 1), 0)
        swept = xp.where(is_row_j[:, None] & (pivot > 0), scaled_row, tableau - tableau[..., j, None] * scaled_row)
        return swept, xp.where(is_row_j, is_independent[..., None], independent)

    # The tableau is the matrix with the right-hand sides beside it.
    start = (xp.concatenate([matrix, rhs], axis=-1), np.zeros(matrix.shape[:-1], bool))
    if size <= _MOST_UNROLLED:
        tableau, independent = functools.reduce(sweep, range(size), start)
    else:
        tableau, independent = fold(sweep, start, positions)

    had_pivot = (independent | (ridge * scale > 0))[..., None]
    swept_rhs = tableau[..., size:]
    return Elimination(
        solution=xp.where(had_pivot, swept_rhs, 0),
        leftover=xp.where(had_pivot, 0, swept_rhs),
        independent=independent,
    )


def linear_combination(coefficients: Floats, rows: Floats) -> Floats:
    """The linear combination Σ coefficients[j] rows[j].

    The coefficients have shape (*lanes, k), the rows (*lanes, k, *rest), and the result (*lanes, *rest).
    """
    axis = coefficients.ndim - 1
    count = rows.shape[axis]
    row_shape = rows.shape[axis + 1 :]
    if coefficients.shape[axis] != count:  # JAX clamps an index that is out of range, and would not notice
        raise TypeError(f"{coefficients.shape[axis]} coefficients for {count} rows")

    is_spelt_out = is_traced(coefficients, rows) and 0 < count <= MOST_SPELT_OUT
    if not is_spelt_out:
        product = coefficients[..., None, :] @ rows.reshape(*rows.shape[: axis + 1], math.prod(row_shape))
        return product.reshape(product.shape[:axis] + row_shape)

    all_lanes: tuple[Any, ...] = (slice(None),) * axis
    new_axes = (None,) * len(row_shape)
    terms = [coefficients[(..., j, *new_axes)] * rows[(*all_lanes, j)] for j in range(count)]
    return sum(terms[1:], terms[0])


def matvec(matrix: Matrices, vector: Floats) -> Floats:
    """The product of each matrix with its vector. Any leading axes broadcast."""
    if matrix.ndim == 2 and vector.ndim == 1:
        return matrix @ vector
    return (matrix @ vector[..., None])[..., 0]


def outer(left: Floats, right: Floats) -> Matrices:
    """The outer product of each pair of vectors. Any leading axes broadcast."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Matrices) -> Floats:
    """The diagonal of each square matrix. It takes a slice, since the gather of `jnp.diagonal` is slow to compile."""
    size = matrix.shape[-1]
    flattened = matrix.reshape(*matrix.shape[:-2], size * size)
    return flattened[..., :: size + 1]


def symmetric_entries(lower_triangle: list[Floats], size: int) -> list[Floats]:
    """All size² entries of a symmetric matrix, row by row, given those on and below its diagonal in that order."""
    places = [(j, k) for j in range(size) for k in range(j + 1)]
    entry_at = dict(zip(places, lower_triangle))
    return [entry_at[max(j, k), min(j, k)] for j in range(size) for k in range(size)]
