import numpy as np
import oracle
import pytest
from helpers import assert_same_fit

import elsurvey as els


@pytest.fixture
def incomes(people):
    generator = np.random.default_rng(3)
    return people.assign(**{f"wave{j}": np.exp(0.8 * people["z"] + 0.3 * generator.normal(size=120)) for j in range(4)})


def below_line(y, weight):
    positions = oracle.Positions(y.to_numpy(), weight)
    return y.to_numpy() < 0.6 * positions.value(positions.estimate(0.5))


@pytest.mark.parametrize("in_domain", [False, True])
def test_the_line_comes_from_everyone_and_is_profiled_out(incomes, profile_of, survey, in_domain):
    y, domain = incomes["wave0"].to_numpy(), (incomes["z"] < (0.3 if in_domain else np.inf)).to_numpy()
    fit, positions = (
        profile_of(incomes).fit(els.poverty_rate("wave0"), where=domain),
        oracle.Positions(y, survey.weight),
    )
    assert fit.estimate[0] == pytest.approx(
        np.average(below_line(incomes["wave0"], survey.weight), weights=survey.weight * domain)
    )

    def profile(rate):
        columns = (
            (positions.g(s, 0.5), domain * ((y < 0.6 * positions.value(s)) - rate)) for s in np.arange(45, 75, 0.1)
        )
        return min(survey.deviance(np.column_stack(g)) for g in columns)

    (lower, upper), threshold = fit.confint()[0], survey.threshold(domain=domain)
    slack = 0.02 * (upper - lower)
    assert profile(lower + slack) < threshold < profile(lower - slack)
    assert profile(upper - slack) < threshold < profile(upper + slack)


def test_the_profile_is_the_least_over_every_set_of_the_poor(incomes, profile_of, survey):
    """Between two jumps r is smooth in the median's position, so a fine grid on each stretch finds its least."""
    y, fit = incomes["wave0"].to_numpy(), profile_of(incomes).fit(els.poverty_rate("wave0"))
    positions, grid = oracle.Positions(y, survey.weight), np.linspace(45, 75, 3001)
    jumps = np.interp(y / 0.6, [positions.value(s) for s in grid], grid)
    places = np.unique(np.concatenate([jumps - 1e-7, jumps + 1e-7, grid[::25]]))
    for rate in fit.estimate[0] + fit.se[0] * np.linspace(-2.4, 3, 16):
        columns = ((positions.g(s, 0.5), (y < 0.6 * positions.value(s)) - rate) for s in places)
        assert fit.deviance(rate) == pytest.approx(min(survey.deviance(np.column_stack(g)) for g in columns), abs=2e-3)


def test_the_persistent_rate(incomes, clustered, survey):
    poor = [below_line(incomes[f"wave{j}"], survey.weight) for j in range(4)]
    fit = clustered(incomes).fit(els.poverty_rate("wave0", previous=["wave1", "wave2", "wave3"]))
    expected = np.average(poor[0] & (sum(poor[1:]) >= 2), weights=survey.weight)
    assert fit.estimate[0] == pytest.approx(expected)
    assert 0 < expected < np.average(poor[0], weights=survey.weight)
    # Holding the four medians at their estimates can only raise the deviance.
    waves = [oracle.Positions(incomes[f"wave{j}"].to_numpy(), survey.weight) for j in range(4)]
    medians = [positions.g(positions.estimate(0.5), 0.5) for positions in waves]
    for end in fit.confint()[0]:
        assert survey.deviance(np.column_stack([*medians, (poor[0] & (sum(poor[1:]) >= 2)) - end])) > survey.threshold()
    assert 0 < fit.confint()[0, 0] < expected < fit.confint()[0, 1] < expected + 4 * fit.se[0]


def test_a_known_line_gives_a_proportion(incomes, clustered):
    design = clustered(incomes.assign(poor=incomes["wave0"] < 0.7))
    assert_same_fit(design.fit(els.poverty_rate("wave0", line=0.7)), design.fit(els.mean("poor")))


@pytest.mark.parametrize("estimand", [els.poverty_rate, els.poverty_gap])
def test_a_percentage_for_the_fraction_gives_a_warning(estimand):
    with pytest.warns(els.ElsurveyWarning, match="write 0.6"):
        estimand("y", fraction=60)
