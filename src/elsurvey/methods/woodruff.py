"""Woodruff's interval: Wald's for the distribution function at the quantile, mapped back through it."""

from elsurvey.engine.namespace import xp
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request


def intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return the quantiles of order p ± t·se, where se is that of the distribution function at the estimate.

    Each quantile's likelihood finds its own ends, and the likelihood of any other parameter refuses.
    """
    t = xp.sqrt(parameters.rival_thresholds(request.confidence))
    ends = [likelihood.woodruff_ends(t[:, j]) for j, likelihood in enumerate(parameters.parts)]
    return Intervals.checked(parameters.estimate, xp.stack(ends, axis=1), parameters.linear_status)
