"""How a checkpoint knows users' functions again. This is a stored format: see "Format, version 3" in docs/scale.md.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight".
"""

import re
import sys
from typing import NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.runtime.structure import digest_of
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.python_texts import array_text, texts_of
from elsurvey.simulation.source import TRIAL_KEY, TRIAL_SEEDS
from elsurvey.simulation.study import Study
from elsurvey.simulation.user_functions import UserFunction
from elsurvey.simulation.user_methods import OnHost

_MEMORY_ADDRESS = re.compile(r" at 0x\w+")


class Fingerprints(NamedTuple):
    """What a checkpoint records of a study's user functions. Both dicts are empty if it has none."""

    sums: dict[str, list[str]]  # of each traced function's values in the trial replicates, by the function's role
    code: dict[str, str]  # digests of the functions' code, by the version of Python or JAX that made them


def _weighted_sums(values: Floats) -> list[str]:
    """Return three sums that identify the values: of the positive ones, the negative ones and the count of the rest.

    The rest are those that are not finite. Each place has its own weight, so that the order of the values counts. The
    sums are written to fewer digits than devices agree on.
    """
    finite = np.nan_to_num(values.ravel(), posinf=0, neginf=0)
    weights = 1.5 + np.sin(np.arange(finite.size))
    parts = [np.maximum(finite, 0), np.minimum(finite, 0), ~np.isfinite(values.ravel())]
    return [f"{weights @ part:.8g}" for part in parts]


def _jaxpr_texts(function: UserFunction) -> list[str]:
    """Describe a traced function by its jaxpr, and by the arrays that it closes over."""
    jaxpr = function.jaxpr()
    return [_MEMORY_ADDRESS.sub("", str(jaxpr)), *map(array_text, jaxpr.consts)]


def traced_functions(study: Study) -> dict[str, UserFunction]:
    """Return the study's traced user functions by role: "population", "alter", or "method" and its label."""
    source = study.recipe.source
    functions = {}
    for role, writer in (("population", source.model), ("alter", source.alteration)):
        if writer is not None:
            assert isinstance(writer.function, UserFunction)
            functions[role] = writer.function
    for label, method in study.methods.items():
        if isinstance(method, UserFunction):
            functions[f"method {label}"] = method
    return functions


def _trial_sums(study: Study, functions: dict[str, UserFunction]) -> dict[str, list[str]]:
    """Run the traced functions on the trial replicates, and return the sums of each one's values by its role."""
    source = study.recipe.source
    plan = study.draws.plan
    population = source.population(TRIAL_SEEDS)
    seed = TRIAL_KEY if plan.takes_key else 0
    picks = Draws(plan, seed).picks(TRIAL_SEEDS.numbers)
    drawn = source.sample(population, picks, TRIAL_SEEDS)
    assert drawn.design is not None

    sums = {}
    for role, function in functions.items():
        if role == "population":
            assert source.model is not None
            values = np.array([population.columns[position] for position in source.model.output_positions])
        elif role == "alter":
            assert source.alteration is not None
            values = np.array([drawn.columns[position] for position in source.alteration.output_positions])
        else:
            values = function.for_rows(plan.rows)(TRIAL_SEEDS, drawn.design, drawn.columns)
        sums[role] = _weighted_sums(values)
    return sums


def fingerprints(study: Study) -> Fingerprints:
    """Identify the study's user functions: traced ones by their values and code, and those on the host by code."""
    code = {}
    host_functions = [method.f for method in study.methods.values() if isinstance(method, OnHost)]
    if host_functions:
        python = f"python {sys.version_info.major}.{sys.version_info.minor}"
        code[python] = digest_of(texts_of(host_functions, set()))

    traced = traced_functions(study)
    if not traced:
        return Fingerprints({}, code)
    code[f"jax {jax.__version__}"] = digest_of(text for function in traced.values() for text in _jaxpr_texts(function))
    return Fingerprints(_trial_sums(study, traced), code)
