"""The tables of docs/coverage.md: python benchmarks/coverage_study.py [NAME ...]."""

import json
import runpy
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, stats
from workloads import SHARED, skewed_population

import elsurvey as els
from elsurvey.methods.base import Request
from elsurvey.sampling import Chao, Simple, TwoStage, WithReplacement


def print_table(rows):
    print("", "| " + " | ".join(rows[0]) + " |", "| --- " * len(rows[0]) + "|", sep="\n")
    for row in rows:
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


def _spread(analysis, *_):
    return np.concatenate([part.jackknife_se for part in analysis.parts], axis=1), None


def _all_intervals(frame, target, names, sample):
    """For the league's samples: the estimates, and each method's intervals."""
    if "glm" in target:
        estimand, used = (
            els.glm(target["glm"], family=target.get("family", "gaussian")),
            [column for column in frame if column in target["glm"]],
        )
    elif "quantile" in target:
        estimand, used = els.quantile("y", target["p"]), ["y"]
    else:
        estimand, used = (els.total if "total" in target else els.mean)("y"), ["y"]
    data = {name: frame[name].to_numpy()[sample["index"]] for name in used}
    fits = els.fit_batch(estimand, data, **{role: sample[role] for role in ("weight", "strata", "cluster")})
    found = {"default": fits.confint(), "Wald": fits.confint(method="wald")}
    if "quantile" not in target:
        # The jackknife's standard error is no part of the interface, since no interval of ours uses it alone.
        spread = fits._samples.ask(_spread, Request(0.95), "", None, traceable=False)
        half = np.where(np.isnan(fits.se), np.nan, spread * stats.t.ppf(0.975, fits.df)[:, None])
        found["jackknife t"] = fits.estimate[..., None] + half[..., None] * [-1, 1]
    if "mean" in target and frame["y"].isin([0, 1]).all():
        found["Korn-Graubard"] = fits.confint(method="korn-graubard")
    positions = [fits.names.index(name) for name in names] if "glm" in target else [0]
    return fits.estimate[:, positions], {method: ends[:, positions] for method, ends in found.items()}


def league(samples=2000):
    """The league's own cells, draws and scoring. The samples are fitted once, and scored for each method."""
    play, fitted = runpy.run_path(SHARED / "league" / "league.py")["play"], []
    groups, scores = json.loads((SHARED / "league" / "cells.json").read_text()), {}
    for method in ("default", "Wald", "jackknife t", "Korn-Graubard"):
        stored = iter(list(fitted))

        def intervals(*arguments, method=method, stored=stored):
            if method == "default":
                fitted.append(_all_intervals(*arguments))
            estimate, found = next(stored, fitted[-1])
            return found.get(method, np.nan * found["Wald"]), found["Wald"], estimate

        cells = pd.DataFrame(play(groups, SHARED / "data", "", samples, intervals))
        scores[method] = cells[cells["length"].notna()]
    rows, default = [], scores["default"]
    for kind in ("mean", "proportion", "regression"):
        for method, cells in scores.items():
            if len(cells := cells[cells["kind"] == kind]):
                coverage = cells["coverage"]
                rows.append(
                    {
                        "kind": kind,
                        "method": method,
                        "cells": len(cells),
                        "points below 95": f"{(95 - coverage).clip(lower=0).mean():.2f}",
                        "worst": f"{coverage.min():.1f}",
                        "highest": f"{coverage.max():.1f}",
                        "length": f"{cells['length'].median():.2f}",
                    }
                )
    print_table(rows)
    table = pd.DataFrame({method: cells["coverage"] for method, cells in scores.items()})
    lost = table[(table["default"] < 95) & ((table["default"] < 93) | (table.max(axis=1) > table["default"] + 0.5))]
    print_table(
        [
            {"cell": f"`{default['cell'][j]}`"}
            | {method: "" if np.isnan(coverage) else f"{coverage:.1f}" for method, coverage in row.items()}
            for j, row in lost.sort_values("default").iterrows()
        ]
    )


def _schools(strata):
    schools = pd.read_csv(SHARED / "data" / "api_population.csv").dropna(subset="enroll").reset_index(drop=True)
    poverty = schools.groupby("dnum")["meals"].mean().rank(method="first")
    return schools.assign(stratum=schools["dnum"].map(pd.qcut(poverty, strata, labels=False)))


def coverage_row(what, ends, truth):
    """`ends` has the axes (sample, method, side), with the default first and Wald's second."""
    ends = np.asarray(ends)
    coverage, length = (
        100 * ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=0),
        np.nanmedian(np.diff(ends)[..., 0], axis=0),
    )
    return {
        "study": what,
        "default": f"{coverage[0]:.1f}",
        "Wald": f"{coverage[1]:.1f}",
        "length": f"{length[0] / length[1]:.2f}",
    }


def _simulated(what, population, sampler, estimand, replications=10_000, **options):
    study = els.simulate(
        population, sampler, estimand, methods=["el", "wald"], replications=replications, progress=False, **options
    )
    return coverage_row(what, study.replicates()[["lower", "upper"]].to_numpy().reshape(-1, 2, 2), study.truth.iloc[0])


