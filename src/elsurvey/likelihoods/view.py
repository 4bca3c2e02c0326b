"""One domain of a batch of domains that is solved already."""

from collections.abc import Sequence

import numpy as np

from elsurvey.designs.domains import one_domain
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, PerParameter, pad
from elsurvey.engine.views import lane_view, one_lane
from elsurvey.estimands.base import Problem, Rows
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.base import Likelihood
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.lazy import LazySequence


class DomainView(Analysis):
    """The analysis of the domain at `place` in a batch, whose figures, problems and columns are the batch's.

    Nothing is solved again, and a likelihood is built on the batch's work only when one is asked for.
    """

    def __init__(self, batch: Analysis, place: int) -> None:
        sample = one_domain(batch.sample, place)
        rows, finite = one_lane((batch.rows, batch.finite), place)
        super().__init__(sample, batch.estimator, rows, finite, batch.value_range)
        self._batch = batch
        self._place = place

    def solve(self) -> Sequence[Problem]:
        """Do no work, since the batch is solved. A problem is cut from the batch's when it is looked up."""
        return LazySequence(self.problem, self.part_keys)

    def build_likelihoods(self) -> Sequence[Likelihood]:
        """Do no work, since the figures are the batch's. A likelihood is built when it is looked up."""
        return LazySequence(lambda key: self.likelihood(key)[0], self.part_keys)

    def _solve_problem(self, index: Index) -> Problem:
        """Cut the domain's problem from the batch's. Only the parts are solved there, so another set is solved anew."""
        if index not in self.part_keys:
            return super()._solve_problem(index)
        return self._batch.problem(index).one_sample(self._place)

    def _jackknife_influence(self, index: Index) -> Influence:
        batch_likelihood, _ = self._batch.likelihood(index)
        return lane_view(batch_likelihood.influence, self._place, support=self.support)

    @property
    def estimate(self) -> PerParameter:
        return one_lane(self._batch.estimate, self._place)

    @property
    def se(self) -> PerParameter:
        return one_lane(self._batch.se, self._place)

    @property
    def status(self) -> Ints:
        return one_lane(self._batch.status, self._place)

    @property
    def linear_status(self) -> Ints:
        return one_lane(self._batch.linear_status, self._place)

    @property
    def marginal_df(self) -> PerParameter:
        return one_lane(self._batch.marginal_df, self._place)

    @property
    def df(self) -> Ints:
        return one_lane(self._batch.df, self._place)

    @property
    def design_df_by_parameter(self) -> Ints:
        return one_lane(self._batch.design_df_by_parameter, self._place)

    @property
    def reason(self) -> str:
        """Why the domain has no estimate. A batch knows that only of its first domain, so this one is solved again."""
        has_failed = any(one_lane(self._batch.problem(key).status, self._place).any() for key in self.part_keys)
        return self.on_sample(self.sample).reason if has_failed else ""

    def on_sample(self, sample: Sample) -> Analysis:
        """Return a plain analysis of the domain on `sample`, which may lay the domain's rows out in another way."""
        table_rows = self.table_rows
        # For each row of `sample`, the row of this view that it repeats, or −1 outside the domain.
        source_row = np.full(sample.padded_rows, -1)
        if sample.origin is None:
            source_row[table_rows] = np.arange(len(table_rows))
        else:
            source_row[: len(table_rows)] = np.arange(len(table_rows))

        inside = source_row >= 0
        rows = Rows(
            values=self.rows.values[..., source_row.clip(0)],
            weight=pad(sample.weight, sample.padded_rows) * inside,
            inside=inside[None],
        )
        return Analysis(sample, self.estimator, rows, self.finite, self.value_range)
