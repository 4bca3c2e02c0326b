"""A key gives the same samples in NumPy, in a kernel, and in release 0.3.0."""

import hashlib

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import compilations

from elsurvey import sampling
from elsurvey.engine import threefry
from elsurvey.methods.resampling import Independent, Urns, _from_key
from elsurvey.sampling import list_sequential
from elsurvey.sampling.streams import key_from_words, replicate_key
from elsurvey.tables.table import Table

WORDS = np.array([5, 7], np.uint32)
REPLICATES = np.array([0, 1, 2, 3, 50, 1_000, 2**31, 2**32 - 1], np.uint32)
UNIT = np.arange(300)
POPULATION = pd.DataFrame(
    {
        # Some units are certain, and Chao's design caps others for a while.
        "size": 1.0 + UNIT * 37 % 23 + 60 * (UNIT % 41 == 40) + 900 * (UNIT == 77),
        "rising": 1.02**UNIT,
        "stratum": np.searchsorted([1, 4, 40, 130], UNIT * 7 % 300, side="right"),
        "cluster": np.where(UNIT < 180, UNIT // 2, 90 + UNIT % 4),
        "block": UNIT // 7,
    }
)
ALLOCATION = {0: 1, 1: 2, 2: 9, 3: 2, 4: 11}
UNEQUAL = ["Systematic", "Pareto", "RHC", "WithReplacement", "Sampford", "ConditionalPoisson", "Chao", "Poisson"]
SAMPLERS = {
    "Simple": sampling.Simple(40),
    "Simple in strata": sampling.Simple(ALLOCATION, strata="stratum"),
    **{name: getattr(sampling, name)("size", 40) for name in UNEQUAL},
    **{f"{name} in strata": getattr(sampling, name)("size", ALLOCATION, strata="stratum") for name in UNEQUAL},
    "RHC of long groups": sampling.RHC("size", 7),
    "Chao of rising sizes": sampling.Chao("rising", 60),
    "census": sampling.Systematic("size", 300),
    "dense stages": sampling.TwoStage(sampling.Systematic("size", 9), "block", 3),
    "dense stages of RHC": sampling.TwoStage(sampling.RHC("size", 9), "block", 3),
    "whole clusters": sampling.TwoStage(sampling.Simple(9), "block"),
    "ragged stages": sampling.TwoStage(sampling.Simple(30), "cluster", 20),
    "ragged stages with repeats": sampling.TwoStage(sampling.WithReplacement("rising", 30), "cluster", 20),
    "ragged stages of certain clusters": sampling.TwoStage(sampling.Pareto(None, 94), "cluster", 20),
    "Given": sampling.Given(np.arange(60).reshape(4, 15) * 7 % 300, 0.05),
}


def digest(index):
    return hashlib.sha256(index.astype("<i4").tobytes()).hexdigest()[:12]


# The digests of the rows that release 0.3.0 drew. Stored checkpoints rest on them, so never regenerate them.
RELEASED = {
    "Simple": "40db41d188b6",
    "Simple in strata": "c15b63f31678",
    "Systematic": "16cbb60ce7d7",
    "Pareto": "d50097fe6259",
    "RHC": "ebf00cdfd0ce",
    "WithReplacement": "35bf4af1131d",
    "Sampford": "dac40bb6ba6f",
    "ConditionalPoisson": "aa74ddcbc2fd",
    "Chao": "c131f33c5c2a",
    "Poisson": "63f8177ba04d",
    "Systematic in strata": "9dcb6f69c41d",
    "Pareto in strata": "a1275864b35c",
    "RHC in strata": "6e120c55ee03",
    "WithReplacement in strata": "3a586e203511",
    "Sampford in strata": "5025694b49e2",
    "ConditionalPoisson in strata": "50388e712004",
    "Chao in strata": "ca2495ae4f45",
    "Poisson in strata": "615b70892f5d",
    "RHC of long groups": "6449ea7973e1",
    "Chao of rising sizes": "bf5248df03d0",
    "census": "29cd680988b3",
    "dense stages": "3cc2981a75fe",
    "dense stages of RHC": "a96fa891684b",
    "whole clusters": "a41e03543d82",
    "ragged stages": "843eb1dd00ab",
    "ragged stages with repeats": "2276b2e0fd20",
    "ragged stages of certain clusters": "e92d73e79a4a",
    "Given": "9ba506cb616b",
}
# The others take the same steps, and each costs a compilation.
QUICK = ["Simple", "Chao in strata", "Sampford in strata", "ragged stages"]


def draw(plan, replicates):
    return plan.draw_with_key(replicate_key(WORDS, replicates, 0), replicates)


def assert_kernel_agrees(plan):
    with jax.enable_x64():
        compiled = jax.jit(jax.vmap(lambda *arguments: draw(*arguments), (None, 0)))(plan, REPLICATES)
    plain = draw(plan, REPLICATES)
    assert plain.keys() == compiled.keys()
    for name, array in plain.items():
        expected = np.asarray(compiled[name])
        assert (array.dtype, array.shape[1:]) == (expected.dtype, expected.shape[1:])
        np.testing.assert_allclose(np.broadcast_to(array, expected.shape), expected, rtol=1e-14)


@pytest.mark.parametrize("name", SAMPLERS)
def test_numpy_draws_the_released_samples_without_jax(name):
    with compilations() as compiled, jax.transfer_guard("disallow"):
        plan = SAMPLERS[name]._plan_for(Table(POPULATION))
        picks = draw(plan, REPLICATES)
    assert not compiled and not plan.needs_compiling
    assert digest(picks["index"]) == RELEASED[name]
    assert picks["index"].shape == (len(REPLICATES), plan.rows) and plan.numbers_per_draw >= plan.rows
    assert all(type(array) is np.ndarray and len(array) in (1, len(REPLICATES)) for array in picks.values())
    alone = draw(plan, REPLICATES[-1:])
    np.testing.assert_equal(alone, {name: array[-1:] for name, array in picks.items()})


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in SAMPLERS]
)
def test_a_kernel_draws_what_numpy_does(name):
    assert_kernel_agrees(SAMPLERS[name]._plan_for(Table(POPULATION)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Sampford in strata", "ConditionalPoisson"])
def test_the_leaps_for_other_devices_agree(name, monkeypatch):
    def as_on_a_gpu(on_cpu, elsewhere, like):
        return elsewhere()

    monkeypatch.setattr(list_sequential, "by_platform", as_on_a_gpu)
    assert_kernel_agrees(SAMPLERS[name]._plan_for(Table(POPULATION)))


def test_strata_leap_side_by_side():
    plan = sampling.Sampford("size", 5, strata="third")._plan_for(Table({"size": 1.0 + UNIT % 4, "third": UNIT % 3}))
    keyed_draw = plan.first_stage.require_keyed().draw
    assert keyed_draw.draw_uncertain.leaps.draw_in_cell.shape == (5, 3)


@pytest.mark.parametrize("name", SAMPLERS)
def test_one_draw_under_a_key_compiles_nothing(name):
    key = key_from_words(WORDS)
    with compilations() as compiled:
        design = SAMPLERS[name].draw(POPULATION, seed=key, replicate=2, lonely="certainty")
    assert not compiled
    plan = SAMPLERS[name]._plan_for(Table(POPULATION)).widened()
    np.testing.assert_array_equal(design.data.index, plan.without_padding(draw(plan, REPLICATES[2:3]))["index"][0])


def test_only_a_users_function_needs_compiling():
    sampler = sampling.Custom(lambda key, population: (np.arange(3), 0.5))
    assert sampler._plan_for(Table(POPULATION)).needs_compiling


def test_the_hash_is_that_of_jax():
    with jax.threefry_partitionable(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key_from_words(WORDS), REPLICATES)
        bits = jax.vmap(lambda key: jax.random.bits(key, (9,), np.uint32))(keys)

    def hashed(words):
        folded = threefry.fold_in(words, REPLICATES)
        return folded, threefry.random_bits(folded, 9)

    for found_words, found_bits in (hashed(WORDS), jax.jit(hashed)(WORDS)):
        np.testing.assert_array_equal(found_words, jax.random.key_data(keys))
        np.testing.assert_array_equal(found_bits, bits)
    np.testing.assert_array_equal(threefry.fold_in(WORDS, 2**32 - 1), jax.random.key_data(keys)[-1])


MASS = 1.0 * (UNIT % 9 > 0)
UNEVEN = MASS * (1 + UNIT % 3)
URNS = {
    "one group": Urns(MASS, None, 1),
    "groups": Urns(MASS, UNIT * 5 % 7, 1),
    "uneven groups": Urns(UNEVEN, UNIT * 5 % 7, 0, UNEVEN),
    "independent": Independent(MASS),
}
RELEASED_COUNTS = {
    "one group": "cea5f217dd93",
    "groups": "c57b42216a80",
    "uneven groups": "dd8a4a922215",
    "independent": "acdc4b7d9dc4",
}


@pytest.mark.parametrize("name", URNS)
def test_resamples_under_a_key_are_the_released_ones_on_both_routes(name):
    with compilations() as compiled:
        counts = _from_key(WORDS, URNS[name], REPLICATES)
    assert not compiled and type(counts) is np.ndarray
    assert digest(counts) == RELEASED_COUNTS[name]
    with jax.enable_x64():
        np.testing.assert_array_equal(jax.jit(_from_key)(WORDS, URNS[name], REPLICATES), counts)
