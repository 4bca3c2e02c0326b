"""Conditional Poisson (maximum entropy) sampling, unit by unit from a table and so without rejection."""

import functools
import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import by_platform, scan, take
from elsurvey.sampling.proportional import Proportional, Uncertain, stacked
from elsurvey.sampling.runs import flattened, halvings, locate, places, starts
from elsurvey.sampling.streams import Generators, uniforms

_LARGEST_TABLE = 50_000_000


def size_table(probability: Floats, n: int) -> Floats:
    """Entry (k, m + 1) is the chance that Poisson sampling takes exactly m of the units from k on."""
    if len(probability) * n > _LARGEST_TABLE:
        raise ElsurveyError(
            f"Drawing {n:,} of {len(probability):,} units needs a table of over {_LARGEST_TABLE:,} entries. "
            "Use strata, or Pareto, Systematic or Chao."
        )
    table = np.zeros((len(probability) + 1, n + 2))
    table[-1, 1] = 1
    for k in reversed(range(len(probability))):
        table[k, 1:] = probability[k] * table[k + 1, :-1] + (1 - probability[k]) * table[k + 1, 1:]
    return table


def unit_by_unit(streams: Generators, units: int, n: int, takes: Callable[[int, Ints, Floats], Mask]) -> Ints:
    """Walk down the list for all samples at once. `takes(k, places left, uniforms)` says which take unit k."""
    draws, taken = np.ascontiguousarray(uniforms(streams, units).T), np.empty((units, len(streams)), bool)
    left = np.full(len(streams), n)
    for k in range(units):
        taken[k] = takes(k, left, draws[k]) | (left == units - k)
        left -= taken[k]
    return np.nonzero(taken.T)[1].reshape(len(streams), n)


def hazards(probability: Floats, table: Floats) -> Floats:
    """For each m in turn, the running hazard of the next unit when m places are left. `table` is a `size_table`."""
    with np.errstate(divide="ignore"):
        return (-np.log(table[:, 1:].T) - np.append(0, np.cumsum(np.log1p(-probability)))).ravel()


