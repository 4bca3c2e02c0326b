"""Domains as a batch of small samples. `where` makes a batch of one.

A domain keeps its own rows, and *holds* the units that they lie in. The units that it does not hold have the same u
wherever they have the same stratum and the same s, so each such *kind* can become one *entry* that counts many times.
A *slot* is one stratum of one domain, and has the code domain × strata + stratum.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from elsurvey.designs.sample_arrays import Origin, SampleArrays, UnitKinds
from elsurvey.engine.arrays import Ints, Numbers, bucket
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.engine.views import lane_view

SampleT = TypeVar("SampleT", bound=SampleArrays)

# Up to this many numbers, padding costs less than a second batch of domains.
_SMALL_BATCH = 1 << 15
# In a sample of up to this many rows, a single domain leaves no row out.
_FEW_ROWS = 2048


def _places_in_groups(group: Ints, groups: int) -> tuple[Ints, Ints]:
    """For ascending group numbers, return each member's place within its group, and the size of each group."""
    sizes = np.bincount(group, minlength=groups)
    return np.arange(len(group)) - _starts(sizes)[group], sizes


def _starts(sizes: Ints) -> Ints:
    """Return where each run begins, when runs of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


class _DomainTable:
    """Lays a flat list of values out as an array of shape (domains, width), with zeros after each domain's last."""

    def __init__(self, domain: Ints, place: Ints, domains: int, width: int) -> None:
        """`domain` and `place` give the line and the column of each value."""
        self._flat_index = domain * width + place
        self._shape = (domains, width)

    def __call__(self, values: Numbers) -> Numbers:
        table = np.zeros(self._shape, values.dtype)
        table.reshape(-1)[self._flat_index] = values
        return table


class _HeldUnits(NamedTuple):
    """The pairs of a domain and a unit that it holds, in the order of the domains."""

    domain: Ints
    unit: Ints
    slot: Ints  # a position in `slot_codes`
    of_row: Ints  # for each of the domains' rows, the position of its pair
    slot_codes: Ints  # of the slots that are kept, ascending


class _MergedUnits(NamedTuple):
    """The entries for the units that the domains do not hold, in the order of the domains and then of the kinds."""

    domain: Ints
    slot: Ints  # a position in `_HeldUnits.slot_codes`
    kind: Ints
    multiplicity: Ints  # how many units the entry stands for


def _held_units(sample: SampleArrays, rows: Ints, row_domain: Ints, domains: int, *, every_stratum: bool) -> _HeldUnits:
    """Find the units that each domain holds. `rows` lists all the domains' rows, and `row_domain` their domains.

    The slots that are kept are those that hold a unit, or all of them if `every_stratum` is set.
    """
    if sample.unit is None:
        domain = row_domain
        unit = rows
        pair_of_row = np.arange(len(rows))
    else:
        pair_codes, pair_of_row = np.unique(row_domain * sample.unit_count + sample.unit[0, rows], return_inverse=True)
        domain, unit = np.divmod(pair_codes, sample.unit_count)

    slot = domain * sample.strata + sample.stratum_codes[unit]
    if every_stratum:
        slot_codes = np.arange(domains * sample.strata)
    else:
        slot_codes, slot = np.unique(slot, return_inverse=True)
    return _HeldUnits(domain=domain, unit=unit, slot=slot, of_row=pair_of_row, slot_codes=slot_codes)


