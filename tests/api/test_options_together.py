"""Where two options meet, each keeps its meaning."""

import io
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose as approx

import elsurvey as els
from elsurvey import progress

SHARES = {"p": 0.5, "q": 0.3, "r": 0.2}


def linearised_se(people, estimate):
    """Of any function of the weights, by moving each cluster's weights a little."""
    units, slopes = people.groupby(["stratum", "cluster"]).ngroup().to_numpy(), []
    for unit in range(units.max() + 1):
        up, down = (estimate(people["w"] * (1 + step * (units == unit))) for step in (1e-5, -1e-5))
        slopes.append((up - down) / 2e-5)
    by_stratum = pd.Series(slopes).groupby(people.groupby(units)["stratum"].first())
    return np.sqrt((by_stratum.size() * by_stratum.var()).sum())


@pytest.mark.parametrize("column", ["y", "event"])
def test_a_standardised_total_is_the_standardised_mean_times_the_domains_size(people, design, column):
    inside = people["z"] > -1

    def mean(weight):
        return sum(
            share * np.average(people[column], weights=weight * inside * (people["group"] == label))
            for label, share in SHARES.items()
        )

    def total(weight):
        return mean(weight) * weight[inside].sum()

    def fitted(estimand):
        return design.fit(estimand, where=inside, standardize={"group": SHARES})

    fit, weight = fitted(els.total(column)), people["w"]
    approx([*fit.estimate, *fit.se], [total(weight), linearised_se(people, total)], rtol=1e-7)
    assert fit.confint()[0, 0] < total(weight) < fit.confint()[0, 1]
    approx(fitted(els.mean(column, population_size=500)).to_frame()["se"], fit.se / 500)
    known = fitted(els.total(column, population_size=500))
    approx([*known.estimate, *known.se], [500 * mean(weight), 500 * linearised_se(people, mean)], rtol=1e-7)


def test_standardised_counts_add_up_to_the_size(people, clustered):
    people["answer"] = np.where(people["event"], "yes", "no")
    fit = clustered(people).fit(els.total("answer"), standardize={"group": SHARES})
    approx(fit.estimate.sum(), people["w"].sum())


def test_a_statistic_that_is_a_total_is_not_averaged(design):
    with pytest.raises(els.ElsurveyError, match="scale of the weights"):
        design.fit(els.statistic(lambda weight, columns: weight @ columns["y"], "y"), standardize={"group": SHARES})


def test_groups_share_the_response_model_and_what_a_formula_learns(people, clustered):
    people["responded"] = np.random.default_rng(3).random(120) < 0.75
    design = clustered(people.assign(y=people["y"].where(people["responded"])))
    for estimand in (els.mean("y"), els.total("y")):
        implicit, explicit = (
            design.fit(estimand, response=f"{left} ~ group + x", standardize={"group": SHARES})
            for left in ("", "responded")
        )
        assert_same_fit(implicit, explicit)
    design = clustered(people.assign(centred=people["x"] - people["x"].mean()))
    models = (els.glm(formula) for formula in ("y ~ center(x)", "y ~ centred"))
    learnt, given = (design.fit(model, standardize={"group": SHARES}) for model in models)
    assert_same_fit(learnt, given)
    with pytest.warns(els.ElsurveyWarning, match="reference level"):
        assert_same_fit(design.fit(els.glm("y ~ centred + group"), standardize={"group": SHARES}), given)


def test_a_failure_in_a_domain_or_a_group_has_the_single_fits_cause(people, clustered):
    people["dose"] = people["x"].where(people["group"] != "q", 2 * people["z"])
    design, model = clustered(people), els.glm("y ~ z + dose")
    with pytest.raises(els.ElsurveyError, match="collinear") as alone:
        design.fit(model, where=people["group"] == "q")
    with pytest.warns(els.ElsurveyWarning) as caught:
        fits = design.fit(model, by="group")
        fits.to_frame()
        fits["q"].confint()
        design.fit(model, standardize={"group": SHARES}).confint()
    assert len(caught) == 5 and all(str(alone.value) in str(warning.message) for warning in caught)
    with pytest.warns(els.ElsurveyWarning, match=r"Domain False: Standardising over 'group'.*'r': The domain is empty"):
        design.fit(els.mean("y"), by=(people["group"] == "r") | (people["z"] > 0), standardize={"group": SHARES})


