"""Drawing a sample of fixed size down a list, from a table and so without rejection.

Conditional Poisson sampling and Sampford's design both do this. Under an integer seed they decide on each unit in turn.
Under a key they leap from one drawn unit straight to the next.
"""

import functools
import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import by_platform, scan, take
from elsurvey.sampling.proportional import UncertainStratum, stack_strata
from elsurvey.sampling.runs import bisection_steps, flattened, locate, run_starts, runs_and_places
from elsurvey.sampling.streams import Generators, uniforms

_LARGEST_TABLE = 50_000_000


def size_table(probability: Floats, n: int) -> Floats:
    """Tabulate the chance that Poisson sampling takes exactly m of the units from k on, for each m up to n.

    That chance is entry (k, m + 1) of the result, whose shape is (units + 1, n + 2). Column 0, for m = −1, is zero.
    """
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


def draw_unit_by_unit(
    streams: Generators, unit_count: int, n: int, takes_unit: Callable[[int, Ints, Floats], Mask]
) -> Ints:
    """Walk down the list for all samples at once, and return each sample's units in shape (streams, n).

    `takes_unit(k, draws_left, uniform)` says which samples take unit k. Its arrays have an entry for each sample.
    """
    uniform = np.ascontiguousarray(uniforms(streams, unit_count).T)
    is_taken = np.empty((unit_count, len(streams)), bool)
    draws_left = np.full(len(streams), n)
    for k in range(unit_count):
        # A sample that needs all the remaining units takes them, whatever rounding has done to its chances.
        is_taken[k] = takes_unit(k, draws_left, uniform[k]) | (draws_left == unit_count - k)
        draws_left -= is_taken[k]

    _, units = np.nonzero(is_taken.T)
    return units.reshape(len(streams), n)


def running_hazards(probability: Floats, table: Floats) -> Floats:
    """Return the running hazard H(m, k) of the next drawn unit, when m draws are left, as a flat array.

    From unit j, the chance of passing over all the units before k is exp(H(m, j) − H(m, k)). With a `table` that is
    laid out as a `size_table`, H(m, k) = −log table[k, m + 1] − Σ_{i<k} log(1 − πᵢ). Each m from 0 to n has a row of
    units + 1 entries, and the rows lie end to end.
    """
    with np.errstate(divide="ignore"):
        log_chance_of_none = np.append(0, np.cumsum(np.log1p(-probability)))
        return (-np.log(table[:, 1:].T) - log_chance_of_none).ravel()


