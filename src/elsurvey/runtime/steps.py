"""One step of a solver on many lanes, such as the dual on a grid: in NumPy, or compiled if that pays.

A step is a function that is written against `xp`, and works both with and without a leading axis over lanes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, select_unless_shared
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.runtime import driver
from elsurvey.runtime.aliases import Kernel, PyTree
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.costs import Cost, choose_to_compile
from elsurvey.runtime.driver import Job, Leftover, Results

# A pass makes several arrays of a lane's size. In larger groups they would leave the cache.
_ARRAYS_IN_A_PASS = 2


class StepCost(NamedTuple):
    """What a step costs in NumPy beyond its kernel's time, and to compile, in nominal seconds on an ordinary core."""

    per_number: float  # in NumPy, for each of a lane's numbers
    per_call: float  # in NumPy, however few the lanes
    compiling: float


def compiles_step(step: Kernel, batch: Batch, lanes: int, cost: StepCost) -> bool:
    """Return whether to compile `step` for this many lanes of the batch. The work is counted as done."""
    seconds_in_numpy = cost.per_call + cost.per_number * lanes * batch.numbers_per_lane
    return choose_to_compile((step, batch.shape), Cost(seconds_in_numpy, cost.compiling))


def _data_of_problems(batch: Batch, problems: Ints) -> PyTree:
    """Return the batch's data for these problems. A leaf that all share keeps its axis of length one."""
    return jax.tree.map(lambda leaf: select_unless_shared(leaf, problems), batch.data)


@dataclass(frozen=True, eq=False)
class _StepJob(Job):
    """A step on some lanes, as a job for the driver. The job's samples are the lanes."""

    step: Kernel
    batch: Batch
    problems: Ints  # of each lane
    arguments: tuple[PyTree, ...]  # each leaf has a leading axis over lanes
    results: Results
    fills_groups: bool = field(default=False, init=False)

    @property
    def numbers_per_sample(self) -> int:
        return _ARRAYS_IN_A_PASS * self.batch.numbers_per_lane

    def in_numpy(self, lanes: Ints, wanted: Mask) -> Iterable[Leftover]:
        """Run the step on one group of lanes, and store its results. Nothing is left over."""
        data = _data_of_problems(self.batch, self.problems[lanes])
        arguments = jax.tree.map(lambda array: array[lanes], self.arguments)
        with np.errstate(all="ignore"):
            self.results.store(lanes, wanted, self.step(data, *arguments))
        return ()


def step_in_numpy(step: Kernel, batch: Batch, problems: Ints, *arguments: PyTree) -> PyTree:
    """Return `step(data[problems], *arguments)`, a group of lanes at a time. A result of length one is repeated."""
    job = _StepJob(step, batch, problems, arguments, Results(len(problems)))
    driver.run(job, np.arange(len(problems)), compiled=False)
    return job.results.arrays


def run_step(
    step: Kernel,
    batch: Batch,
    problems: Ints,
    *arguments: PyTree,
    cost: StepCost,
    bulky: bool = False,
    needs_autodiff: bool = False,
) -> PyTree:
    """Return what `Batch.run` does for a step, but in NumPy unless its `cost` shows that compiling pays.

    On data that `needs_autodiff`, the step takes one lane at a time and is always compiled.
    """
    if needs_autodiff:
        return batch.run(step, problems, *arguments, bulky=bulky)

    if batch.is_traced or is_traced(jax.tree.leaves(arguments)):
        # Inside another kernel the step takes all its lanes at once, and becomes part of that kernel.
        results = step(_data_of_problems(batch, problems), *arguments)
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(problems), *leaf.shape[1:])), results)

    if compiles_step(step, batch, len(problems), cost):
        return batch.run(step, problems, *arguments, bulky=bulky)
    return step_in_numpy(step, batch, problems, *arguments)
