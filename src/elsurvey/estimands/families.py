"""The families and links of generalised linear models, in NumPy or JAX according to their argument.

Throughout, η (`eta`, or `predictor`) is the linear predictor, μ (`mu`) is the mean, V(μ) is the variance function, and
μ′ and μ″ are the mean's derivatives in η.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import is_traced, special, xp

Function: TypeAlias = Callable[[Floats], Floats]
# A derivative, which may be one constant for all rows.
Slope: TypeAlias = Callable[[Floats], Floats | float]


def logistic(predictor: Floats) -> Floats:
    """Return 1 / (1 + exp(−η)), without overflow."""
    if is_traced(predictor):
        return cast(Floats, jax.nn.sigmoid(predictor))
    return 1 / (1 + np.exp(-np.maximum(predictor, -700)))


def _logistic_slope(predictor: Floats) -> Floats:
    mean = logistic(predictor)
    return mean * (1 - mean)


class _Family(NamedTuple):
    """A family's variance function, and the responses that it allows."""

    links: tuple[str, ...]  # the default first
    variance: Function  # V(μ), which is negative where μ is impossible
    variance_slope: Slope  # V′(μ)
    variance_curvature: float  # V″
    allows: Callable[[Floats], Mask]  # whether each response is possible
    allowed_in_words: str
    limits: tuple[float, float]  # the range of μ


FAMILIES = {
    "gaussian": _Family(
        links=("identity", "log", "inverse"),
        variance=xp.ones_like,
        variance_slope=lambda mu: 0,
        variance_curvature=0,
        allows=lambda y: y == y,  # anything but NaN
        allowed_in_words="finite",
        limits=(-np.inf, np.inf),
    ),
    "binomial": _Family(
        links=("logit", "probit", "cloglog", "log", "identity"),
        variance=lambda mu: mu * (1 - mu),
        variance_slope=lambda mu: 1 - 2 * mu,
        variance_curvature=-2,
        allows=lambda y: (y >= 0) & (y <= 1),
        allowed_in_words="from 0 to 1",
        limits=(0, 1),
    ),
    "poisson": _Family(
        links=("log", "identity", "sqrt"),
        variance=lambda mu: mu,
        variance_slope=lambda mu: 1,
        variance_curvature=0,
        allows=lambda y: y >= 0,
        allowed_in_words="not negative",
        limits=(0, np.inf),
    ),
    "gamma": _Family(
        links=("inverse", "log", "identity"),
        variance=lambda mu: xp.where(mu > 0, mu**2, -1),
        variance_slope=lambda mu: 2 * mu,
        variance_curvature=2,
        allows=lambda y: y > 0,
        allowed_in_words="positive",
        limits=(0, np.inf),
    ),
}


class _Link(NamedTuple):
    """A link function, its inverse, and the inverse's derivatives."""

    link: Function  # η(μ)
    mean: Function  # μ(η)
    mean_slope: Function  # μ′
    bend: Slope  # b = μ″ / μ′
    bend_slope: Slope  # b′


_LINKS = {
    "identity": _Link(
        link=lambda mu: mu,
        mean=lambda eta: eta,
        mean_slope=xp.ones_like,
        bend=lambda eta: 0,
        bend_slope=lambda eta: 0,
    ),
    "log": _Link(
        link=xp.log,
        mean=xp.exp,
        mean_slope=xp.exp,
        bend=lambda eta: 1,
        bend_slope=lambda eta: 0,
    ),
    "inverse": _Link(
        link=lambda mu: 1 / mu,
        mean=lambda eta: 1 / eta,
        mean_slope=lambda eta: -1 / eta**2,
        bend=lambda eta: -2 / eta,
        bend_slope=lambda eta: 2 / eta**2,
    ),
    "sqrt": _Link(
        link=xp.sqrt,
        mean=lambda eta: eta**2,
        mean_slope=lambda eta: 2 * eta,
        bend=lambda eta: 1 / eta,
        bend_slope=lambda eta: -1 / eta**2,
    ),
    "logit": _Link(
        link=special.logit,
        mean=logistic,
        mean_slope=_logistic_slope,
        bend=lambda eta: 1 - 2 * logistic(eta),
        bend_slope=lambda eta: -2 * logistic(eta) * logistic(-eta),
    ),
    "probit": _Link(
        link=special.ndtri,
        mean=special.ndtr,
        mean_slope=lambda eta: xp.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
        bend=lambda eta: -eta,
        bend_slope=lambda eta: -1,
    ),
    "cloglog": _Link(
        link=lambda mu: xp.log(-xp.log1p(-mu)),
        mean=lambda eta: -xp.expm1(-xp.exp(eta)),
        mean_slope=lambda eta: xp.exp(eta - xp.exp(eta)),
        bend=lambda eta: 1 - xp.exp(eta),
        bend_slope=lambda eta: -xp.exp(eta),
    ),
}


