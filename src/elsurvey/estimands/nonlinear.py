"""Non-linear least squares. See "Estimands" in docs/method.md."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, divide, per_row, pytree
from elsurvey.engine.equations import Equations
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows, column_name, column_names, stacked_columns
from elsurvey.estimands.equation import behaviour_of, failure_reason, start_and_names
from elsurvey.estimands.regressors import RegressionProblem
from elsurvey.estimands.signatures import Signature
from elsurvey.estimands.solving import minimise_misfit, solve_smooth
from elsurvey.runtime.functions import TracedFunction, output_size
from elsurvey.runtime.pickling import HoldsFunctions
from elsurvey.tables.decimals import figures_for_checkpoint
from elsurvey.tables.row_functions import matched_to_constants
from elsurvey.tables.table import Table, is_name


@pytree
class _CurveEquations(Equations):
    """The normal equations g = ∂f/∂θ (y − f) of a curve f, on one sample."""

    y: Floats = per_row()
    x: Floats = per_row()  # (columns, rows)
    curve: TracedFunction  # f(theta, x) for one row

    def _fitted(self, theta: Floats, x: Floats) -> Floats:
        """Return one row's fitted value as a scalar, which `jax.grad` requires."""
        return cast(Floats, self.curve(theta, x)[0])

    def rows(self, theta: Floats) -> Floats:
        on_each_row = jax.vmap(jax.value_and_grad(self._fitted), in_axes=(None, 1), out_axes=(0, 1))
        fitted, gradient = on_each_row(theta, self.x)
        return gradient * (self.y - fitted)[None]

    def misfit(self, theta: Floats, weights: Floats) -> Floats:
        """Return √w (y − f) for each row, whose squares add up to the weighted sum of squares."""
        root_weights = cast(Floats, jnp.sqrt(weights))
        fitted = jax.vmap(self._fitted, in_axes=(None, 1))(theta, self.x)
        return root_weights * (self.y - fitted)


@dataclass(frozen=True)
class _NonlinearEstimator(Estimator):
    """A user's curve, traced. The values are y, and then the columns of x."""

    names: tuple[str, ...]
    curve: TracedFunction
    start: tuple[float, ...]

    def problem(self, rows: Rows) -> Problem:
        """Minimise the sum of squares, then solve the equations. By themselves they also hold at saddle points."""
        y = rows.values[:, 0]
        equations = _CurveEquations(y, rows.values[:, 1:], self.curve)
        absolute_weight = np.abs(rows.weight)
        # Under these weights the sum of squares does not depend on the units of y.
        unitless_weight = divide(absolute_weight, np.vecdot(y**2, absolute_weight)[:, None])
        least_squares = minimise_misfit(equations, unitless_weight, start=np.tile(self.start, (len(y), 1)))

        solved = solve_smooth(equations, rows.weight, least_squares.point, components=len(self.start))
        conditioned = solved.equations
        return RegressionProblem(
            estimate=conditioned.origin,
            to_parameters=conditioned.basis,
            coefficient_duals=conditioned.mix.mT,
            status=solved.status,
            magnitude=solved.magnitude,
            equations=lambda: conditioned,
            reason=failure_reason(solved),
        )


@dataclass(frozen=True)
class Nonlinear(Estimand, HoldsFunctions):
    """The request that `nonlinear` makes."""

    names: tuple[str, ...]
    f: Callable[..., Any]
    scalar_x: bool  # whether f takes x as a number, and not as a vector
    y: str
    x: tuple[str, ...]
    start: tuple[float, ...]

    def _traced_curve(self) -> TracedFunction:
        """Trace the user's f as a function of the vectors (θ, x), and check that it gives one number."""

        def curve(theta: Floats, x: Floats) -> Floats:
            if self.scalar_x:
                x = x[0]
            return self.f(theta, x) if _takes_theta_first(self.f) else self.f(x, theta)

        theta_shape = (len(self.start),)
        x_shape = (len(self.x),)
        if output_size(curve, "f(x, theta)", theta_shape, x_shape) != 1:
            raise ElsurveyError("f(x, theta) must return one number, the fitted value for one row.")
        return TracedFunction(curve, theta_shape, x_shape)

    def signature(self, table: Table, values: Floats) -> Signature:
        def behaviour_on(columns: Floats) -> list[list[float]]:
            return behaviour_of(_CurveEquations(y=columns[0], x=columns[1:], curve=self._traced_curve()), self.start)

        behaviour = figures_for_checkpoint(behaviour_on, values, stacked_columns(table, self.columns(table)))
        return ["nonlinear", self.y, self.x, self.names, self.start, behaviour.tolist()]

    def columns(self, table: Table) -> tuple[str, ...]:
        return (self.y, *self.x)

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        estimator = _NonlinearEstimator(self.names, self._traced_curve(), self.start)
        return estimator, matched_to_constants(stacked_columns(table, self.columns(table)), self._traced_curve)


def _takes_theta_first(f: Callable[..., Any]) -> bool:
    """Whether the names of a function's arguments show that it is f(theta, x), and not f(x, theta)."""
    try:
        first, second, *_ = inspect.signature(f).parameters
    except (TypeError, ValueError):  # it has no signature, or fewer than two named arguments
        return False
    return first in ("theta", "θ", "beta", "params") or second == "x"


@checked_keywords
def nonlinear(
    f: Callable[[Any, Any], Any], y: str, x: str | Sequence[str], *, start: Any, names: Sequence[str] | None = None
) -> Estimand:
    """The least-squares coefficients of your own curve, `y ≈ f(x, theta)`.

    Parameters
    ----------
    f : callable
        The curve, written in `jax.numpy` for one row. It returns one number. A function whose first argument is named
        `theta`, `beta` or `params`, or whose second is named `x`, is called as `f(theta, x)`.
    y : str
        The response's column.
    x : str or list of str
        The predictors' columns. `f` gets a number if this is one name, and a vector if it is a list.
    start : float, list of float or dict
        A starting value for each parameter. A dict also gives the parameters' names.
    names : list of str, optional
        The parameters' names. By default they are `theta`, or `theta[0]`, `theta[1]` and so on.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate minimises Σ w (y − f)². The estimating function is g = ∂f/∂θ (y − f).

    Examples
    --------
    >>> import elsurvey as els
    >>> design = els.Design({"x": [1.0, 2, 3, 4, 5, 6], "y": [1.1, 2.7, 5.4, 7.8, 11.5, 14.4]})
    >>> power_law = els.nonlinear(lambda x, theta: x ** theta[0], "y", "x", start={"power": 1.0})
    >>> design.fit(power_law).estimate.round(2)
    array([1.5])
    """
    if not callable(f):
        raise ElsurveyError(f"f must be a function f(x, theta), not {f!r}.")
    start, names = start_and_names(start, names)
    return Nonlinear(names, f, scalar_x=is_name(x), y=column_name(y, "y"), x=column_names(x, "x"), start=start)
