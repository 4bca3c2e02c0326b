"""Replicate weights for a design with known units. Each method gives a total the design's own variance.

That variance is Σ z² / a, where z is q t less its fit on s within the stratum. A replicate multiplies the weights of
unit i by 1 + qᵢ εᵢ, with ε orthogonal to s, and so moves a total by Σ ε z. A replicate's *change* is the vector q ε.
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

_DEFAULT_RESAMPLES = 500
_DEFAULT_RHO = 0.5
# A factor this near zero is a deleted unit's, and is made exactly zero.
_DELETED = 1e-12


class _RandomUnits(NamedTuple):
    """The units of a single sample that add variance, in the order of their strata."""

    position: Ints  # among all the sample's units
    stratum: Ints  # numbered from zero without gaps
    q: Floats
    s: Floats  # zero where the sample's size is random
    a: Floats

    @classmethod
    def of(cls, sample: Sample) -> "_RandomUnits":
        """Collect the units whose q is positive."""
        position = np.flatnonzero(sample.share[0] * sample.gain[0] > 0)
        codes = sample.stratum_codes[position]
        position = position[np.argsort(codes, kind="stable")]
        _, stratum = np.unique(np.sort(codes), return_inverse=True)
        a = sample.share[0, position]
        return cls(position, stratum, q=sample.gain[0, position] * a, s=sample.size[0, position] * a, a=a)

    def sum_in_stratum(self, values: Floats) -> Floats:
        """Give each unit the sum of `values` over its stratum."""
        return np.bincount(self.stratum, values)[self.stratum].astype(float)

    @property
    def place_in_stratum(self) -> Ints:
        """Each unit's position among the units of its stratum, from zero."""
        return np.arange(len(self.position)) - np.searchsorted(self.stratum, self.stratum)


def _jackknife_changes(units: _RandomUnits) -> tuple[Iterator[Floats], Floats]:
    """Return the changes that delete each unit in turn, and the replicates' variance factors.

    For unit i, ε is the residual on s of that unit's indicator, scaled so that qᵢ εᵢ = −1.
    """
    slope_on_s = divide(units.s, units.sum_in_stratum(units.s**2))  # of each unit's indicator
    unscaled_change = units.q * (1 - units.s * slope_on_s)  # of the unit itself

    def change_without(unit: int) -> Floats:
        """Return the change that deletes this unit, and raises the others of its stratum to make up for it."""
        in_same_stratum = units.stratum == units.stratum[unit]
        change = in_same_stratum * units.q * units.s * (slope_on_s[unit] / unscaled_change[unit])
        change[unit] = -1
        return change

    return map(change_without, range(len(units.position))), unscaled_change**2 / units.a


class _Contrasts(NamedTuple):
    """Basis vectors for ε of which no two share a unit, so that one array over the units holds them all."""

    number: Ints  # of the vector that each unit is in
    entry: Floats  # the unit's entry in that vector, or zero if it is in none


