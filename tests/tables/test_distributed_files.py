"""A survey in a file of SPSS, Stata or SAS gives the clean table's results, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

import elsurvey as els

ROWS = 480
SCALE = ["Never", "Sometimes", "Often", "Always"]
LABELS = {"answer": dict(enumerate(SCALE, start=1)), "sex": {1: "Male", 2: "Female"}, "age": {80: "80 or over"}}
REFUSED = 999

ESTIMANDS = {
    "mean": els.mean(["pay", "hours"]),
    "total": els.total("pay"),
    "ratio": els.ratio("pay", "dose"),
    "quantile": els.quantile("pay", 0.4),
    "variance": els.variance("pay"),
    "correlation": els.correlation("pay", "dose"),
    "gini": els.gini("pay"),
    "lorenz": els.lorenz("pay", 0.5),
    "quintile ratio": els.quintile_ratio("pay"),
    "poverty gap": els.poverty_gap("pay"),
    "poverty rate": els.poverty_rate("pay"),
    "poverty line": els.poverty_rate("dose", line=0.7),
    "glm": els.glm("pay ~ hours + I(dose <= 0.3)"),
    "logistic": els.glm("died ~ dose", family="binomial"),
    "robust": els.robust("pay ~ dose"),
    "cox": els.cox("~ dose", time="years", event="died"),
    "survival": els.survival("years", "died", at=[2, 5]),
}
COMPILED = {
    "equation": els.equation(lambda theta, row: (row["dose"] <= 0.3) - theta, start=0.5),
    "statistic": els.statistic(lambda weight, columns: weight @ (columns["dose"] > 0.3) / weight.sum(), "dose"),
    "nonlinear": els.nonlinear(lambda theta, x: theta[0] + theta[1] * (x > 0.3), "pay", "dose", start=[20, 0]),
}


@pytest.fixture(scope="module")
def clean():
    generator = np.random.default_rng(4)
    dose = generator.integers(0, 10, ROWS) / 10
    columns = {
        "stratum": np.arange(ROWS) % 4,
        "psu": np.arange(ROWS) % 24,
        "w": generator.uniform(1, 5, ROWS).round(2),
        "dose": dose,
        "pay": generator.lognormal(3 + dose / 2, 0.5).round(2),
        "hours": np.where(np.arange(ROWS) % 11, generator.integers(0, 50, ROWS), np.nan),
        "age": generator.integers(70, 81, ROWS),
        "sex": generator.integers(1, 3, ROWS),
        "answer": 1 + np.digitize(3 * dose + generator.logistic(size=ROWS), [0.5, 1.5, 2.5]),
        "years": generator.integers(1, 9, ROWS),
        "died": generator.integers(0, 2, ROWS),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def folder(clean, tmp_path_factory):
    """The survey in each format, in single precision, with each format's own code for a refusal to give `hours`."""
    folder = tmp_path_factory.mktemp("files")
    stored = clean.astype(dict.fromkeys(["w", "dose", "pay"], "float32"))
    pyreadstat.write_xport(stored, folder / "survey.xpt", file_format_version=5)
    pyreadstat.write_sav(
        stored.fillna(REFUSED), folder / "survey.sav", variable_value_labels=LABELS, missing_ranges={"hours": [REFUSED]}
    )
    stored.to_stata(folder / "survey.dta", write_index=False, value_labels=LABELS)
    pyreadstat.write_dta(
        stored.assign(hours=stored["hours"].astype(object).fillna("a")),
        folder / "coded.dta",
        variable_value_labels=LABELS,
        missing_user_values={"hours": ["a"]},
    )
    return folder


READERS = {
    "read_spss": lambda folder: pd.read_spss(folder / "survey.sav"),
    "read_stata": lambda folder: pd.read_stata(folder / "survey.dta"),
    "read_stata, missing codes": lambda folder: pd.read_stata(folder / "coded.dta", convert_missing=True),
    "read_sas": lambda folder: pd.read_sas(folder / "survey.xpt"),
    "read_sav": lambda folder: pyreadstat.read_sav(folder / "survey.sav")[0],
    "read_dta": lambda folder: pyreadstat.read_dta(folder / "survey.dta")[0],
    "read_dta, labels": lambda folder: pyreadstat.read_dta(folder / "coded.dta", apply_value_formats=True)[0],
    "read_xport": lambda folder: pyreadstat.read_xport(folder / "survey.xpt")[0],
}
ALPHABETICAL = ["read_spss", "read_dta, labels"]
LABELLED = [*ALPHABETICAL, "read_stata", "read_stata, missing codes"]


def fit(table, estimand, **options):
    return els.Design(table, weight="w", strata="stratum", cluster="psu").fit(estimand, missing="drop", **options)


def assert_same(found, expected, order=slice(None)):
    np.testing.assert_allclose(found.estimate[order], expected.estimate, rtol=2e-5)
    np.testing.assert_allclose(found.se[order], expected.se, rtol=2e-5)


