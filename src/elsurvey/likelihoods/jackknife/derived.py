"""Functions of a fit's parameters, whose columns are the function's Jacobian times the parameters' own."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, UnitColumns
from elsurvey.engine.budgets import IN_CACHE
from elsurvey.engine.conditioning import correlation, weighted_gram
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.likelihoods.base import Likelihood, Marginal
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.influence import Index, Influence, side_by_side, unlimited
from elsurvey.likelihoods.jackknife.function import FunctionLikelihood, Path
from elsurvey.likelihoods.jackknife.outputs import Outputs
from elsurvey.likelihoods.joined import ColumnParameters
from elsurvey.likelihoods.lazy import LazySequence
from elsurvey.likelihoods.parameters import DerivedParameters, Parameters
from elsurvey.likelihoods.sets import likelihood_of_set
from elsurvey.likelihoods.transforms import LinearMap, Transform

# Stands in for a missing estimate, so that outputs which do not use it keep their values.
_PLACEHOLDER = 0.37
# How far a proportion of 0 or 1 is moved into its range, to see what depends on it.
_NUDGE = 1e-6
# Predictions keep their columns if those have no more entries than this in all.
_KEPT_ENTRIES = 2 * IN_CACHE
_NO_COLUMNS = np.empty((1, 1, 0))


class Transformed(DerivedParameters, ColumnParameters):
    """The outputs of `transform` at the parameters of `base`, in a single sample.

    `limits` is the outputs' range. `is_mixture` marks an average over groups or rows, such as a standardised estimate.
    A group with no variation then gets no warning, and an average of proportions is treated as a proportion.
    """

    def __init__(
        self,
        base: Parameters,
        transform: Transform,
        names: Sequence[str],
        *,
        limits: tuple[float, float] = (-np.inf, np.inf),
        is_mixture: bool = False,
        tests_zero: bool = False,
    ) -> None:
        super().__init__()
        self.base = base
        self.transform = transform
        self.names = tuple(names)
        self.sample = base.sample
        self.is_mixture = is_mixture
        self.tests_zero = tests_zero
        self._limits = limits
        self._column_covariances: dict[Index, Floats] = {}

        theta = base.estimate[0]
        self._theta = np.where(np.isnan(theta), _PLACEHOLDER, theta)
        values = transform.all_values(self._theta[None])[0]
        gradient = transform.jacobian(self._theta)
        if np.isfinite(theta).all() and not (np.isfinite(values).all() and np.isfinite(gradient).all()):
            raise ElsurveyError("The function given to derive, or its derivative, is not finite at the estimate.")

        # A slope that is not finite at a placeholder still shows that the output uses that parameter.
        self._gradient = np.nan_to_num(gradient, nan=1, posinf=1, neginf=1)
        uses_missing_estimate = (self._gradient[:, np.isnan(theta)] != 0).any(axis=1)
        self._values = np.where(uses_missing_estimate, np.nan, values)

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return self.base.imputations

    def on_sample(self, sample: Sample) -> "Transformed":
        return type(self)(
            self.base.on_sample(sample), self.transform, self.names, limits=self._limits, is_mixture=self.is_mixture
        )

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        return self.transform.all_values(self.base.reweighted(sample, weights))

    @property
    def notes(self) -> tuple[str, ...]:
        """The base's warnings, and one more if an output combines a parameter that shows no variation with others."""
        combines_several = np.count_nonzero(self._gradient, axis=1) > 1
        is_taken_as_known = (self.base.status[0] == Status.DEGENERATE) & self._gradient[combines_several].any(axis=0)
        if self.is_mixture or not is_taken_as_known.any():
            return self.base.notes
        names = list_for_message(self.base.names[j] for j in np.flatnonzero(is_taken_as_known))
        return (*self.base.notes, f"{names} shows no variation and is taken as known, so the intervals are too narrow.")

    # The delta method.

    @functools.cached_property
    def _base_covariance(self) -> Floats:
        return np.nan_to_num(self.base.covariance(self.base.all_parameters)[0])

    def covariance(self, index: Index) -> Matrices:
        gradient = self._gradient[list(index)]
        return (gradient @ self._base_covariance @ gradient.T)[None]

    @property
    def se(self) -> PerParameter:
        return self._delta_method_se(super().se)

    def _delta_method_se(self, column_se: PerParameter) -> PerParameter:
        """Return the standard errors from the base's `covariance`, which need not be that of its columns.

        An output keeps its `column_se` where that is zero or NaN, since it is then exact or has failed.
        """
        variance = np.vecdot(self._gradient @ self._base_covariance, self._gradient)
        return np.where(column_se > 0, np.sqrt(np.abs(variance)), column_se)

    # The choice of a likelihood.

    @functools.cached_property
    def _interior_gradient(self) -> Floats:
        """The gradient, with its zeros taken again after any proportion of 0 or 1 has moved just inside its range.

        The ratio 0 / θ has no slope in θ, and yet its interval depends on θ.
        """
        is_at_edge = (self.base.linear_status[0] == Status.DEGENERATE) & (self.base.status[0] == Status.CONVERGED)
        if isinstance(self.transform, LinearMap) or not is_at_edge.any():
            return self._gradient
        nudged = np.where(self._theta == 0, _NUDGE, self._theta * (1 - _NUDGE))
        nudged_gradient = np.nan_to_num(self.transform.jacobian(np.where(is_at_edge, nudged, self._theta)))
        return np.where(self._gradient == 0, nudged_gradient, self._gradient)

    def _used_parameters(self, index: Index) -> Index:
        """Return the parameters of the base that these outputs depend on, or all if they depend on none."""
        is_used = self._interior_gradient[list(index)].any(axis=0)
        return tuple(np.flatnonzero(is_used).tolist()) or self.base.all_parameters

    def _outputs(self, index: Index) -> Outputs:
        """Collect what the likelihood of these outputs is built from."""
        used = self._used_parameters(index)
        return Outputs(
            transform=self.transform,
            index=index,
            estimate=self._values[list(index)],
            limits=self._limits,
            theta=self._theta,
            used=used,
            gradient=self._gradient[list(index)][:, list(used)],
            interior_gradient=self._interior_gradient[list(index)][:, list(used)],
            source=self.base.influence(used),
            marginals=self.base.marginals(used),
        )

    def _build(self, index: Index) -> Likelihood:
        """Choose the likelihood of these outputs, by the first rule that applies."""
        outputs = self._outputs(index)
        is_discrete = outputs.are_discrete()

        # Several functions of proportions or quantiles are joined through their own likelihoods.
        if is_discrete and len(index) > 1:
            correlations, _ = correlation(outputs.gradient @ outputs.implied_covariance() @ outputs.gradient.T)
            return likelihood_of_set(self.influence(index), self.marginals(index), correlations)

        # A standardised proportion is a proportion.
        influence = outputs.linear_influence()
        if self.is_mixture and outputs.is_one_function_of_proportions():
            return outputs.as_proportion(influence)

        # A function of one parameter maps that parameter's own ends, and so does a function of a sum of shares.
        if len(index) == len(outputs.used) == 1 and outputs.gradient.any():
            return outputs.through_one_parameter(influence, *self.base.likelihood(outputs.used))
        if outputs.is_function_of_sum():
            likelihood = outputs.through_sum(influence)
            if likelihood is not None:
                return likelihood

        # Failed and exact outputs need only their statuses. Proportions of 0 or 1 are DEGENERATE, but have intervals.
        first_failure = Status.DEGENERATE + 1 if is_discrete else FIRST_FAILURE
        if (influence.status >= first_failure).any() or (influence.status == Status.EXACT).all():
            return column_likelihood(influence)

        if is_discrete:
            return self._likelihood_from_own_intervals(outputs, influence)
        return self._likelihood_from_columns(outputs, influence)

    def _likelihood_from_own_intervals(self, outputs: Outputs, influence: Influence) -> Likelihood:
        """Build the likelihood of one function of several proportions or quantiles."""
        is_linear = outputs.are_linear(outputs.regression_path(influence, outputs.implied_covariance()[0]))
        if is_linear:
            influence = outputs.with_linear_limits(influence)
        has_ties = self.base.rests_on_quantiles(outputs.used)
        return outputs.from_own_intervals(influence, is_linear=is_linear, has_ties=has_ties)

    def _likelihood_from_columns(self, outputs: Outputs, influence: Influence) -> Likelihood:
        """Build the likelihood of the outputs' columns, and carry it along a path if they are not linear."""
        path = outputs.regression_path(influence, self._column_covariance(outputs))
        if outputs.are_linear(path):
            return column_likelihood(outputs.with_linear_limits(influence))
        return self._along_path(outputs, influence, path)

    def _column_covariance(self, outputs: Outputs) -> Floats:
        """Return the covariance of the used parameters' columns. It is kept, since many outputs may share it."""
        if outputs.used not in self._column_covariances:
            source = outputs.source
            self._column_covariances[outputs.used] = weighted_gram(source.columns, source.pool.units.share)[0]
        return self._column_covariances[outputs.used]

    def _along_path(self, outputs: Outputs, influence: Influence, path: Path) -> Likelihood:
        """Build the likelihood of non-linear outputs. Their linear part has no range, since the path keeps to one."""
        no_limits = unlimited(outputs.estimate[None])
        linear_part = column_likelihood(dataclasses.replace(influence, limits=no_limits, natural_limits=no_limits))
        positions = tuple(range(len(outputs.index)))
        if len(positions) > 1 and linear_part.standardised(positions).rank[0] < len(positions):
            raise ElsurveyError(
                f"{list_for_message(self.names[j] for j in outputs.index)} are functions of one another, so they have "
                "no joint likelihood. Leave the redundant ones out."
            )
        return FunctionLikelihood(influence, linear_part, positions, path)


