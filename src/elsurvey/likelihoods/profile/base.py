"""A likelihood that the engine evaluates: its linearisation, its statuses, and the minimiser over nuisances.

See "How ends and profiles are found" in docs/method.md.

A domain's *pool* is the units that carry its variance.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    Numbers,
    PerParameter,
    PerRow,
    PerSample,
    PerUnit,
    UnitColumns,
)
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import correlation, invert, pseudo_inverse, rank, square_root
from elsurvey.engine.equations import Equations
from elsurvey.engine.joint import JointSolution, joint_newton
from elsurvey.engine.lanes import any_on_host, any_or_traced, on_lanes, on_rare_lanes
from elsurvey.engine.model import Linearisation, Model, linearise, residual_columns
from elsurvey.engine.namespace import xp
from elsurvey.engine.profile import lbfgs_profile, newton_profile
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Problem
from elsurvey.likelihoods.base import Likelihood, Outcome
from elsurvey.likelihoods.influence import Index, Influence, joint_effective_df, unlimited
from elsurvey.likelihoods.support import DomainSupport, has_no_variance, parameter_status, varies_between_rows
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.deviances import deviances
from elsurvey.runtime.steps import StepCost, run_step

# Below this many degrees of freedom r may rise and fall more than once, and the searches look further.
FEW_UNITS = 30
# The stages in which joint Newton approaches its goal on a second try.
_STAGES = 40
# The most calibration columns that count towards the size of a lane.
_COUNTED_MARGINS = 8
_ONE_PASS_COST = StepCost(per_number=1.5e-8, per_call=0, compiling=0.6)
_JOINT_COST = StepCost(per_number=1e-7, per_call=1e-3, compiling=3.5)
_NESTED_COST = StepCost(per_number=5e-7, per_call=1e-2, compiling=4.0)

Result = TypeVar("Result")


def _row_squares(data: tuple[Equations, Floats], theta: Floats) -> Floats:
    """Return Σ (w g)² for each component of g. `data` holds the equations and the rows' weights."""
    equations, weight = data
    return ((equations.rows(theta) * weight[..., None, :]) ** 2).sum(axis=-1)


