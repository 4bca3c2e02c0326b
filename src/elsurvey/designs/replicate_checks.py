"""Whether replicate weights are what they were declared to be. See "Replicate weights" in docs/designs.md.

A replicate is the main weight times a *factor*, and a row's factors average one. The replicates' totals are read from
every row, and their factors from a few evenly spaced ones. A replicate's *total ratio* is its total over the main
weight's.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, list_for_message, warn

_ROWS_SEEN = 1000
# Published weights are rounded, so a common factor this near one is no other scale.
_SAME_SCALE = 0.002
# No method's typical factor is further from one than this.
_FARTHEST_FACTOR = 50
# These methods take their replicates from a Hadamard matrix, whose order is a multiple of four.
HADAMARD = ("sdr", "brr", "fay")
_FULL_WEIGHTS = "They must be full weights: multiply replicate factors by the main weight"


class _SeenRows(NamedTuple):
    """The weights in the few rows that are looked at."""

    replicates: Floats  # (replicates, rows)
    main: Floats  # (rows,), all positive

    @classmethod
    def of(cls, columns: Iterable[Floats], weight: Floats) -> "_SeenRows":
        """Take evenly spaced rows from those whose main weight is not zero."""
        weighted_rows = None if weight.all() else np.flatnonzero(weight)
        count = len(weight if weighted_rows is None else weighted_rows)
        rows = np.linspace(0, count - 1, min(count, _ROWS_SEEN)).round().astype(int)
        if weighted_rows is not None:
            rows = weighted_rows[rows]
        return cls(replicates=np.stack([column[rows] for column in columns]), main=weight[rows])

    @property
    def factors(self) -> Floats:
        """Each replicate over the main weight, of shape (replicates, rows)."""
        return self.replicates / self.main


def _count_distinct(values: Floats) -> int:
    """Count the values that differ in single precision, so that rounding error does not tell them apart."""
    return len(np.unique(values.astype(np.float32)))


def _stray_columns(seen: _SeenRows, total_ratio: Floats) -> Mask:
    """Mark the columns that are no replicate weights, such as a flag that a pattern of names caught.

    A column is stray if its median factor is far from one. It is also stray if its total is unlike the others', and
    its rows do not explain that as a large unit would.
    """
    gap = np.abs(total_ratio - np.median(total_ratio))
    has_odd_total = gap > max(8 * np.median(gap), 0.02 * np.median(total_ratio))
    has_plausible_total = (total_ratio > 1 / _FARTHEST_FACTOR) & (total_ratio < _FARTHEST_FACTOR)
    is_stray = np.zeros(len(total_ratio), bool)
    if not (has_odd_total | ~has_plausible_total).any():
        return is_stray

    # The usual range of a factor is that between the typical column's outer deciles, with room to spare.
    nonzero_factors = [factors[factors != 0] for factors in seen.factors]
    first_deciles, medians, last_deciles = np.array([_deciles_and_median(factors) for factors in nonzero_factors]).T
    usual_low = min(np.median(first_deciles), 1) / 1.5
    usual_high = max(np.median(last_deciles), 2) * 1.5

    for r, factors in enumerate(nonzero_factors):
        is_nonzero = seen.replicates[r] != 0
        distinct_weights = _count_distinct(seen.main[is_nonzero])
        # A few factors times many weights is what a replicate looks like, and a few values what a code looks like.
        is_multiple_of_weight = 4 * _count_distinct(factors) < distinct_weights
        is_code = 10 * _count_distinct(seen.replicates[r][is_nonzero]) < distinct_weights
        is_often_unusual = len(factors) > 0 and ((factors < usual_low) | (factors > usual_high)).mean() > 0.25
        only_drops_rows = total_ratio[r] < 0.5 and not (factors > 1).any()

        has_odd_rows = (is_often_unusual and not is_multiple_of_weight) or is_code or only_drops_rows
        is_far = not 1 / _FARTHEST_FACTOR < medians[r] < _FARTHEST_FACTOR
        is_stray[r] = is_far or (has_odd_total[r] and has_odd_rows)
    return is_stray


def _deciles_and_median(factors: Floats) -> Floats:
    """Return the quantiles of order 0.1, 0.5 and 0.9, or ones if there are no factors."""
    return np.quantile(factors, [0.1, 0.5, 0.9]) if len(factors) else np.ones(3)


def _are_bare_factors(seen: _SeenRows) -> bool:
    """Return whether the columns are factors that were never multiplied by the main weight.

    The totals cannot show that if the main weight itself averages one.
    """
    row_means = seen.replicates.mean(axis=0)
    main_is_constant = np.ptp(seen.main) < 1e-3
    if not 0.8 < row_means.mean() < 1.25 or main_is_constant:
        return False

    # Full weights would take about as many values as the main weight, and their row means would follow it.
    have_few_values = all(
        4 * _count_distinct(column) < _count_distinct(seen.main[column != 0]) for column in seen.replicates[:4]
    )
    gap_from_main = np.abs(row_means - seen.main).mean()
    gap_from_constant = np.abs(row_means - row_means.mean()).mean()
    return have_few_values or (gap_from_main > 0.05 and gap_from_main > 3 * gap_from_constant)


def _common_scale(factors: Floats, total_ratio: Floats) -> float:
    """Return the factor by which every replicate is too large. It is one unless the totals and the rows both show it.

    `factors` has shape (replicates, rows).
    """
    excess = total_ratio.mean() - 1
    spread = total_ratio.std()
    could_be_noise = abs(excess) < max(_SAME_SCALE, 4 * spread / np.sqrt(len(total_ratio)))
    # A jackknife leaves many weights as they are, and another scale would not.
    many_are_unchanged = (np.abs(factors - 1) < 1e-4).mean() > 0.25
    if could_be_noise or many_are_unchanged:
        return 1.0

    # Each row's own excess, as a share of that of the totals.
    low, median, high = np.quantile((factors.mean(axis=0) - 1) / excess, [0.1, 0.5, 0.9])
    if low > 0.3:  # nearly every row shows it
        rows_agree_exactly = high - low < 1e-3
        return 1 + excess * (median if rows_agree_exactly else 1)
    if median > 0.5 and abs(excess) > 3 * spread:  # most rows show it, and the totals leave no doubt
        return 1 + excess
    return 1.0


def _refuse_stray_columns(names: list[str], seen: _SeenRows, totals: Floats, main_total: float) -> None:
    """Refuse stray columns by name, if the remaining ones look like replicates."""
    total_ratio = totals / main_total
    is_stray = _stray_columns(seen, total_ratio)
    if is_stray.all() or not is_stray.any() or not 0.5 < total_ratio[~is_stray].mean() < 2:
        return
    culprits = ", ".join(np.array(names)[is_stray][:3])
    if is_stray.sum() > 3:
        culprits += " and others"
    examples = list_for_message(np.unique(seen.replicates[is_stray][0])[:3])
    raise ElsurveyError(
        f"{culprits} cannot be a replicate weight. It holds values such as {examples} and sums to "
        f"{totals[is_stray][0]:,.6g}, where the main weight sums to {main_total:,.6g}. Leave it out of replicates=."
    )


def _warn_unless_factors_average_one(factors: Floats) -> None:
    """Warn if most rows' factors, of shape (replicates, rows), miss an average of one by more than chance allows."""
    row_means = factors.mean(axis=0)
    standard_errors = factors.std(axis=0) / np.sqrt(len(factors))
    # Random replicates miss by chance, and the rows of a cluster all miss together. So few means get more room.
    allowed_errors = 1.5 if _count_distinct(row_means) > 50 else 4
    if np.median(np.abs(row_means - 1) - allowed_errors * standard_errors) > 0.05:
        warn(
            "In most rows the replicates do not average to the main weight, so the standard errors may be wrong. "
            "Check that they belong to this weight, and that their rows are in the same order."
        )


