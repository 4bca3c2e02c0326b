"""The Rao-Hartley-Cochran design: one unit drawn in proportion to size from each random group."""

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import Sample, assemble
from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import Floats, PerRow, PerUnit, divide, group_take
from elsurvey.engine.namespace import xp

_ROUNDING = 1e-9


def rhc_sample(
    structure: Structure,
    size: PerUnit,
    group_total: Floats,
    group_count: Floats,
    within_weight: PerRow | None = None,
    *,
    small_sample: SmallSample = True,
) -> Sample:
    """Make the `Sample` of a Rao-Hartley-Cochran design.

    Each array has one entry a row: the size of the row's unit, the total size of that unit's group, and the number Nᵢ
    of units in the group. `within_weight` is the row's weight within its unit, and is checked already.

    With T the group's share of its stratum's size and ς = (Σ Nᵢ² − N) / (N² − Σ Nᵢ²), a unit has q = √(ς / T) and
    s = √T. See "One problem" in docs/method.md.
    """
    checks = structure.checks
    size = structure.per_unit(checks.positive(size, "size"), "size")
    group_total = structure.per_unit(checks.positive(group_total, "group_total"), "group_total")
    group_count = structure.per_unit(checks.positive(group_count, "group_count"), "group_count")
    _check_groups(structure, size, group_total, group_count)

    population_count = structure.sum_in_stratum(group_count)  # N
    squared_counts = structure.sum_in_stratum(group_count**2)  # Σ Nᵢ²
    correction = divide(squared_counts - population_count, population_count**2 - squared_counts)  # ς
    size_share = divide(group_total, structure.sum_in_stratum(group_total))  # T

    weight = group_take(group_total / size, structure.unit)
    if within_weight is not None:
        weight = weight * within_weight
    return assemble(
        weight,
        structure.unit,
        structure.stratum,
        structure.strata,
        q=xp.sqrt(xp.maximum(divide(correction, size_share), 0)),
        s=xp.sqrt(size_share),
        random=structure.exists & (correction > 0),
        valid=checks.valid,
        small_sample=small_sample,
        unbiased=True,
    )


def _check_groups(structure: Structure, size: PerUnit, group_total: PerUnit, group_count: PerUnit) -> None:
    """Refuse groups that cannot be, and a stratum whose single group gives no variance."""
    structure.checks.require(
        size > group_total * (1 + _ROUNDING),
        lambda units: f"size exceeds group_total for {units:,} units. Give both on one scale, the unit included.",
    )
    structure.checks.require(
        xp.abs(group_count - xp.round(group_count)) > _ROUNDING,
        lambda units: f"group_count is not a whole number for {units:,} units. Give the number of units in the group.",
    )
    has_one_group = structure.stratum_sums(np.ones((1, 1))) == 1
    is_lonely = has_one_group & (structure.stratum_sums(group_count) > 1)
    structure.checks.require(
        is_lonely,
        lambda _: (
            f"There is only one group in {structure.name_strata(is_lonely)}, so its variance is unknown. Merge strata."
        ),
    )
