"""Runs a kernel for many lanes: in calls of fixed sizes, on every core and device.

A lane is a problem (a sample) and its own arguments (a θ, a direction). A block is some lanes that run side by side,
and a call into XLA runs one or more blocks in turn. A call has a fixed number of places for lanes, its "seats". Seats
that are left over repeat a lane, and their results are dropped.

On CPU the size of a call depends on the problem's shape alone, so each kernel compiles once whatever the number of
lanes. An accelerator's calls are too wide for that, so there the size comes from a short ladder of sizes. Within a
call, `runtime.blocks` keeps the kernel's memory bounded.

Inside a study's kernel there is nothing to arrange, and the lanes are simply mapped over.
"""

import functools
import threading
from collections.abc import Hashable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from elsurvey.engine.arrays import Ints, Mask, Numbers, bucket
from elsurvey.engine.namespace import is_traced
from elsurvey.engine.settings import kernel_settings
from elsurvey.runtime import devices
from elsurvey.runtime.aliases import Kernel, PyTree
from elsurvey.runtime.blocks import KernelPlan, jit_over_lanes, run_lane
from elsurvey.runtime.compiled import CompiledFunction, cached_function, programs_in, shapes_and_dtypes
from elsurvey.runtime.constants import code_hash
from elsurvey.runtime.program import Program
from elsurvey.runtime.threads import map_over_cores

_BLOCKS_PER_CALL = 8
# A narrower block means that each lane is large, and then a call on CPU runs only one block.
_LEAST_WIDTH_FOR_SEVERAL_BLOCKS = 16
_LANES_TO_KEEP_AN_ACCELERATOR_BUSY = 512
# Data of fewer bytes are passed with each call on the default CPU, and never placed there.
_SMALL_DATA_BYTES = 1 << 19
_placement_lock = threading.Lock()


def _lengthen(array: Numbers, length: int) -> Numbers:
    """Lengthen the first axis by repeating its last entry."""
    if len(array) == length:
        return array
    return array[np.minimum(np.arange(length), len(array) - 1)]


class _CallShape(NamedTuple):
    """The size of one call on one device."""

    blocks: int
    width: int  # the lanes in each block


class _Seating(NamedTuple):
    """Which lanes one call runs, and in which of its seats."""

    lane_in_seat: slice | Ints  # for every seat; a slice may stop short, and then its last lane is repeated
    filled_seats: slice | Mask  # the seats whose results count
    lanes: slice | Ints  # the lanes in the filled seats


def _seat_on_devices(queues: list[Ints], shape: _CallShape) -> _Seating:
    """Seat each device's queue of lanes in that device's part of every block. Spare seats repeat a lane."""
    seats_per_device = shape.blocks * shape.width
    seat_numbers = np.arange(seats_per_device).reshape(-1, shape.width)

    lanes_by_device = []
    for queue in queues:
        lanes = queue if len(queue) else np.zeros(1, int)  # an idle device still needs a lane to run
        lanes_by_device.append(_lengthen(lanes, seats_per_device).reshape(-1, shape.width))

    lane_in_seat = np.hstack(lanes_by_device)
    is_filled = np.hstack([seat_numbers < len(queue) for queue in queues])
    return _Seating(lane_in_seat.ravel(), is_filled.ravel(), lane_in_seat[is_filled])


class Feed(NamedTuple):
    """A kernel that runs on the lanes first. Its results stay on the devices, as one more argument of the next."""

    batch: "Batch"
    kernel: Kernel


