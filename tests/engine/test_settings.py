"""JAX's own settings change no result, and are as they were afterwards."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_python

import elsurvey as els
from elsurvey.engine.settings import kernel_settings

Y = np.sqrt(np.arange(200.0))


@contextlib.contextmanager
def strict_settings():
    with (
        jax.disable_jit(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.default_prng_impl("rbg"),
        jax.legacy_prng_key("error"),
        jax.set_mesh(jax.make_mesh((1,), ("mine",))),
        jax.transfer_guard("disallow"),
    ):
        yield


def test_the_users_settings_return_after_a_failure():
    with strict_settings():
        with pytest.raises(ZeroDivisionError), kernel_settings():
            assert not jax.config.jax_disable_jit
            raise ZeroDivisionError
        assert jax.config.jax_disable_jit
        assert jax.numpy_dtype_promotion.value == "strict"
        assert jax.sharding.get_abstract_mesh().axis_names == ("mine",)


@pytest.mark.slow
def test_an_equation_for_the_mean_gives_the_mean():
    design = els.Design({"y": Y})
    with strict_settings():
        fit = design.fit(els.equation(lambda theta, row: row["y"] - theta, start=0))
        ends = fit.confint()
    np.testing.assert_allclose(fit.estimate, Y.mean(), rtol=1e-9)
    np.testing.assert_allclose(ends, design.fit(els.mean("y")).confint(), rtol=1e-7)


@pytest.mark.slow
def test_a_function_may_read_an_array_that_was_made_in_the_users_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("mine",))):
        shift = jnp.array([2.0])
        equation = els.equation(lambda theta, row: jnp.where(shift > 0, row["y"] + shift, 0) - theta, start=0)
        estimate = els.Design({"y": Y}).fit(equation).estimate
    np.testing.assert_allclose(estimate, Y.mean() + 2, rtol=1e-9)


@pytest.mark.slow
def test_a_study_with_the_users_functions_keeps_its_numbers():
    key = jax.random.key(0)

    def population(key):
        return {"y": jax.random.normal(key, (200,))}

    def method(key, sample):
        centre = sample["y"].mean()
        return centre, centre - 1, centre + jax.random.uniform(key)

    def study(compile):
        options = {"methods": {"wald": "wald", "own": method}, "replications": 4, "progress": False}
        return els.simulate(population, els.sampling.Simple(20), els.mean("y"), seed=key, compile=compile, **options)

    with strict_settings():
        found = study(compile=True).replicates()
    expected = study(compile=False).replicates()
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], rtol=1e-9)


@pytest.mark.slow
def test_traceable_functions_work_under_strict_promotion():
    """Owen's deviance for two points is −2 log(4pq), where p and q are their weights."""
    fit = els.Design({"y": Y}).fit(els.mean("y"))

    def two_points(mean):
        return els.engine.deviance(jnp.array([0.0, 1.0]) - mean)

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        deviance, slope = jax.value_and_grad(jax.jit(two_points))(0.25)
        end = jax.jit(lambda: els.engine.crossing(two_points, 0.5, 0.1, deviance))()
        of_the_fit, _ = jax.value_and_grad(jax.jit(fit.traceable()))(9.0)
    np.testing.assert_allclose([deviance, slope, end], [-2 * np.log(0.75), -16 / 3, 0.75], rtol=1e-8)
    np.testing.assert_allclose(of_the_fit, fit.deviance(9.0), rtol=1e-8)


@pytest.mark.slow
def test_settings_from_the_environment_and_a_mesh_of_two_devices():
    code = """
        import jax, numpy as np, elsurvey as els
        def ends(compile):
            study = els.simulate(
                {"y": np.sqrt(np.arange(200.0))}, els.sampling.Simple(20), els.mean("y"),
                methods="wald", replications=4, seed=jax.random.key(0), progress=False, compile=compile,
            )
            return study.replicates()[["lower", "upper"]]
        with jax.set_mesh(jax.make_mesh((2,), ("mine",))):
            found = ends(compile=True)
        np.testing.assert_allclose(found, ends(compile=False), rtol=1e-9)

        def shifted_mean(shift):
            def g(theta, row):
                return jax.numpy.where(shift > 0, row["y"] + shift, 0).mean() - theta
            return els.Design({"y": np.arange(21.0)}).fit(els.equation(g, start=0)).estimate
        with jax.set_mesh(jax.make_mesh((2,), ("mine",))):
            whole = jax.numpy.array([1.0, 3.0])
            for shift in (whole, jax.device_put(whole, jax.P("mine"))):
                try:
                    estimate = shifted_mean(shift)
                except els.ElsurveyError as error:
                    assert "jax.set_mesh" in str(error) and "np.asarray" in str(error), error
                    estimate = shifted_mean(np.asarray(shift))
                np.testing.assert_allclose(estimate, 12)
    """
    settings = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_DISABLE_JIT": "1",
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
    }
    run_python(code, env=os.environ | settings)
