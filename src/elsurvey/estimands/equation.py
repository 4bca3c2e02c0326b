"""A user's own estimating function."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Mask, per_row, pytree
from elsurvey.engine.equations import Equations
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, checked_keywords, unknown_name_message
from elsurvey.estimands.base import Estimand, Estimator, Problem, Rows
from elsurvey.estimands.signatures import Signature
from elsurvey.estimands.solving import Solved, solve_nonsmooth, solve_smooth
from elsurvey.limits import check_limit
from elsurvey.runtime.compiled import call_compiled
from elsurvey.runtime.functions import TracedFunction
from elsurvey.runtime.pickling import HoldsFunctions
from elsurvey.tables.decimals import figures_for_checkpoint
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table

# A (lower, upper) pair for each parameter.
_Bounds: TypeAlias = tuple[tuple[float, float], ...]

_FAILURE_REASONS = {
    Status.INVALID_INPUT: "The function is not finite at start for some rows. Give a start at which it is defined.",
    Status.NOT_CONVERGED: (
        "The estimating equations were not solved from this start. Give a start nearer the solution, check that one "
        "exists within the bounds, and pass smooth=False to equation() if g has jumps."
    ),
}


@pytree
class _UserEquations(Equations):
    """The user's g on every row of one sample. θ is the parameters themselves, and g is NaN outside their bounds."""

    values: Floats = per_row()  # (columns, rows)
    bounds: Floats | None  # (p, 2)
    g: TracedFunction

    def rows(self, theta: Floats) -> Floats:
        """Map the user's function, which is written for one row, over all the rows."""
        g = jax.vmap(self.g.__call__, in_axes=(None, 1), out_axes=1)(theta, self.values)
        if self.bounds is not None:
            is_within_bounds = jnp.all((self.bounds[:, 0] <= theta) & (theta <= self.bounds[:, 1]))
            g = jnp.where(is_within_bounds, g, jnp.nan)
        return cast(Floats, g)


def behaviour_of(equations: Equations, start: tuple[float, ...]) -> list[list[float]]:
    """Return the sums by which a checkpoint knows a user's g: Σ |g| and Σ max(g, 0), at the start and near it.

    Under any version of JAX these sums can show that g has changed. Only its structure can show that it has not.
    """
    sums = []
    for theta in (np.array(start), 1.01 * np.array(start) + 0.01):
        g = np.nan_to_num(call_compiled(type(equations).rows, equations, theta), posinf=0, neginf=0)
        sums.append(xp.abs(g).sum(axis=1).tolist())
        sums.append(xp.maximum(g, 0).sum(axis=1).tolist())
    return sums


def failure_reason(solved: Solved) -> str:
    """Return the message for the user if the first sample's equations were not solved. A trace has none."""
    if is_traced(solved.status):
        return ""
    return _FAILURE_REASONS.get(solved.status[0], "")


def solved_problem(solved: Solved, *, limits: Floats | None = None, smooth: bool = True) -> Problem:
    """Make the `Problem` of equations that `solve_smooth` has solved, or with `smooth=False` `solve_nonsmooth`."""
    equations = solved.equations
    return Problem(
        estimate=equations.origin,
        to_parameters=equations.basis,
        status=solved.status,
        magnitude=solved.magnitude,
        equations=lambda: equations,
        reason=failure_reason(solved),
        limits=limits,
        nonsmooth=0 if smooth else equations.origin.shape[1],
        jacobian=None if smooth else solved.jacobian,
    )


@dataclass(frozen=True)
class Equation(Estimand, HoldsFunctions):
    """The request that `equation` makes."""

    g: Callable[..., Any]
    start: tuple[float, ...]
    names: tuple[str, ...]
    smooth: bool
    bounds: _Bounds | None

    def _row_function(self, table: Table) -> RowFunction:
        """Trace g once, to learn which of the table's columns it reads and how many values it returns."""
        theta_shape = (len(self.start),)
        return RowFunction(self.g, table, "g(theta, row)", theta_shape)

    def signature(self, table: Table, values: Floats) -> Signature:
        g = self._row_function(table)

        def behaviour_on(columns: Floats) -> list[list[float]]:
            return behaviour_of(_UserEquations(columns, bounds=None, g=g.traced()), self.start)

        behaviour = figures_for_checkpoint(behaviour_on, values, g.stored_values())
        return ["equation", self.names, self.start, self.smooth, self.bounds, behaviour.tolist()]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self._row_function(table).columns

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Read the columns that g uses, and check that it has an equation for each parameter."""
        g = self._row_function(table)
        components = g.size
        if components < len(self.start):
            raise ElsurveyError(
                f"g returns {components} values for {len(self.start)} parameters. It needs one for each."
            )
        check_limit("parameters", components)
        estimator = _EquationEstimator(self.names, self.start, self.bounds, self.smooth, g.traced(), components)
        return estimator, g.values()


@dataclass(frozen=True)
class _EquationEstimator(Estimator):
    """A user's estimating function, traced. The values are the columns that it reads."""

    names: tuple[str, ...]
    start: tuple[float, ...]
    bounds: _Bounds | None
    smooth: bool
    g: TracedFunction
    components: int  # the number of values that g returns
    kernel_data = ("start", "bounds", "g")

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.smooth

    def problem(self, rows: Rows) -> Problem:
        """Solve the equations numerically, from the same start in every sample."""
        sample_count = len(rows.values)
        bounds = None if self.bounds is None else xp.array([self.bounds])
        equations = _UserEquations(rows.values, bounds, self.g)
        start = xp.tile(xp.array(self.start), (sample_count, 1))
        limits = None if bounds is None else xp.repeat(bounds, sample_count, axis=0)

        solve = solve_smooth if self.smooth else solve_nonsmooth
        solved = solve(equations, rows.weight, start, self.components)
        return solved_problem(solved, limits=limits, smooth=self.smooth)


