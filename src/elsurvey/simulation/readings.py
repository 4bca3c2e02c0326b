"""From a replicate's columns to an estimand's `Variables`, by the rules of `variables.read_variables`.

A *reading* is one of three ways to do that. From the quickest to the slowest:

- `PopulationReading` takes the drawn rows of values that were read once. It serves if no column that it needs changes.
- `ReplicateReading` works the values out from each replicate's columns, by a traced function of one row.
- `HostReading` makes a table of each replicate and reads it as a fit does. It serves for what cannot be traced, and
  for a term that looks across rows.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, Numbers, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Estimand, Estimator
from elsurvey.estimands.glm import Glm
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.variables import Variables, read_variables, refuse_missing
from elsurvey.runtime.constants import Constant
from elsurvey.simulation.catalogue import Catalogue, Columns
from elsurvey.simulation.formula_rows import formula_of_row
from elsurvey.simulation.rowwise import Row, RowWise, Scalar, ValuesOfRow, recoded
from elsurvey.simulation.source import ReplicateRows
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.formula_text import parse_formula
from elsurvey.tables.table import Table
from elsurvey.tables.term_scope import looks_across_rows

# The function of a `ReplicateReading` begins with this many flags for each row: counted, inside and modelled.
_FLAGS = 3


class RowDomain(NamedTuple):
    """A domain, as the rows in which some columns have given values."""

    conditions: tuple[tuple[int, float], ...]  # a column's position, and its value inside the domain

    def membership(self, columns: Row | Columns) -> tuple[Any, Any]:
        """Return whether each row is inside, and whether a missing value leaves that undecided.

        Both have the form of the columns: traced values of one row, or NumPy arrays over many.
        """
        inside = np.True_
        possibly_inside = np.True_
        for position, value in self.conditions:
            column: Any = columns[position]
            inside = inside & (column == value)
            possibly_inside = possibly_inside & ((column == value) | xp.isnan(column))
        return inside, possibly_inside & ~inside


def _constant_if_all_true(array: Numbers) -> Numbers:
    """Mark a mask that is true in every row as a constant, so that a kernel need not look its rows up."""
    if array.dtype == bool and array.all():
        return cast(Numbers, Constant.of(array))  # the kernel turns it into the array again
    return array


@pytree
class PopulationReading:
    """An estimand's variables that are read once, from the population, and looked up for each sample."""

    population_variables: Variables

    @property
    def estimator(self) -> Estimator:
        return self.population_variables.estimator

    def for_rows(self, rows: int) -> "PopulationReading":
        """Return the reading as a kernel takes it, for samples of this many rows."""
        variables = self.population_variables.arranged(_constant_if_all_true)
        return PopulationReading(dataclasses.replace(variables, estimator=variables.estimator.for_rows(rows)))

    def variables(self, drawn: ReplicateRows) -> Variables:
        """Return the variables of the drawn rows. Each array's last two axes are sample and row."""
        return self.population_variables.arranged(drawn.take)


@pytree
class ReplicateReading:
    """An estimand's variables that a traced function works out from each replicate's columns."""

    estimator: Estimator
    of_rows: RowWise  # gives the three flags, the estimand's values, and then any response model's
    value_count: int = static()  # of the estimand's values in each row

    def for_rows(self, rows: int) -> "ReplicateReading":
        """Return the reading as a kernel takes it, for samples of this many rows."""
        return dataclasses.replace(self, estimator=self.estimator.for_rows(rows))

    def variables(self, drawn: ReplicateRows) -> Variables:
        """Return the variables of the drawn rows. Each array's last two axes are sample and row."""
        outputs = self.of_rows(drawn.columns)
        counted, inside, modelled = outputs[:_FLAGS] > 0
        values = outputs[_FLAGS:][: self.value_count]
        response = outputs[_FLAGS + self.value_count :]

        variables = Variables(self.estimator, values, counted, inside, incomplete=~counted)
        if not len(response):
            return variables
        return dataclasses.replace(variables, response=response, modelled=modelled)


