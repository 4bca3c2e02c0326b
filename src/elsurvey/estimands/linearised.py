"""Statistics that have no estimating function. Each enters as the total of its derivative in the weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, PerParameter, RowColumns
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Forbidden
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Estimand, Estimator, Linear, Problem, Rows, identities, stacked_columns
from elsurvey.estimands.linear import LinearEquations
from elsurvey.estimands.scores import Scores
from elsurvey.tables.table import Table


class Linearised(NamedTuple):
    value: PerParameter  # NaN where there is none
    derivative: RowColumns
    limits: Floats | tuple[float, float] = (-np.inf, np.inf)  # broadcasts to (samples, p, 2)


class LinearisedEstimator(Estimator):
    undefined = ""  # what it means that there is no value

    def linearised(self, rows: Rows) -> Linearised:
        raise NotImplementedError

    def problem(self, rows: Rows) -> Problem:
        with np.errstate(all="ignore"):
            found = self.linearised(rows)
        return linearised_problem(found, rows, self.undefined)


def linearised_problem(found: Linearised, rows: Rows, undefined: str) -> Problem:
    value, derivative, limits = found
    weight = rows.weight[:, None, :]
    derivative = xp.where(weight != 0, derivative, 0)
    defined = xp.all(xp.isfinite(value), axis=1) & xp.all(xp.isfinite(derivative), axis=(1, 2))
    value, derivative = xp.where(defined[:, None], value, 0), xp.where(defined[:, None, None], derivative, 0)
    limits = xp.broadcast_to(xp.asarray(limits), (*value.shape, 2))
    lower, upper, infinite = limits[..., 0] - value, limits[..., 1] - value, np.full(value.shape, np.inf)
    guard = Forbidden(xp.stack([-infinite, upper], axis=1), xp.stack([lower, infinite], axis=1))
    identity = identities(*value.shape)
    # The derivative is a difference of terms that are each about the value over the total weight.
    rounding = value**2 * squares(weight) / xp.maximum(weight.sum(axis=-1) ** 2, 1e-300)
    return Problem(
        estimate=value,
        to_parameters=identity,
        status=xp.where(defined, Status.CONVERGED, Status.NOT_IDENTIFIED),
        magnitude=squares(derivative * weight) + 1e2 * rounding,
        equations=lambda: LinearEquations(derivative, None, xp.vecdot(derivative, weight), guard),
        linear=Linear(lambda: derivative, None, lambda: guard),
        limits=limits,
        flat=True,
        reason=undefined if any_on_host(~defined[0]) else "",
        scores=lambda: Scores(derivative, -identity),
    )


@dataclass(frozen=True)
class OfColumns(Estimand):
    """A statistic of numeric columns, whose parameters' names say all else about it."""

    inputs: tuple[str, ...]
    estimator: LinearisedEstimator

    def signature(self, table: Table, values: Floats) -> list:
        return [self.estimator.names, self.inputs]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.inputs

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return self.estimator, stacked_columns(table, self.inputs)
