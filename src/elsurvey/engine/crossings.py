"""The bracketed search for where a deviance crosses its threshold, for many rays at once.

It runs on the host and asks for one batch of deviances a round, so finished rays cost nothing more.
"""

from collections.abc import Callable

import numpy as np

from elsurvey.engine.arrays import Array
from elsurvey.engine.status import Status

_MAX_ROUNDS = 400
_ON_THRESHOLD = 1e-9
# This many times the first guess without a crossing, and the end does not exist.
_FARTHEST = 1e10
# The range rule holds at a limit itself, so the last probe is just inside.
_INSIDE = 1 - 1e-10
_BEYOND = np.array([1.1, 1.3, 1.6, 2.2])


def find_crossings(
    deviance: Callable[[Array, Array], Array],
    threshold: Array,
    guess: Array,
    limit: Array,
    *,
    tolerance: float = 1e-13,
    warm_started: bool = False,
) -> tuple[Array, Array]:
    """The distance and status of each ray's crossing. `deviance(rays, distances)` is about zero at distance zero.

    Each end is verified: the deviance equals the threshold, jumps across it, or the range ends. `warm_started` says
    that `deviance` profiles from the farthest point inside, so that a point found outside is tried again from nearer.
    """
    count = len(guess)
    result, status = np.full(count, np.nan), np.full(count, Status.NOT_CONVERGED.value)
    # √r is nearly linear in the distance, which suits the secant.
    root = np.sqrt(np.minimum(threshold, 1e300))
    inner, outer, outer_miss = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
    previous, previous_miss = np.zeros(count), -root
    stale = np.zeros(count, bool)
    trial = np.minimum(guess, limit * _INSIDE)

    closed = limit <= 0
    result[closed], status[closed] = 0, Status.RANGE_END
    rays = np.flatnonzero(~closed & (guess > 0))
    for _ in range(_MAX_ROUNDS):
        if not len(rays):
            break
        at = trial[rays]
        miss = np.sqrt(np.maximum(deviance(rays, at), 0)) - root[rays]
        inside, was_outer = miss <= 0, at >= outer[rays]
        inner[rays] = low = np.where(inside, at, inner[rays])
        outer[rays] = high = np.where(inside, np.where(was_outer, np.inf, outer[rays]), at)
        outer_miss[rays] = high_miss = np.where(inside, outer_miss[rays], miss)
        stale[rays] = inside & np.isfinite(high) & warm_started
        # A failed solve ends in no answer, so it is not worth locating closely.
        width = np.where(np.isnan(high_miss), 1e-2, tolerance) * np.maximum(high, guess[rays])
        narrow = np.isfinite(high) & (high - low <= width)

        outcomes = [
            (np.abs(miss) <= _ON_THRESHOLD * root[rays], at, Status.CONVERGED),
            (inside & (at >= limit[rays] * _INSIDE), limit[rays], Status.RANGE_END),
            (inside & (at > _FARTHEST * guess[rays]), np.inf, Status.UNBOUNDED),
            (narrow & ~stale[rays] & np.isfinite(high_miss), (low + high) / 2, Status.CONVERGED),
            (narrow & ~stale[rays] & np.isinf(high_miss), low, Status.RANGE_END),
            (narrow & ~stale[rays], np.nan, Status.NOT_CONVERGED),
        ]
        conditions, distances, statuses = zip(*outcomes)
        result[rays] = np.select(conditions, distances, np.nan)
        status[rays] = np.select(conditions, statuses, Status.NOT_CONVERGED)

        with np.errstate(all="ignore"):
            secant = at - miss * (at - previous[rays]) / (miss - previous_miss[rays])
        progress = np.abs(miss) < 0.6 * np.abs(previous_miss[rays])
        bracketed = np.where(progress & (secant > low) & (secant < high), secant, (low + high) / 2)
        reach = np.where(at < 30 * guess[rays], 2, 10) * at
        extended = np.where(
            progress & (secant > at), np.minimum(secant, reach), np.where(miss > -0.1 * root[rays], 1.1 * at, reach)
        )
        following = np.where(np.isfinite(high), bracketed, np.minimum(extended, limit[rays] * _INSIDE))
        trial[rays] = np.where(stale[rays] & (narrow | ~np.isfinite(high_miss)), high, following)
        known = rays[np.isfinite(miss)]
        previous[known], previous_miss[known] = at[np.isfinite(miss)], miss[np.isfinite(miss)]
        rays = rays[~np.any(conditions, axis=0)]
    return result, status


def outermost_crossings(
    deviance: Callable[[Array, Array], Array], threshold: Array, guess: Array, limit: Array, jagged: Array
) -> tuple[Array, Array]:
    """`find_crossings`, which on `jagged` rays goes on past a spike that has more region behind it."""
    distance, status = find_crossings(deviance, threshold, guess, limit)
    rays = np.flatnonzero(jagged)
    while len(rays := rays[distance[rays] < limit[rays]]):
        probes = np.minimum(distance[rays, None] * _BEYOND, limit[rays, None] * _INSIDE)
        inside = deviance(np.repeat(rays, len(_BEYOND)), probes.ravel()).reshape(probes.shape) <= threshold[rays, None]
        origin = (probes * inside).max(axis=1)
        rays, origin = rays[origin > distance[rays]], origin[origin > distance[rays]]

        def onward(own: Array, further: Array, rays: Array = rays, origin: Array = origin) -> Array:
            return deviance(rays[own], origin[own] + further)

        further, status[rays] = find_crossings(onward, threshold[rays], guess[rays] / 4, limit[rays] - origin)
        distance[rays] = origin + further
    return distance, status
