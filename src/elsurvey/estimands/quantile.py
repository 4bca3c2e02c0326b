"""Quantiles, with interpolation between values and a rule for ties."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    PerParameter,
    PerRow,
    PerSample,
    RowColumns,
    divide,
    per_row,
    pytree,
)
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Derivatives, Equations, without_curvature
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import extremes
from elsurvey.errors import ElsurveyError, check_fraction, checked_keywords
from elsurvey.estimands.base import (
    Caution,
    Estimand,
    Estimator,
    Problem,
    Rows,
    column_names,
    identities,
    stacked_columns,
)
from elsurvey.estimands.scores import Scores
from elsurvey.tables.table import Table

# What a quantile nearer an end than `_TAIL` needs beyond it: effective rows, or else clusters.
_TAIL, _ROWS_IN_A_TAIL, _CLUSTERS_IN_A_TAIL = 0.2, 20, 2


@pytree
class Ramps(Equations):
    """g = ϱ − p, in the coordinate u − p. It may have a leading axis over problems."""

    start: Floats = per_row()  # (m, rows)
    slope: Floats = per_row()
    order: Floats
    extremes: Floats  # (2, m): at or beyond these, g has one sign
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        return ((theta[..., None] - self.start) * self.slope).clip(0, 1) - self.order[..., None]

    def row_slopes(self, theta: PerParameter) -> RowColumns:
        risen = (theta[..., None] - self.start) * self.slope
        return xp.where((risen > 0) & (risen < 1), self.slope, 0)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        return beta[..., None] * self.row_slopes(theta)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        totals = xp.vecdot(self.row_slopes(theta), weights[..., None, :])
        return without_curvature(totals[..., None] * np.eye(theta.shape[-1]))

    def in_range(self, theta: Floats) -> Mask:
        low, high = self.extremes[..., 0, :], self.extremes[..., 1, :]
        return (((low < theta) & (theta < high)) | (theta == 0)).all(axis=-1)


def _ramps_of(edges: Sequence[tuple[PerRow, PerRow]], orders: Sequence[float], weight: Floats) -> Ramps:
    """`edges` holds, for each order, the start and the slope of each row's ramp."""
    order = xp.array([list(orders)])
    start, slope = (xp.stack(parts, axis=1) for parts in zip(*edges))
    start = start - order[..., None]
    crossing = start + order[..., None] / slope
    counts = (weight != 0)[:, None, :]
    ends = extremes(xp.where(counts, crossing, 1))[0], extremes(xp.where(counts, crossing, -1))[1]
    return Ramps(start, slope, order, xp.stack(ends, axis=1))


def ramps(quantiles: Sequence[tuple[Knots, float]], weight: Floats) -> Ramps:
    return _ramps_of([knots.ramps() for knots, _ in quantiles], [order for _, order in quantiles], weight)


def _values_at(knots: Knots, orders: Sequence[float], samples: int) -> PerParameter:
    """Each sample's quantiles of these orders, by one search."""
    return knots.value(np.arange(samples)[:, None], xp.array([list(orders)]) + np.zeros((samples, 1)))


def _silverman_bandwidth(values: PerRow, weight: PerRow, knots: Knots) -> PerSample:
    """0.9 min(sd, interquartile range / 1.34) n^(−1/5), where n is Kish's effective size."""
    total = weight.sum(axis=-1)
    centred = values - divide(xp.vecdot(values, weight), total)[:, None]
    spread = xp.sqrt(xp.abs(divide(xp.vecdot(centred**2, weight), total)))
    quartiles = _values_at(knots, (0.25, 0.75), len(values))
    quartile_range = quartiles[:, 1] - quartiles[:, 0]
    spread = xp.where(quartile_range > 0, xp.minimum(spread, quartile_range / 1.34), spread)
    return 0.9 * spread * divide(squares(weight), total**2) ** 0.2


def _gaussian_density(values: PerRow, weight: PerRow, bandwidth: PerSample, at: PerSample) -> PerSample:
    # An estimate in a wide gap between values must still have a row within reach.
    distance = xp.abs(values - at[:, None])
    bandwidth = xp.maximum(bandwidth, distance.min(axis=-1))
    kernel = xp.exp(-0.5 * divide(distance, bandwidth[:, None]) ** 2)
    return divide(xp.vecdot(kernel, weight), weight.sum(axis=-1) * bandwidth * np.sqrt(2 * np.pi))


def kernel_density(values: Floats, weight: Floats, knots: Knots, at: Floats) -> Floats:
    """A Gaussian kernel estimate with Silverman's bandwidth, for linearised standard errors."""
    return _gaussian_density(values, weight, _silverman_bandwidth(values, weight, knots), at)


