"""A study's calibration, whose variables follow the columns of each replicate."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from elsurvey.api.margins import read_calibration
from elsurvey.designs.calibration import known_size
from elsurvey.engine.arrays import Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.rowwise import OfRow, RowWise, column, recoded
from elsurvey.simulation.source import Drawn
from elsurvey.tables.margins import Margin, named_equations
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table


@pytree
class Margins:
    listed: list[Margin]  # with values over the population
    rows: RowWise | None  # gives the values of those that are `followed`
    followed: tuple[int, ...] = static()
    own_totals: tuple[tuple[int, int], ...] = static()  # a margin, and the generated column whose total it is
    known_size: float | None = static()
    distance: str = static()

    def on(self, drawn: Drawn, population: Drawn) -> tuple[list[Margin], Mask]:
        """The margins of these samples, and the samples in which none is missing."""
        values, complete = [drawn.take(margin.values[0]) for margin in self.listed], np.ones(1, bool)
        if self.rows is not None:
            assert drawn.design is not None
            found = self.rows(drawn.columns)
            finite = xp.isfinite(found)
            complete = xp.all(finite | (drawn.design.weight == 0), axis=(0, 2))
            for j, own in zip(self.followed, xp.where(finite, found, 0)):
                values[j] = own.astype(values[j].dtype)
        known = {j: (population.columns[position].sum(axis=-1).squeeze(),) for j, position in self.own_totals}
        margins = [
            dataclasses.replace(margin, values=values[j], known=known.get(j, margin.known))
            for j, margin in enumerate(self.listed)
        ]
        return margins, complete


def _population_total(table: Table, name: str) -> Any:
    if table.series(name).dtype.kind in "biuf":
        return np.nansum(table.numbers(name))
    codes, levels = table.labels(name)
    return dict(zip(levels, np.bincount(codes[codes >= 0]).tolist()))


def _of_categories(catalogue: Catalogue, names: tuple, margin: Margin) -> OfRow:
    positions = [catalogue.position(name) for name in names]
    cells, rows = np.unique(np.stack([catalogue.examples[own] for own in positions], axis=1), axis=0, return_index=True)
    values, otherwise = margin.values[0, rows].astype(float), -1.0 if margin.kind == "counts" else 0.0
    return lambda row: recoded([row[own] for own in positions], cells, values, otherwise)


def _of_equation(catalogue: Catalogue, function: RowFunction, component: int) -> OfRow:
    positions, traced = [catalogue.position(name) for name in function.columns], function.traced()

    def value(row: Any) -> Any:
        values = jnp.stack([row[own] for own in positions])
        return jnp.where(jnp.isnan(values).any(), np.nan, traced(values)[component])

    return value


def _followers(catalogue: Catalogue, known: Mapping, margins: list[Margin]) -> Iterator[OfRow | None]:
    """For each margin in the order of `read_margins`: its variable, if that may change."""
    remaining = iter(margins[known.get("size") is not None :])
    yield from [None] * (known.get("size") is not None)
    for kind in ("totals", "means", "quantiles"):
        for name, figures in () if known.get(kind) is None else known[kind].items():
            names, is_table = name if isinstance(name, tuple) else (name,), hasattr(figures, "items")
            for _, margin in zip(range(len(figures) if is_table and kind != "totals" else 1), remaining):
                if not catalogue.changes(*names):
                    yield None
                elif is_table and kind != "quantiles":
                    yield _of_categories(catalogue, names, margin)
                else:
                    yield column(catalogue.position(name))
    for name, equation in named_equations(known.get("equations")).items():
        if not callable(equation):
            yield column(catalogue.position(equation)) if catalogue.changes(equation) else None
            continue
        function = RowFunction(equation, catalogue.table, f"The calibration equation {name}")
        for component in range(function.size):
            yield _of_equation(catalogue, function, component) if catalogue.changes(*function.columns) else None


def read_study_margins(calibrate: Any, catalogue: Catalogue) -> Margins:
    if calibrate is None:
        return Margins([], None, (), (), None, "likelihood")
    own_totals: tuple = ()
    if not np.iterable(calibrate):
        raise ElsurveyError(f"calibrate must list columns, or hold Design.calibrate's arguments, not {calibrate!r}.")
    if not isinstance(calibrate, Mapping):
        names = list(dict.fromkeys([calibrate] if isinstance(calibrate, str) else calibrate))
        calibrate = {"totals": {name: _population_total(catalogue.population, name) for name in names}}
        own_totals = tuple((j, catalogue.position(own)) for j, own in enumerate(names) if own in catalogue.generated)
    margins, distance = read_calibration(catalogue.table, np.ones(catalogue.table.rows, bool), calibrate)
    followers = _followers(catalogue, calibrate, margins) if catalogue.changed else ()
    followed = {j: own for j, own in enumerate(followers) if own is not None}
    rows = RowWise.of(lambda row: [own(row) for own in followed.values()]) if followed else None
    return Margins(margins, rows, tuple(followed), own_totals, known_size(margins), distance)
