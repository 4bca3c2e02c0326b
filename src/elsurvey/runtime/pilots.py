"""What this process's pilots have found, so that like work shares one kernel.

A pilot runs a few samples on the host, to see which costly branches a kernel may leave out. See `engine.branches`.
"""

from collections.abc import Callable, Hashable

from elsurvey.engine.branches import unneeded_branches
from elsurvey.runtime.costs import compile_setting

# For each part of a kernel, the branches that it leaves out. One such choice is called a pruning.
BranchesLeftOut = tuple[frozenset[str], ...]

# Each of the two caches is emptied when it has this many entries.
_MOST_KEPT = 1024
_pruning_by_work: dict[Hashable, BranchesLeftOut] = {}
_prunings_by_shape: dict[Hashable, list[BranchesLeftOut]] = {}  # for each shape, the prunings of its kernels


def branches_unneeded_in_numpy(*pilots: Callable[[], object]) -> frozenset[str]:
    """Return the branches that the pilots come to and never take, whatever this process has compiled before."""
    with compile_setting(False):
        return unneeded_branches(*pilots)


def remembered_pilot(work: Hashable, pilot: Callable[[], BranchesLeftOut]) -> BranchesLeftOut:
    """Return `pilot()`, which is run once for each key `work`, as it costs as much as a thousand quick replicates."""
    pruning = _pruning_by_work.get(work)
    if pruning is None:
        if len(_pruning_by_work) >= _MOST_KEPT:
            _pruning_by_work.clear()
        pruning = pilot()
        _pruning_by_work[work] = pruning
    return pruning


def pruning_to_share(shape: Hashable, wanted: BranchesLeftOut) -> BranchesLeftOut:
    """Return the pruning of an earlier kernel of this shape, if that kernel holds every branch that is needed.

    Otherwise return the `wanted` pruning, and record it for later work to share.
    """
    if len(_prunings_by_shape) >= _MOST_KEPT:
        _prunings_by_shape.clear()

    earlier_prunings = _prunings_by_shape.setdefault(shape, [])
    for pruning in earlier_prunings:
        if all(left_out <= unneeded for left_out, unneeded in zip(pruning, wanted)):
            return pruning
    earlier_prunings.append(wanted)
    return wanted
