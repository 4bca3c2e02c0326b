"""What the studies share: their settings, the average over populations, and the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.estimands.base import Estimand
from elsurvey.sampling.base import Sampler
from elsurvey.simulation.simulate import simulate

Published = dict[str, tuple[float, ...]]  # for each method: coverage, the two tail errors, and a length


@dataclass(frozen=True)
class Settings:
    replications: int | None = None  # for each population
    populations: int | None = None
    methods: tuple[str, ...] | None = None
    seed: int = 0
    executor: Any = None
    checkpoint: Path | None = None


class Report(NamedTuple):
    title: str
    table: pd.DataFrame
    notes: list[str]

    def __str__(self) -> str:
        return "\n".join([self.title, "", self.table.to_string(index=False), "", *self.notes])


def skewed_population(size: int, noise: float, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Wu and Rao's model: y = 3 + a + noise × (χ² − 1), with a exponential and size a + 2."""
    a = generator.exponential(size=size)
    return {"y": 3 + a + noise * (generator.chisquare(1, size) - 1), "size": a + 2}


def run_cell(
    settings: Settings,
    name: str,
    population: Callable[[np.random.Generator], Any],
    sampler: Sampler,
    estimand: Estimand,
    methods: Sequence[str],
    defaults: tuple[int, int],
    options: Callable[[Any], dict[str, Any]] = lambda _: {},
    fpc: bool = True,
) -> pd.DataFrame:
    """The summaries of several populations, stacked. `defaults` are the numbers of populations and of replications."""
    summaries = []
    for number in range(settings.populations or defaults[0]):
        generator = np.random.default_rng([settings.seed, number])
        table = population(generator)
        result = simulate(
            table,
            sampler,
            estimand,
            methods=[method for method in methods if method in (settings.methods or methods)] or ["el"],
            replications=settings.replications or defaults[1],
            seed=int(generator.integers(1 << 62)),
            small_sample=False,
            fpc=fpc,
            executor=settings.executor,
            checkpoint=None if settings.checkpoint is None else settings.checkpoint / f"{name}-population-{number}",
            **options(table),
        )
        summaries.append(result.summary())
    return pd.concat(summaries)


def compared(labels: dict[str, Any], summaries: pd.DataFrame, published: Published, relative: bool) -> list[dict]:
    """A row for each method: our mean figure with the paper's in brackets. `relative` lengths are over Wald's."""
    figures, rows = summaries.groupby("method"), []
    for method, (coverage, lower, upper, length) in published.items():
        if method not in figures.groups:
            continue
        own, unit = figures.get_group(method), 1.0
        if relative:
            unit = figures.get_group("wald")["mean_length"].mean() if "wald" in figures.groups else np.nan
        rows.append(
            labels
            | {
                "method": method,
                "coverage": f"{100 * own['coverage'].mean():.1f} ({coverage:.1f})",
                "range": f"{100 * own['coverage'].min():.1f}-{100 * own['coverage'].max():.1f}",
                "lower": f"{100 * own['lower_error'].mean():.1f} ({lower:.1f})",
                "upper": f"{100 * own['upper_error'].mean():.1f} ({upper:.1f})",
                "length": f"{own['mean_length'].mean() / unit:.2f} ({length:.2f})",
                "failures": own["failures"].sum(),
            }
        )
    return rows


def coverage_report(title: str, rows: list[dict], settings: Settings, defaults: tuple[int, int], *notes: str) -> Report:
    populations, replications = settings.populations or defaults[0], settings.replications or defaults[1]
    legend = (
        f"Percentages for 95% intervals with small_sample=False, and the published figure in brackets. The mean of\n"
        f"{populations} populations with {replications:,} samples each; the range is that of their coverages."
    )
    return Report(title, pd.DataFrame(rows), [legend, *notes])
