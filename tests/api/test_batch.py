import warnings

import numpy as np
import pytest

import elsurvey as els


@pytest.fixture
def stacked(people):
    generator = np.random.default_rng(4)
    orders = [generator.permutation(120) for _ in range(5)]
    samples = [people.assign(y=people["y"] + generator.normal(size=120)).iloc[order] for order in orders]
    return samples, {name: np.stack([sample[name] for sample in samples]) for name in people}


ROLES = {"weight": "w", "strata": "stratum", "cluster": "cluster", "fpc": "first_stage"}


@pytest.mark.parametrize("estimand", [els.mean("y"), els.quantile("y", 0.3), els.glm("y ~ x")])
def test_a_batch_equals_single_fits(stacked, estimand):
    samples, arrays = stacked
    batch, fits = (
        els.fit_batch(estimand, arrays, **ROLES),
        [els.Design(sample, **ROLES).fit(estimand) for sample in samples],
    )
    for name in ("estimate", "se", "df", "status"):
        np.testing.assert_allclose(getattr(batch, name), [getattr(fit, name) for fit in fits], rtol=1e-10)
    np.testing.assert_allclose(batch.confint(0.9), [fit.confint(0.9) for fit in fits], rtol=1e-8)
    np.testing.assert_allclose(
        batch.deviance(batch.estimate[0]), [fit.deviance(batch.estimate[0]) for fit in fits], atol=1e-8
    )


def test_one_bad_sample_never_raises(stacked):
    _, arrays = stacked
    expected = els.fit_batch(els.mean("y"), arrays, **ROLES).confint()[4]
    arrays["y"][0, 3], arrays["w"][1, 3], arrays["y"][2] = np.nan, -1, 7
    arrays["cluster"][3], arrays["first_stage"][3] = 0, 0.5
    batch = els.fit_batch(els.mean("y"), arrays, **ROLES)
    invalid = els.Status.INVALID_INPUT
    assert batch.status.tolist() == [invalid, invalid, els.Status.DEGENERATE, invalid, els.Status.CONVERGED]
    with pytest.warns(els.ElsurveyWarning, match="of 5 samples"):
        ends = batch.confint()
    assert np.isnan(ends[:4]).all() and (batch.interval_status()[:, 0] == batch.status).all()
    np.testing.assert_allclose(ends[4], expected, rtol=1e-12)


def test_chunks_keep_their_order_and_arrays_may_be_shared():
    y, weight = np.random.default_rng(0).exponential(size=(2100, 100)), np.linspace(1, 2, 100)
    batch = els.fit_batch(els.mean("y"), {"y": y}, weight=weight)
    np.testing.assert_allclose(batch.estimate[:, 0], y @ weight / weight.sum())
    for j in (0, 2047, 2048, 2099):
        np.testing.assert_allclose(
            batch.confint()[j], els.Design({"y": y[j]}, weight=weight).fit(els.mean("y")).confint(), rtol=1e-10
        )


def test_faults_that_all_samples_share_are_refused():
    y = np.ones((3, 10))
    faults = {
        "shapes are": {"weight": np.ones(9)},
        "negative or infinite in 10 rows": {"weight": -np.ones(10)},
        "Unknown column": {"strata": "h"},
    }
    for message, options in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            els.fit_batch(els.mean("y"), {"y": y}, **options)


def test_text_levels_come_from_all_samples_and_a_shared_column_keeps_its_order(people):
    text, y = np.array([["a"] * 120, ["a", "b"] * 60]), np.stack([people["y"]] * 2)
    estimand = els.equation(lambda theta, row: row["y"] + (row["k"] == "b") - theta, start=0)
    np.testing.assert_allclose(
        els.fit_batch(estimand, {"y": y, "k": text}).estimate[:, 0], y.mean() + np.array([0, 0.5])
    )
    group = people["group"].astype("category").cat.reorder_categories(list("rqp"))
    assert els.fit_batch(els.glm("y ~ g"), {"y": y, "g": group}).names == ["Intercept", "g[T.q]", "g[T.p]"]
    with pytest.raises(els.ElsurveyError, match="another order"):
        els.fit_batch(els.mean("y"), {"y": people["y"]}, weight=people["w"].sort_values())


