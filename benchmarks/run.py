"""Run the benchmarks, each in a process of its own: python benchmarks/run.py [NAME ...]."""

import argparse
import importlib
import subprocess
import sys

MODULES = {
    "likelihood": ("means", "grid", "large_grid", "logistic", "regression_studies"),
    "everyday": ("first_minutes", "analyses", "published_profiles"),
    "large_fits": ("limits",),
    "surveys": ("million", "calibration", "monte_carlo", "replicates", "domains"),
    "cohorts": ("cohorts", "large_cox"),
    "waiting": ("papers_studies", "large_studies", "million_studies", "first_contours"),
    "studies": ("studies",),
    "floor": ("floor",),
    "startup": ("startup", "demo"),
    "scaling": ("tenfold", "million_replicates"),
    "own_studies": ("own_studies", "own_million"),
    "functions": ("functions",),
    "accelerator": ("accelerator",),
}
BENCHMARKS = {name: module for module, names in MODULES.items() for name in names}


def run_here(name):
    try:
        benchmark = getattr(importlib.import_module(BENCHMARKS[name]), name)
        print(f"{name}: {benchmark.__doc__}", flush=True)
        benchmark()
    except ModuleNotFoundError as error:
        if error.name not in ("statsmodels", "svy", "polars"):
            raise
        print(f"  {name} skipped: {error.name} is not installed (pip install '.[bench]')")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(BENCHMARKS)}; by default all")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if len(names) == 1:
        return run_here(names[0])
    return max(subprocess.run([sys.executable, __file__, name]).returncode != 0 for name in names)


if __name__ == "__main__":
    sys.exit(main())
