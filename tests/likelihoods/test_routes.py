"""The steps of a profile give the same numbers in NumPy as compiled, and small work compiles nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import compilations

import elsurvey as els
from elsurvey.runtime import costs, steps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def fresh_ledger(monkeypatch):
    monkeypatch.setattr(costs, "_seconds_spent", {})


@pytest.fixture
def published(people):
    return els.Design(people.assign(tied=np.round(people["y"], 1)), weight="w", strata="group", small_sample=False)


def calibrated(design, people):
    return design.calibrate(totals={"x": 1.02 * people["w"] @ people["x"]})


def figures(fit):
    null = fit.estimate + 0.4 * (fit.confint()[:, 1] - fit.estimate)
    test = fit.test(dict(zip(fit.names, null)))
    return np.concatenate([fit.se, fit.confint().ravel(), [test.statistic, test.pvalue]])


ESTIMANDS = {
    "linear": els.glm("y ~ x + z"),
    "probit": els.glm("event ~ x", family="binomial", link="probit"),
    "ratio": els.ratio("y", "x"),
    "tied quartiles": els.quantile("tied", [0.25, 0.75]),
    "poverty": els.poverty_rate("y", fraction=0.8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMANDS)
def test_numpy_agrees_with_the_kernels(monkeypatch, people, published, name):
    found = {}
    for compiles in (False, True):
        monkeypatch.setattr(steps, "choose_to_compile", lambda *_, answer=compiles: answer)
        found[compiles] = figures(calibrated(published, people).fit(ESTIMANDS[name]))
    np.testing.assert_allclose(found[False], found[True], rtol=1e-10)


@pytest.mark.parametrize("name", ESTIMANDS)
def test_a_calibrated_fit_and_its_test_compile_nothing(fresh_ledger, people, published, name):
    with compilations() as seen:
        found = figures(calibrated(published, people).fit(ESTIMANDS[name]))
    assert np.isfinite(found).all()
    assert not seen


def test_a_published_region_compiles_nothing(fresh_ledger, published):
    with compilations() as seen:
        region = published.fit(els.glm("y ~ x + z")).region(["x", "z"])
        outline = region.boundary()
        grid = region.grid(15)
    assert not seen
    np.testing.assert_allclose(region.deviance(outline), region.threshold(), rtol=1e-8)
    assert not np.isnan(grid.deviance).any()


def test_a_bootstrap_threshold_compiles_nothing(fresh_ledger, published):
    with compilations() as seen:
        ends = published.fit(els.mean("y")).confint(method="el-bootstrap")
    assert np.isfinite(ends).all()
    assert not seen


@pytest.mark.slow
def test_a_large_grid_compiles_at_once(fresh_ledger, monkeypatch):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.gamma(2, size=(1000, 2)), columns=["a", "b"])
    region = els.Design(table, weight=np.ones(1000)).fit(els.mean(["a", "b"])).region()
    monkeypatch.setattr("elsurvey.runtime.deviances.step_in_numpy", None)
    assert np.isfinite(region.grid(200, limits=[[1.8, 2.2], [1.8, 2.2]]).deviance).all()


@pytest.mark.parametrize("name", ["linear", "probit", "tied quartiles"])
def test_a_point_does_not_depend_on_its_neighbours(monkeypatch, published, name):
    monkeypatch.setattr(steps, "choose_to_compile", lambda *_: False)
    fit = published.fit(ESTIMANDS[name])
    region = fit.region(fit.names[-2:])
    offsets = np.array([[1, -1], [0, 0], [40, 40], [-2, -1], [0.5, 3]])
    points = np.round(fit.estimate[-2:] + offsets * fit.se[-2:], 1)
    np.testing.assert_array_equal(region.deviance(points), [region.deviance(point) for point in points])
