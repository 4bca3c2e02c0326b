"""Where a replicate's columns come from: the population, a model that generates it, and an alteration of the sample.

*Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, group_take, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.settings import kernel_settings
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.streams import as_key
from elsurvey.simulation.catalogue import Catalogue, ColumnKind, Columns
from elsurvey.simulation.user_functions import (
    ALTERATION_STREAM,
    POPULATION_STREAM,
    RowDesign,
    Seeds,
    TracedUserFunction,
    UserFunction,
    as_column,
    as_columns,
    name_of,
)
from elsurvey.tables.table import Table

# The eight trial replicates, which show what users' functions return. They do not depend on the study's seed.
TRIAL_KEY = np.zeros(2, np.uint32)
TRIAL_SEEDS = Seeds(TRIAL_KEY, np.arange(8, dtype=np.uint32))


class ReplicateRows(NamedTuple):
    """Some rows of the population in each replicate, with their columns: a sample's rows, or all.

    Every array has shape (replicates, rows). The first axis has length one if all the replicates share the array.
    """

    rows: Ints  # the number of each row in the population
    columns: Columns
    design: RowDesign | None = None  # None for a whole population

    def take(self, array: Numbers) -> Numbers:
        """Take these rows from an array whose last axis runs over the population. It becomes (replicates, rows)."""
        if array.dtype == bool and not is_traced(array) and array.all():
            return np.ones((1, self.rows.shape[1]), bool)  # which needs no look-up, and stays a constant in a kernel
        taken = group_take(array, self.rows.reshape(1, -1))
        return taken.reshape(*array.shape[:-1], *self.rows.shape)

    def columns_of_single(self, kept: Mask | slice = slice(None)) -> Columns:
        """Return the columns of the only replicate as vectors, in the `kept` rows."""
        return _map_columns(lambda column: column[0, kept], self.columns)


def _map_columns(function: Callable[[Floats], Floats], columns: Columns) -> Columns:
    """Apply a function to each column that exists, and keep None for the others."""
    return [None if column is None else function(column) for column in columns]


def _row_design(picks: Picks) -> RowDesign:
    """Return each row's design weight, its inverse as the probability, and its stratum and cluster.

    Padding has the weight 0 and the probability 1. Without strata all rows are in stratum 0, and without clusters each
    row is its own.
    """
    is_rhc = "group_total" in picks
    weight = picks["group_total"] / picks["size"] if is_rhc else picks["weight"]
    weight = weight * picks.get("within_weight", 1)
    row_numbers = np.arange(weight.shape[-1])[None]
    return RowDesign(
        weight=weight,
        probability=1 / xp.where(weight == 0, 1, weight),
        stratum=picks.get("strata", np.zeros_like(row_numbers)),
        cluster=picks.get("cluster", row_numbers),
    )


@pytree
class ColumnWriter:
    """A user's function that returns columns: one that generates the population, or an alteration."""

    function: UserFunction | TracedUserFunction  # the second in a kernel
    output_positions: tuple[int, ...] = static()  # of the columns that it returns

    def for_rows(self, rows: int) -> "ColumnWriter":
        """Return the writer as a kernel takes it, for samples of this many rows."""
        return ColumnWriter(self.function.for_rows(rows), self.output_positions)

    def apply(self, seeds: Seeds, before: ReplicateRows) -> ReplicateRows:
        """Run the function in each replicate, and return the same rows with its columns added or replaced."""
        function = self.function.for_rows(before.rows.shape[1])
        outputs = function(seeds, before.design or (), before.columns)
        new_columns = outputs.reshape(len(outputs), len(self.output_positions), -1).swapaxes(0, 1)
        columns = list(before.columns)
        for position, column in zip(self.output_positions, new_columns):
            columns[position] = column
        return before._replace(columns=columns)


@pytree
class ColumnSource:
    """Gives the catalogue's columns in each replicate, for its population and for its sample."""

    fixed_columns: Columns  # of shape (1, population rows); None for a column that is generated or added
    model: ColumnWriter | None  # generates the population
    alteration: ColumnWriter | None
    population_size: int = static()

    @classmethod
    def of(cls, catalogue: Catalogue, model: ColumnWriter | None, alteration: ColumnWriter | None) -> "ColumnSource":
        """Return the source of the columns that the catalogue has listed so far."""
        not_fixed = {catalogue.position(name) for name in catalogue.changed if catalogue.is_added(name)}
        if model is not None:
            not_fixed.update(model.output_positions)
        fixed_columns: list[Floats | None] = [column[None] for column in catalogue.examples]
        for position in not_fixed:
            fixed_columns[position] = None
        return cls(fixed_columns, model, alteration, catalogue.table.rows)

    def for_rows(self, rows: int) -> "ColumnSource":
        """Return the source as a kernel takes it, for samples of this many rows."""
        model = None if self.model is None else self.model.for_rows(rows)
        alteration = None if self.alteration is None else self.alteration.for_rows(rows)
        return dataclasses.replace(self, model=model, alteration=alteration)

    def population(self, seeds: Seeds) -> ReplicateRows:
        """Return the whole population of these replicates, which they share unless a model generates it."""
        all_rows = np.broadcast_to(np.arange(self.population_size), (1, self.population_size))
        population = ReplicateRows(all_rows, self.fixed_columns)
        if self.model is None:
            return population
        return self.model.apply(seeds, population)

    def sample(self, population: ReplicateRows, picks: Picks, seeds: Seeds) -> ReplicateRows:
        """Return the picked rows of each replicate's population, with their design, after any alteration."""
        rows = picks["index"]
        columns = _map_columns(lambda column: group_take(column, rows), population.columns)
        drawn = ReplicateRows(rows, columns, _row_design(picks))
        if self.alteration is None:
            return drawn
        return self.alteration.apply(seeds, drawn)


