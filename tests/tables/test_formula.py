import tracemalloc

import cloudpickle
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import elsurvey as els
from elsurvey.estimands.variables import read_variables
from elsurvey.tables.formula import formula_columns, read_formula
from elsurvey.tables.table import Table

ROWS = 200
ALL = np.ones(ROWS, bool)
# Factors that Formulaic accepts, each of which has one value for a row whatever the other rows are.
FACTORS = [
    *["x", "k", "p", "g", "rank", "`my x`", "Q('my x')", "np.log(age)", "I(x**2)", "{x * k}", "I(p & (k > 0))"],
    *["I(~p)", "I(rank >= 'mid')", "I(g + '~' == 'a~')", "I(k.astype(str) == '1')", "I(k & 1)", "g.str.upper()"],
    *[
        "C(k)",
        "k.astype(str)",
        "C(p)",
        "C(age // 30)",
        "C(x > 0)",
        "C(np.floor(age / 40))",
        "C(g, Treatment('b'))",
        "C(g, contr.sum)",
    ],
    *["C(rank, contr.poly)", "C(k, contr.helmert)", "C(g, contr.SAS)", "C(rank, contr.diff)", "I(rank.cat.codes)"],
    *["C(g, levels=['c', 'a', 'b'])", "C(g, {'u': [1, 0, -1], 'v': [1, -2, 1]})", "hashed(age, levels=3)"],
    *["center(x)", "scale(`my x`)", "standardize(age)", "poly(x, 2)", "bs(x, df=4)", "cr(age, df=3)"],
    "bs(x, df=4, include_intercept=True)",
]


@pytest.fixture
def data():
    generator = np.random.default_rng(5)
    columns = {
        "y": generator.normal(size=ROWS),
        "x": generator.normal(size=ROWS),
        "my x": generator.normal(size=ROWS),
        "age": generator.integers(18, 90, ROWS),
        "k": generator.integers(0, 3, ROWS),
        "p": generator.random(ROWS) < 0.5,
        "g": generator.choice(list("abc"), ROWS),
        "rank": pd.Categorical.from_codes(generator.integers(0, 3, ROWS), ["low", "mid", "high"], ordered=True),
    }
    return pd.DataFrame(columns)


def generated(count, seed):
    generator = np.random.default_rng(seed)
    for _ in range(count):
        terms = [
            generator.choice([":", "*", "/"]).join(generator.choice(FACTORS, generator.integers(1, 4), replace=False))
            for _ in range(generator.integers(1, 3))
        ]
        yield f"y ~ {' + '.join(terms)}{generator.choice(['', '', ' - 1'])}"


def matrix(formula, data, used=ALL):
    terms, values = read_formula(formula, Table(data), used)
    return pd.DataFrame(values[2:].T, columns=terms.names)


def variables(formula, data, missing="error", *, strict=True):
    return read_variables(els.glm(formula), Table(data), ALL, ALL, missing, None, strict=strict)


def test_model_matrices_are_formulaics(data):
    table = Table(data)
    for formula in [
        *(f"y ~ {right_side}" for right_side in [*FACTORS, ".", "2.5:x + g", "(g + x + p)**2"]),
        *generated(60, 1),
    ]:
        left, right = formulaic.model_matrix(formula, data, context={})
        terms, values = read_formula(formula, table, ALL)
        assert terms.names == tuple(right.columns), formula
        assert terms.groups == {
            str(term): tuple(indices) for term, indices in right.model_spec.term_indices.items() if indices
        }
        np.testing.assert_allclose(values[2:].T, right.to_numpy(float), rtol=1e-13, atol=1e-13, err_msg=formula)
        np.testing.assert_array_equal(values[:2], [left["y"], np.zeros(ROWS)])


