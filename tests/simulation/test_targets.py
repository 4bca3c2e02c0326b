"""Several estimands, domains and null values on the same samples, and the figures that summarise them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurvey as els
from elsurvey import sampling

SAMPLER = sampling.Pareto("size", 60)


def ends(result, replicate, method="el"):
    return result.replicates().query(f"replicate == {replicate} and method == '{method}'")[["lower", "upper"]]


def test_estimands_and_domains_are_the_joined_single_fits_and_their_tests(population, study, route):
    line = els.glm("y ~ size") if route == "numpy" else els.mean(["x", "size"])  # which compiles sooner
    estimands = {"y": els.mean("y"), "x": els.mean("x"), "line": line}
    null = {"y: 1": [4.6, 5.0, 5.6], "line: 0: size": (null_of_size := 1 if route == "numpy" else 3)}
    result = study(estimand=estimands, by="stratum", replications=12, null=null, level=0.8)
    designs = [SAMPLER.draw(population, seed=5, replicate=j) for j in range(12)]
    fits = [{label: design.fit(estimand, by="stratum") for label, estimand in estimands.items()} for design in designs]
    joined = els.join({label: els.join(by_domain) for label, by_domain in fits[7].items()})
    assert list(result.truth.index) == joined.names
    for method in ("el", "wald"):
        np.testing.assert_allclose(ends(result, 7, method), joined.confint(0.8, method=method), rtol=1e-8)
    np.testing.assert_allclose(result.replicates().query("replicate == 7")["se"], np.tile(joined.se, 2), rtol=1e-8)
    np.testing.assert_allclose(result.truth[:2], population.groupby("stratum")["y"].mean())

    truth = result.truth[-2:].to_numpy()
    joint = result.summary().set_index(["method", "parameter"]).loc[("el", "line: 1: joint"), "coverage"]
    assert joint == np.mean([sample_fits["line"][1].test(truth).pvalue >= 0.2 for sample_fits in fits])
    tested = [
        [sample_fits["y"][1].test(value) for value in (4.6, 5.0, 5.6)]
        + [sample_fits["line"][0].test({"size": null_of_size})]
        for sample_fits in fits
    ]
    expected = np.mean([[test.pvalue < 0.2 for test in tests] for tests in tested], axis=0)
    assert result.power().query("method == 'el'")["rejection"].tolist() == expected.tolist()
    wald = np.array([sample_fits["y"][1].confint(0.8, method="wald")[0] for sample_fits in fits])
    assert result.power().query("method == 'wald'")["rejection"].iloc[2] == np.mean(
        (wald[:, 1] < 5.6) | (wald[:, 0] > 5.6)
    )


@pytest.mark.parametrize(
    ("kind", "lonely", "route"),
    [
        *itertools.product(["equal", "unequal"], ["collapse", "adjust", "average", "certainty"], ["host"]),
        *(pytest.param("equal", lonely, "kernel", marks=pytest.mark.slow) for lonely in ("adjust", "average")),
        ("unequal", "collapse", "kernel"),
    ],
    indirect=["route"],
)
def test_lonely_strata_are_treated_as_in_a_single_fit(population, study, route, kind, lonely):
    population["stratum"], counts = np.minimum(np.arange(600) // 70, 5), {0: 1, 1: 9, 2: 8, 3: 7, 4: 6, 5: 9}
    sampler = sampling.Simple(counts, strata="stratum")
    sampler = sampler if kind == "equal" else sampling.Systematic("size", counts, strata="stratum")
    result = study(sampler=sampler, lonely=lonely, replications=6, estimand=els.total("y"))
    for j in range(6):
        expected = sampler.draw(population, seed=5, replicate=j, lonely=lonely).fit(els.total("y")).confint()
        np.testing.assert_allclose(ends(result, j), expected, rtol=1e-8)


def test_monte_carlo_errors_are_the_spread_of_the_figures(study):
    """Each figure's claimed error, against its standard deviation over 40 studies. That has a noise of 11%."""
    figures = pd.concat(
        study(sampler=sampling.Simple(20), methods="wald", seed=seed, replications=250).summary() for seed in range(40)
    )
    names = [name for name in figures if f"{name}_se" in figures]
    assert len(names) == 10
    ratios = {name: np.sqrt((figures[f"{name}_se"] ** 2).mean()) / figures[name].std() for name in names}
    assert all(0.68 < ratio < 1.45 for ratio in ratios.values()), ratios