def _with_columns(likelihood: Likelihood, linear: UnitColumns, columns: UnitColumns) -> Likelihood:
    """Copy an output's likelihood, which must rest on its own columns alone, with these in their place."""

    def change(influence: Influence) -> Influence:
        return dataclasses.replace(influence, linear=linear, columns=columns)

    if isinstance(likelihood, FunctionLikelihood):
        return likelihood.with_influences(change)
    return column_likelihood(change(likelihood.influence))


class _OutputFigures(NamedTuple):
    """All that a table of some outputs needs from their likelihoods. Each array has the shape (1, outputs)."""

    estimate: PerParameter
    se: PerParameter
    status: Ints
    linear_status: Ints
    marginal_df: PerParameter
    df: Ints


class Predictions(Transformed):
    """Outputs that may be too many for each to keep its likelihood, whose columns are as long as the sample.

    They keep the few numbers that describe each output, and make its columns again from the fit's when they are needed.
    """

    _most_asked_together = 1  # the most outputs that have been asked for at once

    @functools.cached_property
    def _keeps_all(self) -> bool:
        """Whether every likelihood fits in memory.

        If not, only a few are kept, since each sweep over the outputs would push out any part before it came to it.
        """
        return len(self.names) * self.sample.rows * max(1, len(self.imputations)) <= _KEPT_ENTRIES

    @functools.cached_property
    def _without_columns(self) -> dict[Index, Likelihood]:
        """The likelihoods that need only their columns back, which is much quicker than building them again."""
        return {}

    def _restore_or_build(self, index: Index) -> Likelihood:
        """Give a stripped likelihood its columns back. Failing that, build one, and if possible keep it stripped."""
        used = self._used_parameters(index)
        if index in self._without_columns:
            source = self.base.influence(used)
            gradient = self._gradient[list(index)][:, list(used)][None]
            return _with_columns(self._without_columns[index], gradient @ source.linear, gradient @ source.columns)

        likelihood = self._build(index)
        # A function of one coefficient has that coefficient's likelihood, and pooled columns are no plain product.
        has_plain_columns = len(index) == 1 and len(used) > 1 and not self.imputations
        if has_plain_columns and not (likelihood.status.any() or likelihood.linear_status.any()):
            self._without_columns[index] = _with_columns(likelihood, _NO_COLUMNS, _NO_COLUMNS)
        return likelihood

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        """Return the likelihood of these outputs. If not all can be kept, the least recently used are dropped."""
        if self._keeps_all:
            return super().likelihood(index)
        kept = self._likelihoods
        likelihood = kept.pop(index, None) or self._restore_or_build(index)
        kept[index] = likelihood  # the last to be used is the last to go
        if len(kept) > self._most_asked_together:
            single_outputs = [key for key in list(kept) if len(key) == 1]
            for key in single_outputs[: -self._most_asked_together]:
                kept.pop(key, None)
        return likelihood, tuple(range(len(index)))

    def marginals(self, index: Index) -> list[Marginal]:
        self._most_asked_together = max(self._most_asked_together, len(index))
        return super().marginals(index)

    def influence(self, index: Index) -> Influence:
        return side_by_side([likelihood.influence for likelihood, _ in self.marginals(index)])

    def joint_df(self, index: Index) -> Ints:
        # All rest on the units of one fit, so there is no need to lay their columns side by side.
        return self.influence(index[:1]).df

    @property
    def parts(self) -> Sequence[Likelihood]:
        """Each output's likelihood, which is fetched only when its turn comes."""
        return LazySequence(lambda key: self.likelihood(key)[0], self.part_keys)

    @functools.cached_property
    def _figures(self) -> _OutputFigures:
        """The figures of all the outputs, which are read in one sweep over their likelihoods."""
        by_output = [
            _OutputFigures(part.estimate, part.se, part.status, part.linear_status, part.marginal_df, part.df[:, None])
            for part in self.parts
        ]
        return _OutputFigures(*(np.concatenate(figure, axis=1) for figure in zip(*by_output)))

    @property
    def estimate(self) -> PerParameter:
        return self._figures.estimate.copy()

    @property
    def se(self) -> PerParameter:
        return self._delta_method_se(self._figures.se)

    @property
    def status(self) -> Ints:
        return self._figures.status.copy()

    @property
    def linear_status(self) -> Ints:
        return self._figures.linear_status.copy()

    @property
    def marginal_df(self) -> PerParameter:
        return self._figures.marginal_df.copy()

    @property
    def design_df_by_parameter(self) -> Ints:
        return self._figures.df.copy()
