import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import elsurvey as els
from elsurvey.estimands.variables import read_domain, read_variables
from elsurvey.tables.margins import read_margins
from elsurvey.tables.table import Table

pytestmark = pytest.mark.filterwarnings("error")
SAS_ZERO = 5.397605346934028e-79


def as_bytes(values):
    return [None if value is None else value.encode() for value in values]


def as_decimals(values):
    return [None if value is None else Decimal(str(value)) for value in values]


def in_two_chunks(values):
    return pa.chunked_array([pa.array(part).dictionary_encode() for part in (values[:20], values[20:])])


ORDER = ["low", "mid", "high"]
ANY = [list, pl.Series, pa.array, pd.array, lambda v: pd.Series(v, dtype=object), lambda v: pa.chunked_array([v])]
ANY += [lambda v: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(v)))]
# The levels in their right order, and the containers that must give them.
KINDS = {
    "text": (
        ["B", "a", "é"],
        [
            *ANY,
            as_bytes,
            in_two_chunks,
            pd.Categorical,
            lambda v: pl.Series(as_bytes(v)),
            lambda v: pa.array(as_bytes(v)).dictionary_encode(),
            lambda v: pd.Categorical(as_bytes(v)),
            lambda v: pl.Series(v, dtype=pl.Categorical),
            lambda v: pl.Series(v, dtype=pl.Categorical).to_arrow(),
            lambda v: pa.array(v).dictionary_encode(null_encoding="encode"),
        ],
    ),
    "declared": (
        ORDER,
        [
            lambda v: pd.Categorical(v, ["unused", *ORDER]),
            lambda v: pl.Series(v, dtype=pl.Enum(["unused", *ORDER])),
            lambda v: pl.Series(v, dtype=pl.Enum(ORDER)).to_arrow(),
            lambda v: pa.array(pd.Categorical(v, ORDER, ordered=True)),
        ],
    ),
    "integers": ([-3, 0, 7], [*ANY, as_decimals, pd.Series, lambda v: pl.Series(v, dtype=pl.Int8)]),
    "identifiers": ([2**62, 2**62 + 1, 2**62 + 2], [*ANY, as_decimals, lambda v: pl.Series(v, dtype=pl.UInt64)]),
    "Booleans": ([False, True], ANY),
    "floats": (
        [-1.5, 0.0, 2.25],
        [
            *ANY,
            as_decimals,
            lambda v: pl.Series(as_decimals(v)),
            lambda v: pa.array(as_decimals(v)),
            lambda v: np.array(v, np.float32),
            lambda v: np.array(v, ">f8"),
            lambda v: pa.array(np.array(v, float)),
            lambda v: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(np.array(v, float)))),
            lambda v: [SAS_ZERO if value == 0 else value for value in v],
            lambda v: pd.Categorical([SAS_ZERO if value == 0 else value for value in v]),
        ],
    ),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_labels_and_numbers_depend_on_neither_container_nor_row_order(kind, gaps):
    levels, containers = KINDS[kind]
    generator = np.random.default_rng(0)
    for container in containers * 3:
        codes = generator.permutation(np.resize(np.arange(-gaps, len(levels)), 40))
        values = [None if code < 0 else levels[code] for code in codes]
        table = Table({"v": container(values)})
        for labels in (table.labels("v"), table.labels(container(values)), Table(table.frame()).labels("v")):
            assert labels.levels == levels and labels.codes.tolist() == codes.tolist()
        assert table.missing(["v"]).tolist() == (codes < 0).tolist()
        if not isinstance(levels[0], str):
            np.testing.assert_array_equal(table.numbers("v"), np.array(values, float))


def test_an_arrow_table_keeps_the_order_of_a_pandas_categorical():
    table = pa.Table.from_pandas(pd.DataFrame({"v": pd.Categorical(["high", "low", "mid"], ORDER)}))
    assert Table(table).labels("v").levels == ORDER


def test_labels_of_mixed_types_do_not_depend_on_row_order():
    values = [(1, 2), "a", 3]
    assert Table({"v": values}).labels("v").levels == Table({"v": values[::-1]}).labels("v").levels


def test_columns_of_a_sas_file():
    table = Table(pd.DataFrame({"flag": [1, SAS_ZERO, np.nan], "town": [b"Li\xe8ge", b"", b"Gent"]}))
    np.testing.assert_array_equal(table.mask("flag", "where"), [1, 0, np.nan])
    assert table.labels("town").levels == ["Gent", "Liège"]
    assert table.missing(["town"]).tolist() == [False, True, False]


@pytest.mark.parametrize("convert_missing", [False, True])
def test_columns_of_a_stata_file(convert_missing):
    file = io.BytesIO()
    frame = pd.DataFrame({"x": [1.5, np.nan, 2], "level": pd.Categorical(["mid", None, "low"], ORDER)})
    frame.to_stata(file)
    table = Table(
        pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=convert_missing, convert_categoricals=False)
    )
    np.testing.assert_array_equal(table.numbers("x"), frame["x"])
    assert table.labels("level").codes.tolist() == [1, -1, 0] and table.missing(["x"]).tolist() == [False, True, False]


def test_a_series_in_another_order_is_refused_whichever_was_sorted(people):
    ordered = people.sort_values("y")
    for data, series in [(people, ordered["w"]), (ordered, people["w"]), (dict(ordered.items()), people["w"])]:
        with pytest.raises(els.ElsurveyError, match="weight series has the data's index in another order"):
            Table(data).numbers(series, "weight")
    with pytest.raises(els.ElsurveyError, match="'w' has the data's index in another order"):
        Table({"y": ordered["y"], "w": people["w"]})
    for positional in (ordered["w"], ordered["w"].to_numpy(), pl.Series(ordered["w"]), pa.array(ordered["w"])):
        np.testing.assert_array_equal(Table(ordered).numbers(positional), ordered["w"])


