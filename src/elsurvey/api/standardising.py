"""Direct standardisation: the groups' own estimates, averaged with a standard population's shares."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.api.fit import Fit
from elsurvey.api.joining import joined, shared_names
from elsurvey.api.points import status_notes
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, listing, unknown
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.jackknife.derived import Transformed
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.transforms import LinearMap, TimesLast, Transform
from elsurvey.tables.crossing import crossed
from elsurvey.tables.table import Table


@dataclass(frozen=True, eq=False)
class Standard:
    """A standard population: each row's group, or −1, and each group's share."""

    name: str
    columns: list
    codes: Ints
    shares: dict[Any, float]


def read_standard(table: Table, standardize: Any, domain: Mask) -> Standard:
    if (
        not isinstance(standardize, Mapping)
        or len(standardize) != 1
        or not all(hasattr(own, "items") for own in standardize.values())
    ):
        raise ElsurveyError(
            "standardize names one column and gives each of its groups a share, as in "
            "{'band': {'young': 0.6, 'old': 0.4}}. "
            "For several columns, use a tuple of names and tuples of labels."
        )
    ((name, given),) = standardize.items()
    columns = list(name) if isinstance(name, tuple) else [name]
    codes, levels = crossed(table, columns, "standardize")
    position, recoded = {level: code for code, level in enumerate(levels)}, np.full(len(levels) + 1, -2)
    try:
        shares = {label: float(share) for label, share in given.items()}
    except (TypeError, ValueError):
        shares = {None: np.nan}
    if not (all(share >= 0 for share in shares.values()) and 0 < sum(shares.values()) < np.inf):
        raise ElsurveyError(f"The standard shares of {name!r} must be numbers: none negative, and not all zero.")
    kept = {label: share / sum(shares.values()) for label, share in shares.items() if share > 0}
    for label in shares:
        if label in position:
            recoded[position[label]] = list(kept).index(label) if label in kept else len(kept)
        elif label in kept:
            raise ElsurveyError(
                f"The standard has a share for a group with no rows. {unknown(f'group of {name!r}:', label, levels)}"
            )
    recoded[-1] = -1
    if len(absent := np.unique(codes[domain & (recoded[codes] == -2)])):
        raise ElsurveyError(
            f"The standard has no share for {listing(levels[code] for code in absent)} of {name!r}. Give each group "
            "one, or leave those rows out with where=."
        )
    return Standard(str(name), columns, recoded[codes], kept)


def means_and_size(variables: Variables) -> tuple[Variables, Variables | None]:
    """A standardised total is the standardised mean times the domain's size. Other estimands need no size."""
    outer = variables.estimator
    inner = outer.without_response
    if not isinstance(inner, LinearEstimator) or inner.kind != "total":
        return variables, None

    def of(estimator: Estimator) -> Variables:
        own = dataclasses.replace(outer, inner=estimator) if isinstance(outer, WithResponse) else estimator
        return dataclasses.replace(variables, estimator=own)

    size = dataclasses.replace(of(LinearEstimator(("size",), "total", (0,))), values=np.ones_like(variables.values[:1]))
    return of(dataclasses.replace(inner, kind="mean")), size


def refuse_sums(group: Fit) -> None:
    """For a user's statistic, which may be a total without saying so."""
    analysis = group._parameters
    assert isinstance(analysis, Analysis)
    if (np.abs(analysis.reweighted(0, 2 * analysis.rows.weight)[0] - group.estimate) > 0.2 * abs(group.estimate)).any():
        raise ElsurveyError(
            "This statistic changes with the scale of the weights, as a total does, so its average over the groups of "
            "standardize= has no meaning. Divide it by weight.sum(), or use total()."
        )


def standardised(standard: Standard, groups: Mapping[Any, Fit], size: Fit | None, dropped: Ints) -> Fit:
    names, together = shared_names(groups), joined(groups)
    base: Parameters = together._parameters
    transform: Transform = LinearMap(np.kron([list(standard.shares.values())], np.eye(len(names))))
    if size is not None:
        base, transform = Joined([base, size._parameters], [*base.names, "size"]), TimesLast(transform)
    mixture = Transformed(base, transform, names, is_mixture=True, tests_zero=base.tests_zero)
    # A constant group is no failure. Any other leaves the average without an interval.
    fits = list(groups.values())
    status = np.array([fit.status if fit.status > Status.DEGENERATE else 0 for fit in fits])
    notes = " ".join(status_notes(list(groups), status, lambda j: _cause(fits[j])))
    cause = f"Standardising over {standard.name!r} needs every group. {notes}"
    causes = {status.max(): cause} if status.any() and together.n else {}
    return Fit(mixture, together.n, np.union1d(dropped, together._dropped), causes=causes)


def _cause(group: Fit) -> str | None:
    if group.status == Status.EMPTY_DOMAIN:
        return "The domain is empty in that group. Merge it with another, or give it a share of 0."
    return group._causes.get(group.status)
