"""Estimating functions as the engine sees them: one value for each component and row, at a given θ.

g has m components and θ has p coordinates. With row weights w, Ĝ(θ) = Σ w g(θ) + constant(θ). See "One problem" and
"Range" in docs/method.md.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import linear_combination, matvec

# Residuals below this share of the largest one are rounding error.
_RESIDUAL_NOISE = 1e-7


class Guard(Protocol):
    """Something that applies the range rule, under which r is infinite for a θ that the data rule out."""

    def in_range(self, theta: Floats) -> Mask:
        """Whether the range rule allows θ, for each lane."""
        ...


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
        """g at θ for each row, of shape (m, rows)."""
        raise NotImplementedError

    def constant(self, theta: Floats) -> Floats | float:
        """The part of Ĝ that belongs to no row, such as −θ for a total."""
        return 0.0

    def in_range(self, theta: Floats) -> Mask:
        """Whether the range rule allows θ. By default each component of g must take both signs, or be zero."""
        return both_signs(self.rows(theta))

    def take(self, index: Ints) -> Self:
        """The same equations on these rows alone.

        The subclass must be a `pytree`. Its `per_row` fields are subset, and so are any equations that it holds.
        """
        instance = cast(Any, self)  # only the subclasses are dataclasses
        subsets: dict[str, Equations | Floats] = {}
        for field in dataclasses.fields(instance):
            content = getattr(self, field.name)
            if isinstance(content, Equations):
                subsets[field.name] = content.take(index)
            elif field.metadata.get("per_row") and content is not None:
                subsets[field.name] = content[..., index]
        return dataclasses.replace(instance, **subsets)

    def total(self, theta: Floats, weights: Floats) -> Floats:
        """Ĝ(θ) = Σ w g(θ) + constant(θ), of shape (m,)."""
        return matvec(self.rows(theta), weights) + self.constant(theta)

    def misfit(self, theta: Floats, weights: Floats) -> Floats:
        """The vector whose sum of squares the point estimate minimises. By default it is Ĝ(θ)."""
        return self.total(theta, weights)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        """The derivatives in θ of each row's β'g, of shape (p, rows)."""
        return jax.jacfwd(lambda point: linear_combination(beta, self.rows(point)))(theta).T

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        """The Jacobian of Ĝ and the Hessian of β'Ĝ at θ, under these row weights."""
        jacobian = jax.jacfwd(self.total)(theta, weights)
        curvature = jax.hessian(lambda point: beta @ self.total(point, weights))(theta)
        return Derivatives(jacobian, curvature)


def without_curvature(jacobian: Floats) -> Derivatives:
    """The derivatives of equations that are linear in θ, at least piece by piece."""
    size = jacobian.shape[-1]
    return Derivatives(jacobian, curvature=np.zeros((*jacobian.shape[:-2], size, size)))


def both_signs(rows: Floats, noise: float = 0.0) -> Mask:
    """Whether every component of `rows` (..., m, rows) takes both signs, or else is zero throughout.

    A component counts as zero if it stays within `noise` times the largest entry of any component.
    """
    least = rows.min(axis=-1)
    greatest = rows.max(axis=-1)
    magnitude = xp.maximum(-least, greatest)
    has_both_signs = (least < 0) & (greatest > 0)
    is_zero = magnitude <= noise * magnitude.max(axis=-1, keepdims=True)
    return (has_both_signs | is_zero).all(axis=-1)


def residuals_have_both_signs(signed: Floats) -> Mask:
    """`both_signs` for a regression's residuals times the signs of its terms.

    It allows for noise, since a category that is fitted exactly keeps residuals of rounding error.
    """
    return both_signs(signed, _RESIDUAL_NOISE)


@pytree
class Unguarded:
    """The guard that allows every θ."""

    def in_range(self, theta: Floats) -> Mask:
        return np.ones(theta.shape[:-1], bool)


@pytree
class Forbidden:
    """The guard that keeps each of θ's leading coordinates out of some closed intervals, usually two.

    The estimate, at zero, is always allowed.
    """

    low: Floats  # (intervals, leading coordinates): where each interval begins
    high: Floats  # the same shape: where it ends

    def in_range(self, theta: Floats) -> Mask:
        leading = theta[..., None, : self.low.shape[-1]]
        is_forbidden = (self.low <= leading) & (leading <= self.high) & (leading != 0)
        return ~is_forbidden.any(axis=(-2, -1))


@pytree
class Affine(Equations):
    """Columns that are linear in θ and already reduced to units, so that no solve visits the rows.

    Here `rows` gives the columns of u, base + Σ θ[j] slopes[j]. `constant` gives the whole of Ĝ, which is
    base_total + Σ θ[j] slope_totals[j].
    """

    base: Floats  # (m, n)
    slopes: Floats | None  # (p, m, n); None when θ enters through d alone
    base_total: Floats  # (m,)
    slope_totals: Floats  # (p, m)
    guard: Guard
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        if self.slopes is None:
            return self.base
        return self.base + linear_combination(theta, self.slopes)

    def constant(self, theta: Floats) -> Floats:
        return self.base_total + linear_combination(theta, self.slope_totals)

    def in_range(self, theta: Floats) -> Mask:
        return self.guard.in_range(theta)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        if self.slopes is None:
            return np.zeros((*theta.shape, self.base.shape[-1]))
        return linear_combination(beta[..., None, :], self.slopes)

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        """The Jacobian is the transpose of slope_totals + Σ w slopes, and there is no curvature."""
        if self.slopes is None:
            return without_curvature(self.slope_totals.mT)
        # The axes p and m are merged for one product, and then parted again.
        merged_slopes = self.slopes.reshape(*self.slopes.shape[:-3], -1, self.slopes.shape[-1])
        merged_sums = matvec(merged_slopes, weights)
        slope_sums = merged_sums.reshape(merged_sums.shape[:-1] + self.slopes.shape[-3:-1])
        return without_curvature((self.slope_totals + slope_sums).mT)


@pytree
class Preconditioned(Equations):
    """The equations mix @ g(origin + basis @ θ), where g is `inner`.

    Other coordinates and other combinations of the components change no deviance, but keep the algebra well scaled.
    """

    inner: Equations
    origin: Floats  # (p,)
    basis: Floats  # (p, p)
    mix: Floats  # (m, m)

    def rows(self, theta: Floats) -> Floats:
        return self.mix @ self.inner.rows(self.origin + self.basis @ theta)

    def in_range(self, theta: Floats) -> Mask:
        return self.inner.in_range(self.origin + self.basis @ theta)
