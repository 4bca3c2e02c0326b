"""The warnings about a finished study's failed replicates."""

import functools

import numpy as np

from elsurvey.api.review import Failure, failures_of
from elsurvey.engine.arrays import Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, warn
from elsurvey.runtime import driver
from elsurvey.simulation.jobs import Chunk, ChunkJob
from elsurvey.simulation.records import Records
from elsurvey.simulation.review import Review
from elsurvey.simulation.study import Study, Work
from elsurvey.simulation.user_methods import HostFault, OnHost


def _note_on_figures(records: Records, failed: Mask) -> str:
    """Say which figures of the summary leave out the `failed` results.

    Samples do not fail at random. Those that miss a small domain, for one, are those whose total is least.
    """
    if not np.isfinite(records.estimate[failed]).all():
        figures = "bias, mse, standard errors and lengths"
    elif np.isnan(records.se[failed & (records.status != Status.DEGENERATE)]).any():
        figures = "standard errors and lengths"
    else:
        figures = "lengths"
    return f"The summary's {figures} leave these replicates out, and so may be biased."


def _fault_in(study: Study, label: str, replicate: int) -> HostFault | None:
    """Run an `on_host` method again in one replicate, and return what kept it from giving an answer, if anything."""
    chunk = Chunk(study, np.array([replicate]), study.empty_records(1))
    job = ChunkJob(chunk, Work(methods=(label,)), study.draws)
    driver.run(job, np.zeros(1, int), compiled=False)
    return chunk.faults[0] if chunk.faults else None


def _warn_of_user_method(study: Study, records: Records, label: str) -> None:
    """Warn if a user's method gave no interval in some replicates, and say why in the first.

    A method whose answers never have the right length is refused.
    """
    is_of_method = (np.array(list(study.methods)) == label)[:, None]
    failed = (records.status == Status.NOT_CONVERGED) & is_of_method
    replicates = np.flatnonzero(failed.any(axis=(1, 2)))
    if not len(replicates):
        return

    first = replicates[0]
    fault = _fault_in(study, label, first) if isinstance(study.methods[label], OnHost) else None
    if fault is None:
        cause = " it gave NaN or no value, or ends in the wrong order."
    elif not fault.is_of_form:
        cause = f" it raised {fault.text.rstrip('.')}."
    elif (np.isfinite(records.estimate) & is_of_method).any():
        cause = f": {fault.text}"
    else:
        raise ElsurveyError(fault.text)
    share = f"{len(replicates):,} of {records.replicates:,} replicates"
    warn(f"Method {label!r} failed in {share}. In replicate {first}{cause} {_note_on_figures(records, failed)}")


def _cause(review: Review, records: Records, failure: Failure, replicate: int) -> str:
    """Return or raise the cause of the failure in one replicate, for the first parameter that has it there."""
    parameter = int(failure.results[replicate].any(axis=0).argmax())
    target = next(number for number, span in enumerate(review.study.layout.spans) if parameter < span.stop)
    cause = review.cause(replicate, target)
    if not cause and records.truth_varies and np.isnan(records.truth[replicate, parameter]):
        return "The parameter has no value in the generated population."
    return cause


def warn_of_failed_replicates(review: Review, records: Records) -> None:
    """Warn of each user's method that failed, and then of each other failure, with its cause."""
    study = review.study
    status = records.status.copy()
    for column, (label, method) in enumerate(study.methods.items()):
        if not isinstance(method, str):
            _warn_of_user_method(study, records, label)
            # Of a user's method, only its invalid samples count in the general warnings.
            own_status = status[:, column]
            own_status[own_status != Status.INVALID_INPUT] = Status.CONVERGED

    method_names = [method if isinstance(method, str) else "" for method in study.methods.values()]
    for failure in failures_of(status, records.estimate, method_names):
        message = failure.message("replicate", functools.partial(_cause, review, records, failure))
        if failure.status.failed:
            message += f" {_note_on_figures(records, failure.results)}"
        warn(message)
