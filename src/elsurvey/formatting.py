"""Numbers as text, with as many digits as their uncertainty warrants."""

import numpy as np

# A number this large, or one that needs more decimals than this, is written with an exponent.
_TOO_LARGE = 1e15
_MOST_DECIMALS = 8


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

    `unit`, such as "%", follows the estimate. The text is empty where there is no estimate.
    """
    if np.isnan(estimate):
        return ""
    # Ten times the spread gives one digit fewer.
    estimate_text, lower_text, upper_text = (format_number(number, 10 * spread) for number in (estimate, lower, upper))
    if np.isnan([lower, upper]).all():
        return f"{estimate_text}{unit} (no interval)"
    return f"{estimate_text}{unit} ({lower_text}, {upper_text})"


def format_p_value(value: float) -> str:
    """Write a p-value to three decimals, or as "<0.001". NaN gives an empty text."""
    if np.isnan(value):
        return ""
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}"
