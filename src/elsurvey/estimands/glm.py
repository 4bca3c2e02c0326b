"""Generalised linear models, by their quasi-score. See "Estimands" in docs/method.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, PerRow, RowColumns, divide
from elsurvey.engine.conditioning import weighted_squares
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import linear_combination
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, checked_keywords, list_for_message
from elsurvey.estimands.base import Caution, Estimand, Estimator, Problem, Rows, column_name
from elsurvey.estimands.families import FAMILIES, Score
from elsurvey.estimands.fitted_glm import FittedGlm
from elsurvey.estimands.regressors import (
    RegressionEstimator,
    RegressionProblem,
    Regressors,
    least_squares_fit,
    orthonormal_terms,
)
from elsurvey.estimands.scoring import fisher_scoring
from elsurvey.estimands.signatures import Signature
from elsurvey.tables.formula import check_formula, formula_columns, read_formula
from elsurvey.tables.table import Table

# R's names for the same models.
_QUASI_FAMILIES = {"quasibinomial": "binomial", "quasipoisson": "poisson"}
# Under separation, a term is named if its last step moved the predictor by this share of the most that any did.
_SEPARATING_SHARE = 1e-3


class _ModelRows(NamedTuple):
    """A model's rows, with their columns named."""

    y: PerRow  # with trials, the share of successes
    offset: PerRow
    terms: RowColumns
    trials: PerRow | None
    weight: PerRow  # the design's, times any trials


class _Solution(NamedTuple):
    """A model's estimate on its orthonormal terms. The last three fields are as in `Problem`."""

    theta: PerParameter
    fitted: FittedGlm
    status: Ints
    magnitude: Floats
    reason: str


@dataclass(frozen=True)
class GlmEstimator(RegressionEstimator):
    """A generalised linear model. The values are the response, the offset, the terms, and last any trials."""

    score: Score
    offset: tuple[str, ...] = ()  # the columns that are added to the formula's own offset
    has_trials: bool = False  # the formula's terms know this too, but a kernel does not see them
    traceable = True

    @property
    def prediction_limits(self) -> tuple[float, float]:
        """The family's range, unless the link can predict outside it: the estimate must stay in its interval."""
        family = self.score.family
        link = self.score.name
        if link in ("identity", "inverse") or (family, link) == ("binomial", "log"):
            return -np.inf, np.inf
        return FAMILIES[family].limits

    @property
    def description(self) -> str:
        return f"{self.score.family} regression with the {self.score.name} link"

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        """Warn of a binomial model with few events. The rarer outcome counts as the event, and a fraction as both."""
        if self.score.family != "binomial":
            return None
        y = rows.values[:, 0]
        trials = rows.values[:, -1] if self.has_trials else 1

        def count(share_of_trials: PerRow) -> Floats:
            """Count the domain's trials that have one outcome. A fraction of a trial is rounded up."""
            return (rows.inside * np.ceil(share_of_trials * trials - 1e-9)).sum(axis=-1)

        return self._few_events_caution(np.minimum(count(y), count(1 - y)))

    def terms_on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """Return the offset and the terms on other data, with the `offset` columns added to the formula's offset."""
        offset, terms = super().terms_on(table, used, fixed)
        fixed_values = fixed or {}
        for name in self.offset:
            added = fixed_values[name] if name in fixed_values else table.numbers(name)[used]
            offset = offset + added
            if not xp.isfinite(offset).all():
                raise ElsurveyError(f"The offset {name!r} is missing or infinite in some rows.")
        return offset, terms

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        predictor = super().predict(theta, terms, offset)
        return self.score.mean(predictor)

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        predictor = super().predict(theta, terms, offset)
        return self.score.mean_slope(predictor)[..., None] * terms[..., None, :]

    @np.errstate(all="ignore")
    def problem(self, rows: Rows) -> Problem:
        """Fit the model on orthonormal terms, and fail the samples whose terms or responses do not suit it."""
        model_rows = self._name_columns(rows)
        regressors = orthonormal_terms(model_rows.terms, model_rows.weight, self.names)
        solution = self._solve(model_rows, regressors)
        fitted = solution.fitted

        reason = solution.reason
        is_allowed = xp.all(self.score.allows(model_rows.y), axis=-1)
        if any_on_host(~is_allowed[0]):
            reason = self._explain_bad_response(model_rows.y[0])

        estimate = xp.vecdot(regressors.to_parameters, solution.theta[:, None])
        status = xp.where(regressors.collinear, Status.NOT_IDENTIFIED, solution.status)
        return RegressionProblem(
            estimate=estimate,
            to_parameters=regressors.to_parameters,
            coefficient_duals=regressors.to_parameters,
            status=xp.where(is_allowed, status, Status.INVALID_INPUT),
            magnitude=solution.magnitude,
            equations=fitted.equations_with_trials,
            linear=fitted.linear if self.score.is_linear else None,
            binds_linearly=self.score.is_linear,
            reason=reason,
            scores=fitted.scores,
            in_range=fitted.in_range,
            refit=lambda replicates: fitted.refit(replicates)[None],
        )

    def _name_columns(self, rows: Rows) -> _ModelRows:
        """Split the values into their parts. A row of several trials weighs as much as that many rows."""
        y = rows.values[:, 0]
        offset = rows.values[:, 1]
        terms = rows.values[:, 2:]
        if not self.has_trials:
            return _ModelRows(y, offset, terms, trials=None, weight=rows.weight)
        return _ModelRows(y, offset, terms[:, :-1], trials=terms[:, -1], weight=rows.weight * terms[:, -1])

    def _solve(self, model_rows: _ModelRows, regressors: Regressors) -> _Solution:
        """Solve Σ w x ψ = 0, by least squares if the model is linear and else by Fisher scoring."""
        y, offset, terms, trials, weight = model_rows
        x = regressors.x
        score = self.score
        weight_share = divide(weight, weight.sum(axis=-1, keepdims=True))
        magnitude = weighted_squares(x, (weight * y) ** 2)
        if score.is_linear:
            theta, residual = least_squares_fit(x, y - offset, weight)
            zero_predictor = np.zeros((1, y.shape[-1]))
            fitted = FittedGlm(x, residual, zero_predictor, terms, weight, score)
            return _Solution(theta, fitted, np.zeros(len(y), int), magnitude, regressors.reason)

        scoring = fisher_scoring(x, y, offset, weight_share, score)
        status = xp.where(score.is_extreme(y), Status.NOT_IDENTIFIED, scoring.status)
        theta = xp.where((status == Status.CONVERGED)[:, None], scoring.theta + scoring.step, 0)
        fitted = FittedGlm(x, y, offset + linear_combination(theta, x), terms, weight, score, trials)

        # ψ multiplies y by μ′ / V, for which its value at the mean response stands.
        mean_response = xp.vecdot(weight_share, y)[:, None]
        typical_factor = score.residual_factor(score.link(mean_response))
        magnitude = xp.nan_to_num(magnitude * typical_factor**2, posinf=0)

        reason = regressors.reason
        if not reason and any_on_host(status[0] != Status.CONVERGED):
            last_step = regressors.to_parameters[0] @ np.nan_to_num(scoring.step[0])
            reason = self._explain_failure(status[0], last_step, terms[0])
        if any_on_host(score.is_extreme(y[0])):
            reason = (
                f"The response is {y[0, 0]:g} in every row, so no finite model fits it. Check how it is coded, and "
                "that the domain holds both outcomes."
            )
        return _Solution(theta, fitted, status, magnitude, reason)

    def _explain_failure(self, status: int, last_step: Floats, terms: Floats) -> str:
        """Say why one sample's scoring failed. Under separation, its `last_step` shows which coefficients diverge."""
        if status == Status.NOT_CONVERGED:
            return f"The model did not converge with the {self.score.name} link. Try another link or fewer terms."
        predictor_moves = xp.abs(last_step) * xp.abs(terms).max(axis=-1)
        least_move = _SEPARATING_SHARE * predictor_moves.max()
        names = [name for name, move in zip(self.names, predictor_moves) if move >= least_move]
        return (
            f"There is separation: the terms {list_for_message(names, 10)} predict some responses perfectly, so their "
            "coefficients are infinite. Drop such a term, or merge its categories."
        )

    def _explain_bad_response(self, y: Floats) -> str:
        """Name those of one sample's responses that the family does not allow."""
        family = self.score.family
        bad_responses = np.unique(y[~self.score.allows(y)])
        return (
            f"The {family} family needs a response that is {FAMILIES[family].allowed_in_words}, but it holds "
            f"{list_for_message(bad_responses)}. Recode the response."
        )


