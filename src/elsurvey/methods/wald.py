"""Wald's interval θ̂ ± t·se, with the standard error from linearisation."""

from elsurvey.engine.arrays import PerParameter
from elsurvey.engine.namespace import xp
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import pooling_figures
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Intervals, Request


def _squared_t(parameters: Parameters, level: Level) -> PerParameter:
    """Return t² on the design's df, or on Barnard and Rubin's if the parameters are pooled over imputations."""
    if parameters.imputations:
        return level.threshold(pooling_figures(parameters).df)
    return parameters.rival_thresholds(level)


def intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return θ̂ ± t·se. On a calibrated design, both θ̂ and se are those of the regression estimator."""
    linearised = parameters.linearised
    estimate = linearised.estimate
    half_width = xp.sqrt(_squared_t(parameters, request.confidence)) * linearised.se
    status = xp.maximum(linearised.linear_status, parameters.linear_status)
    ends = xp.stack([estimate - half_width, estimate + half_width], axis=-1)
    return Intervals.checked(estimate, ends, status)
