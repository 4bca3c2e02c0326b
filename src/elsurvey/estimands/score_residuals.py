"""Each row's score residual in Cox's model, and its part of the information.

With x̄ the mean of x in a step's risk set, and sums over the steps at which the row is at risk,

    score residual            = event × (x − x̄ at the event) − risk × Σ hazard (x − x̄)
    part of the information   = risk × Σ hazard (x − x̄)(x − x̄)'.

Both sums are differences of running sums over the slots. A row's numbers lie side by side in memory, since rows are
looked up in the order of their clusters, and not of their times. `partial_likelihood` defines risk and step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices, PerRow, RowColumns, divide, pick_lanes
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.estimands.base import identities
from elsurvey.estimands.partial_likelihood import Cohort, Maximum
from elsurvey.estimands.scores import Scores

# A unit with less of the information than this cannot be all that determines a term.
_LARGE_PART = 0.05
# Variation below this share of the whole sample's is rounding error.
_NO_VARIATION = 1e-11
_FLOATS_IN_A_CACHE_LINE = 8

# An index into arrays of shape (samples, rows).
_RowIndex = tuple[Ints | int, Ints | slice]


class SolvedCohort(NamedTuple):
    """One sample, with the maximum of its partial likelihood."""

    rows: Ints  # the sample's rows that have weight, in the cohort's order
    cohort: Cohort
    maximum: Maximum
    whitening: Floats  # (p, p): `whitening @ x` gives terms in which the information is the identity


@dataclass(frozen=True, eq=False)
class _InformationParts:
    """Each row's part of the information, held in a form that needs no matrix for each row. It is a `scores.Slopes`.

    The terms are whitened, so the parts of all the rows of a sample add up to the identity.
    """

    x: Floats  # (samples, rows, 1 + p): a one, then the terms
    risk: PerRow
    exit_slot: Ints  # (samples, rows), as in `RiskSets`, but among the slots of all samples in turn
    entry_slot: Ints | None
    # (slots, pairs): the running sums of hazard × the upper triangle of (1, x̄)(1, x̄)', row by row.
    # So the first entry sums the hazard, and the next p sum hazard × x̄.
    running_sums: Floats
    gram: Matrices  # (samples, 1 + p, 1 + p): of `x`, weighted by the rows' expected events

    @property
    def rank(self) -> int:
        return self.x.shape[-1] - 1

    def sum_while_at_risk(self, index: _RowIndex, count: int | None = None) -> Floats:
        """Return the first `count` of the sums over these rows' time at risk, or by default all the sums."""
        up_to_exit = self.running_sums[self.exit_slot[index], :count]
        if self.entry_slot is None:
            return up_to_exit
        return up_to_exit - self.running_sums[self.entry_slot[index], :count]

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        """Return each unit's part of the information, of shape (units, p, p), and the identity as the second factor.

        `samples` (units,) holds each unit's sample, and `rows` and `weight` (units, n) describe its rows. The product
        (x − x̄)(x − x̄)' is multiplied out, and its three kinds of term are summed apart.
        """
        size = self.rank + 1
        unit_count, rows_in_unit = rows.shape
        x_by_x, x_by_centre, centre_by_centre = np.zeros((3, unit_count, size, size))
        for piece in slices_within_budget(rows_in_unit, unit_count * self.running_sums.shape[1], IN_CACHE):
            index = (samples[:, None], rows[:, piece])
            x = self.x[index]
            sums = self.sum_while_at_risk(index)
            weighted_risk = weight[:, piece] * self.risk[index]
            weighted_x = (x * weighted_risk[..., None]).mT
            x_by_x += weighted_x @ (x * sums[..., :1])
            x_by_centre += weighted_x @ sums[..., :size]
            centre_by_centre[:, *np.triu_indices(size)] += (weighted_risk[:, None] @ sums)[:, 0]

        # `centre_by_centre` holds only its upper triangle. The first row and column belong to the one, and are dropped.
        with_one = x_by_x - x_by_centre - x_by_centre.mT + centre_by_centre + np.triu(centre_by_centre, 1).mT
        unit_parts = with_one[:, 1:, 1:]

        # What the other units keep of the information, I − part, is confined to the terms that vary among them.
        identity = np.eye(self.rank)
        large = np.flatnonzero(np.trace(unit_parts, axis1=1, axis2=2) > _LARGE_PART)
        if len(large):
            projection = _projection_on_varying_terms(self.gram[samples[large]], x_by_x[large])
            unit_parts[large] = identity - projection @ (identity - unit_parts[large]) @ projection
        return unit_parts, np.broadcast_to(identity, unit_parts.shape)


