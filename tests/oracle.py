"""A slow, dense statement of the method in NumPy and SciPy. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


class Survey:
    """A design as explicit matrices. `first_stage` is each row's first-stage probability, or zero."""

    def __init__(self, weight, strata=None, cluster=None, first_stage=None, small_sample=True, calibrated_on=None):
        rows = len(weight)
        strata = np.zeros(rows) if strata is None else np.asarray(strata)
        unit = pd.MultiIndex.from_arrays([strata, np.arange(rows) if cluster is None else cluster]).factorize()[0]
        first_stage = np.zeros(rows) if first_stage is None else np.asarray(first_stage)
        self.weight, self.small_sample, self.calibrated_on = np.asarray(weight, float), small_sample, calibrated_on
        self.member = (unit == np.unique(unit[first_stage < 1])[:, None]).astype(float)
        example = self.member.argmax(axis=1)
        self.q = np.sqrt(1 - first_stage[example])
        self.strata = (strata[example] == np.unique(strata[example])[:, None]).astype(float)
        counts = self.strata.sum(axis=1)
        self.a = ((counts - 1) / counts) @ self.strata if small_sample else np.ones(len(example))
        self.small = (counts < 5) & bool(small_sample)

    def problem(self, g, total=None):
        """u, a and d for row values g, and Ĝ if that is not their weighted sum."""
        g = np.reshape(g, (len(self.weight), -1))
        total = self.weight @ g if total is None else np.atleast_1d(total)
        if self.calibrated_on is not None:
            g = np.column_stack([self.calibrated_on, g])
        x, sizes = self.q[:, None] * (self.member @ (self.weight[:, None] * g)), self.strata * self.q
        for s in sizes[self.small]:
            x = x - np.outer(s, s @ x) / (s @ s)
        u = np.column_stack([*sizes[~self.small], *([sizes[self.small].sum(axis=0)] if self.small.any() else []), x])
        return u / self.a[:, None], self.a, np.concatenate([np.zeros(u.shape[1] - len(total)), total])

    def deviance(self, g, total=None, domain=None, solver=None):
        g = np.reshape(g, (len(self.weight), -1))
        inside = (self.weight > 0) if domain is None else domain & (self.weight > 0)
        g = np.where(inside[:, None], g, 0)
        if total is None and ((g > 0).any(axis=0) != (g < 0).any(axis=0)).any():
            return np.inf
        return (solver or dense_dual)(*self.problem(g, total))

    def variance(self, g):
        u, a, _ = self.problem(g)
        count = np.reshape(g, (len(self.weight), -1)).shape[1]
        others, data_columns = np.split(np.sqrt(a)[:, None] * u, [-count], axis=1)
        residual = data_columns - others @ np.linalg.lstsq(others, data_columns)[0]
        return residual.T @ residual

    def df(self, domain=None):
        inside = (self.weight > 0) if domain is None else domain & (self.weight > 0)
        held = self.strata @ (self.member @ inside > 0)
        return np.maximum(held[held > 0] - 1, 1).sum() - (
            0 if self.calibrated_on is None else self.calibrated_on.shape[1]
        )

    def threshold(self, level=0.95, domain=None):
        return stats.f.ppf(level, 1, self.df(domain)) if self.small_sample else stats.chi2.ppf(level, 1)


def _orthonormal(u, a, d):
    """Independent constraints, or None if the dependent ones contradict."""
    length = np.linalg.norm(u, axis=0) + 1e-300
    basis, values, right = np.linalg.svd(np.sqrt(a)[:, None] * u / length, full_matrices=False)
    kept, d = values > 1e-9, d / length
    if np.linalg.norm(d - right[kept].T @ (right[kept] @ d)) > 1e-6:
        return None
    return basis[:, kept] / np.sqrt(a)[:, None], right[kept] @ d / values[kept]


def primal_masses(u, a, d):
    """Maximise Σ a (log v − v + 1) over v > 0 subject to Σ a u (1 − v) = d, by SciPy's SLSQP."""
    u, d = _orthonormal(u, a, d)
    matrix = (a[:, None] * u).T
    constraint = {"type": "eq", "fun": lambda v: matrix @ (1 - v) - d, "jac": lambda _: -matrix}
    result = optimize.minimize(
        lambda v: a @ (v - 1 - np.log(v)),
        np.ones(len(a)),
        jac=lambda v: a * (1 - 1 / v),
        bounds=[(1e-9, None)] * len(a),
        constraints=constraint,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert np.abs(constraint["fun"](result.x)).max() < 1e-9
    return result.x


def primal(u, a, d):
    v = primal_masses(u, a, d)
    return 2 * a @ (v - 1 - np.log(v))


def dense_dual(u, a, d, largest_tilt=1e12):
    """The same value by Newton's method on the dual, with a QR solve and a line search on the objective."""
    if (reduced := _orthonormal(u, a, d)) is None:
        return np.inf
    (u, d), value = reduced, 0.0
    eta, z = np.zeros(len(d)), np.zeros(len(a))
    for _ in range(300):
        triangle = np.linalg.qr((np.sqrt(a) / (1 + z))[:, None] * u, mode="r")
        half = np.linalg.solve(triangle.T, d - (a * z / (1 + z)) @ u)
        if half @ half < 1e-10:
            return 2 * value + half @ half
        step = np.linalg.solve(triangle, half)
        for _ in range(200):
            z = u @ (eta + step)
            if z.min() > -1 and (trial := (eta + step) @ d + a @ (np.log1p(z) - z)) >= value - 1e-9:
                break
            step /= 2
        eta, value = eta + step, trial
        if z.max() > largest_tilt:
            return np.inf
    return 2 * value


class Positions:
    """A quantile in the method's position s."""

    def __init__(self, y, weight):
        self.knots, self.counts = np.unique(y[weight > 0], return_counts=True)
        self.rank, self.weight = np.searchsorted(self.knots, y), weight

    def g(self, s, p):
        return np.clip(s - self.rank, 0, 1) - p

    def value(self, s):
        k = min(int(s), len(self.knots) - 1)
        below = self.knots[max(k - 1, 0)]
        return below + (self.knots[k] - below) * min(1, (s - k) * self.counts[k])

    def span(self, value, slack):
        """The positions that map to within `slack` of a value."""
        top = len(self.knots)

        def position(target):
            if not self.knots[0] < target < self.knots[-1]:
                return 0 if target <= self.knots[0] else top
            return optimize.brentq(lambda s: self.value(s) - target, 0, top, xtol=1e-14)

        return position(value - slack), position(value + slack)

    def estimate(self, p):
        return optimize.brentq(lambda s: self.weight @ self.g(s, p), 0, len(self.knots), xtol=1e-14)

    def interval(self, deviance, p, threshold):
        def excess(s):
            return min(deviance(self.g(s, p)), 1e6) - threshold

        return [self.value(optimize.brentq(excess, self.estimate(p), end, xtol=1e-11)) for end in (0, len(self.knots))]


def least(function, centre, reach, points=41):
    """The minimum of a function of one number: a scan, then a golden-section search around its best point."""
    grid = centre + reach * np.linspace(-1, 1, points)
    best = grid[np.argmin([function(at) for at in grid])]
    low, high = best - 2 * reach / (points - 1), best + 2 * reach / (points - 1)
    value = function(best)
    for _ in range(45):
        trial = best + 0.382 * ((high - best) if high - best > best - low else (low - best))
        if (trial_value := function(trial)) < value:
            low, high = (best, high) if trial > best else (low, best)
            best, value = trial, trial_value
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return value
