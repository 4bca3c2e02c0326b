"""Regressions whose response is one of several categories. A `CategoryModel` supplies g, and all else is here.

There is one linear predictor for each category but one, η = B x, where x holds a row's terms. The matrix B is linear in
the parameters, B = layout @ θ, so the *layout* says which entries of B each parameter fills. With ψ the derivative of a
row's log probability in η, its estimating function is the score g = Σⱼ layout[j]' x ψⱼ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    Numbers,
    PerParameter,
    PerRow,
    RowColumns,
    divide,
    per_row,
    pytree,
    static,
)
from elsurvey.engine.conditioning import cholesky_pivots, squares, weighted_gram
from elsurvey.engine.equations import Equations
from elsurvey.engine.numerics import DEPENDENT
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, warn
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows
from elsurvey.estimands.linear import level_text
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, orthonormal_terms
from elsurvey.estimands.scores import Scores, at_rows
from elsurvey.estimands.scoring import MOST_REVERSAL
from elsurvey.estimands.signatures import KnownByFields, Signature, recorded_fields
from elsurvey.limits import check_limit
from elsurvey.tables.formula import formula_columns, read_categories, read_formula, split_formula
from elsurvey.tables.outcomes import with_note_on_outcomes
from elsurvey.tables.table import Table

_MAX_ATTEMPTS = 200
# Newton's method has converged when its step, on the orthonormal terms, is this short.
_TOLERANCE = 1e-9
_IMAGINARY_STEP = 1e-30


class CategoryModel(KnownByFields):
    """How linear predictors give the categories' probabilities.

    Arrays have the predictors, or the categories, on their second-last axis, and the rows on the last. `xp` is NumPy or
    jax.numpy. `probabilities` and `score` are differentiated by a complex step, so they must take complex predictors.
    """

    name: str  # of the public function that makes the model
    is_ordered = False

    def layout(self, terms: tuple[str, ...], levels: tuple[str, ...]) -> tuple[tuple[str, ...], Floats]:
        """Return the parameters' names, and ∂B/∂θ of shape (predictors, terms, p)."""
        raise NotImplementedError

    def constant_predictors(self, shares: Floats) -> Floats:
        """Return the η that gives these probabilities. Here the categories and the predictors are on the last axis."""
        raise NotImplementedError

    def probabilities(self, predictor: Floats, xp: ModuleType) -> Floats:
        """Return each category's probability."""
        raise NotImplementedError

    def score(self, observed: Floats, predictor: Floats, xp: ModuleType) -> Floats:
        """Return ψ, the derivative in η of the log probability of the category whose indicator in `observed` is 1."""
        raise NotImplementedError


def _complex_step_derivatives(function: Callable[[Numbers], Numbers], predictor: Floats) -> Floats:
    """Differentiate a function of the predictors (..., predictors, rows) in each of them, on a new third-last axis.

    An analytic function has its derivative, to the last digit, in its imaginary part after a small imaginary step.
    """
    steps = 1j * _IMAGINARY_STEP * np.eye(predictor.shape[-2])[..., None]
    return np.stack([function(predictor + step).imag / _IMAGINARY_STEP for step in steps], axis=-3)


@pytree
class _CategoryEquations(Equations):
    """The score g = Σⱼ layout[j]' x ψⱼ of one sample, in JAX."""

    x: Floats = per_row()  # (terms, rows), orthonormal
    observed: Floats = per_row()  # (categories, rows): indicators
    predictor: Floats = per_row()  # (predictors, rows): η at the estimate
    layout: Floats
    model: CategoryModel = static()

    def rows(self, theta: Floats) -> Floats:
        """Return g at θ, of shape (p, rows)."""
        predictor = self.predictor + (self.layout @ theta) @ self.x
        psi = self.model.score(self.observed, predictor, jnp)
        first, *others = (layout_j.T @ (self.x * psi_j[None]) for layout_j, psi_j in zip(self.layout, psi))
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class _CategorySlopes:
    """`Slopes` of the form −∂g/∂θ = D' C D, where D = ∂η/∂θ and C is the `curvature`."""

    x: RowColumns
    curvature: Floats  # (samples, predictors, predictors, rows): −∂ψ/∂η
    layout: Floats
    rank: int

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        """Return D and w C D, each with a unit's rows and predictors merged into one axis."""
        left = np.tensordot(at_rows(self.x, samples, rows), self.layout, axes=(2, 1))
        right = (at_rows(self.curvature, samples, rows) * weight[..., None, None]) @ left
        merged_shape = (len(rows), -1, left.shape[-1])
        return left.reshape(merged_shape), right.reshape(merged_shape)


