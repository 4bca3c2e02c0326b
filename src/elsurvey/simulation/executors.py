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
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, warn
from elsurvey.runtime.cache import enable_cache
from elsurvey.runtime.threads import keep_to_one_thread, map_over_cores
from elsurvey.simulation.records import Records
from elsurvey.simulation.runner import Runner

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

# Each chunk's replicates and their records, as they are finished. Closing it abandons the rest.
FinishedChunks: TypeAlias = Generator[tuple[range, Records], None, None]

_CHUNKS_IN_FLIGHT_PER_THREAD = 2
# A cluster that finishes nothing is polled for workers this often.
_SECONDS_BETWEEN_POLLS = 2.0
_POLLS_BEFORE_WARNING = 5
# Dask gives up on a local worker that takes 15 s to restart, and otherwise waits for workers for ever.
_LOCAL_CLUSTER_SETTINGS = {
    "distributed.deploy.lost-worker-timeout": "10m",
    "distributed.scheduler.no-workers-timeout": "10m",
}
_PREALLOCATE_VARIABLE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# A worker unpickles a study once, and keeps the last few by name.
_RUNNERS_KEPT = 4
_runners_on_worker: dict[str, Runner] = {}
_runners_lock = threading.Lock()


def _import_distributed() -> ModuleType:
    """Import Dask's `distributed`, which is optional, or say how to install it."""
    try:
        import distributed
    except ImportError:
        raise ElsurveyError('Running on a cluster needs Dask. Install the extra: pip install ".[cluster]".') from None
    return distributed


def check_executor(executor: object) -> None:
    """Refuse an executor that is neither None nor a Dask client."""
    if executor is not None and not isinstance(executor, _import_distributed().Client):
        raise ElsurveyError(f"executor must be a dask.distributed Client, not {type(executor).__name__}.")


def chunks_of(wanted: Mask, size: int) -> Iterator[range]:
    """Yield the numbers of the wanted replicates, as ranges of at most `size` consecutive ones."""
    # The mask flips at the start and at the end of each run of wanted replicates.
    flips = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).tolist()
    for run_start, run_stop in zip(flips[::2], flips[1::2]):
        for start in range(run_start, run_stop, size):
            yield range(start, min(start + size, run_stop))


def run_locally(runner: Runner, chunks: Iterable[range]) -> FinishedChunks:
    """Compute the chunks in this process, in threads where that helps, and yield them in order."""
    waiting = iter(chunks)
    first_two = list(itertools.islice(waiting, 2))
    # A lone chunk stays in this thread, from where its own parts can use every core.
    threaded = len(first_two) > 1 and not runner.goes_singly
    yield from map_over_cores(
        lambda chunk: (chunk, runner.run(chunk)), itertools.chain(first_two, waiting), threaded=threaded
    )


def _run_on_worker(study_name: str, pickled_runner: bytes, start: int, stop: int) -> Records:
    """Compute the replicates from `start` to `stop` − 1. This is the task that a Dask worker runs."""
    keep_to_one_thread()
    with _runners_lock:
        if study_name not in _runners_on_worker:
            if len(_runners_on_worker) >= _RUNNERS_KEPT:
                oldest = next(iter(_runners_on_worker))
                del _runners_on_worker[oldest]
            _runners_on_worker[study_name] = pickle.loads(pickled_runner)
        runner = _runners_on_worker[study_name]
    return runner.run(range(start, stop))


def _wait_for_a_chunk(finished: "queue.SimpleQueue[Future]", client: "Client") -> "Future":
    """Wait until a chunk is finished, and return its future.

    Workers may yet come, as from a job queue, so their absence is only a warning, which is repeated ever more rarely.
    """
    polls_without_workers = 0
    next_warning = _POLLS_BEFORE_WARNING
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_SECONDS_BETWEEN_POLLS)

        if client.status == "running" and client.nthreads():
            polls_without_workers = 0
        else:
            polls_without_workers += 1
        if polls_without_workers == next_warning:
            next_warning *= 4
            seconds = polls_without_workers * _SECONDS_BETWEEN_POLLS
            warn(
                f"The Dask cluster has had no workers for {seconds:.0f} s, and the study is waiting for one. "
                "Start workers, or interrupt it: a checkpoint keeps the finished chunks."
            )


