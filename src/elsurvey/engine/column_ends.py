"""Interval ends for one fixed column: Newton's method on its multiplier, the sample-size multiplier and d together.

It is the only solver that the default intervals need, whatever the model.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, pytree
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import dots, log1p, values_at_minimum

# On the squared length of the last step, which is still taken: the error in r is its 3/2 power.
_TOLERANCE = 1e-8
_MAX_PASSES = 60
# The share of a unit's 1 + η'u that the first step may take, and that a later one may.
_FIRST_OF_SLACK, _MOST_OF_SLACK = 0.75, 0.6


@pytree
class FixedColumn:
    """u = (size, value)."""

    share: Floats
    size: Floats
    value: Floats


class _ColumnSearch(NamedTuple):
    size_multiplier: Floats
    multiplier: Floats
    size_step: Floats
    step: Floats
    length: Floats
    distance: Floats  # d at the end of the step
    change: Floats  # the step's squared length
    passes: Floats


def or_one(size_curvature: Floats) -> Floats:
    """A Poisson sample's size column is zero. With a curvature of 1, its multiplier stays zero."""
    return xp.where(size_curvature == 0, 1.0, size_curvature)


def _outermost(column: FixedColumn, factor: Floats) -> FixedColumn:
    """The unit whose mass grows most on the way to this end, with its value times the factor."""
    value, share, size = values_at_minimum(factor[..., None] * column.value, column.share, column.size)
    return FixedColumn(share, size, value)


def _damping(unit: FixedColumn, state: _ColumnSearch) -> Floats:
    """The step's length. As far as that unit carries the step, it is taken in the logarithm of the unit's mass."""
    slack = 1 + state.size_multiplier * unit.size + state.multiplier * unit.value
    relative = (state.size_step * unit.size + state.step * unit.value) / slack
    carried = xp.minimum(relative * xp.minimum(unit.share * relative**2 / state.change, 1), 1)
    length = xp.where(xp.abs(carried) > 1e-6, xp.expm1(carried) / carried, 1)
    return xp.where(relative * length < -_MOST_OF_SLACK, -_MOST_OF_SLACK / relative, length)


def _start(column: FixedColumn, factor: Floats, threshold: Floats) -> _ColumnSearch:
    """The first step inverts the series of r to its fourth power."""
    square, sized = column.value * column.value, column.share * column.size
    weighted = column.share * square
    skew, kurtosis, bend, sizes = dots(
        [(weighted, column.value), (weighted, square), (sized, square), (sized, column.size)]
    )
    skew, kurtosis, bend = skew * factor**3, kurtosis * factor**4, bend * factor**2
    zero, root, sizes = np.zeros(threshold.shape), xp.sqrt(threshold), or_one(sizes)
    second = 10 / 9 * skew**2 - 0.75 * kurtosis + 1.5 * bend**2 / sizes
    step = root * (1 + xp.clip(2 / 3 * skew * root, -0.3, 0.3) + xp.clip(second * threshold, -0.1, 0.1))
    return _ColumnSearch(
        size_multiplier=zero,
        multiplier=zero,
        size_step=step**2 * bend / sizes * xp.clip(1 - step * skew, 0.5, 1.5),
        step=step,
        length=zero + 1,
        distance=zero,
        change=xp.where(xp.isfinite(step), 1.0, np.nan),
        passes=zero,
    )


def _turn(
    state: _ColumnSearch, column: FixedColumn, outermost: FixedColumn, factor: Floats, threshold: Floats
) -> tuple[Mask, _ColumnSearch, _ColumnSearch]:
    size_multiplier = state.size_multiplier + state.length * state.size_step
    multiplier = state.multiplier + state.length * state.step
    z = size_multiplier[..., None] * column.size + (multiplier * factor)[..., None] * column.value
    inverse = 1 / (1 + z)
    tilted, sized, valued = column.share * z, column.size * inverse, column.value * inverse
    weighted = column.share * sized
    pairs = (tilted, sized), (tilted, valued), (weighted, sized), (weighted, valued), (column.share * valued, valued)
    size_pull, pull, size_curvature, cross, curvature, concave = dots([*pairs, (column.share, log1p(z) - z)])
    pull, cross, curvature = pull * factor, cross * factor, curvature * factor**2
    # With the sample-size multiplier eliminated, r(reached + Δ) ≈ deviance + 2 multiplier Δ + Δ² / curvature.
    size_curvature = or_one(size_curvature)
    shift, response = -size_pull / size_curvature, cross / size_curvature
    curvature, reached = curvature - cross * response, pull + cross * shift
    gap = threshold - 2 * (multiplier * reached + concave) + size_pull * shift
    root = xp.sqrt(xp.maximum(multiplier**2 + gap / curvature, 0))
    step = xp.maximum(root, multiplier / 4) - multiplier
    change = step**2 * curvature - size_pull * shift
    moved = _ColumnSearch(
        size_multiplier=size_multiplier,
        multiplier=multiplier,
        size_step=shift - response * step,
        step=step,
        length=np.ones(step.shape),
        distance=reached + step * curvature,
        change=change,
        passes=state.passes + 1,
    )
    moved = moved._replace(length=_damping(outermost, moved))
    accepted = xp.isfinite(change + gap) & (curvature > 0)
    return accepted, moved, state._replace(length=state.length / 2, passes=state.passes + 1)


@np.errstate(all="ignore")
def column_end(column: FixedColumn, factor: Floats, threshold: Floats) -> Floats:
    """The d > 0 at which r is the threshold; NaN where Newton's method does not find it.

    The factor gives the column unit variance, and its sign chooses the end.
    """
    first, outermost = _start(column, factor, threshold), _outermost(column, factor)
    reach = xp.abs(first.step * outermost.value + first.size_step * outermost.size)
    last = iterate(
        lambda state: (state.change >= _TOLERANCE) & (state.passes < _MAX_PASSES),
        _turn,
        first._replace(length=xp.minimum(1, _FIRST_OF_SLACK / reach)),
        column,
        outermost,
        factor,
        threshold,
    )
    return xp.where(last.change < _TOLERANCE, last.distance, np.nan)
