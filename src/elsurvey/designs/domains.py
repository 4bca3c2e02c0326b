"""Domains as a batch of small samples. `where` makes a batch of one.

A domain keeps its own rows. The units that hold none of them have the same u wherever they have the same stratum and
the same s, so each such kind can become one entry that counts many times.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Ints, Numbers, bucket
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.engine.views import lane_view

if TYPE_CHECKING:
    from elsurvey.designs.sample import Sample

# Up to this many numbers, padding costs less than a second batch of domains. Up to this many rows, none is left out.
_SMALL_BATCH, _FEW_ROWS = 1 << 15, 2048


class Kinds(NamedTuple):
    of_unit: Ints
    example: Ints  # a unit of each kind
    counts: Ints

    @classmethod
    def of(cls, sample: "Sample") -> "Kinds":
        # A Poisson sample has no s to tell its certainty units by.
        sizes = pd.factorize(np.where(sample.share[0] > 0, sample.size[0], -1))[0]
        kind = sizes if sample.stratum is None else pd.factorize(sizes * sample.strata + sample.stratum[0])[0]
        example = np.empty(len(counts := np.bincount(kind)), int)
        example[kind] = np.arange(len(kind))
        return cls(kind, example, counts)


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the rows and the entries of each domain stand in the whole sample."""

    whole: "Sample"
    rows: Ints
    entries: Ints | None  # a unit's number, or a kind's after all of those, or −1. None if the units are the whole's
    is_alone: bool

    def expand(self, per_unit: Numbers) -> Numbers:
        """One domain's array, with an entry for each unit of the whole. A stratum that was left out has zeros."""
        if self.entries is None:
            return per_unit
        kind, entries = self.whole.kinds.of_unit, self.entries[0]
        place = np.full(2 * len(kind) + 1, -1)
        place[entries] = np.arange(len(entries))
        place = np.where(place[: len(kind)] >= 0, place[: len(kind)], place[len(kind) + kind])
        return self.whole.padded(per_unit[..., place] * (place >= 0))


def _places(owner: Ints, count: int) -> tuple[Ints, Ints]:
    """For sorted owners: each entry's place among its owner's, and how many each has."""
    sizes = np.bincount(owner, minlength=count)
    return np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner], sizes


def _table(domain: Ints, place: Ints, count: int, width: int) -> Callable[[Numbers], Numbers]:
    """Lays values out with a line for each domain, and zeros after its last."""
    at = domain * width + place

    def lay(values: Numbers) -> Numbers:
        laid = np.zeros(count * width, values.dtype)
        laid[at] = values
        return laid.reshape(count, width)

    return lay


def _with_own_rows(sample: "Sample", members: Sequence[Ints]) -> dict[str, Any]:
    """The fields of the domains' samples, if they keep every unit."""
    rows = np.zeros((len(members), max(1, *map(len, members))), int)
    weight = np.zeros(rows.shape)
    for own, places, weights in zip(members, rows, weight):
        places[: len(own)], weights[: len(own)] = own, sample.weight[0].take(own)
    units = {name: own[0].take(rows) for name in ("unit", "subunit") if (own := getattr(sample, name)) is not None}
    return units | {"weight": weight, "origin": Origin(sample, rows, None, len(members) == 1)}


