"""From a solved estimand to its columns: linearised, and then by the jackknife or by refitting replicates."""

import numpy as np

from elsurvey.designs.sample import Refit, Sample
from elsurvey.engine.arrays import Floats, Matrices, PerParameter, PerRow, UnitColumns, divide
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.conditioning import invert, squares, weighted_squares
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign, by_columns, tree_where
from elsurvey.engine.namespace import computed_once, is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Problem, Rows
from elsurvey.estimands.regressors import RegressionProblem
from elsurvey.estimands.scores import Scores, Slopes, differentiated
from elsurvey.estimands.value_range import Limits
from elsurvey.likelihoods.influence import Influence, unlimited
from elsurvey.likelihoods.jackknife.leverage import Deleted, delete_one
from elsurvey.likelihoods.support import DomainSupport, find_flat, parameter_status, varies


def scores_of(problem: Problem, weight: PerRow) -> Scores:
    if problem.scores is not None:
        return problem.scores()
    smooth = not problem.nonsmooth
    scores = differentiated(problem.equations(), weight, len(problem.estimate), problem.size, smooth=smooth)
    return scores._replace(jacobian=problem.with_secants(scores.jacobian))


def _times(matrices: Matrices, columns: UnitColumns) -> UnitColumns:
    if matrices.shape[1:] != (1, 1):
        return xp.matmul(matrices, columns)
    return matrices * columns if any_or_traced(matrices != 1) else columns


def _jackknife(
    columns: UnitColumns,
    inverse: Matrices,
    to_parameters: Matrices,
    slopes: Slopes,
    weight: PerRow,
    support: DomainSupport,
) -> Deleted:
    """c (A − Aᵢ)⁻¹ tᵢ, centred again."""
    sample, count = support.sample, support.pool.count
    primary = True if sample.primary is None else sample.padded(sample.primary)
    count = count * primary
    deleted = delete_one(
        columns, inverse, to_parameters, slopes, weight, sample.row_units, count > 0, sample.first_stage_units
    )
    mean = divide(deleted.leverage.sum(axis=-1), count.sum(axis=-1)) / inverse.shape[-1]
    found, shrink = _times(to_parameters, deleted.columns), 1 - mean[:, None] * primary
    deleted = deleted._replace(columns=found)  # which frees a large model's old ones
    return deleted._replace(columns=by_columns(lambda column: sample.centred(column * shrink), found))


