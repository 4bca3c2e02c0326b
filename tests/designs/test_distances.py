import numpy as np
import pandas as pd
import pytest

import elsurvey as els

approx = np.testing.assert_allclose
TOTALS = {"group": {"p": 520, "q": 470, "r": 510}, "event": {False: 800, True: 700}}


def test_raking_is_iterative_proportional_fitting(people, design):
    weight = people["w"]
    for name in [*TOTALS] * 100:
        weight = weight * people[name].map(TOTALS[name]) / weight.groupby(people[name]).transform("sum")
    approx(design.calibrate(totals=TOTALS, distance="raking").weights, weight, rtol=1e-10)


def test_linear_weights_are_the_regression_estimators_or_are_refused(people, design):
    x, w = np.column_stack([np.ones(120), people["x"]]), people["w"].to_numpy()
    expected = w * (1 + x @ np.linalg.solve(x.T * w @ x, [1500, 3200] - w @ x))
    approx(design.calibrate(size=1500, totals={"x": 3200}, distance="linear").weights, expected)
    with pytest.raises(els.ElsurveyError, match=r'"linear" gives .* rows a negative weight'):
        design.calibrate(size=1500, totals={"x": 1500}, distance="linear")
    with pytest.raises(els.ElsurveyError, match="Did you mean 'raking'"):
        design.calibrate(size=1500, distance="rake")


@pytest.mark.parametrize("scale", [1e-12, 1 / 1500, 0.3, 1e9])
@pytest.mark.parametrize("cluster", ["cluster", None])
@pytest.mark.parametrize("distance", ["likelihood", "raking"])
def test_the_scale_of_the_starting_weights_does_not_matter(people, clustered, scale, cluster, distance):
    people["w"] *= 1500 / people["w"].sum()
    right, wrong = (
        clustered(people.assign(w=people["w"] * factor), cluster=cluster).calibrate(totals=TOTALS, distance=distance)
        for factor in (1, scale)
    )
    approx(wrong.weights, right.weights, rtol=1e-8)
    approx(wrong.fit(els.mean("y")).confint(), right.fit(els.mean("y")).confint(), rtol=1e-8)


def test_margins_that_the_strata_forbid_are_met_all_the_same(people):
    counts = {"a": 100, "b": 300, "c": 400, "d": 700}
    weights = els.Design(people, strata="stratum").calibrate(totals={"stratum": counts}).weights
    approx(weights, people["stratum"].map(counts) / people.groupby("stratum")["w"].transform("size"))


def test_a_refusal_names_the_scale_first(people, clustered):
    with pytest.raises(els.ElsurveyError, match=r"^The weights are on another scale.*'total of x'"):
        clustered(people.assign(w=1 / 120)).calibrate(size=1e6, totals={"x": 1e8})


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_many_margins_give_the_masses_of_the_dual(cluster):
    generator = np.random.default_rng(0)
    table = pd.DataFrame({name: generator.integers(90, size=3000) for name in "ab"}).assign(
        w=generator.uniform(1, 3, 3000)
    )
    table["y"], table["cluster"] = table["a"] % 5 + generator.normal(size=3000), np.arange(3000) // 10
    target = table["w"] * generator.uniform(0.5, 1.5, 3000)
    design = els.Design(table, weight="w", cluster=cluster).calibrate(
        totals={name: target.groupby(table[name]).sum() for name in "ab"}
    )
    x = pd.get_dummies(table[["a", "b"]].astype(str)).to_numpy(float)
    approx(design.weights @ x, target.to_numpy() @ x, rtol=1e-10)
    span = x if cluster else np.column_stack([np.ones(3000), x * table[["w"]].to_numpy()])
    tilt = table["w"] / design.weights
    approx(span @ np.linalg.lstsq(span, tilt)[0], tilt, rtol=1e-9)
    fit = design.fit(els.total("y"))
    assert fit.df == (299 if cluster else 2999 - 179)
    if cluster:
        root = np.sqrt(table["w"].to_numpy())
        totals = (
            (design.weights * (table["y"] - x @ np.linalg.lstsq(x * root[:, None], table["y"] * root)[0]))
            .groupby(table["cluster"])
            .sum()
        )
        approx(fit.se**2, 300 * totals.var())
