"""Sums within groups whose members stand together in a known layout, which XLA does far faster than a scatter.

A run is the members of one group, side by side. Consecutive runs of one length can be reshaped into a matrix, with a
row for each group.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

# Each stretch adds operations for XLA to compile.
_MOST_STRETCHES = 8


class Stretch(NamedTuple):
    """Consecutive groups that all have the same number of members."""

    group_count: int
    group_size: int


def stretches(ids: NDArray[np.integer]) -> list[Stretch] | None:
    """Describe the members' group ids as stretches, from group zero on.

    The result is None if the ids are not in rising order, or if the groups' sizes change too often.
    """
    if not ids.size or ids[0] < 0 or (np.diff(ids) < 0).any():
        return None
    group_sizes = np.bincount(ids).tolist()
    layout = [Stretch(len(list(groups)), size) for size, groups in itertools.groupby(group_sizes)]
    return layout if len(layout) <= _MOST_STRETCHES else None


def sum_runs(values: jax.Array, layout: list[Stretch], count: int) -> jax.Array:
    """Sum the members' values (..., n) within groups, which gives (..., count). Groups past the layout get zero."""
    lane_shape = values.shape[:-1]
    sums = []
    first_member = 0
    for group_count, group_size in layout:
        member_count = group_count * group_size
        members = values[..., first_member : first_member + member_count]
        sums.append(members.reshape(*lane_shape, group_count, group_size).sum(axis=-1))
        first_member += member_count

    empty_groups = count - sum(stretch.group_count for stretch in layout)
    sums.append(jnp.zeros((*lane_shape, empty_groups)))
    return jnp.concatenate(sums, axis=-1)


def repeat_runs(values: jax.Array, layout: list[Stretch]) -> jax.Array:
    """Repeat each group's value (..., groups) for all of its members, which gives (..., n)."""
    lane_shape = values.shape[:-1]
    parts = []
    first_group = 0
    for group_count, group_size in layout:
        of_groups = values[..., first_group : first_group + group_count, None]
        of_members = jnp.broadcast_to(of_groups, (*lane_shape, group_count, group_size))
        parts.append(of_members.reshape(*lane_shape, group_count * group_size))
        first_group += group_count
    return jnp.concatenate(parts, axis=-1)
