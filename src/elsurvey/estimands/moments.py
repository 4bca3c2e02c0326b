"""The population's variance, and Pearson's correlation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, RowColumns
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.estimands.base import Estimand, Rows, column_name, column_names
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator, OfColumns


class _Centred(NamedTuple):
    """Values less their weighted means."""

    deviations: RowColumns  # (samples, columns, rows)
    weight_share: RowColumns  # (samples, 1, rows): w / Σ w
    total_weight: Floats  # (samples, 1, 1)


def _centre(rows: Rows) -> _Centred:
    """Subtract from each column its weighted mean."""
    total_weight = rows.weight.sum(axis=-1)[:, None, None]
    # The first row is subtracted first, so that a constant gives exactly zero and a large mean costs no digits.
    shifted = rows.values - rows.values[..., :1]
    weight_share = rows.weight[:, None] / total_weight
    deviations = shifted - xp.vecdot(shifted, weight_share)[..., None]
    return _Centred(deviations, weight_share, total_weight)


@dataclass(frozen=True)
class _Variance(LinearisedEstimator):
    """The variance σ² of each column."""

    names: tuple[str, ...]
    traceable = True

    def linearised(self, rows: Rows) -> Linearised:
        """Return σ² = Σ w (y − ȳ)² / Σ w, and ∂σ²/∂w = ((y − ȳ)² − σ²) / Σ w."""
        deviations, weight_share, total_weight = _centre(rows)
        variances = xp.vecdot(deviations**2, weight_share)
        derivative = (deviations**2 - variances[..., None]) / total_weight
        return Linearised(variances, derivative, limits=(0, np.inf))


@dataclass(frozen=True)
class _Correlation(LinearisedEstimator):
    """The correlation ρ of two columns."""

    names: tuple[str, ...]
    traceable = True
    undefined = "A correlation needs two columns that both vary in the rows used."

    def linearised(self, rows: Rows) -> Linearised:
        """With x and y standardised, return ρ = Σ w x y / Σ w, and ∂ρ/∂w = (x y − ρ (x² + y²) / 2) / Σ w."""
        deviations, weight_share, total_weight = _centre(rows)
        standardised = deviations / xp.sqrt(xp.vecdot(deviations**2, weight_share))[..., None]
        x = standardised[:, :1]
        y = standardised[:, 1:]

        rho = xp.clip(xp.vecdot(x * y, weight_share), -1, 1)
        derivative = (x * y - rho[..., None] * (x**2 + y**2) / 2) / total_weight
        return Linearised(rho, derivative, limits=(-1, 1))


@checked_keywords
def variance(y: str | list[str]) -> Estimand:
    """The population's variance of a column, or of each column in a list.

    On the fit, `derive(jnp.sqrt)` gives the standard deviation.

    Parameters
    ----------
    y : str or list of str
        The numeric columns. Each parameter is named `variance[y]`.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate is Σ w (y − ȳ)² / Σ w. R's `svyvar` is larger by the factor n / (n − 1).

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.variance("education")).confint().round(2)
    array([[6.63, 7.64]])
    """
    columns = column_names(y, "y")
    names = tuple(f"variance[{column}]" for column in columns)
    return OfColumns(columns, _Variance(names))


@checked_keywords
def correlation(x: str, y: str) -> Estimand:
    """Pearson's correlation of two columns, named `correlation[x, y]`.

    Its interval stays within ±1.

    Parameters
    ----------
    x, y : str
        Two different numeric columns.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate is Σ w (x − x̄)(y − ȳ) / √(Σ w (x − x̄)² Σ w (y − ȳ)²).

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.correlation("education", "income")).confint().round(2)
    array([[0.28, 0.37]])
    """
    if column_name(x, "x") == column_name(y, "y"):
        raise ElsurveyError(f"correlation needs two different columns, not {x!r} twice.")
    return OfColumns((x, y), _Correlation(names=(f"correlation[{x}, {y}]",)))
