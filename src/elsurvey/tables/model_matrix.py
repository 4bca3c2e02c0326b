"""A formula on the rows of a table. This module imports Formulaic, so it is itself imported on first use."""

import re
import unicodedata
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.tables.coding import against, blocks_of, columns_of
from elsurvey.tables.columns import Labels, is_numeric, occurring, typed
from elsurvey.tables.diagnosis import mostly_numbers
from elsurvey.tables.evaluation import evaluate, refuse_numbers_as_text
from elsurvey.tables.factors import Categories, Factor, Numeric
from elsurvey.tables.fitted import Fitted, as_argument
from elsurvey.tables.formula_operators import precedence_note
from elsurvey.tables.formula_text import Expression, parse
from elsurvey.tables.responses import categories_of, response_of
from elsurvey.tables.table import Table, TableView
from elsurvey.tables.terms import Terms
from elsurvey.tables.transforms import is_function


def sources_of(expression: Expression, table: Table) -> dict[str, str]:
    """The column that each variable of an expression stands for."""
    sources = {}
    for variable in expression.variables:
        name = variable
        if variable not in table.names and expression.code:
            # Python reads the µ of a name as μ.
            spelt = [own for own in table.names if unicodedata.normalize("NFKC", str(own)) == variable]
            if not spelt and is_function(variable):
                continue
            name = spelt[0] if spelt else variable
        table.require(name)
        sources[variable] = name
    return sources


def columns_needed(formula: str, table: Table) -> tuple[str, ...]:
    expressions = [own for side in parse(formula, table.names) if side for own in side.expressions.values()]
    return tuple(dict.fromkeys(name for own in expressions for name in sources_of(own, table).values()))


def _is_factor(table: Table, name: str, rows: Mask) -> bool:
    """Whether a bare column that is not numeric in the whole table is categorical on these rows."""
    series = table.series(name)
    if series.dtype == "category":
        return True
    if series.dtype == object and not isinstance(series.iloc[rows.argmax()], str) and is_numeric(typed(series[rows])):
        return False
    if table.cached("numbers as text", name, lambda: mostly_numbers(table.labels(name).levels)):
        refuse_numbers_as_text(series[rows], name)
    return True


def _rows_to_read(table: Table, columns: tuple[str, ...], used: Mask) -> Mask:
    complete = ~table.missing(columns)
    if (rows := used & complete).any():
        return rows
    # An empty domain still needs the terms' names. They come from the rows that have no text among numbers.
    for series in map(table.series, columns):
        if series.dtype == object:
            numbers = complete & np.array([not isinstance(value, str) for value in series])
            complete = numbers if numbers.any() else complete
    return complete


def _arguments(expression: Expression, table: Table, rows: Mask) -> dict[str, Any]:
    """An expression's columns on these rows. A column that is a factor as it stands keeps the table's labels."""
    arguments: dict[str, Any] = {}
    for variable, name in sources_of(expression, table).items():
        series = table.series(name)
        first = variable == expression.variables[0]
        if first and expression.plain and not is_numeric(series) and (expression.code or _is_factor(table, name, rows)):
            codes, levels = table.labels(name)
            arguments[variable] = Labels(codes[rows], levels)
            continue
        own = series.array if rows.all() else series.array[rows]
        # As integers, the levels of C(x) are named the same whether or not other rows are missing.
        whole = first and bool(re.match(r"C\((_bitwise\('\w+', )*_0\b", expression.code))
        arguments[variable] = as_argument(pd.Series(own, dtype=series.dtype, copy=False), whole=whole)
    return arguments


def _levels_everywhere(expression: Expression, factor: Categories, table: Table) -> list:
    """The levels of a factor in the whole table, which set the reference level that a domain may lack."""

    def find() -> list | None:
        complete = ~table.missing(sources_of(expression, table).values())
        try:
            found = evaluate(expression, _arguments(expression, table, complete), int(complete.sum()), {})
        except ElsurveyError:  # what lies outside the domain is never refused
            return None
        return found.labels.levels if isinstance(found, Categories) else None

    return table.cached("levels", expression.text, find) or factor.labels.levels


