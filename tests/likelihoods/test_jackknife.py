import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from helpers import assert_same_fit, compilations
from jackknife_oracle import Jackknife, mean_of
from scipy import special, stats

import elsurvey as els

approx = np.testing.assert_allclose


def intervals_of(expected):
    return [expected.interval(j) for j in range(len(expected.theta))]


def regression(people, survey, fit, response, mean=lambda eta: eta, factor=lambda eta: 1, terms=("x", "z")):
    x, y = np.column_stack([np.ones(len(people)), people[list(terms)]]), people[response].to_numpy(float)
    return Jackknife(survey, lambda b: x * ((y - mean(x @ b)) * factor(x @ b))[:, None], fit.estimate)


@pytest.mark.parametrize("fpc", [None, "first_stage"])
@pytest.mark.parametrize("cluster", ["cluster", None])
def test_means_totals_and_ratios_follow_the_rules(people, clustered, fpc, cluster):
    design = clustered(people, fpc=fpc, cluster=cluster)
    survey = oracle.Survey(people["w"], people["stratum"], cluster and people[cluster], fpc and people[fpc])
    x, y = people[["x"]].to_numpy(), people[["y"]].to_numpy()
    cases = [
        (els.mean("y"), lambda t: y - t, 0),
        (els.total("y"), lambda t: y, 1),
        (els.ratio("y", "x"), lambda t: y - t * x, 0),
    ]
    for estimand, g, fixed in cases:
        fit = design.fit(estimand)
        expected = Jackknife(survey, g, fit.estimate, fixed=fixed)
        approx(fit.confint(), intervals_of(expected), rtol=1e-8)
        approx(fit.summary()["effective_df"], expected.effective_df([0]), rtol=1e-7)
        approx(fit.deviance(end := fit.confint(0.8)[0, :1]), expected.deviance([0], end, oracle.primal), rtol=1e-6)


LINKS = {
    ("gaussian", "identity", "y"): {},
    ("binomial", "logit", "event"): {"mean": special.expit},
    ("binomial", "probit", "event"): {
        "mean": stats.norm.cdf,
        "factor": lambda e: stats.norm.pdf(e) / stats.norm.cdf(e) / stats.norm.sf(e),
    },
    ("binomial", "cloglog", "event"): {
        "mean": lambda e: -np.expm1(-np.exp(e)),
        "factor": lambda e: -np.exp(e) / np.expm1(-np.exp(e)),
    },
    ("quasipoisson", "sqrt", "y"): {"mean": np.square, "factor": lambda e: 2 / e},
    ("gamma", "inverse", "y"): {"mean": np.reciprocal, "factor": lambda e: -1},
    ("gamma", "log", "y"): {"mean": np.exp, "factor": lambda e: np.exp(-e)},
}


@pytest.mark.parametrize(("family", "link", "response"), LINKS)
def test_regressions_follow_the_rules(people, design, survey, family, link, response):
    fit = design.fit(els.glm(f"{response} ~ x + z", family=family, link=link))
    expected = regression(people, survey, fit, response, **LINKS[family, link, response])
    approx(fit.confint(), intervals_of(expected), atol=1e-6 * fit.se.min())
    null = fit.estimate[1:] + fit.se[1:] * [1, -1]
    test, nu = fit.test(dict(zip("xz", null))), expected.effective_df([1, 2])
    assert test.statistic == pytest.approx(expected.deviance([1, 2], null), rel=1e-6)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * (nu - 1) / (2 * nu), 2, nu - 1), rel=1e-6)


def test_units_with_fewer_and_more_rows_than_coefficients(people, clustered):
    people["cluster"] = np.sqrt(np.arange(120) * 9).astype(int)
    fit = clustered(people, strata=None).fit(els.glm("y ~ x + z"))
    approx(
        fit.confint(),
        intervals_of(regression(people, oracle.Survey(people["w"], None, people["cluster"]), fit, "y")),
        rtol=1e-7,
    )


