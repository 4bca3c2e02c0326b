"""Calibrated samples. By default their weights are the masses of the likelihood under the margins.

A calibration lowers the variance in one of three ways. If the rows are units and the strata keep their sizes, its
variables become columns of u. With replicate weights, every replicate is calibrated too. Otherwise g is replaced by its
residual on the variables. See "Calibration" in docs/designs.md.

The *target* is the margins' known totals.
"""

import dataclasses

import numpy as np

from elsurvey.designs.adjustment import DISTANCES, adjustments
from elsurvey.designs.auxiliaries import absolute, gram_inverse
from elsurvey.designs.calibration_solver import MET, ROUNDED, MarginEquations, Solution, Solver, scale_of_margins
from elsurvey.designs.constraints import Constraints, constraints_of, whitened, worst_miss
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.replicates import ReplicateSample
from elsurvey.designs.sample import Sample
from elsurvey.designs.sample_arrays import Calibration
from elsurvey.engine.arrays import Floats, Mask, Matrices, PerRow, divide, group_sum, group_take, pad
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.tables.margins import POPULATION_SIZE_LABEL, Margin

# Weights that were calibrated elsewhere, and rounded for publication, miss their margins by less than this share.
_MET_WHEN_PUBLISHED = 2e-5


def known_size(margins: list[Margin]) -> float | None:
    """Return the population's size if a margin gives it: directly, or as counts of categories that hold every row."""
    for margin in margins:
        if margin.labels == (POPULATION_SIZE_LABEL,) or (margin.kind == "counts" and margin.values.min() >= 0):
            return sum(margin.known)
    return None


def calibrate(sample: Sample, margins: list[Margin], distance: str = "likelihood") -> Sample:
    """Calibrate a sample as `calibrate_to` does, with the population's size read from the margins."""
    return calibrate_to(sample, margins, distance, known_size(margins))


def calibrate_to(sample: Sample, margins: list[Margin], distance: str, size: float | None) -> Sample:
    """Return the sample with weights that meet the margins. `size` is the population's, if it is known.

    A single sample that cannot meet them is refused. Such a sample of a batch is marked as invalid.
    """
    check_choice("distance", distance, DISTANCES)
    design_weight = pad(sample.weight, sample.padded_rows)
    constraints = constraints_of(margins, design_weight)
    solver = Solver(sample, distance, scale_of_margins(constraints, design_weight, size))
    start = solver.starting_weights()
    equations = MarginEquations.of(constraints, start)
    if not sample.rows_are_units:
        equations = equations._replace(inverse_gram=gram_inverse(equations.variables, start))

    solution = solver.solve(equations)
    has_negative = np.zeros(1, bool)
    if distance == "linear":
        has_negative = xp.any(solution.weight < 0, axis=-1)
    if len(solution.is_met) == 1:
        _refuse_failure(solver, constraints, solution, has_negative)

    calibrated = dataclasses.replace(
        sample,
        weight=solution.weight[:, : sample.rows] * ~has_negative[:, None],
        valid=sample.valid & solution.is_met & ~has_negative,
        population_size=sample.population_size if size is None else size,
    )
    if isinstance(calibrated, ReplicateSample):
        scale = start.sum() / sample.weight.sum()
        replicates = _calibrated_replicates(
            calibrated.replicates_of(start), scale, sample.padded_rows, equations, distance
        )
        return dataclasses.replace(calibrated, replicates=replicates, recalibrated=True)

    calibration = _calibration_record(sample, start, equations, solution.keeps_sizes, calibrated.valid)
    return dataclasses.replace(calibrated, calibration=calibration, valid=calibrated.valid & ~calibration.deferred)


def _refuse_failure(solver: Solver, constraints: Constraints, solution: Solution, has_negative: Mask) -> None:
    """On the host, refuse a single sample that misses its margins or has negative weights."""
    if any_on_host(~solution.is_met):
        raise ElsurveyError(solver.explain_failure(constraints))
    if any_on_host(has_negative):
        raise ElsurveyError(
            f'distance="linear" gives {(solution.weight < 0).sum():,} rows a negative weight, and a likelihood needs '
            'positive ones. Use distance="raking" or "likelihood", or fewer margins.'
        )


