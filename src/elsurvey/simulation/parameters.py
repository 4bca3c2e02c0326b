"""What a study estimates: each estimand in each domain, with its parameters' names, true values and null values."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.domains import domain_labels
from elsurvey.api.functions import label_text
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, listing, unknown
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.variables import Variables, check_estimand, read, read_domain, refuse_missing
from elsurvey.limits import check_limit
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.readings import Domain, PopulationReading, following
from elsurvey.simulation.targets import Target, census, value_of
from elsurvey.tables.crossing import listed_columns
from elsurvey.tables.formula import formula_columns
from elsurvey.tables.table import Table, describe, is_name


class Subject(NamedTuple):
    """One estimand in one domain, as it was read from the population."""

    label: str  # empty if it is the only one
    estimand: Estimand
    known: Variables  # with no non-response
    rows: Mask  # of the domain in the population, where a condition on an added column does not apply
    conditions: tuple[tuple[Any, int | None], ...]  # a column or array, and a row that has its value; None for true


class Layout(NamedTuple):
    """The parameters of all targets, end to end."""

    names: tuple[str, ...]
    labels: tuple[str, ...]  # of the targets
    spans: tuple[slice, ...]
    truth: Floats  # NaN where it is each replicate's own
    null: list[Floats]  # for each parameter; empty if there are none

    @property
    def null_count(self) -> int:
        return max(map(len, self.null), default=0)


def _domains(catalogue: Catalogue, where: Any, by: Any, missing: str) -> dict[str, tuple[Mask, tuple]]:
    table, everyone = catalogue.table, np.ones(catalogue.table.rows, bool)
    rows, _ = read_domain(table, everyone, where, "drop" if catalogue.is_added(where) else missing)
    rows, conditions = everyone if catalogue.is_added(where) else rows, () if where is None else ((where, None),)
    if by is None:
        return {"": (rows, conditions)}
    (codes, levels), columns = domain_labels(table, by, rows)[1], listed_columns(table, by)
    if not any(map(catalogue.is_added, columns)):
        refuse_missing(describe(by, "by"), int((rows & (codes < 0)).sum()), missing)
    present, first = np.unique(np.where(rows, codes, -1), return_index=True)
    if present.max() < 0:
        raise ElsurveyError("No row of the population is in any domain of by=. Check where= and missing values.")
    check_limit("parameters", len(present) - 1)
    kept = [table.labels(own, "by").codes for own in columns if not catalogue.is_added(own)]
    return {
        label_text(levels[code]): (
            np.all([rows, *(own == own[row] for own in kept)], axis=0),
            conditions + tuple((own, row) for own in columns),
        )
        for code, row in zip(present, first)
        if code >= 0
    }


def _joined(names: Mapping[str, list[str]]) -> list[str]:
    """As `join` names parameters."""
    single = all(len(own) == 1 for own in names.values())
    return [label if single else f"{label}: {name}" for label, own in names.items() for name in own]


def _refuse_unknown_truth(estimand: Estimand, table: Table, rows: Mask) -> None:
    if count := int((table.missing(estimand.columns(table)) & rows).sum()):
        raise ElsurveyError(
            f"The population lacks values in {count:,} rows, so its true value is unknown. Give the complete values "
            'and mark the respondents, as in response="answered ~ x". Or pass truth= and missing="drop".'
        )


def read_subjects(
    estimands: Any, catalogue: Catalogue, where: Any, by: Any, missing: str, *, needs_truth: bool, has_response: bool
) -> tuple[list[Subject], tuple[str, ...]]:
    """And the names of all their parameters."""
    labelled = {label_text(label): own for label, own in estimands.items()} if isinstance(estimands, Mapping) else None
    if labelled is not None and not 0 < len(labelled) == len(estimands):
        raise ElsurveyError("Give one estimand, or a dict of them whose labels differ as text.")
    table, everyone = catalogue.table, np.ones(catalogue.table.rows, bool)
    domains, subjects, names = _domains(catalogue, where, by, missing), list[Subject](), {}
    for label, estimand in (labelled or {"": estimands}).items():
        check_estimand(estimand)
        if by is not None and getattr(estimand, "population_size", None) is not None:
            raise ElsurveyError("population_size is the size of one domain. Study each with where= and its own size.")
        columns, own_names = estimand.columns(table) if catalogue.changed else (), dict[str, list]()
        only_an_example = any(map(catalogue.is_added, columns)) or (catalogue.changes(*columns) and not needs_truth)
        for domain, (rows, conditions) in domains.items():
            gaps = "drop" if only_an_example else missing
            if has_response and gaps == "error":
                _refuse_unknown_truth(estimand, table, rows)
            known = read(estimand, table, everyone, rows, gaps, None, strict=not only_an_example)
            if own_names and np.array_equal(known.values, subjects[-1].known.values, equal_nan=True):
                known = dataclasses.replace(known, values=subjects[-1].known.values)  # one copy for all domains
            subjects.append(Subject(": ".join(filter(None, (label, domain))), estimand, known, rows, conditions))
            own_names[domain] = list(known.estimator.names)
        names[label] = own_names[""] if by is None else _joined(own_names)
    joined = names[""] if labelled is None else _joined(names)
    check_limit("parameters", len(joined))
    if len(set(joined)) < len(joined):
        raise ElsurveyError(f"The labels do not give distinct names to the parameters {listing(joined)}. Rename them.")
    return subjects, tuple(joined)


def _finite(values: Any, what: str) -> Floats:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise ElsurveyError(f"{what} must be finite numbers, not {values!r}.")
    return array


def _by_name(given: Any, names: tuple[str, ...], what: str) -> dict[int, Floats] | None:
    if not isinstance(given, Mapping) and not (isinstance(given, pd.Series) and given.index.inferred_type == "string"):
        return None
    values = {label_text(name): own for name, own in given.items()}
    for name in values:
        if name not in names:
            raise ElsurveyError(unknown(f"parameter in {what}:", name, names))
    return {names.index(name): _finite(own, what) for name, own in values.items()}


def read_truth(truth: Any, names: tuple[str, ...]) -> Floats:
    """NaN where it is not given."""
    if truth is None:
        return np.full(len(names), np.nan)
    if (named := _by_name(truth, names, "truth")) is not None and all(own.size == 1 for own in named.values()):
        return np.array([named[j].item() if j in named else np.nan for j in range(len(names))])
    if named is not None or (values := _finite(truth, "truth")).shape not in ((), (len(names),)):
        raise ElsurveyError(f"truth must be one value for each of the parameters {listing(names)}, or a dict of some.")
    return np.full(len(names), values)


def _read_null(null: Any, names: tuple[str, ...]) -> list[Floats]:
    if null is None:
        return []
    if named := _by_name(null, names, "null"):
        return [named[j].ravel() if j in named else np.zeros(0) for j in range(len(names))]
    values = np.atleast_1d(_finite(null, "null"))
    if values.shape[1:] not in ((), (len(names),)):
        raise ElsurveyError(
            f"null must be a list of numbers, a list of vectors of length {len(names)}, or a dict from parameters' "
            f"names to lists. Its shape is {values.shape}."
        )
    return list(np.broadcast_to(values.reshape(len(values), -1), (len(values), len(names))).T)


def _domain(catalogue: Catalogue, conditions: Any) -> Domain:
    def condition(argument: Any, row: int | None) -> tuple[int, float]:
        if is_name(argument) and (row is None or catalogue.changes(argument)):
            position = catalogue.position(argument)
        elif row is None:
            position = catalogue.constant(catalogue.table.mask(argument, "where"))
        else:
            codes = catalogue.table.labels(argument, "by").codes
            position = catalogue.constant(np.where(codes < 0, np.nan, codes))
        return position, 1.0 if row is None else float(catalogue.examples[position][row])

    return Domain(tuple(condition(*own) for own in conditions))


def _population_value(subject: Subject, catalogue: Catalogue) -> Floats:
    place = f"{subject.label!r}" if subject.label else "The parameter"
    if catalogue.changed and (added := list(filter(catalogue.is_added, subject.estimand.columns(catalogue.table)))):
        raise ElsurveyError(
            f"{place} has no value in the population, which lacks the column {listing(added)} that alter adds. Give "
            "truth=, or let alter replace a column of the population."
        )
    if catalogue.table.rows < 2:
        raise ElsurveyError("The population has only one row.")
    analysis = census(subject.known.arranged(lambda own: own[..., None, :]))
    if not np.isfinite(truth := value_of(analysis)[0]).all():
        reason = analysis.reason or Status(analysis.status.max()).message
        raise ElsurveyError(f"{place} has no value in the population. {reason}")
    return truth


def _reading(subject: Subject, catalogue: Catalogue, missing: str, response: str | None) -> Any:
    table, estimand, changes = catalogue.table, subject.estimand, False
    if catalogue.changed:
        predictors = formula_columns(response, table) if isinstance(response, str) else ()
        changes = catalogue.changes(*estimand.columns(table), *predictors, *(own for own, _ in subject.conditions))
    known = subject.known
    if response is not None:  # this also refuses a faulty model
        everyone, gaps = np.ones(table.rows, bool), "drop" if changes else missing
        known = read(estimand, table, everyone, subject.rows, gaps, response, strict=not changes)
    if not changes:
        return PopulationReading(known)
    return following(catalogue, estimand, subject.known, _domain(catalogue, subject.conditions), missing, response)


def read_targets(
    subjects: list[Subject],
    names: tuple[str, ...],
    catalogue: Catalogue,
    *,
    truth: Any,
    null: Any,
    missing: str,
    response: str | None,
) -> tuple[list[Target], Layout]:
    ends = np.cumsum([0, *(len(own.known.estimator.names) for own in subjects)]).tolist()
    spans, labels = tuple(map(slice, ends, ends[1:])), tuple(own.label for own in subjects)
    layout, targets = Layout(names, labels, spans, read_truth(truth, names), _read_null(null, names)), []
    for subject, span in zip(subjects, spans):
        own, of_population = layout.truth[span], None
        if np.isnan(own).any():
            value = _population_value(subject, catalogue)
            if catalogue.generated:
                domain = _domain(catalogue, [own for own in subject.conditions if not catalogue.is_added(own[0])])
                of_population = following(catalogue, subject.estimand, subject.known, domain, missing, None)
            else:
                own[:] = np.where(np.isnan(own), value, own)
        tested = tuple(j for j, row in enumerate(layout.null[span]) if len(row))
        # A short row is filled with repeats, which are not reported.
        values = np.array([np.resize(layout.null[span][j], layout.null_count) for j in tested])
        reading = _reading(subject, catalogue, missing, response)
        targets.append(Target(reading, of_population, own.copy(), values if tested else None, tested))
    return targets, layout
