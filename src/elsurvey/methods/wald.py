"""θ̂ ± t·se, by linearisation."""

from elsurvey.engine.arrays import PerParameter
from elsurvey.engine.namespace import xp
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import pooling_figures
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Intervals, Request


def _thresholds(parameters: Parameters, level: Level) -> PerParameter:
    if parameters.imputations:
        return level.threshold(pooling_figures(parameters).df)
    return parameters.rival_thresholds(level)


def intervals(parameters: Parameters, request: Request) -> Intervals:
    fitted = parameters.linearised
    estimate, half = (
        fitted.estimate,
        xp.sqrt(_thresholds(parameters, request.confidence)) * fitted.se,
    )
    status = xp.maximum(fitted.linear_status, parameters.linear_status)
    return Intervals.checked(estimate, xp.stack([estimate - half, estimate + half], axis=-1), status)
