"""Calibrated weights. By default they are the masses of the likelihood under the margins."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from elsurvey.designs.adjustment import DISTANCES, adjustments
from elsurvey.designs.auxiliaries import gram_inverse, scaled
from elsurvey.designs.constraints import Constraints, constraints_of, miss, whitened
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Calibration, Sample
from elsurvey.engine.arrays import Floats, Mask, Matrices, PerRow, divide, group_sum, group_take, pad
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.tables.margins import SIZE, Margin

_MET = 1e-10
# Published weights are rounded, so a margin that the strata already fix may be missed by this much and be mended.
_ROUNDED = 1e-6
_PUBLISHED = 2e-5
# Weights that are out by more than this factor are on another scale, and are brought to the margins' first.
_OTHER_SCALE = 10


def calibrate_rows(
    weight: PerRow,
    variables: Auxiliaries,
    target: Floats,
    distance: str = "likelihood",
    inverse: Matrices | None = None,
) -> PerRow:
    """Each row counts by its weight, and there are no stratum columns. The weights are zero where it fails."""
    return _adjusted(weight, adjustments(weight, variables, target, distance, inverse=inverse))


def _adjusted(weight: PerRow, factors: PerRow) -> PerRow:
    return xp.where(xp.isfinite(factors), weight * factors, 0)


def _calibrate_units(sample: Sample, weight: PerRow, variables: Auxiliaries, target: Floats) -> PerRow:
    """Each row is a unit, and every stratum keeps its sample size if that is fixed."""
    is_drawn = np.ones((1, sample.rows), bool) if sample.is_drawn is None else sample.is_drawn
    present = pad(is_drawn.astype(float), weight.shape[-1])
    centring = sample.centring
    strata = (centring.stratum, centring.strata) if sample.has_fixed_size else None
    return _adjusted(weight, adjustments(present, scaled(variables, weight), target, "likelihood", strata=strata))


@dataclass(frozen=True, eq=False)
class _Solver:
    sample: Sample
    distance: str
    ratio: Floats  # (samples, 1): of the margins to their estimates

    @property
    def start(self) -> PerRow:
        far = (self.ratio > _OTHER_SCALE) | (self.ratio < 1 / _OTHER_SCALE)
        weight = pad(self.sample.weight, self.sample.padded_rows)
        return weight * xp.where(far, self.ratio, 1) if any_or_traced(far) else weight

    def solve(
        self, constraints: Constraints, variables: Auxiliaries, target: Floats, inverse: Matrices | None = None
    ) -> tuple[PerRow, Mask, Mask]:
        """The weights, where they meet the margins, and where they keep the strata's sizes.

        Each way is tried on the samples that those before it left.
        """
        sample, start = self.sample, self.start
        rescaled = pad(sample.weight, sample.padded_rows) * self.ratio
        ways = [partial(calibrate_rows, start, variables, target, self.distance, inverse)]
        if sample.rows_are_units and self.distance == "likelihood":
            ways[:0] = [partial(_calibrate_units, sample, own, variables, target) for own in (start, rescaled)]
        weight, met, keeps_sizes = np.zeros(start.shape), np.zeros(1, bool), np.zeros(1, bool)
        for way in ways:
            found = way()
            distance = miss(constraints, found, start)
            if any_on_host(rounded := (distance > _MET) & (distance < _ROUNDED)):
                found = xp.where(rounded[:, None], calibrate_rows(found, variables, target, self.distance), found)
                distance = miss(constraints, found, start)
            weight = xp.where((~met & (distance <= _MET))[:, None], found, weight)
            met = met | (distance <= _MET)
            keeps_sizes = keeps_sizes if way is ways[-1] else met
            if not any_on_host(~met & sample.valid):
                break
        return weight, met, keeps_sizes

    def explain(self, constraints: Constraints) -> str:
        """Bisect for the first margin that cannot be met with those before it, taking the least far-fetched first."""
        weight, sparse, dense = self.start, constraints.variables.indicators, constraints.variables.dense
        lengths = Auxiliaries(sparse, None if dense is None else dense**2).sums(weight**2)[0]
        gaps = (constraints.variables.sums(weight) - constraints.target)[0]
        order = np.argsort(divide(gaps**2, lengths), kind="stable")
        feasible, infeasible = 0, len(constraints.labels)
        while infeasible - feasible > 1:
            count = (feasible + infeasible) // 2
            kept = np.argsort(order) < count
            variables = Auxiliaries(
                None if sparse is None else dataclasses.replace(sparse, value=sparse.value * kept[sparse.index]),
                None if dense is None else dense * kept[constraints.variables.split :, None],
            )
            part = constraints._replace(variables=variables, target=constraints.target * kept)
            _, met, _ = self.solve(part, *whitened(variables, part.target, weight))
            feasible, infeasible = (count, infeasible) if met[0] else (feasible, count)
        scale = ""
        if not 0.5 < (ratio := self.ratio[0, 0]) < 2:
            scale = (
                f"The weights are on another scale than the margins: they sum to {self.sample.weight.sum():,.6g}, "
                f"and the margins ask for about {ratio:.3g} times that. Rescaling them was not enough. "
            )
        return (
            f"{scale}No positive weights meet the margin '{constraints.labels[order[feasible]]}': it lies outside what "
            f"the sample can reach{', or contradicts the other margins' if feasible else ''}. Check it, or drop it."
        )


def _ratio(constraints: Constraints, weight: PerRow, size: float | None) -> Floats:
    """By what factor the weights fall short: of the population's size, or else of the typical total."""
    if size is not None and size > 0:
        ratio = divide(size, weight.sum(axis=-1))
    else:
        variables = constraints.variables
        totals = variables.sums(weight)
        absolute = Auxiliaries(variables.indicators, None if variables.dense is None else xp.abs(variables.dense)).sums(
            weight
        )
        # A total whose terms cancel says nothing about the scale.
        usable = (totals * constraints.target > 0) & (xp.abs(totals) > 0.5 * absolute)
        ratios = xp.where(usable, divide(constraints.target, totals), np.nan)
        ratio = xp.nanmedian(xp.where(usable.any(axis=-1, keepdims=True), ratios, 1), axis=-1)
    return xp.where(ratio > 0, ratio, 1)[:, None]


