"""A formula on the rows of a table. This module imports Formulaic, so it is itself imported on first use.

Factors are kept in dicts under their text, such as "np.log(x)". Their values cover only the rows that are read, which
a mask called `rows` marks in the table.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.tables.coding import Column, adapt_to_absent_levels, blocks_of, columns_of
from elsurvey.tables.columns import Labels, is_numeric, with_standard_type, without_unused_levels
from elsurvey.tables.diagnosis import mostly_numbers
from elsurvey.tables.evaluation import Arguments, TransformState, evaluate, refuse_numbers_as_text
from elsurvey.tables.factors import Categories, Factor, Numeric
from elsurvey.tables.fitted import FittedFactor, as_argument
from elsurvey.tables.formula_code import Expression
from elsurvey.tables.formula_operators import precedence_note
from elsurvey.tables.formula_text import Side, parse_formula
from elsurvey.tables.order import has_alphabetical_order, order_notes
from elsurvey.tables.responses import Response, categories_of, response_of
from elsurvey.tables.spellings import with_spelling_advice
from elsurvey.tables.table import Table, TableView
from elsurvey.tables.terms import Terms
from elsurvey.tables.transforms import is_function

# Code that starts with C(x or with C(x & ..., where x is its first variable.
_CATEGORIES_OF_FIRST_VARIABLE = re.compile(r"C\((_bitwise\('\w+', )*_0\b")


def build_model_matrix(
    formula: str, table: Table, used: Mask, binomial: bool, with_response: bool
) -> tuple[Terms, Floats]:
    """Return a formula's terms and its values, as `formula.read_formula` describes them."""
    parsed = parse_formula(formula, table.names)
    left = parsed.left if with_response else None
    right = parsed.right
    expressions = parsed.expressions if with_response else right.expressions

    rows = _rows_to_read(table.whole, _columns_of_expressions(expressions.values(), table), used)
    factors, fitted = _evaluate_factors(expressions, table, rows)
    factors, rows = _drop_undefined_rows(expressions, factors, table, rows)
    level_notes = _drop_absent_levels(expressions, factors, table.whole, rows)
    _check_offsets(right.offsets, factors)

    blocks = blocks_of(right.terms, factors)
    columns = columns_of(blocks, factors)
    if not columns:
        raise ElsurveyError(f"The formula {formula!r} has no terms to estimate.")
    response = response_of(formula, left, factors, table.whole, binomial)

    # An absent level changes the meaning of a factor's coefficients only if they are measured against other levels.
    reduced_factors = dict.fromkeys(coded.text for block in blocks for coded in block.factors if coded.is_reduced)
    notes = [*map(level_notes.get, reduced_factors), *response.notes, precedence_note(formula)]
    notes += _check_subtractions(right, table)
    for expression in parsed.expressions.values():
        notes += order_notes(expression, sources_of(expression, table), table)
    terms = Terms(
        names=tuple(column.name for column in columns),
        groups=_coefficients_by_term(columns),
        notes=tuple(note for note in notes if note),
        formula=formula,
        coefficients=columns,
        offsets=right.offsets,
        factors={text: fitted[text].with_levels_of(factors[text]) for text in right.expressions},
        left_side={text: fitted[text] for text in left.expressions} if left else {},
        guesses_event=bool(response.notes),
        has_trials=response.trials is not None,
    )
    return terms, _lay_out_values(terms, response, factors, rows)


def sources_of(expression: Expression, table: Table) -> dict[str, str]:
    """Return the column that each variable of an expression stands for. Names of functions are left out."""
    sources = {}
    for variable in expression.variables:
        name = variable
        if variable not in table.names and expression.code:
            # Python normalises the names in code, and so reads the µ of a name as μ.
            matches = [other for other in table.names if unicodedata.normalize("NFKC", str(other)) == variable]
            if matches:
                name = matches[0]
            elif is_function(variable):
                continue
        try:
            table.require(name)
        except ElsurveyError as error:
            raise ElsurveyError(with_spelling_advice(str(error), expression.text, table.names)) from None
        sources[variable] = name
    return sources


def columns_needed(formula: str, table: Table) -> tuple[str, ...]:
    """Return the names of the columns that a formula reads, each once, in the order of their first use."""
    parsed = parse_formula(formula, table.names)
    _check_subtractions(parsed.right, table)
    return _columns_of_expressions(parsed.expressions.values(), table)


def _columns_of_expressions(expressions: Iterable[Expression], table: Table) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expression in expressions for name in sources_of(expression, table).values()))


