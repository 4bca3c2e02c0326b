"""Stratified, ultimate-cluster designs, with or without replacement."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import SMALL_STRATUM, Sample, assemble
from elsurvey.designs.stages import UnitLayout
from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerUnit, divide, group_take, pad
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError, warn

LONELY = ("error", "certainty", "collapse", "adjust", "average", "remove")
_FROM_OTHERS = ("collapse", "adjust", "average")
CERTAIN = 1 - 1e-12
_ENDLESS = 1e100  # stands for an infinite count while counts are checked
# One stage loses much variance if a subsampled cluster is this likely, or if they all are on average.
_LIKELY, _LIKELY_ON_AVERAGE = 0.7, 0.39
# A cluster was subsampled if its weights are this many times the inverse of its probability.
_SUBSAMPLED = 1.5


class SecondStage(NamedTuple):
    """The units within clusters, whose strata are the clusters."""

    structure: Structure
    fpc: Floats | None
    fpc_name: str = "the second fpc"


class _Stage(NamedTuple):
    stratum: Ints | None
    probability: PerUnit
    random: Mask
    lonely: Mask  # the units that are to be adjusted or averaged


def _stage(structure: Structure, probability: PerUnit, weight: PerRow, lonely: str, place: str = "") -> _Stage:
    random = structure.exists & (probability < CERTAIN)
    stratum, alone = structure.stratum, structure.stratum_sums(random) == 1
    adjusted = np.zeros((1, 1), bool)
    if lonely == "error":

        def message(count: int) -> str:
            advice = 'lonely="certainty" to give it no variance.'
            if is_traced(random) or np.sum(random) > 1:
                advice = (
                    'lonely="collapse" to merge such strata, lonely="adjust" to centre them on the whole sample, '
                    'lonely="average" to give them the others\' mean variance, or lonely="certainty" to give them no '
                    "variance."
                    if any_or_traced(structure.stratum_sums(random) > 1)
                    else 'lonely="collapse" to merge such strata, or lonely="certainty" to give them no variance.'
                )
            where = f"{count:,} {place}" if place else structure.name_strata(alone)
            return f"There is only one non-certainty unit in {where}, so its variance is unknown. Use {advice}"

        structure.checks.require(alone, message)
    if lonely in _FROM_OTHERS and (len(alone) > 1 or is_traced(alone)):
        # These rules change the layout, which the samples of a batch share, so such a sample must be fitted alone.
        structure.checks.valid = structure.checks.valid & ~alone.any(axis=-1)
    elif lonely == "collapse" and alone.any():
        stratum = _collapse(structure, alone[0], random, weight)
    elif lonely == "adjust" and alone.any():
        if random.sum() < 2:
            raise ElsurveyError("The sample has one non-certainty unit in all, so there is no mean to centre it on.")
        adjusted = random & group_take(alone, stratum)
    elif lonely == "average" and alone.any():
        adjusted = random & group_take(alone, stratum)
        if not (random := random & ~adjusted).any():
            raise ElsurveyError('No stratum has two non-certainty units, so lonely="average" has no variance to use.')
    elif any_or_traced(alone):
        random = random & ~group_take(alone, stratum)
    return _Stage(stratum, probability, random, adjusted)


def _no_weight(name: str, count: int) -> str:
    return f"{name} gives {count:,} units a sampling fraction of zero, so no weights follow from it. Give weight=."


def _of_rows(per_unit: PerUnit, structure: Structure) -> PerRow:
    return per_unit if structure.unit is None else group_take(per_unit, structure.unit)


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
    """`weight` is checked already. Without it, rows are weighted by the stages' `fpc`, or equally."""
    probability = np.zeros((1, structure.count)) if fpc is None else _probability(structure, fpc, fpc_name)
    inner = None
    if second is not None:
        shape = (1, second.structure.count)
        inner = np.zeros(shape) if second.fpc is None else _probability(second.structure, second.fpc, second.fpc_name)
    if weight is None:
        stages: list[tuple] = [(fpc, probability, structure, fpc_name)]
        stages += [] if second is None else [(second.fpc, inner, second.structure, second.fpc_name)]
        for given, fraction, own, name in stages:
            if given is not None:
                own.checks.require(
                    own.exists & (fraction == 0),
                    functools.partial(_no_weight, name),
                )
        weight = _of_rows(xp.ones_like(probability) if fpc is None else divide(1, probability), structure)
        if second is not None and inner is not None and second.fpc is not None:
            weight = weight * _of_rows(divide(1, inner), second.structure)

    first = _stage(structure, probability, weight, lonely)
    q = xp.sqrt(xp.maximum(1 - probability, 0))
    if lonely == "average" and first.lonely.any():
        q = q * np.sqrt(structure.strata / (structure.strata - first.lonely.sum()))
    layout = UnitLayout(structure.unit, first.stratum, structure.strata, q, first.random)
    # Clusters that are drawn with replacement carry the variance of every stage in their own totals.
    if second is not None and inner is not None and fpc is not None:
        # A second-stage unit has no stand-in among the clusters' totals, so lonely ones are merged instead.
        assert structure.unit is not None
        rule, outer = "collapse" if lonely in _FROM_OTHERS else lonely, second.structure.of_units(structure.unit)
        if any_on_host(probability == 0):  # such a cluster's total carries its later stages, as if they were certain
            inner = xp.where(group_take(probability, outer) == 0, 1, inner)
        within = _stage(second.structure, inner, weight, rule, "of the clusters")
        q = xp.sqrt(group_take(probability, outer) * xp.maximum(1 - inner, 0))
        layout = layout.with_second_stage(
            UnitLayout(second.structure.unit, within.stratum, second.structure.strata, q, within.random), outer
        )
    if first.lonely.any():
        # Either rule looks beyond a domain's own strata. An averaged unit needs no partner.
        layout = layout.with_stand_ins(np.flatnonzero(first.lonely[0] & (lonely == "adjust")), weight.shape[-1])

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
    sample = dataclasses.replace(
        sample, subunit=layout.subunit, primary=layout.primary, adds_df=layout.adds_df, stand_ins=layout.stand_ins
    )
    if lonely == "average" and first.lonely.any():
        sample = dataclasses.replace(sample, averaged=pad(first.lonely, layout.count))
    if fpc is not None and structure.unit is None and len(fpc) == 1 and not any_or_traced((fpc <= 1) | (fpc == np.inf)):
        return dataclasses.replace(sample, population_size=float(divide(1, probability[0]).sum()))
    return sample


