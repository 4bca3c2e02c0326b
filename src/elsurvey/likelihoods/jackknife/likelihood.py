"""The deviance on fixed columns, in which θ enters through d = θ̂ − θ alone."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerSample, bucket, divide, pick, select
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
from elsurvey.likelihoods.influence import Index, Influence, Standardised, effective_df
from elsurvey.likelihoods.jackknife.range_rule import RangeRule
from elsurvey.likelihoods.rao_scott import ModelMetric, f_reference, has_too_few_units
from elsurvey.likelihoods.thresholds import Reference
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import deviances
from elsurvey.runtime.steps import StepCost, run_step

# With fewer degrees of freedom than this for each parameter, the units cannot show a shape, and r is its quadratic
# term.
UNITS_FOR_A_SHAPE = 6
# In standard errors.
_OFF_THE_PLANE = 1e-6
_BEYOND_ANY_HULL = 1e60
COLUMN_END_COST = StepCost(per_number=3e-8, per_call=0, compiling=1.2)


def column_distances(columns: FixedColumn, problems: Ints, factors: Floats, threshold: Floats) -> Floats:
    """`column_end` for each lane, on the column that `problems` names."""
    batch = Batch(columns, columns.value.shape[-1])
    return run_step(column_end, batch, problems, factors, threshold, cost=COLUMN_END_COST)


class ColumnLikelihood(InfluenceLikelihood):
    """A set of parameters uses its own columns, and leaves the others out.

    `in_range(samples, θ − θ̂)` is the estimand's range rule, which applies when all parameters are given.
    """

    casts_own_intervals = False

    def __init__(
        self, influence: Influence, in_range: RangeRule | None = None, to_parameters: Matrices | None = None
    ) -> None:
        super().__init__(influence)
        self._in_range, self._report = in_range, to_parameters
        self.status, self.df = influence.status, influence.df
        self.limits, self.pool = self._limits(1), influence.pool
        self._metrics: dict[Index, ModelMetric] = {}
        self._standardised: dict[Index, Standardised] = {}
        self._batches: dict[Index, Batch] = {}

    @property
    def variance(self) -> PerParameter:
        return self.influence.variance(self.influence.linear)

    @functools.cached_property
    def spread(self) -> PerParameter:
        """The jackknife's standard errors."""
        return computed_once(xp.sqrt(self.influence.variance(self.influence.columns)))

    @property
    def has_rigid_combination(self) -> bool:
        # In the problem's own coordinates, since correlated terms would look dependent in the reported ones.
        size = self.estimate.shape[1]
        if self._report is None or not 1 < size <= self.df[0] or self._report.shape[-1] != size:
            return False
        inverse = xp.nan_to_num(invert(self._report))
        return bool(rank(weighted_gram(inverse @ self.influence.linear, self.pool.units.share))[0] < size)

    def standardised(self, index: Index) -> Standardised:
        if index not in self._standardised:
            self._standardised[index] = Standardised.of(self.influence.columns[:, list(index)], self.pool.units.share)
        return self._standardised[index]

    def _is_quadratic(self, free: Ints | int) -> Mask:
        return (self.influence.usable_df < UNITS_FOR_A_SHAPE * free) & self.influence.support.mode.has_sparse_data_rules

    def _limits(self, free: Ints | int) -> Floats:
        """Too few rows to show a shape are too few to show a range."""
        quadratic, own = self._is_quadratic(free), self.influence
        return tree_where(quadratic, own.natural, own.limits) if any_or_traced(quadratic) else own.limits

    def limits_of(self, index: Index) -> Floats:
        return self._limits(self.standardised(index).rank if len(index) > 1 else 1)[:, list(index)]

    def _metric(self, index: Index) -> ModelMetric | None:
        """For coefficients of a regression, where the units may be too few to invert their variance."""
        own = self.influence
        if (
            own.metric is None
            or len(index) == 1
            or not own.support.mode.has_sparse_data_rules
            or not needs_branch("Rao-Scott", has_too_few_units(len(index), own.usable_df))
        ):
            return None
        if index not in self._metrics:
            variance = own.jackknife_covariance[:, list(index)][:, :, list(index)]
            self._metrics[index] = ModelMetric.of(
                own.metric[:, list(index)][:, :, list(index)], variance, own.usable_df
            )
        return self._metrics[index]

    def inverts_variance(self, index: Index) -> bool:
        return (metric := self._metric(index)) is None or not metric.applies[0]

    def shape(self, index: Index) -> Matrices:
        usual = super().shape(index)
        return usual if (metric := self._metric(index)) is None else tree_where(metric.applies, metric.shape, usual)

    def reference(self, index: Index, free: Ints | int, mode: Mode) -> Reference:
        if (metric := self._metric(index)) is None:
            return super().reference(index, free, mode)
        own = f_reference(metric.numerator, self.influence.usable_df)
        if not needs_branch("inverted variance", ~metric.applies):
            return own
        return tree_where(metric.applies, own, super().reference(index, free, mode))

    def effective_df(self, index: Index) -> PerSample:
        if len(index) == 1 or not self.influence.support.mode.estimates_df:
            return self.marginal_df[:, index[0]]
        own = self.standardised(index)
        return effective_df((own.columns**2).sum(axis=1), xp.maximum(own.rank, 1), self.pool, self.df)

    @functools.cached_property
    def marginal_df(self) -> PerParameter:
        if not self.influence.support.mode.estimates_df:
            return xp.broadcast_to(self.df[:, None], self.estimate.shape)
        distance = divide(self.influence.columns, self.spread[..., None])
        return effective_df((distance * distance).swapaxes(0, 1), 1, self.pool, self.df).T

    def _solve(self, samples: Ints, index: Index, target: Floats) -> Outcome:
        units, columns, size = self.pool.units, self.standardised(index).columns, len(index)
        if index not in self._batches:
            equations = Affine(columns, None, np.zeros((1, size)), np.eye(size)[None], Unguarded())
            self._batches[index] = Batch(Model(units, Auxiliaries(None, None), None, equations), columns[0].size)
        batch = self._batches[index]
        return Outcome(*deviances(batch, samples, target, lambda: np.ones((len(columns), size)), orthonormal=True))

    @np.errstate(over="ignore", invalid="ignore")
    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        if (metric := self._metric(index)) is None:
            return self._of_columns(samples, index, values)
        change = self.estimate[:, list(index)][samples] - values
        found = outcome_of((xp.vecdot(select(metric.mix, samples), change[:, None, :]) ** 2).sum(axis=-1))
        return on_lanes(
            ~metric.applies[samples],
            lambda own, at: self._of_columns(own, index, at),
            (samples, values),
            found,
            "inverted variance",
        )

    def _of_columns(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        own, limits = self.standardised(index), self.limits_of(index)[samples]
        shaped = ~self._is_quadratic(own.rank)[samples]
        change = self.estimate[:, list(index)][samples] - values
        target = xp.vecdot(select(own.mix, samples), change[:, None, :])
        inside = (((limits[..., 0] < values) & (values < limits[..., 1])) | (change == 0)).all(axis=1)
        if any_or_traced(own.null != 0):
            inside &= (xp.abs(xp.vecdot(select(own.null, samples), change[:, None, :])) < _OFF_THE_PLANE).all(axis=1)
        if self._in_range is not None and len(index) == self.estimate.shape[1]:
            inside = on_lanes(inside & shaped, self._in_range, (samples, -change[:, np.argsort(index)]), inside)
        quadratic = xp.vecdot(target, target)
        inside &= quadratic < _BEYOND_ANY_HULL
        found = on_lanes(
            inside & shaped,
            lambda samples, target: self._solve(samples, index, target),
            (samples, target),
            Outcome(xp.where(inside, quadratic, np.inf), xp.where(inside, Status.CONVERGED, Status.OUTSIDE_HULL)),
        )
        return tree_where(xp.any(xp.isnan(own.mix), axis=(1, 2))[samples], unsolved(len(samples)), found)

    def _distances(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Floats:
        """To each end, in the jackknife's standard errors."""
        (count, size, width), units = self.influence.columns.shape, self.pool.units
        share, sizes = (own if len(own) == 1 else xp.repeat(own, size, axis=0) for own in (units.share, units.size))
        columns, problems = self.influence.columns.reshape(count * size, width), samples * size + parameters
        factors, distance = -signs / self.spread[samples, parameters], np.zeros(len(samples))
        if count > 1 or is_traced(columns):
            return column_distances(FixedColumn(share, sizes, columns), problems, factors, threshold)
        # A large model's columns go to the device a few at a time.
        step = bucket(IN_MEMORY // width, 2)
        for first in np.unique(problems // step) * step:
            part, own = slice(first, first + step), np.flatnonzero((problems >= first) & (problems < first + step))
            few = FixedColumn(select(share, part), select(sizes, part), columns[part])
            found = column_distances(few, problems[own] - first, factors[own], threshold[own])
            distance = assign(distance, own, found)
        return distance

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        lanes, distance = (samples, parameters, signs, threshold), np.full(len(samples), np.nan)
        if self.pool.units.group is None:
            distance = on_lanes(~self._is_quadratic(1)[samples], self._distances, lanes, xp.sqrt(threshold))
        estimate, limits = self.estimate[samples, parameters], self._limits(1)[samples, parameters]
        limit = xp.where(signs > 0, limits[:, 1], limits[:, 0])
        ends = estimate + signs * distance * self.spread[samples, parameters]
        beyond = signs * ends >= signs * limit
        ends = xp.where(beyond, limit, ends)
        status = xp.where(beyond, xp.where(xp.isinf(limit), Status.UNBOUNDED, Status.RANGE_END), Status.CONVERGED)
        unknown = xp.isnan(ends)
        if self._in_range is not None and self.estimate.shape[1] == 1:
            unknown |= ~self._is_quadratic(1)[samples] & ~self._in_range(
                samples, xp.nan_to_num(ends - estimate)[:, None]
            )
        return retry_on_host(Outcome(ends, status), unknown, super()._ends, *lanes)

    def traceable(self) -> Callable[[Floats], Floats]:
        index = tuple(range(self.estimate.shape[1]))
        if (metric := self._metric(index)) is not None and metric.applies[0]:
            return lambda theta: ((metric.mix[0] @ (self.estimate[0] - theta)) ** 2).sum()
        own, units = self.standardised(index), self.pool.units
        (low, high), quadratic = self.limits_of(index)[0].T, self._is_quadratic(own.rank)[0]
        group = None if units.group is None else pick(units.group, 0)
        first = Units(pick(units.share, 0), pick(units.size, 0), group, units.groups)

        def deviance(theta: Floats) -> Floats:
            change = self.estimate[0] - theta
            inside = jnp.all(((low < theta) & (theta < high)) | (change == 0))
            inside &= jnp.all(jnp.abs(own.null[0] @ change) < _OFF_THE_PLANE)
            target = own.mix[0] @ change
            if quadratic:
                return jnp.where(inside, target @ target, jnp.inf)
            return differentiable_solve(Dual(first, (jnp.asarray(own.columns[0]),), target), inside).deviance

        return deviance
