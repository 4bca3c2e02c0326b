"""The parameters of `predict`, `predictive_margins` and `marginal_effects`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from elsurvey.api.functions import regression_of
from elsurvey.engine.arrays import Floats, divide
from elsurvey.errors import ElsurveyError, unknown
from elsurvey.estimands.base import Estimator, column_names
from elsurvey.estimands.cox import CoxEstimator
from elsurvey.estimands.linear import LinearEstimator, level_text
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.jackknife.derived import Predictions, Transformed
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.transforms import LinearMap, Prediction
from elsurvey.limits import check_limit
from elsurvey.tables.table import Table

# A slope is a central difference over this share of the column's spread, since a term may be any Python code.
_STEP = 1e-4
# A row's step shrinks until that changes the terms' slopes by less than this share. No rounding fits the factor.
_BEND, _SHRINK, _MAX_SHRINKS = 1e-5, 10 * np.pi, 14


def _regression(base: Parameters, verb: str) -> RegressionEstimator:
    if (estimator := regression_of(base)) is None:
        raise ElsurveyError(
            f"{verb} is for the fit of a formula: glm, robust, ordinal or multinomial, neither "
            "standardised, joined nor derived."
        )
    if isinstance(estimator, CoxEstimator):
        raise ElsurveyError(
            f"Cox's model leaves the baseline hazard unknown, so it has no {verb}. For a hazard ratio between two sets "
            "of values, use contrast and summary(exp=True)."
        )
    return estimator


def _with_outcomes(labels: Sequence[str], estimator: RegressionEstimator) -> list[str]:
    return [f"{label}: {outcome}" for label in labels for outcome in estimator.outcomes] or list(labels)


def predicted(base: Parameters, data: Any) -> Parameters:
    estimator, table = _regression(base, "predict"), Table(data)
    check_limit("predictions", table.rows * max(1, len(estimator.outcomes)))
    offset, terms = estimator.terms_on(table, np.ones(table.rows, bool))
    names = _with_outcomes([f"prediction[{row}]" for row in range(table.rows)], estimator)
    return Predictions(base, Prediction(estimator, terms.T, offset), names, limits=estimator.prediction_limits)


class _Averages:
    """A mean over a fit's rows is that at fixed coefficients, plus its change with the coefficients."""

    def __init__(self, base: Parameters, table: Table | None, verb: str, predictors: Sequence[str]) -> None:
        self.estimator = _regression(base, verb)
        assert isinstance(base, Analysis) and table is not None
        for name in predictors:
            if name not in self.estimator.predictors:
                raise ElsurveyError(unknown("predictor", name, self.estimator.predictors))
        self.base, self.table, self.used = base, table, np.zeros(table.rows, bool)
        self.used[base.table_rows] = True
        self.theta, self._inside = np.nan_to_num(base.estimate[0]), np.flatnonzero(base.rows.inside[0])
        adjusted = base.problem(base.all_parameters).adjusted_weight
        weight = (base.rows.weight if adjusted is None else adjusted)[0, self._inside]
        self.share = weight / weight.sum()

    def predictions(self, offset: Floats, terms: Floats, factor: Floats | float = 1) -> tuple[Floats, Floats]:
        """Each row's, (outcomes, rows), times a factor; and the gradient of their mean."""
        slopes = self.estimator.prediction_slopes(self.theta, terms.T, offset)
        gradient = np.tensordot(self.share * factor, slopes, axes=1)
        return self.estimator.predict(self.theta, terms.T, offset).T * factor, gradient

    def parameters(
        self, labels: Sequence[str], found: Sequence[tuple[Floats, Floats]], *, uncorrelated: bool, **options: Any
    ) -> Parameters:
        base, names = self.base, _with_outcomes(labels, self.estimator)
        fitted, gradient = (np.concatenate(own) for own in zip(*found))
        values = np.repeat(fitted[:, :1], base.rows.weight.shape[-1], axis=1)
        values[:, self._inside] = fitted
        mean: Estimator = LinearEstimator(tuple(names), "mean", tuple(range(len(names))), is_mean=True)
        if isinstance(base.estimator, WithResponse):
            values = np.concatenate([values, base.rows.values[0, -base.estimator.added_columns :]])
            mean = dataclasses.replace(base.estimator, inner=mean)
        means = Analysis(base.sample, mean, base.rows._replace(values=values[None]), base.finite)
        transform = LinearMap(np.concatenate([np.eye(len(names)), gradient], axis=1), -gradient @ self.theta)
        joined = Joined([means, base], [*names, *base.names], uncorrelated=uncorrelated)
        return Transformed(joined, transform, names, is_mixture=True, **options)


