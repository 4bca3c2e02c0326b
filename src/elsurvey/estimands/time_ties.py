"""Times that differ only by rounding error, which are made equal before any of them are compared.

An exit age less an entry age is seldom exactly 0.1, and nor is the 0.1 of a file that holds single precision.
"""

from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Floats, Mask, PerRow, divide

# The relative tolerance of R's survival package, which is the square root of double precision.
_DOUBLE_TOLERANCE = 2.0**-26
# Times far from zero, such as Julian dates, are measured by their span, but by no less than this share of their size.
_LEAST_SPAN = 2.0**-10
# Two or more steps between neighbouring numbers of single precision, relative to those numbers.
_SINGLE_TOLERANCE = 2.0**-22
_SINGLE_DIGITS = 24  # binary ones
# A number of single precision is taken to be rounded, unlike 2.5 or 0.125, if its last binary digit is worth no more
# than this, or than this share of the number.
_ROUNDED_DIGIT = 2.0**-12
_ROUNDED_SHARE = 2.0**-16
# A difference of such numbers is uncertain by this many of its typical last digit.
_UNCERTAIN_DIGITS = 4
# Yet that uncertainty is never taken to be above this share of the greatest time.
_MOST_UNCERTAINTY = 1e-3
# Times a whole unit apart are never tied, however large they are.
_GREATEST_TOLERANCE = 0.5
# A run of close times that spans more tolerances than this is a dense stretch of distinct times.
_WIDEST_RUN = 10
# A time is shown as a decimal of at most this many digits, if it is within this share of one.
_MOST_PLAIN_DIGITS = 7
_PLAIN_MARGIN = 1e-11


def tie_times(times: PerRow, counted: Mask, anchors: Sequence[float] = ()) -> PerRow:
    """Give one value to those of each sample's finite `times` (samples, n) that differ only by rounding error.

    That value is zero or one of the `anchors`, if the times differ from it only so. Otherwise it is the least of them.
    The `counted` times show the precision. If nothing needs to change, `times` itself is returned.
    """
    sample_count, time_count = times.shape
    fixed_times = np.broadcast_to([0.0, *anchors], (sample_count, 1 + len(anchors)))
    all_times = np.concatenate([times, fixed_times], axis=1)
    ordered = np.sort(all_times, axis=1)
    tolerance = _tolerance_at(ordered, times, counted)
    gaps = np.diff(ordered, axis=1, prepend=-np.inf)
    joins_previous = gaps <= tolerance
    if not gaps[joins_previous].any():
        return times

    # The samples now lie end to end. A run is a series of times of which each is close to the one before.
    order = np.argsort(all_times, axis=1)
    ordered = ordered.ravel()
    opens_run = ~joins_previous.ravel()
    run = np.cumsum(opens_run) - 1
    least = ordered[opens_run]
    greatest = ordered[np.roll(opens_run, -1)]
    is_one_time = greatest - least <= _WIDEST_RUN * tolerance.ravel()[opens_run]

    is_fixed = order.ravel() >= time_count
    fixed_in_run = np.full(len(least), np.inf)
    np.minimum.at(fixed_in_run, run[is_fixed], ordered[is_fixed])
    time_of_run = np.where(np.isfinite(fixed_in_run), fixed_in_run, least)

    tied = np.where(is_one_time[run], time_of_run[run], ordered)
    np.put_along_axis(all_times, order, tied.reshape(order.shape), axis=1)
    return all_times[:, :time_count]


def _tolerance_at(moments: PerRow, times: PerRow, counted: Mask) -> PerRow:
    """Return the greatest gap that is rounding error at each of the `moments`, as each sample's `times` show it.

    A difference of two ages has the error of the ages, which is far more than its own size suggests. In single
    precision that can be seen, since the difference has no binary digit beyond the last of theirs.
    """
    greatest_time = times.max(axis=1, keepdims=True, initial=0)
    size = np.maximum(np.abs(moments), np.minimum(greatest_time, 1))
    span = np.ptp(times, axis=1, keepdims=True)
    tolerance = _DOUBLE_TOLERANCE * np.clip(span, _LEAST_SPAN * size, size)

    with np.errstate(over="ignore"):
        is_single_fraction = counted & (times.astype(np.float32) == times) & (times != np.floor(times))
    if is_single_fraction.any():
        last_digit = _last_binary_digit(np.where(is_single_fraction, times, 1))
        is_fine = last_digit <= _ROUNDED_DIGIT
        is_rounded = is_fine | (is_single_fraction & (last_digit <= _ROUNDED_SHARE * times))
        error_of_storage = _SINGLE_TOLERANCE * np.abs(moments) * is_rounded.any(axis=1, keepdims=True)

        fine_count = is_fine.sum(axis=1, keepdims=True)
        typical_digit = np.exp2(divide((np.log2(last_digit) * is_fine).sum(axis=1, keepdims=True), fine_count))
        error_of_difference = np.minimum(_UNCERTAIN_DIGITS * typical_digit, _MOST_UNCERTAINTY * greatest_time)
        tolerance = np.maximum(tolerance, np.maximum(error_of_storage, error_of_difference * (fine_count > 0)))
    return np.minimum(tolerance, _GREATEST_TOLERANCE)


def _last_binary_digit(numbers: Floats) -> Floats:
    """Return what the last non-zero binary digit is worth in each number of single precision: 0.25 in 2.75."""
    fraction, exponent = np.frexp(numbers)
    digits = np.ldexp(fraction, _SINGLE_DIGITS).astype(np.int32)
    return np.ldexp((digits & -digits).astype(float), exponent - _SINGLE_DIGITS)


def plainest_time(tied_times: Floats) -> float:
    """Return the short decimal, such as 0.1, for which some tied times stand, or else the greatest of them."""
    least = tied_times.min()
    greatest = tied_times.max()
    margin = _PLAIN_MARGIN * greatest
    for digits in range(1, _MOST_PLAIN_DIGITS + 1):
        decimal = float(f"{(least + greatest) / 2:.{digits}g}")
        is_stored_in_single = decimal % 1 != 0 and float(np.float32(decimal)) in tied_times
        if is_stored_in_single or least - margin <= decimal <= greatest + margin:
            return decimal
    return float(greatest)
