"""Checkpoints of formats 1 and 2, some of whose rules have since been corrected.

Format 1 also records neither the statistic by name nor the order of categories.
"""

import contextlib

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.engine.arrays import Mask
from elsurvey.engine.status import FIRST_FAILURE
from elsurvey.errors import ElsurveyError, warn
from elsurvey.simulation.checkpoint import Checkpoint
from elsurvey.simulation.executors import chunks_of, run_locally
from elsurvey.simulation.records import Records
from elsurvey.simulation.routes import choose_route
from elsurvey.simulation.runner import Runner
from elsurvey.simulation.signature import category_order
from elsurvey.simulation.study import Study
from elsurvey.tables.table import Table

_WITNESSES = 8
_SUCCESSOR = "recomputed"
# As a share of the interval's length. Corrected rules move an end by far more, and solvers by far less.
_SAME = 1e-6


def meaning(small_sample: SmallSample) -> SmallSample:
    """What the argument meant to the release that wrote the format."""
    return "profile" if small_sample else False


def give_notice(store: Checkpoint) -> None:
    warn(
        f"The checkpoint {store.folder} was begun by elsurvey 0.1.0, whose default was the profile likelihood, so the "
        'new replicates use that too. Pass small_sample="profile" to say so, or use a new folder for the jackknife '
        "likelihood."
    )


def check_estimates(store: Checkpoint, study: Study, table: Table, records: Records, done: Mask) -> None:
    """Refuse if the stored estimates belong to other parameters, which only computing a few again can show."""
    if (
        len(study.layout.names) == 1
        or not done.any()
        or all(category_order(table, name) is None for name in table.names)
    ):
        return
    first = int(done.argmax())
    own = range(first, first + int(done[first : first + _WITNESSES].cumprod().sum()))
    stored = Records._make(array[own.start : own.stop] for array in records)
    with np.errstate(invalid="ignore"):
        # Estimates found by a search repeat only roughly.
        slack = 1e-3 * np.nan_to_num(stored.upper - stored.lower, posinf=0) + 1e-8 * np.abs(stored.estimate)
        moved = np.abs(Runner(study).run(own).estimate - stored.estimate) > slack
    if moved.any(axis=(1, 2)).mean() > 0.5:
        raise ElsurveyError(
            f"The checkpoint {store.folder} holds other estimates than this call gives for the same replicates. It is "
            "from a study with another order of categories, or a NumPy that draws differently. Use another folder."
        )


def successor(store: Checkpoint) -> Checkpoint:
    """Where the study goes on if it cannot be extended in place."""
    return Checkpoint(store.folder / _SUCCESSOR)


def _agree(stored: Records, found: Records) -> bool:
    with np.errstate(invalid="ignore"):
        slack = _SAME * np.nan_to_num(stored.upper - stored.lower, posinf=0) + 1e-9 * np.nan_to_num(
            abs(stored.estimate)
        )
        close = [
            (old == new) | (np.isnan(old) & np.isnan(new)) | (np.abs(old - new) <= slack)
            for old, new in zip(stored[:3], found[:3])
        ]
    same_joint = len(stored.status[0, 0]) == 1 or np.array_equal(stored.joint, found.joint)
    return bool(np.all(close)) and np.array_equal(stored.status, found.status) and same_joint


def is_outdated(store: Checkpoint, study: Study, compile: bool | None) -> bool:
    """Whether a stored replicate has numbers that today's rules do not give. It warns if so."""
    stored, recipe = study.empty(store.reach), study.recipe
    done = store.restore(stored)
    # Outside the default, only failures, some calibrations, poverty rates and the pseudo likelihoods have changed.
    has_pseudo = any(name.startswith("pseudo") for name in study.names(tuple(study.methods)))
    is_poverty = "poverty_rate" in study.layout.names
    suspect = recipe.small_sample is True or bool(recipe.margins.listed) or has_pseudo or is_poverty
    doubted = done & (suspect | np.any(stored.status >= FIRST_FAILURE, axis=(1, 2)))
    runner = Runner(study, choose_route(study, int(doubted.sum()), compile))
    with contextlib.closing(run_locally(runner, chunks_of(doubted, runner.chunk_size(max(len(done), 1))))) as again:
        if all(_agree(Records._make(own[chunk.start : chunk.stop] for own in stored), part) for chunk, part in again):
            return False
    warn(
        f"The checkpoint {store.folder} was written by an earlier release, and a rule behind some of its numbers has "
        f"since been corrected. So that old and new are not mixed, the whole study is computed again in the subfolder "
        f"{_SUCCESSOR!r}, which later calls will use. Nothing was deleted."
    )
    return True
