"""The likelihood of some parameters on each of many samples, which intervals, tests and regions all rest on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, Numbers, PerParameter, PerSample, PerUnit, divide
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import pseudo_inverse, rank
from elsurvey.engine.crossings import find_crossings
from elsurvey.engine.lanes import any_or_traced, assign, on_lanes, on_rare_lanes, tree_where
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import diagonal
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError
from elsurvey.likelihoods.influence import Index, Influence, submatrix, unlimited
from elsurvey.likelihoods.ray_jumps import tie_finder
from elsurvey.likelihoods.thresholds import Reference, hotelling

# A search starts from Wald's end for at most this threshold, which is 100 standard errors away.
LARGEST_STARTING_THRESHOLD = 1e4
# A value counts as that of an exact parameter within this relative tolerance.
_EXACT_TOLERANCE = 1e-9


class Outcome(NamedTuple):
    """What a solve gives for each lane: a deviance, an end or a distance, and its `Status`."""

    value: Floats
    status: Ints


def unsolved(lane_count: int) -> Outcome:
    """Return an outcome that is NaN and NOT_CONVERGED in every lane."""
    return Outcome(np.full(lane_count, np.nan), np.full(lane_count, Status.NOT_CONVERGED.value))


def outcome_of(deviance: Floats) -> Outcome:
    """Give deviances the statuses that their values imply: OUTSIDE_HULL if infinite, and NOT_CONVERGED if NaN."""
    status = xp.where(xp.isinf(deviance), Status.OUTSIDE_HULL, Status.CONVERGED)
    return Outcome(deviance, xp.where(xp.isnan(deviance), Status.NOT_CONVERGED, status))


def retry_on_host(outcome: Outcome, failed: Mask, solve_safely: Callable[..., Outcome], *arrays: Numbers) -> Outcome:
    """Replace the lanes of `outcome` that `failed` by `solve_safely(*arrays)`, a slow route that only the host takes.

    A kernel leaves those lanes NOT_CONVERGED.
    """
    return on_rare_lanes(failed, solve_safely, arrays, tree_where(failed, unsolved(len(failed)), outcome))


class Likelihood:
    """The deviance r(θ) of p parameters, on each sample of a batch.

    A subclass sets `estimate`, `status` and `df`, and supplies `covariance`, `influence` and `_profile`. Interval ends
    are then found by a bracketed search, unless it overrides `_ends` with something quicker.

    The solving methods work on many lanes at once. Their argument `samples` gives each lane's sample, and the other
    arrays have an entry or a row for each lane. An `index` gives the positions of some of the parameters.
    """

    estimate: PerParameter
    status: Ints  # (samples, p)
    df: Ints  # (samples,): the design's degrees of freedom
    limits: Floats | None = None  # (samples, p, 2): the parameters' range, if they have one
    crossing_tolerance = 1e-13  # of the bracketed search
    uses_equations: Mask = np.zeros(1, bool)  # where the deviance needs the equations, and not only their columns
    is_searched = False  # whether one point's deviance takes many trial points
    is_pooled_quantile = False  # whether it is one quantile that is pooled over imputations
    is_convex = False  # whether every region is known to be convex
    # Whether a region's shadows, or projections on the axes, are the parameters' intervals at its threshold.
    shadows_are_intervals = True

    # The linearised variance.

    @property
    def influence(self) -> Influence:
        """The parameters' columns, through which they can be joined with others or transformed."""
        raise NotImplementedError

    @property
    def covariance(self) -> Matrices:
        """The linearised covariance matrices, as (samples, p, p)."""
        raise NotImplementedError

    @property
    def variance(self) -> PerParameter:
        return diagonal(self.covariance)

    @property
    def linear_status(self) -> Ints:
        """The status of the linearised variance, which is all that `se` and the rival methods rest on."""
        return self.status

    @functools.cached_property
    def se(self) -> PerParameter:
        """The linearised standard errors: zero for an exact parameter, and NaN for one that failed."""
        se = xp.sqrt(xp.maximum(self.variance, 0))
        is_exact = self.linear_status == Status.EXACT
        return xp.where(is_exact, 0, xp.where(self.linear_status >= FIRST_FAILURE, np.nan, se))

    # The distribution of the deviance.

    def effective_df(self, index: Index) -> PerSample:
        """Return the degrees of freedom of the threshold for these parameters together."""
        return 1.0 * self.df

    @functools.cached_property
    def marginal_df(self) -> PerParameter:
        """The degrees of freedom of the threshold for each parameter alone."""
        return xp.stack([self.effective_df((j,)) for j in range(self.estimate.shape[1])], axis=1)

    def free_count(self, index: Index) -> Ints:
        """Count how many of these parameters can vary apart from the others: the rank of those that are not exact."""
        is_random = self.status[:, list(index)] != Status.EXACT
        return rank(submatrix(self.covariance, index) * is_random[..., None] * is_random[:, None])

    def reference(self, index: Index, free_count: Ints | int, mode: Mode) -> Reference:
        """Return the distribution of the deviance of these parameters together, of which `free_count` are free."""
        return hotelling(free_count, self.effective_df(index), mode)

    def inverts_variance(self, index: Index) -> bool:
        """Say whether the first sample's deviance of these parameters inverts their variance. That needs many df."""
        return True

    # The deviance.

    def joint_status(self, index: Index) -> Ints:
        """Return each sample's worst failure among these parameters, or else EXACT if all are exact, or CONVERGED."""
        status = self.status[:, list(index)]
        return xp.where(status.max(axis=1) >= FIRST_FAILURE, status.max(axis=1), status.min(axis=1))

    def profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return r with the parameters in `index` held at `values` (lanes, len(index)), minimised over the rest.

        This settles the lanes that need no solve, and gives the others to `_profile`.
        """
        status = xp.where(xp.isnan(values).any(axis=1), Status.INVALID_INPUT, self.joint_status(index)[samples])
        estimate = self.estimate[:, list(index)][samples]

        # No parameter can be infinite, and an exact one can only be at its estimate.
        is_impossible = xp.isinf(values).any(axis=1)
        is_exact = self.status[:, list(index)] == Status.EXACT
        if any_or_traced(is_exact):
            is_missed = is_exact[samples] & ~xp.isclose(values, estimate, rtol=_EXACT_TOLERANCE, atol=0)
            is_impossible = is_impossible | is_missed.any(axis=1)
            values = xp.where(is_exact[samples], estimate, values)
        status = xp.where(is_impossible & (status < FIRST_FAILURE), Status.OUTSIDE_HULL, status)

        known_deviance = xp.where(status == Status.OUTSIDE_HULL, np.inf, xp.where(status == Status.EXACT, 0, np.nan))
        return on_lanes(
            status == Status.CONVERGED,
            lambda samples, values: self._profile(samples, index, values),
            (samples, values),
            Outcome(known_deviance, status),
        )

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Solve for the deviance in lanes whose values are finite and whose parameters have not failed."""
        raise NotImplementedError

    def traceable(self) -> Callable[[Floats], Floats] | None:
        """Return the first sample's deviance of all the parameters as a JAX function, or None if there is none."""
        return None

    # Interval ends, and the boundaries of regions.

    def ends(self, threshold: Floats, only: int | None = None) -> Outcome:
        """Find the intervals of all the parameters, or of `only` one, at thresholds that broadcast to (samples, p).

        The ends have the shape (samples, p, 2). The status, (samples, p), is the worse of each interval's two ends'.
        """
        # There is one lane for each end. Like ends go together: on skewed data one side takes longer, and a block of
        # lanes waits for its slowest.
        sample_count, parameter_count = self.status.shape
        layout = (2, parameter_count, sample_count)
        sides, parameters, samples = np.indices(layout).reshape(3, -1)
        signs = 2.0 * sides - 1

        def by_lane(per_parameter: Numbers) -> Numbers:
            return xp.broadcast_to(xp.broadcast_to(per_parameter, self.status.shape).T, layout).ravel()

        status = by_lane(self.status)
        estimate = by_lane(self.estimate)
        thresholds = by_lane(threshold)

        # Both ends of an exact parameter are its estimate, and those of a failed one are NaN.
        is_wanted = True if only is None else parameters == only
        needs_solving = (status == Status.CONVERGED) & is_wanted
        without_solving = Outcome(xp.where(status == Status.EXACT, estimate, np.nan), status)
        solved = on_lanes(needs_solving, self._ends, (samples, parameters, signs, thresholds), without_solving)

        ends = solved.value.reshape(layout).T
        end_status = solved.status.reshape(layout).T
        if self.limits is not None:
            ends = _clipped(Outcome(ends, end_status), self.limits[..., None, :])
        return Outcome(ends, end_status.max(axis=-1))

    def ends_at(self, j: int, signs: Floats, thresholds: Floats) -> Floats:
        """Find an end of parameter j in the first sample for each sign and threshold. It must have an interval."""
        samples = np.zeros(len(signs), int)
        parameters = samples + j
        return _clipped(self._ends(samples, parameters, signs, thresholds), self.limits_of((j,))[0])

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find one end in each lane: the lower end of its parameter where the sign is −1, and the upper where it is 1.

        This is the bracketed search, which serves any likelihood.
        """
        ends, end_status = unsolved(len(samples))
        for j in np.unique(parameters).tolist():
            lanes = np.flatnonzero(parameters == j)
            distance, status = self.crossings(samples[lanes], (j,), signs[lanes, None], threshold[lanes])
            ends = assign(ends, lanes, self.estimate[samples[lanes], j] + signs[lanes] * distance)
            end_status = assign(end_status, lanes, status)
        return Outcome(ends, end_status)

    def crossings(self, samples: Ints, index: Index, directions: Floats, threshold: Floats) -> Outcome:
        """Find how far along each ray from the estimate the profile deviance reaches the threshold.

        `directions` has the shape (lanes, len(index)), and a distance is a multiple of its lane's direction.
        """
        origin = self.estimate[:, list(index)][samples]

        def deviance(rays: Ints, distance: Floats) -> Floats:
            return self.profile(samples[rays], index, origin[rays] + distance[:, None] * directions[rays]).value

        guess, limit = self._guess_and_limit(samples, index, directions, threshold)
        jump_within = None
        if not is_traced(guess, limit):
            jump_within = tie_finder([self.ties(j) for j in index], samples, origin, directions)
        distance, status = find_crossings(
            deviance, threshold, guess, limit, tolerance=self.crossing_tolerance, jump_within=jump_within
        )
        return Outcome(distance, status)

    def _guess_and_limit(
        self, samples: Ints, index: Index, directions: Floats, threshold: Floats
    ) -> tuple[Floats, Floats]:
        """Return each ray's distance to Wald's boundary, where a search starts, and to the end of the range."""
        precision = pseudo_inverse(self.quadratic_shape(index))[samples]
        starting_threshold = xp.minimum(threshold, LARGEST_STARTING_THRESHOLD)
        curvature = xp.einsum("li,lij,lj->l", directions, precision, directions)
        guess = xp.sqrt(divide(starting_threshold, curvature))

        to_limits = (self.limits_of(index) - self.estimate[:, list(index), None])[samples]
        to_limit_ahead = xp.where(directions > 0, to_limits[..., 1], to_limits[..., 0])
        limit_on_each_axis = to_limit_ahead / xp.where(directions == 0, 1, directions)
        return guess, xp.where(directions == 0, np.inf, limit_on_each_axis).min(axis=1)

    def quadratic_shape(self, index: Index) -> Matrices:
        """Return a matrix S with which the deviance of these parameters is roughly d'S⁻¹d. It guides the searches."""
        return submatrix(self.covariance, index)

    def limits_of(self, index: Index) -> Floats:
        """Return the range of these parameters when they are taken together, as (samples, len(index), 2)."""
        limits = unlimited(self.estimate) if self.limits is None else self.limits
        return limits[:, list(index)]

    # What proportions and quantiles add. The answers here are those of any other parameter.

    @property
    def is_discrete(self) -> Mask:
        """Where the one parameter is a proportion, a quantile or a function of them, which no column describes well."""
        return np.zeros(1, bool)

    @property
    def is_heaped(self) -> Mask:
        """Where the one parameter is a quantile that ties hold still for more than a standard error."""
        return np.zeros(1, bool)

    @property
    def miss_chances(self) -> Floats | None:
        """For one quantile, the chances that the whole sample lies above it and below it, as (samples, 2)."""
        return None

    def ties(self, j: int) -> Floats | None:
        """If parameter j is a quantile, return each sample's tied values, at which r jumps, padded with infinities."""
        return None

    # What the rival methods need.

    def woodruff_ends(self, critical: PerSample) -> Floats:
        """For one quantile, return the ends that lie `critical` standard errors of the distribution function away."""
        raise ElsurveyError(
            'method="woodruff" is for quantiles only, neither standardised nor derived. Use "el" or "wald".'
        )

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        """Return the units and the column of u that a bootstrap threshold for parameter j resamples."""
        return self.influence.pool.units, self.influence.columns[:, j]

    # What the user is told.

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that go with the fit, besides its statuses."""
        return ()

    def note_on_null(self, values: Floats) -> str:
        """Return a warning about this null value, or an empty string if it needs none."""
        return ""

    @property
    def overidentification(self) -> tuple[int, float]:
        """The number of spare equations, and the first sample's least deviance."""
        return 0, 0

    @property
    def has_rigid_combination(self) -> bool:
        """Whether the first sample has units enough, and yet a combination of the equations has no variance."""
        return False


def _clipped(ends: Outcome, limits: Floats) -> Floats:
    """Hold the ends within their limits, but for UNBOUNDED ones.

    A far quantile's infinite end lies beyond its limits, which are those of the sample.
    """
    return xp.where(ends.status == Status.UNBOUNDED, ends.value, xp.clip(ends.value, limits[..., 0], limits[..., 1]))


# One parameter's own likelihood, and the parameter's position in it.
Marginal = tuple[Likelihood, int]


class InfluenceLikelihood(Likelihood):
    """A likelihood that takes its estimates, linearised variance and notes from a given `Influence`."""

    def __init__(self, influence: Influence) -> None:
        self._influence = influence
        self.estimate = influence.estimate

    @property
    def influence(self) -> Influence:
        return self._influence

    @property
    def notes(self) -> tuple[str, ...]:
        return self._influence.notes

    @property
    def linear_status(self) -> Ints:
        return self._influence.linear_status

    @property
    def covariance(self) -> Matrices:
        return self._influence.covariance
