"""What every estimand provides. The work passes through three objects:

1. An `Estimand` is what the user asks for, such as `mean("y")`. It names its columns, and reads them from a table.
2. An `Estimator` is that request once it has been matched to the table. It knows the parameters' names.
3. A `Problem` is the estimator's solution on weighted `Rows`: the estimate, and the estimating function around it.

As in "One problem" in docs/method.md, g(θ) is a row's estimating function, w is its weight, and Ĝ(θ) = Σ w g(θ).
"""

import functools
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerRow, PerSample, RowColumns
from elsurvey.engine.equations import Equations, Guard
from elsurvey.engine.lanes import assign
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.engine.views import lane_view
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.scores import Scores
from elsurvey.estimands.signatures import KnownByFields, Signature, signature_from_fields
from elsurvey.tables.formula import Terms
from elsurvey.tables.table import Table, is_name


class Rows(NamedTuple):
    """The padded rows of many samples. A row of zero weight repeats the values of one that counts."""

    values: RowColumns  # (samples, columns, rows), with the columns that `Estimand.read` gave
    weight: PerRow  # (samples, rows): zero outside the domain, unless the estimand needs the whole population
    inside: Mask  # (samples, rows): the domain's rows of positive weight

    @property
    def effective_count(self) -> PerSample:
        """Kish's effective number of rows in the domain, (Σ w)² / Σ w²."""
        weight = self.weight * self.inside
        return weight.sum(axis=-1) ** 2 / np.maximum(np.vecdot(weight, weight), 1e-300)


class Caution(NamedTuple):
    """A warning that intervals cover too seldom, and the samples to which it applies."""

    samples: Mask
    note: str


class Linear(NamedTuple):
    """An estimating function that is linear in the coordinates: g = base() + Σ θ[j] slope(j).

    The fields are functions, so that no array is made until it is needed.
    """

    base: Callable[[], Floats]  # gives g at the estimate, (samples, m, rows). It may be shared, so is only read
    slope: Callable[[int], Floats] | None  # gives ∂g/∂θ[j]. A total has none, and θ is subtracted from Ĝ instead
    guard: Callable[[], Guard]  # gives the object that applies the range rule


class AtRisk(NamedTuple):
    """The rows that inform a proportion when only some do, as on a survival curve.

    The proportion's Kish size is that of these `rows`, divided by `share`.
    """

    rows: Mask
    share: PerSample


