"""Whether compiling pays: a reckoning from the work's sizes, and from the work that this process has already done.

Here a "shape" is any key that is equal for two pieces of work if one compiled kernel can do both.

No clock is read, so a script takes the same routes, and gives the same bits, each time that it runs.
"""

import contextlib
import math
import threading
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.runtime.forks import after_fork, can_compile
from elsurvey.runtime.threads import is_worker

# Work that has come once usually comes again, so work worth this share of a compilation's cost is enough to start one.
_SHARE_THAT_STARTS_COMPILING = 0.5
_MOST_SHAPES_KEPT = 4096
# A hard estimand is slower both in NumPy and to compile, in about the same proportion, so one pair serves for all.
_SECONDS_PER_ANALYSED_ROW = 1e-6
_SECONDS_TO_COMPILE_AN_ANALYSIS = 6.0
# This many resamples of a bootstrap cost as much as one plain analysis.
_RESAMPLES_IN_AN_ANALYSIS = 20

# For each shape, the seconds that a kernel would have saved so far: infinite once it has one. The latest used is last.
_seconds_spent: dict[Hashable, float] = {}
_seconds_lock = threading.Lock()
_compile_setting: ContextVar[bool | None] = ContextVar("compile", default=None)


def _renew_lock() -> None:
    """Replace the lock in a forked child, since a thread of the parent may have held it at the fork."""
    global _seconds_lock
    _seconds_lock = threading.Lock()


after_fork(_renew_lock)


class Cost(NamedTuple):
    """The two sides of the choice to compile, in nominal seconds on an ordinary core. Only their ratio matters."""

    without_kernel: float  # how much longer the work takes if the kernel is not compiled
    compiling: float  # how long the kernel takes to compile

    @property
    def is_worth_compiling(self) -> bool:
        return self.without_kernel >= _SHARE_THAT_STARTS_COMPILING * self.compiling


def check_compile(value: object) -> bool | None:
    """Check a user's `compile=`, and return it as True, False or None."""
    if value is None:
        return None
    if not isinstance(value, bool | np.bool_):
        raise ElsurveyError(f"compile must be True, False or None (to compile when that pays), not {value!r}.")
    return bool(value)


def cost_of_analysis(rows: float, kinds_of_estimand: int = 1) -> Cost:
    """Return the cost of going from samples to their intervals, for this many rows in all."""
    return Cost(
        without_kernel=rows * _SECONDS_PER_ANALYSED_ROW,
        compiling=kinds_of_estimand * _SECONDS_TO_COMPILE_AN_ANALYSIS,
    )


def passes_over_a_sample(bootstraps: int, resamples: int) -> float:
    """Return the work on one sample with this many bootstrap methods, as a multiple of one plain analysis."""
    return 1 + bootstraps * resamples / _RESAMPLES_IN_AN_ANALYSIS


def choose_to_compile(shape: Hashable, cost: Cost, compile: bool | None = None) -> bool:
    """Count this work as done, and return whether it and all earlier work of the same shape are worth a kernel.

    `compile` is a user's choice, which overrides the reckoning. Failing that, so does a surrounding `compile_setting`.
    Once a shape is compiled, later work uses its kernel.
    """
    if compile is False:
        return False
    if compile is None:
        if not can_compile():
            return False
        setting = _compile_setting.get()
        if setting is not None:
            return setting

    seconds = math.inf if compile else cost.without_kernel
    if is_worker():  # threads come in no fixed order, so each of their pieces is judged alone
        return Cost(seconds, cost.compiling).is_worth_compiling

    with _seconds_lock:
        seconds += _seconds_spent.pop(shape, 0.0)
        if Cost(seconds, cost.compiling).is_worth_compiling:
            seconds = math.inf
        _seconds_spent[shape] = seconds

        if len(_seconds_spent) > _MOST_SHAPES_KEPT:
            least_recent = next(iter(_seconds_spent))
            del _seconds_spent[least_recent]
        return is_compiled(shape)


def note_compiled(shape: Hashable) -> None:
    """Record that this shape has a kernel."""
    choose_to_compile(shape, Cost(0, 0), compile=True)


def is_compiled(shape: Hashable) -> bool:
    """Return whether earlier work has had this shape compiled."""
    return _seconds_spent.get(shape) == math.inf


@contextlib.contextmanager
def compile_setting(compile: bool | None) -> Iterator[None]:
    """Make the steps that could run either way do as `compile` says, within a `with`. None leaves them as they are."""
    token = _compile_setting.set(_compile_setting.get() if compile is None else compile)
    try:
        yield
    finally:
        _compile_setting.reset(token)
