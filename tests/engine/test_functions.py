"""A user's function is what it computed at the time of the fit, and never another's compiled code."""

import gc
import pickle
import weakref

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations
from jax import lax

import elsurvey as els
from elsurvey.runtime import compiled
from elsurvey.runtime.functions import TracedFunction

AT = np.array([1.5, 2.0])


def with_rule(scale):
    """t², with a derivative of scale[0] × t."""
    square = jax.custom_jvp(lambda t: t * t)
    square.defjvps(lambda change, _, t: (scale @ jnp.array([t, 0])) * change)
    return square


def by_callback(scale):
    def host(t):
        return np.asarray(scale[0] * t)

    return lambda t: jax.pure_callback(host, jax.ShapeDtypeStruct((), t.dtype), t, vmap_method="expand_dims")


# Each is scale[0] × t[0].
AS_DATA = {
    "scalar": lambda scale: lambda t: float(scale[0]) * t[0],
    "array": lambda scale: lambda t: scale @ t,
    "lookup": lambda scale: lambda t: jnp.asarray(np.tile(scale, 500))[t[1].astype(int)] * t[0],
    "library operations": lambda scale: lambda t: jnp.einsum("i,i", scale, t) * jnp.searchsorted(AT, t[1]),
    "jit": lambda scale: jax.jit(lambda t: scale @ t),
    "branch": lambda scale: lambda t: lax.cond(t[0] > 0, lambda: scale @ t, lambda: 0.0),
    "library rule": lambda scale: lambda t: jax.nn.relu(scale @ t) + 0 * jnp.logaddexp(t[0], 1),
    "random key": lambda scale: lambda t, key=jax.random.key(0): scale @ t + 0 * jax.random.normal(key),  # noqa: B008
}
AS_CODE = {
    "scalar in a loop": lambda scale: lambda t: lax.fori_loop(0, 1, lambda _, x: float(scale[0]) * x, t[0]),
    "jit in a branch": lambda scale: lambda t: lax.cond(t[0] > 0, jax.jit(lambda t: scale @ t), jnp.sum, t),
    "rule": lambda scale: lambda t: jax.grad(with_rule(scale))(t[0]),
    "callback": lambda scale: lambda t: by_callback(scale)(t[0]),
}


@pytest.mark.parametrize("kind", [*AS_DATA, *AS_CODE])
def test_each_function_keeps_its_own_numbers(kind):
    scales = [np.array([2.0, 0]), np.array([3.0, 0])]
    first, second = (TracedFunction((AS_DATA | AS_CODE)[kind](scale), (2,)) for scale in scales)
    for scale in scales:
        scale[0] = 100
    assert first != second and first.at_points(AT[None]).item() == 3
    with compilations() as later:
        assert second.at_points(AT[None]).item() == 4.5
    assert bool(later) == (kind in AS_CODE)


def test_a_derivative_rule_is_part_of_the_function_and_is_read_at_once():
    scale, traced = np.zeros(2), []
    for scale[0] in (1, 2):
        traced.append(TracedFunction(lambda t, square=with_rule(scale): square(t[0]), (2,)))  # noqa: B008
    scale[0] = 100
    assert [function.value_and_gradient(AT)[1][0, 0] for function in traced] == [1.5, 3]


def test_a_pickled_function_keeps_its_numbers():
    scale = np.array([2.0, 0])
    traced = TracedFunction(lambda t: scale @ t, (2,))
    scale[0] = 100
    assert pickle.loads(cloudpickle.dumps(traced)).at_points(AT[None]).item() == 3


def test_only_the_latest_functions_are_kept(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_USERS_KERNELS", 2)
    monkeypatch.setattr(compiled, "_users_kernels", type(compiled._users_kernels)())
    client, programs, executables = jax.devices()[0].client, [], []
    for power in range(2, 8):
        traced = TracedFunction(lambda t, power=power: t**power, (2,))
        np.testing.assert_allclose(traced.at_points(AT[None])[0], AT**power)
        programs.append(weakref.ref(traced.program))
        gc.collect()
        executables.append(len(client.live_executables()))
    assert [program() is not None for program in programs] == [False] * 4 + [True] * 2
    assert executables[-1] <= executables[1]


def test_an_equation_with_new_numbers_compiles_nothing_and_outlasts_an_edit(people):
    design = els.Design(people.assign(place=np.arange(120)), small_sample="profile")

    def check(prices):
        expected = els.Design({"y": people["y"] / prices}, small_sample="profile").fit(els.mean("y")).confint()
        fit = design.fit(
            els.equation(lambda t, row: row["y"] / jnp.asarray(prices)[row["place"].astype(int)] - t, start=1)
        )
        prices *= 1.1
        np.testing.assert_allclose(fit.confint(), expected, rtol=1e-8)

    check(np.linspace(1, 2, 120))
    with compilations() as later:
        check(np.linspace(2, 5, 120))
    assert later == []


@pytest.mark.slow
def test_curves_derived_values_and_margins_with_new_numbers_compile_nothing(people):
    design = els.Design(people, small_sample="profile")
    mean, slope = design.fit(els.mean("y")), design.fit(els.glm("y ~ x - 1"))

    def check(factor):
        curve = design.fit(els.nonlinear(lambda x, theta: theta[0] * x / factor, "y", "x", start=1))
        np.testing.assert_allclose(curve.confint(), factor * slope.confint(), rtol=1e-8)
        np.testing.assert_allclose(mean.derive(lambda t: factor * t[0]).confint(), factor * mean.confint(), rtol=1e-8)
        weights = design.calibrate(equations=lambda row: row["x"] - factor).weights
        assert np.average(people["x"], weights=weights) == pytest.approx(factor)

    check(1.9)
    with compilations() as later:
        check(2.1)
    assert later == []
