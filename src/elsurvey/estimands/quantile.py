"""Quantiles, with interpolation between values and a rule for ties. See "Estimands" in docs/method.md.

A quantile is found by way of u, the share of the weight that lies below it, and `Knots` turns u into a value. As u
passes through a row's own share of the weight, that row's indicator ϱ of being below the quantile rises linearly from
0 to 1. That rise is the row's *ramp*.
"""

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
from elsurvey.estimands.signatures import Signature
from elsurvey.tables.table import Table

# A quantile with less than this share of the population beyond it lies in a tail.
_TAIL_SHARE = 0.2
# Such a quantile needs this many effective rows beyond it, or else this many clusters.
_ROWS_IN_A_TAIL = 20
_CLUSTERS_IN_A_TAIL = 2
# Up to this many rows for each unit, the rows show their tail as well as independent rows do.
_FEW_ROWS_A_UNIT = 3


@pytree
class Ramps(Equations):
    """The equations g = ϱ − p of m quantiles, in the coordinates θ = u − p. There may be a leading axis over lanes."""

    start: Floats = per_row()  # (m, rows): the θ at which each row's ϱ starts to rise
    slope: Floats = per_row()  # (m, rows): how fast it rises
    order: Floats  # (m,): p
    extremes: Floats  # (2, m): the low and high θ at or beyond which g has one sign on every row
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        return ((theta[..., None] - self.start) * self.slope).clip(0, 1) - self.order[..., None]

    def row_slopes(self, theta: PerParameter) -> RowColumns:
        """Return each component's derivative in its own coordinate. It is zero for a row that is not on its ramp."""
        risen = (theta[..., None] - self.start) * self.slope
        return xp.where((risen > 0) & (risen < 1), self.slope, 0)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        return beta[..., None] * self.row_slopes(theta)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        slope_totals = xp.vecdot(self.row_slopes(theta), weights[..., None, :])
        return without_curvature(slope_totals[..., None] * np.eye(theta.shape[-1]))

    def in_range(self, theta: Floats) -> Mask:
        """Whether every coordinate is strictly between its extremes, or at the estimate."""
        low = self.extremes[..., 0, :]
        high = self.extremes[..., 1, :]
        return (((low < theta) & (theta < high)) | (theta == 0)).all(axis=-1)


def _stack_ramps(row_ramps: Sequence[tuple[PerRow, PerRow]], orders: Sequence[float], weight: PerRow) -> Ramps:
    """Make the equations of several quantiles. `row_ramps` holds, for each, the start in u and slope of each ramp."""
    order = xp.array([list(orders)])
    starts, slopes = zip(*row_ramps)
    start = xp.stack(starts, axis=1)
    slope = xp.stack(slopes, axis=1)
    start = start - order[..., None]

    # A row's g changes sign where its ϱ reaches p. Rows without weight get a crossing that cannot be the extreme one.
    crossing = start + order[..., None] / slope
    has_weight = (weight != 0)[:, None, :]
    first_crossing, _ = extremes(xp.where(has_weight, crossing, 1))
    _, last_crossing = extremes(xp.where(has_weight, crossing, -1))
    return Ramps(start, slope, order, extremes=xp.stack([first_crossing, last_crossing], axis=1))


def quantile_equations(quantiles: Sequence[tuple[Knots, float]], weight: PerRow) -> Ramps:
    """Make the equations of several quantiles, each given by its distribution function and its order."""
    return _stack_ramps([knots.ramps() for knots, _ in quantiles], [order for _, order in quantiles], weight)


def _quantiles_at(knots: Knots, orders: Sequence[float], sample_count: int) -> PerParameter:
    """Return each sample's quantiles of these orders, of shape (samples, orders), by one search."""
    samples = np.arange(sample_count)[:, None]
    shares = xp.array([list(orders)]) + np.zeros((sample_count, 1))
    return knots.value(samples, shares)


def _silverman_bandwidth(values: PerRow, weight: PerRow, knots: Knots) -> PerSample:
    """Return 0.9 min(sd, interquartile range / 1.34) n^(−1/5), where n is Kish's effective size."""
    total_weight = weight.sum(axis=-1)
    centred = values - divide(xp.vecdot(values, weight), total_weight)[:, None]
    sd = xp.sqrt(xp.abs(divide(xp.vecdot(centred**2, weight), total_weight)))

    quartiles = _quantiles_at(knots, (0.25, 0.75), len(values))
    quartile_range = quartiles[:, 1] - quartiles[:, 0]
    spread = xp.where(quartile_range > 0, xp.minimum(sd, quartile_range / 1.34), sd)
    return 0.9 * spread * divide(squares(weight), total_weight**2) ** 0.2


