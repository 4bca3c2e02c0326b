"""A study says what single fits of its replicates say."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey import sampling
from elsurvey.simulation import review


def heard(call, *args, **kwargs):
    """The text of each warning that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", els.ElsurveyWarning)
        call(*args, **kwargs)
    return [str(warning.message) for warning in caught]


def designs(sampler, population, count):
    return [sampler.draw(population, seed=5, replicate=j) for j in range(count)]


@pytest.mark.parametrize(
    ("estimand", "sampler", "where"),
    [
        (els.glm("I(y > 8.3) ~ x", family="binomial"), sampling.Simple(60), None),
        (els.gini("y"), sampling.Poisson("size", 66), "stratum"),
    ],
)
def test_a_caution_comes_once_with_the_count_of_single_fits(population, study, tmp_path, estimand, sampler, where):
    singles = [note for design in designs(sampler, population, 20) for note in heard(design.fit, estimand, where=where)]
    assert len(set(singles)) == 1
    options = {"estimand": estimand, "sampler": sampler, "where": where, "replications": 20, "checkpoint": tmp_path}
    expected = [f"{singles[0]} This applies to {len(singles)} of 20 replicates."]
    assert heard(study, **options) == expected
    assert heard(study, **options) == expected  # from the checkpoint


def test_a_large_study_reviews_only_its_first_replicates(study, monkeypatch):
    drawn, prepare = [], review.Review._prepare
    monkeypatch.setattr(
        review.Review, "_prepare", lambda self, *args: drawn.extend(args[-1].tolist()) or prepare(self, *args)
    )
    options = {"sampler": sampling.Simple(10), "methods": "wald", "replications": 1000, "compile": False}
    assert heard(study, **options) == [] and drawn == []
    (note,) = heard(study, estimand=els.gini("y"), by="stratum", **options | {"sampler": sampling.Simple(36)})
    assert note.endswith("of the first 200 replicates, for '0', '1'.") and max(drawn) == 199


@pytest.mark.slow
def test_a_note_on_the_solution_is_given(population, study):
    def above_median(weight, columns):
        order = jnp.argsort(columns["y"])
        median = columns["y"][order][jnp.argmax(jnp.cumsum(weight[order]) >= weight.sum() / 2)]
        return median + 1e-3 * jnp.average(columns["y"], weights=weight)

    estimand, sampler = els.statistic(above_median, ["y"]), sampling.Simple(100)
    (single,) = heard(sampler.draw(population, seed=5).fit, estimand)
    (note,) = heard(study, estimand=estimand, sampler=sampler, replications=20, methods="wald")
    assert note == f"{single} This applies to 2 of the first 2 replicates."


@pytest.mark.slow
def test_a_large_fraction_is_warned_of_and_fpc_false_mends_it(population, study):
    population["answered"] = np.arange(600) % 3 > 0
    options = {"response": "answered ~ x", "replications": 8, "methods": "wald"}
    (note,) = heard(study, sampler=sampling.Simple(200), **options)
    assert note.startswith("response= assumes") and "fpc=False" in note and note.endswith("8 of 8 replicates.")
    assert heard(study, sampler=sampling.Simple(200), fpc=False, **options) == []
    assert heard(study, sampler=sampling.Poisson("size", 45), **options) == []  # whose padding has probability 1


@pytest.mark.slow
def test_gaps_that_alter_makes_are_named_as_in_a_fit(population, study):
    def lose(key, sample):
        return {"y": jnp.where(sample["y"] > 12, np.nan, sample["y"])}

    sampler = sampling.Simple(30)
    has_gap = [(design.data["y"] > 12).any() for design in designs(sampler, population, 20)]
    options = {"sampler": sampler, "alter": lose, "replications": 20}
    (note,) = heard(study, **options)
    assert (
        note.startswith(f"{sum(has_gap)} of 20 replicates") and f"In replicate {np.argmax(has_gap)}: Column 'y'" in note
    )
    assert 'missing="drop"' in note and heard(study, missing="drop", **options) == []

    (note,) = heard(study, estimand=els.mean("y", population_size=600), missing="drop", **options)
    assert "count as zeros" in note and note.endswith(f"{sum(has_gap)} of 20 replicates.")


def test_a_failed_calibration_has_the_single_fits_cause_and_its_remedy_works(population, study):
    sampler = sampling.Simple(10)
    margins = {"size": 600, "totals": {"x": population["x"].sum()}, "distance": "linear"}
    refusals = {}
    for j, design in enumerate(designs(sampler, population, 40)):
        try:
            design.calibrate(**margins)
        except els.ElsurveyError as refusal:
            refusals[j] = str(refusal)
    first = min(refusals)

    options = {"sampler": sampler, "replications": 40, "methods": "wald"}
    (note,) = heard(study, calibrate=margins, **options)
    assert note.startswith(f"{len(refusals)} of 40 replicates") and f"In replicate {first}: {refusals[first]}" in note
    assert 'distance="raking"' in note and heard(study, calibrate=margins | {"distance": "raking"}, **options) == []


