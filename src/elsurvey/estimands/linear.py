"""Means, proportions, totals and ratios."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Mask, divide, per_row, pytree
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Derivatives, Equations, Forbidden, without_curvature
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import extremes
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_positive, checked_keywords, listing, warn
from elsurvey.estimands.base import (
    Estimand,
    Estimator,
    Linear,
    Problem,
    Rows,
    column_name,
    column_names,
    identities,
    stacked_columns,
)
from elsurvey.estimands.scores import RankOne, Scores
from elsurvey.limits import check_limit
from elsurvey.tables.crossing import holds_codes, holds_labels
from elsurvey.tables.table import Table


@pytree
class LinearEquations(Equations):
    base: Floats = per_row()
    denominator: Floats | None = per_row()  # None for a total
    estimate: Floats
    guard: Forbidden
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        return self.base if self.denominator is None else self.base - theta[..., None] * self.denominator

    def constant(self, theta: Floats) -> Floats | float:
        return -self.estimate - theta if self.denominator is None else 0.0

    def in_range(self, theta: Floats) -> Mask:
        return self.guard.in_range(theta)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        if self.denominator is None:
            return np.zeros((*theta.shape, self.base.shape[-1]))
        return -beta[..., None] * self.denominator

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        totals = (
            np.ones(theta.shape) if self.denominator is None else xp.vecdot(self.denominator, weights[..., None, :])
        )
        return without_curvature(-totals[..., None] * np.eye(theta.shape[-1]))


@dataclass(frozen=True)
class LinearEstimator(Estimator):
    names: tuple[str, ...]
    kind: str  # the form of g: "mean", "total" or "ratio"
    sources: tuple[int, ...]  # each parameter's row of the values, or its category code
    denominators: tuple[int, ...] = ()
    categories: bool = False
    factor: float = 1.0  # from g's own parameter to the reported one
    population_size: float | None = None
    is_mean: bool = False  # whether the reported parameter is a mean
    separable = traceable = True

    @property
    def description(self) -> str:
        return "ratio" if self.denominators else "mean" if self.is_mean else "total"

    def select(self, indices: tuple[int, ...]) -> "LinearEstimator":
        def chosen(items: tuple) -> tuple:
            return items and tuple(items[j] for j in indices)

        return dataclasses.replace(
            self, names=chosen(self.names), sources=chosen(self.sources), denominators=chosen(self.denominators)
        )

    def numerators(self, values: Floats) -> Floats:
        if self.categories:
            return (values == np.array(self.sources)[:, None]).astype(float)
        return values if self.sources == tuple(range(values.shape[1])) else values[:, list(self.sources)]

    def divisors(self, values: Floats) -> Floats:
        return values[:, list(self.denominators)] if self.denominators else np.ones((1, 1, values.shape[-1]))

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        totals = weights @ self.numerators(rows.values)[0].T
        if self.kind == "total":
            return self.factor * totals
        divisor = weights @ self.divisors(rows.values)[0].T
        return self.factor * totals / xp.where(divisor == 0, np.nan, divisor)

    def problem(self, rows: Rows) -> Problem:
        y, weight = self.numerators(rows.values), rows.weight[:, None, :]
        x = None if self.kind == "total" else self.divisors(rows.values)
        estimate, (smallest, largest) = xp.vecdot(y, weight), extremes(y)
        status, infinite = np.zeros(len(y), int), np.full(smallest.shape, np.inf)
        if x is None:
            low = xp.stack([-infinite, xp.where(largest <= 0, 0, np.inf)], axis=1)
            high = xp.stack([xp.where(smallest >= 0, 0, -np.inf), infinite], axis=1)
        elif self.kind == "mean":
            divisor = xp.broadcast_to(weight.sum(axis=-1), estimate.shape)
            estimate = xp.clip(divide(estimate, divisor), smallest, largest)
            low, high = xp.stack([-infinite, largest], axis=1), xp.stack([smallest, infinite], axis=1)
        else:
            divisor = xp.vecdot(x, weight)
            vanishes = (xp.abs(divisor) <= 1e-14 * xp.vecdot(xp.abs(x), weight)).any(axis=-1)
            status = xp.where(vanishes, Status.NOT_IDENTIFIED, status)
            estimate = divide(estimate, divisor)
            low, high = _one_signed(y, x)

        def base() -> Floats:
            # Centred, so that a large mean costs no digits. It is made on demand, so that a batch does not keep it.
            fitted = 0 if x is None else estimate[..., None] if self.kind == "mean" else estimate[..., None] * x
            return y - fitted

        def scores() -> Scores:
            """For one parameter."""
            if x is None:
                return Scores(y, -identities(len(y), 1))
            return Scores(base(), -divisor[..., None], RankOne(np.ones((1, 1, y.shape[-1])), x[:, 0]))

        def binary() -> Mask:
            possible = ((smallest == 0) | (smallest == 1)) & ((largest == 0) | (largest == 1))
            if self.categories or not any_or_traced(possible):
                return possible[:, 0]
            return possible[:, 0] & ((y == 0) | (y == 1)).all(axis=(1, 2))

        def refit(replicates: Replicates) -> Floats:
            if x is None:
                return replicates.sums(y) - estimate[:, None]
            both = xp.concatenate([base(), xp.broadcast_to(x, y.shape)], axis=1)
            totals, divisors = np.split(replicates.sums(both), 2, axis=-1)
            return totals / xp.where(divisors == 0, np.nan, divisors)

        centre, count = estimate[:, None], len(self.names)
        guard = Forbidden(low - centre, high - centre)
        # The range is the gap between the forbidden intervals that holds the estimate.
        real = low <= high
        lower = xp.where(real & (high <= centre), high, -np.inf).max(axis=1)
        upper = xp.where(real & (low >= centre), low, np.inf).min(axis=1)
        mixed_signs = self.kind == "ratio" and x is not None and any_or_traced(x < 0) and any_or_traced(x > 0)
        return Problem(
            estimate=self.factor * estimate,
            to_parameters=self.factor * identities(len(y), count),
            status=status,
            magnitude=xp.maximum(smallest**2, largest**2) * squares(weight),
            equations=lambda: LinearEquations(base(), x, estimate, guard),
            linear=Linear(base, None if x is None else lambda j: -x * (np.arange(count) == j)[:, None], lambda: guard),
            flat=True,
            limits=self.factor * xp.stack([lower, upper], axis=-1),
            scores=scores,
            binary=binary if self.kind == "mean" else None,
            denominator=x[:, 0] if x is not None and mixed_signs else None,
            refit=refit,
        )


def _one_signed(y: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The two intervals of θ on which y − θx is nowhere negative, and nowhere positive."""
    ratio, lows, highs = y / xp.where(x == 0, 1, x), [], []
    for sign in (1, -1):
        possible = ~((x == 0) & (sign * y < 0)).any(axis=-1)
        lows.append(xp.where(possible, xp.where(sign * x < 0, ratio, -np.inf).max(axis=-1), np.inf))
        highs.append(xp.where(possible, xp.where(sign * x > 0, ratio, np.inf).min(axis=-1), -np.inf))
    return xp.stack(lows, axis=1), xp.stack(highs, axis=1)


