"""The multinomial logit model."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.errors import checked_keywords
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.categorical import CategoryModel, CategoryRegression
from elsurvey.tables.formula import check_formula


@dataclass(frozen=True)
class _MultinomialLogit(CategoryModel):
    """Each predictor is the log odds of one category against the first, with coefficients of its own."""

    name = "multinomial"

    def layout(self, terms: tuple[str, ...], levels: tuple[str, ...]) -> tuple[tuple[str, ...], Floats]:
        """Make every entry of B a parameter."""
        names = tuple(f"{level}:{term}" for level in levels[1:] for term in terms)
        return names, np.eye(len(names)).reshape(len(levels) - 1, len(terms), -1)

    def constant_predictors(self, shares: Floats) -> Floats:
        return np.log(shares[..., 1:] / shares[..., :1])

    def probabilities(self, predictor: Floats, xp: ModuleType) -> Floats:
        """Return exp(η) / Σ exp(η), where the first category has η = 0."""
        log_odds = xp.concatenate([xp.zeros_like(predictor[..., :1, :]), predictor], axis=-2)
        # Subtracting the largest changes no probability, and prevents overflow.
        odds = xp.exp(log_odds - log_odds.real.max(axis=-2, keepdims=True))
        return odds / odds.sum(axis=-2, keepdims=True)

    def score(self, observed: Floats, predictor: Floats, xp: ModuleType) -> Floats:
        """Return the indicator less the probability, for each category but the first."""
        return (observed - self.probabilities(predictor, xp))[..., 1:, :]


@checked_keywords
def multinomial(formula: str) -> Estimand:
    """The coefficients of a multinomial logit model, for a response whose categories have no order.

    Parameters
    ----------
    formula : str
        The model, such as `"tenure ~ age + region"`. The response's first category is the reference, unless another
        is named, as in `"C(tenure, Treatment('rent')) ~ age"`. The formula takes no offset.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. Its parameters are named `category:term`.

    Notes
    -----
    The model is log(P(y = j) / P(y = first)) = x'βⱼ. The estimating function is the score of its log likelihood.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> survey["size"] = survey["persons"].clip(upper=3)
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.multinomial("size ~ owner"))
    >>> fit.names
    ['2:Intercept', '2:owner', '3:Intercept', '3:owner']
    >>> fit.estimate.round(2)
    array([ 0.21, -0.14,  0.27,  0.05])
    """
    return CategoryRegression(check_formula(formula), _MultinomialLogit())
