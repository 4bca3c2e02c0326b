"""Smooth functions of a fit's parameters. The function becomes a coordinate, and the others are profiled out."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, pytree, static
from elsurvey.engine.chart import Chart
from elsurvey.engine.conditioning import rank, square_root
from elsurvey.engine.minimise import least_squares
from elsurvey.engine.search import pattern_search
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, listing
from elsurvey.estimands.equation import parameter_names
from elsurvey.likelihoods.base import Index, Likelihood, Outcome, outcome_of
from elsurvey.likelihoods.influence import Influence
from elsurvey.likelihoods.parameters import DerivedParameters, Parameters
from elsurvey.likelihoods.profile.base import split_space
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood
from elsurvey.likelihoods.profile.smooth import SmoothLikelihood
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.functions import Traced, trace_of_vector


@pytree
class _Selected:
    """Some outputs of a function, by a selection that is data, so that every output shares compiled code."""

    function: Traced
    size: int = static()

    def __call__(self, arguments: Floats) -> Floats:
        chosen = jnp.round(jax.lax.stop_gradient(arguments[self.size :])).astype(int)
        return self.function(arguments[: self.size])[chosen]


class Derived(DerivedParameters):
    separable = True

    def __init__(self, base: Parameters, f: Callable, names: Sequence[str] | None) -> None:
        super().__init__()
        if not callable(f):
            raise ElsurveyError(f"derive takes a function of the parameter vector, not {f!r}.")
        self.base = base.base if isinstance(base, Derived) else base
        self.sample = base.sample

        def composed(theta: Floats) -> Any:
            return f(base.function(theta) if isinstance(base, Derived) else theta)

        function, count, keys = trace_of_vector(composed, len(self.base.names), "The function given to derive")
        self.function: Traced = function
        self.names = parameter_names(keys if names is None else names, count, "derived")
        theta = self.base.estimate[0]
        self.value, self.gradient = self.function.value_and_gradient(theta)
        if np.isfinite(theta).all() and not (np.isfinite(self.value).all() and np.isfinite(self.gradient).all()):
            raise ElsurveyError("The function given to derive, or its derivative, is not finite at the estimate.")

    def on(self, sample: Sample) -> "Derived":
        return Derived(self.base.on(sample), self.function, self.names)

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        return self.function.at_points(self.base.reweighted(sample, weights))

    def _build(self, index: Index) -> Likelihood:
        base, _ = self.base.likelihood(self.base.all_parameters)
        value, gradient = self.value[None, list(index)], np.nan_to_num(self.gradient[None, list(index)])
        delta = _Delta(base, value, gradient)
        if (delta.status != Status.CONVERGED).any():
            return delta
        if rank(delta.covariance)[0] < len(index):
            raise ElsurveyError(
                f"{listing(self.names[j] for j in index)} are functions of one another, so they have no joint "
                "likelihood. Leave the redundant ones out."
            )
        function = _Selected(self.function, len(self.base.names))
        if isinstance(base, NonSmoothLikelihood):
            return _NonSmoothDerived(base, value, gradient, function, index)
        assert isinstance(base, SmoothLikelihood)
        return _reparametrised(base, delta, function, index)


def _reparametrised(base: SmoothLikelihood, delta: "_Delta", function: _Selected, index: Index) -> SmoothLikelihood:
    problem, count = base.problem, len(index)
    along, across = split_space(base.coordinate_covariance, delta.gradient @ problem.to_parameters, base.rank_deficient)
    origin = np.concatenate([problem.estimate, [index]], axis=1)
    to_parameters = np.pad(problem.to_parameters, ((0, 0), (0, count), (0, 0)))
    moving = across[..., across[0].any(axis=0)]
    chart = Chart(base.centre, along * delta.se, moving, origin, to_parameters, delta.se, function)
    derived = dataclasses.replace(
        problem,
        estimate=delta.estimate,
        to_parameters=delta.se[..., None] * np.eye(count, count + moving.shape[-1]),
        limits=None,
    )
    return SmoothLikelihood(dataclasses.replace(base.model, chart=chart), derived, base.support)


class _Delta(Likelihood):
    """The delta method's view. It is all there is of a function with no variance, or of a failed fit."""

    def __init__(self, base: Likelihood, value: Floats, gradient: Floats) -> None:
        self.base, self.estimate, self.gradient, self.df = base, value, gradient, base.df
        used = gradient[0] != 0
        worst = np.where(used, base.status[0], 0).max(axis=1)
        noise = 1e-11 * (gradient[0] ** 2 @ np.nan_to_num(base.se[0]) ** 2)
        flat = ~(np.diagonal(self.covariance[0]) > noise)
        exact = base.status[0] == Status.EXACT
        flat_status = np.where((used <= exact).all(axis=1) & exact.any(), Status.EXACT, Status.DEGENERATE)
        failure = max(base.status.max(), Status.DEGENERATE) if np.isnan(base.se).all() else 0
        self.status = np.maximum(np.where(worst > Status.EXACT, worst, np.where(flat, flat_status, 0)), failure)[None]

    @property
    def covariance(self) -> Matrices:
        return self.gradient @ self.base.covariance @ self.gradient.mT

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        return Outcome(np.full(len(samples), np.nan), np.full(len(samples), Status.DEGENERATE))

    @functools.cached_property
    def influence(self) -> Influence:
        return self.base.influence.transformed(self.estimate, self.gradient)


