import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit
from jackknife_oracle import Jackknife
from scipy import special

import elsurvey as els

approx = np.testing.assert_allclose


@pytest.fixture
def means(people, design, survey):
    fit, values = design.fit(els.mean(["x", "y"])), people[["x", "y"]].to_numpy()
    return fit, Jackknife(survey, lambda theta: values - theta, fit.estimate)


def test_a_linear_function_is_exact(people, clustered, means):
    fit, difference = means[0], clustered(people.assign(d=people["y"] - 2 * people["x"])).fit(els.mean("d"))
    assert_same_fit(fit.derive(lambda theta: theta[1] - 2 * theta[0]), difference)
    assert_same_fit(fit.contrast({"y": 1, "x": -2}), difference)
    assert fit.contrast({"y": 1, "x": -2}).names == ["y - 2 x"]


def test_a_function_of_one_parameter_maps_its_ends(design):
    for estimand in (els.mean("event"), els.quantile("y"), els.glm("event ~ x", family="binomial")):
        fit = design.fit(estimand)
        falling = fit.derive(lambda theta: jnp.exp(-3 * theta[-1]))
        approx(falling.confint()[0], np.exp(-3 * fit.confint()[-1, ::-1]), rtol=1e-12)
        approx([falling.test(end).pvalue for end in falling.confint()[0]], 0.05, rtol=1e-6)
        assert falling.test(-1).pvalue == 0


def test_a_nonlinear_function_follows_the_ridge(means):
    fit, expected = means
    slope = np.array([[-fit.estimate[1] / fit.estimate[0] ** 2, 1 / fit.estimate[0]]])
    linear, variance = expected.transformed(slope), expected.variance([0, 1])
    points = fit.estimate + np.outer(linear.interval(0) - linear.theta, slope @ variance / (slope @ variance @ slope.T))
    ratio = fit.derive(lambda theta: theta[1] / theta[0])
    approx(ratio.confint()[0], points[:, 1] / points[:, 0], rtol=1e-8)
    approx([ratio.test(end).pvalue for end in ratio.confint()[0]], 0.05, rtol=1e-6)
    approx(
        ratio.derive(jnp.log).confint(), fit.derive(lambda theta: jnp.log(theta[1] / theta[0])).confint(), rtol=1e-10
    )


def test_a_function_that_turns_reports_its_extremes(design):
    fit = design.fit(els.mean("y"))
    turn = fit.estimate[0] + 0.4 * fit.se[0]
    squared = fit.derive(lambda theta: (theta - turn) ** 2)
    approx(squared.confint()[0], [0, ((fit.confint()[0] - turn) ** 2).max()], atol=1e-12)
    assert squared.test(fit.se[0] ** 2).statistic == pytest.approx(fit.deviance(turn - fit.se[0]), rel=1e-6)
    with pytest.warns(els.ElsurveyWarning, match="infinite"):
        assert fit.derive(lambda theta: 1 / (theta - turn)).confint().tolist() == [[-np.inf, np.inf]]


def test_a_risk_ratio_stays_in_range(people, clustered):
    people["rare"], people["common"] = people.index == 60, people["event"]
    ratio = clustered(people).fit(els.mean(["rare", "common"])).derive(lambda theta: theta[0] / theta[1])
    lower, upper = ratio.confint()[0]
    assert 0 <= lower < ratio.estimate[0] < upper < np.inf


def test_a_joint_region_of_functions_is_the_image_of_the_parameters(means):
    fit = means[0]
    logs, points = fit.derive(jnp.log), fit.estimate + fit.se * [[1, 1], [-1, 0.2], [0.5, 1.5]]
    approx(logs.deviance(np.log(points)), fit.deviance(points), rtol=1e-7)
    with pytest.raises(els.ElsurveyError, match="functions of one another"):
        fit.derive(lambda theta: [theta[0] / theta[1], theta[1] / theta[0]]).test(1)


def test_a_prediction_is_the_intercept_of_a_recentred_model(people, clustered):
    design = clustered(people)
    found = design.fit(els.glm("event ~ x + group", family="binomial")).predict({"x": [3.0, 1.0], "group": ["p", "q"]})
    recentred = design.fit(els.glm("event ~ I(x - 3) + group", family="binomial"))
    approx(found.confint()[0], special.expit(recentred.confint()[0]), rtol=1e-8)
    approx(found.se[0], recentred.se[0] * found.estimate[0] * (1 - found.estimate[0]), rtol=1e-8)
    with pytest.raises(els.ElsurveyError, match="'s'"):
        recentred.predict({"x": [1], "group": ["s"]})
    with pytest.raises(els.ElsurveyError, match="predict is for the fit of a formula"):
        design.fit(els.mean("y")).predict(people)


def test_predictive_margins_count_the_covariates_distribution(people, clustered, survey):
    people["t"] = people["group"] == "p"
    model, w = clustered(people).fit(els.glm("event ~ x + t", family="binomial")), survey.weight
    margins, x = model.predictive_margins("t"), np.column_stack([np.ones(120), people["x"], people["t"]])
    fitted = np.column_stack([special.expit(x[:, :2] @ model.estimate[:2] + t * model.estimate[2]) for t in (0, 1)])
    approx(margins.estimate, w @ fitted / w.sum())
    assert margins.names == ["t[False]", "t[True]"]

    means = Jackknife(survey, lambda theta: fitted - theta, margins.estimate)
    scores = Jackknife(
        survey, lambda b: x * (people["event"].to_numpy() - special.expit(x @ b))[:, None], model.estimate
    )
    slopes = (
        np.array([w * p * (1 - p) @ np.column_stack([x[:, :2], np.full(120, t)]) for t, p in enumerate(fitted.T)])
        / w.sum()
    )
    means.z = means.z + scores.z @ slopes.T
    approx(margins.confint(), [means.interval(0), means.interval(1)], rtol=1e-7)
    covariance = survey.variance(fitted - margins.estimate) / w.sum() ** 2 + slopes @ model.covariance @ slopes.T
    approx(margins.covariance, covariance, rtol=1e-8)
    approx(margins.contrast({"t[True]": 1, "t[False]": -1}).se ** 2, [-1, 1] @ covariance @ [-1, 1], rtol=1e-8)


def test_margins_of_a_linear_model_at_chosen_values(people, design):
    model = design.fit(els.glm("y ~ x + z"), where=people["group"] != "r")
    margins = model.predictive_margins("x", values=[1, 2])
    assert_same_fit(margins.contrast({"x[2]": 1, "x[1]": -1}), model.contrast({"x": 1}), 1e-7)
    with pytest.raises(els.ElsurveyError, match="Unknown predictor 'group'"):
        model.predictive_margins("group")
