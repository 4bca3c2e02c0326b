"""Check the manual: python docs/check.py [site] [examples] [notebooks]. `write-notebooks` stores their new output."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def site():
    """Build the site in build/site. Any warning fails the build, and a broken link gives one."""
    shutil.rmtree(ROOT / "docs" / "reference", ignore_errors=True)
    options = ["--fail-on-warning", "--fresh-env", "--quiet", "--conf-dir", "docs", "--doctree-dir", "build/doctrees"]
    subprocess.run([sys.executable, "-m", "sphinx", *options, ".", "build/site"], cwd=ROOT, check=True)
    print("The site is in build/site/index.html")


def examples():
    """A page's Python blocks run in order, in a scratch folder."""
    os.environ["MPLBACKEND"] = "Agg"
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        names = {}
        blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            for block in blocks:
                exec(compile(block, page.name, "exec"), names)
        print(f"{page.name}: {len(blocks)} examples ran")


def notebooks(save=False):
    import nbclient
    import nbformat

    survey = Path(os.environ.get("ELSURVEY_SHARED", ROOT.parent / "shared"), "data", "DEMO_L.xpt")
    os.environ.pop("MPLBACKEND", None)
    os.environ.setdefault("NHANES_FILE", str(survey.resolve()))
    os.environ.setdefault("NHANES_MORTALITY_FILE", str(survey.with_name("nhanes_mortality.csv").resolve()))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        if "NHANES_FILE" in str(notebook) and not Path(os.environ["NHANES_FILE"]).exists():
            print(f"{path.name}: skipped, because DEMO_L.xpt is absent (set NHANES_FILE)")
            continue
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, timeout=1200, record_timing=False)
        if save:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran")


if __name__ == "__main__":
    tasks = {"site": site, "examples": examples, "notebooks": notebooks}
    writers = {"write-notebooks": lambda: notebooks(save=True)}
    for task in sys.argv[1:] or tasks:
        (tasks | writers)[task]()
