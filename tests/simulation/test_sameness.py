"""A checkpoint knows a user's function by what it is made of, so it sees a change that no trial value shows."""

import functools
import json
import statistics
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_python

import elsurvey as els
from elsurvey.runtime.functions import TracedFunction


@pytest.fixture
def run(study, tmp_path):
    """Runs a tiny study in one folder."""
    return functools.partial(study, methods="wald", replications=2, checkpoint=tmp_path / "study")


@pytest.fixture
def as_released(tmp_path):
    """Takes from that folder the entries that release 0.3.0 did not write."""

    def strip():
        path = tmp_path / "study" / "study.json"
        manifest = json.loads(path.read_text())
        del manifest["study"]["structure"], manifest["study"]["terms across rows"]
        path.write_text(json.dumps(manifest))

    return strip


def trimmed(cap):
    return els.statistic(lambda weight, columns: jnp.average(columns["y"], weights=jnp.minimum(weight, cap)), "y")


def window(cap):
    return els.sampling.Custom(
        lambda key, _: (jnp.minimum(jax.random.randint(key, (), 0, 9), cap) + np.arange(60), 0.1)
    )


# No trial value reaches any of these caps.
CAPPED = {
    "statistic": lambda cap: {"estimand": trimmed(cap)},
    "in a dict": lambda cap: {"estimand": {"mean": els.mean("y"), "trimmed": trimmed(cap)}, "by": "stratum"},
    "equation": lambda cap: {"estimand": els.equation(lambda t, row: row["y"] - jnp.minimum(t, cap), start=1)},
    "curve": lambda cap: {"estimand": els.nonlinear(lambda x, t: x * jnp.minimum(t[0], cap), "y", "x", start=1)},
    "margin": lambda cap: {"calibrate": {"equations": lambda row: jnp.minimum(row["x"], cap) - 4}},
    "sampler": lambda cap: {"sampler": window(cap)},
}


@pytest.mark.slow
@pytest.mark.parametrize("role", CAPPED)
def test_a_constant_that_no_trial_reaches_makes_another_study(run, role):
    first = run(**CAPPED[role](100)).replicates()
    assert run(**CAPPED[role](100)).replicates().equals(first)
    with pytest.raises(els.ElsurveyError, match="another function"):
        run(**CAPPED[role](200))


def test_a_margin_with_the_same_sums_is_another_study(run):
    signs = np.resize([1.0, -1], 600)
    run(calibrate={"equations": signs})
    run(calibrate={"equations": signs.tolist()})
    with pytest.raises(els.ElsurveyError, match="another function"):
        run(calibrate={"equations": np.sort(signs)})


def with_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda values, tangents: (values[0], slope * tangents[0]))
    return function


HIDING_PLACES = {
    "a loop": lambda c: lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + c, x),
    "a branch": lambda c: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: c * x),
    "a jitted array": lambda c: jax.jit(lambda x: x + np.array([0, c])),
    "a derivative": with_rule,
    "a key": lambda c: lambda x: x + jax.random.normal(jax.random.key(int(c))),
    "an option": lambda c: lambda x: x ** int(c),
    "linear algebra": lambda c: lambda x: jnp.linalg.solve(c * jnp.eye(2), jax.nn.softplus(jnp.sort(x))),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_structure_has_every_constant(place):
    first, same, other = (TracedFunction(HIDING_PLACES[place](c), (2,)).structure() for c in (2.0, 2.0, 3.0))
    assert first == same != other
    assert first.is_whole


STRUCTURES = """
import jax, jax.numpy as jnp
from elsurvey.runtime.functions import TracedFunction
from elsurvey.simulation.python_structure import objects_digest

class Settings:
    kinds = {"a", "b", "c"}

def f(x, settings=Settings()):
    return jnp.quantile(jax.nn.relu(x).at[0].add(1) + jax.random.normal(jax.random.key(0), 3), 0.5)

print(TracedFunction(f, (3,)).structure(), objects_digest(f))
"""


@pytest.mark.slow
def test_a_structure_is_the_same_in_another_process():
    first, second = run_python(STRUCTURES), run_python(STRUCTURES)
    assert first == second and "is_whole=True" in first