def test_standard_errors_are_summarised(study):
    result = study(methods="wald", truth=5)
    replicates, row = result.replicates(), result.summary().iloc[0]
    assert row["bias"] == pytest.approx(replicates["estimate"].mean() - 5)
    assert row["bias_se"] == pytest.approx(stats.sem(replicates["estimate"]))
    assert row["empirical_se"] == pytest.approx(replicates["estimate"].std())
    assert row["mean_se"] == pytest.approx(replicates["se"].mean())
    assert row["variance_bias"] == pytest.approx((replicates["se"] ** 2).mean() / replicates["estimate"].var() - 1)


def test_scenarios_are_stacked_and_drawn(study):
    methods, null = {"$a$": "el", "b": "wald"}, [4.5, 5, 5.5]
    studies = {
        (n, level): study(sampler=sampling.Simple(n), level=level, methods=methods, null=null, replications=30)
        for n in (20, 40)
        for level in (0.8, 0.9)
    }
    both = els.compare(studies, names=["n", "level"])
    scenario = both.summary().query("n == 40 and level == 0.8").drop(columns=["n", "level"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(scenario, studies[40, 0.8].summary())
    ax = both.plot(figure="mean_length")
    assert ax.get_yticklabels()[2].get_text() == "n = 40, level = 0.8"
    np.testing.assert_allclose(ax.containers[1][0].get_xdata().astype(float), both.summary()["mean_length"][1::2])
    assert not ax.get_legend().get_texts()[0].get_parse_math()
    curves = both.power().plot().get_lines()[:8]
    assert sorted(np.concatenate([line.get_ydata() for line in curves])) == sorted(both.power()["rejection"])
    assert "4 scenarios" in repr(both)


def test_faults_in_these_arguments_are_named(population, study):
    faults = {
        "truth must be one value for each": {"truth": [1, 2]},
        "Unknown parameter in null": {"null": {"z": [1]}},
        "null must be finite": {"null": [1, np.nan]},
        "Expected an estimand": {"estimand": {"a": "y"}},
        "one estimand, or a dict": {"estimand": {}},
        "size of one domain": {"estimand": els.mean("y", population_size=600), "by": "stratum"},
        "rows have missing values": {"by": population["stratum"].shift()},
        "in any domain": {"by": "stratum", "where": np.zeros(600, bool)},
        "calibrate must list": {"calibrate": True},
        "Did you mean 'collapse'": {"lonely": "colapse"},
    }
    for message, changes in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            study(**changes)
    with pytest.raises(els.ElsurveyError, match="tested nothing"):
        study(replications=2).power()
    with pytest.raises(els.ElsurveyError, match="same number of factors"):
        els.compare({1: (one := study(replications=2)), (1, 2): one})


def test_samples_without_a_case_count_towards_the_bias_of_the_variance():
    population = {"case": np.arange(2000) < 20}
    study = els.simulate(population, els.sampling.Simple(100), els.mean("case"), replications=400)
    share = study.replicates()["estimate"]
    assert (share == 0).mean() > 0.25
    variance = (1 - 100 / 2000) * share * (1 - share) / 99
    row = study.summary().iloc[0]
    assert row["variance_bias"] == pytest.approx(variance.mean() / share.var() - 1)
    assert row["mean_se"] == pytest.approx(np.sqrt(variance).mean())
