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
from elsurvey.simulation.draws import Draws, PickledWithoutCaches
from elsurvey.simulation.jobs import Chunk, ChunkJob
from elsurvey.simulation.records import Records
from elsurvey.simulation.routes import Route, passes_in_a_replicate
from elsurvey.simulation.study import Study, Work

# Progress is shown and saved only between chunks, so these bound a chunk: if its replicates go one at a time, in NumPy
# (by nominal seconds, but never to fewer replicates than the least), and in a kernel on a CPU.
_MOST_SINGLES_IN_A_CHUNK = 256
_SECONDS_IN_A_CHUNK = 0.5
_LEAST_REPLICATES_IN_A_CHUNK = 64
_CALLS_IN_A_CHUNK = 2


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(dividend // -divisor)


def _even_chunk_size(replications: int, block: int, most_blocks: int) -> int:
    """Return a chunk size of at most `most_blocks` whole blocks, such that every core gets about as much to do.

    A block is the number of replicates that are analysed together. In each round, every core does one chunk.
    """
    blocks = _divide_rounding_up(replications, block)
    rounds = _divide_rounding_up(blocks, most_blocks * cores())
    return block * _divide_rounding_up(blocks, rounds * cores())


@dataclass(frozen=True, eq=False)
class Runner(PickledWithoutCaches):
    """Computes chunks of a study's replicates, on a route that was chosen for the whole study."""

    study: Study
    route: Route = field(default_factory=Route)

    @functools.cached_property
    def _kernel(self) -> CompiledStudy | None:
        """The study's compiled part, or None if the route is NumPy's or nothing can be traced."""
        if not self.route.compiled or self.study.traceable_work.is_empty:
            return None
        return CompiledStudy(self.study, self.route.room)

    @functools.cached_property
    def _draws(self) -> Draws:
        return dataclasses.replace(self.study.draws, compiled=self.route.compiles_draws)

    @functools.cached_property
    def _work_for_numpy(self) -> list[Work]:
        work_of_kernel = Work() if self._kernel is None else self.study.traceable_work
        return self.study.work_besides(work_of_kernel)

    @property
    def goes_singly(self) -> bool:
        """Whether replicates go through Python one at a time, so that threads would not help."""
        return any(map(self.study.goes_singly, self._work_for_numpy))

    def chunk_size(self, replications: int) -> int:
        """Return how many replicates a chunk should have, in a study of this many.

        That is enough to hide Python's overhead, and few enough that every core has work and a checkpoint is recent.
        """
        if self.goes_singly:
            return min(_MOST_SINGLES_IN_A_CHUNK, _divide_rounding_up(replications, cores()))

        if self._kernel is not None:
            batch = self._kernel.batch
            if batch.on_accelerator:
                return batch.lanes_per_block
            return _even_chunk_size(
                replications, batch.lanes_per_block, most_blocks=_CALLS_IN_A_CHUNK * BLOCKS_PER_CALL
            )

        rows = self.study.draws.plan.rows
        seconds_per_replicate = cost_of_analysis(rows * passes_in_a_replicate(self.study)).without_kernel
        longest_chunk = max(int(_SECONDS_IN_A_CHUNK / seconds_per_replicate), _LEAST_REPLICATES_IN_A_CHUNK)
        block = min(driver.largest_group(self.study.numbers_per_sample(rows)), longest_chunk)
        return _even_chunk_size(replications, block, most_blocks=longest_chunk // block)

    def run(self, replicates: range) -> Records:
        """Compute these replicates and return their records: first the kernel's work, and then NumPy's."""
        study = self.study
        records = study.empty_records(len(replicates))
        chunk = Chunk(study, np.arange(replicates.start, replicates.stop), records)
        rows = np.arange(len(replicates))
        if self._kernel is not None:
            driver.run(ChunkJob(chunk, study.traceable_work, self._draws, self._kernel), rows, compiled=True)
        for work in self._work_for_numpy:
            job = ChunkJob(chunk, work, self._draws, compiles_steps=self.route.compiled)
            driver.run(job, rows, compiled=False)

        if records.truth_varies:
            # The values that the user gave hold in every replicate. A parameter that is left with no truth is invalid.
            given_truth = study.layout.truth
            records.truth[:] = np.where(np.isnan(given_truth), records.truth, given_truth)
            records.status[:] = np.where(np.isnan(records.truth)[:, None], Status.INVALID_INPUT, records.status)
        return records
