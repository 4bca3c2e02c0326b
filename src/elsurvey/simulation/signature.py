"""What a checkpoint records to tell studies apart. It is a stored format, which docs/scale.md describes."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.sampling.base import Sampler
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.fingerprints import fingerprints
from elsurvey.simulation.parameters import Subject, read_truth
from elsurvey.simulation.setup import Options
from elsurvey.simulation.study import Study
from elsurvey.tables.columns import as_labels, as_numbers
from elsurvey.tables.crossing import listed_columns
from elsurvey.tables.margins import Margin
from elsurvey.tables.table import Table, is_name

_LISTED_CATEGORIES = 100


def column_digest(table: Table, column: Any, version: int) -> str:
    """The same for the same values, whichever table library or number type holds them."""
    series = table.as_released(column) if version == 1 else table.series(column)
    if series.dtype.kind in "biuf":
        values = as_numbers(series, "the column") + 0.0
        return hashlib.sha256(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()).hexdigest()
    texts = [None if gap else str(value) for value, gap in zip(series.tolist(), series.isna().tolist())]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def category_order(table: Table, column: Any) -> list[str] | str | None:
    """The categories in order, or a digest of many. Their order sets that of parameters, strata and clusters."""
    if table.series(column).dtype.kind in "biufmM":
        return None
    try:
        levels = [str(level) for level in as_labels(table.series(column), "the column").levels]
    except ElsurveyError:  # a column of lists, say, which no study can use
        return None
    return levels if len(levels) <= _LISTED_CATEGORIES else hashlib.sha256(json.dumps(levels).encode()).hexdigest()


def sampler_signature(sampler: Sampler, table: Table, version: int) -> dict[str, Any]:
    signature: dict[str, Any] = {"kind": type(sampler).__name__}
    for name, value in sampler._arguments().items():
        if isinstance(value, Sampler):
            value = sampler_signature(value, table, version)
        elif isinstance(value, Mapping):
            value = {str(key): own for key, own in value.items()}
        elif value is not None and not is_name(value):
            value = column_digest(table, value, version)
        signature[name] = value
    return signature | sampler._fingerprint(table)


def _arrays_order(sampler: Sampler, table: Table) -> list:
    """The order of categories in each argument that is an array of them."""
    orders = []
    for value in sampler._arguments().values():
        if isinstance(value, Sampler):
            orders += _arrays_order(value, table)
        elif value is not None and not is_name(value) and not isinstance(value, Mapping):
            orders.append(category_order(table, value))
    return [order for order in orders if order is not None]


def _margin_signature(margin: Margin) -> list:
    sums = float(np.abs(margin.values).sum()), float((margin.values**2.0).sum())
    return [margin.kind, margin.labels, margin.known, *sums]


def _argument(table: Table, argument: Any) -> Any:
    return argument if argument is None or is_name(argument) else column_digest(table, argument, 3)


def signature(study: Study, catalogue: Catalogue, subjects: list[Subject], options: Options, version: int) -> dict:
    table, recipe, layout = catalogue.table, study.recipe, study.layout
    # A generated column is known by its function, since its last digits differ between devices.
    names = [name for name in catalogue.population.names if name not in catalogue.generated]
    estimands = [own.estimand.signature(table, own.known.values[:, own.known.counted]) for own in subjects]
    domains = [column_digest(table, own.known.inside, version) for own in subjects]
    common = {
        "population": {str(name): column_digest(table, name, version) for name in names},
        "sampler": sampler_signature(options.sampler, catalogue.population, version),
        "estimand": estimands if len(subjects) > 1 else estimands[0],
        "domain": domains if len(subjects) > 1 else domains[0],
        "response": options.response,
        "calibration": [_margin_signature(margin) for margin in recipe.margins.listed],
        "seed": study.draws.seed if isinstance(study.draws.seed, int) else study.draws.seed.tolist(),
        "level": float(study.request.level),
        "methods": [
            label if label == own else [label, own if isinstance(own, str) else None]
            for label, own in study.methods.items()
        ],
        "resamples": int(study.request.resamples),
        "fpc": bool(recipe.fpc),
    }
    functions, code = fingerprints(study)
    by = None if options.by is None else [_argument(table, own) for own in listed_columns(table, options.by)]
    # What format 3 added. An earlier format records any of them only to be refused.
    added = {
        "lonely": None if recipe.lonely == "error" else recipe.lonely,
        "by": by,
        "truth": None if options.truth is None else read_truth(options.truth, layout.names).tolist(),
        "null": [own.tolist() for own in layout.null] or None,
        "functions": functions or None,
        "code": code or None,
        "changing": {
            "where": _argument(table, options.where),
            "missing": options.missing,
            "own totals": [j for j, _ in recipe.margins.own_totals],
        }
        if catalogue.changed
        else None,
    }
    if version > 2:
        common |= added | {"stream": "threefry" if study.draws.has_key else "numpy"}
    else:
        common |= {name: own for name, own in added.items() if own is not None}
    if version == 1:
        # Format 1 knew one distance, and did not record it.
        other = {} if recipe.margins.distance == "likelihood" else {"distance": recipe.margins.distance}
        return common | other | {"small_sample": bool(recipe.small_sample)}
    orders = {str(name): order for name in names if (order := category_order(table, name)) is not None}
    return common | {
        "statistic": study.statistic,
        "stages": recipe.stages,
        "distance": recipe.margins.distance,
        "parameters": [str(name) for name in layout.names],
        "categories": {"population": orders, "sampler": _arrays_order(options.sampler, table)},
    }
