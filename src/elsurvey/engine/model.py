"""A design and an estimating function joined: θ in, a dual problem out.

θ may have a leading axis over lanes. Each of the model's arrays then has one too, of length one if the lanes share it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import (
    Floats,
    Ints,
    Matrices,
    Numbers,
    PerRow,
    PerUnit,
    divide,
    group_sum,
    group_take,
    pytree,
    static,
)
from elsurvey.engine.chart import Chart
from elsurvey.engine.columns import Dual, Indicators, Units, moments, zero_multiplier
from elsurvey.engine.equations import Equations
from elsurvey.engine.lanes import map_columns
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import combine, eliminate, matvec


@pytree
class Auxiliaries:
    """Calibration variables: indicator columns, then dense ones."""

    indicators: Indicators | None
    dense: Floats | None  # (columns, n)

    @property
    def split(self) -> int:
        return 0 if self.indicators is None else self.indicators.width

    @property
    def width(self) -> int:
        return self.split + (0 if self.dense is None else self.dense.shape[-2])

    def dot(self, coefficients: Floats) -> Floats:
        parts = [] if self.indicators is None else [self.indicators.dot(coefficients[..., : self.split])]
        if self.dense is not None:
            parts.append(combine(coefficients[..., self.split :], self.dense))
        return sum(parts[1:], parts[0])

    def sums(self, weights: Floats) -> Floats:
        parts = [] if self.indicators is None else [self.indicators.sums(weights)]
        if self.dense is not None:
            parts.append(xp.vecdot(self.dense, weights[..., None, :]))
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)

    def dual(self, units: Units, target: Floats, *blocks: Floats) -> Dual:
        return Dual(units, blocks if self.dense is None else (self.dense, *blocks), target, self.indicators)


@pytree
class MarginFit:
    """The least-squares fit on the calibration variables, times the calibrated weights."""

    variables: Auxiliaries
    design_weight: PerRow  # zero outside the domain, where g is zero
    inverse_gram: Matrices
    weight: PerRow

    def __call__(self, values: Floats) -> Floats:
        coefficients = xp.vecdot(self.inverse_gram, self.variables.sums(self.design_weight * values)[..., None, :])
        return self.weight * self.variables.dot(coefficients)

    def transposed(self, values: PerRow) -> PerRow:
        """The transposed map, in which the two weights change places."""
        return MarginFit(self.variables, self.weight, self.inverse_gram.mT, self.design_weight)(values)


@pytree
class Centring:
    """Removes from a column its part along each stratum's sample-size column."""

    share: PerUnit
    size: PerUnit
    stratum: Ints | None
    strata: int = static()
    sized: PerUnit  # share × size
    squares: Floats  # Σ share × size² in each stratum

    @classmethod
    def of(cls, share: PerUnit, size: PerUnit, stratum: Ints | None, strata: int) -> "Centring":
        return cls(share, size, stratum, strata, sized := share * size, group_sum(sized * size, stratum, strata))

    def __call__(self, column: PerUnit) -> PerUnit:
        if self.stratum is None:
            return column - self.size * divide(xp.vecdot(self.sized, column)[..., None], self.squares)
        sums = group_sum(self.sized * column, self.stratum, self.strata)
        return column - self.size * group_take(divide(sums, self.squares), self.stratum)

    def transposed(self, column: PerUnit) -> PerUnit:
        """The transposed map, in which `size` and `sized` change places."""
        return dataclasses.replace(self, size=self.sized, sized=self.size)(column)


@pytree
class Reduction:
    """The linear map from a value for each row to a data column of u."""

    weight: PerRow  # zero outside the domain
    unit: Ints | None  # None when each row is a unit
    gain: PerUnit  # q / a
    regression: MarginFit | None
    centring: Centring | None
    subunit: Ints | None = None  # each row's second-stage unit
    stand_in: Floats | None = None  # the share of the sample's total that each unit without rows takes

    def __call__(self, values: Floats) -> Floats:
        if self.unit is None and self.regression is None:
            column: Floats = values * (self.weight * self.gain)
        else:
            column = values * self.weight
            if self.regression is not None:
                column = column - self.regression(values)
            if self.unit is not None:
                terms, column = column, group_sum(column, self.unit, self.gain.shape[-1])
                if self.subunit is not None:
                    column = column + group_sum(terms, self.subunit, self.gain.shape[-1])
                if self.stand_in is not None:
                    column = column + self.stand_in * terms.sum(axis=-1, keepdims=True)
            column = column * self.gain
        return column if self.centring is None else self.centring(column)

    def transposed(self, pull: PerUnit) -> PerRow:
        """The row weights ω for which Σ ω × values is Σ pull × column, whatever the values."""
        if self.centring is not None:
            pull = self.centring.transposed(pull)
        pull = pull * self.gain
        of_rows = pull
        if self.unit is not None:
            of_rows = group_take(pull, self.unit)
            if self.subunit is not None:
                of_rows = of_rows + group_take(pull, self.subunit)
            if self.stand_in is not None:
                of_rows = of_rows + xp.vecdot(self.stand_in, pull)[..., None]
        weights: PerRow = of_rows * self.weight
        return weights if self.regression is None else weights - self.regression.transposed(of_rows)


