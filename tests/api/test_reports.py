"""A paper's tables, against pandas' own weighted figures and the fits that they summarise."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey.formatting import format_interval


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


def numbers_in(cell):
    """The estimate and the two ends that a cell shows."""
    texts = re.findall(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?", cell.rpartition(";")[2])
    return np.array([float(text.replace(",", "")) for text in texts])


def assert_shows(cell, estimate, lower, upper):
    np.testing.assert_allclose(numbers_in(cell), [estimate, lower, upper], rtol=0, atol=(upper - lower) / 10)


@pytest.mark.parametrize("dtype", [object, "string"])
def test_text_that_looks_like_numbers_is_categories(people, clustered, dtype):
    states = people["group"].map({"p": "01", "q": "06", "r": "36"}).astype(dtype)
    children = pd.Series(["0", "1", "2", "3+"] * 30, dtype=dtype)
    table = people.assign(state=states, children=children, mixed=[0, 1, 2, "3+"] * 30)
    found = clustered(table).describe(["state", "children", "mixed"], numbers=True).set_index(["variable", "level"])
    for name in ("state", "children", "mixed"):
        shares = table.groupby(table[name].astype(str))["w"].sum() / table["w"].sum()
        assert found.loc[name, "estimate"].to_dict() == pytest.approx(shares.to_dict())


def test_text_outside_the_domain_leaves_a_column_numeric(people, clustered):
    table = people.assign(y=people["y"].astype(object).where(people["event"], "not asked"))
    found = clustered(table).describe("y", where="event", numbers=True)
    np.testing.assert_allclose(found["estimate"], weighted(people[people["event"]], people["y"]))


def test_measurements_stored_as_text_get_a_warning(people, clustered):
    text = people["y"].round(2).astype(str)
    with pytest.warns(els.ElsurveyWarning, match="'y' holds text that looks like numbers"):
        clustered(people.assign(y=text)).describe("y")
    assert list(clustered(people.assign(y=pd.to_numeric(text))).describe("y").index) == ["n", "y"]
    assert len(clustered(people.assign(y=text.astype("category"))).describe("y")) == 1 + text.nunique()


@pytest.mark.parametrize("source", ["y", "event", "stratum", "band"])
def test_a_column_that_is_all_missing_counts_its_gaps(people, clustered, source):
    people["band"] = people["stratum"].astype("category")
    inside = people["z"] > 0
    design = clustered(people.assign(asked=people[source].where(~inside), never=None))
    options = {"by": "group", "where": inside, "missing": "drop"}
    table = design.describe(["asked", "x", "never"], **options)
    assert list(table.index) == ["n", "asked", "asked: (missing)", "x", "never", "never: (missing)"]
    assert not any(table.loc["asked"]) and table.loc["asked: (missing)"].tolist() == table.loc["n"].tolist()
    assert table.loc["x"].tolist() == design.describe("x", **options).loc["x"].tolist()

    figures = design.describe("asked", **options, numbers=True)
    assert figures["missing"].tolist() == [inside.sum(), *inside.groupby(people["group"]).sum()]
    assert figures["estimate"].isna().all() and not figures["n"].any()
    assert list(figures) == list(design.describe("x", numbers=True))
    with pytest.raises(els.ElsurveyError, match="rows have missing values"):
        design.describe("asked", where=inside)


@pytest.mark.parametrize("name", ["age_group", "net_value", "_group", "_by", "_elsurvey_group"])
def test_a_columns_name_changes_neither_its_figures_nor_its_warnings(people, clustered, name):
    def figures(source, name):
        design = clustered(people.assign(**{name: people[source]}))
        return design.describe(name, by="group", numbers=True).drop(columns="variable")

    for source in ("y", "stratum"):
        pd.testing.assert_frame_equal(figures(source, name), figures(source, "plain"))
    with pytest.warns(els.ElsurveyWarning, match=f"'{name}' has no p-value. Column '{name}' has fewer than two"):
        clustered(people.assign(**{name: "old"})).describe(name, by="group")


def test_the_grouping_column_may_itself_be_described(design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", els.ElsurveyWarning)
        found = design.describe("group", by="group", numbers=True).query("group != 'Overall'")
    np.testing.assert_allclose(found["estimate"], np.eye(3).ravel(), atol=1e-12)


def test_a_described_domain_may_rest_on_an_imputed_column(people, design):
    domains = [people["z"] > cut for cut in (-0.5, -0.3)]
    found = design.imputed({"inside": domains}).describe(["y", "event"], where="inside", by="group", numbers=True)
    expected = [np.mean([weighted(people[rows], people[name]) for rows in domains]) for name in ("y", "event")]
    np.testing.assert_allclose(found.query("group == 'Overall'")["estimate"], expected)
    assert found["pvalue"].between(0, 1).all()


def test_dollars_are_kept_from_mathjax(people, clustered):
    design = clustered(people.assign(band=np.where(people["event"], "$10-$20", "$20-$30")))
    for table in (design.describe("y", by="band"), els.model_table(design.fit(els.mean("y"), by="band"))):
        page = table._repr_html_()
        assert page.startswith('<div class="tex2jax_ignore mathjax_ignore">') and "$10-$20" in page
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), pd.DataFrame(table))
        with pd.option_context("display.notebook_repr_html", False):
            assert table._repr_html_() is None


def test_a_studys_power_is_kept_from_mathjax():
    study = els.simulate({"$y$": range(100)}, els.sampling.Simple(20), els.mean("$y$"), null=[40], replications=5)
    assert "tex2jax_ignore" in study.power()._repr_html_()


def test_groups_on_different_scales_each_show_their_interval(people, clustered):
    scale = people["group"].map({"p": 1e-3, "q": 1e4, "r": 1e4})
    design = clustered(people.assign(y=scale * people["y"]))
    table, figures = (design.describe("y", by="group", numbers=as_numbers) for as_numbers in (False, True))
    for cell in figures.itertuples():
        assert_shows(table.loc["y", cell.group], cell.estimate, cell.lower, cell.upper)


def test_a_share_near_none_or_all_shows_its_interval(people):
    is_rare = people.index < 6
    design = els.Design({"kind": np.where(is_rare, "rare", "usual")}, weight=np.where(is_rare, 1, 2000))
    table, figures = (design.describe("kind", numbers=as_numbers) for as_numbers in (False, True))
    for cell in figures.itertuples():
        text = table.loc[f"kind: {cell.level}", "Overall"]
        assert_shows(text, 100 * cell.estimate, 100 * cell.lower, 100 * cell.upper)
        assert 0 < numbers_in(text)[0] < 100


@pytest.mark.parametrize(
    ("figures", "spread", "text"),
    [
        ((50.46, 49.68, 51.27), 1.6, "50.5 (49.7, 51.3)"),
        ((50.021, 50.012, 50.034), 1.6, "50.021 (50.012, 50.034)"),
        ((0.274, 0.2, np.inf), 5000, "0.274 (0.200, inf)"),
        ((0.274, np.nan, np.nan), 5000, "0.27 (no interval)"),
        ((0.27437, 0.27437, 0.27437), 0, "0.27437 (0.27437, 0.27437)"),
        ((2e6 + 0.25, 2e6 + 0.1, 2e6 + 0.4), np.nan, "2,000,000.25 (2,000,000.10, 2,000,000.40)"),
    ],
)
def test_an_interval_has_digits_enough_for_itself(figures, spread, text):
    assert format_interval(*figures, spread=spread) == text


def test_models_on_different_scales_each_have_their_own_digits(people, clustered):
    design = clustered(people.assign(large=30_000 * people["y"], small=people["y"] / 1000))
    fits = {name: design.fit(els.glm(f"{name} ~ x")) for name in ("large", "y", "small")}
    table = els.model_table(fits)
    for name, fit in fits.items():
        assert table[name].tolist() == els.model_table({name: fit})[name].tolist()
        assert_shows(table.loc["x", name], fit.estimate[1], *fit.confint()[1])


def test_each_model_may_have_its_own_exp(design):
    fits = {"linear": design.fit(els.glm("y ~ x")), "logit": design.fit(els.glm("event ~ x", family="binomial"))}
    expected = [*fits["linear"].estimate, *np.exp(fits["logit"].estimate)]
    by_label = {"logit": True, "linear": False}
    for exp in (by_label, pd.Series(by_label), {"logit": True}):
        np.testing.assert_allclose(els.model_table(fits, exp=exp, numbers=True)["estimate"], expected)
    table = els.model_table(fits, exp=by_label)
    for label, exp in by_label.items():
        assert table[label].tolist() == els.model_table({label: fits[label]}, exp=exp)[label].tolist()

    for faulty in ([False, True], np.array([False, True]), "logit", 2, {"logit": "no"}):
        with pytest.raises(els.ElsurveyError, match=r"exp must be True or False.*\{'logit': True\}"):
            els.model_table(fits, exp=faulty)
    with pytest.raises(els.ElsurveyError, match="Did you mean 'logit'"):
        els.model_table(fits, exp={"logitt": True})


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
