"""Whether a value that shows no sampling variation is fixed by the design, or only happens to show none.

This is rule 9 of "The default" in docs/method.md. Throughout, `weight` is zero outside the domain, and `influence` is
each row's influence on one parameter. Both have shape (samples, padded rows), and the answer is one for each sample.
"""

import numpy as np

from elsurvey.designs.sample_arrays import SampleArrays
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, divide, group_sum, group_take

# With fewer rows than this in an average stratum, chance is too likely a cause of equal values within the strata.
_LEAST_ROWS_OF_A_STRATUM = 10
# With fewer rows than this behind a total, chance is too likely a cause of equal replicates or equal units.
_LEAST_ROWS_OF_A_TOTAL = 5
# A sum of squares below this share of another is rounding error.
_ROUNDING = 1e-20


def fixed_by_replicates(weight: PerRow, influence: Floats) -> Mask:
    """Mark the samples in which a value that every replicate reproduces rests on enough rows to be fixed.

    The rows are counted as (Σ z²)² / Σ z⁴, where z is a row's weighted influence.
    """
    squares = (weight * influence) ** 2
    effective_rows = divide(squares.sum(axis=-1) ** 2, np.vecdot(squares, squares))
    return effective_rows >= _LEAST_ROWS_OF_A_TOTAL


def fixed_by_units(sample: SampleArrays, weight: PerRow, influence: Floats) -> Mask:
    """Mark the samples whose unequal probabilities or whose strata fix a value that shows no variance.

    Unequal probabilities fix the total of the size to which they are proportional. It is known by its many distinct
    values, which could not give equal unit totals by accident.
    """
    in_domain = weight[:, : sample.rows] != 0
    influence = influence[:, : sample.rows]
    df = sample.count_units_and_df(sample.units_with_rows(in_domain)).df
    is_total_of_size = np.minimum(_count_distinct_values(sample, in_domain, influence), df) >= _LEAST_ROWS_OF_A_TOTAL
    if sample.stratum is None:
        return is_total_of_size

    row_stratum = group_take(sample.stratum, sample.unit)[:, : sample.rows]
    return is_total_of_size | _varies_only_between_strata(influence, in_domain, row_stratum, sample.strata)


def _count_distinct_values(sample: SampleArrays, in_domain: Mask, influence: Floats) -> Ints:
    """Count the distinct influences among the domain's rows that were not certain to be drawn."""
    is_random = group_take(sample.share > 0, sample.unit)
    counted = in_domain & is_random[:, : sample.rows]
    ordered = np.sort(np.where(counted, influence, np.nan))
    return 1 + (np.diff(ordered) > 0).sum(axis=-1)


def _varies_only_between_strata(influence: Floats, in_domain: Mask, row_stratum: Ints, strata: int) -> Mask:
    """Mark the samples whose influences differ between strata and within none, in strata too large for chance."""

    def squares_about(centre: Floats | float) -> Floats:
        """Return the sum over the domain's rows of the influences' squared distances from `centre`."""
        return np.vecdot((influence - centre) ** 2, in_domain)

    counts = group_sum(in_domain, row_stratum, strata)
    sums = group_sum(in_domain * influence, row_stratum, strata)
    overall_mean = divide(sums.sum(axis=-1), counts.sum(axis=-1))[:, None]
    within_strata = squares_about(group_take(divide(sums, counts), row_stratum))
    about_mean = squares_about(overall_mean)
    about_zero = squares_about(0)

    strata_are_large = counts.sum(axis=-1) >= _LEAST_ROWS_OF_A_STRATUM * np.count_nonzero(counts, axis=-1)
    return strata_are_large & (within_strata <= _ROUNDING * about_mean) & (about_mean > _ROUNDING * about_zero)
