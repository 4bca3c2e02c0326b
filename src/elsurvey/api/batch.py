"""One estimand fitted to many samples of one size."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurvey import methods
from elsurvey.api.display import Displayed
from elsurvey.api.margins import read_calibration
from elsurvey.api.naming import Naming
from elsurvey.api.points import as_points
from elsurvey.api.samples import Samples
from elsurvey.api.testing import TestResult
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.stratified import stratified_sample, warn_of_small_strata
from elsurvey.designs.structure import Checks, Structure, required_codes
from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, PerParameter, PerSample
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import FIRST_FAILURE, Status, may_be_mended
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords, unknown, warn
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.variables import check_estimand, read
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.base import Index
from elsurvey.likelihoods.hypotheses import Tests, likelihood_tests
from elsurvey.methods.base import Intervals, Request
from elsurvey.progress import progress_display
from elsurvey.runtime.costs import check_compile
from elsurvey.tables.formula import formula_columns
from elsurvey.tables.margins import Margin, named_equations
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.sources import check_order
from elsurvey.tables.table import Table, describe, is_name


class _Estimates(NamedTuple):
    estimate: PerParameter
    se: PerParameter
    df: Ints
    status: Ints


def _estimates(analysis: Analysis, *_: Any) -> tuple[_Estimates, Mask]:
    status = analysis.status.max(axis=1)
    found = _Estimates(analysis.estimate, analysis.se, analysis.df.astype(int), status)
    return found, xp.any(may_be_mended(analysis.status), axis=1)


def _intervals(analysis: Analysis, request: Request, method: str, _: None) -> tuple[tuple[Intervals, _Estimates], Mask]:
    """With the estimates, which then need no kernel of their own."""
    found, (estimates, unfinished) = methods.intervals(analysis, method, request), _estimates(analysis)
    return (found, estimates), unfinished | found.is_unfinished


def _deviances(analysis: Analysis, _: Request, __: str, points: PerParameter) -> tuple[PerSample, Mask]:
    deviance, status = analysis.profile(np.arange(len(points)), analysis.all_parameters, points)
    return deviance, may_be_mended(status) | (xp.isnan(deviance) & (status < FIRST_FAILURE))


def _tests(analysis: Analysis, _: Request, index: Index, null: PerParameter) -> tuple[Tests, Mask]:
    found = likelihood_tests(analysis, index, null)
    return found, found.is_unfinished


def warn_of_failures(status: Ints, what: str) -> None:
    for code in np.unique(status[status >= Status.UNBOUNDED]):
        warn(f"{(status == code).sum():,} of {status.size:,} {what}: {Status(code).message}")


class BatchFit(Displayed, Immutable):
    """The fits of R samples. `fit_batch` makes one. A sample that failed has NaN results and its own status."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self._count = samples, samples.count
        self._found: dict[tuple[str, Request], Intervals] = {}
        self._known: _Estimates | None = None

    @property
    def _estimates(self) -> _Estimates:
        if self._known is None:
            with progress_display("fitting samples"):
                self._known = self._samples.ask(_estimates, Request(0.95), "", None, traceable=True)
        return self._known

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
        """Linearised standard errors, of shape (R, p)."""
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
        if (method, request) not in self._found:
            with progress_display("intervals"):
                traceable = methods.is_traceable(method, has_key=False)
                found, estimates = self._samples.ask(_intervals, request, method, None, traceable=traceable)
            self._found[method, request], self._known = found, self._known or estimates
        return self._found[method, request]

    @checked_keywords
    def confint(
        self, level: float = 0.95, *, method: str = "el", seed: int | None = 0, resamples: int = 1000
    ) -> Floats:
        """The intervals, of shape (R, p, 2). The arguments are those of `Fit.confint`."""
        found = self._intervals(Request.of(level, method, seed, resamples), method)
        warn_of_failures(found.status.max(axis=1), "samples")
        return found.ends.copy()

    def interval_status(self, level: float = 0.95) -> Ints:
        """The `Status` of each likelihood interval, as integers of shape (R, p)."""
        return self._intervals(Request(level), "el").status.copy()

    def deviance(self, theta: Any) -> Floats:
        """Each sample's deviance, of shape (R,), at one θ or at its own row of a θ of shape (R, p)."""
        points = self._points(theta, self.names)
        with progress_display("deviances"):
            return self._samples.ask(_deviances, Request(0.95), "", points, traceable=True)

    def test(self, null: Any = 0.0) -> TestResult:
        """Each sample's test, as a `TestResult` of arrays of shape (R,). The statuses are integers.

        `null` is as in `Fit.test`, and any value in it may also be one for each sample: an array of shape (R, p), or a
        dict of arrays of shape (R,).
        """
        index, values = Naming(tuple(self.names), self._samples.estimator).null(null)
        if isinstance(null, Mapping) and any(np.ndim(own) for own in values):
            if any(np.shape(own) not in ((), (self._count,)) for own in values):
                raise ElsurveyError(f"Each null value must be a number, or one for each of the {self._count} samples.")
            values = np.stack(np.broadcast_arrays(*values), axis=1)
        points = self._points(
            np.full(len(index), values) if np.ndim(values) == 0 else values, [self.names[j] for j in index]
        )
        with progress_display("tests"):
            found = self._samples.ask(_tests, Request(0.95), index, points, traceable=True)
        warn_of_failures(found.status, "samples")
        statistic = np.where(found.status >= FIRST_FAILURE, np.nan, found.statistic)
        arrays: Any = statistic, found.reference.numerator, found.p_value, found.status
        return TestResult(*arrays)

    def _points(self, theta: Any, names: list[str]) -> PerParameter:
        points = as_points(theta, names)
        if points.shape[:-1] not in ((), (self._count,)):
            raise ElsurveyError(
                f"Expected one θ, or one for each of the {self._count} samples, not shape {points.shape}."
            )
        return np.broadcast_to(points, (self._count, len(names)))

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        codes, counts = np.unique(self.status, return_counts=True)
        frame = pd.DataFrame({"samples": counts}, [str(Status(code)) for code in codes])
        return f"{self._count:,} fits of {', '.join(self.names)}", frame, []