def _check_subtractions(side: Side, table: Table) -> list[str]:
    """Refuse to subtract a column that the table lacks, and return a warning for each subtraction that does nothing."""
    notes = []
    for subtraction in side.subtractions:
        try:
            _columns_of_expressions(subtraction.expressions, table)
        except ElsurveyError:
            if table.is_excerpt:  # it was checked on the table from which this one was taken
                continue
            raise
        if subtraction.is_idle:
            notes.append(
                f"Subtracting {subtraction.text!r} does nothing, since no such term comes before it in the formula. "
                "Spell it as it was added, or write I(a - b) for a difference."
            )
    return notes


def _rows_to_read(table: Table, names: tuple[str, ...], used: Mask) -> Mask:
    """Return the used rows in which none of these columns is missing.

    If there are none, as in an empty domain, the terms still need names. They then come from the table's other complete
    rows, without those that have text among numbers.
    """
    is_complete = ~table.missing(names)
    rows = used & is_complete
    if rows.any():
        return rows

    for series in map(table.series, names):
        if series.dtype == object:
            without_text = is_complete & np.array([not isinstance(cell, str) for cell in series])
            if without_text.any():
                is_complete = without_text
    return is_complete


def _is_categorical_on(table: Table, name: str, rows: Mask) -> bool:
    """Return whether a bare column that is not numeric in the whole table is categorical on these rows.

    It is not if all its text lies in other rows. Numbers that are stored as text are refused.
    """
    series = table.series(name)
    if series.dtype == "category":
        return True

    may_be_numbers = series.dtype == object and not isinstance(series.iloc[rows.argmax()], str)
    if may_be_numbers and is_numeric(with_standard_type(series[rows])):
        return False

    if table.cached("numbers as text", name, lambda: mostly_numbers(table.labels(name).levels)):
        refuse_numbers_as_text(series[rows], name)
    return True


def _read_arguments(expression: Expression, table: Table, rows: Mask) -> Arguments:
    """Return an expression's columns on these rows. One that is categorical as it stands keeps the table's labels."""
    arguments: dict[str, pd.Series | Labels] = {}
    for variable, name in sources_of(expression, table).items():
        series = table.series(name)
        is_first = variable == expression.variables[0]

        # A plain expression is a bare column, or else has the code C(column).
        may_be_labels = is_first and expression.plain and not is_numeric(series)
        if may_be_labels and (expression.code or _is_categorical_on(table, name, rows)):
            codes, levels = table.labels(name)
            arguments[variable] = Labels(codes[rows], levels)
            continue

        cells = series.array if rows.all() else series.array[rows]
        # As integers, the levels of C(x) are named the same whether or not other rows are missing.
        gives_levels = is_first and bool(_CATEGORIES_OF_FIRST_VARIABLE.match(expression.code))
        arguments[variable] = as_argument(
            pd.Series(cells, dtype=series.dtype, copy=False), prefer_integers=gives_levels
        )
    return arguments


def _evaluate_afresh(expression: Expression, table: Table, rows: Mask) -> Factor:
    """Evaluate an expression on these rows, with transforms that have learnt nothing yet."""
    return evaluate(expression, _read_arguments(expression, table, rows), int(rows.sum()), state={})


def _evaluate_factors(
    expressions: dict[str, Expression], table: Table, rows: Mask
) -> tuple[dict[str, Factor], dict[str, FittedFactor]]:
    """Return the values of each expression on these rows, and the record by which it can be evaluated on others."""
    factors = {}
    fitted = {}
    for text, expression in expressions.items():
        arguments = _read_arguments(expression, table.whole, rows)
        # A study gives a sample's table what transforms such as center have learnt from the population.
        # Any other table starts with an empty state. It is copied, since `evaluate` adds to it.
        learnt: TransformState = table.whole.cached("learnt", text, compute=dict)
        state = dict(learnt)
        factors[text] = evaluate(expression, arguments, int(rows.sum()), state)
        fitted[text] = FittedFactor.of(expression, sources_of(expression, table), arguments, state, factors[text])
    return factors, fitted


def _drop_undefined_rows(
    expressions: dict[str, Expression], factors: dict[str, Factor], table: Table, rows: Mask
) -> tuple[dict[str, Factor], Mask]:
    """Return the factors and `rows`, without the rows in which some code gave no value, as `np.log(-1)` gives none.

    A `TableView` is told of those rows.
    """
    gaps_by_text = {}
    for text, factor in factors.items():
        if expressions[text].code:
            gaps = factor.gaps()
            if gaps.any():
                gaps_by_text[text] = gaps
    if not gaps_by_text:
        return factors, rows

    if isinstance(table, TableView):
        table.undefined.update({text: _mask_in_table(gaps, rows) for text, gaps in gaps_by_text.items()})
    is_defined = ~np.logical_or.reduce(list(gaps_by_text.values()))
    return {text: factor.take(is_defined) for text, factor in factors.items()}, _mask_in_table(is_defined, rows)


