"""From the rows that a sampler drew to their design. It knows nothing of how they were drawn."""

import dataclasses
from typing import Any

import jax

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.poisson import poisson_sample
from elsurvey.designs.rhc import rhc_sample
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import SecondStage, stratified_sample
from elsurvey.designs.structure import Checks, Structure
from elsurvey.engine.arrays import pytree, static
from elsurvey.engine.namespace import xp

# "index", then "weight" and "fpc" or the three of an RHC design, and so on: one entry a row. "complete" is one flag.
# On the host there is also a leading axis over samples, of length one where all share the array.
Picks = dict[str, Any]


@jax.tree_util.register_pytree_node_class
class StratumNames:
    """The strata's names, for messages. They stay on the host, so a kernel neither holds nor depends on them."""

    def __init__(self, names: list | None = None) -> None:
        self.names = names

    def tree_flatten(self) -> tuple[tuple, None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "StratumNames":
        return cls()


@pytree
class Declaration:
    """Declares samples that have a fixed number of first-stage draws."""

    labels: StratumNames
    strata: int = static()
    draws: int = static()  # at the first stage, in all strata together
    population_size: int = static()

    def sample(
        self, picks: Picks, *, small_sample: SmallSample, fpc: bool, lonely: str = "error", stages: int = 2
    ) -> Sample:
        """The design of these picks. With `stages=1`, a sample of two stages declares only its first."""
        structure = self._structure(picks)
        within_weight = picks.get("within_weight")
        if "group_total" in picks:
            groups = picks["size"], picks["group_total"], picks["group_count"]
            sample = rhc_sample(structure, *groups, within_weight, small_sample=small_sample)
        else:
            weight = picks["weight"] if within_weight is None else picks["weight"] * within_weight
            fraction = picks.get("fpc") if fpc else None
            second = None
            if stages == 2 and fraction is not None and "within_fpc" in picks:
                second = SecondStage(structure.within_units(None), picks["within_fpc"])
            sample = stratified_sample(
                structure, weight, fraction, lonely=lonely, small_sample=small_sample, second=second
            )
        return dataclasses.replace(sample, population_size=self.population_size, is_drawn=picks.get("is_drawn"))

    def _structure(self, picks: Picks) -> Structure:
        levels = self.labels.names
        if not levels and self.strata > 1:
            levels = list(range(self.strata))
        structure = Structure(
            picks["index"].shape[1],
            picks.get("strata"),
            picks.get("cluster"),
            Checks(),
            levels,
            strata_count=self.strata,
            unit_count=self.draws,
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
        weight = picks["weight"]
        structure = Structure(picks["index"].shape[1], None, None, Checks())
        probability = picks["fpc"] if fpc else (weight == 0).astype(float)
        sample = poisson_sample(structure, weight, probability, small_sample=small_sample)
        return dataclasses.replace(sample, population_size=self.population_size)


@pytree
class CheckedDeclaration(Declaration):
    """Declares samples of a user's design, which have NaN weights if they break its rules."""

    def sample(self, picks: Picks, **options: Any) -> Sample:
        sample = super().sample(picks, **options)
        is_good = picks["weight"][:, 0] > 0
        weight = xp.where(is_good[:, None], sample.weight, 0)
        return dataclasses.replace(sample, weight=weight, valid=sample.valid & is_good)
