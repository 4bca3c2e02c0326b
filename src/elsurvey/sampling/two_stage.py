"""Two-stage sampling: clusters, and then rows within them.

A draw is one cluster that the first stage took. A sample's rows are laid out in one of two ways. In the dense layout
each draw has m rows, and a shorter cluster leaves some as padding. In the ragged layout the draws' rows follow each
other, and all the padding comes last, in the last draw. Padding repeats its draw's last row, with zero weight.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight".
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from elsurvey.api.declaration import read_structure
from elsurvey.engine.arrays import Floats, Ints, Numbers, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_integer, checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.capacity import capacity, chernoff_bound
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import FirstStagePlan, Plan
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.proportional import inclusion_probabilities
from elsurvey.sampling.runs import bisection_steps, locate, run_starts
from elsurvey.sampling.shuffle import Shuffle, widths_and_passes
from elsurvey.sampling.simple import Simple
from elsurvey.sampling.streams import Generators, uniforms
from elsurvey.tables.table import Table

# Clusters of equal length are summed so much faster that the dense layout may take this many times the rows.
_DENSE_WASTE = 2
# The first stage's samplers use the lower numbers.
_SECOND_STAGE_SUBSTREAM = 4


class _Layout(NamedTuple):
    """A first stage's picks, spread over the rows of the sample. Each array has an entry for each row."""

    picks: Picks
    draw: Ints  # the number of the draw that the row belongs to
    place: Ints  # the row's number within its draw


