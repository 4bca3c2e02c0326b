"""The joint deviance of tied quantiles is the least over the ties' ranges."""

import itertools

import numpy as np
import oracle
import pytest
from scipy import optimize

import elsurvey as els
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def heaped(people):
    return people.assign(y=np.round(people["y"]).clip(2, 6), x=np.round(2 * people["x"]) / 2)


def least_by_scipy(deviance, bounds):
    """The best point of a grid over the box, polished by a bounded quasi-Newton method."""
    grid = list(itertools.product(*(np.linspace(low, high, 7) for low, high in bounds)))
    start = min(grid, key=deviance)
    if np.isinf(deviance(start)):
        return np.inf
    options = {"ftol": 1e-14}
    return optimize.minimize(
        lambda at: min(deviance(at), 1e4), start, method="SLSQP", bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize(
    ("orders", "values"),
    [
        ((0.3, 0.7), (3, 5)),
        ((0.2, 0.75), (4, 4)),  # one tie holds both
        ((0.55, 0.75), (4, 4)),
        ((0.45, 0.6), (3, 4)),  # the estimate
        ((0.5, 0.6), (3, 4)),  # neighbouring ties
        ((0.5, 0.51), (3, 4)),
        ((0.25, 0.9), (2, 6)),  # the least and the greatest value
        ((0.5, 0.8), (3.5, 4)),  # one value is not tied
        ((0.3, 0.7), (5, 3)),  # out of order
    ],
)
def test_the_deviance_is_the_least_that_scipy_finds(heaped, orders, values):
    survey = oracle.Survey(heaped["w"], heaped["group"], small_sample=False)
    positions = oracle.Positions(heaped["y"].to_numpy(), survey.weight)
    fit = els.Design(heaped, weight="w", strata="group", small_sample=False).fit(els.quantile("y", orders))

    def deviance(at):
        return survey.deviance(np.column_stack([positions.g(s, p) for s, p in zip(at, orders)]))

    expected = least_by_scipy(deviance, [positions.span(value, 1e-11) for value in values])
    assert fit.deviance(values) == pytest.approx(expected, rel=1e-7, abs=1e-9)


DESIGNS = {
    "clusters": lambda table, make: make(table),
    "large fractions": lambda table, make: make(table, cluster=None, small_sample=False, fpc=np.full(len(table), 0.6)),
    "calibrated rows": lambda table, make: make(table, cluster=None).calibrate(means={"z": 0.0}),
    "calibrated clusters": lambda table, make: make(table).calibrate(means={"z": 0.0}),
    "replicates": lambda table, make: make(table).to_replicates("jkn"),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimand", [els.quantile("y", [0.3, 0.5, 0.7]), els.quantile(["y", "x"], 0.4)])
def test_no_point_within_the_ties_is_lower(heaped, clustered, design, estimand):
    fit = DESIGNS[design](heaped, clustered).fit(estimand)
    index = fit._parameters.all_parameters
    likelihood, _ = fit._parameters.likelihood(index)
    values = fit.estimate.round() + np.array(list(itertools.product([-1, 0, 1], repeat=len(index))))
    samples = np.zeros(len(values), int)
    found = likelihood.profile(samples, index, values).value
    searched = NonSmoothLikelihood._profile(likelihood, samples, index, values).value
    assert (found <= searched + 1e-9).all()
    assert np.isfinite(found).sum() > 2

    for low, high, least in zip(*likelihood._box(samples, values), found):
        if 0 < least < 30:

            def deviance(at):
                return likelihood._deviance_at(samples[:1], np.array([at]))[0]

            grid = np.array(list(itertools.product(*np.linspace(low, high, 9).T)))
            on_grid = likelihood._deviance_at(np.zeros(len(grid), int), grid)
            assert least <= on_grid.min() + 1e-9
            if len(index) == 2:
                assert least == pytest.approx(least_by_scipy(deviance, list(zip(low, high))), rel=1e-6)


def test_a_ray_that_ends_on_a_tie_finds_the_end_that_bisection_does(people, monkeypatch):
    table = people.assign(y=np.round(people["y"], 1))

    def outline():
        fits = els.Design(table, weight="w").fit(els.quantile("y"), by="event")
        return els.join(fits).region()._outline(0.95, 60)

    quick = outline()
    monkeypatch.setattr(NonSmoothLikelihood, "ties", lambda *_: None)
    np.testing.assert_allclose(quick, outline(), rtol=1e-10)
    assert np.isclose(quick, quick.round(1), rtol=1e-12).any(axis=1).sum() > 10
