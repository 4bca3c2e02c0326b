"""Sampford's design, drawn down the list.

A sample's chance is in proportion to its chance under Poisson sampling times its slack, Σ (1 − π) over its units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.list_sequential import Leaps, Turn, draw_unit_by_unit, running_hazards, size_table
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import scan, take
from elsurvey.sampling.proportional import Proportional, UncertainStratum, stack_strata
from elsurvey.sampling.streams import Generators


class _Tracks(NamedTuple):
    """Where each track of the leaps has got to."""

    place: Ints  # of the last drawn unit, in its stratum
    is_before_mark: Mask


@pytree
class _SampfordWithKey:
    """Draws under a key by leaps.

    Each term 1 − π of a sample's slack is taken to mark one of its units. So a sample is drawn together with its marked
    unit, and once that unit is passed, the rest is conditional Poisson.
    """

    leaps: Leaps  # its first half has the hazards for after the marked unit, and its second those for before it
    probability: Floats  # of each unit

    @property
    def numbers_per_draw(self) -> int:
        return self.leaps.numbers_per_draw

    # A state that no sample reaches has infinite hazards, and the comparison with their NaN is false.
    @np.errstate(invalid="ignore", over="ignore")
    def __call__(self, noise: Noise) -> Ints:
        leaps = self.leaps
        second_half = np.int32(len(leaps.hazards) // 2)

        def take_turn(tracks: _Tracks, inputs: tuple[Turn, Floats, Floats]) -> tuple[_Tracks, Ints]:
            """Leap to each track's next unit, and decide whether it is the marked one."""
            turn, wait, uniform = inputs
            is_before_mark = tracks.is_before_mark | turn.is_first_draw
            place = leaps.leap(turn, turn.row_start + second_half * is_before_mark, tracks.place, wait)

            # The mark is on this unit or on a later one, in the ratio of 1 − π to the later units' expected slack.
            next_entry = turn.row_start - turn.row_length + place + 1  # past this unit, with one draw fewer left
            later_slack = xp.exp(take(leaps.hazards, next_entry) - take(leaps.hazards, next_entry + second_half))
            slack = later_slack + 1 - take(self.probability, turn.first_unit + place)
            is_mark_later = uniform * slack < later_slack
            return _Tracks(place, is_before_mark & is_mark_later), place

        start = _Tracks(np.zeros(leaps.track_count, np.int32), np.ones(leaps.track_count, bool))
        waits = leaps.waits(noise.substream(1))
        uniforms = noise.substream(2).uniform_at(leaps.draw_in_cell)
        places = scan(take_turn, start, (leaps.turns, waits, uniforms))
        return leaps.units_in_order(places)


class _SampfordStratum(UncertainStratum):
    """Tabulates the chances of Sampford's design in one stratum, and draws by them unit by unit."""

    def __init__(self, probability: Floats, n: int) -> None:
        super().__init__(probability, n)
        self.size_table = size_table(probability, n)

        # This is like the size table, with each sample's chance multiplied by its slack.
        self.slack_table = np.zeros_like(self.size_table)
        for k in reversed(range(len(probability))):
            p = probability[k]
            if_taken = self.slack_table[k + 1, :-1] + (1 - p) * self.size_table[k + 1, :-1]
            if_passed = self.slack_table[k + 1, 1:]
            self.slack_table[k, 1:] = p * if_taken + (1 - p) * if_passed

    def __call__(self, streams: Generators) -> Ints:
        sizes = self.size_table
        slacks = self.slack_table
        slack_so_far = np.zeros(len(streams))

        def takes_unit(k: int, draws_left: Ints, uniform: Floats) -> Mask:
            """Take unit k by the share that it has of all ways to finish the sample, each weighted by its chance."""
            p = self.probability[k]
            # Column m + 1 of a table is for m draws.
            ways_with_unit = p * ((slack_so_far + 1 - p) * sizes[k + 1, draws_left] + slacks[k + 1, draws_left])
            all_ways = slack_so_far * sizes[k, draws_left + 1] + slacks[k, draws_left + 1]
            is_taken = uniform * all_ways < ways_with_unit
            slack_so_far[is_taken] += 1 - p
            return is_taken

        return draw_unit_by_unit(streams, len(self.probability), self.n, takes_unit)

    @classmethod
    def prepare_with_key(cls, strata: Sequence["_SampfordStratum"]) -> _SampfordWithKey:
        after_mark = [running_hazards(stratum.probability, stratum.size_table) for stratum in strata]
        before_mark = [running_hazards(stratum.probability, stratum.slack_table) for stratum in strata]
        return _SampfordWithKey(Leaps.of(strata, after_mark + before_mark), stack_strata(strata).probability)


class Sampford(Proportional):
    """Sampford's design in proportion to `size`.

    It is drawn without rejection, so large fractions are no slower. That takes a table of units × n entries for each
    stratum, and more than 50 million are refused.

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
    A sample's chance is in proportion to Π πᵢ / (1 − πᵢ) × Σ (1 − πᵢ), both over its units that are not certain. The
    inclusion probabilities are exactly the πᵢ of `inclusion_probabilities`.

    References
    ----------
    Sampford, M. R. (1967). On sampling without replacement with unequal probabilities of selection. Biometrika, 54,
    499–513.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.Sampford("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [8, 10, 12]
    >>> design.weights.round(2)
    array([2.08, 1.67, 1.39])
    """

    _uncertain_stratum = _SampfordStratum
