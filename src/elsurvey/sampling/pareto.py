"""Rosén's Pareto sampling."""

from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import computed_once, xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import marks_in_columns, take, while_loop
from elsurvey.sampling.proportional import Proportional, Uncertain, stacked
from elsurvey.sampling.runs import Columns, places, starts
from elsurvey.sampling.streams import Generators

_TOP = 1 << 30


@pytree
class _ParetoWithKey:
    """Bisects for the cut that n of a stratum's ranking numbers fall below. A tie at 30 bits goes to the first unit."""

    odds: Floats  # of each cell
    columns: Columns
    counts: Ints
    stratum: Ints  # of each draw
    rank: Ints
    start: Ints

    @property
    def numbers_per_draw(self) -> int:
        return self.odds.size

    def _ranking(self, noise: Noise) -> Ints:
        """Give each unit u / (u + (1 − u) × odds) in 30 bits, and each empty cell a number above them all."""
        uniform = noise.uniform(*self.odds.shape)
        denominator = 1 - uniform
        denominator *= self.odds
        denominator += uniform
        uniform /= denominator
        uniform *= _TOP - 1
        return xp.maximum(uniform.astype(np.int32), np.int32(_TOP) * ~self.columns.real())

    def __call__(self, noise: Noise) -> Ints:
        columns = self.columns
        ranking = computed_once(self._ranking(noise))

        def below(cut: Ints) -> Mask:
            return ranking < take(cut, columns.run)[..., None, :]

        def is_open(bracket: tuple[Ints, Ints]) -> Any:
            low, high = bracket
            return (high - low > 1).any()

        def halve(bracket: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
            low, high = bracket
            cut = low + ((high - low) >> 1)
            found = columns.totals(marks_in_columns(below(cut)))
            return xp.where(found <= self.counts, cut, low), xp.where(found >= self.counts, cut, high)

        zeros = xp.zeros_like(ranking, shape=(*ranking.shape[:-2], len(self.counts)))
        _, cut = while_loop(is_open, halve, (zeros, zeros + _TOP))
        return columns.marked_places(columns.packed(below(cut)), self.stratum, self.rank) + self.start


class _ParetoStratum(Uncertain):
    def __call__(self, streams: Generators) -> Ints:
        chosen, odds_against = np.empty((len(streams), self.n), int), (1 - self.probability) / self.probability
        for stream, row in zip(streams, chosen):
            uniform = stream.random(len(odds_against))
            row[:] = np.argpartition(uniform / (1 - uniform) * odds_against, self.n - 1)[: self.n]
        return chosen

    @classmethod
    def with_key(cls, strata: list) -> _ParetoWithKey:
        probability, units, counts = stacked(strata)
        columns = Columns.of(units)
        stratum, rank = places(counts)
        in_cells = probability[starts(units)[columns.run] + columns.places()]
        return _ParetoWithKey(in_cells / (1 - in_cells), columns, counts, stratum, rank, starts(units)[stratum])


class Pareto(Proportional):
    """Order sampling in proportion to `size`. It is fast for any population, but its probabilities are approximate.

    The error shrinks as Σ π(1 − π) grows: it can pass 0.01 when that sum is near 1, and is negligible beyond 20.
    """

    _design = _ParetoStratum
