"""Rao-Hartley-Cochran sampling: the units are shuffled and cut into n groups, and one is drawn from each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.runs import (
    Columns,
    bisection_steps,
    first_row_beyond,
    flattened,
    locate,
    rows_of,
    run_starts,
    running_sums,
    runs_and_places,
)
from elsurvey.sampling.shuffle import Shuffle, with_zeros
from elsurvey.sampling.streams import Generators, uniforms

# Samples are drawn in blocks of this many numbers: few calls, which other threads would wait for, within the cache.
_NUMBERS_IN_A_BLOCK = 1 << 16
# `reduceat` is slow on groups of up to this many units.
_SHORT_GROUP = 8
_COLUMN_HEIGHT = 16


@dataclass(frozen=True, eq=False)
class _RHCStratum:
    """Draws from one stratum under an integer seed."""

    size: Floats  # of each unit
    group_counts: Ints  # of units in each group. They differ by at most one, and the larger come first

    def __call__(self, streams: Generators) -> Picks:
        group_counts = self.group_counts
        n = len(group_counts)
        group_starts = np.cumsum(group_counts) - group_counts
        index = np.empty((len(streams), n), int)
        group_total = np.empty((len(streams), n))

        block_size = max(1, _NUMBERS_IN_A_BLOCK // len(self.size))
        for start in range(0, len(streams), block_size):
            block = slice(start, start + block_size)
            order = np.tile(np.arange(len(self.size)), (len(streams[block]), 1))
            for stream, units in zip(streams[block], order):
                stream.shuffle(units)
            shuffled_size = self.size.take(order)
            group_total[block] = _group_totals(shuffled_size, group_starts, group_counts)

            # With the sizes laid along a line, each group takes the unit at a uniform distance back from its end.
            unit_ends = np.cumsum(shuffled_size, axis=1)
            group_ends = unit_ends.take(group_starts + group_counts - 1, axis=1)
            points = group_ends - uniforms(streams[block], n) * group_total[block]
            index[block] = order.take(_flat_positions(unit_ends, points, group_starts, group_counts))

        return {
            "index": index,
            "size": self.size[index],
            "group_total": group_total,
            "group_count": group_counts[None].astype(float),
        }


def _flat_positions(unit_ends: Floats, points: Floats, group_starts: Ints, group_counts: Ints) -> Ints:
    """Find in each group the first unit whose end reaches the group's point, by bisecting all groups at once.

    `unit_ends` has shape (samples, units) and `points` (samples, groups). The result indexes `unit_ends.ravel()`.
    """
    sample_starts = unit_ends.shape[1] * np.arange(len(unit_ends))[:, None]
    position = group_starts + sample_starts
    last_position = group_starts + group_counts - 1 + sample_starts
    for power in reversed(range(bisection_steps(group_counts))):
        probe = np.minimum(position + ((1 << power) - 1), last_position)
        position += (unit_ends.take(probe) < points) << power
    return position


def _group_totals(size: Floats, group_starts: Ints, group_counts: Ints) -> Floats:
    """Sum sizes of shape (samples, units) within groups that have at most two lengths, with the longer ones first."""
    longer = group_counts[0]
    shorter = group_counts[-1]
    if longer > _SHORT_GROUP:
        return np.add.reduceat(size, group_starts, axis=1)

    units_in_longer = int((group_counts > shorter).sum() * longer)
    of_longer = _totals_of_equal_groups(size[:, :units_in_longer], longer)
    of_shorter = _totals_of_equal_groups(size[:, units_in_longer:], shorter)
    return np.hstack([of_longer, of_shorter])


def _totals_of_equal_groups(size: Floats, length: int) -> Floats:
    """Sum each row within groups of one length, by adding all groups' first units, then their second, and so on."""
    totals = size[:, ::length]
    for place in range(1, length):
        totals = totals + size[:, place::length]
    return totals


