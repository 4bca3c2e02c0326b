"""Each row's score residual in Cox's model, and its part of the information.

Both are sums over the row's time at risk, and so differences of running sums. A row's numbers lie side by side, since
rows are looked up in the order of their clusters, and not of their times.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices, PerRow, RowColumns, divide, pick
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.estimands.base import identities
from elsurvey.estimands.partial_likelihood import Cohort, Maximum
from elsurvey.estimands.scores import Scores

# A unit with less of the information than this cannot be all that determines a term.
_LARGE_PART = 0.05


class SolvedCohort(NamedTuple):
    rows: Ints  # in the cohort's order
    cohort: Cohort
    maximum: Maximum
    turn: Floats  # to terms in which the information is the identity


@dataclass(frozen=True, eq=False)
class _RiskSlopes:
    """A row's part of the information is risk × Σ hazard (x − centre)(x − centre)', over its time at risk."""

    x: Floats  # (samples, rows, 1 + p): a one, then the terms
    risk: PerRow
    last: Ints  # (samples, rows), as in `RiskSets`, but among the slots of all samples in turn
    before: Ints | None
    sums: Floats  # for each slot, the running sum of hazard × the upper triangle of (1, centre)(1, centre)'
    gram: Matrices  # of x under the rows' expected events

    @property
    def rank(self) -> int:
        return self.x.shape[-1] - 1

    def while_at_risk(self, rows: tuple, count: int | None = None) -> Floats:
        """The first `count` of the sums, for these rows."""
        found = self.sums[self.last[rows], :count]
        return found if self.before is None else found - self.sums[self.before[rows], :count]

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        size, identity = self.rank + 1, np.eye(self.rank)
        gram, cross, squares = np.zeros((3, len(rows), size, size))
        for run in slices_within_budget(rows.shape[1], len(rows) * self.sums.shape[1], IN_CACHE):
            own = samples[:, None], rows[:, run]
            x, sums, risk = self.x[own], self.while_at_risk(own), weight[:, run] * self.risk[own]
            weighted = (x * risk[..., None]).mT
            gram += weighted @ (x * sums[..., :1])
            cross += weighted @ sums[..., :size]
            squares[:, *np.triu_indices(size)] += (risk[:, None] @ sums)[:, 0]
        total = (gram - cross - cross.mT + squares + np.triu(squares, 1).mT)[:, 1:, 1:]
        if len(large := np.flatnonzero(np.trace(total, axis1=1, axis2=2) > _LARGE_PART)):
            kept = _still_varying(self.gram[samples[large]], gram[large])
            total[large] = identity - kept @ (identity - total[large]) @ kept
        return total, np.broadcast_to(identity, total.shape)


def _still_varying(whole: Matrices, unit: Matrices) -> Matrices:
    """The projection on the terms that vary without each unit.

    A term of one unit alone seems to leave the others some information, through the centre. Yet they have none.
    """
    rest, scale = whole - unit, np.trace(whole[:, 1:, 1:], axis1=1, axis2=2)
    values, vectors = np.linalg.eigh(rest[:, 1:, 1:] - divide(rest[:, 1:, :1] * rest[:, :1, 1:], rest[:, :1, :1]))
    return (vectors * (values > 1e-11 * scale[:, None])[:, None]) @ vectors.mT


def _running_sums(solved: SolvedCohort, out: Floats) -> None:
    """Into (slots, pairs), a cache line of pairs at a time."""
    cohort, point = solved.cohort, solved.maximum.point
    centre = [1, *(solved.turn @ point.centre)]
    pairs, lines = list(zip(*np.triu_indices(len(centre)))), np.empty((8, len(out)))
    for first in range(0, len(pairs), len(lines)):
        own = pairs[first : first + len(lines)]
        for line, (j, k) in zip(lines, own):
            line[:] = cohort.sets.running(cohort.in_slots(point.hazard * centre[j] * centre[k]))
        out[:, first : first + len(own)] = lines[: len(own)].T


def _slopes(solved: Mapping[int, SolvedCohort], terms: RowColumns) -> _RiskSlopes:
    count, size, width = terms.shape
    x, risk, (last, before) = (
        np.ones((count, width, size + 1)),
        np.zeros((count, width)),
        np.zeros((2, count, width), int),
    )
    starts = np.cumsum([1, *(own.cohort.sets.slots for own in solved.values())])
    sums = np.zeros((starts[-1], (size + 1) * (size + 2) // 2))
    for (sample, own), start in zip(solved.items(), starts):
        sets = own.cohort.sets
        np.matmul(terms[sample].T, own.turn.T, out=x[sample, :, 1:])
        risk[sample, own.rows], last[sample, own.rows] = own.maximum.point.risk, start + sets.last
        if sets.before is not None:
            before[sample, own.rows] = start + sets.before
        _running_sums(own, sums[start : start + sets.slots])
    return _RiskSlopes(x, risk, last, before if before.any() else None, sums, np.zeros((count, size + 1, size + 1)))


def score_residuals(solved: Mapping[int, SolvedCohort], terms: RowColumns, weight: PerRow) -> Scores:
    """In each sample's turned terms. A sample that is not solved has zeros."""
    slopes, values, size = _slopes(solved, terms), np.zeros(terms.shape), terms.shape[1]
    for sample, (rows, cohort, maximum, turn) in solved.items():
        own_weight = pick(weight, sample)
        for run in slices_within_budget(terms.shape[-1], size, IN_CACHE):
            x, own = slopes.x[sample, run], (sample, run)
            sums = slopes.while_at_risk(own, size + 1) * slopes.risk[own][:, None]
            expected = x * sums[:, :1]
            values[sample, :, run] = (sums - expected)[:, 1:].T
            slopes.gram[sample] += (x.T * own_weight[run]) @ expected
        centre = np.stack([cohort.mean_of_ties(own) for own in maximum.point.centre])
        events = rows[cohort.event]
        for score, observed in zip(values[sample], turn @ (cohort.x[:, cohort.event] - centre)):
            score[events] += observed
    return Scores(values, -identities(len(terms), size), slopes)
