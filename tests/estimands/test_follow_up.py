"""Follow-up as files hold it: rounded times, labelled events and late entries, against the clean table's results."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit

import elsurvey as els
from elsurvey.estimands.time_ties import tie_times

COX = els.cox("~ z", time="time", event="died")
CURVE = els.survival("time", "died", at=[3, 8])


@pytest.fixture
def cohort(people):
    """Times and ages in whole tenths of a year, on which no rounding can act."""
    generator = np.random.default_rng(5)
    life = np.ceil(8 * generator.exponential(size=120) * np.exp(-0.5 * people["z"]))
    time = np.minimum(life, generator.integers(3, 20, 120))
    return people.assign(time=time, died=life == time, age=generator.integers(10, 900, 120))


def assert_same_numbers(first, second):
    np.testing.assert_allclose(first.estimate, second.estimate, rtol=1e-9)
    np.testing.assert_allclose(first.confint(), second.confint(), rtol=1e-7)


def in_years(tenths, dtype):
    return (tenths / 10).astype(dtype)


ROUNDINGS = {
    "difference": lambda table: in_years(table["age"] + table["time"], float) - in_years(table["age"], float),
    "single": lambda table: in_years(table["time"], "float32"),
    "single difference": lambda table: (
        in_years(table["age"] + table["time"], "float32") - in_years(table["age"], "float32")
    ),
}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize("replicated", [False, True])
def test_rounded_times_are_tied(cohort, clustered, rounded, replicated):
    clean, design = clustered(cohort), clustered(cohort.assign(time=rounded(cohort)))
    if replicated:
        clean, design = (own.to_replicates("jkn") for own in (clean, design))
    curve = els.survival("time", "died", at=[0.3, 0.8])
    assert_same_numbers(design.fit(curve), clean.fit(CURVE))
    assert_same_numbers(design.fit(COX), clean.fit(COX))
    if not replicated:
        assert_same_numbers(design.fit(curve, by="group")["q"], clean.fit(CURVE, by="group")["q"])
        assert_same_numbers(design.fit(els.survival("time", "died")), clean.fit(els.survival("time", "died")))


@pytest.mark.parametrize("rounding", ["difference", "single"])
def test_default_times_are_named_as_they_were_meant(cohort, clustered, rounding):
    fit = clustered(cohort.assign(time=ROUNDINGS[rounding](cohort))).fit(els.survival("time", "died"))
    assert fit.names[:3] == ["survival[0.1]", "survival[0.2]", "survival[0.3]"]


@pytest.mark.parametrize(("entry_type", "exit_type"), [(float, float), ("float32", float), ("float32", "float32")])
def test_entries_are_tied_with_exits(cohort, clustered, entry_type, exit_type):
    clean = cohort.assign(entry=600 + cohort["age"] % 12, exit=600 + cohort["age"] % 12 + cohort["time"])
    exit_age = in_years(clean["entry"], exit_type) + in_years(clean["time"], exit_type)
    design = clustered(clean.assign(entry=in_years(clean["entry"], entry_type), exit=exit_age))
    model = els.cox("~ z", time="exit", event="died", entry="entry")
    assert_same_numbers(design.fit(model), clustered(clean).fit(model))
    assert_same_numbers(
        design.fit(els.survival("exit", "died", entry="entry", at=[60.7, 61.3])),
        clustered(clean).fit(els.survival("exit", "died", entry="entry", at=[607, 613])),
    )


def test_each_sample_of_a_batch_is_tied_alone(cohort):
    times = np.stack([rounded(cohort).to_numpy(float) for rounded in ROUNDINGS.values()])
    data = {"time": times, "died": cohort["died"].to_numpy(), "z": cohort["z"].to_numpy()}
    for estimand, clean in [(COX, COX), (els.survival("time", "died", at=[0.3, 0.8]), CURVE)]:
        expected = els.Design(cohort).fit(clean).estimate
        np.testing.assert_allclose(els.fit_batch(estimand, data).estimate, np.tile(expected, (3, 1)), rtol=1e-9)


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.arange(50.0),
        1e-12 * np.arange(50.0),
        np.arange(50) / 8,
        np.append(np.arange(50) / 10, 1e12),
        (60 + np.arange(5000) / 365.25).astype("float32"),
        (2003 + np.arange(5000) / 365.25).astype("float32"),
        1 + 1e-9 * np.arange(5000),
    ],
    ids=["seconds", "tiny unit", "eighths", "outlier", "days of age", "days of the calendar", "dense"],
)
def test_distinct_times_stay_apart(times):
    times = times.astype(float)[None]
    np.testing.assert_array_equal(tie_times(times, np.ones(times.shape, bool)), times)


def test_a_time_just_below_zero_is_zero():
    fit = els.Design({"time": [0.3 - 3 * 0.1, 1, 2, 3], "died": [1, 1, 0, 0]}).fit(els.survival("time", "died"))
    assert fit.names[0] == "survival[0]" and fit.estimate[0] == 0.75


@pytest.mark.parametrize("estimand", [COX, CURVE], ids=["cox", "survival"])
class TestLabels:
    @pytest.mark.parametrize("labels", [("No", "Yes"), ("Survived", "Died"), ("2. no", "1. yes"), (0.0, "Dead")])
    @pytest.mark.parametrize("dtype", [object, "category"])
    def test_plain_labels_are_read(self, cohort, clustered, estimand, labels, dtype):
        labelled = cohort["died"].map(dict(zip([False, True], labels))).astype(dtype)
        assert_same_fit(clustered(cohort.assign(died=labelled)).fit(estimand), clustered(cohort).fit(estimand))

    @pytest.mark.parametrize("labels", [("At home", "Moved"), ("Censored", "Arrested")])
    def test_a_guess_is_told(self, cohort, clustered, estimand, labels):
        labelled = cohort["died"].map(dict(zip([False, True], labels)))
        with pytest.warns(els.ElsurveyWarning, match=f"'died' is '{labels[1]}'.*map the labels"):
            fit = clustered(cohort.assign(died=labelled)).fit(estimand)
        assert_same_fit(fit, clustered(cohort.assign(died=labelled.map(dict(zip(labels, [0, 1]))))).fit(estimand))

    def test_a_third_label_is_refused_until_it_is_missing(self, cohort, clustered, estimand):
        is_known = cohort.index > 3
        labelled = cohort["died"].map({False: "No", True: "Yes"}).where(is_known, "Unsure")
        design = clustered(cohort.assign(died=labelled))
        with pytest.raises(els.ElsurveyError, match=r"'No', 'Unsure', 'Yes'.*missing"):
            design.fit(estimand)
        expected = clustered(cohort).fit(estimand, where=is_known)
        assert_same_fit(design.fit(estimand, where=is_known), expected)
        mended = clustered(cohort.assign(died=labelled.where(is_known)))
        assert_same_fit(mended.fit(estimand, missing="drop"), expected)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (els.cox("~ z + z:np.log(time)", time="time", event="died"), "time"),
        (els.cox("~ z + I(z * died)", time="time", event="died"), "died"),
        (els.glm("np.log(y) ~ x + I(y > 4)"), "y"),
        (els.multinomial("group ~ I(z * (group == 'p'))"), "group"),
    ],
)
def test_an_outcome_among_the_terms_is_told(cohort, clustered, model, outcome):
    with pytest.warns(els.ElsurveyWarning, match=f"own outcome, '{outcome}'"):
        clustered(cohort).fit(model)


def test_a_baseline_or_an_entry_may_be_a_term(cohort, clustered):
    design = clustered(cohort.assign(entry=cohort["age"] % 3, exit=cohort["age"] % 3 + cohort["time"]))
    design.fit(els.glm("I(y - x) ~ x"))
    design.fit(els.cox("~ z + entry", time="exit", event="died", entry="entry"))


@pytest.mark.parametrize(("exit_time", "died"), [(1, True), (2, True), (1, False)])
def test_a_risk_set_that_empties_is_told(cohort, clustered, exit_time, died):
    table = cohort.assign(entry=2.0, exit=2 + cohort["time"])
    table.loc[0, ["entry", "exit", "died"]] = 0, exit_time, died
    curve = els.survival("exit", "died", entry="entry", at=[5, 10])
    with pytest.warns(els.ElsurveyWarning, match="risk set empties"):
        clustered(table).fit(curve)
    with pytest.warns(els.ElsurveyWarning, match=f"Domain '{table['group'][0]}': The risk set empties"):
        clustered(table).fit(curve, by="group")

    restarted = clustered(table.assign(entry=table["entry"].clip(lower=2))).fit(curve, where=table["exit"] > 2)
    assert_same_numbers(restarted, clustered(cohort).fit(CURVE, where=cohort.index > 0))


def test_spells_that_follow_one_another_leave_no_gap(cohort, clustered):
    early = cohort.assign(entry=0, time=cohort["time"].clip(upper=4), died=cohort["died"] & (cohort["time"] <= 4))
    spells = pd.concat([early, cohort[cohort["time"] > 4].assign(entry=4)])
    fit = clustered(spells).fit(els.survival("time", "died", entry="entry", at=[3, 8]))
    np.testing.assert_allclose(fit.estimate, clustered(cohort).fit(CURVE).estimate)


def test_default_times_and_the_plot_begin_with_the_entries(cohort, clustered):
    table = cohort.assign(entry=60.0, exit=60 + np.linspace(0.1, 7.3, 120))
    fit = clustered(table).fit(els.survival("exit", "died", entry="entry"))
    assert fit.names == [f"survival[{60 + step / 5:g}]" for step in range(1, 37)]
    ax = fit.plot()
    assert ax.lines[0].get_xydata()[0].tolist() == [60, 1] and ax.get_xlim()[0] == 60
    plt.close("all")


@pytest.mark.parametrize("pooled", [False, True])
def test_each_domains_curve_covers_its_own_time_at_risk(pooled):
    table = {
        "entry": [0] * 6 + [1.2] * 6,
        "time": [1, 2, 3, 30, 31, 32, 1.5, 2.5, 3.5, 8, 9, 10],
        "died": [1, 1, 1, 1, 1, 0, 1, 1, 1, 0, 0, 0],
        "arm": np.repeat(["long", "short"], 6),
    }
    by = els.Design(table).fit(els.survival("time", "died", entry="entry"), by="arm")
    if pooled:
        by = els.pool([by, by])
    assert by["short"].to_frame()["status"].tolist().count("not_at_risk") == 4
    ax = by.plot()
    long, short = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose([long[0], long[-1], short[0], short[-1]], [[0, 1], [32, 1 / 6], [1.2, 1], [10, 0.5]])
    assert ax.collections[1].get_paths()[0].vertices[:, 0].max() == 10
    plt.close("all")


@pytest.mark.parametrize(("censored", "event"), [("1", "Dead"), ("Alive", "0")])
def test_a_bare_code_does_not_share_the_meaning_of_a_word(cohort, clustered, censored, event):
    curve = els.survival("time", "died", at=cohort["time"].median())
    labelled = cohort.assign(died=np.where(cohort["died"], event, censored))
    with pytest.warns(els.ElsurveyWarning, match=f"is '{event}', and '{censored}' to mark"):
        found = clustered(labelled).fit(curve)
    np.testing.assert_array_equal(found.estimate, clustered(cohort).fit(curve).estimate)


@pytest.mark.filterwarnings("error")
def test_the_number_of_trials_is_a_sound_term():
    counts = np.random.default_rng(0).integers(1, 9, (2, 100))
    design = els.Design({"dead": counts[0], "alive": counts[1]})
    design.fit(els.glm("cbind(dead, alive) ~ log(dead + alive)", family="binomial"))


@pytest.mark.parametrize(("origin", "step"), [(2_460_000, 1 / 48), (45_000, 1 / 86_400)], ids=["Julian", "Excel"])
def test_close_times_far_from_zero_stay_apart(origin, step):
    times = origin + step * np.arange(1, 11)
    design = els.Design({"time": times, "died": [1] * 9 + [0]})
    assert design.fit(els.survival("time", "died", at=times[1])).estimate == pytest.approx(0.8)


def test_a_time_in_single_precision_is_its_decimal():
    design = els.Design({"time": [0.5, 0.7, 0.9, 1.1, 1.3], "died": [1, 1, 1, 1, 0]})
    fit = design.fit(els.survival("time", "died", at=np.float32(0.9)))
    assert fit.names == ["survival[0.9]"]
    assert fit.estimate == pytest.approx(0.4)
