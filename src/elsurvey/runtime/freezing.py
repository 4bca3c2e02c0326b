"""Copies of the parts of a traced function that cannot become data, each with a key that says what it computes.

These parts are the parameters of its operations, such as the body of a loop or a custom derivative. To "freeze" one is
to copy every array that it reads, so that the user's later edits cannot change it. Parts with equal keys share compiled
code. A part that cannot be described, such as a callback, gets a key that equals no other.

Throughout, `orders` is the number of derivatives that may still be taken. `runtime.jaxprs` explains JAX's terms.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from elsurvey.runtime.callbacks import snapshot
from elsurvey.runtime.jaxprs import is_closed, is_jaxpr, is_literal
from elsurvey.runtime.ordering import with_fences

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
    from jax.extend.linear_util import WrappedFun

T = TypeVar("T")

# The highest derivative that a kernel takes: the Hessian of a non-linear curve's gradient.
HIGHEST_DERIVATIVE = 3


class Frozen(NamedTuple, Generic[T]):
    """A part of a function that later edits cannot reach, and a key that is equal only for parts that compute alike."""

    value: T
    key: Hashable


def _unique_key() -> Hashable:
    """Return a key that equals no other."""
    return object()


def fits_in_numpy(value: ArrayLike) -> bool:
    """Return whether NumPy can hold an array, as it cannot a random key."""
    return not jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)


def _freeze_array(array: ArrayLike) -> Frozen[ArrayLike]:
    """Copy an array unless it is immutable. Its key is its type, its shape and a digest of its bytes."""
    copy = np.array(array if fits_in_numpy(array) else jax.random.key_data(array))
    key = copy.dtype, copy.shape, hashlib.sha256(copy.tobytes()).digest()
    is_immutable = isinstance(array, jax.Array | int | float | complex)
    return Frozen(array if is_immutable else copy, key)


def _freeze_atoms(atoms: Iterable[Var | Literal], variable_numbers: dict[Var, int]) -> Frozen[list[Var | Literal]]:
    """Freeze the literals among some atoms.

    A variable is known by the order in which it first appears in its jaxpr. New ones are added to `variable_numbers`.
    """
    frozen_atoms: list[Var | Literal] = []
    keys = []
    for atom in atoms:
        if is_literal(atom):
            number, key = _freeze_array(atom.val)
            frozen_atoms.append(type(atom)(number, atom.aval))
        else:
            key = variable_numbers.setdefault(atom, len(variable_numbers))
            frozen_atoms.append(atom)
        keys.append((key, atom.aval))
    return Frozen(frozen_atoms, tuple(keys))


def _freeze_jaxpr(jaxpr: Jaxpr, orders: int) -> Frozen[Jaxpr]:
    """Freeze each equation of a jaxpr, and add the fences that keep its arithmetic in order."""
    variable_numbers: dict[Var, int] = {}
    keys = [_freeze_atoms([*jaxpr.constvars, *jaxpr.invars], variable_numbers).key]

    # A lone step gets no fence, since XLA must recognise it, as it must the sum of a scatter.
    equations = with_fences(jaxpr.eqns) if len(jaxpr.eqns) > 1 else jaxpr.eqns
    frozen_equations = []
    for equation in equations:
        inputs = _freeze_atoms(equation.invars, variable_numbers)
        parameters = freeze_parameters(equation, orders)
        results = _freeze_atoms(equation.outvars, variable_numbers)
        frozen_equations.append(equation.replace(invars=inputs.value, params=parameters.value))
        keys.append((equation.primitive, inputs.key, parameters.key, results.key))

    outputs = _freeze_atoms(jaxpr.outvars, variable_numbers)
    return Frozen(jaxpr.replace(eqns=frozen_equations, outvars=outputs.value), (*keys, outputs.key))


def _freeze_closed_jaxpr(closed: ClosedJaxpr, orders: int) -> Frozen[ClosedJaxpr]:
    """Freeze a jaxpr and the arrays that it reads from outside."""
    body = _freeze_jaxpr(closed.jaxpr, orders)
    constants = [_freeze_array(constant) for constant in closed.consts]
    frozen = closed.replace(jaxpr=body.value, consts=[constant.value for constant in constants])
    return Frozen(frozen, (body.key, *(constant.key for constant in constants)))


def _freeze_sequence(sequence: tuple[object, ...] | list[object], orders: int) -> Frozen[object]:
    """Freeze each entry of a list, a tuple or a named tuple. It is rebuilt only if some entry was copied."""
    entries = [_freeze_parameter(entry, orders) for entry in sequence]
    key = tuple(entry.key for entry in entries)
    if all(entry.value is original for entry, original in zip(entries, sequence)):
        return Frozen(sequence, key)

    rebuild = getattr(sequence, "_make", type(sequence))  # a named tuple has `_make`
    return Frozen(rebuild(entry.value for entry in entries), key)


def _can_be_its_own_key(parameter: object) -> bool:
    """Return whether a parameter is hashable and is no function, whose results could change while it stays equal."""
    try:
        hash(parameter)
    except TypeError:
        return False
    is_function = callable(parameter) or hasattr(parameter, "call_wrapped")  # as JAX's wrapped functions have
    return not is_function


def _freeze_parameter(parameter: object, orders: int) -> Frozen[Any]:
    """Freeze one parameter of an operation, of whatever kind it is."""
    if is_jaxpr(parameter):
        if is_closed(parameter):
            return _freeze_closed_jaxpr(parameter, orders)
        return _freeze_jaxpr(parameter, orders)

    kind = type(parameter)
    if isinstance(parameter, type | Mesh) or kind.__name__ == "PRNGImpl":  # these only look like users' functions
        return Frozen(parameter, parameter)
    if isinstance(parameter, tuple | list):
        return _freeze_sequence(parameter, orders)
    if kind.__module__.startswith("jax._src.numpy."):
        # Newer JAX keeps an operation such as einsum whole, as an object that its settings describe.
        settings = getattr(parameter, "params", None)
        if isinstance(settings, dict):
            return Frozen(parameter, _freeze_sequence((kind, *settings.items()), orders).key)
    return Frozen(parameter, parameter if _can_be_its_own_key(parameter) else _unique_key())


def _freeze_derivative_rule(rule: WrappedFun, argument_count: int, orders: int) -> Frozen[WrappedFun]:
    """Trace a custom derivative now. JAX would trace it on first use, with whatever its variables hold by then.

    `rule` takes a flag for each argument, which says that its tangent is zero. It returns the derivative's jaxpr, the
    constants of that, and such a flag for each result. Only the case in which no tangent is zero is frozen.
    """
    from jax.extend.linear_util import wrap_init

    if not orders:  # the rule will never be used
        return Frozen(rule, None)

    jaxpr, constants, zero_results = rule.call_wrapped(*[False] * argument_count)
    body = _freeze_jaxpr(jaxpr, orders - 1)
    frozen_constants = [_freeze_array(constant) for constant in constants]
    frozen_trace = body.value, [constant.value for constant in frozen_constants], zero_results

    def frozen_rule(*zero_tangents: bool) -> object:
        """Return the frozen trace, or ask the user's rule again if some tangent is zero."""
        if any(zero_tangents):
            return rule.call_wrapped(*zero_tangents)
        return frozen_trace

    key = body.key, tuple(zero_results), *(constant.key for constant in frozen_constants)
    return Frozen(wrap_init(frozen_rule, debug_info=rule.debug_info), key)


def freeze_parameters(equation: JaxprEqn, orders: int = HIGHEST_DERIVATIVE) -> Frozen[dict[str, Any]]:
    """Freeze the parameters of one operation, with the functions nested in them."""
    parameters = equation.params
    frozen = {name: _freeze_parameter(parameter, orders) for name, parameter in parameters.items()}

    # Whatever goes wrong here leaves the part as it was, and known by identity. A rule may never be needed.
    with contextlib.suppress(Exception):
        if equation.primitive.name == "custom_jvp_call":
            argument_count = len(equation.invars) - parameters["num_consts"]
            rule = _freeze_derivative_rule(parameters["jvp_jaxpr_fun"], argument_count, orders)
            if parameters["symbolic_zeros"]:  # the rule may then do something else when a tangent is zero
                rule = rule._replace(key=_unique_key())
            frozen["jvp_jaxpr_fun"] = rule
        elif equation.primitive.name == "pure_callback":
            callback = parameters["callback"]
            function = snapshot(callback.callback_func, copies={})
            frozen["callback"] = Frozen(dataclasses.replace(callback, callback_func=function), _unique_key())

    values = {name: part.value for name, part in frozen.items()}
    key = tuple((name, part.key) for name, part in frozen.items())
    return Frozen(values, key)
