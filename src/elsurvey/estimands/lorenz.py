"""The Lorenz curve: the share of a total that the poorest hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import take_rows
from elsurvey.engine.namespace import xp
from elsurvey.engine.sorting import argsort
from elsurvey.errors import ElsurveyError, check_fraction, checked_keywords
from elsurvey.estimands.base import Estimand, Rows, column_name
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator, OfColumns

# A cumulative share of the weight that is exactly on p must reach it, whatever the rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Lorenz(LinearisedEstimator):
    """The ordinates L(p) of the Lorenz curve at each of the `orders` p."""

    names: tuple[str, ...]
    orders: tuple[float, ...]
    traceable = True
    undefined = "The Lorenz curve needs incomes whose total is positive."

    def linearised(self, rows: Rows) -> Linearised:
        """Return L = Σ w b / Σ w y and ∂L/∂w = (b − L y) / Σ w y, where b = min(y − Q, 0) + p Q and Q is the quantile.

        In Σ w b the rows at the quantile count in part. The density at the quantile cancels from the derivative.
        """
        y, weight = xp.broadcast_arrays(rows.values[:, 0], rows.weight)
        sort_order = argsort(y)
        p = np.array(self.orders)[:, None]
        cumulative_weight = xp.cumsum(take_rows(weight, sort_order), axis=-1)[:, None]
        has_reached = cumulative_weight >= (p - _ROUNDING) * cumulative_weight[..., -1:]
        quantile = take_rows(take_rows(y, sort_order), has_reached.argmax(axis=-1))[..., None]

        income_below = xp.minimum(y[:, None] - quantile, 0) + p * quantile
        total_income = xp.vecdot(y, weight)[:, None]
        ordinates = xp.where(total_income > 0, xp.vecdot(income_below, weight[:, None]) / total_income, np.nan)

        # L(p) is at most p. It is at least zero unless some income is negative.
        lower = xp.where(y.min(axis=-1) >= 0, 0, -np.inf)[:, None, None]
        is_lower_limit = np.array([True, False])
        limits = xp.where(is_lower_limit, lower, p)

        derivative = (income_below - ordinates[..., None] * y[:, None]) / total_income[..., None]
        return Linearised(ordinates, derivative, limits)


@checked_keywords
def lorenz(y: str, p: float | Sequence[float]) -> Estimand:
    """The share of the total of `y` that is held below its quantile of each order `p`.

    The rows at the quantile count in part, so that exactly the share `p` of the population is below it. The richest
    tenth hold one less `lorenz(y, 0.9)`.

    Parameters
    ----------
    y : str
        The column of incomes, whose total must be positive.
    p : float or list of float
        The shares of the population, each strictly between 0 and 1. Each parameter is named `lorenz[p]`.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    With Q the quantile of order p, the estimate is Σ w (min(y − Q, 0) + p Q) / Σ w y.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.lorenz("income", [0.4, 0.9])).estimate.round(3)
    array([0.193, 0.738])
    """
    orders = tuple(check_fraction("p", order) for order in np.atleast_1d(np.asarray(p, dtype=object)))
    if not orders:
        raise ElsurveyError("p is empty. Give at least one share of the population, such as 0.4.")
    names = tuple(f"lorenz[{order:.10g}]" for order in orders)
    return OfColumns((column_name(y, "y"),), _Lorenz(names, orders))
