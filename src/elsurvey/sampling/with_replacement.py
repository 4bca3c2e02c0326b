"""Sampling with replacement.

The units' sizes are laid end to end along a line. Each draw takes the unit in which a uniform point falls.
"""

from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import take
from elsurvey.sampling.runs import bisection_steps, locate, run_starts
from elsurvey.sampling.streams import Generators, uniforms


class _ReplacementStratum:
    """Makes n independent draws from one stratum under an integer seed, and sorts them."""

    def __init__(self, size: Floats, n: int) -> None:
        self.n = n
        self.running_size = np.cumsum(size)
        self.total_size = self.running_size[-1]
        self.weight = self.total_size / (n * size)

    def __call__(self, streams: Generators) -> Picks:
        points = np.sort(uniforms(streams, self.n)) * self.total_size
        index = np.searchsorted(self.running_size[:-1], points, side="right")
        del points
        return {"index": index, "weight": self.weight[index]}


@pytree
class _ReplacementWithKey:
    """Makes the draws of all strata under a key, each by a bisection among its stratum's units."""

    running_share: Floats  # for each unit. It rises to 1 in each stratum
    weight: Floats  # of each unit
    first_unit: Ints  # of each draw's stratum
    last_unit: Ints
    search_steps: int = static()

    @property
    def numbers_per_draw(self) -> int:
        return self.first_unit.size

    def __call__(self, noise: Noise) -> Picks:
        points = noise.uniform(len(self.first_unit))
        index = locate(self.running_share, points, self.first_unit, self.last_unit, self.search_steps)
        return {"index": index, "weight": take(self.weight, index)}


class WithReplacement(Sampler):
    """Sampling with replacement: `n` independent draws in proportion to `size`.

    A unit that is drawn twice has two rows, and counts as two units. The sample has no fpc.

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
    Each draw takes unit i with probability pᵢ = sizeᵢ / Σ size, and gives it the weight 1 / (n pᵢ).

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [1, 2, 3, 4, 10]}
    >>> design = els.sampling.WithReplacement("staff", 4).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [4, 10, 10, 10]
    >>> design.weights.round(2)
    array([1.25, 0.5 , 0.5 , 0.5 ])
    """

    _with_replacement = True

    def _prepare_stratum(self, size: Floats, n: int) -> _ReplacementStratum:
        return _ReplacementStratum(size, n)

    @classmethod
    def _prepare_with_key(cls, strata: Sequence[_ReplacementStratum]) -> _ReplacementWithKey:
        """Lay the strata's units end to end, and note for each draw where its stratum lies."""
        unit_counts = np.array([len(stratum.running_size) for stratum in strata], np.int32)
        draw_counts = np.array([stratum.n for stratum in strata], np.int32)
        first_unit = run_starts(unit_counts)
        return _ReplacementWithKey(
            running_share=np.concatenate([stratum.running_size / stratum.total_size for stratum in strata]),
            weight=np.concatenate([stratum.weight for stratum in strata]),
            first_unit=np.repeat(first_unit, draw_counts),
            last_unit=np.repeat(first_unit + unit_counts - 1, draw_counts),
            search_steps=bisection_steps(unit_counts),
        )
