"""Point estimates for general estimating functions, smooth or not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.conditioning import squares, whiten
from elsurvey.engine.equations import Equations, Preconditioned
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.minimise import Minimum, lbfgs, least_squares
from elsurvey.engine.namespace import xp
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.estimands.base import identities
from elsurvey.runtime.batching import Batch

Weighted = tuple[Equations, Floats]


class Solved(NamedTuple):
    equations: Preconditioned  # with the estimate as its origin
    status: Ints
    magnitude: Floats
    jacobian: Floats


def _misfit(data: Weighted, theta: Floats) -> Floats:
    return data[0].misfit(theta, data[1])


def _marquardt(data: Weighted, start: Floats) -> Minimum:
    return least_squares(lambda theta: _misfit(data, theta), start, damping=1)


def _lbfgs(data: Weighted, start: Floats) -> Floats:
    return lbfgs(lambda theta: (_misfit(data, theta) ** 2).sum(), start)


def descend(equations: Equations, weight: Floats, start: Floats) -> Minimum:
    """Minimise the equations' squared misfit by Levenberg-Marquardt, with L-BFGS to move on from where that stalls."""
    batch = Batch((equations, weight), weight.shape[-1] * start.shape[1] ** 2)
    found = batch.run(_marquardt, np.arange(len(start)), start)
    if any_on_host(unsolved := found.status == Status.NOT_CONVERGED):
        stalled = np.flatnonzero(unsolved)
        retry = batch.run(_marquardt, stalled, batch.run(_lbfgs, stalled, found.point[stalled]))
        for field, better in zip(found, retry):
            field[stalled] = better
    return found


def _describe(data: tuple[Preconditioned, Floats]) -> tuple[Floats, Floats, Floats]:
    """At the origin: the weighted rows, the Jacobian, and the size of the terms whose rounding reaches g."""
    equations, weight = data
    rows, change = jax.jvp(equations.inner.rows, (equations.origin,), (equations.origin,))
    size = jnp.abs(equations.mix) @ (jnp.abs(rows) + jnp.abs(change)) * weight
    jacobian = jax.jacfwd(equations.total)(jnp.zeros_like(equations.origin), weight)
    return equations.mix @ rows * weight, jacobian, (size**2).sum(axis=-1)


def _condition(equations: Preconditioned, weight: Floats, rebase: bool) -> tuple[Solved, Floats]:
    """Make the weighted rows, and if asked the Jacobian, orthonormal at the origin. Also gives Ĝ there."""
    count = len(equations.origin)
    batch = Batch((equations, weight), weight.shape[-1] * equations.mix.shape[-1] ** 2)
    rows, jacobian, magnitude = batch.run(_describe, np.arange(count), bulky=True)
    finite = xp.isfinite(rows).all(axis=(1, 2))
    rows, jacobian = xp.where(finite[:, None, None], rows, 0), xp.nan_to_num(jacobian, nan=0, posinf=0, neginf=0)
    mix = whiten(rows).mix
    basis = whiten((mix @ jacobian).mT).mix.mT if rebase else np.eye(jacobian.shape[-1])
    finite = finite & xp.isfinite(mix).all(axis=(1, 2)) & xp.isfinite(basis).all(axis=(-2, -1))
    conditioned = Preconditioned(equations.inner, equations.origin, equations.basis @ basis, mix @ equations.mix)
    magnitude = (mix**2 @ xp.nan_to_num(magnitude, posinf=0)[..., None])[..., 0]
    status = xp.where(finite, Status.CONVERGED, Status.INVALID_INPUT)
    return Solved(conditioned, status, magnitude, mix @ jacobian @ basis), (mix @ rows.sum(axis=-1)[..., None])[..., 0]


def _unconditioned(equations: Equations, start: Floats, components: int) -> Preconditioned:
    return Preconditioned(equations, start, identities(*start.shape), identities(len(start), components))


def _moved(equations: Preconditioned, theta: Floats) -> Preconditioned:
    origin = equations.origin + (equations.basis @ theta[..., None])[..., 0]
    return Preconditioned(equations.inner, origin, equations.basis, equations.mix)


def solve_smooth(equations: Equations, weight: Floats, start: Floats, components: int) -> Solved:
    """Solve Ĝ = 0, or with spare equations find the iterated GMM estimate, from which r is minimised later."""
    solved, _ = _condition(_unconditioned(equations, start, components), weight, rebase=True)
    usable, done = solved.status == Status.CONVERGED, np.zeros(len(start), bool)
    for turn in range(8):
        found = descend(solved.equations, weight, xp.zeros_like(start))
        moved = _moved(solved.equations, xp.where(done[:, None], 0, found.point))
        solved, total = _condition(moved, weight, rebase=True)
        if components == start.shape[1]:
            done = (total**2 <= 1e-12 + 1e-28 * weight.shape[-1] * solved.magnitude).all(axis=-1)
        else:
            done = done | ((found.status == Status.CONVERGED) & (turn > 0))
        if (turn or components == start.shape[1]) and not any_on_host(~done & usable):
            break
    status = xp.where(done & (solved.status == Status.CONVERGED), Status.CONVERGED, Status.NOT_CONVERGED)
    return solved._replace(status=xp.where(usable, status, Status.INVALID_INPUT))


