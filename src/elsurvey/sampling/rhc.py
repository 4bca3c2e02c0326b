"""Rao-Hartley-Cochran sampling."""

import functools

import numpy as np

from elsurvey.engine.arrays import Array
from elsurvey.sampling.base import Generators, Picks, Sampler, Selector


def _draw(size: Array, n: int, streams: Generators) -> Picks:
    counts = len(size) // n + (np.arange(n) < len(size) % n)
    starts = np.cumsum(counts) - counts
    index, totals = np.empty((len(streams), n), int), np.empty((len(streams), n))
    for stream, chosen, total in zip(streams, index, totals):
        order = stream.permutation(len(size))
        shuffled = size[order]
        np.add.reduceat(shuffled, starts, out=total)
        edges = np.cumsum(shuffled)
        position = np.searchsorted(edges, edges[starts + counts - 1] - stream.random(n) * total)
        chosen[:] = order[np.maximum(position, starts)]
    return {"index": index, "size": size[index], "group_total": totals, "group_count": counts[None].astype(float)}


class RHC(Sampler):
    """Splits the units at random into `n` nearly equal groups, and draws one from each in proportion to `size`."""

    @staticmethod
    def _selector(size: Array, n: int) -> Selector:
        return functools.partial(_draw, size, n)
