"""Arguments that may name several columns, and the cells that those columns cross into."""

from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Mask
from elsurvey.tables.diagnosis import mostly_numbers
from elsurvey.tables.table import Labels, Table, is_name


def listed_columns(table: Table, argument: Any) -> list:
    """The columns in an argument that is one column, or a list of them. A list with an entry a row is one column."""
    if not isinstance(argument, list | tuple) or not argument:
        return [argument]
    names = len(argument) != table.rows or all(isinstance(own, str) and own in table.names for own in argument)
    # A list of numbers of the wrong length is a faulty column, unless the table has such names.
    listed = all(
        own is None or isinstance(own, str) or (own in table.names if is_name(own) else np.ndim(own))
        for own in argument[:9]
    )
    return list(argument) if names and listed else [argument]


def crossed(table: Table, columns: list, role: str) -> Labels:
    """The combinations that occur, in order. Several columns give tuples as labels."""
    parts = [table.labels(column, role) for column in columns]
    if len(parts) == 1:
        return parts[0]
    complete = np.all([part.codes >= 0 for part in parts], axis=0)
    cells = np.zeros(complete.sum(), int)
    for part in parts:
        cells = pd.factorize(cells * len(part.levels) + part.codes[complete], sort=True)[0]
    codes, example = np.full(table.rows, -1), np.empty(cells.max(initial=-1) + 1, int)
    codes[complete], example[cells] = cells, np.flatnonzero(complete)
    return Labels(codes, list(zip(*([part.levels[code] for code in part.codes[example]] for part in parts))))


def holds_codes(table: Table, name: str) -> bool:
    """Whether a column is categorical, with numbers as its categories."""
    dtype = table.series(name).dtype
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"


def holds_labels(table: Table, name: str, used: Mask) -> bool:
    """Whether a column is categories, and not numbers or numbers stored as text."""
    series = table.series(name)
    if series.dtype.kind in "biufmMc":
        return False
    codes, levels = table.labels(name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return not all(isinstance(level, bool) for level in levels)
    seen = [levels[code] for code in np.unique(codes[used & (codes >= 0)])] or levels
    return not mostly_numbers(seen)
