"""Two likelihoods for one batch, each serving its own samples."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, Numbers, PerSample
from elsurvey.engine.lanes import on_lanes, tree_where
from elsurvey.likelihoods.base import InfluenceLikelihood, Likelihood, Outcome, unsolved
from elsurvey.likelihoods.influence import Index
from elsurvey.likelihoods.thresholds import Reference

Answer = TypeVar("Answer")


class Either(InfluenceLikelihood):
    """The `exceptional` likelihood in the samples that `is_exception` marks, and the `usual` one in the rest.

    The usual likelihood gives the estimates, columns, df and limits of all the samples.
    """

    def __init__(self, usual: Likelihood, exceptional: Likelihood, is_exception: Mask) -> None:
        super().__init__(usual.influence)
        self._usual = usual
        self._exceptional = exceptional
        self._is_exception = is_exception
        self.df = usual.df
        self.limits = usual.limits
        self.status = self._by_sample(lambda likelihood: likelihood.status)
        self.uses_equations = self._by_sample(lambda likelihood: likelihood.uses_equations)

    def _by_sample(self, ask: Callable[[Likelihood], Answer]) -> Answer:
        """Ask both likelihoods, and keep for each sample the answer of the one that serves it."""
        return tree_where(self._is_exception, ask(self._exceptional), ask(self._usual))

    def free_count(self, index: Index) -> Ints:
        return self._by_sample(lambda likelihood: likelihood.free_count(index))

    def effective_df(self, index: Index) -> PerSample:
        return self._by_sample(lambda likelihood: likelihood.effective_df(index))

    def reference(self, index: Index, free_count: Ints | int, mode: Mode) -> Reference:
        return self._by_sample(lambda likelihood: likelihood.reference(index, free_count, mode))

    def quadratic_shape(self, index: Index) -> Matrices:
        return self._by_sample(lambda likelihood: likelihood.quadratic_shape(index))

    def _by_lane(self, solve: Callable[..., Outcome], samples: Ints, *arrays: Numbers) -> Outcome:
        """Call `solve(likelihood, samples, *arrays)` with each likelihood, on the lanes that it serves."""
        is_exception = self._is_exception[samples]
        outcome = unsolved(len(samples))
        for likelihood, is_served in ((self._usual, ~is_exception), (self._exceptional, is_exception)):
            outcome = on_lanes(is_served, functools.partial(solve, likelihood), (samples, *arrays), outcome)
        return outcome

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Profile each lane by the likelihood that serves its sample, the usual one or the exceptional."""

        def profile(likelihood: Likelihood, samples: Ints, values: Floats) -> Outcome:
            return likelihood.profile(samples, index, values)

        return self._by_lane(profile, samples, values)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        return self._by_lane(lambda likelihood, *lanes: likelihood._ends(*lanes), samples, parameters, signs, threshold)

    def traceable(self) -> Callable[[Floats], Floats] | None:
        of_first_sample = self._exceptional if np.ravel(self._is_exception)[0] else self._usual
        return of_first_sample.traceable()
