"""What an analysis costs in NumPy, compared with compiling it. This chooses between the two, and changes no number."""

from elsurvey.designs.modes import Mode
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.poverty import PovertyEstimator
from elsurvey.estimands.quantile import QuantileEstimator

# A direct search solves the dual some thousands of times for each interval, in a kernel that is hardly longer.
_DIRECT_SEARCH_EFFORT = 40.0
_RESPONSE_MODEL_EFFORT = 3.0
# Up to these numbers of coefficients, a model's compiling grows as fast as its work.
_FEW_COLUMNS = 4
_FEW_PROFILES = 3


def effort(estimator: Estimator, mode: Mode) -> float:
    """Estimate NumPy's work on one row, as a multiple of that for a mean.

    Work that makes compiling slower in the same proportion does not count, so a small model's effort is 1 too.
    """
    inner_estimator = estimator.without_response
    has_response_model = inner_estimator is not estimator
    if isinstance(inner_estimator, PovertyEstimator) and not mode.uses_columns:
        return _DIRECT_SEARCH_EFFORT
    if isinstance(inner_estimator, QuantileEstimator) and has_response_model:
        return _DIRECT_SEARCH_EFFORT

    # Each coefficient has a column under the default, and else a profile over all the others.
    coefficients = 1 if estimator.separable else len(estimator.names)
    model_effort = coefficients / _FEW_COLUMNS if mode.uses_columns else (coefficients / _FEW_PROFILES) ** 2
    return max(model_effort, 1.0) * (_RESPONSE_MODEL_EFFORT if has_response_model else 1.0)


def copies_of_a_sample(estimator: Estimator, mode: Mode) -> int:
    """Count the copies of a sample's columns that its solves hold at once.

    There is one for each parameter where the likelihood keeps the equations, and else one in all.
    """
    keeps_equations = not mode.uses_columns or isinstance(estimator.without_response, QuantileEstimator)
    return len(estimator.names) if keeps_equations else 1
