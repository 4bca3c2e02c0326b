import json
import runpy
import subprocess
import sys

import pandas as pd
import pytest

import elsurvey as els


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
@pytest.mark.parametrize("topic", ["scalar", "vector", "calibration", "jackknife"])
@pytest.mark.slow
def test_reference_values(shared, topic):
    mismatches = runpy.run_path(shared / "reference" / "check.py")["mismatches"]
    cases = [case for case in json.loads((shared / "reference" / "cases.json").read_text()) if case["topic"] == topic]
    assert cases
    assert {case["name"]: faults for case in cases if (faults := mismatches(case, shared / "data"))} == {}


def test_zero_weights_of_a_sas_file_as_published(shared):
    table = pd.read_sas(shared / "data" / "DEMO_L.xpt")
    design = els.Design(table, weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
    fit, examined = design.fit(els.mean("INDFMPIR"), missing="drop"), table[table["RIDSTATR"] == 2]
    assert (fit.n, fit.dropped, fit.df) == (examined["INDFMPIR"].count(), examined["INDFMPIR"].isna().sum(), 15)


@pytest.mark.parametrize("topic", ["designs", "analyses"])
def test_everyday_analyses_match_r(shared, topic):
    analyst = runpy.run_path(shared / "reference" / "analyst.py")
    assert analyst["run"](analyst[topic](), shared / "reference" / "analyst.json") == 0


def test_survival_and_plausible_values_match_r(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "reference")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    cohorts = runpy.run_path(shared / "reference" / "cohorts.py")
    assert cohorts["run"](cohorts["TASKS"], shared / "reference" / "cohorts.json") == 0


@pytest.mark.slow
@pytest.mark.parametrize("script", ["faults.py", "faults_0_2"])
def test_the_faults_of_earlier_releases_are_mended(shared, script):
    result = subprocess.run([sys.executable, shared / "reference" / script], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