def _calibrated_elsewhere(sample: Sample, constraints: Constraints, weight: PerRow) -> Mask:
    """Weights that meet the margins already. Those that are equal in each stratum do so by design or by chance."""
    stratum, strata = sample.centring.stratum, sample.centring.strata
    mean = divide(group_sum(weight, stratum, strata), group_sum(weight != 0, stratum, strata))
    unequal = xp.any((weight != 0) & (xp.abs(weight - group_take(mean, stratum)) > _ROUNDED * weight), axis=-1)
    return unequal & (miss(constraints, weight, weight) < _PUBLISHED) if any_or_traced(unequal) else unequal


def known_size(margins: list[Margin]) -> float | None:
    """The population's size, if a margin gives it."""
    sizes = [sum(m.known) for m in margins if m.labels == (SIZE,) or (m.kind == "counts" and m.values.min() >= 0)]
    return sizes[0] if sizes else None


def calibrate(sample: Sample, margins: list[Margin], distance: str = "likelihood") -> Sample:
    return calibrate_to(sample, margins, distance, known_size(margins))


def calibrate_to(sample: Sample, margins: list[Margin], distance: str, size: float | None) -> Sample:
    """Refuses margins that a single sample cannot meet, and marks such a sample of a batch as invalid."""
    check_choice("distance", distance, DISTANCES)
    weight = pad(sample.weight, sample.padded_rows)
    constraints = constraints_of(margins, weight)
    solver = _Solver(sample, distance, _ratio(constraints, weight, size))
    start = solver.start
    variables, target = whitened(constraints.variables, constraints.target, start)
    inverse = None if sample.rows_are_units else gram_inverse(variables, start)
    calibrated, met, keeps_sizes = solver.solve(constraints, variables, target, inverse)
    if len(met) == 1 and any_on_host(~met):
        raise ElsurveyError(solver.explain(constraints))
    negative = xp.any(calibrated < 0, axis=-1) if distance == "linear" else np.zeros(1, bool)
    if len(met) == 1 and any_on_host(negative):
        raise ElsurveyError(
            f'distance="linear" gives {(calibrated < 0).sum():,} rows a negative weight, and a likelihood needs '
            'positive ones. Use distance="raking" or "likelihood", or fewer margins.'
        )
    changes: dict = {
        "weight": calibrated[:, : sample.rows] * ~negative[:, None],
        "valid": sample.valid & met & ~negative,
        "population_size": sample.population_size if size is None else size,
    }
    if (replicates := sample.replicates_of(start)) is not None:
        scale = start.sum() / sample.weight.sum()
        changes["replicates"] = _recalibrated(
            replicates, scale, sample.padded_rows, constraints, variables, target, distance, inverse
        )
        changes["recalibrated"] = True
        return dataclasses.replace(sample, **changes)
    informative = variables
    if constraints.informative is not None and any_or_traced(~constraints.informative):
        assert constraints.variables.dense is not None
        masked = constraints.variables.dense * constraints.informative[..., None]
        (informative, _), inverse = whitened(Auxiliaries(variables.indicators, masked), constraints.target, start), None
    if any_or_traced(keeps_sizes):  # another calibration may have moved the strata's sizes
        keeps_sizes = keeps_sizes & changes["valid"] & ~_calibrated_elsewhere(sample, constraints, start)
    by_residuals = not any_or_traced(keeps_sizes)
    deferred = np.zeros(1, bool) if by_residuals else changes["valid"] & ~keeps_sizes
    changes["valid"] = changes["valid"] & ~deferred
    calibration = Calibration(variables, target, informative, start[:, : sample.rows], by_residuals, deferred, inverse)
    return dataclasses.replace(sample, calibration=calibration, **changes)


