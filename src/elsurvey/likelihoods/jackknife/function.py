"""The likelihood of a non-linear function of θ: that of its linear part, carried along a path through θ̂."""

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

_SCAN = np.linspace(0, 1, 33)
_ZOOMS = 11
_NEWTON_STEPS = 200
# In standard errors.
_FAR, _DIFFERENCE, _SOLVED, _STILL_MOVING = 1e15, 1e-5, 1e-9, 1e-3


class Path:
    """The function along θ̂ + directions @ shift, where a shift is in units of `scale`."""

    def __init__(
        self, transform: Transform, outputs: Index, theta: Floats, directions: Floats, scale: Floats, limits: Floats
    ) -> None:
        self._transform, self._outputs, self._theta, self._limits = transform, outputs, theta, limits
        self._directions, self.scale = directions * scale, scale

    def _points(self, shifts: Floats) -> Floats:
        return self._theta + shifts @ self._directions.T

    def leaves_range(self, shifts: Floats) -> bool:
        points = self._points(shifts)
        return bool(((points < self._limits[:, 0]) | (points > self._limits[:, 1])).any())

    def __call__(self, shifts: Floats, clip: bool = True) -> Floats:
        points = self._points(shifts)
        with np.errstate(all="ignore"):
            return self._transform.values(np.clip(points, *self._limits.T) if clip else points, self._outputs)

    def is_linear(self) -> bool:
        size = len(self.scale)
        axes = np.concatenate([np.eye(size), np.ones((1, size))])
        shifts = np.concatenate([length * axes for length in (0, 1, -1, 4, -4, 1e3, -1e3)])
        found = self(shifts, clip=False)
        rounding = 1e-9 * self.scale * (1 + np.abs(shifts).max(axis=1, keepdims=True)) + 1e-14 * np.abs(found[0])
        return bool((np.abs(found - found[0] - shifts * self.scale) <= rounding).all())


