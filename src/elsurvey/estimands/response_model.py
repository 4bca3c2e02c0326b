"""The logistic model of response. Only its fitted chances matter, so its coefficients need not exist.

A sample may lack a level of a factor, and in some class everyone may have responded.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, RowColumns, divide, pick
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
_CERTAIN = 40.0
# Under separation, a row whose predictor moves by this share of the most is on its way to infinity.
_DRIFTING = 1e-3


class ResponseModel(NamedTuple):
    """An idle coordinate moves no chance. To keep the equations regular it estimates the mean of its `filler`, a
    column of no meaning. A free parameter with an equation of its own changes no other's likelihood.
    """

    equations: IndexEquations
    status: Ints
    magnitude: Floats
    reason: str
    idle: Floats | None = None  # (samples, terms), one or zero
    filler: RowColumns | None = None


def _in_the_limit(values: Floats, weight: Floats) -> tuple[Floats, Floats] | None:
    """One sample's independent terms and its predictor. None if some rows have no chance to respond."""
    responded, offset, terms, certain = values[0], values[1], values[2:], np.zeros(len(weight), bool)
    while ((doubtful := weight * ~certain) * (1 - responded)).any():
        if not (doubtful * responded).any():
            return None
        share = doubtful / doubtful.sum()
        mix, dependent = whiten((terms * np.sqrt(np.abs(share)))[None])
        x = (mix[0] @ terms)[~dependent[0]]
        if not len(x):
            return None
        fit = fisher_scoring(x[None], responded[None], offset[None], share[None], _LOGISTIC)
        if fit.status[0] == Status.CONVERGED:
            return x * ~certain, np.where(certain, _CERTAIN, offset + (fit.theta + fit.step)[0] @ x)
        drift = fit.step[0] @ x * (share != 0)
        drifting = np.abs(drift) > _DRIFTING * np.abs(drift).max()
        if not drifting.any() or (drift[drifting] < 0).any() or not responded[drifting].all():
            return None
        certain |= drifting
    return terms[:0], np.full(len(weight), _CERTAIN)


def _mended(model: ResponseModel, rows: Rows, failed: Mask) -> ResponseModel:
    x, predictor, status = model.equations.x.copy(), model.equations.offset.copy(), model.status.copy()
    idle = np.zeros(x.shape[:2])
    for sample in np.flatnonzero(failed).tolist():
        if (found := _in_the_limit(pick(rows.values, sample), pick(rows.weight, sample))) is not None:
            kept = len(found[0])
            x[sample, :kept], x[sample, kept:], idle[sample, kept:] = found[0], 0, 1
            predictor[sample], status[sample] = found[1], Status.CONVERGED
    weight, filler = rows.weight[:, None], np.random.default_rng(0).normal(size=x.shape[1:]) * idle[..., None]
    filler -= divide(np.vecdot(filler, weight), weight.sum(axis=-1))[..., None]
    return ResponseModel(
        equations=dataclasses.replace(model.equations, x=x, offset=predictor),
        status=status,
        magnitude=np.where(failed[:, None], squares((x + filler) * weight), model.magnitude),
        reason=model.reason if status[0] != Status.CONVERGED else "",
        idle=idle,
        filler=filler,
    )


def response_model(rows: Rows, predictors: tuple[str, ...]) -> ResponseModel:
    """The values are R, an offset, and the terms."""
    problem = GlmEstimator(predictors, None, _LOGISTIC).problem(rows)
    equations = problem.equations()
    assert isinstance(equations, IndexEquations)
    model = ResponseModel(equations, problem.status, problem.magnitude, problem.reason)
    return _mended(model, rows, failed) if any_on_host(failed := problem.status == Status.NOT_IDENTIFIED) else model
