"""A column of events as ones and zeros, whether it holds numbers or labels such as "Yes" and "No"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.tables.columns import as_labels
from elsurvey.tables.table import Table

# A whole label in lower case. It may open with its code, as in "1. yes" or "(2) no".
_CODE = r"(\W*\d+\W+)?"
_EVENT = re.compile(rf"1(\.0)?|{_CODE}(yes|y|true|event|failed|failure|death|(assumed )?(dead|died|deceased))")
_CENSORED = re.compile(rf"0(\.0)?|{_CODE}(no|n|false|no event|censored|survived|living|(assumed )?alive)")


class Events(NamedTuple):
    """Whether each row's follow-up ended in the event."""

    values: Floats  # (rows,): 1 for an event, 0 for a censored row, and NaN if that is unknown
    notes: tuple[str, ...] = ()  # a warning, if it had to be guessed which of two labels is the event


def read_events(table: Table, name: str, used: Mask) -> Events:
    """Read a column of events. Numbers are left as they are, and labels are read by their meaning.

    Of two labels whose meaning is not plain, the second is the event, as in a binomial model.
    """
    series = table.series(name)
    if series.dtype.kind != "O":
        return Events(table.numbers(name))
    # The table's own labels would warn of a 0 beside "Dead", which is a sound way to code events.
    codes, levels = as_labels(series, f"column {name!r}")
    if not any(map(_has_words, levels)):
        return Events(table.numbers(name))

    meanings = _meanings_of(levels)
    used_codes = np.unique(codes[used & (codes >= 0)])
    notes: tuple[str, ...] = ()
    if np.isnan(meanings[used_codes]).any():
        # A domain may hold only one of two labels, and then the table's two decide.
        pair = np.arange(2) if len(levels) == 2 else used_codes
        if len(pair) != 2:
            raise ElsurveyError(
                f"The event {name!r} must have two labels, one for an event and one for a censored row, but it has "
                f"{list_for_message(levels[code] for code in used_codes)}. Make any label for an unknown outcome "
                "missing, or map the labels to 1 and 0 in a new column."
            )
        first, second = pair
        event_code, censored_code = (
            (first, second) if meanings[first] == 1 or meanings[second] == 0 else (second, first)
        )
        meanings[[event_code, censored_code]] = 1, 0
        notes = (
            f"The event is taken to be that {name!r} is {levels[event_code]!r}, and {levels[censored_code]!r} to mark "
            "a censored row. To choose, map the labels to 1 and 0 in a new column.",
        )
    return Events(np.append(meanings, np.nan)[codes], notes)  # the code −1 takes the NaN


def _has_words(label: object) -> bool:
    return isinstance(label, str) and bool(re.search(r"[^\W\d]", label))


def _meanings_of(levels: Sequence[object]) -> Floats:
    """Return the meaning of each label. A bare number has none if some word has taken the meaning that it would have.

    So 1 is not an event beside "Dead", which is then the label of another code.
    """
    meanings = np.array([_meaning_of(level) for level in levels])
    has_words = np.array([_has_words(level) for level in levels])
    return np.where(~has_words & np.isin(meanings, meanings[has_words]), np.nan, meanings)


def _meaning_of(label: object) -> float:
    """Return 1 for a label that plainly means an event, 0 for one that plainly means none, and else NaN."""
    spelling = str(label).strip().lower()
    if _EVENT.fullmatch(spelling):
        return 1.0
    return 0.0 if _CENSORED.fullmatch(spelling) else np.nan