class _ReturnedColumns:
    """Checks the dict of columns that a user's function returns while it is traced, and notes what they are."""

    def __init__(self, description: str) -> None:
        self.description = description  # of the function, for messages
        self.kinds: dict[str, ColumnKind] = {}  # of the columns that the traced function computes
        self.constant: dict[str, object] = {}  # a population's columns that are not traced, and so never change

    def __call__(self, returned: object, rows: int | None) -> list[jax.Array]:
        """Return the computed columns. `rows` is the length of the function's sample, or None for a population."""
        columns = []
        for name, values in as_columns(returned, self.description).items():
            if rows is None and not is_traced(values):
                self.constant[name] = values
                continue
            column, kind = as_column(values, self.description, name)
            self.kinds[name] = kind
            columns.append(column)
            if column.ndim != 1 or len(column) != (rows or len(columns[0])):
                wanted = "one length"
                if rows is not None:
                    wanted = f"one value for each of the sample's {rows:,} rows"
                raise ElsurveyError(
                    f"{self.description} must return columns of {wanted}, but {name!r} has shape {column.shape}."
                )
        if not columns:
            raise ElsurveyError(f"{self.description} makes no column from its key. Pass the table itself.")
        return columns


def read_population(population: object) -> tuple[Catalogue, ColumnWriter | None]:
    """Read `population=`, and return its catalogue and the model that generates it, or None if it is a table.

    The catalogue of a generated population holds one example, which is that of the first trial replicate.
    """
    if not callable(population):
        return Catalogue(Table(population)), None

    returned = _ReturnedColumns(f"The population's function {name_of(population)}")
    function = UserFunction(population, returned.description, returned, stream=POPULATION_STREAM)
    first_trial = Seeds(TRIAL_KEY, TRIAL_SEEDS.numbers[:1])
    examples = function.for_rows(0)(first_trial).reshape(len(returned.kinds), -1)
    generated = {name: kind.decoded(example) for (name, kind), example in zip(returned.kinds.items(), examples)}

    catalogue = Catalogue(Table(generated | returned.constant))
    catalogue.generated = tuple(generated)
    output_positions = catalogue.note_changes(returned.kinds, examples)
    return catalogue, ColumnWriter(function, output_positions)


def depends_on_key(population: Callable[[jax.Array], Mapping[str, Any]], name: str) -> bool:
    """Say whether the column `name` of a generated population depends on the key, without computing it."""
    try:
        with kernel_settings():
            # With out_axes=None, vmap raises a ValueError if the result depends on the mapped argument.
            over_keys = jax.vmap(lambda key: population(key)[name], out_axes=None)
            jax.eval_shape(lambda key: over_keys(key[None]), as_key(0))
    except ValueError:
        return True
    return False


def _kinds_after_alteration(returned: _ReturnedColumns, catalogue: Catalogue) -> dict[str, ColumnKind]:
    """Return the kinds of the columns that an alteration returns.

    A column of text stays text, and what replaces it is read as the codes of its levels. Other levels are refused.
    """
    kinds = dict(returned.kinds)
    for name in kinds.keys() & catalogue.table.names:
        before = catalogue.kind(name)
        if before.levels is not None and kinds[name].levels in (None, before.levels):
            kinds[name] = before
        elif kinds[name].levels is not None:
            raise ElsurveyError(
                f"{returned.description} replaces column {name!r} by text with other levels. Add a new column."
            )
    return kinds


def read_alteration(
    alter: object, catalogue: Catalogue, model: ColumnWriter | None, trial_picks: Picks
) -> ColumnWriter:
    """Read `alter=`. It is run on the trial samples, and the catalogue notes the columns that it returns there."""
    if not callable(alter):
        raise ElsurveyError(f"alter must be a function f(key, sample) that returns a dict of columns, not {alter!r}.")
    returned = _ReturnedColumns(f"alter's function {name_of(alter)}")
    rows = trial_picks["index"].shape[1]
    function = UserFunction(
        alter, returned.description, returned, stream=ALTERATION_STREAM, catalogue=catalogue, rows=rows
    )

    source = ColumnSource.of(catalogue, model, alteration=None)
    drawn = source.sample(source.population(TRIAL_SEEDS), trial_picks, TRIAL_SEEDS)
    assert drawn.design is not None
    outputs = function.for_rows(rows)(TRIAL_SEEDS, drawn.design, drawn.columns)
    new_columns = outputs.reshape(len(drawn.rows), -1, rows).swapaxes(0, 1)  # (columns, trials, rows)
    is_real = np.broadcast_to(drawn.design.weight != 0, drawn.rows.shape)

    kinds = _kinds_after_alteration(returned, catalogue)
    output_positions = catalogue.note_changes(kinds, examples=new_columns[:, is_real])
    return ColumnWriter(function, output_positions)
