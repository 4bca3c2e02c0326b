"""Wu and Rao's pseudo empirical likelihood, n Σ w̃ log p, whose ratio is divided by the design effect.

Here w̃ are the design weights, scaled to sum to one. It is the dual of "One problem" in docs/method.md with rows as
units, a = n w̃, and any constraints as further equations.
"""

import dataclasses

import numpy as np

from elsurvey.designs.auxiliaries import densified, gram
from elsurvey.designs.calibration_solver import calibrate_rows
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Mask, PerRow, PerSample, divide, pad
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import pseudo_inverse, squares, without_noise
from elsurvey.engine.equations import Affine
from elsurvey.engine.lanes import any_on_host
from elsurvey.engine.model import Auxiliaries, MarginFit, Model
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import log1p
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Problem, Rows
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.profile.fixed_column import FixedColumnLikelihood
from elsurvey.likelihoods.profile.smooth import SmoothLikelihood
from elsurvey.likelihoods.support import DomainSupport
from elsurvey.likelihoods.thresholds import Level
from elsurvey.methods.base import Intervals, Request


def first_intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return the intervals of "pseudo-el1", whose only constraints are those of a calibration."""
    return _intervals(parameters, request, with_probabilities=False)


def second_intervals(parameters: Parameters, request: Request) -> Intervals:
    """Return the intervals of "pseudo-el2", which has the further constraint Σ p π = n / N."""
    return _intervals(parameters, request, with_probabilities=True)


def _intervals(parameters: Parameters, request: Request, *, with_probabilities: bool) -> Intervals:
    """Return either method's intervals, after dealing with domains and refusing what the methods are not for."""
    if not isinstance(parameters, Analysis) or not isinstance(parameters.estimator, LinearEstimator):
        raise ElsurveyError("The pseudo likelihoods are for means, proportions, totals and ratios, without response=.")
    estimator = parameters.estimator
    in_a_domain = _has_rows_outside_domain(parameters)

    if estimator.kind == "total" and needs_branch("total of a domain", in_a_domain):
        whole = _over_whole_sample(parameters, estimator)
        estimate, ends, status = _intervals_of_all(whole, estimator, request, with_probabilities)
        domain_status = parameters.linear_status
        return Intervals.checked(estimate, ends, xp.where(domain_status >= FIRST_FAILURE, domain_status, status))

    has_constraints = parameters.sample.calibration is not None or with_probabilities
    if not has_constraints:
        return _intervals_of_all(parameters, estimator, request, with_probabilities)
    if any_on_host(in_a_domain):
        raise ElsurveyError(
            "A pseudo likelihood with constraints is defined for the whole sample, not for a domain, which is also "
            'what missing="drop" leaves. Use "pseudo-el1" without calibration, or another method.'
        )
    estimate, ends, status = _intervals_of_all(parameters, estimator, request, with_probabilities)
    # A kernel cannot refuse, so it leaves such a sample to NumPy.
    return Intervals(estimate, ends, xp.where(in_a_domain[:, None], Status.NOT_CONVERGED, status))


def _population_size(estimator: LinearEstimator, sample: Sample) -> float:
    """Return the population's size from the estimand or the design, or refuse if neither knows it."""
    size = estimator.population_size or sample.whole.population_size
    if size is None:
        takes_no_size = estimator.categories or estimator.kind == "ratio"
        advice = "First " if takes_no_size else "Give population_size=, or "
        raise ElsurveyError(f"This pseudo likelihood needs the population size. {advice}calibrate on size=.")
    return size


def _has_rows_outside_domain(analysis: Analysis) -> Mask:
    """Mark the samples that have weighted rows outside the domain."""
    return analysis.rows.inside.sum(axis=-1) < xp.sum(analysis.sample.whole.weight != 0, axis=-1)


