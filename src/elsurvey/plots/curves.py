"""Survival curves with their bands."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from elsurvey.engine.arrays import Floats
from elsurvey.plots.style import GREY, GRID_GREY, LITERAL, PALETTE, TITLE_WIDTH, percent, styled_axes, wrapped

_COLOURS = (*PALETTE, GREY)
_DASHES = ("-", "--", ":")
MOST_CURVES = len(_COLOURS) * len(_DASHES)
# In characters.
_LEGEND_WIDTH = 30
# A curve that was estimated at fewer times than this has a marker at each.
_FEW_TIMES = 10


class Curve(NamedTuple):
    """One domain's survival curve."""

    label: str
    frame: pd.DataFrame  # the estimate and its ends at each time, which are NaN where no row is at risk
    start: float  # the first time at which any row is at risk
    end: float  # the last such time


def survival_curves(
    times: Floats,
    curves: Sequence[Curve],
    level: float,
    ax: Axes | None,
    *,
    across: str,
    title: str,
    steps: bool,
) -> Axes:
    """Draw survival curves with their pointwise intervals at this level.

    Each curve has its estimates at the `times`. `steps` says that those are all the times at which it falls, so that it
    is drawn as a staircase. Otherwise straight lines join them.
    `across` is the title of the time axis, and `title` that of the legend, which is left out if it is empty.
    """
    labels = [wrapped(curve.label, _LEGEND_WIDTH) for curve in curves]
    legend_title = wrapped(title, _LEGEND_WIDTH)
    legend_lines = [line for text in (legend_title, *labels) for line in text.splitlines()]
    # In inches: the legend stands beside the axes, and the figure grows to hold it.
    width = 6 + 0.085 * max(map(len, legend_lines), default=0)
    height = max(4.2, 1 + 0.23 * len(legend_lines))
    ax = styled_axes(ax, (width, height))

    handles = [
        _draw_curve(ax, times, curve, colour, dash, steps=steps)
        for curve, (dash, colour) in zip(curves, itertools.product(_DASHES, _COLOURS))
    ]

    ax.set_xlabel(wrapped(across, TITLE_WIDTH), **LITERAL)
    ax.set_ylabel(f"survival, with pointwise {percent(level)} intervals")
    ax.set_xlim(left=ax.dataLim.x0 if np.isfinite(ax.dataLim.x0) else 0)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, -0.01), min(top, 1.01))
    ax.grid(axis="y", color=GRID_GREY)
    ax.set_axisbelow(True)
    if title:
        _add_legend(ax, handles, labels, legend_title)
    return ax


def _draw_curve(ax: Axes, times: Floats, curve: Curve, colour: str, dash: str, *, steps: bool) -> Line2D:
    """Draw one curve and its band over its time at risk, and return the curve.

    It begins with 1 at its start, unless it has an estimate there. A staircase runs on, flat, to its end.
    """
    order = np.argsort(times)
    points = np.column_stack([times, curve.frame[["estimate", "lower", "upper"]]])[order]
    estimated = np.flatnonzero(np.isfinite(points[:, 1]))
    points = points[estimated[0] : estimated[-1] + 1] if len(estimated) else points[:0]

    added_points = int(len(points) > 0 and points[0, 0] > curve.start)
    if added_points:
        points = np.vstack([[curve.start, 1, 1, 1], points])
    if steps and len(points) and points[-1, 0] < curve.end:
        points = np.vstack([points, [curve.end, *points[-1, 1:]]])

    x, estimate, lower, upper = points.T
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=colour, alpha=0.18, linewidth=0)
    (line,) = ax.plot(
        x,
        estimate,
        color=colour,
        linestyle=dash,
        markevery=slice(added_points, None),
        drawstyle="steps-post" if steps else "default",
        marker="o" if len(times) < _FEW_TIMES and not steps else None,
        markersize=4,
    )
    return line


def _add_legend(ax: Axes, handles: list[Line2D], labels: list[str], title: str) -> None:
    """Put a legend to the right of the axes."""
    blanks = [" "] * len(handles)
    legend = ax.legend(
        handles, blanks, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, alignment="left"
    )
    legend.get_title().set(**LITERAL)
    # The labels are set afterwards, since a legend leaves out one that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels):
        text.set(text=label, **LITERAL)
