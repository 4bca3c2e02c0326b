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
from elsurvey.errors import ElsurveyError, checked_keywords, listing, unknown
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows, column_names, stacked_columns
from elsurvey.estimands.equation import parameter_names
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.functions import Traced, output_size
from elsurvey.runtime.pickling import HoldsFunctions
from elsurvey.tables.table import Table

_WHAT = "f(weight, columns)"
_LEAST_PADDED = 1024
# The derivative is checked against refitting in this many directions, and may miss by this share of the change.
_PROBES, _MOST_MISSED = 3, 0.1


class _NamedColumns(dict):
    def __missing__(self, name: Any) -> Any:
        raise ElsurveyError(f"{_WHAT} reads a column that statistic() was not given. {unknown('column', name, self)}")


def _value_and_derivative(data: tuple[Traced, Floats, Floats]) -> tuple[Floats, Floats]:
    function, weight, values = data
    derivative, value = jax.jacrev(lambda own: (function(own, values),) * 2, has_aux=True)(weight)
    return value, derivative


@dataclass(frozen=True)
class _OfArrays(HoldsFunctions):
    """f, for the columns as one array."""

    f: Callable
    inputs: tuple[str, ...]

    def as_given(self, weight: Floats, values: Floats) -> Any:
        return self.f(weight, _NamedColumns(zip(self.inputs, values)))

    def __call__(self, weight: Floats, values: Floats) -> Any:
        value = self.as_given(weight, values)
        return list(value.values()) if isinstance(value, Mapping) else value

    def names(self, given: Sequence[str] | None, rows: int) -> tuple[str, ...]:
        keys = None

        def noting_keys(weight: Floats, values: Floats) -> Any:
            nonlocal keys
            value = self.as_given(weight, values)
            keys = list(value) if isinstance(value, Mapping) else None
            return value if keys is None else list(value.values())

        count = output_size(noting_keys, _WHAT, (rows,), (len(self.inputs), rows))
        return parameter_names(keys if given is None else given, count, "statistic")


@dataclass(frozen=True)
class _OnFixedRows(LinearisedEstimator):
    names: tuple[str, ...]
    function: Traced
    traceable = True
    kernel_data = ("function",)

    def linearised(self, rows: Rows) -> Linearised:
        count, columns, length = rows.values.shape
        batch = Batch((self.function, rows.weight, rows.values), length * (len(self.names) + columns))
        return Linearised(*batch.run(_value_and_derivative, np.arange(count), bulky=True))


@dataclass
class _Padding:
    """Each number of rows compiles anew. Domains can share one, but only if f ignores rows of zero weight."""

    first_length: int | None = None
    is_harmless: bool | None = None


