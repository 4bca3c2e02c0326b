"""New coordinates in which a smooth function of the parameters is itself a parameter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from elsurvey.engine.arrays import Floats, pytree
from elsurvey.engine.minimise import least_squares
from elsurvey.engine.numerics import diagonal, eliminate


@pytree
class Chart:
    """The leading coordinates are the function's change from `centre`, in units of `spread`. The rest are `across`."""

    centre: Floats
    along: Floats  # (p, q): moves the function, to first order by one unit
    across: Floats  # (p, p − q)
    origin: Floats  # the function's argument is origin + report @ (old coordinates)
    to_parameters: Floats
    spread: Floats
    function: Callable[[Floats], Floats]  # a pytree

    def _value(self, old: Floats) -> Floats:
        return self.function(self.origin + self.to_parameters @ old) / self.spread

    def locate(self, new: Floats) -> Floats:
        """The old coordinates, or NaN if the function does not take this value."""
        count, new = len(self.spread), lax.stop_gradient(new)
        base, wanted = self.centre + self.across @ new[count:], self._value(self.centre) + new[:count]
        found = least_squares(lambda shift: self._value(base + self.along @ shift) - wanted, jnp.zeros(count))
        return jnp.where(found.value < 1e-14, base + self.along @ found.point, jnp.nan)

    def jacobian(self, old: Floats) -> Floats:
        """Of the old coordinates in the new."""
        slopes = jax.jacfwd(self._value)(old)
        direct = slopes @ self.along
        normal = direct.T @ direct
        leading = self.along @ eliminate(normal, direct.T, diagonal(normal)).solution
        return jnp.concatenate([leading, self.across - leading @ (slopes @ self.across)], axis=1)

    def bend(self, old: Floats, gradient: Floats) -> Floats:
        """What the chart's curvature takes from a Hessian in the old coordinates, given the gradient in the new."""
        return jax.hessian(lambda at: gradient[: len(self.spread)] @ self._value(at))(old)
