"""The analysis of one replicate as one function for XLA: users' functions, and every target's intervals.

A *target* is one estimand in one domain, with its true and null values. *Picks* are the drawn rows, as a dict of arrays
such as "index" and "weight".
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, Numbers, pytree, static
from elsurvey.engine.branches import leaving_out
from elsurvey.engine.namespace import computed_once
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Request
from elsurvey.runtime.constants import restore_constants
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.streams import replicate_key
from elsurvey.simulation.replicate import PreparedSamples, Recipe
from elsurvey.simulation.targets import MethodResult, Target, TargetResults
from elsurvey.simulation.user_functions import RESAMPLING_STREAM, Seeds, TracedUserFunction
from elsurvey.simulation.user_methods import traced_method_result


class GroupOutputs(NamedTuple):
    """What a kernel computes for a group of targets on one sample. Each array's first axis runs over the targets."""

    results: TargetResults
    unfinished: Mask  # the targets that NumPy must finish


def _stack_unless_equal(first: Numbers, *others: Numbers) -> Numbers | None:
    """Stack the same leaf of several targets on a new first axis, or return None if it is equal in all."""
    if all(other is first or np.array_equal(other, first, equal_nan=True) for other in others):
        return None
    return np.stack([first, *others])


@pytree
class TargetGroup:
    """Targets that differ only in their arrays' values. They are compiled once, and run one after another."""

    first: Target
    stacked_leaves: list[Numbers | None]  # each leaf for all the targets, or None where they share that of `first`
    left_out: frozenset[str] = static()  # the branches that are not compiled

    @classmethod
    def of(cls, targets: list[Target]) -> "TargetGroup":
        """Group targets whose trees have one structure and one set of shapes."""
        leaves_by_target = [jax.tree.leaves(target) for target in targets]
        stacked_leaves = [_stack_unless_equal(*same_leaf) for same_leaf in zip(*leaves_by_target)]
        if len(targets) > 1:
            # An extra leaf gives the loop its length, so that even targets that are equal each get their results.
            stacked_leaves.append(np.arange(len(targets)))
        return cls(targets[0], stacked_leaves, frozenset())

    def outputs(self, samples: PreparedSamples, method_names: tuple[str, ...], request: Request) -> GroupOutputs:
        """Analyse a single sample for each target. In the result, the axis over targets replaces that over samples."""
        first_leaves, structure = jax.tree.flatten(self.first)

        def analyse_target(distinct_leaves: list[Numbers | None]) -> GroupOutputs:
            """Analyse the target that has these leaves, and those of the first target in place of each None."""
            leaves = [shared if leaf is None else leaf for shared, leaf in zip(first_leaves, distinct_leaves)]
            target: Target = restore_constants(jax.tree.unflatten(structure, leaves))
            # The design is copied, because what it caches inside a loop cannot be used outside that loop.
            fresh = samples._replace(design=dataclasses.replace(samples.design))
            with leaving_out(self.left_out) as pruning:
                results = computed_once(target.results(fresh, target.read(fresh), method_names, request))
            return GroupOutputs(results, results.is_unfinished | pruning.missed)

        def without_sample_axis(distinct_leaves: list[Numbers | None]) -> GroupOutputs:
            return jax.tree.map(lambda array: array[0], analyse_target(distinct_leaves))

        has_one_target = len(self.stacked_leaves) == len(first_leaves)  # since only several have the extra leaf
        if has_one_target:
            return analyse_target(self.stacked_leaves)
        return jax.lax.map(without_sample_axis, self.stacked_leaves)


def group_alike_targets(targets: dict[int, Target]) -> list[list[int]]:
    """Sort the targets' numbers into groups that can share compiled code: of one structure, shapes and types."""
    groups: dict[Hashable, list[int]] = {}
    for number, target in targets.items():
        leaves, structure = jax.tree.flatten(target)
        leaf_types = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        groups.setdefault((structure, leaf_types), []).append(number)
    return list(groups.values())


@pytree
class KernelInputs:
    """What goes to the device, once for the whole study. It does not depend on how the samples are drawn."""

    recipe: Recipe
    shared_picks: Picks
    key: Ints | None  # its words, if resamples or users' functions need them
    groups: list[TargetGroup]
    user_methods: list[TracedUserFunction]
    level: Level
    method_names: tuple[str, ...] = static()  # of the built-in methods
    resamples: int = static()


class KernelOutputs(NamedTuple):
    """What the kernel computes for one replicate, in the order of the inputs' `groups` and `user_methods`."""

    groups: list[GroupOutputs]
    user_methods: list[MethodResult]


def analyse(inputs: KernelInputs, number: Ints, picks: Picks) -> KernelOutputs:
    """Compute the results of the replicate with this number. `picks` are those that the samples do not share."""
    # The steps expect a leading axis over samples, so this replicate becomes a batch of one.
    picks = {name: computed_once(pick[None]) for name, pick in picks.items()} | restore_constants(inputs.shared_picks)
    seeds = Seeds(inputs.key, number[None])
    resampling_keys = None
    if inputs.key is not None:
        resampling_keys = replicate_key(inputs.key, seeds.numbers, RESAMPLING_STREAM)
    request = Request(inputs.level.value, resamples=inputs.resamples, keys=resampling_keys, series=inputs.level.series)

    samples = inputs.recipe.prepare(picks, np.ones(1, bool), seeds)
    group_outputs = [group.outputs(samples, inputs.method_names, request) for group in inputs.groups]
    user_results = [traced_method_result(method, samples) for method in inputs.user_methods]
    user_results = jax.tree.map(lambda array: array[0], user_results)
    return jax.tree.map(jnp.asarray, KernelOutputs(group_outputs, user_results))
