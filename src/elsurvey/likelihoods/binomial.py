"""The deviance of one proportion: a binomial one on its effective sample size."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, divide
from elsurvey.engine.lanes import any_or_traced, on_lanes
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import special, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import Outcome, unsolved
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.jackknife.likelihood import ColumnLikelihood

# With fewer events than this, the sample cannot show that it is more precise than its weights suggest.
TRUSTED_EVENTS = 10
_MAX_STEPS = 60


def _deviance(share: Floats, size: Floats, theta: Floats) -> Floats:
    """2 n* KL(p̃ ‖ θ), where p̃ is the share moved a quarter of an event towards θ."""
    moved = xp.clip(theta, share - 0.25 / size, share + 0.25 / size)
    return 2 * size * (special.rel_entr(moved, theta) + special.rel_entr(1 - moved, 1 - theta))


def largest_size(kish_size: Floats, least_share: Floats) -> Floats:
    return kish_size * xp.maximum(1, kish_size * least_share / TRUSTED_EVENTS)


def _upper_end(share: Floats, size: Floats, threshold: Floats) -> Floats:
    """The logit of the upper end. In the logit the divergence is convex, so Newton's method cannot fail."""
    moved, wanted = share + 0.25 / size, threshold / (2 * size)
    reachable = (moved < 1) & xp.isfinite(wanted)
    moved, wanted = xp.where(reachable, moved, 0.5), xp.where(reachable, wanted, 1)
    entropy = -moved * xp.log(moved) - (1 - moved) * xp.log1p(-moved)
    logit = xp.log(moved / (1 - moved)) + xp.log1p(xp.sqrt(2 * wanted / (moved * (1 - moved))))

    def turn(state: tuple[Floats, Floats, Ints]) -> tuple:
        logit, _, steps = state
        softplus = xp.logaddexp(0, logit)
        step = (softplus - moved * logit - entropy - wanted) / (xp.exp(logit - softplus) - moved)
        return True, (logit - step, step, steps + 1), state

    first = logit, 1.0 * reachable, np.zeros(len(logit), int)
    logit, _, _ = iterate(lambda state: (xp.abs(state[1]) > 1e-9) & (state[2] < _MAX_STEPS), turn, first)
    return xp.where(reachable, logit, np.inf)


class BinomialLikelihood(ColumnLikelihood):
    """For the samples in which the one parameter is a proportion. The others keep their column's deviance."""

    def __init__(self, influence: Influence) -> None:
        super().__init__(influence)
        kish = influence.kish_size[:, 0]
        self._binary = kish > 0
        self._whole = xp.where(self._binary, influence.limits[:, 0, 1], 1)
        self._share = xp.clip(self.estimate[:, 0] / self._whole, 0, 1)
        spread, least = self.spread[:, 0] / self._whole, xp.minimum(self._share, 1 - self._share)
        # A rate of 0 or 1 can still vary, through an estimated poverty line. It then counts as one event would.
        size = divide(xp.where(least > 0, least * (1 - least), spread), spread**2)
        self._size = xp.minimum(xp.where(spread > 0, size, np.inf), largest_size(kish, least))
        self.status = xp.where(
            self._binary[:, None] & (self.status == Status.DEGENERATE), Status.CONVERGED, self.status
        )

    @property
    def is_discrete(self) -> Mask:
        return self._binary

    def shape(self, index: Index) -> Matrices:
        variance = self._whole**2 * divide(self._share * (1 - self._share) + divide(1, self._size), self._size)
        return xp.where(self._binary, variance, self.variance[:, 0])[:, None, None]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        def binomial(samples: Ints, values: Floats) -> Outcome:
            theta = values[:, 0] / self._whole[samples]
            found = _deviance(self._share[samples], self._size[samples], theta)
            deviance = xp.where((theta >= 0) & (theta <= 1), xp.maximum(found, 0), np.inf)
            return Outcome(deviance, xp.where(xp.isinf(deviance), Status.OUTSIDE_HULL, Status.CONVERGED))

        def of_column(samples: Ints, values: Floats) -> Outcome:
            return ColumnLikelihood._profile(self, samples, index, values)

        return self._by_kind(binomial, of_column, samples, values)

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        def binomial(samples: Ints, _: Ints, signs: Floats, threshold: Floats) -> Outcome:
            share = xp.where(signs > 0, self._share[samples], 1 - self._share[samples])
            logit = _upper_end(share, self._size[samples], threshold)
            ends = self._whole[samples] * special.expit(signs * logit)
            return Outcome(ends, xp.where(xp.isinf(logit), Status.RANGE_END, Status.CONVERGED))

        return self._by_kind(binomial, super()._ends, samples, parameters, signs, threshold)

    def _by_kind(self, binomial: Callable[..., Outcome], other: Callable[..., Outcome], *arrays: Any) -> Outcome:
        binary = self._binary[arrays[0]]
        return on_lanes(
            binary, binomial, arrays, on_lanes(~binary, other, arrays, unsolved(len(binary)), "no proportion")
        )

    def traceable(self) -> Callable[[Floats], Floats]:
        def deviance(theta: Floats) -> Floats:
            theta = theta[0] / self._whole[0]
            found = _deviance(self._share[0], self._size[0], theta)
            return jnp.where((theta >= 0) & (theta <= 1), found, jnp.inf)

        return deviance


def column_likelihood(influence: Influence) -> ColumnLikelihood:
    """The binomial deviance where the rules call for it, and else that of the columns."""
    is_proportion = influence.estimate.shape[1] == 1 and any_or_traced(influence.kish_size > 0)
    return (BinomialLikelihood if is_proportion and influence.support.mode.has_sparse_data_rules else ColumnLikelihood)(
        influence
    )
