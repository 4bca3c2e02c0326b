"""Programs written against a release keep working. Never regenerate what a release's folder holds."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import elsurvey as els

HERE = Path(__file__).parent
RELEASED = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/snapshot.json"))}
SNAPSHOT = runpy.run_path(HERE / "snapshot.py")


@pytest.mark.parametrize("release", RELEASED)
def test_every_released_name_and_argument_is_still_there(release):
    now, then = SNAPSHOT["surface"](), RELEASED[release]["surface"]
    assert [name for name in then if name not in now] == []
    for name, parameters in then.items():
        assert [parameter for parameter in now[name] if parameter in parameters] == parameters, name
        assert all("=" in parameter for parameter in now[name] if parameter not in parameters), name


@pytest.mark.parametrize(
    ("small_sample", "release", "stored"),
    [
        ("profile", "0.1.0", "default"),
        (False, "0.1.0", "published"),
        (True, "0.2.0", "default"),
        (True, "0.3.0", "default"),
    ],
)
@pytest.mark.slow
def test_the_released_statistics_keep_their_numbers(small_sample, release, stored):
    for name, found in SNAPSHOT["numbers"](small_sample).items():
        np.testing.assert_allclose(found, RELEASED[release][stored][name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("page", sorted(HERE.glob("*/*.txt")), ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.slow
def test_the_examples_of_the_released_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), names)
    assert names["els"] is els


def test_levels_may_be_named_as_they_were_released(design):
    fit = design.fit(els.glm("y ~ C(event)"))
    assert fit.test({"C(event)[T.1.0]": 0}) == fit.test({"C(event)[T.True]": 0})
