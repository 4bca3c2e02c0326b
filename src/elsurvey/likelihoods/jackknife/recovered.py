"""A function of proportions or quantiles, whose interval is built from theirs, as in Zou and Donner's method.

At each level, the parameters' own intervals stand in for standard errors: each gives its distance to the end that moves
the function the way in question. With the columns' correlations these make an ellipsoid, and the end is the function's
extreme over it. The deviance at a value is the threshold of the level at which it is an end.

A level is given by its `root`, the square root of the function's threshold. A sign is −1 for the function's lower end
and 1 for its upper. See "Functions of proportions and quantiles" in docs/method.md.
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
from elsurvey.likelihoods.support import LOST_IN_ELIMINATION

_SMALLEST_TAIL = 1e-100
# The search for a deviance: its root counts as zero below the first, and as infinite from the second.
_LEAST_ROOT = 1e-6
_GREATEST_ROOT = 1e4
_LARGEST_STARTING_ROOT = 30
# Ties hold an end still over a range of levels. A value a hair inside it finds the least of them.
_JUST_INSIDE = 1 - 4e-9

# The ascent on the unit ball: the step of a finite difference, the move at which it stops, and its first step.
_DIFFERENCE = 1e-7
_SETTLED = 1e-6
_FIRST_STEP_LENGTH = 16.0
_MAX_STEPS = 200
# A slope this many times the function's own change marks a pole.
_POLE_SLOPE = 1e4

# In standard errors, the rungs that stand in for an infinite distance. One long stride would pass over a pole.
_LADDER = 10.0 ** np.arange(1, 13, 2)
# A function that gains fewer standard errors than this on the last rung has levelled off.
_LEVELLED = 1e-3
# This is added to a correlation matrix, since two quantiles may be perfectly correlated.
_RIDGE = 1e-9
# The roots at which the function's distances to its ends are made to rise.
_NESTING_ROOTS = np.concatenate([np.arange(1, 40) / 10, np.arange(16, 33) / 4])
# The most parameters whose subsets are all tried.
_FEW_PARAMETERS = 8


class RecoveredLikelihood(InfluenceLikelihood):
    """The likelihood of one function of p parameters in a single sample, recovered from the parameters' intervals.

    `influence` is the function's and `source` the parameters', whose own likelihoods are the `marginals`. `gradient`
    has the shape (p,). `function` evaluates points of shape (points, p), and is None if the function is linear.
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
        self._source = source
        self._marginals = marginals
        self._gradient = gradient
        self._function = function
        self._has_ties = has_ties
        self._correlations = column_correlation(source)
        self._effective_df = ColumnLikelihood(influence).marginal_df[0]
        self.df = influence.df
        self.limits = influence.natural_limits
        self.status = influence.status

        covariance = implied_covariance(marginals, self._correlations)[0]
        self._implied_variance = gradient @ covariance @ gradient
        # Proportions of 0 or 1 have no variance, but they have intervals. Shares that sum to 1 have neither.
        if self.status[0, 0] == Status.DEGENERATE:
            rounding_error = LOST_IN_ELIMINATION * gradient**2 @ covariance.diagonal()
            if self._implied_variance > rounding_error:
                self.status = np.full_like(self.status, Status.CONVERGED)

    @property
    def is_discrete(self) -> Mask:
        return np.ones(1, bool)

    def effective_df(self, index: Index) -> PerSample:
        return self._effective_df

    def quadratic_shape(self, index: Index) -> Matrices:
        return np.full((1, 1, 1), self._implied_variance)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Put each end at its recovered distance from the estimate, within the function's natural range."""
        ends = self.estimate[0] + signs * self._distance(signs, np.sqrt(threshold))
        low, high = self.influence.natural_limits[0, 0]
        status = np.where((ends <= low) | (ends >= high), Status.RANGE_END, Status.CONVERGED)
        ends = np.clip(ends, low, high)
        status = np.select([np.isinf(ends), np.isnan(ends)], [Status.UNBOUNDED, Status.NOT_CONVERGED], status)
        return Outcome(ends, status)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the threshold at which each value is an end, by a search in the threshold's root."""
        change = values[:, 0] - self.estimate[0]
        signs = np.where(change < 0, -1.0, 1.0)
        distance = _JUST_INSIDE * np.abs(change)

        # The root is infinite outside the range, and zero within the shortest interval. Other lanes need the search.
        low, high = self.influence.natural_limits[0, 0]
        root = np.zeros(len(change))
        root[(values[:, 0] < low) | (values[:, 0] > high)] = np.inf
        least_below, least_above = self._distance(np.array([-1.0, 1.0]), np.full(2, _LEAST_ROOT))
        lanes = np.flatnonzero((distance > np.where(signs > 0, least_above, least_below)) & (root == 0))

        if len(lanes):
            crossing, _ = find_crossings(
                lambda rays, trial_root: self._distance(signs[lanes][rays], trial_root) ** 2,
                threshold=distance[lanes] ** 2,
                guess=np.minimum(distance[lanes] / np.sqrt(self._implied_variance), _LARGEST_STARTING_ROOT),
                limit=np.full(len(lanes), _GREATEST_ROOT),
                tolerance=1e-8,
            )
            root[lanes] = np.where(crossing >= _GREATEST_ROOT, np.inf, crossing)
        return outcome_of(root**2)

    def _distance(self, signs: Floats, root: Floats) -> Floats:
        """Return the distance from the function's estimate to its end, for each lane's sign and root."""
        distance = self._nested_distance(signs, root)
        if self._is_heaped.sum() > 1:
            return np.maximum(distance, self._heaped_distance(signs, root))
        return distance

    def _parameter_distances(self, signs: Floats, root: Floats) -> Floats:
        """Return each parameter's distance to the end that moves the function towards the sign, as (lanes, p).

        Each parameter's interval is taken at the level of the root, but on the parameter's own df.
        """
        tail = np.maximum(special.stdtr(self._effective_df, -root), _SMALLEST_TAIL)
        # Past the smallest tail, all the roots grow in proportion.
        growth = np.where(tail > _SMALLEST_TAIL, 1, root / -special.stdtrit(self._effective_df, _SMALLEST_TAIL))

        distances = np.zeros((len(root), len(self._marginals)))
        for place, (likelihood, j) in enumerate(self._marginals):
            if likelihood.status[0, j] == Status.CONVERGED:
                t_quantile = np.abs(special.stdtrit(likelihood.marginal_df[0, j], tail))
                parameter_root = np.minimum(growth * t_quantile, _GREATEST_ROOT)
                ends = likelihood.ends_at(j, signs * np.sign(self._gradient[place]), parameter_root**2)
                distances[:, place] = np.abs(ends - likelihood.estimate[0, j])
        return distances

    # The function's extreme over the ellipsoid.

    def _ellipsoid_distance(self, signs: Floats, distances: Floats) -> Floats:
        """Return the function's greatest change over the ellipsoid that the parameters' `distances` (lanes, p) span.

        For a linear function with coefficients c and distances e, that is √(Σ cⱼ cₗ Rⱼₗ eⱼ eₗ).
        """
        is_infinite = np.isinf(distances)
        has_infinite_axis = is_infinite.any(axis=1)
        if self._function is None:
            terms = np.where(is_infinite, 0, distances) * self._gradient
            squared_change = np.vecdot(terms @ self._correlations[0], terms)
            return np.where(has_infinite_axis, np.inf, np.sqrt(np.abs(squared_change)))

        change = np.zeros(len(signs))
        change[~has_infinite_axis] = self._greatest_change(signs[~has_infinite_axis], distances[~has_infinite_axis])
        change[has_infinite_axis] = self._limiting_change(signs[has_infinite_axis], distances[has_infinite_axis])
        return change

    @np.errstate(all="ignore")
    def _limiting_change(self, signs: Floats, distances: Floats) -> Floats:
        """Return the greatest change where some distances are infinite, by trying ever longer ones in their place.

        It is infinite unless the function levels off, as a ratio does when its denominator grows.
        """
        se = np.sqrt(self._implied_variance)
        # These have the shape (rungs, lanes, p).
        rungs = np.where(np.isinf(distances), _LADDER[:, None, None] * se / np.abs(self._gradient), distances)
        changes = self._greatest_change(np.tile(signs, len(_LADDER)), np.concatenate(rungs)).reshape(rungs.shape[:2])
        last_gain = changes[-1] - changes[:-1].max(axis=0)
        return np.where(last_gain > _LEVELLED * se, np.inf, changes.max(axis=0))

    @np.errstate(all="ignore")
    def _greatest_change(self, signs: Floats, distances: Floats) -> Floats:
        """Return the greatest of sign × the function's change over θ̂ + axes @ v with |v| ≤ 1, by projected ascent.

        The axes are the finite `distances` times a square root of the correlations. Next to a pole it is infinite.
        """
        axes = distances[..., None] * square_root(self._correlations)
        lane_count, parameter_count, _ = axes.shape
        point = np.zeros((lane_count, parameter_count))  # v
        slope = signs[:, None] * (self._gradient @ axes)
        best_change = np.zeros(lane_count)
        step_length = np.full(lane_count, _FIRST_STEP_LENGTH)

        lanes = np.arange(lane_count)
        for _ in range(_MAX_STEPS):
            # Step uphill, and come back into the ball. A lane that hardly moves has settled.
            uphill = divide(slope[lanes], np.linalg.norm(slope[lanes], axis=1, keepdims=True))
            trial = point[lanes] + step_length[lanes, None] * uphill
            trial /= np.maximum(np.linalg.norm(trial, axis=1, keepdims=True), 1)
            is_moving = np.abs(trial - point[lanes]).max(axis=1) > _SETTLED
            lanes = lanes[is_moving]
            if not len(lanes):
                break
            trial = trial[is_moving]

            # Keep the trials that gain, and shorten the step of the others.
            change, trial_slope = self._change_and_slope(signs[lanes], axes[lanes], trial)
            is_better = change > best_change[lanes]
            moved = lanes[is_better]
            point[moved] = trial[is_better]
            best_change[moved] = change[is_better]
            slope[moved] = trial_slope[is_better]
            step_length[lanes[~is_better]] /= 4

        linear_change = np.abs(self._gradient @ axes).max(axis=1)
        is_at_pole = np.abs(slope).max(axis=1) > _POLE_SLOPE * (best_change + linear_change)
        return np.where(np.isnan(axes).any(axis=(1, 2)), np.nan, np.where(is_at_pole, np.inf, best_change))

    def _change_and_slope(self, signs: Floats, axes: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Return sign × the function's change at θ̂ + axes @ v in each lane, and its gradient in v by differences."""
        assert self._function is not None
        lane_count, parameter_count = v.shape
        # The differences are taken towards the centre, so that they stay within the parameters' range.
        probes = np.concatenate([np.zeros((1, parameter_count)), -_DIFFERENCE * np.eye(parameter_count)])
        side = np.where(v < 0, -1, 1)
        points = self._source.estimate[0] + (v[:, None] + probes * side[:, None]) @ axes.mT
        points = np.clip(points, *self._source.natural_limits[0].T)

        values = self._function(points.reshape(-1, parameter_count)).reshape(lane_count, -1)
        changes = signs[:, None] * (values - self.estimate[0])
        slope = np.nan_to_num(side * (changes[:, :1] - changes[:, 1:]) / _DIFFERENCE, posinf=0, neginf=0)
        return changes[:, 0], slope

    # The two corrections for quantiles with ties.

    def _nested_distance(self, signs: Floats, root: Floats) -> Floats:
        """Return the ellipsoid's distance, kept as far out as at any lower level of a grid, so that intervals nest.

        While a tie holds one parameter's end still, a correlated one may otherwise draw the function's end back in.
        """
        distances = self._parameter_distances(signs, root)
        distance = self._ellipsoid_distance(signs, distances)
        if not self._has_ties:
            return distance
        may_have_shrunk = self._may_have_shrunk(distances)
        if not may_have_shrunk.any():
            return distance

        side = (signs > 0).astype(int)
        stage = np.searchsorted(_NESTING_ROOTS, root)
        nested = np.clip(distance, self._farthest[side, stage], self._farthest[side, stage + 1])
        return np.where(may_have_shrunk, nested, distance)

    def _may_have_shrunk(self, distances: Floats) -> Mask:
        """Find the lanes in which shorter `distances` could give the function's linear part a farther end.

        Its squared change is convex in the distances, so it is enough to try setting each subset of them to zero.
        """
        parameter_count = distances.shape[1]
        if parameter_count > _FEW_PARAMETERS:
            return np.ones(len(distances), bool)
        corners = np.array(list(itertools.product((0, 1), repeat=parameter_count)))  # the last keeps every distance
        terms = np.nan_to_num(distances, posinf=0)[:, None] * self._gradient * corners
        squared_changes = np.vecdot(terms @ self._correlations[0], terms)
        return squared_changes.max(axis=1) > squared_changes[:, -1]

    @functools.cached_property
    def _farthest(self) -> Floats:
        """For the lower and the upper side: zero, the greatest distance up to each nesting root, and infinity."""
        signs = np.repeat([-1.0, 1.0], len(_NESTING_ROOTS))
        distances = self._parameter_distances(signs, np.tile(_NESTING_ROOTS, 2))
        by_side = self._ellipsoid_distance(signs, distances).reshape(2, -1)
        return np.fmax.accumulate(np.pad(by_side, ((0, 0), (1, 1)), constant_values=(0, np.inf)), axis=1)

    @functools.cached_property
    def _is_heaped(self) -> Mask:
        """For each parameter, whether it is a heaped quantile."""
        return np.array([likelihood.is_heaped[0] for likelihood, _ in self._marginals])

    def _heaped_distance(self, signs: Floats, root: Floats) -> Floats:
        """Return the function's change when all the heaped quantiles are at their ends for one shared root s.

        They may all be off by a whole jump, and such errors add up, where the ellipsoid adds their squares. The point
        is on the edge of their joint region: s² σ'R⁻¹σ is the threshold, where σ holds the gradient's signs.
        """
        is_heaped = self._is_heaped
        direction = np.sign(self._gradient)
        correlations = self._correlations[0][np.ix_(is_heaped, is_heaped)] + _RIDGE * np.eye(is_heaped.sum())
        sigma = direction[is_heaped]
        shared_root = root / np.sqrt(sigma @ np.linalg.solve(correlations, sigma) + _RIDGE)

        # An infinite distance has made the interval infinite already.
        moves = np.nan_to_num(self._parameter_distances(signs, shared_root), posinf=0) * direction * is_heaped
        if self._function is None:
            return moves @ self._gradient
        with np.errstate(all="ignore"):
            change = self._function(self._source.estimate[0] + signs[:, None] * moves) - self.estimate[0]
        return np.fmax(signs * change, 0)
