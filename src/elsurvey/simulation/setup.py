"""From the arguments of `simulate` to a `Study`. A fault in them is refused here, before any replicate is run.

A *subject* is one estimand in one domain. With its true and null values it is a *target*. A *plan* is a sampler that
has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import SMALL_STRATUM
from elsurvey.designs.stratified import LONELY, warn_of_small_strata
from elsurvey.engine.arrays import Ints
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.estimands.variables import MISSING, refuse_missing
from elsurvey.methods.base import Request
from elsurvey.runtime.randomness import refusing_draws
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.streams import key_words
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.margins import StudyMargins, read_study_margins
from elsurvey.simulation.parameters import ParameterLayout, read_targets
from elsurvey.simulation.readings import ReplicateReading
from elsurvey.simulation.replicate import Recipe
from elsurvey.simulation.source import (
    TRIAL_KEY,
    TRIAL_SEEDS,
    ColumnSource,
    depends_on_key,
    read_alteration,
    read_population,
)
from elsurvey.simulation.study import Method, Study
from elsurvey.simulation.subjects import Subject, read_subjects
from elsurvey.simulation.targets import Target
from elsurvey.simulation.user_functions import METHOD_STREAM, UserFunction
from elsurvey.simulation.user_methods import AnswerReader, GivenMethod, OnHost, read_methods
from elsurvey.tables.table import Table, is_name


class Options(NamedTuple):
    """The arguments of `simulate` that decide its numbers. Most are still as the user gave them, and unchecked."""

    population: Any
    sampler: Sampler
    estimand: object
    methods: object
    seed: int | jax.Array
    level: float
    calibrate: object
    small_sample: SmallSample
    fpc: bool
    where: object
    by: object
    lonely: str
    missing: str
    response: str | None
    resamples: int
    alter: object
    truth: object
    null: object
    stages: int  # that a two-stage sample declares: 2, or 1 for a checkpoint of format 1


class _WatchedTable(Table):
    """A table that shares another's data, and notes the names of the columns that are read from it."""

    def __init__(self, table: Table) -> None:
        vars(self).update(vars(table))
        self._cache = {}  # a column in the other table's cache would be read unseen
        self.names_read: set[Hashable] = set()

    def series(self, argument: Any, role: str = "column") -> "pd.Series[Any]":
        if is_name(argument):
            self.names_read.add(argument)
        return super().series(argument, role)


def _read_request(options: Options, methods: dict[str, GivenMethod]) -> Request:
    """Check the level and the number of resamples, and return what every built-in method is asked for."""
    # The number of resamples is checked and kept only if one of these names is a bootstrap's.
    built_in_names = " ".join(method for method in methods.values() if isinstance(method, str))
    checked = Request.of(options.level, built_in_names, 0, options.resamples)
    integer_seed = options.seed if isinstance(options.seed, int) else 0
    return Request(checked.level, integer_seed, checked.resamples)


def _read_plan(options: Options, catalogue: Catalogue) -> tuple[Plan, bool]:
    """Match the sampler to the population, and say whether its plan reads columns that differ between replicates."""
    if not catalogue.generated:
        return options.sampler._plan_for_study(catalogue.table), False
    table = _WatchedTable(catalogue.table)
    plan = options.sampler._plan_for_study(table)
    generated_and_read = set(catalogue.generated) & table.names_read
    return plan, any(depends_on_key(options.population, name) for name in generated_and_read)


def _trial_picks(plan: Plan) -> Picks:
    """Draw the samples of the trial replicates, which are the same for every seed."""
    seed = TRIAL_KEY if plan.needs_key else 0
    return Draws(plan, seed).picks(TRIAL_SEEDS.numbers)


def _read_estimands(options: Options, catalogue: Catalogue) -> tuple[list[Subject], list[Target], ParameterLayout]:
    """Read each estimand in each domain from the population, and give it its true and null values."""
    subjects, names = read_subjects(
        options.estimand,
        catalogue,
        where=options.where,
        by=options.by,
        missing=options.missing,
        needs_truth=options.truth is None,
        has_response=options.response is not None,
    )
    targets, layout = read_targets(
        subjects,
        names,
        catalogue,
        truth=options.truth,
        null=options.null,
        missing=options.missing,
        response=options.response,
    )
    return subjects, targets, layout


def _trace_user_methods(
    given: dict[str, GivenMethod], catalogue: Catalogue, parameter_names: tuple[str, ...], rows: int
) -> dict[str, Method]:
    """Return the methods by label, with each function in jax.numpy traced for samples of this many rows."""
    methods: dict[str, Method] = {}
    for label, method in given.items():
        if callable(method):
            reader = AnswerReader.of(label, method, parameter_names)
            methods[label] = UserFunction(
                method, reader.description, reader, stream=METHOD_STREAM, label=label, catalogue=catalogue, rows=rows
            )
        else:
            methods[label] = method
    return methods


