"""The replicates of a study, and their summary."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from elsurvey.api.display import Displayed
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.status import FIRST_FAILURE, Status
from elsurvey.errors import ElsurveyError, Immutable
from elsurvey.simulation import figures
from elsurvey.simulation.records import JOINT_FAILED, Records
from elsurvey.simulation.study import Study
from elsurvey.simulation.targets import JOINT_METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES = ["coverage", "coverage_se", "lower_error", "upper_error"]
_SIZES = ["mean_length", "sd_length", "bias", "mse"]
_SPREADS = ["empirical_se", "mean_se", "variance_bias"]
FIGURES = ["coverage", *_SHARES[2:], *_SIZES, *_SPREADS]
_COLUMNS = ["method", "parameter", *_SHARES, *_SIZES, "failures", *_SPREADS, *(f"{name}_se" for name in FIGURES[1:])]


def _misses(lower: Floats, upper: Floats, truth: Floats) -> tuple[Mask, Mask]:
    # An exact estimate must not miss by rounding.
    slack = np.where(lower == upper, 1e-9 * np.abs(truth), 0)
    return truth + slack < lower, truth - slack > upper


def _flat(**found: figures.Figure) -> dict[str, float]:
    return {name + end: own for name, figure in found.items() for end, own in zip(("", "_se"), figure)}


def for_display(summary: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    """The main figures, rounded."""
    frame = summary.set_index(index)[[*_SHARES, *_SIZES, "failures"]]
    frame[_SHARES] = frame[_SHARES].round(4)
    frame[_SIZES] = frame[_SIZES].map(lambda value: float(f"{value:.4g}"))
    return frame


class Power(pd.DataFrame):
    """A frame of rejection rates, whose `plot` draws the power curves."""

    def plot(self, ax: "Axes | None" = None, *, parameter: str | None = None) -> "Axes":
        """Each method's curve, with a band of two Monte-Carlo standard errors. Returns the axes."""
        from elsurvey.plots import studies

        return studies.power(pd.DataFrame(self), self.attrs["levels"], parameter, ax)

    @classmethod
    def of(cls, frame: pd.DataFrame, levels: list[float]) -> "Power":
        power = cls(frame)
        power.attrs["levels"] = levels
        return power


