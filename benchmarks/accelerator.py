"""The accelerator's plan, counted. It runs on whichever device JAX has, so it needs no card and claims no time."""

import contextlib
import time
from collections import Counter
from threading import Lock
from unittest import mock

import jax
import numpy as np
from measure import agree, duration, report
from workloads import exponential_samples, line_and_grid, quartile_study, skewed_population

import elsurvey as els
from elsurvey.runtime import devices
from elsurvey.runtime.batching import Batch

COUNT = 10_000


def _size(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def _counted():
    """Follow the accelerator's plan, and count the calls, the lanes asked for and run, and the bytes each way."""
    counts, lock = Counter(), Lock()
    put, run, fetch = jax.device_put, Batch.run, Batch._call_and_fetch

    def add(**more):
        with lock:
            counts.update(more)

    def counted_put(tree, *arguments):
        add(bytes=_size(tree))
        return put(tree, *arguments)

    def counted_run(self, kernel, problems, *arguments, **options):
        add(asked=0 if self.is_traced else len(problems))
        return run(self, kernel, problems, *arguments, **options)

    def counted_call(self, kernel, lanes, used, feed):
        results = fetch(self, kernel, lanes, used, feed)
        add(calls=1 + (feed is not None), run=lanes[0].size, bytes=_size((lanes, results)))
        return results

    with (
        mock.patch.object(devices, "_ALWAYS_ACCELERATOR", True),
        mock.patch.object(jax, "device_put", counted_put),
        mock.patch.multiple(Batch, run=counted_run, _call_and_fetch=counted_call),
    ):
        yield counts


def _measure(what, work):
    with jax.default_device(jax.devices("cpu")[0]):
        expected = work()
    with _counted() as counts:
        found = work()
    agree(f"{what}: the answers and those of the CPU's plan", found, expected, 1e-8)
    if devices.is_accelerator(devices.current_mesh()):
        start = time.perf_counter()
        work()
        print(f"  {what} took {duration(time.perf_counter() - start)} on {jax.devices()[0].device_kind}, warm")
    return counts


def _report_lanes(what, work):
    counts = _measure(what, work)
    useful = counts["asked"] / counts["run"]
    detail = f"{counts['calls']} calls, {counts['run']:,} lanes, {counts['bytes'] / 1e6:.1f} MB moved"
    report(f"{what}, percent of lanes useful", 100 * useful, at_least=70, detail=detail)
    return counts


def accelerator():
    """Calls, useful lanes and bytes moved under the plan for an accelerator."""
    samples, population = exponential_samples(COUNT), skewed_population()
    _, x, y, points = line_and_grid(200)
    for small_sample in (True, False):
        option, label = {"small_sample": small_sample}, f"small_sample={small_sample}"

        def batch(option=option):
            return els.fit_batch(els.mean("y"), {"y": samples}, **option).confint()

        def grid(option=option):
            return els.Design({"x": x, "y": y}, **option).fit(els.glm("y ~ x")).deviance(points)

        def study(option=option):
            return quartile_study(population, COUNT, **option).replicates()[["lower", "upper"]].to_numpy()

        def single(option=option):
            return np.array(els.Design({"y": samples[0]}, **option).fit(els.mean("y")).confint())

        _report_lanes(f"a batch of {COUNT:,} means, {label}", batch)
        _report_lanes(f"a 200 × 200 grid, {label}", grid)
        counts = _report_lanes(f"a study of {COUNT:,} replicates, {label}", study)
        report(f"that study, {label}, MB moved", counts["bytes"] / 1e6, at_most=5)
        counts = _measure(f"a single mean, {label}", single)
        detail = f"{counts['calls']} calls, {counts['run']} lanes"
        report(f"a single mean, {label}, MB moved", counts["bytes"] / 1e6, at_most=1, detail=detail)
