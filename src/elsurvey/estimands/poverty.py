"""The at-risk-of-poverty rate, whose line is a fraction of an estimated median.

See "Estimands" in docs/method.md. A *wave* is one year's incomes: the present ones first, and then any earlier ones.
Each wave's median is a nuisance parameter, whose coordinate is u − ½ as in `quantile.py`.

*Knots* are a sample's sorted values with their cumulative weights, between which a quantile is interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import (
    Floats,
    Mask,
    Matrices,
    PerRow,
    PerSample,
    RowColumns,
    divide,
    join_columns,
    per_row,
    pytree,
)
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Derivatives, Equations, both_signs, without_curvature
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_positive, checked_keywords, warn
from elsurvey.estimands.base import (
    Estimand,
    Estimator,
    Problem,
    Rows,
    column_name,
    column_names,
    identities,
    stacked_columns,
)
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.quantile import Ramps, quantile_equations
from elsurvey.estimands.scores import Scores
from elsurvey.estimands.signatures import Signature
from elsurvey.tables.decimals import matched_to
from elsurvey.tables.table import Table

# A fraction this large was probably meant as a percentage.
_LIKELY_PERCENTAGE = 10


def _is_poor(is_below_line: Mask) -> Mask:
    """Whether a row is below the line now, and also in two earlier waves, or in all of them if there are fewer.

    `is_below_line` has the shape (..., waves, rows), and the result (..., rows).
    """
    earlier_waves_needed = min(2, is_below_line.shape[-2] - 1)
    return is_below_line[..., 0, :] & (is_below_line[..., 1:, :].sum(axis=-2) >= earlier_waves_needed)


@pytree
class _PovertyEquations(Equations):
    """g is 1{poor} − rate on the domain's rows, and then ϱ − ½ for each wave.

    The coordinates are the rate, and then each wave's median.
    """

    medians: Ramps
    crossing: Floats = per_row()  # (waves, rows): the median's coordinate beyond which the row is below the line
    inside: Floats = per_row()  # 1 in the domain, and 0 outside it
    estimate: Floats
    needs_autodiff = False

    def _rate_component(self, theta: Floats) -> Floats:
        """Return the first component of g, of shape (..., 1, rows)."""
        is_poor = _is_poor(theta[..., 1:, None] > self.crossing)
        return (self.inside * (is_poor - self.estimate - theta[..., :1]))[..., None, :]

    def rows(self, theta: Floats) -> Floats:
        return join_columns([self._rate_component(theta), self.medians.rows(theta[..., 1:])])

    def in_range(self, theta: Floats) -> Mask:
        return self.medians.in_range(theta[..., 1:]) & both_signs(self._rate_component(theta))

    def _row_slopes(self, theta: Floats) -> Floats:
        """Return each component's derivative in its own coordinate. Between its jumps, it moves with no other."""
        return join_columns([-1.0 * self.inside[..., None, :], self.medians.row_slopes(theta[..., 1:])])

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        return beta[..., None] * self._row_slopes(theta)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        slope_totals = xp.vecdot(self._row_slopes(theta), weights[..., None, :])
        return without_curvature(slope_totals[..., None] * np.eye(theta.shape[-1]))


def _weight_of_poor(weight: PerRow, inside: Mask, crossing: RowColumns, medians_at: Floats) -> PerSample:
    """Return the weight of the domain's poor when the medians have the coordinates `medians_at`, (samples, waves)."""
    return xp.vecdot(weight * inside, _is_poor(medians_at[..., None] > crossing))


def _secant_jacobian(
    weight: PerRow, inside: Mask, crossing: RowColumns, total_weight: PerSample, domain_weight: PerSample
) -> Matrices:
    """Return the slopes of Ĝ in the rate and the medians, of shape (samples, 1 + waves, 1 + waves).

    The weight of the poor is a step function of a median, so its slope is a secant over about ±3 standard errors.
    """
    waves = crossing.shape[1]
    # A median's coordinate has a standard error of about 0.5 / √n, where n is Kish's size.
    step = xp.clip(1.5 * xp.sqrt(divide(squares(weight), total_weight**2)), 1e-6, 0.25)[:, None]
    secants = []
    for direction in np.eye(waves):
        above = _weight_of_poor(weight, inside, crossing, step * direction)
        below = _weight_of_poor(weight, inside, crossing, -step * direction)
        secants.append((above - below) / (2 * step[:, 0]))

    rate_slopes = xp.stack([-domain_weight, *secants], axis=1)[:, None]
    median_slopes = total_weight[:, None, None] * np.eye(waves + 1)[1:]
    return xp.concatenate([rate_slopes, median_slopes], axis=1)