def build(formula: str, table: Table, used: Mask, binomial: bool) -> tuple[Terms, Floats]:
    left, right = parse(formula, table.names)
    expressions, whole = (left.expressions if left else {}) | right.expressions, table.whole
    rows = _rows_to_read(whole, columns_needed(formula, table), used)
    factors: dict[str, Factor] = {}
    fitted: dict[str, Fitted] = {}
    for text, expression in expressions.items():
        # A study gives a sample's table what transforms such as center have learnt from the population.
        arguments, state = _arguments(expression, whole, rows), dict(whole.cached("learnt", text, dict[str, Any]))
        factors[text] = evaluate(expression, arguments, int(rows.sum()), state)
        fitted[text] = Fitted.of(expression, sources_of(expression, table), arguments, state, factors[text])

    gaps = {text: own for text, factor in factors.items() if expressions[text].code and (own := factor.gaps()).any()}
    if gaps:
        if isinstance(table, TableView):
            table.undefined.update({text: _spread(own, rows) for text, own in gaps.items()})
        defined = ~np.logical_or.reduce(list(gaps.values()))
        factors, rows = {text: factor.take(defined) for text, factor in factors.items()}, _spread(defined, rows)

    notes = {}
    for text, factor in factors.items():
        if isinstance(factor, Categories) and rows.any():
            everywhere = factor.labels.levels if rows.all() else _levels_everywhere(expressions[text], factor, whole)
            factors[text], notes[text] = against(text, factor._replace(labels=occurring(factor.labels)), everywhere)

    for text in right.offsets:
        if not isinstance(offset := factors[text], Numeric) or list(offset.columns) != [text]:
            raise ElsurveyError(f"The offset {text!r} must be one numeric column.")
    blocks = blocks_of(right.terms, factors)
    columns = columns_of(blocks, factors)
    if not columns:
        raise ElsurveyError(f"The formula {formula!r} has no terms to estimate.")
    reduced = dict.fromkeys(text for block in blocks for text, is_reduced in block.factors if is_reduced)
    response = response_of(formula, left, factors, whole, binomial)
    terms = Terms(
        names=tuple(column.name for column in columns),
        groups={term: tuple(j for j, _ in own) for term, own in groupby(enumerate(columns), lambda own: own[1].term)},
        notes=tuple(filter(None, (*map(notes.get, reduced), *response.notes, precedence_note(formula)))),
        formula=formula,
        coefficients=columns,
        offsets=right.offsets,
        factors={text: fitted[text].with_levels(factors[text]) for text in right.expressions},
        left_side={text: fitted[text] for text in (left.expressions if left else ())},
        guesses_event=bool(response.notes),
        has_trials=response.trials is not None,
    )
    everyone, shape = rows.all(), (2 + len(columns) + terms.has_trials, table.rows)
    values, chosen = (np.empty(shape), slice(None)) if everyone else (np.full(shape, np.nan), rows)
    values[0, chosen] = response.values
    if response.trials is not None:
        values[-1, chosen] = response.trials
    terms.write(factors, values[1:], chosen)
    return terms, values


def response_labels(formula: str, table: Table, used: Mask, with_reference: bool) -> tuple[Labels, bool]:
    left, _ = parse(formula, table.names)
    if left is None or len(left.expressions) != 1:
        raise ElsurveyError(f"The response of {formula!r} must be one column of categories.")
    (expression,) = left.expressions.values()
    sources = list(sources_of(expression, table).values())
    declared = expression.plain and table.series(sources[0]).dtype == "category"
    if not expression.code:
        return table.labels(sources[0]), declared
    # A column's labels are those of the whole table. Other code must not see the rows outside the domain.
    rows = ~table.missing(sources) if expression.plain else _rows_to_read(table.whole, tuple(sources), used)
    factor = evaluate(expression, _arguments(expression, table.whole, rows), int(rows.sum()), {})
    labels, codes = categories_of(expression.text, factor, with_reference), np.full(table.rows, -1)
    codes[rows] = labels.codes
    if isinstance(table, TableView) and (labels.codes < 0).any():
        table.undefined[expression.text] = _spread(labels.codes < 0, rows)
    return Labels(codes, labels.levels), declared or "levels=" in expression.code


def _spread(values: Mask, rows: Mask) -> Mask:
    spread = np.zeros(len(rows), bool)
    spread[rows] = values
    return spread
