"""Smooth functions of a fit's parameters. The function becomes a coordinate, and the others are profiled out.

A *chart* is a change to coordinates in which a function of the parameters is itself a parameter. The *ridge* is the
line on which Wald's quadratic form is least, given the coordinates that are held. A *frame* has two sets of directions:
`along` moves the held coordinates on the ridge, and `across` leaves them alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, pytree, static
from elsurvey.engine.chart import Chart
from elsurvey.engine.conditioning import rank, square_root
from elsurvey.engine.minimise import least_squares
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.estimands.equation import parameter_names
from elsurvey.likelihoods.base import Index, Likelihood, Outcome, outcome_of
from elsurvey.likelihoods.influence import Influence
from elsurvey.likelihoods.parameters import DerivedParameters, Parameters
from elsurvey.likelihoods.profile.nonsmooth import DIRECT_SEARCH_TOLERANCE, NonSmoothLikelihood
from elsurvey.likelihoods.profile.smooth import SmoothLikelihood
from elsurvey.likelihoods.profile.spaces import Frame, split_space
from elsurvey.likelihoods.support import LOST_IN_ELIMINATION
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.functions import TracedFunction, trace_of_vector

# The function has a wanted value if it misses it by fewer standard errors than this.
_SOLVED = 1e-7


@pytree
class _SelectedOutputs:
    """Some outputs of a function. Its argument is θ followed by the positions of those outputs.

    The selection is data in this way so that every output shares compiled code.
    """

    function: TracedFunction
    parameter_count: int = static()

    def __call__(self, arguments: Floats) -> Floats:
        positions = jnp.round(jax.lax.stop_gradient(arguments[self.parameter_count :])).astype(int)
        return cast(Floats, self.function(arguments[: self.parameter_count])[positions])


class Derived(DerivedParameters):
    """The values of a user's function `f` of the parameters of `base`, in a single sample.

    A function of derived parameters is composed with theirs, so that `self.base` always has the equations.
    """

    separable = True

    def __init__(self, base: Parameters, f: Callable[..., Any], names: Sequence[str] | None) -> None:
        super().__init__()
        if not callable(f):
            raise ElsurveyError(f"derive takes a function of the parameter vector, not {f!r}.")
        self.base = base.base if isinstance(base, Derived) else base
        self.sample = base.sample

        def composed(theta: jax.Array) -> Any:
            return f(base.function(theta) if isinstance(base, Derived) else theta)

        function, output_count, keys = trace_of_vector(composed, len(self.base.names), "The function given to derive")
        self.function: TracedFunction = function
        self.names = parameter_names(names, output_count, "derived", keys)

        theta = self.base.estimate[0]
        self._values, self._gradient = self.function.value_and_gradient(theta)
        if np.isfinite(theta).all() and not (np.isfinite(self._values).all() and np.isfinite(self._gradient).all()):
            raise ElsurveyError("The function given to derive, or its derivative, is not finite at the estimate.")

    def on_sample(self, sample: Sample) -> "Derived":
        return Derived(self.base.on_sample(sample), self.function, self.names)

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        return self.function.at_points(self.base.reweighted(sample, weights))

    def _build(self, index: Index) -> Likelihood:
        """Build the profile likelihood of these outputs, or only the delta method's figures if they have none."""
        base, _ = self.base.likelihood(self.base.all_parameters)
        estimate = self._values[None, list(index)]
        gradient = np.nan_to_num(self._gradient[None, list(index)])
        delta = _DeltaMethod(base, estimate, gradient)
        if (delta.status != Status.CONVERGED).any():
            return delta
        if rank(delta.covariance)[0] < len(index):
            raise ElsurveyError(
                f"{list_for_message(self.names[j] for j in index)} are functions of one another, so they have no joint "
                "likelihood. Leave the redundant ones out."
            )

        function = _SelectedOutputs(self.function, len(self.base.names))
        if isinstance(base, NonSmoothLikelihood):
            return _NonSmoothDerived(base, estimate, gradient, function, index)
        assert isinstance(base, SmoothLikelihood)
        return _reparametrised(base, delta, function, index)


