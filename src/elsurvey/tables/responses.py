"""The left side of a formula: a number, two labels, successes and failures, or categories."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from elsurvey.engine.arrays import Floats, divide
from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.tables.coding import blocks_of, columns_of, contrasts_of
from elsurvey.tables.columns import Labels, as_labels, with_levels, without_unused_levels
from elsurvey.tables.factors import Categories, Factor, Numeric
from elsurvey.tables.formula_code import Expression
from elsurvey.tables.formula_text import Side
from elsurvey.tables.spellings import name_in_code
from elsurvey.tables.table import Table

# Pairs of labels whose second is the event, as anyone would expect.
_OBVIOUS_PAIRS = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))


class Response(NamedTuple):
    """A regression's response as numbers, on the rows that were read."""

    values: Floats | float  # zero for a formula without a response
    trials: Floats | None = None  # for successes and failures; the values are then the share of successes
    notes: tuple[str, ...] = ()  # a warning, if it had to be guessed which of two labels is the event


def response_of(formula: str, left: Side | None, factors: dict[str, Factor], table: Table, binomial: bool) -> Response:
    """Return the left side of a formula as one number for each row, given the values of the formula's factors.

    It must be one numeric column, except that a `binomial` response may be two labels, or successes and failures.
    """
    if left is None:
        return Response(0.0)

    left_factors = [factors[text] for text in left.expressions]
    if binomial and len(left_factors) == 1 and isinstance(left_factors[0], Categories):
        factor = left_factors[0]
        (expression,) = left.expressions.values()
        table_levels = factor.labels.levels
        if expression.plain:
            table_levels = table.labels(expression.variables[0]).levels
        narrowed = factor._replace(labels=without_unused_levels(factor.labels))
        return _response_of_two_labels(expression, narrowed, table_levels)

    if not left_factors or not all(isinstance(factor, Numeric) for factor in left_factors):
        levels = [level for factor in left_factors if isinstance(factor, Categories) for level in factor.labels.levels]
        raise _not_one_column_error(formula, levels, binomial)

    columns = columns_of(blocks_of(left.terms, factors), factors)
    is_successes_and_failures = binomial and len(columns) == 2
    if len(columns) != 1 and not is_successes_and_failures:
        raise _not_one_column_error(formula, [column.name for column in columns], binomial)

    row_count = len(left_factors[0].gaps())
    values = np.empty((len(columns), row_count))
    for column, out in zip(columns, values):
        column.write(factors, out, slice(None))
    if is_successes_and_failures:
        return _response_of_counts(formula, successes=values[0], failures=values[1])
    return Response(values[0])


def _not_one_column_error(formula: str, levels_or_columns: list[Any], binomial: bool) -> ElsurveyError:
    """Return the refusal for a response that gives these levels or columns, where one numeric column is needed."""
    message = (
        f"The response of {formula!r} must be one numeric column, but it gives {list_for_message(levels_or_columns)}. "
        "For text, write a comparison such as I(y == 'Yes')."
    )
    if not binomial:
        message += ' With family="binomial" it may be two labels, or cbind(successes, failures).'
    return ElsurveyError(message)


def _response_of_two_labels(expression: Expression, factor: Categories, table_levels: list[Any]) -> Response:
    """Return 0 for the first of two labels and 1 for the second, as R does.

    A domain may hold only one of them, and then the two that the whole table has decide.
    """
    text = expression.text
    compared = name_in_code(expression.variables[0]) if expression.plain else text
    if len(factor.labels.levels) < 2 and len(table_levels) == 2:
        factor = factor._replace(labels=with_levels(factor.labels, table_levels))
    codes, levels = categories_of(text, factor, with_reference=True)

    if len(levels) > 2 or (len(levels) < 2 and len(table_levels) != 2):
        shown = levels if len(levels) > 2 else table_levels
        raise ElsurveyError(
            f"The response {text!r} must have two categories, but it has {list_for_message(shown)}. Write a comparison "
            f"such as I({compared} == {shown[-1]!r}), or use multinomial()."
        )

    event = levels[1]
    spellings = tuple(str(level).strip().lower() for level in levels)
    if spellings in _OBVIOUS_PAIRS or "Treatment" in text:  # with Treatment the user has named the failure
        return Response(codes.astype(float))
    note = (
        f"The model is of the chance that {text} is {event!r}, its second category. To choose, write a "
        f"comparison such as I({compared} == {event!r})."
    )
    return Response(codes.astype(float), notes=(note,))


def _response_of_counts(formula: str, successes: Floats, failures: Floats) -> Response:
    """Return the share of successes, which is zero in a row with no trials, and the number of trials."""
    negative_rows = int(((successes < 0) | (failures < 0)).sum())
    if negative_rows:
        raise ElsurveyError(
            f"The successes or failures of {formula!r} are negative in {negative_rows:,} rows. Mend them."
        )
    with np.errstate(invalid="ignore"):
        trials = successes + failures
        return Response(divide(successes, trials), trials)


def categories_of(text: str, factor: Factor, with_reference: bool) -> Labels:
    """Return a response as labels. With `with_reference`, its contrasts may name a level, which is then put first."""
    if isinstance(factor, Numeric):
        if len(factor.columns) != 1:
            raise ElsurveyError(f"The response {text!r} must be one column of categories.")
        (column,) = factor.columns.values()
        return as_labels(pd.Series(column), f"The response {text!r}")
    if factor.contrasts is None:
        return factor.labels

    contrasts = contrasts_of(factor)
    if not with_reference or not isinstance(contrasts, TreatmentContrasts):
        raise ElsurveyError(f"The response {text!r} takes no such contrasts. Order it with C(name, levels=[...]).")

    levels = factor.labels.levels
    try:
        reference = contrasts.get_drop_field(levels, reduced_rank=False)
    except ValueError:  # the level is unknown, which the refusal below says better
        reference = contrasts.base
    if reference not in levels:
        raise ElsurveyError(unknown_name_message(f"level of the response {text!r}:", reference, levels))
    reference_first = sorted(levels, key=lambda level: level != reference)
    return with_levels(factor.labels, reference_first)
