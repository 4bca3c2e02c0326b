"""The likelihood of a non-linear function of θ: that of its linear part, carried along a path through θ̂.

A shift is a position on that path, in standard errors from θ̂. See rule 6 of "The default" in docs/method.md.
"""

import copy
from collections.abc import Callable

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample, PerUnit
from elsurvey.engine.columns import Units
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import InfluenceLikelihood, Likelihood, Outcome
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.thresholds import Reference
from elsurvey.likelihoods.transforms import Transform

# A search for an extreme scans this grid, and then zooms in on the best point.
_SCAN = np.linspace(0, 1, 33)
_ZOOMS = 11
_MAX_NEWTON_STEPS = 200

# These are all in standard errors.
_FAR = 1e15  # stands in for an infinite shift
_DIFFERENCE = 1e-5  # the step of a finite difference
_TOLERANCE = 1e-9 * 1e-3  # the misfit at which Newton's method stops
_SHORTEST_STEP = 1e-14
_STILL_FALLING = 1e-3  # a least value that falls by more over the last two zooms has no bound

# A misfit of up to this many times its tolerance still counts as a solution.
_ACCEPTED_MISFIT = 1e3


class Path:
    """Some outputs of a function at the points θ̂ + directions @ (scale × shift), held within the `limits`.

    For p parameters and k outputs, `directions` is (p, k), `scale` is (k,) and `limits` is (p, 2).
    """

    def __init__(
        self, transform: Transform, outputs: Index, theta: Floats, directions: Floats, scale: Floats, limits: Floats
    ) -> None:
        self._transform = transform
        self._outputs = outputs
        self._theta = theta
        self._limits = limits
        self._directions = directions * scale
        self.scale = scale

    def _points(self, shifts: Floats) -> Floats:
        return self._theta + shifts @ self._directions.T

    def values(self, shifts: Floats, *, clip: bool = True) -> Floats:
        """Evaluate the outputs at each row of `shifts`. With `clip`, a point is first brought within the limits."""
        points = self._points(shifts)
        with np.errstate(all="ignore"):
            if clip:
                points = np.clip(points, *self._limits.T)
            return self._transform.values(points, self._outputs)

    def leaves_range(self, shifts: Floats) -> bool:
        """Say whether any of these shifts takes a parameter beyond its limits."""
        points = self._points(shifts)
        return bool(((points < self._limits[:, 0]) | (points > self._limits[:, 1])).any())

    def is_linear(self) -> bool:
        """Say whether the outputs change by scale × shift, near and far, along each axis and along the diagonal."""
        k = len(self.scale)
        axes = np.concatenate([np.eye(k), np.ones((1, k))])
        shifts = np.concatenate([length * axes for length in (0, 1, -1, 4, -4, 1e3, -1e3)])
        values = self.values(shifts, clip=False)
        at_estimate = values[0]
        rounding = 1e-9 * self.scale * (1 + np.abs(shifts).max(axis=1, keepdims=True)) + 1e-14 * np.abs(at_estimate)
        return bool((np.abs(values - at_estimate - shifts * self.scale) <= rounding).all())


