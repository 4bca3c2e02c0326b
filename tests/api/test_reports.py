"""A paper's tables, against pandas' own weighted figures and the fits that they summarise."""

import numpy as np
import pandas as pd
import pytest

import elsurvey as els


def weighted(rows, values):
    return np.average(values[rows.index], weights=rows["w"])


def test_the_figures_of_a_first_table(people, design):
    found = design.describe(["y", "event", "stratum"], by="group", numbers=True).set_index(
        ["variable", "level", "group"]
    )
    for title, rows in [("Overall", people), *people.groupby("group")]:
        cases = {("y", ""): people["y"], ("event", ""): people["event"], ("stratum", "c"): people["stratum"] == "c"}
        for key, values in cases.items():
            figures = found.loc[(*key, title)]
            np.testing.assert_allclose(figures["estimate"], weighted(rows, values))
            assert (figures["n"], figures["count"]) == (
                len(rows),
                len(rows) if key[0] == "y" else values[rows.index].sum(),
            )
    by = design.fit(els.mean("event"), by="group")
    np.testing.assert_allclose(found.loc[("event", "", "q"), ["lower", "upper"]].astype(float), by["q"].confint()[0])
    pvalues = found["pvalue"].groupby("variable").first()
    np.testing.assert_allclose(pvalues["y"], design.fit(els.glm("y ~ group")).test("group").pvalue)
    np.testing.assert_allclose(pvalues["stratum"], design.independence("stratum", "group").pvalue)


def test_p_values_of_a_large_simple_sample_are_the_classical_ones():
    from scipy import stats

    generator = np.random.default_rng(0)
    table = pd.DataFrame({"y": generator.normal(size=1500), "kind": generator.choice(list("abc"), 1500)})
    table["group"] = generator.integers(3, size=1500)
    found = els.Design(table).describe(["y", "kind"], by="group", numbers=True).groupby("variable")["pvalue"].first()
    anova = stats.f_oneway(*(rows for _, rows in table.groupby("group")["y"])).pvalue
    pearson = stats.chi2_contingency(pd.crosstab(table["kind"], table["group"])).pvalue
    np.testing.assert_allclose(found[["y", "kind"]], [anova, pearson], atol=0.02)


def test_the_text_of_a_first_table(people, design):
    table = design.describe(["y", "event", "group"], by=people["z"] > 0)
    assert list(table.index) == ["n", "y", "event", "group: p", "group: q", "group: r"]
    assert list(table) == ["Overall", "False", "True", "p-value"]
    assert all(isinstance(cell, str) for cell in table.to_numpy().ravel())
    mean, share = design.fit(els.mean("y")), design.fit(els.mean("event"))
    assert table.loc["y", "Overall"] == "{:.2f} ({:.2f}, {:.2f})".format(*mean.estimate, *mean.confint()[0])
    percents = 100 * np.append(share.estimate, share.confint())
    assert table.loc["event", "Overall"] == "{}; {:.1f}% ({:.1f}, {:.1f})".format(people["event"].sum(), *percents)
    assert table.loc["n"].tolist() == ["120", str((people["z"] <= 0).sum()), str((people["z"] > 0).sum()), ""]
    assert [bool(cell) for cell in table["p-value"]] == [False, True, True, True, False, False]
    assert list(design.describe("y")) == ["Overall"]


def test_missing_values_and_domains(people, clustered):
    table = people.assign(y=people["y"].where(people.index % 7 > 0), group=people["group"].where(people.index % 9 > 0))
    design, inside = clustered(table), (table["x"] > 1) & (table["group"] != "p")
    for options, message in (({}, "'y': 18 rows"), ({"by": "group"}, "by 'group': 14 rows")):
        with pytest.raises(els.ElsurveyError, match=message):
            design.describe(["y"], **options)
    options = {"by": "group", "where": inside, "missing": "drop"}
    text, numbers = (design.describe(["y", "x"], **options, numbers=as_numbers) for as_numbers in (False, True))
    rows = table[inside & table["group"].notna()]
    assert list(text) == ["Overall", "q", "r", "p-value"] and list(text.index) == ["n", "y", "y: (missing)", "x"]
    assert text.loc["y: (missing)", "Overall"] == str(rows["y"].isna().sum())
    expected = [weighted(rows.dropna(), table["y"]), weighted(rows, table["x"])]
    np.testing.assert_allclose(numbers.query("group == 'Overall'")["estimate"], expected)


