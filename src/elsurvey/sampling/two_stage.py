"""Clusters, then rows within them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from elsurvey.api.declaration import read_structure
from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_integer, checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.capacity import capacity, likely_most
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Plan
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.proportional import inclusion_probabilities
from elsurvey.sampling.runs import halvings, locate, starts
from elsurvey.sampling.shuffle import Shuffle, grids
from elsurvey.sampling.simple import Simple
from elsurvey.sampling.streams import Generators, uniforms
from elsurvey.tables.table import Table

# Clusters of equal length are summed so much faster that they may take this many times the rows.
_DENSE_WASTE = 2


@pytree
class _TwoStagePlan(Plan):
    """Each draw has m rows, or else the draws' rows follow each other in `room` rows. Padding repeats a row."""

    order: Ints  # the population's rows, cluster after cluster
    start: Ints  # of each cluster in `order`
    length: Ints
    width: Ints  # of each cluster's shuffle
    passes: Ints  # of the shuffles
    subsampled: bool = static()  # whether any cluster has over m rows
    m: int = static()
    room: int | None = static()
    most: int | None = static()  # rows in any ragged sample

    @property
    def rows(self) -> int:
        return self.room or self.m * sum(self.counts)

    @property
    def rows_per_draw(self) -> int:
        return 0 if self.room else self.m

    @property
    def numbers_per_draw(self) -> int:
        return self.first.numbers_per_draw + self.rows

    def widened(self) -> Plan:
        return dataclasses.replace(self, room=self.most)

    def real(self, picks: Picks) -> Picks:
        kept = picks["within_weight"][0] > 0
        return {name: own[:, kept] for name, own in picks.items()}

    def draw(self, streams: Generators) -> Picks:
        first = super().draw(streams)
        length, row = self.length[first["index"]], np.arange(self.rows, dtype=np.int32)
        first |= {"index": self.start.take(first["index"]), "length": length}
        if self.room is None:
            draw, place = row[None] // self.m, row[None] % self.m
            picks = {name: np.repeat(own, self.m, axis=1) for name, own in first.items()}
        else:
            taken = np.minimum(length, self.m)
            ends = np.cumsum(taken, axis=1, dtype=np.int32)
            spans = np.diff(np.minimum(ends[:, :-1], self.rows), axis=1, prepend=0, append=self.rows).ravel()

            def spread(per_draw: Any) -> Any:
                return np.broadcast_to(per_draw, length.shape).repeat(spans).reshape(len(length), -1)

            draw, place = spread(np.arange(length.shape[1], dtype=np.int32)), row - spread(ends - taken)
            picks = {name: spread(own) for name, own in first.items()}
            picks |= self._fits(ends[:, -1])

        def shuffled(place: Ints, start: Ints, _: Ints) -> Ints:
            slots = length.shape[1] * np.arange(len(streams))[:, None] + (draw + length.size * place.astype(int))
            return start + self._subsets(streams, length).take(slots)

        return self._rows(picks | {"cluster": draw}, place, shuffled)

    def _picks_with_key(self, key: Ints, replicate: Any) -> Picks:
        first = super()._picks_with_key(key, replicate)
        cluster = first["index"]
        first |= {
            "index": take(self.start, cluster),
            "length": take(self.length, cluster),
            "width": take(self.width, cluster),
        }
        row = arange(self.rows, like=key)
        if self.room is None:
            draw, place = divmod(row, self.m)
            picks = {name: xp.repeat(per_draw, self.m, axis=-1) for name, per_draw in first.items()}
        else:
            taken = xp.minimum(first["length"], self.m)
            # The clusters may be certain, and so shared, but each lane says whether it fits.
            taken = xp.broadcast_to(taken, (*key.shape[:-1], taken.shape[-1]))
            ends = xp.cumsum(taken, axis=-1, dtype=np.int32)
            draws = ends.shape[-1]
            draw = locate(ends, row, np.int32(0), np.int32(draws - 1), halvings(draws))
            place = row - take(ends - taken, draw)
            picks = {name: take(per_draw, draw) for name, per_draw in first.items()} | self._fits(ends[..., -1])
        width = picks.pop("width")

        def shuffled(place: Ints, start: Ints, length: Ints) -> Ints:
            # A cluster that is drawn twice is subsampled twice.
            salt = draw * self.width.max()
            return Shuffle.at(place, length, width, salt, start, self.passes)(Noise.of(key).part(4))

        return self._rows(picks | {"cluster": draw}, place, shuffled)

    def _fits(self, rows: Any) -> Picks:
        return {} if self.room == self.most else {"complete": rows <= self.room}

    def _rows(self, picks: Picks, place: Any, shuffled: Callable[[Any, Any, Any], Any]) -> Picks:
        """`picks` has each row's cluster, with its start as "index", and `place` is the row's number in its draw."""
        length = picks.pop("length")
        taken = xp.minimum(length, self.m)
        real, place = place < taken, xp.minimum(place, taken - 1)
        index = shuffled(place, picks["index"], length) if self.subsampled else picks["index"] + place
        picks["index"] = xp.take(self.order, index, mode="clip")
        picks["within_weight"] = (length * real).astype(float) / taken
        # One row from each cluster says nothing of the variance within it.
        if self.subsampled and self.m > 1:
            picks["within_fpc"] = xp.where(real, taken.astype(float) / length, 1.0)
        return picks

    def _subsets(self, streams: Generators, counts: Ints) -> Ints:
        """m positions in each drawn cluster by Floyd's algorithm; all of them, in order, in a smaller cluster.

        The axes are position, sample and cluster.
        """
        draws = np.moveaxis(uniforms(streams, counts.shape[1] * self.m).reshape(*counts.shape, self.m), -1, 0)
        chosen, spare = np.empty(draws.shape, np.int32), np.maximum(counts - self.m, 0)
        for step in range(self.m):
            top = spare + step
            candidate = (draws[step] * (top + 1)).astype(np.int32)
            chosen[step] = np.where((chosen[:step] == candidate).any(axis=0), top, candidate)
        return chosen