def start_and_names(start: Any, names: Sequence[str] | None) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """Check a user's starting values, and name the parameters. A dict's keys serve as names if none are given."""
    if isinstance(start, Mapping):
        names = names or list(start)
        start = list(start.values())
    try:
        numbers = np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])  # to be refused below
    if numbers.ndim != 1 or not len(numbers) or not xp.isfinite(numbers).all():
        raise ElsurveyError(f"start must be one finite number for each parameter, not {start!r}.")
    check_limit("parameters", len(numbers))
    return tuple(numbers.tolist()), parameter_names(names, len(numbers), stem="theta")


def parameter_names(
    names: Sequence[str] | None, count: int, stem: str, keys: Sequence[Hashable] | None = None
) -> tuple[str, ...]:
    """Check a user's names for `count` parameters, and return them.

    If a user's function returns a dict, its `keys` are the default. Otherwise one parameter is called `stem`, and
    several `stem[0]` and so on.
    """
    key_names = [] if keys is None else [str(key) for key in keys]
    if names is None and keys is not None:
        names = key_names
    if names is None:
        if count == 1:
            return (stem,)
        return tuple(f"{stem}[{j}]" for j in range(count))

    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count or len(set(given)) != count:
        raise ElsurveyError(f"names must be {count} distinct names, one for each parameter, not {names!r}.")
    for name, key in zip(given, key_names):
        if name != key and name in key_names:
            raise ElsurveyError(
                f"names would call the value {key!r} of the function's dict {name!r}, which is the key of another "
                "value. Leave names out, and put the dict in the order that you want."
            )
    return given


def _read_bounds(bounds: Any, start: tuple[float, ...], names: tuple[str, ...]) -> _Bounds:
    """Turn a user's list or dict of bounds into a pair for each parameter, and check that they hold the start."""
    if isinstance(bounds, Mapping):
        for name in bounds:
            if name not in names:
                raise ElsurveyError(unknown_name_message("parameter", name, names))
        bounds = [bounds.get(name, (None, None)) for name in names]
    try:
        pairs = np.array(bounds, dtype=float).reshape(len(names), 2)
    except (TypeError, ValueError):
        raise ElsurveyError(f"bounds must be a (lower, upper) pair for each of the {len(names)} parameters.") from None

    # None has become NaN, and leaves its side open.
    pairs = xp.where(xp.isnan(pairs), [-np.inf, np.inf], pairs)
    for name, initial, (lower, upper) in zip(names, start, pairs):
        if not lower <= initial <= upper:
            raise ElsurveyError(f"The start of {name!r}, {initial:g}, is outside its bounds ({lower:g}, {upper:g}).")
    return tuple((lower, upper) for lower, upper in pairs.tolist())


@checked_keywords
def equation(
    g: Callable[[Any, Mapping[str, Any]], Any],
    *,
    start: Any,
    names: Sequence[str] | None = None,
    smooth: bool = True,
    bounds: Any = None,
) -> Estimand:
    """The θ at which the population total of your own estimating function `g(theta, row)` is zero.

    Parameters
    ----------
    g : callable
        The estimating function, written in `jax.numpy` for one row. `theta` is a vector, and `row` maps column names to
        numbers. It returns at least as many values as there are parameters. With more, θ̂ minimises the deviance, and
        `fit.overidentification()` tests the surplus. Variables that `g` closes over are copied at the fit.
    start : float, list of float or dict
        A starting value for each parameter. A dict also gives the parameters' names.
    names : list of str, optional
        The parameters' names. By default they are `theta`, or `theta[0]`, `theta[1]` and so on.
    smooth : bool, default True
        Pass False if `g` jumps in θ.
    bounds : list of pairs or dict, optional
        A (lower, upper) pair for each parameter, or a dict of pairs for some of them by name. None leaves a side open.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`.

    Notes
    -----
    The estimate solves Σ w g(θ, row) = 0.

    A column of text can be compared with a level, as in `row["race"] == "Black"`, or with `!=` or `.isin([...])`. Its
    `.code` is the level's position, for `theta[row["race"].code]`, and `.indicators` has a 0 or 1 for each level. The
    levels are those that occur in the table, sorted or in a categorical's own order.

    References
    ----------
    Berger, Y. G. and De La Riva Torres, O. A unified theory of empirical likelihood confidence intervals for survey
    data with unequal probabilities and non negligible sampling fractions.

    Examples
    --------
    A geometric mean:

    >>> import elsurvey as els
    >>> import jax.numpy as jnp
    >>> geometric_mean = els.equation(lambda theta, row: jnp.log(row["y"] / theta[0]), start={"centre": 3.0})
    >>> els.Design({"y": [1.0, 2, 4, 8, 16]}).fit(geometric_mean).estimate.round(2)
    array([4.])
    """
    if not callable(g):
        raise ElsurveyError(f"g must be a function g(theta, row), not {g!r}.")
    start, names = start_and_names(start, names)
    if bounds is not None:
        bounds = _read_bounds(bounds, start, names)
    return Equation(g, start, names, smooth, bounds)
