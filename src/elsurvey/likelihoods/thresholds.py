"""The reference distribution of the deviance: Hotelling's T² on the effective df, or χ² for the papers' statistic."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.namespace import computed_once, is_traced, xp

# Enough for 13 digits at any level.
_CHEBYSHEV_TERMS = 48


class Reference(NamedTuple):
    """The distribution of a deviance r: r / scale follows F(numerator, denominator).

    The degrees of freedom need not be whole, and an infinite denominator gives χ². A kernel can work out the three
    numbers, and the host turns them into thresholds and p-values.
    """

    numerator: Floats
    denominator: Floats  # NaN where there are too few units
    scale: Floats

    def threshold(self, level: float) -> Floats:
        """Return the quantile of r at this confidence level, or NaN where there are too few units."""
        numerator, denominator, scale = np.broadcast_arrays(*self)

        # Each distinct pair of df is evaluated once. A pair is packed into a complex number, with −1 for infinity.
        pairs = numerator + 1j * np.nan_to_num(denominator, posinf=-1)
        distinct_pairs, position = np.unique(pairs, return_inverse=True)
        k = distinct_pairs.real
        df = distinct_pairs.imag

        chi_squared_quantile = special.chdtri(k, 1 - level) / k
        f_quantile = special.fdtri(k, np.where(df > 0, df, 1), level)
        quantile = np.where(df < 0, chi_squared_quantile, f_quantile)
        return np.where(np.isnan(denominator), np.nan, scale * quantile[position].reshape(scale.shape))

    @np.errstate(all="ignore")
    def p_value(self, deviance: Floats | float) -> Floats:
        """Return the chance that r exceeds `deviance`. It is 1 at zero and 0 at infinity, whatever the df."""
        f_statistic = deviance / self.scale
        is_chi_squared = np.isinf(self.denominator)
        tail = special.fdtrc(self.numerator, np.where(is_chi_squared, np.nan, self.denominator), f_statistic)
        if np.any(is_chi_squared):
            tail = np.where(is_chi_squared, special.chdtrc(self.numerator, f_statistic * self.numerator), tail)
        return np.where(deviance == 0, 1.0, np.where(np.isinf(deviance), 0.0, tail))


def hotelling(k: Ints | int, df: Floats | Ints | int, mode: Mode) -> Reference:
    """Return Hotelling's T² for k free parameters, which is k df / (df − k + 1) times F(k, df − k + 1).

    It is NaN where df is below k. A mode that does not use df gets χ²(k).
    """
    numerator: Floats = np.zeros(np.shape(df)) + 1.0 * k
    if not mode.uses_df:
        return Reference(numerator, denominator=np.full(np.shape(numerator), np.inf), scale=numerator)
    denominator = xp.where(df >= k, df - numerator + 1, np.nan)
    return Reference(numerator, denominator, scale=numerator * df / denominator)


class Level(NamedTuple):
    """A confidence level. For a kernel, which has no t quantiles, it carries them as a Chebyshev series in 1 / df."""

    value: float
    series: Floats | None = None

    def tabulated(self) -> "Level":
        """Return the level with its series, so that a kernel can take it as an argument."""
        return Level(self.value, _log_threshold_series(self.value))

    def threshold(self, df: Floats | Ints, mode: Mode = Mode.JACKKNIFE) -> Floats:
        """Return the threshold for one parameter: the square of Student's two-sided quantile on `df`.

        It is NaN where df is below 1. A mode that does not use df gets the quantile of χ²(1).
        """
        if not is_traced(df, self):
            return hotelling(1, df, mode).threshold(self.value)

        series = _log_threshold_series(self.value) if self.series is None else self.series
        # x runs from 1 at one degree of freedom to −1 at infinitely many.
        x = 2 / xp.maximum(df, 1) - 1 if mode.uses_df else -np.ones(np.shape(df))
        # Chebyshev's polynomial of degree j is cos(j arccos x), which takes far less code than its recurrence.
        polynomials = xp.cos(xp.arccos(x)[..., None] * np.arange(_CHEBYSHEV_TERMS))
        log_threshold = xp.vecdot(polynomials, series)
        is_defined = (df >= 1) | (not mode.uses_df)
        return computed_once(xp.where(is_defined, xp.exp(log_threshold), np.nan))


@functools.lru_cache(maxsize=32)
def _log_threshold_series(level: float) -> Floats:
    """Return the Chebyshev coefficients of log t² as a function of x = 2 / df − 1, where t is Student's quantile."""

    tail = (1 - level) / 2
    return np.polynomial.chebyshev.chebinterpolate(
        lambda x: 2 * np.log(-special.stdtrit(2 / (x + 1), tail)), _CHEBYSHEV_TERMS - 1
    )
