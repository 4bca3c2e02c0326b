"""Joint confidence regions."""

import functools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.display import Displayed
from elsurvey.api.points import profile_points
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.conditioning import square_root
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, Immutable, check_fraction, check_integer, checked_keywords, listing, warn
from elsurvey.likelihoods.base import Index, Likelihood, Outcome
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.thresholds import hotelling
from elsurvey.limits import check_limit
from elsurvey.plots.shapes import Contours, Curve
from elsurvey.progress import progress_display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RAYS = 180
# Along a ray of a star-shaped region, these fractions of the way to the boundary are inside, and these outside.
_INNER, _OUTER = (0.5, 0.85), (1.1, 1.4, 2.0)
_JUMP = 0.25
# An unbounded region is shown out to this many times Wald's reach.
_WINDOW = 4
_ALONG_A_SIDE, _GROWTHS = 40, 60


def _circle(count: int) -> Floats:
    """Rounded, so that a ray along the edge of the range stays on it."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).round(15)


class Grid(NamedTuple):
    """`deviance[i, j]` is r at `(x[j], y[i])`, as Matplotlib's `contour` expects."""

    x: Floats
    y: Floats
    deviance: Floats


class Region(Displayed, Immutable):
    """The parameter values whose profile deviance is within a threshold. `Fit.region` makes one.

    `contains` works in any dimension, and the rest in two. Where `level` is left out it is the highest of `levels`.
    """

    def __init__(self, parameters: Parameters, index: Index, levels: float | Sequence[float]) -> None:
        wanted = [levels] if isinstance(levels, numbers.Real | str) else list(levels)  # type: ignore[arg-type]
        self._levels = sorted({check_fraction("Each level", level) for level in wanted})
        if not self._levels:
            raise ElsurveyError("levels is empty. Give at least one, such as 0.95.")
        self._parameters, self._index, self._dimension = parameters, index, parameters.tested_dimension(index)
        self._estimate = parameters.estimate[0, list(index)]
        self._found: dict[tuple[float, int], Outcome] = {}
        self._extents: dict[float, Floats] = {}
        self._star_shaped: dict[float, bool] = {}

    @property
    def names(self) -> list[str]:
        """The parameters, in the order of the points' last axis."""
        return [self._parameters.names[j] for j in self._index]

    @property
    def levels(self) -> list[float]:
        """The confidence levels, rising."""
        return list(self._levels)

    def _level(self, level: float | None) -> float:
        return self._levels[-1] if level is None else check_fraction("level", level)

    def threshold(self, level: float | None = None) -> float:
        """The deviance on the boundary."""
        return float(np.nan_to_num(self._parameters.threshold(self._level(level), self._index, self._dimension)[0]))

    def deviance(self, points: Any) -> Floats:
        """The profile deviance at points of shape (..., len(names))."""
        return profile_points(self._parameters, self._index, points).value

    def contains(self, points: Any, level: float | None = None) -> Mask:
        """Whether each point, of shape (..., len(names)), is in the region."""
        return self.deviance(points) <= self.threshold(level)

    def _require_spread(self, size: int) -> None:
        if len(self._index) != size:
            raise ElsurveyError(
                f"This needs a region of {size} parameters, not {len(self._index)}. Choose them with names."
            )
        for name, status in zip(self.names, self._parameters.status[0, list(self._index)]):
            if status != Status.CONVERGED:
                raise ElsurveyError(f"{name!r} has no region. {Status(status).message}")
        if self._dimension < size:
            raise ElsurveyError(f"{listing(self.names)} determine each other, so their region has no area.")

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        return self._parameters.likelihood(self._index)[0]

    @functools.cached_property
    def _shape(self) -> Floats:
        return np.nan_to_num(self._likelihood.shape(self._parameters.likelihood(self._index)[1])[0])

    def _directions(self, rays: int) -> Floats:
        """Evenly spaced around an ellipse of the region's rough shape, so that thin regions are covered evenly."""
        self._require_spread(2)
        return _circle(rays) @ square_root(self._shape).T

    def _distances(self, level: float, rays: int = _RAYS) -> Outcome:
        if (level, rays) not in self._found:
            directions, (likelihood, positions) = self._directions(rays), self._parameters.likelihood(self._index)
            thresholds = np.full(rays, self.threshold(level))
            self._found[level, rays] = likelihood.crossings(np.zeros(rays, int), positions, directions, thresholds)
        return self._found[level, rays]

    def _extent(self, level: float) -> Floats:
        """The bounding box."""
        if level not in self._extents:
            self._require_spread(len(self._index))
            if self._likelihood.casts_own_intervals or len(self._index) != 2:
                # The intervals see arms that no ray enters.
                self._extents[level] = np.array([self._interval(j, level) for j in self._index])
            else:
                self._extents[level] = self._surveyed(level)
        return self._extents[level]

    def _surveyed(self, level: float) -> Floats:
        """The box of the rays' ends, grown for as long as the region reaches past its sides."""
        outline, along = self._outline(level), np.linspace(0, 1, _ALONG_A_SIDE)
        box = np.stack([np.fmin.reduce(outline), np.fmax.reduce(outline)], axis=1)
        for _ in range(_GROWTHS):
            if self._likelihood.is_convex or not np.isfinite(box).all():
                return box
            wider = box + 0.05 * np.diff(box) * [-1, 1]
            sides = np.broadcast_to(wider[:, 0] + along[:, None] * np.diff(wider).T, (2, 2, len(along), 2)).copy()
            sides[0, :, :, 0], sides[1, :, :, 1] = wider[..., None]
            if not (reached := self.contains(sides, level).any(axis=-1)).any():
                return box
            box = box + 0.25 * reached * np.diff(box) * [-1, 1]
        return np.where(reached, [-np.inf, np.inf], box)

    def _interval(self, j: int, level: float) -> Floats:
        likelihood, (position,) = self._parameters.likelihood((j,))
        return likelihood.ends(np.array(self.threshold(level)), only=position).value[0, position]

    def _warn(self, level: float, rays: int = _RAYS) -> None:
        if not self.is_bounded(level):
            warn(f"The {100 * level:g}% region of {listing(self.names)} is unbounded.")
        if failed := (self._distances(level, rays).status == Status.NOT_CONVERGED).sum():
            warn(f"{failed} of {rays} boundary points are NaN. {Status.NOT_CONVERGED.message}")

    def is_bounded(self, level: float | None = None) -> bool:
        """Whether the region has an end in every direction."""
        return not np.isinf(self._extent(self._level(level))).any()

    def is_star_shaped(self, level: float | None = None) -> bool:
        """Whether probes find that each ray leaves the region once, so that `boundary` is all of it."""
        if (level := self._level(level)) not in self._star_shaped:
            self._require_spread(2)
            self._star_shaped[level] = self._likelihood.is_convex or self._probe(level)
        return self._star_shaped[level]

    def _probe(self, level: float) -> bool:
        distance, outline, extent = self._distances(level).value, self._outline(level), self._extent(level)
        if not np.isfinite(distance).all() or not (np.ptp(outline, axis=0) >= 0.97 * np.ptp(extent, axis=1)).all():
            return False
        # A ray that just misses an obstacle goes much further than its neighbour.
        open_rays = (distance > 0) & (np.roll(distance, 1) > 0)
        if (open_rays & (np.abs(distance - np.roll(distance, 1)) > _JUMP * distance)).any():
            return False
        reach = (distance[:, None] * self._directions(_RAYS))[::4][distance[::4] > 0]
        inside = self.contains(self._estimate + np.array(_INNER + _OUTER)[:, None, None] * reach, level)
        return bool(inside[: len(_INNER)].all() and not inside[len(_INNER) :].any())

    def _outline(self, level: float, rays: int = _RAYS) -> Floats:
        directions = self._directions(rays)
        with np.errstate(invalid="ignore"):
            points = self._estimate + np.where(
                directions == 0, 0, self._distances(level, rays).value[:, None] * directions
            )
        return np.concatenate([points, points[:1]])

    @checked_keywords
    def boundary(self, level: float | None = None, *, rays: int = _RAYS) -> Floats:
        """The closed outline, of shape (rays + 1, 2): where each ray from the estimate meets the threshold.

        A ray that meets the end of the range first stops there. One that never leaves gives an infinite point.
        """
        check_limit("grid points", check_integer("rays", rays, least=3))
        level = self._level(level)
        self._warn(level, rays)
        if self.is_bounded(level) and not self.is_star_shaped(level):
            warn("The region is not star-shaped, so its rays may miss a part. grid, area and plot take in all of it.")
        return self._outline(level, rays)

    def _window(self, level: float, margin: float = 0.15) -> Floats:
        """The extent with a margin. A side that has no end is cut at a few times Wald's reach."""
        wald = np.sqrt(self.threshold(level)) * np.sqrt(self._shape.diagonal())[:, None] * [-1, 1]
        reach = self._extent(level) - self._estimate[:, None]
        reach = np.where(np.isfinite(reach), reach, _WINDOW * wald)
        width = np.diff(reach, axis=1)
        return self._estimate[:, None] + reach + margin * np.where(width > 0, width * [-1, 1], wald)

    @checked_keywords
    def grid(self, size: int | tuple[int, int] = 100, *, limits: Any = None, progress: bool = True) -> Grid:
        """The deviance on `size` × `size` points, over `limits=((x0, x1), (y0, y1))` or else around the region."""
        self._require_spread(2)
        columns, rows = (
            check_integer("size", own, least=2) for own in (size if isinstance(size, tuple | list) else (size, size))
        )
        check_limit("grid points", columns * rows)
        if limits is None:
            self._warn(self._levels[-1])
            limits = self._window(self._levels[-1])
        if np.shape(limits) != (2, 2) or not np.isfinite(limits).all():
            raise ElsurveyError(f"limits must be ((x0, x1), (y0, y1)), all finite, not {limits!r}.")
        x, y = np.linspace(limits[0][0], limits[0][1], columns), np.linspace(limits[1][0], limits[1][1], rows)
        points = np.stack(np.meshgrid(x, y, copy=False), axis=-1)
        return Grid(x, y, profile_points(self._parameters, self._index, points, progress).value)

    def _traced(self, level: float, size: int) -> tuple[Any, Floats]:
        """A contour tracer for a region that rays do not describe, and the window that it covers."""
        import contourpy

        window = self._window(level, 0.08)
        x, y, deviance = self.grid(size, limits=window)
        ceiling = 4 * self.threshold(level)
        return contourpy.contour_generator(x, y, np.minimum(deviance, ceiling), fill_type="OuterOffset"), window

    def _clipped(self, points: Floats, level: float) -> Floats:
        """A contour passes between grid points, so it may overstep the range by a part of a cell."""
        return np.clip(points, *self._extent(level).T) if self._likelihood.casts_own_intervals else points

    def area(self, level: float | None = None) -> float:
        """The area, by integration over the rays, or on a grid if the region is not star-shaped."""
        level = self._level(level)
        self._warn(level)
        if not self.is_bounded(level):
            return np.inf
        if self.is_star_shaped(level):
            # From an estimate on the edge of the range, the first and last rays stand for half a sector.
            distance, scale = self._distances(level).value, abs(np.linalg.det(self._directions(4)[:2]))
            return float(np.pi * scale * np.mean(distance**2 * self._sectors(distance)))
        total = 0.0
        for points, offsets in zip(*self._traced(level, 150)[0].filled(-1, self.threshold(level))):
            for ring in np.split(self._clipped(points, level) - self._estimate, offsets[1:-1]):
                total += 0.5 * float(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1])
        return abs(total)

    def _sectors(self, distance: Floats) -> Floats:
        beside_closed = (np.roll(distance, 1) == 0) | (np.roll(distance, -1) == 0)
        return np.where(beside_closed & (self._directions(_RAYS) == 0).any(axis=1), 0.5, 1)

    def _contours(self) -> Contours:
        top = self._levels[-1]
        self._warn(top)
        if self.is_star_shaped(top):
            lines, window = {level: [self._outline(level)] for level in self._levels}, self._window(top, 0.08)
        else:
            tracer, window = self._traced(top, 70 if self._likelihood.is_searched else 120)
            # Ties can leave a region thinner than a cell, which only the rays see.
            lines = {
                level: [self._clipped(line, level) for line in tracer.lines(self.threshold(level))]
                or [self._outline(level)]
                for level in self._levels
            }
        circle = (
            _circle(_RAYS)[np.arange(_RAYS + 1) % _RAYS] @ square_root(self._parameters.covariance(self._index))[0].T
        )
        wald = hotelling(2, self._parameters.joint_df(self._index), self._parameters.sample.mode)
        ellipses = {level: self._estimate + np.sqrt(wald.threshold(level)[0]) * circle for level in self._levels}
        return Contours(self.names, self._estimate, lines, ellipses, window, self.is_bounded(top))

    def _curve(self) -> Curve:
        self._require_spread(1)
        level, estimate = self._levels[-1], self._estimate[0]
        (low, high), interval = self._window(level)[0], self._extent(level)[0]
        values = np.concatenate([np.linspace(low, estimate, 50), np.linspace(estimate, high, 50)[1:]])
        return Curve(self.names[0], values, self.deviance(values), estimate, level, self.threshold(level), interval)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, wald: bool = False) -> "Axes":
        """Nested, labelled contours around the estimate; with `wald`, the Wald ellipse too. Returns the axes."""
        from elsurvey.plots import regions

        if len(self._index) == 1:
            return regions.deviance_curve(self._curve(), ax)
        with progress_display("drawing a region"):
            contours = self._contours()
        return regions.contours(contours, ax, wald=wald)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        thresholds = {"threshold": [self.threshold(level) for level in self._levels]}
        frame = pd.DataFrame(thresholds, [f"{100 * level:g}%" for level in self._levels])
        drawable = len(self._index) == self._dimension == 2 and not self._parameters.status[0, list(self._index)].any()
        notes = ["The region is unbounded."] if drawable and not self.is_bounded() else []
        return f"Confidence region for {', '.join(self.names)}", frame, notes
