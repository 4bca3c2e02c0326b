"""A batch says what single fits of its samples say."""

import warnings

import numpy as np
import pytest

import elsurvey as els

INVALID = els.Status.INVALID_INPUT


def heard(call):
    """The text of each warning that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", els.ElsurveyWarning)
        call()
    return [str(warning.message) for warning in caught]


def alone(data, j):
    return {name: column[j] for name, column in data.items()}


@pytest.fixture
def data():
    generator, shape = np.random.default_rng(0), (6, 40)
    return {
        "x": generator.normal(size=shape),
        "y": generator.gamma(3, size=shape),
        "r": 1.0 * (generator.random(shape) < 0.7),
        "w": np.full(shape, 10.0),
        "inside": np.ones(shape),
        "hits": generator.integers(1, 9, shape) * 1.0,
    }


def test_a_caution_comes_once_with_the_count_of_single_fits(data):
    data["case"] = 1.0 * (np.arange(40) < np.array([2, 20, 3, 20, 20, 3])[:, None])
    model = els.glm("case ~ x", family="binomial")
    singles = [note for j in range(6) for note in heard(lambda j=j: els.Design(alone(data, j)).fit(model))]
    assert len(singles) == 3
    assert heard(lambda: els.fit_batch(model, data).confint()) == [f"{singles[0]} This applies to 3 of 6 samples."]


def test_a_note_on_the_formula_comes_once(data):
    data["vote"] = np.where(np.arange(40) % 2, "left", "right")
    model = els.glm("vote ~ x", family="binomial")
    single = heard(lambda: els.Design({"vote": data["vote"], "x": data["x"][0]}).fit(model))
    assert len(single) == 1 and heard(lambda: els.fit_batch(model, data)) == single


def test_a_large_fraction_is_judged_in_each_sample_and_on_its_own_clusters(data):
    fpc = np.repeat([[0.01], [0.5], [0.01], [0.01], [0.5], [0.01]], 40, axis=1)
    (note,) = heard(lambda: els.fit_batch(els.mean("y"), data, fpc=fpc, response="r ~ x"))
    assert note.startswith("response= assumes") and note.endswith("2 of 6 samples.")
    cluster = np.arange(40) // np.arange(1, 7)[:, None]
    assert heard(lambda: els.fit_batch(els.mean("y"), data, cluster=cluster, response="r ~ x")) == []


FAULTS = {
    "response code": ("r", 2, els.mean("y"), {"response": "r ~ x"}),
    "negative count": ("hits", -1, els.glm("cbind(hits, w) ~ x", family="binomial"), {}),
    "mark of the domain": ("inside", 2, els.mean("y"), {"where": "inside", "missing": "drop"}),
    "missing value": ("y", np.nan, els.mean("y"), {}),
    "infinite value": ("y", np.inf, els.mean("y"), {}),
    "negative weight": ("w", -1, els.mean("y"), {}),
    "response out of range": ("hits", -1, els.glm("hits ~ x", family="poisson"), {}),
}


@pytest.mark.parametrize(
    "fault", [pytest.param(fault, marks=[pytest.mark.slow] * (fault == "response code")) for fault in FAULTS]
)
def test_a_fault_fails_its_own_sample_with_the_single_fits_cause(data, fault):
    column, value, estimand, options = FAULTS[fault]
    expected = els.fit_batch(estimand, data, weight="w", **options).confint()
    data[column][2, 5] = value
    with pytest.raises(els.ElsurveyError) as refusal:
        els.Design(alone(data, 2), weight="w").fit(estimand, **options)

    batch = els.fit_batch(estimand, data, weight="w", **options)
    assert heard(batch.confint) == [f"1 of 6 samples have the status invalid_input. In sample 2: {refusal.value}"]
    assert (batch.status == INVALID).tolist() == [j == 2 for j in range(6)]
    with pytest.warns(els.ElsurveyWarning):
        np.testing.assert_allclose(np.delete(batch.confint(), 2, 0), np.delete(expected, 2, 0), rtol=1e-9)


def test_a_fault_in_every_sample_is_still_refused(data):
    with pytest.raises(els.ElsurveyError, match="must be Boolean, or 0 and 1"):
        els.fit_batch(els.mean("y"), data | {"r": data["r"] + 1}, response="r ~ x")
    with pytest.raises(els.ElsurveyError, match="must be Boolean"):
        els.fit_batch(els.mean("y"), data, where="hits")


def test_a_calibration_or_a_model_that_fails_names_its_cause(data):
    data["x"][1] = np.abs(data["x"][1]) + 1
    batch = els.fit_batch(els.mean("y"), data, calibrate={"means": {"x": 0}})
    (note,) = heard(batch.confint)
    assert "In sample 1: No positive weights meet the margin" in note

    data["x"][1] = 3
    with pytest.raises(els.ElsurveyError) as refusal:
        els.Design(alone(data, 1)).fit(els.glm("y ~ x"))
    (note,) = heard(lambda: els.fit_batch(els.glm("y ~ x"), data).test("x"))
    assert note.endswith(f"In sample 1: {refusal.value}")


def test_a_failed_bootstrap_has_the_single_fits_cause(data):
    options = {"strata": np.arange(40) // 10, "where": np.arange(40) < 2}
    (note,) = heard(lambda: els.fit_batch(els.mean("y"), data, **options).confint(method="bootstrap"))
    assert note.startswith("6 of 6 samples: Too many resamples have no estimate.")


def test_the_advice_for_a_lonely_stratum_can_be_followed(data):
    strata = np.minimum(np.arange(40) // 13, 3)
    with pytest.raises(els.ElsurveyError, match=r"only one .* Merge each such stratum") as refusal:
        els.fit_batch(els.mean("y"), data, strata=strata)
    assert "lonely=" not in str(refusal.value)

    merged = np.minimum(strata, 2)
    assert np.isfinite(els.fit_batch(els.mean("y"), data, strata=merged).confint()).all()
    assert np.isfinite(els.Design(alone(data, 0), strata=strata, lonely="collapse").fit(els.mean("y")).se).all()

    (note,) = heard(els.fit_batch(els.mean("y"), data, strata=np.stack([strata] + [merged] * 5)).confint)
    assert "In sample 0" in note and "Merge each such stratum" in note and "lonely=" not in note