def _timetable(draw_counts: Ints) -> tuple[Ints, Ints]:
    """Lay the strata's draws in a grid of turns by tracks, so that tracks of about equal length go side by side.

    A stratum keeps to one track. This returns the draw in each cell, and the flat cell of each draw. A spare cell
    repeats the first draw, which depends on no earlier one.
    """
    track_count = int(draw_counts.sum() // draw_counts.max())

    # Each stratum, from the largest down, goes to the end of the track that is shortest so far.
    tracks = [(0, track) for track in range(track_count)]  # a heap of (turns so far, track)
    first_cell = np.empty(len(draw_counts), np.int32)
    for h in np.argsort(-draw_counts, kind="stable").tolist():
        turns_so_far, track = tracks[0]
        first_cell[h] = turns_so_far * track_count + track
        heapq.heapreplace(tracks, (turns_so_far + int(draw_counts[h]), track))
    turn_count, _ = max(tracks)

    stratum, draw_in_stratum = runs_and_places(draw_counts)
    cell_of_draw = first_cell[stratum] + draw_in_stratum * track_count
    draw_in_cell = np.zeros(turn_count * track_count, np.int32)
    draw_in_cell[cell_of_draw] = np.arange(len(cell_of_draw))
    return draw_in_cell.reshape(turn_count, track_count), cell_of_draw


class Turn(NamedTuple):
    """What is known of some draws before any is made. Each array has an entry for each of those draws."""

    row_start: Ints  # where the draw's row of hazards starts
    row_length: Ints
    last_place: Ints  # in the stratum: the last that leaves enough units for the later draws
    first_unit: Ints  # of the stratum
    is_first_draw: Mask  # of the stratum


@pytree
class Leaps:
    """Goes down the lists from each drawn unit straight to the next, by a search in the `running_hazards`.

    A leap starts where its stratum's last one ended, so a stratum's draws take a turn each. Strata go side by side, on
    tracks.
    """

    hazards: Floats  # of all strata, end to end
    turns: Turn  # its arrays, like `draw_in_cell`, are grids of turns by tracks
    draw_in_cell: Ints
    cell_of_draw: Ints  # in the flattened grid
    search_steps: int = static()

    @classmethod
    def of(cls, strata: Sequence[UncertainStratum], hazards: list[Floats]) -> "Leaps":
        """Set up the leaps in these strata. `hazards` starts with the `running_hazards` of each."""
        _, unit_counts, draw_counts = stack_strata(strata)
        draw_in_cell, cell_of_draw = _timetable(draw_counts)

        # From here on, the arrays have an entry for each cell.
        stratum, draw_in_stratum = (per_draw[draw_in_cell] for per_draw in runs_and_places(draw_counts))
        draws_left = draw_counts[stratum] - draw_in_stratum
        row_length = unit_counts[stratum] + 1
        first_hazard = run_starts((unit_counts + 1) * (draw_counts + 1))[stratum]
        turns = Turn(
            row_start=first_hazard + draws_left * row_length,
            row_length=row_length,
            last_place=unit_counts[stratum] - draws_left,
            first_unit=run_starts(unit_counts)[stratum],
            is_first_draw=draw_in_stratum == 0,
        )
        search_steps = bisection_steps(unit_counts - draw_counts + 1)
        return cls(np.concatenate(hazards), turns, draw_in_cell, cell_of_draw, search_steps)

    @property
    def numbers_per_draw(self) -> int:
        return self.draw_in_cell.size

    @property
    def track_count(self) -> int:
        return self.draw_in_cell.shape[1]

    def waits(self, noise: Noise) -> Floats:
        """Draw a standard exponential number for each cell."""
        return -xp.log(1 - noise.uniform_at(self.draw_in_cell))

    def leap(self, turn: Turn, row_start: Ints, previous_place: Ints, wait: Floats) -> Ints:
        """Find on each track the first place after the previous one at which the hazard has risen by `wait`.

        The hazards are those of the row that begins at `row_start`. A stratum's first draw starts from its first unit.
        """
        origin = row_start + xp.where(turn.is_first_draw, 0, previous_place + 1)
        target = take(self.hazards, origin) + wait

        # Entry k + 1 of the row is the hazard once unit k has been passed.
        first_entry = origin + 1
        last_entry = row_start + turn.last_place + 1
        search = functools.partial(locate, self.hazards, target, first_entry, last_entry, self.search_steps)
        # Each turn of a loop costs a GPU a launch. A CPU prefers the loop, where the lanes' cache misses overlap.
        entry = by_platform(search, functools.partial(search, unrolled=True), like=target)
        return entry - row_start - 1

    def units_in_order(self, places: Ints) -> Ints:
        """Turn a grid of places in the strata into the sample's units, stratum after stratum."""
        return take(flattened(places + self.turns.first_unit), self.cell_of_draw)

    def __call__(self, noise: Noise) -> Ints:
        """Draw a conditional Poisson sample for each lane."""

        def take_turn(previous_place: Ints, inputs: tuple[Turn, Floats]) -> tuple[Ints, Ints]:
            turn, wait = inputs
            place = self.leap(turn, turn.row_start, previous_place, wait)
            return place, place

        start: Ints = np.zeros(self.track_count, np.int32)
        places = scan(take_turn, start, (self.turns, self.waits(noise)))
        return self.units_in_order(places)
