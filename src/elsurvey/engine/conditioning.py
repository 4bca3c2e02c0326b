"""Linear algebra over stacks of small matrices, which keeps the engine's problems well scaled.

NumPy has LAPACK for these. A trace has `sweeps`, which gives NaN for a matrix that is too near singular to judge.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from elsurvey.engine import sweeps
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerRow, RowColumns, divide, select
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import DEPENDENT, diagonal, dots, eliminate

# A column whose residual on the earlier ones is below this share of its length is a combination of them.
_COLLINEAR = 1e-10
# An eigenvalue of a correlation matrix that is rounding error.
SINGULAR = 1e-11
# A Gram matrix squares this share, and still leaves its columns orthonormal to eight digits.
_WELL_CONDITIONED = 1e-4
# An equilibrated matrix whose inverse stays below this needs no singular values to show that it is regular.
_PLAINLY_REGULAR = 1e7
_FEW_COLUMNS = 150
_FUSED_COLUMNS = 8
# Between these, a sweep's pivot may or may not be rounding error.
_SURELY_ZERO, _SURELY_NOT = 1e-12, 1e-8
_IN_CACHE = 1 << 16


class Whitening(NamedTuple):
    mix: Floats  # (problems, k, k): `mix @ columns` is orthonormal, but for the dependent columns
    dependent: Mask  # (problems, k)


def squares(columns: Floats) -> Floats:
    return xp.vecdot(columns, columns)


def weighted_squares(columns: RowColumns, weight: PerRow) -> PerParameter:
    """Σ w x² for each column. NumPy makes no array of the columns' size."""
    if is_traced(columns, weight):
        return (columns * columns * weight[:, None]).sum(axis=-1)
    return np.einsum("...pu,...pu,...u->...p", columns, columns, weight)


class Standardisation(NamedTuple):
    mix: Matrices  # gives uncorrelated combinations of unit variance, and a zero row for each that has none
    null: Matrices  # those that have none, in standard deviations
    kept: Mask


def standardisation(covariance: Matrices, scale: PerParameter | None = None) -> Standardisation:
    """What is below rounding error of `scale`, by default the variances, counts as no variance."""
    inverse = divide(1, xp.sqrt(xp.maximum(xp.nan_to_num(diagonal(covariance) if scale is None else scale), 0)))
    matrix = xp.nan_to_num(covariance) * inverse[..., :, None] * inverse[..., None, :]
    if is_traced(matrix):
        rows, values = sweeps.orthogonalise(matrix, SINGULAR)
        unclear = ((jnp.abs(values) > _SURELY_ZERO) & (values < _SURELY_NOT)).any(axis=-1)
        rows = jnp.where(unclear[..., None, None], np.nan, rows)
    else:
        values, vectors = np.linalg.eigh(matrix)
        rows = vectors.mT
    kept, rows = values > SINGULAR, rows * inverse[..., None, :]
    return Standardisation(rows * divide(kept, xp.sqrt(xp.abs(values)))[..., None], rows * ~kept[..., None], kept)


def whiten(columns: Floats) -> Whitening:
    """Orthonormalise columns of shape (problems, k, n) by QR, which unlike a Gram matrix loses no digits.

    A dependent column is only scaled, so that the engine still sees it as dependent and not as noise.
    """
    length = xp.sqrt(squares(columns))
    length = xp.where(length > 0, length, 1)
    count = columns.shape[1]
    if is_traced(columns):
        mix, _, kept = standardisation(weighted_gram(columns, np.ones((1, 1))))
        return Whitening(mix + np.eye(count) * (~kept / length)[..., None], ~kept)
    scaled = columns / length[..., None]
    dependent = np.zeros(length.shape, bool)
    while True:
        # A dependent column would spoil the pivots after it, so each gives way to a unit vector of its own.
        spare = dependent[..., None] * np.eye(count)
        triangle = np.linalg.qr(xp.concatenate([scaled, spare], axis=-1).mT, mode="r")
        weak = xp.abs(xp.diagonal(triangle, axis1=1, axis2=2)) < _COLLINEAR
        if not weak.any():
            return Whitening(np.linalg.inv(triangle).mT / length[:, None, :], dependent)
        first = weak & (weak.cumsum(axis=1) == 1)
        dependent |= first
        scaled[first] = 0


