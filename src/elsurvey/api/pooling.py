"""The fits of several imputations as one."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, cast, overload

import numpy as np

from elsurvey.api.categories import fits_with_all_categories
from elsurvey.api.domains import DomainBatch, DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.imputed import check_imputation_count
from elsurvey.api.joining import merged_causes, rows_dropped, rows_used
from elsurvey.api.predictions import prediction_parameters
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.errors import ElsurveyError, checked_keywords, list_for_message
from elsurvey.likelihoods.pooled import Pooled
from elsurvey.likelihoods.transforms import Prediction


@overload
def pool(fits: Iterable[Fit], *, rows_may_differ: bool = ...) -> Fit: ...


@overload
def pool(fits: Iterable[DomainFits], *, rows_may_differ: bool = ...) -> DomainFits: ...


@checked_keywords
def pool(fits: Iterable[Any], *, rows_may_differ: bool = False) -> Fit | DomainFits:
    """Pool the fits of several imputations into one fit, or their results of `by` into one.

    Where the imputations are columns of one table, `Design.imputed` does this for every fit.

    Parameters
    ----------
    fits : list of Fit or list of DomainFits
        The same estimand fitted to each of two or more imputations, whose designs are declared alike.
    rows_may_differ : bool, default False
        Each fit must use the same rows. If `where` rests on an imputed column, say so with True.

    Returns
    -------
    Fit or DomainFits
        The pooled result. Its fraction of missing information is `missing_information`, or `fmi` in tables.

    Notes
    -----
    With M fits, the estimate is their mean. `se` is Rubin's, from U + (1 + 1/M) B, where U is the mean of their
    covariances and B the covariance of their estimates. The likelihood counts the variance between the imputations
    too, and its degrees of freedom are Barnard and Rubin's.

    In `proportion` and `total`, a category that an imputation lacks has a share or a count of zero there.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. Biometrika, 86,
    948-955.

    Examples
    --------
    >>> import elsurvey as els
    >>> tables = [{"y": [3, 5, 4, 9, 7, imputed]} for imputed in (2, 8, 6)]
    >>> pooled = els.pool([els.Design(table).fit(els.mean("y")) for table in tables])
    >>> pooled.estimate.round(2), pooled.missing_information.round(2)
    (array([5.56]), array([0.31]))
    """
    if isinstance(fits, Fit | DomainFits) or not isinstance(fits, Iterable):
        raise ElsurveyError(f"pool takes a list with a fit for each imputation, not one {type(fits).__name__}.")
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    check_imputation_count(len(results))

    pooled: Fit | DomainFits
    if all(isinstance(result, Fit) for result in results):
        pooled = _pool_fits(results)
    elif all(isinstance(result, DomainFits) for result in results):
        pooled = _pool_domains(results)
    else:
        kinds = list_for_message(dict.fromkeys(type(result).__name__ for result in results))
        raise ElsurveyError(f"pool takes fits, or else results of by=, but the list holds {kinds}.")

    if not rows_may_differ:
        _check_same_rows(results)
    return pooled._with_warnings() if isinstance(pooled, Fit) else pooled


class PooledFit(Fit):
    """The pooled fit of several imputations. What needs the rows is worked out in each imputation, and then pooled."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        mean_row_counts = np.mean([fit._row_counts for fit in fits], axis=0)
        super().__init__(
            Pooled([fit._parameters for fit in fits]),
            round(np.mean([fit.n for fit in fits])),
            rows_dropped(fits),
            row_counts=mean_row_counts.round().astype(int).tolist(),
            causes=merged_causes(fits),
        )
        self._fits = fits

    @checked_keywords
    def predict(self, table: Any) -> Fit:
        """Predict as `Fit.predict` does, from the pooled coefficients.

        If the imputations' terms differ, as a spline's of an imputed column do, each predicts and those are pooled.
        """
        predictions = [prediction_parameters(fit._parameters, table) for fit in self._fits]
        terms = [cast(Prediction, prediction.transform).terms for prediction in predictions]
        if all(np.allclose(matrix, terms[0], rtol=1e-12, atol=0) for matrix in terms):
            return super().predict(table)
        return self._derived_fit(Pooled(predictions))

    @checked_keywords
    def predictive_margins(self, name: str, *, values: Sequence[Any] | None = None) -> Fit:
        return _pool_fits([fit.predictive_margins(name, values=values) for fit in self._fits])

    @checked_keywords
    def marginal_effects(self, name: str | Sequence[str]) -> Fit:
        return _pool_fits([fit.marginal_effects(name) for fit in self._fits])


