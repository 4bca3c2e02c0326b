"""The fits of several imputations as one: Rubin's variance, and the likelihood of their stacked columns.

The columns are stacked with shares a / M. To divide r by 1 + ρ is to divide the shares by it and multiply the columns,
so a pooled fit is one more `Influence`, whose V is 1 + ρ times the fits' mean.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, PerSample, divide
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import pseudo_inverse, rank
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.likelihoods.base import Likelihood
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df, side_by_side
from elsurvey.likelihoods.joined import ColumnParameters
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled_quantile import PooledQuantileLikelihood
from elsurvey.likelihoods.sets import likelihood_of_set
from elsurvey.likelihoods.support import DomainSupport, Pool

# Estimates that differ by this share of their size are one value, computed in different orders.
_ROUNDING = 1e-12
_RANGE = ("limits", "natural", "kish_size")
_STATUSES = ("status", "linear_status")


def barnard_rubin(rho: Floats, df: Floats | Ints, count: int) -> Floats:
    """From the complete data's df. Where the imputations agree, nothing is missing and nothing is lost."""
    share = rho / (1 + rho)
    inverse = share**2 / (count - 1) + divide((df + 3) * (1 + rho), np.asarray(df * (df + 1.0)))
    return np.where(rho > 0, np.maximum(divide(1, inverse), 1), df)


class Figures(NamedTuple):
    df: PerParameter  # of Wald's interval
    missing_information: PerParameter  # Rubin's, as R's mitools gives it


@dataclass(frozen=True, eq=False, kw_only=True)
class _StackedSupport(DomainSupport):
    stacked: Pool

    @property
    def pool(self) -> Pool:
        return self.stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledInfluence(Influence):
    """Of a single sample. Each set of parameters, and each function of them, is pooled after it is formed."""

    within: Matrices  # the mean of the linearised covariances
    between: Matrices  # (1 + 1/M) B
    rho: float  # infinite if a parameter varies between the imputations alone

    @property
    def covariance(self) -> Matrices:
        return self.within + self.between

    @property
    def jackknife_covariance(self) -> Matrices:
        return np.mean([own.jackknife_covariance for own in self.imputations], axis=0) + self.between

    @property
    def usable_df(self) -> Floats:
        """One parameter's shape shows in every imputation. A joint rule must also learn the variance between them."""
        if np.isinf(self.rho):
            return self.df.astype(float)
        df = np.min([own.usable_df for own in self.imputations], axis=0)
        return df if self.estimate.shape[1] == 1 else barnard_rubin(np.array([self.rho]), df, len(self.imputations))

    @property
    def figures(self) -> Figures:
        within, between = (np.diagonal(own, axis1=1, axis2=2) for own in (self.within, self.between))
        rho, count = between / np.maximum(within, 1e-100 * between + 1e-300), len(self.imputations)
        df = np.full(rho.shape, count - 1.0) if np.isinf(self.rho) else barnard_rubin(rho, self.df[:, None], count)
        inverse_df = (rho / (1 + rho)) ** 2 / (count - 1)
        fraction = (rho + 2 * inverse_df / (1 + 3 * inverse_df)) / (1 + rho)
        return Figures(df, np.where(self.linear_status > Status.DEGENERATE, np.nan, fraction))

    def select(self, index: Index) -> Influence:
        kept: dict = {name: getattr(self, name)[:, list(index)] for name in _RANGE}
        return dataclasses.replace(pooled([own.select(index) for own in self.imputations]), **kept)

    def transformed(self, value: PerParameter, gradient: Matrices, limits: Floats | None = None) -> Influence:
        changes = (np.nan_to_num(own.estimate - self.estimate) @ gradient[0].T for own in self.imputations)
        found = [own.transformed(value + change, gradient, limits) for own, change in zip(self.imputations, changes)]
        return dataclasses.replace(pooled(found), estimate=value)

    def beside(self, parts: Sequence[Influence]) -> Influence:
        """A part that is not pooled is the same in every imputation."""
        each = [part.imputations or [part] * len(self.imputations) for part in parts]
        kept: dict = {name: np.concatenate([getattr(own, name) for own in parts], axis=1) for name in _RANGE}
        return dataclasses.replace(pooled([side_by_side(own) for own in zip(*each)]), **kept)


def _status(statuses: Sequence[Ints], varies: Ints) -> Ints:
    """A failure in one imputation is the pool's. One with no variation is not, if another has some."""
    worst, best = np.max(statuses, axis=0), np.min(statuses, axis=0)
    sound = (best == Status.CONVERGED) | ((worst == Status.EXACT) & varies)
    return np.where(sound & (worst <= Status.DEGENERATE), Status.CONVERGED, worst)


def _under_default_rules(sample: Sample) -> Sample:
    """The papers have no statistic for imputations, and χ² would take the variance between them as known."""
    return sample if sample.mode is Mode.JACKKNIFE else dataclasses.replace(sample, mode=Mode.JACKKNIFE)


def _stacked(members: Sequence[Influence], inflation: float, spare: Floats, df: PerSample) -> _StackedSupport:
    """`spare` are the shares of more units, with no sample-size column. No unit is counted, so that ν is `df`."""
    units, first = [own.pool.units for own in members], members[0].support
    share = np.concatenate([*(own.share / (inflation * len(members)) for own in units), spare], axis=-1)
    size = np.concatenate([*(own.size for own in units), 0 * spare], axis=-1)
    fields = {field.name: getattr(first, field.name) for field in dataclasses.fields(DomainSupport)}
    fields["sample"] = _under_default_rules(first.sample)
    return _StackedSupport(**fields, stacked=Pool(Units(share, size, None, 1), 0 * share, df))


