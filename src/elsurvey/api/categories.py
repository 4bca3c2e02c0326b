"""Categories that some imputations lack. Such a category has a share and a count of zero in those imputations."""

import dataclasses
import heapq
from collections.abc import Hashable, Sequence
from typing import TypeVar

from elsurvey.api.fit import Fit
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.limits import check_limit
from elsurvey.tables.columns import Labels, with_levels

Category = TypeVar("Category", bound=Hashable)

_CODE_OF_NO_ROW = -1


def labels_with_all_categories(labels_by_imputation: Sequence[Labels]) -> list[Labels]:
    """Code each imputation's column by the categories of them all. Unrelated columns are returned as they are."""
    levels = _all_categories([labels.levels for labels in labels_by_imputation])
    if levels is None:
        return list(labels_by_imputation)
    return [labels if labels.levels == levels else with_levels(labels, levels) for labels in labels_by_imputation]


def fits_with_all_categories(fits: Sequence[Fit]) -> list[Fit]:
    """Give each imputation's shares or counts the categories of them all. Other fits are returned as they are."""
    if not all(map(_has_a_parameter_for_each_category, fits)):
        return list(fits)
    names = _all_categories([fit.names for fit in fits])
    if names is None:
        return list(fits)
    check_limit("parameters", len(names))
    return [fit if fit.names == names else _refitted(fit, names) for fit in fits]


def _all_categories(categories_by_imputation: Sequence[Sequence[Category]]) -> list[Category] | None:
    """List every category once, in the order of an imputation that has them all, or else by merging their orders.

    The result is None unless some category is in every imputation. They are then unrelated: they are other variables,
    or are coded in other ways, as with "yes" and 1.
    """
    sets = [set(categories) for categories in categories_by_imputation]
    if not set.intersection(*sets):
        return None
    longest = max(categories_by_imputation, key=len)
    if len(longest) == len(set.union(*sets)):
        return list(longest)
    return list(dict.fromkeys(heapq.merge(*categories_by_imputation, key=str)))


def _has_a_parameter_for_each_category(fit: Fit) -> bool:
    """Return whether the fit is that of `proportion`, or of the `total` of a column of labels."""
    if not isinstance(fit._parameters, Analysis):
        return False
    estimator = fit._parameters.estimator.without_response
    return isinstance(estimator, LinearEstimator) and estimator.categories


def _refitted(fit: Fit, names: Sequence[str]) -> Fit:
    """Fit the same rows again, with a parameter for each of these categories."""
    analysis = fit._parameters
    assert isinstance(analysis, Analysis)
    estimator = _with_categories(analysis.estimator, names)
    widened = Analysis(analysis.sample, estimator, analysis.rows, analysis.finite, analysis.value_range)
    widened.solve()
    widened.build_likelihoods()
    return Fit(widened, fit.n, fit._dropped_rows, fit._table, causes=fit._causes)


def _with_categories(estimator: Estimator, names: Sequence[str]) -> Estimator:
    """Return an estimator of these categories, which keeps any model of non-response."""
    if isinstance(estimator, WithResponse):
        return dataclasses.replace(estimator, inner=_with_categories(estimator.inner, names))
    assert isinstance(estimator, LinearEstimator)
    code_of_name = dict(zip(estimator.names, estimator.sources))
    codes = tuple(code_of_name.get(name, _CODE_OF_NO_ROW) for name in names)
    return dataclasses.replace(estimator, names=tuple(names), sources=codes)
