"""Folders of format 2. Each holds replicates 0 to 3 and 4 to 7 in two chunks. Changing these breaks users' runs."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els

K = np.arange(200)
KIND = pd.Categorical(np.array(list("abacab"))[K % 6], list("cab"))
POPULATION = {"y": 1 + (K * 37 % 101) / 4, "x": 1.0 + K * 13 % 7, "kind": KIND, "block": K // 8}
STUDIES = {
    "two-stage": {"estimand": els.glm("y ~ x"), "sampler": els.sampling.TwoStage(els.sampling.Simple(14), "block", 3)},
    "proportion": {"estimand": els.proportion("kind"), "calibrate": {"means": {"x": 4}, "distance": "raking"}},
    "gini": {"estimand": els.gini("y")},
    "ordinal": {"estimand": els.ordinal("kind ~ x")},
    "statistic": {"estimand": els.statistic(lambda weight, columns: jnp.log(weight @ columns["y"]), "y")},
    "profile": {"estimand": els.mean("y"), "small_sample": "profile"},
}


def run(name, folder, replications=8):
    arguments = {"population": POPULATION, "sampler": els.sampling.Simple(40), "methods": ["el", "wald"]}
    return els.simulate(
        **arguments | STUDIES[name], replications=replications, chunk_size=4, checkpoint=folder
    ).replicates()


def copied(name, tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_2") / name, tmp_path / name)


@pytest.mark.filterwarnings("ignore:.*the function of 'estimand' is unchanged")  # as this format cannot show
@pytest.mark.parametrize("name", [name for name in STUDIES if name != "proportion"])
@pytest.mark.slow
def test_it_opens_and_extends_with_the_numbers_that_it_began_with(name, tmp_path, route):
    folder = copied(name, tmp_path)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    whole = run(name, folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    (folder / "chunk-0000000004-0000000008.npz").unlink()
    pd.testing.assert_frame_equal(run(name, folder), whole, rtol=1e-9)
    assert (whole["status"] == "converged").all()
    assert sorted(folder.iterdir()) == sorted(before)


def test_a_study_whose_rule_was_corrected_opens_whole_and_goes_on_in_a_subfolder(tmp_path):
    """Raking without clusters has another variance now."""
    folder = copied("proportion", tmp_path)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    stored = np.concatenate([np.load(path)["upper"].ravel() for path in sorted(folder.glob("chunk-*"))])
    np.testing.assert_array_equal(run("proportion", folder)["upper"], stored)

    with pytest.warns(els.ElsurveyWarning, match="computed again in the subfolder 'recomputed'"):
        longer = run("proportion", folder, 12)
    pd.testing.assert_frame_equal(longer, run("proportion", None, 12), rtol=1e-10)
    assert not np.allclose(longer["upper"][: len(stored)], stored, rtol=1e-6)
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before
    pd.testing.assert_frame_equal(run("proportion", folder), longer[: len(stored)])