class FunctionLikelihood(InfluenceLikelihood):
    """A shift along the path is a change in the parameters of `inner` at `positions`. It serves a single sample."""

    def __init__(self, influence: Influence, inner: Likelihood, positions: Index, path: Path) -> None:
        super().__init__(influence)
        self._inner, self._positions, self._path = inner, positions, path
        self.df, self.is_searched, self.casts_own_intervals = inner.df, inner.is_searched, len(positions) == 1
        self.status, self._origin = inner.status[:, list(positions)], inner.estimate[0, list(positions)]
        self._unit = np.abs(np.diagonal(path(np.eye(len(positions)) * _DIFFERENCE) - self.estimate)) / _DIFFERENCE
        self._unit = np.where(self._unit > 0, self._unit, np.abs(self.estimate[0]) + 1e-300)

    def with_influences(self, change: Callable[[Influence], Influence]) -> "FunctionLikelihood":
        """Copy it with a change to its influence and to that of `inner`, which must rest on its columns alone."""
        changed = copy.copy(self)
        changed._influence = change(self.influence)
        changed._inner = column_likelihood(change(self._inner.influence))
        return changed

    def effective_df(self, index: Index) -> PerSample:
        return self._inner.effective_df(self._positions)

    @property
    def is_discrete(self) -> Mask:
        return self._inner.is_discrete

    def reference(self, index: Index, free: Ints | int, mode: Mode) -> Reference:
        return self._inner.reference(self._positions, free, mode)

    def inverts_variance(self, index: Index) -> bool:
        return self._inner.inverts_variance(self._positions)

    def shape(self, index: Index) -> Matrices:
        slopes = self._unit / self._path.scale
        return self._inner.shape(self._positions) * np.outer(slopes, slopes)

    def ends_at(self, j: int, signs: Floats, thresholds: Floats) -> Floats:
        return np.array([self.ends(own).value[0, 0, int(sign > 0)] for sign, own in zip(signs, thresholds)])

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        return self._inner.resampled(self._positions[j])

    def _least(self, low: float, high: float, sign: float) -> tuple[float, bool]:
        """The least of sign × the function between two shifts, and whether it is defined all the way."""
        shifts, history, defined = np.concatenate([low * _SCAN[:0:-1], high * _SCAN]), [], True
        for zoom in range(_ZOOMS):
            found = sign * self._path(shifts[:, None])[:, 0]
            defined &= not np.isnan(found).any()
            best = int(np.where(np.isnan(found), np.inf, found).argmin())
            history.append(float(found[best]))
            if np.isinf(history[-1]) or (zoom == 1 and shifts[best] in (low, high)):
                return history[-1], defined
            left, right = shifts[max(best - 1, 0)], shifts[min(best + 1, len(shifts) - 1)]
            shifts = np.append(left + (right - left) * _SCAN[:-1], right)
        # Next to a pole or a logarithm's zero, each closer look finds a lower value.
        return -np.inf if history[-3] - history[-1] > _STILL_MOVING * self._unit[0] else history[-1], defined

    def ends(self, threshold: Floats, only: int | None = None) -> Outcome:
        """The function's extremes between the ends of the inner interval."""
        (position,) = self._positions
        found = self._inner.ends(np.reshape(threshold, (1, 1)), only=position)
        inner, status = found.value[0, position], found.status[:, [position]]
        if np.isnan(inner).any():
            return Outcome(np.full((1, 1, 2), np.nan), status)
        low, high = np.clip((inner - self._origin) / self._path.scale, -_FAR, _FAR)
        (lower, defined), (upper, _) = self._least(low, high, 1), self._least(low, high, -1)
        ends = np.array([lower, -upper])
        endless = np.isinf(inner).any() & (np.abs(ends - self.estimate[0]) > np.sqrt(_FAR) * self._unit[0])
        ends = np.where(endless, [-np.inf, np.inf], ends)
        if np.isinf(ends).any():
            status[:] = Status.UNBOUNDED
        elif not defined or status[0, 0] == Status.UNBOUNDED or self._path.leaves_range(np.array([[low], [high]])):
            status[:] = Status.RANGE_END
        return Outcome(ends[None, None], status)

    def _shifts(self, values: Floats, start: float) -> Floats:
        """Where the path takes these values, by damped Newton from a start; infinite where it does not."""
        count, size = values.shape
        shifts, step, misfit = np.full((count, size), start), np.zeros((count, size)), np.full(count, np.inf)
        tolerance = _SOLVED * 1e-3 + 4e-16 * np.abs(values / self._unit).max(axis=1)
        probes, lanes = np.concatenate([np.zeros((1, size)), _DIFFERENCE * np.eye(size)]), np.arange(count)
        for _ in range(_NEWTON_STEPS):
            trial = shifts[lanes] + step[lanes]
            found = self._path((trial[:, None] + probes).reshape(-1, size)).reshape(len(lanes), -1, size)
            with np.errstate(all="ignore"):
                miss = (found - values[lanes, None]) / self._unit
                slopes = (found[:, 1:] - found[:, :1]).mT / (_DIFFERENCE * self._unit[:, None])
                better = (own := np.linalg.norm(miss[:, 0], axis=1)) < misfit[lanes]
            moved = lanes[better]
            step[lanes] /= 3
            shifts[moved], misfit[moved] = trial[better], own[better]
            inverse = np.linalg.pinv(np.nan_to_num(slopes[better], posinf=0, neginf=0))
            newton, reach = (
                -np.vecdot(inverse, miss[better, :1]),
                4 + 4 * np.abs(shifts[moved]).max(axis=1, keepdims=True, initial=0),
            )
            step[moved] = newton * reach / np.maximum(np.abs(newton).max(axis=1, keepdims=True, initial=0), reach)
            if not len(lanes := lanes[(misfit[lanes] > tolerance[lanes]) & (np.abs(step[lanes]).max(axis=1) > 1e-14)]):
                break
        return np.where((misfit <= 1e3 * tolerance)[:, None], shifts, np.inf)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        # A function that turns takes a value on both sides of the turn, and the nearer one counts.
        found = [
            self._inner.profile(samples, self._positions, self._origin + self._path.scale * self._shifts(values, start))
            for start in ((0.0, -2.0, 2.0) if len(index) == 1 else (0.0,))
        ]
        deviance, status = (np.stack(arrays) for arrays in zip(*found))
        best, lanes = np.where(np.isnan(deviance), -1, deviance).argmin(axis=0), np.arange(len(samples))
        return Outcome(deviance[best, lanes], status[best, lanes])
