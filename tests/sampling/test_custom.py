import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey.sampling import Custom, Given, Poisson, TwoStage
from elsurvey.sampling.streams import key_from_words, key_words, replicate_key
from elsurvey.tables.table import Table

KEY = jax.random.key(3)
POPULATION = pd.DataFrame({"y": np.arange(20.0) ** 2, "p": np.linspace(0.1, 0.4, 20), "kind": ["a", "b"] * 10})
INDEX = np.array([[0, 5, 7, 19], [3, 2, 1, 8]])


def some_of_kind_b(key, population):
    order = jax.random.permutation(key, len(population))
    index = order[jnp.argsort(~population["kind"].isin("b")[order])[:4]]
    return index, population["p"][index]


def test_a_function_gets_the_replicates_key_and_whole_columns():
    design = Custom(some_of_kind_b).draw(POPULATION, seed=KEY, replicate=6)
    with jax.enable_x64():
        order = np.asarray(jax.random.permutation(key_from_words(replicate_key(key_words(KEY), 6, 0)), 20))
    np.testing.assert_array_equal(design.data.index, order[order % 2 == 1][:4])
    declared = els.Design(design.data, prob="p", fpc="p").fit(els.total("y"))
    np.testing.assert_allclose(design.fit(els.total("y")).confint(), declared.confint())
    again = pickle.loads(pickle.dumps(Custom(some_of_kind_b))).draw(POPULATION, seed=3, replicate=6)
    pd.testing.assert_frame_equal(again.data, design.data)


@pytest.mark.parametrize(
    ("message", "result"),
    [
        ("could not be traced", lambda population: (np.argsort(np.asarray(population["y"])), 0.5)),
        ("must return a pair", lambda population: jnp.arange(2)),
        ("whole numbers", lambda population: (population["y"], 0.5)),
        ("whole numbers", lambda population: (population["y"] > 3, 0.5)),
        ("one probability for each of the 3", lambda population: (jnp.arange(3), population["p"])),
        ("text as a number", lambda population: (jnp.arange(20), population["kind"] * 2)),
    ],
)
def test_a_faulty_function_is_refused_by_name(message, result):
    def mine(key, population):
        return result(population)

    with pytest.raises(els.ElsurveyError, match=f"function mine .*{message}"):
        Custom(mine).draw(POPULATION, seed=KEY)


@pytest.mark.parametrize(
    ("index", "probability"),
    [([0, 1, 20], 0.5), ([-1, 1, 2], 0.5), ([0, 1, 0], 0.5), ([0, 1, 2], 0.0), ([0, 1, 2], 1.5), ([0, 1, 2], np.nan)],
)
def test_a_bad_sample_is_refused(index, probability):
    with pytest.raises(els.ElsurveyError, match="bad sample"):
        Custom(lambda key, population: (np.array(index), np.array(probability))).draw(POPULATION, seed=KEY)
    with pytest.raises(els.ElsurveyError, match="1 of the given samples"):
        Given([index], probability).draw(POPULATION)


def test_given_samples_take_their_probabilities_in_any_form():
    p = POPULATION["p"].to_numpy()
    for probability in ("p", p, POPULATION["p"], p[INDEX]):
        design = Given(INDEX, probability).draw(POPULATION, replicate=1)
        np.testing.assert_array_equal(design.data.index, INDEX[1])
        np.testing.assert_allclose(design.weights, 1 / p[INDEX[1]])


def test_with_replacement_there_is_no_fpc():
    design = Given([[4, 4, 9, 1]], 1.25, replace=True).draw(POPULATION)
    y = np.array([16, 16, 81, 1]) / 1.25
    np.testing.assert_allclose(design.fit(els.total("y")).se, np.sqrt(4 * y.var(ddof=1)))


def test_other_faults_are_refused():
    faults = {
        "holds 2 samples": lambda: Given(INDEX, 0.2).draw(POPULATION, replicate=2),
        "one sample in each row": lambda: Given(INDEX[0], 0.2),
        "samples of one size": lambda: Given([[1, 2], [3]], 0.2),
        "array of numbers": lambda: Given(INDEX > 3, 0.2),
        "not a row": lambda: Given(INDEX / 2, 0.2).draw(POPULATION),
        "the shape of index": lambda: Given(INDEX, [0.2] * 4).draw(POPULATION),
        "takes a function": lambda: Custom(INDEX),
        "True or False": lambda: Custom(some_of_kind_b, replace="no"),
        "Unknown column 'z'": lambda: Custom(lambda key, population: population["z"]).draw(POPULATION),
        "of fixed size": lambda: TwoStage(Poisson(None, 3), "kind"),
        "built-in": lambda: TwoStage(Custom(some_of_kind_b), "kind"),
    }
    for message, make in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            make()


def test_a_fingerprint_follows_what_is_drawn():
    def window(last):
        return Custom(lambda key, population: (jax.random.randint(key, (), 0, last) + jnp.arange(3), 0.15))

    for same, other in ((lambda: window(17), window(16)), (lambda: Given(INDEX, 0.2), Given(INDEX, 0.25))):
        first, second, third = (sampler._fingerprint(Table(POPULATION)) for sampler in (same(), same(), other))
        assert first == second != third


@pytest.mark.slow
def test_a_study_marks_bad_draws_and_knows_its_function(tmp_path):
    def window(width):
        return Custom(lambda key, population: (jax.random.randint(key, (), 0, width) + jnp.arange(5), 0.25))

    def study(sampler, **options):
        return els.simulate(POPULATION, sampler, els.mean("y"), methods="wald", checkpoint=tmp_path, **options)

    with pytest.warns(els.ElsurveyWarning):
        found = study(window(20), replications=40, seed=KEY).replicates()["estimate"].to_numpy()
    with jax.enable_x64():
        keys = key_from_words(replicate_key(key_words(KEY), np.arange(40), 0))
        first = np.array([jax.random.randint(key, (), 0, 20) for key in keys])
    np.testing.assert_allclose(found, np.where(first < 16, (first + 2) ** 2 + 2, np.nan))
    with pytest.raises(els.ElsurveyError, match="sampler"):
        study(window(19), replications=40, seed=KEY)
    with pytest.raises(els.ElsurveyError, match="holds 2 samples"):
        study(Given(INDEX, 0.2))
