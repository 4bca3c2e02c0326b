"""Follow-up times, and sums over the rows at risk. Each such sum is one pass over the rows and a running sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, RowColumns
from elsurvey.errors import list_for_message
from elsurvey.estimands.base import Rows, column_name
from elsurvey.estimands.event_labels import read_events
from elsurvey.estimands.time_ties import tie_times
from elsurvey.tables.table import Table

# The entry of a row that is at risk from the start, even for an event at time zero.
_FROM_THE_START = -1.0


@dataclass(frozen=True)
class FollowUp:
    """The names of the columns that say when a row is at risk: after `entry`, up to and at `time`."""

    time: str
    event: str  # 1 if the row had the event at `time`, and 0 if it was censored then
    entry: str | None  # None if every row is at risk from the start

    @classmethod
    def of(cls, time: str, event: str, entry: str | None) -> "FollowUp":
        """Make it from a user's arguments, and refuse any that is not the name of one column."""
        return cls(
            time=column_name(time, "time"),
            event=column_name(event, "event"),
            entry=None if entry is None else column_name(entry, "entry"),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        if self.entry is None:
            return (self.time, self.event)
        return (self.time, self.event, self.entry)

    def _entry_times(self, table: Table) -> Floats:
        if self.entry is None:
            return np.full(table.rows, _FROM_THE_START)
        return table.numbers(self.entry)

    def read(self, table: Table, used: Mask) -> tuple[Floats, tuple[str, ...]]:
        """Return each row's time, event and entry, as an array of shape (3, rows), and any warnings."""
        entry = self._entry_times(table)
        time = table.numbers(self.time)
        events = read_events(table, self.event, used)
        return np.stack([time, events.values, entry]), events.notes

    def tied(self, values: RowColumns, counted: Mask, anchors: Sequence[float] = ()) -> RowColumns:
        """Return each sample's time, event and entry, with the times and entries tied as in `tie_times`.

        The values begin with those of `read`. Each sample is tied alone, so the others of a batch cannot affect it.
        """
        time, event, entry = values[:, :3].swapaxes(0, 1)
        if self.entry is None:
            time = tie_times(time, counted, anchors)
        else:
            time, entry = np.hsplit(tie_times(np.hstack([time, entry]), np.tile(counted, 2), anchors), 2)
        return np.stack([time, event, entry], axis=1)

    def faults(self, rows: Rows) -> tuple[Mask, str]:
        """Mark the samples that have a row of impossible follow-up, and say what is wrong with the first sample.

        The rows' values are those of `tied`. Rows of zero weight are not checked.
        """
        time, event, entry = rows.values.swapaxes(0, 1)
        has_weight = rows.weight != 0
        is_miscoded = (event != 0) & (event != 1)
        advice = "If that is a code for a missing value, make it NaN. Otherwise count from an earlier origin."
        checks = [
            (time < 0, f"the time {self.time!r} is negative. {advice}"),
            ((entry < 0) & (self.entry is not None), f"the entry {self.entry!r} is negative. {advice}"),
            (
                is_miscoded,
                f"the event {self.event!r} is neither 1, for an event, nor 0, for a censored row: it holds "
                f"{list_for_message(np.unique(event[0, is_miscoded[0]]))}. Recode it.",
            ),
            (time < entry, f"the exit {self.time!r} is before the entry {self.entry!r}. Put both on one scale."),
            (
                (time == entry) & (event == 1),
                f"the event comes at the entry {self.entry!r}, or within rounding error of it, so the row was never at "
                f"risk. Add half a unit of time to {self.time!r} there, or leave those rows out with where=.",
            ),
        ]

        # The number of faulty rows, of shape (checks, samples).
        counts = np.array([(is_faulty & has_weight).sum(axis=-1) for is_faulty, _ in checks])
        is_invalid = np.any(counts, axis=0)
        for count_in_first_sample, (_, complaint) in zip(counts[:, 0], checks):
            if count_in_first_sample:
                return is_invalid, f"In {count_in_first_sample:,} rows {complaint}"
        return is_invalid, ""


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Which rows are at risk at each time of an event.

    A *slot* is one risk set. The slots are in the order of stratum and time. Each stratum opens with a slot of no
    event, and then has one for each time of an event. A row is at risk in the slots after its `entry_slot`, up to and
    at its `exit_slot`.
    """

    exit_slot: Ints  # (rows,): for a row with an event, it is the slot of that event
    entry_slot: Ints | None  # (rows,); None if all rows are at risk from the start
    stratum: Ints  # (slots,)

    @classmethod
    def of(cls, time: Floats, event: Mask, entry: Floats, stratum: Ints, *, split_ties: bool = False) -> "RiskSets":
        """Lay out the slots for rows with these times, events, entries and strata.

        With `split_ties`, a time of several events has a second slot, from which the rows with those events are gone.
        """
        # Integer keys put (stratum, time) in one order. Within a stratum the opening has the key 0, and the k-th time
        # of an event 2k. Key 2k + 1 stands for any other exit or entry from that time until the next.
        event_times = np.unique(time[event])
        keys_per_stratum = 2 * len(event_times) + 2

        def key_just_after(moment: Floats) -> Ints:
            """Return each row's odd key, which follows that of the last event up to its `moment`."""
            return stratum * keys_per_stratum + 2 * np.searchsorted(event_times, moment, side="right") + 1

        exit_keys = key_just_after(time) - event
        event_keys, event_counts = np.unique(exit_keys[event], return_counts=True)
        opening_keys = np.flatnonzero(np.bincount(stratum)) * keys_per_stratum
        second_keys = event_keys[(event_counts > 1) & split_ties] + 1
        slot_keys = np.sort(np.concatenate([opening_keys, event_keys, second_keys]))

        def last_slot_up_to(keys: Ints) -> Ints:
            return np.searchsorted(slot_keys, keys, side="right") - 1

        has_late_entry = len(event_times) > 0 and entry.max() >= event_times[0]
        entry_slot = last_slot_up_to(key_just_after(entry)) if has_late_entry else None
        return cls(last_slot_up_to(exit_keys), entry_slot, stratum=slot_keys // keys_per_stratum)

    @property
    def slot_count(self) -> int:
        return len(self.stratum)

    def running_sums(self, values: Floats, *, backwards: bool = False) -> Floats:
        """Return running sums of `values` (..., slots) within each stratum, from its first slot or from its last."""
        direction = slice(None, None, -1 if backwards else 1)
        values = values[..., direction]
        stratum = self.stratum[direction]
        if stratum[0] == stratum[-1]:
            return np.cumsum(values, axis=-1)[..., direction]

        # Differences of one long sum would cost a small stratum its digits. So each round adds to a slot's sum the one
        # that ends `reach` slots before it in the same stratum, which doubles the number of slots that it covers.
        sums = values.copy()
        reach = 1
        while True:
            in_same_stratum = stratum[reach:] == stratum[:-reach]
            if not in_same_stratum.any():
                return sums[..., direction]
            sums[..., reach:] += np.where(in_same_stratum, sums[..., :-reach], 0)
            reach *= 2

    def sum_leaving(self, values: Floats | Mask) -> Floats:
        """For each slot, sum `values` (rows,) over the rows that are at risk there for the last time."""
        return np.bincount(self.exit_slot, values, self.slot_count).astype(float, copy=False)

    def sum_at_risk(self, values: Floats) -> Floats:
        """For each slot, sum `values` (rows,) over the rows at risk."""
        # Going back in time, a row joins the risk set at its exit and leaves it at its entry.
        change = self.sum_leaving(values)
        if self.entry_slot is not None:
            change -= np.bincount(self.entry_slot, values, self.slot_count)
        return self.running_sums(change, backwards=True)

    def sum_while_at_risk(self, values: Floats) -> Floats:
        """For each row, sum `values` (..., slots) over the slots in which it is at risk.

        The opening slots must hold zero.
        """
        sums = self.running_sums(values)
        up_to_exit = sums.take(self.exit_slot, axis=-1)
        if self.entry_slot is None:
            return up_to_exit
        return up_to_exit - sums.take(self.entry_slot, axis=-1)