@dataclass(frozen=True, eq=False)
class Problem:
    """An estimand solved on each of many samples: its estimate, and its estimating function around that estimate.

    A new estimand needs only the first five fields: `estimate`, `to_parameters`, `status`, `magnitude` and
    `equations`. If g jumps in θ, it also needs `nonsmooth` and `jacobian`. Every other field is optional, and saves
    time or serves a special rule. Often no field need be filled by hand: `linearised.LinearisedEstimator` makes the
    problem from a statistic and its derivative in the weights, and `equation.solved_problem` makes it from equations
    that `solving.solve_smooth` has solved.

    The engine does not work with the p parameters themselves, but with *coordinates* that are zero at the estimate.
    There is a coordinate for each parameter and for each nuisance parameter. g has m components, which are at least
    as many as the coordinates. A field that is a function is called only if its result is needed.
    """

    # ---- Required ----

    # (samples, p): the point estimates.
    estimate: PerParameter
    # (samples, p, coordinates): the parameters are estimate + to_parameters @ coordinates. It is often `identities`.
    to_parameters: Matrices
    # (samples,): a `Status` for each sample. A sample without an estimate gets a failing status, and raises nothing.
    status: Ints
    # (samples, m): Σ (w × the terms that g subtracts)². It sets the level below which a variance is rounding error.
    magnitude: Floats
    # Gives g as a function of the coordinates.
    equations: Callable[[], Equations]

    # ---- Optional, and of use to any estimand ----

    # g in closed form, if it is linear in the coordinates. Its rows can then be summed to units once and for all.
    linear: Linear | None = None
    # (samples, p, 2): the least and greatest value of each parameter, which no interval passes.
    limits: Floats | None = None
    # A message for the user on why the first sample failed, if that is a fault in the request.
    reason: str = ""
    # Gives g and its derivatives at the estimate. Without it they come from `equations` by autodiff, which compiles.
    scores: Callable[[], Scores] | None = None

    # ---- Only if g jumps ----

    # The number of leading coordinates in which g is not smooth. The first p of them are the parameters.
    nonsmooth: int = 0
    # (samples, components, nonsmooth): the slope of Ĝ in those coordinates, which autodiff cannot find.
    jacobian: Matrices | None = None
    # (samples, rows): where each row's g jumps in the last of those coordinates, if that is the only nuisance.
    # It is infinite for a row that does not jump.
    jumps: PerRow | None = None

    # ---- Only for quantiles ----

    # Each parameter's distribution function and order. They turn coordinates into values, in place of `to_parameters`.
    quantiles: tuple[tuple[Knots, float], ...] = ()
    # Gives the density at each quantile, (samples, p), for standard errors.
    density: Callable[[], Floats] | None = None
    # Gives the tied values of quantile j's variable in order, and then infinities.
    ties: Callable[[int], PerRow] | None = None

    # ---- Only for proportions: see rule 5 of "The default" in docs/method.md ----

    # Gives a mask of the samples in which the one parameter is a proportion, and so takes the binomial deviance.
    binary: Callable[[], Mask] | None = None
    # The rows that inform that proportion. Without it, all the domain's rows do.
    at_risk: AtRisk | None = None

    # ---- Rarely needed ----

    # Whether equations that turn out to be dependent bind the parameters linearly, as shares that sum to one do.
    binds_linearly: bool = False
    # (samples, rows): the weights of g where they are not the design's, as under a model of non-response.
    adjusted_weight: PerRow | None = None
    # (samples, rows): a ratio's denominator, if it takes both signs and so may total zero.
    denominator: PerRow | None = None
    # The range rule in NumPy, which saves compiling. It takes each point's sample, and the points' coordinates.
    in_range: Callable[[Ints, Floats], Mask] | None = None
    # Gives each replicate's estimate in coordinates, (samples, replicates, coordinates). Without it, replicates are
    # refitted by `Estimator.reweighted`.
    refit: Callable[[Replicates], Floats] | None = None
    # Gives warnings on why the first sample's linearisation may be wrong.
    linearisation_notes: Callable[[], tuple[str, ...]] | None = None

    @property
    def size(self) -> int:
        """The number of coordinates: the parameters and any nuisance."""
        return self.to_parameters.shape[-1]

    @property
    def components(self) -> int:
        """The number of components of g, which is m."""
        return self.magnitude.shape[1]

    def with_secants(self, jacobian: Matrices) -> Matrices:
        """Take a Jacobian of Ĝ found by autodiff, and write the known slopes into its nonsmooth coordinates."""
        if self.jacobian is None:
            return jacobian
        known_block = np.s_[:, : self.jacobian.shape[1], : self.nonsmooth]
        return assign(jacobian, known_block, self.jacobian)

    def one_sample(self, sample: int) -> "Problem":
        """Return what a likelihood needs of one sample's solution, as a batch of one that copies no array."""
        batch_in_range = self.in_range

        def in_range(samples: Ints, points: Floats) -> Mask:
            assert batch_in_range is not None
            return batch_in_range(samples + sample, points)

        return lane_view(
            self,
            sample,
            quantiles=tuple((lane_view(knots, sample), order) for knots, order in self.quantiles),
            in_range=None if batch_in_range is None else in_range,
            refit=None,
            linearisation_notes=None,
            reason="",
        )


# An estimator's attributes, by name, that are compiled into a kernel.
_StaticAttributes: TypeAlias = tuple[tuple[str, object], ...]


def _flatten_estimator(estimator: "Estimator") -> tuple[list[object], _StaticAttributes]:
    """Split an estimator, for JAX, into the attributes that a kernel takes as arguments and those compiled into it.

    The parameters' names and a formula's terms serve the host alone. They are blanked, so that estimators which differ
    only in them share a kernel.
    """
    static = {name: content for name, content in vars(estimator).items() if name not in estimator.kernel_data}
    if "names" in static:
        static["names"] = ("",) * len(estimator.names)
    if "formula_terms" in static:
        static["formula_terms"] = None
    arguments = [getattr(estimator, name) for name in estimator.kernel_data]
    return arguments, tuple(static.items())


def _unflatten_estimator(cls: type["Estimator"], static: _StaticAttributes, arguments: list[object]) -> "Estimator":
    """Put together again what `_flatten_estimator` split, without calling `__init__`."""
    estimator = object.__new__(cls)
    vars(estimator).update(static, **dict(zip(cls.kernel_data, arguments)))
    return estimator


