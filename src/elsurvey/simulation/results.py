"""The replicates of a finished study, and their summary.

A *target* is one estimand in one domain, with its true and null values.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from elsurvey.api.display import Displayed, LabelledFrame
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords
from elsurvey.simulation import figures
from elsurvey.simulation.records import JOINT_FAILED, Records
from elsurvey.simulation.study import Study
from elsurvey.simulation.targets import JOINT_METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The columns of the summary. A printed study shows the shares, the sizes and the failures.
_SHARE_COLUMNS = ["coverage", "coverage_se", "lower_error", "upper_error"]
_SIZE_COLUMNS = ["mean_length", "sd_length", "bias", "mse"]
_SPREAD_COLUMNS = ["empirical_se", "mean_se", "variance_bias"]
FIGURES = ["coverage", "lower_error", "upper_error", *_SIZE_COLUMNS, *_SPREAD_COLUMNS]
_SUMMARY_COLUMNS = [
    "method",
    "parameter",
    *_SHARE_COLUMNS,
    *_SIZE_COLUMNS,
    "failures",
    *_SPREAD_COLUMNS,
    *(f"{figure}_se" for figure in FIGURES if figure != "coverage"),
]
_POWER_COLUMNS = ["method", "parameter", "null", "rejection", "rejection_se", "failures"]


def _misses(lower: Floats, upper: Floats, truth: Floats) -> tuple[Mask, Mask]:
    """Return whether the truth lies below each interval, and whether it lies above. Neither holds if an end is NaN."""
    # An exact estimate, whose interval is a point, must not miss by rounding.
    tolerance = np.where(lower == upper, 1e-9 * np.abs(truth), 0)
    return truth + tolerance < lower, truth - tolerance > upper


def _as_columns(**figures_by_name: figures.Figure) -> dict[str, float]:
    """Return each figure's value under its name, and its Monte-Carlo standard error under NAME_se."""
    columns = {}
    for name, figure in figures_by_name.items():
        columns[name] = figure.value
        columns[f"{name}_se"] = figure.se
    return columns


