"""The samples of a `BatchFit`, and the way that a question is put to all of them: in one kernel, or in NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.designs.calibration import calibrate_to, known_size
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask, pytree, select, static
from elsurvey.engine.branches import PILOT_SAMPLES, untaken, without
from elsurvey.engine.lanes import choose
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Request
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import Constant, for_kernel, is_uniform, with_constants
from elsurvey.runtime.host_route import solve_on_host
from elsurvey.tables.margins import Margin

T = TypeVar("T")
# A function of an analysis, a request, a variant such as a method's name, and any array with an entry for each sample.
# Its answer is a tree of such arrays, and a mask of the samples that a kernel has left unfinished.
Question = Callable[[Analysis, Request, Any, Any], tuple[T, Mask]]
# NumPy answers for this many rows in about a second, and a kernel takes several to compile.
_HOST_ROWS = 1 << 19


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
    with without(kernel.left_out) as pruning:
        analysis = _analysis(kernel.estimator, kernel.known, arrays, np.ones(1, bool))
        found, unfinished = kernel.question(analysis, request, kernel.variant, argument)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], (found, unfinished | pruning.missed))


def _shared_if_alike(mask: Mask) -> Mask:
    return mask[:1].copy() if is_uniform(mask) else mask


class Samples:
    def __init__(self, sample: Sample, variables: Variables, count: int, margins: list[Margin], distance: str) -> None:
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
        self._numbers = sample.rows * (len(variables.values) + sum(len(own.labels) for own in margins) + 3)

    def _on_host(
        self, question: Question[T], request: Request, variant: Hashable, argument: Any, group: Ints, real: Mask
    ) -> T:
        arrays = self._structure.unflatten(
            [leaf[group] if len(leaf) == self.count else select(leaf, group) for leaf in self._leaves]
        )
        own = (
            dataclasses.replace(request, numbers=group.tolist()),
            variant,
            None if argument is None else argument[group],
        )
        analysis = _analysis(self.estimator, self._known, arrays, real)
        found, deferred = question(analysis, *own)[0], analysis.sample.deferred
        if not deferred.any():
            return found
        apart = np.where(deferred, group, group[deferred.argmax()])
        return choose(deferred, self._on_host(question, request, variant, argument, apart, real & deferred), found)

    def ask(self, question: Question[T], request: Request, variant: Hashable, argument: Any, *, traceable: bool) -> T:
        solve, everyone = functools.partial(self._on_host, question, request, variant, argument), np.arange(self.count)
        is_small = self.count == 1 or self.count * self.sample.rows <= _HOST_ROWS
        if is_small or not (traceable and self.estimator.traceable):
            return solve_on_host(solve, everyone, self._numbers)
        shared = [None if len(leaf) > 1 else Constant.of(leaf) if is_uniform(leaf) else leaf for leaf in self._leaves]
        estimator, level = self.estimator.for_rows(self.sample.rows), request.confidence.tabulated()
        pilot = np.linspace(0, self.count - 1, PILOT_SAMPLES).astype(int)
        code = self._structure, question, variant, untaken(lambda: solve(pilot, np.ones(PILOT_SAMPLES, bool)))
        kernel = Batch(for_kernel(_BatchKernel(estimator, self._known, shared, level, *code)), self._numbers)
        own = [leaf if len(leaf) > 1 else None for leaf in self._leaves]
        found, unfinished = kernel.run(_answer, 0 * everyone, own, argument)
        return solve_on_host(solve, np.flatnonzero(unfinished), self._numbers, found) if unfinished.any() else found
