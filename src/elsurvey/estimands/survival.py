"""Kaplan and Meier's survival curve.

At each time the curve is a proportion. It has no estimating function, and enters by its derivative in the weights. See
`survival` in the table under "The default" in docs/method.md. `risk_sets.RiskSets` defines a slot.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.engine.arrays import Floats, Ints, Mask, PerRow, PerSample, RowColumns, pad
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, checked_keywords, warn
from elsurvey.estimands.base import AtRisk, Caution, Estimand, Estimator, Problem, Rows
from elsurvey.estimands.linearised import Linearised, linearised_problem
from elsurvey.estimands.risk_sets import FollowUp, RiskSets
from elsurvey.estimands.signatures import Signature
from elsurvey.estimands.time_ties import plainest_time
from elsurvey.tables.decimals import number_as_written
from elsurvey.tables.table import Table

_MOST_DEFAULT_TIMES = 40
_EMPTIED_NOTE = (
    "The risk set empties before other rows enter. From there on the curve is zero if the last rows had the event, and "
    "otherwise misses the events of the gap. Start it at a later time, when many are at risk: raise each earlier entry "
    "to that time, and keep the rows that exit after it with where=."
)


class _ProductLimit:
    """The estimate S = Π (1 − d / n) at one time, for many samples and under any weights.

    The product runs over the times of events up to and at that time, where d is the weight of the events and n the
    weight at risk. Each sample is a stratum of the risk sets, so that one pass serves them all.
    """

    def __init__(self, values: RowColumns, has_weight: Mask, at: float) -> None:
        time, event, entry = values.swapaxes(0, 1)
        self.shape = time.shape  # (samples, rows)
        self.is_event = ((event == 1) & (time <= at) & has_weight).ravel()
        sample_of_row = np.repeat(np.arange(len(time)), time.shape[1])
        self.risk_sets = RiskSets.of(time.ravel(), self.is_event, entry.ravel(), stratum=sample_of_row)

    def _at_risk_and_surviving(self, weight: PerRow) -> tuple[Floats, Floats]:
        """Return each slot's weight at risk n, and the share 1 − d / n that survives. Both are 1 with no event."""
        risk_sets = self.risk_sets
        weight = np.broadcast_to(weight, self.shape).ravel()
        at_risk = risk_sets.sum_at_risk(weight)
        events = risk_sets.sum_leaving(weight * self.is_event)
        # Rows are counted to see whether any survives, since a difference of running sums is not exactly zero.
        has_weight = weight != 0
        survivor_count = risk_sets.sum_at_risk(has_weight * 1.0) - risk_sets.sum_leaving(has_weight & self.is_event)

        at_risk = np.where(events != 0, at_risk, 1)
        surviving = np.where((survivor_count > 0) | (events == 0), 1 - events / at_risk, 0)
        return at_risk, surviving

    def _product_within_samples(self, slot_factors: Floats) -> PerSample:
        """Multiply together the factors of each sample's slots."""
        first_slots = np.searchsorted(self.risk_sets.stratum, np.arange(self.shape[0]))
        return np.multiply.reduceat(slot_factors, first_slots)

    @np.errstate(all="ignore")
    def estimate(self, weight: PerRow) -> PerSample:
        """Return S for each sample."""
        _, surviving = self._at_risk_and_surviving(weight)
        return self._product_within_samples(surviving)

    def estimate_and_derivative(self, weight: PerRow) -> tuple[PerSample, PerRow]:
        """Return S for each sample, and its derivative in each row's weight.

        ∂ log S / ∂w is Σ d / (n (n − d)) over the slots in which the row is at risk, less 1 / (n − d) at its own event.
        """
        at_risk, surviving = self._at_risk_and_surviving(weight)
        inverse_survivors = 1 / np.where(surviving > 0, surviving * at_risk, np.inf)
        log_derivative = (
            self.risk_sets.sum_while_at_risk((1 - surviving) * inverse_survivors)
            - self.is_event * inverse_survivors[self.risk_sets.exit_slot]
        )
        estimate = np.clip(self._product_within_samples(surviving), 0, 1)
        return estimate, estimate[:, None] * log_derivative.reshape(self.shape)


