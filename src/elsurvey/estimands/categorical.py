"""Regressions whose response is one of several categories. A model supplies g, and everything else is here.

There is one linear predictor for each category but one, η = B x, and `layout` says how the parameters fill B.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerRow, RowColumns, divide, per_row, pytree, static
from elsurvey.engine.conditioning import cholesky_pivots, squares, weighted_gram
from elsurvey.engine.equations import Equations
from elsurvey.engine.numerics import DEPENDENT
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, warn
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows
from elsurvey.estimands.linear import level_text
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, orthonormal
from elsurvey.estimands.scores import Scores, at_rows
from elsurvey.limits import check_limit
from elsurvey.tables.formula import formula_columns, read_categories, read_formula, split_formula
from elsurvey.tables.table import Table

_MAX_TRIALS = 200
# A function that is analytic has its derivative, to the last digit, in the imaginary part of one small step.
_IMAGINARY = 1e-30


class CategoryModel:
    """The predictors, and the categories, are on the second-last axis. `xp` is NumPy or jax.numpy."""

    name: str
    is_ordered = False

    def layout(self, terms: tuple[str, ...], levels: tuple[str, ...]) -> tuple[tuple[str, ...], Floats]:
        """The parameters' names, and ∂B/∂θ of shape (predictors, terms, p)."""
        raise NotImplementedError

    def constant_predictors(self, shares: Floats) -> Floats:
        """The η that gives these probabilities, which are on the last axis."""
        raise NotImplementedError

    def probabilities(self, predictor: Floats, xp: Any) -> Floats:
        raise NotImplementedError

    def score(self, observed: Floats, predictor: Floats, xp: Any) -> Floats:
        """The derivative in η of the log probability of the `observed` category, which is given by indicators."""
        raise NotImplementedError


def _derivatives(function: Any, predictor: Floats) -> Floats:
    """In each predictor, on a new third-last axis."""
    steps = 1j * _IMAGINARY * np.eye(predictor.shape[-2])[..., None]
    return np.stack([function(predictor + step).imag / _IMAGINARY for step in steps], axis=-3)


@pytree
class _CategoryEquations(Equations):
    x: Floats = per_row()
    observed: Floats = per_row()
    predictor: Floats = per_row()
    layout: Floats
    model: CategoryModel = static()

    def rows(self, theta: Floats) -> Floats:
        score = self.model.score(self.observed, self.predictor + (self.layout @ theta) @ self.x, jnp)
        first, *others = (own.T @ (self.x * psi[None]) for own, psi in zip(self.layout, score))
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class _Slopes:
    x: RowColumns
    curvature: Floats  # (samples, predictors, predictors, rows): −∂ψ/∂η
    layout: Floats
    rank: int

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        left = np.tensordot(at_rows(self.x, samples, rows), self.layout, axes=(2, 1))
        right = (at_rows(self.curvature, samples, rows) * weight[..., None, None]) @ left
        return left.reshape(len(rows), -1, left.shape[-1]), right.reshape(len(rows), -1, left.shape[-1])


