"""Links and variance functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special

from elsurvey.engine.arrays import Array

Function = Callable[[Array], Array]


def slope(function: Function, at: Array) -> Array:
    """The derivative of a function that acts on each element alone."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


class _Family(NamedTuple):
    links: tuple[str, ...]
    variance: Function
    domain: str
    allows: Function


FAMILIES = {
    "gaussian": _Family(("identity", "log", "inverse"), jnp.ones_like, "finite", lambda y: y == y),
    "binomial": _Family(
        ("logit", "probit", "cloglog", "log", "identity"),
        lambda m: m * (1 - m),
        "from 0 to 1",
        lambda y: (y >= 0) & (y <= 1),
    ),
    "poisson": _Family(("log", "identity", "sqrt"), lambda m: m, "not negative", lambda y: y >= 0),
    "gamma": _Family(("inverse", "log", "identity"), lambda m: jnp.where(m > 0, m**2, -1), "positive", lambda y: y > 0),
}

# Each link, then its inverse.
_LINKS: dict[str, tuple[Function, Function]] = {
    "identity": (lambda m: m, lambda e: e),
    "log": (jnp.log, jnp.exp),
    "inverse": (jnp.reciprocal, jnp.reciprocal),
    "sqrt": (jnp.sqrt, jnp.square),
    "logit": (jax.scipy.special.logit, jax.nn.sigmoid),
    "probit": (jax.scipy.special.ndtri, jax.scipy.special.ndtr),
    "cloglog": (lambda m: jnp.log(-jnp.log1p(-m)), lambda e: -jnp.expm1(-jnp.exp(e))),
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
    def domain(self) -> str:
        return FAMILIES[self.family].domain

    def allows(self, y: Array) -> Array:
        return FAMILIES[self.family].allows(y)

    def is_extreme(self, y: Array) -> Array:
        """Whether every response is at the same edge of the family's range, which no finite model fits."""
        zeros, ones = (y == 0).all(axis=-1), (y == 1).all(axis=-1)
        return (zeros & (self.family != "gaussian")) | (ones & (self.family == "binomial"))

    def link(self, mean: Array) -> Array:
        return _LINKS[self.name][0](mean)

    def variance(self, mean: Array) -> Array:
        return FAMILIES[self.family].variance(mean)

    def _factor(self, predictor: Array) -> Array:
        if self.is_linear or (self.family, self.name) in (("binomial", "logit"), ("poisson", "log")):
            return 1.0
        inverse = _LINKS[self.name][1]
        variance = self.variance(inverse(predictor))
        # A probability that has rounded to 0 or 1 is not an impossible mean.
        floor = 1e-16 if self.family == "binomial" else 0
        return jnp.where(variance >= 0, slope(inverse, predictor) / jnp.maximum(variance, floor), jnp.nan)

    def __call__(self, y: Array, predictor: Array) -> Array:
        return (y - _LINKS[self.name][1](predictor)) * self._factor(predictor)

    def information(self, predictor: Array) -> Array:
        return slope(_LINKS[self.name][1], predictor) * self._factor(predictor)
