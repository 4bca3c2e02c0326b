"""The Gini coefficient, the quintile share ratio and the poverty gap, as Eurostat defines them."""

from dataclasses import dataclass

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    PerRow,
    take_rows,
)
from elsurvey.engine.namespace import xp
from elsurvey.engine.sorting import argsort, unsorted
from elsurvey.errors import checked_keywords
from elsurvey.estimands.base import Caution, Estimand, Estimator, Rows, column_name, stacked_columns
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator
from elsurvey.estimands.poverty import checked_line_fraction
from elsurvey.estimands.quantile import kernel_density
from elsurvey.tables.table import Table


def _sorted(rows: Rows) -> tuple[PerRow, PerRow, Ints]:
    """The incomes in rising order, their weights, and that order."""
    y, weight = xp.broadcast_arrays(rows.values[:, 0], rows.weight)
    order = argsort(y)
    return take_rows(y, order), take_rows(weight, order), order


def _total(terms: PerRow) -> Floats:
    return terms.sum(axis=-1, keepdims=True)


def _step_quantile(ordered: PerRow, weight: PerRow, share: float) -> Floats:
    """The first value whose cumulative weight passes the share, or midway to the next if it falls on it exactly."""
    cumulative = xp.cumsum(weight, axis=-1) / _total(weight)
    ends = [(cumulative > share + slack).argmax(axis=-1, keepdims=True) for slack in (-1e-12, 1e-12)]
    return (xp.take_along_axis(ordered, ends[0], axis=-1) + xp.take_along_axis(ordered, ends[1], axis=-1)) / 2


def _limits(y: PerRow, low: float, high: float) -> Floats:
    """The range, which holds unless some income is negative."""
    return xp.where((y.min(axis=-1) >= 0)[:, None, None], np.array([low, high]), np.array([-np.inf, np.inf]))


class InequalityEstimator(LinearisedEstimator):
    """Each is a ratio that rests on a tail, so a small sample biases it."""

    rows_needed = 30  # in Kish's effective rows, for an interval that covers 90% or so

    def caution(self, rows: Rows, units: Ints) -> Caution:
        note = (
            f"With fewer than {self.rows_needed} effective rows, this measure is biased, and its interval covers too "
            "seldom. Widen the domain."
        )
        return Caution(rows.effective_count < self.rows_needed, note)


class _Gini(InequalityEstimator):
    names = ("gini",)
    traceable = True
    undefined = "The Gini coefficient needs incomes whose total is positive."

    def linearised(self, rows: Rows) -> Linearised:
        y, weight, order = _sorted(rows)
        size, total = _total(weight), _total(weight * y)
        # Each row's weighted distance to all the others, from running sums.
        distance = y * (2 * xp.cumsum(weight, axis=-1) - size) + total - 2 * xp.cumsum(weight * y, axis=-1)
        value = xp.where(total > 0, _total(weight * distance) / (2 * size * total), np.nan)
        derivative = unsorted(distance / (size * total) - value * (1 / size + y / total), order)
        return Linearised(value, derivative[:, None], _limits(y, 0, 1))


class _QuintileRatio(InequalityEstimator):
    names = ("quintile_ratio",)
    # The row on each quintile counts wholly as below it, which lowers the ratio by the share of a few rows in a fifth.
    rows_needed = 300
    traceable = True
    resists_refitting = True
    undefined = "The quintile ratio needs a poorest fifth whose total income is positive, and a fifth above the rest."

    def linearised(self, rows: Rows) -> Linearised:
        y, weight, (ordered, sorted_weight, _) = rows.values[:, 0], rows.weight, _sorted(rows)
        low, high = (_step_quantile(ordered, sorted_weight, share) for share in (0.2, 0.8))
        bottom, top = _total(weight * y * (y <= low)), _total(weight * y * (y > high))
        value = xp.where((bottom > 0) & (top > 0), top / bottom, np.nan)
        # The density at a quintile cancels from the derivative of the income beyond it.
        top_slope, bottom_slope = xp.maximum(y - high, 0) + 0.2 * high, xp.minimum(y - low, 0) + 0.2 * low
        return Linearised(value, ((top_slope - value * bottom_slope) / bottom)[:, None], (0, np.inf))


@dataclass(frozen=True)
class _PovertyGap(InequalityEstimator):
    fraction: float
    names = ("poverty_gap",)
    traceable = True
    resists_refitting = True
    undefined = "The poverty gap needs a positive poverty line, and someone in the domain below it."

    @property
    def description(self) -> str:
        return f"poverty gap at a fraction of {self.fraction}"

    def linearised(self, rows: Rows) -> Linearised:
        (y, weight), (ordered, sorted_weight, order) = (
            xp.broadcast_arrays(rows.values[:, 0], rows.weight),
            _sorted(rows),
        )
        inside = xp.broadcast_to(rows.inside, y.shape)
        median = _step_quantile(ordered, sorted_weight, 0.5)
        line = self.fraction * median
        poor = inside & (y < line)
        typical = _step_quantile(ordered, sorted_weight * xp.take_along_axis(poor, order, axis=-1), 0.5)
        value = xp.where((line > 0) & (_total(weight * poor) > 0), 1 - typical / line, np.nan)

        def densities(own: PerRow, *points: Floats) -> list[Floats]:
            """The weight for each unit of income. On a skewed scale a kernel would flatten the low incomes' peak."""
            knee = median / 10
            straight = xp.arcsinh(y / knee)
            knots = Knots(straight, own)
            found = [kernel_density(straight, own, knots, xp.arcsinh(at / knee)[:, 0])[:, None] for at in points]
            return [density * _total(own) / xp.hypot(at, knee) for density, at in zip(found, points)]

        (at_median,), (at_line, at_typical) = densities(weight, median), densities(weight * inside, line, typical)
        line_slope = self.fraction * (0.5 - (y <= median)) / at_median
        typical_slope = (0.5 * (poor + at_line * line_slope) - (poor & (y <= typical))) / at_typical
        derivative = (typical * line_slope / line - typical_slope) / line
        return Linearised(value, derivative[:, None], _limits(y, 0, 1))


@dataclass(frozen=True)
class Inequality(Estimand):
    y: str
    estimator: LinearisedEstimator

    @property
    def whole_population(self) -> bool:  # type: ignore[override]
        return isinstance(self.estimator, _PovertyGap)

    def signature(self, table: Table, values: Floats) -> list:
        return [self.estimator.names[0], self.y, getattr(self.estimator, "fraction", None)]

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y,)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return self.estimator, stacked_columns(table, (self.y,))


@checked_keywords
def gini(y: str) -> Estimand:
    """The Gini coefficient of `y`, as a fraction: the mean absolute difference of two incomes, over twice the mean."""
    return Inequality(column_name(y, "y"), _Gini())


@checked_keywords
def quintile_ratio(y: str) -> Estimand:
    """S80/S20: the total of `y` above its upper quintile, over the total at or below its lower one."""
    return Inequality(column_name(y, "y"), _QuintileRatio())


@checked_keywords
def poverty_gap(y: str, *, fraction: float = 0.6) -> Estimand:
    """The relative median poverty gap: how far the median income of the poor is below the line, as a share of it.

    The line is `fraction` times the median of `y`. In a domain, that is still the whole population's median.
    """
    return Inequality(column_name(y, "y"), _PovertyGap(checked_line_fraction(fraction)))
