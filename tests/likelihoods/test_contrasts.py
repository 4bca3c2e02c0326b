"""Contrasts and other functions of proportions and quantiles, which build on the parameters' own intervals."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els

approx = np.testing.assert_allclose


def groups(first, second, estimand=None):
    table = {"y": np.r_[first, second].astype(float), "g": np.repeat([0, 1], [len(first), len(second)])}
    return els.join(els.Design(table, strata="g").fit(estimand or els.mean("y"), by="g"))


def events(count, rows):
    return np.arange(rows) < count


@pytest.mark.parametrize("counts", [(9, 3), (4, 0), (0, 0), (9, 0)])
def test_a_difference_of_independent_proportions_is_newcombes(counts):
    fit = groups(events(counts[0], 9), events(counts[1], 14))
    (down, up), difference = np.abs(fit.confint() - fit.estimate[:, None]).T, fit.contrast({"0": 1, "1": -1})
    expected = difference.estimate + np.array([-np.hypot(down[0], up[1]), np.hypot(up[0], down[1])])
    approx(difference.confint()[0], expected)
    approx(difference.test(expected[0]).pvalue, 0.05, rtol=1e-5)


def test_the_correlation_of_the_columns_counts(people):
    fit = els.Design(people).fit(els.mean(["event", "y"]))
    contrast, correlation = fit.contrast({"event": 3, "y": -1}), people[["event", "y"]].corr().to_numpy()
    for level in (0.8, 0.99):
        terms = (fit.confint(level)[[0, 1], [1, 0]] - fit.estimate) * [3, 1]
        upper = contrast.estimate[0] + np.sqrt(terms @ correlation @ terms)
        approx([contrast.confint(level)[0, 1], contrast.test(upper).pvalue], [upper, 1 - level], rtol=1e-5)


def test_a_ratio_of_proportions_is_donner_and_zous():
    fit = groups(events(12, 40), events(3, 50))
    (a, b), (low, high) = fit.estimate, fit.confint().T

    def end(first, second, sign):
        quadratic, constant = second * (2 * b - second), first * (2 * a - first)
        return (a * b + sign * np.sqrt((a * b) ** 2 - quadratic * constant)) / quadratic

    expected = [end(low[0], high[1], -1), end(high[0], low[1], 1)]
    ratio = fit.derive(lambda theta: theta[0] / theta[1])
    approx(ratio.confint()[0], expected, rtol=1e-6)
    approx(fit.derive(lambda theta: jnp.log(theta[0] / theta[1])).confint()[0], np.log(expected), rtol=1e-6)
    approx([ratio.test(end).pvalue for end in expected], 0.05, rtol=1e-4)


def test_a_ratio_of_zero_still_counts_its_denominator():
    fit = groups(events(0, 40), events(5, 50))
    (_, b), (low, high) = fit.estimate, fit.confint().T
    approx(
        fit.derive(lambda theta: theta[0] / theta[1]).confint()[0], [0, high[0] / np.sqrt(low[1] * (2 * b - low[1]))]
    )


def test_a_sum_of_shares_stays_below_one():
    fit = els.Design({"g": np.repeat(list("abc"), (10, 9, 1))}).fit(els.proportion("g"))
    assert fit.contrast({"g[a]": 1, "g[b]": 1}).confint(0.99)[0, 1] <= 1


def test_heaped_medians_that_may_be_equal_are_not_told_apart():
    values = [10, 20, 30, 40]
    fit = groups(np.repeat(values, [100, 105, 100, 95]), np.repeat(values, [100, 95, 100, 105]), els.quantile("y"))
    difference = fit.contrast({"1": 1, "0": -1})
    assert difference.estimate[0] == 10 and difference.confint()[0, 0] <= 0
    pvalue = difference.test(0).pvalue
    assert difference.confint(1 - 0.98 * pvalue)[0, 0] <= 0 < difference.confint(1 - 1.02 * pvalue)[0, 0]


def test_two_heaped_medians_may_both_be_a_whole_jump_off():
    """Each share below the gap is 0.4 standard errors from a half, so the medians may well be the other way round."""
    first, second = np.repeat([10, 11], [103, 97]), np.repeat([10, 11], [97, 103])
    fit = groups(first, second, els.quantile("y"))
    difference, ratio = fit.contrast({"1": 1, "0": -1}), fit.derive(lambda theta: theta[1] / theta[0])
    assert difference.estimate[0] == 1
    approx(difference.confint()[0], [-1, 1], atol=1e-9)
    approx(ratio.confint()[0], [10 / 11, 11 / 10], atol=1e-9)
    each = fit.test({"0": 11}).statistic, fit.test({"1": 10}).statistic
    approx(difference.test(-1).statistic, 2 * max(each), rtol=0.02)  # but for their df


def test_a_far_quantile_leaves_a_contrast_open(people):
    contrast = els.Design(people).fit(els.quantile("y", [0.5, 0.99])).contrast({"y[0.99]": 1, "y[0.5]": -1})
    with pytest.warns(els.ElsurveyWarning, match="infinite"):
        lower, upper = contrast.confint()[0]
    assert 0 < lower < upper == np.inf
    approx(contrast.test(1e3).pvalue, 2 * 0.99**120, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*end is infinite")
@pytest.mark.parametrize("seed", range(4))
def test_a_ratio_of_quantiles_is_open_where_its_numerator_is(seed):
    y = np.random.default_rng(seed).lognormal(3, 0.5, 25)
    fit = els.Design({"y": np.round(y / 5) * 5 if seed % 2 else y}).fit(els.quantile("y", [0.1, 0.9]))
    assert fit.confint()[1, 1] == np.inf
    ratio, logarithm = fit.derive(lambda q: q[1] / q[0]), fit.derive(lambda q: jnp.log(q[1]) - jnp.log(q[0]))
    assert ratio.confint()[0, 1] == logarithm.confint()[0, 1] == np.inf
    assert ratio.test(1e3).pvalue > 0.05


def test_a_ratio_levels_off_as_its_denominator_grows():
    fit = els.Design({"y": np.random.default_rng(0).lognormal(3, 0.5, 25)}).fit(els.quantile("y", [0.5, 0.9]))
    lower, upper = fit.derive(lambda q: q[0] / q[1]).confint()[0]
    assert lower == pytest.approx(0, abs=1e-6) and upper < np.inf


def test_labelled_values_are_matched_by_name(people):
    fit = els.Design(people).fit(els.mean(["y", "x"]))
    point = dict(zip(fit.names, fit.estimate + fit.se))
    approx(fit.deviance(pd.Series(point)[::-1]), fit.deviance(list(point.values())))
    with pytest.raises(els.ElsurveyError, match="must be the parameters' names"):
        fit.deviance(pd.Series(point).rename({"y": "Y"}))
