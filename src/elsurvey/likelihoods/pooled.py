"""The fits of several imputations as one: Rubin's variance, and the likelihood of their stacked columns.

With M imputations, the columns are stacked with shares a / M, which gives the fits' mean variance V. The deviance must
then be divided by 1 + ρ, where ρ = (1 + 1/M) tr(B V⁻¹) / k and B is the covariance of the fits' estimates. That is the
same as to divide the shares by 1 + ρ and multiply the columns by it. So a pooled fit is one more `Influence`, whose
variance is 1 + ρ times V. See "Imputations" in docs/method.md.

A domain's *pool* is the units that carry its variance. A unit is *reached* if it holds rows to which g applies. A
*footprint* is the pattern in which replicate weights move a domain's rows, which shows how many units it has.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerSample, UnitColumns, divide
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


def barnard_rubin(rho: Floats, complete_df: Floats | Ints, imputation_count: int) -> Floats:
    """Return Barnard and Rubin's degrees of freedom ν, but at least 1, where the variance rises by the share ρ.

    1 / ν = γ² / (M − 1) + (df + 3) (1 + ρ) / (df (df + 1)), with γ = ρ / (1 + ρ) and df that of the complete data.
    Where the imputations agree, nothing is missing and nothing is lost, so ν is df.
    """
    between_share = rho / (1 + rho)
    inverse_observed_df = divide((complete_df + 3) * (1 + rho), np.asarray(complete_df * (complete_df + 1.0)))
    inverse_df = between_share**2 / (imputation_count - 1) + inverse_observed_df
    return np.where(rho > 0, np.maximum(divide(1, inverse_df), 1), complete_df)


class PoolingFigures(NamedTuple):
    """What pooling adds to a fit's table, for each parameter."""

    df: PerParameter  # of Wald's interval
    missing_information: PerParameter  # Rubin's fraction, as R's mitools gives it


@dataclass(frozen=True, eq=False, kw_only=True)
class _StackedSupport(DomainSupport):
    """A domain's support whose pool is the units of every imputation, one after another."""

    stacked_pool: Pool

    @property
    def pool(self) -> Pool:
        return self.stacked_pool


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledInfluence(Influence):
    """The pooled influence of a single sample.

    Each set of parameters, and each function of them, is first formed in every imputation and then pooled.
    """

    within: Matrices  # the mean of the linearised covariances
    between: Matrices  # (1 + 1/M) B
    rho: float  # infinite if a parameter varies between the imputations alone

    @property
    def covariance(self) -> Matrices:
        """Rubin's total variance."""
        return self.within + self.between

    @property
    def jackknife_covariance(self) -> Matrices:
        return np.mean([imputation.jackknife_covariance for imputation in self.imputations], axis=0) + self.between

    @property
    def usable_df(self) -> Floats:
        """The complete data's df for one parameter, and Barnard and Rubin's for several.

        One parameter's shape shows in every imputation. A joint rule must also learn the variance between them.
        """
        if np.isinf(self.rho):
            return self.df.astype(float)
        complete_df = np.min([imputation.usable_df for imputation in self.imputations], axis=0)
        if self.estimate.shape[1] == 1:
            return complete_df
        return barnard_rubin(np.array([self.rho]), complete_df, len(self.imputations))

    @property
    def figures(self) -> PoolingFigures:
        """Each parameter's df, and its fraction of missing information (ρ + 2 / (ν + 3)) / (1 + ρ).

        The ν of that fraction is Rubin's for large samples, (M − 1) (1 + 1/ρ)².
        """
        imputation_count = len(self.imputations)
        within = np.diagonal(self.within, axis1=1, axis2=2)
        between = np.diagonal(self.between, axis1=1, axis2=2)
        rho = between / np.maximum(within, 1e-100 * between + 1e-300)  # the floor keeps it finite
        if np.isinf(self.rho):
            df = np.full(rho.shape, imputation_count - 1.0)
        else:
            df = barnard_rubin(rho, self.df[:, None], imputation_count)

        inverse_df = (rho / (1 + rho)) ** 2 / (imputation_count - 1)
        fraction = (rho + 2 * inverse_df / (1 + 3 * inverse_df)) / (1 + rho)
        return PoolingFigures(df, np.where(self.linear_status > Status.DEGENERATE, np.nan, fraction))

    def select(self, index: Index) -> Influence:
        """Pool these parameters anew, since ρ depends on the set. They keep their ranges and Kish's sizes."""
        return dataclasses.replace(
            pooled([imputation.select(index) for imputation in self.imputations]),
            limits=self.limits[:, list(index)],
            natural_limits=self.natural_limits[:, list(index)],
            kish_size=self.kish_size[:, list(index)],
        )

    def transformed(self, estimate: PerParameter, gradient: Matrices, limits: Floats | None = None) -> Influence:
        """Pool the functions' linear approximations at the pooled estimate, as each imputation gives them."""
        functions = []
        for imputation in self.imputations:
            change = np.nan_to_num(imputation.estimate - self.estimate) @ gradient[0].T
            functions.append(imputation.transformed(estimate + change, gradient, limits))
        return dataclasses.replace(pooled(functions), estimate=estimate)

    def join_imputations(self, parts: Sequence[Influence]) -> Influence:
        """Join the parts within each imputation, and pool the joins. A part that is not pooled is the same in all."""
        imputations_by_part = [part.imputations or [part] * len(self.imputations) for part in parts]
        return dataclasses.replace(
            pooled([side_by_side(in_one_imputation) for in_one_imputation in zip(*imputations_by_part)]),
            limits=np.concatenate([part.limits for part in parts], axis=1),
            natural_limits=np.concatenate([part.natural_limits for part in parts], axis=1),
            kish_size=np.concatenate([part.kish_size for part in parts], axis=1),
        )


