"""The codes that say how a solve ended, and their messages."""

import enum

from elsurvey.engine.arrays import Ints, Mask


class Status(enum.IntEnum):
    """How the search for an estimate, a deviance or an interval's end turned out.

    Arrays of statuses hold these integers, and tables show their names in lower case. `Status(code).message` explains
    one. The first five are answers, and the rest are failures.

    Attributes
    ----------
    CONVERGED
        The solution meets its optimality conditions.
    EXACT
        The value has no sampling error, as in a census.
    RANGE_END
        The interval reaches the end of the values that the data allow.
    OUTSIDE_HULL
        No positive weights on the sample give the value, so its deviance is infinite.
    UNBOUNDED
        The deviance never reaches the threshold, so an end is infinite.
    DEGENERATE
        The sample shows no variation, so the ends are NaN.
    SINGLE_CLUSTER
        One cluster or row holds the whole domain, or alone determines the parameter.
    TOO_FEW_UNITS
        No degrees of freedom are left.
    NOT_CONVERGED
        The solver did not converge.
    NOT_IDENTIFIED
        There is no single estimate, as with collinear terms, separation or a zero denominator.
    EMPTY_DOMAIN
        The domain has no row of positive weight.
    INVALID_INPUT
        The sample's data, design or margins are invalid.
    NOT_AT_RISK
        No row is at risk at this time of a survival curve.

    Examples
    --------
    >>> import elsurvey as els
    >>> status = els.Status(7)
    >>> print(status)
    too_few_units
    >>> status.message
    'No degrees of freedom are left. Use fewer margins or a wider domain.'
    >>> status.failed, els.Status.UNBOUNDED.failed
    (True, False)
    """

    CONVERGED = 0
    EXACT = 1
    RANGE_END = 2
    OUTSIDE_HULL = 3
    UNBOUNDED = 4
    DEGENERATE = 5
    SINGLE_CLUSTER = 6
    TOO_FEW_UNITS = 7
    NOT_CONVERGED = 8
    NOT_IDENTIFIED = 9
    EMPTY_DOMAIN = 10
    INVALID_INPUT = 11
    NOT_AT_RISK = 12

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]

    @property
    def failed(self) -> bool:
        """Whether the solve has no answer. An infinite deviance or end is an answer."""
        return self >= FIRST_FAILURE


# This status and all those with greater codes are failures.
FIRST_FAILURE = Status.DEGENERATE


def may_be_mended(status: Ints) -> Mask:
    """Which of a kernel's statuses are failures that the host's safeguards may yet turn into an answer."""
    return (status == Status.NOT_CONVERGED) | (status == Status.NOT_IDENTIFIED) | (status == Status.INVALID_INPUT)


_MESSAGES = {
    Status.CONVERGED: "The solution meets its optimality conditions.",
    Status.EXACT: "The value has no sampling error: it comes from a census or is fixed by the calibration.",
    Status.RANGE_END: "The interval reaches the end of the values that the data allow.",
    Status.OUTSIDE_HULL: "No positive weights on this sample give this value, so its deviance is infinite.",
    Status.UNBOUNDED: (
        "An end is infinite: the deviance never reaches the threshold. For a ratio, the denominator may be zero, "
        "and then values far beyond the other end fit the data too. For a quantile or a bootstrap threshold, the rows "
        "are too few to bound it."
    ),
    Status.DEGENERATE: (
        "The likelihood is degenerate, because the sample shows no variation, so the ends are NaN. A proportion of 0 "
        'or 1 has an interval by the default (small_sample=True, method="el"), and by method="korn-graubard".'
    ),
    Status.SINGLE_CLUSTER: (
        "A single cluster or row holds the whole domain, or alone determines this parameter, so its sampling error is "
        "unknown. Widen the domain, or merge that category with another."
    ),
    Status.TOO_FEW_UNITS: "No degrees of freedom are left. Use fewer margins or a wider domain.",
    Status.NOT_CONVERGED: "The solver did not converge. Try other starting values or a simpler model.",
    Status.NOT_IDENTIFIED: (
        "There is no single estimate: collinear terms, separation or a zero denominator. In a batch or a study, the "
        "sample may lack a category."
    ),
    Status.EMPTY_DOMAIN: "The domain is empty: it has no row of positive weight. Check where= and missing values.",
    Status.INVALID_INPUT: "The sample's data, design or margins are invalid. Fit it alone through Design to see why.",
    Status.NOT_AT_RISK: "No row is at risk at this time, so the curve has no estimate. Choose others with at=.",
}
