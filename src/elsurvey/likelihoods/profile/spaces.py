"""The split of a problem's coordinates into the directions that move some parameters, and the nuisance directions."""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, Matrices, divide
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.conditioning import invert, rank, square_root
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.namespace import xp

# A rank-deficient likelihood's correlation matrix has its eigenvalues raised to this, so that no direction is lost.
_EIGENVALUE_FLOOR = 1e-2
# A nuisance direction shorter than this many standard deviations has no variance.
_SHORTEST_DIRECTION = 1e-7


class Frame(NamedTuple):
    """Directions in the coordinates, as columns, for k constraints on them."""

    along: Floats  # (..., coordinates, k): each moves one constraint by one unit, on the ridge of Wald's ellipsoid
    across: Floats  # (..., coordinates, coordinates − k): these leave the constraints alone


def split_space(covariance: Matrices, constraint: Matrices, rank_deficient: Mask | bool = False) -> Frame:
    """Find directions that move `constraint @ coordinates` by one unit each, and directions that leave it alone.

    `constraint` has the shape (samples, k, coordinates). The directions across are one standard deviation long, and
    zero where there is no variance. A `rank_deficient` likelihood lives on a curved surface, so it keeps those too.
    """
    along, across = split_spaces(covariance, constraint[:, None], rank_deficient)
    return Frame(along[:, 0], across[:, 0])


def split_spaces(covariance: Matrices, constraints: Floats, rank_deficient: Mask | bool = False) -> Frame:
    """Do `split_space` for several constraints in each sample, which have the shape (samples, any, k, coordinates)."""
    k, size = constraints.shape[2:]
    if k == size:
        inverse = invert(constraints.reshape(-1, size, size)).reshape(constraints.shape)
        return Frame(along=xp.nan_to_num(inverse), across=np.zeros((*constraints.shape[:2], size, 0)))

    def whitened(root: Floats) -> tuple[Floats, Floats]:
        """Return the constraints on z, where the coordinates are root @ z, scaled to unit length; and the factors."""
        rows = constraints @ root
        factors = divide(1, xp.linalg.norm(rows, axis=-1))
        return rows * factors[..., None], factors[..., None, :]

    # The shortest z that meets the constraints lies on the ridge. One row of unit length is its own pseudo-inverse.
    root = square_root(covariance)[:, None]
    rows, factors = whitened(root)
    shortest = rows.mT if k == 1 else xp.linalg.pinv(rows, rtol=1e-13)
    along = root @ shortest * factors

    # The last right singular vectors span the z that leave the constraints alone.
    floored_root = square_root(covariance, floor=_EIGENVALUE_FLOOR * xp.reshape(rank_deficient, (-1, 1)))
    root = floored_root[:, None]
    rows, _ = whitened(root)
    _, _, right_vectors = xp.linalg.svd(rows)
    across = root @ right_vectors[..., k:, :].mT

    is_singular = rank(floored_root @ floored_root.mT) < size
    if needs_branch("singular covariance", is_singular):
        # Rotate the directions so that those with no variance stand apart, and make them exactly zero.
        standardised = divide(across, xp.linalg.norm(root, axis=-1, keepdims=True))
        _, lengths, rotation = xp.linalg.svd(standardised, full_matrices=False)
        across = tree_where(is_singular, across @ rotation.mT * (lengths > _SHORTEST_DIRECTION)[..., None, :], across)
    return Frame(along, across)
