"""A function of proportions or quantiles, whose interval is built from theirs (Zou and Donner).

At each level, the parameters' own intervals stand in for standard errors: each gives its distance to the end that moves
the function the way in question. With the columns' correlations these make an ellipsoid, and the end is the function's
extreme over it. The deviance at a value is the threshold of the level at which it is an end.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample, divide
from elsurvey.engine.conditioning import square_root
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Marginal, Outcome, outcome_of
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.jackknife.likelihood import ColumnLikelihood
from elsurvey.likelihoods.signed_roots import column_correlation, implied_covariance

_SMALLEST_TAIL = 1e-100
# Of the deviance.
_LEAST_ROOT, _GREATEST_ROOT = 1e-6, 1e4
# Ties hold an end still over a range of levels. A value a hair inside it finds the least of them.
_JUST_INSIDE = 1 - 4e-9
# On the unit ball.
_DIFFERENCE, _SETTLED, _MAX_STEPS = 1e-7, 1e-6, 200
# A slope this many times the function's own change marks a pole.
_STEEP = 1e4
# In standard errors, what stands in for an endless distance. One long stride would pass over a pole.
_LADDER = 10.0 ** np.arange(1, 13, 2)
# A function that gains fewer standard errors on the last rung has levelled off.
_LEVELLED = 1e-3
# Two quantiles may be perfectly correlated.
_RIDGE = 1e-9
# The roots at which the distances to the ends are made to rise, and the most parameters whose subsets are all tried.
_STAGES = np.concatenate([np.arange(1, 40) / 10, np.arange(16, 33) / 4])
_FEW_PARAMETERS = 8


class RecoveredLikelihood(InfluenceLikelihood):
    """It serves a single sample. `function` takes points of the `source`'s parameters, and is None if it is linear.

    `has_ties` says that some parameter's end may stand still as the level rises.
    """

    def __init__(
        self,
        influence: Influence,
        source: Influence,
        marginals: Sequence[Marginal],
        gradient: Floats,
        function: Callable[[Floats], Floats] | None,
        has_ties: bool,
    ) -> None:
        super().__init__(influence)
        self._marginals, self._gradient, self._function, self._source = marginals, gradient, function, source
        self._correlations, self._has_ties = column_correlation(source), has_ties
        self.df, self.limits, self._df = influence.df, influence.natural, ColumnLikelihood(influence).marginal_df[0]
        covariance = implied_covariance(marginals, self._correlations)[0]
        self._variance, self.status = gradient @ covariance @ gradient, influence.status
        # Proportions of 0 or 1 have no variance, but they have intervals. Shares that sum to 1 have neither.
        if self.status[0, 0] == Status.DEGENERATE and self._variance > 1e-11 * gradient**2 @ covariance.diagonal():
            self.status = np.zeros_like(self.status)

    @property
    def is_discrete(self) -> Ints:  # type: ignore[override]
        return np.ones(1, bool)

    def effective_df(self, index: Index) -> PerSample:
        return self._df

    def shape(self, index: Index) -> Matrices:
        return np.full((1, 1, 1), self._variance)

    def _own_distances(self, signs: Floats, root: Floats) -> Floats:
        """From each parameter's estimate to its end at the level of this root, as (lanes, parameters)."""
        tail = np.maximum(special.stdtr(self._df, -root), _SMALLEST_TAIL)
        # Past the smallest tail, all the roots grow in proportion.
        beyond = np.where(tail > _SMALLEST_TAIL, 1, root / -special.stdtrit(self._df, _SMALLEST_TAIL))
        distances = np.zeros((len(root), len(self._marginals)))
        for place, (own, j) in enumerate(self._marginals):
            if own.status[0, j] == Status.CONVERGED:
                own_root = np.minimum(beyond * np.abs(special.stdtrit(own.marginal_df[0, j], tail)), _GREATEST_ROOT)
                ends = own.ends_at(j, signs * np.sign(self._gradient[place]), own_root**2)
                distances[:, place] = np.abs(ends - own.estimate[0, j])
        return distances

    def _distance(self, signs: Floats, root: Floats) -> Floats:
        found = self._nested(signs, root)
        return np.maximum(found, self._jumping_together(signs, root)) if self._heaped.sum() > 1 else found

    @functools.cached_property
    def _heaped(self) -> Mask:
        return np.array([own.is_heaped[0] for own, _ in self._marginals])

    def _jumping_together(self, signs: Floats, root: Floats) -> Floats:
        """Heaped quantiles may all be off by a whole jump, and such errors add up, where the ellipsoid adds squares.

        This is the point of their joint region at which each has the same root.
        """
        direction = np.sign(self._gradient)
        matrix = self._correlations[0][np.ix_(self._heaped, self._heaped)] + _RIDGE * np.eye(self._heaped.sum())
        each = root / np.sqrt(direction[self._heaped] @ np.linalg.solve(matrix, direction[self._heaped]) + _RIDGE)
        # An endless side has made the interval endless already.
        moves = np.nan_to_num(self._own_distances(signs, each), posinf=0) * direction * self._heaped
        if self._function is None:
            return moves @ self._gradient
        with np.errstate(all="ignore"):
            change = self._function(self._source.estimate[0] + signs[:, None] * moves) - self.estimate[0]
        return np.fmax(signs * change, 0)

    def _nested(self, signs: Floats, root: Floats) -> Floats:
        """While one end stands still, a correlated one may draw the function's end back in. Intervals must nest."""
        found = self._combined(signs, distances := self._own_distances(signs, root))
        if not self._has_ties or not (doubtful := self._may_have_shrunk(distances)).any():
            return found
        side, stage = (signs > 0).astype(int), np.searchsorted(_STAGES, root)
        return np.where(doubtful, np.clip(found, self._farthest[side, stage], self._farthest[side, stage + 1]), found)

    def _may_have_shrunk(self, distances: Floats) -> Mask:
        """Whether shorter distances could give a farther end. That is convex in them, so the corners tell."""
        if (size := distances.shape[1]) > _FEW_PARAMETERS:
            return np.ones(len(distances), bool)
        corners = np.array(list(itertools.product((0, 1), repeat=size)))
        terms = np.nan_to_num(distances, posinf=0)[:, None] * self._gradient * corners
        squares = np.vecdot(terms @ self._correlations[0], terms)
        return squares.max(axis=1) > squares[:, -1]

    @functools.cached_property
    def _farthest(self) -> Floats:
        """On each side, the greatest distance up to each stage, between zero and infinity."""
        signs = np.repeat([-1.0, 1.0], len(_STAGES))
        found = self._combined(signs, self._own_distances(signs, np.tile(_STAGES, 2))).reshape(2, -1)
        return np.fmax.accumulate(np.pad(found, ((0, 0), (1, 1)), constant_values=(0, np.inf)), axis=1)

    def _combined(self, signs: Floats, distances: Floats) -> Floats:
        endless = np.isinf(distances)
        if self._function is not None:
            found, lanes = np.zeros(len(signs)), endless.any(axis=1)
            found[~lanes] = self._extreme(signs[~lanes], distances[~lanes])
            found[lanes] = self._endless_extreme(signs[lanes], distances[lanes])
            return found
        terms = np.where(endless, 0, distances) * self._gradient
        return np.where(endless.any(axis=1), np.inf, np.sqrt(np.abs(np.vecdot(terms @ self._correlations[0], terms))))

    @np.errstate(all="ignore")
    def _endless_extreme(self, signs: Floats, distances: Floats) -> Floats:
        """Infinite unless the function levels off, as a ratio does when its denominator grows."""
        spread = np.sqrt(self._variance)
        rungs = np.where(np.isinf(distances), _LADDER[:, None, None] * spread / np.abs(self._gradient), distances)
        found = self._extreme(np.tile(signs, len(_LADDER)), np.concatenate(rungs)).reshape(rungs.shape[:2])
        return np.where(found[-1] - found[:-1].max(axis=0) > _LEVELLED * spread, np.inf, found.max(axis=0))

    @np.errstate(all="ignore")
    def _extreme(self, signs: Floats, distances: Floats) -> Floats:
        """The function's greatest change over θ̂ + axes @ v with |v| ≤ 1, by projected ascent."""
        assert self._function is not None
        axes = distances[..., None] * square_root(self._correlations)
        (count, size, _), theta, limits = axes.shape, self._source.estimate[0], self._source.natural[0].T
        probes = np.concatenate([np.zeros((1, size)), -_DIFFERENCE * np.eye(size)])
        point, slope = np.zeros((count, size)), signs[:, None] * (self._gradient @ axes)
        best, length, lanes = np.zeros(count), np.full(count, 16.0), np.arange(count)
        for _ in range(_MAX_STEPS):
            steepest = divide(slope[lanes], np.linalg.norm(slope[lanes], axis=1, keepdims=True))
            trial = point[lanes] + length[lanes, None] * steepest
            trial /= np.maximum(np.linalg.norm(trial, axis=1, keepdims=True), 1)
            moving = np.abs(trial - point[lanes]).max(axis=1) > _SETTLED
            if not len(lanes := lanes[moving]):
                break
            trial = trial[moving]
            # The differences are taken towards the centre, so that they stay within the parameters' range.
            inward = np.where(trial < 0, -1, 1)
            points = np.clip(theta + (trial[:, None] + probes * inward[:, None]) @ axes[lanes].mT, *limits)
            found = signs[lanes, None] * (
                self._function(points.reshape(-1, size)).reshape(len(lanes), -1) - self.estimate[0]
            )
            better = found[:, 0] > best[lanes]
            moved = lanes[better]
            point[moved], best[moved] = trial[better], found[better, 0]
            slope[moved] = np.nan_to_num(inward * (found[:, :1] - found[:, 1:]) / _DIFFERENCE, posinf=0, neginf=0)[
                better
            ]
            length[lanes[~better]] /= 4
        at_pole = np.abs(slope).max(axis=1) > _STEEP * (best + np.abs(self._gradient @ axes).max(axis=1))
        return np.where(np.isnan(axes).any(axis=(1, 2)), np.nan, np.where(at_pole, np.inf, best))

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        ends = self.estimate[0] + signs * self._distance(signs, np.sqrt(threshold))
        low, high = self.influence.natural[0, 0]
        status = np.where((ends <= low) | (ends >= high), Status.RANGE_END, Status.CONVERGED)
        ends = np.clip(ends, low, high)
        return Outcome(
            ends, np.select([np.isinf(ends), np.isnan(ends)], [Status.UNBOUNDED, Status.NOT_CONVERGED], status)
        )

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        (low, high), change = self.influence.natural[0, 0], values[:, 0] - self.estimate[0]
        signs, gap, root = np.where(change < 0, -1.0, 1.0), _JUST_INSIDE * np.abs(change), np.zeros(len(change))
        below, above = self._distance(np.array([-1.0, 1.0]), np.full(2, _LEAST_ROOT))
        root[(values[:, 0] < low) | (values[:, 0] > high)] = np.inf
        if len(lanes := np.flatnonzero((gap > np.where(signs > 0, above, below)) & (root == 0))):
            found, _ = find_crossings(
                lambda rays, at: self._distance(signs[lanes][rays], at) ** 2,
                gap[lanes] ** 2,
                np.minimum(gap[lanes] / np.sqrt(self._variance), 30),
                np.full(len(lanes), _GREATEST_ROOT),
                tolerance=1e-8,
            )
            root[lanes] = np.where(found >= _GREATEST_ROOT, np.inf, found)
        return outcome_of(root**2)
