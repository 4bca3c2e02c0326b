"""Folders written by release 0.1.0, whose `small_sample=True` was the profile likelihood."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els

K = np.arange(200)
POPULATION = {"y": (K * 37 % 101) / 4, "x": 1.0 + K * 13 % 7, "kind": np.array(list("abacab"))[K % 6], "block": K // 8}
PRICES = np.linspace(1, 2, 25)
# Each folder holds replicates 0 to 3 and 4 to 7 in two chunks. Changing these breaks users' runs.
STUDIES = {
    "el": {"estimand": els.mean("y")},
    "el-published": {"estimand": els.mean("y"), "small_sample": False},
    "el-two-stage": {"estimand": els.mean("y"), "sampler": els.sampling.TwoStage(els.sampling.Simple(12), "block", 3)},
    "el-proportion": {"estimand": els.proportion("kind")},
    "el-equation": {
        "estimand": els.equation(lambda t, row: row["y"] / jnp.asarray(PRICES)[row["block"].astype(int)] - t, start=1)
    },
    "el-nonlinear": {
        "estimand": els.nonlinear(lambda x, t: jnp.exp(0.5 * t[0]) * x, "y", "x", start=1),
        "calibrate": {"equations": lambda row: row["x"] - 4.0},
    },
}


def run(name, **changes):
    arguments = {"population": POPULATION, "sampler": els.sampling.Simple(40), "replications": 8, "chunk_size": 4}
    return els.simulate(**arguments | STUDIES[name] | changes)


def copied(name, tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1") / name, tmp_path / name)


def ends(study):
    return study.replicates()[["estimate", "lower", "upper"]].to_numpy()


# This format knows a user's function only by a few of its values.
WITH_FUNCTIONS = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*recorded too little of it")]


@pytest.mark.parametrize(
    "name", [*list(STUDIES)[:4], *(pytest.param(name, marks=WITH_FUNCTIONS) for name in list(STUDIES)[4:])]
)
def test_it_opens_and_extends_with_the_numbers_that_it_began_with(name, tmp_path, route):
    folder, published = copied(name, tmp_path), name == "el-published"
    before = {path: path.read_bytes() for path in folder.iterdir()}
    whole = run(name, checkpoint=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert ("published statistic" if published else "profile statistic") in repr(whole)

    (folder / "chunk-0000000004-0000000008.npz").unlink()
    if published:
        extended = run(name, checkpoint=folder)
    else:
        with pytest.warns(els.ElsurveyWarning, match="default was the profile likelihood"):
            extended = run(name, checkpoint=folder)
    assert np.isfinite(ends(whole)).all()
    np.testing.assert_allclose(ends(extended), ends(whole), rtol=1e-9)
    assert (folder / "study.json").read_bytes() == before[folder / "study.json"]


def test_naming_its_statistic_needs_no_notice_and_another_is_refused(tmp_path):
    longer = run("el", checkpoint=copied("el", tmp_path), small_sample="profile", replications=12)
    np.testing.assert_allclose(ends(longer), ends(run("el", small_sample="profile", replications=12)), rtol=1e-9)
    with pytest.raises(els.ElsurveyError, match="another small_sample"):
        run("el", checkpoint=tmp_path / "el", small_sample=False)
    with pytest.raises(els.ElsurveyError, match="another small_sample"):
        run("el", checkpoint=copied("el-published", tmp_path))


@pytest.mark.slow
def test_reordered_categories_are_refused(tmp_path):
    reordered = POPULATION | {"kind": pd.Categorical(POPULATION["kind"], ["c", "a", "b"])}
    with pytest.raises(els.ElsurveyError, match="another order of categories"):
        run("el-proportion", checkpoint=copied("el-proportion", tmp_path), population=reordered)