def weighted_gram(columns: RowColumns, weight: PerRow) -> Matrices:
    """Σ w x x'. NumPy takes it in runs of rows and samples that fit the cache."""
    count, size, rows = columns.shape
    if is_traced(columns, weight):
        if size > _FUSED_COLUMNS:
            return (columns * weight[:, None]) @ columns.mT
        pairs = [(j, k) for j in range(size) for k in range(j + 1)]
        entries = dict(zip(pairs, dots([(columns[:, j] * weight, columns[:, k]) for j, k in pairs])))
        flat = xp.stack([entries[max(j, k), min(j, k)] for j in range(size) for k in range(size)], axis=-1)
        return flat.reshape(-1, size, size)
    if count < len(weight):
        columns, count = np.broadcast_to(columns, (len(weight), size, rows)), len(weight)
    length = max(256, _IN_CACHE // size)
    step, total = max(1, length // rows), np.zeros((count, size, size))
    for first in range(0, count, step):
        samples = slice(first, first + step)
        for start in range(0, rows, length):
            part = columns[samples, :, start : start + length]
            total[samples] += (part * select(weight, samples)[:, None, start : start + length]) @ part.mT
    return total


def _cholesky(matrices: Matrices) -> Matrices:
    """Lower factors; NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return xp.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])


def cholesky_pivots(matrices: Matrices) -> PerParameter:
    """What is left of each diagonal entry once the earlier columns are eliminated."""
    return xp.diagonal(_cholesky(matrices), axis1=1, axis2=2) ** 2


def solve_positive(matrices: Matrices, rhs: PerParameter, scale: PerParameter) -> tuple[PerParameter, Mask]:
    """The solutions of positive definite systems, and which of them are so beyond rounding error of `scale`."""
    if is_traced(matrices, rhs):
        solved = eliminate(matrices, rhs[..., None], scale)
        return solved.solution[..., 0], xp.all(solved.independent, axis=-1)
    regular = np.all(cholesky_pivots(matrices) > DEPENDENT * scale, axis=-1)
    usable = np.where(regular[:, None, None], matrices, np.eye(rhs.shape[-1]))
    return np.linalg.solve(usable, rhs[..., None])[..., 0], regular


def whiten_by_gram(gram: Matrices) -> tuple[Matrices, Mask]:
    """`whiten`'s mix at a fraction of the cost, and the problems that are too near collinear to trust it on."""
    matrix, spread = correlation(gram)
    if is_traced(matrix):
        rows, pivots = sweeps.orthogonalise(matrix, 0)
        mix = rows / jnp.sqrt(pivots)[..., None]
        doubtful = ~(jnp.abs(mix) < 1 / _WELL_CONDITIONED).all(axis=(1, 2))
        return divide(jnp.where(doubtful[:, None, None], np.eye(gram.shape[-1]), mix), spread[:, None, :]), doubtful
    factor = _cholesky(matrix)
    doubtful = ~(xp.diagonal(factor, axis1=1, axis2=2) > _WELL_CONDITIONED).all(axis=1)
    factor[doubtful] = np.eye(gram.shape[-1])
    mix = np.tril(np.linalg.inv(factor))
    doubtful |= xp.abs(mix).max(axis=(1, 2)) > 1 / _WELL_CONDITIONED
    return divide(mix, spread[:, None, :]), doubtful


def invert(matrices: Matrices) -> Matrices:
    """Inverses of square matrices in any units. A singular or non-finite one gives NaN."""
    if matrices.shape[-1] == 1:
        return 1 / xp.where(matrices == 0, np.nan, matrices)
    scaled, rows, columns = _equilibrate(matrices)
    if is_traced(scaled):
        inverse = sweeps.solve(scaled, np.eye(scaled.shape[-1]), pivoting=True)
        regular = (jnp.abs(inverse) < _PLAINLY_REGULAR).all(axis=(1, 2), keepdims=True)
        return jnp.where(regular, columns.mT * inverse * rows.mT, np.nan)
    try:
        inverse = np.linalg.inv(scaled)
        if xp.abs(inverse).max() < _PLAINLY_REGULAR:
            return columns.mT * inverse * rows.mT
    except np.linalg.LinAlgError:
        pass
    values = np.linalg.svd(scaled, compute_uv=False)
    regular = (values[:, -1] > 1e-13 * values[:, 0])[:, None, None]
    inverse = np.linalg.inv(xp.where(regular, scaled, np.eye(matrices.shape[-1])))
    return xp.where(regular, columns.mT * inverse * rows.mT, np.nan)


def _equilibrate(matrices: Matrices) -> tuple[Floats, Floats, Floats]:
    matrices = xp.where(xp.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    rows = divide(1, xp.abs(matrices).max(axis=2, keepdims=True))
    columns = divide(1, xp.abs(matrices * rows).max(axis=1, keepdims=True))
    return matrices * rows * columns, rows, columns


def correlation(covariance: Matrices) -> tuple[Floats, Floats]:
    """The correlation matrices and the standard deviations. A zero or NaN variance gives a zero row."""
    covariance = xp.nan_to_num(covariance)
    spread = xp.sqrt(xp.maximum(diagonal(covariance), 0))
    inverse = divide(1, spread)
    return covariance * inverse[..., :, None] * inverse[..., None, :], spread


def pseudo_inverse(covariance: Matrices) -> Matrices:
    """A generalised inverse of covariance matrices that does not depend on the variables' units."""
    if covariance.shape[-1] == 1:
        return divide(1, covariance)
    mix = standardisation(covariance).mix
    return xp.matmul(mix.mT, mix)


def generalised_inverse(gram: Matrices, scale: PerParameter) -> tuple[Matrices, Ints]:
    """An inverse of Gram matrices, and their ranks. What is below rounding error of `scale` counts as dependent."""
    if is_traced(gram) or len(gram) > 1 or gram.shape[-1] <= _FEW_COLUMNS:
        mix, _, kept = standardisation(gram, scale)
        return xp.matmul(mix.mT, mix), kept.sum(axis=-1)
    inverse = divide(1, np.sqrt(np.maximum(scale, 0)))
    outer = inverse[:, :, None] * inverse[:, None, :]
    from scipy.linalg import lapack  # slow to import, and a pivoted factor pays only for many columns

    factor, pivots, count, _ = lapack.dpstrf((gram[0] * outer[0]).T, tol=SINGULAR, overwrite_a=True)
    result, kept = np.zeros(gram.shape[1:]), pivots[:count] - 1
    if count:
        upper = np.triu(lapack.dpotri(factor[:count, :count])[0])
        result[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
    return result[None] * outer, np.array([count])


def rank(covariance: Matrices) -> Ints:
    return standardisation(covariance).kept.sum(axis=-1)


def square_root(covariance: Matrices, floor: Floats | float = 0.0) -> Matrices:
    """L with L L' the covariance, after raising the correlation matrix's eigenvalues to `floor`."""
    matrix, spread = correlation(covariance)
    values, vectors = (matrix[..., 0], np.ones((1, 1))) if matrix.shape[-1] == 1 else xp.linalg.eigh(matrix)
    return (
        spread[..., :, None]
        * (vectors * xp.sqrt(xp.maximum(values * (values > SINGULAR), floor))[..., None, :])
        @ vectors.mT
    )


def without_noise(column: Floats, source: Floats) -> Floats:
    """Zero where `column`, a residual of something whose sum of squares is `source`, is rounding error."""
    return column * (squares(column) > 1e-26 * source)[..., None]
