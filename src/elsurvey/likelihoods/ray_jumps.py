"""Where rays from the estimate pass a quantile's tied values, at which the deviance jumps."""

from collections.abc import Sequence

import numpy as np

from elsurvey.designs.knots import search
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.crossings import JumpFinder


def tie_finder(ties: Sequence[Floats | None], samples: Ints, origin: Floats, directions: Floats) -> JumpFinder | None:
    """`ties` has each parameter's sorted tied values, if it has any. The other arguments have a row for each ray."""
    tied = {j: values for j, values in enumerate(ties) if values is not None}
    if not tied:
        return None

    def only_tie_within(rays: Ints, low: Floats, high: Floats) -> Floats:
        count = np.zeros(len(rays), int)
        distance = np.full(len(rays), np.nan)
        for j, values in tied.items():
            start, heading = origin[rays, j], directions[rays, j]
            least, greatest = np.sort([start + low * heading, start + high * heading], axis=0)
            first = search(values, samples[rays], least)
            within = (search(values, samples[rays], greatest, inclusive=True) - first) * (heading != 0)
            tie = values[samples[rays], np.minimum(first, values.shape[1] - 1)]
            distance = np.where(within > 0, (tie - start) / heading, distance)
            count += within
        return np.where((count == 1) & (low < distance) & (distance < high), distance, np.nan)

    return only_tie_within
