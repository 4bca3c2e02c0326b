"""Profiles and interval ends where g is differentiable in every parameter."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.conditioning import pseudo_inverse
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.dual import differentiable_solve
from elsurvey.engine.lanes import any_on_host, tree_where
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import Index, Outcome, retry_on_host, unsolved
from elsurvey.likelihoods.profile.base import FEW_UNITS, ProfileLikelihood, split_space, split_spaces

_SHORTEST_STRIDE = 1e-3
# In standard deviations.
_DRIFT = 1.0
_IMPLAUSIBLE = 100
_SCAN = 0.6 * np.sinh(np.linspace(-4, 4, 33))


def _other_dips(scan: Floats) -> Floats:
    """The local minima along the last axis, the centre aside. All else is infinite."""
    edged = xp.pad(xp.where(xp.isnan(scan), np.inf, scan), ((0, 0), (0, 0), (1, 1)), constant_values=np.inf)
    return xp.where((scan < edged[..., :-2]) & (scan < edged[..., 2:]) & (_SCAN != 0), scan, np.inf)


class SmoothLikelihood(ProfileLikelihood):
    def frame(self, index: Index) -> tuple[Floats, Floats]:
        return split_space(
            self.coordinate_covariance,
            self.problem.to_parameters[:, list(index)],
            self.size > 1 and self.rank_deficient,
        )

    def traceable(self) -> Callable[[Floats], Floats] | None:
        if self.size != self.estimate.shape[1] or self.model.chart:
            return None
        origin, inverse = self.problem.estimate[0], np.linalg.inv(self.problem.to_parameters[0])

        def deviance(theta: Floats) -> Floats:
            model, point = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), self.model), inverse @ (theta - origin)
            in_range = model.equations.in_range(jax.lax.stop_gradient(point))
            return differentiable_solve(model.dual(point), in_range).deviance - self.minimum[0]

        return deviance

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        along, across = self.frame(index)
        offset = values - self.estimate[:, list(index)][samples]
        journey = xp.einsum("lij,lj->li", along[samples], offset)
        _, found = self._thorough(samples, self.centre[samples] + journey, across[samples])
        if across.shape[-1] and any_on_host(~xp.isfinite(found.value)):
            lost = np.flatnonzero(~np.isfinite(found.value))
            self._walk(samples[lost], journey[lost], across[samples[lost]], found, lost)
        return self.above_minimum(samples, found)

    def _thorough(
        self, samples: Ints, start: Floats, nuisance: Floats, everywhere: bool = False
    ) -> tuple[Floats, Outcome]:
        point, found = self.minimise(samples, start, nuisance)
        if not nuisance.shape[-1]:
            return point, found
        suspect = self._suspect(samples, None if everywhere else start, point)
        if is_traced(suspect):
            return point, tree_where(suspect, unsolved(len(samples)), found)
        lanes, better, (value, status) = self._lower_valleys(suspect, samples, point, nuisance, found.value)
        point[lanes], found.value[lanes], found.status[lanes] = better, value, status
        return point, found

    def _suspect(self, samples: Ints, ridge: Floats | None, point: Floats) -> Mask:
        """r can have several valleys where it is far from quadratic: with few units, or off the Wald `ridge`."""
        if ridge is None:
            return ~self.rank_deficient[samples]
        drift = xp.einsum("li,lij,lj->l", point - ridge, self._precision[samples], point - ridge)
        # The fewer the units, the less drift is trusted.
        trusted = xp.sqrt(xp.abs(drift)) < _DRIFT * xp.minimum(1.5 * self.df[samples] / FEW_UNITS - 0.5, 1)
        return ~trusted & ~self.rank_deficient[samples]

    def _lower_valleys(
        self, suspect: Mask, samples: Ints, point: Floats, nuisance: Floats, value: Floats
    ) -> tuple[Ints, Floats, Outcome]:
        """The suspect lanes that have a lower minimum than the one at `point`, and those minima.

        Each nuisance axis is scanned, and the best other dip is followed down.
        """
        lanes = np.flatnonzero(suspect)
        if len(lanes):
            probes = point[lanes, None, None] + _SCAN[:, None] * nuisance[lanes].mT[:, :, None]
            own = xp.repeat(samples[lanes], probes[0, ..., 0].size)
            scan = self._deviances(own, probes.reshape(len(own), -1)).value.reshape(probes.shape[:-1])
            dips = _other_dips(scan).reshape(len(lanes), -1)
            starts = probes.reshape(len(lanes), -1, self.size)[np.arange(len(lanes)), dips.argmin(axis=1)]
            lanes, starts = lanes[xp.isfinite(dips).any(axis=1)], starts[xp.isfinite(dips).any(axis=1)]
        if not len(lanes):
            return lanes, point[lanes], Outcome(value[lanes], lanes)
        reached, found = self.minimise(samples[lanes], starts, nuisance[lanes])
        lower = xp.isfinite(found.value) & ~(found.value + 1e-7 * (1 + found.value) >= value[lanes])
        return lanes[lower], reached[lower], Outcome(found.value[lower], found.status[lower])

    @functools.cached_property
    def _precision(self) -> Floats:
        return pseudo_inverse(self.coordinate_covariance)

    def _walk(self, samples: Ints, journey: Floats, nuisance: Floats, found: Outcome, slots: Ints) -> None:
        """Follow the profile out from the estimate: the Wald line can leave the hull where the profile does not."""
        point, heading = self.centre[samples], journey.copy()
        covered, stride, lanes = np.zeros(len(samples)), np.full(len(samples), 0.5), np.arange(len(samples))
        while len(lanes):
            step = xp.minimum(stride[lanes], 1 - covered[lanes])
            reached, trial = self.minimise(
                samples[lanes], point[lanes] + step[:, None] * heading[lanes], nuisance[lanes]
            )
            good = xp.isfinite(trial.value)
            moved = lanes[good]
            heading[moved], point[moved] = (reached[good] - point[moved]) / step[good, None], reached[good]
            covered[moved] += step[good]
            stride[lanes] = step * xp.where(good, 1.5, 0.25)
            arrived = covered[lanes] >= 1 - 1e-12
            found.value[slots[lanes[arrived]]], found.status[slots[lanes[arrived]]] = (
                trial.value[arrived],
                trial.status[arrived],
            )
            lanes = lanes[~arrived & (stride[lanes] > _SHORTEST_STRIDE)]

    def crossings(self, samples: Ints, index: Index, directions: Floats, threshold: Floats) -> Outcome:
        along, across = self.frame(index)
        heading = xp.einsum("lij,lj->li", along[samples], directions)
        guess, limit = self._reach(samples, index, directions, threshold)
        return self._follow(samples, heading, across[samples], threshold, guess, limit)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """All ends of all parameters in one batch."""
        each_alone = self.problem.to_parameters[:, :, None, :]
        frames = split_spaces(self.coordinate_covariance, each_alone, self.size > 1 and self.rank_deficient)
        along, across = (frame[samples, parameters] for frame in frames)
        estimate = self.estimate[samples, parameters]
        limit = np.full(len(samples), np.inf)
        if self.limits is not None:
            lower, upper = self.limits[samples, parameters].T
            limit = signs * (xp.where(signs > 0, upper, lower) - estimate)
        guess = xp.sqrt(xp.minimum(threshold, 1e4)) * self.se[samples, parameters]
        distance, status = self._follow(samples, signs[:, None] * along[..., 0], across, threshold, guess, limit)
        # An end on the estimate, with room to move and a variance, means that rounding stopped the search.
        stuck = (distance < 1e-8 * guess) & (limit > guess)
        return Outcome(
            xp.where(stuck, np.nan, estimate + signs * distance), xp.where(stuck, Status.NOT_CONVERGED, status)
        )

    def _follow(
        self, samples: Ints, heading: Floats, across: Floats, threshold: Floats, guess: Floats, limit: Floats
    ) -> Outcome:
        nuisance = self.widened(across) if across.shape[-1] else None
        level = threshold + self.minimum[samples]
        fast = self.joint(samples, self.centre[samples], heading, nuisance, level)
        distance, status = fast.distance, np.zeros(len(samples), int)
        failed = ~fast.converged | (distance > xp.minimum(limit, _IMPLAUSIBLE * guess))
        if nuisance is not None:
            suspect = ~failed & self._suspect(samples, self.centre[samples] + distance[:, None] * heading, fast.theta)
            if is_traced(suspect):
                failed |= suspect
            else:
                failed[self._lower_valleys(suspect, samples, fast.theta, across, level)[0]] = True
        lanes = samples, heading, across, threshold, guess, limit
        return retry_on_host(Outcome(distance, status), failed, self._bracket, *lanes)

    def _bracket(
        self, samples: Ints, heading: Floats, across: Floats, threshold: Floats, guess: Floats, limit: Floats
    ) -> Outcome:
        point, covered, heading = self.centre[samples], np.zeros(len(samples)), heading.copy()
        on_edge = np.zeros(len(samples), bool)

        def deviance(rays: Ints, distance: Floats) -> Floats:
            step = distance - covered[rays]
            start = point[rays] + step[:, None] * heading[rays]
            reached, found = self._thorough(samples[rays], start, across[rays], everywhere=True)
            value = self.above_minimum(samples[rays], found).value
            inside = value <= threshold[rays]
            turning = inside & (step > 1e-3 * distance)
            heading[rays[turning]] = (reached[turning] - point[rays[turning]]) / step[turning, None]
            point[rays[inside]], covered[rays[inside]] = reached[inside], distance[inside]
            on_edge[rays] = found.status == Status.RANGE_END
            return value

        profiled = across.shape[-1] > 0
        tolerance = 1e-10 if profiled else self.crossing_tolerance
        distance, status = find_crossings(deviance, threshold, guess, limit, tolerance=tolerance, warm_started=profiled)
        return Outcome(distance, xp.where(on_edge & (status == Status.CONVERGED), Status.RANGE_END, status))
