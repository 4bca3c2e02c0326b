"""A decimal that was stored in single precision equals the decimal that the user writes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elsurvey as els
from elsurvey.tables.decimals import as_written
from elsurvey.tables.table import Table

STORES = {
    "float32": lambda table: table.astype({"v": "float32"}),
    "widened": lambda table: table.astype({"v": "float32"}).astype({"v": float}),
    "polars": lambda table: pl.from_pandas(table.astype({"v": "float32"})),
}


@pytest.fixture
def table():
    generator = np.random.default_rng(0)
    tenths = generator.integers(1, 10, 200)
    return pd.DataFrame({"tenths": tenths, "v": tenths / 10, "u": 0.3, "y": generator.normal(size=200)})


def test_every_short_decimal_comes_back_and_nothing_else_moves():
    generator = np.random.default_rng(1)
    decimals = generator.integers(-999_999, 999_999, 20_000) / 10.0 ** generator.integers(1, 13, 20_000)
    np.testing.assert_array_equal(as_written(decimals.astype(np.float32).astype(float)), decimals)
    assert as_written(np.float32([12345.67]).astype(float)) == 12345.67

    exact = np.r_[generator.normal(size=999), np.arange(1024) / 1024, 600_000.125, 2.0**40, 1e300, np.inf, np.nan]
    assert as_written(exact) is exact


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    ("term", "in_tenths"),
    [
        ("I(v <= 0.3)", "tenths <= 3"),
        ("I(0.7 <= v)", "tenths >= 7"),
        ("I(v == u)", "tenths == 3"),
        ("I(10 * v > 3)", "tenths > 3"),
        ("I(v >= 0.30000001192092896)", "tenths >= 3"),
        ("I(v == np.float32(0.3))", "tenths == 3"),
        ("I(v >= np.float32(0.3))", "tenths >= 3"),
        ("v.isin([0.1, 0.7])", "tenths in [1, 7]"),
        ("v.between(0.3, 0.6)", "3 <= tenths <= 6"),
        ("np.where(v > 0.3, 1, 0)", "tenths > 3"),
        ("np.digitize(v, [0.7])", "tenths >= 7"),
        ("np.floor(10 * v)", "tenths"),
    ],
)
def test_a_formula_compares_decimals(table, store, term, in_tenths):
    fit = els.Design(STORES[store](table)).fit(els.glm(f"y ~ {term}"))
    np.testing.assert_allclose(fit.estimate, np.polyfit(1.0 * table.eval(in_tenths), table["y"], 1)[::-1])


@pytest.mark.parametrize("store", STORES)
def test_levels_are_the_decimals(table, store):
    fit = els.Design(STORES[store](table)).fit(els.glm("y ~ C(v, Treatment(0.3))"))
    means = table.groupby("tenths")["y"].mean()
    assert fit.names[1].endswith("[T.0.1]") and fit.estimate[0] == pytest.approx(means[3])
    for new in (np.array([0.7]), np.float32([0.7])):
        assert fit.predict({"v": new}).estimate == pytest.approx([means[7]])


def test_sums_use_the_values_as_they_are(table):
    stored = STORES["widened"](table)
    fit = els.Design(stored).fit(els.glm("y ~ np.log(v)"))
    np.testing.assert_allclose(fit.estimate, np.polyfit(np.log(stored["v"]), table["y"], 1)[::-1], rtol=1e-12)


@pytest.mark.parametrize("store", STORES)
def test_a_row_on_the_poverty_line_is_not_below_it(table, store):
    fit = els.Design(STORES[store](table)).fit(els.poverty_rate("v", line=0.7))
    assert fit.estimate == pytest.approx([(table["tenths"] < 7).mean()])


@pytest.mark.parametrize("margins", [{"quantiles": {"v": {0.3: 0.3}}}, {"means": {"v": {0.3: 0.2}}}])
def test_margins_meet_decimals(table, margins):
    stored, clean = (els.Design(data).calibrate(**margins) for data in (STORES["float32"](table), table))
    for name in ("estimate", "se"):
        found, expected = (getattr(design.fit(els.mean("y")), name) for design in (stored, clean))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_quantile_above_its_stored_value_keeps_the_values_that_a_checkpoint_records(table):
    stored = STORES["float32"](table)
    (margin,) = els.Design(stored).calibrate(quantiles={"v": {0.75: 0.7}})._margins
    np.testing.assert_array_equal(margin.values.ravel(), stored["v"])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.3, float(np.float32(0.3))])
def test_a_users_function_compares_decimals(table, limit):
    share = els.equation(lambda theta, row: (row["v"] == limit) - theta, start=0.5)
    assert els.Design(STORES["float32"](table)).fit(share).estimate == pytest.approx([(table["tenths"] == 3).mean()])


@pytest.mark.slow
@pytest.mark.parametrize("estimand", [els.glm("y ~ I(v <= 0.3)"), els.glm("y ~ C(v)"), els.poverty_rate("v", line=0.7)])
def test_so_does_a_study_that_alters_the_column(table, estimand):
    stored, clean = (
        els.simulate(data, els.sampling.Simple(150), estimand, replications=3, **options).replicates()["estimate"]
        for data, options in [(STORES["float32"](table), {"alter": lambda key, rows: {"v": rows["v"]}}), (table, {})]
    )
    assert np.isfinite(clean).all()
    np.testing.assert_allclose(stored, clean)


def signatures_as_read_and_as_stored(estimand, data):
    table = Table(data)
    _, values = estimand.read(table, np.ones(table.rows, bool))
    stored = np.array([table.numbers(name) for name in estimand.columns(table)])
    assert not np.array_equal(values, stored)
    return estimand.signature(table, values), estimand.signature(table, stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimand",
    [
        els.equation(lambda theta, row: 0.3 * row["v"] - theta, start=0.5),
        els.nonlinear(lambda x, theta: theta[0] * x + 0.3, "y", "v", start=[1.0]),
        els.statistic(lambda weight, columns: 0.3 * (weight @ columns["v"]), "v"),
    ],
)
def test_a_constant_that_is_not_compared_leaves_a_checkpoint_its_study(table, estimand):
    as_read, as_stored = signatures_as_read_and_as_stored(estimand, STORES["float32"](table))
    assert as_read == as_stored


@pytest.mark.slow
def test_a_comparison_that_the_decimals_change_makes_another_study(table):
    share = els.equation(lambda theta, row: (row["v"] <= 0.3) - theta, start=0.2)
    as_read, as_stored = signatures_as_read_and_as_stored(share, STORES["float32"](table))
    assert as_read != as_stored
