"""Wu and Rao's pseudo empirical likelihood, n Σ w̃ log p, whose ratio is divided by the design effect.

It is the same dual with rows as units, a = n w̃, and the constraints as further equations.
"""

import dataclasses

import numpy as np

from elsurvey.designs.auxiliaries import densified, gram
from elsurvey.designs.calibration import calibrate_rows
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Mask, PerRow, PerSample, divide, pad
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


def first(parameters: Parameters, request: Request) -> Intervals:
    return _intervals(parameters, request, with_probabilities=False)


def second(parameters: Parameters, request: Request) -> Intervals:
    """With the further constraint Σ p π = n / N."""
    return _intervals(parameters, request, with_probabilities=True)


class _ConstrainedLikelihood(SmoothLikelihood):
    """The problem is solved under the constrained masses, so the deviance is least at its estimate, and is known."""

    def __init__(self, model: Model, problem: Problem, support: DomainSupport, least_deviance: PerSample) -> None:
        self._least_deviance = least_deviance
        super().__init__(model, problem, support)

    def _move_to_minimum(self) -> None:
        self.minimum = self._least_deviance


def _known_size(estimator: LinearEstimator, sample: Sample) -> float:
    size = estimator.population_size or sample.whole.population_size
    if size is None:
        advice = "First " if estimator.categories or estimator.kind == "ratio" else "Give population_size=, or "
        raise ElsurveyError(f"This pseudo likelihood needs the population size. {advice}calibrate on size=.")
    return size


def _in_a_domain(analysis: Analysis) -> Mask:
    """The samples that have rows outside the domain."""
    return analysis.rows.inside.sum(axis=-1) < xp.sum(analysis.sample.whole.weight != 0, axis=-1)


def _over_whole_sample(analysis: Analysis, estimator: LinearEstimator) -> Analysis:
    """A domain's size is unknown. Its total is the whole population's, of a variable that is zero outside it."""
    whole = analysis.sample.whole
    rows = analysis.rows
    outside = -1.0 if estimator.categories else 0.0  # a code that no category has
    values = xp.where(rows.inside[:, None], rows.values, outside)
    if whole is not analysis.sample:
        kept = values[..., rows.inside[0]]
        values = np.full((*values.shape[:2], whole.padded_rows), outside)
        values[..., analysis.table_rows] = kept
    weight = pad(whole.weight, whole.padded_rows)
    return Analysis(whole, estimator, Rows(values, weight, weight != 0), analysis.finite)


def _constraints(
    analysis: Analysis, estimator: LinearEstimator, weight: PerRow, with_probabilities: bool
) -> list[Floats]:
    """Columns whose population means are zero."""
    sample = analysis.sample
    columns_and_means = []
    if (calibration := sample.calibration) is not None:
        means = calibration.target
        # Margins that are all means have zero as their target, and need no size.
        if estimator.population_size or sample.whole.population_size or any_on_host(means != 0):
            means = means / _known_size(estimator, sample)
        variables = densified(calibration.variables).dense
        assert variables is not None
        columns_and_means += [(x, mean[:, None]) for x, mean in zip(variables.swapaxes(0, 1), means.T)]
    if with_probabilities:
        fraction = xp.sum(weight != 0, axis=-1, keepdims=True) / _known_size(estimator, sample)
        columns_and_means.append((divide(1, weight), fraction))
    return [without_noise((x - mean) * (weight != 0), 1e4 * squares(x)) for x, mean in columns_and_means]


def _intervals(parameters: Parameters, request: Request, with_probabilities: bool) -> Intervals:
    if not isinstance(parameters, Analysis) or not isinstance(estimator := parameters.estimator, LinearEstimator):
        raise ElsurveyError("The pseudo likelihoods are for means, proportions, totals and ratios, without response=.")
    in_a_domain = _in_a_domain(parameters)
    if estimator.kind == "total" and needs_branch("total of a domain", in_a_domain):
        found = _of_each_parameter(_over_whole_sample(parameters, estimator), estimator, request, with_probabilities)
        status = parameters.linear_status
        return Intervals.checked(found.estimate, found.ends, xp.where(status >= FIRST_FAILURE, status, found.status))
    if parameters.sample.calibration is None and not with_probabilities:
        return _of_each_parameter(parameters, estimator, request, with_probabilities)
    if any_on_host(in_a_domain):
        raise ElsurveyError(
            "A pseudo likelihood with constraints is defined for the whole sample, not for a domain, which is also "
            'what missing="drop" leaves. Use "pseudo-el1" without calibration, or another method.'
        )
    found = _of_each_parameter(parameters, estimator, request, with_probabilities)
    # A kernel cannot refuse, so it leaves such a sample to NumPy.
    return found._replace(status=xp.where(in_a_domain[:, None], Status.NOT_CONVERGED, found.status))


