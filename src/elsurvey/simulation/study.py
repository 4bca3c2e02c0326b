"""All that a worker needs to compute any replicate, and which parts of that a kernel can take."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from elsurvey.designs.modes import SmallSample
from elsurvey.engine.arrays import Ints
from elsurvey.methods import is_traceable
from elsurvey.methods.base import Request
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import key_of
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.draws import Draws, Unplaced
from elsurvey.simulation.own import OwnFunction
from elsurvey.simulation.own_methods import OnHost
from elsurvey.simulation.parameters import Layout
from elsurvey.simulation.readings import PopulationReading, ReadOnHost
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import Recipe
from elsurvey.simulation.targets import Findings, Target

_STATISTICS: dict[SmallSample, str] = {True: "jackknife", "profile": "profile", False: "published"}


class Work(NamedTuple):
    """Some of what a replicate needs: built-in methods for some targets, and users' methods for all."""

    targets: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()  # labels


def _is_read_on_host(target: Target) -> bool:
    return isinstance(target.reading, ReadOnHost) or isinstance(target.census, ReadOnHost)


def _columns_read(target: Target) -> int:
    reading = target.reading
    return len(reading.known.values) if isinstance(reading, PopulationReading) else len(reading.estimator.names)


@dataclass(frozen=True, eq=False)
class Study(Unplaced):
    recipe: Recipe
    draws: Draws
    targets: list[Target]
    layout: Layout
    methods: dict[str, str | OwnFunction | OnHost]
    request: Request
    key: Ints | None  # the words of the key that draws the samples, or that users' functions draw from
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
        return Records.empty(replicates, *shape, nulls, any(target.census for target in self.targets))

    def labels(self, kind: Any, among: Any = None) -> tuple[str, ...]:
        """The labels of the methods of this kind, of all or of those in `among`."""
        labels = self.methods if among is None else among
        return tuple(label for label in labels if isinstance(self.methods[label], kind))

    def names(self, labels: tuple[str, ...]) -> Any:
        """The names of the built-in methods among these."""
        return tuple(self.methods[label] for label in self.labels(str, labels))

    @functools.cached_property
    def layout_varies(self) -> bool:
        """Rules for lonely strata change the layout of the units, which the samples of a batch must share."""
        is_shared = "weight" in self.draws.shared and self.draws.plan.rows_per_draw is None
        return self.recipe.lonely not in ("error", "certainty") and not is_shared

    @functools.cached_property
    def traceable_work(self) -> Work:
        """What a kernel can take."""
        if self.goes_singly(Work()):
            return Work()
        built_in = self.labels(str)
        labels = [
            label
            for label, name in zip(built_in, self.names(built_in))
            if is_traceable(name, has_key=self.draws.has_key)
        ]
        targets = tuple(
            number
            for number, target in enumerate(self.targets)
            if (labels or target.census) and not _is_read_on_host(target) and target.reading.estimator.traceable
        )
        return Work(targets, (*(labels if targets else ()), *self.labels(OwnFunction)))

    def work_besides(self, done: Work) -> list[Work]:
        """All the rest, in parts that NumPy can each do in one go."""
        targets_by_need: dict[tuple[bool, tuple[str, ...]], list[int]] = {}
        for number, target in enumerate(self.targets):
            is_done = number in done.targets
            labels = tuple(label for label in self.labels(str) if not (is_done and label in done.methods))
            if labels or (target.census and not is_done):
                targets_by_need.setdefault((_is_read_on_host(target), labels), []).append(number)
        parts = [Work(tuple(numbers), labels) for (_, labels), numbers in targets_by_need.items()]
        for kind in (OwnFunction, OnHost):
            if labels := tuple(label for label in self.labels(kind) if label not in done.methods):
                parts.append(Work((), labels))
        return parts

    def goes_singly(self, work: Work) -> bool:
        """Whether NumPy must do this work one replicate at a time."""
        return bool(
            self.sampler is not None
            or (self.is_lonely and self.layout_varies)
            or self.labels(OnHost, work.methods)
            or any(_is_read_on_host(self.targets[number]) for number in work.targets)
        )

    def numbers_per_sample(self, rows: int) -> int:
        """About how many numbers the analysis of a sample of this many rows works on."""
        columns = max(map(_columns_read, self.targets))
        columns += sum(len(margin.labels) for margin in self.recipe.margins.listed)
        source = self.recipe.source
        generated = 0 if source.model is None else source.size * len(source.model.outputs)
        return rows * (columns + 3) + generated

    def write(self, records: Records, rows: Any, number: int, labels: tuple[str, ...], found: Findings) -> None:
        """Stores what the built-in methods among these labels found for one target."""
        span = self.layout.spans[number]
        order = list(self.methods)
        for label, result in zip(self.labels(str, labels), found.results):
            records.write(rows, order.index(label), span, result, number, self.request.level)
            if result.null is not None:
                for j, p_value in zip(self.targets[number].tested, result.null.p_value.swapaxes(0, 1)):
                    records.pvalue[rows, span.start + j] = p_value
        if found.truth is not None:
            records.truth[rows, span] = found.truth
