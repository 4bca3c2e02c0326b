"""Units beyond the first stage's: those of a second stage, and the partners of lonely units.

They are appended to the first stage's, as further units and strata, so the engine needs no new case.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Ints, Mask, Numbers, PerUnit, group_sum, group_take
from elsurvey.engine.namespace import xp


def _join_units(*arrays: Numbers) -> Numbers:
    """Concatenate arrays of shape (samples, units), some of which all the samples may share."""
    samples = max(map(len, arrays))
    return xp.concatenate([xp.broadcast_to(array, (samples, array.shape[-1])) for array in arrays], axis=-1)


class UnitLayout(NamedTuple):
    """The units and strata of a design that is being put together. The fields are those of `assemble` and `Sample`."""

    unit: Ints | None  # of each row, or None when each row is a unit
    stratum: Ints | None  # of each unit, or None when there is one stratum
    strata: int
    q: PerUnit
    random: Mask  # the units that add variance
    subunit: Ints | None = None  # each row's second-stage unit
    primary: Mask | None = None  # the units of the first stage
    adds_df: Mask | None = None  # the units that can add to df
    stand_ins: Mask | None = None  # the partners of lonely units

    @property
    def unit_count(self) -> int:
        return self.q.shape[-1]

    @property
    def stratum_codes(self) -> Ints:
        """Each unit's stratum, as an array even when there is only one."""
        return np.zeros((1, self.unit_count), int) if self.stratum is None else self.stratum

    def with_second_stage(self, inner: "UnitLayout", cluster: Ints) -> "UnitLayout":
        """Append the second-stage units `inner`, whose strata lie within the clusters.

        `cluster` gives the first-stage unit of each second-stage unit.
        """
        # A certainty cluster's units take its place, as far as df goes.
        is_replaced = ~self.random & (group_sum(inner.random, cluster, self.unit_count) > 0)
        inner_unit = np.arange(inner.unit_count)[None] if inner.unit is None else inner.unit
        return UnitLayout(
            unit=self.unit,
            stratum=_join_units(self.stratum_codes, self.strata + inner.stratum_codes),
            strata=self.strata + inner.strata,
            q=_join_units(self.q, inner.q),
            random=_join_units(self.random, inner.random),
            subunit=self.unit_count + inner_unit,
            primary=(np.arange(self.unit_count + inner.unit_count) < self.unit_count)[None],
            adds_df=_join_units(~is_replaced, group_take(is_replaced, cluster)),
        )

    def with_stand_ins(self, lonely: Ints, rows: int) -> "UnitLayout":
        """Give each of the `lonely` units a partner in its stratum, whose total will be the sample's mean total.

        The pair's variance is then the square of the lonely unit's distance from that mean.
        """

        def with_partners(per_unit: Numbers) -> Numbers:
            """Append, for each partner, its lonely unit's value."""
            return _join_units(per_unit, per_unit[:, lonely])

        return self._replace(
            unit=np.arange(rows)[None] if self.unit is None else self.unit,
            stand_ins=(np.arange(self.unit_count + len(lonely)) >= self.unit_count)[None],
            stratum=None if self.stratum is None else with_partners(self.stratum),
            q=with_partners(self.q),
            random=with_partners(self.random),
            primary=None if self.primary is None else with_partners(self.primary),
            adds_df=None if self.adds_df is None else with_partners(self.adds_df),
        )
