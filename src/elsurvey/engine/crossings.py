"""The bracketed search for where a deviance crosses its threshold, for many rays at once.

A *ray* leads away from the estimate, and a point on it is given by its distance. A point is *inside* if its deviance is
at most the threshold. Its *miss* is √r − √threshold, which is nearly linear in the distance, and so suits the secant.
The search goes outwards until it finds a point outside. It then narrows the bracket, by the secant while that makes
progress, and else by bisection.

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
# A miss within this share of √threshold is on the threshold.
_ON_THRESHOLD = 1e-9
# A failed solve ends in no answer, so its place is not worth finding more closely than this relative width.
_WIDTH_AT_A_FAILURE = 1e-2
# The secant is trusted while each miss is below this share of the one before.
_PROGRESS = 0.6
# This many times the first guess without a crossing, and the end does not exist.
_FARTHEST = 1e10
# The range rule holds at a limit itself, so the last probe is at this share of the limit.
_JUST_INSIDE = 1 - 1e-10
# An infinite threshold is replaced by this, so that the misses stay finite.
_GREATEST_THRESHOLD = 1e300
# The multiples of a crossing's distance at which a jagged ray is probed for more of the region.
_PROBES_BEYOND = np.array([1.1, 1.3, 1.6, 2.2])
# The multiples of a jump's distance that lie just before it and just after it.
_ON_EITHER_SIDE = 1 + 1e-10 * np.array([-1, 1])

# From the numbers of some rays and a distance on each, to the deviances there.
RayDeviance = Callable[[Ints, Floats], Floats]
# For some rays and a bracket on each, the distance of the bracket's only jump, or NaN if it has none or several.
JumpFinder = Callable[[Ints, Floats, Floats], Floats]


class _Rays(NamedTuple):
    """What is fixed about each ray."""

    number: Ints
    root_threshold: Floats
    guess: Floats  # a first guess at the crossing's distance, which also sets the ray's scale
    limit: Floats  # the distance at which the parameter's range ends


class _RaySearch(NamedTuple):
    """The state of the search on each ray."""

    trial: Floats  # the distance to try next
    inner: Floats  # the farthest distance that is known to be inside
    outer: Floats  # the nearest that is known not to be; infinite until there is one
    outer_miss: Floats
    previous: Floats  # the last distance whose miss was finite, for the secant
    previous_miss: Floats
    crossing: Floats  # the result, once there is one
    status: Ints
    rounds_left: Ints  # zero once the ray has its result


class _Bracket(NamedTuple):
    """What is known about each ray once its trial distance has been tried."""

    miss: Floats  # √r − √threshold at the trial distance
    is_inside: Mask  # whether r is at most the threshold there
    inner: Floats
    outer: Floats
    outer_miss: Floats  # NaN if the solve failed there
    is_outer_stale: Mask  # whether the outer point was solved from a worse warm start than there now is
    is_narrow: Mask

    @property
    def middle(self) -> Floats:
        return (self.inner + self.outer) / 2

    @property
    def is_closed(self) -> Mask:
        """Whether the bracket is narrow enough, and its outer end can be trusted."""
        return self.is_narrow & ~self.is_outer_stale


class _Ending(NamedTuple):
    """One way for a ray's search to end."""

    applies: Mask
    distance: Floats | float
    status: Status


class _JumpTest:
    """Tries both sides of a known jump, once. It leaves the bracket as it is, so a failed test changes no result."""

    def __init__(self, deviance: RayDeviance, jump_within: JumpFinder, threshold: Floats) -> None:
        self._deviance = deviance
        self._jump_within = jump_within
        self._threshold = threshold
        self._last_tried = np.full(len(threshold), np.nan)

    def __call__(self, rays: Ints, inner: Floats, outer: Floats, is_open: Mask) -> Floats:
        """The distance in each open ray's bracket at which the deviance jumps across its threshold, or NaN."""
        no_jump = np.full(len(rays), np.nan)
        jump = on_lanes(is_open & np.isfinite(outer), self._jump_within, (rays, inner, outer), no_jump)
        is_new = np.isfinite(jump) & (jump != self._last_tried[rays])
        return on_lanes(is_new, self._jump_if_it_crosses, (rays, jump), no_jump)

    def _jump_if_it_crosses(self, rays: Ints, jump: Floats) -> Floats:
        """The jump's distance if the deviance is inside just before it, and finite but outside just after; else NaN."""
        self._last_tried[rays] = jump
        distances = np.outer(jump, _ON_EITHER_SIDE).ravel()
        before, after = self._deviance(np.repeat(rays, 2), distances).reshape(-1, 2).T
        threshold = self._threshold[rays]
        crosses = (before <= threshold) & (after > threshold) & np.isfinite(after)
        return np.where(crosses, jump, np.nan)


