"""What this process's pilots have found, so that like work shares one kernel. See `engine.branches`."""

from collections.abc import Callable, Hashable

from elsurvey.engine.branches import unneeded_branches
from elsurvey.runtime.costs import compile_setting

# For each part of a kernel, the branches that it leaves out.
Pruning = tuple[frozenset[str], ...]

_MOST_KEPT = 1024
_piloted: dict[Hashable, Pruning] = {}
_in_use: dict[Hashable, list[Pruning]] = {}


def branches_unneeded_in_numpy(*pilots: Callable[[], object]) -> frozenset[str]:
    """The branches that the pilots come to and never take, whatever this process has compiled before."""
    with compile_setting(False):
        return unneeded_branches(*pilots)


def remembered_pilot(work: Hashable, pilot: Callable[[], Pruning]) -> Pruning:
    """Runs the pilot of this work once, since it costs as much as a thousand quick replicates."""
    if (pruning := _piloted.get(work)) is None:
        if len(_piloted) >= _MOST_KEPT:
            _piloted.clear()
        pruning = _piloted[work] = pilot()
    return pruning


def pruning_to_share(shape: Hashable, wanted: Pruning) -> Pruning:
    """That of an earlier kernel of this shape if it holds every branch that is needed, and else the wanted one."""
    if len(_in_use) >= _MOST_KEPT:
        _in_use.clear()
    earlier = _in_use.setdefault(shape, [])
    for pruning in earlier:
        if all(left_out <= unneeded for left_out, unneeded in zip(pruning, wanted)):
            return pruning
    earlier.append(wanted)
    return wanted
