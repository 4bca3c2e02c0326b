"""What a checkpoint records to tell studies apart.

This is a stored format, so no key or value may change. See "Format, version 3" in docs/scale.md.

A *subject* is one estimand in one domain.
"""

import hashlib
import json
from collections.abc import Hashable, Mapping

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.sampling.base import Sampler
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.checkpoint import Signature
from elsurvey.simulation.fingerprints import fingerprints
from elsurvey.simulation.parameters import read_truth
from elsurvey.simulation.readings import terms_across_rows
from elsurvey.simulation.setup import Options
from elsurvey.simulation.structures import structures
from elsurvey.simulation.study import Method, Study
from elsurvey.simulation.subjects import Subject
from elsurvey.tables.columns import as_labels, as_numbers
from elsurvey.tables.crossing import listed_columns
from elsurvey.tables.margins import Margin
from elsurvey.tables.table import Table, is_name

_MOST_CATEGORIES_LISTED = 100


def column_digest(table: Table, column: object, version: int) -> str:
    """Return a SHA-256 of a column, given by name or as an array, in the way of this version of the format.

    The same values give the same digest, whichever table library or number type holds them.
    """
    series = table.as_released(column) if version == 1 else table.series(column)
    if series.dtype.kind in "biuf":
        # Adding zero turns −0 into 0, and then every NaN is given the same bits.
        values = as_numbers(series, "the column") + 0.0
        return hashlib.sha256(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()).hexdigest()
    texts = [None if is_missing else str(cell) for cell, is_missing in zip(series.tolist(), series.isna().tolist())]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def category_order(table: Table, column: object) -> list[str] | str | None:
    """Return a column's categories in order, or a digest of them if they are many, or None if it has no categories.

    Their order sets that of parameters, strata and clusters. Numbers, dates and durations have an order of their own.
    """
    if table.series(column).dtype.kind in "biufmM":
        return None
    try:
        levels = [str(level) for level in as_labels(table.series(column), "the column").levels]
    except ElsurveyError:  # a column of lists, say, which no study can use
        return None
    if len(levels) <= _MOST_CATEGORIES_LISTED:
        return levels
    return hashlib.sha256(json.dumps(levels).encode()).hexdigest()


def sampler_signature(sampler: Sampler, table: Table, version: int) -> Signature:
    """Describe a sampler by its class and its arguments, with a digest in place of each array."""
    entries: Signature = {"kind": type(sampler).__name__}
    for name, argument in sampler._arguments().items():
        if isinstance(argument, Sampler):
            entries[name] = sampler_signature(argument, table, version)
        elif isinstance(argument, Mapping):
            entries[name] = {str(stratum): size for stratum, size in argument.items()}
        else:
            entries[name] = _name_or_digest(table, argument, version)
    return entries | sampler._fingerprint(table)


def _name_or_digest(table: Table, argument: object, version: int = 3) -> object:
    """Return the digest of an array. A column's name, a whole number and None are returned as they are."""
    if argument is None or is_name(argument):
        return argument
    return column_digest(table, argument, version)


def _sampler_category_orders(sampler: Sampler, table: Table) -> list[list[str] | str]:
    """Return the order of the categories in each argument of the sampler that is an array of them."""
    orders = []
    for argument in sampler._arguments().values():
        if isinstance(argument, Sampler):
            orders += _sampler_category_orders(argument, table)
        elif argument is not None and not is_name(argument) and not isinstance(argument, Mapping):
            order = category_order(table, argument)
            if order is not None:
                orders.append(order)
    return orders


def _margin_signature(margin: Margin) -> list[object]:
    """Describe a margin by its kind, its labels, its known figures, and Σ|x| and Σx² of its variable x."""
    absolute_sum = float(np.abs(margin.values).sum())
    sum_of_squares = float((margin.values**2.0).sum())
    return [margin.kind, margin.labels, margin.known, absolute_sum, sum_of_squares]


def _method_signature(label: str, method: Method) -> object:
    """Describe a method as [label, built-in name or None], or by its label alone if that is its built-in name."""
    if label == method:
        return label
    return [label, method if isinstance(method, str) else None]


def _fixed_columns(catalogue: Catalogue) -> list[Hashable]:
    """Return the names of the population's columns that are not generated.

    A generated column is known by its function instead, since its last digits differ between devices.
    """
    return [name for name in catalogue.population.names if name not in catalogue.generated]


