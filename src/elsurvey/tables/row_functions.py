"""Users' functions of one row, or of whole columns, written in jax.numpy.

JAX has no text. So a column of text travels as float codes, and the user's function sees it as a `Category`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats
from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.runtime.functions import TracedFunction, output_size
from elsurvey.tables.columns import DATE_AND_COMPLEX_KINDS, NUMERIC_KINDS, as_labels
from elsurvey.tables.decimals import as_written, matched_to
from elsurvey.tables.table import Table


class Category:
    """One row's value in a column of text, or every row's. It can be compared with a level, or with another."""

    def __init__(self, name: str, levels: list[Any], declared: list[Any], value: Any) -> None:
        """`value` is the code of each row's level among `levels`, as a float.

        `declared` holds the categories of a categorical column, of which some may be in no row.
        """
        self._name = name
        self._declared = declared
        self._value = value
        self.levels = tuple(levels)

    @property
    def code(self) -> jax.Array:
        """The position of the row's level among `levels`."""
        return self._value.astype(int)

    @property
    def indicators(self) -> jax.Array:
        """1 for the row's level and 0 for each other, along a new last axis."""
        return (self._value[..., None] == jnp.arange(len(self.levels))).astype(float)

    def _code_of(self, level: object) -> int:
        """Return a level's code, or −1 for a declared level that no row has. Any other is refused as a misspelling."""
        if isinstance(level, str) and level in self.levels:
            return self.levels.index(level)
        if isinstance(level, str) and level in self._declared:
            return -1
        raise ElsurveyError(unknown_name_message(f"level of column {self._name!r}:", level, self.levels))

    def isin(self, levels: Iterable[Any]) -> jax.Array:
        """Return whether the row's level is one of these."""
        if isinstance(levels, str):
            levels = [levels]
        codes = [self._code_of(level) for level in levels]
        return (self._value[..., None] == np.array(codes, float)).any(axis=-1)

    def __eq__(self, other: object) -> Any:
        """Return, as an array, whether the row has this level, or the same level as it has in another column."""
        if not isinstance(other, Category):
            return self._value == self._code_of(other)
        code_of = {level: code for code, level in enumerate(self.levels)}
        other_levels_as_codes = jnp.array([code_of.get(level, -1) for level in other.levels])
        return self._value == other_levels_as_codes[other.code]

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __bool__(self) -> bool:
        raise TypeError("a Category is neither true nor false")


class _TextLevels(NamedTuple):
    """The levels of a column of text."""

    occurring: list[str]
    declared: list[Any]  # the categories of a categorical column


def _as_user_sees(name: str, levels: _TextLevels | None, values: jax.Array) -> jax.Array | Category:
    """Return a column of numbers as it is, and the codes of a column of text as a `Category`."""
    if levels is None:
        return values
    return Category(name, levels.occurring, levels.declared, values)


def text_levels(table: Table, name: str) -> list[str] | None:
    """Return the levels of a column of text.

    Return None for a column of numbers, even one that is categorical or has some text among them.
    """

    def read_levels() -> list[str] | None:
        """Return the column's levels in the whole table if they are all text, or else None."""
        series = table.whole.series(name)
        if series.dtype.kind in NUMERIC_KINDS + DATE_AND_COMPLEX_KINDS:
            return None
        levels = as_labels(series, f"column {name!r}").levels
        if levels and all(isinstance(level, str) for level in levels):
            return levels
        return None

    return table.cached("text levels", name, read_levels)


def matched_to_constants(values: Floats, trace: Callable[[], TracedFunction]) -> Floats:
    """Replace each value that is a constant of a user's function in single precision by that constant.

    `trace()` gives the function. It is called only if some values are decimals in single precision.
    """
    if as_written(values) is values:
        return values
    constants = [np.ravel(leaf) for leaf in jax.tree.leaves(trace())]
    return matched_to(values, np.concatenate([[], *constants]))


class _Row(Mapping[str, jax.Array | Category]):
    """The row that a user's function gets, which calls `read` for each column that is asked for.

    With a `row_count`, it holds whole columns, and its length is their length, as a data frame's is.
    """

    def __init__(
        self, names: list[str], read: Callable[[str], jax.Array | Category], row_count: int | None = None
    ) -> None:
        self._names = names
        self._read = read
        self._row_count = row_count

    def __getitem__(self, name: str) -> jax.Array | Category:
        return self._read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names) if self._row_count is None else self._row_count


