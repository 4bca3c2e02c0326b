"""Generated example data. Nothing here describes real people."""

import numpy as np
import pandas as pd

from elsurvey.errors import check_integer, checked_keywords
from elsurvey.sampling import Systematic, TwoStage

__all__ = ["household_population", "household_survey"]

# Each region's number of districts, and its effect on log income.
_REGIONS = {
    "North": (160, -0.12),
    "East": (200, 0.0),
    "South": (140, -0.2),
    "West": (180, 0.05),
    "Capital": (220, 0.25),
}


@checked_keywords
def household_population(*, seed: int = 0) -> pd.DataFrame:
    """About 90,000 households in 900 districts and 5 regions.

    The columns are `region`, `district`, `persons`, `age` and `education` (years, of the head), `income`, `rent` (zero
    for owners), `owner` and `overcrowded` (rare).
    """
    generator = np.random.default_rng(check_integer("seed", seed, least=0))
    counts, effects = zip(*_REGIONS.values())
    sizes = 30 + generator.gamma(3, 23, sum(counts)).astype(int)
    district = np.repeat(np.arange(len(sizes)), sizes)
    rows, wealth = len(district), (np.repeat(effects, counts) + generator.normal(0, 0.15, len(sizes)))[district]
    age = np.round(20 + 70 * generator.beta(2.2, 2.8, rows))
    education = np.clip(np.round(generator.normal(12.5 + 3 * wealth - 0.03 * (age - 50), 2.5)), 6, 21)
    persons = 1 + generator.poisson(1.3, rows)
    level = 9.2 + wealth + 0.07 * education - 0.0004 * (age - 52) ** 2 + 0.2 * np.log(persons)
    income = np.round(np.exp(level + 0.45 * generator.standard_t(8, rows)))
    owner = generator.logistic(size=rows) < 0.4 + 0.04 * (age - 50) + 0.9 * np.log(income / 25_000)
    columns = {
        "region": pd.Categorical(np.repeat(list(_REGIONS), counts)[district], list(_REGIONS)),
        "district": district + 1,
        "persons": persons,
        "age": age,
        "education": education,
        "income": income,
        "rent": np.round(~owner * 45 * np.sqrt(income) * generator.lognormal(0.5 * wealth, 0.25)),
        "owner": owner,
        "overcrowded": generator.logistic(size=rows) < -5.5 + 0.8 * persons - 3 * wealth,
    }
    return pd.DataFrame(columns)


@checked_keywords
def household_survey(*, seed: int = 0) -> pd.DataFrame:
    """1,500 households of `household_population()`, with a `weight`: 15 from each of 20 districts in each region."""
    design = TwoStage(Systematic(None, 20, strata="region"), "district", 15).draw(household_population(), seed=seed)
    return design.data.assign(weight=design.weights).reset_index(drop=True)
