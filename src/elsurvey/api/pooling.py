"""The fits of several imputations as one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np

from elsurvey.api.domains import DomainBatch, DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.joining import rows_used
from elsurvey.api.predictions import predicted
from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, checked_keywords, listing
from elsurvey.likelihoods.pooled import Pooled


class PooledFit(Fit):
    """What needs the rows is worked out in each imputation, and then pooled."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        each = np.mean([fit._each for fit in fits], axis=0).round().astype(int).tolist()
        super().__init__(
            Pooled([fit._parameters for fit in fits]),
            round(np.mean([fit.n for fit in fits])),
            np.unique(np.concatenate([fit._dropped for fit in fits])),
            each=each,
            causes={status: cause for fit in fits for status, cause in fit._causes.items()},
        )
        self._fits = fits

    def predict(self, table: Any) -> Fit:
        """From the pooled coefficients, unless their terms differ, as a spline's of an imputed column do."""
        each = [predicted(fit._parameters, table) for fit in self._fits]
        if all(np.allclose(own.transform.terms, each[0].transform.terms, rtol=1e-12, atol=0) for own in each):  # type: ignore[attr-defined]
            return super().predict(table)
        return self._of(Pooled(each))

    @checked_keywords
    def predictive_margins(self, name: str, *, values: Sequence[Any] | None = None) -> Fit:
        return _pooled([fit.predictive_margins(name, values=values) for fit in self._fits])

    def marginal_effects(self, name: str | Sequence[str]) -> Fit:
        return _pooled([fit.marginal_effects(name) for fit in self._fits])


def _check_names(lists: Sequence[Sequence[Any]], kind: str, advice: str) -> None:
    for number, own in enumerate(lists, 1):
        if list(own) != list(lists[0]):
            odd = [name for name in (*lists[0], *own) if (name in own) != (name in lists[0])]
            raise ElsurveyError(
                f"Imputations 1 and {number} have different {kind}: "
                f"{f'only one has {listing(odd)}' if odd else 'their order differs'}. {advice}"
            )


def _pooled(fits: Sequence[Fit]) -> Fit:
    advice = "Fit one estimand to each, merge a category that some lack, and give survival() its times in at=."
    _check_names([fit.names for fit in fits], "parameters", advice)
    if any(fit._parameters.imputations for fit in fits):
        raise ElsurveyError("These fits are pooled already. Pool the fits of all the imputations at once.")
    kinds = [fit._parameters.description for fit in fits]
    for number, kind in enumerate(kinds, 1):
        if kind != kinds[0]:
            raise ElsurveyError(
                f"Imputations 1 and {number} have different estimands: {kinds[0]!r} and {kind!r}. Fit one estimand to "
                "each."
            )
    first, *others = (fit._parameters.sample.whole for fit in fits)
    for number, sample in enumerate(others, 2):
        if sample.rows != first.rows:
            raise ElsurveyError(
                f"Imputations 1 and {number} have different rows: {first.rows:,} and {sample.rows:,}. Each must be the "
                "whole sample, completed."
            )
        fields = ("unit", "stratum", "share", "mode")
        if not all(np.array_equal(getattr(sample, name), getattr(first, name)) for name in fields):
            raise ElsurveyError(
                f"Imputations 1 and {number} have different designs, or their rows are in another order. Declare each "
                "in the same way."
            )
    return PooledFit(fits)


def _pooled_domains(results: Sequence[DomainFits]) -> DomainFits:
    _check_names([list(own) for own in results], "domains", "Use one by= for each, and merge a domain that some lack.")
    first = results[0]
    fits = [_pooled([own[label] for own in results]) for label in first]
    solved = [DomainBatch.of(code, fit) for code, fit in enumerate(fits)]
    return DomainFits(first._names, list(first), solved, fits.__getitem__, first._unlabelled)


def _rows(result: Fit | DomainFits) -> Mask:
    return rows_used(*(fit._parameters for fit in (result.values() if isinstance(result, DomainFits) else [result])))


@overload
def pool(fits: Iterable[Fit], *, rows_may_differ: bool = ...) -> Fit: ...


@overload
def pool(fits: Iterable[DomainFits], *, rows_may_differ: bool = ...) -> DomainFits: ...


@checked_keywords
def pool(fits: Iterable[Any], *, rows_may_differ: bool = False) -> Fit | DomainFits:
    """One fit from the fits of several imputations, or one result of `by` from several.

    The estimate is their mean, and `se` is Rubin's. The likelihood counts the variance between the imputations, and
    its df are Barnard and Rubin's. The fraction of missing information is `missing_information`, or `fmi` in tables.

    Each fit must use the same rows. If `where` rests on an imputed column, say so with `rows_may_differ=True`.
    """
    if isinstance(fits, Fit | DomainFits) or not isinstance(fits, Iterable):
        raise ElsurveyError(f"pool takes a list with a fit for each imputation, not one {type(fits).__name__}.")
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    if len(results) < 2:
        raise ElsurveyError(
            f"Pooling needs at least two imputations, not {len(results)}: one cannot show the variance between them."
        )
    if all(isinstance(own, Fit) for own in results):
        pooled: Fit | DomainFits = _pooled(results)
    elif all(isinstance(own, DomainFits) for own in results):
        pooled = _pooled_domains(results)
    else:
        kinds = listing(dict.fromkeys(type(own).__name__ for own in results))
        raise ElsurveyError(f"pool takes fits, or else results of by=, but the list holds {kinds}.")
    used = [] if rows_may_differ else [_rows(own) for own in results]
    for number, own in enumerate(used, 1):
        if count := int((own != used[0]).sum()):
            raise ElsurveyError(
                f"Imputations 1 and {number} use different rows: {count:,} are in one alone, through where= or missing "
                "values. If the domain rests on an imputed column, use pool(..., rows_may_differ=True)."
            )
    return pooled._announced() if isinstance(pooled, Fit) else pooled
