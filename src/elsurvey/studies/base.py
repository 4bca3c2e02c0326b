"""What the studies share: their settings, the average over populations, and the report.

A cell is one scenario of a paper's table, such as one population size and one quantile. The papers drew one population
for each cell. Here each cell is run on several, and the figures are averaged.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Numbers
from elsurvey.estimands.base import Estimand
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import as_key
from elsurvey.simulation.comparison import compare
from elsurvey.simulation.results import Simulation
from elsurvey.simulation.simulate import simulate

if TYPE_CHECKING:
    from distributed import Client

Population: TypeAlias = dict[str, Numbers]  # its columns, by name
ReportRow: TypeAlias = dict[str, object]  # what is printed under each heading


class StudySize(NamedTuple):
    """How much is simulated for each cell."""

    populations: int
    replications: int  # for each population


@dataclass(frozen=True)
class Settings:
    """The options of `elsurvey study`. For the first three, None leaves the choice to the table."""

    replications: int | None = None  # for each population
    populations: int | None = None
    methods: tuple[str, ...] | None = None  # only these of the table's methods are run
    seed: int = 0
    executor: "Client | None" = None
    checkpoint: Path | None = None
    uses_keys: bool = False  # whether to seed with JAX keys, which gives other samples

    def study_size(self, default: StudySize) -> StudySize:
        """Return the size that was asked for, with the table's own `default` for what was not."""
        return StudySize(self.populations or default.populations, self.replications or default.replications)

    def chosen_methods(self, methods: Sequence[str]) -> list[str]:
        """Return those of a table's methods that were asked for, in the table's order."""
        return [method for method in methods if not self.methods or method in self.methods]


class Published(NamedTuple):
    """A paper's figures for one method in one cell. The first three are percentages."""

    coverage: float
    lower_error: float
    upper_error: float
    length: float
    sd_ratio: float | None = None  # of the lengths' standard deviation to Wald's
    mse_ratio: float | None = None  # of the mean squared error to Wald's


class Report(NamedTuple):
    """A finished table, with its title and the notes below it."""

    title: str
    table: pd.DataFrame
    notes: list[str]

    def __str__(self) -> str:
        return "\n".join([self.title, "", self.table.to_string(index=False), "", *self.notes])


def skewed_population(population_size: int, noise: float, generator: np.random.Generator) -> Population:
    """Generate Wu and Rao's population: y = 3 + a + noise × (χ²₁ − 1), with a exponential and size a + 2."""
    a = generator.exponential(size=population_size)
    error = generator.chisquare(1, population_size) - 1
    return {"y": 3 + a + noise * error, "size": a + 2}


def run_cell(
    settings: Settings,
    *,
    name: str,
    generate: Callable[[np.random.Generator], Population],
    sampler: Sampler,
    estimand: Estimand,
    methods: Sequence[str],
    default_size: StudySize,
    calibrate_on_mean_of: str | None = None,
    fpc: bool = True,
) -> dict[int, Simulation]:
    """Generate a cell's populations, and return a study of each by its number. All use the papers' statistic.

    `name` begins the names of the cell's checkpoint folders. If none of the `methods` was asked for, "el" is run.
    """
    size = settings.study_size(default_size)
    studies = {}
    for number in range(size.populations):
        generator = np.random.default_rng([settings.seed, number])
        population = generate(generator)
        seed = int(generator.integers(1 << 62))

        calibrate = None
        if calibrate_on_mean_of is not None:
            calibrate = {"means": {calibrate_on_mean_of: population[calibrate_on_mean_of].mean()}}
        checkpoint = None
        if settings.checkpoint is not None:
            checkpoint = settings.checkpoint / f"{name}-population-{number}"

        studies[number] = simulate(
            population,
            sampler,
            estimand,
            methods=settings.chosen_methods(methods) or ["el"],
            replications=size.replications,
            seed=as_key(seed) if settings.uses_keys else seed,
            calibrate=calibrate,
            small_sample=False,
            fpc=fpc,
            executor=settings.executor,
            checkpoint=checkpoint,
        )
    return studies


def published_by_method(methods: Sequence[str], figures: Sequence[Sequence[float]]) -> dict[str, Published]:
    """Pair a cell's methods with its lines of figures, each of which is in the order of `Published`."""
    return {method: Published(*line) for method, line in zip(methods, figures)}


def comparison_rows(
    labels: Mapping[str, object],
    studies: dict[int, Simulation],
    published: Mapping[str, Published],
    *,
    relative_to_wald: bool,
) -> list[ReportRow]:
    """Return a row for each method that was run: our mean figures over the populations, with the paper's in brackets.

    Each row starts with the cell's `labels`. With `relative_to_wald`, the lengths, their standard deviations and the
    mean squared errors are divided by Wald's, and are NaN if that method was not run.
    """
    summaries = compare(studies).summary().groupby("method")

    def mean_figure(method: str, column: str) -> float:
        """Average one column of a method's summary over the populations, and divide by Wald's if that is asked."""
        figure = summaries.get_group(method)[column].mean()
        if not relative_to_wald:
            return figure
        if "wald" not in summaries.groups:
            return np.nan
        return figure / summaries.get_group("wald")[column].mean()

    rows = []
    for method, paper in published.items():
        if method not in summaries.groups:
            continue
        ours = summaries.get_group(method)  # a row for each population
        row: ReportRow = {
            **labels,
            "method": method,
            "coverage": f"{100 * ours['coverage'].mean():.1f} ({paper.coverage:.1f})",
            "range": f"{100 * ours['coverage'].min():.1f}-{100 * ours['coverage'].max():.1f}",
            "lower": f"{100 * ours['lower_error'].mean():.1f} ({paper.lower_error:.1f})",
            "upper": f"{100 * ours['upper_error'].mean():.1f} ({paper.upper_error:.1f})",
            "length": f"{mean_figure(method, 'mean_length'):.2f} ({paper.length:.2f})",
        }
        if paper.sd_ratio is not None:
            row["sd ratio"] = f"{mean_figure(method, 'sd_length'):.2f} ({paper.sd_ratio:.2f})"
        if paper.mse_ratio is not None:
            row["mse ratio"] = f"{mean_figure(method, 'mse'):.2f} ({paper.mse_ratio:.2f})"
        row["failures"] = ours["failures"].sum()
        rows.append(row)
    return rows


def coverage_report(title: str, rows: list[ReportRow], size: StudySize, *notes: str) -> Report:
    """Make a report of `comparison_rows`, with a legend ahead of the other notes."""
    legend = (
        f"Percentages for 95% intervals with small_sample=False, and the published figure in brackets. The mean of\n"
        f"{size.populations} populations with {size.replications:,} samples each; the range is that of their coverages."
    )
    return Report(title, pd.DataFrame(rows), [legend, *notes])
