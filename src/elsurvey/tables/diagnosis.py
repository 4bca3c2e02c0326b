"""Messages that name the likely cause when a file was not read as its author meant."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats
from elsurvey.errors import list_for_message, unknown_name_message

# A number in any country's style, one that Python can read, and one with a decimal comma or commas between thousands.
_NUMBER_LIKE = re.compile(r"\s*[-+−]?[\d\s.,']*\d([eE][-+]?\d+)?\s*")
_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_COMMA_NUMBER = re.compile(r"\s*[-+]?[\d.]*\d,\d[\d,.]*\s*")
# Text that stands for a missing value, and text that heads a row of totals.
_NO_ANSWER = re.compile(r"[\s.?-]*(n\W?a|nan|null|none|missing|refused|unknown)?[\s.]*", re.IGNORECASE)
_TOTAL_HEADING = re.compile(r"\W*((grand|sub)\W?)?((totals?|sum)\b.*|all|overall)", re.IGNORECASE)
_SEVERAL_FIELDS = re.compile(r"\S[;\t|, ]+\S")
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")

_SEPARATOR_NAMES = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
# The second is the first, read as Latin-1.
_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿")

_CODES_ADVICE = (
    "For the numbers behind the value labels of a Stata or SPSS file, read it with convert_categoricals=False in "
    "pandas, or apply_value_formats=False in pyreadstat, and then recode any that mean missing."
)

# Among more labels than these, which are then identifiers, two may well differ only by case.
_MOST_LABELS_COMPARED = 1000
# About this many cells of a column are enough to show that it holds numbers.
_CELLS_INSPECTED = 500
# The sum of this many first rows rules out most columns quickly, in the search for a total row.
_ROWS_IN_QUICK_SUM = 256
# With no more positive values than these, the last may be the sum of the others by chance.
_MOST_VALUES_FOR_CHANCE = 8


def first_line(error: BaseException) -> str:
    """Return the first line of another library's message without its colours, or else the name of the error."""
    lines = _TERMINAL_COLOUR.sub("", str(error)).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def unknown_column_message(
    name: Hashable, names: Sequence[Hashable], first_cells: Callable[[], Iterable[object]]
) -> str:
    """Return the refusal for a name that is not among the table's `names`, with its likely cause.

    `first_cells()` gives the cells of the table's first few rows.
    """
    opening = f"Unknown column {name!r}."
    wanted = str(name)
    for other in map(str, names):
        if other != wanted and other.strip() == wanted.strip():
            return f"{opening} There is {other!r}, which differs by spaces. Strip them from the column names."
        if any(other.replace(mark, "").strip('" ') == wanted for mark in _BYTE_ORDER_MARKS if mark in other):
            return (
                f"{opening} There is {other!r}, which has a byte-order mark. Read the file with encoding='utf-8-sig'."
            )

    if not isinstance(name, str):
        return (
            f"{opening} A number is taken as a column's name. For a constant, add a column to the data, as in "
            f"data.assign(constant={name!r}), and give its name. For a design without clusters, strata or weights, "
            "leave that argument out."
        )

    first_fields = (field for cell in first_cells() for field in re.split("[;\t|,]", str(cell)))
    if any(field.strip('" ') == wanted for field in first_fields):
        return (
            f"{opening} That name is in one of the first rows, so the file seems to have a title above its header. "
            "Read it with skiprows=."
        )

    if len(names) != 1:
        return unknown_name_message("column", name, names)
    if _holds_separator(names[0]):
        return f"{opening} {_wrong_separator_message(names[0])}"
    return f"{unknown_name_message('column', name, names)} {_wrong_separator_message(names[0])}"


def _holds_separator(name: Hashable) -> bool:
    return any(separator in str(name) for separator in _SEPARATOR_NAMES)


def _wrong_separator_message(name: Hashable) -> str:
    """Return the advice for a table whose only column has this name."""
    for separator, separator_name in _SEPARATOR_NAMES.items():
        if separator in str(name):
            return (
                f"The table is one column whose name holds {separator_name}: {str(name)[:60]!r}. The file was probably "
                f"read with the wrong separator: read it with sep={separator!r}."
            )
    return "The table has one column, so the file was probably read with the wrong separator: see sep= of read_csv."


def ends_in_total(values: Floats) -> bool:
    """Return whether the last value is the sum of the others, and they are too many for that to be chance."""
    last = values[-1]
    head = values[: min(len(values) - 1, _ROWS_IN_QUICK_SUM)]
    if not np.isfinite(last) or np.isinf(head).any():
        return False
    if not last >= 0.999 * np.nansum(head) > 0:  # a total is no less than its first terms, but for rounding
        return False

    if (values < 0).any() or (values > 0).sum() <= _MOST_VALUES_FOR_CHANCE:
        return False
    return bool(np.isclose(np.nansum(values[:-1]), last, atol=0))


def _is_other_text(cell: object) -> bool:
    """Return whether a cell is text that does not look like a number."""
    return isinstance(cell, str) and not _NUMBER_LIKE.fullmatch(cell)


def mostly_numbers(levels: Sequence[object]) -> bool:
    """Return whether more than half of these labels are numbers, or look like numbers that were read as text."""
    return 2 * sum(not _is_other_text(level) for level in levels) > len(levels)


class Diagnosis(NamedTuple):
    """What seems to have gone wrong in reading a file."""

    cause: str = ""  # empty if nothing does
    is_certain: bool = False  # whether little doubt is left


