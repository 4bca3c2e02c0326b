"""A design and a solved estimand, joined for the engine."""

import dataclasses

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, PerRow
from elsurvey.engine.conditioning import without_noise
from elsurvey.engine.equations import Affine
from elsurvey.engine.model import Model, Reduction
from elsurvey.engine.namespace import xp
from elsurvey.estimands.base import Linear, Problem
from elsurvey.likelihoods.support import DomainSupport

# Equations are reduced to units once for up to this many coordinates, whatever the design.
_FEW_COORDINATES = 3
# For more, that must take no more than this many operations.
_MOST_OPERATIONS = 3e8


def build_model(support: DomainSupport, weight: PerRow, problem: Problem) -> Model:
    """Join a problem's equations to the design's units and margins. `weight` is that of the rows to which g applies.

    Equations that are linear in θ are reduced to unit totals here, where that pays, so that no solve visits the rows.
    """
    sample = support.sample
    units = sample.units
    if support.mode.uses_columns:
        # The default rules centre every stratum and pool them all, unless the design is too large for that.
        sample = sample.with_all_strata_pooled
        units = support.pool.units if sample.units.group is None else sample.units

    reduction = sample.reduction(weight)
    if problem.linear is None or not _reducing_pays(sample, problem.size) or not isinstance(reduction, Reduction):
        return Model(units, sample.margins, reduction, problem.equations())

    if problem.linear.slope is None:
        # A total's column may lie almost along the sample-size columns, so that part is taken out first.
        reduction = dataclasses.replace(reduction, centring=sample.centring)
    return Model(units, sample.margins, None, _reduced(problem.linear, reduction, problem.magnitude, problem.size))


def _reducing_pays(sample: Sample, p: int) -> bool:
    """Say whether to reduce once, which stores p² numbers a unit. It pays if p is small or the units few."""
    unit_count = sample.units.share.shape[-1]
    row_count = sample.padded_rows
    return p <= _FEW_COORDINATES or (p * unit_count <= 2 * row_count and p**2 * row_count <= _MOST_OPERATIONS)


def _reduced(linear: Linear, reduction: Reduction, magnitude: Floats, p: int) -> Affine:
    """Turn g = base + Σ θⱼ slopeⱼ on the rows into the same form on the units' columns, with Ĝ beside it."""

    def to_units(rows: Floats) -> Floats:
        columns = [reduction(component) for component in rows.swapaxes(0, 1)]
        return columns[0][:, None] if len(columns) == 1 else xp.stack(columns, axis=1)

    base = to_units(linear.base())
    if p > 1:  # a column of rounding error would act as a constraint on the others
        base = without_noise(base, 1e-2 * magnitude)
    total_at_estimate = np.zeros((1, p))
    if linear.slope is None:  # a total's θ is subtracted from Ĝ alone
        return Affine(base, None, total_at_estimate, -np.eye(p)[None], linear.guard())

    slopes = []
    slope_totals = []
    for j in range(p):
        slope = linear.slope(j)
        slopes.append(to_units(slope))
        slope_totals.append(xp.vecdot(slope, reduction.weight[:, None, :]))
    return Affine(base, xp.stack(slopes, axis=1), total_at_estimate, xp.stack(slope_totals, axis=1), linear.guard())
