"""One estimand fitted to many samples of one size.

`fit_batch` reads and checks its arguments, and reviews some samples for cautions. The samples are solved when a result
is first asked for, by putting one of the questions at the end of this module to them, either in NumPy or in a kernel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api import review
from elsurvey.api.batch_data import BatchData, infinite_rows
from elsurvey.api.batch_faults import for_a_batch, read_sound_samples, refusals_of_faulty_data
from elsurvey.api.declaration import read_sample
from elsurvey.api.display import Display, Displayed
from elsurvey.api.naming import NameLookup
from elsurvey.api.points import as_null_points, as_points
from elsurvey.api.samples import Samples
from elsurvey.api.testing import TestResult
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.stratified import warn_of_small_strata
from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, PerSample
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import FIRST_FAILURE, Status, may_be_mended
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords, warn
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.estimands.variables import require_estimand
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.base import Index
from elsurvey.likelihoods.hypotheses import Tests, likelihood_tests
from elsurvey.methods.base import Intervals, Request
from elsurvey.progress import progress_display
from elsurvey.runtime.costs import check_compile
from elsurvey.tables.margins import Margin

# For the questions whose answers do not depend on a level.
_ANY_REQUEST = Request(0.95)


@checked_keywords
def fit_batch(
    estimand: Estimand,
    data: Mapping[str, Any],
    *,
    weight: Any = None,
    strata: Any = None,
    cluster: Any = None,
    fpc: Any = None,
    small_sample: SmallSample = True,
    calibrate: Mapping[str, Any] | None = None,
    where: Any = None,
    missing: str = "error",
    response: str | None = None,
    compile: bool | None = None,
) -> "BatchFit":
    """Fit an estimand to R samples of n rows at once.

    The design arguments and `where` are names in `data`, or arrays of its shapes. They mean what they do in `Design`
    for one stage. A bad sample never raises: it gets a status, and the warning of that status names its cause. Any
    other warning that single fits would give is given once, with its share of the samples. In a large batch that share
    is of the first samples only.

    Parameters
    ----------
    estimand : Estimand
        What to estimate. A formula is evaluated once on all the rows, so a centre or a spline's knots come from all the
        samples together.
    data : dict
        A mapping from names to arrays of shape (R, n), or (n,) if all the samples share them.
    weight : str or array_like, optional
        Each row's sampling weight. Without it, the rows are weighted by `fpc`, or equally.
    strata : str or array_like, optional
        Each row's stratum.
    cluster : str or array_like, optional
        Each row's cluster.
    fpc : str or array_like, optional
        The first-stage probability, or the stratum's population count of units.
    small_sample : {True, "profile", False}, default True
        The statistic, as in `Design`: the jackknife likelihood, the profile likelihood, or the published one.
    calibrate : dict, optional
        The arguments of `Design.calibrate`. Each sample is calibrated to the same figures.
    where : str or array_like, optional
        Booleans that mark a domain.
    missing : {"error", "drop"}, default "error"
        With "error", a sample that has a missing value gets the status `invalid_input`. "drop" treats its complete
        rows as a domain.
    response : str, optional
        The formula of a logistic model of non-response, as in `Design.fit`.
    compile : bool, optional
        By default small batches run in NumPy, and large or often repeated ones in compiled code. True or False chooses
        the route, which changes the time and not the numbers.

    Returns
    -------
    BatchFit
        The fits, whose arrays have the samples on their first axis.

    Examples
    --------
    >>> import elsurvey as els
    >>> import numpy as np
    >>> samples = np.random.default_rng(0).exponential(size=(200, 50))
    >>> batch = els.fit_batch(els.mean("y"), {"y": samples})
    >>> batch.confint().shape
    (200, 1, 2)
    >>> lower, upper = batch.confint()[:, 0].T
    >>> float(((lower < 1) & (upper > 1)).mean())  # how often the interval covers the true mean
    0.96
    """
    compile = check_compile(compile)
    require_estimand(estimand)
    batch = BatchData(data, weight=weight, strata=strata, cluster=cluster, fpc=fpc, where=where)
    table = batch.table_for(estimand, response)

    # These masks run over all the samples' rows, end to end. A faulty row makes its own sample invalid.
    sampled = batch.sampled_rows()
    domain, faulty = batch.read_domain(sampled, missing)
    if estimand.has_formula:
        # Terms such as splines learn from all the rows, and one sample's infinite value must not spoil the others.
        faulty |= infinite_rows(table) & domain

    margins: list[Margin] = []
    distance = "likelihood"
    if calibrate is not None:
        margins, distance, uncalibratable = batch.read_calibration(calibrate, sampled)
        faulty |= uncalibratable

    variables, faulty = read_sound_samples(
        batch, table, estimand, sampled=sampled, domain=domain, faulty=faulty, missing=missing, response=response
    )
    try:
        sample = read_sample(
            batch.design_columns(),
            batch.checks_failed_by(faulty),
            weight=weight,
            strata=strata,
            cluster=cluster,
            fpc=fpc,
            small_sample=small_sample,
        )
    except ElsurveyError as refusal:
        raise ElsurveyError(for_a_batch(refusal)) from None
    warn_of_small_strata(sample)

    samples = Samples(sample, variables, batch.count, margins, distance, compile)
    _warn_of_cautions(samples, models_response=response is not None)
    refusals = refusals_of_faulty_data(
        batch, sample, variables, estimand, calibrate=calibrate, missing=missing, response=response
    )
    return BatchFit(samples, refusals)


def _warn_of_cautions(samples: Samples, *, models_response: bool) -> None:
    """Give the warnings that single fits of the samples would give, besides those of their statuses."""
    needs_screening = models_response or review.may_give_caution(samples.estimator)
    review.warn_of_cautions(
        [samples.estimator],
        samples.pose,
        count=samples.count,
        screened=review.most_screened(samples.numbers_per_sample) if needs_screening else 0,
        noun="sample",
        models_response=models_response,
    )


class _Estimates(NamedTuple):
    """What is known of each sample before any interval is asked for."""

    estimate: PerParameter
    se: PerParameter
    df: Ints  # (samples,)
    status: Ints  # (samples,): the worst among the parameters


class BatchFit(Displayed, Immutable):
    """The fits of one estimand, with p parameters, to R samples.

    `fit_batch` makes one. A sample that failed has NaN results and its own status. It prints as a count of the samples
    that have each status.

    Examples
    --------
    >>> import elsurvey as els
    >>> import numpy as np
    >>> samples = np.random.default_rng(0).exponential(size=(200, 50))
    >>> batch = els.fit_batch(els.mean("y"), {"y": samples})
    >>> batch
    200 fits of y
               samples
    converged      200
    >>> batch.estimate[:3, 0].round(3)
    array([1.114, 1.247, 0.957])
    """

    def __init__(self, samples: Samples, refusals: Mapping[int, str]) -> None:
        """Wrap the samples. `refusals` says, by their numbers, what is wrong with the data of some."""
        self._samples = samples
        self._refusals = refusals
        self._known_intervals: dict[tuple[str, Request], Intervals] = {}
        self._known_estimates: _Estimates | None = None

    @property
    def _estimates(self) -> _Estimates:
        """The estimates, which are found when they are first needed unless they have come with some intervals."""
        if self._known_estimates is None:
            with progress_display("fitting samples"):
                self._known_estimates = self._samples.ask(_find_estimates, _ANY_REQUEST, "", None, traceable=True)
        return self._known_estimates

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return list(self._samples.estimator.names)

    @property
    def estimate(self) -> Floats:
        """The estimates, of shape (R, p)."""
        return self._estimates.estimate.copy()

    @property
    def se(self) -> Floats:
        """The linearised standard errors, of shape (R, p)."""
        return self._estimates.se.copy()

    @property
    def df(self) -> Ints:
        """The degrees of freedom, of shape (R,)."""
        return self._estimates.df.copy()

    @property
    def status(self) -> Ints:
        """Each sample's worst `Status` among its estimates, as integers of shape (R,)."""
        return self._estimates.status.copy()

    def _intervals(self, request: Request, method: str) -> Intervals:
        """Return every sample's intervals by one method. They are found once, and then kept."""
        if (method, request) not in self._known_intervals:
            with progress_display("intervals"):
                traceable = methods.is_traceable(method, has_key=False)
                intervals, estimates = self._samples.ask(_find_intervals, request, method, None, traceable=traceable)
            self._known_intervals[method, request] = intervals
            if self._known_estimates is None:
                self._known_estimates = estimates
        return self._known_intervals[method, request]

    def _cause(self, number: int) -> str:
        """Fit one sample alone. Return or raise the cause of its failure, or return "" if none is known."""
        if number in self._refusals:
            return self._refusals[number]
        return review.cause_in(self._samples.analysis_of(np.array([number]), np.ones(1, bool)))

    def _warn_of_failures(self, status: Ints, estimate: Floats, method: str) -> None:
        """Warn once of each way in which a method's results fail. Both arrays have the shape (samples, results)."""
        for failure in review.failures_of(status[:, None], estimate[:, None], [method]):
            warn(failure.message("sample", self._cause))

    @checked_keywords
    def confint(
        self, level: float = 0.95, *, method: str = "el", seed: int | None = 0, resamples: int = 1000
    ) -> Floats:
        """Find each sample's confidence intervals, as `Fit.confint` does.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        method : str, default "el"
            How the interval is made.

            - "el": the empirical likelihood.
            - "el-bootstrap": the same, with a bootstrap threshold.
            - "wald": the estimate ± t × `se`. On a calibrated design, both are those of the regression estimator.
            - "woodruff": for quantiles, Wald's interval for the distribution function, mapped back.
            - "korn-graubard": for proportions, Clopper and Pearson's interval on the effective sample size.
            - "bootstrap": the percentiles of Rao, Wu and Yue's bootstrap.
            - "pseudo-el1" and "pseudo-el2": for means, proportions, totals and ratios, Wu and Rao's pseudo empirical
              likelihoods.
        seed : int or None, default 0
            The seed of the two bootstraps. None takes fresh entropy.
        resamples : int, default 1000
            The number of resamples of the two bootstraps, at least 1 / (1 − level).

        Returns
        -------
        numpy.ndarray
            The lower and upper ends, of shape (R, p, 2). A warning counts the samples with infinite or NaN ends.

        Examples
        --------
        >>> import elsurvey as els
        >>> import numpy as np
        >>> samples = np.random.default_rng(0).exponential(size=(200, 50))
        >>> batch = els.fit_batch(els.mean("y"), {"y": samples})
        >>> batch.confint()[:2, 0].round(3)
        array([[0.826, 1.56 ],
               [0.949, 1.61 ]])
        """
        intervals = self._intervals(Request.of(level, method, seed, resamples), method)
        self._warn_of_failures(intervals.status, intervals.estimate, method)
        return intervals.ends.copy()

    @checked_keywords
    def interval_status(self, level: float = 0.95) -> Ints:
        """Return the `Status` of each likelihood interval.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        numpy.ndarray
            Integers of shape (R, p).

        Examples
        --------
        >>> import elsurvey as els
        >>> batch = els.fit_batch(els.mean("y"), {"y": [[3, 5, 4, 9], [3, 5, float("nan"), 9]]})
        >>> [str(els.Status(code)) for code in batch.interval_status()[:, 0]]
        ['converged', 'invalid_input']
        """
        return self._intervals(Request(level), "el").status.copy()

    @checked_keywords
    def deviance(self, theta: Any) -> Floats:
        """Evaluate each sample's deviance.

        Parameters
        ----------
        theta : array_like
            One θ for all the samples, or an array of shape (R, p) with a row for each.

        Returns
        -------
        numpy.ndarray
            The deviances, of shape (R,).

        Examples
        --------
        >>> import elsurvey as els
        >>> import numpy as np
        >>> samples = np.random.default_rng(0).exponential(size=(200, 50))
        >>> batch = els.fit_batch(els.mean("y"), {"y": samples})
        >>> batch.deviance(1.0)[:3].round(2)
        array([0.6 , 2.67, 0.12])
        """
        points = self._point_for_each_sample(as_points(theta, self.names))
        with progress_display("deviances"):
            return self._samples.ask(_find_deviances, _ANY_REQUEST, "", points, traceable=True)

    @checked_keywords
    def test(self, null: Any = 0.0) -> TestResult:
        """Test a null value in each sample.

        Parameters
        ----------
        null : float, array_like, dict, str or list of str, default 0.0
            As in `Fit.test`. Any value in it may also be one for each sample: an array of shape (R, p), or a dict of
            arrays of shape (R,).

        Returns
        -------
        TestResult
            The tests, with an array of shape (R,) in each field. The statuses are integers.

        Examples
        --------
        >>> import elsurvey as els
        >>> import numpy as np
        >>> samples = np.random.default_rng(0).exponential(size=(200, 50))
        >>> batch = els.fit_batch(els.mean("y"), {"y": samples})
        >>> float((batch.test(1.0).pvalue < 0.05).mean())  # the size of the test
        0.04
        """
        estimator = self._samples.estimator.without_response
        regression = estimator if isinstance(estimator, RegressionEstimator) else None
        index, null_values = NameLookup(tuple(self.names), regression).read_null(null)
        if isinstance(null, Mapping) and any(np.ndim(entry) for entry in null_values):
            null_values = self._stack_null_values(null_values)
        points = self._point_for_each_sample(as_null_points(null_values, [self.names[j] for j in index]))

        with progress_display("tests"):
            tests = self._samples.ask(_find_tests, _ANY_REQUEST, index, points, traceable=True)
        self._warn_of_failures(tests.status[:, None], tests.statistic[:, None], "el")
        statistic = np.where(tests.status >= FIRST_FAILURE, np.nan, tests.statistic)
        # The fields are declared as one test's numbers, and here each is an array.
        return TestResult._make([statistic, tests.reference.numerator, tests.p_value, tests.status])

    def _stack_null_values(self, null_values: Sequence[Any]) -> Floats:
        """Stack a number or an array of shape (R,) for each tested parameter to the shape (R, parameters)."""
        count = self._samples.count
        if any(np.shape(entry) not in ((), (count,)) for entry in null_values):
            raise ElsurveyError(f"Each null value must be a number, or one for each of the {count} samples.")
        return np.stack(np.broadcast_arrays(*null_values), axis=1)

    def _point_for_each_sample(self, points: Floats) -> PerParameter:
        """Broadcast one point, or one for each sample, to the shape (R, parameters)."""
        count = self._samples.count
        if points.shape[:-1] not in ((), (count,)):
            raise ElsurveyError(f"Expected one θ, or one for each of the {count} samples, not shape {points.shape}.")
        return np.broadcast_to(points, (count, points.shape[-1]))

    def _display(self) -> Display:
        """Show how many samples have each status."""
        codes, counts = np.unique(self.status, return_counts=True)
        frame = pd.DataFrame({"samples": counts}, [str(Status(code)) for code in codes])
        return Display(f"{self._samples.count:,} fits of {', '.join(self.names)}", frame, notes=[])


