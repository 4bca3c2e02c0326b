"""Samples of several sizes brought to one, so that they share a compiled analysis.

The rows that fill the room repeat the last one that was drawn. They have no weight, and their units do not exist.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Numbers, bucket, pad
from elsurvey.engine.namespace import xp
from elsurvey.sampling.declaration import Declaration, Picks
from elsurvey.sampling.plan import Plan

# It holds the sample sizes of most papers.
_LEAST_ROWS = 512
_LEAST_CLUSTERS = 64
_FILLERS = {"weight": 0.0, "fpc": 1.0, "within_weight": 0.0, "within_fpc": 1.0}


class Room(NamedTuple):
    """The size of a padded sample."""

    rows: int
    draws: int  # at the first stage
    rows_per_draw: int | None  # as the plan has it

    @classmethod
    def around(cls, plan: Plan) -> "Room":
        """The room that the plan's samples share with others of a like size."""
        if plan.rows_per_draw == 0:
            # The draws' rows are ragged. Each cluster that is added needs a row, and the added rows need a cluster.
            drawn = sum(plan.counts)
            draws = bucket(drawn + 1, _LEAST_CLUSTERS)
            return cls(bucket(plan.rows + draws - drawn, _LEAST_ROWS), draws, 0)
        rows_per_draw = plan.rows_per_draw or 1
        draws = bucket(plan.rows, _LEAST_ROWS) // rows_per_draw
        return cls(draws * rows_per_draw, draws, plan.rows_per_draw)

    def declaration(self, plan: Plan) -> Declaration:
        """What declares the plan's samples once they are padded."""
        return dataclasses.replace(plan.declaration, draws=self.draws)

    def padded(self, picks: Picks, plan: Plan) -> Picks:
        """Some of the plan's picks, with or without an axis over samples."""
        return {name: self._padded(name, array, plan) for name, array in picks.items()}

    def marks(self, plan: Plan, *, needs_weights: bool) -> Picks:
        """The picks that tell the drawn rows from the others, and weights that do so for a design that has none."""
        is_drawn = (np.arange(self.rows) < plan.rows)[None]
        return {"is_drawn": is_drawn} | ({"within_weight": is_drawn.astype(float)} if needs_weights else {})

    def _padded(self, name: str, array: Numbers, plan: Plan) -> Numbers:
        if name == "complete":
            return array
        longer = pad(array, self.rows, repeat=True)
        added = np.arange(self.rows) - plan.rows
        if name == "cluster":
            clusters = np.minimum(sum(plan.counts) + added // (self.rows_per_draw or 1), self.draws - 1)
            return xp.where(added >= 0, clusters.astype(array.dtype), longer)
        return xp.where(added >= 0, _FILLERS[name], longer) if name in _FILLERS else longer
