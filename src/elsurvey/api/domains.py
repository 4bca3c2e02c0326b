"""The result of `Design.fit(..., by=)`: one fit for each domain.

A domain's code is its position among the labels.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api.curves import draw_survival_curves, statuses_to_explain, survival_curve_of
from elsurvey.api.display import Display, Displayed
from elsurvey.api.fit import Fit
from elsurvey.api.frames import interval_columns, summary_columns
from elsurvey.api.functions import contrast_matrix, contrast_parameters, read_contrasts
from elsurvey.api.joining import join_quietly, shared_names
from elsurvey.api.naming import labelled_names
from elsurvey.api.notes import causes_of_no_variation, status_notes
from elsurvey.engine.arrays import Ints, Mask, Numbers
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords, unknown_name_message, warn
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import LIMITS, check_limit
from elsurvey.methods.base import Intervals, Request
from elsurvey.progress import with_progress
from elsurvey.runtime.threads import THREADED_ROWS, map_over_cores
from elsurvey.tables.crossing import crossed_labels, listed_columns
from elsurvey.tables.table import Labels, Table, is_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The cause of a domain's failure may take a fit of its own to find, so it is sought for only this many.
_MOST_CAUSES_SOUGHT = 20


class UnknownDomainError(ElsurveyError, KeyError):
    """A refusal of a label that is no domain's, and the `KeyError` that a mapping must raise."""


def domain_labels(table: Table, by: Any, domain: Mask) -> tuple[list[str], Labels]:
    """Return the grouping variables' names, and each row's domain. Several variables give tuples as labels.

    `domain` marks the rows that `where` leaves. A label with no such row is kept as an empty domain, unless the labels
    would then be too many.
    """
    columns = listed_columns(table, by)
    codes, labels = crossed_labels(table, columns, "by")
    most_domains, _ = LIMITS["domains"]
    if len(labels) > most_domains:
        has_rows = np.bincount(codes[domain & (codes >= 0)], minlength=len(labels)) > 0
        codes = np.where((codes >= 0) & has_rows[codes], np.cumsum(has_rows)[codes] - 1, -1)
        labels = [label for label, is_kept in zip(labels, has_rows) if is_kept]
    check_limit("domains", len(labels))
    if not labels:
        raise ElsurveyError("by is missing in every row, so there are no domains.")
    return [_variable_name(column) for column in columns], Labels(codes, labels)


def _variable_name(column: Any) -> str:
    return str(column) if is_name(column) else "domain"


@dataclass(frozen=True, eq=False)
class DomainBatch:
    """Some domains that are solved, as the samples of one batch. Each array has an entry for each domain."""

    codes: Ints  # ascending
    parameters: Parameters
    row_counts: Ints  # of the rows that are used
    dropped_counts: Ints  # of the rows that were left out for missing values

    @classmethod
    def of_one(cls, code: int, fit: Fit) -> "DomainBatch":
        return cls(np.array([code]), fit._parameters, np.array([fit.n]), np.array([fit.dropped]))


