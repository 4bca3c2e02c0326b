"""Sampford's design, unit by unit: a sample's chance is its Poisson chance times Σ (1 − π) over its units."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.conditional_poisson import Leaps, Turn, hazards, size_table, unit_by_unit
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import scan, take
from elsurvey.sampling.proportional import Proportional, Uncertain, stacked
from elsurvey.sampling.streams import Generators


@pytree
class _SampfordWithKey:
    """Each term of the sum marks one unit of the sample. Once that unit is passed, the rest is conditional Poisson."""

    leaps: Leaps  # the hazards for after the marked unit, and then those for before it
    probability: Floats

    @property
    def numbers_per_draw(self) -> int:
        return self.leaps.numbers_per_draw

    # A state that no sample reaches has infinite hazards, and the comparison with their NaN is false.
    @np.errstate(invalid="ignore", over="ignore")
    def __call__(self, noise: Noise) -> Ints:
        leaps = self.leaps
        half = np.int32(len(leaps.hazard) // 2)

        def step(state: tuple[Ints, Mask], inputs: tuple[Turn, Floats, Floats]) -> tuple[tuple[Ints, Mask], Ints]:
            previous, is_before_mark = state
            turn, wait, uniform = inputs
            is_before_mark = is_before_mark | turn.opens
            unit = leaps.leap(turn, turn.row + half * is_before_mark, previous, wait)
            # The mark is on this unit or on a later one, in the ratio of 1 − π to `later`.
            ahead = turn.row - turn.length + unit + 1
            later = xp.exp(take(leaps.hazard, ahead) - take(leaps.hazard, ahead + half))
            is_mark_later = uniform * (later + 1 - take(self.probability, turn.start + unit)) < later
            return (unit, is_before_mark & is_mark_later), unit

        tracks = leaps.draw.shape[1]
        start = np.zeros(tracks, np.int32), np.ones(tracks, bool)
        inputs = leaps.turns, leaps.waits(noise.part(1)), noise.part(2).uniform_at(leaps.draw)
        return leaps.in_order(scan(step, start, inputs))


class _SampfordStratum(Uncertain):
    def __init__(self, probability: Floats, n: int) -> None:
        super().__init__(probability, n)
        self.sizes = size_table(probability, n)
        # Like `sizes`, with each sample counted Σ (1 − π) times.
        self.slack = np.zeros_like(self.sizes)
        for k in reversed(range(len(probability))):
            p = probability[k]
            self.slack[k, 1:] = (
                p * (self.slack[k + 1, :-1] + (1 - p) * self.sizes[k + 1, :-1]) + (1 - p) * self.slack[k + 1, 1:]
            )

    def __call__(self, streams: Generators) -> Ints:
        so_far = np.zeros(len(streams))

        def takes(k: int, left: Ints, draw: Floats) -> Mask:
            p = self.probability[k]
            if_taken = p * ((so_far + 1 - p) * self.sizes[k + 1, left] + self.slack[k + 1, left])
            taken = draw * (so_far * self.sizes[k, left + 1] + self.slack[k, left + 1]) < if_taken
            so_far[taken] += 1 - p
            return taken

        return unit_by_unit(streams, len(self.probability), self.n, takes)

    @classmethod
    def with_key(cls, strata: list) -> _SampfordWithKey:
        after = [hazards(stratum.probability, stratum.sizes) for stratum in strata]
        before = [hazards(stratum.probability, stratum.slack) for stratum in strata]
        return _SampfordWithKey(Leaps.of(strata, after + before), stacked(strata)[0])


class Sampford(Proportional):
    """Sampford's design in proportion to `size`. It is drawn without rejection, so large fractions are no slower."""

    _design = _SampfordStratum
