"""What replicate weights show of the units behind them: which they delete, and how many a domain reaches."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerSample, divide
from elsurvey.engine.budgets import IN_MEMORY, slices_within_budget
from elsurvey.runtime.threads import THREADED_ROWS, in_order

_ROWS_OF_A_UNIT = 64
_ROWS_OF_A_DOMAIN = 2048
# Rounding and calibration move a row's replicate factors this little, in squares, beside those of its cluster.
_SAME_CLUSTER = 0.05
_GOLDEN = (5**0.5 - 1) / 2


def jackknife_shares(weight: Floats, replicates: Replicates) -> Floats | None:
    """(n − 1) / n for each replicate, if each deletes its own unit from a stratum of n. Else None.

    Over the replicates, a unit's weight changes by −1 once and by 1 / (n − 1) in n − 1 others. Calibration blurs each
    change, but hardly their sum or their sum of squares.
    """
    positive, deleted = weight > 0, []
    for column in replicates.columns:
        if not len(rows := np.flatnonzero((column == 0) & positive)):
            return None
        deleted.append(rows[:_ROWS_OF_A_UNIT].copy())
    rows, starts = np.concatenate(deleted), np.cumsum([0, *map(len, deleted[:-1])])
    whole = np.add.reduceat(weight[rows], starts)
    deletions, (total, squares) = 0, np.zeros((2, len(replicates)))
    for column in replicates.columns:
        change = np.add.reduceat(column[rows], starts) / whole - 1
        deletions, total, squares = deletions + (column[rows] == 0).sum(), total + change, squares + change**2
    if deletions > 1.5 * len(rows) or (np.abs(total) > 0.5).any():
        return None
    others = np.round(1 / np.maximum(squares - 1, 1 / len(replicates))).clip(1, len(replicates) - 1)
    return others / (others + 1)


class _Reach(NamedTuple):
    gram: Floats  # D'D over the square of the domain's weight, where D is its rows of replicate − weight
    is_one_cluster: bool

    @classmethod
    def of(cls, weight: Floats, change: Floats, count: int) -> "_Reach":
        """From some rows of a domain that has `count` of them."""
        if not count:
            return cls(change @ change.T, False)
        usual = change.sum(axis=1) / weight.sum()

        def are_alike(part: slice) -> bool:
            apart = ((change[:, part] / weight[part] - usual[:, None]) ** 2).sum(axis=0)
            return bool((apart <= _SAME_CLUSTER * (usual @ usual)).all())

        gram = change @ change.T * (len(weight) / count / weight.sum() ** 2)
        return cls(gram, are_alike(slice(1)) and are_alike(slice(None)))


class _Summary(NamedTuple):
    gram: Floats  # of the first sample alone
    rank: PerSample
    is_one_cluster: Mask


def _spread_out(rows: Ints) -> Ints:
    """One row from each of many equal runs. Its place in the run varies, since replicate factors can be periodic."""
    if len(rows) <= _ROWS_OF_A_DOMAIN:
        return rows
    run = np.arange(_ROWS_OF_A_DOMAIN)
    return rows[((run + run**2 * _GOLDEN % 1) * (len(rows) / _ROWS_OF_A_DOMAIN)).astype(int)]


def _rank(gram: Floats) -> float:
    """(tr C)² / tr C²: the number of equal, independent contrasts that would be as informative."""
    return float(divide(np.trace(gram) ** 2, np.vdot(gram, gram)))


@dataclass(frozen=True, eq=False)
class Footprint:
    """How the replicates move the rows of each sample's domain."""

    replicates: Replicates
    weight: PerRow
    inside: Mask

    def _changes(self, samples: Sequence[int], rows: Sequence[Ints]) -> Iterator[tuple[Floats, Floats]]:
        """Each sample's weights in these rows, and the replicates less them. One pass over a replicate serves all."""
        kept, ends = self.replicates.rows, np.cumsum([len(own) for own in rows])
        places = rows if kept is None else [kept[sample, own] for sample, own in zip(samples, rows)]
        for sample, own, change in zip(samples, rows, np.split(self.replicates.at(np.concatenate(places)), ends, 1)):
            weight = self.weight[sample, own]
            yield weight, np.subtract(change, weight, out=change)

    def _reaches(self, part: slice) -> Iterator[_Reach]:
        samples = range(len(self.inside))[part]
        every = [np.flatnonzero(inside[: self.weight.shape[-1]]) for inside in self.inside[part]]
        for sample, rows, some in zip(samples, every, self._changes(samples, [_spread_out(own) for own in every])):
            found = _Reach.of(*some, len(rows))
            yield _Reach.of(*next(self._changes([sample], [rows])), len(rows)) if found.is_one_cluster else found

    @functools.cached_property
    def _summary(self) -> _Summary:
        def of_part(part: slice) -> tuple[Floats, Floats]:
            reaches = list(self._reaches(part))
            return reaches[0].gram, np.array([(_rank(own.gram), own.is_one_cluster) for own in reaches])

        seen = max(min(self.weight.shape[-1], _ROWS_OF_A_DOMAIN), len(self.replicates))
        parts = slices_within_budget(len(self.inside), seen * len(self.replicates), IN_MEMORY)
        grams, figures = zip(*in_order(of_part, parts, threaded=self.inside.size >= THREADED_ROWS))
        rank, is_one_cluster = np.concatenate(figures).T
        return _Summary(grams[0], rank, is_one_cluster > 0)

    @property
    def gram(self) -> Floats:
        return self._summary.gram

    @property
    def rank(self) -> PerSample:
        """Zero where no replicate moves any row."""
        return self._summary.rank

    @property
    def is_one_cluster(self) -> Mask:
        return self._summary.is_one_cluster


def joint_rank(footprints: Sequence[Footprint]) -> PerSample:
    """Of several domains together, each counting as its mean's variance would."""
    if len(footprints) == 1:
        return footprints[0].rank
    return np.array([_rank(np.sum([own.gram for own in footprints], axis=0))])