def test_a_failed_model_has_the_single_fits_cause(population, study):
    population["rare"] = 1.0 * (np.arange(600) < 20)
    notes = heard(study, estimand=els.glm("y ~ rare"), sampler=sampling.Simple(30), replications=20)
    first = next(
        j for j, design in enumerate(designs(sampling.Simple(30), population, 20)) if not design.data["rare"].any()
    )
    with pytest.raises(els.ElsurveyError) as refusal:
        sampling.Simple(30).draw(population, seed=5, replicate=first).fit(els.glm("y ~ rare"))
    assert any(f"In replicate {first}: {refusal.value}" in note for note in notes)


def test_a_failed_bootstrap_has_the_single_fits_cause(study):
    options = {"where": np.arange(600) < 30, "sampler": sampling.Simple(40), "resamples": 200, "replications": 20}
    notes = " ".join(heard(study, methods=["wald", "bootstrap"], **options))
    assert "Too many resamples have no estimate" in notes and "starting values" not in notes


def test_figures_that_leave_replicates_out_are_said_to_be_biased(population, study):
    rare, sampler = np.arange(600) < 12, sampling.Simple(30)
    missed = sum(not rare[design.data.index].any() for design in designs(sampler, population, 50))
    notes = heard(study, estimand=els.total("y"), sampler=sampler, where=rare, replications=50)
    (note,) = (note for note in notes if "empty" in note)
    assert note.startswith(f"{missed} of 50 replicates") and re.search("bias, mse.* may be biased", note)


def test_labelled_answers_are_matched_by_label(study):
    def means(columns, wrap):
        def method(design):
            mean = design.data[columns].mean()
            return wrap(mean), wrap(mean - 1), wrap(mean + 1)

        return els.on_host(method)

    def named_parts(design):
        mean = design.data[["y", "x"]].mean()
        return {"upper": mean + 1, "estimate": mean, "lower": mean - 1}

    methods = {
        "array": means(["y", "x"], np.asarray),
        "series": means(["x", "y"], pd.Series),
        "dict": means(["x", "y"], dict),
        "own names": means(["y", "x"], lambda mean: mean.rename({"y": "const"})),
        "named parts": els.on_host(named_parts),
    }
    found = study(estimand=els.mean(["y", "x"]), methods=methods, replications=3).replicates()
    by_method = found[["estimate", "lower", "upper"]].to_numpy().reshape(3, 5, 2, 3)
    np.testing.assert_allclose(by_method, np.repeat(by_method[:, :1], 5, axis=1), rtol=1e-12)
    with pytest.raises(els.ElsurveyError, match="labels are 'x', 'size'"):
        study(estimand=els.mean(["y", "x"]), methods=[means(["x", "size"], pd.Series)], replications=3)


def test_labelled_true_and_null_values_are_matched_by_label(population, study):
    truth = population.groupby("stratum")["y"].mean()
    null = pd.DataFrame({1: [7.0, 8.0], 0: [1.0, 2.0]})
    result = study(by="stratum", truth=truth[::-1], null=null, replications=3, methods="wald")
    np.testing.assert_array_equal(result.truth, truth)
    assert result.power()["null"].tolist() == [1, 2, 7, 8]


def test_an_absent_domain_fails_its_replicate_and_with_labels_only_its_parameter(population, study):
    def by_domain(wrap):
        def method(design):
            with warnings.catch_warnings(action="ignore"):
                frame = design.fit(els.mean("y"), by="small").to_frame()
            return [wrap(frame["estimate"] + shift) for shift in (0, -1, 1)]

        return els.on_host(method)

    population["small"] = np.arange(600) < 30
    methods = {"el": "el", "arrays": by_domain(np.asarray), "series": by_domain(pd.Series)}
    with pytest.warns(els.ElsurveyWarning) as caught:
        result = study(sampler=sampling.Simple(20), by="small", methods=methods, replications=12)
    assert "return pandas Series" in str(caught[0].message)
    built_in, arrays, series = result.replicates()["estimate"].to_numpy().reshape(12, 3, 2).swapaxes(0, 1)
    is_absent = np.isnan(built_in[:, 1])
    assert is_absent.any() and np.isnan(arrays[is_absent]).all()
    np.testing.assert_allclose(arrays[~is_absent], built_in[~is_absent], rtol=1e-10)
    np.testing.assert_allclose(series, built_in, rtol=1e-10)

    with pytest.raises(els.ElsurveyError, match="Their shapes are"):
        study(by="small", methods=[els.on_host(lambda design: (1, 0, 2))], replications=3)


@pytest.mark.slow
def test_the_samples_of_a_generated_population_are_seen_on_the_host(study):
    def generate(key):
        return {"y": jax.random.normal(key, (200,))}

    def keep(design):
        kept.append(design)
        return 0, -1, 1

    with pytest.raises(els.ElsurveyError, match="on_host"):
        sampling.Simple(20).draw(generate, seed=5)
    kept = []
    result = study(
        population=generate, sampler=sampling.Simple(20), methods=["wald", els.on_host(keep)], replications=3
    )
    estimates = result.replicates().query("method == 'wald'")["estimate"]
    np.testing.assert_allclose(sorted(design.data["y"].mean() for design in kept), sorted(estimates))
