"""Real analyses of NHANES against R survey: in a new process, and warm."""

import runpy
import warnings

import nhanes_steps
import numpy as np
import pandas as pd
from measure import Timing, agree, compare, race
from peers import R_STEPS, has_data, has_r, import_only, labelled, run_python, run_r
from workloads import SHARED

import elsurvey as els

_DATA = SHARED / "data" / "nhanes_health.csv"
_R_DESIGNS = (
    R_STEPS
    + f"""
arguments <- commandArgs(TRUE)
people <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
declare <- function(rows) svydesign(ids = ~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = rows)
logistic <- function(formula, design) svyglm(formula, design, family = quasibinomial())
large <- {nhanes_steps.LARGE}
"""
)
_R_FIRST = (
    _R_DESIGNS
    + f"""
one <- declare(people[people$year == 2017, ]); pooled <- declare(people)
# With fewer df than coefficients R's own intervals are NaN, so it is asked for normal ones.
model <- function(fit) {{ confint(fit, ddf = Inf); c(sort(coef(fit)), sort(SE(fit))) }}
report(list(
  mean = function() both(svymean(~bmi, one, na.rm = TRUE)),
  mean_by_race = function() both(svyby(~bmi, ~race, one, svymean, na.rm = TRUE)),
  shares_by_sex = function() both(svyby(~educ, ~sex, one, svymean, na.rm = TRUE)),
  medians_by_race = function() both(svyby(~bmi, ~race, one, svyquantile, quantiles = 0.5, na.rm = TRUE)),
  linear_8 = function() model(svyglm(bmi ~ {nhanes_steps.SMALL}, one)),
  logistic_8 = function() model(logistic(diabetes ~ {nhanes_steps.SMALL}, one)),
  logistic_20 = function() model(logistic(large, one)),
  logistic_20_pooled = function() model(logistic(large, pooled))
), as.numeric(arguments[2]))
"""
)


def first_minutes():
    """Eight ordinary analyses of NHANES with their intervals, as whole processes and then step by step."""
    if not (has_data(_DATA) and has_r()):
        return
    ours, peer = race(lambda: run_python(nhanes_steps.__file__, _DATA), lambda: run_r(_R_FIRST, _DATA, 0), rounds=5)
    for name, figures in labelled(ours.result).items():
        (estimate, se), theirs = (np.reshape(values[1:], (2, -1)) for values in (figures, labelled(peer.result)[name]))
        if "median" in name:  # R's rule for ties, and its standard error, are other ones
            agree(f"{name}: the estimates", estimate, theirs[0], 0.1001)
        else:
            agree(
                f"{name}: the estimates and standard errors, in se,", [estimate, se] / se.max(), theirs / se.max(), 1e-3
            )
    compare("a new process, as a multiple of R's", ours, peer, at_most=2.5)
    warm = labelled(run_r(_R_FIRST, _DATA, 15))
    for name, step in nhanes_steps.steps(_DATA).items():
        compare(
            f"{name}, warm, as a share of R's time", race(step, rounds=15)[0], Timing(0, warm[name][0], None), at_most=1
        )


_R_PAPER = (
    _R_DESIGNS
    + """
people$band <- cut(people$age, c(19, 39, 59, 99)); people$obese <- as.numeric(people$bmi >= 30); people$all <- 1
people$ok <- people$pregnant == 0 & !is.na(people$bmi)
one <- declare(people[people$year == 2017, ]); pooled <- declare(people); shares <- c(0.3966, 0.3718, 0.2316)
complete <- function(design) subset(design, !is.na(diabetes) & !is.na(bmi))
report(list(
  standardised = function() coef(svymean(~obese, svystandardize(subset(one, ok), ~band, ~all, shares))),
  standardised_by = function() coef(
    svyby(~obese, ~sex + race, svystandardize(subset(one, ok), ~band, ~sex + race, shares), svymean)),
  contrast = function() coef(
    svycontrast(svyby(~obese, ~race, subset(one, ok), svymean, covmat = TRUE), c(Black = 1, White = -1))),
  independence = function() svychisq(~race + diabetes, one)$statistic,
  wide_independence = function() svychisq(~race + educ, one)$statistic,
  prediction = function() coef(predict(logistic(diabetes ~ age + sex + bmi, pooled),
    data.frame(age = c(30, 70), sex = c("F", "M"), bmi = c(22, 35)), type = "response")),
  margins = function() coef(
    svypredmeans(svyglm(diabetes ~ age + sex + bmi, complete(pooled), family = quasibinomial()), ~race)),
  ordinal = function() coef(svyolr(factor(health) ~ age + sex + bmi, subset(pooled, !is.na(health) & !is.na(bmi))))
), 3)
"""
)


def analyses():
    """The `analyses` of the reference script: comparisons, tables, margins and inequality."""
    script = SHARED / "reference" / "analyst.py"
    if not has_data(script):
        return
    ours, imports = race(lambda: run_python(script, "analyses"), import_only, rounds=5)
    print(f"  checked: {ours.result.strip()}")
    compare("a new process, as a multiple of importing jax and pandas", ours, imports, at_most=8)
    if not has_r():
        return
    warnings.simplefilter("ignore", els.ElsurveyWarning)
    tasks = runpy.run_path(script)["analyses"]()
    for name, (seconds, *values) in labelled(run_r(_R_PAPER, _DATA)).items():

        def step(task=tasks[name][0]):
            result = task()
            return [result.statistic] if isinstance(result, els.TestResult) else result.to_frame()["estimate"]

        (timing,) = race(step)
        agree(f"{name}: the values", np.sort(timing.result), np.sort(values), 2e-3 if name == "ordinal" else 1e-5)
        compare(f"{name}, warm, as a share of R's time", timing, Timing(0, seconds, None), at_most=3)


def published_profiles():
    """The papers' 20 profile intervals of a logistic model on all of NHANES."""
    if not (has_data(_DATA) and has_r()):
        return
    warnings.simplefilter("ignore", els.ElsurveyWarning)  # of its small strata
    design = els.Design(pd.read_csv(_DATA), weight="w", strata="stratum", cluster="psu", small_sample=False)

    def intervals():
        fit = design.fit(els.glm(nhanes_steps.LARGE, family="binomial"), missing="drop")
        return fit, fit.confint()

    (ours,) = race(intervals, rounds=3)
    code = "pooled <- declare(people); report(list(fit = function() coef(logistic(large, pooled))), 7)"
    seconds, *estimates = labelled(run_r(_R_DESIGNS + code, _DATA))["fit"]
    fit, ends = ours.result
    agree("the estimates", np.sort(fit.estimate), np.sort(estimates), 1e-6)
    agree(
        "the ends' p-values and 0.05",
        [fit.test({name: end}).pvalue for name, pair in zip(fit.names, ends) for end in pair],
        0.05,
        1e-6,
    )
    compare("as a multiple of R's svyglm", ours, Timing(0, seconds, None), at_most=10)
