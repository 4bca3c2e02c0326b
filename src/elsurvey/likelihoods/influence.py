"""One column of u for each parameter. Fits on one design share their units, so their columns stand side by side."""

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
from elsurvey.likelihoods.support import DomainSupport, Pool

Index = tuple[int, ...]
_BY_PARAMETER = ("estimate", "status", "linear_status", "linear", "columns", "limits", "natural", "kish_size")


class ShareOf(NamedTuple):
    """What a share is a share of."""

    variable: Hashable  # stands for one variable in one domain
    position: int
    count: int  # type: ignore[assignment]  # of the variable's categories


@dataclass(frozen=True, eq=False)
class Influence:
    """A column is z / a, so that Σ a u u' is a variance and Σ a u is the estimate's error to first order."""

    estimate: PerParameter
    status: Ints
    linear_status: Ints
    linear: UnitColumns  # the linearised columns, which give `se`
    columns: UnitColumns  # under the default rules, the jackknife's
    limits: Floats  # (samples, p, 2)
    natural: Floats  # the limits that the variables' nature sets, whatever the domain's rows are
    kish_size: PerParameter  # NaN but for a proportion
    support: DomainSupport
    df: Ints
    notes: tuple[str, ...] = ()
    metric: Matrices | None = None  # for a regression's coefficients, their block of A⁻¹
    categories: tuple[ShareOf | None, ...] = ()  # one for each parameter, if any is a share
    imputations: tuple["Influence", ...] = ()  # those that it pools

    @property
    def jackknife_covariance(self) -> Matrices:
        return weighted_gram(self.columns, self.pool.units.share)

    def beside(self, parts: Sequence["Influence"]) -> "Influence":
        """`side_by_side`, for parts of which this one is pooled."""
        raise NotImplementedError

    @property
    def pool(self) -> Pool:
        return self.support.pool

    @property
    def usable_df(self) -> Floats:
        """Less than df where replicates show that the domain reaches few units."""
        return xp.minimum(self.df, self.pool.most_df)

    @functools.cached_property
    def covariance(self) -> Matrices:
        return weighted_gram(self.linear, self.pool.units.share)

    def variance(self, columns: UnitColumns) -> PerParameter:
        return weighted_squares(columns, self.pool.units.share)

    def select(self, index: Index) -> "Influence":
        if index == tuple(range(self.estimate.shape[1])):
            return self
        fields = {name: getattr(self, name)[:, list(index)] for name in _BY_PARAMETER}
        metric = None if self.metric is None else self.metric[:, list(index)][:, :, list(index)]
        categories = self.categories and tuple(self.categories[j] for j in index)
        return dataclasses.replace(self, **fields, metric=metric, categories=categories)

    def left_to_host(self, samples: Mask) -> "Influence":
        """With a failure in the samples that a kernel cannot finish."""
        if not any_or_traced(samples):
            return self
        return dataclasses.replace(self, status=xp.where(samples[:, None], Status.NOT_CONVERGED, self.status))

    def on_whole_sample(self) -> "Influence":
        """With an entry for each unit of the design, where the domain's own sample had fewer."""
        support = self.support
        if (origin := support.sample.origin) is None:
            return self
        whole = origin.whole
        units_with_rows, reached = (
            origin.expand(own)[:, : whole.share.shape[-1]] for own in (support.units_with_rows, support.reached)
        )
        return dataclasses.replace(
            self,
            linear=origin.expand(self.linear),
            columns=origin.expand(self.columns),
            support=dataclasses.replace(support, sample=whole, units_with_rows=units_with_rows, reached=reached),
        )

    def transformed(self, value: PerParameter, gradient: Matrices, limits: Floats | None = None) -> "Influence":
        """That of functions with these values and derivatives. A parameter with no variance adds none."""
        used = gradient != 0
        linear, columns = (gradient @ own for own in (self.linear, self.columns))
        noise = 1e-11 * xp.vecdot(gradient**2, self.variance(self.linear)[:, None, :])
        flat = ~(self.variance(linear) > noise)

        def combined(status: Ints) -> Ints:
            own = xp.where(used, status[:, None, :], Status.EXACT)
            worst = xp.where(own > Status.DEGENERATE, own, 0).max(axis=-1)
            exact = (own == Status.EXACT).all(axis=-1) & (status == Status.EXACT).any(axis=-1, keepdims=True)
            return xp.where(worst > 0, worst, xp.where(flat, xp.where(exact, Status.EXACT, Status.DEGENERATE), 0))

        return dataclasses.replace(
            self,
            estimate=value,
            status=combined(self.status),
            linear_status=combined(self.linear_status),
            linear=linear * ~flat[..., None],
            columns=columns * ~flat[..., None],
            limits=unlimited(value) if limits is None else limits,
            natural=unlimited(value) if limits is None else limits,
            kish_size=np.full(value.shape, np.nan),
            metric=None if self.metric is None else gradient @ self.metric @ gradient.mT,
            categories=(),
        )


