"""A study on its route, which computes any chunk of replicates. It is what a Dask worker is sent."""

import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np

from elsurvey.engine.status import Status
from elsurvey.runtime import driver
from elsurvey.runtime.costs import cost_of_analysis
from elsurvey.runtime.threads import cores
from elsurvey.simulation.compiled_study import BLOCKS_PER_CALL, CompiledStudy
from elsurvey.simulation.draws import Draws, Unplaced
from elsurvey.simulation.jobs import Chunk, Replicates
from elsurvey.simulation.records import Records
from elsurvey.simulation.routes import Route, passes_in_a_replicate
from elsurvey.simulation.study import Study, Work

_CHUNK_OF_SINGLES = 256
# In NumPy, nominally. Progress is shown and saved only between chunks.
_SECONDS_IN_A_CHUNK = 0.5
_SHORTEST_CHUNK = 64
_CALLS_IN_A_CHUNK = 2


@dataclass(frozen=True, eq=False)
class Runner(Unplaced):
    study: Study
    route: Route = field(default_factory=Route)

    @functools.cached_property
    def _kernel(self) -> CompiledStudy | None:
        if not (self.route.compiled and any(self.study.traceable_work)):
            return None
        return CompiledStudy(self.study, self.route.room)

    @functools.cached_property
    def _draws(self) -> Draws:
        return dataclasses.replace(self.study.draws, compiled=self.route.compiles_draws)

    @functools.cached_property
    def _work_for_numpy(self) -> list[Work]:
        return self.study.work_besides(Work() if self._kernel is None else self.study.traceable_work)

    @property
    def holds_python(self) -> bool:
        """Whether replicates go through Python one at a time, so that threads would not help."""
        return any(map(self.study.goes_singly, self._work_for_numpy))

    def chunk_size(self, replications: int) -> int:
        """Enough to hide Python's overhead, and few enough that every core has work and a checkpoint is recent."""
        if self.holds_python:
            return min(_CHUNK_OF_SINGLES, -(replications // -cores()))
        if self._kernel is None:
            rows = self.study.draws.plan.rows
            seconds_each = cost_of_analysis(rows * passes_in_a_replicate(self.study)).without_kernel
            longest_chunk = max(int(_SECONDS_IN_A_CHUNK / seconds_each), _SHORTEST_CHUNK)
            block = min(driver.largest_group(self.study.numbers_per_sample(rows)), longest_chunk)
            most_blocks = longest_chunk // block
        elif self._kernel.batch.on_accelerator:
            return self._kernel.batch.block
        else:
            block = self._kernel.batch.block
            most_blocks = _CALLS_IN_A_CHUNK * BLOCKS_PER_CALL
        blocks = -(replications // -block)
        rounds = -(blocks // -(most_blocks * cores()))
        return block * -(blocks // -(rounds * cores()))

    def run(self, replicates: range) -> Records:
        """The records of these replicates."""
        study = self.study
        records = study.empty(len(replicates))
        chunk = Chunk(study, np.arange(replicates.start, replicates.stop), records)
        rows = np.arange(len(replicates))
        if self._kernel is not None:
            driver.run(Replicates(chunk, study.traceable_work, self._draws, self._kernel), rows, compiled=True)
        for work in self._work_for_numpy:
            job = Replicates(chunk, work, self._draws, compiles_steps=self.route.compiled)
            driver.run(job, rows, compiled=False)
        if records.truth.size:
            records.truth[:] = np.where(np.isnan(study.layout.truth), records.truth, study.layout.truth)
            records.status[:] = np.where(np.isnan(records.truth)[:, None], Status.INVALID_INPUT, records.status)
        return records
