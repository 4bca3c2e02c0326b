"""Formulas that R reads in one way, and Python or Formulaic in another."""

import numpy as np
import pandas as pd
import pytest

import elsurvey as els


@pytest.fixture
def table():
    generator = np.random.default_rng(0)
    whole = {name: generator.integers(1, 9, 90) for name in ("y", "z", "k", "a^2")}
    return pd.DataFrame(whole | {"x": generator.normal(size=90), "p": generator.random(90) < 0.5, "g": [0, 1, 1] * 30})


@pytest.mark.parametrize(
    ("formula", "response", "term"),
    [
        ("y ~ I(k^2)", "y", "k**2"),
        ("y ~ I(3 * (x + 1) ^ 2 - 1)", "y", "3 * (x + 1)**2 - 1"),
        ("y ~ I(k^-1)", "y", "1 / k"),
        ("y ~ I(k^(1/3))", "y", "k**(1 / 3)"),
        ("y ~ np.log(1.5^k + 1)", "y", "log(1.5**k + 1)"),
        ("y ~ `a^2`", "y", "`a^2`"),
        ("y ~ I(p ^ (1 < x))", "y", "p != (1 < x)"),
        ("y - z ~ x", "y - z", "x"),
        ("(y - z) ~ x", "y - z", "x"),
        ("(y - z) / (z + 1) ~ x", "(y - z) / (z + 1)", "x"),
        ("y - 1 ~ x", "y - 1", "x"),
        ("y + 1 ~ x", "y + 1", "x"),
        ("y + y ~ x", "2 * y", "x"),
        ("y + z + k ~ x", "y + z + k", "x"),
        ("{y - z} / 2 ~ x", "(y - z) / 2", "x"),
        ("y * k.isin({1}) ~ x", "y * (k == 1)", "x"),
        ("y ~ I(p ^ 1)", "y", "~p"),
        ("-y ~ x", "-y", "x"),
        ("y^2 ~ x", "y**2", "x"),
        ("np.log(y) - np.log(`a^2`) ~ x", "log(y) - log(`a^2`)", "x"),
        ("(k == 1) | (k == 2) ~ x", "k < 3", "x"),
        ("y ~ I(g & p)", "y", "g * p"),
        ("y ~ I((g / 1) | p)", "y", "(g + p) > 0"),
        ("y >= 4 ~ x", "y >= 4", "x"),
    ],
)
def test_arithmetic_is_read_as_r_reads_it(table, formula, response, term):
    expected = np.polyfit(1.0 * table.eval(term), 1.0 * table.eval(response), 1)[::-1]
    np.testing.assert_allclose(els.Design(table).fit(els.glm(formula)).estimate, expected, rtol=1e-9)


def test_a_formula_cannot_write_to_the_table(table):
    before = table.copy()
    els.Design(table).fit(els.glm("y ~ np.log(k, out=x)"))
    pd.testing.assert_frame_equal(table, before)


def test_a_power_is_tested_as_it_was_written(table):
    fit = els.Design(table).fit(els.glm("y ~ k + I(k^2)"))
    assert fit.test("I(k^2)").pvalue == fit.test({"I(k ** 2)": 0}).pvalue


def test_failures_may_be_worked_out(table):
    design = els.Design(table.assign(n=table["y"] + table["z"]))
    fit = design.fit(els.glm("y + (n - y) ~ 1", family="binomial"))
    assert fit.estimate == pytest.approx([np.log(table["y"].sum() / table["z"].sum())])


def test_a_binomial_quotient_is_a_share(table):
    fit = els.Design(table.assign(n=table["y"] + table["z"])).fit(els.glm("y / n ~ 1", family="binomial"))
    share = (table["y"] / (table["y"] + table["z"])).mean()
    assert fit.estimate == pytest.approx([np.log(share / (1 - share))])


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(k ^ z)", r"write \*\*"),
        ("I(~g * x)", "For .not."),
        ("I(p & k)", "For .and."),
        ("I(z > 1 & g)", "in brackets"),
        ("I(g | p == 1)", "in brackets"),
    ],
)
def test_operators_that_mean_something_else_give_a_warning(table, term, advice):
    with pytest.warns(els.ElsurveyWarning, match=advice):
        els.Design(table).fit(els.glm(f"y ~ {term}"))


