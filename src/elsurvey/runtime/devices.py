"""Where kernels run, and the sizes of block that suit the place.

A mesh is JAX's name for a set of devices. Ours has one axis, "lanes". A card is one accelerator, such as a GPU.
`runtime.batching` explains calls and blocks.
"""

import contextlib
import functools
import threading

import jax
import jaxlib.version
import numpy as np
from jax.sharding import Mesh

from elsurvey.runtime.forks import after_fork, require_usable_jax

# Lanes × numbers a lane in one block. On CPU a block should stay near the cache; an accelerator needs more to fill it.
_CPU_BLOCK_NUMBERS = 1 << 17
_ACCELERATOR_BLOCK_NUMBERS = 1 << 24
# A smaller lane counts as this large, which bounds the width of a block.
_LEAST_NUMBERS_PER_LANE = 512

# The widths of an accelerator's blocks, up to the widest that fits. Each is compiled on first use, so they are few.
_LADDER_WIDTHS = (8, 64, 512, 4096)
_LEAST_SHARE_FILLED = 0.8

# The bytes that one block may work in. A card's are also at most a share of its memory.
_CPU_SCRATCH_BYTES = 1 << 28
_ACCELERATOR_SCRATCH_BYTES = 1 << 31
_SCRATCH_SHARE_OF_A_CARD = 1 / 8

# A call runs on all the cards at once. While one runs the next is made ready, and more would only hold memory.
_CALLS_IN_FLIGHT = 2
# Tests and benchmarks set this, to follow an accelerator's plan on a CPU.
_ALWAYS_ACCELERATOR = False

# This pass of the compiler would split a sum into several kernels.
_DISABLED_PASSES = ["tree_reduction_rewriter"]
if jaxlib.version.__version_info__ < (0, 12):
    _DISABLED_PASSES.append("cse_barrier_expander")  # in these releases it drops barriers ahead of fusion

# XLA vectorises a sum only if it may reorder it. NaN, infinities, division and library functions stay exact.
_CPU_OPTIONS: dict[str, bool | int | str] = {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_enable_fast_min_max": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
}
# These halve the time to compile. A long kernel then runs about as fast, but a short one would lose a tenth.
_QUICK_OPTIONS: dict[str, bool | int | str] = {"xla_backend_optimization_level": 1}
if jaxlib.version.__version_info__ < (0, 11):  # later releases may lack the older emitters
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def chosen_device() -> jax.Device | str | None:
    """Return what `jax.default_device` has set in this thread: a device, a platform's name or None."""
    return jax.default_device.value


def current_mesh() -> Mesh:
    """Return the mesh of the chosen device, or else of every local device of the chosen or the default platform."""
    require_usable_jax()
    return _mesh_of(chosen_device())


@functools.cache
def _mesh_of(chosen: jax.Device | str | None) -> Mesh:
    """Return the mesh of one device, or of a platform's local devices. None is the default platform."""
    is_platform = chosen is None or isinstance(chosen, str)
    devices = jax.local_devices(backend=chosen) if is_platform else [chosen]
    return Mesh(np.array(devices), ("lanes",))


def _platform(mesh: Mesh) -> str:
    return mesh.devices[0].platform


def is_accelerator(mesh: Mesh) -> bool:
    return _ALWAYS_ACCELERATOR or _platform(mesh) != "cpu"


def power_of_two_below(count: int) -> int:
    """Return the largest power of two that is at most `count`, or else one."""
    return 1 << (max(1, count).bit_length() - 1)


def widest_block(mesh: Mesh, numbers_per_lane: int) -> int:
    """Return the most lanes that it pays one device to run side by side, if their memory allows."""
    block_numbers = _ACCELERATOR_BLOCK_NUMBERS if is_accelerator(mesh) else _CPU_BLOCK_NUMBERS
    return power_of_two_below(block_numbers // max(numbers_per_lane, _LEAST_NUMBERS_PER_LANE))


def ladder_block(lane_count: int, widest: int) -> int:
    """Return the widest of an accelerator's few block widths that these lanes nearly fill, or else the narrowest."""
    if lane_count == 1:
        return 1

    def is_nearly_filled(width: int) -> bool:
        seats = lane_count + -lane_count % width  # the next multiple of the width
        return lane_count >= _LEAST_SHARE_FILLED * seats

    widths = [width for width in _LADDER_WIDTHS if width < widest]
    widths.append(widest)
    return max(filter(is_nearly_filled, widths), default=widths[0])


def scratch_budget(mesh: Mesh) -> int:
    """Return the bytes that one block may work in, on one device."""
    if not is_accelerator(mesh):
        return _CPU_SCRATCH_BYTES

    budget = _ACCELERATOR_SCRATCH_BYTES
    for device in mesh.devices:
        card_bytes = (device.memory_stats() or {}).get("bytes_limit")
        if card_bytes:
            budget = min(budget, int(card_bytes * _SCRATCH_SHARE_OF_A_CARD))
    return budget


@functools.cache
def _call_semaphore(mesh: Mesh) -> threading.Semaphore:
    return threading.Semaphore(_CALLS_IN_FLIGHT)


after_fork(_call_semaphore.cache_clear)


def call_slot(mesh: Mesh) -> contextlib.AbstractContextManager[object]:
    """Return a context that waits until the devices have room for another call.

    On a CPU each thread has a core, and so need not wait.
    """
    if is_accelerator(mesh):
        return _call_semaphore(mesh)
    return contextlib.nullcontext()


def compiler_options(mesh: Mesh, compiles_quickly: bool = False) -> dict[str, bool | int | str]:
    """Return the options with which XLA compiles a kernel for these devices. Only a CPU has any."""
    if _platform(mesh) != "cpu" or not _xla_has_cpu_options():
        return {}
    return _CPU_OPTIONS | (_QUICK_OPTIONS if compiles_quickly else {})


@functools.cache
def _xla_has_cpu_options() -> bool:
    """Return whether the installed XLA still has the options for fast arithmetic on a CPU."""
    from jax.extend.backend import get_compile_options

    debug_options = get_compile_options(1, 1).executable_build_options.debug_options
    return hasattr(debug_options, "xla_cpu_enable_fast_math")
