"""The samples of a `BatchFit`, and a question that is put to all of them, as a job for the driver."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.designs.calibration import calibrate_to, known_size
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask, pytree, select, static
from elsurvey.engine.branches import PILOT_SAMPLES, leaving_out
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.effort import copies_of_a_sample, effort
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Request, resamples_its_units
from elsurvey.runtime import driver
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import Constant, for_kernel, is_uniform, with_constants
from elsurvey.runtime.costs import choose_to_compile, cost_of_analysis, passes_over_a_sample
from elsurvey.runtime.driver import Job, Leftover, Results
from elsurvey.runtime.pilots import branches_unneeded_in_numpy
from elsurvey.tables.margins import Margin

T = TypeVar("T")
# A function of an analysis, a request, a variant such as a method's name, and any array with an entry for each sample.
# Its answer is a tree of such arrays, and a mask of the samples that a kernel has left unfinished.
Question = Callable[[Analysis, Request, Any, Any], tuple[T, Mask]]


@pytree
class KnownFigures:
    """What the samples are calibrated to."""

    margins: list[Margin]  # without their values
    size: float | None = static()
    distance: str = static()


def _analysis(
    estimator: Estimator, known: KnownFigures, arrays: tuple[Sample, Variables, list], wanted: Mask
) -> Analysis:
    """The arrays have the samples on their first axis. The last are the margins' values."""
    sample, variables, values = arrays
    if known.margins:
        margins = [dataclasses.replace(margin, values=own) for margin, own in zip(known.margins, values)]
        sample = calibrate_to(sample, margins, known.distance, known.size)
    variables = dataclasses.replace(variables.arranged(lambda own: own.swapaxes(0, -2)), estimator=estimator)
    return Analysis.of(sample, variables, wanted)


@pytree
class _BatchKernel:
    estimator: Estimator
    known: KnownFigures
    shared: list  # the leaves that all samples share, and None for the others
    level: Level
    structure: Any = static()
    question: Question = static()
    variant: Hashable = static()
    left_out: frozenset[str] = static()  # branches


def _answer(kernel: _BatchKernel, own: list, argument: Any) -> tuple[Any, jax.Array]:
    kernel = with_constants(kernel)
    leaves = [shared if leaf is None else leaf[None] for shared, leaf in zip(kernel.shared, own)]
    sample, *rest = kernel.structure.unflatten(leaves)
    arrays: Any = dataclasses.replace(sample, is_padded=False), *rest

    request, argument = (
        Request(kernel.level.value, series=kernel.level.series),
        jax.tree.map(lambda leaf: leaf[None], argument),
    )
    with leaving_out(kernel.left_out) as pruning:
        analysis = _analysis(kernel.estimator, kernel.known, arrays, np.ones(1, bool))
        found, unfinished = kernel.question(analysis, request, kernel.variant, argument)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], (found, unfinished | pruning.missed))


def _shared_if_alike(mask: Mask) -> Mask:
    return mask[:1].copy() if is_uniform(mask) else mask


