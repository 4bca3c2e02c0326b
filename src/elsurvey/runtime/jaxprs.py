"""Helpers for reading a jaxpr, which is JAX's record of a traced function.

A jaxpr is a list of "equations", each of which applies one primitive operation. An equation's inputs are "atoms":
variables, or literal numbers. An atom's `aval` holds its shape and type. A closed jaxpr is a jaxpr together with the
arrays that it reads from outside.

The parts are recognised by their attributes. Their classes are in `jax.extend`, and importing that adds to JAX's
settings, which importing elsurvey must not do.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
    from typing_extensions import TypeIs


def is_jaxpr(candidate: object) -> TypeIs[Jaxpr | ClosedJaxpr]:
    """Return whether an object is a jaxpr, closed or not."""
    return hasattr(candidate, "eqns")


def is_closed(jaxpr: Jaxpr | ClosedJaxpr) -> TypeIs[ClosedJaxpr]:
    """Return whether a jaxpr carries its own constants."""
    return hasattr(jaxpr, "consts")


def is_literal(atom: object) -> TypeIs[Literal]:
    """Return whether an atom is a number written into the jaxpr, and not a variable."""
    return hasattr(atom, "val")


def nested_jaxprs(parameters: Iterable[object]) -> Iterator[Jaxpr]:
    """Yield the jaxprs among an equation's parameters: the bodies of a loop, a branch or a call."""
    for parameter in parameters:
        if is_jaxpr(parameter):
            yield parameter.jaxpr if hasattr(parameter, "jaxpr") else parameter
        elif isinstance(parameter, tuple | list):
            yield from nested_jaxprs(parameter)
