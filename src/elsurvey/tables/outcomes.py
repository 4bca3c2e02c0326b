"""The warning for a model that has its own outcome among its terms."""

import dataclasses
from collections.abc import Collection, Iterable

from elsurvey.errors import list_for_message
from elsurvey.tables.terms import Terms


def with_note_on_outcomes(terms: Terms, outcomes: Iterable[Collection[str]]) -> Terms:
    """Return the terms, with a warning if they read an outcome. Each outcome is given as the columns that it reads.

    The terms may read some of an outcome's columns, as in `I(after - before) ~ before`, but not all of them.
    """
    predictors = set(terms.columns)
    culprits = dict.fromkeys(name for columns in outcomes if predictors.issuperset(columns) for name in columns)
    if not culprits:
        return terms
    note = (
        f"The model's terms read its own outcome, {list_for_message(culprits)}, so they can show effects that are not "
        "there. Take it out of the terms."
    )
    return dataclasses.replace(terms, notes=(*terms.notes, note))
