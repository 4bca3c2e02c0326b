"""The look that all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# From the Okabe-Ito palette, which survives colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
# A dollar sign in a user's text is not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def prepared(ax: Axes | None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def percent(level: float) -> str:
    return f"{100 * level:g}%"
