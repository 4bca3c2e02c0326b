import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit
from scipy import optimize, special

import elsurvey as els


@pytest.fixture
def gappy(people):
    answered = np.random.default_rng(8).logistic(size=120) < 2.5 - 0.7 * people["x"]
    return people.assign(answered=answered, y=people["y"].where(answered))


@pytest.mark.parametrize("kind", ["mean", "total", "quantile"])
@pytest.mark.slow
def test_the_response_model_is_stacked_and_profiled_out(gappy, profile_of, survey, kind):
    fit = profile_of(gappy).fit(getattr(els, kind)("y"), response="~ x")
    terms, answered, y = (
        sm.add_constant(gappy["x"].to_numpy()),
        gappy["answered"].to_numpy(),
        gappy["y"].fillna(0).to_numpy(),
    )
    model = sm.GLM(1.0 * answered, terms, sm.families.Binomial(), var_weights=survey.weight).fit(tol=1e-13)
    adjusted = survey.weight * answered / model.fittedvalues
    positions = oracle.Positions(y, adjusted)
    estimates = {
        "mean": adjusted @ y / adjusted.sum(),
        "total": adjusted @ y,
        "quantile": positions.value(positions.estimate(0.5)),
    }
    assert fit.estimate == pytest.approx([estimates[kind]])

    def deviance(coefficients, end):
        chance = special.expit(terms @ coefficients)
        plain_g = positions.g(positions.span(end, 0)[0], 0.5) if kind == "quantile" else y - end * (kind == "mean")
        g = np.column_stack([answered * plain_g / chance, terms * (answered - chance)[:, None]])
        return survey.deviance(g, survey.weight @ g - [end * (kind == "total"), 0, 0])

    for end in fit.confint()[0]:
        least = optimize.minimize(deviance, model.params, (end,), method="Nelder-Mead", tol=1e-7)
        assert least.fun == pytest.approx(survey.threshold(), rel=1e-6)


def test_the_indicator_may_be_named_and_full_response_needs_no_model(people, gappy, clustered, design):
    named = clustered(gappy.fillna(-99)).fit(els.mean("y"), response="answered ~ x")
    assert_same_fit(named, clustered(gappy).fit(els.mean("y"), response="x"))
    assert_same_fit(design.fit(els.mean("y"), response="~ x"), design.fit(els.mean("y")))


def in_classes(people):
    """Everyone in the first class answered."""
    answered = (np.arange(120) % 3 == 0) | (np.random.default_rng(3).random(120) < 0.7)
    return people.assign(kind=np.array(list("abc"))[np.arange(120) % 3], answered=answered)


@pytest.mark.parametrize("formula", ["answered ~ kind", "answered ~ kind + I(kind == 'b')"])
def test_a_class_in_which_everyone_responded_keeps_its_weights(people, formula):
    table = in_classes(people)
    fit = els.Design(table).fit(els.mean("y"), response=formula)
    by_class = table["kind"]
    centre = table["y"].where(table["answered"]).groupby(by_class).transform("mean")
    rate = table["answered"].groupby(by_class).transform("mean")
    linearised = centre + table["answered"] * (table["y"] - centre) / rate
    assert fit.estimate == pytest.approx([centre.mean()], rel=1e-9)
    assert fit.se == pytest.approx([linearised.sem()], rel=1e-7)


@pytest.mark.parametrize(
    ("estimand", "small_sample"), [(els.glm("y ~ x"), True), (els.quantile("y"), True), (els.mean("y"), "profile")]
)
@pytest.mark.slow
def test_a_redundant_term_of_the_response_model_changes_nothing(gappy, clustered, small_sample, estimand):
    design = clustered(gappy, small_sample=small_sample)
    assert_same_fit(design.fit(estimand, response="~ x + I(1 - x)"), design.fit(estimand, response="~ x"))


def test_a_sample_of_a_batch_may_lack_a_class(people):
    table = in_classes(people)
    tables = [table, *(table.assign(kind=table["kind"].replace(lost, "c")) for lost in "ab")]
    data = {name: np.stack([table[name].to_numpy() for table in tables]) for name in ("y", "kind", "answered")}
    found = els.fit_batch(els.mean("y"), data, response="answered ~ kind").confint()
    expected = [els.Design(table).fit(els.mean("y"), response="answered ~ kind").confint() for table in tables]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_class_in_which_nobody_responded_is_refused(people):
    table = in_classes(people)
    with pytest.raises(els.ElsurveyError, match="response model: There is separation"):
        els.Design(table.assign(answered=table["answered"] & (table["kind"] != "c"))).fit(
            els.mean("y"), response="answered ~ kind"
        )


def test_bad_response_models_are_refused_and_large_fractions_flagged(gappy, clustered):
    faults = {
        "must be known for": "answered ~ y",
        "must be Boolean": "cluster ~ x",
        "response model: There is separation": "~ answered",
    }
    for message, formula in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            clustered(gappy).fit(els.mean("y"), response=formula)
    with pytest.warns(els.ElsurveyWarning, match="negligible sampling fraction"):
        clustered(gappy, fpc="first_stage").fit(els.mean("y"), response="~ x")


@pytest.mark.slow
def test_coverage_is_nominal_with_the_model_and_far_off_without():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3000, 250))
    answered = generator.logistic(size=x.shape) < 0.95 + 0.8 * x
    data = {"x": x, "y": np.where(answered, 5 + x + generator.normal(size=x.shape), np.nan)}
    assert 0.28 < 1 - answered.mean() < 0.32

    def coverage(**options):
        lower, upper = els.fit_batch(els.mean("y"), data, **options).confint()[:, 0].T
        return np.mean((lower <= 5) & (upper >= 5))

    assert 0.935 < coverage(response="~ x") < 0.965
    assert coverage(missing="drop") < 0.6
