"""One column of u for each parameter. Fits on one design share their units, so their columns can stand side by side.

The notation is that of "The default" in docs/method.md. A unit's `share` is its a.

A domain's *pool* is the units that carry its variance. A unit is *reached* if it holds rows to which g applies. A
*footprint* is the pattern in which replicate weights move a domain's rows, which shows how many units it has.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    PerParameter,
    PerSample,
    PerUnit,
    UnitColumns,
    divide,
)
from elsurvey.engine.conditioning import standardisation, weighted_gram, weighted_squares
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.support import LOST_IN_ELIMINATION, DomainSupport, Pool

# The positions of some parameters among all of them.
Index = tuple[int, ...]


def submatrix(matrices: Matrices, index: Index) -> Matrices:
    """Take the rows and the columns of these parameters from each sample's matrix."""
    return matrices[:, list(index)][:, :, list(index)]


def unlimited(estimate: PerParameter) -> Floats:
    """Return the range (−∞, ∞) for each entry of `estimate`, on a new last axis. The result is read-only."""
    return xp.broadcast_to([-np.inf, np.inf], (*estimate.shape, 2))


class ShareOf(NamedTuple):
    """Marks a parameter as the share of one category of a variable."""

    variable: Hashable  # stands for one variable in one domain
    position: int  # of the category
    category_count: int  # how many categories the variable has


@dataclass(frozen=True, eq=False)
class Influence:
    """The estimates of p parameters on a batch of samples, with each unit's influence on them.

    A column is u = z / a, so that Σ a u u' is a variance and Σ a u is the estimate's error to first order. This is all
    that the default likelihood needs to know of an estimand.
    """

    estimate: PerParameter
    status: Ints  # (samples, p): of the likelihood
    linear_status: Ints  # (samples, p): of the linearised variance
    linear: UnitColumns  # the linearised columns, which give `se`
    columns: UnitColumns  # the likelihood's columns, which under the default rules are the jackknife's
    limits: Floats  # (samples, p, 2): the range that the domain's rows allow
    natural_limits: Floats  # the range that the variables' nature allows, whatever the domain's rows are
    kish_size: PerParameter  # Kish's effective sample size for a proportion; NaN for any other parameter
    support: DomainSupport
    df: Ints  # (samples,): the design's, less any that are spent on margins
    notes: tuple[str, ...] = ()  # warnings for the user
    metric: Matrices | None = None  # for a regression's coefficients, their block of A⁻¹
    categories: tuple[ShareOf | None, ...] = ()  # one for each parameter, if any is a share
    imputations: tuple["Influence", ...] = ()  # the influences that this one pools

    @property
    def pool(self) -> Pool:
        return self.support.pool

    @property
    def usable_df(self) -> Floats:
        """The design's df, or fewer where replicates show that the domain reaches few units."""
        return xp.minimum(self.df, self.pool.max_df)

    @functools.cached_property
    def covariance(self) -> Matrices:
        """The linearised covariance matrices, as (samples, p, p)."""
        return weighted_gram(self.linear, self.pool.units.share)

    @property
    def jackknife_covariance(self) -> Matrices:
        """The covariance matrices V of the likelihood's columns, as (samples, p, p)."""
        return weighted_gram(self.columns, self.pool.units.share)

    def variance(self, columns: UnitColumns) -> PerParameter:
        """Return Σ a u² for each of some columns on this influence's units."""
        return weighted_squares(columns, self.pool.units.share)

    def join_imputations(self, parts: Sequence["Influence"]) -> "Influence":
        """Do the work of `side_by_side` for parts that include this one. Only a pooled influence can."""
        raise NotImplementedError

    def select(self, index: Index) -> "Influence":
        """Return the influence of these parameters alone."""
        if index == tuple(range(self.estimate.shape[1])):
            return self
        chosen = list(index)
        return dataclasses.replace(
            self,
            estimate=self.estimate[:, chosen],
            status=self.status[:, chosen],
            linear_status=self.linear_status[:, chosen],
            linear=self.linear[:, chosen],
            columns=self.columns[:, chosen],
            limits=self.limits[:, chosen],
            natural_limits=self.natural_limits[:, chosen],
            kish_size=self.kish_size[:, chosen],
            metric=None if self.metric is None else submatrix(self.metric, index),
            categories=tuple(self.categories[j] for j in index) if self.categories else (),
        )

    def left_to_host(self, samples: Mask) -> "Influence":
        """Mark these samples as NOT_CONVERGED, so that a kernel leaves them to be done again on the host."""
        if not any_or_traced(samples):
            return self
        return dataclasses.replace(self, status=xp.where(samples[:, None], Status.NOT_CONVERGED, self.status))

    def on_whole_sample(self) -> "Influence":
        """Return the influence with an entry for each unit of the design, where the domain's own sample had fewer."""
        origin = self.support.sample.origin
        if origin is None:
            return self
        unit_count = origin.whole.share.shape[-1]
        support = dataclasses.replace(
            self.support,
            sample=origin.whole,
            units_with_rows=origin.expand(self.support.units_with_rows)[:, :unit_count],
            reached_units=origin.expand(self.support.reached_units)[:, :unit_count],
        )
        return dataclasses.replace(
            self, linear=origin.expand(self.linear), columns=origin.expand(self.columns), support=support
        )

    def transformed(self, estimate: PerParameter, gradient: Matrices, limits: Floats | None = None) -> "Influence":
        """Return the influence of some functions of the parameters, whose columns are F z.

        `estimate` holds the functions' values, `gradient` (samples, functions, p) their Jacobian F, and `limits` their
        range, if they have one. A parameter with no variance adds none.
        """
        is_used = gradient != 0
        linear = gradient @ self.linear
        columns = gradient @ self.columns
        rounding_error = LOST_IN_ELIMINATION * xp.vecdot(gradient**2, self.variance(self.linear)[:, None, :])
        no_variance = ~(self.variance(linear) > rounding_error)

        return dataclasses.replace(
            self,
            estimate=estimate,
            status=_status_of_functions(self.status, is_used, no_variance),
            linear_status=_status_of_functions(self.linear_status, is_used, no_variance),
            linear=linear * ~no_variance[..., None],
            columns=columns * ~no_variance[..., None],
            limits=unlimited(estimate) if limits is None else limits,
            natural_limits=unlimited(estimate) if limits is None else limits,
            kish_size=np.full(estimate.shape, np.nan),
            metric=None if self.metric is None else gradient @ self.metric @ gradient.mT,
            categories=(),
        )


