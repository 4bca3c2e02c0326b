"""The default rules, stated densely with explicit loops over the units. It shares no code with the package."""

import numpy as np
import oracle
from scipy import optimize, special, stats


class Jackknife:
    """For g(θ) of shape (rows, p), zero outside the domain. `fixed` is the part of −∂Ĝ/∂θ that belongs to no row."""

    def __init__(self, survey, g, theta, domain=None, fixed=0.0, leverage=True):
        self.theta, self.df, size = np.asarray(theta, float), survey.df(domain), len(theta)
        inside = survey.weight > 0 if domain is None else domain
        touched = (survey.strata @ (survey.member @ inside) > 0) | (survey.calibrated_on is not None)
        kept = touched @ survey.strata > 0
        member, strata = survey.member[kept], survey.strata[touched][:, kept]
        self.a, self.s = survey.a[kept], survey.q[kept]

        def centred(x):
            for s in strata * self.s:
                x = x - np.outer(s, s @ x) / (s @ s)
            return x

        def totals(values):
            return member @ (survey.weight[:, None] * values)

        t = centred(self.s[:, None] * totals(g(self.theta)))
        if survey.calibrated_on is not None:
            f, root = centred(self.s[:, None] * totals(survey.calibrated_on)), np.sqrt(self.a)[:, None]
            t = t - f @ np.linalg.lstsq(f / root, t / root)[0]
        steps = 1e-5 * np.diag(1 + np.abs(self.theta))
        slopes = np.stack([(g(self.theta - step) - g(self.theta + step)) / (2 * step.sum()) for step in steps], axis=-1)
        whole = np.tensordot(survey.weight, slopes, 1) + fixed * np.eye(size)
        unit_parts = np.tensordot(member * survey.weight, slopes, 1) * leverage
        c = 1 - np.mean([np.trace(np.linalg.solve(whole, part)) for part in unit_parts]) / size
        self.z = centred(np.array([c * np.linalg.solve(whole - part, total) for part, total in zip(unit_parts, t)]))
        self.kish = (survey.weight @ inside) ** 2 / (survey.q**2 @ survey.member @ (survey.weight**2 * inside))

    def transformed(self, matrix):
        other = object.__new__(Jackknife)
        other.__dict__ = self.__dict__ | {"theta": matrix @ self.theta, "z": self.z @ np.transpose(matrix)}
        return other

    def variance(self, index):
        return self.z[:, index].T @ (self.z[:, index] / self.a[:, None])

    def effective_df(self, index):
        z, k = self.z[:, index], len(index)
        b = len(z) * np.sum((np.sum(z @ np.linalg.inv(self.variance(index)) * z, axis=1) / self.a) ** 2)
        return np.clip(k * (k + 1) * self.a.sum() / max(b - k, 1e-300), k, self.df)

    def threshold(self, index, level=0.95):
        k, nu = len(index), self.effective_df(index)
        return k * nu / (nu - k + 1) * stats.f.ppf(level, k, nu - k + 1)

    def deviance(self, index, values, solver=oracle.dense_dual):
        d = self.theta[index] - values
        if self.df < 6 * len(index):
            return d @ np.linalg.solve(self.variance(index), d)
        return solver(np.column_stack([self.s, self.z[:, index]]) / self.a[:, None], self.a, np.r_[0, d])

    def interval(self, j, level=0.95):
        spread = np.sqrt(self.variance([j])[0, 0])

        def excess(shift):
            return min(self.deviance([j], self.theta[[j]] + shift * spread), 1e6) - self.threshold([j], level)

        return self.theta[j] + spread * np.array([optimize.brentq(excess, 0, end, xtol=1e-12) for end in (-1e3, 1e3)])

    def binomial_interval(self, j=0, level=0.95):
        p, variance = self.theta[j], self.variance([j])[0, 0]
        size = min(p * (1 - p) / variance, self.kish * max(1, self.kish * min(p, 1 - p) / 10))

        def excess(theta):
            moved = p + np.sign(theta - p) * min(abs(theta - p), 1 / (4 * size))
            divergence = special.rel_entr([moved, 1 - moved], [theta, 1 - theta]).sum()
            return 2 * size * divergence - self.threshold([j], level)

        return [optimize.brentq(excess, p, end, xtol=1e-15) for end in (1e-300, 1 - 1e-15)]


def mean_of(survey, y, domain=None):
    y, inside = np.asarray(y, float), np.ones(len(y), bool) if domain is None else np.asarray(domain)
    estimate = np.average(y[inside], weights=survey.weight[inside])
    return Jackknife(survey, lambda theta: ((y - theta) * inside)[:, None], [estimate], inside)


def linearised_se(survey, statistic):
    """By a finite difference in each unit's weights."""
    steps = 1e-6 * survey.member * survey.weight
    totals = np.array([(statistic(survey.weight + step) - statistic(survey.weight - step)) / 2e-6 for step in steps])
    rows = survey.member.T @ (totals.reshape(len(steps), -1) / survey.member.sum(axis=1, keepdims=True))
    return np.sqrt(np.diag(survey.variance(rows / survey.weight[:, None])))
