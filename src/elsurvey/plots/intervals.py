"""Figures with one row for each interval: the forest plot and the coverage plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from elsurvey.plots.style import BLUE, GREY, LITERAL, ORANGE, percent, prepared, wrapped
from elsurvey.plots.ticks import spaced_ticks


def labelled_rows(
    ax: Axes | None, labels: list[str], across: str, down: str = "", lines: int = 1, beside: float = 0
) -> Axes:
    """`across` and `down` are the titles of the axes. Rows are at least `lines` tall. `beside` is spare inches."""
    labels, across = [wrapped(label) for label in labels], wrapped(across, 52)
    # A title too long to stand beside a few rows goes above them.
    above = wrapped(down, 52) if len(down) > 8 + 3 * len(labels) else ""
    parts = [label.splitlines() or [""] for label in labels]
    longest, tallest = max(len(line) for own in parts for line in own), max(lines, *map(len, parts))
    # In inches: the figure grows with its labels, so that the intervals keep their room.
    width, height = 6 + beside + 0.08 * max(longest - 15, 0), 1 + (0.12 + 0.18 * tallest) * len(labels)
    height += 0.18 * (len(across.splitlines()) - 1 + len(above.splitlines()))
    ax = prepared(ax, (width, min(height, 40 * tallest, 120)))
    ax.set_xlabel(across, **LITERAL)
    if above:
        ax.set_title(above, loc="left", fontsize="medium", **LITERAL)
    elif down:
        ax.set_ylabel(down, **LITERAL)
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e5e5e5")
    ax.set_axisbelow(True)
    return ax


def _note(ax: Axes, row: int, text: str) -> None:
    ax.annotate(
        text, (1, row), xycoords=("axes fraction", "data"), ha="right", va="bottom", fontsize="small", color=ORANGE
    )


def forest(frame: pd.DataFrame, level: float, ax: Axes | None, *, log: bool = False) -> Axes:
    """With `log`, the frame holds ratios, such as odds ratios."""
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
    shared = len(keys[0]) > 1 and len({key[-1] for key in keys}) == 1
    subject = keys[0][-1] if shared else "estimate"
    across = f"{f'exp({subject}): a ratio' if log else subject}, with {percent(level)} interval"
    down = ", ".join(map(str, frame.index.names[:-1])) if shared else ""
    ax = labelled_rows(ax, [", ".join(map(str, key[:-1] if shared else key)) for key in keys], across, down)
    rows, ends = np.arange(len(frame)), frame[["lower", "upper"]].to_numpy()
    drawn = np.isfinite(ends) & (ends > 0) if log else np.isfinite(ends)
    if log:
        ax.set_xscale("log")
        ax.plot([1, 1], ax.get_ylim(), color=GREY, linestyle="--", linewidth=0.9)
    ax.plot(frame["estimate"], rows, "o", color=BLUE, markersize=5)
    ax.plot(np.where(drawn, ends, np.nan), rows, "|", color=BLUE)
    limits = ax.get_xlim()
    ax.hlines(rows, *np.clip(ends, *limits).T, color=BLUE)
    ax.set_xlim(limits)
    spaced_ticks(ax, "x")
    for row in np.flatnonzero(~drawn.all(axis=1)).tolist():
        if (status := frame["status"].iloc[row]) != "converged":
            _note(ax, row, status.replace("_", " "))
    return ax


def coverage(summary: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    summary = summary.iloc[np.argsort(pd.factorize(summary["parameter"])[0], kind="stable")]
    listed_columns = summary["parameter"].nunique() > 1
    labels = [f"{row.parameter}: {row.method}" if listed_columns else row.method for row in summary.itertuples()]
    ax = labelled_rows(ax, labels, f"coverage of {percent(level)} intervals, ± 2 Monte-Carlo se")
    ax.axvline(level, color=GREY, linestyle="--", linewidth=0.9)
    ax.errorbar(summary["coverage"], np.arange(len(summary)), xerr=2 * summary["coverage_se"], fmt="o", color=BLUE)
    for row, failures in enumerate(summary["failures"]):
        if failures:
            _note(ax, row, f"{failures:,} failed")
    spaced_ticks(ax, "x")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax
