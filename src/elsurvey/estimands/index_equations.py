"""The estimating function of a generalised linear model, as the kernels see it."""

from elsurvey.engine.arrays import Floats, Mask, PerParameter, RowColumns, per_row, pytree, static
from elsurvey.engine.equations import Derivatives, Equations, residuals_have_both_signs
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine
from elsurvey.estimands.families import Score

_WITNESSES = 32


@pytree
class IndexEquations(Equations):
    """g = x ψ(y, offset + x'θ). Only the scalar ψ is differentiated, and the rest of each Jacobian is a product."""

    x: Floats = per_row()
    y: Floats = per_row()
    offset: Floats = per_row()
    signs: Floats = per_row()  # of the terms as the user wrote them, to which the range rule applies
    score: Score = static()
    needs_autodiff = False

    def predictor(self, theta: Floats) -> Floats:
        return self.offset + combine(theta, self.x)

    def rows(self, theta: Floats) -> Floats:
        return self.x * self.score(self.y, self.predictor(theta))[..., None, :]

    def _signed(self, theta: PerParameter, count: int | None = None) -> RowColumns:
        predictor = self.offset[..., :count] + combine(theta, self.x[..., :count])
        return self.signs[..., :count] * self.score(self.y[..., :count], predictor)[..., None, :]

    def in_range(self, theta: PerParameter) -> Mask:
        """The first rows nearly always show both signs. A loop of at most one turn skips the rest, even under vmap."""

        def all_rows(state: tuple, own: IndexEquations) -> tuple:
            # θ is carried, so that XLA cannot lift the work out of the loop.
            return True, (state[0] | True, residuals_have_both_signs(own._signed(state[2])), -state[2]), state

        first = self._signed(theta, _WITNESSES)
        shown = xp.all((first > 0).any(axis=-1) & (first < 0).any(axis=-1), axis=-1)
        return iterate(lambda state: ~state[0], all_rows, (shown, shown, theta), self)[1]

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        first, _ = self.score.slopes(self.y, self.predictor(theta))
        return self.x * (first * combine(beta, self.x))[..., None, :]

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        def gram(factor: Floats) -> Floats:
            return (self.x * (weights * factor)[..., None, :]) @ self.x.mT

        first, second = self.score.slopes(self.y, self.predictor(theta))
        return Derivatives(gram(first), gram(second * combine(beta, self.x)))
