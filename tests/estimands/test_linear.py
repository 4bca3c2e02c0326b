import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit

import elsurvey as els


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_mean_with_equal_weights_is_owens(people, level):
    fit, owen = els.Design(people, small_sample=False).fit(els.mean("y")), sm.emplike.DescStat(people["y"].to_numpy())
    np.testing.assert_allclose(fit.confint(level)[0], owen.ci_mean(sig=1 - level), rtol=1e-9)
    test = fit.test(4.2)
    assert (test.statistic, test.pvalue) == pytest.approx(tuple(owen.test_mean(4.2, result_object=True))[:2], rel=1e-8)


def test_ratio_and_total_solve_the_primal_problem(people, profiled, survey):
    for end in profiled.fit(els.ratio("y", "x")).confint()[0]:
        assert survey.deviance(people["y"] - end * people["x"], solver=oracle.primal) == pytest.approx(
            survey.threshold()
        )
    for end in profiled.fit(els.total("y")).confint()[0]:
        assert survey.deviance(people["y"], people["w"] @ people["y"] - end, solver=oracle.primal) == pytest.approx(
            survey.threshold()
        )


def test_population_size_gives_the_other_estimator(design):
    np.testing.assert_allclose(
        design.fit(els.mean("y", population_size=50)).confint(), design.fit(els.total("y")).confint() / 50
    )
    np.testing.assert_allclose(
        design.fit(els.total("y", population_size=50)).confint(), design.fit(els.mean("y")).confint() * 50
    )
    with pytest.raises(els.ElsurveyError, match="size of one domain"):
        design.fit(els.total("y", population_size=50), by="group")


def test_a_list_has_the_single_intervals_and_a_joint_deviance(people, profiled, survey):
    fit = profiled.fit(els.mean(["y", "x"]))
    np.testing.assert_allclose(fit.confint(), [profiled.fit(els.mean(name)).confint()[0] for name in "yx"])
    theta = fit.estimate + fit.se * [1, -0.5]
    assert fit.deviance(theta) == pytest.approx(survey.deviance(people[["y", "x"]].to_numpy() - theta), rel=1e-9)
    profile = oracle.least(lambda other: fit.deviance([fit.confint()[0, 1], other]), fit.estimate[1], 4 * fit.se[1])
    assert profile == pytest.approx(survey.threshold(), rel=1e-7)


def test_shares_that_sum_to_one_have_one_degree_of_freedom_fewer(people, profiled, survey):
    fit = profiled.fit(els.proportion("group"))
    assert fit.names == ["group[p]", "group[q]", "group[r]"]
    test = fit.test([0.3, 0.3, 0.4])
    assert test.df == 2
    assert test.statistic == pytest.approx(
        survey.deviance((people[["group"]].to_numpy() == ["p", "q"]) - 0.3), rel=1e-9
    )
    assert fit.deviance([0.3, 0.3, 0.3]) == np.inf


@pytest.mark.parametrize("value", [0, 1, 0.1])
@pytest.mark.parametrize("estimand", [els.mean("c"), els.quantile("c"), els.ratio("cx", "x")])
def test_a_constant_is_degenerate_and_never_has_zero_width(people, profile_of, estimand, value):
    with pytest.warns(els.ElsurveyWarning, match="degenerate.*korn-graubard"):
        fit = profile_of(people.assign(c=value, cx=value * people["x"])).fit(estimand)
    with pytest.warns(els.ElsurveyWarning, match="degenerate"):
        assert np.isnan(fit.confint()).all()
    assert (fit.status, fit.estimate[0]) == (els.Status.DEGENERATE, pytest.approx(value))


def test_two_events_in_200_rows_stay_above_zero():
    fit = els.Design({"event": np.arange(200) < 2}, small_sample=False).fit(els.mean("event"))
    lower, upper = fit.confint()[0]
    assert fit.confint(method="wald")[0, 0] < 0 < lower
    for end in (lower, upper):
        assert 2 * (2 * np.log(0.01 / end) + 198 * np.log(0.99 / (1 - end))) == pytest.approx(3.841458820694124)


@pytest.mark.parametrize("estimand", [els.mean("rare"), els.total("rare")])
def test_no_interval_leaves_the_range(people, profile_of, estimand):
    # In a pooled stratum the centred column has both signs, so the dual alone would go below zero.
    people["rare"] = people.index == 0
    frame = profile_of(people).fit(estimand).to_frame(0.9999)
    assert (frame["lower"].iloc[0], frame["status"].iloc[0]) == (0, "range_end")


def test_outside_the_hull(people, design):
    fit = design.fit(els.mean("y"))
    for theta in (people["y"].max(), people["y"].min() - 1, 1e300, -np.inf):
        assert fit.test(theta) == (np.inf, 1, 0, els.Status.OUTSIDE_HULL)
    assert design.fit(els.total("y")).test(0).status == els.Status.OUTSIDE_HULL


def test_a_denominator_that_may_be_zero_gives_an_infinite_end(people, clustered):
    people["z"] += 0.02 - np.average(people["z"], weights=people["w"])
    fit = clustered(people).fit(els.ratio("y", "z"))
    with pytest.warns(els.ElsurveyWarning, match="infinite.*denominator may be zero"):
        frame = fit.to_frame()
    assert 0 < frame["lower"].iloc[0] < fit.estimate[0]
    assert (frame["upper"].iloc[0], frame["status"].iloc[0]) == (np.inf, "unbounded")


@pytest.mark.parametrize("estimand", [els.mean("y"), els.quantile("y"), els.glm("y ~ x")])
def test_bad_values_matter_only_inside_the_domain(people, clustered, design, estimand):
    spoilt = clustered(people.assign(y=np.concatenate([[np.nan, np.inf, -np.inf], people["y"][3:]])))
    assert_same_fit(spoilt.fit(estimand, where=people.index >= 3), design.fit(estimand, where=people.index >= 3))
    with pytest.raises(els.ElsurveyError, match="'y' is infinite or undefined in 2 rows"):
        spoilt.fit(estimand, missing="drop")


def test_a_mean_over_a_known_size_warns_that_dropped_rows_count_as_zeros():
    design = els.Design({"y": [2, 2, 2, 3, np.nan, np.nan], "w": [10] * 6}, weight="w")
    with pytest.warns(els.ElsurveyWarning, match="count as zeros"):
        assert design.fit(els.mean("y", population_size=60), missing="drop").estimate == pytest.approx(90 / 60)
    assert design.fit(els.mean("y"), missing="drop").estimate == pytest.approx(9 / 4)
