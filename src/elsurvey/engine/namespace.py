"""`xp`, the array namespace that every step is written against.

A call goes to jax.numpy if a positional argument is a JAX array, and else to NumPy. So a single fit never meets the
compiler, and under a trace whatever depends on constants alone is worked out at once. `special` chooses in the same
way between the special functions of SciPy and of JAX. See "One statement of each step" in docs/architecture.md.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

__all__ = ["computed_once", "is_traced", "special", "xp"]

T = TypeVar("T")

# The commonest types that are not JAX's. A look-up in this set is much quicker than `isinstance(x, jax.Array)`.
_HOST_TYPES = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool, type(None)})
# Under a trace, a matrix product with at most this many terms in each entry is spelt out as products and a sum.
# XLA fuses those with the steps around them, but calls a library for each small matrix of a `matmul`.
MOST_SPELT_OUT = 10


def is_traced(*values: Any) -> bool:
    """Whether any of the arguments, or any entry of a list or tuple among them, is a JAX array."""
    for candidate in values:
        if type(candidate) in _HOST_TYPES:
            continue
        if isinstance(candidate, list | tuple):
            if is_traced(*candidate):
                return True
        elif isinstance(candidate, jax.Array):
            return True
    return False


def computed_once(tree: T) -> T:
    """Return the same arrays, marked so that a kernel computes and stores them once.

    XLA would else compile and run their steps again for each use. NumPy's arrays pass through unchanged.
    """

    def behind_barrier(leaf: object) -> object:
        if isinstance(leaf, jax.Array):
            return lax.optimization_barrier(leaf)
        return leaf

    return jax.tree.map(behind_barrier, tree)


def _vecdot(left: jax.Array, right: jax.Array) -> jax.Array:
    """The inner product along the last axis, spelt out so that XLA can fuse it."""
    return jnp.sum(left * right, axis=-1, dtype=float)


def _matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """The product of stacks of matrices, (..., i, j) by (..., j, k), spelt out if the axis j is short."""
    if left.shape[-1] > MOST_SPELT_OUT:
        return jnp.matmul(left, right)
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


_JAX_REPLACEMENTS = {"vecdot": _vecdot, "matmul": _matmul}


class _Namespace:
    """Stands for two modules with the same functions, and sends each call to the one that suits its arguments."""

    def __init__(self, host_module: ModuleType, jax_module: ModuleType) -> None:
        self._host_module = host_module
        self._jax_module = jax_module

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        host_function = getattr(self._host_module, name)
        jax_function = _JAX_REPLACEMENTS.get(name) or getattr(self._jax_module, name)

        def dispatch(*arguments: Any, **options: Any) -> Any:
            """Call JAX's function if a positional argument is traced, and else the host's."""
            # The first test is a short cut, since a small fit makes thousands of these calls.
            if _HOST_TYPES.issuperset(map(type, arguments)) or not is_traced(*arguments):
                return host_function(*arguments, **options)
            return jax_function(*arguments, **options)

        # Once it is stored, Python finds the function without coming here again.
        setattr(self, name, dispatch)
        return dispatch


special = _Namespace(scipy.special, jax.scipy.special)
if TYPE_CHECKING:
    import numpy as xp
else:
    xp = _Namespace(np, jnp)
    xp.linalg = _Namespace(np.linalg, jnp.linalg)