@pytree
class _RHCWithKey:
    """Draws under a key, with each group's shuffled units standing in one column or more.

    It draws one unit from each column, and then one of a group's columns in proportion to their totals.
    """

    size: Floats  # of each unit, followed by zeros for the empty cells
    group_counts: Floats  # of units in each group
    columns: Columns  # whose runs are the groups of all strata
    shuffle: Shuffle

    @property
    def numbers_per_draw(self) -> int:
        return self.shuffle.cell.size

    def __call__(self, noise: Noise) -> Picks:
        columns = self.columns
        unit_in_cell = self.shuffle(noise.substream(1))
        running_size = running_sums(rows_of(take(self.size, unit_in_cell)))
        column_total = running_size[-1]

        width = column_total.shape[-1]
        column = arange(width, like=unit_in_cell)
        row = first_row_beyond(running_size, noise.substream(2).uniform(width) * column_total)
        index = take(flattened(unit_in_cell), row * width + column)

        group_total = column_total
        if columns.search_steps:  # some group has several columns
            group_total = columns.run_totals(column_total)
            # The shares of each group's columns sum to one, so those of group g run from g to g + 1.
            running_share = xp.cumsum(column_total / take(group_total, columns.run), axis=-1)
            group = arange(group_total.shape[-1], like=unit_in_cell)
            point = group + noise.substream(3).uniform(len(group))
            chosen = locate(running_share, point, columns.first_column, columns.last_column, columns.search_steps)
            index = take(index, chosen)

        return {
            "index": index,
            "size": take(self.size, index),
            "group_total": group_total,
            "group_count": self.group_counts,
        }


class RHC(Sampler):
    """The Rao-Hartley-Cochran design: `n` random groups, and one unit from each in proportion to `size`.

    The units are split at random into groups whose numbers of units differ by at most one. Samples are declared as by
    `Design.rhc`.

    Parameters
    ----------
    size : str, array or None
        Each row's size, as a column name or an array. All must be positive. None gives all units the same size.
    n : int or dict
        The sample size. With `strata` it is that of each stratum, or a dict from each stratum to its own.
    strata : str, array, list of those, or None, default None
        Each row's stratum. Several columns are crossed. The strata are sampled independently.

    Notes
    -----
    A drawn unit's weight is its group's total size over its own size.

    References
    ----------
    Rao, J. N. K., Hartley, H. O. and Cochran, W. G. (1962). On a simple procedure of unequal probability sampling
    without replacement. Journal of the Royal Statistical Society, Series B, 24, 482–491.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.RHC("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [12, 10, 5]
    >>> design.weights.round(2)
    array([1.42, 2.2 , 2.2 ])
    """

    def _prepare_stratum(self, size: Floats, n: int) -> _RHCStratum:
        units_in_each, left_over = divmod(len(size), n)
        return _RHCStratum(size, group_counts=units_in_each + (np.arange(n) < left_over))

    @classmethod
    def _prepare_with_key(cls, strata: Sequence[_RHCStratum]) -> _RHCWithKey:
        """Cut the groups of all strata into columns, and set up a shuffle of each stratum's units into its cells."""
        group_counts = np.concatenate([stratum.group_counts for stratum in strata])
        columns = Columns.of(group_counts, _COLUMN_HEIGHT)

        stratum_of_group, _ = runs_and_places([len(stratum.group_counts) for stratum in strata])
        group_start_in_stratum = np.concatenate([run_starts(stratum.group_counts) for stratum in strata])
        place_in_stratum = group_start_in_stratum[columns.run] + columns.places()
        unit_counts = np.array([len(stratum.size) for stratum in strata])
        shuffle = Shuffle.of_columns(unit_counts, stratum_of_group[columns.run], place_in_stratum, columns.is_filled())

        size = np.concatenate([stratum.size for stratum in strata])
        return _RHCWithKey(with_zeros(size), group_counts.astype(float), columns, shuffle)
