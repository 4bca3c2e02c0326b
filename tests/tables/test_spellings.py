"""R's functions and names in a formula work, or the refusal gives a spelling that does."""

import numpy as np
import pandas as pd
import pytest

import elsurvey as els


@pytest.fixture
def table():
    generator = np.random.default_rng(0)
    numbers = {"y": generator.normal(size=90), "x": generator.normal(size=90), "k": generator.integers(0, 4, 90) + 1}
    return pd.DataFrame(numbers | {"g": pd.Categorical(generator.choice(["a", "b"], 90), ["b", "a"])})


def fit(table, formula):
    return els.Design(table).fit(els.glm(formula))


def assert_fits_columns(table, formula, *columns):
    """The formula's fitted values are those of least squares on these columns and a constant."""
    matrix = np.column_stack([np.ones(len(table)), *columns]).astype(float)
    found = fit(table, formula)
    expected = matrix @ np.linalg.lstsq(matrix, table["y"])[0]
    assert len(found.names) == matrix.shape[1]
    np.testing.assert_allclose(found.predict(table[:5]).estimate, expected[:5], atol=1e-9)


def natural_spline(x):
    """The truncated powers of Hastie, Tibshirani and Friedman's (5.4), at the knots of R's ns(x, df=3)."""
    knots = np.quantile(x, [0, 1 / 3, 2 / 3, 1])
    cubes = np.maximum(x - knots[:, None], 0) ** 3
    differences = (cubes[:3] - cubes[3]) / (knots[3] - knots[:3, None])
    return [x, *(differences[:2] - differences[2])]


