"""Most tests use `people`, so that they share compiled code: compiling, not solving, is what takes time."""

import functools
import os
from pathlib import Path

import matplotlib
import numpy as np
import oracle
import pandas as pd
import pytest

import elsurvey as els
from elsurvey.runtime import costs, pilots

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def shared_compiled_code(tmp_path_factory):
    """Parallel test processes compile each kernel once between them, in a folder that lasts for this run.

    JAX's own setting of a folder comes first, and makes a second run much quicker.
    """
    if "PYTEST_XDIST_WORKER" in os.environ and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        els.enable_cache(tmp_path_factory.getbasetemp().parent / "compiled")


@pytest.fixture(autouse=True)
def no_earlier_work(monkeypatch):
    """Whether work is compiled depends on what the process has done before, and a test's route must not."""
    monkeypatch.setattr(costs, "_seconds_spent", {})
    monkeypatch.setattr(pilots, "_prunings_by_shape", {})


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("ELSURVEY_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the reference values and real surveys are absent; set ELSURVEY_SHARED to their folder")
    return folder


@pytest.fixture
def people():
    """120 rows in 40 clusters. The strata have 2, 3, 15 and 20 clusters, whose ids restart in each."""
    generator, sizes = np.random.default_rng(11), [2, 3, 15, 20]
    x = generator.gamma(4, 0.5, 120)
    columns = {
        "stratum": np.repeat(list("abcd"), 3 * np.array(sizes)),
        "cluster": np.repeat(np.concatenate([np.arange(size) for size in sizes]), 3),
        "first_stage": np.repeat(generator.uniform(0.05, 0.6, 40), 3),
        "w": generator.uniform(5, 20, 120),
        "x": x,
        "z": generator.normal(size=120),
        "y": 1 + x + generator.exponential(size=120),
        "event": generator.logistic(size=120) < x - 2,
        "group": generator.choice(["p", "q", "r"], 120),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def clustered():
    def make(table, **options):
        return els.Design(table, **{"weight": "w", "strata": "stratum", "cluster": "cluster"} | options)

    return make


@pytest.fixture
def design(people, clustered):
    return clustered(people)


@pytest.fixture
def profile_of(clustered):
    return functools.partial(clustered, small_sample="profile")


@pytest.fixture
def profiled(people, profile_of):
    return profile_of(people)


@pytest.fixture
def survey(people):
    """The oracle's version of `profiled`."""
    return oracle.Survey(people["w"], people["stratum"], people["cluster"])
