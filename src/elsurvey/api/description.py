"""A paper's first table, which describes a sample overall and by group. `Design.describe` makes it.

Masks and codes here have the shape (imputations, rows). Most designs have one imputation.
"""

import enum
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, overload

import numpy as np
import pandas as pd

from elsurvey.api.domains import DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text
from elsurvey.api.groups import read_groups
from elsurvey.api.imputed import CompletedData
from elsurvey.api.testing import TestResult
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.errors import ElsurveyError, ElsurveyWarning, check_choice, check_fraction, warn
from elsurvey.estimands.base import Estimand, column_names
from elsurvey.estimands.glm import glm
from elsurvey.estimands.linear import level_text, mean, proportion
from elsurvey.estimands.variables import MISSING, refuse_missing
from elsurvey.formatting import format_interval, format_p_value
from elsurvey.limits import check_limit
from elsurvey.tables.crossing import holds_labels
from elsurvey.tables.table import Table

_OVERALL = "Overall"
_P_VALUE = "p-value"
_FIGURES_OF_A_FIT = ["estimate", "se", "lower", "upper", "status"]
# A share below this would read as 0.0% with one decimal.
_TINY_SHARE = 5e-4


class Survey(Protocol):
    """What a description asks of a design. `Design` imports this module, and so is not named here."""

    @overload
    def fit(self, estimand: Estimand, *, missing: str) -> Fit: ...

    @overload
    def fit(self, estimand: Estimand, *, by: str, missing: str) -> DomainFits: ...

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
        survey = survey_with_tables(variable.tables)
        figures_by_name[name] = _tidy_figures(survey, variable, groups, level)
    if as_numbers:
        return pd.concat(figures_by_name.values(), ignore_index=True)
    return _as_text(figures_by_name, groups)


class _TableGroups:
    """The rows that are described, and the groups of `by` that get a column of the table."""

    def __init__(self, completed: Sequence[CompletedData], by: Any, where: Any, missing: str) -> None:
        domains = np.stack([data.domain(where, missing) for data in completed])
        self.labels: list[Hashable] = []
        codes: Ints = np.zeros(1, int)  # without `by`, all the rows are one group
        if by is not None:
            groups = read_groups([data.table for data in completed], by, domains, missing)
            self.labels = groups.labels
            codes = groups.codes
        self.codes = np.where(domains, codes, -1)  # each row's group, or −1 if it is not described
        self.is_described = self.codes >= 0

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
    tables: list[Table]  # from `_table_of_variable`, for each imputation


def _read_variable(tables: Sequence[Table], name: str, groups: _TableGroups, missing: str) -> _Variable:
    """Read one column from each imputation's table, and refuse or drop the described rows in which it is missing."""
    is_missing = np.stack([table.missing([name]) for table in tables]) & groups.is_described
    refuse_missing(f"Column {name!r}", int(is_missing.sum(axis=1).max()), missing)
    is_known = groups.is_described & ~is_missing
    if not is_known[0].any():
        raise ElsurveyError(f"Column {name!r} is missing in every row that is described.")

    kind = _kind_of(tables, name, groups.is_described)
    narrow_tables = [
        _table_of_variable(table, name, groups.as_column(imputation), is_known[imputation])
        for imputation, table in enumerate(tables)
    ]
    return _Variable(name, kind, is_known, is_missing, narrow_tables)


def _kind_of(tables: Sequence[Table], name: str, is_described: Mask) -> _Kind:
    """Decide from a column's type, and from its values in the described rows, how to summarise it."""
    if tables[0].series(name).dtype == "category" or holds_labels(tables[0], name, is_described[0]):
        return _Kind.CATEGORIES
    values = np.concatenate([table.within(rows).numbers(name)[rows] for table, rows in zip(tables, is_described)])
    is_binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
    return _Kind.SHARE if is_binary else _Kind.MEAN


def _table_of_variable(table: Table, name: str, group_column: "pd.Series[Any]", is_known: Mask) -> Table:
    """Make one imputation's table in which the variable is blank outside `is_known`, so that no other category shows.

    `_value` is the variable again, under a name that is safe in a formula. `_by` is each row's group, and `_group` is
    the same where the variable is known.
    """
    series = table.series(name).reset_index(drop=True)
    if series.dtype == bool:
        series = series.astype(float)
    values = series.where(is_known)
    columns = {name: values, "_value": values, "_by": group_column, "_group": group_column.where(is_known)}
    return Table(columns, copy=False)