def _merged_units(kinds: UnitKinds, stratum: Ints, strata: int, held: _HeldUnits) -> _MergedUnits:
    """Count, in each slot and for each kind of its stratum, the units that the slot's domain does not hold."""
    stratum_of_kind = stratum[kinds.example]
    kind_count = len(stratum_of_kind)
    kinds_by_stratum = np.argsort(stratum_of_kind, kind="stable")
    place_in_stratum = np.empty(kind_count, int)
    place_in_stratum[kinds_by_stratum], kinds_in_stratum = _places_in_groups(stratum_of_kind[kinds_by_stratum], strata)

    # List every pair of a slot and a kind of its stratum.
    domain_of_slot, stratum_of_slot = np.divmod(held.slot_codes, strata)
    kinds_in_slot = kinds_in_stratum[stratum_of_slot]
    slot = np.repeat(np.arange(len(held.slot_codes)), kinds_in_slot)
    place_in_slot, _ = _places_in_groups(slot, len(held.slot_codes))
    kind = kinds_by_stratum[_starts(kinds_in_stratum)[stratum_of_slot][slot] + place_in_slot]

    # Take away the units that are held, and keep the pairs that have any left.
    pair_of_held = _starts(kinds_in_slot)[held.slot] + place_in_stratum[kinds.of_unit[held.unit]]
    units_left = kinds.counts[kind] - np.bincount(pair_of_held, minlength=len(slot))
    kept = np.flatnonzero(units_left)
    kept = kept[np.argsort((domain_of_slot * kind_count)[slot[kept]] + kind[kept], kind="stable")]
    slot = slot[kept]
    return _MergedUnits(domain=domain_of_slot[slot], slot=slot, kind=kind[kept], multiplicity=units_left[kept])


