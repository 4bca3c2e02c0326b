"""Linear algebra over stacks of small matrices, which keeps the engine's problems well scaled.

NumPy has LAPACK for these. A trace has `sweeps`, and the functions here then give NaN for a matrix that is too near
singular to judge, so that its sample is done again on the host. A *mix* is a matrix whose rows are the coefficients of
new combinations of some columns or variables.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine import sweeps
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    PerParameter,
    PerRow,
    RowColumns,
    divide,
    select_unless_shared,
)
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import DEPENDENT, diagonal, eliminate, inner_products, outer, symmetric_entries

# A column whose residual on the earlier ones is below this share of its length is a combination of them.
_COLLINEAR = 1e-10
# Above this share, columns may be whitened from their Gram matrix. That squares the share, and still leaves them
# orthonormal to eight digits.
_WELL_CONDITIONED = 1e-4
# An eigenvalue of a correlation matrix that is at most this is rounding error.
_SINGULAR = 1e-11
# Between these, a sweep's pivot may or may not be rounding error.
_SURELY_ZERO = 1e-12
_SURELY_NOT_ZERO = 1e-8
# An equilibrated matrix whose inverse stays below this needs no singular values to show that it is regular.
_PLAINLY_REGULAR = 1e7
# Otherwise its least singular value must be above this share of its greatest.
_LEAST_SINGULAR_VALUE = 1e-13
# A residual's sum of squares below this share of the original's is rounding error.
_NOISE = 1e-26

# Beyond this many columns, a pivoted Cholesky factor is worth its import in place of an eigendecomposition.
_FEW_COLUMNS = 150
# Up to this many columns, a kernel sums a Gram matrix in one loop with an accumulator for each pair.
_FUSED_COLUMNS = 8
# NumPy sums a Gram matrix in pieces of about this many numbers, so that they stay in the cache.
_NUMBERS_IN_A_PIECE = 1 << 16
_LEAST_ROWS_IN_A_PIECE = 256


def squares(columns: Floats) -> Floats:
    """The sum of squares along the last axis."""
    return xp.vecdot(columns, columns)


def weighted_squares(columns: RowColumns, weight: PerRow) -> PerParameter:
    """Σ w x² for each column. NumPy makes no array of the columns' size."""
    if is_traced(columns, weight):
        return (columns * columns * weight[:, None]).sum(axis=-1)
    return np.einsum("...pu,...pu,...u->...p", columns, columns, weight)


def weighted_gram(columns: RowColumns, weight: PerRow) -> Matrices:
    """Σ w x x' for columns of shape (samples, k, rows), which gives (samples, k, k)."""
    if not is_traced(columns, weight):
        return _weighted_gram_in_pieces(columns, weight)
    size = columns.shape[1]
    if size > _FUSED_COLUMNS:
        return (columns * weight[:, None]) @ columns.mT
    lower_triangle = inner_products(
        [(columns[:, j] * weight, columns[:, k]) for j in range(size) for k in range(j + 1)]
    )
    return xp.stack(symmetric_entries(lower_triangle, size), axis=-1).reshape(-1, size, size)


