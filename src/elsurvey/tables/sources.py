"""From the containers of pandas, Polars, Arrow and NumPy to pandas series, with nothing lost.

Polars and Arrow need not be installed, so their objects are recognised by their modules and attributes. Throughout, a
"gap" is a missing value, and `what` is how a refusal names the column.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Ints, Mask, Numbers
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.tables.diagnosis import first_line

if TYPE_CHECKING:
    import pyarrow as pa

# Beyond this a float64 cannot hold every integer.
LARGEST_EXACT_INTEGER = 2**53


class Snapshot(NamedTuple):
    """A user's table, out of the reach of later edits."""

    columns: pd.DataFrame | Mapping[Any, Any]  # gives a column, still in its own library, by name
    names: list[Any]
    rows: int
    row_labels: pd.Index | None = None  # pandas' index, if the data have one
    pandas_categoricals: frozenset[Hashable] = frozenset()  # the Arrow dictionaries that were made from these


def library_of(values: object) -> str:
    """Return the name of the package that defines an object's class, such as "polars"."""
    return type(values).__module__.partition(".")[0]


def snapshot(data: Any, copy: bool) -> Snapshot:
    """Take hold of a table from any library, without converting its columns.

    With `copy`, the columns of pandas and NumPy that the user could still edit are copied.
    """
    if isinstance(data, pd.DataFrame):
        has_copy_on_write = int(pd.__version__.split(".")[0]) >= 3
        frame = data.copy(deep=copy and not has_copy_on_write)
        return Snapshot(frame, list(data.columns), len(data), row_labels=data.index)
    if isinstance(data, Mapping):
        return _snapshot_of_mapping(data, copy)
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return _snapshot_of_arrow(data)
    return _snapshot_by_narwhals(data)


def _snapshot_of_arrow(table: pa.Table) -> Snapshot:
    """Take an Arrow table's columns, and note which were categoricals if it was made from a pandas frame."""
    descriptions = (table.schema.pandas_metadata or {}).get("columns", [])
    categoricals = frozenset(
        description.get("field_name") for description in descriptions if description.get("pandas_type") == "categorical"
    )
    columns = dict(zip(table.column_names, table.columns))
    return Snapshot(columns, table.column_names, len(table), pandas_categoricals=categoricals)


def _snapshot_by_narwhals(data: Any) -> Snapshot:
    """Take the columns of any other data frame that Narwhals knows, such as one of Polars."""
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True)
    except (TypeError, ValueError):
        raise ElsurveyError(
            f"data must be a pandas, Polars or Arrow table or a dict of arrays, not {type(data).__name__}. "
            "Collect a lazy frame first, and read a file with pandas."
        ) from None
    return Snapshot({name: frame[name].to_native() for name in frame.columns}, frame.columns, len(frame))


def _snapshot_of_mapping(data: Mapping[Any, Any], copy: bool) -> Snapshot:
    """Take a dict of columns, which must be of one length. Its first pandas series labels the rows."""
    columns = {}
    row_labels = None
    for name, values in data.items():
        what = f"column {name!r}"
        _check_one_dimensional(values, what)
        if isinstance(values, pd.Series):
            if row_labels is None:
                row_labels = values.index
            check_order(values, row_labels, f"Column {name!r}")
        columns[name] = _snapshot_of_column(values, what, copy)

    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ElsurveyError(f"The columns differ in length: {list_for_message(lengths.items(), 12)}.")
    return Snapshot(columns, list(columns), max(lengths.values(), default=0), row_labels)


def _snapshot_of_column(values: Any, what: str, copy: bool) -> Any:
    """Return one column of a dict, copied as cheaply as its library allows. One that is immutable is not copied."""
    if isinstance(values, list | np.ndarray):
        return values.copy() if copy else values

    library = library_of(values)
    if library == "polars":
        return values.clone()
    if library == "pyarrow" or isinstance(values, tuple):
        return values
    if library == "pandas":
        return pd.Series(values, copy=False).copy(deep=copy)
    return as_series(values, what).copy(deep=copy)


def check_order(series: pd.Series, index: pd.Index | None, what: str) -> None:
    """Refuse a series that has the labels of the table's `index` in another order.

    Rows are matched by position, so it would silently be matched to the wrong rows.
    """
    labels = series.index
    if index is None or len(labels) != len(index) or labels.nlevels != index.nlevels or labels.equals(index):
        return
    if labels.isin(index).all():
        raise ElsurveyError(
            f"{what} has the data's index in another order, as when one of the two was sorted. "
            "Reindex it to the data's index or, if it is in the order of the rows already, pass its .to_numpy()."
        )