def _try_distance(
    state: _RaySearch, rays: _Rays, deviance: RayDeviance, tolerance: float, warm_started: bool
) -> _Bracket:
    """Find the deviance at the trial distance, and move one end of the bracket there."""
    trial = state.trial
    trial_deviance = deviance(rays.number, xp.where(state.rounds_left > 0, trial, np.nan))
    miss = xp.sqrt(xp.maximum(trial_deviance, 0)) - rays.root_threshold
    is_inside = miss <= 0

    inner = xp.where(is_inside, trial, state.inner)
    # An outer point that is tried again may turn out to be inside. The bracket then has no outer end.
    outer = xp.where(is_inside, xp.where(trial >= state.outer, np.inf, state.outer), trial)
    outer_miss = xp.where(is_inside, state.outer_miss, miss)
    is_outer_stale = is_inside & xp.isfinite(outer) & warm_started

    wanted_width = xp.where(xp.isnan(outer_miss), _WIDTH_AT_A_FAILURE, tolerance) * xp.maximum(outer, rays.guess)
    is_narrow = xp.isfinite(outer) & (outer - inner <= wanted_width)
    return _Bracket(miss, is_inside, inner, outer, outer_miss, is_outer_stale, is_narrow)


def _endings(trial: Floats, bracket: _Bracket, rays: _Rays) -> list[_Ending]:
    """The ways in which a ray's search may end in this round. The first that applies is the one that counts."""
    is_on_threshold = xp.abs(bracket.miss) <= _ON_THRESHOLD * rays.root_threshold
    is_inside_at_limit = bracket.is_inside & (trial >= rays.limit * _JUST_INSIDE)
    is_inside_far_out = bracket.is_inside & (trial > _FARTHEST * rays.guess)
    return [
        _Ending(is_on_threshold, trial, Status.CONVERGED),
        _Ending(is_inside_at_limit, rays.limit, Status.RANGE_END),
        _Ending(is_inside_far_out, np.inf, Status.UNBOUNDED),
        # Across a closed bracket the deviance jumps over the threshold, or becomes infinite, or cannot be found.
        _Ending(bracket.is_closed & xp.isfinite(bracket.outer_miss), bracket.middle, Status.CONVERGED),
        _Ending(bracket.is_closed & xp.isinf(bracket.outer_miss), bracket.inner, Status.RANGE_END),
        _Ending(bracket.is_closed, np.nan, Status.NOT_CONVERGED),
    ]


def _next_trial(state: _RaySearch, bracket: _Bracket, rays: _Rays) -> Floats:
    """The distance to try in the next round."""
    trial = state.trial
    miss = bracket.miss
    secant = trial - miss * (trial - state.previous) / (miss - state.previous_miss)
    is_progressing = xp.abs(miss) < _PROGRESS * xp.abs(state.previous_miss)

    # With an outer end: the secant if it is within the bracket, and else the middle.
    is_secant_within = is_progressing & (secant > bracket.inner) & (secant < bracket.outer)
    within = xp.where(is_secant_within, secant, bracket.middle)

    # Without one: at most double the distance, or ten times once it is far beyond the guess.
    # Where the secant is no help but the miss is small, go only a tenth further.
    farthest = xp.where(trial < 30 * rays.guess, 2, 10) * trial
    outwards = xp.where(
        is_progressing & (secant > trial),
        xp.minimum(secant, farthest),
        xp.where(miss > -0.1 * rays.root_threshold, 1.1 * trial, farthest),
    )
    new_distance = xp.where(xp.isfinite(bracket.outer), within, xp.minimum(outwards, rays.limit * _JUST_INSIDE))

    # A stale outer point is tried again before it can end the search, and at once if it had no finite deviance.
    retries_outer = bracket.is_outer_stale & (bracket.is_narrow | ~xp.isfinite(bracket.outer_miss))
    return xp.where(retries_outer, bracket.outer, new_distance)


def _next_state(state: _RaySearch, bracket: _Bracket, endings: list[_Ending], rays: _Rays) -> _RaySearch:
    """Record the result of each ray that has ended, and prepare the next round."""
    crossing = state.crossing
    status = state.status
    rounds_left = state.rounds_left - 1
    # In reverse, so that an earlier ending overwrites a later one.
    for ending in reversed(endings):
        crossing = xp.where(ending.applies, ending.distance, crossing)
        status = xp.where(ending.applies, ending.status, status)
        rounds_left = rounds_left * ~ending.applies

    next_trial = _next_trial(state, bracket, rays)
    previous, previous_miss = tree_where(
        xp.isfinite(bracket.miss), (state.trial, bracket.miss), (state.previous, state.previous_miss)
    )
    return _RaySearch(
        trial=next_trial,
        inner=bracket.inner,
        outer=bracket.outer,
        outer_miss=bracket.outer_miss,
        previous=previous,
        previous_miss=previous_miss,
        crossing=crossing,
        status=status,
        rounds_left=rounds_left,
    )


