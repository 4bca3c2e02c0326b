"""The data of one dual problem, and its objective.

The deviance is r = 2 max over η of η'd + Σ a [log(1 + η'u) − η'u], summed over the units. See "One problem" in
docs/method.md. The engine has these words for its parts:

- a is a unit's *share*, d the *target*, η the *multiplier*, and z = η'u a unit's *tilt*.
- u has *sample-size columns*, one for each stratum or pool of strata, and then *data columns*: the calibration
  variables and the estimating function.
- A unit's weight is multiplied by 1 / (1 + z), so its *slack* 1 + z must stay positive. Its *mass* is a / (1 + z), and
  its *pull* is what it has lost, a − mass = a z / (1 + z). At the maximum, Σ pull × u = d.
- A *pass* is one evaluation of sums over all the units. The solvers count their work in passes.

Arrays may have a leading axis over lanes, of length one where all lanes share them. The target has an entry for each
lane. The shapes in comments leave that axis out, and n is the number of units.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices, PerUnit, group_sum, group_take, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import inner_products, linear_combination, log1p


def _add_up(terms: Iterable[Floats]) -> Floats:
    """The sum of the arrays, without the pass that `sum` spends on adding the first to zero."""
    return functools.reduce(operator.add, terms)


@pytree
class Units:
    """The sampling units, with their shares and their sample-size columns.

    A unit has an entry in one sample-size column only. So those columns are one vector and a label, never a matrix.
    """

    share: Floats  # (n,): a, which is zero for padding and certainty units
    size: Floats  # (n,): s / a, the unit's entry in its sample-size column
    group: Ints | None  # (n,): which sample-size column that is; None when there is only one
    groups: int = static()  # the number of sample-size columns


@pytree
class Indicators:
    """Sparse columns, in blocks. Each row has one entry in each block, as it has among the categories of a variable."""

    index: Ints  # (blocks, n): the column that holds the entry, counted across all the blocks
    value: Floats  # (blocks, n): the entry
    sizes: tuple[int, ...] = static()  # the number of columns in each block

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(self.sizes)

    def dot(self, coefficients: Floats) -> Floats:
        """The combination of the columns with these coefficients (width,), of shape (n,)."""
        blocks = range(self.index.shape[-2])
        return _add_up(group_take(coefficients, self.index[..., j, :]) * self.value[..., j, :] for j in blocks)

    def sums(self, weights: Floats, group: Ints | None = None, groups: int = 1) -> Floats:
        """The weighted sum of each column, of shape (width,).

        With each row's `group`, the sums are taken within each of the `groups`, and have shape (groups × width,).
        """
        group_start = 0 if group is None else group * self.width
        return _add_up(
            group_sum(weights * self.value[..., j, :], group_start + self.index[..., j, :], groups * self.width)
            for j in range(self.index.shape[-2])
        )

    def gram(self, weights: Floats) -> Matrices:
        """The matrix Σ w x x' of the columns, of shape (width, width).

        Each pair of blocks fills only its own part, which is a weighted cross-table of the two blocks' categories. So
        the cost does not grow with the number of pairs × the width².
        """
        sizes = self.sizes
        blocks = range(len(sizes))
        category = [self.index[..., j, :].astype(int) - sum(sizes[:j]) for j in blocks]

        tables = {}
        for j in blocks:
            weighted = weights * self.value[..., j, :]
            for k in range(j + 1):
                cell_sums = group_sum(
                    weighted * self.value[..., k, :],
                    ids=category[j] * sizes[k] + category[k],
                    count=sizes[j] * sizes[k],
                )
                tables[j, k] = cell_sums.reshape(*cell_sums.shape[:-1], sizes[j], sizes[k])

        def table(j: int, k: int) -> Matrices:
            return tables[j, k] if k <= j else tables[k, j].mT

        block_rows = [xp.concatenate([table(j, k) for k in blocks], axis=-1) for j in blocks]
        return xp.concatenate(block_rows, axis=-2)


@pytree
class Dual:
    """The problem of maximising η'd + Σ a [log(1 + η'u) − η'u] over η.

    The sample-size columns of u are in `units`. Its data columns are the indicators, and then the blocks.
    """

    units: Units
    blocks: tuple[Floats, ...]  # dense data columns, each block of shape (columns, n)
    target: Floats  # (data columns,): their part of d
    indicators: Indicators | None = None
    size_target: Floats | None = None  # (groups,): d for the sample-size columns, which is zero but in a bootstrap


class Multiplier(NamedTuple):
    """η, or a step or gradient in η, in its two parts."""

    size: Floats  # (groups,): for the sample-size columns
    data: Floats  # (data columns,)


def zero_multiplier(dual: Dual) -> Multiplier:
    """η = 0 for each lane of the problem, which leaves the weights as they are."""
    lane_shape = dual.target.shape[:-1]
    return Multiplier(size=np.zeros((*lane_shape, dual.units.groups)), data=np.zeros(dual.target.shape))


def tilt(dual: Dual, multiplier: Multiplier) -> PerUnit:
    """z = η'u for each unit."""
    z = group_take(multiplier.size, dual.units.group) * dual.units.size
    start = 0
    if dual.indicators is not None:
        start = dual.indicators.width
        z = z + dual.indicators.dot(multiplier.data[..., :start])
    for block in dual.blocks:
        stop = start + block.shape[-2]
        z = z + linear_combination(multiplier.data[..., start:stop], block)
        start = stop
    return z


def linear_part(dual: Dual, multiplier: Multiplier) -> Floats:
    """η'd, the linear part of the objective."""
    of_data_columns = xp.vecdot(multiplier.data, dual.target)
    if dual.size_target is None:
        return of_data_columns
    return of_data_columns + xp.vecdot(multiplier.size, dual.size_target)


def objective(dual: Dual, multiplier: Multiplier) -> Floats:
    """η'd + Σ a [log(1 + z) − z], which at its maximum is half the deviance."""
    z = tilt(dual, multiplier)
    # XLA vectorises the loop for two sums, but not for one.
    log_sum, tilt_sum = inner_products([(dual.units.share, log1p(z)), (dual.units.share, z)])
    return linear_part(dual, multiplier) + log_sum - tilt_sum
