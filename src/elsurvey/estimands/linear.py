"""Means, proportions, totals and ratios, whose estimating functions are linear in θ.

See "Estimands" and "Range" in docs/method.md.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, RowColumns, per_row, pytree
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Derivatives, Equations, Forbidden, without_curvature
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_positive, checked_keywords, list_for_message, warn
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
from elsurvey.estimands.linear_solution import solve_linear
from elsurvey.estimands.signatures import Signature
from elsurvey.limits import check_limit
from elsurvey.tables.crossing import holds_labels, holds_numeric_categories
from elsurvey.tables.table import Table

T = TypeVar("T")


@pytree
class LinearEquations(Equations):
    """g = base − θ × denominator, in coordinates θ that are zero at the estimate.

    A total has no denominator. Its g is `base` alone, and estimate + θ is subtracted from Ĝ.
    """

    base: Floats = per_row()  # (p, rows): g at the estimate
    denominator: Floats | None = per_row()
    estimate: Floats
    guard: Forbidden
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        if self.denominator is None:
            return self.base
        return self.base - theta[..., None] * self.denominator

    def constant(self, theta: Floats) -> Floats | float:
        return -self.estimate - theta if self.denominator is None else 0.0

    def in_range(self, theta: Floats) -> Mask:
        return self.guard.in_range(theta)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        if self.denominator is None:
            return np.zeros((*theta.shape, self.base.shape[-1]))
        return -beta[..., None] * self.denominator

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        """Each component falls with its own coordinate alone, by the total of its denominator."""
        if self.denominator is None:
            denominator_totals = np.ones(theta.shape)
        else:
            denominator_totals = xp.vecdot(self.denominator, weights[..., None, :])
        return without_curvature(-denominator_totals[..., None] * np.eye(theta.shape[-1]))


@dataclass(frozen=True)
class LinearEstimator(Estimator):
    """Several means, totals or ratios, each with its own equation.

    `kind` is the form of g, and `is_mean` is what is reported. They differ when the population's size N is known: a
    mean is then a total times the `factor` 1 / N, and a total is a mean times N.
    """

    names: tuple[str, ...]
    kind: str  # "mean", "total" or "ratio"
    sources: tuple[int, ...]  # each parameter's column of the values, or its category's code
    denominators: tuple[int, ...] = ()  # for ratios, each denominator's column of the values
    categories: bool = False  # whether the values are one column of codes, with a parameter for each category
    factor: float = 1.0  # from g's own parameter to the reported one
    population_size: float | None = None
    is_mean: bool = False
    separable = True
    traceable = True

    @property
    def description(self) -> str:
        if self.denominators:
            return "ratio"
        return "mean" if self.is_mean else "total"

    def select(self, indices: tuple[int, ...]) -> "LinearEstimator":
        """Return the estimator of the parameters at these `indices` alone.

        It reads the same values, so each kept parameter keeps its entry of `sources`, which is its column of the values
        or its category's code. `denominators` is empty except for ratios, and then stays so.
        """

        def chosen(entries: tuple[T, ...]) -> tuple[T, ...]:
            return tuple(entries[j] for j in indices) if entries else ()

        return dataclasses.replace(
            self, names=chosen(self.names), sources=chosen(self.sources), denominators=chosen(self.denominators)
        )

    def numerators(self, values: RowColumns) -> RowColumns:
        """Return each parameter's y, of shape (samples, p, rows). For a category, y is its indicator."""
        if self.categories:
            return (values == np.array(self.sources)[:, None]).astype(float)
        if self.sources == tuple(range(values.shape[1])):
            return values  # with no copy
        return values[:, list(self.sources)]

    def divisors(self, values: RowColumns) -> RowColumns:
        """Return each parameter's x in g = y − θx. Means share one column of ones."""
        if self.denominators:
            return values[:, list(self.denominators)]
        return np.ones((1, 1, values.shape[-1]))

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        """Estimate under all the weightings at once, by products of matrices."""
        y_totals = weights @ self.numerators(rows.values)[0].T
        if self.kind == "total":
            return self.factor * y_totals
        x_totals = weights @ self.divisors(rows.values)[0].T
        return self.factor * y_totals / xp.where(x_totals == 0, np.nan, x_totals)

    def problem(self, rows: Rows) -> Problem:
        """Solve g in closed form, and scale its parameters by `factor`."""
        y = self.numerators(rows.values)
        weight = rows.weight[:, None, :]
        x = None if self.kind == "total" else self.divisors(rows.values)
        solution = solve_linear(self.kind, y, x, weight, are_indicators=self.categories)

        is_ratio = self.kind == "ratio"
        x_has_both_signs = is_ratio and x is not None and any_or_traced(x < 0) and any_or_traced(x > 0)
        return Problem(
            estimate=self.factor * solution.estimate,
            to_parameters=self.factor * identities(len(y), len(self.names)),
            status=solution.status,
            magnitude=xp.maximum(solution.smallest**2, solution.largest**2) * squares(weight),
            equations=lambda: LinearEquations(solution.residuals(), x, solution.estimate, solution.guard),
            linear=Linear(
                base=solution.residuals, slope=None if x is None else solution.slope, guard=lambda: solution.guard
            ),
            binds_linearly=True,
            limits=self.factor * xp.stack([solution.lower, solution.upper], axis=-1),
            scores=solution.scores,
            binary=solution.is_proportion if self.kind == "mean" else None,
            denominator=x[:, 0] if x is not None and x_has_both_signs else None,
            refit=solution.refit,
        )


