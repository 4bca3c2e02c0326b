"""Cox's proportional hazards model. A row's estimating function g is its score residual.

`partial_likelihood` finds the estimate, and `score_residuals` the values of g there.
"""

import dataclasses
import functools
import re
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, pick_lanes
from elsurvey.engine.conditioning import squares
from elsurvey.engine.equations import Forbidden
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, checked_keywords, list_for_message
from elsurvey.estimands.base import Caution, Estimand, Estimator, Linear, Problem, Rows, column_names
from elsurvey.estimands.linear import LinearEquations
from elsurvey.estimands.partial_likelihood import Cohort, Maximum, maximise
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, orthonormal_terms
from elsurvey.estimands.risk_sets import FollowUp, RiskSets
from elsurvey.estimands.score_residuals import SolvedCohort, score_residuals
from elsurvey.estimands.signatures import Signature
from elsurvey.limits import check_limit
from elsurvey.tables.crossing import crossed_labels
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.outcomes import with_note_on_outcomes
from elsurvey.tables.table import Table

# A row's values are its time, event, entry, stratum and offset, then the intercept and the terms.
# These constants are positions in that list.
_EVENT = 1
_STRATUM = 3
_OFFSET = 4
_INTERCEPT = 5

# A message blames a term if its part in the likelihood's flat direction is at least this share of the largest part.
_BLAMED_SHARE = 1e-2
# R's way of writing strata in the formula, which is refused with a pointer to `strata=`.
_STRATA_CALL = re.compile(r"(?<![\w.`])strata\(")


def _rows_in_order(time: Floats, stratum: Floats, weight: Floats) -> Ints:
    """Return the positions of one sample's rows that have weight, in the order of stratum and time."""
    rows = np.flatnonzero(weight)
    time = time[rows]
    stratum = stratum[rows]
    if stratum.min() == stratum.max():
        return rows[np.argsort(time)]
    return rows[np.lexsort((time, stratum))]


def _solve_sample(follow_up: Floats, values: Floats, x: Floats, weight: Floats, efron: bool) -> SolvedCohort:
    """Maximise one sample's partial likelihood, given its tied follow-up, values and orthonormal terms x (p, rows)."""
    rows = _rows_in_order(follow_up[0], values[_STRATUM], weight)
    time, event, entry = follow_up.take(rows, axis=1)
    stratum = values[_STRATUM, rows]
    offset = values[_OFFSET, rows]
    has_event = event == 1
    risk_sets = RiskSets.of(time, has_event, entry, stratum.astype(int), split_ties=efron)
    cohort = Cohort.of(x.take(rows, axis=1), offset, has_event, risk_sets, efron=efron)

    term_count = len(x)
    check_limit("event times × terms²", risk_sets.slot_count * term_count**2)
    maximum = maximise(cohort, weight[rows], start=np.zeros(term_count))
    if maximum.status != Status.CONVERGED:
        return SolvedCohort(rows, cohort, maximum, whitening=np.eye(term_count))
    return SolvedCohort(rows, cohort, maximum, whitening=np.linalg.inv(np.linalg.cholesky(maximum.parts.information)))


def _refit_replicates(solution: SolvedCohort, replicates: Replicates) -> Floats:
    """Return each replicate's estimate less the sample's, in whitened coordinates, of shape (1, replicates, p).

    A replicate whose likelihood has no maximum gets NaN.
    """
    theta = solution.maximum.theta
    changes = np.full((len(replicates), len(theta)), np.nan)
    for replicate in range(len(replicates)):
        weight = replicates.subset(np.array([replicate])).matrix()[0, solution.rows]
        refitted = maximise(solution.cohort, weight, start=theta)
        if refitted.status == Status.CONVERGED:
            changes[replicate] = refitted.theta - theta
    return (changes @ np.linalg.inv(solution.whitening))[None]


