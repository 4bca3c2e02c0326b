"""What the studies share: their settings, the average over populations, and the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.estimands.base import Estimand
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.streams import as_key
from elsurvey.simulation.comparison import compare
from elsurvey.simulation.results import Simulation
from elsurvey.simulation.simulate import simulate

Published = dict[str, tuple[float, ...]]  # for each method: coverage, the tail errors, a length, then any of _RATIOS
_RATIOS = {"sd ratio": "sd_length", "mse ratio": "mse"}


@dataclass(frozen=True)
class Settings:
    replications: int | None = None  # for each population
    populations: int | None = None
    methods: tuple[str, ...] | None = None
    seed: int = 0
    executor: Any = None
    checkpoint: Path | None = None
    keys: bool = False  # whether to seed with JAX keys, which gives other samples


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
) -> dict[int, Simulation]:
    """A study of each population. `defaults` are the numbers of populations and of replications."""
    results = {}
    for number in range(settings.populations or defaults[0]):
        generator = np.random.default_rng([settings.seed, number])
        table, seed = population(generator), int(generator.integers(1 << 62))
        results[number] = simulate(
            table,
            sampler,
            estimand,
            methods=[method for method in methods if method in (settings.methods or methods)] or ["el"],
            replications=settings.replications or defaults[1],
            seed=as_key(seed) if settings.keys else seed,
            small_sample=False,
            fpc=fpc,
            executor=settings.executor,
            checkpoint=None if settings.checkpoint is None else settings.checkpoint / f"{name}-population-{number}",
            **options(table),
        )
    return results


def compared(
    labels: dict[str, Any], results: dict[int, Simulation], published: Published, relative: bool
) -> list[dict]:
    """A row for each method: our mean figure with the paper's in brackets. `relative` figures are over Wald's."""
    figures, rows = compare(results).summary().groupby("method"), []

    def mean(method: str, column: str) -> float:
        unit = figures.get_group("wald")[column].mean() if "wald" in figures.groups else np.nan
        return figures.get_group(method)[column].mean() / (unit if relative else 1)

    for method, (coverage, lower, upper, length, *ratios) in published.items():
        if method not in figures.groups:
            continue
        own = figures.get_group(method)
        rows.append(
            labels
            | {
                "method": method,
                "coverage": f"{100 * own['coverage'].mean():.1f} ({coverage:.1f})",
                "range": f"{100 * own['coverage'].min():.1f}-{100 * own['coverage'].max():.1f}",
                "lower": f"{100 * own['lower_error'].mean():.1f} ({lower:.1f})",
                "upper": f"{100 * own['upper_error'].mean():.1f} ({upper:.1f})",
                "length": f"{mean(method, 'mean_length'):.2f} ({length:.2f})",
                **{
                    name: f"{mean(method, column):.2f} ({ratio:.2f})"
                    for (name, column), ratio in zip(_RATIOS.items(), ratios)
                },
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