def _orthonormal_contrasts(units: _RandomUnits) -> list[_Contrasts]:
    """Return an orthonormal basis for ε, by halving the strata again and again.

    At each depth the units of a stratum fall into groups. A group's vector sets its first half against its second,
    and is orthogonal to s. If s is zero, each unit is a vector of its own.
    """
    if not units.s.any():
        return [_Contrasts(number=np.arange(len(units.s)), entry=np.ones(len(units.s)))]

    contrasts = []
    vectors_so_far = 0
    place = units.place_in_stratum
    for depth in reversed(range(int(place.max()).bit_length())):
        half_size = 1 << depth
        group = np.cumsum(place % (2 * half_size) == 0) - 1
        in_second_half = (place // half_size) % 2 == 1
        first_squares = np.bincount(group, units.s**2 * ~in_second_half)
        second_squares = np.bincount(group, units.s**2 * in_second_half)
        length = np.sqrt(first_squares * second_squares * (first_squares + second_squares))
        entry = divide(units.s * np.where(in_second_half, -first_squares[group], second_squares[group]), length[group])

        has_vector = second_squares > 0  # a stratum's last group may have no second half
        contrasts.append(_Contrasts(number=(vectors_so_far + np.cumsum(has_vector) - 1)[group], entry=entry))
        vectors_so_far += int(has_vector.sum())
    return contrasts


def hadamard(order: int) -> Floats | None:
    """Return a Hadamard matrix whose first column is all ones, or None if neither construction gives this order.

    It is a smaller one doubled, or else Paley's from a prime of the form 4k + 3.
    """
    if order == 1:
        return np.ones((1, 1))
    half = hadamard(order // 2) if order % 2 == 0 else None
    if half is not None:
        return np.kron([[1, 1], [1, -1]], half)

    prime = order - 1
    if order % 4 or any(prime % divisor == 0 for divisor in range(2, math.isqrt(prime) + 1)):
        return None
    residues = np.arange(prime)
    is_square = np.isin(residues, residues[1:] ** 2 % prime)
    matrix = np.ones((order, order))
    matrix[1:, 1:] = np.where(is_square[residues[:, None] - residues], 1, -1)
    return matrix


def _smallest_hadamard(least_order: int) -> Floats:
    """Return the smallest matrix that `hadamard` can make of at least this order."""
    matrices = map(hadamard, itertools.count(least_order))
    return next(matrix for matrix in matrices if matrix is not None)


def _fay_changes(units: _RandomUnits, count: int | None, rho: float, rows: int) -> tuple[Iterator[Floats], int]:
    """Return the changes of Fay's balanced replicates and their number, which is `count` if that is given.

    Each replicate adds up all the contrasts, with signs from a line of a Hadamard matrix, and scales them by 1 − ρ.
    """
    contrasts = _orthonormal_contrasts(units)
    vectors = max(int(depth.number.max()) for depth in contrasts) + 1
    least_order = count or vectors + 1  # the column of ones serves no contrast
    _check_size(least_order, rows)
    signs = _smallest_hadamard(least_order)
    if count and len(signs) != count:
        raise ElsurveyError(f"No balanced set of {count} replicates can be made. The next is count={len(signs)}.")

    # With too few replicates for a full balance, some contrasts share their signs.
    sign_columns = [1 + depth.number % (len(signs) - 1) for depth in contrasts]
    scale = (1 - rho) * units.q / np.sqrt(units.a)

    def change_with(line: Floats) -> Floats:
        """Return the change of the replicate whose signs are this line of the Hadamard matrix."""
        signed = [line[column] * depth.entry for column, depth in zip(sign_columns, contrasts)]
        return scale * np.sum(signed, axis=0)

    return map(change_with, signs), len(signs)


def _bootstrap_changes(units: _RandomUnits, generator: np.random.Generator) -> Iterator[Floats]:
    """Yield the changes of Rao and Wu's bootstrap without end: n − 1 of a stratum's n units, with replacement.

    If the sample's size is random, each unit is drawn a Poisson number of times instead.
    """
    unit_count = len(units.position)
    scale = units.q / np.sqrt(units.a)
    if not units.s.any():
        while True:
            yield scale * (generator.poisson(size=unit_count) - 1)

    place = units.place_in_stratum
    n = units.sum_in_stratum(np.ones(unit_count))
    # The counts vary orthogonally to a constant. Householder's reflection in this vector makes that orthogonal to s.
    mirror = 1 / np.sqrt(n) + divide(units.s, np.sqrt(units.sum_in_stratum(units.s**2)))
    mirror *= np.sqrt(2 / units.sum_in_stratum(mirror**2))

    # Each unit but the first of its stratum makes one draw, which gives n − 1 of them.
    drawers = np.flatnonzero(place > 0)
    stratum_start = drawers - place[drawers]
    while True:
        drawn = stratum_start + generator.integers(n[drawers].astype(int))
        deviation = (np.bincount(drawn, minlength=unit_count) - (n - 1) / n) * np.sqrt(n / (n - 1))
        yield scale * (deviation - mirror * units.sum_in_stratum(mirror * deviation))


def _check_size(count: int, rows: int) -> None:
    """Refuse more replicates, or more replicate weights in all, than the limits allow."""
    check_limit("replicates", count)
    check_limit("replicate weights", count * rows)


def _replicate_weights(sample: Sample, units: _RandomUnits, change: Floats) -> Floats:
    """Return one replicate's weight for each row: the main weight times 1 plus the changes of the row's units."""
    unit_change = np.zeros(sample.unit_count)
    unit_change[units.position] = change
    if sample.stand_ins is not None:
        # A stand-in's total is the mean of the real first-stage units', so its change is spread evenly over them.
        is_real = ~sample.stand_ins[0] & (True if sample.primary is None else sample.primary[0])
        unit_change += is_real * unit_change[sample.stand_ins[0]].sum() / is_real.sum()

    factor = 1 + (unit_change if sample.unit is None else unit_change[sample.unit[0]])
    if sample.subunit is not None:
        factor += unit_change[sample.subunit[0]]
    return sample.weight[0] * np.where(np.abs(factor) < _DELETED, 0, factor)


def _check_lonely_rule(sample: Sample) -> None:
    """Refuse lonely="average", and warn of lonely="adjust".

    Both rules depend on the strata that a domain reaches, and one set of weights must serve every domain.
    """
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


def with_replicate_weights(
    sample: Sample, method: str, count: int | None, rho: float | None, seed: int
) -> ReplicateSample:
    """Turn a single sample with known units into a replicate design. The arguments are `Design.to_replicates`'s."""
    check_choice("method", method, ("jkn", "fay", "bootstrap"))
    if not sample.knows_units:
        raise ElsurveyError("This design has replicate weights already, and they do not reveal its units.")
    units = _RandomUnits.of(sample)
    unit_count = len(units.position)
    if not unit_count:
        raise ElsurveyError("No unit of this design adds variance, so there is nothing to replicate.")
    _check_lonely_rule(sample)
    if count is not None:
        count = check_integer("count", count, least=2)

    factors = None
    if method == "jkn":
        if count not in (None, unit_count):
            raise ElsurveyError(f'method="jkn" has a replicate for each of {unit_count:,} units. Leave count out.')
        changes, factors = _jackknife_changes(units)
        count = unit_count
    elif method == "fay":
        rho = _DEFAULT_RHO if rho is None else rho
        if not (isinstance(rho, int | float | np.number) and 0 <= rho < 1):
            raise ElsurveyError(f"rho must be from 0 to below 1, not {rho!r}.")
        changes, count = _fay_changes(units, count, rho, sample.rows)
    else:
        changes = _bootstrap_changes(units, np.random.default_rng(check_integer("seed", seed, least=0)))
        count = count or _DEFAULT_RESAMPLES

    _check_size(count, sample.rows)
    columns = tuple(_replicate_weights(sample, units, change) for change in itertools.islice(changes, count))
    design_df = int(sample.count_units_and_df(sample.units_with_rows(sample.weight > 0)).df[0])
    df = min(design_df, count - 1)
    return replicate_sample(
        sample.weight, Replicates(columns), method, rho=rho, scale=None, factors=factors, df=df, is_declared=False
    )
