"""Deviance curves, contours and the pairs plot."""

import matplotlib.pyplot as plt
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from elsurvey.engine.arrays import Floats
from elsurvey.formatting import format_number
from elsurvey.plots.shapes import Contours, Curve
from elsurvey.plots.style import BLUE, GREY, LITERAL, ORANGE, REFERENCE_LINE, percent, styled_axes, wrapped
from elsurvey.plots.ticks import spaced_ticks

# The width and the height of a contour's label, with room for the layout to shrink the axes.
_LABEL_INCHES = np.array([0.55, 0.25])


def deviance_curve(curve: Curve, ax: Axes | None, *, annotate: bool = True) -> Axes:
    """Draw one parameter's deviance, its threshold and its interval. `annotate` adds the titles and the ends."""
    ax = styled_axes(ax)
    top = 1.8 * curve.threshold
    # An infinite deviance is drawn far above the frame, so that the curve leaves it and does not just stop.
    ax.plot(curve.values, np.minimum(curve.deviance, 10 * top), color=BLUE)
    ax.axhline(curve.threshold, **REFERENCE_LINE)
    finite_ends = curve.interval[np.isfinite(curve.interval)]
    ax.vlines(finite_ends, 0, curve.threshold, color=GREY, linestyle=":", linewidth=0.9)
    ax.plot(curve.estimate, 0, "o", color="black", markersize=4, clip_on=False)
    ax.set_ylim(0, top)
    spaced_ticks(ax)

    if annotate:
        rough_se = float(np.ptp(curve.values)) / 5  # decides how many digits are shown
        lower, upper = (format_number(end, rough_se) for end in curve.interval)
        text = f"{percent(curve.level)}: {lower} to {upper}"
        middle = float(curve.values[0] + curve.values[-1]) / 2
        ax.annotate(text, (middle, curve.threshold), (0, 4), textcoords="offset points", ha="center", color=GREY)
        ax.set_xlabel(wrapped(curve.name), **LITERAL)
        ax.set_ylabel("deviance")
    return ax


def contours(drawn: Contours, ax: Axes | None, *, wald: bool = False, annotate: bool = True) -> Axes:
    """Draw the joint regions of two parameters.

    `wald` adds Wald's ellipse at the highest level. `annotate` adds the titles, the legend and the levels' labels.
    """
    ax = styled_axes(ax)
    for level_number, lines in enumerate(drawn.lines.values()):
        for line_number, line in enumerate(lines):
            label = "empirical likelihood" if level_number == line_number == 0 else None
            ax.plot(*line.T, color=BLUE, linewidth=1.2, label=label)
            is_closed = np.array_equal(line[0], line[-1])
            if len(lines) == 1 and is_closed:
                ax.fill(*line.T, color=BLUE, alpha=0.1, linewidth=0)

    window = drawn.window
    if wald and drawn.ellipses:
        level = max(drawn.ellipses)
        ellipse = drawn.ellipses[level]
        ax.plot(*ellipse.T, color=ORANGE, linestyle="--", linewidth=1.2, label=f"Wald, {percent(level)}")
        window = _widened_to_hold(window, ellipse)
    ax.plot(*drawn.estimate, "o", color="black", markersize=4, label="estimate")
    ax.set(xlim=window[0], ylim=window[1])
    spaced_ticks(ax)

    if not drawn.bounded:
        # An annotated figure has its legend between the axes and the title.
        ax.set_title("The region is unbounded", fontsize="medium" if annotate else "small", pad=22 if annotate else 3)
    if annotate:
        ax.set_xlabel(wrapped(drawn.names[0]), **LITERAL)
        ax.set_ylabel(wrapped(drawn.names[1], 40), **LITERAL)
        ax.legend(
            frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderaxespad=0
        )
        _label_contours(ax, drawn, window)
    return ax


def _widened_to_hold(window: Floats, points: Floats) -> Floats:
    """Widen a window of shape (2, 2), if need be, to hold the points with a small margin."""
    margin = 0.05 * (window[:, 1] - window[:, 0])
    low = np.minimum(window[:, 0], points.min(axis=0) - margin)
    high = np.maximum(window[:, 1], points.max(axis=0) + margin)
    return np.stack([low, high], axis=1)


