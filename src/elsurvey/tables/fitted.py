"""A factor as it was in a fit, to be evaluated in the same way on other rows."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.tables.columns import (
    NUMERIC_KINDS,
    Labels,
    as_labels,
    as_numbers,
    is_numeric,
    with_levels,
    with_standard_type,
)
from elsurvey.tables.evaluation import Arguments, TransformState, evaluate
from elsurvey.tables.factors import Categories, Factor, factors_agree
from elsurvey.tables.formula_text import Expression
from elsurvey.tables.term_scope import looks_across_rows

# The type that a variable had in the fit. None means that it was read as labels.
_VariableType: TypeAlias = np.dtype[np.generic] | ExtensionDtype | None

_EXAMPLE_ROWS = 8
_EXAMPLE_TOLERANCE = 1e-9


def as_argument(series: pd.Series, *, prefer_integers: bool = False) -> pd.Series:
    """Return a column without gaps in NumPy's widest type of its kind, as a formula's code gets it.

    With `prefer_integers`, floats that are all whole numbers become integers.
    """
    if series.dtype == object or not isinstance(series.dtype, np.dtype):
        series = with_standard_type(series)

    if prefer_integers and series.dtype.kind == "f":
        values = series.to_numpy()
        if ((values == np.round(values)) & (np.abs(values) < 2.0**63)).all():
            return series.astype(np.int64)

    is_other_integer = series.dtype.kind in "iu" and series.dtype != np.int64
    if is_other_integer and series.to_numpy().max(initial=0) < 2**63:
        return series.astype(np.int64)
    return series


class _Examples(NamedTuple):
    """A few rows of a fit: what each variable held, and the values that the factor had there."""

    arguments: dict[str, ExtensionArray]
    values: Factor


def _examples_of(expression: Expression, arguments: Arguments, factor: Factor) -> _Examples | None:
    """Return a few evenly spaced rows, or None for a factor whose value cannot depend on the other rows."""
    if expression.plain or not arguments:
        return None
    columns = cast(Mapping[str, pd.Series], arguments)  # only a plain expression is given labels
    row_count = len(next(iter(columns.values())))
    if not row_count:
        return None

    rows = np.linspace(0, row_count - 1, min(_EXAMPLE_ROWS, row_count)).astype(int)
    return _Examples({variable: column.array[rows] for variable, column in columns.items()}, factor.take(rows))


class FittedFactor(NamedTuple):
    """All that is needed to give new rows the values that a factor would have had for them in the fit."""

    expression: Expression
    sources: dict[str, str]  # the column of each variable
    dtypes: dict[str, _VariableType]  # by variable
    state: TransformState  # what transforms such as center and bs have learnt
    examples: _Examples | None
    levels: list[Any] | None = None  # of a categorical factor

    @classmethod
    def of(
        cls,
        expression: Expression,
        sources: dict[str, str],
        arguments: Arguments,
        state: TransformState,
        factor: Factor,
    ) -> "FittedFactor":
        """Record an expression that has just given `factor` on these arguments."""
        dtypes: dict[str, _VariableType] = {}
        for variable, column in arguments.items():
            dtypes[variable] = None if isinstance(column, Labels) else column.dtype
        return cls(expression, sources, dtypes, state, _examples_of(expression, arguments, factor))

    def with_levels_of(self, factor: Factor) -> "FittedFactor":
        """Record the levels with which the factor entered the model, if it is categorical."""
        if isinstance(factor, Categories):
            return self._replace(levels=factor.labels.levels)
        return self

    def is_like(self, other: "FittedFactor") -> bool:
        """Return whether the same code in another fit gives a row the same value, as `center(x)` may not."""
        if self.examples is None or other.examples is None:
            return True

        columns, expected = self.examples
        other_columns, other_values = other.examples
        # pandas' stubs lack `equals`.
        if all(column.equals(other_columns[name]) for name, column in columns.items()):  # type: ignore[attr-defined]
            return factors_agree(other_values, expected, _EXAMPLE_TOLERANCE)

        arguments = {variable: pd.Series(column) for variable, column in columns.items()}
        try:
            in_other_fit = evaluate(self.expression, arguments, len(expected.gaps()), copy.deepcopy(other.state))
        except ElsurveyError:  # as beyond a spline's outer knots
            return False
        return factors_agree(in_other_fit, expected, _EXAMPLE_TOLERANCE)

    def on(self, columns: Mapping[str, pd.Series], rows: int) -> Factor:
        """Evaluate the factor on this many new rows, whose `columns` have no gaps. It keeps the levels of the fit."""
        self._require_row_by_row()
        text = self.expression.text
        arguments = {
            variable: _as_type_in_fit(columns[name], name, self.dtypes[variable])
            for variable, name in self.sources.items()
        }
        factor = evaluate(self.expression, arguments, rows, copy.deepcopy(self.state))

        gaps = factor.gaps()
        if gaps.any():
            raise ElsurveyError(f"The term {text!r} is missing or undefined in {gaps.sum():,} rows. Leave them out.")
        if isinstance(factor, Categories) != (self.levels is not None):
            raise ElsurveyError(f"The term {text!r} was {'categorical' if self.levels else 'numeric'} in the fit.")
        if isinstance(factor, Categories) and self.levels is not None:
            return factor._replace(labels=_with_known_levels(factor.labels, self.levels, text))
        return factor

    def _require_row_by_row(self) -> None:
        """Refuse code whose value for a row depends on the other rows.

        Code such as `x - x.mean()` would take a new mean from the new rows. It shows itself by the functions that it
        calls, or by giving an example row another value when that row is alone.
        """
        if self.examples is None:
            return
        refusal = ElsurveyError(
            f"The term {self.expression.text!r} depends on other rows, so it has no value for new data. "
            "Use center() or scale(), write its constants as numbers, or add it to the data as a column."
        )
        if looks_across_rows(self.expression):
            raise refusal

        columns, expected = self.examples
        gaps = expected.gaps()
        rows_to_try = range(len(gaps)) if gaps.all() else np.flatnonzero(~gaps)
        for row in rows_to_try:
            one_row = {variable: pd.Series(column[row : row + 1]) for variable, column in columns.items()}
            try:
                alone = evaluate(self.expression, one_row, 1, copy.deepcopy(self.state))
            except ElsurveyError:
                alone = None
            if alone is None or not factors_agree(alone, expected.take(np.array([row])), _EXAMPLE_TOLERANCE):
                raise refusal


def _as_type_in_fit(series: pd.Series, name: str, fit_dtype: _VariableType) -> pd.Series | Labels:
    """Convert a column of new data to the type that it had in the fit, as far as its values allow."""
    what = f"column {name!r}"
    if fit_dtype is None:
        return as_labels(series, what)

    if isinstance(fit_dtype, pd.CategoricalDtype):
        codes = _with_known_levels(as_labels(series, what), fit_dtype.categories.tolist(), name).codes
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fit_dtype))

    if fit_dtype.kind not in NUMERIC_KINDS:
        if is_numeric(series):
            raise ElsurveyError(f"Column {name!r} holds numbers, but it did not in the fit.")
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series.astype(series.dtype.categories.dtype)
        return series

    # Integers stay as they are unless the fit had floats, since long ones would lose digits.
    if fit_dtype.kind == "f" or series.dtype.kind not in "iu":
        series = pd.Series(as_numbers(series, what))
    if fit_dtype.kind == "b" and series.isin([0, 1]).all():
        return series.astype(bool)
    return as_argument(series, prefer_integers=fit_dtype.kind != "f")


def _with_known_levels(labels: Labels, fit_levels: list[Any], name: str) -> Labels:
    """Code labels by the levels of the fit, and refuse any that the fit did not have."""
    recoded = with_levels(labels, fit_levels)
    is_new = recoded.codes < 0
    if is_new.any():
        new_levels = [labels.levels[code] for code in np.unique(labels.codes[is_new])]
        raise ElsurveyError(
            f"{name!r} is {list_for_message(new_levels)} in {is_new.sum():,} rows, "
            f"but the fit has only {list_for_message(fit_levels, 12)}."
        )
    return recoded
