"""Rosén's Pareto sampling: each unit gets a random ranking number, and the n smallest are taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import computed_once, xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import marks_in_columns, take, while_loop
from elsurvey.sampling.proportional import Proportional, UncertainStratum, stack_strata
from elsurvey.sampling.runs import Columns, run_starts, runs_and_places
from elsurvey.sampling.streams import Generators

# Under a key, the ranking numbers are whole numbers below this.
_RANKING_LIMIT = 1 << 30


class _Bracket(NamedTuple):
    """Two cuts for each stratum. At most n of its ranking numbers are below `low`, and at least n below `high`."""

    low: Ints
    high: Ints


@pytree
class _ParetoWithKey:
    """Bisects for the cut that n of a stratum's ranking numbers fall below. A tie at 30 bits goes to the first unit."""

    odds: Floats  # π / (1 − π), for the unit in each cell of `columns`
    columns: Columns  # whose runs are the strata
    draw_counts: Ints  # of each stratum
    # For each draw:
    stratum: Ints
    draw_in_stratum: Ints
    first_unit: Ints  # of its stratum

    @property
    def numbers_per_draw(self) -> int:
        return self.odds.size

    def _ranking_numbers(self, noise: Noise) -> Ints:
        """Give each unit u / (u + (1 − u) × odds) in 30 bits, and each empty cell a number above them all.

        That ranks the units as u / (1 − u) / odds does, but is bounded. The steps work in place, to save memory.
        """
        ranking = noise.uniform(*self.odds.shape)
        denominator = 1 - ranking
        denominator *= self.odds
        denominator += ranking
        ranking /= denominator
        ranking *= _RANKING_LIMIT - 1
        return xp.maximum(ranking.astype(np.int32), np.int32(_RANKING_LIMIT) * ~self.columns.is_filled())

    def __call__(self, noise: Noise) -> Ints:
        columns = self.columns
        ranking = computed_once(self._ranking_numbers(noise))

        def is_below(cut: Ints) -> Mask:
            return ranking < take(cut, columns.run)[..., None, :]

        def is_open(bracket: _Bracket) -> np.bool_:
            return (bracket.high - bracket.low > 1).any()

        def halve(bracket: _Bracket) -> _Bracket:
            """Move one end to the middle, or both if exactly n numbers are below the middle."""
            middle = bracket.low + ((bracket.high - bracket.low) >> 1)
            count_below = columns.run_totals(marks_in_columns(is_below(middle)))
            return _Bracket(
                low=xp.where(count_below <= self.draw_counts, middle, bracket.low),
                high=xp.where(count_below >= self.draw_counts, middle, bracket.high),
            )

        lanes = ranking.shape[:-2]
        zeros = xp.zeros_like(ranking, shape=(*lanes, len(self.draw_counts)))
        cut = while_loop(is_open, halve, _Bracket(zeros, zeros + _RANKING_LIMIT)).high

        marks = columns.packed(is_below(cut))
        return columns.marked_places(marks, self.stratum, self.draw_in_stratum) + self.first_unit


class _ParetoStratum(UncertainStratum):
    """Takes the n units with the smallest u / (1 − u) × (1 − π) / π, where u is a uniform number for each unit."""

    def __call__(self, streams: Generators) -> Ints:
        samples = np.empty((len(streams), self.n), int)
        odds_against = (1 - self.probability) / self.probability
        for stream, sample in zip(streams, samples):
            uniform = stream.random(len(odds_against))
            sample[:] = np.argpartition(uniform / (1 - uniform) * odds_against, self.n - 1)[: self.n]
        return samples

    @classmethod
    def prepare_with_key(cls, strata: Sequence["_ParetoStratum"]) -> _ParetoWithKey:
        """Lay the odds of all strata's units in a grid of columns."""
        probability, unit_counts, draw_counts = stack_strata(strata)
        columns = Columns.of(unit_counts)
        first_unit = run_starts(unit_counts)
        cell_probability = probability[first_unit[columns.run] + columns.places()]
        stratum, draw_in_stratum = runs_and_places(draw_counts)
        return _ParetoWithKey(
            odds=cell_probability / (1 - cell_probability),
            columns=columns,
            draw_counts=draw_counts,
            stratum=stratum,
            draw_in_stratum=draw_in_stratum,
            first_unit=first_unit[stratum],
        )


class Pareto(Proportional):
    """Rosén's order sampling in proportion to `size`.

    It is fast for any population, but its probabilities are approximate. The error shrinks as Σ π(1 − π) grows: it can
    pass 0.01 when that sum is near 1, and is negligible beyond 20.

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
    Each unit gets a uniform number uᵢ, and the sample is the n units with the smallest uᵢ (1 − πᵢ) / (πᵢ (1 − uᵢ)). The
    πᵢ are those of `inclusion_probabilities`, and the weights are 1 / πᵢ.

    References
    ----------
    Rosén, B. (1997). On sampling with probability proportional to size. Journal of Statistical Planning and Inference,
    62, 159–191.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.Pareto("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [4, 10, 12]
    >>> design.weights.round(2)
    array([4.17, 1.67, 1.39])
    """

    _uncertain_stratum = _ParetoStratum
