"""Opening a checkpoint for a study, and reading the replicates that it already holds."""

from collections.abc import Callable

from elsurvey.engine.arrays import Mask
from elsurvey.simulation import old_formats
from elsurvey.simulation.checkpoint import Checkpoint, Signature
from elsurvey.simulation.records import Records
from elsurvey.simulation.runner import Runner
from elsurvey.simulation.study import Study
from elsurvey.tables.table import Table


def resume(
    checkpoint: Checkpoint,
    study: Study,
    signature_in: Callable[[int], Signature],
    records: Records,
    table: Table,
    compile: bool | None,
) -> tuple[Checkpoint, Mask]:
    """Claim the checkpoint for the study, and fill `records` with the replicates that it holds.

    It returns the checkpoint in which the study goes on, and a mask of the replicates that are done. That checkpoint is
    a subfolder if the given one is from an earlier release, and has numbers that today's rules do not give.

    `signature_in(version)` describes the study in a version of the format, and `table` is its population.
    """
    if checkpoint.manifest is None:
        Runner(study).run(range(1))  # a request that a method refuses must not claim the folder
    checkpoint.claim(signature_in(checkpoint.version))

    if checkpoint.has_older_rules:
        successor = old_formats.successor(checkpoint)
        if successor.manifest is not None:  # an earlier call has moved the study there
            return resume(successor, study, signature_in, records, table, compile)

    done = checkpoint.restore(records)
    if checkpoint.version == 1:
        old_formats.refuse_reordered_categories(checkpoint, study, table, records, done)
    if checkpoint.has_older_rules and not done.all() and old_formats.is_outdated(checkpoint, study, compile):
        return resume(old_formats.successor(checkpoint), study, signature_in, records, table, compile)
    checkpoint.warn_of_doubts()
    return checkpoint, done
