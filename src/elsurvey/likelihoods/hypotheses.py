"""Tests on many samples. A kernel has no F distribution, so it leaves the p-values to the host."""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter
from elsurvey.engine.conditioning import pseudo_inverse
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import FIRST_FAILURE, Status, may_be_mended
from elsurvey.likelihoods.base import Index
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.thresholds import Reference, hotelling


class Tests(NamedTuple):
    """The arrays have one shape, with the samples first."""

    statistic: Floats
    reference: Reference
    status: Ints

    @property
    def p_value(self) -> Floats:
        return np.where(self.status >= FIRST_FAILURE, np.nan, self.reference.p_value(self.statistic))

    @property
    def is_unfinished(self) -> Mask:
        """The samples that a kernel leaves to the host."""
        unfinished = may_be_mended(self.status) | (xp.isnan(self.statistic) & (self.status < FIRST_FAILURE))
        return xp.any(unfinished.reshape(len(unfinished), -1), axis=1)


def _together(statistic: Floats, reference: Reference, status: Ints, too_many: Mask) -> Tests:
    status = xp.where(too_many & (statistic > 0) & (status < FIRST_FAILURE), Status.TOO_FEW_UNITS, status)
    return Tests(statistic, Reference(*(xp.broadcast_to(own, statistic.shape) for own in reference)), status)


def likelihood_tests(parameters: Parameters, index: Index, null: PerParameter) -> Tests:
    """That these parameters together have each sample's row of `null`."""
    free, (statistic, status) = parameters.dimension(index), parameters.profile(np.arange(len(null)), index, null)
    worst = parameters.status[:, list(index)].max(axis=1)
    status = xp.where(worst >= FIRST_FAILURE, worst, status)
    return _together(statistic, parameters.reference(index, free), status, free > parameters.df)


def wald_tests(parameters: Parameters, null: PerParameter) -> Tests:
    """That all the parameters have each sample's row of `null`."""
    index, free = parameters.all_parameters, parameters.dimension(parameters.all_parameters)
    error = parameters.linearised.estimate - null
    statistic = xp.vecdot(xp.vecdot(pseudo_inverse(parameters.linearised.covariance(index)), error[:, None]), error)
    reference = hotelling(free, parameters.df, parameters.sample.mode)
    return _together(statistic, reference, parameters.linear_status.max(axis=1), free > parameters.df)


def marginal_tests(parameters: Parameters, index: Index, null: Floats) -> Tests:
    """Of each parameter alone, at each value in its row of `null`. The axes are sample, parameter and value."""
    count, values, found = len(parameters.status), null.shape[1], []
    for row, j in enumerate(index):
        lanes = parameters.profile(np.arange(count).repeat(values), (j,), xp.tile(null[row], count)[:, None])
        reference = (
            xp.broadcast_to(xp.reshape(own, (-1, 1)), (count, values)) for own in parameters.reference((j,), 1)
        )
        found.append((*(own.reshape(count, values) for own in lanes), *reference))
    statistic, status, *parts = (xp.stack(own, axis=1) for own in zip(*found))
    return Tests(statistic, Reference(*parts), status)
