"""Strata and clusters as dense codes, and the checks that every design shares.

Codes are *dense* if they run from zero without gaps. Every array has a leading axis over samples, of length one when
all share it. An argument called `what` is a column's name as a message should show it.
"""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, group_sum, group_take
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError, list_for_message

# A weight below this is zero, since pandas.read_sas reads a zero as about 5e-79.
_ZERO_WEIGHT = 1e-70
# Values that differ by no more than this share of their size count as equal.
_SAME_VALUE = 1e-9
_MOST_STRATA_NAMED = 10


class Checks:
    """Refuses a fault in a single sample or in what all samples share, and marks a faulty sample of a batch.

    `valid` marks the samples that have passed every check so far.
    """

    def __init__(self) -> None:
        self.valid: Mask = np.ones(1, bool)

    def require(self, faults: Mask, message: Callable[[int], str]) -> None:
        """Require that `faults`, of shape (samples, n), marks nothing. `message` takes the number of faults."""
        if not any_or_traced(faults):
            return
        if len(faults) == 1 and any_on_host(faults):
            raise ElsurveyError(message(int(faults.sum())))
        self.valid = self.valid & ~faults.any(axis=-1)

    def numbers(self, values: Floats, good: Mask, what: str, rule: str) -> Floats:
        """Require that every value is `good`, and return them with a harmless 1 for each that is not.

        `rule` says what is wrong with a faulty value, as in "missing or negative".
        """
        self.require(~good, lambda count: f"{what} is {rule} in {count:,} rows. Mend or remove those rows.")
        return xp.where(good, values, 1.0) if any_or_traced(~good) else values

    def positive(self, values: Floats, what: str) -> Floats:
        """Require positive, finite values, and return them as `numbers` does."""
        return self.numbers(values, (values > 0) & (values < np.inf), what, "missing, infinite, zero or negative")

    def weights(self, values: Floats, what: str) -> Floats:
        """Require finite weights that are not negative and not all zero. Return them with the tiniest set to zero."""
        if not is_traced(values) and values.min() >= _ZERO_WEIGHT and values.max() < np.inf:
            return values
        values = self.numbers(values, (values >= 0) & (values < np.inf), what, "missing, negative or infinite")
        values = xp.where(values < _ZERO_WEIGHT, 0.0, values)
        self.require(~xp.any(values, axis=-1, keepdims=True), lambda _: f"{what} is zero in every row.")
        return values


def dense_codes(keys: Ints) -> tuple[Ints, int]:
    """Number each sample's distinct keys from zero. Return the codes, and the most keys that any sample has."""
    if len(keys) == 1:
        codes, levels = pd.factorize(keys[0])
        return codes[None], len(levels)
    order = np.argsort(keys, axis=-1)
    ordered = xp.take_along_axis(keys, order, axis=-1)
    ranks = xp.cumsum(np.diff(ordered, axis=-1, prepend=ordered[:, :1]) != 0, axis=-1)
    codes = np.empty_like(ranks)
    np.put_along_axis(codes, order, ranks, axis=-1)
    return codes, int(ranks.max()) + 1


class Structure:
    """Which unit each row is in, and which stratum each unit is in. A unit is a (stratum, cluster) pair."""

    unit: Ints | None  # of each row, or None when each row is a unit
    count: int  # the number of units, in the sample that has the most
    exists: Mask  # for each of those, whether the sample has it
    stratum: Ints | None  # of each unit, or None when there is one stratum
    strata: int  # their number

    def __init__(
        self,
        rows: int,
        strata: Ints | None,
        cluster: Ints | None,
        checks: Checks,
        levels: list[Hashable] | None = None,
        *,
        strata_count: int | None = None,
        unit_count: int | None = None,
    ) -> None:
        """Read the codes `strata` and `cluster`, of shape (samples, rows). `levels` are the strata's labels.

        `strata_count` and `unit_count` say that those codes are dense already, as a sampler's are. Then they may be
        traced.
        """
        self.checks = checks
        self.levels = levels

        self.strata = strata_count or (1 if strata is None else max(int(strata.max()) + 1, 1))
        row_stratum = None
        if strata is not None and self.strata != 1:
            row_stratum = xp.maximum(strata, 0)  # a missing label is negative, and has made its sample invalid
            if levels is None and strata_count is None:
                row_stratum, self.strata = dense_codes(row_stratum)

        self.unit = None
        self.count = rows
        self.exists = np.ones((1, rows), bool)
        self._row_of_unit: Ints | None = None  # one row of each unit, or −1 if it has none
        if cluster is not None:
            if unit_count is None:
                keys = cluster
                if row_stratum is not None:  # clusters of different strata may share a label
                    keys = cluster * self.strata + row_stratum
                self.unit, self.count = dense_codes(keys)
            else:
                self.unit = cluster
                self.count = unit_count
            samples = len(self.unit)
            sample_and_unit = (np.arange(samples)[:, None], self.unit)
            self._row_of_unit = assign(np.full((samples, self.count), -1), sample_and_unit, np.arange(rows))
            self.exists = self._row_of_unit >= 0 if unit_count is None else np.ones((1, self.count), bool)

        self.stratum = None if row_stratum is None else self.of_units(row_stratum)

    def within_units(self, cluster: Ints | None) -> "Structure":
        """Return the second stage, whose strata are these units. Without `cluster`, its units are the rows."""
        assert self.unit is not None
        rows = self.unit.shape[-1]
        return Structure(rows, strata=self.unit, cluster=cluster, checks=self.checks, strata_count=self.count)

    def of_units(self, values: Numbers) -> Numbers:
        """Turn a value for each row into one for each unit, by taking that of one of its rows."""
        return group_take(values, self._row_of_unit)

    def per_unit(self, values: Floats, what: str) -> Floats:
        """Turn a value for each row into one for each unit, and require that a unit's rows agree on it."""
        unit_values = self.of_units(values)
        if self.unit is not None:
            self.checks.require(
                xp.abs(values - group_take(unit_values, self.unit)) > _SAME_VALUE * xp.abs(values),
                lambda count: f"{what} varies within a cluster ({count:,} rows). Give each cluster one value.",
            )
        return unit_values

    def stratum_sums(self, per_unit: Numbers) -> Floats:
        """Sum a value over the units of each stratum. The result has shape (samples, strata)."""
        return group_sum(per_unit * self.exists, self.stratum, self.strata)

    def sum_in_stratum(self, per_unit: Numbers) -> Floats:
        """Give each unit the sum of a value over the units of its stratum."""
        return group_take(self.stratum_sums(per_unit), self.stratum)

    def name_strata(self, chosen: Mask) -> str:
        """Name the strata that a mask of shape (1, strata) marks, for a message about a single sample."""
        if self.levels is None:
            return "the sample" if self.strata == 1 else "some strata"
        names = [self.levels[stratum] for stratum in np.flatnonzero(chosen[0])]
        noun = "stratum" if len(names) == 1 else "strata"
        return f"{noun} {list_for_message(names, _MOST_STRATA_NAMED)}"


def required_codes(codes: Ints, what: str, checks: Checks) -> Ints:
    """Require that no label is missing, which a negative code would show, and return the codes."""
    checks.require(codes < 0, lambda count: f"{what} is missing in {count:,} rows. Give every row a label.")
    return codes
