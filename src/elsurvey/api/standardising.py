"""Direct standardisation: the groups' own estimates, averaged with a standard population's shares."""

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.api.fit import Fit
from elsurvey.api.fitting import Fitting
from elsurvey.api.joining import join_quietly, shared_names
from elsurvey.api.notes import status_notes
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.statistic import Statistic
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.jackknife.derived import Transformed
from elsurvey.likelihoods.joined import Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.transforms import LinearMap, TimesLast, Transform
from elsurvey.tables.crossing import crossed_labels
from elsurvey.tables.table import Table

# The codes of a row whose group is missing, and of one whose group the standard does not list.
_MISSING = -1
_UNLISTED = -2
# A statistic that moves by more than this share of itself when the weights are doubled is taken for a total.
_CHANGE_OF_A_TOTAL = 0.2


@dataclass(frozen=True, eq=False)
class Standard:
    """A standard population: the groups, their shares, and the group of each row."""

    name: str  # of the grouping, for messages
    columns: list[Hashable]  # that are crossed into the groups
    codes: Ints  # (rows,): the group's position in `shares`, one past the last if its share is zero, or −1 if missing
    shares: dict[Hashable, float]  # positive, and summing to one


def read_standard(table: Table, standardize: Any, domain: Mask) -> Standard:
    """Read the argument `standardize`. Every group that has rows in the domain must be given a share."""
    names_one_column = isinstance(standardize, Mapping) and len(standardize) == 1
    # The shares may be a dict or a pandas Series.
    if not names_one_column or not all(hasattr(shares, "items") for shares in standardize.values()):
        raise ElsurveyError(
            "standardize names one column and gives each of its groups a share, as in "
            "{'band': {'young': 0.6, 'old': 0.4}}. "
            "For several columns, use a tuple of names and tuples of labels."
        )
    ((name, given_shares),) = standardize.items()
    columns = list(name) if isinstance(name, tuple) else [name]
    level_codes, levels = crossed_labels(table, columns, "standardize")
    shares = _checked_shares(name, given_shares)
    positive_shares = {label: share / sum(shares.values()) for label, share in shares.items() if share > 0}

    # The extra last entry is the one that a missing level's code, −1, looks up.
    group_of_level = np.full(len(levels) + 1, _UNLISTED)
    group_of_level[-1] = _MISSING
    code_of_level = {level: code for code, level in enumerate(levels)}
    group_of_label = {label: group for group, label in enumerate(positive_shares)}
    for label in shares:
        if label in code_of_level:
            group_of_level[code_of_level[label]] = group_of_label.get(label, len(positive_shares))
        elif label in positive_shares:
            hint = unknown_name_message(f"group of {name!r}:", label, levels)
            raise ElsurveyError(f"The standard has a share for a group with no rows. {hint}")

    group_codes = group_of_level[level_codes]
    unlisted_codes = np.unique(level_codes[domain & (group_codes == _UNLISTED)])
    if len(unlisted_codes):
        raise ElsurveyError(
            f"The standard has no share for {list_for_message(levels[code] for code in unlisted_codes)} of {name!r}. "
            "Give each group one, or leave those rows out with where=."
        )
    return Standard(str(name), columns, group_codes, positive_shares)


def _checked_shares(name: Hashable, given_shares: Any) -> dict[Hashable, float]:
    """Return the shares as floats, on the scale on which they were given."""
    refusal = f"The standard shares of {name!r} must be numbers: none negative, and not all zero."
    try:
        shares = {label: float(share) for label, share in given_shares.items()}
    except (TypeError, ValueError):
        raise ElsurveyError(refusal) from None
    if not (all(share >= 0 for share in shares.values()) and 0 < sum(shares.values()) < np.inf):
        raise ElsurveyError(refusal)
    return shares


