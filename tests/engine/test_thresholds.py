"""Small problems are spelt out and large ones use matrix products. Both sides must give the plain answer."""

import jax
import numpy as np
import pytest

import elsurvey as els
from elsurvey.engine import numerics
from elsurvey.engine.columns import Dual, Indicators, Multiplier, Units
from elsurvey.engine.moments import _FUSED_COLUMNS, moments


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("count", [0, 1, numerics.MOST_SPELT_OUT, numerics.MOST_SPELT_OUT + 1])
def test_combine_is_a_product_and_refuses_unequal_lengths(count):
    generator = np.random.default_rng(0)
    coefficients, rows = generator.normal(size=count), generator.normal(size=(count, 2, 3))
    np.testing.assert_allclose(
        jax.jit(numerics.linear_combination)(coefficients, rows), np.tensordot(coefficients, rows, 1)
    )
    with pytest.raises(TypeError, match="coefficients for"):
        jax.eval_shape(numerics.linear_combination, np.ones(count + 1), rows)


@pytest.mark.parametrize("size", [numerics._MOST_UNROLLED, numerics._MOST_UNROLLED + 1])
def test_eliminate_solves_and_drops_a_dependent_column(size):
    x, solve = np.random.default_rng(0).normal(size=(size, 9)), jax.jit(numerics.eliminate)
    gram, rhs = x @ x.T, x[:, :2]
    np.testing.assert_allclose(solve(gram, rhs, np.diag(gram)).solution, np.linalg.solve(gram, rhs))
    x[-1] = 3 * x[0]
    gram = x @ x.T
    found = solve(gram, rhs, np.diag(gram))
    assert found.independent.tolist() == [True] * (size - 1) + [False]
    np.testing.assert_allclose(gram @ found.solution, rhs)


@pytest.mark.parametrize("count", [_FUSED_COLUMNS, _FUSED_COLUMNS + 1])
@pytest.mark.parametrize("groups", [1, numerics.MOST_SPELT_OUT + 1])
def test_moments_equal_the_dense_ones(count, groups):
    generator, n = np.random.default_rng(0), 40
    share, size, value = generator.uniform(0.5, 1, (3, n))
    data, group, index = generator.normal(size=(count, n)), np.arange(n) % groups, np.arange(n) % 2
    target, eta = generator.normal(size=count + 1), 0.03 * generator.normal(size=groups + count + 1)
    units = Units(share, size, group if groups > 1 else None, groups)
    dual = Dual(units, (data[:2], data[2:-1]), target, Indicators(index[None], value[None], (2,)))
    found = jax.jit(moments)(dual, Multiplier(eta[:groups], eta[groups:]), data[-1:])

    u = np.vstack([np.eye(groups)[group].T * size, np.eye(2)[index].T * value, data])
    z = eta @ u[:-1]
    gradient = np.append(np.append(np.zeros(groups), target) - u[:-1] @ (share * z / (1 + z)), 0)
    gram = u * share / (1 + z) ** 2 @ u.T
    fitted = np.linalg.solve(gram[:groups, :groups], gram[:groups, groups:]).T
    np.testing.assert_allclose(found.gradient, gradient[groups:] - fitted @ gradient[:groups])
    np.testing.assert_allclose(found.curvature, gram[groups:, groups:] - fitted @ gram[:groups, groups:])
    np.testing.assert_allclose(found.tilt_sums[0], share @ (np.log1p(z) - z))


@pytest.mark.slow
@pytest.mark.parametrize("categories", [3, 4, 9, 10])
def test_a_contrast_of_shares_is_the_mean_of_a_difference(categories):
    """Shares sum to one, so the contrast's coordinates are one fewer than the equations'."""
    k = np.random.default_rng(0).integers(categories, size=600)
    design = els.Design({"k": k, "difference": 1.0 * (k == 0) - (k == 1)}, small_sample="profile")
    contrast, mean = design.fit(els.proportion("k")).derive(lambda t: t[0] - t[1]), design.fit(els.mean("difference"))
    np.testing.assert_allclose(contrast.confint(), mean.confint(), rtol=1e-8)
    assert contrast.test(0.1).statistic == pytest.approx(mean.test(0.1).statistic, rel=1e-8)
