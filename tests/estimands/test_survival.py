"""Cox's model and Kaplan-Meier, against dense sums over rows × events, statsmodels and R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, compilations
from scipy import optimize

import elsurvey as els

FOLLOW_UP = {"time": "time", "event": "died"}


@pytest.fixture
def cohort(people):
    """Whole times with many ties, and late entries."""
    generator = np.random.default_rng(5)
    life = np.ceil(8 * generator.exponential(size=120) * np.exp(-0.5 * people["z"]))
    time = np.minimum(life, generator.integers(3, 20, 120))
    entry = np.floor(time * generator.uniform(-1, 0.9, 120).clip(0))
    return people.assign(time=time, died=life == time, entry=entry)


def dense_cox(table, beta, weight, *, entry=None, strata=None, ties="efron"):
    """The gradient of the partial likelihood, and each row's part of the information."""
    x, time, died = table[["x", "z"]].to_numpy(), table["time"].to_numpy(), table["died"].to_numpy()
    start, layer = (np.zeros(len(x)) if name is None else table[name].to_numpy() for name in (entry, strata))
    gradient, parts = (weight * died) @ x, np.zeros((len(x), 2, 2), weight.dtype)
    for stratum, at in set(zip(layer[died], time[died])):
        present = (layer == stratum) & (start < at) & (time >= at)
        tied = present & died & (time == at)
        for k in range(tied.sum()):
            share = weight * np.exp(x @ beta) * (present - tied * (ties == "efron") * k / tied.sum())
            share = share / share.sum()
            gradient = gradient - weight[tied].mean() * share @ x
            parts += weight[tied].mean() * np.einsum("i,ij,ik->ijk", share, x - share @ x, x - share @ x)
    return gradient, parts


def in_weights(function, weight):
    """w × the derivative in each weight, by a complex step."""
    return np.array([function(weight * (1 + 1e-20j * row)).imag * 1e20 for row in np.eye(len(weight))])


def unit_sums(table, values):
    unit = table.groupby(["stratum", "cluster"]).ngroup().to_numpy()
    return np.array([values[unit == label].sum(axis=0) for label in range(unit.max() + 1)])


def centred(table, totals):
    """Within strata, and each unit's (n − 1) / n."""
    stratum = table.groupby(["stratum", "cluster"])["stratum"].first().to_numpy()
    same = stratum[:, None] == stratum
    return totals - same @ totals / same.sum(axis=1)[:, None], 1 - 1 / same.sum(axis=1)[:, None]


@pytest.mark.parametrize(
    "options", [{}, {"ties": "breslow"}, {"entry": "entry"}, {"strata": "group", "entry": "entry"}], ids=str
)
def test_cox_matches_the_dense_partial_likelihood(cohort, clustered, options):
    fit, weight = clustered(cohort).fit(els.cox("~ x + z", **FOLLOW_UP, **options)), cohort["w"].to_numpy()
    beta = optimize.root(lambda theta: dense_cox(cohort, theta, weight, **options)[0], [0, 0], tol=1e-12).x
    np.testing.assert_allclose(fit.estimate, beta, rtol=1e-8)

    parts = unit_sums(cohort, dense_cox(cohort, beta, weight, **options)[1])
    information = parts.sum(axis=0)
    residuals = in_weights(lambda weights: dense_cox(cohort, beta, weights, **options)[0], weight)
    totals, share = centred(cohort, unit_sums(cohort, residuals))
    linear = totals @ np.linalg.inv(information)
    np.testing.assert_allclose(fit.covariance, linear.T @ (linear / share), rtol=1e-7)
    deleted, _ = centred(cohort, (1 - 1 / 40) * np.linalg.solve(information - parts, totals[..., None])[..., 0])
    for j, name in enumerate(fit.names):
        near = fit.region([name]).deviance(beta[j] + 1e-4 * fit.se[j] * np.array([-1, 1])).mean()
        np.testing.assert_allclose(near, (1e-4 * fit.se[j]) ** 2 / (deleted**2 / share)[:, j].sum(), rtol=1e-4)


def test_cox_without_weights_is_statsmodels(cohort):
    from statsmodels.duration.hazard_regression import PHReg

    theirs = PHReg(cohort["time"], cohort[["x", "z"]], cohort["died"], offset=cohort["y"] / 9, ties="efron").fit()
    fit = els.Design(cohort).fit(els.cox("x + z + offset(y / 9)", **FOLLOW_UP))
    np.testing.assert_allclose(fit.estimate, theirs.params, rtol=1e-6)


def dense_curve(table, weight, at, entry=None):
    time, died, value = table["time"].to_numpy(), table["died"].to_numpy(), 1
    for event_time in np.unique(time[died & (time <= at)]):
        present = (time >= event_time) & (True if entry is None else table[entry].to_numpy() < event_time)
        value = value * (1 - weight @ (died & (time == event_time)) / (weight @ present))
    return value


