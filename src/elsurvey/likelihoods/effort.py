"""How hard an analysis is for NumPy, beside the cost of compiling it. It guides the choice of a route alone."""

from elsurvey.designs.modes import Mode
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.poverty import PovertyEstimator
from elsurvey.estimands.quantile import QuantileEstimator

# A direct search solves the dual some thousands of times for each interval, in a kernel that is hardly longer.
_SEARCH = 40.0
_RESPONSE_MODEL = 3.0
# Up to these numbers of coefficients, a model's compiling grows as fast as its work.
_FEW_COLUMNS = 4
_FEW_PROFILES = 3


def effort(estimator: Estimator, mode: Mode) -> float:
    """The work on one row, as a multiple of that for a mean. It is 1 too for what is as much slower to compile."""
    estimand = estimator.without_response
    has_response_model = estimand is not estimator
    if isinstance(estimand, PovertyEstimator) and not mode.uses_columns:
        return _SEARCH
    if isinstance(estimand, QuantileEstimator) and has_response_model:
        return _SEARCH
    coefficients = 1 if estimator.separable else len(estimator.names)
    # Each coefficient has a column under the default, and else a profile over all the others.
    relative = coefficients / _FEW_COLUMNS if mode.uses_columns else (coefficients / _FEW_PROFILES) ** 2
    return max(relative, 1.0) * (_RESPONSE_MODEL if has_response_model else 1.0)


def copies_of_a_sample(estimator: Estimator, mode: Mode) -> int:
    """How many copies of its columns a sample's solves hold at once: one for each parameter that has its own."""
    keeps_equations = not mode.uses_columns or isinstance(estimator.without_response, QuantileEstimator)
    return len(estimator.names) if keeps_equations else 1