def _gaussian_density(values: PerRow, weight: PerRow, bandwidth: PerSample, at: PerSample) -> PerSample:
    """Return the weighted Gaussian kernel estimate of the values' density, at one point for each sample."""
    distance = xp.abs(values - at[:, None])
    # An estimate in a wide gap between values must still have a row within reach.
    bandwidth = xp.maximum(bandwidth, distance.min(axis=-1))
    closeness = xp.exp(-0.5 * divide(distance, bandwidth[:, None]) ** 2)
    return divide(xp.vecdot(closeness, weight), weight.sum(axis=-1) * bandwidth * np.sqrt(2 * np.pi))


def kernel_density(values: PerRow, weight: PerRow, knots: Knots, at: PerSample) -> PerSample:
    """Return a Gaussian kernel density with Silverman's bandwidth, for linearised standard errors."""
    return _gaussian_density(values, weight, _silverman_bandwidth(values, weight, knots), at)


class _Distribution:
    """What the quantiles of one variable share: one sort, one search, the ramps and the bandwidth."""

    def __init__(self, values: PerRow, weight: PerRow, orders: dict[int, float], present: Mask | None = None) -> None:
        """`orders` maps the index of each of this variable's parameters to its order. `present` is as for `Knots`."""
        self._values = values
        self._weight = weight
        self.knots = Knots(values, weight, present)

        quantiles = _quantiles_at(self.knots, list(orders.values()), len(weight))
        self.estimates = {parameter: quantiles[:, position] for position, parameter in enumerate(orders)}

        # Each of these is worked out when it is first called, and then kept.
        self.row_ramps = functools.cache(self.knots.ramps)
        self._bandwidth = functools.cache(functools.partial(_silverman_bandwidth, values, weight, self.knots))

    def ties(self) -> PerRow:
        """Return each sample's tied values in order, once each, and then infinities. It runs only on the host."""
        ordered = np.sort(np.where(self._weight != 0, self._values, np.inf), axis=-1)
        repeats_previous = ordered == np.pad(ordered[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        is_first_repeat = repeats_previous & ~np.roll(repeats_previous, 1, axis=-1)
        return np.sort(np.where(is_first_repeat, ordered, np.inf), axis=-1)

    def density(self, parameter: int) -> PerSample:
        """Return the variable's density at that parameter's estimate."""
        return _gaussian_density(self._values, self._weight, self._bandwidth(), self.estimates[parameter])


@dataclass(frozen=True)
class QuantileEstimator(Estimator):
    """Several quantiles, of one variable or more. Each has its own equation."""

    names: tuple[str, ...]
    sources: tuple[int, ...]  # each parameter's column of the values
    orders: tuple[float, ...]  # each parameter's p
    separable = True
    traceable = True
    kernel_data = ("orders",)

    def select(self, indices: tuple[int, ...]) -> "QuantileEstimator":
        """Return the estimator of the quantiles at these `indices`. `sources` holds each one's column of the values."""
        return QuantileEstimator(
            names=tuple(self.names[j] for j in indices),
            sources=tuple(self.sources[j] for j in indices),
            orders=tuple(self.orders[j] for j in indices),
        )

    def caution(self, rows: Rows, units: Ints) -> Caution:
        """Warn where a clustered sample may well have no cluster beyond the most extreme quantile."""
        tail_share = min(min(order, 1 - order) for order in self.orders)
        has_few_clusters = units * tail_share < _CLUSTERS_IN_A_TAIL
        has_few_rows = rows.effective_count * tail_share < _ROWS_IN_A_TAIL
        is_clustered = rows.inside.sum(axis=-1) > _FEW_ROWS_A_UNIT * units
        note = (
            "The clusters are so few that none may come from beyond this quantile, and its interval covers too seldom. "
            "Take a quantile nearer the median, or widen the domain."
        )
        return Caution((tail_share < _TAIL_SHARE) & has_few_clusters & has_few_rows & is_clustered, note)

    def _distributions(
        self, values: RowColumns, weight: PerRow, present: Mask | None = None
    ) -> Callable[[int], _Distribution]:
        """Return a function that gives parameter j's distribution. A variable is sorted when it is first needed."""

        @functools.cache
        def distribution_of_column(source: int) -> _Distribution:
            orders = {j: order for j, order in enumerate(self.orders) if self.sources[j] == source}
            return _Distribution(values[:, source], weight, orders, present)

        return lambda j: distribution_of_column(self.sources[j])

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        """Estimate under all the weightings from one sort of each variable."""
        distribution_of = self._distributions(rows.values, weights, present=rows.weight != 0)
        estimate = xp.stack([distribution_of(j).estimates[j] for j in range(len(self.names))], axis=1)
        return xp.where(weights.any(axis=-1, keepdims=True), estimate, np.nan)

    def problem(self, rows: Rows) -> Problem:
        all_parameters = tuple(range(len(self.names)))
        return self.problems(rows)(all_parameters)

    def problems(self, rows: Rows) -> Callable[[tuple[int, ...]], Problem]:
        """Return a function that solves for some of the quantiles. Its calls share each variable's sort."""
        weight = xp.broadcast_to(rows.weight, rows.values[:, 0].shape)
        distribution_of = self._distributions(rows.values, weight)
        return lambda indices: self._problem(indices, [distribution_of(j) for j in indices], weight)

    def _problem(self, indices: tuple[int, ...], distributions: list[_Distribution], weight: PerRow) -> Problem:
        """Pose the problem of the parameters at `indices`, given a distribution for each."""
        orders = [self.orders[j] for j in indices]
        all_knots = [distribution.knots for distribution in distributions]
        estimate = xp.stack([distribution.estimates[j] for j, distribution in zip(indices, distributions)], axis=1)
        identity = identities(*estimate.shape)
        # Ĝ = (u − p) Σ w, so its slope in u is the total weight.
        jacobian = weight.sum(axis=-1)[:, None, None] * identity

        def density() -> PerParameter:
            return xp.stack([distribution.density(j) for j, distribution in zip(indices, distributions)], axis=1)

        @functools.cache
        def equations() -> Ramps:
            return _stack_ramps([distribution.row_ramps() for distribution in distributions], orders, weight)

        return Problem(
            estimate=estimate,
            to_parameters=identity,
            status=np.zeros(len(weight), int),
            magnitude=xp.broadcast_to(squares(weight)[:, None], estimate.shape),
            equations=equations,
            scores=lambda: Scores(equations().rows(np.zeros(estimate.shape)), jacobian),
            limits=xp.stack([xp.stack([knots.smallest, knots.largest], axis=-1) for knots in all_knots], axis=1),
            nonsmooth=len(indices),
            jacobian=jacobian,
            quantiles=tuple(zip(all_knots, orders)),
            density=density,
            ties=lambda j: distributions[j].ties(),
        )


@dataclass(frozen=True)
class Quantile(Estimand):
    """The request that `quantile` makes."""

    y: tuple[str, ...]
    p: tuple[float, ...]

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["quantile", self.y, self.p]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.y

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Make a parameter for each pair of a column and an order."""
        pairs = [(source, order) for source in range(len(self.y)) for order in self.p]
        names = tuple(f"{self.y[source]}[{order:.10g}]" for source, order in pairs)
        sources, orders = zip(*pairs)
        return QuantileEstimator(names, sources, orders), stacked_columns(table, self.y)


@checked_keywords
def quantile(y: str | Sequence[str], p: float | Sequence[float] = 0.5) -> Estimand:
    """The quantiles of order `p` of `y`, by default the median.

    With lists there is one parameter for each pair of a column and an order. Each is named `y[p]`.

    Parameters
    ----------
    y : str or list of str
        The numeric columns.
    p : float or list of float, default 0.5
        The orders, each strictly between 0 and 1.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The distribution function is interpolated between distinct values, and stays on a value that is tied. The estimating
    function is g = ϱ − p, where ϱ is a row's interpolated indicator of being below the quantile. The standard error
    uses a Gaussian kernel density with Silverman's bandwidth, but the likelihood's interval needs no density.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.quantile("income", [0.1, 0.5]))
    >>> fit.names
    ['income[0.1]', 'income[0.5]']
    >>> fit.estimate.round()
    array([12027., 25412.])
    """
    orders = np.atleast_1d(np.asarray(p, dtype=object)).tolist()
    if not orders:
        raise ElsurveyError("p is an empty list. Give at least one order, such as 0.5 for the median.")
    return Quantile(column_names(y, "y"), tuple(check_fraction("p", order) for order in orders))
