"""Functions of a fit's parameters, whose columns are the function's Jacobian times the parameters' own."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, Numbers, UnitColumns
from elsurvey.engine.budgets import IN_CACHE
from elsurvey.engine.conditioning import correlation, pseudo_inverse, weighted_gram
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError, listing
from elsurvey.likelihoods.base import Likelihood, Marginal
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.influence import Index, Influence, side_by_side, unlimited
from elsurvey.likelihoods.jackknife.function import FunctionLikelihood, Path
from elsurvey.likelihoods.jackknife.likelihood import UNITS_FOR_A_SHAPE
from elsurvey.likelihoods.jackknife.recovered import RecoveredLikelihood
from elsurvey.likelihoods.joined import ColumnParameters
from elsurvey.likelihoods.parameters import DerivedParameters, Parameters
from elsurvey.likelihoods.sets import likelihood_of_set
from elsurvey.likelihoods.shares import are_shares
from elsurvey.likelihoods.signed_roots import column_correlation, implied_covariance
from elsurvey.likelihoods.transforms import LinearMap, Transform

# Stands in for a missing estimate, so that outputs which do not use it keep their values.
_PLACEHOLDER = 0.37
_INSIDE = 1e-6
# Predictions keep their columns if those have no more entries than this in all.
_KEPT_ENTRIES = 2 * IN_CACHE
_NO_COLUMNS = np.empty((1, 1, 0))
_FIGURES = ("estimate", "se", "status", "linear_status", "marginal_df", "df")


class Transformed(DerivedParameters, ColumnParameters):
    """`limits` is the outputs' range. A mixture is an average of groups, in which a constant group is no surprise."""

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
        self.base, self.transform, self.names, self.sample = base, transform, tuple(names), base.sample
        self._limits, self.is_mixture, self.tests_zero = limits, is_mixture, tests_zero
        self._grams: dict[Index, Floats] = {}
        theta = base.estimate[0]
        self._theta = np.where(np.isnan(theta), _PLACEHOLDER, theta)
        value, gradient = transform.all_values(self._theta[None])[0], transform.jacobian(self._theta)
        if np.isfinite(theta).all() and not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise ElsurveyError("The function given to derive, or its derivative, is not finite at the estimate.")
        self._gradient = np.nan_to_num(gradient, nan=1, posinf=1, neginf=1)
        self._value = np.where((self._gradient[:, np.isnan(theta)] != 0).any(axis=1), np.nan, value)

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return self.base.imputations

    def on(self, sample: Sample) -> "Transformed":
        return type(self)(
            self.base.on(sample), self.transform, self.names, limits=self._limits, is_mixture=self.is_mixture
        )

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        return self.transform.all_values(self.base.reweighted(sample, weights))

    @property
    def notes(self) -> tuple[str, ...]:
        constant = (self.base.status[0] == Status.DEGENERATE) & (
            self._gradient[np.count_nonzero(self._gradient, axis=1) > 1].any(axis=0)
        )
        if self.is_mixture or not constant.any():
            return self.base.notes
        names = listing(self.base.names[j] for j in np.flatnonzero(constant))
        return (*self.base.notes, f"{names} shows no variation and is taken as known, so the intervals are too narrow.")

    @functools.cached_property
    def _base_covariance(self) -> Floats:
        return np.nan_to_num(self.base.covariance(self.base.all_parameters)[0])

    @functools.cached_property
    def _reach(self) -> Floats:
        """The gradient, with any proportion of 0 or 1 moved inside its range: 0 / θ still depends on θ there."""
        at_edge = (self.base.linear_status[0] == Status.DEGENERATE) & ~self.base.status[0].astype(bool)
        if isinstance(self.transform, LinearMap) or not at_edge.any():
            return self._gradient
        inside = np.where(self._theta == 0, _INSIDE, self._theta * (1 - _INSIDE))
        nudged = np.nan_to_num(self.transform.jacobian(np.where(at_edge, inside, self._theta)))
        return np.where(self._gradient == 0, nudged, self._gradient)

    def covariance(self, index: Index) -> Matrices:
        gradient = self._gradient[list(index)]
        return (gradient @ self._base_covariance @ gradient.T)[None]

    def _of_parts(self, attribute: str) -> Numbers:
        return super().gather(attribute)

    def gather(self, attribute: str) -> Numbers:
        found = self._of_parts(attribute)
        if attribute != "se":
            return found
        return np.where(
            found > 0, np.sqrt(np.abs(np.vecdot(self._gradient @ self._base_covariance, self._gradient))), found
        )

    def _with_linear_limits(self, own: Influence, source: Influence, gradient: Floats) -> Influence:
        def carried(limits: Floats) -> Floats:
            room = limits[0] - np.nan_to_num(source.estimate[0, :, None])
            reach = np.sort(np.where(gradient[..., None] != 0, room, 0) * gradient[..., None], axis=-1)
            found = own.estimate[0, :, None] + reach.sum(axis=1)
            if are_shares(source):  # they sum to no more than the whole
                corners = np.pad(gradient * limits[0, :, 1], ((0, 0), (0, 1)))
                at_zero = own.estimate[0] - gradient @ source.estimate[0]
                found = at_zero[:, None] + np.sort(corners, axis=1)[:, [0, -1]]
            return np.clip(found, *self._limits)[None]

        return dataclasses.replace(own, limits=carried(source.limits), natural=carried(source.natural))

    def _is_proportion(self, source: Influence, gradient: Floats) -> bool:
        """A standardised proportion is one."""
        return bool(self.is_mixture and len(gradient) == 1 and (source.kish_size > 0).all()) and np.allclose(
            source.limits, [0, 1]
        )

    def _as_proportion(self, own: Influence, source: Influence, gradient: Floats) -> Influence:
        """With Kish's size from its standardised weights."""
        size, limits = 1 / (gradient**2 / source.kish_size).sum(axis=1, keepdims=True), source.limits[:, :1]
        groups, category = [each for each in source.categories if each], None
        if len(groups) == gradient.size:
            category = groups[0]._replace(variable=tuple(each.variable for each in groups))
        return dataclasses.replace(own, kish_size=size, limits=limits, natural=limits, categories=(category,))

    def _is_function_of_sum(self, source: Influence, used: Index, output: int) -> bool:
        """Whether the output depends on some shares of one variable through their sum alone."""
        first, gradient = source.categories[0] if are_shares(source) else None, self._reach[output, list(used)]
        if first is None or first.count == len(used) or not np.allclose(gradient, gradient[0], rtol=1e-9, atol=0):
            return False
        splits = np.arange(1.0, len(used) + 1) ** np.array([[0], [1], [-2]])
        totals = source.limits[0, 0, 1] * np.array([0.13, 0.47, 0.89])
        points = np.tile(self._theta, (len(totals), len(splits), 1))
        points[..., list(used)] = totals[:, None, None] * splits / splits.sum(axis=1, keepdims=True)
        found = self.transform.values(points.reshape(-1, len(self._theta)), (output,)).reshape(len(totals), -1)
        return bool(np.ptp(found, axis=1).max() < 1e-9 * np.ptp(found))

    def _through_sum(self, own: Influence, source: Influence, used: Index, index: Index) -> Likelihood | None:
        """A sum of shares is a share. None where the design fixes it."""
        limits = source.limits[:, :1]
        value = np.clip(source.estimate.sum(axis=1, keepdims=True), 0, limits[..., 1])
        total = source.transformed(value, np.ones((1, 1, len(used))), limits)
        if total.status[0, 0] != Status.CONVERGED and (source.linear_status != Status.DEGENERATE).any():
            if total.status[0, 0] != Status.DEGENERATE or not np.isclose(value, limits[..., 1], 1e-12, 0).all():
                return None
            total = dataclasses.replace(total, estimate=limits[..., 1])
        inner = column_likelihood(dataclasses.replace(total, kish_size=source.kish_size[:, :1]))
        directions, spread = np.zeros((len(self._theta), 1)), inner.se[0]
        directions[list(used)] = 1 / len(used)
        scale = np.where(spread > 0, spread, 1e-3)
        path = Path(self.transform, index, self._theta, directions, scale, unlimited(self._theta))
        return FunctionLikelihood(own, inner, (0,), path)

    def _recovered(self, own: Influence, source: Influence, used: Index, path: Path | None, output: int) -> Likelihood:
        """`path` is None for a linear function."""

        def function(points: Floats) -> Floats:
            theta = np.tile(self._theta, (len(points), 1))
            theta[:, list(used)] = points
            return self.transform.values(theta, (output,))[:, 0]

        gradient, has_ties = self._reach[output, list(used)], self.base.rests_on_quantiles(used)
        return RecoveredLikelihood(own, source, self.base.marginals(used), gradient, path and function, has_ties)

    def _used(self, index: Index) -> Index:
        """Give the parameters that these outputs depend on, or all if they depend on none."""
        return tuple(np.flatnonzero(self._reach[list(index)].any(axis=0)).tolist()) or self.base.all_parameters

    def _gram(self, source: Influence, used: Index) -> Floats:
        """Give the products of these parameters' columns, which many outputs may share."""
        if used not in self._grams:
            self._grams[used] = weighted_gram(source.columns, source.pool.units.share)[0]
        return self._grams[used]

    def _build(self, index: Index) -> Likelihood:
        value, gradient = self._value[list(index)], self._gradient[list(index)]
        used = self._used(index)
        source, gradient = self.base.influence(used), gradient[:, list(used)]
        sources = self.base.marginals(used)
        is_discrete = gradient.any() and any(each.is_discrete[0] for each, _ in sources)
        has_quantile = any(each.is_pooled_quantile for each, _ in sources)
        if source.imputations and isinstance(self.transform, LinearMap) and not has_quantile:
            # A contrast is pooled after it is formed, unless that would take a proportion of 0 or 1 as known.
            is_discrete = is_discrete and (source.linear_status == Status.DEGENERATE).any()
        if is_discrete and len(index) > 1:
            covariance = gradient @ implied_covariance(sources, column_correlation(source)) @ gradient.T
            return likelihood_of_set(self.influence(index), self.marginals(index), correlation(covariance)[0])
        own = source.transformed(value[None], gradient[None], np.clip(unlimited(value[None]), *self._limits))
        directions, limits = np.zeros((len(self._theta), len(index))), unlimited(self._theta).copy()
        if self._is_proportion(source, gradient):
            return column_likelihood(self._as_proportion(own, source, gradient))
        if len(index) == len(used) == 1 and gradient.any():
            # A function of one parameter maps that parameter's own ends.
            inner, positions = self.base.likelihood(used)
            directions[used[0]], spread = 1, inner.se[0, list(positions)]
            path = Path(self.transform, index, self._theta, directions, np.where(spread > 0, spread, 1e-3), limits)
            if isinstance(self.transform, LinearMap):  # for pooling, which sees the columns alone
                own = self._with_linear_limits(own, dataclasses.replace(source, limits=source.natural), gradient)
            return FunctionLikelihood(own, inner, positions, path)
        is_of_sum = len(index) == 1 and sources[0][0].is_discrete[0] and self._is_function_of_sum(source, used, *index)
        if is_of_sum and (found := self._through_sum(own, source, used, index)) is not None:
            return found
        first_failure = Status.DEGENERATE + 1 if is_discrete else FIRST_FAILURE
        if (own.status >= first_failure).any() or (own.status == Status.EXACT).all():
            return column_likelihood(own)

        if is_discrete:
            cross = implied_covariance(sources, column_correlation(source))[0] @ gradient.T
        else:
            cross = self._gram(source, used) @ gradient.T
        few_units = own.usable_df[0] < UNITS_FOR_A_SHAPE * len(index) and own.support.mode.has_sparse_data_rules
        variance = gradient @ cross
        directions[list(used)], limits[list(used)] = (
            cross @ pseudo_inverse(variance),
            (source.natural if few_units else source.limits)[0],
        )
        path = Path(self.transform, index, self._theta, directions, np.sqrt(np.abs(np.diagonal(variance))), limits)
        is_flat_at_edge = (self._reach[list(index)] != self._gradient[list(index)]).any()
        if is_linear := isinstance(self.transform, LinearMap) or (not is_flat_at_edge and path.is_linear()):
            own = self._with_linear_limits(own, source, gradient)
        if is_discrete:
            return self._recovered(own, source, used, None if is_linear else path, index[0])
        if is_linear:
            return column_likelihood(own)
        inner = column_likelihood(
            dataclasses.replace(own, limits=unlimited(value[None]), natural=unlimited(value[None]))
        )
        if len(index) > 1 and inner.standardised(tuple(range(len(index)))).rank[0] < len(index):
            raise ElsurveyError(
                f"{listing(self.names[j] for j in index)} are functions of one another, so they have no joint "
                "likelihood. Leave the redundant ones out."
            )
        return FunctionLikelihood(own, inner, tuple(range(len(index))), path)


