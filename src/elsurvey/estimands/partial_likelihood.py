"""Cox's weighted partial likelihood on one sample, and its maximum.

A row has the relative hazard exp(offset + x'θ), called its *risk*. Each event adds one *step* to the log likelihood:

    w (offset + x'θ) − w̄ log S,    where S = Σ w × risk over the step's risk set,

and w̄ is the mean weight of the events at that time. `risk_sets.RiskSets` defines a slot.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.conditioning import weighted_gram
from elsurvey.engine.status import Status
from elsurvey.estimands.risk_sets import RiskSets

_MAX_TRIALS = 100
# On the length of Newton's step, in orthonormal terms.
_TOLERANCE = 1e-9
# In orthonormal terms, the information for each unit of the events' weight is about one. This little is none.
_NO_INFORMATION = 1e-9
# Newton's step has overshot if the slope along it has reversed by more than this share of the slope at its start.
_MOST_REVERSAL = 0.9
# A long step may land where the likelihood is flat, though its maximum lies before that.
# So a step that ends on a flat part has overshot if the slope has reversed by even this share.
_MOST_REVERSAL_WHERE_FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class Cohort:
    """One sample's rows, in the order of stratum and time, so that every pass reads memory in order.

    By Efron's rule, step k = 0, ..., d − 1 of d tied events sees a risk set from which the share k / d of those events
    is gone. That is a mixture of the two slots of their time. By Breslow's rule none of them is gone.
    """

    x: Floats  # (p, rows)
    offset: Floats  # (rows,)
    event: Mask  # (rows,)
    risk_sets: RiskSets
    slot: Ints  # (steps,): the slot of each step's time, or the first of the two
    share_gone: Floats  # (steps,): k / d, or zero by Breslow's rule
    tie_count: Ints  # (steps,): d

    @classmethod
    def of(cls, x: Floats, offset: Floats, event: Mask, risk_sets: RiskSets, *, efron: bool) -> "Cohort":
        """Lay out the steps for rows that are in order. For Efron's rule the risk sets must have split their ties."""
        slot = risk_sets.exit_slot[event]
        events_in_slot = np.bincount(slot)
        tie_count = events_in_slot[slot]
        first_step_of_slot = np.cumsum(events_in_slot) - events_in_slot
        place_in_tie = np.arange(len(slot)) - first_step_of_slot[slot]
        return cls(x, offset, event, risk_sets, slot, share_gone=place_in_tie / tie_count * efron, tie_count=tie_count)

    @functools.cached_property
    def _second_slot(self) -> Ints:
        """For each step, the slot from which the tied events are gone; or its own slot, if it needs no other."""
        return self.slot + (self.share_gone > 0)

    def sum_at_risk(self, values: Floats) -> Floats:
        """Sum `values` (rows,) over each step's risk set."""
        slot_sums = self.risk_sets.sum_at_risk(values)
        return (1 - self.share_gone) * slot_sums[self.slot] + self.share_gone * slot_sums[self._second_slot]

    def sum_into_slots(self, values: Floats) -> Floats:
        """Sum `values` (steps,) into the slots. A step is shared between its two slots as its risk set is."""
        slot_count = self.risk_sets.slot_count
        sums = np.bincount(self.slot, (1 - self.share_gone) * values, slot_count)
        sums = sums + np.bincount(self._second_slot, self.share_gone * values, slot_count)
        return sums.astype(float, copy=False)

    def mean_of_ties(self, values: Floats) -> Floats:
        """Give each step the mean of `values` (steps,) over the steps at the same time."""
        return np.bincount(self.slot, values)[self.slot] / self.tie_count


class LikelihoodParts(NamedTuple):
    """The log partial likelihood's derivatives at some coefficients, and the quantities that they are made of."""

    gradient: Floats  # (p,)
    information: Floats  # (p, p): minus the Hessian
    risk: Floats  # (rows,): each row's relative hazard, scaled so that the greatest is 1
    hazard: Floats  # (steps,): the baseline hazard w̄ / S of each step
    centre: Floats  # (p, steps): x̄, the mean of x in each step's risk set under the weights w × risk


def evaluate(cohort: Cohort, weight: Floats, theta: Floats) -> LikelihoodParts:
    """Find the gradient and the information at θ.

    A row's weighted expected number of events is e = w × risk × the baseline hazard summed over its time at risk. Then
    the gradient is Σ x (w × event − e). The information is Σ e x x' over the rows, less Σ w̄ x̄ x̄' over the steps.
    """
    predictor = cohort.offset + theta @ cohort.x
    # A common factor in the risks cancels, and this one keeps them from overflowing.
    risk = np.exp(predictor - predictor.max())
    weighted_risk = weight * risk
    step_weight = cohort.mean_of_ties(weight[cohort.event])

    inverse_total_risk = divide(1, cohort.sum_at_risk(weighted_risk))
    centre = np.stack([cohort.sum_at_risk(weighted_risk * term) * inverse_total_risk for term in cohort.x])
    hazard = step_weight * inverse_total_risk
    cumulative_hazard = cohort.risk_sets.sum_while_at_risk(cohort.sum_into_slots(hazard))
    expected = weighted_risk * cumulative_hazard

    information = weighted_gram(cohort.x[None], expected[None]) - weighted_gram(centre[None], step_weight[None])
    gradient = cohort.x @ (weight * cohort.event - expected)
    return LikelihoodParts(gradient, information[0], risk, hazard, centre)


class Maximum(NamedTuple):
    """Where the search for the partial likelihood's maximum ended."""

    theta: Floats
    status: Status  # CONVERGED or NOT_IDENTIFIED
    parts: LikelihoodParts  # at the last point that was tried
    flat_direction: Floats  # if there is no maximum, a direction in which the likelihood has no curvature


@np.errstate(all="ignore")
def maximise(cohort: Cohort, weight: Floats, start: Floats) -> Maximum:
    """Maximise the partial likelihood by Newton's method, halving each step while it overshoots.

    Here a step is Newton's move in θ, and not an event's part of the likelihood.

    The cohort's terms must be about orthonormal. Weights may be negative, as a replicate's are.
    """
    event_weight = weight[cohort.event].sum()
    theta = start
    step = np.zeros(len(start))
    starting_slope = 0.0  # of the log likelihood along the step, at θ

    for _ in range(_MAX_TRIALS):
        parts = evaluate(cohort, weight, theta + step)
        is_finite = np.isfinite(parts.information).all() and np.isfinite(parts.gradient).all()
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(parts.information, posinf=0, neginf=0))
        is_flat = not eigenvalues[0] > _NO_INFORMATION * event_weight

        most_reversal = _MOST_REVERSAL_WHERE_FLAT if is_flat else _MOST_REVERSAL
        has_overshot = not is_finite or parts.gradient @ step < -most_reversal * starting_slope
        if step.any() and has_overshot:
            step = step / 2
            starting_slope = starting_slope / 2
            continue

        theta = theta + step
        if is_flat:
            return Maximum(theta, Status.NOT_IDENTIFIED, parts, flat_direction=eigenvectors[:, 0])
        # Newton's step is information⁻¹ gradient.
        step = eigenvectors @ (parts.gradient @ eigenvectors / eigenvalues)
        starting_slope = float(parts.gradient @ step)
        if np.linalg.norm(step) < _TOLERANCE:
            return Maximum(theta + step, Status.CONVERGED, parts, flat_direction=0 * step)

    return Maximum(theta, Status.NOT_IDENTIFIED, parts, flat_direction=step)
