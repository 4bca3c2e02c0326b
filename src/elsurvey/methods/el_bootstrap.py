"""The likelihood interval with a bootstrap threshold in place of F or χ².

The parameter's own column of u, at the estimate, is resampled within each sample-size column. Each column draws Σ a
units, in proportion to a, which gives d the variance that the statistic assumes: n − 1 of n, but for the papers' one.
"""

import numpy as np

from elsurvey.engine.arrays import Floats, group_sum, pick
from elsurvey.engine.columns import Dual, Units
from elsurvey.engine.dual import solve_dual
from elsurvey.engine.lanes import assign, lanes_of
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request
from elsurvey.methods.resampling import Independent, Urns, over_resamples
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import DUAL_COST
from elsurvey.runtime.steps import run_step


def _resampled_deviance(data: tuple[Units, Floats], counts: Floats) -> Floats:
    units, column = data
    change = counts - units.share
    # A unit that is not drawn must not limit the multiplier.
    drawn = Units(counts, units.size * (counts > 0), units.group, units.groups)
    size_target = group_sum(change * units.size, units.group, units.groups)
    block = (column * (counts > 0))[..., None, :]
    return solve_dual(Dual(drawn, (block,), xp.vecdot(change, column)[..., None], None, size_target)).deviance


def intervals(parameters: Parameters, request: Request) -> Intervals:
    # A proportion of 0 or 1 has no column to resample, and keeps its usual threshold.
    status = xp.maximum(parameters.status, parameters.linear_status)
    thresholds = parameters.thresholds(request.confidence)
    # The order statistic that r itself would exceed with probability 1 − level, were it one of the resamples.
    position = xp.minimum(xp.ceil(request.level * (request.resamples + 1)), request.resamples).astype(int) - 1
    for k in lanes_of((status == Status.CONVERGED).any(axis=0)):
        likelihood, (own,) = parameters.likelihood((k,))
        units, column = likelihood.resampled(own)
        batch = Batch((units, column), width := units.share.shape[-1])
        for j in lanes_of(sound := status[:, k] == Status.CONVERGED):

            def deviances(counts: Floats, batch: Batch = batch, j: int = j) -> Floats:
                return run_step(_resampled_deviance, batch, np.full(len(counts), j), counts, cost=DUAL_COST, bulky=True)

            mass, group = pick(units.share, j), None if units.group is None else pick(units.group, j)
            uneven = mass if parameters.sample.strata > 1 else None
            urns = Urns(mass, group, 0, uneven) if parameters.sample.has_fixed_size else Independent(mass)
            found = xp.sort(
                xp.nan_to_num(over_resamples(deviances, urns, request, j, width), nan=np.inf, posinf=np.inf)
            )
            thresholds = assign(thresholds, (j, k), xp.where(sound[j], found[position], thresholds[j, k]))
    return Intervals(parameters.estimate, *parameters.ends(thresholds))
