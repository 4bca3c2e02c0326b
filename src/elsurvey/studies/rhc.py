"""Tables 1 to 3 of Berger's paper on the Rao-Hartley-Cochran design."""

import functools

import numpy as np

from elsurvey.estimands.linear import mean
from elsurvey.estimands.quantile import quantile
from elsurvey.sampling import RHC, TwoStage
from elsurvey.simulation.results import Simulation
from elsurvey.studies.base import (
    Population,
    Report,
    Settings,
    StudySize,
    comparison_rows,
    coverage_report,
    published_by_method,
    run_cell,
    skewed_population,
)

_DEFAULT_SIZE = StudySize(populations=10, replications=1000)
_DEFAULT_SIZE_OF_TABLE_3 = StudySize(populations=2, replications=1000)
_RELATIVE_NOTE = "Lengths, their standard deviations and mean squared errors are relative to Wald's."
_MEAN_METHODS = ("wald", "bootstrap", "pseudo-el1", "pseudo-el2", "el")
_QUANTILE_METHODS = ("wald", "bootstrap", "woodruff", "el")

# In each cell of the tables, every method has a line of figures in the order of `Published`.
# By population size.
_TABLE_1 = {
    2000: (
        (95.1, 2.6, 2.3, 1, 1, 1),
        (94.8, 0.8, 4.4, 1.05, 0.93, 1),
        (94.6, 2.4, 3.0, 0.51, 0.45, 0.5),
        (93.1, 3.3, 3.5, 0.49, 0.4, 0.49),
        (94.8, 2.4, 2.8, 0.5, 0.37, 0.49),
    ),
    25000: (
        (94.6, 2.8, 2.6, 1, 1, 1),
        (93.9, 1.1, 5.0, 1.01, 1.01, 1),
        (95.4, 2.7, 1.9, 0.52, 0.41, 0.47),
        (93.2, 4.0, 2.8, 0.47, 0.37, 0.47),
        (94.7, 2.8, 2.5, 0.49, 0.37, 0.47),
    ),
}
# By population size and correlation, then by the quantile's order.
_TABLE_2 = {
    (2000, 0.8): {
        0.05: (
            (99.3, 0.7, 0.0, 1, 1),
            (97.0, 1.5, 1.5, 0.8, 3.0),
            (95.1, 2.1, 2.8, 0.7, 2.8),
            (94.5, 2.0, 3.6, 0.7, 2.8),
        ),
        0.25: (
            (94.2, 2.4, 3.5, 1, 1),
            (97.1, 1.4, 1.4, 1.1, 3.6),
            (95.1, 2.6, 2.3, 1.0, 3.4),
            (95.1, 2.3, 2.6, 1.0, 3.4),
        ),
    },
    (2000, 0.3): {
        0.05: (
            (98.9, 1.1, 0.0, 1, 1),
            (97.1, 1.5, 1.5, 0.7, 2.6),
            (95.3, 2.0, 2.8, 0.6, 2.6),
            (94.9, 1.8, 3.2, 0.6, 2.5),
        ),
        0.25: (
            (97.4, 1.8, 0.8, 1, 1),
            (97.2, 1.2, 1.5, 1.0, 3.3),
            (95.1, 2.3, 2.6, 0.9, 3.1),
            (94.9, 2.0, 3.1, 0.9, 3.1),
        ),
    },
    (25000, 0.8): {
        0.05: (
            (98.0, 1.8, 0.2, 1, 1),
            (95.1, 2.3, 2.6, 0.8, 2.2),
            (95.0, 2.0, 3.0, 0.8, 2.2),
            (94.7, 2.1, 3.2, 0.8, 2.2),
        ),
        0.25: (
            (95.1, 2.1, 2.7, 1, 1),
            (95.0, 2.2, 2.7, 1.0, 2.3),
            (94.9, 2.5, 2.6, 1.0, 2.2),
            (95.0, 2.2, 2.8, 1.0, 2.2),
        ),
    },
    (25000, 0.3): {
        0.05: (
            (98.8, 1.1, 0.0, 1, 1),
            (95.3, 2.2, 2.5, 0.7, 2.2),
            (95.4, 1.7, 2.9, 0.7, 2.2),
            (94.8, 2.0, 3.1, 0.7, 2.2),
        ),
        0.25: (
            (97.2, 1.4, 1.4, 1, 1),
            (95.4, 2.3, 2.4, 0.9, 2.5),
            (95.3, 2.5, 2.2, 0.9, 2.5),
            (95.3, 2.3, 2.5, 0.9, 2.4),
        ),
    },
}
# The noise of `skewed_population` that gives y about each correlation with size.
_NOISE = {0.8: 0.5, 0.3: 2.3}
# By the quantile's order.
_TABLE_3 = {
    0.10: ((89.0, 5.0, 6.0, 1), (94.3, 3.4, 2.3, 1.18), (94.8, 2.9, 2.4, 1.18), (94.3, 2.9, 2.8, 1.17)),
    0.25: ((94.5, 3.5, 2.0, 1), (94.2, 3.3, 2.5, 0.99), (94.4, 3.1, 2.5, 1.00), (94.3, 3.1, 2.6, 0.99)),
    0.50: ((94.6, 2.6, 2.8, 1), (94.8, 2.5, 2.6, 1.00), (94.6, 2.7, 2.7, 1.00), (94.6, 2.7, 2.7, 1.00)),
    0.75: ((94.8, 2.1, 3.6, 1), (94.5, 2.6, 2.8, 1.00), (94.7, 3.0, 2.4, 1.01), (94.7, 2.7, 2.7, 1.00)),
    0.95: ((86.3, 2.9, 10.8, 1), (92.5, 2.5, 5.1, 1.10), (93.6, 3.0, 3.4, 1.15), (93.5, 2.4, 4.2, 1.12)),
}
_PUBLISHED_NORMALITY = {0.10: "< 0.001", 0.25: "0.00043", 0.50: "0.11", 0.75: "0.25", 0.95: "< 2.2e-16"}
# Beyond this many values, SciPy has no accurate p-value for the test of normality.
_MOST_TESTED = 5000


