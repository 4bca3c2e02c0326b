"""The structure of each function that a user has given to a study, as a checkpoint records it."""

import functools
import importlib.metadata
import sys
from collections.abc import Iterable, Mapping

import jax

from elsurvey.runtime.functions import TracedFunction
from elsurvey.runtime.structure import Structure, digest_of
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.fingerprints import traced_functions
from elsurvey.simulation.python_structure import code_digest, objects_digest
from elsurvey.simulation.python_texts import array_text
from elsurvey.simulation.sameness import Evidence
from elsurvey.simulation.study import Study
from elsurvey.simulation.subjects import Subject
from elsurvey.simulation.user_methods import OnHost
from elsurvey.tables.margins import named_equations
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table, is_name


@functools.cache
def _release() -> str:
    """Return elsurvey's name and installed version. Its own steps around a user's function are in the digest too."""
    try:
        return f"elsurvey {importlib.metadata.version('elsurvey')}"
    except importlib.metadata.PackageNotFoundError:
        return "elsurvey"


def _of_traced(structures: list[Structure], columns: Iterable[object]) -> Evidence:
    """Return the evidence for traced functions, which know the `columns` that they read or write only by position."""
    return Evidence(
        digest=digest_of([*(structure.digest for structure in structures), *map(str, columns)]),
        versions=f"{_release()} with jax {jax.__version__}",
        rest="" if all(structure.is_whole for structure in structures) else None,
    )


def _of_hosted(method: OnHost) -> Evidence:
    """Return the evidence for a method in plain Python."""
    versions = f"{_release()} with python {sys.version_info.major}.{sys.version_info.minor}"
    return Evidence(digest=code_digest(method.f), versions=versions, rest=objects_digest(method.f))


def _structures_in(holder: object) -> list[Structure]:
    """Return the structure of each traced function among the attributes of an estimator or a plan."""
    return [part.structure() for part in vars(holder).values() if isinstance(part, TracedFunction)]


def _of_estimands(subjects: list[Subject], table: Table, rows: int) -> dict[str, Evidence]:
    """Return the evidence for all the estimands' functions together, as they are traced for this many rows."""
    structures = []
    columns: list[object] = []
    described = {}  # by the estimand's id, since its subjects in all domains share its function
    for subject in subjects:
        estimand = subject.estimand
        if id(estimand) not in described:
            found = _structures_in(subject.variables.estimator.for_rows(rows))
            described[id(estimand)] = found, estimand.columns(table) if found else ()
        own_structures, own_columns = described[id(estimand)]
        structures += own_structures
        columns += own_columns
    return {"estimand": _of_traced(structures, columns)} if structures else {}


def _of_equations(calibrate: object, table: Table) -> dict[str, Evidence]:
    """Return the evidence for each calibration equation: a function's structure, a column's name or an array's bits."""
    equations = calibrate.get("equations") if isinstance(calibrate, Mapping) else None
    evidence = {}
    for name, equation in named_equations(equations).items():
        role = f"calibration equation {name}"
        if callable(equation):
            function = RowFunction(equation, table, f"The {role}")
            evidence[role] = _of_traced([function.traced().structure()], function.columns)
        else:
            text = str(equation) if is_name(equation) else array_text(table.numbers(equation, "equation"))
            evidence[role] = Evidence(digest=digest_of([text]), versions="any release", rest="")
    return evidence


def structures(study: Study, catalogue: Catalogue, subjects: list[Subject], calibrate: object) -> dict[str, Evidence]:
    """Return the evidence for each of the study's functions, by its role."""
    plan = study.draws.plan
    evidence = _of_estimands(subjects, catalogue.table, plan.rows) | _of_equations(calibrate, catalogue.table)
    if of_sampler := _structures_in(plan):
        evidence["sampler"] = _of_traced(of_sampler, columns=())

    changed_columns = [(name, kind.dtype.__name__) for name, kind in catalogue.changed.items()]
    for role, function in traced_functions(study).items():
        evidence[role] = _of_traced([function.structure()], [*function.input_names, *changed_columns])
    for label, method in study.methods.items():
        if isinstance(method, OnHost):
            evidence[f"method {label}"] = _of_hosted(method)
    return evidence
