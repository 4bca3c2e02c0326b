"""A likelihood that the engine evaluates: its linearisation, its statuses, and the minimiser over nuisances."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    PerParameter,
    PerRow,
    PerSample,
    PerUnit,
    UnitColumns,
    divide,
)
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import correlation, invert, pseudo_inverse, rank, square_root
from elsurvey.engine.equations import Equations
from elsurvey.engine.joint import JointSolution, joint_newton
from elsurvey.engine.lanes import any_on_host, any_or_traced, on_lanes, on_rare_lanes, tree_where
from elsurvey.engine.model import Linearisation, Model, linearise, residual_columns
from elsurvey.engine.namespace import xp
from elsurvey.engine.profile import lbfgs_profile, newton_profile
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Problem
from elsurvey.likelihoods.base import Likelihood, Outcome
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df, unlimited
from elsurvey.likelihoods.support import DomainSupport, find_flat, parameter_status, varies
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import deviances
from elsurvey.runtime.steps import StepCost, run_step

# Below this many degrees of freedom r may rise and fall more than once, and the searches look further.
FEW_UNITS = 30
_STAGES = 40
_ONE_PASS_COST = StepCost(per_number=1.5e-8, per_call=0, compiling=0.6)
_JOINT_COST = StepCost(per_number=1e-7, per_call=1e-3, compiling=3.5)
_NESTED_COST = StepCost(per_number=5e-7, per_call=1e-2, compiling=4.0)


def split_space(
    covariance: Matrices, constraint: Matrices, rank_deficient: Mask | bool = False
) -> tuple[Matrices, Matrices]:
    """Directions that move `constraint @ coordinates` by one unit each, and directions that leave it alone.

    The first follow the Wald ellipsoid's ridge. The second are one standard deviation long, and zero where there is no
    variance. A `rank_deficient` likelihood lives on a curved surface, so it needs those directions too.
    """
    along, across = split_spaces(covariance, constraint[:, None], rank_deficient)
    return along[:, 0], across[:, 0]


def split_spaces(
    covariance: Matrices, constraints: Floats, rank_deficient: Mask | bool = False
) -> tuple[Floats, Floats]:
    """`split_space` for several constraints of each sample, which have the shape (samples, any, count, size)."""
    count, size = constraints.shape[2:]
    if count == size:
        inverse = invert(constraints.reshape(-1, size, size)).reshape(constraints.shape)
        return xp.nan_to_num(inverse), np.zeros((*constraints.shape[:2], size, 0))

    def standardised(root: Floats) -> tuple[Floats, Floats]:
        seen = constraints @ root
        scale = divide(1, xp.linalg.norm(seen, axis=-1))
        return seen * scale[..., None], scale[..., None, :]

    root = square_root(covariance)[:, None]
    seen, scale = standardised(root)
    # A single row of unit length is its own pseudo-inverse.
    along = root @ (seen.mT if count == 1 else xp.linalg.pinv(seen, rtol=1e-13)) * scale
    floored = square_root(covariance, floor=1e-2 * xp.reshape(rank_deficient, (-1, 1)))
    root = floored[:, None]
    across = root @ xp.linalg.svd(standardised(root)[0])[2][..., count:, :].mT
    if needs_branch("singular covariance", singular := rank(floored @ floored.mT) < size):
        relative = divide(across, xp.linalg.norm(root, axis=-1, keepdims=True))
        _, lengths, turn = xp.linalg.svd(relative, full_matrices=False)
        across = tree_where(singular, across @ turn.mT * (lengths > 1e-7)[..., None, :], across)
    return along, across


def _row_squares(data: tuple[Equations, Floats], theta: Floats) -> Floats:
    """Σ (w g)² for each component."""
    equations, weight = data
    return ((equations.rows(theta) * weight[..., None, :]) ** 2).sum(axis=-1)


class ProfileLikelihood(Likelihood):
    """Works in the problem's coordinates, in which `centre` is the estimate."""

    uses_equations = np.ones(1, bool)
    centre: PerParameter
    minimum: PerSample

    def __init__(self, model: Model, problem: Problem, support: DomainSupport, weight: PerRow | None = None) -> None:
        """`weight` is that of the rows to which g applies. Only a calibrated design needs it."""
        self.problem, self.support, self.limits, self._weight = problem, support, problem.limits, weight
        self.size, self.components, count = problem.size, problem.components, len(problem.to_parameters)
        rows = (model.units.share if model.reduction is None else model.reduction.weight).shape[-1]
        self.batch = Batch(model, rows * (self.components + min(model.margins.width, 8)))
        self.centre, self.minimum = np.zeros((count, self.size)), np.zeros(count)
        self._linearise(support.with_problem(problem.status))
        if self.components > self.size:
            self._move_to_minimum()
        lost = (problem.status >= Status.NOT_CONVERGED) | (support.status >= Status.NOT_CONVERGED)
        self.estimate = xp.where(
            lost[:, None], np.nan, problem.estimate + xp.vecdot(problem.to_parameters, self.centre[:, None])
        )

    @property
    def model(self) -> Model:
        return self.batch.data

    @property
    def overidentification(self) -> tuple[int, float]:
        return self.components - self.size, float(self.minimum[0])

    def _run(self, step: Callable, samples: Ints, *arguments: Any, cost: StepCost, bulky: bool = False) -> Any:
        """Run `step(model, *arguments)` for each lane."""
        return run_step(
            step, self.batch, samples, *arguments, cost=cost, bulky=bulky, needs_autodiff=self.model.needs_autodiff
        )

    def _expansion(self) -> Linearisation:
        return self._run(linearise, np.arange(len(self.centre)), self.centre, cost=_ONE_PASS_COST)

    def _linearise(self, status: Ints) -> None:
        problem, local = self.problem, self._expansion()
        self.df = xp.maximum(self.support.df - local.margin_rank, 0)
        jacobian, self.equation_variance = problem.with_secants(local.jacobian), local.variance
        if self.components == self.size:
            inverse = invert(jacobian)
        else:
            weighted = jacobian.mT @ pseudo_inverse(local.variance)
            inverse = invert(weighted @ jacobian) @ weighted
        self.coordinate_covariance = xp.nan_to_num(inverse @ local.variance @ inverse.mT)
        self.sensitivity = -problem.to_parameters @ inverse
        variance = xp.vecdot(self.sensitivity @ local.variance, self.sensitivity)
        flat = find_flat(self.sensitivity, variance, local.scale, problem.magnitude)
        explained: Mask | bool = False
        if self._weight is not None and self.support.sample.is_calibrated and any_or_traced(flat):
            equations = problem.equations()
            batch = Batch((equations, self._weight), self._weight.shape[-1])
            squares = run_step(
                _row_squares,
                batch,
                np.arange(len(self.centre)),
                self.centre,
                cost=_ONE_PASS_COST,
                needs_autodiff=equations.needs_autodiff,
            )
            explained = varies(self.sensitivity, squares, problem.magnitude)
        self.status, self._flat = parameter_status(status, variance, flat, explained, self.df), flat
        if self.size == flat.shape[1] and any_or_traced(flat):
            fixed = flat & ~xp.any(problem.to_parameters * ~np.eye(self.size, dtype=bool), axis=(1, 2))[:, None]
            self.coordinate_covariance = self.coordinate_covariance * (~fixed[:, :, None] & ~fixed[:, None, :])

    def _move_to_minimum(self) -> None:
        status = self.status.max(axis=1)
        if any_or_traced(sound := status == Status.CONVERGED):
            self.centre, self.minimum = on_lanes(
                sound, self._lowest, (np.arange(len(sound)),), (self.centre, self.minimum)
            )
            self._linearise(xp.where(xp.isfinite(self.minimum), status, Status.NOT_CONVERGED))

    def _lowest(self, samples: Ints) -> tuple[Floats, Floats]:
        point, found = self.minimise(
            samples, self.centre[samples], square_root(self.coordinate_covariance[samples], 1e-10)
        )
        return point, found.value

    @functools.cached_property
    def _covariance(self) -> Matrices:
        return self.problem.to_parameters @ self.coordinate_covariance @ self.problem.to_parameters.mT

    @property
    def covariance(self) -> Matrices:
        return self._covariance

    @functools.cached_property
    def rank_deficient(self) -> Mask:
        """Whether the units cannot tell all the equations apart, so that r is finite on a curved surface alone."""
        return (rank(self.equation_variance) < self.components) & (
            (self.df < self.components) | (not self.problem.flat)
        )

    def _equation_columns(self) -> UnitColumns:
        columns = self._run(residual_columns, np.arange(len(self.centre)), self.centre, cost=_ONE_PASS_COST, bulky=True)
        return xp.stack([self.support.sample.centred(column) for column in columns.swapaxes(0, 1)], axis=1)

    @functools.cached_property
    def _columns(self) -> UnitColumns:
        """The linearised columns. A quantile's is in its coordinate, and not in its own units."""
        return xp.nan_to_num(self.sensitivity @ self._equation_columns()) * ~self._flat[..., None]

    @property
    def _slopes(self) -> PerParameter:
        return xp.ones_like(self.estimate)

    @functools.cached_property
    def influence(self) -> Influence:
        columns = self._columns * self._slopes[..., None]
        limits, no_size = (
            unlimited(self.estimate) if self.limits is None else self.limits,
            np.full(self.estimate.shape, np.nan),
        )
        natural = unlimited(self.estimate) if self.problem.quantiles else limits
        return Influence(
            self.estimate, self.status, self.status, columns, columns, limits, natural, no_size, self.support, self.df
        )

    @property
    def has_rigid_combination(self) -> bool:
        return bool(1 < self.components <= self.df[0] and rank(self.equation_variance)[0] < self.components)

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        return self.support.pool.units, self._columns[:, j]

    def effective_df(self, index: Index) -> PerSample:
        if not self.support.mode.estimates_df:
            return 1.0 * self.df
        return joint_effective_df(self._columns[:, list(index)], self.support.pool, self.df)

    def _deviances(self, samples: Ints, points: Floats) -> Outcome:
        return Outcome(*deviances(self.batch, samples, points, lambda: correlation(self.coordinate_covariance)[1]))

    def minimise(self, samples: Ints, start: Floats, nuisance: Floats) -> tuple[Floats, Outcome]:
        """The least r over the span of `nuisance` (lanes, coordinates, any), and where. No minimum is subtracted."""
        if not nuisance.shape[-1]:
            return start, self._deviances(samples, start)
        nuisance = self.widened(nuisance)
        fast = self.joint(samples, start, xp.zeros_like(start), nuisance, np.full(len(start), -1.0))
        found = (
            fast.theta,
            xp.where(fast.converged, fast.deviance, np.nan),
            xp.where(fast.converged, Status.CONVERGED, Status.NOT_CONVERGED),
        )
        # Nested solves cannot follow a surface: every trial point is off it.
        rest = ~fast.converged & ~self.rank_deficient[samples]
        point, deviance, status = on_rare_lanes(rest, self._safeguarded, (samples, start, nuisance), found)
        return point, Outcome(deviance, status)

    def joint(
        self, samples: Ints, start: Floats, direction: Floats, nuisance: Floats | None, threshold: Floats
    ) -> JointSolution:
        """`joint_newton` for each lane. One that is rank_deficient has no other method, so it tries again in stages."""
        found = self._run(
            joint_newton, samples, start, direction, nuisance, threshold, np.ones(len(samples), int), cost=_JOINT_COST
        )
        if nuisance is not None and any_on_host(failed := ~found.converged & self.rank_deficient[samples]):
            rest = np.flatnonzero(failed)
            start, direction = self.centre[samples], direction + start - self.centre[samples]
            arguments = (array[rest] for array in (start, direction, nuisance, threshold))
            staged = self._run(joint_newton, samples[rest], *arguments, np.full(len(rest), _STAGES), cost=_NESTED_COST)
            for field, retried in zip(found, staged):
                field[rest] = retried
        return found

    def widened(self, nuisance: Floats) -> Floats:
        """Zero columns up to a square, so that all profiles of a model share compiled code."""
        return xp.pad(nuisance, ((0, 0), (0, 0), (0, self.size - nuisance.shape[-1])))

    def _safeguarded(self, samples: Ints, start: Floats, nuisance: Floats) -> tuple[Floats, Floats, Ints]:
        point, deviance, status = self._run(newton_profile, samples, start, nuisance, cost=_NESTED_COST)
        if len(stalled := np.flatnonzero(status == Status.NOT_CONVERGED)):
            restart = self.batch.run(lbfgs_profile, samples[stalled], point[stalled], nuisance[stalled])
            retry = self._run(newton_profile, samples[stalled], restart, nuisance[stalled], cost=_NESTED_COST)
            point[stalled], deviance[stalled], status[stalled] = retry
        if len(edge := np.flatnonzero(status == Status.RANGE_END)):
            # The minimum is on the edge of the range, where r jumps to infinity and derivatives are no guide.
            def objective(lanes: Ints, points: Floats) -> Floats:
                return self._deviances(samples[edge][lanes], points).value

            for scale in (1, 0.1):
                point[edge], deviance[edge] = pattern_search(objective, point[edge][:, None], scale * nuisance[edge])
        return point, xp.where(status == Status.NOT_CONVERGED, np.nan, deviance), status

    def above_minimum(self, samples: Ints, found: Outcome) -> Outcome:
        return Outcome(xp.maximum(found.value - self.minimum[samples], 0), found.status)
