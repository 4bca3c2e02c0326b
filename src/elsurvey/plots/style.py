"""The look that all figures share."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# From the Okabe-Ito palette, which survives colour blindness.
BLUE = "#0072B2"
ORANGE = "#D55E00"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#555555"
GRID_GREY = "#e5e5e5"
# Options for any text that holds a user's words, in which a dollar sign is not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# Options for a line that marks a threshold or a nominal value.
REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.9}
# In characters: a line of a horizontal axis's title, and a whole label.
TITLE_WIDTH = 52
_LONGEST_LABEL = 240


def styled_axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    """Return the given axes, or those of a new figure of this size in inches, without their top and right spines."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(label: object, width: int = 45) -> str:
    """Break a label into lines of this many characters.

    One that is very long loses its middle, since labels often differ only at an end.
    """
    text = str(label)
    if len(text) > _LONGEST_LABEL:
        kept = _LONGEST_LABEL // 2
        text = f"{text[:kept]} … {text[-kept:]}"
    return text if len(text) <= width else textwrap.fill(text, width)


def percent(level: float) -> str:
    """Write a fraction as a percentage, such as "95%"."""
    return f"{100 * level:g}%"