def _as_array(values: Any) -> Numbers:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise ElsurveyError(f"Each array must have shape (R, n) or (n,), with rows of one length: {error}") from None


def _flattened(given: Any, array: Numbers, count: int) -> Any:
    """The samples end to end. A shared column keeps its own type, and so the order of its categories."""
    if array.ndim == 2 or array.dtype.kind in "biuf":
        return np.broadcast_to(array, (count, array.shape[-1])).ravel()
    return Table({"column": given}).series("column").array[np.tile(np.arange(len(array)), count)]


def _shape(arrays: dict[str, Numbers]) -> tuple[int, int]:
    shapes = {name: array.shape for name, array in arrays.items()}
    full = max(shapes.values(), key=len)
    if len(full) not in (1, 2) or 0 in full or any(shape not in (full, full[-1:]) for shape in shapes.values()):
        raise ElsurveyError(
            f"Each array must have shape (R, n), or (n,) if all samples share it. The shapes are {shapes}."
        )
    return (1, full[0]) if len(full) == 1 else (full[0], full[1])


def _margins(
    calibrate: Any, data: Mapping[str, Any], columns: dict[str, Numbers], count: int, positive: Mask
) -> tuple[list[Margin], str, Mask]:
    """With the distance, and the rows in which a calibration variable is missing or infinite."""
    if not isinstance(calibrate, Mapping):
        raise ElsurveyError("calibrate must be a dict of the arguments of Design.calibrate, such as {'totals': {...}}.")
    kinds = [own for kind, own in calibrate.items() if kind != "equations" and hasattr(own, "items")]
    names = [name for own in kinds for key, _ in own.items() for name in (key if isinstance(key, tuple) else [key])]
    equations = dict(named_equations(calibrate.get("equations")))
    wanted = columns if equations or not names or not set(names) <= set(columns) else names
    table = Table({name: _flattened(data[name], columns[name], count) for name in wanted}, copy=False)
    gaps = np.zeros(table.rows, bool)
    for label, equation in equations.items():
        if callable(equation):
            names += RowFunction(equation, table, f"The calibration equation {label}").columns
        elif is_name(equation):
            names.append(equation)
        else:
            _shape(columns | {f"equation {label}": (array := _as_array(equation))})
            equations[label] = _flattened(equation, array, count)
            gaps |= ~np.isfinite(table.numbers(equations[label], "equation"))
    for name in names:
        gaps |= ~np.isfinite(table.numbers(name)) if table.series(name).dtype.kind == "f" else table.missing([name])
    known = {**calibrate, "equations": equations or None}
    return *read_calibration(table, positive & ~gaps, known), positive & gaps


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
) -> BatchFit:
    """Fit an estimand to R samples of n rows at once.

    `data` maps names to arrays of shape (R, n), or (n,) if all samples share them. The design arguments are names in
    `data` or such arrays, and mean what they do in `Design` for one stage. So is `where`, which marks a domain.
    `calibrate` holds the arguments of `Design.calibrate`, and each sample is calibrated to the same figures. A bad
    sample never raises: it gets a status.

    Small batches run in NumPy, and large or often repeated ones in compiled code. `compile=True` or `False` chooses
    the route, which changes the time and not the numbers.
    """
    compile = check_compile(compile)
    check_estimand(estimand)
    if not isinstance(data, Mapping) or not data:
        raise ElsurveyError("data must be a dict from column names to arrays of shape (R, n) or (n,).")
    columns = {name: _as_array(values) for name, values in data.items()}
    given = {"weight": weight, "strata": strata, "cluster": cluster, "fpc": fpc, "where": where}
    for argument in given.values():
        if is_name(argument) and argument not in columns:
            raise ElsurveyError(unknown("column", argument, columns))
    design = {role: columns[own] if is_name(own) else _as_array(own) for role, own in given.items() if own is not None}
    count, rows = _shape(columns | design)
    shared = [own for own in (*data.values(), *given.values()) if isinstance(own, pd.Series)]
    for series in shared[1:]:
        check_order(series, shared[0].index, "A series" if series.name is None else f"The series {series.name!r}")

    for role, array in design.items():
        flat = Table({role: array.ravel()}, copy=False)
        values = (
            flat.mask(role, role)
            if role == "where"
            else flat.labels(role).codes
            if role in ("strata", "cluster")
            else flat.numbers(role)
        )
        design[role] = values.reshape(array.shape).copy()
    # One sample shows which columns are used, but only all of them show a text column's levels.
    kept = count if any(array.ndim == 2 and array.dtype.kind not in "biuf" for array in columns.values()) else 1
    first = Table(
        {name: _flattened(data[name], own[:kept] if own.ndim == 2 else own, kept) for name, own in columns.items()}
    )
    needed: list = [*estimand.columns(first), *(() if response is None else formula_columns(response, first))]
    table = Table({name: _flattened(data[name], columns[name], count) for name in needed}, copy=False)
    positive = np.broadcast_to(design.get("weight", 1) > 0, (count, rows)).ravel()
    faulty = np.zeros(table.rows, bool)  # the rows that make their own sample invalid
    if estimand.has_formula:
        # Terms such as splines learn from all the rows, and one sample's infinite value must not spoil the others.
        for name in needed:
            faulty |= table.series(name).dtype.kind == "f" and np.isinf(table.numbers(name))
    domain = positive
    if where is not None:
        marks = np.broadcast_to(design.pop("where"), (count, rows)).ravel()
        domain = positive & (marks == 1)
        faulty = (faulty & domain) | (np.isnan(marks) & (missing != "drop"))
    faulty &= positive
    margins, distance = list[Margin](), "likelihood"
    if calibrate is not None:
        margins, distance, gaps = _margins(calibrate, data, columns, count, positive)
        faulty |= gaps
    variables = read(estimand, table, positive & ~faulty, domain & ~faulty, missing, response, strict=False)

    own = {role: np.atleast_2d(array) for role, array in design.items()}
    checks, names = Checks(), {role: describe(argument, role) for role, argument in given.items()}
    if faulty.any():
        checks.valid = ~np.any(faulty.reshape(count, rows), axis=1)
    if count == 1:  # a fault in an array of the one sample is not a fault that all share
        own = {role: np.repeat(array, 2, axis=0) if design[role].ndim == 2 else array for role, array in own.items()}
    codes = [required_codes(own[role], names[role], checks) if role in own else None for role in ("strata", "cluster")]
    weights = checks.weights(own["weight"], names["weight"]) if "weight" in own else None
    structure = Structure(rows, codes[0], codes[1], checks)
    sample = stratified_sample(structure, weights, own.get("fpc"), small_sample=small_sample, fpc_name=names["fpc"])
    warn_of_small_strata(sample)
    return BatchFit(Samples(sample, variables, count, margins, distance, compile))
