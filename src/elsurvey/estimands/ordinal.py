"""The proportional odds model."""

from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.categorical import CategoryModel, CategoryRegression
from elsurvey.estimands.families import logistic
from elsurvey.tables.formula import check_formula


@dataclass(frozen=True)
class _ProportionalOdds(CategoryModel):
    """Predictor j is the log odds of category j or a lower one, ηⱼ = ζⱼ − x'β."""

    name = "ordinal"
    is_ordered = True

    def layout(self, terms: tuple[str, ...], levels: tuple[str, ...]) -> tuple[tuple[str, ...], Floats]:
        """Let all the predictors share the slopes −β, and give each its own threshold ζ as an intercept."""
        if terms[0] != "Intercept":
            raise ElsurveyError("The thresholds of ordinal() take the intercept's place, so the formula must keep it.")
        threshold_count = len(levels) - 1
        slope_count = len(terms) - 1
        layout = np.zeros((threshold_count, len(terms), slope_count + threshold_count))
        layout[:, 1:, :slope_count] = -np.eye(slope_count)
        layout[:, 0, slope_count:] = np.eye(threshold_count)

        threshold_names = [f"{low}|{high}" for low, high in pairwise(levels)]
        return (*terms[1:], *threshold_names), layout

    def constant_predictors(self, shares: Floats) -> Floats:
        cumulative = np.cumsum(shares, axis=-1)[..., :-1]
        return np.log(cumulative / (1 - cumulative))

    def probabilities(self, predictor: Floats, xp: ModuleType) -> Floats:
        """Return the differences of the cumulative probabilities, which run from 0 to 1."""
        return xp.diff(logistic(predictor), axis=-2, prepend=0, append=1)

    def score(self, observed: Floats, predictor: Floats, xp: ModuleType) -> Floats:
        """Return ψⱼ = Fⱼ (1 − Fⱼ) (1{y = j} − 1{y = j + 1}) / P(y), where Fⱼ is the probability of j or lower."""
        cumulative = logistic(predictor)
        probabilities = self.probabilities(predictor, xp)
        observed_probability = (observed * probabilities).sum(axis=-2, keepdims=True)
        numerator = cumulative * (1 - cumulative) * -xp.diff(observed, axis=-2)
        # Thresholds that are out of order give no model.
        return numerator / xp.where(observed_probability.real > 0, observed_probability, xp.nan)


@checked_keywords
def ordinal(formula: str) -> Estimand:
    """The coefficients of a proportional odds model, for a response whose categories have an order.

    Parameters
    ----------
    formula : str
        The model, such as `"health ~ age + region"`. The response is a numeric or a categorical column. Text gives a
        warning, as do categories in alphabetical order that are not marked as ordered. The formula must keep its
        intercept, and takes no offset.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. Its parameters are β, and then the thresholds, which
        are named `low|high` after the categories on either side.

    Notes
    -----
    The model is logit P(y ≤ j) = ζⱼ − x'β, as in R's `svyolr`. So a positive β favours higher categories. The
    estimating function is the score of its log likelihood.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> survey["size"] = survey["persons"].clip(upper=3)
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.ordinal("size ~ np.log(income)"))
    >>> fit.names
    ['np.log(income)', '1|2', '2|3']
    >>> fit.estimate.round(2)
    array([0.41, 3.27, 4.66])
    """
    return CategoryRegression(check_formula(formula), _ProportionalOdds())
