"""Huber's robust regression."""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, divide, per_row, pytree
from elsurvey.engine.equations import Equations, residuals_have_both_signs
from elsurvey.engine.numerics import combine
from elsurvey.engine.status import Status
from elsurvey.errors import check_positive, checked_keywords
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, least_squares_fit, orthonormal
from elsurvey.estimands.solving import solve_smooth
from elsurvey.tables.formula import check_formula, formula_columns, read_formula
from elsurvey.tables.table import Table

_REWEIGHTINGS = 30


@pytree
class _RobustEquations(Equations):
    """In units of the starting scale. The logarithm of the scale, if it is estimated, is the last coordinate."""

    x: Floats = per_row()
    residual: Floats = per_row()
    signs: Floats = per_row()
    tuning: Floats
    expected_square: Floats | None

    def _psi(self, theta: Floats) -> Floats:
        residual = self.residual - combine(theta[: len(self.x)], self.x)
        scaled = residual if self.expected_square is None else residual * jnp.exp(-theta[-1])
        return jnp.clip(scaled, -self.tuning, self.tuning)[None]

    def rows(self, theta: Floats) -> Floats:
        psi = self._psi(theta)
        return (
            self.x * psi if self.expected_square is None else jnp.vstack([self.x * psi, psi**2 - self.expected_square])
        )

    def in_range(self, theta: Floats) -> Mask:
        return residuals_have_both_signs(self.signs * self._psi(theta))


@dataclass(frozen=True)
class _RobustEstimator(RegressionEstimator):
    scale: float | None
    tuning: float

    @property
    def expected_square(self) -> float:
        """E ψ² at the normal distribution, which makes the scale consistent there (Huber's proposal 2)."""
        c, tails = self.tuning, math.erfc(self.tuning / math.sqrt(2))
        return 1 - tails + c**2 * tails - c * math.sqrt(2 / math.pi) * math.exp(-(c**2) / 2)

    def _reweighted_fit(self, x: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
        """Iterated weighted least squares, which is slow near the solution but safe far from it."""
        theta, residual = least_squares_fit(x, y, weight)
        share = divide(np.abs(weight), np.abs(weight).sum(axis=-1, keepdims=True))
        scale = (
            np.sqrt(np.vecdot(residual**2, share))[:, None] if self.scale is None else np.full((len(y), 1), self.scale)
        )
        for _ in range(_REWEIGHTINGS):
            if self.scale is None:
                clipped = np.minimum(np.abs(residual), self.tuning * scale)
                scale = np.sqrt(np.vecdot(clipped**2, share) / self.expected_square)[:, None]
            trust = divide(self.tuning * scale, np.maximum(np.abs(residual), self.tuning * scale))
            step, residual = least_squares_fit(x, residual, share * trust)
            theta = theta + step
        return theta, residual, scale

    def problem(self, rows: Rows) -> Problem:
        y, terms, count = rows.values[:, 0] - rows.values[:, 1], rows.values[:, 2:], len(self.names)
        x, to_parameters, collinear, reason = orthonormal(terms, rows.weight, self.names)
        theta, residual, scale = self._reweighted_fit(x, y, rows.weight)
        exact = scale[:, 0] <= 1e-13 * np.abs(y).max(axis=-1)
        expected = None if self.scale is not None else np.array([self.expected_square])
        equations = _RobustEquations(x, divide(residual, scale), np.sign(terms), np.array([self.tuning]), expected)
        size = count + (self.scale is None)
        solved = solve_smooth(equations, rows.weight, np.zeros((len(y), size)), size)
        conditioned = solved.equations
        status = np.where(collinear, Status.NOT_IDENTIFIED, np.where(exact, Status.DEGENERATE, solved.status))
        problem = RegressionProblem(
            estimate=(to_parameters @ (theta + scale * conditioned.origin[:, :count])[..., None])[..., 0],
            to_parameters=scale[..., None] * to_parameters @ conditioned.basis[:, :count],
            duals=to_parameters @ conditioned.mix[:, :, :count].mT,
            status=status,
            magnitude=solved.magnitude,
            equations=lambda: conditioned,
        )
        if status[0] == Status.NOT_CONVERGED:
            reason = "The robust fit did not converge; most residuals may be zero. Give scale=, or use glm()."
        return dataclasses.replace(problem, reason=reason)


@dataclass(frozen=True)
class Robust(Estimand):
    formula: str
    scale: float | None
    tuning: float
    has_formula = True

    def signature(self, table: Table, values: Floats) -> list:
        return ["robust", self.formula, self.scale, self.tuning]

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        terms, values = read_formula(self.formula, table, used)
        return _RobustEstimator(terms.names, terms, self.scale, self.tuning), values


@checked_keywords
def robust(formula: str, *, scale: float | None = None, tuning: float = 1.345) -> Estimand:
    """Huber's regression, with g = x ψ((y − x'θ) / σ) and ψ clipped at ±`tuning`.

    σ is `scale` if given. Otherwise it is estimated with the coefficients (Huber's proposal 2) and profiled out.
    """
    known = None if scale is None else check_positive("scale", scale)
    return Robust(check_formula(formula), known, check_positive("tuning", tuning))
