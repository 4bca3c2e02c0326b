"""Profiles and interval ends where g has kinks or jumps: quantiles, poverty rates and users' step functions."""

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
from elsurvey.likelihoods.base import Index, Outcome, outcome_of
from elsurvey.likelihoods.profile.base import FEW_UNITS, ProfileLikelihood, split_space
from elsurvey.runtime.deviances import RayDeviances

_JUMPS_TRIED, _BESIDE_A_JUMP = 32, 1e-12


class NonSmoothLikelihood(ProfileLikelihood):
    """The nonsmooth coordinates lead and are searched directly. A response model's follow, and get Newton's method."""

    is_searched = True

    def _linearise(self, status: Ints) -> None:
        super()._linearise(status)
        if is_traced(self.coordinate_covariance):  # what is cached inside a kernel's loop cannot be used outside it
            _ = self._covariance
            if self.size > self.problem.nonsmooth:
                _ = self._smooth_frame, self.rank_deficient

    @property
    def crossing_tolerance(self) -> float:  # type: ignore[override]
        # A direct search gives r to a few digits only, so there is no use in bracketing finer.
        return 1e-4 if self.problem.nonsmooth > 1 else 1e-11

    @functools.cached_property
    def _slopes(self) -> Floats:
        """How fast each parameter moves with its coordinate."""
        return xp.ones_like(self.estimate) if self.problem.density is None else divide(1, self.problem.density())

    @property
    def covariance(self) -> Matrices:
        return self._covariance * self._slopes[:, :, None] * self._slopes[:, None, :]

    @property
    def coordinate_se(self) -> PerParameter:
        return xp.sqrt(xp.maximum(diagonal(self._covariance), 0))

    def values(self, samples: Ints, j: int, coordinate: Floats) -> Floats:
        """Parameter j at its coordinate."""
        if not self.problem.quantiles:
            return self.problem.estimate[samples, j] + coordinate
        knots, order = self.problem.quantiles[j]
        return knots.value(samples, order + coordinate)

    def woodruff_ends(self, critical: PerSample) -> Floats:
        if not self.problem.quantiles:
            return super().woodruff_ends(critical)
        half, samples = xp.nan_to_num(critical * self.coordinate_se[:, 0]), np.arange(len(critical))
        return xp.stack([self.values(samples, 0, sign * half) for sign in (-1, 1)], axis=-1)

    def _coordinates(self, samples: Ints, j: int, values: Floats) -> tuple[Floats, Floats]:
        """The least and greatest coordinate that give each value. They differ where a quantile is tied."""
        if not self.problem.quantiles:
            return (values - self.problem.estimate[samples, j],) * 2
        knots, order = self.problem.quantiles[j]
        least, greatest = knots.shares(samples, values)
        return xp.clip(least, -1, 2) - order, xp.clip(greatest, -1, 2) - order

    def ties(self, j: int) -> Floats | None:
        return None if self.problem.ties is None else self.problem.ties(j)

    @functools.cached_property
    def _smooth_frame(self) -> tuple[Floats, Floats]:
        nonsmooth = xp.broadcast_to(
            np.eye(self.size)[: self.problem.nonsmooth], (len(self.centre), self.problem.nonsmooth, self.size)
        )
        along, across = split_space(self.coordinate_covariance, nonsmooth)
        leading = np.s_[:, : self.problem.nonsmooth]
        return assign(along, leading, np.eye(self.problem.nonsmooth)), assign(across, leading, 0)

    def _at(self, samples: Ints, points: Floats) -> Floats:
        """r at these nonsmooth coordinates."""
        if self.size == self.problem.nonsmooth:
            return self._deviances(samples, points).value
        along, across = self._smooth_frame
        offset = points - self.centre[samples, : self.problem.nonsmooth]
        start = self.centre[samples] + xp.einsum("lij,lj->li", along[samples], offset)
        return self.minimise(samples, start, across[samples])[1].value

    def _lowest(self, samples: Ints) -> tuple[Floats, Floats]:
        nonsmooth = self.problem.nonsmooth
        shape = square_root(self.coordinate_covariance[samples, :nonsmooth, :nonsmooth])
        best, value = pattern_search(
            lambda lanes, points: self._at(samples[lanes], points), np.zeros((len(shape), 1, nonsmooth)), shape
        )
        return xp.einsum("lij,lj->li", self._smooth_frame[0][samples], best), value

    def _starts(self, samples: Ints, start: Floats) -> Floats:
        """And both sides of the nearest jumps. The least r is nearly always at one, which a pattern may step over."""
        if (jumps := self.problem.jumps) is None:
            return start[:, None]
        count = min(_JUMPS_TRIED, jumps.shape[1])
        ordered = take_rows(jumps, argsort(jumps))
        first = xp.clip(search(ordered, samples, start[:, -1]) - count // 2, 0, jumps.shape[1] - count)
        nearest = ordered[samples[:, None], first[:, None] + np.arange(count)]
        places = xp.concatenate([start[:, -1:], nearest - _BESIDE_A_JUMP, nearest + _BESIDE_A_JUMP], axis=1)
        places = xp.where(xp.isfinite(places), places, start[:, -1:])
        return xp.where(np.arange(start.shape[1]) == start.shape[1] - 1, places[..., None], start[:, None])

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        nonsmooth, fixed = self.problem.nonsmooth, list(index)
        centre, covariance = self.centre[samples, :nonsmooth], self.coordinate_covariance[:, :nonsmooth, :nonsmooth]
        low, high = np.full(centre.shape, -np.inf), np.full(centre.shape, np.inf)
        for j, own in zip(index, values.T):
            least, greatest = self._coordinates(samples, j, own)
            low, high = assign(low, np.s_[:, j], least), assign(high, np.s_[:, j], greatest)
        along, across = split_space(
            covariance, xp.broadcast_to(np.eye(nonsmooth)[fixed], (len(covariance), len(fixed), nonsmooth))
        )
        offset = (xp.clip(centre, low, high) - centre)[:, fixed]
        start = xp.clip(centre + xp.einsum("lij,lj->li", along[samples], offset), low, high)

        # With one coordinate r rises away from the estimate, so the nearest end of a tie is its least.
        width = np.zeros((len(samples), len(fixed)))
        if nonsmooth > 1 and self.problem.quantiles:
            width = xp.minimum((high - low)[:, fixed] / 2, self.coordinate_se[samples][:, fixed])
        shape = across[samples]
        if any_on_host(width != 0):
            shape = np.concatenate([shape, np.eye(nonsmooth)[:, fixed] * width[:, None, :]], axis=-1)

        def searched_least(samples: Ints, start: Floats, *search: Floats) -> Floats:
            starts = self._starts(samples, start)
            return pattern_search(lambda lanes, at: self._at(samples[lanes], at), starts, *search)[1]

        searched = xp.any(shape, axis=(1, 2)) if shape.size else np.zeros(len(samples), bool)
        deviance = on_lanes(~searched, self._at, (samples, start), np.full(len(samples), np.nan))
        deviance = on_lanes(searched, searched_least, (samples, start, shape, low, high), deviance)
        if is_traced(width):  # only the host searches within ties
            deviance = xp.where(width.any(axis=1), np.nan, deviance)
        return self.above_minimum(samples, outcome_of(deviance))

    def _along(self, samples: Ints, signs: Floats) -> Callable[[Ints, Floats], Floats]:
        """For one search: r on some of these rays, at distances in the one nonsmooth coordinate."""
        if self.size > 1 or self.batch.is_traced or self.model.needs_autodiff:
            return lambda rays, distance: self._at(samples[rays], (signs[rays] * distance)[:, None])
        search = RayDeviances(self.batch, samples, self.model.margins.width + self.components)
        return lambda rays, distance: search(rays, distance, (signs[rays] * distance)[:, None])

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        if len(self.problem.quantiles) != 1:
            return super()._ends(samples, parameters, signs, threshold)
        # In its own coordinate a quantile's deviance is continuous, ties or not.
        order = self.problem.quantiles[0][1]
        distance, status = outermost_crossings(
            self._along(samples, signs),
            threshold,
            xp.sqrt(xp.minimum(threshold, 1e4)) * self.coordinate_se[samples, 0],
            xp.where(signs > 0, 1 - order, order),
            self.df[samples] < FEW_UNITS,
        )
        ends = self.values(samples, 0, signs * xp.nan_to_num(distance))
        return Outcome(xp.where(xp.isnan(distance), np.nan, ends), status)
