"""The quadratic expansion of r in θ, with the multiplier eliminated: the implicit function theorem in one pass."""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.columns import Multiplier, moments
from elsurvey.engine.dual import disagrees
from elsurvey.engine.equations import Affine
from elsurvey.engine.model import Model
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine, eliminate

# A dependent column, as when there are more coefficients than clusters, confines θ to where its d agrees. A small
# pivot turns that into a stiff penalty. It enters the Hessian alone, so the solution is unchanged.
_RIDGE = 1e-5


class Expansion(NamedTuple):
    """r(θ + δ) ≈ deviance + gradient'δ + ½ δ' hessian δ. It is exact to second order where η solves the dual."""

    deviance: Floats
    gradient: Floats
    hessian: Floats
    information: Floats  # the part of the Hessian that is always positive semi-definite
    decrement: Floats  # the squared Newton decrement of η; infinite if no η can solve the dual
    rank: Ints  # of the data columns
    stiffness: Floats  # δ' stiffness δ is the squared change in the tilts η'u
    steps: Multiplier  # (1 + p, any): Newton's step for η at δ = 0, then its derivative in δ

    def multiplier_step(self, change: Floats) -> Multiplier:
        return Multiplier(*(steps[..., 0, :] + combine(change, steps[..., 1:, :]) for steps in self.steps))


def expand(model: Model, theta: Floats, multiplier: Multiplier) -> Expansion:
    """`theta` has been through `model.locate`. The expansion is in the chart's coordinates, if there is one."""
    own = _expand(model, theta, multiplier)
    if model.chart is None:
        return own
    change = model.chart.jacobian(theta)
    gradient = own.gradient @ change
    hessian = own.hessian - model.chart.bend(theta, gradient)
    hessian, information, stiffness = (change.T @ form @ change for form in (hessian, own.information, own.stiffness))
    steps = Multiplier(*(xp.concatenate([steps[:1], change.T @ steps[1:]]) for steps in own.steps))
    return Expansion(own.deviance, gradient, hessian, information, own.decrement, own.rank, stiffness, steps)


def _expand(model: Model, theta: Floats, multiplier: Multiplier) -> Expansion:
    dual = model.dual(theta)
    equations = model.equations
    lanes = theta.shape[:-1]
    beta = multiplier.data[..., model.margins.width :]
    slopes = model.reduce(equations.tilt_slopes(theta, beta))
    jacobian: Floats
    bend: Floats | float
    if isinstance(equations, Affine) and equations.slopes is not None and theta.shape[-1] * beta.shape[-1] <= 4:
        # The Jacobian's few sums ride on the same pass.
        probes = [equations.slopes[..., j, k, :] for j, k in np.ndindex(equations.slopes.shape[-3:-1])]
        local = moments(dual, multiplier, slopes, probes)
        jacobian = (equations.slope_totals - local.probed.reshape(*theta.shape, -1)).mT
        bend = 0.0
    else:
        local = moments(dual, multiplier, slopes)
        jacobian, bend = equations.derivatives(theta, beta, model.row_weights(local.pull))

    # The moments hold the columns of u, and then the slopes of the tilt in θ.
    count = dual.target.shape[-1]
    of_eta, of_theta = slice(count), slice(count, None)
    direct = (
        xp.pad(jacobian, [(0, 0)] * len(lanes) + [(model.margins.width, 0), (0, 0)])
        if model.margins.width
        else jacobian
    )
    coupling = direct - local.curvature[..., of_eta, of_theta]
    rhs = xp.concatenate([local.gradient[..., of_eta, None], coupling], axis=-1)
    solved = eliminate(local.curvature[..., of_eta, of_eta], rhs, local.scale[..., of_eta], _RIDGE)
    products = xp.matmul(rhs.mT, solved.solution)
    decrement = local.size_decrement + products[..., 0, 0]
    size_steps = xp.concatenate([local.size_step[..., None, :], -local.size_response[..., of_theta, :]], axis=-2)
    size_steps = size_steps - xp.matmul(solved.solution.mT, local.size_response[..., of_eta, :])
    information = 2 * products[..., 1:, 1:]
    slope_squares = local.curvature[..., of_theta, of_theta]
    return Expansion(
        deviance=2 * (local.linear + local.totals[0]) + decrement,
        gradient=2 * (combine(beta, jacobian) + local.gradient[..., of_theta] + products[..., 0, 1:]),
        hessian=2 * (bend - slope_squares) + information,
        information=information,
        decrement=xp.where(disagrees(solved.leftover[..., 0], local.scale[..., of_eta]), np.inf, decrement),
        rank=solved.independent.sum(axis=-1),
        stiffness=information + slope_squares,
        steps=Multiplier(size_steps, solved.solution.mT),
    )
