"""The argument of `Design.imputed`, and the data of one imputation."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.estimands.variables import read_domain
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
