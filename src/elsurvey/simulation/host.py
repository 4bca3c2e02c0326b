"""What a kernel cannot take, or has left unfinished, goes through the same steps in NumPy."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, select
from elsurvey.errors import ElsurveyError
from elsurvey.runtime.host_route import solve_on_host
from elsurvey.sampling.plan import Picks
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.kernel import resampling_keys
from elsurvey.simulation.own import OwnFunction, Seeds
from elsurvey.simulation.own_methods import Answer, OnHost, own_result
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import Recipe, Replications
from elsurvey.simulation.targets import Result
from elsurvey.tables.table import Table

if TYPE_CHECKING:
    from elsurvey.simulation.study import Study


class Work(NamedTuple):
    """Some of what a replicate needs: built-in methods for some targets, and users' methods for all."""

    targets: tuple[int, ...]
    methods: tuple[str, ...]  # labels


def _unless_refused(is_single: bool, step: Any, *arguments: Any) -> Any:
    """A batch marks a faulty sample. A single one is refused, which must fail that replicate and not the study."""
    with contextlib.suppress(*[ElsurveyError] * is_single):
        return step(*arguments)
    return None


@dataclass(frozen=True, eq=False)
class HostRun:
    study: "Study"
    work: Work
    numbers: Ints  # of the replicates in the records
    records: Records
    faults: list[str] = field(default_factory=list)  # what users' Python has raised

    def run(self, rows: Ints) -> "HostRun":
        """Writes these rows of the records."""
        if not self.study.goes_singly(self.work):
            rows = rows[solve_on_host(self._batch, rows, self.study.numbers_per_sample)]
        for row, recipe, picks in self._singles(rows) if len(rows) else ():
            self._solve(recipe, picks, np.array([row]), np.ones(1, bool))
        return self

    def _batch(self, rows: Ints, real: Mask) -> Mask:
        """Gives the samples that were too long for their room, or that their calibration sets apart."""
        picks = self.study.draws(self.numbers[rows])
        deferred = self._solve(self.study.recipe, picks, rows, real)
        return real & (deferred | np.logical_not(picks.get("complete", True)))

    def _singles(self, rows: Ints) -> Iterator[tuple[int, Recipe, Picks]]:
        study, numbers = self.study, self.numbers[rows]
        if study.sampler is not None:
            yield from (own for row in rows if (own := _unless_refused(True, self._matched, row)))
            return
        drawn = study.draws(numbers)
        for place, row in enumerate(rows):
            picks = {name: select(own, np.array([place])) for name, own in drawn.items()}
            fits = picks.get("complete", [True])[0]
            yield row, study.recipe, picks if fits else study.draws.widened(numbers[place : place + 1])

    def _matched(self, row: int) -> tuple[int, Recipe, Picks]:
        """For a sampler that reads generated columns."""
        study, number = self.study, self.numbers[row : row + 1].astype(np.uint32)
        assert study.catalogue is not None and study.key is not None and study.sampler is not None
        index, columns, _ = study.recipe.source.population(Seeds(study.key, number))
        table = study.catalogue.frame(index[0], [None if own is None else own[0] for own in columns])
        plan = study.sampler._matched(Table(table, copy=False)).widened()
        # A new plan may have new shapes, for which the device would compile again.
        draws = Draws(plan, study.key if plan.needs_key else int(study.key[0]) << 32 | int(study.key[1]))
        return row, dataclasses.replace(study.recipe, plan=plan), draws(number)

    def _solve(self, recipe: Recipe, picks: Picks, rows: Ints, wanted: Mask) -> Mask:
        """Gives the samples that are deferred."""

        def chosen(tree: Any) -> Any:
            return jax.tree.map(lambda own: np.broadcast_to(own, (len(wanted), *own.shape[1:]))[wanted], tree)

        study, numbers, is_single = self.study, self.numbers[rows], len(rows) == 1
        seeds, names = Seeds(study.key, numbers.astype(np.uint32)), study.names(self.work.methods)
        if (replicates := _unless_refused(is_single, recipe.replications, picks, wanted, seeds)) is None:
            return np.zeros(1, bool)
        resamples = study.draws.on_device and any("bootstrap" in name for name in names)
        keys = resampling_keys(*seeds) if resamples else None
        request = dataclasses.replace(study.request, numbers=numbers.tolist(), keys=keys)
        for number in self.work.targets:
            if read := _unless_refused(is_single, study.targets[number].read, replicates):
                found = study.targets[number].findings(replicates, read, names, request)
                study.write(self.records, rows[wanted], number, self.work.methods, chosen(found))
        for label in study.labels(OwnFunction | OnHost, self.work.methods):
            if result := self._own(label, recipe, picks, replicates):
                self.records.write(rows[wanted], list(study.methods).index(label), slice(None), chosen(result))
        return replicates.sample.deferred

    def _own(self, label: str, recipe: Recipe, picks: Picks, replicates: Replications) -> Result | None:
        if not isinstance(method := self.study.methods[label], OnHost):
            return _unless_refused(len(replicates.sound) == 1, own_result, method, replicates)
        if (design := _unless_refused(True, recipe.design, picks, replicates, self.study.catalogue)) is None:
            return None
        result, fault = method.result(design, Answer.of(label, method.f, self.study.layout.names))
        self.faults.append(fault)
        return result
