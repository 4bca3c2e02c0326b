"""What the methods take and give."""

import secrets
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import FIRST_FAILURE, Status, may_be_mended
from elsurvey.errors import check_fraction, check_integer
from elsurvey.likelihoods.thresholds import Level


def fresh_seed() -> int:
    return secrets.randbits(63)


def resamples_its_units(method: object) -> bool:
    """Whether this names a bootstrap method."""
    return method in ("bootstrap", "el-bootstrap")


@dataclass(frozen=True)
class Request:
    level: float
    seed: int = 0
    resamples: int = 1000
    numbers: Sequence[int] = range(sys.maxsize)  # of the batch's samples, whose streams they choose
    keys: Any = None  # in place of the seed, the words of a key for each sample
    series: Floats | None = None  # the level's, in a kernel

    @property
    def confidence(self) -> Level:
        return Level(self.level, self.series)

    def __post_init__(self) -> None:
        if not is_traced(self.level) or self.series is None:
            check_fraction("level", self.level)
        check_integer("seed", self.seed, least=0)

    @classmethod
    def of(cls, level: float, method: str, seed: int | None, resamples: int) -> "Request":
        """A user's request. `seed=None` takes fresh entropy."""
        if "bootstrap" not in str(method):
            return cls(level)
        check_integer("resamples", resamples, least=int(np.ceil(1 / (1 - check_fraction("level", level)) - 1e-9)))
        return cls(level, fresh_seed() if seed is None else seed, resamples)

    def generator(self, sample: int) -> np.random.Generator:
        """A stream that depends on the seed and the sample's number alone, and is not the one that drew it."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(int(self.numbers[sample]), 1)))


class Intervals(NamedTuple):
    estimate: PerParameter  # (samples, p); a method may have its own
    ends: Floats  # (samples, p, 2)
    status: Ints  # (samples, p)

    @property
    def is_unfinished(self) -> Mask:
        """The samples that a kernel leaves to the host."""
        unexplained = xp.isnan(self.ends).any(axis=-1) & (self.status < FIRST_FAILURE)
        return xp.any(may_be_mended(self.status) | unexplained, axis=-1)

    @classmethod
    def checked(cls, estimate: PerParameter, ends: Floats, status: Ints) -> "Intervals":
        """With the ends that the statuses call for."""
        ends = xp.where((status == Status.EXACT)[..., None], estimate[..., None], ends)
        return cls(estimate, xp.where((status >= FIRST_FAILURE)[..., None], np.nan, ends), status)
