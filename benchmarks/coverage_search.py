"""Look for cells that cover badly: python benchmarks/coverage_search.py [WORD ...] [--replications N] [--csv FILE].

Each kind of estimand meets each kind of design, on the whole population and in a small domain, at 95% and at 99%. A
cell is one parameter, or all of an estimand's together. Its coverage is among the samples that have an interval, since
the others come with a warning. With words, only the studies whose names hold them all are run.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from coverage_study import print_table
from workloads import SHARED

import elsurvey as els
from elsurvey.sampling import RHC, Pareto, Poisson, Simple, Systematic, TwoStage, WithReplacement

# Below these, a cell is listed.
POOR = {0.95: 90, 0.99: 96}
ESTIMANDS = {
    "means": els.mean(["api00", "enroll"]),
    "totals": els.total(["api00", "enroll"]),
    "counts": els.total(["award", "top"]),
    "ratio": els.ratio("api00", "api99"),
    "proportions": els.mean(["award", "top"]),
    "shares": els.proportion("stype"),
    "quantiles": els.quantile("api00", [0.5, 0.9]),
    "linear": els.glm("api00 ~ meals + ell"),
    "logistic": els.glm("award ~ meals", family="binomial"),
    "Gini": els.gini("enroll"),
    "quintile ratio": els.quintile_ratio("enroll"),
    "poverty gap": els.poverty_gap("enroll"),
    "poverty": els.poverty_rate("enroll"),
}


def schools():
    frame = pd.read_csv(SHARED / "data" / "api_population.csv").dropna().reset_index(drop=True)
    poverty = frame.groupby("dnum")["meals"].mean().rank(method="first")
    return frame.assign(
        award=frame["awards"] == "Yes",
        top=frame["api00"] > 850,
        stratum=frame["dnum"].map(pd.qcut(poverty, 15, labels=False)),
        small=np.random.default_rng(0).random(len(frame)) < 0.1,
    )


def designs(frame):
    raking = {"size": len(frame), "totals": {"api99": frame["api99"].sum()}, "distance": "raking"}
    return {
        "simple": (Simple(120), {}),
        "raked strata": (Simple(40, strata="stype"), {"calibrate": raking}),
        "unequal": (Pareto("enroll", 120), {}),
        "RHC, calibrated": (RHC("enroll", 120), {"calibrate": ["api99"]}),
        "Poisson": (Poisson(None, 120), {}),
        "15 × 2 clusters": (TwoStage(WithReplacement(None, 2), "dnum", 10, strata="stratum"), {}),
        "12 clusters": (TwoStage(Systematic(None, 12), "dnum", 10), {}),
    }


def search(words, replications):
    frame, found = schools(), []
    studies = itertools.product(designs(frame).items(), ESTIMANDS.items(), ("whole", "small"), POOR)
    for (design, (sampler, options)), (kind, estimand), domain, level in studies:
        if not all(word in f"{design} {kind} {domain} {level}" for word in words):
            continue
        options = options | {"where": "small" if domain == "small" else None, "level": level, "progress": False}
        cells = els.simulate(frame, sampler, estimand, replications=replications, **options).summary()
        answered = 1 - cells["failures"] / replications
        found.append(
            cells[["parameter"]]
            .assign(
                design=design, estimand=kind, domain=domain, level=level, coverage=100 * cells["coverage"] / answered
            )
            .assign(warned=100 * (1 - answered))
        )
    return pd.concat(found, ignore_index=True)


def report(cells):
    cells = cells.assign(joint=cells["parameter"] == "joint", poor=cells["coverage"] < cells["level"].map(POOR))
    print_table(
        [
            {
                "level": f"{level:.0%}",
                "domain": domain,
                "of": "a set" if joint else "one parameter",
                "cells": len(group),
            }
            | {name: f"{group['coverage'].quantile(share):.1f}" for name, share in (("median", 0.5), ("worst", 0))}
            | {"poor": group["poor"].sum()}
            for (level, domain, joint), group in cells.groupby(["level", "domain", "joint"])
        ]
    )
    if len(poor := cells[cells["poor"]].sort_values(["level", "coverage"])):
        shown = ["level", "design", "domain", "estimand", "parameter", "coverage", "warned"]
        print_table(poor[shown].round({"coverage": 1, "warned": 1}).to_dict("records"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", els.ElsurveyWarning)
    cells = search(arguments.words, arguments.replications)
    if arguments.csv:
        cells.to_csv(arguments.csv, index=False)
    report(cells)