def checked_replicates(columns: dict[str, Floats], totals: Floats, weight: Floats) -> dict[str, Floats]:
    """Return the columns on the scale of the main `weight`, or refuse them if they are no replicates of it.

    `totals` holds the sum of each column.
    """
    if len(columns) < 2:
        return columns
    seen = _SeenRows.of(columns.values(), weight)
    main_total = weight.sum()
    total_ratio = totals / main_total

    _refuse_stray_columns(list(columns), seen, totals, main_total)
    if not 0.5 < total_ratio.mean() < 2:
        raise ElsurveyError(
            f"The replicates sum to {totals.mean():,.6g} on average, and the main weight to {main_total:,.6g}. "
            f"{_FULL_WEIGHTS}, or bring both to one scale."
        )
    if _are_bare_factors(seen):
        raise ElsurveyError(f"The replicates average 1 in each row, whatever the main weight. {_FULL_WEIGHTS}.")

    scale = _common_scale(seen.factors, total_ratio)
    if scale != 1:
        warn(
            f"The replicates are on another scale than the main weight: {scale:.4g} times it. They were divided by "
            "that. Check that they belong to this weight."
        )
        columns = {name: column / scale for name, column in columns.items()}
    _warn_unless_factors_average_one(seen.replicates / (scale * seen.main))
    return columns


def warn_of_other_method(
    columns: Iterable[Floats], weight: Floats, variance_factors: Floats, method: str, *, has_given_scale: bool
) -> None:
    """Warn if the replicates spread too much or too little for the declared method.

    Under their true method, Σ c (factor − 1)² is about one in each row, where c are the `variance_factors`. A scale
    that the user gave may hold a sampling fraction, so then too little spread is no fault.
    """
    row_spreads = variance_factors @ (_SeenRows.of(columns, weight).factors - 1) ** 2
    median, high = np.quantile(row_spreads, [0.5, 0.95])
    is_too_wide = median > 1.8
    is_too_narrow = 0 < high < 0.55 and not has_given_scale
    if is_too_wide or is_too_narrow:
        warn(
            f"These do not look like the replicates of method={method!r} as it was declared: it would give about "
            f"{max(median, min(high, 1)):.2g} times the variance that their own spread implies. Check method=, rho= "
            "and scale= against the survey's documentation."
        )


def without_main_weight(columns: dict[str, Floats], weight: Floats) -> dict[str, Floats]:
    """Leave a copy of the main weight out of a Hadamard set of replicates, with a warning.

    A true replicate may equal the main weight. So only the first or the last column is suspected, and only if there
    is one more than a multiple of four.
    """
    names = list(columns)
    if len(names) % 4 != 1 or len(names) <= 4:
        return columns
    for suspect in (names[0], names[-1]):
        if np.allclose(columns[suspect], weight, rtol=1e-6, atol=0):
            warn(f"{suspect} is a copy of the main weight, so it was left out of the replicates.")
            return {name: column for name, column in columns.items() if name != suspect}
    return columns
