"""Designs that are known by their replicate weights. A replicate stands in for a unit, or for a pair of them.

If replicate r changes an estimate by δ, the variance is Σ c δ², where c is the replicate's *variance factor*. See the
table of columns under "The default" in docs/method.md.

A *footprint* is the pattern in which replicate weights move a domain's rows, which shows how many units it has.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from elsurvey.designs.domains import DomainLayout
from elsurvey.designs.fixed import fixed_by_replicates
from elsurvey.designs.modes import Mode
from elsurvey.designs.replicate_checks import warn_of_other_method
from elsurvey.designs.replicate_patterns import Footprint, jackknife_shares
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Refit, Sample, UnitTotals
from elsurvey.designs.sample_arrays import UnitCounts
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerUnit, RowColumns, UnitColumns, divide
from elsurvey.engine.model import ReplicateReduction
from elsurvey.errors import ElsurveyError, check_choice, check_integer, check_positive, list_for_message, warn

METHODS = ("sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap")
# Published weights are rounded, so a replicate within this share of the others' span adds nothing to the rank.
_DEPENDENT = 1e-5
# The replicates' rank is first tried on this many rows.
_FIRST_ROWS = 20_000
# Replicate factors that differ by less than this are equal.
_SAME_FACTOR = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplicateSample(Sample):
    """A sample whose units are made from its replicates, in one stratum.

    A unit's entry in a column of u is its `gain` times its replicate's change in the total.
    """

    knows_units = False

    replicates: Replicates
    replicate: Ints  # of each unit, of shape (1, units)
    design_df: int  # the same in every domain
    recalibrated: bool = False  # whether the replicates were calibrated here, along with the main weight

    @property
    def is_calibrated(self) -> bool:
        return self.recalibrated

    @property
    def rows_are_units(self) -> bool:
        return False

    @property
    def sampling_fraction(self) -> Floats:
        """Zero, since replicate weights do not show a sampling fraction."""
        return np.zeros(1)

    def replicates_of(self, weight: PerRow) -> Replicates:
        """Return the replicate weights of the domain in which `weight` is not zero."""
        in_domain = weight[:, : self.rows] != 0
        rows = None if self.origin is None else self.origin.rows
        return dataclasses.replace(self.replicates, rows=rows, in_domain=None if in_domain.all() else in_domain)

    def reduction(self, weight: PerRow) -> ReplicateReduction:
        """Return the map from a value for each row to a column of u. It holds a matrix of rows × replicates."""
        change = np.zeros((1, weight.shape[-1], len(self.replicates)))
        for rows, replicate_weights in self.replicates_of(weight).blocks():
            change[0, rows] = (replicate_weights - weight[:, rows]).T
        return ReplicateReduction(weight, change, self.padded(self.replicate).astype(np.int32), self.padded(self.gain))

    def _columns_of(self, changes: Floats) -> UnitColumns:
        """Return the columns of u for the estimates' changes, which have shape (samples, replicates, p)."""
        return self.padded(changes.mT[..., self.replicate[0]] * self.gain)

    def totals(self, weight: PerRow, values: RowColumns) -> UnitTotals:
        """Return what `reduction` gives for each column of `values`, without forming its matrix."""
        changes = self.replicates_of(weight).sums(values) - np.vecdot(values, weight[:, None])[:, None]
        columns = self._columns_of(changes)
        return UnitTotals(columns, scale=np.vecdot(columns * self.units.share, columns))

    def refitted(self, weight: PerRow, refit: Refit, sound: Mask) -> tuple[UnitColumns, tuple[str, ...]]:
        """Return the columns from refitting under each replicate, and a note if any replicate has no estimate.

        Such a replicate's entries are NaN. `sound` marks the samples that have an estimate, and the others get zeros.
        """
        changes = np.where(sound[:, None, None], refit(self.replicates_of(weight)), 0)
        columns = self._columns_of(changes)
        failures = int((~np.isfinite(changes)).any(axis=(0, 2)).sum())
        if not failures:
            return columns, ()
        note = (
            f"{failures} of {changes.shape[1]} replicates have no estimate, as when they leave out the domain or a "
            "category. They were linearised instead, and the intervals may be too narrow."
        )
        return columns, (note,)

    def replicates_and_factors(self) -> tuple[Replicates, Floats]:
        """Return the replicate weights and their variance factors, each of which is Σ a gain² over its units."""
        variance_factors = np.bincount(self.replicate[0], self.share[0] * self.gain[0] ** 2).astype(float)
        return self.replicates, variance_factors

    def can_fix_a_value(self, *, is_total: bool) -> bool:
        """Return True, since replicates may have been calibrated to any value."""
        return True

    def fixes_the_value(self, weight: PerRow, influence: Floats) -> Mask:
        """Mark the samples in which a parameter that shows no variance rests on enough rows to count as fixed."""
        return fixed_by_replicates(weight, influence)

    def centred(self, column: PerUnit) -> PerUnit:
        """Return the column as it is: replicates vary about the full sample's estimate, not about their own mean."""
        return column

    def units_with_rows(self, inside: Mask) -> Mask:
        """Mark every unit in a sample whose domain has any row, since each replicate weights all the rows."""
        return np.broadcast_to(inside.any(axis=-1, keepdims=True), (len(inside), self.unit_count))

    def footprints(self, inside: Mask) -> tuple[Footprint, ...]:
        """Return how the replicates move the rows that `inside` marks."""
        return (Footprint(self.replicates_of(self.weight), self.weight, inside),)

    def count_units_and_df(self, has_rows: Mask) -> UnitCounts:
        """Count the units, which are all random. Every domain that is not empty has the design's df."""
        df = np.where(has_rows.any(axis=-1), self.design_df, 0)
        return UnitCounts(units=has_rows.sum(axis=-1), random_units=has_rows.sum(axis=-1), df=df)

    def kish_size(self, weight: PerRow) -> Floats:
        """Return Kish's effective sample size (Σ w)² / Σ w²."""
        return divide(weight.sum(axis=-1) ** 2, np.vecdot(weight, weight))

    @property
    def domain_layout(self) -> DomainLayout[Sample]:
        return _ReplicateLayout(self)


