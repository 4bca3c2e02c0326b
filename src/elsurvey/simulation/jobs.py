"""Part of the work on a chunk of replicates, as a job for the driver: in a kernel, or by the same steps in NumPy."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.methods.base import resamples_its_units
from elsurvey.runtime.driver import Job, Leftover, select_wanted
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.streams import replicate_key
from elsurvey.simulation.compiled_study import CompiledStudy
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.own import RESAMPLING, OwnFunction, Seeds
from elsurvey.simulation.own_methods import Answer, OnHost, own_result
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import Recipe, Replications
from elsurvey.simulation.study import Study, Work
from elsurvey.simulation.targets import Result
from elsurvey.tables.table import Table


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some replicates of a study, and where their results go. A job's samples are rows of the records."""

    study: Study
    numbers: Ints  # of the replicates
    records: Records
    faults: list[str] = field(default_factory=list)  # what users' Python has raised


def _unless_refused(is_single: bool, step: Any, *arguments: Any) -> Any:
    """A batch marks a faulty sample. A single one is refused, which must fail that replicate and not the study."""
    with contextlib.suppress(*[ElsurveyError] * is_single):
        return step(*arguments)
    return None


@dataclass(frozen=True, eq=False)
class Replicates(Job):
    chunk: Chunk
    work: Work
    draws: Draws
    kernel: CompiledStudy | None = None
    compiles_steps: bool = False
    is_set_apart: bool = False  # whether a group could not hold these replicates

    @property
    def numbers_per_sample(self) -> int:
        return self.chunk.study.numbers_per_sample(self.draws.plan.rows)

    @property
    def goes_singly(self) -> bool:
        return self.is_set_apart or self.chunk.study.goes_singly(self.work)

    def in_kernel(self, rows: Ints) -> Iterator[Leftover]:
        assert self.kernel is not None
        study = self.chunk.study
        records = self.chunk.records
        labels = self.work.methods
        outputs = self.kernel.run(self.draws, self.chunk.numbers[rows])
        whole_chunk = slice(rows[0], rows[-1] + 1)  # which is far quicker to write to than a list of its rows
        for numbers, of_group in zip(self.kernel.members, outputs.groups):
            for place, number in enumerate(numbers):
                findings, unfinished = jax.tree.map(lambda leaf, place=place: leaf[:, place], of_group)
                study.write(records, whole_chunk, number, labels, findings)
                yield Replicates(self.chunk, Work((number,), study.labels(str, labels)), study.draws), rows[unfinished]
        for label, result in zip(study.labels(OwnFunction), outputs.own):
            records.write(whole_chunk, list(study.methods).index(label), slice(None), result)
            unfinished = result.intervals.status[:, 0] == Status.INVALID_INPUT
            yield Replicates(self.chunk, Work((), (label,)), study.draws), rows[unfinished]

    def in_numpy(self, rows: Ints, wanted: Mask) -> Iterator[Leftover]:
        study = self.chunk.study
        numbers = self.chunk.numbers[rows]
        if self.goes_singly:
            if (drawn := _unless_refused(True, self._drawn_alone, numbers)) is not None:
                plan, picks = drawn
                self._solve(plan, picks, rows, wanted)
            return
        picks = self.draws(numbers)
        replicates = self._solve(self.draws.plan, picks, rows, wanted)
        assert replicates is not None
        # A sample may be too long for its room, or need another calibration or layout of units than the others.
        apart = replicates.sample.deferred | np.logical_not(picks.get("complete", True))
        if study.layout_varies:
            apart = apart | ~replicates.sample.valid
        yield dataclasses.replace(self, is_set_apart=True, compiles_steps=False), rows[wanted & apart]

    def _drawn_alone(self, number: Ints) -> tuple[Plan, Picks]:
        study = self.chunk.study
        if study.sampler is None:
            picks = self.draws(number)
            return self.draws.plan, picks if picks.get("complete", [True])[0] else self.draws.widened(number)
        # The sampler reads generated columns, so it is matched to this replicate's population.
        assert study.catalogue is not None and study.key is not None
        index, columns, _ = study.recipe.source.population(Seeds(study.key, number.astype(np.uint32)))
        table = study.catalogue.frame(index[0], [None if column is None else column[0] for column in columns])
        plan = study.sampler._matched(Table(table, copy=False)).widened()
        whole_number = int(study.key[0]) << 32 | int(study.key[1])
        return plan, Draws(plan, study.key if plan.needs_key else whole_number)(number)

    def _solve(self, plan: Plan, picks: Picks, rows: Ints, wanted: Mask) -> Replications | None:
        """Stores the wanted replicates' results. Gives their samples, unless a single one is refused."""

        def chosen(found: Any) -> Any:
            return jax.tree.map(lambda array: select_wanted(array, wanted), found)

        study = self.chunk.study
        records = self.chunk.records
        numbers = self.chunk.numbers[rows]
        is_single = len(rows) == 1
        seeds = Seeds(study.key, numbers.astype(np.uint32))
        recipe = dataclasses.replace(study.recipe, declaration=plan.declaration)
        if (replicates := _unless_refused(is_single, recipe.replications, picks, wanted, seeds)) is None:
            return None

        names = study.names(self.work.methods)
        keys = None
        if study.draws.has_key and any(map(resamples_its_units, names)):
            assert study.key is not None
            keys = replicate_key(study.key, seeds.numbers, RESAMPLING)
        request = dataclasses.replace(study.request, numbers=numbers.tolist(), keys=keys)
        for number in self.work.targets:
            target = study.targets[number]
            if variables := _unless_refused(is_single, target.read, replicates):
                findings = target.findings(replicates, variables, names, request)
                study.write(records, rows[wanted], number, self.work.methods, chosen(findings))
        for label in study.labels(OwnFunction | OnHost, self.work.methods):
            method = study.methods[label]
            if isinstance(method, OnHost):
                result = self._hosted(label, method, recipe, plan, picks, replicates)
            else:
                result = _unless_refused(is_single, own_result, method, replicates)
            if result is not None:
                records.write(rows[wanted], list(study.methods).index(label), slice(None), chosen(result))
        return replicates

    def _hosted(
        self, label: str, method: OnHost, recipe: Recipe, plan: Plan, picks: Picks, replicate: Replications
    ) -> Result | None:
        study = self.chunk.study
        if (design := _unless_refused(True, recipe.design, plan, picks, replicate, study.catalogue)) is None:
            return None
        result, fault = method.result(design, Answer.of(label, method.f, study.layout.names))
        self.chunk.faults.append(fault)
        return result
