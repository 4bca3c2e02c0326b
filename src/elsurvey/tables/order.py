"""Labels whose order is an accident of the alphabet, where a model would take that order for a scale."""

import re

import pandas as pd

from elsurvey.errors import list_for_message
from elsurvey.tables.formula_code import Expression
from elsurvey.tables.table import Table

_MOST_LEVELS_SHOWN = 12
_ORDERED_CONTRASTS = re.compile(r"\bcontr\.(poly|diff|helmert)\b|\b(Poly|Diff|Helmert)\b")
# Other code that relies on the order of a variable's labels. The one group that takes part in a match is that
# variable's number. Text that starts with a digit, as a date does, is sorted as its author meant.
_USES_ORDER = re.compile(
    r"""
    \b_(\d+)\.cat\.codes
    | \b_(\d+)\ [<>]=?\ ['"]\D
    | (?<![\w'"])['"][^\d'"][^'"]*['"]\ [<>]=?\ _(\d+)
    """,
    re.VERBOSE,
)


def has_alphabetical_order(series: pd.Series) -> bool:
    """Return whether a typed column holds text whose order nobody is known to have chosen.

    That is so of plain text, and of a sorted categorical that is not marked as ordered, as `pandas.read_spss` gives.
    """
    dtype = series.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return dtype.kind == "O" and any(isinstance(cell, str) for cell in series)

    texts = [level for level in dtype.categories if isinstance(level, str)]
    if dtype.ordered or not texts:
        return False
    return texts in (sorted(texts), sorted(texts, key=str.casefold))


def order_notes(expression: Expression, sources: dict[str, str], table: Table) -> list[str]:
    """Return a warning for each column whose alphabetical order the expression takes for a scale.

    `sources` gives the column of each of its variables.
    """
    numbers = [int("".join(use.groups(""))) for use in _USES_ORDER.finditer(expression.code)]
    keeps_columns_order = expression.call == "C" and expression.plain and "levels=" not in expression.code
    if keeps_columns_order and _ORDERED_CONTRASTS.search(expression.text):
        numbers.append(0)

    notes = []
    for number in dict.fromkeys(numbers):
        name = sources.get(expression.variables[number])
        if name is not None and has_alphabetical_order(table.series(name)):
            notes.append(
                f"The term {expression.text!r} takes the categories of {name!r} in alphabetical order: "
                f"{list_for_message(table.labels(name).levels, _MOST_LEVELS_SHOWN)}. To choose their order, make the "
                "column a pandas.Categorical(column, categories, ordered=True)."
            )
    return notes
