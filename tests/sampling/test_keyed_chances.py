"""Draws under a key have the chances of their designs."""

import itertools
import math
import pickle

import exact_designs as exact
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurvey as els
from elsurvey import sampling
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.runs import runs_and_places
from elsurvey.sampling.shuffle import Shuffle
from elsurvey.sampling.streams import as_key, generators, key_words, read_seed, replicate_key
from elsurvey.tables.table import Table

KEY, DRAWS, RARE = jax.random.key(0), 60_000, 1e-4
# Certain units, a census, and large units that come early and late, which Chao's design caps for a while.
SIZES = [[1, 2, 3, 4, 5], [9, 1, 2, 8, 1.5, 3], [2, 5], [1, 40, 2, 1, 3, 6, 2.5], [1, 1, 2, 1, 6, 5], [3, 1, 2, 2, 1]]
COUNTS = [2, 3, 2, 4, 3, 1]
DESIGNS = {
    sampling.Simple: exact.simple,
    sampling.WithReplacement: exact.with_replacement,
    sampling.RHC: exact.rhc,
    sampling.Systematic: exact.systematic,
    sampling.Sampford: exact.sampford,
    sampling.ConditionalPoisson: exact.conditional_poisson,
    sampling.Pareto: exact.pareto,
    sampling.Chao: exact.chao,
}
LENGTHS = np.array([5, 1, 7, 3, 6, 2])
CLUSTERED = pd.DataFrame({"cluster": np.random.default_rng(0).permutation(np.repeat(np.arange(6), LENGTHS))})


def make(kind, n, **options):
    return kind(n, **options) if kind is sampling.Simple else kind("size", n, **options)


def keys(draws):
    return replicate_key(key_words(KEY), np.arange(draws), 0)


def with_key(plan, draws=DRAWS):
    picks = plan.draw_with_key(keys(draws), np.arange(draws))
    return {name: np.broadcast_to(array, (draws, *array.shape[1:])) for name, array in picks.items()}


def hits(picks, units):
    """How often each sample holds each unit."""
    index = picks["index"] + units * np.arange(len(picks["index"]))[:, None]
    real = np.broadcast_to(picks.get("within_weight", 1) > 0, index.shape)
    return np.bincount(index[real], minlength=len(index) * units).reshape(-1, units)


def assert_binomial(counts, draws, chance):
    chance = np.clip(np.round(chance, 12), 0, 1)
    tails = np.minimum(stats.binom.cdf(counts, draws, chance), stats.binom.sf(counts - 1, draws, chance))
    assert tails.min() > RARE / tails.size


def assert_pairs(held, chance):
    """The diagonal holds the first-order probabilities."""
    held = (held > 0).astype(float)
    assert_binomial(held.T @ held, len(held), chance)


def assert_same_layout(device, host):
    assert {name: (array.shape[1:], array.dtype) for name, array in device.items()} == {
        name: (array.shape[1:], array.dtype) for name, array in host.items()
    }


@pytest.mark.parametrize("kind", DESIGNS)
def test_every_sample_and_pair_has_its_exact_chance(kind):
    stratum, place = runs_and_places([len(size) for size in SIZES])
    mixed = np.lexsort([stratum, place])
    table = Table({"size": np.concatenate(SIZES)[mixed], "stratum": stratum[mixed]})
    plan = make(kind, dict(enumerate(COUNTS)), strata="stratum")._plan_for_study(table)
    picks = with_key(pickle.loads(pickle.dumps(plan)))
    assert_same_layout(picks, plan.draw(generators(0, range(2))))
    assert (stratum[mixed][picks["index"]] == picks["strata"]).all() and plan.counts == tuple(COUNTS)

    held, first, blocks = hits(picks, table.rows)[:, np.argsort(mixed)], [], []
    for h, (size, n) in enumerate(zip(SIZES, COUNTS)):
        chances = DESIGNS[kind](np.array(size, float), n)
        samples = np.array([np.bincount(sample, minlength=len(size)) for sample in chances])
        chance = list(chances.values())
        digits = (n + 1) ** np.arange(len(size))
        counts = np.bincount(held[:, stratum == h] @ digits, minlength=digits[-1] * (n + 1))[samples @ digits]
        assert counts.sum() == DRAWS
        assert_binomial(counts, DRAWS, chance)
        first.extend(chance @ (samples > 0))
        blocks.append((samples > 0).T * chance @ (samples > 0))
    pairs = np.outer(first, first)
    for h, block in enumerate(blocks):
        pairs[np.ix_(stratum == h, stratum == h)] = block
    assert_pairs(held, pairs)


