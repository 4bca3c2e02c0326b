"""The right side of a fitted formula."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, unknown
from elsurvey.tables.columns import typed
from elsurvey.tables.table import Table

if TYPE_CHECKING:
    from elsurvey.tables.coding import Column
    from elsurvey.tables.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula, as it was built on the rows of a fit."""

    names: tuple[str, ...]  # of the coefficients
    groups: dict[str, tuple[int, ...]]  # the coefficients of each term that has any, such as "race" or "age:sex"
    notes: tuple[str, ...]  # what the user must be warned of
    formula: str
    coefficients: tuple["Column", ...]
    offsets: tuple[str, ...]
    factors: dict[str, "Fitted"]
    left_side: dict[str, "Fitted"]
    guesses_event: bool = False  # whether the response is two labels, of which neither is plainly the event
    has_trials: bool = False  # whether the response is successes and failures

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the right side reads."""
        return tuple(dict.fromkeys(name for factor in self.factors.values() for name in factor.sources.values()))

    def _reference_levels(self, text: str) -> list:
        parts = [part for own in self.coefficients for part in own.parts if part.factor == text]
        coded = np.any([part.by_level for part in parts if part.by_level is not None], axis=0)
        return [level for code, level in enumerate(self.factors[text].levels or ()) if coded.ndim and not coded[code]]

    def on_other_bases(self, other: "Terms") -> list[str]:
        """The factors by which coefficients of one name mean something else in the other fit."""
        mine, theirs = self.left_side | self.factors, other.left_side | other.factors
        shared = [text for text in self.factors if text in other.factors]
        moved = [text for text in shared if self._reference_levels(text) != other._reference_levels(text)]
        return moved + [text for text, own in mine.items() if text in theirs and not own.is_like(theirs[text])]

    def write(self, factors: Mapping[str, Any], out: Floats, rows: Mask | slice) -> None:
        """Write the offset, then the terms, into these rows of `out`."""
        with np.errstate(all="ignore"):
            out[0, rows] = sum(factors[text].columns[text] for text in self.offsets)
        for column, own in zip(self.coefficients, out[1:]):
            column.write(factors, own, rows)

    def on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """The offset and the matrix (coefficients, used rows) for other data, with some columns `fixed` at a value."""
        fixed, count = fixed or {}, int(used.sum())
        for name, value in fixed.items():
            if name not in self.columns:
                raise ElsurveyError(unknown("column of the formula's terms", name, self.columns))
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise ElsurveyError(f"Column {name!r} must be set to one value that is not missing, not {value!r}.")
        columns = {}
        for name in self.columns:
            own = pd.Series([fixed[name]]).repeat(count) if name in fixed else table.series(name)[used]
            columns[name] = typed(own.reset_index(drop=True))
            if gaps := int(columns[name].isna().sum()):
                raise ElsurveyError(f"Column {name!r} is missing in {gaps:,} rows. Fill them in, or leave them out.")
        values = np.empty((1 + len(self.names), count))
        if count:
            self.write({text: own.on(columns, count) for text, own in self.factors.items()}, values, slice(None))
        for name, own in zip(("offset", *self.names), values):
            if infinite := int((~np.isfinite(own)).sum()):
                raise ElsurveyError(f"The term {name!r} is infinite in {infinite:,} rows. Leave them out.")
        return values[0], values[1:]
