import io
import os
import textwrap

import numpy as np
import pytest
from helpers import compilations, run_python

import elsurvey as els
from elsurvey.runtime import costs


def test_new_data_of_a_like_size_compile_nothing():
    generator = np.random.default_rng(0)

    def analyse(rows, strata, points, level):
        table = {
            "y": generator.gamma(9, size=rows),
            "h": np.arange(rows) % strata,
            "d": generator.integers(3, size=rows),
        }
        design = els.Design(table, strata="h", small_sample="profile")
        design.fit(els.mean("y"), by="d").to_frame(level)
        design.fit(els.mean("y")).deviance(np.linspace(8, 10, points))

    with compilations() as first, costs.compile_setting(True):
        analyse(1100, 17, 3, 0.95)
    with compilations() as later, costs.compile_setting(True):
        analyse(1500, 25, 5000, 0.9)
        analyse(2048, 20, 70, 0.99)
    assert len(first) == 3  # the linearisation, the ends and the deviance
    assert later == []


def test_a_warm_started_grid_equals_points_solved_alone(design):
    fit = design.fit(els.mean("y"))
    grid = np.linspace(0, 9, 30_000)
    order = np.random.default_rng(1).permutation(len(grid))
    with costs.compile_setting(True):
        found = fit.deviance(grid)
    assert np.isinf(found).any() and np.isfinite(found).any()
    np.testing.assert_allclose(found[order], fit.deviance(grid[order]), rtol=1e-8, atol=1e-10)


WORK = """
    import jax, numpy as np, elsurvey as els
    from elsurvey.runtime import costs
    y = np.random.default_rng(0).exponential(size=(700, 100))
    options = {"replications": 700, "seed": jax.random.key(3), "compile": True}
    study = els.simulate({"y": y.ravel()[:900]}, els.sampling.Simple(100), els.mean("y"), **options)
    with costs.compile_setting(True):
        grid = els.Design({"y": y[0]}).fit(els.mean("y")).deviance(np.linspace(0.7, 1.4, 5000))
    batch = els.fit_batch(els.mean("y"), {"y": y}, compile=True).confint()
    results = np.concatenate([study.replicates()[["lower", "upper"]].to_numpy().ravel(), grid, batch.ravel()])
"""


@pytest.mark.slow
def test_several_devices_give_what_one_does():
    checks = """
    import jax
    from elsurvey.runtime import batching, threads
    (placed,) = batching.Batch(y, 1)._data
    assert [shard.data.shape for shard in placed.addressable_shards] == [(256, 100)] * 3
    assert all((shard.data[:233] == y[j::3][:233]).all() for j, shard in enumerate(placed.addressable_shards))
    lanes = np.array([699, 3, 3, 0, 5])  # the second device has none
    assert (batching.Batch(y, 1).run(jax.numpy.max, lanes) == y[lanes].max(axis=1)).all()
    with jax.default_device(jax.devices()[2]):
        places = threads.map_over_cores(lambda _: batching.Batch(y, 1)._data[0].devices(), range(4))
        assert list(places) == [{jax.devices()[2]}] * 4
    print(len(placed.sharding.device_set), *results)
    """
    printed = run_python(WORK + checks, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"})
    devices, *results = np.loadtxt(io.StringIO(printed))
    here = {}
    exec(textwrap.dedent(WORK), here)
    assert devices == 3
    np.testing.assert_allclose(results, here["results"], rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_the_cache_stores_code_replaces_a_cut_entry_and_refuses_a_shared_folder(tmp_path):
    code = """
        import sys, warnings, numpy, elsurvey as els
        warnings.filterwarnings("error", "Error reading persistent")
        els.enable_cache(sys.argv[1])
        els.Design({"y": [1, 2, 4]}, small_sample=False).fit(els.mean("y")).deviance(numpy.linspace(2, 3, 800_000))
        els.enable_cache(sys.argv[1])
    """
    run_python(code, str(tmp_path / "own"))
    (entry,) = (tmp_path / "own").glob("*solve_run*")
    cut = entry.read_bytes()[:1000]
    entry.write_bytes(cut)
    run_python(code, str(tmp_path / "own"))
    assert entry.stat().st_size > len(cut)
    tmp_path.chmod(0o777)
    with pytest.raises(els.ElsurveyError, match="Other users can write"):
        els.enable_cache(tmp_path)
