"""The least deviance over a box of θ in which each component of g is linear in its own coordinate, as within ties.

For given masses, let Ĝⱼ(θⱼ) be equation j's total. It rises with θⱼ, so some θⱼ in its range solves the equation if
Ĝⱼ(low) ≤ 0 ≤ Ĝⱼ(high). Those inequalities are linear in the masses, so the problem is convex, and an active-set method
solves it: each column of u is held at its low end, held at its high end, or dropped. The solution has multipliers
βⱼ ≥ 0 at low ends and βⱼ ≤ 0 at high ends, and meets the inequalities of the dropped columns.

A unit's *tilt* is z = η'u, and its *pull* a z / (1 + z) is what it loses of its share a. The *target* is the dual
problem's d.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.columns import Dual, tilt
from elsurvey.engine.dual import solve_dual
from elsurvey.engine.loops import iterate
from elsurvey.engine.model import Model
from elsurvey.engine.namespace import xp

# The sides that a column may take. They are numbered so that side × β > 0 for a multiplier of the wrong sign.
_LOW = -1
_DROPPED = 0
_HIGH = 1
# A narrower range is the rounding error of a single point.
NARROWEST_TIE = 1e-13
# In standard deviations. A condition that is missed by this much changes r by about its square.
_TOLERANCE = 1e-7
# In these first rounds every column that is on a wrong side changes at once.
_BOLD_ROUNDS = 4
_ROUNDS_PER_COLUMN = 4


class BoxMinimum(NamedTuple):
    """The result of `least_in_box`, for each lane."""

    deviance: Floats  # at some point of the box, or NaN
    is_certain: Mask  # whether no other point has less


class _Box(NamedTuple):
    """The dual problems at the box's two extreme corners, and what is fixed about each of g's m columns."""

    low: Dual
    high: Dual
    is_tied: Mask  # (m,): whether the coordinate has a range, and not a single value
    spread: Floats  # (m,): the column's standard deviation
    admissible: Mask  # whether the range rule allows the box


class _ActiveSet(NamedTuple):
    """The state of the search."""

    side: Ints  # (m,): of each column
    least: BoxMinimum
    is_done: Mask
    was_rebuilt: Mask  # whether the ties were all dropped, to be held again one at a time
    rounds: Ints


def _dual_at_sides(box: _Box, side: Ints) -> Dual:
    """The problem with each column at its side. A dropped column is zero, which the solver leaves out."""
    is_low = side == _LOW
    is_high = side == _HIGH
    columns = box.low.blocks[-1] * is_low[..., None] + box.high.blocks[-1] * is_high[..., None]

    # g's columns come last, after any margins.
    count = side.shape[-1]
    totals = box.low.target[..., -count:] * is_low + box.high.target[..., -count:] * is_high
    target = xp.concatenate([box.low.target[..., :-count], totals], axis=-1)
    return dataclasses.replace(box.low, blocks=(*box.low.blocks[:-1], columns), target=target)


def _tilted_totals(corner: Dual, pull: Floats) -> Floats:
    """Ĝ = d − Σ pull × u at one corner of the box, under the masses that the pull gives."""
    columns = corner.blocks[-1]
    return corner.target[..., -columns.shape[-2] :] - xp.vecdot(columns, pull[..., None, :])


def _next_sides(state: _ActiveSet, box: _Box, multiplier: Floats, pull: Floats) -> tuple[Ints, Mask]:
    """Return the columns' next sides, and which columns are now on a wrong side.

    `multiplier` and `pull` are those of the solution at the present sides. A held column whose β has the wrong sign is
    to be dropped. A dropped column whose inequality is not met is to be held, at the end that it misses.
    """
    count = state.side.shape[-1]
    total_at_low = _tilted_totals(box.low, pull)
    total_at_high = _tilted_totals(box.high, pull)
    has_wrong_sign = box.is_tied & (state.side * multiplier[..., -count:] * box.spread > _TOLERANCE)
    shortfall = xp.where(state.side == _DROPPED, xp.maximum(total_at_low, -total_at_high), 0)
    is_misplaced = has_wrong_sign | (shortfall > _TOLERANCE * box.spread)

    # Where two quantiles lie on one tied value, the equation with the greater shortfall implies the other.
    urgency = xp.where(has_wrong_sign, np.inf, xp.where(is_misplaced, shortfall, 0))
    is_most_urgent = urgency.argmax(axis=-1)[..., None] == np.arange(count)
    better_side = xp.where(has_wrong_sign, _DROPPED, xp.where(total_at_low > 0, _LOW, _HIGH))

    # Changing many columns at once is quick, but it can go round in a circle.
    is_bold = ~state.was_rebuilt & (state.rounds < _BOLD_ROUNDS)
    changes_side = is_misplaced & (is_most_urgent | is_bold[..., None])
    return xp.where(changes_side, better_side, state.side), is_misplaced


def _exchange_sides(state: _ActiveSet, model: Model, box: _Box) -> tuple[bool, _ActiveSet, _ActiveSet]:
    """One turn for `iterate`, which is always accepted: solve at the present sides, and change the wrong ones."""
    dual = _dual_at_sides(box, state.side)
    solution = solve_dual(dual, admissible=box.admissible & ~state.is_done)
    z = tilt(dual, solution.multiplier)
    pull = dual.units.share * z / (1 + z)
    side, is_misplaced = _next_sides(state, box, solution.multiplier.data, pull)

    # Equations may conflict where their inequalities do not, so then all ties are dropped, and held again one by one.
    # An infinite deviance is believed only with no tie held, or after that rebuilding with one.
    is_finite = xp.isfinite(solution.deviance)
    ties_held = (box.is_tied & (state.side != _DROPPED)).sum(axis=-1)
    is_proved_outside = ~box.admissible | (ties_held <= 1 * state.was_rebuilt)
    rebuilds = ~is_finite & ~is_proved_outside & ~state.was_rebuilt
    is_solved = xp.where(is_finite, ~is_misplaced.any(axis=-1), is_proved_outside)

    # Far from the estimate, replicates and calibration can make a row's mass negative. Then Ĝ need not rise with θ.
    is_convex = (model.row_weights(pull) >= 0).all(axis=-1)
    moved = _ActiveSet(
        side=xp.where(rebuilds[..., None] & box.is_tied, _DROPPED, side),
        least=BoxMinimum(xp.where(is_solved, solution.deviance, np.nan), is_certain=is_solved & is_convex),
        is_done=xp.where(is_finite, ~is_misplaced.any(axis=-1), ~rebuilds),
        was_rebuilt=state.was_rebuilt | rebuilds,
        rounds=state.rounds + 1,
    )
    return True, moved, state


def least_in_box(model: Model, low: Floats, high: Floats) -> BoxMinimum:
    """The least r for θ between `low` and `high`, each of shape (lanes, m).

    The box must lie within the closure of the equations' range, or wholly outside it. The estimate is at zero.
    """
    lane_shape = low.shape[:-1]
    is_tied = high - low > NARROWEST_TIE
    holds_estimate = (low <= 0) & (high >= 0)
    admissible = model.equations.in_range(xp.where(holds_estimate, 0, (low + high) / 2))

    at_low = model.dual(low)
    at_high = model.dual(high)
    squares = at_low.blocks[-1] ** 2 + at_high.blocks[-1] ** 2
    spread = xp.sqrt(xp.vecdot(squares, model.units.share[..., None, :]) / 2)
    box = _Box(at_low, at_high, is_tied, spread, admissible)

    # Each column starts at the end that is nearer to the estimate, or is dropped if its range holds the estimate.
    first = _ActiveSet(
        side=xp.where(~is_tied | (low > 0), _LOW, xp.where(holds_estimate, _DROPPED, _HIGH)),
        least=BoxMinimum(np.full(lane_shape, np.nan), is_certain=np.zeros(lane_shape, bool)),
        is_done=np.zeros(lane_shape, bool),
        was_rebuilt=np.zeros(lane_shape, bool),
        rounds=np.zeros(lane_shape, int),
    )
    most_rounds = _BOLD_ROUNDS + _ROUNDS_PER_COLUMN * low.shape[-1]

    def is_running(state: _ActiveSet) -> Mask:
        return ~state.is_done & (state.rounds < most_rounds)

    return iterate(is_running, _exchange_sides, first, model, box).least
