"""Chao's reservoir sampling under a key, with all of its steps made at once.

The reservoir is a row of slots, and each step of the design writes a unit to a random slot. The chances of the slots do
not depend on earlier steps, so all slots are chosen together, and each ends with the last unit that was written to it.
The early steps are those during which some unit's probability is capped at 1. `chao.py` lists their writes.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import NOWHERE, maximum_at, take, while_loop
from elsurvey.sampling.runs import bisection_steps, locate, run_starts


class Write(NamedTuple):
    """One write to the slots of the units that can be displaced. A uniform number u chooses the slot.

    If u < even_slots × even_risk, it is the stratum's slot number ⌊u / even_risk⌋. Otherwise it is the one of
    `other_slots` that goes with the first of the `edges` beyond u.
    """

    source: int  # a unit, or ~slot (which is negative) to move that slot's unit
    even_slots: int  # each of this many first slots is chosen with the chance `even_risk`
    even_risk: float
    edges: list[float]  # the running sum of the chances of `other_slots`, from where the even slots end. The last is 1
    other_slots: list[int]  # the last may be NOWHERE


@pytree
class _SlotChooser:
    """Chooses the slots of some writes. Its arrays are the fields of `Write`, for all of those writes."""

    write_number: Ints  # among the writes of all strata
    first_slot: Ints  # of each write's stratum
    even_slots: Floats
    even_risk: Floats
    first_edge: Ints  # each write's part of `edges` and `other_slots`
    last_edge: Ints
    edges: Floats
    other_slots: Ints
    search_steps: int = static()

    @classmethod
    def of(cls, writes: list[Write], first_slot: Ints, write_numbers: Ints) -> "_SlotChooser":
        """Gather the writes that have these numbers. `first_slot` has an entry for each of all the writes."""
        chosen = [writes[number] for number in write_numbers]
        edge_counts = np.array([len(write.edges) for write in chosen], np.int32)
        first_edge = run_starts(edge_counts)
        return cls(
            write_number=write_numbers.astype(np.int32),
            first_slot=first_slot[write_numbers],
            even_slots=np.array([write.even_slots for write in chosen], float),
            even_risk=np.array([write.even_risk for write in chosen]),
            first_edge=first_edge,
            last_edge=first_edge + edge_counts - 1,
            edges=np.concatenate([write.edges for write in chosen]),
            other_slots=np.concatenate([write.other_slots for write in chosen]).astype(np.int32),
            search_steps=bisection_steps(edge_counts),
        )

    def __call__(self, noise: Noise) -> Ints:
        """Give each write's slot, or NOWHERE, in shape (..., writes)."""
        uniform = noise.uniform_at(self.write_number)
        even_place = xp.minimum(uniform / self.even_risk, self.even_slots)

        other_slot = self.other_slots  # without a search, each write has just one
        if self.search_steps:
            edge = locate(self.edges, uniform, self.first_edge, self.last_edge, self.search_steps)
            other_slot = take(self.other_slots, edge)
        return xp.where(even_place < self.even_slots, self.first_slot + even_place.astype(np.int32), other_slot)


@pytree
class EarlyWrites:
    """Makes all the early writes at once, although some move a unit that an earlier one wrote.

    The moves out of a slot cut its history into spells, which are known before the draw. A spell ends with what was
    last written in it: a unit, or the unit that another spell ended with. Spells are numbered slot after slot.
    """

    choosers: tuple[_SlotChooser, ...]  # the writes that need no search come apart from the rest
    source: Ints  # of each write: a unit, or ~spell to move the unit that the spell ends with
    closing_write: Ints  # the number of the write that ends each spell
    first_spell: Ints  # of each slot
    last_spell: Ints
    search_steps: int = static()

    @classmethod
    def of(cls, writes: list[Write], first_slot: Ints, slot_count: int) -> "EarlyWrites":
        """Work out the spells of the writes of all strata. `first_slot` is that of each write's stratum."""
        source = np.array([write.source for write in writes], np.int32)
        moves = np.flatnonzero(source < 0)

        # Each move ends a spell. Each slot also has a last spell, which outlasts all the writes.
        slot_of_spell = np.concatenate([~source[moves], np.arange(slot_count)])
        closing_write = np.concatenate([moves, np.full(slot_count, len(writes))]).astype(np.int32)
        by_slot = np.argsort(slot_of_spell, kind="stable")
        spell_of_move = np.argsort(by_slot)[: len(moves)]
        source[moves] = ~spell_of_move
        spell_counts = np.bincount(slot_of_spell).astype(np.int32)
        first_spell = run_starts(spell_counts)

        needs_search = np.array([len(write.edges) > 1 for write in writes])
        groups = [np.flatnonzero(~needs_search), np.flatnonzero(needs_search)]
        return cls(
            choosers=tuple(_SlotChooser.of(writes, first_slot, numbers) for numbers in groups if len(numbers)),
            source=source,
            closing_write=closing_write[by_slot],
            first_spell=first_spell,
            last_spell=first_spell + spell_counts - 1,
            search_steps=bisection_steps(spell_counts),
        )

    def __call__(self, noise: Noise) -> Ints:
        """Give the unit in each slot after the last write, in shape (..., slots)."""
        slot = xp.concatenate([chooser(noise) for chooser in self.choosers], axis=-1)
        write_number = xp.concatenate([chooser.write_number for chooser in self.choosers])

        # A write falls in the first of its slot's spells that closes after it.
        valid_slot = xp.maximum(slot, 0)
        first_spell = take(self.first_spell, valid_slot)
        last_spell = take(self.last_spell, valid_slot)
        spell = locate(self.closing_write, write_number, first_spell, last_spell, self.search_steps)
        zeros = xp.zeros_like(self.closing_write)
        last_write = maximum_at(zeros, xp.where(slot == NOWHERE, NOWHERE, spell), write_number)

        # A spell's content is the unit that it ends with, or ~spell while that is known only as another spell's.
        def has_moves(content: Ints) -> np.bool_:
            return (content < 0).any()

        def follow_moves(content: Ints) -> Ints:
            # Each turn halves every chain of moves.
            return xp.where(content < 0, take(content, xp.maximum(~content, 0)), content)

        final_unit = while_loop(has_moves, follow_moves, take(self.source, last_write))
        return take(final_unit, self.last_spell)


@pytree
class ChaoWithKey:
    """After the early writes, a newcomer takes a slot chosen evenly, so each slot ends with the last to choose it."""

    early: EarlyWrites
    # For each unit that comes after its stratum's early steps:
    late_unit: Ints
    reach: Floats  # `slot_count` over its chance of entering. It enters if a uniform share of this is below that count
    first_slot: Ints  # of its stratum
    slot_count: Ints  # of its stratum

    @property
    def numbers_per_draw(self) -> int:
        return self.early.source.size + self.late_unit.size

    def __call__(self, noise: Noise) -> Ints:
        reservoir = self.early(noise.substream(1))

        place = xp.minimum(noise.substream(2).uniform(len(self.late_unit)) * self.reach, self.slot_count)
        place = place.astype(np.int32)
        slot = xp.where(place < self.slot_count, self.first_slot + place, NOWHERE)
        # Later units have higher numbers, so the greatest is the last.
        return maximum_at(reservoir, slot, self.late_unit)
