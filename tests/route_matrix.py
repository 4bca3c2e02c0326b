"""Both routes over the feature matrix: `python tests/route_matrix.py` runs it.

Each cell is a study, or a batch, that is run in NumPy and compiled. The two must agree to 1e-10, or both be refused.
"""

import argparse
import re
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from feature_matrix import ARGUMENTS, CLUSTERED, ESTIMANDS, MARGINS, RIVALS, STATISTICS, survey
from helpers import assert_same_replicates
from tqdm import tqdm

import elsurvey as els
from elsurvey import sampling

REPLICATES = 12
SAMPLERS = {
    "simple": sampling.Simple(120),
    "stratified": sampling.Simple(19, strata="h"),
    "small strata": sampling.Pareto("size", 4, strata="psu"),
    "systematic": sampling.Systematic("x", 130),
    "with replacement": sampling.WithReplacement("size", 100),
    "rhc": sampling.RHC("size", 18, strata="h"),
    "poisson": sampling.Poisson("size", 110),
    "two stages": sampling.TwoStage(sampling.Sampford("size", 5), "psu", 4, strata="h"),
    "rhc clusters": sampling.TwoStage(sampling.RHC("size", 24), "psu", 4),
    "ragged": sampling.TwoStage(sampling.Simple(40), "uneven"),
}
OPTIONS = {
    "plain": {},
    "where": {"where": ARGUMENTS["where"]},
    "calibrated": {"calibrate": ["x", "band"]},
    "by": {"by": "band"},
    "no fpc": {"fpc": False},
    "response": {"response": ARGUMENTS["response"]},
    "raked": {"calibrate": {"means": {"x": 2.0}, "distance": "raking"}},
}


class Cell(NamedTuple):
    sampler: str  # or "batch"
    estimand: str
    option: str
    statistic: object = True
    method: str = "el"
    seed: int = 0


def cells(seed=0):
    """Every estimand under every statistic, and every method, with the samplers and options taking turns."""
    samplers = [*SAMPLERS, "batch"]
    options = list(OPTIONS)
    wanted = [(estimand, statistic, "el") for statistic in STATISTICS for estimand in ESTIMANDS]
    wanted += [(estimand, True, method) for estimand in ("mean", "total", "heaped median") for method in RIVALS]
    for turn, (estimand, statistic, method) in enumerate(wanted, start=seed):
        option = options[(turn + turn // len(ESTIMANDS)) % len(options)]
        if estimand == "multinomial" and statistic is not True:
            continue  # it has no kernel, and its profiles can take many minutes
        yield Cell(samplers[turn % len(samplers)], estimand, option, statistic, method, seed)


def _study(cell, compile):
    row = survey(cell.seed)["row"]
    population = survey(cell.seed).assign(uneven=np.where(row < 60, row // 20, row // 2))
    return els.simulate(
        population,
        SAMPLERS[cell.sampler],
        ESTIMANDS[cell.estimand],
        methods=cell.method,
        small_sample=cell.statistic,
        replications=REPLICATES,
        resamples=40,
        seed=cell.seed if len(cell.estimand) % 3 == 0 else jax.random.key(cell.seed),
        compile=compile,
        **OPTIONS[cell.option],
    )


def _batch(cell, compile):
    tables = [survey(cell.seed + number) for number in range(4)]
    columns = {name: np.stack([table[name] for table in tables]) for name in tables[0]}
    options = {name: value for name, value in OPTIONS[cell.option].items() if name in ("where", "response")}
    if "calibrate" in OPTIONS[cell.option]:
        options["calibrate"] = MARGINS
    estimand = ESTIMANDS[cell.estimand]
    batch = els.fit_batch(estimand, columns, **CLUSTERED, small_sample=cell.statistic, compile=compile, **options)
    ends = batch.confint(method=cell.method, resamples=40)
    return np.dstack([ends, batch.estimate, batch.se])


def _assert_same_batches(first, second):
    sizes = np.nan_to_num(np.abs(second), posinf=0).max(axis=-1, keepdims=True)
    assert np.isclose(first, second, rtol=0, atol=1e-10 * sizes, equal_nan=True).all(), np.nanmax(abs(first - second))


def check(cell):
    """The outcome: "agreed", "refused: ..." or "FAULT: ..."."""
    run, compare = (_batch, _assert_same_batches) if cell.sampler == "batch" else (_study, assert_same_replicates)
    results, refusals = [], []
    # Under compile=True alone no study would be padded. A kernel for one size has its own tests.
    padding = mock.patch("elsurvey.simulation.routes._deserves_its_own_kernel", lambda *_: False)
    with padding, warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", els.ElsurveyWarning)
        try:
            for compile in (False, True):
                try:
                    results.append(run(cell, compile))
                except els.ElsurveyError as error:
                    refusals.append(str(error))
            if refusals:
                assert refusals == refusals[:1] * 2, f"one route alone says: {refusals[0]}"
                return f"refused: {refusals[0]}"
            compare(*results)
        except Exception as error:
            return f"FAULT: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    return "agreed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="a regular expression that chooses cells by their text")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="the remainder and divisor of cells' places")
    given = parser.parse_args()
    chosen = [cell for cell in cells(given.seed) if re.search(given.match, str(cell))][given.part[0] :: given.part[1]]
    outcomes = []
    for cell in tqdm(chosen, disable=None):
        outcomes.append(check(cell))
        print(tuple(cell), outcomes[-1], flush=True)
    print(f"{len(chosen)} cells, of which {outcomes.count('agreed')} agreed")
    return any(outcome.startswith("FAULT") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
