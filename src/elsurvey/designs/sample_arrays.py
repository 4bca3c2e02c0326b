"""The arrays that describe a checked design, and what can be counted from them alone.

`Sample` adds the engine's view of them. The code that cuts a sample into domains, or that asks what a design fixes,
needs only this part.

Every array has a leading axis over samples, of length one when all share it. A unit is *random* if it was not certain
to be drawn, so that it adds variance.

A stratum is *reached* if it holds rows of the domain.
"""

import functools
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    Numbers,
    PerRow,
    PerUnit,
    bucket,
    divide,
    group_sum,
    group_take,
    pad,
    pytree,
    static,
)
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp

WholeT = TypeVar("WholeT", bound="SampleArrays", covariant=True)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibrated sample remembers of its margins, so that its intervals can take credit for them."""

    variables: Auxiliaries  # the calibration variables x of each padded row
    target: Floats  # their known totals, of shape (samples, variables)
    informative: Auxiliaries  # the variables that may lower the variance
    design_weight: PerRow  # before the calibration
    by_residuals: bool  # whether g is replaced by its residual on the variables. Else they are columns of u
    deferred: Mask  # samples that need residuals in a batch that has columns. They are invalid in that batch
    inverse_gram: Matrices | None = None  # of the informative variables under the design weights, if known


class UnitCounts(NamedTuple):
    """How many units a domain reaches in each sample. Each array has shape (samples,)."""

    units: Ints
    random_units: Ints
    df: Ints  # before any is spent on margins


class UnitKinds(NamedTuple):
    """The units of one sample, sorted into kinds. The units of a kind have the same stratum and the same s.

    The units of one kind that hold no row of a domain have the same u, and so can be merged into one entry.
    """

    of_unit: Ints  # each unit's kind
    example: Ints  # a unit of each kind
    counts: Ints  # the number of units of each kind


@dataclass(frozen=True, eq=False)
class Origin(Generic[WholeT]):
    """Where the rows and the entries of each domain in a batch of domains stand in the whole sample.

    An entry of a domain is one unit of the whole sample, or several units of one kind that were merged. `entries`
    holds the unit's number for the first, the number of units plus the kind's number for the second, and −1 for
    padding.
    """

    whole: WholeT
    rows: Ints  # (domains, rows): each row's position in the whole sample
    entries: Ints | None  # (domains, entries), or None if the domains keep the units of the whole sample
    is_alone: bool  # whether the batch has only one domain

    def expand(self, per_unit: Numbers) -> Numbers:
        """Spread one domain's array over the padded units of the whole sample.

        A merged unit takes the value of its kind, and a stratum that the domain left out has zeros.
        """
        if self.entries is None:
            return per_unit
        kind_of_unit = self.whole.kinds.of_unit
        units = len(kind_of_unit)
        entries = self.entries[0]

        # There is room for every unit, for as many kinds, and at the end for the padding's −1.
        place_of_entry = np.full(2 * units + 1, -1)
        place_of_entry[entries] = np.arange(len(entries))
        place_as_unit = place_of_entry[:units]
        place = np.where(place_as_unit >= 0, place_as_unit, place_of_entry[units + kind_of_unit])
        return self.whole.padded(per_unit[..., place] * (place >= 0))


@pytree
class SampleArrays:
    """The weights, units and strata of one sample or many, with the factors q, s and a of each unit.

    See "One problem" in docs/method.md for the factors. With two stages, the units of the second follow those of the
    first, and each cluster is also a stratum of its own second-stage units.
    """

    weight: PerRow
    unit: Ints | None  # of each row, or None when each row is a unit
    stratum: Ints | None  # of each unit, or None when there is one stratum
    strata: int = static()  # their number
    gain: PerUnit  # q / a
    size: PerUnit  # s / a
    share: PerUnit  # a, or zero for a certainty unit
    pooled: Mask | None  # for each unit, whether its stratum shares the pooled sample-size column
    mode: Mode = static()
    valid: Mask  # for each sample, whether it passed the design's checks
    multiplicity: PerUnit | None = None  # in a domain: how many like units an entry stands for
    calibration: Calibration | None = None
    population_size: float | None = static(default=None)
    has_fixed_size: bool = static(default=True)  # else the units were drawn independently, and `size` is zero
    subunit: Ints | None = None  # each row's second-stage unit
    primary: Mask | None = None  # with two stages: whether the unit is of the first
    adds_df: Mask | None = None  # with two stages: whether the unit can add to df
    stand_ins: Mask | None = None  # for lonely="adjust": units without rows, whose total is the sample's mean total
    averaged: Mask | None = None  # for lonely="average": the units whose strata take the others' mean variance
    origin: Origin[Self] | None = None  # for domains that keep only their own rows
    is_drawn: Mask | None = None  # the rows that were drawn, if others were added to give samples one size
    is_padded: bool = static(default=True)  # to `bucket`'s sizes, so that like sizes share compiled code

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
    def whole(self) -> Self:
        """The sample from which these domains were cut, or this one if it is whole."""
        return self if self.origin is None else self.origin.whole

    @property
    def rows(self) -> int:
        """The number of rows in each sample."""
        return self.weight.shape[-1]

    @property
    def unit_count(self) -> int:
        """The number of units of all stages, before padding."""
        return self.share.shape[-1]

    @property
    def stratum_codes(self) -> Ints:
        """The stratum of each of the first sample's units, as an array even when there is only one stratum."""
        if self.stratum is None:
            return np.zeros(self.unit_count, int)
        return self.stratum[0]

    @property
    def padded_rows(self) -> int:
        """The length to which arrays over the rows are padded."""
        return self._padded_length(self.rows)

    def _padded_length(self, length: int) -> int:
        return bucket(length) if self.is_padded else length

    def padded(self, array: Numbers) -> Numbers:
        """Pad an array over the units with zeros, to the length that the engine works with."""
        return pad(array, self._padded_length(self.unit_count))

    @property
    def first_stage_units(self) -> int:
        """The number of first-stage units, which come first in every array over the units."""
        if self.primary is None:
            return self.unit_count
        return int(self.primary[0].sum())

    @property
    def sampling_fraction(self) -> Floats:
        """Each sample's mean of 1 − q² over its first-stage units, which is π if they are drawn without replacement.

        Units without weight do not count, since they may be padding.
        """
        is_counted = self.units_with_rows(self.weight != 0)
        if self.primary is not None:
            is_counted = is_counted & self.primary
        q = self.gain * self.share
        return ((1 - q**2) * is_counted).sum(axis=-1) / np.maximum(is_counted.sum(axis=-1), 1)

    @functools.cached_property
    def kinds(self) -> UnitKinds:
        """The kinds of the first sample's units."""
        # A Poisson sample has no s to tell its certainty units by, so they are marked with −1.
        kind, _ = pd.factorize(np.where(self.share[0] > 0, self.size[0], -1))
        if self.stratum is not None:
            kind, _ = pd.factorize(kind * self.strata + self.stratum[0])
        counts = np.bincount(kind)
        example = np.empty(len(counts), int)
        example[kind] = np.arange(len(kind))
        return UnitKinds(of_unit=kind, example=example, counts=counts)

    def units_with_rows(self, inside: Mask) -> Mask:
        """Mark the units, of either stage, that hold any of the rows that `inside` marks."""
        if self.unit is None:
            return inside
        has_rows = group_sum(inside, self.unit, self.unit_count) > 0
        if self.subunit is None:
            return has_rows
        return has_rows | (group_sum(inside, self.subunit, self.unit_count) > 0)

    def count_units_and_df(self, has_rows: Mask) -> UnitCounts:
        """Count the units that hold rows of a domain, and their degrees of freedom.

        Each stratum adds the number of its random units that hold rows, less one, but at least one if it has any.
        """
        counted = has_rows if self.adds_df is None else has_rows & self.adds_df
        random_in_stratum = group_sum(counted & (self.share > 0), self.stratum, self.strata).astype(int)
        units = counted.sum(axis=-1)
        random_units = random_in_stratum.sum(axis=-1)

        if self.averaged is not None:
            # With no other stratum to take a variance from, lonely units are as good as one cluster.
            has_only_lonely = (random_units == 0) & xp.any(counted & self.averaged, axis=-1)
            units = xp.where(has_only_lonely, 1, units)
            random_units = random_units + has_only_lonely

        df = xp.where(random_in_stratum > 0, xp.maximum(random_in_stratum - 1, 1), 0).sum(axis=-1)
        return UnitCounts(units, random_units, df)

    def _in_reached_strata(self, has_rows: Mask) -> Mask:
        """Mark the units whose stratum holds rows of a domain. A calibration's residuals reach every stratum."""
        if self.is_calibrated or self.stratum is None:
            return np.ones(self.share.shape, bool)
        return group_take(group_sum(has_rows, self.stratum, self.strata) > 0, self.stratum)

    def units_with_variance(self, has_rows: Mask) -> Mask:
        """Mark the padded units that carry a domain's variance: the random ones in the strata that it reaches."""
        is_reached = self._in_reached_strata(has_rows)
        if any_or_traced(~is_reached):
            return self.padded(is_reached & (self.share > 0))
        return self.padded(self.share > 0)

    def kish_size(self, weight: PerRow) -> Floats:
        """Return Kish's effective sample size (Σ w)² / Σ q² w², for padded weights.

        With two stages, a row's q² is the sum of those of its two units.
        """
        share = self.share
        if self.multiplicity is not None:
            share = divide(share, self.multiplicity)
        q_squared = (self.gain * share) ** 2
        weight = weight[:, : self.rows]
        if self.unit is not None:
            of_first_stage = group_take(q_squared, self.unit)
            of_second_stage = 0 if self.subunit is None else group_take(q_squared, self.subunit)
            q_squared = of_first_stage + of_second_stage
        return divide(weight.sum(axis=-1) ** 2, xp.vecdot(q_squared * weight, weight))
