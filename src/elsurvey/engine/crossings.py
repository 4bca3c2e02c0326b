"""The bracketed search for where a deviance crosses its threshold, for many rays at once.

It asks for one batch of deviances a round. A finished ray is left out, or under a trace asks at NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.lanes import any_on_host, on_lanes, on_rare_lanes, tree_where
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status

_MAX_ROUNDS = 400
_ON_THRESHOLD = 1e-9
# This many times the first guess without a crossing, and the end does not exist.
_FARTHEST = 1e10
# The range rule holds at a limit itself, so the last probe is just inside.
_INSIDE = 1 - 1e-10
_BEYOND = np.array([1.1, 1.3, 1.6, 2.2])
_ON_EITHER_SIDE = 1 + 1e-10 * np.array([-1, 1])

# For some rays and a bracket on each, the distance of the bracket's only jump, or NaN if it has none or several.
JumpFinder = Callable[[Ints, Floats, Floats], Floats]


class _Bracket(NamedTuple):
    trial: Floats
    inner: Floats
    outer: Floats
    outer_miss: Floats
    previous: Floats
    previous_miss: Floats
    result: Floats
    status: Ints
    rounds: Ints  # those that are left


class _JumpTest:
    """Tries both sides of a known jump, once. It leaves the bracket as it is, so a failed test changes no result."""

    def __init__(self, deviance: Callable[[Ints, Floats], Floats], jump_within: JumpFinder, threshold: Floats) -> None:
        self._deviance = deviance
        self._jump_within = jump_within
        self._threshold = threshold
        self._last_tried = np.full(len(threshold), np.nan)

    def __call__(self, rays: Ints, low: Floats, high: Floats, is_open: Mask) -> Floats:
        """The distance at which each open ray's deviance jumps across its threshold, or NaN."""
        unknown = np.full(len(rays), np.nan)
        jump = on_lanes(is_open & np.isfinite(high), self._jump_within, (rays, low, high), unknown)
        is_new = np.isfinite(jump) & (jump != self._last_tried[rays])
        return on_lanes(is_new, self._if_crossed, (rays, jump), unknown)

    def _if_crossed(self, rays: Ints, jump: Floats) -> Floats:
        self._last_tried[rays] = jump
        before, after = self._deviance(np.repeat(rays, 2), np.outer(jump, _ON_EITHER_SIDE).ravel()).reshape(-1, 2).T
        threshold = self._threshold[rays]
        return np.where((before <= threshold) & (after > threshold) & np.isfinite(after), jump, np.nan)


