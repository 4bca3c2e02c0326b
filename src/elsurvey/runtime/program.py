"""A user's function split in two: its steps, which are compiled, and the numbers it closes over, which are data.

Those numbers are its "constants". All the constants of one type are packed in one vector, and the steps refer to them
by position. So two functions that differ only in their constants have equal steps, and share compiled code.
`runtime.jaxprs` explains JAX's terms.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from elsurvey.engine.arrays import Numbers
from elsurvey.errors import ElsurveyError
from elsurvey.runtime.aliases import Shapes
from elsurvey.runtime.derivatives import with_both_derivatives
from elsurvey.runtime.forks import require_usable_jax
from elsurvey.runtime.freezing import HIGHEST_DERIVATIVE, fits_in_numpy, freeze_parameters
from elsurvey.runtime.jaxprs import is_literal
from elsurvey.runtime.ordering import fence, with_fences
from elsurvey.runtime.pickling import ByValue

if TYPE_CHECKING:
    from jax._src.core import JaxprEqnContext
    from jax._src.random import PRNGSpecDesc
    from jax.core import ShapedArray
    from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class _ConstantSlot(NamedTuple):
    """The place of one constant in the vector that holds all the constants of its type."""

    dtype: str
    start: int
    shape: tuple[int, ...]
    key_implementation: PRNGSpecDesc | None = None  # for a random key, whose raw bits the vector holds


# Where a step finds an input. An integer is a position among the function's arguments, followed by each step's results.
_Operand = int | _ConstantSlot


class _Step(NamedTuple):
    """One operation of a program."""

    primitive: Primitive
    parameters: dict[str, Any]
    inputs: tuple[_Operand, ...]
    context: JaxprEqnContext  # JAX's settings at the time when the operation was traced


def placeholders(shapes: Shapes) -> list[jax.ShapeDtypeStruct]:
    """Return stand-ins for float64 arrays of these shapes, on which JAX can trace a function."""
    return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]


def _is_users_jit(equation: JaxprEqn) -> bool:
    """Return whether an equation calls a jitted function that is not one of JAX's own."""
    if equation.primitive.name != "jit":
        return False
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    return _JAX_FOLDER not in source


class _JaxprReader:
    """Collects the steps and the constants of a function from its jaxpr."""

    def __init__(self, argument_count: int, orders: int) -> None:
        self.value_count = argument_count  # the arguments, and the results of the steps so far
        self.orders = orders  # the highest derivative that will be taken
        self.steps: list[_Step] = []
        self.step_keys: list[Hashable] = []  # what each step computes
        self.constants: dict[str, list[Numbers]] = {}  # by type, each flattened
        self.vector_lengths: dict[str, int] = {}  # by type

    def add_constant(self, constant: ArrayLike, atom: Var | Literal) -> _ConstantSlot:
        """Append the value of an atom to the vector of its type, and return its place there."""
        if fits_in_numpy(constant):
            array = np.asarray(constant, cast("ShapedArray", atom.aval).dtype)
            key_implementation = None
        else:
            array = np.asarray(jax.random.key_data(constant))
            key_implementation = jax.random.key_impl(constant)

        dtype = array.dtype.name
        start = self.vector_lengths.get(dtype, 0)
        self.constants.setdefault(dtype, []).append(array.ravel())
        self.vector_lengths[dtype] = start + array.size
        return _ConstantSlot(dtype, start, array.shape, key_implementation)

    def read(self, closed: ClosedJaxpr, arguments: Sequence[_Operand]) -> tuple[_Operand, ...]:
        """Add the steps of a jaxpr whose arguments are at these places, and return the places of its results."""
        jaxpr = closed.jaxpr
        operand_of = dict(zip(jaxpr.invars, arguments))
        for variable, constant in zip(jaxpr.constvars, closed.consts):
            operand_of[variable] = self.add_constant(constant, variable)

        for equation in with_fences(jaxpr.eqns):
            inputs = self._operands(equation.invars, operand_of)
            results: Iterable[_Operand]
            # A user's jitted function is written out, so that its constants become data too. JAX's own functions stay
            # whole, so that XLA still folds their constants.
            if _is_users_jit(equation):
                results = self.read(equation.params["jaxpr"], inputs)
            else:
                results = self._add_step(equation, inputs)
            operand_of.update(zip(equation.outvars, results))
        return self._operands(jaxpr.outvars, operand_of)

    def _operands(self, atoms: Iterable[Var | Literal], operand_of: dict[Var, _Operand]) -> tuple[_Operand, ...]:
        """Return the place of each atom. A literal becomes a new constant."""
        operands: list[_Operand] = []
        for atom in atoms:
            if is_literal(atom):
                operands.append(self.add_constant(atom.val, atom))
            else:
                operands.append(operand_of[atom])
        return tuple(operands)

    def _add_step(self, equation: JaxprEqn, inputs: tuple[_Operand, ...]) -> range:
        """Add an equation as a step, and return the places of its results."""
        parameters = freeze_parameters(equation, self.orders)
        self.steps.append(_Step(equation.primitive, parameters.value, inputs, equation.ctx))
        self.step_keys.append((equation.primitive, parameters.key, inputs))

        first_result = self.value_count
        self.value_count += len(equation.outvars)
        return range(first_result, self.value_count)


