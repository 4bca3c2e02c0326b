"""The samples of a `BatchFit`, and how a question is put to all of them, as a job for the driver.

A question is a function that works out some result from an `Analysis`. It is written once, and runs either in NumPy on
a group of samples or in a kernel on each lane. The samples' arrays are kept as the leaves of one pytree, each with the
samples on its first axis, which has length one if they all share the leaf.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from elsurvey.api.review import Posed
from elsurvey.designs.calibration import calibrate_to, known_size
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask, Numbers, PerParameter, pytree, select_unless_shared, static
from elsurvey.engine.branches import PILOT_SAMPLES, leaving_out
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.effort import copies_of_a_sample, effort
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Request, is_bootstrap
from elsurvey.runtime import driver
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import Constant, is_uniform, restore_constants, shared_by_all_lanes
from elsurvey.runtime.costs import choose_to_compile, cost_of_analysis, passes_over_a_sample
from elsurvey.runtime.driver import Job, Leftover, Results
from elsurvey.runtime.pilots import branches_unneeded_in_numpy
from elsurvey.tables.margins import Margin

Answer = TypeVar("Answer")
# A function of an analysis, a request, a variant such as a method's name, and any array with an entry for each sample.
# It returns its answer, which is a tree of such arrays, and a mask of the samples that a kernel has left unfinished.
Question: TypeAlias = Callable[[Analysis, Request, Any, Any], tuple[Answer, Mask]]

# An allowance for the numbers that a row holds besides its variables and its margins, such as its weight.
_OTHER_NUMBERS_PER_ROW = 3


class _SampleArrays(NamedTuple):
    """The pytree of all that can differ between the samples."""

    sample: Sample
    variables: Variables  # without the estimator
    margin_values: list[Numbers]  # each margin's variable


@pytree
class KnownFigures:
    """What the samples are calibrated to. There are no margins if they are not calibrated."""

    margins: list[Margin]  # without their values
    size: float | None = static()  # of the population, if the margins give it
    distance: str = static()


def _analysis_of(arrays: _SampleArrays, estimator: Estimator, known: KnownFigures, wanted: Mask) -> Analysis:
    """Calibrate some samples, and pose the estimand on them. Those that are not `wanted` only fill a group up.

    The analysis is not solved here. It solves what a question asks for, so that a kernel holds no other work.
    """
    sample = arrays.sample
    if known.margins:
        margins = [
            dataclasses.replace(margin, values=values) for margin, values in zip(known.margins, arrays.margin_values)
        ]
        sample = calibrate_to(sample, margins, known.distance, known.size)
    # An analysis wants the samples on the last axis but one, after the variables' columns.
    variables = arrays.variables.arranged(lambda array: array.swapaxes(0, -2))
    return Analysis.of(sample, dataclasses.replace(variables, estimator=estimator), wanted)


@pytree
class _KernelData:
    """What all the lanes of a kernel share."""

    estimator: Estimator
    known: KnownFigures
    shared_leaves: list[Numbers | Constant | None]  # None in place of each leaf that differs between the samples
    level: Level
    structure: PyTreeDef = static()  # of `_SampleArrays`
    question: Question[Any] = static()
    variant: Hashable = static()
    left_out: frozenset[str] = static()  # the branches that no pilot sample needed


def _answer_in_kernel(
    kernel: _KernelData, lane_leaves: list[jax.Array | None], argument: jax.Array | None
) -> tuple[Any, jax.Array]:
    """Answer the question for one lane, as a batch of one sample. Also say whether NumPy must do that sample again."""
    kernel = restore_constants(kernel)
    leaves = list[Any](kernel.shared_leaves)
    for position, leaf in enumerate(lane_leaves):
        if leaf is not None:
            leaves[position] = leaf[None]
    arrays: _SampleArrays = kernel.structure.unflatten(leaves)
    arrays = arrays._replace(sample=dataclasses.replace(arrays.sample, is_padded=False))

    request = Request(kernel.level.value, series=kernel.level.series)
    batch_argument = None if argument is None else argument[None]
    with leaving_out(kernel.left_out) as pruning:
        analysis = _analysis_of(arrays, kernel.estimator, kernel.known, wanted=np.ones(1, bool))
        answer, is_unfinished = kernel.question(analysis, request, kernel.variant, batch_argument)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], (answer, is_unfinished | pruning.missed))


def _split_by_sample(array: Numbers, count: int, rows: int) -> Numbers:
    """Split a last axis that holds the samples' rows end to end, and put the samples first.

    A mask that is the same throughout is kept once, for all the samples.
    """
    by_sample = array.reshape(*array.shape[:-1], count, rows).swapaxes(0, -2)
    if by_sample.dtype != bool:
        # The values may be a view of the caller's arrays, which later edits must not reach.
        return np.array(by_sample, order="C")
    return by_sample[:1].copy() if is_uniform(by_sample) else by_sample


def _shared_form(leaf: Numbers) -> Numbers | Constant | None:
    """Return a leaf as a kernel's lanes share it: None if it differs between them, and a constant if it is uniform."""
    if len(leaf) > 1:
        return None
    return Constant.of(leaf) if is_uniform(leaf) else leaf


