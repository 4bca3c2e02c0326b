"""Our own coverage studies: python benchmarks/coverage_study.py [api|bootstrap]."""

import sys
import warnings

import numpy as np
import pandas as pd
from workloads import SHARED, skewed_population

import elsurvey as els
from elsurvey.sampling import Chao, TwoStage, WithReplacement


def api(replications=4000):
    """Districts drawn with replacement, in proportion to their schools, and up to 10 schools in each."""
    schools = pd.read_csv(SHARED / "data" / "api_population.csv").dropna(subset="enroll")
    schools["top"] = schools["api00"] > 900
    poverty = schools.groupby("dnum")["meals"].mean().rank(method="first")
    print("| clusters × strata | mean of | default | published | Wald, t | length over Wald's | failures |")
    print("| --- " * 7 + "|")
    for clusters, strata in ((2, 15), (5, 15), (30, 3)):
        schools["stratum"] = schools["dnum"].map(pd.qcut(poverty, strata, labels=False))
        arguments = schools, TwoStage(WithReplacement(None, clusters), "dnum", 10, strata="stratum")
        for name in ("api00", "enroll", "top"):
            options = {"estimand": els.mean(name), "replications": replications, "progress": False}
            default, wald = els.simulate(*arguments, methods=["el", "wald"], **options).summary().itertuples()
            (published,) = els.simulate(*arguments, small_sample=False, **options).summary().itertuples()
            coverages = " | ".join(f"{100 * row.coverage:.1f}" for row in (default, published, wald))
            length = default.mean_length / wald.mean_length
            print(f"| {clusters} × {strata} | {name} | {coverages} | {length:.2f} | {default.failures} |")


def bootstrap(populations=20, replications=500):
    """The unified-theory model with N = 800, n = 40 and a correlation of 0.3."""
    options = {"methods": ["el", "el-bootstrap", "wald"], "replications": replications, "progress": False}
    for name, estimand in {"Horvitz-Thompson": els.mean("y", population_size=800), "Hájek": els.mean("y")}.items():
        summaries = [
            els.simulate(
                skewed_population(800, np.sqrt(91 / 18), seed), Chao("size", 40), estimand, seed=seed, **options
            ).summary()
            for seed in range(populations)
        ]
        columns = ["coverage", "lower_error", "upper_error", "mean_length", "failures"]
        print(name, pd.concat(summaries).groupby("method")[columns].mean().round(4), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", els.ElsurveyWarning)  # the tables count the failures
    for study in sys.argv[1:] or ["api", "bootstrap"]:
        {"api": api, "bootstrap": bootstrap}[study]()
