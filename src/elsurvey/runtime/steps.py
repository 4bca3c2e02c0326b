"""One step of a solver on many lanes, such as the dual on a grid: in NumPy, or compiled if that pays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, select
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.runtime import driver
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.costs import Cost, choose_to_compile
from elsurvey.runtime.driver import Job, Leftover, Results

# A pass makes several arrays of a lane's size. In larger groups they would leave the cache.
_ARRAYS_IN_A_PASS = 2


class StepCost(NamedTuple):
    """Nominal seconds on an ordinary core. The first two are what NumPy takes beyond the kernel's own time."""

    per_number: float  # for each of a lane's numbers
    per_call: float  # however few the lanes
    compiling: float


def compiles_step(step: Callable, batch: Batch, lanes: int, cost: StepCost) -> bool:
    """Whether to compile `step` for this many lanes of the batch. The work is counted as done."""
    in_numpy = cost.per_call + cost.per_number * lanes * batch.numbers_per_lane
    return choose_to_compile((step, batch.shape), Cost(in_numpy, cost.compiling))


@dataclass(frozen=True, eq=False)
class _StepJob(Job):
    step: Callable
    batch: Batch
    problems: Ints
    arguments: tuple
    results: Results
    fills_groups: bool = field(default=False, init=False)

    @property
    def numbers_per_sample(self) -> int:
        return _ARRAYS_IN_A_PASS * self.batch.numbers_per_lane

    def in_numpy(self, lanes: Ints, wanted: Mask) -> Iterable[Leftover]:
        problems = self.problems[lanes]
        data = jax.tree.map(lambda leaf: select(leaf, problems), self.batch.data)
        arguments = jax.tree.map(lambda array: array[lanes], self.arguments)
        with np.errstate(all="ignore"):
            self.results.store(lanes, wanted, self.step(data, *arguments))
        return ()


def step_in_numpy(step: Callable, batch: Batch, problems: Ints, *arguments: Any) -> Any:
    """`step(data[problems], *arguments)`, a group of lanes at a time. A result of length one is repeated for all."""
    job = _StepJob(step, batch, problems, arguments, Results(len(problems)))
    driver.run(job, np.arange(len(problems)), compiled=False)
    return job.results.arrays


def run_step(
    step: Callable,
    batch: Batch,
    problems: Ints,
    *arguments: Any,
    cost: StepCost,
    bulky: bool = False,
    needs_autodiff: bool = False,
) -> Any:
    """`Batch.run` for a step that is written against `xp`, and works with or without a leading axis over lanes.

    On data that `needs_autodiff`, the step takes one lane at a time and is always compiled.
    """
    if needs_autodiff:
        return batch.run(step, problems, *arguments, bulky=bulky)
    if batch.is_traced or is_traced(jax.tree.leaves(arguments)):
        found = step(jax.tree.map(lambda leaf: select(leaf, problems), batch.data), *arguments)
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(problems), *leaf.shape[1:])), found)
    if compiles_step(step, batch, len(problems), cost):
        return batch.run(step, problems, *arguments, bulky=bulky)
    return step_in_numpy(step, batch, problems, *arguments)