@pytest.mark.slow
def test_a_folder_without_the_evidence_opens_with_a_warning_and_a_new_one_is_sure(run, as_released, tmp_path):
    stored = run(estimand=trimmed(100.0)).replicates()
    as_released()
    with pytest.warns(els.ElsurveyWarning, match="cannot show that the function of 'estimand'.*use another folder"):
        assert run(estimand=trimmed(100.0), replications=3).replicates()[:2].equals(stored)
    for _ in range(2):
        assert run(estimand=trimmed(100.0), checkpoint=tmp_path / "another").replicates().equals(stored)


def hosted(centre):
    return {"methods": {"mine": els.on_host(lambda design: (centre(design.data["y"]), 0, 99))}}


def test_a_folder_without_the_evidence_still_knows_a_method_by_its_code(run, as_released):
    run(**hosted(lambda y: y.mean()))
    as_released()
    run(**hosted(lambda y: y.mean()))
    with pytest.raises(els.ElsurveyError, match="another function"):
        run(**hosted(lambda y: y.max()))


@pytest.mark.slow
def test_under_another_jax_an_equal_structure_is_sure_and_another_is_in_doubt(run, monkeypatch):
    run(estimand=trimmed(100.0))
    monkeypatch.setattr(jax, "__version__", "99")
    run(estimand=trimmed(100.0))
    with pytest.warns(els.ElsurveyWarning, match="recorded under .* and this is .* jax 99"):
        run(estimand=trimmed(200.0))


@pytest.mark.slow
def test_a_callback_is_never_known_to_be_the_same(run):
    def alter(key, sample):
        return {"y": jax.pure_callback(np.sqrt, sample["y"], sample["y"], vmap_method="expand_dims")}

    run(alter=alter)
    with pytest.warns(els.ElsurveyWarning, match="'alter' is unchanged, since part of it"):
        run(alter=alter)


def capped_at(cap):
    return lambda y: y.clip(upper=cap).mean()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: statistics.mean, lambda: statistics.median),
        (lambda: functools.singledispatch(capped_at(100)), lambda: functools.singledispatch(capped_at(200))),
    ],
)
def test_a_hosted_method_is_known_by_its_helpers(run, first, second):
    run(**hosted(first()))
    run(**hosted(first()))
    with pytest.raises(els.ElsurveyError, match="another function"):
        run(**hosted(second()))


@pytest.mark.parametrize("kind", ["object", "class", "module"])
def test_a_changed_attribute_gets_a_warning(run, kind):
    class Settings:
        pass

    settings = {"object": Settings(), "class": Settings, "module": types.ModuleType("settings")}[kind]
    settings.cap = 100
    method = hosted(lambda y: y.clip(upper=settings.cap).mean())
    run(**method)
    run(**method)
    settings.cap = 200
    with pytest.warns(els.ElsurveyWarning, match="an object, a class or a module that it uses has changed"):
        run(**method)


@pytest.mark.parametrize("folder", ["/usr/lib/site-packages", "/usr/lib/python3/dist-packages", "/project"])
def test_a_study_outlasts_an_upgrade_but_not_an_edit(run, folder, monkeypatch):
    def release(body):
        module = types.ModuleType("centres")
        monkeypatch.setitem(sys.modules, "centres", module)
        exec(compile(f"def centre(y): {body}", f"{folder}/centres.py", "exec"), vars(module))
        return hosted(functools.partial(module.centre))

    run(**release("return y.mean()"))
    later = release("middle = y.mean(); return middle")
    if folder == "/project":
        with pytest.raises(els.ElsurveyError, match="another function"):
            run(**later)
    else:
        run(**later)


def test_a_folder_that_may_hold_terms_of_single_rows_gets_a_warning(run, as_released):
    model = els.glm("y ~ I(x - x.mean())")
    run(estimand=model)
    run(estimand=model)
    as_released()
    with pytest.warns(els.ElsurveyWarning, match="did not always evaluate a term such as 'I.x - x.mean"):
        run(estimand=model)
