"""Figures of simulation studies: power curves, and one column of the summary across scenarios."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from elsurvey.errors import check_choice
from elsurvey.plots.intervals import labelled_rows
from elsurvey.plots.style import GREY, LITERAL, PALETTE, REFERENCE_LINE, percent, styled_axes, wrapped
from elsurvey.plots.ticks import spaced_ticks

# Keywords for Matplotlib's `Line2D`.
_LineStyle: TypeAlias = dict[str, Any]

_COLOURS = (*PALETTE, "#000000")
_MARKERS = "os^Dv<>PX"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_SHOWN_AS_PERCENTAGES = ("coverage", "lower_error", "upper_error", "variance_bias")


def _rows_of_parameter(frame: pd.DataFrame, parameter: str | None) -> pd.DataFrame:
    """Return the rows of this parameter, or all the rows if it is None."""
    if parameter is None:
        return frame
    check_choice("parameter", parameter, frame["parameter"].unique())
    return frame[frame["parameter"] == parameter]


def _scenario_labels(frame: pd.DataFrame, factors: Sequence[str]) -> "pd.Series[str]":
    """Label each row by its scenario's factors, as in "n = 100", and by its parameter if there are several."""
    columns = list(factors)
    if frame["parameter"].nunique() > 1:
        columns.append("parameter")

    texts_of_columns = []
    for column in columns:
        has_generic_name = column in ("scenario", "parameter") or column.startswith("factor_")
        prefix = "" if has_generic_name else f"{column} = "
        texts_of_columns.append([f"{prefix}{level}" for level in frame[column]])
    labels = [", ".join(texts) for texts in zip(*texts_of_columns)]
    return pd.Series(labels or "", frame.index)


def _method_styles(frame: pd.DataFrame) -> dict[Hashable, _LineStyle]:
    """Give each method a colour and a marker."""
    looks = zip(frame["method"].unique(), itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return {method: {"color": colour, "marker": marker} for method, colour, marker in looks}


def _add_legend(ax: Axes, entries: Sequence[tuple[Hashable, _LineStyle]]) -> None:
    """Put a legend of these labels and styles to the right of the axes."""
    handles = [Line2D([], [], **style) for _, style in entries]
    legend = ax.legend(handles, [""] * len(entries), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    # The labels are set afterwards, since a legend leaves out one that begins with an underscore.
    for text, (label, _) in zip(legend.get_texts(), entries):
        text.set(text=wrapped(label, 26), **LITERAL)


def power(frame: pd.DataFrame, levels: Sequence[float], parameter: str | None, ax: Axes | None) -> Axes:
    """Draw the rate of rejection against the null value, with two Monte-Carlo standard errors on either side.

    The frame's columns before `method` are a scenario's factors. Colours tell the methods apart, and dashes the
    scenarios and parameters.
    """
    frame = _rows_of_parameter(frame, parameter)
    factors = list(frame.columns[: list(frame.columns).index("method")])
    labels = _scenario_labels(frame, factors)
    styles = _method_styles(frame)
    dashes = dict(zip(labels.unique(), itertools.cycle(_DASHES)))
    ax = styled_axes(ax, (7.2, 4.2))

    for (method, label), curve in frame.sort_values("null").groupby([frame["method"], labels], sort=False):
        null = curve["null"].to_numpy()
        rate = curve["rejection"].to_numpy()
        margin = 2 * curve["rejection_se"].to_numpy()
        style = styles[method]
        ax.plot(null, rate, linestyle=dashes[label], markersize=3.5, linewidth=1.3, **style)
        ax.fill_between(null, rate - margin, rate + margin, color=style["color"], alpha=0.15, linewidth=0)
    for level in levels:
        ax.axhline(1 - level, color=GREY, linewidth=0.7)

    names = frame["parameter"].unique()
    x_title = f"null value of {names[0]}" if len(names) == 1 else "null value"
    test_sizes = " or ".join(percent(1 - level) for level in levels)
    ax.set_xlabel(wrapped(x_title, 60), **LITERAL)
    ax.set_ylabel(f"rejected at {test_sizes}, ± 2 Monte-Carlo se")
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    spaced_ticks(ax, "x")

    legend_entries = list(styles.items())
    if len(dashes) > 1:
        legend_entries += [(label, {"color": GREY, "linestyle": dash}) for label, dash in dashes.items()]
    _add_legend(ax, legend_entries)
    return ax


def _nominal_values(figure: str, levels: Sequence[float]) -> Sequence[float]:
    """Return the values that a perfect method would have in this column of a summary."""
    if figure == "coverage":
        return levels
    if figure in ("lower_error", "upper_error"):
        return [(1 - level) / 2 for level in levels]
    if figure in ("bias", "variance_bias"):
        return [0]
    return []


def scenarios(
    summary: pd.DataFrame,
    factors: Sequence[str],
    figure: str,
    levels: Sequence[float],
    parameter: str | None,
    ax: Axes | None,
) -> Axes:
    """Draw the summary's column `figure` with a row for each scenario, in which the methods stand one above another."""
    summary = _rows_of_parameter(summary, parameter)
    has_figure = summary[figure].notna()
    if has_figure.any():
        summary = summary[has_figure]
    scenario_rows, labels = pd.factorize(_scenario_labels(summary, factors))
    styles = _method_styles(summary)

    subject = figure
    if figure == "coverage":
        subject = f"coverage of {' or '.join(map(percent, levels))} intervals"
    x_title = f"{subject}, ± 2 Monte-Carlo se"
    ax = labelled_rows(ax, list(labels), x_title, least_lines=(1 + len(styles)) // 2, spare_width=1.6)
    for nominal in _nominal_values(figure, levels):
        ax.axvline(nominal, **REFERENCE_LINE)
    for row in range(1, len(labels), 2):  # every other row is shaded
        ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)

    legend_entries = []
    for place, (method, style) in enumerate(styles.items()):
        is_of_method = (summary["method"] == method).to_numpy()
        results = summary[is_of_method]
        # The methods share the middle four fifths of each row.
        heights = scenario_rows[is_of_method] + 0.8 * ((place + 0.5) / len(styles) - 0.5)
        margin = 2 * np.nan_to_num(results[f"{figure}_se"])
        ax.errorbar(results[figure], heights, xerr=margin, linestyle="", markersize=4.5, **style)

        failures = results["failures"].max()
        label = f"{method} (up to {failures:,} failed)" if failures else method
        legend_entries.append((label, style | {"linestyle": ""}))

    spaced_ticks(ax, "x")
    if figure in _SHOWN_AS_PERCENTAGES:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    _add_legend(ax, legend_entries)
    return ax
