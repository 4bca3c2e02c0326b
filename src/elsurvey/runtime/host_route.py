"""Samples that a kernel has not finished, or cannot take, go through the same steps in NumPy with every safeguard."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, bucket
from elsurvey.runtime.threads import in_order

T = TypeVar("T")
_NUMBERS_AT_ONCE, _MOST, _FEW = 1 << 20, 2048, 8


def _groups(samples: Ints, numbers_per_sample: int) -> Iterator[tuple[Ints, Mask]]:
    """Some safeguards compile for each size of group, so there are few sizes. Copies of a sample fill a group up."""
    most = min(_MOST, bucket(_NUMBERS_AT_ONCE // numbers_per_sample, 2))
    while len(samples):
        size = min(most, _FEW if len(samples) <= 2 * _FEW else _FEW**2 if len(samples) <= 2 * _FEW**2 else _MOST)
        size = min(size, bucket(len(samples), _FEW**2))
        yield samples[np.minimum(np.arange(size), len(samples) - 1)], np.arange(size) < len(samples)
        samples = samples[size:]


def solve_on_host(solve: Callable[[Ints, Mask], T], samples: Ints, numbers_per_sample: int, into: T | None = None) -> T:
    """`solve(group, real)` for these samples, as arrays in their order, or written to their places in `into`."""
    groups = list(_groups(samples, numbers_per_sample))
    parts = list(in_order(lambda group: solve(*group), groups, threaded=len(groups) > 1))
    found = jax.tree.map(lambda *own: np.concatenate(own)[: len(samples)], *parts)
    if into is None:
        return found
    for whole, own in zip(jax.tree.leaves(into), jax.tree.leaves(found)):
        whole[samples] = own
    return into
