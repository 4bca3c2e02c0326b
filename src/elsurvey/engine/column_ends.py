"""Interval ends for one fixed column: Newton's method on its multiplier, the sample-size multiplier and d together.

It is the only solver that the default intervals need, whatever the model: see "The default" in docs/method.md. There is
one sample-size column s and one data column x, which is scaled so that Σ a x² = 1. The end is the d > 0 at which

    r(d) = 2 max over (λ, η) of  η d + Σ a [log(1 + z) − z],    with z = λ s + η x,

equals the threshold. λ is called the size multiplier, and η the multiplier. `engine.columns` defines the other terms.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, pytree
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import inner_products, log1p, values_at_minimum

# On the squared length of the last step, which is still taken: the error in r is its 3/2 power.
_TOLERANCE = 1e-8
_MAX_PASSES = 60
# The share of a unit's 1 + η'u that the first step may take, and that a later one may.
_FIRST_SHARE_OF_SLACK = 0.75
_LATER_SHARE_OF_SLACK = 0.6


@pytree
class FixedColumn:
    """Units whose u = (size, value) does not depend on θ. Each array has shape (..., n)."""

    share: Floats  # a
    size: Floats  # the sample-size column
    value: Floats  # the data column


class _ColumnSearch(NamedTuple):
    """The state of the search. The next multipliers to try are these plus length × their steps."""

    size_multiplier: Floats
    multiplier: Floats
    size_step: Floats
    step: Floats
    length: Floats
    distance: Floats  # d at the end of the step
    squared_step: Floats  # the step's squared length, in the metric of the curvature
    passes: Floats


class _ColumnSums(NamedTuple):
    """The sums over the units at one pair of multipliers, with pull = a z / (1 + z) and stiffness = a / (1 + z)²."""

    size_pull: Floats  # Σ pull × s
    pull: Floats  # Σ pull × x
    size_curvature: Floats  # Σ stiffness × s²
    cross: Floats  # Σ stiffness × s x
    curvature: Floats  # Σ stiffness × x²
    log_terms: Floats  # Σ a [log(1 + z) − z]


def one_if_zero(size_curvature: Floats) -> Floats:
    """Replace a curvature of zero by 1. A Poisson sample's size column is zero, and so its multiplier stays zero."""
    return xp.where(size_curvature == 0, 1.0, size_curvature)


def _outermost_unit(column: FixedColumn, factor: Floats) -> FixedColumn:
    """The unit with the least x = factor × value, whose mass grows most on the way to the end. Its `value` is x."""
    x, share, size = values_at_minimum(factor[..., None] * column.value, column.share, column.size)
    return FixedColumn(share, size, x)


def _step_length(outermost: FixedColumn, state: _ColumnSearch) -> Floats:
    """The multiple of Newton's step to try next, judged by what it does to the outermost unit.

    As far as that unit carries the step, the step is taken in the logarithm of its mass. In any case the step takes at
    most a fixed share of the unit's slack 1 + z.
    """
    slack = 1 + state.size_multiplier * outermost.size + state.multiplier * outermost.value
    relative_change = (state.size_step * outermost.size + state.step * outermost.value) / slack
    share_of_step = xp.minimum(outermost.share * relative_change**2 / state.squared_step, 1)
    log_change = xp.minimum(relative_change * share_of_step, 1)
    # (eᶜ − 1) / c tends to 1 as c tends to zero.
    length = xp.where(xp.abs(log_change) > 1e-6, xp.expm1(log_change) / log_change, 1)

    takes_too_much = relative_change * length < -_LATER_SHARE_OF_SLACK
    return xp.where(takes_too_much, -_LATER_SHARE_OF_SLACK / relative_change, length)


def _first_state(column: FixedColumn, factor: Floats, threshold: Floats) -> _ColumnSearch:
    """Start at zero, with a step that inverts the series of r to its fourth power.

    With c the threshold, the step in η is √c (1 + ⅔ skew √c + second_order c). The corrections are clipped, since the
    series is poor where they are large.
    """
    squares = column.value * column.value
    weighted_size = column.share * column.size
    weighted_squares = column.share * squares
    cubes, fourth_powers, sized_squares, size_squares = inner_products(
        [
            (weighted_squares, column.value),
            (weighted_squares, squares),
            (weighted_size, squares),
            (weighted_size, column.size),
        ]
    )
    skew = cubes * factor**3  # Σ a x³
    kurtosis = fourth_powers * factor**4  # Σ a x⁴
    sized_variance = sized_squares * factor**2  # Σ a s x²
    root_threshold = xp.sqrt(threshold)
    size_curvature = one_if_zero(size_squares)  # Σ a s²

    second_order = 10 / 9 * skew**2 - 0.75 * kurtosis + 1.5 * sized_variance**2 / size_curvature
    correction = 1 + xp.clip(2 / 3 * skew * root_threshold, -0.3, 0.3) + xp.clip(second_order * threshold, -0.1, 0.1)
    step = root_threshold * correction
    zeros = np.zeros(threshold.shape)
    return _ColumnSearch(
        size_multiplier=zeros,
        multiplier=zeros,
        size_step=step**2 * sized_variance / size_curvature * xp.clip(1 - step * skew, 0.5, 1.5),
        step=step,
        length=zeros + 1,
        distance=zeros,
        squared_step=xp.where(xp.isfinite(step), 1.0, np.nan),  # NaN stops a lane before its first pass
        passes=zeros,
    )


