"""Minimisation without derivatives, for coordinates in which the deviance jumps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import xp

# How far each round looks from the best point so far, in standard deviations.
_RADII_ON_A_LINE = (2.5, 0.9, 0.2, 0.04, 0.005)
_RADII_IN_A_SPACE = 2.0 * 0.6 ** np.arange(10)
_POINTS_ON_EACH_SIDE = 8


class _Best(NamedTuple):
    """Each lane's best point, and the objective there."""

    point: Floats  # (lanes, p)
    value: Floats  # (lanes,)


@functools.cache
def _patterns(dimension: int) -> Floats:
    """The offsets to try, in standard deviations, of shape (rounds, points, dimension).

    On a line they are evenly spaced. In more dimensions they are opposite pairs in random directions, drawn from a
    fixed seed so that results repeat.
    """
    if dimension == 1:
        with_centre = np.linspace(-1, 1, 2 * _POINTS_ON_EACH_SIDE + 1)
        line = np.delete(with_centre, _POINTS_ON_EACH_SIDE)[:, None]
        return np.array([radius * line for radius in _RADII_ON_A_LINE])

    generator = np.random.default_rng(0)
    pair_count = 4 * dimension + 4
    rounds = []
    for radius in _RADII_IN_A_SPACE:
        offsets = generator.normal(size=(pair_count, dimension))
        lengths = radius * generator.uniform(0.3, 1, (pair_count, 1))
        offsets *= lengths / np.linalg.norm(offsets, axis=1, keepdims=True)
        rounds.append(np.concatenate([offsets, -offsets]))
    return np.array(rounds)


def pattern_search(
    objective: Callable[[Ints, Floats], Floats],
    starts: Floats,
    shape: Floats,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """Minimise by trying ever finer patterns of points around the best so far. Return each lane's point and value.

    `objective(lanes, points)` gives a value for each of many points (any, p), given the lane of each. The search begins
    at the best of the `starts` (lanes, any, p). It moves in the span of `shape` (lanes, p, d), each column of which is
    one standard deviation long, and it stays between `low` and `high`.
    """
    lane_count = len(starts)
    lanes = np.arange(lane_count)
    size = starts.shape[-1]
    lower = xp.broadcast_to(low, (lane_count, size))[:, None]
    upper = xp.broadcast_to(high, (lane_count, size))[:, None]

    def best_of(points: Floats) -> _Best:
        """The best of each lane's points (lanes, any, p). A value of NaN counts as the worst."""
        points = xp.clip(points, lower, upper)
        lane_of_point = np.repeat(lanes, points.shape[1])
        values = objective(lane_of_point, points.reshape(-1, size)).reshape(lane_count, -1)
        chosen = xp.where(xp.isnan(values), np.inf, values).argmin(axis=1)
        return _Best(points[lanes, chosen], values[lanes, chosen])

    def look_around(best: _Best, pattern: Floats) -> _Best:
        """Try one round's pattern around the best point, and keep whichever point is then best."""
        nearby = best_of(best.point[:, None] + pattern @ shape.mT)
        is_better = (nearby.value < best.value) | (xp.isnan(best.value) & xp.isfinite(nearby.value))
        return tree_where(is_better, nearby, best)

    best = fold(look_around, best_of(starts), _patterns(shape.shape[-1]))
    return best.point, best.value
