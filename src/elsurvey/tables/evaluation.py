"""Runs the code of one factor of a formula."""

import builtins
import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from elsurvey.errors import ElsurveyError
from elsurvey.tables.columns import Labels, as_labels, as_numbers, typed
from elsurvey.tables.diagnosis import first_line, mostly_numbers
from elsurvey.tables.factors import Categories, Factor, Numeric, agree
from elsurvey.tables.formula_operators import BRACKETS_ADVICE
from elsurvey.tables.formula_text import Expression
from elsurvey.tables.sources import as_series
from elsurvey.tables.transforms import FUNCTIONS

_TO_TEXT = re.compile(r"\b(str|repr|format|hashed)\(|\bf['\"]|astype\('(str|U)|\.format\b")


def evaluate(expression: Expression, columns: Mapping[str, Any], rows: int, state: dict) -> Factor:
    """`columns` holds series with no gaps, or labels. `state` is what transforms have learnt, or will."""
    try:
        with np.errstate(all="ignore"):
            if not expression.code:
                return _factor(columns[expression.text], expression.text, rows)
            factor, learnt = _without_overflow(expression, columns, rows, state)
    except ElsurveyError:
        raise
    except Exception as error:  # the user's own code
        _refuse_any_text(columns)
        advice = f" {BRACKETS_ADVICE}" if "truth value" in str(error) and "_bitwise" in expression.code else ""
        raise ElsurveyError(f"The term {expression.text!r} cannot be evaluated: {first_line(error)}{advice}") from None
    if isinstance(factor, Categories) and expression.call != "C" and re.search(r" [+*] ", expression.code):
        _refuse_any_text(columns)  # "5" * 2 is "55"
    state.update(learnt)
    return factor


def _refuse_any_text(columns: Mapping[str, Any]) -> None:
    for name, column in columns.items():
        if isinstance(column, pd.Series) and column.dtype.kind == "O" and column.dtype != "category":
            refuse_numbers_as_text(column, name)


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    if mostly_numbers(as_labels(column, f"column {name!r}").levels):
        try:
            as_numbers(column, f"column {name!r}")
        except ElsurveyError as error:
            raise ElsurveyError(f"{error} If the values are labels, write C({name}) in the formula.") from None


def _without_overflow(
    expression: Expression, columns: Mapping[str, Any], rows: int, state: dict
) -> tuple[Factor, dict]:
    """Integers wrap round in silence, and True + True is True. So the code also runs on floats, to compare."""

    def run(values: Mapping[str, Any]) -> tuple[Factor, dict]:
        # Code may write to its arguments, as np.nan_to_num(x, 0) does.
        values = {name: own.copy() if isinstance(own, pd.Series) else own for name, own in values.items()}
        names = {
            f"_{number}": values[name] if name in values else FUNCTIONS.get(name, getattr(builtins, name, None))
            for number, name in enumerate(expression.variables)
        }
        learnt = copy.deepcopy(state)
        result = stateful_eval(expression.code, FUNCTIONS | names, None, learnt, None)
        return _factor(result, expression.text, rows), learnt

    whole = {name: own for name, own in columns.items() if isinstance(own, pd.Series) and own.dtype.kind in "biu"}
    to_text = "str" in expression.variables or _TO_TEXT.search(expression.code)  # where 1.0 is not 1
    if not whole or expression.plain or to_text:
        return run(columns)
    floats = {name: column.astype(float) for name, column in whole.items()}
    try:
        wide = run({**columns, **floats})
    except Exception:  # such as a & b, which only integers can do
        return run(columns)
    try:
        own = run(columns)
    except Exception:  # such as a ** -1, which only floats can do
        return wide
    if agree(own[0], wide[0]):
        return own
    rounded = any(np.abs(column.to_numpy()).max(initial=0) > 2**53 for column in floats.values())
    large = isinstance(wide[0], Numeric) and any((np.abs(v) >= 2.0**63).any() for v in wide[0].columns.values())
    return own if rounded and not large else wide


def _factor(value: Any, text: str, rows: int) -> Factor:
    if isinstance(value, Labels):
        return Categories(value)
    if isinstance(value, Categories):
        _check_length(len(value.labels.codes), rows)
        return value
    metadata = getattr(value, "__formulaic_metadata__", None)
    if isinstance(value, dict) or getattr(value, "ndim", 1) == 2:
        metadata = metadata or FactorValues(None).__formulaic_metadata__
        columns = {
            metadata.format.format(name=text, field=field): as_numbers(_series(column, text, rows), f"term {text!r}")
            for field, column in as_columns(value).items()
            if not str(field).startswith("__")
        }
        redundant = metadata.format.format(name=text, field=metadata.drop_field) if metadata.spans_intercept else ""
        return Numeric(columns, redundant)
    series = _series(value, text, rows)
    if series.dtype.kind != "O":
        return Numeric({text: as_numbers(series, f"The term {text!r}")})
    return Categories(as_labels(series, f"The term {text!r}"))


def _series(value: Any, text: str, rows: int) -> pd.Series:
    value = getattr(value, "__wrapped__", value)
    series = typed(as_series(np.full(rows, value) if np.isscalar(value) else value, f"the term {text!r}"))
    _check_length(len(series), rows)
    return series


def _check_length(length: int, rows: int) -> None:
    if length != rows:
        raise ValueError(f"it gives {length:,} values for {rows:,} rows.")
