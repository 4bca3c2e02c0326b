import functools

import numpy as np
import pandas as pd
import pytest

import elsurvey as els


@pytest.fixture
def population():
    generator = np.random.default_rng(7)
    size = generator.exponential(size=600) + 2
    columns = {"size": size, "x": generator.gamma(4, size=600), "y": size + generator.chisquare(2, 600)}
    return pd.DataFrame(columns | {"stratum": np.arange(600) % 2, "cluster": generator.integers(90, size=600)})


@pytest.fixture
def study(population):
    """Runs one small study, with any argument replaced."""

    def run(**changes):
        arguments = {"population": population, "sampler": els.sampling.Pareto("size", 60), "estimand": els.mean("y")}
        return els.simulate(**arguments | {"methods": ["el", "wald"], "replications": 200, "seed": 5} | changes)

    return run


@pytest.fixture(params=["numpy", pytest.param("kernel", marks=pytest.mark.slow)])
def route(request, monkeypatch):
    """Every study of the test takes this route."""
    monkeypatch.setattr(els, "simulate", functools.partial(els.simulate, compile=request.param == "kernel"))
    return request.param
