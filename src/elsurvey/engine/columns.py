"""The data of one dual problem, and the single pass over it that a Newton step needs.

Arrays may have a leading axis over lanes, of length one where all lanes share them. The target has an entry for each.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Matrices,
    PerUnit,
    UnitColumns,
    divide,
    group_sum,
    group_take,
    join_columns,
    pad,
    pytree,
    static,
)
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.numerics import combine, diagonal, dots, log1p

# Beyond this many columns a matrix product beats one loop with an accumulator for each pair.
_FUSED_COLUMNS = 5
# The same with extra columns, which a product must first copy to stand beside the others.
_FUSED_WITH_EXTRA = 8


def _total(terms: Iterable[Floats]) -> Floats:
    return functools.reduce(operator.add, terms)


@pytree
class Units:
    """The sampling units. The sample-size columns are one vector and a label, never a matrix."""

    share: Floats  # a; zero for padding and certainty units
    size: Floats  # s / a
    group: Ints | None  # which sample-size column; None when there is one
    groups: int = static()


@pytree
class Indicators:
    """Columns with one entry a row in each block, as the categories of a variable have."""

    index: Ints  # (blocks, n): the column that holds the entry
    value: Floats  # (blocks, n)
    sizes: tuple[int, ...] = static()  # of the blocks

    @property
    def width(self) -> int:
        return sum(self.sizes)

    def dot(self, coefficients: Floats) -> Floats:
        blocks = range(self.index.shape[-2])
        return _total(group_take(coefficients, self.index[..., j, :]) * self.value[..., j, :] for j in blocks)

    def sums(self, weights: Floats, group: Ints | None = None, groups: int = 1) -> Floats:
        """The weighted sum of each column; with `group`, of each column in each group, flattened."""
        offset = 0 if group is None else group * self.width
        return _total(
            group_sum(weights * self.value[..., j, :], offset + self.index[..., j, :], groups * self.width)
            for j in range(self.index.shape[-2])
        )

    def gram(self, weights: Floats) -> Matrices:
        """Each pair of blocks fills its own part, so the cost does not grow with the number of pairs × the width²."""
        sizes, blocks = self.sizes, range(len(self.sizes))
        codes, lower = [self.index[..., j, :].astype(int) - sum(sizes[:j]) for j in blocks], {}
        for j in blocks:
            weighted = weights * self.value[..., j, :]
            for k in range(j + 1):
                sums = group_sum(weighted * self.value[..., k, :], codes[j] * sizes[k] + codes[k], sizes[j] * sizes[k])
                lower[j, k] = sums.reshape(*sums.shape[:-1], sizes[j], sizes[k])
        rows = [xp.concatenate([lower[j, k] if k <= j else lower[k, j].mT for k in blocks], axis=-1) for j in blocks]
        return xp.concatenate(rows, axis=-2)


@pytree
class Dual:
    """Maximise η'd + Σ a [log(1 + η'u) − η'u]. The data columns of u are the indicators, then the blocks."""

    units: Units
    blocks: tuple[Floats, ...]  # each (columns, n)
    target: Floats  # d for the data columns
    indicators: Indicators | None = None
    size_target: Floats | None = None  # d for the sample-size columns, which is zero but in a bootstrap


class Multiplier(NamedTuple):
    size: Floats
    data: Floats


class Moments(NamedTuple):
    """The objective near a multiplier, with the sample-size columns eliminated."""

    linear: Floats  # η'd
    totals: list[Floats]  # with z = η'u: Σ a [log(1 + z) − z], or under `escape` Σ a z and Σ a min(z, 0)
    raw_gradient: Multiplier  # before the elimination
    gradient: Floats
    curvature: Floats  # minus the Hessian
    scale: Floats  # its diagonal before the elimination
    size_step: Floats  # Newton's step for the sample-size multipliers, were the others to stay
    size_response: Floats  # (columns, groups): how that step falls as the others move
    size_decrement: Floats
    probed: Floats  # Σ pull × probe, for each probe
    pull: PerUnit  # a z / (1 + z)


def zero_multiplier(dual: Dual) -> Multiplier:
    return Multiplier(np.zeros((*dual.target.shape[:-1], dual.units.groups)), np.zeros(dual.target.shape))


def tilt(dual: Dual, multiplier: Multiplier) -> PerUnit:
    """η'u for each unit."""
    total = group_take(multiplier.size, dual.units.group) * dual.units.size
    start = 0
    if dual.indicators is not None:
        start = dual.indicators.width
        total = total + dual.indicators.dot(multiplier.data[..., :start])
    for block in dual.blocks:
        total = total + combine(multiplier.data[..., start : start + block.shape[-2]], block)
        start += block.shape[-2]
    return total


def objective(dual: Dual, multiplier: Multiplier) -> Floats:
    """The dual's value alone."""
    z = tilt(dual, multiplier)
    # XLA vectorises the loop for two sums, but not for one.
    logs, tilts = dots([(dual.units.share, log1p(z)), (dual.units.share, z)])
    return _linear_part(dual, multiplier) + logs - tilts


