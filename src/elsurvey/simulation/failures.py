"""The warnings about a finished study's failed replicates."""

import numpy as np

from elsurvey.api.batch import warn_of_failures
from elsurvey.engine.arrays import Ints
from elsurvey.engine.status import Status
from elsurvey.errors import warn
from elsurvey.runtime import driver
from elsurvey.simulation.jobs import Chunk, ChunkJob
from elsurvey.simulation.records import Records
from elsurvey.simulation.study import Study, Work
from elsurvey.simulation.user_methods import OnHost


def _exception_in(study: Study, label: str, replicate: int) -> str:
    """Run an `on_host` method again in one replicate, and return the text of what it raises, or "" if nothing."""
    chunk = Chunk(study, np.array([replicate]), study.empty_records(1))
    job = ChunkJob(chunk, Work(methods=(label,)), study.draws)
    driver.run(job, np.zeros(1, int), compiled=False)
    return "".join(chunk.exceptions)


def _warn_of_user_method(study: Study, label: str, status: Ints) -> None:
    """Warn if a user's method gave no interval in some replicates, and say why in the first. Each has one `status`."""
    failed = np.flatnonzero(status == Status.NOT_CONVERGED)
    if not len(failed):
        return
    first = failed[0]
    cause = "gave NaN, or ends in the wrong order."
    if isinstance(study.methods[label], OnHost):
        exception = _exception_in(study, label, first)
        if exception:
            cause = f"raised {exception}"
    warn(f"Method {label!r} failed in {len(failed):,} of {len(status):,} replicates. In replicate {first} it {cause}")


def warn_of_failed_replicates(study: Study, records: Records) -> None:
    """Warn of each user's method that failed, and then of each status that was the worst in some replicates."""
    worst_status = records.status.max(axis=2)  # over the parameters, for each replicate and method
    for column, (label, method) in enumerate(study.methods.items()):
        if isinstance(method, str):
            continue
        status = worst_status[:, column]
        _warn_of_user_method(study, label, status)
        # Of a user's method, only its invalid samples count in the general warning.
        status[status != Status.INVALID_INPUT] = Status.CONVERGED
    warn_of_failures(worst_status.max(axis=1), "replicates")
