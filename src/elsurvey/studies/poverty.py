"""The persistent-poverty table of Berger's paper on his R library, on generated panels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.design import Design
from elsurvey.estimands.poverty import poverty_rate
from elsurvey.studies.base import Population, Report, ReportRow, Settings


class _Country(NamedTuple):
    """A country's published rate and its interval by each method, in percent."""

    rate: float
    el: tuple[float, float]
    wald: tuple[float, float]
    bootstrap: tuple[float, float]


# From the 2009 EU-SILC.
_PUBLISHED = {
    "Ireland": _Country(0.53, (0.08, 1.76), (-0.26, 1.31), (0.00, 1.58)),
    "Austria": _Country(2.14, (0.53, 6.50), (-0.52, 4.80), (0.14, 5.26)),
    "Malta": _Country(2.90, (0.97, 7.75), (-0.10, 5.89), (0.62, 6.09)),
    "Denmark": _Country(3.46, (1.09, 8.95), (-0.06, 6.98), (0.67, 7.76)),
    "France": _Country(4.50, (3.33, 5.99), (3.21, 5.80), (3.23, 6.04)),
    "UK": _Country(5.18, (2.56, 9.90), (1.78, 8.57), (2.15, 8.85)),
    "Netherlands": _Country(5.22, (1.88, 11.66), (0.69, 9.75), (1.31, 10.25)),
    "Estonia": _Country(7.45, (4.07, 14.69), (2.87, 12.03), (3.47, 13.11)),
    "Poland": _Country(8.58, (5.89, 12.49), (6.32, 10.85), (5.32, 12.13)),
    "Latvia": _Country(10.34, (6.09, 17.36), (5.05, 15.63), (5.36, 15.27)),
    "Greece": _Country(11.34, (7.51, 18.32), (6.72, 15.96), (7.03, 16.95)),
}
_WAVES = ("now", "first", "second", "third")
_POVERTY_LINE = 0.6  # as a share of the median
_DESIGN_EFFECT = 1.3  # which is assumed in choosing a panel's size


def _generate_panel(rate: float, half_width: float, generator: np.random.Generator) -> Population:
    """Generate incomes over four waves, with the size and inequality that give about this rate and Wald interval."""
    n = round(_DESIGN_EFFECT * rate * (1 - rate) * (1.96 / half_width) ** 2)

    # Log income is `spread` times a shock, which has a lasting part and a part for each wave, and a median of zero.
    shocks = 0.85 * generator.normal(size=n) + 0.53 * generator.normal(size=(len(_WAVES), n))
    shocks -= np.median(shocks, axis=1, keepdims=True)

    # A household is persistently poor once the line passes its present shock and its second lowest earlier one.
    second_lowest_earlier = np.sort(shocks[1:], axis=0)[1]
    critical_shocks = np.sort(np.maximum(shocks[0], second_lowest_earlier))
    # The spread puts the line midway between the last household that is to be poor and the next.
    poor_count = max(2, round(rate * n))
    spread = np.log(_POVERTY_LINE) / critical_shocks[poor_count - 1 : poor_count + 1].mean()

    incomes = dict(zip(_WAVES, np.exp(spread * shocks)))
    return incomes | {"weight": generator.lognormal(0, 0.4, n)}


def table(settings: Settings) -> Report:
    """Generate a panel like each country's, and report its rate and intervals beside the published ones."""
    generator = np.random.default_rng(settings.seed)
    rows = []
    for country, paper in _PUBLISHED.items():
        wald_lower, wald_upper = paper.wald
        panel = _generate_panel(paper.rate / 100, half_width=(wald_upper - wald_lower) / 200, generator=generator)
        design = Design(panel, weight="weight", small_sample=False)
        fit = design.fit(poverty_rate(_WAVES[0], previous=_WAVES[1:]))

        row: ReportRow = {"stand-in for": country, "n": fit.n}
        row["rate"] = f"{100 * fit.estimate[0]:.2f} ({paper.rate:.2f})"
        paper_intervals = {"el": paper.el, "wald": paper.wald, "bootstrap": paper.bootstrap}
        for method in settings.chosen_methods(list(paper_intervals)):
            lower, upper = 100 * fit.confint(method=method, seed=settings.seed)[0]
            paper_lower, paper_upper = paper_intervals[method]
            row[method] = f"{lower:.2f}, {upper:.2f} ({paper_lower:.2f}, {paper_upper:.2f})"
        rows.append(row)

    notes = [
        "Percentages, with the published figures in brackets. Each row is one generated panel, tuned to about the",
        "published rate and precision. It is a stand-in for EU-SILC, and says nothing about the country.",
    ]
    return Report("Persistent poverty, on generated stand-ins: 95% intervals", pd.DataFrame(rows), notes)
