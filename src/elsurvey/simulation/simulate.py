"""Set up a coverage study and run it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from elsurvey.designs.modes import SmallSample, check_small_sample
from elsurvey.errors import ElsurveyError, check_integer, checked_keywords
from elsurvey.estimands.base import Estimand
from elsurvey.methods.base import fresh_seed
from elsurvey.progress import progress_display
from elsurvey.runtime.costs import check_compile, compile_setting
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import read_seed
from elsurvey.simulation import old_formats
from elsurvey.simulation.checkpoint import VERSION, Checkpoint
from elsurvey.simulation.executors import FinishedChunks, check_executor, chunks_of, run_locally, run_on_dask
from elsurvey.simulation.failures import warn_of_failed_replicates
from elsurvey.simulation.results import Simulation
from elsurvey.simulation.resume import resume
from elsurvey.simulation.review import Review
from elsurvey.simulation.routes import choose_route
from elsurvey.simulation.runner import Runner
from elsurvey.simulation.setup import Options, set_up
from elsurvey.simulation.signature import signature

if TYPE_CHECKING:
    from distributed import Client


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
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    compile: bool | None = None,
) -> Simulation:
    """Draw many samples, give each the intervals of all `methods`, and compare them with the population's value.

    If the population is a table, replicate j is the sample of `sampler.draw(population, seed=seed, replicate=j)`,
    however the work is split, compiled or restarted. A replicate that fails stays in the study, and counts as not
    covering.

    Parameters
    ----------
    population : table or callable
        The population, as any table that `Design` takes. Or a function `f(key)` that returns a dict of columns, and so
        generates a population for each replicate. Each replicate's own value is then the truth.
    sampler : elsurvey.sampling.Sampler
        How each sample is drawn, such as `sampling.Simple(100)`.
    estimand : estimand or dict of estimands
        What to estimate, such as `mean("income")`. Several estimands share the samples, and their parameters are named
        from the dict's labels as `join` names them.
    methods : str, list or dict, default ("el",)
        The ways to make an interval: one, a list, or a dict from labels to methods. Each is one of these.

        - The name of a built-in method: "el", "el-bootstrap", "wald", "woodruff", "korn-graubard", "bootstrap",
          "pseudo-el1" or "pseudo-el2". `Fit.confint` describes them.
        - A function `f(key, sample)` that returns `(estimate, lower, upper)` or `(estimate, lower, upper, se)`, each
          with a value for every parameter. It gets the whole sample, so it applies `where` and `by` itself.
        - Any other Python function, wrapped by `on_host`.
    replications : int, default 1000
        The number of samples.
    seed : int, JAX key or None, default 0
        With `jax.random.key(k)` a large study also draws in compiled code, which is fastest. A whole number gives other
        samples, which NumPy draws, though it is made into a key for a generated population or `sampling.Custom`. None
        takes the seed of the `checkpoint` if that has begun, and else a fresh one.
    level : float, default 0.95
        The confidence level of the intervals. Tests have the size 1 − `level`.
    calibrate : dict or list of str, optional
        The arguments of `Design.calibrate` as a dict, or a list of columns whose totals or category counts are taken
        from the population. Every sample is calibrated to them.
    small_sample : bool or "profile", default True
        The statistic, as in `Design`. True is the jackknife likelihood, "profile" is the profile likelihood, and False
        is the published statistic.
    fpc : bool, default True
        Whether to use the finite population correction. False analyses the samples as if drawn with replacement.
    lonely : str, default "error"
        The rule for a stratum with one unit, as in `Design`: "error", "certainty", "remove", "collapse", "adjust" or
        "average".
    where : column name or array, optional
        A Boolean variable of the population that marks the one domain to study, as in `Design.fit`.
    by : column name, array or list of them, optional
        The variables whose values divide the population into domains, as in `Design.fit`. The domains share the
        samples, and their parameters are named as `join` names them.
    missing : {"error", "drop"}, default "error"
        Whether missing values are refused, or the complete rows are treated as a domain, as in `Design.fit`.
    response : str, optional
        The formula of a model of non-response, such as "answered ~ age" or "~ age", as in `Design.fit`.
    alter : callable, optional
        A function `f(key, sample)` that returns a dict of columns to add or replace after the draw, with NaN for a
        missing value. The estimand, `where`, `by`, `response` and the calibration's variables follow the new columns.
        The truth and the calibration's known figures stay those of the unaltered population.
    truth : float, list or dict, optional
        The values to cover, in place of the population's: one for each parameter, or a dict of some by name.
    null : list or dict, optional
        The values to test, for `Simulation.power`: a list for every parameter, a list of vectors with an entry for each
        parameter, or a dict that gives some parameters a list each.
    resamples : int, default 1000
        The number of resamples that a bootstrap method makes of each sample.
    executor : dask.distributed.Client, optional
        The client of a cluster on which to run. By default the study uses this machine's cores.
    checkpoint : str or path, optional
        A folder for finished chunks of replicates. A rerun resumes from it, and more `replications` extend it. A folder
        belongs to one study, and any other is refused.
    chunk_size : int, optional
        The number of replicates that are computed and saved together. By default it is chosen to suit the study.
    progress : bool, default True
        Whether to show a progress bar, which appears once a run has taken two seconds.
    compile : bool, optional
        By default a small study runs in NumPy, and a large or often repeated one in compiled code. True or False
        chooses the route, which changes the time and not the numbers. Your own functions are compiled on either.

    Returns
    -------
    Simulation
        The replicates. Its `summary` gives each method's coverage, and its `power` the rejection rates.

    Notes
    -----
    The functions that you give as `population`, `alter` or a method are written in `jax.numpy` for one replicate. Each
    gets a key of its own, so adding, removing or reordering methods changes no other result.

    In such a function `sample[name]` is a column, `len(sample)` is the number of rows, and `sample.weight`,
    `sample.probability`, `sample.stratum` and `sample.cluster` are the design. Rows of zero weight are padding, so
    multiply every sum by the weight. A method sees the altered columns and the calibrated weights. To look at the
    samples of a generated population, or at altered ones, use an `on_host` method, which gets each one's `Design`.

    A study gives once each warning that single fits would give, with its share of the first replicates, of which it
    looks at up to 200. A warning of failed replicates counts them all, and names the causes in the first few.

    Examples
    --------
    Incomes are skewed, so in small samples the truth lies above the interval more often than below it.

    >>> import elsurvey as els
    >>> population = els.datasets.household_population()
    >>> study = els.simulate(population, els.sampling.Simple(50), els.mean("income"), methods=["el", "wald"])
    >>> study.summary()[["method", "coverage", "lower_error", "upper_error"]]
      method  coverage  lower_error  upper_error
    0     el     0.945        0.009        0.046
    1   wald     0.919        0.005        0.076
    """
    compile = check_compile(compile)
    if chunk_size is not None:
        chunk_size = check_integer("chunk_size", chunk_size)
    check_executor(executor)
    if not isinstance(sampler, Sampler):
        raise ElsurveyError(f"Expected a sampler such as elsurvey.sampling.Simple(100), not {sampler!r}.")
    sampler._check_replications(check_integer("replications", replications))
    store = None if checkpoint is None else Checkpoint(checkpoint)

    options = Options(
        population=population,
        sampler=sampler,
        estimand=estimand,
        methods=methods,
        small_sample=check_small_sample(small_sample),
        seed=_choose_seed(seed, store),
        level=level,
        calibrate=calibrate,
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
        stages=2,
    )
    return _run_study(
        options,
        replications,
        checkpoint=store,
        executor=executor,
        chunk_size=chunk_size,
        shows_progress=progress,
        compile=compile,
    )


def _choose_seed(seed: int | jax.Array | None, checkpoint: Checkpoint | None) -> int | jax.Array:
    """Return the user's seed, checked. In place of None, return that of a checkpoint that has begun, or a fresh one."""
    if seed is not None:
        return read_seed(seed)
    if checkpoint is None or checkpoint.manifest is None:
        return read_seed(fresh_seed())
    stored = checkpoint.manifest.signature.get("seed")
    if isinstance(stored, list):  # the words of a key
        return read_seed(np.array(stored, np.uint32))
    return read_seed(stored)


