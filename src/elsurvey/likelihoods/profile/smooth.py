"""Profiles and interval ends where g is differentiable in every parameter.

The ridge is the line through the estimate on which Wald's quadratic form is least, given the parameters that are held.
A profile starts there. A valley is a local minimum of r over the nuisance directions.

A *frame* has two sets of directions: `along` moves the held coordinates on the ridge, and `across` leaves them alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices
from elsurvey.engine.conditioning import pseudo_inverse
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.dual import differentiable_solve
from elsurvey.engine.lanes import any_on_host, tree_where
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import LARGEST_STARTING_THRESHOLD, Index, Outcome, retry_on_host, unsolved
from elsurvey.likelihoods.profile.base import FEW_UNITS, ProfileLikelihood
from elsurvey.likelihoods.profile.spaces import Frame, split_space, split_spaces

# With many units, a minimum within this many standard deviations of the ridge is trusted to be the lowest.
_TRUSTED_DRIFT = 1.0
# The offsets, in standard deviations, at which each nuisance axis is scanned for another valley.
_SCAN = 0.6 * np.sinh(np.linspace(-4, 4, 33))
# Another valley must be lower by this share of 1 + r to count.
_CLEARLY_LOWER = 1e-7
# An end more than this many times as far as Wald's is not trusted, and one within this share of it is no end at all.
_IMPLAUSIBLY_FAR = 100
_IMPLAUSIBLY_NEAR = 1e-8
# A walk gives up when its stride falls below this share of the whole way.
_SHORTEST_STRIDE = 1e-3
# The tolerance of a bracket on a deviance that is itself a minimum.
_PROFILED_TOLERANCE = 1e-10


class _LowerValleys(NamedTuple):
    """The lanes in which a lower minimum was found, with its point and its deviance in each."""

    lanes: Ints
    points: Floats
    deviance: Outcome


def _other_dips(scan: Floats) -> Floats:
    """Keep each scan's local minima, but for its centre, and make the rest infinite. A scan is on the last axis."""
    padded = xp.pad(xp.where(xp.isnan(scan), np.inf, scan), ((0, 0), (0, 0), (1, 1)), constant_values=np.inf)
    is_dip = (scan < padded[..., :-2]) & (scan < padded[..., 2:])
    return xp.where(is_dip & (_SCAN != 0), scan, np.inf)


