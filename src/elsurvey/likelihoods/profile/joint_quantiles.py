"""Several quantiles together, with no response model.

*Knots* are a sample's sorted values with their cumulative weights, between which a quantile is interpolated. A row's
*ramp* is the linear rise, from 0 to 1, of its indicator of lying below the quantile.
"""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, select_unless_shared
from elsurvey.engine.conditioning import rank
from elsurvey.engine.lanes import on_lanes, on_rare_lanes
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import outer
from elsurvey.engine.status import Status
from elsurvey.engine.ties import NARROWEST_TIE, BoxMinimum, least_in_box
from elsurvey.estimands.quantile import Ramps
from elsurvey.likelihoods.base import Index, Outcome, outcome_of
from elsurvey.likelihoods.influence import submatrix
from elsurvey.likelihoods.profile.nonsmooth import POSITION_BOUNDS, NonSmoothLikelihood
from elsurvey.runtime.steps import StepCost

_BOX_COST = StepCost(per_number=1e-7, per_call=4e-3, compiling=3.0)


class JointQuantileLikelihood(NonSmoothLikelihood):
    """The likelihood of several quantiles.

    A tied value stands for a range of its coordinate. So a point stands for a box, and takes its least r.
    """

    def free_count(self, index: Index) -> Ints:
        """Count the free quantiles by the rank of their coordinates' covariance, which needs no densities."""
        is_random = self.status[:, list(index)] != Status.EXACT
        return rank(submatrix(self._unscaled_covariance, index) * outer(is_random, is_random))

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the least r over each point's box. If some quantiles are left out, the direct search finds it."""
        if len(index) < self.size:
            return super()._profile(samples, index, values)
        low, high = self._box(samples, values[:, np.argsort(index)])
        if is_traced(low):  # one solver serves all of a kernel's lanes
            least = self._least_in_box(samples, low, high)
            return outcome_of(xp.where(least.is_certain, least.deviance, np.nan))

        # A point with no tie needs a single solve.
        has_tie = (high - low).max(axis=1) > NARROWEST_TIE
        without_ties = on_lanes(~has_tie, self._deviance_at, (samples, low), np.full(len(samples), np.nan))
        least = on_lanes(has_tie, self._least_in_box, (samples, low, high), BoxMinimum(without_ties, ~has_tie))

        # Where the box's solver is not sure of its minimum, the direct search may find a lower one.
        def search_directly(samples: Ints, values: Floats, least_so_far: Floats) -> Floats:
            return np.fmin(least_so_far, NonSmoothLikelihood._profile(self, samples, index, values).value)

        deviance = on_rare_lanes(~least.is_certain, search_directly, (samples, values, least.deviance), least.deviance)
        return outcome_of(deviance)

    def _box(self, samples: Ints, values: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest coordinates, each (lanes, p), that give the quantiles these values."""
        knots, orders = zip(*self.problem.quantiles)

        # The quantiles of one variable share their knots, which are searched once for them all.
        positions_by_variable = []
        parameter_order = []
        for variable_knots in dict.fromkeys(knots):
            parameters = [j for j in range(self.size) if knots[j] is variable_knots]
            positions_by_variable.append(xp.stack(variable_knots.shares(samples[:, None], values[:, parameters])))
            parameter_order += parameters

        positions = xp.concatenate(positions_by_variable, axis=-1)[..., np.argsort(parameter_order)]
        low, high = xp.clip(positions, *POSITION_BOUNDS) - xp.array(list(orders))
        return low, high

    def _least_in_box(self, samples: Ints, low: Floats, high: Floats) -> BoxMinimum:
        """Return the least r with the coordinates between `low` and `high`, and whether the solver is sure of it."""
        ramps = self.model.equations
        assert isinstance(ramps, Ramps)
        # A tie at the sample's least or greatest value reaches beyond the range in which g takes both signs.
        extremes = select_unless_shared(ramps.extremes, samples)
        low = xp.maximum(low, xp.minimum(extremes[:, 0], 0))
        high = xp.minimum(high, xp.maximum(extremes[:, 1], 0))
        return self._run(least_in_box, samples, low, high, cost=_BOX_COST)