def warn_of_subsampling(sample: Sample, structure: Structure, fpc: Floats) -> None:
    """For a design that declares only its first stage."""
    if structure.unit is None:
        return
    probability, unit, weight = _probability(structure, fpc, "fpc")[0], structure.unit[0], sample.weight[0]
    within = probability * divide(np.bincount(unit, weight), np.bincount(unit, weight > 0))
    lost = probability * (within >= _SUBSAMPLED)
    if count := int((lost > 0).sum() if lost.mean() >= _LIKELY_ON_AVERAGE else (lost >= _LIKELY).sum()):
        warn(
            f"{count:,} clusters were certain or likely to be drawn, and their weights show that they were subsampled. "
            "With one stage declared, fpc removes that variance too, so the standard errors are too small. Declare the "
            "second stage with cluster=[first, second] and fpc=[first, second], or leave fpc out."
        )


def _probability(structure: Structure, fpc: Floats, what: str) -> Floats:
    """As in R, a fraction of 0 or an infinite count means that the unit was drawn with replacement."""
    values, endless = structure.checks.numbers(fpc, fpc >= 0, what, "missing or negative"), None
    if any_on_host(values == np.inf):
        values, endless = xp.where(values == np.inf, _ENDLESS, values), structure.of_units(values == np.inf)
    values = structure.per_unit(values, what)
    is_probability = xp.all(values <= 1 + 1e-12, axis=-1, keepdims=True)
    if not any_or_traced(~is_probability):
        return values
    sampled = structure.in_own_stratum(np.ones((1, 1)))
    as_counts = structure.exists & ~is_probability

    def require(faults: Mask, problem: str) -> None:
        strata = structure.stratum_sums(faults & as_counts) > 0
        structure.checks.require(
            strata,
            lambda _: (
                f"{what} {problem} in {structure.name_strata(strata)}. Give the stratum's population count of units "
                "in every row, or probabilities, all at most 1."
            ),
        )

    require(values < sampled * CERTAIN, "is a count below the sample size")
    require(
        xp.abs(values - divide(structure.in_own_stratum(values), sampled)) > 1e-9 * values, "is a count that varies"
    )
    return xp.where(is_probability, values, divide(sampled, values) * (1 if endless is None else ~endless))


def _collapse(structure: Structure, alone: Mask, random: Mask, weight: PerRow) -> Ints:
    """Lonely strata merge into one. A single one joins the stratum of the nearest mean unit weight.

    Neither rule looks at the labels, so renaming strata changes nothing.
    """
    counts = structure.stratum_sums(random)[0]
    if structure.stratum is None or counts.sum() < 2:
        raise ElsurveyError("The sample has one non-certainty unit in all, so there is no stratum to collapse it with.")
    host = np.flatnonzero(alone)[0]
    if alone.sum() == 1:
        unit_weight = weight if structure.unit is None else np.bincount(structure.unit[0], weight[0])
        mean = divide(structure.stratum_sums(unit_weight * random)[0], counts)
        distance = xp.where(counts > 1, xp.abs(mean - mean[host]), np.inf)
        # Equally near strata all join, since choosing among them would depend on their labels.
        alone = alone | (distance <= distance.min() + 1e-9 * mean[host])
    return xp.where(alone[structure.stratum], host, structure.stratum)


def warn_of_small_strata(sample: Sample) -> None:
    if sample.mode.uses_df:
        return
    counts = np.bincount(
        (0 * sample.share[0] if sample.stratum is None else sample.stratum[0]).astype(int), sample.share[0]
    )
    if small := int(((counts > 0) & (counts < SMALL_STRATUM)).sum()):
        warn(
            f"{small} strata have fewer than {SMALL_STRATUM} units. There the published statistic "
            "(small_sample=False) gives intervals that are too narrow; the default corrects for that."
        )
