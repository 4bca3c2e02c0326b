"""Linear algebra on stacks of small matrices under a trace, where LAPACK would make one call for each matrix.

A tableau is a matrix with its right-hand sides beside it. Sweep j subtracts multiples of row j from other rows, so as
to clear column j in them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# This many sweeps or fewer are written out, and more become a loop.
_MOST_UNROLLED = 2


def _sweep_each(count: int, sweep: Callable[[jax.Array, jax.Array], jax.Array], tableau: jax.Array) -> jax.Array:
    """Apply `tableau = sweep(j, tableau)` for j from 0 to `count` − 1."""
    if not count:
        return tableau
    return lax.fori_loop(0, count, sweep, tableau, unroll=count <= _MOST_UNROLLED)


def _row(tableau: jax.Array, j: jax.Array) -> jax.Array:
    """Row j, of shape (..., 1, columns)."""
    return lax.dynamic_index_in_dim(tableau, j, tableau.ndim - 2)


def _column(tableau: jax.Array, j: jax.Array) -> jax.Array:
    """Column j, of shape (..., rows, 1)."""
    return lax.dynamic_index_in_dim(tableau, j, tableau.ndim - 1)


class Orthogonalised(NamedTuple):
    """Combinations of columns that are orthogonal: `rows @ gram @ rows.mT` is diagonal.

    The row of a dependent column is a null vector of the Gram matrix.
    """

    rows: jax.Array  # (..., k, k): lower triangular, with ones on the diagonal
    pivots: jax.Array  # (..., k): the diagonal of `rows @ gram @ rows.mT`


def orthogonalise(gram: jax.Array, negligible: float) -> Orthogonalised:
    """Run Gram-Schmidt on Gram matrices (..., k, k), passing over a column whose pivot is at most `negligible`."""
    size = gram.shape[-1]
    row_number = np.arange(size)[:, None]

    def sweep(j: jax.Array, tableau: jax.Array) -> jax.Array:
        """Clear column j in the rows below row j."""
        pivot_row = _row(tableau, j)
        pivot = _column(pivot_row, j)
        is_cleared = (row_number > j) & (pivot > negligible)
        factor = jnp.where(is_cleared, _column(tableau, j) * (1 / pivot), 0)
        return tableau - factor * pivot_row

    # The identity beside the matrix records what the sweeps do to the rows.
    start = jnp.concatenate([gram, jnp.broadcast_to(np.eye(size), gram.shape)], axis=-1)
    swept = _sweep_each(size - 1, sweep, start)
    return Orthogonalised(rows=swept[..., size:], pivots=(swept[..., :size] * np.eye(size)).sum(axis=-1))


def solve(matrix: jax.Array, rhs: jax.Array, *, pivoting: bool = False) -> jax.Array:
    """Solve `matrix @ x = rhs`, of shapes (..., k, k) and (..., k, any), by Gauss-Jordan elimination.

    With `pivoting`, each sweep first brings up the row with the largest entry in its column. A singular system gives
    huge or non-finite numbers, and the caller must look for them.
    """
    size = matrix.shape[-1]
    row_number = np.arange(size)[:, None]

    def swap_in_best_row(j: jax.Array, tableau: jax.Array) -> jax.Array:
        """Exchange row j with the row, from j on, whose entry in column j is largest."""
        candidates = jnp.where(row_number >= j, jnp.abs(_column(tableau, j)), -1)
        best = candidates.argmax(axis=-2, keepdims=True)
        best_row = jnp.where(row_number == best, tableau, 0).sum(axis=-2, keepdims=True)
        return jnp.where(row_number == j, best_row, jnp.where(row_number == best, _row(tableau, j), tableau))

    def sweep(j: jax.Array, tableau: jax.Array) -> jax.Array:
        """Scale row j to a pivot of 1, and clear column j in all the other rows."""
        if pivoting:
            tableau = swap_in_best_row(j, tableau)
        pivot_row = _row(tableau, j)
        scaled_row = pivot_row * (1 / _column(pivot_row, j))
        return jnp.where(row_number == j, scaled_row, tableau - _column(tableau, j) * scaled_row)

    rhs = jnp.broadcast_to(rhs, (*matrix.shape[:-1], rhs.shape[-1]))
    swept = _sweep_each(size, sweep, jnp.concatenate([matrix, rhs], axis=-1))
    return swept[..., size:]