@pytest.mark.parametrize("name", [*ESTIMANDS, *(pytest.param(name, marks=pytest.mark.slow) for name in COMPILED)])
def test_numbers_give_the_clean_tables_results(clean, folder, name):
    estimand = (ESTIMANDS | COMPILED)[name]
    expected = fit(clean, estimand)
    for read in READERS.values():
        assert_same(fit(read(folder), estimand), expected)


@pytest.mark.parametrize("reader", READERS)
def test_so_do_categories(clean, folder, reader):
    table = READERS[reader](folder)
    levels, first, male = (SCALE, "Never", "Male") if reader in LABELLED else ([1, 2, 3, 4], 1, 1)
    shares = fit(table, els.proportion("answer"))
    order = [shares.names.index(f"answer[{level}]") for level in levels]
    assert_same(shares, fit(clean, els.proportion("answer")), order)

    for model, formula, clean_formula in [
        (els.ordinal, f"C(answer, levels={levels}) ~ dose", "answer ~ dose"),
        (els.multinomial, f"C(answer, levels={levels}) ~ dose", "answer ~ dose"),
        (els.glm, f"I(answer == {first!r}) ~ C(sex, Treatment({male!r}))", "I(answer == 1) ~ C(sex)"),
    ]:
        assert_same(fit(table, model(formula)), fit(clean, model(clean_formula)))
    assert_same(fit(table, els.mean("pay"), by="sex")[male], fit(clean, els.mean("pay"), by="sex")[1])


@pytest.mark.parametrize("reader", ALPHABETICAL)
@pytest.mark.parametrize(
    "estimand",
    [
        els.ordinal("answer ~ dose"),
        els.ordinal("C(answer) ~ dose"),
        els.glm("pay ~ C(answer, contr.poly)"),
        els.glm("pay ~ C(answer, Diff)"),
        els.glm("I(answer.cat.codes) ~ dose"),
    ],
)
def test_an_alphabetical_order_is_shown_where_order_matters(folder, reader, estimand):
    table = READERS[reader](folder)
    with pytest.warns(els.ElsurveyWarning, match="alphabetical order: .?Always.+Never.+Often.+Sometimes.*ordered=True"):
        fit(table, estimand)
    ordered = table.assign(answer=pd.Categorical(table["answer"], SCALE, ordered=True))
    assert_same(fit(ordered, estimand), fit(READERS["read_stata"](folder), estimand))


@pytest.mark.parametrize("term", ["I(answer >= 'Often')", "I('Often' <= answer)"])
def test_and_where_text_is_compared(folder, term):
    with pytest.warns(els.ElsurveyWarning, match="alphabetical order"):
        fit(READERS["read_spss"](folder).astype({"answer": str}), els.glm(f"pay ~ {term}"))


@pytest.mark.parametrize(("categories", "ordered"), [("abcd", True), ("dcba", False)])
def test_an_order_that_was_chosen_is_used_in_silence(clean, categories, ordered):
    answer = pd.Categorical.from_codes(clean["answer"] - 1, list(categories), ordered=ordered)
    found = els.Design(clean.assign(answer=answer)).fit(els.ordinal("answer ~ dose"))
    expected = OrderedModel(clean["answer"], clean[["dose"]], distr="logit").fit(method="newton", disp=False)
    assert found.estimate[0] == pytest.approx(expected.params["dose"], rel=1e-5)


@pytest.mark.parametrize("reader", LABELLED)
@pytest.mark.parametrize("estimand", [els.mean("age"), els.total("age"), els.glm("pay ~ age"), els.mean("answer")])
def test_value_labels_in_place_of_numbers_are_named_as_the_cause(clean, folder, reader, estimand):
    with warnings.catch_warnings():
        warnings.simplefilter("error", els.ElsurveyWarning)
        with pytest.raises((els.ElsurveyError, els.ElsurveyWarning), match="convert_categoricals=False"):
            fit(READERS[reader](folder), estimand)

    for codes in (
        pd.read_spss(folder / "survey.sav", convert_categoricals=False),
        pd.read_stata(folder / "survey.dta", convert_categoricals=False),
        pyreadstat.read_dta(folder / "survey.dta", apply_value_formats=False)[0],
    ):
        assert_same(fit(codes, estimand), fit(clean, estimand))


def test_partly_labelled_numbers_may_be_declared_categories(clean, folder):
    table = READERS["read_stata"](folder)
    table["age"] = table["age"].cat.rename_categories(str)
    assert_same(fit(table, els.proportion("age")), fit(clean, els.proportion("age")))


def test_statas_letters_for_missing_are_refused(folder):
    table = pyreadstat.read_dta(folder / "coded.dta", user_missing=True)[0]
    for estimand in (els.mean("hours"), els.glm("pay ~ hours")):
        with pytest.raises(els.ElsurveyError, match="'hours' holds text, such as 'a'"):
            fit(table, estimand)
