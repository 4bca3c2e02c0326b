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


def output_size(function: Callable[..., Any], what: str, *shapes: tuple[int, ...]) -> int:
    """Trace a function on arguments of these shapes, and explain a failure."""
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    try:
        with jax.enable_x64():
            return jax.eval_shape(lambda *values: as_vector(function(*values)), *arguments).size
    except ElsurveyError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise ElsurveyError(
            f"{what} could not be traced. Write it with jax.numpy, not numpy or math, and use jnp.where in place of "
            f"`if`. It raised {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error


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
