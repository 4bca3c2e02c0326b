"""The estimating function of a generalised linear model, as the kernels see it."""

from typing import NamedTuple

from elsurvey.engine.arrays import Floats, Mask, PerParameter, RowColumns, per_row, pytree, static
from elsurvey.engine.equations import Derivatives, Equations, residuals_have_both_signs
from elsurvey.engine.loops import iterate
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import linear_combination
from elsurvey.estimands.families import Score

# The range rule looks at this many rows before it looks at them all.
_FIRST_ROWS = 32


class _RangeCheck(NamedTuple):
    """The state of the loop that applies the range rule."""

    is_settled: Mask
    is_in_range: Mask
    theta: PerParameter


@pytree
class IndexEquations(Equations):
    """g = x ψ(y, η), which depends on θ only through one index, the linear predictor η = offset + x'θ.

    Only the scalar ψ is differentiated, and the rest of each Jacobian is a product.
    """

    x: Floats = per_row()  # (p, rows): the orthonormal terms
    y: Floats = per_row()
    offset: Floats = per_row()  # η at θ = 0, which is the estimate
    signs: Floats = per_row()  # (p, rows): of the terms as the user wrote them, to which the range rule applies
    score: Score = static()  # ψ
    needs_autodiff = False

    def predictor(self, theta: Floats) -> Floats:
        return self.offset + linear_combination(theta, self.x)

    def rows(self, theta: Floats) -> Floats:
        return self.x * self.score(self.y, self.predictor(theta))[..., None, :]

    def _signed_scores(self, theta: PerParameter, row_count: int | None = None) -> RowColumns:
        """Return ψ times the sign of each of the user's terms, on the first `row_count` rows or on all of them."""
        predictor = self.offset[..., :row_count] + linear_combination(theta, self.x[..., :row_count])
        return self.signs[..., :row_count] * self.score(self.y[..., :row_count], predictor)[..., None, :]

    def in_range(self, theta: PerParameter) -> Mask:
        """Whether each term's component of g takes both signs.

        The first rows nearly always show that it does. The pass over all the rows is in a loop of at most one turn,
        because a loop can be skipped even under vmap, where a `cond` would run both its branches.
        """

        def check_all_rows(state: _RangeCheck, equations: IndexEquations) -> tuple[bool, _RangeCheck, _RangeCheck]:
            """Take the loop's one turn, which is always accepted."""
            # θ is carried and changed, so that XLA cannot lift the work out of the loop.
            settled = _RangeCheck(
                is_settled=state.is_settled | True,
                is_in_range=residuals_have_both_signs(equations._signed_scores(state.theta)),
                theta=-state.theta,
            )
            return True, settled, state

        first_rows = self._signed_scores(theta, _FIRST_ROWS)
        shows_both_signs = xp.all((first_rows > 0).any(axis=-1) & (first_rows < 0).any(axis=-1), axis=-1)
        start = _RangeCheck(is_settled=shows_both_signs, is_in_range=shows_both_signs, theta=theta)
        return iterate(lambda state: ~state.is_settled, check_all_rows, start, self).is_in_range

    def tilt_slopes(self, theta: Floats, beta: Floats) -> Floats:
        """Return the derivative of β'g in θ, which is x ψ′ β'x."""
        psi_slope, _ = self.score.slopes(self.y, self.predictor(theta))
        return self.x * (psi_slope * linear_combination(beta, self.x))[..., None, :]

    def derivatives(self, theta: Floats, beta: Floats, weights: Floats) -> Derivatives:
        """Return the Jacobian Σ w ψ′ x x', and the Hessian Σ w ψ″ (β'x) x x'."""

        def gram(row_factor: Floats) -> Floats:
            return (self.x * (weights * row_factor)[..., None, :]) @ self.x.mT

        psi_slope, psi_curvature = self.score.slopes(self.y, self.predictor(theta))
        return Derivatives(gram(psi_slope), gram(psi_curvature * linear_combination(beta, self.x)))
