"""All that a worker needs to compute any replicate, and which parts of that work a kernel can take.

A *target* is one estimand in one domain, with its true and null values.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax

from elsurvey.designs.modes import SmallSample
from elsurvey.engine.arrays import Ints
from elsurvey.methods import is_traceable
from elsurvey.methods.base import Request
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import key_from_words
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.draws import Draws, PickledWithoutCaches
from elsurvey.simulation.parameters import ParameterLayout
from elsurvey.simulation.records import Records
from elsurvey.simulation.replicate import Recipe
from elsurvey.simulation.targets import MethodResult, Target, TargetResults
from elsurvey.simulation.user_functions import UserFunction
from elsurvey.simulation.user_methods import OnHost

# The name of a built-in method, a user's function in jax.numpy, or a user's function in any Python.
Method: TypeAlias = str | UserFunction | OnHost

_STATISTIC_NAMES: dict[SmallSample, str] = {True: "jackknife", "profile": "profile", False: "published"}
# Besides the columns of its estimand and its margins, an analysis works on about this many numbers for each row.
_OTHER_NUMBERS_PER_ROW = 3


class Work(NamedTuple):
    """Some of what a replicate needs.

    Each built-in method among `methods` is run for each of the `targets`. A user's method is run once, since it gives
    the intervals of all the study's parameters.
    """

    targets: tuple[int, ...] = ()  # their numbers
    methods: tuple[str, ...] = ()  # their labels

    @property
    def is_empty(self) -> bool:
        return not self.targets and not self.methods


@dataclass(frozen=True, eq=False)
class Study(PickledWithoutCaches):
    """A study that has been set up, from which any replicate can be computed. It holds no results."""

    recipe: Recipe
    draws: Draws
    targets: list[Target]
    layout: ParameterLayout
    methods: dict[str, Method]  # by label
    request: Request  # the level and the resamples that the built-in methods are asked for
    key: Ints | None  # the words of the key that draws the samples, or that users' functions draw from
    catalogue: Catalogue | None  # only if some replicate's rows are needed as a table
    sampler: Sampler | None  # only if it must be matched to each replicate's population
    has_lonely_strata: bool

    @property
    def statistic(self) -> str:
        """The name of the statistic that `small_sample` chose."""
        return _STATISTIC_NAMES[self.recipe.small_sample]

    @property
    def seed(self) -> int | jax.Array:
        """The seed that draws the samples, as a user would pass it."""
        seed = self.draws.seed
        return seed if isinstance(seed, int) else key_from_words(seed)

    def empty_records(self, replicates: int) -> Records:
        """Return records with room for this many replicates of the study."""
        has_p_values = "el" in self.methods.values()
        return Records.empty(
            replicates,
            methods=len(self.methods),
            parameters=len(self.layout.names),
            targets=len(self.targets),
            nulls=self.layout.null_count if has_p_values else 0,
            truth_varies=any(target.truth_varies for target in self.targets),
        )

    def labels_of_kind(self, kind: type, among: Iterable[str] | None = None) -> tuple[str, ...]:
        """Return the labels of the methods of one kind, out of all or out of `among`. Built-in methods are `str`."""
        labels = self.methods if among is None else among
        return tuple(label for label in labels if isinstance(self.methods[label], kind))

    def built_in_names(self, labels: Iterable[str]) -> tuple[str, ...]:
        """Return the names, such as "el", of the built-in methods among those with these labels."""
        methods = (self.methods[label] for label in labels)
        return tuple(method for method in methods if isinstance(method, str))

    @functools.cached_property
    def units_vary(self) -> bool:
        """Whether a rule for lonely strata may lay out the units differently from one sample to the next.

        The samples of a batch must share that layout. They do if all have the same weights, and one stage.
        """
        if self.recipe.lonely in ("error", "certainty"):
            return False
        samples_are_alike = "weight" in self.draws.shared_picks and self.draws.plan.rows_per_draw is None
        return not samples_are_alike

    @functools.cached_property
    def traceable_work(self) -> Work:
        """The work that a kernel can take."""
        if self._all_work_goes_singly:
            return Work()
        built_in_labels = tuple(
            label
            for label, method in self.methods.items()
            if isinstance(method, str) and is_traceable(method, has_key=self.draws.has_key)
        )
        # Without such a method, a target still has work if its truth must be found in each replicate.
        targets = tuple(
            number
            for number, target in enumerate(self.targets)
            if (built_in_labels or target.truth_varies) and target.is_traceable
        )
        user_labels = self.labels_of_kind(UserFunction)
        if not targets:
            return Work(methods=user_labels)
        return Work(targets, built_in_labels + user_labels)

    def work_besides(self, done: Work) -> list[Work]:
        """Return all the work that is not in `done`, in parts that NumPy can each do in one go."""
        # Targets go together if they need the same methods, and either all or none are read on the host.
        targets_by_need: dict[tuple[bool, tuple[str, ...]], list[int]] = {}
        for number, target in enumerate(self.targets):
            labels = self.labels_of_kind(str)
            needs_truth = target.truth_varies
            if number in done.targets:
                labels = tuple(label for label in labels if label not in done.methods)
                needs_truth = False
            if labels or needs_truth:
                targets_by_need.setdefault((target.is_read_on_host, labels), []).append(number)
        parts = [Work(tuple(numbers), labels) for (_, labels), numbers in targets_by_need.items()]

        for kind in (UserFunction, OnHost):
            labels = tuple(label for label in self.labels_of_kind(kind) if label not in done.methods)
            if labels:
                parts.append(Work(methods=labels))
        return parts

    @property
    def _all_work_goes_singly(self) -> bool:
        """Whether the samples differ too much to form a batch, in their sampler's plan or in their layout of units."""
        return self.sampler is not None or (self.has_lonely_strata and self.units_vary)

    def goes_singly(self, work: Work) -> bool:
        """Say whether NumPy must do this work one replicate at a time."""
        if self._all_work_goes_singly or self.labels_of_kind(OnHost, work.methods):
            return True
        return any(self.targets[number].is_read_on_host for number in work.targets)

    def numbers_per_sample(self, rows: int) -> int:
        """Return about how many numbers the analysis of a sample of this many rows works on."""
        estimand_columns = max(target.column_count for target in self.targets)
        margin_columns = sum(len(margin.labels) for margin in self.recipe.margins.listed)
        numbers = rows * (estimand_columns + margin_columns + _OTHER_NUMBERS_PER_ROW)
        source = self.recipe.source
        if source.model is not None:
            numbers += source.population_size * len(source.model.output_positions)
        return numbers

    def write_target(
        self, records: Records, rows: Ints | slice, target: int, labels: tuple[str, ...], results: TargetResults
    ) -> None:
        """Store one target's results in these rows of the records. They are those of the built-in `labels`."""
        span = self.layout.spans[target]
        all_labels = list(self.methods)
        for label, result in zip(self.labels_of_kind(str, labels), results.by_method):
            method = all_labels.index(label)
            records.write(rows, method, span, result)
            if result.joint_test is not None:
                records.write_joint(rows, method, target, result.joint_test.p_value, self.request.level)
            if result.null_tests is not None:
                p_values_by_parameter = result.null_tests.p_value.swapaxes(0, 1)
                for j, p_values in zip(self.targets[target].tested, p_values_by_parameter):
                    records.pvalue[rows, span.start + j] = p_values
        if results.truth is not None:
            records.truth[rows, span] = results.truth

    def write_user_method(self, records: Records, rows: Ints | slice, label: str, result: MethodResult) -> None:
        """Store the result of a user's method, which covers all the parameters, in these rows of the records."""
        records.write(rows, list(self.methods).index(label), slice(None), result)
