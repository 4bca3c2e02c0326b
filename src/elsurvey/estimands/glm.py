"""Generalised linear models, by their quasi-score."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.conditioning import weighted_squares
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, checked_keywords, listing
from elsurvey.estimands.base import Caution, Estimand, Estimator, Problem, Rows, column_name
from elsurvey.estimands.families import FAMILIES, Score
from elsurvey.estimands.fitted_glm import FittedGlm, Repeated
from elsurvey.estimands.regressors import RegressionEstimator, RegressionProblem, least_squares_fit, orthonormal
from elsurvey.estimands.scoring import fisher_scoring
from elsurvey.tables.formula import check_formula, formula_columns, read_formula
from elsurvey.tables.table import Table

_QUASI = {"quasibinomial": "binomial", "quasipoisson": "poisson"}


@dataclass(frozen=True)
class GlmEstimator(RegressionEstimator):
    score: Score
    offset: tuple[str, ...] = ()
    has_trials: bool = False  # in the last of the values. A kernel does not see the terms, which also know it
    traceable = True

    @property
    def prediction_limits(self) -> tuple[float, float]:
        # An identity link can predict outside the family's range, and the estimate must stay in its interval.
        inside = self.score.name not in ("identity", "inverse") and (self.score.family, self.score.name) != (
            "binomial",
            "log",
        )
        return FAMILIES[self.score.family].limits if inside else (-np.inf, np.inf)

    @property
    def description(self) -> str:
        return f"{self.score.family} regression with the {self.score.name} link"

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        """The rarer outcome counts as the event, and a fraction as both."""
        if self.score.family != "binomial":
            return None
        y, trials = rows.values[:, 0], rows.values[:, -1] if self.has_trials else 1
        counts = [(rows.inside * np.ceil(own * trials - 1e-9)).sum(axis=-1) for own in (y, 1 - y)]
        return self._few_events(np.minimum(*counts))

    def terms_on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        offset, terms = super().terms_on(table, used, fixed)
        for name in self.offset:
            offset = offset + (fixed[name] if fixed and name in fixed else table.numbers(name)[used])
            if not xp.isfinite(offset).all():
                raise ElsurveyError(f"The offset {name!r} is missing or infinite in some rows.")
        return offset, terms

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        return self.score.mean(super().predict(theta, terms, offset))

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        return self.score.mean_slope(super().predict(theta, terms, offset))[..., None] * terms[..., None, :]

    @np.errstate(all="ignore")
    def problem(self, rows: Rows) -> Problem:
        y, offset, terms, score = rows.values[:, 0], rows.values[:, 1], rows.values[:, 2:], self.score
        trials = None
        if self.has_trials:
            terms, trials, rows = terms[:, :-1], terms[:, -1], rows._replace(weight=rows.weight * terms[:, -1])
        x, to_parameters, collinear, reason = orthonormal(terms, rows.weight, self.names)
        share = divide(rows.weight, rows.weight.sum(axis=-1, keepdims=True))
        magnitude = weighted_squares(x, (rows.weight * y) ** 2)
        if score.is_linear:
            theta, residual = least_squares_fit(x, y - offset, rows.weight)
            fitted, status = (
                FittedGlm(x, residual, np.zeros((1, y.shape[-1])), terms, rows.weight, score),
                np.zeros(len(y), int),
            )
        else:
            fit = fisher_scoring(x, y, offset, share, score)
            status = xp.where(score.is_extreme(y), Status.NOT_IDENTIFIED, fit.status)
            theta = xp.where((status == Status.CONVERGED)[:, None], fit.theta + fit.step, 0)
            fitted = FittedGlm(x, y, offset + combine(theta, x), terms, rows.weight, score, trials)
            magnitude = xp.nan_to_num(magnitude * score.factor(score.link(xp.vecdot(share, y)[:, None])) ** 2, posinf=0)
            if not reason and any_on_host(status[0] != Status.CONVERGED):
                reason = self._explain(status[0], to_parameters[0] @ np.nan_to_num(fit.step[0]), terms[0])
            if any_on_host(score.is_extreme(y[0])):
                reason = (
                    f"The response is {y[0, 0]:g} in every row, so no finite model fits it. Check how it is coded, and "
                    "that the domain holds both outcomes."
                )
        allowed = xp.all(score.allows(y), axis=-1)
        if any_on_host(~allowed[0]):
            reason = f"The {score.family} family needs a response that is {score.domain}, but it holds "
            reason += f"{listing(np.unique(y[0][~score.allows(y[0])]))}. Recode the response."
        return RegressionProblem(
            estimate=xp.vecdot(to_parameters, theta[:, None]),
            to_parameters=to_parameters,
            duals=to_parameters,
            status=xp.where(allowed, xp.where(collinear, Status.NOT_IDENTIFIED, status), Status.INVALID_INPUT),
            magnitude=magnitude,
            equations=lambda: fitted.equations if trials is None else Repeated(fitted.equations, trials),
            linear=fitted.linear if score.is_linear else None,
            flat=score.is_linear,
            reason=reason,
            scores=fitted.scores,
            in_range=fitted.in_range,
            refit=lambda replicates: fitted.refit(replicates)[None],
        )

    def _explain(self, status: int, drift: Floats, terms: Floats) -> str:
        if status == Status.NOT_CONVERGED:
            return f"The model did not converge with the {self.score.name} link. Try another link or fewer terms."
        pull = xp.abs(drift) * xp.abs(terms).max(axis=-1)
        names = [name for name, size in zip(self.names, pull) if size >= 1e-3 * pull.max()]
        return (
            f"There is separation: the terms {listing(names, 10)} predict some responses perfectly, so their "
            "coefficients are infinite. Drop such a term, or merge its categories."
        )


@dataclass(frozen=True)
class Glm(Estimand):
    formula: str
    score: Score
    offset: tuple[str, ...]
    has_formula = True

    def signature(self, table: Table, values: Floats) -> list:
        return ["glm", self.formula, self.score.family, self.score.name, self.offset]

    def columns(self, table: Table) -> tuple[str, ...]:
        return formula_columns(self.formula, table) + self.offset

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        terms, values = read_formula(self.formula, table, used, binomial=self.score.family == "binomial")
        for name in self.offset:
            values[1] += table.numbers(name)
        return GlmEstimator(terms.names, terms, self.score, self.offset, terms.has_trials), values


@checked_keywords
def glm(formula: str, *, family: str = "gaussian", link: str | None = None, offset: str | None = None) -> Estimand:
    """The coefficients of a generalised linear model, such as `glm("y ~ x * C(g)", family="binomial")`.

    The families and their links, the default first: "gaussian" (identity, log, inverse), "binomial" (logit, probit,
    cloglog, log, identity), "poisson" (log, identity, sqrt) and "gamma" (inverse, log, identity). R's
    "quasibinomial" and "quasipoisson" are the same models. An offset is a term `offset(np.log(t))` or the column
    `offset`. A binomial response may be two labels, of which the second is the event, or `cbind(successes, failures)`.
    A formula is Python code: never take one from someone you do not trust.
    """
    check_choice("family", family, [*FAMILIES, *_QUASI])
    family = _QUASI.get(family, family)
    links = FAMILIES[family].links
    check_choice(f"link for the {family} family", link or links[0], links)
    offsets = () if offset is None else (column_name(offset, "offset"),)
    return Glm(check_formula(formula), Score(family, link or links[0]), offsets)