# The questions for `Samples.ask`. Each also returns a mask of the samples that a kernel must leave to NumPy.


def _find_estimates(analysis: Analysis, *_unused: object) -> tuple[_Estimates, Mask]:
    """Find the estimates, with their standard errors, degrees of freedom and statuses."""
    worst_status = analysis.status.max(axis=1)
    estimates = _Estimates(analysis.estimate, analysis.se, analysis.df.astype(int), worst_status)
    return estimates, xp.any(may_be_mended(analysis.status), axis=1)


def _find_intervals(
    analysis: Analysis, request: Request, method: str, _argument: None
) -> tuple[tuple[Intervals, _Estimates], Mask]:
    """Find one method's intervals, and the estimates too, which then need no kernel of their own."""
    intervals = methods.intervals(analysis, method, request)
    estimates, has_unfinished_estimate = _find_estimates(analysis)
    return (intervals, estimates), has_unfinished_estimate | intervals.is_unfinished


def _find_deviances(
    analysis: Analysis, _request: Request, _variant: str, points: PerParameter
) -> tuple[PerSample, Mask]:
    """Find each sample's deviance at its own row of `points`."""
    deviance, status = analysis.profile(np.arange(len(points)), analysis.all_parameters, points)
    is_unfinished = may_be_mended(status) | (xp.isnan(deviance) & (status < FIRST_FAILURE))
    return deviance, is_unfinished


def _find_tests(analysis: Analysis, _request: Request, index: Index, null: PerParameter) -> tuple[Tests, Mask]:
    """Test that the parameters in `index` have each sample's row of `null`."""
    tests = likelihood_tests(analysis, index, null)
    return tests, tests.is_unfinished