def influence_of(
    problem: Problem, rows: Rows, support: DomainSupport, refit: Refit | None, value_range: Limits
) -> Influence:
    """`refit` serves a design with replicates, where the estimand allows it."""
    sample, share = support.sample, support.pool.units.share
    scores = scores_of(problem, rows.weight)
    inverse = invert(-scores.jacobian)
    sensitivity, inverse = xp.matmul(problem.to_parameters, inverse), xp.nan_to_num(inverse)
    prior = support.with_problem(problem.status)

    scale: Floats
    linear, scale = None, np.zeros(problem.magnitude.shape)
    sound = prior == Status.CONVERGED
    refitted, notes = sample.refitted(rows.weight, refit, sound) if refit and any_on_host(sound) else (None, ())
    if refitted is None or notes:
        totals, scale = sample.totals(rows.weight, scores.values)
        coordinates = _times(inverse, totals)
        del totals  # a large model's columns are hundreds of megabytes each
        linear = _times(problem.to_parameters, coordinates)
    if refitted is not None:
        linear = (
            refitted if linear is None else xp.where(xp.isfinite(refitted).all(axis=1, keepdims=True), refitted, linear)
        )
    assert linear is not None

    if not sample.knows_units:  # a replicate's change is a difference of sums over the rows
        scale = weighted_squares(scores.values, rows.weight**2)
    variance = weighted_squares(linear, share)
    variance = xp.where(xp.isfinite(sensitivity).all(axis=-1), variance, np.nan)
    flat, explained = find_flat(sensitivity, variance, scale, problem.magnitude), np.zeros(variance.shape, bool)
    has_flat = needs_branch("no variation", flat)
    if sample.is_calibrated and has_flat:
        explained = varies(sensitivity, squares(scores.values * rows.weight[:, None, :]), problem.magnitude)
    elif (
        support.mode.has_sparse_data_rules
        and has_flat
        and sample.can_fix(is_total=scores.slopes is None and not problem.nonsmooth)
    ):
        explained = flat & varies(sensitivity, weighted_squares(scores.values, rows.weight**2), problem.magnitude)
        if is_traced(explained):
            prior = xp.where((prior == Status.CONVERGED) & explained.any(axis=1), Status.NOT_CONVERGED, prior)
        else:
            for j in np.flatnonzero(explained.any(axis=0)):
                explained[:, j] &= sample.fixes(rows.weight, (sensitivity[:, j, None] @ scores.values)[:, 0])
    df = xp.maximum(support.df - (0 if sample.projection is None else sample.projection.rank), 0)
    status = linear_status = parameter_status(prior, variance, flat, explained, df)

    columns, slopes = linear, scores.slopes
    del scores
    if slopes is not None and sample.knows_units:
        sound = (status == Status.CONVERGED).any(axis=1, keepdims=True)
        weight = rows.weight * sound if any_on_host(~sound) else rows.weight
        columns, _, determined, doubtful = _jackknife(
            coordinates, inverse, problem.to_parameters, slopes, weight, support
        )
        determined, status = determined & sound, xp.where(doubtful[:, None] & sound, Status.NOT_CONVERGED, status)
        unknown = determined & ((status == Status.CONVERGED) | (status == Status.DEGENERATE))
        status = xp.where(unknown, Status.SINGLE_CLUSTER, status)
    elif slopes is not None and problem.size > 1:
        # Replicates keep a share of every row, so they do not show that one row alone determines a coefficient.
        each_row = np.zeros((*inverse.shape[:2], rows.weight.shape[-1]))
        alone = delete_one(
            each_row, inverse, problem.to_parameters, slopes, rows.weight, None, rows.weight != 0, sample.rows
        )
        status = np.where(alone.determined & (status <= Status.DEGENERATE), Status.SINGLE_CLUSTER, status)
    if has_flat:
        linear, columns = (own * ~flat[..., None] for own in (linear, columns))

    lost = (problem.status >= Status.NOT_CONVERGED) | (support.status >= Status.NOT_CONVERGED)
    estimate = xp.where(lost[:, None], np.nan, problem.estimate)
    limits, natural, kish_size = _range_and_size(problem, rows, sample, value_range)
    metric = None
    if isinstance(problem, RegressionProblem):
        metric = xp.matmul(xp.nan_to_num(sensitivity[..., : problem.duals.shape[-1]]), problem.duals.mT)
        metric = (metric + metric.mT) / 2
    df = xp.broadcast_to(df, prior.shape)
    estimate, status, linear_status, columns, limits, df = computed_once(
        (estimate, status, linear_status, columns, limits, df)
    )
    return Influence(
        estimate, status, linear_status, linear, columns, limits, natural, kish_size, support, df, notes, metric
    )


def _range_and_size(
    problem: Problem, rows: Rows, sample: Sample, value_range: Limits
) -> tuple[Floats, Floats, PerParameter]:
    limits = unlimited(problem.estimate) if problem.limits is None else problem.limits
    kish_size = np.full(problem.estimate.shape, np.nan)
    natural = limits if value_range.ends is None else xp.broadcast_to(value_range.ends, limits.shape)
    if problem.binary is not None and needs_branch("proportion", binary := problem.binary()):
        if value_range.is_binary is not None and any_or_traced(constant := limits[:, 0, 0] == limits[:, 0, 1]):
            binary = binary & (
                ~constant | value_range.is_binary()
            )  # an amount that is zero in every row is no proportion
        weight = rows.weight if problem.adjusted_weight is None else problem.adjusted_weight
        informing, share = problem.at_risk or (rows.inside, 1)
        kish_size = assign(
            kish_size, (slice(None), 0), xp.where(binary, sample.kish_size(weight * informing) / share, np.nan)
        )
        # The upper limit is the value of a proportion of one, which a known population size turns into a count.
        whole = problem.to_parameters[:, :, :1] * np.array([0, 1])
        limits, natural = (tree_where(binary, whole, own) for own in (limits, natural))
    return limits, natural, kish_size