def solve_nonsmooth(equations: Equations, weight: Floats, start: Floats, components: int) -> Solved:
    """Newton on secants about two standard errors wide, which smooth the jumps out, then a direct search."""
    count, size = start.shape
    current = _unconditioned(equations, start, components)
    steps: Floats = 0.01 * xp.where(start == 0, 1, xp.abs(start))[:, None, :] * np.eye(size)
    done = np.zeros(count, bool)
    for turn in range(40):
        solved, total = _condition(current, weight, rebase=False)
        totals = _totals(solved.equations, weight)
        steps, secant = _fit_steps(totals, steps, frozen=done)
        inverse = np.linalg.pinv(secant, rtol=1e-3)
        newton = -(steps @ inverse @ total[..., None])[..., 0]
        best, misfit = _line_search(totals, newton, total)
        gain = squares(total) - misfit
        done |= (gain < 1e-3) & (turn > 2)
        if done.all():
            break
        current = _moved(solved.equations, best * ((gain > 0) & ~done)[:, None])
        # Steps along which Ĝ moves in orthogonal directions see through correlated parameters.
        _, values, directions = np.linalg.svd(secant, full_matrices=False)
        turned = steps @ (directions.mT * (2 / xp.clip(values, 0.1, 20))[:, None, :]) @ directions
        steps = xp.where(done[:, None, None], steps, turned)

    best, _ = pattern_search(lambda lanes, at: squares(totals(lanes, at)), xp.zeros_like(start)[:, None], steps / 2)
    solved, total = _condition(_moved(solved.equations, best), weight, rebase=False)
    steps, secant = _fit_steps(_totals(solved.equations, weight), steps, frozen=np.zeros(count, bool))
    # A step function cannot be solved exactly, but Ĝ must come within the jumps of a few rows.
    left = squares((secant @ np.linalg.pinv(secant) @ total[..., None])[..., 0] if components > size else total)
    status = xp.where(left <= 0.5 * size, solved.status, Status.NOT_CONVERGED)
    return solved._replace(status=status, jacobian=secant @ np.linalg.pinv(steps, rtol=0))


def _line_search(totals: Callable[[Ints, Floats], Floats], step: Floats, total: Floats) -> tuple[Floats, Floats]:
    """The best point along each step, and its misfit. Ĝ is flat far from the data, so its sign leads the way."""
    samples, fractions = np.arange(len(step)), np.linspace(0, 1, 13)
    low, high = np.zeros(len(step)), np.full(len(step), 3.0)
    best, least = xp.zeros_like(step), squares(total)
    for _ in range(6):
        lengths = low[:, None] + (high - low)[:, None] * fractions
        points = lengths[..., None] * step[:, None, :]
        found = totals(xp.repeat(samples, len(fractions)), points.reshape(-1, step.shape[1])).reshape(
            *lengths.shape, -1
        )
        misfits = xp.nan_to_num(squares(found), nan=np.inf)
        better = misfits.min(axis=1) < least
        best[better], least[better] = points[samples, misfits.argmin(axis=1)][better], misfits.min(axis=1)[better]
        passed = xp.maximum((~(xp.vecdot(found, total[:, None]) > 0)).argmax(axis=1), 1)
        low, high = lengths[samples, passed - 1], lengths[samples, passed]
    return best, least


def _totals(equations: Equations, weight: Floats) -> Callable[[Ints, Floats], Floats]:
    batch = Batch((equations, weight), 4 * weight.shape[-1])
    return lambda samples, points: batch.run(_misfit, samples, points)


def _fit_steps(totals: Callable[[Ints, Floats], Floats], steps: Floats, frozen: Mask) -> tuple[Floats, Floats]:
    """Scale each column of `steps` until it moves Ĝ by about two standard errors. Also gives those moves."""
    count, size, _ = steps.shape
    samples = xp.repeat(np.arange(count), size)
    growth = np.full((count, size), 8.0)
    previous = np.zeros((count, size))
    for _ in range(60):
        tried, flat = steps, steps.mT.reshape(-1, size)
        secant = ((totals(samples, flat) - totals(samples, -flat)) / 2).reshape(count, size, -1).mT
        moved = xp.nan_to_num(np.linalg.norm(secant, axis=1), nan=np.inf)
        wanted = xp.where(moved < 1, 1, xp.where(moved > 3, -1, 0)) * ~frozen[:, None] * (growth > 1.05)
        if not wanted.any():
            break
        growth = xp.where(wanted * previous < 0, xp.sqrt(growth), growth)
        factor = xp.clip(xp.where(moved > 0, divide(2, moved), np.inf), 1 / growth, growth)
        steps, previous = steps * xp.where(wanted == 0, 1, factor)[:, None, :], wanted
    return tried, xp.nan_to_num(secant)
