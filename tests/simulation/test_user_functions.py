"""Users' methods, alterations and populations."""

import pickle
from types import SimpleNamespace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey import sampling
from elsurvey.simulation import simulate as entry
from elsurvey.simulation.readings import HostReading, ReplicateReading

SAMPLER, FIGURES = sampling.Pareto("size", 60), ["estimate", "lower", "upper"]


@pytest.fixture
def population(population):
    return population.assign(kind=np.array(list("abc"))[np.arange(600) % 3], grade=np.arange(600) // 3 % 4)


@pytest.fixture
def readings(monkeypatch):
    """How the latest study reads its targets."""
    found, set_up = [], entry.set_up

    def noting(options):
        study, *rest = set_up(options)
        found[:] = [type(target.reading) for target in study.targets]
        return study, *rest

    monkeypatch.setattr(entry, "set_up", noting)
    return found


def of(result, method, columns=FIGURES):
    return result.replicates().query(f"method == '{method}'")[columns].to_numpy()


def single(estimand, **options):
    def fitted(design):
        fit = design.fit(estimand, **options)
        fit = els.join(fit) if "by" in options else fit
        return fit.estimate, *fit.confint().T

    return els.on_host(fitted)


def spoil(columns, xp):
    """Something of every kind, with no randomness, so that pandas can do it too."""
    x = columns["x"]
    return {
        "y": xp.where(x > 7, np.nan, columns["y"] + x * (columns["kind"] == "b")),
        "x": x + columns["size"] / 9,
        "grade": xp.where(x < 3, 3 - columns["grade"], columns["grade"]),
        "kept": x > 2,
        "answered": xp.sin(40 * x) < 0.6,
    }


CASES = {
    "means by domain": (els.mean(["y", "x"]), {"where": "kept", "by": "grade"}, ReplicateReading),
    "shares": (els.proportion("grade"), {}, ReplicateReading),
    "known line": (els.poverty_rate("y", line=4), {}, ReplicateReading),
    "whole population": (els.poverty_rate("y", fraction=0.9), {"where": "kept"}, ReplicateReading),
    "equation": (els.equation(lambda t, row: row["y"] * (row["kind"] != "a") - t, start=1), {}, ReplicateReading),
    "formula": (
        els.glm("np.log(y) ~ x * kind + C(grade) + I(x > 4) + np.sqrt(size)", offset="x"),
        {},
        ReplicateReading,
    ),
    "marked response": (els.mean("y"), {"response": "answered ~ x"}, ReplicateReading),
    "unmarked response": (els.total("y"), {"response": "~ size"}, ReplicateReading),
    "pandas": (els.glm("y ~ x.between(3, 5)"), {}, HostReading),
}


@pytest.mark.filterwarnings("ignore:response= assumes", "ignore:.*of 3 replicates")
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * ("response" in case or case == "equation")) for case in CASES],
)
def test_an_altered_replicate_is_the_single_fit_of_the_altered_sample(population, study, readings, case):
    estimand, options, kind = CASES[case]
    options = options | {"missing": "drop"}
    result = study(
        estimand=estimand, alter=lambda key, sample: spoil(sample, jnp), methods="el", replications=3, **options
    )
    assert set(readings) == {kind}
    for j in range(3):
        drawn = SAMPLER.draw(population, seed=5, replicate=j)
        rows = drawn.data.assign(**spoil(drawn.data, np))
        design = els.Design(rows, weight=drawn.weights, fpc=1 / drawn.weights)
        expected = np.transpose(single(estimand, **options).f(design))
        np.testing.assert_allclose(of(result, "el").reshape(3, -1, 3)[j], expected, rtol=1e-7)


def test_a_transform_keeps_what_it_learnt_from_the_population(population, study, readings):
    def alter(key, sample):
        return {"x": 2 * sample["x"]}

    found = study(estimand=els.glm("y ~ center(x)"), alter=alter, methods="wald", replications=2)
    assert readings == [HostReading]
    written = els.glm(f"y ~ I(x - {float(population['x'].mean())!r})")
    expected = study(estimand=written, alter=alter, methods="wald", replications=2)
    assert readings == [ReplicateReading]
    np.testing.assert_allclose(of(found, "wald"), of(expected, "wald"), rtol=1e-9)


def noisy(key, sample):
    noise, lost = jax.random.normal(key, (2, len(sample)))
    return {"y": jnp.where(lost > 1, np.nan, sample["y"]), "x": sample["x"] + noise / 4, "kept": noise < 1}


def total_of_x(key, sample):
    total = sample.weight @ sample["x"]
    return jnp.full(2, total), jnp.full(2, jax.random.uniform(key)), jnp.full(2, (1 / sample.probability).sum())


