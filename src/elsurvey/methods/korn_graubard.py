"""Korn and Graubard's interval for a proportion: Clopper-Pearson on the effective sample size."""

import numpy as np
from scipy import special

from elsurvey.engine.arrays import divide
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.poverty import PovertyEstimator
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request


def _is_proportion(analysis: Analysis) -> bool:
    """Return whether the parameters are shares of categories, means of 0/1 columns, or poverty rates."""
    estimator = analysis.estimator.without_response
    if isinstance(estimator, LinearEstimator) and estimator.is_mean and estimator.kind == "mean":
        return estimator.categories or bool(np.isin(analysis.rows.values[:, list(estimator.sources)], (0, 1)).all())
    return isinstance(estimator, PovertyEstimator)


def intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return Clopper and Pearson's interval for n* p̂ events in n* trials.

    The effective size is n* = p̂ (1 − p̂) / se², times (t on rows − 1 df / t on the design's df)².
    """
    if not isinstance(parameters, Analysis) or not _is_proportion(parameters):
        raise ElsurveyError(
            'method="korn-graubard" is for proportion(), poverty_rate() and the mean of a 0/1 column, neither '
            'standardised, joined nor derived. Use "el" or "wald".'
        )
    proportion = parameters.estimate
    status = parameters.linear_status
    tail = (1 - request.level) / 2
    rows = parameters.rows.inside.sum(axis=-1)[:, None]

    # With no variance to compare with, as at 0 and 1, the effective size is the number of rows.
    has_no_variance = status == Status.DEGENERATE
    effective_size = np.where(has_no_variance, rows, divide(proportion * (1 - proportion), parameters.se**2))
    t_ratio = special.stdtrit(rows - 1, tail) / special.stdtrit(parameters.df[:, None], tail)
    effective_size = effective_size * t_ratio**2

    events = effective_size * proportion
    non_events = effective_size - events
    lower = np.where(proportion == 0, 0, special.betaincinv(events, non_events + 1, tail))
    upper = np.where(proportion == 1, 1, special.betaincinv(events + 1, non_events, 1 - tail))
    status = np.where(has_no_variance, int(Status.CONVERGED), status)
    return Intervals.checked(proportion, np.stack([lower, upper], axis=-1), status)