def unlimited(estimate: PerParameter) -> Floats:
    return xp.broadcast_to([-np.inf, np.inf], (*estimate.shape, 2))


def side_by_side(parts: Sequence[Influence]) -> Influence:
    """Their df counts the units of all their domains together."""
    if len(parts) == 1:
        return parts[0]
    if pooled := [part for part in parts if part.imputations]:
        return pooled[0].beside(parts)
    support, df = parts[0].support, parts[0].df
    if any(part.support is not support for part in parts):
        parts = [part.on_whole_sample() for part in parts]
        units_with_rows, reached = (
            xp.any([getattr(part.support, name) for part in parts], axis=0) for name in ("units_with_rows", "reached")
        )
        spent = np.max([part.support.df - part.df for part in parts], axis=0)
        footprints = tuple(dict.fromkeys(own for part in parts for own in part.support.footprints))
        support = DomainSupport.of(parts[0].support.sample, units_with_rows, reached, np.ones(1, bool), footprints)
        df = xp.maximum(support.df - spent, 0)
    fields: dict = {name: xp.concatenate([getattr(part, name) for part in parts], axis=1) for name in _BY_PARAMETER}
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    categories = tuple(own for part in parts for own in part.categories or (None,) * part.estimate.shape[1])
    return Influence(**fields, support=support, df=df, notes=notes, categories=categories)


@dataclass(frozen=True, eq=False)
class Standardised:
    """Columns recombined to have unit variance. A combination with no variance leaves a zero column."""

    columns: UnitColumns
    mix: Matrices  # from a change in the parameters to d
    null: Matrices  # the combinations of that change that must be zero, in standard errors
    rank: Ints

    @classmethod
    def of(cls, columns: UnitColumns, share: PerUnit) -> "Standardised":
        mix, null, kept = standardisation(weighted_gram(columns, share))
        return cls(xp.matmul(mix, columns), mix, null, kept.sum(axis=-1))


def effective_df(distance: Floats, rank: Ints | int, pool: Pool, df: Ints) -> PerSample:
    """ν, from each unit's u'V⁻¹u. It falls below df when a few units carry the variance."""
    share, count = pool.units.share, pool.count
    spare = count.sum(axis=-1) * xp.vecdot(distance * divide(share**2, count), distance) - rank
    with np.errstate(divide="ignore", invalid="ignore"):
        found = xp.where(spare > 0, rank * (rank + 1) * share.sum(axis=-1) / spare, np.inf)
    return xp.minimum(xp.maximum(xp.minimum(found, pool.most_df), rank), df)


def joint_effective_df(columns: UnitColumns, pool: Pool, df: Ints, free: Ints | int = 1) -> PerSample:
    """`free` may count parameters whose columns have no variance."""
    own = Standardised.of(columns, pool.units.share)
    return effective_df((own.columns**2).sum(axis=1), xp.maximum(own.rank, free), pool, df)
