"""Tables 1 and 2 of Berger and De La Riva Torres's unified theory: a mean under Chao sampling."""

import functools
import math
from collections.abc import Mapping, Sequence

from elsurvey.estimands.linear import mean
from elsurvey.sampling import Chao
from elsurvey.studies.base import (
    Report,
    ReportRow,
    Settings,
    StudySize,
    comparison_rows,
    coverage_report,
    published_by_method,
    run_cell,
    skewed_population,
)

_DEFAULT_SIZE = StudySize(populations=20, replications=1000)
_RIVAL_METHODS = ("pseudo-el2", "wald")
_METHODS = ("el", *_RIVAL_METHODS)
# By correlation and sample size. In each cell, every method has a line of figures in the order of `Published`.
_TABLE_1 = {
    (0.3, 40): ((91.5, 2.2, 6.3, 1.96), (91.2, 2.5, 6.3, 1.85), (90.7, 0.7, 8.6, 1.87)),
    (0.3, 80): ((95.0, 2.5, 2.5, 1.42), (93.1, 3.1, 3.8, 1.32), (92.3, 1.5, 6.2, 1.33)),
    (0.8, 40): ((94.2, 2.1, 3.7, 0.62), (91.9, 2.6, 5.5, 0.46), (93.3, 1.3, 5.4, 0.59)),
    (0.8, 80): ((95.6, 1.4, 3.0, 0.45), (93.5, 2.5, 4.0, 0.33), (93.9, 1.1, 5.0, 0.41)),
}
_TABLE_2 = {
    (0.3, 40): ((91.6, 2.6, 5.8, 2.03), (90.6, 2.1, 7.3, 1.88), (89.6, 0.4, 10.0, 1.90)),
    (0.3, 80): ((92.5, 4.3, 3.2, 1.29), (93.0, 2.0, 5.0, 1.15), (93.5, 0.8, 5.7, 1.15)),
    (0.8, 40): ((94.6, 3.4, 2.0, 0.49), (93.9, 1.8, 4.3, 0.38), (94.7, 1.1, 4.2, 0.48)),
    (0.8, 80): ((89.9, 9.6, 0.5, 0.29), (93.7, 2.4, 3.9, 0.22), (93.5, 1.4, 5.1, 0.25)),
}


def _run_cells(
    settings: Settings,
    cells: Mapping[tuple[float, int], Sequence[Sequence[float]]],
    *,
    population_size: int,
    fpc_for_el: bool,
) -> list[ReportRow]:
    """Run each cell of a table, and return the rows of its report."""
    # The rivals always have a variance without replacement. The same seed gives both runs the same samples.
    methods_by_fpc: dict[bool, tuple[str, ...]] = {True: _METHODS}
    if not fpc_for_el:
        methods_by_fpc = {False: ("el",), True: _RIVAL_METHODS}

    rows = []
    for (correlation, n), figures in cells.items():
        # In the model, y's correlation with size is 1 / √(1 + 2 × noise²).
        noise = math.sqrt((correlation**-2 - 1) / 2)
        published = published_by_method(_METHODS, figures)
        for fpc, methods in methods_by_fpc.items():
            studies = run_cell(
                settings,
                name=f"unified-{population_size}-{correlation}-{n}-{methods[0]}",
                generate=functools.partial(skewed_population, population_size, noise),
                sampler=Chao("size", n),
                estimand=mean("y", population_size=population_size),
                methods=methods,
                default_size=_DEFAULT_SIZE,
                fpc=fpc,
            )
            published_for_run = {method: published[method] for method in methods}
            rows += comparison_rows({"cor": correlation, "n": n}, studies, published_for_run, relative_to_wald=False)
    return rows


def table_1(settings: Settings) -> Report:
    """Run Table 1, in which the sampling fractions are small and the likelihood ignores them."""
    rows = _run_cells(settings, _TABLE_1, population_size=800, fpc_for_el=False)
    title = "Unified theory, Table 1: a mean, Chao sampling, N = 800"
    note = "As in the paper, the likelihood ignores the sampling fraction here."
    return coverage_report(title, rows, settings.study_size(_DEFAULT_SIZE), note)


def table_2(settings: Settings) -> Report:
    """Run Table 2, in which the sampling fractions are large and the likelihood allows for them."""
    rows = _run_cells(settings, _TABLE_2, population_size=150, fpc_for_el=True)
    title = "Unified theory, Table 2: a mean, Chao sampling, N = 150"
    return coverage_report(title, rows, settings.study_size(_DEFAULT_SIZE))