def test_matrices_depend_on_neither_library_nor_column_types_nor_row_order(data):
    def polars(frame):
        return pl.from_pandas(frame).with_columns(pl.col("rank").cast(pl.String).cast(pl.Enum(["low", "mid", "high"])))

    def retyped(frame):
        return frame.assign(
            g=frame["g"].str.encode("ascii"), age=frame["age"].astype("uint8"), x=frame["x"].astype("O")
        )

    order = np.random.default_rng(2).permutation(ROWS)
    converters = polars, retyped, pa.Table.from_pandas, pd.DataFrame.convert_dtypes
    table, others = Table(data), [Table(convert(data.iloc[order])) for convert in converters]
    for formula in generated(40, 3):
        terms, values = read_formula(formula, table, ALL)
        for other in others:
            other_terms, shuffled = read_formula(formula, other, ALL)
            assert other_terms.names == terms.names
            np.testing.assert_allclose(shuffled, values[:, order], rtol=1e-10, atol=1e-10, err_msg=formula)


def test_terms_give_the_fits_own_values_on_a_few_new_rows_after_pickling(data):
    new = Table(pl.from_pandas(data.drop(columns="y").astype({"rank": str, "g": "category"})[:4]))
    for formula in [*(f"y ~ {right_side}" for right_side in FACTORS), *generated(15, 4)]:
        terms, values = read_formula(f"{formula} + offset(x / 2)", Table(data), ALL)
        offset, found = cloudpickle.loads(cloudpickle.dumps(terms)).on(new, np.array([True, False, True, True]))
        np.testing.assert_allclose(np.vstack([offset, found]), values[1:, [0, 2, 3]], atol=1e-12, err_msg=formula)


@pytest.mark.parametrize("fixed", [{"g": "c"}, {"rank": "mid", "x": 1}, {"k": 2.0}, {"p": True}])
def test_a_fixed_column_takes_one_value(data, fixed):
    formula = "~ g * center(x) + I(rank >= 'mid') + C(k) + I(p & (k > 0))"
    changed = data.assign(**fixed).astype(data.dtypes)
    expected = formulaic.model_matrix(formula, data).model_spec.get_model_matrix(changed)
    terms, _ = read_formula(formula, Table(data), ALL)
    np.testing.assert_allclose(terms.on(Table(data.drop(columns=list(fixed))), ALL, fixed)[1].T, expected)


@pytest.mark.parametrize(
    ("term", "change", "fixed", "message"),
    [
        ("g", {"g": "z"}, None, "'g' is 'z' in 200 rows, but the fit has only 'a', 'b', 'c'"),
        ("C(k)", {}, {"k": 7}, r"'C\(k\)' is 7 in 200 rows"),
        ("I(rank > 'low')", {"rank": "top"}, None, "'rank' is 'top'"),
        ("x", {"x": np.nan}, None, "'x' is missing in 200 rows"),
        ("x", {"x": "1"}, None, "'x' holds text"),
        ("I(g == '1')", {"g": 1}, None, "'g' holds numbers"),
        ("np.log(age)", {"age": -1}, None, "missing or undefined in 200 rows"),
        ("np.log(age)", {"age": 0}, None, "infinite in 200 rows"),
        ("bs(x, df=4)", {"x": 99}, None, "cannot be evaluated"),
        ("x", {}, {"g": "a"}, "Unknown column of the formula's terms 'g'"),
        ("x", {}, {"x": None}, "one value that is not missing"),
        ("I(x - x.mean())", {}, None, "depends on other rows"),
        ("C(x > x.median())", {}, None, "depends on other rows"),
    ],
)
def test_new_data_that_the_fit_cannot_speak_of_are_refused(data, term, change, fixed, message):
    terms, _ = read_formula(f"y ~ {term}", Table(data), ALL)
    with pytest.raises(els.ElsurveyError, match=message):
        terms.on(Table(data.assign(**change)), ALL, fixed)


