"""Variances, correlations and Lorenz curves, against NumPy and derivatives by differences."""

import numpy as np
import pytest
from helpers import assert_same_fit

import elsurvey as els


def lorenz(table, weight):
    """The curve joins the points of cumulative weight and income."""
    order = np.argsort(table["y"].to_numpy())
    people, income = (np.append(0, np.cumsum(amount[order])) for amount in (weight, weight * table["y"].to_numpy()))
    return np.interp([0.1, 0.5, 0.93], people / people[-1], income / income[-1])


def variances(table, weight):
    return np.diag(np.cov(table[["y", "x"]].T, aweights=weight, ddof=0))


def correlation(table, weight):
    matrix = np.cov(table[["x", "y"]].T, aweights=weight)
    return np.array([matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])])


CASES = {
    "lorenz": (els.lorenz("y", [0.1, 0.5, 0.93]), lorenz),
    "variance": (els.variance(["y", "x"]), variances),
    "correlation": (els.correlation("x", "y"), correlation),
}


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("estimand", "plain"), CASES.values(), ids=CASES)
def test_the_value_and_its_linearisation(people, clustered, estimand, plain, ties):
    table, weight = people.round({"y": 0}) if ties else people, people["w"].to_numpy()
    slopes = np.array([plain(table, weight + step) - plain(table, weight - step) for step in 1e-5 * np.eye(120)]) / 2e-5
    names = [f"slope{j}" for j in range(slopes.shape[1])]
    design = clustered(table.assign(**dict(zip(names, slopes.T))))
    fit = design.fit(estimand)
    np.testing.assert_allclose(fit.estimate, plain(table, weight), rtol=1e-12)
    np.testing.assert_allclose(fit.covariance, design.fit(els.total(names)).covariance, rtol=1e-5)
    assert_same_fit(design.fit(estimand, by="event")[True], design.fit(estimand, where="event"))
    np.testing.assert_allclose(design.to_replicates("jkn").fit(estimand).se, fit.se, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_study_agrees_with_its_single_fits(people, name):
    estimand, sampler = CASES[name][0], els.sampling.Simple(50)
    study = els.simulate(people, sampler, estimand, replications=3, progress=False)
    again = sampler.draw(people, seed=0, replicate=2).fit(estimand)
    np.testing.assert_allclose(study.replicates()[["lower", "upper"]][-len(again.names) :], again.confint(), rtol=1e-6)


def test_a_large_mean_costs_no_digits(people, design, clustered):
    far = clustered(people.assign(y=people["y"] + 1e9))
    for estimand in (els.variance("y"), els.correlation("x", "y")):
        assert_same_fit(far.fit(estimand), design.fit(estimand), rtol=1e-6)


def test_intervals_stay_in_range():
    design = els.Design({"x": [1, 2, 3, 4, 50.0], "y": [2, 1, 4, 3, 5.0]})
    assert design.fit(els.correlation("x", "y")).confint(0.999)[0, 1] == 1
    assert design.fit(els.variance("x")).confint()[0, 0] == 0
    np.testing.assert_array_equal(design.fit(els.lorenz("x", 0.6)).confint(0.999), [[0, 0.6]])


def test_what_has_no_value_or_no_variation(people, clustered):
    design = clustered(people.assign(one=0.1, line=3 - 0.7 * people["x"], debt=-people["y"]))
    for estimand in (els.variance("one"), els.correlation("x", "line"), els.lorenz("one", 0.3)):
        with pytest.warns(els.ElsurveyWarning, match="no variation"):
            assert np.isnan(design.fit(estimand).confint()).all()
    calls = {
        "both vary": lambda: design.fit(els.correlation("x", "one")),
        "two different columns": lambda: els.correlation("x", "x"),
        "total is positive": lambda: design.fit(els.lorenz("debt", 0.5)),
        "strictly between": lambda: els.lorenz("y", [0.5, 1]),
    }
    for message, call in calls.items():
        with pytest.raises(els.ElsurveyError, match=message):
            call()
