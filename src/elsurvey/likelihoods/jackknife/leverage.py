"""The delete-one-unit jackknife after one Newton step: (A − Aᵢ)⁻¹ tᵢ for every unit, in bounded memory.

A is −∂Ĝ/∂θ, and Aᵢ is the part of it from unit i. The work starts from the linearised column A⁻¹ tᵢ, and solves
(I − A⁻¹ Aᵢ) z = A⁻¹ tᵢ.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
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
    select_unless_shared,
)
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import diagonal
from elsurvey.estimands.scores import RankOne, Slopes

# A deletion is singular if it leaves less than this share of the information in some direction.
_LEAST_INFORMATION = 1e-9
# A system that turns a right-hand side of about 1 into more than this may be singular, and gets a closer look.
_SUSPECT_SOLUTION = 1e-5 / _LEAST_INFORMATION
# A kernel's solution is trusted if it misses its right-hand side by less than this.
_LARGEST_RESIDUAL = 1e-11
# A parameter moves along a null vector if the cosine between them exceeds this.
_LEAST_COSINE = 1e-6


class Deleted(NamedTuple):
    """The results of deleting each unit in turn."""

    columns: UnitColumns  # (A − Aᵢ)⁻¹ tᵢ
    leverage: PerUnit  # tr(A⁻¹ Aᵢ)
    is_determined: Mask  # (samples, p): the parameters that one unit alone determines
    is_doubtful: Mask  # (samples,): where a kernel cannot tell that, and leaves it to the host


def delete_one(
    columns: UnitColumns,
    inverse: Matrices,
    to_parameters: Matrices,
    slopes: Slopes,
    weight: PerRow,
    *,
    unit: Ints | None,
    is_active: Mask,
    first_stage_units: int,
) -> Deleted:
    """Delete each active unit in turn. The other units keep their entries of `columns`.

    `columns` are A⁻¹ t and `inverse` is A⁻¹, both in coordinates that `to_parameters` turns into the parameters. If
    there are several columns they are overwritten, since they may be large. `unit` gives each row's first-stage unit,
    and is None if each row is one. The `first_stage_units` come first on the axis over units.
    """
    sample_count, coordinate_count, _ = columns.shape
    if coordinate_count == 1 and isinstance(slopes, RankOne):
        return _delete_from_one_column(columns, inverse, slopes, weight, unit, is_active)

    if is_traced(columns):
        columns, leverage, is_doubtful = _delete_at_once(
            columns, inverse, slopes, weight, unit, is_active, first_stage_units
        )
        return Deleted(columns, leverage, np.zeros(to_parameters.shape[:2], bool), is_doubtful)

    if coordinate_count == 1:
        columns = columns.copy()  # a single column may be the caller's linearised column too
    leverage, is_determined = _delete_in_blocks(columns, inverse, to_parameters, slopes, weight, unit, is_active)
    return Deleted(columns, leverage, is_determined, is_doubtful=np.zeros(sample_count, bool))


def _delete_from_one_column(
    columns: UnitColumns, inverse: Matrices, slopes: RankOne, weight: PerRow, unit: Ints | None, is_active: Mask
) -> Deleted:
    """Divide each entry by 1 − Aᵢ / A, which is all that one coordinate needs. For a mean, Aᵢ is the unit's weight."""
    sample_count, _, unit_count = columns.shape
    row_parts = weight * (slopes.slope * slopes.x[:, 0] ** 2)
    unit_parts = row_parts if unit is None else group_sum(row_parts, unit, unit_count)
    leverage = unit_parts * inverse[:, 0] * is_active
    is_singular = xp.abs(1 - leverage) <= _LEAST_INFORMATION
    return Deleted(
        columns=columns * (1 / xp.where(is_singular, 1, 1 - leverage))[:, None],
        leverage=leverage,
        is_determined=xp.any(is_singular, axis=-1, keepdims=True),
        is_doubtful=np.zeros(sample_count, bool),
    )


