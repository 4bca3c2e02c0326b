import pickle
import sys
import threading

import numpy as np
import oracle
import pandas as pd
import pytest
import tqdm
from helpers import assert_same_fit

import elsurvey as els
from elsurvey import progress
from elsurvey.api.domain_fitting import DomainSolver
from elsurvey.likelihoods import analysis


def test_a_domain_keeps_the_whole_design_and_has_its_own_df(people, profiled, survey):
    domain = ((people["group"] == "p") & (people["stratum"] != "c")).to_numpy()
    fit = profiled.fit(els.mean("y"), where=domain)
    assert fit.df == survey.df(domain) < survey.df()
    for end in fit.confint()[0]:
        assert survey.deviance(people["y"] - end, domain=domain) == pytest.approx(survey.threshold(domain=domain))


@pytest.mark.parametrize("estimand", [els.total("y"), els.quantile("y"), els.glm("y ~ x")])
def test_by_agrees_with_where(people, design, estimand):
    fits = design.fit(estimand, by="group", where=people["z"] < 1)
    assert list(fits) == ["p", "q", "r"]
    for label, fit in fits.items():
        assert_same_fit(fit, design.fit(estimand, where=(people["group"] == label) & (people["z"] < 1)))
    np.testing.assert_array_equal(fits.to_frame().loc["q", ["lower", "upper"]], fits["q"].confint())


@pytest.mark.parametrize("clustered_rows", [True, False])
@pytest.mark.slow
def test_a_small_domain_of_a_large_survey_visits_few_rows_to_the_same_effect(clustered_rows):
    generator = np.random.default_rng(0)
    stratum = np.repeat([0, 1, 2, 3], [4, 396, 800, 900])
    table = {"y": generator.exponential(size=2100), "d": np.arange(2100) % 21, "w": generator.uniform(1, 2, 2100)}
    cluster, first_stage = (
        np.arange(2100) // (2 if clustered_rows else 1) % (15 if clustered_rows else 2100),
        0.1 + 0.2 * stratum,
    )
    design = els.Design(
        table,
        weight="w",
        strata=stratum,
        cluster=cluster if clustered_rows else None,
        fpc=first_stage,
        small_sample="profile",
    )
    fit, domain = design.fit(els.mean("y"), by="d")[1], table["d"] == 1
    assert fit._parameters.sample.rows < 128
    survey = oracle.Survey(table["w"], stratum, cluster, first_stage)
    assert (fit.n, fit.df) == (100, survey.df(domain))
    for end in fit.confint()[0]:
        assert survey.deviance(table["y"] - end, domain=domain) == pytest.approx(survey.threshold(domain=domain))
    assert np.diff(fit.confint(method="bootstrap")) == pytest.approx(np.diff(fit.confint(method="wald")), rel=0.5)


@pytest.mark.parametrize("estimand", [els.mean("y"), els.total("y"), els.quantile("y"), els.glm("y ~ x")])
def test_empty_and_single_cluster_domains_fail_alone(people, clustered, estimand):
    people["d"] = ["empty"] * 3 + ["single"] * 3 + ["fine"] * 114
    with pytest.warns(els.ElsurveyWarning) as caught:
        fits = clustered(people).fit(estimand, by="d", where=people["d"] != "empty")
        frame = fits.to_frame()
    assert {str(warning.message).split(":")[0] for warning in caught} == {"Domain 'empty'", "Domain 'single'"}
    assert [fit.status for fit in fits.values()] == [
        els.Status.EMPTY_DOMAIN,
        els.Status.CONVERGED,
        els.Status.SINGLE_CLUSTER,
    ]
    assert frame[["lower", "upper"]].isna().all(axis=1).groupby("d").all().to_dict() == {
        "empty": True,
        "fine": False,
        "single": True,
    }
    with pytest.warns(els.ElsurveyWarning, match="domain is empty"):
        assert np.isnan(clustered(people).fit(estimand, where=np.zeros(120, bool)).confint()).all()


def test_several_grouping_variables_and_missing_labels(people, clustered):
    people["side"] = pd.Series(people["z"] > 0, dtype="boolean").mask(people.index < 2)
    for argument in ({"by": ["group", "side"]}, {"where": "side"}):
        with pytest.raises(els.ElsurveyError, match="2 rows have missing values"):
            clustered(people).fit(els.mean("y"), **argument)
    fits = clustered(people).fit(els.mean("y"), by=["group", "side"], missing="drop")
    expected = people.groupby(["group", "side"]).apply(lambda rows: np.average(rows["y"], weights=rows["w"]))
    assert {label: fit.estimate[0] for label, fit in fits.items()} == pytest.approx(expected.to_dict())
    assert fits.to_frame().index.names == ["group", "side", "parameter"]
    assert ("s", True) not in fits and "2 rows with missing" in repr(fits)


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("fpc", [None, "fpc"])
def test_a_batch_of_domains_equals_one_fit_after_another(cluster, fpc):
    generator, unit = np.random.default_rng(0), np.arange(900) // 5
    domain = np.minimum(generator.geometric(0.12, 900), 30)
    table = {"y": generator.exponential(size=900), "d": domain, "h": np.minimum(unit // 4, 20), "cluster": unit}
    table |= {"fpc": generator.choice([0.1, 0.3, 0.5], 180)[unit], "k": generator.choice(list("ab"), 900)}
    table["y"][:9], table["fpc"][-10:] = np.nan, 1
    design = els.Design(table, weight=generator.uniform(1, 2, 900), strata="h", cluster=cluster, fpc=fpc)
    for estimand in (els.mean("y"), els.total("y"), els.proportion("k"), els.quantile("y")):
        fits = design.fit(estimand, by="d", where=domain != 3, missing="drop")
        assert len(fits._domain_batches) < 5 < 16 < len(fits)
        alone = {label: design.fit(estimand, where=(domain == label) & (domain != 3), missing="drop") for label in fits}
        expected = pd.concat({label: fit.summary() for label, fit in alone.items()}, names=["d"])
        pd.testing.assert_frame_equal(fits.summary(), expected, rtol=1e-7)


def _sparse_survey(rows):
    """Domain 0 lies in the first strata alone, and "lonely" leaves one cluster in a stratum of its own."""
    generator, row = np.random.default_rng(1), np.arange(rows)
    table = {"row": row, "cluster": row // 5, "h": np.minimum(row // 20, 8), "w": generator.uniform(2, 9, rows)}
    table |= {"y": generator.exponential(size=rows), "k": generator.choice(list("abc"), rows), "f": 0.2, "f2": 0.5}
    table |= {"d": generator.integers(row >= 100, 4), "lonely": np.where(row < 5, 9, table["h"])}
    return pd.DataFrame(table).assign(p=lambda frame: np.where(row % 7 == 0, 1, 1 / frame["w"]))


_CLUSTERED = {"weight": "w", "strata": "h", "cluster": "cluster"}
_LAYOUTS = {
    "rows": lambda table: els.Design(table, weight="w", strata="h"),
    "clusters": lambda table: els.Design(table, **_CLUSTERED),
    "two stages": lambda table: els.Design(table, weight="w", strata="h", cluster=["cluster", "row"], fpc=["f", "f2"]),
    "adjusted": lambda table: els.Design(table, **_CLUSTERED | {"strata": "lonely"}, lonely="adjust"),
    "averaged": lambda table: els.Design(table, **_CLUSTERED | {"strata": "lonely"}, lonely="average"),
    "poisson": lambda table: els.Design.poisson(table, prob="p"),
    "replicates": lambda table: els.Design(table, **_CLUSTERED).to_replicates("jkn"),
}


@pytest.mark.parametrize("layout", _LAYOUTS)
def test_a_domain_of_a_batch_answers_as_one_fitted_alone(layout):
    design = _LAYOUTS[layout](table := _sparse_survey(300))
    fits = design.fit(els.mean("y"), by="d")
    alone = {label: design.fit(els.mean("y"), where=table["d"] == label) for label in (0, 2)}
    assert len(fits._domain_batches) == 1

    def answers(fits):
        fit, both = fits[0], els.join({label: fits[label] for label in alone})
        found = [fit.summary().drop(columns="status"), fit.deviance([0.8, 1.3]), both.confint(), both.test(1).pvalue]
        for resampled in (fit, fit.contrast({"y": 2}), both) if layout != "replicates" else ():
            found.append(resampled.confint(method="bootstrap", resamples=40))
        return np.concatenate([np.ravel(answer) for answer in found])

    np.testing.assert_allclose(answers(fits), answers(alone), rtol=1e-9)
    np.testing.assert_allclose(answers(pickle.loads(pickle.dumps(fits))), answers(alone), rtol=1e-9)


@pytest.mark.parametrize("estimand", [els.mean("y"), els.proportion("k"), els.quantile("y"), els.gini("y")])
def test_a_domain_of_a_batch_solves_nothing_again(estimand, monkeypatch):
    design = _LAYOUTS["clusters"](table := _sparse_survey(300).assign(d=np.arange(300) % 3))

    def answers(fit):
        near = {fit.names[0]: fit.estimate[0] + fit.se[0]}
        found = fit.confint(), fit.confint(0.8), fit.confint(method="wald"), fit.covariance, fit.test(near).pvalue
        return np.concatenate([np.ravel(answer) for answer in (*found, fit.contrast({fit.names[0]: -1}).confint())])

    expected, fits = answers(design.fit(estimand, where=table["d"] == 2)), design.fit(estimand, by="d")
    monkeypatch.setattr(type(fits[0]._parameters.estimator), "problem", lambda *_: pytest.fail("posed again"))
    monkeypatch.setattr(analysis, "influence_of", lambda *_: pytest.fail("jackknifed again"))
    np.testing.assert_allclose(answers(fits[2]), expected, rtol=1e-8)
    assert np.isfinite(els.join(fits).confint()).all()


def test_a_domain_without_the_reference_level_is_named(people, design):
    side = np.where((people["group"] == "p") | (people["z"] < 0), "north", "south")
    with pytest.warns(els.ElsurveyWarning, match="Domain 'south'.*'q'"):
        assert design.fit(els.glm("y ~ group"), by=side)["south"].names == ["Intercept", "group[T.r]"]


def test_labels_outside_where_do_not_count_against_the_limit():
    label = np.arange(40_004) // 4
    fits = els.Design({"y": np.arange(40_004) % 7, "k": label}).fit(els.mean("y"), by="k", where=label < 2)
    assert fits.to_frame()["estimate"].tolist() == [1.5, 3.75]


def test_a_slow_fit_shows_progress(design, monkeypatch, capsys):
    design.fit(els.mean("y"), by="group")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown, opened, one = threading.Event(), tqdm.tqdm.set_description_str, DomainSolver.solve_all
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(
        tqdm.tqdm, "set_description_str", lambda *given, **named: (opened(*given, **named), shown.set())
    )
    monkeypatch.setattr(DomainSolver, "solve_all", lambda *arguments: shown.wait(60) and one(*arguments))
    design.fit(els.mean("y"), by="group")
    assert "elsurvey: fitting" in capsys.readouterr().err
