"""The one place that reads users' tables.

Many methods take an `argument`, which is a column's name or an array with a value for each row. Its `role`, such as
"weight", is what a message calls it.
"""

import contextlib
import copy
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.errors import ElsurveyError, list_for_message, warn
from elsurvey.tables.columns import Labels, as_labels, as_numbers, is_numeric, with_standard_type
from elsurvey.tables.diagnosis import (
    Diagnosis,
    diagnose_reading,
    doubtful_labels_message,
    ends_in_total,
    partly_labelled_message,
    unknown_column_message,
)
from elsurvey.tables.released import released_series
from elsurvey.tables.sources import as_series, check_order, snapshot

__all__ = ["Labels", "Table", "TableView", "describe_argument", "is_name"]

T = TypeVar("T")

_MOST_COLUMNS_DIAGNOSED = 100
# A header that lies under a title is looked for in this many first rows.
_ROWS_SEARCHED_FOR_HEADER = 5


def describe_argument(argument: Any, role: str) -> str:
    """Return how a message names an argument: "weight 'w'" for a column's name, or "the weight array"."""
    return f"{role} {argument!r}" if is_name(argument) else f"the {role} array"


def is_name(argument: Any) -> bool:
    """Return whether an argument is a column's name, which is text or an integer."""
    return isinstance(argument, str | int) and not isinstance(argument, bool)


