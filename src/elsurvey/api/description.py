"""A paper's first table, which describes a sample overall and by group. `Design.describe` makes it.

Masks and codes here have the shape (imputations, rows). Most designs have one imputation.
"""

import enum
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, overload

import numpy as np
import pandas as pd

from elsurvey.api.display import LabelledFrame
from elsurvey.api.domains import DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text
from elsurvey.api.groups import read_categories, read_groups
from elsurvey.api.imputed import CompletedData
from elsurvey.api.testing import TestResult
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, ElsurveyWarning, check_choice, check_fraction, warn
from elsurvey.estimands.base import Estimand, column_names
from elsurvey.estimands.glm import glm
from elsurvey.estimands.linear import level_text, mean, proportion
from elsurvey.estimands.variables import MISSING, refuse_missing
from elsurvey.formatting import format_interval, format_p_value
from elsurvey.limits import check_limit
from elsurvey.tables.columns import is_numeric
from elsurvey.tables.diagnosis import mostly_numbers
from elsurvey.tables.table import Table

_OVERALL = "Overall"
_P_VALUE = "p-value"
_FIGURES_OF_A_FIT = ["estimate", "se", "lower", "upper", "status"]
# A share that is nearer than this to 0 or 1 differs from it by rounding alone.
_ROUNDING_ERROR = 1e-12
# More labels than these that look like numbers are more likely measurements than codes.
_MOST_CODES = 60
# The columns of a test. These names are safe in a formula, and are told from users' own words in a message.
_TESTED_VALUE = "_elsurvey_value"
_TESTED_GROUP = "_elsurvey_group"


class Survey(Protocol):
    """What a description asks of a design. `Design` imports this module, and so is not named here."""

    @overload
    def fit(self, estimand: Estimand, *, where: str | None, missing: str) -> Fit: ...

    @overload
    def fit(self, estimand: Estimand, *, where: str | None, by: str, missing: str) -> DomainFits: ...

    def independence(self, a: str, b: str, *, missing: str) -> TestResult: ...


def describe_columns(
    completed: Sequence[CompletedData],
    survey_with_tables: Callable[[Sequence[Table]], Survey],
    columns: Any,
    *,
    by: Any,
    where: Any,
    missing: str,
    level: float,
    as_numbers: bool,
) -> pd.DataFrame:
    """Make the table of `Design.describe`, whose arguments these are.

    `survey_with_tables` gives the design with other columns, from a table for each imputation.
    """
    check_choice("missing", missing, MISSING)
    names = list(dict.fromkeys(column_names(columns, "columns")))
    level = check_fraction("level", level)
    groups = _TableGroups(completed, by, where, missing)

    tables = [data.table for data in completed]
    figures_by_name = {}
    for name in names:
        variable = _read_variable(tables, name, groups, missing)
        if variable.is_known.any():
            fitter = _VariableFitter(survey_with_tables, variable, groups)
            figures_by_name[name] = _tidy_figures(variable, groups, fitter.lines(level), fitter.p_value())
        else:
            figures_by_name[name] = _tidy_figures(variable, groups, [_empty_line(variable, groups)], pvalue=np.nan)
    if as_numbers:
        return pd.concat(figures_by_name.values(), ignore_index=True)
    return _as_text(figures_by_name, groups)