def _pool_fits(fits: Sequence[Fit]) -> Fit:
    """Pool one fit from each imputation, after checking that they estimate the same thing on the same design."""
    fits = fits_with_all_categories(fits)
    _check_same_labels(
        [fit.names for fit in fits],
        kind="parameters",
        advice="Fit one estimand to each, merge a category that some lack, and give survival() its times in at=.",
    )
    if any(fit._parameters.imputations for fit in fits):
        raise ElsurveyError("These fits are pooled already. Pool the fits of all the imputations at once.")

    descriptions = [fit._parameters.description for fit in fits]
    for number, description in enumerate(descriptions, start=1):
        if description != descriptions[0]:
            raise ElsurveyError(
                f"Imputations 1 and {number} have different estimands: {descriptions[0]!r} and {description!r}. Fit "
                "one estimand to each."
            )
    _check_same_design([fit._parameters.sample.whole for fit in fits])
    return PooledFit(fits)


def _pool_domains(results: Sequence[DomainFits]) -> DomainFits:
    """Pool the imputations' results of `by`, one domain at a time."""
    _check_same_labels(
        [list(result) for result in results],
        kind="domains",
        advice="Use one by= for each, and merge a domain that some lack.",
    )
    first = results[0]
    fits = [_pool_fits([result[label] for result in results]) for label in first]
    batches = [DomainBatch.of_one(code, fit) for code, fit in enumerate(fits)]
    return DomainFits(first._variable_names, list(first), batches, fits.__getitem__, first._unlabelled_count)


def _check_same_labels(labels_by_imputation: Sequence[Sequence[Hashable]], *, kind: str, advice: str) -> None:
    """Refuse imputations whose parameters, or whose domains, differ from the first's or come in another order."""
    first_labels = labels_by_imputation[0]
    for number, labels in enumerate(labels_by_imputation, start=1):
        if list(labels) == list(first_labels):
            continue
        unshared = [label for label in (*first_labels, *labels) if (label in labels) != (label in first_labels)]
        fault = f"only one has {list_for_message(unshared)}" if unshared else "their order differs"
        raise ElsurveyError(f"Imputations 1 and {number} have different {kind}: {fault}. {advice}")


def _check_same_design(samples: Sequence[Sample]) -> None:
    """Refuse imputations whose rows, units, strata or statistic differ from the first's. Their weights may differ."""
    first, *others = samples
    for number, sample in enumerate(others, start=2):
        if sample.rows != first.rows:
            raise ElsurveyError(
                f"Imputations 1 and {number} have different rows: {first.rows:,} and {sample.rows:,}. Each must be the "
                "whole sample, completed."
            )
        is_alike = (
            _are_same_codes(sample.unit, first.unit)
            and _are_same_codes(sample.stratum, first.stratum)
            and np.array_equal(sample.share, first.share)
            and sample.mode is first.mode
        )
        if not is_alike:
            raise ElsurveyError(
                f"Imputations 1 and {number} have different designs, or their rows are in another order. Declare each "
                "in the same way."
            )


def _are_same_codes(first: Ints | None, second: Ints | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)


def _check_same_rows(results: Sequence[Fit | DomainFits]) -> None:
    """Refuse imputations whose fits use other rows than the first's."""
    used_by_imputation = [_rows_used_by(result) for result in results]
    for number, used in enumerate(used_by_imputation, start=1):
        unshared_count = int((used != used_by_imputation[0]).sum())
        if unshared_count:
            raise ElsurveyError(
                f"Imputations 1 and {number} use different rows: {unshared_count:,} are in one alone, through where= "
                "or missing values. If the domain rests on an imputed column, use pool(..., rows_may_differ=True)."
            )


def _rows_used_by(result: Fit | DomainFits) -> Mask:
    fits = result.values() if isinstance(result, DomainFits) else [result]
    return rows_used([fit._parameters for fit in fits])
