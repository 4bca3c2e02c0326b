"""Quantiles, with interpolation between values and a rule for ties."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, RowColumns, divide, per_row, pytree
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


def ramps(quantiles: Sequence[tuple[Knots, float]], weight: Floats) -> Ramps:
    computed = {knots: knots.ramps() for knots in dict(quantiles)}
    order = xp.array([[order for _, order in quantiles]])
    start, slope = (xp.stack([computed[knots][part] for knots, _ in quantiles], axis=1) for part in range(2))
    start = start - order[..., None]
    crossing, counts = start + order[..., None] / slope, (weight != 0)[:, None, :]
    ends = extremes(xp.where(counts, crossing, 1))[0], extremes(xp.where(counts, crossing, -1))[1]
    return Ramps(start, slope, order, xp.stack(ends, axis=1))


def kernel_density(values: Floats, weight: Floats, knots: Knots, at: Floats) -> Floats:
    """A Gaussian kernel estimate with Silverman's bandwidth, for linearised standard errors."""
    samples, total = np.arange(len(values)), weight.sum(axis=-1)
    centred = values - divide(xp.vecdot(values, weight), total)[:, None]
    spread = xp.sqrt(xp.abs(divide(xp.vecdot(centred**2, weight), total)))
    quartile_range = xp.subtract(*(knots.value(samples, np.full(len(samples), share)) for share in (0.75, 0.25)))
    spread = xp.where(quartile_range > 0, xp.minimum(spread, quartile_range / 1.34), spread)
    bandwidth = 0.9 * spread * divide(squares(weight), total**2) ** 0.2
    # An estimate in a wide gap between values must still have a row within reach.
    distance = xp.abs(values - at[:, None])
    bandwidth = xp.maximum(bandwidth, distance.min(axis=-1))
    kernel = xp.exp(-0.5 * divide(distance, bandwidth[:, None]) ** 2)
    return divide(xp.vecdot(kernel, weight), total * bandwidth * xp.sqrt(2 * np.pi))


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

    def _quantiles(self, values: Floats, weight: Floats, present: Mask | None = None) -> tuple[tuple, Floats]:
        knots = {source: Knots(values[:, source], weight, present) for source in dict.fromkeys(self.sources)}
        quantiles = tuple((knots[source], order) for source, order in zip(self.sources, self.orders))
        samples = np.arange(len(weight))
        return quantiles, xp.stack(
            [own.value(samples, order + np.zeros(len(samples))) for own, order in quantiles], axis=1
        )

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        estimate = self._quantiles(rows.values, weights, rows.weight != 0)[1]
        return xp.where(weights.any(axis=-1, keepdims=True), estimate, np.nan)

    def problem(self, rows: Rows) -> Problem:
        weight = xp.broadcast_to(rows.weight, rows.values[:, 0].shape)
        quantiles, estimate = self._quantiles(rows.values, weight)
        identity = identities(*estimate.shape)

        def density() -> PerParameter:
            parts = zip(self.sources, quantiles, estimate.T)
            return xp.stack([kernel_density(rows.values[:, j], weight, knots, at) for j, (knots, _), at in parts], 1)

        equations = functools.cache(lambda: ramps(quantiles, weight))
        jacobian = weight.sum(axis=-1)[:, None, None] * identity
        return Problem(
            estimate=estimate,
            report=identity,
            status=np.zeros(len(weight), int),
            magnitude=xp.broadcast_to(squares(weight)[:, None], estimate.shape),
            equations=equations,
            scores=lambda: Scores(equations().rows(np.zeros(estimate.shape)), jacobian),
            limits=xp.stack([xp.stack([knots.smallest, knots.largest], axis=-1) for knots, _ in quantiles], axis=1),
            nonsmooth=len(quantiles),
            jacobian=jacobian,
            quantiles=quantiles,
            density=density,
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
