"""Non-linear least squares."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, divide, per_row, pytree
from elsurvey.engine.equations import Equations
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows, column_name, column_names, stacked_columns
from elsurvey.estimands.equation import behaviour_of, solved_problem, start_and_names
from elsurvey.estimands.regressors import RegressionProblem
from elsurvey.estimands.solving import descend, solve_smooth
from elsurvey.runtime.functions import Traced, output_size
from elsurvey.runtime.pickling import HoldsFunctions
from elsurvey.tables.table import Table, is_name


@pytree
class _CurveEquations(Equations):
    y: Floats = per_row()
    x: Floats = per_row()
    curve: Traced

    def _fitted(self, theta: Floats, x: Floats) -> Floats:
        return self.curve(theta, x)[0]

    def rows(self, theta: Floats) -> Floats:
        fitted, gradient = jax.vmap(jax.value_and_grad(self._fitted), (None, 1), (0, 1))(theta, self.x)
        return gradient * (self.y - fitted)[None]

    def misfit(self, theta: Floats, weights: Floats) -> Floats:
        return jnp.sqrt(weights) * (self.y - jax.vmap(self._fitted, (None, 1))(theta, self.x))


@dataclass(frozen=True)
class _NonlinearEstimator(Estimator):
    names: tuple[str, ...]
    curve: Traced
    start: tuple[float, ...]

    def problem(self, rows: Rows) -> Problem:
        y, weight = rows.values[:, 0], np.abs(rows.weight)
        equations = _CurveEquations(y, rows.values[:, 1:], self.curve)
        # The sum of squares is minimised first, since the equations alone are solved by its saddle points too.
        unitless = divide(weight, np.vecdot(y**2, weight)[:, None])
        start = descend(equations, unitless, np.tile(self.start, (len(y), 1))).point
        solved = solve_smooth(equations, rows.weight, start, len(self.start))
        return RegressionProblem(**vars(solved_problem(solved)), duals=solved.equations.mix.mT)


@dataclass(frozen=True)
class Nonlinear(Estimand, HoldsFunctions):
    names: tuple[str, ...]
    f: Callable
    scalar_x: bool
    y: str
    x: tuple[str, ...]
    start: tuple[float, ...]

    def _traced(self) -> Traced:
        def curve(theta: Floats, x: Floats) -> Floats:
            x = x[0] if self.scalar_x else x
            return self.f(theta, x) if _takes_theta_first(self.f) else self.f(x, theta)

        shapes = (len(self.start),), (len(self.x),)
        if output_size(curve, "f(x, theta)", *shapes) != 1:
            raise ElsurveyError("f(x, theta) must return one number, the fitted value for one row.")
        return Traced(curve, *shapes)

    def signature(self, table: Table, values: Floats) -> list:
        behaviour = behaviour_of(_CurveEquations(values[0], values[1:], self._traced()), self.start)
        return ["nonlinear", self.y, self.x, self.names, self.start, behaviour]

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y, *self.x)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return _NonlinearEstimator(self.names, self._traced(), self.start), stacked_columns(table, self.columns(table))


def _takes_theta_first(f: Callable) -> bool:
    try:
        first, second, *_ = inspect.signature(f).parameters
    except (TypeError, ValueError):
        return False
    return first in ("theta", "θ", "beta", "params") or second == "x"


@checked_keywords
def nonlinear(
    f: Callable[[Any, Any], Any], y: str, x: str | Sequence[str], *, start: Any, names: Sequence[str] | None = None
) -> Estimand:
    """The least-squares coefficients of `y ≈ f(x, theta)`, with `f` written in `jax.numpy` for one row.

    `f` gets a number if `x` is one name, and a vector if it is a list. A function whose first argument is named
    `theta`, `beta` or `params`, or whose second is named `x`, is called as `f(theta, x)`.
    """
    if not callable(f):
        raise ElsurveyError(f"f must be a function f(x, theta), not {f!r}.")
    values, labels = start_and_names(start, names)
    return Nonlinear(labels, f, is_name(x), column_name(y, "y"), column_names(x, "x"), values)
