"""No card is needed: the accelerator's plan runs on the CPU, and kernels are lowered for CUDA without being run."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import elsurvey as els
from elsurvey.engine.profile import lbfgs_profile, newton_profile
from elsurvey.runtime import costs, devices, threads
from elsurvey.runtime.batching import Batch


@pytest.fixture
def calls(monkeypatch):
    """Each call into XLA: the batch, the kernel and the lanes. Even small steps are compiled."""
    seen, call = [], Batch._call

    def recorded(self, kernel, lanes, used):
        seen.append((self, kernel, lanes))
        return call(self, kernel, lanes, used)

    monkeypatch.setattr(Batch, "_call", recorded)
    with costs.compile_setting(True):
        yield seen


def scaled_sum(row, factor):
    return factor * row.sum()


@pytest.mark.parametrize(("count", "blocks"), [(1, [1]), (3, [8]), (500, [512]), (10_000, [4096] * 3)])
def test_the_block_follows_the_number_of_lanes(calls, monkeypatch, count, blocks):
    monkeypatch.setattr(devices, "_ALWAYS_ACCELERATOR", True)
    data, problems, factors = np.arange(15.0).reshape(5, 3), np.arange(count) % 5, np.arange(count) + 1.0
    np.testing.assert_array_equal(
        Batch(data, 3).run(scaled_sum, problems, factors), factors * data.sum(axis=1)[problems]
    )
    assert [lanes[0].size for _, _, lanes in calls] == blocks


def test_a_host_with_many_cores_keeps_two_calls_in_flight(monkeypatch):
    monkeypatch.setattr(devices, "_ALWAYS_ACCELERATOR", True)
    monkeypatch.setattr(threads, "cores", lambda: 16)
    running, most = [], []
    both_began = threading.Barrier(2, timeout=60)

    def call(batch, kernel, lanes, used):
        running.append(None)
        most.append(len(running))
        both_began.wait()
        running.pop()
        return lanes[1]

    monkeypatch.setattr(Batch, "_call", call)
    factors = np.arange(16 * 4096.0)
    with ThreadPoolExecutor(16) as pool:
        monkeypatch.setattr(threads, "_pool", lambda: pool)
        found = Batch(np.ones((1, 3)), 4096).run(scaled_sum, np.zeros(len(factors), int), factors)
    np.testing.assert_array_equal(found, factors)
    assert len(most) == 16 and max(most) == 2


@pytest.mark.slow
def test_a_grid_keeps_its_warm_starts_and_a_point_travels_alone(people, calls, monkeypatch):
    def deviance(points):
        return els.Design(people, small_sample=False).fit(els.mean("y")).deviance(points)

    grid = np.linspace(3.5, 4.5, 40_000)
    expected = deviance(grid)
    monkeypatch.setattr(devices, "_ALWAYS_ACCELERATOR", True)
    np.testing.assert_allclose(deviance(grid), expected, rtol=1e-8, atol=1e-10)
    _, _, (_, runs, counts) = calls[-1]
    assert counts.min() == runs.shape[2] == 20
    assert deviance(grid[0]) == pytest.approx(expected[0])
    assert calls[-1][2][1].size == 1


@pytest.mark.slow
def test_every_main_kernel_lowers_for_cuda(people, clustered, calls):
    equation = els.equation(lambda theta, row: row["y"] - 2 * theta, start=0)
    for small_sample in (True, "profile"):
        for estimand in (els.glm("event ~ x", family="binomial"), els.quantile("y", 0.5), equation):
            fit = els.Design(people, small_sample=small_sample).fit(estimand)
            fit.confint()
            fit.deviance(fit.estimate + fit.se)
    design = clustered(people, small_sample="profile")
    design.calibrate(means={"x": 2.0}).fit(els.mean("y")).confint()
    design.fit(els.mean("y")).confint(method="el-bootstrap", resamples=100)

    # The safeguards run only on hard problems.
    newton_batch, _, lanes = next(
        call for call in calls if call[1].__name__ == "joint_newton" and call[2][3] is not None
    )
    calls += [(newton_batch, kernel, (lanes[0], lanes[1], lanes[3])) for kernel in (newton_profile, lbfgs_profile)]
    distinct = {(kernel, batch._structure): (batch, lanes) for batch, kernel, lanes in calls}
    assert {"linearise", "joint_newton", "_solve_run", "_marquardt"} <= {kernel.__name__ for kernel, _ in distinct}
    for (kernel, _), (batch, lanes) in distinct.items():
        with jax.enable_x64():
            traced = batch._compiled(kernel, lanes).trace(batch._data, lanes, 1)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "lapack" not in text and "callback" not in text, kernel.__name__
