"""A study's traceable work, made ready for its two kernels: one that draws under a key, and one that analyses.

A *target* is one estimand in one domain, with its true and null values. A *plan* is a sampler that has been matched to
a population. *Picks* are the drawn rows, as a dict of arrays such as "index" and "weight". A *room* is the size to
which samples are padded, so that several sizes share a kernel. A *feed* is the kernel that draws, whose results stay on
the device for the kernel that analyses.
"""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Ints, Numbers
from elsurvey.engine.branches import PILOT_SAMPLES
from elsurvey.likelihoods.effort import copies_of_a_sample
from elsurvey.methods.base import is_bootstrap
from elsurvey.runtime.batching import Batch, Feed
from elsurvey.runtime.constants import Constant, is_uniform, quick_hash, shared_by_all_lanes
from elsurvey.runtime.pilots import branches_unneeded_in_numpy, pruning_to_share, remembered_pilot
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.padding import Room
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.kernel import KernelInputs, KernelOutputs, TargetGroup, analyse, group_alike_targets
from elsurvey.simulation.replicate import PreparedSamples
from elsurvey.simulation.study import Study
from elsurvey.simulation.targets import Target
from elsurvey.simulation.user_functions import Seeds, UserFunction

# On a CPU. Many hide Python's overhead, but the samples of a whole call wait in memory between the two kernels.
BLOCKS_PER_CALL = 32
# A bootstrap counts as this many copies of its sample towards the size of a block.
_RESAMPLES_AT_ONCE = 16
# A pilot need not resample to come to a bootstrap's branches, so it runs these methods instead.
_PILOT_METHODS = {"el-bootstrap": "el", "bootstrap": "wald"}


def can_be_padded(study: Study) -> bool:
    """Say whether the study's samples may be padded with rows of zero weight.

    A user's function would see the added rows, and the rules for lonely strata need the true layout.
    """
    has_alteration = study.recipe.source.alteration is not None
    if study.has_lonely_strata or has_alteration or study.labels_of_kind(UserFunction):
        return False
    return all(study.targets[number].reading.estimator.takes_padding for number in study.traceable_work.targets)


