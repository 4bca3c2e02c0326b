"""Users' functions of one replicate, written in jax.numpy: a population, an alteration or a method.

A checkpoint stores a digest of each function's jaxpr, which includes the steps that `_OnFloats` traces around it. A
change to those steps would make stored checkpoints look like another study's.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Numbers, PerRow, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.threefry import fold_in
from elsurvey.errors import ElsurveyError, unknown_name_message
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import shared_by_all_lanes
from elsurvey.runtime.functions import TracedFunction, output_size
from elsurvey.runtime.structure import Structure
from elsurvey.sampling.streams import key_from_words, replicate_key
from elsurvey.simulation.catalogue import Catalogue, ColumnKind, Columns
from elsurvey.tables.row_functions import Category

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

# Each purpose has a random stream of its own in every replicate. Stream 0 draws the sample.
RESAMPLING_STREAM = 1
POPULATION_STREAM = 2
ALTERATION_STREAM = 3
METHOD_STREAM = 4

# Outside a study's kernel, a row of a user's function counts as this many numbers towards the size of a block.
_NUMBERS_PER_ROW = 16
_ON_HOST_ADVICE = "Any other Python can run as a method, one replicate at a time: methods={label: elsurvey.on_host(f)}."

# Turns what a user's function returned into a list of arrays, or refuses it. Its second argument is the number of rows
# in the function's sample, or None if the function takes no sample.
OutputReader: TypeAlias = Callable[[Any, int | None], list[jax.Array]]
# Gives a sample's column by name, as a user's function sees it.
ColumnReader: TypeAlias = Callable[[str], jax.Array | Category]


def name_of(f: object) -> str:
    """Return a name for any callable: its own, that of the function in a `partial`, or else that of its class."""
    if name := getattr(f, "__name__", None):
        return name
    wrapped = getattr(f, "func", None)
    return getattr(wrapped, "__name__", type(f).__name__)


class Seeds(NamedTuple):
    """What the random streams of some replicates are made from."""

    key: Ints | None  # the two words of the study's key; None if nothing needs them
    numbers: Ints  # of the replicates


class RowDesign(NamedTuple):
    """The design as a user's function sees it. Each array has shape (samples, rows), and padding has zero weight."""

    weight: PerRow
    probability: PerRow
    stratum: Ints
    cluster: Ints


_DESIGN_ARRAYS = len(RowDesign._fields)


class UserSample(Mapping[str, jax.Array | Category]):
    """One sample as a user's function sees it: columns by name, and the design. Its length is its number of rows."""

    def __init__(self, names: list[str], read_column: ColumnReader, design: Sequence[jax.Array]) -> None:
        self._names = names
        self._read_column = read_column
        weight, probability, stratum, cluster = design
        self.weight = weight
        self.probability = probability
        self.stratum = stratum.astype(int)
        self.cluster = cluster.astype(int)

    def __getitem__(self, name: str) -> jax.Array | Category:
        if name not in self._names:
            raise ElsurveyError(unknown_name_message("column", name, self._names))
        return self._read_column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self.weight)


@dataclass(frozen=True, eq=False)
class _OnFloats:
    """A user's function, wrapped so that it takes arrays of floats and returns a list of arrays.

    The arguments are the key's words and then, if it takes a sample, the arrays of `RowDesign` and its input columns.
    """

    f: Callable[..., Any]
    read_output: OutputReader
    column_names: list[str]  # all that the sample has
    input_kinds: dict[str, ColumnKind]  # of the columns that `f` reads, which its first trace fills in

    def call_with(self, read_column: ColumnReader, words: jax.Array, design: Sequence[jax.Array]) -> list[jax.Array]:
        """Call the user's function with its key and, unless `design` is empty, a sample with these columns."""
        key = key_from_words(words.astype(np.uint32))
        if not design:
            return self.read_output(self.f(key), None)
        sample = UserSample(self.column_names, read_column, design)
        return self.read_output(self.f(key, sample), len(design[0]))

    def __call__(self, words: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        design = arrays[:_DESIGN_ARRAYS]
        columns = dict(zip(self.input_kinds, arrays[_DESIGN_ARRAYS:]))
        return self.call_with(lambda name: self.input_kinds[name].for_user(name, columns[name]), words, design)


@pytree
class TracedUserFunction:
    """A user's function that has been traced for samples of one length, in the form that a kernel takes."""

    function: TracedFunction
    stream: Ints  # the stream of its role, and a hash of its label
    input_positions: tuple[int, ...] = static()  # of the columns that it reads
    rows: int = static()  # of its sample; for a population's function, the number of values that it makes

    def for_rows(self, rows: int) -> "TracedUserFunction":
        """Return this function, which already has its length. This lets it stand in for a `UserFunction`."""
        return self

    def __call__(self, seeds: Seeds, design: Sequence[Numbers] = (), columns: Columns = ()) -> Floats:
        """Run the function in each replicate. The result has a row for each, with all its outputs end to end."""
        replicates = len(seeds.numbers)
        inputs = [*design, *(cast(Floats, columns[position]) for position in self.input_positions)]
        arrays = [xp.broadcast_to(array, (replicates, array.shape[-1])).astype(float) for array in inputs]
        assert seeds.key is not None
        shared = (self, seeds.key)
        if is_traced(seeds):
            return cast(Floats, jax.vmap(functools.partial(_users_function, shared))(seeds.numbers, *arrays))
        batch = Batch(shared_by_all_lanes(shared), _NUMBERS_PER_ROW * self.rows)
        return batch.run(_users_function, np.zeros(replicates, int), seeds.numbers, *arrays, bulky=True)


def _users_function(shared: tuple[TracedUserFunction, Ints], number: Ints, *arrays: Floats) -> jax.Array:
    """Run a user's function in the replicate with this number, with the key that is that function's alone."""
    traced, study_key = shared
    role, label_hash = traced.stream
    words = fold_in(replicate_key(study_key, number, role), label_hash)
    return traced.function(words.astype(float), *arrays)


class UserFunction:
    """A user's function, checked and matched to the catalogue's columns. It is traced for each length of sample.

    `description` names it in messages. Its random numbers depend on `stream` and `label` alone, so that other
    functions do not change them. Without a `catalogue` it takes no sample; with one, `rows` is the study's sample size.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        description: str,
        read_output: OutputReader,
        *,
        stream: int,
        label: str = "",
        catalogue: Catalogue | None = None,
        rows: int = 0,
    ) -> None:
        self._description = description
        self._rows = rows
        self._takes_sample = catalogue is not None
        self._is_method = stream == METHOD_STREAM
        label_hash = int.from_bytes(hashlib.sha256(label.encode()).digest()[:4], "big")
        self._stream = np.array([stream, label_hash], np.uint32)
        self._traced_by_rows: dict[int, TracedUserFunction] = {}
        column_names = [] if catalogue is None else list(catalogue.table.names)
        self._wrapped = _OnFloats(f, read_output, column_names, input_kinds={})

        with self._explaining_refusals():
            first_trace = functools.partial(self._call_noting_inputs, catalogue)
            self._output_size = output_size(first_trace, description, *self._argument_shapes(rows))
            self._input_positions: tuple[int, ...] = ()
            if catalogue is not None:
                self._input_positions = tuple(map(catalogue.position, self._wrapped.input_kinds))
            self._refuse_changing_traces()

    def _call_noting_inputs(self, catalogue: Catalogue | None, words: jax.Array, *design: jax.Array) -> list[jax.Array]:
        """Call the function before its input columns are known, and note each column that it reads."""

        def read_column(name: str) -> jax.Array | Category:
            assert catalogue is not None
            kind = self._wrapped.input_kinds.setdefault(name, catalogue.kind(name))
            return kind.for_user(name, design[0])  # only shapes are traced, so the weights can stand in for the column

        return self._wrapped.call_with(read_column, words, design)

    def _refuse_changing_traces(self) -> None:
        """Refuse a function whose two traces differ, as when it reads a clock or has a generator of another kind."""
        first = self.for_rows(self._rows).function
        second = TracedFunction(self._wrapped, *self._argument_shapes(self._rows))
        if first != second and first.structure() != second.structure():  # a callback makes only the first test true
            raise ElsurveyError(
                f"{self._description} holds other numbers each time that it is traced, and a study traces it once. "
                "Draw random numbers from its key with jax.random, not with NumPy."
            )

    @contextlib.contextmanager
    def _explaining_refusals(self) -> Iterator[None]:
        """Add the function's description, and advice, to any refusal that tracing it raises."""
        try:
            yield
        except ElsurveyError as error:
            message = str(error)
            prefix = "" if self._description in message else f"{self._description}: "
            sentences = [f"{prefix}{message.rstrip('.')}."]
            if "Category" in message:
                sentences.append("Compare a column of text with a level, or use its .code.")
            if self._is_method:  # `on_host` can neither make a population nor alter a sample
                sentences.append(_ON_HOST_ADVICE)
            raise ElsurveyError(" ".join(sentences)) from error.__cause__

    def _argument_shapes(self, rows: int) -> list[tuple[int, ...]]:
        """Return the shapes of the key's words, the design's arrays and the input columns that are known so far."""
        design_arrays = _DESIGN_ARRAYS if self._takes_sample else 0
        per_row: list[tuple[int, ...]] = [(rows,)] * (design_arrays + len(self._wrapped.input_kinds))
        return [(2,), *per_row]

    def for_rows(self, rows: int) -> TracedUserFunction:
        """Return the function traced for samples of this many rows. One that takes no sample ignores `rows`."""
        if not self._takes_sample:
            rows = 0
        if rows not in self._traced_by_rows:
            shapes = self._argument_shapes(rows)
            with self._explaining_refusals():
                if rows not in (0, self._rows):
                    output_size(self._wrapped, self._description, *shapes)  # explains a failure at this new length
                self._traced_by_rows[rows] = TracedUserFunction(
                    function=TracedFunction(self._wrapped, *shapes),
                    stream=self._stream,
                    input_positions=self._input_positions,
                    rows=rows or self._output_size,
                )
        return self._traced_by_rows[rows]

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the columns that the function reads, in order of first use."""
        return tuple(self._wrapped.input_kinds)

    def structure(self) -> Structure:
        """Return a digest of the function's steps and constants, as it is traced for the study's sample size."""
        return self.for_rows(self._rows).function.structure()

    def jaxpr(self) -> "ClosedJaxpr":
        """Trace the function for the study's sample size, and return the jaxpr by which a checkpoint knows it."""
        arguments = [np.zeros(shape) for shape in self._argument_shapes(self._rows)]
        with jax.enable_x64():
            return jax.make_jaxpr(lambda *arrays: self._wrapped(*arrays))(*arguments)


def as_column(values: Any, description: str, name: str) -> tuple[jax.Array, ColumnKind]:
    """Return the array and the kind of a column that a user's function has returned, or refuse it."""
    if isinstance(values, Category):
        return values._value, ColumnKind(float, values.levels)
    if not is_traced(values) and np.asarray(values).dtype.kind not in "biuf":
        raise ElsurveyError(
            f"{description} must return numbers, but its column {name!r} holds {np.asarray(values).dtype}."
        )
    array = jnp.asarray(values)
    dtype = {"b": bool, "i": int, "u": int}.get(array.dtype.kind, float)
    return array, ColumnKind(dtype)


def as_columns(returned: object, description: str) -> Mapping[str, Any]:
    """Return what a user's function has returned if it is a dict of named columns, and else refuse it."""
    if not isinstance(returned, Mapping) or not returned or not all(isinstance(name, str) for name in returned):
        raise ElsurveyError(
            f"{description} must return a dict from column names to arrays, not {type(returned).__name__}."
        )
    return returned
