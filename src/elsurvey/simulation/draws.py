"""The rows of each replicate's sample, from a key or from a whole number."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, pytree, static
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.runtime.batching import Batch, Feed
from elsurvey.runtime.constants import for_kernel
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.padding import Room
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.streams import generators, replicate_key


@pytree
class _KeyedDraw:
    plan: Plan
    key: Ints  # its words
    shared: frozenset[str] = static()  # the picks that need not be given
    room: Room | None = static()


def draw(keyed: _KeyedDraw, numbers: Any) -> Picks:
    """The samples of these replicates in NumPy, or of this one replicate under a trace."""
    picks = keyed.plan.draw_with_key(replicate_key(keyed.key, numbers, 0), numbers)
    picks = {name: array for name, array in picks.items() if name not in keyed.shared}
    return picks if keyed.room is None else keyed.room.padded(picks, keyed.plan)


class Unplaced:
    """A dataclass that is pickled without its caches, which may be on this process's devices."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Draws(Unplaced):
    plan: Plan
    seed: int | Ints  # a whole number, or the words of a key
    compiled: bool = False  # whether a kernel draws, which needs a key

    @property
    def has_key(self) -> bool:
        return not isinstance(self.seed, int)

    @functools.cached_property
    def _example(self) -> Picks:
        return {} if self.plan.needs_key else self.plan.draw(generators(0, range(2)))

    @functools.cached_property
    def shared(self) -> Picks:
        """What is the same in every sample."""
        return {name: array for name, array in self._example.items() if len(array) == 1 and name != "index"}

    def shared_in(self, room: Room | None) -> Picks:
        """`shared`, for samples that are padded to this room."""
        if room is None:
            return self.shared
        needs_weights = "group_total" in self._example and "within_weight" not in self._example
        return room.padded(self.shared, self.plan) | room.marks(self.plan, needs_weights=needs_weights)

    @functools.cached_property
    def widened(self) -> "Draws":
        """With room for the rare samples that these leave incomplete."""
        return Draws(self.plan.widened(), self.seed)

    def _keyed(self, room: Room | None) -> _KeyedDraw:
        assert not isinstance(self.seed, int)
        return _KeyedDraw(self.plan, self.seed, frozenset(self.shared), room)

    def feed(self, room: Room | None) -> Feed:
        """The kernel that draws under the key, and pads its samples to this room."""
        numbers = self.plan.numbers_per_draw + 4 * self.plan.rows
        return Feed(Batch(for_kernel(self._keyed(room)), numbers, compiles_quickly=room is not None), draw)

    @functools.cached_property
    def _unpadded_feed(self) -> Feed:
        return self.feed(None)

    def varying(self, numbers: Ints) -> Picks:
        """What these replicates' samples do not share, as NumPy arrays."""
        if isinstance(self.seed, int):
            picks = self.plan.draw(generators(self.seed, numbers))
            return {name: array for name, array in picks.items() if name not in self.shared}
        numbers = numbers.astype(np.uint32)
        if self.compiled or self.plan.needs_compiling:
            return self._unpadded_feed.batch.run(draw, np.zeros(len(numbers), int), numbers, bulky=True)
        keyed = self._keyed(None)
        parts = [
            draw(keyed, numbers[part])
            for part in slices_within_budget(len(numbers), self.plan.numbers_per_draw, IN_CACHE)
        ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *map(_for_each_sample, parts))

    def __call__(self, numbers: Ints) -> Picks:
        """These replicates' samples, as NumPy arrays."""
        return self.varying(numbers) | self.shared


def _for_each_sample(picks: Picks) -> Picks:
    count = len(picks["index"])
    return {name: np.broadcast_to(array, (count, *array.shape[1:])) for name, array in picks.items()}