@dataclass(frozen=True, eq=False)
class CategoryEstimator(RegressionEstimator):
    """A model for categories, fitted in NumPy. The values are the category's code, an unused offset, and the terms."""

    model: CategoryModel
    levels: tuple[str, ...]
    layout: Floats  # (predictors, terms, p)

    @property
    def description(self) -> str:
        return f"{self.model.name} regression"

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.levels

    @property
    def prediction_limits(self) -> tuple[float, float]:
        return 0, 1

    @property
    def _flat_layout(self) -> Floats:
        """The layout with B as one long vector, of shape (predictors × terms, p)."""
        return self.layout.reshape(-1, len(self.names))

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        """Return the indices of the parameters that multiply a term of the formula in any predictor."""
        term_columns = list(super().coefficients_of(term))
        is_involved = self.layout[:, term_columns].any(axis=(0, 1))
        return tuple(np.flatnonzero(is_involved).tolist())

    def _predictors_of_point(self, theta: Floats, terms: Floats) -> Floats:
        """Return η for parameters (..., p) and terms (..., columns), as one row of shape (..., predictors, 1)."""
        coefficients = np.tensordot(theta, self.layout, axes=(-1, -1))
        return np.vecdot(coefficients, terms[..., None, :])[..., None]

    def _predictors_of_rows(self, theta: PerParameter, x: RowColumns) -> RowColumns:
        """Return η = B x for every row, of shape (samples, predictors, rows)."""
        return np.tensordot(theta, self.layout, axes=(1, 2)) @ x

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        return self.model.probabilities(self._predictors_of_point(theta, terms), np)[..., 0]

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        """Return the probabilities' derivatives in the parameters, by the chain rule through η."""
        slopes_in_predictors = _complex_step_derivatives(
            lambda predictor: self.model.probabilities(predictor, np), self._predictors_of_point(theta, terms)
        )[..., 0]
        return slopes_in_predictors.mT @ np.tensordot(terms, self.layout, axes=(-1, 1))

    def _gradient(self, x: RowColumns, observed: RowColumns, predictor: RowColumns, weight: PerRow) -> PerParameter:
        """Return Ĝ = Σ w g, which is the gradient of the weighted log likelihood."""
        gradient_in_b = (self.model.score(observed, predictor, np) * weight[:, None]) @ x.mT
        return gradient_in_b.reshape(len(x), -1) @ self._flat_layout

    def _information(
        self, x: RowColumns, observed: RowColumns, predictor: RowColumns, weight: PerRow
    ) -> tuple[Matrices, Floats]:
        """Return the observed information −∂Ĝ/∂θ, and each row's −∂ψ/∂η as (samples, predictors, predictors, rows)."""
        curvature = -_complex_step_derivatives(lambda stepped: self.model.score(observed, stepped, np), predictor)
        information = np.zeros((len(x), len(self.names), len(self.names)))
        # The curvature is symmetric, so each pair of predictors is visited once.
        for j, k in zip(*np.tril_indices(len(self.layout))):
            if curvature[:, j, k].any():
                part = self.layout[j].T @ weighted_gram(x, weight * curvature[:, j, k]) @ self.layout[k]
                information += part if j == k else part + part.mT
        return information, curvature

    def _start(self, x: RowColumns, observed: RowColumns, weight_share: PerRow) -> tuple[PerParameter, Ints]:
        """Return the θ that gives every row the categories' overall shares, and the status with which to start.

        A sample that lacks a category has no finite estimate.
        """
        category_shares = np.vecdot(observed, weight_share[:, None])
        # The terms are orthonormal, so their means are the coefficients that fit a constant of one.
        term_means = np.vecdot(x, weight_share[:, None])
        coefficients = self.model.constant_predictors(category_shares)[..., None] * term_means[:, None]
        coefficients = np.nan_to_num(coefficients, posinf=0, neginf=0)
        theta = coefficients.reshape(len(x), -1) @ np.linalg.pinv(self._flat_layout).T
        status = np.where((category_shares > 0).all(axis=1), Status.NOT_CONVERGED, Status.NOT_IDENTIFIED)
        return theta, status

    def _maximise(self, x: RowColumns, observed: RowColumns, weight_share: PerRow) -> tuple[PerParameter, Ints]:
        """Maximise the weighted log likelihood by Newton's method with step halving, and return θ and the status.

        Separation shows as information that vanishes, compared with the information at the start.
        """
        theta, status = self._start(x, observed, weight_share)
        step = np.zeros(theta.shape)
        ascent = np.zeros(len(x))  # the log likelihood's slope along the step, at theta
        first_information = np.zeros(theta.shape)  # its diagonal
        for attempt in range(_MAX_ATTEMPTS):
            running = np.flatnonzero(status == Status.NOT_CONVERGED)
            if not len(running):
                break

            trial = theta[running] + step[running]
            predictor = self._predictors_of_rows(trial, x[running])
            gradient = self._gradient(x[running], observed[running], predictor, weight_share[running])
            information, _ = self._information(x[running], observed[running], predictor, weight_share[running])
            if attempt == 0:
                first_information[running] = np.diagonal(information, axis1=1, axis2=2)

            is_accepted = np.vecdot(gradient, step[running]) >= -MOST_REVERSAL * ascent[running]
            pivots = cholesky_pivots(np.nan_to_num(information))
            is_regular = (pivots > DEPENDENT * first_information[running]).all(axis=1)
            status[running[is_accepted & ~is_regular]] = Status.NOT_IDENTIFIED

            # Every step is halved, and then the samples that move replace theirs with a new Newton step.
            step[running] = step[running] / 2
            ascent[running] = ascent[running] / 2
            moves = is_accepted & is_regular
            moving = running[moves]
            theta[moving] = trial[moves]
            step[moving] = np.linalg.solve(information[moves], gradient[moves, :, None])[..., 0]
            ascent[moving] = np.vecdot(gradient[moves], step[moving])
            status[moving[np.linalg.norm(step[moving], axis=1) < _TOLERANCE]] = Status.CONVERGED
        return (theta + step) * (status == Status.CONVERGED)[:, None], status

    @np.errstate(all="ignore")
    def _scores(self, x: RowColumns, observed: RowColumns, predictor: RowColumns, weight: PerRow) -> Scores:
        """Return g and its derivatives at the fitted predictors."""
        psi = np.nan_to_num(self.model.score(observed, predictor, np), posinf=0, neginf=0)
        information, curvature = self._information(x, observed, predictor, weight)
        g = sum(layout_j.T @ (x * psi[:, j, None]) for j, layout_j in enumerate(self.layout))
        slopes = _CategorySlopes(x, np.nan_to_num(curvature), self.layout, rank=len(self.layout))
        return Scores(np.asarray(g), -information, slopes)

    @np.errstate(all="ignore")
    def problem(self, rows: Rows) -> Problem:
        """Fit the model on orthonormal terms, and carry its parameters back to the user's terms."""
        assert self.formula_terms is not None
        regressors = orthonormal_terms(rows.values[:, 2:], rows.weight, self.formula_terms.names)
        x = regressors.x
        observed = (rows.values[:, :1] == np.arange(len(self.levels))[:, None]).astype(float)
        weight = np.broadcast_to(rows.weight, x[:, 0].shape)
        theta, status = self._maximise(x, observed, divide(weight, weight.sum(axis=-1, keepdims=True)))
        predictor = self._predictors_of_rows(theta, x)

        # θ fills B on the orthonormal terms. Each predictor's row of B is carried to the user's terms, and the
        # parameters are read back from the result.
        flat_layout = self._flat_layout
        to_user_coefficients = regressors.to_parameters[:, None] @ self.layout
        to_parameters = np.linalg.pinv(flat_layout) @ to_user_coefficients.reshape(len(x), *flat_layout.shape)

        reason = regressors.reason
        if status[0] != Status.CONVERGED and not reason:
            reason = (
                f"The {self.model.name} model has no finite estimate: a category has no rows, or some terms "
                "separate the categories perfectly. Merge rare categories of the response or of a term."
            )
        return RegressionProblem(
            estimate=np.vecdot(to_parameters, theta[:, None]),
            to_parameters=to_parameters,
            coefficient_duals=to_parameters,
            status=np.where(regressors.collinear, Status.NOT_IDENTIFIED, status),
            magnitude=np.broadcast_to(squares(weight)[:, None], theta.shape),
            equations=lambda: _CategoryEquations(x, observed, predictor, self.layout[None], self.model),
            reason=reason,
            scores=lambda: self._scores(x, observed, predictor, weight),
        )