@pytest.mark.parametrize("entry", [None, "entry"])
def test_kaplan_meier_matches_the_product(cohort, clustered, entry):
    times, weight = [2, 5.5, 11], cohort["w"].to_numpy()
    fit = clustered(cohort).fit(els.survival("time", "died", at=times, entry=entry))

    def curve(weights):
        return np.array([dense_curve(cohort, weights, at, entry) for at in times])

    totals, share = centred(cohort, unit_sums(cohort, in_weights(curve, weight)))
    assert fit.names == ["survival[2]", "survival[5.5]", "survival[11]"]
    np.testing.assert_allclose(fit.estimate, curve(weight), rtol=1e-12)
    np.testing.assert_allclose(fit.covariance, totals.T @ (totals / share), rtol=1e-9)


@pytest.mark.parametrize("at", [0.5, 4, 25])
def test_without_censoring_the_curve_is_a_proportion(cohort, at):
    table = cohort.assign(died=True, time=cohort["time"].where(cohort.index > 1, 30))
    design = els.Design(table.assign(alive=table["time"] > at), strata="stratum", cluster="cluster")
    curve, share = design.fit(els.survival("time", "died", at=at)), design.fit(els.mean("alive"))
    np.testing.assert_allclose(curve.confint(), share.confint(), rtol=1e-9)


def test_a_curve_stays_in_range_and_ends_with_the_follow_up(cohort, clustered):
    design = clustered(cohort.assign(died=cohort["died"] | (cohort["time"] == cohort["time"].max())))
    frame = design.fit(els.survival("time", "died")).to_frame()
    assert (np.diff(frame["estimate"]) < 0).all() and frame["estimate"].iloc[-1] == 0 < frame["upper"].iloc[-1] < 0.5
    assert frame["lower"].between(0, frame["estimate"]).all() and frame["upper"].between(frame["estimate"], 1).all()
    with pytest.warns(els.ElsurveyWarning, match=r"survival\[50\].*at risk"):
        frame = design.fit(els.survival("time", "died", at=[3, 50])).to_frame()
    assert frame[["estimate", "se", "lower", "upper"]].isna().sum(axis=1).tolist() == [0, 4]
    spared = design.fit(els.survival("time", "died", at=3), where=~design.data["died"])
    assert 0.8 < spared.confint()[0, 0] < spared.estimate[0] == spared.confint()[0, 1] == 1


def test_the_default_grid_is_round(cohort, clustered):
    fit = clustered(cohort.assign(time=np.linspace(0, 0.73, 120))).fit(els.survival("time", "died"))
    assert fit.names == [f"survival[{step / 50:g}]" for step in range(1, 37)]


ESTIMANDS = [els.cox("~ x + z", **FOLLOW_UP, entry="entry"), els.survival("time", "died", at=[3, 8])]


@pytest.mark.parametrize("estimand", ESTIMANDS, ids=["cox", "survival"])
class TestEverywhere:
    def test_domains_contrasts_and_regions(self, cohort, clustered, estimand):
        design = clustered(cohort)
        with compilations() as seen:
            by = design.fit(estimand, by="event")
            by.to_frame()
        assert not seen
        assert_same_fit(by[True], pickle.loads(pickle.dumps(design.fit(estimand, where="event"))))
        difference, both = by.contrast({True: 1, False: -1}), els.join(by)
        np.testing.assert_allclose(difference.estimate, by[True].estimate - by[False].estimate)
        np.testing.assert_allclose(difference.se[0] ** 2, [1, -1] @ both.covariance[::2, ::2] @ [1, -1])
        fit = design.fit(estimand)
        edge = fit.region().boundary()[7]
        np.testing.assert_allclose(fit.test(edge).pvalue, 0.05, rtol=1e-5)

    def test_replicates_are_refitted(self, cohort, estimand):
        weights = cohort[["w"]].to_numpy() * np.random.default_rng(0).choice([0.5, 1.5], (120, 8))
        fit = els.Design.replicate(cohort, weight="w", replicates=weights, method="fay", rho=0.5).fit(estimand)
        changes = [els.Design(cohort, weight=column).fit(estimand).estimate - fit.estimate for column in weights.T]
        np.testing.assert_allclose(fit.se**2, np.square(changes).sum(axis=0) / 2, rtol=1e-7)

    def test_calibration_counts_as_in_the_jackknife(self, cohort, estimand):
        design = els.Design(cohort, weight="w", cluster=np.arange(120)).calibrate(means={"z": 0}, size=1500)
        np.testing.assert_allclose(design.fit(estimand).se, design.to_replicates("jkn").fit(estimand).se, rtol=0.15)

    def test_order_units_and_empty_rows_change_nothing(self, cohort, clustered, estimand):
        junk = cohort[:7].assign(w=0, time=-3, died=9)
        table = pd.concat([cohort.astype({"died": int}), junk]).sample(frac=1, random_state=1)
        other = clustered(table.assign(w=table["w"] * 1e9, x=table["x"] + 1e6)).fit(estimand)
        assert_same_fit(clustered(cohort).fit(estimand), other, rtol=1e-7)

    @pytest.mark.slow
    def test_a_bad_sample_of_a_batch_fails_alone(self, cohort, estimand):
        data = {name: np.tile(cohort[name].to_numpy(float), (3, 1)) for name in ("time", "died", "entry", "x", "z")}
        data["time"][0, 5], data["died"][2, 5] = -1, 7
        with pytest.warns(els.ElsurveyWarning, match="2 of 3 samples"):
            ends = els.fit_batch(estimand, data).confint()
        assert np.isnan(ends[::2]).all()
        np.testing.assert_allclose(ends[1], els.Design(cohort).fit(estimand).confint(), rtol=1e-7)

    @pytest.mark.slow
    def test_studies_and_the_published_statistic(self, cohort, estimand):
        sampler = els.sampling.Simple(60)
        for mode in (True, False):
            study = els.simulate(cohort, sampler, estimand, replications=4, small_sample=mode, progress=False)
            again = sampler.draw(cohort, seed=0, replicate=3, small_sample=mode).fit(estimand)
            np.testing.assert_allclose(study.replicates()[["lower", "upper"]][-2:], again.confint(), rtol=1e-6)


