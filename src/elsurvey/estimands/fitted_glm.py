"""A generalised linear model at its estimate, which is the origin of its coordinates."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, RowColumns, per_row, pytree, select_unless_shared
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
# The information is kept for as long as each step is at most this share of the one before.
_QUICK_SHRINKAGE = 0.1
# Beyond this many terms, the products of all pairs cost more than a Gram matrix for each replicate.
_PAIRED_TERMS = 32


@pytree
class TrialEquations(Equations):
    """The equations of binomial rows that each hold several trials: those of a single trial, times their number."""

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
    """A fitted model's rows, whose methods fill the fields of its `Problem`.

    A linear model is stored with its residuals as `y`, and a predictor of zero.
    """

    x: RowColumns  # the orthonormal terms
    y: PerRow
    predictor: PerRow  # η at the estimate
    terms: RowColumns  # as the user wrote them, to which the range rule applies
    weight: PerRow
    score: Score
    trials: PerRow | None = None  # if given, g is this many times that of one trial, and `weight` includes it too

    @functools.cached_property
    def equations(self) -> IndexEquations:
        """The equations of a single trial in each row."""
        return IndexEquations(self.x, self.y, offset=self.predictor, signs=xp.sign(self.terms), score=self.score)

    def equations_with_trials(self) -> Equations:
        """Return the equations of whole rows, however many trials they hold."""
        if self.trials is None:
            return self.equations
        return TrialEquations(self.equations, self.trials)

    @property
    def linear(self) -> Linear:
        """A linear model's g = x (residual − x'θ)."""
        return Linear(
            base=lambda: self.x * self.y[:, None, :],
            slope=lambda j: -self.x * self.x[:, j, None],
            guard=lambda: self.equations,
        )

    @np.errstate(all="ignore")
    def scores(self) -> Scores:
        """Return g = x ψ at the estimate, with its derivative −∂g/∂θ = x x' times the observed information."""
        psi = self.score(self.y, self.predictor)
        information = self.score.observed_information(self.y, self.predictor)
        # What is not finite belongs to a sample that has failed already.
        psi = xp.where(xp.isfinite(psi), psi, 0)
        information = xp.where(xp.isfinite(information), information, 0)

        jacobian = -weighted_gram(self.x, self.weight * information)
        if self.trials is not None:
            psi = psi * self.trials
            information = information * self.trials
        return Scores(self.x * psi[:, None, :], jacobian, slopes=RankOne(self.x, information))

    @np.errstate(all="ignore")
    def in_range(self, samples: Ints, points: Floats) -> Mask:
        """Apply the range rule to each point, on the rows of its sample. A few at a time are taken, to bound memory."""

        def lanes_in_range(lanes: slice) -> Mask:
            equations = jax.tree.map(lambda array: select_unless_shared(array, samples[lanes]), self.equations)
            return equations.in_range(points[lanes])

        groups = slices_within_budget(len(samples), self.x[0].size, IN_MEMORY)
        return xp.concatenate([lanes_in_range(lanes) for lanes in groups])

    def _replicate_sums(self, replicates: Replicates, theta: Floats, with_information: bool) -> tuple[Floats, Floats]:
        """Return each replicate's Ĝ at its own θ, and its expected information, which is zero unless asked for.

        `theta` and Ĝ have the shape (replicates, p), and the information (replicates, p, p).
        """
        term_count = self.x.shape[1]
        gradient = np.zeros(theta.shape)
        information = np.zeros((len(theta), term_count, term_count))
        for block, weights in replicates.blocks():
            x = self.x[0, :, block]
            y = self.y[0, block]
            predictor = self.predictor[0, block]
            if self.trials is not None:
                weights = weights * self.trials[0, block]
            if theta.any():
                predictor = predictor + theta @ x

            gradient += (weights * self.score(y, predictor)) @ x.T
            if not with_information:
                continue
            weights *= self.score.information(predictor)
            if term_count <= _PAIRED_TERMS:
                # The products of all pairs of terms are formed once, and every replicate weights them.
                information += (weights @ (x[:, None] * x).reshape(term_count**2, -1).T).reshape(information.shape)
            else:
                information += weighted_gram(xp.broadcast_to(x, (len(theta), *x.shape)), weights)
        return gradient, information

    @np.errstate(all="ignore")
    def refit(self, replicates: Replicates) -> Floats:
        """Refit all the replicates of one sample together, by Fisher scoring from the estimate.

        The result holds their coordinates, of shape (replicates, p). It is NaN for a replicate that does not settle.
        """
        term_count = self.x.shape[1]
        theta = np.zeros((len(replicates), term_count))
        inverse_information = np.zeros((len(replicates), term_count, term_count))
        previous_length = np.full(len(replicates), np.inf)
        running = np.arange(len(replicates))
        renews_information = True
        for _ in range(_MAX_STEPS):
            gradient, information = self._replicate_sums(replicates.subset(running), theta[running], renews_information)
            if renews_information:
                inverse_information[running] = invert(information)
            step = xp.vecdot(inverse_information[running], gradient[:, None, :])
            theta[running] += step
            if self.score.is_linear:  # one step is exact
                return theta

            length = np.linalg.norm(step, axis=1)
            has_previous = xp.isfinite(previous_length[running])
            shrinkage = xp.where(has_previous, length / previous_length[running], 1)
            renews_information = bool(((shrinkage > _QUICK_SHRINKAGE) & has_previous).any())
            previous_length[running] = length

            spread = 0
            if xp.isfinite(theta).any():
                spread = xp.sqrt(np.nanmedian(xp.vecdot(theta, theta)))
            next_length = length * xp.minimum(shrinkage, 1)
            running = running[next_length > _SETTLED * spread + 1e-14]
            if not len(running):
                return theta
        theta[running] = np.nan
        return theta