def find_crossings(
    deviance: RayDeviance,
    threshold: Floats,
    guess: Floats,
    limit: Floats,
    *,
    tolerance: float = 1e-13,
    warm_started: bool = False,
    jump_within: JumpFinder | None = None,
) -> tuple[Floats, Ints]:
    """Return the distance at which each ray's deviance crosses its threshold, and a status.

    `deviance(rays, distances)` is about zero at distance zero. `threshold`, the first `guess` and the `limit` of the
    range have one entry a ray. `tolerance` is the relative width at which a bracket is closed. Each end is verified:
    the deviance equals the threshold, jumps across it, or the range ends.

    `warm_started` says that `deviance` profiles from the farthest point inside, so that a point found outside is tried
    again from nearer. `jump_within` spares the host dozens of bisections at a jump whose place is known.
    """
    jump_test = None
    if jump_within is not None:
        jump_test = _JumpTest(deviance, jump_within, threshold)

    def search_one_round(state: _RaySearch, rays: _Rays) -> tuple[bool, _RaySearch, _RaySearch]:
        """One turn for `iterate`, which is always accepted."""
        bracket = _try_distance(state, rays, deviance, tolerance, warm_started)
        endings = _endings(state.trial, bracket, rays)
        if jump_test is not None:
            is_open = (state.rounds_left > 0) & ~np.any([ending.applies for ending in endings], axis=0)
            jump = jump_test(rays.number, bracket.inner, bracket.outer, is_open)
            endings.append(_Ending(np.isfinite(jump), jump, Status.CONVERGED))
        return True, _next_state(state, bracket, endings, rays), state

    root_threshold = xp.sqrt(xp.minimum(threshold, _GREATEST_THRESHOLD))
    starts_at_limit = limit <= 0
    zeros = np.zeros(len(guess))
    first = _RaySearch(
        trial=xp.minimum(guess, limit * _JUST_INSIDE),
        inner=zeros,
        outer=zeros + np.inf,
        outer_miss=zeros + np.nan,
        previous=zeros,
        previous_miss=-root_threshold,
        crossing=xp.where(starts_at_limit, 0, np.nan),
        status=xp.where(starts_at_limit, Status.RANGE_END, Status.NOT_CONVERGED),
        rounds_left=_MAX_ROUNDS * (~starts_at_limit & (guess > 0)),
    )
    all_rays = _Rays(np.arange(len(guess)), root_threshold, guess, limit)
    last = iterate(lambda state: state.rounds_left > 0, search_one_round, first, all_rays)
    return last.crossing, last.status


def outermost_crossings(
    deviance: RayDeviance, threshold: Floats, guess: Floats, limit: Floats, jagged: Mask
) -> tuple[Floats, Ints]:
    """`find_crossings`, which on `jagged` rays goes on past a spike that has more of the region behind it.

    Such a ray is probed at a few distances beyond its crossing. If one is inside, the search starts again from there.
    A kernel only probes, and leaves the status NOT_CONVERGED for a ray that must go on.
    """

    def farthest_probe_inside(rays: Ints, crossing: Floats, ray_limit: Floats, ray_threshold: Floats) -> Floats:
        """The distance of the farthest probe that is inside, or zero if none is."""
        probes = xp.minimum(crossing[:, None] * _PROBES_BEYOND, ray_limit[:, None] * _JUST_INSIDE)
        deviances = deviance(np.repeat(rays, len(_PROBES_BEYOND)), probes.ravel()).reshape(probes.shape)
        is_inside = deviances <= ray_threshold[:, None]
        return (probes * is_inside).max(axis=1)

    def search_from(rays: Ints, origin: Floats) -> tuple[Floats, Ints]:
        """The next crossing of these rays beyond `origin`, which is inside."""

        def deviance_beyond(subset: Ints, further: Floats) -> Floats:
            return deviance(rays[subset], origin[subset] + further)

        further, status = find_crossings(deviance_beyond, threshold[rays], guess[rays] / 4, limit[rays] - origin)
        return origin + further, status

    distance, status = find_crossings(deviance, threshold, guess, limit)
    all_rays = np.arange(len(guess))
    may_go_on = jagged
    while True:
        origin = on_lanes(
            may_go_on & (distance < limit),
            farthest_probe_inside,
            (all_rays, distance, limit, threshold),
            otherwise=0 * guess,
            branch="jagged",
        )
        may_go_on = origin > distance
        unfinished = (xp.where(may_go_on, np.nan, distance), xp.where(may_go_on, Status.NOT_CONVERGED, status))
        distance, status = on_rare_lanes(may_go_on, search_from, (all_rays, origin), otherwise=unfinished)
        if not any_on_host(may_go_on):
            return distance, status
