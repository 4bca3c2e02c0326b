"""The true values and null values of a study's parameters, which turn its subjects into targets.

A *subject* is one estimand in one domain. With those values it is a *target*.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.functions import label_text
from elsurvey.engine.arrays import Floats
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.estimands.variables import read_variables
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.labels import labels_of, parameter_of
from elsurvey.simulation.readings import (
    PopulationReading,
    Reading,
    RowDomain,
    reading_of_changed_columns,
    terms_across_rows,
)
from elsurvey.simulation.subjects import Condition, Subject
from elsurvey.simulation.targets import Target, census_analysis, census_value
from elsurvey.tables.formula import formula_columns
from elsurvey.tables.table import is_name


class ParameterLayout(NamedTuple):
    """The parameters of all a study's targets, end to end."""

    names: tuple[str, ...]  # of the parameters
    target_labels: tuple[str, ...]
    spans: tuple[slice, ...]  # the parameters of each target
    truth: Floats  # for each parameter; NaN where it is that of each replicate's generated population
    null: list[Floats]  # the values to test for each parameter; an empty list if the study tests none

    @property
    def null_count(self) -> int:
        """The most null values that any parameter has."""
        return max(map(len, self.null), default=0)


def _finite_numbers(values: Any, argument: str) -> Floats:
    """Return the values as floats. Unless there are some and all are finite, refuse the argument of this name."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise ElsurveyError(f"{argument} must be finite numbers, not {values!r}.")
    return array


def _values_by_parameter(given: Any, names: tuple[str, ...], argument: str) -> dict[int, Floats] | None:
    """Read a dict, series or frame that is labelled by parameter, and return its values by the parameters' numbers.

    It returns None if `given` has another form. `argument` is its name in messages.
    """
    labels = labels_of(given)
    if labels is None:
        return None
    numbers = [parameter_of(label, names) for label in labels]
    is_named_series = isinstance(given, pd.Series) and given.index.inferred_type == "string"
    must_be_named = isinstance(given, Mapping) or is_named_series
    if not must_be_named and all(number is None for number in numbers):
        return None

    values_by_parameter = {}
    for number, (label, values) in zip(numbers, given.items()):
        if number is None:
            raise ElsurveyError(unknown_name_message(f"parameter in {argument}:", label_text(label), names))
        if number in values_by_parameter:
            raise ElsurveyError(f"{argument} names the parameter {names[number]!r} twice.")
        values_by_parameter[number] = _finite_numbers(values, argument)
    return values_by_parameter


def read_truth(truth: Any, names: tuple[str, ...]) -> Floats:
    """Read `truth=`, and return a value for each of the named parameters, with NaN where none is given."""
    vector = np.full(len(names), np.nan)
    if truth is None:
        return vector

    by_parameter = _values_by_parameter(truth, names, "truth")
    if by_parameter is None:
        values = _finite_numbers(truth, "truth")
        if values.shape in ((), (len(names),)):
            return np.full(len(names), values)
    elif all(values.size == 1 for values in by_parameter.values()):
        for j, values in by_parameter.items():
            vector[j] = values.item()
        return vector
    raise ElsurveyError(
        f"truth must be one value for each of the parameters {list_for_message(names)}, or a dict of some."
    )


def _read_null(null: Any, names: tuple[str, ...]) -> list[Floats]:
    """Read `null=`, and return the values to test for each of the named parameters. None gives an empty list."""
    if null is None:
        return []
    if by_parameter := _values_by_parameter(null, names, "null"):
        return [by_parameter.get(j, np.zeros(0)).ravel() for j in range(len(names))]

    values = np.atleast_1d(_finite_numbers(null, "null"))
    if values.shape[1:] not in ((), (len(names),)):
        raise ElsurveyError(
            f"null must be a list of numbers, a list of vectors of length {len(names)}, or a dict from parameters' "
            f"names to lists. Its shape is {values.shape}."
        )
    vectors = np.broadcast_to(values.reshape(len(values), -1), (len(values), len(names)))
    return list(vectors.T)


def _position_and_value(catalogue: Catalogue, condition: Condition) -> tuple[int, float]:
    """Return the position of a condition's variable in the catalogue, and the value that it has inside the domain."""
    variable, example_row = condition
    if example_row is None:  # the condition is `where`
        if is_name(variable):
            return catalogue.position(variable), 1.0
        return catalogue.position_of_values(catalogue.table.mask(variable, "where")), 1.0

    if catalogue.any_changed(variable):
        position = catalogue.position(variable)
    else:
        codes = catalogue.table.labels(variable, "by").codes
        position = catalogue.position_of_values(np.where(codes < 0, np.nan, codes))
    return position, float(catalogue.examples[position][example_row])