def _records_of(future: "Future") -> Records:
    """Return a finished chunk's records, or refuse if the cluster was lost before it could compute them."""
    scheduler = _import_distributed().scheduler
    try:
        return future.result()
    except (scheduler.NoWorkerError, scheduler.KilledWorker, CancelledError) as error:
        raise ElsurveyError(
            f"The Dask cluster lost its workers or its scheduler. A checkpoint keeps the finished chunks. {error}"
        ) from error


def run_on_dask(runner: Runner, chunks: Iterable[range], client: "Client") -> FinishedChunks:
    """Compute the chunks on a cluster, a few at a time for each worker thread, and yield them as they finish."""
    import cloudpickle

    name = f"elsurvey-{uuid.uuid4().hex}"
    # The study goes as a task, not by scatter: the scheduler then keeps it, and it outlives every worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        pickled_runner = client.submit(bytes, cloudpickle.dumps(runner), key=name)

    waiting = iter(chunks)
    running: dict[Future, range] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        while True:
            threads = max(1, sum(client.nthreads().values()))
            free_places = max(_CHUNKS_IN_FLIGHT_PER_THREAD * threads - len(running), 0)
            for chunk in itertools.islice(waiting, free_places):
                key = f"{name}-chunk-{chunk.start}"
                future = client.submit(
                    _run_on_worker, f"study {name}", pickled_runner, chunk.start, chunk.stop, key=key
                )
                running[future] = chunk
                future.add_done_callback(finished.put)
            if not running:
                return

            future = _wait_for_a_chunk(finished, client)
            records = _records_of(future)
            yield running.pop(future), records
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _enable_cache_on_workers(client: "Client", cleanup: contextlib.ExitStack) -> None:
    """Have every worker keep its compiled code on disk.

    This is done by a plugin, so that it also reaches workers that restart or join later. `cleanup` removes the plugin.
    """
    from distributed import WorkerPlugin

    class Cache(WorkerPlugin):
        """Turns the cache on when a worker starts."""

        def setup(self, worker: "Worker") -> None:
            enable_cache()

    name = f"elsurvey-cache-{uuid.uuid4().hex}"

    def unregister() -> None:
        if client.status == "running":
            client.unregister_worker_plugin(name)

    client.register_plugin(Cache(), name=name)
    cleanup.callback(unregister)


@contextlib.contextmanager
def cluster_client(workers: int | None, scheduler: str | None, cache: bool = False) -> "Iterator[Client | None]":
    """Provide a client of a new local cluster of this many `workers`, or else of the `scheduler` at an address.

    It provides None if neither is asked for. With `cache`, the workers keep their compiled code on disk.
    """
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _import_distributed()
    import dask

    with contextlib.ExitStack() as cleanup:
        # Processes can share a GPU only if none claims most of its memory, and the driver is one of them.
        if _PREALLOCATE_VARIABLE not in os.environ:
            os.environ[_PREALLOCATE_VARIABLE] = "false"
            cleanup.callback(os.environ.pop, _PREALLOCATE_VARIABLE, None)

        cluster = scheduler
        if workers is not None:
            cleanup.enter_context(dask.config.set(_LOCAL_CLUSTER_SETTINGS))
            local_cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                env={_PREALLOCATE_VARIABLE: "false"},
            )
            cluster = cleanup.enter_context(local_cluster)

        try:
            client = cleanup.enter_context(distributed.Client(cluster, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ElsurveyError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
        if cache:
            _enable_cache_on_workers(client, cleanup)
        yield client
