"""The arrays that `fit_batch` is given, and how they are read.

Each array has the shape (R, n), or (n,) if the R samples share it. Estimands and margins are read from a `Table`, so
for them the samples are put end to end, as R × n rows. The masks here run over those rows.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from elsurvey.api.declaration import Categories
from elsurvey.api.margins import read_calibration
from elsurvey.designs.structure import Checks
from elsurvey.engine.arrays import Mask, Numbers, PerRow
from elsurvey.errors import ElsurveyError, unknown_name_message
from elsurvey.estimands.base import Estimand
from elsurvey.tables.formula import formula_columns
from elsurvey.tables.margins import Margin, named_equations
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.sources import check_order
from elsurvey.tables.table import Table, is_name

_NUMERIC_KINDS = "biuf"  # of NumPy's dtypes: Booleans, integers, unsigned integers and floats


class BatchCalibration(NamedTuple):
    """What the argument `calibrate` says."""

    margins: list[Margin]
    distance: str
    faulty_rows: Mask  # the sampled rows in which a calibration variable is missing or infinite


@dataclass(frozen=True, eq=False)
class BatchColumns:
    """The `DesignColumns` of a batch. Its arguments have been converted already, so each is looked up by its role."""

    is_batch: ClassVar[bool] = True
    rows: int
    arrays: Mapping[str, Numbers]  # of shape (samples, rows), or (1, rows) if shared

    def listed(self, argument: Any) -> list[Any]:
        """Return the argument as one column. In a batch a list is always an array, and never a list of columns."""
        return [argument]

    def numbers(self, argument: Any, role: str) -> PerRow:
        return self.arrays[role]

    def categories(self, arguments: list[Any], role: str) -> Categories:
        return Categories(self.arrays[role], labels=None)


class BatchData:
    """The data and the design arguments of `fit_batch`, as arrays whose shapes agree.

    There are `count` samples, of `rows` rows each.
    """

    def __init__(self, data: Any, *, weight: Any, strata: Any, cluster: Any, fpc: Any, where: Any) -> None:
        if not isinstance(data, Mapping) or not data:
            raise ElsurveyError("data must be a dict from column names to arrays of shape (R, n) or (n,).")
        self._given_columns = data
        self._columns: dict[Hashable, Numbers] = {name: _as_array(column) for name, column in data.items()}

        arguments = {"weight": weight, "strata": strata, "cluster": cluster, "fpc": fpc, "where": where}
        for argument in arguments.values():
            if is_name(argument) and argument not in self._columns:
                raise ElsurveyError(unknown_name_message("column", argument, self._columns))
        arrays = {role: self._array_of(argument) for role, argument in arguments.items() if argument is not None}
        self.count, self.rows = _common_shape(self._columns | arrays)
        _check_order_of_series([*data.values(), *arguments.values()])

        self._given_arguments = {role: arguments[role] for role in arrays}
        self._has_stray_mark: Mask = np.zeros(1, bool)
        if "where" in arrays:
            self._has_stray_mark = _stray_marks(arrays["where"])
            if self._has_stray_mark.any():
                arrays["where"] = np.where(self._has_stray_mark, 0, arrays["where"])
        self._design = {role: _converted(array, role) for role, array in arrays.items()}
        self._where = self._design.pop("where", None)

    def _array_of(self, argument: Any) -> Numbers:
        return self._columns[argument] if is_name(argument) else _as_array(argument)

    def _table_of(self, names: Iterable[Hashable]) -> Table:
        """Make a table of these columns, with all the samples end to end."""
        columns = {name: _end_to_end(self._given_columns[name], self._columns[name], self.count) for name in names}
        return Table(columns, copy=False, is_excerpt=True)

    def _over_all_rows(self, array: Numbers | bool) -> Numbers:
        return np.broadcast_to(array, (self.count, self.rows)).ravel()

    def single_sample(self, number: int) -> tuple[dict[Hashable, Any], dict[str, Any]]:
        """Return one sample's columns, and its design arguments and `where`, as a single fit takes them."""
        columns = {name: _of_sample(column, number) for name, column in self._given_columns.items()}
        arguments = {role: _of_sample(argument, number) for role, argument in self._given_arguments.items()}
        return columns, arguments

    def single_calibration(self, calibrate: Mapping[str, Any], number: int) -> dict[str, Any]:
        """Return the arguments of `Design.calibrate` for one sample."""
        equations = named_equations(calibrate.get("equations"))
        own_equations = {label: _of_sample(equation, number) for label, equation in equations.items()}
        return {**calibrate, "equations": own_equations or None}

    def table_for(self, estimand: Estimand, response: str | None) -> Table:
        """Make a table of just the columns that the estimand and the model of non-response read."""
        # One sample shows which columns are used, but only all of them show a text column's levels.
        text_varies = any(
            array.ndim == 2 and array.dtype.kind not in _NUMERIC_KINDS for array in self._columns.values()
        )
        example_count = self.count if text_varies else 1
        example_columns = {}
        for name, array in self._columns.items():
            example_array = array[:example_count] if array.ndim == 2 else array
            example_columns[name] = _end_to_end(self._given_columns[name], example_array, example_count)
        example = Table(example_columns)

        names = list(estimand.columns(example))
        if response is not None:
            names += formula_columns(response, example)
        return self._table_of(names)

    def sampled_rows(self) -> Mask:
        """Mark the rows of positive weight."""
        if "weight" not in self._design:
            return self._over_all_rows(True)
        return self._over_all_rows(self._design["weight"] > 0)

    def read_domain(self, sampled: Mask, missing: str) -> tuple[Mask, Mask]:
        """Mark the sampled rows that `where` chooses, and those that are faulty because it is missing or not Boolean.

        A single fit would refuse the faulty rows. With `missing="drop"` a missing mark just leaves the domain.
        """
        if self._where is None:
            return sampled, np.zeros(len(sampled), bool)
        marks = self._over_all_rows(self._where)
        domain = sampled & (marks == 1)
        is_faulty = self._over_all_rows(self._has_stray_mark)
        if missing != "drop":
            is_faulty = is_faulty | np.isnan(marks)
        return domain, sampled & is_faulty

    def read_calibration(self, calibrate: Any, sampled: Mask) -> BatchCalibration:
        """Read the margins. A gap in a calibration variable is not refused, but marks its row as faulty."""
        if not isinstance(calibrate, Mapping):
            raise ElsurveyError(
                "calibrate must be a dict of the arguments of Design.calibrate, such as {'totals': {...}}."
            )
        names = _columns_of_margins(calibrate)
        equations = dict(named_equations(calibrate.get("equations")))
        # An equation may read any column, and the refusal of an unknown name suggests one among all of them.
        needs_every_column = bool(equations) or not names or not set(names) <= set(self._columns)
        table = self._table_of(self._columns if needs_every_column else names)

        has_gap = np.zeros(table.rows, bool)
        for label, equation in equations.items():
            if callable(equation):
                names += RowFunction(equation, table, f"The calibration equation {label}").columns
            elif is_name(equation):
                names.append(equation)
            else:
                array = _as_array(equation)
                _common_shape(self._columns | {f"equation {label}": array})
                equations[label] = _end_to_end(equation, array, self.count)
                has_gap |= ~np.isfinite(table.numbers(equations[label], "equation"))
        for name in names:
            if table.series(name).dtype.kind == "f":
                has_gap |= ~np.isfinite(table.numbers(name))
            else:
                has_gap |= table.missing([name])

        margins, distance = read_calibration(table, sampled & ~has_gap, {**calibrate, "equations": equations or None})
        return BatchCalibration(margins, distance, faulty_rows=sampled & has_gap)

    def checks_failed_by(self, faulty_rows: Mask) -> Checks:
        """Start the design's checks, with each sample that has a faulty row marked as invalid already."""
        checks = Checks()
        if faulty_rows.any():
            checks.valid = ~np.any(faulty_rows.reshape(self.count, self.rows), axis=1)
        return checks

    def design_columns(self) -> BatchColumns:
        """Return the design's arrays in the form that `read_sample` reads."""
        arrays = {}
        for role, array in self._design.items():
            if self.count == 1 and array.ndim == 2:
                # `Checks` refuses a fault in an array of one row, since all samples share it. The only sample's own
                # array is not shared, so it is doubled, and a fault in it gives a status.
                arrays[role] = np.repeat(array, 2, axis=0)
            else:
                arrays[role] = np.atleast_2d(array)
        return BatchColumns(self.rows, arrays)