@dataclass(frozen=True)
class CategoryRegression(Estimand):
    """The request that `ordinal` or `multinomial` makes."""

    formula: str
    model: CategoryModel
    has_formula = True

    def signature(self, table: Table, values: Floats) -> Signature:
        """Record the model's name and the formula, and then the model's fields if it has any."""
        signature: Signature = [self.model.name, self.formula]
        if model_fields := recorded_fields(self.model):
            signature.append(model_fields)
        return signature

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read the terms, and number from zero the categories of the response that occur in the `used` rows."""
        is_ordered = self.model.is_ordered
        response = split_formula(self.formula)[0].strip()
        (codes, labels), user_chose_order = read_categories(self.formula, table, used, with_reference=not is_ordered)
        terms, values = read_formula(self.formula, table, used, with_response=False)
        terms = with_note_on_outcomes(terms, [formula_columns(f"~{response}", table)])

        kept_codes = np.unique(codes[used & (codes >= 0)])
        if len(kept_codes) < 2:
            # A domain with too few categories fails with a status, so that `by` can go on with the others.
            kept_codes = np.arange(len(labels))
        if len(kept_codes) < 2:
            raise ElsurveyError(f"The response {response!r} must have at least two categories.")
        predictor_count = len(kept_codes) - 1
        check_limit("parameters", predictor_count if is_ordered else predictor_count * len(terms.names))
        offset = values[1]
        if np.nan_to_num(offset).any():
            raise ElsurveyError(f"{self.model.name}() takes no offset. Remove it from {self.formula!r}.")

        levels = tuple(level_text(labels[code]) for code in kept_codes)
        if is_ordered and not user_chose_order and any(isinstance(labels[code], str) for code in kept_codes):
            warn(
                f"The response {response!r} is not marked as ordered, and its categories were taken in alphabetical "
                f"order: {' < '.join(levels)}. To choose their order, make the column a "
                "pandas.Categorical(column, categories, ordered=True)."
            )
        if not is_ordered and kept_codes[0] != 0:
            warn(f"No row used has {response} = {labels[0]!r}, so the reference category is {levels[0]!r}.")

        names, layout = self.model.layout(terms.names, levels)
        values[0] = np.where(np.isin(codes, kept_codes), np.searchsorted(kept_codes, codes), np.nan)
        return CategoryEstimator(names, terms, self.model, levels, layout), values
