"""Imputed columns that lack a category in some imputations, or that the design itself was made from."""

import warnings

import numpy as np
import pandas as pd
import pytest

import elsurvey as els

LEVELS = ["low", "rare", "mid", "high"]


@pytest.fixture
def answers(people):
    """Three imputations of one column. The first lacks "rare"."""
    usual = people["group"].map({"p": "low", "q": "mid", "r": "high"})
    return [usual, usual.mask(people.index % 11 == 0, "rare"), usual.mask(people.index % 13 == 0, "rare")]


def assert_is_rubins(pooled, fits):
    """The fits are those of the categories' indicators, one for each imputation."""
    estimates = np.array([fit.estimate for fit in fits])
    within = np.where(estimates == 0, 0, [fit.se**2 for fit in fits])  # a column of zeros has no se of its own
    variance = within.mean(axis=0) + (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1)
    np.testing.assert_allclose(pooled.estimate, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.se**2, variance)
    lower, upper = pooled.confint().T
    assert ((lower < pooled.estimate) & (pooled.estimate < upper)).all()


@pytest.mark.parametrize(("of_labels", "of_indicators"), [(els.proportion, els.mean), (els.total, els.total)])
@pytest.mark.parametrize(
    "change",
    [
        lambda design: design,
        lambda design: design.to_replicates("jkn"),
        lambda design: design.calibrate(totals={"x": 3100}),
    ],
    ids=["clusters", "replicates", "calibrated"],
)
def test_an_absent_category_counts_as_zero(people, clustered, answers, of_labels, of_indicators, change):
    columns = [pd.Categorical(answer, LEVELS) for answer in answers]
    imputed = change(clustered(people).imputed({"answer": columns}))
    whole, by_event = imputed.fit(of_labels("answer")), imputed.fit(of_labels("answer"), by="event")
    assert whole.names == by_event[True].names == [f"answer[{level}]" for level in LEVELS]

    designs = [change(clustered(people.join(pd.get_dummies(column)))) for column in columns]
    for pooled, where in ((whole, None), (by_event[True], "event")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", els.ElsurveyWarning)  # a total of zeros has no interval of its own
            fits = [design.fit(of_indicators(LEVELS), where=where) for design in designs]
        assert_is_rubins(pooled, fits)


def test_separate_fits_are_matched_by_category(people, clustered):
    columns = [people["group"].replace(merged) for merged in ({"p": "r"}, {"q": "r"})]
    pooled = els.pool([clustered(people.assign(group=column)).fit(els.proportion("group")) for column in columns])
    assert pooled.names == ["group[p]", "group[q]", "group[r]"]
    indicators = [pd.get_dummies(pd.Categorical(column, list("pqr"))) for column in columns]
    assert_is_rubins(pooled, [clustered(people.join(each)).fit(els.mean(list("pqr"))) for each in indicators])
    assert pooled.test(pooled.estimate).pvalue == pytest.approx(1)


def test_an_absent_category_under_a_model_of_response(people, clustered, answers):
    columns = [answer.where(people.index % 4 > 0) for answer in answers[:2]]
    estimand = els.proportion("answer")
    pooled = clustered(people).imputed({"answer": columns}).fit(estimand, response="~ x")
    fits = [clustered(people.assign(answer=column)).fit(estimand, response="~ x") for column in columns]
    shares = pd.DataFrame([dict(zip(fit.names, fit.estimate)) for fit in fits]).fillna(0).mean()
    np.testing.assert_allclose(pooled.estimate, shares[pooled.names])


def test_tables_and_tests_count_an_absent_category(people, design, answers):
    imputed = design.imputed({"answer": answers})
    found = imputed.describe("answer", by="event", numbers=True).query("group == 'Overall'").set_index("level")
    for level in LEVELS:
        indicators = np.array([answer == level for answer in answers])
        np.testing.assert_allclose(
            found.loc[level, "estimate"], np.average(indicators.mean(axis=0), weights=people["w"])
        )
        assert found.loc[level, "count"] == round(indicators.sum() / 3)

    # A row of no weight gives the first imputation the category, and changes nothing else.
    with_spare_row = pd.concat([people, people[:1].assign(w=0)], ignore_index=True)
    spare = els.Design(with_spare_row, weight="w", strata="stratum", cluster="cluster")
    expected = spare.imputed({"answer": [[*answer, "rare"] for answer in answers]}).independence("answer", "event")
    np.testing.assert_allclose(imputed.independence("answer", "event")[:3], expected[:3])
    np.testing.assert_allclose(found["pvalue"], expected.pvalue)


def test_unrelated_categories_are_still_refused(people, design):
    recoded = design.imputed({"answer": [people["group"], people["group"].str.upper()]})
    calls = [
        lambda: recoded.fit(els.proportion("answer")),
        lambda: recoded.independence("answer", "event"),
        lambda: els.pool([design.fit(els.proportion(name)) for name in ("group", "stratum")]),
    ]
    for call in calls:
        with pytest.raises(els.ElsurveyError, match=r"different (parameters|categories)"):
            call()


def test_no_column_of_a_design_is_imputed(people, clustered, design):
    replicates = pd.DataFrame(design.to_replicates("jkn").replicate_weights).add_prefix("r")
    table = people.join(replicates).assign(p=1 / people["w"], one=1, many=50, all=100 * people["x"])
    rhc = {"size": "x", "group_total": "all", "group_count": "many"}
    cases = [
        (clustered(table), ["w", "stratum", "cluster"]),
        (clustered(table, weight=table["w"].to_numpy()), ["w"]),
        (clustered(table, weight=None, prob="p", fpc="many"), ["p", "many"]),
        (clustered(table, weight=["w", "x"]).to_replicates("jkn"), ["w", "x"]),
        (clustered(table).imputed({"a": ["x", "y"]}), ["w"]),
        (els.Design.poisson(table, prob="p"), ["p"]),
        (els.Design.rhc(table, **rhc), rhc.values()),
    ]
    for given in (r"r\d+", list(replicates), replicates):
        cases.append((els.Design.replicate(table, weight="w", replicates=given, method="jkn"), ["w", "r7"]))
    for declared, names in cases:
        for name in names:
            with pytest.raises(els.ElsurveyError, match=f"Column '{name}' declares the design"):
                declared.imputed({name: ["y", "z"]})


def test_the_remedies_for_an_imputed_weight_work(people, clustered, design):
    weights = [factor * people["w"] for factor in (2, 3)]
    with pytest.raises(els.ElsurveyError, match=r"pass their fits to pool.*another name"):
        design.imputed({"w": weights})
    pooled = els.pool([clustered(people, weight=weight).fit(els.total("y")) for weight in weights])
    np.testing.assert_allclose(pooled.estimate, 2.5 * people["w"] @ people["y"])
    renamed = design.imputed({"other": weights}).fit(els.total("other"))
    np.testing.assert_allclose(renamed.estimate, 2.5 * people["w"] @ people["w"])


def test_a_margin_is_imputed_before_it_is_calibrated_on(people, design):
    columns = [people["x"], people["x"] + people["z"] / 10]
    cell_counts = people.groupby(["group", "event"])["w"].sum()
    for name, margins in [
        ("x", {"means": {"x": 2.1}}),
        ("x", {"quantiles": {"x": {0.5: 1.9}}}),
        ("event", {"totals": {("group", "event"): cell_counts}}),
    ]:
        with pytest.raises(els.ElsurveyError, match=rf"calibrated on column '{name}'.*imputed\(\) before calibrate"):
            design.calibrate(**margins).imputed({name: columns})

    in_order = design.imputed({"x": columns}).calibrate(means={"x": 2.1})
    np.testing.assert_allclose(in_order.fit(els.mean("x")).estimate, 2.1)
    calibrated = design.calibrate(means={"x": 2.1})
    renamed = calibrated.imputed({"other": columns}).fit(els.mean("other"))
    np.testing.assert_allclose(renamed.estimate, np.average(np.mean(columns, axis=0), weights=calibrated.weights))
