"""The quadratic expansion of r in θ, with the multiplier eliminated: the implicit function theorem in one pass.

Write L(η, θ) for the dual objective, so that r(θ) = 2 max over η of L. Near any (η, θ), let e be L's gradient in η,
H its curvature −∂²L/∂η², and C = ∂²L/∂η∂θ the *coupling*. If θ moves by δ, the best step in η is H⁻¹ (e + C δ), and

    r(θ + δ) ≈ (2 L + e'H⁻¹e) + 2 (∂L/∂θ + C'H⁻¹e)'δ + δ' (∂²L/∂θ² + C'H⁻¹C) δ.

β is the part of η that multiplies the estimating function g.

A unit's *tilt* is z = η'u, and its *pull* a z / (1 + z) is what it loses of its share a. A *chart* is a change to
coordinates in which a function of the parameters is itself a parameter.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices
from elsurvey.engine.chart import Chart
from elsurvey.engine.columns import Dual, Multiplier
from elsurvey.engine.dual import has_conflicting_target
from elsurvey.engine.equations import Affine
from elsurvey.engine.model import Model
from elsurvey.engine.moments import Moments, moments
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import eliminate, linear_combination

# A dependent column, as when there are more coefficients than clusters, confines θ to where its d agrees. A small
# pivot turns that into a stiff penalty. It enters the Hessian alone, so the solution is unchanged.
_RIDGE = 1e-5
# A Jacobian of at most this many entries is summed in the same pass as the moments.
_MOST_PROBES = 4


class Expansion(NamedTuple):
    """r(θ + δ) ≈ deviance + gradient'δ + ½ δ' hessian δ. It is exact to second order where η solves the dual."""

    deviance: Floats
    gradient: Floats  # (p,)
    hessian: Floats  # (p, p)
    information: Floats  # (p, p): 2 C'H⁻¹C, the part of the Hessian that is always positive semi-definite
    decrement: Floats  # the squared Newton decrement of η; infinite if no η can solve the dual
    rank: Ints  # of the data columns
    stiffness: Floats  # (p, p): δ' stiffness δ measures the squared change in the tilts η'u
    steps: Multiplier  # each part (1 + p, any): Newton's step for η at δ = 0, then its derivative in δ

    def multiplier_step(self, change: Floats) -> Multiplier:
        """Newton's step for η, if θ moves by `change` at the same time."""
        return Multiplier(*(part[..., 0, :] + linear_combination(change, part[..., 1:, :]) for part in self.steps))


def expand(model: Model, theta: Floats, multiplier: Multiplier) -> Expansion:
    """Expand r around θ, from a multiplier that need not solve the dual there.

    `theta` is in the equations' coordinates, as `model.locate` gives them. The expansion is in the chart's
    coordinates, if the model has one.
    """
    expansion = _expand_in_equations_coordinates(model, theta, multiplier)
    if model.chart is None:
        return expansion
    return _in_chart(expansion, model.chart, theta)


def _in_chart(expansion: Expansion, chart: Chart, theta: Floats) -> Expansion:
    """Carry an expansion at θ over to a chart's coordinates, by the chain rule."""
    jacobian = chart.jacobian(theta)
    gradient = expansion.gradient @ jacobian
    hessian = expansion.hessian - chart.hessian_correction(theta, gradient)
    return expansion._replace(
        gradient=gradient,
        hessian=jacobian.T @ hessian @ jacobian,
        information=jacobian.T @ expansion.information @ jacobian,
        stiffness=jacobian.T @ expansion.stiffness @ jacobian,
        steps=Multiplier(*(xp.concatenate([part[:1], jacobian.T @ part[1:]]) for part in expansion.steps)),
    )


def _moments_and_derivatives(
    model: Model, dual: Dual, theta: Floats, multiplier: Multiplier, beta: Floats
) -> tuple[Moments, Matrices, Matrices | float]:
    """The moments, with the tilt's p slopes in θ as extra columns, and two derivatives of Ĝ under the present masses.

    Those are the Jacobian of Ĝ, of shape (m, p), and the Hessian of β'Ĝ, of shape (p, p).
    """
    equations = model.equations
    tilt_slopes = model.reduce(equations.tilt_slopes(theta, beta))
    is_small = theta.shape[-1] * beta.shape[-1] <= _MOST_PROBES
    if isinstance(equations, Affine) and equations.slopes is not None and is_small:
        probes = [equations.slopes[..., j, k, :] for j, k in np.ndindex(equations.slopes.shape[-3:-1])]
        local = moments(dual, multiplier, tilt_slopes, probes)
        jacobian = (equations.slope_totals - local.probe_sums.reshape(*theta.shape, -1)).mT
        return local, jacobian, 0.0

    local = moments(dual, multiplier, tilt_slopes)
    derivatives = equations.derivatives(theta, beta, model.row_weights(local.pull))
    return local, derivatives.jacobian, derivatives.curvature


def _expand_in_equations_coordinates(model: Model, theta: Floats, multiplier: Multiplier) -> Expansion:
    """The expansion in this module's docstring."""
    dual = model.dual(theta)
    margin_count = model.margins.width
    beta = multiplier.data[..., margin_count:]
    local, jacobian, total_hessian = _moments_and_derivatives(model, dual, theta, multiplier, beta)

    # The moments hold the data columns of u, and then the slopes of the tilt in θ.
    of_eta = slice(dual.target.shape[-1])
    of_theta = slice(dual.target.shape[-1], None)
    padded_jacobian = jacobian
    if margin_count:
        # The margins do not depend on θ, so their rows are zero.
        padded_jacobian = xp.pad(jacobian, [(0, 0)] * (theta.ndim - 1) + [(margin_count, 0), (0, 0)])
    coupling = padded_jacobian - local.curvature[..., of_eta, of_theta]

    # One solve gives H⁻¹ (e, C). `products` is (e, C)' H⁻¹ (e, C), of shape (1 + p, 1 + p).
    rhs = xp.concatenate([local.gradient[..., of_eta, None], coupling], axis=-1)
    solved = eliminate(local.curvature[..., of_eta, of_eta], rhs, local.scale[..., of_eta], _RIDGE)
    products = xp.matmul(rhs.mT, solved.solution)
    decrement = local.size_decrement + products[..., 0, 0]

    # The sample-size multipliers respond to θ directly, and then to the data multipliers' steps.
    size_steps = xp.concatenate([local.size_step[..., None, :], -local.size_response[..., of_theta, :]], axis=-2)
    size_steps = size_steps - xp.matmul(solved.solution.mT, local.size_response[..., of_eta, :])

    information = 2 * products[..., 1:, 1:]
    slope_squares = local.curvature[..., of_theta, of_theta]
    deviance = 2 * (local.linear + local.tilt_sums[0]) + decrement
    gradient = 2 * (linear_combination(beta, jacobian) + local.gradient[..., of_theta] + products[..., 0, 1:])
    hessian = 2 * (total_hessian - slope_squares) + information
    has_no_solution = has_conflicting_target(solved.leftover[..., 0], local.scale[..., of_eta])
    return Expansion(
        deviance=deviance,
        gradient=gradient,
        hessian=hessian,
        information=information,
        decrement=xp.where(has_no_solution, np.inf, decrement),
        rank=solved.independent.sum(axis=-1),
        stiffness=information + slope_squares,
        steps=Multiplier(size_steps, solved.solution.mT),
    )
