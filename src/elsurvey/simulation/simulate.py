"""Set up a coverage study and run it."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from elsurvey.api.batch import warn_of_failures
from elsurvey.designs.modes import SmallSample, check_small_sample
from elsurvey.engine.arrays import Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_integer, checked_keywords, warn
from elsurvey.estimands.base import Estimand
from elsurvey.methods.base import fresh_seed
from elsurvey.progress import progress_display
from elsurvey.runtime import driver
from elsurvey.runtime.costs import check_compile, compile_setting
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import read_seed
from elsurvey.simulation import earlier
from elsurvey.simulation.checkpoint import VERSION, Checkpoint
from elsurvey.simulation.executors import check_executor, chunks_of, run_locally, run_on_dask
from elsurvey.simulation.jobs import Chunk, Replicates
from elsurvey.simulation.own_methods import OnHost
from elsurvey.simulation.records import Records
from elsurvey.simulation.results import Simulation
from elsurvey.simulation.routes import choose_route
from elsurvey.simulation.runner import Runner
from elsurvey.simulation.setup import Options, set_up
from elsurvey.simulation.signature import signature
from elsurvey.simulation.study import Study, Work
from elsurvey.tables.table import Table


@checked_keywords
def simulate(
    population: Any,
    sampler: Sampler,
    estimand: Estimand | Mapping[Any, Estimand],
    *,
    methods: str | Sequence[Any] | Mapping[str, Any] = ("el",),
    replications: int = 1000,
    seed: int | jax.Array | None = 0,
    level: float = 0.95,
    calibrate: Mapping[str, Any] | Sequence[str] | None = None,
    small_sample: SmallSample = True,
    fpc: bool = True,
    lonely: str = "error",
    where: Any = None,
    by: Any = None,
    missing: str = "error",
    response: str | None = None,
    alter: Callable[[Any, Any], Mapping[str, Any]] | None = None,
    truth: Any = None,
    null: Any = None,
    resamples: int = 1000,
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    compile: bool | None = None,
) -> Simulation:
    """Draw many samples, give each the intervals of all `methods`, and compare them with the population's value.

    Replicate j is `sampler.draw(population, seed=seed, replicate=j)`, however the work is split. With
    `seed=jax.random.key(k)` a large study also draws in compiled code, which is fastest. A whole number gives other
    samples, which NumPy always draws.

    `estimand` may be a dict of several, and `by` gives domains. They share the samples, and their parameters are named
    as `join` names them. `truth` replaces the population's values: one for each parameter, or a dict of some. `null`
    lists values to test, for `power()`; a dict gives each parameter its own list.

    `calibrate` holds the arguments of `Design.calibrate`, or is a list of columns whose totals or category counts are
    taken from the population. `where`, `by`, `missing` and `response` are those of `Design.fit`, and `lonely` is that
    of `Design`. `fpc=False` analyses samples as if drawn with replacement.

    Your own functions are written in `jax.numpy` for one replicate, and each gets a key of its own:

    - `population=f`: `f(key)` returns a dict of columns. Each replicate's own value is then the truth.
    - `alter=f`: `f(key, sample)` returns columns to add or replace after the draw, with NaN for a missing value. The
      truth stays the unaltered population's.
    - `methods={label: name or f}`: `f(key, sample)` returns `(estimate, lower, upper)` and perhaps `se`, each with a
      value for every parameter. `on_host` wraps any other Python.

    `sample[name]` is a column, and `sample.weight`, `.probability`, `.stratum` and `.cluster` are the design. Rows of
    zero weight are padding, so weight every sum.

    `executor` is a Dask `Client`. `checkpoint` is a folder for finished chunks of `chunk_size` replicates: a rerun
    resumes from it, and more replications extend it. The progress bar appears once a run has taken two seconds.

    A small study runs in NumPy, and a large or often repeated one in compiled code. `compile=True` or `False` chooses
    the route, which changes the time and not the numbers. Your own functions are compiled on either.
    """
    compile = check_compile(compile)
    chunk_size = None if chunk_size is None else check_integer("chunk_size", chunk_size)
    check_executor(executor)
    if not isinstance(sampler, Sampler):
        raise ElsurveyError(f"Expected a sampler such as elsurvey.sampling.Simple(100), not {sampler!r}.")
    sampler._require(check_integer("replications", replications))
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None:
        seed = store.stored.study.get("seed") if store is not None and store.stored else fresh_seed()
        seed = np.array(seed, np.uint32) if isinstance(seed, list) else seed
    asked, is_oldest = check_small_sample(small_sample), store is not None and store.version == 1
    options = Options(
        population=population,
        sampler=sampler,
        estimand=estimand,
        methods=methods,
        seed=read_seed(seed),
        level=level,
        calibrate=calibrate,
        small_sample=earlier.meaning(asked) if is_oldest else asked,
        fpc=fpc,
        where=where,
        by=by,
        lonely=lonely,
        missing=missing,
        response=response,
        resamples=resamples,
        alter=alter,
        truth=truth,
        null=null,
        stages=1 if is_oldest else 2,
    )
    with (
        progress_display("simulating", "replicates", visible=progress) as shown,
        compile_setting(False if compile is False else None),
    ):
        study, catalogue, subjects = set_up(options)
        records = study.empty(replications)
        done = np.zeros(replications, bool)
        if store is not None:
            described = functools.partial(signature, study, catalogue, subjects, options)
            store, done = _opened(store, study, described, records, catalogue.table, compile)
            if is_oldest and asked is True and not done.all():
                earlier.give_notice(store)
        shown.done = int(done.sum())
        shown.total = replications
        runner = Runner(study, choose_route(study, replications - shown.done, compile))
        chunks = chunks_of(~done, chunk_size or runner.chunk_size(replications))
        finished = run_locally(runner, chunks) if executor is None else run_on_dask(runner, chunks, executor)
        with contextlib.closing(finished):
            for chunk, part in finished:
                records.put(chunk.start, part)
                if store is not None:
                    store.save(chunk, part)
                shown.done += len(chunk)
    if store is not None and store.version < VERSION:
        records.se[:] = np.nan  # the folder cannot keep them, and a rerun must give the same summary
    _warn_of_failures(study, records)
    return Simulation(study, records)


def _opened(
    store: Checkpoint,
    study: Study,
    described: Callable[[int], dict],
    records: Records,
    table: Table,
    compile: bool | None,
) -> tuple[Checkpoint, Mask]:
    """The folder in which the study goes on, and the replicates that it has put in `records`."""
    if store.stored is None:
        Runner(study).run(range(1))  # a request that a method refuses must not claim the folder
    store.claim(described(store.version))
    if store.version < VERSION and (later := earlier.successor(store)).stored:
        return _opened(later, study, described, records, table, compile)
    done = store.restore(records)
    if store.version == 1:
        earlier.check_estimates(store, study, table, records, done)
    if store.version < VERSION and not done.all() and earlier.is_outdated(store, study, compile):
        return _opened(earlier.successor(store), study, described, records, table, compile)
    return store, done


def _raised_by(study: Study, label: str, replicate: int) -> str:
    """What a user's Python method raises in this replicate, if anything."""
    chunk = Chunk(study, np.array([replicate]), study.empty(1))
    driver.run(Replicates(chunk, Work((), (label,)), study.draws), np.zeros(1, int), compiled=False)
    return "".join(chunk.faults)


def _warn_of_failures(study: Study, records: Records) -> None:
    worst = records.status.max(axis=2)
    for m, (label, method) in enumerate(study.methods.items()):
        if not isinstance(method, str):
            if len(failed := np.flatnonzero(worst[:, m] == Status.NOT_CONVERGED)):
                fault = _raised_by(study, label, failed[0]) if isinstance(method, OnHost) else ""
                warn(
                    f"Method {label!r} failed in {len(failed):,} of {len(worst):,} replicates. "
                    f"In replicate {failed[0]} it "
                    + (f"raised {fault}" if fault else "gave NaN, or ends in the wrong order.")
                )
            worst[:, m] *= worst[:, m] == Status.INVALID_INPUT
    warn_of_failures(worst.max(axis=1), "replicates")
