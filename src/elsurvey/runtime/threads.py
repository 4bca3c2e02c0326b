"""Host work spread over the cores."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from elsurvey.runtime.devices import chosen_device
from elsurvey.runtime.forks import after_fork

Task = TypeVar("Task")
Result = TypeVar("Result")

# With fewer rows, threads would only wait for one another.
THREADED_ROWS = 100_000
_TASKS_IN_FLIGHT_PER_CORE = 2


class _ThreadState(threading.local):
    """What each thread knows of itself."""

    is_worker = False


_this_thread = _ThreadState()


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def keep_to_one_thread() -> None:
    """Mark this thread as one of many workers, so that it starts no others."""
    _this_thread.is_worker = True


def is_worker() -> bool:
    """Return whether this thread is one of many workers."""
    return _this_thread.is_worker


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "elsurvey", initializer=keep_to_one_thread)


after_fork(_pool.cache_clear)  # the child would inherit the pool without its threads


def map_over_cores(
    function: Callable[[Task], Result], items: Iterable[Task], *, threaded: bool = True
) -> Iterator[Result]:
    """Yield `function` of each item, in their order, with the work spread over the cores.

    Like `map` it is lazy, and few items are in flight at a time. Inside another such map it is a plain loop.
    """
    if not threaded or is_worker() or cores() == 1:
        yield from map(function, items)
        return

    device = chosen_device()

    def run_on_device(task: Task) -> Result:
        with jax.default_device(device):  # a context, which threads do not inherit
            return function(task)

    pending: deque[Future[Result]] = deque()
    try:
        for task in items:
            pending.append(_pool().submit(run_on_device, task))
            if len(pending) > _TASKS_IN_FLIGHT_PER_CORE * cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
