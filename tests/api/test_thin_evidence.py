"""Samples that say less than they seem to: lone clusters, rare remainders, few events, and a very skewed predictor."""

import numpy as np
import pytest

import elsurvey as els


def clustered(y):
    return els.Design({"c": np.repeat(range(6), 10), "y": y, "w": np.linspace(1, 2, 60)}, weight="w", cluster="c")


@pytest.mark.parametrize("first", [4, 0])
@pytest.mark.parametrize("replicated", [False, True])
def test_groups_of_one_cluster_have_no_test(first, replicated):
    design = clustered(np.concatenate([np.arange(10) < count for count in (first, 4, 4, 4, 4, 4)]))
    design = design.to_replicates("jkn") if replicated else design
    with pytest.warns(els.ElsurveyWarning, match="single cluster"):
        found = design.independence("y", "c", where=np.arange(60) < 20)
    assert np.isnan(found.pvalue) and found.status == els.Status.SINGLE_CLUSTER


def test_interactions_with_no_variance_have_no_test():
    c = np.repeat(range(4), 10)
    y = np.concatenate([np.arange(10) < count for count in (3, 3, 6, 6)])
    design = els.Design({"c": c, "g": c // 2, "y": y, "w": 1.1 + c / 7}, weight="w", cluster="c")
    with pytest.warns(els.ElsurveyWarning, match="no variation"):
        assert design.independence("y", "g").status == els.Status.DEGENERATE


def test_one_lone_group_gets_a_warning():
    c = np.repeat(range(6), 10)
    design = els.Design({"c": c, "g": c == 0, "y": np.arange(60) % 7 < 3}, cluster="c")
    with pytest.warns(els.ElsurveyWarning, match="rejects too often"):
        design.independence("y", "g")


@pytest.mark.parametrize("counts", [[66, 66, 66, 2], [1, 1, 1, 197], [66, 67, 67, 0], [0, 0, 0, 200]])
def test_a_sum_of_shares_is_a_share(counts):
    k = np.concatenate([np.repeat(list("abcd"), counts), list("abcd")])
    design, where = els.Design({"k": k, "in": k != "d", "w": np.linspace(1, 2, 204)}, weight="w"), np.arange(204) < 200
    shares, direct = (design.fit(estimand, where=where) for estimand in (els.proportion("k"), els.mean("in")))
    ends = np.ravel(direct.confint())
    total = shares.contrast({"k[a]": 1, "k[b]": 1, "k[c]": 1})
    np.testing.assert_allclose(np.ravel(total.confint()), ends, atol=1e-8)
    for null in (0.02, 0.97, 1):
        assert total.test(null).pvalue == pytest.approx(direct.test(null).pvalue, abs=1e-7)
    rest = shares.derive(lambda t: 100 * (1 - t[0] - t[1] - t[2]))
    np.testing.assert_allclose(np.ravel(rest.confint()), 100 * (1 - ends[::-1]), atol=1e-6)


@pytest.mark.parametrize(
    "model", [els.cox("~ x", time="t", event="e"), *(els.glm(f"{y} ~ x", family="binomial") for y in "ef")]
)
def test_few_events_get_a_warning(model):
    def fit(events, **options):
        e = np.arange(200) < events
        x = np.random.default_rng(1).normal(size=200)
        return els.Design({"x": x, "t": np.arange(1.0, 201), "e": e, "f": ~e, "r": np.arange(200) % 9 < 8}).fit(
            model, **options
        )

    with pytest.warns(els.ElsurveyWarning, match="fewer than 4 events"):
        fit(3)
    fit(4)
    with pytest.warns(els.ElsurveyWarning, match="fewer than 4 events"):
        fit(3, response="r ~ x")


@pytest.mark.parametrize(("spread", "shift"), [(3, 0), (4, 0), (6, 0), (4, 1)])
def test_the_slope_of_a_logarithm_of_a_skewed_predictor(spread, shift):
    z, noise = np.random.default_rng(0).normal(size=(2, 240))
    x = np.exp(spread * z) * (z > -1 if shift else 1)
    fit = els.Design({"x": x, "y": z + noise}).fit(els.glm(f"y ~ np.log(x + {shift})"))
    expected = np.asarray(fit.estimate)[1] * np.mean(1 / (x + shift))
    assert np.ravel(fit.marginal_effects("x").estimate)[0] == pytest.approx(expected, rel=1e-4)


def test_a_slope_is_not_lost_in_a_terms_rounding():
    generator = np.random.default_rng(0)
    x, count = generator.lognormal(10, 0.8, 300), generator.poisson(2, 300).astype(float)
    design = els.Design({"x": x, "count": count, "y": x + 3000 * (np.sqrt(count) + generator.normal(size=300))})
    fit = design.fit(els.glm("y ~ np.round(x, 2)"))
    assert fit.marginal_effects("x").estimate[0] == pytest.approx(fit.estimate[1], rel=1e-3)
    with pytest.raises(els.ElsurveyError, match="jumps"):
        design.fit(els.glm("y ~ np.floor(x)")).marginal_effects("x")
    fit = design.fit(els.glm("y ~ I(count ** 1.3) + np.log(count + 1)"))
    expected = np.mean(fit.estimate[1] * 1.3 * count**0.3 + fit.estimate[2] / (count + 1))
    assert fit.marginal_effects("count").estimate[0] == pytest.approx(expected, rel=0.01)
    z = x * (count > 0)
    fit = els.Design({"z": z, "y": count}).fit(els.glm("y ~ np.log(z + 1) + np.cos(z / 1e5)"))
    expected = np.mean(fit.estimate[1] / (z + 1) - fit.estimate[2] * np.sin(z / 1e5) / 1e5)
    assert fit.marginal_effects("z").estimate[0] == pytest.approx(expected, rel=1e-4)


def test_a_pooled_multiple_of_a_proportion_stays_in_range():
    fits = [els.Design({"b": np.arange(100) < count}).fit(els.mean("b")) for count in (1, 4, 2)]
    lower, upper = els.pool([fit.contrast({"b": 100}) for fit in fits]).confint()[0]
    assert 0 <= lower < 7 / 3 < upper <= 100


def heaped(seed, rows=400):
    """The medians of the two domains are 11 and 10, and each is nearly the other."""
    generator, domain = np.random.default_rng(seed), np.arange(rows) % 2
    x, noise = generator.normal(size=(2, rows))
    y, responded = np.round(10.55 - 0.1 * domain + 1.5 * noise), generator.logistic(size=rows) < 1.5 + 0.3 * x
    return els.Design({"y": y, "domain": domain, "x": x, "r": responded, "p": y + x > 10.5})


@pytest.mark.slow
def test_a_quantile_keeps_its_rules_under_a_response_model():
    fits = heaped(0).fit(els.quantile("y"), by="domain", response="r ~ x")
    first, second = (np.abs(fits[label].confint()[0] - fits[label].estimate) for label in (0, 1))
    difference = fits.contrast({0: 1, 1: -1})
    expected = first + second[::-1]  # both are heaped, and may be a jump off together
    np.testing.assert_allclose(np.abs(difference.confint()[0] - difference.estimate), expected, atol=0.01)
    with pytest.warns(els.ElsurveyWarning, match="too few to bound"):
        assert heaped(0, 60).fit(els.quantile("x", 0.99), response="r ~ x").confint()[0, 1] == np.inf


def test_intervals_nest_while_a_tie_holds_one_end_still():
    design = heaped(1)
    both = els.join({"median": design.fit(els.quantile("y")), "p": design.fit(els.mean("p"))})
    fit = both.contrast({"median": 1, "p": -1})
    levels = [0.5, 0.8, 0.9, 0.95, 0.99]
    ends = np.array([fit.confint(level)[0] for level in levels])
    assert (np.diff(ends[:, 0]) <= 0).all() and (np.diff(ends[:, 1]) >= 0).all()
    for level, interval in zip(levels, ends):
        for end, inwards in zip(interval, (1e-6, -1e-6)):
            assert fit.test(end - inwards).pvalue - 1e-4 <= 1 - level <= fit.test(end + inwards).pvalue + 1e-4


def test_the_bootstraps_say_why_two_rows_give_no_ends():
    design = els.Design({"y": np.arange(1.0, 31), "h": np.arange(30) // 10}, strata="h")
    fit = design.fit(els.mean("y"), where=np.arange(30) < 2)
    with pytest.warns(els.ElsurveyWarning, match="too few to bound"):
        assert fit.confint(method="el-bootstrap")[0, 1] == np.inf
    with pytest.warns(els.ElsurveyWarning, match="Too many resamples"):
        assert np.isnan(fit.confint(method="bootstrap")).all()


def test_a_study_of_non_response_needs_a_true_value():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    study = {"x": x, "y": np.where(np.arange(500) % 5, x + noise, np.nan)}, els.sampling.Simple(40), els.mean("y")
    with pytest.raises(els.ElsurveyError, match="true value is unknown"):
        els.simulate(*study, response="~ x")


def test_shares_that_are_standardised_over_one_group_are_the_same_shares():
    design = els.Design({"k": np.repeat(list("abc"), [30, 20, 10]), "all": np.zeros(60, int)})
    plain, standardised = (
        design.fit(els.proportion("k"), standardize=standard) for standard in (None, {"all": {0: 1}})
    )
    assert standardised.test([0.4, 0.3, 0.3]).pvalue == pytest.approx(plain.test([0.4, 0.3, 0.3]).pvalue)
