"""Named parameters on a batch of samples: what fits, regions and interval methods ask of."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from elsurvey.designs.calibration import regression_weights
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, Numbers, PerParameter, PerSample, pad
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, warn
from elsurvey.likelihoods.base import Index, Likelihood, Marginal, Outcome
from elsurvey.likelihoods.influence import Influence, side_by_side
from elsurvey.likelihoods.thresholds import Level, Reference
from elsurvey.runtime.pickling import without_caches

_UNITS_FOR_A_REGION = 4


class Parameters:
    """Named parameters, and the likelihood that serves each set of them."""

    names: tuple[str, ...]
    sample: Sample
    separable: bool  # whether each set of parameters has a likelihood of its own
    tests_zero = False  # whether zero is the natural null value

    def __init__(self) -> None:
        self._likelihoods: dict[Index, Likelihood] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Solutions hold closures and device arrays, so a pickle leaves them to be found again."""
        return without_caches(self) | {"_likelihoods": {}}

    def _build(self, index: Index) -> Likelihood:
        raise NotImplementedError

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        """One sample's estimates under each of many padded weightings."""
        raise NotImplementedError

    def on(self, sample: Sample) -> "Parameters":
        """The same parameters under other weights."""
        raise NotImplementedError

    @property
    def alone(self) -> "Parameters":
        """As `where` lays the domain out, so that what is drawn from its units does not depend on its batch."""
        if (origin := self.sample.origin) is None or origin.is_alone:
            return self
        return self.on(origin.whole.domain_layout.samples([origin.rows[self.sample.weight != 0]]))

    @property
    def linearised(self) -> "Parameters":
        """The estimator that Wald's interval is built on: when calibrated, the regression estimator."""
        return self if self.sample.calibration is None else self._regression_estimator

    @functools.cached_property
    def _regression_estimator(self) -> "Parameters":
        sample, calibration = self.sample, self.sample.calibration
        assert calibration is not None
        weight = regression_weights(calibration, pad(calibration.design_weight, sample.padded_rows))[:, : sample.rows]
        calibration = dataclasses.replace(calibration, by_residuals=True)
        return self.on(dataclasses.replace(sample, weight=weight, calibration=calibration))

    @property
    def imputations(self) -> tuple[Sample, ...]:
        """If the parameters are pooled, the whole sample of each imputation."""
        return ()

    @property
    def sources(self) -> Sequence["Parameters"]:
        """Those that these are joined, pooled or derived from."""
        return ()

    @property
    def description(self) -> str:
        """What kind of thing they are, whatever their columns are called."""
        return " and ".join(dict.fromkeys(own.description for own in self.sources))

    def used_rows(self) -> Iterator[Ints]:
        """The positions in the table of the rows of each single fit that they rest on."""
        for own in self.sources:
            yield from own.used_rows()

    def rests_on_quantiles(self, index: Index) -> bool:
        return any(own.miss_chances is not None for own, _ in self.marginals(index))

    @property
    def all_parameters(self) -> Index:
        return tuple(range(len(self.names)))

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        """A likelihood that holds these parameters, and their positions in it."""
        key = index if self.separable else self.all_parameters
        if key not in self._likelihoods:
            self._likelihoods[key] = self._build(key)
        return self._likelihoods[key], tuple(key.index(j) for j in index)

    def marginals(self, index: Index) -> list[Marginal]:
        """Each parameter's own likelihood."""
        return [(own, position) for own, (position,) in (self.likelihood((j,)) for j in index)]

    @property
    def part_keys(self) -> list[Index]:
        return [(j,) for j in self.all_parameters] if self.separable else [self.all_parameters]

    @functools.cached_property
    def parts(self) -> list[Likelihood]:
        """The likelihoods whose parameters, side by side, are all the parameters."""
        return [self.likelihood(key)[0] for key in self.part_keys]

    def gather(self, attribute: str) -> Numbers:
        return xp.concatenate([getattr(part, attribute) for part in self.parts], axis=1)

    @property
    def estimate(self) -> PerParameter:
        """Each sample's estimates."""
        return self.gather("estimate")

    @property
    def se(self) -> PerParameter:
        """Their linearised standard errors."""
        return self.gather("se")

    @property
    def status(self) -> Ints:
        """The `Status` of each parameter's likelihood, of shape (samples, p)."""
        return self.gather("status")

    @property
    def linear_status(self) -> Ints:
        """The `Status` of each linearised variance, which is all that `se` and the rival methods rest on."""
        return self.gather("linear_status")

    @property
    def marginal_df(self) -> PerParameter:
        """The degrees of freedom of the threshold for each parameter alone."""
        return self.gather("marginal_df")

    def influence(self, index: Index) -> Influence:
        if self.separable:
            return side_by_side([self.parts[j].influence for j in index])
        return self.parts[0].influence.select(index)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user must hear of besides the statuses."""
        return ()

    @property
    def df(self) -> Ints:
        return self.parts[0].df

    @property
    def each_df(self) -> Ints:
        """The design's df for each parameter, which differ when they come from different domains."""
        return xp.concatenate([xp.broadcast_to(part.df[:, None], part.estimate.shape) for part in self.parts], axis=1)

    @property
    def design_effect(self) -> PerParameter:
        """The variance over that of a simple random sample with replacement; NaN where that has no meaning."""
        return np.full(self.estimate.shape, np.nan)

    def joint_df(self, index: Index) -> Ints:
        return self.df

    def effective_df(self, index: Index) -> PerSample:
        likelihood, positions = self.likelihood(index)
        return likelihood.effective_df(positions)

    def rival_thresholds(self, level: Level) -> PerParameter:
        """For each parameter alone on the design's df, as Wald's method takes it."""
        return level.threshold(self.each_df, self.sample.mode)

    def reference(self, index: Index, free: Ints | int) -> Reference:
        """The distribution of the deviance of these parameters together, of which some number are free."""
        likelihood, positions = self.likelihood(index)
        return likelihood.reference(positions, free, self.sample.mode)

    def threshold(self, level: float, index: Index, k: int) -> PerSample:
        return self.reference(index, k).threshold(level)

    def thresholds(self, level: Level) -> PerParameter:
        """For each parameter alone."""
        return level.threshold(self.marginal_df, self.sample.mode)

    def ends(self, thresholds: PerParameter) -> Outcome:
        """The intervals for thresholds of shape (samples, p) or (samples, 1)."""
        thresholds = xp.broadcast_to(thresholds, (len(thresholds), len(self.names)))
        found = [part.ends(thresholds[:, list(key)]) for part, key in zip(self.parts, self.part_keys)]
        return Outcome(*(xp.concatenate(arrays, axis=1) for arrays in zip(*found)))

    def profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        likelihood, positions = self.likelihood(index)
        return likelihood.profile(samples, positions, values)

    def covariance(self, index: Index) -> Matrices:
        if self.separable and self.sample.mode.uses_columns:
            return self.influence(index).covariance
        likelihood, positions = self.likelihood(index)
        return likelihood.covariance[:, list(positions)][:, :, list(positions)]

    def dimension(self, index: Index) -> Ints:
        """How many of these parameters are free to vary: shares that sum to one count for one fewer."""
        status = self.status[:, list(index)]
        count = (status != Status.EXACT).sum(axis=1)
        if self.separable and len(index) > 1:
            likelihood, positions = self.likelihood(index)
            free = likelihood.free(positions)
            # A rank as high as df may only reflect the number of units.
            count = xp.where(free < self.joint_df(index), free, xp.maximum(free, count - 1))
        return xp.maximum(count, 1)

    def tested_dimension(self, index: Index) -> int:
        """`dimension` for a single sample, which must not exceed df."""
        count, df = int(self.dimension(index)[0]), int(self.joint_df(index)[0])
        if count > df and (self.status[0, list(index)] == Status.CONVERGED).any():
            raise ElsurveyError(
                f"{count} parameters cannot be tested together on {df} degrees of freedom. Choose at most {df} of them."
            )
        likelihood, positions = self.likelihood(index)
        crowded = 1 < count <= df < _UNITS_FOR_A_REGION * count and self.sample.mode.has_sparse_data_rules
        if crowded and likelihood.inverts_variance(positions):
            warn(
                f"{count} parameters together on {df} degrees of freedom: with fewer than {_UNITS_FOR_A_REGION} for "
                "each, joint regions are too small and joint tests reject too often. Take fewer at a time."
            )
        return count


class DerivedParameters(Parameters):
    """Functions of other parameters."""

    base: Parameters

    @property
    def sources(self) -> Sequence[Parameters]:
        return (self.base,)

    @property
    def description(self) -> str:
        return f"function of {self.base.description}"

    def rests_on_quantiles(self, index: Index) -> bool:
        return self.base.rests_on_quantiles(self.base.all_parameters)
