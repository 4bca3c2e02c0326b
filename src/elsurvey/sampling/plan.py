"""A sampler matched to a population: what draws its samples, under an integer seed or under a key."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Ints, pytree, static
from elsurvey.engine.namespace import is_traced
from elsurvey.runtime.threads import in_order
from elsurvey.sampling.declaration import Declaration, Picks, StratumNames
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import take
from elsurvey.sampling.runs import places
from elsurvey.sampling.streams import Generators

# What draws from one stratum under an integer seed.
Selector = Callable[[Generators], Picks]
# Some selectors hold a number for each sample and each unit of the population, so they draw this many at a time.
DRAWN_AT_ONCE = 1 << 25


class Scheme(Protocol):
    """A pytree that draws from all strata under a key. It numbers the units stratum after stratum."""

    @property
    def numbers_per_draw(self) -> int: ...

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
    """Draws the units of every stratum. As a pytree it is only the draw under a key, which is built on first use."""

    def __init__(self, members: list[Ints], selectors: list, build: Callable[[list], Scheme]) -> None:
        self.members, self.selectors, self._build = members, selectors, build

    @functools.cached_property
    def _with_key(self) -> tuple[Scheme, Ints | None]:
        units = np.concatenate(self.members).astype(np.int32) if len(self.members) > 1 else None
        return self._build(self.selectors), units

    def tree_flatten(self) -> tuple[tuple, None]:
        return self._with_key, None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "FirstStage":
        stage = object.__new__(cls)
        stage._with_key = tuple(children)
        return stage

    def draw(self, streams: Generators) -> Picks:
        parts = [_in_parts(selector, len(own), streams) for selector, own in zip(self.selectors, self.members)]
        if len(parts) == 1:
            return parts[0] | {"index": parts[0]["index"].astype(np.int32)}
        for part, members in zip(parts, self.members):
            part["index"] = members.astype(np.int32).take(part["index"])
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}

    @property
    def numbers_per_draw(self) -> int:
        return self._with_key[0].numbers_per_draw

    def draw_with_key(self, noise: Noise) -> Picks:
        scheme, units = self._with_key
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
    needs_key: ClassVar[bool] = False  # whether it cannot draw from NumPy's generators
    needs_compiling: ClassVar[bool] = False  # whether it draws only under a trace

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

    @property
    def numbers_per_draw(self) -> int:
        """About how many numbers the largest array of one draw under a key holds."""
        return self.first.numbers_per_draw

    def widened(self) -> "Plan":
        """The same draws, with room for every sample."""
        return self

    def draw(self, streams: Generators) -> Picks:
        """A sample for each stream, on the host."""
        return self.first.draw(streams) | {name: own[None] for name, own in self._strata().items()}

    def draw_with_key(self, key: Ints, replicate: Any) -> Picks:
        """Draw a sample for each key. Only samples that were drawn elsewhere depend on `replicate`.

        Under a trace, which must have 64-bit types, there is one key of shape (2,), and no array has a leading axis.
        NumPy takes keys of shape (lanes, 2) and a replicate for each. Every array then has a leading axis over the
        lanes, which has length one if they all share the array, though never for "index".
        """
        picks = self._picks_with_key(key, replicate)
        if is_traced(key, replicate):
            return {name: jnp.asarray(array) for name, array in picks.items()}
        if picks["index"].ndim == 1:  # no draw is left to chance
            picks["index"] = np.tile(picks["index"], (len(key), 1))
        # What is shared is copied, since it may be the plan's own array.
        shared = {name: array[None].copy() for name, array in picks.items() if array.ndim == 1 and name != "complete"}
        return picks | shared

    def _picks_with_key(self, key: Ints, replicate: Any) -> Picks:
        """Draw as `draw_with_key` does, but with no leading axis on what all lanes share."""
        return self.first.draw_with_key(Noise.of(key)) | self._strata()

    def _strata(self) -> Picks:
        return {"strata": places(self.counts)[0]} if len(self.counts) > 1 else {}

    def real(self, picks: Picks) -> Picks:
        """One sample on the host, without its padding."""
        return picks

    @property
    def declaration(self) -> Declaration:
        return self.declares(self.labels, len(self.counts), sum(self.counts), self.population_size)
