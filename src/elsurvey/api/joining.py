"""Several fits on one design as one."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text, regression_of
from elsurvey.api.naming import labelled_names
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.errors import ElsurveyError, checked_keywords, list_for_message, warn
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import check_limit
from elsurvey.tables.terms import Terms


@checked_keywords
def join(fits: Mapping[Any, Fit]) -> Fit:
    """Join several fits on one design into one, for contrasts, tests and regions across them.

    Each parameter keeps its own interval. The domains may overlap and the estimands may differ; their covariances are
    counted.

    Parameters
    ----------
    fits : dict or DomainFits
        A mapping from labels to fits that were made from one design, such as the result of `by`.

    Returns
    -------
    Fit
        A fit whose parameters are named by their labels, or `label: name` if a fit has several.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> age = els.mean("age")
    >>> both = els.join({"owners": design.fit(age, where="owner"), "all": design.fit(age)})
    >>> both.names
    ['owners', 'all']
    >>> both.contrast({"owners": 1, "all": -1}).confint().round(2)
    array([[2.4 , 3.71]])
    """
    return join_quietly(fits)._with_warnings()


def join_quietly(fits: Mapping[Any, Fit]) -> Fit:
    """Do what `join` does, but without warning of the fits' statuses and notes again."""
    if not isinstance(fits, Mapping) or not len(fits):
        raise ElsurveyError("join takes a dict from labels to fits, such as the result of fit(..., by=).")
    check_limit("parameters", len(fits))
    check_are_fits(fits, caller="join")
    _check_one_design(fits)

    names = labelled_names([(label_text(label), fit.names) for label, fit in fits.items()])
    check_limit("parameters", len(names))
    check_distinct_names(names, labels=fits)
    _warn_of_other_bases(fits.values())

    parameters = Joined([fit._parameters for fit in fits.values()], names)
    return Fit(
        parameters,
        int(rows_used([parameters]).sum()),
        rows_dropped(fits.values()),
        row_counts=[count for fit in fits.values() for count in fit._row_counts],
        causes=merged_causes(fits.values()),
    )


def check_are_fits(fits: Mapping[Any, Any], *, caller: str) -> None:
    """Refuse a mapping that holds anything but fits. `caller` is the public function that was given it."""
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ElsurveyError(f"{caller} takes fits, but {label!r} is a {type(fit).__name__}.")


def check_distinct_names(names: Sequence[str], *, labels: Iterable[Hashable]) -> None:
    """Refuse labels that give the same name twice, as 1 and "1" do."""
    if len(set(names)) < len(names):
        raise ElsurveyError(f"The labels {list_for_message(labels)} do not give distinct names. Rename them.")


def shared_names(fits: Mapping[Any, Fit]) -> list[str]:
    """Return the parameters' names, which must be the same in all these fits if they are to be combined."""
    first_label = next(iter(fits))
    names = fits[first_label].names
    differing_labels = [label for label, fit in fits.items() if fit.names != names]
    if differing_labels:
        raise ElsurveyError(
            f"{list_for_message(differing_labels)} and {first_label!r} have different parameters, as when one lacks a "
            "category. Merge that category, or use join() and name the parameters."
        )
    return names


def rows_used(members: Sequence[Parameters]) -> Mask:
    """Mark the table's rows that any of these uses. Domains may overlap, so their counts cannot just be added."""
    used = np.zeros(members[0].sample.whole.rows, bool)
    for member in members:
        for rows in member.used_rows():
            used[rows] = True
    return used


def rows_dropped(fits: Iterable[Fit]) -> Ints:
    """Return the positions of the rows that any of these fits left out for missing values."""
    return np.unique(np.concatenate([fit._dropped_rows for fit in fits]))


def merged_causes(fits: Iterable[Fit]) -> dict[int, str]:
    """Map each status to its cause in the last of these fits that knows one."""
    return {status: cause for fit in fits for status, cause in fit._causes.items()}


def _check_one_design(fits: Mapping[Any, Fit]) -> None:
    """Refuse fits whose units cannot be matched, because their samples or their numbers of imputations differ."""
    imputation_counts = {label: len(fit._parameters.imputations) for label, fit in fits.items()}
    pooled_counts = set(imputation_counts.values()) - {0}
    if len(pooled_counts) > 1:
        raise ElsurveyError(
            f"These fits pool different numbers of imputations: {list_for_message(sorted(pooled_counts))}."
        )

    reference_label = max(imputation_counts, key=lambda label: imputation_counts[label])
    reference = fits[reference_label]._parameters
    stray_labels = [label for label, fit in fits.items() if not _is_same_design(fit._parameters, reference)]
    if stray_labels:
        raise ElsurveyError(
            f"{list_for_message(stray_labels)} and {reference_label!r} come from different designs, so their units "
            "cannot be matched. Make every fit from one Design object, with where= for a part of it."
        )


def _is_same_design(first: Parameters, second: Parameters) -> bool:
    """Whether both rest on the same samples. A fit that is not pooled must be on the sample of every imputation."""
    fewer, more = sorted([_whole_samples(first), _whole_samples(second)], key=len)
    return all(one is other or one.identity == other.identity for one, other in zip(itertools.cycle(fewer), more))


def _whole_samples(parameters: Parameters) -> tuple[Sample, ...]:
    """Return the whole sample of each imputation, or the only one if the parameters are not pooled."""
    return parameters.imputations or (parameters.sample.whole,)


def _warn_of_other_bases(fits: Iterable[Fit]) -> None:
    """Warn if a factor of the formulas was centred, scaled or coded differently in different fits."""
    regressions = [regression_of(fit._parameters) for fit in fits]
    models = dict.fromkeys(regression.terms for regression in regressions if regression and regression.terms)

    # Each model is compared with the first model that had each of its factors.
    first_model_with: dict[str, Terms] = {}
    differing_factors: list[str] = []
    for model in models:
        factors = model.left_side | model.factors
        for factor in factors:
            first_model_with.setdefault(factor, model)
        for earlier_model in dict.fromkeys(first_model_with[factor] for factor in factors):
            if earlier_model is not model:
                differing_factors += earlier_model.factors_with_other_meaning(model)

    if differing_factors:
        warn(
            "Each fit takes the centre, scale, knots or reference level of "
            f"{list_for_message(dict.fromkeys(differing_factors))} from its own rows, so coefficients of one name "
            "cannot be compared. Write the constants out, as in I(x - 40), or fit one model with an interaction."
        )
