"""A regression's terms, made orthonormal."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, Matrices, PerParameter, PerRow, PerSample, RowColumns, divide, select
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.conditioning import invert, weighted_gram, whiten, whiten_by_gram
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import combine
from elsurvey.errors import listing
from elsurvey.estimands.base import Caution, Estimator, Problem
from elsurvey.tables.formula import Terms
from elsurvey.tables.table import Table

_EVENTS_FOR_A_MODEL = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionProblem(Problem):
    """Each coefficient has a score of its own, so the information A is a metric for them."""

    duals: Matrices  # (samples, p, leading components): the coefficients' block of A⁻¹ is report A⁻¹ duals'


@dataclass(frozen=True)
class RegressionEstimator(Estimator):
    """The values are a response, an offset and the terms. By default the mean is the linear predictor itself."""

    names: tuple[str, ...]
    built: Terms | None
    tests_zero = True

    @property
    def terms(self) -> Terms | None:
        return self.built

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The categories, if a prediction is a probability for each."""
        return ()

    @property
    def prediction_limits(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def _few_events(self, events: PerSample) -> Caution:
        note = (
            f"The model rests on fewer than {_EVENTS_FOR_A_MODEL} events, or cases of the rarer outcome, so its "
            "intervals are too narrow and its tests reject too often. Widen the domain, or compare proportions instead."
        )
        has_slopes = any(name != "Intercept" for name in self.names)
        return Caution(has_slopes & (events > 0) & (events < _EVENTS_FOR_A_MODEL), note)

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        assert self.built is not None
        return self.built.groups[term]

    @property
    def predictors(self) -> tuple[str, ...]:
        assert self.built is not None
        return self.built.columns

    def terms_on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """The offsets and the terms (columns, rows) of other data."""
        assert self.built is not None
        return self.built.on(table, used, fixed)

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        """The fitted values (..., outcomes) for coefficients (..., p), terms (..., columns) and offsets (...)."""
        return (offset + xp.vecdot(theta, terms))[..., None]

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        """Their derivatives (..., outcomes, p)."""
        return terms[..., None, :]


class Regressors(NamedTuple):
    """Terms made orthonormal under the weights, so that no choice of units or origin can harm a solve."""

    x: RowColumns
    to_parameters: Matrices  # the coefficients of the terms are report @ (those of x)
    collinear: Mask  # (samples,)
    reason: str


def orthonormal(terms: RowColumns, weight: PerRow, names: tuple[str, ...]) -> Regressors:
    share = xp.abs(divide(weight, weight.sum(axis=-1, keepdims=True)))
    mix, doubtful = whiten_by_gram(weighted_gram(terms, share))
    collinear, reason = doubtful.copy(), ""
    if any_on_host(doubtful):
        scaled = terms[doubtful] * xp.sqrt(select(share, doubtful))[:, None, :]
        mix[doubtful], dependent = whiten(scaled)
        collinear[doubtful] = dependent.any(axis=-1)
        reason = _name_collinear(scaled[0], dependent[0], names) if collinear[0] else ""
    return Regressors(xp.matmul(mix, terms), mix.mT, collinear, reason)


def _name_collinear(columns: Floats, dependent: Mask, names: tuple[str, ...]) -> str:
    columns = divide(columns, np.linalg.norm(columns, axis=1, keepdims=True))
    others, faults = [name for name, out in zip(names, dependent) if not out], []
    for j in np.flatnonzero(dependent)[:3]:
        coefficients = np.linalg.lstsq(columns[~dependent].T, columns[j])[0]
        partners = [name for name, coefficient in zip(others, coefficients) if abs(coefficient) > 1e-7]
        faults.append(
            f"{names[j]!r} is " + (f"a combination of {listing(partners)}" if partners else "zero throughout")
        )
    # Formulaic's cubic splines sum to one in every row, where R's ns() leaves the constant out.
    splines = [re.fullmatch(r"(c[rsc]\(.*)\)\[\d+\]", names[j]) for j in np.flatnonzero(dependent)]
    if spline := next((own[1] for own in splines if own and "constraints" not in own[1]), None):
        return (
            f"The spline {spline + ')'!r} holds a constant, so it is collinear with the intercept. Write {spline}, "
            "constraints='center'), or use bs()."
        )
    return f"The terms are collinear: {'; '.join(faults)}. Drop one of them."


def least_squares_fit(x: RowColumns, y: PerRow, weight: PerRow) -> tuple[PerParameter, PerRow]:
    """The coefficients on nearly orthonormal terms, and the residuals."""
    share = divide(weight, weight.sum(axis=-1, keepdims=True))
    gram = weighted_gram(x, share)
    identity = np.eye(gram.shape[-1])
    # Next to the identity, the first two terms of its series are the inverse.
    inverse: Floats = 2 * identity - gram
    if needs_branch("not orthonormal", ~(xp.abs(gram - identity) < 1e-7)):
        inverse = invert(gram) if is_traced(gram) else np.linalg.pinv(gram, hermitian=True)
    theta, residual = np.zeros(x.shape[:2]), y
    for _ in range(2):  # the second turn restores the digits that a large mean takes
        step = xp.vecdot(inverse, xp.vecdot(x, (share * residual)[:, None])[:, None])
        theta, residual = theta + step, residual - combine(step, x)
    return theta, residual
