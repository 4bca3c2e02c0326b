"""Woodruff's interval: Wald's for the distribution function at the quantile, mapped back through it."""

from elsurvey.engine.namespace import xp
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request


def intervals(parameters: Parameters, request: Request) -> Intervals:
    critical = xp.sqrt(parameters.rival_thresholds(request.confidence))
    ends = [part.woodruff_ends(critical[:, j]) for j, part in enumerate(parameters.parts)]
    return Intervals.checked(parameters.estimate, xp.stack(ends, axis=1), parameters.linear_status)