def find_crossings(
    deviance: Callable[[Ints, Floats], Floats],
    threshold: Floats,
    guess: Floats,
    limit: Floats,
    *,
    tolerance: float = 1e-13,
    warm_started: bool = False,
    jump_within: JumpFinder | None = None,
) -> tuple[Floats, Ints]:
    """The distance and status of each ray's crossing. `deviance(rays, distances)` is about zero at distance zero.

    Each end is verified: the deviance equals the threshold, jumps across it, or the range ends. `warm_started` says
    that `deviance` profiles from the farthest point inside, so that a point found outside is tried again from nearer.
    `jump_within` spares the host dozens of bisections at a jump whose place is known.
    """
    at_jump = None if jump_within is None else _JumpTest(deviance, jump_within, threshold)

    def narrowed(state: _Bracket, rays: Ints, root: Floats, guess: Floats, limit: Floats) -> tuple:
        at = state.trial
        miss = xp.sqrt(xp.maximum(deviance(rays, xp.where(state.rounds > 0, at, np.nan)), 0)) - root
        inside = miss <= 0
        low = xp.where(inside, at, state.inner)
        high = xp.where(inside, xp.where(at >= state.outer, np.inf, state.outer), at)
        high_miss, stale = xp.where(inside, state.outer_miss, miss), inside & xp.isfinite(high) & warm_started
        # A failed solve ends in no answer, so it is not worth locating closely.
        width = xp.where(xp.isnan(high_miss), 1e-2, tolerance) * xp.maximum(high, guess)
        narrow = xp.isfinite(high) & (high - low <= width)
        outcomes = [
            (xp.abs(miss) <= _ON_THRESHOLD * root, at, Status.CONVERGED),
            (inside & (at >= limit * _INSIDE), limit, Status.RANGE_END),
            (inside & (at > _FARTHEST * guess), np.inf, Status.UNBOUNDED),
            (narrow & ~stale & xp.isfinite(high_miss), (low + high) / 2, Status.CONVERGED),
            (narrow & ~stale & xp.isinf(high_miss), low, Status.RANGE_END),
            (narrow & ~stale, np.nan, Status.NOT_CONVERGED),
        ]
        if at_jump is not None:
            jump = at_jump(rays, low, high, (state.rounds > 0) & ~np.any([ended for ended, _, _ in outcomes], axis=0))
            outcomes.append((np.isfinite(jump), jump, Status.CONVERGED))
        result, status, rounds = state.result, state.status, state.rounds - 1
        for condition, distance, own in reversed(outcomes):
            result, status = xp.where(condition, distance, result), xp.where(condition, own, status)
            rounds = rounds * ~condition

        secant = at - miss * (at - state.previous) / (miss - state.previous_miss)
        progress = xp.abs(miss) < 0.6 * xp.abs(state.previous_miss)
        bracketed = xp.where(progress & (secant > low) & (secant < high), secant, (low + high) / 2)
        reach = xp.where(at < 30 * guess, 2, 10) * at
        extended = xp.where(
            progress & (secant > at), xp.minimum(secant, reach), xp.where(miss > -0.1 * root, 1.1 * at, reach)
        )
        following = xp.where(xp.isfinite(high), bracketed, xp.minimum(extended, limit * _INSIDE))
        trial = xp.where(stale & (narrow | ~xp.isfinite(high_miss)), high, following)
        previous = tree_where(xp.isfinite(miss), (at, miss), (state.previous, state.previous_miss))
        return True, _Bracket(trial, low, high, high_miss, *previous, result, status, rounds), state

    # √r is nearly linear in the distance, which suits the secant.
    root, zero, closed = xp.sqrt(xp.minimum(threshold, 1e300)), np.zeros(len(guess)), limit <= 0
    first = _Bracket(
        trial=xp.minimum(guess, limit * _INSIDE),
        inner=zero,
        outer=zero + np.inf,
        outer_miss=zero + np.nan,
        previous=zero,
        previous_miss=-root,
        result=xp.where(closed, 0, np.nan),
        status=xp.where(closed, Status.RANGE_END, Status.NOT_CONVERGED),
        rounds=_MAX_ROUNDS * (~closed & (guess > 0)),
    )
    last = iterate(lambda state: state.rounds > 0, narrowed, first, np.arange(len(guess)), root, guess, limit)
    return last.result, last.status


def outermost_crossings(
    deviance: Callable[[Ints, Floats], Floats], threshold: Floats, guess: Floats, limit: Floats, jagged: Mask
) -> tuple[Floats, Ints]:
    """`find_crossings`, which on `jagged` rays goes on past a spike that has more region behind it."""
    distance, status = find_crossings(deviance, threshold, guess, limit)

    def farthest_inside(rays: Ints, distance: Floats, limit: Floats, threshold: Floats) -> Floats:
        probes = xp.minimum(distance[:, None] * _BEYOND, limit[:, None] * _INSIDE)
        inside = deviance(np.repeat(rays, len(_BEYOND)), probes.ravel()).reshape(probes.shape) <= threshold[:, None]
        return (probes * inside).max(axis=1)

    def onward(rays: Ints, origin: Floats) -> tuple[Floats, Ints]:
        further, status = find_crossings(
            lambda own, further: deviance(rays[own], origin[own] + further),
            threshold[rays],
            guess[rays] / 4,
            limit[rays] - origin,
        )
        return origin + further, status

    rays = np.arange(len(guess))
    while True:
        ends = rays, distance, limit, threshold
        origin = on_lanes(jagged & (distance < limit), farthest_inside, ends, 0 * guess, "jagged")
        jagged = origin > distance
        lost = xp.where(jagged, np.nan, distance), xp.where(jagged, Status.NOT_CONVERGED, status)
        distance, status = on_rare_lanes(jagged, onward, (rays, origin), lost)
        if not any_on_host(jagged):
            return distance, status
