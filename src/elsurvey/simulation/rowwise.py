"""Functions of one row, which work out again in each replicate whatever depends on its changed columns."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, pytree
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.runtime.functions import TracedFunction, output_size
from elsurvey.simulation.catalogue import Catalogue, Columns

# One row's traced value in each column, by the column's position in the catalogue.
Row: TypeAlias = Mapping[int, jax.Array]
Scalar: TypeAlias = jax.Array | float
ValueOfRow: TypeAlias = Callable[[Row], Scalar]
ValuesOfRow: TypeAlias = Callable[[Row], Sequence[Scalar]]

_MOST_ROWS_COMPARED = 256


def column_at(position: int) -> ValueOfRow:
    """Return the function that reads a row's value in the column at this position."""
    return lambda row: row[position]


def recoded(value: Scalar | Sequence[Scalar], old: Numbers, new: Numbers, otherwise: float) -> jax.Array:
    """Look a value up in `old`, and return the entry of `new` in the same place, or `otherwise` if it is absent.

    The value may be several numbers, and `old` then has a row of as many for each entry of `new`. NaN stays NaN.
    """
    numbers = jnp.atleast_1d(jnp.asarray(value))
    matches = (numbers == np.reshape(old, (len(new), -1))).all(axis=1)
    is_missing = jnp.isnan(numbers).any()
    new_value = jnp.where(matches.any(), (matches * new).sum(), otherwise)
    return jnp.where(is_missing, np.nan, new_value)


def _positions_read_by(function: ValuesOfRow) -> tuple[int, ...]:
    """Trace a function of one row, and return the positions of the columns that it reads, in order of first use."""
    positions: list[int] = []

    def note_positions(placeholder: jax.Array) -> Sequence[Scalar]:
        """Call the function on a row of placeholders, and record in `positions` which entries it reads."""
        row: dict[int, jax.Array] = defaultdict(lambda: placeholder)  # it gains each position that is looked up
        values = function(row)
        positions[:] = row
        return values

    output_size(note_positions, "A term", ())
    return tuple(positions)


@pytree
class RowWise:
    """A traced function of one row, which is applied to every row of every sample."""

    function: TracedFunction  # of a vector that holds the row's value in each input column
    input_positions: Ints  # these are data, so that like functions of other columns share compiled code

    @classmethod
    def of(cls, function: ValuesOfRow) -> "RowWise":
        """Trace a function of one row, or refuse it if it cannot be traced."""
        positions = _positions_read_by(function)
        traced = TracedFunction(lambda values: function(dict(zip(positions, values))), (len(positions),))
        return cls(traced, np.array(positions, int))

    def __call__(self, columns: Columns) -> Floats:
        """Apply the function to columns of shape (samples, rows). The result has shape (values, samples, rows)."""
        if is_traced(self.input_positions):
            return cast(Floats, self._in_kernel(columns))
        input_columns = [cast(Floats, columns[position]) for position in self.input_positions]
        inputs = xp.stack(np.broadcast_arrays(*input_columns))
        points = inputs.reshape(len(inputs), -1).T  # one for each row of each sample
        return self.function.at_points(points).T.reshape(-1, *inputs.shape[1:])

    def _in_kernel(self, columns: Columns) -> jax.Array:
        """Apply the function under a trace, where there is one sample and the input positions are not yet known."""
        # A traced position can only index an array, so all the columns are stacked, with zeros for the absent ones.
        blank = np.zeros(next(column.shape for column in columns if column is not None))
        filled = [blank if column is None else column for column in columns]
        inputs = computed_once(jnp.stack(filled)[self.input_positions])
        values_by_row = jax.vmap(self.function.__call__, in_axes=1)(inputs[:, 0])
        # Sliced, not transposed, so that XLA never interleaves the values of each row.
        return jnp.stack(jnp.unstack(values_by_row, axis=1))[:, None]

    def reproduces(self, catalogue: Catalogue, expected: Floats, rows: Mask, first: int) -> bool:
        """Say whether the function's values, from number `first` on, are those that the host reads from the table.

        `expected` has shape (values, rows of the catalogue's table). An even spread of the marked `rows` is compared.
        """
        compared = np.flatnonzero(rows)
        if not len(compared):
            return False
        compared = compared[:: 1 + len(compared) // _MOST_ROWS_COMPARED]

        all_values = self([column[None, compared] for column in catalogue.examples])
        values = all_values[first : first + len(expected), 0]
        if len(values) != len(expected):
            return False
        expected = expected[:, compared]
        scale = np.abs(expected).max(axis=1, keepdims=True, initial=0)
        return bool((np.abs(values - expected) <= 1e-11 * scale).all())