def _pooled_status(statuses: Sequence[Ints], varies_between: Mask) -> Ints:
    """Combine the imputations' statuses. A failure in one imputation is the pool's.

    A lack of variation is not, if another imputation has some. Nor is a parameter EXACT if it varies between them.
    """
    worst = np.max(statuses, axis=0)
    best = np.min(statuses, axis=0)
    has_variation = (best == Status.CONVERGED) | ((worst == Status.EXACT) & varies_between)
    return np.where(has_variation & (worst <= Status.DEGENERATE), Status.CONVERGED, worst)


def _under_default_rules(sample: Sample) -> Sample:
    """Return the sample with the default `small_sample`, which pooling always follows.

    The papers have no statistic for imputations, and χ² would take the variance between them as known.
    """
    if sample.mode is Mode.JACKKNIFE:
        return sample
    return dataclasses.replace(sample, mode=Mode.JACKKNIFE)


def _widest(limits: Sequence[Floats]) -> Floats:
    """Return the least range that holds every imputation's."""
    return np.stack([np.min(limits, axis=0)[..., 0], np.max(limits, axis=0)[..., 1]], axis=-1)


def _mean_and_deviations(members: Sequence[Influence]) -> tuple[PerParameter, Floats]:
    """Return the mean of the imputations' estimates, (1, p), and their deviations from it, (1, p, M)."""
    first = members[0].estimate
    changes = np.concatenate([member.estimate - first for member in members])
    changes *= np.abs(changes).max(axis=0) > _ROUNDING * np.abs(first)
    mean_change = changes.mean(axis=0)
    return first + mean_change, np.nan_to_num(changes - mean_change).T[None]


class _Stacking(NamedTuple):
    """How the imputations' columns are stacked, and the df that the stack is to have."""

    rho: float
    inflation: float  # multiplies the columns, and divides the shares
    extra_columns: Floats  # (1, p, any): those of any units that follow the imputations' own
    extra_share: float  # the a of each such unit
    df: Ints
    effective_df: PerSample

    def columns(self, of_each_member: Sequence[UnitColumns]) -> UnitColumns:
        """Put the imputations' inflated columns end to end, and then those of the extra units."""
        return np.concatenate([*(self.inflation * columns for columns in of_each_member), self.extra_columns], axis=-1)

    def support(self, members: Sequence[Influence]) -> _StackedSupport:
        """Stack the imputations' units in the same order. The extra units have no sample-size column."""
        units = [member.pool.units for member in members]
        shares = [each.share / (self.inflation * len(members)) for each in units]
        extra_shares = np.full(self.extra_columns[:, 0].shape, self.extra_share)
        share = np.concatenate([*shares, extra_shares], axis=-1)
        size = np.concatenate([*(each.size for each in units), 0 * extra_shares], axis=-1)
        # No unit is counted, so the formula for ν gives infinity, and `max_df` decides it.
        pool = Pool(Units(share, size, group=None, groups=1), count=0 * share, max_df=self.effective_df)

        first = members[0].support
        return _StackedSupport(
            sample=_under_default_rules(first.sample),
            units_with_rows=first.units_with_rows,
            reached_units=first.reached_units,
            status=first.status,
            df=first.df,
            footprints=first.footprints,
            stacked_pool=pool,
        )


def _plan_stacking(
    members: Sequence[Influence], deviations: Floats, between_factor: float, between: Matrices, status: Ints
) -> _Stacking:
    """Work out ρ and the df of the stack. `between` is `between_factor` × the `deviations`' sums of products."""
    imputation_count = len(members)
    variance = np.nan_to_num(np.mean([member.jackknife_covariance for member in members], axis=0))
    rho = max(float(np.trace(between[0] @ pseudo_inverse(variance)[0]) / max(rank(variance)[0], 1)), 0)

    # As in a census, a parameter may have no sampling error. Then the imputations are units themselves.
    varies_between_alone = deviations.any(axis=-1) & (np.diagonal(variance, axis1=1, axis2=2) == 0)
    if (varies_between_alone & (status == Status.CONVERGED)).any():
        return _Stacking(
            rho=np.inf,
            inflation=1,
            extra_columns=deviations,
            extra_share=between_factor,
            df=np.array([imputation_count - 1]),
            effective_df=np.array([imputation_count - 1.0]),
        )

    complete_df = np.mean([joint_effective_df(member.columns, member.pool, member.df) for member in members], axis=0)
    return _Stacking(
        rho=rho,
        inflation=1 + rho,
        extra_columns=deviations[..., :0],
        extra_share=between_factor,
        df=np.min([member.df for member in members], axis=0),
        effective_df=barnard_rubin(np.array([rho]), complete_df, imputation_count),
    )