@dataclass(frozen=True, eq=False)
class CategoryEstimator(RegressionEstimator):
    model: CategoryModel
    levels: tuple[str, ...]
    layout: Floats

    @property
    def description(self) -> str:
        return f"{self.model.name} regression"

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.levels

    @property
    def prediction_limits(self) -> tuple[float, float]:
        return 0, 1

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.layout[:, list(super().coefficients_of(term))].any(axis=(0, 1))).tolist())

    def _predictor(self, theta: Floats, terms: Floats) -> Floats:
        return np.vecdot(np.tensordot(theta, self.layout, axes=(-1, -1)), terms[..., None, :])[..., None]

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        return self.model.probabilities(self._predictor(theta, terms), np)[..., 0]

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        slopes = _derivatives(lambda own: self.model.probabilities(own, np), self._predictor(theta, terms))[..., 0]
        return slopes.mT @ np.tensordot(terms, self.layout, axes=(-1, 1))

    def _information(
        self, x: RowColumns, observed: RowColumns, predictor: RowColumns, weight: PerRow
    ) -> tuple[Matrices, Floats]:
        curvature = -_derivatives(lambda own: self.model.score(observed, own, np), predictor)
        total = np.zeros((len(x), len(self.names), len(self.names)))
        for j, k in zip(*np.tril_indices(len(self.layout))):
            if curvature[:, j, k].any():
                part = self.layout[j].T @ weighted_gram(x, weight * curvature[:, j, k]) @ self.layout[k]
                total += part if j == k else part + part.mT
        return total, curvature

    def _maximise(self, x: RowColumns, observed: RowColumns, share: PerRow) -> tuple[Floats, Ints]:
        """Newton's method from the best constant predictors. Separation shows as information that vanishes."""
        flat, shares = self.layout.reshape(-1, len(self.names)), np.vecdot(observed, share[:, None])
        start = self.model.constant_predictors(shares)[..., None] * np.vecdot(x, share[:, None])[:, None]
        status = np.where((shares > 0).all(axis=1), Status.NOT_CONVERGED, Status.NOT_IDENTIFIED)
        theta = np.nan_to_num(start, posinf=0, neginf=0).reshape(len(x), -1) @ np.linalg.pinv(flat).T
        step, ascent, scale = np.zeros(theta.shape), np.zeros(len(x)), None
        for _ in range(_MAX_TRIALS):
            if not len(own := np.flatnonzero(status == Status.NOT_CONVERGED)):
                break
            trial = theta[own] + step[own]
            predictor = np.tensordot(trial, self.layout, axes=(1, 2)) @ x[own]
            gradient = ((self.model.score(observed[own], predictor, np) * share[own, None]) @ x[own].mT).reshape(
                len(own), -1
            ) @ flat
            information, _ = self._information(x[own], observed[own], predictor, share[own])
            if scale is None:
                scale = np.zeros(theta.shape)
                scale[own] = np.diagonal(information, axis1=1, axis2=2)
            good = np.vecdot(gradient, step[own]) >= -0.9 * ascent[own]
            step[own], ascent[own] = step[own] / 2, ascent[own] / 2
            regular = (cholesky_pivots(np.nan_to_num(information)) > DEPENDENT * scale[own]).all(axis=1)
            status[own[good & ~regular]] = Status.NOT_IDENTIFIED
            own, moved = own[good & regular], good & regular
            theta[own], step[own] = trial[moved], np.linalg.solve(information[moved], gradient[moved, :, None])[..., 0]
            ascent[own] = np.vecdot(gradient[moved], step[own])
            status[own[np.linalg.norm(step[own], axis=1) < 1e-9]] = Status.CONVERGED
        return (theta + step) * (status == Status.CONVERGED)[:, None], status

    @np.errstate(all="ignore")
    def problem(self, rows: Rows) -> Problem:
        assert self.built is not None
        x, mix, collinear, reason = orthonormal(rows.values[:, 2:], rows.weight, self.built.names)
        observed = (rows.values[:, :1] == np.arange(len(self.levels))[:, None]).astype(float)
        weight = np.broadcast_to(rows.weight, x[:, 0].shape)
        theta, status = self._maximise(x, observed, divide(weight, weight.sum(axis=-1, keepdims=True)))
        flat = self.layout.reshape(-1, len(self.names))
        to_parameters = np.linalg.pinv(flat) @ (mix[:, None] @ self.layout).reshape(len(x), *flat.shape)
        predictor = np.tensordot(theta, self.layout, axes=(1, 2)) @ x

        @np.errstate(all="ignore")
        def scores() -> Scores:
            score = np.nan_to_num(self.model.score(observed, predictor, np), posinf=0, neginf=0)
            information, curvature = self._information(x, observed, predictor, weight)
            values = sum(own.T @ (x * score[:, j, None]) for j, own in enumerate(self.layout))
            return Scores(
                np.asarray(values), -information, _Slopes(x, np.nan_to_num(curvature), self.layout, len(self.layout))
            )

        if status[0] != Status.CONVERGED and not reason:
            reason = (
                f"The {self.model.name} model has no finite estimate: a category has no rows, or some terms "
                "separate the categories perfectly. Merge rare categories of the response or of a term."
            )
        return RegressionProblem(
            estimate=np.vecdot(to_parameters, theta[:, None]),
            to_parameters=to_parameters,
            duals=to_parameters,
            status=np.where(collinear, Status.NOT_IDENTIFIED, status),
            magnitude=np.broadcast_to(squares(weight)[:, None], theta.shape),
            equations=lambda: _CategoryEquations(x, observed, predictor, self.layout[None], self.model),
            reason=reason,
            scores=scores,
        )


@dataclass(frozen=True)
class CategoryRegression(Estimand):
    formula: str
    model: CategoryModel
    has_formula = True

    def signature(self, table: Table, values: Floats) -> list:
        return [self.model.name, self.formula]

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        response, right = (side.strip() for side in split_formula(self.formula))
        (codes, labels), is_chosen = read_categories(
            self.formula, table, used, with_reference=not self.model.is_ordered
        )
        terms, values = read_formula(f"~{right}", table, used)
        kept = np.unique(codes[used & (codes >= 0)])
        # A domain with too few categories fails with a status, so that `by` can go on with the others.
        if len(kept := kept if len(kept) > 1 else np.arange(len(labels))) < 2:
            raise ElsurveyError(f"The response {response!r} must have at least two categories.")
        check_limit("parameters", len(kept) - 1 if self.model.is_ordered else (len(kept) - 1) * len(terms.names))
        if np.nan_to_num(values[1]).any():
            raise ElsurveyError(f"{self.model.name}() takes no offset. Remove it from {self.formula!r}.")
        levels = tuple(level_text(labels[code]) for code in kept)
        if self.model.is_ordered and isinstance(labels[0], str) and not is_chosen:
            warn(
                f"The response {response!r} is text, so its categories were put in alphabetical order: "
                f"{' < '.join(levels)}. Make it an ordered categorical column to choose the order."
            )
        if not self.model.is_ordered and kept[0] != 0:
            warn(f"No row used has {response} = {labels[0]!r}, so the reference category is {levels[0]!r}.")
        names, layout = self.model.layout(terms.names, levels)
        values[0] = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), np.nan)
        return CategoryEstimator(names, terms, self.model, levels, layout), values
