"""One call of `Design.fit`: a domain or many, standardised or not."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.api.domains import DomainBatch, DomainFits, domain_labels, rows_by_domain
from elsurvey.api.fit import Fit
from elsurvey.api.standardising import Standard, means_and_size, refuse_sums, standardised
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, listing, warn
from elsurvey.estimands.base import Estimand, Estimator
from elsurvey.estimands.linear import LinearEstimator, MeanOrTotal
from elsurvey.estimands.statistic import Statistic
from elsurvey.estimands.variables import Variables, read, refuse_missing
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.view import DomainView
from elsurvey.progress import shown
from elsurvey.runtime.threads import THREADED_ROWS, in_order
from elsurvey.tables.table import Labels, Table, describe

# The profile likelihoods compile for each shape of batch, which pays only for more domains than this.
_FEW_DOMAINS = 16
_NO_ROWS = np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Fitting:
    table: Table
    sample: Sample
    estimand: Estimand
    domain: Mask
    missing: str
    response: str | None
    standard: Standard | None

    def _read(self, rows: Mask) -> Variables:
        positive = self.sample.weight[0] > 0
        variables = read(self.estimand, self.table, positive, rows, self.missing, self.response, strict=True)
        return variables.of_one_sample(positive)

    @functools.cached_property
    def _common(self) -> Variables | None:
        """The values of all domains, where they do not depend on the domain."""
        shared = self.response is None and not self.estimand.has_formula and not self.estimand.whole_population
        return self._read(self.domain) if shared else None

    def _variables(self, rows: Ints | None) -> Variables:
        """For these rows of the domain, or all of it."""
        if self._common is not None:
            return self._common
        return self._read(self.domain if rows is None else self._mask(rows))

    def _mask(self, rows: Ints) -> Mask:
        return np.bincount(rows, minlength=self.table.rows) > 0

    def _fit(self, analysis: Analysis, rows: int, dropped: Ints) -> Fit:
        status = int(analysis.status.max())
        causes = {status: reason} if status != Status.EMPTY_DOMAIN and (reason := analysis.reason) else {}
        return Fit(analysis, rows, dropped, self.table, causes=causes)

    def _plain(self, variables: Variables, rows: Ints | None, dropped: Ints = _NO_ROWS) -> Fit:
        """For these of the rows that were read, or all of them."""
        incomplete = np.flatnonzero(variables.incomplete) if rows is None else rows[variables.incomplete[rows]]
        used, members = int(variables.inside[slice(None) if rows is None else rows].sum()), None
        if variables.response is not None or self.estimand.whole_population:
            if rows is not None:  # the others still serve the response model or the poverty line
                inside = variables.inside & self._mask(rows)
                applies = variables.counted if self.estimand.whole_population else inside
                variables = dataclasses.replace(variables, inside=inside, counted=applies)
        elif rows is not None or not variables.counted.all():
            members = [np.flatnonzero(variables.counted) if rows is None else rows[variables.counted[rows]]]
        analysis = Analysis.of_domains(self.sample, variables, members)
        del variables  # a large model's matrix has been copied, and need not outlast the solve
        return self._fit(analysis, used, np.concatenate([dropped, incomplete]))

    def _one(self, rows: Ints | None, dropped: Ints = _NO_ROWS) -> Fit:
        if (standard := self.standard) is None:
            return self._plain(self._variables(rows), rows, dropped)
        # The groups share the domain's response model and its splines' knots. But a formula that names the groups'
        # own column would be collinear in each, so it is read in each.
        variables, size = means_and_size(self._variables(rows))
        apart = self.estimand.has_formula and set(standard.columns) & set(self.estimand.columns(self.table))
        rows, groups = np.flatnonzero(self.domain) if rows is None else rows, {}
        for code, label in enumerate(standard.shares):
            own = rows[standard.codes[rows] == code]
            groups[label] = self._plain(self._variables(own) if apart else variables, own)
        if isinstance(self.estimand, Statistic):
            refuse_sums(max(groups.values(), key=lambda fit: fit.n))
        return standardised(standard, groups, None if size is None else self._plain(size, rows), dropped)

    def _refuse_one_size(self) -> None:
        if isinstance(self.estimand, MeanOrTotal) and self.estimand.population_size is not None:
            raise ElsurveyError(
                "population_size is the size of one domain. Fit each domain with where= and its own size."
            )

    def whole(self, dropped: Ints) -> Fit:
        """Refuses a model that is at fault, and warns of data that leave it without intervals."""
        fit = self._one(None, dropped)
        if self.standard is None and fit._causes:
            raise ElsurveyError(*fit._causes.values())
        return fit._announced()

    def _suits_batches(self, estimator: Estimator, domains: int) -> bool:
        if not self.sample.knows_units:
            # Other estimands are refitted or searched with one domain's matrix of replicates at a time.
            return isinstance(estimator, LinearEstimator) and estimator.kind != "ratio"
        return estimator.takes_padding and (self.sample.mode.uses_columns or domains > _FEW_DOMAINS)

    def _batches(self, members: list[Ints]) -> tuple[list[DomainBatch], dict[int, Fit]]:
        """Every domain solved, and the fits of those that were solved alone."""
        common, runs, kept = self._common, list(np.arange(len(members))[:, None]), members
        if common is not None and self.standard is None and self._suits_batches(common.estimator, len(members)):
            kept = members if common.counted.all() else [rows[common.counted[rows]] for rows in members]
            runs = list(self.sample.domain_layout.batches(np.array([len(rows) for rows in kept])))
        fits: dict[int, Fit] = {}

        def solve(codes: Ints) -> list[DomainBatch]:
            if common is not None and len(codes) > 1:
                analysis = Analysis.of_domains(self.sample, common, [kept[code] for code in codes])
                if not analysis.notes:  # a note must name its own domain, so a batch that has one is taken apart
                    used, listed = (np.array([len(rows[code]) for code in codes]) for rows in (kept, members))
                    return [DomainBatch(codes, analysis, used, listed - used)]
            fits.update({code: self._one(members[code]) for code in codes.tolist()})
            return [DomainBatch.of(code, fits[code]) for code in codes.tolist()]

        threaded = len(runs) > 1 and (len(runs) < len(members) or self.table.rows >= THREADED_ROWS)
        solved = shown(in_order(solve, runs, threaded=threaded), len(runs), "fitting domains")
        return [part for parts in solved for part in parts], fits

    def _fit_of(self, members: list[Ints], solved: list[DomainBatch], fits: dict[int, Fit], code: int) -> Fit:
        if code in fits:
            return fits[code]
        part, rows = next(part for part in solved if code in part.codes), members[code]
        assert isinstance(part.parameters, Analysis) and self._common is not None
        view = DomainView(part.parameters, place := int(np.searchsorted(part.codes, code)))
        return self._fit(view, int(part.rows[place]), rows[self._common.incomplete[rows]])

    def by(self, by: Any, dropped: int) -> DomainFits:
        self._refuse_one_size()
        names, labels = domain_labels(self.table, by, self.domain)
        unlabelled = int((self.domain & (labels.codes < 0)).sum())
        refuse_missing(describe(by, "by"), unlabelled, self.missing)
        fitting = dataclasses.replace(self, domain=self.domain & (labels.codes >= 0)) if unlabelled else self
        members = rows_by_domain(
            labels if fitting.domain.all() else Labels(np.where(fitting.domain, labels.codes, -1), labels.levels)
        )
        solved, fits = fitting._batches(members)
        fit_of = functools.partial(fitting._fit_of, members, solved, fits)
        found = DomainFits(names, labels.levels, solved, fit_of, dropped + unlabelled)
        for note in found._status_notes(part.parameters.status for part in solved):
            warn(note)
        noted: dict[str, list] = {}
        for part in solved:
            for note in part.parameters.notes:
                noted.setdefault(note, []).extend(labels.levels[code] for code in part.codes)
        for note, domains in noted.items():
            warn(f"Domain {listing(domains)}: {note}")
        return found
