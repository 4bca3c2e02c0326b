"""The likelihood of an estimand's parameters on each of many samples: what intervals, tests and regions ask of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from elsurvey.likelihoods.influence import Index, Influence, unlimited
from elsurvey.likelihoods.ray_jumps import tie_finder
from elsurvey.likelihoods.thresholds import Reference, hotelling


class Outcome(NamedTuple):
    value: Floats
    status: Ints


def unsolved(lanes: int) -> Outcome:
    return Outcome(np.full(lanes, np.nan), np.full(lanes, Status.NOT_CONVERGED.value))


def outcome_of(deviance: Floats) -> Outcome:
    status = xp.where(xp.isinf(deviance), Status.OUTSIDE_HULL, Status.CONVERGED)
    return Outcome(deviance, xp.where(xp.isnan(deviance), Status.NOT_CONVERGED, status))


def retry_on_host(found: Outcome, failed: Mask, safely: Callable[..., Outcome], *arrays: Any) -> Outcome:
    """The lanes that `failed` take the slow, safe route on the host. A kernel leaves them not converged."""
    return on_rare_lanes(failed, safely, arrays, tree_where(failed, unsolved(len(failed)), found))


class Likelihood:
    """Subclasses supply the attributes and `_profile`. A lane is a sample and a point, and lanes are batched."""

    estimate: PerParameter
    status: Ints  # (samples, p)
    df: Ints
    limits: Floats | None = None
    crossing_tolerance = 1e-13
    uses_equations: Mask = np.zeros(1, bool)  # where the deviance needs the equations, and not only their columns
    is_searched = False  # whether one point's deviance takes many trial points
    is_pooled_quantile = False
    is_convex = False  # whether every region is known to be
    casts_own_intervals = True  # whether a region's shadows are the parameters' intervals at its threshold

    @property
    def is_discrete(self) -> Mask:
        """Where the one parameter is a proportion, a quantile or a function of them, which no column describes well."""
        return np.zeros(1, bool)

    @property
    def linear_status(self) -> Ints:
        """The status of the linearised variance, which is all that `se` and the rival methods rest on."""
        return self.status

    @property
    def influence(self) -> Influence:
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        return ()

    def note_on(self, values: Floats) -> str:
        """What a user must hear of this null value."""
        return ""

    @property
    def overidentification(self) -> tuple[int, float]:
        """The number of spare equations, and the first sample's least deviance."""
        return 0, 0

    @property
    def miss_chances(self) -> Floats | None:
        """For one quantile: the chances that the whole sample lies above it, and below it, as (samples, 2)."""
        return None

    @property
    def is_heaped(self) -> Mask:
        """Whether it is a quantile that ties hold still for more than a standard error, so that its ends jump."""
        return np.zeros(1, bool)

    def woodruff_ends(self, critical: PerSample) -> Floats:
        """For one quantile: the ends that lie this many standard errors of the distribution function away."""
        raise ElsurveyError(
            'method="woodruff" is for quantiles only, neither standardised nor derived. Use "el" or "wald".'
        )

    @property
    def has_rigid_combination(self) -> bool:
        """Whether the first sample has units enough, and yet a combination of the equations has no variance."""
        return False

    def effective_df(self, index: Index) -> PerSample:
        """The degrees of freedom of the threshold for these parameters together."""
        return 1.0 * self.df

    def free(self, index: Index) -> Ints:
        """How many of these parameters can vary apart from the others."""
        random = self.status[:, list(index)] != Status.EXACT
        return rank(self.covariance[:, list(index)][:, :, list(index)] * random[..., None] * random[:, None])

    def inverts_variance(self, index: Index) -> bool:
        """Whether the first sample's deviance of these parameters does, which takes many units."""
        return True

    def shape(self, index: Index) -> Matrices:
        """A matrix S with which the deviance is roughly d'S⁻¹d. It guides the searches."""
        return self.covariance[:, list(index)][:, :, list(index)]

    def limits_of(self, index: Index) -> Floats:
        """The range of these parameters when they are taken together."""
        return (unlimited(self.estimate) if self.limits is None else self.limits)[:, list(index)]

    def reference(self, index: Index, free: Ints | int, mode: Mode) -> Reference:
        """The distribution of the deviance of these parameters together, of which some number are free."""
        return hotelling(free, self.effective_df(index), mode)

    @functools.cached_property
    def marginal_df(self) -> PerParameter:
        return xp.stack([self.effective_df((j,)) for j in range(self.estimate.shape[1])], axis=1)

    def traceable(self) -> Callable[[Floats], Floats] | None:
        """The first sample's deviance of all parameters as a JAX function, where there is one."""
        return None

    @property
    def covariance(self) -> Matrices:
        raise NotImplementedError

    @property
    def variance(self) -> PerParameter:
        return diagonal(self.covariance)

    @functools.cached_property
    def se(self) -> PerParameter:
        se = xp.sqrt(xp.maximum(self.variance, 0))
        return xp.where(
            self.linear_status == Status.EXACT, 0, xp.where(self.linear_status >= FIRST_FAILURE, np.nan, se)
        )

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        raise NotImplementedError

    def resampled(self, j: int) -> tuple[Units, PerUnit]:
        """The units and the column of u that a bootstrap threshold for parameter j resamples."""
        return self.influence.pool.units, self.influence.columns[:, j]

    def joint_status(self, index: Index) -> Ints:
        """For each sample: the worst failure among these parameters, EXACT if all are, else CONVERGED."""
        own = self.status[:, list(index)]
        return xp.where(own.max(axis=1) >= FIRST_FAILURE, own.max(axis=1), own.min(axis=1))

    def profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """r with the parameters in `index` held at `values` (lanes, len(index)), minimised over the rest."""
        status = xp.where(xp.isnan(values).any(axis=1), Status.INVALID_INPUT, self.joint_status(index)[samples])
        estimate = self.estimate[:, list(index)][samples]
        excluded = xp.isinf(values).any(axis=1)
        if any_or_traced(exact := self.status[:, list(index)] == Status.EXACT):
            excluded = excluded | (exact[samples] & ~xp.isclose(values, estimate, rtol=1e-9, atol=0)).any(axis=1)
            values = xp.where(exact[samples], estimate, values)
        status = xp.where(excluded & (status < FIRST_FAILURE), Status.OUTSIDE_HULL, status)
        known = xp.where(status == Status.OUTSIDE_HULL, np.inf, xp.where(status == Status.EXACT, 0, np.nan))
        return on_lanes(
            status == Status.CONVERGED,
            lambda samples, values: self._profile(samples, index, values),
            (samples, values),
            Outcome(known, status),
        )

    def ties(self, j: int) -> Floats | None:
        """If parameter j is a quantile, each sample's tied values, at which r jumps, and then infinities."""
        return None

    def _reach(self, samples: Ints, index: Index, directions: Floats, threshold: Floats) -> tuple[Floats, Floats]:
        """Along each ray, the distance to Wald's boundary and to the end of the range."""
        precision = pseudo_inverse(self.shape(index))[samples]
        guess = xp.sqrt(
            divide(xp.minimum(threshold, 1e4), xp.einsum("li,lij,lj->l", directions, precision, directions))
        )
        room = (self.limits_of(index) - self.estimate[:, list(index), None])[samples]
        room = xp.where(directions > 0, room[..., 1], room[..., 0]) / xp.where(directions == 0, 1, directions)
        return guess, xp.where(directions == 0, np.inf, room).min(axis=1)

    def crossings(self, samples: Ints, index: Index, directions: Floats, threshold: Floats) -> Outcome:
        """How far along each direction from the estimate the profile deviance reaches the threshold."""
        origin = self.estimate[:, list(index)][samples]

        def deviance(rays: Ints, distance: Floats) -> Floats:
            return self.profile(samples[rays], index, origin[rays] + distance[:, None] * directions[rays]).value

        guess, limit = self._reach(samples, index, directions, threshold)
        jumps = (
            None if is_traced(guess, limit) else tie_finder([self.ties(j) for j in index], samples, origin, directions)
        )
        return Outcome(
            *find_crossings(deviance, threshold, guess, limit, tolerance=self.crossing_tolerance, jump_within=jumps)
        )

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        found = unsolved(len(samples))
        for j in np.unique(parameters).tolist():
            own = np.flatnonzero(parameters == j)
            distance, status = self.crossings(samples[own], (j,), signs[own, None], threshold[own])
            ends = self.estimate[samples[own], j] + signs[own] * distance
            found = Outcome(assign(found.value, own, ends), assign(found.status, own, status))
        return found

    def ends(self, threshold: Floats, only: int | None = None) -> Outcome:
        """The intervals, (samples, p, 2), of all parameters or `only` one. Thresholds broadcast to (samples, p)."""
        # Like ends go together: on skewed data one side takes longer, and a block waits for its slowest lane.
        shape = (2, *self.status.shape[::-1])
        sides, parameters, samples = np.indices(shape).reshape(3, -1)
        status: Numbers
        status, estimate, thresholds = (
            xp.broadcast_to(xp.broadcast_to(own, self.status.shape).T, shape).ravel()
            for own in (self.status, self.estimate, threshold)
        )
        found = on_lanes(
            (status == Status.CONVERGED) & (True if only is None else parameters == only),
            self._ends,
            (samples, parameters, 2.0 * sides - 1, thresholds),
            Outcome(xp.where(status == Status.EXACT, estimate, np.nan), status),
        )
        ends, status = found.value.reshape(shape).T, found.status.reshape(shape).T
        if self.limits is not None:
            ends = _within(Outcome(ends, status), self.limits[..., None, :])
        return Outcome(ends, status.max(axis=-1))

    def ends_at(self, j: int, signs: Floats, thresholds: Floats) -> Floats:
        """Many ends of one parameter, which has an interval, in the first sample."""
        samples = np.zeros(len(signs), int)
        return _within(self._ends(samples, samples + j, signs, thresholds), self.limits_of((j,))[0])


def _within(ends: Outcome, limits: Floats) -> Floats:
    """A far quantile's infinite end lies beyond its limits, which are those of the sample."""
    return xp.where(ends.status == Status.UNBOUNDED, ends.value, xp.clip(ends.value, limits[..., 0], limits[..., 1]))


# A likelihood, and the position of one parameter in it.
Marginal = tuple[Likelihood, int]


class InfluenceLikelihood(Likelihood):
    """A likelihood whose estimates and linearised variance are those of given columns."""

    def __init__(self, influence: Influence) -> None:
        self._influence, self.estimate = influence, influence.estimate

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
