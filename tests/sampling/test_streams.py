import numpy as np
import pytest

import elsurvey as els
from elsurvey.sampling import first_stage
from elsurvey.sampling.floyd import simple_samples
from elsurvey.sampling.streams import generators
from elsurvey.tables.table import Table

K = np.arange(203)
POPULATION = Table({"size": 1.0 + K * 13 % 7, "block": K // 8, "half": K // 104})


@pytest.mark.parametrize("seed", [0, 5, 2**32, 2**128 - 1, 2**128, 2**200 + 1])
@pytest.mark.parametrize("last", [2**32 - 1, 2**32])
def test_streams_are_numpys(seed, last):
    replicates = [*range(9), last]
    expected = [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(j, 0))) for j in replicates]
    assert [stream.bit_generator.state for stream in generators(seed, replicates)] == [
        stream.bit_generator.state for stream in expected
    ]


@pytest.mark.parametrize(
    ("units", "counts"),
    [
        ([2], [1]),
        ([40], [20]),
        ([6000], [501]),
        ([9, 2, 300, 31], [3, 1, 150, 5]),
        ([10_000], [501]),
        ([10_001], [500]),
        ([10_001], [501]),  # which NumPy shuffles
        ([5, 30], [5, 2]),
        ([3_000_000, 50], [301, 2]),  # where one stream in ten rejects a number
        ([3_000_000], [400]),
    ],
    ids=str,
)
def test_simple_samples_are_those_of_numpys_choice(units, counts):
    streams = generators(3, range(300))
    found = simple_samples(streams, np.array(units), np.array(counts))
    for row, used, stream in zip(found, streams, generators(3, range(300))):
        strata = zip(np.cumsum(units) - units, units, counts)
        expected = [start + stream.choice(size, n, replace=False, shuffle=False) for start, size, n in strata]
        np.testing.assert_array_equal(row, np.sort(np.concatenate(expected)))
        assert used.random() == stream.random()  # a second stage reads on


@pytest.mark.parametrize("n", [1, 7, 50, 203])
def test_rhc_in_blocks_is_the_plain_draw(n):
    size, found = (
        POPULATION.numbers("size"),
        els.sampling.RHC("size", n)._plan_for_study(POPULATION).draw(generators(1, range(330))),
    )
    for j in (0, 329):
        (stream,) = generators(1, [j])
        groups = np.array_split(stream.permutation(len(size)), n)
        for group, uniform, chosen in zip(groups, stream.random(n), found["index"][j]):
            assert chosen == group[np.searchsorted(size[group].cumsum(), (1 - uniform) * size[group].sum())]


@pytest.mark.parametrize(
    "sampler",
    [
        els.sampling.Simple(5, strata="half"),
        els.sampling.RHC("size", 9),
        els.sampling.TwoStage(els.sampling.Sampford("size", 9), "block", 4),
    ],
    ids=repr,
)
def test_drawing_in_parts_changes_nothing(sampler, monkeypatch):
    plan = sampler._plan_for_study(POPULATION)
    whole = plan.draw(generators(1, range(9)))
    monkeypatch.setattr(first_stage, "DRAWN_AT_ONCE", 1)
    np.testing.assert_equal(plan.draw(generators(1, range(9))), whole)
