"""What every estimand provides, in three steps: name its columns, read them, and pose a problem on weighted rows."""

import functools
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerRow, PerSample, RowColumns
from elsurvey.engine.equations import Equations, Guard
from elsurvey.engine.lanes import assign
from elsurvey.engine.namespace import xp
from elsurvey.engine.views import lane_view
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.scores import Scores
from elsurvey.tables.formula import Terms
from elsurvey.tables.table import Table, is_name


class Rows(NamedTuple):
    """The padded rows of many samples. A row of zero weight repeats the values of one that counts."""

    values: RowColumns
    weight: PerRow  # zero outside the domain, unless the estimand needs the whole population
    inside: Mask  # the domain's rows of positive weight

    @property
    def effective_count(self) -> PerSample:
        """Kish's, in the domain."""
        weight = self.weight * self.inside
        return weight.sum(axis=-1) ** 2 / np.maximum(np.vecdot(weight, weight), 1e-300)


class Caution(NamedTuple):
    samples: Mask
    note: str


class Linear(NamedTuple):
    """g = base() + Σ θ[j] slope(j), where base() is a new array.

    For a total there is no slope, and θ is subtracted from Ĝ.
    """

    base: Callable[[], Floats]
    slope: Callable[[int], Floats] | None
    guard: Callable[[], Guard]


class AtRisk(NamedTuple):
    """A proportion that only some rows inform, as on a survival curve. Its Kish size is theirs, over `share`."""

    rows: Mask
    share: PerSample


@dataclass(frozen=True, eq=False)
class Problem:
    """An estimand solved on each of many samples. The engine's coordinates are zero at the estimate."""

    estimate: PerParameter
    to_parameters: Matrices  # (samples, p, coordinates): the parameters are estimate + report @ coordinates
    status: Ints  # (samples,)
    magnitude: Floats  # (samples, m): Σ (w × the terms that g subtracts)², which sets the level of rounding error
    equations: Callable[[], Equations]
    linear: Linear | None = None
    limits: Floats | None = None  # (samples, p, 2): the range of the parameters
    nonsmooth: int = 0  # g is not smooth in this many leading coordinates; the first p are the parameters
    jacobian: Matrices | None = None  # of Ĝ in the nonsmooth coordinates
    jumps: PerRow | None = None  # where g jumps in the last of those, if it is the only nuisance; else infinite
    quantiles: tuple[
        tuple[Knots, float], ...
    ] = ()  # if given, each parameter's knots and order, in place of `to_parameters`
    density: Callable[[], Floats] | None = None  # at each quantile
    ties: Callable[[int], PerRow] | None = None  # a quantile's tied values in order, and then infinities
    flat: bool = False  # whether dependent equations bind the parameters linearly, as shares that sum to one
    reason: str = ""  # why the first sample failed, if that is a fault in the request
    scores: Callable[[], Scores] | None = None  # without it, they come from the equations by autodiff
    binary: Callable[[], Mask] | None = None  # the samples in which the one parameter is a proportion
    at_risk: AtRisk | None = None  # without it, all the domain's rows inform that proportion
    adjusted_weight: PerRow | None = None  # the weights of g, where they are not the design's
    denominator: PerRow | None = None  # of a ratio, if it takes both signs and so may total zero
    in_range: Callable[[Ints, Floats], Mask] | None = (
        None  # the range rule with no compiling, for samples and coordinates
    )
    refit: Callable[[Replicates], Floats] | None = None  # the estimate's coordinates, (samples, replicates, any)
    linearisation_notes: Callable[[], tuple[str, ...]] | None = (
        None  # why the first sample's linearisation may be wrong
    )

    @property
    def size(self) -> int:
        """The number of coordinates: the parameters and any nuisance."""
        return self.to_parameters.shape[-1]

    def with_secants(self, jacobian: Matrices) -> Matrices:
        """A Jacobian by autodiff, with the known one in the coordinates in which g is not smooth."""
        if self.jacobian is None:
            return jacobian
        return assign(jacobian, (slice(None), slice(self.jacobian.shape[1]), slice(self.nonsmooth)), self.jacobian)

    def one_sample(self, sample: int) -> "Problem":
        """What a likelihood needs of that sample's solution."""
        rule = self.in_range
        return lane_view(
            self,
            sample,
            quantiles=tuple((lane_view(knots, sample), order) for knots, order in self.quantiles),
            in_range=None if rule is None else lambda samples, points: rule(samples + sample, points),
            refit=None,
            linearisation_notes=None,
            reason="",
        )

    @property
    def components(self) -> int:
        return self.magnitude.shape[1]


