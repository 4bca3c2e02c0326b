"""A formula as a function of one row. Its terms, levels and contrasts stay those that were read from the population."""

import contextlib
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.simulation.catalogue import Catalogue, Kind
from elsurvey.simulation.rowwise import OfRow, Row, column, recoded
from elsurvey.tables.columns import typed
from elsurvey.tables.formula import Terms, formula_columns, read_formula, split_formula
from elsurvey.tables.formula_text import Expression, parse


def _compare(relation: str, left: Any, right: Any) -> Any:
    return jnp.where(jnp.isnan(left) | jnp.isnan(right), np.nan, getattr(operator, relation)(left, right))


_FUNCTIONS = {
    "__builtins__": {"abs": abs},
    "np": jnp,
    "_compare": _compare,
    "_bitwise": lambda name, *operands: getattr(operator, name)(*operands),
    **dict.fromkeys(("I", "offset"), lambda value: value),
    "C": lambda value, *contrasts, **options: value,
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2")},
}


def _expression(catalogue: Catalogue, expression: Expression) -> OfRow:
    """Text is given as its codes."""
    if expression.plain:
        return column(catalogue.position(expression.variables[0]))
    columns = [
        (name, catalogue.position(name), catalogue.kind(name)._replace(dtype=float)) for name in expression.variables
    ]

    def evaluated(row: Row) -> Any:
        names = {f"_{j}": kind.traced(name, row[position]) for j, (name, position, kind) in enumerate(columns)}
        return jnp.asarray(eval(expression.code, _FUNCTIONS | names), float).reshape(())

    return evaluated


def _constant(catalogue: Catalogue, values: Floats, rows: Mask) -> OfRow:
    whole = np.full(len(rows), np.nan)
    whole[rows] = values
    return column(catalogue.constant(whole))


def _part(catalogue: Catalogue, terms: Terms, text: str, name: str, by_level: Floats | None) -> OfRow:
    """One factor's share in a term. Code that reads no changed column is run once, on the population."""
    fitted, table = terms.factors[text], catalogue.table
    sources = list(fitted.sources.values())
    if not fitted.expression.plain and not catalogue.changes(*sources):
        rows = ~table.missing(sources)
        columns = {source: typed(table.series(source)[rows].reset_index(drop=True)) for source in sources}
        with contextlib.suppress(ElsurveyError):  # it has no value in some row, which may lie outside the domain
            factor: Any = fitted.on(columns, int(rows.sum()))
            return _constant(
                catalogue, factor.columns[name] if by_level is None else by_level[factor.labels.codes], rows
            )
    value, levels = _expression(catalogue, fitted.expression), fitted.levels or []
    if by_level is None:
        return value
    text_levels = (catalogue.kind(sources[0]) if fitted.expression.plain else Kind()).levels
    codes = levels if text_levels is None else [text_levels.index(own) if own in text_levels else -1 for own in levels]
    # A level that the population lacks has no coefficient, so its sample is invalid.
    return lambda row: recoded(value(row), np.array(codes, float), by_level, np.inf)


def _response(catalogue: Catalogue, formula: str) -> OfRow:
    table = catalogue.table
    if (left := parse(formula, table.names)[0]) is None:
        return lambda row: 0.0
    alone, everyone = f"{split_formula(formula)[0]} ~ 1", np.ones(table.rows, bool)
    if catalogue.changes(*formula_columns(alone, table)):
        return _expression(catalogue, next(iter(left.expressions.values())))
    return _constant(catalogue, read_formula(alone, table, everyone, binomial=True)[1][0], everyone)


def formula_values(catalogue: Catalogue, formula: str, terms: Terms, offsets: Sequence[str] = ()) -> OfRow:
    """The response, the offset and the terms, as `read_formula` lays them out. `offsets` are further columns."""
    shares = {(part.factor, part.name): part for own in terms.coefficients for part in own.parts}
    parts = {key: _part(catalogue, terms, *part) for key, part in shares.items()}
    products = [(own.scale, [(part.factor, part.name) for part in own.parts]) for own in terms.coefficients]
    added = [_part(catalogue, terms, text, text, None) for text in terms.offsets]
    added += [column(catalogue.position(name)) for name in offsets]
    response = _response(catalogue, formula)

    def values(row: Row) -> list:
        found = {key: part(row) for key, part in parts.items()}
        columns = [math.prod((found[key] for key in keys), start=scale) for scale, keys in products]
        return [response(row), sum(own(row) for own in added), *columns]

    return values
