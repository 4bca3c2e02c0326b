"""A checked design for one sample or many, and the engine's view of it.

Every array has a leading axis over samples, of length one when all share it.
"""

import dataclasses
import functools
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from elsurvey.designs.auxiliaries import Projection, densified, gram_inverse, scaled
from elsurvey.designs.domains import DomainLayout, Kinds, Origin
from elsurvey.designs.fixed import fixed_by_units
from elsurvey.designs.modes import Mode, SmallSample, check_small_sample
from elsurvey.designs.replicate_patterns import Footprint
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    Numbers,
    PerRow,
    PerUnit,
    RowColumns,
    UnitColumns,
    bucket,
    divide,
    group_sum,
    group_take,
    pad,
    pytree,
    static,
)
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import squares, weighted_squares, without_noise
from elsurvey.engine.lanes import any_or_traced, by_columns
from elsurvey.engine.model import Auxiliaries, Centring, MarginFit, Reduction, ReplicateReduction
from elsurvey.engine.namespace import computed_once, xp
from elsurvey.errors import ElsurveyError
from elsurvey.runtime.pickling import without_caches

SMALL_STRATUM = 5
# Centring fills in the zeros of calibration columns. Past this many numbers, large strata stay as they are.
_MOST_CENTRED = 1 << 24


@dataclass(frozen=True, eq=False)
class Calibration:
    variables: Auxiliaries  # x for each row, padded
    target: Floats
    informative: Auxiliaries  # the variables that may lower the variance
    design_weight: PerRow
    by_residuals: bool  # else the variables are columns of u
    deferred: Mask  # samples that need residuals in a batch that has columns. They are invalid in it
    inverse_gram: Matrices | None = None  # of the informative variables under the design weights, if known


class UnitTotals(NamedTuple):
    columns: UnitColumns  # q t / a, centred in every stratum and less its fit on any margins
    scale: Floats  # their sums of squares before that fit


Refit = Callable[[Replicates], Floats]  # the change in the estimates under each replicate, (samples, replicates, p)


