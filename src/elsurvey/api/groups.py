"""The groups of `by=`, and what becomes of the rows in which a label is missing.

The rule for missing values is `refuse_missing`: such rows are refused, or with `missing="drop"` they leave the domain.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurvey.api.categories import labels_with_all_categories
from elsurvey.api.domains import domain_labels
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.variables import refuse_missing
from elsurvey.tables.table import Labels, Table, describe_argument


class Groups(NamedTuple):
    """The groups into which `by=` divides the rows, in each imputation. Most designs have one imputation."""

    variable_names: list[str]
    labels: list[Hashable]
    codes: Ints  # (imputations, rows): each row's position in `labels`, or −1
    unlabelled: Mask  # (imputations, rows): the domain's rows that are dropped for lack of a label


def unlabelled_rows(what: str, codes: Ints, domain: Mask, missing: str) -> Mask:
    """Mark the domain's rows whose code is negative, which means missing. Unless `missing` is "drop", refuse them.

    The arrays have the shape (rows,) or (imputations, rows). `what` names the column in the refusal, which counts the
    rows that lack a label in any imputation.
    """
    unlabelled = domain & (codes < 0)
    in_any_imputation = np.atleast_2d(unlabelled).any(axis=0)
    refuse_missing(what, int(in_any_imputation.sum()), missing)
    return unlabelled


def read_categories(tables: Sequence[Table], name: str) -> Labels:
    """Read a column with the categories of all the imputations' tables. The codes' shape is (imputations, rows)."""
    labels_by_imputation = labels_with_all_categories([table.labels(name) for table in tables])
    return Labels(_stacked_codes(labels_by_imputation, f"Column {name!r}"), labels_by_imputation[0].levels)


def _stacked_codes(labels_by_imputation: Sequence[Labels], what: str) -> Ints:
    """Stack a column's codes to the shape (imputations, rows). Refuse imputations whose categories differ."""
    first, *others = labels_by_imputation
    if not others:
        return first.codes[None]
    if any(labels.levels != first.levels for labels in others):
        raise ElsurveyError(f"{what} has different categories in different imputations. Merge those that some lack.")
    return np.stack([labels.codes for labels in labels_by_imputation])


def read_groups(tables: Sequence[Table], by: Any, domains: Mask, missing: str) -> Groups:
    """Read `by` from each imputation's table. `domains` has the shape (imputations, rows)."""
    readings = [domain_labels(table, by, domain) for table, domain in zip(tables, domains)]
    variable_names, first_labels = readings[0]
    what = describe_argument(by, "by")
    codes = _stacked_codes([labels for _, labels in readings], what)
    return Groups(variable_names, first_labels.levels, codes, unlabelled_rows(what, codes, domains, missing))