@pytree
class _TwoStagePlan(FirstStagePlan):
    """Draws clusters with the first stage, and then a simple random sample of up to m rows from each draw."""

    rows_by_cluster: Ints  # the population's rows, cluster after cluster
    # For each cluster:
    cluster_start: Ints  # in `rows_by_cluster`
    cluster_length: Ints
    shuffle_width: Ints

    shuffle_passes: Ints  # one number for all clusters
    is_subsampled: bool = static()  # whether any cluster has over m rows
    m: int = static()
    ragged_rows: int | None = static()  # the rows of the ragged layout. None, like the next, in the dense layout
    most_rows: int | None = static()  # that any sample needs

    @property
    def rows(self) -> int:
        return self.ragged_rows or self.m * sum(self.counts)

    @property
    def rows_per_draw(self) -> int:
        return 0 if self.ragged_rows else self.m

    @property
    def numbers_per_draw(self) -> int:
        return self.first_stage.numbers_per_draw + self.rows

    def widened(self) -> Plan:
        return dataclasses.replace(self, ragged_rows=self.most_rows)

    def without_padding(self, picks: Picks) -> Picks:
        is_drawn = picks["within_weight"][0] > 0
        return {name: array[:, is_drawn] for name, array in picks.items()}

    def draw(self, streams: Generators) -> Picks:
        """Draw a sample from each generator, which serves the first stage and then the second."""
        per_draw = super().draw(streams)
        length = self.cluster_length[per_draw["index"]]
        per_draw |= {"index": self.cluster_start.take(per_draw["index"]), "length": length}
        layout = self._lay_out_on_host(per_draw)

        def subsample(place: Ints, cluster_start: Ints, _: Ints) -> Ints:
            # This indexes the flattened subsamples, whose axes are place, sample and draw.
            sample_start = length.shape[1] * np.arange(len(streams))[:, None]
            entry = sample_start + (layout.draw + length.size * place.astype(int))
            return cluster_start + _subsamples(streams, length, self.m).take(entry)

        return self._add_second_stage(layout, subsample)

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        """Draw the clusters, and then take the first places of a shuffle of each draw's rows."""
        per_draw = super()._picks_with_key(key, replicate)
        cluster = per_draw["index"]
        per_draw |= {
            "index": take(self.cluster_start, cluster),
            "length": take(self.cluster_length, cluster),
            "width": take(self.shuffle_width, cluster),
        }
        layout = self._lay_out_with_key(per_draw, key)
        width = layout.picks.pop("width")

        def subsample(place: Ints, cluster_start: Ints, length: Ints) -> Ints:
            """Read a shuffle of each draw's cluster at these places."""
            # Each draw has a salt of its own, so a cluster that is drawn twice is subsampled twice.
            salt = layout.draw * self.shuffle_width.max()
            passes = self.shuffle_passes
            shuffle = Shuffle.at(place, length=length, width=width, salt=salt, offset=cluster_start, passes=passes)
            return shuffle(Noise.of(key).substream(_SECOND_STAGE_SUBSTREAM))

        return self._add_second_stage(layout, subsample)

    def _lay_out_on_host(self, per_draw: Picks) -> _Layout:
        """Repeat each draw's picks, of shape (samples, draws), for each of its rows. "length" is its cluster's."""
        row = np.arange(self.rows, dtype=np.int32)
        if self.ragged_rows is None:
            per_row = {name: np.repeat(array, self.m, axis=1) for name, array in per_draw.items()}
            return _Layout(per_row, draw=row[None] // self.m, place=row[None] % self.m)

        rows_taken = np.minimum(per_draw["length"], self.m)
        sample_count, draw_count = rows_taken.shape
        draw_end = np.cumsum(rows_taken, axis=1, dtype=np.int32)
        # The last draw runs to the last row, and a sample that does not fit is cut short.
        rows_given = np.diff(np.minimum(draw_end[:, :-1], self.rows), axis=1, prepend=0, append=self.rows).ravel()

        def spread(array: Numbers) -> Numbers:
            return np.broadcast_to(array, rows_taken.shape).repeat(rows_given).reshape(sample_count, -1)

        draw = spread(np.arange(draw_count, dtype=np.int32))
        place = row - spread(draw_end - rows_taken)
        per_row = {name: spread(array) for name, array in per_draw.items()}
        return _Layout(per_row | self._completeness(draw_end[:, -1]), draw, place)

    def _lay_out_with_key(self, per_draw: Picks, key: Ints) -> _Layout:
        """Lay out the rows as `_lay_out_on_host` does, by steps that can be traced. `key` only gives the lanes."""
        row = arange(self.rows, like=key)
        if self.ragged_rows is None:
            draw, place = divmod(row, self.m)
            per_row = {name: xp.repeat(array, self.m, axis=-1) for name, array in per_draw.items()}
            return _Layout(per_row, draw, place)

        rows_taken = xp.minimum(per_draw["length"], self.m)
        draw_count = rows_taken.shape[-1]
        # The clusters may be certain, and so shared, but each lane says whether it fits.
        rows_taken = xp.broadcast_to(rows_taken, (*key.shape[:-1], draw_count))
        draw_end = xp.cumsum(rows_taken, axis=-1, dtype=np.int32)

        draw = locate(draw_end, row, np.int32(0), np.int32(draw_count - 1), bisection_steps(draw_count))
        place = row - take(draw_end - rows_taken, draw)
        per_row = {name: take(array, draw) for name, array in per_draw.items()}
        return _Layout(per_row | self._completeness(draw_end[..., -1]), draw, place)

    def _completeness(self, rows_needed: Ints) -> Picks:
        """Say as the entry "complete" which samples fit in the ragged layout. There is no entry if all must."""
        if self.ragged_rows == self.most_rows:
            return {}
        return {"complete": rows_needed <= self.rows}

    def _add_second_stage(self, layout: _Layout, subsample: Callable[[Ints, Ints, Ints], Ints]) -> Picks:
        """Choose the population's row for each row of the layout, and add the second stage's weights and fractions.

        In the layout's picks, "index" and "length" are the start and length of each row's cluster. `subsample(place,
        start, length)` gives the position in `rows_by_cluster` of the row that is drawn for each place.
        """
        picks = layout.picks | {"cluster": layout.draw}
        length = picks.pop("length")
        rows_taken = xp.minimum(length, self.m)
        is_drawn = layout.place < rows_taken
        place = xp.minimum(layout.place, rows_taken - 1)

        start = picks["index"]
        position = subsample(place, start, length) if self.is_subsampled else start + place
        picks["index"] = xp.take(self.rows_by_cluster, position, mode="clip")

        picks["within_weight"] = (length * is_drawn).astype(float) / rows_taken
        # One row from each cluster says nothing of the variance within it.
        if self.is_subsampled and self.m > 1:
            picks["within_fpc"] = xp.where(is_drawn, rows_taken.astype(float) / length, 1.0)
        return picks


def _subsamples(streams: Generators, lengths: Ints, m: int) -> Ints:
    """Draw m places in each cluster by Floyd's algorithm. A cluster of at most m rows gets all its places, in order.

    `lengths` has shape (samples, draws), and the result (m, samples, draws).
    """
    uniform = np.moveaxis(uniforms(streams, lengths.shape[1] * m).reshape(*lengths.shape, m), -1, 0)
    chosen = np.empty(uniform.shape, np.int32)
    rows_left_out = np.maximum(lengths - m, 0)
    for step in range(m):
        # Draw a place up to `top`, and take `top` itself if that place is taken already.
        top = rows_left_out + step
        candidate = (uniform[step] * (top + 1)).astype(np.int32)
        is_taken = (chosen[:step] == candidate).any(axis=0)
        chosen[step] = np.where(is_taken, top, candidate)
    return chosen


class TwoStage(Sampler):
    """Two-stage sampling: clusters by the sampler `first`, and then `m` rows of each at random.

    A cluster's size is the value of `first`'s size column if that is constant within every cluster, and otherwise its
    sum. With `size=None` it is the number of rows.

    With `fpc=True` the sample declares both stages' fractions. Only the first is declared if `m` is 1 or `first` is
    `RHC`, which leaves out part of the variance unless few clusters are drawn.

    Parameters
    ----------
    first : Sampler
        What draws the clusters: any one-stage sampler of fixed size but `Custom` and `Given`. Its `n` counts clusters.
    cluster : str or array
        Each row's cluster.
    m : int or None, default None
        The number of rows to draw from each cluster, without replacement. A cluster with fewer gives all its rows, as
        every cluster does with None.
    strata : str, array, list of those, or None, default None
        Each row's stratum. It may be given here or to `first`, but not to both.

    Notes
    -----
    A row of a cluster of M rows has the cluster's weight times M / min(m, M).

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"village": [1] * 4 + [2] * 6 + [3] * 8 + [4] * 10}
    >>> sampler = els.sampling.TwoStage(els.sampling.Simple(2), "village", 2)
    >>> design = sampler.draw(population, seed=0)
    >>> design.data["village"].tolist()
    [1, 1, 3, 3]
    >>> design.weights
    array([4., 4., 8., 8.])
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
        self._first = first
        self._cluster = cluster
        self._m = None if m is None else check_integer("m", m)
        self._strata = first._strata if strata is None else strata

    def _arguments(self) -> dict[str, Any]:
        return {"first": self._first, "cluster": self._cluster, "m": self._m, "strata": self._strata}

    def _plan_for(self, table: Table) -> Plan:
        """Plan the first stage on the population's clusters, and choose the layout of the samples' rows."""
        structure = read_structure(table, self._strata, self._cluster)
        if structure.unit is None:
            raise ElsurveyError("TwoStage needs a cluster column.")
        cluster = structure.unit[0]
        cluster_length = np.bincount(cluster)
        cluster_size = self._read_cluster_sizes(table, cluster, cluster_length)
        first_plan = self._first._plan_first_stage(cluster_size, structure, table.rows)

        m = int(min(self._m or table.rows, cluster_length.max()))
        widths, passes = widths_and_passes(cluster_length)
        usual_rows, most_rows = self._rows_needed(first_plan, cluster_size, np.minimum(cluster_length, m))
        is_dense = m * first_plan.rows <= _DENSE_WASTE * usual_rows

        return _TwoStagePlan(
            stratum_names=first_plan.stratum_names,
            counts=first_plan.counts,
            population_size=table.rows,
            first_stage=first_plan.first_stage,
            rows_by_cluster=np.argsort(cluster, kind="stable").astype(np.int32),
            cluster_start=run_starts(cluster_length),
            cluster_length=cluster_length.astype(np.int32),
            shuffle_width=widths.astype(np.int32),
            shuffle_passes=np.array(passes[cluster_length > m].max(initial=1), np.int32),
            is_subsampled=bool(cluster_length.max() > m),
            m=m,
            ragged_rows=None if is_dense else usual_rows,
            most_rows=None if is_dense else most_rows,
        )

    def _read_cluster_sizes(self, table: Table, cluster: Ints, cluster_length: Ints) -> Floats:
        """Return each cluster's size: its rows' common size if every cluster has one, and otherwise their sum."""
        row_size = self._first._read_sizes(table)
        total = np.bincount(cluster, row_size)
        if self._first._size is not None:
            mean = total / cluster_length
            if np.allclose(row_size, mean[cluster], rtol=1e-9, atol=0):
                return mean
        return np.asarray(total, float)

    def _rows_needed(self, first_plan: FirstStagePlan, size: Floats, rows_taken: Ints) -> tuple[int, int]:
        """Return the rows that almost every ragged sample fits in, and those that all do.

        `size` and `rows_taken` have an entry for each cluster.
        """
        if isinstance(self._first, Simple):
            size = np.ones(len(size))

        expected_rows = 0.0
        most_rows = 0
        deviations = []
        chances = []
        trial_counts = []
        for clusters, n in zip(first_plan.first_stage.members, first_plan.counts):
            sizes = size[clusters]
            rows = rows_taken[clusters]
            if self._first._with_replacement:
                chance = sizes / sizes.sum()
                trials = n
                most_rows += int(n * rows.max())
            else:
                chance = inclusion_probabilities(sizes, n)
                trials = 1
                most_rows += int(np.sort(rows)[-n:].sum())
            expected_in_stratum = trials * chance @ rows
            expected_rows += float(expected_in_stratum)

            # There are exactly n draws, so the rows pass their expectation by the sum of the draws' deviations.
            deviations.append(rows - expected_in_stratum / n)
            chances.append(chance)
            trial_counts.append(np.full(len(clusters), trials))

        excess = chernoff_bound(np.concatenate(deviations), np.concatenate(chances), np.concatenate(trial_counts))
        return capacity(expected_rows + excess, most_rows), most_rows
