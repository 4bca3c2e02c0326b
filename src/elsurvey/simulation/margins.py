"""A study's calibration, whose variables follow the columns of each replicate."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey.api.margins import read_calibration
from elsurvey.designs.calibration import known_size
from elsurvey.engine.arrays import Floats, Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.rowwise import Row, RowWise, ValueOfRow, column_at, recoded
from elsurvey.simulation.source import ReplicateRows
from elsurvey.tables.margins import Margin, named_equations
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table


class GeneratedTotal(NamedTuple):
    """A margin whose known figure is the total of a column in each replicate's generated population."""

    margin: int  # its number among the study's margins
    position: int  # of the column


@pytree
class StudyMargins:
    """The margins to which every sample of a study is calibrated. A study without calibration has an empty list."""

    listed: list[Margin]  # with their variables' values over the population
    recompute: RowWise | None  # gives the variable of each margin in `changing`, from a replicate's columns
    changing: tuple[int, ...] = static()  # the numbers of the margins whose variables read changed columns
    generated_totals: tuple[GeneratedTotal, ...] = static()
    known_size: float | None = static()  # of the population, if a margin gives it
    distance: str = static()

    def of_samples(self, drawn: ReplicateRows, population: ReplicateRows) -> tuple[list[Margin], Mask]:
        """Return the margins with their variables on the drawn rows, and a mask of the samples that lack no value."""
        variables = [drawn.take(margin.values[0]) for margin in self.listed]
        is_complete: Mask = np.ones(1, bool)
        if self.recompute is not None:
            assert drawn.design is not None
            recomputed = self.recompute(drawn.columns)  # (changing margins, samples, rows)
            is_finite = xp.isfinite(recomputed)
            is_complete = xp.all(is_finite | (drawn.design.weight == 0), axis=(0, 2))
            for j, variable in zip(self.changing, xp.where(is_finite, recomputed, 0)):
                variables[j] = variable.astype(variables[j].dtype)

        known_figures = [margin.known for margin in self.listed]
        for j, position in self.generated_totals:
            column = cast(Floats, population.columns[position])
            known_figures[j] = (column.sum(axis=-1).squeeze(),)

        margins = [
            dataclasses.replace(margin, values=variable, known=known)
            for margin, variable, known in zip(self.listed, variables, known_figures)
        ]
        return margins, is_complete


def _population_total(table: Table, name: str) -> np.floating | dict[Hashable, int]:
    """Return the total of a numeric column, or else the count of each of its categories."""
    if table.series(name).dtype.kind in "biuf":
        return np.nansum(table.numbers(name))
    codes, levels = table.labels(name)
    return dict(zip(levels, np.bincount(codes[codes >= 0]).tolist()))


def _category_variable(catalogue: Catalogue, names: tuple[Hashable, ...], margin: Margin) -> ValueOfRow:
    """Return the function that gives a row's variable in a margin of categories, which may cross several columns.

    A row gets the value that the population's rows of the same cell have. A cell that the population lacks is in no
    category: that is the code −1 in a margin of counts, and the indicator 0 in a margin of one share.
    """
    positions = [catalogue.position(name) for name in names]
    cell_of_each_row = np.stack([catalogue.examples[position] for position in positions], axis=1)
    cells, first_rows = np.unique(cell_of_each_row, axis=0, return_index=True)
    cell_values = margin.values[0, first_rows].astype(float)
    otherwise = -1.0 if margin.kind == "counts" else 0.0
    return lambda row: recoded([row[position] for position in positions], cells, cell_values, otherwise)


def _equation_variable(catalogue: Catalogue, equation: RowFunction, component: int) -> ValueOfRow:
    """Return the function that gives one component of a calibration equation for a row, or NaN if it lacks a value."""
    positions = [catalogue.position(name) for name in equation.columns]
    traced = equation.traced()

    def variable(row: Row) -> jax.Array:
        inputs = jnp.stack([row[position] for position in positions])
        return jnp.where(jnp.isnan(inputs).any(), np.nan, traced(inputs)[component])

    return variable


