"""Designs that are declared as another package taught, and replicates that are not what they are said to be."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose as approx
from scipy import linalg

import elsurvey as els


def survey(seed=0, strata=15, rows=12, weights="varied"):
    generator = np.random.default_rng(seed)
    psu = np.repeat(np.arange(2 * strata), generator.integers(rows // 3, 2 * rows, 2 * strata))
    count = len(psu)
    weight = {
        "varied": generator.uniform(50, 250, count),
        "mean one": (skewed := generator.lognormal(size=count)) / skewed.mean(),
        "equal": np.ones(count),
        "by cluster": 100 * generator.lognormal(0, 1.5, 2 * strata)[psu],
    }[weights]
    columns = {"h": psu // 2, "psu": psu, "w": weight, "y": generator.normal(10, 1, count)}
    return pd.DataFrame(columns | {"sex": np.arange(count) % 2, "person": np.arange(count)})


def factors(data, method, seed=0):
    strata, h, sign = data["h"].max() + 1, data["h"].to_numpy(), 1 - 2 * (data[["psu"]].to_numpy() % 2)
    signs = linalg.hadamard(2 ** int(strata).bit_length())
    row, in_stratum = np.arange(len(data)), h[:, None] == np.arange(strata)
    return {
        "brr": lambda: 1 + signs[h] * sign,
        "fay": lambda: 1 + 0.5 * signs[1:][h] * sign,
        "sdr": lambda: 1 + 2**-1.5 * (linalg.hadamard(32)[row % 30 + 1] - linalg.hadamard(32)[(row + 1) % 30 + 1]),
        "jk2": lambda: 1 + in_stratum * sign,
        "jkn": lambda: np.hstack([1 + in_stratum * sign, 1 - in_stratum * sign]),
        "jk1": lambda: (data[["psu"]].to_numpy() != np.arange(2 * strata)) * 2 * strata / (2 * strata - 1),
        "bootstrap": lambda: (
            np.random.default_rng(seed).multinomial(2 * strata - 1, [0.5 / strata] * 2 * strata, 100).T[data["psu"]]
            * 2 * strata / (2 * strata - 1)
        ),
    }[method]().astype(float)  # fmt: skip


def replicated(data, weights, method="fay"):
    return els.Design.replicate(
        data, weight="w", replicates=weights, method=method, rho=0.5 if method == "fay" else None
    )


def full(data, method="fay", seed=0):
    return data[["w"]].to_numpy() * factors(data, method, seed)


@pytest.mark.parametrize("weights", ["varied", "mean one", "equal", "by cluster"])
@pytest.mark.parametrize("method", ["brr", "fay", "sdr", "jk1", "jk2", "jkn", "bootstrap"])
def test_true_replicates_pass_unchanged(method, weights):
    for seed, strata in enumerate([4, 7, 15, 40]):
        data = survey(seed, strata, weights=weights)
        given = full(data, method, seed)
        kept = replicated(data, given, method)._sample.replicates.columns
        approx(np.transpose(kept), given)


@pytest.mark.parametrize("weights", ["varied", "mean one", "equal"])
@pytest.mark.parametrize("method", ["brr", "fay", "jk1", "bootstrap"])
def test_a_column_that_is_no_weight_is_named(method, weights):
    data = survey(weights=weights)
    generator, count = np.random.default_rng(1), len(data)
    data = data.join(pd.DataFrame(full(data, method)).add_prefix("rep"))
    flag, age = generator.random(count) < 0.05, generator.integers(18, 90, count)
    for stray in (flag, np.zeros(count), age, 1e6 + data["person"], np.full(count, 2024)):
        with pytest.raises(els.ElsurveyError, match="'rep_other' cannot be a replicate weight"):
            replicated(data.assign(rep_other=stray), "rep.*", method)


@pytest.mark.parametrize("method", ["fay", "jk1", "bootstrap"])
def test_multipliers_are_refused_whatever_the_weights_scale(method):
    for weights in ("varied", "mean one"):
        data = survey(weights=weights)
        for weight in (data["w"], data["w"] / data["w"].mean()):
            with pytest.raises(els.ElsurveyError, match="must be full weights"):
                replicated(data.assign(w=weight), factors(data, method), method)


@pytest.mark.parametrize("scale", [0.7, 1.05])
@pytest.mark.parametrize("method", ["fay", "jk1", "jkn"])
def test_replicates_on_another_scale_are_brought_to_the_main_weights(method, scale):
    data = survey()
    with pytest.warns(els.ElsurveyWarning, match=f"another scale than the main weight: {scale} times"):
        fit = replicated(data, scale * full(data, method), method).fit(els.total("y"))
    approx(
        fit.se,
        els.Design(data, weight="w", cluster="psu", strata=None if method == "jk1" else "h").fit(els.total("y")).se,
    )


def test_replicates_of_other_rows_and_a_copy_of_the_main_weight():
    data = survey()
    with pytest.warns(els.ElsurveyWarning, match="same order"):
        replicated(data, full(data)[::-1])
    with pytest.warns(els.ElsurveyWarning, match="copy of the main weight"):
        fit = replicated(data, np.c_[data["w"], full(data)]).fit(els.mean("y"))
    assert_same_fit(fit, replicated(data, full(data)).fit(els.mean("y")))


@pytest.mark.parametrize("junk", [np.nan, np.inf, -9.0, "n/a"])
def test_rows_of_zero_weight_may_hold_junk_replicates(junk):
    data = survey()
    data.loc[::7, "w"] = 0
    weights = pd.DataFrame(full(data)).add_prefix("rep")
    expected = replicated(data, weights).fit(els.total("y"))
    weights = weights.astype(type(junk) if junk != "n/a" else object).mask(data["w"] == 0, junk)
    assert_same_fit(replicated(data.join(weights), r"rep\d+").fit(els.total("y")), expected)


def test_a_stratum_for_each_stage():
    data = survey().assign(first=8)
    data["second"] = 3 * data.groupby(["psu", "sex"])["y"].transform("size") + data["sex"]
    stages = {"strata": ["h", "sex"], "cluster": ["psu", "person"]}
    assert_same_fit(
        els.Design(data, weight="w", **stages).fit(els.mean("y")),
        els.Design(data, weight="w", strata="h", cluster="psu").fit(els.mean("y")),
    )
    cells = data.groupby(["h", "psu", "sex"]).agg(n=("y", "size"), N=("second", "max"), y=("y", "mean"), s=("y", "var"))
    totals = (4 * cells["N"] * cells["y"]).groupby(["h", "psu"]).sum()
    within = 4 * (cells["N"] ** 2 * (1 - cells["n"] / cells["N"]) * cells["s"] / cells["n"]).sum()
    fit = els.Design(data, fpc=["first", "second"], **stages).fit(els.total("y"))
    approx([*fit.estimate, *fit.se**2], [totals.sum(), 0.75 * 2 * totals.groupby("h").var().sum() + within])
    for table, cluster in ((data, "psu"), (data.assign(psu=data["psu"] % 2), ["psu", "person"])):
        with pytest.warns(els.ElsurveyWarning, match="count as different clusters"):
            els.Design(table, strata=["h", "sex"], cluster=cluster)


def test_a_probability_for_each_stage():
    data = survey().assign(first=0.2, second=lambda rows: 5 / rows["w"])
    approx(els.Design(data, prob=["first", "second"], cluster="psu").weights, data["w"])


def test_a_scale_without_factors():
    data = survey()
    expected = replicated(data, full(data, "jkn"), "jkn").fit(els.mean("y"))

    def fit(scale):
        design = els.Design.replicate(data, weight="w", replicates=full(data, "jkn"), method="jkn", scale=scale)
        return design.fit(els.mean("y"))

    assert_same_fit(fit(1), expected)
    assert_same_fit(fit(0.5), expected)
    with pytest.warns(els.ElsurveyWarning, match=r"show factors of 0\.5"):
        fit(0.8)


@pytest.mark.parametrize(
    ("made", "declared", "times"),
    [("sdr", "jk1", "7.8"), ("jk2", "jkn", "0.5"), ("jkn", "jk2", "2"), ("fay", "brr", "0.25"), ("brr", "jkn", "8")],
)
def test_one_methods_name_on_anothers_weights(made, declared, times):
    data = survey()
    with pytest.warns(els.ElsurveyWarning, match=f"about {times} times the variance"):
        replicated(data, full(data, made), declared)
