"""Stratified designs of one or two stages, with or without replacement.

A unit that is drawn with probability π has q = s = √(1 − π), and π counts as zero if it is drawn with replacement. See
"One problem" in docs/method.md.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.designs.lonely import RULES_THAT_USE_OTHER_STRATA, apply_lonely_rule
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import SMALL_STRATUM, Sample, assemble
from elsurvey.designs.stages import UnitLayout
from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import Floats, Mask, PerRow, PerUnit, divide, group_take, pad
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.errors import warn

# The values of `lonely=`.
LONELY = ("error", "certainty", "collapse", "adjust", "average", "remove")
# A unit of this probability or more was certain to be drawn.
CERTAIN = 1 - 1e-12
# It stands for an infinite population count while the counts are checked.
_HUGE_COUNT = 1e100
# Declaring one stage loses much variance if a subsampled cluster is this likely to be drawn.
_LIKELY = 0.7
# It does too if the clusters' probabilities average this much, where a cluster that was not subsampled counts as zero.
_LIKELY_ON_AVERAGE = 0.39
# A cluster was subsampled if its weights are this many times the inverse of its probability.
_SUBSAMPLED = 1.5


class SecondStage(NamedTuple):
    """The units within clusters, whose strata are the clusters."""

    structure: Structure
    fpc: Floats | None  # for each row, as the user gave it
    fpc_name: str = "the second fpc"  # for messages


class _Stage(NamedTuple):
    """One stage of the design, with its `fpc` read as a probability for each unit."""

    structure: Structure
    probability: PerUnit  # zero for a unit that was drawn with replacement
    has_fpc: bool
    fpc_name: str

    @classmethod
    def of(cls, structure: Structure, fpc: Floats | None, fpc_name: str) -> "_Stage":
        """Read a stage's `fpc`. Without one, its units were drawn with replacement."""
        if fpc is None:
            return cls(structure, np.zeros((1, structure.count)), has_fpc=False, fpc_name=fpc_name)
        return cls(structure, _probabilities(structure, fpc, fpc_name), has_fpc=True, fpc_name=fpc_name)

    def random_units(self) -> Mask:
        """Mark the units that were not certain to be drawn."""
        return self.structure.exists & (self.probability < CERTAIN)

    def require_positive_probabilities(self) -> None:
        """Refuse an `fpc` from which no weight follows."""
        if self.has_fpc:
            self.structure.checks.require(
                self.structure.exists & (self.probability == 0),
                lambda count: (
                    f"{self.fpc_name} gives {count:,} units a sampling fraction of zero, so no weights follow from it. "
                    "Give weight=."
                ),
            )

    def row_weights(self) -> PerRow:
        """Return the inverse probability of each row's unit, or ones if the stage has no `fpc`."""
        unit_weight = divide(1, self.probability) if self.has_fpc else xp.ones_like(self.probability)
        return group_take(unit_weight, self.structure.unit)


def stratified_sample(
    structure: Structure,
    weight: PerRow | None,
    fpc: Floats | None,
    *,
    lonely: str = "error",
    small_sample: SmallSample = True,
    fpc_name: str = "fpc",
    second: SecondStage | None = None,
) -> Sample:
    """Make the `Sample` of a stratified design.

    `weight` is checked already. Without it, rows are weighted by the stages' `fpc`, or equally. `fpc` has shape
    (samples, rows), and holds either probabilities or the strata's population counts.
    """
    first_stage = _Stage.of(structure, fpc, fpc_name)
    second_stage = None
    if second is not None:
        second_stage = _Stage.of(second.structure, second.fpc, second.fpc_name)
    if weight is None:
        weight = _weights_from_fpc(first_stage, second_stage)

    layout, lonely_units = _first_stage_layout(first_stage, weight, lonely)
    # Clusters that are drawn with replacement carry the variance of every stage in their own totals.
    if second_stage is not None and first_stage.has_fpc:
        layout = _with_second_stage(layout, first_stage, second_stage, weight, lonely)
    averaged = None
    if lonely_units.any():
        # Either rule looks beyond a domain's own strata, so both are marked by `stand_ins`. But only an adjusted unit
        # needs a partner.
        adjusted = np.flatnonzero(lonely_units[0] & (lonely == "adjust"))
        layout = layout.with_stand_ins(adjusted, rows=weight.shape[-1])
        if lonely == "average":
            averaged = pad(lonely_units, layout.unit_count)

    sample = assemble(
        weight,
        layout.unit,
        layout.stratum,
        layout.strata,
        q=layout.q,
        s=layout.q,
        random=layout.random,
        valid=structure.checks.valid,
        small_sample=small_sample,
    )
    return dataclasses.replace(
        sample,
        subunit=layout.subunit,
        primary=layout.primary,
        adds_df=layout.adds_df,
        stand_ins=layout.stand_ins,
        averaged=averaged,
        population_size=_population_size(first_stage, fpc),
    )


def _weights_from_fpc(first_stage: _Stage, second_stage: _Stage | None) -> PerRow:
    """Return each row's inverse probability over the stages that have an `fpc`."""
    first_stage.require_positive_probabilities()
    if second_stage is not None:
        second_stage.require_positive_probabilities()

    weight = first_stage.row_weights()
    if second_stage is not None and second_stage.has_fpc:
        weight = weight * second_stage.row_weights()
    return weight


def _first_stage_layout(stage: _Stage, weight: PerRow, lonely: str) -> tuple[UnitLayout, Mask]:
    """Return the first stage's units, and a mask of the lonely ones that are to be adjusted or averaged."""
    structure = stage.structure
    ruled = apply_lonely_rule(lonely, structure, stage.random_units(), weight)
    q = xp.sqrt(xp.maximum(1 - stage.probability, 0))
    if lonely == "average" and ruled.lonely.any():
        # Giving L of H strata the others' mean variance multiplies the others' total by H / (H − L).
        q = q * np.sqrt(structure.strata / (structure.strata - ruled.lonely.sum()))
    return UnitLayout(structure.unit, ruled.stratum, structure.strata, q, ruled.random), ruled.lonely