def test_a_cox_fit_has_terms_and_ratios_but_no_predictions(cohort, clustered):
    fit = clustered(cohort).fit(els.cox("~ z + group", **FOLLOW_UP))
    assert fit.names == ["z", "group[T.q]", "group[T.r]"]
    assert fit.test("group") == fit.test({"group[T.q]": 0, "group[T.r]": 0})
    np.testing.assert_allclose(fit.summary(exp=True)[["lower", "upper"]], np.exp(fit.confint()))
    for call in (lambda: fit.predict(cohort), lambda: fit.predictive_margins("z"), lambda: fit.marginal_effects("z")):
        with pytest.raises(els.ElsurveyError, match="baseline hazard"):
            call()


def test_a_term_of_one_cluster_has_no_interval(cohort, clustered):
    table = cohort.assign(lone=(cohort.index // 3 == 9) * 1.0, died=cohort["died"] | (cohort.index == 27))
    with pytest.warns(els.ElsurveyWarning, match="single cluster"):
        frame = clustered(table).fit(els.cox("~ z + lone", **FOLLOW_UP)).to_frame()
    assert frame["status"].tolist() == ["converged", "single_cluster"]


@pytest.mark.parametrize("make", [lambda **columns: els.cox("~ z", **columns), els.survival], ids=["cox", "survival"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": lambda table: table["time"] - 2}, "'time' is negative"),
        ({"died": lambda table: table["died"] + 1}, "'died' is neither 1.*holds 2"),
        ({"entry": 4}, "exit 'time' is before the entry"),
        ({"entry": lambda table: table["time"]}, "event comes at the entry"),
        ({"died": 0}, "no events"),
        ({"time": lambda table: table["time"].where(table.index > 0, np.inf)}, "'time' is infinite"),
        ({"died": lambda table: table["died"].where(table.index > 2)}, "'died': 3 rows have missing"),
    ],
)
def test_bad_follow_up_is_refused(cohort, clustered, make, change, message):
    with pytest.raises(els.ElsurveyError, match=message):
        clustered(cohort.assign(**change)).fit(make(**FOLLOW_UP, entry="entry"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ z + I(~died & (x > 2))", {}, r"coefficients of 'I\(~died.* run to infinity"),
        ("~ z + I(time - died / 2)", {}, r"'I\(time - died / 2\)' run to infinity"),
        ("~ z + group", {"strata": "group"}, r"'group\[T.[qr]\]' do not vary among the rows at risk"),
        ("~ z + I(2 * z)", {}, "collinear"),
        ("~ 1", {}, "needs a term"),
        ("~ 0 + group", {}, "must not remove the intercept"),
        ("Surv(time, died) ~ z", {}, "goes in time="),
        ("~ z + strata(group)", {}, "strata in strata="),
        ("~ z", {"ties": "exact"}, "Unknown ties"),
    ],
)
def test_bad_models_are_refused(cohort, clustered, formula, options, message):
    with pytest.raises(els.ElsurveyError, match=message):
        clustered(cohort).fit(els.cox(formula, **FOLLOW_UP, **options))


@pytest.mark.parametrize("at", [[], -1, [1, np.nan], "5", [[1, 2]], [[1, 2], 3], [1, None]])
def test_bad_times_are_refused(at):
    with pytest.raises(els.ElsurveyError, match="at must be"):
        els.survival("time", "died", at=at)


def test_curves_are_drawn_with_their_bands(cohort, clustered):
    import matplotlib.pyplot as plt

    labels = cohort["event"].map({True: "_$a^$ <b>", False: "plain"}).rename("arm")
    by = clustered(cohort.assign(arm=labels)).fit(els.survival("time", "died", at=[8, 2, 4]), by="arm")
    ax = by.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(by)
    for line, band, fit in zip(ax.lines, ax.collections, by.values()):
        np.testing.assert_allclose(line.get_xydata(), np.c_[[0, 2, 4, 8], [1, *fit.estimate[[1, 2, 0]]]])
        assert set(fit.confint().ravel()) <= set(band.get_paths()[0].vertices[:, 1])
    assert clustered(cohort).fit(els.survival("time", "died")).plot().lines[0].get_drawstyle() == "steps-post"
    plt.close("all")
