"""A set that holds a proportion or a quantile: r = s'R⁻¹s, from the signed roots s of the parameters' own deviances.

R is the correlation of their columns. See "Several parameters together" in docs/method.md.
"""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample, divide, select_unless_shared
from elsurvey.engine.conditioning import Standardisation, correlation, standardisation
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Marginal, Outcome, outcome_of
from elsurvey.likelihoods.binomial import TRUSTED_EVENTS, column_likelihood
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df


def column_correlation(influence: Influence) -> Matrices:
    """Return the correlation R of the columns, in which a column with no variance is uncorrelated with the rest."""
    correlations, _ = correlation(influence.jackknife_covariance)
    identity = np.eye(influence.estimate.shape[1])
    return correlations * (1 - identity) + identity


def implied_covariance(marginals: Sequence[Marginal], correlations: Matrices) -> Matrices:
    """Scale correlations by the spreads of the parameters' own likelihoods, which a proportion of 0 or 1 has too."""
    variances = np.concatenate([likelihood.quadratic_shape((j,))[:, 0] for likelihood, j in marginals], axis=1)
    spread = np.sqrt(np.nan_to_num(variances))
    return correlations * spread[:, :, None] * spread[:, None, :]


def _joint_deviance(mix: Matrices, deviances: Floats, is_above_estimate: Mask) -> Floats:
    """Return s'R⁻¹s = |mix s|², from the parameters' own `deviances` (lanes, p) and the side that each value is on."""
    has_root = (deviances > 0) & xp.isfinite(deviances)
    roots = xp.where(is_above_estimate, 1, -1) * has_root * xp.sqrt(xp.where(has_root, deviances, 1))
    quadratic_form = (xp.vecdot(mix, roots[:, None, :]) ** 2).sum(axis=-1)
    # The floor carries an infinite deviance over. Otherwise it matters only for parameters that determine each other,
    # at a point that breaks their tie.
    joint = xp.maximum(quadratic_form, deviances.max(axis=-1))
    return xp.where(xp.isnan(deviances).any(axis=-1), np.nan, joint)


class SignedRootLikelihood(InfluenceLikelihood):
    """The joint deviance of parameters whose own likelihoods are the `marginals`.

    The region's shadow on each axis is that parameter's own interval at the same threshold. By default the
    `correlations` are those of the influence's columns.
    """

    def __init__(
        self, influence: Influence, marginals: Sequence[Marginal], correlations: Matrices | None = None
    ) -> None:
        super().__init__(influence)
        self._marginals = marginals
        self._correlations = column_correlation(influence) if correlations is None else correlations
        self.df = influence.df
        self.limits = influence.natural_limits
        self.status = xp.stack([likelihood.status[:, j] for likelihood, j in marginals], axis=1)
        self.is_searched = any(likelihood.is_searched for likelihood, _ in marginals)

    @functools.cached_property
    def _standardisation(self) -> Standardisation:
        """The factor `mix` of R⁻¹ = mix' mix, for the parameters that are not exact."""
        is_random = self.status != Status.EXACT
        correlations = self._correlations * is_random[:, :, None] * is_random[:, None, :]
        factors = standardisation(correlations)
        is_singular = factors.kept.sum(axis=-1) < is_random.sum(axis=-1)
        if not any_or_traced(is_singular):
            return factors
        if is_traced(is_singular):
            # The host and a kernel would choose different inverses, so the sample is left to the host.
            return factors._replace(mix=xp.where(is_singular[:, None, None], np.nan, factors.mix))

        # A few events can fall in the same units by chance, so their columns are not trusted to be dependent.
        share = divide(self.estimate, self.influence.limits[..., 1])  # a quantile's greatest value may be zero
        fewest_events = np.fmin.reduce(self.influence.kish_size * np.minimum(share, 1 - share), axis=1)
        shrinkage = np.where(is_singular & (fewest_events < TRUSTED_EVENTS), 1 / (2 + fewest_events), 0)
        off_diagonal = 1 - np.eye(len(self._marginals))
        return standardisation(correlations * (1 - shrinkage[:, None, None] * off_diagonal))

    def free_count(self, index: Index) -> Ints:
        return self._standardisation.kept.sum(axis=-1)

    def effective_df(self, index: Index) -> PerSample:
        free_count = xp.maximum(self.free_count(index), 1)
        return joint_effective_df(self.influence.columns, self.influence.pool, self.df, free_count)

    def quadratic_shape(self, index: Index) -> Matrices:
        mix = self._standardisation.mix
        return implied_covariance(self._marginals, np.linalg.pinv(mix.mT @ mix, hermitian=True))

    def ties(self, j: int) -> Floats | None:
        likelihood, position = self._marginals[j]
        return likelihood.ties(position)

    def _marginal_deviances(self, samples: Ints, marginal: Marginal, values: Floats) -> Floats:
        """Return one parameter's own deviance at each lane's value."""
        likelihood, j = marginal
        if len(self.status) > 1 or is_traced(values, self.status):
            return likelihood.profile(samples, (j,), values[:, None]).value
        # A grid on a single sample has few distinct values on each axis.
        distinct, position = np.unique(values, return_inverse=True)
        return likelihood.profile(np.zeros(len(distinct), int), (j,), distinct[:, None]).value[position]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Combine the marginal deviances. `values` must hold every parameter, in order."""
        each = [self._marginal_deviances(samples, marginal, values[:, j]) for j, marginal in enumerate(self._marginals)]
        deviances = xp.stack(each, 1)
        mix = select_unless_shared(self._standardisation.mix, samples)
        return outcome_of(_joint_deviance(mix, deviances, values > self.estimate[samples]))

    def traceable(self) -> Callable[[Floats], Floats] | None:
        """Combine the marginals' JAX functions, or return None if one of them has none."""
        marginal_functions = []
        for likelihood, j in self._marginals:
            if likelihood.estimate.shape[1] != 1:
                likelihood = column_likelihood(likelihood.influence.select((j,)))
            function = likelihood.traceable()
            if function is None:
                return None
            marginal_functions.append(function)

        def deviance(theta: Floats) -> Floats:
            deviances = cast(Floats, jnp.stack([of_one(theta[j, None]) for j, of_one in enumerate(marginal_functions)]))
            return _joint_deviance(self._standardisation.mix[:1], deviances[None], theta[None] > self.estimate[:1])[0]

        return deviance
