"""The derivatives and transposes that NumPy uses, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elsurvey as els
from elsurvey.engine.equations import Equations
from elsurvey.estimands.families import FAMILIES, Score
from elsurvey.estimands.fitted_glm import TrialEquations


def one_lane(tree):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), tree)


@pytest.mark.parametrize(("family", "link"), [(name, link) for name in FAMILIES for link in FAMILIES[name].links])
def test_a_score_gives_its_own_slopes(family, link):
    score = Score(family, link)
    y = np.array([0.0, 1, 0.3, 1, 0])
    predictor = score.link(np.array([0.02, 0.3, 0.5, 0.8, 0.97]))
    with jax.enable_x64():
        first = jax.vmap(jax.grad(score, 1))(y, predictor)
        second = jax.vmap(jax.grad(jax.grad(score, 1), 1))(y, predictor)
    np.testing.assert_allclose(score.slopes(y, predictor), [first, second], rtol=1e-10, atol=1e-11)


DESIGNS = {
    "rows": lambda table, make: make(table, cluster=None),
    "clusters": lambda table, make: make(table),
    "two stages": lambda table, make: make(
        table.assign(row=range(120), clusters=60, rows=9), cluster=["cluster", "row"], fpc=["clusters", "rows"]
    ),
    "calibrated": lambda table, make: make(table).calibrate(
        totals={"x": table["w"] @ table["x"], "group": table.groupby("group")["w"].sum().to_dict()}
    ),
    "replicates": lambda table, make: make(table).to_replicates("bootstrap", count=30),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("in_domain", [False, True])
def test_a_reduction_gives_its_own_transpose(people, clustered, name, in_domain):
    where = (people["cluster"] % 3 > 0) if in_domain else None
    analysis = DESIGNS[name](people, clustered).fit(els.mean("y"), where=where)._parameters
    reduction = analysis.sample.reduction(analysis.rows.weight)
    pulls = np.random.default_rng(0).normal(size=(3, reduction.gain.shape[-1]))
    with jax.enable_x64():
        traced = one_lane(reduction)
        expected = [jax.linear_transpose(traced.__call__, traced.weight)(jnp.asarray(pull))[0] for pull in pulls]
    np.testing.assert_allclose(reduction.transposed(pulls), expected, rtol=1e-10, atol=1e-11)


EQUATIONS = {
    "ratios": (els.ratio(["y", "z"], "x"), lambda equations: equations),
    "totals": (els.total(["y", "z"]), lambda equations: equations),
    "quantiles": (els.quantile("y", [0.3, 0.6]), lambda equations: equations),
    "poverty": (els.poverty_rate("y", previous="x"), lambda equations: equations),
    "gamma": (els.glm("y ~ x", family="gamma", link="log"), lambda equations: equations),
    "trials": (els.glm("event ~ x", family="binomial"), lambda single: TrialEquations(single, 1 + single.x[:, 1] ** 2)),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_equations_give_their_own_derivatives_for_each_lane(design, name):
    estimand, wrap = EQUATIONS[name]
    analysis = design.fit(estimand)._parameters
    problem = analysis.problem(analysis.all_parameters)
    equations = wrap(problem.equations())
    assert not equations.needs_autodiff
    generator = np.random.default_rng(1)
    theta, beta = 0.02 * generator.normal(size=(2, 3, problem.size))
    weights = analysis.rows.weight * generator.uniform(size=(3, 1))
    slopes = equations.tilt_slopes(theta, beta)
    derivatives = equations.derivatives(theta, beta, weights)
    with jax.enable_x64():
        traced = one_lane(equations)
        for lane in range(3):
            arguments = jnp.asarray(theta[lane]), jnp.asarray(beta[lane])
            np.testing.assert_allclose(slopes[lane], Equations.tilt_slopes(traced, *arguments), rtol=1e-10, atol=1e-12)
            for found, expected in zip(derivatives, Equations.derivatives(traced, *arguments, weights[lane])):
                np.testing.assert_allclose(found[lane], expected, rtol=1e-10, atol=1e-10)
