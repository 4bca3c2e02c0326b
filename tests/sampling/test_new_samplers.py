"""A new sampler needs only a draw in NumPy, and a checkpoint knows its arguments."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_replicates

import elsurvey as els
from elsurvey import sampling
from elsurvey.sampling.proportional import Proportional, UncertainStratum
from elsurvey.sampling.systematic import _SystematicStratum
from elsurvey.tables.table import Table

KEY = jax.random.key(0)
ROW = np.arange(120)
POPULATION = pd.DataFrame({"y": ROW * 7 % 31 + 1.0, "size": 1.0 + ROW % 3, "half": ROW // 60, "block": ROW // 4})
REFUSAL = "draws only from NumPy's generators, so it cannot draw under a JAX key. Give a whole number"


class Window(sampling.Sampler):
    """Takes n units that are `step` apart, from a random start, and wraps around."""

    def __init__(self, n, *, strata=None, step=1, note=None):
        super().__init__(None, n, strata=strata)
        self._step = step
        self._note = note

    def _prepare_stratum(self, size, n):
        def draw(streams):
            start = np.array([stream.integers(len(size)) for stream in streams])
            index = (start[:, None] + self._step * np.arange(n)) % len(size)
            return {"index": index, "weight": np.full((1, n), len(size) / n), "fpc": np.full((1, n), n / len(size))}

        return draw


class _InOrderStratum(UncertainStratum):
    def __call__(self, streams):
        points = np.array([stream.random() + np.arange(self.n) for stream in streams])
        return np.searchsorted(np.cumsum(self.probability)[:-1], points, side="right")


class InOrder(Proportional):
    """Systematic sampling from the list as it stands."""

    _uncertain_stratum = _InOrderStratum


SAMPLERS = [Window(12, strata="half"), InOrder("size", 14), sampling.TwoStage(Window(9), "block", 2)]


def study(sampler, population=POPULATION, **options):
    return els.simulate(population, sampler, els.mean("y"), **{"methods": "wald", "replications": 10} | options)


def drawn_estimates(sampler, seed):
    return [sampler.draw(POPULATION, seed=seed, replicate=j).fit(els.mean("y")).estimate[0] for j in range(10)]


@pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)
def test_an_integer_seed_needs_only_a_numpy_draw(sampler):
    replicates = study(sampler, seed=3).replicates()
    np.testing.assert_allclose(replicates["estimate"], drawn_estimates(sampler, 3))


@pytest.mark.parametrize(
    "sampler", [SAMPLERS[0], *(pytest.param(sampler, marks=pytest.mark.slow) for sampler in SAMPLERS[1:])], ids=repr
)
def test_a_compiled_study_takes_numpys_draws(sampler):
    assert_same_replicates(study(sampler, seed=3, compile=True), study(sampler, seed=3, compile=False))


@pytest.mark.parametrize("sampler", SAMPLERS, ids=repr)
def test_a_key_is_refused_with_the_remedy(sampler, tmp_path):
    with pytest.raises(els.ElsurveyError, match=f"(Window|InOrder) {REFUSAL}"):
        sampler.draw(POPULATION, seed=KEY)
    for compile in (None, False, True):
        with pytest.raises(els.ElsurveyError, match=REFUSAL):
            study(sampler, seed=KEY, compile=compile, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def first_units(self, size, n):
    return lambda streams: {"index": np.tile(np.arange(n), (len(streams), 1)), "weight": np.full((1, n), len(size) / n)}


class _FirstUnitsStratum(_SystematicStratum):
    def __call__(self, streams):
        return np.tile(np.arange(self.n), (len(streams), 1))


@pytest.mark.parametrize(
    ("parent", "overrides"),
    [
        (sampling.Simple, {"_prepare_stratum": first_units}),
        (sampling.RHC, {"_prepare_stratum": first_units}),
        (sampling.WithReplacement, {"_prepare_stratum": first_units}),
        (sampling.Systematic, {"_prepare_stratum": first_units}),
        (sampling.Systematic, {"_uncertain_stratum": _FirstUnitsStratum}),
    ],
)
def test_a_subclass_with_its_own_numpy_draw_does_not_inherit_the_draw_under_a_key(parent, overrides):
    arguments = (5,) if parent is sampling.Simple else ("size", 5)
    child = type("Child", (parent,), overrides)
    sampler = type("Grandchild", (child,), {})(*arguments)
    assert sampler.draw(POPULATION, seed=0).data.index.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(els.ElsurveyError, match=f"Grandchild {REFUSAL}"):
        sampler.draw(POPULATION, seed=KEY)
    with pytest.raises(els.ElsurveyError, match=REFUSAL):
        study(sampler, seed=KEY)

    renamed = type("Renamed", (parent,), {})(*arguments)
    assert renamed.draw(POPULATION, seed=KEY).data.equals(parent(*arguments).draw(POPULATION, seed=KEY).data)


def test_a_key_is_refused_when_replicates_go_one_at_a_time():
    methods = {"mine": els.on_host(lambda design: (1.0, 0.0, 2.0))}
    with pytest.raises(els.ElsurveyError, match=REFUSAL):
        study(Window(12), seed=KEY, methods=methods, compile=False)


def test_an_integer_seed_serves_a_generated_population():
    def population(key):
        return {"y": POPULATION["y"].to_numpy() + 0 * jax.random.uniform(key, (120,))}

    replicates = study(Window(12), population, seed=3).replicates()
    np.testing.assert_allclose(replicates["estimate"], drawn_estimates(Window(12), 3))


def test_a_checkpoint_knows_a_users_function_under_an_integer_seed(tmp_path):
    def scaling(factor):
        return lambda key, sample: {"y": factor * sample["y"]}

    replicates = study(Window(12), seed=3, alter=scaling(2), checkpoint=tmp_path).replicates()
    np.testing.assert_allclose(replicates["estimate"] / 2, drawn_estimates(Window(12), 3))
    with pytest.raises(els.ElsurveyError, match="from a study with another"):
        study(Window(12), seed=3, alter=scaling(3), checkpoint=tmp_path)


def test_a_sampler_without_any_draw_is_refused():
    with pytest.raises(els.ElsurveyError, match="Sampler does not say how to draw"):
        study(sampling.Sampler("size", 5))


def test_samplers_with_other_settings_do_not_share_a_prepared_draw():
    for step in (1, 2):
        rows = Window(5, step=step).draw(POPULATION, seed=0).data.index
        np.testing.assert_array_equal(np.diff(rows) % 120, step)


@pytest.mark.parametrize("wrap", [lambda first: first, lambda first: sampling.TwoStage(first, "block", 2)])
def test_a_checkpoint_refuses_other_settings(wrap, tmp_path):
    first = study(wrap(Window(9, step=1)), checkpoint=tmp_path)
    assert_same_replicates(study(wrap(Window(9, step=1)), checkpoint=tmp_path), first)
    with pytest.raises(els.ElsurveyError, match="another sampler"):
        study(wrap(Window(9, step=2)), checkpoint=tmp_path)


def test_settings_of_every_plain_kind_are_told_apart():
    def fingerprint(note):
        return json.dumps(Window(5, note=note)._fingerprint(Table(POPULATION)))

    long = np.zeros(5000)
    notes = [None, True, 1, 0.5, "1", [1, 2], [[1], 2], {"a": 1}, {"a": 2}, long, long + np.eye(1, 5000, 2500)[0]]
    notes.append(pd.Series(["a", "b"]))
    assert len({fingerprint(note) for note in notes}) == len(notes)
    assert fingerprint(np.float64(0.5)) == fingerprint(0.5)
    assert fingerprint(long.copy()) == fingerprint(long)


def test_a_setting_that_cannot_be_recorded_is_refused_only_by_a_checkpoint(tmp_path):
    sampler = Window(9, note=lambda: None)
    study(sampler)
    with pytest.raises(els.ElsurveyError, match="cannot record Window's note, which holds a function"):
        study(sampler, checkpoint=tmp_path)


def test_the_built_in_samplers_have_no_settings():
    """Stored checkpoints have no such entry for them."""
    kinds = [sampling.Chao, sampling.ConditionalPoisson, sampling.Pareto, sampling.Poisson, sampling.RHC]
    kinds += [sampling.Sampford, sampling.Systematic, sampling.WithReplacement]
    samplers = [kind("size", 5, strata="half") for kind in kinds]
    for sampler in [*samplers, sampling.Simple(5), sampling.TwoStage(sampling.Simple(5), "block", 2)]:
        assert sampler._fingerprint(Table(POPULATION)) == {}
