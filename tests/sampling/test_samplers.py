import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurvey as els
from elsurvey import sampling
from elsurvey.sampling.streams import generators
from elsurvey.tables.table import Table

DRAWS = 20_000
EXACT = [sampling.Chao, sampling.ConditionalPoisson, sampling.Sampford, sampling.Systematic]


@pytest.fixture(scope="module")
def streams():
    return generators(0, range(DRAWS))


@pytest.fixture
def population():
    """Two units are large enough to be certain. They and other large ones stand early, midway and last."""
    size = np.random.default_rng(0).gamma(2, 1, 40) + 0.1
    size[[1, 20, 25, 39]] = 9, 70, 6, 30
    return pd.DataFrame({"size": size, "stratum": np.tile(["a", "b"], 20), "cluster": np.arange(40) ** 2 // 170})


def assert_frequencies(index, target, slack=0.0):
    """No unit's frequency is further off than chance allows once in a thousand such tests."""
    limit = stats.norm.isf(0.0005 / len(target)) * np.sqrt(target * (1 - target) / len(index))
    assert (np.abs(np.bincount(index.ravel(), minlength=len(target)) / len(index) - target) <= limit + slack).all()
    assert (np.diff(np.sort(index, axis=1), axis=1) > 0).all()


def test_probabilities_are_capped_and_the_rest_shared_out():
    np.testing.assert_allclose(sampling.inclusion_probabilities([100, 30, 1, 0, 3, 4], 3), [1, 1, 1 / 8, 0, 3 / 8, 0.5])
    np.testing.assert_array_equal(sampling.inclusion_probabilities([5, 1e-9, 2], 3), 1)
    for message, arguments in {"negative": ([1, -1], 1), "only 1 units": ([1, 0], 2)}.items():
        with pytest.raises(els.ElsurveyError, match=message):
            sampling.inclusion_probabilities(*arguments)


@pytest.mark.parametrize("kind", [*EXACT, sampling.Pareto])
def test_inclusion_frequencies_meet_their_targets(population, streams, kind):
    target = sampling.inclusion_probabilities(population["size"], 12)
    picks = kind("size", 12)._plan_for_study(Table(population)).draw(streams)
    assert picks["index"].shape == (DRAWS, 12) and (target == 1).sum() >= 2
    assert_frequencies(picks["index"], target, slack=0.005 * (kind is sampling.Pareto) * (target < 1))
    np.testing.assert_allclose(picks["weight"], 1 / target[picks["index"]])


def test_chao_once_no_unit_is_capped(streams):
    size = np.linspace(1, 3, 50)
    assert_frequencies(
        sampling.Chao("size", 4)._plan_for_study(Table({"size": size})).draw(streams)["index"], 4 * size / size.sum()
    )


def test_sampford_gives_each_sample_its_probability(streams):
    size = np.array([1, 2, 3, 4, 5, 6.0])
    p, samples = 3 * size / size.sum(), [list(units) for units in itertools.combinations(range(6), 3)]
    expected = np.array([np.prod(p[units] / (1 - p[units])) * (1 - p[units]).sum() for units in samples])
    index = sampling.Sampford("size", 3)._plan_for_study(Table({"size": size})).draw(streams)["index"]
    counts = [(index == units).all(axis=1).sum() for units in samples]
    assert stats.chisquare(counts, DRAWS * expected / expected.sum()).pvalue > 0.001


def test_strata_take_their_own_sizes(population, streams):
    sampler = sampling.Simple({"a": 3, "b": 20}, strata="stratum")
    assert_frequencies(sampler._plan_for_study(Table(population)).draw(streams)["index"], np.tile([3 / 20, 1], 20))
    design = sampling.Sampford("size", {"a": 5, "b": 8}, strata="stratum").draw(population, seed=1)
    assert design.data["stratum"].value_counts().to_dict() == {"a": 5, "b": 8}
    pd.testing.assert_frame_equal(design.data, population.iloc[design.data.index])
    assert design.weights @ design.data["size"] == pytest.approx(population["size"].sum())


@pytest.mark.parametrize(
    "sampler",
    [
        sampling.WithReplacement("size", 50),
        sampling.RHC("size", 7, strata="stratum"),
        sampling.TwoStage(sampling.Chao("size", 4), "cluster", 3),
        sampling.TwoStage(sampling.RHC(None, 3), "cluster", 2, strata="stratum"),
        sampling.TwoStage(sampling.WithReplacement(None, 4), "cluster"),
    ],
    ids=repr,
)
def test_every_units_expected_weight_is_one(population, streams, sampler):
    plan = sampler._plan_for_study(Table(population))
    picks = plan.draw(streams)
    totals = np.zeros((DRAWS, 40))
    np.add.at(
        totals,
        (np.arange(DRAWS)[:, None], picks["index"]),
        plan.declaration.sample(picks, small_sample=True, fpc=True).weight,
    )
    assert (np.abs(totals.mean(axis=0) - 1) <= stats.norm.isf(0.0005 / 40) * stats.sem(totals) + 1e-12).all()


def test_the_second_stage_takes_m_distinct_rows_or_all(population):
    sizes = population["cluster"].value_counts()
    for seed in range(20):
        drawn = sampling.TwoStage(sampling.Simple(5), "cluster", 3).draw(population, seed=seed).data
        counts = drawn["cluster"].value_counts()
        assert drawn.index.is_unique and len(counts) == 5
        assert (counts == np.minimum(sizes[counts.index], 3)).all()


def test_impossible_samples_are_refused(population):
    faults = {
        "has only 40 units": lambda: sampling.Simple(41),
        "stratum 'a' has only 20": lambda: sampling.RHC("size", 21, strata="stratum"),
        "no sample size for the strata 'b'": lambda: sampling.Simple({"a": 2}, strata="stratum"),
        "zero or negative in 14 rows": lambda: sampling.Pareto("cluster", 2),
        "give strata=": lambda: sampling.Simple({"a": 2}),
        "whole number": lambda: sampling.Chao("size", 2.5),
    }
    for message, make in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            make().draw(population, seed=0)
