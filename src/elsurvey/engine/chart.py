"""New coordinates in which a smooth function of the parameters is itself a parameter, and so can be profiled."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, pytree
from elsurvey.engine.minimise import least_squares
from elsurvey.engine.numerics import diagonal, eliminate

# The function has reached a wanted value if its squared miss, in units of its spread, is below this.
_REACHED = 1e-14


@pytree
class Chart:
    """A change from the p old coordinates, which are those of the equations, to new ones. It works only under a trace.

    The first q new coordinates are the function's change from its value at `centre`, in units of `spread`. The rest
    measure a move along the columns of `across`.
    """

    centre: Floats  # (p,): the old coordinates at which the new ones are zero
    along: Floats  # (p, q): each column moves one component of the function, to first order by one unit
    across: Floats  # (p, p − q): the other directions
    origin: Floats  # the function's argument is origin + to_parameters @ (old coordinates)
    to_parameters: Floats
    spread: Floats  # (q,): the function's standard errors
    function: Callable[[Floats], Floats]  # it must be a pytree

    def _scaled_function(self, old: Floats) -> Floats:
        """The function at these old coordinates, in units of its spread."""
        return self.function(self.origin + self.to_parameters @ old) / self.spread

    def locate(self, new: Floats) -> Floats:
        """The old coordinates of a point, or NaN if the function does not take this value. It has no derivative.

        The point moves `across` as its last coordinates say, and then `along` until the function has the wanted value.
        """
        function_size = len(self.spread)
        new = lax.stop_gradient(new)
        base = self.centre + self.across @ new[function_size:]
        wanted = self._scaled_function(self.centre) + new[:function_size]

        def miss(shift: Floats) -> Floats:
            return self._scaled_function(base + self.along @ shift) - wanted

        closest = least_squares(miss, cast(Floats, jnp.zeros(function_size)))
        return cast(Floats, jnp.where(closest.value < _REACHED, base + self.along @ closest.point, np.nan))

    def jacobian(self, old: Floats) -> Floats:
        """The derivatives of the old coordinates in the new, one column for each new coordinate.

        With S the slopes of the scaled function, the first q columns are F = along (S along)⁻¹. The others are
        across − F S across, along which the function stays as it is.
        """
        slopes = jax.jacfwd(self._scaled_function)(old)
        slopes_along = slopes @ self.along
        # S along is inverted through its normal equations, since `eliminate` needs a symmetric matrix.
        normal = slopes_along.T @ slopes_along
        in_function = self.along @ eliminate(normal, slopes_along.T, diagonal(normal)).solution
        in_others = self.across - in_function @ (slopes @ self.across)
        return cast(Floats, jnp.concatenate([in_function, in_others], axis=1))

    def hessian_correction(self, old: Floats, gradient: Floats) -> Floats:
        """What the chart's curvature takes from a Hessian in the old coordinates, given the gradient in the new.

        It is Σ gradient[j] × the Hessian of the scaled function's component j, of shape (p, p).
        """

        def weighted_function(point: Floats) -> Floats:
            return gradient[: len(self.spread)] @ self._scaled_function(point)

        return jax.hessian(weighted_function)(old)