@dataclass(frozen=True)
class MeanOrTotal(Estimand):
    y: tuple[str, ...]
    is_mean: bool
    population_size: float | None

    def signature(self, table: Table, values: Floats) -> list:
        return ["mean" if self.is_mean else "total", self.y, self.population_size]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.y

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        size = self.population_size
        kind = "mean" if self.is_mean == (size is None) else "total"
        factor = 1.0 if size is None else 1 / size if self.is_mean else size
        fields: dict = {"kind": kind, "factor": factor, "population_size": size, "is_mean": self.is_mean}
        if not self.is_mean and len(self.y) == 1 and holds_labels(table, self.y[0], used):
            shares, values = Proportion(self.y[0]).read(table, used)
            return dataclasses.replace(shares, **fields), values
        if coded := [name for name in self.y if holds_codes(table, name)]:
            warn(
                f"Column {listing(coded)} is categorical, but its categories are numbers, and those were "
                f"{'averaged' if self.is_mean else 'added up'}. For each category's own figure use "
                f"{'proportion()' if self.is_mean else 'total() of it alone'}; else convert the column to numbers."
            )
        names, sources = tuple(map(str, self.y)), tuple(range(len(self.y)))
        return LinearEstimator(names, sources=sources, **fields), stacked_columns(table, self.y)