class FunctionLikelihood(InfluenceLikelihood):
    """The likelihood of a path's outputs in a single sample.

    A shift along the path stands for a change of scale × shift in the parameters of `inner` at `positions`. The
    deviance at some values is that of `inner`, at the shift where the path takes those values.
    """

    def __init__(self, influence: Influence, inner: Likelihood, positions: Index, path: Path) -> None:
        super().__init__(influence)
        self._inner = inner
        self._positions = positions
        self._path = path
        self._inner_estimate = inner.estimate[0, list(positions)]
        self.status = inner.status[:, list(positions)]
        self.df = inner.df
        self.is_searched = inner.is_searched
        self.shadows_are_intervals = len(positions) == 1

        # Each output's change for a shift of one, which makes tolerances free of units. A flat output uses its size.
        nearby = path.values(np.eye(len(positions)) * _DIFFERENCE)
        slopes = np.abs(np.diagonal(nearby - self.estimate)) / _DIFFERENCE
        self._output_scale = np.where(slopes > 0, slopes, np.abs(self.estimate[0]) + 1e-300)

    def with_influences(self, change: Callable[[Influence], Influence]) -> "FunctionLikelihood":
        """Copy the likelihood with a change to its influence and that of `inner`, which must rest on columns alone."""
        changed = copy.copy(self)
        changed._influence = change(self.influence)
        changed._inner = column_likelihood(change(self._inner.influence))
        return changed

    @property
    def is_discrete(self) -> Mask:
        return self._inner.is_discrete

    def effective_df(self, index: Index) -> PerSample:
        return self._inner.effective_df(self._positions)

    def reference(self, index: Index, free_count: Ints | int, mode: Mode) -> Reference:
        return self._inner.reference(self._positions, free_count, mode)

    def inverts_variance(self, index: Index) -> bool:
        return self._inner.inverts_variance(self._positions)

    def quadratic_shape(self, index: Index) -> Matrices:
        slopes = self._output_scale / self._path.scale
        return self._inner.quadratic_shape(self._positions) * np.outer(slopes, slopes)

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        return self._inner.resampled(self._positions[j])

    def ends_at(self, j: int, signs: Floats, thresholds: Floats) -> Floats:
        ends = [self.ends(threshold).value[0, 0, int(sign > 0)] for sign, threshold in zip(signs, thresholds)]
        return np.array(ends)

    def ends(self, threshold: Floats, only: int | None = None) -> Outcome:
        """Return the extremes of the one output between the ends of the inner interval."""
        (position,) = self._positions
        inner_intervals = self._inner.ends(np.reshape(threshold, (1, 1)), only=position)
        inner_ends = inner_intervals.value[0, position]
        status = inner_intervals.status[:, [position]]
        if np.isnan(inner_ends).any():
            return Outcome(np.full((1, 1, 2), np.nan), status)

        low, high = np.clip((inner_ends - self._inner_estimate) / self._path.scale, -_FAR, _FAR)
        least, is_defined = self._least(low, high, sign=1)
        negated_greatest, _ = self._least(low, high, sign=-1)
        ends = np.array([least, -negated_greatest])

        # An output that follows an infinite inner end very far out is infinite too.
        is_far = np.abs(ends - self.estimate[0]) > np.sqrt(_FAR) * self._output_scale[0]
        ends = np.where(np.isinf(inner_ends).any() & is_far, [-np.inf, np.inf], ends)
        if np.isinf(ends).any():
            status[:] = Status.UNBOUNDED
        elif not is_defined or status[0, 0] == Status.UNBOUNDED or self._path.leaves_range(np.array([[low], [high]])):
            status[:] = Status.RANGE_END
        return Outcome(ends[None, None], status)

    def _least(self, low: float, high: float, sign: float) -> tuple[float, bool]:
        """Return the least of sign × the output between two shifts, and whether the output is defined all the way."""
        shifts = np.concatenate([low * _SCAN[:0:-1], high * _SCAN])
        least_by_zoom = []
        is_defined = True
        for zoom in range(_ZOOMS):
            values = sign * self._path.values(shifts[:, None])[:, 0]
            is_defined &= not np.isnan(values).any()
            best = int(np.where(np.isnan(values), np.inf, values).argmin())
            least = float(values[best])
            least_by_zoom.append(least)
            # If an end is still the best point after one closer look, the function is monotone there.
            if np.isinf(least) or (zoom == 1 and shifts[best] in (low, high)):
                return least, is_defined

            left = shifts[max(best - 1, 0)]
            right = shifts[min(best + 1, len(shifts) - 1)]
            shifts = np.append(left + (right - left) * _SCAN[:-1], right)

        # Next to a pole or a logarithm's zero, each closer look finds a lower value.
        if least_by_zoom[-3] - least > _STILL_FALLING * self._output_scale[0]:
            return -np.inf, is_defined
        return least, is_defined

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the inner deviance at the shift where the path takes each lane's values."""
        # A function that turns takes a value on both sides of the turn, and the nearer one counts.
        starts = (0.0, -2.0, 2.0) if len(index) == 1 else (0.0,)
        outcomes = []
        for start in starts:
            inner_values = self._inner_estimate + self._path.scale * self._shifts_to(values, start)
            outcomes.append(self._inner.profile(samples, self._positions, inner_values))

        deviance = np.stack([outcome.value for outcome in outcomes])
        status = np.stack([outcome.status for outcome in outcomes])
        # A failure from any start is the lane's result, since the least deviance is then unknown.
        best = np.where(np.isnan(deviance), -1, deviance).argmin(axis=0)
        lanes = np.arange(len(samples))
        return Outcome(deviance[best, lanes], status[best, lanes])

    def _shifts_to(self, values: Floats, start: float) -> Floats:
        """Find the shifts at which the path takes each row of `values`, by damped Newton's method from `start`.

        They are infinite where the path does not take the values.
        """
        lane_count, k = values.shape
        shifts = np.full((lane_count, k), start)
        step = np.zeros((lane_count, k))
        misfit = np.full(lane_count, np.inf)
        # Two roundings of a large value may exceed the plain tolerance.
        tolerance = _TOLERANCE + 4e-16 * np.abs(values / self._output_scale).max(axis=1)

        lanes = np.arange(lane_count)
        for _ in range(_MAX_NEWTON_STEPS):
            trial = shifts[lanes] + step[lanes]
            residual, trial_misfit, slopes = self._residuals_and_slopes(trial, values[lanes])

            # A lane whose trial is no better tries a third of the step. The others move, and take a new step.
            is_better = trial_misfit < misfit[lanes]
            moved = lanes[is_better]
            step[lanes] /= 3
            shifts[moved] = trial[is_better]
            misfit[moved] = trial_misfit[is_better]
            step[moved] = _bounded_newton_step(slopes[is_better], residual[is_better], shifts[moved])

            is_running = (misfit[lanes] > tolerance[lanes]) & (np.abs(step[lanes]).max(axis=1) > _SHORTEST_STEP)
            lanes = lanes[is_running]
            if not len(lanes):
                break
        return np.where((misfit <= _ACCEPTED_MISFIT * tolerance)[:, None], shifts, np.inf)

    def _residuals_and_slopes(self, shifts: Floats, wanted: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the outputs' scaled residuals at the shifts, their length, and their Jacobian by forward differences.

        The three have the shapes (lanes, k), (lanes,) and (lanes, k, k).
        """
        lane_count, k = shifts.shape
        probes = np.concatenate([np.zeros((1, k)), _DIFFERENCE * np.eye(k)])
        values = self._path.values((shifts[:, None] + probes).reshape(-1, k)).reshape(lane_count, -1, k)
        with np.errstate(all="ignore"):
            residual = (values[:, 0] - wanted) / self._output_scale
            slopes = (values[:, 1:] - values[:, :1]).mT / (_DIFFERENCE * self._output_scale[:, None])
            return residual, np.linalg.norm(residual, axis=1), slopes


def _bounded_newton_step(slopes: Floats, residual: Floats, shifts: Floats) -> Floats:
    """Return each lane's Newton step, shortened so that no entry exceeds 4 + 4 × the largest of its present shifts."""
    inverse = np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0))
    step = -np.vecdot(inverse, residual[:, None])
    bound = 4 + 4 * np.abs(shifts).max(axis=1, keepdims=True, initial=0)
    return step * bound / np.maximum(np.abs(step).max(axis=1, keepdims=True, initial=0), bound)
