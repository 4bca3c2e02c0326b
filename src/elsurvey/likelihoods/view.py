"""One domain of a batch that is solved already."""

from typing import Any

import numpy as np

from elsurvey.designs.domains import one_domain
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Numbers, pad
from elsurvey.engine.views import lane_view, one_lane
from elsurvey.estimands.base import Problem, Rows
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.influence import Index, Influence


class DomainView(Analysis):
    """Its figures, problems and columns are the batch's. A likelihood is built on them when one is asked for."""

    def __init__(self, batch: Analysis, place: int) -> None:
        sample, arrays = one_domain(batch.sample, place), one_lane((batch.rows, batch.finite), place)
        super().__init__(sample, batch.estimator, *arrays, batch.value_range)
        self._batch, self._place = batch, place

    def _own(self, whole: Any) -> Any:
        return one_lane(whole, self._place)

    def gather(self, attribute: str) -> Numbers:
        return self._own(self._batch.gather(attribute))

    @property
    def df(self) -> Ints:
        return self._own(self._batch.df)

    @property
    def each_df(self) -> Ints:
        return self._own(self._batch.each_df)

    def _solve_problem(self, index: Index) -> Problem:
        if index not in self.part_keys:
            return super()._solve_problem(index)
        return self._batch.problem(index).one_sample(self._place)

    def _jackknifed(self, index: Index) -> Influence:
        whole = self._batch.likelihood(index)[0].influence
        return lane_view(whole, self._place, support=self.support)

    @property
    def reason(self) -> str:
        """A batch knows only why its first domain failed."""
        has_failed = any(self._own(self._batch.problem(key).status).any() for key in self.part_keys)
        return self.on(self.sample).reason if has_failed else ""

    def on(self, sample: Sample) -> Analysis:
        """`sample` may lay the domain out in another way."""
        own, place = self.table_rows, np.full(sample.padded_rows, -1)
        place[own if sample.origin is None else slice(len(own))] = np.arange(len(own))
        rows = Rows(
            self.rows.values[..., place.clip(0)], pad(sample.weight, len(place)) * (place >= 0), place[None] >= 0
        )
        return Analysis(sample, self.estimator, rows, self.finite, self.value_range)
