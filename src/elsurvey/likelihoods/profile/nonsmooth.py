"""Profiles and interval ends where g has kinks or jumps: quantiles, poverty rates and users' step functions.

A quantile's coordinate is its position in the distribution function, less its order. In that coordinate r is
continuous, and a tied value stands for a whole range of it. See "Estimands" in docs/method.md.

*Knots* are a sample's sorted values with their cumulative weights, between which a quantile is interpolated. The
*ridge* is the line on which Wald's quadratic form is least, given the coordinates that are held. A *frame* has two sets
of directions: `along` moves the held coordinates on the ridge, and `across` leaves them alone.
"""

import functools
from collections.abc import Callable

import numpy as np

from elsurvey.designs.knots import search
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, PerSample, divide, take_rows
from elsurvey.engine.conditioning import square_root
from elsurvey.engine.crossings import outermost_crossings
from elsurvey.engine.lanes import any_on_host, assign, on_lanes
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import diagonal
from elsurvey.engine.search import pattern_search
from elsurvey.engine.sorting import argsort
from elsurvey.likelihoods.base import LARGEST_STARTING_THRESHOLD, Index, Outcome, outcome_of
from elsurvey.likelihoods.profile.base import FEW_UNITS, ProfileLikelihood
from elsurvey.likelihoods.profile.spaces import Frame, split_space
from elsurvey.runtime.deviances import RayDeviances

# A direct search also starts at this many of the nearest jumps, this far to either side of each.
_JUMPS_TRIED = 32
_BESIDE_A_JUMP = 1e-12
# A direct search gives r to a few digits only, so there is no use in bracketing an end more finely than this.
DIRECT_SEARCH_TOLERANCE = 1e-4
_ONE_COORDINATE_TOLERANCE = 1e-11
# A position outside [0, 1] is beyond the sample. An infinite one is held at these, so that sums stay finite.
POSITION_BOUNDS = (-1, 2)


