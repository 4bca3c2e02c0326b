"""The logistic model of response. Only its fitted chances matter, so its coefficients need not exist.

A sample may lack a level of a factor, and in some class everyone may have responded. The ordinary fit then fails, and
the chances are taken at their limit: one for the rows that are certain to respond, and a smaller model for the rest.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, RowColumns, divide, pick_lanes
from elsurvey.engine.conditioning import squares, whiten
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Rows
from elsurvey.estimands.families import Score
from elsurvey.estimands.glm import GlmEstimator
from elsurvey.estimands.index_equations import IndexEquations
from elsurvey.estimands.scoring import fisher_scoring

_LOGISTIC = Score("binomial", "logit")
# The predictor at which the chance rounds to one.
_CERTAIN_PREDICTOR = 40.0
# Under separation, a row whose predictor moves by this share of the most is on its way to infinity.
_DRIFTING_SHARE = 1e-3


class ResponseModel(NamedTuple):
    """The fitted model of each sample. `status`, `magnitude` and `reason` are as in `Problem`.

    A sample whose model has lost terms keeps their coordinates, which are then *idle*: they move no chance. To keep the
    equations regular, an idle coordinate estimates the mean of its `filler`, a column of no meaning. A free parameter
    with an equation of its own changes no other's likelihood.
    """

    equations: IndexEquations
    status: Ints
    magnitude: Floats
    reason: str
    idle: Floats | None = None  # (samples, terms): 1 for an idle coordinate, and else 0
    filler: RowColumns | None = None  # (samples, terms, rows): zero but for the idle coordinates


class _LimitingFit(NamedTuple):
    """One sample's model, once the terms that cannot be estimated have been dropped."""

    x: Floats  # (terms kept, rows): orthonormal, and zero in the rows that are certain to respond
    predictor: Floats  # (rows,)


def fit_response_model(rows: Rows, predictors: tuple[str, ...]) -> ResponseModel:
    """Fit the logistic model. The values are the indicator of response, an offset, and the terms named `predictors`."""
    problem = GlmEstimator(predictors, formula_terms=None, score=_LOGISTIC).problem(rows)
    equations = problem.equations()
    assert isinstance(equations, IndexEquations)
    model = ResponseModel(equations, problem.status, problem.magnitude, problem.reason)

    has_failed = problem.status == Status.NOT_IDENTIFIED
    if any_on_host(has_failed):
        return _with_limiting_fits(model, rows, has_failed)
    return model


def _with_limiting_fits(model: ResponseModel, rows: Rows, has_failed: Mask) -> ResponseModel:
    """Replace the fit of each sample that has failed by its limit, where there is one."""
    x = model.equations.x.copy()
    predictor = model.equations.offset.copy()
    status = model.status.copy()
    idle = np.zeros(x.shape[:2])
    for sample in np.flatnonzero(has_failed).tolist():
        limit = _limiting_fit(pick_lanes(rows.values, sample), pick_lanes(rows.weight, sample))
        if limit is None:
            continue
        kept_count = len(limit.x)
        x[sample, :kept_count] = limit.x
        x[sample, kept_count:] = 0
        idle[sample, kept_count:] = 1
        predictor[sample] = limit.predictor
        status[sample] = Status.CONVERGED

    # The filler is fixed noise. It is centred, so that an idle coordinate is zero at the estimate like any other.
    weight = rows.weight[:, None]
    filler = np.random.default_rng(0).normal(size=x.shape[1:]) * idle[..., None]
    filler -= divide(np.vecdot(filler, weight), weight.sum(axis=-1))[..., None]
    return ResponseModel(
        equations=dataclasses.replace(model.equations, x=x, offset=predictor),
        status=status,
        magnitude=np.where(has_failed[:, None], squares((x + filler) * weight), model.magnitude),
        reason=model.reason if status[0] != Status.CONVERGED else "",
        idle=idle,
        filler=filler,
    )


def _limiting_fit(values: Floats, weight: Floats) -> _LimitingFit | None:
    """Fit one sample on its independent terms, and set aside respondents whose chance runs to one, until it converges.

    Return None if that fails, as it does when some rows have no chance to respond.
    """
    responded = values[0]
    offset = values[1]
    terms = values[2:]
    is_certain = np.zeros(len(weight), bool)
    while True:
        remaining_weight = weight * ~is_certain
        has_non_respondents = (remaining_weight * (1 - responded)).any()
        if not has_non_respondents:
            return _LimitingFit(x=terms[:0], predictor=np.full(len(weight), _CERTAIN_PREDICTOR))
        has_respondents = (remaining_weight * responded).any()
        if not has_respondents:
            return None

        weight_share = remaining_weight / remaining_weight.sum()
        mix, is_dependent = whiten((terms * np.sqrt(np.abs(weight_share)))[None])
        x = (mix[0] @ terms)[~is_dependent[0]]
        if not len(x):
            return None

        scoring = fisher_scoring(x[None], responded[None], offset[None], weight_share[None], _LOGISTIC)
        if scoring.status[0] == Status.CONVERGED:
            theta = (scoring.theta + scoring.step)[0]
            return _LimitingFit(x * ~is_certain, np.where(is_certain, _CERTAIN_PREDICTOR, offset + theta @ x))

        # The last step shows which predictors run to infinity. They must all be respondents', and be rising.
        drift = scoring.step[0] @ x * (weight_share != 0)
        is_drifting = np.abs(drift) > _DRIFTING_SHARE * np.abs(drift).max()
        if not is_drifting.any() or (drift[is_drifting] < 0).any() or not responded[is_drifting].all():
            return None
        is_certain |= is_drifting
