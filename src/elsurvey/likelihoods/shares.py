"""Several shares of one variable: the multinomial deviance on their effective sample size."""

from collections.abc import Callable, Sequence

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerSample, divide
from elsurvey.engine.conditioning import weighted_gram
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.namespace import special, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Likelihood, Outcome, outcome_of
from elsurvey.likelihoods.binomial import largest_size
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.rao_scott import f_reference, moments
from elsurvey.likelihoods.thresholds import Reference

# Published shares are rounded, so they may miss a sum of 1 by this much.
ROUNDED_SHARES = 0.005
_NOTHING = 1e-12


def are_shares(influence: Influence) -> bool:
    """Whether the parameters are different categories of one variable in one domain."""
    own = influence.categories
    return None not in own and len(set(own)) == len(own) > 1 and len({each.variable for each in own if each}) == 1


class SharesLikelihood(InfluenceLikelihood):
    """F = 2 n* KL(p̂ ‖ θ) / (K − 1), where the categories that are left out count as one of the K.

    `margins` are the shares' own likelihoods.
    """

    is_convex, casts_own_intervals = True, False

    def __init__(self, influence: Influence, margins: Sequence[Likelihood]) -> None:
        super().__init__(influence)
        assert influence.categories[0] is not None
        self.is_complete = influence.categories[0].count == len(margins)
        self.status = xp.concatenate([own.status for own in margins], axis=1)
        self.df, self.limits, self._whole = influence.df, influence.limits, influence.limits[:, 0, 1:]
        # The two shares of a yes-or-no variable are one proportion, and their test must agree with its interval.
        self._only = margins[0] if self.is_complete and len(margins) == 2 else None
        self._shares = self._completed(self.estimate / self._whole)
        self._free, count = self._shares.shape[1] - 1, len(margins)

        remainder = np.concatenate([np.eye(count), -np.ones((self._free + 1 - count, count))])
        scaled = remainder * divide(1, xp.sqrt(self._shares) * self._whole)[..., None]
        variance = weighted_gram(influence.columns, influence.pool.units.share)
        trace, numerator = moments(xp.matmul(xp.matmul(scaled, variance), scaled.mT))
        # An empty category shows no design effect, and is taken to have that of the others.
        seen, varies = (self._shares > 0).sum(axis=1) - 1, trace > 0
        most = largest_size(influence.kish_size[:, 0], self._shares.min(axis=1))
        self._size = xp.where(varies, xp.minimum(divide(seen, trace), most), most)
        self._numerator = xp.where(varies, numerator * divide(self._free, seen), self._free)

    def _completed(self, shares: Floats) -> Floats:
        total = shares.sum(axis=-1, keepdims=True)
        if self.is_complete:
            return shares / xp.where(xp.abs(total - 1) <= ROUNDED_SHARES + _NOTHING, total, np.nan)
        return xp.concatenate([shares, xp.where(xp.abs(1 - total) < _NOTHING, 0, 1 - total)], axis=-1)

    def free(self, index: Index) -> Ints:
        return xp.minimum((self.status != Status.EXACT).sum(axis=1), self._free)

    def effective_df(self, index: Index) -> PerSample:
        return self.influence.usable_df if self._only is None else self._only.effective_df((0,))

    def reference(self, index: Index, free: Ints | int, mode: Mode) -> Reference:
        if self._only is not None:
            return self._only.reference((0,), 1, mode)
        return f_reference(self._numerator, self.effective_df(index))

    def inverts_variance(self, index: Index) -> bool:
        return self._only is not None

    def shape(self, index: Index) -> Matrices:
        shares = np.maximum(self._shares, 1 / self._size[:, None])
        shares = (shares / shares.sum(axis=1, keepdims=True))[:, list(index), None]
        factor = self._free * self._whole[:, 0] ** 2 / self._size
        return (shares * np.eye(len(index)) - shares * shares.mT) * factor[:, None, None]

    def note_on(self, values: Floats) -> str:
        """Of shares that do not sum to the whole."""
        total = float(values.sum() / self._whole[0, 0])
        if not self.is_complete or abs(total - 1) < 1e-6:
            return ""
        if abs(total - 1) <= ROUNDED_SHARES + _NOTHING:
            return f"The null's shares sum to {total:.6g}, so they were rescaled."
        return f"The null's shares sum to {total:.6g} and not to 1, so it is impossible. Name fewer, or rescale them."

    def _deviance(self, samples: Ints, theta: Floats) -> Floats:
        shares, possible = self._shares[samples], xp.all(theta >= 0, axis=-1)
        theta = xp.where(possible[:, None], theta, 1)
        divergence = special.rel_entr(shares, xp.where(shares > 0, theta, 1)).sum(axis=-1)
        return xp.where(possible, xp.maximum(2 * self._size[samples] * divergence / self._free, 0), np.inf)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        theta = self._completed(values / self._whole[samples])
        if self._only is None:
            return outcome_of(self._deviance(samples, theta))
        found = self._only.profile(samples, (0,), theta[:, :1] * self._whole[samples])
        return tree_where(xp.isnan(theta[:, 0]), outcome_of(np.full(len(samples), np.inf)), found)

    def traceable(self) -> Callable[[Floats], Floats]:
        only = None if self._only is None else self._only.traceable()

        def deviance(values: Floats) -> Floats:
            theta = self._completed(values / self._whole[0])
            if only is None:
                return self._deviance(np.zeros(1, int), theta[None])[0]
            return xp.where(xp.isnan(theta[0]), np.inf, only(theta[:1] * self._whole[0]))

        return deviance
