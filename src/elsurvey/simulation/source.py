"""Where a replicate's columns come from: the population, a model that generates it, and an alteration of the sample."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, group_take, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.plan import Picks
from elsurvey.sampling.streams import as_key
from elsurvey.simulation.catalogue import Catalogue, Kind
from elsurvey.simulation.own import (
    ALTERATION,
    POPULATION,
    OwnFunction,
    RowDesign,
    Seeds,
    as_column,
    as_columns,
    name_of,
)
from elsurvey.tables.table import Table

# The replicates that show what users' functions return. They do not depend on the study's seed.
PILOT = Seeds(np.zeros(2, np.uint32), np.arange(8, dtype=np.uint32))


class Drawn(NamedTuple):
    """Some rows of the population in each replicate."""

    rows: Ints  # (samples, rows), as are the others. The first axis may have length one
    columns: list  # by their positions in the catalogue; None for one that these rows do not have
    design: RowDesign | None = None

    def take(self, array: Any) -> Any:
        """These rows of an array whose last axis runs over the population."""
        if array.dtype == bool and not is_traced(array) and array.all():
            return np.ones((1, self.rows.shape[1]), bool)
        return group_take(array, self.rows.reshape(1, -1)).reshape(*array.shape[:-1], *self.rows.shape)


def _row_design(picks: Picks) -> RowDesign:
    weight = picks["group_total"] / picks["size"] if "group_total" in picks else picks["weight"]
    weight, rows = weight * picks.get("within_weight", 1), np.arange(weight.shape[-1])[None]
    return RowDesign(
        weight, 1 / xp.where(weight == 0, 1, weight), picks.get("strata", 0 * rows), picks.get("cluster", rows)
    )


@pytree
class Writer:
    """A user's function that returns columns."""

    function: Any  # an `OwnFunction`, or in a kernel a `Compiled`
    outputs: tuple[int, ...] = static()

    def for_rows(self, rows: int) -> "Writer":
        return Writer(self.function.for_rows(rows), self.outputs)

    def written(self, seeds: Seeds, drawn: Drawn) -> Drawn:
        found = self.function.for_rows(drawn.rows.shape[1])(seeds, drawn.design or (), drawn.columns)
        own = dict(zip(self.outputs, found.reshape(len(found), len(self.outputs), -1).swapaxes(0, 1)))
        return drawn._replace(columns=[own.get(position, column) for position, column in enumerate(drawn.columns)])


@pytree
class Source:
    fixed: list  # the catalogue's columns over the population; None for one that is generated or added
    model: Writer | None
    alteration: Writer | None
    size: int = static()

    @classmethod
    def of(cls, catalogue: Catalogue, model: Writer | None, alteration: Writer | None) -> "Source":
        absent = {catalogue.position(name) for name in catalogue.changed if catalogue.is_added(name)}
        absent.update(() if model is None else model.outputs)
        fixed = [None if position in absent else own[None] for position, own in enumerate(catalogue.examples)]
        return cls(fixed, model, alteration, catalogue.table.rows)

    def for_rows(self, rows: int) -> "Source":
        model, alteration = (own and own.for_rows(rows) for own in (self.model, self.alteration))
        return dataclasses.replace(self, model=model, alteration=alteration)

    def population(self, seeds: Seeds) -> Drawn:
        everyone = Drawn(np.broadcast_to(np.arange(self.size), (1, self.size)), self.fixed)
        return everyone if self.model is None else self.model.written(seeds, everyone)

    def sample(self, population: Drawn, picks: Picks, seeds: Seeds) -> Drawn:
        index = picks["index"]
        columns = [None if own is None else group_take(own, index) for own in population.columns]
        drawn = Drawn(index, columns, _row_design(picks))
        return drawn if self.alteration is None else self.alteration.written(seeds, drawn)


class _Columns:
    """Checks the columns that a function returns, and notes what they are."""

    def __init__(self, what: str) -> None:
        self.what, self.kinds, self.constant = what, dict[str, Kind](), dict[str, Any]()

    def __call__(self, found: Any, rows: int | None) -> list:
        columns = []
        for name, value in as_columns(found, self.what).items():
            if rows is None and not is_traced(value):
                self.constant[name] = value
                continue
            column, self.kinds[name] = as_column(value, self.what, name)
            columns.append(column)
            if column.ndim != 1 or len(column) != (rows or len(columns[0])):
                wanted = "one length" if rows is None else f"one value for each of the sample's {rows:,} rows"
                raise ElsurveyError(
                    f"{self.what} must return columns of {wanted}, but {name!r} has shape {column.shape}."
                )
        if not columns:
            raise ElsurveyError(f"{self.what} makes no column from its key. Pass the table itself.")
        return columns


def read_population(population: Any) -> tuple[Catalogue, Writer | None]:
    if not callable(population):
        return Catalogue(Table(population)), None
    columns = _Columns(f"The population's function {name_of(population)}")
    function = OwnFunction(population, columns.what, columns, (POPULATION, ""), None, 0)
    example = function.for_rows(0)(PILOT._replace(numbers=PILOT.numbers[:1])).reshape(len(columns.kinds), -1)
    generated = {name: kind.decoded(own) for (name, kind), own in zip(columns.kinds.items(), example)}
    catalogue = Catalogue(Table(generated | columns.constant))
    catalogue.generated = tuple(generated)
    return catalogue, Writer(function, catalogue.change(columns.kinds, example))


def depends_on_key(population: Callable[[Any], Any], name: str) -> bool:
    """Whether a generated column depends on the key."""
    try:
        with jax.enable_x64():
            alike = jax.vmap(lambda key: population(key)[name], out_axes=None)
            jax.eval_shape(lambda key: alike(key[None]), as_key(0))
    except ValueError:
        return True
    return False


def read_alteration(alter: Any, catalogue: Catalogue, model: Writer | None, pilot: Picks) -> Writer:
    if not callable(alter):
        raise ElsurveyError(f"alter must be a function f(key, sample) that returns a dict of columns, not {alter!r}.")
    columns, rows = _Columns(f"alter's function {name_of(alter)}"), pilot["index"].shape[1]
    function = OwnFunction(alter, columns.what, columns, (ALTERATION, ""), catalogue, rows)
    source = Source.of(catalogue, model, None)
    drawn = source.sample(source.population(PILOT), pilot, PILOT)
    assert drawn.design is not None
    found: Floats = function.for_rows(rows)(PILOT, drawn.design, drawn.columns).reshape(len(drawn.rows), -1, rows)
    real = np.broadcast_to(drawn.design.weight != 0, drawn.rows.shape)
    kinds = dict(columns.kinds)
    for name in kinds.keys() & catalogue.table.names:
        if (before := catalogue.kind(name)).levels is not None and kinds[name].levels in (None, before.levels):
            kinds[name] = before  # the codes of its levels
        elif kinds[name].levels is not None:
            raise ElsurveyError(f"{columns.what} replaces column {name!r} by text with other levels. Add a new column.")
    return Writer(function, catalogue.change(kinds, found.swapaxes(0, 1)[:, real]))