def _with_columns(likelihood: Likelihood, linear: UnitColumns, columns: UnitColumns) -> Likelihood:
    """Copy an output's likelihood, which must rest on its own columns alone, with these in their place."""

    def change(influence: Influence) -> Influence:
        return dataclasses.replace(influence, linear=linear, columns=columns)

    if isinstance(likelihood, FunctionLikelihood):
        return likelihood.with_influences(change)
    return column_likelihood(change(likelihood.influence))


class _Marginals(Sequence[Likelihood]):
    """Each parameter's likelihood, which is fetched only when its turn comes."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    def __len__(self) -> int:
        return len(self._parameters.names)

    def __getitem__(self, position: Any) -> Any:
        return self._parameters.likelihood((range(len(self))[position],))[0]

    def __iter__(self) -> Iterator[Likelihood]:
        return (self[position] for position in range(len(self)))


class Predictions(Transformed):
    """Outputs that may be too many for each to keep its likelihood, whose columns are as long as the sample.

    They keep the few numbers that describe each, and make its columns again from the fit's when they are needed.
    """

    _most_together = 1  # of the outputs that have been asked for at once

    @functools.cached_property
    def _keeps_all(self) -> bool:
        """It is all or a few, since each sweep over the outputs would push out any part before it came to it."""
        return len(self.names) * self.sample.rows * max(1, len(self.imputations)) <= _KEPT_ENTRIES

    @functools.cached_property
    def _without_columns(self) -> dict[Index, Likelihood]:
        """The likelihoods that need only their columns back, which is much quicker than building them again."""
        return {}

    def _restored(self, index: Index) -> Likelihood:
        used = self._used(index)
        if index in self._without_columns:
            source = self.base.influence(used)
            gradient = self._gradient[list(index)][:, list(used)][None]
            return _with_columns(self._without_columns[index], gradient @ source.linear, gradient @ source.columns)
        likelihood = self._build(index)
        # A function of one coefficient has that coefficient's likelihood, and pooled columns are no plain product.
        has_plain_columns = len(index) == 1 < len(used) and not self.imputations
        if has_plain_columns and not (likelihood.status.any() or likelihood.linear_status.any()):
            self._without_columns[index] = _with_columns(likelihood, _NO_COLUMNS, _NO_COLUMNS)
        return likelihood

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        if self._keeps_all:
            return super().likelihood(index)
        kept = self._likelihoods
        likelihood = kept.pop(index, None) or self._restored(index)
        kept[index] = likelihood  # the last to be used is the last to go
        if len(kept) > self._most_together:
            single_outputs = [key for key in list(kept) if len(key) == 1]
            for key in single_outputs[: -self._most_together]:
                kept.pop(key, None)
        return likelihood, tuple(range(len(index)))

    def marginals(self, index: Index) -> list[Marginal]:
        self._most_together = max(self._most_together, len(index))
        return super().marginals(index)

    def influence(self, index: Index) -> Influence:
        return side_by_side([likelihood.influence for likelihood, _ in self.marginals(index)])

    @property
    def parts(self) -> Sequence[Likelihood]:  # type: ignore[override]
        return _Marginals(self)

    @functools.cached_property
    def _figures(self) -> dict[str, Numbers]:
        """Read all that a table of the outputs needs, in one sweep."""
        rows = [[getattr(part, name).reshape(1) for name in _FIGURES] for part in self.parts]
        return {name: np.concatenate(column)[None] for name, column in zip(_FIGURES, zip(*rows))}

    def _of_parts(self, attribute: str) -> Numbers:
        return self._figures[attribute].copy() if attribute in _FIGURES else super()._of_parts(attribute)

    @property
    def each_df(self) -> Ints:
        return self.gather("df")

    def joint_df(self, index: Index) -> Ints:
        # All rest on the units of one fit, so there is no need to lay their columns side by side.
        return self.influence(index[:1]).df
