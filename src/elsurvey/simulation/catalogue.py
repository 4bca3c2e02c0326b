"""The columns that replicates carry for users' functions to read or replace.

Compiled code knows no names and no text. So each column is held as floats, at a fixed position in a list.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints, Numbers
from elsurvey.tables.row_functions import Category, text_levels
from elsurvey.tables.table import Table, is_name

# The values of each column, by position. None stands for a column that does not exist yet, such as one `alter` adds.
Columns: TypeAlias = Sequence[Floats | None]


class ColumnKind(NamedTuple):
    """What a column's floats stand for. Text is held as the codes of its levels, and a missing value as NaN."""

    dtype: type = float
    levels: tuple[str, ...] | None = None  # that occur in a column of text; None for numbers
    declared_levels: tuple[str, ...] = ()  # of a categorical column, whether or not they occur

    def for_user(self, name: str, values: jax.Array) -> jax.Array | Category:
        """Return the traced floats of the column `name` in the form in which a user's function sees them."""
        if self.levels is None:
            return jnp.asarray(values).astype(self.dtype)
        return Category(name, list(self.levels), list(self.declared_levels), values)

    def decoded(self, values: Floats) -> "Numbers | pd.Categorical[Any]":
        """Return the floats as a column for a table: a categorical for text, and else numbers of this kind's type."""
        if self.levels is not None:
            is_level = np.isin(values, range(len(self.levels)))
            codes = np.where(is_level, values, -1)
            return pd.Categorical.from_codes(codes.astype(int), pd.Index(self.levels))

        # Before it was altered, a column may have held what its later type cannot.
        with np.errstate(invalid="ignore"):
            converted: Numbers = values.astype(self.dtype)
        return converted if np.array_equal(converted, values) else values


class Catalogue:
    """The list of the columns that a study's replicates carry. A column joins it when its position is first asked."""

    def __init__(self, population: Table) -> None:
        self.population = population  # one example, if each replicate generates its population
        self.table = population  # the population, with example values of the columns that `alter` adds
        self.examples: list[Floats] = []  # each listed column over the rows of `table`, by position
        self.changed: dict[str, ColumnKind] = {}  # the columns that are generated or altered
        self.generated: tuple[str, ...] = ()  # the columns that the population's function generates
        self._positions: dict[Hashable, int] = {}

    def kind(self, name: Any) -> ColumnKind:
        """Return what the floats of the column `name` stand for, after any change to it."""
        if name in self.changed:
            return self.changed[name]
        series = self.table.series(name)
        levels = text_levels(self.table, name)
        if levels is None:
            return ColumnKind(bool if series.dtype == bool else float)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return ColumnKind(float, tuple(levels), declared_levels=tuple(series.dtype.categories))
        return ColumnKind(float, tuple(levels))

    def position(self, name: Hashable) -> int:
        """Return the position of the column `name`, and list the column if it is not listed yet."""
        if name not in self._positions:
            if self.kind(name).levels is None:
                values = self.table.numbers(name)
            else:
                codes = self.table.labels(name).codes
                values = np.where(codes < 0, np.nan, codes)
            self._append(name, values)
        return self._positions[name]

    def _append(self, name: Hashable, values: Floats) -> None:
        self._positions[name] = len(self.examples)
        self.examples.append(values)

    def position_of_values(self, values: Floats) -> int:
        """Return the position of a column without a name, and list it unless an equal one is listed.

        `values` has an entry for each row of the population.
        """
        for position, listed in enumerate(self.examples):
            has_name = position in self._positions.values()
            if not has_name and np.array_equal(listed, values, equal_nan=True):
                return position
        self.examples.append(values)
        return len(self.examples) - 1

    def any_changed(self, *arguments: object) -> bool:
        """Say whether any of the arguments is the name of a column that is generated or altered."""
        return any(is_name(argument) and argument in self.changed for argument in arguments)

    def is_added(self, argument: object) -> bool:
        """Say whether the argument names a column that `alter` adds, and that the population therefore lacks."""
        return self.any_changed(argument) and argument not in self.population.names

    def note_changes(self, kinds: Mapping[str, ColumnKind], examples: Floats) -> tuple[int, ...]:
        """Record the columns that a user's function returns, and return their positions.

        `examples` has a row of values for each column in `kinds`. A column that the table lacks is added to it, with
        those values repeated or cut to the table's length.
        """
        added = {}
        for name, example in zip(kinds, examples):
            if name not in self.table.names:
                values = np.resize(example, self.table.rows)
                added[name] = kinds[name].decoded(values.copy())
                self._append(name, values)
        if added:
            self.table = self.table.with_columns(added)

        positions = tuple(self.position(name) for name in kinds)
        self.changed |= kinds
        return positions

    def frame(self, rows: Ints, columns: Columns) -> pd.DataFrame:
        """Return these rows of the population as a frame, with the changed columns taken from one replicate's.

        Each of the `columns` has one value for each of the `rows`.
        """
        frame = self.population.take(rows)
        for name, kind in self.changed.items():
            values = columns[self._positions[name]]
            if values is not None:
                frame[name] = kind.decoded(values)
        return frame