@pytest.mark.parametrize("small_sample", ["profile", False])
@pytest.mark.parametrize("estimand", [els.mean("y"), els.total("y")])
def test_the_shortcut_for_a_fixed_column_gives_the_profile_likelihoods_ends(estimand, small_sample):
    y, varied = np.random.default_rng(0).lognormal(0, 1.5, (4, 60)), np.linspace(0.1, 0.5, 60)
    certain = np.where(np.arange(60) < 55, 0.3, 1)
    for design in (
        {},
        {"fpc": np.full(60, 0.3)},
        {"fpc": certain, "weight": np.ones(60)},
        {"fpc": varied, "weight": np.ones(60)},
    ):
        batch = els.fit_batch(estimand, {"y": y}, small_sample=small_sample, **design)
        fits = [els.Design({"y": sample}, small_sample=small_sample, **design).fit(estimand) for sample in y]
        np.testing.assert_allclose(batch.se, [fit.se for fit in fits], rtol=1e-10)
        np.testing.assert_allclose(batch.confint(), [fit.confint() for fit in fits], rtol=1e-8)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_domains_calibration_and_tests_are_those_of_single_fits(stacked, compiled):
    (samples, arrays), estimand = stacked, els.glm("y ~ x + z")
    known = {"means": {"x": 2}, "totals": {"group": {"p": 500, "q": 450, "r": 550}}}
    arrays["inside"] = np.where(arrays["z"] > -1, 1.0, 0.0)
    arrays["x"][0, arrays["inside"][0].argmin()], arrays["inside"][1, 0] = np.nan, np.nan
    batch = els.fit_batch(estimand, arrays, **ROLES, where="inside", calibrate=known, compile=compiled)
    fits = [
        els.Design(sample, **ROLES).calibrate(**known).fit(estimand, where=sample["z"] > -1) for sample in samples[2:]
    ]
    slopes = np.linspace(0.8, 1.2, 5)
    with pytest.warns(els.ElsurveyWarning, match="2 of 5 samples"):
        found = batch.test({"x": slopes, "z": 0})
    assert (found.status[:2] == els.Status.INVALID_INPUT).all() and np.isnan(found.pvalue[:2]).all()
    expected = [fit.test({"x": slope, "z": 0}) for fit, slope in zip(fits, slopes[2:])]
    np.testing.assert_allclose(np.transpose(found)[2:], expected, rtol=1e-7)
    if not compiled:
        with pytest.warns(els.ElsurveyWarning, match="2 of 5 samples"):
            np.testing.assert_allclose(batch.confint()[2:], [fit.confint() for fit in fits], rtol=1e-8)
            np.testing.assert_allclose(batch.test("z").pvalue[2:], [fit.test("z").pvalue for fit in fits], rtol=1e-7)


@pytest.mark.parametrize("already_calibrated", [[1, 1, 1], [0, 1, 0]])
def test_each_sample_takes_residuals_or_not_as_it_would_alone(already_calibrated):
    generator, stratum = np.random.default_rng(0), np.repeat([0, 1, 2], 20)
    x = generator.normal(5, 1, (3, 60)) + stratum
    slope = (3700 - 10 * x.sum(axis=1)) / (x * x).sum(axis=1) * already_calibrated
    data = {"x": x, "y": x + generator.normal(size=x.shape) + 5 * stratum, "w": 10 + slope[:, None] * x}
    roles, margins = {"weight": "w", "strata": stratum}, {"totals": {"x": 3700}}
    batch = els.fit_batch(els.total("y"), data, **roles, calibrate=margins)
    for j in range(3):
        fit = (
            els.Design({name: column[j] for name, column in data.items()}, **roles)
            .calibrate(**margins)
            .fit(els.total("y"))
        )
        np.testing.assert_allclose(batch.se[j], fit.se, rtol=1e-8)
        np.testing.assert_allclose(batch.confint()[j], fit.confint(), rtol=1e-8)


@pytest.mark.slow
def test_one_samples_weak_denominator_leaves_the_joint_test_of_another_alone():
    generator = np.random.default_rng(0)
    a, b = generator.gamma(2, size=(2, 2, 40))
    data = {"a": a, "b": b, "x": generator.normal(size=(2, 40)) + np.array([[3], [0.2]])}
    ratios, null = els.ratio(["a", "b"], "x"), [0.8, 0.8]
    with warnings.catch_warnings(action="ignore"):  # the second sample's intervals are unbounded
        found = els.fit_batch(ratios, data).test(null).pvalue
        alone = [
            els.Design({name: column[j] for name, column in data.items()}).fit(ratios).test(null) for j in range(2)
        ]
    np.testing.assert_allclose(found, [test.pvalue for test in alone], rtol=1e-6)
