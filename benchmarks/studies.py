"""Seven studies on a real population, beside release 0.2.0. Run as a script, it times one for each line of input."""

import contextlib
import functools
import inspect
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE, REPLICATES = "da0c6d9", 4096
NAMES = ("mean", "published mean", "systematic total", "RHC quartile", "calibrated mean", "linear", "logistic")


def _serve(name, seeds):
    import jax
    import pandas as pd
    from workloads import SHARED

    import elsurvey as els

    schools = pd.read_csv(SHARED / "data" / "api_population.csv").dropna().reset_index(drop=True)
    schools["award"], simple = schools["awards"] == "Yes", els.sampling.Simple(500)
    clusters, terms = (
        els.sampling.TwoStage(els.sampling.Systematic(None, 30), "dnum", 10),
        "meals + ell + np.log(enroll)",
    )
    studies = (
        (simple, els.mean("api00"), {}),
        (simple, els.mean("api00"), {"small_sample": False}),
        (els.sampling.Systematic("enroll", 500), els.total("api00"), {}),
        (els.sampling.RHC("enroll", 500), els.quantile("api00", 0.25), {}),
        (simple, els.mean("api00"), {"calibrate": ["api99", "stype"]}),
        (clusters, els.glm(f"api00 ~ {terms} + stype"), {}),
        (clusters, els.glm(f"award ~ {terms}", family="binomial"), {}),
    )
    sampler, estimand, options = studies[NAMES.index(name)]
    if "compile" in inspect.signature(els.simulate).parameters:  # the release has no choice
        options = options | {"compile": True}
    print("ready", flush=True)
    for _ in sys.stdin:
        seed = jax.random.key(0) if seeds == "keys" else 0
        study = els.simulate(schools, sampler, estimand, replications=REPLICATES, seed=seed, progress=False, **options)
        print("done", flush=True)
    print(json.dumps(study.replicates()[["lower", "upper"]][:200].to_numpy().tolist()))


def _one_call(process):
    print(file=process.stdin, flush=True)
    if process.stdout.readline() != "done\n":
        sys.exit("  a study failed")


def _raced(name, released):
    """Four new processes take turns: 0.2.0, integer seeds, keys, and keys on two cores."""
    from measure import race

    runs = ("integers", 1, {"PYTHONPATH": released}), ("integers", 1, {}), ("keys", 1, {}), ("keys", 2, {})
    with contextlib.ExitStack() as stack:
        processes, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        for seeds, cores, environment in runs:
            command = [sys.executable, "-W", "ignore", __file__, name, seeds, str(cores)]
            processes.append(stack.enter_context(subprocess.Popen(command, env=os.environ | environment, **pipes)))
        for process in processes:
            process.stdout.readline()
        timings = race(*(functools.partial(_one_call, process) for process in processes), rounds=5)
        return [
            timing._replace(result=json.loads(process.communicate()[0])) for timing, process in zip(timings, processes)
        ]


def studies():
    """A replicate's cost with keys and with integer seeds, the first call, and the gain from a second core."""
    import numpy as np
    from measure import agree, duration, report
    from workloads import SHARED

    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode or not (SHARED / "data").is_dir():
        print("  skipped: it needs the project's git history, and the real surveys in ELSURVEY_SHARED")
        return
    warm, first = [], []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        for name in NAMES:
            timings = _raced(name, f"{folder}/src")
            theirs, ours = (timing.result for timing in timings[:2])
            agree(f"{name}: the ends and those of 0.2.0", ours, theirs, 1e-7 * np.max(theirs))
            warm.append([timing.warm / REPLICATES for timing in timings])
            first.append([timing.first for timing in timings])
            costs, firsts = (", ".join(map(duration, by_study[-1])) for by_study in (warm, first))
            print(f"  {name}: 0.2.0, integers, keys, keys on two cores: {costs}; first calls {firsts}", flush=True)

    def on_average(gains):
        return np.exp(np.log(gains).mean())

    released, integers, keys, both = np.transpose(warm)
    report("times faster with keys, geometric mean", on_average(released / keys), at_least=3)
    for seeds, seed_costs in (("keys", keys), ("integer seeds", integers)):
        detail = f"geometric mean {on_average(released / seed_costs):.2f}"
        report(f"the least gain with {seeds}", (released / seed_costs).min(), at_least=1, detail=detail)
    report("the longest first call on two cores, in seconds", max(first_calls[-1] for first_calls in first), at_most=10)
    print(f"  the gains from a second core: {(keys / both).round(2)}, geometric mean {on_average(keys / both):.2f}")


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[3])])
    _serve(*sys.argv[1:3])
