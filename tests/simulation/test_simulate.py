import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey import sampling


@pytest.mark.parametrize(
    ("sampler", "estimand", "calibrated", "methods"),
    [
        (sampling.Pareto("size", 60), els.mean("y"), False, ["el", "wald", "pseudo-el2"]),
        (sampling.RHC("size", 30, strata="stratum"), els.total("y"), True, ["el", "wald"]),
        (
            sampling.TwoStage(sampling.Sampford(None, 15), "cluster", 4, strata="stratum"),
            els.quantile("y"),
            False,
            ["el", "woodruff"],
        ),
    ],
    ids=["mean", "calibrated", "two-stage"],
)
@pytest.mark.slow
def test_replicates_equal_single_fits(population, study, sampler, estimand, calibrated, methods):
    margins = {"totals": {"x": population["x"].sum()}}
    frame = study(
        sampler=sampler, estimand=estimand, methods=methods, calibrate=["x"] if calibrated else None
    ).replicates()
    for j in (0, 77, 199):
        design = sampler.draw(population, seed=5, replicate=j)
        fit = (design.calibrate(**margins) if calibrated else design).fit(estimand)
        found = frame.loc[frame["replicate"] == j, ["lower", "upper"]]
        np.testing.assert_allclose(found, [fit.confint(method=method)[0] for method in methods], rtol=1e-10)


def test_a_drawn_sample_is_the_design_that_a_user_would_declare(population, study):
    probability = sampling.inclusion_probabilities(population["size"], 60)
    rows = sampling.Pareto("size", 60).draw(population, seed=5, replicate=3).data
    fit = els.Design(rows, prob=probability[rows.index], fpc=probability[rows.index]).fit(els.mean("y"))
    np.testing.assert_allclose(
        study().replicates().query("replicate == 3 and method == 'el'")[["lower", "upper"]], fit.confint(), rtol=1e-10
    )


def test_a_replicate_depends_on_the_seed_and_its_number_alone(study):
    options = {"methods": ["el", "bootstrap"], "resamples": 50}
    whole = study(**options).replicates()
    pd.testing.assert_frame_equal(
        study(**options, chunk_size=37, replications=150).replicates(), whole[:300], rtol=1e-10
    )
    assert not np.isin(study(seed=6).replicates()["estimate"], whole["estimate"]).any()


def test_the_summary_accounts_for_every_replicate(population, study):
    population["y"] = population.index < 15
    with pytest.warns(els.ElsurveyWarning, match="of 200 replicates: The likelihood is degenerate"):
        result = study(methods=["el", "korn-graubard"], small_sample="profile")
    assert result.truth["y"] == 0.025
    summary, replicates = result.summary().set_index("method"), result.replicates().query("method == 'el'")
    lengths, row = (replicates["upper"] - replicates["lower"]).dropna(), summary.loc["el"]
    assert row["failures"] == (replicates["estimate"] == 0).sum() == (replicates["status"] == "degenerate").sum() > 20
    assert summary.loc["korn-graubard", "failures"] == 0
    expected = {
        "coverage": replicates.eval("lower <= 0.025 <= upper").mean(),
        "coverage_se": replicates["covered"].std(ddof=0) / np.sqrt(200),
        "lower_error": (replicates["lower"] > 0.025).mean(),
        "upper_error": (replicates["upper"] < 0.025).mean(),
        "mean_length": lengths.mean(),
        "sd_length": lengths.std(),
        "bias": replicates["estimate"].mean() - 0.025,
        "mse": ((replicates["estimate"] - 0.025) ** 2).mean(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.slow
def test_joint_coverage(population, study):
    estimand, sampler = els.glm("y ~ size"), sampling.Pareto("size", 60)
    result = study(estimand=estimand, replications=40, level=0.6)
    np.testing.assert_allclose(result.truth, np.polyfit(population["size"], population["y"], 1)[::-1])
    fits = [sampler.draw(population, seed=5, replicate=j).fit(estimand) for j in range(40)]
    # Wald's threshold has the design's degrees of freedom, and the likelihood's those of its own sample.
    plain = sampler.draw(population, seed=5, small_sample="profile").fit(estimand)
    threshold, truth = plain.region(levels=0.6).threshold(), result.truth.to_numpy()
    covered = [fit.deviance(truth) <= fit.region(levels=0.6).threshold() for fit in fits]
    wald = [(fit.estimate - truth) @ np.linalg.solve(fit.covariance, fit.estimate - truth) for fit in fits]
    expected = [np.mean(covered), np.mean(np.array(wald) <= threshold)]
    assert result.summary().query("parameter == 'joint'")["coverage"].tolist() == expected


def test_a_fault_in_the_study_is_refused_not_counted(population, study):
    faults = {
        "only one non-certainty unit": {"sampler": sampling.Simple(1, strata="stratum")},
        "Did you mean 'wald'": {"methods": ["wlad"]},
        "quantiles only": {"methods": "woodruff"},
        "Did you mean 'totals'": {"calibrate": {"total": {"x": 1}}},
        "missing values": {"population": population.assign(y=population["y"].shift())},
        "replications must be": {"replications": 0},
        "Expected a sampler": {"sampler": 60},
        "must be a dask.distributed Client": {"executor": 2},
    }
    for message, changes in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            study(**changes)


def test_two_stage_samples_declare_both_fractions(population):
    sampler, sizes = els.sampling.TwoStage(els.sampling.Simple(40), "cluster", 4), population.groupby("cluster").size()
    study = els.simulate(population, sampler, els.mean("y"), replications=8).replicates()
    for replicate in (0, 7):
        rows = (drawn := sampler.draw(population, seed=0, replicate=replicate)).data
        stages = {
            "cluster": ["cluster", rows.index],
            "fpc": [np.full(len(rows), len(sizes)), rows["cluster"].map(sizes)],
        }
        expected = els.Design(rows, **stages).fit(els.mean("y")).confint()
        np.testing.assert_allclose(drawn.fit(els.mean("y")).confint(), expected, rtol=1e-9)
        np.testing.assert_allclose(study.loc[[replicate], ["lower", "upper"]], expected, rtol=1e-9)


@pytest.mark.slow
def test_a_study_can_rake(population):
    sampler, margins = (
        els.sampling.Pareto("size", 60),
        {"size": 600, "totals": {"x": population["x"].sum()}, "distance": "raking"},
    )
    study = els.simulate(population, sampler, els.mean("y"), replications=4, calibrate=margins).replicates()
    alone = sampler.draw(population, seed=0, replicate=3).calibrate(**margins).fit(els.mean("y"))
    np.testing.assert_allclose(study.loc[[3], ["lower", "upper"]], alone.confint(), rtol=1e-9)
