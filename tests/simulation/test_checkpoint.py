import concurrent.futures
import errno
import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elsurvey as els
from elsurvey.simulation.checkpoint import Checkpoint
from elsurvey.simulation.records import Records
from elsurvey.simulation.runner import Runner
from elsurvey.tables.table import Table


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replicates that are computed."""
    seen, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, replicates: seen.extend(replicates) or run(self, replicates))
    return seen


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_rerun_resumes_and_more_replications_extend(population, study, tmp_path, computed):
    expected = study().replicates()
    study(checkpoint=tmp_path, replications=130, chunk_size=50)
    (tmp_path / "chunk-0000000050-0000000100.npz").unlink()
    computed.clear()
    extended = study(checkpoint=tmp_path, chunk_size=33, population=pl.from_pandas(population), seed=None)
    assert sorted(computed) == [*range(50, 100), *range(130, 200)]
    pd.testing.assert_frame_equal(extended.replicates(), expected, rtol=1e-10)
    computed.clear()
    pd.testing.assert_frame_equal(study(checkpoint=tmp_path, replications=60).replicates(), expected[:120], rtol=1e-10)
    assert computed == []


def test_another_study_is_refused_and_nothing_is_touched(population, study, tmp_path):
    study(checkpoint=tmp_path)
    before = contents(tmp_path)
    others = [
        ("population", {"population": population.assign(y=population["y"].mask(population.index == 9, 3.0))}),
        ("sampler", {"sampler": els.sampling.Systematic("size", 60)}),
        ("sampler", {"sampler": els.sampling.Pareto(population["x"], 60)}),
        ("estimand", {"estimand": els.mean("x")}),
        ("seed", {"seed": 6}),
        ("level", {"level": 0.9}),
        ("methods", {"methods": ["wald", "el"]}),
        ("calibration", {"calibrate": ["x"]}),
        ("domain", {"where": population["x"] > 1}),
        ("statistic", {"small_sample": False}),
        ("statistic", {"small_sample": "profile"}),
        ("fpc", {"fpc": False}),
    ]
    for part, changes in others:
        with pytest.raises(els.ElsurveyError, match=f"another {part}. Nothing was changed"):
            study(checkpoint=tmp_path, **changes)
    assert contents(tmp_path) == before


def test_a_users_function_is_known_by_what_it_computes(population):
    def signature(power):
        estimand = els.equation(lambda theta, row: row["y"] ** power - theta, start=1)
        return estimand.signature(Table(population), population[["y"]].to_numpy().T)

    assert signature(2) == signature(2) != signature(2.001)


def test_a_damaged_chunk_is_recomputed_with_a_warning(study, tmp_path, computed):
    expected = study(checkpoint=tmp_path, chunk_size=40).replicates()
    paths = sorted(tmp_path.glob("chunk-*"))
    flipped = bytearray(paths[1].read_bytes())
    flipped[len(flipped) // 2] ^= 1
    for path, content in zip(paths, (paths[0].read_bytes()[:900], flipped, b"", paths[4].read_bytes())):
        path.write_bytes(content)
    computed.clear()
    with pytest.warns(els.ElsurveyWarning, match="is damaged") as caught:
        pd.testing.assert_frame_equal(study(checkpoint=tmp_path).replicates(), expected, rtol=1e-10)
    assert len(caught) == 4 and sorted(computed) == list(range(160))
    computed.clear()
    study(checkpoint=tmp_path)
    assert computed == []


def test_a_damaged_or_newer_manifest_is_refused(study, tmp_path):
    study(checkpoint=tmp_path)
    manifest = tmp_path / "study.json"
    for text, message in (
        (json.dumps(json.loads(manifest.read_text()) | {"version": 4}), "Upgrade"),
        ("{", "damaged"),
        ("[]", "damaged"),
    ):
        manifest.write_text(text)
        before = contents(tmp_path)
        with pytest.raises(els.ElsurveyError, match=message):
            study(checkpoint=tmp_path)
        assert contents(tmp_path) == before


def test_the_manifest_records_the_statistic_the_names_and_the_order_of_categories(population, study, tmp_path):
    text = population.assign(kind=np.array(list("ab"))[population["stratum"]])
    ordered = text.assign(kind=pd.Categorical(text["kind"], ["b", "a"]))
    study(population=text, small_sample="profile", checkpoint=tmp_path / "column")
    manifest = json.loads((tmp_path / "column" / "study.json").read_text())
    recorded = [manifest["study"][name] for name in ("statistic", "stages", "parameters")]
    assert (manifest["version"], recorded) == (3, ["profile", 2, ["y"]])
    assert manifest["study"]["categories"]["population"] == {"kind": ["a", "b"]}
    with pytest.raises(els.ElsurveyError, match="another order of categories"):
        study(population=ordered, small_sample="profile", checkpoint=tmp_path / "column")

    study(sampler=els.sampling.Simple(30, strata=text["kind"]), checkpoint=tmp_path / "array", methods="wald")
    with pytest.raises(els.ElsurveyError, match="another order of categories"):
        study(sampler=els.sampling.Simple(30, strata=ordered["kind"]), checkpoint=tmp_path / "array", methods="wald")


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("links", [True, False])
def test_of_runs_started_together_only_those_of_the_first_study_go_on(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    first, same, other = (Checkpoint(tmp_path) for _ in range(3))
    first.claim({"seed": 1, "sum": 1.0})
    before = contents(tmp_path)
    same.claim({"seed": 1, "sum": 1.0 + 1e-15})
    with pytest.raises(els.ElsurveyError, match="another seed"):
        other.claim({"seed": 2, "sum": 1.0})
    assert contents(tmp_path) == before and list(before) == ["study.json"]
    records = Records(*(np.zeros_like(array) for array in Records.empty(2, 1, 1)))
    same.save(range(2), records)
    assert first.restore(records).all()


def test_without_links_a_second_run_never_sees_half_a_manifest(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.ENOSYS))
    replace, claims = Path.replace, []

    def replace_after_another_run_starts(source, target):
        claims.append(pool.submit(Checkpoint(tmp_path).claim, {"seed": 1}))
        claims.append(pool.submit(Checkpoint(tmp_path).claim, {"seed": 2}))
        concurrent.futures.wait(claims, timeout=0.1)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_after_another_run_starts)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        Checkpoint(tmp_path).claim({"seed": 1})
    same, other = claims
    assert same.exception() is None and "another seed" in str(other.exception())
    assert list(contents(tmp_path)) == ["study.json"]


def test_without_links_the_lock_of_a_run_that_died_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.ENOSYS))
    monkeypatch.setattr("elsurvey.simulation.files._SECONDS_UNTIL_ABANDONED", 0.05)
    (tmp_path / ".study.json.lock").touch()
    Checkpoint(tmp_path).claim({"seed": 1})
    assert list(contents(tmp_path)) == ["study.json"]


def test_the_folder_is_synced_once_a_chunk_has_its_name(study, tmp_path, monkeypatch):
    listings = []

    def sync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            listings.append(len(list(tmp_path.glob("chunk-*"))))

    monkeypatch.setattr(os, "fsync", sync)
    study(checkpoint=tmp_path, chunk_size=100)
    assert listings == [0, 1, 2]


@pytest.mark.parametrize(
    "target", ["os.fsync", "pathlib.Path.replace", "pathlib.Path.iterdir", "pathlib.Path.read_bytes"]
)
def test_a_disk_error_is_a_refusal_that_loses_nothing(study, tmp_path, monkeypatch, target):
    study(checkpoint=tmp_path, replications=130)
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(els.ElsurveyError, match=r"cannot be \w+: Input/output error"):
        patch.setattr(target, failing(errno.EIO))
        study(checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_chunk_that_cannot_be_read_is_a_refusal(study, tmp_path):
    study(checkpoint=tmp_path, replications=130)
    (tmp_path / "chunk-0000000130-0000000200.npz").mkdir()
    with pytest.raises(els.ElsurveyError, match="cannot be read: Is a directory"):
        study(checkpoint=tmp_path)


def stored_studies():
    """One study for each sampler, on a population that needs no random numbers. Changing these breaks users' runs."""
    k, sampling = np.arange(200), els.sampling
    population = {
        "y": (k * 37 % 101) / 4,
        "size": 1 + k * 13 % 7,
        "region": np.array(["n", "s"])[k % 2],
        "block": k // 8,
    }
    kinds = (
        sampling.Chao,
        sampling.ConditionalPoisson,
        sampling.Sampford,
        sampling.Pareto,
        sampling.Systematic,
        sampling.WithReplacement,
        sampling.RHC,
    )
    samplers = [sampling.Simple({"n": 9, "s": 12}, strata="region"), sampling.TwoStage(sampling.Simple(9), "block", 3)]
    for sampler in samplers + [kind("size", 20) for kind in kinds]:
        arguments = {"population": population, "sampler": sampler, "estimand": els.mean("y"), "seed": 1}
        yield type(sampler).__name__, arguments | {"methods": "wald", "replications": 3}


