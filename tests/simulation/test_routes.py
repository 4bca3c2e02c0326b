"""What is compiled, and when."""

import io
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import route_matrix
from helpers import assert_same_replicates, compilations, run_python

import elsurvey as els
from elsurvey import progress, sampling
from elsurvey.runtime import compiled, forks
from elsurvey.sampling.padding import Room
from elsurvey.simulation import routes, runner
from elsurvey.tables.table import Table

KEY = jax.random.key(3)
SMALL_STUDIES = {
    "tied quartiles": {"estimand": els.quantile("rounded", [0.25, 0.5, 0.75])},
    "calibrated median": {"estimand": els.quantile("y"), "calibrate": ["x"]},
    "poverty": {"estimand": els.poverty_rate("x"), "sampler": sampling.Chao("size", 60)},
    "published line": {"estimand": els.glm("y ~ x + size"), "small_sample": False},
    "clusters": {"sampler": sampling.TwoStage(sampling.Systematic(None, 20), "cluster", 4)},
    "rivals": {"methods": ["pseudo-el1", "pseudo-el2", "bootstrap", "el-bootstrap"], "resamples": 40},
}


@pytest.fixture
def population(population):
    return population.assign(rounded=(4 * population["y"]) // 1)


@pytest.fixture
def no_kernels(monkeypatch):
    """Kernels that other tests have left would hide a compilation."""
    monkeypatch.setattr(compiled, "_package_kernels", {})


@pytest.fixture
def chosen(monkeypatch):
    """The route of each study. None is run."""
    found = []

    def run(self, replicates):
        found.append(self.route)
        raise StopIteration

    monkeypatch.setattr(runner.Runner, "chunk_size", run)

    def route_of(study, **options):
        with pytest.raises(StopIteration):
            study(**options)
        return found[-1]

    return route_of


@pytest.mark.parametrize("name", SMALL_STUDIES)
def test_a_small_study_compiles_nothing(study, no_kernels, name):
    with compilations() as seen:
        found = study(**{"methods": "el", "seed": KEY, "replications": 30} | SMALL_STUDIES[name])
    assert seen == [] and compiled._package_kernels == {}
    assert np.isfinite(found.replicates()["upper"]).all()


def test_tied_quantiles_whose_greatest_value_is_zero_leak_no_warning():
    generator = np.random.default_rng(0)
    population = {"t": 1.0 * generator.poisson(1.2, 600), "d": generator.random(600) < 0.25}
    with pytest.warns(els.ElsurveyWarning) as heard:
        els.simulate(population, sampling.Simple(6), els.quantile("t", [0.25, 0.5]), where="d", replications=40)
    assert {warning.category for warning in heard} == {els.ElsurveyWarning}


def test_a_slow_study_in_numpy_reports_often(study, monkeypatch):
    chunks = []
    monkeypatch.setattr(
        runner.Runner, "run", lambda self, chunk: chunks.append(chunk) or self.study.empty_records(len(chunk))
    )
    with pytest.warns(els.ElsurveyWarning):  # no replicate is computed
        study(methods="bootstrap", replications=1500, compile=False)
    assert len(chunks) >= 8


def test_a_small_batch_compiles_nothing(no_kernels):
    y = np.random.default_rng(0).gamma(2, size=(40, 50))
    with compilations() as seen:
        for estimand in (els.quantile("y", [0.3, 0.6]), els.glm("y ~ x", family="gamma", link="log")):
            batch = els.fit_batch(estimand, {"y": y, "x": y[0]}, small_sample=False)
            assert np.isfinite(batch.confint()).all() and (batch.test(batch.estimate).pvalue > 0.99).all()
    assert seen == []


def test_the_route_follows_the_size_of_the_work_and_what_was_done_before(study, chosen):
    def route(n, replications, **options):
        return chosen(study, sampler=sampling.Simple(n), replications=replications, seed=KEY, **options)

    assert route(300, 10_000_000, compile=False) == routes.Route()
    repeated = [route(300, 1000).compiled for _ in range(30)]
    assert repeated == sorted(repeated) and 4 <= repeated.index(True) <= 20
    # The analysis is there already, but so few samples do not repay a kernel that draws them.
    assert route(200, 100) == routes.Route(True, Room(512, 512, None), compiles_draws=False)
    assert not route(200, 100, methods="el").compiled
    assert route(400, 30_000) == routes.Route(True, Room(512, 512, None), compiles_draws=True)
    assert route(400, 1_000_000) == routes.Route(True, None, compiles_draws=True)
    assert route(400, 100).room is None and route(401, 100).room is not None
    # The first size that is asked for has the fastest kernel, and the others share one.
    rooms = [route(n, 2, methods="wald", compile=True).room for n in (20, 30, 40, 20)]
    assert rooms == [None, Room(512, 512, None), Room(512, 512, None), None]


@pytest.mark.slow
def test_other_sizes_seeds_levels_and_columns_share_one_analysis(study, no_kernels):
    def compiled_by(n, **options):
        options = {"sampler": sampling.Simple(n), "methods": "el", "seed": KEY} | options
        with compilations() as seen:
            found = study(**options)
        assert_same_replicates(found, study(**options | {"compile": False}))
        return seen

    other_key = jax.random.key(4)
    assert compiled_by(450, replications=8000) == ["jit(analyse)"]
    assert compiled_by(200) == compiled_by(300, seed=1) == []
    assert compiled_by(500, compile=True) == ["jit(draw)"]
    assert compiled_by(500, seed=other_key, level=0.9, estimand=els.mean("x"), chunk_size=37) == []


@pytest.mark.slow
def test_a_kernel_for_one_size_gives_the_same_replicates(study):
    options = {"sampler": sampling.Simple(40, strata="stratum"), "seed": KEY, "small_sample": False}
    assert_same_replicates(study(**options, compile=True), study(**options, compile=False))


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("name", route_matrix.SAMPLERS)
def test_padding_changes_no_number(monkeypatch, name, calibrated):
    """NumPy analyses the padded samples here, so that every sampler can be tried without compiling."""
    cell = route_matrix.Cell(name, "mean", "calibrated" if calibrated else "where")
    plain = route_matrix._study(cell, False)
    analyse = runner.ChunkJob._analyse

    def on_padded_samples(job, plan, picks, rows, wanted):
        room = Room.around(plan)
        padded = room.padded(picks, plan) | job.draws.shared_picks_in(room)
        assert padded["index"].shape[1] == room.rows > plan.rows
        return analyse(job, type("Padded", (), {"declaration": room.declaration(plan)}), padded, rows, wanted)

    monkeypatch.setattr(runner.ChunkJob, "_analyse", on_padded_samples)
    assert_same_replicates(route_matrix._study(cell, False), plain)


def test_a_papers_sample_sizes_have_one_room(population):
    table = Table(population)
    for sampler in (sampling.Simple, lambda n: sampling.TwoStage(sampling.Simple(n // 6), "cluster", 6)):
        assert len({Room.around(sampler(n)._plan_for_study(table)) for n in (40, 200, 500)}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cell", list(route_matrix.cells())[::9], ids=lambda cell: "-".join(map(str, cell[:5])))
def test_both_routes_agree_on_a_share_of_the_feature_matrix(cell):
    assert not route_matrix.check(cell).startswith("FAULT")


def test_the_comparison_of_routes_sees_a_small_difference(study):
    with pytest.raises(AssertionError, match="lower differs"):
        assert_same_replicates(study(), study(level=0.95 + 1e-8))


def test_a_forked_process_stays_in_numpy_however_much_it_does(study, chosen, monkeypatch):
    monkeypatch.setattr(forks, "_inherited_jax", True)
    assert chosen(study, replications=1_000_000, seed=KEY) == routes.Route()
    fit = els.Design({"y": np.arange(300.0)}).fit(els.mean("y"))
    assert np.isfinite(fit.deviance(np.linspace(140, 160, 100_000))).all()


@pytest.mark.parametrize("value", ["yes", 1, [True]])
def test_compile_is_true_false_or_none(study, value):
    with pytest.raises(els.ElsurveyError, match="compile must be True, False or None"):
        study(compile=value)
    with pytest.raises(els.ElsurveyError, match="compile must be True, False or None"):
        els.fit_batch(els.mean("y"), {"y": np.ones((2, 5))}, compile=value)


class _Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.said_compiling = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "elsurvey: simulating (compiling)" in text:
            self.said_compiling.set()
        return super().write(text)


@pytest.mark.parametrize("visible", [True, False])
def test_the_display_says_when_it_is_compiling(study, monkeypatch, visible):
    monkeypatch.setattr(sys, "stderr", terminal := _Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(compiled, "_users_kernels", compiled.OrderedDict())
    jit = jax.jit

    def slow_jit(function, **options):
        def slowly_traced(*arguments):
            if visible and function.__name__ == "_users_function":
                assert terminal.said_compiling.wait(60)
            return function(*arguments)

        return jit(slowly_traced, **options) if "compiler_options" in options else jit(function, **options)

    monkeypatch.setattr(jax, "jit", slow_jit)
    study(methods={"mine": lambda key, sample: (jnp.mean(sample["y"]), 0.0, 99.0)}, progress=visible)
    assert terminal.said_compiling.is_set() == visible == bool(terminal.getvalue())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the process's address space")
def test_a_lack_of_memory_is_called_that():
    code = """
        import resource, jax, numpy as np, elsurvey as els
        resource.setrlimit(resource.RLIMIT_AS, (64 << 30,) * 2)

        def greedy(key, sample):
            middle = jax.numpy.median(jax.random.uniform(key, (1 << 20, 1 << 14)), axis=1).mean()
            return middle, 0.0, 1.0

        try:
            els.simulate({"y": np.arange(50.0)}, els.sampling.Simple(5), els.mean("y"), methods=[greedy])
        except els.ElsurveyError as error:
            print(error)
    """
    assert run_python(code).startswith("There is not enough memory")
