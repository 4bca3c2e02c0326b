"""Arguments that may name several columns, and the cells that those columns cross into."""

from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Mask
from elsurvey.tables.columns import DATE_AND_COMPLEX_KINDS, NUMERIC_KINDS
from elsurvey.tables.diagnosis import mostly_numbers
from elsurvey.tables.table import Labels, Table, is_name

# This many entries of a list are enough to tell whether it lists columns or is one.
_ENTRIES_INSPECTED = 9


def listed_columns(table: Table, argument: Any) -> list[Any]:
    """Return the columns in an argument that is one column, or a list of them. Each is a name or an array.

    A list with an entry for each row is one column, unless every entry is the name of a column.
    """
    if not isinstance(argument, list | tuple) or not argument:
        return [argument]

    if len(argument) == table.rows and not all(isinstance(entry, str) and entry in table.names for entry in argument):
        return [argument]
    if all(_may_be_a_column(table, entry) for entry in argument[:_ENTRIES_INSPECTED]):
        return list(argument)
    return [argument]


def _may_be_a_column(table: Table, entry: Any) -> bool:
    """Return whether an entry of a list is meant as a column, and not as one row's value."""
    if entry is None or isinstance(entry, str):
        return True
    if is_name(entry):  # a list of numbers of the wrong length is a faulty column, unless the table has such names
        return entry in table.names
    return np.ndim(entry) > 0


def crossed_labels(table: Table, columns: list[Any], role: str) -> Labels:
    """Return the combination of these columns' labels in each row, which is missing if any of them is.

    The levels are the combinations that occur, in order. For several columns they are tuples. A refusal calls a column
    by its `role`.
    """
    variables = [table.labels(column, role) for column in columns]
    if len(variables) == 1:
        return variables[0]

    # The cells are numbered again after each variable, which keeps their numbers small.
    is_complete = np.all([variable.codes >= 0 for variable in variables], axis=0)
    cells = np.zeros(is_complete.sum(), int)
    for variable in variables:
        cells = pd.factorize(cells * len(variable.levels) + variable.codes[is_complete], sort=True)[0]
    codes = np.full(table.rows, -1)
    codes[is_complete] = cells

    # Any one row of a cell shows that cell's labels.
    row_of_cell = np.empty(cells.max(initial=-1) + 1, int)
    row_of_cell[cells] = np.flatnonzero(is_complete)
    labels_by_variable = [[variable.levels[code] for code in variable.codes[row_of_cell]] for variable in variables]
    return Labels(codes, list(zip(*labels_by_variable)))


def holds_numeric_categories(table: Table, name: str) -> bool:
    """Return whether a column is categorical, with numbers as its categories."""
    dtype = table.series(name).dtype
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"


def holds_labels(table: Table, name: str, used: Mask) -> bool:
    """Return whether a column holds categories in the `used` rows, and not numbers or numbers stored as text."""
    series = table.series(name)
    if series.dtype.kind in NUMERIC_KINDS + DATE_AND_COMPLEX_KINDS:
        return False

    codes, levels = table.labels(name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return not all(isinstance(level, bool) for level in levels)
    used_levels = [levels[code] for code in np.unique(codes[used & (codes >= 0)])]
    return not mostly_numbers(used_levels or levels)
