"""`to_replicates`, against the textbook weights and the designs' own variances."""

import numpy as np
import pytest

import elsurvey as els
from elsurvey.designs.replication import hadamard


def test_the_jackknife_deletes_each_cluster(people, design):
    unit, stratum = people.groupby(["stratum", "cluster"]).ngroup().to_numpy(), people["stratum"].to_numpy()
    size = people.groupby("stratum")["cluster"].transform("nunique").to_numpy()
    deleted, same = unit[:, None] == np.arange(40), stratum[:, None] == stratum[::3]
    expected = people[["w"]].to_numpy() * np.where(deleted, 0, np.where(same, (size / (size - 1))[:, None], 1))
    jackknife = design.to_replicates("jkn")
    np.testing.assert_allclose(jackknife.replicate_weights, expected, rtol=1e-13)
    changes = people["y"] @ expected / expected.sum(axis=0) - np.average(people["y"], weights=people["w"])
    fit = jackknife.fit(els.mean("y"))
    np.testing.assert_allclose(fit.se**2, (1 - 1 / size[::3]) @ changes**2)
    assert fit.df == 36


def test_pairs_give_the_classical_half_samples(people):
    design = els.Design(people, weight="w", strata=np.arange(120) // 12, cluster=np.arange(120) // 6)
    signs = (design.to_replicates("fay", rho=0.3).replicate_weights / people[["w"]].to_numpy() - 1) / 0.7
    np.testing.assert_allclose(signs[::12], -signs[6::12])
    np.testing.assert_allclose(signs[::12] @ signs[::12].T, 12 * np.eye(10), atol=1e-12)
    np.testing.assert_allclose([np.abs(signs).max(), np.abs(signs.sum(axis=1)).max()], [1, 0], atol=1e-12)


def test_the_bootstrap_draws_one_cluster_fewer(people, design):
    weights = design.to_replicates("bootstrap", count=20, seed=3).replicate_weights
    size = people.groupby("stratum")["cluster"].transform("nunique").to_numpy()[:, None]
    counts = weights / people[["w"]].to_numpy() * (size - 1) / size
    np.testing.assert_allclose(counts, np.abs(counts.round()), atol=1e-12)
    np.testing.assert_allclose(np.add.reduceat(counts[::3], [0, 2, 5, 20]).T, np.tile([1, 2, 14, 19], (20, 1)))
    assert (weights == design.to_replicates("bootstrap", count=20, seed=3).replicate_weights).all()
    assert (weights != design.to_replicates("bootstrap", count=20, seed=4).replicate_weights).any()


def every_design(people):
    clusters = {"weight": "w", "strata": "stratum", "cluster": "cluster"}
    yield els.Design(people, weight="w")
    yield els.Design(people, **clusters, small_sample="profile")
    stages = {"cluster": ["cluster", np.arange(120)], "fpc": [people["first_stage"].clip(0, 0.5) * 2, [0.2] * 120]}
    yield els.Design(people, **clusters | stages, lonely="collapse")
    yield els.Design.poisson(people, prob="first_stage")
    yield els.Design.rhc(people, size="x", group_total=people["x"] + 5 * people["w"], group_count=np.full(120, 9))


@pytest.mark.parametrize(("method", "tolerance"), [("jkn", 1e-9), ("fay", 1e-9), ("bootstrap", 0.06)])
def test_a_total_keeps_the_variance_of_any_design(people, method, tolerance):
    """The bootstrap's standard error has a relative spread of about 1 / √2000."""
    for design in every_design(people):
        replicated = design.to_replicates(method, count=1000 if method == "bootstrap" else None)
        np.testing.assert_allclose(
            *(each_design.fit(els.total("y")).se for each_design in (replicated, design)), rtol=tolerance
        )


@pytest.mark.parametrize("method", ["jkn", "fay", "bootstrap"])
def test_the_weights_can_be_published(people, clustered, method):
    design = clustered(people, weight=None, fpc="first_stage").to_replicates(method)
    options = {"replicates": design.replicate_weights, "factors": design.replicate_factors, "scale": 1}
    again = els.Design.replicate(people, weight=design.weights, method=method.replace("fay", "brr"), **options)
    np.testing.assert_allclose(again.fit(els.ratio("y", "x")).se, design.fit(els.ratio("y", "x")).se)


def test_each_replicate_is_calibrated_in_the_same_way(people, design):
    calibrated = design.calibrate(size=1500, totals={"x": 3100}, distance="raking")
    replicated = calibrated.to_replicates("fay")
    np.testing.assert_allclose(replicated.weights, calibrated.weights)
    np.testing.assert_allclose(people["x"] @ replicated.replicate_weights, 3100)


def test_hadamard_matrices_are_orthogonal():
    found = {order: matrix for order in range(2, 90) if (matrix := hadamard(order)) is not None}
    assert {4, 12, 20, 40, 60, 80, 88} <= set(found)
    for order, matrix in found.items():
        assert (matrix.T @ matrix == order * np.eye(order)).all() and (matrix[:, 0] == 1).all()


def test_refusals(people, design):
    calls = {
        "Unknown method 'jk'": lambda: design.to_replicates("jk"),
        "each of 40 units": lambda: design.to_replicates("jkn", count=10),
        "The next is count=12": lambda: design.to_replicates("fay", count=10),
        "rho must be": lambda: design.to_replicates("fay", rho=1),
        "rho belongs": lambda: design.to_replicates("jkn", rho=0.5),
        "count must be": lambda: design.to_replicates("bootstrap", count=1),
        "already": lambda: design.to_replicates("jkn").to_replicates("fay"),
        "nothing to replicate": lambda: els.Design(people, fpc=np.ones(120)).to_replicates("jkn"),
        "9,000 replicates, and the limit": lambda: els.Design({"y": np.arange(9000)}).to_replicates("jkn"),
        "no replicate weights": lambda: design.replicate_weights,
    }
    for message, call in calls.items():
        with pytest.raises(els.ElsurveyError, match=message):
            call()


@pytest.mark.parametrize(("method", "tolerance"), [("jkn", 1e-9), ("fay", 1e-9), ("bootstrap", 0.06)])
def test_a_lonely_stratum_is_kept_warned_of_or_refused(people, method, tolerance):
    total, count = els.total("y"), 1000 if method == "bootstrap" else None
    collapsed, adjusted, averaged = (
        els.Design(people[3:], weight="w", strata="stratum", cluster="cluster", lonely=rule)
        for rule in ("collapse", "adjust", "average")
    )
    both = collapsed, collapsed.to_replicates(method, count=count)
    np.testing.assert_allclose(
        *(each_design.fit(total, where=np.arange(117) < 30).se for each_design in both), rtol=tolerance
    )
    with pytest.warns(els.ElsurveyWarning, match="domain's standard error can differ"):
        replicated = adjusted.to_replicates(method, count=count)
    np.testing.assert_allclose(replicated.fit(total).se, adjusted.fit(total).se, rtol=tolerance)
    with pytest.raises(els.ElsurveyError, match='cannot carry lonely="average"'):
        averaged.to_replicates(method, count=count)


@pytest.mark.filterwarnings("error")
def test_a_large_sampling_fraction_is_no_sign_of_another_method():
    design = els.Design({"y": np.arange(30.0)}, fpc=np.full(30, 0.8))
    np.testing.assert_allclose(
        *(each_design.fit(els.total("y")).se for each_design in (design.to_replicates("fay"), design))
    )
