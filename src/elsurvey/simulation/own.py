"""Users' functions of one replicate, written in jax.numpy: a population, an alteration or a method."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, PerRow, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.threefry import fold_in
from elsurvey.errors import ElsurveyError, unknown
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import for_kernel
from elsurvey.runtime.functions import Traced, output_size
from elsurvey.sampling.streams import key_of, replicate_key
from elsurvey.simulation.catalogue import Catalogue, Kind
from elsurvey.tables.row_functions import Category

# Stream 0 draws the sample.
RESAMPLING, POPULATION, ALTERATION, METHOD = 1, 2, 3, 4
# Outside a study's kernel, a row of a user's function counts as this many numbers towards the size of a block.
_NUMBERS_PER_ROW = 16
_WAY_OUT = "Any other Python can run as a method, one replicate at a time: methods={label: elsurvey.on_host(f)}."
# What a function returned, and the rows of its sample if it has one, to a list of arrays. It refuses a wrong shape.
Unpack = Callable[[Any, Any], list]


def name_of(f: Any) -> str:
    return getattr(f, "__name__", None) or getattr(getattr(f, "func", None), "__name__", type(f).__name__)


class Seeds(NamedTuple):
    key: Ints | None  # its two words
    numbers: Ints  # of the replicates


class RowDesign(NamedTuple):
    weight: PerRow
    probability: PerRow
    stratum: Ints
    cluster: Ints


class OwnSample(Mapping):
    """One sample as a user's function sees it: columns by name, and the design. Its length is its number of rows."""

    def __init__(self, names: list, read: Callable[[str], Any], design: Sequence[Any]) -> None:
        self._names, self._read = names, read
        self.weight, self.probability = design[:2]
        self.stratum, self.cluster = (own.astype(int) for own in design[2:])

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise ElsurveyError(unknown("column", name, self._names))
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self.weight)


@dataclass(frozen=True, eq=False)
class _OnFloats:
    """The function, for the key's words and then, if it takes a sample, the design's arrays and the columns."""

    f: Callable[..., Any]
    unpack: Unpack
    names: list
    kinds: dict[str, Kind]

    def with_reader(self, read: Callable[[str], Any], words: Any, design: Sequence[Any]) -> list:
        key = key_of(words.astype(np.uint32))
        if not design:
            return self.unpack(self.f(key), None)
        return self.unpack(self.f(key, OwnSample(self.names, read, design)), len(design[0]))

    def __call__(self, words: Any, *arrays: Any) -> list:
        columns = dict(zip(self.kinds, arrays[len(RowDesign._fields) :]))
        design = arrays[: len(RowDesign._fields)]
        return self.with_reader(lambda name: self.kinds[name].traced(name, columns[name]), words, design)


@pytree
class Compiled:
    """A user's function for samples of one length, as a kernel takes it."""

    function: Traced
    stream: Ints  # its role, and a number for its label
    inputs: tuple[int, ...] = static()  # the positions of the columns that it reads
    rows: int = static()  # of its sample, or the values that it makes for a population

    def for_rows(self, rows: int) -> "Compiled":
        return self

    def __call__(self, seeds: Seeds, design: Sequence[Any] = (), columns: Sequence[Any] = ()) -> Floats:
        """Its values in each replicate, end to end."""
        given = [*design, *(columns[position] for position in self.inputs)]
        arrays = [xp.broadcast_to(own, (len(seeds.numbers), own.shape[-1])).astype(float) for own in given]
        if is_traced(seeds):
            return jax.vmap(functools.partial(_users_function, (self, seeds.key)))(seeds.numbers, *arrays)
        batch = Batch(for_kernel((self, seeds.key)), _NUMBERS_PER_ROW * self.rows)
        return batch.run(_users_function, np.zeros(len(seeds.numbers), int), seeds.numbers, *arrays, bulky=True)


def _users_function(data: tuple[Compiled, Any], number: jax.Array, *arrays: jax.Array) -> jax.Array:
    compiled, key = data
    role, label = compiled.stream
    return compiled.function(fold_in(replicate_key(key, number, role), label).astype(float), *arrays)


class OwnFunction:
    """A user's function, matched to the columns. Its stream depends on its role and label alone."""

    def __init__(
        self, f: Callable, what: str, unpack: Unpack, stream: tuple[int, str], catalogue: Catalogue | None, rows: int
    ) -> None:
        """Without a catalogue it takes no sample."""
        self._what, self._rows, self._takes_sample = what, rows, catalogue is not None
        label = int.from_bytes(hashlib.sha256(stream[1].encode()).digest()[:4], "big")
        self._stream, self._compiled = np.array([stream[0], label], np.uint32), dict[int, Compiled]()
        self._function = _OnFloats(f, unpack, [] if catalogue is None else list(catalogue.table.names), {})
        with self._explaining():
            noting = functools.partial(self._noting, catalogue)
            self._values = output_size(noting, what, *self._shapes(rows))
            self._inputs = () if catalogue is None else tuple(map(catalogue.position, self._function.kinds))
            first, again = self.for_rows(rows).function, Traced(self._function, *self._shapes(rows))
            if first.program == again.program and first != again:
                raise ElsurveyError(
                    f"{what} holds other numbers each time that it is traced, and a study traces it once. Draw random "
                    "numbers from its key with jax.random, not with NumPy."
                )

    def _noting(self, catalogue: Any, words: Any, *design: Any) -> list:
        def read(name: str) -> Any:
            return self._function.kinds.setdefault(name, catalogue.kind(name)).traced(name, design[0])

        return self._function.with_reader(read, words, design)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except ElsurveyError as error:
            named = "" if self._what in str(error) else f"{self._what}: "
            text = " Compare a column of text with a level, or use its .code." * ("Category" in str(error))
            raise ElsurveyError(f"{named}{str(error).rstrip('.')}.{text} {_WAY_OUT}") from error.__cause__

    def _shapes(self, rows: int) -> list[tuple[int, ...]]:
        return [(2,), *[(rows,)] * (len(RowDesign._fields) * self._takes_sample + len(self._function.kinds))]

    def for_rows(self, rows: int) -> Compiled:
        rows *= self._takes_sample
        if rows not in self._compiled:
            with self._explaining():
                if rows not in (0, self._rows):
                    output_size(self._function, self._what, *self._shapes(rows))
                traced = Traced(self._function, *self._shapes(rows))
                self._compiled[rows] = Compiled(traced, self._stream, self._inputs, rows or self._values)
        return self._compiled[rows]

    def jaxpr(self) -> Any:
        with jax.enable_x64():
            return jax.make_jaxpr(lambda *own: self._function(*own))(*map(np.zeros, self._shapes(self._rows)))


def as_column(value: Any, what: str, name: Any) -> tuple[jax.Array, Kind]:
    """A column that a user's function has returned."""
    if isinstance(value, Category):
        return value._value, Kind(float, value.levels)
    if not is_traced(value) and np.asarray(value).dtype.kind not in "biuf":
        raise ElsurveyError(f"{what} must return numbers, but its column {name!r} holds {np.asarray(value).dtype}.")
    array = jnp.asarray(value)
    return array, Kind({"b": bool, "i": int, "u": int}.get(array.dtype.kind, float))


def as_columns(found: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(found, Mapping) or not found or not all(isinstance(name, str) for name in found):
        raise ElsurveyError(f"{what} must return a dict from column names to arrays, not {type(found).__name__}.")
    return found
