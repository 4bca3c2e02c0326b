"""The deviance r at many points.

A "run" is a few neighbouring points, as along a grid's row. They are solved in turn, each with a warm start from the
multipliers of the points before it. See "One problem" in docs/method.md for the dual problem that is solved.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.columns import Multiplier, zero_multiplier
from elsurvey.engine.dual import DualSolution, orthonormal_start, single_column_start, solve_dual, start_near
from elsurvey.engine.model import Model
from elsurvey.engine.namespace import is_traced
from elsurvey.engine.status import Status
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.steps import StepCost, compiles_step, run_step, step_in_numpy

DUAL_COST = StepCost(per_number=3e-8, per_call=1e-3, compiling=2.0)
# The kernel for runs of points is slow to compile, and gains most on long lists such as grids, by its warm starts.
_LIST_COST = StepCost(per_number=1e-8, per_call=1e-3, compiling=3.0)
_GRID_COST = _LIST_COST._replace(per_number=4e-8)
_LEAST_POINTS_IN_A_GRID = 2000

_LONGEST_RUN = 20
_RUNS_AT_ONCE = 1 << 14
# Row k extrapolates from the last k multipliers, latest first: by nothing, a constant, a line and a parabola.
_EXTRAPOLATION = ((0.0, 0, 0), (1, 0, 0), (2, -1, 0), (3, -3, 1))
_EVEN_SPACING_TOLERANCE = 1e-3  # as a share of the first step

# How far apart two points may be for one to give the other a warm start.
_NEIGHBOUR_DISTANCE = 0.5  # in standard deviations
_NEIGHBOUR_SHARE_ON_A_RAY = 0.2  # of the distance from the estimate


def deviances(
    batch: Batch, samples: Ints, points: Floats, spread: Callable[[], Floats], *, orthonormal: bool = False
) -> tuple[Floats, Ints]:
    """Return the deviance and its status for each lane, for a batch whose data are a `Model`.

    `samples` (lanes,) holds each lane's problem in the batch, and `points` (lanes, p) its point. `spread()`, of shape
    (samples, p), is the scale on which points count as neighbours. A model whose columns are `orthonormal`, and which
    has no range rule, saves a pass.
    """
    step = _solve_orthonormal if orthonormal else _solve_point
    needs_autodiff = batch.data.needs_autodiff
    if batch.is_traced or is_traced(points):
        return run_step(step, batch, samples, points, cost=DUAL_COST, needs_autodiff=needs_autodiff)

    cost = _GRID_COST if len(samples) >= _LEAST_POINTS_IN_A_GRID else _LIST_COST
    if needs_autodiff or compiles_step(_solve_run, batch, len(samples), cost):
        return _compiled_deviances(batch, samples, points, spread())
    return step_in_numpy(step, batch, samples, points)


def _solve_point(model: Model, point: Floats) -> tuple[Floats, Ints]:
    """Return the deviance and its status at a point, with no help from its neighbours."""
    theta = model.locate(point)
    dual = model.dual(theta)
    solution = solve_dual(dual, admissible=model.equations.in_range(theta), start=single_column_start(dual))
    return solution.deviance, solution.status


def _solve_orthonormal(model: Model, point: Floats) -> tuple[Floats, Ints]:
    """Return the deviance and its status at a point, for a model with orthonormal columns and no range rule."""
    dual = model.dual(point)
    solution = solve_dual(dual, start=orthonormal_start(dual))
    return solution.deviance, solution.status


class _RunState(NamedTuple):
    """What the loop over a run's points carries from one point to the next."""

    recent_multipliers: tuple[Multiplier, ...]  # of the last three points, latest first
    deviance: jax.Array  # (points,)
    status: jax.Array  # (points,)


def _is_evenly_spaced(points: jax.Array, count: jax.Array) -> jax.Array:
    """Return whether the steps between the first `count` points all equal the first step, or are zero."""
    steps = jnp.diff(points, axis=0) * (jnp.arange(1, len(points)) < count)[:, None]
    departures = jnp.abs(steps - steps[:1])
    tolerance = _EVEN_SPACING_TOLERANCE * jnp.abs(steps[:1]).max(initial=0)
    return jnp.all((departures <= tolerance) | (steps == 0))


