"""The one driver of batches, studies and grids.

A job's samples go to its kernel if it is compiled, and else to NumPy, which takes them in groups. Whatever a kernel
leaves unfinished goes to NumPy too, which runs the same steps with every safeguard. So the route changes a job's time,
and not its numbers.
"""

import functools
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from elsurvey.engine.arrays import Ints, Mask, Numbers
from elsurvey.runtime.aliases import PyTree
from elsurvey.runtime.costs import compile_setting
from elsurvey.runtime.threads import map_over_cores

# A group of samples holds this many numbers, so that Python's overhead is hidden and the arrays stay near the cache.
_NUMBERS_IN_A_GROUP = 1 << 19
_LARGEST_GROUP = 2048
# A group of one would pass for a single fit, which is refused where a batch's sample gets a status.
_SMALLEST_GROUP = 2
# A safeguard that needs autodiff compiles for each size of group, so small groups are filled up to these sizes.
_FILLED_SIZES = (8, 64)
_ALLOCATOR_KEPT_BYTES = 30 << 20  # just below the most that glibc will keep

# A job, and the samples for which NumPy must still do it.
Leftover = tuple["Job", Ints]


class Job:
    """Work on numbered samples. A job stores its own results."""

    compiles_steps = False  # whether the solvers' steps are worth compiling one by one, where no kernel holds them all
    fills_groups = True  # whether copies of a sample fill a small group up

    @property
    def numbers_per_sample(self) -> int:
        """Roughly how many numbers NumPy works on for one sample, which sets the size of a group."""
        raise NotImplementedError

    @property
    def goes_singly(self) -> bool:
        """Whether NumPy must take the samples one at a time."""
        return False

    def in_kernel(self, samples: Ints) -> Iterable[Leftover]:
        """Do what compiled code can do for these samples, and return the work that is left for NumPy."""
        raise NotImplementedError

    def in_numpy(self, samples: Ints, wanted: Mask) -> Iterable[Leftover]:
        """Do one group of samples, and return the work for any that must be set apart from the group.

        The samples that are not `wanted` are copies, which only fill the group up.
        """
        raise NotImplementedError


class _Group(NamedTuple):
    """The samples that NumPy takes together."""

    samples: Ints
    wanted: Mask  # False for the copies that fill the group up


def run(job: Job, samples: Ints, *, compiled: bool) -> None:
    """Do the job for these samples: first in its kernel if `compiled`, then in NumPy until nothing is left over."""
    leftovers = deque(job.in_kernel(samples) if compiled else [(job, samples)])
    while leftovers:
        next_job, next_samples = leftovers.popleft()
        leftovers.extend(_run_in_numpy(next_job, next_samples))


def _run_in_numpy(job: Job, samples: Ints) -> list[Leftover]:
    """Do the job in groups, spread over the cores, and return the work that the groups leave over."""

    def run_group(group: _Group) -> list[Leftover]:
        # A single sample's steps are as small as a single fit's, however many samples there are.
        with compile_setting(job.compiles_steps and not job.goes_singly):
            return list(job.in_numpy(group.samples, group.wanted))

    _let_the_allocator_keep_groups()
    groups = list(_split_into_groups(job, samples))
    leftovers_by_group = map_over_cores(run_group, groups, threaded=len(groups) > 1 and not job.goes_singly)
    return [leftover for leftovers in leftovers_by_group for leftover in leftovers]


@functools.cache
def _let_the_allocator_keep_groups() -> None:
    """Make and free one array that is larger than a group's, once in a process.

    glibc hands a freed array back to the system unless it has freed a larger one, and new pages are slow. This array is
    never touched, and costs nothing.
    """
    np.empty(_ALLOCATOR_KEPT_BYTES, np.uint8)


def _split_into_groups(job: Job, samples: Ints) -> Iterator[_Group]:
    """Yield groups of one size. The last is filled up with copies of the last sample, if the job `fills_groups`."""
    count = len(samples)
    if not count:
        return

    size = 1 if job.goes_singly else _group_size(job, count)
    for start in range(0, count, size):
        stop = start + size if job.fills_groups else min(start + size, count)
        positions = np.arange(start, stop)
        yield _Group(samples[np.minimum(positions, count - 1)], wanted=positions < count)


def largest_group(numbers_per_sample: int) -> int:
    """Return the most samples that NumPy takes at a time."""
    return min(max(_NUMBERS_IN_A_GROUP // numbers_per_sample, _SMALLEST_GROUP), _LARGEST_GROUP)


def _group_size(job: Job, count: int) -> int:
    """Return a standard size that holds all `count` samples, or else the size that splits them evenly in few groups."""
    largest = largest_group(job.numbers_per_sample)
    for size in _FILLED_SIZES:
        if count <= size <= largest:
            return size

    # Both quotients are rounded up.
    group_count = -(count // -largest)
    return max(-(count // -group_count), _SMALLEST_GROUP)


class Results:
    """A tree of arrays with an entry for each of `count` samples, to which groups write from their own threads."""

    def __init__(self, count: int) -> None:
        self.arrays: PyTree = None  # made when the first group shows the shapes and types
        self._count = count
        self._lock = threading.Lock()

    def store(self, samples: Ints, wanted: Mask, group_results: PyTree) -> None:
        """Store a group's results for its `wanted` samples.

        Each leaf of `group_results` has an entry for each of the samples, or one entry that they share.
        """
        leaves, structure = jax.tree.flatten(group_results)
        with self._lock:
            if self.arrays is None:
                self.arrays = jax.tree.unflatten(structure, [self._allocate_like(leaf) for leaf in leaves])

        for array, leaf in zip(jax.tree.leaves(self.arrays), leaves, strict=True):
            assert np.can_cast(np.result_type(leaf), array.dtype, "same_kind"), "groups gave results of other types"
            array[samples[wanted]] = select_wanted(leaf, wanted)

    def _allocate_like(self, leaf: Numbers) -> Numbers:
        return np.empty((self._count, *np.shape(leaf)[1:]), np.result_type(leaf))


def select_wanted(array: Numbers, wanted: Mask) -> Numbers:
    """Return the wanted samples' entries. An entry that all the samples share stays as it is."""
    is_shared = np.shape(array)[:1] != wanted.shape
    if is_shared or wanted.all():
        return array
    return array[wanted]
