"""Simple random sampling."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.errors import checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.floyd import simple_samples
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import FirstStage, Picks, Scheme
from elsurvey.sampling.runs import places
from elsurvey.sampling.shuffle import Shuffle
from elsurvey.sampling.streams import Generators


@dataclass(frozen=True)
class _SimpleStratum:
    units: int
    n: int


def _units_and_counts(strata: list[_SimpleStratum]) -> Ints:
    return np.array([(stratum.units, stratum.n) for stratum in strata]).T


@jax.tree_util.register_pytree_node_class
class _SimpleStage(FirstStage):
    """Under an integer seed, it draws from all strata at once."""

    @functools.cached_property
    def _units(self) -> Ints:
        return np.concatenate(self.members).astype(np.int32)

    def draw(self, streams: Generators) -> Picks:
        units, counts = _units_and_counts(self.selectors)
        index = simple_samples(streams, units, counts)
        return {
            "index": index if len(units) == 1 else self._units.take(index),
            "weight": np.repeat(units / counts, counts)[None],
            "fpc": np.repeat(counts / units, counts)[None],
        }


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

    _first_stage = _SimpleStage

    @checked_keywords
    def __init__(self, n: int | Mapping[Any, int], *, strata: Any = None) -> None:
        super().__init__(None, n, strata=strata)

    @staticmethod
    def _selector(size: Floats, n: int) -> _SimpleStratum:
        return _SimpleStratum(len(size), n)

    @staticmethod
    def _scheme(selectors: list[_SimpleStratum]) -> Scheme:
        units, counts = _units_and_counts(selectors)
        stratum, place = places(counts)
        return _SimpleWithKey(Shuffle.of(units, stratum, place), (units / counts)[stratum], (counts / units)[stratum])