class NonSmoothLikelihood(ProfileLikelihood):
    """A profile likelihood whose first `problem.nonsmooth` coordinates are searched without derivatives.

    Any further coordinates are those of a response model, which are smooth and get Newton's method.
    """

    is_searched = True

    def _linearise(self, sample_status: Ints) -> None:
        """Linearise, and under a trace fill the caches, since a value that is cached in a loop cannot leave it."""
        super()._linearise(sample_status)
        if is_traced(self.coordinate_covariance):
            _ = self._unscaled_covariance
            if self.size > self.problem.nonsmooth:
                _ = self._smooth_frame
                _ = self.rank_deficient

    @property
    def crossing_tolerance(self) -> float:  # type: ignore[override]
        return DIRECT_SEARCH_TOLERANCE if self.problem.nonsmooth > 1 else _ONE_COORDINATE_TOLERANCE

    # Between the parameters and their coordinates.

    @functools.cached_property
    def _coordinate_slopes(self) -> PerParameter:
        """How fast each parameter moves with its coordinate. For a quantile that is one over the density."""
        if self.problem.density is None:
            return xp.ones_like(self.estimate)
        return divide(1, self.problem.density())

    @property
    def covariance(self) -> Matrices:
        return self._unscaled_covariance * self._coordinate_slopes[:, :, None] * self._coordinate_slopes[:, None, :]

    @property
    def coordinate_se(self) -> PerParameter:
        """The standard errors of the parameters' coordinates: for a quantile, that of the distribution function."""
        return xp.sqrt(xp.maximum(diagonal(self._unscaled_covariance), 0))

    def parameter_at(self, samples: Ints, j: int, coordinate: Floats) -> Floats:
        """Return the value of parameter j at each lane's value of its coordinate."""
        if not self.problem.quantiles:
            return self.problem.estimate[samples, j] + coordinate
        knots, order = self.problem.quantiles[j]
        return knots.value(samples, order + coordinate)

    def _coordinate_range(self, samples: Ints, j: int, values: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest coordinate at which parameter j has each value. They differ at a tie."""
        if not self.problem.quantiles:
            coordinate = values - self.problem.estimate[samples, j]
            return coordinate, coordinate
        knots, order = self.problem.quantiles[j]
        least, greatest = knots.shares(samples, values)
        return xp.clip(least, *POSITION_BOUNDS) - order, xp.clip(greatest, *POSITION_BOUNDS) - order

    def ties(self, j: int) -> Floats | None:
        return None if self.problem.ties is None else self.problem.ties(j)

    def woodruff_ends(self, critical: PerSample) -> Floats:
        """Map Wald's interval for the distribution function back to the quantile, as (samples, 2)."""
        if not self.problem.quantiles:
            return super().woodruff_ends(critical)
        half_width = xp.nan_to_num(critical * self.coordinate_se[:, 0])
        samples = np.arange(len(critical))
        return xp.stack([self.parameter_at(samples, 0, sign * half_width) for sign in (-1, 1)], axis=-1)

    # The deviance.

    @functools.cached_property
    def _smooth_frame(self) -> Frame:
        """The directions that move each nonsmooth coordinate along Wald's ridge, and those of the smooth ones."""
        count = self.problem.nonsmooth
        constraint = xp.broadcast_to(np.eye(self.size)[:count], (len(self.centre), count, self.size))
        along, across = split_space(self.coordinate_covariance, constraint)
        # These entries are made exact, since rounding error in a nonsmooth coordinate could cross a jump.
        nonsmooth_entries = np.s_[:, :count]
        return Frame(assign(along, nonsmooth_entries, np.eye(count)), assign(across, nonsmooth_entries, 0))

    def _deviance_at(self, samples: Ints, points: Floats) -> Floats:
        """Return r at `points` (lanes, nonsmooth) of the nonsmooth coordinates, minimised over any smooth ones.

        The columns of `along` each move one nonsmooth coordinate by one unit, and take the smooth ones to where Wald's
        quadratic form is least. That gives the start. The minimiser then moves by the columns of `across`, which change
        only the smooth coordinates.
        """
        if self.size == self.problem.nonsmooth:
            return self._deviances(samples, points).value
        along, across = self._smooth_frame
        offset = points - self.centre[samples, : self.problem.nonsmooth]
        start = self.centre[samples] + xp.einsum("lij,lj->li", along[samples], offset)
        _, least = self.minimise(samples, start, across[samples])
        return least.value

    def _find_minimum(self, samples: Ints) -> tuple[Floats, Floats]:
        """Find the least r by a direct search over the nonsmooth coordinates. The smooth ones follow the ridge."""
        count = self.problem.nonsmooth
        directions = square_root(self.coordinate_covariance[samples, :count, :count])
        starts = np.zeros((len(directions), 1, count))
        best, least = pattern_search(
            lambda lanes, points: self._deviance_at(samples[lanes], points), starts, directions
        )
        return xp.einsum("lij,lj->li", self._smooth_frame.along[samples], best), least

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Minimise r by a direct search over the nonsmooth coordinates that are left out, and within any ties."""
        count = self.problem.nonsmooth
        held = list(index)
        centre = self.centre[samples, :count]
        covariance = self.coordinate_covariance[:, :count, :count]

        # Each value confines its coordinate to a point, or at a tie to a range. The other coordinates are free.
        low = np.full(centre.shape, -np.inf)
        high = np.full(centre.shape, np.inf)
        for j, parameter_values in zip(index, values.T):
            least, greatest = self._coordinate_range(samples, j, parameter_values)
            low = assign(low, np.s_[:, j], least)
            high = assign(high, np.s_[:, j], greatest)

        # The search starts on Wald's ridge, where the held coordinates are as near the estimate as they can be.
        constraint = xp.broadcast_to(np.eye(count)[held], (len(covariance), len(held), count))
        along, across = split_space(covariance, constraint)
        offset = (xp.clip(centre, low, high) - centre)[:, held]
        start = xp.clip(centre + xp.einsum("lij,lj->li", along[samples], offset), low, high)

        # It also moves within ties, unless there is one coordinate. Then r rises away from the estimate, so the
        # nearest end of a tie is its least.
        tie_width = np.zeros((len(samples), len(held)))
        if count > 1 and self.problem.quantiles:
            tie_width = xp.minimum((high - low)[:, held] / 2, self.coordinate_se[samples][:, held])
        directions = across[samples]
        if any_on_host(tie_width != 0):
            directions = np.concatenate([directions, np.eye(count)[:, held] * tie_width[:, None, :]], axis=-1)

        can_move = xp.any(directions, axis=(1, 2)) if directions.size else np.zeros(len(samples), bool)
        deviance = on_lanes(~can_move, self._deviance_at, (samples, start), np.full(len(samples), np.nan))
        deviance = on_lanes(can_move, self._search_directly, (samples, start, directions, low, high), deviance)
        if is_traced(tie_width):  # only the host searches within ties
            deviance = xp.where(tie_width.any(axis=1), np.nan, deviance)
        return self._above_minimum(samples, outcome_of(deviance))

    def _search_directly(self, samples: Ints, start: Floats, directions: Floats, low: Floats, high: Floats) -> Floats:
        """Return the least r that a pattern search finds from `start` in these directions, between `low` and `high`."""

        def objective(lanes: Ints, points: Floats) -> Floats:
            return self._deviance_at(samples[lanes], points)

        _, least = pattern_search(objective, self._starting_points(samples, start), directions, low, high)
        return least

    def _starting_points(self, samples: Ints, start: Floats) -> Floats:
        """Return `start`, and its copies with the last coordinate on both sides of the nearest known jumps.

        The least r is nearly always at a jump, which a pattern may step over. The shape is (lanes, any, coordinates).
        """
        jumps = self.problem.jumps
        if jumps is None:
            return start[:, None]

        tried_count = min(_JUMPS_TRIED, jumps.shape[1])
        sorted_jumps = take_rows(jumps, argsort(jumps))
        first = xp.clip(search(sorted_jumps, samples, start[:, -1]) - tried_count // 2, 0, jumps.shape[1] - tried_count)
        nearest = sorted_jumps[samples[:, None], first[:, None] + np.arange(tried_count)]

        # The list of jumps is padded with infinities, which give way to the start.
        places = xp.concatenate([start[:, -1:], nearest - _BESIDE_A_JUMP, nearest + _BESIDE_A_JUMP], axis=1)
        places = xp.where(xp.isfinite(places), places, start[:, -1:])
        is_last_coordinate = np.arange(start.shape[1]) == start.shape[1] - 1
        return xp.where(is_last_coordinate, places[..., None], start[:, None])

    # The ends.

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Bracket each end. One quantile's is found in its own coordinate, where r is continuous, ties or not."""
        if len(self.problem.quantiles) != 1:
            return super()._ends(samples, parameters, signs, threshold)

        _, order = self.problem.quantiles[0]
        deviance = self._deviance_on_rays(samples, signs)
        guess = xp.sqrt(xp.minimum(threshold, LARGEST_STARTING_THRESHOLD)) * self.coordinate_se[samples, 0]
        limit = xp.where(signs > 0, 1 - order, order)
        may_be_jagged = self.df[samples] < FEW_UNITS
        distance, status = outermost_crossings(deviance, threshold, guess, limit, may_be_jagged)
        ends = self.parameter_at(samples, 0, signs * xp.nan_to_num(distance))
        return Outcome(xp.where(xp.isnan(distance), np.nan, ends), status)

    def _deviance_on_rays(self, samples: Ints, signs: Floats) -> Callable[[Ints, Floats], Floats]:
        """Make one search's function, which gives r on some of these rays at distances in the first coordinate."""
        if self.size > 1 or self.batch.is_traced or self.model.needs_autodiff:
            return lambda rays, distance: self._deviance_at(samples[rays], (signs[rays] * distance)[:, None])
        # On the host each solve can start from the last one on its ray.
        warm_started = RayDeviances(self.batch, samples, self.model.margins.width + self.components)
        return lambda rays, distance: warm_started(rays, distance, (signs[rays] * distance)[:, None])