def _of_each_parameter(
    analysis: Analysis, estimator: LinearEstimator, request: Request, with_probabilities: bool
) -> Intervals:
    sample = analysis.sample
    if sample.calibration is not None:
        sample = dataclasses.replace(sample, weight=sample.calibration.design_weight, calibration=None)
    weight = pad(sample.weight, sample.padded_rows) * analysis.rows.inside
    weight = xp.broadcast_to(weight, analysis.rows.values[:, 0].shape)
    constraints = _constraints(analysis, estimator, weight, with_probabilities)
    factor = 1.0 if estimator.is_mean or estimator.kind == "ratio" else _known_size(estimator, analysis.sample)
    hajek = dataclasses.replace(estimator, kind="mean" if estimator.kind == "total" else estimator.kind, factor=factor)
    each = [
        _of_one_parameter(analysis, sample, hajek.select((j,)), weight, constraints, request.confidence)
        for j in analysis.all_parameters
    ]
    return Intervals(*(xp.concatenate(arrays, axis=1) for arrays in zip(*each)))


def _of_one_parameter(
    analysis: Analysis,
    sample: Sample,
    estimator: LinearEstimator,
    weight: PerRow,
    constraints: list[Floats],
    level: Level,
) -> Intervals:
    rows = analysis.rows
    present = (weight != 0).astype(float)
    variables = Auxiliaries(None, xp.stack([present, *constraints], axis=1))
    total = weight.sum(axis=-1, keepdims=True)
    count = present.sum(axis=-1, keepdims=True)
    masses = calibrate_rows(weight, variables, pad(total, variables.width)) if constraints else weight
    problem = estimator.problem(rows._replace(weight=masses))
    assert problem.linear is not None
    g = problem.linear.base()[:, 0] * present

    # The design effect compares the residual's variance under the design with that under simple random sampling.
    residual = g - MarginFit(variables, weight, pseudo_inverse(gram(variables, weight)), present)(g)
    mean = LinearEstimator(("residual",), "mean", (0,))
    design = Analysis(sample, mean, Rows(residual[:, None], weight, rows.inside), analysis.finite)
    effect = divide(design.se**2 * (count - 1) * total, xp.vecdot(weight, residual**2)[:, None])

    status = xp.maximum(design.linear_status[:, 0], xp.where(masses.any(axis=-1), 0, Status.NOT_CONVERGED))
    status = xp.where(analysis.support.status >= FIRST_FAILURE, analysis.support.status, status)
    support = dataclasses.replace(analysis.support, status=status, df=design.df)
    share = divide(weight * count, total)
    model = _model(Units(share, present, None, 1), [*constraints, g], problem, is_ratio=estimator.kind == "ratio")
    problem = dataclasses.replace(problem, magnitude=np.zeros((len(g), variables.width)))
    likelihood: SmoothLikelihood
    if constraints:
        tilts = xp.where(masses > 0, divide(weight, masses) - 1, 0)
        likelihood = _ConstrainedLikelihood(model, problem, support, 2 * xp.vecdot(share, log1p(tilts)))
    else:
        likelihood = (SmoothLikelihood if estimator.kind == "ratio" else FixedColumnLikelihood)(model, problem, support)
    thresholds = xp.nan_to_num(effect) * analysis.rival_thresholds(level)[:, :1]
    return Intervals(likelihood.estimate, *likelihood.ends(thresholds))


def _model(units: Units, columns: list[Floats], problem: Problem, *, is_ratio: bool) -> Model:
    """The columns are the constraints, and last g, which alone depends on θ."""
    assert problem.linear is not None and problem.linear.slope is not None
    base = xp.stack(columns, axis=1)
    is_last = np.arange(len(columns)) == len(columns) - 1
    slope = problem.linear.slope(0)[:, 0] * units.size
    slope_totals = xp.vecdot(slope, units.share)[:, None, None] * is_last
    # A mean's column moves along the sample-size column, whose multiplier absorbs that. So θ enters through d alone.
    slopes = slope[:, None, None] * is_last[:, None] if is_ratio else None
    equations = Affine(base, slopes, xp.vecdot(base, units.share[:, None]), slope_totals, problem.linear.guard())
    return Model(units, Auxiliaries(None, None), None, equations)
