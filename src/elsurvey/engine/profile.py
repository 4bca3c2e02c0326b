"""The safeguarded profile: r is minimised over nuisance directions, with a full dual solve at each trial."""

import jax.numpy as jnp
from jax import lax

from elsurvey.engine.arrays import Floats
from elsurvey.engine.dual import differentiable_solve, solve_dual
from elsurvey.engine.expansion import expand
from elsurvey.engine.lanes import tree_where
from elsurvey.engine.minimise import Minimum, descent_step, lbfgs, newton
from elsurvey.engine.model import Model
from elsurvey.engine.numerics import matvec


def _descent(theta: Floats, model: Model, nuisance: Floats) -> tuple[Floats, Floats, Floats]:
    """r at θ, its gradient, and a step down within the span of `nuisance`."""
    theta = model.locate(theta)
    solution = solve_dual(model.dual(theta), admissible=model.equations.in_range(theta))
    expansion = expand(model, theta, solution.multiplier)
    gradient = matvec(nuisance.mT, expansion.gradient)
    exact, is_convex = descent_step(gradient, nuisance.mT @ expansion.hessian @ nuisance)
    safe, _ = descent_step(gradient, nuisance.mT @ expansion.information @ nuisance)
    return solution.deviance, expansion.gradient, matvec(nuisance, tree_where(is_convex, exact, safe))


def newton_profile(model: Model, start: Floats, nuisance: Floats) -> Minimum:
    """Newton with implicit derivatives, or Gauss-Newton where r is not convex."""
    return newton(_descent, start, 1e-11, model, nuisance)


def lbfgs_profile(model: Model, start: Floats, nuisance: Floats) -> Floats:
    """A better starting point for `newton_profile`, from where it stalled."""

    def objective(shift: Floats) -> Floats:
        theta = start + nuisance @ shift
        if model.chart is not None:
            # `locate` has no derivative, so the first one is put back.
            old = model.locate(theta)
            theta = old + model.chart.jacobian(old) @ (theta - lax.stop_gradient(theta))
        return differentiable_solve(model.dual(theta), model.equations.in_range(theta)).deviance

    return start + nuisance @ lbfgs(objective, jnp.zeros(nuisance.shape[1]))