class CompiledStudy:
    """The part of a study that runs in compiled code. Nothing is compiled until it is run.

    With a `room`, the samples are padded to it, and studies of other sample sizes share the analysis's code.
    """

    def __init__(self, study: Study, room: Room | None) -> None:
        self._study = study
        self._room = room
        self._rows = study.draws.plan.rows if room is None else room.rows
        self._method_names = study.built_in_names(study.traceable_work.methods)
        self._has_bootstrap = any(map(is_bootstrap, self._method_names))
        self._targets = {
            number: study.targets[number].for_kernel(self._rows, study.recipe.source.population_size)
            for number in study.traceable_work.targets
        }
        self.target_groups = group_alike_targets(self._targets)  # the targets' numbers, for each `TargetGroup`

    def _is_compiled_in(self, name: str, pick: Numbers) -> bool:
        """Say whether a pick that all samples share becomes a constant in the code, and not an argument.

        A constant spares the kernel much work, but it must be the same in every study that is to share the kernel.
        """
        if self._room is not None:
            return name == "cluster"
        return self._study.has_lonely_strata or pick.dtype.kind == "i" or is_uniform(pick)

    def _shared_picks(self) -> Picks:
        """Return the picks that all samples share, with those that are compiled in marked as constants."""
        picks = dict(self._study.draws.shared_picks_in(self._room))
        for name, pick in picks.items():
            if self._is_compiled_in(name, pick):
                picks[name] = Constant.of(pick)
        return picks

    @functools.cached_property
    def _unpruned_inputs(self) -> KernelInputs:
        """What the analysis takes, before a pilot has left any branch out."""
        study = self._study
        recipe = study.recipe
        if self._room is not None:
            recipe = dataclasses.replace(recipe, declaration=self._room.declaration(study.draws.plan))
        user_methods = [method for method in study.methods.values() if isinstance(method, UserFunction)]
        needs_key = self._has_bootstrap or user_methods or recipe.source.model or recipe.source.alteration
        return KernelInputs(
            recipe=dataclasses.replace(recipe, source=recipe.source.for_rows(self._rows)),
            shared_picks=self._shared_picks(),
            key=study.key if needs_key else None,
            groups=[TargetGroup.of([self._targets[number] for number in group]) for group in self.target_groups],
            user_methods=[method.for_rows(self._rows) for method in user_methods],
            level=study.request.confidence.tabulated(),
            method_names=self._method_names,
            resamples=study.request.resamples,
        )

    @functools.cached_property
    def shape(self) -> Hashable:
        """What the analysis's code depends on. Studies of one shape can share a kernel."""
        return Batch(shared_by_all_lanes(self._unpruned_inputs), 1).shape

    def _padded(self, picks: Picks) -> Picks:
        if self._room is None:
            return picks
        return self._room.padded(picks, self._study.draws.plan)

    def _pilot_samples(self) -> PreparedSamples:
        """Draw the pilot's few samples in NumPy, padded as the kernel's will be.

        They are the same for every seed, unless the sampler needs a key.
        """
        study = self._study
        plan = study.draws.plan
        numbers = np.arange(PILOT_SAMPLES, dtype=np.uint32)
        seed = study.draws.seed if plan.needs_key else 0
        picks = self._padded(Draws(plan, seed).varying_picks(numbers)) | study.draws.shared_picks_in(self._room)
        recipe = dataclasses.replace(study.recipe, declaration=self._unpruned_inputs.recipe.declaration)
        return recipe.prepare(picks, np.ones(PILOT_SAMPLES, bool), Seeds(study.key, numbers))

    def _run_pilot(self) -> tuple[frozenset[str], ...]:
        """Return, for each group of targets, the branches that it never takes on the pilot's samples."""
        study = self._study
        samples = self._pilot_samples()
        # Each method has a trial to itself. Without any, a target is still tried for the sake of its truth.
        method_lists: list[tuple[str, ...]] = [(_PILOT_METHODS.get(name, name),) for name in self._method_names] or [()]

        def try_out(target: Target, methods: tuple[str, ...]) -> None:
            target.results(samples, target.read(samples), methods, study.request)

        unneeded_by_group = []
        for group in self.target_groups:
            targets = [study.targets[number] for number in group]
            trials = [functools.partial(try_out, target, methods) for target in targets for methods in method_lists]
            unneeded_by_group.append(branches_unneeded_in_numpy(*trials))
        return tuple(unneeded_by_group)

    def _pruned_inputs(self) -> KernelInputs:
        """Return what the analysis takes, with the branches that the pilot did not need marked as left out."""
        inputs = self._unpruned_inputs
        plan = self._study.draws.plan
        # The key is left out, so that a study with another seed finds the same pilot.
        pilot_identity: tuple[object, ...] = (
            quick_hash(dataclasses.replace(inputs, key=None)),
            type(plan),
            plan.counts,
        )
        pruning = remembered_pilot(pilot_identity, self._run_pilot)
        if self._room is not None:
            pruning = pruning_to_share(self.shape, pruning)

        groups = [dataclasses.replace(group, left_out=left_out) for group, left_out in zip(inputs.groups, pruning)]
        return dataclasses.replace(inputs, groups=groups)

    @functools.cached_property
    def batch(self) -> Batch:
        """The batch that runs the analysis, less the branches that its samples are unlikely to need."""
        study = self._study
        inputs = self._pruned_inputs()
        targets = self._targets.values()

        mode = Mode(study.recipe.small_sample)
        copies = [copies_of_a_sample(target.reading.estimator, mode) for target in targets]
        copies.append(_RESAMPLES_AT_ONCE if self._has_bootstrap else 1)
        numbers_per_lane = study.numbers_per_sample(self._rows) * max(copies)

        is_slow_to_compile = study.recipe.is_calibrated or any(target.is_slow_to_compile for target in targets)
        # A padded study is short enough that compiling is most of its wait.
        compiles_quickly = is_slow_to_compile or self._room is not None
        return Batch(shared_by_all_lanes(inputs), numbers_per_lane, compiles_quickly)

    @functools.cached_property
    def _drawing_kernel(self) -> Feed:
        return self._study.draws.kernel(self._room)

    def run(self, draws: Draws, numbers: Ints) -> KernelOutputs:
        """Analyse the replicates with these numbers. Every array of the result has a leading axis over them."""
        problems = np.zeros(len(numbers), int)  # each lane belongs to the batch's only problem, the study
        lane_numbers = numbers.astype(np.uint32)
        run_analysis = functools.partial(self.batch.run, analyse, problems, lane_numbers, blocks=BLOCKS_PER_CALL)
        if draws.uses_kernel:
            return run_analysis(feed=self._drawing_kernel)
        return run_analysis(self._padded(draws.varying_picks(numbers)))