def _calibration_record(
    sample: Sample, start: PerRow, equations: MarginEquations, keeps_sizes: Mask, valid: Mask
) -> Calibration:
    """Choose between calibration columns and residuals, and return what the calibrated sample must remember.

    `sample` is not yet calibrated, and `start` holds its starting weights. `keeps_sizes` marks the samples that were
    calibrated as units, and `valid` those that have sound calibrated weights.
    """
    informative, inverse_gram = _informative_variables(equations, start)
    if any_or_traced(keeps_sizes):  # another calibration may have moved the strata's sizes
        keeps_sizes = keeps_sizes & valid & ~_calibrated_elsewhere(sample, equations.declared, start)

    # A batch takes one form. If any of its samples has columns, those that need residuals are done again apart.
    by_residuals = not any_or_traced(keeps_sizes)
    deferred = np.zeros(1, bool) if by_residuals else valid & ~keeps_sizes
    return Calibration(
        variables=equations.variables,
        target=equations.target,
        informative=informative,
        design_weight=start[:, : sample.rows],
        by_residuals=by_residuals,
        deferred=deferred,
        inverse_gram=inverse_gram,
    )


def _informative_variables(equations: MarginEquations, weight: PerRow) -> tuple[Auxiliaries, Matrices | None]:
    """Return the whitened variables that may lower the variance, and their inverse Gram matrix if it is known.

    The column of a known quantile on a tied value may not, and is set to zero.
    """
    declared = equations.declared
    if declared.informative is None or not any_or_traced(~declared.informative):
        return equations.variables, equations.inverse_gram
    assert declared.variables.dense is not None
    dense = declared.variables.dense * declared.informative[..., None]
    variables, _ = whitened(Auxiliaries(equations.variables.indicators, dense), declared.target, weight)
    return variables, None


def _calibrated_elsewhere(sample: Sample, constraints: Constraints, weight: PerRow) -> Mask:
    """Mark the samples whose weights meet the margins already, and so must have been calibrated before.

    Weights that are equal within each stratum do not count, since they meet the margins by design or by chance.
    """
    stratum = sample.centring.stratum
    strata = sample.centring.strata
    mean_weight = divide(group_sum(weight, stratum, strata), group_sum(weight != 0, stratum, strata))
    differs_from_mean = (weight != 0) & (xp.abs(weight - group_take(mean_weight, stratum)) > ROUNDED * weight)
    is_unequal = xp.any(differs_from_mean, axis=-1)
    if not any_or_traced(is_unequal):
        return is_unequal
    return is_unequal & (worst_miss(constraints, weight, weight) < _MET_WHEN_PUBLISHED)


def _calibrated_replicates(
    replicates: Replicates, scale: float, padded_rows: int, equations: MarginEquations, distance: str
) -> Replicates:
    """Calibrate every replicate, after multiplying it by `scale` as the main weight was. Refuse if one fails."""
    constraints, variables, target, inverse_gram = equations

    columns: list[Floats] = []
    for block in replicates.few_at_a_time(padded_rows):
        weights = pad(scale * block, padded_rows)
        calibrated = weights * adjustments(weights, variables, target, distance, inverse=inverse_gram)
        has_failed = ~(worst_miss(constraints, xp.nan_to_num(calibrated), weights) <= MET)
        if has_failed.any():
            first_failure = has_failed.argmax()
            advice = _advice_for_replicate(weights[[first_failure]], equations, distance)
            number = len(columns) + first_failure + 1
            raise ElsurveyError(f"Replicate {number} cannot be calibrated, though the full sample can. {advice}")
        columns += list(calibrated[:, : replicates.length])
    return Replicates(tuple(columns))


def _advice_for_replicate(weight: PerRow, equations: MarginEquations, distance: str) -> str:
    """Say why the replicate with this weight misses the margins, and what to do."""
    constraints = equations.declared
    absolute_totals = absolute(constraints.variables).sums(np.abs(weight))
    empty_margins = np.flatnonzero((absolute_totals == 0) & (constraints.target != 0))
    if len(empty_margins):
        label = constraints.labels[empty_margins[0]]
        return f"It leaves out every row of the margin '{label}'. Merge that category with another."

    linear_weight = weight * adjustments(weight, equations.variables, equations.target, "linear")
    if distance != "linear" and worst_miss(constraints, np.nan_to_num(linear_weight), weight)[0] <= MET:
        return 'No positive factors meet the margins there. Use distance="linear", or merge rare categories.'
    return "It may leave out every row of a category. Merge rare categories, or use fewer margins."


def regression_weights(calibration: Calibration, weight: PerRow) -> PerRow:
    """Return the weights of the regression estimator, which meet the same margins but may be negative.

    They are w (1 + x'λ), where λ = (Σ w x x')⁻¹ (target − Σ w x) and w is the padded `weight`.
    """
    variables = calibration.variables
    shortfall = calibration.target - variables.sums(weight)
    multiplier = xp.vecdot(gram_inverse(variables, weight), shortfall[:, None])
    return weight * (1 + variables.dot(multiplier))
