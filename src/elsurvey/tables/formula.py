"""Formulas: from text and a table to a response, an offset and a model matrix.

The work is done in `model_matrix`. The functions here import that module when they are called, so that Formulaic is
imported only on first use.
"""

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.tables.formula_operators import split_formula
from elsurvey.tables.formula_text import check_formula
from elsurvey.tables.outcomes import with_note_on_outcomes
from elsurvey.tables.table import Labels, Table
from elsurvey.tables.terms import Terms

__all__ = ["Terms", "check_formula", "formula_columns", "read_categories", "read_formula", "split_formula"]


def formula_columns(formula: str, table: Table) -> tuple[str, ...]:
    """Return the names of the table's columns that a formula reads, on either side."""
    from elsurvey.tables.model_matrix import columns_needed

    return columns_needed(formula, table)


def read_categories(formula: str, table: Table, used: Mask, *, with_reference: bool) -> tuple[Labels, bool]:
    """Return the response as labels, and whether the user chose their order.

    `with_reference` lets the formula name a reference level, which is then put first.
    """
    from elsurvey.tables.model_matrix import response_labels

    return response_labels(formula, table, used, with_reference)


def read_formula(
    formula: str, table: Table, used: Mask, *, binomial: bool = False, with_response: bool = True
) -> tuple[Terms, Floats]:
    """Return a formula's terms, and its values as an array of shape (2 + coefficients, table rows).

    The array holds the response, the offset, and then each column of the model matrix. The formula may leave the
    response out, which is then zero. The values are NaN outside `used`, and wherever a column or a term is missing. A
    `TableView` is told of the rows in which a term went missing.

    A `binomial` response may be two labels, or successes and failures. In the latter case it is the share of
    successes, `terms.has_trials` is set, and the array ends with one more line, which holds the number of trials.

    Unless `with_response`, the response is left at zero, and only keeps its columns out of a dot.
    """
    from elsurvey.tables.model_matrix import build_model_matrix

    terms, values = build_model_matrix(formula, table, used, binomial, with_response)
    if terms.has_trials:  # the sum of the successes and failures is a sound term
        return terms, values
    outcomes = [factor.sources.values() for factor in terms.left_side.values()]
    return with_note_on_outcomes(terms, outcomes), values
