"""Several quantiles together, with no response model."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, select
from elsurvey.engine.conditioning import rank
from elsurvey.engine.lanes import on_lanes, on_rare_lanes
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import outer
from elsurvey.engine.status import Status
from elsurvey.engine.ties import NARROWEST, BoxMinimum, least_in_box
from elsurvey.estimands.quantile import Ramps
from elsurvey.likelihoods.base import Index, Outcome, outcome_of
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood
from elsurvey.runtime.steps import StepCost

_BOX_COST = StepCost(per_number=1e-7, per_call=4e-3, compiling=3.0)


class JointQuantileLikelihood(NonSmoothLikelihood):
    """A tied value stands for a range of its coordinate, and the deviance is the least over those ranges."""

    def free(self, index: Index) -> Ints:
        """The rank is the same in the coordinates, which need no densities."""
        random = self.status[:, list(index)] != Status.EXACT
        return rank(self._covariance[:, list(index)][:, :, list(index)] * outer(random, random))

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        if len(index) < self.size:
            return super()._profile(samples, index, values)
        low, high = self._box(samples, values[:, np.argsort(index)])
        if is_traced(low):  # one solver serves all of a kernel's lanes
            least = self._least_in_ties(samples, low, high)
            return outcome_of(xp.where(least.is_certain, least.deviance, np.nan))

        def searched(samples: Ints, values: Floats, bound: Floats) -> Floats:
            return np.fmin(bound, NonSmoothLikelihood._profile(self, samples, index, values).value)

        is_tied = (high - low).max(axis=1) > NARROWEST
        untied = on_lanes(~is_tied, self._at, (samples, low), np.full(len(samples), np.nan))
        least = on_lanes(is_tied, self._least_in_ties, (samples, low, high), BoxMinimum(untied, ~is_tied))
        return outcome_of(on_rare_lanes(~least.is_certain, searched, (samples, values, least.deviance), least.deviance))

    def _box(self, samples: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The least and greatest coordinates that give these values. Each variable's knots are searched once."""
        knots, orders = zip(*self.problem.quantiles)
        ends, parameters = [], []
        for shared in dict.fromkeys(knots):
            positions = [j for j in range(self.size) if knots[j] is shared]
            ends.append(xp.stack(shared.shares(samples[:, None], values[:, positions])))
            parameters += positions
        shares = xp.concatenate(ends, axis=-1)[..., np.argsort(parameters)]
        low, high = xp.clip(shares, -1, 2) - xp.array(list(orders))
        return low, high

    def _least_in_ties(self, samples: Ints, low: Floats, high: Floats) -> BoxMinimum:
        ramps = self.model.equations
        assert isinstance(ramps, Ramps)
        # A tie at the sample's least or greatest value reaches beyond the range in which g takes both signs.
        extremes = select(ramps.extremes, samples)
        low = xp.maximum(low, xp.minimum(extremes[:, 0], 0))
        high = xp.minimum(high, xp.maximum(extremes[:, 1], 0))
        return self._run(least_in_box, samples, low, high, cost=_BOX_COST)
