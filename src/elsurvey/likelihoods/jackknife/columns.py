"""From a solved estimand to its columns: linearised first, and then by the jackknife or by refitting replicates.

With tᵢ unit i's total of w g, A = −∂Ĝ/∂θ and Aᵢ unit i's part of it, the linearised column is A⁻¹ tᵢ and the
jackknife's is c (A − Aᵢ)⁻¹ tᵢ. See rule 1 of "The default" in docs/method.md.

A problem is solved in coordinates of its own, and `problem.to_parameters` turns a change in those into a change in the
parameters. For a mean both are single numbers, g is y − θ, and A is the sum of the weights.

A domain's *pool* is the units that carry its variance.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.designs.sample import Refit, Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerRow, UnitColumns, divide
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.conditioning import invert, squares, weighted_squares
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign, by_columns, tree_where
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Problem, Rows
from elsurvey.estimands.regressors import RegressionProblem
from elsurvey.estimands.scores import Scores, Slopes, autodiff_scores
from elsurvey.estimands.value_range import Limits
from elsurvey.likelihoods.influence import Influence, unlimited
from elsurvey.likelihoods.jackknife.leverage import delete_one
from elsurvey.likelihoods.support import DomainSupport, has_no_variance, parameter_status, varies_between_rows


def influence_of(
    problem: Problem, rows: Rows, support: DomainSupport, refit: Refit | None, variable_limits: Limits
) -> Influence:
    """Make the columns of a solved problem, with each parameter's status and range.

    `refit` gives the estimates' changes under replicate weights, and is None if the estimand must be linearised.
    `variable_limits` is what the whole sample says of the parameters' range.
    """
    sample = support.sample

    # Take g for each row, and invert A.
    scores = scores_of(problem, rows.weight)
    inverse = invert(-scores.jacobian)
    sensitivity = xp.matmul(problem.to_parameters, inverse)  # ∂θ̂/∂Ĝ, which is NaN where A is singular
    inverse = xp.nan_to_num(inverse)
    sample_status = support.combined_status(problem.status)

    # The linearised columns give `se`, and show which parameters have no variance.
    linearised = _linearise(problem, scores, inverse, rows.weight, sample, refit, sample_status)
    variation = _judge_variation(problem, scores, sensitivity, linearised, rows.weight, support, sample_status)
    slopes = scores.slopes
    del scores  # g is as large as the data, and is not needed again

    # The jackknife corrects them for each unit's leverage. A total has none, and so has no slopes.
    linear = columns = linearised.columns
    linear_status = status = variation.status
    if slopes is not None and sample.knows_units:
        assert linearised.in_coordinates is not None
        columns, status = _jackknife(problem, linearised.in_coordinates, inverse, slopes, rows.weight, support, status)
    elif slopes is not None and problem.size > 1:
        status = _mark_determined_by_one_row(problem, inverse, slopes, rows.weight, sample, status)
    if variation.any_without_variance:
        linear = linear * ~variation.no_variance[..., None]
        columns = columns * ~variation.no_variance[..., None]

    estimate = xp.where(support.has_no_estimate(problem.status)[:, None], np.nan, problem.estimate)
    limits, natural_limits, kish_size = _range_and_kish_size(problem, rows, sample, variable_limits)
    metric = _regression_metric(problem, sensitivity)
    df = xp.broadcast_to(variation.df, sample_status.shape)

    # Every later step reads these, so a kernel should store them and not work them out again.
    estimate, status, linear_status, columns, limits, df = computed_once(
        (estimate, status, linear_status, columns, limits, df)
    )
    return Influence(
        estimate=estimate,
        status=status,
        linear_status=linear_status,
        linear=linear,
        columns=columns,
        limits=limits,
        natural_limits=natural_limits,
        kish_size=kish_size,
        support=support,
        df=df,
        notes=linearised.notes,
        metric=metric,
    )


def scores_of(problem: Problem, weight: PerRow) -> Scores:
    """Return g and its derivatives at the estimate: the estimand's own if it has them, and else by autodiff."""
    if problem.scores is not None:
        return problem.scores()
    is_smooth = not problem.nonsmooth
    scores = autodiff_scores(problem.equations(), weight, len(problem.estimate), problem.size, smooth=is_smooth)
    return scores._replace(jacobian=problem.with_secants(scores.jacobian))


def _times(matrices: Matrices, columns: UnitColumns) -> UnitColumns:
    """Return `matrices @ columns`. If the matrices are the single number 1, the columns are not copied."""
    if matrices.shape[1:] != (1, 1):
        return xp.matmul(matrices, columns)
    return matrices * columns if any_or_traced(matrices != 1) else columns