@dataclass(frozen=True)
class MeanOrTotal(Estimand):
    """The request that `mean` or `total` makes."""

    y: tuple[str, ...]
    is_mean: bool
    population_size: float | None

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["mean" if self.is_mean else "total", self.y, self.population_size]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.y

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read the columns as numbers, except that the total of one column of labels counts each category."""
        if not self.is_mean and len(self.y) == 1 and holds_labels(table, self.y[0], used):
            means, values = Proportion(self.y[0]).read(table, used)
        else:
            self._warn_of_category_codes(table)
            means = LinearEstimator(tuple(map(str, self.y)), "mean", sources=tuple(range(len(self.y))))
            values = stacked_columns(table, self.y)

        kind, factor = self._kind_and_factor()
        estimator = dataclasses.replace(
            means, kind=kind, factor=factor, population_size=self.population_size, is_mean=self.is_mean
        )
        return estimator, values

    def note_on_dropped_rows(self) -> str:
        """Return the note that dropped rows count as zeros, which only a mean over a known population size needs."""
        if not self.is_mean or self.population_size is None:
            return ""
        return (
            "The total of the complete rows is divided by population_size, so the rows with missing values count as "
            "zeros unless that size leaves them out. For the complete rows' mean, leave population_size out."
        )

    def _kind_and_factor(self) -> tuple[str, float]:
        """Return the form of g, and the factor that turns its parameter into the one that was asked for."""
        if self.population_size is None:
            return "mean" if self.is_mean else "total", 1.0
        if self.is_mean:
            return "total", 1 / self.population_size
        return "mean", self.population_size

    def _warn_of_category_codes(self, table: Table) -> None:
        """Warn if a categorical column is about to be treated as the numbers that label its categories."""
        coded = [name for name in self.y if holds_numeric_categories(table, name)]
        if coded:
            warn(
                f"Column {list_for_message(coded)} is categorical, but its categories are numbers, and those were "
                f"{'averaged' if self.is_mean else 'added up'}. For each category's own figure use "
                f"{'proportion()' if self.is_mean else 'total() of it alone'}; else convert the column to numbers."
            )


@dataclass(frozen=True)
class Ratio(Estimand):
    """The request that `ratio` makes, with one denominator in `x` for each numerator in `y`."""

    y: tuple[str, ...]
    x: tuple[str, ...]

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["ratio", self.y, self.x]

    def columns(self, table: Table) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.y + self.x))

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read each column once, however many ratios it is in."""
        columns = self.columns(table)
        estimator = LinearEstimator(
            names=tuple(f"{y}/{x}" for y, x in zip(self.y, self.x)),
            kind="ratio",
            sources=tuple(map(columns.index, self.y)),
            denominators=tuple(map(columns.index, self.x)),
        )
        return estimator, stacked_columns(table, columns)


