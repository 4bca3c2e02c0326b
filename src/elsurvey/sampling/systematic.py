"""Randomised systematic sampling.

The units are shuffled and laid along a line, each with a length of its probability. The sample is the units that hold
the points u, u + 1, ..., u + n − 1, for one uniform number u.
"""

from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import arange, take
from elsurvey.sampling.proportional import Proportional, UncertainStratum, stack_strata
from elsurvey.sampling.runs import Columns, first_row_beyond, flattened, locate, rows_of, running_sums, runs_and_places
from elsurvey.sampling.shuffle import Shuffle, with_zeros
from elsurvey.sampling.streams import Generators

_COLUMN_HEIGHT = 8


@pytree
class _SystematicWithKey:
    """Lays the shuffled units in columns, and finds each point's column by the columns' running sum, and then its row.

    A stratum's probabilities sum to a whole number, so one running sum serves all strata.
    """

    probability: Floats  # of each unit, followed by zeros for the empty cells
    stratum: Ints  # of each draw
    columns: Columns  # whose runs are the strata
    shuffle: Shuffle

    @property
    def numbers_per_draw(self) -> int:
        return self.shuffle.cell.size

    def __call__(self, noise: Noise) -> Ints:
        columns = self.columns
        unit_in_cell = self.shuffle(noise.substream(1))
        cell_length = take(self.probability, unit_in_cell)
        column_length = running_sums(rows_of(cell_length))[-1]
        column_end = xp.cumsum(column_length, axis=-1)

        # The draws of a stratum share one uniform number.
        point = arange(len(self.stratum), like=unit_in_cell) + noise.substream(2).uniform_at(self.stratum)
        first_column = take(columns.first_column, self.stratum)
        last_column = take(columns.last_column, self.stratum)
        column = locate(column_end, point, first_column, last_column, columns.search_steps)

        width = column_length.shape[-1]
        lengths_in_column = [take(flattened(cell_length), row * width + column) for row in range(columns.height)]
        ends_in_column = running_sums(lengths_in_column)
        point_in_column = point - take(column_end - column_length, column)
        row = first_row_beyond(ends_in_column, point_in_column)
        return take(flattened(unit_in_cell), row * width + column)


class _SystematicStratum(UncertainStratum):
    """Shuffles one stratum's units, and takes those at n points that are one apart."""

    def __call__(self, streams: Generators) -> Ints:
        samples = np.empty((len(streams), self.n), int)
        whole_steps = np.arange(self.n)
        for stream, sample in zip(streams, samples):
            order = stream.permutation(len(self.probability))
            unit_ends = np.cumsum(self.probability.take(order[:-1]))
            points = whole_steps + stream.random()
            sample[:] = order[np.searchsorted(unit_ends, points, side="right")]
        return samples

    @classmethod
    def prepare_with_key(cls, strata: Sequence["_SystematicStratum"]) -> _SystematicWithKey:
        """Set up a shuffle of each stratum's units into a grid of columns."""
        probability, unit_counts, draw_counts = stack_strata(strata)
        columns = Columns.of(unit_counts, _COLUMN_HEIGHT)
        shuffle = Shuffle.of_columns(unit_counts, columns.run, columns.places(), columns.is_filled())
        stratum, _ = runs_and_places(draw_counts)
        return _SystematicWithKey(with_zeros(probability), stratum, columns, shuffle)


class Systematic(Proportional):
    """Systematic sampling in proportion to `size`, from a list that is put in random order first.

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
    The shuffled units are laid along a line, each with the length πᵢ that `inclusion_probabilities` gives it. The
    sample is those that hold the points u, u + 1, ..., u + n − 1, where u is uniform on [0, 1).

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.Systematic("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [2, 6, 8]
    >>> design.weights.round(2)
    array([8.33, 2.78, 2.08])
    """

    _uncertain_stratum = _SystematicStratum
