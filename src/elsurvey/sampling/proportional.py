"""Inclusion probabilities in proportion to size, and what all samplers with such probabilities share.

A unit of probability 1 is certain, and every sample takes it. The others are uncertain. The samplers differ only in
how they draw from the uncertain units.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from elsurvey.designs.stratified import CERTAIN
from elsurvey.engine.arrays import Floats, Ints, pytree
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_integer, checked_keywords
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.first_stage import overrides_only_numpy_draw
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import take
from elsurvey.sampling.runs import run_starts
from elsurvey.sampling.streams import Generators
from elsurvey.tables.table import Table

_ROUNDING = 1e-15  # by which a probability may pass 1 and not count as capped


@checked_keywords
def inclusion_probabilities(size: ArrayLike, n: int) -> Floats:
    """Return inclusion probabilities in proportion to `size` that sum to `n`.

    Each is capped at 1, and the excess is shared among the other units.

    Parameters
    ----------
    size : array
        Each unit's size, which must be finite and not negative. A unit of size 0 has probability 0.
    n : int
        The sample size. At least this many units must have a positive size.

    Returns
    -------
    numpy.ndarray
        Each unit's probability.

    Notes
    -----
    πᵢ = min(1, c × sizeᵢ), where c is such that Σ πᵢ = n.

    Examples
    --------
    >>> import elsurvey as els
    >>> els.sampling.inclusion_probabilities([1, 3, 4, 100], 2)
    array([0.125, 0.375, 0.5  , 1.   ])
    """
    sizes = Table({"size": size}).numbers("size")
    n = check_integer("n", n)
    is_valid = (sizes >= 0) & (sizes < np.inf)
    if fault_count := int((~is_valid).sum()):
        raise ElsurveyError(f"size is missing, negative or infinite for {fault_count:,} units.")
    if n > np.count_nonzero(sizes):
        raise ElsurveyError(f"n is {n:,}, but only {np.count_nonzero(sizes):,} units have a positive size.")

    # Entry k of these supposes that the k largest units are capped. The others then share n − k by their sizes.
    rising = np.sort(sizes)
    largest_uncapped = rising[::-1][:n]
    uncapped_total = np.cumsum(rising)[::-1][:n]
    scales = (n - np.arange(n)) / uncapped_total

    capped_count = np.argmax(scales * largest_uncapped <= 1 + _ROUNDING)
    probability = sizes * scales[capped_count]
    return np.where(probability >= CERTAIN, 1.0, probability)


class UncertainWithKey(Protocol):
    """A pytree that draws from the uncertain units of all strata under a key. It numbers them stratum after stratum."""

    @property
    def numbers_per_draw(self) -> int:
        """About how many numbers the largest array holds while one sample is drawn."""

    def __call__(self, noise: Noise) -> Ints: ...


class UncertainStratum:
    """How a design draws n of one stratum's uncertain units, whose probabilities are all below 1 and sum to n."""

    def __init__(self, probability: Floats, n: int) -> None:
        self.probability = probability
        self.n = n

    def __call__(self, streams: Generators) -> Ints:
        """Draw n units from each of NumPy's generators, in shape (streams, n) and in any order."""
        raise NotImplementedError

    @classmethod
    def prepare_with_key(cls, strata: Sequence[Any]) -> UncertainWithKey | None:
        """Set up the draw under a key from these strata, which are of this class. None means that there is none."""
        return None


class _ProportionalStratum:
    """Takes one stratum's certain units, and has `design` draw the rest under an integer seed. Samples are sorted."""

    def __init__(self, size: Floats, n: int, design: type[UncertainStratum]) -> None:
        self.probability = inclusion_probabilities(size, n)
        self.n = n
        self.certain_units = np.flatnonzero(self.probability == 1)
        self.uncertain_units = np.flatnonzero(self.probability < 1)

        self.draw_uncertain: UncertainStratum | None = None
        if n > len(self.certain_units):
            self.draw_uncertain = design(self.probability[self.uncertain_units], n - len(self.certain_units))

    def __call__(self, streams: Generators) -> Picks:
        certain_count = len(self.certain_units)
        index = np.empty((len(streams), self.n), np.int32)
        index[:, :certain_count] = self.certain_units
        if self.draw_uncertain is not None:
            index[:, certain_count:] = self.uncertain_units.take(self.draw_uncertain(streams))
        index.sort(axis=1)

        probability = self.probability.take(index)
        return {"index": index, "weight": 1 / probability, "fpc": probability}


class StackedStrata(NamedTuple):
    """Several strata laid end to end."""

    probability: Floats  # of each unit
    unit_counts: Ints  # in each stratum
    draw_counts: Ints


