"""A user's own function of the weights, differentiated by JAX."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, bucket, pad
from elsurvey.engine.namespace import xp
from elsurvey.engine.views import one_lane
from elsurvey.errors import ElsurveyError, checked_keywords, list_for_message, unknown_name_message
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows, column_names, stacked_columns
from elsurvey.estimands.equation import parameter_names
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator
from elsurvey.estimands.signatures import Signature
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.functions import TracedFunction, output_size
from elsurvey.runtime.pickling import HoldsFunctions
from elsurvey.tables.decimals import figures_for_checkpoint
from elsurvey.tables.row_functions import matched_to_constants
from elsurvey.tables.table import Table

# What messages call the user's function.
_FUNCTION_LABEL = "f(weight, columns)"
# A domain that is padded gets at least this many more rows, and at least this many in all.
_LEAST_ADDED_ROWS = 8
_LEAST_PADDED_LENGTH = 1024
# The derivative is checked against refitting in this many directions, if there are this many rows.
_CHECKED_DIRECTIONS = 3
_LEAST_ROWS_TO_CHECK = 8
# It may miss by this share of the change.
_MOST_MISSED = 0.1


class _NamedColumns(dict[str, Floats]):
    """The `columns` that the user's function receives. A name that is absent gets a helpful error."""

    def __missing__(self, name: object) -> Floats:
        raise ElsurveyError(
            f"{_FUNCTION_LABEL} reads a column that statistic() was not given. "
            f"{unknown_name_message('column', name, self)}"
        )


def _value_and_derivative(data: tuple[TracedFunction, Floats, Floats]) -> tuple[Floats, Floats]:
    """A kernel that gives f's values on one sample, (p,), and their derivatives in the weights, (p, rows)."""
    function, weight, values = data

    def output_twice(weight: Floats) -> tuple[jax.Array, jax.Array]:
        # JAX differentiates the first, and passes the second through.
        output = function(weight, values)
        return output, output

    derivative, output = jax.jacrev(output_twice, has_aux=True)(weight)
    return output, derivative


@dataclass(frozen=True)
class _OfArrays(HoldsFunctions):
    """The user's f, adapted to take its columns as one array of shape (columns, rows), and to return no dict."""

    f: Callable[..., Any]
    inputs: tuple[str, ...]

    def _raw_output(self, weight: Floats, values: Floats) -> Any:
        """Call f with its columns by name, and return its output as it is, which may be a dict."""
        return self.f(weight, _NamedColumns(zip(self.inputs, values)))

    def __call__(self, weight: Floats, values: Floats) -> Any:
        output = self._raw_output(weight, values)
        return list(output.values()) if isinstance(output, Mapping) else output

    def names(self, given: Sequence[str] | None, row_count: int) -> tuple[str, ...]:
        """Trace f to count its values, and name them: as `given`, or else by the keys of the dict that it returns."""
        keys = None

        def call_and_note_keys(weight: Floats, values: Floats) -> Any:
            """Do what `__call__` does, and keep the keys if f returns a dict."""
            nonlocal keys
            output = self._raw_output(weight, values)
            keys = list(output) if isinstance(output, Mapping) else None
            return output if keys is None else list(output.values())

        count = output_size(call_and_note_keys, _FUNCTION_LABEL, (row_count,), (len(self.inputs), row_count))
        return parameter_names(given, count, "statistic", keys)


@dataclass(frozen=True)
class _OnFixedRows(LinearisedEstimator):
    """The user's statistic, traced for samples of one length. This is the form that a kernel takes."""

    names: tuple[str, ...]
    function: TracedFunction
    traceable = True
    kernel_data = ("function",)

    def linearised(self, rows: Rows) -> Linearised:
        """Evaluate and differentiate the function on each sample, in a kernel."""
        sample_count, column_count, row_count = rows.values.shape
        numbers_per_lane = row_count * (len(self.names) + column_count)
        batch = Batch((self.function, rows.weight, rows.values), numbers_per_lane)
        return Linearised(*batch.run(_value_and_derivative, np.arange(sample_count), bulky=True))


@dataclass
class _Padding:
    """What is known so far of whether f may be padded. All the fits of one estimand share it.

    Each number of rows compiles anew. Domains can share one length, but only if f ignores rows of zero weight.
    """

    first_length: int | None = None  # the number of rows in the first domain that was fitted
    is_harmless: bool | None = None  # None until it has been tested