@pytest.mark.parametrize(
    ("term", "advice"),
    [("I(k ^ x)", r"write \*\*"), ("np.log(k, x)", "takes 1 argument"), ("I(k > 2 & z > 3)", "in brackets")],
)
def test_and_where_they_fail_the_message_says_what_to_write(table, term, advice):
    with pytest.raises(els.ElsurveyError, match=advice):
        els.Design(table).fit(els.glm(f"y ~ {term}"))


@pytest.mark.parametrize(
    "formula",
    [
        *(f"y ~ {term}" for term in ("poly(x, 2)", "center(x)", "bs(x, df=4)", "I(x - x.mean())")),
        "y ~ C(x > x.quantile(0.2) + x.size / 60)",
        "scale(y) ~ x",
    ],
)
def test_coefficients_on_different_bases_are_not_compared_in_silence(table, formula):
    fits = els.Design(table).fit(els.glm(formula), by="g")
    with pytest.warns(els.ElsurveyWarning, match="cannot be compared"):
        els.join(fits)


@pytest.mark.filterwarnings("ignore:.*No row has", "ignore:.*alphabetical order")
@pytest.mark.parametrize("terms", ["kind", "kind + kind:x", "C(kind, contr.poly)"])
def test_nor_are_those_against_different_reference_levels(table, terms):
    kind = np.where(table["p"], "c", np.where(table["g"], "b", "a"))
    design = els.Design(table.assign(kind=kind))
    fits = design.fit(els.glm(f"y ~ {terms}"), by="g")
    with pytest.warns(els.ElsurveyWarning, match="cannot be compared"):
        els.join({0: fits[0], "between": design.fit(els.glm("z ~ k")), 1: fits[1]})


def test_coefficients_on_one_basis_are(table):
    formula = "y ~ I(x - 1) + np.log(k) + C(p) + poly(z, 2, raw=True)"
    fits = els.Design(table).fit(els.glm(formula), by="g")
    np.testing.assert_allclose(fits.contrast({0: 1, 1: -1}).estimate, fits[0].estimate - fits[1].estimate)


@pytest.mark.parametrize("terms", ["0 + kind", "C(kind, contr.treatment('c'))"])
def test_a_missing_first_level_changes_no_fixed_basis(table, terms):
    kind = np.where(table["p"], "c", np.where(table["g"], "b", "a"))
    assert len(els.join(els.Design(table.assign(kind=kind)).fit(els.glm(f"y ~ {terms}"), by="g")).names) == 4


def test_fits_of_the_same_rows_share_their_basis(table):
    design = els.Design(table)
    assert len(els.join({name: design.fit(els.glm(f"{name} ~ I(x - x.mean())")) for name in "yz"}).names) == 4
    codings = {terms: design.fit(els.glm(f"y ~ {terms}")) for terms in ("C(g)", "C(g) + C(g):x", "0 + C(g)")}
    assert len(els.join(codings).names) == 8


def test_a_bit_of_whole_floats_is_a_factor(table):
    fit = els.Design(table.assign(k=1.0 * table["k"])).fit(els.glm("y ~ C(k & 4)"))
    assert fit.names == ["Intercept", "C(k & 4)[T.4]"]


@pytest.mark.slow
def test_altered_flags_may_be_combined(table):
    arguments = table.assign(h=1 * table["p"]), els.sampling.Simple(60), els.glm("y ~ I(g & h)")
    altered, plain = (
        els.simulate(*arguments, replications=3, **options).replicates()["estimate"]
        for options in ({"alter": lambda key, sample: {"g": sample["g"]}}, {})
    )
    np.testing.assert_allclose(altered, plain)
