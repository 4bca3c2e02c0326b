"""The deviance of one proportion: a binomial one on its effective sample size n*.

See rule 5 of "The default" in docs/method.md.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, Numbers, divide
from elsurvey.engine.lanes import any_or_traced, on_lanes
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import special, xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import Outcome, unsolved
from elsurvey.likelihoods.influence import Index, Influence
from elsurvey.likelihoods.jackknife.likelihood import ColumnLikelihood

# With fewer events than this, the sample cannot show that it is more precise than its weights suggest.
TRUSTED_EVENTS = 10
# The continuity correction, in events.
_CORRECTION = 0.25
_MAX_NEWTON_STEPS = 60
_LOGIT_TOLERANCE = 1e-9


def largest_effective_size(kish_size: Floats, least_share: Floats) -> Floats:
    """Return the cap on n*, which is n_K max(1, m / 10), where m = n_K × `least_share` counts the rarest events."""
    return kish_size * xp.maximum(1, kish_size * least_share / TRUSTED_EVENTS)


def _binomial_deviance(proportion: Floats, effective_size: Floats, theta: Floats) -> Floats:
    """Return 2 n* KL(p̃ ‖ θ), where p̃ is the proportion moved a quarter of an event towards θ."""
    corrected = xp.clip(theta, proportion - _CORRECTION / effective_size, proportion + _CORRECTION / effective_size)
    return 2 * effective_size * (special.rel_entr(corrected, theta) + special.rel_entr(1 - corrected, 1 - theta))


class _Newton(NamedTuple):
    """The state of the search for an end."""

    logit: Floats
    last_step: Floats
    step_count: Ints


def _upper_end_logit(proportion: Floats, effective_size: Floats, threshold: Floats) -> Floats:
    """Return the logit of the upper end, which is infinite where the interval reaches 1.

    At the logit x, KL(p̃ ‖ θ) = log(1 + eˣ) − p̃ x − the entropy of p̃. That is convex, so Newton's method cannot fail.
    """
    corrected = proportion + _CORRECTION / effective_size
    divergence = threshold / (2 * effective_size)
    has_end = (corrected < 1) & xp.isfinite(divergence)
    # The other lanes get harmless stand-ins.
    corrected = xp.where(has_end, corrected, 0.5)
    divergence = xp.where(has_end, divergence, 1)

    entropy = -corrected * xp.log(corrected) - (1 - corrected) * xp.log1p(-corrected)
    start = xp.log(corrected / (1 - corrected)) + xp.log1p(xp.sqrt(2 * divergence / (corrected * (1 - corrected))))

    def is_running(state: _Newton) -> Mask:
        return (xp.abs(state.last_step) > _LOGIT_TOLERANCE) & (state.step_count < _MAX_NEWTON_STEPS)

    def newton_step(state: _Newton) -> tuple[bool, _Newton, _Newton]:
        """Take a full step, which is always accepted."""
        softplus = xp.logaddexp(0, state.logit)
        excess = softplus - corrected * state.logit - entropy - divergence
        slope = xp.exp(state.logit - softplus) - corrected
        step = excess / slope
        return True, _Newton(state.logit - step, step, state.step_count + 1), state

    first = _Newton(start, last_step=1.0 * has_end, step_count=np.zeros(len(start), int))
    return xp.where(has_end, iterate(is_running, newton_step, first).logit, np.inf)


class BinomialLikelihood(ColumnLikelihood):
    """The binomial deviance in the samples in which the one parameter is a proportion, and its column's in the rest."""

    def __init__(self, influence: Influence) -> None:
        super().__init__(influence)
        kish_size = influence.kish_size[:, 0]
        self._is_proportion = kish_size > 0
        # The parameter's value at a proportion of one. A known population size makes it a count.
        self._whole = xp.where(self._is_proportion, influence.limits[:, 0, 1], 1)
        self._proportion = xp.clip(self.estimate[:, 0] / self._whole, 0, 1)

        # n* is p (1 − p) / V, under a cap. A rate of 0 or 1 can still vary, through an estimated poverty line. It then
        # counts as one event would, with n* = 1 / √V.
        se = self.jackknife_se[:, 0] / self._whole
        rarer_share = xp.minimum(self._proportion, 1 - self._proportion)
        uncapped_size = divide(xp.where(rarer_share > 0, rarer_share * (1 - rarer_share), se), se**2)
        uncapped_size = xp.where(se > 0, uncapped_size, np.inf)
        self._effective_size = xp.minimum(uncapped_size, largest_effective_size(kish_size, rarer_share))

        # A proportion has an interval even if the sample shows no variation.
        is_constant_proportion = self._is_proportion[:, None] & (self.status == Status.DEGENERATE)
        self.status = xp.where(is_constant_proportion, Status.CONVERGED, self.status)

    @property
    def is_discrete(self) -> Mask:
        return self._is_proportion

    def quadratic_shape(self, index: Index) -> Matrices:
        """Return the binomial variance, with 1 / n* added to p (1 − p) so that it is positive at 0 and 1."""
        p = self._proportion
        variance = self._whole**2 * divide(p * (1 - p) + divide(1, self._effective_size), self._effective_size)
        return xp.where(self._is_proportion, variance, self.variance[:, 0])[:, None, None]

    def _profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return the binomial deviance for the lanes that hold a proportion, and that of the column for the rest."""

        def of_column(samples: Ints, values: Floats) -> Outcome:
            return ColumnLikelihood._profile(self, samples, index, values)

        return self._by_kind(self._binomial_profile, of_column, samples, values)

    def _binomial_profile(self, samples: Ints, values: Floats) -> Outcome:
        """Return the binomial deviance in each lane, which is infinite outside [0, 1]."""
        theta = values[:, 0] / self._whole[samples]
        deviance = _binomial_deviance(self._proportion[samples], self._effective_size[samples], theta)
        deviance = xp.where((theta >= 0) & (theta <= 1), xp.maximum(deviance, 0), np.inf)
        return Outcome(deviance, xp.where(xp.isinf(deviance), Status.OUTSIDE_HULL, Status.CONVERGED))

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        return self._by_kind(self._binomial_ends, super()._ends, samples, parameters, signs, threshold)

    def _binomial_ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find one end in each lane. The lower end of p mirrors the upper end of 1 − p."""
        proportion = xp.where(signs > 0, self._proportion[samples], 1 - self._proportion[samples])
        logit = _upper_end_logit(proportion, self._effective_size[samples], threshold)
        ends = self._whole[samples] * special.expit(signs * logit)
        return Outcome(ends, xp.where(xp.isinf(logit), Status.RANGE_END, Status.CONVERGED))

    def _by_kind(
        self, binomial: Callable[..., Outcome], of_column: Callable[..., Outcome], samples: Ints, *arrays: Numbers
    ) -> Outcome:
        """Call `binomial(samples, *arrays)` on the lanes that hold a proportion, and `of_column` on the rest."""
        is_proportion = self._is_proportion[samples]
        lanes = (samples, *arrays)
        others = on_lanes(~is_proportion, of_column, lanes, unsolved(len(samples)), "no proportion")
        return on_lanes(is_proportion, binomial, lanes, others)

    def traceable(self) -> Callable[[Floats], Floats]:
        """Return the first sample's binomial deviance as a JAX function."""

        def deviance(values: Floats) -> Floats:
            theta = values[0] / self._whole[0]
            within_range = _binomial_deviance(self._proportion[0], self._effective_size[0], theta)
            return cast(Floats, jnp.where((theta >= 0) & (theta <= 1), within_range, jnp.inf))

        return deviance


def column_likelihood(influence: Influence) -> ColumnLikelihood:
    """Return the likelihood of the influence's columns, or the binomial one where the rules call for it."""
    may_be_proportion = influence.estimate.shape[1] == 1 and any_or_traced(influence.kish_size > 0)
    if may_be_proportion and influence.support.mode.has_sparse_data_rules:
        return BinomialLikelihood(influence)
    return ColumnLikelihood(influence)
