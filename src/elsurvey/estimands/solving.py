"""Point estimates for general estimating functions, smooth or not.

Both solvers work on *conditioned* equations. Their origin is the present estimate, and their components are recombined
so that the weighted rows are orthonormal. Ĝ is then measured in about its own standard errors, whatever the units of g.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerRow, PerSample, divide
from elsurvey.engine.conditioning import squares, whiten
from elsurvey.engine.equations import Equations, Preconditioned
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.minimise import Minimum, lbfgs, least_squares
from elsurvey.engine.namespace import xp
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.estimands.base import identities
from elsurvey.runtime.batching import Batch

# What a kernel gets of one sample: its equations and its weights.
_EquationsAndWeight: TypeAlias = tuple[Equations, Floats]
# Takes each point's sample and the points (points, p), and gives Ĝ at them (points, m).
_TotalsAt: TypeAlias = Callable[[Ints, Floats], Floats]

_MAX_SMOOTH_ROUNDS = 8
_MAX_NONSMOOTH_ROUNDS = 40
_MAX_RESCALINGS = 60
# Newton's method on secants stops when a round lowers |Ĝ|² by less than this.
_LEAST_GAIN = 1e-3
# A secant's step should move Ĝ by this many standard errors, give or take one.
_SECANT_MOVE = 2
# A line search looks this many Newton steps far, on a grid of this many points, which it narrows this many times.
_LINE_REACH = 3.0
_LINE_POINTS = 13
_LINE_ROUNDS = 6


class Solved(NamedTuple):
    """Solved equations for each sample. `status` and `magnitude` are as in `Problem`."""

    equations: Preconditioned  # with the estimate as its origin
    status: Ints
    magnitude: Floats
    jacobian: Matrices  # of the conditioned Ĝ, at the estimate


def _misfit(data: _EquationsAndWeight, theta: Floats) -> Floats:
    """A kernel that gives one sample's misfit at θ, which is Ĝ unless the equations define another."""
    equations, weight = data
    return equations.misfit(theta, weight)


def _marquardt(data: _EquationsAndWeight, start: Floats) -> Minimum:
    """A kernel that minimises one sample's squared misfit by Levenberg-Marquardt."""
    return least_squares(lambda theta: _misfit(data, theta), start, damping=1)


def _lbfgs(data: _EquationsAndWeight, start: Floats) -> Floats:
    """A kernel that gives the point to which L-BFGS lowers one sample's squared misfit."""
    return lbfgs(lambda theta: (_misfit(data, theta) ** 2).sum(), start)


def minimise_misfit(equations: Equations, weight: PerRow, start: PerParameter) -> Minimum:
    """Minimise the equations' squared misfit by Levenberg-Marquardt, with L-BFGS to move on from where that stalls."""
    batch = Batch((equations, weight), numbers_per_lane=weight.shape[-1] * start.shape[1] ** 2)
    minimum = batch.run(_marquardt, np.arange(len(start)), start)

    has_stalled = minimum.status == Status.NOT_CONVERGED
    if any_on_host(has_stalled):
        stalled = np.flatnonzero(has_stalled)
        restart = batch.run(_lbfgs, stalled, minimum.point[stalled])
        retried = batch.run(_marquardt, stalled, restart)
        for field, retried_field in zip(minimum, retried):
            field[stalled] = retried_field
    return minimum


