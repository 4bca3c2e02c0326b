"""Several quantiles together, with no response model."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, select
from elsurvey.engine.lanes import on_lanes, on_rare_lanes
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.ties import NARROWEST, least_in_box
from elsurvey.estimands.quantile import Ramps
from elsurvey.likelihoods.base import Index, Outcome, outcome_of
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood
from elsurvey.runtime.steps import StepCost

_BOX_COST = StepCost(per_number=1.5e-7, per_call=1e-3, compiling=2.0)


class JointQuantileLikelihood(NonSmoothLikelihood):
    """A tied value stands for a range of its coordinate, and the deviance is the least over those ranges."""

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        if len(index) < self.size:
            return super()._profile(samples, index, values)
        ranges = [self._coordinates(samples, j, values[:, index.index(j)]) for j in range(self.size)]
        low, high = (xp.stack(ends, axis=1) for ends in zip(*ranges))
        if is_traced(low):  # one solver serves all of a kernel's lanes
            return outcome_of(self._least_in_ties(samples, low, high))

        def searched(samples: Ints, values: Floats) -> Floats:
            return NonSmoothLikelihood._profile(self, samples, index, values).value

        is_tied = (high - low > NARROWEST).any(axis=1)
        deviance = on_lanes(~is_tied, self._at, (samples, low), np.full(len(samples), np.nan))
        deviance = on_lanes(is_tied, self._least_in_ties, (samples, low, high), deviance)
        return outcome_of(on_rare_lanes(is_tied & np.isnan(deviance), searched, (samples, values), deviance))

    def _least_in_ties(self, samples: Ints, low: Floats, high: Floats) -> Floats:
        ramps = self.model.equations
        assert isinstance(ramps, Ramps)
        # A tie at the sample's least or greatest value reaches beyond the range in which g takes both signs.
        extremes = select(ramps.extremes, samples)
        low = xp.maximum(low, xp.minimum(extremes[:, 0], 0))
        high = xp.minimum(high, xp.maximum(extremes[:, 1], 0))
        return self._run(least_in_box, samples, low, high, cost=_BOX_COST)
