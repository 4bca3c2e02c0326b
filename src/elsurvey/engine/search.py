"""Minimisation without derivatives, for coordinates in which the deviance jumps."""

import functools
from collections.abc import Callable

import numpy as np

from elsurvey.engine.arrays import Array


@functools.cache
def _patterns(dimension: int) -> tuple[Array, ...]:
    """For each round, the offsets to try, in standard deviations. They are fixed, so results repeat."""
    if dimension == 1:
        line = np.linspace(-1, 1, 17)[np.arange(17) != 8, None]
        return tuple(radius * line for radius in (2.5, 0.9, 0.2, 0.04, 0.005))
    generator, rounds = np.random.default_rng(0), []
    for radius in 2.0 * 0.6 ** np.arange(10):
        points = generator.normal(size=(4 * dimension + 4, dimension))
        points *= radius * generator.uniform(0.3, 1, (len(points), 1)) / np.linalg.norm(points, axis=1, keepdims=True)
        rounds.append(np.concatenate([points, -points]))
    return tuple(rounds)


def pattern_search(
    objective: Callable[[Array, Array], Array], start: Array, shape: Array, low: Array = -np.inf, high: Array = np.inf
) -> tuple[Array, Array]:
    """The best point and value found for each lane, by ever finer patterns around the best point so far.

    `objective(lanes, points)` is batched. `shape` (lanes, p, d) spans the search, one standard deviation a column.
    """
    lanes = np.arange(len(start))
    low, high = np.broadcast_to(low, start.shape), np.broadcast_to(high, start.shape)
    best = np.clip(start, low, high)
    value = np.array(objective(lanes, best))
    for pattern in _patterns(shape.shape[-1]):
        points = np.clip(best[:, None] + pattern @ shape.mT, low[:, None], high[:, None])
        values = objective(np.repeat(lanes, len(pattern)), points.reshape(-1, start.shape[1])).reshape(len(lanes), -1)
        chosen = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        better = (values[lanes, chosen] < value) | (np.isnan(value) & np.isfinite(values[lanes, chosen]))
        best[better], value[better] = points[lanes, chosen][better], values[lanes, chosen][better]
    return best, value
