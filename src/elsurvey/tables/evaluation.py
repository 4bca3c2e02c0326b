"""Runs the code of one factor of a formula, such as `np.log(x)` or `C(sex)`, on the columns that it reads."""

import builtins
import copy
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from elsurvey.errors import ElsurveyError
from elsurvey.tables.columns import Labels, as_labels, as_numbers, with_standard_type
from elsurvey.tables.decimals import as_written
from elsurvey.tables.diagnosis import first_line, mostly_numbers
from elsurvey.tables.factors import Categories, Factor, Numeric, factors_agree
from elsurvey.tables.formula_code import Expression
from elsurvey.tables.formula_operators import BRACKETS_ADVICE
from elsurvey.tables.sources import LARGEST_EXACT_INTEGER, as_series
from elsurvey.tables.spellings import name_in_code, with_spelling_advice
from elsurvey.tables.transforms import FUNCTIONS

# The value of each variable of an expression: a series with no gaps, or labels.
Arguments: TypeAlias = Mapping[str, pd.Series | Labels]
# What transforms such as center and bs have learnt from the data, in Formulaic's own form.
TransformState: TypeAlias = dict[str, Any]

# Code that turns numbers into text, where 1.0 is not 1.
_MAKES_TEXT = re.compile(r"\b(str|repr|format|hashed)\(|\bf['\"]|astype\('(str|U)|\.format\b")


class _Evaluation(NamedTuple):
    """The result of one run of an expression's code, and the state of its transforms afterwards."""

    factor: Factor
    state: TransformState


def evaluate(expression: Expression, arguments: Arguments, row_count: int, state: TransformState) -> Factor:
    """Return the values of an expression on `row_count` rows.

    Transforms use what `state` holds. Whatever else they learn from these rows is added to it.
    """
    if expression.has_jumps:
        arguments = {name: _with_decimals_as_written(column) for name, column in arguments.items()}
    try:
        with np.errstate(all="ignore"):
            if not expression.code:
                return _as_factor(arguments[expression.text], expression.text, row_count)
            factor, new_state = _run_without_overflow(expression, arguments, row_count, state)
    except ElsurveyError:
        raise
    except Exception as error:  # the user's own code
        _refuse_any_numbers_as_text(arguments)
        advice = ""
        if "truth value" in str(error) and "_bitwise" in expression.code:
            advice = f" {BRACKETS_ADVICE}"
        message = f"The term {expression.text!r} cannot be evaluated: {first_line(error)}{advice}"
        raise ElsurveyError(with_spelling_advice(message, expression.text, arguments)) from None

    if isinstance(factor, Categories) and expression.call != "C" and re.search(r" [+*] ", expression.code):
        _refuse_any_numbers_as_text(arguments)  # "5" * 2 is "55"
    state.update(new_state)
    return factor


def _with_decimals_as_written(column: pd.Series | Labels) -> pd.Series | Labels:
    """Apply `as_written` to a column of floats, and return any other as it is."""
    if isinstance(column, Labels) or column.dtype != np.float64:
        return column
    return pd.Series(as_written(column.to_numpy()), index=column.index, copy=False)


def _refuse_any_numbers_as_text(arguments: Arguments) -> None:
    """Apply `refuse_numbers_as_text` to each argument that holds text or objects, and is not categorical."""
    for name, column in arguments.items():
        if isinstance(column, pd.Series) and column.dtype.kind == "O" and column.dtype != "category":
            refuse_numbers_as_text(column, name)


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Refuse a column that holds text, if most of its labels look like numbers."""
    what = f"column {name!r}"
    if mostly_numbers(as_labels(column, what).levels):
        try:
            as_numbers(column, what)
        except ElsurveyError as error:
            advice = f"If the values are labels, write C({name_in_code(name)}) in the formula."
            raise ElsurveyError(f"{error} {advice}") from None


def _run(expression: Expression, arguments: Arguments, row_count: int, state: TransformState) -> _Evaluation:
    """Run an expression's code once. Neither the arguments nor `state` are changed."""
    # Code may write to its arguments, as np.nan_to_num(x, 0) does.
    copies = dict(arguments)
    copies.update({name: column.copy() for name, column in arguments.items() if isinstance(column, pd.Series)})

    # The code calls its variables _0, _1, ... One that is no column is a function.
    namespace = dict(FUNCTIONS)
    for number, name in enumerate(expression.variables):
        if name in copies:
            namespace[f"_{number}"] = copies[name]
        else:
            namespace[f"_{number}"] = FUNCTIONS.get(name, getattr(builtins, name, None))

    new_state = copy.deepcopy(state)
    result = stateful_eval(expression.code, namespace, None, new_state, None)
    return _Evaluation(_as_factor(result, expression.text, row_count), new_state)


