"""Statuses as messages for the user."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from elsurvey.engine.arrays import Ints
from elsurvey.engine.status import Status
from elsurvey.errors import list_for_message
from elsurvey.likelihoods.parameters import Parameters


def status_notes(labels: Sequence[Hashable], status: Ints, cause_at: Callable[[int], str | None]) -> list[str]:
    """Write one message for each status that a user must hear of, naming the labels that have it.

    `status` has an entry for each label. `cause_at(position)` gives a more exact message than the status's own for the
    label at that position, or None.
    """
    positions = np.flatnonzero(status >= Status.UNBOUNDED).tolist()
    labels_by_message: dict[str, list[Hashable]] = {}
    for position in sorted(positions, key=lambda position: status[position]):
        message = cause_at(position) or Status(status[position]).message
        labels_by_message.setdefault(message, []).append(labels[position])
    return [f"{list_for_message(affected)}: {message}" for message, affected in labels_by_message.items()]


def causes_of_no_variation(parameters: Parameters) -> dict[int, str]:
    """Map the degenerate status to a shorter message if the default statistic is in use, and else map nothing.

    The usual message advises the default statistic, which is no help to one who has it.
    """
    if not parameters.sample.mode.has_sparse_data_rules:
        return {}
    return {
        Status.DEGENERATE: "The likelihood is degenerate, because the sample shows no variation, so the ends are NaN."
    }