def pooled(members: Sequence[Influence], within: Matrices | None = None) -> PooledInfluence:
    """Pool the influences of the same parameters in each imputation of a single sample.

    `within` is the fits' mean covariance, if that is not the mean of their linearised columns' covariances.
    """
    if any(member.pool.units.group is not None for member in members):  # each domain of a batch numbers its own strata
        members = [member.on_whole_sample() for member in members]

    estimate, deviations = _mean_and_deviations(members)
    between_factor = (1 + 1 / len(members)) / (len(members) - 1)
    between = between_factor * deviations @ deviations.mT
    if within is None:
        within = np.mean([member.covariance for member in members], axis=0)

    varies_between = np.any(deviations, axis=-1)
    status = _pooled_status([member.status for member in members], varies_between)
    stacking = _plan_stacking(members, deviations, between_factor, between, status)
    support = stacking.support(members)

    # Each linearised column is scaled to have Rubin's variance, which gives `se`.
    linear = stacking.columns([member.linear for member in members])
    rubin_variance = np.diagonal(within + between, axis1=1, axis2=2)
    linear *= np.sqrt(np.abs(divide(rubin_variance, np.vecdot(linear**2, support.pool.units.share))))[..., None]

    metrics = [member.metric for member in members if member.metric is not None]
    return PooledInfluence(
        estimate=estimate,
        status=status,
        linear_status=_pooled_status([member.linear_status for member in members], varies_between),
        linear=linear,
        columns=stacking.columns([member.columns for member in members]),
        limits=_widest([member.limits for member in members]),
        natural_limits=_widest([member.natural_limits for member in members]),
        kish_size=np.mean([member.kish_size for member in members], axis=0),
        support=support,
        df=stacking.df,
        notes=tuple(dict.fromkeys(note for member in members for note in member.notes)),
        metric=np.mean(metrics, axis=0) if metrics else None,
        categories=members[0].categories,
        imputations=tuple(members),
        within=within,
        between=between,
        rho=stacking.rho,
    )


class Pooled(ColumnParameters):
    """The parameters of one estimand, pooled over its `members`: one fit for each imputation."""

    def __init__(self, members: Sequence[Parameters]) -> None:
        super().__init__()
        self.members = members
        self.names = members[0].names
        self.tests_zero = members[0].tests_zero
        self.sample = _under_default_rules(members[0].sample.whole)

    @property
    def sources(self) -> Sequence[Parameters]:
        return self.members

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return tuple(member.sample.whole for member in self.members)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for member in self.members for note in member.notes))

    def on_sample(self, sample: Sample) -> "Pooled":
        """Pool the members under the weights of `sample`. That needs the imputations to share their present weights."""
        weight = self.sample.weight
        if not all(np.allclose(imputation.weight, weight, rtol=1e-9, atol=0) for imputation in self.imputations):
            raise ElsurveyError(
                "This method needs one set of weights, and each imputation is calibrated to its own. Use the default, "
                "or replicate weights."
            )
        return Pooled([member.on_sample(sample) for member in self.members])

    def influence(self, index: Index) -> Influence:
        """Pool the members' columns of these parameters, unless a likelihood that is built already has them."""
        if index in self._likelihoods:
            return self._likelihoods[index].influence
        within = np.mean([member.covariance(index) for member in self.members], axis=0)
        return pooled([member.influence(index) for member in self.members], within)

    def covariance(self, index: Index) -> Matrices:
        return self.influence(index).covariance

    def rests_on_quantiles(self, index: Index) -> bool:
        return any(member.rests_on_quantiles(index) for member in self.members)

    def _build(self, index: Index) -> Likelihood:
        """Build on the pooled columns, except for one quantile, which is pooled from the members' own intervals."""
        influence = self.influence(index)
        if len(index) > 1:
            return likelihood_of_set(influence, self.marginals(index))
        if not self.rests_on_quantiles(index):
            return likelihood_of_set(influence)
        assert isinstance(influence, PooledInfluence)
        marginals = [member.marginals(index)[0] for member in self.members]
        return PooledQuantileLikelihood(influence, marginals, between=float(influence.between[0, 0, 0]))


def pooling_figures(parameters: Parameters) -> PoolingFigures:
    """Return a single sample's figures. A parameter that is not pooled keeps its df, and misses nothing."""
    df = parameters.design_df_by_parameter.astype(float)
    missing_information = np.zeros((1, len(parameters.names)))
    if parameters.imputations:
        for j in parameters.all_parameters:
            influence = parameters.influence((j,))
            if isinstance(influence, PooledInfluence):
                df[:, [j]], missing_information[:, [j]] = influence.figures
    return PoolingFigures(df, missing_information)
