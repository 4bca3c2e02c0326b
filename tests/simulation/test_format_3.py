"""Folders of format 3. Each holds replicates 0 to 3 and 4 to 7 in two chunks. Changing these breaks users' runs."""

import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els

K = np.arange(200)
POPULATION = {"y": 1 + (K * 37 % 101) / 4, "x": 1.0 + K * 13 % 7, "half": K % 2}


def model(key):
    x, noise = jax.random.uniform(key, (2, 200))
    return {"x": x, "y": x + noise, "half": K % 2}


def lose(key, sample):
    return {"y": jnp.where(jax.random.uniform(key, len(sample)) < 0.2, np.nan, sample["y"])}


def guess(key, sample):
    return (middle := jnp.nanmedian(sample["y"])), middle - jax.random.uniform(key), middle + 1, 0.5


def hosted(design):
    return design.data["y"].mean(), 0, 2


STUDIES = {
    "integer": {"estimand": els.mean("y"), "seed": 4, "null": [12, 14]},
    "targets": {"estimand": {"y": els.mean("y"), "both": els.mean(["x", "y"])}, "by": "half", "truth": {"y: 0": 13}},
    "functions": {
        "population": model,
        "estimand": els.mean("y"),
        "alter": lose,
        "missing": "drop",
        "methods": {"ours": "el", "guess": guess, "hosted": els.on_host(hosted)},
    },
}


def run(name, folder):
    arguments = {"population": POPULATION, "sampler": els.sampling.Simple(80), "seed": jax.random.key(4)}
    return els.simulate(**arguments | STUDIES[name], replications=8, chunk_size=4, checkpoint=folder)


# Only the versions of Python and JAX that wrote the folder can show that its functions are the same.
HAS_THOSE_VERSIONS = sys.version_info[:2] == (3, 11) and jax.__version__ == "0.10.1"
EXPECTS_DOUBT = [] if HAS_THOSE_VERSIONS else [pytest.mark.filterwarnings("ignore:.*recorded too little of it")]


@pytest.mark.parametrize(
    "name", ["integer", "targets", pytest.param("functions", marks=[pytest.mark.slow, *EXPECTS_DOUBT])]
)
def test_it_opens_and_extends_with_the_numbers_that_it_began_with(name, tmp_path, route):
    folder = shutil.copytree(Path(__file__).with_name("format_3") / name, tmp_path / name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    whole = run(name, folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert (whole.replicates()["status"] == "converged").all()

    stored = dict(np.load(last := folder / "chunk-0000000004-0000000008.npz"))
    last.unlink()
    pd.testing.assert_frame_equal(run(name, folder).summary(), whole.summary(), rtol=1e-7)
    for array, found in np.load(last).items():
        assert found == stored[array] if array == "key" else np.allclose(found, stored[array], 1e-8, equal_nan=True)


def test_numbers_that_todays_rules_do_not_give_are_not_mixed_with_new_ones(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_3") / "integer", tmp_path / "integer")
    (folder / "chunk-0000000004-0000000008.npz").unlink()
    first = folder / "chunk-0000000000-0000000004.npz"
    arrays = dict(np.load(first))
    np.savez(first, **arrays | {"upper": arrays["upper"] + 0.1})

    with pytest.warns(els.ElsurveyWarning, match="has since been corrected"):
        extended = run("integer", folder)
    pd.testing.assert_frame_equal(extended.replicates(), run("integer", None).replicates())
    np.testing.assert_array_equal(np.load(first)["upper"], arrays["upper"] + 0.1)


def test_a_parameter_that_was_named_by_a_float32_value_is_still_the_same(tmp_path):
    population = POPULATION | {"dose": np.float32([0.1, 0.3])[K % 2]}

    def study():
        model = els.glm("y ~ C(dose)")
        return els.simulate(population, els.sampling.Simple(80), model, replications=4, checkpoint=tmp_path)

    begun = study()
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert manifest["study"]["parameters"] == ["Intercept", "C(dose)[T.0.3]"]
    manifest["study"]["parameters"][1] = "C(dose)[T.0.30000001192092896]"
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    pd.testing.assert_frame_equal(study().replicates(), begun.replicates())
