"""What replicate weights show of the units behind them: which they delete, and how many a domain reaches.

See "Replicates hide how few units a domain reaches" under "The default" in docs/method.md.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerSample, divide
from elsurvey.engine.budgets import IN_MEMORY, slices_within_budget
from elsurvey.runtime.threads import THREADED_ROWS, map_over_cores

# At most this many rows are read of each deleted unit, and of each domain.
_ROWS_OF_A_UNIT = 64
_ROWS_OF_A_DOMAIN = 2048
# Rounding and calibration move a row's replicate factors this little, in squares, beside those of its cluster.
_SAME_CLUSTER = 0.05
_GOLDEN_SECTION = (5**0.5 - 1) / 2


def jackknife_shares(weight: Floats, replicates: Replicates) -> Floats | None:
    """Return (n − 1) / n for each replicate, if each deletes its own unit from a stratum of n. Else return None.

    Over the replicates, a unit's weight changes by −1 once and by 1 / (n − 1) in n − 1 others. So its changes sum to
    zero, and their squares to 1 + 1 / (n − 1). Calibration blurs each change, but hardly those two sums.
    """
    has_weight = weight > 0
    deleted_units = []  # some rows of the unit that each replicate deletes
    for column in replicates.columns:
        deleted_rows = np.flatnonzero((column == 0) & has_weight)
        if not len(deleted_rows):
            return None
        deleted_units.append(deleted_rows[:_ROWS_OF_A_UNIT].copy())
    rows = np.concatenate(deleted_units)
    unit_starts = np.cumsum([0, *map(len, deleted_units[:-1])])
    unit_weight = np.add.reduceat(weight[rows], unit_starts)

    deletions = 0
    change_sums = np.zeros(len(replicates))
    change_squares = np.zeros(len(replicates))
    for column in replicates.columns:
        change = np.add.reduceat(column[rows], unit_starts) / unit_weight - 1
        deletions += (column[rows] == 0).sum()
        change_sums = change_sums + change
        change_squares = change_squares + change**2
    # In a jackknife each of these rows is deleted once, and each unit's changes cancel.
    if deletions > 1.5 * len(rows) or (np.abs(change_sums) > 0.5).any():
        return None

    other_units = np.round(1 / np.maximum(change_squares - 1, 1 / len(replicates))).clip(1, len(replicates) - 1)
    return other_units / (other_units + 1)


class _RowChanges(NamedTuple):
    """Some rows of one domain, and how the replicates change their weights."""

    weight: Floats  # (rows,)
    change: Floats  # (replicates, rows): the replicate less the weight


class _DomainPattern(NamedTuple):
    """How the replicates move one domain."""

    gram: Floats  # D'D over the square of the domain's weight, where D is its rows of replicate − weight
    is_one_cluster: bool  # whether its rows all share one pattern of factors

    @classmethod
    def of(cls, seen: _RowChanges, domain_rows: int) -> "_DomainPattern":
        """Estimate the pattern from some rows of a domain that has `domain_rows` of them."""
        weight, change = seen
        if not domain_rows:
            return cls(change @ change.T, is_one_cluster=False)
        mean_pattern = change.sum(axis=1) / weight.sum()

        def follow_mean_pattern(rows: slice) -> bool:
            """Return whether each of these rows has nearly the same factors as the domain as a whole."""
            squared_distance = ((change[:, rows] / weight[rows] - mean_pattern[:, None]) ** 2).sum(axis=0)
            return bool((squared_distance <= _SAME_CLUSTER * (mean_pattern @ mean_pattern)).all())

        gram = change @ change.T * (len(weight) / domain_rows / weight.sum() ** 2)
        # The first row alone usually settles it, at little cost.
        return cls(gram, is_one_cluster=follow_mean_pattern(slice(1)) and follow_mean_pattern(slice(None)))


class _Summary(NamedTuple):
    """The figures of a `Footprint`."""

    gram: Floats  # of the first sample alone
    rank: PerSample
    is_one_cluster: Mask


def _spread_out_rows(rows: Ints) -> Ints:
    """Thin a domain's rows to one from each of many equal runs.

    The place within the run varies, since replicate factors can be periodic.
    """
    if len(rows) <= _ROWS_OF_A_DOMAIN:
        return rows
    run = np.arange(_ROWS_OF_A_DOMAIN)
    place_in_run = run**2 * _GOLDEN_SECTION % 1
    run_length = len(rows) / _ROWS_OF_A_DOMAIN
    return rows[((run + place_in_run) * run_length).astype(int)]


def _effective_rank(gram: Floats) -> float:
    """Return (tr C)² / tr C² for C = `gram`: how many equal, independent contrasts would be as informative."""
    return float(divide(np.trace(gram) ** 2, np.vdot(gram, gram)))


@dataclass(frozen=True, eq=False)
class Footprint:
    """How the replicates move the rows of each sample's domain, which shows how many units it reaches."""

    replicates: Replicates
    weight: PerRow
    inside: Mask  # (samples, rows): the rows of the domain

    def _changes(self, samples: Sequence[int], rows_of_samples: Sequence[Ints]) -> Iterator[_RowChanges]:
        """Yield the changes in the given rows of each of these samples. One pass over a replicate serves them all."""
        table_rows = rows_of_samples
        if self.replicates.rows is not None:
            table_rows = [self.replicates.rows[sample, rows] for sample, rows in zip(samples, rows_of_samples)]
        ends = np.cumsum([len(rows) for rows in rows_of_samples])
        blocks = np.split(self.replicates.at(np.concatenate(table_rows)), ends, axis=1)
        for sample, rows, block in zip(samples, rows_of_samples, blocks):
            weight = self.weight[sample, rows]
            yield _RowChanges(weight, np.subtract(block, weight, out=block))

    def _patterns(self, run: slice) -> Iterator[_DomainPattern]:
        """Yield the pattern of each sample in a run. One that seems to lie in one cluster is read again in full."""
        samples = range(len(self.inside))[run]
        rows_of_samples = [np.flatnonzero(inside[: self.weight.shape[-1]]) for inside in self.inside[run]]
        thinned_changes = self._changes(samples, [_spread_out_rows(rows) for rows in rows_of_samples])
        for sample, rows, changes in zip(samples, rows_of_samples, thinned_changes):
            pattern = _DomainPattern.of(changes, len(rows))
            if pattern.is_one_cluster:
                pattern = _DomainPattern.of(next(self._changes([sample], [rows])), len(rows))
            yield pattern

    def _summary_of_run(self, run: slice) -> _Summary:
        """Summarise the domains of a run of samples."""
        patterns = list(self._patterns(run))
        return _Summary(
            gram=patterns[0].gram,
            rank=np.array([_effective_rank(pattern.gram) for pattern in patterns]),
            is_one_cluster=np.array([pattern.is_one_cluster for pattern in patterns]),
        )

    @functools.cached_property
    def _summary(self) -> _Summary:
        """The summary of all the samples, which are read in runs that bound the memory."""
        rows_read = min(self.weight.shape[-1], _ROWS_OF_A_DOMAIN)
        # A sample takes its matrix of changes or its Gram matrix, whichever is larger.
        numbers_each = max(rows_read, len(self.replicates)) * len(self.replicates)
        runs = slices_within_budget(len(self.inside), numbers_each, IN_MEMORY)
        summaries = list(map_over_cores(self._summary_of_run, runs, threaded=self.inside.size >= THREADED_ROWS))
        return _Summary(
            gram=summaries[0].gram,
            rank=np.concatenate([summary.rank for summary in summaries]),
            is_one_cluster=np.concatenate([summary.is_one_cluster for summary in summaries]),
        )

    @property
    def gram(self) -> Floats:
        """The first sample's D'D over the square of its domain's weight, where D is the rows of replicate − weight."""
        return self._summary.gram

    @property
    def rank(self) -> PerSample:
        """The effective rank of each sample's D'D, which bounds its df. It is zero if no replicate moves any row."""
        return self._summary.rank

    @property
    def is_one_cluster(self) -> Mask:
        """For each sample, whether the domain's rows all share one pattern of factors."""
        return self._summary.is_one_cluster


def joint_rank(footprints: Sequence[Footprint]) -> PerSample:
    """Return the effective rank of several domains together, each of which counts as its mean's variance would."""
    if len(footprints) == 1:
        return footprints[0].rank
    joint_gram = np.sum([footprint.gram for footprint in footprints], axis=0)
    return np.array([_effective_rank(joint_gram)])
