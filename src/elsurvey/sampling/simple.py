"""Simple random sampling."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.errors import checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.first_stage import FirstStage
from elsurvey.sampling.floyd import simple_samples
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.runs import runs_and_places
from elsurvey.sampling.shuffle import Shuffle
from elsurvey.sampling.streams import Generators


@pytree
class _SimpleWithKey:
    """Draws under a key by shuffling each stratum and taking its first n places."""

    shuffle: Shuffle
    weight: Floats  # of each draw
    fpc: Floats

    @property
    def numbers_per_draw(self) -> int:
        return self.weight.size

    def __call__(self, noise: Noise) -> Picks:
        return {"index": self.shuffle(noise), "weight": self.weight, "fpc": self.fpc}


@dataclass(frozen=True, eq=False)
class _SimpleStrata:
    """Draws simple random samples from all strata at once."""

    members: list[Ints]  # each stratum's units
    unit_counts: Ints
    draw_counts: Ints

    @functools.cached_property
    def _units_by_stratum(self) -> Ints:
        return np.concatenate(self.members).astype(np.int32)

    def draw(self, streams: Generators) -> Picks:
        """Draw a sample from each generator. All samples share their weights, N/n in each stratum."""
        index = simple_samples(streams, self.unit_counts, self.draw_counts)
        if len(self.members) > 1:
            index = self._units_by_stratum.take(index)
        return {
            "index": index,
            "weight": np.repeat(self.unit_counts / self.draw_counts, self.draw_counts)[None],
            "fpc": np.repeat(self.draw_counts / self.unit_counts, self.draw_counts)[None],
        }

    def prepare_with_key(self) -> _SimpleWithKey:
        """Set up the draw of the same design under a key."""
        stratum, place = runs_and_places(self.draw_counts)
        return _SimpleWithKey(
            shuffle=Shuffle.of(self.unit_counts, stratum, place),
            weight=(self.unit_counts / self.draw_counts)[stratum],
            fpc=(self.draw_counts / self.unit_counts)[stratum],
        )


class Simple(Sampler):
    """Simple random sampling: `n` units with equal probabilities, without replacement.

    Parameters
    ----------
    n : int or dict
        The sample size. With `strata` it is that of each stratum, or a dict from each stratum to its own.
    strata : str, array, list of those, or None, default None
        Each row's stratum. Several columns are crossed. The strata are sampled independently.

    Notes
    -----
    In a stratum of N units, every set of n has the same chance. Each unit has the weight N/n, and the fpc n/N.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"region": ["north"] * 12 + ["south"] * 8}
    >>> sampler = els.sampling.Simple({"north": 2, "south": 4}, strata="region")
    >>> sampler.draw(population, seed=0).weights
    array([6., 6., 2., 2., 2., 2.])
    """

    @checked_keywords
    def __init__(self, n: int | Mapping[Any, int], *, strata: Any = None) -> None:
        super().__init__(None, n, strata=strata)

    def _prepare_first_stage(self, members: list[Ints], size: Floats, counts: tuple[int, ...]) -> FirstStage:
        """Set up one draw for all strata, which is much quicker than a draw for each."""
        if type(self)._prepare_stratum is not Sampler._prepare_stratum:  # a subclass has a draw of its own
            return super()._prepare_first_stage(members, size, counts)

        unit_counts = np.array([len(units) for units in members])
        strata = _SimpleStrata(members, unit_counts, draw_counts=np.array(counts))
        return FirstStage(
            members, draw=strata.draw, prepare_with_key=strata.prepare_with_key, sampler_name=type(self).__name__
        )
