"""What an interval method takes and gives."""

import secrets
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import FIRST_FAILURE, Status, may_be_mended
from elsurvey.errors import check_fraction, check_integer
from elsurvey.likelihoods.thresholds import Level


def fresh_seed() -> int:
    """Return a seed from the system's entropy, which fits a signed 64-bit integer."""
    return secrets.randbits(63)


def is_bootstrap(method: object) -> bool:
    """Return whether this is the name of a bootstrap method."""
    return method in ("bootstrap", "el-bootstrap")


@dataclass(frozen=True)
class Request:
    """The confidence level that is asked for, and where a bootstrap takes its random numbers from."""

    level: float  # traced in a kernel
    seed: int = 0
    resamples: int = 1000
    numbers: Sequence[int] = range(sys.maxsize)  # of the batch's samples. Each number has its own random stream
    keys: Ints | None = None  # in place of the seed, the two words of a JAX key for each sample
    series: Floats | None = None  # in a kernel, the `Level.series` that gives the level's t quantiles

    @property
    def confidence(self) -> Level:
        """The level as an object that gives thresholds."""
        return Level(self.level, self.series)

    def __post_init__(self) -> None:
        if not is_traced(self.level) or self.series is None:
            check_fraction("level", self.level)
        check_integer("seed", self.seed, least=0)

    @classmethod
    def of(cls, level: float, method: str, seed: int | None, resamples: int) -> "Request":
        """Check a user's arguments. `seed=None` takes fresh entropy.

        The seed and the resamples are kept only if "bootstrap" occurs in `method`, which may list several names. A
        bootstrap needs at least 1 / (1 − level) resamples.
        """
        if "bootstrap" not in str(method):
            return cls(level)
        error_rate = 1 - check_fraction("level", level)
        check_integer("resamples", resamples, least=int(np.ceil(1 / error_rate - 1e-9)))
        return cls(level, seed=fresh_seed() if seed is None else seed, resamples=resamples)

    def generator(self, sample: int) -> np.random.Generator:
        """Return the random stream for the sample at this place in the batch.

        It depends on the seed and the sample's number alone, and is not the stream that drew the sample.
        """
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(int(self.numbers[sample]), 1)))


class Intervals(NamedTuple):
    """An interval and a `Status` for each parameter of each sample."""

    estimate: PerParameter  # (samples, p); a method may have its own
    ends: Floats  # (samples, p, 2)
    status: Ints  # (samples, p)

    @property
    def is_unfinished(self) -> Mask:
        """The samples that a kernel leaves to the host: those with a failure that may be mended, or a stray NaN."""
        is_unexplained = xp.isnan(self.ends).any(axis=-1) & (self.status < FIRST_FAILURE)
        return xp.any(may_be_mended(self.status) | is_unexplained, axis=-1)

    @classmethod
    def checked(cls, estimate: PerParameter, ends: Floats, status: Ints) -> "Intervals":
        """Make intervals whose ends suit their statuses: the estimate where it is exact, and NaN after a failure."""
        ends = xp.where((status == Status.EXACT)[..., None], estimate[..., None], ends)
        ends = xp.where((status >= FIRST_FAILURE)[..., None], np.nan, ends)
        return cls(estimate, ends, status)
