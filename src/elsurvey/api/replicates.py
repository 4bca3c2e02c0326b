"""From the arguments of `Design.replicate` to checked columns of weights."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.declaration import TableColumns, read_weight
from elsurvey.designs.replicate_checks import checked_replicates, without_main_weight
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.structure import Checks
from elsurvey.engine.arrays import Floats, PerRow
from elsurvey.errors import ElsurveyError, list_for_message, warn
from elsurvey.runtime.threads import THREADED_ROWS, map_over_cores
from elsurvey.tables.table import Table, describe_argument, is_name


class _Replicate(NamedTuple):
    """One replicate's weights, with two facts that are found while the weights are in the processor's cache."""

    weights: Floats  # (rows,), and zero wherever the main weight is
    total: float
    weighted_unsampled_rows: bool  # whether it gave a positive weight to a row whose main weight is zero


def read_replicate_weights(
    table: Table, weight: Any, replicates: Any, *, comes_in_fours: bool
) -> tuple[PerRow, Replicates]:
    """Read the main weight and the replicates' full weights, which may be zero or negative.

    `comes_in_fours` says that the number of replicates should be a multiple of four. One more than that may then be a
    copy of the main weight, which is left out.
    """
    main_weight = read_weight(TableColumns(table), Checks(), weight)
    sources = _sources_of_replicates(table, replicates)
    if is_name(weight) and describe_argument(weight, "replicate") in sources:
        raise ElsurveyError(
            f"replicates includes the main weight {weight!r}. Leave it out, with a pattern such as r'{weight}\\d+'."
        )

    readings = _read_columns(table, sources, main_weight[0])
    for description, replicate in readings.items():
        if not np.isfinite(replicate.total):
            faulty_count = (~np.isfinite(replicate.weights)).sum()
            raise ElsurveyError(f"{description} is missing or infinite in {faulty_count:,} rows. Mend those rows.")

    columns = {description: replicate.weights for description, replicate in readings.items()}
    totals = np.array([replicate.total for replicate in readings.values()])
    columns = checked_replicates(columns, totals, main_weight[0])
    if any(replicate.weighted_unsampled_rows for replicate in readings.values()):
        warn("Some rows have replicate weights but a main weight of zero. They are left out of every replicate.")
    if comes_in_fours:
        columns = without_main_weight(columns, main_weight[0])
    return main_weight, Replicates(tuple(columns.values()))


def replicate_column_names(table: Table, replicates: Any) -> list[Hashable]:
    """List the names of the columns that the argument `replicates` gives. An array of weights gives none."""
    if isinstance(replicates, str | re.Pattern):
        return list(_matching_names(table, replicates))
    if isinstance(replicates, pd.DataFrame):
        return list(replicates.columns)
    return list(replicates) if _lists_names(replicates) else []


def _lists_names(replicates: Any) -> bool:
    is_sequence = isinstance(replicates, list | tuple | pd.Index | pd.Series | np.ndarray)
    return is_sequence and all(map(is_name, replicates))


def _read_columns(table: Table, sources: Mapping[str, Any], main_weight: Floats) -> dict[str, _Replicate]:
    """Read each replicate's column, on several threads if the table is long. The keys are those of `sources`."""
    unsampled_rows = np.flatnonzero(main_weight == 0)
    sampled_view = table.within(main_weight != 0)

    def read_column(source: Any) -> _Replicate:
        """Read one replicate, and set it to zero in the rows whose main weight is zero."""
        weights = np.ascontiguousarray(sampled_view.numbers(source, "replicate"))  # or each `take` would copy it
        stray_weights = weights[unsampled_rows]
        if stray_weights.any():
            weights = np.where(main_weight == 0, 0, weights)
        has_positive_strays = bool((np.isfinite(stray_weights) & (stray_weights > 0)).any())
        return _Replicate(weights, weights.sum(), has_positive_strays)

    readings = list(map_over_cores(read_column, sources.values(), threaded=table.rows >= THREADED_ROWS))
    return dict(zip(sources, readings))


def _sources_of_replicates(table: Table, replicates: Any) -> dict[str, Any]:
    """Map each replicate's description, as messages give it, to its column name or its array."""
    if isinstance(replicates, str | re.Pattern):
        replicates = _matching_names(table, replicates)
    if isinstance(replicates, pd.DataFrame):
        return {f"replicate {name!r}": column for name, column in replicates.items()}
    # Polars and Arrow tables are known by their schema, so that neither library need be imported.
    if isinstance(replicates, Mapping) or hasattr(replicates, "schema"):
        replicate_table = Table(replicates)
        replicates = np.stack([replicate_table.numbers(name) for name in replicate_table.names], axis=1)

    if _lists_names(replicates):
        if len(set(replicates)) < len(replicates):
            raise ElsurveyError("replicates names a column twice.")
        return {describe_argument(name, "replicate"): name for name in replicates}

    # Nested lists are read as objects, so that ragged ones reach the refusal below.
    matrix = np.asarray(replicates, dtype=None if hasattr(replicates, "dtype") else object)
    if matrix.ndim != 2 or len(matrix) != table.rows:
        raise ElsurveyError(
            "replicates must be column names, a regular expression, or an array with a row for each of the "
            f"{table.rows:,} rows and a column for each replicate. Its shape is {matrix.shape}."
        )
    return {f"replicate {number}": column for number, column in enumerate(matrix.T, start=1)}


def _matching_names(table: Table, pattern: str | re.Pattern[str]) -> list[str]:
    """List the columns whose whole name matches the pattern, of which there must be some."""
    try:
        names = [name for name in table.names if isinstance(name, str) and re.fullmatch(pattern, name)]
    except re.error as error:
        raise ElsurveyError(f"replicates={pattern!r} is not a regular expression: {error}.") from None
    if not names:
        raise ElsurveyError(
            f"replicates={pattern!r} matches no whole column name among {list_for_message(table.names)}. Write it as "
            "r'PWGTP\\d+'."
        )
    return names