def _flattened(estimator: "Estimator") -> tuple[list, tuple]:
    """Names and a formula's terms serve the host alone, so they are blanked, and like estimators share a kernel."""
    code = {name: value for name, value in vars(estimator).items() if name not in estimator.kernel_data}
    code |= {name: blank for name, blank in (("names", ("",) * len(estimator.names)), ("built", None)) if name in code}
    return [getattr(estimator, name) for name in estimator.kernel_data], tuple(code.items())


def _rebuilt(cls: type["Estimator"], code: tuple, data: list) -> "Estimator":
    estimator = object.__new__(cls)
    vars(estimator).update(code, **dict(zip(cls.kernel_data, data)))
    return estimator


class Estimator:
    """An estimand that has been matched to a table, and no longer needs it."""

    names: tuple[str, ...]
    tests_zero = False  # whether zero is the natural null value, as for a coefficient
    resists_refitting = False  # a step function of the weights, whose replicates must be linearised
    takes_padding = True  # whether rows of zero weight are sure to change nothing
    separable = False  # each parameter has its own equation, so profiling one out is leaving it out
    traceable = False  # whether `problem` is written against `xp`, so that a study's kernel can run it
    kernel_data: ClassVar[tuple[str, ...]] = ()  # the attributes that are a kernel's arguments. The rest are its code

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flattened, functools.partial(_rebuilt, cls))

    def for_rows(self, rows: int) -> "Estimator":
        """The estimator as a kernel takes it, for samples of this length."""
        return self

    @property
    def terms(self) -> Terms | None:
        """A formula's terms, if there is one."""
        return None

    @property
    def without_response(self) -> "Estimator":
        """Less any model of non-response."""
        return self

    @property
    def description(self) -> str:
        """What kind of thing it estimates, whatever its columns are called."""
        return " ".join(re.findall("[A-Z][a-z]*", type(self).__name__.removesuffix("Estimator"))).lower()

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        """Where the default's intervals are known to cover too seldom. The domain lies in this many `units`."""
        return None

    def select(self, indices: tuple[int, ...]) -> "Estimator":
        """The estimator for some parameters of a separable estimand, on the same values."""
        raise NotImplementedError

    def problem(self, rows: Rows) -> Problem:
        raise NotImplementedError

    def problems(self, rows: Rows) -> Callable[[tuple[int, ...]], Problem]:
        """A function that gives the problem of some parameters. An estimator may let those problems share work."""
        return lambda indices: (self.select(indices) if self.separable else self).problem(rows)

    def reweighted(self, rows: Rows, weights: Floats) -> Floats:
        """The estimates of one sample under each of many weightings; NaN where there is none."""
        values = xp.broadcast_to(rows.values, (len(weights), *rows.values.shape[1:]))
        problem = self.problem(Rows(values, weights, rows.inside & (weights != 0)))
        return xp.where(
            ((problem.status == 0) & (weights * rows.inside).any(axis=-1))[:, None], problem.estimate, np.nan
        )


class Estimand:
    """A parameter to estimate. Make one with `mean`, `total`, `glm` and the like."""

    whole_population = False  # whether rows outside the domain take part
    has_formula = False  # if so, the terms depend on which rows are read

    def signature(self, table: Table, values: Floats) -> list:
        """What a checkpoint records to tell estimands apart, given the population's values. It is a stored format."""
        raise NotImplementedError

    def columns(self, table: Table) -> tuple[Hashable, ...]:
        """The columns in which a missing value makes a row incomplete."""
        raise NotImplementedError

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """The estimator and its values, of shape (columns, rows). Values outside `used` may be anything."""
        raise NotImplementedError

    def values_from(self, columns: Floats) -> Floats:
        """Without a formula: the values for its `columns`, stacked. A study traces this if it changes them."""
        return columns


def column_names(argument: Any, role: str) -> tuple[str, ...]:
    names = (argument,) if is_name(argument) else argument
    is_list = isinstance(names, list | tuple) or getattr(getattr(names, "dtype", None), "kind", "") in ("O", "U")
    if not is_list or not len(names) or not all(is_name(name) for name in names):
        raise ElsurveyError(f"{role} must be a column name or a list of them. Add computed values to the data first.")
    return tuple(names)


def column_name(argument: Any, role: str) -> str:
    if not is_name(argument):
        raise ElsurveyError(f"{role} must be one column name. Add computed values to the data first.")
    return argument


def stacked_columns(table: Table, names: tuple) -> Floats:
    return table.numbers(names[0])[None] if len(names) == 1 else xp.stack([table.numbers(name) for name in names])


def identities(samples: int, size: int) -> Matrices:
    return xp.broadcast_to(np.eye(size), (samples, size, size))