class Simulation(Displayed, Immutable):
    """The result of `simulate`. A failed replicate stays in, and counts as not covering."""

    def __init__(self, study: Study, records: Records) -> None:
        self._records, self._layout, self._level = records, study.layout, study.request.level
        self._methods = {label: own if isinstance(own, str) else None for label, own in study.methods.items()}
        self._truth = records.truth if records.truth.size else study.layout.truth[None]
        self._statistic, self._seed = study.statistic, study.seed

    @property
    def truth(self) -> pd.Series:
        """The values to cover. If each replicate has its own, these are their means; `replicates()` has them all."""
        return pd.DataFrame(self._truth, columns=list(self._layout.names)).mean().rename("truth")

    @property
    def seed(self) -> int | jax.Array:
        """The seed, which with a replicate's number gives its sample through the sampler's `draw`."""
        return self._seed

    def _row(self, m: int, j: int) -> dict[str, Any]:
        records, truth = self._records, self._truth[:, j]
        lower, upper, se = (own[:, m, j] for own in (records.lower, records.upper, records.se))
        failed, (below, above) = records.status[:, m, j] >= FIRST_FAILURE, _misses(lower, upper, truth)
        length, error = (upper - lower)[~failed], records.estimate[:, m, j] - truth
        known = error[np.isfinite(error)]
        if list(self._methods.values())[m] and np.isfinite(se).any():
            # A fit reports no standard error for a sample without variation, but its variance estimator gave zero.
            se = np.where(np.isnan(se) & (~failed | (records.status[:, m, j] == Status.DEGENERATE)), 0, se)
        return {"failures": failed.sum()} | _flat(
            coverage=figures.share(~(failed | below | above)),
            lower_error=figures.share(below & ~failed),
            upper_error=figures.share(above & ~failed),
            mean_length=figures.mean(length),
            sd_length=figures.deviation(length),
            bias=figures.mean(known),
            mse=figures.mean(known**2),
            empirical_se=figures.deviation(known),
            mean_se=figures.mean(se[np.isfinite(se)]),
            variance_bias=figures.variance_bias(error, se),
        )

    def summary(self) -> pd.DataFrame:
        """One row for each method and parameter, and for each vector a "joint" row for "el" and "wald".

        `coverage`, `lower_error` (the truth is below the interval) and `upper_error` are fractions of all replicates,
        and with `failures` they account for each. Lengths are over the intervals that exist. `empirical_se` is the
        standard deviation of the estimates' errors, and `variance_bias` the mean of se² over their variance, less one.
        Each figure has its Monte-Carlo standard error in `NAME_se`.
        """
        rows, names = [], self._layout.names
        for m, (method, kind) in enumerate(self._methods.items()):
            for target, (label, span) in enumerate(zip(self._layout.labels, self._layout.spans)):
                own = range(span.start, span.stop)
                rows += [{"method": method, "parameter": names[j]} | self._row(m, j) for j in own]
                if len(own) > 1 and kind in JOINT_METHODS:
                    joint, name = self._records.joint[:, m, target], f"{label}: joint" if label else "joint"
                    row = {"method": method, "parameter": name, "failures": (joint == JOINT_FAILED).sum()}
                    rows.append(row | _flat(coverage=figures.share(joint == 1)))
        return pd.DataFrame(rows, columns=_COLUMNS)

    def power(self) -> Power:
        """How often each method rejects each value of `null=`, one parameter at a time, at the size 1 − `level`.

        The columns are `method`, `parameter`, `null`, `rejection`, `rejection_se` and `failures`, and `.plot()` draws
        the curves. "el" uses its test, and any other method rejects what its interval excludes. A failed replicate
        does not reject.
        """
        if not self._layout.null:
            raise ElsurveyError("This study tested nothing. Give simulate the values to test, as in null=[0, 1, 2].")
        records, rows = self._records, []
        for m, (method, kind) in enumerate(self._methods.items()):
            for j, (name, values) in enumerate(zip(self._layout.names, self._layout.null)):
                for k, null in enumerate(values):
                    failed = records.status[:, m, j] >= FIRST_FAILURE
                    if kind == "el":
                        failed, rejected = (
                            failed | np.isnan(records.pvalue[:, j, k]),
                            records.pvalue[:, j, k] < 1 - self._level,
                        )
                    else:
                        rejected = np.logical_or(*_misses(records.lower[:, m, j], records.upper[:, m, j], null))
                    rows.append((method, name, null, *figures.share(rejected & ~failed), failed.sum()))
        columns = ["method", "parameter", "null", "rejection", "rejection_se", "failures"]
        return Power.of(pd.DataFrame(rows, columns=columns), [self._level])

    def replicates(self) -> pd.DataFrame:
        """One row for each replicate, method and parameter.

        The columns are `estimate`, `lower`, `upper`, `covered`, `status`, `se`, and `truth` if that varies.
        """
        records, truth = self._records, self._truth[:, None]
        replicate, method, parameter = np.indices(records.status.shape, np.int32).reshape(3, -1)
        below, above = _misses(records.lower, records.upper, truth)
        columns = {
            "replicate": replicate.astype(int),
            "method": pd.Categorical.from_codes(method, list(self._methods)),
            "parameter": pd.Categorical.from_codes(parameter, self._layout.names),
            **{name: getattr(records, name).ravel() for name in ("estimate", "lower", "upper")},
            "covered": ~(below | above | (records.status >= FIRST_FAILURE)).ravel(),
            "status": pd.Categorical.from_codes(records.status.ravel(), [str(status) for status in Status]),
            "se": records.se.ravel(),
        }
        own = {"truth": np.broadcast_to(truth, records.status.shape).ravel()} if records.truth.size else {}
        return pd.DataFrame(columns | own)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each method's coverage, with two Monte-Carlo standard errors, against the nominal level. Returns the axes."""
        from elsurvey.plots import intervals

        return intervals.coverage(self.summary(), self._level, ax)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"{len(self._records.joint):,} replicates, nominal {100 * self._level:g}%, {self._statistic} statistic"
        return title, for_display(self.summary(), ["method", "parameter"]), []
