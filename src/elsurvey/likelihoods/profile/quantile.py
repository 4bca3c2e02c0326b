"""One quantile, which ties may hold still and the sample may miss."""

import functools

import numpy as np
from scipy.special import stdtr, stdtrit

from elsurvey.designs.sample import UnitTotals
from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, PerUnit, UnitColumns
from elsurvey.engine.lanes import on_lanes, tree_where
from elsurvey.engine.model import Linearisation, Model
from elsurvey.engine.moving_ends import moving_end
from elsurvey.engine.namespace import special, xp
from elsurvey.engine.numerics import log1p
from elsurvey.engine.status import Status
from elsurvey.estimands.quantile import Ramps
from elsurvey.likelihoods.base import Index, Outcome, outcome_of, retry_on_host, unsolved
from elsurvey.likelihoods.jackknife.columns import scores_of
from elsurvey.likelihoods.profile.base import FEW_UNITS
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood
from elsurvey.runtime.steps import StepCost

_NEGLIGIBLE = 1e-12
_END_COST = StepCost(per_number=1e-7, per_call=0, compiling=1.1)


def _end(model: Model, rate: Floats, scale: Floats, threshold: Floats) -> Floats:
    """In the quantile's coordinate, which moves at this `rate` with d. `scale` gives the column unit variance."""
    ramps, reduction = model.equations, model.reduction
    assert isinstance(ramps, Ramps) and reduction is not None

    def column(distance: Floats) -> tuple[PerUnit, PerUnit]:
        at = (distance * rate)[..., None]
        value, drift = (reduction(own(at)[..., 0, :]) for own in (ramps.rows, ramps.row_slopes))
        return value * scale[..., None], drift * (scale * rate)[..., None]

    end = moving_end(model.units, column, threshold) * rate
    return xp.where(ramps.in_range(end[..., None]), end, np.nan)


class QuantileLikelihood(NonSmoothLikelihood):
    @property
    def is_discrete(self) -> Mask:
        return np.full(1, self.support.mode.has_sparse_data_rules)

    @functools.cached_property
    def miss_chances(self) -> Floats:
        assert self._weight is not None
        weight = self._weight if self.problem.adjusted_weight is None else self.problem.adjusted_weight
        size, order = self.support.sample.kish_size(weight), self.problem.quantiles[0][1]
        return xp.broadcast_to(xp.exp(size[:, None] * xp.log(xp.stack([1 - order, order]))), (len(self.centre), 2))

    @property
    def is_heaped(self) -> Mask:
        (knots, order), samples = self.problem.quantiles[0], np.arange(len(self.centre))
        return knots.heap(samples, order + np.zeros(len(samples))) > self.coordinate_se[:, 0]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """No p-value is less than twice the chance that the sample misses the quantile on that side."""
        found = super()._profile(samples, index, values)
        if not self.support.mode.has_sparse_data_rules:
            return found
        below, above = self.miss_chances[samples].T
        chance = xp.where(values[:, 0] > self.estimate[samples, 0], above, below)

        def capped(deviance: Floats, df: Floats, chance: Floats) -> Outcome:
            return outcome_of(np.minimum(deviance, stdtrit(df, np.minimum(chance, 0.5)) ** 2))

        # Student's tail is no lighter than the normal one.
        may_bind = (chance > _NEGLIGIBLE) & (chance > special.ndtr(-xp.sqrt(found.value)))
        return retry_on_host(found, may_bind, capped, found.value, self.marginal_df[samples, 0], chance)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        found = self._within_sample(samples, parameters, signs, threshold)
        if not self.support.mode.has_sparse_data_rules:
            return found
        below, above = self.miss_chances[samples].T
        chance, df = xp.where(signs > 0, above, below), self.marginal_df[samples, 0]

        def opened(endless: Mask, signs: Floats, found: Outcome) -> Outcome:
            return tree_where(endless, Outcome(signs * np.inf, np.full(len(signs), Status.UNBOUNDED.value)), found)

        def exactly(chance: Floats, df: Floats, threshold: Floats, signs: Floats, *found: Numbers) -> Outcome:
            return opened(chance > stdtr(df, -np.sqrt(threshold)), signs, Outcome(*found))

        # Wallace's bounds on Student's tail decide nearly every case, and spare a kernel the incomplete beta function.
        squared = df * log1p(threshold / df)
        least, most = special.ndtr(-xp.sqrt(xp.stack([squared, squared * (1 - 0.5 / df)])))
        unclear = (least < chance) & (chance <= most)
        return retry_on_host(
            opened(chance > most, signs, found), unclear, exactly, chance, df, threshold, signs, *found
        )

    def _within_sample(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        return super()._ends(samples, parameters, signs, threshold)


class PlainQuantileLikelihood(QuantileLikelihood):
    """With no response model its column is the design's own total, and Newton's method finds most of its ends."""

    is_searched = False

    @functools.cached_property
    def _totals(self) -> UnitTotals:
        assert self._weight is not None
        return self.support.sample.totals(self._weight, scores_of(self.problem, self._weight).values)

    def _expansion(self) -> Linearisation:
        (columns, scale), projection = self._totals, self.support.sample.projection
        variance = xp.vecdot(columns * self.support.pool.units.share[:, None], columns)[..., None]
        assert self.problem.jacobian is not None
        spent = np.zeros(len(columns), int) + (0 if projection is None else projection.rank)
        return Linearisation(variance, scale, self.problem.jacobian.copy(), None, spent)

    def _equation_columns(self) -> UnitColumns:
        return self._totals.columns

    @property
    def _has_one_column(self) -> bool:
        return not self.model.margins.width and self.model.units.group is None

    def _within_sample(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """With many units r is nearly smooth, and joint Newton leaves few ends to the bracket."""

        def by_newton(samples: Ints, signs: Floats, threshold: Floats) -> Outcome:
            assert self.problem.jacobian is not None
            spread, total = xp.sqrt(self.equation_variance[samples, 0, 0]), self.problem.jacobian[samples, 0, 0]
            found = self._run(_end, samples, signs * spread / total, signs / spread, threshold, cost=_END_COST)
            ends = xp.where(xp.isnan(found), np.nan, self.values(samples, 0, xp.nan_to_num(found)))
            return Outcome(ends, np.full(len(samples), Status.CONVERGED.value))

        found = unsolved(len(samples))
        if self._has_one_column and self.support.sample.share.shape[-1] > FEW_UNITS:
            found = on_lanes(self.df[samples] >= FEW_UNITS, by_newton, (samples, signs, threshold), found)
        return on_lanes(
            xp.isnan(found.value), super()._within_sample, (samples, parameters, signs, threshold), found, "bracket"
        )
