"""The interpolated distribution function behind quantiles. See "Estimands" in docs/method.md.

A *knot* is a distinct value among a sample's rows. As a position moves through the knots, the indicator of the rows at
each one rises from 0 to 1 in turn, along a *ramp*.

Here the position is replaced by the share u of the weight that lies below it. The two are in one-to-one
correspondence, and in u the estimate of a quantile is its order p and the deviance is nearly quadratic. An argument
called `problems` says which sample of the batch each query is about.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, divide, group_take, pick_lanes, take_rows
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import assign
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.sorting import argsort, running_maximum, undo_sort

# For so few queries, a kernel counts faster than it bisects.
_FEW_QUERIES = 4
# It stands for the width of a ramp that has none, so that the slope is finite.
_NO_WIDTH = 1e-300


def search(ordered: Floats, problems: Ints, queries: Floats, *, inclusive: bool = False) -> Ints:
    """Count, for each query, the entries of its problem's sorted row that are below it, or equal if `inclusive`.

    This is `np.searchsorted` for an `ordered` of shape (samples, n), on the host or under a trace.
    """
    is_shared = len(ordered) == 1
    if is_shared and not is_traced(ordered, queries):
        return np.searchsorted(ordered[0], queries, "right" if inclusive else "left")

    def is_counted(entry: Floats, query: Floats) -> Mask:
        return entry <= query if inclusive else entry < query

    if is_shared and queries.size <= _FEW_QUERIES:
        return is_counted(ordered[0], queries[..., None]).sum(axis=-1)

    # Bisect, by trying to add each power of two to the count, from the largest down.
    length = ordered.shape[1]
    flat = ordered.reshape(1, -1)
    before_row = problems * (length if len(ordered) > 1 else 0) - 1

    def try_step(count: Ints, step: int) -> Ints:
        """Add `step` to each count, unless that would take in an entry beyond its query."""
        trial = xp.minimum(count + step, length)
        last_counted = take_rows(flat, before_row + trial)
        return xp.where(is_counted(last_counted, queries), trial, count)

    # The sum has the result's shape, and is traced if any argument is.
    zero_counts = xp.zeros_like(problems + queries + flat[0, 0], dtype=int)
    powers_of_two = 1 << np.arange(length.bit_length())[::-1]
    return fold(try_step, zero_counts, powers_of_two)


class _Knot(NamedTuple):
    """One knot for each query."""

    previous_value: Floats  # of the knot below, or its own if it is the lowest
    value: Floats
    rows: Ints  # how many are tied on it
    start: Floats  # the u at which its ramp starts
    end: Floats  # the u at which its ramp ends


class Knots:
    """The sorted values of each sample's rows of non-zero weight, with their cumulative weights.

    `values` and `weight` have shape (samples, rows). `weight` may also hold many weightings of one shared row of
    `values`, whose knots are the rows in `present`. `smallest` and `largest` are each sample's extreme values.
    """

    def __init__(self, values: Floats, weight: PerRow, present: Mask | None = None) -> None:
        if present is None:
            present = weight != 0
        sort_keys = xp.where(present, values, np.inf)  # the absent rows go last
        self._order = argsort(sort_keys)
        ordered = take_rows(sort_keys, self._order)
        # A sample without rows gets a single knot at zero.
        keeps_value = present.any(axis=-1, keepdims=True) | (np.arange(sort_keys.shape[1]) > 0)
        self._values = xp.where(keeps_value, ordered, 0)
        del ordered
        self._last_rank = xp.maximum(present.sum(axis=-1) - 1, 0)

        ordered_weight = group_take(weight, self._order)
        zeros = np.zeros((len(ordered_weight), 1))
        cumulative = xp.concatenate([zeros, xp.cumsum(ordered_weight, axis=-1)], axis=-1)
        if needs_branch("negative weights", ordered_weight < 0):  # as a regression estimator has
            cumulative = xp.minimum(running_maximum(cumulative), cumulative[:, -1:])
        # The share of the weight before each sorted row, and last a 1.
        self._cumulative = cumulative * divide(1, cumulative[:, -1:])

        self.smallest = self._values[:, 0]
        self.largest = take_rows(self._values, self._last_rank[:, None])[:, 0]

    def ramps(self) -> tuple[PerRow, PerRow]:
        """Return, for each row in its original order, the u at which its indicator starts to rise, and the slope."""
        ties_previous = (self._values[:, 1:] == self._values[:, :-1]) & (self._values[:, 1:] < np.inf)
        start = self._cumulative[:, :-1]
        end = self._cumulative[:, 1:]
        if needs_branch("ties", ties_previous):
            # Tied rows share a knot, whose ramp runs from the first one's start to the next knot's.
            samples, rows = start.shape
            is_first = xp.concatenate([np.ones((len(ties_previous), 1), bool), ~ties_previous], axis=-1)
            knot = xp.cumsum(is_first, axis=-1, dtype=np.int32) - 1
            # Each knot's first row writes its start. The other rows write to a spare place at the end.
            places = (np.arange(samples)[:, None], xp.where(is_first, knot, rows + 1))
            knot_starts = assign(xp.repeat(end[:, -1:], rows + 2, axis=-1), places, start)
            start = take_rows(knot_starts, knot)
            end = take_rows(knot_starts, knot + 1)
        return undo_sort(start, self._order), undo_sort(1 / xp.maximum(end - start, _NO_WIDTH), self._order)

    def _knot_at_rank(self, problems: Ints, rank: Ints) -> _Knot:
        """Return the knot of the row that has this rank in its sample's sorted values."""
        value_sample = problems if len(self._values) > 1 else xp.zeros_like(problems)
        last_rank = self._last_rank[value_sample]
        value = self._values[value_sample, xp.clip(rank, 0, last_rank)]
        first_rank = search(self._values, value_sample, value)
        next_rank = search(self._values, value_sample, value, inclusive=True)
        # Below the smallest value the method extrapolates, and then clips to the data's range.
        previous_value = self._values[value_sample, xp.maximum(first_rank - 1, 0)]
        weight_sample = problems if len(self._cumulative) > 1 else value_sample
        return _Knot(
            previous_value=previous_value,
            value=value,
            rows=next_rank - first_rank,
            start=self._cumulative[weight_sample, first_rank],
            end=self._cumulative[weight_sample, next_rank],
        )

    def _knot_at_share(self, problems: Ints, share: Floats) -> _Knot:
        """Return the knot whose ramp holds u = `share`."""
        return self._knot_at_rank(problems, search(self._cumulative, problems, share) - 1)

    def heap_width(self, problems: Ints, share: Floats) -> Floats:
        """Return the length of the range of u over which ties hold the quantile at u = `share` still."""
        knot = self._knot_at_share(problems, share)
        return (knot.end - knot.start) * (1 - 1 / xp.maximum(knot.rows, 1))

    def value(self, problems: Ints, share: Floats) -> Floats:
        """Return the quantile at u = `share`.

        Where c rows are tied, it climbs from the previous knot during the first 1 / c of the ramp, and then stays.
        """
        knot = self._knot_at_share(problems, share)
        climbed = xp.clip(divide(xp.clip(share, 0, 1) - knot.start, knot.end - knot.start) * knot.rows, 0, 1)
        # A cumulative weight that is exactly on p must not leave its knot by rounding.
        climbed = xp.where(share - knot.start < 1e-14, 0, xp.where(climbed > 1 - 1e-12, 1, climbed))
        return xp.where(climbed == 1, knot.value, knot.previous_value + (knot.value - knot.previous_value) * climbed)

    def shares(self, problems: Ints, value: Floats, factor: float = 1.0) -> tuple[Floats, Floats]:
        """Return the least and the greatest u at which `factor` times the quantile is `value`.

        They differ only on a tied value. Below the data both are −∞, and above them both are +∞.
        """
        rank = search(self._values if factor == 1 else factor * self._values, problems, value)
        knot = self._knot_at_rank(problems, rank)
        below = factor * knot.previous_value
        above = factor * knot.value
        climbed = xp.clip(divide(value - below, above - below), 0, 1)
        least = knot.start + climbed * (knot.end - knot.start) / knot.rows
        greatest = xp.where(value == above, knot.end, least)

        smallest = factor * pick_lanes(self.smallest, problems)
        largest = factor * pick_lanes(self.largest, problems)
        infinite_outside = xp.where(value < smallest, -np.inf, xp.where(value > largest, np.inf, 0))
        return least + infinite_outside, greatest + infinite_outside
