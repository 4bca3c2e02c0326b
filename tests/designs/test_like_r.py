"""What R survey accepts, and the two places where it differs. The constants are from survey 4.1.1."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose as approx
from scipy import stats

import elsurvey as els


@pytest.fixture
def lonely(people, clustered):
    """Each of the first stratum's two clusters is a stratum."""
    people["lone"] = people["stratum"].mask(people["stratum"] == "a", "a" + people["cluster"].astype(str))
    return lambda rule: clustered(people, strata="lone", lonely=rule)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("average", [0.156836043495, 383.352844617, 273.421757483, 271.625494643]),
        ("remove", [0.121484676908, 296.943836584, 157.860125285, 271.625494643]),
    ],
)
def test_lonely_strata(people, lonely, rule, expected):
    design, domains = lonely(rule), [people["stratum"].isin(labels) for labels in (["a", "c"], ["c", "d"])]
    fits = [design.fit(els.mean("y")), *(design.fit(els.total("y"), where=domain) for domain in (None, *domains))]
    approx([fit.se[0] for fit in fits], expected)
    assert_same_fit(design.fit(els.total("y"), by=domains[0])[True], fits[2])
    if rule == "average":
        with pytest.raises(els.ElsurveyError, match="cannot carry"):
            design.to_replicates("jkn")
    else:
        approx(design.to_replicates("jkn").fit(els.total("y")).se, expected[1])


def test_an_average_needs_another_stratum(people, lonely):
    with pytest.warns(els.ElsurveyWarning, match="single cluster"):
        assert np.isnan(lonely("average").fit(els.mean("y"), where=people["stratum"] == "a").confint()).all()
    for strata, advised in ((people.index, "collapse"), (None, "certainty")):
        with pytest.raises(els.ElsurveyError, match=f'Use lonely="{advised}"') as caught:
            els.Design(people, strata=strata, cluster=np.zeros(120))
        assert "average" not in str(caught.value)


def test_adjust_centres_a_total_where_r_does_not(people, lonely):
    approx(lonely("adjust").fit(els.mean("y")).se, 0.124501810255)
    totals = (people["w"] * people["y"]).groupby([people["stratum"], people["cluster"]]).sum()
    uncentred = (totals["a"] ** 2).sum() - ((totals["a"] - totals.mean()) ** 2).sum()
    approx(lonely("adjust").fit(els.total("y")).se ** 2 + uncentred, 348.068968131**2)


def test_r_has_the_expected_information_as_its_bread(people, design):
    fit = design.fit(els.glm("event ~ x", family="binomial", link="probit"))
    x, weight = np.c_[np.ones(120), people["x"]], people["w"].to_numpy()

    def parts(theta):
        chance, density = stats.norm.cdf(x @ theta), stats.norm.pdf(x @ theta)
        factor = weight * density / (chance * (1 - chance))
        return x.T @ (factor * (people["event"] - chance)), (x.T * factor * density) @ x

    derivative = np.array([parts(fit.estimate - step)[0] - parts(fit.estimate + step)[0] for step in 1e-5 * np.eye(2)])
    swap = np.linalg.solve(parts(fit.estimate)[1], derivative / 2e-5)
    approx(np.sqrt(np.diag(swap @ fit.covariance @ swap.T)), [0.217861059785, 0.112062675085], rtol=1e-6)


def test_a_fraction_of_zero_is_sampling_with_replacement(people, clustered, design):
    for fpc in (0, np.inf):
        assert_same_fit(clustered(people, fpc=np.full(120, fpc)).fit(els.total("y")), design.fit(els.total("y")))
        with pytest.raises(els.ElsurveyError, match="Give weight="):
            els.Design(people, fpc=np.full(120, fpc))
    people["rows"], certain = np.arange(120), people["stratum"] == "a"
    counts, fractions = (np.where(people["stratum"] == "c", *choices) for choices in ((30, np.inf), (0.5, 0)))
    assert_same_fit(*(clustered(people, fpc=fpc).fit(els.total("y")) for fpc in (counts, fractions)))
    # A cluster drawn with replacement may have one row. The rows of a certainty cluster are a stratum.
    kept = people.assign(first=1.0 * certain, second=0.0).drop([9, 10])
    flat = kept.assign(stratum=kept["stratum"].mask(certain, kept["cluster"].astype(str)))
    flat["cluster"] = flat["cluster"].mask(certain, flat["rows"])
    fit = clustered(kept, cluster=["cluster", "rows"], fpc=["first", "second"]).fit(els.total("y"))
    assert_same_fit(fit, clustered(flat).fit(els.total("y")))


def test_a_categorical_of_numbers_is_counted():
    design = els.Design(pd.DataFrame({"race": pd.Categorical([1] * 4 + [2] * 6), "w": np.arange(10.0)}), weight="w")
    fit = design.fit(els.total("race"))
    assert (fit.names, fit.estimate.tolist()) == (["race[1]", "race[2]"], [6, 39])
    for estimand in (els.mean("race"), els.total(["race", "w"])):
        with pytest.warns(els.ElsurveyWarning, match="categories are numbers"):
            design.fit(estimand)
