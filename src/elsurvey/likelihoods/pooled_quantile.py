"""A quantile over several imputations, from each one's own interval.

A quantile's column rests on a kernel density, which fails in a tail and on heaped values. So on each side the variance
within the imputations is recovered from their ends, and the variance between them is added to that. See "Imputations"
in docs/method.md.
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
# An end is on a value if their squared distances from the estimate agree to this share.
_ON_THE_VALUE = 1e-12
# The imputations' ends are compared at one threshold, so that the intervals stay nested.
_COMPARED_THRESHOLD = 4.0


class PooledQuantileLikelihood(InfluenceLikelihood):
    """The likelihood of one pooled quantile in a single sample.

    `members` are the quantile's likelihoods in the M imputations, and `between` is (1 + 1/M) B.
    """

    is_searched = True
    is_pooled_quantile = True

    def __init__(self, influence: Influence, members: Sequence[Marginal], between: float) -> None:
        super().__init__(influence)
        self._members = members
        self._between = between
        self.status = influence.status
        self.df = influence.df
        self.limits = influence.limits

    @property
    def is_discrete(self) -> Mask:
        return np.ones(1, bool)

    def effective_df(self, index: Index) -> PerSample:
        return joint_effective_df(self.influence.columns, self.influence.pool, self.df)

    def _member_ends(self, signs: Floats, threshold: Floats) -> Floats:
        """Return each imputation's ends, as (M, lanes). An imputation that shows no variation stays at its estimate."""
        ends = []
        for likelihood, j in self._members:
            if likelihood.status[0, j] == Status.CONVERGED:
                ends.append(likelihood.ends_at(j, signs, threshold))
            else:
                ends.append(likelihood.estimate[0, j] + 0 * signs)
        return np.array(ends)

    @functools.cached_property
    def _between_by_side(self) -> Floats:
        """The variance between the imputations below the estimate and above it: that of their estimates or their ends.

        Estimates that rest on one tied value hide the imputations' differences, which their ends still show.
        """
        ends = self._member_ends(np.array([-1.0, 1.0]), np.full(2, _COMPARED_THRESHOLD))
        variance_of_ends = np.where(np.isfinite(ends).all(axis=0), ends, 0).var(axis=0, ddof=1)
        return np.maximum(self._between, (1 + 1 / len(ends)) * variance_of_ends)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Put each end √(mean d² + threshold × between) from the estimate, where d is each member's own distance."""
        estimates = np.array([likelihood.estimate[:1, j] for likelihood, j in self._members])
        mean_squared_distance = ((self._member_ends(signs, threshold) - estimates) ** 2).mean(axis=0)
        between = self._between_by_side[1 * (signs > 0)]
        ends = self.estimate[0, 0] + signs * np.sqrt(mean_squared_distance + threshold * between)
        status = np.where(np.isinf(ends), Status.UNBOUNDED, Status.CONVERGED)
        return Outcome(ends, np.where(np.isnan(ends), Status.NOT_CONVERGED, status))

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the least threshold whose interval holds each value, by a search in the threshold's root."""
        change = values[:, 0] - self.estimate[0, 0]
        deviance = np.zeros(len(values))
        off_estimate = np.flatnonzero(change)
        if not len(off_estimate):
            return outcome_of(deviance)
        signs = np.sign(change[off_estimate])
        distance = np.abs(change[off_estimate])

        def squared_ratio(rays: Ints, root: Floats) -> Floats:
            """Square the end's distance over the value's. That reaches 1 where the interval first holds the value."""
            ratio = ((self.ends_at(0, signs[rays], root**2) - self.estimate[0, 0]) / distance[rays]) ** 2
            # An end rests on a tied value for many thresholds. All but the first must count as too large, as 4 does.
            return np.where(np.abs(ratio - 1) < _ON_THE_VALUE, 4, ratio)

        at_largest_root = squared_ratio(np.arange(len(off_estimate)), np.full(len(off_estimate), _LARGEST_ROOT))
        reachable = np.flatnonzero(~(at_largest_root < 1))
        deviance[off_estimate] = np.inf
        if len(reachable):
            wald_root = distance[reachable] / max(self.se[0, 0], 1e-300)
            root, _ = find_crossings(
                lambda rays, root: squared_ratio(reachable[rays], root),
                threshold=np.ones(len(reachable)),
                guess=np.clip(wald_root, 1e-3, 4),
                limit=np.full(len(reachable), _LARGEST_ROOT),
                tolerance=1e-9,
            )
            deviance[off_estimate[reachable]] = root**2
        return outcome_of(deviance)