def _estimates_and_derivatives(points: list[_ProductLimit], weight: PerRow) -> tuple[Floats, RowColumns]:
    """Return S at each point of a curve, (samples, times), and its derivatives, (samples, times, rows)."""
    estimates, derivatives = zip(*(point.estimate_and_derivative(weight) for point in points))
    return np.stack(estimates, axis=1), np.stack(derivatives, axis=1)


def _rows_behind_estimate(rows: Rows, at: float, is_at_risk: Mask, estimate: PerSample) -> AtRisk:
    """Return the rows whose Kish size, divided by a share, is the sample size of the proportion S at the time `at`.

    They are the rows at risk then that survive that time's events, and the share is S. Without censoring, that gives
    the whole sample. Where S is zero no row survives, so the rows at risk and S just before that time serve instead.
    """
    time, event, _ = rows.values.swapaxes(0, 1)
    remaining = is_at_risk & ((time > at) | (event == 0) | (estimate == 0)[:, None])
    if estimate.all():
        return AtRisk(remaining, estimate)
    just_before = _ProductLimit(rows.values, rows.weight != 0, math.nextafter(at, -1)).estimate(rows.weight)
    share = np.where(estimate > 0, estimate, np.where(just_before > 0, just_before, 1))
    return AtRisk(remaining, share)


def _empties_before_an_entry(rows: Rows, last_time: float) -> Mask:
    """Mark the samples in which some row enters, by `last_time`, after all the earlier ones have gone."""
    time, event, entry = rows.values.swapaxes(0, 1)
    is_ever_at_risk = (rows.weight != 0) & (time > entry)
    entry = np.where(is_ever_at_risk, entry, np.inf)
    # A row that is censored at a time hands the curve on to one that enters then. A row with an event does not.
    survives_until = np.where(event == 1, np.nextafter(time, -np.inf), time)

    order = np.argsort(entry, axis=1)
    next_entry = np.take_along_axis(entry, order, axis=1)[:, 1:]
    followed_until = np.maximum.accumulate(np.take_along_axis(survives_until, order, axis=1), axis=1)[:, :-1]
    return np.any((followed_until < next_entry) & (next_entry <= last_time), axis=1)


@dataclass(frozen=True)
class SurvivalEstimator(Estimator):
    """Estimates the survival curve at some times, with one parameter for each."""

    names: tuple[str, ...]
    times: tuple[float, ...]
    follow_up: FollowUp
    has_every_step: bool  # whether the times include every event's, so that the curve is flat between them
    has_default_times: bool  # whether the user left the choice of the times to `survival`
    separable = True

    def select(self, indices: tuple[int, ...]) -> "SurvivalEstimator":
        """Return the estimator for some of the times alone."""
        names = tuple(self.names[j] for j in indices)
        times = tuple(self.times[j] for j in indices)
        return dataclasses.replace(self, names=names, times=times)

    def caution(self, rows: Rows, units: Ints) -> Caution | None:
        """Mark the samples whose risk set empties, and fills again before the curve's last time."""
        if self.follow_up.entry is None:
            return None
        return Caution(_empties_before_an_entry(self._with_tied_times(rows), max(self.times)), _EMPTIED_NOTE)

    def problem(self, rows: Rows) -> Problem:
        return self._problem_of_tied(self._with_tied_times(rows))

    def problems(self, rows: Rows) -> Callable[[tuple[int, ...]], Problem]:
        """Return a function that solves for some of the times. The rows' times are tied once for all its calls."""
        tied_rows = self._with_tied_times(rows)
        return lambda indices: self.select(indices)._problem_of_tied(tied_rows)

    def _with_tied_times(self, rows: Rows) -> Rows:
        """Make equal the rows' times that differ only by rounding, from one another or from the curve's."""
        return rows._replace(values=self.follow_up.tied(rows.values, rows.weight != 0, self.times))

    @np.errstate(all="ignore")
    def _problem_of_tied(self, rows: Rows) -> Problem:
        """Estimate the curve on each sample, and linearise it. A sample with no row at risk at some time fails."""
        has_weight = rows.weight != 0
        time, _, entry = rows.values.swapaxes(0, 1)
        points = [_ProductLimit(rows.values, has_weight, at) for at in self.times]
        estimate, derivative = _estimates_and_derivatives(points, rows.weight)
        problem = linearised_problem(Linearised(estimate, derivative, (0, 1)), rows, "")

        at_risk_by_time = [has_weight & (entry <= at) & (time >= at) for at in self.times]
        is_followed = np.all([is_at_risk.any(axis=-1) for is_at_risk in at_risk_by_time], axis=0)
        is_invalid, fault = self.follow_up.faults(rows)
        status = np.where(is_invalid, Status.INVALID_INPUT, np.where(is_followed, problem.status, Status.NOT_AT_RISK))

        def refit(replicates: Replicates) -> Floats:
            """Return each replicate's curve less the sample's, of shape (1, replicates, times)."""
            curves = []
            for replicate in range(len(replicates)):
                weight = pad(replicates.subset(np.array([replicate])).matrix(), time.shape[1])
                curves.append([point.estimate(weight)[0] for point in points])
            return np.array(curves)[None] - estimate

        return dataclasses.replace(
            problem,
            status=status,
            reason=fault,
            # These two describe a single proportion, and so matter only where there is one time.
            binary=lambda: is_followed,
            at_risk=_rows_behind_estimate(rows, self.times[0], at_risk_by_time[0], estimate[:, 0]),
            refit=refit,
        )


