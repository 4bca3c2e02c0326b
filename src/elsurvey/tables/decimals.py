"""Decimals that a file held in single precision, as Stata's files do.

There 0.3 becomes 0.30000001192..., which is above the 0.3 that a user compares it with. Such a value is known by its
bits and not by its column's type, since some readers widen every column to float64. Sums use the values as they are.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from elsurvey.engine.arrays import Floats

# Single precision keeps every decimal of six significant digits, and most of seven.
_DIGITS_KEPT = (6, 7)
# A value that is exactly a decimal of this many digits, as 600000.125 is, is taken to be meant as it stands.
_DIGITS_OF_EXACT_VALUE = 10
# Figures that move by less than this share of the largest have moved by the rounding of single precision alone.
_ROUNDING_ERROR = 1e-6


def _rounded(values: Floats, digits: int) -> Floats:
    """Round values that are not zero to this many significant digits, but never within their whole parts."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    scale = 10.0 ** np.maximum(places, 0)
    return np.rint(values * scale) / scale


@np.errstate(all="ignore")
def as_written(values: Floats) -> Floats:
    """Replace each value that is a short decimal in single precision by that decimal.

    The order of the values is kept. If none is replaced, the result is the same array.
    """
    is_single = (values.astype(np.float32) == values) & (np.rint(values) != values)
    if not is_single.any():
        return values

    stored = values[is_single]
    is_inexact = _rounded(stored, _DIGITS_OF_EXACT_VALUE) != stored
    written = stored
    for digits in reversed(_DIGITS_KEPT):  # so that the shortest decimal has the last word
        decimal = _rounded(stored, digits)
        written = np.where(is_inexact & (decimal.astype(np.float32) == stored), decimal, written)
    if np.array_equal(written, stored):
        return values

    result = values.copy()
    result[is_single] = written
    return result


def number_as_written(number: float) -> float:
    """Apply `as_written` to one number."""
    return float(as_written(np.array([number]))[0])


def matched_to(values: Floats, numbers: ArrayLike) -> Floats:
    """Replace each value that is one of these numbers in single precision by that number, and leave all the others."""
    written = as_written(values)
    if written is values:
        return values
    return np.where(np.isin(written, numbers), written, values)


def figures_for_checkpoint(figures_of: Callable[[Floats], ArrayLike], values: Floats, stored: Floats) -> Floats:
    """Return the figures by which a checkpoint knows a function of `values`, which `matched_to` may have changed.

    `stored` holds the same columns as the table has them, and may have more rows. Checkpoints record the figures of the
    stored values. Only where the matching changes those figures by more than rounding is the study another one.
    """
    figures = np.asarray(figures_of(values))
    if as_written(stored) is stored:
        return figures

    is_as_stored = np.array([np.isin(column, stored_column) for column, stored_column in zip(values, stored)])
    recorded = np.asarray(figures_of(np.where(is_as_stored, values, values.astype(np.float32))))
    tolerance = _ROUNDING_ERROR * np.abs(figures[np.isfinite(figures)]).max(initial=0)
    return recorded if np.allclose(recorded, figures, rtol=0, atol=tolerance, equal_nan=True) else figures
