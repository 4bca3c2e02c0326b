"""Numbers as text, with as many digits as their uncertainty warrants."""

import numpy as np

# A number this large, or one that needs more decimals than this, is written with an exponent.
_TOO_LARGE = 1e15
_MOST_DECIMALS = 8
# An interval must be at least this many units of its last digit wide, or rounding would hide it.
_LEAST_UNITS = 5
# Ends that differ by less than this share of the estimate are one value.
_ROUNDING_ERROR = 1e-12


def format_number(value: float, spread: float = np.nan) -> str:
    """Write a number down to the third significant digit of `spread`, its uncertainty.

    Without a positive and finite spread it gets six significant digits, or from a million on all of its whole part.
    """
    can_use_spread = np.isfinite(value) and spread > 0 and np.isfinite(spread)
    if not can_use_spread:
        if 1e6 <= abs(value) < _TOO_LARGE:
            return f"{value:,.0f}"
        return f"{value:,.6g}"

    # The power of ten of the last digit that must show.
    last_place = int(np.floor(np.log10(spread))) - 2
    if last_place >= -_MOST_DECIMALS and abs(value) < _TOO_LARGE:
        decimals = max(-last_place, 0)
        return f"{value:,.{decimals}f}"

    first_place = np.log10(max(abs(value), spread))
    decimals = int(np.clip(first_place - last_place, 2, 15))
    return f"{value:.{decimals}e}"


def format_interval(estimate: float, lower: float, upper: float, *, spread: float, unit: str = "") -> str:
    """Write "estimate (lower, upper)" as in a paper, down to the second significant digit of `spread`.

    Intervals that share a `spread` have the same digits, except that one for which those are too few gets more.
    `unit`, such as "%", follows the estimate. The text is empty where there is no estimate.
    """
    if np.isnan(estimate):
        return ""
    spread = _spread_that_shows(estimate, lower, upper, spread)
    # Ten times the spread gives one digit fewer.
    estimate_text, lower_text, upper_text = (format_number(number, 10 * spread) for number in (estimate, lower, upper))
    if np.isnan([lower, upper]).all():
        return f"{estimate_text}{unit} (no interval)"
    return f"{estimate_text}{unit} ({lower_text}, {upper_text})"


def _spread_that_shows(estimate: float, lower: float, upper: float, spread: float) -> float:
    """Return `spread` if its digits are enough for this interval, and else the interval's own width.

    An infinite end is left out of the width. An estimate that has no width must still not be rounded away.
    """
    finite_numbers = [number for number in (estimate, lower, upper) if np.isfinite(number)]
    width = max(finite_numbers, default=0) - min(finite_numbers, default=0)
    has_width = width > _ROUNDING_ERROR * abs(estimate)
    if not 0 < spread < np.inf:
        return width if has_width else spread

    size = width if has_width else abs(estimate)
    last_unit = 10 ** (np.floor(np.log10(spread)) - 1)
    return size if 0 < size < _LEAST_UNITS * last_unit else spread


def format_p_value(value: float) -> str:
    """Write a p-value to three decimals, or as "<0.001". NaN gives an empty text."""
    if np.isnan(value):
        return ""
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}"