@pytest.mark.parametrize("kind", DESIGNS)
def test_longer_lists_agree_with_an_integer_seeds_draws(kind):
    """Here a stratum, or an RHC group, spans several columns. The draws under an integer seed are the peer."""
    size, draws = np.random.default_rng(1).gamma(1.5, 1, 150) + 0.2, 10_000
    table = Table({"size": size, "stratum": np.arange(150) % 5 < 2})
    plan = make(kind, {False: 3, True: 25}, strata="stratum")._plan_for_study(table)
    both = with_key(plan, draws), plan.draw(generators(0, range(draws)))
    ours, theirs = (held.T @ held for held in ((hits(picks, 150) > 0).astype(float) for picks in both))
    # Given their sum, two counts of one chance are hypergeometric, which is narrower than this.
    assert_binomial(ours, (ours + theirs).astype(int), np.full(ours.shape, 0.5))
    weights = [picks["group_total"] / picks["size"] if kind is sampling.RHC else picks["weight"] for picks in both]
    totals = [(weight * np.sqrt(size)[picks["index"]]).sum(axis=1) for weight, picks in zip(weights, both)]
    assert stats.ks_2samp(*totals).pvalue > RARE


def test_poisson_draws_units_independently():
    size, stratum = np.append(np.random.default_rng(2).gamma(2, 1, 149) + 0.1, 99), np.arange(150) % 2
    plan = sampling.Poisson("size", {0: 4, 1: 9}, strata="stratum")._plan_for_study(
        Table({"size": size, "stratum": stratum})
    )
    p = np.stack([sampling.inclusion_probabilities(size[h::2], n) for h, n in enumerate((4, 9))], axis=1).ravel()
    both = with_key(plan, 20_000), plan.draw(generators(0, range(20_000)))
    assert_same_layout(*both)
    assert plan.rows <= 48 and p[-1] == 1
    assert stats.binom.sf(plan.widened().rows, 150, 13 / 150) < 1e-40 and plan.widened().rows < 150
    for picks in both:
        real = picks["weight"] > 0
        assert picks["complete"].all() and (picks["fpc"][~real] == 1).all()
        np.testing.assert_allclose(picks["weight"][real], 1 / p[picks["index"][real]])
        assert_pairs(hits(picks | {"within_weight": real}, 150), np.outer(p, p) + np.diag(p - p * p))
    narrow = type(plan)(**vars(plan) | {"counts": (13,)})
    for whole, cut in zip(both, (with_key(narrow, 100), narrow.draw(generators(0, range(100))))):
        np.testing.assert_array_equal(cut["complete"], (whole["weight"][:100] > 0).sum(axis=1) <= 13)
        np.testing.assert_array_equal(cut["index"], whole["index"][:100, :13])


def test_short_lists_take_every_order_equally_often():
    lengths = np.array([2, 3, 4, 5, 6, 7])
    which, place = runs_and_places(lengths)
    orders = Shuffle.of(lengths, which, place)(Noise.of(keys(DRAWS)))
    for h, length in enumerate(lengths):
        counts = np.unique(orders[:, which == h] @ length ** np.arange(length), return_counts=True)[1]
        counts = np.pad(counts, (0, math.factorial(length) - len(counts)))
        assert stats.chisquare(counts).pvalue > RARE


def test_one_pass_mixes_a_long_list():
    """Neighbours in a row or a column of the grid are the last to part. 701 is prime, so the last row is short."""
    lengths, draws = np.array([701]), 200_000
    width = int(Shuffle.of(lengths, np.zeros(1, int), np.zeros(1)).width[0])
    shuffle = Shuffle.of(lengths, np.zeros(5, int), np.array([0, 1, width, width + 1, 700]))
    found = shuffle(Noise.of(keys(draws))).T
    assert shuffle.passes <= 2
    for positions in found:
        assert stats.chisquare(np.bincount(positions, minlength=701)).pvalue > RARE
    for a, b in itertools.combinations(found, 2):
        gaps = np.bincount((a - b) % 701)
        assert gaps[0] == 0 and stats.chisquare(gaps[1:]).pvalue > RARE