def test_an_equation_gets_its_leverage_by_autodiff(design):
    def g(theta, row):
        x = jnp.array([1, row["x"], row["z"]])
        return x * (row["event"] - jax.nn.sigmoid(x @ theta))

    assert_same_fit(
        design.fit(els.equation(g, start=[0, 0, 0])), design.fit(els.glm("event ~ x + z", family="binomial")), 1e-7
    )


def test_a_response_model_is_stacked(people, clustered, survey):
    answered = (people["event"] | (people["z"] > 0)).to_numpy()
    design = clustered(people.assign(y=people["y"].where(answered), answered=answered))
    fit, x, y = (
        design.fit(els.mean("y"), response="~ x"),
        np.column_stack([np.ones(120), people["x"]]),
        people["y"].to_numpy(),
    )

    def g(theta):
        chance = special.expit(x @ theta[1:])
        return np.column_stack([answered * (y - theta[0]) / chance, x * (answered - chance)[:, None]])

    expected = Jackknife(survey, g, [*fit.estimate, *design.fit(els.glm("answered ~ x", family="binomial")).estimate])
    expected.df = fit.df
    approx(fit.confint()[0], expected.interval(0), rtol=1e-7)


def test_columns_are_residuals_on_the_margins(people, clustered):
    design = clustered(people, cluster=None).calibrate(totals={"x": 1.03 * people["w"] @ people["x"]})
    survey = oracle.Survey(design.weights, people["stratum"], calibrated_on=people[["x"]].to_numpy())
    approx(design.fit(els.mean("y")).confint()[0], mean_of(survey, people["y"]).interval(0), rtol=1e-8)


def test_few_units_give_the_quadratic_term(people, clustered):
    people = people[:15]
    fit, expected = (
        clustered(people).fit(els.mean("y")),
        mean_of(oracle.Survey(people["w"], people["stratum"], people["cluster"]), people["y"]),
    )
    approx(fit.confint(0.8)[0], expected.interval(0, 0.8))
    approx(fit.confint(0.8).mean(), fit.estimate)
    lower, upper, status = fit.to_frame(0.999999).iloc[0][["lower", "upper", "status"]]
    assert (lower, status) == (0, "range_end") and upper > people["y"].max()


@pytest.mark.parametrize("rule", ["x > 2", "x > 4.2", "x < 4.2"])
def test_a_proportion_takes_the_binomial_deviance(people, clustered, survey, rule):
    people["b"] = people.eval(rule)
    fit, expected = clustered(people).fit(els.mean("b")), mean_of(survey, people["b"]).binomial_interval()
    approx(fit.confint()[0], expected, rtol=1e-8)
    approx([fit.test(end).pvalue for end in expected], 0.05, rtol=1e-7)
    approx(clustered(people).fit(els.proportion("b")).confint(), [1 - np.array(expected[::-1]), expected], rtol=1e-8)
    approx(clustered(people).fit(els.total("b", population_size=900)).confint()[0], 900 * np.array(expected), rtol=1e-8)
    assert fit.deviance([-0.1, 0, 1, 1.1]).tolist() == [np.inf] * 4


def test_a_proportion_of_zero_or_one_has_an_interval(people, clustered):
    size, design = people["w"].sum() ** 2 / (people["w"] ** 2).sum(), clustered(people.assign(no=0, yes=True))
    (lower, upper), moved = design.fit(els.mean("no")).confint()[0], 1 / (4 * size)
    assert lower == 0 and design.fit(els.mean("no")).test(0).pvalue == 1
    approx(2 * size * special.rel_entr([moved, 1 - moved], [upper, 1 - upper]).sum(), stats.f.ppf(0.95, 1, 36))
    approx(design.fit(els.mean("yes")).confint()[0], [1 - upper, 1])
    assert els.Design({"no": np.zeros(9)}, fpc=np.ones(9)).fit(els.mean("no")).confint().tolist() == [[0, 0]]
    with pytest.warns(els.ElsurveyWarning, match="degenerate"):
        assert np.isnan(clustered(people.assign(y=7.3)).fit(els.mean("y")).confint()).all()