class _DeltaMethod(Likelihood):
    """The estimates, variances and statuses of functions with this `gradient`, (1, outputs, p), and no deviance.

    That is all there is of a function with no variance, or of a failed fit.
    """

    def __init__(self, base: Likelihood, estimate: PerParameter, gradient: Matrices) -> None:
        self.base = base
        self.estimate = estimate
        self.gradient = gradient
        self.df = base.df
        self.status = self._output_status()[None]

    def _output_status(self) -> Ints:
        """Give each output the worst failure among the parameters that it uses.

        Failing that, one with no variance is EXACT if all that it uses is exact, and else DEGENERATE.
        """
        base = self.base
        gradient = self.gradient[0]
        is_used = gradient != 0
        worst = np.where(is_used, base.status[0], Status.CONVERGED).max(axis=1)

        rounding_error = LOST_IN_ELIMINATION * (gradient**2 @ np.nan_to_num(base.se[0]) ** 2)
        no_variance = ~(np.diagonal(self.covariance[0]) > rounding_error)
        is_exact = base.status[0] == Status.EXACT
        uses_only_exact = (is_exact | ~is_used).all(axis=1) & is_exact.any()
        status_without_variance = np.where(uses_only_exact, Status.EXACT, Status.DEGENERATE)
        status = np.where(worst > Status.EXACT, worst, np.where(no_variance, status_without_variance, Status.CONVERGED))

        # If the whole fit has failed, so has an output that seems to use none of it.
        if np.isnan(base.se).all():
            return np.maximum(status, max(base.status.max(), Status.DEGENERATE))
        return status

    @property
    def covariance(self) -> Matrices:
        return self.gradient @ self.base.covariance @ self.gradient.mT

    @functools.cached_property
    def influence(self) -> Influence:
        return self.base.influence.transformed(self.estimate, self.gradient)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        return Outcome(np.full(len(samples), np.nan), np.full(len(samples), Status.DEGENERATE))


def _reparametrised(
    base: SmoothLikelihood, delta: _DeltaMethod, function: _SelectedOutputs, index: Index
) -> SmoothLikelihood:
    """Return the base's likelihood in new coordinates: the outputs' changes in standard errors, and then nuisances."""
    problem = base.problem
    output_count = len(index)
    along, across = split_space(base.coordinate_covariance, delta.gradient @ problem.to_parameters, base.rank_deficient)
    nuisance = across[..., across[0].any(axis=0)]  # a direction with no variance is zero, and is dropped

    # The function's argument ends with the outputs' positions, which no coordinate moves.
    argument_origin = np.concatenate([problem.estimate, [index]], axis=1)
    to_argument = np.pad(problem.to_parameters, ((0, 0), (0, output_count), (0, 0)))
    chart = Chart(base.centre, along * delta.se, nuisance, argument_origin, to_argument, delta.se, function)

    derived_problem = dataclasses.replace(
        problem,
        estimate=delta.estimate,
        to_parameters=delta.se[..., None] * np.eye(output_count, output_count + nuisance.shape[-1]),
        limits=None,
    )
    return SmoothLikelihood(dataclasses.replace(base.model, chart=chart), derived_problem, base.support)


@pytree
class _Pivots:
    """The parameters that are solved for, so that a function takes a wanted value. There is one for each output."""

    axes: Floats  # (arguments, outputs): each moves one of those parameters by a standard error
    output_se: Floats
    function: _SelectedOutputs