def _start(runner: Runner, chunks: Iterable[range], executor: "Client | None") -> FinishedChunks:
    """Return a generator that computes the chunks: on the executor's cluster, or else on this machine."""
    if executor is None:
        return run_locally(runner, chunks)
    return run_on_dask(runner, chunks, executor)


def _run_study(
    options: Options,
    replications: int,
    *,
    checkpoint: Checkpoint | None,
    executor: "Client | None",
    chunk_size: int | None,
    shows_progress: bool,
    compile: bool | None,
) -> Simulation:
    """Set the study up, read the replicates that the checkpoint holds, and compute and save the rest."""
    has_format_1 = checkpoint is not None and checkpoint.version == 1
    default_was_replaced = has_format_1 and options.small_sample is True
    if has_format_1:
        # Such a folder goes on with the statistic that it began with, and declares only the first of two stages.
        options = options._replace(small_sample=old_formats.small_sample_in_format_1(options.small_sample), stages=1)

    # compile=False also keeps the solvers' single steps in NumPy. True is left to the route.
    steps_setting = compile_setting(False if compile is False else None)
    with progress_display("simulating", "replicates", visible=shows_progress) as progress, steps_setting:
        study, catalogue, subjects = set_up(options)
        records = study.empty_records(replications)
        done = np.zeros(replications, bool)
        if checkpoint is not None:
            signature_in = functools.partial(signature, study, catalogue, subjects, options)
            checkpoint, done = resume(checkpoint, study, signature_in, records, catalogue.table, compile)
            if default_was_replaced and not done.all():
                old_formats.warn_of_profile_default(checkpoint)
        progress.done = int(done.sum())
        progress.total = replications

        runner = Runner(study, choose_route(study, replications - progress.done, compile))
        chunks = chunks_of(~done, chunk_size or runner.chunk_size(replications))
        with contextlib.closing(_start(runner, chunks, executor)) as finished:
            for chunk, chunk_records in finished:
                records.put(chunk.start, chunk_records)
                if checkpoint is not None:
                    checkpoint.save(chunk, chunk_records)
                progress.done += len(chunk)

    if checkpoint is not None and checkpoint.version < VERSION:
        records.se[:] = np.nan  # the folder cannot keep them, and a rerun must give the same summary
    review = Review(study, catalogue, subjects, options.missing, options.response)
    review.warn_of_cautions(replications)
    warn_of_failed_replicates(review, records)
    return Simulation(study, records)
