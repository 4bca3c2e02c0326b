"""A design and an estimating function joined: θ in, a dual problem out.

The estimating function has a value for each row, and the dual needs a column with a value for each unit. The linear
map between them is the design's *reduction*. See "One problem" in docs/method.md for w, q, s and a.

θ may have a leading axis over lanes. Each of the model's arrays then has one too, of length one if the lanes share it.

A unit's *tilt* is z = η'u, and its *pull* a z / (1 + z) is what it loses of its share a. The *target* is the dual
problem's d. A *chart* is a change to coordinates in which a function of the parameters is itself a parameter.
"""

import dataclasses
from typing import NamedTuple, cast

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
from elsurvey.engine.columns import Dual, Indicators, Units, zero_multiplier
from elsurvey.engine.equations import Equations
from elsurvey.engine.lanes import map_columns
from elsurvey.engine.moments import moments
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import eliminate, linear_combination, matvec


@pytree
class Auxiliaries:
    """Calibration variables: indicator columns, and then dense ones. Either kind may be absent."""

    indicators: Indicators | None
    dense: Floats | None  # (columns, n)

    @property
    def indicator_count(self) -> int:
        """The number of indicator columns, which is where the dense ones begin."""
        return 0 if self.indicators is None else self.indicators.width

    @property
    def width(self) -> int:
        """The number of columns of both kinds."""
        dense_count = 0 if self.dense is None else self.dense.shape[-2]
        return self.indicator_count + dense_count

    def dot(self, coefficients: Floats) -> Floats:
        """The combination of the columns with these coefficients (width,), of shape (n,)."""
        parts = []
        if self.indicators is not None:
            parts.append(self.indicators.dot(coefficients[..., : self.indicator_count]))
        if self.dense is not None:
            parts.append(linear_combination(coefficients[..., self.indicator_count :], self.dense))
        return sum(parts[1:], parts[0])

    def sums(self, weights: Floats) -> Floats:
        """The sum of each column under these weights (n,), of shape (width,)."""
        parts = []
        if self.indicators is not None:
            parts.append(self.indicators.sums(weights))
        if self.dense is not None:
            parts.append(xp.vecdot(self.dense, weights[..., None, :]))
        lane_shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(part, (*lane_shape, part.shape[-1])) for part in parts], axis=-1)

    def dual(self, units: Units, target: Floats, *blocks: Floats) -> Dual:
        """The dual problem whose data columns are these variables and then the `blocks`. `target` covers them all."""
        if self.dense is not None:
            blocks = (self.dense, *blocks)
        return Dual(units, blocks, target, self.indicators)


@pytree
class MarginFit:
    """The linear map from a value for each row to its fit on the calibration variables, times the calibrated weight.

    The fit is by least squares, under the design weights.
    """

    variables: Auxiliaries
    design_weight: PerRow  # zero outside the domain, where g is zero
    inverse_gram: Matrices  # (Σ design weight × x x')⁻¹, over the whole sample
    weight: PerRow  # the calibrated weights

    def __call__(self, values: Floats) -> Floats:
        cross_products = self.variables.sums(self.design_weight * values)
        coefficients = xp.vecdot(self.inverse_gram, cross_products[..., None, :])
        return self.weight * self.variables.dot(coefficients)

    def transposed(self, values: PerRow) -> PerRow:
        """Apply the transposed map, in which the two weights change places."""
        transposed_fit = MarginFit(
            self.variables, design_weight=self.weight, inverse_gram=self.inverse_gram.mT, weight=self.design_weight
        )
        return transposed_fit(values)


