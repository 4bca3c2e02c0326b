"""Whether a value that shows no sampling variation is fixed by the design, or only happens to show none."""

from typing import TYPE_CHECKING

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, divide, group_sum, group_take

if TYPE_CHECKING:
    from elsurvey.designs.sample import Sample

# With fewer rows than these, chance is too likely a cause: of equal values in a stratum, and of equal replicates.
_ROWS_OF_A_STRATUM, _ROWS_OF_A_TOTAL = 10, 5
_ROUNDING = 1e-20


def _distinct_values(sample: "Sample", weight: PerRow, influence: Floats) -> Ints:
    """Among the rows that were not certain to be drawn."""
    random = group_take(sample.share > 0, sample.unit) if sample.unit is not None else sample.share > 0
    counted = (weight[:, : sample.rows] != 0) & random[:, : sample.rows]
    return 1 + (np.diff(np.sort(np.where(counted, influence[:, : sample.rows], np.nan))) > 0).sum(axis=-1)


def fixed_by_replicates(weight: PerRow, influence: Floats) -> Mask:
    """They fix what they all reproduce from many rows."""
    squares = (weight * influence) ** 2
    return divide(squares.sum(axis=-1) ** 2, np.vecdot(squares, squares)) >= _ROWS_OF_A_TOTAL


def fixed_by_units(sample: "Sample", weight: PerRow, influence: Floats) -> Mask:
    """Strata fix what differs between them and in none of them.

    Unequal chances fix the total of the size, whose many values could not give equal units by accident.
    """
    _, _, df = sample.degrees(sample.units_with_rows(weight[:, : sample.rows] != 0))
    is_size = np.minimum(_distinct_values(sample, weight, influence), df) >= _ROWS_OF_A_TOTAL
    if sample.stratum is None:
        return is_size
    counted, influence = weight[:, : sample.rows] != 0, influence[:, : sample.rows]
    stratum = sample.stratum[:, : sample.rows] if sample.unit is None else group_take(sample.stratum, sample.unit)
    counts, sums = (group_sum(own, stratum, sample.strata) for own in (counted, counted * influence))
    overall = divide(sums.sum(axis=-1), counts.sum(axis=-1))[:, None]
    within, about_all, about_zero = (
        np.vecdot((influence - centre) ** 2, counted)
        for centre in (group_take(divide(sums, counts), stratum), overall, 0)
    )
    are_large = counts.sum(axis=-1) >= _ROWS_OF_A_STRATUM * np.count_nonzero(counts, axis=-1)
    return is_size | (are_large & (within <= _ROUNDING * about_all) & (about_all > _ROUNDING * about_zero))
