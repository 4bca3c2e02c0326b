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
    """Test statistics with their distributions and statuses. All the arrays have one shape, with the samples first."""

    statistic: Floats
    reference: Reference
    status: Ints

    @property
    def p_value(self) -> Floats:
        """The p-values, with NaN where a test failed. Only the host can work them out."""
        return np.where(self.status >= FIRST_FAILURE, np.nan, self.reference.p_value(self.statistic))

    @property
    def is_unfinished(self) -> Mask:
        """The samples in which a kernel leaves some test to the host."""
        unfinished = may_be_mended(self.status) | (xp.isnan(self.statistic) & (self.status < FIRST_FAILURE))
        return xp.any(unfinished.reshape(len(unfinished), -1), axis=1)


def _joint_tests(statistic: Floats, reference: Reference, status: Ints, exceeds_df: Mask) -> Tests:
    """Assemble one test for each sample. It fails with TOO_FEW_UNITS where the free parameters outnumber the df."""
    status = xp.where(exceeds_df & (statistic > 0) & (status < FIRST_FAILURE), Status.TOO_FEW_UNITS, status)
    reference = Reference(*(xp.broadcast_to(field, statistic.shape) for field in reference))
    return Tests(statistic, reference, status)


def likelihood_tests(parameters: Parameters, index: Index, null: PerParameter) -> Tests:
    """Test by the deviance, in each sample, that these parameters together equal that sample's row of `null`."""
    free_count = parameters.dimension(index)
    deviance, status = parameters.profile(np.arange(len(null)), index, null)
    worst_status = parameters.status[:, list(index)].max(axis=1)
    status = xp.where(worst_status >= FIRST_FAILURE, worst_status, status)
    return _joint_tests(deviance, parameters.reference(index, free_count), status, free_count > parameters.df)


def wald_tests(parameters: Parameters, null: PerParameter) -> Tests:
    """Test by Wald's statistic d'V⁻¹d, in each sample, that all the parameters equal that sample's row of `null`."""
    index = parameters.all_parameters
    free_count = parameters.dimension(index)
    difference = parameters.linearised.estimate - null
    precision = pseudo_inverse(parameters.linearised.covariance(index))
    statistic = xp.vecdot(xp.vecdot(precision, difference[:, None]), difference)
    reference = hotelling(free_count, parameters.df, parameters.sample.mode)
    return _joint_tests(statistic, reference, parameters.linear_status.max(axis=1), free_count > parameters.df)


def marginal_tests(parameters: Parameters, index: Index, null: Floats) -> Tests:
    """Test each of these parameters alone by its deviance, at each value in its row of `null` (len(index), values).

    The result has the shape (samples, len(index), values).
    """
    sample_count = len(parameters.status)
    value_count = null.shape[1]
    shape = (sample_count, value_count)
    samples = np.arange(sample_count).repeat(value_count)

    statistics = []
    statuses = []
    references = []
    for row, j in enumerate(index):
        deviance, status = parameters.profile(samples, (j,), xp.tile(null[row], sample_count)[:, None])
        reference = parameters.reference((j,), 1)
        statistics.append(deviance.reshape(shape))
        statuses.append(status.reshape(shape))
        references.append([xp.broadcast_to(xp.reshape(field, (-1, 1)), shape) for field in reference])

    return Tests(
        statistic=xp.stack(statistics, axis=1),
        status=xp.stack(statuses, axis=1),
        reference=Reference(*(xp.stack(fields, axis=1) for fields in zip(*references))),
    )
