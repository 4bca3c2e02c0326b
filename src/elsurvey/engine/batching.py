"""Runs a kernel for many lanes: in blocks of one fixed size, on every core and device.

A lane is a problem (a sample) and its own arguments (a θ, a direction). The block size depends on the problem's
shape alone, so each kernel compiles once whatever the number of lanes, and memory is bounded.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from elsurvey.engine.arrays import Array, bucket

T = TypeVar("T")
U = TypeVar("U")

# Lanes × numbers a lane in one block. On CPU a block should stay near the cache; an accelerator needs more to fill it.
_CPU_BLOCK = 1 << 17
_ACCELERATOR_BLOCK = 1 << 24
_NUMBERS_PER_LANE = 512
_BLOCKS_PER_CALL = 8

# XLA vectorises a sum only if it may reorder it. NaN, infinities, division and library functions stay exact.
_CPU_OPTIONS = {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_enable_fast_min_max": False,
    "xla_cpu_prefer_vector_width": 512,
}
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_to_one_thread() -> None:
    """Mark this thread as one of many workers, so that it starts no others."""
    _thread.pooled = True


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "elsurvey", initializer=keep_to_one_thread)


def in_order(function: Callable[[T], U], items: Iterable[T], *, threaded: bool = True) -> Iterator[U]:
    """A lazy `map` over the cores, with few items in flight. Inside another such map it is a plain loop."""
    if not threaded or getattr(_thread, "pooled", False) or cores() == 1:
        yield from map(function, items)
        return
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(_pool().submit(function, item))
            if len(pending) > 2 * cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def evenly(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`in_order` for items of equal cost. Any left after the last full round run here, each on all cores."""
    pooled = len(items) - len(items) % cores()
    return [*in_order(function, items[:pooled]), *map(function, items[pooled:])]


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("lanes",))


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The options that this XLA still knows."""
    if jax.default_backend() != "cpu":
        return {}
    from jax.extend.backend import get_compile_options

    known = get_compile_options(1, 1).executable_build_options.debug_options
    return dict(_CPU_OPTIONS) if hasattr(known, "xla_cpu_enable_fast_math") else {}


def block_budget() -> int:
    return _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK


@functools.cache
def _compiled(kernel: Callable) -> Callable:
    def lane(data: Any, problem: Array, *arguments: Any) -> Any:
        def select(leaf: Array) -> Array:
            if len(leaf) == 1:
                return leaf[0]
            # Gathered flat: XLA otherwise picks a layout that it must then transpose.
            return leaf.reshape(len(leaf), -1).at[problem].get(mode="promise_in_bounds").reshape(leaf.shape[1:])

        return kernel(jax.tree.map(select, data), *arguments)

    def blocks(data: Any, lanes: tuple, used: Array) -> Any:
        """`lanes` has the axes (block, lane), and only the first `used` blocks are run."""
        block = jax.jit(jax.vmap(functools.partial(lane, data)))

        def run(number: Array) -> Any:
            return block(*jax.tree.map(lambda array: array[number], lanes))

        def store(number: Array, results: Any) -> Any:
            return jax.tree.map(
                lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, number, 0), results, run(number)
            )

        capacity = len(lanes[0])
        if capacity == 1:
            return jax.tree.map(lambda own: own[None], run(0))
        empty = jax.tree.map(lambda own: jnp.zeros((capacity, *own.shape), own.dtype), jax.eval_shape(run, 0))
        return lax.fori_loop(0, used, store, empty)

    def sharded(data: Any, lanes: tuple, used: Array) -> Any:
        if _mesh().size == 1:
            return blocks(data, lanes, used)
        # shard_map, unlike automatic partitioning, lets each device leave its loops without waiting for the others.
        whole, split = PartitionSpec(), PartitionSpec(None, "lanes")
        mapped = jax.shard_map(blocks, mesh=_mesh(), in_specs=(whole, split, whole), out_specs=split, check_vma=False)
        return mapped(data, lanes, used)

    sharded.__name__ = kernel.__name__
    return jax.jit(sharded, compiler_options=_compiler_options())


def _lengthen(array: Array, size: int) -> Array:
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]


class Batch:
    """Problems on the devices. Each leaf of `data` has a leading axis over problems, or of length one if shared."""

    def __init__(self, data: Any, numbers_per_lane: int) -> None:
        self.problems = max(len(leaf) for leaf in jax.tree.leaves(data))
        padded = bucket(self.problems, 2)
        data = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else _lengthen(leaf, padded), data)
        with jax.enable_x64():
            placement = NamedSharding(_mesh(), PartitionSpec()) if _mesh().size > 1 else None
            self._data = jax.device_put(data, placement)
        lanes = max(1, block_budget() // max(numbers_per_lane, _NUMBERS_PER_LANE))
        self.block = (1 << (lanes.bit_length() - 1)) * _mesh().size

    @property
    def data(self) -> Any:
        """The problems on the host again, which on CPU copies nothing."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self.problems], self._data)

    def run(
        self, kernel: Callable, problems: Array, *arguments: Array | None, repeats: int = 1, bulky: bool = False
    ) -> Any:
        """`kernel(data[problem], *arguments[lane])` for each lane, as NumPy arrays. There is at least one lane.

        A call into XLA runs many blocks, which hides Python's overhead, fewer if the kernel `repeats` its solve, and
        one if a lane's arguments or results are `bulky`.
        """
        compiled, count = _compiled(kernel), len(problems)
        capacity = 1 if bulky or self.block < 16 * _mesh().size else max(2, _BLOCKS_PER_CALL // repeats)
        size = capacity * self.block

        def call(start: int) -> Any:
            def arranged(array: Array) -> Array:
                return _lengthen(array[start : start + size], size).reshape(capacity, self.block, *array.shape[1:])

            lanes = tuple(None if array is None else arranged(array) for array in (problems, *arguments))
            with jax.enable_x64():
                leaves, structure = jax.tree.flatten(
                    compiled(self._data, lanes, -(min(count - start, size) // -self.block))
                )
                return [np.asarray(leaf).reshape(size, *leaf.shape[2:]) for leaf in leaves], structure

        starts = range(0, count, size)
        outputs: list[Array] = []
        for start, (leaves, structure) in zip(starts, in_order(call, starts, threaded=len(starts) > 1)):  # noqa: B007
            outputs = outputs or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            for output, leaf in zip(outputs, leaves):
                output[start : start + size] = leaf[: count - start]
        return jax.tree.unflatten(structure, outputs)