class _ReplicateLayout(DomainLayout[Sample]):
    """Cuts a replicate design into domains. Each keeps all the units, since every replicate may move its rows."""

    _can_merge_units = False

    def _keeps_every_row(self, domain_rows: int) -> bool:
        """Return whether a single domain stays in the whole sample, as it does if it is empty or over half of it."""
        return not 0 < 2 * domain_rows <= self.sample.rows

    def _numbers_in_a_domain(self, rows: int) -> int:
        """Return zero: a domain costs little beside the pass over the replicates that each batch takes."""
        return 0


def _rank_of_replicates(replicates: Replicates) -> int:
    """Return the rank of the matrix of replicate weights.

    The first rows nearly always show a full rank, and then the rest need not be read.
    """
    count = len(replicates)
    gram = np.zeros((count, count))
    for rows, weights in replicates.blocks():
        gram += weights @ weights.T
        if rows.start < _FIRST_ROWS <= rows.stop and _rank_of_gram(gram) == count:
            break
    return _rank_of_gram(gram)


def _rank_of_gram(gram: Floats) -> int:
    """Count the eigenvalues that are more than rounding error, once the matrix is scaled to a unit diagonal."""
    scale = divide(1, np.sqrt(np.diagonal(gram)))
    return int((np.linalg.eigvalsh(gram * scale * scale[:, None]) > _DEPENDENT**2).sum())


def _exact_jackknife_factors(weight: Floats, replicates: Replicates) -> Floats:
    """Read the variance factors (n − 1) / n off a stratified jackknife, or refuse weights that are not exactly one.

    Each replicate must drop a unit, scale the rest of its stratum by n / (n − 1), and leave the other strata alone.
    """
    variance_factors = []
    for column in replicates.columns:
        ratio = column[weight > 0] / weight[weight > 0]
        inflation = ratio.max()
        has_three_values = (np.abs(ratio[:, None] - [0, 1, inflation]) < _SAME_FACTOR).any(axis=1).all()
        if not (has_three_values and inflation > 1 + _SAME_FACTOR):
            raise ElsurveyError(
                'method="jkn" needs factors=, one for each replicate: (n − 1) / n for a stratum of n units. They '
                "cannot be read off these weights."
            )
        variance_factors.append(1 / inflation)
    return np.array(variance_factors)


def _jackknife_factors_beside_scale(weight: Floats, replicates: Replicates, scale: float) -> Floats | float:
    """Return what multiplies the `scale` of a "jkn" design that was given no factors.

    A scale of one takes the factors that the weights show. Any other may hold them already, and so takes none.
    """
    shares = jackknife_shares(weight, replicates)
    if shares is None or np.allclose(shares, scale, rtol=0.01):
        return 1.0
    if scale == 1:
        return shares
    warn(
        f'method="jkn" has scale={scale:g} but no factors=, so they were taken as 1. The weights show factors of '
        f"{list_for_message(np.unique(shares.round(4)))}. Give factors= to say which is meant."
    )
    return 1.0