@dataclass(frozen=True)
class CoxEstimator(RegressionEstimator):
    """Fits Cox's model to each of many samples. Its parameters are the coefficients of the terms, with no intercept."""

    follow_up: FollowUp
    efron: bool  # whether tied events follow Efron's rule, and not Breslow's

    def caution(self, rows: Rows, units: Ints) -> Caution:
        """Mark the samples whose domain has few events."""
        event_count = (rows.inside & (rows.values[:, _EVENT] == 1)).sum(axis=-1)
        return self._few_events_caution(event_count)

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        """Return the indices of a term's coefficients. The formula's first column is an intercept, which has none."""
        return tuple(column - 1 for column in super().coefficients_of(term) if column)

    def problem(self, rows: Rows) -> Problem:
        """Solve each sample, in coordinates in which its information is the identity.

        The score residuals at the estimate then serve as fixed columns, as the values of a total do.
        """
        x, to_parameters, is_collinear, reason = orthonormal_terms(
            rows.values[:, _INTERCEPT:], rows.weight, ("Intercept", *self.names)
        )
        # The intercept has centred the other terms, and the baseline hazard takes its place.
        x = x[:, 1:]
        to_parameters = to_parameters[:, 1:, 1:].copy()
        weighted_events = rows.values[:, _EVENT] * rows.weight
        if not weighted_events[0].any():
            reason = "There are no events in the rows used, so there is no hazard to model. Check how they are coded."
        tied = self.follow_up.tied(rows.values, rows.weight != 0)
        is_invalid, fault = self.follow_up.faults(rows._replace(values=tied))

        solved: dict[int, SolvedCohort] = {}
        estimate = np.zeros(x.shape[:2])
        magnitude = np.zeros(x.shape[:2])
        status = np.full(len(x), Status.NOT_IDENTIFIED)
        for sample in np.flatnonzero(weighted_events.any(axis=-1) & ~is_collinear & ~is_invalid).tolist():
            weight = pick_lanes(rows.weight, sample)
            solution = _solve_sample(tied[sample], rows.values[sample], x[sample], weight, self.efron)
            if solution.maximum.status == Status.CONVERGED:
                solved[sample] = solution
                status[sample] = Status.CONVERGED
                estimate[sample] = to_parameters[sample] @ solution.maximum.theta
                to_parameters[sample] = to_parameters[sample] @ solution.whitening.T
                magnitude[sample] = squares(solution.whitening) * squares(weighted_events[sample])
            elif sample == 0:
                reason = self._why_no_maximum(solution.maximum, to_parameters[0], rows.values[0, _INTERCEPT + 1 :])

        scores = functools.cache(lambda: score_residuals(solved, x, rows.weight))
        no_intervals = np.zeros((len(x), 0, len(self.names)))
        allow_all = Forbidden(low=no_intervals, high=no_intervals)
        return RegressionProblem(
            estimate=estimate,
            to_parameters=to_parameters,
            status=np.where(is_invalid, Status.INVALID_INPUT, status),
            magnitude=magnitude,
            equations=lambda: LinearEquations(scores().values, None, np.zeros(estimate.shape), allow_all),
            linear=Linear(lambda: scores().values.copy(), None, lambda: allow_all),
            binds_linearly=True,
            coefficient_duals=to_parameters,
            reason=fault or reason,
            scores=scores,
            refit=lambda replicates: _refit_replicates(solved[0], replicates),
        )

    def _why_no_maximum(self, maximum: Maximum, to_parameters: Floats, terms: Floats) -> str:
        """Name, in a message, the terms along which one sample's likelihood is flat. `terms` is (p, rows)."""
        # How far each term moves the linear predictor, as the coefficients move in the flat direction.
        effect = np.abs(to_parameters @ maximum.flat_direction) * np.ptp(terms, axis=-1)
        is_blamed = effect >= _BLAMED_SHARE * effect.max()
        names = list_for_message((name for name, blamed in zip(self.names, is_blamed) if blamed), most=10)

        was_flat_from_the_start = not maximum.theta.any()
        if was_flat_from_the_start:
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
    """The request that `cox` makes."""

    formula: str
    follow_up: FollowUp
    strata: tuple[str, ...]
    ties: str
    has_formula = True

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["cox", self.formula, self.follow_up.columns, self.strata, self.ties]

    def columns(self, table: Table) -> tuple[str, ...]:
        with_repeats = (*self.follow_up.columns, *self.strata, *formula_columns(self.formula, table))
        return tuple(dict.fromkeys(with_repeats))

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Return the estimator, and each row's time, event, entry, stratum, offset, intercept and terms."""
        follow_up_values, event_notes = self.follow_up.read(table, used)
        terms, formula_values = read_formula(self.formula, table, used)
        if terms.names[0] != "Intercept" or len(terms.names) < 2:
            raise ElsurveyError(
                f"The formula {self.formula!r} needs a term, and must not remove the intercept: the baseline hazard "
                "takes its place."
            )

        terms = dataclasses.replace(terms, notes=(*terms.notes, *event_notes))
        terms = with_note_on_outcomes(terms, [[self.follow_up.time], [self.follow_up.event]])

        # This formula has no response, so the stratum takes that place. A negative code is a missing stratum.
        stratum: Ints | int = 0
        if self.strata:
            stratum = crossed_labels(table, list(self.strata), "strata").codes
        formula_values[0] = np.where(np.less(stratum, 0), np.nan, stratum)
        estimator = CoxEstimator(terms.names[1:], terms, follow_up=self.follow_up, efron=self.ties == "efron")
        return estimator, np.concatenate([follow_up_values, formula_values])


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
    """The log hazard ratios of Cox's proportional hazards model.

    On the fit, `summary(exp=True)` and `forest(exp=True)` give the hazard ratios themselves.

    Parameters
    ----------
    formula : str
        The terms alone, with no response, such as `"~ age + sex"`. The `~` may be left out, and `offset(x)` adds an
        offset. The baseline hazard takes the place of the intercept, which the formula must not remove. A term that
        reads `time` or `event` gets a warning: it holds the row's final time, and does not vary with time as the row
        is followed.
    time : str
        The column of the times at which the rows had the event or were censored. None may be negative. Times and
        entries that differ only by rounding error are equal.
    event : str
        The column that is 1 where the event came at `time`, and 0 where the row was censored then. It may hold two
        labels instead, as in `survival`.
    entry : str, optional
        A column of times of late entry: a row is at risk only after that time. By default every row is at risk from
        the start.
    strata : str or list of str, optional
        Columns whose combinations each have a baseline hazard of their own. They are not the design's strata.
    ties : {"efron", "breslow"}, default "efron"
        The rule for events at the same time. Efron's gives tied events their mean weight, as in R.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. It has one parameter for each coefficient.

    Notes
    -----
    A row's hazard is λ₀(t) exp(x'θ), and the estimate maximises the weighted partial likelihood. The intervals rest on
    each row's score residual::

        g = event × (x − x̄(time)) − exp(x'θ) Σ (x − x̄(t)) dΛ(t)

    The sum runs over the times t of events at which the row is at risk. x̄(t) is the mean of x over the rows at risk,
    weighted by w exp(x'θ), and dΛ(t) is the estimated baseline hazard.

    References
    ----------
    Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B, 34, 187-220.

    Binder, D. A. (1992). Fitting Cox's proportional hazards models from survey data. Biometrika, 79, 139-147.

    Examples
    --------
    The years until a household moves, followed for ten. Owners are made to move at half the rate of the others.

    >>> import elsurvey as els
    >>> import numpy as np
    >>> survey = els.datasets.household_survey()
    >>> stay = np.random.default_rng(0).exponential(np.where(survey["owner"], 16, 8))
    >>> survey = survey.assign(years=np.minimum(stay, 10), moved=stay <= 10)
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.cox("~ owner", time="years", event="moved"))
    >>> np.exp(fit.estimate).round(2)
    array([0.46])
    >>> np.exp(fit.confint()).round(2)
    array([[0.4 , 0.53]])
    """
    check_choice("ties", ties, ("efron", "breslow"))
    sides = split_formula(formula) if isinstance(formula, str) else []
    has_response = bool("".join(sides[:-1]).strip())
    if not sides or has_response or _STRATA_CALL.search(formula):
        raise ElsurveyError(
            f"The formula of cox() is terms alone, such as '~ age + sex', not {formula!r}. The follow-up goes in time= "
            "and event=, and strata in strata=."
        )
    strata_columns = () if strata is None else column_names(strata, "strata")
    return Cox(f"~ {sides[-1].strip()}", FollowUp.of(time, event, entry), strata_columns, ties)
