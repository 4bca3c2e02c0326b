"""Imputations, against Rubin's formulas and a plain solve of the stacked dual."""

import pickle

import numpy as np
import pytest
from helpers import assert_same_fit, compilations
from scipy import optimize, stats

import elsurvey as els

LISTS = {"score": [f"score{m}" for m in range(4)], "high": [f"high{m}" for m in range(4)]}


@pytest.fixture
def table(people):
    generator = np.random.default_rng(2)
    for m in range(4):
        people[f"score{m}"] = people["y"] + generator.normal(0.1 * m, 1, 120)
        people[f"high{m}"] = people[f"score{m}"] > 4.5
    return people


@pytest.fixture
def completed(table, clustered):
    return [clustered(table.assign(score=table[f"score{m}"], high=table[f"high{m}"])) for m in range(4)]


@pytest.fixture
def imputed(table, clustered):
    return clustered(table).imputed(LISTS)


def between(fits):
    return (1 + 1 / len(fits)) * np.atleast_2d(np.cov([fit.estimate for fit in fits], rowvar=False))


def barnard_rubin(rho, df, count=4):
    share = rho / (1 + rho)
    return 1 / (share**2 / (count - 1) + (df + 3) / ((df + 1) * df * (1 - share)))


@pytest.mark.parametrize(
    "estimand",
    [els.mean(["score", "x"]), els.glm("high ~ x", family="binomial"), els.proportion("high"), els.quantile("score")],
    ids=["means", "logistic", "shares", "median"],
)
def test_estimates_and_variances_are_rubins(completed, imputed, estimand):
    fits = [imputation.fit(estimand) for imputation in completed]
    pooled, within = els.pool(fits), np.mean([fit.covariance for fit in fits], axis=0)
    np.testing.assert_allclose(pooled.estimate, np.mean([fit.estimate for fit in fits], axis=0))
    np.testing.assert_allclose(pooled.covariance, within + between(fits), rtol=1e-9, atol=1e-20)
    np.testing.assert_allclose(pooled.se**2, np.diag(pooled.covariance))
    rho = np.diag(between(fits)) / np.diag(within)
    fraction = (rho + 2 * rho**2 / (3 * (1 + rho) ** 2 + 3 * rho**2)) / (1 + rho)
    np.testing.assert_allclose(pooled.missing_information, fraction, atol=1e-12)
    np.testing.assert_allclose(pooled.summary()["fmi"], fraction, atol=1e-12)
    half = stats.t.ppf(0.975, barnard_rubin(rho[0], 36)) * pooled.se[0]
    np.testing.assert_allclose(pooled.confint(method="wald")[0], pooled.estimate[0] + np.array([-half, half]))
    assert_same_fit(pooled, imputed.fit(estimand))
    assert_same_fit(pooled, pickle.loads(pickle.dumps(pooled)))


def test_the_likelihood_is_the_stacked_one(table):
    """With equal weights and no strata a mean's column is (y − ȳ) / n."""
    values, share = table[LISTS["score"]].to_numpy(), 119 / 120
    fits = [els.Design(table).fit(els.mean(name)) for name in LISTS["score"]]
    z = (values - values.mean(axis=0)).ravel() / 120
    rho = between(fits)[0, 0] / (z @ z / share / 4)
    u = np.stack([np.ones(480), 120 * z]) / share

    def deviance(theta):
        target = np.array([0, 120 * (values.mean() - theta)])
        eta = optimize.root(
            lambda multiplier: target + share / 4 * u @ (1 / (1 + multiplier @ u) - 1), [0, 0], tol=1e-13
        ).x
        return 2 * (eta @ target + share / 4 * (np.log1p(eta @ u) - eta @ u).sum()) / (1 + rho)

    with compilations() as seen:
        pooled = els.Design(table).imputed(LISTS).fit(els.mean("score"))
        ends = pooled.confint()[0]
    df = barnard_rubin(rho, np.mean([fit.summary()["effective_df"] for fit in fits]))
    np.testing.assert_allclose(pooled.summary()["effective_df"], df)
    np.testing.assert_allclose([deviance(end) for end in ends], stats.f.ppf(0.95, 1, df), rtol=1e-7)
    assert not seen


def test_a_proportion_keeps_the_binomial_deviance(table):
    pooled, shares = els.Design(table).imputed(LISTS).fit(els.mean("high")), table[LISTS["high"]].mean()
    share, variance = shares.mean(), (shares * (1 - shares) / 119).mean() + 1.25 * shares.var()
    size = share * (1 - share) / variance
    moved = share + 0.25 / size
    np.testing.assert_allclose(pooled.deviance(0.4), 2 * size * stats.entropy([moved, 1 - moved], [0.4, 0.6]))


def test_an_event_in_one_imputation_alone(table):
    rare = els.Design(table).imputed({"rare": [table.index < count for count in (0, 0, 1)]}).fit(els.mean("rare"))
    assert 0 <= rare.confint()[0, 0] < rare.estimate[0] < rare.confint()[0, 1] < 0.1 and rare.se[0] > 0


