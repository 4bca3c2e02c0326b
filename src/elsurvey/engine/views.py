"""One lane's part of what was worked out for a batch, with no copy of its arrays."""

import copy
from typing import Any, TypeVar

import jax

from elsurvey.engine.arrays import select_unless_shared

T = TypeVar("T")


def one_lane(tree: T, lane: int) -> T:
    """Cut each array of a tree down to one lane, keeping a leading axis of length one.

    A function among the leaves is wrapped, so that it gives that lane's part of its result. Other leaves, and arrays
    that all lanes share, stay as they are.
    """

    def lane_of_leaf(leaf: Any) -> Any:
        """Cut an array down to the lane, wrap a function, and return anything else as it is."""
        has_axes = bool(getattr(leaf, "ndim", 0))
        if has_axes:
            return select_unless_shared(leaf, slice(lane, lane + 1))
        if callable(leaf):
            return lambda *arguments: one_lane(leaf(*arguments), lane)
        return leaf

    return jax.tree.map(lane_of_leaf, tree)


def lane_view(instance: T, lane: int, /, **others: Any) -> T:
    """A shallow copy of an object, with `one_lane` of each attribute. Attributes named in `others` take that value."""
    view = copy.copy(instance)
    attributes = vars(view)
    to_cut = {name: attribute for name, attribute in attributes.items() if name not in others}
    attributes.update(one_lane(to_cut, lane), **others)
    return view
