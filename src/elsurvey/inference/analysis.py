"""An estimand on a batch of samples. A single fit is a batch of one."""

import dataclasses
import functools

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Array, pick
from elsurvey.engine.conditioning import rank, without_noise
from elsurvey.engine.equations import Affine
from elsurvey.engine.model import Model, Reduction
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Linear, Problem, Recipe, Rows
from elsurvey.inference.likelihood import Footing, Index, Likelihood, Outcome
from elsurvey.inference.modelled import ModelLikelihood
from elsurvey.inference.reading import Reading
from elsurvey.inference.rough import RoughLikelihood
from elsurvey.inference.smooth import SmoothLikelihood
from elsurvey.inference.thresholds import threshold


class Parameters:
    """Named parameters, and the likelihood that serves each set of them."""

    names: tuple[str, ...]
    sample: Sample
    separable: bool

    def __init__(self) -> None:
        self._likelihoods: dict[Index, Likelihood] = {}

    def _build(self, index: Index) -> Likelihood:
        raise NotImplementedError

    def reweighted(self, sample: int, weights: Array) -> Array:
        """One sample's estimates under each of many padded weightings."""
        raise NotImplementedError

    def on(self, sample: Sample) -> "Parameters":
        """The same parameters under other weights."""
        raise NotImplementedError

    @property
    def everything(self) -> Index:
        return tuple(range(len(self.names)))

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        """A likelihood that holds these parameters, and their positions in it."""
        key = index if self.separable else self.everything
        if key not in self._likelihoods:
            self._likelihoods[key] = self._build(key)
        return self._likelihoods[key], tuple(key.index(j) for j in index)

    @property
    def parts(self) -> list[Likelihood]:
        """The likelihoods whose parameters, side by side, are all the parameters."""
        return [self.likelihood((j,))[0] for j in (self.everything if self.separable else (0,))]

    def gather(self, attribute: str) -> Array:
        return np.concatenate([getattr(part, attribute) for part in self.parts], axis=1)

    @property
    def df(self) -> Array:
        return self.parts[0].df

    def threshold(self, level: float, k: int = 1) -> Array:
        return threshold(level, k, self.df, self.sample.small_sample)

    def ends(self, thresholds: Array) -> Outcome:
        """The intervals for thresholds of shape (samples, p) or (samples, 1)."""
        thresholds = np.broadcast_to(thresholds, (len(thresholds), len(self.names)))
        found = [part.ends(own) for part, own in zip(self.parts, np.split(thresholds, len(self.parts), axis=1))]
        return Outcome(*(np.concatenate(arrays, axis=1) for arrays in zip(*found)))

    def profile(self, samples: Array, index: Index, values: Array) -> Outcome:
        likelihood, positions = self.likelihood(index)
        return likelihood.profile(samples, positions, values)

    def covariance(self, index: Index) -> Array:
        likelihood, positions = self.likelihood(index)
        return likelihood.covariance[:, list(positions)][:, :, list(positions)]

    def dimension(self, index: Index) -> Array:
        """How many of these parameters are free to vary: shares that sum to one count for one fewer."""
        status = self.gather("status")[:, list(index)]
        count = (status != Status.EXACT).sum(axis=1)
        if self.separable and len(index) > 1:
            free = rank(
                self.covariance(index) * (status != Status.EXACT)[..., None] * (status != Status.EXACT)[:, None]
            )
            # A rank as high as df may only reflect the number of units.
            count = np.where(free < self.df, free, np.maximum(free, count - 1))
        return np.maximum(count, 1)

    def tested_dimension(self, index: Index) -> int:
        """`dimension` for a single sample, which must not exceed df."""
        count, df = int(self.dimension(index)[0]), int(self.df[0])
        if count > df and (self.gather("status")[0, list(index)] == Status.CONVERGED).any():
            raise ElsurveyError(
                f"{count} parameters cannot be tested together on {df} degrees of freedom. Choose at most {df} of them."
            )
        return count


class Analysis(Parameters):
    def __init__(self, sample: Sample, recipe: Recipe, rows: Rows, finite: Array) -> None:
        super().__init__()
        self.sample, self.recipe, self.rows, self.finite = sample, recipe, rows, finite
        self.names, self.separable = recipe.names, recipe.separable

    @classmethod
    def of(cls, sample: Sample, reading: Reading) -> "Analysis":
        return cls(sample, reading.recipe, *reading.rows(sample))

    def on(self, sample: Sample) -> "Analysis":
        weight = np.zeros((len(sample.weight), sample.padded_rows))
        weight[:, : sample.rows] = sample.weight
        return Analysis(sample, self.recipe, self.rows._replace(weight=weight * (self.rows.weight != 0)), self.finite)

    def reweighted(self, sample: int, weights: Array) -> Array:
        own = Rows(*(pick(array, sample)[None] for array in self.rows))
        return self.recipe.reweighted(own, weights * (own.weight != 0))

    @functools.cached_property
    def footing(self) -> Footing:
        sample = self.sample
        units, random, df = sample.domain_units(self.rows.inside[:, : sample.rows])
        status = np.select(
            [units == 0, random == 0, units == 1], [Status.EMPTY_DOMAIN, Status.EXACT, Status.SINGLE_CLUSTER]
        )
        status = np.where(self.finite & sample.valid, status, Status.INVALID_INPUT)
        return Footing(
            status, np.broadcast_to(df, status.shape), None if sample.calibration is None else self.rows.weight
        )

    def _build(self, index: Index) -> ModelLikelihood:
        problem = (self.recipe.select(index) if self.separable else self.recipe).problem(self.rows)
        kind = RoughLikelihood if problem.rough else SmoothLikelihood
        return kind(build_model(self.sample, self.rows.weight, problem), problem, self.footing)


def build_model(sample: Sample, weight: Array, problem: Problem) -> Model:
    reduction, size = sample.reduction(weight), problem.report.shape[-1]
    # Reducing once stores p² numbers a unit, which pays for few parameters, or for units much fewer than rows.
    units, rows = sample.units.share.shape[-1], sample.padded_rows
    pays = size <= 3 or (size * units <= 2 * rows and size**2 * rows <= 3e8)
    if problem.linear is None or not pays:
        return Model(sample.units, sample.margins, reduction, problem.equations())
    if problem.linear.slope is None:
        # A total's column may lie almost along the sample-size columns, so that part is taken out first.
        reduction = dataclasses.replace(reduction, centring=sample.centring)
    return Model(sample.units, sample.margins, None, _reduced(problem.linear, reduction, problem.magnitude, size))


def _reduced(linear: Linear, reduction: Reduction, magnitude: Array, size: int) -> Affine:
    def reduce(rows: Array) -> Array:
        columns = [reduction(component) for component in rows.swapaxes(0, 1)]
        return columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)

    base = linear.base()
    if reduction.unit is None and reduction.regression is None and reduction.centring is None:
        base *= (reduction.weight * reduction.gain)[:, None]  # in place: a large batch is bound by memory traffic
    else:
        base = reduce(base)
    if size > 1:  # a column of rounding error would act as a constraint on the others
        base = without_noise(base, 1e-2 * magnitude)
    at_estimate = np.zeros((1, size))
    if linear.slope is None:
        return Affine(base, None, at_estimate, -np.eye(size)[None], linear.guard)
    slopes, totals = [], []
    for j in range(size):
        slope = linear.slope(j)
        slopes.append(reduce(slope))
        totals.append(np.vecdot(slope, reduction.weight[:, None, :]))
    return Affine(base, np.stack(slopes, axis=1), at_estimate, np.stack(totals, axis=1), linear.guard)
