"""Joint confidence regions.

A region of two parameters is explored along rays from the estimate. It is star-shaped if each ray leaves it once, and
then the rays' ends are its whole boundary. Any other region is traced on a grid. A box is an array of shape
(parameters, 2) with each parameter's lower and upper end.
"""

import functools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from elsurvey.api.display import Display, Displayed
from elsurvey.api.points import profile_points
from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.conditioning import square_root
from elsurvey.engine.status import Status
from elsurvey.errors import (
    ElsurveyError,
    Immutable,
    check_fraction,
    check_integer,
    checked_keywords,
    list_for_message,
    warn,
)
from elsurvey.likelihoods.base import Index, Likelihood, Outcome
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.thresholds import hotelling
from elsurvey.limits import check_limit
from elsurvey.plots.shapes import Contours, Curve
from elsurvey.progress import progress_display

if TYPE_CHECKING:
    from contourpy import ContourGenerator
    from matplotlib.axes import Axes

_RAYS = 180
_OUTWARDS = (-1, 1)  # the signs that move a lower and an upper end apart

# Along a ray of a star-shaped region, these fractions of the way to the boundary are inside, and these outside.
_INNER_FRACTIONS = (0.5, 0.85)
_OUTER_FRACTIONS = (1.1, 1.4, 2.0)
_RAYS_FOR_EACH_PROBED = 4  # one ray in this many is probed
# Its rays span at least this share of its bounding box, and neighbours differ by at most this share of their length.
_LEAST_SPAN = 0.97
_GREATEST_JUMP = 0.25

# A box is checked at points along sides that lie a share of its width beyond it. A side that is reached moves out.
_POINTS_ALONG_A_SIDE = 40
_GAP_TO_A_SIDE = 0.05
_GROWTH_OF_A_SIDE = 0.25
_MOST_GROWTHS = 60

# An unbounded region is shown out to this many times Wald's reach, which is √threshold standard errors.
_WALD_REACHES_SHOWN = 4
# The margins around a region, as shares of its width: in a grid or a deviance curve, and around contours.
_WIDE_MARGIN = 0.15
_NARROW_MARGIN = 0.08
# The points along each side of a grid: for an area, for contours, and for contours whose deviances need searches.
_AREA_GRID = 150
_CONTOUR_GRID = 120
_SEARCHED_CONTOUR_GRID = 70
_POINTS_IN_HALF_A_CURVE = 50


def _unit_circle(count: int) -> Floats:
    """Return evenly spaced points, of shape (count, 2), rounded so that a ray along the range's edge stays on it."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).round(15)


def _points_along_sides(box: Floats) -> Floats:
    """Return points along a rectangle's four sides, of shape (parameter that is fixed, its end, points, 2)."""
    fractions = np.linspace(0, 1, _POINTS_ALONG_A_SIDE)
    diagonal = box[:, 0] + fractions[:, None] * np.diff(box).T
    sides = np.broadcast_to(diagonal, (2, 2, _POINTS_ALONG_A_SIDE, 2)).copy()
    sides[0, :, :, 0] = box[0, :, None]
    sides[1, :, :, 1] = box[1, :, None]
    return sides


class Grid(NamedTuple):
    """The deviance on a rectangular grid of two parameters, laid out as Matplotlib's `contour` expects.

    `Region.grid` makes one.

    Attributes
    ----------
    x : numpy.ndarray
        The values of the first parameter.
    y : numpy.ndarray
        The values of the second parameter.
    deviance : numpy.ndarray
        The deviances, of shape (len(y), len(x)). `deviance[i, j]` is r at `(x[j], y[i])`.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> region = design.fit(els.mean(["age", "education"])).region()
    >>> x, y, deviance = region.grid((4, 3))
    >>> x.shape, y.shape, deviance.shape
    ((4,), (3,), (3, 4))
    """

    x: Floats
    y: Floats
    deviance: Floats


