"""Survival and imputations in docs/coverage.md: python benchmarks/coverage_cohorts.py [NAME ...]."""

import sys
import warnings

import numpy as np
import pandas as pd
from coverage_study import coverage_row, print_table
from workloads import SHARED

import elsurvey as els
from elsurvey.sampling import TwoStage, WithReplacement


def _layered(file, columns, order):
    """The complete rows, with their clusters in 15 strata by the mean of a column."""
    people = pd.read_csv(SHARED / "data" / f"{file}.csv").dropna(subset=columns).reset_index(drop=True)
    cluster = people.groupby(["stratum", "psu"]).ngroup()
    layer = cluster.map(pd.qcut(people[order].groupby(cluster).mean(), 15, labels=False))
    return people[columns].assign(cluster=cluster, layer=layer)


def _sampler(rows):
    return TwoStage(WithReplacement(None, 2), "cluster", rows, strata="layer")


def survival(replications=4000):
    people = _layered("nhanes_mortality", ["months", "died", "age", "female", "bmi", "smoke", "diabetes"], "age")
    people["smoke"] = pd.Categorical(people["smoke"], ["Never", "Former", "Current"])
    people["sixties"] = people["age"].between(60, 69)
    follow_up = {"time": "months", "event": "died"}
    studies = {
        "Cox": (els.cox("~ age + female + bmi + smoke + diabetes", **follow_up), None),
        "all": (els.survival(**follow_up, at=[12, 60, 120]), None),
        "aged 60 to 69": (els.survival(**follow_up, at=[12, 60, 120]), "sixties"),
    }
    rows = {}
    for size in (20, 100):
        for what, (estimand, where) in studies.items():
            options = {"methods": ["el", "wald"], "replications": replications, "where": where, "progress": False}
            study = els.simulate(people, _sampler(size), estimand, **options)
            ends = study.replicates()[["lower", "upper"]].to_numpy().reshape(replications, 2, -1, 2)
            for j, (name, truth) in enumerate(study.truth.items()):
                _, *figures = coverage_row("", ends[:, :, j], truth).items()
                row = rows.setdefault((what, name), {"parameter": f"{what}: `{name}`"})
                row |= {f"{size} rows: {column}": figure for column, figure in figures}
    print_table(list(rows.values()))


def _imputations(rows, generator, count, *, by_cluster):
    """BMI is missing at random in 30% of the rows, and drawn from the posterior of a normal regression of its log."""
    absent = generator.uniform(size=len(rows)) < np.where(rows["age"] < 50, 0.38, 0.21)
    groups = pd.get_dummies(rows["cluster"]) if by_cluster else np.ones(len(rows))
    x = np.column_stack([groups, rows["age"], rows["age"] ** 2, rows["female"], rows["income_ratio"]]).astype(float)
    y, inverse = np.log(rows["bmi"].to_numpy()), np.linalg.inv(x[~absent].T @ x[~absent])
    fitted = inverse @ x[~absent].T @ y[~absent]
    squares = ((y - x @ fitted)[~absent] ** 2).sum()
    for _ in range(count):
        sigma = np.sqrt(squares / generator.chisquare((~absent).sum() - len(fitted)))
        beta = fitted + sigma * np.linalg.cholesky(inverse) @ generator.normal(size=len(fitted))
        yield np.exp(np.where(absent, x @ beta + sigma * generator.normal(size=len(y)), y))


def imputations(replications=2000):
    people = _layered("nhanes_adults", ["bmi", "age", "female", "income_ratio"], "income_ratio")
    estimands, generator = (els.mean("bmi"), els.glm("bmi ~ age + female + income_ratio")), np.random.default_rng(0)
    truths = pd.concat(els.Design(people).fit(estimand).to_frame()["estimate"] for estimand in estimands)
    rows = []
    for by_cluster in (True, False):
        ends, fractions = [], []
        for replicate in range(replications):
            design = _sampler(40).draw(people, seed=0, replicate=replicate)
            design = design.imputed({"bmi": list(_imputations(design.data, generator, 5, by_cluster=by_cluster))})
            fits = [design.fit(estimand) for estimand in estimands]
            ends.append([np.vstack([fit.confint(method=method) for fit in fits]) for method in ("el", "wald")])
            fractions.append(np.hstack([fit.missing_information for fit in fits]))
        for j, (name, truth) in enumerate(truths.items()):
            what = f"{'with' if by_cluster else 'without'} clusters: {f'coefficient of {name}' if j else 'mean'}"
            if name != "Intercept":
                row = coverage_row(what, np.array(ends)[:, :, j], truth)
                rows.append(row | {"missing information": f"{np.mean(fractions, axis=0)[j]:.2f}"})
    print_table(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", els.ElsurveyWarning)  # the tables count the failures
    studies = {study.__name__: study for study in (survival, imputations)}
    for name in sys.argv[1:] or studies:
        studies[name]()
