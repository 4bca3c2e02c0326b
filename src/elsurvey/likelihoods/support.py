"""What the design and the domain say of each sample before any solve, and the statuses that follow from a variance."""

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

# A variance is rounding error below this share of the sum of squares of the column that it was eliminated from.
LOST_IN_ELIMINATION = 1e-11
# It is also rounding error below this share of the sum of squares of the terms that g subtracts from one another.
LOST_IN_SUBTRACTION = 1e-28


@dataclass(frozen=True, eq=False)
class Pool:
    """The units that a likelihood rests on. Under the default rules they share one sample-size column."""

    units: Units
    count: PerUnit  # how many units an entry stands for; zero for an entry that carries no variance
    max_df: Floats | float = np.inf  # replicates may show that the domain reaches fewer units than df suggests


@dataclass(frozen=True, eq=False)
class DomainSupport:
    """The units that a domain occupies in each sample, with the degrees of freedom and the status that they give."""

    sample: Sample
    units_with_rows: Mask  # (samples, units): the units that hold rows of the domain
    reached_units: Mask  # those that hold rows to which g applies, which for some estimands lie outside the domain too
    status: Ints  # (samples,); EXACT for a census
    df: Ints  # (samples,), before any is spent on margins
    footprints: tuple[Footprint, ...] = ()  # how replicate weights move the rows, for each domain involved

    @classmethod
    def of(
        cls,
        sample: Sample,
        units_with_rows: Mask,
        reached_units: Mask,
        has_valid_data: Mask,
        footprints: tuple[Footprint, ...] = (),
    ) -> "DomainSupport":
        """Count the domain's units in each sample, and derive its status and its df from the counts.

        `units_with_rows` (samples, units) marks the units that hold rows of the domain. `reached_units` marks those
        that hold any row to which g applies, as rows outside the domain do for a poverty line. A footprint is the
        pattern in which replicate weights move one domain's rows. A design without replicates has none, and a union of
        domains has one for each.
        """
        unit_count, non_certainty_count, df = sample.count_units_and_df(units_with_rows)
        if len(footprints) == 1:
            # Replicates hide the units, but their pattern shows a domain that lies in one cluster or never moves.
            # With several footprints, what holds for one domain need not hold for their union.
            unit_count = np.where(footprints[0].is_one_cluster, 1, unit_count)
            non_certainty_count = non_certainty_count * (footprints[0].rank > 0)

        # Each rule overrides those before it.
        status = xp.where(unit_count == 1, Status.SINGLE_CLUSTER, Status.CONVERGED)
        status = xp.where(
            unit_count == 0, Status.EMPTY_DOMAIN, xp.where(non_certainty_count == 0, Status.EXACT, status)
        )
        status = xp.where(has_valid_data & sample.valid, status, Status.INVALID_INPUT)
        return cls(sample, units_with_rows, reached_units, status, xp.broadcast_to(df, status.shape), footprints)

    @property
    def mode(self) -> Mode:
        return self.sample.mode

    @functools.cached_property
    def pool(self) -> Pool:
        """The units that carry variance. The default rules leave out the strata that the domain does not reach."""
        sample = self.sample
        units = sample.units
        is_active = sample.units_with_variance(self.reached_units) if self.mode.uses_columns else units.share > 0
        multiplicity = 1.0 if sample.multiplicity is None else sample.padded(sample.multiplicity)
        count = is_active * multiplicity
        if self.mode.uses_columns:
            units = Units(share=units.share * is_active, size=units.size * is_active, group=None, groups=1)
        max_df = joint_rank(self.footprints) if self.footprints else np.inf
        return Pool(units, count, max_df)

    def combined_status(self, problem_status: Ints) -> Ints:
        """Return the worse of each sample's own status and that of the problem that was solved on it.

        An empty or invalid sample makes any estimand fail, so there the sample's status is the one that says why.
        """
        return xp.where(self.status >= Status.EMPTY_DOMAIN, self.status, xp.maximum(self.status, problem_status))

    def has_no_estimate(self, problem_status: Ints) -> Mask:
        """Find the samples whose estimate means nothing, because the solve failed or the sample is empty or invalid."""
        return (problem_status >= Status.NOT_CONVERGED) | (self.status >= Status.NOT_CONVERGED)


def has_no_variance(sensitivity: Matrices, variance: PerParameter, column_squares: Floats, magnitude: Floats) -> Mask:
    """Find the parameters whose variance is no more than rounding error, as (samples, p).

    `sensitivity` (samples, p, m) is the parameters' derivative in Ĝ. For each of the m components of g,
    `column_squares` is its column's sum of squares before any fit on the margins, and `magnitude` is the sum of
    squares of the weighted terms that it subtracts.
    """
    rounding_error = LOST_IN_ELIMINATION * column_squares + LOST_IN_SUBTRACTION * magnitude
    return variance <= xp.vecdot(sensitivity**2, rounding_error[:, None, :])


def varies_between_rows(sensitivity: Matrices, row_squares: Floats, magnitude: Floats) -> Mask:
    """Find the parameters that rest on a component of g whose `row_squares`, Σ (w g)², exceed rounding error.

    The other arguments are those of `has_no_variance`.
    """
    squared_sensitivity = sensitivity**2
    component_varies = row_squares > LOST_IN_SUBTRACTION * magnitude
    return xp.vecdot(squared_sensitivity, component_varies[:, None, :]) > 0


def parameter_status(
    sample_status: Ints, variance: PerParameter, no_variance: Mask, fixed_by_design: Mask | bool, df: Ints
) -> Ints:
    """Give each parameter its status, as (samples, p). A `sample_status` other than CONVERGED applies to them all.

    A parameter with no variance is EXACT if it is `fixed_by_design`: its rows vary, and the margins or the strata
    explain that in full. Otherwise it is DEGENERATE, since a sample with no variation at all says nothing of the error.
    """
    status = xp.where(xp.isfinite(variance), Status.CONVERGED, Status.NOT_IDENTIFIED)
    status = xp.where(no_variance, xp.where(fixed_by_design, Status.EXACT, Status.DEGENERATE), status)
    status = xp.where((df < 1)[:, None], Status.TOO_FEW_UNITS, status)
    return xp.where(sample_status[:, None] == Status.CONVERGED, status, sample_status[:, None])
