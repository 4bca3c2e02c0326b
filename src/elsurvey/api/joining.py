"""Several fits on one design as one."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text
from elsurvey.engine.arrays import Mask
from elsurvey.errors import ElsurveyError, listing, warn
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.limits import check_limit
from elsurvey.tables.terms import Terms


def rows_used(*each: Parameters) -> Mask:
    """Domains may overlap, so their counts cannot just be added."""
    used = np.zeros(each[0].sample.whole.rows, bool)
    for rows in (rows for own in each for rows in own.used_rows()):
        used[rows] = True
    return used


def _same_design(first: Parameters, second: Parameters) -> bool:
    """A fit that is not pooled must be on the sample of every imputation."""
    samples = (own.imputations or (own.sample.whole,) for own in (first, second))
    one, other = sorted(samples, key=len)
    return all(a is b or a.identity == b.identity for a, b in zip(itertools.cycle(one), other))


def shared_names(fits: Mapping[Any, Fit]) -> list[str]:
    """The parameters that are to be combined across these fits."""
    first = next(iter(fits))
    if other := [label for label, fit in fits.items() if fit.names != fits[first].names]:
        raise ElsurveyError(
            f"{listing(other)} and {first!r} have different parameters, as when one lacks a category. Merge that "
            "category, or use join() and name the parameters."
        )
    return fits[first].names


def _warn_of_other_bases(fits: Iterable[Fit]) -> None:
    first, differing = dict[str, Terms](), dict[str, None]()
    for model in dict.fromkeys(own for fit in fits if (own := fit._naming.terms)):
        for earlier in dict.fromkeys(first.setdefault(text, model) for text in model.left_side | model.factors):
            differing |= dict.fromkeys(() if earlier is model else earlier.on_other_bases(model))
    if differing:
        warn(
            f"Each fit takes the centre, scale, knots or reference level of {listing(differing)} from its own rows, so "
            "coefficients of one name cannot be compared. Write the constants out, as in I(x - 40), or fit one model "
            "with an interaction."
        )


def joined(fits: Mapping[Any, Fit]) -> Fit:
    if not isinstance(fits, Mapping) or not len(fits):
        raise ElsurveyError("join takes a dict from labels to fits, such as the result of fit(..., by=).")
    check_limit("parameters", len(fits))
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ElsurveyError(f"join takes fits, but {label!r} is a {type(fit).__name__}.")
    members = [fit._parameters for fit in fits.values()]
    if len(counts := {len(own.imputations) for own in members} - {0}) > 1:
        raise ElsurveyError(f"These fits pool different numbers of imputations: {listing(sorted(counts))}.")
    label, longest = max(zip(fits, members), key=lambda own: len(own[1].imputations))
    if apart := [label for label, own in zip(fits, members) if not _same_design(own, longest)]:
        raise ElsurveyError(
            f"{listing(apart)} and {label!r} come from different designs, so their units cannot be matched. "
            "Make every fit from one Design object, with where= for a part of it."
        )
    single = all(len(member.names) == 1 for member in members)
    names = [label_text(label) + ("" if single else f": {name}") for label, fit in fits.items() for name in fit.names]
    check_limit("parameters", len(names))
    if len(set(names)) < len(names):
        raise ElsurveyError(f"The labels {listing(fits)} do not give distinct names. Rename them.")
    _warn_of_other_bases(fits.values())
    parameters, each = Joined(members, names), [count for fit in fits.values() for count in fit._each]
    dropped = np.unique(np.concatenate([fit._dropped for fit in fits.values()]))
    causes = {status: cause for fit in fits.values() for status, cause in fit._causes.items()}
    return Fit(parameters, int(rows_used(parameters).sum()), dropped, each=each, causes=causes)


def join(fits: Mapping[Any, Fit]) -> Fit:
    """One fit from a mapping of fits on one design, such as the result of `by`, for contrasts, tests and regions.

    The parameters are named by their labels, or `label: name` if a fit has several. Each keeps its own interval. The
    domains may overlap and the estimands may differ; their covariances are counted.
    """
    return joined(fits)._announced()