class TwoStage(Sampler):
    """Draws clusters with the sampler `first`, then `m` rows of each at random (all of them if fewer, or if None).

    A cluster's size is the value of `first`'s size column if that is constant within every cluster, and otherwise its
    sum; with `size=None` it is the number of rows. `strata` may be given here or to `first`.

    With `fpc=True` the sample declares both stages' fractions. Only the first is declared if `m` is 1 or `first` is
    `RHC`, which leaves out part of the variance unless few clusters are drawn.
    """

    _can_be_first_stage = False

    @checked_keywords
    def __init__(self, first: Sampler, cluster: Any, m: int | None = None, *, strata: Any = None) -> None:
        if not isinstance(first, Sampler) or not first._can_be_first_stage:
            raise ElsurveyError(
                f"first must be a built-in, one-stage sampler of fixed size, such as Simple(30), not {first!r}."
            )
        if strata is not None and first._strata is not None:
            raise ElsurveyError("Give strata to TwoStage or to its first stage, not to both.")
        self._first, self._cluster, self._m = first, cluster, None if m is None else check_integer("m", m)
        self._strata = first._strata if strata is None else strata

    def _arguments(self) -> dict[str, Any]:
        return {"first": self._first, "cluster": self._cluster, "m": self._m, "strata": self._strata}

    def _matched(self, table: Table) -> Plan:
        structure = read_structure(table, self._strata, self._cluster)
        if structure.unit is None:
            raise ElsurveyError("TwoStage needs a cluster column.")
        unit, size = structure.unit[0], self._first._sizes(table)
        counts, total = np.bincount(unit), np.bincount(unit, size)
        constant = self._first._size is not None and np.allclose(size, (total / counts)[unit], rtol=1e-9, atol=0)
        size = np.asarray(total / counts if constant else total, float)
        plan = self._first._plan_units(size, structure, table.rows)
        m = int(min(self._m or table.rows, counts.max()))
        widths, passes = grids(counts)
        room, most = self._room(plan, size, np.minimum(counts, m))
        dense = m * plan.rows <= _DENSE_WASTE * room
        return _TwoStagePlan(
            plan.first,
            plan.labels,
            plan.counts,
            table.rows,
            order=np.argsort(unit, kind="stable").astype(np.int32),
            start=starts(counts),
            length=counts.astype(np.int32),
            width=widths.astype(np.int32),
            passes=np.array(passes[counts > m].max(initial=1), np.int32),
            subsampled=bool(counts.max() > m),
            m=m,
            room=None if dense else room,
            most=None if dense else most,
        )

    def _room(self, plan: Plan, size: Floats, taken: Ints) -> tuple[int, int]:
        """The rows that almost every sample fits in, and those that all do."""
        parts, mean, most, repeats = [], 0.0, 0, self._first._with_replacement
        for members, n in zip(plan.members, plan.counts):
            own, rows = np.ones(len(members)) if isinstance(self._first, Simple) else size[members], taken[members]
            chance, trials = (own / own.sum(), n) if repeats else (inclusion_probabilities(own, n), 1)
            expected = trials * chance @ rows
            parts.append((rows - expected / n, chance, np.full(len(members), trials)))
            mean, most = mean + float(expected), most + int(n * rows.max() if repeats else np.sort(rows)[-n:].sum())
        return capacity(mean + likely_most(*map(np.concatenate, zip(*parts))), most), most
