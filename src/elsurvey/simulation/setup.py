"""From the arguments of `simulate` to a `Study`. A fault in them is refused here, before any replicate is run."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import SMALL_STRATUM
from elsurvey.designs.stratified import LONELY, warn_of_small_strata
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.estimands.variables import MISSING, refuse_missing
from elsurvey.methods.base import Request
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.plan import Picks, Plan
from elsurvey.sampling.streams import words_of
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.margins import read_study_margins
from elsurvey.simulation.own import METHOD, OwnFunction
from elsurvey.simulation.own_methods import Answer, OnHost, read_methods
from elsurvey.simulation.parameters import Subject, read_subjects, read_targets
from elsurvey.simulation.readings import ReplicateReading
from elsurvey.simulation.replicate import Recipe
from elsurvey.simulation.source import PILOT, Source, depends_on_key, read_alteration, read_population
from elsurvey.simulation.study import Study
from elsurvey.simulation.targets import Target
from elsurvey.tables.table import Table, is_name


class Options(NamedTuple):
    """The arguments of `simulate` that decide its numbers."""

    population: Any
    sampler: Sampler
    estimand: Any
    methods: Any
    seed: int | jax.Array
    level: float
    calibrate: Any
    small_sample: SmallSample
    fpc: bool
    where: Any
    by: Any
    lonely: str
    missing: str
    response: str | None
    resamples: int
    alter: Any
    truth: Any
    null: Any
    stages: int


class _Watched(Table):
    """A table that notes which columns are read."""

    def __init__(self, table: Table) -> None:
        vars(self).update(vars(table), _cache={})
        self.read: set = set()

    def series(self, argument: Any, role: str = "column") -> Any:
        self.read.update([argument] * is_name(argument))
        return super().series(argument, role)


def _matched(options: Options, catalogue: Catalogue) -> tuple[Plan, bool]:
    """The plan, and whether it depends on columns that each replicate generates."""
    if not catalogue.generated:
        return options.sampler._plan(catalogue.table), False
    plan = options.sampler._plan(table := _Watched(catalogue.table))
    return plan, any(depends_on_key(options.population, name) for name in table.read & set(catalogue.generated))


def _pilot(plan: Plan) -> Picks:
    """A few samples, which are the same for every seed."""
    return Draws(plan, PILOT.key if plan.needs_key else 0)(PILOT.numbers)  # type: ignore[arg-type]


def _has_lonely_strata(recipe: Recipe, draws: Draws) -> bool:
    """A fault in the design itself is refused here, and not counted as a failure of every replicate."""
    if draws.shared.keys() == {"weight", "fpc"} and draws.plan.rows >= SMALL_STRATUM:  # a simple sample has none
        return False
    plan = draws.plan.widened()
    first = (draws if plan.needs_key else Draws(plan, 0 if draws.has_key else draws.seed))(np.arange(1))
    recipe = dataclasses.replace(recipe, declaration=plan.declaration)
    warn_of_small_strata(recipe.declared(first))
    if recipe.lonely == "error":
        return False
    with contextlib.suppress(ElsurveyError):
        return not dataclasses.replace(recipe, lonely="error").declared(first)
    return True


def _refuse_constant_gaps(source: Source, pilot: Picks, targets: list[Target]) -> None:
    """A rare missing value fails its replicate. If all have them, the call is at fault."""
    drawn = source.sample(source.population(PILOT), pilot, PILOT)
    assert drawn.design is not None
    for target in targets:
        if isinstance(target.reading, ReplicateReading):
            own = target.reading.variables(drawn)
            gaps = (np.isnan(own.values).any(axis=0) & own.counted & (drawn.design.weight > 0)).sum(axis=-1)
            refuse_missing("After alter", int(gaps[0]) * bool(gaps.all()), "error")


def set_up(options: Options) -> tuple[Study, Catalogue, list[Subject]]:
    check_choice("lonely", options.lonely, LONELY)
    check_choice("missing", options.missing, MISSING)
    methods, seed = read_methods(options.methods), options.seed
    checked = Request.of(
        options.level, " ".join(own for own in methods.values() if isinstance(own, str)), 0, options.resamples
    )
    request = Request(checked.level, seed if isinstance(seed, int) else 0, checked.resamples)

    catalogue, model = read_population(options.population)
    plan, plan_varies = _matched(options, catalogue)
    pilot = None if options.alter is None else _pilot(plan)
    alteration = None if pilot is None else read_alteration(options.alter, catalogue, model, pilot)
    subjects, names = read_subjects(
        options.estimand,
        catalogue,
        options.where,
        options.by,
        options.missing,
        needs_truth=options.truth is None,
        has_response=options.response is not None,
    )
    asked = {name: getattr(options, name) for name in ("truth", "null", "missing", "response")}
    targets, layout = read_targets(subjects, names, catalogue, **asked)
    margins = read_study_margins(options.calibrate, catalogue)
    for label, f in methods.items():
        if callable(f):
            answer = Answer.of(label, f, names)
            methods[label] = OwnFunction(f, answer.what, answer, (METHOD, label), catalogue, plan.rows)
    source = Source.of(catalogue, model, alteration)
    if pilot is not None and options.missing == "error" and any(isinstance(own, str) for own in methods.values()):
        _refuse_constant_gaps(source, pilot, targets)

    # A whole number keeps its samples whatever else the study holds, so users' functions get a key made from it.
    has_key = plan.needs_key or model is not None or not isinstance(seed, int)
    has_own = alteration is not None or not all(isinstance(own, str) for own in methods.values())
    key = words_of(seed) if has_key or has_own else None
    draws = Draws(plan, key if key is not None and has_key else request.seed)
    recipe = Recipe(
        plan.declaration, source, margins, options.small_sample, bool(options.fpc), options.stages, options.lonely
    )
    needs_table = plan_varies or any(isinstance(own, OnHost) for own in methods.values())
    study = Study(
        recipe=recipe,
        draws=draws,
        targets=targets,
        layout=layout,
        methods=methods,
        request=request,
        key=key,
        catalogue=catalogue if needs_table else None,
        sampler=options.sampler if plan_varies else None,
        is_lonely=_has_lonely_strata(recipe, draws),
    )
    return study, catalogue, subjects
