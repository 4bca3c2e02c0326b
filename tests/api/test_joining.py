import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import assert_same_fit
from jackknife_oracle import mean_of
from scipy import stats

import elsurvey as els

approx = np.testing.assert_allclose


def side_by_side(people, survey, column, masks):
    parts = [mean_of(survey, people[column], mask) for mask in masks]
    both = mean_of(survey, people[column], np.any(masks, axis=0))
    both.theta, both.z = np.concatenate([part.theta for part in parts]), np.hstack([part.z for part in parts])
    return both, parts


def test_a_difference_of_domains_puts_their_columns_side_by_side(people, clustered):
    people["stratum"] = people["stratum"].replace({"a": "c", "b": "c"})
    people["cluster"] = people.index // 3
    survey, fits = (
        oracle.Survey(people["w"], people["stratum"], people["cluster"]),
        clustered(people).fit(els.mean("y"), by="group"),
    )
    expected = side_by_side(people, survey, "y", [people["group"] == label for label in "pq"])[0].transformed([[1, -1]])
    for difference in (fits.contrast({"p": 1, "q": -1}), els.join(fits).contrast({"p": 1, "q": -1})):
        approx(difference.confint()[0], expected.interval(0), rtol=1e-7)
        assert (difference.names, difference.df) == (["p - q"], expected.df)
        assert difference.summary()["pvalue"].iloc[0] == pytest.approx(difference.test(0).pvalue)


@pytest.mark.parametrize("small_sample", [True, "profile"])
def test_a_joined_fit_keeps_each_interval_and_has_the_covariances(people, clustered, small_sample):
    design = clustered(people, small_sample=small_sample)
    fits = {
        "mean": design.fit(els.mean("y")),
        "x": design.fit(els.mean("x")),
        "some": design.fit(els.quantile("y"), where=people["z"] > 0),
    }
    joined = els.join(fits)
    pd.testing.assert_frame_equal(
        joined.to_frame(), pd.concat(fit.to_frame() for fit in fits.values()).set_axis(joined.to_frame().index)
    )
    approx(joined.covariance[:2, :2], design.fit(els.mean(["y", "x"])).covariance)
    difference = joined.contrast({"mean": 1, "some": -1})
    approx(difference.se**2, [1, 0, -1] @ joined.covariance @ [1, 0, -1])
    approx([difference.test(end).pvalue for end in difference.confint()[0]], 0.05, rtol=1e-6)
    assert (joined.names, joined.n) == (["mean", "x", "some"], 120)