def test_a_census_has_the_variance_between_imputations(table):
    pooled = els.Design(table, fpc=np.ones(120)).imputed(LISTS).fit(els.mean(["score", "x"]))
    means = table[LISTS["score"]].mean()
    np.testing.assert_allclose(pooled.confint()[0], stats.t.interval(0.95, 3, means.mean(), means.std() * 1.25**0.5))
    assert pooled.to_frame()["status"].tolist() == ["converged", "exact"]


def test_a_column_that_is_not_imputed_keeps_its_interval(design, imputed):
    assert_same_fit(imputed.fit(els.glm("y ~ x")), design.fit(els.glm("y ~ x")))


@pytest.mark.parametrize("name", ["score", "high"])
def test_contrasts_are_pooled_after_they_are_formed(completed, imputed, name):
    each, by = (
        [imputation.fit(els.mean(name), by="group") for imputation in completed],
        imputed.fit(els.mean(name), by="group"),
    )
    assert_same_fit(by["q"], els.pool(each)["q"])
    assert_same_fit(by["q"], imputed.fit(els.mean(name), where=imputed.data["group"] == "q"))
    expected = els.pool([fit.contrast({"p": 1, "q": -1}) for fit in each])
    for found in (by.contrast({"p": 1, "q": -1}), els.join(by).contrast({"p": 1, "q": -1})):
        assert_same_fit(found, expected)
        np.testing.assert_allclose(found.missing_information, expected.missing_information)
    assert by.summary()["fmi"].between(0, 1).all()


def test_a_pooled_model_has_all_that_a_model_has(completed, imputed):
    estimand = els.glm("high ~ x + group", family="binomial")
    fits, pooled = [imputation.fit(estimand) for imputation in completed], imputed.fit(estimand)
    assert pooled.test("group") == pooled.test({"group[T.q]": 0, "group[T.r]": 0})
    region = pooled.region(["x", "Intercept"])
    np.testing.assert_allclose(pooled.test(dict(zip(region.names, region.boundary()[9]))).pvalue, 0.05, rtol=1e-5)
    intercept = pooled.predict({"x": [0], "group": ["p"]}).confint()[0]
    np.testing.assert_allclose(intercept, stats.logistic.cdf(pooled.confint()[0]), rtol=1e-7)
    assert_same_fit(pooled.predictive_margins("group"), els.pool([fit.predictive_margins("group") for fit in fits]))
    assert_same_fit(pooled.marginal_effects("x"), els.pool([fit.marginal_effects("x") for fit in fits]))
    np.testing.assert_allclose(pooled.test(0).pvalue, pooled.test(pooled.names).pvalue)


def test_pooled_and_plain_fits_join(table, clustered):
    design = clustered(table)
    both = els.join({"score": design.imputed(LISTS).fit(els.mean("score")), "y": design.fit(els.mean("y"))})
    gaps = design.imputed({"gap": [table[name] - table["y"] for name in LISTS["score"]]}).fit(els.mean("gap"))
    assert_same_fit(both.contrast({"score": 1, "y": -1}), gaps, rtol=1e-7)
    assert both.missing_information[0] > 0 == both.missing_information[1]
    with pytest.raises(els.ElsurveyError, match="imputations"):
        els.join({"a": gaps, "b": design.imputed({"s": ["score0", "score1"]}).fit(els.mean("s"))})


@pytest.mark.parametrize(
    "change",
    [
        lambda original: original.calibrate(size=1500, means={"score": 4.1}),
        lambda original: original.to_replicates("jkn"),
        lambda original: original.calibrate(totals={"x": 3100}).to_replicates("fay"),
    ],
    ids=["calibrated on an imputed column", "replicates", "both"],
)
def test_other_designs(completed, imputed, change):
    estimand = els.glm("score ~ x")
    assert_same_fit(
        change(imputed).fit(estimand), els.pool([change(imputation).fit(estimand) for imputation in completed])
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["profile", False])
def test_the_profile_likelihoods_pool_their_columns(table, mode):
    found, usual = (
        els.Design(table, small_sample=statistic).imputed(LISTS).fit(els.mean("score")) for statistic in (mode, True)
    )
    np.testing.assert_allclose(found.confint(), usual.confint(), atol=0.1 * usual.se[0])


def test_a_domain_may_rest_on_an_imputed_column(completed, imputed):
    fits = [imputation.fit(els.mean("x"), where="high") for imputation in completed]
    with pytest.raises(els.ElsurveyError, match=r"use different rows.*rows_may_differ"):
        els.pool(fits)
    assert_same_fit(imputed.fit(els.mean("x"), where="high"), els.pool(fits, rows_may_differ=True))
    assert_same_fit(imputed.fit(els.mean("x"), by="high")[True], els.pool(fits, rows_may_differ=True))


def test_independence_counts_the_imputations(table, design, completed, imputed):
    same = design.imputed({"copy": [table["event"]] * 3})
    np.testing.assert_allclose(same.independence("copy", "group")[:3], design.independence("event", "group")[:3])
    assert imputed.independence("high", "event").pvalue > min(
        imputation.independence("high", "event")[2] for imputation in completed
    )