def test_a_quantile_is_searched_with_every_stratum_pooled(people, design, survey):
    survey.small[:] = True
    positions = oracle.Positions(people["y"].to_numpy(), survey.weight)
    column = Jackknife(survey, lambda _: positions.g(positions.estimate(0.3), 0.3)[:, None], [0], fixed=1)
    fit = design.fit(els.quantile("y", 0.3))
    approx(fit.confint()[0], positions.interval(survey.deviance, 0.3, column.threshold([0])), rtol=1e-8)
    approx([fit.test(end).pvalue for end in fit.confint()[0]], 0.05, rtol=1e-6)


@pytest.mark.parametrize(
    "estimand", [els.mean("y"), els.total("y"), els.mean("event"), els.quantile("y"), els.glm("y ~ x")]
)
def test_unrelated_strata_change_nothing(people, clustered, estimand):
    domain = people["stratum"].isin(["b", "c"])
    assert_same_fit(clustered(people).fit(estimand, where=domain), clustered(people[domain]).fit(estimand))


@pytest.mark.parametrize(
    "estimand",
    [els.mean("y"), els.quantile("y"), els.glm("event ~ x", family="binomial"), els.poverty_rate("y"), els.gini("y")],
)
def test_se_and_the_rivals_are_those_of_the_profile_likelihood(design, profiled, estimand):
    ours, theirs = design.fit(estimand), profiled.fit(estimand)
    approx(ours.covariance, theirs.covariance, rtol=1e-8)
    approx(ours.confint(method="wald"), theirs.confint(method="wald"), rtol=1e-8)


@pytest.mark.parametrize("rows", [slice(0, 0), slice(0, 2)])
def test_a_coefficient_that_one_cluster_determines_has_no_interval(people, clustered, rows):
    people["alone"] = people.index.isin(people.index[30:33][rows.start : rows.stop + 1])
    with pytest.warns(els.ElsurveyWarning, match="^'alone.*alone determines"):
        frame = clustered(people).fit(els.glm("y ~ x + alone")).to_frame()
    assert frame["status"].tolist() == ["converged", "converged", "single_cluster"]
    assert frame["lower"].isna().tolist() == [False, False, True]


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded(people, clustered):
    people["z"] += 0.02 - np.average(people["z"], weights=people["w"])
    with pytest.warns(els.ElsurveyWarning, match="denominator may be zero"):
        assert np.isinf(clustered(people).fit(els.ratio("y", "z")).confint()).any()


def test_the_range_rule_holds_for_a_whole_vector(people, clustered):
    design = clustered(people[:48])
    assert design.fit(els.glm("y ~ x")).deviance([100, 0]) == np.inf
    approx(design.fit(els.glm("y ~ 1")).confint(0.999999), design.fit(els.mean("y")).confint(0.999999), rtol=1e-8)


def test_many_parameters_on_few_df_are_warned_of(people, clustered):
    fit = clustered(people[:42]).fit(els.mean(["y", "x", "z"]))
    with pytest.warns(els.ElsurveyWarning, match="3 parameters together on 11 degrees"):
        fit.test(0)
    assert fit.test({"x": 2, "z": 0}).df == 2


def test_regions_lie_on_the_threshold(people, design, survey):
    fit = design.fit(els.glm("y ~ x + z"))
    region, expected = fit.region(["z", "x"]), regression(people, survey, fit, "y")
    approx(
        [expected.deviance([2, 1], point) for point in region.boundary()[::9]], expected.threshold([2, 1]), rtol=1e-6
    )


def test_shares_that_sum_to_one_lose_a_dimension(people, clustered):
    design = clustered(people.assign(**{name: people["group"] == name for name in "pqr"}, rest=people["group"] != "p"))
    assert design.fit(els.mean(["p", "q", "r"])).test([0.3, 0.3, 0.4]).df == 2
    both, one = design.fit(els.mean(["p", "rest"])), design.fit(els.mean("p"))
    assert both.test([0.3, 0.7])[:3] == pytest.approx(one.test(0.3)[:3])


