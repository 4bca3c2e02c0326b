import os
import signal
import subprocess
import sys

import dask
import distributed
import pandas as pd
import pytest

import elsurvey as els
from elsurvey.simulation import executors
from elsurvey.simulation.checkpoint import Checkpoint
from elsurvey.simulation.executors import cluster_client


@pytest.fixture(scope="module")
def client():
    with cluster_client(workers=2, scheduler=None) as client:
        yield client


def count_compilations():
    """Runs on a worker, which cannot import the tests, so it is defined in a form that is sent by value."""

    def count(dask_worker):
        import jax

        if not hasattr(dask_worker, "compiled"):
            dask_worker.compiled = []
            jax.monitoring.register_event_duration_secs_listener(
                lambda event, _, **details: (
                    event.endswith("backend_compile_duration") and dask_worker.compiled.append(details["fun_name"])
                )
            )
        return dask_worker.compiled

    return count


@pytest.mark.slow
def test_a_cluster_gives_the_same_replicates_with_one_copy_one_compilation_and_few_in_flight(
    client, study, monkeypatch
):
    client.run(count_compilations())
    with cluster_client(workers=None, scheduler=client.scheduler.address) as joined:
        submit, payloads, in_flight = joined.submit, [], []

        def watched(function, *arguments, **options):
            payloads.extend(argument for argument in arguments if isinstance(argument, bytes))
            in_flight.append(sum(state.status == "pending" for state in joined.futures.values()))
            return submit(function, *arguments, **options)

        monkeypatch.setattr(joined, "submit", watched)
        result = study(executor=joined, chunk_size=7, compile=True)
    pd.testing.assert_frame_equal(result.replicates(), study().replicates(), rtol=1e-10)
    assert len(payloads) == 1 and len(in_flight) == 30 and max(in_flight) <= 5
    compiled = list(client.run(count_compilations()).values())
    assert any(compiled) and all(len(names) == len(set(names)) for names in compiled)


@pytest.mark.slow
def test_a_users_function_reaches_the_workers(client, study):
    found = study(executor=client, estimand=els.equation(lambda theta, row: row["y"] - theta, start=0), methods="wald")
    expected = study(methods="wald").replicates()
    pd.testing.assert_frame_equal(found.replicates()[["lower", "upper"]], expected[["lower", "upper"]], rtol=1e-9)


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(client, study, tmp_path, monkeypatch):
    victim, save, saved = min(client.run(os.getpid).values()), Checkpoint.save, []

    def save_and_kill(self, replicates, part):
        saved.extend(replicates)
        if len(saved) == 30:
            os.kill(victim, signal.SIGKILL)
        save(self, replicates, part)

    monkeypatch.setattr(Checkpoint, "save", save_and_kill)
    result = study(executor=client, chunk_size=10, checkpoint=tmp_path)
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert sorted(saved) == list(range(200))
    pd.testing.assert_frame_equal(result.replicates(), study().replicates(), rtol=1e-10)


@pytest.mark.slow
def test_a_cluster_without_workers_warns_and_a_limit_on_the_wait_is_a_refusal(study, monkeypatch):
    monkeypatch.setattr(executors, "_SECONDS_BETWEEN_POLLS", 0.02)
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "3s"}),
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        pytest.warns(els.ElsurveyWarning, match="has had no workers"),
        pytest.raises(els.ElsurveyError, match="lost its workers"),
    ):
        study(executor=client)


@pytest.mark.slow
def test_a_local_cluster_outlasts_a_slow_restart_and_shares_the_cache_and_the_card(study, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    # Beside this, any restart is slow.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}), cluster_client(1, None, True) as client:
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        os.kill(*client.run(os.getpid).values(), signal.SIGKILL)
        monkeypatch.setattr(executors, "_POLLS_BEFORE_WARNING", 60)
        found = study(compile=True, executor=client, methods="wald", small_sample=False)
    pd.testing.assert_frame_equal(
        found.replicates(), study(methods="wald", small_sample=False).replicates(), rtol=1e-10
    )
    assert any((tmp_path / "elsurvey").glob("*analyse*"))


EVERYTHING = """
import jax, jax.numpy as jnp, numpy as np, elsurvey as els

def model(key):
    x, noise = jax.random.uniform(key, (2, 300))
    return {"x": 1 + x, "y": 2 * x + noise, "half": np.arange(300) % 2, "size": 1 + np.arange(300) % 3}

def lose(key, sample):
    return {"y": jnp.where(jax.random.uniform(key, len(sample)) < 0.2, np.nan, sample["y"])}

def traced(key, sample):
    estimate = sample.weight @ sample["x"] / 300 + jax.random.normal(key, 4) / 10
    return estimate, estimate - 1, estimate + 1

def hosted(design):
    return [np.full(4, design.data["y"].mean() + shift) for shift in (0, -1, 1)]

def run(**options):
    return els.simulate(
        model, els.sampling.Poisson("size", 90), {"y": els.mean("y"), "x": els.mean("x")}, by="half", alter=lose,
        missing="drop", methods=["el", traced, els.on_host(hosted)], null=[1.4, 1.5], replications=40,
        seed=jax.random.key(2), chunk_size=5, **options,
    )
"""
DIES = """
import os, sys, distributed
from elsurvey.simulation.checkpoint import Checkpoint
save = Checkpoint.save
Checkpoint.save = lambda self, *part: os.kill(os.getpid(), 9) if len(self._chunks()) == 3 else save(self, *part)
run(executor=distributed.Client(sys.argv[1]), checkpoint=sys.argv[2])
"""


@pytest.mark.slow
def test_a_study_with_every_feature_killed_and_resumed_on_a_cluster_equals_a_local_run(client, tmp_path):
    driver = subprocess.run([sys.executable, "-c", EVERYTHING + DIES, client.scheduler.address, tmp_path])
    assert driver.returncode == -signal.SIGKILL and len(list(tmp_path.glob("chunk-*"))) == 3
    exec(EVERYTHING, names := {"__name__": "__main__"})
    resumed, local = names["run"](executor=client, checkpoint=tmp_path), names["run"]()
    assert (local.replicates()["status"] == "converged").all()
    pd.testing.assert_frame_equal(resumed.replicates(), local.replicates(), rtol=1e-10)
    pd.testing.assert_frame_equal(resumed.power(), local.power())
