"""What regressions share: their base classes, and terms that are made orthonormal before any solve."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Mask,
    Matrices,
    PerParameter,
    PerRow,
    PerSample,
    RowColumns,
    divide,
    select_unless_shared,
)
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.conditioning import invert, weighted_gram, whiten, whiten_by_gram
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import linear_combination
from elsurvey.errors import list_for_message
from elsurvey.estimands.base import Caution, Estimator, Problem
from elsurvey.tables.formula import Terms
from elsurvey.tables.table import Table

_EVENTS_FOR_A_MODEL = 4
# The message on collinearity explains at most this many terms.
_MOST_EXPLAINED = 3
# A column of one of Formulaic's cubic splines, such as "cr(x, df=4)[2]". The group is the call less its last bracket.
_CUBIC_SPLINE_COLUMN = r"(c[rsc]\(.*)\)\[\d+\]"


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionProblem(Problem):
    """A problem in which each coefficient has a score of its own, so that the information A is a metric for them.

    Rao and Scott's F uses that metric. See "Several parameters together" in docs/method.md.
    """

    # (samples, p, leading components of g). With A in coordinates, the inverse information of the coefficients is
    # to_parameters A⁻¹ coefficient_duals'.
    coefficient_duals: Matrices


@dataclass(frozen=True)
class RegressionEstimator(Estimator):
    """A model with a formula. Its values are a response, an offset and the terms.

    Unless a subclass says otherwise, the prediction is the linear predictor itself.
    """

    names: tuple[str, ...]
    formula_terms: Terms | None  # None inside a kernel, and in the model of non-response
    tests_zero = True

    @property
    def terms(self) -> Terms | None:
        return self.formula_terms

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The categories, if a prediction is a probability for each."""
        return ()

    @property
    def prediction_limits(self) -> tuple[float, float]:
        """The range within which a prediction's interval is kept."""
        return -np.inf, np.inf

    @property
    def predictors(self) -> tuple[str, ...]:
        """The table's columns from which the terms are computed."""
        assert self.formula_terms is not None
        return self.formula_terms.columns

    def _few_events_caution(self, events: PerSample) -> Caution:
        """Warn of the samples that have some events, but too few for a model with any term besides the intercept."""
        note = (
            f"The model rests on fewer than {_EVENTS_FOR_A_MODEL} events, or cases of the rarer outcome, so its "
            "intervals are too narrow and its tests reject too often. Widen the domain, or compare proportions instead."
        )
        has_slopes = any(name != "Intercept" for name in self.names)
        return Caution(has_slopes & (events > 0) & (events < _EVENTS_FOR_A_MODEL), note)

    def coefficients_of(self, term: str) -> tuple[int, ...]:
        """Return the indices of the parameters that belong to one term of the formula, such as a factor."""
        assert self.formula_terms is not None
        return self.formula_terms.groups[term]

    def terms_on(self, table: Table, used: Mask, fixed: Mapping[str, Any] | None = None) -> tuple[Floats, Floats]:
        """Return the offset, and the terms of shape (columns, rows), on the `used` rows of other data.

        `fixed` sets some of the table's columns to one value in every row.
        """
        assert self.formula_terms is not None
        return self.formula_terms.on(table, used, fixed)

    def predict(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        """Return fitted values (..., outcomes) for coefficients (..., p), terms (..., columns) and offsets (...)."""
        return (offset + xp.vecdot(theta, terms))[..., None]

    def prediction_slopes(self, theta: Floats, terms: Floats, offset: Floats) -> Floats:
        """Return the derivatives of `predict` in the coefficients, of shape (..., outcomes, p)."""
        return terms[..., None, :]


class Regressors(NamedTuple):
    """Terms made orthonormal under the weights, so that no choice of units or origin can harm a solve."""

    x: RowColumns
    to_parameters: Matrices  # the coefficients of the original terms are to_parameters @ (the coefficients of x)
    collinear: Mask  # (samples,)
    reason: str  # names the terms at fault, if the first sample's are collinear


def orthonormal_terms(terms: RowColumns, weight: PerRow, names: tuple[str, ...]) -> Regressors:
    """Combine the terms into columns x with Σ w x x' / Σ w = I, and find the samples in which they are collinear.

    The Gram matrix does this cheaply. Samples that are too near collinear to trust it on are done again by QR, on the
    host. Under a trace they are left marked as collinear.
    """
    weight_share = xp.abs(divide(weight, weight.sum(axis=-1, keepdims=True)))
    mix, is_doubtful = whiten_by_gram(weighted_gram(terms, weight_share))
    collinear = is_doubtful.copy()
    reason = ""
    if any_on_host(is_doubtful):
        weighted_terms = terms[is_doubtful] * xp.sqrt(select_unless_shared(weight_share, is_doubtful))[:, None, :]
        whitening = whiten(weighted_terms)
        mix[is_doubtful] = whitening.mix
        collinear[is_doubtful] = whitening.dependent.any(axis=-1)
        if collinear[0]:
            reason = _explain_collinearity(weighted_terms[0], whitening.dependent[0], names)
    return Regressors(x=xp.matmul(mix, terms), to_parameters=mix.mT, collinear=collinear, reason=reason)


def _explain_collinearity(terms: Floats, is_dependent: Mask, names: tuple[str, ...]) -> str:
    """Say of which other terms each dependent term is a combination. `terms` is one sample's, (terms, rows)."""
    terms = divide(terms, np.linalg.norm(terms, axis=1, keepdims=True))
    independent_names = [name for name, dependent in zip(names, is_dependent) if not dependent]
    faults = []
    for j in np.flatnonzero(is_dependent)[:_MOST_EXPLAINED]:
        coefficients = np.linalg.lstsq(terms[~is_dependent].T, terms[j])[0]
        partners = [name for name, coefficient in zip(independent_names, coefficients) if abs(coefficient) > 1e-7]
        if partners:
            faults.append(f"{names[j]!r} is a combination of {list_for_message(partners)}")
        else:
            faults.append(f"{names[j]!r} is zero throughout")

    # Formulaic's cubic splines sum to one in every row, where R's ns() leaves the constant out.
    for j in np.flatnonzero(is_dependent):
        match = re.fullmatch(_CUBIC_SPLINE_COLUMN, names[j])
        if match and "constraints" not in match[1]:
            open_call = match[1]
            return (
                f"The spline {open_call + ')'!r} holds a constant, so it is collinear with the intercept. Write "
                f"{open_call}, constraints='center'), or use bs()."
            )
    return f"The terms are collinear: {'; '.join(faults)}. Drop one of them."


def least_squares_fit(x: RowColumns, y: PerRow, weight: PerRow) -> tuple[PerParameter, PerRow]:
    """Return the weighted least-squares coefficients of y on nearly orthonormal terms x, and the residuals."""
    weight_share = divide(weight, weight.sum(axis=-1, keepdims=True))
    gram = weighted_gram(x, weight_share)
    identity = np.eye(gram.shape[-1])
    # For a matrix next to the identity, the first two terms of the inverse's series are enough.
    inverse: Floats = 2 * identity - gram
    if needs_branch("not orthonormal", ~(xp.abs(gram - identity) < 1e-7)):
        inverse = invert(gram) if is_traced(gram) else np.linalg.pinv(gram, hermitian=True)

    theta = np.zeros(x.shape[:2])
    residual = y
    for _ in range(2):  # the second turn restores the digits that a large mean takes
        gradient = xp.vecdot(x, (weight_share * residual)[:, None])
        step = xp.vecdot(inverse, gradient[:, None])
        theta = theta + step
        residual = residual - linear_combination(step, x)
    return theta, residual
