"""Replicate weights as the table holds them, one array each, so that a large file is never copied whole."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, RowColumns
from elsurvey.engine.budgets import IN_CACHE, IN_MEMORY, slices_within_budget
from elsurvey.runtime.threads import THREADED_ROWS, in_order

_ROWS_AT_ONCE, _REPLICATES_AT_ONCE = 1 << 16, 4


@dataclass(frozen=True, eq=False)
class Replicates:
    columns: tuple[Floats, ...]
    rows: Ints | None = None  # if given, the only rows of each domain
    in_domain: Mask | None = None  # if given, the rows of each sample that are in the domain

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def length(self) -> int:
        return (self.columns[0] if self.rows is None else self.rows).shape[-1]

    def subset(self, chosen: Ints) -> "Replicates":
        return dataclasses.replace(self, columns=tuple(self.columns[r] for r in chosen))

    def at(self, places: Ints) -> Floats:
        """The weights in these rows of the whole table, of shape (replicates, rows)."""
        weights = np.empty((len(self), len(places)))
        for column, out in zip(self.columns, weights):
            column.take(places, out=out, mode="clip")
        return weights

    def matrix(self, part: slice = slice(None)) -> Floats:
        """These rows' weights, of shape (replicates, rows)."""
        weights = np.stack([own[part] for own in self.columns]) if self.rows is None else self.at(self.rows[0, part])
        if self.in_domain is not None:
            weights *= self.in_domain[0, part]
        return weights

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """The matrix in runs of rows that fit the cache."""
        return ((part, self.matrix(part)) for part in slices_within_budget(self.length, len(self), IN_CACHE))

    def few_at_a_time(self, numbers_each: int) -> Iterator[Floats]:
        """The matrix in runs of replicates, for work that takes this many numbers for each."""
        for part in slices_within_budget(len(self), numbers_each, IN_MEMORY):
            yield dataclasses.replace(self, columns=self.columns[part]).matrix()

    def sums(self, values: RowColumns) -> Floats:
        """Each replicate's weighted totals, of shape (samples, replicates, columns)."""
        values = values[..., : self.length]
        if self.in_domain is not None:
            values = values * self.in_domain[:, None]
        rows = np.arange(self.length)[None] if self.rows is None else self.rows

        # The domains' rows rise together, so a run of them reads one stretch of each replicate, which fits the cache.
        def run(start: int) -> Floats:
            index = np.ascontiguousarray(rows[:, start : start + step])
            stretch = slice(index.min(where=index > 0, initial=index.max()), index.max() + 1)
            own, total = np.ascontiguousarray(values[..., start : start + step]), []
            weights = np.empty((_REPLICATES_AT_ONCE, *index.shape))
            for first in range(0, len(self), _REPLICATES_AT_ONCE):
                columns = self.columns[first : first + _REPLICATES_AT_ONCE]
                for column, out in zip(columns, weights):
                    if stretch.stop - stretch.start < 4 * index.size:
                        column[stretch].max()  # read in order, which memory serves several times faster
                    column.take(index, out=out, mode="clip")
                total.append(weights[: len(columns)].swapaxes(0, 1) @ own.mT)
            return np.concatenate(total, axis=1)

        step = max(64, _ROWS_AT_ONCE // len(rows))
        return functools.reduce(np.add, in_order(run, range(0, self.length, step), threaded=rows.size >= THREADED_ROWS))
