"""Makes a kernel for one lane into one call of XLA that runs many lanes, a block at a time.

`runtime.batching` explains calls, blocks and seats.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from elsurvey.engine.arrays import Numbers
from elsurvey.runtime import devices
from elsurvey.runtime.aliases import Kernel, PyTree
from elsurvey.runtime.scratch import scratch_bytes


class KernelPlan(NamedTuple):
    """All that a call's compiled code depends on, except the shapes of its arguments."""

    kernel: Kernel
    structure: PyTreeDef  # of the batch's data
    mesh: Mesh
    partitions: tuple[PartitionSpec, ...]  # how each leaf of the data is shared among the devices
    widest_block: int  # in lanes, on one device
    compiles_quickly: bool


def _entry_of_problem(leaf: Numbers | jax.Array, problem: jax.Array) -> Numbers | jax.Array:
    """Return `leaf[problem]`, or the only entry of a leaf that all problems share."""
    if len(leaf) == 1:
        if leaf.dtype.kind == "i" and leaf.ndim > 1:
            return leaf[0]  # group labels that are known while tracing stay so, since their layout may spare a scatter
        return jnp.asarray(leaf[0])

    # The entry is gathered flat, since XLA otherwise picks a layout that it must then transpose.
    flat_entries = jnp.reshape(leaf, (len(leaf), -1))
    return flat_entries.at[problem].get(mode="promise_in_bounds").reshape(leaf.shape[1:])


def run_lane(
    kernel: Kernel, structure: PyTreeDef, leaves: Sequence[Numbers | jax.Array], problem: jax.Array, *arguments: PyTree
) -> PyTree:
    """Run the kernel on one problem of a batch's data, whose leaves are given apart from their structure."""
    problem_data = structure.unflatten([_entry_of_problem(leaf, problem) for leaf in leaves])
    return kernel(problem_data, *arguments)


def _run_blocks(
    block_kernel: Callable[..., PyTree], lanes: tuple[PyTree, ...], used: jax.Array, width: int, most_bytes: int
) -> PyTree:
    """Run the first `used` lanes in blocks of this width, or of a narrower one if those need over `most_bytes`.

    `block_kernel` runs the lanes of one block side by side. `lanes` holds its arguments for all the seats. These and
    the results have the shape (block, seat, ...) of the call, whatever width is used here.
    """
    call_shape = lanes[0].shape
    block_count = lanes[0].size // width
    blocks = jax.tree.map(lambda array: array.reshape(block_count, width, *array.shape[2:]), lanes)

    def run_block(number: jax.Array | int) -> PyTree:
        return block_kernel(*jax.tree.map(lambda array: array[number], blocks))

    traced_block, result_shapes = jax.make_jaxpr(run_block, return_shape=True)(0)
    if width > 1:
        needed_bytes = scratch_bytes(traced_block.jaxpr)
        if needed_bytes > most_bytes:
            narrower = devices.power_of_two_below(width * most_bytes // needed_bytes)
            return _run_blocks(block_kernel, lanes, used, narrower, most_bytes)

    def run_and_store_block(number: jax.Array, results: PyTree) -> PyTree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, number, 0), results, run_block(number)
        )

    if block_count == 1:
        results = jax.tree.map(lambda part: part[None], run_block(0))
    else:
        zeros = jax.tree.map(lambda part: jnp.zeros((block_count, *part.shape), part.dtype), result_shapes)
        used_blocks = (used + width - 1) // width
        results = lax.fori_loop(0, used_blocks, run_and_store_block, zeros)
    return jax.tree.map(lambda whole: whole.reshape(*call_shape, *whole.shape[2:]), results)


def jit_over_lanes(plan: KernelPlan) -> Callable[..., PyTree]:
    """Return a jitted function of the data's leaves, the lanes' arguments and the number of lanes for each device.

    The lanes' arguments and results have the shape (block, seat, ...), and the devices share out each block's seats.
    """
    mesh = plan.mesh
    most_bytes = devices.scratch_budget(mesh)

    def on_one_device(leaves: list[jax.Array], lanes: tuple[PyTree, ...], used: jax.Array) -> PyTree:
        """Run the first `used` of one device's seats, a block at a time."""
        block_kernel = jax.jit(jax.vmap(functools.partial(run_lane, plan.kernel, plan.structure, leaves)))
        width = min(plan.widest_block, lanes[0].shape[1])
        return _run_blocks(block_kernel, lanes, used, width, most_bytes)

    def on_all_devices(leaves: list[jax.Array], lanes: tuple[PyTree, ...], used: jax.Array) -> PyTree:
        """Run each device's seats on that device."""
        if mesh.size == 1:
            return on_one_device(leaves, lanes, used)

        # shard_map, unlike automatic partitioning, lets each device leave its loops without waiting for the others.
        by_seat = PartitionSpec(None, "lanes")
        in_specs = list(plan.partitions), by_seat, PartitionSpec()
        on_each_device = jax.shard_map(on_one_device, mesh=mesh, in_specs=in_specs, out_specs=by_seat, check_vma=False)
        return on_each_device(leaves, lanes, used)

    on_all_devices.__name__ = plan.kernel.__name__  # JAX's logs and its cache on disk show this name
    return jax.jit(on_all_devices, compiler_options=devices.compiler_options(mesh, plan.compiles_quickly))