@pytest.mark.parametrize(
    ("in_r", "ours", "columns"),
    [
        ("as.factor(g)", "C(g)", lambda t: [t.g == "a"]),
        ("factor(g, levels=c('b', 'a'))", "C(g, levels=['b', 'a'])", lambda t: [t.g == "a"]),
        ("ordered(g)", "C(g, contr.poly, levels=['b', 'a'])", lambda t: [t.g == "a"]),
        ("relevel(factor(g), ref='b')", "C(g, Treatment('b'))", lambda t: [t.g == "a"]),
        ("interaction(g, k)", "g:C(k)", lambda t: pd.get_dummies(t.k + 4 * (t.g == "a")).to_numpy().T[1:]),
        ("ifelse(x > 0, x, 0)", "np.where(x > 0, x, 0)", lambda t: [t.x.clip(lower=0)]),
        ("cut(x, c(-Inf, 0, 1, Inf))", "C(np.digitize(x, [0, 1], right=True))", lambda t: [t.x > 0, t.x > 1]),
        ("ns(x, df=3)", "cr(x, df=3, constraints='center')", lambda t: natural_spline(t.x.to_numpy())),
        ("pmin(x, 0)", "np.minimum(x, 0)", lambda t: [t.x.clip(upper=0)]),
        ("pmax(x, 0)", "np.maximum(x, 0)", lambda t: [t.x.clip(lower=0)]),
        ("ceiling(x)", "np.ceil(x)", lambda t: [-(-t.x // 1)]),
        ("as.numeric(x)", "x.astype(float)", lambda t: [t.x]),
        ("as.numeric(g)", "I(g.cat.codes + 1)", lambda t: [t.g == "a"]),
        ("as.integer(x)", "x.astype(int)", lambda t: [np.trunc(t.x)]),
        ("I(k %% 2)", "I(k % 2)", lambda t: [t.k.isin([1, 3])]),
        ("I(k %/% 2)", "I(k // 2)", lambda t: [np.floor(t.k / 2)]),
        ("I(x > 0 && k > 1)", "I((x > 0) & (k > 1))", lambda t: [t.eval("x > 0 and k > 1")]),
        ("log(k, 3)", "I(log(k) / log(3))", lambda t: [np.log(t.k)]),
        ("log(k, base=3)", "I(log(k) / log(3))", lambda t: [np.log(t.k)]),
    ],
)
def test_the_spelling_in_a_refusal_gives_rs_model(table, in_r, ours, columns):
    with pytest.raises(els.ElsurveyError) as refusal:
        fit(table, f"y ~ {in_r}")
    assert ours in str(refusal.value)
    assert_fits_columns(table, f"y ~ {ours}", *columns(table))


@pytest.mark.parametrize(
    ("in_r", "advice", "ours"),
    [
        ("sqrt(k)", "write np.sqrt()", "np.sqrt(k)"),
        ("I(x / sd(x))", "write x.std()", "I(x / x.std())"),
        ("poly(x, 2, raw=T)", "write True", "poly(x, 2, raw=True)"),
        ("I(x * pi)", "write np.pi", "I(x * np.pi)"),
        ("I(k %in% c(1, 2))", "write g.isin(", "k.isin([1, 2])"),
        ("I(!(k - 1))", "write I(k == 0)", "I(k - 1 == 0)"),
        ("data$x", "name alone", "x"),
        ("x + strata(g)", "strata= to cox()", "x"),
        ("x + cluster(k)", "cluster= to Design()", "x"),
        ("is.na(x)", "data['x'].isna()", "x"),
    ],
)
def test_other_habits_get_advice(table, in_r, advice, ours):
    with pytest.raises(els.ElsurveyError) as refusal:
        fit(table, f"y ~ {in_r}")
    assert advice in str(refusal.value)
    assert fit(table, f"y ~ {ours}").status == els.Status.CONVERGED


def test_factor_and_true_work(table):
    assert fit(table, "y ~ factor(k)").names[1] == "factor(k)[T.2]"
    assert_fits_columns(table, "y ~ factor(k)", *(table["k"] == k for k in (2, 3, 4)))
    assert fit(table, "y ~ poly(x, 2, raw=TRUE)").estimate == pytest.approx(np.polyfit(table["x"], table["y"], 2)[::-1])
    assert_fits_columns(table.assign(TRUE=table["k"]), "y ~ I(x * TRUE)", table["x"] * table["k"])


def test_exp10_is_a_power_of_ten(table):
    assert_fits_columns(table, "y ~ exp10(x)", 10 ** table["x"])


@pytest.mark.parametrize("name", ["avg.ed", "a.b.c", "x.size", "x.T"])
def test_a_dotted_name_is_a_column_within_code(table, name):
    table[name] = table["k"]
    assert fit(table, f"y ~ log({name})").names == ["Intercept", f"log({name})"]
    assert_fits_columns(table, f"y ~ I(x * {name}.clip(2, 3))", table["x"] * table["k"].clip(2, 3))
    assert_fits_columns(table, f"y ~ C({name})", *(table["k"] == k for k in (2, 3, 4)))


def test_a_method_is_not_taken_for_a_column(table):
    assert_fits_columns(table.assign(**{"x.abs": table["k"]}), "y ~ x.abs()", table["x"].abs())


@pytest.mark.parametrize("name", ["wave.1", "social.class", "class", "net pay"])
def test_a_name_that_python_cannot_read_must_be_quoted(table, name):
    table[name] = table["k"]
    with pytest.raises(els.ElsurveyError, match="Quote the column's name, as in") as refusal:
        fit(table, f"y ~ log({name})")
    quoted = str(refusal.value).rpartition("as in ")[2].removesuffix(".")
    assert_fits_columns(table, f"y ~ log({quoted})", np.log(table["k"]))


@pytest.mark.parametrize("response", ["log(a.b)", "log(`a.b`)", "log(Q('a.b'))", "a.b"])
def test_a_dot_leaves_out_the_response_alone(table, response):
    assert fit({"a.b": table["k"], "a": table["x"]}, f"{response} ~ .").names == ["Intercept", "a"]


@pytest.mark.parametrize("model", [els.ordinal, els.multinomial])
def test_so_it_does_for_a_response_of_categories(table, model):
    design = els.Design(table[["k", "x"]])
    np.testing.assert_array_equal(design.fit(model("k ~ .")).estimate, design.fit(model("k ~ x")).estimate)


@pytest.mark.parametrize("terms", [". - K", ". - (g + K)", "x - K", ". - log(K)", "x * k - x:K", "-K + x"])
def test_a_subtracted_column_must_exist(table, terms):
    with pytest.raises(els.ElsurveyError, match=r"Unknown column 'K'\. Did you mean 'k'"):
        fit(table, f"y ~ {terms}")


@pytest.mark.parametrize("terms", [". - C(k)", "C(k) + x - k", "x - k"])
def test_a_subtraction_that_does_nothing_gives_a_warning(table, terms):
    with pytest.warns(els.ElsurveyWarning, match="Subtracting .* does nothing"):
        fit(table, f"y ~ {terms}")


@pytest.mark.parametrize("terms", [". - g - k", ". - (g + k) - y", "x * k - k:x - k", "C(k) + x - C(k)"])
def test_a_subtracted_column_is_not_read(table, terms):
    assert_fits_columns(table.assign(k=np.nan), f"y ~ {terms}", table["x"])


def test_a_batch_subtracts_as_a_fit_does(table):
    columns = {name: table[name].to_numpy() for name in "yxk"}
    batch = els.fit_batch(els.glm("y ~ . - k"), columns)
    np.testing.assert_allclose(batch.estimate[0], np.polyfit(table["x"], table["y"], 1)[::-1])
    with pytest.raises(els.ElsurveyError, match="Unknown column 'K'"):
        els.fit_batch(els.glm("y ~ . - K"), columns)


def test_the_advice_for_a_number_in_place_of_a_name_can_be_followed(table):
    with pytest.raises(els.ElsurveyError, match=r"data.assign\(constant=1\)"):
        els.Design(table, weight="k").fit(els.total(1))
    size = els.Design(table.assign(constant=1), weight="k").fit(els.total("constant"))
    assert size.estimate == pytest.approx([table["k"].sum()])


@pytest.mark.parametrize("response", ["`my answer`", "C(`my answer`)"])
def test_advice_spells_a_name_as_a_formula_must(table, response):
    design = els.Design(table.rename(columns={"g": "my answer"}))
    with pytest.warns(els.ElsurveyWarning, match=r"such as I\(`my answer` == 'a'\)"):
        guessed = design.fit(els.glm(f"{response} ~ x", family="binomial"))
    chosen = design.fit(els.glm("I(`my answer` == 'a') ~ x", family="binomial"))
    np.testing.assert_array_equal(guessed.estimate, chosen.estimate)