class _Distribution:
    """What the quantiles of one variable share: one sort, one search, the ramps and the bandwidth."""

    def __init__(self, values: PerRow, weight: PerRow, orders: dict[int, float], present: Mask | None = None) -> None:
        """`orders` gives the order of each of the variable's parameters, by that parameter's position."""
        self._values = values
        self._weight = weight
        self.knots = Knots(values, weight, present)
        found = _values_at(self.knots, list(orders.values()), len(weight))
        self.estimates = {parameter: found[:, place] for place, parameter in enumerate(orders)}
        self.edges = functools.cache(self.knots.ramps)
        self._bandwidth = functools.cache(functools.partial(_silverman_bandwidth, values, weight, self.knots))

    def ties(self) -> PerRow:
        """On the host, each sample's tied values in order, and then infinities."""
        ordered = np.sort(np.where(self._weight != 0, self._values, np.inf), axis=-1)
        repeats = ordered == np.pad(ordered[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        is_second = repeats & ~np.roll(repeats, 1, axis=-1)
        return np.sort(np.where(is_second, ordered, np.inf), axis=-1)

    def density(self, parameter: int) -> PerSample:
        return _gaussian_density(self._values, self._weight, self._bandwidth(), self.estimates[parameter])


@dataclass(frozen=True)
class QuantileEstimator(Estimator):
    names: tuple[str, ...]
    sources: tuple[int, ...]  # each parameter's row of the values
    orders: tuple[float, ...]
    separable = traceable = True
    kernel_data = ("orders",)

    def select(self, indices: tuple[int, ...]) -> "QuantileEstimator":
        return QuantileEstimator(*(tuple(own[j] for j in indices) for own in (self.names, self.sources, self.orders)))  # type: ignore[arg-type]

    def caution(self, rows: Rows, units: Ints) -> Caution:
        tail = min(min(order, 1 - order) for order in self.orders)
        few = (tail < _TAIL) & (units * tail < _CLUSTERS_IN_A_TAIL) & (rows.effective_count * tail < _ROWS_IN_A_TAIL)
        note = (
            "The clusters are so few that none may come from beyond this quantile, and its interval covers too seldom. "
            "Take a quantile nearer the median, or widen the domain."
        )
        # Rows that share their units with few others show their tail as well as independent rows do.
        return Caution(few & (rows.inside.sum(axis=-1) > 3 * units), note)

    def _distributions(
        self, values: Floats, weight: Floats, present: Mask | None = None
    ) -> Callable[[int], _Distribution]:
        """A function that gives each parameter's distribution. A variable is sorted when it is first needed."""

        @functools.cache
        def of_source(source: int) -> _Distribution:
            orders = {j: order for j, order in enumerate(self.orders) if self.sources[j] == source}
            return _Distribution(values[:, source], weight, orders, present)

        return lambda j: of_source(self.sources[j])

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        distribution = self._distributions(rows.values, weights, rows.weight != 0)
        estimate = xp.stack([distribution(j).estimates[j] for j in range(len(self.names))], axis=1)
        return xp.where(weights.any(axis=-1, keepdims=True), estimate, np.nan)

    def problem(self, rows: Rows) -> Problem:
        return self.problems(rows)(tuple(range(len(self.names))))

    def problems(self, rows: Rows) -> Callable[[tuple[int, ...]], Problem]:
        weight = xp.broadcast_to(rows.weight, rows.values[:, 0].shape)
        distribution = self._distributions(rows.values, weight)
        return lambda indices: self._problem(indices, [distribution(j) for j in indices], weight)

    def _problem(self, indices: tuple[int, ...], distributions: list[_Distribution], weight: PerRow) -> Problem:
        orders = [self.orders[j] for j in indices]
        knots = [distribution.knots for distribution in distributions]
        estimate = xp.stack([distribution.estimates[j] for j, distribution in zip(indices, distributions)], axis=1)
        identity = identities(*estimate.shape)
        jacobian = weight.sum(axis=-1)[:, None, None] * identity

        def density() -> PerParameter:
            return xp.stack([distribution.density(j) for j, distribution in zip(indices, distributions)], axis=1)

        @functools.cache
        def equations() -> Ramps:
            return _ramps_of([distribution.edges() for distribution in distributions], orders, weight)

        return Problem(
            estimate=estimate,
            to_parameters=identity,
            status=np.zeros(len(weight), int),
            magnitude=xp.broadcast_to(squares(weight)[:, None], estimate.shape),
            equations=equations,
            scores=lambda: Scores(equations().rows(np.zeros(estimate.shape)), jacobian),
            limits=xp.stack([xp.stack([ordered.smallest, ordered.largest], axis=-1) for ordered in knots], axis=1),
            nonsmooth=len(indices),
            jacobian=jacobian,
            quantiles=tuple(zip(knots, orders)),
            density=density,
            ties=lambda j: distributions[j].ties(),
        )


@dataclass(frozen=True)
class Quantile(Estimand):
    y: tuple[str, ...]
    p: tuple[float, ...]

    def signature(self, table: Table, values: Floats) -> list:
        return ["quantile", self.y, self.p]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.y

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        parameters = tuple((source, order) for source in range(len(self.y)) for order in self.p)
        names = tuple(f"{self.y[source]}[{order:.10g}]" for source, order in parameters)
        return QuantileEstimator(names, *zip(*parameters)), stacked_columns(table, self.y)


@checked_keywords
def quantile(y: str | Sequence[str], p: float | Sequence[float] = 0.5) -> Estimand:
    """The quantiles of order `p` of `y`, named `y[p]`. With lists there is one parameter for each pair.

    The distribution function is interpolated between distinct values, and stays on a value that is tied.
    """
    orders = np.atleast_1d(np.asarray(p, dtype=object)).tolist()
    if not orders:
        raise ElsurveyError("p is an empty list. Give at least one order, such as 0.5 for the median.")
    return Quantile(column_names(y, "y"), tuple(check_fraction("p", order) for order in orders))