def for_display(summary: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    """Return the main figures of a summary, rounded for printing, with these columns as the index."""
    frame = summary.set_index(index)[[*_SHARE_COLUMNS, *_SIZE_COLUMNS, "failures"]]
    frame[_SHARE_COLUMNS] = frame[_SHARE_COLUMNS].round(4)
    frame[_SIZE_COLUMNS] = frame[_SIZE_COLUMNS].map(lambda size: float(f"{size:.4g}"))
    return frame


class Power(LabelledFrame):
    """A frame of rejection rates, whose `plot` draws the power curves."""

    def plot(self, ax: "Axes | None" = None, *, parameter: str | None = None) -> "Axes":  # type: ignore[override]
        """Draw each method's power curve, with a band of two Monte-Carlo standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default new ones are made.
        parameter : str, optional
            The name of the one parameter to show. By default all are shown.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from elsurvey.plots import studies

        return studies.power(pd.DataFrame(self), self.attrs["levels"], parameter, ax)

    @classmethod
    def of(cls, frame: pd.DataFrame, levels: list[float]) -> "Power":
        """Wrap a frame of rejection rates from studies at these confidence levels, whose sizes the plot marks."""
        power = cls(frame)
        power.attrs["levels"] = levels
        return power


class Simulation(Displayed, Immutable):
    """The replicates of a finished study, and their summaries.

    `simulate` makes one. A failed replicate stays in, and counts as not covering. Printing the study shows the main
    figures of `summary`, and names the statistic that was used.

    Attributes
    ----------
    truth : pandas.Series
        The values to cover, by the parameters' names.
    seed : int or jax.Array
        The seed from which the samples were drawn.

    Examples
    --------
    >>> import elsurvey as els
    >>> study = els.simulate({"y": range(1000)}, els.sampling.Simple(30), els.mean("y"))
    >>> study.truth.round(2).to_dict()
    {'y': 499.5}
    >>> study.summary()[["method", "parameter", "coverage", "failures"]]
      method parameter  coverage  failures
    0     el         y     0.954         0
    """

    def __init__(self, study: Study, records: Records) -> None:
        self._records = records
        self._layout = study.layout
        self._level = study.request.level
        self._statistic = study.statistic
        self._seed = study.seed
        # The name of each built-in method by its label, and None for a user's, whose function is not kept.
        self._method_names: dict[str, str | None] = {}
        for label, method in study.methods.items():
            self._method_names[label] = method if isinstance(method, str) else None
        # Of shape (replicates, parameters). The first axis has length one if all replicates share the truth.
        self._truth = records.truth if records.truth_varies else study.layout.truth[None]

    @property
    def truth(self) -> "pd.Series[float]":
        """The values to cover, by the parameters' names.

        If each replicate generates its population, these are the means of the replicates' true values, and
        `replicates()` lists them all.
        """
        return pd.DataFrame(self._truth, columns=list(self._layout.names)).mean().rename("truth")

    @property
    def seed(self) -> int | jax.Array:
        """The seed from which the samples were drawn.

        If the population is a table, replicate j is `sampler.draw(population, seed=study.seed, replicate=j)`.
        """
        return self._seed

    def _parameter_figures(self, method: int, parameter: int, *, is_built_in: bool) -> dict[str, float]:
        """Return the figures of the summary for one method and one parameter, which are given by their numbers."""
        records = self._records
        place = (slice(None), method, parameter)
        truth = self._truth[:, parameter]
        lower = records.lower[place]
        upper = records.upper[place]
        status = records.status[place]

        failed = status >= FIRST_FAILURE
        truth_below, truth_above = _misses(lower, upper, truth)
        length = (upper - lower)[~failed]
        error = records.estimate[place] - truth
        finite_error = error[np.isfinite(error)]

        se = records.se[place]
        if is_built_in and np.isfinite(se).any():
            # A fit reports no standard error for a sample without variation, but its variance estimator gave zero.
            has_no_variation = np.isnan(se) & (~failed | (status == Status.DEGENERATE))
            se = np.where(has_no_variation, 0, se)

        return {"failures": failed.sum()} | _as_columns(
            coverage=figures.share(~(failed | truth_below | truth_above)),
            lower_error=figures.share(truth_below & ~failed),
            upper_error=figures.share(truth_above & ~failed),
            mean_length=figures.mean(length),
            sd_length=figures.standard_deviation(length),
            bias=figures.mean(finite_error),
            mse=figures.mean(finite_error**2),
            empirical_se=figures.standard_deviation(finite_error),
            mean_se=figures.mean(se[np.isfinite(se)]),
            variance_bias=figures.variance_bias(error, se),
        )

    def _joint_figures(self, method: int, target: int) -> dict[str, float]:
        """Return the coverage and the failures of one method's joint region for all the parameters of one target."""
        joint = self._records.joint[:, method, target]
        return {"failures": (joint == JOINT_FAILED).sum()} | _as_columns(coverage=figures.share(joint == 1))

    @checked_keywords
    def summary(self) -> pd.DataFrame:
        """Return each method's coverage, error rates, lengths and bias, with their Monte-Carlo standard errors.

        Returns
        -------
        pandas.DataFrame
            One row for each method and parameter. Under "el" and "wald", an estimand with several parameters also has
            a row for its joint region, which is named "joint", or "LABEL: joint" among several estimands or domains.
            That row has only the coverage and the failures. The columns after `method` and `parameter` are:

            - `coverage`, `lower_error`, `upper_error`: the shares of all replicates in which the truth lies inside,
              below and above the interval. With `failures`, which is a count, they account for every replicate.
            - `mean_length`, `sd_length`: the mean and standard deviation of the lengths of the intervals that exist.
            - `bias`, `mse`, `empirical_se`: the mean, mean square and standard deviation of the estimate less the
              truth.
            - `mean_se`: the mean of the method's standard errors. A sample with no variation, such as one with no
              case of a rare event, counts as 0, unless all are so.
            - `variance_bias`: the mean of se² over the square of `empirical_se`, less one.
            - `NAME_se`: the Monte-Carlo standard error of each figure NAME.

        Notes
        -----
        A share p of R replicates has the Monte-Carlo standard error √(p(1 − p) / R). The other errors come from the
        delta method, and do not assume that the estimates are normal.

        Each figure but the three shares leaves out the replicates that lack its estimate, interval or standard error,
        and may then be biased. The total of a small domain seems too high, since samples that miss it are left out.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = els.datasets.household_population()
        >>> study = els.simulate(population, els.sampling.Simple(50), els.mean("income"), methods=["el", "wald"])
        >>> study.summary()[["method", "coverage", "coverage_se", "lower_error", "upper_error"]].round(3)
          method  coverage  coverage_se  lower_error  upper_error
        0     el     0.945        0.007        0.009        0.046
        1   wald     0.919        0.009        0.005        0.076
        """
        layout = self._layout
        rows: list[dict[str, object]] = []
        for method, (label, method_name) in enumerate(self._method_names.items()):
            for target, (target_label, span) in enumerate(zip(layout.target_labels, layout.spans)):
                parameters = range(span.start, span.stop)
                for j in parameters:
                    row_figures = self._parameter_figures(method, j, is_built_in=method_name is not None)
                    rows.append({"method": label, "parameter": layout.names[j], **row_figures})
                if len(parameters) > 1 and method_name in JOINT_METHODS:
                    name = f"{target_label}: joint" if target_label else "joint"
                    rows.append({"method": label, "parameter": name, **self._joint_figures(method, target)})
        return pd.DataFrame(rows, columns=_SUMMARY_COLUMNS)

    def _rejections(self, method: int, parameter: int, null_number: int, *, uses_test: bool) -> tuple[Mask, Mask]:
        """Return the replicates in which a method rejects one of a parameter's null values, and those that failed.

        If the method `uses_test`, the likelihood's stored p-values decide, and otherwise the intervals do.
        """
        records = self._records
        failed = records.status[:, method, parameter] >= FIRST_FAILURE
        if uses_test:
            p_value = records.pvalue[:, parameter, null_number]
            failed = failed | np.isnan(p_value)
            rejected = p_value < 1 - self._level
        else:
            null = self._layout.null[parameter][null_number]
            below, above = _misses(records.lower[:, method, parameter], records.upper[:, method, parameter], null)
            rejected = below | above
        return rejected & ~failed, failed

    @checked_keywords
    def power(self) -> Power:
        """Return how often each method rejects each value that was given to `simulate` as `null=`.

        Each parameter is tested alone, at the size 1 − `level`. The method "el" uses its test, and any other rejects
        the values that its interval excludes. A failed replicate does not reject.

        Returns
        -------
        pandas.DataFrame
            One row for each method, parameter and null value. The columns are `method`, `parameter`, `null`,
            `rejection` (a share of all replicates), its Monte-Carlo standard error `rejection_se`, and `failures`. The
            frame's `plot(ax=None, *, parameter=None)` draws the power curves.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = {"y": range(1000)}
        >>> study = els.simulate(population, els.sampling.Simple(30), els.mean("y"), null=[400, 499.5, 600])
        >>> study.power()[["null", "rejection", "rejection_se"]].round(3)
            null  rejection  rejection_se
        0  400.0      0.467         0.016
        1  499.5      0.046         0.007
        2  600.0      0.433         0.016
        """
        layout = self._layout
        if not layout.null:
            raise ElsurveyError("This study tested nothing. Give simulate the values to test, as in null=[0, 1, 2].")
        rows = []
        for method, (label, method_name) in enumerate(self._method_names.items()):
            for j, (parameter_name, null_values) in enumerate(zip(layout.names, layout.null)):
                for null_number, null in enumerate(null_values):
                    rejected, failed = self._rejections(method, j, null_number, uses_test=method_name == "el")
                    rejection = figures.share(rejected)
                    rows.append((label, parameter_name, null, rejection.value, rejection.se, failed.sum()))
        return Power.of(pd.DataFrame(rows, columns=_POWER_COLUMNS), [self._level])

    @checked_keywords
    def replicates(self) -> pd.DataFrame:
        """Return the estimate and the interval of every replicate.

        For a long run prefer `summary`, which does not build so large a frame.

        Returns
        -------
        pandas.DataFrame
            One row for each replicate, method and parameter. The columns are `replicate`, `method`, `parameter`,
            `estimate`, `lower`, `upper`, `covered`, `status` and `se`. If each replicate generates its population and
            so has its own true value, `truth` is the last.

        Examples
        --------
        >>> import elsurvey as els
        >>> study = els.simulate({"y": range(1000)}, els.sampling.Simple(30), els.mean("y"), replications=3)
        >>> study.replicates()[["replicate", "estimate", "lower", "upper", "covered"]].round(2)
           replicate  estimate   lower   upper  covered
        0          0    519.67  401.23  632.41     True
        1          1    509.93  403.16  619.53     True
        2          2    532.73  418.54  646.61     True
        """
        records = self._records
        shape = records.status.shape
        truth = self._truth[:, None]  # with an axis over the methods
        replicate, method, parameter = np.indices(shape, np.int32).reshape(3, -1)
        truth_below, truth_above = _misses(records.lower, records.upper, truth)
        columns = {
            "replicate": replicate.astype(int),
            "method": pd.Categorical.from_codes(method, pd.Index(list(self._method_names))),
            "parameter": pd.Categorical.from_codes(parameter, pd.Index(self._layout.names)),
            "estimate": records.estimate.ravel(),
            "lower": records.lower.ravel(),
            "upper": records.upper.ravel(),
            "covered": ~(truth_below | truth_above | (records.status >= FIRST_FAILURE)).ravel(),
            "status": pd.Categorical.from_codes(records.status.ravel(), pd.Index([str(status) for status in Status])),
            "se": records.se.ravel(),
        }
        if records.truth_varies:
            columns["truth"] = np.broadcast_to(truth, shape).ravel()
        return pd.DataFrame(columns)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each method's coverage, with two Monte-Carlo standard errors, against the nominal level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default new ones are made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import elsurvey as els
        >>> study = els.simulate({"y": range(1000)}, els.sampling.Simple(30), els.mean("y"), methods=["el", "wald"])
        >>> ax = study.plot()
        """
        from elsurvey.plots import intervals

        return intervals.coverage(self.summary(), self._level, ax)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"{self._records.replicates:,} replicates, nominal {100 * self._level:g}%, {self._statistic} statistic"
        return title, for_display(self.summary(), ["method", "parameter"]), []