def _over_whole_sample(analysis: Analysis, estimator: LinearEstimator) -> Analysis:
    """Restate a domain's total as the whole population's total of a variable that is zero outside the domain.

    The methods turn a mean into a total by the population's size, and a domain's size is unknown.
    """
    whole = analysis.sample.whole
    rows = analysis.rows
    value_outside = -1.0 if estimator.categories else 0.0  # −1 is a code that no category has
    values = xp.where(rows.inside[:, None], rows.values, value_outside)
    if whole is not analysis.sample:  # the domain kept only its own rows, so they go back to their places
        domain_values = values[..., rows.inside[0]]
        values = np.full((*values.shape[:2], whole.padded_rows), value_outside)
        values[..., analysis.table_rows] = domain_values
    weight = pad(whole.weight, whole.padded_rows)
    return Analysis(whole, estimator, Rows(values, weight, weight != 0), analysis.finite)


def _constraint_columns(
    analysis: Analysis, estimator: LinearEstimator, weight: PerRow, with_probabilities: bool
) -> list[PerRow]:
    """Return the variables whose population means are known, each less that mean.

    They are the calibration variables and, `with_probabilities`, π = 1 / w, whose mean is n / N.
    """
    sample = analysis.sample
    calibration = sample.calibration
    columns_and_means = []
    if calibration is not None:
        means = calibration.target
        # Margins that are all means have zero as their target, and need no size.
        if estimator.population_size or sample.whole.population_size or any_on_host(means != 0):
            means = means / _population_size(estimator, sample)
        variables = densified(calibration.variables).dense
        assert variables is not None
        columns_and_means += [(x, mean[:, None]) for x, mean in zip(variables.swapaxes(0, 1), means.T)]
    if with_probabilities:
        sampling_fraction = xp.sum(weight != 0, axis=-1, keepdims=True) / _population_size(estimator, sample)
        columns_and_means.append((divide(1, weight), sampling_fraction))
    # A variable that equals its mean in every row leaves only rounding error, which must not act as a constraint.
    return [without_noise((x - mean) * (weight != 0), 1e4 * squares(x)) for x, mean in columns_and_means]


def _intervals_of_all(
    analysis: Analysis, estimator: LinearEstimator, request: Request, with_probabilities: bool
) -> Intervals:
    """Return the intervals of all the parameters, each from a likelihood of its own on the design weights."""
    uncalibrated = analysis.sample
    if uncalibrated.calibration is not None:
        design_weight = uncalibrated.calibration.design_weight
        uncalibrated = dataclasses.replace(uncalibrated, weight=design_weight, calibration=None)
    weight = pad(uncalibrated.weight, uncalibrated.padded_rows) * analysis.rows.inside
    weight = xp.broadcast_to(weight, analysis.rows.values[:, 0].shape)
    constraints = _constraint_columns(analysis, estimator, weight, with_probabilities)

    # Every estimator takes Hájek's form, in which a total is the population's size times the weighted mean.
    reports_total = not estimator.is_mean and estimator.kind != "ratio"
    factor = _population_size(estimator, analysis.sample) if reports_total else 1.0
    hajek = dataclasses.replace(estimator, kind="mean" if estimator.kind == "total" else estimator.kind, factor=factor)

    of_each = [
        _interval_of_one(analysis, uncalibrated, hajek.select((j,)), weight, constraints, request.confidence)
        for j in analysis.all_parameters
    ]
    return Intervals(*(xp.concatenate(field, axis=1) for field in zip(*of_each)))