def _domains_with_merged_units(sample: SampleT, members: Sequence[Ints], *, every_stratum: bool) -> SampleT:
    """Return the batch of domains whose entries are the units that they hold, and then one for each kind of the rest.

    `members` lists the rows of each domain. A domain leaves out the strata that it does not reach, unless
    `every_stratum` is set.
    """
    domains = len(members)
    rows = np.concatenate(members)
    row_domain = np.repeat(np.arange(domains), [len(domain_rows) for domain_rows in members])
    held = _held_units(sample, rows, row_domain, domains, every_stratum=every_stratum)
    merged = _merged_units(sample.kinds, sample.stratum_codes, sample.strata, held)

    held_place, held_counts = _places_in_groups(held.domain, domains)
    merged_place, merged_counts = _places_in_groups(merged.domain, domains)
    entry_place = np.concatenate([held_place, held_counts[merged.domain] + merged_place])
    most_entries = max(1, (held_counts + merged_counts).max())
    by_entry = _DomainTable(np.concatenate([held.domain, merged.domain]), entry_place, domains, most_entries)

    row_place, row_counts = _places_in_groups(row_domain, domains)
    rows_are_units = sample.unit is None and domains == 1
    most_rows = most_entries if rows_are_units else max(1, row_counts.max())
    by_row = _DomainTable(row_domain, row_place, domains, most_rows)

    # Each domain numbers its own strata from zero.
    stratum_in_domain, strata_counts = _places_in_groups(held.slot_codes // sample.strata, domains)
    entry_stratum = None
    if strata_counts.max() > 1:
        entry_stratum = by_entry(stratum_in_domain[np.concatenate([held.slot, merged.slot])])

    source_unit = np.concatenate([held.unit, sample.kinds.example[merged.kind]])
    multiplicity = by_entry(np.concatenate([np.ones(len(held.unit)), merged.multiplicity]))
    # The shift by one turns the table's padding of zeros into −1.
    entries = by_entry(np.concatenate([held.unit, sample.unit_count + merged.kind]) + 1) - 1
    pooled = None
    if every_stratum and sample.pooled is not None:
        pooled = by_entry(sample.pooled[0, source_unit])
    return dataclasses.replace(
        sample,
        weight=by_row(sample.weight[0, rows]),
        unit=None if rows_are_units else by_row(held_place[held.of_row]),
        stratum=entry_stratum,
        strata=max(1, int(strata_counts.max())),
        gain=by_entry(sample.gain[0, source_unit]),
        size=by_entry(sample.size[0, source_unit]),
        share=by_entry(sample.share[0, source_unit]) * multiplicity,
        pooled=pooled,
        multiplicity=multiplicity,
        origin=Origin(whole=sample, rows=by_row(rows), entries=entries, is_alone=domains == 1),
        population_size=None,
    )


def _domains_with_every_unit(sample: SampleT, members: Sequence[Ints]) -> SampleT:
    """Return the batch of domains that keep only their own rows, which `members` lists, but all the sample's units."""
    rows = np.zeros((len(members), max(1, *map(len, members))), int)
    weight = np.zeros(rows.shape)
    for domain, domain_rows in enumerate(members):
        rows[domain, : len(domain_rows)] = domain_rows
        weight[domain, : len(domain_rows)] = sample.weight[0].take(domain_rows)
    return dataclasses.replace(
        sample,
        weight=weight,
        unit=None if sample.unit is None else sample.unit[0].take(rows),
        subunit=None if sample.subunit is None else sample.subunit[0].take(rows),
        origin=Origin(whole=sample, rows=rows, entries=None, is_alone=len(members) == 1),
        population_size=None,
    )


@dataclass(frozen=True, eq=False)
class DomainLayout(Generic[SampleT]):
    """Cuts one sample into domains, which are samples of the same class, and chooses what each of them keeps."""

    sample: SampleT

    @property
    def _can_merge_units(self) -> bool:
        """Whether a unit that holds no row of a domain has a u of zero before centring, whatever the others hold."""
        return self.sample.subunit is None and self.sample.stand_ins is None

    @property
    def _needs_every_stratum(self) -> bool:
        """Whether a profile likelihood has a pooled column, which takes in strata that a domain does not reach."""
        return not self.sample.mode.uses_columns and self.sample.pooled is not None

    def _keeps_every_row(self, domain_rows: int) -> bool:
        """Return whether a single domain of this many rows stays in the whole sample.

        It must if the sample is calibrated, since the residuals reach every row. Otherwise it does if too few rows
        would be left out to save any work.
        """
        sample = self.sample
        if sample.is_calibrated or sample.rows <= _FEW_ROWS or not domain_rows:
            return True
        if 2 * domain_rows > sample.rows:
            return True
        # Where rows are units, each kind of merged units takes a row too.
        return sample.unit is None and 2 * (domain_rows + len(sample.kinds.counts)) > sample.rows

    def _numbers_in_a_domain(self, rows: int) -> int:
        """Estimate how many rows and entries a domain of this many rows takes in a batch."""
        if self.sample.is_calibrated:
            return IN_CACHE  # the whole budget, so that each domain is a batch of its own
        if not self._can_merge_units:
            return rows + self.sample.unit_count
        kinds = len(self.sample.kinds.counts)
        if self._needs_every_stratum:
            return rows + kinds
        # Each row reaches at most one stratum, with its share of the kinds.
        return rows + min(kinds, rows * kinds // self.sample.strata + rows)

    def batches(self, counts: Ints) -> Iterator[Ints]:
        """Yield groups of domains of like size that `samples` can take together. `counts` are their numbers of rows."""
        padded_rows = np.array([bucket(int(count)) for count in counts])
        if len(counts) * padded_rows.max() <= _SMALL_BATCH:
            padded_rows[:] = padded_rows.max()
        for rows in np.unique(padded_rows):
            domains = np.flatnonzero(padded_rows == rows)
            for run in slices_within_budget(len(domains), self._numbers_in_a_domain(int(rows)), IN_CACHE):
                yield domains[run]

    def samples(self, members: Sequence[Ints]) -> SampleT:
        """Return a batch with a sample for each ascending list of rows.

        For a single domain that keeps every row, the result is the whole sample itself.
        """
        is_alone = len(members) == 1
        if is_alone and self._keeps_every_row(len(members[0])):
            return self.sample
        if self._can_merge_units and (self.sample.unit is None or not is_alone):
            every_stratum = is_alone or self._needs_every_stratum
            return _domains_with_merged_units(self.sample, members, every_stratum=every_stratum)
        return _domains_with_every_unit(self.sample, members)


def one_domain(batch: SampleT, place: int) -> SampleT:
    """Return a view of the domain at this place in a batch of domains, with the batch's layout and padding."""
    assert batch.origin is not None
    origin = lane_view(batch.origin, place, whole=batch.whole)
    return lane_view(batch, place, origin=origin)
