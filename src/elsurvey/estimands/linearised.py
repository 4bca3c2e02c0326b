"""Statistics that have no estimating function. Each enters as the total of its derivative in the weights.

This is the shortest way to add an estimand: subclass `LinearisedEstimator`, and wrap it in `OfColumns`.
See docs/extending/estimand.md, and the table under "The default" in docs/method.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, PerParameter, RowColumns
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Forbidden
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Estimand, Estimator, Linear, Problem, Rows, identities, stacked_columns
from elsurvey.estimands.linear import LinearEquations
from elsurvey.estimands.scores import Scores
from elsurvey.estimands.signatures import Signature
from elsurvey.tables.table import Table

# These estimators were released with a signature of their names and columns alone, which stored checkpoints hold.
# Never add to the list: any other estimator must be recorded with all its fields.
_RELEASED_WITH_SHORT_SIGNATURE = (
    "elsurvey.estimands.moments._Variance",
    "elsurvey.estimands.moments._Correlation",
    "elsurvey.estimands.lorenz._Lorenz",
)


class Linearised(NamedTuple):
    """A statistic of each sample, with its derivative in each row's weight."""

    value: PerParameter  # (samples, p): NaN where the statistic is undefined
    derivative: RowColumns  # (samples, p, rows)
    limits: Floats | tuple[float, float] = (-np.inf, np.inf)  # the statistic's range; broadcasts to (samples, p, 2)


class LinearisedEstimator(Estimator):
    """An estimator that needs only `names`, and `linearised` to give its value and its derivative in the weights."""

    # The message for the user when the value or its derivative is not finite.
    undefined = ""

    def linearised(self, rows: Rows) -> Linearised:
        """Return the statistic and its derivative for each sample. NumPy's warnings are off, so NaN can just arise."""
        raise NotImplementedError

    def problem(self, rows: Rows) -> Problem:
        """Pose the statistic of `linearised` as the total of its derivative, once its shapes are checked."""
        with np.errstate(all="ignore"):
            statistic = self.linearised(rows)
        self._check_shapes(statistic)
        return linearised_problem(statistic, rows, self.undefined)

    def _check_shapes(self, statistic: Linearised) -> None:
        """Refuse a result without its parameter axis, which would broadcast in a single fit and fail in a batch."""
        value_shape = np.shape(statistic.value)
        derivative_shape = np.shape(statistic.derivative)
        if len(value_shape) != 2 or len(derivative_shape) != 3 or derivative_shape[1] != value_shape[1]:
            raise ElsurveyError(
                f"{type(self).__name__}.linearised must return a value of shape (samples, parameters) and a derivative "
                f"of shape (samples, parameters, rows), not {value_shape} and {derivative_shape}. A single parameter "
                "needs its axis too, as in derivative[:, None]."
            )


def linearised_problem(statistic: Linearised, rows: Rows, undefined: str) -> Problem:
    """Pose a statistic f as the total of g = ∂f/∂w, shifted so that its estimate is f itself.

    A sample in which f or its derivative is not finite gets a failing status, with `undefined` as the reason.
    """
    weight = rows.weight[:, None, :]
    derivative = xp.where(weight != 0, statistic.derivative, 0)
    is_defined = xp.all(xp.isfinite(statistic.value), axis=1) & xp.all(xp.isfinite(derivative), axis=(1, 2))
    estimate = xp.where(is_defined[:, None], statistic.value, 0)
    derivative = xp.where(is_defined[:, None, None], derivative, 0)

    # In coordinates, which are zero at the estimate, everything up to the lower limit and from the upper is forbidden.
    limits = xp.broadcast_to(xp.asarray(statistic.limits), (*estimate.shape, 2))
    lower = limits[..., 0] - estimate
    upper = limits[..., 1] - estimate
    infinite = np.full(estimate.shape, np.inf)
    guard = Forbidden(low=xp.stack([-infinite, upper], axis=1), high=xp.stack([lower, infinite], axis=1))

    # The derivative is a difference of terms that are each about the value over the total weight.
    rounding = estimate**2 * squares(weight) / xp.maximum(weight.sum(axis=-1) ** 2, 1e-300)
    identity = identities(*estimate.shape)
    return Problem(
        estimate=estimate,
        to_parameters=identity,
        status=xp.where(is_defined, Status.CONVERGED, Status.NOT_IDENTIFIED),
        magnitude=squares(derivative * weight) + 1e2 * rounding,
        equations=lambda: LinearEquations(
            base=derivative, denominator=None, estimate=xp.vecdot(derivative, weight), guard=guard
        ),
        linear=Linear(base=lambda: derivative, slope=None, guard=lambda: guard),
        limits=limits,
        binds_linearly=True,
        reason=undefined if any_on_host(~is_defined[0]) else "",
        scores=lambda: Scores(values=derivative, jacobian=-identity),
    )


@dataclass(frozen=True)
class OfColumns(Estimand):
    """An estimand that hands numeric columns, as they are, to an estimator that needs nothing else from the table."""

    inputs: tuple[str, ...]
    estimator: LinearisedEstimator

    def signature(self, table: Table, values: Floats) -> Signature:
        """Record the columns, and the estimator's class and fields. Three released estimators keep a shorter form."""
        estimator_class = type(self.estimator)
        if f"{estimator_class.__module__}.{estimator_class.__name__}" in _RELEASED_WITH_SHORT_SIGNATURE:
            return [self.estimator.names, self.inputs]
        return super().signature(table, values)

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.inputs

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return self.estimator, stacked_columns(table, self.inputs)