@dataclass(frozen=True)
class Ratio(Estimand):
    y: tuple[str, ...]
    x: tuple[str, ...]

    def signature(self, table: Table, values: Floats) -> list:
        return ["ratio", self.y, self.x]

    def columns(self, table: Table) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.y + self.x))

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        columns = self.columns(table)
        names = tuple(f"{y}/{x}" for y, x in zip(self.y, self.x))
        estimator = LinearEstimator(
            names, "ratio", tuple(map(columns.index, self.y)), tuple(map(columns.index, self.x))
        )
        return estimator, stacked_columns(table, columns)


@dataclass(frozen=True)
class Proportion(Estimand):
    y: str

    def signature(self, table: Table, values: Floats) -> list:
        return ["proportion", self.y]

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y,)

    def read(self, table: Table, used: Mask) -> tuple[LinearEstimator, Floats]:
        """The categories are those of the whole table, so that every domain has the same parameters."""
        codes, levels = table.labels(self.y)
        kept = [code for code, level in enumerate(levels) if level not in (np.inf, -np.inf)]
        check_limit("parameters", len(kept))
        if not kept:
            raise ElsurveyError(f"Column {self.y!r} has no categories: every value is missing.")
        names = tuple(f"{self.y}[{level_text(levels[code])}]" for code in kept)
        estimator = LinearEstimator(names, "mean", tuple(kept), categories=True, is_mean=True)
        return estimator, xp.where(np.isin(codes, kept), codes, np.nan)[None]


def level_text(level: object) -> str:
    """Whole numbers lose their ".0", which comes and goes with missing values."""
    whole = isinstance(level, float) and np.isfinite(level) and abs(level - round(level)) < 1e-70
    return f"{round(level)}" if whole else str(level)  # type: ignore[call-overload]


def _size(population_size: float | None) -> float | None:
    return None if population_size is None else check_positive("population_size", population_size)


@checked_keywords
def mean(y: str | Sequence[str], *, population_size: float | None = None) -> Estimand:
    """The mean of a column, or of each in a list. The mean of a Boolean column is a proportion.

    This is Hájek's estimator, with g = y − θ. With `population_size` it is the Horvitz-Thompson total over that size.
    """
    return MeanOrTotal(column_names(y, "y"), True, _size(population_size))


@checked_keywords
def total(y: str | Sequence[str], *, population_size: float | None = None) -> Estimand:
    """The total of a column, or of each in a list. The total of a Boolean column is a count.

    One column of text, or one categorical column, gives a count for each category, named `y[category]`.

    This is the Horvitz-Thompson estimator. With `population_size` it is that size times Hájek's mean.
    """
    return MeanOrTotal(column_names(y, "y"), False, _size(population_size))


@checked_keywords
def ratio(y: str | Sequence[str], x: str | Sequence[str]) -> Estimand:
    """The ratio of the totals of `y` and `x`, with g = y − θx. A list of `y` takes one `x`, or one each."""
    numerators, denominators = column_names(y, "y"), column_names(x, "x")
    if len(denominators) not in (1, len(numerators)):
        raise ElsurveyError(f"x must be one column, or one for each of the {len(numerators)} columns of y.")
    return Ratio(numerators, denominators * (len(numerators) // len(denominators)))


@checked_keywords
def proportion(y: str) -> Estimand:
    """The share of each category of `y`: one parameter a category, named `y[category]`."""
    return Proportion(column_name(y, "y"))