def _rows_jacobian_and_magnitude(data: tuple[Preconditioned, Floats]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A kernel that gives, at one sample's origin, the weighted rows w g, the Jacobian of Ĝ, and the magnitude.

    The magnitude is the sum of squares of the terms whose rounding reaches g. Their size is taken as |g| + |θ ∂g/∂θ|.
    """
    equations, weight = data
    g, change_with_theta = jax.jvp(equations.inner.rows, (equations.origin,), (equations.origin,))
    term_size = jnp.abs(equations.mix) @ (jnp.abs(g) + jnp.abs(change_with_theta)) * weight
    jacobian = jax.jacfwd(equations.total)(jnp.zeros_like(equations.origin), weight)
    return cast(jax.Array, equations.mix @ g * weight), jacobian, (term_size**2).sum(axis=-1)


def _condition(equations: Preconditioned, weight: PerRow, *, rescale_coordinates: bool) -> tuple[Solved, Floats]:
    """Recombine the components so that the weighted rows are orthonormal at the origin. Also return Ĝ there.

    With `rescale_coordinates`, the coordinates are changed too, so that the Jacobian's columns are orthonormal.
    The status says only whether all of this was finite.
    """
    sample_count = len(equations.origin)
    batch = Batch((equations, weight), numbers_per_lane=weight.shape[-1] * equations.mix.shape[-1] ** 2)
    weighted_rows, jacobian, magnitude = batch.run(_rows_jacobian_and_magnitude, np.arange(sample_count), bulky=True)
    is_finite = xp.isfinite(weighted_rows).all(axis=(1, 2))
    weighted_rows = xp.where(is_finite[:, None, None], weighted_rows, 0)
    jacobian = xp.nan_to_num(jacobian, nan=0, posinf=0, neginf=0)

    mix = whiten(weighted_rows).mix
    basis: Floats = np.eye(jacobian.shape[-1])
    if rescale_coordinates:
        basis = whiten((mix @ jacobian).mT).mix.mT
    is_finite = is_finite & xp.isfinite(mix).all(axis=(1, 2)) & xp.isfinite(basis).all(axis=(-2, -1))

    solved = Solved(
        equations=Preconditioned(equations.inner, equations.origin, equations.basis @ basis, mix @ equations.mix),
        magnitude=(mix**2 @ xp.nan_to_num(magnitude, posinf=0)[..., None])[..., 0],
        status=xp.where(is_finite, Status.CONVERGED, Status.INVALID_INPUT),
        jacobian=mix @ jacobian @ basis,
    )
    total = (mix @ weighted_rows.sum(axis=-1)[..., None])[..., 0]
    return solved, total


def _with_origin(equations: Equations, start: PerParameter, components: int) -> Preconditioned:
    """Wrap equations so that their origin is `start`, with no other change."""
    return Preconditioned(
        equations, origin=start, basis=identities(*start.shape), mix=identities(len(start), components)
    )


def _move_origin(equations: Preconditioned, theta: PerParameter) -> Preconditioned:
    """Move the origin to the point whose present coordinates are `theta`."""
    origin = equations.origin + (equations.basis @ theta[..., None])[..., 0]
    return Preconditioned(equations.inner, origin, equations.basis, equations.mix)


def solve_smooth(equations: Equations, weight: PerRow, start: PerParameter, components: int) -> Solved:
    """Solve Ĝ = 0 by minimising |Ĝ|² and conditioning again at the minimum, in turn.

    With more `components` than parameters this gives the iterated GMM estimate, from which the deviance is minimised
    later. It then takes at least two rounds, so that the components are weighted at an estimate and not at the start.
    """
    is_just_identified = components == start.shape[1]
    solved, _ = _condition(_with_origin(equations, start, components), weight, rescale_coordinates=True)
    is_finite_at_start = solved.status == Status.CONVERGED
    is_done = np.zeros(len(start), bool)
    for round_number in range(_MAX_SMOOTH_ROUNDS):
        minimum = minimise_misfit(solved.equations, weight, xp.zeros_like(start))
        moved = _move_origin(solved.equations, xp.where(is_done[:, None], 0, minimum.point))
        solved, total = _condition(moved, weight, rescale_coordinates=True)

        if is_just_identified:
            # Ĝ must be within a millionth of a standard error of zero, or within its own rounding error.
            is_done = (total**2 <= 1e-12 + 1e-28 * weight.shape[-1] * solved.magnitude).all(axis=-1)
        else:
            is_done = is_done | ((minimum.status == Status.CONVERGED) & (round_number > 0))
        may_stop = is_just_identified or round_number > 0
        if may_stop and not any_on_host(~is_done & is_finite_at_start):
            break

    status = xp.where(is_done & (solved.status == Status.CONVERGED), Status.CONVERGED, Status.NOT_CONVERGED)
    return solved._replace(status=xp.where(is_finite_at_start, status, Status.INVALID_INPUT))


def solve_nonsmooth(equations: Equations, weight: PerRow, start: PerParameter, components: int) -> Solved:
    """Solve Ĝ = 0 as nearly as a step function allows, on the host.

    Newton's method runs on secants about two standard errors wide, which smooth the jumps out. A direct search then
    finishes. The Jacobian in the result is such a secant too.
    """
    sample_count, size = start.shape
    solved, steps = _newton_on_secants(_with_origin(equations, start, components), weight)

    totals_at = _totals_function(solved.equations, weight)
    best, _ = pattern_search(
        lambda samples, points: squares(totals_at(samples, points)), xp.zeros_like(start)[:, None], steps / 2
    )
    solved, total = _condition(_move_origin(solved.equations, best), weight, rescale_coordinates=False)
    steps, secants = _scale_steps(_totals_function(solved.equations, weight), steps, np.zeros(sample_count, bool))

    if components > size:
        # Spare equations cannot all hold, so only the part of Ĝ that θ can move is judged.
        total = (secants @ np.linalg.pinv(secants) @ total[..., None])[..., 0]
    # A step function cannot be solved exactly, but Ĝ must come within the jumps of a few rows.
    status = xp.where(squares(total) <= 0.5 * size, solved.status, Status.NOT_CONVERGED)
    return solved._replace(status=status, jacobian=secants @ np.linalg.pinv(steps, rtol=0))


def _newton_on_secants(equations: Preconditioned, weight: PerRow) -> tuple[Solved, Matrices]:
    """Move the origin by Newton steps, with secants for slopes, until |Ĝ|² stops falling.

    Return the equations there, and the secants' last steps as the columns of a matrix of shape (samples, p, p).
    """
    sample_count, size = equations.origin.shape
    steps: Floats = 0.01 * xp.where(equations.origin == 0, 1, xp.abs(equations.origin))[:, None, :] * np.eye(size)
    is_done = np.zeros(sample_count, bool)
    for round_number in range(_MAX_NONSMOOTH_ROUNDS):
        solved, total = _condition(equations, weight, rescale_coordinates=False)
        totals_at = _totals_function(solved.equations, weight)
        steps, secants = _scale_steps(totals_at, steps, is_frozen=is_done)
        newton_step = -(steps @ np.linalg.pinv(secants, rtol=1e-3) @ total[..., None])[..., 0]
        best, least_misfit = _line_search(totals_at, newton_step, total)

        gain = squares(total) - least_misfit
        is_done |= (gain < _LEAST_GAIN) & (round_number > 2)
        if is_done.all():
            break
        moves = (gain > 0) & ~is_done
        equations = _move_origin(solved.equations, best * moves[:, None])

        # Steps along which Ĝ moves in orthogonal directions see through correlated parameters.
        _, singular_values, directions = np.linalg.svd(secants, full_matrices=False)
        stretch = _SECANT_MOVE / xp.clip(singular_values, 0.1, 20)
        turned_steps = steps @ (directions.mT * stretch[:, None, :]) @ directions
        steps = xp.where(is_done[:, None, None], steps, turned_steps)
    return solved, steps


def _line_search(totals_at: _TotalsAt, step: PerParameter, total: Floats) -> tuple[PerParameter, PerSample]:
    """Return the point with the least |Ĝ|² along each sample's step, and that |Ĝ|². `total` is Ĝ at the origin.

    Ĝ is flat far from the data, so its sign leads the way: the grid narrows to where Ĝ first turns against `total`.
    """
    sample_count, size = step.shape
    samples = np.arange(sample_count)
    grid = np.linspace(0, 1, _LINE_POINTS)
    low = np.zeros(sample_count)
    high = np.full(sample_count, _LINE_REACH)
    best = xp.zeros_like(step)
    least_misfit = squares(total)
    for _ in range(_LINE_ROUNDS):
        lengths = low[:, None] + (high - low)[:, None] * grid
        points = lengths[..., None] * step[:, None, :]
        totals = totals_at(xp.repeat(samples, len(grid)), points.reshape(-1, size)).reshape(*lengths.shape, -1)

        misfits = xp.nan_to_num(squares(totals), nan=np.inf)
        is_better = misfits.min(axis=1) < least_misfit
        best[is_better] = points[samples, misfits.argmin(axis=1)][is_better]
        least_misfit[is_better] = misfits.min(axis=1)[is_better]

        has_turned = ~(xp.vecdot(totals, total[:, None]) > 0)
        first_turned = xp.maximum(has_turned.argmax(axis=1), 1)
        low = lengths[samples, first_turned - 1]
        high = lengths[samples, first_turned]
    return best, least_misfit


def _totals_function(equations: Equations, weight: PerRow) -> _TotalsAt:
    """Return a function that evaluates Ĝ at many points, in a kernel."""
    batch = Batch((equations, weight), numbers_per_lane=4 * weight.shape[-1])
    return lambda samples, points: batch.run(_misfit, samples, points)


def _scale_steps(totals_at: _TotalsAt, steps: Matrices, is_frozen: Mask) -> tuple[Matrices, Matrices]:
    """Scale each column of `steps` until it moves Ĝ by about two standard errors, except in the frozen samples.

    Return the steps, and the secants (Ĝ(step) − Ĝ(−step)) / 2 as the columns of an array of shape (samples, m, p).
    """
    sample_count, size, _ = steps.shape
    samples = xp.repeat(np.arange(sample_count), size)
    most_growth = np.full((sample_count, size), 8.0)  # the largest factor by which a round may change each step
    previous_direction = np.zeros((sample_count, size))
    for _ in range(_MAX_RESCALINGS):
        tried_steps = steps
        points = steps.mT.reshape(-1, size)
        secants = (totals_at(samples, points) - totals_at(samples, -points)) / 2
        secants = secants.reshape(sample_count, size, -1).mT
        move = xp.nan_to_num(np.linalg.norm(secants, axis=1), nan=np.inf)

        # 1 to lengthen a step, −1 to shorten it, and 0 to keep it.
        direction = xp.where(move < _SECANT_MOVE - 1, 1, xp.where(move > _SECANT_MOVE + 1, -1, 0))
        direction = direction * ~is_frozen[:, None] * (most_growth > 1.05)
        if not direction.any():
            break

        # A step that has overshot is changed by less each time, so that it settles even where Ĝ jumps.
        most_growth = xp.where(direction * previous_direction < 0, xp.sqrt(most_growth), most_growth)
        wanted_growth = xp.where(move > 0, divide(_SECANT_MOVE, move), np.inf)
        growth = xp.clip(wanted_growth, 1 / most_growth, most_growth)
        steps = steps * xp.where(direction == 0, 1, growth)[:, None, :]
        previous_direction = direction
    return tried_steps, xp.nan_to_num(secants)
