"""From a replicate's columns to an estimand's `Variables`, by the rules of `estimands.variables.read`."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Estimand, Estimator
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.variables import Variables, read, refuse_missing
from elsurvey.runtime.constants import Constant
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.formula_rows import formula_values
from elsurvey.simulation.rowwise import OfRow, Row, RowWise, recoded
from elsurvey.simulation.source import Drawn
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.table import Table


class Domain(NamedTuple):
    """The rows in which some columns, by position, have given values."""

    conditions: tuple[tuple[int, float], ...]

    def __call__(self, row: Any) -> tuple[Any, Any]:
        """Whether a row is inside, and whether a missing value leaves that open."""
        inside, possible = np.True_, np.True_
        for position, value in self.conditions:
            inside = inside & (row[position] == value)
            possible = possible & ((row[position] == value) | xp.isnan(row[position]))
        return inside, possible & ~inside


@pytree
class PopulationReading:
    """Values that are read once, from the population."""

    known: Variables

    @property
    def estimator(self) -> Estimator:
        return self.known.estimator

    def for_rows(self, rows: int) -> "PopulationReading":
        known = self.known.arranged(lambda own: Constant.of(own) if own.dtype == bool and own.all() else own)
        return PopulationReading(dataclasses.replace(known, estimator=known.estimator.for_rows(rows)))

    def variables(self, drawn: Drawn) -> Variables:
        return self.known.arranged(drawn.take)


@pytree
class ReplicateReading:
    """Values that a kernel works out from each replicate's columns."""

    estimator: Estimator
    rows: RowWise  # counted, inside, modelled, the estimand's values, and the response model's
    width: int = static()  # of the estimand's values

    def for_rows(self, rows: int) -> "ReplicateReading":
        return dataclasses.replace(self, estimator=self.estimator.for_rows(rows))

    def variables(self, drawn: Drawn) -> Variables:
        found = self.rows(drawn.columns)
        (counted, inside, modelled), values, response = found[:3] > 0, found[3:][: self.width], found[3 + self.width :]
        variables = Variables(self.estimator, values, counted, inside, ~counted)
        return dataclasses.replace(variables, response=response, modelled=modelled) if len(response) else variables


@dataclass(frozen=True, eq=False)
class ReadOnHost:
    """Values that only the host can work out, one replicate at a time."""

    estimator: Estimator
    estimand: Estimand
    catalogue: Catalogue
    domain: Domain
    missing: str
    response: str | None

    def variables(self, drawn: Drawn) -> Variables:
        """Refuses a sample that does not have the population's parameters."""
        columns = [None if own is None else own[0] for own in drawn.columns]
        table = Table(self.catalogue.frame(drawn.rows[0], columns), copy=False)
        for text, fitted in self.estimator.terms.factors.items() if self.estimator.terms else ():
            table.cached("learnt", text, lambda state=fitted.state: state)  # type: ignore[misc]
        positive = np.ones(table.rows, bool) if drawn.design is None else drawn.design.weight[0] > 0
        inside, undecided = (own & positive for own in self.domain(columns))
        refuse_missing("The domain", int(undecided.sum()), self.missing)
        found = read(self.estimand, table, positive, inside, self.missing, self.response, strict=False)
        if found.estimator.names != self.estimator.names:
            raise ElsurveyError("The sample lacks a category, or has one that the population lacks.")
        return found.arranged(lambda own: own[..., None, :])


def _estimand_values(catalogue: Catalogue, estimand: Estimand, estimator: Estimator) -> OfRow:
    if (terms := estimator.terms) is not None:
        return formula_values(catalogue, estimand.formula, terms, getattr(estimand, "offset", ()))  # type: ignore[attr-defined]
    names = estimand.columns(catalogue.table)
    positions = [catalogue.position(name) for name in names]
    if getattr(estimator, "categories", False) and catalogue.kind(names[0]).levels is None:
        levels = np.array(catalogue.table.labels(names[0]).levels, float)
        return lambda row: [recoded(row[positions[0]], levels, np.arange(len(levels)), -1)]
    return lambda row: list(estimand.values_from(jnp.stack([row[position] for position in positions])[:, None])[:, 0])


def _lacks(catalogue: Catalogue, names: tuple) -> Callable[[Row], Any]:
    positions = [catalogue.position(name) for name in names]
    return lambda row: jnp.isnan(jnp.array([row[position] for position in positions])).any()


def _followed(
    catalogue: Catalogue, estimand: Estimand, known: Variables, domain: Domain, missing: str, response: str | None
) -> ReplicateReading | None:
    table, estimator, width = catalogue.table, known.estimator, len(known.values)
    of_estimand, lacks = _estimand_values(catalogue, estimand, estimator), _lacks(catalogue, estimand.columns(table))
    of_model, is_marked = None, False
    if response is not None:
        left, right = ["", *split_formula(response)][-2:]
        formula, is_marked = response if left.strip() else right, bool(left.strip())
        terms, expected = read_formula(formula, table, np.ones(table.rows, bool) if is_marked else known.counted)
        of_model, estimator = formula_values(catalogue, formula, terms), WithResponse(estimator, terms.names)
        lacks_predictor = _lacks(catalogue, formula_columns(formula, table))

    def of_row(row: Row) -> list:
        (inside, undecided), gap, model = domain(row), lacks(row), []
        values = jnp.where(gap & estimand.has_formula, np.nan, jnp.stack(of_estimand(row)))  # NaN > 0 is a number
        counted = inside | estimand.whole_population
        modelled = counted | is_marked
        if of_model is not None:
            responded, *model = of_model(row)
            responded = responded if is_marked else 1.0 - gap
            sound = ((responded == 0) | (responded == 1)) & ~lacks_predictor(row)
            counted, model = counted & (responded == 1), [jnp.where(sound, responded, np.nan), *model]
        if missing == "drop":
            counted = counted & ~jnp.isnan(values).any()
        else:
            counted, values = counted | undecided, jnp.where(undecided, np.nan, values)
        return [counted, counted & inside, modelled, *values, *model]

    rows = RowWise.of(of_row)
    is_decided: Mask = ~domain(catalogue.examples)[1]
    if not rows.reproduces(catalogue, known.values, known.counted & is_decided, 3):
        return None
    if of_model is not None and not rows.reproduces(
        catalogue, expected[1:], np.all(np.isfinite(expected[1:]), axis=0), 4 + width
    ):
        return None
    return ReplicateReading(estimator, rows, width)


def following(
    catalogue: Catalogue, estimand: Estimand, known: Variables, domain: Domain, missing: str, response: str | None
) -> ReplicateReading | ReadOnHost:
    """`known` is the estimand on the example table. The kernel's reading is used only if it gives the same there."""
    followed = None
    if not getattr(known.estimator, "outcomes", ()):  # the codes of a categorical response can pass for its values
        with contextlib.suppress(ElsurveyError):  # a term that jax.numpy cannot evaluate
            followed = _followed(catalogue, estimand, known, domain, missing, response)
    return followed or ReadOnHost(known.estimator, estimand, catalogue, domain, missing, response)