def infinite_rows(table: Table) -> Mask:
    """Mark the rows in which any of the table's columns is infinite."""
    is_infinite = np.zeros(table.rows, bool)
    for name in table.names:
        if table.series(name).dtype.kind == "f":
            is_infinite |= np.isinf(table.numbers(name))
    return is_infinite


def _stray_marks(where: Numbers) -> Mask:
    """Mark the numbers in `where` that are neither 0 nor 1, unless every sample has some, which is refused."""
    if where.ndim == 2 and where.dtype.kind in "iuf":
        is_stray = (where != 0) & (where != 1) & ~np.isnan(where)
        if not is_stray.any(axis=1).all():
            return is_stray
    return np.zeros(1, bool)


def _of_sample(given: Any, number: int) -> Any:
    """Return one sample's row of an array of shape (R, n). A name, a function or a shared array stays as it is."""
    if is_name(given) or callable(given):
        return given
    array = _as_array(given)
    return array[number] if array.ndim == 2 else given


def _as_array(values: Any) -> Numbers:
    """Convert what the user gave to a NumPy array. A masked array's masked entries become NaN."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise ElsurveyError(f"Each array must have shape (R, n) or (n,), with rows of one length: {error}") from None


def _common_shape(arrays: Mapping[Hashable, Numbers]) -> tuple[int, int]:
    """Return the number of samples and of rows in each, and refuse arrays that do not agree on them."""
    shapes = {name: array.shape for name, array in arrays.items()}
    full_shape = max(shapes.values(), key=len)
    shared_shape = full_shape[-1:]
    shapes_agree = all(shape in (full_shape, shared_shape) for shape in shapes.values())
    if len(full_shape) not in (1, 2) or 0 in full_shape or not shapes_agree:
        raise ElsurveyError(
            f"Each array must have shape (R, n), or (n,) if all samples share it. The shapes are {shapes}."
        )
    count = full_shape[0] if len(full_shape) == 2 else 1
    return count, full_shape[-1]


def _check_order_of_series(columns: Iterable[Any]) -> None:
    """Refuse a pandas Series that has the first one's index in another order, since rows are matched by position."""
    all_series = [column for column in columns if isinstance(column, pd.Series)]
    for series in all_series[1:]:
        what = "A series" if series.name is None else f"The series {series.name!r}"
        check_order(series, all_series[0].index, what)