class SmoothLikelihood(ProfileLikelihood):
    """A profile likelihood whose ends and profiles are found by joint Newton, with slower searches where that fails."""

    def frame(self, index: Index) -> Frame:
        """Return the directions that move these parameters along the ridge, and the nuisance directions."""
        constraint = self.problem.to_parameters[:, list(index)]
        return split_space(self.coordinate_covariance, constraint, self.size > 1 and self.rank_deficient)

    def traceable(self) -> Callable[[Floats], Floats] | None:
        """Return the first sample's deviance as a JAX function, or None with a nuisance or for derived parameters."""
        if self.size != self.estimate.shape[1] or self.model.chart:
            return None
        origin = self.problem.estimate[0]
        to_coordinates = np.linalg.inv(self.problem.to_parameters[0])

        def deviance(theta: Floats) -> Floats:
            """Solve the first sample's dual at θ, in a form that JAX can differentiate."""
            model = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), self.model)
            point = to_coordinates @ (theta - origin)
            in_range = model.equations.in_range(jax.lax.stop_gradient(point))
            return differentiable_solve(model.dual(point), in_range).deviance - self.minimum[0]

        return deviance

    # Profiles.

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Minimise r from each value's point on the ridge. Where that gives nothing finite, walk out to the value."""
        along, across = self.frame(index)
        change = values - self.estimate[:, list(index)][samples]
        to_ridge_point = xp.einsum("lij,lj->li", along[samples], change)
        _, deviance = self._minimise_over_valleys(samples, self.centre[samples] + to_ridge_point, across[samples])

        if across.shape[-1] and any_on_host(~xp.isfinite(deviance.value)):
            lost = np.flatnonzero(~np.isfinite(deviance.value))
            has_arrived, walked = self._walk(samples[lost], to_ridge_point[lost], across[samples[lost]])
            deviance.value[lost[has_arrived]] = walked.value[has_arrived]
            deviance.status[lost[has_arrived]] = walked.status[has_arrived]
        return self._above_minimum(samples, deviance)

    def _minimise_over_valleys(
        self, samples: Ints, start: Floats, nuisance: Floats, *, starts_on_ridge: bool = True
    ) -> tuple[Floats, Outcome]:
        """Do `minimise`, and then look for a lower valley where there may be one. A kernel leaves those lanes unsolved.

        A minimum near a start on the ridge is trusted. From any other start, every lane is searched.
        """
        point, deviance = self.minimise(samples, start, nuisance)
        if not nuisance.shape[-1]:
            return point, deviance

        if starts_on_ridge:
            is_suspect = self._may_have_lower_valley(samples, start, point)
        else:
            is_suspect = ~self.rank_deficient[samples]
        if is_traced(is_suspect):
            return point, tree_where(is_suspect, unsolved(len(samples)), deviance)

        lower = self._lower_valleys(is_suspect, samples, point, nuisance, deviance.value)
        point[lower.lanes] = lower.points
        deviance.value[lower.lanes] = lower.deviance.value
        deviance.status[lower.lanes] = lower.deviance.status
        return point, deviance

    @functools.cached_property
    def _precision(self) -> Matrices:
        return pseudo_inverse(self.coordinate_covariance)

    def _may_have_lower_valley(self, samples: Ints, ridge_point: Floats, point: Floats) -> Mask:
        """Find the lanes whose minimum at `point` may not be the lowest.

        r can have several valleys where it is far from quadratic: with few units, or far from the `ridge_point`. A
        rank-deficient lane is never suspect, since a scan would leave the surface on which its r is finite.
        """
        squared_drift = xp.einsum("li,lij,lj->l", point - ridge_point, self._precision[samples], point - ridge_point)
        drift = xp.sqrt(xp.abs(squared_drift))
        # The fewer the units, the less drift is trusted: all of it from FEW_UNITS df, and none at a third of that.
        is_trusted = drift < _TRUSTED_DRIFT * xp.minimum(1.5 * self.df[samples] / FEW_UNITS - 0.5, 1)
        return ~is_trusted & ~self.rank_deficient[samples]

    def _lower_valleys(
        self, is_suspect: Mask, samples: Ints, point: Floats, nuisance: Floats, deviance: Floats
    ) -> _LowerValleys:
        """Find the suspect lanes that have a minimum below their `deviance` at `point`.

        Each nuisance axis is scanned, and the best other dip is followed down.
        """
        lanes = np.flatnonzero(is_suspect)
        if len(lanes):
            has_dip, starts = self._best_other_dips(samples[lanes], point[lanes], nuisance[lanes])
            lanes = lanes[has_dip]
        if not len(lanes):
            return _LowerValleys(lanes, point[lanes], Outcome(deviance[lanes], np.zeros(0, int)))

        reached, (least, status) = self.minimise(samples[lanes], starts[has_dip], nuisance[lanes])
        # The negation lets any finite minimum beat a NaN.
        is_lower = xp.isfinite(least) & ~(least + _CLEARLY_LOWER * (1 + least) >= deviance[lanes])
        return _LowerValleys(lanes[is_lower], reached[is_lower], Outcome(least[is_lower], status[is_lower]))

    def _best_other_dips(self, samples: Ints, point: Floats, nuisance: Floats) -> tuple[Mask, Floats]:
        """Scan r along each nuisance axis through `point`. Return which lanes have another dip, and each lowest one."""
        lane_count = len(samples)
        probes = point[:, None, None] + _SCAN[:, None] * nuisance.mT[:, :, None]  # (lanes, axes, offsets, coordinates)
        probe_samples = xp.repeat(samples, probes[0, ..., 0].size)
        scan = self._deviances(probe_samples, probes.reshape(len(probe_samples), -1)).value.reshape(probes.shape[:-1])

        dips = _other_dips(scan).reshape(lane_count, -1)
        lowest = probes.reshape(lane_count, -1, self.size)[np.arange(lane_count), dips.argmin(axis=1)]
        return xp.any(xp.isfinite(dips), axis=1), lowest

    def _walk(self, samples: Ints, displacement: Floats, nuisance: Floats) -> tuple[Mask, Outcome]:
        """Follow the profile out from the estimate in strides, until it has moved by `displacement` but for nuisances.

        The ridge can leave the hull where the profile does not. Return which lanes arrived, and their deviance there.
        """
        point = self.centre[samples]
        heading = displacement.copy()
        covered = np.zeros(len(samples))  # as a share of the whole way
        stride = np.full(len(samples), 0.5)
        has_arrived = np.zeros(len(samples), bool)
        at_goal = unsolved(len(samples))

        lanes = np.arange(len(samples))
        while len(lanes):
            step = xp.minimum(stride[lanes], 1 - covered[lanes])
            start = point[lanes] + step[:, None] * heading[lanes]
            reached, trial = self.minimise(samples[lanes], start, nuisance[lanes])

            # A lane that is still inside the hull moves on, with its last step as its heading and a longer stride.
            is_inside = xp.isfinite(trial.value)
            moved = lanes[is_inside]
            heading[moved] = (reached[is_inside] - point[moved]) / step[is_inside, None]
            point[moved] = reached[is_inside]
            covered[moved] += step[is_inside]
            stride[lanes] = step * xp.where(is_inside, 1.5, 0.25)

            arrives = covered[lanes] >= 1 - 1e-12
            has_arrived[lanes[arrives]] = True
            at_goal.value[lanes[arrives]] = trial.value[arrives]
            at_goal.status[lanes[arrives]] = trial.status[arrives]
            lanes = lanes[~arrives & (stride[lanes] > _SHORTEST_STRIDE)]
        return has_arrived, at_goal

    # Ends, and the boundaries of regions.

    def crossings(self, samples: Ints, index: Index, directions: Floats, threshold: Floats) -> Outcome:
        """Find how far along each ray the profile deviance reaches the threshold, by following the ray's ridge."""
        along, across = self.frame(index)
        heading = xp.einsum("lij,lj->li", along[samples], directions)
        guess, limit = self._guess_and_limit(samples, index, directions, threshold)
        return self._distance_to_threshold(samples, heading, across[samples], threshold, guess, limit)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find the ends of all the parameters in one batch, each along its own ridge."""
        each_parameter_alone = self.problem.to_parameters[:, :, None, :]
        frames = split_spaces(self.coordinate_covariance, each_parameter_alone, self.size > 1 and self.rank_deficient)
        along = frames.along[samples, parameters]
        across = frames.across[samples, parameters]

        estimate = self.estimate[samples, parameters]
        limit = np.full(len(samples), np.inf)
        if self.limits is not None:
            lower, upper = self.limits[samples, parameters].T
            limit = signs * (xp.where(signs > 0, upper, lower) - estimate)
        guess = xp.sqrt(xp.minimum(threshold, LARGEST_STARTING_THRESHOLD)) * self.se[samples, parameters]
        heading = signs[:, None] * along[..., 0]
        distance, status = self._distance_to_threshold(samples, heading, across, threshold, guess, limit)

        # An end on the estimate, with room to move and a variance, means that rounding stopped the search.
        is_stuck = (distance < _IMPLAUSIBLY_NEAR * guess) & (limit > guess)
        ends = xp.where(is_stuck, np.nan, estimate + signs * distance)
        return Outcome(ends, xp.where(is_stuck, Status.NOT_CONVERGED, status))

    def _distance_to_threshold(
        self, samples: Ints, heading: Floats, across: Floats, threshold: Floats, guess: Floats, limit: Floats
    ) -> Outcome:
        """Find how far along each `heading` r, minimised over the directions `across`, reaches the threshold.

        `guess` is Wald's distance, and `limit` that to the end of the range. Joint Newton goes first. A lane goes to
        the bracketed search if that fails, lands too far out, or lands where another valley is lower.
        """
        nuisance = self._padded_to_square(across) if across.shape[-1] else None
        target = threshold + self.minimum[samples]
        newton = self._joint_newton(samples, self.centre[samples], heading, nuisance, target)
        failed = ~newton.converged | (newton.distance > xp.minimum(limit, _IMPLAUSIBLY_FAR * guess))

        if nuisance is not None:
            converged = ~failed
            ridge_point = self.centre[samples] + newton.distance[:, None] * heading
            is_suspect = converged & self._may_have_lower_valley(samples, ridge_point, newton.theta)
            if is_traced(is_suspect):
                failed |= is_suspect
            else:
                failed[self._lower_valleys(is_suspect, samples, newton.theta, across, target).lanes] = True

        by_newton = Outcome(newton.distance, np.full(len(samples), Status.CONVERGED.value))
        return retry_on_host(by_newton, failed, self._bracket, samples, heading, across, threshold, guess, limit)

    def _bracket(
        self, samples: Ints, heading: Floats, across: Floats, threshold: Floats, guess: Floats, limit: Floats
    ) -> Outcome:
        """Do the work of `_distance_to_threshold` by a bracketed search, with a full profile at each trial distance.

        Each profile starts from the last point that was inside the region, and goes on in the direction that led there.
        """
        last_inside = self.centre[samples]
        last_distance = np.zeros(len(samples))
        heading = heading.copy()
        is_on_edge = np.zeros(len(samples), bool)

        def deviance_at(rays: Ints, distance: Floats) -> Floats:
            """Return the profile deviance at a distance on each of these rays, and remember the points inside."""
            step = distance - last_distance[rays]
            start = last_inside[rays] + step[:, None] * heading[rays]
            reached, least = self._minimise_over_valleys(samples[rays], start, across[rays], starts_on_ridge=False)
            deviance = self._above_minimum(samples[rays], least).value

            is_inside = deviance <= threshold[rays]
            turns = is_inside & (step > 1e-3 * distance)  # a very short step shows no direction
            heading[rays[turns]] = (reached[turns] - last_inside[rays[turns]]) / step[turns, None]
            last_inside[rays[is_inside]] = reached[is_inside]
            last_distance[rays[is_inside]] = distance[is_inside]
            is_on_edge[rays] = least.status == Status.RANGE_END
            return deviance

        has_nuisance = across.shape[-1] > 0
        tolerance = _PROFILED_TOLERANCE if has_nuisance else self.crossing_tolerance
        distance, status = find_crossings(
            deviance_at, threshold, guess, limit, tolerance=tolerance, warm_started=has_nuisance
        )
        return Outcome(distance, xp.where(is_on_edge & (status == Status.CONVERGED), Status.RANGE_END, status))