def _tidy_figures(survey: Survey, variable: _Variable, groups: _TableGroups, level: float) -> pd.DataFrame:
    """Fit one variable overall and by group. The result has a row for each of its categories in each group."""
    estimand = proportion(variable.name) if variable.kind is _Kind.CATEGORIES else mean(variable.name)
    frames: list[Any] = [survey.fit(estimand, missing="drop").to_frame(level)]
    if groups.titles:
        by_group = survey.fit(estimand, by="_by", missing="drop").to_frame(level)
        frames += [by_group.loc[title] for title in groups.titles]
    counted_rows = _rows_by_category(variable)
    pvalue = _p_value(survey, variable) if len(groups.titles) > 1 else np.nan

    known_counts = groups.count_rows(variable.is_known)
    missing_counts = groups.count_rows(variable.is_missing)
    records = []
    for j, (category, rows) in enumerate(counted_rows.items()):
        category_counts = groups.count_rows(rows)
        for column, title in enumerate([_OVERALL, *groups.titles]):
            record = {
                "variable": variable.name,
                "level": category,
                "group": title,
                "statistic": "mean" if variable.kind is _Kind.MEAN else "share",
                "count": category_counts[column],
                "n": known_counts[column],
                "missing": missing_counts[column],
                **frames[column][_FIGURES_OF_A_FIT].iloc[j].to_dict(),
                "pvalue": pvalue,
            }
            records.append(record)
    return pd.DataFrame(records)


def _rows_by_category(variable: _Variable) -> dict[str, Mask]:
    """Mark the rows that each line of the table counts. A mean or a single share has one line, with an empty name."""
    name = variable.name
    if variable.kind is _Kind.MEAN:
        return {"": variable.is_known}
    if variable.kind is _Kind.SHARE:
        return {"": np.stack([table.numbers(name) == 1 for table in variable.tables])}
    codes = np.stack([table.labels(name).codes for table in variable.tables])
    categories = variable.tables[0].labels(name).levels
    return {level_text(category): codes == code for code, category in enumerate(categories)}


def _p_value(survey: Survey, variable: _Variable) -> float:
    """Test that the groups are alike: by a linear model for a mean, and by independence for shares.

    The test's own warnings and refusals would name columns that the user never made. So they are caught, and given
    again as warnings in the user's terms.
    """
    name = variable.name
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ElsurveyWarning)
        try:
            if variable.kind is _Kind.MEAN:
                test = survey.fit(glm("_value ~ _group"), missing="drop").test("_group")
            else:
                test = survey.independence(name, "_group", missing="drop")
        except ElsurveyError as error:
            pvalue = np.nan
            messages = [str(error)]
        else:
            pvalue = test.pvalue
            distinct_warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
            messages = [test.status.message] if test.status.failed else distinct_warnings

    subject = f"The p-value of {name!r}:"
    if np.isnan(pvalue):
        subject = f"{name!r} has no p-value."
    for message in messages:
        warn(f"{subject} {message.replace('_group', 'by').replace('_value', str(name))}")
    return pvalue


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
    return frame if len(groups.titles) > 1 else frame.drop(columns=_P_VALUE)


def _cells(figures: pd.DataFrame) -> list[str]:
    """Write one line of the table from its figures in each group, with the same digits in all."""
    intervals = figures[["estimate", "lower", "upper"]].to_numpy()
    if figures["statistic"].iloc[0] == "mean":
        typical_width = 4 * figures["se"].median()
        return [format_interval(estimate, lower, upper, spread=typical_width) for estimate, lower, upper in intervals]

    # A share that is not zero must not read as 0.0%, so a tiny one gives the line a second decimal.
    shares = intervals[:, 0]
    spread = 0.1 if ((shares > 0) & (shares < _TINY_SHARE)).any() else 1
    cells = []
    for count, (estimate, lower, upper) in zip(figures["count"], 100 * intervals):
        text = format_interval(estimate, lower, upper, spread=spread, unit="%")
        cells.append(f"{count:,}; {text}" if text else "")
    return cells