def _other_units(
    kinds: Kinds, stratum: Ints, strata: int, slots: Ints, held: Ints, held_slot: Ints
) -> tuple[Ints, ...]:
    """The units that the domains do not hold: each kind's slot, its number and how many are left of it, in order."""
    own = stratum[kinds.example]
    order, rank = np.argsort(own, kind="stable"), np.empty(len(own), int)
    rank[order], sizes = _places(own[order], strata)
    slot = np.repeat(np.arange(len(slots)), counts := sizes[slots % strata])
    kind = order[(np.cumsum(sizes) - sizes)[slots % strata][slot] + _places(slot, len(slots))[0]]
    taken = np.bincount((np.cumsum(counts) - counts)[held_slot] + rank[kinds.of_unit[held]], minlength=len(slot))
    kept = np.flatnonzero(left := kinds.counts[kind] - taken)
    kept = kept[np.argsort((slots // strata * len(own))[slot[kept]] + kind[kept], kind="stable")]
    return slot[kept], kind[kept], left[kept]


def _with_own_units(sample: "Sample", members: Sequence[Ints], *, every_stratum: bool) -> dict[str, Any]:
    """The fields of the domains' samples, in which the units that they hold lead, and the others are merged."""
    count, units, strata = len(members), sample.share.shape[-1], sample.strata
    rows, row_domain = np.concatenate(members), np.repeat(np.arange(count), [len(own) for own in members])
    held_domain, held, cell = row_domain, rows, np.arange(len(rows))
    if sample.unit is not None:
        cells, cell = np.unique(row_domain * units + sample.unit[0, rows], return_inverse=True)
        held_domain, held = np.divmod(cells, units)
    stratum = np.zeros(units, int) if sample.stratum is None else sample.stratum[0]
    # A slot is a stratum of a domain.
    held_slot = held_domain * strata + stratum[held]
    slots, held_slot = (
        (np.arange(count * strata), held_slot) if every_stratum else np.unique(held_slot, return_inverse=True)
    )
    other_slot, kind, left = _other_units(sample.kinds, stratum, strata, slots, held, held_slot)
    other_domain = (slots // strata)[other_slot]

    (held_place, held_counts), (other_place, other_counts) = _places(held_domain, count), _places(other_domain, count)
    domain, source = np.concatenate([held_domain, other_domain]), np.concatenate([held, sample.kinds.example[kind]])
    place = np.concatenate([held_place, held_counts[other_domain] + other_place])
    width, (row_place, row_counts) = max(1, (held_counts + other_counts).max()), _places(row_domain, count)
    rows_are_units = sample.unit is None and count == 1
    by_entry = _table(domain, place, count, width)
    by_row = _table(row_domain, row_place, count, width if rows_are_units else max(1, row_counts.max()))
    local, own_strata = _places(slots // strata, count)
    multiplicity = by_entry(np.concatenate([np.ones(len(held)), left]))
    return {
        "weight": by_row(sample.weight[0, rows]),
        "unit": None if rows_are_units else by_row(held_place[cell]),
        "stratum": None if own_strata.max() <= 1 else by_entry(local[np.concatenate([held_slot, other_slot])]),
        "strata": max(1, int(own_strata.max())),
        "gain": by_entry(sample.gain[0, source]),
        "size": by_entry(sample.size[0, source]),
        "share": by_entry(sample.share[0, source]) * multiplicity,
        "pooled": by_entry(sample.pooled[0, source]) if every_stratum and sample.pooled is not None else None,
        "multiplicity": multiplicity,
        "origin": Origin(sample, by_row(rows), by_entry(np.concatenate([held, units + kind]) + 1) - 1, count == 1),
    }


@dataclass(frozen=True, eq=False)
class DomainLayout:
    """How a sample is cut into domains."""

    sample: "Sample"

    @property
    def _can_merge_units(self) -> bool:
        """Whether a unit that holds no row of a domain has a u of zero before centring, whatever the others hold."""
        return self.sample.subunit is None and self.sample.stand_ins is None

    @property
    def _links_strata(self) -> bool:
        """The profile likelihood's pooled column takes in strata that a domain does not reach."""
        return not self.sample.mode.uses_columns and self.sample.pooled is not None

    def _keeps_every_row(self, count: int) -> bool:
        """For one domain of this many rows. Calibration's residuals reach them all, and else too few may be left."""
        sample, rows = self.sample, self.sample.rows
        if sample.is_calibrated or rows <= _FEW_ROWS or not count:
            return True
        return 2 * count > rows or (sample.unit is None and 2 * (count + len(sample.kinds.counts)) > rows)

    def _numbers_in_a_domain(self, rows: int) -> int:
        if self.sample.is_calibrated:
            return IN_CACHE
        others = self.sample.share.shape[-1]
        if self._can_merge_units:
            others = len(self.sample.kinds.counts)
            others = others if self._links_strata else min(others, rows * others // self.sample.strata + rows)
        return rows + others

    def batches(self, counts: Ints) -> Iterator[Ints]:
        """Runs of domains, given their numbers of rows, that `samples` can take together."""
        sizes = np.array([bucket(int(count)) for count in counts])
        if len(counts) * sizes.max() <= _SMALL_BATCH:
            sizes[:] = sizes.max()
        for size in np.unique(sizes):
            domains = np.flatnonzero(sizes == size)
            yield from (
                domains[run]
                for run in slices_within_budget(len(domains), self._numbers_in_a_domain(int(size)), IN_CACHE)
            )

    def samples(self, members: Sequence[Ints]) -> "Sample":
        """A sample for each ascending list of rows. For a domain that keeps every row, it is the whole."""
        if (alone := len(members) == 1) and self._keeps_every_row(len(members[0])):
            return self.sample
        if self._can_merge_units and (self.sample.unit is None or not alone):
            fields = _with_own_units(self.sample, members, every_stratum=alone or self._links_strata)
        else:
            fields = _with_own_rows(self.sample, members)
        return dataclasses.replace(self.sample, **fields, population_size=None)


def one_domain(batch: "Sample", place: int) -> "Sample":
    """Of a batch of domains, in the batch's layout."""
    assert batch.origin is not None
    return lane_view(batch, place, origin=lane_view(batch.origin, place, whole=batch.whole))
