"""Where kernels run, and the sizes of block that suit the place."""

import contextlib
import functools
import threading
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.sharding import Mesh

from elsurvey.runtime.forks import after_fork, require_usable_jax

# Lanes × numbers a lane in one block. On CPU a block should stay near the cache; an accelerator needs more to fill it.
_CPU_BLOCK = 1 << 17
_ACCELERATOR_BLOCK = 1 << 24
NUMBERS_PER_LANE = 512
# An accelerator's blocks, up to the widest that fits. Each is compiled on first use, so they are few.
_LADDER = (8, 64, 512, 4096)
_LEAST_FILLED = 0.8
# The bytes that one block may work in. A card's are also at most a share of its memory.
_CPU_SCRATCH = 1 << 28
_ACCELERATOR_SCRATCH = 1 << 31
_SHARE_OF_A_CARD = 1 / 8
# A call runs on all the cards at once. While one runs the next is made ready, and more would only hold memory.
_CALLS_IN_FLIGHT = 2
# Tests and benchmarks set this, to follow an accelerator's plan on a CPU.
_ALWAYS_ACCELERATOR = False

_EARLY_JAXLIB = jaxlib.version.__version_info__ < (0, 12)
# XLA vectorises a sum only if it may reorder it. NaN, infinities, division and library functions stay exact.
_CPU_OPTIONS = {
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_enable_fast_min_max": False,
    "xla_cpu_prefer_vector_width": 512,
    # The first would split a sum into several kernels. Before jaxlib 0.12 the second drops barriers ahead of fusion.
    "xla_disable_hlo_passes": "tree_reduction_rewriter" + (",cse_barrier_expander" if _EARLY_JAXLIB else ""),
}
# These halve the time to compile. A long kernel then runs about as fast, but a short one would lose a tenth.
_QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jaxlib.version.__version_info__ < (0, 11):  # later releases may lack the older emitters
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def chosen_device() -> Any:
    """What `jax.default_device` has set in this thread: a device, a platform's name or None."""
    return jax.default_device.value


def current_mesh() -> Mesh:
    """The chosen device, or else every local one."""
    require_usable_jax()
    return _mesh(chosen_device())


@functools.cache
def _mesh(chosen: Any) -> Mesh:
    devices = jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    return Mesh(np.array(devices), ("lanes",))


def _platform(mesh: Mesh) -> str:
    return mesh.devices[0].platform


def is_accelerator(mesh: Mesh) -> bool:
    return _ALWAYS_ACCELERATOR or _platform(mesh) != "cpu"


def power_of_two_below(count: int) -> int:
    """The largest power of two that is at most `count`, or else one."""
    return 1 << (max(1, count).bit_length() - 1)


def widest_block(mesh: Mesh, numbers_per_lane: int) -> int:
    """The most lanes that it pays one device to run side by side, if their memory allows."""
    numbers = _ACCELERATOR_BLOCK if is_accelerator(mesh) else _CPU_BLOCK
    return power_of_two_below(numbers // max(numbers_per_lane, NUMBERS_PER_LANE))


def scratch_budget(mesh: Mesh) -> int:
    """The bytes that one block may work in, on one device."""
    if not is_accelerator(mesh):
        return _CPU_SCRATCH
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in mesh.devices]
    return min([_ACCELERATOR_SCRATCH, *(int(limit * _SHARE_OF_A_CARD) for limit in limits if limit)])


@functools.cache
def _turns(mesh: Mesh) -> threading.Semaphore:
    return threading.Semaphore(_CALLS_IN_FLIGHT)


after_fork(_turns.cache_clear)


def turn_on(mesh: Mesh) -> contextlib.AbstractContextManager:
    """Waits until the devices have room for another call. On a CPU each thread has a core, and so need not wait."""
    return _turns(mesh) if is_accelerator(mesh) else contextlib.nullcontext()


def ladder_block(lanes: int, widest: int) -> int:
    """The widest block that these lanes nearly fill."""
    if lanes == 1:
        return 1
    rungs = [*(rung for rung in _LADDER if rung < widest), widest]
    return max((rung for rung in rungs if lanes >= _LEAST_FILLED * (lanes + -lanes % rung)), default=rungs[0])


def compiler_options(mesh: Mesh, compiles_quickly: bool = False) -> dict[str, Any]:
    if _platform(mesh) != "cpu" or not _knows_cpu_options():
        return {}
    return _CPU_OPTIONS | (_QUICK_OPTIONS if compiles_quickly else {})


@functools.cache
def _knows_cpu_options() -> bool:
    from jax.extend.backend import get_compile_options

    return hasattr(get_compile_options(1, 1).executable_build_options.debug_options, "xla_cpu_enable_fast_math")
