"""Where chunks of replicates run: on this machine's cores, or on a Dask cluster."""

import contextlib
import itertools
import os
import pickle
import queue
import threading
import uuid
import warnings
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, warn
from elsurvey.runtime.cache import enable_cache
from elsurvey.runtime.threads import in_order, keep_to_one_thread
from elsurvey.simulation.records import Records
from elsurvey.simulation.runner import Runner

Finished = Generator[tuple[range, Records], None, None]

# Seconds between looks at a silent cluster, and the looks that find no worker before the first warning.
_LOOK, _PATIENCE = 2.0, 5
# Dask gives up on a local worker that takes 15 s to restart, and otherwise waits for workers for ever.
_LOCAL_CLUSTER = {"distributed.deploy.lost-worker-timeout": "10m", "distributed.scheduler.no-workers-timeout": "10m"}
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# A worker unpacks a study once, and keeps the last few.
_unpacked: dict[str, Runner] = {}
_unpacking = threading.Lock()


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ElsurveyError('Running on a cluster needs Dask. Install the extra: pip install ".[cluster]".') from None
    return distributed


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, _distributed().Client):
        raise ElsurveyError(f"executor must be a dask.distributed Client, not {type(executor).__name__}.")


def chunks_of(wanted: Mask, size: int) -> Iterator[range]:
    """The runs of replicates that are wanted, cut to `size`."""
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).tolist()
    for start, stop in zip(edges[::2], edges[1::2]):
        yield from (range(first, min(first + size, stop)) for first in range(start, stop, size))


def run_locally(runner: Runner, chunks: Iterable[range]) -> Finished:
    # A lone chunk stays in this thread, from where its own parts can use every core.
    waiting = iter(chunks)
    first = list(itertools.islice(waiting, 2))
    yield from in_order(
        lambda chunk: (chunk, runner.run(chunk)),
        itertools.chain(first, waiting),
        threaded=len(first) > 1 and not runner.holds_python,
    )


def _run_on_worker(name: str, packed: bytes, start: int, stop: int) -> Records:
    keep_to_one_thread()
    with _unpacking:
        if name not in _unpacked:
            if len(_unpacked) >= 4:
                del _unpacked[next(iter(_unpacked))]
            _unpacked[name] = pickle.loads(packed)
        runner = _unpacked[name]
    return runner.run(range(start, stop))


def _next_finished(finished: queue.SimpleQueue, client: Any) -> Any:
    """Workers may yet come, as from a job queue, so their absence is a warning, repeated ever more rarely."""
    looks, due = 0, _PATIENCE
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_LOOK)
        looks = 0 if client.status == "running" and client.nthreads() else looks + 1
        if looks == due:
            due *= 4
            warn(
                f"The Dask cluster has had no workers for {looks * _LOOK:.0f} s, and the study is waiting for one. "
                "Start workers, or interrupt it: a checkpoint keeps the finished chunks."
            )


def _result(future: Any) -> Records:
    scheduler = _distributed().scheduler
    try:
        return future.result()
    except (scheduler.NoWorkerError, scheduler.KilledWorker, CancelledError) as error:
        raise ElsurveyError(
            f"The Dask cluster lost its workers or its scheduler. A checkpoint keeps the finished chunks. {error}"
        ) from error


def run_on_dask(runner: Runner, chunks: Iterable[range], client: Any) -> Finished:
    import cloudpickle

    name, waiting = f"elsurvey-{uuid.uuid4().hex}", iter(chunks)
    # The study goes as a task, not by scatter: the scheduler then keeps it, and it outlives every worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, cloudpickle.dumps(runner), key=name)
    running: dict[Any, range] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()
    try:
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                key = f"{name}-chunk-{chunk.start}"
                future = client.submit(_run_on_worker, f"study {name}", packed, chunk.start, chunk.stop, key=key)
                running[future] = chunk
                future.add_done_callback(finished.put)
            if not running:
                return
            future = _next_finished(finished, client)
            records = _result(future)
            yield running.pop(future), records
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _cache_on_workers(client: Any, stack: contextlib.ExitStack) -> None:
    """A plugin, so that it also reaches workers that restart or join later."""
    base: Any = _distributed().WorkerPlugin

    class Cache(base):
        def setup(self, worker: Any) -> None:
            enable_cache()

    name = f"elsurvey-cache-{uuid.uuid4().hex}"
    client.register_plugin(Cache(), name=name)
    stack.callback(lambda: client.status == "running" and client.unregister_worker_plugin(name))


@contextlib.contextmanager
def cluster_client(workers: int | None, scheduler: str | None, cache: bool = False) -> Iterator[Any]:
    """A client of a new local cluster, or of the scheduler at an address; None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _distributed()
    import dask

    with contextlib.ExitStack() as stack:
        # Processes can share a GPU only if none claims most of its memory, and the driver is one of them.
        if _PREALLOCATE not in os.environ:
            os.environ[_PREALLOCATE] = "false"
            stack.callback(os.environ.pop, _PREALLOCATE, None)
        target = scheduler
        if workers is not None:
            stack.enter_context(dask.config.set(_LOCAL_CLUSTER))
            environment = {_PREALLOCATE: "false"}
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "env": environment}
            target = stack.enter_context(distributed.LocalCluster(n_workers=workers, **options))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ElsurveyError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
        if cache:
            _cache_on_workers(client, stack)
        yield client
