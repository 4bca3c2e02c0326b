"""The deviance at many points. Neighbours, as along a grid's row, are solved in turn, each from the last multiplier."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, divide
from elsurvey.engine.columns import Multiplier, zero_multiplier
from elsurvey.engine.dual import DualSolution, orthonormal_start, plain_start, solve_dual, start_near
from elsurvey.engine.model import Model
from elsurvey.engine.namespace import is_traced
from elsurvey.engine.status import Status
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.steps import StepCost, compiles_step, run_step, step_in_numpy

DUAL_COST = StepCost(per_number=3e-8, per_call=1e-3, compiling=2.0)
# The kernel for runs of points is slow to compile, and gains most on long lists such as grids, by its warm starts.
_LIST_COST = StepCost(per_number=1e-8, per_call=1e-3, compiling=3.0)
_GRID_COST = _LIST_COST._replace(per_number=4e-8)
_GRID_POINTS = 2000
_LONGEST_RUN = 20
_RUNS_AT_ONCE = 1 << 14
_EXTRAPOLATION = ((0.0, 0, 0), (1, 0, 0), (2, -1, 0), (3, -3, 1))  # by the number of points so far
_NEAR = 0.5  # standard deviations
_NEAR_ON_A_RAY = 0.2  # of the distance from the estimate


def _solve_point(model: Model, point: Floats) -> tuple[Floats, Ints]:
    theta = model.locate(point)
    dual = model.dual(theta)
    solution = solve_dual(dual, admissible=model.equations.in_range(theta), start=plain_start(dual))
    return solution.deviance, solution.status


def _solve_orthonormal(model: Model, point: Floats) -> tuple[Floats, Ints]:
    dual = model.dual(point)
    solution = solve_dual(dual, start=orthonormal_start(dual))
    return solution.deviance, solution.status


def _solve_run(model: Model, points: Floats, count: Ints) -> tuple[Floats, Ints]:
    def solve(j: Ints, carried: tuple) -> tuple:
        recent, deviance, status = carried
        theta = model.locate(points[j])
        # Along evenly spaced points a parabola through the last multipliers is so close that one pass confirms it.
        factors = jnp.asarray(_EXTRAPOLATION)[jnp.minimum(j, 3) * even + ~even]
        start = jax.tree.map(lambda *own: sum(factor * one for factor, one in zip(factors, own)), *recent)
        solution = solve_dual(model.dual(theta), admissible=model.equations.in_range(theta), start=start)
        here = jnp.arange(len(points)) == j
        own = jnp.where(solution.full_rank | (j == 0), solution.status, Status.NOT_CONVERGED.value)
        return (
            (solution.multiplier, *recent[:2]),
            jnp.where(here, solution.deviance, deviance),
            jnp.where(here, own, status),
        )

    steps = jnp.diff(points, axis=0) * (jnp.arange(1, len(points)) < count)[:, None]
    even = jnp.all((jnp.abs(steps - steps[:1]) <= 1e-3 * jnp.abs(steps[:1]).max(initial=0)) | (steps == 0))
    empty = (
        (zero_multiplier(model.dual(model.locate(points[0]))),) * 3,
        jnp.zeros(len(points)),
        jnp.zeros(len(points), int),
    )
    return lax.fori_loop(0, count, solve, empty)[1:]


def deviances(
    batch: Batch, samples: Ints, points: Floats, spread: Callable[[], Floats], *, orthonormal: bool = False
) -> tuple[Floats, Ints]:
    """r and its status for each lane.

    `spread()`, of shape (samples, p), is the scale on which points count as neighbours. A model whose columns are
    `orthonormal`, and which has no range rule, saves a pass.
    """
    step = _solve_orthonormal if orthonormal else _solve_point
    needs_autodiff = batch.data.needs_autodiff
    if batch.is_traced or is_traced(points):
        return run_step(step, batch, samples, points, cost=DUAL_COST, needs_autodiff=needs_autodiff)
    cost = _GRID_COST if len(samples) >= _GRID_POINTS else _LIST_COST
    if needs_autodiff or compiles_step(_solve_run, batch, len(samples), cost):
        return _compiled_deviances(batch, samples, points, spread())
    return step_in_numpy(step, batch, samples, points)


def _compiled_deviances(batch: Batch, samples: Ints, points: Floats, spread: Floats) -> tuple[Floats, Ints]:
    # Short lists need their lanes more than they need warm starts.
    longest = int(np.clip(len(samples) // (2 * batch.enough_lanes), 1, _LONGEST_RUN))
    far = np.abs(np.diff(points, axis=0) * divide(1, spread)[samples[1:]]) > _NEAR
    jump = np.concatenate([[True], np.any([np.diff(samples) != 0, *far.T], axis=0)])
    lanes = np.arange(len(samples))
    place = (lanes - np.maximum.accumulate(lanes * jump)) % longest
    deviance, status = _in_runs(batch, samples, points, place)
    # A start near the hull can mimic an unbounded problem or a dependent column, so a cold solve must confirm those.
    if len(doubtful := np.flatnonzero((status != Status.CONVERGED) & (place > 0))):
        deviance[doubtful], status[doubtful] = _in_runs(batch, samples[doubtful], points[doubtful], 0 * doubtful)
    return deviance, status


def _in_runs(batch: Batch, samples: Ints, points: Floats, place: Ints) -> tuple[Floats, Ints]:
    starts, found = np.flatnonzero(place == 0), []
    lengths = np.diff(starts, append=len(place))
    # On CPU a second width would cost a compilation, and save no transfer.
    steps = np.arange(1 if batch.on_accelerator and lengths.max() == 1 else _LONGEST_RUN)
    for first in range(0, len(starts), _RUNS_AT_ONCE):
        own, counts = starts[first : first + _RUNS_AT_ONCE], lengths[first : first + _RUNS_AT_ONCE]
        runs = points.take(own[:, None] + steps, axis=0, mode="clip")
        solved = batch.run(_solve_run, samples[own], runs, counts, blocks=2)
        found.append([array[steps < counts[:, None]] for array in solved])
    deviance, status = map(np.concatenate, zip(*found))
    return deviance, status


def _solve_near(model: Model, point: Floats, near: Multiplier) -> DualSolution:
    dual = model.dual(point)
    return solve_dual(dual, admissible=model.equations.in_range(point), start=start_near(dual, near))


class RayDeviances:
    """r for a search along rays from the estimate, on the host. Each point starts from the last one on its ray."""

    def __init__(self, batch: Batch, samples: Ints, columns: int) -> None:
        """`samples` has an entry for each ray, and the model has this many data `columns`."""
        self._batch = batch
        self._samples = samples
        self._reached = np.full(len(samples), np.nan)
        self._last = Multiplier(np.zeros((len(samples), batch.data.units.groups)), np.zeros((len(samples), columns)))

    @np.errstate(all="ignore")
    def __call__(self, rays: Ints, distance: Floats, points: Floats) -> Floats:
        # To first order the data's multipliers grow as the distance, and the sample sizes' as its square.
        ratio = (distance / self._reached[rays])[:, None]
        ratio = np.where(np.abs(ratio - 1) < _NEAR_ON_A_RAY, ratio, np.nan)
        near = Multiplier(self._last.size[rays] * ratio**2, self._last.data[rays] * ratio)
        solution = run_step(_solve_near, self._batch, self._samples[rays], points, near, cost=DUAL_COST)
        self._reached[rays] = np.where(solution.status == Status.CONVERGED, distance, np.nan)
        self._last.size[rays], self._last.data[rays] = solution.multiplier
        return solution.deviance
