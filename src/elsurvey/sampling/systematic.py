"""Randomised systematic sampling."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.proportional import Proportional, Uncertain, stacked
from elsurvey.sampling.runs import Columns, flattened, locate, places, reached, rows_of, running
from elsurvey.sampling.shuffle import Shuffle, with_zeros
from elsurvey.sampling.streams import Generators

_HEIGHT = 8


@pytree
class _SystematicWithKey:
    """Finds each point's column by the columns' running sum, and then its row.

    A stratum's probabilities sum to a whole number, so one running sum serves all strata.
    """

    probability: Floats
    stratum: Ints  # of each draw
    columns: Columns
    shuffle: Shuffle

    @property
    def numbers_per_draw(self) -> int:
        return self.shuffle.cell.size

    def __call__(self, noise: Noise) -> Ints:
        columns = self.columns
        order = self.shuffle(noise.part(1))
        lengths = take(self.probability, order)
        total = running(rows_of(lengths))[-1]
        edges = xp.cumsum(total, axis=-1)
        point = arange(len(self.stratum), like=order) + noise.part(2).uniform_at(self.stratum)
        first_column = take(columns.first, self.stratum)
        last_column = take(columns.last, self.stratum)
        column = locate(edges, point, first_column, last_column, columns.steps)
        width = total.shape[-1]
        lengths_in_column = [take(flattened(lengths), row * width + column) for row in range(columns.height)]
        row = reached(running(lengths_in_column), point - take(edges - total, column))
        return take(flattened(order), row * width + column)


class _SystematicStratum(Uncertain):
    def __call__(self, streams: Generators) -> Ints:
        chosen, steps = np.empty((len(streams), self.n), int), np.arange(self.n)
        for stream, row in zip(streams, chosen):
            order = stream.permutation(len(self.probability))
            edges = np.cumsum(self.probability.take(order[:-1]))
            row[:] = order[np.searchsorted(edges, steps + stream.random(), side="right")]
        return chosen

    @classmethod
    def with_key(cls, strata: list) -> _SystematicWithKey:
        probability, units, counts = stacked(strata)
        columns = Columns.of(units, _HEIGHT)
        shuffle = Shuffle.of_columns(units, columns.run, columns.places(), columns.real())
        return _SystematicWithKey(with_zeros(probability), places(counts)[0], columns, shuffle)


class Systematic(Proportional):
    """Systematic sampling in proportion to `size`, from a list that is put in random order first."""

    _design = _SystematicStratum
