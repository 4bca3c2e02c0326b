"""Against the Wald intervals of the survey packages: svy in Python, and survey in R."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from measure import Timing, agree, compare, peak_gigabytes, race, report
from peers import has_r, labelled, run_r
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
        our_table, theirs = ours.result.sort_values("estimate"), peer.result.to_polars().sort("est")
        se = our_table["se"].to_numpy()
        agree(f"{what}: the estimates, in se,", our_table["estimate"] / se, theirs["est"].to_numpy() / se, 0.01)
        agree("the upper ends, in se,", our_table["upper"] / se, theirs["uci"].to_numpy() / se, 0.2)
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
        [n for counts in totals.values() for n in counts.values()],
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
samples <- split(read.csv(commandArgs(TRUE)[1]), ~replicate)
one <- function(s) coef(svyquantile(~y, svydesign(ids = ~1, weights = ~weight, data = s), 0.25, qrule = "hf4"))
invisible(lapply(samples[1:20], one))
seconds <- system.time(estimates <- sapply(samples, one))[["elapsed"]]
cat(seconds, format(estimates, digits = 15))
"""


def monte_carlo():
    """10,000 RHC samples (N = 2,000, n = 500) and a quartile's interval. Our time includes the draws; R's does not."""
    if not has_r():
        return
    population, sampler = skewed_population(), els.sampling.RHC("size", 500)
    designs = [sampler.draw(population, seed=jax.random.key(0), replicate=j) for j in range(300)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.csv")
        pd.concat(design.data.assign(weight=design.weights, replicate=j) for j, design in enumerate(designs)).to_csv(
            path
        )
        printed = []
        ours, _ = race(lambda: quartile_study(population, 10_000), lambda: printed.append(run_r(_R_LOOP, path)))
    runs = np.array([line.split() for line in printed], float)
    seconds, estimates = np.median(runs[1:, 0]), runs[0, 1:]
    agree("the quartiles", ours.result.replicates()["estimate"][:300], estimates, 1e-9)
    compare("times faster than R survey, per replicate", ours, Timing(0, seconds, None), per=(10_000, 300), faster=100)


_R_REPLICATES = """
arguments <- commandArgs(TRUE); names <- strsplit(arguments[2], ",")[[1]]; rows <- as.numeric(arguments[3])
table <- as.data.frame(matrix(readBin(arguments[1], "double", rows * length(names)), rows,
  dimnames = list(NULL, names)))
build <- function() svrepdesign(data = table, weights = ~weight, repweights = "rep[0-9]+", type = "other",
  scale = 4 / 80, rscales = rep(1, 80), mse = TRUE)
seconds <- system.time(design <- suppressWarnings(build()))[["elapsed"]]
time <- system.time(fit <- svyby(~y, ~domain, design, svymean))[["elapsed"]]
cat("mean", seconds + time, format(SE(fit), digits = 12), "\\n")
time <- system.time(fit <- svyglm(as.formula(arguments[4]), design, family = quasibinomial()))[["elapsed"]]
cat("logistic", seconds + time, format(SE(fit), digits = 12), "\\n")
"""


def _replicated_survey(rows):
    generator = np.random.default_rng(8)
    table = {f"x{j}": generator.normal(size=rows) for j in range(9)}
    table["event"] = 1.0 * (generator.logistic(size=rows) < 0.3 * sum(table.values()) - 1)
    table |= {
        "y": generator.lognormal(size=rows),
        "domain": generator.integers(50, size=rows),
        "weight": generator.uniform(50, 150, rows),
    }
    table |= {
        f"rep{r}": table["weight"] * generator.choice([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5], rows) for r in range(80)
    }
    return pd.DataFrame(table, copy=False)


def replicates():
    """1,000,000 rows with 80 replicate weights. Every side builds its design each time."""
    table, terms = _replicated_survey(1_000_000), [f"x{j}" for j in range(9)]
    formula = f"event ~ {' + '.join(terms)}"
    cases = {"mean": (els.mean("y"), "domain"), "logistic": (els.glm(formula, family="binomial"), None)}

    def run(table, name):
        design = els.Design.replicate(table, weight="weight", replicates=r"rep\d+", method="sdr")
        return design.fit(cases[name][0], by=cases[name][1]).to_frame()["se"].to_numpy()

    ours = {name: race(lambda name=name: run(table, name), rounds=3)[0] for name in cases}
    report(
        "peak memory over the table's size, before the peers",
        peak_gigabytes() * 1e9 / table.memory_usage().sum(),
        at_most=3,
    )

    import polars
    import svy

    frame = polars.DataFrame({name.replace("rep0", "rep80"): table[name].to_numpy() for name in table})

    def sample():
        return svy.Sample(
            frame, svy.Design(wgt="weight", rep_wgts=svy.RepWeights(method="sdr", prefix="rep", n_reps=80))
        )

    def svy_mean():
        return (
            sample()
            .estimation.mean("y", by="domain", method="replication", variance_center="estimate")
            .to_polars()["se"]
        )

    def svy_logistic():
        return sample().glm.fit("event", x=terms, family="binomial", method="replication").to_polars()["std_err"]

    for name, peer, rounds in (("mean", svy_mean, 2), ("logistic", svy_logistic, 0)):
        (theirs,) = race(peer, rounds=rounds)
        agree(
            f"{name}: svy's standard errors, as shares,", np.sort(theirs.result) / np.sort(ours[name].result), 1, 0.03
        )
        compare(f"{name}, as a share of svy's time", ours[name], theirs, at_most=1)
    if not has_r():
        return
    # R's time on all rows is many minutes, so it gets a tenth of them. Our time is still that for all.
    part = table[:100_000]
    with tempfile.TemporaryDirectory() as folder:
        part.to_numpy(float).T.tofile(path := Path(folder, "table"))
        printed = labelled(run_r(_R_REPLICATES, path, ",".join(part), len(part), formula))
    for name, (seconds, *se) in printed.items():
        agree(f"{name}: R's standard errors, as shares,", se / run(part, name), 1, 1e-5)
        compare(
            f"{name}, as a share of R's time for a tenth of the rows", ours[name], Timing(0, seconds, None), at_most=1
        )


def domains():
    """A mean by 10,000 domains on 1,000,000 rows, the design's construction included."""
    table = large_survey(domains=10_000)
    (ours,) = race(lambda: large_design(table).fit(els.mean("y"), by="domain").to_frame(), rounds=3)
    report("peak memory in GB, before the peer is loaded", peak_gigabytes(), at_most=3)
    # svy needs more than 24 GB for all the domains, so it gets the first 200 and the rest as one.
    first = table.assign(domain=table["domain"].clip(upper=200))
    sample = _svy_sample(first)
    (peer,) = race(lambda: sample().estimation.mean("y", by="domain"), rounds=1)
    our_table, theirs = ours.result[:200].sort_values("estimate"), peer.result.to_polars().sort("se")[1:].sort("est")
    agree("the estimates and standard errors", our_table[["estimate", "se"]], theirs["est", "se"].to_numpy(), 1e-8)
    compare("as a share of svy's time for 200 of them", ours, peer, at_most=1)
