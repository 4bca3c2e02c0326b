"""Runs a kernel for many lanes: in calls of fixed sizes, on every core and device.

A lane is a problem (a sample) and its own arguments (a θ, a direction). On CPU the size of a call depends on the
problem's shape alone, so each kernel compiles once whatever the number of lanes. An accelerator's calls are too wide
for that, so there the size comes from a short ladder. Within a call, `blocks` keeps the kernel's memory bounded.

Inside a study's kernel there is nothing to arrange, and the lanes are simply mapped over.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from elsurvey.engine.arrays import Ints, Mask, Numbers, bucket
from elsurvey.engine.namespace import is_traced
from elsurvey.runtime import devices
from elsurvey.runtime.blocks import jitted, run_lane
from elsurvey.runtime.compiled import programs_in, remembered, shapes_of
from elsurvey.runtime.constants import code_hash
from elsurvey.runtime.threads import in_order

_BLOCKS_PER_CALL = 8
# The lanes that keep an accelerator busy.
_BUSY = 512
_SMALL_BYTES = 1 << 19
_placing = threading.Lock()


def _lengthen(array: Numbers, size: int) -> Numbers:
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]


class _Seating(NamedTuple):
    """The lanes of one call."""

    source: slice | Ints  # the lane in each seat
    filled: slice | Mask  # the seats whose results count
    lanes: slice | Ints  # the lanes in those seats


def _seated(queues: list[Ints], capacity: int, block: int) -> _Seating:
    """Each device's lanes in its part of every block. Spare seats repeat a lane."""
    size = capacity * block
    seats = [_lengthen(queue if len(queue) else np.zeros(1, int), size) for queue in queues]
    source = np.hstack([lanes.reshape(-1, block) for lanes in seats])
    filled = np.hstack([np.arange(size).reshape(-1, block) < len(queue) for queue in queues])
    return _Seating(source.ravel(), filled.ravel(), source[filled])


class Feed(NamedTuple):
    """A kernel that runs on the lanes first. Its results stay on the devices, as one more argument of the next."""

    batch: "Batch"
    kernel: Callable