class Region(Displayed, Immutable):
    """The parameter values whose profile deviance is within a threshold.

    `Fit.region` makes one. `contains`, `deviance` and `threshold` work in any dimension, and `boundary`, `grid` and
    `area` in two. Where a method's `level` is left out, it is the highest of `levels`.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> region = design.fit(els.mean(["age", "education"])).region(levels=[0.5, 0.95])
    >>> region.names, region.levels
    (['age', 'education'], [0.5, 0.95])
    """

    def __init__(self, parameters: Parameters, index: Index, levels: float | Sequence[float]) -> None:
        """Make the region of the parameters at the positions in `index`."""
        # A string counts as one level, so that its refusal shows it whole.
        is_one_level = isinstance(levels, numbers.Real | str)
        given_levels = [levels] if is_one_level else cast(Sequence[float], levels)
        self._levels = sorted({check_fraction("Each level", level) for level in given_levels})
        if not self._levels:
            raise ElsurveyError("levels is empty. Give at least one, such as 0.95.")

        self._parameters = parameters
        self._index = index
        self._dimension = parameters.tested_dimension(index)  # how many of the parameters are free to vary
        self._estimate = parameters.estimate[0, list(index)]
        self._known_distances: dict[tuple[float, int], Outcome] = {}
        self._known_boxes: dict[float, Floats] = {}
        self._known_star_shaped: dict[float, bool] = {}

    @property
    def names(self) -> list[str]:
        """The parameters' names, in the order of the points' last axis."""
        return [self._parameters.names[j] for j in self._index]

    @property
    def levels(self) -> list[float]:
        """The confidence levels, rising."""
        return list(self._levels)

    @checked_keywords
    def threshold(self, level: float | None = None) -> float:
        """Return the deviance on the boundary.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default the highest of `levels`.

        Returns
        -------
        float
            The threshold.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> round(region.threshold(), 2), round(region.threshold(0.5), 2)
        (6.28, 1.41)
        """
        threshold = self._parameters.threshold(self._level_or_highest(level), self._index, self._dimension)[0]
        return float(np.nan_to_num(threshold))

    @checked_keywords
    def deviance(self, points: Any) -> Floats:
        """Evaluate the profile deviance at any number of points.

        Parameters
        ----------
        points : array_like
            Points of shape (..., len(names)).

        Returns
        -------
        numpy.ndarray
            The deviances, of shape (...).

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.deviance([[50.5, 12.7], [51, 12.5]]).round(2)
        array([0.13, 9.78])
        """
        return profile_points(self._parameters, self._index, points).value

    @checked_keywords
    def contains(self, points: Any, level: float | None = None) -> Mask:
        """Tell whether each point is in the region.

        Parameters
        ----------
        points : array_like
            Points of shape (..., len(names)).
        level : float, optional
            The confidence level, by default the highest of `levels`.

        Returns
        -------
        numpy.ndarray
            Booleans of shape (...).

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.contains([[50.5, 12.7], [50.5, 13.5]])
        array([ True, False])
        """
        return self.deviance(points) <= self.threshold(level)

    @checked_keywords
    def is_bounded(self, level: float | None = None) -> bool:
        """Tell whether the region has an end in every direction.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default the highest of `levels`.

        Returns
        -------
        bool
            Whether it is bounded.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.is_bounded()
        True
        """
        return not np.isinf(self._bounding_box(self._level_or_highest(level))).any()

    @checked_keywords
    def is_star_shaped(self, level: float | None = None) -> bool:
        """Tell whether probes find that each ray from the estimate leaves the region once.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default the highest of `levels`.

        Returns
        -------
        bool
            Whether it is star-shaped, so that `boundary` outlines all of it.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.is_star_shaped()
        True
        """
        level = self._level_or_highest(level)
        if level not in self._known_star_shaped:
            self._require_free_parameters(2)
            self._known_star_shaped[level] = self._likelihood.is_convex or self._looks_star_shaped(level)
        return self._known_star_shaped[level]

    @checked_keywords
    def boundary(self, level: float | None = None, *, rays: int = _RAYS) -> Floats:
        """Find the region's outline: the point at which each ray from the estimate meets the threshold.

        A ray that meets the end of the parameters' range first stops there. One that never leaves gives an infinite
        point. A region that is not star-shaped gives a warning, since its rays may miss a part.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default the highest of `levels`.
        rays : int, default 180
            The number of rays, at least 3.

        Returns
        -------
        numpy.ndarray
            The closed outline, of shape (rays + 1, 2), whose last point repeats the first.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.boundary(rays=4).round(2)
        array([[51.5 , 12.72],
               [50.43, 12.93],
               [49.44, 12.73],
               [50.47, 12.53],
               [51.5 , 12.72]])
        """
        check_limit("grid points", check_integer("rays", rays, least=3))
        level = self._level_or_highest(level)
        self._warn_of_gaps(level, rays)
        if self.is_bounded(level) and not self.is_star_shaped(level):
            warn("The region is not star-shaped, so its rays may miss a part. grid, area and plot take in all of it.")
        return self._outline(level, rays)

    @checked_keywords
    def grid(self, size: int | tuple[int, int] = 100, *, limits: Any = None, progress: bool = True) -> Grid:
        """Evaluate the profile deviance on a rectangular grid.

        Parameters
        ----------
        size : int or pair of int, default 100
            The number of points along each side, or along x and along y.
        limits : array_like, optional
            The rectangle, as `((x0, x1), (y0, y1))`. By default it lies around the region.
        progress : bool, default True
            Whether slow work may show its progress.

        Returns
        -------
        Grid
            The two axes and the deviances.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.grid((3, 2), limits=((49.5, 51.5), (12.6, 12.8))).deviance.round(1)
        array([[8. , 2.6, 8.7],
               [6.3, 0.9, 7.3]])
        """
        self._require_free_parameters(2)
        sizes = size if isinstance(size, tuple | list) else (size, size)
        x_count, y_count = (check_integer("size", count, least=2) for count in sizes)
        check_limit("grid points", x_count * y_count)
        if limits is None:
            self._warn_of_gaps(self._levels[-1])
            limits = self._window(self._levels[-1], _WIDE_MARGIN)
        if np.shape(limits) != (2, 2) or not np.isfinite(limits).all():
            raise ElsurveyError(f"limits must be ((x0, x1), (y0, y1)), all finite, not {limits!r}.")

        x = np.linspace(limits[0][0], limits[0][1], x_count)
        y = np.linspace(limits[1][0], limits[1][1], y_count)
        points = np.stack(np.meshgrid(x, y, copy=False), axis=-1)
        return Grid(x, y, profile_points(self._parameters, self._index, points, show_progress=progress).value)

    @checked_keywords
    def area(self, level: float | None = None) -> float:
        """Find the region's area, by integration over the rays, or on a grid if it is not star-shaped.

        Parameters
        ----------
        level : float, optional
            The confidence level, by default the highest of `levels`.

        Returns
        -------
        float
            The area, which is infinite if the region is unbounded.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> round(region.area(), 2)
        0.65
        """
        level = self._level_or_highest(level)
        self._warn_of_gaps(level)
        if not self.is_bounded(level):
            return np.inf
        if self.is_star_shaped(level):
            return self._area_by_rays(level)
        return self._area_on_grid(level)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, wald: bool = False) -> "Axes":
        """Draw a labelled contour around the estimate for each level, or the deviance curve of a single parameter.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, by default those of a new figure.
        wald : bool, default False
            Whether to draw the Wald ellipse too.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> ax = region.plot(wald=True)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('age', 'education')
        """
        from elsurvey.plots import regions

        if len(self._index) == 1:
            return regions.deviance_curve(self._curve(), ax)
        with progress_display("drawing a region"):
            contours = self._contours()
        return regions.contours(contours, ax, wald=wald)

    def _display(self) -> Display:
        """Show the threshold of each level, and say so if a region of two parameters is unbounded."""
        thresholds = [self.threshold(level) for level in self._levels]
        frame = pd.DataFrame({"threshold": thresholds}, [f"{100 * level:g}%" for level in self._levels])
        has_area = len(self._index) == self._dimension == 2 and not self._parameters.status[0, list(self._index)].any()
        notes = []
        if has_area and not self.is_bounded():
            notes.append("The region is unbounded.")
        return Display(f"Confidence region for {', '.join(self.names)}", frame, notes)

    # Checks

    def _level_or_highest(self, level: float | None) -> float:
        return self._levels[-1] if level is None else check_fraction("level", level)

    def _require_free_parameters(self, count: int) -> None:
        """Refuse a region unless it has just this many parameters, all with sampling error and free of each other."""
        if len(self._index) != count:
            raise ElsurveyError(
                f"This needs a region of {count} parameters, not {len(self._index)}. Choose them with names."
            )
        for name, status in zip(self.names, self._parameters.status[0, list(self._index)]):
            if status != Status.CONVERGED:
                raise ElsurveyError(f"{name!r} has no region. {Status(status).message}")
        if self._dimension < count:
            raise ElsurveyError(f"{list_for_message(self.names)} determine each other, so their region has no area.")

    def _warn_of_gaps(self, level: float, rays: int = _RAYS) -> None:
        """Warn of gaps in the boundary: where the region is unbounded, and where a ray's end was not found."""
        if not self.is_bounded(level):
            warn(f"The {100 * level:g}% region of {list_for_message(self.names)} is unbounded.")
        failed_count = (self._distances(level, rays).status == Status.NOT_CONVERGED).sum()
        if failed_count:
            warn(f"{failed_count} of {rays} boundary points are NaN. {Status.NOT_CONVERGED.message}")

    # Rays

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        likelihood, _ = self._parameters.likelihood(self._index)
        return likelihood

    @functools.cached_property
    def _rough_covariance(self) -> Floats:
        """A matrix S with which the deviance at a distance d from the estimate is roughly d'S⁻¹d."""
        _, positions = self._parameters.likelihood(self._index)
        return np.nan_to_num(self._likelihood.quadratic_shape(positions)[0])

    def _directions(self, rays: int) -> Floats:
        """Space the rays' directions, of shape (rays, 2), evenly around an ellipse of the region's rough shape.

        That covers a thin region evenly.
        """
        self._require_free_parameters(2)
        return _unit_circle(rays) @ square_root(self._rough_covariance).T

    def _distances(self, level: float, rays: int = _RAYS) -> Outcome:
        """Find how many times its direction each ray goes before it meets the threshold. The result is kept."""
        if (level, rays) not in self._known_distances:
            directions = self._directions(rays)
            likelihood, positions = self._parameters.likelihood(self._index)
            thresholds = np.full(rays, self.threshold(level))
            sample_of_ray = np.zeros(rays, int)
            self._known_distances[level, rays] = likelihood.crossings(sample_of_ray, positions, directions, thresholds)
        return self._known_distances[level, rays]

    def _outline(self, level: float, rays: int = _RAYS) -> Floats:
        """Return the rays' ends, with the first repeated at the end, of shape (rays + 1, 2)."""
        directions = self._directions(rays)
        with np.errstate(invalid="ignore"):
            distance = self._distances(level, rays).value
            # An endless ray along one axis does not move along the other, though ∞ × 0 is NaN.
            ends = self._estimate + np.where(directions == 0, 0, distance[:, None] * directions)
        return np.concatenate([ends, ends[:1]])

    def _looks_star_shaped(self, level: float) -> bool:
        """Whether the rays span the region, their lengths change gradually, and some are seen to leave it only once."""
        distance = self._distances(level).value
        outline = self._outline(level)
        box = self._bounding_box(level)
        if not np.isfinite(distance).all():
            return False
        if not (np.ptp(outline, axis=0) >= _LEAST_SPAN * np.ptp(box, axis=1)).all():
            return False

        # A ray that just misses an obstacle goes much further than its neighbour.
        neighbour = np.roll(distance, 1)
        both_have_length = (distance > 0) & (neighbour > 0)
        if (both_have_length & (np.abs(distance - neighbour) > _GREATEST_JUMP * distance)).any():
            return False

        to_boundary = distance[:, None] * self._directions(_RAYS)
        probed = to_boundary[::_RAYS_FOR_EACH_PROBED][distance[::_RAYS_FOR_EACH_PROBED] > 0]
        fractions = np.array(_INNER_FRACTIONS + _OUTER_FRACTIONS)
        is_inside = self.contains(self._estimate + fractions[:, None, None] * probed, level)
        inner_count = len(_INNER_FRACTIONS)
        return bool(is_inside[:inner_count].all() and not is_inside[inner_count:].any())

    def _area_by_rays(self, level: float) -> float:
        """Sum the rays' sectors: π × mean(distance²), times the factor by which the directions scale areas."""
        distance = self._distances(level).value
        images_of_axes = self._directions(4)[:2]
        area_factor = abs(np.linalg.det(images_of_axes))

        # From an estimate on the edge of the range, the rays along that edge stand for half a sector.
        has_empty_neighbour = (np.roll(distance, 1) == 0) | (np.roll(distance, -1) == 0)
        is_along_an_axis = (self._directions(_RAYS) == 0).any(axis=1)
        sectors = np.where(has_empty_neighbour & is_along_an_axis, 0.5, 1)
        return float(np.pi * area_factor * np.mean(distance**2 * sectors))

    # Boxes

    def _bounding_box(self, level: float) -> Floats:
        """Return the box that holds the region, with infinite ends where it is unbounded. The result is kept."""
        if level not in self._known_boxes:
            self._require_free_parameters(len(self._index))
            if self._likelihood.shadows_are_intervals or len(self._index) != 2:
                # The intervals see arms that no ray enters.
                self._known_boxes[level] = np.array([self._interval_at_threshold(j, level) for j in self._index])
            else:
                self._known_boxes[level] = self._box_grown_from_rays(level)
        return self._known_boxes[level]

    def _interval_at_threshold(self, j: int, level: float) -> Floats:
        """Return the two points at which parameter j's own deviance reaches the region's threshold."""
        likelihood, (position,) = self._parameters.likelihood((j,))
        return likelihood.ends(np.array(self.threshold(level)), only=position).value[0, position]

    def _box_grown_from_rays(self, level: float) -> Floats:
        """Take the box of the rays' ends, and grow it for as long as the region reaches past its sides.

        A side that is still reached after the last growth is taken to have no end.
        """
        outline = self._outline(level)
        box = np.stack([np.fmin.reduce(outline), np.fmax.reduce(outline)], axis=1)
        for _ in range(_MOST_GROWTHS):
            if self._likelihood.is_convex or not np.isfinite(box).all():
                return box
            wider_box = box + _GAP_TO_A_SIDE * np.diff(box) * _OUTWARDS
            is_reached = self.contains(_points_along_sides(wider_box), level).any(axis=-1)
            if not is_reached.any():
                return box
            box = box + _GROWTH_OF_A_SIDE * is_reached * np.diff(box) * _OUTWARDS
        return np.where(is_reached, [-np.inf, np.inf], box)

    def _window(self, level: float, margin: float) -> Floats:
        """Return the box to show: the bounding box, widened on each side by `margin` times its width.

        A side that has no end is cut at a few times Wald's reach, which also stands in for a width of zero.
        """
        wald_reach = np.sqrt(self.threshold(level)) * np.sqrt(self._rough_covariance.diagonal())[:, None] * _OUTWARDS
        reach = self._bounding_box(level) - self._estimate[:, None]
        reach = np.where(np.isfinite(reach), reach, _WALD_REACHES_SHOWN * wald_reach)
        width = np.diff(reach, axis=1)
        return self._estimate[:, None] + reach + margin * np.where(width > 0, width * _OUTWARDS, wald_reach)

    # Grids and drawings

    def _contour_tracer(self, level: float, window: Floats, size: int) -> "ContourGenerator":
        """Make a tracer of contours on a grid of size × size points, for a region that rays do not describe."""
        import contourpy

        x, y, deviance = self.grid(size, limits=window)
        ceiling = 4 * self.threshold(level)  # a contour is interpolated, so it needs finite deviances on both sides
        return contourpy.contour_generator(x, y, np.minimum(deviance, ceiling), fill_type="OuterOffset")

    def _clipped(self, contour: Floats, level: float) -> Floats:
        """Keep a contour in the bounding box. It passes between grid points, so it may overstep by a part of a cell."""
        if not self._likelihood.shadows_are_intervals:
            return contour
        lower_ends, upper_ends = self._bounding_box(level).T
        return np.clip(contour, lower_ends, upper_ends)

    def _area_on_grid(self, level: float) -> float:
        """Trace the region's polygons on a grid, and sum their signed areas by the shoelace formula."""
        tracer = self._contour_tracer(level, self._window(level, _NARROW_MARGIN), _AREA_GRID)
        # No deviance is below −1. Each polygon's points are its outer ring and then its holes, which run the other way.
        polygons, ring_starts = cast(tuple[list[Floats], list[Ints]], tracer.filled(-1, self.threshold(level)))
        signed_area = 0.0
        for points, starts in zip(polygons, ring_starts):
            for ring in np.split(self._clipped(points, level) - self._estimate, starts[1:-1]):
                signed_area += 0.5 * float(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1])
        return abs(signed_area)

    def _contours(self) -> Contours:
        """Work out what a plot of two parameters shows: each level's lines, and its Wald ellipse."""
        highest = self._levels[-1]
        self._warn_of_gaps(highest)
        is_star_shaped = self.is_star_shaped(highest)
        window = self._window(highest, _NARROW_MARGIN)
        if is_star_shaped:
            lines = {level: [self._outline(level)] for level in self._levels}
        else:
            is_slow = self._likelihood.is_searched
            size = _SEARCHED_CONTOUR_GRID if is_slow else _CONTOUR_GRID
            tracer = self._contour_tracer(highest, window, size)
            lines = {level: self._traced_lines(tracer, level) for level in self._levels}
        return Contours(self.names, self._estimate, lines, self._wald_ellipses(), window, self.is_bounded(highest))

    def _traced_lines(self, tracer: "ContourGenerator", level: float) -> list[Floats]:
        """Trace one level's contour, which may come in several lines of shape (points, 2)."""
        lines = cast(list[Floats], tracer.lines(self.threshold(level)))
        if not lines:
            # Ties can leave a region thinner than a cell, which only the rays see.
            return [self._outline(level)]
        return [self._clipped(line, level) for line in lines]

    def _wald_ellipses(self) -> dict[float, Floats]:
        """Return the closed outline of Wald's region at each level, from the linearised covariance."""
        parameters = self._parameters
        closed_circle = _unit_circle(_RAYS)[np.arange(_RAYS + 1) % _RAYS]
        unit_ellipse = closed_circle @ square_root(parameters.covariance(self._index))[0].T
        reference = hotelling(2, parameters.joint_df(self._index), parameters.sample.mode)
        return {level: self._estimate + np.sqrt(reference.threshold(level)[0]) * unit_ellipse for level in self._levels}

    def _curve(self) -> Curve:
        """Work out what a plot of one parameter shows: its deviance on each side of the estimate, and its interval."""
        self._require_free_parameters(1)
        level = self._levels[-1]
        estimate = self._estimate[0]
        lowest, highest = self._window(level, _WIDE_MARGIN)[0]
        interval = self._bounding_box(level)[0]

        below = np.linspace(lowest, estimate, _POINTS_IN_HALF_A_CURVE)
        above = np.linspace(estimate, highest, _POINTS_IN_HALF_A_CURVE)[1:]
        theta = np.concatenate([below, above])
        return Curve(self.names[0], theta, self.deviance(theta), estimate, level, self.threshold(level), interval)
