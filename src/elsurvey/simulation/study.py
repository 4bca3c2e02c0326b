"""All that a worker needs to compute any replicate: in one kernel where it can, and else on the host."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.branches import PILOT_SAMPLES, untaken
from elsurvey.engine.status import Status
from elsurvey.methods import is_traceable
from elsurvey.methods.base import Request
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import digest, for_kernel
from elsurvey.runtime.threads import cores
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import key_of
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.draws import Draws, Unplaced
from elsurvey.simulation.host import HostRun, Work
from elsurvey.simulation.kernel import Group, Kernel, alike, replicate
from elsurvey.simulation.own import OwnFunction, Seeds
from elsurvey.simulation.own_methods import OnHost
from elsurvey.simulation.parameters import Layout
from elsurvey.simulation.readings import Fixed, ReadOnHost
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import Recipe
from elsurvey.simulation.targets import Findings, Target

_STATISTICS: dict[SmallSample, str] = {True: "jackknife", "profile": "profile", False: "published"}
# On a CPU. Many hide Python's overhead, but samples from the host are padded to fill a call.
_BLOCKS_PER_CALL, _BLOCKS_PER_CALL_FROM_HOST = 64, 8
# A resample's numbers count this many times towards the size of a block.
_RESAMPLES_AT_ONCE = 16
_CHUNK_OF_SINGLES = 256
# The branches that earlier studies' pilots left out. A pilot costs as much as a thousand quick replicates.
_PILOTS_KEPT = 1024
_piloted: dict[int, list[frozenset[str]]] = {}


def _is_read_on_host(target: Target) -> bool:
    return isinstance(target.reading, ReadOnHost) or isinstance(target.census, ReadOnHost)


@dataclass(frozen=True, eq=False)
class Study(Unplaced):
    recipe: Recipe
    draws: Draws
    targets: list[Target]
    layout: Layout
    methods: dict[str, str | OwnFunction | OnHost]
    request: Request
    key: Ints | None  # the words of the key that draws on the device, or that users' functions draw from
    catalogue: Catalogue | None  # only if some replicate's rows are needed as a table
    sampler: Sampler | None  # only if it must be matched to each replicate's population
    is_lonely: bool  # whether the samples have lonely strata

    @property
    def statistic(self) -> str:
        return _STATISTICS[self.recipe.small_sample]

    @property
    def seed(self) -> int | jax.Array:
        return self.draws.seed if isinstance(self.draws.seed, int) else key_of(self.draws.seed)

    def empty(self, replicates: int) -> Records:
        nulls = self.layout.null_count * ("el" in self.methods.values())
        shape = len(self.methods), len(self.layout.names), len(self.targets)
        return Records.empty(replicates, *shape, nulls, any(own.census for own in self.targets))

    def labels(self, kind: Any, among: Any = None) -> tuple[str, ...]:
        return tuple(own for own in (self.methods if among is None else among) if isinstance(self.methods[own], kind))

    def names(self, labels: tuple[str, ...]) -> Any:
        return tuple(self.methods[label] for label in self.labels(str, labels))

    @functools.cached_property
    def _layout_varies(self) -> bool:
        """Rules for lonely strata change the layout of the units, which the samples of a batch must share."""
        plan, shared = self.recipe.plan, self.draws.shared
        return self.recipe.lonely not in ("error", "certainty") and not (
            "weight" in shared and plan.rows_per_draw is None
        )

    @functools.cached_property
    def compiled(self) -> Work:
        if self.sampler is not None or (self.is_lonely and self._layout_varies):
            return Work((), ())
        names = [own for own in self.labels(str) if is_traceable(self.methods[own], has_key=self.draws.on_device)]  # type: ignore[arg-type]
        targets = tuple(
            number
            for number, own in enumerate(self.targets)
            if (names or own.census) and not _is_read_on_host(own) and own.reading.estimator.traceable
        )
        return Work(targets, (*(names if targets else ()), *self.labels(OwnFunction)))

    @functools.cached_property
    def _left_to_host(self) -> list[Work]:
        done, together = self.compiled, dict[tuple[bool, tuple[str, ...]], list[int]]()
        for number, target in enumerate(self.targets):
            is_compiled = number in done.targets
            labels = tuple(own for own in self.labels(str) if not (is_compiled and own in done.methods))
            if labels or (target.census and not is_compiled):
                together.setdefault((_is_read_on_host(target), labels), []).append(number)
        works = [Work(tuple(numbers), labels) for (_, labels), numbers in together.items()]
        own = tuple(label for label in self.labels(OwnFunction | OnHost) if label not in done.methods)
        return [*works, Work((), own)] if own else works

    def goes_singly(self, work: Work) -> bool:
        return bool(
            self.sampler is not None
            or self._layout_varies
            or self.recipe.margins.own_totals
            or self.labels(OnHost, work.methods)
            or any(_is_read_on_host(self.targets[number]) for number in work.targets)
        )

    @property
    def holds_python(self) -> bool:
        """Whether replicates go through Python one at a time, so that threads would not help."""
        return any(map(self.goes_singly, self._left_to_host))

    @functools.cached_property
    def numbers_per_sample(self) -> int:
        widths = (
            len(own.known.values) if isinstance(own, Fixed) else len(own.estimator.names)
            for own in (target.reading for target in self.targets)
        )
        columns = max(widths) + sum(len(margin.labels) for margin in self.recipe.margins.listed)
        source = self.recipe.source
        return self.recipe.plan.rows * (columns + 3) + (
            0 if source.model is None else source.size * len(source.model.outputs)
        )

    def _untaken(self, members: list[list[int]]) -> list[frozenset[str]]:
        """By each group, on a few samples. They are the same for every seed, so that the kernel compiles only once."""
        numbers, recipe = np.arange(PILOT_SAMPLES, dtype=np.uint32), self.recipe
        picks = Draws(recipe.plan, self.draws.seed if recipe.plan.needs_key else 0)(numbers)
        replicates = recipe.replications(picks, np.ones(PILOT_SAMPLES, bool), Seeds(self.key, numbers))
        names = {"el-bootstrap": "el", "bootstrap": "wald"}
        methods: list[tuple] = [(names.get(name, name),) for name in self.names(self.compiled.methods)] or [()]

        def pilot(target: Target, method: tuple[str, ...]) -> None:
            target.findings(replicates, target.read(replicates), method, self.request)

        return [
            untaken(*(functools.partial(pilot, self.targets[number], method) for number in own for method in methods))
            for own in members
        ]

    @functools.cached_property
    def _kernel(self) -> tuple[Batch, list[list[int]]]:
        """And the targets in each of its groups."""
        recipe, (numbers, labels), rows = self.recipe, self.compiled, self.recipe.plan.rows
        targets = {number: self.targets[number].for_rows(rows, recipe.source.size) for number in numbers}
        members, names = alike(targets), self.names(labels)
        kernel = Kernel(
            recipe=dataclasses.replace(recipe, source=recipe.source.for_rows(rows)),
            shared=self.draws.for_kernel(all_constant=self.is_lonely),
            key=self.key,
            groups=[Group.of([targets[number] for number in own]) for own in members],
            own=[self.methods[label].for_rows(rows) for label in self.labels(OwnFunction)],  # type: ignore[union-attr]
            level=self.request.confidence.tabulated(),
            methods=names,
            resamples=self.request.resamples,
        )
        if (left_out := _piloted.get(known := digest(dataclasses.replace(kernel, key=None)))) is None:
            if len(_piloted) >= _PILOTS_KEPT:
                _piloted.clear()
            left_out = _piloted[known] = self._untaken(members)
        groups = [dataclasses.replace(group, left_out=own) for group, own in zip(kernel.groups, left_out)]
        kernel = dataclasses.replace(kernel, groups=groups)
        resampled = any("bootstrap" in name for name in names)
        numbers_per_lane = self.numbers_per_sample * (_RESAMPLES_AT_ONCE if resampled else 1)
        if self.draws.on_device and "weight" not in self.draws.shared and recipe.plan.rows_per_draw is None:
            numbers_per_lane += recipe.plan.population_size  # such a draw visits every unit
        is_long = bool(recipe.margins.listed) or any(own.is_long for own in targets.values())
        return Batch(for_kernel(kernel), numbers_per_lane, is_long), members

    def chunk_size(self, replications: int) -> int:
        """Enough to hide Python's overhead, and few enough that every core has work and a checkpoint is recent."""
        if self.holds_python:
            return min(_CHUNK_OF_SINGLES, -(replications // -cores()))
        batch = self._kernel[0] if any(self.compiled) else Batch((), self.numbers_per_sample)
        if batch.on_accelerator:
            return batch.block
        blocks = -(replications // -batch.block)
        rounds = -(blocks // -(_BLOCKS_PER_CALL * cores()))
        return batch.block * -(blocks // -(rounds * cores()))

    def write(self, records: Records, rows: Any, number: int, labels: tuple[str, ...], found: Findings) -> None:
        span, order = self.layout.spans[number], list(self.methods)
        for label, result in zip(self.labels(str, labels), found.results):
            records.write(rows, order.index(label), span, result, number, self.request.level)
            if result.null is not None:
                for j, p_value in zip(self.targets[number].tested, result.null.p_value.swapaxes(0, 1)):
                    records.pvalue[rows, span.start + j] = p_value
        if found.truth is not None:
            records.truth[rows, span] = found.truth

    def _in_kernel(self, numbers: Ints, records: Records) -> Iterator[tuple[Work, Mask]]:
        """Gives what it leaves unfinished."""
        (batch, members), labels, everyone = self._kernel, self.compiled.methods, slice(None)
        picks, blocks = None, _BLOCKS_PER_CALL
        if not self.draws.on_device:
            picks = {name: own for name, own in self.draws(numbers).items() if name not in self.draws.shared}
            blocks = _BLOCKS_PER_CALL_FROM_HOST
        found = batch.run(replicate, np.zeros(len(numbers), int), numbers.astype(np.uint32), picks, blocks=blocks)
        for group, own in zip(members, found.groups):
            for place, number in enumerate(group):
                findings, unfinished = jax.tree.map(lambda leaf, place=place: leaf[:, place], own)
                self.write(records, everyone, number, labels, findings)
                yield Work((number,), self.labels(str, labels)), unfinished
        for label, result in zip(self.labels(OwnFunction), found.own):
            records.write(everyone, list(self.methods).index(label), everyone, result)
            yield Work((), (label,)), result.intervals.status[:, 0] == Status.INVALID_INPUT

    def run(self, replicates: range) -> Records:
        numbers = np.arange(replicates.start, replicates.stop)
        records = self.empty(len(numbers))
        for work, unfinished in self._in_kernel(numbers, records) if any(self.compiled) else ():
            if unfinished.any():
                HostRun(self, work, numbers, records).run(np.flatnonzero(unfinished))
        for work in self._left_to_host:
            HostRun(self, work, numbers, records).run(np.arange(len(numbers)))
        if records.truth.size:
            records.truth[:] = np.where(np.isnan(self.layout.truth), records.truth, self.layout.truth)
            records.status[:] = np.where(np.isnan(records.truth)[:, None], Status.INVALID_INPUT, records.status)
        return records
