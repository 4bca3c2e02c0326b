import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from scipy import stats

import elsurvey as els
from elsurvey import engine


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        yield


@jax.jit
def stratified(terms, strata, q, a):
    return engine.solve(terms, strata=strata, n_strata=3, q=q, a=a)


@pytest.fixture
def problem():
    generator = np.random.default_rng(0)
    strata = np.repeat([0, 1, 2], [8, 12, 10])
    return (
        generator.normal(0.15, 1, (30, 3)),
        strata,
        generator.uniform(0.6, 1, 30),
        np.array([7 / 8, 11 / 12, 0.9])[strata],
    )


def test_the_dual_solves_the_primal_problem(problem):
    terms, strata, q, a = problem
    u = np.column_stack([np.eye(3)[strata], terms]) * (q / a)[:, None]
    d = np.concatenate([np.zeros(3), terms.sum(axis=0)])
    solution = stratified(*problem)
    assert solution.status == els.Status.CONVERGED
    assert solution.deviance == pytest.approx(oracle.primal(u, a, d), rel=1e-9)
    np.testing.assert_allclose(solution.adjustment, oracle.primal_masses(u, a, d), atol=1e-6)


def test_columns_may_have_any_scale(problem):
    terms, *design = problem
    rescaled = stratified(terms * np.array([[1e-30, 1, 1e30]]), *design)
    assert rescaled.deviance == pytest.approx(float(stratified(*problem).deviance), rel=1e-12)


def test_a_dependent_column_drops_out_only_if_its_target_agrees(problem):
    terms, *design = problem
    first, second, zero = terms[:, 0], terms[:, 1], np.zeros(30)
    expected = float(stratified(np.column_stack([first, second, zero]), *design).deviance)
    assert 0 < expected < np.inf
    assert stratified(np.column_stack([first, first - 3 * second, second]), *design).deviance == pytest.approx(expected)
    # 1 / q is the sample-size column over again, but its total is not zero.
    contradiction = stratified(np.column_stack([first, second, np.ones(30)]), *design)
    assert (contradiction.deviance, contradiction.status) == (np.inf, els.Status.OUTSIDE_HULL)


def test_outside_and_on_the_hull_is_infinite_and_bad_input_is_not(problem):
    terms, strata, _, a = problem
    for column in (np.abs(terms[:, 0]), np.maximum(terms[:, 0], 0)):
        solution = stratified(np.column_stack([column, terms[:, 1:]]), strata, np.ones(30), a)
        assert (solution.deviance, solution.status) == (np.inf, els.Status.OUTSIDE_HULL)
    for bad in (stratified(terms * np.nan, *problem[1:]), stratified(terms, strata + 1, *problem[2:])):
        assert np.isnan(bad.deviance) and bad.status == els.Status.INVALID_INPUT


@pytest.mark.slow
def test_derivatives_match_finite_differences(problem):
    terms, strata, q, a = problem

    def deviance(theta):
        g = jnp.stack([terms[:, 0] - jnp.sin(theta[0]), terms[:, 1] * jnp.exp(theta[0]) - theta[1] ** 3], axis=1)
        return engine.deviance(g, strata=strata, n_strata=3, q=q, a=a)

    both = jax.jit(lambda theta: (jax.value_and_grad(deviance)(theta), jax.hessian(deviance)(theta)))
    theta, step = np.array([0.3, 0.7]), 1e-5
    (value, gradient), hessian = both(theta)
    assert value > 1
    for j, axis in enumerate(step * np.eye(2)):
        (above, slope_above), (below, slope_below) = both(theta + axis)[0], both(theta - axis)[0]
        assert gradient[j] == pytest.approx(float(above - below) / (2 * step), rel=1e-7)
        np.testing.assert_allclose(hessian[j], (slope_above - slope_below) / (2 * step), rtol=1e-6)


@pytest.mark.slow
def test_crossing_gives_owens_interval_and_its_derivative():
    y, threshold = np.random.default_rng(1).exponential(size=40), stats.chi2.ppf(0.95, 1)

    def end(values, step):
        return engine.crossing(lambda theta: engine.deviance(values - theta), values.mean(), step, threshold)

    ends, slopes = jax.jit(jax.vmap(jax.value_and_grad(end), (None, 0)))(y, np.array([-0.1, 0.1]))
    np.testing.assert_allclose(ends, sm.emplike.DescStat(y).ci_mean(), rtol=1e-8)
    # An interval for a mean shifts and scales with the data.
    np.testing.assert_allclose([slopes.sum(axis=1), slopes @ y], [[1, 1], ends], rtol=1e-8)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(els.ElsurveyError, match="enable_x64"):
        jax.jit(engine.deviance)(np.arange(5.0))


def test_a_large_batch_of_small_products_is_right():
    """jaxlib 0.10.2 gets this wrong on CPU."""
    generator = np.random.default_rng(2)
    matrix, vectors = generator.normal(size=(3, 3)), generator.normal(size=(40_000, 3))
    found = jax.jit(jax.vmap(lambda vector: jnp.sum((matrix @ vector) ** 2)))(vectors)
    np.testing.assert_allclose(found, ((vectors @ matrix.T) ** 2).sum(axis=1), rtol=1e-12)