@dataclass(frozen=True, eq=False)
class HostReading:
    """An estimand's variables that only the host can work out, from a table of one replicate at a time."""

    estimator: Estimator  # as it was matched to the population
    estimand: Estimand
    catalogue: Catalogue
    domain: RowDomain
    missing: str
    response: str | None

    def variables(self, drawn: ReplicateRows) -> Variables:
        """Return the variables of a single replicate, or refuse one that does not have the population's parameters."""
        columns = drawn.columns_of_single()
        table = Table(self.catalogue.frame(drawn.rows[0], columns), copy=False)
        self._keep_population_transforms(table)

        has_weight = np.ones(table.rows, bool)
        if drawn.design is not None:
            has_weight = drawn.design.weight[0] > 0
        inside, undecided = self.domain.membership(columns)
        refuse_missing("The domain", int((undecided & has_weight).sum()), self.missing)

        domain = inside & has_weight
        variables = read_variables(self.estimand, table, has_weight, domain, self.missing, self.response, strict=False)
        if variables.estimator.names != self.estimator.names:
            raise ElsurveyError("The sample lacks a category, or has one that the population lacks.")
        return variables.arranged(lambda array: array[..., None, :])  # as a batch of one

    def _keep_population_transforms(self, table: Table) -> None:
        """Put the centres and knots that a formula learnt from the population in the table's cache, to be reused."""
        terms = self.estimator.terms
        if terms is None:
            return
        for text, fitted in terms.factors.items():
            table.cached("learnt", text, lambda: fitted.state)  # noqa: B023 (it is called at once)


Reading: TypeAlias = PopulationReading | ReplicateReading | HostReading


class _WithFormula(Protocol):
    """An estimand whose estimator has terms."""

    formula: str


def terms_across_rows(estimand: Estimand, response: str | None, table: Table) -> list[str]:
    """Return the factors of an estimand's formula and of the response model that each sample must evaluate anew."""
    formulas = [getattr(estimand, "formula", None) if estimand.has_formula else None, response]
    return [
        text
        for formula in formulas
        if isinstance(formula, str)
        for text, expression in parse_formula(formula, table.names).expressions.items()
        if looks_across_rows(expression)
    ]


def _estimand_of_row(catalogue: Catalogue, estimand: Estimand, estimator: Estimator) -> ValuesOfRow:
    """Return the function that gives one row's values for the estimand, as its `read` gives them for a table."""
    terms = estimator.terms
    if terms is not None:
        offset_columns = estimand.offset if isinstance(estimand, Glm) else ()
        return formula_of_row(catalogue, cast(_WithFormula, estimand).formula, terms, offset_columns)

    names = estimand.columns(catalogue.table)
    positions = [catalogue.position(name) for name in names]
    takes_codes = isinstance(estimator, LinearEstimator) and estimator.categories
    if takes_codes and catalogue.kind(names[0]).levels is None:
        # The categories are numbers, which a row holds as they are. Text is held as codes already.
        levels = np.array(catalogue.table.labels(names[0]).levels, float)
        return lambda row: [recoded(row[positions[0]], levels, np.arange(len(levels)), otherwise=-1)]

    def values_of_row(row: Row) -> list[Scalar]:
        columns_of_one_row = jnp.stack([row[position] for position in positions])[:, None]
        return list(estimand.values_from(cast(Floats, columns_of_one_row))[:, 0])

    return values_of_row


def _test_for_missing(catalogue: Catalogue, names: Sequence[Hashable]) -> Callable[[Row], jax.Array]:
    """Return the function that says whether a row lacks a value in any of the named columns."""
    positions = [catalogue.position(name) for name in names]
    return lambda row: jnp.isnan(jnp.array([row[position] for position in positions])).any()


class _ResponseModel(NamedTuple):
    """A model of non-response, as functions of one row."""

    term_names: tuple[str, ...]
    has_indicator: bool  # whether the formula's left side marks the respondents; if not, they are the complete rows
    values_of_row: ValuesOfRow  # the left side, the offset and the terms
    lacks_a_value: Callable[[Row], jax.Array]
    table_values: Floats  # the offset and the terms as the host reads them from the catalogue's table

    @classmethod
    def of(cls, catalogue: Catalogue, response: str, counted: Mask) -> "_ResponseModel":
        """Read the formula `response`. Without a left side, its terms come from the table's `counted` rows."""
        table = catalogue.table
        left, right = ["", *split_formula(response)][-2:]  # the left side may be absent
        has_indicator = bool(left.strip())
        formula = response if has_indicator else right
        modelled = np.ones(table.rows, bool) if has_indicator else counted
        terms, values = read_formula(formula, table, modelled)
        return cls(
            term_names=terms.names,
            has_indicator=has_indicator,
            values_of_row=formula_of_row(catalogue, formula, terms),
            lacks_a_value=_test_for_missing(catalogue, formula_columns(formula, table)),
            table_values=values[1:],
        )