def _timetable(counts: Ints) -> tuple[Ints, Ints]:
    """Lay the strata's draws in a grid of turns by tracks, so that tracks of about equal length go side by side.

    A stratum keeps to one track. This returns the draw in each cell, and the flat cell of each draw. A spare cell
    repeats the first draw, which depends on no earlier one.
    """
    tracks = int(counts.sum() // counts.max())
    shortest_first = [(0, track) for track in range(tracks)]
    first_cell = np.empty(len(counts), np.int32)
    for stratum in np.argsort(-counts, kind="stable").tolist():
        length, track = shortest_first[0]
        first_cell[stratum] = length * tracks + track
        heapq.heapreplace(shortest_first, (length + int(counts[stratum]), track))
    turns, _ = max(shortest_first)
    strata, number = places(counts)
    cell = first_cell[strata] + number * tracks
    draw = np.zeros(turns * tracks, np.int32)
    draw[cell] = np.arange(len(cell))
    return draw.reshape(turns, tracks), cell


class Turn(NamedTuple):
    """What is known of some draws before any is made."""

    row: Ints  # where the draw's hazards start
    length: Ints  # of that row
    last: Ints  # the last unit that leaves enough for the later draws
    start: Ints  # the stratum's first unit
    opens: Mask  # whether it is the stratum's first draw


@pytree
class Leaps:
    """Goes down the lists from each drawn unit straight to the next, by a search in the `hazards`.

    A leap starts where its stratum's last one ended, so a stratum's draws take a turn each.
    """

    hazard: Floats
    turns: Turn  # its arrays, like `draw`, are grids of turns by tracks
    draw: Ints
    cell: Ints  # of each draw in the flattened grid
    steps: int = static()

    @classmethod
    def of(cls, strata: list, hazard: list[Floats]) -> "Leaps":
        _, units, counts = stacked(strata)
        draw, cell = _timetable(counts)
        stratum, number = (per_draw[draw] for per_draw in places(counts))
        left = counts[stratum] - number
        length = units[stratum] + 1
        row = starts((units + 1) * (counts + 1))[stratum] + left * length
        turns = Turn(row, length, last=units[stratum] - left, start=starts(units)[stratum], opens=number == 0)
        return cls(np.concatenate(hazard), turns, draw, cell, halvings(units - counts + 1))

    @property
    def numbers_per_draw(self) -> int:
        return self.draw.size

    def waits(self, noise: Noise) -> Floats:
        """Draw a standard exponential number for each cell."""
        return -xp.log(1 - noise.uniform_at(self.draw))

    def leap(self, turn: Turn, row: Ints, previous: Ints, wait: Floats) -> Ints:
        """Find the first unit after the `previous` one at which the hazards of this `row` have risen by `wait`."""
        origin = row + xp.where(turn.opens, 0, previous + 1)
        target = take(self.hazard, origin) + wait
        search = functools.partial(locate, self.hazard, target, origin + 1, row + turn.last + 1, self.steps)
        # Each turn of a loop costs a GPU a launch. A CPU prefers the loop, where the lanes' cache misses overlap.
        return by_platform(search, functools.partial(search, unrolled=True), like=target) - row - 1

    def in_order(self, units: Ints) -> Ints:
        """Turn a grid of places in the strata into the sample's units, stratum after stratum."""
        return take(flattened(units + self.turns.start), self.cell)

    def __call__(self, noise: Noise) -> Ints:
        def step(previous: Ints, inputs: tuple[Turn, Floats]) -> tuple[Ints, Ints]:
            turn, wait = inputs
            unit = self.leap(turn, turn.row, previous, wait)
            return unit, unit

        return self.in_order(scan(step, np.zeros(self.draw.shape[1], np.int32), (self.turns, self.waits(noise))))


class _ConditionalPoissonStratum(Uncertain):
    def __init__(self, probability: Floats, n: int) -> None:
        super().__init__(probability, n)
        working = target = special.logit(probability)
        # Conditioning on the sample size shifts the probabilities, so the working ones are solved for.
        for _ in range(200):
            self.working = special.expit(working)
            self.chances = self._chances(self.working)
            reached = self._inclusion()
            if np.abs(reached - probability).max() < 1e-10:
                return
            working = working + 0.8 * (target - special.logit(np.clip(reached, 1e-300, 1 - 1e-16)))
        raise ElsurveyError(
            "No conditional Poisson design was found for these sizes. Use Sampford, which is very like it."
        )

    def _chances(self, working: Floats) -> Floats:
        """Entry (k, m) is the chance of taking unit k when m places are left."""
        table = size_table(working, self.n)
        return np.divide(
            working[:, None] * table[1:, :-1],
            table[:-1, 1:],
            out=np.zeros_like(table[1:, 1:]),
            where=table[:-1, 1:] > 0,
        )

    def _inclusion(self) -> Floats:
        places, reached = np.eye(1, self.n + 1, self.n)[0], np.empty(len(self.chances))
        for k, chances in enumerate(self.chances):
            taken = places * chances
            reached[k], places = taken.sum(), places - taken
            places[:-1] += taken[1:]
        return reached

    def __call__(self, streams: Generators) -> Ints:
        return unit_by_unit(streams, len(self.chances), self.n, lambda k, left, draw: draw < self.chances[k, left])

    @classmethod
    def with_key(cls, strata: list) -> Leaps:
        return Leaps.of(
            strata, [hazards(stratum.working, size_table(stratum.working, stratum.n)) for stratum in strata]
        )


class ConditionalPoisson(Proportional):
    """The design of greatest entropy among those of size `n` with probabilities in proportion to `size`."""

    _design = _ConditionalPoissonStratum