def test_a_join_changes_no_contrast_within_or_between_derived_fits(design):
    model = design.fit(els.glm("event ~ x", family="binomial"))
    risks, low, high = (model.predict({"x": values}) for values in ([0.5, 5.0], [0.5], [5.0]))
    direct = risks.contrast({"prediction[1]": 1, "prediction[0]": -1})
    wrapped = els.join({"p": risks, "y": design.fit(els.mean("y"))})
    assert_same_fit(direct, wrapped.contrast({"p: prediction[1]": 1, "p: prediction[0]": -1}))
    assert_same_fit(direct, els.join({"low": low, "high": high}).contrast({"high": 1, "low": -1}), rtol=1e-7)
    assert_same_fit(direct, wrapped.derive(lambda theta: theta[1] - theta[0]), rtol=1e-7)


def test_a_row_is_dropped_once_in_a_join(people, clustered):
    people.loc[:9, "y"], people.loc[5:19, "x"] = np.nan, np.nan
    people["keep"] = pd.Series(True, people.index, "boolean").mask(people.index == 50)
    design = clustered(people)
    fits = {name: design.fit(els.mean(name), where="keep", missing="drop") for name in "xy"}
    assert [fits["x"].dropped, fits["y"].dropped, els.join(fits).dropped] == [16, 11, 21]


def test_a_second_calibration_keeps_the_first(people, design):
    first, second = {"size": 1500, "means": {"x": 2.3}}, {"totals": {"z": 10}}
    raked = design.calibrate(**first, distance="raking")
    approx(raked.calibrate(**second).weights, design.calibrate(**first, **second, distance="raking").weights)
    for distance in ("likelihood", "linear"):
        approx(raked.calibrate(size=1500, distance=distance).weights, raked.weights)
    change = raked.calibrate(**second, distance="linear").weights / raked.weights
    margins = np.c_[np.ones(120), people[["x", "z"]]]
    approx(margins @ np.linalg.lstsq(margins, change)[0], change)


def test_a_margin_may_cross_two_columns(people, design):
    counts = {(group, event): 200 + 50 * event for group in "pqr" for event in (False, True)}
    weights = design.calibrate(totals={("group", "event"): counts}).weights
    approx(pd.Series(weights).groupby([people["group"], people["event"]]).sum(), list(counts.values()))
    approx(design.calibrate(totals={("group", "event"): pd.Series(counts).unstack()}).weights, weights)
    with pytest.raises(els.ElsurveyError, match="for each cell"):
        design.calibrate(totals={("group", "event"): 5})


def test_rounded_margins_are_rescaled_and_others_are_told_their_sum(people, design):
    with pytest.warns(els.ElsurveyWarning, match=r"sum to 0\.999 and not to 1.*rescaled"):
        weights = design.calibrate(means={"group": dict.fromkeys("pqr", 0.333)}, distance="raking").weights
    approx(pd.Series(weights).groupby(people["group"]).sum(), weights.sum() / 3)
    with pytest.warns(els.ElsurveyWarning, match="sum to 1,501 and not to 1,500"):
        weights = design.calibrate(size=1500).calibrate(totals={"event": {False: 800, True: 701}}).weights
    approx([weights.sum(), weights @ people["event"]], [1500, 701 * 1500 / 1501])
    with pytest.raises(els.ElsurveyError, match="sum to 100 and not to 1"):
        design.calibrate(means={"group": {"p": 50, "q": 30, "r": 20}})
    with pytest.raises(els.ElsurveyError, match=r"sum to 1\.4, which leaves nothing"):
        design.calibrate(means={"group": {"p": 0.7, "q": 0.7}})


def test_the_factors_of_a_term_come_in_any_order(design):
    model = design.fit(els.glm("y ~ C(group, Treatment('q')) * x"))
    assert model.test("x:group") == model.test("C(group, Treatment('q')):x")
    model = design.fit(els.glm("y ~ group * x"))
    assert model.test({"x:group[T.q]": 0}) == model.test("x:group[T.q]") == model.test("group[T.q]:x")


