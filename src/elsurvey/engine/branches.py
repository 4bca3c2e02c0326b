"""Costly branches that a kernel leaves out, because a few pilot samples on the host did not take them.

A kernel must compile and run every branch that it holds. So a step asks `needs_branch` before it does costly work that
few samples need. `unneeded_branches` runs the pilots and lists the branches that none of them took, and the kernel is
then traced inside `leaving_out`. A sample that needs a branch that was left out is done again on the host, so the
choice changes the time that a study takes and not its numbers.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Mask
from elsurvey.engine.namespace import is_traced

PILOT_SAMPLES = 8


class PilotWouldCompile(Exception):
    """Ends a pilot at the point where it would have to compile something."""


def _current_trace() -> object:
    """A token for the trace that JAX is now in. The body of a compiled loop has a different one."""
    from jax.extend.core import get_opaque_trace_state  # importing it adds to JAX's settings

    return get_opaque_trace_state()


@dataclass
class Pruning:
    """The branches that the kernel being traced leaves out, and whether its sample turns out to need any."""

    left_out: frozenset[str]
    trace: object = field(default_factory=_current_trace)  # only branches in this trace can be left out
    missed: jax.Array | bool = False  # whether the sample needed a branch that was left out


# While pilots run: for each branch that they have come to, whether any of them took it.
_taken_by_pilots: ContextVar[dict[str, bool] | None] = ContextVar("pilot", default=None)
# While a kernel is traced inside `leaving_out`.
_pruning: ContextVar[Pruning | None] = ContextVar("pruning", default=None)


def needs_branch(branch: str, mask: Mask) -> bool:
    """Whether to do the costly work named `branch`, which only the lanes in `mask` need.

    On the host the answer is whether any lane needs it, and a pilot records that. Under a trace the answer is yes,
    unless the kernel leaves the branch out. A sample that needed it is then marked in `Pruning.missed`.
    """
    if not is_traced(mask):
        is_taken = bool(np.any(mask))
        taken_so_far = _taken_by_pilots.get()
        if taken_so_far is not None:
            taken_so_far[branch] = taken_so_far.get(branch, False) or is_taken
        return is_taken

    pruning = _pruning.get()
    if pruning is None or branch not in pruning.left_out:
        return True
    # A mask cannot leave the loop that made it, so a branch inside a loop has no way to report a miss.
    if pruning.trace != _current_trace():
        return True
    pruning.missed = pruning.missed | jnp.any(mask)
    return False


def stop_pilot_before_compiling() -> None:
    """End the running pilot, if there is one. Code that is about to compile calls this."""
    if _taken_by_pilots.get() is not None:
        raise PilotWouldCompile


def unneeded_branches(*pilots: Callable[[], object]) -> frozenset[str]:
    """Run the pilots, and return the branches that they come to and never take.

    Each pilot goes as far as it can without compiling.
    """
    taken: dict[str, bool] = {}
    token = _taken_by_pilots.set(taken)
    try:
        for pilot in pilots:
            with contextlib.suppress(PilotWouldCompile):
                pilot()
    finally:
        _taken_by_pilots.reset(token)
    return frozenset(branch for branch, is_taken in taken.items() if not is_taken)


@contextlib.contextmanager
def leaving_out(branches: frozenset[str]) -> Iterator[Pruning]:
    """Leave these branches out of whatever is traced inside the block. The caller must then look at `missed`."""
    pruning = Pruning(branches)
    token = _pruning.set(pruning)
    try:
        yield pruning
    finally:
        _pruning.reset(token)
