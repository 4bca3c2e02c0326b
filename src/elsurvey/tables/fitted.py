"""A factor as it was in a fit, to be evaluated in the same way on other rows."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, listing
from elsurvey.tables.columns import Labels, as_labels, as_numbers, is_numeric, relevelled, typed
from elsurvey.tables.evaluation import evaluate
from elsurvey.tables.factors import Categories, Factor, agree
from elsurvey.tables.formula_text import Expression

_EXAMPLES = 8


def as_argument(series: pd.Series, *, whole: bool = False) -> pd.Series:
    """A column without gaps in NumPy's widest type of its kind. If `whole`, floats that are all whole are integers."""
    if series.dtype == object or not isinstance(series.dtype, np.dtype):
        series = typed(series)
    if whole and series.dtype.kind == "f":
        values = series.to_numpy()
        if ((values == np.round(values)) & (np.abs(values) < 2.0**63)).all():
            return series.astype(np.int64)
    if series.dtype.kind in "iu" and series.dtype != np.int64 and series.to_numpy().max(initial=0) < 2**63:
        return series.astype(np.int64)
    return series


class Fitted(NamedTuple):
    expression: Expression
    sources: dict[str, str]  # the column of each variable
    types: dict[str, Any]  # of the variables; None for one that was read as labels
    state: dict  # what transforms such as center and bs have learnt
    examples: tuple[dict[str, Any], Factor] | None  # a few rows of the fit, with the values they had
    levels: list | None = None

    @classmethod
    def of(
        cls, expression: Expression, sources: dict[str, str], arguments: dict[str, Any], state: dict, factor: Factor
    ) -> "Fitted":
        types = {name: getattr(column, "dtype", None) for name, column in arguments.items()}
        examples = None
        if not expression.plain and arguments and (count := len(next(iter(arguments.values())))):
            rows = np.linspace(0, count - 1, min(_EXAMPLES, count)).astype(int)
            examples = {name: column.array[rows] for name, column in arguments.items()}, factor.take(rows)
        return cls(expression, sources, types, state, examples)

    def with_levels(self, factor: Factor) -> "Fitted":
        return self._replace(levels=factor.labels.levels) if isinstance(factor, Categories) else self

    def is_like(self, other: "Fitted") -> bool:
        """Whether the same code in another fit gives a row the same value."""
        if self.examples is None or other.examples is None:
            return True
        (columns, expected), (others, theirs) = self.examples, other.examples
        if all(own.equals(others[name]) for name, own in columns.items()):
            return agree(theirs, expected, 1e-9)
        arguments = {name: pd.Series(column) for name, column in columns.items()}
        try:
            found = evaluate(self.expression, arguments, len(expected.gaps()), copy.deepcopy(other.state))
        except ElsurveyError:  # as beyond a spline's outer knots
            return False
        return agree(found, expected, 1e-9)

    def on(self, columns: Mapping[str, pd.Series], rows: int) -> Factor:
        """`columns` have no gaps."""
        self._check_row_by_row()
        text = self.expression.text
        arguments = {own: self._as_in_fit(columns[name], name, self.types[own]) for own, name in self.sources.items()}
        factor = evaluate(self.expression, arguments, rows, copy.deepcopy(self.state))
        if (gaps := factor.gaps()).any():
            raise ElsurveyError(f"The term {text!r} is missing or undefined in {gaps.sum():,} rows. Leave them out.")
        if isinstance(factor, Categories) != (self.levels is not None):
            raise ElsurveyError(f"The term {text!r} was {'categorical' if self.levels else 'numeric'} in the fit.")
        if isinstance(factor, Categories) and self.levels is not None:
            return factor._replace(labels=_known(factor.labels, self.levels, text))
        return factor

    def _as_in_fit(self, series: pd.Series, name: str, dtype: Any) -> pd.Series | Labels:
        what = f"column {name!r}"
        if dtype is None:
            return as_labels(series, what)
        if isinstance(dtype, pd.CategoricalDtype):
            codes = _known(as_labels(series, what), dtype.categories.tolist(), name).codes
            return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
        if dtype.kind not in "biuf":
            if is_numeric(series):
                raise ElsurveyError(f"Column {name!r} holds numbers, but it did not in the fit.")
            return series.astype(series.dtype.categories.dtype) if series.dtype == "category" else series
        if dtype.kind == "f" or series.dtype.kind not in "iu":
            series = pd.Series(as_numbers(series, what))
        if dtype.kind == "b" and series.isin([0, 1]).all():
            return series.astype(bool)
        return as_argument(series, whole=dtype.kind != "f")

    def _check_row_by_row(self) -> None:
        """Code such as x - x.mean() would take a new mean from the new rows. A row alone shows that."""
        if self.examples is None:
            return
        columns, expected = self.examples
        gaps: Mask = expected.gaps()
        for row in np.flatnonzero(~gaps) if not gaps.all() else range(len(gaps)):
            alone = {name: pd.Series(column[row : row + 1]) for name, column in columns.items()}
            try:
                found = evaluate(self.expression, alone, 1, copy.deepcopy(self.state))
            except ElsurveyError:
                found = None
            if found is None or not agree(found, expected.take(np.array([row])), 1e-9):
                raise ElsurveyError(
                    f"The term {self.expression.text!r} depends on other rows, so it has no value for new data. "
                    "Use center() or scale(), write its constants as numbers, or add it to the data as a column."
                )


def _known(labels: Labels, levels: list, name: str) -> Labels:
    known = relevelled(labels, levels)
    if (unseen := known.codes < 0).any():
        new = [labels.levels[code] for code in np.unique(labels.codes[unseen])]
        raise ElsurveyError(
            f"{name!r} is {listing(new)} in {unseen.sum():,} rows, but the fit has only {listing(levels, 12)}."
        )
    return known
