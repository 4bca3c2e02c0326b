"""The likelihood interval with a bootstrap threshold in place of F or χ².

The parameter's own column of u, at the estimate, is resampled within each sample-size column. Each of those draws Σ a
units, in proportion to a, which gives d the variance that the statistic assumes. That is n − 1 of n units, or all n
under the papers' statistic. See "One problem" in docs/method.md for u, a, d and the sample-size columns.
"""

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, group_sum, pick_lanes
from elsurvey.engine.columns import Dual, Units
from elsurvey.engine.dual import solve_dual
from elsurvey.engine.lanes import assign, lanes_to_visit
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request
from elsurvey.methods.resampling import Independent, Urns, over_resamples
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import DUAL_COST
from elsurvey.runtime.steps import run_step


def intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return the likelihood intervals whose thresholds are quantiles of each parameter's resampled deviances."""
    # A proportion of 0 or 1 has no column to resample, and keeps its usual threshold.
    status = xp.maximum(parameters.status, parameters.linear_status)
    thresholds = parameters.thresholds(request.confidence)
    # The order statistic that r itself would exceed with probability 1 − level, were it one of the resamples.
    rank = xp.minimum(xp.ceil(request.level * (request.resamples + 1)), request.resamples).astype(int) - 1

    for j in lanes_to_visit((status == Status.CONVERGED).any(axis=0)):
        likelihood, (position,) = parameters.likelihood((j,))
        units, column = likelihood.resampled(position)
        batch = Batch((units, column), units.share.shape[-1])
        has_column = status[:, j] == Status.CONVERGED
        for lane in lanes_to_visit(has_column):
            deviances = _sorted_deviances(parameters.sample, units, batch, lane, request)
            threshold = xp.where(has_column[lane], deviances[rank], thresholds[lane, j])
            thresholds = assign(thresholds, (lane, j), threshold)

    estimate = parameters.estimate
    ends, status = parameters.ends(thresholds)
    return Intervals(estimate, ends, status)


def _sorted_deviances(sample: Sample, units: Units, batch: Batch, lane: int, request: Request) -> Floats:
    """Return the deviances of one sample's resamples in ascending order. One that failed counts as infinite.

    `batch` holds the `units` and the parameter's column, for all the samples.
    """
    mass = pick_lanes(units.share, lane)
    size_column = None if units.group is None else pick_lanes(units.group, lane)
    # Strata that share a sample-size column may differ in a.
    uneven_mass = mass if sample.strata > 1 else None
    urns: Urns | Independent = Independent(mass)
    if sample.has_fixed_size:
        urns = Urns(mass, size_column, fewer_draws=0, uneven_mass=uneven_mass)

    def deviances_of(counts: Floats) -> Floats:
        return run_step(_resampled_deviance, batch, np.full(len(counts), lane), counts, cost=DUAL_COST, bulky=True)

    deviances = over_resamples(deviances_of, urns, request, lane, numbers_each=units.share.shape[-1])
    return xp.sort(xp.nan_to_num(deviances, nan=np.inf, posinf=np.inf))


def _resampled_deviance(units_and_column: tuple[Units, Floats], counts: Floats) -> Floats:
    """Return the deviance of the sample's own estimate in a resample that drew each unit `counts` times.

    The counts take the place of a, and d is the change that they make in each column's total, Σ (count − a) u.
    """
    units, column = units_and_column
    change = counts - units.share
    # A unit that is not drawn must not limit the multiplier.
    drawn_units = Units(counts, units.size * (counts > 0), units.group, units.groups)
    size_target = group_sum(change * units.size, units.group, units.groups)
    drawn_column = (column * (counts > 0))[..., None, :]
    target = xp.vecdot(change, column)[..., None]
    return solve_dual(Dual(drawn_units, (drawn_column,), target, size_target=size_target)).deviance
