"""The result of a test."""

from typing import NamedTuple

from elsurvey.engine.status import Status


class TestResult(NamedTuple):
    """The result of a test of a hypothesis.

    From `BatchFit.test`, each field is an array with an entry for each sample.

    Attributes
    ----------
    statistic : float
        The deviance at the null value. It is an F statistic for `Design.independence`, for several shares of one
        variable, and for several coefficients on few degrees of freedom. For `Fit.overidentification` it is the least
        deviance.
    df : float
        The number of parameters tested, or the numerator df of an F, which need not be whole. The design's own degrees
        of freedom are `fit.df`.
    pvalue : float
        The p-value, or NaN if the test failed.
    status : Status
        How the search for the statistic ended.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> test = design.fit(els.mean("age")).test(50)
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 3)
    (1.29, 1, 0.26)
    """

    statistic: float
    df: float
    pvalue: float
    status: Status