class _Linearised(NamedTuple):
    """The columns that give the standard errors."""

    columns: UnitColumns  # of the parameters
    in_coordinates: UnitColumns | None  # A⁻¹ t, in the problem's coordinates; None if replicates gave every column
    column_squares: Floats  # (samples, m): for each component of g, the scale of its variance's rounding error
    notes: tuple[str, ...]


def _linearise(
    problem: Problem,
    scores: Scores,
    inverse: Matrices,
    weight: PerRow,
    sample: Sample,
    refit: Refit | None,
    sample_status: Ints,
) -> _Linearised:
    """Return the columns A⁻¹ t, or on a design with replicate weights the columns of the refitted estimates.

    A replicate that has no estimate comes with a note, and takes the entry of A⁻¹ t instead.
    """
    is_sound = sample_status == Status.CONVERGED
    refitted = None
    notes: tuple[str, ...] = ()
    if refit and any_on_host(is_sound):
        refitted, notes = sample.refitted(weight, refit, is_sound)

    column_squares: Floats
    if refitted is not None and not notes:
        columns = refitted
        in_coordinates = None
        column_squares = np.zeros(problem.magnitude.shape)
    else:
        unit_totals, column_squares = sample.totals(weight, scores.values)
        in_coordinates = _times(inverse, unit_totals)
        del unit_totals  # a large model's columns are hundreds of megabytes each
        columns = _times(problem.to_parameters, in_coordinates)
        if refitted is not None:
            columns = xp.where(xp.isfinite(refitted).all(axis=1, keepdims=True), refitted, columns)

    if not sample.knows_units:  # a replicate's change is a difference of sums over the rows
        column_squares = weighted_squares(scores.values, weight**2)
    return _Linearised(columns, in_coordinates, column_squares, notes)


class _Variation(NamedTuple):
    """What the linearised variance says of each parameter."""

    status: Ints  # (samples, p)
    df: Ints  # the design's, less those that are spent on margins
    no_variance: Mask  # (samples, p)
    any_without_variance: bool  # whether the work for such parameters is needed, or in a kernel is kept


def _judge_variation(
    problem: Problem,
    scores: Scores,
    sensitivity: Matrices,
    linearised: _Linearised,
    weight: PerRow,
    support: DomainSupport,
    sample_status: Ints,
) -> _Variation:
    """Find the parameters that have no variance, decide if the design fixes them, and give each parameter its status.

    See rule 9 of "The default" in docs/method.md.
    """
    sample = support.sample
    variance = weighted_squares(linearised.columns, support.pool.units.share)
    variance = xp.where(xp.isfinite(sensitivity).all(axis=-1), variance, np.nan)
    no_variance = has_no_variance(sensitivity, variance, linearised.column_squares, problem.magnitude)
    any_without_variance = needs_branch("no variation", no_variance)

    fixed_by_design = np.zeros(variance.shape, bool)
    is_total = scores.slopes is None and not problem.nonsmooth
    if any_without_variance and sample.is_calibrated:
        # The rows vary and the estimate does not, so the margins explain it.
        row_squares = squares(scores.values * weight[:, None, :])
        fixed_by_design = varies_between_rows(sensitivity, row_squares, problem.magnitude)
    elif any_without_variance and support.mode.has_sparse_data_rules and sample.can_fix_a_value(is_total=is_total):
        row_squares = weighted_squares(scores.values, weight**2)
        fixed_by_design = no_variance & varies_between_rows(sensitivity, row_squares, problem.magnitude)
        # Those are only candidates, and only the host can ask the design about each.
        if is_traced(fixed_by_design):
            is_left_to_host = (sample_status == Status.CONVERGED) & fixed_by_design.any(axis=1)
            sample_status = xp.where(is_left_to_host, Status.NOT_CONVERGED, sample_status)
        else:
            for j in np.flatnonzero(fixed_by_design.any(axis=0)):
                fixed_by_design[:, j] &= sample.fixes_the_value(weight, (sensitivity[:, j, None] @ scores.values)[:, 0])

    spent_on_margins = 0 if sample.projection is None else sample.projection.rank
    df = xp.maximum(support.df - spent_on_margins, 0)
    status = parameter_status(sample_status, variance, no_variance, fixed_by_design, df)
    return _Variation(status, df, no_variance, any_without_variance)


