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

T = TypeVar("T")
U = TypeVar("U")

# With fewer rows, threads would only wait for one another.
THREADED_ROWS = 100_000
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_to_one_thread() -> None:
    """Mark this thread as one of many workers, so that it starts no others."""
    _thread.pooled = True


def is_worker() -> bool:
    """Whether this thread is one of many workers."""
    return getattr(_thread, "pooled", False)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "elsurvey", initializer=keep_to_one_thread)


after_fork(_pool.cache_clear)  # the child would inherit the pool without its threads


def in_order(function: Callable[[T], U], items: Iterable[T], *, threaded: bool = True) -> Iterator[U]:
    """A lazy `map` over the cores, with few items in flight. Inside another such map it is a plain loop."""
    if not threaded or is_worker() or cores() == 1:
        yield from map(function, items)
        return
    pending: deque[Future[U]] = deque()
    device = chosen_device()

    def on_device(item: T) -> U:
        with jax.default_device(device):  # a context, which threads do not inherit
            return function(item)

    try:
        for item in items:
            pending.append(_pool().submit(on_device, item))
            if len(pending) > 2 * cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
