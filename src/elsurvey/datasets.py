"""Generated example data. Nothing here describes real people."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from elsurvey.errors import check_integer, checked_keywords
from elsurvey.sampling import Systematic, TwoStage

__all__ = ["household_population", "household_survey"]


class _Region(NamedTuple):
    """A region of the generated country."""

    name: str
    districts: int
    wealth: float  # its effect on log income


_REGIONS = (
    _Region("North", districts=160, wealth=-0.12),
    _Region("East", districts=200, wealth=0.0),
    _Region("South", districts=140, wealth=-0.2),
    _Region("West", districts=180, wealth=0.05),
    _Region("Capital", districts=220, wealth=0.25),
)


@checked_keywords
def household_population(*, seed: int = 0) -> pd.DataFrame:
    """Generate a population of about 90,000 households in 900 districts and 5 regions.

    Parameters
    ----------
    seed : int, default 0
        Another seed gives another population from the same model.

    Returns
    -------
    pandas.DataFrame
        One row for each household. The columns are `region`, `district`, `persons`, `age` and `education` (years, of
        the head), `income`, `rent` (zero for owners), `owner` and `overcrowded` (rare).

    Examples
    --------
    >>> import elsurvey as els
    >>> population = els.datasets.household_population()
    >>> population.shape
    (89216, 9)
    >>> population[["persons", "owner", "overcrowded"]].mean().round(2).to_dict()
    {'persons': 2.3, 'owner': 0.6, 'overcrowded': 0.04}
    """
    generator = np.random.default_rng(check_integer("seed", seed, least=0))
    region_names = [region.name for region in _REGIONS]
    district_counts = [region.districts for region in _REGIONS]

    # Each district has its own number of households, and a wealth that varies about its region's.
    households_in_district = 30 + generator.gamma(3, 23, sum(district_counts)).astype(int)
    district_count = len(households_in_district)
    district = np.repeat(np.arange(district_count), households_in_district)
    region_wealth = np.repeat([region.wealth for region in _REGIONS], district_counts)
    wealth = (region_wealth + generator.normal(0, 0.15, district_count))[district]

    rows = len(district)
    age = np.round(20 + 70 * generator.beta(2.2, 2.8, rows))
    mean_education = 12.5 + 3 * wealth - 0.03 * (age - 50)
    education = np.clip(np.round(generator.normal(mean_education, 2.5)), 6, 21)
    persons = 1 + generator.poisson(1.3, rows)

    mean_log_income = 9.2 + wealth + 0.07 * education - 0.0004 * (age - 52) ** 2 + 0.2 * np.log(persons)
    income = np.round(np.exp(mean_log_income + 0.45 * generator.standard_t(8, rows)))

    # Owning and overcrowding follow logistic models, whose log odds are on the right.
    owner = generator.logistic(size=rows) < 0.4 + 0.04 * (age - 50) + 0.9 * np.log(income / 25_000)
    rent = np.round(~owner * 45 * np.sqrt(income) * generator.lognormal(0.5 * wealth, 0.25))
    overcrowded = generator.logistic(size=rows) < -5.5 + 0.8 * persons - 3 * wealth

    columns = {
        "region": pd.Categorical(np.repeat(region_names, district_counts)[district], region_names),
        "district": district + 1,
        "persons": persons,
        "age": age,
        "education": education,
        "income": income,
        "rent": rent,
        "owner": owner,
        "overcrowded": overcrowded,
    }
    return pd.DataFrame(columns)


@checked_keywords
def household_survey(*, seed: int = 0) -> pd.DataFrame:
    """Draw a two-stage survey of 1,500 households from `household_population()`.

    In each region 20 districts are drawn in proportion to their numbers of households, and in each of those 15
    households are drawn at random.

    Parameters
    ----------
    seed : int, default 0
        Another seed gives another sample from the same population.

    Returns
    -------
    pandas.DataFrame
        The population's columns for the drawn households, and their `weight`. The strata are in `region`, and the
        clusters in `district`.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> survey.shape
    (1500, 10)
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design.fit(els.mean("persons")).estimate.round(2)
    array([2.3])
    """
    districts = Systematic(size=None, n=20, strata="region")
    sampler = TwoStage(districts, cluster="district", m=15)
    design = sampler.draw(household_population(), seed=seed)
    return design.data.assign(weight=design.weights).reset_index(drop=True)
