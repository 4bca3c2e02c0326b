"""Estimating functions as the engine sees them: one value for each component and row, at a given θ."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine, matvec


class Guard(Protocol):
    def in_range(self, theta: Floats) -> Mask: ...


class Derivatives(NamedTuple):
    """What a Newton step in θ needs, for a multiplier β and row weights ω."""

    jacobian: Floats  # (m, p): of Σ ω g + constant
    curvature: Floats  # (p, p): the Hessian of β'(Σ ω g + constant)


class Equations:
    """The base of all estimating functions. Rows outside the domain repeat a row inside it, at zero weight.

    A subclass needs only `rows`, in JAX, and is then differentiated and compiled. One that clears `needs_autodiff`
    gives `tilt_slopes` and `derivatives` in closed form, writes every method against `xp`, and lets θ and its own
    arrays have a leading axis over lanes. NumPy can then run it.
    """

    needs_autodiff: ClassVar[bool] = True

    def rows(self, theta: Floats) -> Floats:
        """g, of shape (m, rows)."""
        raise NotImplementedError

    def constant(self, theta: Floats) -> Floats | float:
        """The part of Ĝ that belongs to no row, as −θ for a total."""
        return 0.0

    def in_range(self, theta: Floats) -> Mask:
        return both_signs(self.rows(theta))

    def take(self, index: Ints) -> Self:
        """The same equations on these rows alone."""
        own: Any = self
        changes = {}
        for field in dataclasses.fields(own):
            value = getattr(self, field.name)
            if isinstance(value, Equations):
                changes[field.name] = value.take(index)
            elif field.metadata.get("per_row") and value is not None:
                changes[field.name] = value[..., index]
        return dataclasses.replace(own, **changes)

    def total(self, theta: Floats, weights: Floats) -> Floats:
        return matvec(self.rows(theta), weights) + self.constant(theta)

    def misfit(self, theta: Floats, weights: Floats) -> Floats:
        """What the point estimate minimises the squares of."""
        return self.total(theta, weights)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        """The Jacobian of β'g, of shape (p, rows)."""
        return jax.jacfwd(lambda point: combine(beta, self.rows(point)))(theta).T

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        jacobian = jax.jacfwd(self.total)(theta, weights)
        return Derivatives(jacobian, jax.hessian(lambda point: beta @ self.total(point, weights))(theta))


def without_curvature(jacobian: Floats) -> Derivatives:
    """The derivatives of equations that are linear in θ, at least piece by piece."""
    size = jacobian.shape[-1]
    return Derivatives(jacobian, np.zeros((*jacobian.shape[:-2], size, size)))


def both_signs(rows: Floats, noise: float = 0.0) -> Mask:
    """Whether every component takes both signs, or is zero throughout: within `noise` times the largest entry."""
    low, high = rows.min(axis=-1), rows.max(axis=-1)
    size = xp.maximum(-low, high)
    return (((low < 0) & (high > 0)) | (size <= noise * size.max(axis=-1, keepdims=True))).all(axis=-1)


def residuals_have_both_signs(signed: Floats) -> Mask:
    """For residuals times the terms' signs. A category that is fitted exactly keeps residuals of rounding error."""
    return both_signs(signed, 1e-7)


@pytree
class Unguarded:
    def in_range(self, theta: Floats) -> Mask:
        return np.ones(theta.shape[:-1], bool)


@pytree
class Forbidden:
    """Two closed intervals that each leading coordinate must avoid. The estimate, at zero, is always allowed."""

    low: Floats  # (2, p)
    high: Floats

    def in_range(self, theta: Floats) -> Mask:
        leading = theta[..., None, : self.low.shape[-1]]
        return ~((self.low <= leading) & (leading <= self.high) & (leading != 0)).any(axis=(-2, -1))


@pytree
class Affine(Equations):
    """Columns that are linear in θ and already reduced to units, so that no solve visits the rows."""

    base: Floats  # (m, n)
    slopes: Floats | None  # (p, m, n); None when θ enters through d alone
    base_total: Floats  # (m,)
    slope_totals: Floats  # (p, m)
    guard: Guard
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        return self.base if self.slopes is None else self.base + combine(theta, self.slopes)

    def constant(self, theta: Floats) -> Floats:
        return self.base_total + combine(theta, self.slope_totals)

    def in_range(self, theta: Floats) -> Mask:
        return self.guard.in_range(theta)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        if self.slopes is None:
            return np.zeros((*theta.shape, self.base.shape[-1]))
        return combine(beta[..., None, :], self.slopes)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        if self.slopes is None:
            return without_curvature(self.slope_totals.mT)
        flat = self.slopes.reshape(*self.slopes.shape[:-3], -1, self.slopes.shape[-1])
        sums = matvec(flat, weights)
        return without_curvature((self.slope_totals + sums.reshape(sums.shape[:-1] + self.slopes.shape[-3:-1])).mT)


@pytree
class Preconditioned(Equations):
    """Equations in other coordinates and recombined, which changes no deviance but keeps the algebra well scaled."""

    inner: Equations
    origin: Floats
    basis: Floats
    mix: Floats

    def rows(self, theta: Floats) -> Floats:
        return self.mix @ self.inner.rows(self.origin + self.basis @ theta)

    def in_range(self, theta: Floats) -> Mask:
        return self.inner.in_range(self.origin + self.basis @ theta)
