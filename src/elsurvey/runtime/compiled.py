"""The compiled code that this process holds.

The package's own kernels are few, and are kept. Those with a user's function in them are not: each compiled kernel
holds memory and up to a few hundred memory mappings, of which Linux allows 65,530. So only the latest are kept.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from elsurvey.engine.branches import stop_pilot_before_compiling
from elsurvey.engine.settings import kernel_settings
from elsurvey.errors import ElsurveyError
from elsurvey.progress import compiling
from elsurvey.runtime.aliases import PyTree
from elsurvey.runtime.forks import require_usable_jax
from elsurvey.runtime.program import Program

_ERRORS_OF_JAX = (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError)
_MOST_USERS_KERNELS = 48
_package_kernels: dict[Hashable, "CompiledFunction"] = {}
# The kernels that have a user's function in them. The latest used is last.
_users_kernels: OrderedDict[Hashable, "CompiledFunction"] = OrderedDict()
_cache_lock = threading.Lock()


def first_line_of(error: BaseException) -> str:
    """Return the first line of an error's message, or an empty string if it has none."""
    lines = str(error).splitlines()
    return lines[0] if lines else ""


class CompiledFunction:
    """A jitted function for arguments of one shape. It compiles on its first call, and explains its failures."""

    def __init__(self, jitted: Callable[..., PyTree], programs: tuple[Program, ...]) -> None:
        self._jitted = jitted
        self._holds_users_function = bool(programs)
        self._reads_array_in_mesh = any(program.reads_array_in_mesh for program in programs)
        self._is_compiled = False
        self._first_call_lock = threading.Lock()

    def __getattr__(self, name: str) -> Any:
        """Offer the jitted function's own methods, such as `trace` and `clear_cache`."""
        return getattr(self._jitted, name)

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run the function and wait for its results, so that any failure shows here."""
        try:
            return jax.block_until_ready(self._start(arguments))
        except ElsurveyError:
            raise
        except Exception as error:
            cause = first_line_of(error)
            if "RESOURCE_EXHAUSTED" in cause or "Out of memory" in cause:
                advice = "Free some."
                if self._holds_users_function:
                    advice = "Have the function that was given make smaller arrays, or loop over parts with lax.map."
                raise ElsurveyError(
                    f"There is not enough memory for the compiled code. {advice} XLA said: {cause}"
                ) from error
            if self._reads_array_in_mesh:
                raise ElsurveyError(
                    "The function that was given reads an array that was made under jax.set_mesh, and the compiled "
                    "code runs outside that mesh. Convert the array with np.asarray, outside the function. JAX raised "
                    f"{type(error).__name__}: {cause}"
                ) from error
            if not self._holds_users_function or not isinstance(error, _ERRORS_OF_JAX):
                raise
            # A function that traces alone may still fail when it is differentiated, batched or run.
            raise ElsurveyError(
                "JAX cannot differentiate, batch or run the function that was given. A callback needs a custom_jvp and "
                f"a vmap_method. It raised {type(error).__name__}: {cause}"
            ) from error

    def _start(self, arguments: tuple[PyTree, ...]) -> PyTree:
        """Call the function without waiting for its results. Only one thread makes the first call, which compiles."""
        if not self._is_compiled:
            with self._first_call_lock:  # other threads would trace it too, and only slow this one
                if not self._is_compiled:
                    with compiling():
                        results = self._jitted(*arguments)
                    self._is_compiled = True
                    return results
        return self._jitted(*arguments)


def programs_in(structure: PyTreeDef) -> tuple[Program, ...]:
    """Return the users' functions among the static fields of a pytree, at any depth."""
    programs = []
    node = structure.node_data()  # None for a leaf, and else the node's class and its static fields
    if node is not None and isinstance(node[1], tuple):
        for field in node[1]:
            program = getattr(field, "program", field)  # a static field may be a whole `TracedFunction`
            if isinstance(program, Program):
                programs.append(program)

    for child in structure.children():
        programs.extend(programs_in(child))
    return tuple(programs)


def cached_function(
    key: Hashable, programs: tuple[Program, ...], build: Callable[[], Callable[..., PyTree]]
) -> CompiledFunction:
    """Return the function that is kept under `key`. If there is none, keep the jitted one that `build()` returns.

    The key must hold the shapes of the arguments. `programs` are the users' functions inside the function.
    """
    require_usable_jax()
    stop_pilot_before_compiling()
    with _cache_lock:
        if not programs:
            function = _package_kernels.get(key)
            if function is None:
                function = CompiledFunction(build(), programs)
                _package_kernels[key] = function
            return function

        key = key, programs
        if key not in _users_kernels:
            _users_kernels[key] = CompiledFunction(build(), programs)
            if len(_users_kernels) > _MOST_USERS_KERNELS:
                _, least_recent = _users_kernels.popitem(last=False)
                least_recent.clear_cache()
        _users_kernels.move_to_end(key)
        return _users_kernels[key]


def shapes_and_dtypes(leaves: Iterable[object]) -> Hashable:
    """Return a key with the shape and the type of each leaf. A Python number has neither attribute."""
    return tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)


def call_compiled(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `jax.jit(function)(*arguments)` under `kernel_settings`. The arguments may hold a user's function."""
    leaves, structure = jax.tree.flatten(arguments)

    def build() -> Callable[..., PyTree]:
        """Jit a function of the leaves alone, so that JAX's global caches keep no user's function alive."""

        def of_leaves(leaves: list[jax.Array]) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        of_leaves.__name__ = function.__name__
        return jax.jit(of_leaves)

    with kernel_settings():
        key = function, structure, shapes_and_dtypes(leaves)
        return cached_function(key, programs_in(structure), build)(leaves)
