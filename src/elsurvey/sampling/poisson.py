"""Poisson and Bernoulli sampling, whose sample size is random."""

import dataclasses
from typing import Any

import numpy as np

from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.capacity import capacity, likely_most
from elsurvey.sampling.declaration import PoissonDeclaration
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Plan, StratumNames
from elsurvey.sampling.primitives import arange
from elsurvey.sampling.proportional import inclusion_probabilities
from elsurvey.sampling.runs import Columns
from elsurvey.sampling.streams import Generators

# Any unit can be drawn, but room for them all would be as large as the population. This chance counts as none.
_NEVER = 1e-40


@pytree
class _PoissonPlan(Plan):
    """The drawn units come first. The other rows are padding: the population's first row, at zero weight."""

    probability: Floats
    columns: Columns
    cells: Floats  # the probabilities in `columns`
    most: int = static()  # rows in any sample

    declares = PoissonDeclaration

    @property
    def numbers_per_draw(self) -> int:
        return self.cells.size

    def widened(self) -> Plan:
        return dataclasses.replace(self, counts=(self.most,))

    def draw(self, streams: Generators) -> Picks:
        index, drawn = np.zeros((len(streams), self.rows), np.int32), np.empty(len(streams), int)
        for j, stream in enumerate(streams):
            units = np.flatnonzero(stream.random(self.population_size) < self.probability)
            index[j, : len(units)], drawn[j] = units[: self.rows], len(units)
        return self._picks(index, drawn)

    def _picks_with_key(self, key: Ints, replicate: Any) -> Picks:
        words = self.columns.packed(Noise.of(key).uniform(*self.cells.shape) < self.cells)
        index = self.columns.marked_places(words, np.zeros(1, np.int32), arange(self.rows, like=key))
        return self._picks(index, xp.bitwise_count(words).sum(axis=-1, dtype=np.int32))

    def _picks(self, index: Any, drawn: Any) -> Picks:
        real = np.arange(self.rows, dtype=np.int32) < drawn[..., None]
        index = xp.where(real, index, 0)
        probability = xp.take(self.probability, index, mode="clip")
        picks = {
            "index": index,
            "weight": xp.where(real, 1 / probability, 0.0),
            "fpc": xp.where(real, probability, 1.0),
        }
        return picks if self.rows == self.most else picks | {"complete": drawn <= self.rows}

    def real(self, picks: Picks) -> Picks:
        if not (kept := picks["weight"][0] > 0).any():
            raise ElsurveyError("This Poisson sample is empty. Take another seed or replicate, or a larger n.")
        return {name: own[:, kept] for name, own in picks.items()}


class Poisson(Sampler):
    """Draws each unit independently, in proportion to `size`, so that `n` is only the expected sample size.

    `size=None` is Bernoulli sampling. Samples are declared as by `Design.poisson`; `fpc=False` leaves out 1 − π.
    """

    _can_be_first_stage = False

    def _plan_units(self, size: Floats, structure: Structure, population_size: int) -> Plan:
        stratum, counts = self._allocation(structure)
        probability, columns = np.empty(population_size), Columns.of(np.array([population_size]))
        for members, n in zip(np.split(np.argsort(stratum), np.cumsum(np.bincount(stratum))[:-1]), counts):
            probability[members] = inclusion_probabilities(size[members], n)
        most = capacity(likely_most(np.ones(population_size), probability, rarely=_NEVER), population_size)
        rows = capacity(likely_most(np.ones(population_size), probability), most)
        cells = probability[columns.places()] * columns.real()
        return _PoissonPlan(None, StratumNames(), (rows,), population_size, probability, columns, cells, most)