class _TableGroups:
    """The rows that are described, and the groups of `by` that get a column of the table."""

    def __init__(self, completed: Sequence[CompletedData], by: Any, where: Any, missing: str) -> None:
        domains = np.stack([data.domain(where, missing) for data in completed])
        self.name = "by"  # of the grouping, for messages
        self.labels: list[Hashable] = []
        codes: Ints = np.zeros(1, int)  # without `by`, all the rows are one group
        if by is not None:
            groups = read_groups([data.table for data in completed], by, domains, missing)
            self.name = ", ".join(groups.variable_names)
            self.labels = groups.labels
            codes = groups.codes
        self.codes = np.where(domains, codes, -1)  # each row's group, or −1 if it is not described
        self.is_described = self.codes >= 0
        self.rows_may_differ = bool((self.is_described != self.is_described[0]).any())  # between the imputations

        occupied_codes = np.unique(self.codes[self.is_described])
        if not len(occupied_codes):
            raise ElsurveyError("There is no row to describe. Check where= and missing values.")
        self.shown_codes: list[int] = [] if by is None else occupied_codes.tolist()
        check_limit("groups of a table", len(self.shown_codes))
        self.titles = _column_titles([self.labels[code] for code in self.shown_codes])

    def count_rows(self, masks: Mask) -> list[int]:
        """Count the marked rows that are described: overall, and then in each group. Imputations are averaged."""
        group_count = len(self.labels) or 1
        counts_by_imputation = [
            np.bincount(codes[mask], minlength=group_count)
            for codes, mask in zip(self.codes, masks & self.is_described)
        ]
        counts = np.mean(counts_by_imputation, axis=0)
        return [round(count) for count in (counts.sum(), *counts[self.shown_codes])]

    def as_column(self, imputation: int) -> "pd.Series[Any]":
        """Return each row's group as a categorical column of titles, which is missing where it is in none."""
        # The extra last entry is the one that the code −1 looks up.
        position_of_code = np.full(len(self.labels) + 1, -1)
        position_of_code[self.shown_codes] = range(len(self.shown_codes))
        return pd.Series(pd.Categorical.from_codes(position_of_code[self.codes[imputation]], pd.Index(self.titles)))


def _column_titles(labels: Sequence[Hashable]) -> list[str]:
    """Write the groups' labels as text, or by `repr` if they would clash with each other or the fixed columns."""
    titles = [label_text(label) for label in labels]
    if len({_OVERALL, _P_VALUE, *titles}) < len(titles) + 2:
        return [repr(label) for label in labels]
    return titles


class _Kind(enum.Enum):
    """How a variable is summarised."""

    MEAN = enum.auto()  # a numeric column
    SHARE = enum.auto()  # a Boolean or 0/1 column
    CATEGORIES = enum.auto()  # a text or categorical column, with a share for each category


class _Variable(NamedTuple):
    """One column that is described."""

    name: str
    kind: _Kind
    is_known: Mask  # the described rows that have a value
    is_missing: Mask  # the described rows that have none
    values: list["pd.Series[Any]"]  # of each imputation, and blank outside `is_known` so that no other category shows


def _read_variable(tables: Sequence[Table], name: str, groups: _TableGroups, missing: str) -> _Variable:
    """Read one column from each imputation's table, and refuse or drop the described rows in which it is missing."""
    is_missing = np.stack([table.missing([name]) for table in tables]) & groups.is_described
    refuse_missing(f"Column {name!r}", int(is_missing.sum(axis=1).max()), missing)
    is_known = groups.is_described & ~is_missing

    values = []
    for table, rows in zip(tables, is_known):
        series = table.series(name).reset_index(drop=True)
        if series.dtype == bool:
            series = series.astype(float)
        values.append(series.where(rows))
    return _Variable(name, _kind_of(tables, name, is_known), is_known, is_missing, values)


def _kind_of(tables: Sequence[Table], name: str, is_known: Mask) -> _Kind:
    """Decide from a column's type, and from its known values in the described rows, how to summarise it."""
    if not is_known.any():
        return _Kind.MEAN if tables[0].series(name).dtype.kind in "iuf" else _Kind.SHARE
    if tables[0].series(name).dtype == "category":
        return _Kind.CATEGORIES

    labels = _labels_unless_numeric(tables[0], name, is_known[0])
    if any(isinstance(label, str) for label in labels):
        if len(labels) > _MOST_CODES and mostly_numbers(labels):
            warn(
                f"Column {name!r} holds text that looks like numbers, and its {len(labels):,} labels count as "
                "categories. For a mean, convert it with pandas.to_numeric. If they are codes, make it categorical."
            )
        return _Kind.CATEGORIES

    values = np.concatenate([table.within(rows).numbers(name)[rows] for table, rows in zip(tables, is_known)])
    return _Kind.SHARE if np.isin(values, (0, 1)).all() else _Kind.MEAN


