"""A quantile over several imputations, from each one's own interval.

Its column rests on a kernel density, which fails in a tail and on heaped values. So on each side the variance within
the imputations is recovered from their ends, and the variance between them is added to that.
"""

import functools
from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerSample
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Marginal, Outcome, outcome_of
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df

# A value that no interval holds at this root of the threshold is outside them all.
_LARGEST_ROOT = 40.0
_TIED = 1e-12
# The ends are compared at one threshold, so that the intervals stay nested.
_USUAL_THRESHOLD = 4.0


class PooledQuantileLikelihood(InfluenceLikelihood):
    """Of a single sample. `between` is (1 + 1/M) B."""

    is_searched = is_pooled_quantile = True

    def __init__(self, influence: Influence, members: Sequence[Marginal], between: float) -> None:
        super().__init__(influence)
        self._members, self._between = members, between
        self.status, self.df, self.limits = influence.status, influence.df, influence.limits

    @property
    def is_discrete(self) -> Mask:
        return np.ones(1, bool)

    def effective_df(self, index: Index) -> PerSample:
        return joint_effective_df(self.influence.columns, self.influence.pool, self.df)

    def _own_ends(self, signs: Floats, threshold: Floats) -> Floats:
        """A row for each imputation. One that shows no variation stays at its estimate."""
        return np.array(
            [
                own.ends_at(j, signs, threshold)
                if own.status[0, j] == Status.CONVERGED
                else own.estimate[0, j] + 0 * signs
                for own, j in self._members
            ]
        )

    @functools.cached_property
    def _between_by_side(self) -> Floats:
        """Estimates that rest on one tied value hide the imputations' differences, which their ends still show."""
        ends = self._own_ends(np.array([-1.0, 1.0]), np.full(2, _USUAL_THRESHOLD))
        spread = np.where(np.isfinite(ends).all(axis=0), ends, 0).var(axis=0, ddof=1)
        return np.maximum(self._between, (1 + 1 / len(ends)) * spread)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        estimates = np.array([own.estimate[:1, j] for own, j in self._members])
        within = ((self._own_ends(signs, threshold) - estimates) ** 2).mean(axis=0)
        ends = self.estimate[0, 0] + signs * np.sqrt(within + threshold * self._between_by_side[1 * (signs > 0)])
        status = np.where(np.isinf(ends), Status.UNBOUNDED, Status.CONVERGED)
        return Outcome(ends, np.where(np.isnan(ends), Status.NOT_CONVERGED, status))

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """The least threshold whose interval holds each value."""
        gap, deviance = values[:, 0] - self.estimate[0, 0], np.zeros(len(values))
        if not len(away := np.flatnonzero(gap)):
            return outcome_of(deviance)
        signs, size = np.sign(gap[away]), np.abs(gap[away])

        def squared_share(rays: Ints, root: Floats) -> Floats:
            share = ((self.ends_at(0, signs[rays], root**2) - self.estimate[0, 0]) / size[rays]) ** 2
            # An end rests on a tied value for many thresholds. All but the first must count as too large.
            return np.where(np.abs(share - 1) < _TIED, 4, share)

        rays = np.arange(len(away))
        reached = np.flatnonzero(~(squared_share(rays, np.full(len(rays), _LARGEST_ROOT)) < 1))
        deviance[away] = np.inf
        if len(reached):
            guess, ones = np.clip(size[reached] / max(self.se[0, 0], 1e-300), 1e-3, 4), np.ones(len(reached))
            root, _ = find_crossings(
                lambda own, at: squared_share(reached[own], at), ones, guess, _LARGEST_ROOT * ones, tolerance=1e-9
            )
            deviance[away[reached]] = root**2
        return outcome_of(deviance)
