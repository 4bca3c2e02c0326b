"""What the design and the domain say of each sample, before any solve."""

import functools
from dataclasses import dataclass

import numpy as np

from elsurvey.designs.modes import Mode
from elsurvey.designs.replicate_patterns import Footprint, joint_rank
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerParameter, PerUnit
from elsurvey.engine.columns import Units
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status

# A variance is rounding error below these shares of the columns' sums of squares, and of the terms they came from.
LOST_IN_ELIMINATION = 1e-11
LOST_IN_SUBTRACTION = 1e-28


@dataclass(frozen=True, eq=False)
class Pool:
    """The units that a likelihood rests on. Under the default rules they share one sample-size column."""

    units: Units
    count: PerUnit  # how many units an entry stands for
    most_df: Floats | float = np.inf  # replicates may show that the domain reaches fewer units than df suggests


@dataclass(frozen=True, eq=False)
class DomainSupport:
    sample: Sample
    units_with_rows: Mask  # the units that hold rows of the domain
    reached: Mask  # those that hold rows to which g applies
    status: Ints  # EXACT for a census
    df: Ints  # before any is spent on margins
    footprints: tuple[Footprint, ...] = ()  # of each domain in the replicate weights

    @classmethod
    def of(
        cls, sample: Sample, units_with_rows: Mask, reached: Mask, sound: Mask, footprints: tuple[Footprint, ...] = ()
    ) -> "DomainSupport":
        units, random, df = sample.degrees(units_with_rows)
        if len(footprints) == 1:
            units, random = np.where(footprints[0].is_one_cluster, 1, units), random * (footprints[0].rank > 0)
        status = xp.where(units == 1, Status.SINGLE_CLUSTER, Status.CONVERGED)
        status = xp.where(units == 0, Status.EMPTY_DOMAIN, xp.where(random == 0, Status.EXACT, status))
        status = xp.where(sound & sample.valid, status, Status.INVALID_INPUT)
        return cls(sample, units_with_rows, reached, status, xp.broadcast_to(df, status.shape), footprints)

    @property
    def mode(self) -> Mode:
        return self.sample.mode

    @functools.cached_property
    def pool(self) -> Pool:
        sample, units = self.sample, self.sample.units
        active = sample.active(self.reached) if self.mode.uses_columns else units.share > 0
        count = active * (1.0 if sample.multiplicity is None else sample.padded(sample.multiplicity))
        if self.mode.uses_columns:
            units = Units(units.share * active, units.size * active, None, 1)
        return Pool(units, count, joint_rank(self.footprints) if self.footprints else np.inf)

    def with_problem(self, status: Ints) -> Ints:
        """An empty or invalid sample makes any estimand fail, so its own status is the one that says why."""
        return xp.where(self.status >= Status.EMPTY_DOMAIN, self.status, xp.maximum(self.status, status))


def find_flat(sensitivity: Matrices, variance: PerParameter, scale: Floats, magnitude: Floats) -> Mask:
    """The parameters whose variance is rounding error. `sensitivity` is their derivative in Ĝ."""
    noise = LOST_IN_ELIMINATION * scale + LOST_IN_SUBTRACTION * magnitude
    return variance <= xp.vecdot(sensitivity**2, noise[:, None, :])


def parameter_status(prior: Ints, variance: PerParameter, flat: Mask, explained: Mask | bool, df: Ints) -> Ints:
    """Variation that the margins have `explained` in full is no sampling error. No variation at all says nothing."""
    own = xp.where(xp.isfinite(variance), Status.CONVERGED, Status.NOT_IDENTIFIED)
    own = xp.where(flat, xp.where(explained, Status.EXACT, Status.DEGENERATE), own)
    own = xp.where((df < 1)[:, None], Status.TOO_FEW_UNITS, own)
    return xp.where(prior[:, None] == Status.CONVERGED, own, prior[:, None])


def varies(sensitivity: Matrices, squares: Floats, magnitude: Floats) -> Mask:
    """Whether a parameter rests on a component of g whose Σ (w g)² is more than rounding error."""
    return xp.vecdot(sensitivity**2, (squares > LOST_IN_SUBTRACTION * magnitude)[:, None, :]) > 0
