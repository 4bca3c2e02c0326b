"""The compiled code that this process holds.

The package's own kernels are few, and are kept. Users' functions are not: each compiled kernel holds memory and up to a
few hundred memory mappings, of which Linux allows 65,530. So only the latest are kept.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from elsurvey.engine.branches import refuse_in_pilot
from elsurvey.errors import ElsurveyError
from elsurvey.progress import compiling
from elsurvey.runtime.forks import require_usable_jax
from elsurvey.runtime.program import Program

_USERS_KERNELS = 48
_own: dict[Hashable, Any] = {}
_users: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


class _Kernel:
    """A jitted function for arguments of one shape, which explains its failures."""

    def __init__(self, jitted: Any, *, is_users: bool) -> None:
        self._jitted = jitted
        self._is_users = is_users
        self._is_compiled = False
        self._first_call = threading.Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jitted, name)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return jax.block_until_ready(self._started(arguments))
        except ElsurveyError:
            raise
        except (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError) as error:
            first_line = (str(error).splitlines() or [""])[0]
            if "RESOURCE_EXHAUSTED" in first_line or "Out of memory" in first_line:
                advice = "Have the function that was given make smaller arrays, or loop over parts with lax.map."
                raise ElsurveyError(
                    f"There is not enough memory for the compiled code. {advice if self._is_users else 'Free some.'} "
                    f"XLA said: {first_line}"
                ) from error
            if not self._is_users:
                raise
            # A function that traces alone may still fail when it is differentiated, batched or run.
            raise ElsurveyError(
                "JAX cannot differentiate, batch or run the function that was given. A callback needs a custom_jvp and "
                f"a vmap_method. It raised {type(error).__name__}: {first_line}"
            ) from error

    def _started(self, arguments: tuple) -> Any:
        if not self._is_compiled:
            with self._first_call:  # other threads would trace it too, and only slow this one
                if not self._is_compiled:
                    with compiling():
                        results = self._jitted(*arguments)
                    self._is_compiled = True
                    return results
        return self._jitted(*arguments)


def programs_in(structure: Any) -> tuple[Program, ...]:
    """The users' functions among the static fields of a tree."""
    node = structure.node_data()
    fields = node[1] if node is not None and isinstance(node[1], tuple) else ()
    own = [part for field in fields if isinstance(part := getattr(field, "program", field), Program)]
    return (*own, *(program for child in structure.children() for program in programs_in(child)))


def remembered(key: Hashable, programs: tuple[Program, ...], build: Callable[[], Any]) -> Any:
    """The jitted function for `key`, which must hold the arguments' shapes. `programs` are users' functions in it."""
    require_usable_jax()
    refuse_in_pilot()
    with _lock:
        if not programs:
            return _own.get(key) or _own.setdefault(key, _Kernel(build(), is_users=False))
        key = key, programs
        if key not in _users:
            _users[key] = _Kernel(build(), is_users=True)
            if len(_users) > _USERS_KERNELS:
                _users.popitem(last=False)[1].clear_cache()
        _users.move_to_end(key)
        return _users[key]


def shapes_of(leaves: list) -> tuple:
    return tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.jit(function)(*arguments)` in float64, for arguments that may hold a user's function."""
    leaves, structure = jax.tree.flatten(arguments)

    def build() -> Any:
        # JAX's global caches see only the leaves, so they keep no user's function alive.
        def flat(leaves: list) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        return jax.jit(flat)

    with jax.enable_x64():
        return remembered((function, structure, shapes_of(leaves)), programs_in(structure), build)(leaves)
