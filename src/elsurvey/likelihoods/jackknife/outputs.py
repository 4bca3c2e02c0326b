"""The likelihoods that some outputs of a function of the parameters can take. `Transformed` chooses among them.

See rule 6 of "The default", and "Functions of proportions and quantiles", in docs/method.md.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.engine.conditioning import pseudo_inverse
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import Likelihood, Marginal
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.influence import Index, Influence, unlimited
from elsurvey.likelihoods.jackknife.function import FunctionLikelihood, Path
from elsurvey.likelihoods.jackknife.likelihood import DF_FOR_A_SHAPE
from elsurvey.likelihoods.jackknife.recovered import RecoveredLikelihood
from elsurvey.likelihoods.shares import are_shares
from elsurvey.likelihoods.signed_roots import column_correlation, implied_covariance
from elsurvey.likelihoods.transforms import LinearMap, Transform

# The scale of a path along a parameter that has no standard error, such as a proportion of 0 or 1.
_SCALE_WITHOUT_SE = 1e-3
# To see whether a function depends on shares through their sum alone, it is tried at these sums. Each sum is split
# among the shares in proportion to these powers of 1, 2, 3...
_TRIAL_SUMS = np.array([0.13, 0.47, 0.89])
_TRIAL_POWERS = np.array([[0], [1], [-2]])


@dataclass(frozen=True, eq=False)
class Outputs:
    """The k outputs of a function at `index`, and the m parameters that they depend on, in a single sample.

    Where a method takes an `influence`, that is the outputs' own, from `linear_influence`.
    """

    transform: Transform
    index: Index
    estimate: Floats  # (k,)
    limits: tuple[float, float]  # the range of every output
    theta: Floats  # (p,): the estimates of all the function's arguments
    used: Index  # the positions in θ of the m parameters
    gradient: Floats  # (k, m): the Jacobian F
    interior_gradient: Floats  # the same, with any proportion of 0 or 1 moved just inside its range
    source: Influence  # of the m parameters
    marginals: list[Marginal]  # their own likelihoods

    def linear_influence(self) -> Influence:
        """Return the outputs' influence, whose columns are F times those of the parameters."""
        limits = np.clip(unlimited(self.estimate[None]), *self.limits)
        return self.source.transformed(self.estimate[None], self.gradient[None], limits)

    def are_discrete(self) -> bool:
        """Say whether the outputs must build on the intervals of proportions or quantiles, and not on columns."""
        if not (self.gradient.any() and any(likelihood.is_discrete[0] for likelihood, _ in self.marginals)):
            return False
        has_pooled_quantile = any(likelihood.is_pooled_quantile for likelihood, _ in self.marginals)
        if self.source.imputations and isinstance(self.transform, LinearMap) and not has_pooled_quantile:
            # A contrast is pooled after it is formed, unless that would take a proportion of 0 or 1 as known.
            return bool((self.source.linear_status == Status.DEGENERATE).any())
        return True

    def implied_covariance(self) -> Floats:
        """Return the parameters' covariance as their own likelihoods imply it, with the shape (1, m, m)."""
        return implied_covariance(self.marginals, column_correlation(self.source))

    def with_linear_limits(self, influence: Influence, source_limits: Floats | None = None) -> Influence:
        """Give linear outputs the ranges that follow from the parameters'. `source_limits` replaces `source.limits`."""
        if source_limits is None:
            source_limits = self.source.limits
        return dataclasses.replace(
            influence,
            limits=self._linear_range(influence, source_limits),
            natural_limits=self._linear_range(influence, self.source.natural_limits),
        )

    def _linear_range(self, influence: Influence, source_limits: Floats) -> Floats:
        """Return the least and greatest values of linear outputs, (1, k, 2), over `source_limits`, (1, m, 2)."""
        gradient = self.gradient
        if are_shares(self.source):
            # Shares sum to no more than the whole, so the extremes are where one share has it all, or all are zero.
            changes_at_corners = np.pad(gradient * source_limits[0, :, 1], ((0, 0), (0, 1)))
            at_zero = influence.estimate[0] - gradient @ self.source.estimate[0]
            extremes = at_zero[:, None] + np.sort(changes_at_corners, axis=1)[:, [0, -1]]
        else:
            # A parameter that an output does not use adds nothing, even if its range is infinite.
            to_limits = source_limits[0] - np.nan_to_num(self.source.estimate[0, :, None])
            changes = np.where(gradient[..., None] != 0, to_limits, 0) * gradient[..., None]
            extremes = influence.estimate[0, :, None] + np.sort(changes, axis=-1).sum(axis=1)
        return np.clip(extremes, *self.limits)[None]

    # An average of proportions.

    def is_one_function_of_proportions(self) -> bool:
        """Say whether there is one output, and every parameter that it uses is a proportion between 0 and 1."""
        if len(self.index) != 1 or not (self.source.kish_size > 0).all():
            return False
        return np.allclose(self.source.limits, [0, 1])

    def as_proportion(self, influence: Influence) -> Likelihood:
        """Give an average Σ cⱼ θⱼ of proportions the binomial likelihood, with Kish's size 1 / Σ (cⱼ² / nⱼ)."""
        kish_size = 1 / (self.gradient**2 / self.source.kish_size).sum(axis=1, keepdims=True)
        limits = self.source.limits[:, :1]

        # An average of one category's shares in several groups is that category's share in the groups together.
        group_shares = [category for category in self.source.categories if category]
        category = None
        if len(group_shares) == self.gradient.size:
            category = group_shares[0]._replace(variable=tuple(share.variable for share in group_shares))
        return column_likelihood(
            dataclasses.replace(
                influence, kish_size=kish_size, limits=limits, natural_limits=limits, categories=(category,)
            )
        )

    # A function of one parameter, or of one sum of shares.

    def through_one_parameter(self, influence: Influence, inner: Likelihood, positions: Index) -> Likelihood:
        """Return the likelihood that maps the ends of the one parameter used, which is at `positions` in `inner`."""
        path = self._path_of_sum(inner.se[0, list(positions)])
        if isinstance(self.transform, LinearMap):  # for pooling, which sees the columns alone
            influence = self.with_linear_limits(influence, self.source.natural_limits)
        return FunctionLikelihood(influence, inner, positions, path)

    def _path_of_sum(self, se: Floats) -> Path:
        """Return the path on which the used parameters move equally, and their sum moves by `se` for a shift of one."""
        directions = np.zeros((len(self.theta), 1))
        directions[list(self.used)] = 1 / len(self.used)
        scale = np.where(se > 0, se, _SCALE_WITHOUT_SE)
        return Path(self.transform, self.index, self.theta, directions, scale, unlimited(self.theta))

    def is_function_of_sum(self) -> bool:
        """Say whether there is one output, which depends on some of one variable's shares through their sum alone."""
        first_likelihood, _ = self.marginals[0]
        if len(self.index) != 1 or not first_likelihood.is_discrete[0] or not are_shares(self.source):
            return False
        category = self.source.categories[0]
        if category is None or category.category_count == len(self.used):  # all the shares have a fixed sum
            return False
        gradient = self.interior_gradient[0]
        if not np.allclose(gradient, gradient[0], rtol=1e-9, atol=0):
            return False

        # Equal slopes at the estimate may be chance, so a few sums are each split in a few ways.
        splits = np.arange(1.0, len(self.used) + 1) ** _TRIAL_POWERS
        sums = self.source.limits[0, 0, 1] * _TRIAL_SUMS
        points = np.tile(self.theta, (len(sums), len(splits), 1))
        points[..., list(self.used)] = sums[:, None, None] * splits / splits.sum(axis=1, keepdims=True)
        values = self.transform.values(points.reshape(-1, len(self.theta)), self.index).reshape(len(sums), -1)
        return bool(np.ptp(values, axis=1).max() < 1e-9 * np.ptp(values))

    def through_sum(self, influence: Influence) -> Likelihood | None:
        """Return the likelihood that maps the ends of the sum of the shares, which is a share itself.

        Return None if the shares vary and their sum has no interval, as when the design fixes it.
        """
        source = self.source
        limits = source.limits[:, :1]
        whole = limits[..., 1]
        estimate = np.clip(source.estimate.sum(axis=1, keepdims=True), 0, whole)
        total = source.transformed(estimate, np.ones((1, 1, len(self.used))), limits)

        if total.status[0, 0] != Status.CONVERGED and (source.linear_status != Status.DEGENERATE).any():
            # If the other categories are merely empty, the sum is a proportion of one, which has an interval.
            is_whole = total.status[0, 0] == Status.DEGENERATE and np.isclose(estimate, whole, rtol=1e-12, atol=0).all()
            if not is_whole:
                return None
            total = dataclasses.replace(total, estimate=whole)

        inner = column_likelihood(dataclasses.replace(total, kish_size=source.kish_size[:, :1]))
        return FunctionLikelihood(influence, inner, (0,), self._path_of_sum(inner.se[0]))

    # Any other function.

    def regression_path(self, influence: Influence, covariance: Floats) -> Path:
        """Return the path θ̂ + V F'(F V F')⁻¹ s, on which the parameters follow their regression on the outputs.

        `covariance` is V, with the shape (m, m). The path is held within the parameters' range.
        """
        with_outputs = covariance @ self.gradient.T
        output_covariance = self.gradient @ with_outputs
        directions = np.zeros((len(self.theta), len(self.index)))
        directions[list(self.used)] = with_outputs @ pseudo_inverse(output_covariance)

        # Too few rows to show a shape do not show a range.
        has_few_df = influence.usable_df[0] < DF_FOR_A_SHAPE * len(self.index)
        limits = unlimited(self.theta).copy()
        if has_few_df and influence.support.mode.has_sparse_data_rules:
            limits[list(self.used)] = self.source.natural_limits[0]
        else:
            limits[list(self.used)] = self.source.limits[0]

        se = np.sqrt(np.abs(np.diagonal(output_covariance)))
        return Path(self.transform, self.index, self.theta, directions, se, limits)

    def are_linear(self, path: Path) -> bool:
        """Say whether the outputs are linear: by their form, or because they prove to be so along the path."""
        if isinstance(self.transform, LinearMap):
            return True
        is_flat_at_edge_only = (self.interior_gradient != self.gradient).any()
        return not is_flat_at_edge_only and path.is_linear()

    def from_own_intervals(self, influence: Influence, *, is_linear: bool, has_ties: bool) -> Likelihood:
        """Return the likelihood of one output that is recovered from the parameters' own intervals."""
        function = None if is_linear else self._values_at
        return RecoveredLikelihood(
            influence, self.source, self.marginals, self.interior_gradient[0], function, has_ties
        )

    def _values_at(self, points: Floats) -> Floats:
        """Evaluate the one output at points of the used parameters, (points, m), with the others at their estimates."""
        theta = np.tile(self.theta, (len(points), 1))
        theta[:, list(self.used)] = points
        return self.transform.values(theta, self.index)[:, 0]
