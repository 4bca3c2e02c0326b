"""A checked design for one sample or many, as the engine sees it.

`SampleArrays` holds the fields. `Sample` turns them into the parts of the dual problem of "One problem" in
docs/method.md: the sample-size columns of u, its calibration columns, and the map from rows to its data columns.

A stratum is *reached* if it holds rows of the domain. A *footprint* is the pattern in which replicate weights move a
domain's rows, which shows how many units it has.
"""

import dataclasses
import functools
import uuid
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from elsurvey.designs.auxiliaries import Projection, densified, gram_inverse, scaled
from elsurvey.designs.domains import DomainLayout
from elsurvey.designs.fixed import fixed_by_units
from elsurvey.designs.modes import Mode, SmallSample, check_small_sample
from elsurvey.designs.replicate_patterns import Footprint
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample_arrays import SampleArrays
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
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
)
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import squares, weighted_squares, without_noise
from elsurvey.engine.lanes import any_or_traced, by_columns
from elsurvey.engine.model import Auxiliaries, Centring, MarginFit, Reduction, ReplicateReduction
from elsurvey.engine.namespace import computed_once, xp
from elsurvey.errors import ElsurveyError
from elsurvey.runtime.pickling import without_caches

# Strata with fewer units than this are centred, and share one sample-size column.
SMALL_STRATUM = 5
# Centring fills in the zeros of calibration columns. Past this many numbers, large strata stay as they are.
_MOST_NUMBERS_CENTRED = 1 << 24
# The number of sample-size columns is padded to at least this.
_LEAST_SIZE_COLUMNS = 16


class UnitTotals(NamedTuple):
    """The units' weighted totals t of some variables, as columns of u."""

    columns: UnitColumns  # q t / a, centred in every stratum and less its fit on any margins
    scale: Floats  # the columns' sums of squares before that fit, of shape (samples, columns)


# Gives the change in the estimates under each replicate, of shape (samples, replicates, p).
Refit = Callable[[Replicates], Floats]


