"""How much memory a traced function works in, read from its arrays before anything is compiled."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from elsurvey.runtime.jaxprs import nested_jaxprs

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, Var

# For an entry of a type that does not give its size, such as a random key.
_BYTES_OF_UNKNOWN_ENTRY = 8


def scratch_bytes(jaxpr: Jaxpr) -> int:
    """Return the most bytes that a jaxpr's arrays hold at one time, if its steps run in their order.

    Its arguments are not counted. XLA fuses many steps and never stores their arrays, so it usually needs less.
    """
    # The position of the last step that needs each variable. The jaxpr's results outlast every step.
    last_use = {}
    for position, equation in enumerate(jaxpr.eqns):
        for atom in (*equation.outvars, *equation.invars):
            last_use[id(atom)] = position
    for atom in jaxpr.outvars:
        last_use[id(atom)] = len(jaxpr.eqns)

    bytes_freed_after = [0] * (len(jaxpr.eqns) + 1)
    bytes_in_use = 0
    peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        bytes_inside = max(map(scratch_bytes, nested_jaxprs(equation.params.values())), default=0)
        peak = max(peak, bytes_in_use + bytes_inside)

        for result in equation.outvars:
            size = _bytes_of(result)
            bytes_in_use += size
            bytes_freed_after[last_use[id(result)]] += size
        peak = max(peak, bytes_in_use)
        bytes_in_use -= bytes_freed_after[position]
    return peak


def _bytes_of(variable: Var) -> int:
    """Return the size of a variable's array. A variable that is no array, such as a token, counts as one entry."""
    dtype = getattr(variable.aval, "dtype", None)
    shape = getattr(variable.aval, "shape", ())
    return math.prod(shape) * getattr(dtype, "itemsize", _BYTES_OF_UNKNOWN_ENTRY)
