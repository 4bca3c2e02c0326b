"""What is worked out again in each replicate, because its columns are generated or altered: functions of one row."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.runtime.functions import Traced, output_size
from elsurvey.simulation.catalogue import Catalogue

# One row's value in each column, by its position in the catalogue, and a number or a list that is worked out from it.
Row = Mapping[int, Any]
OfRow = Callable[[Row], Any]
_ROWS_COMPARED = 256


def column(position: int) -> OfRow:
    return lambda row: row[position]


def recoded(value: Any, old: Any, new: Any, otherwise: float) -> Any:
    """The entry of `new` for the value's place in `old`, whose rows may be several values. NaN stays NaN."""
    value = jnp.atleast_1d(jnp.asarray(value))
    found = (value == np.reshape(old, (len(new), -1))).all(axis=1)
    return jnp.where(jnp.isnan(value).any(), np.nan, jnp.where(found.any(), (found * new).sum(), otherwise))


@pytree
class RowWise:
    function: Traced
    inputs: Ints  # positions. They are data, so that like functions of other columns share compiled code

    @classmethod
    def of(cls, function: OfRow) -> "RowWise":
        """Refuses a function that cannot be traced."""
        read: dict[int, Any] = {}

        def noting(value: Any) -> Any:
            row = defaultdict(lambda: value)  # type: ignore[var-annotated]
            found = function(row)
            read.update(dict.fromkeys(row))
            return found

        output_size(noting, "A term", ())
        inputs = tuple(read)
        return cls(Traced(lambda values: function(dict(zip(inputs, values))), (len(inputs),)), np.array(inputs, int))

    def __call__(self, columns: Sequence[Any]) -> Floats:
        """Of shape (values, samples, rows)."""
        if is_traced(self.inputs):
            blank = np.zeros(next(own.shape for own in columns if own is not None))
            values = computed_once(jnp.stack([blank if own is None else own for own in columns])[self.inputs])
            found = jax.vmap(self.function.__call__, 1)(values[:, 0])
            # Sliced, not transposed, so that XLA never interleaves the values of each row.
            return jnp.stack(jnp.unstack(found, axis=1))[:, None]
        values = xp.stack(np.broadcast_arrays(*(columns[position] for position in self.inputs)))
        return self.function.at_points(values.reshape(len(values), -1).T).T.reshape(-1, *values.shape[1:])

    def reproduces(self, catalogue: Catalogue, expected: Floats, rows: Mask, first: int = 0) -> bool:
        """Whether its values from `first` on are those that the host reads from these rows of the example table."""
        if not len(index := np.flatnonzero(rows)):
            return False
        index = index[:: 1 + len(index) // _ROWS_COMPARED]
        found = self([own[None, index] for own in catalogue.examples])[first : first + len(expected), 0]
        scale = np.abs(expected[:, index]).max(axis=1, keepdims=True, initial=0)
        return len(found) == len(expected) and bool((np.abs(found - expected[:, index]) <= 1e-11 * scale).all())