@dataclass(frozen=True)
class Proportion(Estimand):
    """The request that `proportion` makes."""

    y: str

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["proportion", self.y]

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y,)

    def read(self, table: Table, used: Mask) -> tuple[LinearEstimator, Floats]:
        """Read each row's code. The categories are the whole table's, so that every domain has the same parameters."""
        codes, levels = table.labels(self.y)
        kept_codes = [code for code, level in enumerate(levels) if level not in (np.inf, -np.inf)]
        check_limit("parameters", len(kept_codes))
        if not kept_codes:
            raise ElsurveyError(f"Column {self.y!r} has no categories: every value is missing.")

        names = tuple(f"{self.y}[{level_text(levels[code])}]" for code in kept_codes)
        estimator = LinearEstimator(names, "mean", sources=tuple(kept_codes), categories=True, is_mean=True)
        return estimator, xp.where(np.isin(codes, kept_codes), codes, np.nan)[None]


def level_text(level: object) -> str:
    """Return a category's label as text. A whole number loses its ".0", which comes and goes with missing values."""
    if isinstance(level, float) and np.isfinite(level) and abs(level - round(level)) < 1e-70:
        return str(round(level))
    return str(level)


def _checked_population_size(population_size: float | None) -> float | None:
    if population_size is None:
        return None
    return check_positive("population_size", population_size)


@checked_keywords
def mean(y: str | Sequence[str], *, population_size: float | None = None) -> Estimand:
    """The mean of a column, or of each column in a list.

    The mean of a Boolean column is a proportion.

    Parameters
    ----------
    y : str or list of str
        The numeric or Boolean columns. Each parameter is named after its column.
    population_size : float, optional
        The known size of the population, or of the domain. The mean is then the Horvitz-Thompson total over that size.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    By default this is Hájek's estimator Σ w y / Σ w, whose estimating function is g = y − θ.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.mean(["age", "owner"]))
    >>> fit.estimate.round(2)
    array([50.45,  0.59])
    >>> fit.confint().round(2)
    array([[49.65, 51.27],
           [ 0.56,  0.62]])
    """
    return MeanOrTotal(column_names(y, "y"), is_mean=True, population_size=_checked_population_size(population_size))


@checked_keywords
def total(y: str | Sequence[str], *, population_size: float | None = None) -> Estimand:
    """The total of a column, or of each column in a list.

    The total of a Boolean column is a count.

    Parameters
    ----------
    y : str or list of str
        The numeric or Boolean columns. One column of text, or one categorical column, gives a count for each category,
        named `y[category]`.
    population_size : float, optional
        The known size of the population, or of the domain. The total is then that size times Hájek's mean.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    By default this is the Horvitz-Thompson estimator Σ w y.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.total("owner")).estimate.round()
    array([52567.])
    >>> design.fit(els.total("region")).names[:2]
    ['region[North]', 'region[East]']
    """
    return MeanOrTotal(column_names(y, "y"), is_mean=False, population_size=_checked_population_size(population_size))


@checked_keywords
def ratio(y: str | Sequence[str], x: str | Sequence[str]) -> Estimand:
    """The ratio of the totals of `y` and `x`, named `y/x`.

    Parameters
    ----------
    y : str or list of str
        The numerators' columns.
    x : str or list of str
        The denominators' columns: one for all the numerators, or one for each.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate is Σ w y / Σ w x, and the estimating function is g = y − θx.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.ratio("rent", "income")).confint().round(3)
    array([[0.087, 0.104]])
    """
    numerators = column_names(y, "y")
    denominators = column_names(x, "x")
    if len(denominators) not in (1, len(numerators)):
        raise ElsurveyError(f"x must be one column, or one for each of the {len(numerators)} columns of y.")
    repeats = len(numerators) // len(denominators)
    return Ratio(numerators, denominators * repeats)


@checked_keywords
def proportion(y: str) -> Estimand:
    """The share of the population in each category of `y`.

    There is one parameter for each category, named `y[category]`.

    Parameters
    ----------
    y : str
        The column of categories. Every domain gets all the categories of the whole table.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    Each share is Hájek's mean of its category's indicator.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.proportion("owner"))
    >>> fit.names
    ['owner[False]', 'owner[True]']
    >>> fit.estimate.round(3)
    array([0.411, 0.589])
    """
    return Proportion(column_name(y, "y"))