class Table:
    """Named columns of equal length, converted on first use. Arrays given beside it are matched by position.

    `names` lists the columns, and `rows` is their length. With `copy`, later edits of the data do not reach it.
    One that `is_excerpt` holds only those of a user's columns that an estimand reads.
    """

    def __init__(self, data: Any, *, copy: bool = True, is_excerpt: bool = False) -> None:
        self._source = snapshot(data, copy)
        self.names = self._source.names
        self.rows = self._source.rows
        self.is_excerpt = is_excerpt
        if not self.rows:
            raise ElsurveyError("The data have no rows.")
        self._cache: dict[tuple[str, Hashable], Any] = {}

    @property
    def whole(self) -> "Table":
        """The table itself, or for a view the table that it is a view of."""
        return self

    def within(self, rows: Mask) -> "TableView":
        """Return a view of the whole table in which only these rows matter."""
        return TableView(self.whole, rows)

    def with_columns(self, columns: Mapping[Any, Any]) -> "Table":
        """Return a table that shares this one's data, with columns added or replaced. Each is a name or an array."""
        added = {
            name: self.series(argument, f"column {name!r}").reset_index(drop=True) for name, argument in columns.items()
        }
        # The chain only looks columns up and never writes, so a data frame serves as a dict.
        all_columns = ChainMap(added, cast(dict[Any, Any], self._source.columns))

        table = copy.copy(self)
        table.names = [*self.names, *(name for name in added if name not in self.names)]
        table._source = self._source._replace(columns=all_columns, names=table.names)
        table._cache = {}
        return table

    def cached(self, kind: str, name: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, which must depend on the table alone. It is called once for each kind and name."""
        if (kind, name) not in self._cache:
            self._cache[kind, name] = compute()
        return self._cache[kind, name]

    def require(self, name: Hashable) -> None:
        """Refuse a name unless exactly one column has it."""
        if name not in self.names:
            raise ElsurveyError(unknown_column_message(name, self.names, self._first_cells))
        if self.names.count(name) > 1:
            raise ElsurveyError(f"Several columns are named {name!r}. Rename all but one.")

    def _first_cells(self) -> list[object]:
        """Return the cells of the first few rows, unconverted."""
        columns = self._source.columns
        first_rows = slice(_ROWS_SEARCHED_FOR_HEADER)
        if not isinstance(columns, pd.DataFrame):
            return [cell for column in columns.values() for cell in column[first_rows]]

        # Under a short title, pandas takes all but the last field of each line for an index.
        index_cells = columns.index[first_rows].to_frame().to_numpy().ravel()
        return [*index_cells, *columns.iloc[first_rows].to_numpy(object).ravel()]

    @contextlib.contextmanager
    def diagnosing(self) -> Iterator[None]:
        """Make any refusal within a `with` name a badly read file, if the table shows signs of one.

        If the signs leave little doubt they replace the refusal, since whatever it found is then only a symptom.
        """
        try:
            yield
        except ElsurveyError as error:
            cause, is_certain = self._diagnose()
            if not cause or str(error).startswith("Unknown") or cause in str(error):
                raise
            raise ElsurveyError(cause if is_certain else f"{error} {cause}") from error

    def _diagnose(self) -> Diagnosis:
        """Look for signs of a badly read file in those of the first columns that can be converted."""
        columns = {}
        for name in self.names[:_MOST_COLUMNS_DIAGNOSED]:
            with contextlib.suppress(ElsurveyError):
                columns[name] = self._named_series(name)
        return diagnose_reading(columns) if columns else Diagnosis()

    def _named_series(self, name: Hashable) -> pd.Series:
        """Return the column of this name as a typed series. It is converted once."""

        def convert() -> pd.Series:
            self.require(name)
            keep_order = name in self._source.pandas_categoricals
            return with_standard_type(as_series(self._source.columns[name], f"column {name!r}", keep_order=keep_order))

        return self.cached("series", name, convert)

    def series(self, argument: Any, role: str = "column") -> pd.Series:
        """Return a column in one of the types of `columns.with_standard_type`. Its index means nothing."""
        if is_name(argument):
            return self._named_series(argument)

        series = as_series(argument, role)
        if len(series) != self.rows:
            raise ElsurveyError(f"The {role} array has {len(series)} values, but the data have {self.rows} rows.")
        if isinstance(argument, pd.Series):
            check_order(argument, self._source.row_labels, f"The {role} series")
        return with_standard_type(series)

    def as_released(self, argument: Any) -> pd.Series:
        """Return the series that version 0.1.0 made of a column or an array, for the digests in checkpoints."""
        if is_name(argument):
            self.require(argument)
            return released_series(self._source.columns[argument])
        self.series(argument)  # only to refuse a faulty array
        return released_series(argument)

    def numbers(self, argument: Any, role: str = "column") -> Floats:
        """Return a column in float64, with NaN where it is missing. The result is shared: do not write to it."""

        def convert() -> Floats:
            """Convert the column, and warn if it ends in a total."""
            values = self._as_numbers(self.series(argument, role), describe_argument(argument, role))
            if ends_in_total(values):
                warn(
                    f"The last row of {describe_argument(argument, role)} is the sum of the others, so the file "
                    "probably has a total row. Leave it out, as with skipfooter=1 of pandas.read_csv."
                )
            return values

        if is_name(argument):
            return self.cached("numbers", argument, convert)
        return convert().copy()  # the user may edit the array later

    def _as_numbers(self, series: pd.Series, what: str) -> Floats:
        """Convert a series to float64. If it is refused, look for a badly read file as the cause."""
        try:
            return as_numbers(series, what)
        except ElsurveyError:
            with self.diagnosing():
                raise

    def labels(self, argument: Any, role: str = "column") -> Labels:
        """Return a column as labels. The levels are those that occur, in sorted order or a categorical's own."""

        def convert() -> Labels:
            """Convert the column, and warn of labels that are probably one, probably missing or probably numbers."""
            series = self.series(argument, role)
            what = describe_argument(argument, role)
            labels = as_labels(series, what)
            if not is_numeric(series):
                subject = what[0].upper() + what[1:]
                message = doubtful_labels_message(subject, labels.levels)
                if not message and series.dtype == "category":
                    message = partly_labelled_message(subject, labels.levels)
                if message:
                    warn(message)
            return labels

        if is_name(argument):
            return self.cached("labels", argument, convert)
        return convert()

    def mask(self, argument: Any, role: str) -> Floats:
        """Return a Boolean or 0/1 column as 0.0 and 1.0, with NaN where it is missing."""
        series = self.series(argument, role)
        if series.dtype.kind == "O":
            first_cell = series.iloc[self._that_matter(series.notna().to_numpy()).argmax()]
            if isinstance(first_cell, str):
                name = argument if is_name(argument) else "name"
                raise ElsurveyError(
                    f"{describe_argument(argument, role)} must be Boolean, but holds text, such as {first_cell!r}. "
                    f"Pass a comparison such as data[{name!r}] == {first_cell!r}."
                )

        values = self.numbers(argument, role)
        is_other_number = self._that_matter((values != 0) & (values != 1) & ~np.isnan(values))
        if is_other_number.any():
            raise ElsurveyError(
                f"{describe_argument(argument, role)} must be Boolean, but holds "
                f"{list_for_message(np.unique(values[is_other_number]))}. Pass a comparison such as data['age'] >= 18."
            )
        return values

    def _that_matter(self, rows: Mask) -> Mask:
        """Return those of these rows that matter, which in a whole table is all of them."""
        return rows

    def missing(self, names: Iterable[Hashable]) -> Mask:
        """Return the rows in which any of these columns is missing."""
        is_missing = np.zeros(self.rows, bool)
        for name in names:
            gaps = self._gaps(name)
            if gaps is not None:
                is_missing |= gaps
        return is_missing

    def _gaps(self, name: Hashable) -> Mask | None:
        """Return the rows in which a column is missing, or None if there are none."""

        def find_gaps() -> Mask | None:
            gaps = np.asarray(self._named_series(name).array.isna())
            return gaps if gaps.any() else None

        return self.cached("gaps", name, find_gaps)

    def take(self, rows: Ints) -> pd.DataFrame:
        """Return these rows of every column, indexed by their positions in the table."""
        return pd.DataFrame({name: self._named_series(name).array[rows] for name in self.names}, index=rows)

    def frame(self) -> pd.DataFrame:
        """Return a copy of the table for the user. A pandas frame keeps its own index and types."""
        columns = self._source.columns
        if isinstance(columns, pd.DataFrame):
            return columns.copy()
        return self.take(np.arange(self.rows))


class TableView(Table):
    """A table of which only the rows `inside` matter: nothing in the others is refused.

    Its columns still have an entry for every row, and its labels are the whole table's.
    """

    def __init__(self, table: Table, inside: Mask) -> None:
        self._source = table._source
        self._cache = table._cache
        self.names = table.names
        self.rows = table.rows
        self.is_excerpt = table.is_excerpt
        self._whole = table
        self._inside = inside
        self.undefined: dict[str, Mask] = {}  # the rows in which each term of a formula has turned out to be missing

    @property
    def whole(self) -> Table:
        return self._whole

    def series(self, argument: Any, role: str = "column") -> pd.Series:
        """Return the whole table's column, or its numbers alone if all its text lies outside the view."""
        series = self._whole.series(argument, role)
        if series.dtype != object or self._inside.all() or isinstance(series.iloc[self._inside.argmax()], str):
            return series

        inside_only = with_standard_type(series.where(self._inside))
        if is_numeric(inside_only) and inside_only.notna().any():
            return inside_only
        return series

    def numbers(self, argument: Any, role: str = "column") -> Floats:
        """Return a column in float64. One that is not numeric in the whole table is NaN outside the view."""
        series = self._whole.series(argument, role)
        if is_numeric(series):
            return self._whole.numbers(argument, role)

        values = np.full(self.rows, np.nan)
        values[self._inside] = self._as_numbers(
            with_standard_type(series[self._inside]), describe_argument(argument, role)
        )
        return values

    def labels(self, argument: Any, role: str = "column") -> Labels:
        return self._whole.labels(argument, role)

    def _that_matter(self, rows: Mask) -> Mask:
        return rows & self._inside
