"""Costly branches that a kernel leaves out, because a few pilot samples on the host did not take them.

A kernel must compile and run every branch that it holds. A sample that needs one that was left out is done again on
the host, so the choice changes the time that a study takes and not its numbers.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Mask
from elsurvey.engine.namespace import is_traced

PILOT_SAMPLES = 8


class PilotWouldCompile(Exception):
    """The pilot would have to compile something."""


def _current_trace() -> Any:
    from jax.extend.core import get_opaque_trace_state  # importing it adds to JAX's settings

    return get_opaque_trace_state()


@dataclass
class Pruning:
    left_out: frozenset[str]
    trace: Any = field(default_factory=_current_trace)
    missed: Any = False  # whether the sample needed one of them


_pilot: ContextVar[dict[str, bool] | None] = ContextVar("pilot", default=None)
_pruning: ContextVar[Pruning | None] = ContextVar("pruning", default=None)


def needs_branch(branch: str, mask: Mask) -> bool:
    """Whether to do the work that the lanes in `mask` need."""
    if not is_traced(mask):
        taken = bool(np.any(mask))
        if (record := _pilot.get()) is not None:
            record[branch] = record.get(branch, False) or taken
        return taken
    pruning = _pruning.get()
    # A mask cannot leave the loop that made it.
    if pruning is None or branch not in pruning.left_out or pruning.trace != _current_trace():
        return True
    pruning.missed = pruning.missed | jnp.any(mask)
    return False


def refuse_in_pilot() -> None:
    if _pilot.get() is not None:
        raise PilotWouldCompile


def unneeded_branches(*pilots: Callable[[], object]) -> frozenset[str]:
    """The branches that the pilots come to and never take. Each goes as far as it can without compiling."""
    record: dict[str, bool] = {}
    token = _pilot.set(record)
    try:
        for pilot in pilots:
            with contextlib.suppress(PilotWouldCompile):
                pilot()
    finally:
        _pilot.reset(token)
    return frozenset(branch for branch, taken in record.items() if not taken)


@contextlib.contextmanager
def leaving_out(branches: frozenset[str]) -> Iterator[Pruning]:
    token = _pruning.set(pruning := Pruning(branches))
    try:
        yield pruning
    finally:
        _pruning.reset(token)
