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
    estimator = analysis.estimator.without_response
    if isinstance(estimator, LinearEstimator) and estimator.is_mean and estimator.kind == "mean":
        return estimator.categories or bool(np.isin(analysis.rows.values[:, list(estimator.sources)], (0, 1)).all())
    return isinstance(estimator, PovertyEstimator)


def intervals(parameters: Parameters, request: Request) -> Intervals:
    if not isinstance(parameters, Analysis) or not _is_proportion(parameters):
        raise ElsurveyError(
            'method="korn-graubard" is for proportion(), poverty_rate() and the mean of a 0/1 column, neither '
            'standardised, joined nor derived. Use "el" or "wald".'
        )
    share, status = parameters.estimate, parameters.linear_status
    tail, rows = (1 - request.level) / 2, parameters.rows.inside.sum(axis=-1)[:, None]
    # With no variance to compare with, as at 0 and 1, the effective size is the number of rows.
    size = np.where(status == Status.DEGENERATE, rows, divide(share * (1 - share), parameters.se**2))
    size = size * (special.stdtrit(rows - 1, tail) / special.stdtrit(parameters.df[:, None], tail)) ** 2
    events = size * share
    lower = np.where(share == 0, 0, special.betaincinv(events, size - events + 1, tail))
    upper = np.where(share == 1, 1, special.betaincinv(events + 1, size - events, 1 - tail))
    return Intervals.checked(share, np.stack([lower, upper], axis=-1), np.where(status == Status.DEGENERATE, 0, status))
