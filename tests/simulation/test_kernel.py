"""A kernel and NumPy run the same steps, so they must give the same replicates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations

import elsurvey as els
from elsurvey import sampling
from elsurvey.runtime import batching, devices
from elsurvey.runtime.batching import Batch
from elsurvey.simulation.host import HostRun, Work
from elsurvey.simulation.study import Study

pytestmark = pytest.mark.slow
KEY = jax.random.key(3)
CLUSTERS = sampling.TwoStage(sampling.Systematic(None, 20), "cluster", 4)
STUDIES = {
    "linear": {"estimand": {"t": els.total("y"), "r": els.ratio("y", "x"), "p": els.mean("event")}},
    "order": {"estimand": {"q": els.quantile("rounded", 0.3), "poor": els.poverty_rate("x"), "gini": els.gini("y")}},
    "logistic": {"estimand": els.glm("event ~ x + size", family="binomial"), "sampler": CLUSTERS},
    "own": {
        "estimand": {
            "equation": els.equation(lambda theta, row: jnp.log(row["y"]) - theta, start=1),
            "statistic": els.statistic(lambda weight, columns: jnp.sqrt(weight @ columns["y"]), "y"),
        }
    },
    "calibrated": {"calibrate": ["x"], "response": "answers ~ x", "methods": ["el", "wald"]},
    "quantile of respondents": {"estimand": els.quantile("y"), "response": "answers ~ x"},
    "trials": {"estimand": els.glm("cbind(rounded, others) ~ x", family="binomial")},
    "published": {
        "estimand": {"mean": els.mean("y"), "median": els.quantile("y")},
        "sampler": sampling.RHC("size", 60),
        "small_sample": False,
    },
    "bootstraps": {"methods": ["bootstrap", "el-bootstrap"], "resamples": 100},
}


@pytest.fixture
def population(population):
    chance = np.random.default_rng(1).random((2, 600))
    return population.assign(
        event=chance[0] < population["x"] / 9, answers=chance[1] < 0.7, rounded=population["y"] // 1, others=3
    )


@pytest.fixture
def redone(monkeypatch):
    """How many replicates each run on the host has."""
    counts, run = [], HostRun.run
    monkeypatch.setattr(HostRun, "run", lambda self, rows: counts.append(len(rows)) or run(self, rows))
    return counts


@pytest.mark.parametrize("name", STUDIES)
def test_the_kernel_finishes_what_numpy_does(study, redone, monkeypatch, name):
    options = {"sampler": sampling.Simple(80), "methods": "el", "seed": KEY, "replications": 24} | STUDIES[name]
    compiled = study(**options)
    assert sum(redone) <= 2
    monkeypatch.setattr(Study, "compiled", Work((), ()))
    plain = study(**options)
    pd.testing.assert_frame_equal(compiled.replicates(), plain.replicates(), rtol=1e-8)
    np.testing.assert_array_equal(compiled.summary()["coverage"], plain.summary()["coverage"])


def test_a_branch_that_the_pilot_missed_goes_to_the_host(redone):
    """One unit in 100 is neither 0 nor 1, and only the samples that hold it are no proportion."""
    population, sampler = {"y": np.append(np.arange(99) % 2, 5.0)}, sampling.Simple(4)
    found = els.simulate(population, sampler, els.mean("y"), replications=300, seed=KEY).replicates()
    rare = np.flatnonzero(found["estimate"] > 1)
    assert 0 < len(rare) <= sum(redone) < 100
    for j in rare[:3]:
        fit = sampler.draw(population, seed=KEY, replicate=int(j)).fit(els.mean("y"))
        np.testing.assert_allclose(found.loc[[j], ["lower", "upper"]], fit.confint(), rtol=1e-9)


def test_the_host_judges_a_bootstrap_in_which_a_resample_fails(study, population, redone):
    """A resample lacks the domain's five rows once in 150 times, which is too seldom to spoil the interval."""
    rare = np.arange(len(population)) % 16 == 0
    options = {"methods": "bootstrap", "resamples": 200, "seed": KEY, "replications": 24, "where": rare}
    with pytest.warns(els.ElsurveyWarning, match="of 24 replicates"):
        found = study(sampler=sampling.Simple(80), **options).replicates()
    assert (found["status"] == "converged").sum() > 24 - sum(redone)


def test_another_seed_level_or_length_compiles_nothing(study):
    options = {"sampler": sampling.Simple(80), "methods": "el"}
    whole = study(**options, seed=KEY).replicates()
    with compilations() as later:
        study(**options, seed=jax.random.key(4), level=0.9, replications=3000, estimand=els.mean("x"))
        part = study(**options, seed=KEY, replications=90, chunk_size=37).replicates()
    assert not [name for name in later if "replicate" in name]
    pd.testing.assert_frame_equal(part, whole[:90], rtol=1e-10)


def test_a_whole_study_lowers_for_cuda_and_only_its_results_come_back(study, monkeypatch):
    class Reached(Exception):
        pass

    def lowered(batch, kernel, lanes, used):
        with jax.enable_x64():
            traced = batching._jitted(kernel, batch._structure, batch._mesh, batch._layout).trace(batch._data, lanes, 1)
            raise Reached(traced.lower(lowering_platforms=("cuda",)).as_text(), (lanes, traced.out_info))

    monkeypatch.setattr(devices, "_ALWAYS_ACCELERATOR", True)
    monkeypatch.setattr(Batch, "_call", lowered)
    estimands = {"q": els.quantile("y", 0.25), "model": els.glm("event ~ x", family="binomial")}
    with pytest.raises(Reached) as reached:
        study(estimand=estimands, sampler=sampling.RHC("size", 100), calibrate=["x"], seed=KEY, replications=512)
    text, moved = reached.value.args
    assert "stablehlo.while" in text and "lapack" not in text and "callback" not in text
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(moved)) / 512 < 500
