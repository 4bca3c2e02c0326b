"""A table's column in one of a few types, whichever library or file it came from, and then as numbers or labels.

Throughout, a "gap" is a missing value, and `what` is how a refusal names the column.
"""

from decimal import Decimal
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype
from pandas.io.stata import StataMissingValue  # type: ignore[attr-defined]  # the stubs lack it

from elsurvey.engine.arrays import Floats, Ints, Numbers
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.tables.diagnosis import labels_for_numbers_message, text_among_numbers_message
from elsurvey.tables.sources import categorical, with_gaps

# pandas.read_sas gives this for the zero of a transport file.
SAS_ZERO = 5.397605346934028e-79

# NumPy's one-letter kinds of type. Text and categoricals are of kind "O".
NUMERIC_KINDS = "biuf"  # Boolean, integer, unsigned integer and float
DATE_AND_COMPLEX_KINDS = "mMc"  # duration, date and complex number

_NUMBER_CLASSES = (int, float, Decimal, np.integer, np.floating, np.bool_)


class Labels(NamedTuple):
    """A column of categories: row i has the label `levels[codes[i]]`."""

    codes: Ints  # −1 where the label is missing
    levels: list[Any]


def is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in NUMERIC_KINDS


def _category_codes(series: pd.Series) -> Ints:
    """Return the codes of a categorical series, without a copy. A gap has the code −1."""
    return cast(pd.Categorical, series.array).codes


def with_standard_type(series: pd.Series) -> pd.Series:
    """Return a column in a standard type: float64, integers or Booleans, text, or a categorical.

    Integers and Booleans are in pandas' nullable types only if they have gaps. Anything else, such as dates or a
    mixture of numbers and text, is left for its reader to accept or refuse.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return with_standard_type(series.sparse.to_dense())  # type: ignore[attr-defined]  # the stubs lack it
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pd.Series(dtype.categories)
        typed_categories = with_standard_type(categories)
        if typed_categories is categories:
            return series
        return categorical(_category_codes(series), typed_categories, ordered=bool(dtype.ordered))
    if dtype.kind == "f":
        return _from_floats(series)
    if isinstance(dtype, np.dtype):
        holds_objects_or_bytes = dtype.kind in "OS"
        return _from_objects(series) if holds_objects_or_bytes else series
    if dtype.kind in "biu" and not series.hasnans:  # a nullable type that has no need to be
        numpy_dtype = dtype.numpy_dtype  # type: ignore[attr-defined]  # the stubs lack it
        return pd.Series(series.to_numpy(numpy_dtype), copy=False)
    return series


def _from_floats(series: pd.Series) -> pd.Series:
    """Return floats of any type in float64, with true zeros in place of SAS's."""
    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy(np.float64)
    else:  # a nullable type, whose gaps are not NaN
        values = series.to_numpy(np.float64, na_value=np.nan)

    is_sas_zero = values == SAS_ZERO
    if is_sas_zero.any():
        return pd.Series(np.where(is_sas_zero, 0.0, values), copy=False)
    if series.dtype == np.float64:
        return series
    return pd.Series(values, copy=False)


def _from_objects(series: pd.Series) -> pd.Series:
    """Return a column of Python objects as numbers if all of them are, and else with its bytes decoded to text."""
    values = series.to_numpy(object)
    if infer_dtype(values) == "string":
        return series

    gaps = pd.isna(values)
    classes = set(map(type, values))
    if StataMissingValue in classes:
        gaps |= np.array([isinstance(cell, StataMissingValue) for cell in values])
    if any(issubclass(cls, bytes) for cls in classes):
        values = np.fromiter(map(_decode_if_bytes, values), object, len(values))
        gaps |= pd.isna(values)

    present = values[~gaps]
    classes = set(map(type, present))
    if not all(issubclass(cls, _NUMBER_CLASSES) for cls in classes):
        return pd.Series(np.where(gaps, np.array(None), values), dtype=object)

    numbers = _to_numpy_type(present, classes)
    if numbers.dtype == object:
        return series
    filled = np.zeros(len(values), numbers.dtype)
    filled[~gaps] = numbers
    return with_standard_type(with_gaps(filled, gaps))


