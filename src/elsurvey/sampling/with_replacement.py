"""Sampling with replacement."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, pytree, static
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Scheme, Selector
from elsurvey.sampling.primitives import take
from elsurvey.sampling.runs import halvings, locate, starts
from elsurvey.sampling.streams import Generators, uniforms


class _ReplacementStratum:
    def __init__(self, size: Floats, n: int) -> None:
        self.n, self.edges = n, np.cumsum(size)
        self.weight = self.edges[-1] / (n * size)

    def __call__(self, streams: Generators) -> Picks:
        index = np.searchsorted(self.edges[:-1], np.sort(uniforms(streams, self.n)) * self.edges[-1], side="right")
        return {"index": index, "weight": self.weight[index]}


@pytree
class _ReplacementWithKey:
    edges: Floats  # rising to 1 in each stratum
    weight: Floats
    first: Ints  # the first unit of each draw's stratum
    last: Ints
    steps: int = static()

    @property
    def numbers_per_draw(self) -> int:
        return self.first.size

    def __call__(self, noise: Noise) -> Picks:
        index = locate(self.edges, noise.uniform(len(self.first)), self.first, self.last, self.steps)
        return {"index": index, "weight": take(self.weight, index)}


class WithReplacement(Sampler):
    """`n` independent draws in proportion to `size` (None for equal chances). A unit drawn twice counts as two."""

    _with_replacement = True

    @staticmethod
    def _selector(size: Floats, n: int) -> Selector:
        return _ReplacementStratum(size, n)

    @staticmethod
    def _scheme(selectors: list[_ReplacementStratum]) -> Scheme:
        units, counts = np.array([(len(selector.edges), selector.n) for selector in selectors], np.int32).T
        return _ReplacementWithKey(
            edges=np.concatenate([selector.edges / selector.edges[-1] for selector in selectors]),
            weight=np.concatenate([selector.weight for selector in selectors]),
            first=np.repeat(starts(units), counts),
            last=np.repeat(starts(units) + units - 1, counts),
            steps=halvings(units),
        )
