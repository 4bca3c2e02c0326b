"""Against the Wald intervals of the survey packages: svy in Python, and survey in R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Timing, agree, compare, peak_gigabytes, race, report
from workloads import large_design, large_survey, quartile_study, skewed_population

import elsurvey as els


def _svy_sample(table, clustered=True):
    """A function that builds svy's design, on the Polars table that it prefers."""
    import polars
    import svy

    frame = polars.DataFrame({name: table[name].to_numpy() for name in table})
    return lambda: svy.Sample(frame, svy.Design(stratum="stratum", psu="cluster" if clustered else None, wgt="weight"))


def million():
    """1,000,000 rows in 20,000 clusters and 1,000 strata. Both sides build their design each time."""
    table = large_survey()
    cases = [
        ("a mean", 0.5, lambda: large_design(table).fit(els.mean("y")).to_frame(), "mean", {}),
        (
            "a mean by 50 domains",
            1,
            lambda: large_design(table).fit(els.mean("y"), by="domain").to_frame(),
            "mean",
            {"by": "domain"},
        ),
        ("a median", 1.5, lambda: large_design(table).fit(els.quantile("y", 0.5)).to_frame(), "median", {}),
    ]
    firsts = [race(case[2], rounds=1)[0].first for case in cases]
    report("peak memory in GB, before the peer is loaded", peak_gigabytes(), at_most=1.5)
    sample = _svy_sample(table)
    for first, (what, target, run, verb, options) in zip(firsts, cases):
        ours, peer = race(
            run, lambda verb=verb, options=options: getattr(sample().estimation, verb)("y", **options), rounds=5
        )
        own, theirs = ours.result.sort_values("estimate"), peer.result.to_polars().sort("est")
        se = own["se"].to_numpy()
        agree(f"{what}: the estimates, in se,", own["estimate"] / se, theirs["est"].to_numpy() / se, 0.01)
        agree("the upper ends, in se,", own["upper"] / se, theirs["uci"].to_numpy() / se, 0.2)
        compare(f"{what}, as a share of svy's time", ours._replace(first=first), peer, at_most=target)


def calibration():
    """1,000,000 rows calibrated to 100 category counts (50 + 30 + 20), the design's construction included."""
    table, generator, totals = large_survey(), np.random.default_rng(6), {}
    for name, count in {"a": 50, "b": 30, "c": 20}.items():
        table[name] = generator.integers(count, size=len(table))
        shares = generator.uniform(0.85, 1.15, count)
        totals[name] = dict(enumerate(table["weight"].sum() * shares / shares.sum()))

    def calibrated(cluster):
        return els.Design(table, weight="weight", strata="stratum", cluster=cluster).calibrate(totals=totals)

    firsts = {
        cluster: race(lambda cluster=cluster: calibrated(cluster), rounds=1)[0].first for cluster in ("cluster", None)
    }
    for cluster in firsts:
        calibrated(cluster).fit(els.mean("y")).confint()
    report("peak memory in GB, with an interval, before the peer is loaded", peak_gigabytes(), at_most=3)

    import svy

    controls, wanted = (
        {svy.Cat(name): counts for name, counts in totals.items()},
        [n for own in totals.values() for n in own.values()],
    )
    for cluster, first in firsts.items():
        sample = _svy_sample(table, cluster is not None)
        ours, linear, raked = race(
            lambda cluster=cluster: calibrated(cluster).weights,
            lambda sample=sample: sample().weighting.calibrate(controls=controls).data["calib_wgt"].to_numpy(),
            lambda sample=sample: sample().weighting.rake(controls=totals).data["rk_wgt"].to_numpy(),
            rounds=3,
        )
        for whose, timing, tolerance in (("our", ours, 1e-10), ("svy's", linear, 1e-4), ("svy's raked", raked, 1e-3)):
            counts = np.concatenate([np.bincount(table[name], timing.result) for name in totals])
            agree(f"{whose} counts and the margins", counts / wanted, 1, tolerance)
        what = "with clusters" if cluster else "without clusters"
        compare(f"{what}, as a share of svy's calibrate", ours._replace(first=first), linear, at_most=1)
        print(f"  for scale: svy's rake, which stops at a relative error of 1e-4, takes {raked.warm:.2f} s")


_R_LOOP = """
suppressMessages(library(survey))
samples <- split(read.csv(commandArgs(TRUE)[1]), ~replicate)
one <- function(s) coef(svyquantile(~y, svydesign(ids = ~1, weights = ~weight, data = s), 0.25, qrule = "hf4"))
invisible(lapply(samples[1:20], one))
seconds <- system.time(estimates <- sapply(samples, one))[["elapsed"]]
cat(seconds, format(estimates, digits = 15))
"""


def monte_carlo():
    """10,000 RHC samples (N = 2,000, n = 500) and a quartile's interval. Our time includes the draws; R's does not."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode
    ):
        print("  skipped: R's survey package is not installed (Debian: r-cran-survey)")
        return
    population, sampler = skewed_population(), els.sampling.RHC("size", 500)
    (ours,) = race(lambda: quartile_study(population, 10_000), rounds=3)
    designs = [sampler.draw(population, seed=0, replicate=j) for j in range(300)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.csv")
        pd.concat(design.data.assign(weight=design.weights, replicate=j) for j, design in enumerate(designs)).to_csv(
            path
        )
        printed = subprocess.run(["Rscript", "-e", _R_LOOP, path], capture_output=True, text=True, check=True).stdout
    seconds, *estimates = map(float, printed.split())
    agree("the quartiles", ours.result.replicates()["estimate"][:300], estimates, 1e-9)
    compare("times faster than R survey, per replicate", ours, Timing(0, seconds, None), per=(10_000, 300), faster=20)