@dataclass(frozen=True)
class Glm(Estimand):
    """The request that `glm` makes."""

    formula: str
    score: Score
    offset: tuple[str, ...]
    has_formula = True

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["glm", self.formula, self.score.family, self.score.name, self.offset]

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table) + self.offset

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read the formula's response, offset and terms, and add the `offset` columns to that offset."""
        terms, values = read_formula(self.formula, table, used, binomial=self.score.family == "binomial")
        for name in self.offset:
            values[1] += table.numbers(name)
        return GlmEstimator(terms.names, terms, self.score, self.offset, terms.has_trials), values


@checked_keywords
def glm(formula: str, *, family: str = "gaussian", link: str | None = None, offset: str | None = None) -> Estimand:
    """The coefficients of a generalised linear model, by default a linear regression.

    A formula is Python code: never take one from someone you do not trust.

    Parameters
    ----------
    formula : str
        The model, such as `"y ~ x * C(g)"`. A binomial response may be two labels, of which the second is the event,
        or `cbind(successes, failures)`.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default "gaussian"
        The family, which sets the variance function. R's "quasibinomial" and "quasipoisson" are accepted too, and are
        the same models as "binomial" and "poisson".
    link : str, optional
        The link function. Each family allows these, and the first is its default:

        - "gaussian": "identity", "log", "inverse"
        - "binomial": "logit", "probit", "cloglog", "log", "identity"
        - "poisson": "log", "identity", "sqrt"
        - "gamma": "inverse", "log", "identity"
    offset : str, optional
        A column to add to the linear predictor. An offset can also be a term of the formula, as in `offset(np.log(t))`.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. Its parameters are named after the formula's terms.

    Notes
    -----
    The estimating function is the quasi-score g = x (y − μ) μ′ / V(μ). Here μ is the mean, μ′ is its derivative in the
    linear predictor, and V is the family's variance function.

    References
    ----------
    Berger, Y. G. Empirical likelihood confidence regions for regression parameters under unequal probability sampling.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.glm("owner ~ age", family="binomial", link="probit"))
    >>> fit.names
    ['Intercept', 'age']
    >>> fit.estimate.round(3)
    array([-0.968,  0.024])
    """
    check_choice("family", family, [*FAMILIES, *_QUASI_FAMILIES])
    family = _QUASI_FAMILIES.get(family, family)
    allowed_links = FAMILIES[family].links
    link = link or allowed_links[0]
    check_choice(f"link for the {family} family", link, allowed_links)
    offsets = () if offset is None else (column_name(offset, "offset"),)
    return Glm(check_formula(formula), Score(family, link), offsets)
