"""Non-response: a logistic model of who responds, stacked under any estimand's equations.

As in "Estimands" in docs/method.md, R is 1 for a respondent, ξ holds the model's terms, and P is the fitted chance of
responding. Respondents are weighted by 1 / P, and the model's coefficients are nuisance parameters.
"""

import dataclasses
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, per_row, pytree, static
from elsurvey.engine.equations import Equations
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Caution, Estimator, Problem, Rows
from elsurvey.estimands.index_equations import IndexEquations
from elsurvey.estimands.response_model import fit_response_model
from elsurvey.tables.formula import Terms

# Besides ξ, the values gain four columns: two masks, R, and an offset.
_COLUMNS_BEFORE_TERMS = 4
# The variance under `response=` leaves out a part that grows with the sampling fraction (the reverse approach).
_NEGLIGIBLE_FRACTION = 0.1


def large_fraction_caution(sample: Sample) -> Caution:
    """Mark the valid samples whose sampling fraction is too large for a model of non-response."""
    note = (
        "response= assumes a negligible sampling fraction. This design's is large, so the intervals leave out part of "
        "the variance from non-response. Declare the design without fpc, or draw it with fpc=False, for cautious ones."
    )
    # A fraction of just the limit must not pass it by rounding.
    return Caution((sample.sampling_fraction > _NEGLIGIBLE_FRACTION + 1e-9) & sample.valid, note)


@pytree
class _ResponseEquations(Equations):
    """The components R g / P, and then ξ (R − P). The estimand's coordinates come first, and then the model's."""

    inner: Equations  # the estimand's own g
    response: IndexEquations  # ξ (R − P)
    counted: Floats = per_row()  # 1 for the respondents that g applies to
    modelled: Floats = per_row()  # 1 for the rows that the response model applies to
    idle: Floats | None  # this and `filler` are explained in `ResponseModel`
    filler: Floats | None = per_row()
    inner_size: int = static()  # the number of the estimand's coordinates

    def rows(self, theta: Floats) -> Floats:
        """Return the estimand's components, inflated by 1 / P, above those of the response model."""
        inner_theta = theta[: self.inner_size]
        model_theta = theta[self.inner_size :]
        inflation = self.counted / jax.nn.sigmoid(self.response.predictor(model_theta))
        model_scores = self.response.rows(model_theta)
        if self.idle is not None and self.filler is not None:
            model_scores += self.filler - (self.idle * model_theta)[:, None]

        components = [self.inner.rows(inner_theta) * inflation[None], model_scores * self.modelled[None]]
        return cast(Floats, jnp.concatenate(components))

    def constant(self, theta: Floats) -> Floats:
        """Return the estimand's constant for each of its components, and zero for the model's."""
        inner_theta = theta[: self.inner_size]
        inner_components = len(self.inner.rows(inner_theta))
        inner_constant = jnp.zeros(inner_components) + self.inner.constant(inner_theta)
        model_constant = jnp.zeros(len(theta) - self.inner_size)
        return cast(Floats, jnp.concatenate([inner_constant, model_constant]))

    def in_range(self, theta: Floats) -> Mask:
        return self.inner.in_range(theta[: self.inner_size])


@dataclass(frozen=True)
class WithResponse(Estimator):
    """Any estimator, with its respondents reweighted by a fitted model of response.

    The values are those of the `inner` estimator, then a mask of the rows that it counts, a mask of the rows that the
    model applies to, R, an offset, and ξ. Whatever describes the estimand is passed on from the inner estimator.
    """

    inner: Estimator
    predictors: tuple[str, ...]  # the names of the terms ξ
    kernel_data = ("inner",)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.names

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.inner.traceable

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.inner.separable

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
    def terms(self) -> Terms | None:
        return self.inner.terms

    @property
    def description(self) -> str:
        return self.inner.description

    @property
    def without_response(self) -> Estimator:
        return self.inner

    @property
    def added_columns(self) -> int:
        """The number of columns of the values that follow the inner estimator's own."""
        return len(self.predictors) + _COLUMNS_BEFORE_TERMS

    def for_rows(self, rows: int) -> "WithResponse":
        return WithResponse(self.inner.for_rows(rows), self.predictors)

    def select(self, indices: tuple[int, ...]) -> "WithResponse":
        return WithResponse(self.inner.select(indices), self.predictors)

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        inner_values = rows.values[:, : -self.added_columns]
        return self.inner.caution(rows._replace(values=inner_values), units)

    def problem(self, rows: Rows) -> Problem:
        """Fit the response model, solve the estimand under the weights w / P, and stack their equations."""
        inner_columns = rows.values.shape[1] - self.added_columns
        counted = rows.values[:, inner_columns]
        modelled = rows.values[:, inner_columns + 1]
        model_rows = Rows(rows.values[:, inner_columns + 2 :], rows.weight * modelled, inside=modelled > 0)
        model = fit_response_model(model_rows, self.predictors)

        fitted_log_odds = model.equations.offset
        adjusted_weight = rows.weight * counted * (1 + xp.exp(-fitted_log_odds))
        inner = self.inner.problem(Rows(rows.values[:, :inner_columns], adjusted_weight, rows.inside))

        def equations() -> _ResponseEquations:
            return _ResponseEquations(
                inner.equations(), model.equations, counted, modelled, model.idle, model.filler, inner_size=inner.size
            )

        reason = inner.reason
        if model.reason:
            reason = f"In the response model: {model.reason}"
        return dataclasses.replace(
            inner,
            # The model's coordinates move no parameter.
            to_parameters=xp.pad(inner.to_parameters, ((0, 0), (0, 0), (0, len(self.predictors)))),
            status=xp.where(model.status == Status.CONVERGED, inner.status, model.status),
            magnitude=xp.concatenate([inner.magnitude, model.magnitude], axis=1),
            equations=equations,
            adjusted_weight=adjusted_weight,
            reason=reason,
            # The inner estimator's shortcuts know nothing of the model's coordinates.
            linear=None,
            scores=None,
            in_range=None,
            refit=None,
        )