class Batch:
    """Problems for the devices. Each leaf of `data` has a leading axis over problems, or of length one if shared.

    Problems are dealt to the devices in turn. If there are fewer than devices, each device has them all. No device is
    touched until a kernel is run. A kernel that `compiles_quickly` is optimised less.
    """

    def __init__(self, data: Any, numbers_per_lane: int, compiles_quickly: bool = False) -> None:
        self._leaves, self._structure = jax.tree.flatten(data)
        self.numbers_per_lane = numbers_per_lane
        self.problems = max(map(len, self._leaves), default=1)
        self._compiles_quickly = compiles_quickly
        self._placed: list | None = None

    def __reduce__(self) -> tuple:
        return Batch, (self.data, self.numbers_per_lane, self._compiles_quickly)

    @property
    def data(self) -> Any:
        return self._structure.unflatten(self._leaves)

    @property
    def is_traced(self) -> bool:
        return is_traced(self._leaves)

    @functools.cached_property
    def shape(self) -> Hashable:
        """What a kernel's code depends on. It holds no user's function, so it keeps none alive."""
        problems = bucket(self.problems, 2)
        return code_hash(self._structure), *((len(leaf) > 1 and problems, leaf.shape[1:]) for leaf in self._leaves)

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return devices.current_mesh()

    @functools.cached_property
    def on_accelerator(self) -> bool:
        return devices.is_accelerator(self._mesh)

    @functools.cached_property
    def _widest(self) -> int:
        """The most lanes that one device runs side by side."""
        return devices.widest_block(self._mesh, self.numbers_per_lane)

    @property
    def block(self) -> int:
        """The most lanes that all the devices run side by side."""
        return self._widest * self._mesh.size

    @property
    def enough_lanes(self) -> int:
        """The lanes that keep the devices busy."""
        return min(self.block, _BUSY * self._mesh.size) if self.on_accelerator else self.block

    @property
    def _is_dealt(self) -> bool:
        return 1 < self._mesh.size <= self.problems

    @functools.cached_property
    def _layout(self) -> tuple[PartitionSpec, ...]:
        return tuple(
            PartitionSpec("lanes") if self._is_dealt and len(leaf) > 1 else PartitionSpec() for leaf in self._leaves
        )

    @functools.cached_property
    def _programs(self) -> tuple:
        return programs_in(self._structure)

    @property
    def _travels_with_each_call(self) -> bool:
        """The default CPU takes small arrays as arguments far sooner than it places them."""
        is_plain = self._mesh.size == 1 and not self.on_accelerator and devices.chosen_device() is None
        return is_plain and sum(leaf.nbytes for leaf in self._leaves) < _SMALL_BYTES

    @property
    def _data(self) -> list:
        """The leaves go to the devices once, on first use."""
        with _placing:
            if self._placed is None and self._travels_with_each_call:
                self._placed = [self._padded(leaf) for leaf in self._leaves]
            if self._placed is None:
                mesh = self._mesh
                places = [NamedSharding(mesh, spec) for spec in self._layout] if mesh.size > 1 else mesh.devices[0]
                with jax.enable_x64():
                    self._placed = jax.device_put([self._padded(leaf) for leaf in self._leaves], places)
                if mesh.size == 1 and not self.on_accelerator:  # they can be read in place, so no copy is kept
                    self._leaves = [np.asarray(leaf)[: self.problems] for leaf in self._placed]
            return self._placed

    def _padded(self, leaf: Numbers) -> Numbers:
        if len(leaf) == 1:
            return leaf
        if not self._is_dealt:
            return _lengthen(leaf, bucket(self.problems, 2))
        count = self._mesh.size
        hands = np.arange(count * bucket(-(self.problems // -count), 2)).reshape(-1, count).T
        return leaf[np.minimum(hands.ravel(), self.problems - 1)]

    def _queues(self, problems: Ints) -> list[Ints]:
        """The lanes that each of several devices runs."""
        count = self._mesh.size
        if self._is_dealt:
            return [np.flatnonzero(problems % count == device) for device in range(count)]
        return [np.arange(device, len(problems), count) for device in range(count)]

    def _call_shape(self, lanes: int, blocks: int | None, bulky: bool) -> tuple[int, int]:
        """The blocks in one call and the lanes in one block, for a device that has this many lanes to run."""
        if self.on_accelerator:
            return 1, devices.ladder_block(lanes, self._widest)
        return blocks or (1 if bulky or self._widest < 16 else _BLOCKS_PER_CALL), self._widest

    def _compiled(self, kernel: Callable, lanes: tuple) -> Any:
        code = kernel, self._structure, self._mesh, self._layout, self._widest, self._compiles_quickly
        arguments, nesting = jax.tree.flatten(lanes)
        key = code, nesting, shapes_of([*self._data, *arguments])
        return remembered(key, self._programs, lambda: jitted(*code))

    def _call(self, kernel: Callable, lanes: tuple, used: int) -> Any:
        """One call into XLA, in which each device runs `used` lanes. Arguments and results are (block, lane, ...)."""
        with jax.enable_x64():
            return self._compiled(kernel, lanes)(self._data, lanes, used)

    def _fetched(self, kernel: Callable, lanes: tuple, used: int, feed: Feed | None) -> Any:
        """The results of one call, on the host."""
        with devices.turn_on(self._mesh):
            if feed is not None:
                lanes = (*lanes, feed.batch._call(feed.kernel, lanes, used))
            return jax.tree.map(np.asarray, self._call(kernel, lanes, used))

    def run(
        self,
        kernel: Callable,
        problems: Ints,
        *arguments: Any,
        blocks: int | None = None,
        bulky: bool = False,
        feed: Feed | None = None,
    ) -> Any:
        """`kernel(data[problem], *arguments[lane])` for each lane, as NumPy arrays. There is at least one lane.

        On CPU a call into XLA runs several `blocks`, which hides Python's overhead, but only one if a lane's arguments
        or results are `bulky`.
        """
        if self.is_traced or is_traced(jax.tree.leaves(arguments)):
            return jax.vmap(functools.partial(run_lane, kernel, self._structure, self._leaves))(problems, *arguments)
        queues = self._queues(problems) if self._mesh.size > 1 else []
        longest = max(map(len, queues), default=len(problems))
        capacity, block = self._call_shape(longest, blocks, bulky)
        lanes_per_device = capacity * block
        seats = lanes_per_device * self._mesh.size
        local_problems = problems // self._mesh.size if self._is_dealt else problems

        def call(start: int) -> tuple[_Seating, Any]:
            part = slice(start, min(start + lanes_per_device, longest))
            if queues:
                seating = _seated([queue[part] for queue in queues], capacity, block)
            else:
                seating = _Seating(source=part, filled=slice(part.stop - start), lanes=part)

            def arranged(array: Numbers) -> Numbers:
                return _lengthen(array[seating.source], seats).reshape(capacity, seats // capacity, *array.shape[1:])

            lanes = jax.tree.map(arranged, (local_problems, *arguments))
            return seating, self._fetched(kernel, lanes, part.stop - start, feed)

        starts = range(0, longest, lanes_per_device)
        outputs: list[Numbers] = []
        for seating, results in in_order(call, starts, threaded=len(starts) > 1):
            leaves, structure = jax.tree.flatten(results)
            outputs = outputs or [np.empty((len(problems), *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
            for output, leaf in zip(outputs, leaves):
                output[seating.lanes] = leaf.reshape(seats, *leaf.shape[2:])[seating.filled]
        return jax.tree.unflatten(structure, outputs)
