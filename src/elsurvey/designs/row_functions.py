"""Users' functions of one row, written in jax.numpy."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from elsurvey.designs.table import Table
from elsurvey.errors import ElsurveyError


class _RecordingRow(Mapping):
    def __init__(self, table: Table, value: Any) -> None:
        self.table, self.value = table, value
        self.used: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        self.table.series(name)
        self.used[name] = None
        return self.value

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def as_vector(value: Any) -> jax.Array:
    """A number, an array or a sequence of either as one float vector."""
    parts = value if isinstance(value, list | tuple) else [value]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, dtype=float)) for part in parts])


def _placeholders(shapes: tuple[tuple[int, ...], ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]


def output_size(function: Callable[..., Any], what: str, *shapes: tuple[int, ...]) -> int:
    """Trace a function on arguments of these shapes, and explain a failure."""
    try:
        with jax.enable_x64():
            return jax.eval_shape(lambda *values: as_vector(function(*values)), *_placeholders(shapes)).size
    except ElsurveyError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise ElsurveyError(
            f"{what} could not be traced. Write it with jax.numpy, not numpy or math, and use jnp.where in place of "
            f"`if`. It raised {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error


class Traced:
    """A user's function as it is now. Two are equal, and share compiled code, if they compute the same.

    Keyed by the function itself, compiled code would keep the old value of a variable that the function reads.
    """

    def __init__(self, function: Callable[..., Any], *shapes: tuple[int, ...]) -> None:
        self._function, self._shapes = function, shapes
        with jax.enable_x64():
            traced = jax.jit(lambda *values: as_vector(function(*values))).trace(*_placeholders(shapes))
            self._program, self._text = traced.jaxpr, traced.lower().as_text()

    def __call__(self, *values: Any) -> jax.Array:
        from jax.extend.core import jaxpr_as_fun  # importing it registers flags in JAX's global configuration

        return jaxpr_as_fun(self._program)(*values)[0]

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._text == other._text

    def __reduce__(self) -> tuple:
        return Traced, (self._function, *self._shapes)


def columns_used(function: Callable[..., Any], table: Table, what: str, *shapes: tuple[int, ...]) -> tuple[tuple, int]:
    """The columns that `function(*arguments, row)` reads, and the number of values it returns."""
    used: dict[str, None] = {}

    def record(*values: Any) -> Any:
        row = _RecordingRow(table, values[-1])
        result = function(*values[:-1], row)
        used.update(row.used)
        return result

    size = output_size(record, what, *shapes, ())
    if not used:
        raise ElsurveyError(f'{what} reads no column. Read one as row["name"].')
    return tuple(used), size
