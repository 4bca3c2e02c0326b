"""The Gini coefficient, the quintile share ratio and the poverty gap, as Eurostat defines them.

*Knots* are a sample's sorted values with their cumulative weights, between which a quantile is interpolated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, take_rows
from elsurvey.engine.namespace import xp
from elsurvey.engine.sorting import argsort, undo_sort
from elsurvey.errors import checked_keywords
from elsurvey.estimands.base import Caution, Estimand, Estimator, Rows, column_name, stacked_columns
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator
from elsurvey.estimands.poverty import checked_line_fraction
from elsurvey.estimands.quantile import kernel_density
from elsurvey.estimands.signatures import Signature
from elsurvey.tables.table import Table

# A cumulative share of the weight this near a quantile's order falls on it exactly.
_ROUNDING = 1e-12


class _SortedIncomes(NamedTuple):
    """Each sample's rows in rising order of income. The arrays have the shape (samples, rows)."""

    y: PerRow
    weight: PerRow
    order: Ints  # each sorted row's position among the original rows


def _sort_by_income(rows: Rows) -> _SortedIncomes:
    y, weight = xp.broadcast_arrays(rows.values[:, 0], rows.weight)
    order = argsort(y)
    return _SortedIncomes(take_rows(y, order), take_rows(weight, order), order)


def _sum_rows(terms: PerRow) -> Floats:
    """Sum over each sample's rows. The result has the shape (samples, 1), so it broadcasts against them."""
    return terms.sum(axis=-1, keepdims=True)


def _step_quantile(sorted_y: PerRow, sorted_weight: PerRow, share: float) -> Floats:
    """Return the first value whose cumulative share of the weight passes `share`, with the shape (samples, 1).

    If a value's cumulative share is exactly `share`, the quantile is midway between that value and the next.
    """
    cumulative_share = xp.cumsum(sorted_weight, axis=-1) / _sum_rows(sorted_weight)
    first_to_reach = (cumulative_share > share - _ROUNDING).argmax(axis=-1, keepdims=True)
    first_to_pass = (cumulative_share > share + _ROUNDING).argmax(axis=-1, keepdims=True)
    lower = xp.take_along_axis(sorted_y, first_to_reach, axis=-1)
    upper = xp.take_along_axis(sorted_y, first_to_pass, axis=-1)
    return (lower + upper) / 2


def _zero_to_one_unless_negative(y: PerRow) -> Floats:
    """Return the limits (0, 1) for each sample, or no limits for a sample in which some income is negative."""
    is_never_negative = y.min(axis=-1) >= 0
    return xp.where(is_never_negative[:, None, None], np.array([0, 1]), np.array([-np.inf, np.inf]))


def _weight_densities(y: PerRow, weight: PerRow, median: Floats, points: list[Floats]) -> list[Floats]:
    """Return the weight for each unit of income at each of the points. The median and a point are (samples, 1).

    On a skewed scale a kernel would flatten the low incomes' peak. So the density is estimated for asinh(y / knee),
    which is linear near zero and logarithmic beyond the knee, and is then multiplied by that function's slope.
    """
    knee = median / 10
    transformed = xp.arcsinh(y / knee)
    knots = Knots(transformed, weight)
    densities = [
        kernel_density(transformed, weight, knots, xp.arcsinh(point / knee)[:, 0])[:, None] for point in points
    ]
    return [density * _sum_rows(weight) / xp.hypot(point, knee) for density, point in zip(densities, points)]


class InequalityEstimator(LinearisedEstimator):
    """A measure of inequality. Each is a ratio that rests on a tail, so a small sample biases it."""

    rows_needed = 30  # in Kish's effective rows, for an interval that covers 90% or so

    def caution(self, rows: Rows, units: Ints) -> Caution:
        """Warn of a domain that has too few effective rows."""
        note = (
            f"With fewer than {self.rows_needed} effective rows, this measure is biased, and its interval covers too "
            "seldom. Widen the domain."
        )
        return Caution(rows.effective_count < self.rows_needed, note)


class _Gini(InequalityEstimator):
    """The Gini coefficient G."""

    names = ("gini",)
    traceable = True
    undefined = "The Gini coefficient needs incomes whose total is positive."

    def linearised(self, rows: Rows) -> Linearised:
        """Return G = Σ w D / (2 N Y) and ∂G/∂w = D / (N Y) − G (1 / N + y / Y).

        N is the total weight, Y the total income, and Dᵢ = Σ wⱼ |yᵢ − yⱼ| a row's weighted distance to all the others.
        """
        y, weight, order = _sort_by_income(rows)
        total_weight = _sum_rows(weight)
        total_income = _sum_rows(weight * y)
        # With the rows in order, D comes from running sums.
        distance = (
            y * (2 * xp.cumsum(weight, axis=-1) - total_weight) + total_income - 2 * xp.cumsum(weight * y, axis=-1)
        )

        gini = xp.where(total_income > 0, _sum_rows(weight * distance) / (2 * total_weight * total_income), np.nan)
        derivative = undo_sort(
            distance / (total_weight * total_income) - gini * (1 / total_weight + y / total_income), order
        )
        return Linearised(gini, derivative[:, None], _zero_to_one_unless_negative(y))


