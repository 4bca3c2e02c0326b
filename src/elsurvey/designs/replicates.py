"""Designs that are known by their replicate weights. A replicate stands in for a unit, or for a pair of them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.designs.domains import DomainLayout
from elsurvey.designs.fixed import fixed_by_replicates
from elsurvey.designs.modes import Mode
from elsurvey.designs.replicate_checks import warn_of_other_method
from elsurvey.designs.replicate_patterns import Footprint, jackknife_shares
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Refit, Sample, UnitTotals
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerUnit, RowColumns, UnitColumns, divide
from elsurvey.engine.model import ReplicateReduction
from elsurvey.errors import ElsurveyError, check_choice, check_integer, check_positive, listing, warn

METHODS = ("sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap")
# Published weights are rounded, so a replicate within this share of the others' span adds nothing to the rank.
_DEPENDENT = 1e-5
_FIRST_ROWS = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplicateSample(Sample):
    """`gain` turns a replicate's change into its unit's u."""

    knows_units = False

    replicates: Replicates
    replicate: Ints  # of each unit
    design_df: int
    recalibrated: bool = False

    @property
    def is_calibrated(self) -> bool:
        return self.recalibrated

    @property
    def rows_are_units(self) -> bool:
        return False

    @property
    def sampling_fraction(self) -> float:
        """The weights do not show one."""
        return 0

    def replicates_of(self, weight: PerRow) -> Replicates:
        in_domain, rows = weight[:, : self.rows] != 0, None if self.origin is None else self.origin.rows
        return dataclasses.replace(self.replicates, rows=rows, in_domain=None if in_domain.all() else in_domain)

    def reduction(self, weight: PerRow) -> ReplicateReduction:
        change = np.zeros((1, weight.shape[-1], len(self.replicates)))
        for part, weights in self.replicates_of(weight).blocks():
            change[0, part] = (weights - weight[:, part]).T
        return ReplicateReduction(weight, change, self.padded(self.replicate).astype(np.int32), self.padded(self.gain))

    def _columns_of(self, changes: Floats) -> UnitColumns:
        """The columns of u for the estimates' changes, of shape (samples, replicates, p)."""
        return self.padded(changes.mT[..., self.replicate[0]] * self.gain)

    def totals(self, weight: PerRow, values: RowColumns) -> UnitTotals:
        """What `reduction` gives for each column, without its matrix."""
        changes = self.replicates_of(weight).sums(values) - np.vecdot(values, weight[:, None])[:, None]
        columns = self._columns_of(changes)
        return UnitTotals(columns, np.vecdot(columns * self.units.share, columns))

    def refitted(self, weight: PerRow, refit: Refit, sound: Mask) -> tuple[UnitColumns, tuple[str, ...]]:
        changes = np.where(sound[:, None, None], refit(self.replicates_of(weight)), 0)
        failed = int((~np.isfinite(changes)).any(axis=(0, 2)).sum())
        note = (
            f"{failed} of {changes.shape[1]} replicates have no estimate, as when they leave out the domain or a "
            "category. They were linearised instead, and the intervals may be too narrow."
        )
        return self._columns_of(changes), (note,) if failed else ()

    def published(self) -> tuple[Replicates, Floats]:
        return self.replicates, np.bincount(self.replicate[0], self.share[0] * self.gain[0] ** 2).astype(float)

    def can_fix(self, *, is_total: bool) -> bool:
        return True

    def fixes(self, weight: PerRow, influence: Floats) -> Mask:
        return fixed_by_replicates(weight, influence)

    def centred(self, column: PerUnit) -> PerUnit:
        """The replicates vary about the full sample's estimate, and not about their own mean."""
        return column

    def units_with_rows(self, inside: Mask) -> Mask:
        return np.broadcast_to(inside.any(axis=-1, keepdims=True), (len(inside), self.share.shape[-1]))

    def footprints(self, inside: Mask) -> tuple[Footprint, ...]:
        return (Footprint(self.replicates_of(self.weight), self.weight, inside),)

    def degrees(self, held: Mask) -> tuple[Ints, Ints, Ints]:
        return held.sum(axis=-1), held.sum(axis=-1), np.where(held.any(axis=-1), self.design_df, 0)

    def kish_size(self, weight: PerRow) -> Floats:
        return divide(weight.sum(axis=-1) ** 2, np.vecdot(weight, weight))

    @property
    def domain_layout(self) -> DomainLayout:
        return _ReplicateLayout(self)


class _ReplicateLayout(DomainLayout):
    _can_merge_units = False

    def _keeps_every_row(self, count: int) -> bool:
        return not 0 < 2 * count <= self.sample.rows

    def _numbers_in_a_domain(self, rows: int) -> int:
        """None to speak of, beside the pass over the replicates that each batch costs."""
        return 0


