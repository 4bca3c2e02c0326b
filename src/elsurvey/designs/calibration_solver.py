"""The search for weights that meet the margins, and the reason when there are none.

See "Calibration" in docs/designs.md.

The *target* is the margins' known totals.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from elsurvey.designs.adjustment import adjustments
from elsurvey.designs.auxiliaries import absolute, scaled
from elsurvey.designs.constraints import Constraints, whitened, worst_miss
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Mask, Matrices, PerRow, divide, pad
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp

# A margin is met if it is missed by no more than this share.
MET = 1e-10
# Published weights are rounded, so a margin that the strata already fix may be missed by this much and be mended.
ROUNDED = 1e-6
# Weights that are out by more than this factor are on another scale, and are brought to the margins' first.
_OTHER_SCALE = 10


class MarginEquations(NamedTuple):
    """The margins in two forms: as they were declared, for checks and messages, and whitened, for the solve."""

    declared: Constraints
    variables: Auxiliaries  # whitened
    target: Floats  # of the whitened variables
    inverse_gram: Matrices | None = None  # of the whitened variables under the starting weights, if known

    @classmethod
    def of(cls, constraints: Constraints, weight: PerRow) -> "MarginEquations":
        """Whiten the constraints under `weight`."""
        variables, target = whitened(constraints.variables, constraints.target, weight)
        return cls(constraints, variables, target)


class Solution(NamedTuple):
    """The calibrated weights of each sample."""

    weight: PerRow  # padded, and zero in a sample that does not meet the margins
    is_met: Mask  # for each sample, whether it meets them
    keeps_sizes: Mask  # for each sample, whether it was calibrated as units, which keeps any fixed sample sizes


def calibrate_rows(
    weight: PerRow,
    variables: Auxiliaries,
    target: Floats,
    distance: str = "likelihood",
    inverse: Matrices | None = None,
) -> PerRow:
    """Return weights with Σ w x = target, or zeros where there are none.

    Each row counts in the distance by its weight, and the strata are not constrained. `inverse` is that of Σ w x x'.
    """
    return _adjusted_or_zero(weight, adjustments(weight, variables, target, distance, inverse=inverse))


def _calibrate_units(sample: Sample, weight: PerRow, variables: Auxiliaries, target: Floats) -> PerRow:
    """Return the likelihood's masses under Σ w x = target, for a sample whose rows are its units, or else zeros.

    Each row counts once in the distance, and every stratum keeps its sample size if that is fixed.
    """
    is_drawn = np.ones((1, sample.rows), bool) if sample.is_drawn is None else sample.is_drawn
    row_counts = pad(is_drawn.astype(float), weight.shape[-1])
    centring = sample.centring
    strata = (centring.stratum, centring.strata) if sample.has_fixed_size else None
    factors = adjustments(row_counts, scaled(variables, weight), target, "likelihood", strata=strata)
    return _adjusted_or_zero(weight, factors)


def _adjusted_or_zero(weight: PerRow, factors: PerRow) -> PerRow:
    """Return w F, or zero where the factor F is not finite, as it is in a sample whose solve failed."""
    return xp.where(xp.isfinite(factors), weight * factors, 0)


def scale_of_margins(constraints: Constraints, weight: PerRow, population_size: float | None) -> Floats:
    """Return the factor by which the weights fall short of the margins, of shape (samples, 1).

    It is taken from the population's size if that is known, and else is the median over the known totals.
    """
    if population_size is not None and population_size > 0:
        ratio = divide(population_size, weight.sum(axis=-1))
    else:
        totals = constraints.variables.sums(weight)
        absolute_totals = absolute(constraints.variables).sums(weight)
        # A total whose terms cancel says nothing about the scale.
        is_usable = (totals * constraints.target > 0) & (xp.abs(totals) > 0.5 * absolute_totals)
        ratios = xp.where(is_usable, divide(constraints.target, totals), np.nan)
        ratio = xp.nanmedian(xp.where(is_usable.any(axis=-1, keepdims=True), ratios, 1), axis=-1)
    return xp.where(ratio > 0, ratio, 1)[:, None]


@dataclass(frozen=True, eq=False)
class Solver:
    """Calibrates the weights of a sample or a batch under one distance."""

    sample: Sample
    distance: str
    margin_scale: Floats  # from `scale_of_margins`

    def starting_weights(self) -> PerRow:
        """Return the padded design weights, brought to the margins' scale if they are far from it."""
        is_far = (self.margin_scale > _OTHER_SCALE) | (self.margin_scale < 1 / _OTHER_SCALE)
        weight = pad(self.sample.weight, self.sample.padded_rows)
        if any_or_traced(is_far):
            return weight * xp.where(is_far, self.margin_scale, 1)
        return weight

    def solve(self, equations: MarginEquations) -> Solution:
        """Find weights that meet the margins. Each sample takes those of the first attempt that does.

        If rows are units and the distance is the likelihood's, two attempts keep the strata's sizes: one from the
        starting weights, and one from weights on exactly the margins' scale. The last attempt leaves the sizes free.
        A kernel makes only the first attempt.
        """
        sample = self.sample
        constraints, variables, target, inverse_gram = equations
        start = self.starting_weights()
        rescaled = pad(sample.weight, sample.padded_rows) * self.margin_scale
        by_rows = partial(calibrate_rows, start, variables, target, self.distance, inverse_gram)
        attempts = [by_rows]
        if sample.rows_are_units and self.distance == "likelihood":
            by_units = [partial(_calibrate_units, sample, weight, variables, target) for weight in (start, rescaled)]
            attempts = [*by_units, by_rows]

        weight = np.zeros(start.shape)
        is_met = np.zeros(1, bool)
        keeps_sizes = np.zeros(1, bool)
        for attempt in attempts:
            trial = attempt()
            miss = worst_miss(constraints, trial, start)
            is_rounded = (miss > MET) & (miss < ROUNDED)
            if any_on_host(is_rounded):
                trial = xp.where(is_rounded[:, None], calibrate_rows(trial, variables, target, self.distance), trial)
                miss = worst_miss(constraints, trial, start)

            weight = xp.where((~is_met & (miss <= MET))[:, None], trial, weight)
            is_met = is_met | (miss <= MET)
            if attempt is not by_rows:
                keeps_sizes = is_met
            if not any_on_host(~is_met & sample.valid):
                break
        return Solution(weight, is_met, keeps_sizes)

    def explain_failure(self, constraints: Constraints) -> str:
        """Write the error for a single sample that cannot meet its margins."""
        culprit, met_before = self._first_unmet_margin(constraints)
        scale_note = ""
        margin_scale = self.margin_scale[0, 0]
        if not 0.5 < margin_scale < 2:
            scale_note = (
                f"The weights are on another scale than the margins: they sum to {self.sample.weight.sum():,.6g}, "
                f"and the margins ask for about {margin_scale:.3g} times that. Rescaling them was not enough. "
            )
        contradiction = ", or contradicts the other margins" if met_before else ""
        return (
            f"{scale_note}No positive weights meet the margin '{constraints.labels[culprit]}': it lies outside what "
            f"the sample can reach{contradiction}. Check it, or drop it."
        )

    def _first_unmet_margin(self, constraints: Constraints) -> tuple[int, int]:
        """Bisect for the first margin that cannot be met together with those before it.

        The margins are ordered by (Σ w x − target)² / Σ (w x)², so those that the starting weights nearly meet come
        first, and the blame falls on one that is far from the sample. Return its column, and the number of margins
        before it.
        """
        weight = self.starting_weights()
        variables = constraints.variables
        squared = Auxiliaries(variables.indicators, None if variables.dense is None else variables.dense**2)
        squared_lengths = squared.sums(weight**2)[0]
        gaps = (variables.sums(weight) - constraints.target)[0]
        order = np.argsort(divide(gaps**2, squared_lengths), kind="stable")

        feasible_count = 0
        infeasible_count = len(constraints.labels)
        while infeasible_count - feasible_count > 1:
            count = (feasible_count + infeasible_count) // 2
            first_margins = _only_margins(constraints, kept=np.argsort(order) < count)
            if self.solve(MarginEquations.of(first_margins, weight)).is_met[0]:
                feasible_count = count
            else:
                infeasible_count = count
        return order[feasible_count], feasible_count


def _only_margins(constraints: Constraints, kept: Mask) -> Constraints:
    """Return the constraints with zeros for the columns and the targets that are not `kept`."""
    indicators = constraints.variables.indicators
    if indicators is not None:
        indicators = dataclasses.replace(indicators, value=indicators.value * kept[indicators.index])
    dense = constraints.variables.dense
    if dense is not None:
        dense = dense * kept[constraints.variables.indicator_count :, None]
    return constraints._replace(variables=Auxiliaries(indicators, dense), target=constraints.target * kept)
