"""Runs of unequal length that lie end to end, such as strata, in forms that let a draw handle them all at once.

A member's place is its number within its run. A grid is an array of shape (..., rows, columns). Edges are rising
numbers, such as running sums, among which a target is sought.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.sampling.primitives import for_loop, run_sums, take

_BITS_IN_A_WORD = 32


def run_starts(lengths: Ints | Sequence[int]) -> Ints:
    """Return the position of each run's first member."""
    return (np.cumsum(lengths) - lengths).astype(np.int32)


def runs_and_places(lengths: Ints | Sequence[int]) -> tuple[Ints, Ints]:
    """Return each member's run, and its place in that run. Lengths (2, 1) give (0, 0, 1) and (0, 1, 0)."""
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    place = np.arange(len(run), dtype=np.int32) - run_starts(lengths)[run]
    return run, place


def bisection_steps(lengths: Ints | int) -> int:
    """Return the number of steps that `locate` needs in runs of these lengths."""
    return int(np.max(lengths) - 1).bit_length()


def locate(
    edges: Numbers,
    target: Numbers,
    first: Ints | np.integer,
    last: Ints | np.integer,
    steps: int,
    *,
    unrolled: bool = False,
) -> Ints:
    """Find for each target the first position from `first` to `last` whose edge is beyond it, or else `last`.

    This bisects for a fixed number of `steps`. Under a trace they are a loop, unless it is to be `unrolled`.
    """
    first_stride = np.int32(1 << steps >> 1)

    def halve(step: int, position: Ints) -> Ints:
        stride = first_stride >> step
        probe = xp.minimum(position + (stride - 1), last)
        return position + stride * (take(edges, probe) <= target)

    compiled = is_traced(edges, target) and steps > 1 and not unrolled
    start = xp.zeros_like(target, dtype=np.int32) + first
    return xp.minimum(for_loop(steps, halve, start, compiled=compiled), last)


@pytree
class Columns:
    """The runs cut into columns of one height, which stand side by side in a grid. A run's last column may be short."""

    # For each column:
    run: Ints
    top_place: Ints  # the place in its run at which the column starts
    filled_rows: Ints
    # For each run:
    first_column: Ints
    last_column: Ints

    height: int = static()
    search_steps: int = static()  # that `locate` needs among one run's columns

    @classmethod
    def of(cls, lengths: Ints, height: int = _BITS_IN_A_WORD) -> "Columns":
        """Cut runs of these lengths into columns of at most this height."""
        height = int(min(height, lengths.max()))
        column_counts = -(lengths // -height)
        run, column_in_run = runs_and_places(column_counts)
        top_place = column_in_run * height
        first_column = run_starts(column_counts)
        return cls(
            run=run,
            top_place=top_place,
            filled_rows=np.minimum(lengths[run] - top_place, height).astype(np.int32),
            first_column=first_column,
            last_column=(first_column + column_counts - 1).astype(np.int32),
            height=height,
            search_steps=bisection_steps(column_counts),
        )

    def places(self) -> Ints:
        """Give each cell's place in its run, in shape (height, columns). An empty cell repeats its column's last."""
        return self.top_place + np.minimum(np.arange(self.height)[:, None], self.filled_rows - 1)

    def is_filled(self) -> Mask:
        """Say which cells hold a member, in shape (height, columns)."""
        return np.arange(self.height, dtype=np.int32)[:, None] < self.filled_rows

    def run_totals(self, per_column: Numbers) -> Numbers:
        """Sum a number for each column within each run."""
        return run_sums(per_column, self.run, self.first_column)

    def packed(self, marked: Mask) -> Ints:
        """Pack each column of a Boolean grid into a 32-bit word, with row r in bit r."""
        bits = np.uint32(1) << np.arange(self.height, dtype=np.uint32)[:, None]
        return (marked * bits).sum(axis=-2, dtype=np.uint32)

    def marked_places(self, words: Ints, run: Ints, rank: Ints) -> Ints:
        """Find the place in each `run` of its marked member number `rank`, counted from zero.

        `words` holds the marks, as `packed` gives them. `run` and `rank` have an entry for each member that is sought.
        """
        marks = xp.bitwise_count(words).astype(np.int32)
        marks_through = xp.cumsum(marks, axis=-1, dtype=np.int32)
        marks_before = marks_through - marks

        # The column is found from the running count of marks.
        first_column = take(self.first_column, run)
        overall_rank = rank + take(marks_before, first_column)
        column = locate(marks_through, overall_rank, first_column, take(self.last_column, run), self.search_steps)

        # The row is found by bisecting the column's 32 bits.
        word = take(words, column)
        rank_in_column = overall_rank - take(marks_before, column)
        row = xp.zeros_like(word)
        for stride in np.array([16, 8, 4, 2, 1], np.uint32):
            rows_above = (np.uint32(1) << (row + stride)) - np.uint32(1)
            row = row + stride * (xp.bitwise_count(word & rows_above) <= rank_in_column)
        return take(self.top_place, column) + row.astype(np.int32)


def rows_of(grid: Numbers) -> list[Numbers]:
    """Split a grid into its rows, each of shape (..., columns)."""
    return [grid[..., row, :] for row in range(grid.shape[-2])]


def flattened(grid: Numbers) -> Numbers:
    """Lay each lane's rows end to end, so that a cell is at row × columns + column."""
    return grid.reshape(*grid.shape[:-2], -1)


def running_sums(rows: list[Floats]) -> list[Floats]:
    """Give the running sums down the columns. Row by row, XLA fuses them with their users."""
    return list(itertools.accumulate(rows))


def first_row_beyond(edges: list[Floats], target: Floats) -> Ints:
    """Find in each column the first of the rows `edges` that is beyond the column's target, or else the last row."""
    row = xp.zeros_like(target, dtype=np.int32)
    for edge in edges[:-1]:
        row += edge <= target
    return row
