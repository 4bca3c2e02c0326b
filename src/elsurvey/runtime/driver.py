"""The one driver of batches, studies and grids.

A job's samples go to its kernel if it is compiled, and else to NumPy. Whatever a kernel leaves unfinished goes to NumPy
too, which runs the same steps with every safeguard. So the route changes a job's time, and not its numbers.
"""

import functools
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask
from elsurvey.runtime.costs import compile_setting
from elsurvey.runtime.threads import in_order

# A group of samples holds this many numbers, so that Python's overhead is hidden and the arrays stay near the cache.
_NUMBERS_IN_A_GROUP = 1 << 19
_LARGEST_GROUP = 2048
# A safeguard that needs autodiff compiles for each size of group, so small groups are filled up to these sizes.
_FILLED_SIZES = (8, 64)
_KEPT_BYTES = 30 << 20  # just below the most that glibc will keep

# Some samples, and the job that NumPy must still do for them.
Leftover = tuple["Job", Ints]


class Job:
    """Work on numbered samples, which stores its own results."""

    compiles_steps = False  # whether the solvers' steps are worth compiling one by one, where no kernel holds them all
    fills_groups = True  # whether copies of a sample fill a small group up

    @property
    def numbers_per_sample(self) -> int:
        raise NotImplementedError

    @property
    def goes_singly(self) -> bool:
        """Whether NumPy must take the samples one at a time."""
        return False

    def in_kernel(self, samples: Ints) -> Iterable[Leftover]:
        """Does what compiled code can do for these samples, and gives the rest."""
        raise NotImplementedError

    def in_numpy(self, samples: Ints, wanted: Mask) -> Iterable[Leftover]:
        """Does one group, and gives the samples that it must set apart. Those that are not `wanted` are copies."""
        raise NotImplementedError


def run(job: Job, samples: Ints, *, compiled: bool) -> None:
    """Does the job for these samples."""
    waiting = deque(job.in_kernel(samples) if compiled else [(job, samples)])
    while waiting:
        waiting.extend(_in_numpy(*waiting.popleft()))


def _in_numpy(job: Job, samples: Ints) -> list[Leftover]:
    def do_group(group: tuple[Ints, Mask]) -> list[Leftover]:
        # A single sample's steps are as small as a single fit's, however many samples there are.
        with compile_setting(job.compiles_steps and not job.goes_singly):
            return list(job.in_numpy(*group))

    _let_the_allocator_keep_groups()
    groups = list(_groups(job, samples))
    finished = in_order(do_group, groups, threaded=len(groups) > 1 and not job.goes_singly)
    return [leftover for leftovers in finished for leftover in leftovers]


@functools.cache
def _let_the_allocator_keep_groups() -> None:
    """glibc hands a freed array back to the system unless it has freed a larger one, and new pages are slow.

    So one array that is larger than a group's is made and freed. It is never touched, and costs nothing.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _groups(job: Job, samples: Ints) -> Iterator[tuple[Ints, Mask]]:
    """Groups of one size, each with a mask of the samples that are no copies."""
    if not len(samples):
        return
    size = 1 if job.goes_singly else _group_size(job, len(samples))
    for start in range(0, len(samples), size):
        places = np.arange(start, start + size if job.fills_groups else min(start + size, len(samples)))
        yield samples[np.minimum(places, len(samples) - 1)], places < len(samples)


def largest_group(numbers_per_sample: int) -> int:
    """The most samples that NumPy takes at a time."""
    # A group of one would pass for a single fit, which is refused where a batch's sample gets a status.
    return min(max(_NUMBERS_IN_A_GROUP // numbers_per_sample, 2), _LARGEST_GROUP)


def _group_size(job: Job, count: int) -> int:
    largest = largest_group(job.numbers_per_sample)
    for size in _FILLED_SIZES:
        if count <= size <= largest:
            return size
    groups = -(count // -largest)
    return max(-(count // -groups), 2)


class Results:
    """A tree of arrays with an entry for each sample, to which groups write from their own threads."""

    def __init__(self, count: int) -> None:
        self.arrays: Any = None
        self._count = count
        self._lock = threading.Lock()

    def store(self, samples: Ints, wanted: Mask, found: Any) -> None:
        """`found` has an entry for each of the samples, or one that they share."""
        leaves, structure = jax.tree.flatten(found)
        with self._lock:
            if self.arrays is None:
                self.arrays = structure.unflatten([self._room_for(leaf) for leaf in leaves])
        for array, leaf in zip(jax.tree.leaves(self.arrays), leaves, strict=True):
            assert np.can_cast(np.result_type(leaf), array.dtype, "same_kind"), "groups gave results of other types"
            array[samples[wanted]] = select_wanted(leaf, wanted)

    def _room_for(self, leaf: Any) -> np.ndarray:
        return np.empty((self._count, *np.shape(leaf)[1:]), np.result_type(leaf))


def select_wanted(array: Any, wanted: Mask) -> Any:
    """The wanted samples' entries. An entry that all share stays as it is."""
    is_whole = np.shape(array)[:1] != wanted.shape or wanted.all()
    return array if is_whole else array[wanted]