def _usual_scale(method: str, count: int, rho: float | None) -> float:
    """Return the variance factor that all `count` replicates of a method share."""
    if method == "fay":
        assert rho is not None
        return 1 / (count * (1 - rho) ** 2)
    scales = {"sdr": 4 / count, "brr": 1 / count, "jk1": (count - 1) / count, "bootstrap": 1 / (count - 1)}
    return scales.get(method, 1.0)


def _checked_factors(factors: npt.ArrayLike | None, count: int) -> Floats:
    """Return a user's `factors=` as one number for each replicate. They are ones if none were given."""
    try:
        checked = np.broadcast_to(np.asarray(1.0 if factors is None else factors, float), count)
    except (TypeError, ValueError):
        checked = np.full(count, np.nan)
    if not (np.isfinite(checked).all() and checked.min() >= 0 and checked.max() > 0):
        raise ElsurveyError(
            f"factors must be {count} numbers, one for each replicate: none negative, and not all zero."
        )
    return checked


def _variance_factors(
    weight: Floats,
    replicates: Replicates,
    method: str,
    *,
    rho: float | None,
    scale: float | None,
    factors: npt.ArrayLike | None,
) -> Floats:
    """Return each replicate's c in the variance Σ c δ²: the common `scale` times its own entry of `factors`.

    Without a `scale`, the method's usual one is taken. A stratified jackknife ("jkn") needs the factor (n − 1) / n for
    a stratum of n units. If `factors` is not given, these are inferred from the ratios of the replicate weights to
    `weight`. A `scale` that the user gave may include them already, so they are then applied only if it is 1.
    """
    count = len(replicates)
    if method == "fay" and not (isinstance(rho, int | float | np.number) and 0 <= rho < 1):
        raise ElsurveyError(f'method="fay" needs rho, from 0 to below 1, as the survey documents it, not {rho!r}.')
    if method != "fay" and rho is not None:
        raise ElsurveyError(f'rho belongs to method="fay", not to {method!r}.')

    must_infer_factors = method == "jkn" and factors is None
    if scale is None:
        if must_infer_factors:
            return _exact_jackknife_factors(weight, replicates)
        return _usual_scale(method, count, rho) * _checked_factors(factors, count)

    scale = check_positive("scale", scale)
    if must_infer_factors:
        return scale * _jackknife_factors_beside_scale(weight, replicates, scale) * np.ones(count)
    return scale * _checked_factors(factors, count)


def replicate_sample(
    weight: PerRow,
    replicates: Replicates,
    method: str,
    *,
    rho: float | None,
    scale: float | None,
    factors: npt.ArrayLike | None,
    df: int | None,
    is_declared: bool = True,
) -> ReplicateSample:
    """Make the `Sample` of a replicate design. The keywords are those of `Design.replicate`, and are checked here.

    A jackknife's replicate with variance factor c becomes one unit, with a = (n − 1) / n and a gain of −√(c / a). Any
    other becomes two, with a = ½ and gains of ±√c. `is_declared` says that a user gave the replicates, which may
    then be of another method than the one that was named.
    """
    check_choice("method", method, METHODS)
    if len(replicates) < 2:
        raise ElsurveyError("A variance needs at least two replicate weights.")
    variance_factors = _variance_factors(weight[0], replicates, method, rho=rho, scale=scale, factors=factors)
    if is_declared:
        has_given_scale = scale is not None or factors is not None
        warn_of_other_method(replicates.columns, weight[0], variance_factors, method, has_given_scale=has_given_scale)
    shares = None
    if method in ("jk1", "jkn"):
        shares = jackknife_shares(weight[0], replicates)

    kept = np.flatnonzero(variance_factors)
    replicates = replicates.subset(kept)
    variance_factors = variance_factors[kept]
    replicate_of_unit = np.arange(len(kept))
    if shares is not None:
        # The weights' pattern gives the share, so that a scale or a sampling fraction changes the variance alone.
        share = shares[kept]
        gain = -np.sqrt(variance_factors / share)
    else:
        # The signs of such replicates mean nothing, so each enters with both.
        replicate_of_unit = np.tile(replicate_of_unit, 2)
        share = np.full(2 * len(kept), 0.5)
        gain = np.concatenate([np.sqrt(variance_factors), -np.sqrt(variance_factors)])

    return ReplicateSample(
        weight=weight,
        unit=None,
        stratum=None,
        strata=1,
        gain=gain[None],
        size=1 / share[None],
        share=share[None],
        pooled=None,
        mode=Mode.JACKKNIFE,
        valid=np.ones(1, bool),
        replicates=replicates,
        replicate=replicate_of_unit[None],
        design_df=_rank_of_replicates(replicates) - 1 if df is None else check_integer("df", df),
    )
