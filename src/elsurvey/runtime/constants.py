"""Arrays that are part of a kernel's code, so that NumPy works out all that follows from them while it is traced."""

import zlib
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constant:
    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray) -> "Constant":
        return cls(array.tobytes(), array.dtype, array.shape)


def is_uniform(array: np.ndarray) -> bool:
    return bool((array == array.flat[0]).all())


def for_kernel(tree: Any) -> Any:
    """With the leading axis of length one that marks what all of a `Batch`'s lanes share."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def code_hash(structure: Any) -> int:
    """A hash of a tree's structure with its static fields, which JAX's own hash leaves out."""
    if (node := structure.node_data()) is None:
        return 0
    kind, static_fields = node
    if isinstance(static_fields, list):  # a dict's keys
        static_fields = tuple(static_fields)
    return hash((kind, static_fields, *map(code_hash, structure.children())))


def digest(tree: Any) -> int:
    """A quick hash of a kernel's code and data, for caches in which a collision would cost only time."""
    leaves, structure = jax.tree.flatten(tree)
    return hash((code_hash(structure), *(zlib.crc32(np.ascontiguousarray(leaf).data) for leaf in leaves)))


def with_constants(tree: T) -> T:
    """Each `Constant` as its array again."""

    def array(leaf: Any) -> Any:
        return np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape) if isinstance(leaf, Constant) else leaf

    return jax.tree.map(array, tree, is_leaf=lambda leaf: isinstance(leaf, Constant))
