"""Checkpoints of earlier releases, some of whose rules have since been corrected.

Format 1 also records neither the statistic by name nor the order of categories. See "Folders of earlier releases" in
docs/scale.md.
"""

import contextlib

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.engine.arrays import Floats, Mask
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

_REPLICATES_CHECKED = 8
# A bound on the wait. The corrections since format 3 mostly reach many replicates of a study, or none.
_REPLICATES_CHECKED_IN_FORMAT_3 = 200
_SUCCESSOR_FOLDER = "recomputed"
# As a share of the interval's length. Corrected rules move an end by far more, and solvers by far less.
_END_TOLERANCE = 1e-6


def small_sample_in_format_1(small_sample: SmallSample) -> SmallSample:
    """Return what the argument meant to the release that wrote format 1, whose default was the profile likelihood."""
    return "profile" if small_sample else False


def warn_of_profile_default(checkpoint: Checkpoint) -> None:
    """Warn that a folder of format 1 is being extended with the statistic that was then the default."""
    warn(
        f"The checkpoint {checkpoint.folder} was begun by elsurvey 0.1.0, whose default was the profile likelihood, so "
        'the new replicates use that too. Pass small_sample="profile" to say so, or use a new folder for the jackknife '
        "likelihood."
    )


def _finite_lengths(records: Records) -> Floats:
    """Return the length of each interval, or zero if it is infinite or missing."""
    return np.nan_to_num(records.upper - records.lower, posinf=0)


def refuse_reordered_categories(
    checkpoint: Checkpoint, study: Study, table: Table, records: Records, done: Mask
) -> None:
    """Refuse a folder of format 1 whose estimates belong to other parameters than this study's.

    That format does not record the order of categories, so only computing a few replicates again can show it. `done`
    marks the replicates that were restored into `records`.
    """
    if len(study.layout.names) == 1 or not done.any():
        return
    if all(category_order(table, name) is None for name in table.names):
        return

    first = int(done.argmax())
    consecutive = int(done[first : first + _REPLICATES_CHECKED].cumprod().sum())
    checked = range(first, first + consecutive)
    stored = records.of_replicates(checked)
    with np.errstate(invalid="ignore"):
        # Estimates found by a search repeat only roughly.
        tolerance = 1e-3 * _finite_lengths(stored) + 1e-8 * np.abs(stored.estimate)
        has_moved = np.abs(Runner(study).run(checked).estimate - stored.estimate) > tolerance

    share_moved = has_moved.any(axis=(1, 2)).mean()
    if share_moved > 0.5:
        raise ElsurveyError(
            f"The checkpoint {checkpoint.folder} holds other estimates than this call gives for the same replicates. "
            "It is from a study with another order of categories, or a NumPy that draws differently. Use another "
            "folder."
        )


def successor(checkpoint: Checkpoint) -> Checkpoint:
    """Return the subfolder in which the study goes on if it cannot be extended in place."""
    return Checkpoint(checkpoint.folder / _SUCCESSOR_FOLDER)


def _records_agree(stored: Records, recomputed: Records) -> bool:
    """Say whether two records have the same statuses and joint coverage, and nearly the same estimates and ends."""
    pairs = [(stored.estimate, recomputed.estimate), (stored.lower, recomputed.lower), (stored.upper, recomputed.upper)]
    with np.errstate(invalid="ignore"):
        tolerance = _END_TOLERANCE * _finite_lengths(stored) + 1e-9 * np.nan_to_num(abs(stored.estimate))
        for old, new in pairs:
            is_close = (old == new) | (np.isnan(old) & np.isnan(new)) | (np.abs(old - new) <= tolerance)
            if not is_close.all():
                return False

    has_one_parameter = stored.status.shape[2] == 1
    same_joint = has_one_parameter or np.array_equal(stored.joint, recomputed.joint)
    return same_joint and np.array_equal(stored.status, recomputed.status)


def _correction_reaches_all_replicates(study: Study) -> bool:
    """Say whether a corrected rule could have changed any replicate of this study, and not only those that failed.

    Outside the default statistic, only failures, some calibrations, poverty rates and the pseudo likelihoods have
    changed.
    """
    return (
        study.recipe.small_sample is True
        or study.recipe.is_calibrated
        or any(name.startswith("pseudo") for name in study.built_in_names(study.methods))
        or "poverty_rate" in study.layout.names
    )


def is_outdated(checkpoint: Checkpoint, study: Study, compile: bool | None) -> bool:
    """Say whether a stored replicate has numbers that today's rules do not give, and warn if so.

    The stored replicates that a correction could have reached are computed again, until one differs. In format 3
    those are the first of them.
    """
    stored = study.empty_records(checkpoint.replicates_spanned)
    done = checkpoint.restore(stored)
    has_failed = np.any(stored.status >= FIRST_FAILURE, axis=(1, 2))
    if checkpoint.version < 3:
        in_doubt = done & (_correction_reaches_all_replicates(study) | has_failed)
    else:
        in_doubt = done & (np.cumsum(done) <= _REPLICATES_CHECKED_IN_FORMAT_3)

    runner = Runner(study, choose_route(study, int(in_doubt.sum()), compile))
    chunks = chunks_of(in_doubt, runner.chunk_size(max(len(done), 1)))
    with contextlib.closing(run_locally(runner, chunks)) as finished:
        if all(_records_agree(stored.of_replicates(chunk), recomputed) for chunk, recomputed in finished):
            return False

    warn(
        f"The checkpoint {checkpoint.folder} was written by an earlier release, and a rule behind some of its numbers "
        "has since been corrected. So that old and new are not mixed, the whole study is computed again in the "
        f"subfolder {_SUCCESSOR_FOLDER!r}, which later calls will use. Nothing was deleted."
    )
    return True