class _QuintileRatio(InequalityEstimator):
    """The ratio S80/S20 of the richest fifth's income to the poorest fifth's."""

    names = ("quintile_ratio",)
    # The row on each quintile counts wholly as below it, which lowers the ratio by the share of a few rows in a fifth.
    rows_needed = 300
    traceable = True
    resists_refitting = True
    undefined = "The quintile ratio needs a poorest fifth whose total income is positive, and a fifth above the rest."

    def linearised(self, rows: Rows) -> Linearised:
        """Return R = top / bottom, and by the quotient rule ∂R/∂w = (∂top/∂w − R ∂bottom/∂w) / bottom."""
        y = rows.values[:, 0]
        weight = rows.weight
        by_income = _sort_by_income(rows)
        lower_quintile = _step_quantile(by_income.y, by_income.weight, 0.2)
        upper_quintile = _step_quantile(by_income.y, by_income.weight, 0.8)

        bottom_income = _sum_rows(weight * y * (y <= lower_quintile))
        top_income = _sum_rows(weight * y * (y > upper_quintile))
        ratio = xp.where((bottom_income > 0) & (top_income > 0), top_income / bottom_income, np.nan)

        # The density at a quintile cancels from the derivative of the income beyond it.
        top_slope = xp.maximum(y - upper_quintile, 0) + 0.2 * upper_quintile
        bottom_slope = xp.minimum(y - lower_quintile, 0) + 0.2 * lower_quintile
        derivative = (top_slope - ratio * bottom_slope) / bottom_income
        return Linearised(ratio, derivative[:, None], limits=(0, np.inf))


@dataclass(frozen=True)
class _PovertyGap(InequalityEstimator):
    """The relative median poverty gap, for a line at `fraction` times the whole population's median."""

    fraction: float
    names = ("poverty_gap",)
    traceable = True
    resists_refitting = True
    undefined = "The poverty gap needs a positive poverty line, and someone in the domain below it."

    @property
    def description(self) -> str:
        return f"poverty gap at a fraction of {self.fraction}"

    def linearised(self, rows: Rows) -> Linearised:
        """Return 1 − (the median of the domain's poor) / line, and its derivative by way of the two medians'."""
        y, weight = xp.broadcast_arrays(rows.values[:, 0], rows.weight)
        by_income = _sort_by_income(rows)
        inside = xp.broadcast_to(rows.inside, y.shape)
        median = _step_quantile(by_income.y, by_income.weight, 0.5)
        line = self.fraction * median

        is_poor = inside & (y < line)
        poor_median = _step_quantile(
            by_income.y, by_income.weight * xp.take_along_axis(is_poor, by_income.order, axis=-1), 0.5
        )
        gap = xp.where((line > 0) & (_sum_rows(weight * is_poor) > 0), 1 - poor_median / line, np.nan)

        # A median solves Σ w (½ − 1{y ≤ m}) = 0, so its slope in a weight is that row's term over the density at m.
        (density_at_median,) = _weight_densities(y, weight, median, [median])
        density_at_line, density_at_poor_median = _weight_densities(y, weight * inside, median, [line, poor_median])
        line_slope = self.fraction * (0.5 - (y <= median)) / density_at_median
        # The weight of the poor, half of which lies below their median, also moves with the line.
        poor_median_slope = (
            0.5 * (is_poor + density_at_line * line_slope) - (is_poor & (y <= poor_median))
        ) / density_at_poor_median

        derivative = (poor_median * line_slope / line - poor_median_slope) / line
        return Linearised(gap, derivative[:, None], _zero_to_one_unless_negative(y))


@dataclass(frozen=True)
class Inequality(Estimand):
    """The request for a measure of inequality in the column `y`."""

    y: str
    estimator: LinearisedEstimator

    @property
    def whole_population(self) -> bool:  # type: ignore[override]
        return isinstance(self.estimator, _PovertyGap)

    def signature(self, table: Table, values: Floats) -> Signature:
        """Record the three released measures as stored checkpoints hold them, and any other with all its fields."""
        estimator = self.estimator
        if type(estimator) in (_Gini, _QuintileRatio):
            return [estimator.names[0], self.y, None]
        if type(estimator) is _PovertyGap:
            return [estimator.names[0], self.y, estimator.fraction]
        return super().signature(table, values)

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y,)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return self.estimator, stacked_columns(table, (self.y,))


@checked_keywords
def gini(y: str) -> Estimand:
    """The Gini coefficient of `y`, as a fraction.

    It is the mean absolute difference of two incomes, over twice the mean.

    Parameters
    ----------
    y : str
        The column of incomes, whose total must be positive.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate is Σᵢ Σⱼ wᵢ wⱼ ∣yᵢ − yⱼ∣ / (2 Σ w Σ w y).

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.gini("income")).confint().round(3)
    array([[0.328, 0.362]])
    """
    return Inequality(column_name(y, "y"), _Gini())


@checked_keywords
def quintile_ratio(y: str) -> Estimand:
    """The quintile share ratio S80/S20 of `y`.

    It is the total of `y` above its upper quintile, over the total at or below its lower one.

    Parameters
    ----------
    y : str
        The column of incomes. The poorest fifth's total must be positive.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    A quintile is the first value whose cumulative share of the weight passes the order, as in Eurostat's
    definition. `quantile` and `poverty_rate` interpolate instead, which in a small sample gives other values.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.quintile_ratio("income")).confint().round(2)
    array([[5.3 , 6.26]])
    """
    return Inequality(column_name(y, "y"), _QuintileRatio())


@checked_keywords
def poverty_gap(y: str, *, fraction: float = 0.6) -> Estimand:
    """The relative median poverty gap.

    It is how far the median income of the poor is below the poverty line, as a share of that line.

    Parameters
    ----------
    y : str
        The column of incomes.
    fraction : float, default 0.6
        The line is this fraction of the median of `y`. In a domain, that is still the whole population's median.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    A median is the first value whose cumulative share of the weight passes the order, as in Eurostat's
    definition. `quantile` and `poverty_rate` interpolate instead, which in a small sample gives other values.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.poverty_gap("income")).confint().round(3)
    array([[0.207, 0.283]])
    """
    return Inequality(column_name(y, "y"), _PovertyGap(checked_line_fraction(fraction)))
