"""Poisson and Bernoulli sampling, whose sample size is random.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight".
"""

import dataclasses

import numpy as np

from elsurvey.api.declaration import read_structure
from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.capacity import capacity, chernoff_bound
from elsurvey.sampling.declaration import Picks, PoissonDeclaration, StratumNames
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.primitives import arange
from elsurvey.sampling.proportional import inclusion_probabilities
from elsurvey.sampling.runs import Columns
from elsurvey.sampling.streams import Generators
from elsurvey.tables.table import Table

# Any unit can be drawn, but room for them all would be as large as the population. This chance counts as none.
_NEGLIGIBLE_CHANCE = 1e-40


@pytree
class _PoissonPlan(Plan):
    """Draws each unit independently, into a fixed number of rows that almost every sample fits in.

    The drawn units come first. The other rows are padding: the population's first row, at zero weight.
    """

    probability: Floats  # of each unit
    columns: Columns  # whose one run is the population
    cell_probability: Floats  # the probabilities in the cells of `columns`, and zero in the empty ones
    most_rows: int = static()  # in any sample

    declaration_type = PoissonDeclaration

    @property
    def numbers_per_draw(self) -> int:
        return self.cell_probability.size

    def widened(self) -> Plan:
        return dataclasses.replace(self, counts=(self.most_rows,))

    def without_padding(self, picks: Picks) -> Picks:
        """Return one sample without its rows of padding, and refuse it if no row is left."""
        is_drawn = picks["weight"][0] > 0
        if not is_drawn.any():
            raise ElsurveyError("This Poisson sample is empty. Take another seed or replicate, or a larger n.")
        return {name: array[:, is_drawn] for name, array in picks.items()}

    def draw(self, streams: Generators) -> Picks:
        """Take, for each generator, the units whose uniform numbers fall below their probabilities."""
        index = np.zeros((len(streams), self.rows), np.int32)
        sample_size = np.empty(len(streams), int)
        for j, stream in enumerate(streams):
            units = np.flatnonzero(stream.random(self.population_size) < self.probability)
            index[j, : len(units)] = units[: self.rows]
            sample_size[j] = len(units)
        return self._padded_picks(index, sample_size)

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        """Mark the units whose uniform numbers fall below their probabilities, and give row r the r-th marked one."""
        marks = self.columns.packed(Noise.of(key).uniform(*self.cell_probability.shape) < self.cell_probability)
        index = self.columns.marked_places(marks, run=np.zeros(1, np.int32), rank=arange(self.rows, like=key))
        sample_size = xp.bitwise_count(marks).sum(axis=-1, dtype=np.int32)
        return self._padded_picks(index, sample_size)

    def _padded_picks(self, index: Ints, sample_size: Ints) -> Picks:
        """Return the picks of samples whose units are the first `sample_size` of each row of `index`."""
        is_drawn = np.arange(self.rows, dtype=np.int32) < sample_size[..., None]
        index = xp.where(is_drawn, index, 0)
        probability = xp.take(self.probability, index, mode="clip")
        picks: Picks = {
            "index": index,
            "weight": xp.where(is_drawn, 1 / probability, 0.0),
            "fpc": xp.where(is_drawn, probability, 1.0),
        }
        if self.rows != self.most_rows:
            picks["complete"] = sample_size <= self.rows
        return picks


class Poisson(Sampler):
    """Poisson sampling: each unit is drawn independently, in proportion to `size`.

    So `n` is only the expected sample size. Samples are declared as by `Design.poisson`, and `fpc=False` in `draw` or
    `simulate` leaves out the factor 1 − π of each unit's variance.

    Parameters
    ----------
    size : str, array or None
        Each row's size, as a column name or an array. All must be positive. None is Bernoulli sampling, with equal
        probabilities.
    n : int or dict
        The expected sample size. With `strata` it is that of each stratum, or a dict from each stratum to its own.
    strata : str, array, list of those, or None, default None
        Each row's stratum. Several columns are crossed. The strata only set the probabilities.

    Notes
    -----
    Unit i is drawn with the probability πᵢ of `inclusion_probabilities`, and has the weight 1 / πᵢ.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": range(1, 101)}
    >>> sampler = els.sampling.Poisson("staff", 20)
    >>> [len(sampler.draw(population, seed=0, replicate=j).data) for j in range(3)]
    [19, 15, 17]
    """

    _can_be_first_stage = False

    def _plan_for(self, table: Table) -> Plan:
        """Work out each row's probability within its stratum, and the rows that the samples need."""
        size = self._read_sizes(table)
        stratum, counts = self._allocation(read_structure(table, self._strata, None))

        probability = np.empty(table.rows)
        members = np.split(np.argsort(stratum), np.cumsum(np.bincount(stratum))[:-1])
        for units, n in zip(members, counts):
            probability[units] = inclusion_probabilities(size[units], n)

        rows_of_unit = np.ones(table.rows)
        most_rows = capacity(chernoff_bound(rows_of_unit, probability, tail_chance=_NEGLIGIBLE_CHANCE), table.rows)
        usual_rows = capacity(chernoff_bound(rows_of_unit, probability), most_rows)

        columns = Columns.of(np.array([table.rows]))
        return _PoissonPlan(
            stratum_names=StratumNames(),
            counts=(usual_rows,),
            population_size=table.rows,
            probability=probability,
            columns=columns,
            cell_probability=probability[columns.places()] * columns.is_filled(),
            most_rows=most_rows,
        )
