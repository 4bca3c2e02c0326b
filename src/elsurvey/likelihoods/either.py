"""Two likelihoods for one batch, each serving its own samples."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample
from elsurvey.engine.lanes import on_lanes, tree_where
from elsurvey.likelihoods.base import InfluenceLikelihood, Likelihood, Outcome, unsolved
from elsurvey.likelihoods.influence import Index
from elsurvey.likelihoods.thresholds import Reference


class Either(InfluenceLikelihood):
    """`usual` also gives the estimates and the columns."""

    def __init__(self, usual: Likelihood, exceptional: Likelihood, exceptions: Mask) -> None:
        super().__init__(usual.influence)
        self._usual, self._exceptional, self._exceptions = usual, exceptional, exceptions
        self.status, self.df, self.limits = (
            tree_where(exceptions, exceptional.status, usual.status),
            usual.df,
            usual.limits,
        )
        self.uses_equations = self._chosen(lambda own: own.uses_equations)

    def _chosen(self, ask: Callable[[Likelihood], Any]) -> Any:
        return tree_where(self._exceptions, ask(self._exceptional), ask(self._usual))

    def free(self, index: Index) -> Ints:
        return self._chosen(lambda own: own.free(index))

    def effective_df(self, index: Index) -> PerSample:
        return self._chosen(lambda own: own.effective_df(index))

    def reference(self, index: Index, free: Ints | int, mode: Mode) -> Reference:
        return self._chosen(lambda own: own.reference(index, free, mode))

    def shape(self, index: Index) -> Matrices:
        return self._chosen(lambda own: own.shape(index))

    def _each(self, solve: Callable[..., Outcome], *arrays: Any) -> Outcome:
        exceptional, found = self._exceptions[arrays[0]], unsolved(len(arrays[0]))
        for likelihood, lanes in ((self._usual, ~exceptional), (self._exceptional, exceptional)):
            found = on_lanes(lanes, functools.partial(solve, likelihood), arrays, found)
        return found

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        return self._each(lambda own, samples, values: own.profile(samples, index, values), samples, values)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        return self._each(lambda own, *lanes: own._ends(*lanes), samples, parameters, signs, threshold)

    def traceable(self) -> Callable | None:
        return (self._exceptional if np.ravel(self._exceptions)[0] else self._usual).traceable()
