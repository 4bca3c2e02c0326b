"""Links and variance functions, in NumPy or JAX according to their argument."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import is_traced, special, xp

Function = Callable[[Floats], Floats]
Slope = Callable[[Floats], Floats | float]


def logistic(predictor: Floats) -> Floats:
    if is_traced(predictor):
        return jax.nn.sigmoid(predictor)
    return 1 / (1 + np.exp(-np.maximum(predictor, -700)))


class _Family(NamedTuple):
    links: tuple[str, ...]
    variance: Function
    variance_slope: Slope
    variance_curvature: float
    domain: str
    allows: Callable[[Floats], Mask]
    limits: tuple[float, float]


FAMILIES = {
    "gaussian": _Family(
        ("identity", "log", "inverse"),
        xp.ones_like,
        lambda _: 0,
        0,
        "finite",
        lambda y: y == y,
        (-np.inf, np.inf),
    ),
    "binomial": _Family(
        ("logit", "probit", "cloglog", "log", "identity"),
        lambda m: m * (1 - m),
        lambda m: 1 - 2 * m,
        -2,
        "from 0 to 1",
        lambda y: (y >= 0) & (y <= 1),
        (0, 1),
    ),
    "poisson": _Family(
        ("log", "identity", "sqrt"), lambda m: m, lambda _: 1, 0, "not negative", lambda y: y >= 0, (0, np.inf)
    ),
    "gamma": _Family(
        ("inverse", "log", "identity"),
        lambda m: xp.where(m > 0, m**2, -1),
        lambda m: 2 * m,
        2,
        "positive",
        lambda y: y > 0,
        (0, np.inf),
    ),
}


class _Link(NamedTuple):
    link: Function
    mean: Function
    mean_slope: Function
    bend: Slope  # the mean's second derivative over its first
    bend_slope: Slope


_LINKS = {
    "identity": _Link(lambda m: m, lambda e: e, xp.ones_like, lambda _: 0, lambda _: 0),
    "log": _Link(xp.log, xp.exp, xp.exp, lambda _: 1, lambda _: 0),
    "inverse": _Link(lambda m: 1 / m, lambda e: 1 / e, lambda e: -1 / e**2, lambda e: -2 / e, lambda e: 2 / e**2),
    "sqrt": _Link(xp.sqrt, lambda e: e**2, lambda e: 2 * e, lambda e: 1 / e, lambda e: -1 / e**2),
    "logit": _Link(
        special.logit,
        logistic,
        lambda e: (mean := logistic(e)) * (1 - mean),
        lambda e: 1 - 2 * logistic(e),
        lambda e: -2 * logistic(e) * logistic(-e),
    ),
    "probit": _Link(
        special.ndtri,
        special.ndtr,
        lambda e: xp.exp(-(e**2) / 2) / np.sqrt(2 * np.pi),
        lambda e: -e,
        lambda _: -1,
    ),
    "cloglog": _Link(
        lambda m: xp.log(-xp.log1p(-m)),
        lambda e: -xp.expm1(-xp.exp(e)),
        lambda e: xp.exp(e - xp.exp(e)),
        lambda e: 1 - xp.exp(e),
        lambda e: -xp.exp(e),
    ),
}


@dataclass(frozen=True)
class Score:
    """ψ(y, η) = (y − μ) μ′ / V(μ). It is NaN where the mean is impossible."""

    family: str
    name: str

    @property
    def is_linear(self) -> bool:
        return (self.family, self.name) == ("gaussian", "identity")

    @property
    def _is_canonical(self) -> bool:
        return self.is_linear or (self.family, self.name) in (("binomial", "logit"), ("poisson", "log"))

    @property
    def _least_variance(self) -> float:
        """A probability that has rounded to 0 or 1 is not an impossible mean."""
        return 1e-16 if self.family == "binomial" else 0

    @property
    def domain(self) -> str:
        return FAMILIES[self.family].domain

    def allows(self, y: Floats) -> Mask:
        return FAMILIES[self.family].allows(y)

    def is_extreme(self, y: Floats) -> Mask:
        """Whether every response is at the same edge of the family's range, which no finite model fits."""
        zeros, ones = (y == 0).all(axis=-1), (y == 1).all(axis=-1)
        return (zeros & (self.family != "gaussian")) | (ones & (self.family == "binomial"))

    def link(self, mean: Floats) -> Floats:
        return _LINKS[self.name].link(mean)

    def mean(self, predictor: Floats) -> Floats:
        return _LINKS[self.name].mean(predictor)

    def mean_slope(self, predictor: Floats) -> Floats:
        return _LINKS[self.name].mean_slope(predictor)

    def variance(self, mean: Floats) -> Floats:
        return FAMILIES[self.family].variance(mean)

    def factor(self, predictor: Floats) -> Floats | float:
        """μ′ / V(μ)."""
        if self._is_canonical:
            return 1.0
        variance = self.variance(self.mean(predictor))
        return xp.where(variance >= 0, self.mean_slope(predictor) / xp.maximum(variance, self._least_variance), np.nan)

    def __call__(self, y: Floats, predictor: Floats) -> Floats:
        return (y - self.mean(predictor)) * self.factor(predictor)

    def information(self, predictor: Floats) -> Floats:
        """The expectation of −∂ψ/∂η."""
        return self.mean_slope(predictor) * self.factor(predictor)

    def observed_information(self, y: Floats, predictor: Floats) -> Floats:
        """−∂ψ/∂η."""
        if self._is_canonical:
            return self.information(predictor)
        spread = self.factor(predictor) * FAMILIES[self.family].variance_slope(self.mean(predictor))
        return self.information(predictor) - self(y, predictor) * (_LINKS[self.name].bend(predictor) - spread)

    def slopes(self, y: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """The first two derivatives of ψ in η.

        With f = μ′ / V, b = μ″ / μ′ and h = f′ / f = b − f V′, they are ψ′ = ψ h − μ′ f and
        ψ″ = ψ′ h + ψ h′ − μ′ f (b + h). A canonical link has f = 1 and h = 0.
        """
        family, link = FAMILIES[self.family], _LINKS[self.name]
        information = self.information(predictor)
        bend = link.bend(predictor)
        if self._is_canonical:
            return -information, -information * bend
        mean = self.mean(predictor)
        variance_moves = self.variance(mean) > self._least_variance
        spread = variance_moves * self.factor(predictor) * family.variance_slope(mean)
        growth = bend - spread
        spread_slope = spread * growth + variance_moves * information * family.variance_curvature
        score = self(y, predictor)
        first = score * growth - information
        second = first * growth + score * (link.bend_slope(predictor) - spread_slope) - information * (bend + growth)
        return first, second