def diagnose_reading(columns: Mapping[Hashable, pd.Series]) -> Diagnosis:
    """Look for the signs of a wrong separator, of empty rows, of a row of units, and of a total row or a footnote."""
    if len(columns) == 1:
        ((name, column),) = columns.items()
        middle_cell = column.iloc[len(column) // 2]
        if isinstance(middle_cell, str) and _SEVERAL_FIELDS.search(middle_cell):
            return Diagnosis(_wrong_separator_message(name), is_certain=_holds_separator(name))
    else:
        empty_rows = int(np.all([column.isna() for column in columns.values()], axis=0).sum())
        if empty_rows:
            return Diagnosis(
                f"{empty_rows:,} rows of the table are empty, as a spreadsheet leaves them. Use dropna(how='all')."
            )

    with_text = _columns_with_stray_text(columns, row=0)
    if with_text:
        example = columns[with_text[0]].iloc[0]
        return Diagnosis(
            f"The first row has text among the numbers of {list_for_message(with_text)}, such as {example!r}. The file "
            "probably has a units row under its header. Leave it out, as with skiprows=[1] of pandas.read_csv.",
            is_certain=len(with_text) > 1,
        )
    return _diagnose_last_row(columns)


def _has_stray_text(column: pd.Series, row: int) -> bool:
    """Return whether a column has text in this row, and numbers between its first row and its last."""
    if column.dtype.kind != "O" or not _is_other_text(column.iloc[row]):
        return False
    middle = column.iloc[1:-1]
    inspected = middle.iloc[:: 1 + len(middle) // _CELLS_INSPECTED].dropna()
    return len(inspected) > 1 and not any(map(_is_other_text, inspected))


def _columns_with_stray_text(columns: Mapping[Hashable, pd.Series], row: int) -> list[Hashable]:
    """Return the columns of numbers that have text in this row. A lone "n/a" is only a missing value."""
    names = [name for name, column in columns.items() if _has_stray_text(column, row)]
    if len(names) == 1 and _NO_ANSWER.fullmatch(columns[names[0]].iloc[row]):
        return []
    return names


def _ends_in_total_heading(column: pd.Series) -> bool:
    """Return whether the last cell is a word such as "Total", which no other row has."""
    cell = column.iloc[-1]
    if not isinstance(cell, str) or not _TOTAL_HEADING.fullmatch(cell):
        return False
    return not column.iloc[:-1].isin([cell]).any()


def _diagnose_last_row(columns: Mapping[Hashable, pd.Series]) -> Diagnosis:
    """Look for a total row or a footnote: a last row with text among numbers, with sums, or with a word for total."""
    with_text = _columns_with_stray_text(columns, row=-1)
    with_sum = [
        name
        for name, column in columns.items()
        if column.dtype.kind in "iuf" and ends_in_total(column.to_numpy(float, na_value=np.nan))
    ]
    with_heading = [name for name, column in columns.items() if _ends_in_total_heading(column)]

    if with_heading or with_text:
        name = (with_heading or with_text)[0]
        evidence = f"has {columns[name].iloc[-1]!r} in column {name!r}"
    elif with_sum:
        evidence = f"is the sum of {list_for_message(with_sum)}"
    else:
        return Diagnosis()
    return Diagnosis(
        f"The last row {evidence}. The file probably has a total row or a footnote. Leave it out, as with skipfooter=1 "
        "of pandas.read_csv.",
        is_certain=bool(with_sum or with_heading or len(with_text) > 1),
    )


def text_among_numbers_message(what: str, texts: list[str]) -> str:
    """Return the refusal for a column that should hold numbers, but holds these texts."""
    unreadable = [text for text in texts if not _PLAIN_NUMBER.fullmatch(text)]
    advice = "Convert it to numbers first (see na_values= of pandas.read_csv), or use proportion() for categories."
    if any(_COMMA_NUMBER.fullmatch(text) for text in unreadable):
        advice = (
            "These look like decimal commas or thousands separators: "
            "see decimal=',', thousands= and na_values= of pandas.read_csv."
        )
    return f"{what} holds text, such as {list_for_message(unreadable or texts)}. {advice}"


def labels_for_numbers_message(what: str, texts: list[str]) -> str:
    """Return the refusal for a categorical column that should hold numbers, but has these labels."""
    return (
        f"{what} holds text, such as {list_for_message(texts)}, as its categories. For their shares, use proportion(). "
        f"{_CODES_ADVICE}"
    )


def partly_labelled_message(what: str, levels: Sequence[object]) -> str:
    """Return a warning if a categorical's levels are partly numbers and partly text, and else an empty string.

    A file gives such a column when only some values have labels, as in an age whose 99 is "Refused".
    """
    texts = [level for level in levels if isinstance(level, str)]
    if not texts or not any(isinstance(level, int | float) for level in levels):
        return ""
    return (
        f"{what} has numbers beside labels such as {list_for_message(texts)}, and each number counts as a category. "
        f"{_CODES_ADVICE} If they are categories, say so with .cat.rename_categories(str)."
    )


def doubtful_labels_message(what: str, levels: Sequence[object]) -> str:
    """Return a warning about labels that are probably one, or probably missing. It is empty if there are none."""
    if len(levels) > _MOST_LABELS_COMPARED:
        return ""

    first_with_spelling: dict[str, str] = {}
    for level in levels:
        if not isinstance(level, str):
            continue
        spelling = " ".join(normalize("NFKC", level).split()).casefold()
        twin = first_with_spelling.setdefault(spelling, level)
        if twin != level:
            return (
                f"{what} has labels that differ only by spaces or case, or in their Unicode form, such as {twin!r} and "
                f"{level!r}. They count as different. If they are the same, mend them with .str.strip(), .str.lower() "
                "or .str.normalize('NFKC')."
            )

    if "" in first_with_spelling:
        blank = first_with_spelling[""]
        return f"{what} has the blank label {blank!r}, which counts as a category. If it means missing, use None."
    return ""
