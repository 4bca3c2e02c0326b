"""Minimisation without derivatives, for coordinates in which the deviance jumps."""

import functools
from collections.abc import Callable

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import xp


@functools.cache
def _patterns(dimension: int) -> Floats:
    """For each round, the offsets to try, in standard deviations. They are fixed, so results repeat."""
    if dimension == 1:
        line = np.linspace(-1, 1, 17)[np.arange(17) != 8, None]
        return np.array([radius * line for radius in (2.5, 0.9, 0.2, 0.04, 0.005)])
    generator, rounds = np.random.default_rng(0), []
    for radius in 2.0 * 0.6 ** np.arange(10):
        points = generator.normal(size=(4 * dimension + 4, dimension))
        points *= radius * generator.uniform(0.3, 1, (len(points), 1)) / np.linalg.norm(points, axis=1, keepdims=True)
        rounds.append(xp.concatenate([points, -points]))
    return np.array(rounds)


def pattern_search(
    objective: Callable[[Ints, Floats], Floats],
    starts: Floats,
    shape: Floats,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """The best point and value found for each lane, by ever finer patterns around the best point so far.

    `objective(lanes, points)` is batched. The search begins at the best of the `starts` (lanes, any, p). `shape`
    (lanes, p, d) spans it, one standard deviation a column.
    """
    lanes, size = np.arange(len(starts)), starts.shape[-1]
    low, high = (xp.broadcast_to(own, (len(lanes), size))[:, None] for own in (low, high))

    def best_of(points: Floats) -> tuple[Floats, Floats]:
        points = xp.clip(points, low, high)
        values = objective(np.repeat(lanes, points.shape[1]), points.reshape(-1, size)).reshape(len(lanes), -1)
        chosen = xp.where(xp.isnan(values), np.inf, values).argmin(axis=1)
        return points[lanes, chosen], values[lanes, chosen]

    def look_around(found: tuple[Floats, Floats], pattern: Floats) -> tuple[Floats, Floats]:
        (best, value), (point, least) = found, best_of(found[0][:, None] + pattern @ shape.mT)
        return tree_where((least < value) | (xp.isnan(value) & xp.isfinite(least)), (point, least), (best, value))

    return fold(look_around, best_of(starts), _patterns(shape.shape[-1]))
