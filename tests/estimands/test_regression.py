import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same_fit
from scipy import optimize, stats

import elsurvey as els

FAMILIES = {
    ("gaussian", None): sm.families.Gaussian(),
    ("binomial", None): sm.families.Binomial(),
    ("binomial", "probit"): sm.families.Binomial(sm.families.links.Probit()),
    ("poisson", None): sm.families.Poisson(),
    ("gamma", None): sm.families.Gamma(),
    ("gamma", "log"): sm.families.Gamma(sm.families.links.Log()),
}


def straight_line(theta, row):
    return jnp.array([1, row["x"]]) * (row["y"] - theta[0] - theta[1] * row["x"])


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_estimates_and_sandwich_errors_are_statsmodels(people, family, link):
    people["y"] = 1.0 * people["event"] if family == "binomial" else people["y"]
    fit = els.Design(people, weight="w", small_sample=False).fit(els.glm("y ~ x", family=family, link=link))
    peer = smf.glm("y ~ x", people, family=FAMILIES[family, link], var_weights=people["w"]).fit(tol=1e-13)
    np.testing.assert_allclose(fit.estimate, peer.params, rtol=1e-6)
    scores, bread = (
        peer.model.score_obs(fit.estimate, scale=1),
        np.linalg.inv(peer.model.hessian(fit.estimate, scale=1)),
    )
    np.testing.assert_allclose(fit.covariance, bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_categories_interactions_and_offsets(people):
    people["log exposure"] = np.log(people["x"])
    peer = smf.glm(
        "y ~ group * z", people, family=sm.families.Poisson(), offset=np.log(people["x"]), var_weights=people["w"]
    ).fit()
    design = els.Design(people, weight="w")
    for estimand in (
        els.glm("y ~ group * z + offset(np.log(x))", family="poisson"),
        els.glm("y ~ group * z + offset(`log exposure`)", family="poisson"),
        els.glm("y ~ group * z", family="poisson", offset="log exposure"),
    ):
        fit = design.fit(estimand)
        assert fit.names == list(peer.params.index)
        np.testing.assert_allclose(fit.estimate, peer.params, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_profile_ends_are_minima_on_the_threshold(people, profile_of, survey, family):
    people["y"] = 1.0 * people["event"] if family == "binomial" else people["y"]
    fit, terms = profile_of(people).fit(els.glm("y ~ x", family=family)), sm.add_constant(people["x"].to_numpy())

    def deviance(theta):
        return survey.deviance(terms * (people["y"].to_numpy() - FAMILIES[family, None].fitted(terms @ theta))[:, None])

    for j, ends in enumerate(fit.confint()):
        for end in ends:
            profile = oracle.least(
                lambda other, j=j, end=end: deviance(np.roll([end, other], j)), fit.estimate[1 - j], 5 * fit.se[1 - j]
            )
            assert profile == pytest.approx(survey.threshold(), rel=1e-7)
            assert fit.test({fit.names[j]: end}).pvalue == pytest.approx(0.05, rel=1e-7)


@pytest.mark.slow
def test_a_linear_model_as_an_equation_or_a_curve_is_the_glm(design):
    expected = design.fit(els.glm("y ~ x"))
    assert_same_fit(design.fit(els.equation(straight_line, start=[0, 0])), expected)
    assert_same_fit(
        design.fit(els.nonlinear(lambda x, theta: theta[0] + theta[1] * x, "y", "x", start=[0, 0])), expected
    )


@pytest.mark.slow
def test_badly_scaled_terms_give_what_standardised_ones_do(people, clustered):
    people["years"] = np.arange(120) % 11 - 5
    people["year"], people["cents"] = 2015 + people["years"], 3e6 * people["x"]
    design = clustered(people)

    def raw_equation(theta, row):
        terms = jnp.array([1, row["cents"], row["event"], row["year"], row["year"] ** 2])
        return terms * (row["y"] - terms @ theta)

    standard = design.fit(els.glm("y ~ x + event + years + I(years**2)"))
    for estimand in (els.glm("y ~ cents + event + year + I(year**2)"), els.equation(raw_equation, start=np.zeros(5))):
        raw = design.fit(estimand)
        np.testing.assert_allclose(
            raw.confint()[[1, 2, 4]] * [[3e6], [1], [1]], standard.confint()[[1, 2, 4]], rtol=1e-6
        )
    both = design.fit(els.glm("y ~ cents + event + year + I(year**2)")).test({"year": 0, "I(year ** 2)": 0})
    assert both.statistic == pytest.approx(standard.test({"years": 0, "I(years ** 2)": 0}).statistic, rel=1e-7)


def test_collinear_terms_and_separation_are_refused_by_name(people, clustered):
    people["sum"], people["sure"] = people["x"] + 2 * people["z"], people["event"] & (people["z"] > 0)
    people["side"], people["count"] = people["x"] > 2, people["y"] * ~people["sure"]
    faults = {
        "collinear: 'sum' is a combination of 'x', 'z'": els.glm("y ~ x + event + z + sum"),
        "separation: the terms 'sure' predict": els.glm("event ~ sure", family="binomial"),
        "separation: the terms 'Intercept', 'x'": els.glm("side ~ x", family="binomial"),
        "separation: the terms 'sure' ": els.glm("count ~ sure", family="poisson"),
        "binomial family needs a response that is from 0 to 1": els.glm("y ~ x", family="binomial"),
        "must be one numeric column": els.glm("group ~ x"),
        "computed from .* undefined": els.glm("y ~ np.log(z)"),
        "cannot be read": els.glm("y ~ x +* (z"),
    }
    for message, estimand in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            clustered(people).fit(estimand)


def test_a_category_of_one_row_is_flagged(people, profile_of):
    design = profile_of(people.assign(alone=people.index.isin([50, 70, 80, 90, 100])))
    with pytest.warns(els.ElsurveyWarning, match="rests on a single row"):
        design.fit(els.glm("y ~ alone"), where=people.index < 60)
    with pytest.warns(els.ElsurveyWarning, match="Domain True: .*rests on a single row"):
        design.fit(els.glm("y ~ alone"), by=people.index < 60)


@pytest.mark.slow
def test_more_coefficients_than_degrees_of_freedom(people, profile_of):
    few = people.assign(stratum=np.arange(120) % 4, cluster=np.arange(120) // 60)
    fit = profile_of(few).fit(els.glm("y ~ x + z + event + first_stage"))
    assert fit.df == 4
    for request in (lambda: fit.test(0), fit.region):
        with pytest.raises(els.ElsurveyError, match="5 parameters cannot be tested together on 4 degrees"):
            request()
    # r is finite on a surface alone. SciPy minimises over the masses and the other coefficients together.
    survey, terms = (
        oracle.Survey(few["w"], few["stratum"], few["cluster"]),
        sm.add_constant(few[["x", "z", "event", "first_stage"]].to_numpy(float)),
    )
    end = fit.confint(0.6)[1, 1]

    def constraints(unknowns):
        theta = np.insert(unknowns[8:], 1, end)
        u, a, d = survey.problem(terms * (few["y"].to_numpy() - terms @ theta)[:, None] / 100)
        return (a * (1 - unknowns[:8])) @ u - d

    start, bounds = np.concatenate([np.ones(8), np.delete(fit.estimate, 1)]), [(1e-6, None)] * 8 + [(None, None)] * 4
    least = optimize.minimize(
        lambda v: (v[:8] - 1 - np.log(v[:8])).sum(),
        start,
        bounds=bounds,
        constraints={"type": "eq", "fun": constraints},
        tol=1e-12,
    )
    assert least.fun == pytest.approx(survey.threshold(0.6), rel=1e-5)


@pytest.mark.slow
def test_a_curve_is_found_from_a_poor_start(people, design):
    fit = design.fit(
        els.nonlinear(lambda theta, x: theta[0] * jnp.exp(theta[1] * x), "y", "x", start={"a": 50, "b": -1})
    )
    expected, _ = optimize.curve_fit(
        lambda x, a, b: a * np.exp(b * x), people["x"], people["y"], sigma=people["w"] ** -0.5, xtol=1e-14, ftol=1e-14
    )
    assert fit.names == ["a", "b"]
    np.testing.assert_allclose(fit.estimate, expected, rtol=1e-6)


@pytest.mark.slow
def test_huber_regression(people, profile_of):
    people.loc[:3, "y"] += 50
    peer = smf.rlm("y ~ x", people).fit(
        scale_est=sm.robust.scale.HuberScale(d=1.345, tol=1e-12, maxiter=500), tol=1e-12
    )
    plain = profile_of(people, weight=None)
    np.testing.assert_allclose(plain.fit(els.robust("y ~ x", scale=float(peer.scale))).estimate, peer.params, rtol=1e-7)

    fit, terms = plain.fit(els.robust("y ~ x")), sm.add_constant(people["x"].to_numpy())
    survey = oracle.Survey(np.ones(120), people["stratum"], people["cluster"])

    def g(intercept, slope, scale):
        psi = np.clip((people["y"].to_numpy() - terms @ [intercept, slope]) / scale, -1.345, 1.345)
        return np.column_stack([terms * psi[:, None], psi**2 - expected_square])

    def deviance(free, slope):
        return survey.deviance(g(free[0], slope, free[1]))

    expected_square = stats.norm.expect(np.square, lb=-1.345, ub=1.345) + 2 * 1.345**2 * stats.norm.sf(1.345)
    np.testing.assert_allclose(
        fit.estimate, optimize.fsolve(lambda theta: g(*theta).sum(axis=0), [1, 1, 1], xtol=1e-12)[:2], rtol=1e-8
    )
    end = fit.confint()[1, 1]
    start = [fit.estimate[0] - 2 * (end - fit.estimate[1]), peer.scale]
    least = optimize.minimize(deviance, start, (end,), method="Nelder-Mead", tol=1e-8)
    assert least.fun == pytest.approx(survey.threshold(), rel=1e-5)


@pytest.mark.slow
def test_hubers_profile_is_found_where_it_is_least_on_a_kink():
    population = els.datasets.household_population().sample(5000, random_state=0).reset_index(drop=True)
    population = population.assign(y=population["income"] / 1e4, x=population["education"] - 12.0)
    design = els.sampling.Simple(200).draw(population, seed=1, replicate=2, small_sample=False)
    fit, (x, y) = design.fit(els.robust("y ~ x")), design.data[["x", "y"]].to_numpy().T
    survey = oracle.Survey(design.weights, first_stage=1 / design.weights, small_sample=False)
    expected_square = stats.norm.expect(np.square, lb=-1.345, ub=1.345) + 2 * 1.345**2 * stats.norm.sf(1.345)
    residual = y - fit.confint()[0, 1]

    def deviance(free):
        psi = ((residual - free[0] * x) / free[1]).clip(-1.345, 1.345)
        return survey.deviance(np.column_stack([psi, x * psi, psi**2 - expected_square]))

    start = [fit.estimate[1], stats.median_abs_deviation(residual - fit.estimate[1] * x, scale="normal")]
    least = optimize.minimize(deviance, start, method="Nelder-Mead", tol=1e-8)
    assert least.fun == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)
    assert np.abs(np.abs(residual - least.x[0] * x) / least.x[1] - 1.345).min() < 1e-5


@pytest.mark.parametrize("fixed_rows", [[50], [50, 70, 90]])
def test_a_category_that_is_fitted_exactly_leaves_the_others_their_interval(people, profile_of, fixed_rows):
    fixed = people.index.isin(fixed_rows)
    design = profile_of(people.assign(fixed=fixed, y=people["y"].mask(fixed, 0.1)))
    with pytest.warns(els.ElsurveyWarning, match="no sampling variation"):
        fit = design.fit(els.glm("y ~ fixed"))
    others = design.fit(els.mean("y"), where=~fixed).confint()[0]
    np.testing.assert_allclose(fit.confint(), [others, 0.1 - others[::-1]], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
@pytest.mark.parametrize(
    ("x", "y", "near"),
    [
        (
            [1, -0.6, 1.8, -1.3, -0.7, 0.9, 0, 2, 0.2, -0.6, -0.4, -1.1],
            [2.4, 2.8, 8.9, 2.7, 1.3, 9.9, 2.4, 16.2, 2.4, 1.4, 2.5, 2.6],
            [0.348, -0.142],
        ),
        (range(1, 9), [1, 5, 2, 2, 5, 8, 17, 12], [0.326, -0.032]),
        ([-4, -3, -2, -1, 1, 2, 3, 4], [-0.3, -0.35, -0.6, -1.2, 0.8, 0.5, 0.3, 0.25], [0.2, 1]),
    ],
    ids=["positive", "steep", "a pole among the data"],
)
def test_the_gaussian_inverse_link_finds_the_least_squares(x, y, near):
    x, y = np.array(x, float), np.array(y, float)
    tight = {"jac": "cs", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = optimize.least_squares(lambda theta: y - 1 / (theta[0] + theta[1] * x), near, **tight).x
    fit = els.Design({"x": x, "y": y}).fit(els.glm("y ~ x", link="inverse"))
    np.testing.assert_allclose(fit.estimate, expected, rtol=1e-6)
