"""One quantile, which ties may hold still and the sample may miss.

See rules 7 and 8 of "The default" in docs/method.md.

*Knots* are a sample's sorted values with their cumulative weights, between which a quantile is interpolated. A row's
*ramp* is the linear rise, from 0 to 1, of its indicator of lying below the quantile.
"""

import functools

import numpy as np
from scipy.special import stdtr, stdtrit

from elsurvey.designs.sample import UnitTotals
from elsurvey.engine.arrays import Floats, Ints, Mask, PerUnit, UnitColumns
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

# A smaller chance of missing the quantile puts no floor under a p-value.
_NEGLIGIBLE_CHANCE = 1e-12
_END_COST = StepCost(per_number=1e-7, per_call=0, compiling=1.1)


def _capped_deviance(deviance: Floats, df: Floats, miss_chance: Floats) -> Outcome:
    """Lower each deviance, where need be, to the square of the t quantile whose one tail is `miss_chance`."""
    return outcome_of(np.minimum(deviance, stdtrit(df, np.minimum(miss_chance, 0.5)) ** 2))


def _made_infinite(is_unbounded: Mask, signs: Floats, ends: Outcome) -> Outcome:
    """Replace the ends in some lanes by an infinity of the lane's sign, with the status UNBOUNDED."""
    infinite = Outcome(signs * np.inf, np.full(len(signs), Status.UNBOUNDED.value))
    return tree_where(is_unbounded, infinite, ends)


def _made_infinite_by_exact_tail(
    miss_chance: Floats, df: Floats, threshold: Floats, signs: Floats, ends: Floats, status: Ints
) -> Outcome:
    """Make the ends infinite where `miss_chance` exceeds Student's tail beyond the root of the threshold."""
    return _made_infinite(miss_chance > stdtr(df, -np.sqrt(threshold)), signs, Outcome(ends, status))


class QuantileLikelihood(NonSmoothLikelihood):
    """The likelihood of one quantile. The default rules allow for the chance that it lies beyond the whole sample."""

    @property
    def is_discrete(self) -> Mask:
        return np.full(1, self.support.mode.has_sparse_data_rules)

    @functools.cached_property
    def miss_chances(self) -> Floats:
        """The chances (1 − p)ⁿ and pⁿ that the whole sample lies above the quantile of order p, and below it.

        n is Kish's effective sample size.
        """
        assert self._weight is not None
        weight = self._weight if self.problem.adjusted_weight is None else self.problem.adjusted_weight
        kish_size = self.support.sample.kish_size(weight)
        _, order = self.problem.quantiles[0]
        chances = xp.exp(kish_size[:, None] * xp.log(xp.stack([1 - order, order])))
        return xp.broadcast_to(chances, (len(self.centre), 2))

    @property
    def is_heaped(self) -> Mask:
        knots, order = self.problem.quantiles[0]
        samples = self._all_samples
        return knots.heap_width(samples, order + np.zeros(len(samples))) > self.coordinate_se[:, 0]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the deviance, capped so that no p-value is below twice the chance of a miss on the value's side."""
        deviance = super()._profile(samples, index, values)
        if not self.support.mode.has_sparse_data_rules:
            return deviance
        chance_below_sample, chance_above_sample = self.miss_chances[samples].T
        miss_chance = xp.where(values[:, 0] > self.estimate[samples, 0], chance_above_sample, chance_below_sample)

        # Student's tail is no lighter than the normal one, so the normal tail rules out most lanes.
        may_be_capped = (miss_chance > _NEGLIGIBLE_CHANCE) & (miss_chance > special.ndtr(-xp.sqrt(deviance.value)))
        df = self.marginal_df[samples, 0]
        return retry_on_host(deviance, may_be_capped, _capped_deviance, deviance.value, df, miss_chance)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find the ends within the sample, and make one infinite where the chance of a miss there exceeds α / 2."""
        ends = self._ends_within_sample(samples, parameters, signs, threshold)
        if not self.support.mode.has_sparse_data_rules:
            return ends
        chance_below_sample, chance_above_sample = self.miss_chances[samples].T
        miss_chance = xp.where(signs > 0, chance_above_sample, chance_below_sample)
        df = self.marginal_df[samples, 0]

        # α / 2 is Student's tail beyond the root of the threshold. Wallace's bounds on it decide nearly every case, and
        # spare a kernel the incomplete beta function.
        squared_deviate = df * log1p(threshold / df)
        least_tail, greatest_tail = special.ndtr(
            -xp.sqrt(xp.stack([squared_deviate, squared_deviate * (1 - 0.5 / df)]))
        )
        is_unclear = (least_tail < miss_chance) & (miss_chance <= greatest_tail)
        by_bounds = _made_infinite(miss_chance > greatest_tail, signs, ends)
        return retry_on_host(
            by_bounds, is_unclear, _made_infinite_by_exact_tail, miss_chance, df, threshold, signs, *ends
        )

    def _ends_within_sample(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find the ends as if the quantile could not lie beyond the sample. A subclass has a quicker way."""
        return super()._ends(samples, parameters, signs, threshold)


