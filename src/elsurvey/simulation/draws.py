"""The rows of each replicate's sample, drawn from a key or from a whole number.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight". A *room* is the size to which samples are padded, so that several sizes share a kernel. A *feed*
is the kernel that draws, whose results stay on the device for the kernel that analyses.
"""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, pytree, static
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.runtime.batching import Batch, Feed
from elsurvey.runtime.constants import shared_by_all_lanes
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.padding import Room
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.streams import SAMPLING_STREAM, generators, replicate_key

# Besides the sampler's own work, a draw holds about this many numbers for each sampled row.
_PICKS_PER_ROW = 4


@pytree
class _DrawInputs:
    """What a draw under a key depends on, besides the replicate's number."""

    plan: Plan
    key: Ints  # its words
    shared_names: frozenset[str] = static()  # of the picks that all samples share, which are not returned
    room: Room | None = static()


def draw(inputs: _DrawInputs, numbers: Ints) -> Picks:
    """Draw under a key, and return the picks that differ between samples, padded to the room if there is one.

    In NumPy, `numbers` lists several replicates. Under a trace it is the number of one.
    """
    keys = replicate_key(inputs.key, numbers, SAMPLING_STREAM)
    picks = inputs.plan.draw_with_key(keys, numbers)
    picks = {name: pick for name, pick in picks.items() if name not in inputs.shared_names}
    if inputs.room is None:
        return picks
    return inputs.room.padded(picks, inputs.plan)


@dataclass(frozen=True, eq=False)
class PickledWithoutCaches:
    """A dataclass that pickles only its fields, since its cached properties may be on this process's devices."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: vars(self)[field.name] for field in dataclasses.fields(self)}


@dataclass(frozen=True, eq=False)
class Draws(PickledWithoutCaches):
    """A sampler's plan and a seed, which together give the sample of any replicate."""

    plan: Plan
    seed: int | Ints  # a whole number, or the words of a key
    compiled: bool = False  # whether the route chose to draw in a kernel, which needs a key

    @property
    def has_key(self) -> bool:
        return not isinstance(self.seed, int)

    @property
    def uses_kernel(self) -> bool:
        """Whether the samples are drawn in compiled code, by choice or because the sampler has no other way."""
        return self.compiled or self.plan.needs_compiling

    @functools.cached_property
    def _two_samples(self) -> Picks:
        """Two samples, in which a pick with a leading axis of length one is shared. Empty if NumPy cannot draw."""
        if self.plan.needs_key:
            return {}
        return self.plan.draw(generators(0, range(2)))

    @functools.cached_property
    def shared_picks(self) -> Picks:
        """The picks that are the same in every sample, such as the weights of a simple random sample."""
        return {name: pick for name, pick in self._two_samples.items() if len(pick) == 1 and name != "index"}

    def shared_picks_in(self, room: Room | None) -> Picks:
        """Return the shared picks of samples that are padded to this room, with the marks of the rows that are real."""
        if room is None:
            return self.shared_picks
        # A one-stage RHC sample has no weight among its picks that the padding could set to zero.
        needs_weights = "group_total" in self._two_samples and "within_weight" not in self._two_samples
        return room.padded(self.shared_picks, self.plan) | room.padding_marks(self.plan, needs_weights=needs_weights)

    @functools.cached_property
    def widened(self) -> "Draws":
        """The same draws with more rows, for the rare Poisson or two-stage sample that is too long for the plan."""
        return Draws(self.plan.widened(), self.seed)

    def _inputs(self, room: Room | None) -> _DrawInputs:
        assert not isinstance(self.seed, int)
        return _DrawInputs(self.plan, self.seed, frozenset(self.shared_picks), room)

    def kernel(self, room: Room | None) -> Feed:
        """Return the kernel that draws under the key, and pads its samples to this room."""
        numbers_per_lane = self.plan.numbers_per_draw + _PICKS_PER_ROW * self.plan.rows
        batch = Batch(shared_by_all_lanes(self._inputs(room)), numbers_per_lane, compiles_quickly=room is not None)
        return Feed(batch, draw)

    @functools.cached_property
    def _unpadded_kernel(self) -> Feed:
        return self.kernel(None)

    def varying_picks(self, numbers: Ints) -> Picks:
        """Draw the replicates with these numbers, and return the picks that they do not share, as NumPy arrays."""
        if isinstance(self.seed, int):
            picks = self.plan.draw(generators(self.seed, numbers))
            return {name: pick for name, pick in picks.items() if name not in self.shared_picks}

        numbers = numbers.astype(np.uint32)
        if self.uses_kernel:
            return self._unpadded_kernel.batch.run(draw, np.zeros(len(numbers), int), numbers, bulky=True)

        # NumPy draws a few replicates at a time, so that its arrays stay in the processor's cache.
        inputs = self._inputs(None)
        slices = slices_within_budget(len(numbers), self.plan.numbers_per_draw, IN_CACHE)
        parts = [_broadcast_over_samples(draw(inputs, numbers[part])) for part in slices]
        return jax.tree.map(lambda *picks: np.concatenate(picks), *parts)

    def picks(self, numbers: Ints) -> Picks:
        """Draw the replicates with these numbers, and return all their picks as NumPy arrays."""
        return self.varying_picks(numbers) | self.shared_picks


def _broadcast_over_samples(picks: Picks) -> Picks:
    """Give every pick a leading axis with an entry for each sample, so that parts can be concatenated."""
    samples = len(picks["index"])
    return {name: np.broadcast_to(pick, (samples, *pick.shape[1:])) for name, pick in picks.items()}
