"""What a study estimates: each estimand in each domain, read from the population, and the names of the parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from elsurvey.api.domains import domain_labels
from elsurvey.api.functions import label_text
from elsurvey.api.groups import unlabelled_rows
from elsurvey.api.naming import labelled_names
from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.linear import MeanOrTotal
from elsurvey.estimands.variables import Variables, read_domain, read_variables, require_estimand
from elsurvey.limits import check_limit
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.tables.crossing import listed_columns
from elsurvey.tables.table import Table, describe_argument


class Condition(NamedTuple):
    """A condition on the rows of a domain: that `where` is true, or that a variable of `by` has a certain value."""

    variable: object  # a column's name or an array, as the user gave it
    example_row: int | None  # a row of the table in which a variable of `by` has that value; None for `where`


class PopulationDomain(NamedTuple):
    """A domain, as its rows in the population and as the conditions that will pick its rows in each replicate."""

    rows: Mask  # a condition on a column that `alter` adds does not apply to these
    conditions: tuple[Condition, ...]


class Subject(NamedTuple):
    """One estimand in one domain, as it was read from the population. It becomes a `Target` once it has its truth."""

    label: str  # empty for a single estimand without `by`
    estimand: Estimand
    variables: Variables  # over the population, with no model of non-response
    domain: PopulationDomain


def _domain_of_where(catalogue: Catalogue, where: object, missing: str) -> PopulationDomain:
    """Read `where=`. Without it the domain is the whole population."""
    table = catalogue.table
    all_rows = np.ones(table.rows, bool)
    conditions = () if where is None else (Condition(where, None),)
    if catalogue.is_added(where):
        # The table has only example values of this column. They are read so that a column of another type is refused.
        read_domain(table, all_rows, where, "drop")
        return PopulationDomain(all_rows, conditions)
    rows, _ = read_domain(table, all_rows, where, missing)
    return PopulationDomain(rows, conditions)


def _read_domains(catalogue: Catalogue, where: object, by: object, missing: str) -> dict[str, PopulationDomain]:
    """Return each domain of `by` that has rows inside `where`, by its label. Without `by` there is one, labelled ""."""
    scope = _domain_of_where(catalogue, where, missing)
    if by is None:
        return {"": scope}

    table = catalogue.table
    _, (codes, levels) = domain_labels(table, by, scope.rows)
    by_variables = listed_columns(table, by)
    if not any(map(catalogue.is_added, by_variables)):
        unlabelled_rows(describe_argument(by, "by"), codes, scope.rows, missing)  # which may refuse them
    present_codes, first_rows = np.unique(np.where(scope.rows, codes, -1), return_index=True)  # −1 is no domain
    if present_codes.max() < 0:
        raise ElsurveyError("No row of the population is in any domain of by=. Check where= and missing values.")
    check_limit("parameters", len(present_codes) - 1)

    # Only the variables that the population has can divide its rows.
    population_codes = [
        table.labels(variable, "by").codes for variable in by_variables if not catalogue.is_added(variable)
    ]
    domains = {}
    for code, first_row in zip(present_codes, first_rows):
        if code < 0:
            continue
        matches = [variable_codes == variable_codes[first_row] for variable_codes in population_codes]
        rows = np.all([scope.rows, *matches], axis=0)
        conditions = tuple(Condition(variable, first_row) for variable in by_variables)
        domains[label_text(levels[code])] = PopulationDomain(rows, scope.conditions + conditions)
    return domains


def _refuse_unknown_truth(estimand: Estimand, table: Table, rows: Mask) -> None:
    """Refuse a population that lacks some of the estimand's values in these rows."""
    count = int((table.missing(estimand.columns(table)) & rows).sum())
    if count:
        raise ElsurveyError(
            f"The population lacks values in {count:,} rows, so its true value is unknown. Give the complete values "
            'and mark the respondents, as in response="answered ~ x". Or pass truth= and missing="drop".'
        )


def _read_in_each_domain(
    estimand: Estimand,
    catalogue: Catalogue,
    domains: dict[str, PopulationDomain],
    missing: str,
    *,
    needs_truth: bool,
    has_response: bool,
) -> dict[str, Variables]:
    """Read one estimand's variables from the population, and return them for each domain by its label."""
    table = catalogue.table
    all_rows = np.ones(table.rows, bool)

    # The table's values are only examples if `alter` adds their column, or if they change and the truth is given.
    # Faults in such values are not refused.
    columns = estimand.columns(table) if catalogue.changed else ()
    only_examples = any(map(catalogue.is_added, columns)) or (catalogue.any_changed(*columns) and not needs_truth)
    if only_examples:
        missing = "drop"

    variables_by_domain = {}
    previous = None
    for label, domain in domains.items():
        if has_response and missing == "error":
            _refuse_unknown_truth(estimand, table, domain.rows)
        variables = read_variables(estimand, table, all_rows, domain.rows, missing, None, strict=not only_examples)
        if previous is not None and np.array_equal(variables.values, previous.values, equal_nan=True):
            variables = dataclasses.replace(variables, values=previous.values)  # one copy serves all the domains
        variables_by_domain[label] = variables
        previous = variables
    return variables_by_domain


def _estimands_by_label(estimands: Any) -> dict[str, Any]:
    """Return the estimands of a dict by their labels as text, or a single estimand under the label ""."""
    if not isinstance(estimands, Mapping):
        return {"": estimands}
    by_label = {label_text(label): estimand for label, estimand in estimands.items()}
    if not by_label or len(by_label) != len(estimands):
        raise ElsurveyError("Give one estimand, or a dict of them whose labels differ as text.")
    return by_label


def read_subjects(
    estimands: Any,
    catalogue: Catalogue,
    *,
    where: object,
    by: object,
    missing: str,
    needs_truth: bool,
    has_response: bool,
) -> tuple[list[Subject], tuple[str, ...]]:
    """Read one estimand or a dict of them in each domain, and return these subjects and all their parameters' names.

    `needs_truth` says that the true values must come from the population, since the user gave none. `has_response`
    says that the study models non-response.
    """
    estimands_by_label = _estimands_by_label(estimands)
    domains = _read_domains(catalogue, where, by, missing)

    subjects = []
    names_by_estimand = {}
    for estimand_label, estimand in estimands_by_label.items():
        require_estimand(estimand)
        if by is not None and isinstance(estimand, MeanOrTotal) and estimand.population_size is not None:
            raise ElsurveyError("population_size is the size of one domain. Study each with where= and its own size.")
        variables_by_domain = _read_in_each_domain(
            estimand, catalogue, domains, missing, needs_truth=needs_truth, has_response=has_response
        )
        names_by_domain = {}
        for domain_label, variables in variables_by_domain.items():
            label = ": ".join(part for part in (estimand_label, domain_label) if part)
            subjects.append(Subject(label, estimand, variables, domains[domain_label]))
            names_by_domain[domain_label] = list(variables.estimator.names)
        if by is None:
            names_by_estimand[estimand_label] = names_by_domain[""]
        else:
            names_by_estimand[estimand_label] = labelled_names(list(names_by_domain.items()))

    is_dict = isinstance(estimands, Mapping)
    names = labelled_names(list(names_by_estimand.items())) if is_dict else names_by_estimand[""]
    check_limit("parameters", len(names))
    if len(set(names)) < len(names):
        raise ElsurveyError(
            f"The labels do not give distinct names to the parameters {list_for_message(names)}. Rename them."
        )
    return subjects, tuple(names)
