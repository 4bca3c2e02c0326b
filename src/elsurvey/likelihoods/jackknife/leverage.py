"""The delete-one-unit jackknife after one Newton step: (A − Aᵢ)⁻¹ tᵢ for every unit, in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurvey.engine import sweeps
from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Mask,
    Matrices,
    PerRow,
    PerUnit,
    UnitColumns,
    group_sum,
    pad,
    select,
)
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import diagonal
from elsurvey.estimands.scores import RankOne, Slopes

# Without the unit, less than this share of the information is left in some direction.
_LOST = 1e-9


class Deleted(NamedTuple):
    columns: UnitColumns
    leverage: PerUnit  # tr(A⁻¹ Aᵢ)
    determined: Mask  # (samples, p): the parameters that one unit alone determines
    doubtful: Mask  # the samples in which a kernel cannot tell


class _Block(NamedTuple):
    """Units of about one size. The shorter ones repeat a row at zero weight."""

    samples: Ints
    units: Ints
    rows: Ints
    weight: Floats


def _blocks(weight: PerRow, unit: Ints | None, active: Mask, numbers_per_row: int) -> Iterator[_Block]:
    width = active.shape[-1]
    samples, rows = np.nonzero(weight)
    cells = samples * width + (rows if unit is None else xp.broadcast_to(unit, weight.shape)[samples, rows])
    rows, counts = rows[np.argsort(cells, kind="stable")], np.bincount(cells, minlength=active.size)
    starts, cells = xp.cumsum(counts) - counts, np.flatnonzero(active.ravel() & (counts > 0))
    classes = np.ceil(2 * np.log2(counts[cells]))
    for own in (cells[classes == size] for size in np.unique(classes)):
        place = np.arange(counts[own].max())
        for part in (own[run] for run in slices_within_budget(len(own), len(place) * numbers_per_row, IN_CACHE)):
            (samples, units), length = np.divmod(part, width), counts[part, None]
            members = rows[starts[part, None] + xp.minimum(place, length - 1)]
            yield _Block(samples, units, members, weight[samples[:, None], members] * (place < length))


class _Deletion(NamedTuple):
    column: Floats  # (units, p)
    leverage: Floats
    singular: Mask
    null: Floats | None  # on the host: the null vectors of the singular units, as columns


def _solve(matrix: Floats, rhs: Floats) -> _Deletion:
    """(I − matrix)⁻¹ rhs, for each unit."""
    size, leverage = matrix.shape[-1], diagonal(matrix).sum(axis=-1)
    system = np.eye(size) - matrix
    # An irregular second right-hand side shows a singular system, which a consistent first one would not.
    probe = np.sin(1.0 + np.arange(size))
    both = xp.stack([rhs, np.broadcast_to(probe, rhs.shape)], axis=-1)
    try:
        with np.errstate(all="ignore"):
            solved = (
                both / system if size == 1 else (sweeps.solve if is_traced(system) else np.linalg.solve)(system, both)
            )
    except np.linalg.LinAlgError:
        solved = np.full(both.shape, np.inf)
    doubtful = ~xp.all(xp.abs(solved[..., 1]) < 1e-5 / _LOST, axis=-1)
    if is_traced(solved):  # it does not pivot, so it must be checked
        doubtful |= ~(xp.abs(xp.vecdot(system, solved[:, None, :, 1]) - probe) < 1e-11).all(axis=-1)
    if not any_on_host(doubtful):
        return _Deletion(solved[..., 0], leverage, doubtful, None)
    left, values, right = np.linalg.svd(np.nan_to_num(system[doubtful], posinf=0, neginf=0))
    kept = values > _LOST
    turned = np.vecdot(left.mT, rhs[doubtful, None, :]) * kept / np.maximum(values, _LOST)
    solved[doubtful, :, 0] = np.vecdot(right.mT, turned[:, None, :])
    return _Deletion(solved[..., 0], leverage, doubtful, right.mT * ~kept[:, None, :])


def _without_rows(column: Floats, inverse: Matrices, left: Floats, right: Floats) -> _Deletion:
    """For Aᵢ = left' right. By Woodbury's identity, a unit with few rows needs a system of its own size only."""
    size = column.shape[-1]
    if left.shape[1] >= size:
        return _solve(xp.matmul(inverse, xp.matmul(left.mT, right)), column)
    if len(inverse) == 1:
        left = xp.matmul(left.reshape(-1, size), inverse[0].T).reshape(left.shape)
    else:
        left = xp.matmul(left, inverse.mT)
    own = _solve(xp.matmul(right, left.mT), xp.vecdot(right, column[:, None, :]))
    null = None if own.null is None else left[own.singular].mT @ own.null
    return own._replace(column=column + xp.matmul(own.column[:, None, :], left)[:, 0], null=null)


def _all_at_once(
    columns: UnitColumns, inverse: Matrices, slopes: Slopes, weight: PerRow, unit: Ints | None, active: Mask, units: int
) -> tuple[UnitColumns, PerUnit, Mask]:
    """A kernel's one sample, whose first `units` are those with rows of their own."""
    rows, column = np.arange(weight.shape[-1]), columns[0, :, :units].T
    left, right = slopes.factors(0 * rows, rows[:, None], weight.T)
    if unit is None:
        found = _without_rows(column, inverse, left, right)
    else:
        parts = group_sum(xp.matmul(left.mT, right).transpose(1, 2, 0), unit[0], units)
        found = _solve(xp.matmul(inverse, parts.transpose(2, 0, 1)), column)
    active = active[0, :units]
    columns = xp.concatenate([xp.where(active, found.column.T, column.T)[None], columns[..., units:]], axis=-1)
    leverage = pad(xp.where(active, found.leverage, 0)[None], columns.shape[-1])
    return columns, leverage, xp.any(found.singular & active, keepdims=True)