def _with_second_stage(layout: UnitLayout, first: _Stage, second: _Stage, weight: PerRow, lonely: str) -> UnitLayout:
    """Add the second stage's units to the first's. Unit j of cluster i has q = √(πᵢ (1 − πⱼ))."""
    assert first.structure.unit is not None
    cluster = second.structure.of_units(first.structure.unit)
    if any_on_host(first.probability == 0):
        # The total of a cluster that is drawn with replacement carries its later stages, as if they were certain.
        is_with_replacement = group_take(first.probability, cluster) == 0
        second = second._replace(probability=xp.where(is_with_replacement, 1, second.probability))

    # A second-stage unit has no stand-in among the clusters' totals, so lonely ones are merged instead.
    rule = "collapse" if lonely in RULES_THAT_USE_OTHER_STRATA else lonely
    ruled = apply_lonely_rule(rule, second.structure, second.random_units(), weight, is_second_stage=True)
    q = xp.sqrt(group_take(first.probability, cluster) * xp.maximum(1 - second.probability, 0))
    within_clusters = UnitLayout(second.structure.unit, ruled.stratum, second.structure.strata, q, ruled.random)
    return layout.with_second_stage(within_clusters, cluster)


def _population_size(stage: _Stage, fpc: Floats | None) -> float | None:
    """Return the population's size if `fpc` shows it: as finite counts of rows, which all the samples share."""
    if fpc is None or stage.structure.unit is not None or len(fpc) != 1:
        return None
    if any_or_traced((fpc <= 1) | (fpc == np.inf)):
        return None
    return float(divide(1, stage.probability[0]).sum())


def _probabilities(structure: Structure, fpc: Floats, fpc_name: str) -> PerUnit:
    """Read a column of `fpc` as each unit's probability of being drawn.

    A sample's values are probabilities if all are at most 1. Otherwise each is its stratum's population count N, and
    gives n / N. As in R, a fraction of 0 or an infinite count means that the unit was drawn with replacement.
    """
    row_fpc = structure.checks.numbers(fpc, fpc >= 0, fpc_name, "missing or negative")
    is_infinite = None
    if any_on_host(row_fpc == np.inf):
        is_infinite = structure.of_units(row_fpc == np.inf)
        row_fpc = xp.where(row_fpc == np.inf, _HUGE_COUNT, row_fpc)
    unit_fpc = structure.per_unit(row_fpc, fpc_name)
    is_probability = xp.all(unit_fpc <= 1 + 1e-12, axis=-1, keepdims=True)
    if not any_or_traced(~is_probability):
        return unit_fpc

    sample_size = structure.sum_in_stratum(np.ones((1, 1)))
    is_count = structure.exists & ~is_probability

    def refuse_counts(is_faulty: Mask, fault: str) -> None:
        """Refuse the strata in which a faulty unit's `fpc` is a count."""
        faulty_strata = structure.stratum_sums(is_faulty & is_count) > 0
        structure.checks.require(
            faulty_strata,
            lambda _: (
                f"{fpc_name} {fault} in {structure.name_strata(faulty_strata)}. Give the stratum's population count "
                "of units in every row, or probabilities, all at most 1."
            ),
        )

    refuse_counts(unit_fpc < sample_size * CERTAIN, "is a count below the sample size")
    stratum_mean = divide(structure.sum_in_stratum(unit_fpc), sample_size)
    refuse_counts(xp.abs(unit_fpc - stratum_mean) > 1e-9 * unit_fpc, "is a count that varies")

    fraction = divide(sample_size, unit_fpc) * (1 if is_infinite is None else ~is_infinite)
    return xp.where(is_probability, unit_fpc, fraction)


def warn_of_subsampling(sample: Sample, structure: Structure, fpc: Floats) -> None:
    """Warn if a design declares only its first stage, and `fpc` removes much of the variance of a second one."""
    if structure.unit is None:
        return
    probability = _probabilities(structure, fpc, "fpc")[0]
    unit = structure.unit[0]
    weight = sample.weight[0]
    within_weight = probability * divide(np.bincount(unit, weight), np.bincount(unit, weight > 0))

    # The fpc removes this share of each cluster's second-stage variance.
    lost_share = probability * (within_weight >= _SUBSAMPLED)
    is_harmed = lost_share >= _LIKELY
    if lost_share.mean() >= _LIKELY_ON_AVERAGE:
        is_harmed = lost_share > 0
    if count := int(is_harmed.sum()):
        warn(
            f"{count:,} clusters were certain or likely to be drawn, and their weights show that they were subsampled. "
            "With one stage declared, fpc removes that variance too, so the standard errors are too small. Declare the "
            "second stage with cluster=[first, second] and fpc=[first, second], or leave fpc out."
        )


def warn_of_small_strata(sample: Sample) -> None:
    """Warn if the published statistic, which assumes large strata, is asked for on small ones."""
    if sample.mode.uses_df:
        return
    # Under the published statistic a is 1 for each non-certainty unit, so its sums count them.
    unit_counts = np.bincount(sample.stratum_codes.astype(int), sample.share[0])
    if small_strata := int(((unit_counts > 0) & (unit_counts < SMALL_STRATUM)).sum()):
        warn(
            f"{small_strata} strata have fewer than {SMALL_STRATUM} units. There the published statistic "
            "(small_sample=False) gives intervals that are too narrow; the default corrects for that."
        )