def _linear_part(dual: Dual, multiplier: Multiplier) -> Floats:
    linear = xp.vecdot(multiplier.data, dual.target)
    return linear if dual.size_target is None else linear + xp.vecdot(multiplier.size, dual.size_target)


def moments(
    dual: Dual,
    multiplier: Multiplier,
    extra: UnitColumns | None = None,
    probes: Sequence[PerUnit] = (),
    escape: bool = False,
) -> Moments:
    """One pass over the units. The results are NaN where some 1 + η'u is not positive.

    `extra` columns join the gradient and curvature without entering η'u. `probes` are summed against the pull
    a z / (1 + z). With `escape`, the two sums that show a problem to be unbounded replace the dear logarithm.
    """
    units, z = dual.units, tilt(dual, multiplier)
    # Past the boundary the logarithm is NaN. Without it, an infinite inverse spoils the sums in the same way.
    inverse = 1 / (xp.maximum(1 + z, 0) if escape else 1 + z)
    mass = units.share * inverse
    pull = mass * z
    stiffness = mass * inverse
    blocks = dual.blocks if extra is None else (*dual.blocks, extra)
    count = sum(block.shape[-2] for block in blocks)
    own = count if extra is None else count - extra.shape[-2]
    lanes, sized = z.shape[:-1], stiffness * units.size
    most_fused = _FUSED_COLUMNS if extra is None else _FUSED_WITH_EXTRA
    is_fused = count <= (most_fused if is_traced(z) else 1)
    columns = [block[..., j, :] for block in blocks for j in range(block.shape[-2])]
    pairs = [(j, k) for j in range(count) for k in range(j + 1)] if is_fused else []
    size_terms: list[tuple[Floats, Floats]] = [(pull, units.size), (sized, units.size)]
    size_terms += [(sized, column) for column in columns if is_fused]
    sums = _dots_by_name(
        totals=[(units.share, term) for term in ([z, xp.minimum(z, 0)] if escape else [log1p(z) - z])],
        probed=[(pull, probe) for probe in probes],
        pulls=[(pull, column) for column in columns[:own] if is_fused],
        gram=[(stiffness * columns[j], columns[k]) for j, k in pairs],
        size=size_terms if units.group is None else [],
    )

    def vector(entries: list[Floats]) -> Floats:
        return xp.stack(entries, axis=-1) if entries else np.zeros((*lanes, 0))

    if units.group is None:
        by_group = vector(sums["size"])[..., None]
    else:
        products = xp.stack([left * right for left, right in size_terms], axis=-2)
        by_group = group_sum(products, units.group[..., None, :], units.groups)
    size_gradient, size_curvature, cross = -by_group[..., 0, :], by_group[..., 1, :], by_group[..., 2:, :]
    if is_fused:
        entries = dict(zip(pairs, sums["gram"]))
        gram = vector([entries[max(j, k), min(j, k)] for j in range(count) for k in range(count)])
        pulls, gram = vector(sums["pulls"]), gram.reshape(*lanes, count, count)
    else:
        matrix = join_columns(blocks)
        pulls = (matrix[..., :own, :] @ pull[..., None])[..., 0]
        gram = (matrix * stiffness[..., None, :]) @ matrix.mT
        if units.group is None:
            cross = matrix @ sized[..., None]
        else:
            cross = group_sum(matrix * sized[..., None, :], units.group[..., None, :], units.groups)
    if (sparse := dual.indicators) is not None:
        mixed = vector([sparse.sums(stiffness * column) for column in columns]).reshape(*lanes, sparse.width, count)
        pulls = xp.concatenate([sparse.sums(pull), pulls], axis=-1)
        gram = xp.block([[sparse.gram(stiffness), mixed], [mixed.mT, gram]])
        grouped = sparse.sums(sized, units.group, units.groups).reshape(*lanes, units.groups, -1)
        cross = xp.concatenate([grouped.mT, cross], axis=-2)
    if dual.size_target is not None:
        size_gradient = size_gradient + dual.size_target
    size_step, response = divide(size_gradient, size_curvature), divide(cross, size_curvature[..., None, :])
    gradient = pad(dual.target - pulls, gram.shape[-1])
    return Moments(
        linear=_linear_part(dual, multiplier),
        totals=sums["totals"],
        raw_gradient=Multiplier(size_gradient, gradient),
        gradient=gradient - combine(size_step, cross.mT),
        curvature=gram - xp.matmul(cross, response.mT),
        scale=diagonal(gram),
        size_step=size_step,
        size_response=response,
        size_decrement=xp.vecdot(size_step, size_gradient),
        probed=vector(sums["probed"]),
        pull=pull,
    )


def _dots_by_name(**terms: list[tuple[Floats, Floats]]) -> dict[str, list[Floats]]:
    sums = iter(dots([pair for group in terms.values() for pair in group]))
    return {name: [next(sums) for _ in group] for name, group in terms.items()}