def _delete_at_once(
    columns: UnitColumns,
    inverse: Matrices,
    slopes: Slopes,
    weight: PerRow,
    unit: Ints | None,
    is_active: Mask,
    first_stage_units: int,
) -> tuple[UnitColumns, PerUnit, Mask]:
    """Delete every first-stage unit of a kernel's one sample.

    Return the new columns, the leverages, and whether any deletion may be singular.
    """
    rows = np.arange(weight.shape[-1])
    linear = columns[0, :, :first_stage_units].T
    # Each row is first taken as a unit of its own, in sample 0.
    left, right = slopes.factors(0 * rows, rows[:, None], weight.T)
    if unit is None:
        deletion = _delete_factored(linear, inverse, left, right)
    else:
        unit_parts = group_sum(xp.matmul(left.mT, right).transpose(1, 2, 0), unit[0], first_stage_units)
        deletion = _solve_deletions(xp.matmul(inverse, unit_parts.transpose(2, 0, 1)), linear)

    is_active = is_active[0, :first_stage_units]
    first_stage = xp.where(is_active, deletion.solution.T, linear.T)[None]
    columns = xp.concatenate([first_stage, columns[..., first_stage_units:]], axis=-1)
    leverage = pad(xp.where(is_active, deletion.leverage, 0)[None], columns.shape[-1])
    return columns, leverage, xp.any(deletion.may_be_singular & is_active, keepdims=True)


def _delete_in_blocks(
    columns: UnitColumns,
    inverse: Matrices,
    to_parameters: Matrices,
    slopes: Slopes,
    weight: PerRow,
    unit: Ints | None,
    is_active: Mask,
) -> tuple[PerUnit, Mask]:
    """Delete the units on the host, a block at a time, and overwrite `columns` with the results.

    Return the leverages, and the parameters that one unit alone determines.
    """
    sample_count, coordinate_count, unit_count = columns.shape
    weight = np.broadcast_to(weight, (sample_count, weight.shape[-1]))
    is_active = np.broadcast_to(is_active, (sample_count, unit_count))
    parameter_directions = to_parameters / np.maximum(np.linalg.norm(to_parameters, axis=-1, keepdims=True), 1e-300)

    leverage = np.zeros((sample_count, unit_count))
    is_determined = np.zeros(to_parameters.shape[:2], bool)
    for samples, units, rows, row_weights in _blocks(weight, unit, is_active, coordinate_count * slopes.rank):
        deletion = _delete_factored(
            columns[samples, :, units],
            select_unless_shared(inverse, samples),
            *slopes.factors(samples, rows, row_weights),
        )
        columns[samples, :, units] = deletion.solution
        leverage[samples, units] = deletion.leverage

        if deletion.null_vectors is not None:
            # Without the unit, the data say nothing of a parameter that moves along a null vector.
            singular_samples = samples[deletion.may_be_singular]
            lengths = np.linalg.norm(deletion.null_vectors, axis=1, keepdims=True)
            moves = np.abs(parameter_directions[singular_samples] @ deletion.null_vectors) > _LEAST_COSINE * lengths
            np.logical_or.at(is_determined, singular_samples, moves.any(axis=-1))
    return leverage, is_determined


class _Block(NamedTuple):
    """Some units that have about the same number of rows. The shorter ones repeat their last row at zero weight."""

    samples: Ints  # (units,)
    units: Ints
    rows: Ints  # (units, rows of the longest)
    weight: Floats


def _blocks(weight: PerRow, unit: Ints | None, is_active: Mask, numbers_per_row: int) -> Iterator[_Block]:
    """Yield the active units that have rows of non-zero weight, in blocks that fit the cache."""
    # A cell is one unit of one sample. The rows are sorted by cell, so that each cell's are a run.
    unit_count = is_active.shape[-1]
    samples, rows = np.nonzero(weight)
    if unit is None:
        cells = samples * unit_count + rows
    else:
        cells = samples * unit_count + xp.broadcast_to(unit, weight.shape)[samples, rows]
    rows = rows[np.argsort(cells, kind="stable")]
    row_counts = np.bincount(cells, minlength=is_active.size)
    first_rows = xp.cumsum(row_counts) - row_counts

    # Within a class, the cells' numbers of rows differ by a factor of √2 at most, so little is padded.
    cells = np.flatnonzero(is_active.ravel() & (row_counts > 0))
    size_classes = np.ceil(2 * np.log2(row_counts[cells]))
    for size_class in np.unique(size_classes):
        class_cells = cells[size_classes == size_class]
        place = np.arange(row_counts[class_cells].max())
        for run in slices_within_budget(len(class_cells), len(place) * numbers_per_row, IN_CACHE):
            block_cells = class_cells[run]
            samples, units = np.divmod(block_cells, unit_count)
            length = row_counts[block_cells, None]
            block_rows = rows[first_rows[block_cells, None] + xp.minimum(place, length - 1)]
            yield _Block(samples, units, block_rows, weight[samples[:, None], block_rows] * (place < length))


