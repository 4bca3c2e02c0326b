"""Ticks whose labels never touch, however narrow the axes turn out to be, and that need no offset in a corner."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator

from elsurvey.engine.arrays import Floats

# In font sizes: a character's width, the gap between labels side by side, and the height that a stacked label takes.
_CHARACTER_WIDTH = 0.64
_LABEL_GAP = 0.7
_LINE_HEIGHT = 1.8
_POINTS_PER_INCH = 72


def _decimal_places(ticks: Floats, step: float) -> int:
    """Return the fewest decimal places that show these ticks, which are at least `step` apart.

    The number is negative if the ticks are multiples of ten or more. If two places beyond the step's first digit are
    not enough to show them exactly, that first digit decides.
    """
    first_digit = int(-np.floor(np.log10(step)))
    for places in range(first_digit, first_digit + 3):
        if np.allclose(ticks.round(places), ticks, rtol=0, atol=step / 500):
            return places
    return first_digit


def _scientific(tick: float) -> str:
    if not tick:
        return "0"
    return np.format_float_scientific(tick, precision=12, trim="-", exp_digits=1).replace("+", "")


class PlainNumbers(Formatter):
    """Labels each tick in full, with no offset, in the fewest digits that show all the ticks exactly."""

    def __init__(self, *, log: bool = False) -> None:
        self._is_logarithmic = log

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.7g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Label the ticks of one axis together, so that all have the same number of decimal places."""
        ticks = np.asarray(values, float)
        has_even_steps = len(ticks) > 1 and not self._is_logarithmic
        step = np.abs(np.diff(ticks)).min() if has_even_steps else 0
        if not step:
            return [self(tick) for tick in ticks]

        places = _decimal_places(ticks, step)
        largest = np.abs(ticks).max()
        ticks = ticks.round(places) + 0.0  # the sum turns −0 into 0
        has_many_zeros = (largest >= 1e6 and places < -3) or largest < 1e-4
        if has_many_zeros:
            return [self.fix_minus(_scientific(tick)) for tick in ticks]
        return [self.fix_minus(f"{tick:,.{max(places, 0)}f}") for tick in ticks]


class SpacedLocator(Locator):
    """Places the most ticks that leave room between their labels. It is asked again whenever the layout changes."""

    def __init__(self, *, log: bool = False) -> None:
        self._is_logarithmic = log

    def _candidates(self, low: float, high: float) -> Sequence[Locator]:
        """Return Matplotlib's locators for an axis with these limits, from the densest to the sparsest."""
        # A logarithmic axis of less than a decade or so reads best with even steps.
        if not (self._is_logarithmic and high > 6 * low):
            return [MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]) for bins in (6, 5, 4, 3, 2)]
        powers_of_ten = [LogLocator(numticks=count) for count in (9, 5, 3)]
        if high < 1e4 * low:
            within_decades = [LogLocator(subs=digits, numticks=9) for digits in ((1, 2, 3, 5), (1, 2, 5), (1, 3))]
            return within_decades + powers_of_ten
        return powers_of_ten

    def _labels_have_room(self, ticks: Floats) -> bool:
        """Return whether the labels of these ticks would stay clear of one another, as the figure is laid out now."""
        axis = cast(Axis, self.axis)
        font_pixels = float(axis.majorTicks[0].label1.get_fontsize()) * axis.figure.dpi / _POINTS_PER_INCH
        points = np.column_stack([ticks, ticks])
        if isinstance(axis, XAxis):
            pixels = axis.axes.get_xaxis_transform().transform(points)[:, 0]
            labels = axis.get_major_formatter().format_ticks(ticks.tolist())
            lengths = np.array([len(label) for label in labels])
            room_needed = _CHARACTER_WIDTH * (lengths[1:] + lengths[:-1]) / 2 + _LABEL_GAP
        else:
            pixels = axis.axes.get_yaxis_transform().transform(points)[:, 1]
            room_needed = _LINE_HEIGHT
        return bool((np.abs(np.diff(pixels)) >= font_pixels * room_needed).all())

    def __call__(self) -> Floats:  # type: ignore[override]  # Matplotlib's own locators return arrays too
        """Return the densest candidate's ticks that have room, or else the sparsest one's ends, or its middle."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        for locator in self._candidates(low, high):
            ticks = np.asarray(locator.tick_values(low, high))
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            if self._labels_have_room(ticks):
                return ticks
        outer_ticks = ticks[[0, -1]]
        return outer_ticks if self._labels_have_room(outer_ticks) else ticks[[len(ticks) // 2]]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Widen limits that coincide, as Matplotlib's own locator for this scale would."""
        locator = LogLocator() if self._is_logarithmic else MaxNLocator()
        return locator.nonsingular(v0, v1)


def spaced_ticks(ax: Axes, which: str = "xy") -> None:
    """Give the axes that `which` names, "x", "y" or "xy", well spaced ticks with plain labels."""
    for name in which:
        axis = ax.xaxis if name == "x" else ax.yaxis
        is_logarithmic = axis.get_scale() == "log"
        axis.set_major_locator(SpacedLocator(log=is_logarithmic))
        axis.set_major_formatter(PlainNumbers(log=is_logarithmic))
        axis.minorticks_off()
