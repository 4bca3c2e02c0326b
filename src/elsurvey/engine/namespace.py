"""`xp`, the array namespace that every step is written against.

A call goes to jax.numpy if an argument is a JAX array, and else to NumPy. So a single fit never meets the compiler, and
under a trace whatever depends on constants alone is worked out at once.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

__all__ = ["computed_once", "is_traced", "special", "xp"]

T = TypeVar("T")
_PLAIN = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool, type(None)})
# XLA fuses a product that is spelt out, but calls a library for each small matrix.
SPELT_OUT = 10


def is_traced(*values: Any) -> bool:
    """Whether any of these, or of the entries of a list or tuple among them, is a JAX array."""
    for value in values:
        if type(value) not in _PLAIN and (
            is_traced(*value) if isinstance(value, list | tuple) else isinstance(value, jax.Array)
        ):
            return True
    return False


def computed_once(tree: T) -> T:
    """Has a kernel compute these arrays once. XLA would else compile and run their steps again for each use."""
    return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _vecdot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left * right, axis=-1, dtype=float)


def _matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """For stacks of matrices."""
    if left.shape[-1] > SPELT_OUT:
        return jnp.matmul(left, right)
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


_TUNED = {"vecdot": _vecdot, "matmul": _matmul}


class _Namespace:
    def __init__(self, host: Any, device: Any) -> None:
        self._host, self._device = host, device

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        host, device = getattr(self._host, name), _TUNED.get(name) or getattr(self._device, name)

        def either(*arguments: Any, **options: Any) -> Any:
            is_plain = _PLAIN.issuperset(map(type, arguments))  # a small fit makes thousands of these calls
            return (host if is_plain or not is_traced(*arguments) else device)(*arguments, **options)

        setattr(self, name, either)
        return either


special = _Namespace(scipy.special, jax.scipy.special)
if TYPE_CHECKING:
    import numpy as xp
else:
    xp = _Namespace(np, jnp)
    xp.linalg = _Namespace(np.linalg, jnp.linalg)