def _variables_of_figures(
    catalogue: Catalogue, kind: str, figures_by_name: Mapping[Any, Any], margins: Iterator[Margin]
) -> Iterator[ValueOfRow | None]:
    """For each margin that one argument makes, yield the function that gives its variable, or None if that is fixed.

    `kind` names the argument: "totals", "means" or "quantiles". Its margins are consumed from `margins`.
    """
    for name, figures in figures_by_name.items():
        columns = name if isinstance(name, tuple) else (name,)
        has_several_figures = hasattr(figures, "items")  # a dict, series or frame, by category or by a quantile's order
        # The counts of all categories are one margin, but each share and each quantile is a margin by itself. A
        # crosstab is stacked as `read_margins` stacks it, since pandas 2 then drops its empty cells.
        margin_count = 1
        if has_several_figures and kind != "totals":
            margin_count = len(figures.stack() if isinstance(figures, pd.DataFrame) else figures)
        for margin in itertools.islice(margins, margin_count):
            if not catalogue.any_changed(*columns):
                yield None
            elif has_several_figures and kind != "quantiles":
                yield _category_variable(catalogue, columns, margin)
            else:
                yield column_at(catalogue.position(name))


def _variables_of_equations(catalogue: Catalogue, equations: object) -> Iterator[ValueOfRow | None]:
    """For each margin that `equations=` makes, yield the function that gives its variable, or None if that is fixed."""
    for name, equation in named_equations(equations).items():
        if callable(equation):
            function = RowFunction(equation, catalogue.table, f"The calibration equation {name}")
            for component in range(function.size):
                if catalogue.any_changed(*function.columns):
                    yield _equation_variable(catalogue, function, component)
                else:
                    yield None
        elif catalogue.any_changed(equation):
            yield column_at(catalogue.position(equation))
        else:
            yield None


def _changing_variables(
    catalogue: Catalogue, arguments: Mapping[str, Any], margins: list[Margin]
) -> dict[int, ValueOfRow]:
    """Return the function that gives the variable of each margin that reads a changed column, by the margin's number.

    `arguments` are those of `Design.calibrate`. They are visited in the order in which `read_margins` made `margins`.
    """
    if not catalogue.changed:
        return {}
    variables: list[ValueOfRow | None] = []
    remaining = iter(margins)
    if arguments.get("size") is not None:
        next(remaining)
        variables.append(None)
    for kind in ("totals", "means", "quantiles"):
        if arguments.get(kind) is not None:
            variables += _variables_of_figures(catalogue, kind, arguments[kind], remaining)
    variables += _variables_of_equations(catalogue, arguments.get("equations"))
    return {j: variable for j, variable in enumerate(variables) if variable is not None}


def read_study_margins(calibrate: Any, catalogue: Catalogue) -> StudyMargins:
    """Read `calibrate=`: None, the arguments of `Design.calibrate`, or columns whose totals are the population's."""
    if calibrate is None:
        return StudyMargins(
            listed=[], recompute=None, changing=(), generated_totals=(), known_size=None, distance="likelihood"
        )
    if not np.iterable(calibrate):
        raise ElsurveyError(f"calibrate must list columns, or hold Design.calibrate's arguments, not {calibrate!r}.")

    generated_totals = []
    if not isinstance(calibrate, Mapping):
        listed = [calibrate] if isinstance(calibrate, str) else calibrate
        names = list(dict.fromkeys(listed))
        calibrate = {"totals": {name: _population_total(catalogue.population, name) for name in names}}
        for j, name in enumerate(names):
            if name in catalogue.generated:
                generated_totals.append(GeneratedTotal(margin=j, position=catalogue.position(name)))
    margins, distance = read_calibration(catalogue.table, np.ones(catalogue.table.rows, bool), calibrate)

    variables = _changing_variables(catalogue, calibrate, margins)
    recompute = None
    if variables:
        recompute = RowWise.of(lambda row: [variable(row) for variable in variables.values()])
    return StudyMargins(
        listed=margins,
        recompute=recompute,
        changing=tuple(variables),
        generated_totals=tuple(generated_totals),
        known_size=known_size(margins),
        distance=distance,
    )
