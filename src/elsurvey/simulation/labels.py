"""Matching the labels of a user's dict or pandas object to the names of a study's parameters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from elsurvey.api.functions import label_text


def labels_of(values: Any) -> list[Hashable] | None:
    """Return the labels of a dict or a series, or the columns of a frame. Pandas' default numbering is no label."""
    if isinstance(values, Mapping):
        return list(values)
    if not isinstance(values, pd.Series | pd.DataFrame):
        return None
    index = values.keys()
    is_default = isinstance(index, pd.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1)
    return None if is_default else list(index)


def parameter_of(label: Hashable, names: Sequence[str]) -> int | None:
    """Return the number of the parameter that a label names, or None if it names none.

    A label may also be a domain and a parameter, as in the index of `DomainFits.to_frame`.
    """
    spellings = [label_text(label)]
    if isinstance(label, tuple) and len(label) > 1:
        domain = label_text(label[:-1])
        spellings += [f"{domain}: {label[-1]}", domain]
    return next((names.index(spelling) for spelling in spellings if spelling in names), None)
