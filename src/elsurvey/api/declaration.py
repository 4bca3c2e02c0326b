"""From a design's arguments to a checked sample.

`read_sample` is the one reader of a stratified design. It serves `Design`, whose arguments are columns of a table, and
`fit_batch`, whose arguments are arrays for many samples. `DesignColumns` hides that difference.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.poisson import poisson_sample
from elsurvey.designs.rhc import rhc_sample
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import LONELY, SecondStage, stratified_sample, warn_of_subsampling
from elsurvey.designs.structure import Checks, Structure, required_codes
from elsurvey.engine.arrays import Ints, PerRow
from elsurvey.errors import ElsurveyError, check_choice, warn
from elsurvey.tables.crossing import crossed_labels, listed_columns
from elsurvey.tables.table import Table, describe_argument

# pandas.read_sas reads a zero as about 5e-79, and rounding can take a probability just past 1.
_LEAST_PROBABILITY = 1e-70
_GREATEST_PROBABILITY = 1 + 1e-12


class Categories(NamedTuple):
    """The strata or clusters that one or more columns put the rows in."""

    codes: Ints  # (samples, rows), and −1 where a label is missing
    labels: list[Hashable] | None  # of each code, or None if messages cannot name them


class DesignColumns(Protocol):
    """Where the values of a design's arguments come from.

    An `argument` is what the user passed, such as a column name or an array. Its `role` is the keyword that it was
    passed by, such as "weight".
    """

    is_batch: ClassVar[bool]

    @property
    def rows(self) -> int:
        """The number of rows in one sample."""

    def listed(self, argument: Any) -> list[Any]:
        """Split an argument into its columns. Most arguments are one column, but some are lists of them."""

    def numbers(self, argument: Any, role: str) -> PerRow:
        """Return one column as floats of shape (samples, rows), with NaN where it is missing."""

    def categories(self, arguments: list[Any], role: str) -> Categories:
        """Return the categories of one column, or the combinations that occur among several."""


@dataclass(frozen=True, eq=False)
class TableColumns:
    """The `DesignColumns` of one survey, which are columns of its table or arrays beside it."""

    is_batch: ClassVar[bool] = False
    table: Table

    @property
    def rows(self) -> int:
        return self.table.rows

    def listed(self, argument: Any) -> list[Any]:
        return listed_columns(self.table, argument)

    def numbers(self, argument: Any, role: str) -> PerRow:
        return self.table.numbers(argument, role)[None]

    def categories(self, arguments: list[Any], role: str) -> Categories:
        codes, labels = crossed_labels(self.table, arguments, role)
        return Categories(codes[None], labels)


class _ByStage(NamedTuple):
    """A design argument for each of the two stages, or None for a stage that has none."""

    first: Any
    second: Any = None


def read_sample(
    columns: DesignColumns,
    checks: Checks,
    *,
    weight: Any,
    strata: Any,
    cluster: Any,
    fpc: Any,
    small_sample: SmallSample,
    prob: Any = None,
    lonely: str = "error",
) -> Sample:
    """Read a stratified design of one or two stages. The keywords are those of `Design`.

    `checks` refuses a fault in a single survey, and marks a faulty sample of a batch as invalid.
    """
    check_choice("lonely", lonely, LONELY)
    if weight is not None and prob is not None:
        raise ElsurveyError("Give weight or prob, not both: one is the inverse of the other.")
    clusters = _split_stages(columns, cluster, "cluster")
    fpcs = _split_stages(columns, fpc, "fpc")
    strata_by_stage = _split_strata(columns, strata, clusters)
    structure = _read_first_stage(columns, checks, strata_by_stage.first, clusters.first)

    weights = None
    if weight is not None:
        weights = read_weight(columns, checks, weight)
    elif prob is not None:
        factors = [_inverse_probability(columns, checks, stage) for stage in columns.listed(prob)]
        weights = functools.reduce(np.multiply, factors)

    first_fpc = None if fpcs.first is None else columns.numbers(fpcs.first, "fpc")
    second_fpc = None if fpcs.second is None else columns.numbers(fpcs.second, "fpc")
    second_stage = None
    if clusters.second is not None or fpcs.second is not None:
        if clusters.first is None:
            raise ElsurveyError("A second stage needs a first: give cluster=[first, second].")
        within_clusters = _read_second_stage(columns, structure, strata_by_stage.second, clusters.second)
        second_stage = SecondStage(within_clusters, second_fpc, describe_argument(fpcs.second, "fpc"))

    sample = stratified_sample(
        structure,
        weights,
        first_fpc,
        lonely=lonely,
        small_sample=small_sample,
        fpc_name=describe_argument(fpcs.first, "fpc"),
        second=second_stage,
    )
    # A batch cannot declare a second stage, which is what the warning advises.
    if second_stage is None and first_fpc is not None and not columns.is_batch:
        warn_of_subsampling(sample, structure, first_fpc)
    return sample


def read_poisson(table: Table, *, prob: Any, cluster: Any, small_sample: SmallSample) -> Sample:
    """Read a Poisson design. The keywords are those of `Design.poisson`."""
    structure = read_structure(table, None, cluster)
    weight = _inverse_probability(TableColumns(table), structure.checks, prob)
    unit_probability = structure.per_unit(1 / weight, describe_argument(prob, "prob"))
    return poisson_sample(structure, weight, unit_probability, small_sample=small_sample)


def read_rhc(
    table: Table,
    *,
    size: Any,
    group_total: Any,
    group_count: Any,
    strata: Any,
    cluster: Any,
    within_weight: Any,
    small_sample: SmallSample,
) -> Sample:
    """Read a Rao-Hartley-Cochran design. The keywords are those of `Design.rhc`."""
    columns = TableColumns(table)
    structure = read_structure(table, strata, cluster)
    within_weights = None
    if within_weight is not None:
        within_weights = read_weight(columns, structure.checks, within_weight, role="within_weight")
    sizes = columns.numbers(size, "size")
    group_totals = columns.numbers(group_total, "group_total")
    group_counts = columns.numbers(group_count, "group_count")
    return rhc_sample(structure, sizes, group_totals, group_counts, within_weights, small_sample=small_sample)


def read_structure(table: Table, strata: Any, cluster: Any) -> Structure:
    """Read which stratum and which cluster each row of one table is in. Either argument may be None."""
    return _read_first_stage(TableColumns(table), Checks(), strata, cluster)


def read_weight(columns: DesignColumns, checks: Checks, weight: Any, *, role: str = "weight") -> PerRow:
    """Read and check the rows' weights. A list holds a factor for each stage, and they are multiplied."""
    factors = [
        checks.weights(columns.numbers(stage, role), describe_argument(stage, role)) for stage in columns.listed(weight)
    ]
    return functools.reduce(np.multiply, factors)


