"""The rescaled bootstrap of Rao, Wu and Yue, with percentile intervals. It ignores sampling fractions."""

import dataclasses
import math

import jax
import numpy as np

from elsurvey.designs.calibration import regression_weights
from elsurvey.engine.arrays import Floats, Mask, divide, group_sum, group_take, pad, pick, take_rows
from elsurvey.engine.lanes import assign, lanes_of
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.sorting import argsort
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request
from elsurvey.methods.resampling import Independent, Urns, over_resamples


def _replicates(parameters: Parameters, j: int, request: Request) -> Floats:
    sample, calibration = parameters.sample, parameters.sample.calibration
    weight = pick(sample.weight if calibration is None else calibration.design_weight, j)
    if calibration is not None:
        own = jax.tree.map(lambda leaf: pick(leaf, j)[None], (calibration.variables, calibration.target))
        calibration = dataclasses.replace(calibration, variables=own[0], target=own[1])
    mass = (pick(sample.share, j) > 0) * (1.0 if sample.multiplicity is None else sample.multiplicity[0])
    if sample.adds_df is not None:
        mass = mass * pick(sample.adds_df, j)
    stratum = np.zeros(len(mass), int) if sample.stratum is None else pick(sample.stratum, j)
    units = group_take(group_sum(mass, stratum, sample.strata), stratum)
    rescale = divide(units, units - 1) if sample.has_fixed_size else 1.0

    def estimates(counts: Floats) -> Floats:
        factor = counts * rescale + (mass == 0)
        stages = [group_take(factor, pick(unit, j)) for unit in (sample.unit, sample.subunit) if unit is not None]
        weights = pad(weight * (math.prod(stages) if stages else factor), sample.padded_rows)
        return parameters.reweighted(j, weights if calibration is None else regression_weights(calibration, weights))

    width = sample.padded_rows * len(parameters.names)
    urns = Urns(mass, stratum, 1) if sample.has_fixed_size else Independent(mass)
    return over_resamples(estimates, urns, request, j, width)


def _percentiles(replicates: Floats, tail: float) -> tuple[Floats, Mask]:
    """Of the complete replicates, and whether those are enough: more failures than fit in a tail could hide it."""
    complete = xp.isfinite(replicates).all(axis=1)
    values = xp.where(complete, replicates.T, np.inf)
    last = xp.maximum(complete.sum() - 1, 0)
    ordered, position = take_rows(values, argsort(values)), last * xp.array([tail, 1 - tail])
    below = xp.floor(position).astype(int)
    low, high = (group_take(ordered, own) for own in (below, xp.minimum(below + 1, last)))
    # A kernel may fail where the host would not, so it leaves the host to judge.
    needed = len(replicates) * (1 if is_traced(replicates) else 1 - tail)
    with np.errstate(invalid="ignore"):
        return low + (high - low) * (position - below), complete.sum() >= needed


def intervals(parameters: Parameters, request: Request) -> Intervals:
    status = parameters.linear_status
    ends, sound = np.zeros((*status.shape, 2)), (status == Status.CONVERGED).any(axis=1)
    for j in lanes_of(sound):
        found, enough = _percentiles(_replicates(parameters, j, request), (1 - request.level) / 2)
        ends = assign(ends, j, found)
        status = assign(status, j, xp.where(enough | ~sound[j], status[j], Status.NOT_CONVERGED))
    return Intervals.checked(parameters.linearised.estimate, ends, status)
