"""The reference distribution of the deviance: Hotelling's T² on the effective df, or χ² for the papers' statistic."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.namespace import computed_once, is_traced, xp

# Enough for 13 digits at any level.
_TERMS = 48


class Reference(NamedTuple):
    """r / scale has the F distribution on these df, which need not be whole. An infinite denominator gives χ².

    A kernel can work out the three numbers, and the host turns them into thresholds and p-values.
    """

    numerator: Floats
    denominator: Floats  # NaN where there are too few units
    scale: Floats

    def threshold(self, level: float) -> Floats:
        numerator, denominator, scale = np.broadcast_arrays(*self)
        distinct, position = np.unique(numerator + 1j * np.nan_to_num(denominator, posinf=-1), return_inverse=True)
        k, df = distinct.real, distinct.imag
        quantile = np.where(df < 0, special.chdtri(k, 1 - level) / k, special.fdtri(k, np.where(df > 0, df, 1), level))
        return np.where(np.isnan(denominator), np.nan, scale * quantile[position].reshape(scale.shape))

    @np.errstate(all="ignore")
    def p_value(self, deviance: Floats | float) -> Floats:
        ratio, endless = deviance / self.scale, np.isinf(self.denominator)
        tail = special.fdtrc(self.numerator, np.where(endless, np.nan, self.denominator), ratio)
        if np.any(endless):
            tail = np.where(endless, special.chdtrc(self.numerator, ratio * self.numerator), tail)
        return np.where(deviance == 0, 1.0, np.where(np.isinf(deviance), 0.0, tail))


def hotelling(k: Ints | int, df: Floats | Ints | int, mode: Mode) -> Reference:
    """For k free parameters; NaN where df is below k."""
    count: Floats = np.zeros(np.shape(df)) + 1.0 * k
    if not mode.uses_df:
        return Reference(count, np.full(np.shape(count), np.inf), count)
    spare = xp.where(df >= k, df - count + 1, np.nan)
    return Reference(count, spare, count * df / spare)


class Level(NamedTuple):
    """A confidence level. For a kernel, which has no t quantiles, it carries them as a Chebyshev series in 1 / df."""

    value: float
    series: Floats | None = None

    def tabulated(self) -> "Level":
        return Level(self.value, _series(self.value))

    def threshold(self, df: Floats | Ints, mode: Mode = Mode.JACKKNIFE) -> Floats:
        """For one parameter."""
        if not is_traced(df, self):
            return hotelling(1, df, mode).threshold(self.value)
        series = _series(self.value) if self.series is None else self.series
        x = 2 / xp.maximum(df, 1) - 1 if mode.uses_df else -np.ones(np.shape(df))
        # Chebyshev's polynomial of degree j is cos(j arccos x), which takes far less code than its recurrence.
        logarithm = xp.vecdot(xp.cos(xp.arccos(x)[..., None] * np.arange(_TERMS)), series)
        return computed_once(xp.where((df >= 1) | (not mode.uses_df), xp.exp(logarithm), np.nan))


@functools.lru_cache(maxsize=32)
def _series(level: float) -> Floats:
    return np.polynomial.chebyshev.chebinterpolate(
        lambda x: 2 * np.log(-special.stdtrit(2 / (x + 1), (1 - level) / 2)), _TERMS - 1
    )
