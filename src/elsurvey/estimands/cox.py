"""Cox's proportional hazards model. A row's g is its score residual."""

import functools
import re
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, pick
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Forbidden
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, checked_keywords, listing
from elsurvey.estimands.base import Caution, Estimand, Estimator, Linear, Problem, Rows, column_names
from elsurvey.estimands.linear import LinearEquations
from elsurvey.estimands.partial_likelihood import Cohort, Maximum, maximise
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, orthonormal
from elsurvey.estimands.risk_sets import FollowUp, RiskSets
from elsurvey.estimands.score_residuals import SolvedCohort, score_residuals
from elsurvey.limits import check_limit
from elsurvey.tables.crossing import crossed
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.table import Table

# The values are the time, the event, the entry, the stratum, the offset, the intercept and the terms.
_INTERCEPT = 5


def _solve(values: Floats, x: Floats, weight: Floats, efron: bool) -> SolvedCohort:
    rows = np.flatnonzero(weight)
    time, stratum = values[0, rows], values[3, rows]
    rows = rows[np.argsort(time) if stratum.min() == stratum.max() else np.lexsort((time, stratum))]
    time, event, entry, stratum, offset = values[:_INTERCEPT].take(rows, axis=1)
    sets = RiskSets.of(time, event == 1, entry, stratum.astype(int), split_ties=efron)
    cohort = Cohort.of(x.take(rows, axis=1), offset, event == 1, sets, efron=efron)
    check_limit("event times × terms²", sets.slots * len(x) ** 2)
    maximum, turn = maximise(cohort, weight[rows], np.zeros(len(x))), np.eye(len(x))
    if maximum.status == Status.CONVERGED:
        turn = np.linalg.inv(np.linalg.cholesky(maximum.point.information))
    return SolvedCohort(rows, cohort, maximum, turn)


@dataclass(frozen=True)
class CoxEstimator(RegressionEstimator):
    follow_up: FollowUp
    efron: bool

    def caution(self, rows: Rows, units: Ints) -> Caution:
        return self._few_events((rows.inside & (rows.values[:, 1] == 1)).sum(axis=-1))

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        return tuple(j - 1 for j in super().coefficients_of(term) if j)

    def problem(self, rows: Rows) -> Problem:
        x, to_parameters, collinear, reason = orthonormal(
            rows.values[:, _INTERCEPT:], rows.weight, ("Intercept", *self.names)
        )
        # The intercept has centred the other terms, and the baseline hazard takes its place.
        x, to_parameters, events = x[:, 1:], to_parameters[:, 1:, 1:].copy(), rows.values[:, 1] * rows.weight
        estimate, status = np.zeros(x.shape[:2]), np.full(len(x), Status.NOT_IDENTIFIED)
        if not events[0].any():
            reason = "There are no events in the rows used, so there is no hazard to model. Check how they are coded."
        invalid, fault = self.follow_up.faults(rows)
        solved = {}
        for j in np.flatnonzero(events.any(axis=-1) & ~collinear & ~invalid).tolist():
            own = _solve(rows.values[j], x[j], pick(rows.weight, j), self.efron)
            if own.maximum.status == Status.CONVERGED:
                solved[j], status[j] = own, Status.CONVERGED
                estimate[j], to_parameters[j] = to_parameters[j] @ own.maximum.theta, to_parameters[j] @ own.turn.T
            elif j == 0:
                reason = self._explain(own.maximum, to_parameters[0], rows.values[0, _INTERCEPT + 1 :])
        magnitude = np.zeros(estimate.shape)
        for j, own in solved.items():
            magnitude[j] = squares(own.turn) * squares(events[j])
        scores = functools.cache(lambda: score_residuals(solved, x, rows.weight))
        guard = Forbidden(*(np.zeros((len(x), 0, len(self.names))),) * 2)

        def refit(replicates: Replicates) -> Floats:
            order, cohort, maximum, turn = solved[0]
            changes = np.full((len(replicates), len(self.names)), np.nan)
            for r in range(len(replicates)):
                found = maximise(cohort, replicates.subset(np.array([r])).matrix()[0, order], maximum.theta)
                if found.status == Status.CONVERGED:
                    changes[r] = found.theta - maximum.theta
            return (changes @ np.linalg.inv(turn))[None]

        return RegressionProblem(
            estimate=estimate,
            to_parameters=to_parameters,
            status=np.where(invalid, Status.INVALID_INPUT, status),
            magnitude=magnitude,
            equations=lambda: LinearEquations(scores().values, None, np.zeros(estimate.shape), guard),
            linear=Linear(lambda: scores().values.copy(), None, lambda: guard),
            flat=True,
            duals=to_parameters,
            reason=fault or reason,
            scores=scores,
            refit=refit,
        )

    def _explain(self, maximum: Maximum, to_parameters: Floats, terms: Floats) -> str:
        pull = np.abs(to_parameters @ maximum.flat) * np.ptp(terms, axis=-1)
        names = listing((name for name, size in zip(self.names, pull) if size >= 1e-2 * pull.max()), 10)
        if not maximum.theta.any():
            return (
                f"The terms {names} do not vary among the rows at risk of any event, as when the strata determine "
                "them. Drop such a term."
            )
        return (
            f"The coefficients of {names} run to infinity: a category has no events, or all the early ones, or a term "
            "puts the events in order. Drop such a term, or merge its categories."
        )


@dataclass(frozen=True)
class Cox(Estimand):
    formula: str
    follow_up: FollowUp
    strata: tuple[str, ...]
    ties: str
    has_formula = True

    def signature(self, table: Table, values: Floats) -> list:
        return ["cox", self.formula, self.follow_up.columns, self.strata, self.ties]

    def columns(self, table: Table) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.follow_up.columns, *self.strata, *formula_columns(self.formula, table))))

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        follow_up, (terms, values) = self.follow_up.read(table), read_formula(self.formula, table, used)
        if terms.names[0] != "Intercept" or len(terms.names) < 2:
            raise ElsurveyError(
                f"The formula {self.formula!r} needs a term, and must not remove the intercept: the baseline hazard "
                "takes its place."
            )
        codes = crossed(table, list(self.strata), "strata").codes if self.strata else 0
        values[0] = np.where(np.less(codes, 0), np.nan, codes)
        return CoxEstimator(terms.names[1:], terms, self.follow_up, self.ties == "efron"), np.concatenate(
            [follow_up, values]
        )


@checked_keywords
def cox(
    formula: str,
    *,
    time: str,
    event: str,
    entry: str | None = None,
    strata: str | list[str] | None = None,
    ties: str = "efron",
) -> Estimand:
    """The log hazard ratios of Cox's model, such as `cox("~ age + sex", time="months", event="died")`.

    `event` is 1 where the event came at `time`, and 0 where the row was censored then. With `entry` a row is at risk
    only after that time. Each of the `strata` has a baseline hazard of its own; they are not the design's strata.
    `ties` is "efron" or "breslow". `summary(exp=True)` and `forest(exp=True)` give hazard ratios.
    """
    check_choice("ties", ties, ("efron", "breslow"))
    sides = split_formula(formula) if isinstance(formula, str) else []
    if not sides or "".join(sides[:-1]).strip() or re.search(r"(?<![\w.`])strata\(", formula):
        raise ElsurveyError(
            f"The formula of cox() is terms alone, such as '~ age + sex', not {formula!r}. The follow-up goes in time= "
            "and event=, and strata in strata=."
        )
    columns = () if strata is None else column_names(strata, "strata")
    return Cox(f"~ {sides[-1].strip()}", FollowUp.of(time, event, entry), columns, ties)
