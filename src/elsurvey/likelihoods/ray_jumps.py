"""Where rays from the estimate pass a quantile's tied values, at which the deviance jumps."""

from collections.abc import Sequence

import numpy as np

from elsurvey.designs.knots import search
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.crossings import JumpFinder


def tie_finder(ties: Sequence[Floats | None], samples: Ints, origin: Floats, directions: Floats) -> JumpFinder | None:
    """Make the function with which a bracketed search finds a jump, or return None if no parameter has ties.

    `ties` has each parameter's sorted tied values, as (samples, any), or None. The other arguments have a row for
    each ray.
    """
    ties_by_parameter = {j: tied_values for j, tied_values in enumerate(ties) if tied_values is not None}
    if not ties_by_parameter:
        return None

    def only_tie_within(rays: Ints, low: Floats, high: Floats) -> Floats:
        """Return the distance to the one tie that each ray passes between two distances; NaN for none or several."""
        total_count = np.zeros(len(rays), int)
        distance = np.full(len(rays), np.nan)
        for j, tied_values in ties_by_parameter.items():
            start = origin[rays, j]
            heading = directions[rays, j]
            least, greatest = np.sort([start + low * heading, start + high * heading], axis=0)

            first = search(tied_values, samples[rays], least)
            beyond_last = search(tied_values, samples[rays], greatest, inclusive=True)
            count = (beyond_last - first) * (heading != 0)
            first_tie = tied_values[samples[rays], np.minimum(first, tied_values.shape[1] - 1)]
            distance = np.where(count > 0, (first_tie - start) / heading, distance)
            total_count += count
        return np.where((total_count == 1) & (low < distance) & (distance < high), distance, np.nan)

    return only_tie_within