def _rank(replicates: Replicates) -> int:
    """The first rows nearly always show a full rank, and then the rest need not be read."""
    gram, seen = np.zeros((len(replicates),) * 2), 0

    def rank() -> int:
        scale = divide(1, np.sqrt(np.diagonal(gram)))
        return int((np.linalg.eigvalsh(gram * scale * scale[:, None]) > _DEPENDENT**2).sum())

    for part, weights in replicates.blocks():
        gram += weights @ weights.T
        if seen < _FIRST_ROWS <= (seen := part.stop) and rank() == len(replicates):
            break
    return rank()


def _jackknife_factors(weight: Floats, replicates: Replicates) -> Floats:
    """(n − 1) / n, where each replicate drops a unit and scales the rest of its stratum by n / (n − 1)."""
    factors = []
    for column in replicates.columns:
        ratio = column[weight > 0] / weight[weight > 0]
        if not ((np.abs(ratio[:, None] - [0, 1, ratio.max()]) < 1e-6).any(axis=1).all() and ratio.max() > 1 + 1e-6):
            raise ElsurveyError(
                'method="jkn" needs factors=, one for each replicate: (n − 1) / n for a stratum of n units. They '
                "cannot be read off these weights."
            )
        factors.append(1 / ratio.max())
    return np.array(factors)


def _factors_beside_scale(weight: Floats, replicates: Replicates, scale: float) -> Floats | float:
    """For "jkn". A scale other than one may hold the factors already."""
    if (shares := jackknife_shares(weight, replicates)) is None or np.allclose(shares, scale, rtol=0.01):
        return 1.0
    if scale == 1:
        return shares
    warn(
        f'method="jkn" has scale={scale:g} but no factors=, so they were taken as 1. The weights show factors of '
        f"{listing(np.unique(shares.round(4)))}. Give factors= to say which is meant."
    )
    return 1.0


def _factors(weight: Floats, replicates: Replicates, method: str, rho: Any, scale: Any, factors: Any) -> Floats:
    """The c with which the variance is Σ c δ²."""
    count = len(replicates)
    if method == "fay" and not (isinstance(rho, int | float | np.number) and 0 <= rho < 1):
        raise ElsurveyError(f'method="fay" needs rho, from 0 to below 1, as the survey documents it, not {rho!r}.')
    if method != "fay" and rho is not None:
        raise ElsurveyError(f'rho belongs to method="fay", not to {method!r}.')
    usual = {"sdr": 4 / count, "brr": 1 / count, "jk1": (count - 1) / count, "bootstrap": 1 / (count - 1)}
    if scale is None:
        overall = 1 / (count * (1 - rho) ** 2) if method == "fay" else usual.get(method, 1.0)
        if factors is None and method == "jkn":
            return _jackknife_factors(weight, replicates)
    else:
        overall = check_positive("scale", scale)
        if factors is None and method == "jkn":
            return overall * _factors_beside_scale(weight, replicates, overall) * np.ones(count)
    try:
        each = np.broadcast_to(np.asarray(1.0 if factors is None else factors, float), count)
    except (TypeError, ValueError):
        each = np.full(count, np.nan)
    if not (np.isfinite(each).all() and each.min() >= 0 and each.max() > 0):
        raise ElsurveyError(
            f"factors must be {count} numbers, one for each replicate: none negative, and not all zero."
        )
    return overall * each


def replicate_sample(
    weight: PerRow,
    replicates: Replicates,
    method: str,
    *,
    rho: Any,
    scale: Any,
    factors: Any,
    df: Any,
    is_declared: bool = True,
) -> ReplicateSample:
    """Only replicates that a user declared can be of another method."""
    check_choice("method", method, METHODS)
    if len(replicates) < 2:
        raise ElsurveyError("A variance needs at least two replicate weights.")
    factor = _factors(weight[0], replicates, method, rho, scale, factors)
    if is_declared:
        is_given = scale is not None or factors is not None
        warn_of_other_method(replicates.columns, weight[0], factor, method, is_given=is_given)
    shares = jackknife_shares(weight[0], replicates) if method in ("jk1", "jkn") else None
    kept = np.flatnonzero(factor)
    replicates, factor = replicates.subset(kept), factor[kept]
    replicate = np.arange(len(factor))
    if shares is not None:
        # The weights' pattern gives the share, so that a scale or a sampling fraction changes the variance alone.
        share, gain = shares[kept], -np.sqrt(factor / shares[kept])
    else:
        # The signs of such replicates mean nothing, so each enters with both.
        replicate, share = np.tile(replicate, 2), np.full(2 * len(factor), 0.5)
        gain = np.concatenate([np.sqrt(factor), -np.sqrt(factor)])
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
        replicate=replicate[None],
        design_df=_rank(replicates) - 1 if df is None else check_integer("df", df),
    )
