"""Samples of several sizes brought to one, so that they share a compiled analysis.

The rows that fill the room repeat the last one that was drawn. They have no weight, and their units do not exist.

The *room* is that common size. A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows,
as a dict of arrays such as "index" and "weight".
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Numbers, bucket, pad
from elsurvey.engine.namespace import xp
from elsurvey.sampling.declaration import Declaration, Picks
from elsurvey.sampling.plan import Plan

# The smallest room holds the sample sizes of most papers.
_LEAST_ROWS = 512
_LEAST_CLUSTERS = 64
# What the added rows hold in these picks. In the others they repeat the last drawn row.
_FILLERS = {"weight": 0.0, "fpc": 1.0, "within_weight": 0.0, "within_fpc": 1.0}


class Room(NamedTuple):
    """The size of a padded sample."""

    rows: int
    unit_count: int  # of first-stage draws, the added ones included
    rows_per_draw: int | None  # as the plan has it

    @classmethod
    def around(cls, plan: Plan) -> "Room":
        """Return the room that the plan's samples share with others of a like size."""
        if plan.rows_per_draw == 0:
            # The clusters' rows vary. Each cluster that is added needs a row, and the added rows need a cluster.
            drawn_clusters = sum(plan.counts)
            unit_count = bucket(drawn_clusters + 1, _LEAST_CLUSTERS)
            rows = bucket(plan.rows + unit_count - drawn_clusters, _LEAST_ROWS)
            return cls(rows, unit_count, rows_per_draw=0)

        rows_per_unit = plan.rows_per_draw or 1
        unit_count = bucket(plan.rows, _LEAST_ROWS) // rows_per_unit
        return cls(unit_count * rows_per_unit, unit_count, plan.rows_per_draw)

    def declaration(self, plan: Plan) -> Declaration:
        """Return what declares the plan's samples once they are padded."""
        return dataclasses.replace(plan.declaration, unit_count=self.unit_count)

    def padded(self, picks: Picks, plan: Plan) -> Picks:
        """Lengthen some or all of the plan's picks to fill the room. They may or may not have an axis over samples."""
        return {name: self._padded_array(name, array, plan) for name, array in picks.items()}

    def padding_marks(self, plan: Plan, *, needs_weights: bool) -> Picks:
        """Return the picks that tell the drawn rows from the added ones, each of shape (1, rows).

        A design whose picks hold no weights `needs_weights`: it gets second-stage weights of one and zero as well.
        """
        is_drawn = (np.arange(self.rows) < plan.rows)[None]
        marks: Picks = {"is_drawn": is_drawn}
        if needs_weights:
            marks["within_weight"] = is_drawn.astype(float)
        return marks

    def _padded_array(self, name: str, array: Numbers, plan: Plan) -> Numbers:
        """Lengthen the last axis of the entry of the picks that is called `name`."""
        if name == "complete":  # one flag a sample, and not one a row
            return array

        longer = pad(array, self.rows, repeat=True)
        place_in_padding = np.arange(self.rows) - plan.rows
        is_added = place_in_padding >= 0
        if name == "cluster":
            # The added rows form new clusters, of which the last takes all that are left over.
            new_cluster = sum(plan.counts) + place_in_padding // (self.rows_per_draw or 1)
            new_cluster = np.minimum(new_cluster, self.unit_count - 1)
            return xp.where(is_added, new_cluster.astype(array.dtype), longer)
        if name in _FILLERS:
            return xp.where(is_added, _FILLERS[name], longer)
        return longer