class RowFunction:
    """`function(*arguments, row)` matched to a table: the `columns` that it reads, and the `size` of its result.

    `shapes` are those of the arguments before the row, and a refusal calls the function `what`. With `whole`, it gets
    whole columns in place of a row, and need not read any.
    """

    def __init__(
        self, function: Callable[..., Any], table: Table, what: str, *shapes: tuple[int, ...], whole: bool = False
    ) -> None:
        self._function = function
        self._table = table
        self._shapes = shapes
        self._row_count = table.rows if whole else None
        self._column_shape = (table.rows,) if whole else ()  # of one column, as the function sees it
        self._levels: dict[str, _TextLevels | None] = {}  # for each column that is read; None for one of numbers

        def noting_columns(*values: jax.Array) -> Any:
            """Call the function on a row that notes what is read, and gives one placeholder for every column."""
            *arguments, placeholder = values
            row = _Row(table.names, lambda name: self._note_column(name, placeholder), self._row_count)
            return function(*arguments, row)

        try:
            self.size = output_size(noting_columns, what, *shapes, self._column_shape)
        except ElsurveyError as error:
            self._refuse_text_as_number(what, error)
            raise
        if not self._levels and not whole:
            raise ElsurveyError(f'{what} reads no column. Read one as row["name"].')
        self.columns = tuple(self._levels)

    def _note_column(self, name: str, placeholder: jax.Array) -> jax.Array | Category:
        """Record that the function reads this column, and return the placeholder as the function should see it."""
        if name not in self._levels:
            levels = text_levels(self._table, name)
            dtype = self._table.series(name).dtype
            declared = list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else []
            self._levels[name] = None if levels is None else _TextLevels(levels, declared)
        return _as_user_sees(name, self._levels[name], placeholder)

    def _refuse_text_as_number(self, what: str, error: ElsurveyError) -> None:
        """Raise a clearer refusal if tracing failed on a `Category`. It names the last column of text to be read."""
        text_columns = {name: levels.occurring for name, levels in self._levels.items() if levels is not None}
        if text_columns and "Category" in str(error.__cause__):
            name, levels = text_columns.popitem()
            raise ElsurveyError(
                f"{what} uses a column of text as a number: column {name!r} holds text, such as "
                f"{list_for_message(levels)}. Convert it to numbers first, or write row[{name!r}] == {levels[0]!r}, or "
                "use .code or .indicators."
            ) from error

    def traced(self) -> TracedFunction:
        """Return the function traced, with an array in place of the row. That has an entry for each of `columns`."""
        # The result is kept and pickled, so it must not hold `self`, and with it the table.
        function = self._function
        levels_by_name = dict(self._levels)
        row_count = self._row_count

        def on_array(*values: jax.Array) -> Any:
            """Call the function, with its last argument made into a row."""
            *arguments, entries = values
            row = {
                name: _as_user_sees(name, levels, entry)
                for (name, levels), entry in zip(levels_by_name.items(), entries)
            }
            if row_count is None:
                return function(*arguments, row)
            return function(*arguments, _Row(list(row), row.__getitem__, row_count))

        return TracedFunction(on_array, *self._shapes, (len(self.columns), *self._column_shape))

    def values(self) -> Floats:
        """Return the columns, of shape (columns, rows). Text is given as codes, and a missing value as NaN."""
        return matched_to_constants(self.stored_values(), self.traced)

    def stored_values(self) -> Floats:
        """Return the columns before any of their values are matched to the function's constants."""
        shape = len(self.columns), self._table.rows
        return np.array([self._column_as_floats(name) for name in self.columns]).reshape(shape)

    def _column_as_floats(self, name: str) -> Floats:
        """Return a column's numbers, or the codes of its text, with NaN where it is missing."""
        if self._levels[name] is None:
            return self._table.numbers(name)
        codes = self._table.labels(name).codes
        return np.where(codes < 0, np.nan, codes)

    def evaluate(self) -> Floats:
        """Return the results of a function of the row alone, of shape (size, rows)."""
        values = self.values()
        # A comparison would make a missing level look like any other, so such a row's results are made missing.
        is_text = [levels is not None for levels in self._levels.values()]
        lacks_level = np.isnan(values[is_text]).any(axis=0)
        return np.where(lacks_level, np.nan, self.traced().at_points(values.T).T)
