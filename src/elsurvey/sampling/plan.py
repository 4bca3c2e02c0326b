"""A sampler matched to a population: what draws on the host or on the device."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Ints, pytree, static
from elsurvey.runtime.threads import in_order
from elsurvey.sampling.declaration import Declaration, Picks, StratumNames
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.runs import places, take
from elsurvey.sampling.streams import Generators

# What draws from one stratum under an integer seed.
Selector = Callable[[Generators], Picks]
# Some selectors hold a number for each sample and each unit of the population, so they draw this many at a time.
DRAWN_AT_ONCE = 1 << 25


class Scheme(Protocol):
    """A pytree that draws one sample from all strata on the device. It numbers the units stratum after stratum."""

    def __call__(self, noise: Noise) -> Picks: ...


def _in_parts(selector: Selector, units: int, streams: Generators) -> Picks:
    step = max(2, DRAWN_AT_ONCE // units)
    parts = [streams[start : start + step] for start in range(0, len(streams), step)]
    first, *rest = in_order(selector, parts, threaded=len(parts) > 1)
    return {
        name: np.concatenate([own, *(part[name] for part in rest)]) if rest and len(own) > 1 else own
        for name, own in first.items()
    }


@jax.tree_util.register_pytree_node_class
class FirstStage:
    """Draws the units of every stratum. As a pytree it is the device's part alone, which is built on first use."""

    def __init__(self, members: list[Ints], selectors: list[Selector], build: Callable[[list], Scheme]) -> None:
        self.members, self.selectors, self._build = members, selectors, build

    @functools.cached_property
    def _on_device(self) -> tuple[Scheme, Ints | None]:
        units = np.concatenate(self.members).astype(np.int32) if len(self.members) > 1 else None
        return self._build(self.selectors), units

    def tree_flatten(self) -> tuple[tuple, None]:
        return self._on_device, None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "FirstStage":
        stage = object.__new__(cls)
        stage._on_device = tuple(children)
        return stage

    def draw(self, streams: Generators) -> Picks:
        parts = [_in_parts(selector, len(own), streams) for selector, own in zip(self.selectors, self.members)]
        if len(parts) == 1:
            return parts[0] | {"index": parts[0]["index"].astype(np.int32)}
        for part, members in zip(parts, self.members):
            part["index"] = members.astype(np.int32).take(part["index"])
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}

    def draw_one(self, noise: Noise) -> Picks:
        scheme, units = self._on_device
        picks = scheme(noise)
        return picks if units is None else picks | {"index": take(units, picks["index"])}


@pytree
class Plan:
    """All that can be worked out before drawing. Every sample has `rows` rows, stratum after stratum."""

    first: Any  # a `FirstStage`, or what stands in its place
    labels: StratumNames
    counts: tuple[int, ...] = static()  # of first-stage draws, in each stratum
    population_size: int = static()

    declares: ClassVar[type[Declaration]] = Declaration
    needs_key: ClassVar[bool] = False  # whether it draws only on the device

    @property
    def members(self) -> list[Ints]:
        return self.first.members

    @property
    def rows(self) -> int:
        return sum(self.counts)

    @property
    def rows_per_draw(self) -> int | None:
        """None for one stage. With two, it is 0 if the draws' rows are ragged."""
        return None

    def widened(self) -> "Plan":
        """The same draws, with room for every sample."""
        return self

    def draw(self, streams: Generators) -> Picks:
        """A sample for each stream, on the host."""
        return self.first.draw(streams) | {name: own[None] for name, own in self._strata().items()}

    def draw_one(self, key: jax.Array, replicate: Any = 0) -> Picks:
        """One sample, under a trace with 64-bit types. Only samples that were drawn elsewhere need `replicate`."""
        picks = self.first.draw_one(Noise.of(key)) | self._strata()
        return {name: jnp.asarray(own) for name, own in picks.items()}

    def _strata(self) -> Picks:
        return {"strata": places(self.counts)[0]} if len(self.counts) > 1 else {}

    def real(self, picks: Picks) -> Picks:
        """One sample on the host, without its padding."""
        return picks

    @property
    def declaration(self) -> Declaration:
        return self.declares(self.labels, len(self.counts), sum(self.counts), self.population_size)