def _solve_pivots(pivots: _Pivots, arguments: Floats, wanted: Floats) -> Floats:
    """Move the pivots among the function's `arguments` until it takes the `wanted` values, or else return NaN."""

    def residuals(shift: Floats) -> Floats:
        return (pivots.function(arguments + pivots.axes @ shift) - wanted) / pivots.output_se

    shift = least_squares(residuals, cast(Floats, jnp.zeros_like(wanted))).point
    is_solved = jnp.abs(residuals(shift)).max() < _SOLVED
    return cast(Floats, jnp.where(is_solved, arguments + pivots.axes @ shift, jnp.nan))


class _NonSmoothDerived(_DeltaMethod):
    """The profile likelihood of smooth functions of nonsmooth parameters, such as a ratio of quantiles.

    Some parameters, the pivots, are solved for so that the functions have their values. The rest are searched directly.
    """

    base: NonSmoothLikelihood

    def __init__(
        self,
        base: NonSmoothLikelihood,
        estimate: PerParameter,
        gradient: Matrices,
        function: _SelectedOutputs,
        index: Index,
    ) -> None:
        super().__init__(base, estimate, gradient)
        self._outputs = index

        # A pivoted QR puts first the parameters that move the outputs most, in standard errors.
        _, _, by_importance = scipy.linalg.qr(gradient[0] * base.se / self.se.T, pivoting=True)
        self._solved = by_importance[: len(index)]
        self._searched = by_importance[len(index) :]

        argument_count = gradient.shape[-1] + len(index)
        axes = np.eye(argument_count)[:, self._solved] * base.se[:, self._solved]
        self._pivots = Batch(_Pivots(axes[None], self.se, function), 1)
        self.crossing_tolerance = DIRECT_SEARCH_TOLERANCE if len(self._searched) else base.crossing_tolerance

    @functools.cached_property
    def _search_frame(self) -> Frame:
        """For the searched parameters' coordinates: their move along Wald's ridge, and the directions of the search."""
        along, across = split_space(self.base.covariance, self.gradient)
        to_coordinates = (self.base.coordinate_se / self.base.se)[0, self._searched, None]
        nuisance = to_coordinates * across[0, self._searched]
        return Frame(to_coordinates * along[0, self._searched], square_root(nuisance @ nuisance.T))

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Minimise the base's deviance over the searched parameters, with the pivots solved for at each trial."""

        def objective(lanes: Ints, points: Floats) -> Floats:
            return self._deviance_at(samples[lanes], values[lanes], points)

        if not len(self._searched):
            return outcome_of(objective(np.arange(len(values)), np.zeros((len(values), 0))))
        along, directions = self._search_frame
        start = self.base.centre[:, self._searched] + (values - self.estimate) @ along.T
        directions = np.broadcast_to(directions, (len(values), *directions.shape))
        _, least = pattern_search(objective, start[:, None], directions)
        return outcome_of(least)

    def _deviance_at(self, samples: Ints, wanted: Floats, points: Floats) -> Floats:
        """Return r with the searched parameters' coordinates at `points`, and the outputs at their `wanted` values."""
        base = self.base
        parameter_count = self.gradient.shape[-1]
        arguments = np.tile(np.concatenate([base.estimate[0], self._outputs]), (len(samples), 1))
        for j, coordinate in zip(self._searched, points.T):
            arguments[:, j] = base.parameter_at(samples, j, coordinate)
        theta = self._pivots.run(_solve_pivots, samples, arguments, wanted)[:, :parameter_count]

        # A solution that is a tied value but for rounding must count as that value. It is rounded nine digits below
        # its standard error, and that is kept if it changes next to nothing.
        scale = 10.0 ** (9 - np.floor(np.log10(base.se)))
        rounded = np.round(theta * scale) / scale
        snapped = np.where(np.abs(rounded - theta) < 1e-14 * np.abs(theta), rounded, theta)
        theta[:, self._solved] = snapped[:, self._solved]

        # Where there is no solution, an infinite θ gives an infinite deviance.
        return base.profile(samples, tuple(range(parameter_count)), np.where(np.isnan(theta), np.inf, theta)).value