class _StatisticEstimator(LinearisedEstimator):
    """The user's statistic on the host, where it is given only the rows that have weight, as far as possible."""

    takes_padding = False
    traceable = True
    checks_derivative = True
    undefined = f"{_FUNCTION_LABEL}, or its derivative in the weights, is not finite on these rows."

    def __init__(self, estimand: "Statistic", row_count: int) -> None:
        self._function = _OfArrays(estimand.f, estimand.inputs)
        self._padding = estimand.padding
        self._by_length: dict[int, _OnFixedRows] = {}
        self.names = self._function.names(estimand.names, row_count)

    def for_rows(self, rows: int) -> _OnFixedRows:
        """Return the statistic traced for this many rows. Each length is traced once."""
        if rows not in self._by_length:
            traced = TracedFunction(self._function, (rows,), (len(self._function.inputs), rows), orders=1)
            self._by_length[rows] = _OnFixedRows(self.names, traced)
        return self._by_length[rows]

    def _linearised_on(self, rows: Rows, used: Ints, length: int, filler: int = 0) -> Linearised:
        """Linearise on the `used` rows alone, padded to `length` with weightless copies of the row `used[filler]`."""
        padded_index = np.pad(used, (0, length - len(used)), constant_values=used[filler])
        values = rows.values[..., padded_index]
        weight = pad(rows.weight[:, used], length)
        padded = self.for_rows(length).linearised(Rows(values, weight, inside=weight != 0))
        return Linearised(padded.value, padded.derivative[..., : len(used)])

    def _choose_length(self, rows: Rows, used: Ints) -> int:
        """Return the number of rows to give f: those `used`, or a padded number that other domains can share.

        The first domain is taken as it is. So is the second, which is also used to test whether padding is harmless.
        """
        padding = self._padding
        used_count = len(used)
        padded_length = bucket(used_count + _LEAST_ADDED_ROWS, _LEAST_PADDED_LENGTH)
        padding.first_length = padding.first_length or used_count
        if used_count in self._by_length or used_count == padding.first_length:
            return used_count
        if padding.is_harmless is None:
            is_harmless = self._is_padding_harmless(one_lane(rows, 0), used, padded_length)
            if is_harmless is not None:
                padding.is_harmless = is_harmless
            return used_count
        return padded_length if padding.is_harmless else used_count

    def _is_padding_harmless(self, rows: Rows, used: Ints, padded_length: int) -> bool | None:
        """Test on one sample whether padding changes f or its derivative. Return None if this sample cannot tell.

        The padding copies, in turn, each row that holds a column's least or greatest value.
        """
        plain = self._linearised_on(rows, used, len(used))
        if not np.isfinite(plain.value).all() or not plain.derivative.any():
            return None

        def agree(actual: Floats, expected: Floats) -> bool:
            return np.allclose(actual, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())

        columns = rows.values[0][:, used]
        try:
            for filler in {*columns.argmin(axis=1), *columns.argmax(axis=1)}:
                padded = self._linearised_on(rows, used, padded_length, filler)
                if not (agree(padded.value, plain.value) and agree(padded.derivative, plain.derivative)):
                    return False
        except Exception:  # the user's code may not take that many rows, as when it reshapes them
            return False
        return True

    def linearised(self, rows: Rows) -> Linearised:
        """Linearise on the rows that have weight in any sample. The derivative is zero on the others."""
        used = np.flatnonzero(rows.weight.any(axis=0))
        derivative = np.zeros((len(rows.values), len(self.names), rows.weight.shape[-1]))
        if not len(used):
            return Linearised(np.full(derivative.shape[:2], np.nan), derivative)
        on_used = self._linearised_on(rows, used, self._choose_length(rows, used))
        derivative[..., used] = on_used.derivative
        return Linearised(on_used.value, derivative)

    def problem(self, rows: Rows) -> Problem:
        """Pose the linearised problem, with a check of the derivative that runs only if its notes are asked for."""
        problem = super().problem(rows)
        return replace(problem, linearisation_notes=functools.cache(lambda: self._check_derivative(rows, problem)))

    @np.errstate(all="ignore")
    def _check_derivative(self, rows: Rows, problem: Problem) -> tuple[str, ...]:
        """Return a warning if a single sample's derivative does not predict how f changes, as when f has steps.

        Each weight is moved up or down by half, at random. The change in f is compared with the integral of the
        derivative along that move, by Simpson's rule.
        """
        weight = rows.weight
        if len(rows.values) > 1 or problem.status.any() or np.count_nonzero(weight) < _LEAST_ROWS_TO_CHECK:
            return ()
        assert problem.scores is not None
        derivative = problem.scores().values[0]
        generator = np.random.default_rng(0)

        misses = []
        for _ in range(_CHECKED_DIRECTIONS):
            step = weight * generator.choice([-0.5, 0.5], weight.shape)
            up = self.linearised(rows._replace(weight=weight + step))
            down = self.linearised(rows._replace(weight=weight - step))
            simpson_sum = np.where(weight != 0, up.derivative[0] + 4 * derivative + down.derivative[0], 0)
            misses.append((up.value - down.value)[0] - simpson_sum @ step[0] / 3)

        typical_change = np.linalg.norm(derivative * weight, axis=1)
        allowed_miss = _MOST_MISSED * typical_change + 1e-9 * np.abs(problem.estimate[0])
        is_wrong = np.sqrt(np.square(misses).mean(axis=0)) > allowed_miss
        if not is_wrong.any():
            return ()
        return (
            f"The derivative of {list_for_message(np.array(self.names)[is_wrong])} in the weights disagrees with "
            "refitting, as when it rests on a quantile or another step. So its standard error and interval are "
            "unreliable. Use quantile(), lorenz() or equation(smooth=False), or refit it with design.to_replicates().",
        )