@dataclass(frozen=True)
class Score:
    """The quasi-score of a family and a link, ψ(y, η) = (y − μ) μ′ / V(μ). It is NaN where the mean is impossible."""

    family: str
    name: str  # of the link

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares, so that ψ = y − η."""
        return (self.family, self.name) == ("gaussian", "identity")

    @property
    def may_cross_pole(self) -> bool:
        """Whether μ = 1 / η is allowed on both sides of η = 0. The gamma family's means must be positive."""
        return (self.family, self.name) == ("gaussian", "inverse")

    @property
    def _is_canonical(self) -> bool:
        """Whether μ′ = V(μ), so that ψ = y − μ."""
        return self.is_linear or (self.family, self.name) in (("binomial", "logit"), ("poisson", "log"))

    @property
    def _least_variance(self) -> float:
        """A floor under V, since a probability that has rounded to 0 or 1 is not an impossible mean."""
        return 1e-16 if self.family == "binomial" else 0

    def allows(self, y: Floats) -> Mask:
        """Whether each response is possible in this family."""
        return FAMILIES[self.family].allows(y)

    def is_extreme(self, y: Floats) -> Mask:
        """Whether a sample's responses are all at one edge of the family's range, which no finite model fits."""
        all_zero = (y == 0).all(axis=-1)
        all_one = (y == 1).all(axis=-1)
        return (all_zero & (self.family != "gaussian")) | (all_one & (self.family == "binomial"))

    def link(self, mean: Floats) -> Floats:
        return _LINKS[self.name].link(mean)

    def mean(self, predictor: Floats) -> Floats:
        return _LINKS[self.name].mean(predictor)

    def mean_slope(self, predictor: Floats) -> Floats:
        return _LINKS[self.name].mean_slope(predictor)

    def variance(self, mean: Floats) -> Floats:
        return FAMILIES[self.family].variance(mean)

    def residual_factor(self, predictor: Floats) -> Floats | float:
        """Return f = μ′ / V(μ), by which ψ multiplies the residual y − μ."""
        if self._is_canonical:
            return 1.0
        variance = self.variance(self.mean(predictor))
        return xp.where(variance >= 0, self.mean_slope(predictor) / xp.maximum(variance, self._least_variance), np.nan)

    def __call__(self, y: Floats, predictor: Floats) -> Floats:
        """Return ψ for each row."""
        return (y - self.mean(predictor)) * self.residual_factor(predictor)

    def information(self, predictor: Floats) -> Floats:
        """Return the expectation of −∂ψ/∂η, which is μ′ f."""
        return self.mean_slope(predictor) * self.residual_factor(predictor)

    def observed_information(self, y: Floats, predictor: Floats) -> Floats:
        """Return −∂ψ/∂η = μ′ f − ψ (b − f V′), where f = μ′ / V and b = μ″ / μ′."""
        if self._is_canonical:
            return self.information(predictor)
        family = FAMILIES[self.family]
        link = _LINKS[self.name]
        variance_growth = self.residual_factor(predictor) * family.variance_slope(self.mean(predictor))
        return self.information(predictor) - self(y, predictor) * (link.bend(predictor) - variance_growth)

    def slopes(self, y: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the first two derivatives of ψ in η.

        With f = μ′ / V, b = μ″ / μ′ and h = f′ / f = b − f V′, they are ψ′ = ψ h − μ′ f and
        ψ″ = ψ′ h + ψ h′ − μ′ f (b + h). A canonical link has f = 1 and h = 0.
        """
        family = FAMILIES[self.family]
        link = _LINKS[self.name]
        information = self.information(predictor)  # μ′ f
        bend = link.bend(predictor)
        if self._is_canonical:
            return -information, -information * bend

        mean = self.mean(predictor)
        # A variance that is held at its floor has no derivatives.
        is_above_floor = self.variance(mean) > self._least_variance
        variance_growth = is_above_floor * self.residual_factor(predictor) * family.variance_slope(mean)  # f V′
        factor_growth = bend - variance_growth  # h
        variance_growth_slope = (
            variance_growth * factor_growth + is_above_floor * information * family.variance_curvature
        )

        psi = self(y, predictor)
        first = psi * factor_growth - information
        second = (
            first * factor_growth
            + psi * (link.bend_slope(predictor) - variance_growth_slope)
            - information * (bend + factor_growth)
        )
        return first, second