def _refuse_gaps_in_every_sample(source: ColumnSource, trial_picks: Picks, targets: list[Target]) -> None:
    """Refuse an alteration that leaves missing values in every trial sample.

    A rare missing value only fails its replicate. If all samples have them, the call is at fault.
    """
    drawn = source.sample(source.population(TRIAL_SEEDS), trial_picks, TRIAL_SEEDS)
    assert drawn.design is not None
    for target in targets:
        if isinstance(target.reading, ReplicateReading):
            variables = target.reading.variables(drawn)
            is_gap = np.isnan(variables.values).any(axis=0) & variables.counted & (drawn.design.weight > 0)
            gaps_per_sample = is_gap.sum(axis=-1)
            if gaps_per_sample.all():
                refuse_missing("After alter", int(gaps_per_sample[0]), "error")


def _seed_the_draws(
    seed: int | jax.Array, plan: Plan, source: ColumnSource, methods: dict[str, Method]
) -> tuple[Draws, Ints | None]:
    """Return the study's draws, and the words of its key, or None if nothing needs a key.

    A whole number is made into the key that draws the samples if the sampler needs one, or if the population is
    generated and the sampler can take one.
    """
    if not isinstance(seed, int):
        plan.check_takes_key()
    is_generated = source.model is not None
    if not isinstance(seed, int) or plan.needs_key or (is_generated and plan.takes_key):
        key = key_words(seed)
        return Draws(plan, key), key

    # NumPy draws the samples, so that users' functions do not change them. Those get a key made from the seed.
    has_user_method = not all(isinstance(method, str) for method in methods.values())
    if is_generated or source.alteration is not None or has_user_method:
        return Draws(plan, seed), key_words(seed)
    return Draws(plan, seed), None


def _recipe(options: Options, plan: Plan, source: ColumnSource, margins: StudyMargins) -> Recipe:
    """Gather what turns the plan's drawn rows into a sample to analyse."""
    return Recipe(
        declaration=plan.declaration,
        source=source,
        margins=margins,
        small_sample=options.small_sample,
        fpc=bool(options.fpc),
        stages=options.stages,
        lonely=options.lonely,
    )


def _has_lonely_strata(recipe: Recipe, draws: Draws) -> bool:
    """Declare the design of one sample, and say whether it has strata of one unit, for which `lonely=` has a rule.

    A fault in the design itself is refused here, and not counted as a failure of every replicate. This also warns of
    small strata.
    """
    is_simple_sample = draws.shared_picks.keys() == {"weight", "fpc"}
    if is_simple_sample and draws.plan.rows >= SMALL_STRATUM:
        return False

    plan = draws.plan.widened()
    if not plan.needs_key:
        draws = Draws(plan, 0 if draws.has_key else draws.seed)
    picks = draws.picks(np.arange(1))
    recipe = dataclasses.replace(recipe, declaration=plan.declaration)
    warn_of_small_strata(recipe.declare(picks))
    if recipe.lonely == "error":  # then the declaration above would have refused them
        return False

    try:
        dataclasses.replace(recipe, lonely="error").declare(picks)
    except ElsurveyError:
        return True
    return False


@refusing_draws()
def set_up(options: Options) -> tuple[Study, Catalogue, list[Subject]]:
    """Check the options and make their study. The catalogue and the subjects are returned for its signature."""
    check_choice("lonely", options.lonely, LONELY)
    check_choice("missing", options.missing, MISSING)
    given_methods = read_methods(options.methods)
    request = _read_request(options, given_methods)

    catalogue, model = read_population(options.population)
    plan, plan_varies = _read_plan(options, catalogue)
    alteration = None
    if options.alter is not None:
        trial_picks = _trial_picks(plan)
        alteration = read_alteration(options.alter, catalogue, model, trial_picks)

    # These steps list the columns that they need in the catalogue, so the source is made after them.
    subjects, targets, layout = _read_estimands(options, catalogue)
    margins = read_study_margins(options.calibrate, catalogue)
    methods = _trace_user_methods(given_methods, catalogue, layout.names, plan.rows)
    source = ColumnSource.of(catalogue, model, alteration)

    has_built_in_method = any(isinstance(method, str) for method in methods.values())
    if alteration is not None and options.missing == "error" and has_built_in_method:
        _refuse_gaps_in_every_sample(source, trial_picks, targets)

    draws, key = _seed_the_draws(options.seed, plan, source, methods)
    recipe = _recipe(options, plan, source, margins)
    needs_tables = plan_varies or any(isinstance(method, OnHost) for method in methods.values())
    study = Study(
        recipe=recipe,
        draws=draws,
        targets=targets,
        layout=layout,
        methods=methods,
        request=request,
        key=key,
        catalogue=catalogue if needs_tables else None,
        sampler=options.sampler if plan_varies else None,
        has_lonely_strata=_has_lonely_strata(recipe, draws),
    )
    return study, catalogue, subjects
