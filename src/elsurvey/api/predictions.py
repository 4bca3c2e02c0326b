"""The parameters of `predict`, `predictive_margins` and `marginal_effects`.

A regression has one outcome, its mean response, unless it predicts a probability for each of several categories.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurvey.api.functions import regression_of
from elsurvey.api.naming import labelled_names
from elsurvey.engine.arrays import Floats, Mask, divide
from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.estimands.base import Estimator, column_names
from elsurvey.estimands.cox import CoxEstimator
from elsurvey.estimands.glm import GlmEstimator
from elsurvey.estimands.linear import LinearEstimator, level_text
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.jackknife.derived import Predictions, Transformed
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.transforms import LinearMap, Prediction
from elsurvey.limits import check_limit
from elsurvey.tables.columns import is_numeric
from elsurvey.tables.table import Table

# A slope is a central difference over this share of the column's spread, since a term may be any Python code.
_STEP = 1e-4
# A row's step shrinks until that changes the terms' slopes by less than this share.
_SLOPE_TOLERANCE = 1e-5
_SHRINK_FACTOR = 10 * np.pi  # irrational, so that no rounding in a term fits it
_MOST_SHRINKS = 14
# A term whose slopes change by more than this share when the steps are doubled is taken to jump.
_CHANGE_AT_A_JUMP = 0.05
# A slope is infinite if it grows by one factor each time that its step shrinks, to within this share.
_STEADY_GROWTH = 0.02


def prediction_parameters(base: Parameters, data: Any) -> Predictions:
    """Return a regression's fitted values at each row of new data, as functions of its coefficients `base`."""
    estimator = _require_regression(base, "predict")
    table = Table(data)
    check_limit("predictions", table.rows * max(1, len(estimator.outcomes)))
    offset, terms = estimator.terms_on(table, np.ones(table.rows, bool))
    names = _names_with_outcomes([f"prediction[{row}]" for row in range(table.rows)], estimator)
    return Predictions(base, Prediction(estimator, terms.T, offset), names, limits=estimator.prediction_limits)


def predictive_margin_parameters(
    base: Parameters, table: Table | None, name: str, values: Sequence[Any] | None
) -> Parameters:
    """Return the mean prediction over the fit's rows with the column `name` set to each value, or to each level."""
    model = _FittedModel(base, table, "predictive_margins", [name])
    if values is None:
        codes, levels = model.table.labels(name)
        values = [levels[code] for code in np.unique(codes[model.used])]
    settings = list(np.atleast_1d(np.asarray(values, dtype=object)))
    if not settings:
        raise ElsurveyError(f"There is no value of {name!r} to predict at.")
    check_limit("margins of a predictor", len(settings))

    predictions = [
        model.predict(*model.estimator.terms_on(model.table, model.used, {name: setting})) for setting in settings
    ]
    labels = [f"{name}[{level_text(setting)}]" for setting in settings]
    # Graubard and Korn's standard error, which is R's, adds the two variances: the model makes their covariance zero.
    return model.means_of(predictions, labels, uncorrelated=True, limits=model.estimator.prediction_limits)


def marginal_effect_parameters(base: Parameters, table: Table | None, name: str | Sequence[str]) -> Parameters:
    """Return the mean over the fit's rows of the prediction's slope in a column, or in each of several."""
    columns = tuple(dict.fromkeys(column_names(name, "name")))
    model = _FittedModel(base, table, "marginal_effects", columns)
    slopes = [_prediction_slopes(model, column) for column in columns]
    labels = [f"slope[{column}]" for column in columns]
    return model.means_of(slopes, labels, uncorrelated=False, tests_zero=True)


def _require_regression(base: Parameters, caller: str) -> RegressionEstimator:
    """Return the estimator of a regression that can predict, or refuse. `caller` is the public method's name."""
    estimator = regression_of(base)
    if estimator is None:
        raise ElsurveyError(
            f"{caller} is for the fit of a formula: glm, robust, ordinal or multinomial, neither "
            "standardised, joined nor derived."
        )
    if isinstance(estimator, CoxEstimator):
        raise ElsurveyError(
            f"Cox's model leaves the baseline hazard unknown, so it has no {caller}. For a hazard ratio between two "
            "sets of values, use contrast and summary(exp=True)."
        )
    return estimator


