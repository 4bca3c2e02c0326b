"""Chao's reservoir sampling.

The reservoir has n slots, and starts with the first n units. At step k, unit k is the newcomer: it may enter, and
displace one unit. After that step, each unit so far is in the reservoir with chance min(1, scale[k] × its size). A unit
whose chance is held at 1 is capped. The step after which it no longer is, is its release.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.sampling.chao_with_key import ChaoWithKey, EarlyWrites, Write
from elsurvey.sampling.primitives import NOWHERE
from elsurvey.sampling.proportional import Proportional, UncertainStratum, stack_strata
from elsurvey.sampling.runs import run_starts, runs_and_places
from elsurvey.sampling.streams import Generators, uniforms

_LEAST_RISK = 1e-300  # since a risk is divided by


class _ChaoStratum(UncertainStratum):
    """Works out the chances of each step in one stratum, and draws by them. The probabilities serve as the sizes."""

    def __init__(self, probability: Floats, n: int) -> None:
        super().__init__(probability, n)
        size = probability
        unit_count = len(size)
        self.scale = np.full(unit_count, np.inf)  # after each step
        self.any_capped = np.ones(unit_count, bool)  # after each step
        self.release_step = np.full(unit_count, unit_count)  # of each unit. One that stays capped has `unit_count`

        # Each newcomer joins the capped units. Then the smallest is released, for as long as its chance would be ≤ 1.
        capped = sorted(zip(size[:n].tolist(), range(n)))  # a heap of (size, unit)
        uncapped_total = 0.0
        for k, newcomer_size in enumerate(size[n:].tolist(), start=n):
            heapq.heappush(capped, (newcomer_size, k))
            while capped:
                smallest_size, unit = capped[0]
                if (n + 1 - len(capped)) * smallest_size > uncapped_total + smallest_size:
                    break
                heapq.heappop(capped)
                uncapped_total += smallest_size
                self.release_step[unit] = k
            self.scale[k] = (n - len(capped)) / uncapped_total
            self.any_capped[k] = bool(capped)

        self.entry_chance = np.minimum(1, self.scale * size)
        # From this step on no unit is capped, before or after, so each newcomer displaces a unit chosen evenly.
        last_capped_step = int(np.flatnonzero(self.any_capped)[-1])
        self.first_late_step = min(unit_count, last_capped_step + 2)

    def __call__(self, streams: Generators) -> Ints:
        n = self.n
        late = self.first_late_step
        reservoir = np.tile(np.arange(n), (len(streams), 1))

        # The early steps go one by one, for all samples at once.
        # A draw below 1 lets the unit in, and is then itself uniform, so it also says whom to displace.
        early_draws = uniforms(streams, late - n) / self.entry_chance[n:late]
        for k in range(n, late):
            admitting_samples = np.flatnonzero(early_draws[:, k - n] < 1)
            draw = early_draws[admitting_samples, k - n]
            if self.any_capped[k - 1]:
                slot = self._displaced_slots(k, reservoir[admitting_samples], draw)
            else:
                slot = (draw * n).astype(int)
            reservoir[admitting_samples, slot] = k

        # The late steps go all at once, for one sample after another. Each slot ends with the last unit to choose it.
        for stream, sample in zip(streams, reservoir):
            draw = stream.random(len(self.probability) - late) / self.entry_chance[late:]
            entering = np.flatnonzero(draw < 1)
            np.maximum.at(sample, (draw[entering] * n).astype(int), late + entering)
        return reservoir

    def _displaced_slots(self, k: int, reservoir: Ints, uniform: Floats) -> Ints:
        """Choose the slot that newcomer k takes in each row of `reservoir`, given a uniform number for each row.

        A held unit is displaced in proportion to its risk: 1 − (its chance after step k) / (its chance before).
        """
        size = self.probability[reservoir]
        running_risk = np.cumsum(
            1 - np.minimum(1, self.scale[k] * size) / np.minimum(1, self.scale[k - 1] * size), axis=1
        )
        return (running_risk[:, :-1] <= uniform[:, None] * running_risk[:, -1:]).sum(axis=1)

    def early_writes(self, first_unit: int, first_slot: int) -> Iterator[Write]:
        """List the early steps as writes to slots, with units and slots numbered from `first_unit` and `first_slot`.

        A capped unit is sure to be held, so it gets a slot only on its release. The slots in use come first.
        """
        unit_count = len(self.probability)
        released_at: defaultdict[int, list[int]] = defaultdict(list)  # the units that were capped until each step
        for unit in np.flatnonzero(self.release_step > np.arange(unit_count)).tolist():
            released_at[self.release_step[unit]].append(unit)

        def give_slots(units: list[int], first_free_slot: int) -> Iterator[Write]:
            for slot, unit in enumerate(units, start=first_free_slot):
                yield Write(first_unit + unit, even_slots=0, even_risk=1.0, edges=[1.0], other_slots=[slot])

        slots_in_use = 0
        for k in range(self.n, self.first_late_step):
            released = released_at[k]
            first_free_slot = first_slot + slots_in_use
            yield from give_slots(released, first_free_slot)

            # The units that were uncapped before this step all have one risk. Each one just released has its own.
            even_risk = max(1 - self.scale[k] / self.scale[k - 1], _LEAST_RISK)
            released_risks = 1 - self.scale[k] * self.probability[released]
            edges = [*(slots_in_use * even_risk + np.cumsum(released_risks)).tolist(), 1.0]
            new_slots = list(range(first_free_slot, first_free_slot + len(released)))

            if self.release_step[k] == k:
                # The newcomer is not capped, so it takes the displaced unit's slot or stays out.
                yield Write(first_unit + k, slots_in_use, even_risk, edges, [*new_slots, NOWHERE])
                slots_in_use += len(released)
            else:
                # The newcomer is capped, so the last slot's unit fills the gap.
                last_slot = first_free_slot + len(released) - 1
                yield Write(~last_slot, slots_in_use, even_risk, edges, [*new_slots, last_slot])
                slots_in_use += len(released) - 1

        yield from give_slots(released_at[unit_count], first_slot + slots_in_use)

    @classmethod
    def prepare_with_key(cls, strata: Sequence["_ChaoStratum"]) -> ChaoWithKey:
        """Gather the early writes and the late units of all strata, whose slots lie end to end."""
        _, unit_counts, draw_counts = stack_strata(strata)
        first_unit = run_starts(unit_counts)
        first_slot = run_starts(draw_counts)

        writes = [
            list(stratum.early_writes(int(first_unit[h]), int(first_slot[h]))) for h, stratum in enumerate(strata)
        ]
        first_slot_of_write = np.repeat(first_slot, [len(of_stratum) for of_stratum in writes])
        early = EarlyWrites.of(list(itertools.chain(*writes)), first_slot_of_write, int(draw_counts.sum()))

        stratum_of_unit, place = runs_and_places(unit_counts)
        first_late_step = np.array([stratum.first_late_step for stratum in strata])
        late_unit = np.flatnonzero(place >= first_late_step[stratum_of_unit]).astype(np.int32)
        entry_chance = np.concatenate([stratum.entry_chance for stratum in strata])[late_unit]
        slot_count = draw_counts[stratum_of_unit[late_unit]]
        return ChaoWithKey(
            early=early,
            late_unit=late_unit,
            reach=slot_count / entry_chance,
            first_slot=first_slot[stratum_of_unit[late_unit]],
            slot_count=slot_count,
        )


class Chao(Proportional):
    """Chao's list-sequential design in proportion to `size`, which takes the units in the population's order.

    Parameters
    ----------
    size : str, array or None
        Each row's size, as a column name or an array. All must be positive. None gives all units the same size.
    n : int or dict
        The sample size. With `strata` it is that of each stratum, or a dict from each stratum to its own.
    strata : str, array, list of those, or None, default None
        Each row's stratum. Several columns are crossed. The strata are sampled independently.

    Notes
    -----
    The sample starts as the first n units. Each later unit may enter and displace one, with chances that keep the
    inclusion probabilities among the units so far in proportion to their sizes. In the end they are exactly those of
    `inclusion_probabilities`.

    References
    ----------
    Chao, M. T. (1982). A general purpose unequal probability sampling plan. Biometrika, 69, 653–656.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.Chao("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [2, 8, 10]
    >>> design.weights.round(2)
    array([8.33, 2.08, 1.67])
    """

    _uncertain_stratum = _ChaoStratum
