"""The safeguarded profile: r is minimised over nuisance directions, with a full dual solve at each trial.

This is slower and surer than `engine.joint`. In each function the columns of `nuisance` (p, any) span the directions in
which θ may move.

A *chart* is a change to coordinates in which a function of the parameters is itself a parameter.
"""

from typing import cast

import jax.numpy as jnp
from jax import lax

from elsurvey.engine.arrays import Floats
from elsurvey.engine.dual import differentiable_solve, solve_dual
from elsurvey.engine.expansion import expand
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.minimise import Minimum, descent_step, lbfgs, newton
from elsurvey.engine.model import Model
from elsurvey.engine.numerics import matvec

_TOLERANCE = 1e-11


def _deviance_and_descent(theta: Floats, model: Model, nuisance: Floats) -> tuple[Floats, Floats, Floats]:
    """r at θ, its gradient, and a step down within the span of `nuisance`.

    The step is Newton's where r is convex in that span, and else Gauss-Newton's.
    """
    theta = model.locate(theta)
    solution = solve_dual(model.dual(theta), admissible=model.equations.in_range(theta))
    expansion = expand(model, theta, solution.multiplier)

    nuisance_gradient = matvec(nuisance.mT, expansion.gradient)
    newton_step, is_convex = descent_step(nuisance_gradient, nuisance.mT @ expansion.hessian @ nuisance)
    gauss_newton_step, _ = descent_step(nuisance_gradient, nuisance.mT @ expansion.information @ nuisance)
    step = matvec(nuisance, tree_where(is_convex, newton_step, gauss_newton_step))
    return solution.deviance, expansion.gradient, step


def newton_profile(model: Model, start: Floats, nuisance: Floats) -> Minimum:
    """Minimise r from `start` over the nuisance directions, by Newton's method with backtracking."""
    return newton(_deviance_and_descent, start, _TOLERANCE, model, nuisance)


def lbfgs_profile(model: Model, start: Floats, nuisance: Floats) -> Floats:
    """Go down from `start`, where `newton_profile` has stalled, by L-BFGS. The result is a better start for it."""

    def deviance_after(shift: Floats) -> Floats:
        """r at start + nuisance @ shift, in a form that JAX can differentiate."""
        theta = start + nuisance @ shift
        if model.chart is not None:
            # `locate` has no derivative. The term that is added is zero, but puts the first derivative back.
            located = model.locate(theta)
            theta = located + model.chart.jacobian(located) @ (theta - lax.stop_gradient(theta))
        return differentiable_solve(model.dual(theta), model.equations.in_range(theta)).deviance

    no_shift = cast(Floats, jnp.zeros(nuisance.shape[1]))
    return start + nuisance @ lbfgs(deviance_after, no_shift)
