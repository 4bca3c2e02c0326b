"""The recipes of CONTRIBUTING.md run as they stand, and what each adds passes its conformance check."""

import re
from pathlib import Path
from unittest import mock

import pytest

from elsurvey import methods

RECIPES = Path(__file__).parents[1] / "docs" / "extending"


@pytest.mark.parametrize("kind", ["estimand", "sampler", "method"])
def test_the_recipe_runs(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (RECIPES / f"{kind}.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert f"check_{kind}(" in blocks[-1]
    names = {"__name__": "recipe"}
    with mock.patch.dict(methods.METHODS), mock.patch.dict(methods.CAUSES):
        for block in blocks:
            exec(compile(block, f"{kind}.md", "exec", dont_inherit=True), names)
