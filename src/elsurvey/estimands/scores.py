"""An estimand's equations at its estimate: all that standard errors and the jackknife need.

See rule 1 of "The default" in docs/method.md. The jackknife needs Aᵢ, the part of A = −∂Ĝ/∂θ that comes from unit i.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Matrices, PerRow, RowColumns
from elsurvey.engine.budgets import IN_MEMORY
from elsurvey.engine.equations import Equations
from elsurvey.engine.lanes import overwrite
from elsurvey.engine.namespace import xp
from elsurvey.runtime.batching import Batch

# When rows are differentiated one by one, a lane takes at most this many rows, and about this many numbers.
_ROWS_A_LANE = 64
_NUMBERS_A_LANE = 1 << 16


class Slopes(Protocol):
    """−∂g/∂θ for each row, in a form that does not hold a matrix for each."""

    @property
    def rank(self) -> int:
        """The greatest rank that one row's matrix can have."""
        ...

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        """Return L and R, each of shape (units, any, p), such that L'R is each unit's Aᵢ = −Σ w ∂g/∂θ.

        `samples` gives each unit's sample. `rows` and `weight`, of shape (units, n), give its rows and their weights.
        """
        ...


class Scores(NamedTuple):
    """The estimating function and its derivatives, at the estimate."""

    values: RowColumns  # (samples, m, rows): g
    jacobian: Matrices  # (samples, m, coordinates): ∂Ĝ/∂θ
    slopes: Slopes | None = None  # None where no unit has leverage: a total, or a linearised statistic


def at_rows(array: Floats, samples: Ints, rows: Ints) -> Floats:
    """Take each unit's `rows` (units, n) from its sample of an array (samples, ..., rows), giving (units, n, ...)."""
    sample_index = samples[:, None] if len(array) > 1 else 0
    return xp.moveaxis(array, -1, 1)[sample_index, rows]


@dataclass(frozen=True, eq=False)
class RankOne:
    """`Slopes` of the form −∂g/∂θ = slope × x x', as in a generalised linear model."""

    x: RowColumns
    slope: PerRow
    rank: int = 1

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        x = at_rows(self.x, samples, rows)
        return x, x * (weight * at_rows(self.slope, samples, rows))[..., None]


def _values_and_jacobian(data: tuple[Equations, Floats], theta: Floats) -> tuple[Floats, Floats]:
    """A kernel that gives g on every row of one sample, and the Jacobian of Ĝ."""
    equations, weight = data
    _, slope_along = jax.linearize(lambda point: equations.total(point, weight), theta)
    values = equations.rows(theta)
    # One coordinate at a time, since all at once would hold rows × p × p numbers.
    jacobian = jax.lax.map(slope_along, jnp.eye(len(theta))).T
    return values, cast(Floats, jacobian)


def _transposed_row_slopes(equations: Equations, theta: Floats, rows: Ints) -> Floats:
    """A kernel that gives −(∂g/∂θ)' for some rows of one sample, with the shape (rows, coordinates, m)."""
    return -jax.jacfwd(equations.take(rows).rows)(theta).transpose(1, 2, 0)


class _AutodiffSlopes:
    """`Slopes` of any estimating function, by autodiff, a few rows at a time."""

    def __init__(self, equations: Equations, size: int) -> None:
        self.rank = size
        self._rows_a_lane = max(1, min(_ROWS_A_LANE, _NUMBERS_A_LANE // size**2))
        self._batch = Batch(equations, numbers_per_lane=self._rows_a_lane * size**2)

    def _transposed_slopes(self, samples: Ints, rows: Ints) -> Floats:
        """Return −(∂g/∂θ)' for each pair of a sample and a row. The pairs must be in the order of their samples."""
        # Each sample's rows are packed into lanes of a fixed length. A lane's spare places repeat its first row.
        position_in_sample = np.arange(len(samples)) - np.searchsorted(samples, samples)
        place = position_in_sample % self._rows_a_lane
        opens_lane = place == 0
        lane = xp.cumsum(opens_lane) - 1
        lane_rows = xp.repeat(rows[opens_lane, None], self._rows_a_lane, axis=1)
        lane_rows[lane, place] = rows

        theta = np.zeros((len(lane_rows), self.rank))
        slopes = self._batch.run(_transposed_row_slopes, samples[opens_lane], theta, lane_rows, bulky=True)
        return slopes[lane, place]

    def factors(self, samples: Ints, rows: Ints, weight: Floats) -> tuple[Floats, Floats]:
        """Return each unit's transposed Aᵢ as L, and the identity as R. The rows go in parts that fit in memory."""
        total = np.zeros((len(rows), self.rank, self.rank))
        part_count = min(rows.shape[1], math.ceil(rows.size * self.rank**2 / IN_MEMORY))
        row_parts = np.array_split(rows, part_count, axis=1)
        weight_parts = xp.array_split(weight, part_count, axis=1)
        for part_rows, part_weight in zip(row_parts, weight_parts):
            slopes = self._transposed_slopes(xp.repeat(samples, part_rows.shape[1]), part_rows.ravel())
            slopes = slopes.reshape(*part_rows.shape, -1)
            total = total + xp.matmul(part_weight[:, None, :], slopes).reshape(total.shape)
        return total, xp.broadcast_to(np.eye(self.rank), total.shape)


def autodiff_scores(equations: Equations, weight: PerRow, samples: int, size: int, *, smooth: bool) -> Scores:
    """Return, by autodiff, the scores of an estimating function with as many components as its `size` coordinates.

    `samples` is the number of samples. Unless g is `smooth`, its rows get no slopes, and so no leverage.
    """
    batch = Batch((equations, weight), numbers_per_lane=weight.shape[-1] * size)
    at_estimate = np.zeros((samples, size))
    values, jacobian = batch.run(_values_and_jacobian, np.arange(samples), at_estimate, bulky=True)

    # A sample whose g is not finite has failed already.
    has_failed = ~xp.isfinite(values).all(axis=(1, 2), keepdims=True)
    values = overwrite(values, has_failed, 0)
    return Scores(values, jacobian, slopes=_AutodiffSlopes(equations, size) if smooth else None)
