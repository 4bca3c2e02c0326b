"""Profiles and interval ends where g is differentiable in every parameter."""

import numpy as np

from elsurvey.engine.arrays import Array
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.joint import joint_newton
from elsurvey.engine.status import Status
from elsurvey.inference.likelihood import Index, Outcome
from elsurvey.inference.modelled import ModelLikelihood, split_space

_SHORTEST_STRIDE = 1 / 300


class SmoothLikelihood(ModelLikelihood):
    def frame(self, index: Index) -> tuple[Array, Array]:
        return split_space(self.coordinate_covariance, self.problem.report[:, list(index)])

    def _profile(self, samples: Array, index: Index, values: Array) -> Outcome:
        along, across = self.frame(index)
        offset = values - self.estimate[:, list(index)][samples]
        journey = np.einsum("lij,lj->li", along[samples], offset)
        _, found = self.minimise(samples, self.centre[samples] + journey, across[samples])
        if across.shape[-1] and len(lost := np.flatnonzero(~np.isfinite(found.value))):
            self._walk(samples[lost], journey[lost], across[samples[lost]], found, lost)
        return self.above_minimum(samples, found)

    def _walk(self, samples: Array, journey: Array, nuisance: Array, found: Outcome, slots: Array) -> None:
        """Follow the profile out from the estimate: the Wald line can leave the hull where the profile does not."""
        point, heading = self.centre[samples], journey.copy()
        covered, stride, lanes = np.zeros(len(samples)), np.full(len(samples), 0.5), np.arange(len(samples))
        while len(lanes):
            step = np.minimum(stride[lanes], 1 - covered[lanes])
            reached, trial = self.minimise(
                samples[lanes], point[lanes] + step[:, None] * heading[lanes], nuisance[lanes]
            )
            good = np.isfinite(trial.value)
            moved = lanes[good]
            heading[moved], point[moved] = (reached[good] - point[moved]) / step[good, None], reached[good]
            covered[moved] += step[good]
            stride[lanes] = step * np.where(good, 1.5, 0.25)
            arrived = covered[lanes] >= 1 - 1e-12
            found.value[slots[lanes[arrived]]], found.status[slots[lanes[arrived]]] = (
                trial.value[arrived],
                trial.status[arrived],
            )
            lanes = lanes[~arrived & (stride[lanes] > _SHORTEST_STRIDE)]

    def crossings(self, samples: Array, index: Index, directions: Array, threshold: Array) -> Outcome:
        along, across = self.frame(index)
        heading = np.einsum("lij,lj->li", along[samples], directions)
        guess, limit = self._reach(samples, index, directions, threshold)
        return self._follow(samples, heading, across[samples], threshold, guess, limit)

    def _ends(self, samples: Array, parameters: Array, signs: Array, threshold: Array) -> Outcome:
        """All ends of all parameters in one batch."""
        frames = [self.frame((j,)) for j in range(self.estimate.shape[1])]
        along, across = (np.stack(parts, axis=1)[samples, parameters] for parts in zip(*frames))
        estimate = self.estimate[samples, parameters]
        limit = np.full(len(samples), np.inf)
        if self.limits is not None:
            limit = signs * (self.limits[samples, parameters, (signs > 0).astype(int)] - estimate)
        guess = np.sqrt(np.minimum(threshold, 1e4)) * self.se[samples, parameters]
        distance, status = self._follow(samples, signs[:, None] * along[..., 0], across, threshold, guess, limit)
        return Outcome(estimate + signs * distance, status)

    def _follow(
        self, samples: Array, heading: Array, across: Array, threshold: Array, guess: Array, limit: Array
    ) -> Outcome:
        nuisance = self.widened(across) if across.shape[-1] else None
        level = threshold + self.minimum[samples]
        fast = self.batch.run(joint_newton, samples, self.centre[samples], heading, nuisance, level)
        distance, status = fast.distance, np.zeros(len(samples), int)
        if len(rest := np.flatnonzero(~fast.converged | (distance > limit))):
            arguments = (array[rest] for array in (samples, heading, across, threshold, guess, limit))
            distance[rest], status[rest] = self._bracket(*arguments)
        return Outcome(distance, status)

    def _bracket(
        self, samples: Array, heading: Array, across: Array, threshold: Array, guess: Array, limit: Array
    ) -> Outcome:
        point, covered, heading = self.centre[samples], np.zeros(len(samples)), heading.copy()
        on_edge = np.zeros(len(samples), bool)

        def deviance(rays: Array, distance: Array) -> Array:
            step = distance - covered[rays]
            reached, found = self.minimise(samples[rays], point[rays] + step[:, None] * heading[rays], across[rays])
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
        return Outcome(distance, np.where(on_edge & (status == Status.CONVERGED), Status.RANGE_END, status))