def _status_of_functions(status: Ints, is_used: Mask, no_variance: Mask) -> Ints:
    """Derive the status of functions from the `status` of the parameters that each uses.

    `is_used` has the shape (samples, functions, p). A function inherits any failure worse than DEGENERATE. Failing
    that, a function with no variance is EXACT if all that it uses is exact, and else DEGENERATE.
    """
    used_status = xp.where(is_used, status[:, None, :], Status.EXACT)
    failure = xp.where(used_status > Status.DEGENERATE, used_status, 0).max(axis=-1)
    is_exact = (used_status == Status.EXACT).all(axis=-1) & (status == Status.EXACT).any(axis=-1, keepdims=True)
    return xp.where(failure > 0, failure, xp.where(no_variance, xp.where(is_exact, Status.EXACT, Status.DEGENERATE), 0))


def side_by_side(parts: Sequence[Influence]) -> Influence:
    """Join the parameters of several influences on one design. The df counts the units of all their domains."""
    if len(parts) == 1:
        return parts[0]
    if pooled_parts := [part for part in parts if part.imputations]:
        return pooled_parts[0].join_imputations(parts)

    support = parts[0].support
    df = parts[0].df
    if any(part.support is not support for part in parts):
        parts = [part.on_whole_sample() for part in parts]
        support = _union_of_domains([part.support for part in parts])
        spent_on_margins = np.max([part.support.df - part.df for part in parts], axis=0)
        df = xp.maximum(support.df - spent_on_margins, 0)

    categories: list[ShareOf | None] = []
    for part in parts:
        categories += part.categories or [None] * part.estimate.shape[1]
    return Influence(
        estimate=xp.concatenate([part.estimate for part in parts], axis=1),
        status=xp.concatenate([part.status for part in parts], axis=1),
        linear_status=xp.concatenate([part.linear_status for part in parts], axis=1),
        linear=xp.concatenate([part.linear for part in parts], axis=1),
        columns=xp.concatenate([part.columns for part in parts], axis=1),
        limits=xp.concatenate([part.limits for part in parts], axis=1),
        natural_limits=xp.concatenate([part.natural_limits for part in parts], axis=1),
        kish_size=xp.concatenate([part.kish_size for part in parts], axis=1),
        support=support,
        df=df,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        categories=tuple(categories),
    )


def _union_of_domains(supports: Sequence[DomainSupport]) -> DomainSupport:
    """Return the support of several domains together. Each must be laid out on the whole sample."""
    return DomainSupport.of(
        supports[0].sample,
        units_with_rows=xp.any([support.units_with_rows for support in supports], axis=0),
        reached_units=xp.any([support.reached_units for support in supports], axis=0),
        has_valid_data=np.ones(1, bool),
        footprints=tuple(dict.fromkeys(footprint for support in supports for footprint in support.footprints)),
    )


@dataclass(frozen=True, eq=False)
class Standardised:
    """Columns recombined to be uncorrelated and of unit variance. A combination with no variance leaves zeros."""

    columns: UnitColumns
    mix: Matrices  # turns θ̂ − θ into the dual's d for these columns
    null: Matrices  # the combinations of θ̂ − θ that have no variance and so must be zero, in standard errors
    rank: Ints

    @classmethod
    def of(cls, columns: UnitColumns, share: PerUnit) -> "Standardised":
        mix, null, has_variance = standardisation(weighted_gram(columns, share))
        return cls(xp.matmul(mix, columns), mix, null, rank=has_variance.sum(axis=-1))


def effective_df(squared_distance: Floats, k: Ints | int, pool: Pool, df: Ints) -> PerSample:
    """Return the effective df ν of k parameters, which falls below `df` when a few units carry the variance.

    `squared_distance` (..., units) is each unit's u'V⁻¹u. With B = n Σ (a u'V⁻¹u)², ν = k (k + 1) Σ a / (B − k), kept
    between k and df. See rule 3 of "The default" in docs/method.md.
    """
    share = pool.units.share
    # An entry that stands for several like units holds the sum of their a, hence the division by their count.
    kurtosis = pool.count.sum(axis=-1) * xp.vecdot(squared_distance * divide(share**2, pool.count), squared_distance)
    excess = kurtosis - k
    with np.errstate(divide="ignore", invalid="ignore"):
        nu = xp.where(excess > 0, k * (k + 1) * share.sum(axis=-1) / excess, np.inf)
    return xp.minimum(xp.maximum(xp.minimum(nu, pool.max_df), k), df)


def joint_effective_df(columns: UnitColumns, pool: Pool, df: Ints, free_count: Ints | int = 1) -> PerSample:
    """Return the `effective_df` of some columns together.

    Its k is their rank, or `free_count` if that is larger, since a free parameter's column may have no variance.
    """
    standardised = Standardised.of(columns, pool.units.share)
    squared_distance = (standardised.columns**2).sum(axis=1)
    return effective_df(squared_distance, xp.maximum(standardised.rank, free_count), pool, df)
