"""A study's traceable work, made ready for its kernels: one that draws under a key, and one that analyses."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Ints
from elsurvey.engine.branches import PILOT_SAMPLES
from elsurvey.likelihoods.effort import copies_of_a_sample
from elsurvey.methods.base import resamples_its_units
from elsurvey.runtime.batching import Batch, Feed
from elsurvey.runtime.constants import Constant, digest, for_kernel, is_uniform
from elsurvey.runtime.pilots import branches_unneeded_in_numpy, pruning_to_share, remembered_pilot
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.padding import Room
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.kernel import Group, Kernel, Outputs, alike, analyse
from elsurvey.simulation.own import OwnFunction, Seeds
from elsurvey.simulation.study import Study
from elsurvey.simulation.targets import Target

# On a CPU. Many hide Python's overhead, but the samples of a whole call wait in memory between the two kernels.
BLOCKS_PER_CALL = 32
# A resample's numbers count this many times towards the size of a block.
_RESAMPLES_AT_ONCE = 16
# A pilot need not resample to come to a bootstrap's branches.
_WITHOUT_RESAMPLES = {"el-bootstrap": "el", "bootstrap": "wald"}


def can_be_padded(study: Study) -> bool:
    """A user's function would see the added rows, and the rules for lonely strata need the true layout."""
    if study.is_lonely or study.recipe.source.alteration is not None or study.labels(OwnFunction):
        return False
    return all(study.targets[number].reading.estimator.takes_padding for number in study.traceable_work.targets)


class CompiledStudy:
    """With a `room`, the samples are padded to it, and studies of other sample sizes share the analysis's code."""

    def __init__(self, study: Study, room: Room | None) -> None:
        self._study = study
        self._room = room
        self._rows = study.draws.plan.rows if room is None else room.rows
        self._methods = study.names(study.traceable_work.methods)
        self._resamples = any(map(resamples_its_units, self._methods))
        self._targets = {
            number: study.targets[number].for_rows(self._rows, study.recipe.source.size)
            for number in study.traceable_work.targets
        }
        self.members = alike(self._targets)  # the targets in each of the kernel's groups

    def _shared_picks(self) -> Picks:
        """Those that every study of this kernel has alike are compiled in, since they spare it much work."""
        study = self._study

        def is_constant(name: str, array: np.ndarray) -> bool:
            if self._room is not None:
                return name == "cluster"
            return study.is_lonely or array.dtype.kind == "i" or is_uniform(array)

        shared = study.draws.shared_in(self._room)
        return {name: Constant.of(array) if is_constant(name, array) else array for name, array in shared.items()}

    @functools.cached_property
    def _whole_kernel(self) -> Kernel:
        """With every branch."""
        study = self._study
        recipe = study.recipe
        if self._room is not None:
            recipe = dataclasses.replace(recipe, declaration=self._room.declaration(study.draws.plan))
        functions = [method for method in study.methods.values() if isinstance(method, OwnFunction)]
        needs_key = self._resamples or functions or recipe.source.model or recipe.source.alteration
        return Kernel(
            recipe=dataclasses.replace(recipe, source=recipe.source.for_rows(self._rows)),
            shared=self._shared_picks(),
            key=study.key if needs_key else None,
            groups=[Group.of([self._targets[number] for number in numbers]) for numbers in self.members],
            own=[function.for_rows(self._rows) for function in functions],
            level=study.request.confidence.tabulated(),
            methods=self._methods,
            resamples=study.request.resamples,
        )

    @functools.cached_property
    def shape(self) -> Hashable:
        """What the analysis's code depends on."""
        return Batch(for_kernel(self._whole_kernel), 1).shape

    def _padded(self, picks: Picks) -> Picks:
        return picks if self._room is None else self._room.padded(picks, self._study.draws.plan)

    def _pilot(self) -> tuple[frozenset[str], ...]:
        """The branches that each group never takes on a few samples, which are the same for every seed."""
        study = self._study
        plan = study.draws.plan
        numbers = np.arange(PILOT_SAMPLES, dtype=np.uint32)
        picks = Draws(plan, study.draws.seed if plan.needs_key else 0).varying(numbers)
        picks = self._padded(picks) | study.draws.shared_in(self._room)
        recipe = dataclasses.replace(study.recipe, declaration=self._whole_kernel.recipe.declaration)
        replicates = recipe.replications(picks, np.ones(PILOT_SAMPLES, bool), Seeds(study.key, numbers))
        methods: list[tuple] = [(_WITHOUT_RESAMPLES.get(name, name),) for name in self._methods] or [()]

        def try_out(target: Target, method: tuple[str, ...]) -> None:
            target.findings(replicates, target.read(replicates), method, study.request)

        def untaken_by(numbers: list[int]) -> frozenset[str]:
            targets = [study.targets[number] for number in numbers]
            trials = [functools.partial(try_out, target, method) for target in targets for method in methods]
            return branches_unneeded_in_numpy(*trials)

        return tuple(map(untaken_by, self.members))

    @functools.cached_property
    def batch(self) -> Batch:
        """The analysis, less the branches that its samples are unlikely to need."""
        study = self._study
        kernel = self._whole_kernel
        identity: tuple = digest(dataclasses.replace(kernel, key=None)), type(study.draws.plan), study.draws.plan.counts
        pruning = remembered_pilot(identity, self._pilot)
        if self._room is not None:
            pruning = pruning_to_share(self.shape, pruning)
        groups = [dataclasses.replace(group, left_out=left_out) for group, left_out in zip(kernel.groups, pruning)]
        mode = Mode(study.recipe.small_sample)
        copies = [copies_of_a_sample(target.reading.estimator, mode) for target in self._targets.values()]
        copies.append(_RESAMPLES_AT_ONCE if self._resamples else 1)
        numbers_per_lane = study.numbers_per_sample(self._rows) * max(copies)
        is_long = bool(study.recipe.margins.listed) or any(target.is_long for target in self._targets.values())
        # A padded study is short enough that compiling is most of its wait.
        compiles_quickly = is_long or self._room is not None
        return Batch(for_kernel(dataclasses.replace(kernel, groups=groups)), numbers_per_lane, compiles_quickly)

    @functools.cached_property
    def _feed(self) -> Feed:
        return self._study.draws.feed(self._room)

    def run(self, draws: Draws, numbers: Ints) -> Outputs:
        """What the kernel finds for the replicates with these numbers."""
        lanes = np.zeros(len(numbers), int), numbers.astype(np.uint32)
        if draws.compiled or draws.plan.needs_compiling:
            return self.batch.run(analyse, *lanes, blocks=BLOCKS_PER_CALL, feed=self._feed)
        return self.batch.run(analyse, *lanes, self._padded(draws.varying(numbers)), blocks=BLOCKS_PER_CALL)