class Samples:
    """The samples of a batch, with an estimand's variables and any margins, ready to be asked a question."""

    def __init__(
        self,
        sample: Sample,
        variables: Variables,
        count: int,
        margins: list[Margin],
        distance: str,
        compile: bool | None,
    ) -> None:
        """Take `count` samples. The last axis of the variables and of the margins holds their rows end to end."""
        self.estimator = variables.estimator
        self.count = count
        self.sample = sample
        self._compile = compile

        # The estimator and the known figures have no axis over samples, so they are kept apart from what has one.
        by_sample = functools.partial(_split_by_sample, count=count, rows=sample.rows)
        bare_variables = dataclasses.replace(variables, estimator=cast(Estimator, None))
        arrays = _SampleArrays(
            sample, bare_variables.arranged(by_sample), [by_sample(margin.values[0]) for margin in margins]
        )
        self._structure: PyTreeDef
        self._leaves, self._structure = jax.tree.flatten(arrays)
        bare_margins = [dataclasses.replace(margin, values=cast(Numbers, None)) for margin in margins]
        self._known = KnownFigures(bare_margins, known_size(margins), distance)

        margin_count = sum(len(margin.labels) for margin in margins)
        self.numbers_per_sample = sample.rows * (len(variables.values) + margin_count + _OTHER_NUMBERS_PER_ROW)

    def ask(
        self,
        question: Question[Answer],
        request: Request,
        variant: Hashable,
        argument: PerParameter | None,
        *,
        traceable: bool,
    ) -> Answer:
        """Return the question's answer for every sample. `traceable` says whether a kernel can give it."""
        is_worth_compiling = self._is_worth_compiling(question, request, variant)
        # A kernel tells the samples' own arrays from shared ones by their lengths, which takes two samples.
        uses_kernel = is_worth_compiling and traceable and self.estimator.traceable and self.count > 1
        job = _QuestionJob(
            self,
            question,
            request,
            variant,
            argument,
            answers=Results(self.count),
            compiles_steps=is_worth_compiling and not uses_kernel,
        )
        driver.run(job, np.arange(self.count), compiled=uses_kernel)
        return job.answers.arrays

    def _is_worth_compiling(self, question: Question[Any], request: Request, variant: Hashable) -> bool:
        """Weigh this work, and the earlier work of the same shape, against the cost of compiling."""
        estimator_kind = (type(self.estimator), len(self.estimator.names))
        sizes = (self.sample.rows, self.numbers_per_sample)
        shape: tuple[object, ...] = (question, variant, estimator_kind, self._structure, *sizes)
        passes = self.count * effort(self.estimator, self.sample.mode)
        passes *= passes_over_a_sample(is_bootstrap(variant), request.resamples)
        return choose_to_compile(shape, cost_of_analysis(passes * self.sample.rows), self._compile)

    def analysis_of(self, group: Ints, wanted: Mask) -> Analysis:
        """Return the analysis of the samples whose numbers are in `group`, in NumPy."""
        leaves = [self._take(leaf, group) for leaf in self._leaves]
        return _analysis_of(self._structure.unflatten(leaves), self.estimator, self._known, wanted)

    def pose(self, numbers: Ints) -> Iterator[Posed]:
        """Pose the estimand on these samples for a review. Any that need another form of calibration come again."""
        with contextlib.suppress(ElsurveyError):  # the warning of a failure gives its cause
            analysis = self.analysis_of(numbers, np.ones(len(numbers), bool))
            yield Posed(numbers, analysis)
            if analysis.sample.deferred.any():
                yield from self.pose(numbers[analysis.sample.deferred])

    def _take(self, leaf: Numbers, group: Ints) -> Numbers:
        """Select some samples of a leaf. A shared leaf stays as it is, but a batch of one has no shared leaf."""
        return leaf[group] if len(leaf) == self.count else select_unless_shared(leaf, group)

    def varying_leaves(self) -> list[Numbers | None]:
        """Return the leaves that differ between the samples, with None in place of the others."""
        return [leaf if len(leaf) > 1 else None for leaf in self._leaves]

    def kernel_batch(
        self, question: Question[Any], request: Request, variant: Hashable, left_out: frozenset[str]
    ) -> Batch:
        """Gather what a kernel that answers the question needs, besides `varying_leaves`."""
        estimator = self.estimator.for_rows(self.sample.rows)
        kernel = _KernelData(
            estimator=estimator,
            known=self._known,
            shared_leaves=[_shared_form(leaf) for leaf in self._leaves],
            level=request.confidence.tabulated(),
            structure=self._structure,
            question=question,
            variant=variant,
            left_out=left_out,
        )
        return Batch(
            shared_by_all_lanes(kernel), self.numbers_per_sample * copies_of_a_sample(estimator, self.sample.mode)
        )