@pytree
class _Pivots:
    axes: Floats  # (arguments, outputs): the parameters that are solved for, a standard error long
    spread: Floats
    function: _Selected


def _solve_pivots(pivots: _Pivots, arguments: Floats, wanted: Floats) -> Floats:
    def miss(shift: Floats) -> Floats:
        return (pivots.function(arguments + pivots.axes @ shift) - wanted) / pivots.spread

    shift = least_squares(miss, jnp.zeros_like(wanted)).point
    return jnp.where(jnp.abs(miss(shift)).max() < 1e-7, arguments + pivots.axes @ shift, jnp.nan)


class _NonSmoothDerived(_Delta):
    """Some parameters are solved for, so that the function has its value. The others are searched directly."""

    base: NonSmoothLikelihood

    def __init__(
        self, base: NonSmoothLikelihood, value: Floats, gradient: Floats, function: _Selected, index: Index
    ) -> None:
        super().__init__(base, value, gradient)
        self.outputs, size = index, gradient.shape[-1]
        order = scipy.linalg.qr(gradient[0] * base.se / self.se.T, pivoting=True)[2]
        self.solved, self.searched = order[: len(index)], order[len(index) :]
        axes = np.eye(size + len(index))[:, self.solved] * base.se[:, self.solved]
        self.pivots = Batch(_Pivots(axes[None], self.se, function), 1)
        self.crossing_tolerance = 1e-4 if len(self.searched) else base.crossing_tolerance

    @functools.cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        along, across = split_space(self.base.covariance, self.gradient)
        to_coordinates = (self.base.coordinate_se / self.base.se)[0, self.searched, None]
        spread = to_coordinates * across[0, self.searched]
        return to_coordinates * along[0, self.searched], square_root(spread @ spread.T)

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        base, size = self.base, self.gradient.shape[-1]

        def deviance(lanes: Ints, points: Floats) -> Floats:
            arguments = np.tile(np.concatenate([base.estimate[0], self.outputs]), (len(lanes), 1))
            for j, coordinate in zip(self.searched, points.T):
                arguments[:, j] = base.values(samples[lanes], j, coordinate)
            theta = self.pivots.run(_solve_pivots, samples[lanes], arguments, values[lanes])[:, :size]
            # A solution that is a tied value but for rounding must count as that value.
            digits = 10.0 ** (9 - np.floor(np.log10(base.se)))
            snapped = np.round(theta * digits) / digits
            theta[:, self.solved] = np.where(np.abs(snapped - theta) < 1e-14 * np.abs(theta), snapped, theta)[
                :, self.solved
            ]
            return base.profile(samples[lanes], tuple(range(size)), np.where(np.isnan(theta), np.inf, theta)).value

        if not len(self.searched):
            return outcome_of(deviance(np.arange(len(values)), np.zeros((len(values), 0))))
        along, shape = self._frame
        start = base.centre[:, self.searched] + (values - self.estimate) @ along.T
        return outcome_of(
            pattern_search(deviance, start[:, None], np.broadcast_to(shape, (len(values), *shape.shape)))[1]
        )