def _one_by_one(whats, designs, analyse, census):
    """`analyse(design)` gives a fit for each of `whats`."""
    ends = np.array(
        [
            [[fit.confint(method=method)[0] for method in ("el", "wald")] for fit in analyse(design)]
            for design in designs
        ]
    )
    return [
        coverage_row(what, ends[:, j], fit.estimate[0]) for j, (what, fit) in enumerate(zip(whats, analyse(census)))
    ]


def _paired(schools, count):
    """Two districts a stratum, published as 32 half-samples by Fay's method with rho = 0.5."""
    sampler = TwoStage(WithReplacement(None, 2), "dnum", 10, strata="stratum")
    for replicate in range(count):
        design = sampler.draw(schools, seed=0, replicate=replicate)
        rows, draw = design.data, design._sample.unit[0]  # a district that is drawn twice is two units
        signs = linalg.hadamard(32)[:, 1:].T[draw // 2] * (1 - 2 * (draw % 2))[:, None]
        weights = design.weights[:, None] * (1 + 0.5 * signs)
        yield els.Design.replicate(rows, weight=design.weights, replicates=weights, method="fay", rho=0.5)


def designs(replications=4000):
    schools, names = _schools(15), ("api00", "enroll")
    count, sizes = round(0.4 * schools["dnum"].nunique()), schools.groupby("dnum")["dnum"].transform("size")
    studies = {
        "districts in proportion to size": (schools, Chao(None, count)),
        "districts with equal chances": (schools, Simple(count)),
        "the same without the largest district": (schools[sizes < sizes.max()], Simple(count)),
    }
    rows = [
        _simulated(
            f"two stages, {what}: mean {name}", population, TwoStage(first, "dnum", 5), els.mean(name), replications
        )
        for what, (population, first) in studies.items()
        for name in names
    ]
    whats = [f"Fay, 15 pairs: mean {name}" for name in names]
    print_table(
        rows
        + _one_by_one(
            whats,
            _paired(schools, replications),
            lambda design: [design.fit(els.mean(name)) for name in names],
            els.Design(schools),
        )
    )


def analyses(replications=4000):
    adults = pd.read_csv(SHARED / "data" / "nhanes_adults.csv").dropna()
    adults = adults.assign(obese=adults["bmi"] >= 30, band=pd.cut(adults["age"], [0, 39, 59, 200], labels=False))
    adults["cluster"] = adults.groupby(["stratum", "psu"]).ngroup()
    adults["layer"] = adults["cluster"].map(pd.qcut(adults.groupby("cluster")["income_ratio"].mean(), 15, labels=False))
    sampler = TwoStage(WithReplacement(None, 2), "cluster", 40, strata="layer")

    def analyse(design):
        differences = [
            design.fit(estimand, by="female").contrast({1: 1, 0: -1})
            for estimand in (els.mean("bmi"), els.quantile("bmi"))
        ]
        return [*differences, design.fit(els.mean("obese"), standardize={"band": {0: 0.3966, 1: 0.3718, 2: 0.2316}})]

    whats = [
        "NHANES: difference of mean BMI by sex",
        "NHANES: difference of median BMI by sex",
        "NHANES: age-standardised obesity rate",
    ]
    rows = _one_by_one(
        whats, (sampler.draw(adults, seed=0, replicate=j) for j in range(replications)), analyse, els.Design(adults)
    )
    people, farms = (pd.read_csv(SHARED / "data" / f"{name}.csv").dropna() for name in ("eusilc", "farms"))
    measures = {
        "poverty rate": els.poverty_rate,
        "Gini coefficient": els.gini,
        "quintile ratio": els.quintile_ratio,
        "poverty gap": els.poverty_gap,
    }
    for source, population, name, n in (
        ("EU-SILC", people, "eqIncome", 500),
        ("county farmland", farms, "acres92", 300),
    ):
        rows += [
            _simulated(f"{source}, n = {n}: {what}", population, Simple(n), measure_of(name))
            for what, measure_of in measures.items()
        ]
    print_table(rows)


def statistics(replications=4000):
    """The three statistics side by side."""
    rows = []
    for clusters, strata in ((2, 15), (5, 15), (30, 3)):
        schools = _schools(strata).assign(top=lambda rows: rows["api00"] > 900)
        sampler = TwoStage(WithReplacement(None, clusters), "dnum", 10, strata="stratum")
        for name in ("api00", "enroll", "top"):
            row = {"clusters × strata": f"{clusters} × {strata}", "mean of": name.replace("top", "api00 > 900")}
            for mode, method in ((True, "el"), ("profile", "el"), (False, "el"), (True, "wald")):
                options = {"methods": method, "small_sample": mode, "replications": replications, "progress": False}
                coverage = els.simulate(schools, sampler, els.mean(name), **options).summary()["coverage"].iloc[0]
                row[f"`{mode!r}`".replace("'", '"') if method == "el" else "Wald"] = f"{100 * coverage:.1f}"
            rows.append(row)
    print_table(rows)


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
    studies = {study.__name__: study for study in (league, statistics, designs, analyses, bootstrap)}
    for name in sys.argv[1:] or studies:
        studies[name]()
