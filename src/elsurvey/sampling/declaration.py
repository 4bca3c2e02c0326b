"""From the rows that a sampler drew to their design. This knows nothing of how they were drawn.

The drawn rows are called picks. They are a dict of arrays with one entry for each row:

    index          the row's position in the population
    weight         the first stage's weight
    fpc            the first stage's inclusion probability. It is absent for draws with replacement
    size, group_total, group_count
                   in place of those two in an RHC design: the unit's size, and its group's total size and count
    strata         the row's stratum, if there are several
    cluster        in two stages, the number of the first-stage draw that the row belongs to
    within_weight  in two stages, the second stage's weight, which is zero for padding
    within_fpc     the second stage's sampling fraction, if that stage is declared
    is_drawn       false for the rows that only fill a kernel's room

If a sample can have more rows than the arrays hold, "complete" is one flag that says whether it fitted. On the host
every array also has a leading axis over samples, which has length one where all samples share the array.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, TypeAlias

import jax

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.poisson import poisson_sample
from elsurvey.designs.rhc import rhc_sample
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import SecondStage, stratified_sample
from elsurvey.designs.structure import Checks, Structure
from elsurvey.engine.arrays import pytree, static
from elsurvey.engine.namespace import xp

# A pytree whose entries depend on the design. Its leaves are NumPy's arrays, or traced ones.
Picks: TypeAlias = dict[str, Any]


@jax.tree_util.register_pytree_node_class
class StratumNames:
    """The strata's names, for messages. They stay on the host, so a kernel neither holds nor depends on them."""

    def __init__(self, names: list[Hashable] | None = None) -> None:
        self.names = names

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: object) -> "StratumNames":
        return cls()


@pytree
class Declaration:
    """Declares samples that have a fixed number of first-stage draws."""

    stratum_names: StratumNames
    stratum_count: int = static()
    unit_count: int = static()  # the first-stage draws in all strata together
    population_size: int = static()

    def sample(
        self, picks: Picks, *, small_sample: SmallSample, fpc: bool, lonely: str = "error", stages: int = 2
    ) -> Sample:
        """Return the design of these picks. With `stages=1`, a sample of two stages declares only its first.

        `small_sample`, `fpc` and `lonely` are the arguments of `Sampler.draw`.
        """
        structure = self._structure(picks)
        within_weight = picks.get("within_weight")

        if "group_total" in picks:
            groups = picks["size"], picks["group_total"], picks["group_count"]
            sample = rhc_sample(structure, *groups, within_weight, small_sample=small_sample)
        else:
            weight = picks["weight"]
            if within_weight is not None:
                weight = weight * within_weight
            fraction = picks.get("fpc") if fpc else None
            second_stage = None
            if stages == 2 and fraction is not None and "within_fpc" in picks:
                second_stage = SecondStage(structure.within_units(None), picks["within_fpc"])
            sample = stratified_sample(
                structure, weight, fraction, lonely=lonely, small_sample=small_sample, second=second_stage
            )

        return dataclasses.replace(sample, population_size=self.population_size, is_drawn=picks.get("is_drawn"))

    def _structure(self, picks: Picks) -> Structure:
        """Return the strata and units of the picks. Strata whose names are not at hand are called by their numbers."""
        names = self.stratum_names.names
        if not names and self.stratum_count > 1:
            names = list(range(self.stratum_count))

        row_count = picks["index"].shape[1]
        structure = Structure(
            row_count,
            picks.get("strata"),
            picks.get("cluster"),
            Checks(),
            names,
            strata_count=self.stratum_count,
            unit_count=self.unit_count,
        )
        if "is_drawn" in picks:  # the other rows only fill a kernel's room
            structure.exists = structure.of_units(picks["is_drawn"])
        return structure


@pytree
class PoissonDeclaration(Declaration):
    """Declares samples whose units were drawn independently. Rows of zero weight are padding."""

    def sample(
        self, picks: Picks, *, small_sample: SmallSample, fpc: bool, lonely: str = "error", stages: int = 2
    ) -> Sample:
        """Return the design of these picks. It has no strata and one stage, so `lonely` and `stages` do nothing."""
        weight = picks["weight"]
        structure = Structure(picks["index"].shape[1], None, None, Checks())
        # Padding has probability 1 in either case, so that it adds no variance.
        probability = picks["fpc"] if fpc else (weight == 0).astype(float)
        sample = poisson_sample(structure, weight, probability, small_sample=small_sample)
        return dataclasses.replace(sample, population_size=self.population_size)


@pytree
class CheckedDeclaration(Declaration):
    """Declares samples of a user's design, which have NaN weights if they break its rules."""

    def sample(
        self, picks: Picks, *, small_sample: SmallSample, fpc: bool, lonely: str = "error", stages: int = 2
    ) -> Sample:
        """Return the design of these picks, in which a sample with NaN weights is invalid and has weights of zero."""
        sample = super().sample(picks, small_sample=small_sample, fpc=fpc, lonely=lonely, stages=stages)
        obeys_rules = picks["weight"][:, 0] > 0
        weight = xp.where(obeys_rules[:, None], sample.weight, 0)
        return dataclasses.replace(sample, weight=weight, valid=sample.valid & obeys_rules)
