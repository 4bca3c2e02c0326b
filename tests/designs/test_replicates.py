import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import elsurvey as els

approx = np.testing.assert_allclose


@pytest.fixture
def jkn(people):
    """The delete-one-cluster weights, and their factors."""
    unit, count = (
        people.groupby(["stratum", "cluster"]).ngroup(),
        people.groupby("stratum")["cluster"].transform("nunique"),
    )
    firsts = people.index[::3]
    columns = [
        people["w"] * np.where(people["stratum"] == people["stratum"][j], (unit != unit[j]) * count / (count - 1), 1)
        for j in firsts
    ]
    return np.column_stack(columns), (1 - 1 / count[firsts]).to_numpy()


@pytest.fixture
def fay(people):
    """Twenty pairs of clusters in 32 balanced half-samples, with rho = 0.3."""
    signs = linalg.hadamard(32)[:, 1:21].T[people.index // 6] * (1 - 2 * (people.index.to_numpy() // 3 % 2))[:, None]
    return people[["w"]].to_numpy() * (1 + 0.7 * signs)


def replicated(people, weights, method="fay", **options):
    return els.Design.replicate(
        people, weight="w", replicates=weights, method=method, **({"rho": 0.3} if method == "fay" else {}) | options
    )


def assert_same_likelihood(replicates, units, rtol=1e-9):
    """The thresholds may differ, since replicates bound the effective df by their own pattern."""
    for name in ("estimate", "se", "df"):
        approx(getattr(replicates, name), getattr(units, name), rtol=rtol)
    approx(replicates.deviance(units.confint()[0]), units.deviance(units.confint()[0]), rtol=rtol)


def test_jackknife_weights_give_the_designs_own_total(people, design, jkn):
    for factors in (jkn[1], None):
        assert_same_likelihood(
            replicated(people, jkn[0], "jkn", factors=factors).fit(els.total("y")), design.fit(els.total("y"))
        )


@pytest.mark.parametrize(
    ("method", "scale"),
    {"sdr": 4 / 32, "brr": 1 / 32, "fay": 1 / (32 * 0.49), "jk1": 31 / 32, "jk2": 1, "bootstrap": 1 / 31}.items(),
)
@pytest.mark.filterwarnings("ignore:These do not look like")
def test_each_method_has_its_factor(people, fay, method, scale):
    fit, y = replicated(people, fay, method).fit(els.mean("y")), people["y"].to_numpy()
    changes = y @ fay / fay.sum(axis=0) - fit.estimate
    approx(fit.se**2, scale * changes @ changes)
    assert fit.df == 20
    approx(fit.confint(method="wald")[0], stats.t.interval(0.95, 20, fit.estimate[0], fit.se[0]))
    if method != "jk1":
        z, a = np.sqrt(scale) * np.r_[changes, -changes] / 2, np.full(64, 0.5)
        gram = (moved := fay - people[["w"]].to_numpy()).T @ moved
        nu = min(gram.trace() ** 2 / (gram @ gram).trace(), 64 / (64 * np.sum((z**2 / a / fit.se**2) ** 2) - 1))
        found = [
            oracle.primal(np.column_stack([a / a, z]) / 0.5, a, np.r_[0, fit.estimate - end])
            for end in fit.confint()[0]
        ]
        approx(found, stats.f.ppf(0.95, 1, nu), rtol=1e-6)


def logistic(table, w):
    return (
        sm.GLM(table["event"].astype(float), sm.add_constant(table[["x"]]), sm.families.Binomial(), var_weights=w)
        .fit(tol=1e-13)
        .params
    )


def gini(table, w):
    y = table["y"].to_numpy()
    return w @ np.abs(y - y[:, None]) @ w / (2 * w.sum() * (w @ y))


@pytest.mark.parametrize(
    ("estimand", "refit"),
    [
        (els.glm("event ~ x", family="binomial"), logistic),
        (els.multinomial("event ~ x"), logistic),
        (els.glm("y ~ x"), lambda table, w: np.polyfit(table["x"], table["y"], 1, w=np.sqrt(w))[::-1]),
        (els.ratio("y", "x"), lambda table, w: w @ table["y"] / (w @ table["x"])),
        (els.gini("y"), gini),
        (els.statistic(lambda w, c: jnp.log(w @ c["y"]), "y"), lambda table, w: np.log(w @ table["y"])),
        pytest.param(
            els.equation(lambda t, row: row["y"] - jnp.exp(t), start=1),
            lambda table, w: np.log(w @ table["y"] / w.sum()),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_replicate_is_refitted(people, fay, estimand, refit):
    for domain in (people["z"] < 1, people["z"] > 0.3):
        fit = replicated(people, fay).fit(estimand, where=domain)
        changes = np.array([np.atleast_1d(refit(people[domain], w)) for w in fay[domain].T]) - fit.estimate
        approx(fit.covariance, changes.T @ changes / (32 * 0.49), rtol=1e-6)
        assert (np.diff(np.column_stack([fit.confint()[:, 0], fit.estimate, fit.confint()[:, 1]])) > 0).all()


@pytest.mark.filterwarnings("ignore:With fewer than 300 effective rows")
def test_step_functions_use_the_change_in_their_equations(people, design, jkn):
    replicates = replicated(people, jkn[0], "jkn")
    for estimand in (
        els.quantile("y", 0.4),
        els.poverty_rate("y", fraction=0.8),
        els.quintile_ratio("y"),
        els.poverty_gap("y", fraction=0.9),
    ):
        assert_same_likelihood(replicates.fit(estimand), design.fit(estimand), 1e-7)
    approx(
        replicates.fit(els.quantile("y")).confint(method="woodruff"),
        design.fit(els.quantile("y")).confint(method="woodruff"),
    )


def test_domains_regions_and_contrasts(people, design, jkn):
    ours, theirs = (
        each_design.fit(els.total(["y", "x"]), by="event")
        for each_design in (replicated(people, jkn[0], "jkn"), design)
    )
    approx(ours.contrast({True: 1, False: -1}).se, theirs.contrast({True: 1, False: -1}).se)
    ours, theirs = (
        each_design.fit(els.total(["y", "x"])).region() for each_design in (replicated(people, jkn[0], "jkn"), design)
    )
    approx(ours.boundary(), theirs.boundary(), rtol=1e-7)
    approx(
        replicated(people, jkn[0], "jkn").independence("event", "group").statistic,
        design.independence("event", "group").statistic,
        rtol=0.1,
    )


@pytest.mark.parametrize("distance", ["likelihood", "raking", "linear"])
def test_calibration_is_repeated_in_each_replicate(people, fay, distance):
    margins = {"size": 1500, "totals": {"x": 3050}, "distance": distance}
    design = replicated(people, fay).calibrate(**margins)
    each = [
        els.Design(people, weight=w, cluster=people.index).calibrate(**margins).weights @ people["y"] for w in fay.T
    ]
    fit = design.fit(els.total("y"))
    approx(fit.se**2, np.sum((each - fit.estimate) ** 2) / (32 * 0.49), rtol=1e-7)
    assert design.fit(els.total("x")).status == els.Status.EXACT


@pytest.mark.filterwarnings("ignore:These do not look like")
def test_names_patterns_and_arrays_agree_and_weights_may_be_negative(people, fay):
    fay[::7] = 2 * fay[::7] - 1.5 * people[["w"]].to_numpy()[::7]
    fay[5] = 0
    frame = pd.DataFrame(fay).add_prefix("w")
    table, y = pd.concat([people, frame], axis=1), people["y"].to_numpy()
    for replicates in (r"w\d+", list(frame), frame.columns, frame, fay):
        fit = replicated(table, replicates, "sdr", df=12).fit(els.total("y"))
        approx(fit.se**2, np.sum((y @ fay - fit.estimate) ** 2) / 8)
        assert fay.min() < 0 and fit.df == 12


def test_a_replicate_without_the_domain_is_warned_of(people, fay):
    halves = people[["w"]].to_numpy() * 2 * (fay > people[["w"]].to_numpy())
    with pytest.warns(els.ElsurveyWarning, match="8 of 32 replicates have no estimate"):
        assert replicated(people, halves, "brr").fit(els.mean("y"), where=people.index.isin([0, 1, 6, 7])).se > 0


def test_bad_replicates_are_refused(people, fay):
    table = pd.concat([people, pd.DataFrame(fay).add_prefix("w")], axis=1)
    requests = {
        "matches no whole column": lambda: replicated(table, r"rep\d+"),
        "includes the main weight": lambda: replicated(table, r"w\d*"),
        "not a regular expression": lambda: replicated(table, "w("),
        "needs rho": lambda: replicated(table, fay, rho=None),
        "rho belongs": lambda: replicated(table, fay, "brr", rho=0.5),
        "needs factors": lambda: replicated(table, fay, "jkn"),
        "must be 32 numbers": lambda: replicated(table, fay, factors=[1, 2]),
        "must be full weights": lambda: replicated(table, fay / table[["w"]].to_numpy()),
        "replicate 3 is missing": lambda: replicated(table, np.where(np.arange(32) == 2, np.nan, fay)),
        r"shape is \(32, 120\)": lambda: replicated(table, fay.T),
        "Did you mean 'sdr'": lambda: replicated(table, fay, "SDR"),
        "needs the sampling units": lambda: replicated(table, fay).fit(els.mean("y")).confint(method="bootstrap"),
    }
    for message, request in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            request()


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
@pytest.mark.parametrize("estimand", [els.mean("y"), els.total("y"), els.proportion("group")])
def test_a_batch_of_domains_equals_single_fits(people, fay, estimand):
    domain, design = np.minimum(people.index // 20, 3), replicated(people, fay)
    fits = design.fit(estimand, by=domain, where=domain != 1)
    alone = {label: design.fit(estimand, where=(domain == label) & (domain != 1)).to_frame() for label in range(4)}
    assert len(fits._domain_batches) == 1
    pd.testing.assert_frame_equal(fits.to_frame(), pd.concat(alone, names=["domain"]), rtol=1e-9)
