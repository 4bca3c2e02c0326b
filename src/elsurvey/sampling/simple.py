"""Simple random sampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, pytree
from elsurvey.errors import checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Scheme, Selector
from elsurvey.sampling.runs import places
from elsurvey.sampling.shuffle import Shuffle
from elsurvey.sampling.streams import Generators


@dataclass(frozen=True)
class _SimpleStratum:
    units: int
    n: int

    def __call__(self, streams: Generators) -> Picks:
        units, n = self.units, self.n
        index = np.array([stream.choice(units, n, replace=False, shuffle=False) for stream in streams], np.int32)
        index.sort(axis=1)
        return {"index": index, "weight": np.full((1, n), units / n), "fpc": np.full((1, n), n / units)}


@pytree
class _SimpleWithKey:
    """The first places of each stratum's shuffle."""

    shuffle: Shuffle
    weight: Floats
    fpc: Floats

    @property
    def numbers_per_draw(self) -> int:
        return self.weight.size

    def __call__(self, noise: Noise) -> Picks:
        return {"index": self.shuffle(noise), "weight": self.weight, "fpc": self.fpc}


class Simple(Sampler):
    """`n` units with equal probabilities, without replacement. With `strata`, `n` is a stratum's, or a dict."""

    @checked_keywords
    def __init__(self, n: int | Mapping[Any, int], *, strata: Any = None) -> None:
        super().__init__(None, n, strata=strata)

    @staticmethod
    def _selector(size: Floats, n: int) -> Selector:
        return _SimpleStratum(len(size), n)

    @staticmethod
    def _scheme(selectors: list[_SimpleStratum]) -> Scheme:
        units, counts = np.array([(selector.units, selector.n) for selector in selectors]).T
        stratum, place = places(counts)
        return _SimpleWithKey(Shuffle.of(units, stratum, place), (units / counts)[stratum], (counts / units)[stratum])
