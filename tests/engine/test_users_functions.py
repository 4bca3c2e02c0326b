"""A user's function keeps its own arithmetic and its own derivative rule, and no process hangs."""

import os
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, compilations, run_python
from jax import lax

import elsurvey as els
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.functions import TracedFunction

BIG = 1.7e15


# Each is a rounding error, or loses one, and is something else if it is regrouped.
ORDERED = {
    "offsets": lambda v, xp: ((v[0] + BIG) - (v[1] + BIG)) - v[2],
    "cancelling": lambda v, xp: (v[0] + v[1] * BIG) - v[1] * BIG,
    "factoring": lambda v, xp: (v[0] + BIG) * v[1] - BIG * v[1],
    "overflow": lambda v, xp: xp.minimum((v[0] * 1e300) * 1e300 * 1e-300 * 1e-300, 7.0),
    "root": lambda v, xp: (xp.sqrt(v[0]) * xp.sqrt(v[0]) - v[0]) * BIG,
}
NESTED = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "branch": lambda f: lambda v: lax.cond(v[0] > 0, f, lambda v: 0 * f(v), v),
    "loop": lambda f: lambda v: lax.fori_loop(0, 1, lambda _, total: total + f(v), jnp.zeros(len(ORDERED))),
}


def _apply(function, point):
    return function(point)


@pytest.mark.parametrize("nesting", NESTED)
def test_arithmetic_keeps_its_order_in_a_kernel(nesting):
    points = np.random.default_rng(0).uniform(1, 2, (64, 3))
    traced = TracedFunction(NESTED[nesting](lambda v: jnp.stack([f(v, jnp) for f in ORDERED.values()])), (3,))
    with np.errstate(over="ignore"):
        expected = np.stack([f(points.T, np) for f in ORDERED.values()], axis=1)
    np.testing.assert_array_equal(Batch(traced, 3).run(_apply, np.zeros(64, int), points), expected)


def test_durations_from_timestamps():
    generator = np.random.default_rng(0)
    start = 1.7e12 + generator.uniform(0, 1e6, 120)
    end = start + generator.exponential(5, 120)
    design = els.Design({"start": start, "end": end, "duration": end - start})
    fit = design.fit(els.equation(lambda t, row: (row["end"] - row["start"]) - t[0], start=[1.0]))
    assert_same_fit(fit, design.fit(els.mean("duration")))


def root_by_loop(x):
    return lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-14 * x, lambda r: (r + x / r) / 2, x + 1)


@jax.custom_vjp
def root_by_rule(x):
    return root_by_loop(x)


root_by_rule.defvjp(lambda x: (root_by_rule(x),) * 2, lambda root, change: (change / (2 * root),))

USES = {
    "derive": lambda design, root: design.fit(els.mean(["x", "y"])).derive(lambda t: root(t[0] * t[1])),
    "statistic": lambda design, root: design.fit(els.statistic(lambda w, c: root(w @ c["y"] / w.sum()), "y")),
    "equation": lambda design, root: design.fit(els.equation(lambda t, row: row["y"] - root(t[0]), start=9.0)),
    "nonlinear": lambda design, root: design.fit(els.nonlinear(lambda x, t: root(t[0] + x), "y", "x", start=9.0)),
}


@pytest.mark.parametrize("root", [root_by_loop, root_by_rule])
@pytest.mark.parametrize(
    "use", ["derive", *(pytest.param(use, marks=pytest.mark.slow) for use in ("statistic", "equation", "nonlinear"))]
)
def test_a_while_loop_or_a_reverse_rule(design, use, root):
    assert_same_fit(USES[use](design, root), USES[use](design, jnp.sqrt), rtol=1e-7)


def test_what_jax_cannot_differentiate_is_refused(design):
    def on_host(theta):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((1,), theta.dtype), theta, vmap_method="expand_dims")

    with pytest.raises(els.ElsurveyError, match="cannot differentiate"):
        design.fit(els.mean("y")).derive(on_host)


def test_a_lambda_is_pickled_by_value():
    assert pickle.loads(pickle.dumps(TracedFunction(lambda t: 2 * t, (1,)))).at_points(np.ones((1, 1))).item() == 2
    lock = threading.Lock()
    with pytest.raises(els.ElsurveyError, match="cannot be pickled"):
        pickle.dumps(TracedFunction(lambda t: t + lock.locked(), (1,)))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_worker_works_or_is_refused():
    code = """
        import multiprocessing, numpy as np, elsurvey as els
        y = np.arange(200_000.0)
        def threaded():
            weights = 1 + 0.5 * np.sign(np.sin(np.outer(y, np.arange(1, 9))))
            design = els.Design.replicate({"y": y}, weight=y * 0 + 1, replicates=weights, method="fay", rho=0.5)
            return design.fit(els.mean("y")).se[0]
        def compiled():
            try:
                mean = els.equation(lambda t, row: row["y"] - t, start=1)
                return els.Design({"y": y[:9]}).fit(mean).estimate.round()[0]
            except els.ElsurveyError as error:
                return "spawn" in str(error)
        def forked(work):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(work).get(120)
        print(threaded() == forked(threaded), forked(compiled), compiled(), forked(compiled), forked(threaded) > 0)
    """
    assert run_python(code).split() == ["True", "4.0", "4.0", "True", "True"]


def top_share(weight, columns):
    order = jnp.argsort(columns["y"])
    y, weight = columns["y"][order], weight[order]
    return (weight * y) @ (y > y[jnp.searchsorted(jnp.cumsum(weight) / weight.sum(), 0.8)]) / (weight @ y)


def theil(weight, columns):
    relative = columns["y"] / jnp.average(columns["y"], weights=weight)
    return jnp.average(relative * jnp.log(relative), weights=weight)


def test_a_step_in_the_weights_gets_a_warning(design):
    both = els.statistic(lambda *arguments: {"smooth": theil(*arguments), "top": top_share(*arguments)}, "y")
    with pytest.warns(els.ElsurveyWarning, match="derivative of 'top' in the weights disagrees"):
        design.fit(both)


def test_domains_share_a_statistics_code_only_if_padding_is_harmless(people, design):
    labels = np.repeat(np.arange(8), np.arange(8) + 11).tolist() + [7] * 4
    labels = np.random.default_rng(0).permutation(labels)
    with compilations() as seen:
        fits = design.fit(els.statistic(theil, "y"), by=labels)
    assert len(seen) <= 3
    assert_same_fit(fits[5], design.fit(els.statistic(theil, "y"), where=labels == 5))
    counting = els.statistic(lambda weight, columns: weight @ columns["y"] / len(weight), "y")
    found = design.fit(counting, by=labels % 3).to_frame()["estimate"]
    np.testing.assert_allclose(found, (people["w"] * people["y"]).groupby(labels % 3).mean())


def test_a_statistic_need_not_take_a_padded_number_of_rows(people):
    in_threes = els.statistic(lambda weight, columns: (weight * columns["y"]).reshape(-1, 3).sum(), "y")
    found = els.Design(people).fit(in_threes, by=people.index < 30).to_frame()["estimate"]
    np.testing.assert_allclose(found, people["y"].groupby(people.index < 30).sum())
