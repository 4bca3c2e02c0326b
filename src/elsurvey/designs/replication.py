"""Replicate weights for a design with known units. Each method gives a total the design's own variance.

That variance is Σ z² / a, where z is q t less its fit on s within the stratum. A replicate multiplies the weights of
unit i by 1 + qᵢ εᵢ, with ε orthogonal to s, and so moves a total by Σ ε z.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.replicates import ReplicateSample, replicate_sample
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, divide
from elsurvey.errors import ElsurveyError, check_choice, check_integer, warn
from elsurvey.limits import check_limit

_RESAMPLES = 500


class _Units(NamedTuple):
    """The units that add variance, in the order of their strata."""

    position: Ints
    stratum: Ints
    q: Floats
    s: Floats  # zero where the sample's size is random
    a: Floats

    @classmethod
    def of(cls, sample: Sample) -> "_Units":
        index = np.flatnonzero(sample.share[0] * sample.gain[0] > 0)
        codes = np.zeros(len(index), int) if sample.stratum is None else sample.stratum[0, index]
        index, stratum = index[np.argsort(codes, kind="stable")], np.unique(np.sort(codes), return_inverse=True)[1]
        a = sample.share[0, index]
        return cls(index, stratum, sample.gain[0, index] * a, sample.size[0, index] * a, a)

    def in_stratum(self, values: Floats) -> Floats:
        return np.bincount(self.stratum, values)[self.stratum].astype(float)

    @property
    def place(self) -> Ints:
        return np.arange(len(self.position)) - np.searchsorted(self.stratum, self.stratum)


def _jackknife(units: _Units) -> tuple[Iterator[Floats], Floats]:
    """Each replicate's q ε, which deletes one unit, and its factor."""
    along = divide(units.s, units.in_stratum(units.s**2))
    kept = units.q * (1 - units.s * along)

    def change(unit: int) -> Floats:
        found = (units.stratum == units.stratum[unit]) * units.q * units.s * (along[unit] / kept[unit])
        found[unit] = -1
        return found

    return map(change, range(len(kept))), kept**2 / units.a


def _contrasts(units: _Units) -> list[tuple[Ints, Floats]]:
    """An orthonormal basis for ε, by halving strata again and again. For each depth: a unit's vector and entry."""
    if not units.s.any():
        return [(np.arange(len(units.s)), np.ones(len(units.s)))]
    found, used, place = [], 0, units.place
    for depth in reversed(range(int(place.max()).bit_length())):
        group, is_second = np.cumsum(place % (2 << depth) == 0) - 1, (place >> depth) % 2 == 1
        first, second = (np.bincount(group, units.s**2 * half) for half in (~is_second, is_second))
        length = np.sqrt(first * second * (first + second))
        entry = divide(units.s * np.where(is_second, -first[group], second[group]), length[group])
        found.append(((used + np.cumsum(second > 0) - 1)[group], entry))
        used += int((second > 0).sum())
    return found


