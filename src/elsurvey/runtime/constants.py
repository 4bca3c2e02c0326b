"""Arrays that are part of a kernel's code, so that NumPy works out all that follows from them while it is traced."""

import zlib
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from elsurvey.engine.arrays import Numbers
from elsurvey.runtime.aliases import PyTree

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constant:
    """An array in a hashable form. In a pytree it is part of the structure and not a leaf, so JAX never traces it."""

    content: bytes
    dtype: np.dtype[np.generic]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Numbers) -> "Constant":
        return cls(array.tobytes(), array.dtype, array.shape)


def restore_constants(tree: T) -> T:
    """Return the tree with each `Constant` turned back into its array."""

    def as_array(leaf: object) -> object:
        if isinstance(leaf, Constant):
            return np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape)
        return leaf

    return jax.tree.map(as_array, tree, is_leaf=lambda leaf: isinstance(leaf, Constant))


def is_uniform(array: Numbers) -> bool:
    """Return whether all the entries of an array are equal."""
    return bool((array == array.flat[0]).all())


def shared_by_all_lanes(tree: PyTree) -> PyTree:
    """Give each leaf the leading axis of length one that marks what all the lanes of a `Batch` share."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def code_hash(structure: PyTreeDef) -> int:
    """Hash a tree's structure together with its static fields, which JAX's own hash leaves out."""
    node = structure.node_data()
    if node is None:  # a leaf
        return 0

    node_class, static_fields = node
    if isinstance(static_fields, list):  # a dict's keys
        static_fields = tuple(static_fields)
    return hash((node_class, static_fields, *map(code_hash, structure.children())))


def quick_hash(tree: PyTree) -> int:
    """Return a quick hash of a kernel's code and data, for caches in which a collision would cost only time."""
    leaves, structure = jax.tree.flatten(tree)
    checksums = [zlib.crc32(np.ascontiguousarray(leaf).data) for leaf in leaves]
    return hash((code_hash(structure), *checksums))
