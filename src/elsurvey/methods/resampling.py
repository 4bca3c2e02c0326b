"""Resamples of the units, as the number of times that each is drawn: from NumPy's generator, or from a JAX key.

The arrays here belong to one sample. Their counts have shape (resamples, units).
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

# The size of a block of resamples. It decides the order in which a generator's numbers are used, so a seed's resamples
# rest on it.
_NUMBERS_AT_ONCE = 1 << 17
# The distribution function of a Poisson count with mean 1, as far as it matters.
_POISSON_CDF = np.cumsum([np.exp(-1) / math.factorial(k) for k in range(12)])


class Urns(NamedTuple):
    """How a sample of fixed size is resampled.

    Each group of units is an urn. It draws as many as its total `mass` less `fewer_draws`, with replacement and in
    proportion to mass.
    """

    mass: PerUnit  # zero for a unit that is never drawn
    group: Ints | None  # of each unit, or None when there is one
    fewer_draws: int
    uneven_mass: PerUnit | None = None  # the mass again if it may differ within a group, which a kernel cannot test


class Independent(NamedTuple):
    """How a Poisson sample is resampled. Its size is random, so each unit is drawn a Poisson number of times."""

    mass: PerUnit  # multiplies each unit's count

    def counts(self, uniform: Floats) -> Floats:
        """Turn a uniform number for each unit into its count, by inverting the Poisson distribution function."""
        return sum(uniform > edge for edge in _POISSON_CDF) * self.mass


def over_resamples(
    statistic: Callable[[Floats], Floats], urns: Urns | Independent, request: Request, lane: int, numbers_each: int
) -> Floats:
    """Return `statistic(counts)` for all the resamples of the sample in this lane, joined along the first axis.

    The resamples come in blocks, which are sized for a statistic that works on `numbers_each` numbers for each.
    """
    block_size = max(2, _NUMBERS_AT_ONCE // numbers_each)
    if request.keys is None:
        blocks = _from_generator(request.generator(lane), urns, request.resamples, block_size)
        return np.concatenate([statistic(counts) for counts in blocks])

    # A kernel's blocks must be of one size, so a few resamples too many are drawn and then dropped.
    key = request.keys[lane]
    block_count = math.ceil(request.resamples / block_size)
    block_size = math.ceil(request.resamples / block_count)
    resample_numbers = np.arange(block_count * block_size, dtype=np.uint32).reshape(block_count, block_size)

    def statistic_of_block(numbers: Ints) -> Floats:
        return statistic(_from_key(key, urns, numbers))

    if is_traced(request.level):
        by_block = jax.lax.map(statistic_of_block, resample_numbers)
    else:
        by_block = np.stack([statistic_of_block(numbers) for numbers in resample_numbers])
    return by_block.reshape(-1, *by_block.shape[2:])[: request.resamples]


def _from_generator(
    generator: np.random.Generator, urns: Urns | Independent, resamples: int, block_size: int
) -> Iterator[Floats]:
    """Yield the counts of `resamples` resamples from NumPy's generator, a block at a time."""
    mass = urns.mass
    units = np.flatnonzero(mass > 0)
    block_sizes = [min(block_size, resamples - start) for start in range(0, resamples, block_size)]
    if isinstance(urns, Independent):
        for size in block_sizes:
            uniform = np.zeros((size, len(mass)))
            uniform[:, units] = generator.random((size, len(units)))
            yield urns.counts(uniform)
        return

    group = np.zeros(len(units), int) if urns.group is None else urns.group[units]
    order = np.argsort(group, kind="stable")
    members_of_groups = np.split(units[order], np.flatnonzero(np.diff(group[order])) + 1)
    for size in block_sizes:
        counts = np.zeros((size, len(mass)))
        for members in members_of_groups:
            # Writing to a slice is quicker than writing to a list of places.
            are_adjacent = members[-1] - members[0] == len(members) - 1
            places = slice(members[0], members[-1] + 1) if are_adjacent else members
            counts[:, places] = _draw_from_urn(generator, mass[members], urns.fewer_draws, resamples=size)
        yield counts


def _draw_from_urn(generator: np.random.Generator, mass: Floats, fewer_draws: int, resamples: int) -> Ints:
    """Return how often each of one urn's units is drawn in each resample."""
    draws = round(mass.sum()) - fewer_draws
    if mass.min() != mass.max():
        return generator.multinomial(draws, mass / mass.sum(), resamples)
    # Each resample's units get numbers of their own, so that one call counts them all.
    units = len(mass)
    drawn = generator.integers(units, size=(resamples, draws)) + units * np.arange(resamples)[:, None]
    return np.bincount(drawn.ravel(), minlength=resamples * units).reshape(resamples, units)


def _from_key(key: Ints, urns: Urns | Independent, numbers: Ints) -> Floats:
    """Return the counts of the resamples with these numbers, from the two words of a JAX key.

    The shapes must not depend on the data. So the units are put in order of group, every place in that order gets a
    uniform number, and a group that makes m draws uses those of its first m places.
    """
    units = len(urns.mass)
    uniform = (random_bits(fold_in(key, numbers), units) + 0.5) / 2.0**32
    if isinstance(urns, Independent):
        return urns.counts(uniform)

    # The units without mass go last, in a group of their own.
    groups = units + 2
    group = xp.where(urns.mass > 0, 0 if urns.group is None else urns.group, groups - 1)
    # With the position in the sort's key, the members of a group keep their order however they are sorted.
    order = argsort((group.astype(float) * units + np.arange(units))[None])[0]
    group = group_take(group, order)
    mass = group_take(urns.mass, order)
    group_sizes = group_sum(np.ones(units), group, groups)
    group_masses = group_sum(mass, group, groups)

    # For each place: where its urn begins, how many units and how much mass that holds, and whether the place draws.
    urn_start = group_take(xp.cumsum(group_sizes) - group_sizes, group)
    urn_size = group_take(group_sizes, group)
    urn_mass = group_take(group_masses, group)
    makes_a_draw = (np.arange(units) - urn_start < xp.round(urn_mass) - urns.fewer_draws) & (mass > 0)

    if urns.uneven_mass is None:
        drawn_place = urn_start + uniform * urn_size
    else:
        drawn_mass = group_take(xp.cumsum(group_masses) - group_masses, group) + uniform * urn_mass
        drawn_place = search(xp.cumsum(mass)[None], np.zeros(1, int), drawn_mass)
        drawn_place = xp.clip(drawn_place, urn_start, urn_start + urn_size - 1)
    drawn_unit = group_take(order, drawn_place.astype(np.int32).ravel()).reshape(drawn_place.shape)
    return group_sum(makes_a_draw, drawn_unit, units)
