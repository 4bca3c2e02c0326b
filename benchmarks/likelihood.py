"""Against statsmodels, the empirical likelihood that Python users have today."""

import functools

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
from measure import agree, compare, peak_gigabytes, race, report
from workloads import exponential_samples, line_and_grid, mean_intervals

import elsurvey as els


def means():
    """10,000 intervals for a mean, n = 500."""
    samples = exponential_samples()
    ours, peer = race(
        lambda: mean_intervals(samples), lambda: [sm.emplike.DescStat(y).ci_mean() for y in samples[:100]]
    )
    agree("the ends", ours.result[:100], peer.result, 1e-6)
    compare("times faster than statsmodels, per interval", ours, peer, per=(10_000, 100), faster=60)


def grid():
    """A 200 × 200 deviance grid for a straight line, n = 1,000."""
    fit, x, y, points = line_and_grid(200)
    terms = np.stack([np.ones_like(x), x], axis=1)

    def statsmodels():
        return [
            sm.emplike.DescStat(terms * (y - terms @ b)[:, None]).mv_test_mean(np.zeros(2), result_object=True)[0]
            for b in points[::199]
        ]

    ours, peer = race(lambda: fit.deviance(points), statsmodels)
    agree("the deviances", ours.result[::199], peer.result, 1e-6)
    compare("times faster than statsmodels, per point", ours, peer, per=(len(points), len(peer.result)), faster=60)


def large_grid():
    """A 1,000 × 1,000 grid, n = 1,000."""
    fit = line_and_grid(2)[0]
    x, y, deviance = fit.region().grid(1000, progress=False)
    agree("the grid and a single test", deviance[123, 456], fit.test([x[456], y[123]]).statistic, 1e-9)
    report("peak memory in GB", peak_gigabytes(), at_most=1.5)


def logistic():
    """A logistic model with n = 5,000: the design, the fit and all six intervals."""
    generator = np.random.default_rng(5)
    table = pd.DataFrame(generator.normal(size=(5000, 5)), columns=list("abcde"))
    terms = sm.add_constant(table.to_numpy())
    table["y"] = (generator.logistic(size=5000) < terms @ [-0.5, 0.8, -0.4, 0.2, 0, 0.5]).astype(float)
    table["w"] = generator.uniform(1, 3, 5000)
    y, weight = table["y"].to_numpy(), table["w"].to_numpy()

    def intervals(small_sample):
        fit = els.Design(table, weight="w", small_sample=small_sample).fit(
            els.glm("y ~ a + b + c + d + e", family="binomial")
        )
        return fit, fit.confint()

    *timings, peer = race(
        lambda: intervals(True),
        lambda: intervals("profile"),
        lambda: sm.GLM(y, terms, sm.families.Binomial(), var_weights=weight).fit(),
        rounds=21,
    )
    for what, ours in zip(("default", "profile"), timings):
        fit, ends = ours.result
        agree("the estimates", fit.estimate, peer.result.params, 1e-7)
        pvalues = [fit.test({name: end}).pvalue for name, pair in zip(fit.names, ends) for end in pair]
        agree("the ends' p-values and 0.05", pvalues, 0.05, 1e-8)
        compare(f"{what}, in statsmodels GLM fits (on arrays)", ours, peer, at_most=15)


def regression_studies():
    """Six coefficients on 30 clusters of 10 rows: a replicate's draw, fit, intervals and joint test."""
    generator, cluster = np.random.default_rng(7), np.arange(60_000) // 60
    population = pd.DataFrame(generator.normal(size=(60_000, 5)), columns=list("abcde")).assign(cluster=cluster)
    level = 0.3 * population[list("abcde")].sum(axis=1) + generator.normal(0, 0.5, 1000)[cluster]
    population["y"], population["event"] = (
        level + generator.normal(size=60_000),
        1.0 * (generator.logistic(size=60_000) < level),
    )
    sampler, count = els.sampling.TwoStage(els.sampling.Simple(30), "cluster", 10), 4096
    key = jax.random.key(0)
    designs = [sampler.draw(population, seed=key, replicate=j) for j in range(50)]
    arrays = [
        (design.data, sm.add_constant(design.data[list("abcde")].to_numpy()), design.weights) for design in designs
    ]
    arrays = [(x, w, *(rows[name].to_numpy() for name in ("y", "event", "cluster"))) for rows, x, w in arrays]

    def linear():
        return [
            sm.WLS(y, x, w).fit(cov_type="cluster", cov_kwds={"groups": clusters}).params
            for x, w, y, _, clusters in arrays
        ]

    def logistic():
        return [sm.GLM(event, x, sm.families.Binomial(), var_weights=w).fit().params for x, w, _, event, _ in arrays]

    for response, family, peer in (("y", "gaussian", linear), ("event", "binomial", logistic)):
        estimand = els.glm(f"{response} ~ a + b + c + d + e", family=family)
        ours, theirs = race(
            functools.partial(els.simulate, population, sampler, estimand, replications=count, seed=key, compile=True),
            peer,
            rounds=5,
        )
        agree("the estimates", ours.result.replicates()["estimate"][:300], np.ravel(theirs.result), 1e-7)
        compare(f"{peer.__name__}, in statsmodels fits (on arrays)", ours, theirs, per=(count, 50), at_most=1)