def _labels_unless_numeric(table: Table, name: str, rows: Mask) -> list[Any]:
    """List the labels that a column has in these rows, in which it is known. A numeric column has none."""
    if is_numeric(table.series(name)):
        return []
    codes, levels = table.labels(name)
    return [levels[code] for code in np.unique(codes[rows])]


class _Line(NamedTuple):
    """One line of the table: a mean, a single share, or the share of one category."""

    category: str  # empty unless the variable has categories
    counted_rows: Mask
    figures: list[dict[Hashable, Any]]  # the `_FIGURES_OF_A_FIT` overall, and then in each group


def _empty_line(variable: _Variable, groups: _TableGroups) -> _Line:
    """Make the line of a variable that is missing in every described row, and so has nothing to fit."""
    no_figures: dict[Hashable, Any] = dict.fromkeys(_FIGURES_OF_A_FIT, np.nan)
    no_figures["status"] = str(Status.EMPTY_DOMAIN)
    return _Line("", variable.is_known, [no_figures] * (1 + len(groups.titles)))


class _VariableFitter:
    """Fits and tests one variable, on tables that hold only it and the groups."""

    def __init__(
        self, survey_with_tables: Callable[[Sequence[Table]], Survey], variable: _Variable, groups: _TableGroups
    ) -> None:
        self._survey_with_tables = survey_with_tables
        self._variable = variable
        self._groups = groups
        # The variable keeps its name, which the fits' warnings show. The other columns' names must differ from it.
        self._by = groups.name if groups.name != variable.name else f"groups of {variable.name}"
        self._described = f"described rows of {variable.name}"
        # Pooling allows for a domain whose rows differ between the imputations only if it is named.
        self._where = self._described if groups.rows_may_differ else None

    def _tables(self, columns_of: Callable[[int], dict[str, Any]]) -> list[Table]:
        """Make a table for each imputation, from a function that gives the columns of one."""
        return [
            Table(columns_of(imputation) | {self._described: rows}, copy=False)
            for imputation, rows in enumerate(self._groups.is_described)
        ]

    def lines(self, level: float) -> list[_Line]:
        """Fit the variable overall and by group. It has a line for each of its categories, or else just one."""
        name, kind, is_known, _, values = self._variable
        tables = self._tables(
            lambda imputation: {name: values[imputation], self._by: self._groups.as_column(imputation)}
        )
        survey = self._survey_with_tables(tables)
        estimand = proportion(name) if kind is _Kind.CATEGORIES else mean(name)
        frames: list[Any] = [survey.fit(estimand, where=self._where, missing="drop").to_frame(level)]
        if self._groups.titles:
            by_group = survey.fit(estimand, where=self._where, by=self._by, missing="drop").to_frame(level)
            frames += [by_group.loc[title] for title in self._groups.titles]

        def figures_of(parameter: str) -> list[dict[Hashable, Any]]:
            return [frame.loc[parameter, _FIGURES_OF_A_FIT].to_dict() for frame in frames]

        if kind is _Kind.MEAN:
            return [_Line("", is_known, figures_of(str(name)))]
        if kind is _Kind.SHARE:
            return [_Line("", np.stack([table.numbers(name) == 1 for table in tables]), figures_of(str(name)))]
        codes, categories = read_categories(tables, name)
        texts = map(level_text, categories)
        return [_Line(text, codes == code, figures_of(f"{name}[{text}]")) for code, text in enumerate(texts)]

    def p_value(self) -> float:
        """Test that the groups are alike. The result is NaN if there are fewer than two.

        The test's own warnings and refusals would name columns that the user never made. So they are caught, and given
        again as warnings in the user's terms.
        """
        if len(self._groups.titles) < 2:
            return np.nan
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ElsurveyWarning)
            try:
                test = self._test()
            except ElsurveyError as error:
                pvalue = np.nan
                messages = [str(error)]
            else:
                pvalue = test.pvalue
                distinct_warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
                messages = [test.status.message] if test.status.failed else distinct_warnings

        name = self._variable.name
        subject = f"The p-value of {name!r}:"
        if np.isnan(pvalue):
            subject = f"{name!r} has no p-value."
        users_names = {_TESTED_VALUE: str(name), _TESTED_GROUP: self._groups.name}
        for message in messages:
            translated = re.sub("|".join(users_names), lambda match: users_names[match[0]], message)
            warn(f"{subject} {translated}")
        return pvalue

    def _test(self) -> TestResult:
        """Compare the groups in which the variable is known: by a linear model for a mean, else by independence."""
        variable = self._variable

        def columns_of(imputation: int) -> dict[str, Any]:
            known_groups = self._groups.as_column(imputation).where(variable.is_known[imputation])
            return {_TESTED_VALUE: variable.values[imputation], _TESTED_GROUP: known_groups}

        survey = self._survey_with_tables(self._tables(columns_of))
        if variable.kind is not _Kind.MEAN:
            return survey.independence(_TESTED_VALUE, _TESTED_GROUP, missing="drop")
        model = glm(f"{_TESTED_VALUE} ~ {_TESTED_GROUP}")
        return survey.fit(model, where=self._where, missing="drop").test(_TESTED_GROUP)


