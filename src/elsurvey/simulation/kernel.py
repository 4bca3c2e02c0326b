"""The analysis of one replicate as one function for XLA: users' functions, and every target's intervals."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, pytree, static
from elsurvey.engine.branches import leaving_out
from elsurvey.engine.namespace import computed_once
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Request
from elsurvey.runtime.constants import with_constants
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.streams import replicate_key
from elsurvey.simulation.own import RESAMPLING, Compiled, Seeds
from elsurvey.simulation.own_methods import own_result
from elsurvey.simulation.replicate import Recipe, Replications
from elsurvey.simulation.targets import Findings, Result, Target


@pytree
class Group:
    """Targets that differ only in their numbers. They are compiled once, and run one after another."""

    first: Target
    stacked: list  # each leaf for all the targets, or None where they share it
    left_out: frozenset[str] = static()  # branches

    @classmethod
    def of(cls, targets: list[Target]) -> "Group":
        def stacked(first: Any, *rest: Any) -> Any:
            alike = all(own is first or np.array_equal(own, first, equal_nan=True) for own in rest)
            return None if alike else np.stack([first, *rest])

        leaves = list(map(stacked, *map(jax.tree.leaves, targets)))
        if len(targets) > 1:  # even targets that are alike in everything each get their results
            leaves.append(np.arange(len(targets)))
        return cls(targets[0], leaves, frozenset())

    def findings(self, replicates: Replications, methods: tuple[str, ...], request: Request) -> tuple[Findings, Mask]:
        """For a single sample, with the targets on the first axis in its place."""
        shared, structure = jax.tree.flatten(self.first)

        def of_target(leaves: list) -> Any:
            target = with_constants(structure.unflatten([a if b is None else b for a, b in zip(shared, leaves)]))
            # What a sample caches inside a loop cannot be used outside it.
            own = replicates._replace(sample=dataclasses.replace(replicates.sample))
            with leaving_out(self.left_out) as pruning:
                found = computed_once(target.findings(own, target.read(own), methods, request))
            return found, found.is_unfinished | pruning.missed

        if len(self.stacked) == len(shared):
            return of_target(self.stacked)
        return jax.lax.map(lambda leaves: jax.tree.map(lambda own: own[0], of_target(leaves)), self.stacked)


def alike(targets: dict[int, Target]) -> list[list[int]]:
    """The targets' numbers, for each `Group`."""
    groups: dict[Any, list[int]] = {}
    for number, target in targets.items():
        leaves, structure = jax.tree.flatten(target)
        groups.setdefault((structure, *((np.shape(own), np.result_type(own)) for own in leaves)), []).append(number)
    return list(groups.values())


@pytree
class Kernel:
    """What goes to the device, once. It does not depend on how the samples are drawn."""

    recipe: Recipe
    shared: Picks
    key: Ints | None  # its words, if resamples or users' functions need them
    groups: list[Group]
    own: list[Compiled]  # users' methods
    level: Level
    methods: tuple[str, ...] = static()
    resamples: int = static()


class Outputs(NamedTuple):
    groups: list[tuple[Findings, Mask]]  # with the targets that NumPy must finish
    own: list[Result]


def analyse(kernel: Kernel, number: jax.Array, picks: Picks) -> Outputs:
    """The results of the replicate with this number, whose sample is `picks`."""
    picks = {name: computed_once(array[None]) for name, array in picks.items()} | with_constants(kernel.shared)
    seeds = Seeds(kernel.key, number[None])
    keys = None if kernel.key is None else replicate_key(kernel.key, seeds.numbers, RESAMPLING)
    request = Request(kernel.level.value, resamples=kernel.resamples, keys=keys, series=kernel.level.series)
    replicates = kernel.recipe.replications(picks, np.ones(1, bool), seeds)
    groups = [group.findings(replicates, kernel.methods, request) for group in kernel.groups]
    results = [own_result(function, replicates) for function in kernel.own]
    return jax.tree.map(jnp.asarray, Outputs(groups, jax.tree.map(lambda leaf: leaf[0], results)))
