"""The least deviance over a box of θ in which each component of g is linear in its own coordinate, as within ties.

For given masses, let Ĝⱼ(θⱼ) be equation j's total. It rises with θⱼ, so some θⱼ in its range solves the equation if
Ĝⱼ(low) ≤ 0 ≤ Ĝⱼ(high). Those inequalities are linear in the masses, so the problem is convex, and an active-set method
solves it: each column of u is held at its low end, held at its high end, or dropped. The solution has multipliers
βⱼ ≥ 0 at low ends and βⱼ ≤ 0 at high ends, and meets the inequalities of the dropped columns.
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

_LOW, _DROPPED, _HIGH = -1, 0, 1
# A narrower range is the rounding error of a single point.
NARROWEST = 1e-13
# In standard deviations. A condition that is missed by this much changes r by about its square.
_SLACK = 1e-7
_BOLD_ROUNDS = 4


class BoxMinimum(NamedTuple):
    deviance: Floats  # at some point of the box, or NaN
    is_certain: Mask  # whether no other point has less


class _Box(NamedTuple):
    low: Dual
    high: Dual
    is_tied: Mask
    spread: Floats  # of each of g's columns
    admissible: Mask


class _ActiveSet(NamedTuple):
    side: Ints  # of each column
    least: BoxMinimum
    is_done: Mask
    was_rebuilt: Mask  # whether the ties were all dropped, to be held again one at a time
    rounds: Ints


def _held(box: _Box, side: Ints) -> Dual:
    """The problem with each column at its side. A dropped column is zero, which the solver leaves out."""
    at_low, at_high = side == _LOW, side == _HIGH
    columns = box.low.blocks[-1] * at_low[..., None] + box.high.blocks[-1] * at_high[..., None]
    size = side.shape[-1]
    totals = box.low.target[..., -size:] * at_low + box.high.target[..., -size:] * at_high
    target = xp.concatenate([box.low.target[..., :-size], totals], axis=-1)
    return dataclasses.replace(box.low, blocks=(*box.low.blocks[:-1], columns), target=target)


def _totals(end: Dual, pull: Floats) -> Floats:
    """Ĝ = d − Σ pull × u at one end of the box, under the masses that the pull gives."""
    columns = end.blocks[-1]
    return end.target[..., -columns.shape[-2] :] - xp.vecdot(columns, pull[..., None, :])


def _exchange(state: _ActiveSet, model: Model, box: _Box) -> tuple[bool, _ActiveSet, _ActiveSet]:
    """Solve with the present sides, then drop the columns that pull the wrong way and hold those that are not met."""
    size = state.side.shape[-1]
    dual = _held(box, state.side)
    solution = solve_dual(dual, admissible=box.admissible & ~state.is_done)
    z = tilt(dual, solution.multiplier)
    pull = dual.units.share * z / (1 + z)
    at_low, at_high = _totals(box.low, pull), _totals(box.high, pull)

    pulls_wrongly = box.is_tied & (state.side * solution.multiplier.data[..., -size:] * box.spread > _SLACK)
    shortfall = xp.where(state.side == _DROPPED, xp.maximum(at_low, -at_high), 0)
    changes = pulls_wrongly | (shortfall > _SLACK * box.spread)
    # Of two orders on one tied value, the equation that falls shorter implies the other.
    urgency = xp.where(pulls_wrongly, np.inf, xp.where(changes, shortfall, 0))
    is_first = urgency.argmax(axis=-1)[..., None] == np.arange(size)
    following = xp.where(pulls_wrongly, _DROPPED, xp.where(at_low > 0, _LOW, _HIGH))
    # Changing many columns at once is quick, but it can go round in a circle.
    is_bold = ~state.was_rebuilt & (state.rounds < _BOLD_ROUNDS)
    side = xp.where(changes & (is_first | is_bold[..., None]), following, state.side)

    # Equations may conflict where their inequalities do not, so then all ties are dropped, and held again one by one.
    is_finite = xp.isfinite(solution.deviance)
    ties_held = (box.is_tied & (state.side != _DROPPED)).sum(axis=-1)
    is_proved_outside = ~box.admissible | (ties_held <= 1 * state.was_rebuilt)
    starts_again = ~is_finite & ~is_proved_outside & ~state.was_rebuilt
    is_solved = xp.where(is_finite, ~changes.any(axis=-1), is_proved_outside)
    # Far from the estimate, replicates and calibration can make a row's mass negative. Then Ĝ need not rise with θ.
    is_convex = (model.row_weights(pull) >= 0).all(axis=-1)
    moved = _ActiveSet(
        side=xp.where(starts_again[..., None] & box.is_tied, _DROPPED, side),
        least=BoxMinimum(xp.where(is_solved, solution.deviance, np.nan), is_solved & is_convex),
        is_done=xp.where(is_finite, ~changes.any(axis=-1), ~starts_again),
        was_rebuilt=state.was_rebuilt | starts_again,
        rounds=state.rounds + 1,
    )
    return True, moved, state


def least_in_box(model: Model, low: Floats, high: Floats) -> BoxMinimum:
    """The least r for θ between `low` and `high`.

    The box lies within the closure of the equations' range, or wholly outside it. The estimate is at zero.
    """
    lanes = low.shape[:-1]
    is_tied = high - low > NARROWEST
    holds_estimate = (low <= 0) & (high >= 0)
    admissible = model.equations.in_range(xp.where(holds_estimate, 0, (low + high) / 2))
    at_low, at_high = model.dual(low), model.dual(high)
    squares = at_low.blocks[-1] ** 2 + at_high.blocks[-1] ** 2
    spread = xp.sqrt(xp.vecdot(squares, model.units.share[..., None, :]) / 2)
    first = _ActiveSet(
        side=xp.where(~is_tied | (low > 0), _LOW, xp.where(holds_estimate, _DROPPED, _HIGH)),
        least=BoxMinimum(np.full(lanes, np.nan), np.zeros(lanes, bool)),
        is_done=np.zeros(lanes, bool),
        was_rebuilt=np.zeros(lanes, bool),
        rounds=np.zeros(lanes, int),
    )
    most_rounds = _BOLD_ROUNDS + 4 * low.shape[-1]
    box = _Box(at_low, at_high, is_tied, spread, admissible)
    return iterate(lambda state: ~state.is_done & (state.rounds < most_rounds), _exchange, first, model, box).least
