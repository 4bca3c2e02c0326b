"""Average marginal effects, against statsmodels, closed forms and refitting."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit

import elsurvey as els
from elsurvey.likelihoods.jackknife import derived


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_effects_match_statsmodels(people, link):
    import statsmodels.api as sm

    model = getattr(sm, link.title())(people["event"] * 1.0, sm.add_constant(people[["x", "z"]]))
    found = els.Design(people).fit(els.glm("event ~ x + z", family="binomial", link=link)).marginal_effects(["x", "z"])
    assert found.names == ["slope[x]", "slope[z]"]
    np.testing.assert_allclose(found.estimate, model.fit(disp=0).get_margeff().margeff, rtol=1e-6)


def test_a_linear_model_gives_its_coefficient(design):
    fit = design.fit(els.glm("y ~ x + group"))
    assert_same_fit(fit.marginal_effects("x"), fit.contrast({"x": 1}), rtol=1e-7)
    np.testing.assert_allclose(fit.marginal_effects("x").summary()["pvalue"], fit.test("x").pvalue, rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ x * z + I(x**2) + np.log(x)", "y ~ bs(x, df=4) + z"])
def test_the_slope_follows_every_term_and_counts_the_covariates(people, formula):
    """Its variance is the sum of the squared derivatives in the weights, found by fitting again."""
    table = people[:40]

    def effect(weight):
        return els.Design(table, weight=weight).fit(els.glm(formula, family="poisson")).marginal_effects("x")

    weight = table["w"].to_numpy()
    fit, step = els.Design(table, weight="w").fit(els.glm(formula, family="poisson")), 1e-6
    high, low = ((table["x"] + change).clip(table["x"].min(), table["x"].max()) for change in (step, -step))
    slopes = (fit.predict(table.assign(x=high)).estimate - fit.predict(table.assign(x=low)).estimate) / (high - low)
    np.testing.assert_allclose(effect(weight).estimate, np.average(slopes, weights=weight), rtol=1e-4)
    if "bs" not in formula:
        changes = [
            effect(weight * (1 + 1e-5 * indicator)).estimate[0] - effect(weight).estimate[0] for indicator in np.eye(40)
        ]
        np.testing.assert_allclose(effect(weight).se ** 2, 1e10 * np.sum(np.square(changes)) * 40 / 39, rtol=1e-3)


def test_the_effects_on_all_categories_sum_to_zero(design):
    found = design.fit(els.multinomial("group ~ x"), where=design.data["z"] > -1).marginal_effects("x")
    assert found.names == ["slope[x]: p", "slope[x]: q", "slope[x]: r"] and np.abs(found.estimate).max() > 1e-3
    np.testing.assert_allclose(found.estimate.sum(), 0, atol=1e-10)


def test_refusals(people, clustered):
    design = clustered(people.assign(count=np.arange(120) % 4))
    cases = [
        ("y ~ x", "z", "Unknown predictor 'z'"),
        ("y ~ group", "group", "predictive_margins"),
        ("y ~ C(count)", "count", "predictive_margins"),
        ("y ~ x + I(x > 2)", "x", "predictive_margins"),
        ("y ~ np.floor(count / 2)", "count", "jumps"),
    ]
    for formula, name, message in cases:
        with pytest.raises(els.ElsurveyError, match=message):
            design.fit(els.glm(formula)).marginal_effects(name)
    with pytest.raises(els.ElsurveyError, match="fit of a formula"):
        design.fit(els.mean("y")).marginal_effects("y")


def test_many_predictions_take_the_memory_of_a_few():
    rows, predictions = 10_000, 200
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    fit = els.Design({"x": x, "event": noise > 0}).fit(els.glm("event ~ x", family="binomial"))
    fit.predict({"x": x[:2]}).summary()
    tracemalloc.start()
    try:
        found = fit.predict({"x": x[:predictions]})
        found.summary()
        found.confint(0.9, method="wald")
        assert found.df == fit.df
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * rows * predictions / 4


@pytest.mark.parametrize(
    "model",
    [
        els.glm("y ~ x + group"),
        els.glm("event ~ x + z", family="binomial"),
        els.glm("event ~ group", family="binomial"),
        els.multinomial("group ~ x"),
    ],
    ids=["linear", "logistic", "one coefficient", "multinomial"],
)
@pytest.mark.parametrize("imputations", [1, 2])
def test_predictions_that_give_up_their_columns_keep_their_numbers(people, clustered, model, imputations, monkeypatch):
    tables = [people.assign(x=people["x"] + 0.1 * number * people["z"]) for number in range(imputations)]
    fits = [clustered(table).fit(model) for table in tables]
    fit = fits[0] if imputations == 1 else els.pool(fits)
    new = people[:3].assign(group=["p", "q", "r"])

    def results():
        found = fit.predict(new)
        difference = {found.names[0]: 1, found.names[-1]: -1}
        tested = found.test({found.names[1]: found.estimate[1] + found.se[1]})
        frames = [
            found.summary(),
            found.contrast(difference).summary(),
            pickle.loads(pickle.dumps(found)).to_frame(0.8),
        ]
        return pd.concat(frames).assign(joint_df=found.df, statistic=tested.statistic)

    kept = results()
    monkeypatch.setattr(derived, "_KEPT_ENTRIES", 0)
    pd.testing.assert_frame_equal(results(), kept, check_exact=True)


@pytest.mark.parametrize(
    ("term", "values"), [("h", (0, 1)), ("h", (False, True)), ("C(h)", (0.0, 1.0)), ("h", (1, 2)), ("h", (10, 30))]
)
def test_a_column_of_two_values_has_the_change_between_them(people, clustered, term, values):
    """The model is saturated, so that change is the difference of two domains' proportions."""
    low, high = values
    design = clustered(people.assign(h=np.where(people["x"] > 2, high, low)))
    effect = design.fit(els.glm(f"event ~ {term}", family="binomial")).marginal_effects("h")
    difference = design.fit(els.mean("event"), by="h").contrast({high: 1, low: -1})
    np.testing.assert_allclose(effect.estimate * (high - low), difference.estimate, rtol=1e-8)
    np.testing.assert_allclose(effect.se * (high - low), difference.se, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"where": "event"}, {"response": "responded ~ z"}], ids=str)