def _widest(limits: Sequence[Floats]) -> Floats:
    return np.stack([np.min(limits, axis=0)[..., 0], np.max(limits, axis=0)[..., 1]], axis=-1)


def pooled(members: Sequence[Influence], within: Matrices | None = None) -> PooledInfluence:
    """`within` is the fits' mean covariance, if that is not their linearised columns'."""
    if any(own.pool.units.group is not None for own in members):  # each domain of a batch numbers its own strata
        members = [own.on_whole_sample() for own in members]
    count, first = len(members), members[0]
    changes = np.concatenate([own.estimate - first.estimate for own in members])
    changes *= np.abs(changes).max(axis=0) > _ROUNDING * np.abs(first.estimate)
    estimate, deviations = first.estimate + changes.mean(axis=0), np.nan_to_num(changes - changes.mean(axis=0)).T[None]
    factor, varies = (1 + 1 / count) / (count - 1), deviations.any(axis=-1)
    between = factor * deviations @ deviations.mT
    within = np.mean([own.covariance for own in members], axis=0) if within is None else within
    variance = np.nan_to_num(np.mean([own.jackknife_covariance for own in members], axis=0))
    rho = max(float(np.trace(between[0] @ pseudo_inverse(variance)[0]) / max(rank(variance)[0], 1)), 0)
    status, linear_status = (_status([getattr(own, name) for own in members], varies) for name in _STATUSES)
    df = np.min([own.df for own in members], axis=0)
    each_df = [joint_effective_df(own.columns, own.pool, own.df) for own in members]
    effective_df = barnard_rubin(np.array([rho]), np.mean(each_df, axis=0), count)

    # As in a census, a parameter may have no sampling error. Then the imputations are units themselves.
    if is_bare := bool((varies & (np.diagonal(variance, axis1=1, axis2=2) == 0) & (status == Status.CONVERGED)).any()):
        rho, df, effective_df = np.inf, np.array([count - 1]), np.array([count - 1.0])
    inflation, spare = (1, deviations) if is_bare else (1 + rho, deviations[..., :0])
    support = _stacked(members, inflation, np.full(spare[:, 0].shape, factor), effective_df)
    linear, columns = (
        np.concatenate([*(inflation * getattr(own, name) for own in members), spare], axis=-1)
        for name in ("linear", "columns")
    )
    wanted = np.diagonal(within + between, axis1=1, axis2=2)
    linear *= np.sqrt(np.abs(divide(wanted, np.vecdot(linear**2, support.pool.units.share))))[..., None]
    metrics = [own.metric for own in members if own.metric is not None]
    return PooledInfluence(
        estimate=estimate,
        status=status,
        linear_status=linear_status,
        linear=linear,
        columns=columns,
        limits=_widest([own.limits for own in members]),
        natural=_widest([own.natural for own in members]),
        kish_size=np.mean([own.kish_size for own in members], axis=0),
        support=support,
        df=df,
        notes=tuple(dict.fromkeys(note for own in members for note in own.notes)),
        metric=np.mean(metrics, axis=0) if metrics else None,
        categories=first.categories,
        imputations=tuple(members),
        within=within,
        between=between,
        rho=rho,
    )


class Pooled(ColumnParameters):
    def __init__(self, members: Sequence[Parameters]) -> None:
        super().__init__()
        self.members, self.names, self.tests_zero = members, members[0].names, members[0].tests_zero
        self.sample = _under_default_rules(members[0].sample.whole)

    @property
    def sources(self) -> Sequence[Parameters]:
        return self.members

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return tuple(own.sample.whole for own in self.members)

    def on(self, sample: Sample) -> "Pooled":
        if not all(np.allclose(own.weight, self.sample.weight, rtol=1e-9, atol=0) for own in self.imputations):
            raise ElsurveyError(
                "This method needs one set of weights, and each imputation is calibrated to its own. Use the default, "
                "or replicate weights."
            )
        return Pooled([own.on(sample) for own in self.members])

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for own in self.members for note in own.notes))

    def influence(self, index: Index) -> Influence:
        if (likelihood := self._likelihoods.get(index)) is not None:
            return likelihood.influence
        within = np.mean([own.covariance(index) for own in self.members], axis=0)
        return pooled([own.influence(index) for own in self.members], within)

    def covariance(self, index: Index) -> Matrices:
        return self.influence(index).covariance

    def rests_on_quantiles(self, index: Index) -> bool:
        return any(own.rests_on_quantiles(index) for own in self.members)

    def _build(self, index: Index) -> Likelihood:
        influence = self.influence(index)
        if len(index) == 1 and self.rests_on_quantiles(index):
            assert isinstance(influence, PooledInfluence)
            each = [own.marginals(index)[0] for own in self.members]
            return PooledQuantileLikelihood(influence, each, float(influence.between[0, 0, 0]))
        return likelihood_of_set(influence, self.marginals(index) if len(index) > 1 else None)


def pooling_figures(parameters: Parameters) -> Figures:
    """Of a single sample, of which only some parameters may be pooled."""
    df, fraction = parameters.each_df.astype(float), np.zeros((1, len(parameters.names)))
    for j in parameters.all_parameters if parameters.imputations else ():
        if isinstance(own := parameters.influence((j,)), PooledInfluence):
            df[:, [j]], fraction[:, [j]] = own.figures
    return Figures(df, fraction)
