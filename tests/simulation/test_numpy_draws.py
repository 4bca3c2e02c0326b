"""A study refuses a function that draws from NumPy, whatever numbers it happens to get."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els

GENERATOR = np.random.default_rng(0)
LEGACY = np.random.RandomState(0)
PYTHONS = random.Random(0)


class Noise:
    def __init__(self):
        self.sources = {"outliers": np.random.default_rng(1)}

    def draw(self):
        return self.sources["outliers"].random()


DRAWS = {
    "a global": lambda: GENERATOR.random(),
    "a bound method": np.random.default_rng(2).random,
    "inside an object": Noise().draw,
    "spawned": lambda: GENERATOR.spawn(1)[0].random(),
    "legacy": lambda: abs(LEGACY.normal()),
    "NumPy's own": lambda: np.random.random(),
    "through pandas": lambda: pd.Series([0.5, 0.7]).sample().item(),
    "without a seed": lambda: np.random.default_rng().random(),
    "Python's own": lambda: random.random(),
    "Python's": lambda: PYTHONS.random(),
}


@pytest.mark.parametrize("source", DRAWS)
def test_a_draw_that_never_shows_is_refused(study, source):
    draw = DRAWS[source]
    with pytest.raises(els.ElsurveyError, match="draws from a random generator"):
        study(alter=lambda key, sample: {"y": sample["y"] + (draw() < 0)})


def never():
    return float(GENERATOR.random() < 0)


ROLES = {
    "population": {"population": lambda key: {"y": jax.random.normal(key, 600) + never()}},
    "method": {"methods": {"mine": lambda key, sample: (never(), 0, 1)}},
    "sampler": {"sampler": els.sampling.Custom(lambda key, _: (jnp.arange(60) + int(never()), 0.1))},
    "statistic": {"estimand": els.statistic(lambda weight, columns: weight @ columns["y"] + never(), "y")},
    "equation": {"estimand": els.equation(lambda theta, row: row["y"] + never() - theta, start=1)},
    "curve": {"estimand": els.nonlinear(lambda x, theta: x * theta[0] + never(), "y", "x", start=1)},
    "margin": {"calibrate": {"equations": lambda row: row["x"] - 4 + never()}},
}


@pytest.mark.parametrize("role", ROLES)
def test_every_function_of_a_study_is_watched(study, role):
    with pytest.raises(els.ElsurveyError, match="draws from a random generator") as refusal:
        study(**ROLES[role])
    assert ("on_host" in str(refusal.value)) == (role == "method")


@pytest.mark.slow
def test_the_remedies_work(study):
    def shifts(shift):
        result = study(alter=lambda key, sample: {"y": sample["y"] + shift(key)}, methods="wald", replications=3)
        return result.replicates()["estimate"] - study(methods="wald", replications=3).replicates()["estimate"]

    assert shifts(jax.random.uniform).round(6).nunique() == 3
    outside = np.random.default_rng(3).random()
    np.testing.assert_allclose(shifts(lambda key: outside), outside)
    np.testing.assert_allclose(shifts(lambda key: np.random.default_rng(3).random()), outside)

    method = els.on_host(lambda design: (GENERATOR.random(), 0, 1))
    assert study(methods={"mine": method}, replications=3).replicates()["estimate"].nunique() == 3


@pytest.mark.slow
def test_an_alteration_in_numpy_is_told_only_what_can_serve(study):
    with pytest.raises(els.ElsurveyError, match=r"Write it with jax\.numpy") as refusal:
        study(alter=lambda key, sample: {"y": np.log(sample["y"])})
    assert "on_host" not in str(refusal.value)
    study(alter=lambda key, sample: {"y": jnp.log(sample["y"])}, methods="wald", replications=2)