def test_refusals(table, design, clustered, imputed):
    fit, pooled = design.fit(els.mean("y")), imputed.fit(els.mean("score"))
    gappy = {"y": ["y", table["y"].where(table.index > 3)]}
    calls = {
        "at least two imputations, not 1": lambda: els.pool([fit]),
        "at least two imputations, not 1:": lambda: design.imputed({"a": ["y"]}),
        "not one Fit": lambda: els.pool(fit),
        "holds 'Fit', 'int'": lambda: els.pool([fit, 3]),
        "different parameters: only one has 'y', 'x'": lambda: els.pool([fit, design.fit(els.mean("x"))]),
        "different rows: 120 and 117": lambda: els.pool([fit, clustered(table[:-3]).fit(els.mean("y"))]),
        "different designs": lambda: els.pool([fit, clustered(table, strata=None).fit(els.mean("y"))]),
        "different domains": lambda: els.pool([design.fit(els.mean("y"), by=column) for column in ("group", "event")]),
        "4 are in one alone": lambda: design.imputed(gappy).fit(els.mean("y"), missing="drop"),
        "pooled already": lambda: els.pool([pooled, pooled]),
        "lengths are unequal": lambda: design.imputed({"a": ["x", "y"], "b": ["x", "y", "z"]}),
        "lengths are unequal:": lambda: imputed.imputed({"a": ["x", "y"]}),
        "must be a list of columns": lambda: design.imputed({"a": "y"}),
        "name a column twice": lambda: design.imputed({"a": ["y", "y"]}),
        "takes a dict": lambda: design.imputed(["x", "y"]),
        "Unknown column 'yy'": lambda: design.imputed({"a": ["x", "yy"]}),
        "Did you mean 'where'": lambda: imputed.fit(els.mean("y"), were="high"),
        "does not pool": lambda: pooled.confint(method="bootstrap"),
    }
    for message, call in calls.items():
        with pytest.raises(els.ElsurveyError, match=message):
            call()


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
@pytest.mark.parametrize(("order", "is_heaped"), [(0.99, False), (0.95, False), (0.5, False), (0.5, True)])
def test_like_imputations_give_a_quantile_its_own_interval(order, is_heaped):
    y = np.random.default_rng(0).lognormal(size=100)
    y = np.digitize(y, [1.1, 2]) + 1.0 if is_heaped else y
    design = els.Design({"y": y, "copy": y.copy()})
    single, pooled = (
        declared.fit(els.quantile("y", order)) for declared in (design, design.imputed({"y": ["y", "copy"]}))
    )
    np.testing.assert_allclose(pooled.confint(), single.confint(), rtol=1e-9)
    points = [[1.0], [2.0]] if is_heaped else [[y.max() / 2]]
    np.testing.assert_allclose(pooled.deviance(points), single.deviance(points), rtol=1e-4, atol=1e-9)


def test_a_pooled_quantile_adds_the_variance_between_to_each_side(completed):
    fits = [imputation.fit(els.quantile("score", [0.4, 0.6])) for imputation in completed]
    pooled = els.pool(fits)
    root = stats.t.isf(0.025, pooled.summary()["effective_df"].iloc[0])

    def own_ends(root):
        levels = [1 - 2 * stats.t.sf(root, fit.summary()["effective_df"].iloc[0]) for fit in fits]
        return np.array([fit.confint(level)[0] for fit, level in zip(fits, levels)])

    within = np.mean((own_ends(root) - [fit.estimate[:1] for fit in fits]) ** 2, axis=0)
    spread = np.maximum(between(fits)[0, 0], 1.25 * own_ends(2).var(axis=0, ddof=1))
    ends = pooled.estimate[0] + np.array([-1, 1]) * np.sqrt(within + root**2 * spread)
    np.testing.assert_allclose(pooled.confint()[0], ends, rtol=1e-7)
    np.testing.assert_allclose(pooled.test({pooled.names[0]: ends[1]}).pvalue, 0.05, rtol=1e-5)


def test_like_imputations_give_a_contrast_of_quantiles_its_own_interval():
    y = np.random.default_rng(0).lognormal(size=100)
    fit, spread = els.Design({"y": y}).fit(els.quantile("y", [0.5, 0.9])), {"y[0.9]": 1, "y[0.5]": -1}
    for pooled in (els.pool([fit, fit]).contrast(spread), els.pool([fit.contrast(spread)] * 2)):
        np.testing.assert_allclose(pooled.confint(), fit.contrast(spread).confint(), rtol=1e-6)


def test_different_estimands_of_one_name_are_refused(completed):
    design = completed[0]
    for pair, cause in [
        ((els.mean("y"), els.total("y")), "'mean' and 'total'"),
        ((els.glm("high ~ x", family="binomial"), els.glm("y ~ x")), "'binomial regression.* and 'gaussian"),
    ]:
        with pytest.raises(els.ElsurveyError, match=f"different estimands: {cause}"):
            els.pool([design.fit(estimand) for estimand in pair])
    fits = [design.fit(els.glm(f"score{m} ~ x")) for m in range(2)]
    np.testing.assert_allclose(els.pool(fits).estimate, (fits[0].estimate + fits[1].estimate) / 2)