@pytree
class Centring:
    """The linear map that removes from a column its part along each stratum's sample-size column.

    A column x becomes x − size × Σ share size x / Σ share size², where the sums run over the unit's stratum.
    """

    share: PerUnit
    size: PerUnit
    stratum: Ints | None  # of each unit; None when there is one
    strata: int = static()
    sized: PerUnit  # share × size
    squares: Floats  # Σ share × size² in each stratum

    @classmethod
    def of(cls, share: PerUnit, size: PerUnit, stratum: Ints | None, strata: int) -> "Centring":
        """Make the map, working out the products and sums that do not depend on the column."""
        sized = share * size
        return cls(share, size, stratum, strata, sized, squares=group_sum(sized * size, stratum, strata))

    def __call__(self, column: PerUnit) -> PerUnit:
        if self.stratum is None:
            coefficient = divide(xp.vecdot(self.sized, column)[..., None], self.squares)
            return column - self.size * coefficient
        cross_products = group_sum(self.sized * column, self.stratum, self.strata)
        return column - self.size * group_take(divide(cross_products, self.squares), self.stratum)

    def transposed(self, column: PerUnit) -> PerUnit:
        """Apply the transposed map, in which `size` and `sized` change places."""
        return dataclasses.replace(self, size=self.sized, sized=self.size)(column)


@pytree
class Reduction:
    """The linear map from a value for each row to a data column of u.

    It weights the values, takes away any fit on the calibration variables, sums within units, multiplies by q / a, and
    centres the result within strata if that is asked for.
    """

    weight: PerRow  # zero outside the domain
    unit: Ints | None  # each row's unit; None when each row is a unit
    gain: PerUnit  # q / a
    regression: MarginFit | None
    centring: Centring | None
    subunit: Ints | None = None  # each row's second-stage unit
    stand_in: Floats | None = None  # the share of the sample's total that each unit without rows takes

    def __call__(self, values: Floats) -> Floats:
        column: Floats
        if self.unit is None and self.regression is None:
            column = values * (self.weight * self.gain)
        else:
            column = values * self.weight
            if self.regression is not None:
                column = column - self.regression(values)
            if self.unit is not None:
                column = self._unit_totals(column, self.unit)
            column = column * self.gain
        return column if self.centring is None else self.centring(column)

    def _unit_totals(self, row_terms: PerRow, unit: Ints) -> PerUnit:
        """Sum the rows' terms within units, and within second-stage units. Units without rows get their share."""
        unit_count = self.gain.shape[-1]
        totals = group_sum(row_terms, unit, unit_count)
        if self.subunit is not None:
            totals = totals + group_sum(row_terms, self.subunit, unit_count)
        if self.stand_in is not None:
            totals = totals + self.stand_in * row_terms.sum(axis=-1, keepdims=True)
        return totals

    def transposed(self, pull: PerUnit) -> PerRow:
        """The row weights ω for which Σ ω × values is Σ pull × column, whatever the values.

        It applies the transpose of each step of the map, in reverse order.
        """
        if self.centring is not None:
            pull = self.centring.transposed(pull)
        pull = pull * self.gain

        row_pull = pull
        if self.unit is not None:
            row_pull = group_take(pull, self.unit)
            if self.subunit is not None:
                row_pull = row_pull + group_take(pull, self.subunit)
            if self.stand_in is not None:
                row_pull = row_pull + xp.vecdot(self.stand_in, pull)[..., None]

        row_weights: PerRow = row_pull * self.weight
        if self.regression is None:
            return row_weights
        return row_weights - self.regression.transposed(row_pull)


@pytree
class ReplicateReduction:
    """The linear map from a value for each row to a data column of u, for a design of replicate weights.

    Each replicate stands for one or two units. A unit's entry is its gain times the change that its replicate makes in
    the weighted total. See the last row of the table under "The default" in docs/method.md.
    """

    weight: PerRow
    change: Floats  # (rows, replicates): the replicate weights less the main ones
    replicate: Ints  # of each unit
    gain: PerUnit

    def __call__(self, values: Floats) -> Floats:
        changes_in_total = (values[..., None, :] @ self.change)[..., 0, :]
        return group_take(changes_in_total, self.replicate) * self.gain

    def transposed(self, pull: PerUnit) -> PerRow:
        """The row weights ω for which Σ ω × values is Σ pull × column, whatever the values."""
        replicate_pull = group_sum(pull * self.gain, self.replicate, self.change.shape[-1])
        return matvec(self.change, replicate_pull)


