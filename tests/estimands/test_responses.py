"""The left sides that R accepts."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit

import elsurvey as els


def test_a_multinomial_response_takes_a_reference_or_an_order(people, clustered):
    people["first"] = people["group"].replace({"q": "a"})
    design = clustered(people)
    expected = design.fit(els.multinomial("first ~ x"))
    for left in ("C(group, Treatment('q'))", "C(group, contr.treatment(base='q'))", "C(group, levels=['q', 'p', 'r'])"):
        fit = design.fit(els.multinomial(f"{left} ~ x"))
        assert fit.names == ["p:Intercept", "p:x", "r:Intercept", "r:x"]
        assert_same_fit(fit, expected)
    with pytest.raises(els.ElsurveyError, match="Did you mean 'q'"):
        design.fit(els.multinomial("C(group, Treatment('Q')) ~ x"))


def test_an_ordinal_response_may_be_computed(people, clustered):
    design = clustered(
        people.assign(band=np.digitize(people["y"], [3, 4.5]), name=lambda rows: rows["band"].map("zab".__getitem__))
    )
    expected = design.fit(els.ordinal("band ~ z"))
    for left in ("np.digitize(y, [3, 4.5])", "C(name, levels=['z', 'a', 'b'])"):
        assert_same_fit(design.fit(els.ordinal(f"{left} ~ z")), expected)
    with pytest.raises(els.ElsurveyError, match="undefined"):
        design.fit(els.ordinal("C(name, levels=['z', 'a']) ~ z"))


@pytest.mark.parametrize("terms", ["cr(x, df=4)", "z + cc(x, df=3)", "0 + cr(x, df=3) + cr(z, df=3)"])
def test_a_spline_that_holds_a_constant_is_told_what_to_write(design, terms):
    with pytest.raises(els.ElsurveyError, match="collinear with the intercept") as caught:
        design.fit(els.glm(f"y ~ {terms}"))
    said = str(caught.value)
    wrong, right = said.split("'")[1], said.split("Write ")[1].split(", or use")[0]
    assert np.isfinite(design.fit(els.glm(f"y ~ {terms}".replace(wrong, right))).se).all()


def logistic(formula, **options):
    return els.glm(formula, family="binomial", **options)


def test_a_response_of_two_labels(people, clustered):
    people["answer"] = np.where(people["event"], "Yes", "No")
    people["coded"] = pd.Categorical(people["answer"], ["Yes", "No"])
    people["asked"] = people["answer"].mask(people["z"] > 1, "Refused")
    design = clustered(people)
    expected = design.fit(logistic("event ~ x"))
    for left in ("answer", "C(answer)", "C(coded, Treatment('No'))"):
        assert_same_fit(design.fit(logistic(f"{left} ~ x")), expected)
    with pytest.warns(els.ElsurveyWarning, match="chance that coded is 'No'"):
        np.testing.assert_allclose(design.fit(logistic("coded ~ x")).estimate, -expected.estimate)
    inside = people["z"] <= 1
    assert_same_fit(design.fit(logistic("asked ~ x"), where=inside), design.fit(logistic("event ~ x"), where=inside))
    assert_same_fit(*(design.fit(els.mean("y"), response=f"{left} ~ z") for left in ("answer", "event")))
    requests = {
        "must have two categories": lambda: design.fit(logistic("asked ~ x")),
        "is 1 in every row": lambda: design.fit(logistic("answer ~ x"), where="event"),
        "marks a respondent": lambda: design.fit(els.mean("y"), response="coded ~ z"),
        "one numeric column": lambda: design.fit(els.glm("answer ~ x")),
    }
    for message, request in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            request()


@pytest.mark.parametrize("kind", ["clusters", "replicates", pytest.param("profile", marks=pytest.mark.slow)])
def test_successes_and_failures_are_a_row_for_each_trial(people, clustered, kind):
    people = people.assign(s=people["x"].round().astype(int), f=people.index % 3)
    trials = people.loc[people.index.repeat(people["s"] + people["f"])]
    trials = trials.assign(success=trials.groupby(level=0).cumcount() < trials["s"])
    designs = [clustered(table, small_sample="profile" if kind == "profile" else True) for table in (people, trials)]
    counted, single = (design.to_replicates("jkn") for design in designs) if kind == "replicates" else designs
    for left, link in (("cbind(s, f)", "logit"), ("s + f", "probit")):
        fit = counted.fit(logistic(f"{left} ~ z", link=link))
        expected = single.fit(logistic("success ~ z", link=link))
        # The replicates' cap on the effective df counts rows, so there only Wald's intervals must be the same.
        method = "wald" if kind == "replicates" else "el"
        np.testing.assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)
        np.testing.assert_allclose(fit.confint(method=method), expected.confint(method=method), rtol=1e-6)
    fit = designs[0].fit(logistic("cbind(s, f) ~ z"))
    # From R survey 4.1.1.
    np.testing.assert_allclose([*fit.estimate, *fit.se], [0.7081108880, 0.1357752969, 0.0459803393, 0.0980071857], 1e-6)
    with pytest.raises(els.ElsurveyError, match="negative in 40 rows"):
        counted.fit(logistic("cbind(s, f - 1) ~ z"))
