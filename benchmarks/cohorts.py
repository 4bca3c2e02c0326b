"""Survival and plausible values against R survey, and Cox's model on many rows."""

import jax
import numpy as np
import pandas as pd
from measure import Timing, agree, compare, peak_gigabytes, race, report
from peers import R_STEPS, has_data, has_r, labelled, run_r
from workloads import SHARED, large_design, large_survey

import elsurvey as els

_PEOPLE, _PUPILS = (SHARED / "data" / f"{name}.csv" for name in ("nhanes_mortality", "pisa_netherlands"))
_TERMS, _TIMES = "age + female + bmi + smoke + diabetes", range(5, 150, 5)
_R = (
    R_STEPS
    + f"""
arguments <- commandArgs(TRUE)
people <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
people$row <- seq_len(nrow(people)) - 1
cohort <- svydesign(ids = ~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = people)
followed <- subset(cohort, weight > 0 & !is.na(months) & !is.na(died))
complete <- subset(followed, !is.na(bmi) & !is.na(smoke) & !is.na(diabetes))
pupils <- read.csv(arguments[2]); values <- paste0("PV", 1:5, "MATH")
pisa <- svrepdesign(data = pupils, weights = ~W_FSTUWT, repweights = "W_FSTR[0-9]+", type = "Fay",
  rho = 0.5, mse = TRUE)
report(list(
  cox = function() both(svycoxph(Surv(months, died) ~ {_TERMS}, complete)),
  plausible_values = function() both(mitools::MIcombine(
    lapply(values, function(value) svyglm(as.formula(paste(value, "~ female + escs")), pisa))))
), 5)
# With standard errors on all rows svykm runs out of memory, so it gets a fifth of them.
fifth <- subset(followed, row %% 5 == 0)
seconds <- system.time({{
  curve <- svykm(Surv(months, died) ~ 1, fifth, se = TRUE)
  times <- c({", ".join(map(str, _TIMES))}); confint(curve, parm = times)
}})[["elapsed"]]
at <- findInterval(times, curve$time)
cat("survival", seconds, sort(curve$surv[at]), sort(curve$surv[at] * sqrt(curve$varlog[at])), "\\n")
"""
)


def cohorts():
    """Cox's model and a survival curve on NHANES's linked deaths, and a PISA regression, with their intervals."""
    if not (has_data(_PEOPLE) and has_r()):
        return
    cohort = els.Design(pd.read_csv(_PEOPLE), weight="weight", strata="stratum", cluster="psu")
    pisa = els.Design.replicate(pd.read_csv(_PUPILS), weight="W_FSTUWT", replicates=r"W_FSTR\d+", method="fay", rho=0.5)
    pisa = pisa.imputed({"MATH": [f"PV{m}MATH" for m in range(1, 6)]})
    # R's curve with standard errors is exp(−Nelson-Aalen), and not the product limit.
    cases = {
        "cox": (cohort, els.cox(_TERMS, time="months", event="died"), 1e-6),
        "survival": (cohort, els.survival("months", "died", at=_TIMES), 0.05),
        "plausible_values": (pisa, els.glm("MATH ~ female + escs"), 1e-6),
    }
    theirs, compiled = labelled(run_r(_R, _PEOPLE, _PUPILS)), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append("compile" in event))
    for name, (design, estimand, tolerance) in cases.items():
        (ours,) = race(lambda design=design, estimand=estimand: design.fit(estimand, missing="drop").to_frame())
        rows = np.arange(len(design.weights)) % 5 == 0 if name == "survival" else None
        same = design.fit(estimand, where=rows, missing="drop")
        (seconds, *values), figures = theirs[name], np.sort([same.estimate, same.se])
        agree(
            f"{name}: the estimates and se, in se,",
            figures.ravel() / figures[1, -1],
            values / figures[1, -1],
            tolerance,
        )
        compare(f"{name}, warm, as a share of R's time", ours, Timing(0, seconds, None), at_most=1)
    report("programs compiled", sum(compiled), at_most=0)


def _lives(rows):
    """Times without ties, of which about 40% end in an event."""
    table, generator = large_survey(rows), np.random.default_rng(3)
    terms = generator.normal(size=(6, rows))
    life, end = generator.exponential(size=rows) * np.exp(-0.3 * terms.sum(axis=0)), generator.uniform(size=rows)
    return table.assign(**{f"x{j}": term for j, term in enumerate(terms)}, time=np.minimum(life, end), died=life < end)


def large_cox():
    """Cox's model with six coefficients and their intervals, on 100,000 and 1,000,000 rows."""
    estimand = els.cox(" + ".join(f"x{j}" for j in range(6)), time="time", event="died")
    designs = [large_design(_lives(rows)) for rows in (100_000, 1_000_000)]
    small, large = race(*(lambda design=design: design.fit(estimand).to_frame() for design in designs), rounds=3)
    for timing in (small, large):
        agree("the estimates and the model's, in se,", (timing.result["estimate"] - 0.3) / timing.result["se"], 0, 4)
    compare("ten times the rows multiply the time by", large, small, at_most=15)
    report("peak memory in GB", peak_gigabytes(), at_most=3)