def _label_contours(ax: Axes, drawn: Contours, window: Floats) -> None:
    """Write each level on its contour, clear of the estimate and of the other labels.

    The places are worked out as shares of the window, so that both axes run from 0 to 1.
    """
    corner = window[:, 0]
    span = window[:, 1] - window[:, 0]
    label_size = _LABEL_INCHES * ax.figure.dpi / ax.get_window_extent().size
    centre = (drawn.estimate - corner) / span
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}

    taken: list[Floats] = [centre]
    for level_number, (level, lines) in enumerate(drawn.lines.items()):
        if not lines:
            continue
        points = (max(lines, key=len) - corner) / span
        spot = _spot_for_label(points, centre, taken, label_size, side=(-1) ** level_number)
        taken.append(spot)
        place = tuple(corner + span * spot)
        ax.annotate(percent(level), place, ha="center", va="center", fontsize="small", color=BLUE, bbox=box)


def _spot_for_label(points: Floats, centre: Floats, taken: list[Floats], label_size: Floats, side: int) -> Floats:
    """Choose the place for a contour's label among its `points`.

    It should first be clear of the places that are `taken`, then lie inside the frame, and then be near a tip of the
    contour's long axis, where nested contours are farthest apart. `side` is 1 for the right tip and −1 for the left.
    """
    long_axis = np.linalg.svd(points - centre, full_matrices=False).Vh[0]
    towards_tip = side * np.sign(long_axis[0] or 1) * ((points - centre) @ long_axis)
    # The distance to the nearest taken place, in labels. One label's distance is as good as more.
    clearance = np.min([(np.abs(points - other) / label_size).max(axis=1) for other in taken], axis=0).clip(max=1)
    is_inside_frame = (np.minimum(points, 1 - points) >= 0.4 * label_size).all(axis=1)
    spot = points[np.lexsort((towards_tip, is_inside_frame, clearance))[-1]]

    # A contour may be too small to hold its label, which then moves up or down until it is clear.
    nudge = label_size * [0, 0.25 if centre[1] < 0.6 else -0.25]
    while (np.abs(spot - taken) < label_size).all(axis=1).any():
        spot = spot + nudge
    return spot


def pairs(curves: list[Curve], regions: dict[tuple[int, int], Contours]) -> npt.NDArray[np.object_]:
    """Draw a triangle of panels, and return the square array of their axes.

    Each parameter's deviance curve is on the diagonal. Below it are the `regions`, whose keys are (row, column).
    """
    count = len(curves)
    names = [wrapped(curve.name, 24) for curve in curves]
    line_breaks = max(name.count("\n") for name in names)
    font_size = "small" if line_breaks else None
    side = 1 + 1.9 * count + 0.2 * line_breaks  # in inches
    figure, axes = plt.subplots(count, count, figsize=(side, side), layout="constrained", squeeze=False, sharex="col")

    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
            continue
        if row == column:
            deviance_curve(curves[row], ax, annotate=False)
            ax.set_ylabel("deviance")
        else:
            contours(regions[row, column], ax, annotate=False)
            ax.set_ylabel(names[row] if column == 0 else "", fontsize=font_size, **LITERAL)
        ax.tick_params(labelsize="small")

    # The panels of a column share their horizontal axis, which must span them all.
    for column, curve in enumerate(curves):
        region_spans = [region.window[0] for (_, j), region in regions.items() if j == column]
        spans = [curve.values[[0, -1]], *region_spans]
        axes[-1, column].set_xlim(np.min(spans), np.max(spans))
        axes[-1, column].set_xlabel(names[column], fontsize=font_size, **LITERAL)
    if regions:
        levels = ", ".join(percent(level) for level in regions[1, 0].lines)
        figure.text(0.97, 0.97, f"Joint regions: {levels}", ha="right", va="top", color=GREY)
    return axes
