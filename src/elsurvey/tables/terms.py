"""The right side of a fitted formula."""

import functools
import itertools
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

    @functools.cached_property
    def _baselines(self) -> dict[tuple[str, str], list]:
        """For each coefficient and categorical factor in it, the levels against which it is measured."""
        found: dict[tuple[str, str], list] = {}
        for members in self.groups.values():
            columns = [self.coefficients[j] for j in members]
            for text in {part.factor for own in columns for part in own.parts if part.by_level is not None}:
                coding = np.array([part.by_level for own in columns for part in own.parts if part.factor == text])
                against = np.where(np.isin(coding, (0, 1)).all(), ~coding.any(axis=0), True)
                levels = list(itertools.compress(self.factors[text].levels or (), against))
                found |= {(own.name, text): levels for own in columns}
        return found

    def on_other_bases(self, other: "Terms") -> list[str]:
        """The factors by which coefficients of one name mean something else in the other fit."""
        mine, theirs = self.left_side | self.factors, other.left_side | other.factors
        moved = [key[1] for key, levels in self._baselines.items() if other._baselines.get(key, levels) != levels]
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