def _inverse_probability(columns: DesignColumns, checks: Checks, prob: Any) -> PerRow:
    """Read and check one column of probabilities, and return the weights 1 / π."""
    probability = columns.numbers(prob, "prob")
    is_valid = (probability > _LEAST_PROBABILITY) & (probability <= _GREATEST_PROBABILITY)
    return 1 / checks.numbers(probability, is_valid, describe_argument(prob, "prob"), "missing or outside (0, 1]")


def _read_codes(columns: DesignColumns, checks: Checks, argument: Any, role: str) -> Ints:
    """Read one column of strata or clusters, in which no label may be missing, as codes of shape (samples, rows)."""
    return required_codes(columns.categories([argument], role).codes, describe_argument(argument, role), checks)


def _read_first_stage(columns: DesignColumns, checks: Checks, strata: Any, cluster: Any) -> Structure:
    """Read the strata, which may cross several columns, and the first-stage clusters. Either may be None."""
    stratum_codes = None
    stratum_labels = None
    if strata is not None:
        stratifiers = columns.listed(strata)
        for stratifier in stratifiers:
            _read_codes(columns, checks, stratifier, "strata")  # so that a refusal names the column with the gap
        stratum_codes, stratum_labels = columns.categories(stratifiers, "strata")
    cluster_codes = None if cluster is None else _read_codes(columns, checks, cluster, "cluster")
    return Structure(columns.rows, stratum_codes, cluster_codes, checks, stratum_labels)


def _read_second_stage(columns: DesignColumns, first_stage: Structure, strata: Any, cluster: Any) -> Structure:
    """Read the second stage, whose strata are the first stage's units, or the cells that `strata` divides them into.

    Without `cluster`, its units are the rows.
    """
    checks = first_stage.checks
    cluster_codes = None if cluster is None else _read_codes(columns, checks, cluster, "cluster")
    if strata is None:
        return first_stage.within_units(cluster_codes)
    assert first_stage.unit is not None
    cell_codes = _read_codes(columns, checks, strata, "strata") * first_stage.count + first_stage.unit
    return Structure(columns.rows, cell_codes, cluster_codes, checks)


def _split_stages(columns: DesignColumns, argument: Any, role: str) -> _ByStage:
    """Split `cluster` or `fpc` into its column for each stage."""
    stages = columns.listed(argument)
    if len(stages) > 2:
        raise ElsurveyError(
            f"{role} lists {len(stages)} stages, and at most two can be declared. Leave the later ones out: the second "
            "stage's units carry their variance, unless its sampling fraction is large."
        )
    return _ByStage(*stages)


def _split_strata(columns: DesignColumns, strata: Any, clusters: _ByStage) -> _ByStage:
    """Decide whether a list of strata is to be crossed, as is usual here, or gives one for each stage, as in R.

    Crossing the strata of two stages would cut the clusters in pieces, and that is how they are recognised.
    """
    if strata is None or clusters.first is None:
        return _ByStage(strata)
    stratifiers = columns.listed(strata)
    if len(stratifiers) < 2:
        return _ByStage(strata)

    def count_clusters(within: list[Any]) -> int:
        """Count the clusters, if rows with one id but in different strata are in different clusters."""
        return int(columns.categories([clusters.first, *within], "strata").codes.max()) + 1

    id_count = count_clusters(within=[])
    count_within_first = count_clusters(within=stratifiers[:1])
    count_within_all = count_clusters(within=stratifiers)
    if count_within_all == count_within_first:
        return _ByStage(strata)

    # Ids that restart in each stratum are also shared by the crossed strata, and then nothing shows which is meant.
    ids_restart = count_within_first > id_count
    has_second_stage = clusters.second is not None
    if len(stratifiers) == 2 and has_second_stage and not ids_restart:
        return _ByStage(*stratifiers)
    if has_second_stage or not ids_restart:
        warn(
            f"The strata are crossed, and rows with one {describe_argument(clusters.first, 'cluster')} lie in several "
            "of them, so they count as different clusters. If that is meant, put the crossed strata in one column. "
            "For a stratum for each stage, as in R, give two strata and cluster=[first, second], with ids that do not "
            "restart."
        )
    return _ByStage(strata)