def _variables_of_row(
    estimand: Estimand,
    estimand_of_row: ValuesOfRow,
    lacks_a_value: Callable[[Row], jax.Array],
    domain: RowDomain,
    missing: str,
    model: _ResponseModel | None,
) -> ValuesOfRow:
    """Return the function of a `ReplicateReading`, which applies the rules for domains, gaps and non-response to a row.

    The function gives the flags `counted`, `inside` and `modelled` of `Variables`, then the estimand's values, and then
    the response model's indicator, offset and terms. A NaN in a row that is counted or modelled fails its sample.
    """
    has_indicator = model is not None and model.has_indicator

    def variables_of_row(row: Row) -> list[Scalar]:
        """Return the three flags, the estimand's values and the response model's, for one row."""
        inside, undecided = domain.membership(row)
        is_incomplete = lacks_a_value(row)
        # A formula can hide a missing value, since a comparison with NaN gives a number.
        values = jnp.where(is_incomplete & estimand.has_formula, np.nan, jnp.stack(estimand_of_row(row)))
        counted = inside | estimand.whole_population
        modelled = counted | has_indicator

        model_values: list[Scalar] = []
        if model is not None:
            responded, *offset_and_terms = model.values_of_row(row)
            if not has_indicator:
                responded = 1.0 - is_incomplete
            is_valid = ((responded == 0) | (responded == 1)) & ~model.lacks_a_value(row)
            counted = counted & (responded == 1)
            model_values = [jnp.where(is_valid, responded, np.nan), *offset_and_terms]

        if missing == "drop":
            counted = counted & ~jnp.isnan(values).any()
        else:
            # A row whose domain is unknown must fail its sample.
            counted = counted | undecided
            values = jnp.where(undecided, np.nan, values)
        return [counted, counted & inside, modelled, *values, *model_values]

    return variables_of_row


def _traced_reading(
    catalogue: Catalogue, estimand: Estimand, example: Variables, domain: RowDomain, missing: str, response: str | None
) -> ReplicateReading | None:
    """Trace the reading of one row, and return it if it gives what the host reads from the catalogue's table.

    It returns None if the two differ, and refuses a term that cannot be traced.
    """
    estimator = example.estimator
    value_count = len(example.values)
    estimand_of_row = _estimand_of_row(catalogue, estimand, estimator)
    lacks_a_value = _test_for_missing(catalogue, estimand.columns(catalogue.table))
    model = None
    if response is not None:
        model = _ResponseModel.of(catalogue, response, example.counted)
        estimator = WithResponse(estimator, model.term_names)
    of_rows = RowWise.of(_variables_of_row(estimand, estimand_of_row, lacks_a_value, domain, missing, model))

    _, undecided = domain.membership(catalogue.examples)
    if not of_rows.reproduces(catalogue, example.values, example.counted & ~undecided, first=_FLAGS):
        return None
    if model is not None:
        finite_rows = np.all(np.isfinite(model.table_values), axis=0)
        after_indicator = _FLAGS + value_count + 1
        if not of_rows.reproduces(catalogue, model.table_values, finite_rows, first=after_indicator):
            return None
    return ReplicateReading(estimator, of_rows, value_count)


def reading_of_changed_columns(
    catalogue: Catalogue, estimand: Estimand, example: Variables, domain: RowDomain, missing: str, response: str | None
) -> ReplicateReading | HostReading:
    """Return a reading that follows each replicate's columns: a traced one if possible, and else the host's.

    `example` holds the estimand's variables on the catalogue's table, against which a traced reading is checked.
    """
    estimator = example.estimator
    # The codes of a categorical response can pass for its values, so that check would not catch a wrong reading.
    has_categorical_response = isinstance(estimator, RegressionEstimator) and bool(estimator.outcomes)
    if not has_categorical_response and not terms_across_rows(estimand, response, catalogue.table):
        with contextlib.suppress(ElsurveyError):  # a term that jax.numpy cannot evaluate on one row
            traced = _traced_reading(catalogue, estimand, example, domain, missing, response)
            if traced is not None:
                return traced
    return HostReading(estimator, estimand, catalogue, domain, missing, response)