class Program:
    """The steps of a function that returns one array. Two are equal if they compute the same from equal constants."""

    def __init__(
        self, function: Callable[..., jax.Array], shapes: Shapes, reader: _JaxprReader, output: _Operand
    ) -> None:
        self._steps = reader.steps
        self._output = output
        self.key = (shapes, *reader.step_keys, output)
        self._hash = hash(self.key)

        # These serve only to trace the function again after pickling.
        self._function = function
        self._shapes = shapes
        self._vector_lengths = reader.vector_lengths
        self._orders = reader.orders

    def __call__(self, constants: dict[str, Numbers], *arguments: ArrayLike) -> jax.Array:
        """Run the steps on these arguments. `constants` holds the vector of each type, as `split_function` gave it."""
        values = [fence().bind(jnp.asarray(argument, float)) for argument in arguments]
        vectors = {dtype: vector.reshape(-1) for dtype, vector in constants.items()}

        def fetch(operand: _Operand) -> Numbers | jax.Array:
            """Return the argument, the earlier result or the constant at this place."""
            if isinstance(operand, int):
                return values[operand]
            stop = operand.start + math.prod(operand.shape)
            constant = vectors[operand.dtype][operand.start : stop].reshape(operand.shape)
            if operand.key_implementation is None:
                return constant
            return jax.random.wrap_key_data(cast(jax.Array, constant), impl=operand.key_implementation)

        for primitive, parameters, inputs, context in self._steps:
            with context.manager:
                result = primitive.bind(*map(fetch, inputs), **primitive.get_bind_params(parameters))
            values.extend(result if primitive.multiple_results else [result])
        return jnp.asarray(fetch(self._output))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self._hash == other._hash and self.key == other.key

    def __reduce__(self) -> tuple[object, ...]:
        return _trace_again, (ByValue(self._function), self._shapes, self._vector_lengths, self._orders)


def split_function(
    function: Callable[..., jax.Array], shapes: Shapes, orders: int = HIGHEST_DERIVATIVE
) -> tuple[Program, dict[str, Numbers]]:
    """Return a function's steps, and a copy of its constants in one array of shape (1, length) for each type.

    The arguments are float64 arrays of these shapes. `orders` is the highest derivative that will be taken.
    """
    require_usable_jax()
    reader = _JaxprReader(len(shapes), orders)
    with jax.enable_x64():
        arguments = placeholders(shapes)
        # JAX remembers a function's trace, with the values that its variables had then, so it gets a new function.
        closed = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
        differentiable = with_both_derivatives(function, closed, arguments)
        if differentiable is not function:
            closed = jax.make_jaxpr(differentiable)(*arguments)
        (output,) = reader.read(closed, range(len(shapes)))

    constants = {dtype: np.concatenate(arrays)[None] for dtype, arrays in reader.constants.items()}
    return Program(function, shapes, reader, output), constants


def _trace_again(
    function: Callable[..., jax.Array], shapes: Shapes, vector_lengths: dict[str, int], orders: int
) -> Program:
    """Rebuild a program from a pickle, which cannot hold its steps.

    The constants are pickled apart from it, so they keep the values that they had at first. The new steps must
    therefore expect vectors of the same lengths.
    """
    program, _ = split_function(function, shapes, orders)
    if program._vector_lengths != vector_lengths:
        raise ElsurveyError("A function, or the size of an array that it reads, changed after the fit. Fit it again.")
    return program