def test_integers_do_not_overflow(data):
    data = data.assign(pay=data["age"] * 10_000, small=data["age"].astype("uint8"), id=2**62 + data["k"])
    pay, formula = data["pay"].astype(float), "~ 0 + I(pay**4) + np.power(pay, 5) + I(20 - small) + I(pay**-1)"
    found = matrix(f"{formula} + I(p + (k > 0)) + I(id % 2) + I(id * 4) + I(pay**4 > 1e23)", data)
    expected = [pay**4, pay**5, 20 - data["age"], 1 / pay, 1 * data["p"] + (data["k"] > 0), data["k"] % 2]
    np.testing.assert_allclose(found.T, [*expected, np.full(ROWS, 2.0**64), pay**4 > 1e23], rtol=1e-15)
    assert list(matrix("~ C(id)", data))[1:] == [f"C(id)[T.{2**62 + k}]" for k in (1, 2)]


def test_whole_floats_name_their_levels_as_integers(data):
    assert list(matrix("~ C(k)", data.assign(k=data["k"].where(data.index > 0))))[1:] == ["C(k)[T.1]", "C(k)[T.2]"]


def test_a_column_may_have_the_name_of_a_function(data):
    data = data.assign(offset=data["x"], scale=data["age"], C=data["k"], **{"µg": data["y"]})
    formula = "y ~ offset(offset) + scale(scale) + C(C) + abs(µg)"
    assert set(formula_columns(formula, Table(data))) == {"y", "offset", "scale", "C", "µg"}
    expected = read_formula("y ~ offset(x) + scale(age) + C(k) + abs(y)", Table(data), ALL)[1]
    np.testing.assert_array_equal(read_formula(formula, Table(data), ALL)[1], expected)


@pytest.mark.parametrize(
    "term",
    [
        "C(np.where(age > 80, np.nan, k))",
        "g.where(age <= 80)",
        "C(np.sqrt(80 - age) > 5)",
        "I(g.where(age <= 80) != 'a')",
        "C(np.where(age > 80, 'old', g), levels=['a', 'b', 'c'])",
        "np.sqrt(80 - age):g",
        "center(np.sqrt(80 - age))",
        "offset(np.sqrt(80 - age))",
    ],
)
def test_a_value_that_goes_missing_in_a_formula_is_missing(data, term):
    formula, old = f"y ~ x + {term}", (data["age"] > 80).to_numpy()
    with pytest.raises(els.ElsurveyError, match=f"{old.sum()} rows have missing values"):
        variables(formula, data)
    dropped, batch = variables(formula, data, "drop"), variables(formula, data, strict=False)
    assert dropped.incomplete.tolist() == old.tolist() and dropped.counted.tolist() == (~old).tolist()
    np.testing.assert_allclose(dropped.values, read_formula(formula, Table(data), ~old)[1], atol=1e-14)
    assert batch.counted.all() and np.isnan(batch.values).any(axis=0).tolist() == old.tolist()


def test_numbers_stored_as_text_need_a_conversion_or_c(data):
    data = data.assign(code=data["k"].astype(str))
    for term in ("code", "np.log(code)", "I(2 * code)"):
        with pytest.raises(els.ElsurveyError, match=r"'code' holds text.*write C\(code\)"):
            matrix(f"y ~ {term}", data)
    np.testing.assert_array_equal(matrix("~ C(code) + x:code.astype(float)", data), matrix("~ C(k) + x:k", data))


def test_an_empty_domain_has_the_terms_of_the_whole_table(data):
    data = data.assign(hours=data["x"].astype(object).where(data["p"], "not asked"), blank=np.nan)
    assert list(matrix("y ~ hours + g", data, ~ALL)) == ["Intercept", "hours", "g[T.b]", "g[T.c]"]
    assert list(matrix("y ~ center(blank)", data)) == ["Intercept", "center(blank)"]


def test_a_response_model_must_be_defined_in_every_row(data):
    with pytest.raises(els.ElsurveyError, match=r"response model's term 'np.log\(x\)' is missing or undefined"):
        read_variables(els.mean("y"), Table(data), ALL, ALL, "error", "p ~ np.log(x) + I(~p)", strict=True)