def _check_one_dimensional(values: object, what: str) -> None:
    """Refuse anything but a sequence of values: a scalar, text, a set, a matrix or an expression of Polars."""
    has_length = hasattr(values, "__len__")
    if hasattr(values, "alias") and not has_length:
        raise ElsurveyError(f"Got an expression for {what}. Evaluate it first: data.select(expression).to_series().")

    shape = getattr(values, "shape", None)
    is_sequence = has_length and not isinstance(values, str | bytes | Mapping | set | frozenset | type)
    if is_sequence and (shape is None or len(shape) == 1):
        return

    description = type(values).__name__
    if shape is not None:
        description += f" of shape {tuple(shape)}"
    raise ElsurveyError(f"Expected a column name or one value a row for {what}, not {description}.")


def as_series(values: Any, what: str, *, keep_order: bool = False) -> pd.Series:
    """Return any one-dimensional container as a series.

    `keep_order` says that the order of an Arrow dictionary's categories is the user's own.
    """
    _check_one_dimensional(values, what)
    try:
        return _convert_to_series(values, keep_order)
    except (TypeError, ValueError, NotImplementedError, OverflowError) as error:
        raise ElsurveyError(f"Cannot read {what}: {first_line(error)}") from None


def _convert_to_series(values: Any, keep_order: bool) -> pd.Series:
    """Do the work of `as_series`, and let the libraries' own errors through."""
    library = library_of(values)
    if library == "pyarrow":
        return _from_arrow(values, keep_order)
    if library == "polars":
        return _from_polars(values)
    if np.ma.isMaskedArray(values):
        return with_gaps(values.data, np.ma.getmaskarray(values))

    if hasattr(values, "__array__") and library != "pandas" and not isinstance(values, pd.Series):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and not values.dtype.isnative:  # pandas needs this machine's order of bytes
        values = values.astype(values.dtype.newbyteorder("="))
    series = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)

    if isinstance(series.dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__(), keep_order)  # type: ignore[attr-defined]
    is_list_of_floats = isinstance(values, list | tuple) and series.dtype.kind == "f"
    if is_list_of_floats and (series.abs() >= LARGEST_EXACT_INTEGER).any():
        return pd.Series(values, dtype=object)  # pandas rounds a list of long integers that has a gap
    return series


def with_gaps(values: Numbers, gaps: Mask) -> pd.Series:
    """Return a series that is missing at `gaps`. Integers and Booleans stay what they are, in nullable types."""
    if values.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(values, gaps))
    if values.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(values, gaps))
    return pd.Series(values).mask(gaps)


def categorical(
    codes: Ints, categories: pd.Series | pd.Index, *, ordered: bool = False, sort: bool = False
) -> pd.Series:
    """Return the categorical series `categories[codes]`, which is missing where a code is −1.

    The categories may repeat, and may be missing. They keep their order, unless `sort` is set.
    """
    new_codes, distinct = pd.factorize(categories, sort=sort)
    codes = np.append(new_codes, -1)[codes]  # the code −1 takes the last entry, and so stays
    return pd.Series(pd.Categorical.from_codes(codes, distinct, ordered=ordered, validate=False))


def _from_arrow(values: pa.Array | pa.ChunkedArray, keep_order: bool) -> pd.Series:
    """Convert an Arrow array. A dictionary becomes a categorical, and integers with gaps stay integers."""
    import pyarrow as pa

    if pa.types.is_dictionary(values.type):
        if isinstance(values, pa.ChunkedArray):
            values = values.unify_dictionaries().combine_chunks()
        codes = values.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        categories = _from_arrow(values.dictionary, keep_order=False)
        is_ordered = values.type.ordered
        # Any other dictionary is in the order in which the values first came, which is an accident.
        return categorical(codes, categories, ordered=is_ordered, sort=not (is_ordered or keep_order))

    if values.null_count and (pa.types.is_integer(values.type) or pa.types.is_boolean(values.type)):
        filled = values.fill_null(False if pa.types.is_boolean(values.type) else 0)
        return with_gaps(np.asarray(filled), np.asarray(values.is_null()))
    return values.to_pandas(date_as_object=False)


def _from_polars(values: Any) -> pd.Series:
    """Convert a Polars series without Arrow, which Polars does not require."""
    import polars as pl

    dtype = values.dtype
    if dtype == pl.Categorical:  # its categories have no order of their own, so they are sorted
        values = values.cast(pl.String)
        values = values.cast(pl.Enum(values.drop_nulls().unique().sort()))
    if values.dtype == pl.Enum:
        codes = values.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return categorical(codes, pd.Index(values.dtype.categories.to_list()), ordered=dtype == pl.Enum)

    if dtype.is_nested() or dtype == pl.Null or str(dtype).endswith("Int128"):  # NumPy has no such types
        return pd.Series(values.to_list(), dtype=object)
    if values.null_count() and (dtype.is_integer() or dtype == pl.Boolean):
        return with_gaps(values.fill_null(strategy="zero").to_numpy(), values.is_null().to_numpy())

    series = pd.Series(values.to_numpy(), copy=False)
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:  # NumPy's times are in UTC, and have lost their zone
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series
