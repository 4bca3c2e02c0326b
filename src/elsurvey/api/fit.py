"""The result of fitting an estimand to one survey."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api.curves import draw_survival_curves, statuses_to_explain, survival_curve_of
from elsurvey.api.display import Display, Displayed
from elsurvey.api.frames import interval_columns, summary_columns
from elsurvey.api.functions import (
    contrast_matrix,
    contrast_parameters,
    derived_parameters,
    read_contrasts,
    regression_of,
)
from elsurvey.api.naming import NameLookup
from elsurvey.api.notes import causes_of_no_variation, status_notes
from elsurvey.api.points import as_null_points, profile_points
from elsurvey.api.predictions import marginal_effect_parameters, prediction_parameters, predictive_margin_parameters
from elsurvey.api.region import Region
from elsurvey.api.testing import TestResult
from elsurvey.engine.arrays import Floats, Ints, Numbers, require_float64
from elsurvey.engine.settings import standard_promotion
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, Immutable, check_fraction, checked_keywords, warn
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import pooling_figures
from elsurvey.likelihoods.thresholds import hotelling
from elsurvey.methods.base import Intervals, Request
from elsurvey.progress import progress_display
from elsurvey.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_PAIRS_PLOT = 12


class Fit(Displayed, Immutable):
    """Estimates of p parameters, with their intervals, tests and regions.

    `Design.fit` makes one. It prints as a table of estimates with their 95% intervals. An interval is worked out when
    it is first asked for, and then kept.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> fit = design.fit(els.mean(["age", "education"]))
    >>> fit
    Empirical likelihood, 95% intervals (1,500 rows, 95 df)
              estimate      se    lower    upper
    age         50.454   0.400   49.653   51.273
    education  12.7277  0.0787  12.5704  12.8877
    >>> fit.names, fit.n, fit.df
    (['age', 'education'], 1500, 95)
    """

    def __init__(
        self,
        parameters: Parameters,
        row_count: int,
        dropped_rows: Ints,
        table: Table | None = None,
        row_counts: Sequence[int] = (),
        causes: Mapping[int, str] | None = None,
    ) -> None:
        """Wrap the parameters of a single sample.

        `dropped_rows` holds the positions of the rows that were left out for missing values. `table` serves a
        regression's margins and effects. `row_counts` counts the rows of each parameter, where they come from
        different domains. `causes` maps a status to its reason, where more is known than the status's own message.
        """
        self._parameters = parameters
        self._row_count = row_count
        self._row_counts = list(row_counts) or [row_count] * len(parameters.names)
        self._dropped_rows = dropped_rows
        self._table = table
        self._causes = dict(causes or {})
        self._status = parameters.status[0]
        self._known_intervals: dict[tuple[str, Request], Intervals] = {}
        # For a domain that was solved in a batch: a function from the level to its share of the batch's intervals.
        self._intervals_from_batch: Callable[[float], Intervals] | None = None

    def _with_warnings(self) -> "Fit":
        """Warn of all that is known before any interval is asked for, and return this fit."""
        for note in self._parameters.notes:
            warn(note)
        self._warn_of(self._status)
        return self

    def _derived_fit(self, parameters: Parameters) -> "Fit":
        """Return the fit of parameters that are functions of these, and so rest on the same rows."""
        return Fit(parameters, self.n, self._dropped_rows, causes=self._causes)._with_warnings()

    @property
    def names(self) -> list[str]:
        """The parameters' names. Nuisance parameters are left out here and everywhere."""
        return list(self._parameters.names)

    @property
    def estimate(self) -> Floats:
        """The estimates, of shape (p,)."""
        return self._parameters.estimate[0]

    @property
    def se(self) -> Floats:
        """The linearised standard errors, of shape (p,). The likelihood intervals do not use them."""
        return self._parameters.se[0]

    @property
    def covariance(self) -> Floats:
        """The linearised covariance matrix, of shape (p, p)."""
        # A parameter whose `se` is zero or NaN has the same in its whole row and column.
        factor = np.where(self.se > 0, 1, self.se)
        return self._parameters.covariance(self._parameters.all_parameters)[0] * np.outer(factor, factor)

    @property
    def df(self) -> int:
        """The design's degrees of freedom in the domain. `summary` gives the effective ones of each threshold."""
        return int(self._parameters.df[0])

    @property
    def status(self) -> Status:
        """The worst status among the estimates. `to_frame` gives that of each interval."""
        return Status(self._status.max())

    @property
    def n(self) -> int:
        """The number of rows used, which are those of positive weight in the domain."""
        return self._row_count

    @property
    def dropped(self) -> int:
        """The number of rows that `missing="drop"` left out."""
        return len(self._dropped_rows)

    @property
    def missing_information(self) -> Floats:
        """For each parameter, the fraction of its information that imputed values lack. It is zero unless pooled."""
        return pooling_figures(self._parameters).missing_information[0]

    @checked_keywords
    def confint(
        self, level: float = 0.95, *, method: str = "el", seed: int | None = 0, resamples: int = 1000
    ) -> Floats:
        """Find a confidence interval for each parameter.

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
            The lower and upper ends, of shape (p, 2). An end that does not exist is infinite, and one that cannot be
            had is NaN. Either comes with a warning.

        Notes
        -----
        The likelihood interval is {θ : r(θ) ≤ threshold}, where r is the deviance. By default the threshold is the
        square of a quantile of Student's t on the parameter's effective degrees of freedom.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> fit = design.fit(els.mean("overcrowded"))
        >>> fit.confint().round(4)
        array([[0.032 , 0.0523]])
        >>> fit.confint(method="wald").round(4)
        array([[0.0315, 0.0513]])
        """
        intervals = self._intervals(Request.of(level, method, seed, resamples), method)
        self._warn_of(intervals.status[0], method)
        return intervals.ends[0].copy()

    def _intervals(self, request: Request, method: str = "el") -> Intervals:
        """Return the intervals by one method. They are found once, and then kept."""
        if method == "el" and self._intervals_from_batch is not None:
            return self._intervals_from_batch(request.level)
        if (method, request) not in self._known_intervals:
            with progress_display("intervals"):
                self._known_intervals[method, request] = methods.intervals(self._parameters, method, request)
        return self._known_intervals[method, request]

    def _status_notes(self, status: Ints, method: str = "el") -> list[str]:
        """Explain the statuses of the estimates, or of one method's intervals. `status` has the shape (p,)."""
        causes = methods.CAUSES.get(method, {}) | self._causes
        # Where only a rival method is degenerate, the status's own message points to the default.
        if (self._status == Status.DEGENERATE).any():
            causes = causes_of_no_variation(self._parameters) | causes
        status = statuses_to_explain(self._parameters, status)
        return status_notes(self.names, status, lambda j: causes.get(status[j]))

    def _warn_of(self, status: Ints, method: str = "el") -> None:
        for note in self._status_notes(status, method):
            warn(note)

    @checked_keywords
    def deviance(self, theta: Any) -> Floats:
        """Evaluate the deviance r at any number of points, in one batch.

        Parameters
        ----------
        theta : array_like
            Points of shape (..., p). For one parameter the last axis may be left out.

        Returns
        -------
        numpy.ndarray
            The deviances, of shape (...). A deviance is infinite outside the hull, where no positive weights on the
            sample give that value. But on fewer than 6 df for each parameter the default statistic is quadratic, and
            stays finite beyond the hull, as far as the variable's nature allows.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean("age")).deviance([49, 50, 51, 52]).round(2)
        array([12.4 ,  1.29,  1.81, 12.94])
        """
        return profile_points(self._parameters, self._parameters.all_parameters, theta).value

    @property
    def _lookup(self) -> NameLookup:
        return NameLookup(tuple(self.names), regression_of(self._parameters))

    @checked_keywords
    def test(self, null: Any = 0.0) -> TestResult:
        """Test that the parameters, or some of them, have given values.

        Parameters
        ----------
        null : float, array_like, dict, str or list of str, default 0.0
            One value for all the parameters, or one for each. A dict of some names tests those, whatever the rest are.
            A term's name, or a list of them, tests that all their coefficients are zero, as in `test("race")`.

        Returns
        -------
        TestResult
            The deviance at the null value, its degrees of freedom, the p-value and a status.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("education ~ age + owner"))
        >>> round(model.test({"age": -0.03}).pvalue, 3)
        0.362
        """
        parameters = self._parameters
        index, null_values = self._lookup.read_null(null)
        null_point = as_null_points(null_values, [self.names[j] for j in index])
        if null_point.ndim != 1:
            raise ElsurveyError("test takes one null value. Use deviance for many.")

        dimension = parameters.tested_dimension(index)
        deviance, status = profile_points(parameters, index, null_point)
        likelihood, positions = parameters.likelihood(index)
        if note := likelihood.note_on_null(null_point):
            warn(note)

        reference = parameters.reference(index, dimension)
        df: float = dimension
        if not likelihood.inverts_variance(positions):
            df = float(reference.numerator[0])  # Rao and Scott's F has a numerator df of its own
        pvalue = float(reference.p_value(deviance)[0])
        return TestResult(float(deviance), df, pvalue, Status(int(status)))

    @checked_keywords
    def overidentification(self) -> TestResult:
        """Test that all the estimating equations hold, where there are more of them than parameters.

        Returns
        -------
        TestResult
            The test. Its statistic is the least deviance, and its `df` the number of spare equations.

        Examples
        --------
        >>> import elsurvey as els
        >>> import jax.numpy as jnp
        >>> def poisson_moments(theta, row):
        ...     deviation = row["y"] - theta[0]
        ...     return jnp.array([deviation, deviation**2 - theta[0]])
        >>> design = els.Design({"y": [0, 1, 1, 2, 2, 2, 3, 3, 4, 6, 1, 5]})
        >>> test = design.fit(els.equation(poisson_moments, start=[2.0])).overidentification()
        >>> test.df, round(test.pvalue, 2)
        (1, 0.64)
        """
        spare_count, least_deviance = self._parameters.parts[0].overidentification
        if not spare_count or not isinstance(self._parameters, Analysis):
            raise ElsurveyError(
                "There is no over-identification test, because there are as many equations as parameters."
            )
        if spare_count > self.df:
            raise ElsurveyError(f"{spare_count} spare equations cannot be tested on {self.df} degrees of freedom.")
        self._warn_of(self._status)

        deviance = np.nan if self.status.failed else least_deviance
        pvalue = hotelling(spare_count, self.df, self._parameters.sample.mode).p_value(deviance)
        return TestResult(deviance, spare_count, float(pvalue), self.status)

    @checked_keywords
    def derive(self, f: Callable[[Any], Any], *, names: Sequence[str] | None = None) -> "Fit":
        """Make the fit of a smooth function of the parameters.

        Parameters
        ----------
        f : callable
            A function in `jax.numpy`, such as `lambda t: jnp.exp(t[1] - t[2])`. It takes the vector θ in the order of
            the fit's `names`, and returns a number, a vector, or a dict that names its values.
        names : list of str, optional
            The names of the values. By default they are the dict's keys, or else "derived", "derived[0]" and so on.

        Returns
        -------
        Fit
            The fit of f(θ).

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> means = design.fit(els.mean(["rent", "income"]))
        >>> means.derive(lambda theta: {"rent share": theta[0] / theta[1]}).confint().round(3)
        array([[0.087, 0.104]])
        """
        return self._derived_fit(derived_parameters(self._parameters, f, names))

    @checked_keywords
    def contrast(self, coefficients: Mapping[str, Any]) -> "Fit":
        """Make the fit of a linear combination of the parameters.

        Parameters
        ----------
        coefficients : dict
            A coefficient for each of some parameters' names, such as `{"race[T.Black]": 1, "race[T.White]": -1}`. A
            dict of such dicts gives several contrasts, and their names.

        Returns
        -------
        Fit
            A fit with one parameter for each contrast.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("education ~ region"))
        >>> model.contrast({"region[T.Capital]": 1, "region[T.South]": -1}).confint().round(2)
        array([[1.12, 2.21]])
        """
        contrasts = read_contrasts(coefficients, self.names, "parameter")
        matrix = contrast_matrix(contrasts, self.names)
        return self._derived_fit(contrast_parameters(self._parameters, matrix, list(contrasts)))

    @checked_keywords
    def predict(self, table: Any) -> "Fit":
        """Make the fit of a regression's mean response at each row of a new table.

        `ordinal` and `multinomial` give each category's probability.

        Parameters
        ----------
        table : table or dict of arrays
            The columns that the right side of the formula reads.

        Returns
        -------
        Fit
            A fit whose parameters are named `prediction[row]`.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("owner ~ age", family="binomial"))
        >>> model.predict({"age": [30, 70]}).confint().round(3)
        array([[0.347, 0.449],
               [0.722, 0.793]])
        """
        return self._derived_fit(prediction_parameters(self._parameters, table))

    @checked_keywords
    def predictive_margins(self, name: str, *, values: Sequence[Any] | None = None) -> "Fit":
        """Make the fit of the population's mean prediction if everyone had each level of one column.

        The intervals count the uncertainty of the other covariates' distribution, as well as that of the coefficients.
        `se` adds those two variances, as R's `svypredmeans` does. The default intervals also count their covariance.
        With `cbind(successes, failures)`, a row counts as often as it has trials.

        Parameters
        ----------
        name : str
            A column that the right side of the formula reads.
        values : list, optional
            The values to give everyone in turn. By default they are all those in the rows used.

        Returns
        -------
        Fit
            A fit whose parameters are named `name[value]`.

        References
        ----------
        Graubard, B. I. and Korn, E. L. (1999). Predictive margins with survey data. Biometrics, 55, 652-659.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("owner ~ age + persons", family="binomial"))
        >>> model.predictive_margins("age", values=[30, 70]).estimate.round(3)
        array([0.398, 0.761])
        """
        return self._derived_fit(predictive_margin_parameters(self._parameters, self._table, name, values))

    @checked_keywords
    def marginal_effects(self, name: str | Sequence[str]) -> "Fit":
        """Make the fit of the population's mean slope of the prediction in a numeric column.

        The slope follows every term that reads the column. `se` and the intervals count the uncertainty of the
        covariates' distribution, as well as that of the coefficients.

        A column with only two values in the rows used has the slope of the line between them. So for a Boolean or 0/1
        column it is the change in the mean prediction from 0 to 1. With `cbind(successes, failures)`, a row counts as
        often as it has trials.

        Parameters
        ----------
        name : str or list of str
            A numeric or Boolean column that the right side of the formula reads, or a list of them.

        Returns
        -------
        Fit
            A fit whose parameters are named `slope[name]`.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("owner ~ age + persons", family="binomial"))
        >>> model.marginal_effects("age").confint().round(4)
        array([[0.0071, 0.0105]])
        """
        return self._derived_fit(marginal_effect_parameters(self._parameters, self._table, name))

    @checked_keywords
    def region(self, names: Sequence[str] | None = None, *, levels: float | Sequence[float] = 0.95) -> Region:
        """Make the joint confidence region of some parameters, whatever the rest are.

        Parameters
        ----------
        names : list of str, optional
            The parameters, by default all.
        levels : float or list of float, default 0.95
            The confidence level, or several for nested regions.

        Returns
        -------
        Region
            The region.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> region = design.fit(els.mean(["age", "education"])).region()
        >>> region.contains([[50.5, 12.7], [50.5, 13.5]])
        array([ True, False])
        """
        index = self._parameters.all_parameters if names is None else self._lookup.positions(names)
        return Region(self._parameters, index, levels)

    @checked_keywords
    def traceable(self) -> Callable[[Any], Any]:
        """Return the deviance as a JAX function, for your own `jit`, `vmap` and `grad`.

        It is not for quantiles and other step functions, nor for non-linear results of `derive`. With a profile
        likelihood it also needs a fit without nuisance parameters.

        Returns
        -------
        callable
            A function from one θ, of shape (p,), to its deviance. Call it under `jax.enable_x64()`.

        Examples
        --------
        >>> import elsurvey as els
        >>> import jax
        >>> deviance = els.Design({"y": [3, 5, 4, 9, 7, 8, 2, 6]}).fit(els.mean("y")).traceable()
        >>> with jax.enable_x64():
        ...     print(round(float(jax.jit(deviance)(6.5)), 3))
        1.366
        """
        likelihood, _ = self._parameters.likelihood(self._parameters.all_parameters)
        if self.status.failed:
            raise ElsurveyError(self.status.message)
        deviance_of_vector = likelihood.traceable()
        if deviance_of_vector is None:
            raise ElsurveyError(
                "traceable needs a smooth, underived fit without nuisance parameters. Use deviance instead."
            )
        size = len(self.names)

        @standard_promotion()
        def deviance(theta: Any) -> jax.Array:
            """Return the deviance at one θ."""
            require_float64()
            vector = cast(Floats, jnp.asarray(theta, float).reshape(size))
            return cast(jax.Array, deviance_of_vector(vector))

        return deviance

    def _interval_columns(self, level: float) -> dict[str, Numbers]:
        return interval_columns(self._parameters, self._intervals(Request(level)), self._row_counts)

    def _as_frame(self, columns: dict[str, Numbers]) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"), copy=False)

    @checked_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates and their intervals, with a row for each parameter.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns `estimate`, `se`, `lower`, `upper`, `df`, `n` and the interval's `status`. A pooled fit also has
            `fmi`, the fraction of missing information.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean(["age", "education"])).to_frame().round(2)
                   estimate    se  lower  upper  df     n     status
        parameter
        age           50.45  0.40  49.65  51.27  95  1500  converged
        education     12.73  0.08  12.57  12.89  95  1500  converged
        """
        self._warn_of(self._intervals(Request(level)).status[0])
        return self._as_frame(self._interval_columns(level))

    @checked_keywords
    def summary(self, level: float = 0.95, *, exp: bool = False) -> pd.DataFrame:
        """Tabulate the estimates and their intervals, with p-values and design effects.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        exp : bool, default False
            Whether to exponentiate the estimates and the ends, for odds and rate ratios. `se` follows by the delta
            method.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_frame`, and then three more, each NaN where it has no meaning. `pvalue` tests that a
            coefficient or a contrast is zero. `effective_df` is that of the interval's threshold. `deff` is the
            variance of a mean, total or ratio over that of a simple random sample with replacement.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("owner ~ age + persons", family="binomial"))
        >>> model.summary(exp=True)[["estimate", "lower", "upper", "pvalue"]].round(3)
                   estimate  lower  upper  pvalue
        parameter
        Intercept     0.194  0.119  0.317   0.000
        age           1.040  1.031  1.049   0.000
        persons       1.021  0.931  1.119   0.657
        """
        self._warn_of(self._intervals(Request(level)).status[0])
        return self._as_frame(summary_columns(self._parameters, self._interval_columns(level), exp=exp))

    def _display(self) -> Display:
        """Show the estimates with their 95% intervals, and every note on them."""
        title = f"Empirical likelihood, 95% intervals ({self.n:,} rows, {self.df:,} df)"
        notes = []
        if self.dropped:
            notes.append(f"{self.dropped:,} rows with missing values were left out.")
        if imputation_count := len(self._parameters.imputations):
            notes.append(f"Pooled over {imputation_count} imputations. fmi is the fraction of missing information.")
        notes += self._status_notes(self._intervals(Request(0.95)).status[0])

        frame = self._as_frame(self._interval_columns(0.95)).drop(columns=["df", "n"])
        return Display(title, frame, [*notes, *self._parameters.notes])

    @checked_keywords
    def forest(
        self, ax: "Axes | None" = None, *, names: Sequence[str] | None = None, level: float = 0.95, exp: bool = False
    ) -> "Axes":
        """Draw a forest plot of the intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, by default those of a new figure.
        names : list of str, optional
            The parameters to draw, by default all.
        level : float, default 0.95
            The confidence level.
        exp : bool, default False
            Whether to draw exp(θ), such as odds or rate ratios, on a logarithmic axis.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> model = design.fit(els.glm("owner ~ age + persons", family="binomial"))
        >>> model.forest(names=["age", "persons"], exp=True).get_xscale()
        'log'
        """
        from elsurvey.plots import intervals

        frame = self.summary(level, exp=True) if exp else self.to_frame(level)
        if names is not None:
            frame = frame.iloc[list(self._lookup.positions(names))]
        return intervals.forest(frame, level, ax, log=exp)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, name: str | None = None, level: float = 0.95) -> Any:
        """Draw the deviance curve of one parameter, with its threshold and interval.

        Without `name`, a fit of several parameters draws `pairs`, or on a given `ax` all the intervals as a forest
        plot. A fit of `survival` then draws its curve and band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, by default those of a new figure.
        name : str, optional
            The parameter to draw, if the fit has several.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or for `pairs` an array of them.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean("age")).plot().get_xlabel()
        'age'
        """
        from elsurvey.plots import regions

        check_fraction("level", level)
        if name is None:
            survival_curve = survival_curve_of(self._parameters)
            if survival_curve is not None:
                frame = self.to_frame(level)
                return draw_survival_curves(survival_curve, {"": frame}, [self._parameters], ax, title="", level=level)
            if len(self.names) > 1 and ax is None:
                return self.pairs(levels=level)
            if len(self.names) > 1:
                return self.forest(ax, level=level)
        interval = self.region([name or self.names[0]], levels=level)
        return regions.deviance_curve(interval._curve(), ax)

    @checked_keywords
    def pairs(self, names: Sequence[str] | None = None, *, levels: float | Sequence[float] = (0.5, 0.95)) -> Any:
        """Draw every pair's confidence region, with the deviance curves on the diagonal.

        Parameters
        ----------
        names : list of str, optional
            The parameters to draw, by default all. There may be at most 12.
        levels : float or list of float, default (0.5, 0.95)
            The confidence levels of the contours.

        Returns
        -------
        numpy.ndarray
            The square array of axes.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean(["age", "education"])).pairs().shape
        (2, 2)
        """
        from elsurvey.plots import regions

        chosen = self.names
        if names is not None:
            chosen = [self.names[j] for j in self._lookup.positions(names)]
        if len(chosen) > _MOST_IN_A_PAIRS_PLOT:
            raise ElsurveyError(
                f"A pairs plot of {len(chosen)} parameters is unreadable. Choose at most {_MOST_IN_A_PAIRS_PLOT} with "
                "names=."
            )

        curves = [self.region([name], levels=levels)._curve() for name in chosen]
        contours = {}
        for row in range(len(chosen)):
            for column in range(row):
                contours[row, column] = self.region([chosen[column], chosen[row]], levels=levels)._contours()
        return regions.pairs(curves, contours)
