"""One fit for each domain."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api.curves import curve_of, draw_curves
from elsurvey.api.display import Displayed
from elsurvey.api.fit import Fit
from elsurvey.api.frames import interval_columns, summary_columns
from elsurvey.api.functions import contrasted, read_contrasts
from elsurvey.api.joining import joined, shared_names
from elsurvey.api.points import constant_causes, status_notes
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords, unknown, warn
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import LIMITS, check_limit
from elsurvey.methods.base import Intervals, Request
from elsurvey.progress import shown
from elsurvey.runtime.threads import THREADED_ROWS, in_order
from elsurvey.tables.crossing import crossed, listed_columns
from elsurvey.tables.table import Labels, Table, is_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CAUSES_SOUGHT = 20


class UnknownDomainError(ElsurveyError, KeyError):
    """A refusal, and the `KeyError` that a mapping must raise."""


def domain_labels(table: Table, by: Any, domain: Mask) -> tuple[list[str], Labels]:
    """The grouping variables' names, and each row's domain. Several variables give tuples as labels."""
    columns = listed_columns(table, by)
    codes, levels = crossed(table, columns, "by")
    if len(levels) > LIMITS["domains"][0]:
        # A label with no row in `where` is listed as an empty domain only while there is room for it.
        kept = np.bincount(codes[domain & (codes >= 0)], minlength=len(levels)) > 0
        codes = np.where((codes >= 0) & kept[codes], np.cumsum(kept)[codes] - 1, -1)
        levels = [level for level, own in zip(levels, kept) if own]
    check_limit("domains", len(levels))
    if not levels:
        raise ElsurveyError("by is missing in every row, so there are no domains.")
    return [str(name) if is_name(name) else "domain" for name in columns], Labels(codes, levels)


def rows_by_domain(labels: Labels) -> list[Ints]:
    # Small integers are sorted by radix.
    order: Ints = np.argsort(labels.codes.astype(np.int16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)))[1:-1]


@dataclass(frozen=True, eq=False)
class DomainBatch:
    """Some domains, as the samples of one batch."""

    codes: Ints
    parameters: Parameters
    rows: Ints
    dropped: Ints

    @classmethod
    def of(cls, code: int, fit: Fit) -> "DomainBatch":
        return cls(np.array([code]), fit._parameters, np.array([fit.n]), np.array([fit.dropped]))


class DomainFits(Mapping, Displayed, Immutable):
    """A mapping from each domain's label to its `Fit`. `Design.fit(..., by=)` makes one."""

    def __init__(
        self, names: list[str], labels: list, solved: list[DomainBatch], fit: Callable[[int], Fit], unlabelled: int
    ) -> None:
        self._names, self._labels, self._solved, self._unlabelled = names, labels, solved, unlabelled
        self._codes, self._fit = {label: code for code, label in enumerate(labels)}, fit
        self._fits: dict[int, Fit] = {}
        self._found: dict[float, list[Intervals]] = {}

    def __getitem__(self, label: Any) -> Fit:
        if label not in self._codes:
            raise UnknownDomainError(unknown("domain", label, self._codes))
        if (code := self._codes[label]) not in self._fits:
            self._fits[code] = fit = self._fit(code)
            if not any(part.parameters is fit._parameters for part in self._solved):
                fit._solved_elsewhere = functools.partial(self._intervals_of, code)
        return self._fits[code]

    def _intervals_of(self, code: int, level: float) -> Intervals:
        """From the batch, so that a domain's own fit and the table agree to the last digit."""
        own = next((part, found) for part, found in zip(self._solved, self._intervals(level)) if code in part.codes)
        return Intervals(*(array[own[0].codes == code] for array in own[1]))

    def __contains__(self, label: Any) -> bool:
        return label in self._codes

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def contrast(self, coefficients: Mapping[Any, Any]) -> Fit:
        """The fit of a linear combination of domains, such as `{"Black": 1, "White": -1}`, for each parameter.

        A dict of such dicts gives several contrasts, and their names.
        """
        contrasts = read_contrasts(coefficients, self._labels, "domain")
        fits = {label: self[label] for own in contrasts.values() for label in own}
        names = shared_names(fits)
        matrix = np.array([[own.get(label, 0) for label in fits] for own in contrasts.values()], float)
        labels = [contrast + ("" if len(names) == 1 else f": {name}") for contrast in contrasts for name in names]
        together = joined(fits)
        return together._of(contrasted(together._parameters, np.kron(matrix, np.eye(len(names))), labels))

    def _status_notes(self, statuses: Iterable[Ints]) -> list[str]:
        worst = np.zeros(len(self), int)
        for part, status in zip(self._solved, statuses):
            worst[part.codes] = status.max(axis=1)
        # A cause may take a fit of its own to find.
        alone = set(np.flatnonzero(worst > Status.DEGENERATE)[:_CAUSES_SOUGHT].tolist())
        constant = constant_causes(self._solved[0].parameters)

        def cause(code: int) -> str | None:
            return (self._fit(code)._causes if code in alone else constant).get(worst[code])

        return [f"Domain {note}" for note in status_notes(self._labels, worst, cause)]

    def _intervals(self, level: float) -> list[Intervals]:
        if (request := Request(level)).level not in self._found:
            threaded = len(self._solved) > 1 and sum(int(part.rows.sum()) for part in self._solved) >= THREADED_ROWS
            found = in_order(
                lambda part: methods.intervals(part.parameters, "el", request), self._solved, threaded=threaded
            )
            self._found[level] = list(shown(found, len(self._solved), "intervals"))
        return self._found[level]

    def _notes(self, level: float) -> list[str]:
        return self._status_notes(found.status for found in self._intervals(level))

    def _frame(
        self, level: float, extend: Callable[[Parameters, dict], dict] = lambda _, columns: columns
    ) -> pd.DataFrame:
        parts = [
            extend(part.parameters, interval_columns(part.parameters, found, part.rows))
            for part, found in zip(self._solved, self._intervals(level))
        ]
        codes = np.concatenate([np.repeat(part.codes, len(part.parameters.names)) for part in self._solved])
        names = [name for part in self._solved for name in part.parameters.names * len(part.codes)]
        order, labels = (
            np.argsort(codes, kind="stable"),
            [own if len(self._names) > 1 else (own,) for own in self._labels],
        )
        index = pd.MultiIndex.from_tuples(
            [(*labels[codes[j]], names[j]) for j in order], names=[*self._names, "parameter"]
        )
        return pd.DataFrame(
            {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}, index, copy=False
        )

    def _warn(self, level: float) -> None:
        for note in self._notes(level):
            warn(note)

    @checked_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of `Fit.to_frame`, indexed by domain and parameter."""
        self._warn(level)
        return self._frame(level)

    @checked_keywords
    def summary(self, level: float = 0.95, *, exp: bool = False) -> pd.DataFrame:
        """The columns of `Fit.summary`, indexed by domain and parameter."""
        self._warn(level)
        return self._frame(level, lambda parameters, columns: summary_columns(parameters, columns, exp))

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        notes, dropped = self._notes(0.95), self._unlabelled + sum(int(part.dropped.sum()) for part in self._solved)
        if dropped:
            notes.insert(0, f"{dropped:,} rows with missing values were left out.")
        return f"Empirical likelihood, 95% intervals by {', '.join(self._names)}", self._frame(0.95), notes

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot of the intervals, or the curves of `survival` with their bands. Returns the axes."""
        from elsurvey.plots import intervals

        if (curve := curve_of(self._solved[0].parameters)) is not None:
            frame, size = self.to_frame(level), len(curve.times)
            frames = {label: frame.iloc[code * size : (code + 1) * size] for code, label in enumerate(self)}
            return draw_curves(curve, frames, ", ".join(self._names), level, ax)
        return intervals.forest(self.to_frame(level), level, ax)