def test_labels_stay_text(people, clustered):
    arm, name = people["event"].map({True: "Overall", False: "<b>$a$"}), "<i>`y` + 1"
    table = clustered(people.assign(**{name: people["y"]}, arm=arm)).describe([name], by="arm")
    assert table.columns.is_unique and table.loc[name, "p-value"]
    assert "<b>" not in table._repr_html_() and "<i>" not in table.to_html()


def test_a_variable_without_a_test_says_why(people, clustered):
    with pytest.warns(els.ElsurveyWarning, match="'one' has no p-value"):
        table = clustered(people.assign(one="same")).describe(["one"], by="group")
    assert table.loc["one: same", "p-value"] == "" and table.loc["one: same", "Overall"].startswith("120; 100.0%")


def test_a_group_of_one_cluster_has_an_estimate_alone(people, design):
    with pytest.warns(els.ElsurveyWarning) as heard:
        table = design.describe(["y"], by=people.index < 3)
    assert table.loc["y", "True"].endswith("(no interval)") and table.loc["y", "p-value"] == ""
    assert sum("'y' has no p-value. A single cluster" in str(warning.message) for warning in heard) == 1


def test_imputations_and_replicates_are_described(people, design):
    lists = {"score": ["y", people["y"] + people["z"]], "high": ["event", people["z"] > 0]}
    for imputed in (design.imputed(lists), design.to_replicates("jkn").imputed(lists)):
        found = imputed.describe(["score", "high"], by="group", numbers=True).query("group == 'r'")
        expected = imputed.fit(els.mean(["score", "high"]), by="group")["r"].confint()
        np.testing.assert_allclose(found[["lower", "upper"]], expected)
        assert found["pvalue"].between(0, 1).all()


def test_imputations_with_other_groups_are_not_matched_by_position(people, design):
    arms = [np.where(people["event"], *labels) for labels in ("bc", "ab")]
    with pytest.raises(els.ElsurveyError, match="by 'arm' has different categories in different imputations"):
        design.imputed({"arm": arms}).describe("y", by="arm")


def test_models_side_by_side(design):
    fits = {
        "crude": design.fit(els.glm("event ~ x", family="binomial")),
        "adjusted": design.fit(els.glm("event ~ z + x", family="binomial"), where=design.data["y"] > 2.5),
    }
    table, numbers = (els.model_table(fits, exp=True, numbers=as_numbers) for as_numbers in (False, True))
    assert list(table) == list(fits) and list(table.index) == ["Intercept", "x", "z", "n"]
    assert table.loc["z", "crude"] == "" and table.loc["n"].tolist() == ["120", str(fits["adjusted"].n)]
    ratios = np.exp(np.append(fits["adjusted"].estimate[2], fits["adjusted"].confint()[2]))
    assert table.loc["x", "adjusted"] == "{:.2f} ({:.2f}, {:.2f})".format(*ratios)
    adjusted = numbers.set_index(["model", "parameter"]).loc["adjusted"]
    pd.testing.assert_frame_equal(adjusted, fits["adjusted"].summary(exp=True))
    assert list(els.model_table(design.fit(els.glm("y ~ x"), by="group"))) == ["p", "q", "r"]
    for faulty in ([fits["crude"]], {}, {"a": 1}, {1: fits["crude"], "1": fits["crude"]}):
        with pytest.raises(els.ElsurveyError, match=r"model_table takes|distinct names"):
            els.model_table(faulty)