class DomainFits(Mapping[Any, Fit], Displayed, Immutable):
    """A mapping from each domain's label to its `Fit`.

    `Design.fit(..., by=)` makes one. With several grouping variables the labels are tuples. It prints as one table of
    all the domains, and `join` turns it into one fit.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> by_region = design.fit(els.mean("age"), by="region")
    >>> list(by_region)
    ['North', 'East', 'South', 'West', 'Capital']
    >>> by_region["North"].confint().round(2)
    array([[49.07, 52.7 ]])
    """

    def __init__(
        self,
        variable_names: list[str],
        labels: list[Hashable],
        batches: list[DomainBatch],
        make_fit: Callable[[int], Fit],
        unlabelled_count: int,
    ) -> None:
        """Wrap domains that are solved already.

        `make_fit` gives the fit of a domain's code, when it is first asked for. `unlabelled_count` rows were left out
        because missing values leave their domain unknown.
        """
        self._variable_names = variable_names
        self._labels = labels
        self._code_of_label = {label: code for code, label in enumerate(labels)}
        self._domain_batches = batches
        self._make_fit = make_fit
        self._unlabelled_count = unlabelled_count
        self._fits: dict[int, Fit] = {}
        self._known_intervals: dict[float, list[Intervals]] = {}

    def __getitem__(self, label: Any) -> Fit:
        if label not in self._code_of_label:
            raise UnknownDomainError(unknown_name_message("domain", label, self._code_of_label))
        code = self._code_of_label[label]
        if code not in self._fits:
            fit = self._make_fit(code)
            was_solved_alone = any(batch.parameters is fit._parameters for batch in self._domain_batches)
            if not was_solved_alone:
                fit._intervals_from_batch = functools.partial(self._intervals_of_domain, code)
            self._fits[code] = fit
        return self._fits[code]

    def __contains__(self, label: Any) -> bool:
        return label in self._code_of_label

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    @checked_keywords
    def contrast(self, coefficients: Mapping[Any, Any]) -> Fit:
        """Make the fit of a linear combination of domains, for each parameter.

        Parameters
        ----------
        coefficients : dict
            A coefficient for each of some domains' labels, such as `{"Black": 1, "White": -1}`. A dict of such dicts
            gives several contrasts, and their names.

        Returns
        -------
        Fit
            A fit with a parameter for each contrast, or `contrast: name` for each if the domains have several.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> by_region = design.fit(els.mean("education"), by="region")
        >>> by_region.contrast({"Capital": 1, "South": -1})
        Empirical likelihood, 95% intervals (600 rows, 38 df)
                        estimate     se  lower  upper
        Capital - South    1.660  0.247  1.155  2.174
        """
        contrasts = read_contrasts(coefficients, self._labels, "domain")
        fits = {label: self[label] for contrast in contrasts.values() for label in contrast}
        names = shared_names(fits)
        joined = join_quietly(fits)

        # The joined fit has each domain's parameters in turn, and a contrast applies to each parameter by itself.
        matrix = np.kron(contrast_matrix(contrasts, list(fits)), np.eye(len(names)))
        contrast_names = labelled_names([(contrast_name, names) for contrast_name in contrasts])
        return joined._derived_fit(contrast_parameters(joined._parameters, matrix, contrast_names))

    def _intervals(self, level: float) -> list[Intervals]:
        """Return the likelihood intervals of each batch. They are found once, and then kept."""
        request = Request(level)
        if level not in self._known_intervals:
            row_count = sum(int(batch.row_counts.sum()) for batch in self._domain_batches)
            intervals = map_over_cores(
                lambda batch: methods.intervals(batch.parameters, "el", request),
                self._domain_batches,
                threaded=len(self._domain_batches) > 1 and row_count >= THREADED_ROWS,
            )
            self._known_intervals[level] = list(with_progress(intervals, len(self._domain_batches), "intervals"))
        return self._known_intervals[level]

    def _intervals_of_domain(self, code: int, level: float) -> Intervals:
        """Take one domain's intervals from its batch's, so that its own fit and the table agree to the last digit."""
        for batch, intervals in zip(self._domain_batches, self._intervals(level)):
            if code in batch.codes:
                lane = batch.codes == code
                return Intervals(intervals.estimate[lane], intervals.ends[lane], intervals.status[lane])
        raise AssertionError("every domain is in a batch")

    def _status_notes(self, status_by_batch: Iterable[Ints]) -> list[str]:
        """Explain each domain's worst status. Each batch's statuses have the shape (domains, p)."""
        worst = np.zeros(len(self), int)
        for batch, status in zip(self._domain_batches, status_by_batch):
            worst[batch.codes] = statuses_to_explain(batch.parameters, status).max(axis=1)
        investigated = set(np.flatnonzero(worst > Status.DEGENERATE)[:_MOST_CAUSES_SOUGHT].tolist())
        general_causes = causes_of_no_variation(self._domain_batches[0].parameters)

        def cause_in_domain(code: int) -> str | None:
            causes = self._make_fit(code)._causes if code in investigated else general_causes
            return causes.get(worst[code])

        return [f"Domain {note}" for note in status_notes(self._labels, worst, cause_in_domain)]

    def _interval_notes(self, level: float) -> list[str]:
        return self._status_notes(intervals.status for intervals in self._intervals(level))

    def _warn_of_intervals(self, level: float) -> None:
        for note in self._interval_notes(level):
            warn(note)

    def _interval_columns(self, level: float) -> list[dict[str, Numbers]]:
        """Return the columns of `to_frame` for each batch."""
        return [
            interval_columns(batch.parameters, intervals, batch.row_counts)
            for batch, intervals in zip(self._domain_batches, self._intervals(level))
        ]

    def _as_frame(self, columns_by_batch: Sequence[dict[str, Numbers]]) -> pd.DataFrame:
        """Put the batches' columns end to end, in the order of the domains, and index them by domain and parameter."""
        code_of_row = np.concatenate(
            [np.repeat(batch.codes, len(batch.parameters.names)) for batch in self._domain_batches]
        )
        name_of_row = [name for batch in self._domain_batches for name in batch.parameters.names * len(batch.codes)]
        order = np.argsort(code_of_row, kind="stable")

        if len(self._variable_names) > 1:
            label_tuples = cast(list[tuple[Hashable, ...]], self._labels)
        else:
            label_tuples = [(label,) for label in self._labels]
        index = pd.MultiIndex.from_tuples(
            [(*label_tuples[code_of_row[row]], name_of_row[row]) for row in order],
            names=[*self._variable_names, "parameter"],
        )

        ordered_columns = {
            name: np.concatenate([columns[name] for columns in columns_by_batch])[order] for name in columns_by_batch[0]
        }
        return pd.DataFrame(ordered_columns, index, copy=False)

    @checked_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every domain's estimates and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.to_frame`, indexed by domain and parameter.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean("age"), by="owner").to_frame().round(2)
                         estimate    se  lower  upper  df    n     status
        owner parameter
        False age           46.07  0.52  45.04  47.12  95  622  converged
        True  age           53.51  0.52  52.47  54.56  95  878  converged
        """
        self._warn_of_intervals(level)
        return self._as_frame(self._interval_columns(level))

    @checked_keywords
    def summary(self, level: float = 0.95, *, exp: bool = False) -> pd.DataFrame:
        """Tabulate every domain's estimates and intervals, with p-values and design effects.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        exp : bool, default False
            Whether to exponentiate the estimates and the ends, for odds and rate ratios. `se` follows by the delta
            method.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.summary`, indexed by domain and parameter.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean("age"), by="owner").summary()[["estimate", "effective_df", "deff"]].round(2)
                         estimate  effective_df  deff
        owner parameter
        False age           46.07         90.76  0.87
        True  age           53.51         95.00  1.29
        """
        self._warn_of_intervals(level)
        columns_by_batch = [
            summary_columns(batch.parameters, columns, exp=exp)
            for batch, columns in zip(self._domain_batches, self._interval_columns(level))
        ]
        return self._as_frame(columns_by_batch)

    def _display(self) -> Display:
        """Show every domain's estimates with their 95% intervals, and the notes on them."""
        notes = self._interval_notes(0.95)
        dropped_count = self._unlabelled_count + sum(int(batch.dropped_counts.sum()) for batch in self._domain_batches)
        if dropped_count:
            notes.insert(0, f"{dropped_count:,} rows with missing values were left out.")
        title = f"Empirical likelihood, 95% intervals by {', '.join(self._variable_names)}"
        return Display(title, self._as_frame(self._interval_columns(0.95)), notes)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw a forest plot of the intervals, or the curves of `survival` with their bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, by default those of a new figure.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> ax = design.fit(els.mean("age"), by="region").plot()
        >>> len(ax.get_yticks())
        5
        """
        from elsurvey.plots import intervals

        frame = self.to_frame(level)
        survival_curve = survival_curve_of(self._domain_batches[0].parameters)
        if survival_curve is None:
            return intervals.forest(frame, level, ax)

        time_count = len(survival_curve.times)
        frames = {label: frame.iloc[code * time_count : (code + 1) * time_count] for code, label in enumerate(self)}
        fitted = (self._make_fit(code)._parameters for code in range(len(self)))
        return draw_survival_curves(
            survival_curve, frames, fitted, ax, title=", ".join(self._variable_names), level=level
        )
