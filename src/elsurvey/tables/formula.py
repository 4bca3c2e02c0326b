"""Formulas: from text and a table to a response, an offset and a model matrix. Formulaic is imported on first use."""

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.tables.formula_operators import split_formula
from elsurvey.tables.formula_text import check_formula
from elsurvey.tables.table import Labels, Table
from elsurvey.tables.terms import Terms

__all__ = ["Terms", "check_formula", "formula_columns", "read_categories", "read_formula", "split_formula"]


def formula_columns(formula: str, table: Table) -> tuple[str, ...]:
    from elsurvey.tables.model_matrix import columns_needed

    return columns_needed(formula, table)


def read_categories(formula: str, table: Table, used: Mask, *, with_reference: bool) -> tuple[Labels, bool]:
    """The response as labels, and whether the user chose their order. `with_reference` puts a reference level first."""
    from elsurvey.tables.model_matrix import response_labels

    return response_labels(formula, table, used, with_reference)


def read_formula(formula: str, table: Table, used: Mask, *, binomial: bool = False) -> tuple[Terms, Floats]:
    """The terms, and the rows (response, offset, terms...). The response may be left out.

    The values are NaN outside `used`, and wherever a column or a term is missing. A `TableView` is told of the rows in
    which a term went missing.

    A `binomial` response may be two labels, or successes and failures. Then it is the share of successes,
    `terms.has_trials` is set, and a last row holds the number of trials.
    """
    from elsurvey.tables.model_matrix import build

    return build(formula, table, used, binomial)
