"""A formula as a traceable function of one row, for columns that change from replicate to replicate.

Its terms, levels and contrasts stay those that were read from the population.
"""

import contextlib
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.rowwise import Row, Scalar, ValueOfRow, ValuesOfRow, column_at, recoded
from elsurvey.tables.columns import with_standard_type
from elsurvey.tables.factors import Categories
from elsurvey.tables.formula import Terms, formula_columns, read_formula, split_formula
from elsurvey.tables.formula_text import Expression, parse_formula
from elsurvey.tables.term_scope import is_elementwise


def _compare(relation: str, left: jax.Array, right: jax.Array) -> jax.Array:
    """Apply the comparison that `operator` calls `relation`, such as "lt". A missing operand gives NaN."""
    is_missing = jnp.isnan(left) | jnp.isnan(right)
    return jnp.where(is_missing, np.nan, getattr(operator, relation)(left, right))


def _bitwise(name: str, *operands: jax.Array) -> jax.Array:
    """Apply the operation that `operator` calls `name`, such as "and_"."""
    return getattr(operator, name)(*operands)


# What the code of a term may call, in forms that can be traced. The parser writes its comparisons and its &, | and ~
# as calls of `_compare` and `_bitwise`.
_TERM_NAMESPACE: dict[str, object] = {
    "__builtins__": {"abs": abs},
    "np": jnp,
    "_compare": _compare,
    "_bitwise": _bitwise,
    "I": lambda value: value,
    "offset": lambda value: value,
    "C": lambda value, *contrasts, **options: value,
    "log": jnp.log,
    "log2": jnp.log2,
    "log10": jnp.log10,
    "exp": jnp.exp,
    "exp2": jnp.exp2,
}


def _expression_of_row(catalogue: Catalogue, expression: Expression) -> ValueOfRow:
    """Return the function that evaluates a column, or code such as `log(x)`, on one row. Text is given as its codes.

    Code that is not known to be elementwise is refused, which leaves it to a reading of each whole sample.
    """
    if not is_elementwise(expression):
        raise ElsurveyError(f"The term {expression.text!r} may depend on other rows.")
    if expression.plain:
        return column_at(catalogue.position(expression.variables[0]))
    names = expression.variables
    positions = [catalogue.position(name) for name in names]
    kinds = [catalogue.kind(name)._replace(dtype=float) for name in names]

    def evaluate(row: Row) -> jax.Array:
        # The code calls its variables _0, _1 and so on.
        variables = {f"_{j}": kinds[j].for_user(name, row[positions[j]]) for j, name in enumerate(names)}
        return jnp.asarray(eval(expression.code, _TERM_NAMESPACE | variables), float).reshape(())

    return evaluate


def _precomputed(catalogue: Catalogue, values: Floats, rows: Mask) -> ValueOfRow:
    """List a new column with these values in these rows and NaN elsewhere, and return the function that reads it."""
    column = np.full(len(rows), np.nan)
    column[rows] = values
    return column_at(catalogue.position_of_values(column))


def _factor_of_row(
    catalogue: Catalogue, terms: Terms, factor_text: str, column_name: str, by_level: Floats | None
) -> ValueOfRow:
    """Return the function that gives one factor's share in a column of the model matrix, for one row.

    For a numeric factor that share is its column `column_name`. For a categorical factor it is the entry of `by_level`
    for the row's level.
    """
    fitted = terms.factors[factor_text]
    table = catalogue.table
    sources = list(fitted.sources.values())

    # Code that reads no changed column is run once, on the population.
    if not fitted.expression.plain and not catalogue.any_changed(*sources):
        complete = ~table.missing(sources)
        columns = {
            source: with_standard_type(table.series(source)[complete].reset_index(drop=True)) for source in sources
        }
        with contextlib.suppress(ElsurveyError):  # it has no value in some row, which may lie outside the domain
            factor = fitted.on(columns, int(complete.sum()))
            if isinstance(factor, Categories):
                assert by_level is not None
                return _precomputed(catalogue, by_level[factor.labels.codes], complete)
            return _precomputed(catalogue, factor.columns[column_name], complete)

    value_of_row = _expression_of_row(catalogue, fitted.expression)
    if by_level is None:
        return value_of_row

    text_levels = catalogue.kind(sources[0]).levels if fitted.expression.plain else None
    level_values = _levels_as_held(fitted.levels or [], text_levels)
    # A level that the population lacks has no coefficient, so an infinity makes its sample invalid.
    return lambda row: recoded(value_of_row(row), np.array(level_values, float), by_level, otherwise=np.inf)


def _levels_as_held(levels: Sequence[object], text_levels: tuple[str, ...] | None) -> Sequence[object]:
    """Return the value by which a row holds each of a factor's levels.

    A number is held as itself. Text is held as its place among `text_levels`, or as −1 if it is not among them.
    """
    if text_levels is None:
        return levels
    code_of: dict[object, int] = {level: code for code, level in enumerate(text_levels)}
    return [code_of.get(level, -1) for level in levels]


def _response_of_row(catalogue: Catalogue, formula: str) -> ValueOfRow:
    """Return the function that gives the left side of the formula for one row, or zero if there is no left side."""
    table = catalogue.table
    left_side = parse_formula(formula, table.names)[0]
    if left_side is None:
        return lambda row: 0.0

    intercept_only = f"{split_formula(formula)[0]} ~ 1"
    if catalogue.any_changed(*formula_columns(intercept_only, table)):
        return _expression_of_row(catalogue, next(iter(left_side.expressions.values())))
    all_rows = np.ones(table.rows, bool)
    _, values = read_formula(intercept_only, table, all_rows, binomial=True)
    return _precomputed(catalogue, values[0], all_rows)


def formula_of_row(catalogue: Catalogue, formula: str, terms: Terms, offset_columns: Sequence[str] = ()) -> ValuesOfRow:
    """Return the function that gives a row's response, offset and terms, in the order in which `read_formula` does.

    `terms` is the formula as it was read from the population. The `offset_columns` are added to the formula's offsets.
    """
    # A column of the model matrix is a scale times a product of parts. Columns share parts, so each is computed once.
    parts = {(part.factor, part.name): part for column in terms.coefficients for part in column.parts}
    part_functions = {
        key: _factor_of_row(catalogue, terms, part.factor, part.name, part.by_level) for key, part in parts.items()
    }
    offsets = [_factor_of_row(catalogue, terms, text, text, None) for text in terms.offsets]
    offsets += [column_at(catalogue.position(name)) for name in offset_columns]
    response = _response_of_row(catalogue, formula)

    def values_of_row(row: Row) -> list[Scalar]:
        """Return the response, the sum of the offsets, and the row of the model matrix."""
        part_values = {key: function(row) for key, function in part_functions.items()}
        model_row: list[Scalar] = []
        for column in terms.coefficients:
            factors = [part_values[part.factor, part.name] for part in column.parts]
            model_row.append(math.prod(factors, start=column.scale))
        return [response(row), sum(offset(row) for offset in offsets), *model_row]

    return values_of_row