def _default_times(follow_up: FollowUp, values: Floats) -> tuple[Floats, bool]:
    """Return the times at which to estimate the curve if none are asked for, and whether they include every event's.

    They are the times of the events and the last time of all, if those are few. Otherwise they are round times at
    which some row is at risk. `values` (3, rows) holds the time, event and entry of the rows that are used.
    """
    values = values[:, np.isfinite(values).all(axis=0)]
    every_row = np.ones((1, values.shape[1]), bool)
    time, event, entry = follow_up.tied(values[None], every_row)[0]
    if not (time > 0).any():
        return np.zeros(1), True

    last_time = time.max()
    step_times = np.union1d(time[(event == 1) & (time >= 0)], last_time)
    if len(step_times) <= _MOST_DEFAULT_TIMES:
        return np.array([plainest_time(values[0, time == step]) if step else 0 for step in step_times], float), True

    round_times = _round_times(entry.min(), last_time)
    time, _, entry = follow_up.tied(values[None], every_row, round_times)[0]
    followed_times = [at for at in round_times if ((entry <= at) & (time >= at)).any()]
    return np.array(followed_times or [last_time]), False


def _round_times(first_entry: float, last_time: float) -> list[float]:
    """Return evenly spaced times that reach `last_time`. They count from zero, unless all the rows enter late."""
    origin = first_entry if _round_spacing(last_time) < first_entry < last_time else 0
    spacing = _round_spacing(last_time - origin)
    first_count = math.floor(origin / spacing) + 1
    # Rounding makes 3 × 0.1 the 0.3 that a user would write.
    return [float(f"{spacing * (first_count + step):.14g}") for step in range(_MOST_DEFAULT_TIMES)]


def _round_spacing(span: float) -> float:
    """Return the least spacing, of 1, 2 or 5 times a power of ten, at which the default times cover a span."""
    least_spacing = span / _MOST_DEFAULT_TIMES
    power_of_ten = 10.0 ** math.floor(math.log10(least_spacing))
    round_spacings = [factor * power_of_ten for factor in (1, 2, 5, 10)]
    return min(candidate for candidate in round_spacings if candidate >= least_spacing)