def _names_with_outcomes(labels: Sequence[str], estimator: RegressionEstimator) -> list[str]:
    """Name a parameter for each label, or for each label and category if the model predicts categories."""
    outcomes = estimator.outcomes or ("mean",)
    return labelled_names([(label, outcomes) for label in labels])


class _RowValues(NamedTuple):
    """A quantity that each row has at the fitted coefficients, such as its prediction."""

    values: Floats  # (outcomes, rows used)
    mean_gradient: Floats  # (outcomes, p): the derivative of their weighted mean in the coefficients

    def less(self, other: "_RowValues") -> "_RowValues":
        """Return the difference of two quantities."""
        return _RowValues(self.values - other.values, self.mean_gradient - other.mean_gradient)


class _FittedModel:
    """A fitted regression with the rows that it was fitted to, over which its predictions can be averaged."""

    def __init__(self, base: Parameters, table: Table | None, caller: str, predictors: Sequence[str]) -> None:
        """Check that the model reads the columns in `predictors`. `caller` is the public method's name."""
        self.estimator = _require_regression(base, caller)
        assert isinstance(base, Analysis) and table is not None
        for name in predictors:
            if name not in self.estimator.predictors:
                raise ElsurveyError(unknown_name_message("predictor", name, self.estimator.predictors))
        self.table = table
        self.used = np.zeros(table.rows, bool)  # among the table's rows
        self.used[base.table_rows] = True

        self._analysis = base
        self._theta = np.nan_to_num(base.estimate[0])
        self._inside = np.flatnonzero(base.rows.inside[0])  # the same rows, as positions among the analysis's
        adjusted_weight = base.problem(base.all_parameters).adjusted_weight  # for non-response, if that is modelled
        all_weights = base.rows.weight if adjusted_weight is None else adjusted_weight
        weight = all_weights[0, self._inside]
        # A row of successes and failures stands for as many people as it has trials.
        self._trials: Floats | None = None
        if isinstance(self.estimator, GlmEstimator) and self.estimator.has_trials:
            response_columns = base.estimator.added_columns if isinstance(base.estimator, WithResponse) else 0
            self._trials = base.rows.values[0, -1 - response_columns, self._inside]
            weight = weight * self._trials
        self._weight_share = weight / weight.sum()

    def predict(self, offset: Floats, terms: Floats, factor: Floats | float = 1) -> _RowValues:
        """Return each row's prediction times a factor, from its offset and its terms, of shape (columns, rows)."""
        gradients = self.estimator.prediction_slopes(self._theta, terms.T, offset)
        mean_gradient = np.tensordot(self._weight_share * factor, gradients, axes=1)
        return _RowValues(self.estimator.predict(self._theta, terms.T, offset).T * factor, mean_gradient)

    def means_of(
        self,
        quantities: Sequence[_RowValues],
        labels: Sequence[str],
        *,
        uncorrelated: bool,
        limits: tuple[float, float] = (-np.inf, np.inf),
        tests_zero: bool = False,
    ) -> Parameters:
        """Return the population means of some quantities, as parameters that count the coefficients' uncertainty.

        Each is linearised as m + F (θ − θ̂), where m is the mean at the fitted coefficients θ̂ and F its gradient in
        them. `uncorrelated` leaves the covariance of m and θ out of `se`. `limits` is the means' range.
        """
        names = _names_with_outcomes(labels, self.estimator)
        row_values = np.concatenate([quantity.values for quantity in quantities])
        gradient = np.concatenate([quantity.mean_gradient for quantity in quantities])

        fixed_means = self._means_at_fixed_coefficients(row_values, names)
        means_and_theta = Joined(
            [fixed_means, self._analysis], [*names, *self._analysis.names], uncorrelated=uncorrelated
        )
        matrix = np.concatenate([np.eye(len(names)), gradient], axis=1)
        transform = LinearMap(matrix, offset=-gradient @ self._theta)
        return Transformed(means_and_theta, transform, names, is_mixture=True, limits=limits, tests_zero=tests_zero)

    def _means_at_fixed_coefficients(self, row_values: Floats, names: Sequence[str]) -> Analysis:
        """Fit the means of values of shape (names, rows used), on the model's sample and with its response model."""
        model = self._analysis
        sources = tuple(range(len(names)))
        mean: Estimator = LinearEstimator(tuple(names), "mean", sources, is_mean=True)
        if self._trials is not None:
            # A mean over the trials is a ratio to their number.
            row_values = np.vstack([row_values * self._trials, self._trials])
            mean = LinearEstimator(tuple(names), "ratio", sources, denominators=(len(names),) * len(names))

        # Rows outside the domain take the values of one inside it, so that they change no range.
        values = np.repeat(row_values[:, :1], model.rows.weight.shape[-1], axis=1)
        values[:, self._inside] = row_values

        if isinstance(model.estimator, WithResponse):
            response_columns = model.rows.values[0, -model.estimator.added_columns :]
            values = np.concatenate([values, response_columns])
            mean = dataclasses.replace(model.estimator, inner=mean)
        means = Analysis(model.sample, mean, model.rows._replace(values=values[None]), model.finite)
        means.solve()
        means.build_likelihoods()
        return means


