"""Non-response: a logistic response model, stacked under any estimand's equations."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from elsurvey.engine.arrays import Floats, Ints, Mask, per_row, pytree, static
from elsurvey.engine.equations import Equations
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Caution, Estimator, Problem, Rows
from elsurvey.estimands.index_equations import IndexEquations
from elsurvey.estimands.response_model import response_model
from elsurvey.tables.formula import Terms


@pytree
class _ResponseEquations(Equations):
    """R g / P above ξ (R − P). The response model's coordinates come last."""

    inner: Equations
    response: IndexEquations
    counted: Floats = per_row()  # the respondents that g applies to
    modelled: Floats = per_row()  # the rows that the response model applies to
    idle: Floats | None
    filler: Floats | None = per_row()
    split: int = static()

    def rows(self, theta: Floats) -> Floats:
        own, model = theta[: self.split], theta[self.split :]
        inflation = self.counted / jax.nn.sigmoid(self.response.predictor(model))
        scores = self.response.rows(model)
        if self.idle is not None and self.filler is not None:
            scores += self.filler - (self.idle * model)[:, None]
        return jnp.concatenate([self.inner.rows(own) * inflation[None], scores * self.modelled[None]])

    def constant(self, theta: Floats) -> Floats:
        own, terms = theta[: self.split], len(theta) - self.split
        return jnp.concatenate([jnp.zeros(len(self.inner.rows(own))) + self.inner.constant(own), jnp.zeros(terms)])

    def in_range(self, theta: Floats) -> Mask:
        return self.inner.in_range(theta[: self.split])


@dataclass(frozen=True)
class WithResponse(Estimator):
    """The values are the inner estimand's, then the rows it counts, the modelled rows, R, an offset, and ξ."""

    inner: Estimator
    predictors: tuple[str, ...]
    kernel_data = ("inner",)

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.inner.traceable

    def for_rows(self, rows: int) -> "WithResponse":
        return WithResponse(self.inner.for_rows(rows), self.predictors)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.names

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.inner.separable

    @property
    def terms(self) -> Terms | None:
        return self.inner.terms

    @property
    def tests_zero(self) -> bool:  # type: ignore[override]
        return self.inner.tests_zero

    @property
    def takes_padding(self) -> bool:  # type: ignore[override]
        return self.inner.takes_padding

    @property
    def resists_refitting(self) -> bool:  # type: ignore[override]
        return self.inner.resists_refitting

    @property
    def without_response(self) -> Estimator:
        return self.inner

    @property
    def description(self) -> str:
        return self.inner.description

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        return self.inner.caution(rows._replace(values=rows.values[:, : -self.added_columns]), units)

    @property
    def added_columns(self) -> int:
        return len(self.predictors) + 4

    def select(self, indices: tuple[int, ...]) -> "WithResponse":
        return WithResponse(self.inner.select(indices), self.predictors)

    def problem(self, rows: Rows) -> Problem:
        split = rows.values.shape[1] - self.added_columns
        counted, modelled = rows.values[:, split], rows.values[:, split + 1]
        model_rows = Rows(rows.values[:, split + 2 :], rows.weight * modelled, modelled > 0)
        model = response_model(model_rows, self.predictors)
        adjusted = rows.weight * counted * (1 + xp.exp(-model.equations.offset))
        inner = self.inner.problem(Rows(rows.values[:, :split], adjusted, rows.inside))
        return dataclasses.replace(
            inner,
            to_parameters=xp.pad(inner.to_parameters, ((0, 0), (0, 0), (0, len(self.predictors)))),
            status=xp.where(model.status == Status.CONVERGED, inner.status, model.status),
            magnitude=xp.concatenate([inner.magnitude, model.magnitude], axis=1),
            equations=lambda: _ResponseEquations(
                inner.equations(),
                model.equations,
                counted,
                modelled,
                model.idle,
                model.filler,
                inner.to_parameters.shape[-1],
            ),
            linear=None,
            scores=None,
            adjusted_weight=adjusted,
            in_range=None,
            refit=None,
            reason=f"In the response model: {model.reason}" if model.reason else inner.reason,
        )
