"""The columns that replicates carry for users' functions to read or replace. Each is floats, at a fixed position."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.tables.row_functions import Category, text_levels
from elsurvey.tables.table import Table, is_name


class Kind(NamedTuple):
    """What a column's floats stand for. Text is held as codes, and a missing value as NaN."""

    dtype: type = float
    levels: tuple[str, ...] | None = None
    declared: tuple[str, ...] = ()

    def traced(self, name: str, values: Any) -> Any:
        """As a user's function sees it."""
        if self.levels is None:
            return jnp.asarray(values).astype(self.dtype)
        return Category(name, list(self.levels), list(self.declared), values)

    def decoded(self, values: Floats) -> Any:
        if self.levels is not None:
            codes = np.where(np.isin(values, range(len(self.levels))), values, -1)
            return pd.Categorical.from_codes(codes.astype(int), self.levels)
        # Before it was altered, a column may have held what its later type cannot.
        with np.errstate(invalid="ignore"):
            typed: Any = values.astype(self.dtype)
        return typed if np.array_equal(typed, values) else values


class Catalogue:
    def __init__(self, population: Table) -> None:
        self.population = population  # one example, if each replicate has its own
        self.table = population  # with example values of the columns that `alter` adds
        self.examples: list[Floats] = []  # by position
        self.changed: dict[Any, Kind] = {}  # the columns that are generated or altered
        self.generated: tuple[str, ...] = ()
        self._positions: dict[Hashable, int] = {}

    def kind(self, name: Any) -> Kind:
        if name in self.changed:
            return self.changed[name]
        series = self.table.series(name)
        if (levels := text_levels(self.table, name)) is None:
            return Kind(bool if series.dtype == bool else float)
        return Kind(float, tuple(levels), tuple(getattr(series.dtype, "categories", ())))

    def position(self, name: Any) -> int:
        if name not in self._positions:
            if self.kind(name).levels is None:
                values = self.table.numbers(name)
            else:
                values = np.where((codes := self.table.labels(name).codes) < 0, np.nan, codes)
            self._positions[name] = len(self.examples)
            self.examples.append(values)
        return self._positions[name]

    def constant(self, values: Floats) -> int:
        """The position of values that have no name, one for each row of the population."""
        for position, known in enumerate(self.examples):
            if position not in self._positions.values() and np.array_equal(known, values, equal_nan=True):
                return position
        self.examples.append(values)
        return len(self.examples) - 1

    def changes(self, *arguments: Any) -> bool:
        """Whether any of these is the name of a column that is generated or altered."""
        return any(is_name(own) and own in self.changed for own in arguments)

    def is_added(self, argument: Any) -> bool:
        return self.changes(argument) and argument not in self.population.names

    def change(self, kinds: Mapping[str, Kind], examples: Floats) -> tuple[int, ...]:
        """Note the columns that a function returns, with some of their values, and give their positions."""
        added = {
            name: kind.decoded(np.resize(own, self.table.rows))
            for (name, kind), own in zip(kinds.items(), examples)
            if name not in self.table.names
        }
        self.table = self.table.with_columns(added) if added else self.table
        for name, own in zip(kinds, examples):
            if name in added:
                self._positions[name] = len(self.examples)
                self.examples.append(np.resize(own, self.table.rows))
        positions = tuple(map(self.position, kinds))
        self.changed |= kinds
        return positions

    def frame(self, index: Ints, columns: Sequence[Floats | None]) -> pd.DataFrame:
        """These rows of one replicate, given its columns. A column that it does not have yet is None."""
        frame = self.population.take(index)
        for name, kind in self.changed.items():
            if (values := columns[self._positions[name]]) is not None:
                frame[name] = kind.decoded(values)
        return frame