def _to_numpy_type(numbers: NDArray[np.object_], classes: set[type]) -> Numbers:
    """Return Python's numbers, which are of these classes, in a NumPy type that loses nothing of an identifier.

    Whole numbers that no such type can hold stay Python objects.
    """
    if not classes or any(issubclass(cls, float | np.floating) for cls in classes):
        return numbers.astype(float)
    if classes <= {bool, np.bool_}:
        return numbers.astype(bool)
    # The bound keeps an infinite Decimal, or a vast one, from int().
    if Decimal in classes and not all(abs(number) < 1e300 and number == int(number) for number in numbers):
        return numbers.astype(float)

    integers = [int(number) for number in numbers]
    for integer_type in (np.int64, np.uint64):
        if np.iinfo(integer_type).min <= min(integers) and max(integers) <= np.iinfo(integer_type).max:
            return np.array(integers, integer_type)
    return numbers


def _decode_if_bytes(cell: object) -> object:
    """Return a byte string as text, and any other cell as it is.

    Byte strings come from SAS files, where blank means missing and what is not UTF-8 is mostly Latin-1.
    """
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode() or None
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def as_numbers(series: pd.Series, what: str) -> Floats:
    """Return a typed column in float64, with NaN where it is missing. Text and dates are refused."""
    dtype = series.dtype
    if is_numeric(series):
        if isinstance(dtype, np.dtype):
            return np.asarray(series, dtype=np.float64)
        return series.to_numpy(np.float64, na_value=np.nan)

    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in NUMERIC_KINDS:
        by_code = np.append(dtype.categories.to_numpy(np.float64), np.nan)  # the code −1 takes the NaN
        return by_code[_category_codes(series)]
    if dtype.kind in DATE_AND_COMPLEX_KINDS:
        raise ElsurveyError(f"{what} holds {dtype} values. Convert it to real numbers first.")

    cells = series.to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = np.nan
    distinct_texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))
    if distinct_texts and isinstance(dtype, pd.CategoricalDtype):
        raise ElsurveyError(labels_for_numbers_message(what, distinct_texts))
    if distinct_texts:
        raise ElsurveyError(text_among_numbers_message(what, distinct_texts))
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ElsurveyError(
            f"{what} must hold numbers, but holds {list_for_message(series.dropna()[:3].tolist())}."
        ) from None


def as_labels(series: pd.Series, what: str) -> Labels:
    """Return a typed column as labels. The levels are those that occur, in sorted order or a categorical's own."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return without_unused_levels(Labels(_category_codes(series).astype(np.intp), dtype.categories.tolist()))

    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(series):
        integers = series.to_numpy(np.intp)
        smallest = int(integers.min())
        largest = int(integers.max())
        if largest - smallest < 2 * len(integers):
            return _labels_by_lookup(integers, smallest)

    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:
        return _unsortable_labels(series, what)
    return Labels(codes, levels.tolist())


def _labels_by_lookup(integers: Ints, smallest: int) -> Labels:
    """Code integers of a short range by a lookup table, which is several times faster than hashing."""
    codes = integers - smallest
    is_present = np.bincount(codes) > 0
    if not is_present.all():
        codes = (np.cumsum(is_present) - 1)[codes]
    return Labels(codes, (np.flatnonzero(is_present) + smallest).tolist())


def _unsortable_labels(series: pd.Series, what: str) -> Labels:
    """Code labels that cannot be compared with one another. They are ordered by their class's name, then as text."""
    try:
        codes, levels = pd.factorize(series)
    except TypeError:  # lists, say, which cannot be hashed
        raise ElsurveyError(
            f"{what} must hold one label a row, but holds {series.dropna().iloc[0]!r}. "
            "Give each answer of a multiple choice a column of its own."
        ) from None
    ordered_levels = sorted(levels, key=lambda level: (type(level).__name__, str(level)))
    return with_levels(Labels(codes, levels.tolist()), ordered_levels)


def without_unused_levels(labels: Labels) -> Labels:
    """Return the same labels, coded without the levels that no row has."""
    is_present = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:] > 0  # the first bin counts gaps
    if is_present.all():
        return labels
    new_codes = np.append(np.cumsum(is_present) - 1, -1)  # the code −1 takes the last entry, and so stays
    return Labels(new_codes[labels.codes], [labels.levels[code] for code in np.flatnonzero(is_present)])


def with_levels(labels: Labels, levels: list[Any]) -> Labels:
    """Return the same labels, coded by other levels. A label that is not among them becomes missing."""
    code_of = {level: code for code, level in enumerate(levels)}
    new_codes = [code_of.get(level, -1) for level in labels.levels]
    new_codes.append(-1)  # the code −1 takes the last entry, and so stays
    return Labels(np.array(new_codes)[labels.codes], levels)
