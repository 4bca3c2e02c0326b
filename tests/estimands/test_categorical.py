import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit
from jackknife_oracle import Jackknife
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import elsurvey as els

approx = np.testing.assert_allclose


@pytest.fixture
def graded(people):
    return people.assign(
        grade=pd.cut(people["y"] + people["z"], [-9, 3, 4, 5, 99], labels=["poor", "fair", "good", "best"])
    )


def test_the_estimates_are_statsmodels(graded):
    design, codes = els.Design(graded), graded["grade"].cat.codes
    theirs = OrderedModel(codes, graded[["x", "z"]], distr="logit").fit(method="newton", disp=False)
    fit = design.fit(els.ordinal("grade ~ x + z"))
    approx(fit.estimate, [*theirs.params[:2], *theirs.model.transform_threshold_params(theirs.params)[1:-1]], rtol=1e-5)
    approx(fit.predict(graded[:2]).estimate, theirs.predict(graded[["x", "z"]][:2]).to_numpy().ravel(), rtol=1e-4)
    assert fit.names == ["x", "z", "poor|fair", "fair|good", "good|best"]
    theirs = sm.MNLogit(codes, sm.add_constant(graded[["x", "z"]])).fit(disp=False, tol=1e-12)
    fit = design.fit(els.multinomial("grade ~ x + z"))
    approx(fit.estimate, theirs.params.T.to_numpy().ravel(), rtol=1e-7)
    assert fit.names[:4] == ["fair:Intercept", "fair:x", "fair:z", "good:Intercept"]
    assert fit.test("z") == fit.test(dict.fromkeys(["fair:z", "good:z", "best:z"], 0))


def test_the_intervals_follow_the_rules(graded, clustered, survey):
    x, codes = graded["x"].to_numpy(), graded["grade"].cat.codes.to_numpy()

    def ordinal(theta):
        below = special.expit(np.r_[-np.inf, theta[1:], np.inf] - theta[0] * x[:, None])
        density, rows = below * (1 - below), np.arange(120)
        cuts = (
            density * (np.eye(5)[codes + 1] - np.eye(5)[codes]) / (below[rows, codes + 1] - below[rows, codes])[:, None]
        )
        return np.column_stack([-x * cuts.sum(axis=1), cuts[:, 1:-1]])

    def multinomial(theta):
        residual = np.eye(4)[codes] - special.softmax(np.r_[0, theta[::2]] + np.outer(x, np.r_[0, theta[1::2]]), axis=1)
        return (residual[:, 1:, None] * np.column_stack([x**0, x])[:, None]).reshape(120, -1)

    for estimand, g in ((els.ordinal, ordinal), (els.multinomial, multinomial)):
        fit = clustered(graded).fit(estimand("grade ~ x"))
        approx(survey.weight @ g(fit.estimate), 0, atol=1e-8)
        expected = Jackknife(survey, g, fit.estimate)
        approx(fit.confint(), [expected.interval(j) for j in range(len(fit.names))], atol=1e-6)
        margins = fit.predictive_margins("x", values=[2])
        prediction = fit.predict({"x": [2]})
        approx([margins.estimate, margins.se], [prediction.estimate, prediction.se], rtol=1e-8)


@pytest.mark.parametrize("small_sample", [True, pytest.param("profile", marks=pytest.mark.slow)])
def test_two_categories_are_a_logistic_model(people, clustered, small_sample):
    design = clustered(people, small_sample=small_sample)
    logistic = design.fit(els.glm("event ~ x", family="binomial"))
    assert_same_fit(design.fit(els.multinomial("event ~ x")), logistic, 1e-7)
    approx(
        design.fit(els.ordinal("event ~ x")).confint(), [logistic.confint()[1], -logistic.confint()[0, ::-1]], rtol=1e-7
    )


def test_a_batch_equals_single_fits_and_a_lost_category_fails_alone(graded):
    codes = np.stack([graded["grade"].cat.codes, graded["grade"].cat.codes.clip(1), np.arange(120) % 4])
    for estimand in (els.ordinal("g ~ x"), els.multinomial("g ~ x")):
        batch = els.fit_batch(estimand, {"g": codes, "x": graded["x"]})
        assert batch.status.tolist() == [0, els.Status.NOT_IDENTIFIED, 0]
        with pytest.warns(els.ElsurveyWarning, match="1 of 3 samples"):
            approx(batch.confint()[2], els.Design({"g": codes[2], "x": graded["x"]}).fit(estimand).confint(), rtol=1e-7)


def test_bad_models_are_explained(graded):
    design = els.Design(graded.assign(one=1, band=pd.qcut(graded["x"], 3, labels=False)))
    faults = {
        "separate the categories": "band ~ x",
        "at least two categories": "one ~ x",
        "must keep it": "grade ~ x - 1",
        "Did you mean 'grade'": "grad ~ x",
        "no offset": "grade ~ x + offset(z)",
    }
    for message, formula in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            design.fit(els.ordinal(formula))
    with pytest.warns(els.ElsurveyWarning, match="alphabetical order: p < q < r"):
        design.fit(els.ordinal("group ~ x"))


def test_a_domain_with_one_category_fails_alone(graded):
    with pytest.warns(els.ElsurveyWarning, match="Domain 'flat'"):
        fits = els.Design(graded).fit(
            els.ordinal("grade ~ x"), by=np.where((graded["grade"] == "good") & (graded["z"] > 0), "flat", "rest")
        )
    assert [fit.status for fit in fits.values()] == [els.Status.NOT_IDENTIFIED, els.Status.CONVERGED]
