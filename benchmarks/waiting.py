"""The whole wait for studies and contours, compiling included. Run as a script, it does one case in a new process."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import agree, duration, report
from peers import has_data, has_r, labelled, run_python, run_r

SIZES = (200, 300, 400, 500)
_SAMPLES_FOR_R = 20  # of each size
# R's quantiles interpolate in another way and its calibration is linear, so those agree only roughly.
_STANDARD_ERRORS_APART = {"quartiles": 0.5, "calibrated_median": 0.5, "poverty_rate": 0.5}

# Each function makes the design and Wald's intervals for one sample, and gives the first estimate.
_R_STUDIES = """
arguments <- commandArgs(TRUE)
schools <- na.omit(read.csv(arguments[1]))
margins <- colSums(model.matrix(~ api99 + stype, schools))
of_rows <- function(sample) svydesign(~1, weights = ~weight, data = sample)
of_districts <- function(sample) svydesign(~dnum, weights = ~weight, data = sample)
first <- function(fit) { confint(fit); coef(fit)[[1]] }
analyses <- list(
  mean = function(sample) first(svymean(~api00, of_rows(sample))),
  quartiles = function(sample) first(svyquantile(~api00, of_rows(sample), 1:3 / 4)),
  calibrated_median = function(sample) {
    first(svyquantile(~api00, calibrate(of_rows(sample), ~ api99 + stype, margins), 1 / 2))
  },
  poverty_rate = function(sample) {
    design <- of_rows(sample)
    median <- coef(svyquantile(~enroll, design, 1 / 2, ci = FALSE))
    first(svymean(~ as.numeric(enroll < 0.6 * median), design))
  },
  logistic = function(sample) {
    first(svyglm(award ~ meals + ell + log(enroll), of_districts(sample), family = quasibinomial))
  },
  published_linear = function(sample) first(svyglm(api00 ~ meals + ell, of_rows(sample))),
  domain_ratio = function(sample) first(svyratio(~api00, ~api99, subset(of_districts(sample), award == 1))),
  four_methods = function(sample) first(svymean(~api00, of_rows(sample)))
)
for (name in arguments[-(1:2)]) {
  rows <- read.csv(file.path(arguments[2], name))
  samples <- split(rows, rows$sample)
  analyses[[name]](samples[[1]])
  seconds <- system.time(estimates <- sapply(samples, analyses[[name]]))[["elapsed"]]
  cat(name, seconds / length(samples), format(estimates, digits = 12), "\\n")
}
"""


def _schools_file():
    from workloads import SHARED

    return SHARED / "data" / "api_population.csv"


def _schools():
    schools = pd.read_csv(_schools_file()).dropna().reset_index(drop=True)
    return schools.assign(award=(schools["awards"] == "Yes").astype(int))


def _studies(n):
    """Each study's sampler, estimand and options, at a sample size of n."""
    import elsurvey as els
    from elsurvey.sampling import RHC, Pareto, Simple, Systematic, TwoStage

    districts = TwoStage(Systematic(None, n // 10), "dnum", 10)
    return {
        "mean": (Simple(n), els.mean("api00"), {}),
        "quartiles": (Systematic("enroll", n), els.quantile("api00", [0.25, 0.5, 0.75]), {}),
        "calibrated_median": (Simple(n), els.quantile("api00"), {"calibrate": ["api99", "stype"]}),
        "poverty_rate": (Simple(n), els.poverty_rate("enroll"), {}),
        "logistic": (districts, els.glm("award ~ meals + ell + np.log(enroll)", family="binomial"), {}),
        "published_linear": (Pareto("enroll", n), els.glm("api00 ~ meals + ell"), {"small_sample": False}),
        "domain_ratio": (districts, els.ratio("api00", "api99"), {"where": "award"}),
        "four_methods": (RHC("enroll", n), els.mean("api00"), {"methods": ["el", "wald", "pseudo-el1", "pseudo-el2"]}),
    }


def _time_a_study(name, replications, *sizes):
    """Prints the seconds for all the sizes together, and the first estimate and se of the samples that R gets."""
    import jax

    import elsurvey as els

    schools = _schools()
    seconds = 0.0
    figures = []
    for n in map(int, sizes):
        sampler, estimand, options = _studies(n)[name]
        start = time.perf_counter()
        options |= {"replications": int(replications), "seed": jax.random.key(0), "progress": False}
        study = els.simulate(schools, sampler, estimand, **options)
        study.summary()
        seconds += time.perf_counter() - start
        firsts = study.replicates().drop_duplicates("replicate")
        figures += firsts[["estimate", "se"]][:_SAMPLES_FOR_R].to_numpy().tolist()
    print(json.dumps([seconds, figures]))


def _in_r(names, sizes):
    """For each study: R's seconds for a replicate, and then its estimates. It is given our samples."""
    import jax

    schools = _schools()
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            samplers = [_studies(n)[name][0] for n in sizes]
            designs = [
                sampler.draw(schools, seed=jax.random.key(0), replicate=replicate)
                for sampler in samplers
                for replicate in range(_SAMPLES_FOR_R)
            ]
            samples = [design.data.assign(weight=design.weights, sample=j) for j, design in enumerate(designs)]
            pd.concat(samples).to_csv(Path(folder, name), index=False)
        return labelled(run_r(_R_STUDIES, _schools_file(), folder, *names))


def _beside_r(names, sizes, replications, *, together, slowest):
    if not (has_data(_schools_file()) and has_r()):
        return
    waits = []
    for name, (r_seconds, *r_estimates) in _in_r(names, sizes).items():
        seconds, figures = json.loads(run_python("-W", "ignore", __file__, "study", name, replications, *sizes))
        estimates, se = np.transpose(figures)
        gap = np.mean(np.abs(estimates - r_estimates) / se)
        agree(f"{name}: the estimates and R's, in standard errors,", gap, 0, _STANDARD_ERRORS_APART.get(name, 1e-5))
        waits.append((seconds, r_seconds * replications * len(sizes)))
        print(f"  {name}: {duration(seconds)} against R's {duration(waits[-1][1])}", flush=True)
    ours, theirs = np.transpose(waits)
    detail = f"{duration(ours.sum())} against {duration(theirs.sum())}"
    report("times faster than R, all together", theirs.sum() / ours.sum(), at_least=together, detail=detail)
    report("the same for the slowest study", (theirs / ours).min(), at_least=slowest)


def papers_studies():
    """Eight studies, each at four sample sizes with 1,000 replicates, beside a loop of R survey."""
    _beside_r(list(_studies(500)), SIZES, 1000, together=5, slowest=1.5)


def large_studies():
    """The same with 20,000 replicates."""
    _beside_r(list(_studies(500)), SIZES, 20_000, together=25, slowest=10)


def million_studies():
    """Three of them at n = 500 with 1,000,000 replicates."""
    _beside_r(["mean", "poverty_rate", "logistic"], [500], 1_000_000, together=100, slowest=50)


def _regions(els):
    """Each makes a region from the generated household survey."""
    survey = els.datasets.household_survey()
    roles = {"weight": "weight", "strata": "region", "cluster": "district"}
    default = els.Design(survey, **roles)
    published = els.Design(survey, **roles, small_sample=False)
    logistic = els.glm("owner ~ age + persons", family="binomial")
    return {
        "published means": lambda: published.fit(els.mean(["income", "age"])).region(),
        "published coefficients": lambda: published.fit(logistic).region(["age", "persons"]),
        "quartiles": lambda: default.fit(els.quantile("income", [0.25, 0.75])).region(),
        "logistic": lambda: default.fit(logistic).region(["age", "persons"]),
    }


def _time_a_region(name):
    """Prints the seconds of the import and of the first plot, and the outline's deviance over the threshold."""
    start = time.perf_counter()
    import elsurvey as els

    importing = time.perf_counter() - start
    from matplotlib.figure import Figure

    make = _regions(els)[name]
    axes = Figure().subplots()
    start = time.perf_counter()
    region = make()
    region.plot(axes, wald=True)
    plotting = time.perf_counter() - start
    deviances = region.deviance(region.boundary()) / region.threshold()
    print(json.dumps([importing, plotting, np.median(deviances)]))


def first_contours():
    """The fit and first plot of four regions, each in a new process, beside the time of `import elsurvey`."""
    import elsurvey as els

    for name in _regions(els):
        importing, plotting, deviance = json.loads(run_python("-W", "ignore", __file__, "region", name))
        agree(f"{name}: the deviance on the outline, over the threshold, and 1", deviance, 1, 1e-3)
        report(f"{name}, in imports", plotting / importing, at_most=2.2, detail=duration(plotting))


if __name__ == "__main__":
    {"study": _time_a_study, "region": _time_a_region}[sys.argv[1]](*sys.argv[2:])