@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_small_domains_of_a_large_survey_are_joined_on_its_units(cluster):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {"y": generator.exponential(size=2400), "d": generator.integers(6, size=2400), "cluster": np.arange(2400) // 8}
    )
    design = els.Design(table, weight=generator.uniform(1, 3, 2400), strata=np.arange(2400) // 800, cluster=cluster)
    fits, model = design.fit(els.mean("y"), by="d"), design.fit(els.glm("y ~ C(d)"))
    assert fits[0]._parameters.sample.rows < 600
    difference = fits.contrast({1: 1, 0: -1})
    approx([difference.estimate[0], difference.se[0]], [model.estimate[1], model.se[1]])
    approx(difference.confint()[0], model.confint()[1], atol=0.03 * model.se[1])
    approx(difference.confint(method="bootstrap"), difference.confint(method="wald"), atol=0.4 * model.se[1])


def test_a_standardised_rate_is_a_proportion_under_its_own_weights(people, clustered):
    people["stratum"], people["cluster"] = people.index // 60, people.index // 3
    survey, shares = oracle.Survey(people["w"], people["stratum"], people["cluster"]), {"p": 50, "q": 30, "r": 20}
    fit = clustered(people).fit(els.mean("event"), standardize={"group": shares})
    expected = side_by_side(people, survey, "event", [people["group"] == label for label in shares])[0].transformed(
        [[0.5, 0.3, 0.2]]
    )
    weight = people["w"] * people["group"].map(shares) / people.groupby("group")["w"].transform("sum")
    expected.kish = weight.sum() ** 2 / (weight**2).sum()
    approx(fit.estimate, np.average(people["event"], weights=weight))
    approx(fit.confint()[0], expected.binomial_interval(), rtol=1e-8)
    assert (fit.names, fit.n) == (["event"], 120)
    lower, upper = clustered(people.assign(event=0)).fit(els.mean("event"), standardize={"group": shares}).confint()[0]
    assert lower == 0 < upper < 0.1


def test_standardising_works_by_domain_and_says_what_is_missing(people, design):
    standard = {"group": {"p": 0.2, "q": 0.3, "r": 0.5}}
    fits = design.fit(els.quantile("y"), by="event", standardize=standard)
    assert_same_fit(fits[True], design.fit(els.quantile("y"), where="event", standardize=standard))
    groups = design.fit(els.quantile("y"), where="event", by="group")
    assert_same_fit(fits[True], groups.contrast(standard["group"]))
    with pytest.warns(els.ElsurveyWarning, match="domain is empty") as caught:
        assert np.isnan(design.fit(els.mean("y"), where=people["group"] != "r", standardize=standard).estimate)
    assert "'r'" in str(caught[0].message)
    faults = {
        "no share for 'r'": {"group": {"p": 1, "q": 1}},
        "Did you mean 'r'": {"group": {"p": 1, "q": 1, "R": 1}},
        "none negative": {"group": {"p": -1}},
        "names one column": ["group"],
    }
    for message, wrong in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            design.fit(els.mean("y"), standardize=wrong)


def test_bad_joins_and_contrasts_are_refused(people, clustered, design):
    fits = design.fit(els.mean("y"), by="group")
    requests = {
        "different designs": lambda: els.join({"a": fits["p"], "b": clustered(people).fit(els.mean("y"))}),
        "takes a dict": lambda: els.join([fits["p"]]),
        "Unknown domain 'P'": lambda: fits.contrast({"P": 1}),
        "not zero": lambda: fits.contrast({"p": 0}),
        "finite number": lambda: fits.contrast({"p": "one"}),
    }
    for message, request in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            request()


def test_a_constant_domain_in_a_contrast_is_warned_of(people, clustered):
    design = clustered(people.assign(y=people["y"].where(people["group"] != "p", 2)))
    with pytest.warns(els.ElsurveyWarning, match="no variation"):
        fits = design.fit(els.mean("y"), by="group")
    with pytest.warns(els.ElsurveyWarning, match="'p' shows no variation and is taken as known"):
        assert fits.contrast({"q": 1, "p": -1}).se == pytest.approx(fits["q"].se)


def test_the_summary_and_tests_by_term(people, design):
    fit = design.fit(els.glm("event ~ x + C(group)", family="quasibinomial"))
    plain, odds = fit.summary(), fit.summary(exp=True)
    assert list(plain) == [*fit.to_frame(), "pvalue", "effective_df", "deff"]
    approx(odds[["estimate", "lower", "upper"]], np.exp(plain[["estimate", "lower", "upper"]]))
    approx(odds["pvalue"], [fit.test({name: 0}).pvalue for name in fit.names])
    assert fit.test("group") == fit.test("C(group)") == fit.test(dict.fromkeys(fit.names[2:], 0))
    assert fit.test(["x", "group"]) == fit.test(dict.fromkeys(fit.names[1:], 0))
    with pytest.raises(els.ElsurveyError, match="Unknown term 'grop'"):
        fit.test("grop")
    by = design.fit(els.glm("y ~ x"), by="group")
    pd.testing.assert_frame_equal(by.summary(0.9).loc["q"], by["q"].summary(0.9))
    mean, w = design.fit(els.mean("y")).summary().iloc[0], people["w"]
    assert np.isnan(mean["pvalue"])
    approx(mean["deff"], mean["se"] ** 2 * 119 / np.average((people["y"] - mean["estimate"]) ** 2, weights=w))


def test_counts_by_category(people, clustered):
    design = clustered(people.assign(q=people["group"] == "q"))
    counts = design.fit(els.total("group"))
    assert counts.names == ["group[p]", "group[q]", "group[r]"]
    approx(counts.estimate, people.groupby("group")["w"].sum())
    approx(counts.confint()[1:2], design.fit(els.total("q")).confint())


def test_independence_is_pearsons_in_a_simple_sample_and_scaled_by_the_design_effect(people, clustered, survey):
    generator = np.random.default_rng(0)
    table = {"a": generator.integers(3, size=20_000), "b": generator.integers(4, size=20_000)}
    pearson, test = stats.chi2_contingency(pd.crosstab(*table.values())), els.Design(table).independence("a", "b")
    approx([test.statistic * 6, test.df, test.pvalue], [pearson.statistic, 6, pearson.pvalue], rtol=2e-3)

    people["high"] = people["z"] > 0
    cells = pd.get_dummies(2 * people["event"] + people["high"]).to_numpy(float)
    shares = survey.weight @ cells / survey.weight.sum()
    effect = (
        survey.variance((cells - shares) @ ([1, -1, -1, 1] / shares))[0, 0]
        / survey.weight.sum() ** 2
        / (1 / shares).sum()
    )
    statistic = stats.chi2_contingency(shares.reshape(2, 2), correction=False).statistic / effect
    approx(clustered(people).independence("event", "high")[:3], [statistic, 1, stats.f.sf(statistic, 1, 36)])
    with pytest.raises(els.ElsurveyError, match="'high' has fewer than two"):
        clustered(people).independence("event", "high", where="high")