class Estimator(KnownByFields):
    """An estimand that has been matched to a table, and no longer needs it.

    A subclass gives `names` and `problem`. Everything else has a default. Every subclass is a JAX pytree, so that a
    study's kernel can take it as an argument.
    """

    # The parameters' names.
    names: tuple[str, ...]
    # Whether zero is the natural null value, as for a coefficient.
    tests_zero = False
    # Whether the estimate is a step function of the weights, whose replicates must be linearised and not refitted.
    resists_refitting = False
    # Whether rows of zero weight are sure to change nothing.
    takes_padding = True
    # Whether its problems have `linearisation_notes`, for which a batch or a study solves some samples alone.
    checks_derivative = False
    # Whether each parameter has its own equation, so that profiling one out is leaving it out. It needs `select`.
    separable = False
    # Whether `problem` is written against `xp`, so that a study's kernel can run it.
    traceable = False
    # The attributes that are a kernel's arguments. The rest are compiled into it, and so must be hashable.
    kernel_data: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten_estimator, functools.partial(_unflatten_estimator, cls))

    def problem(self, rows: Rows) -> Problem:
        """Solve the estimating equations on each sample of the rows."""
        raise NotImplementedError

    def problems(self, rows: Rows) -> Callable[[tuple[int, ...]], Problem]:
        """Return a function that solves for the parameters at some indices. A subclass may let its calls share work."""

        def problem_of(indices: tuple[int, ...]) -> Problem:
            estimator = self.select(indices) if self.separable else self
            return estimator.problem(rows)

        return problem_of

    def select(self, indices: tuple[int, ...]) -> "Estimator":
        """Return the estimator for some parameters of a separable estimand. It takes the same values."""
        raise NotImplementedError

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        """Estimate from one sample under each row of `weights`, which has the shape (weightings, rows).

        The result has the shape (weightings, p), and is NaN where there is no estimate.
        """
        values = xp.broadcast_to(rows.values, (len(weights), *rows.values.shape[1:]))
        problem = self.problem(Rows(values, weights, rows.inside & (weights != 0)))
        has_estimate = (problem.status == Status.CONVERGED.value) & (weights * rows.inside).any(axis=-1)
        return xp.where(has_estimate[:, None], problem.estimate, np.nan)

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        """Say in which samples the default's intervals are known to cover too seldom.

        `units` holds, for each sample, the number of units in which the domain has rows.
        """
        return None

    def for_rows(self, rows: int) -> "Estimator":
        """Return the estimator as a kernel takes it, for samples of this many rows."""
        return self

    @property
    def terms(self) -> Terms | None:
        """The terms of the estimator's formula, if it has one."""
        return None

    @property
    def without_response(self) -> "Estimator":
        """The estimator without any model of non-response that has been wrapped around it."""
        return self

    @property
    def description(self) -> str:
        """What kind of thing is estimated, whatever its columns are called. By default, the class's name in words."""
        class_name = type(self).__name__.removesuffix("Estimator")
        return " ".join(re.findall("[A-Z][a-z]*", class_name)).lower()


class Estimand(KnownByFields):
    """A parameter to estimate. Make one with `mean`, `total`, `glm` and the like.

    A subclass is a frozen dataclass of the user's arguments, and gives `columns` and `read`.
    """

    # Whether rows outside the domain take part, as they do in the median behind a poverty line.
    whole_population = False
    # Whether the values come from a formula. If so, the terms depend on which rows are read.
    has_formula = False

    def columns(self, table: Table) -> tuple[Hashable, ...]:
        """Return the columns in which a missing value makes a row incomplete."""
        raise NotImplementedError

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Return the estimator, and its values of shape (columns, rows). Values outside `used` may be anything."""
        raise NotImplementedError

    def note_on_dropped_rows(self) -> str:
        """Return a warning if leaving out the incomplete rows would mislead, and else an empty string."""
        return ""

    def values_from(self, columns: Floats) -> Floats:
        """Turn the stacked `columns` of an estimand without a formula into the values that `read` gives.

        A study traces this step if it generates or alters those columns.
        """
        return columns

    def signature(self, table: Table, values: Floats) -> Signature:
        """Return what a checkpoint records to tell estimands apart. `values` are the population's, from `read`.

        The default holds the class's name and every field, with those of any estimator among them. An estimand that
        holds a function must override it. It is a stored format: once released, a signature must stay as it is.
        """
        return signature_from_fields(self)


def column_names(argument: Any, role: str) -> tuple[str, ...]:
    """Check that a user's argument is a column name or a list of them. `role` names the argument in the error."""
    names = (argument,) if is_name(argument) else argument
    # An array or a pandas Index of text serves as a list.
    dtype_kind = getattr(getattr(names, "dtype", None), "kind", "")
    is_list = isinstance(names, list | tuple) or dtype_kind in ("O", "U")
    if not is_list or not len(names) or not all(is_name(name) for name in names):
        raise ElsurveyError(f"{role} must be a column name or a list of them. Add computed values to the data first.")
    return tuple(names)


def column_name(argument: Any, role: str) -> str:
    """Check that a user's argument is one column name. `role` names the argument in the error."""
    if not is_name(argument):
        raise ElsurveyError(f"{role} must be one column name. Add computed values to the data first.")
    return argument


def stacked_columns(table: Table, names: Sequence[Hashable]) -> Floats:
    """Return the named columns as numbers, of shape (columns, rows). A single column is not copied."""
    if len(names) == 1:
        return table.numbers(names[0])[None]
    return xp.stack([table.numbers(name) for name in names])


def identities(samples: int, size: int) -> Matrices:
    """Return an identity matrix for each sample, as a read-only array of shape (samples, size, size)."""
    return xp.broadcast_to(np.eye(size), (samples, size, size))