@dataclass(frozen=True)
class PovertyEstimator(Estimator):
    """The poverty rate for a line at `fraction` times the median. The values are each wave's incomes."""

    names: tuple[str, ...]
    fraction: float
    traceable = True

    @property
    def description(self) -> str:
        return f"poverty rate at a fraction of {self.fraction}"

    def _line_crossings(self, incomes: RowColumns, wave_knots: list[Knots]) -> RowColumns:
        """Return, for each wave and row, the median's coordinate beyond which that row's income is below the line."""
        samples = np.arange(len(incomes))
        greatest_shares = []
        for wave, knots in enumerate(wave_knots):
            _, greatest_share = knots.shares(samples[:, None], incomes[:, wave], self.fraction)
            greatest_shares.append(greatest_share)
        crossing = xp.stack(greatest_shares, axis=1) - 0.5

        # At the estimate itself, rounding must not decide who is poor.
        medians = xp.stack([knots.value(samples, np.full(len(samples), 0.5)) for knots in wave_knots], axis=1)
        lines = self.fraction * medians
        return xp.where(incomes < lines[..., None], xp.minimum(crossing, -1e-15), xp.maximum(crossing, 0))

    def problem(self, rows: Rows) -> Problem:
        """Find each wave's median in the whole population, and then the share of the domain that is poor."""
        sample_count, waves, row_count = rows.values.shape
        weight = xp.broadcast_to(rows.weight, (sample_count, row_count))
        inside = xp.broadcast_to(rows.inside, weight.shape)
        wave_knots = [Knots(rows.values[:, wave], weight) for wave in range(waves)]
        medians = [(knots, 0.5) for knots in wave_knots]
        crossing = self._line_crossings(rows.values, wave_knots)

        total_weight = weight.sum(axis=-1)
        domain_weight = xp.vecdot(weight, inside)
        at_estimate = np.zeros((sample_count, waves))
        poor_weight = _weight_of_poor(weight, inside, crossing, at_estimate)
        estimate = xp.clip(divide(poor_weight, domain_weight), 0, 1)[:, None]
        jacobian = _secant_jacobian(weight, inside, crossing, total_weight, domain_weight)

        def equations() -> _PovertyEquations:
            return _PovertyEquations(quantile_equations(medians, weight), crossing, inside.astype(float), estimate)

        def scores() -> Scores:
            rate_component = inside * (_is_poor(crossing < 0) - estimate)
            median_components = quantile_equations(medians, weight).rows(at_estimate)
            return Scores(xp.concatenate([rate_component[:, None], median_components], axis=1), jacobian)

        return Problem(
            estimate=estimate,
            to_parameters=identities(sample_count, waves + 1)[:, :1],
            status=np.zeros(sample_count, int),
            magnitude=xp.repeat(squares(weight)[:, None], waves + 1, axis=1),
            equations=equations,
            limits=xp.broadcast_to([0.0, 1.0], (sample_count, 1, 2)),
            nonsmooth=waves + 1,
            jacobian=jacobian,
            jumps=xp.where(inside, crossing[:, 0], np.inf) if waves == 1 else None,
            scores=scores,
            binary=lambda: np.ones(sample_count, bool),
        )


@dataclass(frozen=True)
class PovertyRate(Estimand):
    """The request that `poverty_rate` makes. With known `lines` it is just the mean of an indicator."""

    waves: tuple[str, ...]
    fraction: float
    lines: tuple[float, ...] | None

    @property
    def whole_population(self) -> bool:  # type: ignore[override]
        return self.lines is None

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["poverty_rate", self.waves, self.fraction, self.lines]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.waves

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read the incomes, or with known lines the indicator of poverty."""
        name = "poverty_rate" if len(self.waves) == 1 else "persistent_poverty_rate"
        incomes = stacked_columns(table, self.waves)
        values = self.values_from(matched_to(incomes, self.lines) if self.lines else incomes)
        if self.lines is None:
            return PovertyEstimator((name,), self.fraction), values
        return LinearEstimator((name,), "mean", sources=(0,), is_mean=True), values

    def values_from(self, columns: Floats) -> Floats:
        """With known lines, turn the incomes into one indicator, which is NaN where any of them is not finite."""
        if self.lines is None:
            return columns
        is_poor = _is_poor(columns < np.array(self.lines)[:, None])
        return xp.where(xp.isfinite(columns).all(axis=0), is_poor, np.nan)[None]


def checked_line_fraction(fraction: float) -> float:
    """Refuse a poverty line's fraction of the median unless it is positive, and warn if it looks like a percentage."""
    fraction = check_positive("fraction", fraction)
    if fraction >= _LIKELY_PERCENTAGE:
        warn(f"fraction={fraction:g} puts the line at {fraction:g} times the median. For 60%, write 0.6.")
    return fraction


@checked_keywords
def poverty_rate(
    y: str,
    *,
    fraction: float = 0.6,
    line: float | Sequence[float] | None = None,
    previous: str | Sequence[str] | None = None,
) -> Estimand:
    """The share of the population whose income is below a fraction of the median.

    The interval counts the uncertainty of the median. In a domain, the median is still that of the whole population.

    Parameters
    ----------
    y : str
        The column of incomes.
    fraction : float, default 0.6
        The poverty line is this fraction of the median.
    line : float or list of float, optional
        A known poverty line to use instead: one number, or one for `y` and one for each earlier wave.
    previous : str or list of str, optional
        The columns of incomes in the three earlier waves. They give the persistent rate: the share who are poor now and
        in at least two of those waves, or in every one if fewer than three are named.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. Its parameter is named `poverty_rate`, or
        `persistent_poverty_rate`.

    Notes
    -----
    The estimating function is 1{y < fraction × m} − θ, together with a quantile's equation for each wave's median m.
    So the median is that of `quantile`, which interpolates.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.poverty_rate("income")).confint().round(3)
    array([[0.16, 0.2 ]])
    >>> design.fit(els.poverty_rate("income", line=15_000)).estimate.round(3)
    array([0.174])
    """
    waves: tuple[str, ...] = (column_name(y, "y"),)
    if previous is not None:
        waves += column_names(previous, "previous")

    lines = None
    if line is not None:
        lines = tuple(check_positive("line", amount) for amount in np.atleast_1d(np.asarray(line, dtype=object)))
        if len(lines) not in (1, len(waves)):
            raise ElsurveyError(f"line must be one number, or one for each of the {len(waves)} waves.")
    return PovertyRate(waves, checked_line_fraction(fraction), lines)
