"""The data of one dual problem, and the single pass over it that a Newton step needs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from elsurvey.engine.arrays import Array, divide, group_sum, group_take, pytree, static
from elsurvey.engine.numerics import combine, diagonal, fused_sums, inner, log

# Beyond this many columns a matrix product beats one loop with an accumulator for each pair.
_FUSED_COLUMNS = 5


@pytree
class Units:
    """The sampling units. The sample-size columns are one vector and a label, never a matrix."""

    share: Array  # a; zero for padding and certainty units
    size: Array  # s / a
    group: Array | None  # which sample-size column; None when there is one
    groups: int = static()


@pytree
class Indicators:
    """Columns with one entry a row in each block, as the categories of a variable have."""

    index: Array  # (blocks, n): the column that holds the entry
    value: Array  # (blocks, n)
    width: int = static()

    def dot(self, coefficients: Array) -> Array:
        blocks = range(self.index.shape[-2])
        return sum(group_take(coefficients, self.index[..., j, :]) * self.value[..., j, :] for j in blocks)

    def sums(self, weights: Array, group: Array | None = None, groups: int = 1) -> Array:
        """The weighted sum of each column; with `group`, of each column in each group, flattened."""
        offset = 0 if group is None else group * self.width
        return sum(
            group_sum(weights * self.value[..., j, :], offset + self.index[..., j, :], groups * self.width)
            for j in range(self.index.shape[-2])
        )

    def gram(self, weights: Array) -> Array:
        blocks = range(self.index.shape[-2])
        flat: Array = sum(self.sums(weights * self.value[..., j, :], self.index[..., j, :], self.width) for j in blocks)
        return flat.reshape(*flat.shape[:-1], self.width, self.width)


@pytree
class Dual:
    """Maximise η'd + Σ a [log(1 + η'u) − η'u]. The data columns of u are the indicators, then the blocks."""

    units: Units
    blocks: tuple[Array, ...]  # each (columns, n)
    target: Array  # d for the data columns
    indicators: Indicators | None = None
    size_target: Array | None = None  # d for the sample-size columns, which is zero but in a bootstrap


class Multiplier(NamedTuple):
    size: Array
    data: Array


class Moments(NamedTuple):
    """The objective near a multiplier, with the sample-size columns eliminated."""

    linear: Array  # η'd
    totals: list[Array]  # with z = η'u: Σ a [log(1 + z) − z], or under `escape` Σ a z and Σ a min(z, 0)
    raw_gradient: Multiplier  # before the elimination
    gradient: Array
    curvature: Array  # minus the Hessian
    scale: Array  # its diagonal before the elimination
    size_step: Array  # Newton's step for the sample-size multipliers, were the others to stay
    size_response: Array  # (columns, groups): how that step falls as the others move
    size_decrement: Array
    probed: Array  # Σ pull × probe, for each probe


def zero_multiplier(dual: Dual) -> Multiplier:
    return Multiplier(jnp.zeros(dual.units.groups), jnp.zeros_like(dual.target))


def tilt(dual: Dual, multiplier: Multiplier) -> Array:
    """η'u for each unit."""
    total = group_take(multiplier.size, dual.units.group) * dual.units.size
    start = 0
    if dual.indicators is not None:
        start = dual.indicators.width
        total = total + dual.indicators.dot(multiplier.data[:start])
    for block in dual.blocks:
        total = total + combine(multiplier.data[start : start + len(block)], block)
        start += len(block)
    return total


def objective(dual: Dual, multiplier: Multiplier) -> Array:
    """The dual's value alone."""
    z = tilt(dual, multiplier)
    # XLA vectorises the loop for two sums, but not for one.
    logs, tilts = fused_sums([dual.units.share * log(1 + z), dual.units.share * z])
    return _linear_part(dual, multiplier) + logs - tilts


def _linear_part(dual: Dual, multiplier: Multiplier) -> Array:
    linear = inner(multiplier.data, dual.target)
    return linear if dual.size_target is None else linear + inner(multiplier.size, dual.size_target)