@pytree
class Sample(SampleArrays):
    """A checked design for one sample or many, whose units are known.

    The methods that take a `weight` work for one domain in each sample: the weight is padded, and is zero outside the
    domain. `ReplicateSample` overrides the methods that differ when only replicate weights are known.
    """

    knows_units: ClassVar[bool] = True  # else only their replicates, so that no unit can be deleted or resampled

    @functools.cached_property
    def identity(self) -> uuid.UUID:
        """A mark that only pickled copies of this sample share, so that fits from other processes can be joined."""
        return uuid.uuid4()

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self) | {"identity": self.identity}

    # The sample-size columns.

    @property
    def _size_column_count(self) -> int:
        """The padded number of sample-size columns: one for each stratum, and the pooled one."""
        count = self.strata + 1
        return bucket(count, _LEAST_SIZE_COLUMNS) if self.is_padded else count

    def _size_column_of_units(self) -> Ints | None:
        """Return the number of each unit's sample-size column, or None if the random units all share one."""
        if self.pooled is None:
            return self.stratum
        all_are_pooled = not any_or_traced(~self.pooled) or not any_or_traced(~self.pooled & (self.share != 0))
        if all_are_pooled or self.stratum is None:
            return None
        return xp.where(self.pooled, self.strata, self.stratum)

    @functools.cached_property
    def units(self) -> Units:
        """The padded units with their sample-size columns."""
        size_column = self._size_column_of_units()
        share = self.padded(self.share)
        size = self.padded(self.size)
        if size_column is None:
            return Units(share, size, None, 1)
        return Units(share, size, self.padded(size_column).astype(np.int32), self._size_column_count)

    @functools.cached_property
    def centring(self) -> Centring:
        """The map that centres a padded column in every stratum, pooled or not."""
        if self.stratum is None:
            return Centring.of(self.units.share, self.units.size, None, 1)
        stratum = self.padded(self.stratum).astype(np.int32)
        return Centring.of(self.units.share, self.units.size, stratum, self._size_column_count)

    def centred(self, column: PerUnit) -> PerUnit:
        """Centre a padded column as this design's variance requires, which is in every stratum."""
        return self.centring(column)

    @property
    def with_all_strata_pooled(self) -> "Sample":
        """The same design with every stratum centred and one sample-size column, unless that takes too much memory."""
        calibration_numbers = 0 if self.projection is None else self.projection.variables.width * self.rows
        if self.stratum is None or calibration_numbers > _MOST_NUMBERS_CENTRED:
            return self
        return self._pooled_copy

    @functools.cached_property
    def _pooled_copy(self) -> "Sample":
        """A copy in which every unit is pooled.

        `with_all_strata_pooled` is not cached itself, since a sample that held itself would keep a chunk's arrays
        alive until the next garbage collection.
        """
        return dataclasses.replace(self, pooled=np.ones((1, self.unit_count), bool))

    # From the rows to the data columns.

    def _padded_row_codes(self, codes: Ints | None) -> Ints | None:
        """Pad each row's unit number to the engine's length, as 32-bit integers. None stays None."""
        return None if codes is None else pad(codes, self.padded_rows).astype(np.int32)

    def _margin_fit(self, weight: PerRow) -> MarginFit | None:
        """Return the regression on the margins, if the calibration enters by its residuals."""
        if self.calibration is None or not self.calibration.by_residuals:
            return None
        variables = self.calibration.informative
        design_weight = pad(self.calibration.design_weight, self.padded_rows)
        inverse_gram = self.calibration.inverse_gram
        if inverse_gram is None:
            inverse_gram = gram_inverse(variables, design_weight)
        return MarginFit(variables, design_weight, inverse_gram, weight)

    @functools.cached_property
    def _whole_reduction(self) -> Reduction:
        """The parts of `reduction` that do not depend on the domain."""
        unit = self._padded_row_codes(self.unit)
        weight = pad(self.weight, self.padded_rows)
        regression = self._margin_fit(weight)
        subunit = self._padded_row_codes(self.subunit)
        centring = None if self.pooled is None else self.centring
        return Reduction(weight, unit, self.padded(self.gain), regression, centring, subunit)

    @property
    def row_units(self) -> Ints | None:
        """Each padded row's first-stage unit, or None when each row is a unit."""
        return self._whole_reduction.unit

    def reduction(self, weight: PerRow) -> Reduction | ReplicateReduction:
        """Return the linear map from a value for each row to a data column q t / a of u."""
        return self._reduction_by_units(weight)

    def _reduction_by_units(self, weight: PerRow) -> Reduction:
        """Adapt the whole sample's reduction to the domain in which `weight` is not zero."""
        whole = self._whole_reduction
        regression = whole.regression
        if regression is not None:
            regression = dataclasses.replace(regression, design_weight=regression.design_weight * (weight != 0))
        stand_in = None
        if self.stand_ins is not None:
            stand_in = self._stand_in_shares(weight, self.stand_ins)
        gain = whole.gain
        if self.averaged is not None:
            gain = gain * self._averaging_correction(weight, self.averaged)
        return dataclasses.replace(whole, weight=weight, gain=gain, regression=regression, stand_in=stand_in)

    def _stand_in_shares(self, weight: PerRow, stand_ins: Mask) -> PerUnit:
        """Return the share of the domain's total that each stand-in takes under lonely="adjust".

        It is 1 / n, where n counts the real first-stage units of the strata that the domain reaches.
        """
        is_reached = self._in_reached_strata(self.units_with_rows(weight[:, : self.rows] != 0))
        is_real = is_reached & ~stand_ins & (True if self.primary is None else self.primary)
        return self.padded(divide(is_reached & stand_ins, is_real.sum(axis=-1, keepdims=True)))

    def _averaging_correction(self, weight: PerRow, averaged: Mask) -> PerUnit:
        """Return the factor that turns the whole sample's `gain` into a domain's, under lonely="average".

        If L of H strata are lonely, the rule multiplies the others' variance by H / (H − L). `gain` holds the root of
        that for the whole sample, and a domain counts only the strata that it reaches.
        """
        primary = np.ones(self.share.shape, bool) if self.primary is None else self.primary

        def inflation(units: Mask) -> Floats:
            """Return H / (H − L) over the strata of these units."""
            strata = (group_sum(units & primary, self.stratum, self.strata) > 0).sum(axis=-1, keepdims=True)
            lonely_strata = (units & averaged).sum(axis=-1, keepdims=True)
            return divide(strata, strata - lonely_strata)

        is_reached = self._in_reached_strata(self.units_with_rows(weight[:, : self.rows] != 0))
        return self.padded(xp.where(primary, xp.sqrt(inflation(is_reached) / inflation(primary)), 1))

    def totals(self, weight: PerRow, values: RowColumns) -> UnitTotals:
        """Sum each column of `values` over the units' rows, centre it, and take its residual on any margins."""
        reduction = dataclasses.replace(self._reduction_by_units(weight), centring=None)
        share = self.units.share
        centred = computed_once(by_columns(lambda column: self.centred(reduction(column)), values))
        residuals = centred if self.projection is None else by_columns(self.projection, centred)
        return UnitTotals(columns=residuals, scale=weighted_squares(centred, share))

    # The calibration columns.

    def _as_columns_of_u(self, variables: Auxiliaries) -> Auxiliaries:
        """Return q w x / a for calibration variables x, in a sample whose rows are its units."""
        return scaled(variables, self._whole_reduction.weight * self._whole_reduction.gain)

    @functools.cached_property
    def projection(self) -> Projection | None:
        """The map to a column's residual on the calibration columns of u, or None if there are none."""
        if self.calibration is None or self.calibration.by_residuals:
            return None
        return Projection.of(self._as_columns_of_u(self.calibration.informative), self.centring)

    @functools.cached_property
    def margins(self) -> Auxiliaries:
        """The calibration columns of u. The dense ones are centred, and all are dense if any strata are pooled."""
        if self.calibration is None or self.calibration.by_residuals:
            return Auxiliaries(None, None)
        variables = self.calibration.informative
        columns = self._as_columns_of_u(variables if self.pooled is None else densified(variables))
        if columns.dense is None:
            return columns
        centred = [without_noise(self.centring(column), squares(column)) for column in columns.dense.swapaxes(0, 1)]
        return Auxiliaries(columns.indicators, xp.stack(centred, axis=1))

    # What only replicate weights can answer.

    def refitted(self, weight: PerRow, refit: Refit, sound: Mask) -> tuple[UnitColumns | None, tuple[str, ...]]:
        """Return the columns from refitting under each replicate, and notes. A design of known units has neither."""
        return None, ()

    def replicates_and_factors(self) -> tuple[Replicates, Floats]:
        """Return the replicate weights and the factors of their variance. A design of known units refuses."""
        raise ElsurveyError('This design has no replicate weights. Make them with to_replicates("jkn") or the like.')

    def footprints(self, inside: Mask) -> tuple[Footprint, ...]:
        """Return how the replicates move the rows that `inside` marks. A design of known units has no replicates."""
        return ()

    # Values that the design fixes, and domains.

    def can_fix_a_value(self, *, is_total: bool) -> bool:
        """Return whether the design alone may leave a value with no sampling variation."""
        return is_total or self.stratum is not None

    def fixes_the_value(self, weight: PerRow, influence: Floats) -> Mask:
        """Mark the samples whose design fixes a parameter that shows no variance.

        `influence` is each row's influence on that parameter, of shape (samples, padded rows).
        """
        return fixed_by_units(self, weight, influence)

    @property
    def domain_layout(self) -> "DomainLayout[Sample]":
        """The object that cuts this sample into domains."""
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
    """Make a `Sample` from a design's q and s, by the rules of "Small strata" in docs/method.md.

    `random` marks the units that were not certain to be drawn, and `valid` the samples that passed their checks. The
    others get weights of zero. A stratum of n random units has a = (n − 1) / n, unless `unbiased` says that q already
    corrects the variance. Then a stays 1, as it does with `small_sample=False`.
    """
    share = random.astype(float)
    pooled = None
    mode = Mode(check_small_sample(small_sample))
    if mode.uses_df:
        n = group_take(group_sum(share, stratum, strata), stratum)
        if not unbiased:
            share = share * divide(n - 1, n)
        in_small_stratum = random & (n < SMALL_STRATUM)
        if strata > 1 and any_or_traced(in_small_stratum):
            pooled = in_small_stratum

    if any_or_traced(~valid):
        weight = xp.where(valid[:, None], weight, 0)
    inverse_share = divide(1, share)
    return Sample(
        weight=weight,
        unit=unit,
        stratum=stratum,
        strata=strata,
        gain=q * inverse_share,
        size=s * inverse_share,
        share=share,
        pooled=pooled,
        mode=mode,
        valid=valid,
    )
