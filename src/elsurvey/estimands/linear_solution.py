"""The closed-form estimate of a mean, total or ratio, and the range that its rows allow.

A θ is *forbidden* if g has one sign on all the rows, since no reweighting can then make it the solution.
See "Range" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, RowColumns, divide
from elsurvey.engine.equations import Forbidden
from elsurvey.engine.lanes import any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import extremes
from elsurvey.engine.status import Status
from elsurvey.estimands.base import identities
from elsurvey.estimands.scores import RankOne, Scores

# A denominator's total is zero if it is below this share of the total of its absolute values.
_CANCELLED = 1e-14


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The solution of Σ w (y − θx) = 0, or for a total of Σ w y = θ. Its methods fill the fields of a `Problem`."""

    kind: str  # "mean", "total" or "ratio"
    y: RowColumns  # (samples, p, rows)
    x: RowColumns | None  # ones for a mean, and None for a total
    x_total: PerParameter | None  # Σ w x
    are_indicators: bool  # whether y is known to be 0 or 1
    smallest: PerParameter  # the least y
    largest: PerParameter  # the greatest y
    estimate: PerParameter
    status: Ints
    guard: Forbidden  # the forbidden intervals, in coordinates that are zero at the estimate
    lower: PerParameter  # the ends of the parameter's range
    upper: PerParameter

    def residuals(self) -> RowColumns:
        """Return g at the estimate, as a new array: y − θ̂x, or y itself for a total.

        Centring means that a large mean costs no digits. The array is made on demand, so that a batch does not keep it.
        """
        fitted: Floats | int
        if self.x is None:
            fitted = 0
        elif self.kind == "mean":
            fitted = self.estimate[..., None]
        else:
            fitted = self.estimate[..., None] * self.x
        return self.y - fitted

    def slope(self, j: int) -> RowColumns:
        """Return ∂g/∂θ[j] of a mean or a ratio, which is −x in component j and zero in the others."""
        assert self.x is not None
        is_component = np.arange(self.y.shape[1]) == j
        return -self.x * is_component[:, None]

    def scores(self) -> Scores:
        """Return g and its derivatives at the estimate, for a solution with one parameter."""
        if self.x is None or self.x_total is None:
            return Scores(values=self.y, jacobian=-identities(len(self.y), 1))
        return Scores(
            values=self.residuals(),
            jacobian=-self.x_total[..., None],
            slopes=RankOne(x=np.ones((1, 1, self.y.shape[-1])), slope=self.x[:, 0]),
        )

    def is_proportion(self) -> Mask:
        """Return a mask of the samples in which the one variable is 0 or 1 in every row."""
        has_binary_extremes = ((self.smallest == 0) | (self.smallest == 1)) & (
            (self.largest == 0) | (self.largest == 1)
        )
        # The extremes usually settle it, with no pass over the rows.
        if self.are_indicators or not any_or_traced(has_binary_extremes):
            return has_binary_extremes[:, 0]
        return has_binary_extremes[:, 0] & ((self.y == 0) | (self.y == 1)).all(axis=(1, 2))

    def refit(self, replicates: Replicates) -> Floats:
        """Return each replicate's estimate less the full sample's, of shape (samples, replicates, p)."""
        if self.x is None:
            return replicates.sums(self.y) - self.estimate[:, None]
        residuals_and_x = xp.concatenate([self.residuals(), xp.broadcast_to(self.x, self.y.shape)], axis=1)
        residual_totals, x_totals = np.split(replicates.sums(residuals_and_x), 2, axis=-1)
        return residual_totals / xp.where(x_totals == 0, np.nan, x_totals)


def solve_linear(
    kind: str, y: RowColumns, x: RowColumns | None, weight: RowColumns, *, are_indicators: bool
) -> LinearSolution:
    """Estimate totals Σ w y, means Σ w y / Σ w, or ratios Σ w y / Σ w x. `weight` has the shape (samples, 1, rows)."""
    y_total = xp.vecdot(y, weight)
    smallest, largest = extremes(y)
    status = np.zeros(len(y), int)
    infinite = np.full(smallest.shape, np.inf)

    # Each parameter has two forbidden intervals [low, high], on the second axis. One with low > high is empty.
    if x is None:
        x_total = None
        estimate = y_total
        # A total cannot be zero or less if no y is negative, nor zero or more if no y is positive.
        low = xp.stack([-infinite, xp.where(largest <= 0, 0, np.inf)], axis=1)
        high = xp.stack([xp.where(smallest >= 0, 0, -np.inf), infinite], axis=1)
    elif kind == "mean":
        x_total = xp.broadcast_to(weight.sum(axis=-1), y_total.shape)
        estimate = xp.clip(divide(y_total, x_total), smallest, largest)
        low = xp.stack([-infinite, largest], axis=1)
        high = xp.stack([smallest, infinite], axis=1)
    else:
        x_total = xp.vecdot(x, weight)
        x_total_is_zero = (xp.abs(x_total) <= _CANCELLED * xp.vecdot(xp.abs(x), weight)).any(axis=-1)
        status = xp.where(x_total_is_zero, Status.NOT_IDENTIFIED, status)
        estimate = divide(y_total, x_total)
        low, high = _forbidden_ratios(y, x)

    centre = estimate[:, None]
    guard = Forbidden(low - centre, high - centre)
    # The range is the gap between the forbidden intervals that holds the estimate.
    is_nonempty = low <= high
    lower = xp.where(is_nonempty & (high <= centre), high, -np.inf).max(axis=1)
    upper = xp.where(is_nonempty & (low >= centre), low, np.inf).min(axis=1)
    return LinearSolution(kind, y, x, x_total, are_indicators, smallest, largest, estimate, status, guard, lower, upper)


def _forbidden_ratios(y: RowColumns, x: RowColumns) -> tuple[Floats, Floats]:
    """Return the interval of θ on which y − θx is nowhere negative, and that on which it is nowhere positive.

    The results are the intervals' low ends and their high ends, each of shape (samples, 2, p).
    """
    row_ratio = y / xp.where(x == 0, 1, x)
    lows = []
    highs = []
    for sign in (1, -1):
        # A row with x = 0 and y of the other sign empties the interval. Every other row bounds θ by its own ratio.
        is_possible = ~((x == 0) & (sign * y < 0)).any(axis=-1)
        low = xp.where(sign * x < 0, row_ratio, -np.inf).max(axis=-1)
        lows.append(xp.where(is_possible, low, np.inf))
        high = xp.where(sign * x > 0, row_ratio, np.inf).min(axis=-1)
        highs.append(xp.where(is_possible, high, -np.inf))
    return xp.stack(lows, axis=1), xp.stack(highs, axis=1)