@pytest.mark.slow
def test_checkpoints_of_format_1_open_whole_and_hold_what_a_new_run_gives(tmp_path, computed):
    shutil.copytree(Path(__file__).with_name("format_1"), tmp_path, dirs_exist_ok=True)
    for name, arguments in stored_studies():
        computed.clear()
        restored = els.simulate(**arguments, checkpoint=tmp_path / name)
        assert computed == []
        # A new two-stage study declares its second stage, so that one is computed again in its own folder.
        (tmp_path / name / "chunk-0000000000-0000000003.npz").unlink()
        fresh = els.simulate(
            **arguments, small_sample="profile", checkpoint=tmp_path / name if name == "TwoStage" else None
        )
        assert {0, 1, 2} <= set(computed)
        pd.testing.assert_frame_equal(
            *(result.replicates().drop(columns="se") for result in (restored, fresh)), rtol=1e-10
        )


DRIVER = """
import sys, time, pandas as pd, elsurvey as els
from elsurvey.tables.table import Table
from elsurvey.simulation.runner import Runner
run = Runner.run
Runner.run = lambda self, replicates: time.sleep(600 * (replicates.start >= 100)) or run(self, replicates)
els.simulate(pd.read_parquet(sys.argv[1]), els.sampling.Pareto("size", 60), els.mean("y"), methods=["el", "wald"],
             replications=200, seed=5, chunk_size=10, checkpoint=sys.argv[2])
"""


@pytest.mark.slow
def test_killing_the_driver_loses_nothing(population, study, tmp_path, computed):
    population.to_parquet(tmp_path / "population")
    folder, deadline = tmp_path / "run", time.monotonic() + 200
    with subprocess.Popen([sys.executable, "-c", DRIVER, tmp_path / "population", folder]) as driver:
        while len(list(folder.glob("chunk-*"))) < 3 and driver.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    saved = 10 * len(list(folder.glob("chunk-*")))
    resumed = study(checkpoint=folder).replicates()
    assert 30 <= saved <= 100 and sorted(computed) == list(range(saved, 200))
    pd.testing.assert_frame_equal(resumed, study().replicates(), rtol=1e-10)
