"""The rescaled bootstrap of Rao, Wu and Yue, with percentile intervals. It ignores sampling fractions."""

import dataclasses
import math

import jax
import numpy as np

from elsurvey.designs.calibration import regression_weights
from elsurvey.designs.sample_arrays import Calibration
from elsurvey.engine.arrays import Floats, Mask, divide, group_sum, group_take, pad, pick_lanes, take_rows
from elsurvey.engine.lanes import assign, lanes_to_visit
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.sorting import argsort
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods.base import Intervals, Request
from elsurvey.methods.resampling import Independent, Urns, over_resamples


def intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return the percentiles of each sample's resampled estimates, or `NOT_CONVERGED` if too many resamples fail."""
    status = parameters.linear_status
    ends = np.zeros((*status.shape, 2))
    has_variance = (status == Status.CONVERGED).any(axis=1)
    for lane in lanes_to_visit(has_variance):
        estimates = _resampled_estimates(parameters, lane, request)
        percentiles, are_enough = _percentiles(estimates, tail=(1 - request.level) / 2)
        ends = assign(ends, lane, percentiles)
        # A kernel visits every lane, and one without variance keeps the status that says why.
        status = assign(status, lane, xp.where(are_enough | ~has_variance[lane], status[lane], Status.NOT_CONVERGED))
    return Intervals.checked(parameters.linearised.estimate, ends, status)


def _calibration_of_lane(calibration: Calibration, lane: int) -> Calibration:
    """Keep one sample's variables and targets, for all of its resamples to share."""
    variables, target = jax.tree.map(
        lambda leaf: pick_lanes(leaf, lane)[None], (calibration.variables, calibration.target)
    )
    return dataclasses.replace(calibration, variables=variables, target=target)


def _resampled_estimates(parameters: Parameters, lane: int, request: Request) -> Floats:
    """Return one sample's estimates in each resample, of shape (resamples, p).

    A resample draws n − 1 of each stratum's n units, and multiplies a unit's weights by n / (n − 1) for each time that
    it is drawn. A calibrated sample is resampled from its design weights, and calibrated again by regression.
    """
    sample = parameters.sample
    calibration = sample.calibration
    weight = pick_lanes(sample.weight if calibration is None else calibration.design_weight, lane)
    if calibration is not None:
        calibration = _calibration_of_lane(calibration, lane)

    # An entry's mass is the number of units that it stands for, or zero if it is not resampled.
    mass = (pick_lanes(sample.share, lane) > 0) * (1.0 if sample.multiplicity is None else sample.multiplicity[0])
    if sample.adds_df is not None:  # of two stages, the second is resampled only within certainty clusters
        mass = mass * pick_lanes(sample.adds_df, lane)
    stratum = np.zeros(len(mass), int) if sample.stratum is None else pick_lanes(sample.stratum, lane)
    n = group_take(group_sum(mass, stratum, sample.strata), stratum)
    rescale = divide(n, n - 1) if sample.has_fixed_size else 1.0

    def estimates(counts: Floats) -> Floats:
        """Return the estimates for the units' counts, which have shape (resamples, units)."""
        unit_factor = counts * rescale + (mass == 0)
        stages = [unit for unit in (sample.unit, sample.subunit) if unit is not None]
        stage_factors = [group_take(unit_factor, pick_lanes(unit, lane)) for unit in stages]
        weights = pad(weight * (math.prod(stage_factors) if stages else unit_factor), sample.padded_rows)
        if calibration is not None:
            weights = regression_weights(calibration, weights)
        return parameters.reweighted(lane, weights)

    urns: Urns | Independent = Independent(mass)
    if sample.has_fixed_size:
        urns = Urns(mass, stratum, fewer_draws=1)
    return over_resamples(estimates, urns, request, lane, numbers_each=sample.padded_rows * len(parameters.names))


def _percentiles(estimates: Floats, tail: float) -> tuple[Floats, Mask]:
    """Return the quantiles of order `tail` and 1 − `tail` of the complete resamples, and whether those are enough.

    `estimates` has shape (resamples, p), and the quantiles (p, 2). A resample is complete if all of its estimates are
    finite. More failures than fit in a tail could hide that tail.
    """
    is_complete = xp.isfinite(estimates).all(axis=1)
    sort_keys = xp.where(is_complete, estimates.T, np.inf)
    last_rank = xp.maximum(is_complete.sum() - 1, 0)
    ordered = take_rows(sort_keys, argsort(sort_keys))

    position = last_rank * xp.array([tail, 1 - tail])
    rank_below = xp.floor(position).astype(int)
    rank_above = xp.minimum(rank_below + 1, last_rank)
    below = group_take(ordered, rank_below)
    above = group_take(ordered, rank_above)
    with np.errstate(invalid="ignore"):
        quantiles = below + (above - below) * (position - rank_below)

    # A kernel may fail where the host would not, so it leaves the host to judge any failure.
    least_complete = len(estimates) * (1 if is_traced(estimates) else 1 - tail)
    return quantiles, is_complete.sum() >= least_complete
