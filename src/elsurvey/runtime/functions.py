"""Users' functions, written in jax.numpy, as the kernels see them."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Numbers, bucket, pad
from elsurvey.errors import ElsurveyError
from elsurvey.runtime.compiled import call_compiled, first_line_of
from elsurvey.runtime.forks import require_usable_jax
from elsurvey.runtime.freezing import HIGHEST_DERIVATIVE
from elsurvey.runtime.program import Program, placeholders, split_function
from elsurvey.runtime.randomness import without_draws
from elsurvey.runtime.structure import Structure, structure_of

# Fewer points are padded to this many, so that they share compiled code.
_LEAST_PADDED_POINTS = 256
# Reverse mode takes a pass for each value, and forward mode one for each input. Reverse is used beyond this ratio.
_INPUTS_PER_VALUE_FOR_REVERSE_MODE = 8


def as_vector(result: Any) -> jax.Array:
    """Return a number, an array or a sequence of either as one float vector."""
    parts = result if isinstance(result, list | tuple) else [result]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, dtype=float)) for part in parts])


def output_size(function: Callable[..., Any], what: str, *shapes: tuple[int, ...]) -> int:
    """Return how many numbers a user's function gives for arguments of these shapes.

    If it cannot be traced, or draws from NumPy while a study is set up, the refusal calls it `what`.
    """

    def traced_size() -> int:
        return jax.eval_shape(lambda *values: as_vector(function(*values)), *placeholders(shapes)).size

    require_usable_jax()
    try:
        with jax.enable_x64():
            return without_draws(traced_size, what)
    except ElsurveyError:
        raise
    except Exception as error:  # the user's own code
        raise ElsurveyError(
            f"{what} could not be traced. Write it with jax.numpy, not numpy or math, and use jnp.where in place of "
            f"`if`. It raised {type(error).__name__}: {first_line_of(error)}"
        ) from error


@jax.tree_util.register_pytree_node_class
class TracedFunction:
    """A user's function as it is now, with a copy of the numbers that it closes over. It returns one float vector.

    It is a pytree. Its leaves are those numbers, with a leading axis of length one as `Batch` expects, so functions
    that differ only in them share compiled code. It can also be a static field, where each new number compiles anew.
    """

    def __init__(
        self, function: Callable[..., Any], *shapes: tuple[int, ...], orders: int = HIGHEST_DERIVATIVE
    ) -> None:
        """Trace the function on arguments of these shapes. `orders` is the highest derivative that will be taken."""
        self.program, self._constants = split_function(lambda *values: as_vector(function(*values)), shapes, orders)

    def tree_flatten(self) -> tuple[tuple[dict[str, Numbers]], tuple[Program]]:
        """Give JAX the constants as data, and the program as a static field."""
        return (self._constants,), (self.program,)

    @classmethod
    def tree_unflatten(cls, static: tuple[Program], children: tuple[dict[str, Numbers]]) -> "TracedFunction":
        """Put together what `tree_flatten` took apart, without tracing again."""
        traced = object.__new__(cls)
        traced.program = static[0]
        traced._constants = children[0]
        return traced

    def __call__(self, *values: Any) -> jax.Array:
        return self.program(self._constants, *values)

    def at_points(self, points: Floats) -> Floats:
        """Evaluate a function of one vector at each row of `points`. The result has the shape (points, values)."""
        padded_points = pad(points.T, bucket(len(points), _LEAST_PADDED_POINTS), repeat=True).T
        return np.asarray(call_compiled(_at_points, self, padded_points))[: len(points)]

    def value_and_gradient(self, *arguments: Floats) -> tuple[Floats, Numbers]:
        """Return the values, and their derivatives in the first argument with one row for each value."""
        values, gradient = call_compiled(_value_and_gradient, self, *arguments)
        return np.asarray(values), np.asarray(gradient)

    def structure(self) -> Structure:
        """Return a digest of the steps and the constants, by which another process can know the function."""
        constants = [(dtype, hashlib.sha256(vector.tobytes()).digest()) for dtype, vector in self._constants.items()]
        return structure_of((self.program.key, constants))

    def __hash__(self) -> int:
        return hash(self.program)

    def __eq__(self, other: object) -> bool:
        """Return whether both have the same steps, and constants with the same bits."""
        if self is other:
            return True
        if not isinstance(other, TracedFunction) or self.program != other.program:
            return False
        return all(vector.tobytes() == other._constants[dtype].tobytes() for dtype, vector in self._constants.items())


def _at_points(function: TracedFunction, points: jax.Array) -> jax.Array:
    return jax.vmap(function.__call__)(points)


def _value_and_gradient(function: TracedFunction, *arguments: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the function's values and its Jacobian in the first argument, by the cheaper mode of differentiation."""
    values = function(*arguments)
    has_few_values = _INPUTS_PER_VALUE_FOR_REVERSE_MODE * len(values) < len(arguments[0])
    differentiate = jax.jacrev if has_few_values else jax.jacfwd
    return values, differentiate(function.__call__)(*arguments)


class VectorFunction(NamedTuple):
    """A user's function of one vector, traced."""

    function: TracedFunction
    size: int  # the number of its values
    keys: list[Any] | None  # the names of its values, if it returns a dict


def trace_of_vector(f: Callable[[Any], Any], size: int, what: str) -> VectorFunction:
    """Trace a user's function of a vector with `size` entries. It may return a dict. A refusal calls it `what`."""
    keys = None

    def without_keys(vector: jax.Array) -> Any:
        """Call the function. If it returns a dict, note the keys and return the values alone."""
        nonlocal keys
        result = f(vector)
        keys = list(result) if isinstance(result, Mapping) else None
        return result if keys is None else list(result.values())

    value_count = output_size(without_keys, what, (size,))
    traced = TracedFunction(without_keys, (size,))
    return VectorFunction(traced, value_count, keys)