class _Shifted(NamedTuple):
    """The model's terms after one column has been moved."""

    x: Floats  # (rows used,): the moved column
    offset: Floats  # (rows used,)
    terms: Floats  # (columns, rows used)

    def matrix(self) -> Floats:
        """Stack the offset on top of the terms."""
        return np.vstack((self.offset, self.terms))


def _prediction_slopes(model: _FittedModel, name: str) -> _RowValues:
    """Find each row's slope of its prediction in the column `name`, or refuse a column that has none."""
    table = model.table.within(model.used)
    x = table.numbers(name)[model.used] if is_numeric(table.series(name)) else None
    is_indicator = x is not None and np.isin(x, (0, 1)).all()
    if x is None or (_is_read_as_categories(model, name) and not is_indicator):
        raise ElsurveyError(
            f"{name!r} enters the model as categories, so it has no slope. Compare its values instead, with "
            f"predictive_margins({name!r}) and a contrast."
        )
    if not len(x) or not np.ptp(x) > 0:
        raise ElsurveyError(f"{name!r} does not vary in the rows used, so it has no slope.")
    if np.isin(x, (x.min(), x.max())).all():
        return _slopes_between_two_values(model, name, x)
    return _tangent_slopes(model, name, x)


def _slopes_between_two_values(model: _FittedModel, name: str, x: Floats) -> _RowValues:
    """Find each row's change in its prediction, for each unit of x, as a column moves between its only two values."""
    cells = model.table.within(model.used).series(name)[model.used]  # in the column's own type, which may be Boolean
    per_unit_of_x = 1 / float(np.ptp(x))
    upper, lower = (
        model.predict(*model.estimator.terms_on(model.table, model.used, {name: cells.iloc[row]}), per_unit_of_x)
        for row in (int(x.argmax()), int(x.argmin()))
    )
    return upper.less(lower)