def row_domain(catalogue: Catalogue, conditions: Iterable[Condition]) -> RowDomain:
    """Return the domain that these conditions define, in a form that can be tested on any replicate's rows."""
    return RowDomain(tuple(_position_and_value(catalogue, condition) for condition in conditions))


def _population_value(subject: Subject, catalogue: Catalogue) -> Floats:
    """Return the value of a subject's parameters in the population, or refuse if they have none there."""
    what = repr(subject.label) if subject.label else "The parameter"
    if catalogue.changed:
        added = [name for name in subject.estimand.columns(catalogue.table) if catalogue.is_added(name)]
        if added:
            raise ElsurveyError(
                f"{what} has no value in the population, which lacks the column {list_for_message(added)} that alter "
                "adds. Give truth=, or let alter replace a column of the population."
            )
    if catalogue.table.rows < 2:
        raise ElsurveyError("The population has only one row.")

    analysis = census_analysis(subject.variables.arranged(lambda array: array[..., None, :]))  # as a batch of one
    truth = census_value(analysis)[0]
    if not np.isfinite(truth).all():
        reason = analysis.reason or Status(analysis.status.max()).message
        raise ElsurveyError(f"{what} has no value in the population. {reason}")
    return truth


def _reads_changed_columns(subject: Subject, catalogue: Catalogue, response: str | None) -> bool:
    """Say whether the estimand, its domain or the response model reads a column that is generated or altered."""
    if not catalogue.changed:
        return False
    table = catalogue.table
    response_columns = formula_columns(response, table) if isinstance(response, str) else ()
    domain_variables = [condition.variable for condition in subject.domain.conditions]
    return catalogue.any_changed(*subject.estimand.columns(table), *response_columns, *domain_variables)


def _sample_reading(subject: Subject, catalogue: Catalogue, missing: str, response: str | None) -> Reading:
    """Choose how a subject's variables are read from each sample: once from the population, unless they change."""
    table = catalogue.table
    changes = _reads_changed_columns(subject, catalogue, response)
    variables = subject.variables
    if response is not None:
        # Even if the columns change, so that the result is not kept, this refuses a faulty model.
        all_rows = np.ones(table.rows, bool)
        missing_here = "drop" if changes else missing
        variables = read_variables(
            subject.estimand, table, all_rows, subject.domain.rows, missing_here, response, strict=not changes
        )
    if not changes and not terms_across_rows(subject.estimand, response, table):
        return PopulationReading(variables)
    domain = row_domain(catalogue, subject.domain.conditions)
    return reading_of_changed_columns(catalogue, subject.estimand, subject.variables, domain, missing, response)


def _census_reading(subject: Subject, catalogue: Catalogue, missing: str) -> Reading:
    """Return how a subject's variables are read from each generated population, which has no column `alter` adds."""
    conditions = [condition for condition in subject.domain.conditions if not catalogue.is_added(condition.variable)]
    domain = row_domain(catalogue, conditions)
    return reading_of_changed_columns(catalogue, subject.estimand, subject.variables, domain, missing, response=None)


def read_targets(
    subjects: list[Subject],
    names: tuple[str, ...],
    catalogue: Catalogue,
    *,
    truth: Any,
    null: Any,
    missing: str,
    response: str | None,
) -> tuple[list[Target], ParameterLayout]:
    """Make a target of each subject, with its true and null values, and lay out the parameters of all.

    A true value that the user does not give is the population's, or that of each replicate's generated population.
    """
    sizes = [len(subject.variables.estimator.names) for subject in subjects]
    bounds = np.cumsum([0, *sizes]).tolist()
    layout = ParameterLayout(
        names=names,
        target_labels=tuple(subject.label for subject in subjects),
        spans=tuple(map(slice, bounds, bounds[1:])),
        truth=read_truth(truth, names),
        null=_read_null(null, names),
    )

    targets = []
    for subject, span in zip(subjects, layout.spans):
        census_reading = None
        is_unknown = np.isnan(layout.truth[span])
        if is_unknown.any():
            population_value = _population_value(subject, catalogue)  # this also checks a generated example
            if catalogue.generated:
                census_reading = _census_reading(subject, catalogue, missing)
            else:
                layout.truth[span] = np.where(is_unknown, population_value, layout.truth[span])

        null_lists = layout.null[span]
        tested = tuple(j for j, values in enumerate(null_lists) if len(values))
        # A short list is filled with repeats, which are not reported.
        null_matrix = np.array([np.resize(null_lists[j], layout.null_count) for j in tested])
        target = Target(
            reading=_sample_reading(subject, catalogue, missing, response),
            census_reading=census_reading,
            truth=layout.truth[span].copy(),
            null=null_matrix if tested else None,
            tested=tested,
        )
        targets.append(target)
    return targets, layout
