"""The data that several benchmarks share."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import elsurvey as els

SHARED = Path(os.environ.get("ELSURVEY_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def exponential_samples(count=10_000, n=500):
    return np.random.default_rng(1).exponential(size=(count, n))


def mean_intervals(samples):
    return els.fit_batch(els.mean("y"), {"y": samples}, small_sample=False).confint()[:, 0]


def line_and_grid(size, n=1000):
    """A fitted straight line, its data, and a grid of ±4 standard errors."""
    generator = np.random.default_rng(2)
    x = generator.normal(1, 1, n)
    y = 1 + 2 * x + generator.normal(size=n)
    fit = els.Design({"x": x, "y": y}, small_sample=False).fit(els.glm("y ~ x"))
    axes = fit.estimate[:, None] + fit.se[:, None] * np.linspace(-4, 4, size)
    return fit, x, y, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def large_survey(rows=1_000_000, strata=1000, domains=50):
    """Clusters of about 50 rows, in random order, and domains that cut across them."""
    generator = np.random.default_rng(3)
    cluster = generator.integers(rows // 50, size=rows)
    effect = generator.normal(0, 0.3, rows // 50)[cluster]
    columns = {"cluster": cluster, "stratum": cluster % strata, "weight": generator.uniform(50, 150, rows)}
    return pd.DataFrame(
        columns | {"y": generator.lognormal(effect, 0.8), "domain": generator.integers(domains, size=rows)}
    )


def large_design(table):
    return els.Design(table, weight="weight", strata="stratum", cluster="cluster")


def skewed_population(size=2000, noise=0.5, seed=4):
    generator = np.random.default_rng(seed)
    a = generator.exponential(size=size)
    return {"y": 3 + a + noise * (generator.chisquare(1, size) - 1), "size": a + 2}


def quartile_study(population, replications, **options):
    """It is compiled at any size, so that a warm call is one."""
    sampler, options = els.sampling.RHC("size", 500), {"seed": jax.random.key(0), "compile": True} | options
    return els.simulate(
        population, sampler, els.quantile("y", 0.25), replications=replications, progress=False, **options
    )
