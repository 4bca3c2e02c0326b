"""The single pass over the units that gives all that a Newton step in η needs: its *moments*.

With z = η'u, the objective η'd + Σ a [log(1 + z) − z] has

    the gradient    d − Σ pull × u,          where pull = a z / (1 + z),
    the curvature   Σ stiffness × u u',      where stiffness = a / (1 + z)².

The curvature is minus the Hessian. No unit is in two sample-size columns, so their block of it is diagonal. They are
therefore eliminated at once, by a Schur complement, and the system that is left has only the data columns.
`engine.columns` defines the other terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Matrices, PerUnit, UnitColumns, divide, group_sum, join_columns, pad
from elsurvey.engine.columns import Dual, Indicators, Multiplier, Units, linear_part, tilt
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import diagonal, inner_products, linear_combination, log1p, symmetric_entries

# Beyond this many columns a matrix product beats one fused loop with an accumulator for each pair.
_FUSED_COLUMNS = 5
# The same with extra columns, which a product must first copy to stand beside the others.
_FUSED_WITH_EXTRA = 8

_Pairs = list[tuple[Floats, Floats]]


class Moments(NamedTuple):
    """The objective near a multiplier, with the sample-size columns eliminated.

    The k columns that are left are the data columns of u, followed by any extra ones.
    """

    linear: Floats  # η'd
    tilt_sums: list[Floats]  # Σ a [log(1 + z) − z] alone; or under `escape`, Σ a z and Σ a min(z, 0)
    raw_gradient: Multiplier  # the gradient before the elimination
    gradient: Floats  # (k,)
    curvature: Floats  # (k, k): minus the Hessian
    scale: Floats  # (k,): the curvature's diagonal before the elimination
    size_step: Floats  # (groups,): Newton's step for the sample-size multipliers, were the others to stay
    size_response: Floats  # (k, groups): how that step falls as the other multipliers rise
    size_decrement: Floats  # the squared Newton decrement of that step
    probe_sums: Floats  # (probes,): Σ pull × probe
    pull: PerUnit  # a z / (1 + z)


class _UnitFactors(NamedTuple):
    """The factors with which each unit enters the sums."""

    z: PerUnit
    pull: PerUnit
    stiffness: PerUnit
    sized_stiffness: PerUnit  # stiffness × the unit's entry in its sample-size column


class _Sums(NamedTuple):
    """The sums over the units, before the elimination. Here s is a sample-size column and x holds the other k."""

    tilt_sums: list[Floats]
    probe_sums: list[Floats]
    size_gradient: Floats  # (groups,): −Σ pull × s
    size_curvature: Floats  # (groups,): Σ stiffness × s²
    pulls: Floats  # (data columns,): Σ pull × x, without the extra columns
    gram: Matrices  # (k, k): Σ stiffness × x x'
    cross: Matrices  # (k, groups): Σ stiffness × x s


def moments(
    dual: Dual,
    multiplier: Multiplier,
    extra: UnitColumns | None = None,
    probes: Sequence[PerUnit] = (),
    escape: bool = False,
) -> Moments:
    """Find the objective's value, gradient and curvature at a multiplier, in one pass over the units.

    The results are NaN where some 1 + η'u is not positive. `extra` columns join the curvature without entering η'u, and
    their gradient before the elimination is zero. Each of the `probes` is summed against the pull. With `escape`, the
    two sums that can show a problem to be unbounded replace the costly sum of logarithms.
    """
    factors = _unit_factors(dual, multiplier, escape=escape)
    blocks = dual.blocks if extra is None else (*dual.blocks, extra)
    columns = [block[..., j, :] for block in blocks for j in range(block.shape[-2])]
    sums = _dense_sums(dual, factors, blocks, columns, probes, escape=escape)
    if dual.indicators is not None:
        sums = _with_indicators(sums, dual.indicators, dual.units, factors, columns)

    size_gradient = sums.size_gradient
    if dual.size_target is not None:
        size_gradient = size_gradient + dual.size_target
    size_step = divide(size_gradient, sums.size_curvature)
    size_response = divide(sums.cross, sums.size_curvature[..., None, :])
    data_gradient = pad(dual.target - sums.pulls, sums.gram.shape[-1])

    return Moments(
        linear=linear_part(dual, multiplier),
        tilt_sums=sums.tilt_sums,
        raw_gradient=Multiplier(size_gradient, data_gradient),
        gradient=data_gradient - linear_combination(size_step, sums.cross.mT),
        curvature=sums.gram - xp.matmul(sums.cross, size_response.mT),
        scale=diagonal(sums.gram),
        size_step=size_step,
        size_response=size_response,
        size_decrement=xp.vecdot(size_step, size_gradient),
        probe_sums=_as_vector(sums.probe_sums, factors.z.shape[:-1]),
        pull=factors.pull,
    )


def _unit_factors(dual: Dual, multiplier: Multiplier, *, escape: bool) -> _UnitFactors:
    """Each unit's tilt, pull and stiffness at this multiplier."""
    z = tilt(dual, multiplier)
    # Past the boundary the logarithm is NaN. `escape` has none, so an infinite inverse must spoil the sums instead.
    inverse_slack = 1 / (xp.maximum(1 + z, 0) if escape else 1 + z)
    mass = dual.units.share * inverse_slack
    pull = mass * z
    stiffness = mass * inverse_slack
    return _UnitFactors(z, pull, stiffness, sized_stiffness=stiffness * dual.units.size)


def _most_fused_columns(z: PerUnit, *, has_extra: bool) -> int:
    """Up to how many columns are summed pair by pair. NumPy cannot fuse loops, so it does that for one column only."""
    if not is_traced(z):
        return 1
    return _FUSED_WITH_EXTRA if has_extra else _FUSED_COLUMNS


def _dense_sums(
    dual: Dual,
    factors: _UnitFactors,
    blocks: tuple[UnitColumns, ...],
    columns: list[PerUnit],
    probes: Sequence[PerUnit],
    *,
    escape: bool,
) -> _Sums:
    """All the sums but those of the indicators.

    `blocks` are those of the dual and any extra one, and `columns` are the same one by one. A few columns are fused:
    their sums join the one loop that the other sums need anyway. More columns go to matrix products.
    """
    units = dual.units
    z, pull, stiffness, sized_stiffness = factors
    lane_shape = z.shape[:-1]
    data_count = sum(block.shape[-2] for block in dual.blocks)
    is_fused = len(columns) <= _most_fused_columns(z, has_extra=len(blocks) > len(dual.blocks))
    fused_columns = columns if is_fused else []

    tilt_terms = [z, xp.minimum(z, 0)] if escape else [log1p(z) - z]
    size_pairs: _Pairs = [(pull, units.size), (sized_stiffness, units.size)]
    size_pairs += [(sized_stiffness, column) for column in fused_columns]
    tilt_sums, probe_sums, fused_pulls, lower_triangle, size_sums = _dots_in_one_loop(
        [(units.share, term) for term in tilt_terms],
        [(pull, probe) for probe in probes],
        [(pull, column) for column in fused_columns[:data_count]],
        [(stiffness * left, right) for j, left in enumerate(fused_columns) for right in fused_columns[: j + 1]],
        size_pairs if units.group is None else [],
    )

    # This has a row for each of the `size_pairs`, and a column for each sample-size column.
    if units.group is None:
        by_group = _as_vector(size_sums, lane_shape)[..., None]
    else:
        products = xp.stack([left * right for left, right in size_pairs], axis=-2)
        by_group = group_sum(products, units.group[..., None, :], units.groups)
    size_gradient = -by_group[..., 0, :]
    size_curvature = by_group[..., 1, :]
    cross = by_group[..., 2:, :]

    if is_fused:
        flat_gram = _as_vector(symmetric_entries(lower_triangle, len(columns)), lane_shape)
        pulls = _as_vector(fused_pulls, lane_shape)
        gram = flat_gram.reshape(*lane_shape, len(columns), len(columns))
    else:
        pulls, gram, cross = _sums_by_matrix_products(join_columns(blocks), data_count, units, factors)
    return _Sums(tilt_sums, probe_sums, size_gradient, size_curvature, pulls, gram, cross)


def _sums_by_matrix_products(
    columns: UnitColumns, data_count: int, units: Units, factors: _UnitFactors
) -> tuple[Floats, Matrices, Matrices]:
    """The `pulls`, `gram` and `cross` of `_Sums`, for columns of which the first `data_count` are in u."""
    pulls = (columns[..., :data_count, :] @ factors.pull[..., None])[..., 0]
    gram = (columns * factors.stiffness[..., None, :]) @ columns.mT
    cross: Matrices
    if units.group is None:
        cross = columns @ factors.sized_stiffness[..., None]
    else:
        cross = group_sum(columns * factors.sized_stiffness[..., None, :], units.group[..., None, :], units.groups)
    return pulls, gram, cross


def _with_indicators(
    dense: _Sums, indicators: Indicators, units: Units, factors: _UnitFactors, dense_columns: list[PerUnit]
) -> _Sums:
    """Put the sums of the indicator columns in front of those of the dense columns."""
    lane_shape = factors.z.shape[:-1]
    with_each_column = [indicators.sums(factors.stiffness * column) for column in dense_columns]
    with_dense = _as_vector(with_each_column, lane_shape).reshape(*lane_shape, indicators.width, len(dense_columns))

    pulls = xp.concatenate([indicators.sums(factors.pull), dense.pulls], axis=-1)
    gram = xp.block([[indicators.gram(factors.stiffness), with_dense], [with_dense.mT, dense.gram]])
    with_sizes = indicators.sums(factors.sized_stiffness, units.group, units.groups)
    cross = xp.concatenate([with_sizes.reshape(*lane_shape, units.groups, -1).mT, dense.cross], axis=-2)
    return dense._replace(pulls=pulls, gram=gram, cross=cross)


def _dots_in_one_loop(*lists_of_pairs: _Pairs) -> list[list[Floats]]:
    """`inner_products` of each list of pairs, with all the lists in a single call."""
    products = iter(inner_products([pair for pairs in lists_of_pairs for pair in pairs]))
    return [[next(products) for _ in pairs] for pairs in lists_of_pairs]


def _as_vector(entries: list[Floats], lane_shape: tuple[int, ...]) -> Floats:
    """Stack arrays along a new last axis. With none to stack, the result has shape (*lane_shape, 0)."""
    if not entries:
        return np.zeros((*lane_shape, 0))
    return xp.stack(entries, axis=-1)
