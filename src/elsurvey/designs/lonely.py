"""The rules for a *lonely* stratum: one with a single non-certainty unit, whose variance is therefore unknown.

See "Strata with one unit" in docs/designs.md.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import Ints, Mask, PerRow, divide, group_take
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError

RULES_THAT_USE_OTHER_STRATA = ("collapse", "adjust", "average")
# Two strata are equally near to a lonely one if their distances differ by this share of its mean weight.
_EQUALLY_NEAR = 1e-9


class RuledStage(NamedTuple):
    """The units of one stage, once a rule has dealt with its lonely strata."""

    stratum: Ints | None  # of each unit, after any collapsing
    random: Mask  # the units that add variance
    lonely: Mask  # the units that the caller must still adjust or average


def apply_lonely_rule(
    rule: str, structure: Structure, random: Mask, weight: PerRow, *, is_second_stage: bool = False
) -> RuledStage:
    """Apply a value of `lonely=` to one stage, whose non-certainty units `random` marks.

    Under "certainty" and "remove", a lonely unit adds no variance. A sample that the rule refuses raises an error if
    it is alone, and is marked as invalid in `structure.checks` if it is one of a batch.
    """
    is_lonely = structure.stratum_sums(random) == 1  # for each stratum
    unchanged = RuledStage(structure.stratum, random, lonely=np.zeros((1, 1), bool))
    if rule == "error":
        structure.checks.require(
            is_lonely, lambda count: _refusal(structure, random, is_lonely, count, is_second_stage)
        )

    if rule in RULES_THAT_USE_OTHER_STRATA and (len(is_lonely) > 1 or is_traced(is_lonely)):
        # These rules change the layout, which the samples of a batch share, so such a sample must be fitted alone.
        structure.checks.valid = structure.checks.valid & ~is_lonely.any(axis=-1)
        return unchanged
    if not any_or_traced(is_lonely):
        return unchanged
    if rule == "collapse":
        return unchanged._replace(stratum=_collapsed_strata(structure, is_lonely[0], random, weight))

    in_lonely_stratum = group_take(is_lonely, structure.stratum)
    if rule == "adjust":
        if random.sum() < 2:
            raise ElsurveyError("The sample has one non-certainty unit in all, so there is no mean to centre it on.")
        return unchanged._replace(lonely=random & in_lonely_stratum)

    other_units = random & ~in_lonely_stratum
    if rule == "average":
        if not other_units.any():
            raise ElsurveyError('No stratum has two non-certainty units, so lonely="average" has no variance to use.')
        return unchanged._replace(random=other_units, lonely=random & in_lonely_stratum)
    return unchanged._replace(random=other_units)


def _refusal(structure: Structure, random: Mask, is_lonely: Mask, count: int, is_second_stage: bool) -> str:
    """Write the error for `count` lonely strata, which offers only the rules that could work on this sample."""
    if not is_traced(random) and np.sum(random) <= 1:
        advice = 'lonely="certainty" to give it no variance.'
    elif any_or_traced(structure.stratum_sums(random) > 1):
        advice = (
            'lonely="collapse" to merge such strata, lonely="adjust" to centre them on the whole sample, '
            'lonely="average" to give them the others\' mean variance, or lonely="certainty" to give them no variance.'
        )
    else:
        advice = 'lonely="collapse" to merge such strata, or lonely="certainty" to give them no variance.'
    where = f"{count:,} of the clusters" if is_second_stage else structure.name_strata(is_lonely)
    return f"There is only one non-certainty unit in {where}, so its variance is unknown. Use {advice}"


def _collapsed_strata(structure: Structure, is_lonely: Mask, random: Mask, weight: PerRow) -> Ints:
    """Return each unit's stratum in a single sample, once the strata that `is_lonely` marks have been merged.

    Several lonely strata merge into one. A single one joins the stratum of the nearest mean unit weight. Neither rule
    looks at the labels, so renaming strata changes nothing.
    """
    random_counts = structure.stratum_sums(random)[0]
    if structure.stratum is None or random_counts.sum() < 2:
        raise ElsurveyError("The sample has one non-certainty unit in all, so there is no stratum to collapse it with.")

    first_lonely = np.flatnonzero(is_lonely)[0]
    is_merged = is_lonely
    if is_lonely.sum() == 1:
        unit_weight = weight if structure.unit is None else np.bincount(structure.unit[0], weight[0])
        mean_weight = divide(structure.stratum_sums(unit_weight * random)[0], random_counts)
        distance = xp.where(random_counts > 1, xp.abs(mean_weight - mean_weight[first_lonely]), np.inf)
        # Equally near strata all join, since choosing among them would depend on their labels.
        is_merged = is_lonely | (distance <= distance.min() + _EQUALLY_NEAR * mean_weight[first_lonely])
    return xp.where(is_merged[structure.stratum], first_lonely, structure.stratum)