def _column_sums(column: FixedColumn, factor: Floats, size_multiplier: Floats, multiplier: Floats) -> _ColumnSums:
    """Make one pass over the units. The factor is applied to the sums, so that the column is not copied to scale it."""
    z = size_multiplier[..., None] * column.size + (multiplier * factor)[..., None] * column.value
    inverse_slack = 1 / (1 + z)
    weighted_tilt = column.share * z
    size_over_slack = column.size * inverse_slack
    value_over_slack = column.value * inverse_slack
    weighted_size = column.share * size_over_slack
    size_pull, pull, size_curvature, cross, curvature, log_terms = inner_products(
        [
            (weighted_tilt, size_over_slack),
            (weighted_tilt, value_over_slack),
            (weighted_size, size_over_slack),
            (weighted_size, value_over_slack),
            (column.share * value_over_slack, value_over_slack),
            (column.share, log1p(z) - z),
        ]
    )
    return _ColumnSums(
        size_pull=size_pull,
        pull=pull * factor,
        cross=cross * factor,
        curvature=curvature * factor**2,
        size_curvature=one_if_zero(size_curvature),
        log_terms=log_terms,
    )


def _try_point(
    state: _ColumnSearch, column: FixedColumn, outermost: FixedColumn, factor: Floats, threshold: Floats
) -> tuple[Mask, _ColumnSearch, _ColumnSearch]:
    """One turn for `iterate`: try the next multipliers, and either step from them to the threshold or halve the step.

    With λ eliminated, the trial η solves the dual for d = `reached`. A further step t in η moves d by t × curvature,
    and raises r by about (2 η t + t²) × curvature. So the η that closes the gap to the threshold is a square root.
    """
    size_multiplier = state.size_multiplier + state.length * state.size_step
    multiplier = state.multiplier + state.length * state.step
    sums = _column_sums(column, factor, size_multiplier, multiplier)

    # Newton's step for λ is size_shift − size_response × t.
    size_shift = -sums.size_pull / sums.size_curvature
    size_response = sums.cross / sums.size_curvature
    curvature = sums.curvature - sums.cross * size_response
    reached = sums.pull + sums.cross * size_shift

    gap = threshold - 2 * (multiplier * reached + sums.log_terms) + sums.size_pull * size_shift
    wanted_multiplier = xp.sqrt(xp.maximum(multiplier**2 + gap / curvature, 0))
    # η stays positive: no step takes it below a quarter of its value.
    step = xp.maximum(wanted_multiplier, multiplier / 4) - multiplier
    squared_step = step**2 * curvature - sums.size_pull * size_shift

    moved = _ColumnSearch(
        size_multiplier=size_multiplier,
        multiplier=multiplier,
        size_step=size_shift - size_response * step,
        step=step,
        length=np.ones(step.shape),
        distance=reached + step * curvature,
        squared_step=squared_step,
        passes=state.passes + 1,
    )
    moved = moved._replace(length=_step_length(outermost, moved))
    accepted = xp.isfinite(squared_step + gap) & (curvature > 0)
    stayed = state._replace(length=state.length / 2, passes=state.passes + 1)
    return accepted, moved, stayed


def _is_running(state: _ColumnSearch) -> Mask:
    return (state.squared_step >= _TOLERANCE) & (state.passes < _MAX_PASSES)


@np.errstate(all="ignore")
def column_end(column: FixedColumn, factor: Floats, threshold: Floats) -> Floats:
    """For each lane, the d > 0 at which r is the threshold; NaN where Newton's method does not find it.

    The factor gives the column unit variance, so d is in standard deviations. Its sign chooses the end.
    """
    first = _first_state(column, factor, threshold)
    outermost = _outermost_unit(column, factor)
    slack_taken = xp.abs(first.step * outermost.value + first.size_step * outermost.size)
    first = first._replace(length=xp.minimum(1, _FIRST_SHARE_OF_SLACK / slack_taken))

    last = iterate(_is_running, _try_point, first, column, outermost, factor, threshold)
    return xp.where(last.squared_step < _TOLERANCE, last.distance, np.nan)