def test_everyday_work_compiles_nothing(people, design):
    with compilations() as seen:
        design.fit(els.mean("y"), by="group").contrast({"p": 1, "q": -1}).summary()
        design.fit(els.quantile("y", [0.25, 0.5])).confint()
        design.calibrate(size=1500).fit(els.proportion("group")).confint()
        model = design.fit(els.glm("event ~ x + group", family="binomial"))
        model.test("group"), model.region(["x", "Intercept"]).boundary(), model.predictive_margins("group").confint()
    assert seen == []


@pytest.mark.parametrize("estimand", [els.mean("y"), els.mean("event"), els.glm("y ~ x")])
@pytest.mark.slow
def test_the_traceable_deviance_is_the_fits_own(design, estimand):
    fit = design.fit(estimand)
    theta, step = fit.estimate + 0.9 * fit.se, 1e-4 * fit.se
    with jax.enable_x64():
        value, gradient = jax.jit(jax.value_and_grad(fit.traceable()))(theta)
    approx(value, fit.deviance(theta), rtol=1e-9)
    approx(np.asarray(gradient) @ step, (fit.deviance(theta + step) - fit.deviance(theta - step)) / 2, rtol=1e-5)


def test_awkward_samples_give_the_same_in_numpy_compiled_and_by_the_oracle():
    generator = np.random.default_rng(0)
    y = generator.lognormal(0, generator.uniform(0.1, 3, (120, 1)), (120, 14)) * generator.choice([-1, 1], (120, 1))
    weight, strata = generator.lognormal(0, 1, y.shape), np.repeat([0, 1, 2], [2, 4, 8])
    batch = els.fit_batch(els.total("y"), {"y": y}, weight=weight, strata=strata)
    points = batch.estimate + batch.se * generator.normal(0, 2, (120, 1))
    for values, w, ends, point, deviance in zip(y, weight, batch.confint(), points, batch.deviance(points)):
        fit = els.Design({"y": values}, weight=w, strata=strata).fit(els.total("y"))
        approx(fit.confint(), ends, atol=1e-7 * fit.se[0])
        approx(fit.deviance(point), deviance, rtol=1e-7, atol=1e-9)
        expected = Jackknife(oracle.Survey(w, strata), lambda _, values=values: values[:, None], fit.estimate, fixed=1)
        limits = (0, np.inf) if values[0] > 0 else (-np.inf, 0)
        approx(ends[0], np.clip(expected.interval(0), *limits), atol=1e-6 * fit.se[0])


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e15, 0), (1, 1e9)])
def test_results_are_equivariant(people, clustered, scale, shift):
    moved = clustered(people.assign(y=people["y"] * scale + shift, w=people["w"] * 1e8))
    for estimand in (els.mean("y"), els.quantile("y"), els.glm("y ~ x")):
        approx(
            (moved.fit(estimand).confint()[0] - shift) / scale, clustered(people).fit(estimand).confint()[0], rtol=1e-5
        )


def test_an_unknown_statistic_is_refused():
    with pytest.raises(els.ElsurveyError, match=r"small_sample must be True.*'jack'"):
        els.Design(pd.DataFrame({"y": [1, 2]}), small_sample="jack")


@pytest.mark.parametrize("cluster", [None, np.arange(200) // 4])
def test_a_batchs_quantile_ends_are_those_of_the_bracket(cluster):
    generator = np.random.default_rng(1)
    y, weight = generator.lognormal(size=(60, 200)), generator.uniform(1, 5, (60, 200))
    y[::3] = y[::3].round(1)
    design = {"strata": np.arange(200) // 100, "cluster": cluster}
    batch = els.fit_batch(els.quantile("y", 0.2), {"y": y}, weight=weight, **design)
    alone = [
        els.Design({"y": values}, weight=w, **design).fit(els.quantile("y", 0.2)).confint()
        for values, w in zip(y, weight)
    ]
    approx(batch.confint(), alone, rtol=1e-7)
