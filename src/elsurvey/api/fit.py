"""The result of fitting an estimand to one survey."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api.curves import curve_of, draw_curves
from elsurvey.api.display import Displayed
from elsurvey.api.frames import interval_columns, summary_columns
from elsurvey.api.functions import contrasted, derived, read_contrasts, regression_of
from elsurvey.api.naming import Naming
from elsurvey.api.points import as_points, constant_causes, profile_points, status_notes
from elsurvey.api.predictions import effects_of, margins_of, predicted
from elsurvey.api.region import Region
from elsurvey.api.testing import TestResult
from elsurvey.engine.arrays import Floats, Ints, Numbers, require_float64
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


class Fit(Displayed, Immutable):
    """Estimates with their intervals, tests and regions. `Design.fit` makes one."""

    def __init__(
        self,
        parameters: Parameters,
        rows: int,
        dropped: Ints,
        table: Table | None = None,
        each: Sequence[int] = (),
        causes: Mapping[int, str] | None = None,
    ) -> None:
        """`dropped` holds the positions of the rows that were left out for missing values.

        `each` counts the rows of each parameter, where they come from different domains. `causes` says why the fit has
        a status, where more is known than the status's own message.
        """
        self._causes = dict(causes or {})
        self._each = list(each) or [rows] * len(parameters.names)
        self._parameters, self._rows, self._dropped, self._table = parameters, rows, dropped, table
        self._solved_elsewhere: Callable[[float], Intervals] | None = None
        self._status = parameters.status[0]
        self._found: dict[tuple[str, Request], Intervals] = {}

    def _announced(self) -> "Fit":
        """Warn of all that is known before any interval is asked for."""
        for note in self._parameters.notes:
            warn(note)
        self._warn(self._status)
        return self

    def _of(self, parameters: Parameters) -> "Fit":
        return Fit(parameters, self.n, self._dropped, causes=self._causes)._announced()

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
        """Linearised standard errors, of shape (p,). The likelihood intervals do not use them."""
        return self._parameters.se[0]

    @property
    def covariance(self) -> Floats:
        """The linearised covariance matrix, of shape (p, p)."""
        known = np.where(self.se > 0, 1, self.se)
        return self._parameters.covariance(self._parameters.all_parameters)[0] * np.outer(known, known)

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
        """The number of rows used: those of positive weight in the domain."""
        return self._rows

    @property
    def dropped(self) -> int:
        """The number of rows that `missing="drop"` left out."""
        return len(self._dropped)

    @property
    def missing_information(self) -> Floats:
        """For each parameter, the fraction of its information that imputed values lack. Zero unless it is pooled."""
        return pooling_figures(self._parameters).missing_information[0]

    def _intervals(self, request: Request, method: str = "el") -> Intervals:
        if method == "el" and self._solved_elsewhere is not None:
            return self._solved_elsewhere(request.level)
        if (method, request) not in self._found:
            with progress_display("intervals"):
                self._found[method, request] = methods.intervals(self._parameters, method, request)
        return self._found[method, request]

    def _status_notes(self, status: Ints, method: str = "el") -> list[str]:
        # Where only a rival method is degenerate, the status's own message points to the default.
        constant = constant_causes(self._parameters) if (self._status == Status.DEGENERATE).any() else {}
        causes = constant | methods.CAUSES.get(method, {}) | self._causes
        return status_notes(self.names, status, lambda j: causes.get(status[j]))

    def _warn(self, status: Ints, method: str = "el") -> None:
        for note in self._status_notes(status, method):
            warn(note)

    @checked_keywords
    def confint(
        self, level: float = 0.95, *, method: str = "el", seed: int | None = 0, resamples: int = 1000
    ) -> Floats:
        """An interval for each parameter, of shape (p, 2).

        `method` is "el", "el-bootstrap" (the same with a bootstrap threshold), "wald", "woodruff", "korn-graubard",
        "bootstrap", "pseudo-el1" or "pseudo-el2". The two bootstraps use `seed` and `resamples`. An end that does not
        exist is infinite, and one that cannot be had is NaN; either comes with a warning.
        """
        found = self._intervals(Request.of(level, method, seed, resamples), method)
        self._warn(found.status[0], method)
        return found.ends[0].copy()

    def deviance(self, theta: Any) -> Floats:
        """The deviance r at points of shape (..., p), in one batch. It is infinite outside the hull."""
        return profile_points(self._parameters, self._parameters.all_parameters, theta).value

    @property
    def _naming(self) -> Naming:
        return Naming(tuple(self.names), regression_of(self._parameters))

    def test(self, null: Any = 0.0) -> TestResult:
        """Test that θ is `null`: one value for all, one each, or a dict of some names, whatever the rest are.

        A term's name, or a list of them, tests that all their coefficients are zero: `test("race")`.
        """
        index, null = self._naming.null(null)
        values = as_points(np.full(len(index), null) if np.ndim(null) == 0 else null, [self.names[j] for j in index])
        if values.ndim != 1:
            raise ElsurveyError("test takes one null value. Use deviance for many.")
        count = self._parameters.tested_dimension(index)
        deviance, status = profile_points(self._parameters, index, values)
        likelihood, positions = self._parameters.likelihood(index)
        if note := likelihood.note_on(values):
            warn(note)
        reference = self._parameters.reference(index, count)
        df = count if likelihood.inverts_variance(positions) else float(reference.numerator[0])
        return TestResult(float(deviance), df, float(reference.p_value(deviance)[0]), Status(int(status)))

    def overidentification(self) -> TestResult:
        """For more equations than parameters: the test, by the least deviance, that all of them hold."""
        count, least = self._parameters.parts[0].overidentification
        if not count or not isinstance(self._parameters, Analysis):
            raise ElsurveyError(
                "There is no over-identification test, because there are as many equations as parameters."
            )
        if count > self.df:
            raise ElsurveyError(f"{count} spare equations cannot be tested on {self.df} degrees of freedom.")
        self._warn(self._status)
        deviance = np.nan if self.status.failed else least
        pvalue = hotelling(count, self.df, self._parameters.sample.mode).p_value(deviance)
        return TestResult(deviance, count, float(pvalue), self.status)

    @checked_keywords
    def derive(self, f: Callable[[Any], Any], *, names: Sequence[str] | None = None) -> "Fit":
        """The fit of a smooth function of θ, such as `lambda t: jnp.exp(t[1] - t[2])`.

        `f` takes the vector in the order of `names`, and returns a number, a vector, or a dict that names its values.
        """
        return self._of(derived(self._parameters, f, names))

    def contrast(self, coefficients: Mapping[str, Any]) -> "Fit":
        """The fit of a linear combination of the parameters, such as `{"race[T.Black]": 1, "race[T.White]": -1}`.

        A dict of such dicts gives several contrasts, and their names.
        """
        contrasts = read_contrasts(coefficients, self.names, "parameter")
        matrix = np.array([[own.get(name, 0) for name in self.names] for own in contrasts.values()], float)
        return self._of(contrasted(self._parameters, matrix, list(contrasts)))

    def predict(self, table: Any) -> "Fit":
        """A regression's mean response at each row of a new table, named `prediction[row]`.

        `ordinal` and `multinomial` give each category's probability.
        """
        return self._of(predicted(self._parameters, table))

    @checked_keywords
    def predictive_margins(self, name: str, *, values: Sequence[Any] | None = None) -> "Fit":
        """The population's mean prediction if everyone had each level of the column `name`, or each of `values`.

        The intervals count the uncertainty of the other covariates' distribution, as well as that of the coefficients.
        `se` adds those two variances, as R's `svypredmeans` does. The default intervals also count their covariance.
        """
        return self._of(margins_of(self._parameters, self._table, name, values))

    def marginal_effects(self, name: str | Sequence[str]) -> "Fit":
        """The population's mean slope of the prediction in a numeric column, or in each of a list: `slope[name]`.

        The slope follows every term that reads the column. `se` and the intervals count the uncertainty of the
        covariates' distribution, as well as that of the coefficients.
        """
        return self._of(effects_of(self._parameters, self._table, name))

    @checked_keywords
    def region(self, names: Sequence[str] | None = None, *, levels: float | Sequence[float] = 0.95) -> Region:
        """The joint confidence region of some parameters (by default all), whatever the rest are."""
        return Region(
            self._parameters,
            self._parameters.all_parameters if names is None else self._naming.positions(names),
            levels,
        )

    def traceable(self) -> Callable[[Any], Any]:
        """The deviance of one θ as a JAX function, for your own `jit`, `vmap` and `grad` under `jax.enable_x64()`.

        It is not for quantiles and other step functions, nor for non-linear results of `derive`. With a profile
        likelihood it also needs a fit without nuisance parameters.
        """
        likelihood, _ = self._parameters.likelihood(self._parameters.all_parameters)
        if self.status.failed:
            raise ElsurveyError(self.status.message)
        if (function := likelihood.traceable()) is None:
            raise ElsurveyError(
                "traceable needs a smooth, underived fit without nuisance parameters. Use deviance instead."
            )
        size = len(self.names)

        def deviance(theta: Any) -> Any:
            require_float64()
            return function(jnp.asarray(theta, float).reshape(size))

        return deviance

    def _columns(self, level: float) -> dict[str, Numbers]:
        return interval_columns(self._parameters, self._intervals(Request(level)), self._each)

    def _frame(self, columns: dict[str, Numbers]) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"), copy=False)

    @checked_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter: `estimate`, `se`, `lower`, `upper`, `df`, `n` and the interval's `status`."""
        self._warn(self._intervals(Request(level)).status[0])
        return self._frame(self._columns(level))

    @checked_keywords
    def summary(self, level: float = 0.95, *, exp: bool = False) -> pd.DataFrame:
        """The columns of `to_frame`, then `pvalue`, `effective_df` and `deff`, each NaN where it has no meaning.

        `pvalue` tests that a coefficient or a contrast is zero. `effective_df` is that of the interval's threshold.
        `deff` is the variance of a mean, total or ratio over that of a simple random sample with replacement.
        `exp=True` exponentiates the estimates and the ends, for odds and rate ratios; `se` follows by the delta method.
        """
        self._warn(self._intervals(Request(level)).status[0])
        return self._frame(summary_columns(self._parameters, self._columns(level), exp))

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"Empirical likelihood, 95% intervals ({self.n:,} rows, {self.df:,} df)"
        notes = [f"{self.dropped:,} rows with missing values were left out."] if self.dropped else []
        if count := len(self._parameters.imputations):
            notes.append(f"Pooled over {count} imputations. fmi is the fraction of missing information.")
        notes += self._status_notes(self._intervals(Request(0.95)).status[0])
        return title, self._frame(self._columns(0.95)).drop(columns=["df", "n"]), [*notes, *self._parameters.notes]

    @checked_keywords
    def forest(
        self, ax: "Axes | None" = None, *, names: Sequence[str] | None = None, level: float = 0.95, exp: bool = False
    ) -> "Axes":
        """A forest plot of some intervals, by default all. `exp=True` draws odds or rate ratios. Returns the axes."""
        from elsurvey.plots import intervals

        frame = self.summary(level, exp=True) if exp else self.to_frame(level)
        return intervals.forest(
            frame if names is None else frame.iloc[list(self._naming.positions(names))], level, ax, log=exp
        )

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, name: str | None = None, level: float = 0.95) -> Any:
        """The deviance curve of one parameter, with its threshold and interval. Returns the axes.

        A fit of several parameters draws the one in `name`. Without it, it draws `pairs`, or on a given `ax` all the
        intervals as a forest plot. A fit of `survival` draws its curve and band.
        """
        from elsurvey.plots import regions

        check_fraction("level", level)
        if name is None and (curve := curve_of(self._parameters)) is not None:
            return draw_curves(curve, {"": self.to_frame(level)}, "", level, ax)
        if name is None and len(self.names) > 1:
            return self.pairs(levels=level) if ax is None else self.forest(ax, level=level)
        return regions.deviance_curve(self.region([name or self.names[0]], levels=level)._curve(), ax)

    @checked_keywords
    def pairs(self, names: Sequence[str] | None = None, *, levels: float | Sequence[float] = (0.5, 0.95)) -> Any:
        """Every pair's region, with the deviance curves on the diagonal. Returns the array of axes."""
        from elsurvey.plots import regions

        chosen = self.names if names is None else [self.names[j] for j in self._naming.positions(names)]
        if len(chosen) > 12:
            raise ElsurveyError(
                f"A pairs plot of {len(chosen)} parameters is unreadable. Choose at most 12 with names=."
            )
        curves = [self.region([name], levels=levels)._curve() for name in chosen]
        below = [(row, column) for row in range(len(chosen)) for column in range(row)]
        return regions.pairs(
            curves, {(i, j): self.region([chosen[j], chosen[i]], levels=levels)._contours() for i, j in below}
        )
