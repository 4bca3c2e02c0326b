"""Replicate weights as the table holds them, one array each, so that a large file is never copied whole."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, RowColumns
from elsurvey.engine.budgets import IN_CACHE, IN_MEMORY, slices_within_budget
from elsurvey.runtime.threads import THREADED_ROWS, map_over_cores

# `Replicates.sums` works on blocks of this many rows, over all the samples, and this many replicates.
_ROWS_AT_ONCE = 1 << 16
_REPLICATES_AT_ONCE = 4
_LEAST_ROWS_OF_A_SAMPLE = 64


@dataclass(frozen=True, eq=False)
class Replicates:
    """The replicate weights of a table, or a view of them for one domain or a batch of domains.

    Its `len` is the number of replicates.
    """

    columns: tuple[Floats, ...]  # one for each replicate, over all the table's rows
    rows: Ints | None = None  # (samples, rows): if given, the only rows of the table that each domain keeps
    in_domain: Mask | None = None  # (samples, rows): if given, the weights count as zero in the other rows

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def length(self) -> int:
        """The number of rows that each sample keeps."""
        return (self.columns[0] if self.rows is None else self.rows).shape[-1]

    def subset(self, chosen: Ints) -> "Replicates":
        """Return the replicates with these numbers."""
        return dataclasses.replace(self, columns=tuple(self.columns[r] for r in chosen))

    def at(self, places: Ints) -> Floats:
        """Return the weights in these rows of the whole table, of shape (replicates, rows)."""
        weights = np.empty((len(self), len(places)))
        for column, out in zip(self.columns, weights):
            column.take(places, out=out, mode="clip")
        return weights

    def matrix(self, part: slice = slice(None)) -> Floats:
        """Return the first sample's weights in this part of its rows, of shape (replicates, rows)."""
        if self.rows is None:
            weights = np.stack([column[part] for column in self.columns])
        else:
            weights = self.at(self.rows[0, part])
        if self.in_domain is not None:
            weights *= self.in_domain[0, part]
        return weights

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield the `matrix` in runs of rows that fit the cache, each after the slice of its rows."""
        return ((part, self.matrix(part)) for part in slices_within_budget(self.length, len(self), IN_CACHE))

    def few_at_a_time(self, numbers_each: int) -> Iterator[Floats]:
        """Yield the `matrix` in runs of replicates, for work that takes this many numbers for each replicate."""
        for part in slices_within_budget(len(self), numbers_each, IN_MEMORY):
            yield dataclasses.replace(self, columns=self.columns[part]).matrix()

    def sums(self, values: RowColumns) -> Floats:
        """Return each replicate's weighted totals of `values`, of shape (samples, replicates, columns)."""
        values = values[..., : self.length]
        if self.in_domain is not None:
            values = values * self.in_domain[:, None]
        rows = np.arange(self.length)[None] if self.rows is None else self.rows
        run_length = max(_LEAST_ROWS_OF_A_SAMPLE, _ROWS_AT_ONCE // len(rows))

        def sums_of_run(start: int) -> Floats:
            run = slice(start, start + run_length)
            return self._sums_over_rows(np.ascontiguousarray(rows[:, run]), np.ascontiguousarray(values[..., run]))

        starts = range(0, self.length, run_length)
        return functools.reduce(np.add, map_over_cores(sums_of_run, starts, threaded=rows.size >= THREADED_ROWS))

    def _sums_over_rows(self, table_rows: Ints, values: RowColumns) -> Floats:
        """Return `sums` for one run of each sample's rows, which stand at `table_rows` in the table.

        The domains' rows rise together, so a run of them reads one stretch of each replicate, which fits the cache.
        """
        # Padding points at row zero, and must not widen the stretch.
        first_row = table_rows.min(where=table_rows > 0, initial=table_rows.max())
        stretch = slice(first_row, table_rows.max() + 1)
        reads_much_of_stretch = stretch.stop - stretch.start < 4 * table_rows.size

        totals = []
        weights = np.empty((_REPLICATES_AT_ONCE, *table_rows.shape))
        for first in range(0, len(self), _REPLICATES_AT_ONCE):
            columns = self.columns[first : first + _REPLICATES_AT_ONCE]
            for column, out in zip(columns, weights):
                if reads_much_of_stretch:
                    column[stretch].max()  # fills the cache in order, which memory serves several times faster
                column.take(table_rows, out=out, mode="clip")
            totals.append(weights[: len(columns)].swapaxes(0, 1) @ values.mT)
        return np.concatenate(totals, axis=1)
