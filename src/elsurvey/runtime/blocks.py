"""A kernel for one lane, made into one call of XLA that runs many lanes, a block at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from elsurvey.runtime import devices
from elsurvey.runtime.scratch import scratch_bytes


def _of_problem(leaf: Any, problem: jax.Array) -> Any:
    if len(leaf) == 1:
        # Group labels that are known stay so, since their layout may spare a scatter.
        return leaf[0] if leaf.dtype.kind == "i" and leaf.ndim > 1 else jnp.asarray(leaf[0])
    # Gathered flat: XLA otherwise picks a layout that it must then transpose.
    return jnp.reshape(leaf, (len(leaf), -1)).at[problem].get(mode="promise_in_bounds").reshape(leaf.shape[1:])


def run_lane(kernel: Callable, structure: Any, data: list, problem: jax.Array, *arguments: Any) -> Any:
    """The kernel on one problem of the data, whose leaves are given apart from their structure."""
    return kernel(structure.unflatten([_of_problem(leaf, problem) for leaf in data]), *arguments)


def _run_blocks(block: Callable, lanes: tuple, used: jax.Array, width: int, most_bytes: int) -> Any:
    """Runs the first `used` lanes in blocks of this width, or of a narrower one if those need too much memory."""
    seats = lanes[0].shape
    count = lanes[0].size // width
    blocks = jax.tree.map(lambda array: array.reshape(count, width, *array.shape[2:]), lanes)

    def run(number: jax.Array | int) -> Any:
        return block(*jax.tree.map(lambda array: array[number], blocks))

    traced, shapes = jax.make_jaxpr(run, return_shape=True)(0)
    if width > 1 and (needed := scratch_bytes(traced.jaxpr)) > most_bytes:
        narrower = devices.power_of_two_below(width * most_bytes // needed)
        return _run_blocks(block, lanes, used, narrower, most_bytes)

    def store(number: jax.Array, results: Any) -> Any:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, number, 0), results, run(number)
        )

    if count == 1:
        results = jax.tree.map(lambda part: part[None], run(0))
    else:
        empty = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), shapes)
        results = lax.fori_loop(0, (used + width - 1) // width, store, empty)
    return jax.tree.map(lambda whole: whole.reshape(*seats, *whole.shape[2:]), results)


def jitted(
    kernel: Callable, structure: Any, mesh: Mesh, layout: tuple[PartitionSpec, ...], widest: int, compiles_quickly: bool
) -> Any:
    """A function of the data's leaves, the lanes' arguments and the number of lanes that each device must run.

    The lanes' arguments and results have the axes (row, seat), and the devices share each row's seats out among them.
    """
    most_bytes = devices.scratch_budget(mesh)

    def on_one_device(data: list, lanes: tuple, used: jax.Array) -> Any:
        block = jax.jit(jax.vmap(functools.partial(run_lane, kernel, structure, data)))
        return _run_blocks(block, lanes, used, min(widest, lanes[0].shape[1]), most_bytes)

    def sharded(data: list, lanes: tuple, used: jax.Array) -> Any:
        if mesh.size == 1:
            return on_one_device(data, lanes, used)
        # shard_map, unlike automatic partitioning, lets each device leave its loops without waiting for the others.
        split = PartitionSpec(None, "lanes")
        specs = list(layout), split, PartitionSpec()
        on_each = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return on_each(data, lanes, used)

    sharded.__name__ = kernel.__name__
    return jax.jit(sharded, compiler_options=devices.compiler_options(mesh, compiles_quickly))