@pytest.mark.parametrize(
    ("estimand", "dtype"),
    [(els.mean("hours"), "category")]
    + [(estimand, object) for estimand in (els.mean("hours"), els.glm("hours ~ x"), els.glm("y ~ np.log(hours)"))],
)
def test_text_outside_the_domain_is_not_looked_at(people, estimand, dtype):
    everyone, asked = np.ones(120, bool), (people["x"] < 2).to_numpy()
    hours = people["w"].astype(object).where(asked, "not asked").astype(dtype)
    table = Table(people.assign(hours=hours))
    found = read_variables(estimand, table, everyone, asked, "error", None, strict=True)
    expected = read_variables(
        estimand, Table(people.assign(hours=people["w"])), everyone, asked, "error", None, strict=True
    )
    np.testing.assert_array_equal(found.values[:, asked], expected.values[:, asked])
    with pytest.raises(els.ElsurveyError, match="'hours' holds text, such as 'not asked'"):
        read_variables(estimand, table, everyone, everyone, "error", None, strict=True)


def test_rows_of_zero_weight_may_hold_anything_in_a_mask_or_a_margin():
    table, positive = Table({"m": [1, 0, 9], "x": [2.0, 3, "refused"]}), np.array([True, True, False])
    assert read_domain(table, positive, "m", "error")[0].tolist() == [True, False, False]
    assert read_margins(table, positive, totals={"x": 5})[0].values.tolist() == [[2, 3, 0]]


def test_margins_may_be_decimals_with_labels_as_the_file_has_them():
    table = Table({"x": [1.0, 2, 3], "g": [b"a", b"b", b"a"], "k": [SAS_ZERO, 1, 1]})
    totals = {"x": Decimal("6.5"), "g": {b"b": Decimal(1), "a": 2}, "k": {SAS_ZERO: 1, 1: 2}}
    margins = read_margins(
        table, np.ones(3, bool), size=Decimal(3), totals=totals, quantiles={"x": {Decimal("0.5"): Decimal(2)}}
    )
    assert [margin.known for margin in margins] == [(3,), (6.5,), (1, 2), (1, 2), (2,)]
    assert [margin.values.tolist() for margin in margins[2:4]] == [[[1, 0, 1]], [[0, 1, 1]]]


def test_other_libraries_exceptions_become_refusals_that_name_the_argument():
    table = Table(pl.DataFrame({"age": [1, 2], "ticked": [["a"], ["a", "b"]]}))
    twice = Table(pa.table([[1, 2], [3, 4]], names=["age", "age"]))
    requests = {
        "an expression for where": lambda: table.mask(pl.col("age") > 1, "where"),
        "for weight, not function": lambda: table.numbers(lambda rows: rows, "weight"),
        r"for weight, not DataFrame of shape \(2, 1\)": lambda: table.numbers(pl.DataFrame({"w": [1, 2]}), "weight"),
        "strata 'ticked' must hold one label a row": lambda: table.labels("ticked", "strata"),
        "'ticked' must hold numbers": lambda: table.numbers("ticked"),
        "weight array must hold numbers": lambda: table.numbers([[1], [2, 3]], "weight"),
        "Several columns are named 'age'": lambda: twice.numbers("age"),
        "for column 'y', not float": lambda: Table({"y": 1.5}),
        "Collect a lazy frame": lambda: Table(pl.LazyFrame({"y": [1]})),
    }
    for message, request in requests.items():
        with pytest.raises(els.ElsurveyError, match=message):
            request()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("w;y\n1;2\n", "one column whose name holds semicolons.*sep=';'"),
        ("w\ty\n1\t2\n", "one column whose name holds tabs"),
        ("ï»¿w,y\n1,2\n", "byte-order mark"),
        ("y, w\n1,2\n", "' w', which differs by spaces"),
        ("Survey of farms\nw,y\n1,2\n", "title above its header"),
        ("Survey of farms,\nw,y\n1,2\n", "title above its header"),
        ('w,y\n"1,5",2\n', "decimal commas"),
    ],
)
def test_a_misread_file_is_refused_with_the_cause(text, message):
    with pytest.raises(els.ElsurveyError, match=message):
        Table(pd.read_csv(io.StringIO(text))).numbers("w", "weight")


@pytest.mark.parametrize(("odd", "message"), [("north ", "spaces or case"), ("North", "spaces or case"), ("", "blank")])
def test_doubtful_labels_are_kept_with_a_warning(odd, message):
    with pytest.warns(els.ElsurveyWarning, match=f"Strata 'area' has .*{message}"):
        assert len(Table({"area": ["north", "south", odd]}).labels("area", "strata").levels) == 3


def test_columns_as_the_first_release_read_them():
    table = Table({"sas": [SAS_ZERO, 1], "raw": pl.Series([b"a", b"b"]), "k": pa.chunked_array([[1, None]])})
    assert table.as_released("sas").tolist() == [SAS_ZERO, 1] and table.as_released("raw").tolist() == [b"a", b"b"]
    assert table.as_released("k").dtype == float and table.as_released([Decimal("1.0"), None]).dtype == object


def test_importing_the_package_imports_no_table_or_plot_library():
    # pandas imports Arrow by itself where it is installed.
    program = "import sys, pandas; old = set(sys.modules); import elsurvey; print(*set(sys.modules) - old)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "elsurvey" in modules and not {"formulaic", "polars", "pyarrow", "matplotlib.pyplot"} & set(modules)