def fit_standardised(fitting: Fitting, standard: Standard, part: Ints | None = None, *, dropped_rows: Ints) -> Fit:
    """Fit each of the standard's groups, within the domain or a part of it, and average them with their shares.

    `part` and `dropped_rows`, the rows that have been left out already, are positions in the table.
    """
    # The groups share the domain's response model and its splines' knots. But a formula that names the groups' own
    # column would be collinear in each, so it is read in each.
    variables, size_variables = _split_total(fitting.variables_for(part))
    estimand = fitting.estimand
    is_read_in_each = estimand.has_formula and not set(standard.columns).isdisjoint(estimand.columns(fitting.table))

    rows = np.flatnonzero(fitting.domain) if part is None else part
    group_fits = {}
    for code, label in enumerate(standard.shares):
        group_rows = rows[standard.codes[rows] == code]
        if is_read_in_each:
            group_fits[label] = fitting.fit_part(fitting.variables_for(group_rows), group_rows)
        else:
            group_fits[label] = fitting.fit_part(variables, group_rows)
    if isinstance(estimand, Statistic):
        _refuse_total_in_disguise(max(group_fits.values(), key=lambda fit: fit.n))

    size_fit = None if size_variables is None else fitting.fit_part(size_variables, rows)
    return _average_of_groups(standard, group_fits, size_fit, dropped_rows)


def _split_total(variables: Variables) -> tuple[Variables, Variables | None]:
    """Turn a total's variables into those of the mean and those of the domain's size.

    A standardised total is the standardised mean times that size. Any other estimand is returned as it is, with None.
    """
    estimator = variables.estimator
    total = estimator.without_response
    if not isinstance(total, LinearEstimator) or total.kind != "total":
        return variables, None

    def in_place_of_total(replacement: Estimator) -> Estimator:
        """Keep any model of non-response around the replacement."""
        if isinstance(estimator, WithResponse):
            return dataclasses.replace(estimator, inner=replacement)
        return replacement

    mean = in_place_of_total(dataclasses.replace(total, kind="mean"))
    size = in_place_of_total(LinearEstimator(("size",), "total", (0,)))
    mean_variables = dataclasses.replace(variables, estimator=mean)
    size_variables = dataclasses.replace(variables, estimator=size, values=np.ones_like(variables.values[:1]))
    return mean_variables, size_variables


def _refuse_total_in_disguise(group_fit: Fit) -> None:
    """Refuse a user's statistic that grows with the weights, and so is a total without saying so."""
    analysis = group_fit._parameters
    assert isinstance(analysis, Analysis)
    with_doubled_weights = analysis.reweighted(0, 2 * analysis.rows.weight)[0]
    change = np.abs(with_doubled_weights - group_fit.estimate)
    if (change > _CHANGE_OF_A_TOTAL * abs(group_fit.estimate)).any():
        raise ElsurveyError(
            "This statistic changes with the scale of the weights, as a total does, so its average over the groups of "
            "standardize= has no meaning. Divide it by weight.sum(), or use total()."
        )


def _average_of_groups(
    standard: Standard, group_fits: Mapping[Hashable, Fit], size_fit: Fit | None, dropped_rows: Ints
) -> Fit:
    """Return the fit of Σ share × θ over the groups, multiplied by the domain's size if there is a `size_fit`."""
    names = shared_names(group_fits)
    all_groups = join_quietly(group_fits)

    base: Parameters = all_groups._parameters
    transform: Transform = LinearMap(np.kron([list(standard.shares.values())], np.eye(len(names))))
    if size_fit is not None:
        base = Joined([base, size_fit._parameters], [*base.names, "size"])
        transform = TimesLast(transform)
    average = Transformed(base, transform, names, is_mixture=True, tests_zero=base.tests_zero)

    # A domain with no rows at all needs no more than its status's own message.
    causes = _causes_in_groups(standard, group_fits) if all_groups.n else {}
    return Fit(average, all_groups.n, np.union1d(dropped_rows, all_groups._dropped_rows), causes=causes)


def _causes_in_groups(standard: Standard, group_fits: Mapping[Hashable, Fit]) -> dict[int, str]:
    """Map the worst failure among the groups to a message that names them. The dict is empty if none has failed."""
    fits = list(group_fits.values())
    status = np.array([fit.status for fit in fits])
    # A constant group is no failure. Any other leaves the average without an interval.
    status[status <= Status.DEGENERATE] = Status.CONVERGED
    if not status.any():
        return {}

    def cause_in_group(position: int) -> str | None:
        """Say why one group failed, if more is known than its status says."""
        fit = fits[position]
        if fit.status == Status.EMPTY_DOMAIN:
            return "The domain is empty in that group. Merge it with another, or give it a share of 0."
        return fit._causes.get(fit.status)

    notes = " ".join(status_notes(list(group_fits), status, cause_in_group))
    return {status.max(): f"Standardising over {standard.name!r} needs every group. {notes}"}