@pytree
class Model:
    """A sample's design and an estimating function: all that is needed to find the deviance at any θ."""

    units: Units
    margins: Auxiliaries  # the calibration columns q f / a
    # None when the equations give the units' columns themselves, and all of Ĝ as their constant.
    reduction: Reduction | ReplicateReduction | None
    equations: Equations
    chart: Chart | None = None  # if given, θ is in its coordinates, and `locate` gives those of the equations

    @property
    def needs_autodiff(self) -> bool:
        """Whether the model's steps must be compiled, and so cannot take an axis over lanes."""
        return self.chart is not None or self.equations.needs_autodiff

    def locate(self, theta: Floats) -> Floats:
        """The point θ in the equations' coordinates. Without a chart that is θ itself."""
        return theta if self.chart is None else self.chart.locate(theta)

    def reduce(self, rows: Floats) -> Floats:
        """Turn values of shape (k, rows) into k data columns of u, of shape (k, n)."""
        if self.reduction is None:
            return rows
        return map_columns(self.reduction.__call__, rows)

    def row_weights(self, pull: Floats) -> Floats:
        """The rows' weights after the units are tilted: the ω for which Σ ω g + constant is d − Σ pull × u."""
        if self.reduction is None:
            return -pull
        return self.reduction.weight - self.reduction.transposed(pull)

    def dual(self, theta: Floats) -> Dual:
        """The dual problem at θ, in the equations' coordinates. Its d is zero for the margins, and then Ĝ(θ)."""
        rows = self.equations.rows(theta)
        target = cast(Floats, self.equations.constant(theta))
        if self.reduction is not None:
            target = target + matvec(rows, self.reduction.weight)
        if self.margins.width:
            margin_target = np.zeros((*theta.shape[:-1], self.margins.width))
            target = xp.concatenate([margin_target, target], axis=-1)
        return self.margins.dual(self.units, target, self.reduce(rows))


class Linearisation(NamedTuple):
    """The terms of the approximation r ≈ Ĝ' V⁻¹ Ĝ, which holds near the estimate."""

    variance: Floats  # (m, m): V
    scale: Floats  # (m,): the columns' sums of squares, against which V may count as zero
    jacobian: Matrices  # (m, p): of Ĝ
    margin_fit: Floats | None  # (margins, m): the coefficients of the columns on the margins
    margin_rank: Numbers  # the number of independent margins


def linearise(model: Model, theta: Floats) -> Linearisation:
    """Find the linearised variance of Ĝ at θ, and its Jacobian.

    V is Σ a e e', where e is the residual of g's columns of u on the sample-size columns and the margins.
    """
    theta = model.locate(theta)
    dual = model.dual(theta)
    # At η = 0 the curvature is Σ a u u', with the sample-size columns already eliminated.
    local = moments(dual, zero_multiplier(dual))
    of_margins = slice(model.margins.width)
    of_g = slice(model.margins.width, None)
    cross = local.curvature[..., of_margins, of_g]
    on_margins = eliminate(local.curvature[..., of_margins, of_margins], cross, local.scale[..., of_margins])
    variance = local.curvature[..., of_g, of_g] - cross.mT @ on_margins.solution

    # Without a reduction, all of Ĝ is in the equations' constant, so their rows get no weight.
    reduction = model.reduction
    weights = np.zeros(model.units.share.shape) if reduction is None else reduction.weight
    zero_beta = np.zeros(variance.shape[:-1])
    jacobian = model.equations.derivatives(theta, zero_beta, weights).jacobian
    if model.chart is not None:
        jacobian = jacobian @ model.chart.jacobian(theta)

    return Linearisation(
        variance=variance,
        scale=local.scale[..., of_g],
        jacobian=jacobian,
        margin_fit=on_margins.solution,
        margin_rank=on_margins.independent.sum(axis=-1),
    )


def residual_columns(model: Model, theta: Floats) -> Floats:
    """The estimating function's columns of u at θ, less their fit on the margins, of shape (m, n)."""
    columns = model.dual(model.locate(theta)).blocks[-1]
    if not model.margins.width:
        return columns
    coefficients = linearise(model, theta).margin_fit
    assert coefficients is not None
    return columns - map_columns(model.margins.dot, coefficients.mT)
