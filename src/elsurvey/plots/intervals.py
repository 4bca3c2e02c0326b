"""Figures with one row for each interval: the forest plot and the coverage plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from elsurvey.plots.style import BLUE, GREY, LITERAL, ORANGE, percent, prepared


def _rows(ax: Axes | None, labels: list[str]) -> Axes:
    ax = prepared(ax, (6, min(1 + 0.3 * len(labels), 40)))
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


def forest(frame: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
    shared = len(keys[0]) > 1 and len({key[-1] for key in keys}) == 1
    ax = _rows(ax, [", ".join(map(str, key[:-1] if shared else key)) for key in keys])
    rows, ends = np.arange(len(frame)), frame[["lower", "upper"]].to_numpy()
    ax.plot(frame["estimate"], rows, "o", color=BLUE, markersize=5)
    ax.plot(np.where(np.isfinite(ends), ends, np.nan), rows, "|", color=BLUE)
    limits = ax.get_xlim()
    ax.hlines(rows, *np.clip(ends, *limits).T, color=BLUE)
    ax.set_xlim(limits)
    for row in np.flatnonzero(~np.isfinite(ends).all(axis=1)).tolist():
        _note(ax, row, frame["status"].iloc[row].replace("_", " "))
    ax.set_xlabel(f"{keys[0][-1] if shared else 'estimate'}, with {percent(level)} interval", **LITERAL)
    if shared:
        ax.set_ylabel(", ".join(map(str, frame.index.names[:-1])), **LITERAL)
    return ax


def coverage(summary: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    summary = summary.iloc[np.argsort(pd.factorize(summary["parameter"])[0], kind="stable")]
    several = summary["parameter"].nunique() > 1
    ax = _rows(ax, [f"{row.parameter}: {row.method}" if several else row.method for row in summary.itertuples()])
    ax.axvline(level, color=GREY, linestyle="--", linewidth=0.9)
    ax.errorbar(summary["coverage"], np.arange(len(summary)), xerr=2 * summary["coverage_se"], fmt="o", color=BLUE)
    for row, failures in enumerate(summary["failures"]):
        if failures:
            _note(ax, row, f"{failures:,} failed")
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(f"coverage of {percent(level)} intervals, ± 2 Monte-Carlo se")
    return ax