def moments(
    dual: Dual, multiplier: Multiplier, extra: Array | None = None, probes: Sequence[Array] = (), escape: bool = False
) -> Moments:
    """One pass over the units. The results are NaN where some 1 + η'u is not positive.

    `extra` columns join the gradient and curvature without entering η'u. `probes` are summed against the pull
    a z / (1 + z). With `escape`, the two sums that show a problem to be unbounded replace the dear logarithm.
    """
    units, z = dual.units, tilt(dual, multiplier)
    inverse = jnp.where(z > -1, 1 / (1 + z), jnp.nan) if escape else 1 / (1 + z)
    pull, stiffness = units.share * z * inverse, units.share * inverse * inverse
    blocks = dual.blocks if extra is None else (*dual.blocks, extra)
    count = sum(len(block) for block in blocks)
    own = count if extra is None else count - len(extra)
    sized = stiffness * units.size

    totals = [z, jnp.minimum(z, 0)] if escape else [log(1 + z) - z]
    terms = {"totals": [units.share * term for term in totals], "probed": [pull * probe for probe in probes]}
    size_terms = [pull * units.size, sized * units.size]
    if count <= _FUSED_COLUMNS:
        columns = [row for block in blocks for row in block]
        pairs = [(j, k) for j in range(count) for k in range(j + 1)]
        terms["pulls"] = [pull * column for column in columns[:own]]
        terms["gram"] = [stiffness * columns[j] * columns[k] for j, k in pairs]
        size_terms += [sized * column for column in columns]
        if units.group is None:
            terms["size"] = size_terms
        sums = _sum_named(terms)
        pulls = jnp.array(sums["pulls"])
        entries = dict(zip(pairs, sums["gram"]))
        gram = jnp.array([entries[max(j, k), min(j, k)] for j in range(count) for k in range(count)])
        gram = gram.reshape(count, count)
        if units.group is None:
            by_group = jnp.stack(sums["size"])[:, None]
        else:
            by_group = group_sum(jnp.stack(size_terms), units.group, units.groups)
    else:
        sums = _sum_named(terms)
        matrix = jnp.concatenate(blocks)
        pulls, gram = matrix[:own] @ pull, (matrix * stiffness[None, :]) @ matrix.T
        stacked = jnp.concatenate([jnp.stack(size_terms), matrix * sized[None, :]])
        by_group = group_sum(stacked, units.group, units.groups)
    size_gradient, size_curvature, cross = -by_group[0], by_group[1], by_group[2:]

    if (sparse := dual.indicators) is not None:
        mixed = jnp.array([sparse.sums(stiffness * row) for block in blocks for row in block])
        mixed = mixed.reshape(count, sparse.width)
        pulls = jnp.concatenate([sparse.sums(pull), pulls])
        gram = jnp.block([[sparse.gram(stiffness), mixed.T], [mixed, gram]])
        cross = jnp.concatenate([sparse.sums(sized, units.group, units.groups).reshape(units.groups, -1).T, cross])

    if dual.size_target is not None:
        size_gradient = size_gradient + dual.size_target
    size_step, response = divide(size_gradient, size_curvature), divide(cross, size_curvature[None, :])
    gradient = jnp.concatenate([dual.target - pulls, jnp.zeros(count - own)])
    return Moments(
        linear=_linear_part(dual, multiplier),
        totals=sums["totals"],
        raw_gradient=Multiplier(size_gradient, gradient),
        gradient=gradient - combine(size_step, cross.T),
        curvature=gram - (cross * response.T if units.groups == 1 else cross @ response.T),
        scale=diagonal(gram),
        size_step=size_step,
        size_response=response,
        size_decrement=inner(size_step, size_gradient),
        probed=jnp.array(sums["probed"]),
    )


def _sum_named(terms: dict[str, list[Array]]) -> dict[str, list[Array]]:
    sums = iter(fused_sums([term for group in terms.values() for term in group]))
    return {name: [next(sums) for _ in group] for name, group in terms.items()}
