"""A kernel and NumPy run the same steps, so they must give the same replicates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_replicates

import elsurvey as els
from elsurvey import sampling
from elsurvey.runtime import devices
from elsurvey.runtime.batching import Batch
from elsurvey.simulation.jobs import ChunkJob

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
    "tied quartiles": {"estimand": els.quantile("rounded", [0.25, 0.5, 0.75]), "sampler": sampling.Simple(200)},
    "pseudo likelihoods": {
        "estimand": {"mean": els.mean("y"), "ratio": els.ratio("y", "x")},
        "sampler": sampling.RHC("size", 60),
        "methods": ["pseudo-el1", "pseudo-el2"],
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
    """How many replicates each group in NumPy has."""
    counts = []
    in_numpy = ChunkJob.in_numpy

    def counted(job, rows, wanted):
        counts.append(wanted.sum())
        return in_numpy(job, rows, wanted)

    monkeypatch.setattr(ChunkJob, "in_numpy", counted)
    return counts


@pytest.mark.filterwarnings("ignore:response= assumes")
@pytest.mark.parametrize("name", STUDIES)
def test_the_kernel_finishes_what_numpy_does(study, redone, name):
    options = {"sampler": sampling.Simple(80), "methods": "el", "seed": KEY, "replications": 24} | STUDIES[name]
    compiled = study(**options, compile=True)
    assert sum(redone) <= 2
    assert_same_replicates(compiled, study(**options, compile=False))


def test_a_branch_that_the_pilot_missed_goes_to_the_host(redone):
    """One unit in 100 is neither 0 nor 1, and only the samples that hold it are no proportion."""
    population, sampler = {"y": np.append(np.arange(99) % 2, 5.0)}, sampling.Simple(4)
    found = els.simulate(population, sampler, els.mean("y"), replications=300, seed=KEY, compile=True).replicates()
    rare = np.flatnonzero(found["estimate"] > 1)
    assert 0 < len(rare) <= sum(redone) < 100
    for j in rare[:3]:
        fit = sampler.draw(population, seed=KEY, replicate=int(j)).fit(els.mean("y"))
        np.testing.assert_allclose(found.loc[[j], ["lower", "upper"]], fit.confint(), rtol=1e-9)


def test_the_host_judges_a_bootstrap_in_which_a_resample_fails(study, population, redone):
    """A resample lacks the domain's five rows once in 150 times, which is too seldom to spoil the interval."""
    rare = np.arange(len(population)) % 16 == 0
    options = {
        "methods": "bootstrap",
        "resamples": 200,
        "seed": KEY,
        "replications": 24,
        "where": rare,
        "compile": True,
    }
    with pytest.warns(els.ElsurveyWarning, match="of 24 replicates"):
        found = study(sampler=sampling.Simple(80), **options).replicates()
    assert (found["status"] == "converged").sum() > 24 - sum(redone)


class _Reached(Exception):
    """Stops a study once its kernels have been seen."""


@pytest.fixture
def on_a_card(monkeypatch):
    """Runs a study under the accelerator's plan. It gives each of its kernels with its arguments, and runs none."""

    def kernels_of(*arguments, **options):
        kernels = {}

        def traced(batch, kernel, lanes, used):
            with jax.enable_x64():
                kernels[kernel.__name__] = found = batch._compiled(kernel, lanes).trace(batch._data, lanes, used)
            if kernel.__name__ == "analyse":
                raise _Reached
            return jax.tree.map(lambda array: np.broadcast_to(np.zeros((), array.dtype), array.shape), found.out_info)

        with monkeypatch.context() as patched, pytest.raises(_Reached):
            patched.setattr(devices, "_ALWAYS_ACCELERATOR", True)
            patched.setattr(Batch, "_call", traced)
            patched.setattr("elsurvey.runtime.threads.cores", lambda: 1)
            els.simulate(*arguments, seed=KEY, compile=True, **options)
        return kernels

    return kernels_of


def test_a_whole_study_lowers_for_cuda_and_only_its_results_come_back(population, on_a_card):
    estimands = {"q": els.quantile("y", 0.25), "model": els.glm("event ~ x", family="binomial")}
    kernels = on_a_card(population, sampling.RHC("size", 100), estimands, calibrate=["x"], replications=512)
    assert list(kernels) == ["draw", "analyse"]
    for kernel in kernels.values():
        with jax.enable_x64():
            text = kernel.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.while" in text and "lapack" not in text and "callback" not in text
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kernels["analyse"].out_info)) / 512 < 500


def _users_bootstrap(key, sample):
    rows = jax.random.randint(key, (1000, len(sample)), 0, len(sample))
    means = sample["y"][rows].mean(axis=1)
    return sample["y"].mean(), *jnp.quantile(means, jnp.array([0.025, 0.975]))


@pytest.mark.parametrize("hungry", ["a user's method", "a first stage"])
def test_every_kernel_of_a_study_fits_on_a_card(on_a_card, hungry):
    """Blocks that were sized by the sample's rows alone would need 90 GB and 15 GB."""
    row = np.arange(500_000)
    population = {"y": np.sqrt(row), "cluster": row // 5, "size": 1.0 + row // 5 % 7}
    sampler, methods = sampling.Simple(500), {"mine": _users_bootstrap}
    if hungry == "a first stage":
        sampler, methods = sampling.TwoStage(sampling.RHC("size", 100), "cluster", 5), "wald"
    kernels = on_a_card(population, sampler, els.mean("y"), methods=methods, replications=100_000)
    with jax.enable_x64():
        scratch = [kernel.lower().compile().memory_analysis().temp_size_in_bytes for kernel in kernels.values()]
    assert len(scratch) == 2 and 2**26 < max(scratch) < 2**32
