"""A set that holds a proportion or a quantile: r = s'R⁻¹s, from the signed roots s of the parameters' own deviances."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample, divide, select
from elsurvey.engine.conditioning import Standardisation, correlation, standardisation
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Marginal, Outcome, outcome_of
from elsurvey.likelihoods.binomial import TRUSTED_EVENTS, column_likelihood
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df


def column_correlation(influence: Influence) -> Matrices:
    """R, in which a column with no variance is uncorrelated with the rest."""
    matrix, identity = influence.jackknife_covariance, np.eye(influence.estimate.shape[1])
    return correlation(matrix)[0] * (1 - identity) + identity


def implied_covariance(marginals: Sequence[Marginal], correlations: Matrices) -> Matrices:
    """With the spreads of the marginals' own likelihoods, so that a proportion of 0 or 1 has one too."""
    spread = np.sqrt(np.nan_to_num(np.concatenate([own.shape((j,))[:, 0] for own, j in marginals], axis=1)))
    return correlations * spread[:, :, None] * spread[:, None, :]


class SignedRootLikelihood(InfluenceLikelihood):
    """The region's shadow on each axis is that parameter's own interval at the same threshold."""

    def __init__(
        self, influence: Influence, marginals: Sequence[Marginal], correlations: Matrices | None = None
    ) -> None:
        super().__init__(influence)
        self._marginals, self.df, self.limits = marginals, influence.df, influence.natural
        self._correlations = column_correlation(influence) if correlations is None else correlations
        self.status = xp.stack([own.status[:, j] for own, j in marginals], axis=1)
        self.is_searched = any(own.is_searched for own, _ in marginals)

    @functools.cached_property
    def _standardised(self) -> Standardisation:
        random, size = self.status != Status.EXACT, len(self._marginals)
        matrix = self._correlations * random[:, :, None] * random[:, None, :]
        found = standardisation(matrix)
        if not any_or_traced(singular := found.kept.sum(axis=-1) < random.sum(axis=-1)):
            return found
        if is_traced(singular):  # the host and a kernel would choose different inverses
            return found._replace(mix=xp.where(singular[:, None, None], np.nan, found.mix))
        # A few events can fall in the same units by chance, so their columns are not trusted to be dependent.
        share = divide(self.estimate, self.influence.limits[..., 1])  # a quantile's greatest value may be zero
        events = np.fmin.reduce(self.influence.kish_size * np.minimum(share, 1 - share), axis=1)
        doubt = np.where(singular & (events < TRUSTED_EVENTS), 1 / (2 + events), 0)[:, None, None]
        return standardisation(matrix * (1 - doubt * (1 - np.eye(size))))

    def free(self, index: Index) -> Ints:
        return self._standardised.kept.sum(axis=-1)

    def effective_df(self, index: Index) -> PerSample:
        return joint_effective_df(self.influence.columns, self.influence.pool, self.df, xp.maximum(self.free(index), 1))

    def shape(self, index: Index) -> Matrices:
        mix = self._standardised.mix
        return implied_covariance(self._marginals, np.linalg.pinv(mix.mT @ mix, hermitian=True))

    def ties(self, j: int) -> Floats | None:
        marginal, position = self._marginals[j]
        return marginal.ties(position)

    def _combined(self, mix: Matrices, deviances: Floats, is_above: Mask) -> Floats:
        usable = (deviances > 0) & xp.isfinite(deviances)
        roots = xp.where(is_above, 1, -1) * usable * xp.sqrt(xp.where(usable, deviances, 1))
        # The second term matters only for parameters that determine each other, at a point that breaks their tie.
        found = xp.maximum((xp.vecdot(mix, roots[:, None, :]) ** 2).sum(axis=-1), deviances.max(axis=-1))
        return xp.where(xp.isnan(deviances).any(axis=-1), np.nan, found)

    def _own_deviances(self, samples: Ints, marginal: Marginal, values: Floats) -> Floats:
        likelihood, j = marginal
        if len(self.status) > 1 or is_traced(values, self.status):
            return likelihood.profile(samples, (j,), values[:, None]).value
        distinct, place = np.unique(values, return_inverse=True)  # a grid has few
        return likelihood.profile(np.zeros(len(distinct), int), (j,), distinct[:, None]).value[place]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        deviances = xp.stack(
            [self._own_deviances(samples, own, values[:, j]) for j, own in enumerate(self._marginals)], 1
        )
        mix = select(self._standardised.mix, samples)
        return outcome_of(self._combined(mix, deviances, values > self.estimate[samples]))

    def traceable(self) -> Callable[[Floats], Floats] | None:
        alone = (
            own if own.estimate.shape[1] == 1 else column_likelihood(own.influence.select((j,)))
            for own, j in self._marginals
        )
        functions = [function for own in alone if (function := own.traceable()) is not None]
        if len(functions) < len(self._marginals):
            return None

        def deviance(theta: Floats) -> Floats:
            deviances = jnp.stack([function(theta[j, None]) for j, function in enumerate(functions)])
            return self._combined(self._standardised.mix[:1], deviances[None], theta[None] > self.estimate[:1])[0]

        return deviance
