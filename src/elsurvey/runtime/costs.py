"""Whether compiling pays: a reckoning from the work's sizes, and from the work that this process has already done.

No clock is read, so a script takes the same routes, and gives the same bits, each time that it runs.
"""

import contextlib
import math
import threading
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.runtime.forks import after_fork, can_compile
from elsurvey.runtime.threads import is_worker

# Work that has come once usually comes again, so this share of a compilation's cost is enough to start one.
_EAGERNESS = 0.5
_SHAPES_KEPT = 4096
# A hard estimand is slower both in NumPy and to compile, in about the same proportion, so one pair serves for all.
_SECONDS_PER_ANALYSED_ROW = 1e-6
_SECONDS_TO_COMPILE_AN_ANALYSIS = 6.0
_RESAMPLES_IN_AN_ANALYSIS = 20

_seconds_spent: dict[Hashable, float] = {}
_counting = threading.Lock()
_decision: ContextVar[bool | None] = ContextVar("compile", default=None)


def _forget_the_lock() -> None:
    """A thread of the parent may have held it at the fork."""
    global _counting
    _counting = threading.Lock()


after_fork(_forget_the_lock)


class Cost(NamedTuple):
    """Nominal seconds on an ordinary core. Only their ratio matters."""

    without_kernel: float  # that the work takes longer if the kernel is not compiled
    compiling: float

    @property
    def is_worth_compiling(self) -> bool:
        return self.without_kernel >= _EAGERNESS * self.compiling


def check_compile(value: Any) -> bool | None:
    """A user's `compile=`."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ElsurveyError(f"compile must be True, False or None (to compile when that pays), not {value!r}.")
    return None if value is None else bool(value)


def cost_of_analysis(rows: float, kinds_of_estimand: int = 1) -> Cost:
    """The cost of going from samples to their intervals, for this many rows in all."""
    return Cost(rows * _SECONDS_PER_ANALYSED_ROW, kinds_of_estimand * _SECONDS_TO_COMPILE_AN_ANALYSIS)


def passes_over_a_sample(bootstraps: int, resamples: int) -> float:
    """The work on one sample with this many bootstrap methods, in plain analyses of it."""
    return 1 + bootstraps * resamples / _RESAMPLES_IN_AN_ANALYSIS


def choose_to_compile(shape: Hashable, cost: Cost, compile: bool | None = None) -> bool:
    """Counts this work as done, and says whether it and all earlier work of the same shape are worth a kernel.

    `compile` is a user's choice, which overrides the reckoning. Once a shape is compiled, later work uses its kernel.
    """
    if compile is None and not can_compile():
        return False
    if compile is None and (decision := _decision.get()) is not None:
        return decision
    if compile is False:
        return False
    seconds = math.inf if compile else cost.without_kernel
    if is_worker():  # threads come in no fixed order, so each of their pieces is judged alone
        return Cost(seconds, cost.compiling).is_worth_compiling
    with _counting:
        seconds += _seconds_spent.pop(shape, 0.0)
        _seconds_spent[shape] = math.inf if Cost(seconds, cost.compiling).is_worth_compiling else seconds
        if len(_seconds_spent) > _SHAPES_KEPT:
            del _seconds_spent[next(iter(_seconds_spent))]
        return is_compiled(shape)


def note_compiled(shape: Hashable) -> None:
    """Records that this shape has a kernel."""
    choose_to_compile(shape, Cost(0, 0), True)


def is_compiled(shape: Hashable) -> bool:
    """Whether earlier work has had this shape compiled."""
    return _seconds_spent.get(shape) == math.inf


@contextlib.contextmanager
def compile_setting(compile: bool | None) -> Iterator[None]:
    """Within it, the steps that could run either way do as `compile` says. None leaves them as they are."""
    token = _decision.set(_decision.get() if compile is None else compile)
    try:
        yield
    finally:
        _decision.reset(token)