def _entries_of_every_format(
    study: Study, catalogue: Catalogue, subjects: list[Subject], options: Options, version: int
) -> Signature:
    """Return the entries that all formats have: the population, the sampler, the estimands and the main options."""
    table = catalogue.table
    estimands = []
    for subject in subjects:
        variables = subject.variables
        estimands.append(subject.estimand.signature(table, variables.values[:, variables.counted]))
    domains = [column_digest(table, subject.variables.inside, version) for subject in subjects]
    has_several = len(subjects) > 1
    seed = study.draws.seed
    return {
        "population": {str(name): column_digest(table, name, version) for name in _fixed_columns(catalogue)},
        "sampler": sampler_signature(options.sampler, catalogue.population, version),
        "estimand": estimands if has_several else estimands[0],
        "domain": domains if has_several else domains[0],
        "response": options.response,
        "calibration": [_margin_signature(margin) for margin in study.recipe.margins.listed],
        "seed": seed if isinstance(seed, int) else seed.tolist(),
        "level": float(study.request.level),
        "methods": [_method_signature(label, method) for label, method in study.methods.items()],
        "resamples": int(study.request.resamples),
        "fpc": bool(study.recipe.fpc),
    }


def _entries_since_format_2(study: Study, catalogue: Catalogue, options: Options) -> Signature:
    """Return the entries that format 2 added, in place of format 1's `small_sample`."""
    table = catalogue.table
    column_orders = {}
    for name in _fixed_columns(catalogue):
        order = category_order(table, name)
        if order is not None:
            column_orders[str(name)] = order
    return {
        "statistic": study.statistic,
        "stages": study.recipe.stages,
        "distance": study.recipe.margins.distance,
        "parameters": [str(name) for name in study.layout.names],
        "categories": {"population": column_orders, "sampler": _sampler_category_orders(options.sampler, table)},
    }


def _features_of_format_3(study: Study, catalogue: Catalogue, options: Options) -> Signature:
    """Return an entry for each feature that came with format 3. It is None if the study does not use that feature."""
    table = catalogue.table
    recipe = study.recipe
    user_functions = fingerprints(study)

    by = None
    if options.by is not None:
        by = [_name_or_digest(table, variable) for variable in listed_columns(table, options.by)]
    truth = None
    if options.truth is not None:
        truth = read_truth(options.truth, study.layout.names).tolist()
    changing = None
    if catalogue.changed:
        changing = {
            "where": _name_or_digest(table, options.where),
            "missing": options.missing,
            "own totals": [total.margin for total in recipe.margins.generated_totals],
        }

    return {
        "lonely": None if recipe.lonely == "error" else recipe.lonely,
        "by": by,
        "truth": truth,
        "null": [values.tolist() for values in study.layout.null] or None,
        "functions": user_functions.sums or None,
        "code": user_functions.code or None,
        "changing": changing,
    }


def _entries_that_a_folder_may_lack(
    study: Study, catalogue: Catalogue, subjects: list[Subject], options: Options
) -> Signature:
    """Return the entries that came after release 0.3.0. `sameness` says what follows if a folder lacks them."""
    terms = {
        text for subject in subjects for text in terms_across_rows(subject.estimand, options.response, catalogue.table)
    }
    return {"structure": structures(study, catalogue, subjects, options.calibrate), "terms across rows": sorted(terms)}


def signature(study: Study, catalogue: Catalogue, subjects: list[Subject], options: Options, version: int) -> Signature:
    """Describe the study as a checkpoint of this version of the format records it."""
    entries = _entries_of_every_format(study, catalogue, subjects, options, version)
    entries |= _entries_that_a_folder_may_lack(study, catalogue, subjects, options)

    features = _features_of_format_3(study, catalogue, options)
    if version >= 3:
        entries |= features
        entries["stream"] = "threefry" if study.draws.has_key else "numpy"
    else:
        # No folder of an earlier format has these entries, so a study that uses such a feature is refused.
        entries |= {name: entry for name, entry in features.items() if entry is not None}

    if version >= 2:
        return entries | _entries_since_format_2(study, catalogue, options)

    # Format 1 knew one distance, and did not record it.
    distance = study.recipe.margins.distance
    if distance != "likelihood":
        entries["distance"] = distance
    entries["small_sample"] = bool(study.recipe.small_sample)
    return entries