def margins_of(base: Parameters, table: Table | None, name: str, values: Sequence[Any] | None) -> Parameters:
    own = _Averages(base, table, "predictive_margins", [name])
    if values is None:
        codes, levels = own.table.labels(name)
        values = [levels[code] for code in np.unique(codes[own.used])]
    if not (values := list(np.atleast_1d(np.asarray(values, dtype=object)))):
        raise ElsurveyError(f"There is no value of {name!r} to predict at.")
    check_limit("margins of a predictor", len(values))
    found = [own.predictions(*own.estimator.terms_on(own.table, own.used, {name: value})) for value in values]
    labels = [f"{name}[{level_text(value)}]" for value in values]
    # Graubard and Korn's standard error, which is R's, adds the two variances: the model makes their covariance zero.
    return own.parameters(labels, found, uncorrelated=True, limits=own.estimator.prediction_limits)


def _settled_step(slopes: Callable[[Floats], Floats], first: Floats, typical_slopes: Floats) -> Floats:
    """For each row, the longest step that a shorter one confirms, or else the `first`."""
    chosen, step, pending, scale = first, first, np.ones(len(first), bool), divide(1, typical_slopes)
    current = slopes(first)
    for _ in range(_MAX_SHRINKS):
        finer = slopes(step / _SHRINK)
        # A term that is rounded, or lost in rounding, looks flat from near enough.
        pending &= scale @ np.abs(current * (finer == 0)) <= _BEND
        settled = pending & (scale @ np.abs(finer - current) <= _BEND * (scale @ np.abs(finer) + 1))
        chosen, pending = np.where(settled, step, chosen), pending & ~settled
        if not pending.any():
            break
        current, step = finer, step / _SHRINK
    return chosen


def _slopes(own: _Averages, name: str) -> tuple[Floats, Floats]:
    advice = f"Compare its values instead, with predictive_margins({name!r}) and a contrast."
    assert own.estimator.terms is not None
    if own.table.within(own.used).series(name).dtype.kind not in "iuf" or any(
        name in factor.sources.values() and factor.levels is not None for factor in own.estimator.terms.factors.values()
    ):
        raise ElsurveyError(f"{name!r} enters the model as categories, so it has no slope. {advice}")
    x = own.table.within(own.used).numbers(name)[own.used]
    if not len(x) or not np.ptp(x) > 0:
        raise ElsurveyError(f"{name!r} does not vary in the rows used, so it has no slope.")
    # The steps stay within the data's range, where logarithms and splines are defined.
    step = _STEP * np.clip(np.where(x.min() > 0, x, np.inf), _STEP * x.std(), x.std())

    def moved(change: Floats | float) -> tuple[Floats, tuple[Floats, Floats]]:
        column = np.zeros(own.table.rows)
        column[own.used] = np.clip(x + change, x.min(), x.max())
        return column[own.used], own.estimator.terms_on(own.table.with_columns({name: column}), own.used)

    def slopes(step: Floats) -> Floats:
        (high, above), (low, below) = moved(step), moved(-step)
        return divide(np.vstack(above) - np.vstack(below), high - low)

    step = _settled_step(slopes, step, np.ptp(np.vstack(moved(0)[1]), axis=1) / x.std())
    (high, above), (low, below), far = moved(step), moved(-step), slopes(2 * step)
    near = (np.vstack(above) - np.vstack(below)) / (high - low)
    only_steps = (np.vstack(above) != np.vstack(moved(-np.inf)[1])).any(axis=1) & ~near.any(axis=1)
    if (only_steps | (np.abs(near - far).sum(axis=1) > 0.05 * np.abs(near).sum(axis=1))).any():
        raise ElsurveyError(f"A term of the model jumps at some values of {name!r}, so it has no slope. {advice}")
    upper, under = (own.predictions(*terms, 1 / (high - low)) for terms in (above, below))
    return upper[0] - under[0], upper[1] - under[1]


def effects_of(base: Parameters, table: Table | None, name: str | Sequence[str]) -> Parameters:
    own = _Averages(base, table, "marginal_effects", names := tuple(dict.fromkeys(column_names(name, "name"))))
    found = [_slopes(own, name) for name in names]
    return own.parameters([f"slope[{name}]" for name in names], found, uncorrelated=False, tests_zero=True)
