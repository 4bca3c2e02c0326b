"""Resamples of the units, as the number of times that each is drawn: from NumPy's generator, or from a JAX key.

Each group draws its total `mass` less `fewer` units, with replacement and in proportion to mass. Where the
sample's size is random, so is the resample's: each unit is drawn a Poisson number of times.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from elsurvey.designs.knots import search
from elsurvey.engine.arrays import Floats, Ints, PerUnit, group_sum, group_take
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.sorting import argsort
from elsurvey.engine.threefry import fold_in, random_bits
from elsurvey.methods.base import Request

# It decides the order in which a generator's numbers are used, so a seed's resamples rest on it.
_NUMBERS_AT_ONCE = 1 << 17
_POISSON_EDGES = np.cumsum([np.exp(-1) / math.factorial(k) for k in range(12)])


class Independent(NamedTuple):
    """In place of `Urns`, for a Poisson sample."""

    mass: PerUnit

    def counts(self, uniform: Floats) -> Floats:
        return sum(uniform > edge for edge in _POISSON_EDGES) * self.mass


class Urns(NamedTuple):
    mass: PerUnit
    group: Ints | None
    fewer: int
    uneven: PerUnit | None = None  # the mass again, if it may differ within a group


def _from_generator(
    generator: np.random.Generator, urns: Urns | Independent, resamples: int, block: int
) -> Iterator[Floats]:
    mass, units = urns.mass, np.flatnonzero(urns.mass > 0)
    if isinstance(urns, Independent):
        for start in range(0, resamples, block):
            uniform = np.zeros((min(block, resamples - start), len(mass)))
            uniform[:, units] = generator.random((len(uniform), len(units)))
            yield urns.counts(uniform)
        return
    labels = np.zeros(len(units), int) if urns.group is None else urns.group[units]
    order = np.argsort(labels, kind="stable")
    groups = np.split(units[order], np.flatnonzero(np.diff(labels[order])) + 1)
    for start in range(0, resamples, block):
        size = min(block, resamples - start)
        counts = np.zeros((size, len(mass)))
        for members in groups:
            own, number = mass[members], len(members)
            draws = round(own.sum()) - urns.fewer
            if own.min() == own.max():
                picks = generator.integers(number, size=(size, draws)) + number * np.arange(size)[:, None]
                drawn = np.bincount(picks.ravel(), minlength=size * number).reshape(size, number)
            else:
                drawn = generator.multinomial(draws, own / own.sum(), size)
            adjacent = members[-1] - members[0] == number - 1
            counts[:, slice(members[0], members[-1] + 1) if adjacent else members] = drawn
        yield counts


def _from_key(key: Ints, urns: Urns | Independent, numbers: Ints) -> Floats:
    """Count the draws of the resamples with these numbers.

    The units are put in order of group, and each place draws at most once.
    """
    size = len(urns.mass)
    uniform = (random_bits(fold_in(key, numbers), size) + 0.5) / 2.0**32
    if isinstance(urns, Independent):
        return urns.counts(uniform)

    # The units without mass go last, in a group of their own.
    group = xp.where(urns.mass > 0, 0 if urns.group is None else urns.group, size + 1)
    # With the position in the sort's key, the members of a group keep their order however they are sorted.
    order = argsort((group.astype(float) * size + np.arange(size))[None])[0]
    group = group_take(group, order)
    mass = group_take(urns.mass, order)
    group_size = group_sum(np.ones(size), group, size + 2)
    group_mass = group_sum(mass, group, size + 2)
    first = group_take(xp.cumsum(group_size) - group_size, group)
    members = group_take(group_size, group)
    total = group_take(group_mass, group)
    is_drawn = (np.arange(size) - first < xp.round(total) - urns.fewer) & (mass > 0)
    if urns.uneven is None:
        place = first + uniform * members
    else:
        reached = group_take(xp.cumsum(group_mass) - group_mass, group) + uniform * total
        place = xp.clip(search(xp.cumsum(mass)[None], np.zeros(1, int), reached), first, first + members - 1)
    unit = group_take(order, place.astype(np.int32).ravel()).reshape(place.shape)
    return group_sum(is_drawn, unit, size)


def over_resamples(
    statistic: Callable[[Floats], Floats], urns: Urns | Independent, request: Request, sample: int, width: int
) -> Floats:
    """`statistic(counts)` for all resamples of one sample, in blocks that are sized for `width` numbers a resample."""
    block = max(2, _NUMBERS_AT_ONCE // width)
    if request.keys is None:
        blocks = _from_generator(request.generator(sample), urns, request.resamples, block)
        return np.concatenate([statistic(counts) for counts in blocks])
    key = request.keys[sample]
    rounds = -(request.resamples // -block)
    numbers = np.arange(rounds * -(request.resamples // -rounds), dtype=np.uint32).reshape(rounds, -1)
    if is_traced(request.level):
        found = jax.lax.map(lambda in_round: statistic(_from_key(key, urns, in_round)), numbers)
    else:
        found = np.stack([statistic(_from_key(key, urns, in_round)) for in_round in numbers])
    return found.reshape(-1, *found.shape[2:])[: request.resamples]
