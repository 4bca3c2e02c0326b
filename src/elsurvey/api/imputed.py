"""The argument of `Design.imputed`, and the data of one imputation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.estimands.variables import read_domain
from elsurvey.tables.crossing import listed_columns
from elsurvey.tables.table import Table, is_name

_EXAMPLE = "{'score': ['PV1', 'PV2', 'PV3']}"


class CompletedData(NamedTuple):
    """The table and the sample of one imputation. A design without imputed columns has just one."""

    table: Table
    sample: Sample

    def domain(self, where: Any, missing: str) -> Mask:
        """Mark the rows of positive weight for which `where` holds."""
        domain, _ = read_domain(self.table, self.sample.weight[0] > 0, where, missing)
        return domain


class SpentColumns(NamedTuple):
    """The names of the columns that a design's sample was made from. It never reads them again, imputed or not."""

    declared: frozenset[Hashable]  # as weights, strata, clusters and the like
    calibrated: frozenset[Hashable] = frozenset()

    @classmethod
    def of_declaration(cls, table: Table, arguments: Iterable[Any]) -> "SpentColumns":
        """Find the names among a design's arguments. Each is None, a name, an array, or a list of those."""
        columns = (column for argument in arguments for column in listed_columns(table, argument))
        return cls(frozenset(filter(is_name, columns)))

    def with_margins(self, arguments: Iterable[Any]) -> "SpentColumns":
        """Add the names in arguments of `calibrate`. Each is None, or has figures by a name or a tuple of names."""
        keys = [key for figures in arguments if figures is not None for key, _ in figures.items()]
        names = {name for key in keys for name in (key if isinstance(key, tuple) else [key])}
        return self._replace(calibrated=self.calibrated | names)

    def refuse_to_impute(self, names: Iterable[Hashable], table: Table, weights: Floats) -> None:
        """Refuse to impute a spent column, which would leave the design as it is. `weights` are the declared ones."""
        for name in names:
            if name in self.declared or _holds_weights(table, name, weights):
                raise ElsurveyError(
                    f"Column {name!r} declares the design, which imputed() leaves as it is. For weights that differ "
                    "between the imputations, declare a design for each and pass their fits to pool(). To impute the "
                    "column as a variable alone, give it another name."
                )
            if name in self.calibrated:
                raise ElsurveyError(
                    f"The weights are calibrated on column {name!r} already, and would not follow its imputations. "
                    "Call imputed() before calibrate(). To keep these weights, give the imputed column another name."
                )


def _holds_weights(table: Table, name: Hashable, weights: Floats) -> bool:
    """Return whether the table has a column of this name that equals the weights, as after `weight=data["w"]`."""
    if table.names.count(name) != 1 or table.series(name).dtype.kind not in "iuf":
        return False
    return np.array_equal(table.series(name).to_numpy(float, na_value=np.nan), weights)


def check_imputation_count(count: int) -> None:
    """Refuse fewer than two imputations."""
    if count < 2:
        raise ElsurveyError(
            f"Pooling needs at least two imputations, not {count}: one cannot show the variance between them."
        )


def read_imputations(columns: Any, earlier_names: Sequence[Hashable], earlier_count: int) -> list[dict[Hashable, Any]]:
    """Turn a list of columns for each name into a dict for each imputation, from each name to its column.

    The design has imputed `earlier_names` already, `earlier_count` times, and the new lists must be as long.
    """
    _check_lists(columns)
    lists = {name: list(sources) for name, sources in columns.items()}
    lengths = dict.fromkeys(earlier_names, earlier_count) | {name: len(sources) for name, sources in lists.items()}
    if len(set(lengths.values())) > 1:
        raise ElsurveyError(
            "The lists of imputations run in step, but their lengths are unequal: "
            f"{list_for_message(lengths.items(), 12)}."
        )
    count = max(lengths.values())
    check_imputation_count(count)
    return [{name: sources[imputation] for name, sources in lists.items()} for imputation in range(count)]


def _check_lists(columns: Any) -> None:
    """Refuse anything but a dict from names to lists of distinct columns."""
    if not isinstance(columns, Mapping) or not columns or not all(map(is_name, columns)):
        raise ElsurveyError(f"imputed takes a dict from each name to its imputations' columns, such as {_EXAMPLE}.")
    for name, sources in columns.items():
        if not isinstance(sources, list | tuple | pd.Index):
            raise ElsurveyError(f"The imputations of {name!r} must be a list of columns, as in {_EXAMPLE}.")
        named_sources = [source for source in sources if is_name(source)]
        if len(set(named_sources)) < len(named_sources):
            raise ElsurveyError(f"The imputations of {name!r} name a column twice.")