def _advice(weight: PerRow, constraints: Constraints, variables: Auxiliaries, target: Floats, distance: str) -> str:
    """For a replicate that misses the margins."""
    own = constraints.variables
    reach = Auxiliaries(own.indicators, None if own.dense is None else np.abs(own.dense)).sums(np.abs(weight))
    if len(empty := np.flatnonzero((reach == 0) & (constraints.target != 0))):
        return (
            f"It leaves out every row of the margin '{constraints.labels[empty[0]]}'. Merge that category with another."
        )
    linear = weight * adjustments(weight, variables, target, "linear")
    if distance != "linear" and miss(constraints, np.nan_to_num(linear), weight)[0] <= _MET:
        return 'No positive factors meet the margins there. Use distance="linear", or merge rare categories.'
    return "It may leave out every row of a category. Merge rare categories, or use fewer margins."


def _recalibrated(
    replicates: Replicates,
    scale: float,
    rows: int,
    constraints: Constraints,
    variables: Auxiliaries,
    target: Floats,
    distance: str,
    inverse: Matrices | None,
) -> Replicates:
    columns: list[Floats] = []
    for own in replicates.few_at_a_time(rows):
        weights = pad(scale * own, rows)
        found = weights * adjustments(weights, variables, target, distance, inverse=inverse)
        if (failed := ~(miss(constraints, xp.nan_to_num(found), weights) <= _MET)).any():
            advice = _advice(weights[[failed.argmax()]], constraints, variables, target, distance)
            number = len(columns) + failed.argmax() + 1
            raise ElsurveyError(f"Replicate {number} cannot be calibrated, though the full sample can. {advice}")
        columns += list(found[:, : replicates.length])
    return Replicates(tuple(columns))


def regression_weights(calibration: Calibration, weight: PerRow) -> PerRow:
    """The weights of the regression estimator, which meet the same margins but may be negative."""
    variables = calibration.variables
    shortfall = calibration.target - variables.sums(weight)
    return weight * (1 + variables.dot(xp.vecdot(gram_inverse(variables, weight), shortfall[:, None])))
