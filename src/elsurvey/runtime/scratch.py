"""How much memory a traced function works in, read from its arrays before anything is compiled."""

import math
from collections.abc import Iterator
from typing import Any

# An entry of a type that does not give its size, such as a random key.
_BYTES_OF_UNKNOWN = 8


def scratch_bytes(jaxpr: Any) -> int:
    """The most bytes that its arrays hold at one time, if its steps run in their order. Its arguments are not counted.

    XLA fuses many steps and never stores their arrays, so it usually needs less.
    """
    last_use = {}
    for position, equation in enumerate(jaxpr.eqns):
        for variable in (*equation.outvars, *equation.invars):
            last_use[id(variable)] = position
    for variable in jaxpr.outvars:
        last_use[id(variable)] = len(jaxpr.eqns)

    freed_after = [0] * (len(jaxpr.eqns) + 1)
    in_use = peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        inside = max(map(scratch_bytes, _inner_jaxprs(equation.params.values())), default=0)
        peak = max(peak, in_use + inside)
        for variable in equation.outvars:
            size = _bytes_of(variable.aval)
            in_use += size
            freed_after[last_use[id(variable)]] += size
        peak = max(peak, in_use)
        in_use -= freed_after[position]
    return peak


def _bytes_of(array: Any) -> int:
    entry = getattr(getattr(array, "dtype", None), "itemsize", _BYTES_OF_UNKNOWN)
    return math.prod(getattr(array, "shape", ())) * entry


def _inner_jaxprs(parameters: Any) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    for parameter in parameters:
        if hasattr(parameter, "eqns"):
            yield getattr(parameter, "jaxpr", parameter)
        elif isinstance(parameter, tuple | list):
            yield from _inner_jaxprs(parameter)
