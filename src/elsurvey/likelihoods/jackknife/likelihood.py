"""The deviance on fixed columns, in which θ enters through d = θ̂ − θ alone.

See rules 2 to 4 of "The default" in docs/method.md.

A domain's *pool* is the units that carry its variance. The *target* is d in the dual problem's own scale.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    PerParameter,
    PerSample,
    bucket,
    divide,
    pick_lanes,
    select_unless_shared,
)
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.budgets import IN_MEMORY
from elsurvey.engine.column_ends import FixedColumn, column_end
from elsurvey.engine.columns import Dual, Units
from elsurvey.engine.conditioning import invert, rank, weighted_gram
from elsurvey.engine.dual import differentiable_solve
from elsurvey.engine.equations import Affine, Unguarded
from elsurvey.engine.lanes import any_or_traced, assign, on_lanes, tree_where
from elsurvey.engine.model import Auxiliaries, Model
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Outcome, outcome_of, retry_on_host, unsolved
from elsurvey.likelihoods.influence import Index, Influence, Standardised, effective_df, submatrix
from elsurvey.likelihoods.jackknife.range_rule import RangeRule
from elsurvey.likelihoods.rao_scott import RaoScott, f_reference, too_few_df_to_invert
from elsurvey.likelihoods.thresholds import Reference
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import deviances
from elsurvey.runtime.steps import StepCost, run_step

# With fewer degrees of freedom than this for each parameter, the units cannot show a shape, such as skewness, and r is
# its quadratic term.
DF_FOR_A_SHAPE = 6
# A combination of the parameters that has no variance may miss its estimate by this many standard errors.
_CONSTRAINT_TOLERANCE = 1e-6
# A point whose quadratic term is this large lies outside any hull, and is not worth a solve.
_BEYOND_ANY_HULL = 1e60
COLUMN_END_COST = StepCost(per_number=3e-8, per_call=0, compiling=1.2)


def column_distances(columns: FixedColumn, lane_columns: Ints, factors: Floats, threshold: Floats) -> Floats:
    """Return each lane's distance, in standard errors, from the estimate to where r reaches the threshold.

    `lane_columns` says which of the `columns` each lane uses. A lane's factor gives that column unit variance, and its
    sign chooses the end. The distance is NaN where Newton's method fails.
    """
    batch = Batch(columns, columns.value.shape[-1])
    return run_step(column_end, batch, lane_columns, factors, threshold, cost=COLUMN_END_COST)


class ColumnLikelihood(InfluenceLikelihood):
    """The default likelihood. A set of parameters uses its own columns and leaves the others out, so none is profiled.

    A model also gives `in_range(samples, θ − θ̂)`, its range rule, which applies when all the parameters are given, and
    `to_parameters`, the map from its problem's coordinates.
    """

    shadows_are_intervals = False

    def __init__(
        self, influence: Influence, in_range: RangeRule | None = None, to_parameters: Matrices | None = None
    ) -> None:
        super().__init__(influence)
        self._in_range = in_range
        self._to_parameters = to_parameters
        self.status = influence.status
        self.df = influence.df
        self.limits = self._limits_for(1)
        self.pool = influence.pool
        # What has been worked out for each set of parameters.
        self._standardised: dict[Index, Standardised] = {}
        self._rao_scott_statistics: dict[Index, RaoScott] = {}
        self._batches: dict[Index, Batch] = {}

    # One parameter at a time: all that an interval needs.

    @property
    def variance(self) -> PerParameter:
        return self.influence.variance(self.influence.linear)

    @functools.cached_property
    def jackknife_se(self) -> PerParameter:
        """The jackknife's standard errors, which may differ from the linearised `se`."""
        return computed_once(xp.sqrt(self.influence.variance(self.influence.columns)))

    @functools.cached_property
    def marginal_df(self) -> PerParameter:
        """The effective df of each parameter's column, or the design's df in a mode that does not estimate them."""
        if not self.influence.support.mode.estimates_df:
            return xp.broadcast_to(self.df[:, None], self.estimate.shape)
        standardised = divide(self.influence.columns, self.jackknife_se[..., None])
        # The parameters' axis goes first, so that the samples' and the units' axes line up with the pool's.
        return effective_df((standardised * standardised).swapaxes(0, 1), 1, self.pool, self.df).T

    def _is_quadratic(self, free_count: Ints | int) -> Mask:
        """Find the samples with too few df to show the shape of this many parameters. There r is d'V⁻¹d."""
        has_few_df = self.influence.usable_df < DF_FOR_A_SHAPE * free_count
        return has_few_df & self.influence.support.mode.has_sparse_data_rules

    def _limits_for(self, free_count: Ints | int) -> Floats:
        """Return each parameter's range in a set of this many. Too few rows to show a shape do not show a range."""
        is_quadratic = self._is_quadratic(free_count)
        if not any_or_traced(is_quadratic):
            return self.influence.limits
        return tree_where(is_quadratic, self.influence.natural_limits, self.influence.limits)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find one end in each lane by Newton's method on its column. Any failures go to the bracketed search."""
        lanes = (samples, parameters, signs, threshold)

        # Find the distance in standard errors. Where r is quadratic, it is the root of the threshold.
        if self.pool.units.group is None:
            distance = on_lanes(~self._is_quadratic(1)[samples], self._distances, lanes, xp.sqrt(threshold))
        else:
            distance = np.full(len(samples), np.nan)  # Newton's method takes a single sample-size column only

        # Go that far from the estimate, but no further than the end of the range.
        estimate = self.estimate[samples, parameters]
        limits = self._limits_for(1)[samples, parameters]
        limit = xp.where(signs > 0, limits[:, 1], limits[:, 0])
        ends = estimate + signs * distance * self.jackknife_se[samples, parameters]
        is_at_limit = signs * ends >= signs * limit
        ends = xp.where(is_at_limit, limit, ends)
        status = xp.where(is_at_limit, xp.where(xp.isinf(limit), Status.UNBOUNDED, Status.RANGE_END), Status.CONVERGED)

        # An end that breaks a one-parameter model's range rule has failed too.
        failed = xp.isnan(ends)
        if self._in_range is not None and self.estimate.shape[1] == 1:
            has_shape = ~self._is_quadratic(1)[samples]
            failed |= has_shape & ~self._in_range(samples, xp.nan_to_num(ends - estimate)[:, None])
        return retry_on_host(Outcome(ends, status), failed, super()._ends, *lanes)

    def _distances(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Floats:
        """Return the distance to each lane's end, in the jackknife's standard errors, or NaN if it is not found."""
        # The columns of all the samples and parameters go into one list, each with its sample's units.
        sample_count, parameter_count, unit_count = self.influence.columns.shape

        def for_each_column(per_unit: Floats) -> Floats:
            return per_unit if len(per_unit) == 1 else xp.repeat(per_unit, parameter_count, axis=0)

        share = for_each_column(self.pool.units.share)
        size = for_each_column(self.pool.units.size)
        columns = self.influence.columns.reshape(sample_count * parameter_count, unit_count)
        lane_columns = samples * parameter_count + parameters
        factors = -signs / self.jackknife_se[samples, parameters]  # d is θ̂ − θ, so the upper end has a negative d
        if sample_count > 1 or is_traced(columns):
            return column_distances(FixedColumn(share, size, columns), lane_columns, factors, threshold)

        # A large model's columns go to the device a few at a time.
        distance = np.zeros(len(samples))
        columns_at_once = bucket(IN_MEMORY // unit_count, 2)
        for first in np.unique(lane_columns // columns_at_once) * columns_at_once:
            run = slice(first, first + columns_at_once)
            lanes = np.flatnonzero((lane_columns >= run.start) & (lane_columns < run.stop))
            few_columns = FixedColumn(select_unless_shared(share, run), select_unless_shared(size, run), columns[run])
            run_distance = column_distances(few_columns, lane_columns[lanes] - first, factors[lanes], threshold[lanes])
            distance = assign(distance, lanes, run_distance)
        return distance

    # Sets of parameters.

    def standardised(self, index: Index) -> Standardised:
        """Return these parameters' columns, recombined to be uncorrelated and of unit variance."""
        if index not in self._standardised:
            self._standardised[index] = Standardised.of(self.influence.columns[:, list(index)], self.pool.units.share)
        return self._standardised[index]

    def _rao_scott(self, index: Index) -> RaoScott | None:
        """Return Rao and Scott's statistic, if these are several coefficients and some sample may need it."""
        influence = self.influence
        if influence.metric is None or len(index) == 1 or not influence.support.mode.has_sparse_data_rules:
            return None
        if not needs_branch("Rao-Scott", too_few_df_to_invert(len(index), influence.usable_df)):
            return None
        if index not in self._rao_scott_statistics:
            variance = submatrix(influence.jackknife_covariance, index)
            metric = submatrix(influence.metric, index)
            self._rao_scott_statistics[index] = RaoScott.of(metric, variance, influence.usable_df)
        return self._rao_scott_statistics[index]

    def limits_of(self, index: Index) -> Floats:
        free_count = self.standardised(index).rank if len(index) > 1 else 1
        return self._limits_for(free_count)[:, list(index)]

    def inverts_variance(self, index: Index) -> bool:
        rao_scott = self._rao_scott(index)
        return rao_scott is None or not rao_scott.applies[0]

    def quadratic_shape(self, index: Index) -> Matrices:
        """Return the covariance of these parameters, or the shape of Rao and Scott's statistic where that applies."""
        covariance = super().quadratic_shape(index)
        rao_scott = self._rao_scott(index)
        if rao_scott is None:
            return covariance
        return tree_where(rao_scott.applies, rao_scott.shape, covariance)

    def effective_df(self, index: Index) -> PerSample:
        """Return the effective df ν of these parameters' columns together."""
        if len(index) == 1 or not self.influence.support.mode.estimates_df:
            return self.marginal_df[:, index[0]]
        standardised = self.standardised(index)
        squared_distance = (standardised.columns**2).sum(axis=1)
        return effective_df(squared_distance, xp.maximum(standardised.rank, 1), self.pool, self.df)

    def reference(self, index: Index, free_count: Ints | int, mode: Mode) -> Reference:
        """Return Hotelling's distribution, or the F of Rao and Scott's statistic where that applies."""
        rao_scott = self._rao_scott(index)
        if rao_scott is None:
            return super().reference(index, free_count, mode)
        f_distribution = f_reference(rao_scott.numerator_df, self.influence.usable_df)
        if not needs_branch("inverted variance", ~rao_scott.applies):
            return f_distribution
        return tree_where(rao_scott.applies, f_distribution, super().reference(index, free_count, mode))

    @property
    def has_rigid_combination(self) -> bool:
        """Whether the first sample has df enough for a model's parameters, and yet their columns are dependent."""
        parameter_count = self.estimate.shape[1]
        if self._to_parameters is None or self._to_parameters.shape[-1] != parameter_count:
            return False
        if not 1 < parameter_count <= self.df[0]:
            return False
        # This is judged in the problem's coordinates, since correlated terms would look dependent as parameters.
        to_coordinates = xp.nan_to_num(invert(self._to_parameters))
        covariance = weighted_gram(to_coordinates @ self.influence.linear, self.pool.units.share)
        return bool(rank(covariance)[0] < parameter_count)

    # The deviance at given points.

    @np.errstate(over="ignore", invalid="ignore")
    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the deviance of the columns, or Rao and Scott's statistic in the samples where that applies."""
        rao_scott = self._rao_scott(index)
        if rao_scott is None:
            return self._column_deviance(samples, index, values)
        change = self.estimate[:, list(index)][samples] - values
        statistic = outcome_of(
            (xp.vecdot(select_unless_shared(rao_scott.mix, samples), change[:, None, :]) ** 2).sum(axis=-1)
        )
        return on_lanes(
            ~rao_scott.applies[samples],
            lambda samples, values: self._column_deviance(samples, index, values),
            (samples, values),
            statistic,
            "inverted variance",
        )

    def _column_deviance(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return r on these parameters' columns: infinite out of range, quadratic with few df, and else the dual's."""
        standardised = self.standardised(index)
        limits = self.limits_of(index)[samples]
        has_shape = ~self._is_quadratic(standardised.rank)[samples]
        change = self.estimate[:, list(index)][samples] - values
        target = xp.vecdot(select_unless_shared(standardised.mix, samples), change[:, None, :])  # the dual's d

        # A point must lie within the limits, leave each combination with no variance alone, and obey the range rule.
        is_inside = (((limits[..., 0] < values) & (values < limits[..., 1])) | (change == 0)).all(axis=1)
        if any_or_traced(standardised.null != 0):
            violation = xp.vecdot(select_unless_shared(standardised.null, samples), change[:, None, :])
            is_inside &= (xp.abs(violation) < _CONSTRAINT_TOLERANCE).all(axis=1)
        if self._in_range is not None and len(index) == self.estimate.shape[1]:
            is_tested = is_inside & has_shape
            is_inside = on_lanes(is_tested, self._in_range, (samples, -change[:, np.argsort(index)]), is_inside)
        quadratic = xp.vecdot(target, target)
        is_inside &= quadratic < _BEYOND_ANY_HULL

        outcome = on_lanes(
            is_inside & has_shape,
            lambda samples, target: self._solve_dual(samples, index, target),
            (samples, target),
            Outcome(xp.where(is_inside, quadratic, np.inf), xp.where(is_inside, Status.CONVERGED, Status.OUTSIDE_HULL)),
        )
        # A kernel gives NaN for a variance that is too near singular to judge.
        is_left_to_host = xp.any(xp.isnan(standardised.mix), axis=(1, 2))[samples]
        return tree_where(is_left_to_host, unsolved(len(samples)), outcome)

    def _solve_dual(self, samples: Ints, index: Index, target: Floats) -> Outcome:
        """Solve the dual on these parameters' standardised columns, with each lane's row of `target` as its d."""
        columns = self.standardised(index).columns
        k = len(index)
        if index not in self._batches:
            # As equations, the columns are fixed and Ĝ is the point itself.
            equations = Affine(columns, None, np.zeros((1, k)), np.eye(k)[None], Unguarded())
            model = Model(self.pool.units, Auxiliaries(None, None), None, equations)
            self._batches[index] = Batch(model, columns[0].size)

        def unit_spread() -> Floats:
            return np.ones((len(columns), k))

        return Outcome(*deviances(self._batches[index], samples, target, unit_spread, orthonormal=True))

    def traceable(self) -> Callable[[Floats], Floats]:
        """Return the first sample's deviance of all the parameters as a JAX function. It has no range rule."""
        index = tuple(range(self.estimate.shape[1]))
        rao_scott = self._rao_scott(index)
        if rao_scott is not None and rao_scott.applies[0]:
            return lambda theta: ((rao_scott.mix[0] @ (self.estimate[0] - theta)) ** 2).sum()

        standardised = self.standardised(index)
        low, high = self.limits_of(index)[0].T
        is_quadratic = self._is_quadratic(standardised.rank)[0]
        units = self.pool.units
        group = None if units.group is None else pick_lanes(units.group, 0)
        first_units = Units(pick_lanes(units.share, 0), pick_lanes(units.size, 0), group, units.groups)

        def deviance(theta: Floats) -> Floats:
            """Do the work of `_column_deviance` for one point, in a form that JAX can differentiate."""
            change = self.estimate[0] - theta
            is_inside = jnp.all(((low < theta) & (theta < high)) | (change == 0))
            is_inside &= jnp.all(jnp.abs(standardised.null[0] @ change) < _CONSTRAINT_TOLERANCE)
            target = standardised.mix[0] @ change
            if is_quadratic:
                return cast(Floats, jnp.where(is_inside, target @ target, jnp.inf))
            columns = cast(Floats, jnp.asarray(standardised.columns[0]))
            return differentiable_solve(Dual(first_units, (columns,), target), cast(Mask, is_inside)).deviance

        return deviance