@dataclass(frozen=True)
class Survival(Estimand):
    """The request that `survival` makes."""

    follow_up: FollowUp
    at: tuple[float, ...] | None

    def signature(self, table: Table, values: Floats) -> Signature:
        return ["survival", self.follow_up.columns, self.at]

    def columns(self, table: Table) -> tuple[str, ...]:
        return self.follow_up.columns

    def read(self, table: Table, used: Mask) -> tuple[Estimator, Floats]:
        """Return the estimator, with its times chosen if none were given, and each row's time, event and entry."""
        values, event_notes = self.follow_up.read(table, used)
        for note in event_notes:
            warn(note)
        _, event, _ = values
        # A domain without events has a curve at one, with intervals. A whole table without any is a slip.
        if not np.nan_to_num(event).any():
            raise ElsurveyError(f"There are no events: {self.follow_up.event!r} is never 1. Check how it is coded.")

        if self.at is None:
            times, has_every_step = _default_times(self.follow_up, values[:, used])
        else:
            times = np.array(self.at)
            has_every_step = False
        names = tuple(f"survival[{at:.15g}]" for at in times)
        estimator = SurvivalEstimator(
            names, tuple(times.tolist()), self.follow_up, has_every_step, has_default_times=self.at is None
        )
        return estimator, values


def _checked_times(at: Any) -> tuple[float, ...]:
    """Return a user's `at` as a tuple of floats, or refuse it."""
    # Going through Python's own values lets NumPy find their kind afresh, whatever held them.
    dtype = None if hasattr(at, "dtype") else object
    try:
        times = np.atleast_1d(np.asarray(at, dtype=dtype).tolist())
    except ValueError:  # lists of unequal lengths
        times = np.zeros(0)

    is_list_of_numbers = times.dtype.kind in "iuf" and times.ndim == 1 and len(times) > 0
    if not is_list_of_numbers or not ((times >= 0) & (times < np.inf)).all():
        raise ElsurveyError(f"at must be one or more times, none of them negative or missing, not {at!r}.")
    return tuple(times.astype(float).tolist())


@checked_keywords
def survival(time: str, event: str, *, at: float | Sequence[float] | None = None, entry: str | None = None) -> Estimand:
    """The Kaplan-Meier probability of no event up to and at each of some times.

    There is no estimate past the last time at risk. On the fit, `plot()` draws the curve with its pointwise band, and
    with `by` one curve for each domain.

    Parameters
    ----------
    time : str
        The column of the times at which the rows had the event or were censored. None may be negative. Times that
        differ only by rounding error are equal, here and in `entry` and `at`.
    event : str
        The column that is 1 where the event came at `time`, and 0 where the row was censored then. It may hold
        labels instead, such as "Yes" and "No", or "Dead" and "Alive". Of two labels whose meaning is not plain, the
        second is the event, and a warning says so.
    at : float or sequence of float, optional
        The times at which to estimate the curve. By default they are every time of an event and the last time of all,
        or up to 40 round times if there are more than 40 of those. They all lie where some row is at risk. With `by`
        the domains share them, and one with no row at risk at such a time has NaN there, with no warning.
    entry : str, optional
        A column of times of late entry: a row is at risk only after that time. By default every row is at risk from
        the start. There is a warning if the risk set empties before other rows enter.

    Returns
    -------
    Estimand
        What to pass to `Design.fit`, `fit_batch` or `simulate`. It has one parameter for each time t, named
        `survival[t]`.

    Notes
    -----
    The estimate is S(t) = Π (1 − d / n), over the times of events up to and at t. Here d is the total weight of the
    events at such a time, and n that of the rows at risk. By default the interval is that of a proportion, whose
    effective sample size is limited by the rows that are still at risk. So the band widens where few are left.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations. Journal of the American
    Statistical Association, 53, 457-481.

    Examples
    --------
    >>> import elsurvey as els
    >>> cohort = {"years": [1, 2, 2, 3, 4, 5, 6, 6, 7, 8], "moved": [1, 1, 0, 1, 0, 1, 1, 0, 0, 0]}
    >>> fit = els.Design(cohort).fit(els.survival("years", "moved", at=[2, 5]))
    >>> fit.names
    ['survival[2]', 'survival[5]']
    >>> fit.estimate.round(3)
    array([0.8  , 0.549])
    """
    times = None if at is None else tuple(map(number_as_written, _checked_times(at)))
    return Survival(FollowUp.of(time, event, entry), times)