def _drop_absent_levels(
    expressions: dict[str, Expression], factors: dict[str, Factor], table: Table, rows: Mask
) -> dict[str, str]:
    """Replace each categorical factor, within `factors`, by one with only the levels that these rows have.

    Return a note for each of them, which is empty unless that changes the meaning of its coefficients.
    """
    notes = {}
    for text, factor in factors.items():
        if not isinstance(factor, Categories) or not rows.any():
            continue
        table_levels = factor.labels.levels
        if not rows.all():
            table_levels = _levels_in_whole_table(expressions[text], table) or table_levels
        narrowed = factor._replace(labels=without_unused_levels(factor.labels))
        factors[text], notes[text] = adapt_to_absent_levels(text, narrowed, table_levels)
    return notes


def _levels_in_whole_table(expression: Expression, table: Table) -> list[Any] | None:
    """Return a factor's levels in the whole table, which set the reference level that a domain may lack.

    Return None if it is not categorical there, or cannot be evaluated.
    """

    def find_levels() -> list[Any] | None:
        """Return the expression's levels on the table's complete rows, or None if it is not categorical or fails."""
        is_complete = ~table.missing(sources_of(expression, table).values())
        try:
            factor = _evaluate_afresh(expression, table, is_complete)
        except ElsurveyError:  # what lies outside the domain is never refused
            return None
        return factor.labels.levels if isinstance(factor, Categories) else None

    return table.cached("levels", expression.text, find_levels)


def _check_offsets(offsets: Iterable[str], factors: dict[str, Factor]) -> None:
    """Refuse an offset that is categorical or has several columns."""
    for text in offsets:
        offset = factors[text]
        if not isinstance(offset, Numeric) or list(offset.columns) != [text]:
            raise ElsurveyError(f"The offset {text!r} must be one numeric column.")


def _coefficients_by_term(columns: tuple[Column, ...]) -> dict[str, tuple[int, ...]]:
    """Return the positions of each term's columns, which lie together."""
    by_term = groupby(range(len(columns)), key=lambda j: columns[j].term)
    return {term: tuple(positions) for term, positions in by_term}


def _lay_out_values(terms: Terms, response: Response, factors: dict[str, Factor], rows: Mask) -> Floats:
    """Return the response, the offset, the model's columns and any trials as one array, with NaN outside `rows`."""
    shape = (2 + len(terms.coefficients) + terms.has_trials, len(rows))
    written_rows: Mask | slice
    if rows.all():
        values = np.empty(shape)
        written_rows = slice(None)
    else:
        values = np.full(shape, np.nan)
        written_rows = rows

    values[0, written_rows] = response.values
    if response.trials is not None:
        values[-1, written_rows] = response.trials
    terms.write(factors, values[1:], written_rows)
    return values


def response_labels(formula: str, table: Table, used: Mask, with_reference: bool) -> tuple[Labels, bool]:
    """Return the response as labels, and whether the user chose their order, for `formula.read_categories`."""
    left = parse_formula(formula, table.names).left
    if left is None or len(left.expressions) != 1:
        raise ElsurveyError(f"The response of {formula!r} must be one column of categories.")

    (expression,) = left.expressions.values()
    names = tuple(sources_of(expression, table).values())
    has_own_order = expression.plain and not has_alphabetical_order(table.series(names[0]))
    if not expression.code:
        return table.labels(names[0]), has_own_order

    # A column's labels are those of the whole table. Other code must not see the rows outside the domain.
    rows = ~table.missing(names) if expression.plain else _rows_to_read(table.whole, names, used)
    factor = _evaluate_afresh(expression, table.whole, rows)
    labels = categories_of(expression.text, factor, with_reference)
    if isinstance(table, TableView) and (labels.codes < 0).any():
        table.undefined[expression.text] = _mask_in_table(labels.codes < 0, rows)

    codes = np.full(table.rows, -1)
    codes[rows] = labels.codes
    return Labels(codes, labels.levels), has_own_order or "levels=" in expression.code


def _mask_in_table(among_rows: Mask, rows: Mask) -> Mask:
    """Turn a mask over the rows that were read into one over the whole table, which is False in the other rows."""
    in_table = np.zeros(len(rows), bool)
    in_table[rows] = among_rows
    return in_table
