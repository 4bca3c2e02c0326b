"""The settings of JAX under which the package's code is traced and run, whatever the user's own are.

Each is a context, which threads do not inherit, so it is entered at every call into JAX. Two settings stay the user's:
the default device, and the kind of random bits that their own functions draw.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax

# The code is written against NumPy's rules, by which Booleans count as numbers and arrays of any rank broadcast.
_PROMOTION = (
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
)
_KERNELS = (
    *_PROMOTION,
    (jax.enable_x64, True),
    (jax.disable_jit, False),  # a kernel is planned from its trace
    (jax.debug_nans, False),  # NaN marks a lane that has failed, and fills a branch that is not taken
    (jax.debug_infs, False),  # an unbounded deviance is infinite
    (jax.check_tracer_leaks, False),  # a user's function is watched as it is traced, to see which columns it reads
    (jax.transfer_guard_host_to_device, "allow"),  # kernels take NumPy's arrays, and give them back
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
)


def _enter(stack: contextlib.ExitStack, settings: Sequence[tuple[Any, object]]) -> None:
    """Give each setting its value until the stack is closed."""
    for setting, value in settings:
        # To read a setting costs far less than to enter it. `disable_jit` is a plain function, and cannot be read.
        if getattr(setting, "value", None) != value:
            stack.enter_context(setting(value))


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Promote types and ranks as NumPy does. This is all that is set for code that runs in a user's own trace."""
    with contextlib.ExitStack() as stack:
        _enter(stack, _PROMOTION)
        yield


@contextlib.contextmanager
def kernel_settings() -> Iterator[None]:
    """Trace and run in float64, with JAX's default rules, and outside the user's mesh of devices."""
    with contextlib.ExitStack() as stack:
        _enter(stack, _KERNELS)
        # On a single device, a mesh cannot clash with a kernel's, and the user's arrays may need it.
        if not jax.sharding.get_abstract_mesh().empty and jax.device_count() > 1:
            # JAX refuses to change the mesh inside a trace. There it is a kernel's own, and must stay.
            with contextlib.suppress(ValueError):
                stack.enter_context(jax.set_mesh(None))
        yield