def stack_strata(strata: Sequence[UncertainStratum | _ProportionalStratum]) -> StackedStrata:
    """Lay the strata's probabilities end to end, and count each stratum's units and draws."""
    return StackedStrata(
        probability=np.concatenate([stratum.probability for stratum in strata]),
        unit_counts=np.array([len(stratum.probability) for stratum in strata], np.int32),
        draw_counts=np.array([stratum.n for stratum in strata], np.int32),
    )


@pytree
class _CertainUnits:
    """The certain units of all strata, and how to merge them with those that are drawn."""

    uncertain_units: Ints  # those of the strata that leave any draw to chance
    certain_units: Ints
    order: Ints  # takes the certain units followed by the drawn ones, and puts them stratum after stratum

    def merged_with(self, drawn: Ints) -> Ints:
        """Return whole samples, given the places in `uncertain_units` that were drawn, of shape (..., draws)."""
        certain = xp.broadcast_to(self.certain_units, (*drawn.shape[:-1], len(self.certain_units)))
        certain_then_drawn = xp.concatenate([certain, take(self.uncertain_units, drawn)], axis=-1)
        return take(certain_then_drawn, self.order)


@pytree
class _ProportionalWithKey:
    """Takes the certain units of all strata, and has `draw_uncertain` draw the rest under a key."""

    probability: Floats  # of each unit
    draw_uncertain: UncertainWithKey | None  # None if no draw is left to chance
    certain: _CertainUnits | None  # None if no unit is certain

    @property
    def numbers_per_draw(self) -> int:
        """The certain units, and the numbers that it takes to draw the others."""
        numbers = 0
        if self.certain is not None:
            numbers += self.certain.certain_units.size
        if self.draw_uncertain is not None:
            numbers += self.draw_uncertain.numbers_per_draw
        return numbers

    def __call__(self, noise: Noise) -> Picks:
        if self.draw_uncertain is None:
            assert self.certain is not None
            index = self.certain.certain_units
        elif self.certain is None:
            index = self.draw_uncertain(noise)
        else:
            index = self.certain.merged_with(self.draw_uncertain(noise))

        probability = take(self.probability, index)
        return {"index": index, "weight": 1 / probability, "fpc": probability}


class Proportional(Sampler):
    """The base of samplers of fixed size, without replacement, whose probabilities are in proportion to size.

    It takes the certain units, and leaves the others to the `_uncertain_stratum` that a subclass names.
    """

    _uncertain_stratum: ClassVar[type[UncertainStratum]]

    def _prepare_stratum(self, size: Floats, n: int) -> _ProportionalStratum:
        return _ProportionalStratum(size, n, self._uncertain_stratum)

    @classmethod
    def _prepare_with_key(cls, strata: Sequence[_ProportionalStratum]) -> _ProportionalWithKey | None:
        """Set up the draw from all strata under a key, unless the draw of the uncertain units has no such form."""
        if overrides_only_numpy_draw(cls._uncertain_stratum, numpy_method="__call__", key_method="prepare_with_key"):
            return None

        uncertain_strata = [stratum.draw_uncertain for stratum in strata if stratum.draw_uncertain is not None]
        draw_uncertain = None
        if uncertain_strata:
            draw_uncertain = cls._uncertain_stratum.prepare_with_key(uncertain_strata)
            if draw_uncertain is None:
                return None

        stacked = stack_strata(strata)
        return _ProportionalWithKey(stacked.probability, draw_uncertain, _find_certain_units(strata, stacked))


def _find_certain_units(strata: Sequence[_ProportionalStratum], stacked: StackedStrata) -> _CertainUnits | None:
    """Gather the certain units of all strata, numbered as in `stacked`. Return None if there are none."""
    certain_units = np.flatnonzero(stacked.probability == 1)
    if not len(certain_units):
        return None

    uncertain_units = [np.empty(0, int)]
    for first_unit, stratum in zip(run_starts(stacked.unit_counts), strata):
        if stratum.draw_uncertain is not None:
            uncertain_units.append(first_unit + stratum.uncertain_units)

    stratum_numbers = np.arange(len(strata))
    certain_counts = np.array([len(stratum.certain_units) for stratum in strata])
    stratum_of_certain = np.repeat(stratum_numbers, certain_counts)
    stratum_of_drawn = np.repeat(stratum_numbers, stacked.draw_counts - certain_counts)
    order = np.argsort(np.concatenate([stratum_of_certain, stratum_of_drawn]), kind="stable")

    return _CertainUnits(
        uncertain_units=np.concatenate(uncertain_units).astype(np.int32),
        certain_units=certain_units.astype(np.int32),
        order=order.astype(np.int32),
    )
