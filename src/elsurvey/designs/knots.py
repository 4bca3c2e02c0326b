"""The interpolated distribution function behind quantiles.

The method's position s is replaced by the share u = F(s) of the weight that lies below it. The two are in one-to-one
correspondence, and in u the estimate of a quantile is its order p and the deviance is nearly quadratic.
"""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, divide, group_take, pick, take_rows
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import assign
from elsurvey.engine.loops import fold
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.sorting import argsort, running_maximum, unsorted

# For so few, a kernel counts faster than it bisects.
_FEW_QUERIES = 4


def search(ordered: Floats, problems: Ints, queries: Floats, *, inclusive: bool = False) -> Ints:
    """For each query, how many entries of its problem's sorted row are below it (or equal, if `inclusive`)."""
    if len(ordered) == 1 and not is_traced(ordered, queries):
        return np.searchsorted(ordered[0], queries, "right" if inclusive else "left")
    length = ordered.shape[1]
    if is_traced(ordered, queries) and len(ordered) == 1 and queries.size <= _FEW_QUERIES:
        return (ordered[0] <= queries[..., None] if inclusive else ordered[0] < queries[..., None]).sum(axis=-1)
    flat, offset = ordered.reshape(1, -1), problems * (length if len(ordered) > 1 else 0) - 1

    def halve(count: Ints, step: int) -> Ints:
        entry = take_rows(flat, offset + (trial := xp.minimum(count + step, length)))
        return xp.where(entry <= queries if inclusive else entry < queries, trial, count)

    none = xp.zeros_like(problems + queries + flat[0, 0], dtype=int)
    return fold(halve, none, 1 << np.arange(length.bit_length())[::-1])


class Knots:
    """The sorted values of each problem's rows of positive weight, with their cumulative weights.

    `weight` may also hold many weightings of one shared row of `values`, whose knots are the rows in `present`.
    """

    def __init__(self, values: Floats, weight: PerRow, present: Mask | None = None) -> None:
        present = weight != 0 if present is None else present
        keyed = xp.where(present, values, np.inf)
        self._order = argsort(keyed)
        ordered = take_rows(keyed, self._order)
        self._values = xp.where(present.any(axis=-1, keepdims=True) | (np.arange(keyed.shape[1]) > 0), ordered, 0)
        self._last = xp.maximum(present.sum(axis=-1) - 1, 0)
        ordered = group_take(weight, self._order)
        cumulative = xp.concatenate([np.zeros((len(ordered), 1)), xp.cumsum(ordered, axis=-1)], axis=-1)
        if needs_branch("negative weights", ordered < 0):  # as a regression estimator has
            cumulative = xp.minimum(running_maximum(cumulative), cumulative[:, -1:])
        self._cumulative = cumulative * divide(1, cumulative[:, -1:])
        self.smallest, self.largest = self._values[:, 0], take_rows(self._values, self._last[:, None])[:, 0]

    def ramps(self) -> tuple[PerRow, PerRow]:
        """For each row, the u at which its indicator starts to rise, and the slope."""
        tied = (self._values[:, 1:] == self._values[:, :-1]) & (self._values[:, 1:] < np.inf)
        start, end = self._cumulative[:, :-1], self._cumulative[:, 1:]
        if needs_branch("ties", tied):
            # Tied rows share a knot, whose ramp runs from the first one's start to the next knot's.
            (count, length), is_first = start.shape, xp.concatenate([np.ones((len(tied), 1), bool), ~tied], axis=-1)
            knot = xp.cumsum(is_first, axis=-1, dtype=np.int32) - 1
            places = np.arange(count)[:, None], xp.where(is_first, knot, length + 1)
            edges = assign(xp.repeat(end[:, -1:], length + 2, axis=-1), places, start)
            start, end = take_rows(edges, knot), take_rows(edges, knot + 1)
        return unsorted(start, self._order), unsorted(1 / xp.maximum(end - start, 1e-300), self._order)

    def _segment(self, problems: Ints, rank: Ints) -> tuple[Floats, Floats, Ints, Floats, Floats]:
        """For the knot of the row at a sorted rank: the knot below, its own value, its row count, and its u range."""
        own = problems if len(self._values) > 1 else xp.zeros_like(problems)
        last = self._last[own]
        value = self._values[own, xp.clip(rank, 0, last)]
        first, beyond = (search(self._values, own, value, inclusive=inclusive) for inclusive in (False, True))
        # Below the smallest value the method extrapolates, and then clips to the data's range.
        below = self._values[own, xp.maximum(first - 1, 0)]
        weighted = problems if len(self._cumulative) > 1 else own
        return below, value, beyond - first, self._cumulative[weighted, first], self._cumulative[weighted, beyond]

    def heap(self, problems: Ints, share: Floats) -> Floats:
        """The range of u over which ties hold the quantile at u = `share` still."""
        _, _, count, start, end = self._segment(problems, search(self._cumulative, problems, share) - 1)
        return (end - start) * (1 - 1 / xp.maximum(count, 1))

    def value(self, problems: Ints, share: Floats) -> Floats:
        """The quantile at u = `share`."""
        below, value, count, start, end = self._segment(problems, search(self._cumulative, problems, share) - 1)
        risen = xp.clip(divide(xp.clip(share, 0, 1) - start, end - start) * count, 0, 1)
        # A cumulative weight that is exactly on p must not leave its knot by rounding.
        risen = xp.where(share - start < 1e-14, 0, xp.where(risen > 1 - 1e-12, 1, risen))
        return xp.where(risen == 1, value, below + (value - below) * risen)

    def shares(self, problems: Ints, value: Floats, factor: float = 1.0) -> tuple[Floats, Floats]:
        """The least and greatest u at which `factor` times the quantile is `value`. Outside the data both are ±inf."""
        rank = search(self._values if factor == 1 else factor * self._values, problems, value)
        below, knot, count, start, end = self._segment(problems, rank)
        below, knot = factor * below, factor * knot
        least = start + xp.clip(divide(value - below, knot - below), 0, 1) * (end - start) / count
        greatest = xp.where(value == knot, end, least)
        smallest, largest = (factor * pick(extreme, problems) for extreme in (self.smallest, self.largest))
        outside = xp.where(value < smallest, -np.inf, xp.where(value > largest, np.inf, 0))
        return least + outside, greatest + outside
