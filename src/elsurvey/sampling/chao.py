"""Chao's reservoir sampling."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import NOWHERE, raised_at, take, while_loop
from elsurvey.sampling.proportional import Proportional, Uncertain, stacked
from elsurvey.sampling.runs import halvings, locate, places, starts
from elsurvey.sampling.streams import Generators, uniforms


class _Write(NamedTuple):
    """One write to the slots of the units that can be displaced. A uniform number chooses the slot."""

    source: int  # a unit, or ~slot to move that slot's unit
    held: int  # each of this many first slots has the same `risk`
    risk: float
    edges: list[float]  # beyond those, the running sum of the risks of `slots`
    slots: list[int]


@pytree
class _Targets:
    """Chooses the slots of some `_Write`s."""

    number: Ints  # among the writes of all strata
    base: Ints  # the stratum's first slot
    held: Floats
    risk: Floats
    first: Ints  # in `edges`
    last: Ints
    edges: Floats
    slots: Ints
    steps: int = static()

    @classmethod
    def of(cls, writes: list[_Write], base: Ints, numbers: Ints) -> "_Targets":
        _, held, risk, edges, slots = zip(*(writes[number] for number in numbers))
        lengths = np.array([len(of_write) for of_write in edges], np.int32)
        return cls(
            number=numbers.astype(np.int32),
            base=base[numbers],
            held=np.array(held, float),
            risk=np.array(risk),
            first=starts(lengths),
            last=starts(lengths) + lengths - 1,
            edges=np.concatenate(edges),
            slots=np.concatenate(slots).astype(np.int32),
            steps=halvings(lengths),
        )

    def __call__(self, noise: Noise) -> Ints:
        uniform = noise.uniform_at(self.number)
        even = xp.minimum(uniform / self.risk, self.held)
        uneven = self.slots
        if self.steps:
            uneven = take(self.slots, locate(self.edges, uniform, self.first, self.last, self.steps))
        return xp.where(even < self.held, self.base + even.astype(np.int32), uneven)


@pytree
class _Early:
    """Makes all the `_Write`s at once, although some move a unit that an earlier one wrote.

    The moves out of a slot cut its history into spells, which are known before the draw. A spell ends with what was
    last written in it: a unit, or the unit that another spell ended with.
    """

    targets: tuple[_Targets, ...]  # the writes that need no search come apart from the rest
    source: Ints  # of each write: a unit, or ~spell to move the unit that the spell ends with
    closing: Ints  # the number of the write that ends each spell
    first: Ints  # each slot's first spell
    last: Ints
    steps: int = static()

    @classmethod
    def of(cls, writes: list[_Write], base: Ints, slots: int) -> "_Early":
        source = np.array([write.source for write in writes], np.int32)
        moves = np.flatnonzero(source < 0)
        # Each slot's last spell outlasts all the writes.
        slot = np.concatenate([~source[moves], np.arange(slots)])
        closing = np.concatenate([moves, np.full(slots, len(writes))]).astype(np.int32)
        order = np.argsort(slot, kind="stable")
        source[moves] = ~np.argsort(order)[: len(moves)]
        spells = np.bincount(slot).astype(np.int32)
        first = starts(spells)
        is_searched = np.array([len(write.edges) > 1 for write in writes])
        kinds = np.flatnonzero(~is_searched), np.flatnonzero(is_searched)
        targets = tuple(_Targets.of(writes, base, numbers) for numbers in kinds if len(numbers))
        return cls(targets, source, closing[order], first, first + spells - 1, halvings(spells))

    def __call__(self, noise: Noise) -> Ints:
        """Give the unit in each slot after the last write."""
        slot = xp.concatenate([targets(noise) for targets in self.targets], axis=-1)
        number = xp.concatenate([targets.number for targets in self.targets])
        some_slot = xp.maximum(slot, 0)
        spell = locate(self.closing, number, take(self.first, some_slot), take(self.last, some_slot), self.steps)
        last_write = raised_at(xp.zeros_like(self.closing), xp.where(slot == NOWHERE, NOWHERE, spell), number)

        def follow_moves(content: Ints) -> Ints:
            # Each turn halves every chain of moves.
            return xp.where(content < 0, take(content, xp.maximum(~content, 0)), content)

        units = while_loop(lambda content: (content < 0).any(), follow_moves, take(self.source, last_write))
        return take(units, self.last)


@pytree
class _ChaoWithKey:
    """After the early writes, a newcomer takes a slot chosen evenly, so each slot ends with the last to choose it."""

    early: _Early
    unit: Ints
    reach: Floats  # the stratum's slots, over the chance of entering
    base: Ints
    slots: Ints

    @property
    def numbers_per_draw(self) -> int:
        return self.early.source.size + self.unit.size

    def __call__(self, noise: Noise) -> Ints:
        reservoir = self.early(noise.part(1))
        place = xp.minimum(noise.part(2).uniform(len(self.unit)) * self.reach, self.slots).astype(np.int32)
        return raised_at(reservoir, xp.where(place < self.slots, self.base + place, NOWHERE), self.unit)


class _ChaoStratum(Uncertain):
    """After unit k, each unit so far is in the reservoir with chance min(1, scale[k] × its size)."""

    def __init__(self, size: Floats, n: int) -> None:
        super().__init__(size, n)
        self.size, self.scale, self.any_capped = size, np.full(len(size), np.inf), np.ones(len(size), bool)
        self.released = np.full(len(size), len(size))  # the step after which each unit is no longer capped
        capped, rest = sorted(zip(size[:n].tolist(), range(n))), 0.0
        for k, own in enumerate(size[n:].tolist(), start=n):
            heapq.heappush(capped, (own, k))
            while capped and (n + 1 - len(capped)) * capped[0][0] <= rest + capped[0][0]:
                least, unit = heapq.heappop(capped)
                rest, self.released[unit] = rest + least, k
            self.scale[k], self.any_capped[k] = (n - len(capped)) / rest, bool(capped)
        self.entry = np.minimum(1, self.scale * size)
        # From here on no unit is capped, so each newcomer displaces a unit chosen evenly.
        self.settled = min(len(size), int(np.flatnonzero(self.any_capped)[-1]) + 2)

    def __call__(self, streams: Generators) -> Ints:
        n, reservoir = self.n, np.tile(np.arange(self.n), (len(streams), 1))
        # A draw below 1 lets the unit in, and is then itself uniform, so it also says whom to displace.
        draws = uniforms(streams, self.settled - n) / self.entry[n : self.settled]
        for k in range(n, self.settled):
            entering = np.flatnonzero(draws[:, k - n] < 1)
            draw = draws[entering, k - n]
            slot = (draw * n).astype(int)
            if self.any_capped[k - 1]:
                held = self.size[reservoir[entering]]
                risk = np.cumsum(
                    1 - np.minimum(1, self.scale[k] * held) / np.minimum(1, self.scale[k - 1] * held), axis=1
                )
                slot = (risk[:, :-1] <= draw[:, None] * risk[:, -1:]).sum(axis=1)
            reservoir[entering, slot] = k
        for stream, row in zip(streams, reservoir):
            draw = stream.random(len(self.size) - self.settled) / self.entry[self.settled :]
            entering = np.flatnonzero(draw < 1)
            np.maximum.at(row, (draw[entering] * n).astype(int), self.settled + entering)
        return reservoir

    def writes(self, start: int, base: int) -> Iterator[_Write]:
        """A capped unit is sure to be held, so it gets a slot only on its release. Slots in use come first."""
        waiting, held = defaultdict(list), 0
        for unit in np.flatnonzero(self.released > np.arange(len(self.size))).tolist():
            waiting[self.released[unit]].append(unit)

        def release(step: int) -> Iterator[_Write]:
            for slot, unit in enumerate(waiting[step], start=base + held):
                yield _Write(start + unit, 0, 1.0, [1.0], [slot])

        for k in range(self.n, self.settled):
            yield from release(k)
            risk = max(1 - self.scale[k] / self.scale[k - 1], 1e-300)
            edges = (held * risk + np.cumsum(1 - self.scale[k] * self.size[waiting[k]])).tolist()
            slots = list(range(base + held, base + held + len(edges)))
            if self.released[k] == k:
                yield _Write(start + k, held, risk, [*edges, 1.0], [*slots, NOWHERE])
                held += len(slots)
            else:
                # The newcomer is capped, so the last slot's unit fills the gap.
                last = base + held + len(slots) - 1
                yield _Write(~last, held, risk, [*edges, 1.0], [*slots, last])
                held += len(slots) - 1
        yield from release(len(self.size))

    @classmethod
    def with_key(cls, strata: list) -> _ChaoWithKey:
        _, units, counts = stacked(strata)
        first_unit = starts(units)
        first_slot = starts(counts)
        writes = [list(stratum.writes(int(first_unit[h]), int(first_slot[h]))) for h, stratum in enumerate(strata)]
        base = np.repeat(first_slot, [len(of_stratum) for of_stratum in writes])
        early = _Early.of(list(itertools.chain(*writes)), base, int(counts.sum()))
        unit_stratum, place = places(units)
        settled = np.array([stratum.settled for stratum in strata])
        late = np.flatnonzero(place >= settled[unit_stratum]).astype(np.int32)
        entry = np.concatenate([stratum.entry for stratum in strata])[late]
        slots = counts[unit_stratum[late]]
        return _ChaoWithKey(early, late, slots / entry, first_slot[unit_stratum[late]], slots)


class Chao(Proportional):
    """Chao's list-sequential design in proportion to `size`, which takes the units in the population's order."""

    _design = _ChaoStratum
