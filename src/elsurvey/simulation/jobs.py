"""Part of the work on a chunk of replicates, as a job for the driver: in a kernel, or by the same steps in NumPy.

In this module `rows` are always rows of the chunk's records, each of which is one replicate.

A *target* is one estimand in one domain, with its true and null values. A *plan* is a sampler that has been matched to
a population. *Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.methods.base import Request, is_bootstrap
from elsurvey.runtime.driver import Job, Leftover, select_wanted
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.streams import replicate_key
from elsurvey.simulation.compiled_study import CompiledStudy
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import PreparedSamples, Recipe
from elsurvey.simulation.study import Study, Work
from elsurvey.simulation.targets import MethodResult
from elsurvey.simulation.user_functions import RESAMPLING_STREAM, Seeds, UserFunction
from elsurvey.simulation.user_methods import AnswerReader, HostFault, OnHost, traced_method_result
from elsurvey.tables.table import Table

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some replicates of a study, and the records into which their results go."""

    study: Study
    numbers: Ints  # of the replicate in each row of the records
    records: Records
    faults: list[HostFault] = field(default_factory=list)  # of the calls of `on_host` methods that gave no answer


def _unless_refused(is_single: bool, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
    """Run a step, and return None if it works on a single sample and refuses it.

    A batch marks a faulty sample with a status. A single one raises, which must fail that replicate and not the study.
    """
    try:
        return step(*args, **kwargs)
    except ElsurveyError:
        if is_single:
            return None
        raise


def _of_wanted(results: T, wanted: Mask) -> T:
    """Keep the wanted samples' entries in each array of the results."""
    return jax.tree.map(lambda array: select_wanted(array, wanted), results)


def _of_target(group_outputs: T, place: int) -> T:
    """Take one target's arrays from a group's, whose axes begin with replicate and target."""
    return jax.tree.map(lambda array: array[:, place], group_outputs)


def draw_single(study: Study, draws: Draws, number: Ints) -> tuple[Plan, Picks]:
    """Draw the whole of one replicate's sample, however long it is. `number` is an array of length one."""
    if study.sampler is None:
        picks = draws.picks(number)
        if "complete" in picks and not picks["complete"][0]:
            picks = draws.widened.picks(number)
        return draws.plan, picks

    # The sampler reads generated columns, so it is matched to this replicate's population.
    assert study.catalogue is not None and study.key is not None
    population = study.recipe.source.population(Seeds(study.key, number.astype(np.uint32)))
    frame = study.catalogue.frame(population.rows[0], population.columns_of_single())
    plan = study.sampler._plan_for(Table(frame, copy=False)).widened()
    key_as_integer = int(study.key[0]) << 32 | int(study.key[1])
    seed = study.key if plan.needs_key else key_as_integer
    return plan, Draws(plan, seed).picks(number)


def needs_setting_apart(study: Study, picks: Picks, samples: PreparedSamples) -> Mask:
    """Mark the samples that are too long for the plan, or need another calibration or layout than their group's."""
    is_too_long = np.logical_not(picks.get("complete", True))
    set_apart = samples.design.deferred | is_too_long
    if study.units_vary:
        set_apart = set_apart | ~samples.design.valid
    return set_apart


@dataclass(frozen=True, eq=False)
class ChunkJob(Job):
    """Some work on a chunk's replicates. It writes its results into the chunk's records."""

    chunk: Chunk
    work: Work
    draws: Draws
    kernel: CompiledStudy | None = None
    compiles_steps: bool = False
    is_set_apart: bool = False  # whether these replicates could not be analysed in a group with others

    @property
    def numbers_per_sample(self) -> int:
        return self.chunk.study.numbers_per_sample(self.draws.plan.rows)

    @property
    def goes_singly(self) -> bool:
        return self.is_set_apart or self.chunk.study.goes_singly(self.work)

    def in_kernel(self, rows: Ints) -> Iterator[Leftover]:
        """Run the kernel on consecutive rows, and yield what NumPy must redo for each target and user's method."""
        assert self.kernel is not None
        study = self.chunk.study
        records = self.chunk.records
        outputs = self.kernel.run(self.draws, self.chunk.numbers[rows])
        all_rows = slice(rows[0], rows[-1] + 1)  # which is far quicker to write to than a list of the rows

        built_in_labels = study.labels_of_kind(str, self.work.methods)
        for target_numbers, group_outputs in zip(self.kernel.target_groups, outputs.groups):
            for place, target_number in enumerate(target_numbers):
                results, unfinished = _of_target(group_outputs, place)
                study.write_target(records, all_rows, target_number, built_in_labels, results)
                redo = Work(targets=(target_number,), methods=built_in_labels)
                yield ChunkJob(self.chunk, redo, study.draws), rows[unfinished]

        for label, result in zip(study.labels_of_kind(UserFunction), outputs.user_methods):
            study.write_user_method(records, all_rows, label, result)
            unfinished = result.intervals.status[:, 0] == Status.INVALID_INPUT
            yield ChunkJob(self.chunk, Work(methods=(label,)), study.draws), rows[unfinished]

    def in_numpy(self, rows: Ints, wanted: Mask) -> Iterator[Leftover]:
        """Draw and analyse one group of replicates in NumPy, and yield those that must be redone one at a time.

        The rows that are not `wanted` only fill the group.
        """
        numbers = self.chunk.numbers[rows]
        if self.goes_singly:
            plan_and_picks = _unless_refused(True, draw_single, self.chunk.study, self.draws, numbers)
            if plan_and_picks is not None:
                plan, picks = plan_and_picks
                self._analyse(plan, picks, rows, wanted)
            return

        picks = self.draws.picks(numbers)
        samples = self._analyse(self.draws.plan, picks, rows, wanted)
        assert samples is not None
        set_apart = needs_setting_apart(self.chunk.study, picks, samples)
        yield dataclasses.replace(self, is_set_apart=True, compiles_steps=False), rows[wanted & set_apart]

    def _analyse(self, plan: Plan, picks: Picks, rows: Ints, wanted: Mask) -> PreparedSamples | None:
        """Do the job's work on drawn samples, and store the results of the wanted ones.

        It returns the prepared samples, or None if there is a single sample and it is refused.
        """
        study = self.chunk.study
        records = self.chunk.records
        numbers = self.chunk.numbers[rows]
        is_single = len(rows) == 1

        seeds = Seeds(study.key, numbers.astype(np.uint32))
        recipe = dataclasses.replace(study.recipe, declaration=plan.declaration)
        samples = _unless_refused(is_single, recipe.prepare, picks, wanted, seeds)
        if samples is None:
            return None

        method_names = study.built_in_names(self.work.methods)
        request = self._request(numbers, method_names)
        for target_number in self.work.targets:
            target = study.targets[target_number]
            variables = _unless_refused(is_single, target.read, samples)
            if variables is not None:
                results = target.results(samples, variables, method_names, request)
                study.write_target(records, rows[wanted], target_number, self.work.methods, _of_wanted(results, wanted))

        for label in self.work.methods:
            method = study.methods[label]
            if isinstance(method, str):
                continue
            if isinstance(method, OnHost):
                result = self._host_method_result(label, method, recipe, plan, picks, samples)
            else:
                result = _unless_refused(is_single, traced_method_result, method, samples)
            if result is not None:
                study.write_user_method(records, rows[wanted], label, _of_wanted(result, wanted))
        return samples

    def _request(self, numbers: Ints, method_names: tuple[str, ...]) -> Request:
        """Return the study's request, with what a bootstrap needs to give each of these replicates its own stream."""
        study = self.chunk.study
        keys = None
        if study.draws.has_key and any(map(is_bootstrap, method_names)):
            assert study.key is not None
            keys = replicate_key(study.key, numbers.astype(np.uint32), RESAMPLING_STREAM)
        return dataclasses.replace(study.request, numbers=numbers.tolist(), keys=keys)

    def _host_method_result(
        self, label: str, method: OnHost, recipe: Recipe, plan: Plan, picks: Picks, sample: PreparedSamples
    ) -> MethodResult | None:
        """Run an `on_host` method on a single sample, and note any fault. An invalid sample gives None."""
        study = self.chunk.study
        assert study.catalogue is not None
        design = _unless_refused(True, recipe.design_for_user, plan, picks, sample, study.catalogue)
        if design is None:
            return None
        reader = AnswerReader.of(label, method.f, study.layout.names)
        result, fault = method.result(design, reader, is_first=sample.seeds.numbers[0] == 0)
        if fault is not None:
            self.chunk.faults.append(fault)
        return result