def _projection_on_varying_terms(sample_gram: Matrices, unit_gram: Matrices) -> Matrices:
    """Return, for each unit, the projection (p, p) on the combinations of terms that still vary without that unit.

    The arguments are the Gram matrices of (1, x) over the unit's sample and over the unit itself. A term of one unit
    alone seems to leave the other units some information, through x̄. Yet they have none.
    """
    rest = sample_gram - unit_gram
    centred_rest = rest[:, 1:, 1:] - divide(rest[:, 1:, :1] * rest[:, :1, 1:], rest[:, :1, :1])
    eigenvalues, eigenvectors = np.linalg.eigh(centred_rest)
    scale = np.trace(sample_gram[:, 1:, 1:], axis1=1, axis2=2)
    varies = eigenvalues > _NO_VARIATION * scale[:, None]
    return (eigenvectors * varies[:, None]) @ eigenvectors.mT


def _fill_running_sums(solved: SolvedCohort, out: Floats) -> None:
    """Write one sample's part of `_InformationParts.running_sums` into `out`, of shape (slots, pairs).

    Each pair is a column of `out`. They are gathered and written a cache line at a time, and not one by one.
    """
    cohort = solved.cohort
    parts = solved.maximum.parts
    one_and_centre = [1, *(solved.whitening @ parts.centre)]
    pairs = list(zip(*np.triu_indices(len(one_and_centre))))

    buffer = np.empty((_FLOATS_IN_A_CACHE_LINE, len(out)))
    for first in range(0, len(pairs), len(buffer)):
        buffered_pairs = pairs[first : first + len(buffer)]
        for sums, (j, k) in zip(buffer, buffered_pairs):
            in_slots = cohort.sum_into_slots(parts.hazard * one_and_centre[j] * one_and_centre[k])
            sums[:] = cohort.risk_sets.running_sums(in_slots)
        out[:, first : first + len(buffered_pairs)] = buffer[: len(buffered_pairs)].T


def _information_parts(solved: Mapping[int, SolvedCohort], terms: RowColumns) -> _InformationParts:
    """Gather the solved samples' arrays, back in the rows' own order. The Gram matrices are left at zero."""
    sample_count, term_count, row_count = terms.shape
    size = term_count + 1
    x = np.ones((sample_count, row_count, size))
    risk = np.zeros((sample_count, row_count))
    exit_slot, entry_slot = np.zeros((2, sample_count, row_count), int)

    # Slot 0 belongs to no sample and stays zero. It serves the rows that have no exit or entry of their own.
    first_slots = np.cumsum([1, *(solution.cohort.risk_sets.slot_count for solution in solved.values())])
    running_sums = np.zeros((first_slots[-1], size * (size + 1) // 2))

    for (sample, solution), first_slot in zip(solved.items(), first_slots):
        risk_sets = solution.cohort.risk_sets
        np.matmul(terms[sample].T, solution.whitening.T, out=x[sample, :, 1:])
        risk[sample, solution.rows] = solution.maximum.parts.risk
        exit_slot[sample, solution.rows] = first_slot + risk_sets.exit_slot
        if risk_sets.entry_slot is not None:
            entry_slot[sample, solution.rows] = first_slot + risk_sets.entry_slot
        _fill_running_sums(solution, out=running_sums[first_slot : first_slot + risk_sets.slot_count])

    return _InformationParts(
        x=x,
        risk=risk,
        exit_slot=exit_slot,
        entry_slot=entry_slot if entry_slot.any() else None,
        running_sums=running_sums,
        gram=np.zeros((sample_count, size, size)),
    )


def score_residuals(solved: Mapping[int, SolvedCohort], terms: RowColumns, weight: PerRow) -> Scores:
    """Return the rows' score residuals and parts of the information, in each sample's whitened terms.

    `solved` maps the number of a sample to its solution, and any other sample gets zeros. In those terms the Jacobian
    of the total score is minus the identity.
    """
    sample_count, term_count, row_count = terms.shape
    information = _information_parts(solved, terms)
    residuals = np.zeros(terms.shape)

    for sample, (rows, cohort, maximum, whitening) in solved.items():
        # Every row has −risk × Σ hazard (x − x̄). The same pass fills in the Gram matrix.
        sample_weight = pick_lanes(weight, sample)
        for piece in slices_within_budget(row_count, term_count, IN_CACHE):
            index = (sample, piece)
            x = information.x[index]
            # This is risk × Σ hazard (1, x̄), whose first entry is the row's expected number of events.
            expected_centre = information.sum_while_at_risk(index, term_count + 1) * information.risk[index][:, None]
            expected_x = x * expected_centre[:, :1]
            residuals[sample, :, piece] = (expected_centre - expected_x)[:, 1:].T
            information.gram[sample] += (x.T * sample_weight[piece]) @ expected_x

        # A row with an event also has x − x̄, where tied events share the mean of their steps' x̄.
        centre = np.stack([cohort.mean_of_ties(of_one_term) for of_one_term in maximum.parts.centre])
        event_rows = rows[cohort.event]
        for term_residuals, observed in zip(residuals[sample], whitening @ (cohort.x[:, cohort.event] - centre)):
            term_residuals[event_rows] += observed

    return Scores(residuals, -identities(sample_count, term_count), information)