def test_margins_and_methods_see_the_altered_and_calibrated_sample(population, study, route):
    known = {"totals": {"x": population["x"].sum(), "kind": {"a": 200, "b": 200, "c": 200}}}
    options = {"where": "kept", "by": "stratum", "missing": "drop"}
    methods = {"el": "el", "alone": single(els.mean("y"), **options), "total": total_of_x}
    result = study(alter=noisy, calibrate=known, methods=methods, replications=5, **options)
    np.testing.assert_allclose(of(result, "el"), of(result, "alone"), rtol=1e-8)
    np.testing.assert_allclose(of(result, "total", "estimate"), population["x"].sum(), rtol=1e-9)
    np.testing.assert_allclose(
        of(result, "total", "upper")[2], SAMPLER.draw(population, seed=5, replicate=1).weights.sum()
    )
    np.testing.assert_allclose(result.truth, population.groupby("stratum")["y"].mean())


def test_a_users_method_alone_may_deal_with_missing_values(study):
    def complete(key, sample):
        return jnp.isfinite(sample["y"]).sum(), 0, 60

    found = of(study(alter=noisy, methods=[complete], replications=3), "complete", "estimate")
    assert (found > 0).all() and (found < 60).all()


def uniform(key, sample):
    return jax.random.uniform(key), -np.inf, np.inf


def test_a_method_has_its_own_stream_whatever_else_the_study_holds(study):
    plain = study(replications=9, methods=["wald", "bootstrap"], resamples=40)
    first = study(replications=9, methods={"a": uniform, "wald": "wald", "bootstrap": "bootstrap"}, resamples=40)
    second = study(replications=9, methods={"b": uniform, "a": uniform}, chunk_size=4)
    for method in ("wald", "bootstrap"):
        np.testing.assert_array_equal(of(plain, method), of(first, method))
    np.testing.assert_array_equal(of(first, "a"), of(second, "a"))
    assert second.replicates()["estimate"].nunique() == 18


def test_a_failure_is_a_status_and_a_warning_that_names_its_cause(study):
    def traced(key, sample):
        mean = sample["y"].mean()
        return mean, jnp.where(mean > 5.3, np.nan, 0), 9

    def hosted(design):
        return (mean := design.data["y"].mean()), 1 / int(mean <= 5.3), 9

    with pytest.warns(els.ElsurveyWarning) as caught:
        result = study(methods=[traced, els.on_host(hosted)], replications=12)
    failed = of(result, "traced", "estimate") > 5.3
    assert 0 < failed.sum() < 12 and result.summary()["failures"].tolist() == [failed.sum()] * 2
    assert (of(result, "hosted", "status") == np.where(failed, "not_converged", "converged")).all()
    assert "gave NaN" in str(caught[0].message) and "raised ZeroDivisionError" in str(caught[1].message)


def test_a_function_that_cannot_serve_is_refused_by_name(study):
    def branching(key, sample):
        return (1, 0, 2) if sample["y"][0] > 0 else None

    def pair(key, sample):
        return 0, 1

    def long(key, sample):
        return sample["y"], 0, 1

    def unkeyed(key, sample):
        return np.random.normal() + sample["y"][0], 0, 1

    def misspelt(key, sample):
        return sample["sise"], 0, 1

    def text(key, sample):
        return sample["kind"] + 1

    causes = {
        branching: "be traced",
        pair: "length 2",
        long: "shapes",
        unkeyed: "jax.random",
        misspelt: "'size'",
        text: "code",
    }
    for f, cause in causes.items():
        with pytest.raises(els.ElsurveyError, match=f"{f.__name__}.*{cause}.*on_host"):
            study(methods={"mine": f})
    faults = {
        "pair.*dict": {"alter": pair},
        "60 rows, but 'y' has shape": {"alter": lambda key, sample: {"y": sample["y"][1:]}},
        "lacks the column 'z'.*truth=": {"alter": lambda key, sample: {"z": sample["y"]}, "estimand": els.mean("z")},
        'missing="drop"': {"alter": noisy},
        "one length": {"population": lambda key: {"y": jax.random.normal(key, 9), "x": jnp.zeros(8)}},
        "must return .estimate": {"methods": [els.on_host(lambda design: 1.0)]},
    }
    for message, changes in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            study(**changes)


def model(key):
    x, noise = jax.random.uniform(key, (2, 40))
    return {"x": 1 + x, "y": 3 * x + noise, "half": jnp.arange(40) % 2, "name": np.array(list("ab") * 20)}


def whole(key, sample):
    return jnp.array([[sample["y"].mean(), sample["x"].sum()], [0, 0], [99, 99]])


def test_each_generated_population_is_its_own_truth(route):
    """A census shows the population, and a smaller sample has the same one."""
    estimands, options = {"y": els.mean("y"), "x": els.total("x")}, {"replications": 6, "seed": 3}
    census = els.simulate(model, sampling.Simple(40), estimands, methods=[whole], truth=0, **options)
    sampler = sampling.Simple(8, strata="half")
    result = els.simulate(model, sampler, estimands, calibrate=["x"], **options)
    np.testing.assert_allclose(of(result, "el", "truth"), of(census, "whole", "estimate"), rtol=1e-12)
    np.testing.assert_allclose(of(result, "el", "estimate")[1::2], of(result, "el", "truth")[1::2], rtol=1e-9)
    assert result.replicates()["truth"].nunique() == 12


