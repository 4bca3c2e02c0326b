"""The first steps of `Design.fit`: reading an estimand's variables, and laying out the sample of a domain."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.api.fit import Fit
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.variables import Variables, read_variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.tables.table import Table


class LaidOutDomain(NamedTuple):
    """A domain that is ready to be solved."""

    analysis: Analysis
    row_count: int  # of the rows that are used
    incomplete_rows: Ints  # the positions of the rows that were left out for missing values


@dataclass(frozen=True, eq=False)
class Fitting:
    """What one call of `Design.fit` asks for.

    A part of the domain is one of the domains of `by=`, or one of the groups of `standardize=`. The methods take a part
    as the positions of its rows in the table, and None for the whole domain.
    """

    table: Table
    sample: Sample
    estimand: Estimand
    domain: Mask  # (rows,): the rows of positive weight that `where` marks
    missing: str
    response: str | None

    def read_variables(self, domain: Mask) -> Variables:
        """Read the estimand's values for the rows in a mask, and refuse or drop those with missing values."""
        sampled = self.sample.weight[0] > 0
        variables = read_variables(self.estimand, self.table, sampled, domain, self.missing, self.response, strict=True)
        return variables.of_one_sample(sampled)

    @functools.cached_property
    def shared_variables(self) -> Variables | None:
        """The variables that serve every part of the domain, or None if they depend on which rows are read."""
        if self.response is not None or self.estimand.has_formula or self.estimand.whole_population:
            return None
        return self.read_variables(self.domain)

    def variables_for(self, part: Ints | None) -> Variables:
        """Return the shared variables if there are any, and else read those of this part."""
        if self.shared_variables is not None:
            return self.shared_variables
        return self.read_variables(self.domain if part is None else self._mask_of(part))

    def lay_out(self, variables: Variables, part: Ints | None = None) -> LaidOutDomain:
        """Arrange the variables on the sample of the domain that they were read for, or of a part of it."""
        incomplete_rows: Ints
        if part is None:
            row_count = int(variables.inside.sum())
            incomplete_rows = np.flatnonzero(variables.incomplete)
        else:
            row_count = int(variables.inside[part].sum())
            incomplete_rows = part[variables.incomplete[part]]

        kept_rows: list[Ints] | None
        if variables.response is not None or self.estimand.whole_population:
            # Every row is kept, since those outside still serve the response model or the poverty line.
            kept_rows = None
            if part is not None:
                inside = variables.inside & self._mask_of(part)
                counted = variables.counted if self.estimand.whole_population else inside
                variables = dataclasses.replace(variables, inside=inside, counted=counted)
        elif part is not None:
            kept_rows = [part[variables.counted[part]]]
        elif variables.counted.all():
            kept_rows = None
        else:
            kept_rows = [np.flatnonzero(variables.counted)]
        return LaidOutDomain(Analysis.of_domains(self.sample, variables, kept_rows), row_count, incomplete_rows)

    def fit_part(self, variables: Variables, part: Ints) -> Fit:
        """Fit one part by the steps of `Design.fit`. A failure is kept in the fit, so that the other parts go on."""
        analysis, row_count, incomplete_rows = self.lay_out(variables, part)
        del variables  # a large model's matrix has been copied, and need not outlast the solve
        analysis.solve()
        analysis.build_likelihoods()
        return Fit(analysis, row_count, incomplete_rows, self.table, causes=causes_of_failure(analysis))

    def _mask_of(self, part: Ints) -> Mask:
        return np.bincount(part, minlength=self.table.rows) > 0


def causes_of_failure(analysis: Analysis) -> dict[int, str]:
    """Map a solved analysis's worst status to its reason, if the model is at fault, as collinear terms are.

    The dict is empty if the model is not at fault. An empty domain never counts as the model's fault.
    """
    worst_status = int(analysis.status.max())
    if worst_status == Status.EMPTY_DOMAIN:
        return {}
    reason = analysis.reason
    return {worst_status: reason} if reason else {}
