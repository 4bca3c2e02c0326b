"""`Design.fit(..., by=)`: many domains, which are solved together in batches where the estimand allows it.

A domain's code is its position among the labels of `by`.

A *standard* is a standard population, whose shares average the estimates of the groups within each domain.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from elsurvey.api.domains import DomainBatch, DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.fitting import Fitting, causes_of_failure
from elsurvey.api.groups import read_groups
from elsurvey.api.standardising import Standard, fit_standardised
from elsurvey.engine.arrays import Ints
from elsurvey.errors import ElsurveyError, list_for_message, warn
from elsurvey.estimands.linear import LinearEstimator, MeanOrTotal
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.view import DomainView
from elsurvey.progress import with_progress
from elsurvey.runtime.threads import THREADED_ROWS, map_over_cores

# The profile likelihoods compile for each shape of batch, which pays only for more domains than this.
_FEW_DOMAINS = 16


def fit_by_domain(fitting: Fitting, by: Any, standard: Standard | None, *, dropped_count: int) -> DomainFits:
    """Fit each domain of `by`, and warn of those that fail. `dropped_count` rows have been left out already."""
    if isinstance(fitting.estimand, MeanOrTotal) and fitting.estimand.population_size is not None:
        raise ElsurveyError("population_size is the size of one domain. Fit each domain with where= and its own size.")

    groups = read_groups([fitting.table], by, fitting.domain[None], fitting.missing)
    unlabelled_count = int(groups.unlabelled.sum())
    if unlabelled_count:
        fitting = dataclasses.replace(fitting, domain=fitting.domain & ~groups.unlabelled[0])

    solver = DomainSolver(fitting, standard, _rows_by_domain(fitting, groups.codes[0], len(groups.labels)))
    batches = solver.solve_all()
    fits = DomainFits(groups.variable_names, groups.labels, batches, solver.fit_of, dropped_count + unlabelled_count)

    for note in fits._status_notes(batch.parameters.status for batch in batches):
        warn(note)
    _warn_of_notes(batches, groups.labels)
    return fits


def _rows_by_domain(fitting: Fitting, codes: Ints, domain_count: int) -> list[Ints]:
    """List the positions of each domain's rows, in ascending order. Rows outside `where` are in none."""
    if not fitting.domain.all():
        codes = np.where(fitting.domain, codes, -1)
    order: Ints = np.argsort(codes.astype(np.int16), kind="stable")  # small integers are sorted by radix
    ends = np.cumsum(np.bincount(codes + 1, minlength=domain_count + 1))
    # The first piece holds the rows of code −1, and the last is empty.
    return np.split(order, ends)[1:-1]


def _warn_of_notes(batches: Sequence[DomainBatch], labels: Sequence[Hashable]) -> None:
    """Give each distinct note once, with the labels of the domains that it is about."""
    labels_by_note: dict[str, list[Hashable]] = {}
    for batch in batches:
        for note in batch.parameters.notes:
            labels_by_note.setdefault(note, []).extend(labels[code] for code in batch.codes)
    for note, noted_labels in labels_by_note.items():
        warn(f"Domain {list_for_message(noted_labels)}: {note}")


class DomainSolver:
    """Solves every domain, and afterwards makes the `Fit` of any one that is asked for."""

    def __init__(self, fitting: Fitting, standard: Standard | None, rows_by_domain: list[Ints]) -> None:
        self._fitting = fitting
        self._standard = standard
        self._rows_by_domain = rows_by_domain
        self._batches: list[DomainBatch] = []
        self._fitted_alone: dict[int, Fit] = {}

    def solve_all(self) -> list[DomainBatch]:
        """Solve every domain. One that cannot share a batch with others becomes a batch of one."""
        domain_count = len(self._rows_by_domain)
        variables = self._fitting.shared_variables
        complete_rows = self._rows_by_domain
        if variables is not None and self._suits_batches(variables):
            if not variables.counted.all():
                complete_rows = [rows[variables.counted[rows]] for rows in self._rows_by_domain]
            row_counts = np.array([len(rows) for rows in complete_rows])
            codes_by_batch = list(self._fitting.sample.domain_layout.batches(row_counts))
        else:
            codes_by_batch = [np.array([code]) for code in range(domain_count)]

        def solve(codes: Ints) -> list[DomainBatch]:
            """Solve some domains as one batch if that can be done, and else one at a time."""
            if variables is not None and len(codes) > 1:
                batch = self._solve_together(variables, codes, [complete_rows[code] for code in codes])
                if not batch.parameters.notes:  # a note must name its own domain, so a batch with one is taken apart
                    return [batch]
            return [self._solve_alone(code) for code in codes.tolist()]

        batch_count = len(codes_by_batch)
        has_large_steps = batch_count < domain_count or self._fitting.table.rows >= THREADED_ROWS
        solutions = map_over_cores(solve, codes_by_batch, threaded=batch_count > 1 and has_large_steps)
        self._batches = [
            batch for batches in with_progress(solutions, batch_count, "fitting domains") for batch in batches
        ]
        return self._batches

    def _suits_batches(self, variables: Variables) -> bool:
        """Whether several domains can be solved as one batch, and gain by it."""
        if self._standard is not None:
            return False
        sample = self._fitting.sample
        estimator = variables.estimator
        if not sample.knows_units:
            # Other estimands are refitted or searched with one domain's matrix of replicates at a time.
            return isinstance(estimator, LinearEstimator) and estimator.kind != "ratio"
        return estimator.takes_padding and (sample.mode.uses_columns or len(self._rows_by_domain) > _FEW_DOMAINS)

    def _solve_together(self, variables: Variables, codes: Ints, complete_rows: list[Ints]) -> DomainBatch:
        """Solve these domains as the samples of one batch. `complete_rows` lists the rows that each one uses."""
        analysis = Analysis.of_domains(self._fitting.sample, variables, complete_rows)
        analysis.solve()
        analysis.build_likelihoods()

        used_counts = np.array([len(rows) for rows in complete_rows])
        all_counts = np.array([len(self._rows_by_domain[code]) for code in codes])
        return DomainBatch(codes, analysis, row_counts=used_counts, dropped_counts=all_counts - used_counts)

    def _solve_alone(self, code: int) -> DomainBatch:
        """Fit one domain by itself, keep its fit, and return it as a batch of one."""
        rows = self._rows_by_domain[code]
        if self._standard is None:
            fit = self._fitting.fit_part(self._fitting.variables_for(rows), rows)
        else:
            fit = fit_standardised(self._fitting, self._standard, rows, dropped_rows=np.zeros(0, int))
        self._fitted_alone[code] = fit
        return DomainBatch.of_one(code, fit)

    def fit_of(self, code: int) -> Fit:
        """Return one domain's fit. A domain of a larger batch gets a view of that batch, and is not solved again."""
        if code in self._fitted_alone:
            return self._fitted_alone[code]
        batch = next(batch for batch in self._batches if code in batch.codes)
        variables = self._fitting.shared_variables
        assert isinstance(batch.parameters, Analysis) and variables is not None

        lane = int(np.searchsorted(batch.codes, code))
        view = DomainView(batch.parameters, lane)
        rows = self._rows_by_domain[code]
        incomplete_rows = rows[variables.incomplete[rows]]
        row_count = int(batch.row_counts[lane])
        return Fit(view, row_count, incomplete_rows, self._fitting.table, causes=causes_of_failure(view))