def test_independence_by_domain(people, design):
    side = np.where(people["z"] > 0, "high", "low")
    tests = design.independence("group", "event", by=side)
    assert tests == {label: design.independence("group", "event", where=side == label) for label in ("high", "low")}
    with pytest.warns(els.ElsurveyWarning, match="Domain True: Column 'group' has fewer than two"):
        tests = design.independence("group", "event", by=people["group"] == "p")
    assert np.isnan(tests[True].pvalue) and 0 < tests[False].pvalue < 1


def test_no_bar_shows_in_a_log(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    for stream, shows in ((io.StringIO(), False), (None, False), (Terminal(), True), (notebook(), True)):
        monkeypatch.setattr(sys, "stderr", stream)
        assert progress.bars_may_show() == shows
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.progress_display("fitting"):
        for thread in threading.enumerate():
            if isinstance(thread, progress._Display):
                thread.join(10)
    assert log.getvalue() == ""


@pytest.mark.slow
@pytest.mark.parametrize("rows", [120, 6000])
def test_a_pseudo_likelihoods_total_of_a_domain(rows):
    generator = np.random.default_rng(0)
    y, inside, kind = generator.gamma(4, 1, rows), generator.random(rows) < 0.3, generator.choice(["a", "b"], rows)
    table = {"y": y, "zeroed": y * inside, "kind": kind, "a": inside & (kind == "a")}
    design = els.Design(table, fpc=np.full(rows, 50 * rows))
    for method in ("pseudo-el1", "pseudo-el2"):
        for column, zeroed in (("y", "zeroed"), ("kind", "a")):
            found = design.fit(els.total(column), where=inside).confint(method=method)[0]
            approx(found, design.fit(els.total(zeroed)).confint(method=method)[0])


def test_a_constant_has_no_design_effect(people, clustered):
    assert np.isnan(clustered(people.assign(y=0.1)).fit(els.total("y")).summary()["deff"]).all()


def test_an_infinite_label_names_a_contrast(people, design):
    fits = design.fit(els.mean("y"), by=np.where(people["x"] < 2, 2, np.inf))
    assert fits.contrast({np.inf: 1, 2: -1}).names == ["inf - 2"]


def test_advice_is_never_what_was_done_or_is_refused(people, clustered):
    people["gappy"], people["rare"] = people["group"].mask(people.index < 3), people.index < 2
    design = clustered(people.assign(y=people["y"].mask(people.index < 9)))
    for request in (
        lambda: design.independence("gappy", "event"),
        lambda: design.fit(els.mean("x"), by="gappy"),
        lambda: design.fit(els.mean("y"), response="event ~ x"),
    ):
        with pytest.raises(els.ElsurveyError, match=r"as a domain\.$"):
            request()
    with pytest.raises(els.ElsurveyError, match=r"comparison such as data\['group'\] == "):
        design.fit(els.mean("x"), where="group")
    for by in (None, "group"):
        with pytest.warns(els.ElsurveyWarning, match=r"no variation, so the ends are NaN\.$"):
            clustered(people.assign(y=3.3)).fit(els.mean("y"), by=by)
    with pytest.raises(els.ElsurveyError, match="leave that argument out"):
        els.Design(people, cluster=1)
    for distance in ("linear", "raking"):
        with pytest.raises(els.ElsurveyError, match=r"every row of the margin 'count of rare = True'\. Merge"):
            design.to_replicates("jkn").calibrate(totals={"rare": {True: 30, False: 1500}}, distance=distance)


def test_fits_that_were_pickled_apart_can_be_joined(design):
    fits = {name: design.fit(els.mean(name)) for name in "xy"}
    loaded = {name: pickle.loads(pickle.dumps(fit)) for name, fit in fits.items()}
    assert_same_fit(*(els.join(members).contrast({"x": 1, "y": -1}) for members in (loaded, fits)))
    with pytest.raises(els.ElsurveyError, match="different designs"):
        els.join({"x": loaded["x"], "y": design.calibrate(size=1500).fit(els.mean("y"))})
    model = design.fit(els.glm("event ~ group + bs(x, df=3)", family="binomial"))
    assert_same_fit(*(fit.predictive_margins("group") for fit in (model, pickle.loads(pickle.dumps(model)))))
