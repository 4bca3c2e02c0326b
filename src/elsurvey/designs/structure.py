"""Strata and clusters as dense codes, and the checks that every design shares."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, group_sum, group_take
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError, listing

# pandas.read_sas reads a zero as about 5e-79.
_ZERO_WEIGHT = 1e-70


class Checks:
    """Refuses a fault in a single sample or in what all samples share, and marks a faulty sample of a batch."""

    def __init__(self) -> None:
        self.valid = np.ones(1, bool)

    def require(self, faults: Mask, message: Callable[[int], str]) -> None:
        if not any_or_traced(faults):
            return
        if len(faults) == 1 and any_on_host(faults):
            raise ElsurveyError(message(int(faults.sum())))
        self.valid = self.valid & ~faults.any(axis=-1)

    def numbers(self, values: Floats, good: Mask, what: str, rule: str) -> Floats:
        """The values, with a harmless 1 for each faulty one."""
        self.require(~good, lambda count: f"{what} is {rule} in {count:,} rows. Mend or remove those rows.")
        return xp.where(good, values, 1.0) if any_or_traced(~good) else values

    def positive(self, values: Floats, what: str) -> Floats:
        return self.numbers(values, (values > 0) & (values < np.inf), what, "missing, infinite, zero or negative")

    def weights(self, values: Floats, what: str) -> Floats:
        if not is_traced(values) and values.min() >= _ZERO_WEIGHT and values.max() < np.inf:
            return values
        values = self.numbers(values, (values >= 0) & (values < np.inf), what, "missing, negative or infinite")
        values = xp.where(values < _ZERO_WEIGHT, 0.0, values)
        self.require(~xp.any(values, axis=-1, keepdims=True), lambda _: f"{what} is zero in every row.")
        return values


def dense_codes(keys: Ints) -> tuple[Ints, int]:
    """Number each sample's distinct keys from zero."""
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

    def __init__(
        self,
        rows: int,
        strata: Ints | None,
        cluster: Ints | None,
        checks: Checks,
        levels: list | None = None,
        *,
        strata_count: int | None = None,
        unit_count: int | None = None,
    ) -> None:
        """A count says that the codes are dense already, as a sampler's are, and then they may be traced."""
        self.checks, self.levels = checks, levels
        self.strata = strata_count or (1 if strata is None else max(int(strata.max()) + 1, 1))
        if strata is not None:
            strata = None if self.strata == 1 else xp.maximum(strata, 0)
            if strata is not None and levels is None and strata_count is None:
                strata, self.strata = dense_codes(strata)
        self.unit, self.count, self.exists = None, rows, np.ones((1, rows), bool)
        self._example = None
        if cluster is not None:
            if unit_count is None:
                self.unit, self.count = dense_codes(cluster if strata is None else cluster * self.strata + strata)
            else:
                self.unit, self.count = cluster, unit_count
            places = np.arange(len(self.unit))[:, None], self.unit
            self._example = assign(np.full((len(self.unit), self.count), -1), places, np.arange(rows))
            self.exists = self._example >= 0 if unit_count is None else np.ones((1, self.count), bool)
        self.stratum = None if strata is None else self.of_units(strata)

    def within_units(self, cluster: Ints | None) -> "Structure":
        """The second stage, whose strata are these units. Without `cluster`, its units are the rows."""
        assert self.unit is not None
        return Structure(self.unit.shape[-1], self.unit, cluster, self.checks, strata_count=self.count)

    def of_units(self, values: Numbers) -> Numbers:
        return values if self._example is None else group_take(values, self._example)

    def per_unit(self, values: Floats, what: str) -> Floats:
        """A row-level column that must be constant within a cluster."""
        result = self.of_units(values)
        if self.unit is not None:
            self.checks.require(
                xp.abs(values - group_take(result, self.unit)) > 1e-9 * xp.abs(values),
                lambda count: f"{what} varies within a cluster ({count:,} rows). Give each cluster one value.",
            )
        return result

    def stratum_sums(self, per_unit: Numbers) -> Floats:
        return group_sum(per_unit * self.exists, self.stratum, self.strata)

    def in_own_stratum(self, per_unit: Numbers) -> Floats:
        """For each unit, the sum over its stratum."""
        return group_take(self.stratum_sums(per_unit), self.stratum)

    def name_strata(self, chosen: Mask) -> str:
        """Names the strata in a mask, for a message about a single sample."""
        if self.levels is None:
            return "the sample" if self.strata == 1 else "some strata"
        names = [self.levels[h] for h in np.flatnonzero(chosen[0])]
        return f"{'stratum' if len(names) == 1 else 'strata'} {listing(names, 10)}"


def required_codes(codes: Ints, what: str, checks: Checks) -> Ints:
    checks.require(codes < 0, lambda count: f"{what} is missing in {count:,} rows. Give every row a label.")
    return codes
