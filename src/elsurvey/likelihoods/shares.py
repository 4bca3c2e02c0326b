"""Several shares of one variable: the multinomial deviance on their effective sample size.

See "Several parameters together" in docs/method.md.
"""

from collections.abc import Callable, Sequence

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerSample, divide
from elsurvey.engine.conditioning import weighted_gram
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.namespace import special, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Likelihood, Outcome, outcome_of
from elsurvey.likelihoods.binomial import largest_effective_size
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.rao_scott import f_reference, trace_and_df
from elsurvey.likelihoods.thresholds import Reference

# Published shares are rounded, so they may miss a sum of 1 by this much.
ROUNDED_SHARES = 0.005
# A null that misses it by less than this is rescaled without a warning.
_SILENT_RESCALING = 1e-6
_ROUNDING_ERROR = 1e-12


def are_shares(influence: Influence) -> bool:
    """Say whether the parameters are two or more different categories of one variable in one domain."""
    categories = influence.categories
    if len(categories) < 2 or None in categories:
        return False
    variables = {category.variable for category in categories if category}
    return len(set(categories)) == len(categories) and len(variables) == 1


class SharesLikelihood(InfluenceLikelihood):
    """F = 2 n* KL(p̂ ‖ θ) / (K − 1), where the categories that are left out count together as one of the K.

    `marginals` are the shares' own likelihoods.
    """

    is_convex = True
    shadows_are_intervals = False

    def __init__(self, influence: Influence, marginals: Sequence[Likelihood]) -> None:
        super().__init__(influence)
        assert influence.categories[0] is not None
        self._has_every_category = influence.categories[0].category_count == len(marginals)
        self.status = xp.concatenate([marginal.status for marginal in marginals], axis=1)
        self.df = influence.df
        self.limits = influence.limits
        # (samples, 1): a parameter's value at a share of one. A known population size makes it a count.
        self._whole = influence.limits[:, 0, 1:]

        # The two shares of a yes-or-no variable are one proportion, and their test must agree with its interval.
        self._binomial = marginals[0] if self._has_every_category and len(marginals) == 2 else None
        self._shares = self._completed(self.estimate / self._whole)  # (samples, K)
        self._free_shares = self._shares.shape[1] - 1  # K − 1
        self._effective_size, self._numerator_df = self._size_and_df(len(marginals))

    def _size_and_df(self, parameter_count: int) -> tuple[PerSample, PerSample]:
        """Return n* = (K − 1) / tr M, capped as for a proportion, and F's numerator df. M is Vⱼₗ / √(p̂ⱼ p̂ₗ)."""
        influence = self.influence
        # The remainder, if there is one, changes by minus the sum of the changes in the other shares.
        remainder_count = self._shares.shape[1] - parameter_count
        to_categories = np.concatenate([np.eye(parameter_count), -np.ones((remainder_count, parameter_count))])
        scaled = to_categories * divide(1, xp.sqrt(self._shares) * self._whole)[..., None]
        variance = weighted_gram(influence.columns, influence.pool.units.share)
        trace, numerator_df = trace_and_df(xp.matmul(xp.matmul(scaled, variance), scaled.mT))

        # An empty category shows no design effect, and is taken to have that of the others.
        observed_free_shares = (self._shares > 0).sum(axis=1) - 1
        varies = trace > 0
        cap = largest_effective_size(influence.kish_size[:, 0], self._shares.min(axis=1))
        effective_size = xp.where(varies, xp.minimum(divide(observed_free_shares, trace), cap), cap)
        numerator_df = numerator_df * divide(self._free_shares, observed_free_shares)
        return effective_size, xp.where(varies, numerator_df, self._free_shares)

    def _completed(self, shares: Floats) -> Floats:
        """Return K shares that sum to one, by adding the remainder or, if every category is given, by rescaling.

        Shares that miss a sum of one by more than rounding cannot be rescaled, and become NaN.
        """
        total = shares.sum(axis=-1, keepdims=True)
        if self._has_every_category:
            return shares / xp.where(xp.abs(total - 1) <= ROUNDED_SHARES + _ROUNDING_ERROR, total, np.nan)
        remainder = xp.where(xp.abs(1 - total) < _ROUNDING_ERROR, 0, 1 - total)
        return xp.concatenate([shares, remainder], axis=-1)

    def free_count(self, index: Index) -> Ints:
        return xp.minimum((self.status != Status.EXACT).sum(axis=1), self._free_shares)

    def effective_df(self, index: Index) -> PerSample:
        if self._binomial is not None:
            return self._binomial.effective_df((0,))
        return self.influence.usable_df

    def reference(self, index: Index, free_count: Ints | int, mode: Mode) -> Reference:
        if self._binomial is not None:
            return self._binomial.reference((0,), 1, mode)
        return f_reference(self._numerator_df, self.effective_df(index))

    def inverts_variance(self, index: Index) -> bool:
        return self._binomial is not None

    def quadratic_shape(self, index: Index) -> Matrices:
        """Return the multinomial covariance (diag p − p p') / n* times K − 1, with at least one event a category."""
        shares = np.maximum(self._shares, 1 / self._effective_size[:, None])
        shares = (shares / shares.sum(axis=1, keepdims=True))[:, list(index), None]
        factor = self._free_shares * self._whole[:, 0] ** 2 / self._effective_size
        return (shares * np.eye(len(index)) - shares * shares.mT) * factor[:, None, None]

    def note_on_null(self, values: Floats) -> str:
        """Return a warning if a null gives every category a share, and the shares do not sum to the whole."""
        total = float(values.sum() / self._whole[0, 0])
        if not self._has_every_category or abs(total - 1) < _SILENT_RESCALING:
            return ""
        if abs(total - 1) <= ROUNDED_SHARES + _ROUNDING_ERROR:
            return f"The null's shares sum to {total:.6g}, so they were rescaled."
        return f"The null's shares sum to {total:.6g} and not to 1, so it is impossible. Name fewer, or rescale them."

    def _multinomial_deviance(self, samples: Ints, theta: Floats) -> Floats:
        """Return F at each lane's K shares `theta`. It is infinite if one of them is negative or NaN."""
        shares = self._shares[samples]
        is_possible = xp.all(theta >= 0, axis=-1)
        theta = xp.where(is_possible[:, None], theta, 1)
        divergence = special.rel_entr(shares, xp.where(shares > 0, theta, 1)).sum(axis=-1)
        statistic = 2 * self._effective_size[samples] * divergence / self._free_shares
        return xp.where(is_possible, xp.maximum(statistic, 0), np.inf)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the multinomial deviance, or for a yes-or-no variable the binomial deviance of its first share."""
        theta = self._completed(values / self._whole[samples])
        if self._binomial is None:
            return outcome_of(self._multinomial_deviance(samples, theta))
        binomial = self._binomial.profile(samples, (0,), theta[:, :1] * self._whole[samples])
        impossible = outcome_of(np.full(len(samples), np.inf))
        return tree_where(xp.isnan(theta[:, 0]), impossible, binomial)

    def traceable(self) -> Callable[[Floats], Floats]:
        """Return the first sample's statistic, as `_profile` gives it, as a JAX function."""
        binomial_deviance = None if self._binomial is None else self._binomial.traceable()

        def deviance(values: Floats) -> Floats:
            """Complete the given shares to a full set, and return its multinomial or binomial deviance."""
            theta = self._completed(values / self._whole[0])
            if binomial_deviance is None:
                return self._multinomial_deviance(np.zeros(1, int), theta[None])[0]
            return xp.where(xp.isnan(theta[0]), np.inf, binomial_deviance(theta[:1] * self._whole[0]))

        return deviance