@pytest.mark.parametrize(
    ("first", "design", "m"),
    [(sampling.Sampford(None, 3), exact.sampford, 3), (sampling.WithReplacement(None, 2), exact.with_replacement, 2)],
    ids=["without", "with replacement"],
)
def test_two_stages_give_each_pair_of_rows_its_chance(first, design, m):
    plan, cluster = (
        sampling.TwoStage(first, "cluster", m)._plan_for_study(Table(CLUSTERED)),
        CLUSTERED["cluster"].to_numpy(),
    )
    picks, length = with_key(plan), LENGTHS[cluster]
    assert_same_layout(picks, plan.draw(generators(0, range(2))))
    assert plan.rows_per_draw == m and (picks["cluster"] == np.arange(plan.rows) // m).all()
    one = np.maximum(length - m, 0) / length  # the chance that one subsample misses a row, or both of two
    two = one * np.maximum(length - m - 1, 0) / np.maximum(length - 1, 1)
    pairs = 0
    for sample, chance in design(LENGTHS.astype(float), first._n).items():
        times = np.bincount(sample, minlength=6)[cluster]
        missed = one**times
        both = np.where(cluster[:, None] == cluster, two**times, np.outer(missed, missed))
        np.fill_diagonal(both, missed)
        pairs = pairs + chance * (1 - missed[:, None] - missed + both)
    assert_pairs(hits(picks, len(cluster)), pairs)
    totals = (picks["weight"] * picks["within_weight"]).sum(axis=1)
    np.testing.assert_allclose(totals, len(cluster))
    assert (picks["within_fpc"][picks["within_weight"] == 0] == 1).all()


def test_ragged_samples_say_whether_they_fit():
    lengths = np.array([1, 2, 3] * 30 + [40] * 10)
    cluster = np.repeat(np.arange(100), lengths)
    plan = sampling.TwoStage(sampling.Simple(20), "cluster", 30)._plan_for_study(Table({"cluster": cluster}))
    wide, narrow = plan.widened(), type(plan)(**vars(plan) | {"ragged_rows": 96})
    assert plan.rows_per_draw == 0 and plan.rows < wide.rows == 330
    for draw in (lambda plan: with_key(plan, 2000), lambda plan: plan.draw(generators(0, range(2000)))):
        whole, cut = draw(wide), draw(narrow)
        held = hits(whole, len(cluster))
        taken = np.add.reduceat(held, np.cumsum(lengths) - lengths, axis=1)
        assert held.max() == 1 and ((taken > 0).sum(axis=1) == 20).all()
        assert ((taken == 0) | (taken == np.minimum(lengths, 30))).all() and held.sum(axis=1).max() <= plan.rows
        assert_binomial(held.sum(axis=0), 2000, (0.2 * np.minimum(1, 30 / lengths))[cluster])
        np.testing.assert_array_equal(cut.pop("complete"), held.sum(axis=1) <= 96)
        np.testing.assert_equal(cut, {name: array[:, :96] for name, array in whole.items()})


def test_draw_gives_the_replicates_real_rows_whatever_the_flags():
    sampler = sampling.TwoStage(sampling.Simple(4), "cluster", 3)
    picks = with_key(sampler._plan_for_study(Table(CLUSTERED)), 8)
    with jax.threefry_partitionable(not jax.threefry_partitionable.value):
        seeds = [jax.random.key(0), jax.random.PRNGKey(0), jax.random.key(0, impl="rbg"), as_key(0)]
        for j, seed in zip((0, 3, 5, 7), seeds):
            design, real = sampler.draw(CLUSTERED, seed=seed, replicate=j), picks["within_weight"][j] > 0
            np.testing.assert_array_equal(design.data.index, picks["index"][j, real])
            np.testing.assert_allclose(design.weights, 1.5 * picks["within_weight"][j, real])


@pytest.mark.parametrize("kind", [sampling.Simple, sampling.RHC, sampling.Systematic, sampling.Sampford])
def test_like_populations_have_one_structure(kind):
    def plan(seed, labels):
        size = np.random.default_rng(seed).uniform(1, 2, 40)
        return make(kind, 4, strata="stratum")._plan_for_study(Table({"size": size, "stratum": labels * 20}))

    (leaves, structure), (others, like) = jax.tree.flatten(plan(0, ["a", "b"])), jax.tree.flatten(plan(1, ["c", "d"]))
    assert structure == like and hash(structure) == hash(like)
    assert all(type(a) is np.ndarray and (a.shape, a.dtype) == (b.shape, b.dtype) for a, b in zip(leaves, others))
    picks = plan(0, ["a", "b"]).draw(generators(0, [0]))
    assert jax.tree.unflatten(structure, leaves).declaration.sample(picks, small_sample=True, fpc=True).strata == 2


def test_bad_seeds_are_refused():
    for seed in (jax.random.split(KEY, 2), jax.random.split(jax.random.PRNGKey(0), 3)):
        with pytest.raises(els.ElsurveyError, match="array of keys"):
            read_seed(seed)
    for seed in (-1, 1.5, "1", True, np.array([0, 1]), np.random.default_rng(0)):
        with pytest.raises(els.ElsurveyError, match="seed must be a whole number"):
            read_seed(seed)
    with pytest.raises(els.ElsurveyError, match="below 2"):
        sampling.Simple(2).draw(CLUSTERED, seed=KEY, replicate=2**32)


def test_a_study_refuses_a_samplers_own_draw():
    class Own(sampling.Simple):
        def draw(self, population, **options):
            return super().draw(population, **options)

    assert len(Own(3).draw(CLUSTERED, seed=0).data) == 3
    with pytest.raises(els.ElsurveyError, match="Own has a draw method"):
        els.simulate(CLUSTERED, Own(3), els.mean("cluster"))
