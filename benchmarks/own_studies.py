"""Studies with users' own functions, against their built-in counterparts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from measure import agree, compare, duration, peak_gigabytes, race, report
from scipy import stats
from workloads import skewed_population

import elsurvey as els

ROWS, SIZE = 500, 20_000
QUANTILE = stats.t.ppf(0.975, ROWS - 1)


def _population():
    generator, population = np.random.default_rng(0), skewed_population(SIZE)
    others = {f"y{j}": population["y"] + j * generator.exponential(size=SIZE) for j in range(10)}
    return population | others | {"answered": generator.logistic(size=SIZE) < 2 - population["size"] / 3}


def _wald(key, sample):
    mean = jnp.average(sample["y"], weights=sample.weight)
    se = jnp.sqrt((1 - ROWS / SIZE) * jnp.average((sample["y"] - mean) ** 2, weights=sample.weight) / (ROWS - 1))
    return mean, mean - QUANTILE * se, mean + QUANTILE * se, se


def _respond(key, sample):
    return {"answered": jax.random.bernoulli(key, jax.nn.sigmoid(2 - sample["size"] / 3))}


def _study(population, estimand, replications, **options):
    options |= {"replications": replications, "seed": jax.random.key(0), "progress": False, "compile": True}
    return els.simulate(population, els.sampling.Simple(ROWS), estimand, **options)


def _ends(study):
    return study.replicates()[["lower", "upper"]].to_numpy()


def own_studies(replications=50_000, rounds=3):
    """A user's Wald interval, non-response drawn in each replicate, and ten means at once: n = 500 from 20,000."""
    study = functools.partial(_study, _population(), replications=replications)
    mean, each = functools.partial(study, els.mean("y")), (replications, replications)

    users, built_in = race(lambda: mean(methods=[_wald]), lambda: mean(methods="wald"), rounds=rounds)
    agree("the two Wald intervals", _ends(users.result), _ends(built_in.result), 1e-9)
    compare("a user's Wald interval, as a share of ours", users, built_in, per=each, at_most=2)

    for what, options in {"response model": {"response": "answered ~ size"}, "domain": {"where": "answered"}}.items():
        fixed = functools.partial(mean, **options)
        altered, built_in = race(functools.partial(fixed, alter=_respond), fixed, rounds=rounds)
        lengths = [timing.result.summary()["mean_length"] for timing in (altered, built_in)]
        agree("the ratio of their mean lengths and 1", lengths[0] / lengths[1], 1, 0.03)
        compare(f"a {what} from alter, as a share of a fixed one", altered, built_in, per=each, at_most=2)

    means = {f"y{j}": els.mean(f"y{j}") for j in range(10)}
    together, apart = race(
        lambda: study(means), lambda: [study(estimand) for estimand in means.values()], rounds=rounds
    )
    expected = np.stack([_ends(simulation) for simulation in apart.result], axis=1).reshape(-1, 2)
    agree("the intervals together and apart", _ends(together.result), expected, 1e-9)
    compare("ten estimands, as a share of ten studies", together, apart, per=each, at_most=1)


def own_million():
    """A million replicates with non-response from `alter`, a user's method beside ours, and a null value."""
    population = skewed_population(SIZE)  # with no column "answered", so the truth is the whole mean
    options = {"alter": _respond, "where": "answered", "methods": {"el": "el", "own": _wald}, "null": [4.0]}
    (timing,) = race(lambda: _study(population, els.mean("y"), 1_000_000, **options).summary(), rounds=0)
    agree("the coverage of the user's interval and 0.95", timing.result["coverage"].iloc[1], 0.95, 0.005)
    report("peak memory in GB", peak_gigabytes(), at_most=1.5, detail=duration(timing.first))