def _end_coordinate(model: Model, rate: Floats, scale: Floats, threshold: Floats) -> Floats:
    """Return the quantile's coordinate at one end, by Newton's method, or NaN if that fails or leaves the range.

    The search runs in a distance in standard errors, and the coordinate is `rate` times it. `scale` gives the column
    unit variance. The sign of both chooses the end.
    """
    ramps = model.equations
    reduction = model.reduction
    assert isinstance(ramps, Ramps) and reduction is not None

    def column_and_slope(distance: Floats) -> tuple[PerUnit, PerUnit]:
        """Return the scaled column at this distance from the estimate, and its derivative in the distance."""
        point = (distance * rate)[..., None]
        column = reduction(ramps.rows(point)[..., 0, :])
        slope = reduction(ramps.row_slopes(point)[..., 0, :])
        return column * scale[..., None], slope * (scale * rate)[..., None]

    coordinate = moving_end(model.units, column_and_slope, threshold) * rate
    return xp.where(ramps.in_range(coordinate[..., None]), coordinate, np.nan)


class PlainQuantileLikelihood(QuantileLikelihood):
    """One quantile with no response model. Its column is a plain total, and Newton's method finds most ends."""

    is_searched = False

    @functools.cached_property
    def _totals(self) -> UnitTotals:
        """The units' totals of w g at the estimate."""
        assert self._weight is not None
        return self.support.sample.totals(self._weight, scores_of(self.problem, self._weight).values)

    def _linearisation(self) -> Linearisation:
        """Take the variance from the units' totals and the Jacobian from the problem, with no pass of the engine."""
        columns, column_squares = self._totals
        projection = self.support.sample.projection
        variance = xp.vecdot(columns * self.support.pool.units.share[:, None], columns)[..., None]
        margin_rank = np.zeros(len(columns), int) + (0 if projection is None else projection.rank)
        assert self.problem.jacobian is not None
        return Linearisation(variance, column_squares, self.problem.jacobian.copy(), None, margin_rank)

    def _equation_columns(self) -> UnitColumns:
        return self._totals.columns

    def _ends_within_sample(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Try Newton's method, and bracket the ends that it leaves. With many units r is smooth enough for most."""
        ends = unsolved(len(samples))
        has_one_column = not self.model.margins.width and self.model.units.group is None
        if has_one_column and self.support.sample.share.shape[-1] > FEW_UNITS:
            ends = on_lanes(self.df[samples] >= FEW_UNITS, self._ends_by_newton, (samples, signs, threshold), ends)
        lanes = (samples, parameters, signs, threshold)
        return on_lanes(xp.isnan(ends.value), super()._ends_within_sample, lanes, ends, "bracket")

    def _ends_by_newton(self, samples: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find one end in each lane by Newton's method. It is NaN where that fails."""
        assert self.problem.jacobian is not None
        total_se = xp.sqrt(self.equation_variance[samples, 0, 0])  # of Ĝ
        total_slope = self.problem.jacobian[samples, 0, 0]
        rate = signs * total_se / total_slope
        coordinate = self._run(_end_coordinate, samples, rate, signs / total_se, threshold, cost=_END_COST)
        ends = xp.where(xp.isnan(coordinate), np.nan, self.parameter_at(samples, 0, xp.nan_to_num(coordinate)))
        return Outcome(ends, np.full(len(samples), Status.CONVERGED.value))