def _solve_run(model: Model, points: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve the first `count` of `points` (points, p) in turn. Return a deviance and a status for every point."""
    is_even = _is_evenly_spaced(points, count)

    def solve_next(j: jax.Array, state: _RunState) -> _RunState:
        """Solve point j from a start that the earlier multipliers give, and store its results."""
        theta = model.locate(cast(Floats, points[j]))

        # Along evenly spaced points a parabola through the last multipliers is so close that one pass confirms it.
        # Other points take row 1, which is the last multiplier as it is.
        weights = jnp.asarray(_EXTRAPOLATION)[jnp.minimum(j, 3) * is_even + ~is_even]

        def extrapolate(*recent: jax.Array) -> jax.Array | int:
            return sum(weight * multiplier for weight, multiplier in zip(weights, recent))

        start = jax.tree.map(extrapolate, *state.recent_multipliers)
        solution = solve_dual(model.dual(theta), admissible=model.equations.in_range(theta), start=start)

        is_this_point = jnp.arange(len(points)) == j
        # A warm start can mimic a dependent column, so such a result is marked for a second solve.
        status = jnp.where(solution.full_rank | (j == 0), solution.status, Status.NOT_CONVERGED.value)
        return _RunState(
            recent_multipliers=(solution.multiplier, *state.recent_multipliers[:2]),
            deviance=jnp.where(is_this_point, solution.deviance, state.deviance),
            status=jnp.where(is_this_point, status, state.status),
        )

    zero = zero_multiplier(model.dual(model.locate(cast(Floats, points[0]))))
    initial = _RunState((zero,) * 3, deviance=jnp.zeros(len(points)), status=jnp.zeros(len(points), int))
    final = lax.fori_loop(0, count, solve_next, initial)
    return final.deviance, final.status


def _compiled_deviances(batch: Batch, samples: Ints, points: Floats, spread: Floats) -> tuple[Floats, Ints]:
    """Return what `deviances` does, by cutting the points into runs of neighbours for the compiled kernel."""
    # Short lists need their lanes more than they need warm starts.
    longest_run = int(np.clip(len(samples) // (2 * batch.enough_lanes), 1, _LONGEST_RUN))

    # A run ends at a change of sample, at a long step in any coordinate, and at the longest length.
    is_far: Mask = np.abs(np.diff(points, axis=0) * divide(1, spread)[samples[1:]]) > _NEIGHBOUR_DISTANCE
    follows_jump = np.concatenate([[True], np.any([np.diff(samples) != 0, *is_far.T], axis=0)])
    lanes = np.arange(len(samples))
    position_in_run = (lanes - np.maximum.accumulate(lanes * follows_jump)) % longest_run
    deviance, status = _solve_in_runs(batch, samples, points, position_in_run)

    # A start near the hull can mimic an unbounded problem or a dependent column, so a cold solve must confirm those.
    doubtful = np.flatnonzero((status != Status.CONVERGED) & (position_in_run > 0))
    if len(doubtful):
        deviance[doubtful], status[doubtful] = _solve_in_runs(
            batch, samples[doubtful], points[doubtful], position_in_run=np.zeros_like(doubtful)
        )
    return deviance, status


def _solve_in_runs(batch: Batch, samples: Ints, points: Floats, position_in_run: Ints) -> tuple[Floats, Ints]:
    """Return each point's deviance and status, with one lane for each run. A run starts where its position is zero."""
    run_starts = np.flatnonzero(position_in_run == 0)
    run_lengths = np.diff(run_starts, append=len(position_in_run))
    # Runs are padded to one length. On CPU a second length would cost a compilation, and save no transfer.
    padded_length = 1 if batch.on_accelerator and run_lengths.max() == 1 else _LONGEST_RUN
    positions = np.arange(padded_length)

    deviance_parts = []
    status_parts = []
    for first_run in range(0, len(run_starts), _RUNS_AT_ONCE):
        starts = run_starts[first_run : first_run + _RUNS_AT_ONCE]
        lengths = run_lengths[first_run : first_run + _RUNS_AT_ONCE]
        runs = points.take(starts[:, None] + positions, axis=0, mode="clip")
        deviance, status = batch.run(_solve_run, samples[starts], runs, lengths, blocks=2)

        is_real = positions < lengths[:, None]
        deviance_parts.append(deviance[is_real])
        status_parts.append(status[is_real])
    return np.concatenate(deviance_parts), np.concatenate(status_parts)


def _solve_near(model: Model, point: Floats, nearby_multiplier: Multiplier) -> DualSolution:
    """Solve the dual at a point, starting from a neighbouring problem's multiplier unless that is NaN."""
    dual = model.dual(point)
    return solve_dual(dual, admissible=model.equations.in_range(point), start=start_near(dual, nearby_multiplier))


class RayDeviances:
    """The deviance for a search along rays from the estimate, on the host.

    Each point's solve starts from the multiplier of the last point on its ray.
    """

    def __init__(self, batch: Batch, samples: Ints, columns: int) -> None:
        """`samples` holds each ray's problem in the batch, and the model has this many data `columns`."""
        ray_count = len(samples)
        self._batch = batch
        self._samples = samples
        self._last_distance = np.full(ray_count, np.nan)  # NaN unless the ray's last solve converged
        self._last_multiplier = Multiplier(
            size=np.zeros((ray_count, batch.data.units.groups)), data=np.zeros((ray_count, columns))
        )

    @np.errstate(all="ignore")
    def __call__(self, rays: Ints, distance: Floats, points: Floats) -> Floats:
        """Return the deviance at `points` (rays, p), which lie at these distances along these rays."""
        ratio = (distance / self._last_distance[rays])[:, None]
        ratio = np.where(np.abs(ratio - 1) < _NEIGHBOUR_SHARE_ON_A_RAY, ratio, np.nan)

        # To first order the data's multipliers grow as the distance, and the sample sizes' as its square.
        last = self._last_multiplier
        start = Multiplier(size=last.size[rays] * ratio**2, data=last.data[rays] * ratio)
        solution: DualSolution = run_step(_solve_near, self._batch, self._samples[rays], points, start, cost=DUAL_COST)

        self._last_distance[rays] = np.where(solution.status == Status.CONVERGED, distance, np.nan)
        last.size[rays] = solution.multiplier.size
        last.data[rays] = solution.multiplier.data
        return solution.deviance
