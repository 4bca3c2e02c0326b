"""How many rows to set aside for samples whose number of rows is random."""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints

# Chernoff's bound on the share of samples that do not fit. The true share is far smaller.
_OVERFLOW_CHANCE = 1e-4
_ROUND_UP_TO = 16
_LARGEST_EXPONENT = 500  # keeps exp() finite


def chernoff_bound(
    values: Floats, chance: Floats, trials: Ints | int = 1, *, tail_chance: float = _OVERFLOW_CHANCE
) -> float:
    """Return a number that a random sum passes with a probability of at most `tail_chance`.

    Each value has `trials` chances to enter the sum, and its entering must not make another's more likely. For any
    tilt t > 0 the bound is (K(t) − log tail_chance) / t, where K(t) = Σ trials × log(1 − chance + chance × exp(t ×
    value)). This takes the least over a grid of tilts.
    """
    spread = np.sqrt((trials * chance * values**2).sum())
    if not spread:
        return 0.0

    tilts = np.minimum(np.geomspace(0.1, 30, 16) / spread, _LARGEST_EXPONENT / np.abs(values).max())
    cumulants = [(trials * np.log(1 - chance + chance * np.exp(tilt * values))).sum() for tilt in tilts]
    bounds = (cumulants - np.log(tail_chance)) / tilts
    return float(bounds.min())


def capacity(rows: float, most: int) -> int:
    """Round a number of rows up, so that like populations share compiled code, but not beyond `most`."""
    return min(most, _ROUND_UP_TO * int(np.ceil(rows / _ROUND_UP_TO)))