class ProfileLikelihood(Likelihood):
    """The likelihood of a model's estimating equations, in which the parameters that are left out are profiled out.

    It works in the problem's coordinates: `size` of them, for the parameters and any nuisance, with `components`
    equations. They are zero at the problem's own solution. With spare equations the estimate is instead the point
    `centre` at which r is least, and that `minimum` is subtracted from every deviance.

    `weight` is that of the rows to which g applies. Calibrated designs and quantiles need it.
    """

    uses_equations = np.ones(1, bool)
    centre: PerParameter  # (samples, size): the estimate, in the coordinates
    minimum: PerSample  # r at the centre
    equation_variance: Matrices  # V, the variance of Ĝ
    coordinate_covariance: Matrices  # (samples, size, size)
    sensitivity: Matrices  # (samples, p, components): ∂θ̂/∂Ĝ

    def __init__(self, model: Model, problem: Problem, support: DomainSupport, weight: PerRow | None = None) -> None:
        self.problem = problem
        self.support = support
        self.limits = problem.limits
        self.size = problem.size
        self.components = problem.components
        self._weight = weight

        # Equations that are reduced already have an entry for each unit, and the others have one for each row.
        per_entry = model.units.share if model.reduction is None else model.reduction.weight
        column_count = self.components + min(model.margins.width, _COUNTED_MARGINS)
        self.batch = Batch(model, per_entry.shape[-1] * column_count)

        sample_count = len(problem.to_parameters)
        self.centre = np.zeros((sample_count, self.size))
        self.minimum = np.zeros(sample_count)
        self._linearise(support.combined_status(problem.status))
        if self.components > self.size:
            self._move_to_minimum()

        has_no_estimate = support.has_no_estimate(problem.status)[:, None]
        estimate = problem.estimate + xp.vecdot(problem.to_parameters, self.centre[:, None])
        self.estimate = xp.where(has_no_estimate, np.nan, estimate)

    @property
    def model(self) -> Model:
        return self.batch.data

    @property
    def overidentification(self) -> tuple[int, float]:
        return self.components - self.size, float(self.minimum[0])

    @property
    def _all_samples(self) -> Ints:
        return np.arange(len(self.centre))

    def _run(
        self,
        step: Callable[..., Result],
        samples: Ints,
        *arguments: Numbers | None,
        cost: StepCost,
        bulky: bool = False,
    ) -> Result:
        """Run `step(model, *arguments)` for each lane, in NumPy or compiled. A `bulky` step returns large arrays."""
        return run_step(
            step, self.batch, samples, *arguments, cost=cost, bulky=bulky, needs_autodiff=self.model.needs_autodiff
        )

    # The linearisation.

    def _linearisation(self) -> Linearisation:
        """Return the terms of r ≈ Ĝ' V⁻¹ Ĝ at the centre."""
        return self._run(linearise, self._all_samples, self.centre, cost=_ONE_PASS_COST)

    def _linearise(self, sample_status: Ints) -> None:
        """Set the df, the variances, the sensitivity and each parameter's status, from the model at the centre.

        With J the Jacobian of Ĝ, the coordinates' covariance is J⁻¹ V J⁻¹'. With spare equations, (J'V⁻¹J)⁻¹ J'V⁻¹
        takes the place of J⁻¹.
        """
        problem = self.problem
        linearisation = self._linearisation()
        self.df = xp.maximum(self.support.df - linearisation.margin_rank, 0)
        self.equation_variance = linearisation.variance

        jacobian = problem.with_secants(linearisation.jacobian)
        if self.components == self.size:
            inverse = invert(jacobian)
        else:
            weighted = jacobian.mT @ pseudo_inverse(self.equation_variance)
            inverse = invert(weighted @ jacobian) @ weighted
        self.coordinate_covariance = xp.nan_to_num(inverse @ self.equation_variance @ inverse.mT)
        self.sensitivity = -problem.to_parameters @ inverse

        variance = xp.vecdot(self.sensitivity @ self.equation_variance, self.sensitivity)
        no_variance = has_no_variance(self.sensitivity, variance, linearisation.scale, problem.magnitude)
        self._no_variance = no_variance
        self.status = parameter_status(sample_status, variance, no_variance, self._explained_by_margins(), self.df)

        # Where each parameter is a coordinate of its own, the rounding error that stands for its variance is cleared.
        if self.size == no_variance.shape[1] and any_or_traced(no_variance):
            mixes_coordinates = xp.any(problem.to_parameters * ~np.eye(self.size, dtype=bool), axis=(1, 2))
            is_fixed = no_variance & ~mixes_coordinates[:, None]
            self.coordinate_covariance = self.coordinate_covariance * (~is_fixed[:, :, None] & ~is_fixed[:, None, :])

    def _explained_by_margins(self) -> Mask | bool:
        """On a calibrated design, find the parameters whose rows vary. If one has no variance, the margins fix it."""
        if self._weight is None or not self.support.sample.is_calibrated or not any_or_traced(self._no_variance):
            return False
        equations = self.problem.equations()
        row_squares = run_step(
            _row_squares,
            Batch((equations, self._weight), self._weight.shape[-1]),
            self._all_samples,
            self.centre,
            cost=_ONE_PASS_COST,
            needs_autodiff=equations.needs_autodiff,
        )
        return varies_between_rows(self.sensitivity, row_squares, self.problem.magnitude)

    def _move_to_minimum(self) -> None:
        """With spare equations, move the centre to where r is least, and linearise again there."""
        sample_status = self.status.max(axis=1)
        is_sound = sample_status == Status.CONVERGED
        if not any_or_traced(is_sound):
            return
        samples = np.arange(len(is_sound))
        self.centre, self.minimum = on_lanes(is_sound, self._find_minimum, (samples,), (self.centre, self.minimum))
        self._linearise(xp.where(xp.isfinite(self.minimum), sample_status, Status.NOT_CONVERGED))

    def _find_minimum(self, samples: Ints) -> tuple[Floats, Floats]:
        """Return the coordinates at which r is least in each of these samples, and r there."""
        start = self.centre[samples]
        all_directions = square_root(self.coordinate_covariance[samples], floor=1e-10)
        point, least = self.minimise(samples, start, all_directions)
        return point, least.value

    @functools.cached_property
    def _unscaled_covariance(self) -> Matrices:
        """The parameters' covariance, before `_coordinate_slopes` put a quantile's into its own units."""
        return self.problem.to_parameters @ self.coordinate_covariance @ self.problem.to_parameters.mT

    @property
    def covariance(self) -> Matrices:
        return self._unscaled_covariance

    @functools.cached_property
    def rank_deficient(self) -> Mask:
        """Where the units cannot tell all the equations apart, so that r is finite on a curved surface alone.

        Equations that bind the parameters linearly, as shares that sum to one, do not count if there are df enough.
        """
        are_dependent = rank(self.equation_variance) < self.components
        return are_dependent & ((self.df < self.components) | (not self.problem.binds_linearly))

    @property
    def has_rigid_combination(self) -> bool:
        return bool(1 < self.components <= self.df[0] and rank(self.equation_variance)[0] < self.components)

    # The linearised columns.

    def _equation_columns(self) -> UnitColumns:
        """Return the column of each component of g, less its fit on any margins, and centred in every stratum."""
        columns = self._run(residual_columns, self._all_samples, self.centre, cost=_ONE_PASS_COST, bulky=True)
        return xp.stack([self.support.sample.centred(column) for column in columns.swapaxes(0, 1)], axis=1)

    @functools.cached_property
    def _unscaled_columns(self) -> UnitColumns:
        """The parameters' linearised columns. A quantile's is in its coordinate, and not in its own units."""
        return xp.nan_to_num(self.sensitivity @ self._equation_columns()) * ~self._no_variance[..., None]

    @property
    def _coordinate_slopes(self) -> PerParameter:
        """The factors that put the unscaled columns into the parameters' own units. Only quantiles need any."""
        return xp.ones_like(self.estimate)

    @functools.cached_property
    def influence(self) -> Influence:
        """The linearised columns, which here also serve in place of the jackknife's."""
        columns = self._unscaled_columns * self._coordinate_slopes[..., None]
        limits = unlimited(self.estimate) if self.limits is None else self.limits
        return Influence(
            estimate=self.estimate,
            status=self.status,
            linear_status=self.status,
            linear=columns,
            columns=columns,
            limits=limits,
            # A quantile may lie beyond the sample's own range.
            natural_limits=unlimited(self.estimate) if self.problem.quantiles else limits,
            kish_size=np.full(self.estimate.shape, np.nan),
            support=self.support,
            df=self.df,
        )

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        return self.support.pool.units, self._unscaled_columns[:, j]

    def effective_df(self, index: Index) -> PerSample:
        if not self.support.mode.estimates_df:
            return 1.0 * self.df
        return joint_effective_df(self._unscaled_columns[:, list(index)], self.support.pool, self.df)

    # The deviance, and its minimum over nuisance directions.

    def _deviances(self, samples: Ints, points: Floats) -> Outcome:
        """Return r at each lane's point, which gives every coordinate. The `minimum` is not subtracted."""

        def coordinate_spread() -> Floats:
            _, spread = correlation(self.coordinate_covariance)
            return spread

        return Outcome(*deviances(self.batch, samples, points, coordinate_spread))

    def _above_minimum(self, samples: Ints, deviance: Outcome) -> Outcome:
        """Subtract each sample's least r, which is not zero if there are spare equations."""
        return Outcome(xp.maximum(deviance.value - self.minimum[samples], 0), deviance.status)

    def minimise(self, samples: Ints, start: Floats, nuisance: Floats) -> tuple[Floats, Outcome]:
        """Minimise r from `start` over the span of `nuisance` (lanes, coordinates, any).

        Return the point that is reached, and r there. The `minimum` is not subtracted.
        """
        if not nuisance.shape[-1]:
            return start, self._deviances(samples, start)

        # A negative threshold tells joint Newton to minimise where it stands.
        nuisance = self._padded_to_square(nuisance)
        newton = self._joint_newton(samples, start, xp.zeros_like(start), nuisance, np.full(len(start), -1.0))
        deviance = xp.where(newton.converged, newton.deviance, np.nan)
        status = xp.where(newton.converged, Status.CONVERGED, Status.NOT_CONVERGED)

        # Nested solves cannot follow a surface: every trial point is off it.
        is_retried = ~newton.converged & ~self.rank_deficient[samples]
        point, deviance, status = on_rare_lanes(
            is_retried, self._minimise_safely, (samples, start, nuisance), (newton.theta, deviance, status)
        )
        return point, Outcome(deviance, status)

    def _padded_to_square(self, nuisance: Floats) -> Floats:
        """Add zero columns to the nuisance directions, so that all profiles of a model share compiled code."""
        return xp.pad(nuisance, ((0, 0), (0, 0), (0, self.size - nuisance.shape[-1])))

    def _joint_newton(
        self, samples: Ints, start: Floats, direction: Floats, nuisance: Floats | None, threshold: Floats
    ) -> JointSolution:
        """Move each lane from `start` along `direction` to where r, minimised over `nuisance`, reaches the threshold.

        A rank-deficient lane has no other method, so if it fails it tries again from the estimate, in stages.
        """
        one_stage = np.ones(len(samples), int)
        solution = self._run(joint_newton, samples, start, direction, nuisance, threshold, one_stage, cost=_JOINT_COST)
        if nuisance is None:
            return solution
        is_retried = ~solution.converged & self.rank_deficient[samples]
        if not any_on_host(is_retried):
            return solution

        lanes = np.flatnonzero(is_retried)
        centre = self.centre[samples]
        from_centre = direction + start - centre
        staged = self._run(
            joint_newton,
            samples[lanes],
            centre[lanes],
            from_centre[lanes],
            nuisance[lanes],
            threshold[lanes],
            np.full(len(lanes), _STAGES),
            cost=_NESTED_COST,
        )
        for field, staged_field in zip(solution, staged):
            field[lanes] = staged_field
        return solution

    def _minimise_safely(self, samples: Ints, start: Floats, nuisance: Floats) -> tuple[Floats, Floats, Ints]:
        """Minimise on the host, with a full solve of the dual at each trial. Return the point, r and the status."""
        point, deviance, status = self._run(newton_profile, samples, start, nuisance, cost=_NESTED_COST)

        # Where Newton's method stalls, L-BFGS finds it a better start.
        stalled = np.flatnonzero(status == Status.NOT_CONVERGED)
        if len(stalled):
            restart = self.batch.run(lbfgs_profile, samples[stalled], point[stalled], nuisance[stalled])
            retry = self._run(newton_profile, samples[stalled], restart, nuisance[stalled], cost=_NESTED_COST)
            point[stalled], deviance[stalled], status[stalled] = retry

        # On the edge of the range r jumps to infinity, and derivatives are no guide. A wide and a fine search follow.
        on_edge = np.flatnonzero(status == Status.RANGE_END)
        if len(on_edge):

            def objective(lanes: Ints, points: Floats) -> Floats:
                return self._deviances(samples[on_edge][lanes], points).value

            for scale in (1, 0.1):
                starts = point[on_edge][:, None]
                point[on_edge], deviance[on_edge] = pattern_search(objective, starts, scale * nuisance[on_edge])
        return point, xp.where(status == Status.NOT_CONVERGED, np.nan, deviance), status
