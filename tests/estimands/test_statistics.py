import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit
from jackknife_oracle import linearised_se

import elsurvey as els

approx = np.testing.assert_allclose


def correlation(weight, columns):
    x, y = (columns[name] - jnp.average(columns[name], weights=weight) for name in "xy")
    return {"correlation": weight @ (x * y) / jnp.sqrt((weight @ x**2) * (weight @ y**2))}


def test_a_statistic_is_linearised_on_the_domains_rows(people, design, survey):
    domain = (people["z"] < 1).to_numpy()

    def plain(weight):
        covariance = np.cov(people[["x", "y"]].T, aweights=weight * domain)
        return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])

    fit = design.fit(els.statistic(correlation, ["x", "y"]), where=domain)
    approx([*fit.estimate, *fit.se], [plain(survey.weight), *linearised_se(survey, plain)], rtol=1e-7)
    assert fit.names == ["correlation"]
    assert_same_fit(design.fit(els.statistic(lambda w, c: w @ c["y"], "y")), design.fit(els.total("y")))


def test_bad_statistics_are_explained(design):
    requests = {
        "was not given": lambda w, c: w @ c["x"],
        "jax.numpy": lambda w, c: np.sqrt(w),
        "not finite": lambda w, c: jnp.log(-w.sum()),
    }
    for message, f in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            design.fit(els.statistic(f, "y"))


def test_gini_is_the_mean_difference_with_ties_and_in_a_domain(people, clustered, survey):
    y, domain = people["y"].round().to_numpy(), (people["z"] < 1).to_numpy()

    def plain(weight):
        in_domain = weight * domain
        return in_domain @ np.abs(y - y[:, None]) @ in_domain / (2 * in_domain.sum() * (in_domain @ y))

    fit = clustered(people.assign(y=y)).fit(els.gini("y"), where=domain)
    approx([*fit.estimate, *fit.se], [plain(survey.weight), *linearised_se(survey, plain)], rtol=1e-7)
    with pytest.raises(els.ElsurveyError, match="total is positive"):
        clustered(people.assign(y=-y)).fit(els.gini("y"))


@pytest.mark.filterwarnings("ignore:With fewer than .* effective rows")
def test_eurostats_definitions():
    design = els.Design(
        {"y": [1.0, 2, 4, 8, 9, 11, 12, 14, 20, 40], "young": [True, False, True, True] * 2 + [False] * 2}
    )
    approx(design.fit(els.quintile_ratio("y")).estimate, 60 / 3)
    approx(design.fit(els.poverty_gap("y")).estimate, (6 - 2) / 6)
    approx(design.fit(els.poverty_gap("y"), where="young").estimate, (6 - 2.5) / 6)
    with pytest.raises(els.ElsurveyError, match="someone in the domain below"):
        design.fit(els.poverty_gap("y"), where=np.arange(10) > 4)


@pytest.mark.filterwarnings("ignore:With fewer than 300 effective rows")
@pytest.mark.parametrize("estimand", [els.gini("y"), els.quintile_ratio("y"), els.poverty_gap("y")])
def test_standard_errors_match_the_spread_of_estimates(estimand):
    y = np.random.default_rng(0).lognormal(0, 0.7, (600, 1000))
    batch = els.fit_batch(estimand, {"y": y})
    assert np.sqrt(np.mean(batch.se**2)) == pytest.approx(batch.estimate.std(), rel=0.12)
    approx(batch.confint()[7], els.Design({"y": y[7]}).fit(estimand).confint(), rtol=1e-8)


@pytest.mark.slow
def test_a_statistic_runs_in_a_study():
    generator = np.random.default_rng(0)
    population = {"x": (x := generator.normal(size=2000)), "y": x + generator.normal(size=2000)}
    sampler, estimand = els.sampling.Simple(100), els.statistic(correlation, ["x", "y"])
    study = els.simulate(population, sampler, estimand, replications=20)
    approx(study.truth, np.corrcoef(*population.values())[0, 1])
    approx(
        study.replicates().loc[5, ["lower", "upper"]].astype(float),
        sampler.draw(population, seed=0, replicate=5).fit(estimand).confint()[0],
    )


def test_names_may_replace_a_dicts_keys_but_not_swap_them(design):
    means = design.fit(els.mean(["x", "y"]))

    def reversed_means(theta):
        return {"y": theta[1], "x": theta[0]}

    def reversed_totals(weight, columns):
        return {"y": weight @ columns["y"], "x": weight @ columns["x"]}

    assert means.derive(reversed_means, names=["y", "other"]).names == ["y", "other"]
    with pytest.raises(els.ElsurveyError, match="key of another value"):
        means.derive(reversed_means, names=["x", "y"])
    with pytest.raises(els.ElsurveyError, match="key of another value"):
        design.fit(els.statistic(reversed_totals, ["x", "y"], names=["x", "y"]))
