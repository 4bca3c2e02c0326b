"""The hand-written pieces against their plain or autodiff equals, and the safeguards on their own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elsurvey as els
from elsurvey.engine.columns import Multiplier
from elsurvey.engine.crossings import find_crossings, outermost_crossings
from elsurvey.engine.equations import Equations
from elsurvey.engine.expansion import expand
from elsurvey.engine.numerics import log
from elsurvey.engine.profile import lbfgs_profile
from elsurvey.runtime.batching import Batch


@pytest.fixture
def design(people, clustered):
    return clustered(people, small_sample="profile")


class Autodiff(Equations):
    def __init__(self, equations):
        self.rows, self.constant = equations.rows, equations.constant


@pytest.mark.parametrize(
    "estimand", [els.ratio("y", "x"), els.glm("y ~ x"), els.glm("y ~ x", family="gamma", link="log")]
)
@pytest.mark.slow
def test_fused_steps_equal_autodiff(design, estimand):
    likelihood = design.fit(estimand)._parameters.parts[0]
    theta = np.sqrt(np.diagonal(likelihood.coordinate_covariance[0]))
    beta = 0.3 / np.sqrt(np.diagonal(likelihood.equation_variance[0]))

    @jax.jit
    def both(model):
        multiplier = Multiplier(jnp.full(model.units.groups, 0.01), beta)
        plain = dataclasses.replace(model, equations=Autodiff(model.equations))
        return expand(model, theta, multiplier), expand(plain, theta, multiplier)

    with jax.enable_x64():
        fused, plain = both(jax.tree.map(lambda leaf: leaf[0], likelihood.model))
    for actual, expected in zip(*map(jax.tree.leaves, (fused, plain))):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, equal_nan=False)


@pytest.mark.slow
def test_lbfgs_reaches_the_profile_that_newton_does(design):
    fit = design.fit(els.glm("y ~ x"))
    likelihood, lane = fit._parameters.parts[0], np.zeros(1, int)
    along, across = likelihood.frame((1,))
    start = along[..., 0] * fit.se[1] + 0.7 * across[..., 0]
    reached = likelihood.batch.run(lbfgs_profile, lane, start, across)
    before, after = (
        fit.deviance(fit.estimate + likelihood.problem.to_parameters[0] @ point[0]) for point in (start, reached)
    )
    assert before > after + 0.1
    assert after == pytest.approx(fit.test({"x": fit.estimate[1] + fit.se[1]}).statistic, rel=1e-8)


def test_log_is_numpys_under_the_products_compiler_options():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), 1 + np.linspace(-0.5, 0.5, 1000), [0, -1, np.nan]])
    found = Batch(x[None], len(x)).run(log, np.zeros(1, int), bulky=True)[0]
    np.testing.assert_allclose(found[:-3], np.log(x[:-3]), rtol=1e-15)
    assert np.isnan(found[-3:]).all()


def test_each_kind_of_crossing_is_told_apart():
    cases = [
        (lambda t: t**4, 2**0.5, els.Status.CONVERGED),
        (lambda t: 9.0 * (t > 0.3), 0.3, els.Status.CONVERGED),
        (lambda t: t if t < 2 else np.inf, 2, els.Status.RANGE_END),
        (lambda t: t / 100, 50, els.Status.RANGE_END),
        (lambda t: t / (1 + t), np.inf, els.Status.UNBOUNDED),
        (lambda t: t if t < 2 else np.nan, np.nan, els.Status.NOT_CONVERGED),
    ]
    limit = np.array([np.inf, np.inf, np.inf, 50, np.inf, np.inf])
    distance, status = find_crossings(
        lambda rays, at: np.array([cases[ray][0](t) for ray, t in zip(rays, at)]), np.full(6, 4.0), np.ones(6), limit
    )
    np.testing.assert_allclose(distance, [case[1] for case in cases], rtol=1e-8)
    assert list(status) == [case[2] for case in cases]


def test_a_spike_does_not_end_a_jagged_ray():
    def deviance(_, at):
        return at**2 + 10 * (np.abs(at - 1) < 0.05)

    distance, _ = outermost_crossings(deviance, np.full(2, 4.0), np.ones(2), np.full(2, 9.0), np.array([False, True]))
    np.testing.assert_allclose(distance, [0.95, 2], rtol=1e-8)