def _interval_of_one(
    analysis: Analysis,
    uncalibrated: Sample,
    estimator: LinearEstimator,
    weight: PerRow,
    constraints: list[PerRow],
    level: Level,
) -> Intervals:
    """Return the interval of an estimator with one parameter. `weight` holds the domain's design weights."""
    rows = analysis.rows
    in_domain = (weight != 0).astype(float)
    variables = Auxiliaries(None, xp.stack([in_domain, *constraints], axis=1))
    total_weight = weight.sum(axis=-1, keepdims=True)
    n = in_domain.sum(axis=-1, keepdims=True)

    # The estimate is taken under the masses that keep the total weight and give every constraint a total of zero.
    masses = weight
    if constraints:
        masses = calibrate_rows(weight, variables, pad(total_weight, variables.width))
    problem = estimator.problem(rows._replace(weight=masses))
    assert problem.linear is not None
    g = problem.linear.base()[:, 0] * in_domain

    # The design effect compares the residual's variance under the design with that under simple random sampling.
    residual = g - MarginFit(variables, weight, pseudo_inverse(gram(variables, weight)), in_domain)(g)
    mean = LinearEstimator(names=("residual",), kind="mean", sources=(0,))
    mean_residual = Analysis(uncalibrated, mean, Rows(residual[:, None], weight, rows.inside), analysis.finite)
    design_effect = divide(mean_residual.se**2 * (n - 1) * total_weight, xp.vecdot(weight, residual**2)[:, None])

    # A sample whose constraints cannot be met has masses of zero.
    status = xp.maximum(mean_residual.linear_status[:, 0], xp.where(masses.any(axis=-1), 0, Status.NOT_CONVERGED))
    status = xp.where(analysis.support.status >= FIRST_FAILURE, analysis.support.status, status)
    support = dataclasses.replace(analysis.support, status=status, df=mean_residual.df)

    share = divide(weight * n, total_weight)  # a = n w̃
    is_ratio = estimator.kind == "ratio"
    model = _pseudo_model(Units(share, in_domain, None, 1), [*constraints, g], problem, is_ratio=is_ratio)
    problem = dataclasses.replace(problem, magnitude=np.zeros((len(g), variables.width)))
    likelihood: SmoothLikelihood
    if constraints:
        # The masses are w / (1 + η'u), and the constraints alone cost the deviance 2 Σ a log(1 + η'u).
        tilts = xp.where(masses > 0, divide(weight, masses) - 1, 0)
        likelihood = _ConstrainedLikelihood(model, problem, support, 2 * xp.vecdot(share, log1p(tilts)))
    elif is_ratio:
        likelihood = SmoothLikelihood(model, problem, support)
    else:
        likelihood = FixedColumnLikelihood(model, problem, support)

    thresholds = xp.nan_to_num(design_effect) * analysis.rival_thresholds(level)[:, :1]
    return Intervals(likelihood.estimate, *likelihood.ends(thresholds))


def _pseudo_model(units: Units, columns: list[PerRow], problem: Problem, *, is_ratio: bool) -> Model:
    """Return the model whose equations are the `columns`: the constraints, and last g, which alone depends on θ."""
    assert problem.linear is not None and problem.linear.slope is not None
    at_estimate = xp.stack(columns, axis=1)
    is_g = np.arange(len(columns)) == len(columns) - 1
    slope = problem.linear.slope(0)[:, 0] * units.size
    slope_totals = xp.vecdot(slope, units.share)[:, None, None] * is_g
    # A mean's column moves along the sample-size column, whose multiplier absorbs that. So θ enters through d alone.
    slopes = slope[:, None, None] * is_g[:, None] if is_ratio else None
    totals = xp.vecdot(at_estimate, units.share[:, None])
    equations = Affine(at_estimate, slopes, totals, slope_totals, problem.linear.guard())
    return Model(units, margins=Auxiliaries(None, None), reduction=None, equations=equations)


class _ConstrainedLikelihood(SmoothLikelihood):
    """A likelihood whose least deviance is known, and so needs no search.

    The problem was solved under the constrained masses, so the deviance is least at its estimate.
    """

    def __init__(self, model: Model, problem: Problem, support: DomainSupport, least_deviance: PerSample) -> None:
        self._least_deviance = least_deviance
        super().__init__(model, problem, support)

    def _move_to_minimum(self) -> None:
        self.minimum = self._least_deviance
