"""The right side of a fitted formula, which can be built again on other data."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, unknown_name_message
from elsurvey.tables.columns import with_standard_type
from elsurvey.tables.factors import Factor, Numeric
from elsurvey.tables.table import Table

if TYPE_CHECKING:  # these modules import Formulaic
    from elsurvey.tables.coding import Column
    from elsurvey.tables.fitted import FittedFactor


@dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula, as it was built on the rows of a fit. Factors are known by their text."""

    names: tuple[str, ...]  # of the coefficients
    groups: dict[str, tuple[int, ...]]  # the coefficients of each term that has any, such as "race" or "age:sex"
    notes: tuple[str, ...]  # what the user must be warned of
    formula: str
    coefficients: tuple["Column", ...]  # how each one's column of the model matrix is made
    offsets: tuple[str, ...]  # the factors that add up to the offset
    factors: dict[str, "FittedFactor"]  # of the right side
    left_side: dict[str, "FittedFactor"]  # the factors of the response
    guesses_event: bool = False  # whether the response is two labels, of which neither is plainly the event
    has_trials: bool = False  # whether the response is successes and failures

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the right side reads."""
        return tuple(dict.fromkeys(name for factor in self.factors.values() for name in factor.sources.values()))

    @functools.cached_property
    def _baselines(self) -> dict[tuple[str, str], list[Any]]:
        """For each coefficient's name and each categorical factor in it, the levels against which it is measured."""
        baselines = {}
        for positions in self.groups.values():
            columns = [self.coefficients[j] for j in positions]
            parts = [part for column in columns for part in column.parts]
            for text in {part.factor for part in parts if part.by_level is not None}:
                coding = np.array([part.by_level for part in parts if part.factor == text])  # (parts, levels)
                # Indicators are measured against the levels that have none, and other contrasts against all levels.
                is_baseline = np.where(np.isin(coding, (0, 1)).all(), ~coding.any(axis=0), True)
                levels = list(itertools.compress(self.factors[text].levels or (), is_baseline))
                for column in columns:
                    baselines[column.name, text] = levels
        return baselines

    def factors_with_other_meaning(self, other: "Terms") -> list[str]:
        """Return the factors by which coefficients of one name mean something else in the other fit.

        Such a factor has another reference level there, or has code that gives a row another value.
        """
        with_other_baseline = [
            text
            for (coefficient, text), levels in self._baselines.items()
            if other._baselines.get((coefficient, text), levels) != levels
        ]
        factors = self.left_side | self.factors
        other_factors = other.left_side | other.factors
        with_other_values = [
            text
            for text, factor in factors.items()
            if text in other_factors and not factor.is_like(other_factors[text])
        ]
        return with_other_baseline + with_other_values

    def write(self, factors: Mapping[str, Factor], out: Floats, rows: Mask | slice) -> None:
        """Write the offset into `out[0, rows]`, and the column of each coefficient j into `out[1 + j, rows]`."""
        with np.errstate(all="ignore"):
            out[0, rows] = sum(cast(Numeric, factors[text]).columns[text] for text in self.offsets)
        for column, column_out in zip(self.coefficients, out[1:]):
            column.write(factors, column_out, rows)

    def on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """Return the offset (used rows,) and the model matrix (coefficients, used rows) for other data.

        `fixed` sets some columns to one value in every row. The table need not have those.
        """
        row_count = int(used.sum())
        columns = self._read_columns(table, used, fixed or {})

        values = np.empty((1 + len(self.names), row_count))
        if row_count:
            factors = {text: fitted.on(columns, row_count) for text, fitted in self.factors.items()}
            self.write(factors, values, slice(None))
            del factors  # as large as the matrix

        for name, column in zip(("offset", *self.names), values):
            infinite_rows = int((~np.isfinite(column)).sum())
            if infinite_rows:
                raise ElsurveyError(f"The term {name!r} is infinite in {infinite_rows:,} rows. Leave them out.")
        return values[0], values[1:]

    def _read_columns(self, table: Table, used: Mask, fixed: Mapping[str, Any]) -> dict[str, pd.Series]:
        """Return each column that the right side reads, on the used rows or at its fixed value. Gaps are refused."""
        for name, setting in fixed.items():
            if name not in self.columns:
                raise ElsurveyError(unknown_name_message("column of the formula's terms", name, self.columns))
            if not pd.api.types.is_scalar(setting) or pd.isna(setting):
                raise ElsurveyError(f"Column {name!r} must be set to one value that is not missing, not {setting!r}.")

        row_count = int(used.sum())
        columns = {}
        for name in self.columns:
            if name in fixed:
                columns[name] = with_standard_type(pd.Series([fixed[name]]).repeat(row_count).reset_index(drop=True))
            else:
                columns[name] = with_standard_type(table.series(name)[used].reset_index(drop=True))

            gap_count = int(columns[name].isna().sum())
            if gap_count:
                raise ElsurveyError(
                    f"Column {name!r} is missing in {gap_count:,} rows. Fill them in, or leave them out."
                )
        return columns
