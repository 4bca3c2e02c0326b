"""Inclusion probabilities in proportion to size, and the frame that all such samplers share."""

from typing import Any, ClassVar, Protocol

import numpy as np

from elsurvey.designs.stratified import CERTAIN
from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_integer
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.plan import Picks, Scheme, Selector
from elsurvey.sampling.primitives import take
from elsurvey.sampling.runs import starts
from elsurvey.sampling.streams import Generators
from elsurvey.tables.table import Table


def inclusion_probabilities(size: Any, n: int) -> Floats:
    """Probabilities in proportion to `size` that sum to `n`. Each is capped at 1, and the excess shared out."""
    size, n = Table({"size": size}).numbers("size"), check_integer("n", n)
    if bad := int((~((size >= 0) & (size < np.inf))).sum()):
        raise ElsurveyError(f"size is missing, negative or infinite for {bad:,} units.")
    if n > np.count_nonzero(size):
        raise ElsurveyError(f"n is {n:,}, but only {np.count_nonzero(size):,} units have a positive size.")
    rising = np.sort(size)
    largest, remaining = rising[::-1][:n], np.cumsum(rising)[::-1][:n]
    # With the k largest capped, the next one gets (n − k) × its share of what remains.
    scales = (n - np.arange(n)) / remaining
    probability = size * scales[np.argmax(scales * largest <= 1 + 1e-15)]
    return np.where(probability >= CERTAIN, 1.0, probability)


class UncertainWithKey(Protocol):
    """A pytree that draws a sample's units under a key, from all strata. Their probabilities are all below 1."""

    @property
    def numbers_per_draw(self) -> int: ...

    def __call__(self, noise: Noise) -> Ints: ...


class Uncertain:
    """How a design draws n of one stratum's units, whose probabilities are all below 1."""

    def __init__(self, probability: Floats, n: int) -> None:
        self.probability, self.n = probability, n

    def __call__(self, streams: Generators) -> Ints:
        """Draw a row of units from each of NumPy's streams."""
        raise NotImplementedError

    @classmethod
    def with_key(cls, strata: list) -> UncertainWithKey:
        """Prepare the draw under a key from all these strata."""
        raise NotImplementedError


def stacked(strata: list) -> tuple[Floats, Ints, Ints]:
    """All the units' probabilities, and each stratum's numbers of units and of draws."""
    units, counts = np.array([(len(stratum.probability), stratum.n) for stratum in strata], np.int32).T
    return np.concatenate([stratum.probability for stratum in strata]), units, counts


class _ProportionalStratum:
    def __init__(self, size: Floats, n: int, design: type[Uncertain]) -> None:
        self.probability, self.n = inclusion_probabilities(size, n), n
        self.certain, self.others = np.flatnonzero(self.probability == 1), np.flatnonzero(self.probability < 1)
        self.rest = design(self.probability[self.others], n - len(self.certain)) if n > len(self.certain) else None

    def __call__(self, streams: Generators) -> Picks:
        index = np.empty((len(streams), self.n), np.int32)
        index[:, : len(self.certain)] = self.certain
        if self.rest is not None:
            index[:, len(self.certain) :] = self.others.take(self.rest(streams))
        index.sort(axis=1)
        probability = self.probability.take(index)
        return {"index": index, "weight": 1 / probability, "fpc": probability}


@pytree
class _ProportionalWithKey:
    probability: Floats
    rest: UncertainWithKey | None  # None if no draw is left to chance
    others: Any  # the units that `rest` draws from. None, like the next two, if no unit is certain
    certain: Any
    order: Any  # puts the certain units and the drawn ones stratum after stratum

    @property
    def numbers_per_draw(self) -> int:
        certain = 0 if self.certain is None else self.certain.size
        return certain if self.rest is None else certain + self.rest.numbers_per_draw

    def __call__(self, noise: Noise) -> Picks:
        index = self.certain if self.rest is None else self.rest(noise)
        if self.rest is not None and self.certain is not None:
            certain = xp.broadcast_to(self.certain, (*index.shape[:-1], len(self.certain)))
            index = take(xp.concatenate([certain, take(self.others, index)], axis=-1), self.order)
        probability = take(self.probability, index)
        return {"index": index, "weight": 1 / probability, "fpc": probability}


class Proportional(Sampler):
    """Takes the certainty units, and leaves the others to a design for probabilities below 1."""

    _design: ClassVar[type[Uncertain]]

    @classmethod
    def _selector(cls, size: Floats, n: int) -> Selector:
        return _ProportionalStratum(size, n, cls._design)

    @classmethod
    def _scheme(cls, selectors: list[_ProportionalStratum]) -> Scheme:
        probability, units, counts = stacked(selectors)
        uncertain = [selector.rest for selector in selectors if selector.rest is not None]
        rest = cls._design.with_key(uncertain) if uncertain else None
        certain = np.flatnonzero(probability == 1)
        if not len(certain):
            return _ProportionalWithKey(probability, rest, None, None, None)
        others = [
            start + selector.others[: None if selector.rest else 0] for start, selector in zip(starts(units), selectors)
        ]
        sure = np.array([len(selector.certain) for selector in selectors])
        stratum = np.repeat(np.tile(np.arange(len(units)), 2), np.concatenate([sure, counts - sure]))
        arrays = np.concatenate(others), certain, np.argsort(stratum, kind="stable")
        return _ProportionalWithKey(probability, rest, *(array.astype(np.int32) for array in arrays))