def _converted(array: Numbers, role: str) -> Numbers:
    """Read a design argument as a table's column would be read, into a new array of the same shape.

    Strata and clusters become codes, `where` becomes zeros and ones, and the others become floats.
    """
    table = Table({role: array.ravel()}, copy=False)
    column: Numbers
    if role == "where":
        column = table.mask(role, role)
    elif role in ("strata", "cluster"):
        column = table.labels(role).codes
    else:
        column = table.numbers(role)
    return column.reshape(array.shape).copy()


def _end_to_end(given: Any, array: Numbers, count: int) -> Numbers | pd.api.extensions.ExtensionArray:
    """Put `count` samples of one column end to end. `array` is the column in NumPy, and `given` as the user gave it.

    A shared column of labels keeps its own type, and so the order of its categories.
    """
    if array.ndim == 2 or array.dtype.kind in _NUMERIC_KINDS:
        return np.broadcast_to(array, (count, array.shape[-1])).ravel()
    series = Table({"column": given}).series("column")
    return series.array[np.tile(np.arange(len(array)), count)]


def _columns_of_margins(calibrate: Mapping[str, Any]) -> list[Hashable]:
    """List the columns that the totals, means and quantiles name. A tuple names the columns of a crossed margin."""
    names: list[Hashable] = []
    for keyword, known_figures in calibrate.items():
        # The figures may be a dict or a pandas Series. Anything else is no margin, or is refused later.
        if keyword != "equations" and hasattr(known_figures, "items"):
            for key, _ in known_figures.items():
                names += key if isinstance(key, tuple) else [key]
    return names
