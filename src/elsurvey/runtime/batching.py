"""Runs a kernel for many lanes: in blocks of fixed sizes, on every core and device.

A lane is a problem (a sample) and its own arguments (a θ, a direction). On CPU the block size depends on the problem's
shape alone, so each kernel compiles once whatever the number of lanes. An accelerator's blocks are too wide for that,
so there the block comes from a short ladder. Memory is bounded either way.

Inside a study's kernel there is nothing to arrange, and the lanes are simply mapped over.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from elsurvey.engine.arrays import Ints, Mask, Numbers, bucket, select
from elsurvey.engine.namespace import is_traced
from elsurvey.runtime import devices
from elsurvey.runtime.compiled import programs_in, remembered, shapes_of
from elsurvey.runtime.threads import in_order

_BLOCKS_PER_CALL = 8
# The lanes that keep an accelerator busy.
_BUSY = 512
# Lanes × numbers a lane up to which NumPy has finished before XLA has compiled.
HOST_WORK = 1 << 21
_SMALL_BYTES = 1 << 19
_placing = threading.Lock()


def _of_problem(leaf: Any, problem: jax.Array) -> Any:
    if len(leaf) == 1:
        # Group labels that are known stay so, since their layout may spare a scatter.
        return leaf[0] if leaf.dtype.kind == "i" and leaf.ndim > 1 else jnp.asarray(leaf[0])
    # Gathered flat: XLA otherwise picks a layout that it must then transpose.
    return jnp.reshape(leaf, (len(leaf), -1)).at[problem].get(mode="promise_in_bounds").reshape(leaf.shape[1:])


def _lane(kernel: Callable, structure: Any, data: list, problem: jax.Array, *arguments: Any) -> Any:
    return kernel(structure.unflatten([_of_problem(leaf, problem) for leaf in data]), *arguments)


def _jitted(
    kernel: Callable, structure: Any, mesh: Mesh, layout: tuple[PartitionSpec, ...], is_long: bool = False
) -> Any:
    def blocks(data: list, lanes: tuple, used: Ints) -> Any:
        """`lanes` has the axes (block, lane), and only the first `used` blocks are run."""
        block = jax.jit(jax.vmap(functools.partial(_lane, kernel, structure, data)))

        def run(number: Ints | int) -> Any:
            return block(*jax.tree.map(lambda array: array[number], lanes))

        def store(number: Ints, results: Any) -> Any:
            return jax.tree.map(
                lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, number, 0), results, run(number)
            )

        capacity = len(lanes[0])
        if capacity == 1:
            return jax.tree.map(lambda own: own[None], run(0))
        empty = jax.tree.map(lambda own: jnp.zeros((capacity, *own.shape), own.dtype), jax.eval_shape(run, 0))
        return lax.fori_loop(0, used, store, empty)

    def sharded(data: list, lanes: tuple, used: Ints) -> Any:
        if mesh.size == 1:
            return blocks(data, lanes, used)
        # shard_map, unlike automatic partitioning, lets each device leave its loops without waiting for the others.
        split = PartitionSpec(None, "lanes")
        specs = list(layout), split, PartitionSpec()
        return jax.shard_map(blocks, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(data, lanes, used)

    sharded.__name__ = kernel.__name__
    return jax.jit(sharded, compiler_options=devices.compiler_options(mesh, is_long))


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
    source = np.hstack([_lengthen(own if len(own) else np.zeros(1, int), size).reshape(-1, block) for own in queues])
    filled = np.hstack([np.arange(size).reshape(-1, block) < len(own) for own in queues])
    return _Seating(source.ravel(), filled.ravel(), source[filled])


class Batch:
    """Problems on the devices. Each leaf of `data` has a leading axis over problems, or of length one if shared.

    Problems are dealt to the devices in turn. If there are fewer than devices, each device has them all.
    `is_long` says that its kernel takes many seconds to compile.
    """

    def __init__(self, data: Any, numbers_per_lane: int, is_long: bool = False) -> None:
        self._leaves, self._structure = jax.tree.flatten(data)
        self._numbers, self._is_long, self._programs = numbers_per_lane, is_long, programs_in(self._structure)
        self._mesh, self.on_accelerator = devices.current_mesh(), devices.on_accelerator()
        self.problems, count = max(map(len, self._leaves), default=1), self._mesh.size
        self.block = devices.widest_block(numbers_per_lane) * count
        self.enough_lanes = min(self.block, _BUSY * count) if self.on_accelerator else self.block
        self._dealt = 1 < count <= self.problems
        whole, split = PartitionSpec(), PartitionSpec("lanes")
        self._layout = tuple(split if self._dealt and len(leaf) > 1 else whole for leaf in self._leaves)
        self._placed: list | None = None

    def __reduce__(self) -> tuple:
        return Batch, (self.data, self._numbers, self._is_long)

    @property
    def numbers_per_lane(self) -> int:
        return self._numbers

    @functools.cached_property
    def shape(self) -> Hashable:
        """What a kernel's code depends on. It holds no user's function, so it keeps none alive."""
        problems = bucket(self.problems, 2)
        return hash(self._structure), *((len(leaf) > 1 and problems, leaf.shape[1:]) for leaf in self._leaves)

    @property
    def is_traced(self) -> bool:
        return is_traced(self._leaves)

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
        if not self._dealt:
            return _lengthen(leaf, bucket(self.problems, 2))
        count = self._mesh.size
        hands = np.arange(count * bucket(-(self.problems // -count), 2)).reshape(-1, count).T
        return leaf[np.minimum(hands.ravel(), self.problems - 1)]

    @property
    def data(self) -> Any:
        return self._structure.unflatten(self._leaves)

    def is_small(self, lanes: int) -> bool:
        return lanes * self._numbers <= HOST_WORK

    def run_portable(self, step: Callable, problems: Ints, *arguments: Any) -> Any:
        """`run` for a step that is written against `xp` and takes an axis of lanes. Small work is not compiled."""
        if self.is_traced or self.is_small(len(problems)):
            return step(self._structure.unflatten([select(leaf, problems) for leaf in self._leaves]), *arguments)
        return self.run(step, problems, *arguments)

    def _queues(self, problems: Ints) -> list[Ints]:
        """The lanes that each of several devices runs."""
        count = self._mesh.size
        if self._dealt:
            return [np.flatnonzero(problems % count == device) for device in range(count)]
        return [np.arange(device, len(problems), count) for device in range(count)]

    def _shape(self, lanes: int, blocks: int | None, bulky: bool) -> tuple[int, int]:
        """The blocks in one call and the lanes in one block, for a device that has this many lanes to run."""
        widest = self.block // self._mesh.size
        if self.on_accelerator:
            return 1, devices.ladder_block(lanes, widest)
        return blocks or (1 if bulky or widest < 16 else _BLOCKS_PER_CALL), widest

    def _compiled(self, kernel: Callable, lanes: tuple) -> Any:
        key = kernel, self._structure, self._mesh, self._layout, self._is_long
        shapes = shapes_of([*self._data, *jax.tree.leaves(lanes)]) if self._programs else None
        return remembered((key, shapes), self._programs, lambda: _jitted(*key))

    def _call(self, kernel: Callable, lanes: tuple, used: int) -> Any:
        """One call into XLA. Arguments and results have the axes (block, lane), and the first `used` blocks are run."""
        with jax.enable_x64():
            return jax.tree.map(np.asarray, self._compiled(kernel, lanes)(self._data, lanes, used))

    def run(
        self, kernel: Callable, problems: Ints, *arguments: Any, blocks: int | None = None, bulky: bool = False
    ) -> Any:
        """`kernel(data[problem], *arguments[lane])` for each lane, as NumPy arrays. There is at least one lane.

        On CPU a call into XLA runs several `blocks`, which hides Python's overhead, but only one if a lane's arguments
        or results are `bulky`.
        """
        if self.is_traced or is_traced(jax.tree.leaves(arguments)):
            return jax.vmap(functools.partial(_lane, kernel, self._structure, self._leaves))(problems, *arguments)
        queues = self._queues(problems) if self._mesh.size > 1 else []
        longest = max(map(len, queues), default=len(problems))
        capacity, block = self._shape(longest, blocks, bulky)
        size, seats = capacity * block, capacity * block * self._mesh.size
        local = problems // self._mesh.size if self._dealt else problems

        def call(start: int) -> tuple[_Seating, Any]:
            own = slice(start, min(start + size, longest))
            if queues:
                seating = _seated([queue[own] for queue in queues], capacity, block)
            else:
                seating = _Seating(source=own, filled=slice(own.stop - start), lanes=own)

            def arranged(array: Numbers) -> Numbers:
                return _lengthen(array[seating.source], seats).reshape(capacity, seats // capacity, *array.shape[1:])

            lanes = jax.tree.map(arranged, (local, *arguments))
            return seating, self._call(kernel, lanes, -((own.stop - start) // -block))

        starts = range(0, longest, size)
        outputs: list[Numbers] = []
        for seating, results in in_order(call, starts, threaded=len(starts) > 1):
            leaves, structure = jax.tree.flatten(results)
            outputs = outputs or [np.empty((len(problems), *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
            for output, leaf in zip(outputs, leaves):
                output[seating.lanes] = leaf.reshape(seats, *leaf.shape[2:])[seating.filled]
        return jax.tree.unflatten(structure, outputs)
