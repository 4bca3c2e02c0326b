"""What is kept of each replicate.

A *target* is one estimand in one domain, with its true and null values.
"""

from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.status import Status
from elsurvey.simulation.targets import MethodResult

JOINT_FAILED = -1


class Records(NamedTuple):
    """The results of consecutive replicates. The axes are replicate, method and parameter, unless a field says others.

    A checkpoint stores the arrays under the names of these fields.
    """

    estimate: Floats
    lower: Floats
    upper: Floats
    status: Ints
    joint: Ints  # (replicate, method, target): 1 if the joint region holds the truth, 0 if not, −1 if there is none
    se: Floats
    pvalue: Floats  # (replicate, parameter, null value), of the likelihood's test
    truth: Floats  # (replicate, parameter), with no parameters if all replicates share the truth

    @classmethod
    def empty(
        cls,
        replicates: int,
        methods: int,
        parameters: int,
        targets: int = 1,
        nulls: int = 0,
        truth_varies: bool = False,
    ) -> "Records":
        """Return records of these sizes, in which every replicate has failed until its results are written."""
        shape = (replicates, methods, parameters)
        return cls(
            estimate=np.full(shape, np.nan),
            lower=np.full(shape, np.nan),
            upper=np.full(shape, np.nan),
            status=np.full(shape, Status.INVALID_INPUT, np.int8),
            joint=np.full((replicates, methods, targets), JOINT_FAILED, np.int8),
            se=np.full(shape, np.nan),
            pvalue=np.full((replicates, parameters, nulls), np.nan),
            truth=np.full((replicates, parameters if truth_varies else 0), np.nan),
        )

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(self.status)

    @property
    def truth_varies(self) -> bool:
        """Whether each replicate has its own true values, because it generates its population."""
        return self.truth.size > 0

    def of_replicates(self, replicates: range) -> "Records":
        """Return a view of the records of these consecutive replicates."""
        return Records._make(array[replicates.start : replicates.stop] for array in self)

    def put(self, start: int, part: "Records") -> None:
        """Copy `part` into these records from replicate `start` on, as far as there is room."""
        for array, part_array in zip(self, part):
            array[start : start + len(part_array)] = part_array[: len(array) - start]

    def write(self, replicates: Ints | slice, method: int, parameters: slice, result: MethodResult) -> None:
        """Store one method's estimates, intervals and standard errors for some replicates and parameters."""
        place = (replicates, method, parameters)
        self.estimate[place] = result.intervals.estimate
        self.lower[place] = result.intervals.ends[..., 0]
        self.upper[place] = result.intervals.ends[..., 1]
        self.status[place] = result.intervals.status
        self.se[place] = result.se

    def write_joint(self, replicates: Ints | slice, method: int, target: int, p_value: Floats, level: float) -> None:
        """Store whether a method's joint region at this level holds the truth, from the p-value of its test there."""
        self.joint[replicates, method, target] = np.where(np.isnan(p_value), JOINT_FAILED, p_value >= 1 - level)
