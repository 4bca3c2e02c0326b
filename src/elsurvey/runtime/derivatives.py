"""Users' functions that JAX can differentiate in one mode only, forward or reverse. The kernels need both.

A `custom_vjp` has no forward derivative, and a `while_loop` no reverse one. Either gives a Jacobian, and a product with
that has both. Only the first argument is ever differentiated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from elsurvey.errors import ElsurveyError
from elsurvey.runtime.jaxprs import nested_jaxprs

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr

ArrayFunction = Callable[..., jax.Array]

_DIRECTIONS_AT_ONCE = 64
# The forward Jacobian takes a pass for each entry of the argument, which for a statistic is each row.
_MOST_DIRECTIONS = 50_000


def _operation_names(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[str]:
    """Yield the name of each operation in a jaxpr, including those inside its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for body in nested_jaxprs(equation.params.values()):
            yield from _operation_names(body)


def _forward_jacobian(function: ArrayFunction) -> ArrayFunction:
    """Return the Jacobian in the first argument, as `jax.jacfwd` does, but made a few columns at a time."""

    def jacobian(first: jax.Array, *rest: jax.Array) -> jax.Array:
        """Return the derivatives, of shape (*result.shape, *first.shape)."""
        if first.size > _MOST_DIRECTIONS:
            raise ElsurveyError(
                f"A function with a while_loop can be differentiated in at most {_MOST_DIRECTIONS:,} values, and this "
                f"has {first.size:,}. Use lax.fori_loop with a fixed number of steps, or lax.custom_root."
            )

        def column(position: jax.Array) -> jax.Array:
            """Return the derivative in the entry at this flat position of the first argument."""
            direction = (jnp.arange(first.size) == position).astype(first.dtype).reshape(first.shape)
            _, derivative = jax.jvp(lambda point: function(point, *rest), (first,), (direction,))
            return derivative

        columns = lax.map(column, jnp.arange(first.size), batch_size=min(first.size, _DIRECTIONS_AT_ONCE))
        return jnp.moveaxis(columns, 0, -1).reshape(*columns.shape[1:], *first.shape)

    return jacobian


def _has_reverse_derivative(function: ArrayFunction, arguments: Sequence[jax.Array | jax.ShapeDtypeStruct]) -> bool:
    """Return whether JAX can trace the function's gradient on arguments like these."""
    try:
        jax.eval_shape(jax.grad(lambda *values: function(*values).sum()), *arguments)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def with_both_derivatives(
    function: ArrayFunction, jaxpr: ClosedJaxpr, arguments: Sequence[jax.Array | jax.ShapeDtypeStruct]
) -> ArrayFunction:
    """Return an equal function that has forward and reverse derivatives.

    That is `function` itself, unless its `jaxpr` on these arguments shows that it lacks one of the two.
    """
    operations = set(_operation_names(jaxpr))
    if any(name.startswith("custom_vjp") for name in operations):
        jacobian = jax.jacrev(function)
    elif "while" in operations and not _has_reverse_derivative(function, arguments):
        jacobian = _forward_jacobian(function)
    else:
        return function

    differentiable = jax.custom_jvp(lambda *values: function(*values))

    @differentiable.defjvp
    def derivative_rule(values: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        """Return the value and Jacobian × tangent. That product is linear in the tangent, so it has both modes."""
        # The Jacobian may lack a mode in its turn, and higher derivatives need both.
        differentiable_jacobian = with_both_derivatives(jacobian, jax.make_jaxpr(jacobian)(*values), values)
        slopes = differentiable_jacobian(*values)
        return differentiable(*values), jnp.tensordot(slopes, tangents[0], tangents[0].ndim)

    return differentiable
