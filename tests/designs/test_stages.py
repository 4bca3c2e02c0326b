import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit

import elsurvey as els

approx = np.testing.assert_allclose
STAGES = {"strata": "h", "cluster": ["psu", "ssu"], "fpc": ["p1", "p2"]}


@pytest.fixture
def staged():
    """Twelve clusters in two strata, two of them certain. Each has six second-stage units of two rows."""
    generator, psu = np.random.default_rng(0), np.arange(144) // 12
    columns = {"h": psu // 7, "psu": psu, "ssu": np.arange(144) // 2 % 6, "p2": generator.uniform(0.1, 0.9, 12)[psu]}
    columns |= {"p1": np.where(psu < 2, 1, 0.3 + 0.2 * (psu // 7)), "y": generator.gamma(3, size=144) + psu % 3}
    return pd.DataFrame(columns).assign(w=lambda rows: 1 / (rows["p1"] * rows["p2"]))


def textbook_variance(table, terms, unbiased=True):
    def stage(totals, probability):
        return (1 - probability) * len(totals) * totals.var(ddof=int(unbiased))

    table = table.assign(t=terms)
    first = sum(
        stage(rows.groupby("psu")["t"].sum(), rows["p1"].iloc[0]) for _, rows in table[table["p1"] < 1].groupby("h")
    )
    return first + sum(
        rows["p1"].iloc[0] * stage(rows.groupby("ssu")["t"].sum(), rows["p2"].iloc[0])
        for _, rows in table.groupby("psu")
    )


@pytest.mark.parametrize("small_sample", [True, "profile", False])
def test_two_stages_have_the_textbook_variance(staged, small_sample):
    design = els.Design(staged, **STAGES, small_sample=small_sample)
    approx(design.weights, staged["w"])
    for estimand, terms in (
        (els.total("y"), staged["y"]),
        (els.mean("y"), (staged["y"] - np.average(staged["y"], weights=staged["w"])) / staged["w"].sum()),
    ):
        fit = design.fit(estimand)
        approx(fit.se**2, textbook_variance(staged, staged["w"] * terms, small_sample is not False))
        approx([fit.test(end).pvalue for end in fit.confint()[0]], 0.05, rtol=1e-6)
        assert fit.df == 4 + 4 + 2 * 5
    assert "12 clusters with 72 second-stage units, 2 strata" in repr(design)


@pytest.mark.parametrize("estimand", [els.total("y"), els.quantile("y")])
def test_certainty_clusters_are_strata_of_their_own_units(staged, estimand):
    staged["p1"] = 1.0
    assert_same_fit(
        els.Design(staged, **STAGES).fit(estimand),
        els.Design(staged, strata="psu", cluster="ssu", fpc="p2").fit(estimand),
    )


def test_without_a_first_fraction_the_second_stage_adds_nothing(staged):
    one, two = (els.Design(staged, weight="w", strata="h", cluster=cluster) for cluster in ("psu", ["psu", "ssu"]))
    assert_same_fit(one.fit(els.mean("y")), two.fit(els.mean("y")))


def test_subsampled_certainty_clusters_in_one_stage_are_warned_of(staged):
    with pytest.warns(els.ElsurveyWarning, match=r"subsampled.*too small.*cluster=\[first, second\]"):
        els.Design(staged.assign(w=4 / staged["p1"]), weight="w", strata="h", cluster="psu", fpc="p1")
    assert els.Design(staged, strata="h", cluster="psu", fpc="p1").weights.min() == 1


def test_bad_stages_are_refused(staged):
    requests = {
        "at most two": lambda: els.Design(staged, cluster=["h", "psu", "ssu"]),
        "needs a first": lambda: els.Design(staged, fpc=["p1", "p2"]),
        "only one non-certainty unit in 12 of the clusters": lambda: els.Design(staged[staged["ssu"] == 0], **STAGES),
        "'y' varies within a cluster": lambda: els.Design(staged, **STAGES | {"fpc": ["p1", "y"]}),
    }
    for message, request in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            request()


def test_crossed_strata(people, clustered):
    people["half"] = people.index % 2
    crossed = clustered(people, strata=["stratum", "half"], cluster=None)
    assert_same_fit(
        crossed.fit(els.mean("y")),
        clustered(people, strata=people["stratum"] + people["half"].astype(str), cluster=None).fit(els.mean("y")),
    )


@pytest.mark.parametrize("small_sample", [True, "profile"])
@pytest.mark.parametrize("cluster", ["cluster", None])
def test_a_lonely_unit_is_centred_on_the_whole_sample(people, clustered, small_sample, cluster):
    people = people[3 if cluster else 5 :]
    design = clustered(people, lonely="adjust", small_sample=small_sample, cluster=cluster)
    totals = (
        (people["w"] * people["y"]).groupby([people["stratum"], people[cluster] if cluster else people.index]).sum()
    )
    others = totals.drop("a").groupby("stratum").apply(lambda unit_totals: len(unit_totals) * unit_totals.var()).sum()
    fit = design.fit(els.total("y"))
    approx(fit.se**2, others + (totals["a"].iloc[0] - totals.mean()) ** 2)
    approx([fit.test(end).pvalue for end in fit.confint()[0]], 0.05, rtol=1e-6)
