"""Keeps a user's arithmetic in its own order, in kernels whose compiler may reorder the package's.

`(end - start) - theta` must not become `end - (start + theta)`. So each result passes through a fence, which costs one
integer instruction and which the compiler cannot see through. `runtime.jaxprs` explains JAX's terms.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir

from elsurvey.runtime.jaxprs import is_jaxpr

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn, Primitive, Var

# The operations that a compiler would regroup, factor or cancel.
_ARITHMETIC = frozenset(
    [
        "add",
        "sub",
        "mul",
        "div",
        "square",
        "integer_pow",
        "pow",
        "sqrt",
        "rsqrt",
        "exp",
        "exp2",
        "log",
        "reduce_sum",
        "dot_general",
    ]
)


def _hide_from_compiler(floats: jax.Array) -> jax.Array:
    """Return the floats after an integer minimum on their bits. It changes one bit pattern, a NaN, into another NaN."""
    integer_type = jnp.dtype(f"int{8 * floats.dtype.itemsize}")
    bits = lax.bitcast_convert_type(floats, integer_type)
    bits = lax.min(bits, integer_type.type(jnp.iinfo(integer_type).max - 1))
    return lax.bitcast_convert_type(bits, floats.dtype)


@functools.cache
def fence() -> Primitive:
    """Return the fence as a JAX primitive: the identity, with the identity as its derivative."""
    from jax.extend.core import Primitive

    primitive = Primitive("elsurvey_fence")
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(lambda aval: aval)

    ad.primitive_jvps[primitive] = lambda values, tangents: (primitive.bind(*values), tangents[0])
    ad.primitive_transposes[primitive] = lambda cotangent, _: [cotangent]
    batching.defvectorized(primitive)

    # Only a CPU's kernels are compiled with leave to reorder, so elsewhere the fence compiles to nothing.
    mlir.register_lowering(primitive, lambda _, array: [array])
    mlir.register_lowering(primitive, mlir.lower_fun(_hide_from_compiler, multiple_results=False), platform="cpu")
    return primitive


def _is_used_float(variable: Var) -> bool:
    """Return whether an equation's result holds floats and is used. One that nothing uses has a class of its own."""
    dtype = getattr(variable.aval, "dtype", bool)  # a token has no type
    return jax.dtypes.issubdtype(dtype, jnp.floating) and type(variable).__name__ == "Var"


def with_fences(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield the equations of a jaxpr, with a fence after each float that arithmetic or a nested function gives."""
    for equation in equations:
        calls_function = any(map(is_jaxpr, equation.params.values()))
        if not calls_function and equation.primitive.name not in _ARITHMETIC:
            yield equation
            continue

        # The equation now writes to new variables, and the fences pass those on to the ones that later steps read.
        unfenced = {result: type(result)(result.aval) for result in equation.outvars if _is_used_float(result)}
        yield equation.replace(outvars=[unfenced.get(result, result) for result in equation.outvars])
        for result, source in unfenced.items():
            yield equation.replace(primitive=fence(), params={}, invars=[source], outvars=[result], effects=frozenset())