def _weighted_gram_in_pieces(columns: RowColumns, weight: PerRow) -> Matrices:
    """`weighted_gram` in NumPy, summed over pieces of rows and samples that fit the cache."""
    sample_count, size, row_count = columns.shape
    if sample_count < len(weight):
        sample_count = len(weight)
        columns = np.broadcast_to(columns, (sample_count, size, row_count))
    rows_in_piece = max(_LEAST_ROWS_IN_A_PIECE, _NUMBERS_IN_A_PIECE // size)
    samples_in_piece = max(1, rows_in_piece // row_count)

    gram = np.zeros((sample_count, size, size))
    for first_sample in range(0, sample_count, samples_in_piece):
        samples = slice(first_sample, first_sample + samples_in_piece)
        for first_row in range(0, row_count, rows_in_piece):
            rows = slice(first_row, first_row + rows_in_piece)
            piece = columns[samples, :, rows]
            gram[samples] += (piece * select_unless_shared(weight, samples)[:, None, rows]) @ piece.mT
    return gram


def correlation(covariance: Matrices) -> tuple[Floats, Floats]:
    """The correlation matrices and the standard deviations. A zero or NaN variance gives a zero row."""
    covariance = xp.nan_to_num(covariance)
    spread = xp.sqrt(xp.maximum(diagonal(covariance), 0))
    inverse_spread = divide(1, spread)
    return covariance * inverse_spread[..., :, None] * inverse_spread[..., None, :], spread


class Standardisation(NamedTuple):
    """k uncorrelated combinations of k variables, parted into those that have a variance and those that have none."""

    mix: Matrices  # (..., k, k): the former, scaled to unit variance, with a zero row for each of the latter
    null: Matrices  # (..., k, k): the latter, in standard deviations, with a zero row for each of the former
    kept: Mask  # (..., k): which combinations have a variance


def standardisation(covariance: Matrices, scale: PerParameter | None = None) -> Standardisation:
    """Find uncorrelated combinations of variables with this covariance, so that mix V mix' is diag(kept).

    A variance that is below rounding error of `scale`, by default the variables' own variances, counts as none. The
    host takes eigenvectors and a kernel uses Gram-Schmidt, so their combinations differ.
    """
    if scale is None:
        scale = diagonal(covariance)
    inverse_spread = divide(1, xp.sqrt(xp.maximum(xp.nan_to_num(scale), 0)))
    scaled = xp.nan_to_num(covariance) * inverse_spread[..., :, None] * inverse_spread[..., None, :]

    if is_traced(scaled):
        rows, pivots = sweeps.orthogonalise(cast(jax.Array, scaled), _SINGULAR)
        is_unclear = ((jnp.abs(pivots) > _SURELY_ZERO) & (pivots < _SURELY_NOT_ZERO)).any(axis=-1)
        combinations = cast(Matrices, jnp.where(is_unclear[..., None, None], np.nan, rows))
        variances = cast(Floats, pivots)
    else:
        variances, eigenvectors = np.linalg.eigh(scaled)
        combinations = eigenvectors.mT

    kept = variances > _SINGULAR
    combinations = combinations * inverse_spread[..., None, :]
    return Standardisation(
        mix=combinations * divide(kept, xp.sqrt(xp.abs(variances)))[..., None],
        null=combinations * ~kept[..., None],
        kept=kept,
    )


class Whitening(NamedTuple):
    """Combinations of k columns that are orthonormal."""

    mix: Floats  # (problems, k, k): `mix @ columns` is orthonormal, but for the dependent columns
    dependent: Mask  # (problems, k): the columns that are combinations of earlier ones


def whiten(columns: Floats) -> Whitening:
    """Orthonormalise columns of shape (problems, k, n). The host uses QR, which unlike a Gram matrix loses no digits.

    A dependent column is only scaled, so that the engine still sees it as dependent and not as noise.
    """
    length = xp.sqrt(squares(columns))
    length = xp.where(length > 0, length, 1)
    size = columns.shape[1]
    if is_traced(columns):
        mix, _, kept = standardisation(weighted_gram(columns, np.ones((1, 1))))
        scaling_of_dependent = np.eye(size) * (~kept / length)[..., None]
        return Whitening(mix + scaling_of_dependent, dependent=~kept)

    unit_columns = columns / length[..., None]
    dependent = np.zeros(length.shape, bool)
    # Each round finds the next dependent column of each problem.
    while True:
        # A dependent column would spoil the pivots after it, so each gives way to a unit vector in a new dimension.
        stand_ins = dependent[..., None] * np.eye(size)
        triangle = np.linalg.qr(np.concatenate([unit_columns, stand_ins], axis=-1).mT, mode="r")
        has_no_pivot = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) < _COLLINEAR
        if not has_no_pivot.any():
            return Whitening(np.linalg.inv(triangle).mT / length[:, None, :], dependent)
        is_first_without = has_no_pivot & (has_no_pivot.cumsum(axis=1) == 1)
        dependent |= is_first_without
        unit_columns[is_first_without] = 0


def whiten_by_gram(gram: Matrices) -> tuple[Matrices, Mask]:
    """Find the mix of `whiten` from the columns' Gram matrices (problems, k, k), at a fraction of the cost.

    The mix is the inverse of the Cholesky factor. The second result marks the problems that are too near collinear to
    trust it on.
    """
    correlations, spread = correlation(gram)
    identity = np.eye(gram.shape[-1])
    if is_traced(correlations):
        rows, pivots = sweeps.orthogonalise(cast(jax.Array, correlations), 0)
        mix = cast(Matrices, rows / jnp.sqrt(pivots)[..., None])
        is_doubtful = cast(Mask, ~(jnp.abs(mix) < 1 / _WELL_CONDITIONED).all(axis=(1, 2)))
        mix = xp.where(is_doubtful[:, None, None], identity, mix)
    else:
        factor = _cholesky(correlations)
        is_doubtful = ~np.all(np.diagonal(factor, axis1=1, axis2=2) > _WELL_CONDITIONED, axis=1)
        factor[is_doubtful] = identity
        mix = np.tril(np.linalg.inv(factor))
        is_doubtful |= np.abs(mix).max(axis=(1, 2)) > 1 / _WELL_CONDITIONED
    return divide(mix, spread[:, None, :]), is_doubtful


def _cholesky(matrices: Matrices) -> Matrices:
    """The lower Cholesky factors of a stack, with NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        # NumPy refuses the whole stack for one bad matrix, so halve the stack until that one is alone.
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])


def cholesky_pivots(matrices: Matrices) -> PerParameter:
    """What is left of each diagonal entry once the earlier columns are eliminated; NaN unless positive definite."""
    return xp.diagonal(_cholesky(matrices), axis1=1, axis2=2) ** 2


def solve_positive(matrices: Matrices, rhs: PerParameter, scale: PerParameter) -> tuple[PerParameter, Mask]:
    """Solve positive definite systems, and say which are positive definite beyond rounding error of `scale`.

    The solution of any other system means nothing.
    """
    if is_traced(matrices, rhs):
        solved = eliminate(matrices, rhs[..., None], scale)
        return solved.solution[..., 0], xp.all(solved.independent, axis=-1)
    is_regular = np.all(cholesky_pivots(matrices) > DEPENDENT * scale, axis=-1)
    solvable = np.where(is_regular[:, None, None], matrices, np.eye(rhs.shape[-1]))
    return np.linalg.solve(solvable, rhs[..., None])[..., 0], is_regular


class _Equilibrated(NamedTuple):
    """Square matrices whose rows, and then columns, are scaled so that the largest entry of each is 1."""

    scaled: Matrices  # matrices × row_factors × column_factors
    row_factors: Floats  # (problems, k, 1)
    column_factors: Floats  # (problems, 1, k)

    def original_inverse(self, scaled_inverse: Matrices) -> Matrices:
        """The inverses of the matrices before they were scaled, given those of the scaled ones."""
        return self.column_factors.mT * scaled_inverse * self.row_factors.mT


def _equilibrate(matrices: Matrices) -> _Equilibrated:
    """Scale the rows and columns of each matrix. One that is not finite becomes zero."""
    matrices = xp.where(xp.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    row_factors = divide(1, xp.abs(matrices).max(axis=2, keepdims=True))
    column_factors = divide(1, xp.abs(matrices * row_factors).max(axis=1, keepdims=True))
    return _Equilibrated(matrices * row_factors * column_factors, row_factors, column_factors)


def invert(matrices: Matrices) -> Matrices:
    """The inverses of square matrices (problems, k, k) in any units. A singular or non-finite one gives NaN."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / xp.where(matrices == 0, np.nan, matrices)
    equilibrated = _equilibrate(matrices)
    scaled = equilibrated.scaled

    if is_traced(scaled):
        identity = cast(jax.Array, np.eye(size))
        inverse = cast(Matrices, sweeps.solve(cast(jax.Array, scaled), identity, pivoting=True))
        is_regular = (xp.abs(inverse) < _PLAINLY_REGULAR).all(axis=(1, 2), keepdims=True)
        return xp.where(is_regular, equilibrated.original_inverse(inverse), np.nan)

    try:
        inverse = np.linalg.inv(scaled)
        if np.abs(inverse).max() < _PLAINLY_REGULAR:
            return equilibrated.original_inverse(inverse)
    except np.linalg.LinAlgError:
        pass

    # Some matrix is singular or nearly so, and the singular values tell which.
    singular_values = np.linalg.svd(scaled, compute_uv=False)
    is_regular = (singular_values[:, -1] > _LEAST_SINGULAR_VALUE * singular_values[:, 0])[:, None, None]
    inverse = np.linalg.inv(np.where(is_regular, scaled, np.eye(size)))
    return np.where(is_regular, equilibrated.original_inverse(inverse), np.nan)


def pseudo_inverse(covariance: Matrices) -> Matrices:
    """A generalised inverse of covariance matrices that does not depend on the variables' units."""
    if covariance.shape[-1] == 1:
        return divide(1, covariance)
    mix = standardisation(covariance).mix
    return xp.matmul(mix.mT, mix)


def generalised_inverse(gram: Matrices, scale: PerParameter) -> tuple[Matrices, Ints]:
    """A generalised inverse of each Gram matrix, and its rank.

    A column of which less is left than rounding error of its `scale` counts as dependent.
    """
    if is_traced(gram) or len(gram) > 1 or gram.shape[-1] <= _FEW_COLUMNS:
        mix, _, kept = standardisation(gram, scale)
        return xp.matmul(mix.mT, mix), kept.sum(axis=-1)
    return _inverse_by_pivoted_cholesky(gram, scale)


def _inverse_by_pivoted_cholesky(gram: Matrices, scale: PerParameter) -> tuple[Matrices, Ints]:
    """`generalised_inverse` for one large matrix (1, k, k). The rows and columns of dependent columns are zero."""
    from scipy.linalg import lapack  # slow to import, and a pivoted factor pays only for many columns

    inverse_spread = divide(1, np.sqrt(np.maximum(scale, 0)))
    scaling = outer(inverse_spread, inverse_spread)
    factor, pivot_order, gram_rank, _ = lapack.dpstrf((gram[0] * scaling[0]).T, tol=_SINGULAR, overwrite_a=True)
    independent = pivot_order[:gram_rank] - 1  # LAPACK counts from one

    scaled_inverse = np.zeros(gram.shape[1:])
    if gram_rank:
        # LAPACK fills only the upper triangle of the inverse.
        upper = np.triu(lapack.dpotri(factor[:gram_rank, :gram_rank])[0])
        scaled_inverse[np.ix_(independent, independent)] = upper + np.triu(upper, 1).T
    return scaled_inverse[None] * scaling, np.array([gram_rank])


def rank(covariance: Matrices) -> Ints:
    """The rank of each covariance matrix, whatever the variables' units."""
    return standardisation(covariance).kept.sum(axis=-1)


def square_root(covariance: Matrices, floor: Floats | float = 0.0) -> Matrices:
    """A matrix L for which L L' is the covariance, after raising the correlation matrix's eigenvalues to `floor`.

    L is the symmetric root of the correlation matrix, with its rows multiplied by the standard deviations.
    """
    correlations, spread = correlation(covariance)
    if correlations.shape[-1] == 1:
        eigenvalues = correlations[..., 0]
        eigenvectors = np.ones((1, 1))
    else:
        eigenvalues, eigenvectors = xp.linalg.eigh(correlations)

    row_factors = spread[..., :, None]
    roots = xp.sqrt(xp.maximum(eigenvalues * (eigenvalues > _SINGULAR), floor))
    return (row_factors * (eigenvectors * roots[..., None, :])) @ eigenvectors.mT


def without_noise(column: Floats, source: Floats) -> Floats:
    """Return a column of residuals, or zeros if it is only rounding error.

    `source` is the sum of squares of the column that they are the residuals of.
    """
    is_signal = squares(column) > _NOISE * source
    return column * is_signal[..., None]