def test_successes_and_failures_count_as_their_people(people, clustered, options):
    generator = np.random.default_rng(0)
    trials = np.where(people["x"] > 2, 9, 2)
    yes = generator.binomial(trials, 1 / (1 + np.exp(2 - people["x"] - people["z"])))
    grouped = people.assign(yes=yes, no=trials - yes, responded=people.index % 7 > 0)
    # Each row becomes one of successes and one of failures, which share its weight.
    halves = [
        grouped.assign(success=1, w=grouped["w"] * yes),
        grouped.assign(success=0, w=grouped["w"] * (trials - yes)),
    ]
    fit = clustered(grouped).fit(els.glm("cbind(yes, no) ~ x + z", family="binomial"), **options)
    if "response" in options:
        chance = clustered(grouped).fit(els.glm(options["response"], family="binomial")).predict(grouped).estimate
        weight = grouped["w"] * trials * grouped["responded"] / chance
        expected = np.average(fit.predict(grouped.assign(z=1)).estimate, weights=weight)
        np.testing.assert_allclose(fit.predictive_margins("z", values=[1]).estimate, expected, rtol=1e-8)
        return

    single = clustered(pd.concat(halves)).fit(els.glm("success ~ x + z", family="binomial"), **options)
    for derive in (lambda own: own.marginal_effects("x"), lambda own: own.predictive_margins("z", values=[0, 1])):
        np.testing.assert_allclose(derive(fit).estimate, derive(single).estimate, rtol=1e-7)
        np.testing.assert_allclose(derive(fit).se, derive(single).se, rtol=1e-6)


@pytest.mark.parametrize("term", ["np.sqrt(k)", "I(k**0.95)", "np.cbrt(k):z"])
def test_an_infinite_slope_is_named_though_one_row_has_it(people, clustered, term):
    fit = clustered(people.assign(k=np.arange(120))).fit(els.glm(f"y ~ {term}"))
    with pytest.raises(els.ElsurveyError, match=r"infinite slope where 'k' is 0.*values=\[0, 119\]"):
        fit.marginal_effects("k")
    change = fit.predictive_margins("k", values=[0, 119]).contrast({"k[119]": 1, "k[0]": -1})
    assert np.isfinite(change.confint()).all()
