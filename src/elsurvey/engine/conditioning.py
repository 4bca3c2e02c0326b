"""Host linear algebra over stacks of small matrices, which keeps the engine's problems well scaled."""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Array, divide

# A column whose residual on the earlier ones is below this share of its length is a combination of them.
_COLLINEAR = 1e-10
# An eigenvalue of a correlation matrix that is rounding error.
_SINGULAR = 1e-11


class Whitening(NamedTuple):
    mix: Array  # (problems, k, k): `mix @ columns` is orthonormal, but for the dependent columns
    dependent: Array  # (problems, k)


def squares(columns: Array) -> Array:
    return np.vecdot(columns, columns)


def whiten(columns: Array) -> Whitening:
    """Orthonormalise columns of shape (problems, k, n) by QR, which unlike a Gram matrix loses no digits.

    A dependent column is only scaled, so that the engine still sees it as dependent and not as noise.
    """
    length = np.sqrt(squares(columns))
    length = np.where(length > 0, length, 1)
    count = columns.shape[1]
    scaled = columns / length[..., None]
    dependent = np.zeros(length.shape, bool)
    while True:
        # A dependent column would spoil the pivots after it, so each gives way to a unit vector of its own.
        spare = dependent[..., None] * np.eye(count)
        triangle = np.linalg.qr(np.concatenate([scaled, spare], axis=-1).mT, mode="r")
        weak = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) < _COLLINEAR
        if not weak.any():
            return Whitening(np.linalg.inv(triangle).mT / length[:, None, :], dependent)
        first = weak & (weak.cumsum(axis=1) == 1)
        dependent |= first
        scaled[first] = 0


def invert(matrices: Array) -> Array:
    """Inverses of square matrices in any units. A singular or non-finite one gives NaN."""
    if matrices.shape[-1] == 1:
        return 1 / np.where(matrices == 0, np.nan, matrices)
    scaled, rows, columns = _equilibrate(matrices)
    values = np.linalg.svd(scaled, compute_uv=False)
    regular = (values[:, -1] > 1e-13 * values[:, 0])[:, None, None]
    inverse = np.linalg.inv(np.where(regular, scaled, np.eye(matrices.shape[-1])))
    return np.where(regular, columns.mT * inverse * rows.mT, np.nan)


def _equilibrate(matrices: Array) -> tuple[Array, Array, Array]:
    matrices = np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    rows = divide(1, np.abs(matrices).max(axis=2, keepdims=True))
    columns = divide(1, np.abs(matrices * rows).max(axis=1, keepdims=True))
    return matrices * rows * columns, rows, columns


def correlation(covariance: Array) -> tuple[Array, Array]:
    """The correlation matrices and the standard deviations. A zero or NaN variance gives a zero row."""
    covariance = np.nan_to_num(covariance)
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    inverse = divide(1, spread)
    return covariance * inverse[..., :, None] * inverse[..., None, :], spread


def pseudo_inverse(covariance: Array) -> Array:
    """A generalised inverse of covariance matrices that does not depend on the variables' units."""
    if covariance.shape[-1] == 1:
        return divide(1, covariance)
    matrix, spread = correlation(covariance)
    inverse = divide(1, spread)
    return np.linalg.pinv(matrix, rtol=_SINGULAR, hermitian=True) * inverse[..., :, None] * inverse[..., None, :]


def rank(covariance: Array) -> Array:
    return np.linalg.matrix_rank(correlation(covariance)[0], rtol=_SINGULAR, hermitian=True)


def square_root(covariance: Array, floor: Array = 0.0) -> Array:
    """L with L L' the covariance, after raising the correlation matrix's eigenvalues to `floor`."""
    matrix, spread = correlation(covariance)
    values, vectors = np.linalg.eigh(matrix)
    return (
        spread[..., :, None]
        * (vectors * np.sqrt(np.maximum(values * (values > _SINGULAR), floor))[..., None, :])
        @ vectors.mT
    )


def without_noise(column: Array, source: Array) -> Array:
    """Zero where `column`, a residual of something whose sum of squares is `source`, is rounding error."""
    return column * (squares(column) > 1e-26 * source)[..., None]
