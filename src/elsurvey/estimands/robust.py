"""Huber's robust regression. See "Estimands" in docs/method.md."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, PerParameter, PerRow, RowColumns, divide, per_row, pytree
from elsurvey.engine.equations import Equations, residuals_have_both_signs
from elsurvey.engine.numerics import linear_combination
from elsurvey.engine.status import Status
from elsurvey.errors import check_positive, checked_keywords
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, least_squares_fit, orthonormal_terms
from elsurvey.estimands.signatures import Signature
from elsurvey.estimands.solving import solve_smooth
from elsurvey.tables.formula import check_formula, formula_columns, read_formula
from elsurvey.tables.table import Table

_REWEIGHTINGS = 30
# A scale below this share of the largest response is rounding error: the model fits exactly.
_EXACT_FIT = 1e-13


@pytree
class _RobustEquations(Equations):
    """g = x ψ(e / σ) on one sample, and then ψ² − E ψ² if the scale σ is estimated.

    θ is the change from a starting fit, in units of that fit's scale. If σ is estimated, its logarithm comes last.
    """

    x: Floats = per_row()  # the orthonormal terms
    residual: Floats = per_row()  # of the starting fit, over its scale
    signs: Floats = per_row()  # of the terms as the user wrote them, to which the range rule applies
    tuning: Floats
    expected_square: Floats | None  # E ψ², or None if the scale is known

    def _psi(self, theta: Floats) -> Floats:
        """Return the scaled residuals, clipped at ±tuning, with the shape (1, rows)."""
        residual = self.residual - linear_combination(theta[: len(self.x)], self.x)
        if self.expected_square is not None:
            residual = residual * jnp.exp(-theta[-1])
        return cast(Floats, jnp.clip(residual, -self.tuning, self.tuning)[None])

    def rows(self, theta: Floats) -> Floats:
        """Return x ψ, with the scale's component below it if the scale is estimated."""
        psi = self._psi(theta)
        if self.expected_square is None:
            return self.x * psi
        return cast(Floats, jnp.vstack([self.x * psi, psi**2 - self.expected_square]))

    def in_range(self, theta: Floats) -> Mask:
        return residuals_have_both_signs(self.signs * self._psi(theta))


class _StartingFit(NamedTuple):
    """An approximate robust fit, from which the equations are solved exactly."""

    theta: PerParameter  # on the orthonormal terms
    residual: PerRow
    scale: Floats  # (samples, 1)


@dataclass(frozen=True)
class _RobustEstimator(RegressionEstimator):
    """Huber's regression. The values are the response, the offset and the terms."""

    scale: float | None  # None if it is to be estimated
    tuning: float

    @property
    def expected_square(self) -> float:
        """E ψ² at the normal distribution, which makes the scale consistent there (Huber's proposal 2)."""
        c = self.tuning
        tails = math.erfc(c / math.sqrt(2))  # P(|Z| > c)
        return 1 - tails + c**2 * tails - c * math.sqrt(2 / math.pi) * math.exp(-(c**2) / 2)

    def _starting_fit(self, x: RowColumns, y: PerRow, weight: PerRow) -> _StartingFit:
        """Fit by iteratively reweighted least squares, which is slow near the solution but safe far from it."""
        theta, residual = least_squares_fit(x, y, weight)
        weight_share = divide(np.abs(weight), np.abs(weight).sum(axis=-1, keepdims=True))
        if self.scale is None:
            scale = np.sqrt(np.vecdot(residual**2, weight_share))[:, None]
        else:
            scale = np.full((len(y), 1), self.scale)

        for _ in range(_REWEIGHTINGS):
            if self.scale is None:
                clipped = np.minimum(np.abs(residual), self.tuning * scale)
                scale = np.sqrt(np.vecdot(clipped**2, weight_share) / self.expected_square)[:, None]
            cutoff = self.tuning * scale
            huber_weight = divide(cutoff, np.maximum(np.abs(residual), cutoff))
            step, residual = least_squares_fit(x, residual, weight_share * huber_weight)
            theta = theta + step
        return _StartingFit(theta, residual, scale)

    def problem(self, rows: Rows) -> Problem:
        """Solve the equations from a starting fit, and carry the solution back to the user's terms and units."""
        y = rows.values[:, 0] - rows.values[:, 1]  # less the offset
        terms = rows.values[:, 2:]
        x, to_parameters, collinear, reason = orthonormal_terms(terms, rows.weight, self.names)
        start = self._starting_fit(x, y, rows.weight)
        fits_exactly = start.scale[:, 0] <= _EXACT_FIT * np.abs(y).max(axis=-1)

        estimates_scale = self.scale is None
        equations = _RobustEquations(
            x=x,
            residual=divide(start.residual, start.scale),
            signs=np.sign(terms),
            tuning=np.array([self.tuning]),
            expected_square=np.array([self.expected_square]) if estimates_scale else None,
        )
        p = len(self.names)
        size = p + 1 if estimates_scale else p
        solved = solve_smooth(equations, rows.weight, start=np.zeros((len(y), size)), components=size)

        status = np.where(fits_exactly, Status.DEGENERATE, solved.status)
        status = np.where(collinear, Status.NOT_IDENTIFIED, status)
        if status[0] == Status.NOT_CONVERGED:
            reason = "The robust fit did not converge; most residuals may be zero. Give scale=, or use glm()."

        # Only the first p coordinates are coefficients. The scale is a nuisance.
        conditioned = solved.equations
        theta = start.theta + start.scale * conditioned.origin[:, :p]
        return RegressionProblem(
            estimate=(to_parameters @ theta[..., None])[..., 0],
            to_parameters=start.scale[..., None] * to_parameters @ conditioned.basis[:, :p],
            coefficient_duals=to_parameters @ conditioned.mix[:, :, :p].mT,
            status=status,
            magnitude=solved.magnitude,
            equations=lambda: conditioned,
            reason=reason,
        )


@dataclass(frozen=True)
class Robust(Estimand):
    """The request that `robust` makes."""

    formula: str
    scale: float | None
    tuning: float
    has_formula = True

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["robust", self.formula, self.scale, self.tuning]

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        terms, values = read_formula(self.formula, table, used)
        return _RobustEstimator(terms.names, terms, self.scale, self.tuning), values


@checked_keywords
def robust(formula: str, *, scale: float | None = None, tuning: float = 1.345) -> Estimand:
    """The coefficients of Huber's robust regression, which limits the pull of large residuals.

    Parameters
    ----------
    formula : str
        The model, such as `"y ~ x + C(g)"`.
    scale : float, optional
        The known scale σ of the residuals. By default it is estimated with the coefficients (Huber's proposal 2), and
        profiled out.
    tuning : float, default 1.345
        Residuals are clipped at this many times σ.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. Its parameters are named after the formula's terms.

    Notes
    -----
    The estimating function is g = x ψ((y − x'θ) / σ), where ψ clips its argument at ± `tuning`. An estimated σ has the
    equation ψ² − E ψ², with the expectation taken at the normal distribution.

    Examples
    --------
    The outlier hardly moves the slope from 2:

    >>> import elsurvey as els
    >>> design = els.Design({"x": [1.0, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 30, 13.9, 16.2]})
    >>> design.fit(els.robust("y ~ x")).estimate.round(2)
    array([-0.01,  2.02])
    """
    known_scale = None if scale is None else check_positive("scale", scale)
    return Robust(check_formula(formula), known_scale, check_positive("tuning", tuning))