def delete_one(
    columns: UnitColumns,
    inverse: Matrices,
    to_parameters: Matrices,
    slopes: Slopes,
    weight: PerRow,
    unit: Ints | None,
    active: Mask,
    first_stage_units: int,
) -> Deleted:
    """`columns` are A⁻¹ t and `inverse` is A⁻¹, both in coordinates that `to_parameters` turns into the parameters.

    Several columns are overwritten, since they may be large.
    """
    count, size, width = columns.shape
    determined, doubtful = np.zeros(to_parameters.shape[:2], bool), np.zeros(count, bool)
    if size == 1 and isinstance(slopes, RankOne):
        terms = weight * (slopes.slope * slopes.x[:, 0] ** 2)
        leverage = (terms if unit is None else group_sum(terms, unit, width)) * inverse[:, 0] * active
        lost = xp.abs(1 - leverage) <= _LOST
        columns = columns * (1 / xp.where(lost, 1, 1 - leverage))[:, None]
        return Deleted(columns, leverage, xp.any(lost, axis=-1, keepdims=True), doubtful)
    if is_traced(columns):
        whole = _all_at_once(columns, inverse, slopes, weight, unit, active, first_stage_units)
        return Deleted(*whole[:2], determined, whole[2])

    columns, leverage = columns.copy() if size == 1 else columns, np.zeros((count, width))
    directions = to_parameters / np.maximum(np.linalg.norm(to_parameters, axis=-1, keepdims=True), 1e-300)
    weight, active = np.broadcast_to(weight, (count, weight.shape[-1])), np.broadcast_to(active, (count, width))
    for samples, units, rows, weights in _blocks(weight, unit, active, size * slopes.rank):
        found = _without_rows(
            columns[samples, :, units], select(inverse, samples), *slopes.factors(samples, rows, weights)
        )
        columns[samples, :, units], leverage[samples, units] = found.column, found.leverage
        if (null := found.null) is not None:
            owners = samples[found.singular]
            moved = np.abs(directions[owners] @ null) > 1e-6 * np.linalg.norm(null, axis=1, keepdims=True)
            np.logical_or.at(determined, owners, moved.any(axis=-1))
    return Deleted(columns, leverage, determined, doubtful)