@pytest.mark.parametrize(
    ("term", "absent", "fields", "note"),
    [
        ("g", "g == 'a'", ["T.c"], "level 'a' of 'g', so 'b' is the reference"),
        ("g", "g == 'b'", ["T.c"], None),
        ("g - 1", "g == 'a'", ["b", "c"], None),
        ("rank", "rank == 'low'", ["T.high"], "level 'low' of 'rank', so 'mid' is"),
        ("C(k)", "k == 0", ["T.2"], "level 0 of 'C(k)', so 1 is"),
        ("C(age // 30)", "age < 30", ["T.2"], "level 0 of 'C(age // 30)', so 1 is"),
        ("C(g, Treatment('b'))", "g == 'b'", ["T.c"], "level 'b' of \"C(g, Treatment('b'))\", so 'a' is"),
        ("C(g, Treatment('b'))", "g == 'a'", ["T.c"], None),
        ("C(g, contr.SAS)", "g == 'c'", ["T.a"], "so 'b' is"),
        ("C(g, levels=['c', 'b', 'a'])", "g == 'c'", ["T.a"], "so 'b' is"),
        ("C(g, contr.sum)", "g == 'c'", ["S.a"], "among the other levels"),
        ("I(rank >= 'mid')", "rank == 'mid'", [], None),
    ],
)
def test_absent_levels_get_no_coefficient_and_an_absent_reference_a_note(data, term, absent, fields, note):
    terms, _ = read_formula(f"y ~ {term}", Table(data), ~data.eval(absent).to_numpy())
    assert [name.rpartition("[")[2][:-1] for name in terms.names if name.endswith("]")] == fields
    assert [note in message for message in terms.notes] == [True] if note else not terms.notes


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | age", r"separated by \|"),
        ("y | x ~ age", r"separated by \|"),
        ("y ~ x - offset(age)", "not subtracted"),
        ("y ~ offset(x) - (k + offset(age))", "not subtracted"),
        ("y ~ I(-offset(age))", "inside another term"),
        ("y ~ x * offset(age)", "interaction"),
        ("y ~ offset(g)", "one numeric column"),
        ("y ~ 0", "no terms"),
        ("y ~ x +", "cannot be read"),
        ("y ~ I(x +)", "cannot be read"),
        ("y ~ x[:5]", "5 values for 200 rows"),
        ("y ~ nope(x)", "'nope.x.' cannot be evaluated"),
        ("y ~ C(g, Treatment('z'))", "do not suit its levels 'a', 'b', 'c'"),
        ("g ~ x", "one numeric column, but it gives 'a', 'b', 'c'"),
        ("y + x ~ k", "one numeric column, but it gives 'y', 'x'"),
        ("y ~ poly(x, 100000)", "100,000 parameters"),
    ],
)
def test_unsupported_formulas_are_refused(data, formula, message):
    with pytest.raises(els.ElsurveyError, match=message):
        variables(formula, data)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_terms_are_counted_before_the_matrix_is_built_and_it_is_built_in_place():
    rows = np.arange(20_000)
    table, used = Table({"y": rows * 1.0, "a": rows % 200, "b": rows // 100}), rows > 0

    def refused():
        for formula, count in {"y ~ C(a) * C(b)": "40,000", "y ~ C(a) + C(b)": "399"}.items():
            with pytest.raises(els.ElsurveyError, match=f"{count} parameters"):
                read_formula(formula, table, used)

    assert peak_bytes(refused) < 0.25 * 8 * 200 * len(rows)
    built = peak_bytes(lambda: read_variables(els.glm("y ~ C(a)"), table, used, used, "error", None, strict=True))
    assert built < 1.25 * 8 * 200 * len(rows)


def test_a_term_that_goes_missing_fails_only_its_own_sample_of_a_batch(data):
    x = np.tile(data["age"].to_numpy(float), (3, 1))
    x[1, 7] = -1
    batch = els.fit_batch(els.glm("y ~ center(np.log(x))"), {"y": data["y"], "x": x})
    slope = np.polyfit(np.log(data["age"]), data["y"], 1)[0]
    np.testing.assert_allclose(batch.estimate[:, 1], [slope, np.nan, slope])