@dataclass(frozen=True, eq=False)
class _QuestionJob(Job):
    """One question to all the samples, whose answers are stored as they come."""

    samples: Samples
    question: Question[Any]
    request: Request
    variant: Hashable
    argument: PerParameter | None
    answers: Results
    compiles_steps: bool

    @property
    def numbers_per_sample(self) -> int:
        return self.samples.numbers_per_sample

    def in_kernel(self, all_samples: Ints) -> Iterator[Leftover]:
        """Answer for all the samples in a kernel, and yield those that it leaves unfinished."""
        pilot = np.linspace(0, len(all_samples) - 1, PILOT_SAMPLES).astype(int)
        run_pilot = functools.partial(self._answer_in_numpy, pilot, np.ones(PILOT_SAMPLES, bool))
        left_out = branches_unneeded_in_numpy(run_pilot)

        batch = self.samples.kernel_batch(self.question, self.request, self.variant, left_out)
        data_of_lane = np.zeros_like(all_samples)  # every lane shares the batch's one set of data
        answers, is_unfinished = batch.run(
            _answer_in_kernel, data_of_lane, self.samples.varying_leaves(), self.argument
        )
        self.answers.arrays = answers
        yield self, all_samples[is_unfinished]

    def in_numpy(self, group: Ints, wanted: Mask) -> Iterator[Leftover]:
        """Answer for one group in NumPy, and yield the samples that must be done again in another group."""
        answer, analysis = self._answer_in_numpy(group, wanted)
        self.answers.store(group, wanted, answer)
        yield self, group[wanted & analysis.sample.deferred]

    def _answer_in_numpy(self, group: Ints, wanted: Mask) -> tuple[Any, Analysis]:
        """Return the answer for the samples whose numbers are in `group`, and the analysis that gave it."""
        analysis = self.samples.analysis_of(group, wanted)
        request = dataclasses.replace(self.request, numbers=group.tolist())
        argument = None if self.argument is None else self.argument[group]
        answer, _ = self.question(analysis, request, self.variant, argument)
        return answer, analysis
