"""Runs of unequal length that lie end to end, such as strata, in forms that let a draw handle them all at once."""

import itertools
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.sampling.primitives import for_loop, run_sums, take

_BITS = 32


def starts(lengths: Any) -> Ints:
    return (np.cumsum(lengths) - lengths).astype(np.int32)


def places(lengths: Any) -> tuple[Ints, Ints]:
    """Each member's run, and its place in that run."""
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return run, np.arange(len(run), dtype=np.int32) - starts(lengths)[run]


def halvings(lengths: Any) -> int:
    """The steps that `locate` needs in runs of these lengths."""
    return int(np.max(lengths) - 1).bit_length()


def locate(edges: Numbers, target: Numbers, first: Any, last: Any, steps: int, *, unrolled: bool = False) -> Ints:
    """Find by bisection the first place from `first` to `last` whose edge is beyond the target, or else `last`."""

    def halve(step: Any, place: Ints) -> Ints:
        stride = np.int32(1 << steps >> 1) >> step
        probe = xp.minimum(place + (stride - 1), last)
        return place + stride * (take(edges, probe) <= target)

    compiled = is_traced(edges, target) and steps > 1 and not unrolled
    start = xp.zeros_like(target, dtype=np.int32) + first
    return xp.minimum(for_loop(steps, halve, start, compiled=compiled), last)


@pytree
class Columns:
    """The runs cut into columns of one height. A run's last column may be short."""

    run: Ints  # of each column
    top: Ints  # the place in its run at which each column starts
    filled: Ints
    first: Ints  # each run's first column
    last: Ints
    height: int = static()
    steps: int = static()

    @classmethod
    def of(cls, lengths: Ints, height: int = _BITS) -> "Columns":
        height = int(min(height, lengths.max()))
        counts = -(lengths // -height)
        run, number = places(counts)
        filled = np.minimum(lengths[run] - number * height, height).astype(np.int32)
        first = starts(counts)
        return cls(run, number * height, filled, first, (first + counts - 1).astype(np.int32), height, halvings(counts))

    def places(self) -> Ints:
        """Give each cell's place in its run. An empty cell repeats the last."""
        return self.top + np.minimum(np.arange(self.height)[:, None], self.filled - 1)

    def real(self) -> Any:
        return np.arange(self.height, dtype=np.int32)[:, None] < self.filled

    def totals(self, per_column: Numbers) -> Numbers:
        """Sum the columns of each run."""
        return run_sums(per_column, self.run, self.first)

    def packed(self, marked: Mask) -> Ints:
        """Pack each column's marks into the bits of a word."""
        bits = np.uint32(1) << np.arange(self.height, dtype=np.uint32)[:, None]
        return (marked * bits).sum(axis=-2, dtype=np.uint32)

    def marked_places(self, words: Ints, run: Ints, rank: Ints) -> Ints:
        """Find the place in each `run` of its mark number `rank`, counted from zero."""
        marks = xp.bitwise_count(words).astype(np.int32)
        marks_through = xp.cumsum(marks, axis=-1, dtype=np.int32)
        marks_before = marks_through - marks
        first_column = take(self.first, run)
        overall_rank = rank + take(marks_before, first_column)
        column = locate(marks_through, overall_rank, first_column, take(self.last, run), self.steps)
        word = take(words, column)
        rank_in_column = overall_rank - take(marks_before, column)
        row = xp.zeros_like(word)
        for stride in np.array([16, 8, 4, 2, 1], np.uint32):
            rows_above = (np.uint32(1) << (row + stride)) - np.uint32(1)
            row = row + stride * (xp.bitwise_count(word & rows_above) <= rank_in_column)
        return take(self.top, column) + row.astype(np.int32)


def rows_of(grid: Numbers) -> list[Numbers]:
    return [grid[..., row, :] for row in range(grid.shape[-2])]


def flattened(grid: Numbers) -> Numbers:
    """Lay each lane's rows end to end."""
    return grid.reshape(*grid.shape[:-2], -1)


def running(rows: list[Floats]) -> list[Floats]:
    """Give the running sums down the columns. Row by row, XLA fuses them with their users."""
    return list(itertools.accumulate(rows))


def reached(edges: list[Floats], target: Floats) -> Ints:
    """Find in each column the first row whose edge is beyond the target, or else the last."""
    row = xp.zeros_like(target, dtype=np.int32)
    for edge in edges[:-1]:
        row += edge <= target
    return row
