"""Whether compiling pays: a reckoning from the work's sizes, and from the work that this process has already done.

No clock is read, so a script takes the same routes, and gives the same bits, each time that it runs.
"""

import contextlib
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from elsurvey.runtime.threads import is_worker

# Work that has come once usually comes again, so this share of a compilation's cost is enough to start one.
_EAGERNESS = 0.5
_SHAPES_KEPT = 4096

_seconds_spent: dict[Hashable, float] = {}
_is_numpy_only: ContextVar[bool] = ContextVar("numpy_only", default=False)


class Cost(NamedTuple):
    """Nominal seconds on an ordinary core. Only their ratio matters."""

    without_kernel: float  # that the work takes longer if the kernel is not compiled
    compiling: float


def pays_to_compile(shape: Hashable, cost: Cost) -> bool:
    """Whether this work, with all earlier work of the same shape, is worth a kernel. It is counted as done."""
    if _is_numpy_only.get():
        return False
    seconds = cost.without_kernel
    if not is_worker():  # threads come in no fixed order, so each of their pieces is judged alone
        seconds += _seconds_spent.pop(shape, 0.0)
        _seconds_spent[shape] = seconds
        if len(_seconds_spent) > _SHAPES_KEPT:
            del _seconds_spent[next(iter(_seconds_spent))]
    return seconds >= _EAGERNESS * cost.compiling


@contextlib.contextmanager
def numpy_only() -> Iterator[None]:
    """Within it, only the steps that need autodiff are compiled."""
    token = _is_numpy_only.set(True)
    try:
        yield
    finally:
        _is_numpy_only.reset(token)
