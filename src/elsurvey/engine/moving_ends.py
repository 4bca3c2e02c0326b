"""Interval ends for one column that moves with d, as a quantile's does: Newton's method in one fused pass a step.

The problem is that of `engine.column_ends`, with z = λ s + η x, except that the data column x depends on d. Its
derivative in d is called its *drift*. `engine.columns` defines the other terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, PerUnit
from elsurvey.engine.column_ends import one_if_zero
from elsurvey.engine.columns import Units
from elsurvey.engine.loops import advance, iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import inner_products, log1p

# A last step this short, when squared, cannot matter even if it crosses a kink of the column.
_TOLERANCE = 1e-14
# The method can circle a kink, and a block of lanes would wait for it.
_MAX_PASSES = 12

# From d to the column and its drift.
_MovingColumn = Callable[[Floats], tuple[PerUnit, PerUnit]]


class _Point(NamedTuple):
    """The three unknowns (λ, η, d), or a step in them."""

    size_multiplier: Floats
    multiplier: Floats
    distance: Floats


class _MovingSearch(NamedTuple):
    """The state of the search. The next point to try is point + length × step."""

    point: _Point
    step: _Point
    length: Floats
    squared_step: Floats  # the step's squared length
    passes: Floats


class _MovingSums(NamedTuple):
    """The sums over the units at one point, with pull = a z / (1 + z) and stiffness = a / (1 + z)²."""

    size_pull: Floats  # Σ pull × s, which is zero at the solution
    pull: Floats  # Σ pull × x, which is d at the solution
    drift_pull: Floats  # Σ pull × drift
    log_terms: Floats  # Σ a [log(1 + z) − z]
    size_curvature: Floats  # Σ stiffness × s²
    cross: Floats  # Σ stiffness × s x
    size_drift: Floats  # Σ stiffness × s × drift
    curvature: Floats  # Σ stiffness × x²
    column_drift: Floats  # Σ stiffness × x × drift


def _moving_sums(units: Units, column: _MovingColumn, point: _Point) -> _MovingSums:
    """Make one pass over the units."""
    x, drift = column(point.distance)
    z = point.size_multiplier[..., None] * units.size + point.multiplier[..., None] * x
    inverse_slack = 1 / (1 + z)
    pull = units.share * z * inverse_slack
    stiffness = units.share * inverse_slack**2
    stiff_size = stiffness * units.size
    stiff_x = stiffness * x
    pairs = [
        (pull, units.size),
        (pull, x),
        (pull, drift),
        (units.share, log1p(z) - z),
        (stiff_size, units.size),
        (stiff_size, x),
        (stiff_size, drift),
        (stiff_x, x),
        (stiff_x, drift),
    ]
    sums = _MovingSums(*inner_products(pairs))
    return sums._replace(size_curvature=one_if_zero(sums.size_curvature))


def _solve_curvature(sums: _MovingSums, size_rhs: Floats, rhs: Floats) -> tuple[Floats, Floats]:
    """Solve the 2 × 2 system of the curvature in (λ, η), by Cramer's rule."""
    determinant = sums.size_curvature * sums.curvature - sums.cross**2
    for_size_multiplier = (sums.curvature * size_rhs - sums.cross * rhs) / determinant
    for_multiplier = (sums.size_curvature * rhs - sums.cross * size_rhs) / determinant
    return for_size_multiplier, for_multiplier


def _try_point(
    state: _MovingSearch, units: Units, column: _MovingColumn, threshold: Floats
) -> tuple[Mask, _MovingSearch, _MovingSearch]:
    """One turn for `iterate`: try the next point, and either step from it towards the threshold or halve the step."""
    trial = advance(state.point, state.step, state.length)
    sums = _moving_sums(units, column, trial)

    # Newton's step for the multipliers while d stays as it is, and the √r that it would give.
    miss = sums.pull - trial.distance
    size_step, step = _solve_curvature(sums, -sums.size_pull, -miss)
    decrement = -sums.size_pull * size_step - miss * step
    root_deviance = xp.sqrt(2 * (trial.multiplier * trial.distance + sums.log_terms) + decrement)

    # √r is nearly linear in d, with the slope η (1 − Σ pull × drift) / √r.
    scaled_gap = root_deviance * (xp.sqrt(threshold) - root_deviance)
    distance_step = scaled_gap / ((trial.multiplier + step) * (1 - sums.drift_pull))

    # The multipliers follow d at these rates.
    size_rate, rate = _solve_curvature(
        sums, -trial.multiplier * sums.size_drift, 1 - sums.drift_pull - trial.multiplier * sums.column_drift
    )
    moved = _MovingSearch(
        point=trial,
        step=_Point(size_step + size_rate * distance_step, step + rate * distance_step, distance_step),
        length=np.ones(threshold.shape),
        squared_step=decrement + distance_step**2,
        passes=state.passes + 1,
    )
    accepted = xp.isfinite(moved.squared_step)
    stayed = state._replace(length=state.length / 2, passes=state.passes + 1)
    return accepted, moved, stayed


def _is_running(state: _MovingSearch) -> Mask:
    return (state.squared_step >= _TOLERANCE) & (state.passes < _MAX_PASSES)


def moving_end(units: Units, column: _MovingColumn, threshold: Floats) -> Floats:
    """For each lane, the d > 0 at which r is the threshold, or NaN. The units have one sample-size column.

    `column(d)` gives the data column, which has unit variance at d = 0, and its derivative in d.
    """
    zeros = np.zeros(threshold.shape)
    # The first step goes to Wald's end, where η = d = √threshold.
    wald_end = xp.sqrt(threshold)
    first = _MovingSearch(
        point=_Point(zeros, zeros, zeros),
        step=_Point(size_multiplier=zeros, multiplier=wald_end, distance=wald_end),
        length=np.ones(threshold.shape),
        squared_step=wald_end,
        passes=zeros,
    )
    # `column` works on all the lanes at once. So nothing is passed as data, from which `iterate` would drop lanes.
    last = iterate(_is_running, lambda state: _try_point(state, units, column, threshold), first)

    distance = last.point.distance + last.step.distance
    return xp.where((last.squared_step < _TOLERANCE) & (distance > 0), distance, np.nan)
