"""Sets of coefficients, of shares and of proportions, against their formulas written out."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import elsurvey as els

approx = np.testing.assert_allclose


def jackknife_variance(x, y):
    """Of least squares on independent rows: leave-one-out changes, shrunk by the mean leverage."""
    n, theta = len(y), np.linalg.lstsq(x, y)[0]
    changes = [np.linalg.lstsq(np.delete(x, i, 0), np.delete(y, i))[0] - theta for i in range(n)]
    return np.cov(np.transpose(changes)) * n * (1 - 1 / n) ** 2


def traced(fit, point):
    with jax.enable_x64():
        return float(fit.traceable()(np.array(point)))


@pytest.mark.parametrize(("rows", "names"), [(50, ["Intercept", "x", "z"]), (12, ["x", "z"])])
def test_coefficients_on_few_df_take_rao_and_scotts_statistic(people, rows, names):
    table, tested = people[:rows], slice(-len(names), None)
    fit, x = els.Design(table).fit(els.glm("y ~ x + z")), np.column_stack([np.ones(rows), table[["x", "z"]]])
    metric = np.linalg.inv(x.T @ x)[tested, tested]
    variance = jackknife_variance(x, table["y"].to_numpy())[tested, tested]
    effects, change = np.linalg.solve(metric, variance), 0.3 * fit.se[tested]
    statistic = change @ np.linalg.solve(metric, change) / effects.trace()
    df = effects.trace() ** 2 / (effects @ effects).trace()
    null = fit.estimate[tested] + change
    approx(fit.test(dict(zip(names, null)))[:3], [statistic, df, stats.f.sf(statistic, df, df * (rows - 1))])
    approx(fit.region(names).threshold(), stats.f.ppf(0.95, df, df * (rows - 1)))
    if len(names) == 3:
        approx(traced(fit, null), statistic)
    else:
        area = np.pi * np.sqrt(np.linalg.det(metric)) * effects.trace() * fit.region(names).threshold()
        approx(fit.region(names).area(), area)


@pytest.mark.parametrize(
    "model",
    [
        lambda terms: els.glm(f"event ~ {terms}", family="binomial"),
        lambda terms: els.ordinal(f"band ~ {terms}"),
        pytest.param(lambda terms: els.robust(f"y ~ {terms}"), marks=pytest.mark.slow),
    ],
)
def test_a_terms_test_does_not_depend_on_its_coding(people, clustered, model):
    design = clustered(people.assign(band=people["y"].round().clip(3, 5), u=1e3 * people["x"] + people["z"]))
    fit, recoded = (design.fit(model(f"{name} + z + w")) for name in "xu")
    test = fit.test(["x", "z", "w"])
    assert test.df < 3
    approx(recoded.test(["u", "z", "w"])[:3], test[:3], rtol=1e-5)
    approx(fit.contrast({"a": {"x": 1, "z": 2}, "b": {"z": 1}, "c": {"w": 1, "x": 1}}).test()[:3], test[:3])


def test_shares_take_the_multinomial_deviance():
    counts, null = np.array([50, 30, 20]), np.array([0.4, 0.35, 0.25])
    fit = els.Design({"g": np.repeat(list("abc"), counts)}).fit(els.proportion("g"))
    # Independent rows have the multinomial's own variance, on n − 1.
    statistic = 99 * special.rel_entr(counts / 100, null).sum()
    expected = [statistic, 2, stats.f.sf(statistic, 2, 198)]
    approx(fit.test(null)[:3], expected)
    approx(fit.test({"g[c]": 0.25, "g[a]": 0.4})[:3], expected)
    approx(traced(fit, null), statistic)
    with pytest.warns(els.ElsurveyWarning, match="sum to 0.997, so they were rescaled"):
        approx(fit.test(0.997 * null)[:3], expected)
    with pytest.warns(els.ElsurveyWarning, match="sum to 0.9 and not to 1"):
        assert fit.test(0.9 * null).pvalue == 0


def test_both_shares_of_a_pair_agree_with_the_interval(design):
    fit = design.fit(els.proportion("event"))
    end = fit.confint()[0, 1]
    approx(fit.test([end, 1 - end]).pvalue, 0.05)


@pytest.mark.parametrize("counts", [(90, 7, 3), (40, 10, 0), (0, 25, 25), (30, 0, 0)])
def test_a_region_of_shares_lies_in_the_simplex_and_in_its_grid(counts):
    table = pd.DataFrame({"g": [*np.repeat(list("abc"), counts), *"abc"]})
    region = els.Design(table).fit(els.proportion("g"), where=table.index < sum(counts)).region(["g[b]", "g[c]"])
    outline, (x, y, deviance) = region.boundary(), region.grid(300)
    assert outline.min() >= 0 and outline.sum(axis=1).max() <= 1 + 1e-9
    inside = deviance <= region.threshold()
    assert not inside[[0, -1]].any() and not inside[:, [0, -1]].any()
    approx(inside.sum() * (x[1] - x[0]) * (y[1] - y[0]), region.area(), rtol=0.02)


def test_a_set_with_a_proportion_combines_signed_roots(people):
    fit = els.Design(people).fit(els.mean(["event", "y"]))
    null, correlation = fit.estimate + [1.5, -1] * fit.se, people[["event", "y"]].corr().to_numpy()
    roots = np.sqrt([fit.test({name: value}).statistic for name, value in zip(fit.names, null)]) * [1, -1]
    approx([fit.test(null).statistic, traced(fit, null)], roots @ np.linalg.solve(correlation, roots))
    region = fit.region()
    outline = region.boundary(rays=2000)
    for name, values in zip(fit.names, outline.T):
        approx(fit.region([name]).deviance([values.min(), values.max()]), region.threshold(), rtol=1e-3)


def test_a_proportion_of_zero_has_a_region_with_any_other(people, clustered):
    fit = clustered(people.assign(never=0.0)).fit(els.mean(["never", "event"]))
    region = fit.region()
    assert fit.test([0.01, 0.5]).df == 2
    x, y, deviance = region.grid(400)
    approx((deviance <= region.threshold()).sum() * (x[1] - x[0]) * (y[1] - y[0]), region.area(), rtol=0.02)
    assert region.boundary()[:, 0].min() == 0


def test_rare_events_in_the_same_rows_are_not_taken_to_be_one_variable(people):
    fit = els.Design(people.assign(a=people.index < 2, b=people.index < 2)).fit(els.mean(["a", "b"]))
    assert fit.test([0.02, 0.025]).pvalue > 0.3 and fit.region().area() > 0


def test_joined_domains_keep_their_own_deviances(design):
    fits = design.fit(els.mean("event"), by="group")
    together = els.join(fits)
    largest_alone = max(fits[label].test(0.25).statistic for label in fits)
    assert largest_alone <= together.test(0.25).statistic < np.inf
    # With the others at their estimates, the root of one stands alone.
    rows = els.join(els.Design({"e": np.arange(90) % 7 == 0, "g": np.arange(90) % 2}).fit(els.mean("e"), by="g"))
    approx(rows.test([0.3, rows.estimate[1]]).statistic, rows.test({"0": 0.3}).statistic)
