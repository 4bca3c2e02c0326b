"""Rao-Hartley-Cochran sampling."""

from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Scheme, Selector
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.runs import Columns, flattened, locate, places, reached, rows_of, running, starts
from elsurvey.sampling.shuffle import Shuffle, with_zeros
from elsurvey.sampling.streams import Generators, uniforms

# Samples are drawn in blocks of this many numbers: few calls, which other threads would wait for, within the cache.
_BLOCK = 1 << 16
_TALLEST = 16


def _positions(edges: Floats, targets: Floats, starts: Ints, counts: Ints) -> Ints:
    """The first place in each group whose edge reaches the group's target, by bisecting all groups at once."""
    offsets = edges.shape[1] * np.arange(len(edges))[:, None]
    position, last = starts + offsets, starts + counts - 1 + offsets
    for power in reversed(range(int(counts.max() - 1).bit_length())):
        probe = np.minimum(position + ((1 << power) - 1), last)
        position += (edges.take(probe) < targets) << power
    return position


def _totals(shuffled: Floats, starts: Ints, counts: Ints) -> Floats:
    """Each group's total. `reduceat` is slow on short groups, so those are summed a place at a time."""
    if counts[0] > 8:
        return np.add.reduceat(shuffled, starts, axis=1)
    cut = int((counts > counts[-1]).sum() * counts[0])
    blocks = (shuffled[:, :cut], counts[0]), (shuffled[:, cut:], counts[-1])
    return np.hstack([sum((own[:, k::size] for k in range(1, size)), own[:, ::size]) for own, size in blocks])


@dataclass(frozen=True, eq=False)
class _RHCStratum:
    size: Floats
    counts: Ints  # of units in each group

    def __call__(self, streams: Generators) -> Picks:
        size, counts = self.size, self.counts
        n, starts, step = len(counts), np.cumsum(counts) - counts, max(1, _BLOCK // len(size))
        index, totals = np.empty((len(streams), n), int), np.empty((len(streams), n))
        for first in range(0, len(streams), step):
            own = slice(first, first + step)
            order = np.tile(np.arange(len(size)), (len(streams[own]), 1))
            for stream, row in zip(streams[own], order):
                stream.shuffle(row)
            shuffled = size.take(order)
            totals[own] = _totals(shuffled, starts, counts)
            edges = np.cumsum(shuffled, axis=1)
            targets = edges.take(starts + counts - 1, axis=1) - uniforms(streams[own], n) * totals[own]
            index[own] = order.take(_positions(edges, targets, starts, counts))
        return {"index": index, "size": size[index], "group_total": totals, "group_count": counts[None].astype(float)}


@pytree
class _RHCWithKey:
    """Draws one unit from each column of a group, and then one of those by its column's total."""

    size: Floats
    counts: Floats
    groups: Columns
    shuffle: Shuffle

    @property
    def numbers_per_draw(self) -> int:
        return self.shuffle.cell.size

    def __call__(self, noise: Noise) -> Picks:
        groups = self.groups
        order = self.shuffle(noise.part(1))
        edges = running(rows_of(take(self.size, order)))
        total = column_total = edges[-1]
        width = column_total.shape[-1]
        column = arange(width, like=order)
        row = reached(edges, noise.part(2).uniform(width) * column_total)
        index = take(flattened(order), row * width + column)
        if groups.steps:
            total = groups.totals(column_total)
            shares = xp.cumsum(column_total / take(total, groups.run), axis=-1)
            group = arange(total.shape[-1], like=order)
            target = group + noise.part(3).uniform(len(group))
            index = take(index, locate(shares, target, groups.first, groups.last, groups.steps))
        return {"index": index, "size": take(self.size, index), "group_total": total, "group_count": self.counts}


class RHC(Sampler):
    """Splits the units at random into `n` nearly equal groups, and draws one from each in proportion to `size`."""

    @staticmethod
    def _selector(size: Floats, n: int) -> Selector:
        return _RHCStratum(size, len(size) // n + (np.arange(n) < len(size) % n))

    @staticmethod
    def _scheme(selectors: list[_RHCStratum]) -> Scheme:
        counts = np.concatenate([selector.counts for selector in selectors])
        groups = Columns.of(counts, _TALLEST)
        stratum = places([len(selector.counts) for selector in selectors])[0][groups.run]
        place = np.concatenate([starts(selector.counts) for selector in selectors])[groups.run] + groups.places()
        shuffle = Shuffle.of_columns(
            np.array([len(selector.size) for selector in selectors]), stratum, place, groups.real()
        )
        return _RHCWithKey(
            with_zeros(np.concatenate([selector.size for selector in selectors])), counts.astype(float), groups, shuffle
        )