@dataclass(frozen=True)
class Statistic(Estimand, HoldsFunctions):
    """The request that `statistic` makes."""

    f: Callable[..., Any]
    inputs: tuple[str, ...]
    names: Sequence[str] | None
    padding: _Padding = field(default_factory=_Padding, compare=False, repr=False)

    def signature(self, table: Table, values: Floats) -> Signature:
        """Record the function by its values on the population, under equal weights and under fixed unequal ones."""
        row_count = values.shape[1]
        weight = xp.stack([np.ones(row_count), 1.5 + np.sin(np.arange(row_count))])
        estimator = _StatisticEstimator(self, row_count)

        def statistic_of(columns: Floats) -> Floats:
            return estimator.linearised(Rows(xp.stack([columns, columns]), weight, inside=weight > 0)).value

        figures = figures_for_checkpoint(statistic_of, values, stacked_columns(table, self.inputs))
        return ["statistic", self.inputs, figures.tolist()]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.inputs

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        row_count = max(int(used.sum()), 2)
        estimator = _StatisticEstimator(self, row_count)
        values = stacked_columns(table, self.inputs)
        return estimator, matched_to_constants(values, lambda: estimator.for_rows(row_count).function)


@checked_keywords
def statistic(
    f: Callable[[Any, Mapping[str, Any]], Any], columns: str | Sequence[str], *, names: Sequence[str] | None = None
) -> Estimand:
    """Any smooth function `f(weight, columns)` of the domain's rows.

    JAX differentiates `f` in the weights, so a row must count through its weight alone: one of weight zero, as a batch
    or a replicate has, must change nothing. A step function of the weights, such as a quantile, has no useful
    derivative, and gets a warning: use `quantile`, or `equation` with `smooth=False`.

    Parameters
    ----------
    f : callable
        The statistic, written in `jax.numpy`. `weight` is a vector, and `columns` maps each name to a vector. It
        returns a number, a vector, or a dict that names its values.
    columns : str or list of str
        The numeric columns that `f` reads.
    names : list of str, optional
        The parameters' names. By default they are the keys of the dict that `f` returns, or else `statistic`, or
        `statistic[0]`, `statistic[1]` and so on.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The statistic enters the likelihood as the total Σ w ∂f/∂w.

    Examples
    --------
    A harmonic mean:

    >>> import elsurvey as els
    >>> harmonic_mean = els.statistic(lambda weight, columns: weight.sum() / (weight @ (1 / columns["y"])), "y")
    >>> els.Design({"y": [1.0, 2, 4, 8, 16]}).fit(harmonic_mean).estimate.round(2)
    array([2.58])
    """
    if not callable(f):
        raise ElsurveyError(f"f must be a function {_FUNCTION_LABEL}, not {f!r}.")
    inputs = column_names(columns, "columns")
    if names is not None and not isinstance(names, str):
        names = tuple(names)
    return Statistic(f, inputs, names)
