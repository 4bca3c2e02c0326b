"""From a table and the arguments of `Design` to a checked sample."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.poisson import poisson_sample
from elsurvey.designs.replicate_checks import checked_replicates, without_main_weight
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import LONELY, SecondStage, stratified_sample, warn_of_subsampling
from elsurvey.designs.structure import Checks, Structure, required_codes
from elsurvey.engine.arrays import Floats, Ints, PerRow
from elsurvey.errors import ElsurveyError, check_choice, listing, warn
from elsurvey.runtime.threads import THREADED_ROWS, in_order
from elsurvey.tables.crossing import crossed, listed_columns
from elsurvey.tables.table import Table, describe, is_name


def _codes(table: Table, argument: Any, role: str, checks: Checks) -> Ints:
    return required_codes(table.labels(argument, role).codes[None], describe(argument, role), checks)


def read_structure(table: Table, strata: Any, cluster: Any) -> Structure:
    checks, codes, levels = Checks(), None, None
    if strata is not None:
        for own in (variables := listed_columns(table, strata)):
            _codes(table, own, "strata", checks)
        codes, levels = crossed(table, variables, "strata")
    clusters = None if cluster is None else _codes(table, cluster, "cluster", checks)
    return Structure(table.rows, None if codes is None else codes[None], clusters, checks, levels)


def read_weight(table: Table, weight: Any, checks: Checks, role: str = "weight") -> PerRow:
    """A list holds a factor for each stage."""
    each = [
        checks.weights(table.numbers(own, role)[None], describe(own, role)) for own in listed_columns(table, weight)
    ]
    return functools.reduce(np.multiply, each)


def _weight_of_probability(table: Table, prob: Any, checks: Checks) -> PerRow:
    values = table.numbers(prob, "prob")[None]
    inside = (values > 1e-70) & (values <= 1 + 1e-12)
    return 1 / checks.numbers(values, inside, describe(prob, "prob"), "missing or outside (0, 1]")


def read_poisson(table: Table, prob: Any, cluster: Any, small_sample: SmallSample) -> Sample:
    structure = read_structure(table, None, cluster)
    weight = _weight_of_probability(table, prob, structure.checks)
    probability = structure.per_unit(1 / weight, describe(prob, "prob"))
    return poisson_sample(structure, weight, probability, small_sample=small_sample)


def _strata_by_stage(table: Table, strata: Any, clusters: list) -> tuple[Any, Any]:
    """Here a list of strata is crossed, and in R it gives one for each stage. Crossing those would cut clusters."""
    columns = [] if strata is None or clusters[0] is None else listed_columns(table, strata)
    if len(columns) < 2:
        return strata, None
    ids, within_first, within_all = (
        int(crossed(table, [clusters[0], *columns[:count]], "strata").codes.max()) for count in (0, 1, len(columns))
    )
    if within_all == within_first:
        return strata, None
    # Ids that restart in each stratum are also shared by the crossed strata, and then nothing shows which is meant.
    restart = within_first > ids
    if len(columns) == 2 and clusters[1] is not None and not restart:
        return columns[0], columns[1]
    if clusters[1] is not None or not restart:
        warn(
            f"The strata are crossed, and rows with one {describe(clusters[0], 'cluster')} lie in several of them, so "
            "they count as different clusters. If that is meant, put the crossed strata in one column. For a stratum "
            "for each stage, as in R, give two strata and cluster=[first, second], with ids that do not restart."
        )
    return strata, None


def _stages(table: Table, argument: Any, role: str) -> list:
    stages = listed_columns(table, argument)
    if len(stages) > 2:
        raise ElsurveyError(
            f"{role} lists {len(stages)} stages, and at most two can be declared. Leave the later ones out: the second "
            "stage's units carry their variance, unless its sampling fraction is large."
        )
    return [*stages, None][:2]


def read_sample(
    table: Table, *, weight: Any, prob: Any, strata: Any, cluster: Any, fpc: Any, lonely: str, small_sample: SmallSample
) -> Sample:
    check_choice("lonely", lonely, LONELY)
    if weight is not None and prob is not None:
        raise ElsurveyError("Give weight or prob, not both: one is the inverse of the other.")
    clusters, names = _stages(table, cluster, "cluster"), _stages(table, fpc, "fpc")
    strata, inner_strata = _strata_by_stage(table, strata, clusters)
    structure = read_structure(table, strata, clusters[0])
    checks, second = structure.checks, None
    if weight is not None:
        weight = read_weight(table, weight, checks)
    if prob is not None:
        weight = functools.reduce(
            np.multiply, [_weight_of_probability(table, p, checks) for p in listed_columns(table, prob)]
        )
    fractions = [None if name is None else table.numbers(name, "fpc")[None] for name in names]
    if clusters[1] is not None or names[1] is not None:
        if clusters[0] is None:
            raise ElsurveyError("A second stage needs a first: give cluster=[first, second].")
        codes = None if clusters[1] is None else _codes(table, clusters[1], "cluster", checks)
        if inner_strata is None:
            inner = structure.within_units(codes)
        else:
            assert structure.unit is not None
            cells = _codes(table, inner_strata, "strata", checks) * structure.count + structure.unit
            inner = Structure(table.rows, cells, codes, checks)
        second = SecondStage(inner, fractions[1], describe(names[1], "fpc"))
    sample = stratified_sample(
        structure,
        weight,
        fractions[0],
        lonely=lonely,
        small_sample=small_sample,
        fpc_name=describe(names[0], "fpc"),
        second=second,
    )
    if second is None and fractions[0] is not None:
        warn_of_subsampling(sample, structure, fractions[0])
    return sample


def _replicate_names(table: Table, pattern: str | re.Pattern) -> list[str]:
    try:
        names = [name for name in table.names if isinstance(name, str) and re.fullmatch(pattern, name)]
    except re.error as error:
        raise ElsurveyError(f"replicates={pattern!r} is not a regular expression: {error}.") from None
    if not names:
        raise ElsurveyError(
            f"replicates={pattern!r} matches no whole column name among {listing(table.names)}. Write it as "
            "r'PWGTP\\d+'."
        )
    return names


def _replicate_columns(table: Table, replicates: Any) -> dict[str, Any]:
    if isinstance(replicates, str | re.Pattern):
        replicates = _replicate_names(table, replicates)
    if isinstance(replicates, pd.DataFrame):
        return {f"replicate {name!r}": column for name, column in replicates.items()}
    if isinstance(replicates, Mapping) or hasattr(replicates, "schema"):
        own = Table(replicates)
        replicates = np.stack([own.numbers(name) for name in own.names], axis=1)
    if isinstance(replicates, list | tuple | pd.Index | pd.Series | np.ndarray) and all(map(is_name, replicates)):
        if len(set(replicates)) < len(replicates):
            raise ElsurveyError("replicates names a column twice.")
        return {describe(name, "replicate"): name for name in replicates}
    matrix = np.asarray(replicates, dtype=None if hasattr(replicates, "dtype") else object)
    if matrix.ndim != 2 or len(matrix) != table.rows:
        raise ElsurveyError(
            "replicates must be column names, a regular expression, or an array with a row for each of the "
            f"{table.rows:,} rows and a column for each replicate. Its shape is {matrix.shape}."
        )
    return {f"replicate {r + 1}": column for r, column in enumerate(matrix.T)}


def read_replicates(table: Table, replicates: Any, weight: PerRow, weight_name: Any, *, in_fours: bool) -> Replicates:
    """Full weights, which may be zero or negative. `in_fours` says that their number is a multiple of four."""
    sources, absent = _replicate_columns(table, replicates), np.flatnonzero(weight[0] == 0)
    if is_name(weight_name) and describe(weight_name, "replicate") in sources:
        raise ElsurveyError(
            f"replicates includes the main weight {weight_name!r}. Leave it out, with a pattern such as "
            f"r'{weight_name}\\d+'."
        )

    view = table.within(weight[0] != 0)

    def read(source: Any) -> tuple[Floats, float, bool]:
        column = np.ascontiguousarray(view.numbers(source, "replicate"))  # or each `take` would copy it
        if (unused := column[absent]).any():
            column = np.where(weight[0] == 0, 0, column)
        return column, column.sum(), bool((np.isfinite(unused) & (unused > 0)).any())  # while it is in the cache

    found = list(in_order(read, sources.values(), threaded=table.rows >= THREADED_ROWS))
    for what, (column, total, _) in zip(sources, found):
        if not np.isfinite(total):
            raise ElsurveyError(
                f"{what} is missing or infinite in {(~np.isfinite(column)).sum():,} rows. Mend those rows."
            )
    columns = {what: own[0] for what, own in zip(sources, found)}
    columns = checked_replicates(columns, np.array([own[1] for own in found]), weight[0])
    if any(own[2] for own in found):
        warn("Some rows have replicate weights but a main weight of zero. They are left out of every replicate.")
    return Replicates(tuple((without_main_weight(columns, weight[0]) if in_fours else columns).values()))