def _tidy_figures(variable: _Variable, groups: _TableGroups, lines: Sequence[_Line], pvalue: float) -> pd.DataFrame:
    """Tabulate one variable's figures and counts, with a row for each of its lines in each group."""
    known_counts = groups.count_rows(variable.is_known)
    missing_counts = groups.count_rows(variable.is_missing)
    records = []
    for line in lines:
        category_counts = groups.count_rows(line.counted_rows)
        for column, title in enumerate([_OVERALL, *groups.titles]):
            record = {
                "variable": variable.name,
                "level": line.category,
                "group": title,
                "statistic": "mean" if variable.kind is _Kind.MEAN else "share",
                "count": category_counts[column],
                "n": known_counts[column],
                "missing": missing_counts[column],
                **line.figures[column],
                "pvalue": pvalue,
            }
            records.append(record)
    return pd.DataFrame(records)


def _as_text(figures_by_name: dict[str, pd.DataFrame], groups: _TableGroups) -> pd.DataFrame:
    """Lay the variables' tidy figures out as a frame of text, under a first line that counts the rows."""
    line_names = ["n"]
    lines = [[*(f"{count:,}" for count in groups.count_rows(groups.is_described)), ""]]
    for name, figures in figures_by_name.items():
        for j, (category, line_figures) in enumerate(figures.groupby("level", sort=False)):
            pvalue = format_p_value(line_figures["pvalue"].iloc[0]) if j == 0 else ""
            line_names.append(f"{name}: {category!s}" if category else str(name))
            lines.append([*_cells(line_figures), pvalue])

        missing_counts = line_figures["missing"]  # they are the same on each of the variable's lines
        if missing_counts.any():
            line_names.append(f"{name}: (missing)")
            lines.append([*(f"{count:,}" for count in missing_counts), ""])

    frame = pd.DataFrame(lines, index=line_names, columns=[_OVERALL, *groups.titles, _P_VALUE])
    return LabelledFrame(frame if len(groups.titles) > 1 else frame.drop(columns=_P_VALUE))


def _cells(figures: pd.DataFrame) -> list[str]:
    """Write one line of the table from its figures in each group, with the same digits in all that need no more."""
    intervals = figures[["estimate", "lower", "upper"]].to_numpy()
    if figures["statistic"].iloc[0] == "mean":
        typical_width = 4 * figures["se"].dropna().median()
        return [format_interval(estimate, lower, upper, spread=typical_width) for estimate, lower, upper in intervals]

    # One decimal is usual. But only none may read as 0.0%, and only all as 100.0%, so a share near those adds more.
    shares = intervals[:, 0]
    distances = np.minimum(shares, 1 - shares)
    least_percentage = 100 * distances[distances > _ROUNDING_ERROR].min(initial=1)
    spread = min(1, 20 * least_percentage)  # then the last digit's unit is at most twice that percentage
    cells = []
    for count, (estimate, lower, upper) in zip(figures["count"], 100 * intervals):
        text = format_interval(estimate, lower, upper, spread=spread, unit="%")
        cells.append(f"{count:,}; {text}" if text else "")
    return cells
