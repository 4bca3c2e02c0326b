"""The samples of a batch whose data are at fault: which they are, and why a single fit would refuse each."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from elsurvey.api.batch_data import BatchData
from elsurvey.api.design import Design
from elsurvey.api.review import MOST_CAUSES_SOUGHT
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, ElsurveyWarning
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.variables import Variables, read_variables
from elsurvey.tables.table import Table

# If this many samples are all refused, and none before them was read, the call is at fault and not its samples.
_REFUSALS_THAT_BLAME_THE_CALL = 20


def for_a_batch(refusal: ElsurveyError) -> str:
    """Return a single fit's refusal, with other advice in place of `lonely=`, which `fit_batch` does not take."""
    fault, found, _ = str(refusal).partition("Use lonely=")
    if not found:
        return fault
    return f"{fault}Merge each such stratum with another in strata=, or fit the samples one by one through Design."


def read_sound_samples(
    batch: BatchData,
    table: Table,
    estimand: Estimand,
    *,
    sampled: Mask,
    domain: Mask,
    faulty: Mask,
    missing: str,
    response: str | None,
) -> tuple[Variables, Mask]:
    """Read the variables of all the rows but the faulty ones, and return them with the mask of those.

    If the reading is refused, as for a response code of 2, the samples that cause that become faulty too.
    """

    def read(own_table: Table, rows: slice) -> Variables:
        own_sampled = sampled[rows] & ~faulty[rows]
        own_domain = domain[rows] & ~faulty[rows]
        return read_variables(estimand, own_table, own_sampled, own_domain, missing, response, strict=False)

    try:
        return read(table, slice(None)), faulty
    except ElsurveyError:
        unreadable = _rows_of_unreadable_samples(batch, table, read)
        if not unreadable.any():
            raise
    faulty = faulty | unreadable
    return read(table, slice(None)), faulty


def _rows_of_unreadable_samples(batch: BatchData, table: Table, read: Callable[[Table, slice], object]) -> Mask:
    """Mark all the rows of each sample that is refused when it is read alone.

    `read` takes one sample's table and the place of its rows in the batch's `table`. If no sample can be read, the
    fault is one that they share, and no row is marked.
    """
    is_refused = np.zeros(batch.count, bool)
    for number in range(batch.count):
        if number == _REFUSALS_THAT_BLAME_THE_CALL and is_refused[:number].all():
            return np.zeros(table.rows, bool)
        rows = slice(number * batch.rows, (number + 1) * batch.rows)
        own_table = Table(table.take(np.arange(rows.start, rows.stop)), copy=False)
        try:
            with warnings.catch_warnings(action="ignore", category=ElsurveyWarning):
                read(own_table, rows)
        except ElsurveyError:
            is_refused[number] = True
    return np.repeat(is_refused & ~is_refused.all(), batch.rows)


def _has_faulty_data(batch: BatchData, sample: Sample, variables: Variables) -> Mask:
    """Mark the samples that failed a check of the design, or that have a missing or infinite value that counts."""
    is_faulty = ~np.isfinite(variables.values).all(axis=0) & variables.counted
    if variables.response is not None and variables.modelled is not None:
        is_faulty |= ~np.isfinite(variables.response).all(axis=0) & variables.modelled
    return is_faulty.reshape(batch.count, batch.rows).any(axis=1) | ~sample.valid[: batch.count]


def refusals_of_faulty_data(
    batch: BatchData,
    sample: Sample,
    variables: Variables,
    estimand: Estimand,
    *,
    calibrate: Mapping[str, Any] | None,
    missing: str,
    response: str | None,
) -> dict[int, str]:
    """Fit the first few samples with faulty data through `Design`, and return each refusal by the sample's number.

    This cannot wait until a warning needs it, since a batch does not keep the user's arrays.
    """
    refusals = {}
    for number in np.flatnonzero(_has_faulty_data(batch, sample, variables))[:MOST_CAUSES_SOUGHT].tolist():
        columns, arguments = batch.single_sample(number)
        where = arguments.pop("where", None)
        try:
            with warnings.catch_warnings(action="ignore", category=ElsurveyWarning):
                design = Design(columns, **arguments)
                if calibrate is not None:
                    design = design.calibrate(**batch.single_calibration(calibrate, number))
                design.fit(estimand, where=where, missing=missing, response=response)
        except ElsurveyError as refusal:
            refusals[number] = for_a_batch(refusal)
    return refusals