def _run_without_overflow(
    expression: Expression, arguments: Arguments, row_count: int, state: TransformState
) -> _Evaluation:
    """Run an expression's code both on its integer and Boolean columns as they are, and on them as floats.

    Integers wrap round in silence, and True + True is True. So where the two runs disagree, that on floats is
    returned, unless the floats were the ones to lose digits.
    """
    integer_columns = {
        name: column
        for name, column in arguments.items()
        if isinstance(column, pd.Series) and column.dtype.kind in "biu"
    }
    makes_text = "str" in expression.variables or _MAKES_TEXT.search(expression.code)
    if not integer_columns or expression.plain or makes_text:
        return _run(expression, arguments, row_count, state)

    float_columns = {name: column.astype(float) for name, column in integer_columns.items()}
    try:
        on_floats = _run(expression, {**arguments, **float_columns}, row_count, state)
    except Exception:  # such as a & b, which only integers can do
        return _run(expression, arguments, row_count, state)
    try:
        on_integers = _run(expression, arguments, row_count, state)
    except Exception:  # such as a ** -1, which only floats can do
        return on_floats
    if factors_agree(on_integers.factor, on_floats.factor):
        return on_integers

    floats_lost_digits = any(
        np.abs(column.to_numpy()).max(initial=0) > LARGEST_EXACT_INTEGER for column in float_columns.values()
    )
    if floats_lost_digits and not _exceeds_int64(on_floats.factor):
        return on_integers
    return on_floats


def _exceeds_int64(factor: Factor) -> bool:
    return isinstance(factor, Numeric) and any((np.abs(column) >= 2.0**63).any() for column in factor.columns.values())


def _as_factor(result: Any, text: str, row_count: int) -> Factor:
    """Return whatever the code `text` gave as a factor. Text and categoricals are categories, and the rest numeric."""
    if isinstance(result, Labels):
        return Categories(result)
    if isinstance(result, Categories):
        _check_length(len(result.labels.codes), row_count)
        return result
    if isinstance(result, dict) or getattr(result, "ndim", 1) == 2:
        return _as_several_columns(result, text, row_count)

    series = _as_typed_series(result, text, row_count)
    if series.dtype.kind != "O":
        return Numeric({text: as_numbers(series, f"The term {text!r}")})
    return Categories(as_labels(series, f"The term {text!r}"))


def _as_several_columns(result: Any, text: str, row_count: int) -> Numeric:
    """Return a dict or a matrix of columns, such as a spline's basis, under the names that Formulaic gives them."""
    # Formulaic's transforms attach these facts to their results. Any other result gets the defaults.
    metadata = getattr(result, "__formulaic_metadata__", None) or FactorValues(None).__formulaic_metadata__

    columns = {}
    for field, column in as_columns(result).items():
        if not str(field).startswith("__"):  # such a field is Formulaic's own
            name = metadata.format.format(name=text, field=field)
            columns[name] = as_numbers(_as_typed_series(column, text, row_count), f"term {text!r}")

    if not metadata.spans_intercept:
        return Numeric(columns)
    return Numeric(columns, redundant=metadata.format.format(name=text, field=metadata.drop_field))


def _as_typed_series(result: Any, text: str, row_count: int) -> pd.Series:
    """Return one column that the code `text` gave as a typed series. A scalar is repeated for every row."""
    result = getattr(result, "__wrapped__", result)  # Formulaic wraps the results of its transforms
    if np.isscalar(result):
        result = np.full(row_count, result)
    series = with_standard_type(as_series(result, f"the term {text!r}"))
    _check_length(len(series), row_count)
    return series


def _check_length(length: int, row_count: int) -> None:
    """Raise the end of a sentence, which `evaluate` makes into a refusal that names the term."""
    if length != row_count:
        raise ValueError(f"it gives {length:,} values for {row_count:,} rows.")