def _tangent_slopes(model: _FittedModel, name: str, x: Floats) -> _RowValues:
    """Find each row's derivative of its prediction in a column, whose values are x, by a central difference."""
    advice = (
        f"Compare two of its values instead, with predictive_margins({name!r}, values=[{x.min():g}, {x.max():g}]) and "
        "a contrast."
    )

    def shifted(change: Floats | float) -> _Shifted:
        """Move the column, but not out of the data's range, where logarithms and splines are defined."""
        column = np.zeros(model.table.rows)
        column[model.used] = np.clip(x + change, x.min(), x.max())
        offset, terms = model.estimator.terms_on(model.table.with_columns({name: column}), model.used)
        return _Shifted(column[model.used], offset, terms)

    def term_slopes(step: Floats) -> Floats:
        """Return the central differences of the offset and the terms, of shape (1 + columns, rows used)."""
        above = shifted(step)
        below = shifted(-step)
        return divide(above.matrix() - below.matrix(), above.x - below.x)

    # A positive column may enter by its logarithm, so a row near zero takes a step in proportion to its own value.
    first_step = _STEP * np.clip(np.where(x.min() > 0, x, np.inf), _STEP * x.std(), x.std())
    typical_slopes = np.ptp(shifted(0).matrix(), axis=1) / x.std()
    step, is_settled = _settled_step(term_slopes, first_step, typical_slopes)
    if not is_settled.all():
        is_infinite = ~is_settled & _grows_without_bound(term_slopes, step)
        if is_infinite.any():
            raise ElsurveyError(
                f"A term of the model has an infinite slope where {name!r} is "
                f"{list_for_message(np.unique(x[is_infinite]))}, so there is no mean slope. {advice}"
            )

    above = shifted(step)
    below = shifted(-step)
    coarse_slopes = term_slopes(2 * step)
    slopes = (above.matrix() - below.matrix()) / (above.x - below.x)
    term_varies = (above.matrix() != shifted(-np.inf).matrix()).any(axis=1)
    is_step_function = term_varies & ~slopes.any(axis=1)
    is_unstable = np.abs(slopes - coarse_slopes).sum(axis=1) > _CHANGE_AT_A_JUMP * np.abs(slopes).sum(axis=1)
    if (is_step_function | is_unstable).any():
        raise ElsurveyError(
            f"A term of the model jumps, or is infinitely steep, at some values of {name!r}, so it has no slope. "
            f"{advice}"
        )

    per_unit_of_x = 1 / (above.x - below.x)
    upper = model.predict(above.offset, above.terms, per_unit_of_x)
    lower = model.predict(below.offset, below.terms, per_unit_of_x)
    return upper.less(lower)


def _is_read_as_categories(model: _FittedModel, name: str) -> bool:
    """Whether a column is read by a factor that has levels, such as `C(age)`."""
    terms = model.estimator.terms
    assert terms is not None
    return any(name in factor.sources.values() and factor.levels is not None for factor in terms.factors.values())


def _grows_without_bound(term_slopes: Callable[[Floats], Floats], step: Floats) -> Mask:
    """Mark the rows in which some term's slope grows as a power of the step's inverse, as a root's does at zero.

    At a jump the slope grows as fast as the step shrinks, and such a row is not marked.
    """
    coarse, fine, finest = (np.abs(term_slopes(step / _SHRINK_FACTOR**shrinks)) for shrinks in range(3))
    growth = divide(fine, coarse)
    is_steady = np.abs(divide(finest, fine) - growth) <= _STEADY_GROWTH * growth
    is_slower_than_a_jump = growth < (1 - _STEADY_GROWTH) * _SHRINK_FACTOR
    return np.any(is_steady & (growth > 1 + _STEADY_GROWTH) & is_slower_than_a_jump, axis=0)


def _settled_step(
    term_slopes: Callable[[Floats], Floats], first_step: Floats, typical_slopes: Floats
) -> tuple[Floats, Mask]:
    """Choose for each row the longest step whose slopes a shorter step confirms, or else its `first_step`.

    `term_slopes` takes a step for each row, and gives slopes of shape (terms, rows). Each term's slopes are judged
    against its entry in `typical_slopes`. The steps come with a mask of those that were confirmed.
    """
    term_weight = divide(1, typical_slopes)
    chosen_step = first_step
    is_pending = np.ones(len(first_step), bool)
    is_confirmed = ~is_pending
    step = first_step
    slopes = term_slopes(step)
    for _ in range(_MOST_SHRINKS):
        finer_slopes = term_slopes(step / _SHRINK_FACTOR)
        # A term that is rounded, or lost in rounding, looks flat from near enough. Such a row stops shrinking.
        vanished = term_weight @ np.abs(slopes * (finer_slopes == 0))
        is_pending &= vanished <= _SLOPE_TOLERANCE

        change = term_weight @ np.abs(finer_slopes - slopes)
        is_settled = is_pending & (change <= _SLOPE_TOLERANCE * (term_weight @ np.abs(finer_slopes) + 1))
        chosen_step = np.where(is_settled, step, chosen_step)
        is_confirmed = is_confirmed | is_settled
        is_pending = is_pending & ~is_settled
        if not is_pending.any():
            break
        slopes = finer_slopes
        step = step / _SHRINK_FACTOR
    return chosen_step, is_confirmed