class Samples:
    def __init__(
        self,
        sample: Sample,
        variables: Variables,
        count: int,
        margins: list[Margin],
        distance: str,
        compile: bool | None,
    ) -> None:
        """The last axis of the variables and of the margins holds the samples' rows end to end."""

        def by_sample(array: Any) -> Any:
            own = array.reshape(*array.shape[:-1], count, sample.rows).swapaxes(0, -2)
            # The values may be a view of the caller's arrays, which later edits must not reach.
            return _shared_if_alike(own) if own.dtype == bool else np.array(own, order="C")

        self.estimator, self.count, self.sample = variables.estimator, count, sample
        arrays = dataclasses.replace(variables, estimator=None).arranged(by_sample)  # type: ignore[arg-type]
        self._leaves, self._structure = jax.tree.flatten(
            (sample, arrays, [by_sample(own.values[0]) for own in margins])
        )
        bare = [dataclasses.replace(own, values=None) for own in margins]  # type: ignore[arg-type]
        self._known = KnownFigures(bare, known_size(margins), distance)
        self._compile = compile
        self.numbers_per_sample = sample.rows * (len(variables.values) + sum(len(own.labels) for own in margins) + 3)

    def analysis_of(self, group: Ints, wanted: Mask) -> Analysis:
        """The analysis of some of the samples, in NumPy."""
        leaves = [leaf[group] if len(leaf) == self.count else select(leaf, group) for leaf in self._leaves]
        return _analysis(self.estimator, self._known, self._structure.unflatten(leaves), wanted)

    @property
    def varying_leaves(self) -> list:
        """The arrays that differ between the samples, and None in place of the others."""
        return [leaf if len(leaf) > 1 else None for leaf in self._leaves]

    def kernel(self, question: Question, request: Request, variant: Hashable, left_out: frozenset[str]) -> Batch:
        """What a kernel that answers the question needs, besides `varying_leaves`."""
        shared = [None if len(leaf) > 1 else Constant.of(leaf) if is_uniform(leaf) else leaf for leaf in self._leaves]
        estimator = self.estimator.for_rows(self.sample.rows)
        level = request.confidence.tabulated()
        kernel = _BatchKernel(estimator, self._known, shared, level, self._structure, question, variant, left_out)
        return Batch(for_kernel(kernel), self.numbers_per_sample * copies_of_a_sample(estimator, self.sample.mode))

    def _is_worth_compiling(self, question: Question, request: Request, variant: Hashable) -> bool:
        estimator = type(self.estimator), len(self.estimator.names)
        shape: tuple = question, variant, estimator, self._structure, self.sample.rows, self.numbers_per_sample
        passes = self.count * effort(self.estimator, self.sample.mode)
        passes *= passes_over_a_sample(resamples_its_units(variant), request.resamples)
        return choose_to_compile(shape, cost_of_analysis(passes * self.sample.rows), self._compile)

    def ask(self, question: Question[T], request: Request, variant: Hashable, argument: Any, *, traceable: bool) -> T:
        """The question's answer for every sample. `traceable` says whether a kernel can give it."""
        is_worth_compiling = self._is_worth_compiling(question, request, variant)
        # A kernel tells the samples' own arrays from shared ones by their lengths, which takes two samples.
        compiled = is_worth_compiling and traceable and self.estimator.traceable and self.count > 1
        compiles_steps = is_worth_compiling and not compiled
        job = _Asking(self, question, request, variant, argument, Results(self.count), compiles_steps)
        driver.run(job, np.arange(self.count), compiled=compiled)
        return job.answers.arrays


@dataclass(frozen=True, eq=False)
class _Asking(Job):
    samples: Samples
    question: Question
    request: Request
    variant: Hashable
    argument: Any
    answers: Results
    compiles_steps: bool

    @property
    def numbers_per_sample(self) -> int:
        return self.samples.numbers_per_sample

    def _answer_in_numpy(self, group: Ints, wanted: Mask) -> tuple[Any, Analysis]:
        analysis = self.samples.analysis_of(group, wanted)
        request = dataclasses.replace(self.request, numbers=group.tolist())
        argument = None if self.argument is None else self.argument[group]
        return self.question(analysis, request, self.variant, argument)[0], analysis

    def in_kernel(self, everyone: Ints) -> Iterator[Leftover]:
        pilot = np.linspace(0, len(everyone) - 1, PILOT_SAMPLES).astype(int)
        left_out = branches_unneeded_in_numpy(
            functools.partial(self._answer_in_numpy, pilot, np.ones(PILOT_SAMPLES, bool))
        )
        kernel = self.samples.kernel(self.question, self.request, self.variant, left_out)
        lanes = np.zeros_like(everyone), self.samples.varying_leaves, self.argument
        self.answers.arrays, unfinished = kernel.run(_answer, *lanes)
        yield self, everyone[unfinished]

    def in_numpy(self, group: Ints, wanted: Mask) -> Iterator[Leftover]:
        found, analysis = self._answer_in_numpy(group, wanted)
        self.answers.store(group, wanted, found)
        yield self, group[wanted & analysis.sample.deferred]
