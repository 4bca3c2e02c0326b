"""A generalised linear model at its estimate, which is the origin of its coordinates."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, RowColumns, per_row, pytree, select
from elsurvey.engine.budgets import IN_MEMORY, slices_within_budget
from elsurvey.engine.conditioning import invert, weighted_gram
from elsurvey.engine.equations import Derivatives, Equations
from elsurvey.engine.namespace import xp
from elsurvey.estimands.base import Linear
from elsurvey.estimands.families import Score
from elsurvey.estimands.index_equations import IndexEquations
from elsurvey.estimands.scores import RankOne, Scores

_MAX_STEPS = 60
# A replicate has settled when its next step is this share of the replicates' spread.
_SETTLED = 1e-7
# Beyond this many terms, the products of all pairs cost more than a Gram matrix for each replicate.
_PAIRED_TERMS = 32


@pytree
class Repeated(Equations):
    """The equations of one trial, for rows that hold several."""

    single: IndexEquations
    trials: PerRow = per_row()
    needs_autodiff = False

    def rows(self, theta: Floats) -> Floats:
        return self.single.rows(theta) * self.trials[..., None, :]

    def in_range(self, theta: Floats) -> Mask:
        return self.single.in_range(theta)

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        return self.single.tilt_slopes(theta, beta) * self.trials[..., None, :]

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        return self.single.derivatives(theta, beta, weights * self.trials)


@dataclass(frozen=True, eq=False)
class FittedGlm:
    x: RowColumns  # orthonormal
    y: PerRow
    predictor: PerRow
    terms: RowColumns  # as the user wrote them, to which the range rule applies
    weight: PerRow
    score: Score
    trials: PerRow | None = None  # if given, g is this many times that of one trial, and `weight` holds it too

    @functools.cached_property
    def equations(self) -> IndexEquations:
        return IndexEquations(self.x, self.y, self.predictor, xp.sign(self.terms), self.score)

    @property
    def linear(self) -> Linear:
        return Linear(
            lambda: self.x * self.y[:, None, :], lambda j: -self.x * self.x[:, j, None], lambda: self.equations
        )

    @np.errstate(all="ignore")
    def scores(self) -> Scores:
        # What is not finite belongs to a sample that has failed already.
        score, slope = (
            xp.where(xp.isfinite(own), own, 0)
            for own in (self.score(self.y, self.predictor), self.score.observed_information(self.y, self.predictor))
        )
        jacobian = -weighted_gram(self.x, self.weight * slope)
        if self.trials is not None:
            score, slope = score * self.trials, slope * self.trials
        return Scores(self.x * score[:, None, :], jacobian, RankOne(self.x, slope))

    @np.errstate(all="ignore")
    def in_range(self, samples: Ints, points: Floats) -> Mask:
        def of_lanes(lanes: slice) -> Mask:
            return jax.tree.map(lambda own: select(own, samples[lanes]), self.equations).in_range(points[lanes])

        return xp.concatenate(
            [of_lanes(part) for part in slices_within_budget(len(samples), self.x[0].size, IN_MEMORY)]
        )

    def _pass(self, replicates: Replicates, theta: Floats, with_information: bool) -> tuple[Floats, Floats]:
        """Each replicate's Ĝ at its own θ, and if asked its information."""
        size = self.x.shape[1]
        gradient, information = np.zeros(theta.shape), np.zeros((len(theta), size, size))
        for part, weights in replicates.blocks():
            x, y, predictor = self.x[0, :, part], self.y[0, part], self.predictor[0, part]
            if self.trials is not None:
                weights = weights * self.trials[0, part]
            if theta.any():
                predictor = predictor + theta @ x
            gradient += (weights * self.score(y, predictor)) @ x.T
            if with_information:
                weights *= self.score.information(predictor)
                if size <= _PAIRED_TERMS:
                    information += (weights @ (x[:, None] * x).reshape(size**2, -1).T).reshape(information.shape)
                else:
                    information += weighted_gram(xp.broadcast_to(x, (len(theta), *x.shape)), weights)
        return gradient, information

    @np.errstate(all="ignore")
    def refit(self, replicates: Replicates) -> Floats:
        """Fisher scoring for all replicates together, from the estimate. NaN where it does not settle."""
        theta = np.zeros((len(replicates), self.x.shape[1]))
        inverse, previous = np.zeros((*theta.shape, theta.shape[1])), np.full(len(theta), np.inf)
        running, renew = np.arange(len(theta)), True
        for _ in range(_MAX_STEPS):
            gradient, information = self._pass(replicates.subset(running), theta[running], renew)
            if renew:
                inverse[running] = invert(information)
            step = xp.vecdot(inverse[running], gradient[:, None, :])
            theta[running] += step
            if self.score.is_linear:
                return theta
            length = np.linalg.norm(step, axis=1)
            spread = xp.sqrt(np.nanmedian(xp.vecdot(theta, theta))) if xp.isfinite(theta).any() else 0
            # The information is kept for as long as it shrinks the steps quickly.
            rate = xp.where(xp.isfinite(previous[running]), length / previous[running], 1)
            renew = bool(((rate > 0.1) & xp.isfinite(previous[running])).any())
            previous[running] = length
            if not len(running := running[length * xp.minimum(rate, 1) > _SETTLED * spread + 1e-14]):
                return theta
        theta[running] = np.nan
        return theta
