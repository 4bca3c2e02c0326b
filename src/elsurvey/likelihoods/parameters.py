"""Named parameters on a batch of samples, which is what fits, regions and interval methods work with."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from elsurvey.designs.calibration import regression_weights
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, PerSample, pad
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, warn
from elsurvey.likelihoods.base import Index, Likelihood, Marginal, Outcome
from elsurvey.likelihoods.influence import Influence, side_by_side, submatrix
from elsurvey.likelihoods.thresholds import Level, Reference
from elsurvey.runtime.pickling import without_caches

# With fewer degrees of freedom than this for each parameter, a joint test or region comes with a warning.
_DF_FOR_A_REGION = 4


class Parameters:
    """Named parameters, and the likelihood that serves each set of them.

    A subclass sets the attributes and supplies `_build`, which makes a likelihood when it is first needed. If the
    parameters are `separable`, each set of them gets its own. Otherwise one likelihood holds them all.

    The `parts` are the likelihoods that give the marginal figures: one for each parameter if they are separable, and
    else the single one. The figures, such as `estimate` and `se`, have the shape (samples, p), and each access gives a
    new array, which the caller may overwrite.
    """

    names: tuple[str, ...]
    sample: Sample
    separable: bool
    tests_zero = False  # whether zero is the natural null value

    def __init__(self) -> None:
        self._likelihoods: dict[Index, Likelihood] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the solutions out of a pickle, to be found again, since they hold closures and device arrays."""
        return without_caches(self) | {"_likelihoods": {}}

    @property
    def all_parameters(self) -> Index:
        """The index of every parameter, (0, …, p − 1)."""
        return tuple(range(len(self.names)))

    # The likelihoods.

    def _build(self, index: Index) -> Likelihood:
        """Make the likelihood of these parameters."""
        raise NotImplementedError

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        """Return a likelihood that holds these parameters, and their positions in it. It is built once, and kept."""
        key = index if self.separable else self.all_parameters
        if key not in self._likelihoods:
            self._likelihoods[key] = self._build(key)
        return self._likelihoods[key], tuple(key.index(j) for j in index)

    def marginals(self, index: Index) -> list[Marginal]:
        """Return the likelihood that serves each of these parameters alone, with the parameter's position in it."""
        marginals = []
        for j in index:
            likelihood, (position,) = self.likelihood((j,))
            marginals.append((likelihood, position))
        return marginals

    @property
    def part_keys(self) -> list[Index]:
        """The parameters that each of the `parts` holds."""
        if self.separable:
            return [(j,) for j in self.all_parameters]
        return [self.all_parameters]

    @functools.cached_property
    def parts(self) -> Sequence[Likelihood]:
        """The likelihoods whose parameters, side by side, are all the parameters."""
        return [self.likelihood(key)[0] for key in self.part_keys]

    def influence(self, index: Index) -> Influence:
        """Return the columns of these parameters."""
        if self.separable:
            return side_by_side([self.parts[j].influence for j in index])
        return self.parts[0].influence.select(index)

    # The figures of each parameter alone.

    @property
    def estimate(self) -> PerParameter:
        """Each sample's estimates."""
        return xp.concatenate([part.estimate for part in self.parts], axis=1)

    @property
    def se(self) -> PerParameter:
        """The linearised standard errors."""
        return xp.concatenate([part.se for part in self.parts], axis=1)

    @property
    def status(self) -> Ints:
        """The `Status` of each parameter's likelihood."""
        return xp.concatenate([part.status for part in self.parts], axis=1)

    @property
    def linear_status(self) -> Ints:
        """The `Status` of each linearised variance, which is all that `se` and the rival methods rest on."""
        return xp.concatenate([part.linear_status for part in self.parts], axis=1)

    @property
    def marginal_df(self) -> PerParameter:
        """The degrees of freedom of the threshold for each parameter alone."""
        return xp.concatenate([part.marginal_df for part in self.parts], axis=1)

    @property
    def design_df_by_parameter(self) -> Ints:
        """The design's df for each parameter. They differ when the parameters come from different domains."""
        return xp.concatenate([xp.broadcast_to(part.df[:, None], part.estimate.shape) for part in self.parts], axis=1)

    @property
    def design_effect(self) -> PerParameter:
        """The variance over that of a simple random sample with replacement, or NaN where that has no meaning."""
        return np.full(self.estimate.shape, np.nan)

    # Intervals.

    def thresholds(self, level: Level) -> PerParameter:
        """Return the threshold of each parameter's own interval, on its effective df."""
        return level.threshold(self.marginal_df, self.sample.mode)

    def rival_thresholds(self, level: Level) -> PerParameter:
        """Return each parameter's threshold on the design's df, as Wald's method takes it."""
        return level.threshold(self.design_df_by_parameter, self.sample.mode)

    def ends(self, thresholds: PerParameter) -> Outcome:
        """Find the intervals, (samples, p, 2), and their statuses, for thresholds of (samples, p) or (samples, 1)."""
        thresholds = xp.broadcast_to(thresholds, (len(thresholds), len(self.names)))
        intervals = [part.ends(thresholds[:, list(key)]) for part, key in zip(self.parts, self.part_keys)]
        return Outcome(
            value=xp.concatenate([interval.value for interval in intervals], axis=1),
            status=xp.concatenate([interval.status for interval in intervals], axis=1),
        )

    # Several parameters together.

    @property
    def df(self) -> Ints:
        """The design's degrees of freedom in each sample."""
        return self.parts[0].df

    def joint_df(self, index: Index) -> Ints:
        """Return the design's degrees of freedom for these parameters together."""
        return self.df

    def effective_df(self, index: Index) -> PerSample:
        """Return the degrees of freedom of the threshold for these parameters together."""
        likelihood, positions = self.likelihood(index)
        return likelihood.effective_df(positions)

    def reference(self, index: Index, free_count: Ints | int) -> Reference:
        """Return the distribution of the deviance of these parameters together, of which `free_count` are free."""
        likelihood, positions = self.likelihood(index)
        return likelihood.reference(positions, free_count, self.sample.mode)

    def threshold(self, level: float, index: Index, k: int) -> PerSample:
        """Return the threshold of a region for these parameters, of which k are free."""
        return self.reference(index, k).threshold(level)

    def profile(self, samples: Ints, index: Index, values: Floats) -> Outcome:
        """Return each lane's deviance in its sample, with these parameters at its row of `values`."""
        likelihood, positions = self.likelihood(index)
        return likelihood.profile(samples, positions, values)

    def covariance(self, index: Index) -> Matrices:
        """Return the linearised covariance of these parameters, as (samples, len(index), len(index))."""
        if self.separable and self.sample.mode.uses_columns:
            return self.influence(index).covariance
        likelihood, positions = self.likelihood(index)
        return submatrix(likelihood.covariance, positions)

    def dimension(self, index: Index) -> Ints:
        """Count how many of these parameters are free to vary, but at least one.

        Exact parameters do not count, and shares that sum to one count for one fewer.
        """
        count = (self.status[:, list(index)] != Status.EXACT).sum(axis=1)
        if self.separable and len(index) > 1:
            likelihood, positions = self.likelihood(index)
            free_count = likelihood.free_count(positions)
            # A rank as high as df may only reflect the number of units.
            count = xp.where(free_count < self.joint_df(index), free_count, xp.maximum(free_count, count - 1))
        return xp.maximum(count, 1)

    def tested_dimension(self, index: Index) -> int:
        """Return the `dimension` for a single sample. Raise if it exceeds the df, and warn if it comes near them."""
        count = int(self.dimension(index)[0])
        df = int(self.joint_df(index)[0])
        if count > df and (self.status[0, list(index)] == Status.CONVERGED).any():
            raise ElsurveyError(
                f"{count} parameters cannot be tested together on {df} degrees of freedom. Choose at most {df} of them."
            )

        likelihood, positions = self.likelihood(index)
        has_few_df = 1 < count <= df < _DF_FOR_A_REGION * count and self.sample.mode.has_sparse_data_rules
        if has_few_df and likelihood.inverts_variance(positions):
            warn(
                f"{count} parameters together on {df} degrees of freedom: with fewer than {_DF_FOR_A_REGION} for "
                "each, joint regions are too small and joint tests reject too often. Take fewer at a time."
            )
        return count

    def rests_on_quantiles(self, index: Index) -> bool:
        """Say whether any of these parameters is a quantile, or is made from one."""
        return any(likelihood.miss_chances is not None for likelihood, _ in self.marginals(index))

    # The same parameters under other weights, for the rival methods.

    def on_sample(self, sample: Sample) -> "Parameters":
        """Return the same parameters under the weights of another sample of the same rows."""
        raise NotImplementedError

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        """Return one sample's estimates under each row of `weights` (weightings, padded rows), as (weightings, p)."""
        raise NotImplementedError

    @property
    def in_own_layout(self) -> "Parameters":
        """The same parameters with their domain laid out by itself, as `where=` does it.

        What a method draws at random from the domain's units then does not depend on the other domains of its batch.
        """
        origin = self.sample.origin
        if origin is None or origin.is_alone:
            return self
        domain_rows = origin.rows[self.sample.weight != 0]
        return self.on_sample(origin.whole.domain_layout.samples([domain_rows]))

    @property
    def linearised(self) -> "Parameters":
        """The estimator that Wald's interval is built on. On a calibrated design it is the regression estimator."""
        return self if self.sample.calibration is None else self._regression_estimator

    @functools.cached_property
    def _regression_estimator(self) -> "Parameters":
        """The same parameters under the linear calibration weights, with a variance that comes from residuals."""
        sample = self.sample
        assert sample.calibration is not None
        design_weight = pad(sample.calibration.design_weight, sample.padded_rows)
        weight = regression_weights(sample.calibration, design_weight)[:, : sample.rows]
        calibration = dataclasses.replace(sample.calibration, by_residuals=True)
        return self.on_sample(dataclasses.replace(sample, weight=weight, calibration=calibration))

    # Where the parameters come from.

    @property
    def sources(self) -> Sequence["Parameters"]:
        """The parameters that these are joined, pooled or derived from."""
        return ()

    @property
    def imputations(self) -> tuple[Sample, ...]:
        """If the parameters are pooled, the whole sample of each imputation."""
        return ()

    @property
    def description(self) -> str:
        """What kind of thing the parameters are, such as "quantile", whatever the data's columns are called."""
        return " and ".join(dict.fromkeys(source.description for source in self.sources))

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that go with the fit, besides its statuses."""
        return ()

    def used_rows(self) -> Iterator[Ints]:
        """Yield, for each single fit that the parameters rest on, the positions of its rows in the table."""
        for source in self.sources:
            yield from source.used_rows()


class DerivedParameters(Parameters):
    """Functions of the parameters of `base`."""

    base: Parameters

    @property
    def sources(self) -> Sequence[Parameters]:
        return (self.base,)

    @property
    def description(self) -> str:
        return f"function of {self.base.description}"

    def rests_on_quantiles(self, index: Index) -> bool:
        return self.base.rests_on_quantiles(self.base.all_parameters)