def _jackknife(
    problem: Problem,
    linear: UnitColumns,
    inverse: Matrices,
    slopes: Slopes,
    weight: PerRow,
    support: DomainSupport,
    status: Ints,
) -> tuple[UnitColumns, Ints]:
    """Return the parameters' columns c (A − Aᵢ)⁻¹ tᵢ, centred again, and their `status` once units are deleted.

    `linear` is A⁻¹ t in the problem's coordinates, and may be overwritten. c is 1 less the mean of tr(A⁻¹ Aᵢ) / p. Only
    first-stage units are deleted. A parameter that one unit alone determines becomes SINGLE_CLUSTER.
    """
    sample = support.sample
    is_sound = (status == Status.CONVERGED).any(axis=1, keepdims=True)
    if any_on_host(~is_sound):
        weight = weight * is_sound  # so that no work is spent on the samples that have failed

    is_first_stage = True if sample.primary is None else sample.padded(sample.primary)
    unit_count = support.pool.count * is_first_stage
    columns, leverage, is_determined, is_doubtful = delete_one(
        linear,
        inverse,
        problem.to_parameters,
        slopes,
        weight,
        unit=sample.row_units,
        is_active=unit_count > 0,
        first_stage_units=sample.first_stage_units,
    )
    mean_leverage = divide(leverage.sum(axis=-1), unit_count.sum(axis=-1)) / inverse.shape[-1]
    columns = _times(problem.to_parameters, columns)
    shrinkage = 1 - mean_leverage[:, None] * is_first_stage
    columns = by_columns(lambda column: sample.centred(column * shrinkage), columns)

    is_determined = is_determined & is_sound
    status = xp.where(is_doubtful[:, None] & is_sound, Status.NOT_CONVERGED, status)
    has_unknown_error = is_determined & ((status == Status.CONVERGED) | (status == Status.DEGENERATE))
    return columns, xp.where(has_unknown_error, Status.SINGLE_CLUSTER, status)


def _mark_determined_by_one_row(
    problem: Problem, inverse: Matrices, slopes: Slopes, weight: PerRow, sample: Sample, status: Ints
) -> Ints:
    """Set the status of each coefficient that one row alone determines to SINGLE_CLUSTER.

    Replicates keep a share of every row, so they do not show this. Each row is deleted in turn, with columns of zeros.
    """
    zero_columns = np.zeros((*inverse.shape[:2], weight.shape[-1]))
    deleted = delete_one(
        zero_columns,
        inverse,
        problem.to_parameters,
        slopes,
        weight,
        unit=None,
        is_active=weight != 0,
        first_stage_units=sample.rows,
    )
    return np.where(deleted.is_determined & (status <= Status.DEGENERATE), Status.SINGLE_CLUSTER, status)


def _regression_metric(problem: Problem, sensitivity: Matrices) -> Matrices | None:
    """For a regression, return the coefficients' block of A⁻¹, made symmetric. Rao and Scott's statistic uses it."""
    if not isinstance(problem, RegressionProblem):
        return None
    score_count = problem.coefficient_duals.shape[-1]
    metric = xp.matmul(xp.nan_to_num(sensitivity[..., :score_count]), problem.coefficient_duals.mT)
    return (metric + metric.mT) / 2


class _RangeAndSize(NamedTuple):
    """The fields of an `Influence` that have these names."""

    limits: Floats
    natural_limits: Floats
    kish_size: PerParameter


def _range_and_kish_size(problem: Problem, rows: Rows, sample: Sample, variable_limits: Limits) -> _RangeAndSize:
    """Return the parameters' two ranges, and Kish's size in the samples in which the one parameter is a proportion."""
    limits = unlimited(problem.estimate) if problem.limits is None else problem.limits
    natural_limits = limits
    if variable_limits.ends is not None:
        natural_limits = xp.broadcast_to(variable_limits.ends, limits.shape)
    kish_size = np.full(problem.estimate.shape, np.nan)

    is_proportion = None if problem.binary is None else problem.binary()
    if is_proportion is None or not needs_branch("proportion", is_proportion):
        return _RangeAndSize(limits, natural_limits, kish_size)

    if variable_limits.is_binary is not None:
        # An amount that is zero in every row of the domain is no proportion. The rest of the sample tells which it is.
        is_constant = limits[:, 0, 0] == limits[:, 0, 1]
        if any_or_traced(is_constant):
            is_proportion = is_proportion & (~is_constant | variable_limits.is_binary())

    # On a survival curve only the rows at risk inform the proportion, and their size is divided by their share.
    weight = rows.weight if problem.adjusted_weight is None else problem.adjusted_weight
    informing_rows, informing_share = problem.at_risk or (rows.inside, 1)
    size = sample.kish_size(weight * informing_rows) / informing_share
    kish_size = assign(kish_size, np.s_[:, 0], xp.where(is_proportion, size, np.nan))

    # The upper limit is the value of a proportion of one, which a known population size turns into a count.
    proportion_limits = problem.to_parameters[:, :, :1] * np.array([0, 1])
    return _RangeAndSize(
        limits=tree_where(is_proportion, proportion_limits, limits),
        natural_limits=tree_where(is_proportion, proportion_limits, natural_limits),
        kish_size=kish_size,
    )
