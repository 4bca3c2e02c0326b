"""Newton's method for calibrated weights w F(x'λ). No step forms a matrix of rows × margins.

The multiplier λ solves Σ w F(x'λ) x = target. If the strata must also keep their Σ w, each has a multiplier of its own,
its *shift*, which is added to x'λ. A row's *stiffness* is w F′, the rate at which its weight answers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurvey.designs.auxiliaries import Projection
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerRow, PerSample, divide, group_sum, group_take
from elsurvey.engine.loops import iterate
from elsurvey.engine.model import Auxiliaries, Centring
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import inner_products


class Distance(NamedTuple):
    """A calibration distance, as the factor by which it adjusts a weight."""

    factor: Callable[[Floats], Floats]  # F(z)
    derivative: Callable[[Floats], Floats]  # F′(z), as a function of F


DISTANCES = {
    "likelihood": Distance(factor=lambda z: xp.where(z < 1, 1 / (1 - z), np.nan), derivative=xp.square),
    "raking": Distance(factor=xp.exp, derivative=xp.positive),
    "linear": Distance(factor=lambda z: 1 + z, derivative=xp.ones_like),
}
_MAX_PASSES = 300
# The solve has settled when the squared length of a step is this share of Σ |w F|. That step is still taken.
_SETTLED = 1e-20
# A margin on the edge of the hull is met only in the limit, by factors that vanish.
_VANISHING = 1e-9
# A step is halved if the slope along it has reversed by more than this share of the slope at its start.
_MOST_REVERSAL = 0.7
# Up to this many margins a new inverse costs less than the conjugate gradients that make do with an old one.
_CHEAP_INVERSE = 150
_MAX_GRADIENT_STEPS = 30
# Conjugate gradients stop when the residual's squared length has fallen to this share.
_GRADIENT_TOLERANCE = 1e-10


def _conjugate_gradients(multiply: Callable[[Floats], Floats], inverse: Matrices, rhs: Floats) -> tuple[Floats, bool]:
    """Solve `multiply(x) = rhs`, with an approximate `inverse` as preconditioner. Return x and whether it converged."""
    solution = np.zeros(rhs.shape)
    residual = rhs
    direction = np.vecdot(inverse, residual[:, None, :])
    first_norm = np.vecdot(residual, direction)[:, None]
    norm = first_norm
    for _ in range(_MAX_GRADIENT_STEPS):
        product = multiply(direction)
        length = divide(norm, np.vecdot(direction, product)[:, None])
        solution = solution + length * direction
        residual = residual - length * product

        preconditioned = np.vecdot(inverse, residual[:, None, :])
        previous_norm = norm
        norm = np.vecdot(residual, preconditioned)[:, None]
        if not (np.abs(norm) > _GRADIENT_TOLERANCE * np.abs(first_norm)).any():
            return solution, True
        direction = preconditioned + divide(norm, previous_norm) * direction
    return solution, False


class _NewtonSystem:
    """Solves (Σ stiffness x x') step = rhs for centred x. With many margins, the host reuses an earlier inverse."""

    def __init__(self, variables: Auxiliaries, inverse: Matrices | None) -> None:
        self._variables = variables
        self._inverse = inverse

    def solve(self, centring: Centring, rhs: Floats) -> Floats:
        """Return the step. `centring` centres x in the strata, and its `share` holds the rows' stiffness."""
        variables = self._variables
        if self._inverse is None or variables.width <= _CHEAP_INVERSE or is_traced(rhs):
            self._inverse = Projection.of(variables, centring).inverse
            return xp.vecdot(self._inverse, rhs[:, None, :])

        def multiply(direction: Floats) -> Floats:
            return variables.sums(centring.share * centring(variables.dot(direction)))

        step, has_converged = _conjugate_gradients(multiply, self._inverse, rhs)
        if not has_converged:
            self._inverse = None  # it is too stale, so the next step takes a new one
        return step


class _NewtonState(NamedTuple):
    """The last accepted point of each sample, and the step from it that is being tried."""

    multiplier: Floats  # λ, of shape (samples, margins)
    shift: Floats  # (samples, strata)
    step: Floats  # of the multiplier
    shift_step: Floats
    decrement: PerSample  # the slope along the step at its start, which is also its squared length
    length: PerSample  # the share of the step to try
    settled: Mask
    failed: Mask
    passes: Ints

    @classmethod
    def start(cls, zero_multiplier: Floats, strata: int) -> "_NewtonState":
        """Return the state whose first trial is the point zero."""
        samples = len(zero_multiplier)
        return cls(
            multiplier=zero_multiplier,
            shift=np.zeros((samples, strata)),
            step=zero_multiplier,
            shift_step=np.zeros((samples, strata)),
            decrement=np.zeros(samples),
            length=np.ones(samples),
            settled=np.zeros(samples, bool),
            failed=np.zeros(samples, bool),
            passes=np.zeros(samples, int),
        )


def _is_running(state: _NewtonState) -> Mask:
    """Mark the samples that take another pass."""
    return ~state.settled & ~state.failed & (state.passes < _MAX_PASSES)


class _Newton:
    """One calibration problem for each sample, and Newton's pass on it. The arguments are those of `adjustments`."""

    def __init__(
        self,
        base: PerRow,
        variables: Auxiliaries,
        target: Floats,
        distance: str,
        strata: tuple[Ints | None, int] | None,
        inverse: Matrices | None,
    ) -> None:
        self.base = base
        self.variables = variables
        self.target = target
        self.distance = DISTANCES[distance]
        self.must_stay_positive = distance != "linear"
        self.system = _NewtonSystem(variables, inverse)

        self.keeps_strata = strata is not None
        self.stratum, self.strata = strata or (None, 1)
        # The strata's column is all zeros if they are free, and then their shifts stay zero.
        self.size_column = np.full((1, base.shape[-1]), float(self.keeps_strata))
        self.stratum_target = self.stratum_sums(base)

    def stratum_sums(self, per_row: PerRow) -> Floats:
        return group_sum(per_row, self.stratum, self.strata)

    def factors(self, multiplier: Floats, shift: Floats) -> PerRow:
        """Return F(x'λ + shift) for each row, and F(0) for a row without weight."""
        return self.distance.factor(
            xp.where(self.base != 0, self.variables.dot(multiplier) + group_take(shift, self.stratum), 0)
        )

    def steps(self, stiffness: PerRow, gap: Floats, stratum_gap: Floats, wanted: Mask) -> tuple[Floats, Floats]:
        """Return Newton's steps of the multiplier and of the shifts, which would close both gaps.

        The strata are eliminated: each has a step of its own, which falls as the multiplier moves. The steps mean
        something only in the samples that are `wanted`.
        """
        inverse_stiffness = divide(self.size_column[:, :1], self.stratum_sums(stiffness))
        shift_step = stratum_gap * inverse_stiffness
        rhs = gap
        if self.keeps_strata:
            rhs = gap - self.variables.sums(stiffness * group_take(shift_step, self.stratum))

        centring = Centring.of(stiffness, self.size_column, self.stratum, self.strata)
        step = self.system.solve(centring, xp.where(wanted[:, None], rhs, 0))
        del centring  # it holds an array over the rows
        if self.keeps_strata:
            shift_step = shift_step - self.stratum_sums(stiffness * self.variables.dot(step)) * inverse_stiffness
        return step, shift_step

    def turn(self, state: _NewtonState) -> tuple[Mask, _NewtonState, _NewtonState]:
        """Try the state's step. Return where it is accepted, the state that follows there, and the state elsewhere."""
        length = state.length[:, None]
        multiplier = state.multiplier + length * state.step
        shift = state.shift + length * state.shift_step
        factor = self.factors(multiplier, shift)
        weight = self.base * factor
        stiffness = self.base * self.distance.derivative(factor)
        gap = self.target - self.variables.sums(weight)
        stratum_gap = (self.stratum_target - self.stratum_sums(weight)) * self.size_column[:, :1]

        # The objective is convex, so a step has not overshot much if the slope along it has not reversed by much.
        slope = xp.vecdot(state.step, gap) + xp.vecdot(state.shift_step, stratum_gap)
        accepted = (slope >= -_MOST_REVERSAL * state.decrement) & ~state.settled & ~state.failed

        step, shift_step = self.steps(stiffness, gap, stratum_gap, wanted=accepted)
        decrement = xp.abs(xp.vecdot(step, gap) + xp.vecdot(shift_step, stratum_gap))
        is_extreme = ~(xp.abs(factor) < 1 / _VANISHING**2) | ((factor < _VANISHING) & self.must_stay_positive)
        total_weight, extreme_weight = inner_products(
            [(xp.abs(self.base), xp.abs(factor)), (xp.abs(self.base), is_extreme)]
        )
        moved = _NewtonState(
            multiplier=multiplier,
            shift=shift,
            step=step,
            shift_step=shift_step,
            decrement=decrement,
            length=np.ones(len(step)),
            settled=decrement <= _SETTLED * total_weight,
            failed=(extreme_weight > 0) | xp.isnan(decrement),
            passes=state.passes + 1,
        )
        # The first trial is the starting point, so there is no shorter step to fall back on.
        halved = state._replace(length=state.length / 2, failed=state.passes == 0, passes=moved.passes)
        return accepted, moved, halved


@np.errstate(all="ignore")
def adjustments(
    base: PerRow,
    variables: Auxiliaries,
    target: Floats,
    distance: str,
    *,
    strata: tuple[Ints | None, int] | None = None,
    inverse: Matrices | None = None,
) -> PerRow:
    """Return the factors F with which Σ base F x is the target. They are NaN in a sample that has none.

    `strata` holds each row's stratum and their number. With it, each stratum also keeps its Σ base. `inverse` is that
    of Σ base x x', or near it. A margin that depends on the others is passed over, so the caller must check them all.
    """
    shortfall = target - variables.sums(base)
    newton = _Newton(base, variables, target, distance, strata, inverse)
    # The state starts from the data, so that it is traced if they are.
    start = _NewtonState.start(xp.zeros_like(shortfall), newton.strata)
    last = iterate(_is_running, newton.turn, start)
    factors = newton.factors(last.multiplier + last.step, last.shift + last.shift_step)
    return xp.where((last.settled & ~last.failed)[:, None], factors, np.nan)