def hadamard(order: int) -> Floats | None:
    """With a first column of ones: Paley's from a prime of the form 4k + 3, or a smaller one doubled."""
    if order == 1:
        return np.ones((1, 1))
    if order % 2 == 0 and (half := hadamard(order // 2)) is not None:
        return np.kron([[1, 1], [1, -1]], half)
    prime = order - 1
    if order % 4 or any(prime % divisor == 0 for divisor in range(2, math.isqrt(prime) + 1)):
        return None
    residues, matrix = np.arange(prime), np.ones((order, order))
    is_square = np.isin(residues, residues[1:] ** 2 % prime)
    matrix[1:, 1:] = np.where(is_square[residues[:, None] - residues], 1, -1)
    return matrix


def _signs(least: int) -> Floats:
    return next(own for order in itertools.count(least) if (own := hadamard(order)) is not None)


def _fay(units: _Units, count: int | None, rho: float, rows: int) -> tuple[Iterator[Floats], int]:
    contrasts = _contrasts(units)
    least = count or max(int(vector.max()) for vector, _ in contrasts) + 2
    _check_size(least, rows)
    if len(signs := _signs(least)) != least and count:
        raise ElsurveyError(f"No balanced set of {count} replicates can be made. The next is count={len(signs)}.")
    # With too few replicates for a full balance, some contrasts share their signs.
    columns, scale = [1 + vector % (len(signs) - 1) for vector, _ in contrasts], (1 - rho) * units.q / np.sqrt(units.a)
    changes = (scale * np.sum([row[own] * entry for own, (_, entry) in zip(columns, contrasts)], 0) for row in signs)
    return changes, len(signs)


def _bootstrap(units: _Units, generator: np.random.Generator) -> Iterator[Floats]:
    """Rao and Wu's: n − 1 of a stratum's n units, with replacement."""
    place, size = units.place, units.in_stratum(np.ones(len(units.q)))
    scale, drawing = units.q / np.sqrt(units.a), np.flatnonzero(place > 0)
    # The counts vary orthogonally to a constant. A reflection makes that s.
    mirror = 1 / np.sqrt(size) + divide(units.s, np.sqrt(units.in_stratum(units.s**2)))
    mirror *= np.sqrt(2 / units.in_stratum(mirror**2))
    while not units.s.any():
        yield scale * (generator.poisson(size=len(size)) - 1)
    while True:
        drawn = drawing - place[drawing] + generator.integers(size[drawing].astype(int))
        change = (np.bincount(drawn, minlength=len(size)) - (size - 1) / size) * np.sqrt(size / (size - 1))
        yield scale * (change - mirror * units.in_stratum(mirror * change))


def _check_size(count: int, rows: int) -> None:
    check_limit("replicates", count)
    check_limit("replicate weights", count * rows)


def _weights(sample: Sample, units: _Units, change: Floats) -> Floats:
    each = np.zeros(sample.share.shape[-1])
    each[units.position] = change
    if sample.stand_ins is not None:
        real = ~sample.stand_ins[0] & (True if sample.primary is None else sample.primary[0])
        each += real * each[sample.stand_ins[0]].sum() / real.sum()
    factor = 1 + (each if sample.unit is None else each[sample.unit[0]])
    if sample.subunit is not None:
        factor += each[sample.subunit[0]]
    return sample.weight[0] * np.where(np.abs(factor) < 1e-12, 0, factor)


def _check_lonely(sample: Sample) -> None:
    """Both rules depend on the strata that a domain reaches, and one set of weights must serve every domain."""
    if sample.averaged is not None:
        raise ElsurveyError(
            'Replicate weights cannot carry lonely="average": no replicate would move a lonely stratum, so its rows '
            'would count as known exactly. Declare the design with lonely="collapse".'
        )
    if sample.stand_ins is not None:
        warn(
            'Under lonely="adjust", replicates centre a lonely unit on the whole sample, and not on the strata that a '
            "domain reaches. A domain's standard error can differ from this design's. With lonely=\"collapse\", every "
            "total keeps its own."
        )


def replicated(sample: Sample, method: str, count: int | None, rho: float | None, seed: int) -> ReplicateSample:
    check_choice("method", method, ("jkn", "fay", "bootstrap"))
    if not sample.knows_units:
        raise ElsurveyError("This design has replicate weights already, and they do not reveal its units.")
    if not len((units := _Units.of(sample)).position):
        raise ElsurveyError("No unit of this design adds variance, so there is nothing to replicate.")
    _check_lonely(sample)
    count, factors = None if count is None else check_integer("count", count, least=2), None
    if method == "jkn":
        if count not in (None, len(units.position)):
            raise ElsurveyError(
                f'method="jkn" has a replicate for each of {len(units.position):,} units. Leave count out.'
            )
        (changes, factors), count = _jackknife(units), len(units.position)
    elif method == "fay":
        rho = 0.5 if rho is None else rho
        if not (isinstance(rho, int | float | np.number) and 0 <= rho < 1):
            raise ElsurveyError(f"rho must be from 0 to below 1, not {rho!r}.")
        changes, count = _fay(units, count, rho, sample.rows)
    else:
        changes, count = _bootstrap(units, np.random.default_rng(check_integer("seed", seed, 0))), count or _RESAMPLES
    _check_size(count, sample.rows)
    columns = tuple(_weights(sample, units, change) for change in itertools.islice(changes, count))
    df = min(int(sample.degrees(sample.units_with_rows(sample.weight > 0))[2][0]), count - 1)
    return replicate_sample(
        sample.weight, Replicates(columns), method, rho=rho, scale=None, factors=factors, df=df, is_declared=False
    )