class _Deletion(NamedTuple):
    """The solutions of the systems of some units."""

    solution: Floats  # (units, size of the system)
    leverage: Floats
    may_be_singular: Mask
    null_vectors: Floats | None  # on the host, those of the units that may be singular, as columns; the rest are zero


def _delete_factored(linear: Floats, inverse: Matrices, left: Floats, right: Floats) -> _Deletion:
    """Solve for each unit, given its A⁻¹ tᵢ in `linear` (units, p) and its Aᵢ = left' right, each (units, rank, p).

    If that rank is below p, as for a unit with few rows, Woodbury's identity needs only a system of that size: with
    L = left A⁻¹', the solution is linear + L' (I − right L')⁻¹ right linear.
    """
    coordinate_count = linear.shape[-1]
    if left.shape[1] >= coordinate_count:
        return _solve_deletions(xp.matmul(inverse, xp.matmul(left.mT, right)), linear)

    if len(inverse) == 1:
        left = xp.matmul(left.reshape(-1, coordinate_count), inverse[0].T).reshape(left.shape)
    else:
        left = xp.matmul(left, inverse.mT)
    small = _solve_deletions(xp.matmul(right, left.mT), xp.vecdot(right, linear[:, None, :]))

    # A singular system leaves some directions undetermined, which are its null vectors. If v is one of the small
    # system, (I − right L') v = 0, then L' v is one of the full system I − L' right. `left` now holds L.
    null_vectors = None
    if small.null_vectors is not None:
        null_vectors = left[small.may_be_singular].mT @ small.null_vectors
    solution = linear + xp.matmul(small.solution[:, None, :], left)[:, 0]
    return small._replace(solution=solution, null_vectors=null_vectors)


def _solve_deletions(hat: Floats, right_side: Floats) -> _Deletion:
    """Return (I − hat)⁻¹ right_side for each unit, whose leverage is the trace of its `hat` matrix.

    On the host a singular system gets the solution of least length. A kernel only marks it.
    """
    size = hat.shape[-1]
    leverage = diagonal(hat).sum(axis=-1)
    system = np.eye(size) - hat

    # An irregular second right-hand side shows a singular system, which a consistent first one would not.
    probe = np.sin(1.0 + np.arange(size))
    solutions = _solve(system, xp.stack([right_side, np.broadcast_to(probe, right_side.shape)], axis=-1))
    may_be_singular = ~xp.all(xp.abs(solutions[..., 1]) < _SUSPECT_SOLUTION, axis=-1)
    if is_traced(solutions):  # a kernel's solver does not pivot, so it must be checked
        residual = xp.vecdot(system, solutions[:, None, :, 1]) - probe
        may_be_singular |= ~(xp.abs(residual) < _LARGEST_RESIDUAL).all(axis=-1)
    if not any_on_host(may_be_singular):
        return _Deletion(solutions[..., 0], leverage, may_be_singular, null_vectors=None)

    u, singular_values, vt = np.linalg.svd(np.nan_to_num(system[may_be_singular], posinf=0, neginf=0))
    is_kept = singular_values > _LEAST_INFORMATION
    projections = np.vecdot(u.mT, right_side[may_be_singular, None, :]) * is_kept
    coefficients = projections / np.maximum(singular_values, _LEAST_INFORMATION)
    solutions[may_be_singular, :, 0] = np.vecdot(vt.mT, coefficients[:, None, :])
    return _Deletion(solutions[..., 0], leverage, may_be_singular, null_vectors=vt.mT * ~is_kept[:, None, :])


@np.errstate(all="ignore")
def _solve(systems: Floats, right_sides: Floats) -> Floats:
    """Solve a stack of linear systems. If LAPACK finds one of them singular, every solution is infinite."""
    if systems.shape[-1] == 1:
        return right_sides / systems
    if is_traced(systems):
        return cast(Floats, sweeps.solve(cast(jax.Array, systems), cast(jax.Array, right_sides)))
    try:
        return np.linalg.solve(systems, right_sides)
    except np.linalg.LinAlgError:
        return np.full(right_sides.shape, np.inf)
