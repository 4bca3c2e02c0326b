"""The at-risk-of-poverty rate, whose line is a fraction of an estimated median."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Floats, Mask, divide, join_columns, per_row, pytree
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
from elsurvey.estimands.quantile import Ramps, ramps
from elsurvey.estimands.scores import Scores
from elsurvey.tables.table import Table


def _is_poor(below: Mask) -> Mask:
    """Below the line now, and in two earlier waves (or in the only one). Waves are on the second-last axis."""
    return below[..., 0, :] & (below[..., 1:, :].sum(axis=-2) >= min(2, below.shape[-2] - 1))


# A fraction this large was probably meant as a percentage.
_PERCENTAGE = 10


@pytree
class _PovertyEquations(Equations):
    """The coordinates are the rate, then each wave's median."""

    medians: Ramps
    entry: Floats = per_row()  # (waves, rows): the median's coordinate beyond which the row is below the line
    inside: Mask = per_row()
    estimate: Floats
    needs_autodiff = False

    def _rate_row(self, theta: Floats) -> Floats:
        is_poor = _is_poor(theta[..., 1:, None] > self.entry)
        return (self.inside * (is_poor - self.estimate - theta[..., :1]))[..., None, :]

    def rows(self, theta: Floats) -> Floats:
        return join_columns([self._rate_row(theta), self.medians.rows(theta[..., 1:])])

    def in_range(self, theta: Floats) -> Mask:
        return self.medians.in_range(theta[..., 1:]) & both_signs(self._rate_row(theta))

    def _row_slopes(self, theta: Floats) -> Floats:
        """Between its jumps, each component moves with its own coordinate alone."""
        return join_columns([-1.0 * self.inside[..., None, :], self.medians.row_slopes(theta[..., 1:])])

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        return beta[..., None] * self._row_slopes(theta)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        totals = xp.vecdot(self._row_slopes(theta), weights[..., None, :])
        return without_curvature(totals[..., None] * np.eye(theta.shape[-1]))


@dataclass(frozen=True)
class PovertyEstimator(Estimator):
    names: tuple[str, ...]
    fraction: float
    traceable = True

    @property
    def description(self) -> str:
        return f"poverty rate at a fraction of {self.fraction}"

    def problem(self, rows: Rows) -> Problem:
        count, waves, length = rows.values.shape
        weight, samples = xp.broadcast_to(rows.weight, (count, length)), np.arange(count)
        inside = xp.broadcast_to(rows.inside, weight.shape)
        medians = [(Knots(rows.values[:, wave], weight), 0.5) for wave in range(waves)]
        entries = [
            knots.shares(samples[:, None], rows.values[:, wave], self.fraction)[1]
            for wave, (knots, _) in enumerate(medians)
        ]
        entry = xp.stack(entries, axis=1) - 0.5
        # At the estimate itself, rounding must not decide who is poor.
        lines = self.fraction * xp.stack([knots.value(samples, np.full(count, 0.5)) for knots, _ in medians], axis=1)
        entry = xp.where(rows.values < lines[..., None], xp.minimum(entry, -1e-15), xp.maximum(entry, 0))

        def poor_total(shift: Floats) -> Floats:
            return xp.vecdot(weight * inside, _is_poor(shift[..., None] > entry))

        size, domain_size = weight.sum(axis=-1), xp.vecdot(weight, inside)
        estimate = xp.clip(divide(poor_total(np.zeros((count, waves))), domain_size), 0, 1)[:, None]
        # The count of the poor is a step function of a median, so its slope is a secant over about ±3 se.
        step = xp.clip(1.5 * xp.sqrt(divide(squares(weight), size**2)), 1e-6, 0.25)[:, None]
        secants = [(poor_total(step * axis) - poor_total(-step * axis)) / (2 * step[:, 0]) for axis in np.eye(waves)]
        first_row = xp.stack([-domain_size, *secants], axis=1)[:, None]
        jacobian = xp.concatenate([first_row, size[:, None, None] * np.eye(waves + 1)[1:]], axis=1)

        def scores() -> Scores:
            rate = inside * (_is_poor(entry < 0) - estimate)
            halves = ramps(medians, weight).rows(np.zeros((count, waves)))
            return Scores(xp.concatenate([rate[:, None], halves], axis=1), jacobian)

        return Problem(
            estimate=estimate,
            to_parameters=identities(count, waves + 1)[:, :1],
            status=np.zeros(count, int),
            magnitude=xp.repeat(squares(weight)[:, None], waves + 1, axis=1),
            equations=lambda: _PovertyEquations(ramps(medians, weight), entry, inside.astype(float), estimate),
            limits=xp.broadcast_to([0.0, 1.0], (count, 1, 2)),
            nonsmooth=waves + 1,
            jacobian=jacobian,
            jumps=xp.where(inside, entry[:, 0], np.inf) if waves == 1 else None,
            scores=scores,
            binary=lambda: np.ones(count, bool),
        )


@dataclass(frozen=True)
class PovertyRate(Estimand):
    waves: tuple[str, ...]
    fraction: float
    lines: tuple[float, ...] | None

    @property
    def whole_population(self) -> bool:  # type: ignore[override]
        return self.lines is None

    def signature(self, table: Table, values: Floats) -> list:
        return ["poverty_rate", self.waves, self.fraction, self.lines]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.waves

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        names = ("poverty_rate" if len(self.waves) == 1 else "persistent_poverty_rate",)
        values = self.values_from(stacked_columns(table, self.waves))
        if self.lines is None:
            return PovertyEstimator(names, self.fraction), values
        return LinearEstimator(names, "mean", (0,), is_mean=True), values

    def values_from(self, columns: Floats) -> Floats:
        if self.lines is None:
            return columns
        poor = _is_poor(columns < np.array(self.lines)[:, None])
        return xp.where(xp.isfinite(columns).all(axis=0), poor, np.nan)[None]


def checked_line_fraction(fraction: float) -> float:
    if (checked := check_positive("fraction", fraction)) >= _PERCENTAGE:
        warn(f"fraction={checked:g} puts the line at {checked:g} times the median. For 60%, write 0.6.")
    return checked


@checked_keywords
def poverty_rate(
    y: str,
    *,
    fraction: float = 0.6,
    line: float | Sequence[float] | None = None,
    previous: str | Sequence[str] | None = None,
) -> Estimand:
    """The share whose income `y` is below `fraction` times the median, with the median's uncertainty counted.

    In a domain, the median is still that of the whole population. `line` is a known poverty line to use instead: one
    number, or one for `y` and each earlier wave. `previous` names the incomes of the three earlier waves, and gives the
    persistent rate: poor now and in at least two of them (in every one, if fewer than three are named).
    """
    waves = (column_name(y, "y"), *(() if previous is None else column_names(previous, "previous")))
    lines = None
    if line is not None:
        lines = tuple(check_positive("line", value) for value in np.atleast_1d(np.asarray(line, dtype=object)))
        if len(lines) not in (1, len(waves)):
            raise ElsurveyError(f"line must be one number, or one for each of the {len(waves)} waves.")
    return PovertyRate(waves, checked_line_fraction(fraction), lines)