@pytree
class ReplicateReduction:
    """The same map for replicate weights: the change in the weighted total, spread over each replicate's units."""

    weight: PerRow
    change: Floats  # (rows, replicates): the replicate weights less the main ones
    replicate: Ints  # of each unit
    gain: PerUnit

    def __call__(self, values: Floats) -> Floats:
        return group_take((values[..., None, :] @ self.change)[..., 0, :], self.replicate) * self.gain

    def transposed(self, pull: PerUnit) -> PerRow:
        """The row weights ω for which Σ ω × values is Σ pull × column, whatever the values."""
        return matvec(self.change, group_sum(pull * self.gain, self.replicate, self.change.shape[-1]))


@pytree
class Model:
    """Everything that a solve needs."""

    units: Units
    margins: Auxiliaries  # the columns q f / a
    reduction: (
        Reduction | ReplicateReduction | None
    )  # None when the equations give unit columns, and all of Ĝ as their constant
    equations: Equations
    chart: Chart | None = None  # if given, θ is in its coordinates, and `locate` gives those of the equations

    @property
    def needs_autodiff(self) -> bool:
        """Whether its steps must be compiled, and so cannot take an axis over lanes."""
        return self.chart is not None or self.equations.needs_autodiff

    def locate(self, theta: Floats) -> Floats:
        return theta if self.chart is None else self.chart.locate(theta)

    def reduce(self, rows: Floats) -> Floats:
        return rows if self.reduction is None else map_columns(self.reduction.__call__, rows)

    def row_weights(self, pull: Floats) -> Floats:
        """The ω for which Σ ω g + constant is d − Σ pull × u."""
        if self.reduction is None:
            return -pull
        return self.reduction.weight - self.reduction.transposed(pull)

    def dual(self, theta: Floats) -> Dual:
        rows = self.equations.rows(theta)
        total: Any = self.equations.constant(theta)
        if self.reduction is not None:
            total = total + matvec(rows, self.reduction.weight)
        if self.margins.width:
            total = xp.concatenate([np.zeros((*theta.shape[:-1], self.margins.width)), total], axis=-1)
        return self.margins.dual(self.units, total, self.reduce(rows))


class Linearisation(NamedTuple):
    variance: Floats  # V
    scale: Floats  # the columns' sums of squares, against which V may count as zero
    jacobian: Matrices  # of Ĝ
    margin_fit: Floats | None  # the coefficients of the columns on the margins
    margin_rank: Numbers


def linearise(model: Model, theta: Floats) -> Linearisation:
    """The terms of r ≈ Ĝ' V⁻¹ Ĝ."""
    theta = model.locate(theta)
    dual = model.dual(theta)
    local = moments(dual, zero_multiplier(dual))
    margins, data = slice(model.margins.width), slice(model.margins.width, None)
    cross = local.curvature[..., margins, data]
    fit, _, independent = eliminate(local.curvature[..., margins, margins], cross, local.scale[..., margins])
    variance = local.curvature[..., data, data] - cross.mT @ fit
    weights = np.zeros(model.units.share.shape) if model.reduction is None else model.reduction.weight
    jacobian = model.equations.derivatives(theta, np.zeros(variance.shape[:-1]), weights).jacobian
    if model.chart is not None:
        jacobian = jacobian @ model.chart.jacobian(theta)
    return Linearisation(variance, local.scale[..., data], jacobian, fit, independent.sum(axis=-1))


def residual_columns(model: Model, theta: Floats) -> Floats:
    """The last columns of u, less their fit on the margins."""
    columns = model.dual(model.locate(theta)).blocks[-1]
    if not model.margins.width:
        return columns
    fit = linearise(model, theta).margin_fit
    assert fit is not None
    return columns - map_columns(model.margins.dot, fit.mT)