@pytest.mark.parametrize("sampler", [sampling.Systematic("x", 10), sampling.Poisson("x", 20)])
def test_a_sampler_follows_generated_sizes(sampler):
    def spread(key, sample):
        sizes = jnp.where(sample.weight > 0, sample["x"] * sample.weight, np.nan)
        return jnp.nanmin(sizes), 0, jnp.nanmax(sizes)

    result = els.simulate(model, sampler, els.total("x"), methods=[spread], replications=4)
    expected = of(result, "spread", "truth") / sampler._n
    np.testing.assert_allclose(of(result, "spread", ["estimate", "upper"]), np.c_[expected, expected], rtol=1e-12)


@pytest.mark.slow
def test_a_sample_too_long_for_its_room_is_finished_on_the_host(population, study, monkeypatch):
    def total(key, sample):
        return (total := sample.weight @ sample["y"]), total - 1, total + 1

    monkeypatch.setattr("elsurvey.sampling.poisson.capacity", lambda _, most: 90 if most == 600 else 40)
    sampler, key = sampling.Poisson("size", 40), jax.random.key(1)
    options = {"alter": lambda key, sample: {"y": 2 * sample["y"]}, "methods": ["wald", total], "replications": 10}
    result = study(sampler=sampler, estimand=els.total("y"), seed=key, **options)
    designs = [sampler.draw(population, seed=key, replicate=j) for j in range(10)]
    assert 0 < sum(len(design.weights) > 40 for design in designs) < 10
    for method in ("wald", "total"):
        np.testing.assert_allclose(
            of(result, method, "estimate"), [2 * design.weights @ design.data["y"] for design in designs]
        )


def test_a_changed_function_is_another_study(study, tmp_path):
    def arguments(rare=9.0, shift=0.0, factor=1):
        def alter(key, sample):
            return {"y": sample["y"] + (jax.random.normal(key, len(sample)) > rare)}

        def hosted(design):
            calls.append(1)
            return factor * design.weights.sum(), 0, 1

        methods = {"a": lambda key, sample: (sample["y"][0] + shift, 0, 1), "b": els.on_host(hosted)}
        return {"alter": alter, "methods": methods, "checkpoint": tmp_path, "replications": 3}

    calls = []
    first = study(**arguments())
    calls[:] = [2]
    pd.testing.assert_frame_equal(study(**arguments()).replicates(), first.replicates())
    assert calls == [2]
    for changes in (arguments(rare=8.0), arguments(shift=1e-3), arguments(factor=2), arguments() | {"alter": None}):
        with pytest.raises(els.ElsurveyError, match="another function"):
            study(**changes)
    for name, value in (("truth", 4), ("null", [1])):
        with pytest.raises(els.ElsurveyError, match=name):
            study(**arguments(), **{name: value})


def test_a_study_without_its_functions_is_another_study(study, tmp_path):
    study(methods={"wald": els.on_host(lambda design: (1, 0, 2))}, replications=1, checkpoint=tmp_path)
    with pytest.raises(els.ElsurveyError, match="function"):
        study(methods="wald", replications=1, checkpoint=tmp_path)


def test_a_hosted_function_is_known_by_its_settings_and_not_by_its_log(study, tmp_path):
    def run(width=1, kinds="ab", shift=0, log=()):
        settings, kept, options, log = {"width": width}, set(kinds), SimpleNamespace(shift=shift), dict(log)
        total = els.statistic(lambda weight, columns: weight @ columns["y"], "y")

        def hosted(design):
            found = [design.fit(total).estimate[0] + len(kept) + options.shift]
            found.extend([0, settings["width"]])
            log[len(log)] = found
            return found

        return study(methods=[els.on_host(hosted)], replications=1, checkpoint=tmp_path).replicates()

    pd.testing.assert_frame_equal(run(), run(log={0: 1}))
    for changes in ({"width": 2}, {"kinds": "a"}, {"shift": 1}):
        with pytest.raises(els.ElsurveyError, match="another function"):
            run(**changes)


def every_ninth(key, population):
    return jax.random.randint(key, (), 0, 9) + 9 * jnp.arange(60), 1 / 9


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [sampling.Custom(every_ninth), sampling.Given(np.arange(360).reshape(6, 60), 0.1)])
def test_a_users_sampler_is_resumed_and_pickled_for_workers(population, study, tmp_path, monkeypatch, sampler):
    study(sampler=sampler, methods="wald", replications=3, checkpoint=tmp_path)
    run = entry.run_locally
    monkeypatch.setattr(
        entry, "run_locally", lambda runner, chunks: run(pickle.loads(cloudpickle.dumps(runner)), chunks)
    )
    result = study(sampler=sampler, methods="wald", replications=6, checkpoint=tmp_path)
    expected = [
        sampler.draw(population, seed=5, replicate=j).fit(els.mean("y")).confint(method="wald")[0] for j in range(6)
    ]
    np.testing.assert_allclose(of(result, "wald", FIGURES[1:]), expected, rtol=1e-10)