def _normality_p_value(study: Simulation) -> float:
    """Return the p-value of Shapiro and Wilk's test on the estimates, which are the same by every method."""
    from scipy.stats import shapiro

    one_row_each = study.replicates().drop_duplicates("replicate")
    estimates = one_row_each["estimate"].dropna()[:_MOST_TESTED]
    if estimates.nunique() <= 2:
        return np.nan
    return shapiro(estimates).pvalue


def _outlying_population(population_size: int, generator: np.random.Generator) -> Population:
    """Generate Table 1's population, in which y is N(8, 1) for 80% of the units and skewed for the rest.

    For those, y = 3 + a + x + 1.5 × (χ²₁ − 1). Both a and x are exponential with mean 2, and the size is a + 2.
    """
    a, x = generator.exponential(2, (2, population_size))
    outlying_y = 3 + a + x + 1.5 * (generator.chisquare(1, population_size) - 1)
    is_ordinary = generator.random(population_size) < 0.8
    ordinary_y = generator.normal(8, 1, population_size)
    return {"y": np.where(is_ordinary, ordinary_y, outlying_y), "x": x, "size": a + 2}


def _regional_incomes(generator: np.random.Generator) -> Population:
    """Generate Table 3's stand-in: skewed household incomes in 3,000 regions, whose sizes and mean incomes vary."""
    region_count = 3000
    households_in_region = 60 + generator.gamma(1.5, 40, region_count).astype(int)
    region = np.repeat(np.arange(region_count), households_in_region)
    mean_log_income = generator.normal(9.8, 0.25, region_count)[region]
    income = np.exp(mean_log_income + 0.5 * generator.standard_t(8, len(region)))
    return {"y": income, "region": region}


def table_1(settings: Settings) -> Report:
    """Run Table 1: a mean in a population with outliers, calibrated on the known mean of x."""
    rows = []
    for population_size, figures in _TABLE_1.items():
        studies = run_cell(
            settings,
            name=f"rhc-1-{population_size}",
            generate=functools.partial(_outlying_population, population_size),
            sampler=RHC("size", 500),
            estimand=mean("y"),
            methods=_MEAN_METHODS,
            default_size=_DEFAULT_SIZE,
            calibrate_on_mean_of="x",
        )
        published = published_by_method(_MEAN_METHODS, figures)
        rows += comparison_rows({"N": population_size}, studies, published, relative_to_wald=True)

    title = "RHC, Table 1: a mean, calibrated on x, n = 500"
    note = "The paper gives no slope on x and no law for its noise; they are taken as 1 and χ² − 1."
    return coverage_report(title, rows, settings.study_size(_DEFAULT_SIZE), _RELATIVE_NOTE, note)


def table_2(settings: Settings) -> Report:
    """Run Table 2: low quantiles of Wu and Rao's skewed populations."""
    rows = []
    for (population_size, correlation), figures_by_order in _TABLE_2.items():
        for order, figures in figures_by_order.items():
            studies = run_cell(
                settings,
                name=f"rhc-2-{population_size}-{correlation}-{order}",
                generate=functools.partial(skewed_population, population_size, _NOISE[correlation]),
                sampler=RHC("size", 500),
                estimand=quantile("y", order),
                methods=_QUANTILE_METHODS,
                default_size=_DEFAULT_SIZE,
            )
            labels = {"N": population_size, "cor": correlation, "order": order}
            published = published_by_method(_QUANTILE_METHODS, figures)
            rows += comparison_rows(labels, studies, published, relative_to_wald=True)

    title = "RHC, Table 2: quantiles, n = 500"
    return coverage_report(title, rows, settings.study_size(_DEFAULT_SIZE), _RELATIVE_NOTE)


def table_3(settings: Settings) -> Report:
    """Run Table 3: income quantiles from two-stage samples, with a test of the estimates' normality."""
    rows = []
    for order, figures in _TABLE_3.items():
        studies = run_cell(
            settings,
            name=f"rhc-3-{order}",
            generate=_regional_incomes,
            sampler=TwoStage(RHC(size=None, n=100), cluster="region", m=20),
            estimand=quantile("y", order),
            methods=_QUANTILE_METHODS,
            default_size=_DEFAULT_SIZE_OF_TABLE_3,
        )
        published = published_by_method(_QUANTILE_METHODS, figures)
        cell_rows = comparison_rows({"order": order}, studies, published, relative_to_wald=True)

        # Each population has a p-value. They are shown once, in the cell's first row.
        p_values = ", ".join(f"{_normality_p_value(study):.2g}" for study in studies.values())
        normality = f"{p_values} ({_PUBLISHED_NORMALITY[order]})"
        for row_number, row in enumerate(cell_rows):
            row["Shapiro-Wilk p"] = normality if row_number == 0 else ""
        rows += cell_rows

    title = "RHC, Table 3, on a generated stand-in: income quantiles, 20 households in each of 100 regions"
    note = "The population is a generated stand-in (3,000 regions), not the paper's AMELIA data: compare patterns only."
    return coverage_report(title, rows, settings.study_size(_DEFAULT_SIZE_OF_TABLE_3), _RELATIVE_NOTE, note)