class _StatisticEstimator(LinearisedEstimator):
    takes_padding, traceable = False, True
    undefined = f"{_WHAT}, or its derivative in the weights, is not finite on these rows."

    def __init__(self, source: "Statistic", rows: int) -> None:
        self._function = _OfArrays(source.f, source.inputs)
        self._padding = source.padding
        self._by_length: dict[int, _OnFixedRows] = {}
        self.names = self._function.names(source.names, rows)

    def for_rows(self, rows: int) -> _OnFixedRows:
        if rows not in self._by_length:
            traced = Traced(self._function, (rows,), (len(self._function.inputs), rows), orders=1)
            self._by_length[rows] = _OnFixedRows(self.names, traced)
        return self._by_length[rows]

    def _on_rows(self, rows: Rows, used: Ints, length: int, filler: int = 0) -> Linearised:
        """These rows, then copies of one with no weight."""
        values, weight = (
            rows.values[..., np.pad(used, (0, length - len(used)), constant_values=used[filler])],
            pad(rows.weight[:, used], length),
        )
        value, derivative, _ = self.for_rows(length).linearised(Rows(values, weight, weight != 0))
        return Linearised(value, derivative[..., : len(used)])

    def _length(self, rows: Rows, used: Ints) -> int:
        """The first domain is taken as it is. The second shows whether padding changes anything."""
        padding, count, padded = self._padding, len(used), bucket(len(used) + 8, _LEAST_PADDED)
        padding.first_length = padding.first_length or count
        if count in self._by_length or count == padding.first_length:
            return count
        if padding.is_harmless is None:
            first = one_lane(rows, 0)
            plain = self._on_rows(first, used, count)
            if not np.isfinite(plain.value).all() or not plain.derivative.any():
                return count
            columns = first.values[0][:, used]
            try:
                padding.is_harmless = all(
                    np.allclose(mine, theirs, rtol=1e-9, atol=1e-9 * np.abs(theirs).max())
                    for filler in {*columns.argmin(axis=1), *columns.argmax(axis=1)}
                    for mine, theirs in zip(self._on_rows(first, used, padded, filler)[:2], plain[:2])
                )
            except Exception:  # the user's code may not take that many rows, as when it reshapes them
                padding.is_harmless = False
            return count
        return padded if padding.is_harmless else count

    def linearised(self, rows: Rows) -> Linearised:
        used, count = np.flatnonzero(rows.weight.any(axis=0)), len(rows.values)
        derivative = np.zeros((count, len(self.names), rows.weight.shape[-1]))
        if not len(used):
            return Linearised(np.full(derivative.shape[:2], np.nan), derivative)
        value, derivative[..., used], _ = self._on_rows(rows, used, self._length(rows, used))
        return Linearised(value, derivative)

    def problem(self, rows: Rows) -> Problem:
        problem = super().problem(rows)
        return replace(problem, linearisation_notes=functools.cache(lambda: self._doubt(rows, problem)))

    @np.errstate(all="ignore")
    def _doubt(self, rows: Rows, problem: Problem) -> tuple[str, ...]:
        """Moves each weight up or down by half, and holds the change against Simpson's rule on the derivative."""
        if len(rows.values) > 1 or problem.status.any() or np.count_nonzero(weight := rows.weight) < 8:
            return ()
        assert problem.scores is not None
        middle, generator, misses = problem.scores().values[0], np.random.default_rng(0), []
        for _ in range(_PROBES):
            step = weight * generator.choice([-0.5, 0.5], weight.shape)
            up, down = (self.linearised(rows._replace(weight=weight + sign * step)) for sign in (1, -1))
            slope = np.where(weight != 0, up.derivative[0] + 4 * middle + down.derivative[0], 0)
            misses.append((up.value - down.value)[0] - slope @ step[0] / 3)
        allowed = _MOST_MISSED * np.linalg.norm(middle * weight, axis=1) + 1e-9 * np.abs(problem.estimate[0])
        if not (wrong := np.sqrt(np.square(misses).mean(axis=0)) > allowed).any():
            return ()
        return (
            f"The derivative of {listing(np.array(self.names)[wrong])} in the weights disagrees with refitting, as "
            "when it rests on a quantile or another step. So its standard error and interval are unreliable. Use "
            "quantile(), lorenz() or equation(smooth=False), or refit it with design.to_replicates().",
        )


@dataclass(frozen=True)
class Statistic(Estimand, HoldsFunctions):
    f: Callable
    inputs: tuple[str, ...]
    names: Sequence[str] | None
    padding: _Padding = field(default_factory=_Padding, compare=False, repr=False)

    def signature(self, table: Table, values: Floats) -> list:
        """The function is known by its values under two sets of weights."""
        count = values.shape[1]
        weight = xp.stack([np.ones(count), 1.5 + np.sin(np.arange(count))])
        found = _StatisticEstimator(self, count).linearised(Rows(xp.stack([values, values]), weight, weight > 0))
        return ["statistic", self.inputs, found.value.tolist()]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.inputs

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        return _StatisticEstimator(self, max(int(used.sum()), 2)), stacked_columns(table, self.inputs)


@checked_keywords
def statistic(
    f: Callable[[Any, Mapping[str, Any]], Any], columns: str | Sequence[str], *, names: Sequence[str] | None = None
) -> Estimand:
    """Any smooth function `f(weight, columns)` of the domain's rows, written in `jax.numpy`.

    `weight` is a vector, and `columns` maps each name to a vector. `f` returns a number, a vector, or a dict that names
    its values. JAX differentiates it in the weights, so a row must count through its weight alone: one of weight
    zero, as a batch or a replicate has, must change nothing. A step function of the weights, such as a quantile, has
    no useful derivative, and gets a warning: use `quantile`, or `equation` with `smooth=False`.
    """
    if not callable(f):
        raise ElsurveyError(f"f must be a function {_WHAT}, not {f!r}.")
    return Statistic(
        f, column_names(columns, "columns"), names if names is None or isinstance(names, str) else tuple(names)
    )
