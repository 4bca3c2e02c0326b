"""Figures with one row for each interval: the forest plot and the coverage plot."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from elsurvey.plots.style import (
    BLUE,
    GRID_GREY,
    LITERAL,
    ORANGE,
    REFERENCE_LINE,
    TITLE_WIDTH,
    percent,
    styled_axes,
    wrapped,
)
from elsurvey.plots.ticks import spaced_ticks

# The height of a line of text.
_LINE_INCHES = 0.18


def labelled_rows(
    ax: Axes | None,
    labels: list[str],
    x_title: str,
    y_title: str = "",
    *,
    least_lines: int = 1,
    spare_width: float = 0,
) -> Axes:
    """Prepare axes that have a row for each label, with row 0 at the top.

    A new figure grows with its labels, so that the intervals keep their room. Each row is at least `least_lines` lines
    of text tall, and `spare_width` is added in inches, as for a legend.
    """
    labels = [wrapped(label) for label in labels]
    x_title = wrapped(x_title, TITLE_WIDTH)
    # A title too long to stand beside a few rows goes above them.
    fits_beside_rows = len(y_title) <= 8 + 3 * len(labels)
    title_above = "" if fits_beside_rows else wrapped(y_title, TITLE_WIDTH)

    lines_of_labels = [label.splitlines() or [""] for label in labels]
    longest_line = max(len(line) for lines in lines_of_labels for line in lines)
    lines_in_a_row = max(least_lines, *map(len, lines_of_labels))
    further_title_lines = len(x_title.splitlines()) - 1 + len(title_above.splitlines())
    # In inches. The usual width has room for labels of 15 characters.
    width = 6 + spare_width + 0.08 * max(longest_line - 15, 0)
    height = 1 + (0.12 + _LINE_INCHES * lines_in_a_row) * len(labels) + _LINE_INCHES * further_title_lines
    ax = styled_axes(ax, (width, min(height, 40 * lines_in_a_row, 120)))

    ax.set_xlabel(x_title, **LITERAL)
    if title_above:
        ax.set_title(title_above, loc="left", fontsize="medium", **LITERAL)
    elif y_title:
        ax.set_ylabel(y_title, **LITERAL)
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color=GRID_GREY)
    ax.set_axisbelow(True)
    return ax


def _annotate_row(ax: Axes, row: int, text: str) -> None:
    """Write a small warning at the right edge of a row."""
    ax.annotate(
        text, (1, row), xycoords=("axes fraction", "data"), ha="right", va="bottom", fontsize="small", color=ORANGE
    )


class _ForestText(NamedTuple):
    """The words on a forest plot."""

    labels: list[str]  # of the rows
    subject: str  # what the horizontal axis measures
    y_title: str


def _forest_text(frame: pd.DataFrame) -> _ForestText:
    """Name the rows by the frame's index. If all are domains of one parameter, its name goes to the axis instead."""
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
    has_one_parameter = len(keys[0]) > 1 and len({key[-1] for key in keys}) == 1
    if not has_one_parameter:
        return _ForestText(labels=[", ".join(map(str, key)) for key in keys], subject="estimate", y_title="")
    return _ForestText(
        labels=[", ".join(map(str, key[:-1])) for key in keys],
        subject=f"{keys[0][-1]}",
        y_title=", ".join(map(str, frame.index.names[:-1])),
    )


def forest(frame: pd.DataFrame, level: float, ax: Axes | None, *, log: bool = False) -> Axes:
    """Draw each row's estimate and interval, from the columns estimate, lower, upper and status.

    With `log`, the frame holds ratios, such as odds ratios, and the axis is logarithmic.
    """
    labels, subject, y_title = _forest_text(frame)
    if log:
        subject = f"exp({subject}): a ratio"
    ax = labelled_rows(ax, labels, f"{subject}, with {percent(level)} interval", y_title)

    rows = np.arange(len(frame))
    ends = frame[["lower", "upper"]].to_numpy()
    can_be_drawn = np.isfinite(ends)
    if log:
        can_be_drawn &= ends > 0
        ax.set_xscale("log")
        ax.plot([1, 1], ax.get_ylim(), **REFERENCE_LINE)
    ax.plot(frame["estimate"], rows, "o", color=BLUE, markersize=5)
    ax.plot(np.where(can_be_drawn, ends, np.nan), rows, "|", color=BLUE)

    # The points have set the limits, and an infinite end runs to the edge.
    limits = ax.get_xlim()
    lower, upper = np.clip(ends, *limits).T
    ax.hlines(rows, lower, upper, color=BLUE)
    ax.set_xlim(limits)
    spaced_ticks(ax, "x")

    for row in np.flatnonzero(~can_be_drawn.all(axis=1)).tolist():
        status = frame["status"].iloc[row]
        if status != "converged":
            _annotate_row(ax, row, status.replace("_", " "))
    return ax


def coverage(summary: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw the coverage in each row of a study's summary, with two Monte-Carlo standard errors on either side."""
    parameter_codes, _ = pd.factorize(summary["parameter"])
    summary = summary.iloc[np.argsort(parameter_codes, kind="stable")]
    labels = list(summary["method"])
    if summary["parameter"].nunique() > 1:
        labels = [f"{parameter}: {method}" for parameter, method in zip(summary["parameter"], labels)]

    ax = labelled_rows(ax, labels, f"coverage of {percent(level)} intervals, ± 2 Monte-Carlo se")
    ax.axvline(level, **REFERENCE_LINE)
    ax.errorbar(summary["coverage"], np.arange(len(summary)), xerr=2 * summary["coverage_se"], fmt="o", color=BLUE)
    for row, failures in enumerate(summary["failures"]):
        if failures:
            _annotate_row(ax, row, f"{failures:,} failed")
    spaced_ticks(ax, "x")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax
