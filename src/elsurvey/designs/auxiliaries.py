"""Algebra on calibration variables x, which uses the sparsity of their categories.

An `Auxiliaries` holds sparse indicator columns and then dense ones, which have shape (samples, columns, rows).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices, PerRow, PerUnit, divide, group_sum, pick_lanes
from elsurvey.engine.conditioning import generalised_inverse, weighted_gram
from elsurvey.engine.model import Auxiliaries, Centring
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import diagonal


def scaled(variables: Auxiliaries, factor: Floats) -> Auxiliaries:
    """Multiply each row's variables by its factor, of shape (samples, rows)."""
    indicators = variables.indicators
    if indicators is not None:
        indicators = dataclasses.replace(indicators, value=indicators.value * factor[:, None, :])
    dense = None if variables.dense is None else variables.dense * factor[:, None, :]
    return Auxiliaries(indicators, dense)


def absolute(variables: Auxiliaries) -> Auxiliaries:
    """Return |x|, for variables whose indicators are still 0 or 1."""
    return Auxiliaries(variables.indicators, None if variables.dense is None else xp.abs(variables.dense))


def densified(variables: Auxiliaries) -> Auxiliaries:
    """Return the same variables with every column dense."""
    if variables.indicators is None:
        return variables
    columns = [variables.dot(unit_vector[None]) for unit_vector in np.eye(variables.width)]
    return Auxiliaries(None, xp.stack(columns, axis=1))


def gram(variables: Auxiliaries, weight: PerRow) -> Matrices:
    """Return Σ w x x', of shape (samples, variables, variables)."""
    if variables.indicators is None:
        assert variables.dense is not None
        return weighted_gram(variables.dense, weight)
    sparse_block = variables.indicators.gram(weight)
    if variables.dense is None:
        return sparse_block

    # The lines of the dense variables are complete. Those of the indicators take their right part from them.
    dense_lines = xp.stack([variables.sums(weight * x) for x in variables.dense.swapaxes(0, 1)], axis=1)
    sparse_block = pick_lanes(sparse_block, np.arange(len(dense_lines)))
    sparse_lines = xp.concatenate([sparse_block, dense_lines[:, :, : variables.indicator_count].mT], axis=2)
    return xp.concatenate([sparse_lines, dense_lines], axis=1)


def gram_inverse(variables: Auxiliaries, weight: PerRow) -> Matrices:
    """Return a generalised inverse of Σ w x x'."""
    matrix = gram(variables, weight)
    inverse, _ = generalised_inverse(matrix, xp.abs(diagonal(matrix)))
    return inverse


def group_sums(variables: Auxiliaries, weight: PerRow, group: Ints | None, groups: int) -> Matrices:
    """Return Σ w x in each group, of shape (samples, groups, variables). `group=None` is one group."""
    blocks = []
    indicators = variables.indicators
    if indicators is not None:
        blocks.append(indicators.sums(weight, group, groups).reshape(-1, groups, indicators.width))
    if variables.dense is not None and group is None:
        blocks.append(xp.vecdot(variables.dense, weight[:, None])[:, None])
    elif variables.dense is not None:
        blocks += [group_sum(weight * x, group, groups)[..., None] for x in variables.dense.swapaxes(0, 1)]
    samples = max(map(len, blocks))
    return xp.concatenate([xp.broadcast_to(block, (samples, *block.shape[1:])) for block in blocks], axis=-1)


@dataclass(frozen=True, eq=False)
class Projection:
    """Takes from a centred column of u its least-squares fit on the centred calibration columns."""

    variables: Auxiliaries  # the calibration columns, not centred
    centring: Centring
    inverse: Matrices  # of the Gram matrix of the centred columns
    rank: Ints  # of that matrix, in each sample

    @classmethod
    def of(cls, variables: Auxiliaries, centring: Centring) -> "Projection":
        """Prepare the fit on these variables, in which each unit counts by its `centring.share`."""
        # The strata are eliminated from the Gram matrix, since centring the columns would fill in their zeros.
        raw_gram = gram(variables, centring.share)
        stratum_sums = group_sums(variables, centring.sized, centring.stratum, centring.strata)
        centred_gram = raw_gram - xp.matmul(stratum_sums.mT, divide(stratum_sums, centring.squares[..., None]))
        inverse, rank = generalised_inverse(centred_gram, diagonal(raw_gram))
        return cls(variables, centring, inverse, rank)

    def __call__(self, column: PerUnit) -> PerUnit:
        """Return the residual of a column that is centred already."""
        cross_products = self.variables.sums(self.centring.share * column)
        coefficients = xp.vecdot(self.inverse, cross_products[:, None, :])
        return column - self.centring(self.variables.dot(coefficients))