class Batch:
    """The data of some problems, on which `run` runs a kernel.

    Each leaf of `data` has a leading axis over problems, of length one if all problems share the leaf.
    `numbers_per_lane` is roughly how many numbers one lane works on, which sets the width of a block. A kernel that
    `compiles_quickly` is optimised less.

    Problems are dealt to the devices in turn. If there are fewer than devices, each device has them all. No device is
    touched until a kernel is run.
    """

    def __init__(self, data: PyTree, numbers_per_lane: int, compiles_quickly: bool = False) -> None:
        self._leaves, self._structure = jax.tree.flatten(data)
        self.numbers_per_lane = numbers_per_lane
        self.problems = max(map(len, self._leaves), default=1)  # how many there are
        self._compiles_quickly = compiles_quickly
        self._placed_leaves: list[Numbers | jax.Array] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the host's data alone, since another process has other devices."""
        return Batch, (self.data, self.numbers_per_lane, self._compiles_quickly)

    @property
    def data(self) -> PyTree:
        """The data as they were given."""
        return jax.tree.unflatten(self._structure, self._leaves)

    @property
    def is_traced(self) -> bool:
        """Whether the batch was made inside a kernel that JAX is tracing."""
        return is_traced(self._leaves)

    @functools.cached_property
    def shape(self) -> Hashable:
        """A key for all that a kernel's code depends on. It holds no user's function, so it keeps none alive."""
        padded_problems = bucket(self.problems, least=2)
        # The first axis of a shared leaf is recorded as False.
        leaf_shapes = [(len(leaf) > 1 and padded_problems, leaf.shape[1:]) for leaf in self._leaves]
        return code_hash(self._structure), *leaf_shapes

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return devices.current_mesh()

    @functools.cached_property
    def on_accelerator(self) -> bool:
        return devices.is_accelerator(self._mesh)

    @functools.cached_property
    def _widest_block(self) -> int:
        """The most lanes that one device runs side by side."""
        return devices.widest_block(self._mesh, self.numbers_per_lane)

    @property
    def lanes_per_block(self) -> int:
        """The most lanes that all the devices run side by side."""
        return self._widest_block * self._mesh.size

    @property
    def enough_lanes(self) -> int:
        """The number of lanes that keeps the devices busy."""
        if self.on_accelerator:
            return min(self.lanes_per_block, _LANES_TO_KEEP_AN_ACCELERATOR_BUSY * self._mesh.size)
        return self.lanes_per_block

    @property
    def _is_dealt(self) -> bool:
        """Whether each device holds only its own problems. Of d devices, device k then has problems k, k + d, ..."""
        return 1 < self._mesh.size <= self.problems

    @functools.cached_property
    def _partitions(self) -> tuple[PartitionSpec, ...]:
        """For each leaf, whether it is split among the devices or copied whole to each."""
        partitions = []
        for leaf in self._leaves:
            is_split = self._is_dealt and len(leaf) > 1
            partitions.append(PartitionSpec("lanes") if is_split else PartitionSpec())
        return tuple(partitions)

    @functools.cached_property
    def _users_programs(self) -> tuple[Program, ...]:
        return programs_in(self._structure)

    @property
    def _travels_with_each_call(self) -> bool:
        """Whether the data stay NumPy arrays. The default CPU takes small arguments far sooner than it places them."""
        on_default_cpu = self._mesh.size == 1 and not self.on_accelerator and devices.chosen_device() is None
        return on_default_cpu and sum(leaf.nbytes for leaf in self._leaves) < _SMALL_DATA_BYTES

    @property
    def _data(self) -> list[Numbers | jax.Array]:
        """The padded leaves, as a compiled kernel takes them. They go to the devices once, on first use."""
        with _placement_lock:
            if self._placed_leaves is None:
                if self._travels_with_each_call:
                    self._placed_leaves = [self._pad_problems(leaf) for leaf in self._leaves]
                else:
                    self._placed_leaves = self._place_on_devices()
            return self._placed_leaves

    def _place_on_devices(self) -> list[Numbers | jax.Array]:
        """Copy the padded leaves to the devices, and return the copies."""
        mesh = self._mesh
        if mesh.size > 1:
            destinations = [NamedSharding(mesh, partition) for partition in self._partitions]
        else:
            destinations = mesh.devices[0]
        with kernel_settings():
            placed = jax.device_put([self._pad_problems(leaf) for leaf in self._leaves], destinations)

        if mesh.size == 1 and not self.on_accelerator:
            # NumPy can read a CPU's arrays in place, so no second copy is kept.
            self._leaves = [np.asarray(leaf)[: self.problems] for leaf in placed]
        return placed

    def _pad_problems(self, leaf: Numbers) -> Numbers:
        """Repeat the last problem up to a standard count, so that batches of similar sizes share compiled code.

        If the problems are dealt, they are also reordered so that each device's lie together.
        """
        if len(leaf) == 1:
            return leaf
        if not self._is_dealt:
            return _lengthen(leaf, bucket(self.problems, least=2))

        device_count = self._mesh.size
        per_device = bucket(-(self.problems // -device_count), least=2)  # the quotient is rounded up
        problems_by_device = np.arange(device_count * per_device).reshape(-1, device_count).T
        return leaf[np.minimum(problems_by_device.ravel(), self.problems - 1)]

    def _device_queues(self, problems: Ints) -> list[Ints]:
        """Return the lanes that each of several devices runs, given the problem of each lane."""
        device_count = self._mesh.size
        if self._is_dealt:
            return [np.flatnonzero(problems % device_count == device) for device in range(device_count)]
        return [np.arange(device, len(problems), device_count) for device in range(device_count)]

    def _call_shape(self, lane_count: int, blocks: int | None, bulky: bool) -> _CallShape:
        """Choose the size of a call for a device with this many lanes to run. `run` explains the other arguments."""
        if self.on_accelerator:
            return _CallShape(blocks=1, width=devices.ladder_block(lane_count, self._widest_block))
        if not blocks:
            has_large_lanes = bulky or self._widest_block < _LEAST_WIDTH_FOR_SEVERAL_BLOCKS
            blocks = 1 if has_large_lanes else _BLOCKS_PER_CALL
        return _CallShape(blocks=blocks, width=self._widest_block)

    def _compiled(self, kernel: Kernel, lanes: tuple[PyTree, ...]) -> CompiledFunction:
        """Return the kernel as a function that runs a whole call, for lanes' arguments of these shapes."""
        plan = KernelPlan(
            kernel, self._structure, self._mesh, self._partitions, self._widest_block, self._compiles_quickly
        )
        argument_leaves, argument_structure = jax.tree.flatten(lanes)
        key = plan, argument_structure, shapes_and_dtypes([*self._data, *argument_leaves])
        return cached_function(key, self._users_programs, build=lambda: jit_over_lanes(plan))

    def _call(self, kernel: Kernel, lanes: tuple[PyTree, ...], used: int) -> PyTree:
        """Make one call into XLA, in which each device runs its first `used` seats.

        `lanes` holds each seat's problem, then its arguments. These and the results have the shape (block, seat, ...).
        """
        return self._compiled(kernel, lanes)(self._data, lanes, used)

    def _call_and_fetch(self, kernel: Kernel, lanes: tuple[PyTree, ...], used: int, feed: Feed | None) -> PyTree:
        """Make one call of the kernel, and return its results as NumPy arrays.

        `lanes` holds each seat's problem and arguments. Each device runs only its first `used` seats. A
        `feed` is another kernel, such as a study's draw, that runs on the same lanes first. Its results stay on the
        devices, and become this kernel's last argument.
        """
        with devices.call_slot(self._mesh), kernel_settings():
            if feed is not None:
                lanes = (*lanes, feed.batch._call(feed.kernel, lanes, used))
            return jax.tree.map(np.asarray, self._call(kernel, lanes, used))

    def run(
        self,
        kernel: Kernel,
        problems: Ints,
        *arguments: PyTree,
        blocks: int | None = None,
        bulky: bool = False,
        feed: Feed | None = None,
    ) -> PyTree:
        """Return `kernel(data[problems[lane]], *arguments[lane])` for each lane, stacked in NumPy arrays.

        `problems` and each leaf of `arguments` have a leading axis over lanes, of which there is at least one.

        On CPU a call into XLA runs several `blocks`, which hides Python's overhead, but by default only one if a
        lane's arguments or results are `bulky`. A `feed` is a kernel that runs first, and gives one more argument.
        """
        if self.is_traced or is_traced(jax.tree.leaves(arguments)):
            one_lane = functools.partial(run_lane, kernel, self._structure, self._leaves)
            return jax.vmap(one_lane)(cast(jax.Array, problems), *arguments)

        # A single device needs no queue: it takes the lanes in their order.
        queues = self._device_queues(problems) if self._mesh.size > 1 else []
        longest_queue = max(map(len, queues), default=len(problems))
        shape = self._call_shape(longest_queue, blocks, bulky)
        seats_per_device = shape.blocks * shape.width
        seats = seats_per_device * self._mesh.size
        problems_on_device = problems // self._mesh.size if self._is_dealt else problems

        def run_call(start: int) -> tuple[_Seating, PyTree]:
            """Run as many lanes as fit in a call, from position `start` of each device's queue."""
            stop = min(start + seats_per_device, longest_queue)
            part = slice(start, stop)
            if queues:
                seating = _seat_on_devices([queue[part] for queue in queues], shape)
            else:
                seating = _Seating(lane_in_seat=part, filled_seats=slice(stop - start), lanes=part)

            def by_block_and_seat(by_lane: Numbers) -> Numbers:
                """Rearrange an array (lanes, ...) into this call's seats, of shape (block, seat, ...)."""
                by_seat = _lengthen(by_lane[seating.lane_in_seat], seats)
                return by_seat.reshape(shape.blocks, seats // shape.blocks, *by_lane.shape[1:])

            lanes = jax.tree.map(by_block_and_seat, (problems_on_device, *arguments))
            return seating, self._call_and_fetch(kernel, lanes, used=stop - start, feed=feed)

        starts = range(0, longest_queue, seats_per_device)
        outputs: list[Numbers] = []
        for seating, results in map_over_cores(run_call, starts, threaded=len(starts) > 1):
            result_leaves, result_structure = jax.tree.flatten(results)
            if not outputs:
                outputs = [np.empty((len(problems), *leaf.shape[2:]), leaf.dtype) for leaf in result_leaves]
            for output, leaf in zip(outputs, result_leaves):
                output[seating.lanes] = leaf.reshape(seats, *leaf.shape[2:])[seating.filled_seats]
        return jax.tree.unflatten(result_structure, outputs)