@pytree
class Sample:
    knows_units: ClassVar[bool] = True  # else only their replicates, so that no unit can be deleted or resampled

    weight: PerRow
    unit: Ints | None  # of each row; None when each row is a unit. The arrays below have one entry a unit.
    stratum: Ints | None  # None when there is one
    strata: int = static()
    gain: PerUnit  # q / a
    size: PerUnit  # s / a
    share: PerUnit  # a, or zero for a certainty unit
    pooled: Mask | None  # whether the unit's stratum shares the pooled sample-size column
    mode: Mode = static()
    valid: Mask
    multiplicity: PerUnit | None = None  # how many like units an entry stands for
    calibration: Calibration | None = None
    population_size: float | None = static(default=None)
    has_fixed_size: bool = static(default=True)  # else the units were drawn independently, and `size` is zero
    subunit: Ints | None = None  # each row's second-stage unit
    primary: Mask | None = None  # with two stages: whether the unit is of the first
    adds_df: Mask | None = None  # with two stages: whether the unit can add to df
    stand_ins: Mask | None = None  # units without rows, whose total is the mean of the sample's
    averaged: Mask | None = None  # lonely units, whose strata have the mean variance of the others
    origin: Origin | None = None  # for domains that keep only their own rows
    is_drawn: Mask | None = None  # the rows that do not merely fill a kernel's room
    is_padded: bool = static(default=True)  # to a bucket, so that like sizes share the solvers' compiled code

    @functools.cached_property
    def identity(self) -> uuid.UUID:
        """Shared with pickled copies alone, so that fits from other processes can be joined."""
        return uuid.uuid4()

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"identity": self.identity}

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None

    @property
    def deferred(self) -> Mask:
        """The samples that must be calibrated again without the others of their batch."""
        return np.zeros(1, bool) if self.calibration is None else self.calibration.deferred

    @property
    def rows_are_units(self) -> bool:
        return self.unit is None

    @property
    def whole(self) -> "Sample":
        return self if self.origin is None else self.origin.whole

    @property
    def rows(self) -> int:
        return self.weight.shape[-1]

    @property
    def padded_rows(self) -> int:
        return self._bucket(self.rows)

    def _bucket(self, size: int) -> int:
        return bucket(size) if self.is_padded else size

    @property
    def _groups(self) -> int:
        """Room for each stratum's sample-size column, and the pooled one."""
        return bucket(self.strata + 1, 16) if self.is_padded else self.strata + 1

    def padded(self, array: Numbers) -> Numbers:
        return pad(array, self._bucket(self.share.shape[-1]))

    @functools.cached_property
    def units(self) -> Units:
        group = self.stratum
        if self.pooled is not None:
            everywhere = not any_or_traced(~self.pooled) or not any_or_traced(~self.pooled & (self.share != 0))
            group = None if everywhere or group is None else xp.where(self.pooled, self.strata, group)
        if group is None:
            return Units(self.padded(self.share), self.padded(self.size), None, 1)
        groups = self._groups
        return Units(self.padded(self.share), self.padded(self.size), self.padded(group).astype(np.int32), groups)

    @functools.cached_property
    def centring(self) -> Centring:
        if self.stratum is None:
            return Centring.of(self.units.share, self.units.size, None, 1)
        stratum = self.padded(self.stratum).astype(np.int32)
        return Centring.of(self.units.share, self.units.size, stratum, self._groups)

    @functools.cached_property
    def _whole(self) -> Reduction:
        unit = None if self.unit is None else pad(self.unit, self.padded_rows).astype(np.int32)
        weight, regression = pad(self.weight, self.padded_rows), None
        if self.calibration is not None and self.calibration.by_residuals:
            variables, design = self.calibration.informative, pad(self.calibration.design_weight, self.padded_rows)
            inverse = self.calibration.inverse_gram
            regression = MarginFit(
                variables, design, gram_inverse(variables, design) if inverse is None else inverse, weight
            )
        subunit = None if self.subunit is None else pad(self.subunit, self.padded_rows).astype(np.int32)
        centring = None if self.pooled is None else self.centring
        return Reduction(weight, unit, self.padded(self.gain), regression, centring, subunit)

    def reduction(self, weight: PerRow) -> Reduction | ReplicateReduction:
        """For the domain in which the padded `weight` is not zero."""
        return self._reduction(weight)

    def totals(self, weight: PerRow, values: RowColumns) -> UnitTotals:
        reduction, share = dataclasses.replace(self._reduction(weight), centring=None), self.units.share
        centred = computed_once(by_columns(lambda column: self.centred(reduction(column)), values))
        residuals = centred if self.projection is None else by_columns(self.projection, centred)
        return UnitTotals(residuals, weighted_squares(centred, share))

    def replicates_of(self, weight: PerRow) -> Replicates | None:
        """For the domain in which `weight` is not zero."""
        return None

    def refitted(self, weight: PerRow, refit: Refit, sound: Mask) -> tuple[UnitColumns | None, tuple[str, ...]]:
        """The columns that replicates give, with NaN where one has no estimate, and a note of those."""
        return None, ()

    def published(self) -> tuple[Replicates, Floats]:
        """The replicate weights, and the factors of their variance."""
        raise ElsurveyError('This design has no replicate weights. Make them with to_replicates("jkn") or the like.')

    def footprints(self, inside: Mask) -> tuple[Footprint, ...]:
        return ()

    def can_fix(self, *, is_total: bool) -> bool:
        """Whether the design alone may leave a value with no sampling variation."""
        return is_total or self.stratum is not None

    def fixes(self, weight: PerRow, influence: Floats) -> Mask:
        """Whether it has, for one parameter with no variance, from each row's `influence` on it."""
        return fixed_by_units(self, weight, influence)

    def _reduction(self, weight: PerRow) -> Reduction:
        regression, stand_in = self._whole.regression, None
        if regression is not None:
            regression = dataclasses.replace(regression, design_weight=regression.design_weight * (weight != 0))
        if self.stand_ins is not None:
            touched = self._in_touched_strata(self.units_with_rows(weight[:, : self.rows] != 0))
            real = touched & ~self.stand_ins & (True if self.primary is None else self.primary)
            stand_in = self.padded(divide(touched & self.stand_ins, real.sum(axis=-1, keepdims=True)))
        gain = self._whole.gain if self.averaged is None else self._whole.gain * self._averaging(weight, self.averaged)
        return dataclasses.replace(self._whole, weight=weight, gain=gain, regression=regression, stand_in=stand_in)

    def _averaging(self, weight: PerRow, averaged: Mask) -> PerUnit:
        """`gain` holds the whole sample's factor for its averaged strata. This turns it into the domain's."""
        primary = np.ones(self.share.shape, bool) if self.primary is None else self.primary

        def factor(units: Mask) -> Floats:
            strata = (group_sum(units & primary, self.stratum, self.strata) > 0).sum(axis=-1, keepdims=True)
            return divide(strata, strata - (units & averaged).sum(axis=-1, keepdims=True))

        touched = self._in_touched_strata(self.units_with_rows(weight[:, : self.rows] != 0))
        return self.padded(xp.where(primary, xp.sqrt(factor(touched) / factor(primary)), 1))

    @property
    def row_units(self) -> Ints | None:
        """Each padded row's first-stage unit."""
        return self._whole.unit

    @property
    def first_stage_units(self) -> int:
        """They lead the others."""
        return self.share.shape[-1] if self.primary is None else int(self.primary[0].sum())

    @property
    def sampling_fraction(self) -> float:
        """The first stage's, on average."""
        first = slice(None) if self.primary is None else self.primary[0]
        return float(1 - np.mean((self.gain * self.share)[:, first] ** 2))

    def centred(self, column: PerUnit) -> PerUnit:
        return self.centring(column)

    @functools.cached_property
    def projection(self) -> Projection | None:
        """On the calibration columns of u, if there are any."""
        if self.calibration is None or self.calibration.by_residuals:
            return None
        return Projection.of(scaled(self.calibration.informative, self._whole.weight * self._whole.gain), self.centring)

    @property
    def all_pooled(self) -> "Sample":
        """The same design with every stratum centred, and one sample-size column."""
        numbers = 0 if self.projection is None else self.projection.variables.width * self.rows
        return self if self.stratum is None or numbers > _MOST_CENTRED else self._pooled_copy

    @functools.cached_property
    def _pooled_copy(self) -> "Sample":
        """Cached apart, since a sample that held itself would keep a chunk's arrays until the next collection."""
        return dataclasses.replace(self, pooled=np.ones((1, self.share.shape[-1]), bool))

    @functools.cached_property
    def margins(self) -> Auxiliaries:
        """The calibration columns of u."""
        if self.calibration is None or self.calibration.by_residuals:
            return Auxiliaries(None, None)
        variables = self.calibration.informative
        weighted = scaled(
            variables if self.pooled is None else densified(variables), self._whole.weight * self._whole.gain
        )
        if weighted.dense is None:
            return weighted
        centred = [without_noise(self.centring(column), squares(column)) for column in weighted.dense.swapaxes(0, 1)]
        return Auxiliaries(weighted.indicators, xp.stack(centred, axis=1))

    def units_with_rows(self, inside: Mask) -> Mask:
        """The units that hold any of these rows."""
        if self.unit is None:
            return inside
        held = group_sum(inside, self.unit, self.share.shape[-1]) > 0
        return held if self.subunit is None else held | (group_sum(inside, self.subunit, held.shape[-1]) > 0)

    def degrees(self, held: Mask) -> tuple[Ints, Ints, Ints]:
        """The number of these units, that of the non-certainty ones, and their df before any is spent on margins."""
        held = held if self.adds_df is None else held & self.adds_df
        counts = group_sum(held & (self.share > 0), self.stratum, self.strata).astype(int)
        units, random = held.sum(axis=-1), counts.sum(axis=-1)
        if self.averaged is not None:  # with no other stratum to go by, they are as good as one cluster
            unknown = (random == 0) & xp.any(held & self.averaged, axis=-1)
            units, random = xp.where(unknown, 1, units), random + unknown
        return units, random, xp.where(counts > 0, xp.maximum(counts - 1, 1), 0).sum(axis=-1)

    def _in_touched_strata(self, held: Mask) -> Mask:
        if self.is_calibrated or self.stratum is None:
            return np.ones(self.share.shape, bool)
        return group_take(group_sum(held, self.stratum, self.strata) > 0, self.stratum)

    def active(self, held: Mask) -> Mask:
        """The padded units that carry variance: those not certain, less the strata that the domain does not reach."""
        touched = self._in_touched_strata(held)
        return self.padded(touched & (self.share > 0) if any_or_traced(~touched) else self.share > 0)

    def kish_size(self, weight: PerRow) -> Floats:
        """(Σ w)² / Σ q² w², for padded weights."""
        share = self.share if self.multiplicity is None else divide(self.share, self.multiplicity)
        squared, weight = (self.gain * share) ** 2, weight[:, : self.rows]
        if self.unit is not None:
            squared = group_take(squared, self.unit) + (
                0 if self.subunit is None else group_take(squared, self.subunit)
            )
        return divide(weight.sum(axis=-1) ** 2, xp.vecdot(squared * weight, weight))

    @functools.cached_property
    def kinds(self) -> Kinds:
        return Kinds.of(self)

    @property
    def domain_layout(self) -> DomainLayout:
        return DomainLayout(self)


def assemble(
    weight: PerRow,
    unit: Ints | None,
    stratum: Ints | None,
    strata: int,
    *,
    q: PerUnit,
    s: PerUnit,
    random: Mask,
    valid: Mask,
    small_sample: SmallSample,
    unbiased: bool = False,
) -> Sample:
    """Apply the small-strata rules. `unbiased` says that q already corrects the variance, so that a stays 1."""
    share, pooled, mode = random.astype(float), None, Mode(check_small_sample(small_sample))
    if mode.uses_df:
        count = group_take(group_sum(share, stratum, strata), stratum)
        if not unbiased:
            share = share * divide(count - 1, count)
        small = random & (count < SMALL_STRATUM)
        pooled = small if strata > 1 and any_or_traced(small) else None
    if any_or_traced(~valid):
        weight = xp.where(valid[:, None], weight, 0)
    inverse = divide(1, share)
    return Sample(weight, unit, stratum, strata, q * inverse, s * inverse, share, pooled, mode, valid)
