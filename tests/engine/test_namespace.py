"""What a trace does in place of NumPy's own routines."""

import jax
import numpy as np
import pytest
from scipy import stats

from elsurvey.engine import conditioning
from elsurvey.engine.arrays import group_sum, group_take
from elsurvey.engine.branches import leaving_out, needs_branch, unneeded_branches
from elsurvey.engine.sorting import argsort
from elsurvey.likelihoods.thresholds import Level


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def test_sorting_tells_neighbouring_floats_apart():
    values = np.random.default_rng(0).normal(size=(3, 100))
    values[1] = 1 + 2e-16 * np.random.default_rng(1).permutation(100)
    values[2, :4] = 0.0, -0.0, np.inf, -np.inf
    order = jax.jit(jax.vmap(argsort))(values[:, None])[:, 0]
    np.testing.assert_array_equal(np.take_along_axis(values, order, axis=1), np.sort(values))


@pytest.mark.parametrize("ids", [[0, 0, 1, 1, 2, 2], [2, 2, 2, 3, 5, 5], [3, 0, 3, 1, 0, 5]])
def test_groups_in_a_known_layout(ids):
    ids, values = np.array([ids]), np.random.default_rng(0).normal(size=(2, 6))
    found = jax.jit(lambda members: group_take(group_sum(members, ids, 7), ids))(values)
    np.testing.assert_allclose(found, values @ (ids == ids.T))


def test_sweeps_agree_with_lapack_or_give_nan():
    x = np.random.default_rng(0).normal(size=(3, 4, 30)) * np.logspace(-6, 6, 4)[:, None]
    x[1, 3], x[2, 3] = 1e12 * x[1, 0] + 1e8 * x[1, 1], 1e12 * x[2, 0] + 1e-5 * x[2, 3]
    gram = x @ x.mT
    mix, null, kept = map(np.asarray, jax.jit(conditioning.standardisation)(gram))
    np.testing.assert_allclose((mix @ gram @ mix.mT)[:2], [np.eye(4), np.diag([1, 1, 1, 0])], atol=1e-12)
    np.testing.assert_allclose(null[1] @ x[1], 0, atol=1e-12)
    assert kept[:2].sum(axis=1).tolist() == [4, 3] and np.isnan(mix[2]).all()
    square = np.array([[[0, 2, 1], [1e6, 0, 0], [0, 1e-6, 0]], np.ones((3, 3))])
    inverse = jax.jit(conditioning.invert)(square)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(square[0]), atol=1e-12)
    assert np.isnan(inverse[1]).all()


def test_a_kernels_thresholds_are_students():
    df, threshold = np.append(np.geomspace(1, 1e6, 50), 0), jax.jit(Level.threshold)
    for level in (0.5, 0.95, 0.9999):
        expected = stats.t.isf((1 - level) / 2, df) ** 2
        np.testing.assert_allclose(threshold(Level(level).tabulated(), df), expected, rtol=1e-10)


def test_a_kernel_leaves_out_what_the_pilot_never_took():
    left_out = unneeded_branches(
        lambda: [needs_branch(name, np.array([taken])) for name, taken in zip("aab", (True, False, False))]
    )
    assert left_out == {"b"}

    def kernel(mask):
        with leaving_out(left_out) as pruning:
            return needs_branch("a", mask), needs_branch("b", mask), needs_branch("c", mask), pruning.missed

    found = np.array(jax.vmap(kernel)(np.array([[True], [False]])))
    assert found.T.tolist() == [[True, False, True, True], [True, False, True, False]]
